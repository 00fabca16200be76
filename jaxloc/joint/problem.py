"""The joint problem: events that share a time term per station and phase (Rodi's equation 2)."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.engine import Engine, sum_products, whitened
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.joint.elimination import Elimination, forecast
from jaxloc.joint.unknowns import JointProblem, pack_unknowns, reweighting
from jaxloc.location.hypocentre import TIME, Constraints, Hypocentre
from jaxloc.location.observations import Observations
from jaxloc.location.whitening import Noise
from jaxloc.numerics.trees import Floats, Indices, Mask, take

if TYPE_CHECKING:
    from scipy.sparse import sparray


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
    weight: Float[np.ndarray, "trials picks"] | None = None
    """Of each innovation, if correlated errors tie terms together."""


@dataclasses.dataclass(frozen=True, eq=False)
class Cluster(JointProblem[Expansion]):
    """Picks in the order of their events, and the hard limits on the unknowns."""

    engine: Engine
    observations: Observations
    event: Indices
    term: Indices
    """Of each pick. One without a time may name any term."""
    anchors: Hypocentre
    lower: Floats
    upper: Floats
    radius_km: Floats
    gauge: Float[np.ndarray, "conditions terms"]
    """The squares of these combinations of the terms are added to the misfit."""
    noise: Noise | None = None

    @property
    def n_terms(self) -> int:
        return self.gauge.shape[1]

    @functools.cached_property
    def first(self) -> Indices:
        """Per event, and one more: where its picks begin."""
        return np.searchsorted(self.event, np.arange(self.n_events + 1))

    @functools.cached_property
    def events(self) -> Events:
        """Each event alone, under its noise. The terms may have taken some of its picks away."""
        events = Events(
            self.observations, Segments(np.diff(self.first)), Constraints(), self.anchors
        )
        return events.with_noise(self.engine.run, self.noise)

    @functools.cached_property
    def by_terms(self) -> "sparray":
        """(picks, terms): the derivatives of the innovations. None if they are plain."""
        from scipy import sparse

        if (tied := self.events.correlations) is None:
            return None
        entries = self.events.inverse_sigmas[:, 0], (np.arange(len(self.term)), self.term)
        return tied.as_sparse() @ sparse.csr_array(entries, (len(self.term), self.n_terms))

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

    def expand(
        self, unknowns: Floats, change: Floats | float = 0.0, *, plain: bool = False
    ) -> Expansion:
        """About each trial's unknowns, with `change` (trials, picks, kinds) added to the data.

        A `plain` expansion has the normal matrix of least squares, whatever the loss.
        """
        events, found = self._linearise(unknowns, change)
        events, trials = events.astype(np.float64), len(unknowns)
        weighted, columns = whitened(events, found)
        loss = self.engine.penalties(weighted)
        weight = np.ones_like(weighted) * (1 if plain else reweighting(loss))
        descent = np.stack([events.count(loss.influence * column) for column in columns], -1)
        misfits = events.count(loss.penalty.astype(np.float64))
        normal = sum_products(events, columns, weight)
        misfits, descent, normal = self.with_depth_prior(misfits, descent, normal, unknowns)
        pulls = events.pulls(loss.influence, *(weight * column for column in columns))
        term_descent = pulls[0][:, 0].reshape(trials, -1)
        coupling = np.stack([pull[:, 0] for pull in pulls[1:]], -1).reshape(trials, -1, 4)
        held_back = self.split(unknowns)[1] @ self.gauge.T @ self.gauge
        weight, is_plain = weight[:, 0].reshape(trials, -1), self.by_terms is None
        return Expansion(
            np.reshape(misfits, (trials, -1)),
            pack_unknowns(descent.reshape(trials, -1, 4), self.by_term(term_descent) - held_back),
            np.ascontiguousarray(normal).reshape(trials, -1, 4, 4),
            coupling,
            term_descent,
            self.by_term(coupling[..., TIME]) if is_plain else weight @ self.by_terms**2,
            None if is_plain else weight,
        )

    def solve(self, expansion: Expansion, held: Mask, right: Floats) -> Floats:
        return Elimination(self, expansion, held).solve(right)

    def forecast(self, expansion: Expansion, step: Floats) -> tuple[Floats, Floats]:
        return forecast(self, expansion, step)

    def between_terms(self, expansion: Expansion) -> Floats | float:
        """(trials, terms, terms): the normal matrix off its diagonal, which correlations fill."""
        if expansion.weight is None:
            return 0.0
        by_terms = self.by_terms
        whole = [(by_terms.T @ (by_terms * w[:, None])).toarray() for w in expansion.weight]
        return np.array(whole) * ~np.eye(self.n_terms, dtype=bool)

    def residuals(self, unknowns: Floats) -> Float[np.ndarray, "picks kinds"]:
        """Observed minus predicted, for one vector of unknowns."""
        return self._linearise(unknowns[None], 0.0)[1].value

    def _linearise(self, unknowns: Floats, change: Floats | float) -> tuple[Events, Residuals]:
        """Every trial's events, end to end, with residuals and derivatives by the unknowns."""
        own, index = self.events, np.tile(np.arange(self.n_events), len(unknowns))
        by_event, rows = own.by_event.select(index)
        tied = own.correlations and own.correlations.select(index, by_event, rows)
        events = own.replace(
            observations=take(self.observations, rows), by_event=by_event, correlations=tied
        )
        residual, first, _ = self.residuals_of(events, unknowns)
        residual = residual.reshape(len(unknowns), len(self.event), -1) + change
        residual[..., 0] -= self.split(unknowns)[1][:, self.term]
        return events, Residuals(residual.reshape(len(rows), -1), first)
