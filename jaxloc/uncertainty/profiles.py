"""The least misfit with some coordinates held: at the nodes of a grid, and for simulated data.

Each node or realisation becomes an event of its own for the catalogue's compiled solver, which
regroups the unfinished ones as it goes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from numpy.typing import NDArray

from jaxloc.batching.runner import Events, Runner
from jaxloc.catalogue.batches import BATCH_SLOTS
from jaxloc.catalogue.refinement import assess
from jaxloc.catalogue.search import descend, explore
from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.location.hypocentre import DEPTH, Hypocentre, Step
from jaxloc.location.losses import LeastSquares
from jaxloc.location.misfit import Linearisation, Misfit
from jaxloc.location.observations import PerDatum
from jaxloc.numerics import linalg
from jaxloc.numerics.trees import Floats, take
from jaxloc.solvers.rules import Solver
from jaxloc.uncertainty.grids import Grid

_RIVAL_MISFIT = 25.0
"""Noise will hardly ever make a minimum that is this much worse the best one."""
_RUNGS, _LADDER_SIGMAS, _LONGEST_LADDER_KM = 12, 3.5, 300.0
_RIVAL_RUNG = 3.0
"""A dip in the ladder that is this much above the lowest rung is still followed to its bottom."""
_ROBUST_STEPS = 8


class FixedCoordinates(NamedTuple):
    """Which coordinates a region is for. They are held, and the rest are hidden."""

    epicentre: bool
    depth: bool


class ProfileStarts(NamedTuple):
    """Starts from which every minimum that matters is reached. Leading axes count events."""

    point: Hypocentre
    """(events, minima): the minima for the observed data, best first."""
    misfit: Floats
    rungs_km: Floats
    """(events, minima, rungs): depths to try, since the misfit often dips on both sides of a
    discontinuity."""

    @classmethod
    def search(cls, run: Runner, events: Events) -> "ProfileStarts":
        minima, misfit, _ = explore(run, events)
        fit, limits = assess(run, events, minima[:, 0]).fit, events.constraints
        reach_km = np.fmin(
            _LADDER_SIGMAS * np.sqrt(fit.covariance.finite[:, DEPTH, DEPTH]),
            np.minimum(network_reach_km(events), _LONGEST_LADDER_KM),
        )
        top_km = np.maximum(minima.depth_km - reach_km[:, None], limits.min_depth_km[:, None])
        bottom_km = np.minimum(minima.depth_km + reach_km[:, None], limits.max_depth_km[:, None])
        rungs_km = np.linspace(top_km, bottom_km, _RUNGS, axis=-1, dtype=run.options.dtype)
        return cls(minima, np.asarray(misfit), rungs_km)

    @classmethod
    def given(cls, events: Events) -> "ProfileStarts":
        """Each event's given point alone, to follow one valley with the depth held."""
        point = events.given[:, None]
        return cls(point, np.zeros(point.depth_km.shape), np.asarray(point.depth_km)[..., None])


def network_reach_km(events: Events) -> Floats:
    """From each given point to its furthest station: the scale of whatever is unresolved."""
    observations, point = events.observations, events.given[:, None]
    chord = observations.receiver.plus(point.position, -1)
    across_km = np.sqrt(chord.dot(chord)) * (1 if point.is_cartesian else MEAN_RADIUS_KM)
    distance_km = np.hypot(across_km, observations.receiver_depth_km - point.depth_km)
    return np.where(observations.used.any(1), distance_km, 0).max(1)


def least_misfit(
    run: Runner, events: Events, profile_starts: ProfileStarts, fixed: FixedCoordinates
) -> Floats:
    """Each event's least misfit with these coordinates held at its given point's."""
    limits = events.constraints
    limits = limits.replace(
        fix_epicentre=limits.fix_epicentre | fixed.epicentre,
        fix_depth=limits.fix_depth | fixed.depth,
    )
    wanted = profile_starts.misfit <= profile_starts.misfit[:, :1] + _RIVAL_MISFIT
    wanted[limits.fix_depth & limits.fix_epicentre, 1:] = False
    owner, column = np.nonzero(wanted)
    trials = take(events._replace(constraints=limits), owner)
    starts = profile_starts.point[owner, column]
    if fixed.epicentre:
        starts = starts.replace(position=trials.given.position)
    if limits.fix_depth.all():
        starts = starts.replace(depth_km=trials.given.depth_km)
    else:
        rungs_km = profile_starts.rungs_km[owner, column]
        held = trials.constraints.fix_depth[:, None]
        rungs_km = np.where(held, trials.given.depth_km[:, None], rungs_km)
        row, rung = np.nonzero(_dips(run(_rung_misfits, trials, starts, rungs_km)))
        owner, trials = owner[row], take(trials, row)
        starts = starts[row].replace(depth_km=rungs_km[row, rung])
        if fixed.epicentre:
            trials = _between_neighbours(trials, rungs_km[row], rung)
    least = np.full(len(wanted), np.inf)
    np.minimum.at(least, owner, descend(run, trials, starts).misfit)
    return least


