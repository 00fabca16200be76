"""What is timed. Each function wants a process of its own."""

import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxloc
from benchmarks.datasets import Dataset
from benchmarks.processes import peak_mb
from jaxloc.location.misfit import Misfit
from jaxloc.numerics.fusion import compiler_options
from jaxloc.numerics.trees import with_dtype
from jaxloc.solvers import loop, rules

_STEPS = 3


class Timing(NamedTuple):
    n_events: int
    cpu_s: float
    """For all of the events, once compiled."""
    peak_mb: float = np.nan
    origins: pd.DataFrame | None = None


def catalogue(dataset: Dataset, options: dict[str, Any]) -> Timing:
    """`jaxloc.locate`, from tables in memory to origins with their ellipses."""
    tables = dataset.tables()
    warnings.simplefilter("ignore", jaxloc.InputWarning)
    result, *times_s = _timed(lambda: jaxloc.locate(*tables, dataset.model, **options), 3)
    return _timing(dataset.n_events, times_s, result.origins)


def one_more_event(dataset: Dataset) -> Timing:
    """Events one at a time, each with another number of picks than the one before."""
    picks, stations = dataset.tables()
    warnings.simplefilter("ignore", jaxloc.InputWarning)
    events = (
        event[: 30 - number % 14]
        for number, (_, event) in enumerate(picks.groupby("event_id", sort=False))
    )
    pending = list(events)[::-1]
    _, *times_s = _timed(
        lambda: jaxloc.locate(pending.pop(), stations, dataset.model), len(pending) - 1
    )
    return _timing(1, times_s)


def solver_step(dataset: Dataset, name: str) -> Timing:
    """One turn of the solvers' loop for every event, under `vmap`, far from the solution."""
    model, events = _located(dataset)
    solver = rules.as_solver(name)
    starts = [event.hypocentre.moved(jnp.array([300.0, 300.0, 30.0, 0.0])) for event in events]
    each = [(event.observations, event.constraints) for event in events]
    stacked = jax.tree.map(
        lambda *leaves: jnp.asarray(np.stack(leaves)), *zip(each, starts, strict=True)
    )

    def iterate(model: Any, problem: Any, start: jaxloc.Hypocentre) -> loop.State:
        misfit = Misfit(model, problem[0], jaxloc.LeastSquares(), problem[1])
        return loop.resume(misfit, loop.begin(start, solver, jnp.zeros(4)), solver, _STEPS)

    compiled = _compiled(jax.vmap(iterate, (None, 0, 0)), model)
    state, *times_s = _timed(lambda: jax.block_until_ready(compiled(*stacked)), 200)
    timing = _timing(len(events), times_s)
    return timing._replace(cpu_s=timing.cpu_s / int(state.evaluations.max()))


def scipy_baseline(dataset: Dataset) -> Timing:
    """`least_squares` on each event in turn, from beneath the station with the earliest pick.

    It is given jaxloc's compiled model, exact derivatives and final weights, and makes no ellipse.
    """
    from scipy.optimize import least_squares

    model, events = _located(dataset)

    def residuals(model: Any, unknowns: Any, seen: jaxloc.Observations) -> Any:
        predicted = jaxloc.synthesise(model, seen, jaxloc.Hypocentre.geographic(*unknowns))
        return (predicted.time_s - seen.time_s) / seen.time_sigma_s

    function, jacobian = (_compiled(f, model) for f in (residuals, jax.jacfwd(residuals, 1)))

    def locate(event: jaxloc.Event) -> Any:
        seen, held = event.observations, event.constraints
        first = np.where(seen.used[0], seen.time_s, np.inf).argmin()
        place = model.frame.coordinates(jax.tree.map(lambda axis: axis[first], seen.receiver))
        on_device = jax.device_put(seen)
        fit = least_squares(
            lambda unknowns: np.asarray(function(unknowns, on_device)),
            [*place, held.min_depth_km + 10, seen.time_s[first]],
            lambda unknowns: np.asarray(jacobian(unknowns, on_device)),
            (
                [-np.inf, -np.inf, held.min_depth_km, -np.inf],
                [np.inf, np.inf, held.max_depth_km, np.inf],
            ),
            x_scale="jac",
            ftol=event.options.solver.tolerance,
        )
        return event.event_id, *(fit.x[:2] if fit.success else (np.nan, np.nan))

    rows, *times_s = _timed(lambda: [locate(event) for event in events], 1)
    origins = pd.DataFrame(rows, columns=["event_id", "latitude", "longitude"])
    return _timing(len(events), times_s, origins)


def _located(dataset: Dataset) -> tuple[jaxloc.ForwardModel, list[jaxloc.Event]]:
    """The model that catalogues are run on, and every event as arrays. Switches to float64."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxloc.InputWarning)
    result = jaxloc.locate(dataset.picks, dataset.stations, dataset.model)
    events = [result.event(event_id) for event_id in result.origins["event_id"]]
    return events[0].model.tabulated(), events


def _compiled(function: Callable[..., Any], model: Any) -> Callable[..., Any]:
    """`function(model, ...)`, compiled as for a long catalogue, with the model on the device."""
    arrays, rest = eqx.partition(with_dtype(model, jnp.float64), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    compiled = jax.jit(
        lambda leaves, *more: function(
            eqx.combine(jax.tree.unflatten(structure, leaves), rest), *more
        ),
        compiler_options=compiler_options(),
    )
    return lambda *arguments: compiled(leaves, *arguments)


def _timed(work: Callable[[], Any], repeats: int) -> tuple[Any, ...]:
    """The work's last result, then the CPU seconds of its first run and of each repeat."""
    times_s = []
    for _ in range(1 + repeats):
        result = None  # Two results at once would count towards the peak memory.
        began_s = time.process_time()
        result = work()
        times_s.append(time.process_time() - began_s)
    return result, *times_s


def _timing(n_events: int, times_s: list[float], origins: pd.DataFrame | None = None) -> Timing:
    usual_s = statistics.median(times_s[1:])
    return Timing(n_events, usual_s, peak_mb(), origins)
