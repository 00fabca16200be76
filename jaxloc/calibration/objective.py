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

from jaxloc.batching.runner import Events, Runner
from jaxloc.calibration.prior import Prior
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.records import Solved, as_solved
from jaxloc.catalogue.refinement import solve
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.numerics.trees import Floats, take
from jaxloc.solvers import loop
from jaxloc.solvers.loop import Status
from jaxloc.solvers.rules import Solver

LEAST_TRAINING_TIMES = 6
"""Picks are held out of an event only as far as this many remain."""
_FEW_SLOTS = 4096
_MANY_SLOTS = 200_000
"""With fewer, large chunks would not repay compiling a second shape."""


class Sample(NamedTuple):
    """A batch of located events. The held-out times have infinite sigmas in `events`."""

    events: Events
    path: NDArray[np.intp]
    """(events, slots): which term each pick has, or -1."""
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
    random, samples = np.random.default_rng(seed), []
    for batch, weighting, records in solved.batches():
        converged = np.flatnonzero(records.status == Status.CONVERGED)
        if not len(converged):
            continue
        events, pick = take((as_solved(batch, weighting, records), batch.pick), converged)
        sigma_s = events.observations.time_sigma_s
        used = np.isfinite(sigma_s)
        draw = np.where(used, random.random(used.shape), np.inf)
        spare = used.sum(1, keepdims=True) - LEAST_TRAINING_TIMES
        held = (draw < share) & (draw.argsort(1).argsort(1) < spare)
        training = events.observations.replace(time_sigma_s=np.where(held, np.inf, sigma_s))
        path = np.where(used, path_of_pick[pick], -1)
        samples.append(
            Sample(events._replace(observations=training), path, np.where(held, sigma_s, np.inf))
        )
    return samples


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    samples: list[Sample]
    prior: Prior
    options: Options

    def __call__(self, unknowns: Floats, near: Evaluation | None = None) -> Evaluation:
        """Relocate every event, starting where it was in an evaluation `near` this one."""
        model, terms_s = self.prior.at(unknowns)
        quick, exact = self._runner(model), self._runner(_Exact(model))
        starts = [sample.events.given for sample in self.samples] if near is None else near.points
        points, residuals_s, sums = [], [], []
        for sample, start in zip(self.samples, starts, strict=True):
            events = _corrected(sample, terms_s)
            no_step = np.zeros((len(sample.path), 4), self.options.dtype)
            point = solve(quick, events, loop.begin(start, self.options.solver, no_step)).point
            slopes = exact(_Differentiate(self.prior.leaves), events, point)
            points.append(point)
            residuals_s.append(slopes.residual_s)
            sums.append(_summed(sample, slopes, len(terms_s)))
        misfit, gradient, curvature = (sum(parts) for parts in zip(*sums, strict=True))
        return Evaluation(
            unknowns,
            float(misfit + unknowns @ unknowns),
            gradient * self.prior.sigmas + 2 * unknowns,
            curvature * self.prior.sigmas**2 + 2,
            points,
            residuals_s,
        )

    def _runner(self, model: ForwardModel) -> Runner:
        """The work is repeated at every step, so all but a small catalogue is compiled well."""
        slots, options = sum(sample.path.size for sample in self.samples), self.options
        if slots < _MANY_SLOTS:
            options = dataclasses.replace(options, chunk_picks=min(options.chunk_picks, 128))
        return Runner(model, options, long_work=slots > _FEW_SLOTS)


class _Exact(ForwardModel):
    """Keeps a `Runner` from swapping the model for a table, which has no derivatives."""

    model: ForwardModel

    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        return self.model.travel_time_s(ray)


class _Slopes(NamedTuple):
    misfit: Any
    residual_s: Any
    by_model: Any
    by_time: Any


@dataclasses.dataclass(frozen=True)
class _Differentiate:
    """A kernel: one event's misfit, and its derivatives by some leaves and by the pick times."""

    leaves: tuple[int, ...]

    def __call__(self, misfit: Misfit, solver: Solver, point: Hypocentre) -> _Slopes:
        assert isinstance(misfit.model, _Exact)
        leaves, structure = jax.tree.flatten(misfit.model.model)

        def total(trained: dict[int, Array], time_s: Array) -> tuple[Array, Array]:
            model = jax.tree.unflatten(structure, [trained.get(k, x) for k, x in enumerate(leaves)])
            trial = misfit.replace(model=model, observations=picks.replace(time_s=time_s))
            residual = trial.residuals(point)
            return trial.total(residual), residual[0]

        picks, trained = misfit.observations, {k: leaves[k] for k in self.leaves}
        (value, residual_s), (by_leaf, by_time) = jax.value_and_grad(total, (0, 1), has_aux=True)(
            trained, picks.time_s
        )
        by_model = jnp.concatenate([by_time[:0], *(by_leaf[k].ravel() for k in self.leaves)])
        return _Slopes(value, residual_s, by_model, by_time)


def _corrected(sample: Sample, terms_s: Floats) -> Events:
    picks = sample.events.observations
    time_s = picks.time_s - np.r_[terms_s, 0][sample.path].astype(picks.time_s.dtype)
    return sample.events._replace(observations=picks.replace(time_s=time_s))


def _summed(sample: Sample, slopes: _Slopes, n_terms: int) -> tuple[float, Floats, Floats]:
    """Misfit, gradient and curvature. For the model, that comes from the events' scatter."""

    def by_term(values: Any) -> Any:
        return np.bincount(sample.path.ravel() + 1, values.ravel(), n_terms + 1)[1:]

    picks, misfit = sample.events.observations, slopes.misfit.sum(dtype=np.float64)
    by_model = slopes.by_model.astype(np.float64)
    scatter = (by_model**2).sum(0) * picks.used.sum() / (2 * misfit + 1e-12)
    gradient = np.r_[by_model.sum(0), -by_term(slopes.by_time)]
    return float(misfit), gradient, np.r_[scatter, by_term(2 / picks.time_sigma_s**2)]
