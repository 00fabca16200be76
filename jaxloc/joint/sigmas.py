"""Time sigmas for joint location: what is left once each path's own error is in its term."""

import dataclasses

import numpy as np
import pandas as pd

from jaxloc.catalogue.records import Solved
from jaxloc.catalogue.refinement import SIGMA_TOLERANCE
from jaxloc.catalogue.screening import total_sigmas
from jaxloc.joint.assembly import Assembly
from jaxloc.numerics.quantiles import MEDIAN_SQUARE
from jaxloc.numerics.trees import Floats, Indices

WORTH_OF_DEFAULT = 8.0
"""The default sigma counts as this many degrees of freedom, as in a K-weighted interval."""
_LEAST_REDUNDANCY = 0.2
"""A pick that keeps less of its variance says too little of its sigma."""


def without_path_error(alone: Solved, located: Indices) -> Solved:
    """With each pick's own sigma, plus only such model error as the user has asked for."""
    if alone.engine.noise is not None:
        return alone
    time_sigma_s = alone.time_sigma_s.copy()
    for batch, weighting, _ in alone.batches(located):
        events = batch.events.read_as(weighting.phase, weighting.drifts)
        total_sigma = total_sigmas(events, 0.0, alone.catalogue.options)
        time_sigma_s[batch.pick] = total_sigma[:, 0]
    return dataclasses.replace(alone, time_sigma_s=time_sigma_s)


def measured_sigmas(
    solved: Solved, default_s: Floats, assembly: Assembly, unknowns: np.ndarray
) -> Floats:
    """For picks that came without a sigma, the scatter of their phase about its terms.

    A single default would weigh an emergent S like a sharp P, and leave a robust loss no scale.
    """
    catalogue, cluster, pick = solved.catalogue, assembly.cluster, assembly.pick
    unstated = np.isnan(catalogue.picks.time_sigma_s) & np.isfinite(default_s)
    is_stated = catalogue.options.model_error_s is not None or solved.engine.noise is not None
    if is_stated or not unstated.any():
        return solved.time_sigma_s

    # The share of its variance that a pick keeps after its term and its event have been fitted.
    n_free = (~cluster.split(cluster.held)[0]).sum(-1)
    redundancy = (1 - 1 / assembly.n_picks)[cluster.term]
    redundancy *= np.maximum(1 - n_free / np.diff(cluster.first), 0)[cluster.event]
    telling = unstated[pick] & np.isfinite(cluster.observations.time_sigma_s)
    telling &= (redundancy > _LEAST_REDUNDANCY) & ~solved.drifts[pick]
    size_s = np.abs(cluster.residuals(unknowns)[telling, 0]) / np.sqrt(redundancy[telling])
    phase, every = solved.phase[pick[telling]], range(len(catalogue.model.phases))
    scale_s = pd.Series(size_s).groupby(phase).median().reindex(every, fill_value=0)
    scale_s /= MEDIAN_SQUARE**0.5
    freedom = np.bincount(phase, redundancy[telling], len(every))

    trust = (freedom / (freedom + WORTH_OF_DEFAULT))[solved.phase]
    variance = trust * scale_s.to_numpy()[solved.phase] ** 2 + (1 - trust) * default_s**2
    sigma_s = np.where(unstated, np.sqrt(variance), default_s).astype(default_s.dtype)
    settled = np.allclose(sigma_s, solved.time_sigma_s, rtol=SIGMA_TOLERANCE, atol=0)
    return solved.time_sigma_s if settled else sigma_s
