"""From a start to a solution: solve, judge the picks there, and solve again until they settle."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.clocks import cost_of_clocks
from jaxloc.catalogue.correlations import Factorised
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Rays, Residuals
from jaxloc.catalogue.labels import cost_of_names
from jaxloc.catalogue.screening import (
    TAIL_SQUARE,
    Weighting,
    missing_phases,
    score,
    total_sigmas,
    weigh,
)
from jaxloc.catalogue.weights import weighted
from jaxloc.earth.geometry import AnyArray
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.losses import is_least_squares
from jaxloc.location.solution import Fit
from jaxloc.location.starts import separation_km
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, put, take
from jaxloc.solvers.loop import Status
from jaxloc.solvers.problem import Quadratic

FREE_ROUNDS = 5
"""After these, no pick that was set aside is taken back, so the rounds must end."""
MOST_ROUNDS = 20
SIGMA_TOLERANCE = 0.02
"""Sigmas may depend on the solution; a smaller change in them is not worth another solve."""
_NOISE_TOLERANCE = 0.2
"""Nor is a noise model asked again after a move of this share of the shortest path."""
_LEAST_VARIANCE = 0.01
"""A datum that the fit follows more closely than this says nothing of its own error."""


class Solutions(NamedTuple):
    """Leaves have a leading axis of events."""

    point: Hypocentre
    status: EitherArray
    iterations: Int[AnyArray, " events"]
    evaluations: Int[AnyArray, " events"]
    fit: Fit
    weighed_at: Hypocentre
    """Where the noise model was asked for the errors."""


class Readings(NamedTuple):
    """Leaves have a leading axis of picks."""

    weighting: Weighting
    residuals: Residuals
    rays: Rays
    squares: Floats
    """Of what the shared errors do not explain of each residual, in its own sigmas."""
    variance: Floats
    """What each of those should be, given how far the datum has drawn the fit, or has not."""
    leverage: Floats
    """Per time: the share of it that the fit follows. It is 0 where it cannot matter."""
    log_variance_s2: Floats
    """Of each time, once earlier ones have predicted what they can."""


class Scores(NamedTuple):
    """Per event. Both are infinite for one that has run away."""

    fit: Floats
    """About the number of spare data, if all is well."""
    total: Floats
    """With the cost of a noise model's wider errors, which may differ between solutions."""


class Outcome(NamedTuple):
    """Solutions, with the weights that gave them."""

    events: Solutions
    scores: Scores
    factorised: Factorised
    expansion: Quadratic
    """Of the misfit, at each solution."""
    picks: Readings

    def select(self, index: Indices, rows: Indices) -> "Outcome":
        return Outcome._make([*take(self[:-1], index), take(self.picks, rows)])

    def as_solved(self, events: Events) -> Events:
        """Its events, as the solver last saw them."""
        weighting = self.picks.weighting
        events = events.read_as(weighting.phase, weighting.drifts).with_sigmas(weighting.sigmas)
        used = events.sigmas[:, 0] < np.inf
        return events.replace(correlations=self.factorised.gathered(events.by_event, used))

    def overwrite(self, index: Indices, rows: Indices, other: "Outcome") -> None:
        put(self[:-1], index, other[:-1])
        put(self.picks, rows, other.picks)

    def adopt(
        self, index: Indices, rows: Indices, other: "Outcome", by_event: Segments, chosen: Indices
    ) -> None:
        """`overwrite`, for only the chosen ones of the other's events."""
        own_rows = by_event.select(chosen)[1]
        self.overwrite(index[chosen], rows[own_rows], other.select(chosen, own_rows))


def weigh_guess(
    engine: Engine, events: Events, guess: Hypocentre
) -> tuple[Weighting, Floats, Rays]:
    """Judge the data at a guess, which is too rough to tell where a branch ends, or what is shared.

    The squares of the rough residuals, in sigmas, and the rays come too.
    """
    rays, residual = engine.inspect(events, guess)
    total_sigma = total_sigmas(events, rays.model_error_s, engine.options)
    squares = np.square(residual / total_sigma)
    return weigh(events, total_sigma, squares, engine.options), squares, rays


def weigh_solution(engine: Engine, events: Events, readings: Readings) -> Weighting:
    """Judge the data at the solution that the readings' weighting gave."""
    before, rays = readings.weighting, readings.rays
    events = events.read_as(before.phase, before.drifts)
    total_sigma = _sigmas_here(engine, events, before, rays)
    missing = missing_phases(total_sigma, rays.exists)
    return weigh(events, total_sigma, readings.squares, engine.options, missing, readings.variance)


