"""What the commands that draw one event's uncertainty share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxloc.cli.console import FAILED, progress_bar
from jaxloc.cli.output import print_origins

if TYPE_CHECKING:
    import matplotlib.figure

    from jaxloc.catalogue.event import Event
    from jaxloc.uncertainty.planes import Planes
    from jaxloc.uncertainty.regions import Region

Figure = Annotated[Path, typer.Option(metavar="FILE", help="The figure: .png, .pdf or .svg.")]
Grids = Annotated[
    Path | None, typer.Option("-o", "--output", metavar="FILE", help="The grids: .npz.")
]


def check_files(inputs: Iterable[Path | str | None], grids: Path | None, figure: Path) -> None:
    """Fail before the work, not after it."""
    from jaxloc.io.formats.grid_file import check_grids_path
    from jaxloc.io.text.atomic import check_distinct
    from jaxloc.plots.saving import check_figure_path

    check_distinct(inputs, [grids, figure])
    check_figure_path(figure)
    if grids is not None:
        check_grids_path(grids)


def locate_one(
    picks: list[Path],
    stations: list[Path] | None,
    event_id: str | None,
    options: dict[str, Any],
    grids: Path | None,
    figure: Path,
) -> "Event":
    """Check the outputs, locate, show the chosen event's origin, and return the event."""
    from jaxloc.api.locate import locate_only

    inputs = [*picks, *(stations or ()), options.get("model"), options.get("terms")]
    check_files(inputs, grids, figure)
    with progress_bar("Locating") as progress:
        result = locate_only(event_id, picks, stations, **options, progress=progress)
    print_origins(result.origins)
    if result.origins["depth_km"].isna().all():
        typer.echo("error: the event was not located", err=True)
        raise typer.Exit(FAILED)
    return result.event(event_id)


def save(
    result: "Planes | list[Region] | dict[str, Region] | None",
    grids: Path | None,
    figure: "matplotlib.figure.Figure",
    figure_path: Path,
) -> None:
    """Write the grids, if they are wanted, and the figure."""
    from matplotlib import pyplot

    from jaxloc.io.formats.grid_file import save_grids
    from jaxloc.plots.saving import save_figure

    if grids is not None:
        assert result is not None
        save_grids(result, grids)
    save_figure(figure, figure_path)
    pyplot.close(figure)
    typer.echo(f"Figure: {figure_path}", err=True)
