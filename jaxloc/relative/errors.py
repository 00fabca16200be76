"""Each event's errors about its cluster's centroid, from the solve's response to made-up errors.

The inverse of the normal matrix would take the data as independent and the model as exact. These
errors recur wherever a pick or a waveform does, grow along each path as the residuals show, and
include wrong velocities, which stretch a cluster without leaving a trace in its differences.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.bulletin.differences import Kind
from jaxloc.joint.sigmas import WORTH_OF_DEFAULT
from jaxloc.location.hypocentre import DEPTH
from jaxloc.location.misfit import Penalties
from jaxloc.numerics.linalg import Covariance, is_unbounded
from jaxloc.numerics.trees import Floats, Mask
from jaxloc.relative.data import GROUPS
from jaxloc.relative.equations import Equations, floor_of, floored_inverse, laplacian, summing
from jaxloc.relative.positions import group_means, points_km
from jaxloc.relative.rounds import Relocated
from jaxloc.relative.velocities import ModelErrors

_FEWEST, _MOST, _DATA_IN_ALL = 64, 1024, 20_000_000
"""Realisations: as many as make this many data, within those limits."""
_AT_ONCE = 16
_TOLERANCE = 3e-3


def relative_covariance(
    relocated: Relocated, equations: Equations, loss: Penalties, paths: ModelErrors, is_placed: Mask
) -> Covariance:
    """Of the unknowns, which count from the anchors. `is_placed` by the picks: (clusters, 4)."""
    problem, graph = relocated.problem, relocated.problem.graph
    count, free = len(graph.events), ~problem.split(problem.held)[0]
    normal = equations.linear.blocks + equations.added
    own = floored_inverse(normal, free)
    unseen = (own * floor_of(normal)[:, None]) @ own
    is_lost = np.diagonal(is_unbounded(own, unseen), axis1=1, axis2=2).any(1)
    averaging = summing(
        graph.cluster, ~is_lost / np.maximum(np.bincount(graph.cluster, ~is_lost), 1)[graph.cluster]
    )

    errors, random = _Errors(relocated, equations, loss, paths), np.random.default_rng(0)
    wanted = np.clip(_DATA_IN_ALL // len(graph.group), _FEWEST, _MOST)
    size = max(_AT_ONCE, min(wanted, _DATA_IN_ALL // (10 * graph.n_nodes)))
    squares, rounds = np.zeros((count, 4, 4)), round(wanted / size)
    for _ in range(rounds):
        slowness, shift = paths.draw(random, size)
        forces = equations.onto_unknowns @ errors.draw(random, slowness)
        per_km = problem.engine.options.prior.prior_residual(0.0)[1]
        forces[DEPTH : 4 * count : 4] += per_km * random.standard_normal((count, size))
        # A cluster in the wrong place has the wrong rays, and so the wrong shape.
        misplaced = np.zeros_like(forces)
        moved = (shift * is_placed[..., None])[graph.cluster] * free[..., None]
        misplaced[: 4 * count] = moved.reshape(-1, size)
        misplaced[4 * count :] = (equations.by_unknowns @ misplaced)[graph.term_ray]
        steps = equations.solve(
            problem.hierarchy, problem.held, forces - equations.times(misplaced), _TOLERANCE
        )
        steps = steps[: 4 * count].reshape(count, -1)
        steps = (steps - (averaging @ steps)[graph.cluster]).reshape(count, 4, size)
        squares += steps @ steps.mT
    finite = squares / (rounds * size) + 2 * unseen
    return Covariance(finite * (free[:, None] & free[..., None]), unseen)


class _Source(NamedTuple):
    """The errors of one kind of datum."""

    pull: Any
    """Takes errors in the nodes' times to forces on the nodes."""
    of_ray_s: Floats
    per_km: Floats
    """Per ray: the standard deviation of its own error, and of its path's slowness."""


