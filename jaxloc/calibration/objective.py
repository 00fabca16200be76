"""The misfit of a catalogue that is relocated in each trial model, and its gradient.

Each event's location minimises that event's misfit, so moving it changes nothing to first order:
the derivative through the relocation is the partial derivative at the relocated hypocentre.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxloc.batching.devices import Shared
from jaxloc.calibration.prior import Prior
from jaxloc.catalogue.clocks import clock_errors_s
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.records import Solved
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.observations import Observations, synthesise
from jaxloc.numerics.trees import Floats, take
from jaxloc.solvers.loop import Status

LEAST_TRAINING_TIMES = 6
"""Picks are held out of an event only as far as this many remain."""
_TILE_PICKS = 8


class Sample(NamedTuple):
    """A batch of located events. The held-out times have infinite sigmas in `events`."""

    events: Events
    path: NDArray[np.intp]
    """Which term each pick has, or -1."""
    held_out_sigma_s: Floats
    """Infinite for all but the held-out times."""


class Evaluation(NamedTuple):
    """The catalogue, relocated at one vector of unknowns."""

    unknowns: Floats
    objective: float
    """The misfit of the training picks, plus the squared length of the unknowns."""
    gradient: Floats
    curvature: Floats
    """A rough diagonal of the objective's Hessian."""
    points: list[Hypocentre]
    residuals_s: list[Floats]


def split_picks(solved: Solved, path_of_pick: Any, share: float, seed: int) -> list[Sample]:
    """The converged events, each with a random share of its times held out."""
    draws, samples = np.random.default_rng(seed).random(len(path_of_pick)), []
    for batch, weighting, records in solved.batches():
        converged = np.flatnonzero(records.status == Status.CONVERGED)
        if not len(converged):
            continue
        by_event, pick, sigma_s = batch.events.by_event, batch.pick, weighting.sigmas[:, 0]
        used = np.isfinite(sigma_s)
        draw, rank = np.where(used & ~weighting.drifts, draws[pick], np.inf), np.empty_like(pick)
        rank[by_event.argsort(draw)] = by_event.rank
        held = (draw < share) & (rank < by_event.spread(by_event.sum(used) - LEAST_TRAINING_TIMES))
        weighting.outlier[held, 0] = True
        events, rows = solved.events(batch, weighting, records).select(converged)
        path = np.where(used, path_of_pick[pick], -1)
        samples.append(Sample(events, path[rows], np.where(held, sigma_s, np.inf)[rows]))
    return samples


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    samples: list[Sample]
    prior: Prior
    options: Options

    def __call__(self, unknowns: Floats, near: Evaluation | None = None) -> Evaluation:
        """Relocate every event, starting where it was in an evaluation `near` this one."""
        model, terms_s = self.prior.at(unknowns)
        engine = Engine(model, self.options)
        # Not the engine's own form of the model, which may be a table without derivatives.
        exact = engine.run.share((model, self.prior.leaves))
        starts = [sample.events.given for sample in self.samples] if near is None else near.points
        points, residuals_s, sums = [], [], []
        for sample, start in zip(self.samples, starts, strict=True):
            events = _corrected(sample, terms_s)
            state, found = engine.solve(events, start)
            points.append(state.point)
            late_s = clock_errors_s(events, found.value)
            residuals_s.append(found.value[:, 0] - np.nan_to_num(late_s))
            [by_datum] = events.pulls(2 * engine.penalties(*events.whiten(found.value)).influence)
            by_model = _by_model(engine, exact, events, state.point, by_datum, self.prior.leaves)
            misfit = float(state.quadratic.misfit.sum(dtype=np.float64))
            sums.append(_summed(sample, misfit, by_model, by_datum[:, 0], len(terms_s)))
        misfit, gradient, curvature = (sum(parts) for parts in zip(*sums, strict=True))
        return Evaluation(
            unknowns,
            float(misfit + unknowns @ unknowns),
            gradient * self.prior.sigmas + 2 * unknowns,
            curvature * self.prior.sigmas**2 + 2,
            points,
            residuals_s,
        )


def _by_model(
    engine: Engine,
    exact: Shared,
    events: Events,
    point: Hypocentre,
    by_datum: Floats,
    leaves: tuple[int, ...],
) -> Floats:
    """(events, numbers): the derivative of each event's misfit by the trained leaves."""
    if not leaves:
        return np.zeros((len(events), 0))
    tiles, rows = events.by_event.tiles(_TILE_PICKS)
    picks = take(events.observations, np.maximum(rows, rows[:, :1]))
    by_datum = (by_datum[rows] * (rows >= 0)[..., None]).mT
    found = engine.run(_differentiate, exact, picks, point[tiles.owner], by_datum, rays=_TILE_PICKS)
    return tiles.sum(found.astype(np.float64))


def _differentiate(
    shared: Any, picks: Observations, point: Hypocentre, by_datum: Float[Array, "kinds picks"]
) -> Float[Array, " numbers"]:
    """`by_datum` is the derivative of the misfit by each residual."""
    model, trained = shared
    leaves, structure = jax.tree.flatten(model)

    def total(changed: dict[int, Array]) -> Array:
        model = jax.tree.unflatten(
            structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
        )
        return -(by_datum * synthesise(model, picks, point).values).sum()

    by_leaf = jax.grad(total)({k: leaves[k] for k in trained})
    return jnp.concatenate([by_leaf[k].ravel() for k in trained])


def _corrected(sample: Sample, terms_s: Floats) -> Events:
    picks = sample.events.observations
    time_s = picks.time_s - np.r_[terms_s, 0][sample.path].astype(picks.time_s.dtype)
    return sample.events.replace(observations=picks.replace(time_s=time_s))


def _summed(
    sample: Sample, misfit: float, by_model: Floats, by_time: Floats, n_terms: int
) -> tuple[float, Floats, Floats]:
    """Misfit, gradient and curvature. For the model, that comes from the events' scatter."""

    def by_term(values: Any) -> Any:
        return np.bincount(sample.path + 1, values, n_terms + 1)[1:]

    picks = sample.events.observations
    scatter = (by_model**2).sum(0) * picks.used.sum() / (2 * misfit + 1e-12)
    gradient = np.r_[by_model.sum(0), -by_term(by_time)]
    return float(misfit), gradient, np.r_[scatter, by_term(2 / picks.time_sigma_s**2)]
