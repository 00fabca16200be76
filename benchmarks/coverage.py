"""How often each kind of 90% region really holds the truth.

Each scenario is one source and one network, with times from TauP and fresh noise in every trial. A
likelihood region holds the truth if the statistic there is at most the critical value, so no grid
is needed. Both come from the functions that `jaxloc.confidence_region` calls, with a bootstrap of
its own for every trial.
"""

import argparse
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxloc
from benchmarks.teleseismic import distance_and_azimuth_deg, first_p_s
from jaxloc.bulletin.matching import Bulletin
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.execution import solve_catalogue
from jaxloc.catalogue.options import Options, in_precision
from jaxloc.catalogue.records import Solved
from jaxloc.catalogue.run import Catalogue
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations
from jaxloc.location.hypocentre import PARAMETERS
from jaxloc.location.losses import as_loss
from jaxloc.uncertainty.bootstrap import bootstrap, bootstrap_along_depth
from jaxloc.uncertainty.colocation import index_of_offset
from jaxloc.uncertainty.grids import steps_between
from jaxloc.uncertainty.profiles import ProfileStarts, least_misfit
from jaxloc.uncertainty.regions import (
    FIXED_COORDINATES,
    critical_at,
    simulated_critical_value,
    tabulated_critical_value,
)

LEVEL = 0.9
SIGMA_S = 0.5
_PARAMETERS = {"epicentre": PARAMETERS[:2], "hypocentre": PARAMETERS[:3], "depth": PARAMETERS[2:3]}


class Scenario(NamedTuple):
    """A source on the equator, and stations spread evenly in the logarithm of distance."""

    depth_km: float
    stations: int
    distances_deg: tuple[float, float]
    sector_deg: float = 360.0
    laplace: bool = False


SCENARIOS = {
    "well recorded": Scenario(150.0, 16, (1.0, 80.0)),
    "sparse": Scenario(60.0, 6, (15.0, 80.0), sector_deg=150.0),
    "shallow": Scenario(2.0, 12, (0.3, 60.0)),
    "across the Moho": Scenario(32.0, 10, (0.6, 40.0)),
    "Laplace noise": Scenario(150.0, 16, (1.0, 80.0), laplace=True),
}


def make_trials(scenario: Scenario, trials: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Picks in which each trial is an event, and their stations."""
    count, random = scenario.stations, np.random.default_rng(seed)
    angle = np.radians(np.geomspace(*scenario.distances_deg, count))
    azimuth = np.radians(scenario.sector_deg * (0.382 * np.arange(count) % 1))
    latitude = np.degrees(np.arcsin(np.sin(angle) * np.cos(azimuth)))
    longitude = np.degrees(np.arctan2(np.sin(angle) * np.sin(azimuth), np.cos(angle)))
    codes = np.char.mod("S%d", np.arange(count))

    exact_s = first_p_s(distance_and_azimuth_deg(0, 0, latitude, longitude)[0], scenario.depth_km)
    draw = random.laplace if scenario.laplace else random.normal
    time_s = exact_s + draw(0, SIGMA_S, (trials, count))
    picks = {
        "event_id": np.char.mod("e%d", np.arange(trials)).repeat(count),
        "station": np.tile(codes, trials),
        "phase": "P",
        "time": pd.to_datetime(np.round(time_s.ravel() * 1e6).astype(int), unit="us", utc=True),
        "time_sigma_s": SIGMA_S,
    }
    stations = {"station": codes, "latitude": latitude, "longitude": longitude, "elevation_m": 0}
    return pd.DataFrame(picks), pd.DataFrame(stations)


def locate_trials(scenario: Scenario, trials: int, seed: int) -> Solved:
    picks, stations = make_trials(scenario, trials, seed)
    loss = as_loss("lp:1" if scenario.laplace else "l2")
    options = Options(loss=loss, model_error_s=0, keep_outliers=True)
    model = jaxloc.load_model("iasp91", ellipticity=False)
    return solve_catalogue(
        Catalogue.of(Bulletin.match(read_picks(picks), read_stations(stations), model), options)
    )


def held_truth(solved: Solved, depth_km: float, realisations: int) -> pd.DataFrame:
    """For each trial, whether the region of each kind and method holds the truth."""
    options, tables = solved.catalogue.options, []
    for batch, weighting, records in solved.batches():
        with in_precision(options):
            engine, events = (
                Engine(solved.catalogue.model, options),
                solved.events(batch, weighting, records),
            )
            truth = jaxloc.Hypocentre.geographic(0.0, 0.0, np.full(len(batch.members), depth_km))
            at_truth = events.replace(given=jax.tree.map(np.asarray, truth))
            profile_starts = ProfileStarts.search(engine, events)
            holdings = list(FIXED_COORDINATES.values())
            simulated = bootstrap(
                engine, events, profile_starts, holdings[:2], realisations, batch.members
            )
            rise = tabulated_critical_value(LEVEL, 1)
            along = bootstrap_along_depth(
                engine, events, profile_starts, rise, realisations, batch.members
            )
            held = [least_misfit(engine, at_truth, profile_starts, holding) for holding in holdings]

        critical = list(simulated_critical_value(LEVEL, simulated))
        at_depths = zip(along[0], simulated_critical_value(LEVEL, along[1]), strict=True)
        critical.append(np.array([critical_at(depth_km, *trial) for trial in at_depths]))
        offset = steps_between(records.point, truth)
        table: dict[tuple[str, str], Any] = {}
        for of, misfit, most in zip(FIXED_COORDINATES, held, critical, strict=True):
            statistic, names = misfit - profile_starts.misfit[:, 0], _PARAMETERS[of]
            for kind in ("coverage", "k-weighted"):
                index = index_of_offset(records.fit, offset, names, jaxloc.Interval(kind=kind))
                table[of, f"linear, {kind}"] = index >= 100 * (1 - LEVEL)
            table[of, "table"] = statistic <= tabulated_critical_value(LEVEL, len(names))
            table[of, "bootstrap"] = statistic <= most
        tables.append(pd.DataFrame(table))
    return pd.concat(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 trials in place of 2,000")
    parser.add_argument("--realisations", type=int, default=49, help="in each trial's bootstrap")
    parser.add_argument("--only", choices=list(SCENARIOS), help="one scenario in place of all")
    arguments = parser.parse_args()
    trials = 100 if arguments.quick else 2000
    error = 100 * np.sqrt(LEVEL * (1 - LEVEL) / trials)
    print(f"Percent of {trials:,} trials covered at {LEVEL:.0%}; standard error {error:.1f}")
    for seed, (name, scenario) in enumerate(SCENARIOS.items()):
        if arguments.only not in (None, name):
            continue
        began_s = time.process_time()
        solved = locate_trials(scenario, trials, seed)
        covered = 100 * held_truth(solved, scenario.depth_km, arguments.realisations).mean()
        print(f"\n{name} ({time.process_time() - began_s:.0f} CPU s)")
        print(covered.unstack(sort=False).to_string(float_format="%.1f"), flush=True)


if __name__ == "__main__":
    main()
