"""From one event's weighted samples to densities on a grid."""

from collections.abc import Sequence

import numpy as np
import scipy

from jaxloc.numerics.trees import Floats
from jaxloc.uncertainty.grids import Grid, Span
from jaxloc.uncertainty.sampling.sampler import Samples

_LEFT_OUT = 1e-4
"""The probability beyond each end of an axis, before a margin is added."""
_SMOOTHING = 0.4
"""Of an axis, over the cube root of the effective count: one node in 61 at the default."""


def weighted_quantile(values: Floats, weight: Floats, shares: Sequence[float]) -> Floats:
    order = np.flatnonzero(weight > 0)[values[weight > 0].argsort()]
    return np.asarray(np.interp(shares, weight[order].cumsum() - weight[order] / 2, values[order]))


def grid_around(
    blank: Grid, axes: Sequence[str], drawn: Samples, nodes: int, depth_bounds_km: Span
) -> Grid:
    """Half the nodes gather where the samples are, which may be in small patches far apart."""
    found = {}
    for name, km in blank.with_axes(dict.fromkeys(axes, ())).along_axes(drawn.steps).items():
        low, high = weighted_quantile(km, drawn.weight, [_LEFT_OUT, 1 - _LEFT_OUT])
        ends = np.array([low, high]) + np.array([-0.05, 0.05]) * (high - low)
        low, high = np.clip(ends, *depth_bounds_km) if name == "depth_km" else ends
        km = np.r_[low, np.sort(km[(km > low) & (km < high)]), high]
        share = (np.linspace(0, 1, len(km)) + (km - low) / (high - low)) / 2
        found[name] = np.interp(np.linspace(0, 1, nodes), share, km)
    return blank.with_axes(found)


def marginal(grid: Grid, drawn: Samples) -> tuple[Floats, Floats]:
    """The log-density along the grid's axes, by a smoothed histogram: at nodes and at samples."""
    axes, places = (
        list(grid.axes.values()),
        np.stack(list(grid.along_axes(drawn.steps).values()), -1),
    )
    edges = [np.r_[axis[0], (axis[1:] + axis[:-1]) / 2, axis[-1]] for axis in axes]
    sizes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), 0)
    density = np.histogramdd(places, edges, weights=drawn.weight)[0] / sizes
    density = scipy.ndimage.gaussian_filter(
        density, _SMOOTHING * len(axes[0]) / np.cbrt(drawn.effective_count)
    )
    log_density = np.log(density + 1e-9 * density.max())
    between = scipy.interpolate.RegularGridInterpolator(
        axes, log_density, bounds_error=False, fill_value=log_density.min()
    )
    return log_density, between(places)
