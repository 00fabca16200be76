"""The ways to start an event's solve, from one guess to a second look at a poor fit."""

from typing import Any

import numpy as np

from jaxloc.batching.runner import Events, Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.options import HIGHEST_SOURCE_KM
from jaxloc.catalogue.ranking import choose_best
from jaxloc.catalogue.refinement import Outcome, first_weighting, refine, with_sigmas
from jaxloc.catalogue.screening import count_unknowns, misdated, standardised, weigh_guess
from jaxloc.numerics.trees import Mask, concatenate, take

# For a global model in km; for a local one as multiples of the usual depth below the surface.
_DEPTHS = (5.0, 50.0, 300.0), (0.2, 1.0, 3.0)
_MORE_DEPTHS = (15.0, 28.0, 100.0, 180.0, 450.0, 600.0), (0.05, 0.5, 0.75, 1.4, 2.0, 6.0)
_SUSPECTS = 6


def from_quick_start(run: Runner, events: Events) -> Outcome:
    """One automatic start."""
    guess, residual, error_s = run(kernels.quick_start, _credible(run, events), events.given)
    return refine(run, events, guess, weigh_guess(events, residual, error_s, run.options))


def from_given_start(run: Runner, events: Events) -> Outcome:
    """The user's start may be far off, so blunders are still judged from an automatic guess."""
    starts = run(kernels.spread_starts, _credible(run, events), events.given)[0]
    weighting = first_weighting(run, events, starts[:, 0])
    start = run(kernels.fit_time, with_sigmas(events, weighting.sigmas), events.given)
    return refine(run, events, start, weighting)


def from_many_starts(run: Runner, events: Events) -> tuple[Outcome, Mask]:
    """The best result from every promising start, and from the best one at other depths."""
    starts, promising, usual_km = run(kernels.spread_starts, _credible(run, events), events.given)
    owner, column = np.nonzero(promising)
    guesses = starts[owner, column]
    weighting = first_weighting(run, take(events, owner), guesses)

    deep_owner, depths_km = _ladder(run, events, usual_km, _DEPTHS)
    source = np.r_[np.arange(len(owner)), np.searchsorted(owner, deep_owner)]
    guesses = guesses[source].replace(depth_km=np.r_[guesses.depth_km, depths_km])
    trials = take(events, owner[source])
    outcomes = refine(run, trials, guesses, take(weighting, source))
    return choose_best(run, trials, outcomes, owner[source])


def second_look(run: Runner, events: Events, outcome: Outcome) -> tuple[Outcome, Mask]:
    """Try a poor fit from more depths, and without each of its most suspect picks in turn.

    Among few picks, a blunder can pull the solution so far that it hides itself.
    """
    weighting, count = outcome.weighting, len(outcome.status)
    size = standardised(outcome.assessment, weighting.total_sigma, weighting, run.options)
    size = np.nan_to_num(size[:, 0])
    size[~np.isfinite(weighting.sigmas[:, 0])] = 0
    slots = np.argsort(-size, kind="stable")[:, :_SUSPECTS]
    can_spare = outcome.assessment.fit.n_data - count_unknowns(events) > 1
    eligible = np.take_along_axis(size, slots, 1) > 0
    owner, rank = np.nonzero(eligible & can_spare[:, None] & (not run.options.keep_outliers))

    left_out = np.arange(len(owner)), 0, slots[owner, rank]
    # One more trial leaves out nothing new: known blunders may have spoilt the first guess.
    owner = np.r_[owner, np.arange(count)]
    trials, without = take((events, weighting), owner)
    without.outlier[left_out] = True
    starts = run(kernels.spread_starts, with_sigmas(trials, without.sigmas), trials.given)[0]
    owners = [np.arange(count), owner]
    found = [outcome, refine(run, trials, starts[:, 0], without)]

    owner, depths_km = _ladder(run, events, run(kernels.usual_depth_km, events), _MORE_DEPTHS)
    if len(owner):
        starts = outcome.point[owner].replace(depth_km=depths_km)
        owners.append(owner)
        found.append(refine(run, take(events, owner), starts, take(weighting, owner)))
    owner = np.concatenate(owners)
    return choose_best(run, take(events, owner), concatenate(found), owner)


def _credible(run: Runner, events: Events) -> Events:
    """The events without their misdated picks."""
    wrong = misdated(events, run.options)
    if not wrong.any():
        return events
    return with_sigmas(events, np.where(wrong, np.inf, events.observations.sigmas))


def _ladder(run: Runner, events: Events, usual_km: Any, rungs: Any) -> tuple[Any, Any]:
    """Trial depths within the bounds for the events whose depth is free, and whose each is."""
    held, depths_km = events.constraints, np.array(rungs[0])
    if not run.model.is_global:
        top_km = np.maximum(events.observations.surface_km(run.model), held.min_depth_km)
        depths_km = top_km[:, None] + np.outer(usual_km - top_km, rungs[1])
        # A source may lie above all of its sensors, where the ground is higher.
        room = (held.min_depth_km < top_km) & (held.min_depth_km > HIGHEST_SOURCE_KM)
        above_km = np.where(room, (top_km + held.min_depth_km) / 2, np.nan)
        depths_km = np.column_stack([depths_km, above_km])
    depths_km = np.clip(depths_km, held.min_depth_km[:, None], held.max_depth_km[:, None])
    owner, rung = np.nonzero(~np.isnan(depths_km) & ~held.fix_depth[:, None])
    return owner, depths_km[owner, rung].astype(run.options.dtype)