def assess(
    engine: Engine, events: Events, solved: Events, weighting: Weighting, residuals: Residuals
) -> tuple[Fit, Readings]:
    """The fit and the readings. `solved` are the events under the weighting, given at a point."""
    fit, rays = (
        engine.measure(solved, residuals, solved.given),
        engine.inspect(solved, solved.given)[0],
    )
    return fit, _read(engine, events, solved, fit, weighting, residuals, rays)


def refine(
    engine: Engine,
    events: Events,
    start: Hypocentre,
    weighting: Weighting,
    report: Callable[[float], None] | None = None,
) -> Outcome:
    """Locate each event from its start. Every decision depends on that event alone.

    The outcome takes over the arrays of `weighting`, and changes them.
    """
    outcome = solve_once(engine, events, start, weighting, 0, report)
    going, latest, is_settled = events, outcome, np.zeros(len(events), bool)
    index, rows = np.arange(len(events)), np.arange(len(weighting.outlier))
    for number in range(1, MOST_ROUNDS):
        before, after = latest.picks.weighting, weigh_solution(engine, going, latest.picks)
        is_settled |= number >= FREE_ROUNDS
        settled = going.by_event.spread(is_settled[index])[:, None]
        after = after._replace(
            total_sigma=after.total_sigma if number <= FREE_ROUNDS else before.total_sigma,
            outlier=np.where(settled, before.outlier, after.outlier),
            missing=after.missing | (settled & before.missing),
        )
        changed = going.count(_differ(before, after)) > 0
        if not len(again := np.flatnonzero(changed & (latest.events.status == Status.CONVERGED))):
            break
        going, own_rows = going.select(again)
        index, rows, after = index[again], rows[own_rows], take(after, own_rows)
        so_far = latest.select(again, own_rows)
        latest = solve_once(engine, going, so_far.events.point, after, so_far.events.iterations)
        latest.events.evaluations[:] += so_far.events.evaluations

        # Other outliers are taken only if the score falls, so the rounds cannot go in a circle.
        worse = going.count(so_far.picks.weighting.outlier != after.outlier) > 0
        worse &= latest.scores.total >= so_far.scores.total
        if len(back := np.flatnonzero(worse)):
            own_rows, is_settled[index[back]] = going.by_event.select(back)[1], True
            latest.overwrite(back, own_rows, so_far.select(back, own_rows))
        outcome.overwrite(index, rows, latest)
    return outcome


def refine_further(
    engine: Engine, events: Events, so_far: Outcome, weighting: Weighting
) -> Outcome:
    """From these solutions, under another weighting. The counts of steps run on."""
    found = refine(engine, events, so_far.events.point, jax.tree.map(np.copy, weighting))
    found.events.iterations[:] += so_far.events.iterations
    found.events.evaluations[:] += so_far.events.evaluations
    return found


def solve_once(
    engine: Engine,
    events: Events,
    start: Hypocentre,
    weighting: Weighting,
    iterations: EitherArray | int = 0,
    report: Callable[[float], None] | None = None,
) -> Outcome:
    """With the weighting as it is."""
    solved, weighting = weighted(engine, events, weighting, start)
    state, residuals = engine.solve(solved, start, iterations, report)
    rays, status = engine.inspect(solved, state.point)[0], np.asarray(state.status)
    status[events.by_event.min(rays.distance_km) > engine.model.max_distance_km] = Status.DIVERGED
    fit = engine.measure(solved, residuals, state.point, state.quadratic)
    counts = state.iterations, state.evaluations
    solutions = Solutions(state.point, status, *counts, fit, start[np.arange(len(events))])
    readings = _read(engine, events, solved, fit, weighting, residuals, rays)
    scores = _scores(engine, events, solved, solutions, readings)
    factorised = Factorised.among(solved.correlations, len(events))
    return Outcome(solutions, scores, factorised, state.quadratic, readings)


def _sigmas_here(engine: Engine, events: Events, weighting: Weighting, rays: Rays) -> Floats:
    """A noise model's are those that it gave at the start."""
    if engine.noise is not None:
        return weighting.total_sigma
    return total_sigmas(events, rays.model_error_s, engine.options)


