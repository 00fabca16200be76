"""The normal equations of a graph, solved by SciPy's conjugate gradients.

The matrix has a 4 by 4 block for each event and each linked pair, a diagonal for the terms, and a
column of four for each pick.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.batching.segments import Segments
from jaxloc.bulletin.picks import by_event
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.joint.winnowing import components
from jaxloc.numerics.linalg import SINGULAR_VALUE_CUTOFF
from jaxloc.numerics.trees import Floats, Indices, Mask
from jaxloc.relative.linking import Graph

if TYPE_CHECKING:
    from scipy.sparse import sparray


Blocks = Float[np.ndarray, "*trials events 4 4"]
_MOST_ITERATIONS = 1000


class Linearised(NamedTuple):
    """The data about one point."""

    jacobian: Float[np.ndarray, "*trials rays 4"]
    weight: Float[np.ndarray, "*trials data"]
    degree: Float[np.ndarray, "*trials nodes"]
    """The weight of all the data at each node."""
    blocks: Blocks
    """The matrix on its diagonal."""

    @classmethod
    def of(cls, graph: Graph, jacobian: Floats, weight: Floats) -> "Linearised":
        degree = graph.data.onto_nodes(weight, graph.n_nodes)
        return cls(jacobian, weight, degree, gram(graph.rays.event, jacobian, degree))

    def onto_unknowns(self, graph: Graph, forces: Float[np.ndarray, "nodes columns"]) -> Floats:
        """Forces on the nodes as forces on the unknowns: (unknowns, columns)."""
        on_rays, on_terms = np.split(forces, [len(self.jacobian)])
        on_events = [summing(graph.rays.event, column) @ on_rays for column in self.jacobian.T]
        return np.r_[np.stack(on_events, 1).reshape(-1, forces.shape[1]), on_terms]

    def added(self, normal: Blocks) -> Blocks:
        """What a prior or damping has added to `blocks`; and a floor, for what nothing resolves."""
        return normal - self.blocks + floor_of(normal)[..., None] * np.eye(4)


def ratio(above: np.ndarray | float, below: np.ndarray) -> Floats:
    """Of sums, with 0 where both are empty."""
    return above / np.maximum(below, 1e-300)


def summing(owner: Indices, weight: Floats | float = 1.0, count: int | None = None) -> "sparray":
    """The sparse matrix that takes weighted sums of rows by their owners."""
    from scipy.sparse import csc_array

    entries = np.broadcast_to(weight, len(owner)), owner, np.arange(len(owner) + 1)
    return csc_array(entries, shape=(owner.max() + 1 if count is None else count, len(owner)))


def gram(owner: Indices, rows: Floats, weight: Floats) -> Floats:
    """For each owner, the weighted sum of its rows' outer products. Further weights are ignored."""
    sums = [summing(owner, weight[: len(rows)] * column) @ rows for column in rows.T]
    return np.stack(sums, 1)


def floor_of(blocks: Blocks) -> Floats:
    """The least information that each unknown is taken to have."""
    size = np.diagonal(blocks, axis1=1, axis2=2)
    return SINGULAR_VALUE_CUTOFF**2 * size.max(1, keepdims=True, initial=1e-100) + 1e-14 * size


def floored_inverse(blocks: Blocks, free: Mask) -> Blocks:
    """Of what is free in each block."""
    both = free[:, None] & free[..., None]
    diagonal = np.where(free, floor_of(blocks), 1)[..., None] * np.eye(4)
    return np.linalg.inv(blocks * both + diagonal) * both


