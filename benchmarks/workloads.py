"""The workloads. Each yields rows of the report, beside which its baseline and the peer stand."""

import dataclasses
import functools
import os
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
_BASELINE = "import jax, pandas; jax.devices()"
_FIRST_CALL = "import sys, jaxloc; jaxloc.locate(*sys.argv[1:4]).write(sys.argv[4])"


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


def bulletin(bench: Bench) -> Iterator[Row]:
    """A real bulletin, whole process; km from its origins. Target: 8 B, then 1.7 B for any."""
    dataset, cache = datasets.bulletin(bench.folder, 1), _empty_cache(bench)
    other = bench.teleseismic(762, quick=64)
    for name, chosen in (("empty cache", dataset), ("again", dataset), ("teleseismic", other)):
        yield _process_row(f"jaxloc, {name}", _from_the_shell(bench, chosen, cache), chosen)
    if bench.peer is not None:
        yield _peer(bench, dataset, whole_process=True)


def bulletins(bench: Bench) -> Iterator[Row]:
    """That bulletin forty times over, compiled. Target: 10,000 events per CPU second."""
    dataset = datasets.bulletin(bench.folder, 1500 if bench.quick else 30_000)
    rivals = {} if bench.peer is None else {"peer": _peer(bench, dataset, whole_process=False)}
    yield _row("jaxloc", isolated(timings.catalogue, dataset, {}), dataset, rivals)
    yield from rivals.values()


def local(bench: Bench) -> Iterator[Row]:
    """1,000 events of 30 picks in 30 layers, whole process. Target: 9 B, 2 B; jointly, 15 B."""
    dataset, cache = datasets.local(bench.folder, 50 if bench.quick else 1000), _empty_cache(bench)
    for name in ("empty cache", "again"):
        yield _process_row(f"jaxloc, {name}", _from_the_shell(bench, dataset, cache), dataset)
    joint = _from_the_shell(bench, dataset, _empty_cache(bench), "joint", "--loss", "huber")
    yield _process_row("joint --loss huber, empty cache", joint, dataset)


def teleseismic(bench: Bench) -> Iterator[Row]:
    """Compiled, tables in memory to origins with ellipses. Target: 40,000 events per CPU second."""
    dataset = bench.teleseismic(20_000, quick=600)
    rivals = _teleseismic_rivals(bench, dataset, whole_process=False)
    for name, options in {
        "jaxloc": {},
        "jaxloc, coverage ellipses": {"model_error_s": 0, "interval": "coverage"},
    }.items():
        yield _row(name, isolated(timings.catalogue, dataset, options), dataset, rivals)
    yield from rivals.values()


def csv(bench: Bench) -> Iterator[Row]:
    """CSV to CSV, whole process, warm cache. 100,000 teleseismic events."""
    dataset = bench.teleseismic(100_000, quick=600)
    rivals = _teleseismic_rivals(bench, dataset, whole_process=True)
    yield _row("jaxloc", _from_the_shell(bench, dataset, _warm_cache(bench)), dataset, rivals)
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
    """One event, whole process. Target: 1.4 B with a warm cache."""
    dataset, cache = bench.teleseismic(1, quick=1), _empty_cache(bench)
    for name in ("empty cache", "again"):
        yield _process_row(f"jaxloc, {name}", _from_the_shell(bench, dataset, cache), dataset)
    in_python = _timed_process(bench, dataset, cache, "-c", _FIRST_CALL, *dataset[:3])
    yield _process_row("first call in Python", in_python, dataset)


def notebook(bench: Bench) -> Iterator[Row]:
    """One more event in a running process, with another number of picks. Target: 5 ms."""
    rivals = {"SciPy": _baseline(bench.small_set)}
    yield _row("jaxloc", isolated(timings.one_more_event, bench.small_set), rivals=rivals)
    yield from rivals.values()


def million(bench: Bench) -> Iterator[Row]:
    """As csv, for 1,000,000 events. Target: 60 CPU seconds and 1.5 GB."""
    dataset = bench.teleseismic(1_000_000, quick=6000)
    yield _row("jaxloc", _from_the_shell(bench, dataset, _warm_cache(bench)), dataset)


