"""How much work each event gets: one quick start if that is plainly enough, else several."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.catalog import kernels
from jaxloc.catalog.batches import Batch, Events, put, take
from jaxloc.catalog.coverage import Coverage, measure_coverage
from jaxloc.catalog.refinement import Outcome, first_weighting, refine, with_sigmas
from jaxloc.catalog.runner import Runner
from jaxloc.catalog.screening import (
    BLUNDER_SCALES,
    count_unknowns,
    misdated,
    robust_scale,
    weigh_guess,
)
from jaxloc.catalog.search import with_rivals
from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.solvers import Status
from jaxloc.uncertainty.linear import ellipsoid

Mask = NDArray[np.bool_]

# One start is trusted only for an event that is within all of these.
_LEAST_DATA = 10
_WIDEST_GAP_DEG = 200.0
_WORST_SCALE = 2.0
_MOST_SET_ASIDE = 0.2

_GLOBAL_DEPTHS_KM = (5.0, 50.0, 300.0)
_LOCAL_DEPTHS_IN_USUAL = (0.2, 1.0, 3.0)


class Located(NamedTuple):
    """A batch's solutions, with what the strategy learnt on the way."""

    outcome: Outcome
    coverage: Coverage
    depth_assumed: Mask
    """There were too few data to solve for depth, so it was held at the usual value."""
    second_minimum: Mask


def locate_batch(run: Runner, batch: Batch) -> Located:
    """Locate every event of a batch."""
    events, n_data, depth_assumed = _hold_what_cannot_be_found(run, batch.events)
    located = _locate(run, batch, events, n_data, depth_assumed)
    return _searched(run, batch, events, located) if run.options.search else located


def _searched(run: Runner, batch: Batch, events: Events, located: Located) -> Located:
    """The usual result competes with every minimum that the search finds, and wins a tie."""
    outcomes, owner = with_rivals(run, events, located.outcome)
    outcome, second_minimum = choose_best(run, take(events, owner), outcomes, owner)
    second_minimum |= located.second_minimum & (
        _separation_km(outcome.point, located.outcome.point) == 0
    )
    used = np.isfinite(outcome.weighting.sigmas).any(1)
    coverage = measure_coverage(outcome.assessment, batch.site, used)
    return Located(outcome, coverage, located.depth_assumed, second_minimum)


def _locate(run: Runner, batch: Batch, events: Events, n_data: Any, depth_assumed: Mask) -> Located:
    second_minimum = np.zeros(len(n_data), bool)

    def coverage_of(outcome: Outcome, site: Any) -> Coverage:
        used = np.isfinite(outcome.weighting.sigmas).any(1)
        return measure_coverage(outcome.assessment, site, used)

    if run.options.start is not None:
        outcome = _from_given_start(run, events)
        return Located(outcome, coverage_of(outcome, batch.site), depth_assumed, second_minimum)
    if (n_data < _LEAST_DATA).all():
        outcome, second_minimum = _from_many_starts(run, events)
        return Located(outcome, coverage_of(outcome, batch.site), depth_assumed, second_minimum)

    guess, *seen = run(kernels.quick_start, _without_misdated(run, events), events.given)
    outcome = refine(run, events, guess, weigh_guess(events, seen[0], seen[1], run.options))
    coverage = coverage_of(outcome, batch.site)
    doubtful = np.flatnonzero(_is_doubtful(events, outcome, coverage, n_data))
    if len(doubtful):
        better, second_minimum[doubtful] = _from_many_starts(run, take(events, doubtful))
        put((outcome, coverage), doubtful, (better, coverage_of(better, batch.site[doubtful])))
    return Located(outcome, coverage, depth_assumed, second_minimum)


def _hold_what_cannot_be_found(run: Runner, events: Events) -> tuple[Events, Any, Mask]:
    """With fewer data than unknowns, or with azimuths alone, depth is assumed."""
    used = np.asarray(events.observations.used) & ~misdated(events, run.options)
    n_data, held = used.sum((1, 2)), events.constraints
    timed = used[:, 0].any(1)
    short = n_data < count_unknowns(events) - (~timed & ~held.fix_time)
    depth_assumed = ~held.fix_depth & (short | ~used[:, ::2].any((1, 2)))
    if depth_assumed.any():
        usual_km = run(kernels.usual_depth_km, events)
        depth_km = events.given.depth_km if run.options.start is not None else usual_km
        given = events.given.replace(
            depth_km=np.where(depth_assumed, depth_km, events.given.depth_km)
        )
        held = held.replace(fix_depth=held.fix_depth | depth_assumed)
        events = events._replace(constraints=held, given=given)
    return events, n_data, depth_assumed


def _without_misdated(run: Runner, events: Events) -> Events:
    wrong = misdated(events, run.options)
    if not wrong.any():
        return events
    return with_sigmas(events, np.where(wrong, np.inf, events.observations.sigmas))


