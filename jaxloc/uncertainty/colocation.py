"""Ballard's co-location index: could the event have happened at a given place or time?"""

from collections.abc import Sequence

import numpy as np

from jaxloc.location.ellipsoid import Interval, parameter_indices
from jaxloc.location.hypocentre import PARAMETERS, Hypocentre
from jaxloc.location.solution import Fit, Solution
from jaxloc.numerics.trees import Floats
from jaxloc.uncertainty.grids import steps_between


def colocation_index(
    solution: Solution,
    site: Hypocentre,
    parameters: Sequence[str] = PARAMETERS,
    interval: Interval = Interval(),  # noqa: B008
) -> Floats:
    """The percentage of the probability outside the linear region that just reaches `site`.

    It is 100 at the solution and 100 - p on the p% boundary. Only `parameters` are compared, less
    any that were held; if none is left, it is NaN. Leading axes count events.

    >>> colocation_index(solution, Hypocentre.geographic(27.08, 71.72, 0.0), ["east", "north"])
    """
    offset = steps_between(solution.hypocentre, site)
    return index_of_offset(solution.fit, offset, parameters, interval)


def index_of_offset(
    fit: Fit, offset: Floats, parameters: Sequence[str], interval: Interval
) -> Floats:
    """`colocation_index` of the point that lies a step of (..., 4) from the solution."""
    from scipy import special

    compared = compared_parameters(fit, parameters)
    covariance = np.asarray(fit.covariance.finite, np.float64)
    known = np.asarray(np.isfinite(covariance).all((-2, -1)) & compared.any(-1))
    kept = compared[..., None] & compared[..., None, :] & known[..., None, None]
    offset = np.where(compared, offset, 0)[..., None]
    squared = (offset * np.linalg.solve(np.where(kept, covariance, np.eye(4)), offset)).sum(
        (-2, -1)
    )

    factor, freedom = interval.variance_factor(fit)
    dimensions = compared.sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        squared = np.where(squared > 0, squared / factor, np.maximum(squared, 0))
        outside = np.where(
            np.isinf(freedom) | (freedom == 0),
            special.chdtrc(dimensions, squared),
            special.fdtrc(dimensions, freedom, squared / dimensions),
        )
    return np.where(known, 100 * outside, np.nan)


def compared_parameters(fit: Fit, parameters: Sequence[str]) -> np.ndarray:
    """(..., 4): which were both asked for and solved for."""
    return np.isin(np.arange(4), parameter_indices(parameters)) & np.asarray(fit.free)
