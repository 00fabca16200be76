"""Where each cluster lies as a whole.

Differences hardly tell that, and what they do tell rests on the details of the model.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxloc.joint.ground_truth import EventBounds
from jaxloc.joint.unknowns import pull_into_discs
from jaxloc.location.hypocentre import DEPTH
from jaxloc.numerics.trees import Floats, Indices, Mask
from jaxloc.relative.equations import ratio, summing
from jaxloc.relative.options import CAUCHY_WIDTH

Places = Float[np.ndarray, "events 4"]
_MOST_PROJECTIONS = 200


def common_moves(
    places: Places,
    cluster: Indices,
    limits: EventBounds,
    variance: Places,
    is_given: Mask,
    hold: bool,
) -> Places:
    """For each event, the move of its cluster. The other arguments are those of `Starts`."""
    members = summing(cluster)

    def mean(values: Floats, weight: Floats) -> Floats:
        return ratio(members @ (weight * values), members @ weight)[cluster]

    # Near the surface an event's depth error shrinks as it errs downward, so it must not weigh.
    by_cluster = pd.DataFrame(np.where(variance < np.inf, variance, np.nan)).groupby(cluster)
    usual = by_cluster.transform("median").to_numpy()
    looseness = np.nan_to_num(variance[:, :DEPTH].sum(1) / usual[:, :DEPTH].sum(1), nan=1, posinf=1)
    variance = variance.copy()
    variance[:, DEPTH] = np.where(variance[:, DEPTH] < np.inf, looseness * usual[:, DEPTH], np.inf)

    # An event that went astray alone must not take its cluster along.
    back, is_own = limits.start - places, variance < np.inf
    by_cluster = pd.DataFrame(np.where(is_own, back, np.nan)).groupby(cluster)
    square = np.nan_to_num(np.square(back - by_cluster.transform("median").to_numpy()) / variance)
    weight = 1 / variance / (1 + square / CAUCHY_WIDTH**2)
    by_origins = is_placed_by_origins(cluster, variance, is_given, hold)
    moves = mean(back, np.where(by_origins, is_given, weight))

    # The nearest move that the ground truth allows; or, if none does, the least at odds with it.
    is_true = limits.variance < np.inf
    for _ in range(_MOST_PROJECTIONS if is_true.any() else 0):
        allowed = np.clip(places + moves, limits.lower, limits.upper)
        pull_into_discs(allowed, limits.radius_km)
        missing = np.where(is_true, allowed - places - moves, 0)
        if np.abs(further := mean(missing, missing != 0)).max() < 1e-9:
            break
        moves += further
    return moves


def is_placed_by_origins(cluster: Indices, variance: Places, is_given: Mask, hold: bool) -> Mask:
    """(events, 4): as was asked, or because no event of the cluster could be located alone."""
    members = summing(cluster)
    by_cluster = members @ is_given > 0 if hold else members @ (variance < np.inf) == 0
    return np.asarray(by_cluster)[cluster]


def without_truth(limits: EventBounds, cluster: Indices) -> tuple[Places, Places]:
    """The lower and upper limits that leave every event free to find its place in its cluster."""
    is_true = limits.variance < np.inf
    others = (
        pd.DataFrame(np.where(is_true, np.nan, end)).groupby(cluster)
        for end in (limits.lower, limits.upper)
    )
    lower, upper = (ends.transform("median").to_numpy() for ends in others)
    is_loosened = is_true & (lower < upper)
    lower = np.where(is_loosened, np.minimum(lower, limits.lower), limits.lower)
    return lower, np.where(is_loosened, np.maximum(upper, limits.upper), limits.upper)
