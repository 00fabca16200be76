"""The size of each group's errors, from its own residuals, and so the weights.

A datum's variance is α times the square of its stated sigma, plus β times that of its separation:
between its two events, or for a pick between its event and the centroid.
"""

from typing import NamedTuple

import numpy as np

from jaxloc.bulletin.differences import Kind
from jaxloc.joint.sigmas import WORTH_OF_DEFAULT
from jaxloc.numerics.quantiles import MEDIAN_SQUARE
from jaxloc.numerics.trees import Floats, Mask
from jaxloc.relative.data import GROUPS
from jaxloc.relative.equations import floored_inverse, gram, ratio
from jaxloc.relative.linking import Graph
from jaxloc.relative.neighbours import Points
from jaxloc.relative.options import CAUCHY_WIDTH
from jaxloc.relative.positions import group_means

OUTLIER_SIGMAS = 6.0
"""Beyond this a datum is reported as an outlier. It is the loss that has set it aside."""

_SAMPLE, _ITERATIONS = 100_000, 6
"""The most data that a scale is fitted to, and the passes over them. Each round fits anew."""
_LEAST_REDUNDANCY = 0.05
"""A residual that keeps less of its variance says too little of its sigma."""
_NODES, _DENSITY = np.polynomial.hermite_e.hermegauss(60)


class Scales(NamedTuple):
    """An entry for each of `GROUPS`."""

    alpha: Floats
    beta_s2_per_km2: Floats
    shared: Floats
    """The part of the variance that belongs to the rays, and so recurs in their other data."""

    @classmethod
    def as_stated(cls) -> "Scales":
        return cls(np.ones(len(GROUPS)), np.zeros(len(GROUPS)), np.ones(len(GROUPS)))

    def sigma_s(self, graph: Graph, apart_km2: Floats) -> Floats:
        alpha, beta = self.alpha[graph.group], self.beta_s2_per_km2[graph.group]
        return np.sqrt(alpha * graph.data.stated_s**2 + beta * apart_km2)


class Sharing(NamedTuple):
    """How the data share their rays. Differences of picks and of waveforms count apart."""

    n_events: Floats
    """Per datum: how many events are linked on its path, its own included. The mean of its ends."""
    portion: Floats
    """A half for picks that are also in catalogue differences, and for those; else 1."""

    @classmethod
    def of(cls, graph: Graph) -> "Sharing":
        data, n_events = graph.data, np.full(len(graph.group), 2.0)
        n_links = {kind: data.onto_nodes(data.kind == kind, graph.n_nodes) for kind in Kind}
        for kind in (Kind.CATALOGUE, Kind.CORRELATION):
            own = data.kind == kind
            first, second = (n_links[kind][end[own]] for end in data[:2])
            n_events[own] = 1 + (first + second) / 2
        is_twice = (n_links[Kind.PICK] > 0) & (n_links[Kind.CATALOGUE] > 0)
        return cls(n_events, 1 - 0.5 * (is_twice[data.first] & (data.kind != Kind.CORRELATION)))

    def shares(self, graph: Graph, scales: Scales) -> Floats:
        """The n (n - 1) / 2 differences of n picks then weigh exactly as those picks do."""
        return self.portion / (1 + scales.shared[graph.group] * (self.n_events / 2 - 1))


def separations_km2(graph: Graph, points: Points) -> Floats:
    """Squared, of each datum."""
    first, second = graph.pairs
    other = np.where(
        (first == second)[:, None], group_means(points, graph.cluster)[first], points[second]
    )
    return np.square(points[first] - other).sum(1)[graph.pair]


def redundancies(
    graph: Graph, sharing: Sharing, scales: Scales, jacobian: Floats, weight: Floats, free: Mask
) -> Floats:
    """The share of its variance that each residual keeps, with each event fitted in its turn."""
    data, n_rays = graph.data, len(jacobian)
    is_waveform = data.kind == Kind.CORRELATION
    degree = np.array(
        [data.onto_nodes(weight * own, graph.n_nodes) for own in (~is_waveform, is_waveform)]
    )
    inverse = floored_inverse(gram(graph.rays.event, jacobian, degree.sum(0)), free)
    reach = np.einsum("ri,rij,rj->r", jacobian, inverse[graph.rays.event], jacobian)
    leverage = (degree * np.r_[reach, np.zeros(graph.n_nodes - n_rays)]).ravel()
    first, second = (leverage[end + graph.n_nodes * is_waveform] for end in data[:2])
    shared = scales.shared[graph.group]
    of_links = 1 - (first + second) / 2 * (shared + (1 - shared) * 2 / sharing.n_events)
    of_picks = (1 - first) * (1 - ratio(weight, degree[0, data.second]))
    return np.where(data.kind == Kind.PICK, of_picks, of_links)