def _between_neighbours(trials: Events, rungs_km: Floats, rung: NDArray[np.intp]) -> Events:
    """Bound each depth by the rungs beside its dip, so that no step overshoots into another."""
    limits, row = trials.constraints, np.arange(len(rung))
    walls_km = np.column_stack([limits.min_depth_km, rungs_km, limits.max_depth_km])
    limits = limits.replace(min_depth_km=walls_km[row, rung], max_depth_km=walls_km[row, rung + 2])
    return trials._replace(constraints=limits)


def _dips(misfit: Floats) -> NDArray[np.bool_]:
    """The local minima along each row that come close to its lowest."""
    misfit = np.nan_to_num(misfit, nan=1e30, posinf=1e30)
    walled = np.pad(misfit, [(0, 0), (1, 1)], constant_values=np.inf)
    dips = (misfit < walled[:, :-2]) & (misfit <= walled[:, 2:])
    return dips & (misfit <= misfit.min(1, keepdims=True) + _RIVAL_RUNG)


def profile(run: Runner, event: Events, profile_starts: ProfileStarts, grid: Grid) -> Floats:
    """The least misfit with each node held, for a batch of one that is given at the centre."""
    fixed = FixedCoordinates(grid.x_km is not None, grid.depth_km is not None)
    least = np.empty(grid.size)
    for nodes in _blocks(grid.size, event):
        copies, starts = take((event, profile_starts), np.zeros_like(nodes))
        given = run(_moved, copies, copies.given, grid.steps(nodes).astype(run.options.dtype))
        least[nodes] = least_misfit(run, copies._replace(given=given), starts, fixed)
    return least.reshape(grid.shape)


def bootstrap(
    run: Runner,
    events: Events,
    profile_starts: ProfileStarts,
    kinds_fixed: list[FixedCoordinates],
    realisations: int,
    seeds: Any,
) -> Floats:
    """(kinds_fixed, events, realisations) of the statistic at the truth, for simulated data.

    Each event's best minimum plays the truth, and its loss gives the distribution of the errors.
    """
    truth, observations = profile_starts.point[:, 0], events.observations
    exact = observations.values - assess(run, events, truth).residual
    events = events._replace(observations=observations.with_values(exact), given=truth)
    statistics = np.empty((len(kinds_fixed), len(exact) * realisations))
    for rows in _blocks(statistics.shape[1], events):
        owner, number = np.divmod(rows, realisations)
        copies, starts = take((events, profile_starts), owner)
        noisy = run(_with_noise, copies, np.asarray(seeds, np.uint32)[owner], np.uint32(number))
        copies = copies._replace(observations=copies.observations.with_values(noisy))
        free = least_misfit(run, copies, starts, FixedCoordinates(False, False))
        held = np.array([least_misfit(run, copies, starts, fixed) for fixed in kinds_fixed])
        statistics[:, rows] = np.maximum(held - free, 0)
    return statistics.reshape(len(kinds_fixed), -1, realisations)


def _blocks(count: int, events: Events) -> Iterator[NDArray[np.intp]]:
    size = max(BATCH_SLOTS // events.observations.time_s.shape[1], 1)
    return (np.arange(begin, min(begin + size, count)) for begin in range(0, count, size))


def _rung_misfits(
    misfit: Misfit, solver: Solver, start: Hypocentre, rungs_km: Float[Array, " rungs"]
) -> Float[Array, " rungs"]:
    """The least misfit at each depth, with the model linearised below the start."""
    free = misfit.constraints.free.at[DEPTH].set(False)

    def improve(_: int, linear: Linearisation) -> Linearisation:
        quadratic = misfit.quadratic(linear)
        normal, descent = linalg.restrict(quadratic.normal, free), quadratic.descent * free
        change = (linalg.solve(normal, descent)[:, None, None] * linear.jacobian).sum(0)
        return linear._replace(residual=linear.residual - change)

    def least(depth_km: Float[Array, ""]) -> Float[Array, ""]:
        steps = 1 if isinstance(misfit.loss, LeastSquares) else _ROBUST_STEPS
        linear = misfit.linearise(start.replace(depth_km=depth_km))
        return misfit.total(jax.lax.fori_loop(0, steps, improve, linear).residual)

    return jax.lax.map(least, rungs_km)


def _moved(misfit: Misfit, solver: Solver, centre: Hypocentre, step: Step) -> Hypocentre:
    return centre.moved(step)


def _with_noise(
    misfit: Misfit, solver: Solver, seed: UInt32[Array, ""], number: UInt32[Array, ""]
) -> PerDatum:
    observations, key = misfit.observations, jax.random.fold_in(jax.random.key(seed), number)
    errors = misfit.loss.sample(key, observations.values.shape, observations.time_s.dtype)
    return observations.values + jnp.where(observations.used, errors * observations.sigmas, 0)
