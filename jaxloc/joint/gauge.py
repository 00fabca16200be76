"""Conditions on the terms, for whatever ground truth leaves open.

Moving all events of a group together changes their times almost as the terms can. So the terms are
made to hold nothing that such a move would explain (Pavlis and Booker's projection): they average
zero, and the group as a whole stays where the model alone puts it.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxloc.joint.problem import Cluster, Expansion
from jaxloc.location.hypocentre import DEPTH, TIME
from jaxloc.numerics.trees import Indices

STIFFNESS = 1e3
"""A condition is this many times as sharp as the picks: firm, yet far from rounding."""
_LEAST_NEW_SHARE = 1e-4
"""A move whose pattern is a sum of the others', to within this, needs no condition of its own."""


def gauge_conditions(
    cluster: Cluster,
    plain: Expansion,
    term_group: Indices,
    unanchored: Bool[np.ndarray, "groups 4"],
) -> Float[np.ndarray, "conditions terms"]:
    """For the parameters that are `unanchored` in each group, from a least-squares expansion."""
    root_weight = np.sqrt(np.maximum(plain.term_weight[0], 1e-100))
    patterns = [cluster.by_term(plain.coupling[..., k])[0] / root_weight for k in range(4)]
    conditions = []
    for group, moves in enumerate(unanchored):
        basis: list[np.ndarray] = []
        for parameter in filter(moves.__getitem__, (TIME, 0, 1, DEPTH)):
            pattern = patterns[parameter] * (term_group == group)
            new = pattern - sum(unit * (unit @ pattern) for unit in basis)
            if np.linalg.norm(new) > _LEAST_NEW_SHARE * np.linalg.norm(pattern):
                basis.append(new / np.linalg.norm(new))
        conditions += basis
    return STIFFNESS * root_weight * np.reshape(conditions, (-1, cluster.n_terms))
