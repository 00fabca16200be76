"""How wrong the model is, as the residuals show it, and what that does to the events.

Wrong velocities stretch a cluster, and leave no trace in its differences. They also put it in the
wrong place, from which it has the wrong rays. Velocities that vary sideways turn and shear it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxloc.bulletin.differences import Kind
from jaxloc.location.hypocentre import DEPTH, TIME
from jaxloc.numerics.quantiles import MEDIAN_SQUARE
from jaxloc.numerics.trees import Floats
from jaxloc.relative.equations import Linearised, floored_inverse, gram, summing
from jaxloc.relative.linking import Graph
from jaxloc.relative.options import CAUCHY_WIDTH
from jaxloc.relative.positions import group_means
from jaxloc.relative.rounds import Rounds

_USUAL_ERROR = 0.05
"""The standard deviation of a slowness, as a share of it, before the picks have told anything."""
_ITERATIONS = 5


class _Explained(NamedTuple):
    """The terms as wrong slownesses, a move of each cluster, and a scatter of their own."""

    slower: Float[np.ndarray, "3"]
    """By what share P, S and the vertical part of every path are slower than in the model."""
    spread: Float[np.ndarray, "3 3"]
    """A square root of the covariance of that."""
    moves: Float[np.ndarray, "clusters 4 7"]
    """How picks misplace each cluster: by each slowness, and by four independent errors."""


class ModelErrors(NamedTuple):
    """The squares of `moves`, and of the responses to `patterns_s`, add up to the covariance."""

    moves: Float[np.ndarray, "events 4 causes"]
    patterns_s: Float[np.ndarray, "rays patterns"]
    """Independent errors of the rays, each of one standard deviation."""


def model_errors(
    rounds: Rounds, time_s: Floats, linear: Linearised, is_picked: Bool[np.ndarray, "clusters 4"]
) -> ModelErrors:
    """`is_picked` are the parameters in which the picks have placed each cluster."""
    problem, graph, unknowns = rounds.problem, rounds.problem.graph, rounds.best.unknowns
    event, (time_s, terms_s) = graph.rays.event, np.split(time_s, [len(graph.rays.event)])
    point, places = problem.hypocentres(unknowns)[0], problem.split(unknowns)[0]
    travel_s = time_s - places[event, TIME]
    by_wave_s = travel_s[:, None] * np.eye(2)[graph.is_shear]
    distance_km = problem.engine.inspect(problem.rays, point)[0].distance_km
    tau_s = travel_s - distance_km * np.hypot(*linear.jacobian.T[:2])
    slower, spread, moves = _explain(rounds, linear, np.c_[by_wave_s, tau_s], -terms_s)
    if stated := problem.engine.options.velocity_error:
        slower, spread = np.copysign([stated, stated, 0], slower[0]), np.diag([0, 0, stated])

    # The first cause is the likeliest error, and the others are in doubt.
    slower = np.c_[slower, spread, np.zeros((3, 4))]
    moves = np.dstack([moves[..., :3] @ slower[:, :4], moves[..., 3:]]) * is_picked[..., None]
    # The layers above a cluster misplace it in depth; its own layer stretches it, and errs apart.
    slower, moves = slower[:2], moves[graph.cluster]
    reshaped = [(stated or _USUAL_ERROR) * places * (np.arange(4) == DEPTH)]
    patterns_s = by_wave_s @ slower - np.einsum("ri,rij->rj", linear.jacobian, moves[event])

    # At another depth, discontinuities cut a cluster elsewhere, which no linear response follows.
    # So it is solved again, one standard deviation above and below where it likeliest lies.
    if (down_km := moves[:, DEPTH, 1:]).any():
        downward = down_km / np.maximum(np.linalg.norm(down_km, axis=1, keepdims=True), 1e-300)
        for side in (-1, 1):
            causes = np.c_[np.ones(len(moves)), side * downward]
            later_s = np.vecdot(by_wave_s, (causes @ slower.T)[event])
            reshaped.append(rounds.reshaping(-np.vecdot(moves, causes[:, None]), later_s) / 2**0.5)
        patterns_s, downward = patterns_s[:, 1:], downward[event]
        patterns_s -= downward * np.vecdot(patterns_s, downward)[:, None]
    # What is common to a path goes into its term, and moves nothing.
    patterns_s = patterns_s - group_means(patterns_s, graph.cluster_path)
    return ModelErrors(np.dstack(reshaped), patterns_s)


def _explain(rounds: Rounds, linear: Linearised, parts_s: Floats, late_s: Floats) -> _Explained:
    """`parts_s` (rays, 3) is the time that each of the slownesses scales."""
    problem, graph, n_rays = rounds.problem, rounds.problem.graph, len(parts_s)
    found = _Explained(
        np.zeros(3), _USUAL_ERROR * np.eye(3), np.zeros((graph.cluster.max() + 1, 4, 7))
    )
    if not len(late_s):
        return found
    pick, term_weight = np.flatnonzero(graph.data.kind == Kind.PICK), linear.degree[n_rays:]
    sums = summing(graph.data.second[pick] - n_rays, linear.weight[pick])
    means = sums @ np.c_[linear.jacobian, parts_s][graph.data.first[pick]] / term_weight[:, None]
    jacobian, columns = means[:, :4], np.c_[means[:, 4:], late_s]
    cluster, present = pd.factorize(graph.cluster[graph.rays.event[graph.term_ray]])
    free = (summing(graph.cluster) @ ~problem.split(problem.held)[0] > 0)[present]
    spare = max(len(late_s) - free.sum() - 3, 1) / len(late_s)
    scatter_s2, left_s = np.median(late_s**2), np.zeros_like(late_s)
    for _ in range(_ITERATIONS):
        weight = 1 / (scatter_s2 + 1 / term_weight + (left_s / CAUCHY_WIDTH) ** 2)
        products = gram(cluster, np.c_[jacobian, columns], weight)
        inverse = floored_inverse(products[:, :4, :4], free)
        moves = inverse @ products[:, :4, 4:]
        unexplained = columns - np.einsum("ti,tij->tj", jacobian, moves[cluster])
        normal = (weight * unexplained.T) @ unexplained
        covariance = np.linalg.inv(normal[:3, :3] + np.eye(3) / _USUAL_ERROR**2)
        slower = covariance @ normal[:3, 3]
        left_s = unexplained @ np.r_[-slower, 1]
        seen_s2 = np.median(left_s**2) / MEDIAN_SQUARE / spare
        scatter_s2 = np.maximum(seen_s2 - np.median(1 / term_weight), 0)
    size, axes = np.linalg.eigh(inverse)
    found.moves[present] = np.dstack([moves[..., :3], axes * np.sqrt(size.clip(0))[:, None]])
    return _Explained(slower, np.linalg.cholesky(covariance), found.moves)


def bending(graph: Graph, linear: Linearised, pull: Floats, offsets_km: Floats) -> float:
    """The mean square of the angles, in radians, by which paths leave in the wrong azimuths.

    No layered model can be blamed for those. They show as residuals that grow across each ray.
    """
    data, path = graph.data, graph.cluster_path[graph.data.first]
    east, north = group_means(linear.jacobian[:, :2], graph.cluster_path).T
    x, y, z = offsets_km[graph.rays.event].T
    moves = np.c_[north * x - east * y, east * x + north * y, z]
    moves = np.pad(
        moves - group_means(moves, graph.cluster_path), [(0, len(graph.term_ray)), (0, 0)]
    )
    moves = data.across(moves)
    normal, scores = gram(path, moves, linear.weight), summing(path, pull) @ moves
    # What grows along a ray or with depth may pass for bending, so it is fitted too. On a thin
    # fault that leaves little to go by, and so the lesser of the two estimates serves.
    blamed = (np.linalg.pinv(normal[:, 1:, 1:], hermitian=True) @ normal[:, 1:, :1])[..., 0]
    score = scores[:, 0] - (blamed * scores[:, 1:]).sum(1)
    information = (normal[:, 0, 0] - (blamed * normal[:, 0, 1:]).sum(1)).clip(0)
    return min(_mean_square(score, information), _mean_square(scores[:, 0], normal[:, 0, 0]))


def _mean_square(score: Floats, information: Floats) -> float:
    """Of what the paths measure, less their noise. They count alike once they tell more than it."""
    square = 0.0
    for _ in range(_ITERATIONS):
        weight = 1 / (1 + square * information) ** 2
        square = max(weight @ (score**2 - information) / max(weight @ information**2, 1e-300), 0)
    return square