def _read(
    engine: Engine,
    events: Events,
    solved: Events,
    fit: Fit,
    weighting: Weighting,
    residuals: Residuals,
    rays: Rays,
) -> Readings:
    is_renamed = weighting.phase != events.observations.phase
    events = events.read_as(weighting.phase, weighting.drifts)
    total_sigma, outside = _sigmas_here(engine, events, weighting, rays), weighting.set_aside
    log_variance_s2 = 2 * np.log(np.where(total_sigma[:, 0] < np.inf, total_sigma[:, 0], 1))
    if solved.correlations is not None:
        log_variance_s2 += solved.correlations.log_share
    sigmas = total_sigma, weighting.total_sigma
    squares = np.square(_standardised(solved, [residuals.value], *sigmas)[..., 0])
    variance = np.ones_like(total_sigma)

    # Leverage matters only where it could make a residual an outlier, or bring one back.
    may_hide = events.by_event.spread(np.asarray(fit.chi2) > TAIL_SQUARE / 2)[:, None]
    telling = outside | (may_hide & (squares > _LEAST_VARIANCE * TAIL_SQUARE))
    time_leverage = np.zeros(len(squares))
    if (is_wanted := telling.any(1) | is_renamed).any():
        some, rows = solved.select(np.flatnonzero(events.by_event.any(is_wanted)))
        columns = [*take(residuals.first, rows), some.by_time]
        jacobian = _standardised(some, columns, *take(sigmas, rows))[is_wanted[rows]]
        rows = np.flatnonzero(is_wanted)
        covariance = np.asarray(fit.covariance.finite)[events.by_event.owner[rows]]
        leverage = np.maximum(np.einsum("pki,pij,pkj->pk", jacobian, covariance, jacobian), 0)
        # Under a robust loss, a large residual hardly draws the fit at all.
        inside = 1 - leverage * is_least_squares(engine.options.loss)
        variance[rows] = np.where(outside[rows], 1 + leverage, np.maximum(inside, _LEAST_VARIANCE))
        time_leverage[rows] = leverage[:, 0]
    return Readings(weighting, residuals, rays, squares, variance, time_leverage, log_variance_s2)


def _standardised(
    solved: Events, columns: list[Floats], sigma: Floats, as_solved: Floats
) -> Floats:
    """(picks, kinds, columns): what the other picks leave unexplained of each, in its sigmas."""
    scaled: Floats = np.stack([column / sigma for column in columns], -1)
    if (tied := solved.correlations) is not None:
        # The correlations are those of residuals in the sigmas of the solve.
        with np.errstate(invalid="ignore"):  # Unobserved times have infinite sigmas in both.
            rescaled = np.nan_to_num(sigma[:, :1] / as_solved[:, :1])
        times = tied.standardise(scaled[:, 0] * rescaled)
        scaled[:, 0] = np.where(tied.has_blocks[:, None], times, scaled[:, 0])
    return scaled


def _scores(
    engine: Engine, events: Events, solved: Events, solutions: Solutions, readings: Readings
) -> Scores:
    fit, weighting = solutions.fit, readings.weighting
    renamed, unlabelled = cost_of_names(engine.model, events, weighting.phase)
    penalty = renamed + cost_of_clocks(events, weighting, readings.residuals.value)
    # Where too few of its phases exist to place the event, it has run away from them.
    is_lost = (fit.n_spare < 0) & (events.count(weighting.missing) > 0)
    penalty = np.where(is_lost | (solutions.status == Status.DIVERGED), np.inf, penalty)
    scores = score(solved, weighting, readings.squares, fit.chi2) + penalty
    total = scores + unlabelled
    if engine.noise is not None:
        total += np.nan_to_num(events.by_event.sum(readings.log_variance_s2))
        # Large residuals point to another minimum; those that only disagree with neighbours do not.
        sigmas = weighting.total_sigma.copy()
        sigmas[:, 0] = np.hypot(sigmas[:, 0], readings.rays.model_error_s)
        alone = np.square(readings.residuals.value / sigmas)
        scores = np.fmin(scores, score(solved, weighting, alone) + penalty)
    return Scores(scores, total)


def _differ(before: Weighting, after: Weighting) -> Mask:
    with np.errstate(invalid="ignore"):  # Unobserved data have infinite sigmas in both.
        change = np.abs(after.total_sigma / before.total_sigma - 1) > SIGMA_TOLERANCE
    return change | (before.outlier != after.outlier) | (before.missing != after.missing)


def has_moved(events: Events, outcome: Outcome) -> Mask:
    """Whether each solution is so far from where its noise was found that that no longer holds."""
    point = outcome.events.point
    shortest_km = np.hypot(events.by_event.min(outcome.picks.rays.distance_km), point.depth_km)
    return separation_km(point, outcome.events.weighed_at) > _NOISE_TOLERANCE * shortest_km
