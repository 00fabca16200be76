"""The bundled examples."""

import dataclasses
import shutil
import tomllib
from pathlib import Path
from typing import Any

from jaxloc.errors import InputError
from jaxloc.io.text.decoding import FilePath

_FOLDER = Path(__file__).parents[1] / "_examples"


@dataclasses.dataclass(frozen=True)
class Example:
    """Input files and the options that go with them.

    >>> import jaxloc
    >>> india = jaxloc.example("india")
    >>> india.command, india.picks.name, india.stations.name
    ('locate', 'picks.csv', 'stations.csv')
    """

    name: str
    description: str
    folder: Path
    command: str
    """The function, and the command, that the example is meant for."""
    options: dict[str, Any]

    @property
    def picks(self) -> Path:
        return self.folder / "picks.csv"

    @property
    def stations(self) -> Path:
        return self.folder / "stations.csv"


def example_names() -> list[str]:
    return sorted(path.parent.name for path in _FOLDER.glob("*/example.toml"))


def example(name: str = "india", copy_to: FilePath | None = None) -> Example:
    """A bundled example; with `copy_to`, a copy of it in that folder.

    Files that are already there are left as they are, so edits to them survive.
    """
    if name not in example_names():
        raise InputError(f"there is no example {name!r}; choose from {', '.join(example_names())}")
    folder = _FOLDER / name
    facts = tomllib.loads((folder / "example.toml").read_text(encoding="utf-8"))
    if copy_to is not None:
        folder = _copied(folder, Path(copy_to))
    options = {
        key: folder / value if str(value).endswith(".csv") else value
        for key, value in facts["options"].items()
    }
    return Example(name, facts["description"].strip(), folder, facts["command"], options)


def _copied(source: Path, target: Path) -> Path:
    try:
        target.mkdir(parents=True, exist_ok=True)
        for file in source.glob("*.csv"):
            if not (target / file.name).exists():
                shutil.copyfile(file, target / file.name)
    except OSError as error:
        raise InputError(f"the example cannot be copied here: {error.strerror}", target) from None
    return target
