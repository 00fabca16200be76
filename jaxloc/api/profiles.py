"""The least misfit with some coordinates held: at the nodes of a grid, and for simulated data.

Each node or realisation becomes an event of its own for the catalogue's compiled solver, which
regroups the unfinished ones as it goes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32
from numpy.typing import NDArray

from jaxloc.catalog import kernels
from jaxloc.catalog.batches import BATCH_SLOTS, Events, take
from jaxloc.catalog.event import Event
from jaxloc.catalog.runner import Runner
from jaxloc.catalog.search import descend, explore
from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.location.hypocentre import DEPTH, Hypocentre, Step
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import PerDatum
from jaxloc.location.search import MOST_MINIMA
from jaxloc.solvers import Solver
from jaxloc.uncertainty.grids import Grid
from jaxloc.uncertainty.linear import Floats

_RIVAL_MISFIT = 25.0
"""Noise will hardly ever make a minimum that is this much worse the best one."""
_OTHER_DEPTHS_IN_SIGMAS = np.array([-2.5, 2.5])
_FURTHEST_OTHER_DEPTH_KM = 300.0


class Holding(NamedTuple):
    """Which coordinates a region is for. They are held, and the rest are hidden."""

    epicentre: bool
    depth: bool


class Footholds(NamedTuple):
    """Starts from which every minimum that matters is reached, as (events, starts) arrays.

    The columns are the minima, best first, and then the best one at a lesser and a greater depth.
    """

    point: Hypocentre
    misfit: Floats
    """At the minima; infinite for the other starts."""
    wanted: NDArray[np.bool_]

    @classmethod
    def search(cls, run: Runner, events: Events) -> "Footholds":
        """The other depths lead to minima that noise may open, such as across the Moho."""
        minima, misfit, _ = explore(run, events)
        best, limits = minima[:, 0], events.constraints
        variance_km2 = run(kernels.assess, events, best).fit.covariance.finite[:, DEPTH, DEPTH]
        furthest_km = np.minimum(network_reach_km(events), _FURTHEST_OTHER_DEPTH_KM)
        sigma_km = np.fmin(np.sqrt(variance_km2), furthest_km / 3)
        # Not quite to a bound: direct rays from the surface are blind to depth.
        room_km = 0.9 * (np.stack([limits.min_depth_km, limits.max_depth_km]) - best.depth_km)
        down_km = np.clip(np.outer(_OTHER_DEPTHS_IN_SIGMAS, sigma_km), *room_km)
        others = minima[:, [0, 0]].replace(
            depth_km=(best.depth_km + down_km).T.astype(misfit.dtype)
        )
        worthwhile = ~limits.fix_depth & (np.abs(down_km) > 0.1 * sigma_km)
        return cls(
            jax.tree.map(lambda *leaves: np.hstack(leaves), minima, others),
            np.hstack([misfit, np.full(others.depth_km.shape, np.inf)]),
            np.hstack([misfit <= misfit[:, :1] + _RIVAL_MISFIT, worthwhile.T]),
        )

    @classmethod
    def given(cls, events: Events) -> "Footholds":
        """Each event's given point alone, to follow one valley."""
        point = events.given[:, None]
        return cls(point, np.full(point.depth_km.shape, np.inf), np.ones_like(point.depth_km, bool))


def as_batch(event: Event) -> Events:
    """A batch of one, with the solution as its given point."""
    events = Events(event.observations, event.constraints, event.hypocentre)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], events)


def network_reach_km(events: Events) -> Floats:
    """From each given point to its furthest station: the scale of whatever is unresolved."""
    observations, point = events.observations, events.given[:, None]
    chord = observations.receiver.plus(point.position, -1)
    across_km = np.sqrt(chord.dot(chord)) * (1 if point.is_cartesian else MEAN_RADIUS_KM)
    distance_km = np.hypot(across_km, observations.receiver_depth_km - point.depth_km)
    return np.where(observations.used.any(1), distance_km, 0).max(1)


def least_misfit(run: Runner, events: Events, footholds: Footholds, holding: Holding) -> Floats:
    """Each event's least misfit with these coordinates held at its given point's."""
    limits = events.constraints
    limits = limits.replace(
        fix_epicentre=limits.fix_epicentre | holding.epicentre,
        fix_depth=limits.fix_depth | holding.depth,
    )
    wanted = footholds.wanted.copy()
    wanted[limits.fix_depth, MOST_MINIMA:] = False
    wanted[limits.fix_depth & limits.fix_epicentre, 1:] = False
    owner, column = np.nonzero(wanted)

    trials, starts = (
        take(events._replace(constraints=limits), owner),
        footholds.point[owner, column],
    )
    if holding.epicentre:
        starts = starts.replace(position=trials.given.position)
    if holding.depth:
        starts = starts.replace(depth_km=trials.given.depth_km)
    least = np.full(len(wanted), np.inf)
    np.minimum.at(least, owner, descend(run, trials, starts).misfit)
    return least


def profile(run: Runner, event: Events, footholds: Footholds, grid: Grid) -> Floats:
    """The least misfit of a batch of one with each node of a grid held."""
    holding = Holding(grid.x_km is not None, grid.depth_km is not None)
    least = np.empty(grid.size)
    for nodes in _blocks(grid.size, event):
        copies, starts = take((event, footholds), np.zeros_like(nodes))
        centres = jax.tree.map(lambda leaf: np.full(len(nodes), leaf), grid.centre)  # noqa: B023
        given = run(_moved, copies, centres, grid.steps(nodes).astype(run.options.dtype))
        least[nodes] = least_misfit(run, copies._replace(given=given), starts, holding)
    return least.reshape(grid.shape)


def bootstrap(
    run: Runner,
    events: Events,
    footholds: Footholds,
    holdings: list[Holding],
    realisations: int,
    seeds: Any,
) -> Floats:
    """(holdings, events, realisations) of the statistic at the truth, for simulated data.

    Each event's best minimum plays the truth, and its loss gives the distribution of the errors.
    """
    truth, observations = footholds.point[:, 0], events.observations
    exact = observations.values - run(kernels.assess, events, truth).residual
    events = events._replace(observations=observations.with_values(exact), given=truth)
    statistics = np.empty((len(holdings), len(exact) * realisations))
    for rows in _blocks(statistics.shape[1], events):
        owner, number = np.divmod(rows, realisations)
        copies, starts = take((events, footholds), owner)
        noisy = run(_with_noise, copies, np.uint32(seeds)[owner], np.uint32(number))
        copies = copies._replace(observations=copies.observations.with_values(noisy))
        free = least_misfit(run, copies, starts, Holding(False, False))
        held = np.array([least_misfit(run, copies, starts, holding) for holding in holdings])
        statistics[:, rows] = np.maximum(held - free, 0)
    return statistics.reshape(len(holdings), -1, realisations)


def _blocks(count: int, events: Events) -> Iterator[NDArray[np.intp]]:
    size = max(BATCH_SLOTS // events.observations.time_s.shape[1], 1)
    return (np.arange(begin, min(begin + size, count)) for begin in range(0, count, size))


def _moved(misfit: Misfit, solver: Solver, centre: Hypocentre, step: Step) -> Hypocentre:
    return centre.moved(step)


def _with_noise(
    misfit: Misfit, solver: Solver, seed: UInt32[Array, ""], number: UInt32[Array, ""]
) -> PerDatum:
    observations, key = misfit.observations, jax.random.fold_in(jax.random.key(seed), number)
    errors = misfit.loss.sample(key, observations.values.shape, observations.time_s.dtype)
    return observations.values + jnp.where(observations.used, errors * observations.sigmas, 0)
