"""How often the 90% multiple-event region holds the true epicentre, over Nevada-sized clusters.

Each cluster has its own stations, shots, terms and noise, and one target. With a radius, the
stated ground truth is wrong by an offset drawn evenly from its disc.
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import jaxloc
from benchmarks.joint_clusters import as_problem, make_cluster, true_place
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.options import Options
from jaxloc.joint.multiple_event_regions import Target, critical_values

LEVEL = 0.9
REALISATIONS = 39
"""Few, for speed: the 36th of 39 is a noisier critical value than the 271st of 300, but as fair."""


def trial(engine: Engine, seed: int, radius_km: float) -> dict[str, bool]:
    """Whether each kind of region covers the truth in one cluster."""
    random, shots = np.random.default_rng([seed, 1]), make_cluster(seed=seed)
    angle, event = random.uniform(0, 2 * np.pi), int(random.integers(1, len(shots.truth)))
    wrong_km = radius_km * np.sqrt(random.uniform()) * np.array([np.cos(angle), np.sin(angle)])
    cluster = as_problem(engine, shots, radius_km, wrong_km)
    target = Target.solve(cluster, event, np.zeros_like(cluster.lower))
    true_km = np.array(cluster.anchors[event].offset_to(true_place(shots, event)))[None, :2]

    alone = target.with_terms_known()
    full, shortcut = (
        critical_values(simulated, [LEVEL], REALISATIONS, seed)[LEVEL]
        for simulated in (target, alone)
    )
    statistic = target.statistic(true_km)[0]
    return {
        "full": statistic <= full,
        "shortcut": statistic <= shortcut,
        "terms taken as known": alone.statistic(true_km)[0] <= shortcut,
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.joint_coverage", description=__doc__)
    parser.add_argument("--radius", type=float, default=0.0, metavar="KM", help="of ground truth")
    parser.add_argument("--quick", action="store_true", help="10 clusters, not 500")
    arguments = parser.parse_args()
    count, began_s = 10 if arguments.quick else 500, time.process_time()
    with jax.enable_x64(True):
        engine = Engine(jaxloc.load_model("iasp91", ellipticity=False), Options())
        covered = pd.DataFrame([trial(engine, seed, arguments.radius) for seed in range(count)])
    table = 100 * pd.DataFrame({"covered, %": covered.mean(), "standard error": covered.sem()})
    print(f"GT{arguments.radius:g}, {count} clusters, {time.process_time() - began_s:.0f} CPU s")
    print(table.round(1).to_string())


if __name__ == "__main__":
    main()
