"""`jaxloc tables`: build, list and check global travel-time tables."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from jaxloc.cli.console import FAILED, print_table
from jaxloc.errors import InputError

_MOST_POINTS = 100_000
"""Each is a call to TauP, so a larger number is surely a slip."""

app = typer.Typer(
    help="Build, list and check global travel-time tables.\n\nExample: jaxloc tables list",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Models = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[MODEL]...",
        help="ak135, iasp91, or a TauP velocity file (.tvel, .nd). Default: ak135 and iasp91.",
        show_default=False,
    ),
]
Phases = Annotated[
    str | None, typer.Option(metavar="P,S,...", help="Only these phases. Default: all.")
]


@app.command()
def build(
    models: Models = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="A .npz file, or a folder. Default: where --model MODEL will find the table.",
        ),
    ] = None,
    phases: Phases = None,
) -> None:
    """Tabulate a velocity model. This takes a minute or two.

    Example: jaxloc tables build prem.nd -o prem.npz
    """
    from jaxloc.earth.model import BUNDLED_MODELS
    from jaxloc.earth.phases import PHASES
    from jaxloc.earth.spherical.build import builder
    from jaxloc.io import global_models
    from jaxloc.io.formats import table_file

    chosen = _phases(phases, PHASES)
    if phases and output is None:
        raise InputError("a table of some phases needs --output, lest it replace the whole one")
    for model, path in _destinations(models or list(BUNDLED_MODELS), output).items():
        progress = functools.partial(global_models.show_progress, description=f"Building {model}")
        table = builder.build_table(global_models.load_tau_model(model), chosen, progress)
        table_file.write_table_file(table, path)
        typer.echo(path)


@app.command("list")
def list_tables() -> None:
    """Show the bundled tables, and those cached from velocity files.

    Example: jaxloc tables list
    """
    import pandas as pd

    from jaxloc.io import global_models
    from jaxloc.io.formats import table_file

    folders = filter(None, [global_models.bundled_folder(), global_models.cache_folder()])
    paths = [path for folder in folders for path in sorted(folder.glob(f"*{table_file.SUFFIX}"))]
    rows = []
    for path in paths:
        try:
            table = table_file.read_table_file(path)
        except InputError as error:
            typer.echo(f"warning: {error}", err=True)
            continue
        rows.append(
            (path.stem, len(table.phases), table.max_depth_km, path.stat().st_size / 1e6, path)
        )
    columns = ["name", "phases", "max_depth_km", "size_mb", "path"]
    print_table(pd.DataFrame(rows, columns=columns), {"size_mb": 1})


@app.command()
def check(
    models: Models = None,
    table: Annotated[
        Path | None, typer.Option(help="Check this table file, which was built from MODEL.")
    ] = None,
    phases: Phases = None,
    points: Annotated[
        int, typer.Option(min=1, max=_MOST_POINTS, help="Points for each phase.")
    ] = 100,
    seed: Annotated[int, typer.Option(min=0, help="Of the random points.")] = 0,
) -> None:
    """Compare a table with TauP at random points.

    Exits with 1 unless each phase has 99% within 10 ms and all within 50 ms.

    Example: jaxloc tables check ak135 --phases P,S --points 500
    """
    import pandas as pd

    from jaxloc.earth.model import BUNDLED_MODELS
    from jaxloc.earth.spherical.build.check import comparable_phases, compare_with_taup
    from jaxloc.io import global_models

    if table is not None and len(models or ()) != 1:
        raise InputError("--table needs the one MODEL that it was built from")
    rows = []
    for model in models or BUNDLED_MODELS:
        tau_model, loaded = (
            global_models.load_tau_model(model),
            global_models.load_table(table or model),
        )
        chosen = _phases(phases, comparable_phases(loaded))
        progress = global_models.show_progress(chosen, f"Checking {model}")
        for phase, found in compare_with_taup(loaded, tau_model, progress, points, seed).items():
            rows.append({"model": model, "phase": phase, **found.summary()})
    decimals = {"median_ms": 2, "99%_ms": 2, "worst_ms": 2, "99%_s_per_deg": 4}
    print_table(pd.DataFrame(rows), decimals)
    if not all(row["passes"] for row in rows):
        raise typer.Exit(FAILED)


def _phases(text: str | None, known: tuple[str, ...]) -> tuple[str, ...]:
    from jaxloc.earth.phases import canonical_phase

    chosen = tuple(dict.fromkeys(map(canonical_phase, text.split(",")))) if text else known
    if unknown := [phase for phase in chosen if phase not in known]:
        raise InputError(f"cannot use the phase {unknown[0]!r}; choose from {', '.join(known)}")
    return chosen


def _destinations(models: list[str], output: Path | None) -> dict[str, Path]:
    """Where each table goes, with every fault found before the slow work begins."""
    from jaxloc.io import global_models
    from jaxloc.io.formats import table_file
    from jaxloc.io.text.atomic import check_writable

    if output is None:
        return {model: global_models.table_path(model) for model in models}
    if output.suffix.lower() == table_file.SUFFIX:
        paths = [output] * len(models)
    elif output.is_dir():
        paths = [output / f"{Path(model).stem}{table_file.SUFFIX}" for model in models]
    else:
        raise InputError(f"name a {table_file.SUFFIX} file, or a folder that exists", output)
    if len(set(paths)) < len(paths):
        raise InputError("two models would be written to one file", output)
    for path in paths:
        check_writable(path)
    return dict(zip(models, paths, strict=True))
