"""Simulation-based calibration of the posterior, with the few samples that a catalogue gets.

Sources are drawn from the prior: evenly between the bounds on depth, and over a box much wider than
their posteriors. A credible region should then hold the truth as often as its level says.
"""

import argparse
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxloc
from benchmarks.networks import AROUND, HALF_SPACE, IN_LINE, ONE_SIDE, THREE, Scenario, make_events
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.origins import has_position, status_codes
from jaxloc.numerics.trees import take
from jaxloc.uncertainty.grids import steps_between
from jaxloc.uncertainty.posterior import likelihood_options, sampling_for
from jaxloc.uncertainty.posterior_columns import FOR_CATALOGUES, is_plain, parts
from jaxloc.uncertainty.sampling.density import density_at
from jaxloc.uncertainty.sampling.sampler import sample

LEVELS = 0.5, 0.9
_WIDE = (-15, 15), (-15, 15)
SCENARIOS = {
    "inside the network": Scenario(AROUND, (0, 20), *_WIDE),
    "outside the network": Scenario(ONE_SIDE, (0, 25), (-70, -20), (-30, 30), sigma_s=0.1),
    "three stations": Scenario(THREE, (0, 15), *_WIDE),
    "mirror minima": Scenario(IN_LINE, (0, 12), (-15, 15), (-25, 25), sigma_s=0.1),
    "arcs about a line": Scenario(IN_LINE, (0, 12), (-15, 15), (-25, 25), 0.1, HALF_SPACE),
    "a tenth are outliers": Scenario(AROUND, (0, 20), *_WIDE, blunders=0.1),
    "outliers at five stations": Scenario(AROUND[1:6], (0, 20), *_WIDE, blunders=0.05),
}


def credible_levels(scenario: Scenario, trials: int, seed: int) -> pd.DataFrame:
    """For each trial, the level of the least region of each kind that holds the truth."""
    picks, stations, truth = make_events(scenario, trials, seed)
    bounds = dict(zip(("min_depth_km", "max_depth_km"), scenario.depths_km, strict=True))
    solved = jaxloc.locate(picks, stations, scenario.model, **bounds)._solved
    options = likelihood_options(
        solved.catalogue.options, "mixture" if scenario.blunders else "loss"
    )
    engine, placed = (
        Engine(scenario.model, options),
        np.flatnonzero(has_position(status_codes(solved))),
    )
    with jax.enable_x64(True):
        sources: Any = jaxloc.Hypocentre.cartesian(
            *truth[["east_km", "north_km", "depth_km"]].to_numpy().T
        )
    rows = []
    for members, events, noise, records in parts(solved, placed, options):
        events = events.with_noise(engine.run, noise)
        steps = steps_between(events.given, take(jax.tree.map(np.asarray, sources), members))[:, :3]
        at_truth = density_at(engine, events, steps[:, None]).log[:, 0]
        for index, samples in sample(
            engine, events, sampling_for(options, FOR_CATALOGUES), is_plain(records)
        ):
            for number, event in enumerate(index):
                drawn = take(samples, number)
                _, north, depth = drawn.weight @ (drawn.steps[:, :3] < steps[event])
                levels = drawn.share_above(at_truth[event]), abs(2 * depth - 1), abs(2 * north - 1)
                rows.append((*levels, drawn.effective_count, len(drawn.weight)))
    return pd.DataFrame(rows, columns=["hypocentre", "depth", "north", "effective", "drawn"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5000)
    trials, table = parser.parse_args().trials, {}
    for seed, (name, scenario) in enumerate(SCENARIOS.items()):
        with np.errstate(all="ignore"):
            found = credible_levels(scenario, trials, seed)
        table[name] = {
            **{
                f"{kind} {level:.0%}": 100 * (found[kind] <= level).sum() / trials
                for kind in found.columns[:3]
                for level in LEVELS
            },
            "too few count": 100
            * (found["effective"] < FOR_CATALOGUES.effective_samples / 2).mean(),
            "mean drawn": found["drawn"].mean(),
        }
    print(f"Percent of {trials:,} trials")
    print(pd.DataFrame(table).T.to_string(float_format="%.1f"))


if __name__ == "__main__":
    main()
