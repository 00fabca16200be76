"""The look that all figures share: sizes for print, and colours safe for the colour-blind."""

import contextlib
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.rcsetup import cycler

from jaxloc.numerics.trees import Floats

Look = dict[str, Any]
"""Keyword arguments for Matplotlib."""

COLUMN_IN, PAGE_IN = 3.5, 7.2
"""The widths of one and of two columns of a journal."""

# Okabe and Ito's palette. Its yellow is too pale for lines on white.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
PURPLE, SKY = "#cc79a7", "#56b4e9"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, "#000000", SKY)
MARKERS = "os^Dv<>"
WAVE_COLOURS = {"P": BLUE, "S": VERMILION}
GREY = "#808080"

MISFIT_COLOURS = ListedColormap(matplotlib.colormaps["Blues"](np.linspace(0.62, 0, 12)))
"""Darker fits better, and is still light enough for black lines."""
DEPTH_COLOURS = ListedColormap(matplotlib.colormaps["plasma"](np.linspace(0.85, 0, 256)))
SIGNED_COLOURS = matplotlib.colormaps["RdBu_r"]

MOST_VECTOR_POINTS = 5000
"""More are rasterised, so that a PDF stays small."""


def style() -> dict[str, Any]:
    """The Matplotlib settings of jaxloc's own figures, for axes that you make yourself.

    >>> import matplotlib.pyplot as plt
    >>> with plt.rc_context(jaxloc.plots.style()):
    ...     figure, ax = plt.subplots()
    """
    return {
        "figure.figsize": (COLUMN_IN, 3.0),
        "figure.dpi": 130,
        "font.size": 8,
        "axes.titlesize": 8,
        "axes.titlelocation": "left",
        "axes.titlepad": 4,
        "axes.linewidth": 0.6,
        "axes.formatter.limits": (-4, 7),
        "axes.prop_cycle": cycler(color=COLOURS),
        "grid.linewidth": 0.4,
        "lines.linewidth": 1.1,
        "lines.markersize": 4,
        "legend.fontsize": 7,
        "legend.edgecolor": "none",
        "legend.handlelength": 1.6,
        "legend.columnspacing": 1.3,
        "legend.handletextpad": 0.5,
        "legend.labelspacing": 0.3,
        **{f"{axis}tick.labelsize": 7 for axis in "xy"},
        **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
        **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
        **{f"{axis}tick.minor.size": 1.5 for axis in "xy"},
    }


@contextlib.contextmanager
def styled(is_own_figure: bool = True) -> Iterator[None]:
    """Draw in jaxloc's style, unless the axes are the caller's and so is their style."""
    # `rc_context` would also undo what a notebook's backend sets when it first loads.
    settings: Any = style() if is_own_figure else {}
    before: Any = {name: matplotlib.rcParams[name] for name in settings}
    matplotlib.rcParams.update(settings)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


def level_colours(count: int) -> Floats:
    """(count, 4): for nested regions, from the innermost outwards."""
    return matplotlib.colormaps["Blues"](np.linspace(0.7, 0.25, count))


def dot_opacity(count: int) -> float:
    """Low enough that a crowd of dots shows its density, and the series beneath it."""
    return float(np.clip(MOST_VECTOR_POINTS / max(count, 1), 0.08, 0.8))


def dot_size(count: int) -> float:
    """A diameter in points at which this many dots neither vanish nor merge."""
    return float(np.clip(45 / np.sqrt(max(count, 1)), 0.7, 4.5))
