"""Linear uncertainty: the covariance's ellipsoid and its projections, at any level (Ballard)."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.errors import InputError
from jaxloc.location.hypocentre import PARAMETERS
from jaxloc.location.solution import Fit, Solution
from jaxloc.numerics.linalg import Covariance, is_unbounded
from jaxloc.numerics.quantiles import scaled_f_quantile
from jaxloc.numerics.trees import EitherArray, Floats

INTERVAL_KINDS = ("k-weighted", "coverage", "confidence")
PerEvent = Floats | np.floating
"""A scalar for a single event."""


@dataclasses.dataclass(frozen=True)
class Interval:
    """How a covariance becomes a region that holds the truth with a given probability.

    `coverage` trusts the sigmas; `confidence` rescales them by the residuals; `k-weighted` counts
    the sigmas as worth `k` degrees of freedom and blends the two.
    """

    confidence: float = 0.9
    kind: str = "k-weighted"
    k: float = 8.0

    def __post_init__(self) -> None:
        if not 0 < self.confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {self.confidence}")
        if self.kind not in INTERVAL_KINDS:
            raise InputError(
                f"unknown interval {self.kind!r}; choose from {', '.join(INTERVAL_KINDS)}"
            )
        if not self.k >= 0:
            raise InputError(f"K must not be negative, as {self.k} is")

    def variance_factor(self, fit: Fit) -> tuple[PerEvent, PerEvent]:
        """The estimate s² of the sigmas' common scale, and its degrees of freedom."""
        scatter = np.asarray(fit.scatter, np.float64)
        k = {"coverage": math.inf, "confidence": 0.0}.get(self.kind, self.k)
        if math.isinf(k):
            return np.ones_like(scatter), np.full_like(scatter, math.inf)
        freedom = k + np.maximum(np.asarray(fit.n_spare), 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(freedom > 0, (k + scatter) / freedom, math.inf), freedom

    def scale(self, fit: Fit, dimensions: int | np.integer | EitherArray) -> Floats:
        """κ: the region's reach in standard deviations. κ² = s² M' F(M', K + N - M)."""
        factor, freedom = self.variance_factor(fit)
        # Quantiles are slow, so each pair of counts is worked out once.
        pairs, which = np.unique(freedom + 1j * dimensions, return_inverse=True)
        quantiles = [
            scaled_f_quantile(self.confidence, pair.imag, pair.real or math.inf)
            for pair in pairs.tolist()
        ]
        return np.asarray(np.sqrt(factor * np.array(quantiles)[which]))


class Ellipsoid(NamedTuple):
    """A region in one to four dimensions, about the hypocentre. Leading axes count events."""

    parameters: tuple[str, ...]
    semi_axes: Floats
    """Longest first, in km or s; infinite where unresolved, zero where held."""
    directions: Floats
    """`directions[..., i, :]` is the unit vector of axis i, in the order of `parameters`."""

    @property
    def strike_deg(self) -> PerEvent:
        """The longest axis, clockwise from north, from 0 up to 180."""
        east, north = (self.directions[..., 0, self.parameters.index(p)] for p in PARAMETERS[:2])
        return np.degrees(np.arctan2(east, north)) % 180


def ellipsoid(
    solution: Solution | Fit,
    parameters: Sequence[str] = PARAMETERS,
    interval: Interval = Interval(),
) -> Ellipsoid:
    """The linear region for some of east, north, depth and time, whatever the others are.

    >>> ellipse = ellipsoid(solution, ["east", "north"], Interval(0.95, "coverage"))
    >>> major_km, minor_km = ellipse.semi_axes
    """
    fit = solution.fit if isinstance(solution, Solution) else solution
    index = parameter_indices(parameters)
    finite, unseen = (np.asarray(m, np.float64)[..., index[:, None], index] for m in fit.covariance)
    variance, directions = _principal_axes(finite)
    unseen_variance = ((directions @ unseen) * directions).sum(-1)
    variance = np.where(is_unbounded(variance, unseen_variance), math.inf, np.maximum(variance, 0))

    # Held parameters add no dimension to the region.
    scale = interval.scale(fit, np.maximum(np.asarray(fit.free)[..., index].sum(-1), 1))
    with np.errstate(invalid="ignore"):
        semi_axes = scale[..., None] * np.sqrt(variance)
    semi_axes = np.where(variance == 0, 0, np.where(np.isinf(variance), math.inf, semi_axes))
    return Ellipsoid(tuple(parameters), semi_axes, directions)


def parameter_indices(parameters: Sequence[str]) -> NDArray[np.intp]:
    """Where each name stands in `PARAMETERS`."""
    if not parameters or len(set(parameters) & set(PARAMETERS)) != len(parameters):
        raise InputError(f"choose distinct parameters from {', '.join(PARAMETERS)}")
    return np.array([PARAMETERS.index(name) for name in parameters])


def with_infinite_variances(covariance: Covariance) -> Floats:
    """The covariance as users see it: infinite on the diagonal where a parameter is unresolved."""
    return np.where(covariance.is_infinite, math.inf, np.asarray(covariance.finite, np.float64))


def _principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, largest first, and eigenvectors as rows. In closed form where that is quick."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0], np.ones_like(matrix)
    if matrix.shape[-1] == 2:
        a, b, c = matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]
        mean, spread, angle = (a + c) / 2, np.hypot((a - c) / 2, b), np.arctan2(2 * b, a - c) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        directions = np.stack([cos, sin, -sin, cos], -1).reshape(matrix.shape)
        return np.stack([mean + spread, mean - spread], -1), directions
    known = np.all(np.isfinite(matrix), (-2, -1))[..., None]
    values, vectors = np.linalg.eigh(np.where(known[..., None], matrix, 0))
    return np.where(known, values[..., ::-1], math.nan), vectors.swapaxes(-1, -2)[..., ::-1, :]
