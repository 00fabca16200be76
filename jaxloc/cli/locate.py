"""`jaxloc locate`."""

import warnings
from typing import Annotated, Any

import typer

from jaxloc.cli.console import progress_bar
from jaxloc.cli.options import Picks, Stations, numbers, shared_options
from jaxloc.cli.output import Arrivals, Output, check_outputs, report
from jaxloc.errors import NothingLocatedWarning


@shared_options()
def locate(
    picks: Picks,
    stations: Stations = None,
    output: Output = None,
    arrivals: Arrivals = None,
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
    **options: Any,
) -> None:
    """Locate every event in a file of picks.

    \b
    Example: jaxloc locate picks.csv --stations stations.csv -o origins.csv
    """
    from jaxloc.api.locate import locate

    inputs = [picks, *(stations or ()), options.get("model"), options.get("terms")]
    check_outputs(inputs, output, arrivals)
    if colocate_epicentre is not None:
        options["colocate_epicentre"] = numbers("--colocate-epicentre", colocate_epicentre)
    options |= {"colocate_depth_km": colocate_depth, "colocate_time": colocate_time}
    options["modified_ellipse"] = modified_ellipse
    with progress_bar("Locating") as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", NothingLocatedWarning)  # `report` says it.
        result = locate(picks, stations, **options, progress=progress)
    report(result, output, arrivals)