class _Errors:
    """Draws errors in the data, and gives the forces that they put on the nodes."""

    def __init__(
        self, relocated: Relocated, equations: Equations, loss: Penalties, paths: ModelErrors
    ) -> None:
        from scipy.sparse import csc_array

        problem, scales = relocated.problem, relocated.scales
        graph, data, weight = problem.graph, problem.graph.data, equations.linear.weight
        n_rays, self._paths = len(graph.rays.event), paths
        points = points_km(problem.hypocentres(relocated.best.unknowns)[0])
        self._offsets_km = points - group_means(points, graph.cluster)
        self._n_nodes, self._n_rays = graph.n_nodes, n_rays
        path = np.unique(
            graph.cluster[graph.rays.event] * (graph.rays.path.max() + 1) + graph.rays.path,
            return_inverse=True,
        )[1]
        self._along = _by_gradients(path, self._offsets_km[graph.rays.event])

        factor = _variance_factors(relocated, loss)
        alpha, beta = factor * scales.alpha, factor * scales.beta_s2_per_km2
        is_pick, pick_s2 = data.kind == Kind.PICK, np.full(graph.n_nodes, np.nan)
        pick_s2[data.first[is_pick]] = data.stated_s[is_pick] ** 2
        self._sources = {}
        for kind in map(Kind, np.flatnonzero(np.bincount(data.kind))):
            own = data.kind == kind
            count = data.onto_nodes(own, graph.n_nodes)
            ray_s2 = data.onto_nodes(own * data.stated_s**2 / 2, graph.n_nodes) / np.maximum(
                count, 1
            )
            if kind is not Kind.CORRELATION:  # A pick's own sigma, on the scale of these data.
                is_picked = (count > 0) & (pick_s2 > 0)
                ratio = (ray_s2 @ (count * is_picked) + 1e-300) / (
                    pick_s2[is_picked] @ count[is_picked] + 1e-300
                )
                ray_s2 = np.where(is_picked, pick_s2 * (1 if kind is Kind.PICK else ratio), ray_s2)
            group = 2 * kind + paths.is_shear
            self._sources[kind] = _Source(
                laplacian(graph, weight * own, data.onto_nodes(weight * own, graph.n_nodes)),
                np.sqrt((alpha * scales.shared)[group] * ray_s2[:n_rays])[:, None],
                np.sqrt(beta)[group, None],
            )
        own = np.flatnonzero(scales.shared[graph.group] < 1)
        size = (
            weight[own]
            * data.stated_s[own]
            * np.sqrt(alpha * (1 - scales.shared))[graph.group[own]]
        )
        entries = (
            np.c_[size, -size].ravel(),
            np.c_[data.first[own], data.second[own]].ravel(),
            2 * np.arange(len(own) + 1),
        )
        self._alone = csc_array(entries, shape=(graph.n_nodes, len(own)))

    def draw(
        self, random: np.random.Generator, slowness: Float[np.ndarray, "waves count"]
    ) -> Floats:
        """(nodes, count), with the waves' slownesses wrong by these shares."""
        count = slowness.shape[1]
        forces = self._alone @ _signs(random, self._alone.shape[1], count)
        along_km = self._along @ random.standard_normal((self._along.shape[1], count))
        stretch_s = self._paths.travel_s[:, None] * slowness[self._paths.is_shear]
        error_s, of_picks = np.zeros((self._n_nodes, count)), _signs(random, self._n_rays, count)
        for kind, source in self._sources.items():
            of_rays = _signs(random, self._n_rays, count) if kind is Kind.CORRELATION else of_picks
            error_s[: self._n_rays] = (
                source.of_ray_s * of_rays + source.per_km * along_km + stretch_s
            )
            forces += source.pull(error_s)
        return forces


def _by_gradients(path: Any, offsets_km: Floats) -> Any:
    """Sparse: takes a gradient for each path to each ray's time."""
    from scipy.sparse import bsr_array

    return bsr_array((offsets_km[:, None], path, np.arange(len(path) + 1))).tocsr()


def _signs(random: np.random.Generator, rows: int, columns: int) -> Floats:
    """Only variances matter, and signs are drawn many times as fast as Gaussian numbers."""
    bits = np.unpackbits(random.integers(0, 256, -(-rows * columns // 8), np.uint8))
    return (2 * bits[: rows * columns].view(np.int8) - 1).reshape(rows, columns)


def _variance_factors(relocated: Relocated, loss: Penalties) -> Floats:
    """By group: what makes reweighted least squares scatter as the robust loss does (Huber)."""
    problem, group = relocated.problem, relocated.problem.graph.group

    def mean(values: Any, weight: Floats = problem.share) -> Floats:
        sums = np.bincount(group, problem.share * values, len(GROUPS)) + WORTH_OF_DEFAULT
        return sums / (np.bincount(group, weight, len(GROUPS)) + WORTH_OF_DEFAULT)

    weight = np.maximum(loss.weight, loss.curvature)
    spread = mean(loss.influence**2, problem.share * np.maximum(relocated.redundancy, 0))
    return spread / mean(loss.curvature) ** 2 * mean(weight) ** 2 / mean(weight**2)
