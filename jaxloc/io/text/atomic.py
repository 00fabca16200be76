"""Output is written whole or not at all."""

import contextlib
import secrets
import shutil
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from jaxloc.errors import InputError
from jaxloc.io.text.decoding import FilePath


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once the block has succeeded.

    Raises `InputError` if it cannot be written. An earlier file then stays as it was.
    """
    with _draft_of(path) as (draft, target):
        with draft.open("xb") as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def check_writable(path: FilePath) -> None:
    """Raise now the `InputError` that `atomic_write` would raise after the work is done."""
    with _draft_of(path) as (draft, _):
        draft.touch(exist_ok=False)


def check_distinct(inputs: Iterable[object], outputs: Iterable[FilePath | None]) -> None:
    """Refuse to write over an input or a file of an input folder, or twice to one file."""
    taken = {Path(path).resolve() for path in inputs if isinstance(path, str | PathLike)}
    for path in filter(None, outputs):
        target = Path(path).resolve()
        if target in taken or (target.exists() and not taken.isdisjoint(target.parents)):
            raise InputError("this file is also an input or another output; choose another", path)
        taken.add(target)


@contextlib.contextmanager
def _draft_of(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """A free name beside the file that `path` leads to, and that file."""
    target = Path(path).resolve()
    draft = target.parent / f".jaxloc-{secrets.token_hex(8)}.part"
    try:
        if not target.parent.is_dir():
            raise InputError(f"the folder {Path(path).parent} does not exist", path)
        if target.exists() and not target.is_file():
            raise InputError("is a folder or a device; name a file", path)
        yield draft, target
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror or error}", path) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
