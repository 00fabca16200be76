"""The maximum of a cluster's likelihood, by damped Gauss-Newton steps on all unknowns at once."""

from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.joint.steps import Proposal, propose
from jaxloc.joint.unknowns import Expanded, JointProblem
from jaxloc.numerics.trees import Floats, Indices, Mask, put, take
from jaxloc.solvers.loop import Status

_FIRST_DAMPING, _NEGLIGIBLE_DAMPING = 1e-4, 1e-7
"""Shares of the diagonal. Steps are undamped until one fails, and again below the second."""
_DAMPING_RISE, _DAMPING_FALL = 10, 30
"""After a step that fails, and one that succeeds. It falls the faster, for it delays the end."""
_TRIES_PER_ITERATION, _SPARE_TRIES = 3, 30
"""Failed steps count as no iteration, so they have a limit of their own."""
_NOTABLE_SHORTFALL = 0.5
"""Of the mean gain of an event. One that falls further short of its forecast is stiffened."""
_STIFFNESS_KEPT = 0.25
"""By an event that has done better than forecast."""


class JointSolution(NamedTuple):
    """Leaves have a leading axis of trials."""

    unknowns: Floats
    misfit: Floats
    converged: Mask
    iterations: Indices
    evaluations: Indices

    @property
    def status(self) -> Status:
        """Of a single trial."""
        return Status.CONVERGED if self.converged else Status.MAX_ITERATIONS


class _Search(NamedTuple, Generic[Expanded]):
    unknowns: Floats
    misfit: Floats
    expansion: Expanded
    change: Floats
    stiffness: Float[np.ndarray, "trials events 4 4"]
    """Curvature that an event's steps have met and its normal matrix lacks: a kink, or a bend."""
    damping: Floats
    """Marquardt's, as a share of the diagonal."""
    fell: Mask


def minimise_jointly(
    cluster: JointProblem[Expanded],
    start: Float[np.ndarray, "trials unknowns"],
    *,
    change: Floats | float = 0.0,
    held: Mask | bool = False,
    tolerance: float = 1e-6,
) -> JointSolution:
    """Solve each trial, until a step would lower its misfit by less than `tolerance`.

    `change` (trials, picks, kinds) is added to the data. The unknowns that are marked `held` keep
    their values in `start`, in addition to those that the cluster holds.
    """
    trials, held = len(start), cluster.held | held
    max_iterations = cluster.engine.options.solver.max_iterations
    search = _begin(cluster, cluster.clip(start), change)
    counts = np.zeros((2, trials), np.intp)
    best = JointSolution(
        search.unknowns.copy(), search.misfit.copy(), np.zeros(trials, bool), *counts
    )
    active = np.arange(trials)
    while len(active):
        best.evaluations[active] += 1
        step = propose(cluster, _damped(search), search.unknowns, held)
        # While damping is on its way down, a small gain may be the damping's doing.
        easing = search.fell & (search.damping > 0)
        done = step.settled & (step.gain <= tolerance) & ~easing
        last = step.unknowns, search.misfit - step.gain, done
        put(best[:3], active[done], take(last, done))

        going = ~done & np.isfinite(search.misfit) & (best.iterations[active] < max_iterations)
        going &= best.evaluations[active] < _TRIES_PER_ITERATION * max_iterations + _SPARE_TRIES
        if not going.all():
            active, search, step = take((active, search, step), going)
        if len(active):
            search = _try(cluster, search, step)
            put(best[:2], active, search[:2])
            best.iterations[active] += search.fell
    return best


def _begin(
    cluster: JointProblem[Expanded], start: Floats, change: Floats | float
) -> _Search[Expanded]:
    zeros = np.zeros(len(start))
    change = change + zeros[:, None, None]
    expansion = cluster.expand(start, change)
    misfit = expansion.misfits.sum(-1) + cluster.gauge_misfit(start)
    return _Search(start, misfit, expansion, change, 0 * expansion.normal, zeros, zeros > 0)


def _damped(search: _Search[Expanded]) -> Expanded:
    expansion, damping = search.expansion, search.damping[:, None]
    return expansion._replace(
        normal=expansion.normal * (1 + damping[..., None, None] * np.eye(4)) + search.stiffness,
        term_weight=expansion.term_weight * (1 + damping),
    )


def _try(
    cluster: JointProblem[Expanded], search: _Search[Expanded], step: Proposal
) -> _Search[Expanded]:
    """Evaluate each trial's step, take it if the misfit falls, and learn from it either way."""
    expansion = cluster.expand(step.unknowns, search.change)
    misfit = expansion.misfits.sum(-1) + cluster.gauge_misfit(step.unknowns)
    fell = misfit < search.misfit
    lowered = np.where(search.damping > _NEGLIGIBLE_DAMPING, search.damping / _DAMPING_FALL, 0)
    tried = _Search(
        step.unknowns,
        misfit,
        expansion,
        search.change,
        _stiffened(cluster, search, step, expansion),
        np.where(fell, lowered, np.maximum(_DAMPING_RISE * search.damping, _FIRST_DAMPING)),
        fell,
    )
    put(tried[:3], ~fell, take(search[:3], ~fell))
    return tried


def _stiffened(
    cluster: JointProblem[Expanded], search: _Search[Expanded], step: Proposal, found: Expanded
) -> Floats:
    """A secant update for events that did worse than forecast, so that they hold up no others.

    The error in the gradient lies across a kink, so an event may still slide along one.
    """
    shortfall = found.misfits - (search.expansion.misfits - step.event_gains)
    moved = cluster.split(step.unknowns - search.unknowns)[0]
    descent_error = np.where(moved != 0, cluster.split(step.descent - found.descent)[0], 0)
    mispredicted = shortfall > _NOTABLE_SHORTFALL * np.abs(step.gain[:, None]) / cluster.n_events
    bend = np.maximum((descent_error * moved).sum(-1), shortfall / 2)[mispredicted, None, None]
    stiffness = search.stiffness * np.where(shortfall < 0, _STIFFNESS_KEPT, 1)[..., None, None]
    stiffness[mispredicted] += (
        2 * descent_error[mispredicted, :, None] * descent_error[mispredicted, None, :] / bend
    )
    return stiffness
