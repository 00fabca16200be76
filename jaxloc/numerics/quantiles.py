"""Quantiles of the F distribution. Importing SciPy's takes longer than locating 1,000 events."""

import functools
import math

MEDIAN_SQUARE = 0.455
"""Of a Gaussian error in sigmas: the median of χ² with one degree of freedom."""
_MANY = 1e15
"""Degrees of freedom that stand for infinitely many."""
_ROUNDING = 1e-12
"""A probability closer than this to 0 or 1 is lost in the series' rounding."""


@functools.lru_cache(maxsize=4096)
def scaled_f_quantile(probability: float, dimensions: float, freedom: float) -> float:
    """`dimensions` times F's quantile, which is that of χ² if `freedom` is infinite."""
    if dimensions == 0:
        return 0.0
    probability = min(max(probability, _ROUNDING), 1 - _ROUNDING)
    a, b = dimensions / 2, min(freedom, _MANY) / 2
    # The distribution of log F is log-concave, so Newton's steps close in from below.
    log_odds = math.log(a / b)
    for _ in range(200):
        below, density = _beta_distribution(a, b, log_odds)
        step = math.log(probability / below) * below / density
        log_odds += step
        if abs(step) < 1e-9:
            break
    return 2 * b * math.exp(log_odds) if log_odds < 700 else math.inf


def _beta_distribution(a: float, b: float, log_odds: float) -> tuple[float, float]:
    """The distribution function and the density, in the logarithm of x / (1 - x)."""
    if log_odds > 0:
        above, density = _beta_distribution(b, a, -log_odds)
        return 1 - above, density
    log_rest = -math.log1p(math.exp(log_odds))
    x = math.exp(log_odds + log_rest)
    density = math.exp(a * log_odds + (a + b) * log_rest - _log_beta(*sorted((a, b))))
    total, term, n = 0.0, 1 / a, 0
    while term > 1e-17 * total:
        total, term, n = total + term, term * x * (a + b + n) / (a + 1 + n), n + 1
    return density * total, density


def _log_beta(lesser: float, greater: float) -> float:
    if greater > 1e5:  # The two large terms would cancel.
        return math.lgamma(lesser) - lesser * math.log(greater + (lesser - 1) / 2)
    return math.lgamma(lesser) + math.lgamma(greater) - math.lgamma(lesser + greater)
