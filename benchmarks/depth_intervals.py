"""How often the default depth interval holds the truth, and the linear errors where not flagged."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxloc
from benchmarks import coverage, networks
from jaxloc.earth.geometry import KM_PER_DEG

DOUBTS = "nonlinear|_unresolved|second_minimum|poor_fit"
"""The flags that speak against the linear errors."""


def judge(origins: pd.DataFrame, off_km: Any, depth_km: Any) -> dict[str, float]:
    """In percent. `off_km` is east and north from each epicentre to the truth."""
    strike = np.radians(origins["strike_deg"])
    along = off_km[0] * np.sin(strike) + off_km[1] * np.cos(strike)
    across = off_km[0] * np.cos(strike) - off_km[1] * np.sin(strike)
    in_ellipse = np.hypot(along / origins["semi_major_km"], across / origins["semi_minor_km"]) <= 1
    in_linear = abs(origins["depth_km"] - depth_km) <= origins["depth_error_km"]
    is_trusted = ~origins["flags"].str.contains(DOUBTS)
    held = {
        "interval": (origins["depth_low_km"] <= depth_km) & (depth_km <= origins["depth_high_km"]),
        "linear depth": in_linear,
        "flagged": ~is_trusted,
        "unflagged depth": in_linear[is_trusted],
        "unflagged ellipse": in_ellipse[is_trusted],
    }
    return {name: 100 * values.mean() for name, values in held.items()}


def local(scenario: networks.Scenario, trials: int, seed: int, **options: Any) -> dict[str, float]:
    picks, stations, truth = networks.make_events(scenario, trials, seed)
    origins = jaxloc.locate(picks, stations, scenario.model, **options).origins
    off_km = [truth[name] - origins[name] for name in ("east_km", "north_km")]
    return judge(origins, off_km, truth["depth_km"])


def distant(
    scenario: coverage.Scenario, trials: int, seed: int, **options: Any
) -> dict[str, float]:
    origins = jaxloc.locate(
        *coverage.make_trials(scenario, trials, seed),
        jaxloc.load_model("iasp91", ellipticity=False),
        loss="lp:1" if scenario.laplace else "l2",
        model_error_s=0,
        keep_outliers=scenario.laplace,
        **options,
    ).origins
    off_km = [-KM_PER_DEG * origins[name] for name in ("longitude", "latitude")]
    return judge(origins, off_km, scenario.depth_km)


def study(trials: int, **options: Any) -> Iterator[tuple[str, dict[str, float]]]:
    for seed, (name, far) in enumerate(coverage.SCENARIOS.items()):
        yield name, distant(far, trials, seed, **options)
    for seed, (name, near) in enumerate(networks.SCENARIOS.items()):
        yield name, local(near, trials, seed, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    trials = parser.parse_args().trials
    for interval in ("k-weighted", "coverage"):
        print(f"\nPercent of {trials:,} trials at 90%, with --interval {interval}")
        table = pd.DataFrame(dict(study(trials, interval=interval))).T
        print(table.to_string(float_format="%.1f"), flush=True)


if __name__ == "__main__":
    main()
