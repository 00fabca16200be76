"""From a start to a solution: solve, judge the picks there, and solve again until they settle."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxloc.catalogue.engine import Engine, weighted_jacobian
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Rays, Residuals
from jaxloc.catalogue.screening import (
    TAIL_SQUARE,
    Weighting,
    missing_phases,
    score,
    total_sigmas,
    weigh,
)
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.losses import LeastSquares
from jaxloc.location.solution import Fit
from jaxloc.numerics.trees import Floats, Indices, Mask, put, take
from jaxloc.solvers.loop import Status

FREE_ROUNDS = 5
"""After these, no pick that was set aside is taken back, so the rounds must end."""
MOST_ROUNDS = 20
SIGMA_TOLERANCE = 0.02
"""Sigmas may depend on the solution; a smaller change in them is not worth another solve."""
_LEAST_VARIANCE = 0.01
"""A datum that the fit follows more closely than this says nothing of its own error."""


class Solutions(NamedTuple):
    """Leaves have a leading axis of events."""

    point: Hypocentre
    status: Any
    iterations: Any
    evaluations: Any
    fit: Fit


class Readings(NamedTuple):
    """Leaves have a leading axis of picks."""

    weighting: Weighting
    residuals: Residuals
    rays: Rays


class Outcome(NamedTuple):
    """Solutions, with the weights that gave them."""

    events: Solutions
    picks: Readings

    def select(self, index: Indices, rows: Indices) -> "Outcome":
        return Outcome(take(self.events, index), take(self.picks, rows))

    def overwrite(self, index: Indices, rows: Indices, other: "Outcome") -> None:
        put(self.events, index, other.events)
        put(self.picks, rows, other.picks)


def weigh_guess(
    engine: Engine, events: Events, guess: Hypocentre
) -> tuple[Weighting, Floats, Rays]:
    """Judge the data at a guess, which is too rough to tell where a branch ends.

    The rough residuals and the rays come too.
    """
    rays, residual = engine.inspect(events, guess)
    total_sigma = total_sigmas(events, rays.model_error_s, engine.options)
    return weigh(events, total_sigma, residual, engine.options), residual, rays


def weigh_solution(engine: Engine, events: Events, fit: Fit, readings: Readings) -> Weighting:
    """Judge the data at the solution that the readings' weighting gave."""
    (before, residuals, rays), options = readings, engine.options
    total_sigma = total_sigmas(events, rays.model_error_s, options)
    variance, outside = np.ones_like(total_sigma), before.set_aside
    # Leverage matters only where it could make a residual an outlier, or bring one back.
    squares = np.square(residuals.value / total_sigma)
    may_hide = events.by_event.spread(np.asarray(fit.chi2) > TAIL_SQUARE / 2)[:, None]
    telling = outside | (may_hide & (squares > _LEAST_VARIANCE * TAIL_SQUARE))
    if len(rows := np.flatnonzero(telling.any(1))):
        jacobian = np.array(weighted_jacobian(take(residuals, rows), 1 / total_sigma[rows]))
        covariance = np.asarray(fit.covariance.finite)[events.by_event.owner[rows]]
        leverage = np.maximum(np.einsum("ipk,pij,jpk->pk", jacobian, covariance, jacobian), 0)
        # Under a robust loss, a large residual hardly draws the fit at all.
        inside = 1 - leverage * isinstance(options.loss, LeastSquares)
        variance[rows] = np.where(outside[rows], 1 + leverage, np.maximum(inside, _LEAST_VARIANCE))
    missing = missing_phases(total_sigma, rays.exists)
    return weigh(events, total_sigma, residuals.value, options, missing, variance)


def assess(
    engine: Engine, events: Events, point: Hypocentre, weighting: Weighting
) -> tuple[Fit, Readings]:
    """The fit and the readings at given points."""
    residuals = engine.residuals(events, point)
    fit = engine.measure(events.with_sigmas(weighting.sigmas), residuals)
    return fit, Readings(weighting, residuals, engine.inspect(events, point)[0])


def refine(
    engine: Engine,
    events: Events,
    start: Hypocentre,
    weighting: Weighting,
    report: Callable[[float], None] | None = None,
) -> Outcome:
    """Locate each event from its start. Every decision depends on that event alone."""
    outcome = _solve(engine, events, start, weighting, 0, report)
    going, latest, is_settled = events, outcome, np.zeros(len(events), bool)
    index, rows = np.arange(len(events)), np.arange(len(weighting.outlier))
    for number in range(1, MOST_ROUNDS):
        before = latest.picks.weighting
        after = weigh_solution(engine, going, latest.events.fit, latest.picks)
        is_settled |= number >= FREE_ROUNDS
        settled = going.by_event.spread(is_settled[index])[:, None]
        after = Weighting(
            after.total_sigma if number <= FREE_ROUNDS else before.total_sigma,
            np.where(settled, before.outlier, after.outlier),
            after.missing | (settled & before.missing),
        )
        changed = going.count(_differ(before, after)) > 0
        if not len(again := np.flatnonzero(changed & (latest.events.status == Status.CONVERGED))):
            break
        going, own_rows = going.select(again)
        index, rows, after = index[again], rows[own_rows], take(after, own_rows)
        so_far = latest.select(again, own_rows)
        latest = _solve(engine, going, so_far.events.point, after, so_far.events.iterations)
        latest.events.evaluations[:] += so_far.events.evaluations

        # Other outliers are taken only if the score falls, so the rounds cannot go in a circle.
        worse = going.count(so_far.picks.weighting.outlier != after.outlier) > 0
        worse &= score_outcome(going, latest) >= score_outcome(going, so_far)
        if len(back := np.flatnonzero(worse)):
            own_rows, is_settled[index[back]] = going.by_event.select(back)[1], True
            latest.overwrite(back, own_rows, so_far.select(back, own_rows))
        outcome.overwrite(index, rows, latest)
    return outcome


def score_outcome(events: Events, outcome: Outcome) -> Floats:
    solutions, (weighting, residuals, _) = outcome
    scores = score(events, weighting, residuals.value, solutions.fit.chi2)
    # Where too few of its phases exist to place the event, it has run away from them.
    is_lost = (solutions.fit.n_data < events.n_unknowns) & (events.count(weighting.missing) > 0)
    return np.where(is_lost | (solutions.status == Status.DIVERGED), np.inf, scores)


def _differ(before: Weighting, after: Weighting) -> Mask:
    with np.errstate(invalid="ignore"):  # Unobserved data have infinite sigmas in both.
        change = np.abs(after.total_sigma / before.total_sigma - 1) > SIGMA_TOLERANCE
    return change | (before.outlier != after.outlier) | (before.missing != after.missing)


def _solve(
    engine: Engine,
    events: Events,
    start: Hypocentre,
    weighting: Weighting,
    iterations: Any,
    report: Callable[[float], None] | None = None,
) -> Outcome:
    events = events.with_sigmas(weighting.sigmas)
    state, residuals = engine.solve(events, start, iterations, report)
    rays, status = engine.inspect(events, state.point)[0], np.asarray(state.status)
    status[events.by_event.min(rays.distance_km) > engine.model.max_distance_km] = Status.DIVERGED
    fit = engine.measure(events, residuals, np.asarray(state.quadratic.normal))
    solutions = Solutions(state.point, status, state.iterations, state.evaluations, fit)
    return Outcome(solutions, Readings(weighting, residuals, rays))
