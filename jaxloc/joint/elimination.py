"""The joint normal equations, solved by eliminating each event's four unknowns.

With the events' 4 by 4 blocks A, the terms' diagonal C and the sparse coupling B, the terms obey
the small system S = C - Bᵀ A⁻¹ B. Work and memory grow with the picks and the square of the terms.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.location.hypocentre import TIME
from jaxloc.numerics.linalg import SINGULAR_VALUE_CUTOFF, Covariance
from jaxloc.numerics.trees import Floats, Mask

if TYPE_CHECKING:
    from scipy.sparse import bsr_array

    from jaxloc.joint.problem import Cluster, Expansion

_TERM_CUTOFF = 1e-9
"""Combinations of terms with less than this share of their picks' weight are unresolved."""
_EVENTS_AT_ONCE = 256


class Elimination:
    """The normal matrix of each trial, less its held unknowns, reduced to the terms."""

    def __init__(self, cluster: Cluster, expansion: Expansion, held: Mask) -> None:
        self.cluster = cluster
        free_events, self.free_terms = cluster.split(~held)
        rounding = 16 * np.finfo(cluster.engine.options.dtype).eps

        size = np.diagonal(expansion.normal, axis1=-2, axis2=-1)
        self.event_floor = SINGULAR_VALUE_CUTOFF**2 * size.max(-1, keepdims=True) + rounding * size
        blocks = _restricted(expansion.normal, free_events, self.event_floor)
        self.inverse = np.linalg.inv(blocks) * free_events[..., None]

        gain = np.einsum("tpij,tpj->tpi", self.inverse.take(cluster.event, 1), expansion.coupling)
        self.gain = _sparse(cluster, gain, apart=True)
        """A⁻¹B: how far each event gives way to each term."""
        self.gain_transposed = self.gain.T
        absorbed = self.gain_transposed @ _sparse(cluster, expansion.coupling, apart=False)
        reduced = cluster.gauge.T @ cluster.gauge - absorbed.toarray().reshape(
            len(held), cluster.n_terms, -1
        )
        reduced += cluster.between_terms(expansion)
        self.term_floor = max(_TERM_CUTOFF, rounding) * expansion.term_weight
        self.reduced = _restricted(
            reduced, self.free_terms, expansion.term_weight + self.term_floor
        )

    def solve(self, right: Float[np.ndarray, "trials unknowns columns"]) -> Floats:
        """The inverse of the normal matrix times `right`, with zeros for held unknowns."""
        trials, _, columns = right.shape
        events, terms = np.split(right, [4 * self.cluster.n_events], axis=1)
        terms = terms - (self.gain_transposed @ events.reshape(-1, columns)).reshape(terms.shape)
        terms = np.linalg.solve(self.reduced, terms * self.free_terms[..., None])
        alone = (self.inverse @ events.reshape(trials, -1, 4, columns)).reshape(events.shape)
        events = alone - (self.gain @ terms.reshape(-1, columns)).reshape(events.shape)
        return np.concatenate([events, terms], axis=1)

    def covariances(self) -> tuple[Covariance, Covariance]:
        """Of a single trial: each event's (events, 4, 4), and the terms' variances (terms)."""
        own = self.inverse[0]
        shared = np.linalg.inv(self.reduced[0]) * self.free_terms[0]
        shared_unseen = (shared * self.term_floor[0]) @ shared
        unseen = (own * self.event_floor[0, :, None]) @ own + self._through_terms(shared_unseen)
        events = own + self._through_terms(shared) + unseen, unseen
        terms = np.diag(shared + shared_unseen), np.diag(shared_unseen)
        return Covariance._make(events), Covariance._make(terms)

    def _through_terms(self, covariance: Floats) -> Floats:
        """What a covariance of the terms adds to each event's."""
        gain, shape, parts = self.gain.tocsr(), (-1, 4, len(covariance)), []
        for begin in range(0, gain.shape[0], 4 * _EVENTS_AT_ONCE):
            rows = gain[begin : begin + 4 * _EVENTS_AT_ONCE]
            parts.append((rows @ covariance).reshape(shape) @ rows.toarray().reshape(shape).mT)
        return np.concatenate(parts)


def forecast(cluster: Cluster, expansion: Expansion, step: Floats) -> tuple[Floats, Floats]:
    """`JointProblem.forecast`."""
    events, terms = cluster.split(step)
    later_s, coupling = terms.take(cluster.term, 1), expansion.coupling
    along = np.einsum("tpi,tpi->tp", coupling, events.take(cluster.event, 1))
    on_events = np.einsum("teij,tej->tei", expansion.normal, events)
    on_events += cluster.by_event(coupling * later_s[..., None])
    on_terms = cluster.by_term(along) + expansion.term_weight * terms
    on_terms += terms @ cluster.gauge.T @ cluster.gauge

    own = (events * (2 * cluster.split(expansion.descent)[0] - on_events)).sum(-1)
    if (weight := expansion.weight) is None:
        bend = coupling[..., TIME] * later_s**2
    else:
        by_terms, moved = cluster.by_terms, terms @ cluster.by_terms.T
        on_terms += (weight * moved) @ by_terms - weight @ by_terms**2 * terms
        bend = weight * moved**2
    shared = later_s * (2 * expansion.term_descent - along) - bend
    return expansion.descent - pack_unknowns(on_events, on_terms), own + cluster.by_event(shared)


def _restricted(matrices: Floats, free: Mask, diagonal: Floats) -> Floats:
    """With `diagonal` added, and the identity's rows and columns for what is not free."""
    matrices = matrices * (free[..., None] & free[..., None, :])
    np.einsum("...ii->...i", matrices)[...] += np.where(free, diagonal + 1e-100, 1)
    return matrices


def _sparse(
    cluster: Cluster, values: Float[np.ndarray, "trials picks 4"], *, apart: bool
) -> bsr_array:
    """Events' unknowns by terms, trial below trial; if `apart`, each in columns of its own."""
    from scipy.sparse import bsr_array

    trials, picks, _ = values.shape
    trial = np.arange(trials)[:, None]
    column = (cluster.term + apart * cluster.n_terms * trial).ravel()
    first = np.r_[(cluster.first[:-1] + picks * trial).ravel(), trials * picks]
    shape = trials * 4 * cluster.n_events, cluster.n_terms * (trials if apart else 1)
    return bsr_array((values.reshape(-1, 4, 1), column, first), shape=shape)
