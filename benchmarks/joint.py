"""The speed of joint location and of its regions, once compiled, on one CPU core."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jaxloc
from benchmarks.joint_clusters import OPTIONS, Shots, make_cluster
from benchmarks.processes import describe_machine, peak_mb, pin_to_one_core
from jaxloc.api.job import for_station_terms
from jaxloc.io.auxiliary import read_ground_truth
from jaxloc.joint.options import JointOptions
from jaxloc.joint.rounds import solve_jointly

_FIRST_PASS = for_station_terms(OPTIONS | {"elevation": False})


def _report(name: str, work: Callable[[], Any], repeats: int = 1) -> Any:
    """The first call compiles, and is not counted."""
    result, times_s = work(), []
    for _ in range(repeats):
        began_s = time.process_time()
        work()
        times_s.append(time.process_time() - began_s)
    print(f"  {name:44}{min(times_s):7.2f} CPU s, peak {peak_mb():,.0f} MB", flush=True)
    return result


def time_location(shots: Shots, repeats: int) -> jaxloc.JointResult:
    """The two stages of `locate_jointly`, one at a time."""
    print(f"{len(shots.truth):,} events, {len(shots.picks):,} picks, {len(shots.stations)} terms")
    alone = _report(
        "each event alone, as a start",
        lambda: jaxloc.locate(shots.picks, shots.stations, **_FIRST_PASS)._solved,
        repeats,
    )
    truth, options = read_ground_truth(shots.truth[:1]), JointOptions()
    joint = _report(
        "joint solve, screening and errors", lambda: solve_jointly(alone, truth, options), repeats
    )
    return jaxloc.JointResult(alone, joint)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.joint", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sets: a check, not a measure")
    quick = parser.parse_args().quick
    pin_to_one_core()
    print(describe_machine())
    nevada, nodes = time_location(make_cluster(), repeats=5), 7 if quick else 41
    for radius_km in (0, 5):
        _report(
            f"GT{radius_km} region, {nodes} by {nodes} nodes, 300 realisations",
            functools.partial(nevada.region, "shot05", radius_km=radius_km, nodes=nodes),
        )
    large = make_cluster(300, 100, 9000) if quick else make_cluster(10_000, 500, 300_000)
    print(time_location(large, repeats=1).summary())


if __name__ == "__main__":
    main()
