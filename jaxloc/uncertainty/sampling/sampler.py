"""Adaptive importance sampling, from every minimum and along the valley of each.

The first proposal lies on the rungs of the depth profile. While too few samples count, another is
linearised at the heaviest ones, and all samples are weighed against all proposals together.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxloc.batching.segments import Segments
from jaxloc.catalogue import kernels
from jaxloc.catalogue.depth_profile import Levels, trace_from
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.guesses import Effort
from jaxloc.catalogue.mirrors import mirror_steps
from jaxloc.catalogue.search import explore
from jaxloc.location.hypocentre import DEPTH, TIME, Hypocentre
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, concatenate, take
from jaxloc.uncertainty.profiles import network_reach_km
from jaxloc.uncertainty.sampling.density import TILE_PLACES, Density, density_at
from jaxloc.uncertainty.sampling.proposal import Proposal, Room, linearised_near

_MOST_ROUNDS = 8
_USUAL_EFFICIENCY = 0.625
"""Rounds are of such a size that one is enough if this share of its samples counts."""
_LEVELS = Levels(inside=9.0, ridge=20.0)
"""Of the profile. A minimum above the ridge holds next to none of the probability."""
_EVEN_SHARE = 0.2
"""Of the first proposal, spread over its components whatever they seem to be worth."""
_WINDOW = 0.5
"""Of later components, in standard deviations of the samples."""
_WINDOW_IN_GAPS = 0.7
"""Of the first, in depth: each reaches towards the neighbouring rungs, so that they overlap."""


class Sampling(NamedTuple):
    """How much work each event gets."""

    effective_samples: int
    components: int
    search: Effort
    seed: int = 0


class Samples(NamedTuple):
    """Leaves are (events, samples)."""

    steps: Floats
    """From the given point: east, north, down and later, along a last axis."""
    weight: Floats
    """Each event's sum to one."""
    log_density: Floats

    @property
    def effective_count(self) -> Floats:
        return 1 / np.square(self.weight).sum(-1)

    @property
    def mean(self) -> Floats:
        return (self.weight[..., None, :] @ self.steps)[..., 0, :]

    @property
    def covariance(self) -> Floats:
        centred = self.steps - self.mean[..., None, :]
        return (centred * self.weight[..., None]).mT @ centred

    def share_above(self, log_density: Floats) -> Floats:
        """Of one event: the probability of all places that are denser than each of these."""
        order = self.log_density.argsort()
        below = np.r_[0, self.weight[order].cumsum()]
        return np.clip(1 - below[self.log_density[order].searchsorted(log_density, "right")], 0, 1)


def sample(
    engine: Engine, events: Events, sampling: Sampling, is_plain: Mask
) -> Iterator[tuple[Indices, Samples]]:
    """The events that each round finishes, with their samples. None depends on another.

    One that `is_plain` is not searched for other minima than those on its depth profile.
    """
    size = TILE_PLACES * int(np.ceil(sampling.effective_samples / _USUAL_EFFICIENCY / TILE_PLACES))
    uniform = _even_numbers(size * _MOST_ROUNDS, sampling.seed).reshape(_MOST_ROUNDS, size, -1)
    index, proposals = (
        np.arange(len(events)),
        [_along_profile(engine, events, sampling, is_plain)],
    )
    steps, log_density, proposed = np.empty((len(index), 0, 4)), *np.empty((2, len(index), 0))
    for number, numbers in enumerate(uniform, 1):
        room = Room.of(events)
        places = proposals[-1].draw(room, numbers[:, :4])
        found: Density = density_at(engine, events, places)
        later_s = np.nan_to_num(
            found.later_s + found.deviation_s * scipy.special.ndtri(numbers[:, 4])
        )
        proposed += proposals[-1].density(room, steps[..., :3])
        new = (
            np.dstack([places, later_s]),
            found.log,
            sum(p.density(room, places) for p in proposals),
        )
        steps, log_density, proposed = concatenate([(steps, log_density, proposed), new], 1)
        weight = scipy.special.softmax(
            np.nan_to_num(log_density - np.log(proposed), nan=-np.inf), 1
        )
        samples = Samples(steps, weight, log_density)

        goes_on = (samples.effective_count < sampling.effective_samples) & (number < _MOST_ROUNDS)
        if not goes_on.all():
            yield index[~goes_on], take(samples, ~goes_on)
        if not goes_on.any():
            return
        events = events.select(np.flatnonzero(goes_on))[0]
        index, proposals, samples, proposed = take((index, proposals, samples, proposed), goes_on)
        steps, _, log_density = samples
        proposals.append(_among_samples(engine, events, samples, sampling.components))


