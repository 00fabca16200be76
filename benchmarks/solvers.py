"""Every step rule on the same synthetic events from the same starts: success, work and time.

A solve succeeds if it reports convergence at a chi-square within 0.1 of the lowest that any rule
reached, from this start or from the true source. Iterations and evaluations are medians over the
successes. Time is the mean over all events, solved one after another in one compiled loop.
"""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxloc
from benchmarks.processes import describe_machine, pin_to_one_core
from jaxloc import Hypocentre
from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.location.misfit import Misfit
from jaxloc.numerics.fusion import compiler_options
from jaxloc.solvers import loop, rules

_TOPS_KM, _VP_KM_S = [0.0, 4.0, 12.0], np.array([5.0, 6.0, 6.6])
_VELOCITY_ERROR = 1.03
_AS_GOOD = 0.1
_SLOTS = 16
"""Teleseismic events are padded to this many picks, as `locate` pads them."""


class Trial(NamedTuple):
    """Leaves have a leading axis of events."""

    observations: jaxloc.Observations
    constraints: jaxloc.Constraints
    start: Hypocentre


class Scenario(NamedTuple):
    name: str
    model: jaxloc.ForwardModel
    trials: Trial
    truth: Hypocentre


def scenarios(count: int, *, local_only: bool) -> Iterator[Scenario]:
    yield _local("shallow local", count, (0, 5), (0, 3), 0.0)
    yield _local("shallow local, no bound", count, (0, 5), (0, 3), -np.inf)
    yield _local("outside the network", count, (15, 40), (0, 15), 0.0)
    if not local_only:
        yield _teleseismic("sparse teleseismic", count, 6)
        yield _teleseismic("well-recorded teleseismic", count, _SLOTS)


