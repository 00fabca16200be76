"""The joint problem: events that share a time term per station and phase (Rodi's equation 2).

Its unknowns are one vector: each event's east and north (km from an anchor), depth (km) and time
(s), and then the terms (s). Arrays have a leading axis of trials, which are solved side by side.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.engine import Engine, sum_products, weighted_jacobian
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.location.hypocentre import TIME, Constraints, Hypocentre, Step
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import Floats, Indices, Mask, take


class Expansion(NamedTuple):
    """A `Quadratic` in blocks. A term acts on its picks exactly as their origin times do."""

    misfits: Float[np.ndarray, "trials events"]
    descent: Float[np.ndarray, "trials unknowns"]
    normal: Float[np.ndarray, "trials events 4 4"]
    coupling: Float[np.ndarray, "trials picks 4"]
    """Each pick's share of the normal matrix between its event and its term."""
    term_descent: Float[np.ndarray, "trials picks"]
    """Each pick's share of its term's descent."""
    term_weight: Float[np.ndarray, "trials terms"]
    """The terms' diagonal of the normal matrix."""


@dataclasses.dataclass(frozen=True, eq=False)
class Cluster:
    """Picks in the order of their events, and the hard limits on the unknowns."""

    engine: Engine
    observations: Observations
    event: Indices
    term: Indices
    """Of each pick. One without a time may name any term."""
    anchors: Hypocentre
    """Per event, the epicentre from which east and north count. Depth and time are zero."""
    lower: Floats
    upper: Floats
    radius_km: Floats
    """Per event, the greatest distance from its anchor."""
    gauge: Float[np.ndarray, "conditions terms"]
    """The squares of these combinations of the terms are added to the misfit."""

    @property
    def n_events(self) -> int:
        return len(self.radius_km)

    @property
    def n_terms(self) -> int:
        return self.gauge.shape[1]

    @functools.cached_property
    def first(self) -> Indices:
        """Per event, and one more: where its picks begin."""
        return np.searchsorted(self.event, np.arange(self.n_events + 1))

    @functools.cached_property
    def discs(self) -> Indices:
        """The events whose epicentres may move, but only so far."""
        return np.flatnonzero((self.radius_km > 0) & (self.radius_km < np.inf))

    @functools.cached_property
    def held(self) -> Mask:
        held = self.lower == self.upper
        self.split(held)[0][self.radius_km == 0, :2] = True
        return held

    def replace(self, **fields: Any) -> "Cluster":
        return dataclasses.replace(self, **fields)

    def split(self, unknowns: Any) -> tuple[Any, Any]:
        """Views of the events' part (..., events, 4) and the terms' part (..., terms)."""
        events, terms = np.split(unknowns, [4 * self.n_events], axis=-1)
        return events.reshape(*events.shape[:-1], self.n_events, 4), terms

    def clip(self, unknowns: Floats) -> Floats:
        """The nearest values within the limits."""
        clipped = np.clip(unknowns, self.lower, self.upper)
        events = self.split(clipped)[0]
        distance_km = np.maximum(np.hypot(events[..., 0], events[..., 1]), 1e-300)
        events[..., :2] *= (np.minimum(self.radius_km, distance_km) / distance_km)[..., None]
        return clipped

    def by_event(self, values: Floats) -> Floats:
        """Sums over each event's picks, which are the second axis."""
        return np.add.reduceat(values, self.first[:-1], axis=1)

    def by_term(self, values: Float[np.ndarray, "trials picks"]) -> Floats:
        """Sums over each term's picks."""
        slot = self.term + self.n_terms * np.arange(len(values))[:, None]
        sums = np.bincount(slot.ravel(), values.ravel(), len(values) * self.n_terms)
        return sums.reshape(len(values), -1).astype(np.float64, copy=False)

    def gauge_misfit(self, unknowns: Floats) -> Floats:
        return np.square(self.split(unknowns)[1] @ self.gauge.T).sum(-1)

    def expand(self, unknowns: Floats, change: Any = 0.0, *, plain: bool = False) -> Expansion:
        """About each trial's unknowns, with `change` (trials, picks, kinds) added to the data.

        A `plain` expansion has the normal matrix of least squares, whatever the loss.
        """
        events, found = self._linearise(unknowns, change)
        inverse_sigma, trials = 1 / events.sigmas.astype(np.float64), len(unknowns)
        columns, loss = (
            weighted_jacobian(found, inverse_sigma),
            self.engine.penalties(found.value * inverse_sigma),
        )
        # Reweighted least squares: a term with few picks would swing about on any lighter weight.
        weight = 1 if plain else np.maximum(loss.weight, loss.curvature)
        descent = np.stack([events.count(loss.influence * column) for column in columns], -1)
        by_time = (weight * columns[TIME])[:, 0]
        coupling = np.stack([by_time * column[:, 0] for column in columns], -1).reshape(
            trials, -1, 4
        )
        term_descent = (loss.influence * columns[TIME])[:, 0].reshape(trials, -1)
        held_back = self.split(unknowns)[1] @ self.gauge.T @ self.gauge
        return Expansion(
            events.count(loss.penalty.astype(np.float64)).reshape(trials, -1),
            pack_unknowns(descent.reshape(trials, -1, 4), self.by_term(term_descent) - held_back),
            np.ascontiguousarray(sum_products(events, columns, weight)).reshape(trials, -1, 4, 4),
            coupling,
            term_descent,
            self.by_term(coupling[..., TIME]),
        )

    def residuals(self, unknowns: Floats) -> Float[np.ndarray, "picks kinds"]:
        """Observed minus predicted, for one vector of unknowns."""
        return self._linearise(unknowns[None], 0.0)[1].value

    def hypocentres(self, unknowns: Floats) -> tuple[Hypocentre, Floats]:
        """Where the unknowns put the events, trial after trial, and how their axes have turned."""
        steps = self.split(unknowns)[0].reshape(-1, 4)
        anchors = self.anchors[np.arange(len(steps)) % self.n_events]
        return self.engine.per_event(_place, anchors, steps)

    def _linearise(self, unknowns: Floats, change: Any) -> tuple[Events, Residuals]:
        """Every trial's events, end to end, with residuals and derivatives by the unknowns."""
        points, turn = self.hypocentres(unknowns)
        own = Events(self.observations, Segments(np.diff(self.first)), Constraints(), self.anchors)
        by_event, rows = own.by_event.select(np.arange(len(turn)) % self.n_events)
        events = own.replace(observations=take(self.observations, rows), by_event=by_event)
        residual, first, _ = self.engine.residuals(events, points)
        assert first is not None
        east, north, down = first
        residual = residual.astype(np.float64).reshape(len(unknowns), len(self.event), -1) + change
        residual[..., 0] -= self.split(unknowns)[1][:, self.term]
        turned = [
            east * by_event.spread(turn[:, 0, k, None])
            + north * by_event.spread(turn[:, 1, k, None])
            for k in range(2)
        ]
        return events, Residuals(residual.reshape(len(rows), -1), [*turned, down])


def pack_unknowns(events: Any, terms: Any) -> Any:
    """The inverse of `Cluster.split`."""
    return np.concatenate([events.reshape(*events.shape[:-2], -1), terms], axis=-1)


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
