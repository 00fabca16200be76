"""The sides of a 3-D model as bounds on a cluster.

The cluster is solved freely, in the model's continuation, and an event that ends outside then goes
back alone. Held on the side during the solve, it would drag the others as false ground truth does.
"""

import numpy as np

from jaxloc.catalogue.edges import steps_within_sides
from jaxloc.joint.unknowns import JointProblem
from jaxloc.numerics.trees import Floats

_RIDGE_SHARE = 1e-9
"""Of a normal matrix's trace: enough to invert it where parameters are held or unresolved."""


def within_sides(cluster: JointProblem, unknowns: Floats) -> Floats:
    """One trial's unknowns, with each event at its likeliest place inside, given the rest."""
    outline = cluster.engine.model.outline
    if outline is None or outline.holds(cluster.hypocentres(unknowns)[0].position).all():
        return unknowns
    free, normal = ~cluster.split(cluster.held)[0], cluster.expand(unknowns[None]).normal[0]
    is_free = free[:, None] & free[..., None]
    ridge = _RIDGE_SHARE * (1 + np.trace(normal, axis1=1, axis2=2))[:, None, None] * np.eye(4)
    covariance = np.linalg.inv(normal * is_free + ridge) * is_free
    unknowns = unknowns.copy()
    places = cluster.split(unknowns)[0]
    places[:] = steps_within_sides(cluster.engine, cluster.anchors, places, covariance)
    return cluster.clip(unknowns)
