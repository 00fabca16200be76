"""`jaxloc predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import print_table
from jaxloc.cli.options import shared_options
from jaxloc.cli.output import check_outputs


@shared_options(only=("model", "vp_vs", "upper_crust_pg", "columns"))
def predict(
    queries: Annotated[
        Path, typer.Argument(metavar="QUERIES", help="CSV rows of phase, distance_deg, depth_km.")
    ],
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help=".csv or .json.")
    ] = None,
    **options: Any,
) -> None:
    """Add travel times and slownesses, without corrections, to a table.

    \b
    Example: jaxloc predict queries.csv --model iasp91 -o times.csv
    """
    from jaxloc.api.predict import predict
    from jaxloc.io.output import write_table

    check_outputs([queries, options.get("model")], None, output)
    table = predict(queries, **options)
    if output is None:
        print_table(table, {"time_s": 3, "slowness_s_per_deg": 4})
    else:
        write_table(table, output)
