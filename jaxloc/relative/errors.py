"""Each event's errors about its cluster's centroid, from the solve's response to made-up errors.

The inverse of the normal matrix would take the data as independent and the model as exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxloc.location.hypocentre import DEPTH, TIME
from jaxloc.location.misfit import Penalties
from jaxloc.numerics.trees import Floats, Mask, take
from jaxloc.relative.equations import Blocks, floor_of, floored_inverse, summing
from jaxloc.relative.perturbations import Perturbations
from jaxloc.relative.positions import offsets_from_centroids_km
from jaxloc.relative.problem import Expansion
from jaxloc.relative.rounds import Rounds
from jaxloc.relative.velocities import bending, model_errors

_FEWEST, _MOST, _DATA_IN_ALL = 48, 1024, 8_000_000
"""Realisations: as many as make this many data, within those limits."""
_AT_ONCE, _NODES_AT_ONCE = 16, 200_000
"""Realisations in one solve: at least the first, and more in a small graph."""
_LOOSE = 10.0
"""An event counts fully in its centroid up to this many times the median error."""
_OF_DATA, _OF_MODEL = 1e-2, 1e-3
"""The tolerances of the solves. The model's errors are smooth, and converge last."""


class RelativeErrors(NamedTuple):
    """Covariances of the unknowns, which count from the anchors."""

    of_data: Blocks
    of_model: Blocks
    unseen: Blocks
    """As in `Covariance`, and a part of the first."""


def relative_errors(
    rounds: Rounds,
    expansion: Expansion,
    time_s: Floats,
    loss: Penalties,
    is_told: Mask,
    report: Callable[[float], None],
) -> RelativeErrors:
    """`is_told` (events, 4) is what has placed a cluster in its picks' stead."""
    problem, graph, linear = rounds.problem, rounds.problem.graph, take(expansion.linear, 0)
    count, free = problem.n_events, ~problem.split(problem.held)[0]
    report(0)
    reshaped, patterns_s = model_errors(
        rounds, time_s, linear, summing(graph.cluster) @ is_told == 0
    )
    equations = problem.equations(expansion)
    # No error can push an event where no datum feels it, and so none shows that it is unresolved.
    own = floored_inverse(equations.diagonal, free)
    unseen = (own * floor_of(equations.diagonal)[:, None]) @ own
    # An event that is far looser than the rest must not shake their centroid.
    spread_km2 = np.trace(own[:, :TIME, :TIME], axis1=1, axis2=2) + 1e-300
    usual_km2 = pd.Series(spread_km2).groupby(graph.cluster).transform("median").to_numpy()
    counts = np.minimum(_LOOSE**2 * usual_km2 / spread_km2, 1)
    portion = counts / np.bincount(graph.cluster, counts)[graph.cluster]

    def squares(steps: Floats) -> Blocks:
        """Their sum, about the centroid."""
        steps = steps.reshape(count, -1)
        steps = steps - (summing(graph.cluster, portion) @ steps)[graph.cluster]
        steps = steps.reshape(count, 4, -1) * free[..., None]
        return steps @ steps.mT

    def response(forces: Floats, tolerance: float) -> Blocks:
        steps = equations.solve(problem.held, forces, tolerance)
        return squares(steps[: 4 * count])

    wanted = np.clip(_DATA_IN_ALL // len(graph.group), _FEWEST, _MOST)
    size = max(_AT_ONCE, min(wanted, _NODES_AT_ONCE // graph.n_nodes))
    perturbations, random = Perturbations(rounds, linear, loss), np.random.default_rng(0)
    per_km = problem.engine.options.prior.prior_residual(0.0)[1]
    of_data, batches = 2 * unseen, round(wanted / size)
    pieces = np.array_split(range(size), min(1 + size * graph.n_nodes // _DATA_IN_ALL, size))
    for batch in range(batches):
        report((1 + batch) / (2 + batches))
        drawn = (perturbations.forces(random, len(piece)) for piece in pieces)
        forces = np.hstack([linear.onto_unknowns(graph, on_nodes) for on_nodes in drawn])
        forces[DEPTH : 4 * count : 4] += per_km * random.standard_normal((count, size))
        of_data += response(forces, _OF_DATA) / (batches * size)

    of_model = response(linear.onto_unknowns(graph, perturbations.forces_of(patterns_s)), _OF_MODEL)
    of_model += squares(reshaped)
    del perturbations  # It is as large as the data.
    # As much as the rays are seen to bend, the cluster is taken to be turned and sheared unseen.
    point = problem.hypocentres(rounds.best.unknowns)[0]
    place = np.stack([*point.coordinates, point.depth_km], 1)
    offsets_km = offsets_from_centroids_km(point.frame, place, graph.cluster)
    turned_km2 = bending(graph, linear, expansion.pull[0], offsets_km) * (offsets_km**2).sum(1)
    of_model[:, :TIME, :TIME] += (turned_km2[:, None] * free[:, :TIME])[..., None] * np.eye(3)
    return RelativeErrors(of_data, of_model, unseen)
