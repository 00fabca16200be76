"""The command line: arguments, progress and exit codes. Heavy modules load only when needed."""

import atexit
import gc
import signal
import sys
from typing import Annotated

import typer

from jaxloc.cli import (
    calibrate,
    compare,
    example,
    joint,
    locate,
    planes,
    posterior,
    predict,
    region,
    relocate,
    tables,
)
from jaxloc.cli.console import UNUSABLE_INPUT, showing_messages
from jaxloc.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 200_000
"""Importing and tracing make many objects and little garbage."""
_SIGNALLED = 128
"""Shells report a process that a signal has ended as this, plus the signal's number."""

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(example.example)
app.command()(locate.locate)
app.command()(compare.compare)
app.command()(planes.planes)
app.command()(region.region)
app.command()(posterior.posterior)
app.command()(joint.joint)
app.command()(relocate.relocate)
app.command()(calibrate.calibrate)
app.command()(predict.predict)
app.add_typer(tables.app, name="tables")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"jaxloc {version('jaxloc')}")
        raise typer.Exit


@app.callback()
def _jaxloc(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Locate seismic events. To begin, run: jaxloc example"""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exit with 0 if an event was located, 1 if none was, 2 for unusable input."""
    if arguments is None:
        _set_up_process()
    with showing_messages():
        try:
            app(arguments, prog_name="jaxloc")
        except InputError as error:
            typer.echo(f"error: {error}", err=True)
            sys.exit(UNUSABLE_INPUT)


def _set_up_process() -> None:
    """Settings that suit a process of our own, and that importing jaxloc must never make."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Or Python takes every module apart, just before the process ends.
    # Unwinding on termination, as on Ctrl-C, removes any half-written output.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(_SIGNALLED + number))
