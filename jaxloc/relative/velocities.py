"""How wrong the model is, as the terms show it, and what that does to the rays' times.

Wrong velocities stretch a cluster, and leave no trace in its differences. They also put it in the
wrong place, from which it has the wrong rays.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxloc.bulletin.differences import Kind
from jaxloc.location.hypocentre import TIME
from jaxloc.numerics.trees import Floats
from jaxloc.relative.equations import Linearised, floored_inverse, gram, summing
from jaxloc.relative.options import CAUCHY_WIDTH
from jaxloc.relative.positions import group_means
from jaxloc.relative.rounds import Rounds
from jaxloc.relative.scales import MEDIAN_SQUARE

_USUAL_ERROR = 0.05
"""The standard deviation of a slowness, as a share of it, before the picks have told anything."""
_ITERATIONS = 5


class ModelErrors:
    """A slower model makes each time later in proportion, and a move of the cluster hides part.

    Attributes:
        slower: By what share the picks would have the P and the S waves slower.
    """

    def __init__(
        self,
        rounds: Rounds,
        time_s: Floats,
        linear: Linearised,
        is_picked: Bool[np.ndarray, "clusters 4"],
    ) -> None:
        """`is_picked` are the parameters in which the picks have placed each cluster."""
        from scipy import sparse

        problem, graph = rounds.problem, rounds.problem.graph
        n_rays, cluster = len(graph.rays.event), graph.cluster[graph.rays.event]
        travel_s = time_s[:n_rays] - problem.split(rounds.best.unknowns)[0][graph.rays.event, TIME]
        by_wave_s = travel_s[:, None] * np.eye(2)[graph.is_shear]
        self.slower, self._spread = np.zeros(2), _USUAL_ERROR * np.eye(2)
        self._moves = np.zeros((len(is_picked), 4, 6))
        """Of each cluster: by each slowness, and by four independent errors of its terms."""
        if len(graph.term_ray):
            self._fit(rounds, linear, by_wave_s, -time_s[n_rays:])
        self._moves *= is_picked[..., None]
        self._stated = problem.engine.options.velocity_error

        # What is common to a path goes into its term, and moves nothing.
        both = np.c_[by_wave_s, linear.jacobian]
        both -= group_means(both, cluster * (graph.rays.path.max() + 1) + graph.rays.path)
        self._by_wave_s = both[:, :2]
        entries = both[:, None, 2:], cluster, np.arange(n_rays + 1)
        self._by_moves = sparse.bsr_array(entries, shape=(n_rays, 4 * len(is_picked))).tocsr()

    def draw(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "rays count"]:
        """Errors of the rays' times. The slownesses are wrong by what was found, or was stated."""
        sign = (-1.0) ** np.arange(count)
        slower = self.slower[:, None] * sign + self._spread @ random.standard_normal((2, count))
        if self._stated:
            slower = np.full((2, 1), self._stated) * sign
        of_terms = random.standard_normal((len(self._moves), 4, count))
        moves = self._moves[..., :2] @ slower + self._moves[..., 2:] @ of_terms
        return self._by_wave_s @ slower - self._by_moves @ moves.reshape(-1, count)

    def _fit(self, rounds: Rounds, linear: Linearised, by_wave_s: Floats, late_s: Floats) -> None:
        """The terms as the two slownesses, a move of each cluster, and a scatter of their own."""
        problem, graph, n_rays = rounds.problem, rounds.problem.graph, len(by_wave_s)
        pick, term_weight = np.flatnonzero(graph.data.kind == Kind.PICK), linear.degree[n_rays:]
        sums = summing(graph.data.second[pick] - n_rays, linear.weight[pick])
        means = (
            sums @ np.c_[linear.jacobian, by_wave_s][graph.data.first[pick]] / term_weight[:, None]
        )
        jacobian, columns = means[:, :4], np.c_[means[:, 4:], late_s]
        cluster, present = pd.factorize(graph.term_cluster)
        free = (summing(graph.cluster) @ ~problem.split(problem.held)[0] > 0)[present]
        spare = max(len(late_s) - free.sum() - 2, 1) / len(late_s)
        scatter_s2, left_s = np.median(late_s**2), np.zeros_like(late_s)
        for _ in range(_ITERATIONS):
            weight = 1 / (scatter_s2 + 1 / term_weight + (left_s / CAUCHY_WIDTH) ** 2)
            products = gram(cluster, np.c_[jacobian, columns], weight)
            inverse = floored_inverse(products[:, :4, :4], free)
            moves = inverse @ products[:, :4, 4:]
            unexplained = columns - np.einsum("ti,tij->tj", jacobian, moves[cluster])
            normal = (weight * unexplained.T) @ unexplained
            covariance = np.linalg.inv(normal[:2, :2] + np.eye(2) / _USUAL_ERROR**2)
            self.slower = covariance @ normal[:2, 2]
            left_s = unexplained @ np.r_[-self.slower, 1]
            scatter_s2 = max(
                np.median(left_s**2) / MEDIAN_SQUARE / spare - np.median(1 / term_weight), 0
            )
        self._spread, (size, axes) = np.linalg.cholesky(covariance), np.linalg.eigh(inverse)
        self._moves[present] = np.dstack([moves[..., :2], axes * np.sqrt(size.clip(0))[:, None]])
