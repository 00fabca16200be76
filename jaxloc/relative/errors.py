"""Each event's errors about its cluster's centroid, from the solve's response to made-up errors.

The inverse of the normal matrix would take the data as independent and the model as exact.
"""

import numpy as np

from jaxloc.location.hypocentre import DEPTH
from jaxloc.numerics.linalg import Covariance, is_unbounded
from jaxloc.relative.equations import Equations, floor_of, floored_inverse, summing
from jaxloc.relative.perturbations import Perturbations
from jaxloc.relative.problem import Relocation
from jaxloc.relative.velocities import ModelErrors

_FEWEST, _MOST, _DATA_IN_ALL = 64, 1024, 10_000_000
"""Realisations: as many as make this many data, within those limits."""
_AT_ONCE, _NODES_AT_ONCE = 16, 200_000
_TOLERANCE = 3e-3


def relative_covariance(
    problem: Relocation, equations: Equations, of_data: Perturbations, of_model: ModelErrors
) -> Covariance:
    """Of the unknowns, which count from the anchors."""
    graph, count, free = problem.graph, problem.n_events, ~problem.split(problem.held)[0]
    # No error can push an event where no datum feels it, and so none shows that it is unresolved.
    normal = equations.linear.blocks + equations.added
    own = floored_inverse(normal, free)
    unseen = (own * floor_of(normal)[:, None]) @ own
    counts = ~np.diagonal(is_unbounded(own, unseen), axis1=1, axis2=2).any(1)
    centroids = summing(
        graph.cluster, counts / np.bincount(graph.cluster, counts).clip(1)[graph.cluster]
    )

    wanted = np.clip(_DATA_IN_ALL // len(graph.group), _FEWEST, _MOST)
    size = max(_AT_ONCE, min(wanted, _NODES_AT_ONCE // graph.n_nodes))
    squares, batches = np.zeros((count, 4, 4)), round(wanted / size)
    random, per_km = np.random.default_rng(0), problem.engine.options.prior.prior_residual(0.0)[1]
    for _ in range(batches):
        forces = equations.onto_unknowns @ of_data.forces(random, of_model.draw(random, size))
        forces[DEPTH : 4 * count : 4] += per_km * random.standard_normal((count, size))
        steps = equations.solve(problem.hierarchy, problem.held, forces, _TOLERANCE)
        steps = steps[: 4 * count].reshape(count, -1)
        steps = (steps - (centroids @ steps)[graph.cluster]).reshape(count, 4, size)
        squares += steps @ steps.mT
    finite = squares / (batches * size) + 2 * unseen
    return Covariance(finite * (free[:, None] & free[..., None]), unseen)
