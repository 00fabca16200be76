"""How much work each event gets: one guess if that is plainly enough, more if it is not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxloc.bulletin.matching import default_time_sigma_s
from jaxloc.catalogue.contenders import best_of, solve_trials
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.ground import Ground
from jaxloc.catalogue.guesses import Effort, first_guess, more_guesses, survey
from jaxloc.catalogue.nonlinearity import Admitted, admitted
from jaxloc.catalogue.ranking import Rivals
from jaxloc.catalogue.refinement import (
    Outcome,
    Readings,
    Solutions,
    weigh_guess,
)
from jaxloc.catalogue.screening import (
    OUTLIER_COST,
    Weighting,
    inlier_cost,
    misdated,
    missing_phases,
    score,
)
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.starts import Network, separation_km
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, concatenate, put, take
from jaxloc.solvers.loop import Status

BRIEF = Effort(n_starts=2, n_kept=2, margin=OUTLIER_COST, leaves_picks_out=False)
USUAL = Effort(n_starts=16, n_kept=4, margin=OUTLIER_COST, leaves_picks_out=False)
HARDER = Effort(n_starts=64, n_kept=12, margin=OUTLIER_COST, leaves_picks_out=True)
SEARCH = Effort(n_starts=192, n_kept=12, margin=np.inf, leaves_picks_out=True)

_AMPLE_DATA = 32
_GUESSED, _STARTED, _SOLVED = 0.1, 0.4, 0.9
"""The shares of a batch's time by which these stages are usually over."""
# One guess is enough only for an event that is within all of these.
LEAST_DATA = 10
_LEAST_ENCLOSURE = 0.1
"""About that of stations spread over half a circle."""
_CRUSTAL_KM = 220.0
"""In a global model, a station this near sees crustal phases, which make rival minima in depth."""


class Located(NamedTuple):
    """A batch's solutions, with what the strategy learnt on the way."""

    solutions: Solutions
    readings: Readings
    depth_assumed: Mask
    """There were too few data to solve for depth, so it was held at the usual value."""
    second_minimum: Mask
    min_depth_km: Floats
    """The bound that held in the end."""
    admitted: Admitted | None = None
    """With None, the linear errors are taken as they are."""


def locate_events(
    engine: Engine, events: Events, ground: Ground, report: Callable[[float], None]
) -> Located:
    """Locate every event of a batch. `report` is told the share of the work that is done."""
    options = engine.options
    credible = np.where(misdated(events, options), np.inf, events.sigmas)
    network = survey(engine, events.with_sigmas(credible))
    events, depth_assumed = _hold_what_cannot_be_found(engine, events, credible, network)
    owner, start, weighting = _starts(engine, events, credible, network, report)
    trials = events.select(owner)[0]

    def solving(share: float) -> None:
        report(_STARTED + (_SOLVED - _STARTED) * share)

    outcome = solve_trials(engine, trials, owner, start, weighting, solving)
    outcome, rivals = best_of(engine, trials, outcome, owner)

    def try_again(
        index: Indices, attempt: Callable[..., tuple[Outcome, Rivals]], *effort: Effort
    ) -> None:
        if len(index):
            some, rows = events.select(index)
            so_far = outcome.select(index, rows)
            better, found = attempt(engine, some, take(network, index), so_far, *effort)
            stayed = separation_km(better.events.point, so_far.events.point) == 0
            is_new = found.exists | ~stayed
            put(rivals, index[is_new], take(found, is_new))
            outcome.overwrite(index, rows, better)

    min_depth_km = events.constraints.min_depth_km.copy()
    if options.start is None:
        has_lost_phases = events.count(outcome.picks.weighting.missing) > 0
        may_rise = ~events.constraints.fix_depth & (outcome.events.status != Status.DIVERGED)
        try_again(np.flatnonzero(has_lost_phases & may_rise), _tried_at_usual_depth)
        is_poor = _fits_poorly(events, credible, outcome.scores.fit)
        is_stuck = outcome.events.status != Status.CONVERGED
        try_again(np.flatnonzero(is_poor | is_stuck), _tried_again, HARDER)
        if len(poor := np.flatnonzero(is_poor)):
            min_depth_km[poor] = _try_higher_ground(engine, events, network, outcome, poor, ground)
        is_lost = (outcome.events.status != Status.CONVERGED) | _is_unexplained(outcome)
        try_again(np.flatnonzero(is_lost | options.search), _tried_again, SEARCH)
    solutions, readings = outcome.events, outcome.picks
    solved = outcome.as_solved(events.with_constraints(min_depth_km=min_depth_km))
    wanted, expansion = rivals.exists | options.traces_profiles, outcome.expansion
    truly = admitted(engine, solved, network, solutions, readings, rivals, expansion, wanted)
    second_minimum = rivals.exists | truly.has_second_dip
    return Located(solutions, readings, depth_assumed, second_minimum, min_depth_km, truly)


