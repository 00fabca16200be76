"""The misfit of a graph of picks and differences, for the joint descent.

A term's unknown is the time of its node, and so minus the station's delay. There is one trial.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.joint.unknowns import JointProblem, pack_unknowns, reweighting
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats, Mask, take
from jaxloc.relative.equations import Equations, Hierarchy, Linearised
from jaxloc.relative.linking import Graph

_STEP_TOLERANCE = 1e-2
"""What a step leaves undone, the next one does."""


class Expansion(NamedTuple):
    """See `joint.problem.Expansion` for the first four."""

    misfits: Float[np.ndarray, "1 events"]
    descent: Float[np.ndarray, "1 unknowns"]
    normal: Float[np.ndarray, "1 events 4 4"]
    term_weight: Float[np.ndarray, "1 terms"]
    linear: Linearised
    pull: Float[np.ndarray, "1 data"]
    """Half the fall in misfit for each second that a prediction gains."""


@dataclasses.dataclass(frozen=True, eq=False)
class Relocation(JointProblem[Expansion]):
    """The misfit is the sum of `share` times the penalty of each residual in its `sigma_s`.

    No step moves a cluster as a whole: see `Equations`.
    """

    engine: Engine
    graph: Graph
    rays: Events
    anchors: Hypocentre
    lower: Floats
    upper: Floats
    radius_km: Floats
    sigma_s: Floats
    share: Floats
    """How much of a datum is its own, and not told by others too."""
    hierarchy: Hierarchy | None = None
    """The preconditioner, which `weighted` makes."""

    def weighted(self, sigma_s: Floats, share: Floats, jacobian: Floats) -> "Relocation":
        hierarchy = Hierarchy.of(self.graph, jacobian, share / sigma_s**2)
        return self.replace(sigma_s=sigma_s, share=share, hierarchy=hierarchy)

    def times(self, unknowns: Floats) -> tuple[Floats, Float[np.ndarray, "rays 4"]]:
        """Of every node, for one vector of unknowns; and the rays' derivatives by their events'."""
        residual, first, _ = self.residuals_of(self.rays, unknowns)
        assert first is not None
        jacobian = np.concatenate([*first, np.ones_like(residual)], axis=1)
        return np.r_[-residual[:, 0], self.split(unknowns)[1]], jacobian

    def expand(self, unknowns: Floats, change: Floats | float = 0.0) -> Expansion:
        graph, data = self.graph, self.graph.data
        time_s, jacobian = self.times(unknowns[0])
        residual_s = data.observed_s + np.ravel(change) - data.across(time_s)
        loss = self.engine.penalties(residual_s / self.sigma_s)
        per_s = self.share / self.sigma_s
        weight = reweighting(loss) * per_s / self.sigma_s
        linear, pull = Linearised.of(graph, jacobian, weight), loss.influence * per_s
        descent = self._onto_unknowns(linear, pull)
        on_events = self.split(descent)[0]
        alone = self.by_event(self.share * loss.penalty), on_events, linear.blocks
        misfits, on_events[:], normal = self.with_depth_prior(*alone, unknowns)
        term_weight = linear.degree[len(jacobian) :]
        return take(Expansion(misfits, descent, normal, term_weight, linear, pull), None)

    def equations(self, expansion: Expansion) -> Equations:
        linear, normal, term_weight = take((expansion.linear, *expansion[2:4]), 0)
        assert self.hierarchy is not None
        return Equations(self.graph, self.hierarchy, linear, normal, term_weight)

    def solve(self, expansion: Expansion, held: Mask, right: Floats) -> Floats:
        return self.equations(expansion).solve(held[0], right[0], _STEP_TOLERANCE)[None]

    def forecast(self, expansion: Expansion, step: Floats) -> tuple[Floats, Floats]:
        (moves, terms_s), linear = self.split(step[0]), take(expansion.linear, 0)
        rays_s = np.einsum("ri,ri->r", linear.jacobian, self.rays.by_event.spread(moves))
        later_s = self.graph.data.across(np.r_[rays_s, terms_s])
        resisting = linear.weight * later_s
        on_events = np.einsum("eij,ej->ei", linear.added(expansion.normal[0]), moves)
        on_terms = (expansion.term_weight[0] - linear.degree[len(rays_s) :]) * terms_s
        left = expansion.descent - pack_unknowns(on_events, on_terms)
        gains = self.by_event(later_s * (2 * expansion.pull[0] - resisting))
        gains = gains - (moves * on_events).sum(1)
        return left - self._onto_unknowns(linear, resisting), gains[None]

    def _onto_unknowns(self, linear: Linearised, pull: Floats) -> Floats:
        forces = self.graph.data.onto_nodes(pull, self.graph.n_nodes, -1)
        return linear.onto_unknowns(self.graph, forces[:, None])[:, 0]

    def by_event(self, values: Floats) -> Floats:
        """Sums over the data, of which a difference gives half to each of its events."""
        sums, (first, second) = np.bincount(self.graph.pair, values), self.graph.pairs
        return np.add(*(np.bincount(end, sums, self.n_events) for end in (first, second))) / 2
