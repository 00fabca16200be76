"""Phase identification: a pick that does not fit is tried as the phases it may be mistaken for."""

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.clocks import clock_errors_s, readings_of
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.labels import RENAMING_COST, costs, labels_of
from jaxloc.catalogue.refinement import Outcome, solve_once
from jaxloc.catalogue.screening import (
    FURTHEST_FROM_MEDIAN_S,
    TAIL_SQUARE,
    outlier_cost,
    total_sigmas,
    variance_factor,
)
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.quantiles import MEDIAN_SQUARE
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Integers, Mask, take

_TAIL_FREEDOM = 6.0
"""Of Student's t, for the residuals of picks that have the right name."""
_INFLATED = 3.0**2
"""A factor on an event's variances beyond which wrong labels may be hiding one another."""
_SAME_ARRIVAL_S = 0.02
"""Two names whose times are as close as this are those of one arrival."""


def better_phases(engine: Engine, events: Events, outcome: Outcome) -> Integers:
    """Each pick's phase, with those replaced that another explains better at this solution."""
    phase = outcome.picks.weighting.phase.copy()
    pick, tried, arrival_s, sigmas = _candidates(engine, events, outcome)
    if not len(pick):
        return phase
    cost = _costs_against_the_rest(engine, events, outcome, pick, tried, sigmas)
    best = Segments(np.unique(pick, return_counts=True)[1]).argmin(cost)
    best = best[cost[best] < 0]
    # No arrival is read twice at a station: the pick that gains most has it.
    best = best[np.argsort(cost[best], kind="stable")]
    assert events.sources is not None
    reading = readings_of(events.by_event, events.sources.station, pick[best])
    slot = reading + 1j * np.round(arrival_s[best] / _SAME_ARRIVAL_S)
    best = best[np.unique(slot, return_index=True)[1]]
    phase[pick[best]] = tried[best]
    return phase


def _cost(square: Floats) -> Floats:
    """Of a residual in sigmas, by Student's t: a Gaussian would rename the tail of good picks."""
    return (_TAIL_FREEDOM + 1) * np.log1p(square / _TAIL_FREEDOM)


def _variance_factors(outcome: Outcome) -> Floats:
    fit = outcome.events.fit
    return variance_factor(np.asarray(fit.chi2), fit.n_spare)


