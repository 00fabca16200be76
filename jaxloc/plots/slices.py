"""Maps of a tomography at several depths, blank where the data constrain nothing."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import CenteredNorm

from jaxloc.calibration.results import Calibration
from jaxloc.earth.gridded.model import GridModel
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats, Indices, Mask
from jaxloc.plots.axes import AxesArray, Panels, flattened, in_style, panels_or_new
from jaxloc.plots.charts import dress_map
from jaxloc.plots.projections import Cylindrical, Flat

_QUANTITIES = {"vp": ("Vp", "RdBu"), "vp_vs": ("Vp/Vs", "PuOr_r")}
_USUAL_SLICES = 6
_UNRESOLVED = "0.8"
_LEAST_RESOLVED_SHARE = 0.2
"""By default, a depth is drawn if it has this share of the best depth's resolved nodes."""


@in_style
def velocity_slices(
    fitted: Calibration,
    axes: Panels | None = None,
    *,
    depths_km: Sequence[float] | None = None,
    quantity: str = "vp",
    least_resolution: float = 0.3,
) -> AxesArray:
    """Draw a tomography's change from its starting model, in percent, at some depths.

    Takes and returns one axes for each depth.

    Args:
        fitted: From `calibrate` with a `node_spacing_km`.
        axes: Also how many depths there are, by default.
        depths_km: The nearest nodes are drawn. By default, up to six of those that are resolved.
        quantity: `vp` or `vp_vs`.
        least_resolution: Nodes with less are grey; see `Calibration.nodes`.
    """
    nodes, model = fitted.nodes, fitted.model
    if nodes is None or not isinstance(model, GridModel) or quantity not in _QUANTITIES:
        raise InputError("slices are of a tomography's vp or vp_vs; calibrate with a node spacing")
    ratio = nodes["vp_km_s"] / nodes["vp_before_km_s"]
    ratio = ratio if quantity == "vp" else ratio * nodes["vs_before_km_s"] / nodes["vs_km_s"]
    is_resolved = (
        (nodes[f"{quantity}_resolution"] >= least_resolution).to_numpy().reshape(model.shape)
    )
    change = np.ma.masked_array(100 * (ratio.to_numpy().reshape(model.shape) - 1), ~is_resolved)
    if depths_km is None:
        in_view = is_resolved[_even(model.x_km), _even(model.y_km)]
        levels = _resolved_levels(in_view, _USUAL_SLICES if axes is None else flattened(axes).size)
    else:
        levels = np.abs(np.subtract.outer(depths_km, model.depth_km)).argmin(-1)
    is_own = axes is None
    axes = panels_or_new(axes, len(levels))
    if len(axes) < len(levels):
        raise InputError(f"there are {len(levels)} depths, but only {len(axes)} axes")

    across, up = (nodes[name].to_numpy().reshape(model.shape) for name in nodes.columns[:2])
    if model.projection is not None:
        across, up = np.unwrap(up, period=360, axis=0), across
    projection = Flat() if model.projection is None else Cylindrical(across.mean())
    lines = across[:, 0, 0], up[0, :, 0]
    shown = np.abs(change[..., levels].compressed())
    norm = CenteredNorm(halfrange=np.quantile(shown, 0.98) if shown.any() else 1)
    name, colours = _QUANTITIES[quantity]
    for ax, level in zip(axes, levels, strict=False):
        mesh = ax.pcolormesh(
            *lines, change[..., level].T, shading="nearest", norm=norm, cmap=colours
        )
        ax.set_facecolor(_UNRESOLVED)
        ax.set(
            title=f"Depth {model.depth_km[level]:g} km", xlim=_view(lines[0]), ylim=_view(lines[1])
        )
        dress_map(ax, projection, is_filled=False)
        if is_own:
            ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())
            ax.yaxis.label.set_visible(ax.get_subplotspec().is_first_col())
    for ax in axes[len(levels) :]:
        ax.set_axis_off()
    label = f"Change in {name} (%)\nGrey: resolution below {least_resolution:g}"
    axes[0].figure.colorbar(mesh, ax=list(axes), label=label, extend="both", shrink=0.9)
    return axes


def _resolved_levels(is_resolved: Mask, most: int) -> Indices:
    counts = is_resolved.sum((0, 1))
    levels = np.flatnonzero(counts >= _LEAST_RESOLVED_SHARE * counts.max())
    return levels[np.unique(np.linspace(0, len(levels) - 1, most).round().astype(int))]


def _even(nodes: Floats) -> slice:
    steps = np.diff(nodes)
    even = np.flatnonzero(steps < 1.5 * steps.min())
    return slice(even[0], even[-1] + 2)


def _view(nodes: Floats) -> tuple[float, float]:
    """The evenly spaced nodes, and half a cell more."""
    even, half = nodes[_even(nodes)], np.diff(nodes).min() / 2
    return even[0] - half, even[-1] + half
