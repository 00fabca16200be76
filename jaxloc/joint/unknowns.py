"""What the joint descent asks of a problem, and the unknowns that all such problems have.

They are one vector: each event's east and north (km from an anchor), depth (km) and time (s), and
then the terms (s). Arrays have a leading axis of trials, which are solved side by side.
"""

import abc
import dataclasses
import functools
from typing import Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.location.hypocentre import DEPTH, Hypocentre, Step
from jaxloc.location.misfit import Penalties, with_prior
from jaxloc.numerics.trees import Floats, Indices, Mask
from jaxloc.solvers.problem import Quadratic


class BlockQuadratic(Protocol):
    """What the descent needs of an expansion, which is a named tuple like `problem.Expansion`.

    It damps a step by adding to `normal` and `term_weight`.
    """

    @property
    def misfits(self) -> Float[np.ndarray, "trials events"]: ...
    @property
    def descent(self) -> Float[np.ndarray, "trials unknowns"]: ...
    @property
    def normal(self) -> Float[np.ndarray, "trials events 4 4"]: ...
    @property
    def term_weight(self) -> Float[np.ndarray, "trials terms"]: ...
    def _replace(
        self, *, descent: Floats = ..., normal: Floats = ..., term_weight: Floats = ...
    ) -> Self: ...


Expanded = TypeVar("Expanded", bound=BlockQuadratic)
_Scalar = TypeVar("_Scalar", bound=np.generic)


class JointProblem(abc.ABC, Generic[Expanded]):
    """Events and terms within hard limits. A subclass is a dataclass with these fields."""

    engine: Engine
    anchors: Hypocentre
    """Per event, the epicentre from which east and north count. Depth and time are zero."""
    lower: Floats
    upper: Floats
    radius_km: Floats
    """Per event, the greatest distance from its anchor."""

    @abc.abstractmethod
    def expand(self, unknowns: Floats, change: Floats | float = 0.0) -> Expanded:
        """The misfit to second order about each trial's unknowns, with `change` in the data."""

    @abc.abstractmethod
    def solve(
        self, expansion: Expanded, held: Mask, right: Float[np.ndarray, "trials unknowns columns"]
    ) -> Floats:
        """The inverse of the normal matrix times `right`, with zeros for held unknowns."""

    @abc.abstractmethod
    def forecast(self, expansion: Expanded, step: Floats) -> tuple[Floats, Floats]:
        """What an expansion predicts after a step: the descent, and each event's fall in misfit."""

    def gauge_misfit(self, unknowns: Floats) -> Floats | float:
        """The part of the misfit that belongs to no event."""
        return 0.0

    @property
    def n_events(self) -> int:
        return len(self.radius_km)

    @functools.cached_property
    def discs(self) -> Indices:
        """The events whose epicentres may move, but only so far."""
        return np.flatnonzero((self.radius_km > 0) & (self.radius_km < np.inf))

    @functools.cached_property
    def held(self) -> Mask:
        held = self.lower == self.upper
        self.split(held)[0][self.radius_km == 0, :2] = True
        return held

    def replace(self, **fields: object) -> Self:
        return dataclasses.replace(self, **fields)  # type: ignore[type-var]

    def split(self, unknowns: NDArray[_Scalar]) -> tuple[NDArray[_Scalar], NDArray[_Scalar]]:
        """Views of the events' part (..., events, 4) and the terms' part (..., terms)."""
        events, terms = np.split(unknowns, [4 * self.n_events], axis=-1)
        return events.reshape(*events.shape[:-1], self.n_events, 4), terms

    def clip(self, unknowns: Floats) -> Floats:
        """The nearest values within the limits."""
        clipped = np.clip(unknowns, self.lower, self.upper)
        pull_into_discs(self.split(clipped)[0], self.radius_km)
        return clipped

    def hypocentres(self, unknowns: Floats) -> tuple[Hypocentre, Floats]:
        """Where the unknowns put the events, trial after trial, and how their axes have turned."""
        steps = self.split(unknowns)[0].reshape(-1, 4)
        anchors = self.anchors[np.arange(len(steps)) % self.n_events]
        return self.engine.per_event(_place, anchors, steps)

    def with_depth_prior(
        self, misfits: Floats, descent: Floats, normal: Floats, unknowns: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each event's quadratic, trial after trial, with any prior on its depth added."""
        depth_km = self.split(unknowns)[0][..., DEPTH].ravel()
        alone = Quadratic._make((misfits, descent, normal, None))
        whole = with_prior(alone, self.engine.options.prior, depth_km)
        return np.asarray(whole.misfit), np.asarray(whole.descent), np.asarray(whole.normal)

    def residuals_of(self, events: Events, unknowns: Floats) -> Residuals:
        """Of every trial's events, end to end: without the terms, and derived by the unknowns."""
        points, turn = self.hypocentres(unknowns)
        residual, first, _ = self.engine.residuals(events, points)
        assert first is not None
        (east, north, down), spread = first, events.by_event.spread
        turned = [
            east * spread(turn[:, 0, k, None]) + north * spread(turn[:, 1, k, None])
            for k in range(2)
        ]
        return Residuals(residual.astype(np.float64), [*turned, down])


def pack_unknowns(events: NDArray[_Scalar], terms: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """The inverse of `JointProblem.split`."""
    return np.concatenate([events.reshape(*events.shape[:-2], -1), terms], axis=-1)


def reweighting(loss: Penalties) -> Floats:
    """Reweighted least squares: a term with few picks would swing about on any lighter weight."""
    return np.maximum(loss.weight, loss.curvature)


def pull_into_discs(places: Float[np.ndarray, "*trials events 4"], radius_km: Floats) -> None:
    """Bring each epicentre within its radius, in place."""
    distance_km = np.maximum(np.hypot(places[..., 0], places[..., 1]), 1e-300)
    places[..., :2] *= (np.minimum(radius_km, distance_km) / distance_km)[..., None]


def _place(_: None, anchor: Hypocentre, step: Step) -> tuple[Hypocentre, Float[Array, "4 4"]]:
    """The point, and the derivative of its own east and north by those of the anchor."""
    frame, zero = anchor.frame, jnp.zeros_like(step[0])
    point = anchor.moved(step)
    along = jax.linearize(lambda *km: frame.move(anchor.position, *km), step[0], step[1])[1]
    local = jax.linearize(lambda *km: frame.nudge(point.position, *km), zero, zero)[1]
    units = (zero + 1, zero), (zero, zero + 1)
    axes, moves = [local(*unit) for unit in units], [along(*unit) for unit in units]
    turn = jnp.array([[axis.dot(move) / axis.dot(axis) for move in moves] for axis in axes])
    return point, jnp.eye(4, dtype=step.dtype).at[:2, :2].set(turn)