class Equations:
    """The matrix of `linear`, with `normal` and `term_weight` in place of its diagonal.

    No solution moves a cluster as a whole: the mean step of its events, each unknown weighted by
    its precision, is zero. With equal weights, the loosest would give way for all the others.
    """

    def __init__(
        self,
        graph: Graph,
        levels: "Hierarchy",
        linear: Linearised,
        normal: Blocks,
        term_weight: Floats,
    ) -> None:
        from scipy import sparse

        data, count, n_rays = graph.data, len(normal), len(linear.jacobian)
        self.graph, self.added, self._term_weight = graph, linear.added(normal), term_weight
        self._levels = levels
        self.diagonal, self._split = linear.blocks + self.added, 4 * count
        jacobian = np.pad(linear.jacobian, [(0, len(term_weight)), (0, 0)])
        by_pair = sparse.coo_array(
            (linear.weight, (graph.pair, data.second)), (graph.pairs.shape[1], graph.n_nodes)
        )
        between = np.empty((by_pair.shape[0], 4, 4))
        for k, column in enumerate(-jacobian.T):
            by_pair.data = linear.weight * column[data.first]
            between[:, k] = by_pair @ jacobian
        row, column = np.c_[graph.pairs, graph.pairs[::-1], np.tile(np.arange(count), (2, 1))]
        order = by_event(row)
        blocks = np.concatenate([between, between.mT, self.diagonal])[order]
        entries = blocks, column[order], np.r_[0, np.bincount(row).cumsum()]
        self._of_events = sparse.bsr_array(entries, shape=(4 * count, 4 * count))

        pick = np.flatnonzero(data.second >= n_rays)
        ray = data.first[pick]
        coupling = (-linear.weight[pick, None] * jacobian[ray])[..., None]
        begins = np.searchsorted(graph.rays.event[ray], np.arange(count + 1))
        entries = coupling, data.second[pick] - n_rays, begins
        self._by_terms = sparse.bsr_array(entries, shape=(4 * count, len(term_weight))).tocsr()
        self._onto_terms = self._by_terms.T

    def times(self, steps: Float[np.ndarray, "unknowns columns"]) -> Floats:
        events, terms = steps[: self._split], steps[self._split :]
        on_terms = self._onto_terms @ events + self._term_weight[:, None] * terms
        return np.concatenate([self._of_events @ events + self._by_terms @ terms, on_terms])

    def solve(
        self, held: Mask, right: Float[np.ndarray, "unknowns columns"], tolerance: float
    ) -> Floats:
        """Until the residual is this share of `right`. Held unknowns get zeros."""
        from scipy.sparse.linalg import LinearOperator, cg

        is_free = ~held[:, None]
        free = self._events(is_free)
        members, cluster = summing(self.graph.cluster).tocsr(), self.graph.cluster

        def total(values: Floats) -> Floats:
            return (members @ values.reshape(len(cluster), -1))[cluster].reshape(values.shape)

        own = floored_inverse(self.diagonal, free[..., 0])
        part = free / np.where(free, np.diagonal(own, axis1=1, axis2=2)[..., None], 1)
        part = ratio(part, total(part))
        sets, within = self._levels.sets, self._levels.sets.T
        of_sets = self._levels.blocks + (sets @ self.added.reshape(-1, 16)).reshape(-1, 4, 4)
        of_sets = floored_inverse(of_sets, sets @ free[..., 0] > 0)

        def balanced(forces: Floats) -> Floats:
            """Less what holds the clusters in place."""
            forces = forces * is_free
            self._events(forces)[...] -= part * total(self._events(forces))
            return forces

        def guess(forces: Floats) -> Floats:
            """The preconditioner: each event, set and term gives way as if it were alone."""
            steps, on_events = np.empty_like(forces), self._events(forces)
            on_sets = (sets @ on_events.reshape(len(own), -1)).reshape(-1, 4, forces.shape[1])
            together = within @ (of_sets @ on_sets).reshape(len(on_sets), on_events[0].size)
            moves = own @ on_events + free * together.reshape(on_events.shape)
            self._events(steps)[...] = moves - free * total(part * moves)
            steps[self._split :] = forces[self._split :] / self._term_weight[:, None]
            return steps

        # The residual is judged in units in which every unknown counts alike.
        diagonal = pack_unknowns(np.diagonal(self.diagonal, axis1=1, axis2=2), self._term_weight)
        size = np.sqrt(diagonal)[:, None]

        def operator(apply: Callable[[Floats], Floats]) -> LinearOperator:
            def flat(vector: Floats) -> Floats:
                return apply(vector.reshape(right.shape)).ravel()

            return LinearOperator((right.size,) * 2, flat, dtype=np.float64)

        found, _ = cg(
            operator(lambda steps: balanced(self.times(steps / size)) / size),
            (balanced(right) / size).ravel(),
            rtol=tolerance,
            maxiter=_MOST_ITERATIONS,
            M=operator(lambda forces: guess(forces * size) * size),
        )
        return found.reshape(right.shape) / size

    def _events(self, columns: np.ndarray) -> np.ndarray:
        """A view, (events, 4, columns)."""
        return columns[: self._split].reshape(-1, 4, columns.shape[1])


class Hierarchy(NamedTuple):
    """Ever larger sets of events, each joined to the set to which it is most firmly linked.

    Such a set moves far more freely than its members do, which is what slows conjugate gradients.
    A preconditioner that also moves each set as a whole needs about as many steps at any size.
    """

    sets: "sparray"
    """(sets of all levels, events)."""
    blocks: Blocks
    """Of each set, from the data that lead out of it."""

    @classmethod
    def of(cls, graph: Graph, jacobian: Floats, weight: Floats) -> "Hierarchy":
        from scipy import sparse

        count, (first, second) = len(graph.events), graph.pairs
        strength, member = np.bincount(graph.pair, weight), np.arange(count)
        levels: list[Indices] = []
        joined_at = np.zeros(len(first), np.intp)
        while (apart := member[first] != member[second]).any():
            ends, size = (member[first[apart]], member[second[apart]]), member.max() + 1
            links = sparse.csr_array((strength[apart], ends), shape=(size, size))
            links = links + links.T
            linked = np.flatnonzero(n_links := np.diff(links.indptr))
            firmest = links.indices[Segments(n_links[linked]).argmin(-links.data)]
            joined_at[apart] = len(levels)
            levels.append(member := components(size, linked, firmest)[member])
        joined_at[first == second] = len(levels)  # A pick leads out of every set.

        # For each level and ray, the weight of the data that its set does not yet hold whole.
        depth, level = len(levels) + 1, joined_at[graph.pair]
        by_level = sum(
            np.bincount(depth * end + level, weight, depth * graph.n_nodes)
            for end in graph.data[:2]
        )
        leading_out = np.reshape(by_level, (-1, depth))[: len(jacobian), ::-1].cumsum(1)[:, ::-1].T
        sets, blocks = [], []
        for member, outward in zip(levels, leading_out[1:], strict=True):
            is_part = np.bincount(member)[member] < np.bincount(graph.cluster)[graph.cluster]
            parts = np.unique(member[is_part])
            sets.append(summing(member).tocsr()[parts])
            blocks.append(gram(member[graph.rays.event], jacobian, outward)[parts])
        return cls(sparse.vstack(sets, "csr"), np.concatenate(blocks))
