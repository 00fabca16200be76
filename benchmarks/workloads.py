"""The workloads. Each yields rows of the report, beside which its baseline and the peer stand."""

import dataclasses
import functools
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import datasets, timings
from benchmarks.datasets import Dataset
from benchmarks.processes import isolated, run_command
from benchmarks.timings import Timing

Row = dict[str, Any]

_RATE = "Events/CPU s"
_CACHE_VARIABLES = "JAX_COMPILATION_CACHE_DIR", "JAXLOC_KERNEL_CACHE"


@dataclasses.dataclass(frozen=True)
class Bench:
    """What the workloads of a run share."""

    folder: Path
    quick: bool
    peer: str | None

    def teleseismic(self, n_events: int, *, quick: int) -> Dataset:
        return datasets.teleseismic(self.folder, quick if self.quick else n_events)

    @property
    def small_set(self) -> Dataset:
        return self.teleseismic(256, quick=64)


def teleseismic(bench: Bench) -> Iterator[Row]:
    """Compiled, tables in memory to origins with ellipses. Target: 33,000 events per CPU second."""
    dataset = bench.teleseismic(20_000, quick=600)
    rivals = _teleseismic_rivals(bench, dataset, whole_process=False)
    for name, options in {
        "jaxloc": {},
        "jaxloc, coverage ellipses": {"model_error_s": 0, "interval": "coverage"},
    }.items():
        yield _row(name, isolated(timings.catalogue, dataset, options), dataset, rivals)
    yield from rivals.values()


def csv(bench: Bench) -> Iterator[Row]:
    """CSV to CSV, whole process, warm cache. Target: 100,000 events in 12 CPU seconds."""
    dataset = bench.teleseismic(100_000, quick=600)
    rivals = _teleseismic_rivals(bench, dataset, whole_process=True)
    yield _row("jaxloc", _from_the_shell(bench, dataset, dataset)[1], dataset, rivals)
    yield from rivals.values()


def calaveras(bench: Bench) -> Iterator[Row]:
    """Real local events, compiled; km from Hypoinverse. Target: 10,000 events per CPU second."""
    once = datasets.calaveras(bench.folder, 1)
    dataset = datasets.calaveras(bench.folder, 600 if bench.quick else 10_000)
    rivals = {"SciPy": _baseline(once)}
    row = _row("jaxloc", isolated(timings.catalogue, dataset, {}), dataset, rivals)
    del row["Covered %"]  # Another locator's answer is not the truth.
    yield from (row, *rivals.values())


def newton(bench: Bench) -> Iterator[Row]:
    """One iteration under vmap. Target: Newton costs at most twice a Gauss-Newton step.

    Levenberg-Marquardt takes that step too, by a cheaper factorisation, so the faster one counts.
    """
    dataset = bench.small_set
    names = "gauss-newton", "lm", "newton"
    steps = {name: isolated(timings.solver_step, dataset, name) for name in names}
    cheapest_s = min(steps[name].cpu_s for name in names[:2])
    for name, timing in steps.items():
        yield _row(name, timing) | {"Relative cost": timing.cpu_s / cheapest_s}


def shell(bench: Bench) -> Iterator[Row]:
    """One event, whole process. Target: 10 s the first time, 3 s with a warm cache."""
    dataset = bench.teleseismic(1, quick=1)
    first, warm = _from_the_shell(bench, dataset, dataset)
    yield _row("jaxloc, first time", first, dataset)
    yield _row("jaxloc, warm cache", warm, dataset)


def notebook(bench: Bench) -> Iterator[Row]:
    """One more event in a running process, with another number of picks. Target: 10 ms."""
    rivals = {"SciPy": _baseline(bench.small_set)}
    yield _row("jaxloc", isolated(timings.one_more_event, bench.small_set), rivals=rivals)
    yield from rivals.values()


def million(bench: Bench) -> Iterator[Row]:
    """As csv, at two sizes. Target: 1,000,000 events in proportionate time and under 4 GB."""
    tenth = bench.teleseismic(100_000, quick=600)
    rivals = {"SciPy": _baseline(bench.small_set)}
    for dataset in (tenth, bench.teleseismic(1_000_000, quick=6000)):
        yield _row("jaxloc", _from_the_shell(bench, tenth, dataset)[1], dataset, rivals)
    yield from rivals.values()


WORKLOADS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    workload.__name__: workload
    for workload in (teleseismic, csv, calaveras, newton, shell, notebook, million)
}


def _row(
    name: str, timing: Timing, dataset: Dataset | None = None, rivals: dict[str, Row] | None = None
) -> Row:
    rate = timing.n_events / timing.cpu_s
    row = {"": name, "Events": timing.n_events, "CPU s": timing.cpu_s, _RATE: rate}
    row |= {f"× {rival}": rate / other[_RATE] for rival, other in (rivals or {}).items()}
    row |= {"Compile s": timing.compile_s, "Peak MB": timing.peak_mb}
    return row if dataset is None else row | datasets.score(timing.origins, dataset)


@functools.cache
def _baseline(dataset: Dataset) -> Row:
    return _row("SciPy", isolated(timings.scipy_baseline, dataset), dataset)


def _teleseismic_rivals(bench: Bench, dataset: Dataset, *, whole_process: bool) -> dict[str, Row]:
    rivals = {"SciPy": _baseline(bench.small_set)}
    if bench.peer is None:
        return rivals
    output = bench.folder / "peer-origins.csv"
    output.unlink(missing_ok=True)
    paths = {"picks": dataset.picks, "stations": dataset.stations, "output": output}
    usage = run_command(
        [
            re.sub(r"\{(picks|stations|output)\}", lambda name: str(paths[name[1]]), word)
            for word in shlex.split(bench.peer)
        ]
    )
    name, cpu_s = "peer, whole process", usage.cpu_s
    loop = re.search(r"^locate_cpu_s=(\d+\.?\d*)\s*$", usage.output, re.MULTILINE)
    if loop and float(loop[1]) > 0 and not whole_process:
        name, cpu_s = "peer, locate loop", float(loop[1])
    timing = Timing(dataset.n_events, cpu_s, peak_mb=usage.peak_mb, origins=_read_origins(output))
    return rivals | {"peer": _row(name, timing, dataset)}


def _from_the_shell(bench: Bench, first: Dataset, second: Dataset) -> tuple[Timing, Timing]:
    """`jaxloc locate` twice: with an empty compile cache, and with what that run left in it."""
    output = bench.folder / "origins.csv"
    caches = {name: tempfile.mkdtemp(dir=bench.folder) for name in _CACHE_VARIABLES}

    def run(dataset: Dataset) -> Timing:
        files = dataset.picks, "--stations", dataset.stations, "--model", dataset.model
        command = sys.executable, "-m", "jaxloc", "locate", *files, "-o", output
        usage = run_command(command, **caches)
        origins = _read_origins(output)
        return Timing(dataset.n_events, usage.cpu_s, peak_mb=usage.peak_mb, origins=origins)

    cold, warm = run(first), run(second)
    return cold, warm._replace(compile_s=cold.cpu_s - warm.cpu_s) if first == second else warm


def _read_origins(path: Path) -> pd.DataFrame:
    try:
        origins = pd.read_csv(path, usecols=lambda name: name in datasets.SCORED_COLUMNS)
    except (OSError, ValueError) as error:
        raise ChildProcessError(f"the locator left no readable origins: {error}") from None
    if missing := {"event_id", "latitude", "longitude"} - set(origins):
        raise ChildProcessError(f"the locator's origins lack {', '.join(sorted(missing))}")
    return origins
