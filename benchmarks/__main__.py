"""Speed, accuracy, compile time and memory, beside SciPy and optionally another locator.

Each timing has a process of its own, in float64 on one CPU core. B is the CPU time of
`python -c "import jax, pandas; jax.devices()"`.
The SciPy baseline is scipy.optimize.least_squares, event by event, on jaxloc's compiled model.
"""

import argparse
import inspect
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.datasets import Unavailable
from benchmarks.processes import describe_machine, pin_to_one_core
from benchmarks.workloads import WORKLOADS, Bench, Row

_PEER = """\
A peer is timed on the files of the workloads whose model is iasp91.
  {picks}     CSV, grouped by event: event_id,[network],station,phase,time,[time_sigma_s]
  {stations}  CSV: [network],station,latitude,longitude
  {output}    The CSV that it writes, with a row for each event that it located:
              event_id,latitude,longitude, and if it has a 90% ellipse also
              semi_major_km,semi_minor_km,strike_deg
If it prints a line such as locate_cpu_s=0.61, compiled workloads count that time, the CPU
seconds of its locate loop, in place of its whole process.
"""


def main() -> None:
    arguments = _parse_arguments()
    for name in [
        name for name in os.environ if name.startswith(("JAX_", "XLA_", "JAXLOC_KERNEL_"))
    ]:
        del os.environ[name]
    os.environ["JAX_PLATFORMS"] = "cpu"
    pinned = "Pinned to one core" if pin_to_one_core() else "Not pinned to a core"
    print(f"{describe_machine()}. {pinned}.")

    with tempfile.TemporaryDirectory(prefix="jaxloc-benchmarks-") as folder:
        os.environ["JAXLOC_KERNEL_CACHE"] = str(Path(folder, "kernels"))
        bench = Bench(Path(folder), arguments.quick, arguments.peer)
        for name in arguments.workloads or [name for name in WORKLOADS if name != "million"]:
            print(f"\n{name}: {_summary(name)}", flush=True)
            try:
                print(_table(list(WORKLOADS[name](bench))), flush=True)
            except Unavailable as reason:
                print(f"Skipped: {reason}.")
            except ChildProcessError as error:
                sys.exit(f"error: {error}")


def _parse_arguments() -> argparse.Namespace:
    listed = "\n".join(f"  {name:12} {_summary(name)}" for name in WORKLOADS)
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"workloads:\n{listed}\n\n{_PEER}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help="default: all but million")
    parser.add_argument("--quick", action="store_true", help="small sets: a check, not a measure")
    parser.add_argument("--peer", metavar="COMMAND", help="another locator; see below")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.workloads if name not in WORKLOADS]:
        parser.error(f"unknown workload {unknown[0]}; choose from {', '.join(WORKLOADS)}")
    if arguments.peer is not None and "{output}" not in arguments.peer:
        parser.error("the peer's command must say where {output} goes")
    return arguments


def _summary(name: str) -> str:
    return (inspect.getdoc(WORKLOADS[name]) or "").partition("\n")[0]


def _table(rows: list[Row]) -> str:
    table = pd.DataFrame(rows).dropna(axis="columns", how="all")
    return table.to_string(index=False, na_rep="", float_format=_three_figures)


def _three_figures(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


if __name__ == "__main__":
    main()