def _is_doubtful(events: Events, outcome: Outcome, coverage: Coverage, n_data: Any) -> Mask:
    fit = outcome.assessment.fit
    doubtful = (
        (n_data < _LEAST_DATA)
        | (outcome.status != Status.CONVERGED)
        | ~(coverage.gap_deg < _WIDEST_GAP_DEG)
        | (fit.n_data < (1 - _MOST_SET_ASIDE) * n_data)
    )
    poor = np.flatnonzero(~doubtful & (fit.chi2 > _WORST_SCALE**2 / 2 * fit.n_data))
    if len(poor):
        doubtful[poor] = _scale(*take((events, outcome), poor)) > _WORST_SCALE
    return doubtful


def _scale(events: Events, outcome: Outcome) -> Any:
    """The robust standard deviation of the weighted residuals, counting those set aside."""
    total_sigma = outcome.weighting.total_sigma
    size = np.abs(outcome.assessment.residual) / total_sigma
    return robust_scale(size, np.isfinite(total_sigma), count_unknowns(events))


def _from_given_start(run: Runner, events: Events) -> Outcome:
    """The user's start may be far off, so blunders are still judged from an automatic guess."""
    starts = run(kernels.spread_starts, _without_misdated(run, events), events.given)[0]
    weighting = first_weighting(run, events, starts[:, 0])
    start = run(kernels.fit_time, with_sigmas(events, weighting.sigmas), events.given)
    return refine(run, events, start, weighting)


def _from_many_starts(run: Runner, events: Events) -> tuple[Outcome, Mask]:
    """Refine every promising start, and the best one at other depths too; keep the best result."""
    starts, promising, usual_km = run(
        kernels.spread_starts, _without_misdated(run, events), events.given
    )
    owner, column = np.nonzero(promising)
    guesses = starts[owner, column]
    weighting = first_weighting(run, take(events, owner), guesses)

    depths_km = _other_depths_km(run, events, usual_km)
    deep_owner, level = np.nonzero(
        np.ones_like(depths_km, bool) & ~events.constraints.fix_depth[:, None]
    )
    source = np.r_[np.arange(len(owner)), np.searchsorted(owner, deep_owner)]
    guesses = guesses[source].replace(
        depth_km=np.r_[guesses.depth_km, depths_km[deep_owner, level]]
    )
    owner = owner[source]
    trials = take(events, owner)
    return choose_best(run, trials, refine(run, trials, guesses, take(weighting, source)), owner)


def _other_depths_km(run: Runner, events: Events, usual_km: Any) -> Any:
    held = events.constraints
    depths_km = np.array(_GLOBAL_DEPTHS_KM)
    if not run.model.is_global:
        top_km = np.maximum(events.observations.surface_km(run.model), held.min_depth_km)
        depths_km = top_km[:, None] + np.outer(usual_km - top_km, _LOCAL_DEPTHS_IN_USUAL)
    bounds = held.min_depth_km[:, None], held.max_depth_km[:, None]
    return np.clip(depths_km, *bounds).astype(run.options.dtype)


def choose_best(
    run: Runner, trials: Events, outcomes: Outcome, owner: NDArray[np.intp]
) -> tuple[Outcome, Mask]:
    """The best of each event's trials, and whether another, elsewhere, fits about as well.

    Each datum that a trial sets aside costs as much as a blunder, so losing picks never pays.
    """
    scale = np.full(owner.max() + 1, np.inf)
    np.fmin.at(scale, owner, _scale(trials, outcomes))
    blunder = (BLUNDER_SCALES * np.clip(scale[owner], 1, 1e6)).astype(run.options.dtype)
    lost = (outcomes.weighting.outlier | outcomes.weighting.missing).sum((1, 2))
    cost = np.asarray(outcomes.assessment.fit.misfit, np.float64)
    if lost.any():
        cost = cost + lost * run(kernels.penalty, trials, blunder)
    cost = np.where(np.isfinite(cost), cost, np.inf)

    # Among trials that end in the same minimum, prefer a converged one, and then the first.
    converged = outcomes.status == Status.CONVERGED
    lowest = np.full(len(scale), np.inf)
    np.minimum.at(lowest, owner, cost)
    tied = cost <= lowest[owner] * (1 + 1e-4) + 1e-6
    ranked = np.lexsort((~converged, ~tied, owner))
    best = ranked[np.searchsorted(owner[ranked], np.arange(len(scale)))]
    chosen = take(outcomes, best)

    fit, interval = chosen.assessment.fit, run.options.interval
    as_good = cost - lowest[owner] < interval.scale(fit, 3)[owner] ** 2
    reach_km = ellipsoid(fit, ("east", "north", "depth"), interval).semi_axes[owner, 0]
    rival = converged & as_good & (_separation_km(outcomes.point, chosen.point[owner]) > reach_km)
    return chosen, np.bincount(owner, rival) > 0


def _separation_km(one: Hypocentre, other: Hypocentre) -> Any:
    chord = one.position.plus(other.position, -1)
    across_km = np.sqrt(chord.dot(chord)) * (1 if one.is_cartesian else MEAN_RADIUS_KM)
    return np.hypot(across_km, one.depth_km - other.depth_km)
