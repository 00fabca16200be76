"""The Gauss-Newton step of a cluster within its hard limits: bounds, and discs for epicentres."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.joint.unknowns import Expanded, JointProblem
from jaxloc.numerics.trees import Floats, Mask, put, take

_MOST_PASSES = 8
_GOOD_SHARE = 0.8
"""A step that keeps this share of its gain when cut back to the bounds is not solved for again."""
_MOST_DISC_ITERATIONS = 100
_DISC_DAMPING = 1e-4
"""In 1 / radius². Without its discs a cluster may be free to drift; this keeps that finite."""
_CENTRING, _TO_BOUNDARY = (0.02, 0.5), 0.98
"""An interior-point step aims at such a share of the gap, and goes this far to a boundary."""


class Proposal(NamedTuple):
    """A step for each trial, and what the expansion predicts after it."""

    unknowns: Floats
    descent: Floats
    event_gains: Floats
    gain: Floats
    settled: Mask
    """Whether it is known which bounds the best step meets."""


def propose(
    cluster: JointProblem[Expanded], expansion: Expanded, unknowns: Floats, held: Mask
) -> Proposal:
    """Unknowns that cross a bound stop on it, those that pull away are let go, and so on."""
    below = (unknowns <= cluster.lower) & (expansion.descent < 0) & ~held
    above = (unknowns >= cluster.upper) & (expansion.descent > 0) & ~held
    proposal, below, above = _one_pass(cluster, expansion, unknowns, held, below, above)
    for _ in range(_MOST_PASSES):
        if not len(again := np.flatnonzero(~proposal.settled)):
            break
        rest, start, *limits = take((expansion, unknowns, below, above), again)
        put((proposal, below, above), again, _one_pass(cluster, rest, start, held, *limits))
    return proposal


def _one_pass(
    cluster: JointProblem[Expanded],
    expansion: Expanded,
    start: Floats,
    held: Mask,
    below: Mask,
    above: Mask,
) -> tuple[Proposal, Mask, Mask]:
    """The step with some unknowns on their bounds, and which should be there next."""

    def outlook(end: Floats) -> tuple[Floats, Floats, Floats]:
        descent, event_gains = cluster.forecast(expansion, end - start)
        return descent, event_gains, ((end - start) * (expansion.descent + descent)).sum(-1)

    forced = np.where(below, cluster.lower, np.where(above, cluster.upper, start))
    remaining = (
        expansion if (forced == start).all() else expansion._replace(descent=outlook(forced)[0])
    )
    wanted = forced + _step_within_discs(cluster, remaining, forced, held | below | above)
    allowed = np.where(held, start, cluster.clip(wanted))
    descent, _, gain = seen = outlook(allowed)
    under, over = wanted < cluster.lower, wanted > cluster.upper
    settled = np.ones(len(start), bool)
    if (under | over | (forced != start)).any():
        descent, _, full_gain = outlook(wanted)
        settled = gain >= _GOOD_SHARE * full_gain
        # Unknowns that were sent to a bound together may not all belong there.
        settled &= ~((forced != start) & np.where(below, descent > 0, descent < 0)).any(-1)
    below, above = under | (below & (descent < 0)), over | (above & (descent > 0))
    return Proposal(allowed, *seen, settled), below, above


def _step_within_discs(
    cluster: JointProblem[Expanded], expansion: Expanded, start: Floats, held: Mask
) -> Floats:
    """The discs push back on a few epicentres, so one elimination serves for any push."""
    discs = cluster.discs
    if not len(discs):
        return cluster.solve(expansion, held, expansion.descent[..., None])[..., 0]
    radius_km, normal = cluster.radius_km[discs], expansion.normal.copy()
    radius_km2 = np.maximum(radius_km, 1e-6)[:, None, None] ** 2
    normal[:, discs, :2, :2] += _DISC_DAMPING * np.eye(2) / radius_km2
    index = (4 * discs[:, None] + np.arange(2)).ravel()
    right = np.zeros((*start.shape, 1 + len(index)))
    right[..., 0], right[:, index, 1 + np.arange(len(index))] = expansion.descent, 1
    solved = cluster.solve(expansion._replace(normal=normal), held, right)
    step, response = solved[..., 0], solved[..., 1:]

    scale_km = radius_km.repeat(2)
    compliance = response[:, index] / np.outer(scale_km, scale_km)
    force = _disc_forces(compliance, (start + step)[:, index] / scale_km) / scale_km
    return step - (response @ force[..., None])[..., 0]


def _disc_forces(
    compliance: Float[np.ndarray, "trials n n"], wanted: Float[np.ndarray, "trials n"]
) -> Floats:
    """The least force f for which every pair of `wanted - compliance f` is in the unit disc.

    Each disc pulls its pair y towards its centre with the force μ y. The multipliers μ ≥ 0 are
    found by a primal-dual interior-point method, in which `slack` tends to 1 - |y|².
    """
    trials, size = wanted.shape
    pairs = trials, size // 2, 2
    stiffness = 1 / np.diagonal(compliance, axis1=1, axis2=2).reshape(pairs).mean(-1)
    multiplier = stiffness * (1 + np.linalg.norm(wanted.reshape(pairs), axis=-1))
    slack = np.ones_like(multiplier)
    for _ in range(_MOST_DISC_ITERATIONS):
        pulling = multiplier.repeat(2, 1)
        shrink = np.linalg.inv(np.eye(size) + compliance * pulling[:, None])
        ends = (shrink @ wanted[..., None]).reshape(pairs)
        excess, gap = np.square(ends).sum(-1) - 1, (multiplier * slack).mean(-1, keepdims=True)
        if np.abs(excess + slack).max() < 1e-9 and gap.max() < 1e-11:
            break
        yielding = (shrink @ compliance).reshape(*pairs, *pairs[1:])
        slope = 2 * np.einsum("tga,tgahb,thb->tgh", ends, yielding, ends)
        slope += np.eye(size // 2) * (slack / multiplier)[:, None]
        # The gap closes only as fast as the pairs come into their discs.
        share = np.clip(np.abs(excess + slack).max(-1, keepdims=True), *_CENTRING)
        aim = np.maximum(share * gap, 1e-12) / multiplier
        change = np.linalg.solve(slope, (excess + aim)[..., None])[..., 0]
        slack_change = aim - slack - slack / multiplier * change
        fall = np.maximum(-change / multiplier, -slack_change / slack).max(-1, keepdims=True)
        length = _TO_BOUNDARY / np.maximum(fall, _TO_BOUNDARY)
        multiplier, slack = multiplier + length * change, slack + length * slack_change
    return pulling * ends.reshape(trials, size)
