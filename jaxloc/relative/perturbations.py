"""Made-up errors of a graph's data, as large and as shared as its residuals show them to be."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.bulletin.differences import Kind
from jaxloc.joint.sigmas import WORTH_OF_DEFAULT
from jaxloc.joint.unknowns import reweighting
from jaxloc.location.misfit import Penalties
from jaxloc.numerics.trees import Floats
from jaxloc.relative.data import GROUPS
from jaxloc.relative.equations import Linearised, ratio
from jaxloc.relative.linking import Graph
from jaxloc.relative.rounds import Rounds

if TYPE_CHECKING:
    from scipy.sparse import sparray


Columns = Float[np.ndarray, "rows realisations"]


class _Source(NamedTuple):
    """The errors that one kind of datum has from its rays."""

    links: "sparray"
    """(nodes, nodes): the weight of each datum, from its first node to its second."""
    degree: Float[np.ndarray, "nodes 1"]
    of_ray_s: Float[np.ndarray, "rays 1"]

    def forces(self, error_s: Columns) -> Columns:
        """On the nodes, from errors in the rays' times: the graph's Laplacian times those."""
        error_s = np.pad(error_s, [(0, len(self.degree) - len(error_s)), (0, 0)])
        forces = self.degree * error_s
        forces -= self.links @ error_s
        forces -= self.links.T @ error_s
        return forces


class Perturbations:
    """A pick errs alike in all the differences that it is in, and a waveform partly so."""

    def __init__(self, rounds: Rounds, linear: Linearised, loss: Penalties) -> None:
        from scipy import sparse

        graph, data, scales = rounds.problem.graph, rounds.problem.graph.data, rounds.scales
        self._n_rays = len(graph.rays.event)
        variance_s2 = rounds.problem.sigma_s**2 * _variance_factors(rounds, loss)[graph.group]
        shared, self._sources = scales.shared[graph.group], {}
        for kind in map(Kind, np.flatnonzero(np.bincount(data.kind)).tolist()):
            weight = linear.weight * (data.kind == kind)
            degree = data.onto_nodes(weight, graph.n_nodes)
            of_ray_s2 = data.onto_nodes(weight * shared * variance_s2, graph.n_nodes)
            of_ray_s2 *= ratio(_portions(graph, kind, weight), degree)
            of_ray_s = np.sqrt(of_ray_s2[: self._n_rays, None])
            own = data.kind == kind
            links = sparse.csr_array(
                (weight[own], (data.first[own], data.second[own])), (graph.n_nodes,) * 2
            )
            self._sources[kind] = _Source(links, degree[:, None], of_ray_s)
        own = np.flatnonzero(shared < 1)
        size = (linear.weight * np.sqrt((1 - shared) * variance_s2))[own]
        ends = np.c_[data.first[own], data.second[own]].ravel()
        entries = np.c_[size, -size].ravel().astype(np.float32), ends, 2 * np.arange(len(own) + 1)
        self._unshared = sparse.csc_array(entries, shape=(graph.n_nodes, len(own)))

    def forces(self, random: np.random.Generator, count: int) -> Columns:
        """On the nodes, from new errors."""
        forces = self._unshared @ _signs(random, self._unshared.shape[1], count)
        forces = forces.astype(np.float64)
        of_picks = _signs(random, self._n_rays, count)
        for kind, source in self._sources.items():
            of_rays = _signs(random, self._n_rays, count) if kind is Kind.CORRELATION else of_picks
            forces += source.forces(source.of_ray_s * of_rays)
        return forces

    def forces_of(self, error_s: Columns) -> Columns:
        """On the nodes, from errors of the rays that data of every kind have."""
        return sum((source.forces(error_s) for source in self._sources.values()), np.zeros(()))


def _portions(graph: Graph, kind: Kind, weight: Floats) -> Floats | float:
    """Each node's part in the variances of its data. Two picks divide it by their own sigmas."""
    if kind is not Kind.CATALOGUE:
        return 1.0 if kind is Kind.PICK else 0.5
    data, of_pick_s2 = graph.data, np.full(graph.n_nodes, np.nan)
    of_pick_s2[data.first[data.kind == Kind.PICK]] = data.stated_s[data.kind == Kind.PICK] ** 2
    lead = data.across(of_pick_s2) / (of_pick_s2[data.first] + of_pick_s2[data.second])
    ahead = data.onto_nodes(weight * np.nan_to_num(lead), graph.n_nodes, -1)
    total = data.onto_nodes(weight, graph.n_nodes)
    return (1 + ratio(ahead, total)) / 2


def _signs(random: np.random.Generator, rows: int, columns: int) -> Columns:
    """Only variances matter, and signs are drawn many times as fast as Gaussian numbers."""
    bits = np.unpackbits(random.integers(0, 256, -(-rows * columns // 8), np.uint8))
    return (2 * bits[: rows * columns].view(np.int8) - 1).reshape(rows, columns)


def _variance_factors(rounds: Rounds, loss: Penalties) -> Floats:
    """By group: what makes reweighted least squares scatter as the robust loss does (Huber)."""
    share, group = rounds.problem.share, rounds.problem.graph.group

    def mean(values: Floats, count: Floats = share) -> Floats:
        sums, counts = (np.bincount(group, v, len(GROUPS)) for v in (share * values, count))
        return (sums + WORTH_OF_DEFAULT) / (counts + WORTH_OF_DEFAULT)

    weight = reweighting(loss)
    spread = mean(loss.influence**2, share * np.maximum(rounds.redundancy, 0))
    return spread / mean(loss.curvature) ** 2 * mean(weight) ** 2 / mean(weight**2)
