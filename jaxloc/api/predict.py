"""Travel times and slownesses for rows of phase, distance and depth."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxloc.api.arguments import ModelLike, TableLike
from jaxloc.api.job import reading_tables
from jaxloc.batching.runner import Runner
from jaxloc.catalogue.options import Options
from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.travel_times import predict_row
from jaxloc.io.auxiliary import read_queries
from jaxloc.io.models import load_model
from jaxloc.io.text.decoding import warn


def predict(
    queries: TableLike,
    model: ModelLike = "ak135",
    *,
    vp_vs: float | None = None,
    upper_crust_pg: bool = False,
    columns: Mapping[str, str | None] | None = None,
) -> pd.DataFrame:
    """Add `time_s` and `slowness_s_per_deg` to rows of `phase`, `distance_deg` and `depth_km`.

    `queries` is a path or a DataFrame. The receiver is at sea level and no correction is made.
    Both columns are NaN where the phase does not exist. `columns` is as for `locate`.

    >>> import jaxloc, pandas
    >>> queries = pandas.DataFrame({"phase": ["P", "S"], "distance_deg": 30, "depth_km": 0})
    >>> jaxloc.predict(queries, "iasp91")["time_s"].round().tolist()
    [370.0, 670.0]
    """
    with reading_tables(columns):
        table = read_queries(queries)
        earth = load_model(
            model, vp_vs=vp_vs, upper_crust_pg=upper_crust_pg, ellipticity=False, elevation=False
        )
    codes, names = pd.factorize(table["phase"])
    known = np.array([earth.phase_index(name) for name in names], np.int32)
    if (known < 0).any():
        warn(f"the model has no phase {', '.join(names[known < 0])}", None)

    distance_deg, depth_km = (table[name].to_numpy(float) for name in ("distance_deg", "depth_km"))
    run = Runner(np.dtype(float), Options.chunk_picks)
    values = run(predict_row, run.share(earth), known[codes], distance_deg * KM_PER_DEG, depth_km)
    return table.assign(time_s=values[:, 0], slowness_s_per_deg=values[:, 1])
