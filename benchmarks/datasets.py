"""The catalogues that are timed, as CSV files with the answers against which they are scored."""

import functools
import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxloc.io.output import write_table

_MOST_DISTINCT_EVENTS = 2000
_ELLIPSE = ["semi_major_km", "semi_minor_km", "strike_deg"]
SCORED_COLUMNS = ["event_id", "status", "latitude", "longitude", *_ELLIPSE]


class Unavailable(Exception):
    """The data for a workload are not on this machine."""


class Dataset(NamedTuple):
    """Paths are cheap to send to another process."""

    picks: Path
    stations: Path
    model: str
    truth: Path
    """`event_id`, `latitude` and `longitude` of every event, in the order of the picks."""
    n_events: int

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Picks and stations in memory, with the times already parsed."""
        picks = pd.read_csv(self.picks, dtype={"event_id": str})
        times = pd.to_datetime(picks["time"], format="ISO8601")
        return picks.assign(time=times), pd.read_csv(self.stations)


def teleseismic(folder: Path, n_events: int) -> Dataset:
    """The synthetic set, repeated until there are at least this many events."""
    return _repeated(_made(folder, min(n_events, _MOST_DISTINCT_EVENTS)), folder, n_events)


def calaveras(folder: Path, n_events: int) -> Dataset:
    """Real local events, repeated likewise. Hypoinverse's origins stand in for the truth."""
    source = Path(os.environ.get("JAXLOC_REFERENCE_DATA", "")) / "calaveras/csv"
    if not source.is_dir():
        raise Unavailable("JAXLOC_REFERENCE_DATA does not name the folder of reference data")
    picks, truth = source / "picks.csv", folder / "calaveras-truth.csv"
    ids = pd.read_csv(picks)[["event_id"]].drop_duplicates()
    origins = ids.merge(pd.read_csv(source / "hypoinverse.csv"), how="left")
    origins[["event_id", "latitude", "longitude"]].to_csv(truth, index=False)
    original = Dataset(picks, source / "stations.csv", str(source / "model.csv"), truth, len(ids))
    return _repeated(original, folder, n_events)


@functools.cache
def _made(folder: Path, n_events: int) -> Dataset:
    # TauP would swell the memory of the timed processes, which import this module too.
    from benchmarks.teleseismic import MODEL, make_catalogue

    picks, stations, truth = paths = [
        folder / f"teleseismic-{n_events}-{name}.csv" for name in ("picks", "stations", "truth")
    ]
    for table, path in zip(make_catalogue(n_events), paths, strict=True):
        write_table(table, path)
    return Dataset(picks, stations, MODEL, truth, n_events)


def _repeated(original: Dataset, folder: Path, n_events: int) -> Dataset:
    copies = math.ceil(n_events / original.n_events)

    def repeat(source: Path) -> Path:
        """Each line begins with an event's id, so a prefix makes a new one."""
        header, *lines = source.read_text().splitlines(keepends=True)
        target = folder / f"{copies}-times-{source.name}"
        with target.open("w") as file:
            file.write(header)
            for copy in range(copies):
                file.write(f"r{copy}-".join(["", *lines]))
        return target

    return original._replace(
        picks=repeat(original.picks),
        truth=repeat(original.truth),
        n_events=copies * original.n_events,
    )


def score(origins: pd.DataFrame, dataset: Dataset) -> dict[str, float]:
    """Failures, epicentre errors and coverage. An event that has no row has failed."""
    from benchmarks.teleseismic import accuracy

    truth = pd.read_csv(dataset.truth)
    if "status" in origins:
        origins = origins[origins["status"] == "converged"]
    found = origins.set_index("event_id").reindex(truth["event_id"])
    found = found.reindex(columns=["latitude", "longitude", *_ELLIPSE]).astype(float)
    errors = accuracy(found, truth).dropna()
    has_ellipses = found[_ELLIPSE].notna().any(axis=None)
    return {
        "Failed": len(truth) - len(errors),
        "Median km": errors["error_km"].median(),
        "90% km": errors["error_km"].quantile(0.9),
        "Covered %": 100 * errors["covered"].mean() if has_ellipses else np.nan,
    }
