"""Ballard's modified fixed-depth ellipse, which remembers that the held depth may be wrong."""

import numpy as np

from jaxloc.errors import InputError
from jaxloc.location.ellipsoid import Ellipsoid, Interval, ellipsoid
from jaxloc.location.hypocentre import DEPTH
from jaxloc.location.solution import Fit, Solution


def modified_ellipse(
    held: Solution | Fit,
    free: Solution | Fit,
    interval: Interval = Interval(),  # noqa: B008
) -> Ellipsoid:
    """The section of the hypocentre's region at a held depth, with the local shape of the misfit.

    Its squared reach is κ²(3-D) + χ²(free) - χ²(held). Where that is negative the data reject the
    held depth: the ellipse is empty, and its axes are zero. Leading axes count events.

    Args:
        held: The solution with the depth held.
        free: The best one with the depth free. Bound it by the surface, as is the default, for
            Ballard's airquake rule: a minimum in the air gives way to the best on the ground.
        interval: Scales the region by the residuals of `free`.
    """
    held, free = (fit.fit if isinstance(fit, Solution) else fit for fit in (held, free))
    if np.asarray(held.free)[..., DEPTH].any() or not np.asarray(free.free)[..., DEPTH].all():
        raise InputError("the modified ellipse needs one solution with depth held, then one free")
    rise = np.maximum(np.asarray(held.misfit, np.float64) - np.asarray(free.misfit), 0)
    reach = np.sqrt(np.maximum(interval.scale(free, 3) ** 2 - rise, 0))[..., None]

    unscaled = Interval(kind="coverage")
    usual = ellipsoid(held, ("east", "north"), unscaled)
    deviations = usual.semi_axes / unscaled.scale(held, 2)[..., None]
    with np.errstate(invalid="ignore"):
        semi_axes = np.where((reach == 0) | (deviations == 0), 0, reach * deviations)
    return usual._replace(semi_axes=semi_axes)
