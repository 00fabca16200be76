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

import numpy as np

import jaxloc
from benchmarks import datasets, teleseismic
from benchmarks.processes import pin_to_one_core
from jaxloc.catalogue import strategy
from jaxloc.catalogue.nonlinearity import Admitted

_OPTIONS: dict[str, Any] = {"model": teleseismic.MODEL, "model_error_s": 0, "elevation": False}
_TIMES = {"n_depths": 40}


def least_cpu_s(work: Callable[[], Any], repeats: int = 2) -> float:
    """The quickest of a few runs after the one that compiles."""
    work()
    return min(_cpu_s(work) for _ in range(repeats))


def _cpu_s(work: Callable[[], Any]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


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
    """With default options: what the intervals and the errors cost, and what the posterior adds."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for make in (datasets.teleseismic, datasets.local, datasets.bulletin, datasets.calaveras):
            try:
                dataset = make(Path(folder), count)
            except datasets.Unavailable:
                continue
            locate = functools.partial(jaxloc.locate, *dataset.tables(), dataset.model)
            plain = functools.partial(locate, independent_errors=True, keep_phases=True)
            whole_s, lost = _speed_lost(locate, _without_intervals(locate), plain)
            more_ms = 1000 * (least_cpu_s(functools.partial(locate, posterior=True), 1) - whole_s)
            report(
                f"{make.__name__}: depth intervals cost {lost[0]:.0%} of the speed, and shared "
                f"errors with renaming {lost[1]:.0%}; the posterior adds "
                f"{more_ms / dataset.n_events:.1f} ms per event"
            )


def _without_intervals(locate: Callable[[], Any]) -> Callable[[], Any]:
    def linear(engine: Any, events: Any, *_: Any) -> Admitted:
        return Admitted.as_linear(len(events))

    return mock.patch.object(strategy, "admitted", linear)(locate)


def _speed_lost(whole: Callable[[], Any], *lesser: Callable[[], Any]) -> tuple[float, Any]:
    """The whole work's time, and the share that each lesser work saves: medians over turns, in
    which the machine's drift cancels. The first turn compiles."""
    times_s = np.array([[_cpu_s(work) for work in (whole, *lesser)] for _ in range(12)])[1:]
    return np.median(times_s[:, 0]), 1 - np.median(times_s[:, 1:] / times_s[:, :1], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer events and a smaller volume")
    quick = parser.parse_args().quick
    pin_to_one_core()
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
