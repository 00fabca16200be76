"""The speed of planes, regions, intervals, posteriors and the search; how often that succeeds."""

import argparse
import functools
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jaxloc
from benchmarks import datasets, teleseismic
from jaxloc.catalogue import nonlinearity, strategy

_OPTIONS: dict[str, Any] = {"model": teleseismic.MODEL, "model_error_s": 0}
_TIMES = {"n_depths": 40}


def least_cpu_s(work: Callable[[], Any], repeats: int = 2) -> float:
    """The quickest of a few runs after the one that compiles."""
    work()
    times_s = []
    for _ in range(repeats):
        began_s = time.process_time()
        work()
        times_s.append(time.process_time() - began_s)
    return min(times_s)


def search_success(n_events: int) -> dict[str, float]:
    """The share of six-pick events that fit all their picks at least as well as the truth does."""
    picks, stations, _ = teleseismic.make_catalogue(n_events, 6, **_TIMES)
    exact = teleseismic.make_catalogue(n_events, 6, noise_s=0, **_TIMES).picks
    noise_s = (picks["time"] - exact["time"]).dt.total_seconds().to_numpy().reshape(n_events, 6)
    true_chi2 = 6 * noise_s.var(1) / teleseismic.NOISE_S**2
    shares = {}
    for name, search in (("without search", False), ("with search", True)):
        origins = jaxloc.locate(picks, stations, search=search, **_OPTIONS).origins
        shares[name] = ((origins["chi2"] <= true_chi2) & (origins["n_used"] == 6)).mean()
    return shares


def _time_catalogues(report: Callable[[str], None], count: int) -> None:
    """With default options: what the depth intervals cost, and what the posterior adds."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for make in (datasets.teleseismic, datasets.local, datasets.bulletin, datasets.calaveras):
            try:
                dataset = make(Path(folder), count)
            except datasets.Unavailable:
                continue
            locate = functools.partial(jaxloc.locate, *dataset.tables(), dataset.model)
            whole_s = least_cpu_s(locate, 5)
            share = _share_of_intervals(locate)
            more_ms = 1000 * (least_cpu_s(functools.partial(locate, posterior=True)) - whole_s)
            report(
                f"{make.__name__}: depth intervals take {share:.0%} of the time, and the "
                f"posterior {more_ms / dataset.n_events:.1f} ms more per event"
            )


def _share_of_intervals(locate: Callable[[], Any]) -> float:
    """Timed within the same runs, so that the machine's load cancels."""
    within_s = []

    def timed(*arguments: Any) -> Any:
        began_s = time.process_time()
        found = nonlinearity.admitted(*arguments)
        within_s.append(time.process_time() - began_s)
        return found

    with mock.patch.object(strategy, "admitted", timed):
        began_s = time.process_time()
        for _ in range(5):
            locate()
        return sum(within_s) / (time.process_time() - began_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer events and a smaller volume")
    quick = parser.parse_args().quick
    report = functools.partial(print, flush=True)

    count = 100 if quick else 1000
    for name, share in search_success(count).items():
        report(f"Of {count:,} six-pick events {name}, {share:.1%} fit as well as the truth")

    count = 50 if quick else 256
    picks, stations, _ = teleseismic.make_catalogue(count, 30, **_TIMES)
    search = functools.partial(jaxloc.locate, picks, stations, search=True, **_OPTIONS)
    report(f"Search, 30 picks: {1000 * least_cpu_s(search) / count:.1f} ms per event")

    _time_catalogues(report, 100 if quick else 1000)

    event = search().event("e0")
    planes_s = least_cpu_s(lambda: jaxloc.residual_planes(event, ["map", "east", "north"]))
    report(f"Three planes of 201 by 201 nodes: {planes_s:.2f} s")
    region_s = least_cpu_s(lambda: jaxloc.confidence_region(event, realisations=1000))
    report(f"Epicentral region with 1,000 realisations: {region_s:.2f} s")

    nodes = 51 if quick else 201
    tracemalloc.start()
    began_s = time.process_time()
    jaxloc.residual_planes(event, ["volume"], nodes=nodes)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    report(f"Volume of {nodes}³: {time.process_time() - began_s:.1f} s, {peak_mb:.0f} MB in NumPy")


if __name__ == "__main__":
    main()
