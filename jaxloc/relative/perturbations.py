"""Made-up errors of a graph's data, as large and as shared as its residuals show them to be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.bulletin.differences import Kind
from jaxloc.joint.sigmas import WORTH_OF_DEFAULT
from jaxloc.location.misfit import Penalties
from jaxloc.numerics.trees import Floats
from jaxloc.relative.data import GROUPS
from jaxloc.relative.equations import Linearised, laplacian
from jaxloc.relative.linking import Graph
from jaxloc.relative.positions import group_means, points_km
from jaxloc.relative.rounds import Rounds

Columns = Float[np.ndarray, "rows realisations"]


class _Source(NamedTuple):
    """The errors that one kind of datum has from its rays."""

    pull: Callable[[Columns], Columns]
    """Takes errors in the nodes' times to forces on the nodes."""
    of_ray_s: Floats
    of_path_s_per_km: Floats
    """Per ray: the standard deviations of its own error, and of that of its path's slowness."""


class Perturbations:
    """A pick errs alike in all the differences that it is in, and a waveform partly so.

    Each station also has a wrong slowness vector, whose effect grows across the cluster.
    """

    def __init__(self, rounds: Rounds, linear: Linearised, loss: Penalties) -> None:
        from scipy import sparse

        graph, data, scales = rounds.problem.graph, rounds.problem.graph.data, rounds.scales
        self._n_nodes, self._n_rays = graph.n_nodes, len(graph.rays.event)
        points = points_km(rounds.problem.hypocentres(rounds.best.unknowns)[0])
        offsets_km = (points - group_means(points, graph.cluster))[graph.rays.event]
        station = np.unique(
            graph.rays.path // len(rounds.problem.engine.model.phases), return_inverse=True
        )[1]
        self._across = sparse.bsr_array(
            (offsets_km[:, None], station, np.arange(self._n_rays + 1))
        ).tocsr()

        factor = _variance_factors(rounds, loss)
        alpha, beta = factor * scales.alpha, factor * scales.beta_s2_per_km2
        self._sources = {}
        for kind in map(Kind, np.flatnonzero(np.bincount(data.kind))):
            weight, group = linear.weight * (data.kind == kind), 2 * kind + graph.is_shear
            self._sources[kind] = _Source(
                laplacian(graph, weight, data.onto_nodes(weight, graph.n_nodes)),
                np.sqrt((alpha * scales.shared)[group] * _stated_of_rays_s2(graph, kind))[:, None],
                np.sqrt(beta)[group, None],
            )
        own = np.flatnonzero(scales.shared[graph.group] < 1)
        size = (
            linear.weight[own]
            * data.stated_s[own]
            * np.sqrt(alpha * (1 - scales.shared))[graph.group[own]]
        )
        ends = np.c_[data.first[own], data.second[own]].ravel()
        entries = np.c_[size, -size].ravel(), ends, 2 * np.arange(len(own) + 1)
        self._unshared = sparse.csc_array(entries, shape=(graph.n_nodes, len(own)))

    def forces(self, random: np.random.Generator, of_model_s: Columns) -> Columns:
        """On the nodes: from new errors, and from these that the model makes on each ray."""
        count = of_model_s.shape[1]
        forces = self._unshared @ _signs(random, self._unshared.shape[1], count)
        across_km = self._across @ random.standard_normal((self._across.shape[1], count))
        error_s, of_picks = np.zeros((self._n_nodes, count)), _signs(random, self._n_rays, count)
        for kind, source in self._sources.items():
            of_rays = _signs(random, self._n_rays, count) if kind is Kind.CORRELATION else of_picks
            error_s[: self._n_rays] = source.of_ray_s * of_rays + of_model_s
            error_s[: self._n_rays] += source.of_path_s_per_km * across_km
            forces += source.pull(error_s)
        return forces


def _stated_of_rays_s2(graph: Graph, kind: Kind) -> Floats:
    """Each ray's part in the stated variances of its data of this kind."""
    data, own = graph.data, graph.data.kind == kind
    count = data.onto_nodes(own, graph.n_nodes)
    halves_s2 = data.onto_nodes(own * data.stated_s**2 / 2, graph.n_nodes)
    found_s2, of_pick_s2 = halves_s2 / np.maximum(count, 1), np.zeros(graph.n_nodes)
    of_pick_s2[data.first[data.kind == Kind.PICK]] = data.stated_s[data.kind == Kind.PICK] ** 2
    if kind is Kind.PICK:
        found_s2 = of_pick_s2
    elif kind is Kind.CATALOGUE and (is_picked := count * of_pick_s2 > 0).any():
        # Only the picks themselves tell how a difference's variance divides between them.
        found_s2[is_picked] = (
            of_pick_s2[is_picked] * halves_s2[is_picked].sum() / (count @ of_pick_s2)
        )
    return found_s2[: len(graph.rays.event)]


def _signs(random: np.random.Generator, rows: int, columns: int) -> Columns:
    """Only variances matter, and signs are drawn many times as fast as Gaussian numbers."""
    bits = np.unpackbits(random.integers(0, 256, -(-rows * columns // 8), np.uint8))
    return (2 * bits[: rows * columns].view(np.int8) - 1).reshape(rows, columns)


def _variance_factors(rounds: Rounds, loss: Penalties) -> Floats:
    """By group: what makes reweighted least squares scatter as the robust loss does (Huber)."""
    share, group = rounds.problem.share, rounds.problem.graph.group

    def mean(values: Any, count: Floats = share) -> Floats:
        sums, counts = (np.bincount(group, v, len(GROUPS)) for v in (share * values, count))
        return (sums + WORTH_OF_DEFAULT) / (counts + WORTH_OF_DEFAULT)

    weight = np.maximum(loss.weight, loss.curvature)
    spread = mean(loss.influence**2, share * np.maximum(rounds.redundancy, 0))
    return spread / mean(loss.curvature) ** 2 * mean(weight) ** 2 / mean(weight**2)
