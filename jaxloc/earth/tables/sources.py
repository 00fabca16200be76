"""Find a table by name or path, building and caching it if need be."""

import functools
from pathlib import Path

import platformdirs

from jaxloc.earth.tables.storage import SUFFIX, read_table
from jaxloc.earth.tables.table import Table
from jaxloc.errors import InputError

BUNDLED_MODELS = ("ak135", "iasp91")
VELOCITY_SUFFIXES = (".tvel", ".nd")


def bundled_folder() -> Path:
    """Inside the package when it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    return package / "_tables" if (package / "_tables").is_dir() else package.parent / "tables"


def cache_folder() -> Path:
    """Where tables built from velocity files are kept."""
    return platformdirs.user_cache_path("jaxloc") / "tables"


def load_table(name_or_path: str | Path) -> Table:
    """The table of a bundled model, a table file or a velocity file."""
    path = Path(name_or_path)
    if isinstance(name_or_path, str) and name_or_path.lower() in BUNDLED_MODELS:
        path = bundled_folder() / f"{name_or_path.lower()}{SUFFIX}"
    if not path.is_file():
        raise InputError(f"no such file, and not one of {' and '.join(BUNDLED_MODELS)}", path)
    status = path.stat()
    return _read_once(path.resolve(), (status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=4)
def _read_once(path: Path, _stamp: tuple[int, int]) -> Table:
    return read_table(path)
