"""Choosing among several solutions of one event, which may not have used the same picks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxloc.batching.runner import Events, Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.refinement import Outcome
from jaxloc.catalogue.screening import BLUNDER_SCALES, count_unknowns, robust_scale
from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.location.ellipsoid import ellipsoid
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Mask, take
from jaxloc.solvers.loop import Status


def residual_scale(events: Events, outcome: Outcome) -> Any:
    """The robust standard deviation of the weighted residuals, counting those set aside."""
    total_sigma = outcome.weighting.total_sigma
    size = np.abs(outcome.assessment.residual) / total_sigma
    return robust_scale(size, np.isfinite(total_sigma), count_unknowns(events))


def choose_best(
    run: Runner, trials: Events, outcomes: Outcome, owner: NDArray[np.intp]
) -> tuple[Outcome, Mask]:
    """The best of each event's trials, and whether another, elsewhere, fits about as well.

    Each datum that a trial sets aside costs as much as a blunder, so losing picks never pays.
    """
    scale = np.full(owner.max() + 1, np.inf)
    np.fmin.at(scale, owner, residual_scale(trials, outcomes))
    blunder = (BLUNDER_SCALES * np.clip(scale[owner], 1, 1e6)).astype(run.options.dtype)
    lost = (outcomes.weighting.outlier | outcomes.weighting.missing).sum((1, 2))
    cost = np.asarray(outcomes.assessment.fit.misfit, np.float64)
    if lost.any():
        cost = cost + lost * run(kernels.penalty, trials, blunder)
    cost = np.where(np.isfinite(cost) & (outcomes.status != Status.DIVERGED), cost, np.inf)

    # Among trials that end in the same minimum, prefer a converged one, and then the first.
    converged = outcomes.status == Status.CONVERGED
    lowest = np.full(len(scale), np.inf)
    np.minimum.at(lowest, owner, cost)
    tied = cost <= lowest[owner] * (1 + 1e-4) + 1e-6
    ranked = np.lexsort((~converged, ~tied, owner))
    best = ranked[np.searchsorted(owner[ranked], np.arange(len(scale)))]
    chosen = take(outcomes, best)

    fit, interval = chosen.assessment.fit, run.options.interval
    as_good = cost < lowest[owner] + interval.scale(fit, 3)[owner] ** 2
    reach_km = ellipsoid(fit, ("east", "north", "depth"), interval).semi_axes[owner, 0]
    rival = converged & as_good & (separation_km(outcomes.point, chosen.point[owner]) > reach_km)
    return chosen, np.bincount(owner, rival) > 0


def separation_km(one: Hypocentre, other: Hypocentre) -> Any:
    chord = one.position.plus(other.position, -1)
    across_km = np.sqrt(chord.dot(chord)) * (1 if one.is_cartesian else MEAN_RADIUS_KM)
    return np.hypot(across_km, one.depth_km - other.depth_km)
