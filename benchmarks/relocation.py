"""Relative relocation: against hypoDD at Calaveras, the coverage of its errors, and at scale.

Times are those of the whole command on one CPU core, with a warm cache.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

import jaxloc
from benchmarks import swarms
from benchmarks.processes import describe_machine, isolated, pin_to_one_core, run_command
from jaxloc.io.output import write_table
from jaxloc.relative.positions import offsets_from_centroids_km

_HYPODD_SHARE, _HYPODD_REACH_M = 0.87, 300
"""Its last iteration keeps that share of the correlation times, all from pairs this close."""
_NEIGHBOURS = 20


def against_hypodd(
    origins: pd.DataFrame, differences: pd.DataFrame, folder: Path
) -> dict[str, float]:
    """Distances in m, each about its own centroid, and the residuals in ms."""
    reference = pd.read_csv(folder / "csv/reference.csv", dtype={"event_id": str})
    found = origins.astype({"event_id": str}).set_index("event_id").loc[reference["event_id"]]
    ours, theirs = (_offsets_m(table) for table in (found, reference))
    pairs = differences[differences["kind"] == "correlation"]
    one, other = (theirs[found.index.get_indexer(pairs[f"event_{n}"].astype(str))] for n in (1, 2))
    is_close = np.linalg.norm(one - other, axis=1) < _HYPODD_REACH_M
    square_ms2, count = (1000 * pairs["residual_s"]) ** 2, round(_HYPODD_SHARE * len(pairs))
    figures = {
        "relocated": ((found["cluster"] > 0) & (found["status"] == "converged")).sum(),
        "median across, m": np.median(np.hypot(*(ours - theirs).T[:2])),
        "median in depth, m": np.median(np.abs(ours - theirs)[:, 2]),
        "RMS of as many as hypoDD keeps, ms": square_ms2.nsmallest(count).mean() ** 0.5,
        "likewise, of its close pairs, ms": square_ms2[is_close].nsmallest(count).mean() ** 0.5,
        "RMS of all, ms": square_ms2.mean() ** 0.5,
    }
    for name, points in (("", ours), (" (hypoDD)", theirs)):
        near = points[KDTree(points).query(points, _NEIGHBOURS)[1]]
        least = np.linalg.svd(near - near.mean(1, keepdims=True), compute_uv=False)[:, 2]
        off_plane = points @ np.linalg.svd(points, full_matrices=False)[2][2]
        figures[f"local thickness{name}, m"] = np.median(least) / np.sqrt(_NEIGHBOURS)
        figures[f"median off one plane{name}, m"] = np.median(np.abs(off_plane))
        figures[f"RMS off one plane{name}, m"] = off_plane.std()
    return figures


def calaveras(folder: Path, quick: bool) -> None:
    data = Path(os.environ.get("JAXLOC_REFERENCE_DATA", "")) / "calaveras"
    if not data.is_dir():
        print("Skipped: JAXLOC_REFERENCE_DATA does not name the folder of reference data.")
        return
    words = [data / "Calaveras.pha", "--stations", data / "station.dat", "--hold-centroid"]
    words += ["--model", data / "csv/model.csv", "--differences", data / "dt.cc"]
    words += ["--origins", data / "event.dat", "-o", folder / "origins.csv"]
    _relocate(folder, *words, "--residuals", folder / "residuals.csv")
    runs = [_relocate(folder, *words) for _ in range(1 if quick else 5)]
    tables = (
        pd.read_csv(folder / name, low_memory=False) for name in ("origins.csv", "residuals.csv")
    )
    figures = against_hypodd(*tables, folder=data)
    figures["CPU s, median"], figures["peak MB"] = np.median([run[:2] for run in runs], axis=0)
    print(pd.Series(figures).round(1).to_string())


def coverage(folder: Path, quick: bool) -> None:
    rows = []
    for wrong in swarms.WRONG:
        for seed in range(10, 11 if quick else 20):
            swarm = swarms.make_swarm(200 if quick else 1000, wrong, seed)
            found = jaxloc.relocate(*swarm[:2], swarms.MODEL, differences=swarm.differences).origins
            rows.append({"model": wrong, **_scores(found, swarm.truth)})
    spread = {"ellipse %": ["mean", "min", "max"], "depth %": ["mean", "min", "max"]}
    medians = {"across, m": "median", "in depth, m": "median"}
    print(pd.DataFrame(rows).groupby("model", sort=False).agg(spread | medians).round(1))


def scale(folder: Path, quick: bool) -> None:
    rows = []
    for n_events in (200, 500) if quick else (200, 5_000, 50_000):
        counts = isolated(_write_swarm, folder, n_events)
        words = [folder / "picks.csv", "-o", folder / "found.csv"]
        for name in ("stations.csv", "model.csv", "origins.csv", "differences.cc"):
            words += [f"--{Path(name).stem}", folder / name]
        usage = _relocate(folder, *words)
        scores = _scores(pd.read_csv(folder / "found.csv"), pd.read_csv(folder / "origins.csv"))
        rows.append(counts | {"CPU s": usage.cpu_s, "peak MB": usage.peak_mb} | scores)
    print(pd.DataFrame(rows[1:]).round(1).to_string(index=False))  # The first has compiled.


def _write_swarm(folder: Path, n_events: int) -> dict[str, int]:
    """As dense at any size. The differences go in a `dt.cc`."""
    length_km = 4 * np.sqrt(n_events / 1000)
    swarm = swarms.make_swarm(n_events, "slow", length_km=length_km, n_stations=30, n_partners=10)
    for name, table in (
        ("picks", swarm.picks),
        ("stations", swarm.stations),
        ("origins", swarm.truth),
    ):
        write_table(table, folder / f"{name}.csv")
    jaxloc.write_layered_model(swarms.MODEL, folder / "model.csv")
    pairs, origin = swarm.differences, swarm.truth.set_index("event_id")["time"]
    one, other = (pairs[f"time_{n}"] - origin[pairs[f"event_{n}"]].array for n in (1, 2))

    def joined(*columns: Any, between: str = " ") -> Any:
        texts = (c if isinstance(c, str) else pa.array(c).cast(pa.string()) for c in columns)
        return pc.binary_join_element_wise(*texts, between)

    is_new = pairs[["event_1", "event_2"]].diff().ne(0).any(axis=1).to_numpy()
    heading = pc.if_else(is_new, joined("#", pairs["event_1"], pairs["event_2"], "0.0\n"), "")
    lines = joined(pairs["station"], (one - other).dt.total_seconds(), "1.0", pairs["phase"])
    (folder / "differences.cc").write_text(
        "\n".join(joined(heading, lines, between="").to_pylist()) + "\n"
    )
    return {"events": n_events, "picks": len(swarm.picks), "differences": len(pairs)}


def _scores(found: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    off_m, (ellipse, depth) = (
        1000 * swarms.relative_errors_km(found, truth),
        swarms.coverage(found, truth),
    )
    return {
        "converged %": 100 * (found["status"] == "converged").mean(),
        "ellipse %": 100 * ellipse,
        "depth %": 100 * depth,
        "across, m": np.median(np.hypot(*off_m.T[:2])),
        "in depth, m": np.median(np.abs(off_m[:, 2])),
    }


def _offsets_m(origins: pd.DataFrame) -> Any:
    place = origins[["latitude", "longitude", "depth_km"]].to_numpy()
    return 1000 * offsets_from_centroids_km(jaxloc.Geographic(), place, np.zeros(len(origins), int))


def _relocate(folder: Path, *words: Any) -> Any:
    """With the bytecode that an installed package has, even where Python is told to keep none."""
    keeps = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    return run_command([sys.executable, "-m", "jaxloc", "relocate", *words], **keeps)


def main() -> None:
    studies = {study.__name__: study for study in (calaveras, coverage, scale)}
    parser = argparse.ArgumentParser("python -m benchmarks.relocation", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="|".join(studies), help="default: all")
    parser.add_argument("--quick", action="store_true", help="small sets: a check, not a measure")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.studies if name not in studies]:
        parser.error(f"unknown study {unknown[0]}; choose from {', '.join(studies)}")
    pin_to_one_core()
    print(describe_machine())
    for name in arguments.studies or studies:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory(prefix="jaxloc-benchmarks-") as folder:
            studies[name](Path(folder), arguments.quick)


if __name__ == "__main__":
    main()
