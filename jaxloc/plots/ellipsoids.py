"""The hypocentre's error ellipsoid in three dimensions."""

import numpy as np
from mpl_toolkits.mplot3d import Axes3D  # type: ignore[import-untyped]

from jaxloc.errors import InputError
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.ellipsoid import ellipsoid as linear_ellipsoid
from jaxloc.location.solution import Solution
from jaxloc.plots.axes import BEST_FIT, DEPTH_LABEL, axes_or_new, in_style, outline_km, percent
from jaxloc.plots.styles import BLUE


@in_style
def ellipsoid(
    solution: Solution,
    interval: Interval = Interval(),  # noqa: B008
    ax: Axes3D | None = None,
) -> Axes3D:
    """Draw the linear ellipsoid to scale, with its shadow on the floor. Returns the 3-D axes."""
    body = linear_ellipsoid(solution, ("east", "north", "depth"), interval)
    if not np.isfinite(body.semi_axes).all() or not body.semi_axes.any():
        raise InputError("there is no ellipsoid to draw: the hypocentre is unresolved or held")
    space: Axes3D = axes_or_new(ax, projection="3d")
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 25), np.linspace(0, 2 * np.pi, 37))
    sphere = np.cos(polar), np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth)
    centre_km = np.array([0, 0, float(solution.hypocentre.depth_km)])
    surface_km = centre_km + (np.stack(sphere, -1) * body.semi_axes) @ body.directions
    label = f"Linear {percent(interval.confidence)} ellipsoid"
    style = {"color": BLUE, "alpha": 0.2, "edgecolor": BLUE, "linewidth": 0.15}
    space.plot_surface(*np.moveaxis(surface_km, -1, 0), label=label, **style)
    space.plot(*centre_km[:, None], **BEST_FIT)

    reach_km = 1.1 * np.abs(surface_km - centre_km).max()
    low_km, high_km = centre_km - reach_km, centre_km + reach_km
    space.plot(*outline_km(body), high_km[2], color="0.4", linewidth=1, label="Its shadow")
    space.set(
        xlim=(low_km[0], high_km[0]), ylim=(low_km[1], high_km[1]), zlim=(high_km[2], low_km[2])
    )
    space.set(xlabel="East of solution (km)", ylabel="North of solution (km)", zlabel=DEPTH_LABEL)
    space.locator_params(nbins=4)
    space.set_box_aspect((1, 1, 1), zoom=0.8)
    space.legend(loc="upper center", ncols=2, frameon=False, borderaxespad=0)
    return space
