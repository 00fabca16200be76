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
from jaxtyping import Array, Bool, Float

from jaxloc.batching.runner import Events, Runner
from jaxloc.location.hypocentre import TIME, Hypocentre, Step
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import Observations
from jaxloc.numerics import linalg
from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.trees import Floats, Indices, Mask, take
from jaxloc.solvers.problem import Quadratic
from jaxloc.solvers.rules import Solver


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

    run: Runner
    observations: Observations
    """Leaves have the shape (picks, 1): each pick is linearised alone, so nothing is padded."""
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
        picks = self._each_pick(unknowns, change, plain)[0]
        term_descent, coupling = picks.descent[..., TIME], picks.normal[..., TIME, :]
        held_back = self.split(unknowns)[1] @ self.gauge.T @ self.gauge
        return Expansion(
            self.by_event(picks.misfit),
            pack_unknowns(self.by_event(picks.descent), self.by_term(term_descent) - held_back),
            self.by_event(picks.normal),
            coupling.copy(),
            term_descent.copy(),
            self.by_term(coupling[..., TIME]),
        )

    def residuals(self, unknowns: Floats) -> Float[np.ndarray, "picks kinds"]:
        """Observed minus predicted, for one vector of unknowns."""
        return self._each_pick(unknowns[None], 0.0, False)[1][0]

    def hypocentres(self, unknowns: Floats) -> tuple[Hypocentre, Floats]:
        """Where one vector of unknowns puts the events, and how their axes have turned."""
        steps = self.split(unknowns)[0].astype(self.run.options.dtype)
        return self.run(_place, self._as_events(self.first[:-1]), self.anchors, steps)

    def _each_pick(self, unknowns: Floats, change: Any, plain: bool) -> tuple[Any, Floats]:
        """Each pick's `Quadratic` and residuals, with leading axes of trials and picks."""
        events, terms = self.split(unknowns)
        trials, (picks, kinds, _) = len(unknowns), self.observations.sigmas.shape
        shift = np.zeros((trials, picks, kinds)) + change
        shift[..., 0] -= terms[:, self.term]
        pick, dtype = np.tile(np.arange(picks), trials), self.run.options.dtype
        results = self.run(
            _expand_pick,
            self._as_events(pick),
            self.anchors[self.event[pick]],
            events.take(self.event, 1).reshape(-1, 4).astype(dtype, copy=False),
            shift.reshape(-1, kinds).astype(dtype, copy=False),
            np.full(len(pick), plain),
        )
        return jax.tree.map(
            lambda leaf: np.asarray(leaf, np.float64).reshape(trials, picks, *leaf.shape[1:]),
            results,
        )

    def _as_events(self, pick: Indices) -> Events:
        nothing: Any = None  # Limits are kept on the host.
        return Events(take(self.observations, pick), nothing, nothing)


def pack_unknowns(events: Any, terms: Any) -> Any:
    """The inverse of `Cluster.split`."""
    return np.concatenate([events.reshape(*events.shape[:-2], -1), terms], axis=-1)


def _place(
    misfit: Misfit, solver: Solver, anchor: Hypocentre, step: Step
) -> tuple[Hypocentre, Float[Array, "4 4"]]:
    """The point, and the derivative of its own east and north by those of the anchor."""
    frame, zero = anchor.frame, jnp.zeros_like(step[0])
    point = anchor.moved(step)
    along = jax.linearize(lambda *km: frame.move(anchor.position, *km), step[0], step[1])[1]
    local = jax.linearize(lambda *km: frame.nudge(point.position, *km), zero, zero)[1]
    units = (zero + 1, zero), (zero, zero + 1)
    axes, moves = [local(*unit) for unit in units], [along(*unit) for unit in units]
    turn = jnp.array([[axis.dot(move) / axis.dot(axis) for move in moves] for axis in axes])
    return point, jnp.eye(4, dtype=step.dtype).at[:2, :2].set(turn)


def _expand_pick(
    misfit: Misfit,
    solver: Solver,
    anchor: Hypocentre,
    step: Step,
    shift: Float[Array, " kinds"],
    plain: Bool[Array, ""],
) -> tuple[Quadratic, Float[Array, " kinds"]]:
    point, turn = _place(misfit, solver, anchor, step)
    linear = misfit.linearise(point)
    residual, inverse_sigma = linear.residual[:, 0] + shift, 1 / misfit.observations.sigmas[:, 0]
    weighted, loss = residual * inverse_sigma, misfit.loss
    # Reweighted least squares: a term with few picks would swing to and fro on any lighter weight.
    weight = jnp.where(plain, 1, jnp.maximum(loss.weight(weighted), loss.curvature(weighted)))
    rows = materialise(linalg.product(linear.jacobian[..., 0].T, turn) * inverse_sigma[:, None])
    descent = linalg.apply(rows.T, loss.influence(weighted))
    normal = linalg.product(rows.T * weight, rows)
    return Quadratic(loss.penalty(weighted).sum(), descent, normal), residual
