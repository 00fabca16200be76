"""What commands show: tables on standard output; progress and messages on standard error."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import typer

from jaxloc.errors import InputWarning, NothingLocatedWarning


def say(message: str) -> None:
    """A line on standard error, which a progress bar has it print above itself."""
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_messages() -> Iterator[None]:
    """Show warnings, and what jaxloc logs, as plain lines."""
    logger, handler = logging.getLogger("jaxloc"), _Lines()
    level, propagates = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details, **more: say(f"warning: {message}")
            warnings.simplefilter("always", InputWarning)
            yield
    finally:
        handler.close()
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates


class _Lines(logging.Handler):
    """Says each thing once: several kernels may each announce that they are compiling."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()
        self._bars = contextlib.ExitStack()
        self._update: Callable[[int, int], None] | None = None

    def close(self) -> None:
        self._bars.close()
        super().close()

    def emit(self, record: logging.LogRecord) -> None:
        if (progress := getattr(record, "progress", None)) is not None:
            self._draw(*progress)
        elif (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say(("warning: " if record.levelno >= logging.WARNING else "") + message)

    def _draw(self, done: int, total: int) -> None:
        """A bar for the grids that are solved before any locating begins."""
        if done == 1:
            self._update = self._bars.enter_context(progress_bar("Solving grids"))
        if self._update is not None:
            self._update(done, total)
        if done == total:
            self._bars.close()


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None] | None]:
    """A callback that draws a bar, or None if standard error is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def update(done: int, total: int) -> None:
            # One event is located in less time than it takes to load the bar.
            if not bars and done < total and total > 1:
                bars.append(stack.enter_context(_new_bar()))
                bars[0].add_task(description, total=total)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=done, total=total)

        yield update


@contextlib.contextmanager
def locating() -> Iterator[Callable[[int, int], None] | None]:
    """A `progress_bar` for a command that will itself say if nothing was located."""
    with progress_bar("Locating") as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", NothingLocatedWarning)
        yield progress


def _new_bar() -> Any:
    from rich import console, progress

    columns = progress.SpinnerColumn(), *progress.Progress.get_default_columns()
    terminal = console.Console(stderr=True, soft_wrap=True)
    return progress.Progress(*columns, console=terminal, transient=True, redirect_stdout=False)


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
