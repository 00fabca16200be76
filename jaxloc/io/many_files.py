"""Reading many files or whole folders, where one bad file must not stop the rest."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from jaxloc.errors import InputError, InputWarning
from jaxloc.io.text.decoding import FilePath

_Source = TypeVar("_Source")
_Part = TypeVar("_Part")
_NAMED_AT_MOST = 20


def is_folder(source: object) -> bool:
    # Unlike `Path.is_dir`, this takes any name without raising.
    return isinstance(source, str | os.PathLike) and os.path.isdir(source)  # noqa: PTH112


def expanded(sources: Iterable[_Source]) -> list[_Source | Path]:
    """The sources, with each folder replaced by the files under it, and each file only once."""
    found: dict[str | int, _Source | Path] = {}
    for given in sources:
        if not isinstance(given, str | os.PathLike):
            found[len(found)] = given
        elif is_folder(given):
            for file in _files_under(given):
                found.setdefault(os.path.realpath(file), file)
        else:
            found.setdefault(os.path.realpath(Path(given)), given)
    return list(found.values())


def read_each(
    sources: Sequence[_Source], read: Callable[[_Source], _Part]
) -> list[tuple[_Source, _Part]]:
    """Each source that can be read, with its content. The others are named in a warning."""
    parts, errors = [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for source in sources:
            try:
                parts.append((source, read(source)))
            except InputError as error:
                errors.append(str(error))
    _repeat_once_each(caught)
    if errors:
        more = [f"and {len(errors) - _NAMED_AT_MOST:,} more"] * (len(errors) > _NAMED_AT_MOST)
        causes = "\n  ".join(["", *errors[:_NAMED_AT_MOST], *more])
        if not parts:
            raise InputError(f"none of the {len(sources):,} files can be read:{causes}")
        message = f"{len(errors):,} of {len(sources):,} files cannot be read and are left out:"
        warnings.warn(message + causes, InputWarning, stacklevel=3)
    return parts


def _files_under(folder: FilePath) -> list[Path]:
    """In the order of their paths, and without hidden ones. A closed folder stands for itself."""
    files: list[Path] = []
    for parent, folders, names in os.walk(folder, onerror=lambda e: files.append(Path(e.filename))):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        files.extend(path for path in paths if not path.is_fifo())  # One would never open.
    if not files:
        raise InputError("there are no files in this folder", folder)
    return sorted(files)


def _repeat_once_each(caught: list[warnings.WarningMessage]) -> None:
    """A thousand files with the same quirk make one warning."""
    alike: dict[str, list[warnings.WarningMessage]] = {}
    for warning in caught:
        cause = re.sub(r"\d[\d,.]*", "", str(warning.message).split(": ", 1)[-1])
        alike.setdefault(cause, []).append(warning)
    for first, *others in alike.values():
        more = f" (and {len(others):,} more like this)" if others else ""
        warnings.warn(f"{first.message}{more}", first.category, stacklevel=4)
