"""`jaxloc joint`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import locating
from jaxloc.cli.options import GroundTruth, Picks, Stations, shared_options
from jaxloc.cli.output import Arrivals, Output, Page, check_outputs, report


def _number(flag: str, placeholder: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=placeholder, help=text)


DepthTolerance = Annotated[
    float, _number("--depth-tolerance", "KM", "How far a ground-truth depth may be wrong.")
]
TimeTolerance = Annotated[
    float, _number("--time-tolerance", "SECONDS", "How far a ground-truth time may be wrong.")
]


@shared_options(without=("solver", "fix_epicentre", "fix_time", "terms"))
def joint(
    picks: Picks,
    stations: Stations = None,
    ground_truth: GroundTruth = None,
    output: Output = None,
    arrivals: Arrivals = None,
    figure: Page = None,
    save_terms: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The terms, for locate --terms: .csv.")
    ] = None,
    depth_tolerance_km: DepthTolerance = 0.0,
    time_tolerance_s: TimeTolerance = 0.0,
    max_term_s: Annotated[
        float, _number("--max-term", "SECONDS", "A bound on the size of every term.")
    ] = float("inf"),
    min_picks_per_event: Annotated[
        int, _number("--min-picks-per-event", "N", "Events with fewer are winnowed out.")
    ] = 4,
    min_picks_per_term: Annotated[
        int, _number("--min-picks-per-term", "N", "So are stations and phases with fewer.")
    ] = 2,
    **options: Any,
) -> None:
    """Locate a cluster's events together, with a time term per station and phase.

    \b
    Example: jaxloc joint picks.csv --stations stations.csv --ground-truth shots.csv \\
                 -o origins.csv --save-terms terms.csv
    """
    from jaxloc.api.joint import locate_jointly
    from jaxloc.io.output import check_output_path

    inputs = [*picks, *(stations or ()), ground_truth, options.get("model")]
    check_outputs(inputs, output, arrivals, save_terms, figure=figure)
    if save_terms is not None:
        check_output_path(save_terms, (".csv",))
    with locating() as progress:
        result = locate_jointly(
            picks,
            stations,
            ground_truth=ground_truth,
            depth_tolerance_km=depth_tolerance_km,
            time_tolerance_s=time_tolerance_s,
            max_term_s=max_term_s,
            min_picks_per_event=min_picks_per_event,
            min_picks_per_term=min_picks_per_term,
            progress=progress,
            **options,
        )
    if save_terms is not None and len(result.terms):
        result.write_terms(save_terms)
    report(result, output, arrivals, figure)
