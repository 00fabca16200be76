"""`jaxloc locate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import locating
from jaxloc.cli.options import Likelihood, Picks, Stations, numbers, shared_options
from jaxloc.cli.output import Arrivals, Output, Page, check_outputs, conclude, report


@shared_options()
def locate(
    picks: Picks,
    stations: Stations = None,
    output: Output = None,
    arrivals: Arrivals = None,
    figure: Page = None,
    colocate_epicentre: Annotated[
        str | None,
        typer.Option(
            "--colocate-epicentre",
            "--colocate-epicenter",
            metavar="LAT,LON",
            help="Add the co-location index against this site.",
        ),
    ] = None,
    colocate_depth: Annotated[
        float | None, typer.Option(metavar="KM", help="Likewise against this depth.")
    ] = None,
    colocate_time: Annotated[
        str | None, typer.Option(metavar="TIME", help="Likewise against this origin time.")
    ] = None,
    modified_ellipse: Annotated[
        bool,
        typer.Option(
            "--modified-ellipse", help="With --fix-depth, add an ellipse that allows for its error."
        ),
    ] = False,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Add the mean and the ellipse of each posterior.")
    ] = False,
    likelihood: Likelihood = "loss",
    **options: Any,
) -> None:
    """Locate every event in files of picks, or in a folder of them.

    A large CSV is read, solved and written in pieces, if the outputs are CSV too.

    \b
    Example: jaxloc locate picks.csv --stations stations.csv -o origins.csv
    """
    from jaxloc.api.locate import locate

    inputs = [*picks, *(stations or ()), options.get("model"), options.get("terms")]
    check_outputs(inputs, output, arrivals, figure=figure)
    if colocate_epicentre is not None:
        options["colocate_epicentre"] = numbers("--colocate-epicentre", colocate_epicentre)
    options |= {"colocate_depth_km": colocate_depth, "colocate_time": colocate_time}
    options |= {
        "modified_ellipse": modified_ellipse,
        "posterior": posterior,
        "likelihood": likelihood,
    }
    if output is not None and _is_for_pieces(picks, [output, arrivals], options):
        from jaxloc.api.streaming import locate_in_pieces

        with locating() as progress:
            summary = locate_in_pieces(
                picks[0],
                stations,
                output=output,
                arrivals=arrivals,
                figure=figure,
                **options,
                progress=progress,
            )
        conclude(str(summary), summary.statuses["converged"] > 0)
        return
    with locating() as progress:
        result = locate(picks, stations, **options, progress=progress)
    report(result, output, arrivals, figure)


def _is_for_pieces(picks: list[Path], outputs: list[Path | None], options: dict[str, Any]) -> bool:
    from jaxloc.io.streaming import pieces
    from jaxloc.io.text.reading import Reading

    if len(picks) > 1 or any(path.suffix.lower() != ".csv" for path in filter(None, outputs)):
        return False
    with Reading(options.get("columns")).active():
        return pieces.is_csv_of_picks(picks[0], pieces.LARGE_BYTES)
