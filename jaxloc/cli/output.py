"""Checking where results go, and writing or showing them."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxloc.cli.console import FAILED, print_table

if TYPE_CHECKING:
    import pandas as pd

    from jaxloc.api.result import Result

Output = Annotated[
    Path | None,
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help="Origins: .csv, .json, .xml (QuakeML), .geojson (with ellipses), or for hypoDD .pha, "
        ".dat (event.dat) or .reloc.",
    ),
]
Arrivals = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Every pick with its residual: .csv or .json.")
]
Page = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A page of map, sections, errors and residuals: .png, .pdf or .svg."
    ),
]
_SHOWN = {
    "event_id": 0, "status": 0, "time": 0, "latitude": 4, "longitude": 4, "east_km": 3,
    "north_km": 3, "depth_km": 2, "chi2": 2, "rms_s": 3, "n_used": 0, "semi_major_km": 2,
    "semi_minor_km": 2, "strike_deg": 0, "depth_error_km": 2, "time_error_s": 2, "gap_deg": 0,
    "depth_low_km": 2, "depth_high_km": 2,
}  # fmt: skip
POSTERIOR_DECIMALS = {"posterior_effective_samples": 0} | {
    f"{prefix}_{name}": decimals
    for prefix in ("mean", "posterior")
    for name, decimals in _SHOWN.items()
}
_TINY_AXIS_KM = 1e-12, 0.01
"""More than a held epicentre's zero, but lost in two decimals, as in a laboratory sample. Lengths
and times are then shown to significant figures."""


def check_outputs(
    inputs: Iterable[Path | str | None],
    output: Path | None,
    *tables: Path | None,
    figure: Path | None = None,
) -> None:
    """Fail before the work, not after it."""
    from jaxloc.io.output import TABLE_EXTENSIONS, check_output_path
    from jaxloc.io.text.atomic import check_distinct

    check_distinct(inputs, [output, *tables, figure])
    if figure is not None:
        from jaxloc.plots.saving import check_figure_path

        check_figure_path(figure)
    if output is not None:
        check_output_path(output)
    for path in filter(None, tables):
        check_output_path(path, TABLE_EXTENSIONS)


def print_origins(origins: "pd.DataFrame") -> None:
    """The columns that fit a terminal, and those that were asked for."""
    asked = "colocation_", "modified_semi", "mean_", "posterior_"
    extra = [name for name in origins if name.startswith(asked)]
    is_tiny = "east_km" in origins and origins["semi_minor_km"].between(*_TINY_AXIS_KM).any()
    decimals = {
        n: d
        for n, d in (_SHOWN | POSTERIOR_DECIMALS).items()
        if not (is_tiny and n.endswith(("_km", "_s")))
    }
    print_table(origins.filter([*_SHOWN, *extra, "flags"]), decimals)


def report(
    result: "Result", output: Path | None, arrivals: Path | None, figure: Path | None = None
) -> None:
    """Write or show a result, count what failed, and exit with 1 if nothing was located."""
    from jaxloc.io.output import write_table

    origins = result.origins
    if output is None:
        print_origins(origins)
    else:
        result.write(output)
    if arrivals is not None:
        write_table(result.arrivals, arrivals)
    if figure is not None:
        result.plot(figure)
    conclude(result.summary(), (origins["status"] == "converged").any())
    if output is None:
        typer.echo(f"Errors are at {100 * origins['confidence'].iloc[0]:g}% confidence.", err=True)


def conclude(summary: str, any_located: bool) -> None:
    """Show the counts, and exit with 1 if nothing was located."""
    typer.echo(summary, err=True)
    if not any_located:
        typer.echo("error: no event was located", err=True)
        raise typer.Exit(FAILED)