WORKLOADS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    workload.__name__: workload
    for workload in (
        bulletin,
        bulletins,
        local,
        calaveras,
        teleseismic,
        csv,
        newton,
        shell,
        notebook,
        million,
    )
}


def _row(
    name: str, timing: Timing, dataset: Dataset | None = None, rivals: dict[str, Row] | None = None
) -> Row:
    rate = timing.n_events / timing.cpu_s
    row = {"": name, "Events": timing.n_events, "CPU s": timing.cpu_s, _RATE: rate}
    row |= {f"× {rival}": rate / other[_RATE] for rival, other in (rivals or {}).items()}
    row |= {"Peak MB": timing.peak_mb}
    return row if dataset is None else row | datasets.score(timing.origins, dataset)


def _process_row(name: str, timing: Timing, dataset: Dataset) -> Row:
    """With B, the time to start JAX and pandas, taken afresh: a machine's speed drifts."""
    baseline_s = run_command([sys.executable, "-c", _BASELINE]).cpu_s
    return _row(name, timing, dataset) | {"B s": baseline_s, "× B": timing.cpu_s / baseline_s}


@functools.cache
def _baseline(dataset: Dataset) -> Row:
    return _row("SciPy", isolated(timings.scipy_baseline, dataset), dataset)


def _teleseismic_rivals(bench: Bench, dataset: Dataset, *, whole_process: bool) -> dict[str, Row]:
    rivals = {"SciPy": _baseline(bench.small_set)}
    if bench.peer is None:
        return rivals
    return rivals | {"peer": _peer(bench, dataset, whole_process=whole_process)}


def _peer(bench: Bench, dataset: Dataset, *, whole_process: bool) -> Row:
    output = bench.folder / "peer-origins.csv"
    output.unlink(missing_ok=True)
    paths = {"picks": dataset.picks, "stations": dataset.stations, "output": output}
    usage = run_command(
        [
            re.sub(r"\{(picks|stations|output)\}", lambda name: str(paths[name[1]]), word)
            for word in shlex.split(bench.peer or "")
        ]
    )
    name, cpu_s = "peer, whole process", usage.cpu_s
    loop = re.search(r"^locate_cpu_s=(\d+\.?\d*)\s*$", usage.output, re.MULTILINE)
    if loop and float(loop[1]) > 0 and not whole_process:
        name, cpu_s = "peer, locate loop", float(loop[1])
    timing = Timing(dataset.n_events, cpu_s, peak_mb=usage.peak_mb, origins=_read_origins(output))
    return _row(name, timing, dataset)


def _empty_cache(bench: Bench) -> str:
    return tempfile.mkdtemp(dir=bench.folder)


def _warm_cache(bench: Bench) -> str:
    _from_the_shell(bench, bench.small_set, os.environ["JAXLOC_KERNEL_CACHE"])
    return os.environ["JAXLOC_KERNEL_CACHE"]


def _from_the_shell(bench: Bench, dataset: Dataset, cache: str, *command: str) -> Timing:
    files = dataset.picks, "--stations", dataset.stations, "--model", dataset.model
    words = "-m", "jaxloc", *(command or ["locate"]), *files, "-o"
    return _timed_process(bench, dataset, cache, *words)


def _timed_process(bench: Bench, dataset: Dataset, cache: str, *words: Any) -> Timing:
    """Python with these arguments, and then the path of the origins that it is to write."""
    output = bench.folder / "origins.csv"
    usage = run_command([sys.executable, *words, output], JAXLOC_KERNEL_CACHE=cache)
    origins = _read_origins(output)
    return Timing(dataset.n_events, usage.cpu_s, peak_mb=usage.peak_mb, origins=origins)


def _read_origins(path: Path) -> pd.DataFrame:
    try:
        origins = pd.read_csv(path, usecols=lambda name: name in datasets.SCORED_COLUMNS)
    except (OSError, ValueError) as error:
        raise ChildProcessError(f"the locator left no readable origins: {error}") from None
    if missing := {"event_id", "latitude", "longitude"} - set(origins):
        raise ChildProcessError(f"the locator's origins lack {', '.join(sorted(missing))}")
    return origins