@functools.lru_cache(maxsize=2)
def _even_numbers(count: int, seed: int) -> Floats:
    """(count, 5) of Sobol's sequence, shifted at random."""
    points = scipy.stats.qmc.Sobol(5, scramble=False).random_base2((count - 1).bit_length())[:count]
    return np.clip((points + np.random.default_rng(seed).random(5)) % 1, 1e-12, 1 - 1e-12)


def _minima(
    engine: Engine, events: Events, effort: Effort, is_plain: Mask
) -> tuple[Indices, Hypocentre, Floats]:
    """Whose each is, where, and its misfit."""
    found: list[tuple[Indices, Hypocentre, EitherArray]] = []
    if len(index := np.flatnonzero(is_plain)):
        some = events.select(index)[0]
        found.append((index, *engine.fit_time(some, some.given, order=1)))
    if len(index := np.flatnonzero(~is_plain)):
        minima, misfit, _ = explore(engine, events.select(index)[0], effort)
        row, column = np.nonzero(misfit < misfit[:, :1] + _LEVELS.ridge)
        found.append((index[row], minima[row, column], misfit[row, column]))
    owner, points, misfit = concatenate(found)
    return owner, points, misfit


def _along_profile(engine: Engine, events: Events, sampling: Sampling, is_plain: Mask) -> Proposal:
    minima = _minima(engine, events, sampling.search, is_plain)
    rungs, owner, inner = trace_from(engine, events, *minima, _LEVELS)[:3]

    reach_km = np.maximum(network_reach_km(events), 1e-6)[owner]
    gap_km = abs(rungs.depth_km - rungs.depth_km[inner]).astype(float)
    np.maximum.at(gap_km, inner, gap_km.copy())
    tall_km = np.where(gap_km > 0, _WINDOW_IN_GAPS * gap_km, reach_km)
    window_km = np.stack([reach_km, reach_km, tall_km], -1)
    steps = engine.per_event(kernels.offset, events.given[owner], rungs.point) + rungs.step
    # A valley that arches beneath a line of stations has two sides, and the profile follows one.
    mirrored, to_images = mirror_steps(engine, events.select(owner)[0], rungs.point)
    images = owner[mirrored], steps[mirrored] + to_images, window_km[mirrored]
    owner, steps, window_km = concatenate([(owner, steps, window_km), images])
    components, log_mass = linearised_near(
        engine, events, owner, np.nan_to_num(steps), np.square(window_km)[..., None] * np.eye(3)
    )
    by_event, order = Segments(np.bincount(owner)), np.lexsort([-log_mass, owner])
    rank = np.arange(min(sampling.components, by_event.counts.max()))
    chosen = order[by_event.first[:, None] + np.minimum(rank, by_event.counts[:, None] - 1)]
    is_real = rank < by_event.counts[:, None]
    is_real &= ~(log_mass[chosen] < log_mass[chosen[:, :1]] - _LEVELS.ridge / 2)
    share = scipy.special.softmax(np.where(is_real, log_mass[chosen], -np.inf), 1)
    share += _EVEN_SHARE * (is_real / is_real.sum(1, keepdims=True) - share)
    proposal: Proposal = take(components, chosen)
    return proposal._replace(share=share)


def _among_samples(engine: Engine, events: Events, samples: Samples, count: int) -> Proposal:
    """Centres are drawn by the squares of the weights too, which are large where proposals lack."""
    squares = np.square(samples.weight) * samples.effective_count[:, None]
    order = np.argsort(samples.steps[..., DEPTH], 1)
    mass = np.take_along_axis(samples.weight + squares, order, 1).cumsum(1) / 2
    rank = (mass[:, None] < (np.arange(count)[:, None] + 0.5) / count).sum(-1)
    owner = np.arange(len(events)).repeat(count)
    centres = samples.steps[owner, order[owner, rank.ravel()]]
    # Tempered, so that a single heavy sample does not close the window.
    tempered = np.sqrt(samples.weight)
    spread = samples._replace(weight=tempered / tempered.sum(1, keepdims=True)).covariance
    window_km2 = _WINDOW**2 * spread[:, :TIME, :TIME]
    window_km2 += (1e-3 * window_km2 + 1e-18) * np.eye(3)
    components = linearised_near(engine, events, owner, centres, window_km2[owner])[0]
    proposal: Proposal = take(components, np.arange(len(owner)).reshape(-1, count))
    return proposal._replace(share=proposal.share / count)
