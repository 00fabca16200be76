"""`jaxloc example`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from jaxloc.cli.options import as_flags


def example(
    context: typer.Context,
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="Which example.")] = "india",
    folder: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Where to leave its files; default jaxloc-example-NAME."),
    ] = None,
    list_names: Annotated[bool, typer.Option("--list", help="Describe the examples.")] = False,
) -> None:
    """Run a bundled example, and leave its input files to copy from.

    \b
    Example: jaxloc example thurber-shallow
    """
    from jaxloc.api import examples

    if list_names:
        for known in examples.example_names():
            typer.echo(f"{known}\n{examples.example(known).description}\n")
        return
    chosen = examples.example(name, copy_to=folder or f"jaxloc-example-{name}")
    words = [chosen.command, str(chosen.picks), "--stations", str(chosen.stations)]
    words += as_flags(chosen.options)
    typer.echo(f"{chosen.description}\n\n$ jaxloc {shlex.join(words)}\n", err=True)
    context.find_root().command.main(words, prog_name="jaxloc")
