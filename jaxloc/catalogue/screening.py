"""Which data to use at a point, with what sigmas, and the one score that ranks such choices.

A datum is Gaussian about its prediction, or else an outlier, of any size with equal odds for each
factor of ten. The sigmas may all be wrong by one factor, of which each event has its own. The
score is minus twice the log-likelihood, at the best factor and the best choice of outliers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.options import Options
from jaxloc.location.losses import TAIL_SIGMAS
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Integers, Mask

OUTLIER_COST = 14.0
"""What the least outlier adds to the score: odds of about one pick in fifty."""
TAIL_SQUARE = TAIL_SIGMAS**2
_WORTH_OF_SIGMAS = 2.0
"""The stated sigmas count as this many degrees of freedom towards their common factor."""
_GREATEST_LIKELY_FACTOR, _WORTH_BEYOND = 12.0**2, 12.0
"""Sigmas are often a few times too small, but hardly twelve: beyond that they count for more."""
FURTHEST_FROM_MEDIAN_S = 4000.0
"""Longer than any tabulated phase takes, so such a pick has the wrong hour or day."""


class Weighting(NamedTuple):
    """How the data are taken. The first three are (picks, kinds), and the rest per pick."""

    total_sigma: Floats
    """Data and model error together, also for data that are set aside."""
    outlier: Mask
    missing: Mask
    """The phase does not exist at this point."""
    phase: Integers
    """-1 for a pick that has none yet."""
    drifts: Mask
    """Its station's clock is taken as unknown."""

    @property
    def set_aside(self) -> Mask:
        return self.outlier | self.missing

    @property
    def sigmas(self) -> Floats:
        """As the solver takes them: infinite for data that are set aside."""
        return np.where(self.set_aside, np.inf, self.total_sigma)


def total_sigmas(events: Events, model_error_s: EitherArray | float, options: Options) -> Floats:
    """Data and model errors in quadrature."""
    squares = np.square(events.sigmas)
    time_error_s = model_error_s if options.model_error_s is None else options.model_error_s
    if (term_error_s := events.term_error_s) is not None:
        # A term has measured the model's error on its path, and leaves only its own.
        left_s = np.hypot(term_error_s, options.model_error_s or 0.0)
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
    """Data that cannot belong to their event, whatever its location."""
    far = np.abs(events.observations.time_s) > FURTHEST_FROM_MEDIAN_S
    far &= events.observations.phase >= 0
    return (far & (not options.keep_outliers))[:, None] & (events.sigmas < np.inf)


def missing_phases(total_sigma: Floats, exists: EitherArray) -> Mask:
    observed = total_sigma < np.inf
    missing = observed & ~exists[:, None]
    if missing.shape[1] > 1:
        missing[:, 1] &= observed[:, 0] | observed[:, 2]  # A lone azimuth has no phase.
    return missing


def pattern_set_aside(events: Events, weighting: Weighting) -> Floats:
    """A number that two trials of an event share if they take its picks in the same way."""
    is_aside = weighting.set_aside.any(1) + np.e * weighting.drifts
    is_aside += (weighting.phase - events.observations.phase) / np.pi
    return events.by_event.sum(is_aside * np.log(events.by_event.rank + np.pi))


def score(events: Events, weighting: Weighting, squares: Floats, chi2: Any = None) -> Floats:
    """Of each event, from its squared residuals in sigmas; `chi2` sums those in use, if known.

    Near its expected value it is χ² itself, if nothing is set aside. A datum whose phase is
    missing costs as much as one at the end of the tail, so losing picks never pays.
    """
    aside = weighting.set_aside
    chi2 = events.count(np.where(aside, 0, squares)) if chi2 is None else chi2
    n_spare = (
        events.count((weighting.total_sigma < np.inf) & ~weighting.outlier) - events.n_unknowns
    )
    cost = inlier_cost(chi2.astype(np.float64), n_spare)
    if aside.any():
        outlier = (
            weighting.outlier
            & (np.abs(events.observations.time_s) <= FURTHEST_FROM_MEDIAN_S)[:, None]
        )
        cost += events.count(np.where(outlier, outlier_cost(squares), 0))
        cost += TAIL_SQUARE * events.count(weighting.missing & ~weighting.outlier)
    return np.where(np.isnan(cost), np.inf, cost)


