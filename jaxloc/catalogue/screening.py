"""Which data to use at a point, and with what sigmas: model error, missing phases, blunders."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.batching.runner import Events
from jaxloc.catalogue.kernels import Assessment
from jaxloc.catalogue.options import Options
from jaxloc.location.losses import LeastSquares
from jaxloc.numerics.trees import Floats, Mask

LEAST_BLUNDER_SIGMAS = 4.0
"""No residual below this is a blunder, however well the others fit."""
BLUNDER_SCALES = 5.0
"""Nor is one below this many robust standard deviations of the event's own residuals."""
_GROSS_SIGMAS, _CREDIBLE_SCALE = 10.0, 2.5
FURTHEST_FROM_MEDIAN_S = 4000.0
"""Longer than any tabulated phase takes, so such a pick has the wrong hour or day."""


class Weighting(NamedTuple):
    """Per event, kind of datum and slot."""

    total_sigma: Floats
    """Data and model error together, also for data that are set aside."""
    outlier: Mask
    missing: Mask
    """The phase does not exist at this point."""

    @property
    def sigmas(self) -> Floats:
        """As the solver takes them: infinite for data that are set aside."""
        return np.where(self.outlier | self.missing, np.inf, self.total_sigma)


def total_sigmas(events: Events, model_error_s: Any, options: Options) -> Floats:
    """Data and model errors in quadrature."""
    squares = np.square(events.observations.sigmas)
    time_error_s = model_error_s if options.model_error_s is None else options.model_error_s
    if events.correction_error_s is not None:
        # A term has measured the model's error on its path, and leaves only its own.
        left_s = np.hypot(events.correction_error_s, options.model_error_s or 0.0)
        time_error_s = np.where(np.isnan(left_s), time_error_s, left_s)
    errors = (
        time_error_s,
        options.backazimuth_model_error_deg,
        options.slowness_model_error_s_per_deg,
    )
    for kind in range(squares.shape[1]):
        squares[:, kind] += np.square(errors[kind])
    return np.sqrt(squares)


def misdated(events: Events, options: Options) -> Mask:
    """Picks that cannot belong to their event, whatever its location."""
    far = np.abs(events.observations.time_s) > FURTHEST_FROM_MEDIAN_S
    return far[:, None] & np.asarray(events.observations.used) & (not options.keep_outliers)


def weigh_guess(events: Events, residual: Any, model_error_s: Any, options: Options) -> Weighting:
    """Judge the data at a first guess, which is too rough to tell where a branch ends."""
    total_sigma = total_sigmas(events, model_error_s, options)
    size = np.abs(residual) / total_sigma
    return _without_blunders(events, total_sigma, size, np.zeros(size.shape, bool), options)


def weigh_solution(
    events: Events, assessment: Assessment, options: Options, before: Weighting
) -> Weighting:
    """Judge the data at the solution that the weighting `before` gave."""
    total_sigma = total_sigmas(events, assessment.model_error_s, options)
    observed = np.isfinite(total_sigma)
    missing = observed & ~np.asarray(assessment.exists)[:, None]
    missing[:, 1:2] &= observed[:, ::2].any(1, keepdims=True)  # A lone azimuth has no phase.
    size = standardised(assessment, total_sigma, before, options)
    return _without_blunders(events, total_sigma, size, missing, options)


def _without_blunders(
    events: Events, total_sigma: Floats, size: Floats, missing: Mask, options: Options
) -> Weighting:
    outlier = misdated(events, options)
    size[missing | outlier] = 0
    suspect = np.flatnonzero((size > LEAST_BLUNDER_SIGMAS).any((1, 2)))
    if len(suspect) and not options.keep_outliers:
        judged = (np.isfinite(total_sigma) & ~missing & ~outlier)[suspect]
        outlier[suspect] |= _blunders(size[suspect], judged, count_unknowns(events)[suspect])
    return Weighting(total_sigma, outlier, missing)


def count_unknowns(events: Events) -> NDArray[np.intp]:
    held = events.constraints
    return 4 - 2 * held.fix_epicentre - held.fix_depth.astype(int) - held.fix_time


def robust_scale(size: Floats, judged: Mask, unknowns: NDArray[np.intp]) -> Floats:
    """The standard deviation of each event's weighted residuals, from a median.

    As many residuals as there are unknowns can always be fitted away, so the smallest do not count.
    """
    count = judged.sum((1, 2))
    ranked = np.sort(np.where(judged, size, np.inf).reshape(len(size), -1))
    middle = np.clip((count + unknowns - 1) // 2, 0, np.maximum(count - 1, 0))
    return np.where(count > unknowns, ranked[np.arange(len(size)), middle] / 0.6745, 0)


def standardised(
    assessment: Assessment, total_sigma: Floats, fitted: Weighting, options: Options
) -> Floats:
    """The size of each residual in its own standard deviations.

    A datum outside the fit bears the fit's error too. One inside pulls its own residual down,
    though hardly so if that is large and the loss is robust.
    """
    leverage = np.maximum(assessment.prediction_variance / total_sigma**2, 0)
    outside = fitted.outlier | fitted.missing
    inside = np.maximum(1 - leverage, 0.01) if isinstance(options.loss, LeastSquares) else 1
    expected = np.sqrt(np.where(outside, 1 + leverage, inside))
    return np.abs(assessment.residual) / (total_sigma * expected)


def _blunders(size: Floats, judged: Mask, unknowns: NDArray[np.intp]) -> Mask:
    count = judged.sum((1, 2))
    # With few spare data the scale is itself uncertain, so the limit widens.
    widening = 1 + 6 / np.maximum(count - unknowns, 1)
    scale = robust_scale(size, judged, unknowns)
    # But where the others bear their sigmas out, a gross residual needs no such allowance.
    gross = _GROSS_SIGMAS * np.maximum(scale / _CREDIBLE_SCALE, 1) ** 2
    limit = np.clip(BLUNDER_SCALES * widening * scale, LEAST_BLUNDER_SIGMAS, gross)[:, None, None]

    def with_directions(blunder: Mask) -> Mask:
        """A wrong time means a wrong pick, whose direction cannot be trusted either."""
        return (blunder | blunder[:, :1]) & judged

    def leaves_a_check(blunder: Mask) -> Mask:
        return (count - blunder.sum((1, 2)) > unknowns)[:, None, None]

    every = with_directions(size > limit)
    worst = with_directions((size > limit) & (size == size.max((1, 2), keepdims=True)))
    return np.where(leaves_a_check(every), every, worst & leaves_a_check(worst))
