"""`jaxloc posterior`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import print_table
from jaxloc.cli.figures import Figure, locate_one, save
from jaxloc.cli.options import EventId, Likelihood, Picks, Stations, shared_options
from jaxloc.cli.output import POSTERIOR_DECIMALS, check_outputs


@shared_options()
def posterior(
    picks: Picks,
    stations: Stations = None,
    event: EventId = None,
    likelihood: Likelihood = "loss",
    samples: Annotated[
        int, typer.Option(metavar="N", help="The effective number to reach.")
    ] = 10_000,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the samples.")] = 0,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="The weighted samples: .csv or .json."),
    ] = None,
    figure: Figure = Path("jaxloc-posterior.png"),
    **options: Any,
) -> None:
    """Sample one event's posterior, and draw it in a map and two sections.

    \b
    Example: jaxloc posterior picks.csv --stations stations.csv -o samples.csv
    """
    import pandas as pd

    from jaxloc import plots
    from jaxloc.io.output import write_table
    from jaxloc.uncertainty.posterior import posterior
    from jaxloc.uncertainty.regions import usual_regions

    check_outputs(
        [*picks, *(stations or ()), options.get("model"), options.get("terms")], None, output
    )
    chosen = locate_one(picks, stations, event, options, None, figure)
    kinds = usual_regions(chosen)
    found = posterior(chosen, likelihood=likelihood, samples=samples, seed=seed)
    if output is not None:
        write_table(found.samples, output)
    typer.echo()
    print_table(found.summary(), POSTERIOR_DECIMALS)
    typer.echo()
    regions = pd.concat([found.region(kind).summary() for kind in kinds])
    print_table(regions.drop(columns="critical_value"), {"min_depth_km": 3, "max_depth_km": 3})
    save(None, None, plots.posterior(found)[0].figure, figure)
