"""`jaxloc region`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxloc.cli.console import print_table, progress_bar
from jaxloc.cli.figures import Figure, Grids, check_files, locate_one, save
from jaxloc.cli.options import EventId, GroundTruth, Picks, Stations, numbers, shared_options
from jaxloc.cli.output import print_origins
from jaxloc.errors import InputError

if TYPE_CHECKING:
    from jaxloc.uncertainty.regions import Region

_DECIMALS = {"critical_value": 2, "min_depth_km": 3, "max_depth_km": 3}


@shared_options()
def region(
    picks: Picks,
    stations: Stations = None,
    event: EventId = None,
    of: Annotated[
        str | None,
        typer.Option(
            metavar="epicentre|hypocentre|depth",
            help="Default: the epicentre and the depth, as far as they are free.",
        ),
    ] = None,
    levels: Annotated[
        str | None, typer.Option(metavar="P,P,...", help="Default: 0.68, 0.95 and --confidence.")
    ] = None,
    realisations: Annotated[
        int | None,
        typer.Option(
            "--realisations",
            "--realizations",
            metavar="N",
            help="Default 1000, or 300 with ground truth; 0 takes the chi-square table.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the realisations.")] = 0,
    nodes: Annotated[int | None, typer.Option(metavar="N", help="Along each axis.")] = None,
    ground_truth: GroundTruth = None,
    radii: Annotated[
        str | None,
        typer.Option(metavar="KM,KM,...", help="Ground-truth radii to try; default 0,5,10."),
    ] = None,
    shortcut: Annotated[
        bool, typer.Option("--shortcut", help="Hold the other events in the realisations.")
    ] = False,
    output: Grids = None,
    figure: Figure = Path("jaxloc-region.png"),
    **options: Any,
) -> None:
    """Draw one event's likelihood confidence region, with critical values by Monte Carlo.

    With --ground-truth, all events are located jointly, and the region allows for the errors of
    the station terms; its default levels are then 0.9, 0.95 and 0.98.

    \b
    Example: jaxloc region picks.csv --stations stations.csv --levels 0.9,0.99
    """
    from jaxloc.uncertainty.regions import confidence_region, usual_regions

    settings: dict[str, Any] = {"realisations": realisations, "seed": seed, "nodes": nodes}
    settings["levels"] = None if levels is None else numbers("--levels", levels)
    settings = {name: value for name, value in settings.items() if value is not None}
    if ground_truth is not None:
        if of not in (None, "epicentre", "epicenter"):
            raise InputError("with --ground-truth, a region is for the epicentre")
        settings["shortcut"] = shortcut
        if radii is not None:
            settings["radii_km"] = numbers("--radii", radii)
        _joint_regions(picks, stations, ground_truth, event, options, settings, output, figure)
        return
    if radii is not None or shortcut:
        raise InputError("--radii and --shortcut need --ground-truth")
    chosen = locate_one(picks, stations, event, options, output, figure)
    kinds = usual_regions(chosen) if of is None else [of.replace("center", "centre")]
    _report_regions([confidence_region(chosen, kind, **settings) for kind in kinds], output, figure)


def _report_regions(regions: list["Region"], output: Path | None, figure: Path) -> None:
    """Tabulate regions, draw them side by side, and save their grids."""
    import pandas as pd

    from jaxloc import plots
    from jaxloc.plots.axes import panels, pin_ticks
    from jaxloc.plots.styles import styled

    typer.echo()
    print_table(pd.concat([region.summary() for region in regions]), _DECIMALS)
    with styled():
        axes = panels(len(regions))
        for region, ax in zip(regions, axes, strict=True):
            plots.region(region, ax)
        pin_ticks(axes[0].figure)
    save(regions, output, axes[0].figure, figure)


def _joint_regions(
    picks: list[Path],
    stations: list[Path] | None,
    ground_truth: Path,
    event_id: str | None,
    options: dict[str, Any],
    settings: dict[str, Any],
    grids: Path | None,
    figure: Path,
) -> None:
    """`jaxloc region --ground-truth`: `options` are for locating, `settings` for the regions."""
    import pandas as pd

    from jaxloc import plots
    from jaxloc.api.joint import locate_jointly

    check_files([*picks, *(stations or ()), ground_truth, options.get("model")], grids, figure)
    with progress_bar("Locating") as progress:
        result = locate_jointly(
            picks, stations, ground_truth=ground_truth, progress=progress, **options
        )
    with progress_bar("Mapping") as progress:
        regions = result.regions(event_id, progress=progress, **settings)
    print_origins(result.origins[result.origins["event_id"] == event_id])
    typer.echo()
    summaries = pd.concat({title: one.summary() for title, one in regions.items()}, names=["case"])
    table = summaries.reset_index("case").dropna(axis="columns").drop(columns="of")
    print_table(table, {"critical_value": 2, "area_km2": 1})
    save(regions, grids, plots.joint_regions(regions)[0].figure, figure)