def variance_factor(chi2: Floats, n_spare: EitherArray) -> Floats:
    """The square of the best factor on the sigmas."""
    return (chi2 + _WORTH_OF_SIGMAS) / (np.maximum(n_spare, 0) + _WORTH_OF_SIGMAS)


def inlier_cost(chi2: Floats, n_spare: EitherArray) -> Floats:
    """The score of the data in use, of which `n_spare` are beyond the number of unknowns."""
    factor, freedom = variance_factor(chi2, n_spare), np.maximum(n_spare, 0) + _WORTH_OF_SIGMAS
    excess = _WORTH_BEYOND * np.log(np.maximum(factor / _GREATEST_LIKELY_FACTOR, 1))
    return freedom * (1 + np.log(factor)) - _WORTH_OF_SIGMAS + excess


def outlier_cost(square: Floats) -> Floats:
    """The score of an outlier whose residual in sigmas has this square."""
    return OUTLIER_COST + np.log(np.maximum(square / TAIL_SQUARE, 1))


def weigh(
    events: Events,
    total_sigma: Floats,
    squares: Floats,
    options: Options,
    missing: Mask | None = None,
    variance: Floats | None = None,
) -> Weighting:
    """The weighting with the best score, from the squared residuals in sigmas.

    `variance` is what each residual should have, in squared sigmas: below 1 for a datum that has
    drawn the fit towards itself, and above 1 for one that bears the error of a fit without it.
    """
    outlier = misdated(events, options)
    missing = np.zeros_like(outlier) if missing is None else missing
    squares = np.where(missing | outlier, 0, squares)
    sizes = squares if variance is None else squares / variance
    suspect = np.flatnonzero(events.count(sizes > TAIL_SQUARE))
    if len(suspect) and not options.keep_outliers:
        by_event, rows = events.by_event.select(suspect)
        judged = (total_sigma[rows] < np.inf) & ~missing[rows] & ~outlier[rows]
        data = squares[rows].ravel(), sizes[rows].ravel(), judged.ravel()
        by_event = Segments(by_event.counts * judged.shape[1])
        found = _outliers(by_event, *data, events.n_unknowns[suspect]).reshape(judged.shape)
        # A wrong time means a wrong pick, whose direction cannot be trusted either.
        found = (found | found[:, :1]) & judged
        n_left = by_event.sum((judged & ~found).ravel())
        leaves_a_check = by_event.spread(n_left > events.n_unknowns[suspect])
        outlier[rows] |= found & leaves_a_check.reshape(judged.shape)
    drifts = np.zeros(len(outlier), bool) if events.sources is None else events.sources.drifts
    return Weighting(
        total_sigma, outlier, missing, np.copy(events.observations.phase), drifts.copy()
    )


def _outliers(
    by_event: Segments, squares: Floats, sizes: Floats, judged: Mask, n_unknowns: Indices
) -> Mask:
    """The largest residuals, as many as give the best score. At least half the data stay."""
    order = by_event.argsort(-np.where(judged, sizes, -1))
    sizes, judged, rank = sizes[order].astype(np.float64), judged[order], by_event.rank + 1
    shares = np.minimum(squares[order], sizes)
    # Leaving out the worst datum in the fit also frees the others of its pull.
    is_inside = sizes > shares
    relief = (sizes - shares) * (is_inside & (by_event.cumsum(is_inside.astype(int)) == 1))
    left = Segments(by_event.counts[::-1]).cumsum(shares[::-1])[::-1]
    chi2 = np.maximum(left - shares - by_event.cumsum(relief), 0)

    n_judged = by_event.sum(judged)
    n_spare = n_judged - n_unknowns
    left_spare = by_event.spread(n_spare) - rank
    costs = inlier_cost(chi2, left_spare)
    costs += by_event.cumsum(outlier_cost(sizes))
    most = by_event.spread(np.minimum(n_spare - 1, n_judged // 2))
    least = np.maximum(OUTLIER_COST * variance_factor(chi2, left_spare), TAIL_SQUARE)
    costs[(rank > most) | (sizes <= least)] = math.inf
    best = by_event.argmin(costs)
    n_outliers = rank[best] * (costs[best] < inlier_cost(left[by_event.first], n_spare))
    outlier = np.empty(len(order), bool)
    outlier[order] = rank <= by_event.spread(n_outliers)
    return outlier
