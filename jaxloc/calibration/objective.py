"""The misfit of a catalogue that is relocated in each trial model, and its gradient.

Each event's location minimises that event's misfit, so moving it changes nothing to first order:
the derivative through the relocation is the partial derivative at the relocated hypocentre.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.batching.devices import Shared
from jaxloc.calibration.linearised import Linearised, Rows, with_terms
from jaxloc.calibration.prior import Prior
from jaxloc.calibration.relocations import Relocated, Sample
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.catalogue.options import Options
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import TIME, Hypocentre
from jaxloc.location.observations import Observations, synthesise
from jaxloc.numerics.trees import EitherArray, Floats, take

_TILE_PICKS = 8
"""Differentiated together: more would pad small events, and fewer return more gradients."""
_PROBE_KM = 1e-3
"""Further than a solve ends from a kink, and near enough to leave the slopes as they are."""


class Evaluation(NamedTuple):
    """The catalogue, relocated at one vector of unknowns."""

    unknowns: Floats
    objective: float
    """The misfit of the training picks, plus the squared length of the unknowns."""
    gradient: Floats
    curvature: Floats
    """A rough diagonal of the objective's Hessian."""
    relocated: list[Relocated]


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    samples: list[Sample]
    prior: Prior
    options: Options

    def __call__(self, unknowns: Floats, near: Evaluation | None = None) -> Evaluation:
        """Relocate every event, starting where it was in an evaluation `near` this one."""
        model, terms_s = self.prior.at(unknowns)
        engine = Engine(model, self.options)
        starts = [sample.events.given for sample in self.samples]
        starts = starts if near is None else [one.state.point for one in near.relocated]
        relocated, sums = [], []
        for sample, start in zip(self.samples, starts, strict=True):
            relocated.append(one := Relocated.of(engine, sample, terms_s, start))
            slopes = self._slopes_across_kinks(engine, one)
            sums.append(_summed(sample, one.misfit, *slopes, len(terms_s)))
        misfit, gradient, curvature = (np.sum(parts, 0) for parts in zip(*sums, strict=True))
        return Evaluation(
            unknowns,
            float(misfit + unknowns @ unknowns),
            self.prior.pulled_back(gradient) + 2 * unknowns,
            self.prior.curvature(curvature) + 2,
            relocated,
        )

    def linearised(self, at: Evaluation) -> Linearised:
        """For the errors of the fitted values."""
        engine, batches = Engine(self.prior.at(at.unknowns)[0], self.options), []
        for sample, one in zip(self.samples, at.relocated, strict=True):
            events, point = one.events, jax.tree.map(one.events.by_event.spread, one.state.point)
            picks = take(events.observations, np.s_[:, None])
            only_time = -1.0 * (np.arange(events.sigmas.shape[1]) == 0)[:, None]
            by_datum = np.broadcast_to(only_time, (len(events.sigmas), *only_time.shape))
            found = engine.run(_differentiate, self._exact(engine), picks, point, by_datum)
            n_terms = len(self.prior.sigmas) - found.shape[1]
            batches.append(Rows.of(engine, one, with_terms(found, sample.path, n_terms)))
        return Linearised(batches, self.prior.changes, self.prior.pulled_back)

    def _exact(self, engine: Engine) -> Shared:
        """Not the engine's own form of the model, which may be a table without derivatives."""
        return engine.run.share((engine.model, self.prior.leaves))

    def _slopes_across_kinks(self, engine: Engine, at: Relocated) -> tuple[Floats, Floats]:
        """`_slopes`, but on a kink the blend of its two sides' at which the event is at rest.

        Such an event is held by the kink and moves with it, so neither side's slope is right.
        """
        by_model, by_time = self._slopes(engine, at.events, at.state.point, at.found)
        descent, inverse = at.state.quadratic.descent, at.inverse_normals
        step = (inverse @ descent[..., None])[..., 0]
        length_km = np.linalg.norm(step[:, :TIME], axis=1)
        if len(index := np.flatnonzero(length_km > _PROBE_KM)):
            # The step that the solver could not take leads through the kink.
            (events, rows), step = at.events.select(index), step[index]
            probe = step * (_PROBE_KM / length_km[index, None])
            beyond = engine.per_event(kernels.moved, at.state.point[index], probe)
            # Only the derivatives jump. The probe's own residuals would be off the minimum.
            found = engine.residuals(events, beyond)._replace(value=at.found.value[rows])
            jump = engine.expand(events, found, beyond)[1].descent - descent[index]
            size = np.einsum("ei,eij,ej->e", jump, inverse[index], jump)
            share = np.clip(-(jump * step).sum(1) / np.where(size > 0, size, np.inf), 0, 1)
            far_by_model = self._slopes(engine, events, beyond, found)[0]
            by_model[index] += share[:, None] * (far_by_model - by_model[index])
        return by_model, by_time

    def _slopes(
        self, engine: Engine, events: Events, point: Hypocentre, found: Residuals
    ) -> tuple[Floats, Floats]:
        """Of each event's misfit by the trained leaves, and by each of its picks' residuals."""
        [by_datum] = events.pulls(2 * engine.penalties(*events.whiten(found.value)).influence)
        if not self.prior.leaves:
            return np.zeros((len(events), 0)), by_datum[:, 0]
        tiles, rows = events.by_event.tiles(_TILE_PICKS)
        picks = take(events.observations, np.maximum(rows, rows[:, :1]))
        arguments = picks, point[tiles.owner], (by_datum[rows] * (rows >= 0)[..., None]).mT
        by_tile = engine.run(_differentiate, self._exact(engine), *arguments, rays=_TILE_PICKS)
        return tiles.sum(by_tile.astype(np.float64)), by_datum[:, 0]


def _differentiate(
    shared: tuple[ForwardModel, tuple[int, ...]],
    picks: Observations,
    point: Hypocentre,
    by_datum: Float[Array, "kinds picks"],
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


def _summed(
    sample: Sample, misfit: float, by_model: Floats, by_time: Floats, n_terms: int
) -> tuple[float, Floats, Floats]:
    """Misfit, gradient and curvature. For the model, that comes from the events' scatter."""

    def by_term(values: EitherArray) -> np.ndarray:
        return np.bincount(sample.path + 1, values, n_terms + 1)[1:]

    picks = sample.events.observations
    scatter = (by_model**2).sum(0) * picks.used.sum() / (2 * misfit + 1e-12)
    gradient = np.r_[by_model.sum(0), -by_term(by_time)]
    return float(misfit), gradient, np.r_[scatter, by_term(2 / picks.time_sigma_s**2)]
