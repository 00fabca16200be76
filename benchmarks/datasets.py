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
    return _repeated(_real(folder, "calaveras", "hypoinverse.csv", None), folder, n_events)


def bulletin(folder: Path, n_events: int) -> Dataset:
    """A real automatic bulletin, repeated likewise. Its own origins stand in for the truth."""
    return _repeated(
        _real(folder, "seiscomp-bulletin", "reference.csv", "iasp91"), folder, n_events
    )


def _real(folder: Path, name: str, reference: str, model: str | None) -> Dataset:
    source = Path(os.environ.get("JAXLOC_REFERENCE_DATA", "")) / name / "csv"
    if not source.is_dir():
        raise Unavailable("JAXLOC_REFERENCE_DATA does not name the folder of reference data")
    picks, truth = source / "picks.csv", folder / f"{name}-truth.csv"
    ids = pd.read_csv(picks)[["event_id"]].drop_duplicates()
    origins = ids.merge(pd.read_csv(source / reference), how="left")
    origins[["event_id", "latitude", "longitude"]].to_csv(truth, index=False)
    model = model or str(source / "model.csv")
    return Dataset(picks, source / "stations.csv", model, truth, len(ids))


def local(folder: Path, n_events: int) -> Dataset:
    """P and S at the 15 nearest of 40 stations, over 30 layers that sample a steady gradient.

    The times are the gradient's own, in closed form, with 0.05 s of noise.
    """
    random, surface_km_s, gradient = np.random.default_rng(0), 4.5, 0.07
    sites_km = random.uniform(-30, 30, (40, 2))
    sources_km = random.uniform((-20, -20, 2), (20, 20, 18), (n_events, 3))
    apart_km, depth_km = (
        np.linalg.norm(sources_km[:, None, :2] - sites_km, axis=-1),
        sources_km[:, 2:],
    )
    site = apart_km.argsort(1)[:, :15]
    squared_km2 = np.take_along_axis(apart_km, site, 1) ** 2 + depth_km**2
    speeds = surface_km_s * (surface_km_s + gradient * depth_km)
    p_s = np.arccosh(1 + gradient**2 * squared_km2 / (2 * speeds)) / gradient
    time_s = np.hstack([p_s, 1.73 * p_s]) + random.normal(0, 0.05, (n_events, 30))
    time_us = np.round(1e6 * (time_s + 3600 * np.arange(n_events)[:, None])).astype(np.int64)

    def places(km: np.ndarray) -> dict[str, np.ndarray]:
        return {"latitude": km[:, 1] / 110.574, "longitude": km[:, 0] / 111.319}

    ids, codes, top_km = (
        np.char.mod("e%d", range(n_events)),
        np.char.mod("S%d", range(40)),
        np.arange(30.0),
    )
    tables = {
        "picks": {
            "event_id": ids.repeat(30),
            "station": codes[np.hstack([site, site]).ravel()],
            "phase": np.tile(np.repeat(["P", "S"], 15), n_events),
            "time": pd.to_datetime(time_us.ravel() + 16 * 10**14, unit="us", utc=True),
            "time_sigma_s": 0.05,
        },
        "stations": {"station": codes, **places(sites_km), "elevation_m": 0.0},
        "model": {"top_km": top_km, "vp_km_s": surface_km_s + gradient * (top_km + 0.5)},
        "truth": {"event_id": ids, **places(sources_km)},
    }
    picks, stations, model, truth = paths = [folder / f"local-{name}.csv" for name in tables]
    for table, path in zip(tables.values(), paths, strict=True):
        write_table(pd.DataFrame(table), path)
    return Dataset(picks, stations, str(model), truth, n_events)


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
