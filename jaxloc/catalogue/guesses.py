"""Where each event's solves should start, found on the rough model with more or less effort."""

import functools
from typing import NamedTuple

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.refinement import weigh_guess
from jaxloc.catalogue.screening import Weighting, pattern_set_aside, score
from jaxloc.catalogue.walking import MOST_PICKS, new_walkers, thinned, walk
from jaxloc.location import starts
from jaxloc.location.descent import Walkers
from jaxloc.location.hypocentre import DEPTH, Hypocentre
from jaxloc.location.starts import Network, chord_km
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, replaced, take, where


class Effort(NamedTuple):
    """How hard to look."""

    n_starts: int
    """On the spiral. The best quarter go on after the first steps."""
    n_kept: int
    """Distinct guesses that are solved from."""
    margin: float
    """How much worse than the best, in score, a guess may be."""
    leaves_picks_out: bool
    """Whether some starts begin on a part of the picks, which may be free of outliers."""


_QUICK_PICKS = 24
"""Enough to find an epicentre. The ladder of depths gets more."""
_DEEPEST_RUNG = 2.0
"""In distances of the stations. A solve can still go deeper, but no rival minimum is sought."""
_SAME_PLACE = 0.1
"""Guesses are one if they are closer than this share of their distance from the stations."""
_ASIDE = 0.02
"""In usual depths. Beneath a station, or on a line of them, the sideways derivatives vanish."""
_FIRST_STEPS, _SUBSET_STEPS, _BRIEF_STEPS = 5, 6, 3
"""Of the first walker, of one on a part of the picks, and of all others: enough to rank them."""


def survey(engine: Engine, events: Events) -> Network:
    """Each event's network; where back-azimuths cross, that is taken for its centre."""
    picks, by_event, frame = events.observations, events.by_event, engine.model.frame
    network = Network.of(engine.model, picks, events.constraints, by_event)
    if picks.has_directions and not events.given.is_cartesian:
        stations = Hypocentre(picks.receiver, picks.time_s, picks.time_s)
        heading = engine.per_event(kernels.heading, stations, picks.backazimuth_deg)
        crossing, crosses = starts.azimuth_crossing(frame, picks, heading, by_event)
        crosses &= by_event.sum(events.sigmas[:, 0] < np.inf) < events.n_unknowns
        network = network._replace(centre=where(crosses, crossing, network.centre))
    return network


def first_guess(engine: Engine, events: Events, network: Network) -> tuple[Walkers, Hypocentre]:
    """One walker from the network's centre: enough for an event that is well surrounded."""
    aside_km = _ASIDE * (network.usual_depth_km - network.top_km)
    step = np.stack([aside_km, aside_km / 2, network.usual_depth_km, 0 * aside_km], -1)
    owner = np.arange(len(events))
    walkers = _from_centre(events, network, owner, step)
    return walk(
        engine, thinned(events, _QUICK_PICKS), owner, walkers, _FIRST_STEPS, steps_at_depth=2
    )


def more_guesses(
    engine: Engine,
    events: Events,
    sigmas: Floats,
    network: Network,
    best: Hypocentre,
    effort: Effort,
) -> tuple[Indices, Hypocentre]:
    """Distinct guesses, best first, and whose each is. `best` is each event's best so far."""
    owner, walkers, guess = _spiral(engine, events.with_sigmas(sigmas), network, best, effort)
    trials = events.select(owner)[0]
    weighting, squares, _ = weigh_guess(engine, trials, guess)
    scores = score(trials, weighting, squares)
    pattern = pattern_set_aside(trials, weighting)
    kept = _distinct(engine, owner, guess, walkers.reach_km, pattern, scores, effort)
    reach_km = np.asarray(walkers.reach_km)[kept]
    (trials, rows), owner = trials.select(kept), owner[kept]
    weighting = take(weighting, rows)
    trial, rung, guess, scores = _ladder(
        engine, trials, weighting, squares[rows], take(network, owner), guess[kept], reach_km
    )
    owner, pattern = owner[trial], pattern_set_aside(trials, weighting)[trial]
    kept = _distinct(engine, owner, guess, reach_km[trial], pattern * 100 + rung, scores, effort)
    return owner[kept], guess[kept]


def _from_centre(events: Events, network: Network, owner: Indices, step: EitherArray) -> Walkers:
    """`step` is from the centre at sea level. Held parameters keep their given values."""
    given, held = events.given, events.constraints
    position = where(held.fix_epicentre, given.position, network.centre)
    centre = given.replace(position=position, depth_km=given.depth_km * held.fix_depth)
    is_free = ~np.stack([held.fix_epicentre] * 2 + [held.fix_depth, held.fix_time], -1)
    return new_walkers(centre[owner], step * is_free[owner])