def study(scenario: Scenario, names: list[str]) -> pd.DataFrame:
    """A row for each solver."""
    model, trials = scenario.model, scenario.trials
    runs = {name: _timed(_solver(name), model, trials) for name in names}
    from_truth = _solver("lm")(model, trials._replace(start=scenario.truth))
    ends = [from_truth, *(state for state, _ in runs.values())]
    lowest = np.nanmin([state.quadratic.misfit for state in ends], axis=0)
    rows = []
    for name, (state, cpu_s) in runs.items():
        converged = np.asarray(state.status == loop.Status.CONVERGED)
        success = converged & np.asarray(state.quadratic.misfit < lowest + _AS_GOOD)
        row = {
            "solver": name,
            "success_%": 100 * success.mean(),
            "elsewhere_%": 100 * (converged & ~success).mean(),
            "iterations": pd.Series(np.asarray(state.iterations)[success]).median(),
            "evaluations": pd.Series(np.asarray(state.evaluations)[success]).median(),
            "us_per_event": 1e6 * cpu_s / len(success),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def _local(
    name: str, count: int, range_km: tuple[int, int], depths_km: tuple[int, int], top_km: float
) -> Scenario:
    """P at 8 stations in a 20 km square, located in layers 3% too fast, from 5 km beneath the
    station with the earliest pick."""
    random = np.random.default_rng(0)
    stations_km = random.uniform(-10, 10, (count, 8, 2))
    epicentre_km = _scattered_km(random, range_km, count)
    truth = Hypocentre.cartesian(*epicentre_km, random.uniform(*depths_km, count))
    real, model = (
        jaxloc.LayeredModel(_TOPS_KM, _VP_KM_S * error, frame=jaxloc.Cartesian()).tabulated()
        for error in (1, _VELOCITY_ERROR)
    )
    picks = _noisy_picks(random, real, stations_km, truth, sigma_s=0.05)
    first_km = stations_km[np.arange(count), np.argmin(picks.time_s, axis=1)]
    start = Hypocentre.cartesian(*first_km.T + 0.1, 5.0)
    return Scenario(name, model, _prepared(model, picks, start, top_km), truth)


def _teleseismic(name: str, count: int, n_picks: int) -> Scenario:
    """First P in ak135 at 10 to 90 degrees from sources down to 100 km, started 300 km away at a
    depth of 10 km."""
    random, model = np.random.default_rng(0), jaxloc.load_model("ak135")
    latitude, longitude = random.uniform(-60, 60, count), random.uniform(-180, 180, count)
    truth = Hypocentre.geographic(latitude, longitude, random.uniform(0, 100, count))
    away_km = _scattered_km(random, (10 * KM_PER_DEG, 90 * KM_PER_DEG), (count, _SLOTS))
    stations = model.frame.coordinates(model.frame.move(truth[:, None].position, *away_km))
    picks = _noisy_picks(random, model, np.stack(stations, -1), truth, sigma_s=1.0)
    picks = picks.replace(
        time_sigma_s=np.where(np.arange(_SLOTS) < n_picks, picks.time_sigma_s, np.inf)
    )
    position = model.frame.move(truth.position, *_scattered_km(random, (300, 300), count))
    start = truth.replace(position=position, depth_km=np.full(count, 10.0))
    return Scenario(name, model, _prepared(model, picks, start, 0.0), truth)


def _scattered_km(random: np.random.Generator, range_km: tuple[float, float], shape: Any) -> Any:
    azimuth = random.uniform(0, 2 * np.pi, shape)
    return random.uniform(*range_km, shape) * np.array([np.sin(azimuth), np.cos(azimuth)])


def _noisy_picks(
    random: np.random.Generator, model: Any, stations: Any, truth: Hypocentre, sigma_s: float
) -> jaxloc.Observations:
    def exact(coordinates: Any, source: Hypocentre) -> jaxloc.Observations:
        blank = jaxloc.Observations.create(model, coordinates, time_sigma_s=sigma_s)
        return jaxloc.synthesise(model, blank, source)

    picks = _once(exact, stations, truth)
    return picks.replace(time_s=picks.time_s + random.normal(0, sigma_s, picks.time_s.shape))


def _prepared(model: Any, picks: jaxloc.Observations, start: Hypocentre, top_km: float) -> Trial:
    def prepare(picks: jaxloc.Observations, start: Hypocentre) -> Trial:
        misfit = Misfit.create(model, picks, constraints=jaxloc.Constraints(min_depth_km=top_km))
        return Trial(picks, misfit.constraints, misfit.fit_time(start)[0])

    return jax.tree.map(np.asarray, _once(prepare, picks, start))


def _once(function: Callable[..., Any], *events: Any) -> Any:
    return jax.jit(jax.vmap(function), compiler_options=compiler_options())(*events)


@functools.cache
def _solver(name: str) -> Callable[[jaxloc.ForwardModel, Trial], loop.State]:
    @eqx.filter_jit(compiler_options=compiler_options())
    def solve_all(model: jaxloc.ForwardModel, trials: Trial) -> loop.State:
        def solve(trial: Trial) -> loop.State:
            misfit = Misfit(model, trial.observations, jaxloc.LeastSquares(), trial.constraints)
            return loop.minimise(misfit, trial.start, rules.as_solver(name))[0]

        return jax.lax.map(solve, trials)

    return solve_all


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the CPU seconds of the quickest of three calls; the first compiles."""
    arguments, times_s = jax.device_put(arguments), []
    for _ in range(3):
        begin = time.process_time()
        result = jax.block_until_ready(function(*arguments))
        times_s.append(time.process_time() - begin)
    return result, min(times_s)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.solvers", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two rules on a few local events")
    quick = parser.parse_args().quick
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    count, names = (20, ["lm", "gauss-newton"]) if quick else (500, list(rules.SOLVERS))
    print(f"{describe_machine()}. {count:,} events in each set.")
    for scenario in scenarios(count, local_only=quick):
        table = study(scenario, names).to_string(index=False, float_format="{:.1f}".format)
        print(f"\n{scenario.name}\n{table}", flush=True)


if __name__ == "__main__":
    main()
