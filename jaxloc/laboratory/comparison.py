"""Solvers side by side, iteration by iteration, as in Thurber's tables 1 and 2."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch, run_whole
from jaxloc.catalogue.guesses import survey
from jaxloc.laboratory import trials
from jaxloc.laboratory.trials import USUAL_SOLVERS, Solvers
from jaxloc.location.hypocentre import TIME, Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.location.solution import Solution, locate_event
from jaxloc.numerics.trees import Floats, take
from jaxloc.solvers.loop import State, Trace, minimise
from jaxloc.solvers.rules import Solver


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Errors are measured from the event's own solution."""

    event: Event
    summary: pd.DataFrame
    """A row for each solver: how it ended, what that cost, and where it was."""
    iterations: pd.DataFrame
    """A row for each solver and iterate. Iteration 0 is the start; `step_km`, `time_step_s` and
    `damping` belong to the step that led to the iterate."""
    _solvers: Mapping[str, Solver] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return self.summary.to_string(index=False)

    def _repr_html_(self) -> str:
        return str(self.summary.to_html(index=False, notebook=True))


def compare(
    event: Event,
    solvers: Solvers = USUAL_SOLVERS,
    *,
    start: Sequence[float] | None = None,
    max_iterations: int | None = None,
) -> Comparison:
    """Run several solvers from one start, with the event's picks, weights, loss and bounds.

    >>> case = jaxloc.example("thurber-outside")
    >>> event = jaxloc.locate(case.picks, case.stations, **case.options).event()
    >>> jaxloc.compare(event, ["gauss-newton", "newton"]).iterations

    Args:
        event: From `Result.event`.
        solvers: Names in `jaxloc.SOLVERS` or `Solver`s; in a mapping, the keys label them.
        start: (latitude, longitude, depth_km), or km in a flat frame. By default the start that
            `locate` was given, or else the solution's epicentre at the usual starting depth.
        max_iterations: In place of each solver's own limit.
    """
    labelled = trials.label_solvers(solvers, max_iterations)
    tables, endings = [], []
    events = trials.started_at(event, [default_start(event) if start is None else start])
    for label, solver in labelled.items():
        state, trace = run_whole(_solve, event, solver, events.given[0])
        tables.append(_tabulate(event, label, trace, int(state.iterations) + 1))
        endings.append(_summarise(tables[-1], state))
    return Comparison(event, pd.DataFrame(endings), pd.concat(tables, ignore_index=True), labelled)


def default_start(event: Event) -> Sequence[float]:
    if event.options.start is not None:
        return event.options.start
    depth_km = survey(Engine(event.model, event.options), as_batch(event)).usual_depth_km[0]
    return (*map(float, event.hypocentre.coordinates), float(depth_km))


def _solve(misfit: Misfit, solver: Solver, start: Hypocentre) -> tuple[State, Trace | None]:
    return minimise(misfit, start, solver, trace=True)


def _departure(event: Event, points: Hypocentre) -> dict[str, Floats]:
    """How far each iterate is from the data, and from the solution."""
    engine = Engine(event.model, event.options)
    events = as_batch(event).select(np.zeros(len(points.depth_km), np.intp))[0]
    timed, total = events.sigmas[:, 0] < np.inf, events.by_event.sum
    residual_s = np.where(timed, engine.residuals(events, points).value[:, 0], 0)
    offset, count = engine.per_event(kernels.offset, events.given, points), total(timed)
    count = np.where(count > 0, count, np.nan)
    return {
        "rms_s": np.sqrt(total(residual_s**2) / count),
        "mean_residual_s": total(residual_s) / count,
        "error_km": np.linalg.norm(offset[:, :TIME], axis=1),
        "time_error_s": offset[:, TIME],
    }


def _tabulate(event: Event, label: str, trace: Trace, rows: int) -> pd.DataFrame:
    trace = take(trace, slice(rows))
    step, damping = np.array(trace.step), np.array(trace.damping)
    step[0] = damping[0] = np.nan
    return pd.DataFrame(
        {
            "solver": label,
            "iteration": np.arange(rows),
            **trials.coordinate_columns(trace.point),
            "misfit": trace.misfit,
            **_departure(event, trace.point),
            "step_km": np.linalg.norm(step[:, :TIME], axis=1),
            "time_step_s": step[:, TIME],
            "damping": damping,
            "condition_number": trace.condition_number,
            "evaluations": np.asarray(trace.evaluations, int),
        }
    )


def _summarise(table: pd.DataFrame, state: State) -> dict[str, object]:
    last = table.iloc[-1]
    return {
        "solver": last["solver"],
        "status": str(trials.status_names(state.status)),
        "iterations": int(state.iterations),
        "evaluations": int(state.evaluations),
        **last[[*trials.coordinate_columns(state.point), "misfit", "rms_s", "error_km"]],
    }


def solver_paths(event: Event, solvers: Solvers = USUAL_SOLVERS) -> dict[str, Solution]:
    """Each solver's solution with its trace, from the start that `compare` takes by default."""
    events = trials.started_at(event, [default_start(event)])
    return {
        label: run_whole(_traced, event, solver, events.given[0])
        for label, solver in trials.label_solvers(solvers, None).items()
    }


def _traced(misfit: Misfit, solver: Solver, start: Hypocentre) -> Solution:
    return locate_event(
        misfit.model,
        misfit.observations,
        start,
        solver=solver,
        loss=misfit.loss,
        constraints=misfit.constraints,
        trace=True,
    )