def _spiral(
    engine: Engine, events: Events, network: Network, best: Hypocentre, effort: Effort
) -> tuple[Indices, Walkers, Hypocentre]:
    """The best quarter of the walkers from the spiral and from `best`: equally many an event."""
    n_events, count, events = len(events), effort.n_starts, thinned(events, _QUICK_PICKS)
    steps = starts.spiral(network, engine.model, count, best.position)
    owner, number = np.divmod(np.arange(n_events * count), count)
    walkers = _from_centre(events, network, owner, steps.reshape(-1, 4))
    from_best = (number == 1) | (effort.leaves_picks_out & (number % 3 == 1))
    walkers = where(from_best, new_walkers(best[owner], np.zeros(walkers.step.shape)), walkers)
    if effort.leaves_picks_out:
        uses = _subsets(count)[events.by_event.counts[owner], number]
        ahead = walk(engine, events, owner, walkers, _SUBSET_STEPS, steps_at_depth=1, uses=uses)[1]
        walkers = new_walkers(ahead, np.zeros(walkers.step.shape))
    # The ladder will see to the depth, unless outliers may be in the way.
    limits = take(events.constraints, owner)
    limits = replaced(limits, fix_depth=limits.fix_depth | (not effort.leaves_picks_out))
    walkers, ahead = walk(engine, events, owner, walkers, _BRIEF_STEPS, limits=limits)
    if count < 4:
        return owner, walkers, ahead

    # Walkers that have joined a better one go on only if there is room.
    order = Segments(np.full(n_events, count)).argsort(walkers.cost).reshape(n_events, count)
    repeats = _are_together(engine, walkers.point, walkers.reach_km, order).any(-1)
    kept = np.take_along_axis(order, repeats.argsort(kind="stable")[:, : count // 4], 1).ravel()
    return owner[kept], *walk(
        engine, events, owner[kept], take(walkers, kept), _BRIEF_STEPS, limits=take(limits, kept)
    )


@functools.cache
def _subsets(n_starts: int) -> Mask:
    """(picks of the event, starts, picks): by turns four, all, five, and two thirds of them."""
    keys = np.random.default_rng(0).random((n_starts, MOST_PICKS))
    counts = np.arange(MOST_PICKS + 1)[:, None, None]
    ranks = np.where(np.arange(MOST_PICKS) < counts, keys, 1).argsort(-1).argsort(-1)
    sizes = np.choose(np.arange(n_starts)[:, None] % 4, [4, counts, 5, 2 * counts // 3])
    return ranks < np.maximum(sizes, 4)


def _distinct(
    engine: Engine,
    owner: Indices,
    guess: Hypocentre,
    reach_km: EitherArray,
    kind: Floats,
    scores: Floats,
    effort: Effort,
) -> Indices:
    """The guesses worth keeping, best first: not those with a better one's epicentre and kind."""
    by_event = Segments(np.bincount(owner))
    slots = by_event.tiles(by_event.counts.max())[1]
    order = by_event.argsort(scores)[slots]
    same = _are_together(engine, guess, reach_km, order) & (
        kind[order[:, None]] == kind[order[..., None]]
    )
    is_kept = (slots >= 0) & ~same.any(-1) & (scores[order] <= scores[order[:, :1]] + effort.margin)
    return order[is_kept & (is_kept.cumsum(1) <= effort.n_kept)]


def _are_together(engine: Engine, guess: Hypocentre, reach_km: EitherArray, order: Indices) -> Mask:
    """(events, guesses, better guesses): whether two of an event's have the same epicentre."""
    pairs = take(guess.position, order[:, None]), take(guess.position, order[..., None])
    return np.tril(
        chord_km(engine.model.frame, *pairs) < _SAME_PLACE * reach_km[order[:, None]], -1
    )


def _ladder(
    engine: Engine,
    trials: Events,
    weighting: Weighting,
    squares: Floats,
    network: Network,
    guess: Hypocentre,
    reach_km: Floats,
) -> tuple[Indices, Indices, Hypocentre, Floats]:
    """The dips in each trial's misfit over depth: whose each is, its rung, place and score."""
    limits, weighted = trials.constraints, thinned(trials.with_sigmas(weighting.sigmas))
    rungs = starts.ladder(network, limits, engine.model.discontinuities_km)
    depth_km = np.clip(guess.depth_km, limits.min_depth_km, limits.max_depth_km)[:, None]
    is_home = np.arange(rungs.top_km.shape[1]) == (rungs.bottom_km < depth_km).sum(1)[:, None]
    is_open = (rungs.top_km < rungs.bottom_km) & ~limits.fix_depth[:, None]
    is_open &= rungs.top_km - network.top_km[:, None] < _DEEPEST_RUNG * reach_km[:, None]
    owner, rung = np.nonzero(is_home | is_open)
    top_km, bottom_km, start_km = take(rungs, (owner, rung))
    bounds = take(limits, owner).replace(min_depth_km=top_km, max_depth_km=bottom_km)
    step = np.zeros((len(owner), 4))
    step[:, DEPTH] = np.where(is_home[owner, rung], 0, start_km - guess.depth_km[owner])
    walkers = new_walkers(guess[owner], step)
    walkers, ahead = walk(
        engine, weighted, owner, walkers, _BRIEF_STEPS, robust=False, limits=bounds
    )

    chi2 = np.maximum(walkers.cost - np.nan_to_num(walkers.gain), 0)
    profile = np.full((len(trials), is_home.shape[1] + 2), np.inf)
    profile[owner, rung + 1] = chi2
    is_dip = (chi2 < profile[owner, rung]) & (chi2 <= profile[owner, rung + 2])
    is_dip[Segments(np.bincount(owner)).argmin(chi2)] = True
    owner, chi2 = owner[is_dip], chi2[is_dip]
    dips, rows = trials.select(owner)
    chi2 = chi2 * np.maximum(trials.count(weighting.sigmas < np.inf) / MOST_PICKS, 1)[owner]
    return (
        owner,
        rung[is_dip],
        ahead[is_dip],
        score(dips, take(weighting, rows), squares[rows], chi2),
    )
