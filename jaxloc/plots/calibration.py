"""Figures of a calibration: the misfit as it falls, and the fitted layers."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxloc.calibration.results import Calibration
from jaxloc.plots.axes import (
    DEPTH_LABEL,
    AxesArray,
    Panels,
    in_style,
    panels_or_new,
)
from jaxloc.plots.styles import BLUE, GREEN, VERMILION, Look

_PROFILES = (
    ("vp_km_s", "P", BLUE, "-"),
    ("vp_before_km_s", "P before", BLUE, ":"),
    ("vs_km_s", "S", VERMILION, "-"),
    ("vs_before_km_s", "S before", VERMILION, ":"),
)


@in_style
def calibration_fit(fitted: Calibration, axes: Panels | None = None) -> AxesArray:
    """Draw the residuals against the optimiser's steps and, for layers, the velocities ± errors.

    Takes and returns one axes for each.
    """
    layers = fitted.layers
    axes = panels_or_new(axes, 1 if layers is None else 2)
    _draw_history(axes[0], fitted)
    if layers is not None and len(axes) > 1:
        _draw_layers(axes[1], layers)
    return axes


def _draw_history(ax: Axes, fitted: Calibration) -> None:
    looks: dict[str, Look] = {
        "training": {"color": "black"},
        "held_out": {"color": GREEN, "linestyle": "--"},
    }
    for name, count in fitted.summary.query("count > 0")[["picks", "count"]].to_numpy():
        label = f"{count:,} {name.replace('_', '-')} picks"
        ax.plot(fitted.history["step"], fitted.history[f"{name}_rms_s"], label=label, **looks[name])
    ax.set(xlabel="Step", ylabel="RMS residual (s)", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()


def _draw_layers(ax: Axes, layers: pd.DataFrame) -> None:
    top_km = layers["top_km"].to_numpy()
    edges_km = np.r_[top_km, top_km[-1] + max(0.2 * np.ptp(top_km), 1)]
    for column, label, colour, style in _PROFILES:
        line: Look = {"label": label, "color": colour, "linestyle": style, "linewidth": 1.5}
        ax.stairs(layers[column], edges_km, orientation="horizontal", baseline=None, **line)
    for wave, colour in (("p", BLUE), ("s", VERMILION)):
        km_s, error_km_s = (layers[f"v{wave}{what}_km_s"].to_numpy() for what in ("", "_error"))
        low, high = (np.pad(km_s + sign * error_km_s, (0, 1), "edge") for sign in (-1, 1))
        label = "One standard error" * (wave == "p")
        ax.fill_betweenx(
            edges_km, low, high, step="post", color=colour, alpha=0.2, linewidth=0, label=label
        )
    ax.set(xlabel="Velocity (km/s)", ylabel=DEPTH_LABEL, ylim=edges_km[[-1, 0]])
    ax.legend()
