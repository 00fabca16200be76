"""`jaxloc compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import print_table
from jaxloc.cli.options import EventId, Picks, Stations, shared_options
from jaxloc.cli.output import check_outputs

_DECIMALS = {
    "latitude": 4, "longitude": 4, "east_km": 3, "north_km": 3, "depth_km": 3, "error_km": 3,
    "time_error_s": 3, "rms_s": 4, "mean_residual_s": 4, "step_km": 3, "time_step_s": 3,
}  # fmt: skip
_THURBERS_COLUMNS = [
    "iteration", "error_km", "time_error_s", "rms_s", "mean_residual_s", "step_km", "time_step_s",
    "depth_km", "damping",
]  # fmt: skip


@shared_options(without=("solver", "max_iterations", "confidence", "interval", "k"))
def compare(
    picks: Picks,
    stations: Stations = None,
    event: EventId = None,
    solver: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Repeat it, or give all. Default: gauss-newton, lm and newton."
        ),
    ] = None,
    max_iterations: Annotated[int | None, typer.Option(metavar="N", help="Default 100.")] = None,
    rows: Annotated[
        int, typer.Option(metavar="N", min=0, help="Iterations to show for each solver.")
    ] = 10,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Every iteration: .csv or .json."),
    ] = None,
    figure: Annotated[
        Path, typer.Option(metavar="FILE", help="Misfit, depth and damping: .png, .pdf or .svg.")
    ] = Path("jaxloc-compare.png"),
    **options: Any,
) -> None:
    """Run solvers side by side on one event, from one start.

    Without --start, they start from the solution's epicentre at the usual depth.

    \b
    Example: jaxloc compare picks.csv --stations stations.csv --solver lm --solver newton
    """
    from jaxloc import plots
    from jaxloc.api.locate import locate_only
    from jaxloc.io.output import write_table
    from jaxloc.laboratory import comparison, trials
    from jaxloc.plots.saving import check_figure_path
    from jaxloc.solvers.rules import SOLVERS

    names = ",".join(solver or trials.USUAL_SOLVERS).split(",")
    chosen = trials.label_solvers(list(SOLVERS) if "all" in names else names, max_iterations)
    inputs = [*picks, *(stations or ()), options.get("model"), options.get("terms")]
    check_outputs(inputs, None, output)
    check_figure_path(figure)
    compared = comparison.compare(locate_only(event, picks, stations, **options).event(), chosen)

    for label, table in compared.iterations.groupby("solver", sort=False):
        typer.echo(label)
        print_table(table[_THURBERS_COLUMNS].head(rows + 1), _DECIMALS)
        typer.echo(f"(and {len(table) - rows - 1} more)\n" if len(table) > rows + 1 else "")
    print_table(compared.summary, _DECIMALS)
    if output is not None:
        write_table(compared.iterations, output)
    plots.save_figure(plots.comparison(compared)[0].figure, figure)
    typer.echo(f"Errors are from the solution of jaxloc locate. Figure: {figure}", err=True)
