"""What the data say of the prior: how large its sigmas should be, and where it still rules."""

import dataclasses

import numpy as np

from jaxloc.calibration.linearised import Linearised
from jaxloc.calibration.tomography.unknowns import NodePrior
from jaxloc.numerics.trees import Floats

STEP_TOLERANCE = 1e-4
"""Of the solve for a step, as a share of its descent."""
_TRIAL_TOLERANCE = 1e-2
"""Likewise for random trials, whose own scatter is larger."""
_MOST_ROUNDS, _SETTLED_FACTOR = 6, 1.1
"""The sigmas have settled when a round changes none by this factor."""
_LEAST_SHARE = 0.01
"""Of the stated sigmas."""
_PROBES = 2
"""Random vectors for a trace. It sums over many unknowns, so few are enough."""
_TRIALS, _TRIALS_AT_ONCE = 32, 8
"""Random models for the resolution, and how many share one solve's memory."""


def under(prior: NodePrior, linear: Linearised) -> Linearised:
    return dataclasses.replace(linear, changes=prior.changes, pulled_back=prior.pulled_back)


def likeliest_prior(
    prior: NodePrior, most: Floats, linear: Linearised, unknowns: Floats, misfit: float, seed: int
) -> tuple[NodePrior, Floats]:
    """The prior, with sigmas up to `most`, under which the linearised data are likeliest.

    This is MacKay's iteration: each group of unknowns should have a squared length equal to the
    number of them that the data determine. The picks' sigmas count only as relative weights, for
    their scale is estimated likewise. Also gives the same model's unknowns under that prior.
    """
    probes = np.random.default_rng(seed).choice([-1.0, 1.0], (prior.size, _PROBES))
    for _ in range(_MOST_ROUNDS):
        linear = under(prior, linear)
        descent = linear.descent(unknowns)
        step = linear.solve(descent, STEP_TOLERANCE)
        lengths = prior.by_group((unknowns + step) ** 2)
        counts = prior.by_group(probes * (probes - linear.solve(probes, _TRIAL_TOLERANCE)))
        left = misfit + (unknowns**2).sum() - (step * descent).sum() - lengths.sum()
        variance = max(left, 1e-9) / max(linear.degrees_of_freedom - counts.sum(), 1)
        factors = np.sqrt(np.where(counts > 1, lengths / np.maximum(counts, 1) / variance, 1))
        sigmas = np.clip(prior.sigmas * factors, _LEAST_SHARE * most, most)
        factors = np.divide(sigmas, prior.sigmas, out=np.ones(3), where=sigmas > 0)
        unknowns = unknowns / factors.repeat(prior.counts)[:, None]
        prior = dataclasses.replace(prior, sigmas=sigmas)
        if (np.abs(np.log(factors)) < np.log(_SETTLED_FACTOR)).all():
            break
    return prior, unknowns


def resolution(prior: NodePrior, linear: Linearised, seed: int) -> Floats:
    """(2, x, y, depth): the share of the prior's variance that the data remove.

    Models are drawn from the prior and recovered from their own noisy times, like so many random
    chequerboards. Their variance is that of what is recovered plus that of what is missed.
    """
    random, recovered, missed = np.random.default_rng(seed), 0.0, 0.0
    for _ in range(_TRIALS // _TRIALS_AT_ONCE):
        truth = random.normal(size=(prior.size, _TRIALS_AT_ONCE))
        error = linear.solve(
            truth - linear.noise_pull(random, _TRIALS_AT_ONCE), _TRIAL_TOLERANCE / 10
        )
        recovered += (prior.fields(truth - error) ** 2).sum(-1)
        missed += (prior.fields(error) ** 2).sum(-1)
    return np.reshape(recovered / (recovered + missed), (2, *prior.start.shape))
