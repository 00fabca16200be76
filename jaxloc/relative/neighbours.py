"""Which events to link by the differences of their picks."""

import numpy as np
from jaxtyping import Float, Int

from jaxloc.joint.winnowing import components
from jaxloc.numerics.trees import Indices, Mask

Points = Float[np.ndarray, "events axes"]
Pairs = Int[np.ndarray, "2 pairs"]


def nearby_pairs(points: Points, wanting: Mask, count: int, reach_km: float) -> Pairs:
    """Each `wanting` event with its `count` nearest within reach. Every pair comes once.

    A tight group has all its neighbours within itself, so groups are then joined to the nearest.
    """
    from scipy.spatial import KDTree

    ranks = range(1, min(count + 1, len(points)) + 1)
    own = np.flatnonzero(wanting)
    found = KDTree(points).query(points[own], ranks, distance_upper_bound=reach_km)[1]
    pairs: Pairs = np.array([own.repeat(len(ranks)), found.ravel()])
    pairs = pairs[:, (pairs[1] < len(points)) & (pairs[0] != pairs[1])]
    while (more := _bridges(points, components(len(points), *pairs), wanting, reach_km)).size:
        pairs = np.c_[pairs, more]
    return np.array(np.divmod(np.unique(pairs.min(0) * len(points) + pairs.max(0)), len(points)))


def _bridges(points: Points, group: Indices, wanting: Mask, reach_km: float) -> Pairs:
    """For each group, the closest pair of a `wanting` member and an event of another group."""
    from scipy.spatial import KDTree

    distance_km, partner = np.full(len(points), np.inf), np.zeros(len(points), np.intp)
    # Any two groups differ in some bit of their numbers, so a few searches cover all pairs.
    for bit, side in np.ndindex(int(group.max()).bit_length(), 2):
        is_here = group >> bit & 1 == side
        here, there = np.flatnonzero(is_here & wanting), np.flatnonzero(~is_here)
        km, nearest = KDTree(points[there]).query(points[here], distance_upper_bound=reach_km)
        closer = km < distance_km[here]
        distance_km[here[closer]], partner[here[closer]] = km[closer], there[nearest[closer]]
    order = np.lexsort((distance_km, group))
    best = order[np.unique(group[order], return_index=True)[1]]
    best = best[distance_km[best] < np.inf]
    return np.array([best, partner[best]])