def _starts(
    engine: Engine,
    events: Events,
    credible: Floats,
    network: Network,
    report: Callable[[float], None],
) -> tuple[Indices, Hypocentre, Weighting]:
    """Whose each start is, where, and how the data look from there."""
    # A noise model gives a pick its own error alone, and the first walker must not trust that.
    is_own = engine.noise is not None and engine.model.is_global
    first = credible.copy()
    first[:, 0] = np.hypot(first[:, 0], is_own * default_time_sigma_s(engine.model))
    walkers, guess = first_guess(engine, events.with_sigmas(first), network)
    weighting, squares, rays = weigh_guess(engine, events, guess)
    report(_GUESSED)
    held, is_used = events.constraints, credible < np.inf
    if engine.model.is_global:
        has_rival_depths = events.count(is_used & (rays.distance_km < _CRUSTAL_KM)[:, None]) > 0
    else:  # Its mirror image above the sensors is still within the bounds.
        has_rival_depths = 2 * network.top_km - guess.depth_km > held.min_depth_km
    is_plain = (events.count(is_used) >= LEAST_DATA) & ~(has_rival_depths & ~held.fix_depth)
    is_plain &= (walkers.enclosure >= _LEAST_ENCLOSURE) | held.fix_epicentre
    is_poor = _fits_poorly(events, credible, score(events, weighting, squares))
    is_plain &= ~is_poor
    is_poor |= _fits_poorly(events, credible, np.asarray(walkers.cost))
    efforts = {BRIEF: ~is_plain & ~is_poor, USUAL: ~is_plain & is_poor}
    if engine.options.start is not None:
        efforts = {HARDER._replace(n_kept=1): ~is_plain}

    owner, sigmas = np.flatnonzero(is_plain), np.where(is_used, weighting.total_sigma, np.inf)
    found = [(owner, guess[owner], take(weighting, events.by_event.select(owner)[1]))]
    for effort, is_chosen in efforts.items():
        if len(index := np.flatnonzero(is_chosen)):
            some, rows = events.select(index)
            whose, more = more_guesses(
                engine, some, sigmas[rows], take(network, index), guess[index], effort
            )
            found.append((index[whose], more, weigh_guess(engine, some.select(whose)[0], more)[0]))
    owner, guess, weighting = concatenate(found)
    report(_STARTED)
    if engine.options.start is not None:
        # The user's start may be far off, so outliers are still judged from the automatic guess.
        trials = events.select(owner)[0].with_sigmas(weighting.sigmas)
        guess = engine.fit_time(trials, trials.within_bounds(trials.given), order=1)[0]
    return owner, guess, weighting


def _fits_poorly(events: Events, credible: Floats, scores: Floats) -> Mask:
    """The rule for trying harder: the score leaves room for outliers to hide in.

    Among few data, one can draw the solution to itself. Among ample data, it takes a quarter.
    """
    n_spare = np.maximum(events.count(credible < np.inf) - events.n_unknowns, 0)
    n_hidden = n_spare / 4 * np.minimum(n_spare / _AMPLE_DATA, 1)
    return ~(scores - n_spare < OUTLIER_COST * np.maximum(n_hidden, 1 / 2))


def _is_unexplained(outcome: Outcome) -> Mask:
    """Whether it has run away, or fits so badly that a third of the data could be outliers."""
    fit = outcome.events.fit
    cost = inlier_cost(np.asarray(fit.chi2), fit.n_spare)
    is_bad = np.asarray(cost > OUTLIER_COST * np.maximum(fit.n_data / 3, 1.5))
    return is_bad | np.isinf(outcome.scores.fit)