def _stand_out(events: Events, outcome: Outcome) -> Mask:
    """Many wrong labels inflate their event's variance, but not its median residual."""
    weighting, stand_out = outcome.picks.weighting, np.zeros(len(events.sigmas), bool)
    if len(index := np.flatnonzero(_variance_factors(outcome) > _INFLATED)):
        by_event, rows = events.by_event.select(index)
        squares = np.square(outcome.picks.residuals.value[rows, 0] / weighting.sigmas[rows, 0])
        squares[weighting.drifts[rows]] = 0
        middle = by_event.argsort(squares)[by_event.first + by_event.counts // 2]
        factor = by_event.spread(np.maximum(squares[middle] / MEDIAN_SQUARE, 1))
        stand_out[rows] = _cost(squares / factor) > RENAMING_COST
    return stand_out


def _candidates(
    engine: Engine, events: Events, outcome: Outcome
) -> tuple[Indices, Indices, EitherArray, Floats]:
    """The doubtful picks, each once for every phase that arrives near it; its time; the sigmas."""
    readings, by_event, point = outcome.picks, events.by_event, outcome.events.point
    weighting, residual_s = readings.weighting, readings.residuals.value[:, 0]
    time_s, factor = events.observations.time_s, by_event.spread(_variance_factors(outcome))
    is_used, has_no_time = (
        weighting.sigmas[:, 0] < np.inf,
        weighting.missing[:, 0] | (weighting.phase < 0),
    )
    misfits = _cost(readings.squares[:, 0] / readings.variance[:, 0] / factor) > RENAMING_COST
    misfits |= _stand_out(events, outcome)
    doubtful = weighting.outlier[:, 0] | has_no_time | (is_used & misfits)
    doubtful &= (np.abs(time_s) < FURTHEST_FROM_MEDIAN_S) & by_event.spread(
        outcome.scores.fit < np.inf
    )
    rows = np.flatnonzero(
        doubtful & by_event.spread(by_event.any(weighting.total_sigma[:, 0] < np.inf))
    )
    which, tried = np.nonzero(costs(engine.model.phases)[labels_of(events)[rows], :-1] < np.inf)
    pick = rows[which]

    def alone(pick: Indices, tried: Indices) -> tuple[Events, Hypocentre]:
        observations, sources = take((events.observations, events.sources), pick)
        each = Segments(np.ones_like(pick))
        single = events.replace(observations=observations, by_event=each, sources=sources)
        return single.read_as(tried, weighting.drifts[pick]), point[by_event.owner[pick]]

    if not len(pick):
        return pick, tried, time_s[pick], events.sigmas[pick]
    rays = engine.inspect(*alone(pick, tried))[0]
    exists = np.asarray(rays.exists) & (tried != weighting.phase[pick])
    pick, tried, error_s = pick[exists], tried[exists], rays.model_error_s[exists]
    if not len(pick):
        return pick, tried, time_s[pick], events.sigmas[pick]
    single, there = alone(pick, tried)
    other_s = engine.residuals(single, there).value[:, 0]
    sigmas, arrival_s = total_sigmas(single, error_s, engine.options), time_s[pick] - other_s

    late_s = np.nan_to_num(clock_errors_s(events, readings.residuals.value, weighting))[pick]
    reach_s = sigmas[:, 0] * np.sqrt(TAIL_SQUARE * np.maximum(factor[pick], 1))
    is_near = (np.abs(other_s - late_s) < reach_s) & (sigmas[:, 0] < np.inf)
    is_near &= has_no_time[pick] | (np.abs(other_s - residual_s[pick]) > _SAME_ARRIVAL_S)
    is_near[is_near] = ~_is_taken(
        events, is_used & ~doubtful, time_s - residual_s, pick[is_near], arrival_s[is_near]
    )
    return take((pick, tried, arrival_s, sigmas), is_near)


def _is_taken(
    events: Events, fits: Mask, predicted_s: Floats, pick: Indices, arrival_s: Floats
) -> Mask:
    """Whether a pick that fits has already read each of these arrivals at that station."""
    assert events.sources is not None
    in_question = np.bincount(events.by_event.owner[pick], minlength=len(events)) > 0
    rows = np.flatnonzero(fits & events.by_event.spread(in_question))
    reading = readings_of(events.by_event, events.sources.station, np.r_[rows, pick])
    places = 4 * FURTHEST_FROM_MEDIAN_S * reading + np.r_[predicted_s[rows], arrival_s]
    taken, asked = np.sort(places[: len(rows)]), places[len(rows) :]
    return taken.searchsorted(asked - _SAME_ARRIVAL_S) < taken.searchsorted(asked + _SAME_ARRIVAL_S)


def _costs_against_the_rest(
    engine: Engine, events: Events, outcome: Outcome, pick: Indices, tried: Indices, sigmas: Floats
) -> Floats:
    """What each candidate would add to the score, in place of its pick as it is or as an outlier.

    The event is solved without its doubtful picks, and with the candidates as more picks that are
    set aside. So each is compared with what the others predict, within the error of that.
    """
    by_event, weighting = events.by_event, outcome.picks.weighting
    index, owner = np.unique(by_event.owner[pick], return_inverse=True)
    some, own_rows = events.select(index)
    owners = np.r_[some.by_event.owner, owner]
    order = np.argsort(owners, kind="stable")
    rows, place = np.r_[own_rows, pick][order], np.argsort(order)
    other, same = place[len(own_rows) :], place[own_rows.searchsorted(pick)]

    observations, sources, trial = take((events.observations, events.sources, weighting), rows)
    trial.phase[other], trial.total_sigma[other], trial.missing[other] = tried, sigmas, False
    trial.outlier[np.r_[other, same]] = True
    more = some.replace(
        observations=observations, by_event=Segments(np.bincount(owners)), sources=sources
    )
    found = solve_once(engine, more, outcome.events.point[index], trial)

    readings, factor = found.picks, more.by_event.spread(_variance_factors(found))
    sizes = readings.squares[:, 0] / readings.variance[:, 0]
    width = readings.log_variance_s2 + np.log(readings.variance[:, 0])
    named = costs(engine.model.phases)[labels_of(events)[rows], trial.phase]
    as_used = np.where(sizes < TAIL_SQUARE * np.maximum(factor, 1), _cost(sizes / factor), np.inf)
    as_used = np.where(trial.missing[:, 0] | (trial.phase < 0), np.inf, as_used)
    as_it_is = np.minimum(as_used, outlier_cost(sizes)) + width + named
    as_it_is = np.where(trial.missing[:, 0], TAIL_SQUARE + width, as_it_is)
    as_it_is = np.where(trial.phase < 0, named, as_it_is)
    return np.nan_to_num((as_used + width + named)[other] - as_it_is[same], nan=np.inf)
