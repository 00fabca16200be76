"""What commands show: tables on standard output, progress on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import typer

from jaxloc.errors import InputError


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None] | None]:
    """A callback that draws a bar, or None if standard error is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    columns = progress.SpinnerColumn(), *progress.Progress.get_default_columns()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_table(frame: Any, decimals: dict[str, int] | None = None) -> None:
    """Aligned columns, with times to the millisecond and blanks for what is unknown."""
    shown = frame.copy()
    for name, column in frame.items():
        if column.dtype.kind == "M":
            shown[name] = column.dt.round("ms").dt.strftime("%Y-%m-%dT%H:%M:%S.%f").str[:-3] + "Z"
        elif column.dtype.kind == "f":
            style = f"{{:.{decimals[name]}f}}" if decimals and name in decimals else "{:.6g}"
            shown[name] = column.map(style.format, na_action="ignore")
    lines = shown.to_string(index=False, na_rep="").splitlines()
    typer.echo("\n".join(line.rstrip() for line in lines))


def check_distinct(inputs: list[Any], outputs: list[Path | None]) -> None:
    """Refuse to write over an input, or to write two results to one file."""
    taken = {Path(path).resolve() for path in inputs if path is not None}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError("this file is also an input or another output; choose another", path)
        taken.add(path.resolve())