def _try_higher_ground(
    engine: Engine,
    events: Events,
    network: Network,
    outcome: Outcome,
    poor: Indices,
    ground: Ground,
) -> Floats:
    """Look above the poorly fitted events' own stations, where others show higher ground.

    A solution there replaces the one in `outcome` only if it fits well, so a station that an event
    does not use never moves an event that fits. Returns the bounds that then hold.
    """
    some = events.select(poor)[0]
    bound_km, highest_km = (
        some.constraints.min_depth_km.copy(),
        ground.highest_km(engine.model.frame, some),
    )
    if not len(index := np.flatnonzero((highest_km < bound_km) & ~some.constraints.fix_depth)):
        return bound_km
    some, rows = events.select(poor[index])
    some = some.with_constraints(min_depth_km=highest_km[index].astype(bound_km.dtype))
    so_far = outcome.select(poor[index], rows)
    found = _tried_again(engine, some, take(network, poor[index]), so_far, USUAL)[0]
    fits = ~_fits_poorly(some, some.sigmas, found.scores.fit)
    risen = np.flatnonzero(fits & (found.events.point.depth_km < bound_km[index]))
    outcome.adopt(poor[index], rows, found, some.by_event, risen)
    bound_km[index[risen]] = highest_km[index[risen]]
    return bound_km


def _tried_again(
    engine: Engine, events: Events, network: Network, so_far: Outcome, effort: Effort
) -> tuple[Outcome, Rivals]:
    solutions, sigmas = so_far.events, so_far.picks.weighting.total_sigma
    is_lost = np.isinf(so_far.scores.fit)
    best = solutions.point
    if is_lost.any():
        home = events.given.replace(position=network.centre, depth_km=network.usual_depth_km)
        best = concatenate([best, home])[np.arange(len(events)) + len(events) * is_lost]
        sigmas = np.where(np.isnan(sigmas), events.sigmas, sigmas)
    is_unused = misdated(events, engine.options) | (events.sigmas == np.inf)
    sigmas = np.where(is_unused, np.inf, sigmas)
    owner, guess = more_guesses(engine, events, sigmas, network, best, effort)
    weighting = weigh_guess(engine, events.select(owner)[0], guess)[0]
    return _rivalled(engine, events, so_far, owner, guess, weighting)


def _tried_at_usual_depth(
    engine: Engine, events: Events, network: Network, so_far: Outcome
) -> tuple[Outcome, Rivals]:
    """One wrong label can draw a source to where the right ones do not exist, such as Pg below the
    Moho. From the usual depth, it is the wrong one that is set aside."""
    guess = so_far.events.point.replace(depth_km=network.usual_depth_km)
    weighting, _, rays = weigh_guess(engine, events, guess)
    weighting = weighting._replace(missing=missing_phases(weighting.total_sigma, rays.exists))
    return _rivalled(engine, events, so_far, np.arange(len(events)), guess, weighting)


def _rivalled(
    engine: Engine,
    events: Events,
    so_far: Outcome,
    owner: Indices,
    guess: Hypocentre,
    weighting: Weighting,
) -> tuple[Outcome, Rivals]:
    """The solution so far competes with those from the guesses, and wins a tie."""
    outcome = solve_trials(engine, events.select(owner)[0], owner, guess, weighting)
    owner, outcome = np.r_[np.arange(len(events)), owner], concatenate([so_far, outcome])
    return best_of(engine, events.select(owner)[0], outcome, owner)


def _hold_what_cannot_be_found(
    engine: Engine, events: Events, credible: Floats, network: Network
) -> tuple[Events, Mask]:
    """With fewer data than unknowns, or none that feel the depth, depth is assumed."""
    used, held = credible < np.inf, events.constraints
    assert events.sources is not None
    timed = events.by_event.any(used[:, 0] & ~events.sources.drifts)
    short = events.count(used) < events.n_unknowns - (~timed & ~held.fix_time)
    # Azimuths say nothing of depth, and a free origin time takes up a lone arrival time.
    is_blind = events.count(used[:, ::2]) <= (timed & ~held.fix_time) + events.n_clocks
    depth_assumed = ~held.fix_depth & (short | is_blind) & (not held.has_prior)
    if depth_assumed.any():
        depth_km: EitherArray = network.usual_depth_km
        if engine.options.start is not None:
            depth_km = events.within_bounds(events.given).depth_km
        depth_km = np.where(depth_assumed, depth_km, events.given.depth_km)
        events = events.replace(given=events.given.replace(depth_km=depth_km))
        events = events.with_constraints(fix_depth=held.fix_depth | depth_assumed)
    return events, depth_assumed
