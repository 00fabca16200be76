"""The objective's Gauss-Newton curvature, with every hypocentre free to follow the model.

It is never formed, for it is dense: it is applied pick by pick, so memory grows with the picks and
the nodes that their rays touch, and not with events times unknowns.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxloc.calibration.relocations import Relocated
from jaxloc.catalogue.engine import Engine, whitened
from jaxloc.numerics.trees import Floats, Indices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_ITERATIONS = 500
"""Of conjugate gradients. A step that is cut short still descends."""


class Rows(NamedTuple):
    """One batch's times, linearised."""

    relocated: Relocated
    by_model: "csr_array"
    """Sparse (picks, values): the derivatives of the predicted times."""
    influence: Floats
    root_weight: Floats
    by_hypocentre: "csr_array"
    """Sparse (picks, 4 events), whitened and weighted, and with orthonormal columns."""

    @classmethod
    def of(cls, engine: Engine, relocated: Relocated, by_model: "csr_array") -> "Rows":
        from scipy import sparse

        events = relocated.events
        weighted, columns = whitened(events, relocated.found)
        loss = engine.penalties(weighted[:, :1])
        root_weight = np.sqrt(loss.step_weight * np.ones((len(weighted), 1)))
        squares, vectors = np.linalg.eigh(relocated.inverse_normals)
        root = events.by_event.spread(vectors * np.sqrt(squares.clip(0))[:, None])
        values = np.einsum("ip,pij->pj", np.array(columns)[..., 0], root) * root_weight
        index = 4 * events.by_event.owner[:, None] + np.arange(4)
        layout = values.ravel(), index.ravel(), 4 * np.arange(len(values) + 1)
        return cls(relocated, by_model, loss.influence, root_weight, sparse.csr_array(layout))

    def predict(self, changes: Floats) -> Floats:
        """(picks, trials): what changes of the model do that no relocation can undo, in sigmas."""
        events = self.relocated.events
        times = (self.by_model @ changes) * events.inverse_sigmas[:, :1]
        times = times if events.correlations is None else events.correlations.whiten(times)
        return self.unexplained(times * self.root_weight)

    def unexplained(self, data: Floats) -> Floats:
        return np.asarray(data - self.by_hypocentre @ (self.by_hypocentre.T @ data))

    def pull(self, data: Floats) -> Floats:
        """(values, trials): the pull on the model of forces on the whitened times."""
        events = self.relocated.events
        data = data if events.correlations is None else events.correlations.pulls(data)
        return np.asarray(self.by_model.T @ (data * events.inverse_sigmas[:, :1]))


@dataclasses.dataclass(frozen=True, eq=False)
class Linearised:
    """In unknowns whose prior is a standard normal. Arrays are (unknowns, trials)."""

    batches: Sequence[Rows]
    changes: Callable[[Floats], Floats]
    """The linear map from unknowns to the values by which `Rows.by_model` differentiates."""
    pulled_back: Callable[[Floats], Floats]
    """Its transpose."""

    @property
    def degrees_of_freedom(self) -> int:
        """Of the residuals, in a model that is held."""
        each = (rows.relocated.events for rows in self.batches)
        return sum(int(e.is_datum.sum() - (e.n_unknowns - e.n_clocks).sum()) for e in each)

    def descent(self, unknowns: Floats) -> Floats:
        """Minus half the objective's gradient."""
        return self._pull(lambda rows: rows.influence * 1.0) - unknowns

    def data_curvature(self, unknowns: Floats) -> Floats:
        changes = self.changes(unknowns)
        return self._pull(lambda rows: rows.predict(changes) * rows.root_weight)

    def noise_pull(self, random: np.random.Generator, trials: int) -> Floats:
        """What picks' errors of the stated sizes might add to the descent."""

        def forces(rows: Rows) -> Floats:
            errors = random.normal(size=(len(rows.influence), trials))
            return rows.unexplained(errors) * rows.root_weight

        return self._pull(forces)

    def solve(self, descent: Floats, tolerance: float) -> Floats:
        """The step for a descent, by conjugate gradients, to this share of it."""
        from scipy.sparse.linalg import LinearOperator, cg

        def curvature(flat: Floats) -> Floats:
            return flat + self.data_curvature(flat.reshape(descent.shape)).ravel()

        operator = LinearOperator((descent.size,) * 2, curvature, dtype=float)
        step = cg(operator, descent.ravel(), rtol=tolerance, maxiter=_MOST_ITERATIONS)[0]
        return np.asarray(step).reshape(descent.shape)

    def _pull(self, forces: Callable[[Rows], Floats]) -> Floats:
        """On the unknowns, of forces on every batch's whitened times."""
        return self.pulled_back(np.asarray(sum(rows.pull(forces(rows)) for rows in self.batches)))


def with_terms(by_model: "Floats | csr_array", path: Indices, n_terms: int) -> "csr_array":
    """With a column for each station term."""
    from scipy import sparse

    rows = np.flatnonzero(path >= 0)
    terms = sparse.csr_array((np.ones(len(rows)), (rows, path[rows])), (len(path), n_terms))
    return sparse.hstack([sparse.csr_array(by_model), terms], format="csr")
