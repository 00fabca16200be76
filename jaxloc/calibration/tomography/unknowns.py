"""What a tomography solves for, in units in which its prior is a standard normal."""

import dataclasses
import math

import numpy as np

from jaxloc.calibration.smoothness import correlation_root
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.layered.model import FASTEST_KM_S, SLOWEST_KM_S
from jaxloc.numerics.trees import Floats, replaced

_LEAST_VP_VS = 1.1
"""Below any rock's: it only keeps a wild trial a valid model."""


@dataclasses.dataclass(frozen=True, eq=False)
class NodePrior:
    """Smooth Gaussian fields for the changes in ln Vp and ln Vp/Vs, and independent terms.

    Unknowns are (2 nodes + terms, trials). Correlations fall with the number of nodes between, so
    they reach further where cells are wide.
    """

    start: GridModel
    roots: tuple[Floats, ...]
    sigmas: Floats
    """Of the three groups: ln Vp, ln Vp/Vs, and the terms in s."""
    n_terms: int

    @classmethod
    def of(cls, start: GridModel, length_nodes: float, sigmas: Floats, n_terms: int) -> "NodePrior":
        roots = tuple(correlation_root(np.arange(1.0 * n), length_nodes) for n in start.shape)
        return cls(start, roots, sigmas, n_terms)

    @property
    def counts(self) -> list[int]:
        return [math.prod(self.start.shape)] * 2 + [self.n_terms]

    @property
    def size(self) -> int:
        return sum(self.counts)

    def by_group(self, values: Floats) -> Floats:
        """Sums, of the mean over the trials."""
        return np.bincount(np.arange(3).repeat(self.counts), values.mean(1), 3).astype(float)

    def fields(self, unknowns: Floats) -> Floats:
        """(2, nodes, trials): the changes in ln Vp and in ln Vp/Vs. The map is symmetric."""
        values, before = unknowns[: self.size - self.n_terms], 2
        for root in self.roots:
            values = root @ values.reshape(before, len(root), -1)
            before *= len(root)
        return np.asarray(self.sigmas[:2, None, None] * values.reshape(2, -1, unknowns.shape[1]))

    def changes(self, unknowns: Floats) -> Floats:
        """In ln Vp and ln Vs at every node, and in the terms."""
        p, ratio = self.fields(unknowns)
        return np.concatenate([p, p - ratio, self.sigmas[2] * unknowns[2 * len(p) :]])

    def pulled_back(self, pulls: Floats) -> Floats:
        """The transpose of `changes`."""
        p, s, terms = np.split(pulls, np.array([1, 2]) * math.prod(self.start.shape))
        return np.concatenate([*self.fields(np.concatenate([p + s, -s])), self.sigmas[2] * terms])

    def at(self, unknowns: Floats) -> tuple[GridModel, Floats]:
        """The model and the terms, in s, of one trial."""
        p, ratio = np.exp(self.fields(unknowns).reshape(2, *self.start.shape))
        start_p, start_s = np.moveaxis(np.asarray(self.start.velocities_km_s), -1, 0)
        vp_km_s = np.clip(start_p * p, _LEAST_VP_VS * SLOWEST_KM_S, FASTEST_KM_S)
        vs_km_s = np.clip(start_s * p / ratio, SLOWEST_KM_S, vp_km_s / _LEAST_VP_VS)
        model = replaced(self.start, vp_km_s=vp_km_s, vs_km_s=vs_km_s, vp_vs=None)
        return model, self.sigmas[2] * unknowns[self.size - self.n_terms :, 0]