def fit_scales(
    graph: Graph, residual_s: Floats, apart_km2: Floats, redundancy: Floats, share: Floats
) -> Scales:
    """Robustly. The stated sigmas count as a few degrees of freedom."""
    scales = Scales.as_stated()
    for number, (kind, _) in enumerate(GROUPS):
        own = np.flatnonzero((graph.group == number) & (redundancy > _LEAST_REDUNDANCY))
        if not len(own):
            continue
        some = own[:: 1 + len(own) // _SAMPLE]
        freedom = (share * redundancy)[some] * len(own) / len(some)
        parts = np.array([graph.data.stated_s[some] ** 2, apart_km2[some]])
        alpha, beta = _fit_variance(residual_s[some] ** 2 / redundancy[some], parts, freedom)
        scales.alpha[number], scales.beta_s2_per_km2[number] = alpha, beta
        if kind is Kind.CORRELATION:
            variance = alpha * graph.data.stated_s[own] ** 2 + beta * apart_km2[own]
            weighted = residual_s[own] / np.sqrt(variance)
            scales.shared[number] = _shared_part(graph, own, weighted, redundancy[own])
    return scales


def path_factors(graph: Graph, weighted: Floats, redundancy: Floats, share: Floats) -> Floats:
    """Per datum: the sigma of its kind on its path, over that of its group.

    Some stations are far or noisy. The group's sigma counts as a few degrees of freedom.
    """
    key = graph.cluster_path[graph.data.first] * len(Kind) + graph.data.kind
    freedom = share * np.where(redundancy > _LEAST_REDUNDANCY, redundancy, 0)
    square = weighted**2 / np.maximum(redundancy, _LEAST_REDUNDANCY)
    total = WORTH_OF_DEFAULT + np.bincount(key, freedom)
    factor = np.ones(len(total))
    for _ in range(_ITERATIONS):
        seen = np.bincount(key, freedom * _bounded(square / factor[key])) / _GAUSSIAN_BOUNDED
        factor = (WORTH_OF_DEFAULT + factor * seen) / total
    return np.sqrt(factor)[key]


def _bounded(square: Floats) -> Floats:
    """The square of a residual in sigmas, as far as the loss heeds it."""
    return square / (1 + square / CAUCHY_WIDTH**2)


_GAUSSIAN_BOUNDED = np.average(_bounded(_NODES**2), weights=_DENSITY)


def _fit_variance(square_s2: Floats, parts: Floats, freedom: Floats) -> Floats:
    """α and β, by Fisher scoring."""
    trust = freedom.sum() / (freedom.sum() + WORTH_OF_DEFAULT)
    found = np.array([trust * np.median(square_s2 / parts[0]) / MEDIAN_SQUARE + 1 - trust, 0])
    for _ in range(_ITERATIONS):
        variance = found @ parts
        rows = parts / variance
        normal = (rows * freedom) @ rows.T
        right = rows @ (freedom * _bounded(square_s2 / variance)) / _GAUSSIAN_BOUNDED
        normal[0, 0] += WORTH_OF_DEFAULT / found[0] ** 2
        right[0] += WORTH_OF_DEFAULT / found[0] ** 2
        size = np.sqrt(np.diag(normal)) + 1e-150
        best = np.linalg.lstsq(normal / np.outer(size, size), right / size)[0] / size
        if best[1] <= 0:
            best = np.array([right[0] / normal[0, 0], 0])
        elif best[0] < (least := found[0] / 4):  # The stated sigmas resist more as it falls.
            best = np.array([least, max(right[1] - normal[0, 1] * least, 0) / normal[1, 1]])
        found = best
    return found


def _shared_part(graph: Graph, own: np.ndarray, weighted: Floats, redundancy: Floats) -> float:
    """From how much more a ray's residuals add up to than they would if they were independent."""
    is_kept = np.abs(weighted) < OUTLIER_SIGMAS
    own, heeded = own[is_kept], (weighted / np.sqrt(redundancy))[is_kept]
    data = graph.data._replace(first=graph.data.first[own], second=graph.data.second[own])
    count = data.onto_nodes(None, graph.n_nodes)
    sums = data.onto_nodes(heeded, graph.n_nodes, -1)
    squares = data.onto_nodes(heeded**2, graph.n_nodes)
    seen = count > 1
    possible = (squares * (count - 1) / 2)[seen] / count[seen]
    excess = (sums**2 - squares)[seen] / count[seen]
    return float(np.clip(excess.sum() / possible.sum(), 0, 1)) if possible.any() else 1.0
