"""How wrong the model is, as the terms show it: in its P and S slownesses, and path by path."""

import numpy as np
from jaxtyping import Float

from jaxloc.bulletin.differences import Kind
from jaxloc.earth.phases import arrives_as_shear
from jaxloc.location.hypocentre import TIME
from jaxloc.numerics.trees import Floats
from jaxloc.relative.equations import Linearised, floored_inverse, gram, summing
from jaxloc.relative.rounds import Relocated

_USUAL_ERROR = 0.05
"""The standard deviation of a slowness, as a share of it, before the picks have told anything."""


class ModelErrors:
    """A slower model makes each time later in proportion, and a move of the cluster hides part.

    Attributes:
        slower: By what share the picks would have the P and the S waves slower.
    """

    def __init__(self, relocated: Relocated, time_s: Floats, linear: Linearised) -> None:
        problem, graph = relocated.problem, relocated.problem.graph
        places, terms_s = problem.split(relocated.best.unknowns)
        n_rays, options = len(graph.rays.event), problem.engine.options
        self.travel_s = time_s[:n_rays] - places[graph.rays.event, TIME]
        self.is_shear = np.array([*map(arrives_as_shear, problem.engine.model.phases)], np.intp)[
            graph.rays.phase
        ]
        self.slower, self._spread = np.zeros(2), _USUAL_ERROR * np.eye(2)
        self._shifts = np.zeros((graph.cluster.max() + 1, 4, 2))
        self._scatter = np.zeros((graph.cluster.max() + 1, 4, 4))
        if len(terms_s):
            self._fit(relocated, linear, -terms_s)
        self._stated = options.velocity_error

    def _fit(self, relocated: Relocated, linear: Linearised, late_s: Floats) -> None:
        problem, graph = relocated.problem, relocated.problem.graph
        pick, n_rays = np.flatnonzero(graph.data.kind == Kind.PICK), len(self.travel_s)
        ray, term_weight = graph.data.first[pick], linear.degree[n_rays:]
        by_wave = self.travel_s[ray, None] * np.eye(2)[self.is_shear[ray]]
        means = (
            summing(graph.data.second[pick] - n_rays, linear.weight[pick])
            @ np.c_[linear.jacobian[ray], by_wave]
        )
        jacobian, columns = np.split(np.c_[means / term_weight[:, None], late_s], [4], axis=1)
        cluster = np.unique(graph.term_cluster, return_inverse=True)
        free = (summing(graph.cluster) @ ~problem.split(problem.held)[0] > 0)[cluster[0]]

        # The terms' own scatter is found by turns, since it sets their weights.
        scatter_s2 = np.median(late_s**2)
        for _ in range(5):
            weight = 1 / (scatter_s2 + 1 / term_weight)
            if _:
                weight /= 1 + left_s**2 * weight / 9
            sums = gram(cluster[1], np.c_[jacobian, columns], weight)
            inverse = floored_inverse(sums[:, :4, :4], free)
            shifts = inverse @ sums[:, :4, 4:]
            unexplained = columns - np.einsum("ti,tij->tj", jacobian, shifts[cluster[1]])
            normal = (weight * unexplained.T) @ unexplained
            covariance = np.linalg.inv(normal[:2, :2] + np.eye(2) / _USUAL_ERROR**2)
            self.slower = covariance @ normal[:2, 2]
            left_s = unexplained @ np.r_[-self.slower, 1]
            spare = max(len(late_s) - free.sum() - 2, 1) / len(late_s)
            scatter_s2 = max(np.median(left_s**2) / 0.455 / spare - np.median(1 / term_weight), 0)
        self._spread = np.linalg.cholesky(covariance)
        self._shifts[cluster[0]] = shifts[..., :2]
        size, axes = np.linalg.eigh(inverse)
        self._scatter[cluster[0]] = axes * np.sqrt(np.maximum(size, 0))[:, None]

    def draw(
        self, random: np.random.Generator, count: int
    ) -> tuple[Float[np.ndarray, "2 count"], Float[np.ndarray, "clusters 4 count"]]:
        """Errors of the two slownesses; and how far the picks would then misplace each cluster."""
        sign = (-1.0) ** np.arange(count)
        slower = self.slower[:, None] * sign + self._spread @ random.standard_normal((2, count))
        if self._stated:
            slower = np.full((2, 1), self._stated) * sign
        by_paths = self._scatter @ random.standard_normal((len(self._scatter), 4, count))
        return slower, self._shifts @ slower + by_paths
