"""`jaxloc planes`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.figures import Figure, Grids, locate_one, save
from jaxloc.cli.options import EventId, Picks, Stations, numbers, shared_options


@shared_options()
def planes(
    picks: Picks,
    stations: Stations = None,
    event: EventId = None,
    azimuth: Annotated[
        float | None, typer.Option(metavar="DEG", help="Add a vertical plane in this direction.")
    ] = None,
    nodes: Annotated[int, typer.Option(metavar="N", help="Along each axis.")] = 201,
    half_width: Annotated[
        float | None, typer.Option(metavar="KM", help="Of the planes. Default: automatic.")
    ] = None,
    depth_range: Annotated[
        str | None, typer.Option(metavar="KM,KM", help="Of the planes. Default: automatic.")
    ] = None,
    path: Annotated[
        list[str] | None,
        typer.Option(metavar="SOLVER", help="Draw this solver's iterates; repeat it for several."),
    ] = None,
    volume: Annotated[
        bool, typer.Option("--volume", help="Save the full 3-D grid too, with --output.")
    ] = False,
    output: Grids = None,
    figure: Figure = Path("jaxloc-planes.png"),
    **options: Any,
) -> None:
    """Draw one event's misfit on planes, with its linear and non-linear limits.

    \b
    Example: jaxloc planes picks.csv --stations stations.csv --path gauss-newton --path lm
    """
    from jaxloc import plots
    from jaxloc.errors import InputError
    from jaxloc.laboratory.comparison import solver_paths
    from jaxloc.uncertainty.planes import residual_planes

    if volume and output is None:
        raise InputError("a volume is not drawn, so name a file for it with --output")
    chosen = locate_one(picks, stations, event, options, output, figure)
    paths = solver_paths(chosen, ",".join(path).split(",")) if path else {}
    found = residual_planes(
        chosen,
        azimuth_deg=azimuth,
        volume=volume,
        nodes=nodes,
        half_width_km=half_width,
        depth_range_km=None if depth_range is None else numbers("--depth-range", depth_range),
        paths=paths,
    )
    typer.echo(f"The confidence limit is at a misfit of {found.limit:.4g}.")
    save(found, output, plots.planes(found, paths)[0].figure, figure)
