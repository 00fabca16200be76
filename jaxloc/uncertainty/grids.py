"""Grids of trial hypocentres, and how they are sized to hold a region."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxloc import limits
from jaxloc.batching.devices import NOTHING
from jaxloc.batching.runner import Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.options import Options
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats, Indices, Mask

AXES = ("x_km", "y_km", "depth_km")
Span = tuple[float, float]

_FURTHEST_KM = 14_000.0
"""The corners of a wider grid would lie beyond the antipode."""
_COARSE_NODES = 21
_MOST_PASSES = 10
_GROWTH = 0.6
"""What an open end gains in each pass, as a share of the axis."""
_WELL_FILLED = 0.4
"""A region that has this share of an axis's nodes needs no more of them."""
_DENSITY_ELSEWHERE = 0.05
"""Of the nodes between a region's parts, against that within them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Nodes along one to three increasing axes. Values on it have the axes in this order.

    >>> Grid(centre, x_km=np.linspace(-20, 20, 41), y_km=np.linspace(-20, 20, 41))
    """

    centre: Hypocentre
    """Gives the coordinates for which there is no axis."""
    x_km: Floats | None = None
    """East of the centre."""
    y_km: Floats | None = None
    """North of the centre."""
    depth_km: Floats | None = None
    """Below sea level."""
    azimuth_deg: float = 0.0
    """Turns the horizontal axes clockwise, so that y points this way."""

    @classmethod
    def spanning(
        cls, centre: Hypocentre, spans: Mapping[str, Span], azimuth_deg: float = 0.0
    ) -> "Grid":
        """A coarse grid between the given ends of each axis."""
        axes = {name: np.linspace(*span, _COARSE_NODES) for name, span in spans.items()}
        return cls(centre, azimuth_deg=azimuth_deg, **axes)

    @property
    def axes(self) -> dict[str, Floats]:
        present = {name: getattr(self, name) for name in AXES}
        return {name: np.asarray(axis) for name, axis in present.items() if axis is not None}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def steps(self, nodes: Indices | None = None) -> Floats:
        """(..., 4): the steps by which `centre.moved` reaches all nodes, or these flat indices."""
        index = np.indices(self.shape) if nodes is None else np.unravel_index(nodes, self.shape)
        at = {name: axis[i] for (name, axis), i in zip(self.axes.items(), index, strict=True)}
        centre_km = float(self.centre.depth_km)
        east_km, north_km = _turned(at.get("x_km", 0), at.get("y_km", 0), self.azimuth_deg)
        down_km = at.get("depth_km", centre_km) - centre_km
        return np.stack(np.broadcast_arrays(east_km, north_km, down_km, 0.0), -1)

    def along_axes(self, steps: Floats) -> dict[str, Floats]:
        """Where steps from the centre lead, projected on each axis."""
        x_km, y_km = _turned(steps[..., 0], steps[..., 1], -self.azimuth_deg)
        place = {
            "x_km": x_km,
            "y_km": y_km,
            "depth_km": steps[..., 2] + float(self.centre.depth_km),
        }
        return {name: place[name] for name in self.axes}

    def with_axes(self, axes: Mapping[str, Any]) -> "Grid":
        return dataclasses.replace(self, **axes)

    def with_nodes(self, nodes: int) -> "Grid":
        """The same extent with this many nodes along each axis."""
        check_nodes(nodes, len(self.axes))
        return self.with_axes(
            {
                name: np.interp(np.linspace(0, len(axis) - 1, nodes), np.arange(len(axis)), axis)
                for name, axis in self.axes.items()
            }
        )

    def open_ends(self, inside: Mask, depth_bounds_km: Span) -> dict[str, tuple[bool, bool]]:
        """Per axis, whether a set of nodes reaches its low and high end, short of a hard bound."""
        ends = {}
        for (name, axis), occupied in zip(self.axes.items(), _shadows(inside), strict=True):
            least, greatest = depth_bounds_km if name == "depth_km" else (-math.inf, math.inf)
            ends[name] = (
                bool(occupied[0] and axis[0] > least),
                bool(occupied[-1] and axis[-1] < greatest),
            )
        return ends


def steps_between(centre: Hypocentre, points: Hypocentre) -> Floats:
    """`centre.offset_to(points)` in double precision, whatever JAX's setting."""
    shape = np.broadcast_shapes(np.shape(centre.depth_km), np.shape(points.depth_km))
    pairs = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape).ravel(), (centre, points))
    run = Runner(np.dtype(np.float64), Options.chunk_picks)
    return run(kernels.offset, NOTHING, *pairs).reshape(*shape, 4)


def check_nodes(nodes: int, dimensions: int) -> None:
    """Refuse a grid that is too small to contour or too large to hold."""
    if not isinstance(nodes, int | np.integer) or nodes < 5:
        raise InputError(f"a grid needs a whole number of nodes a side, 5 or more, not {nodes!r}")
    limits.check(limits.GRID_NODES, int(nodes) ** dimensions)


def fit_grid(
    evaluate: Callable[[Grid], Floats],
    grid: Grid,
    nodes: int,
    threshold: float,
    depth_bounds_km: Span,
    *,
    keep: Collection[str] = (),
    focus: Floats | None = None,
) -> tuple[Grid, Floats]:
    """Grow a grid until it holds all values up to `threshold`; return it with its values.

    Axes named in `keep` do not grow. With `focus`, steps from the centre to points known to be
    inside, the nodes also gather on the region, and may end unevenly spaced.
    """
    for count in sorted({min(nodes, _COARSE_NODES), nodes}):
        grid = grid.with_nodes(count)
        values = evaluate(grid)
        for _ in range(_MOST_PASSES):
            inside = values <= threshold
            grown = _grown(grid, inside, depth_bounds_km)
            changed = {name: axis for name, axis in grown.items() if name not in keep}
            if not changed and focus is not None:
                changed = _focused(grid, inside, focus)
            if not changed:
                break
            grid = grid.with_axes(changed)
            values = evaluate(grid)
    return grid, values


def _grown(grid: Grid, inside: Mask, depth_bounds_km: Span) -> dict[str, Floats]:
    """The axes whose ends the region reaches, made longer."""
    grown = {}
    for name, (low, high) in grid.open_ends(inside, depth_bounds_km).items():
        axis = grid.axes[name]
        bounds = depth_bounds_km if name == "depth_km" else (-_FURTHEST_KM, _FURTHEST_KM)
        more_km = _GROWTH * (axis[-1] - axis[0])
        first = max(axis[0] - more_km, bounds[0]) if low else axis[0]
        last = min(axis[-1] + more_km, bounds[1]) if high else axis[-1]
        if first < axis[0] or last > axis[-1]:
            grown[name] = np.linspace(first, last, len(axis))
    return grown


def _focused(grid: Grid, inside: Mask, focus: Floats) -> dict[str, Floats]:
    """The axes on which the region has few nodes, with the nodes moved to where it is."""
    focused: dict[str, Floats] = {}
    known = grid.along_axes(focus)
    for (name, axis), occupied in zip(grid.axes.items(), _shadows(inside), strict=True):
        occupied[np.abs(axis - known[name][:, None]).argmin(1)] = True
        if occupied.mean() > _WELL_FILLED:
            continue
        near = np.convolve(occupied, np.ones(4))[2:-2] > 0  # Cells within two of such a node.
        first, last = np.flatnonzero(near)[[0, -1]]
        share = np.r_[0, np.cumsum(np.where(near, 1, _DENSITY_ELSEWHERE)[first : last + 1])]
        focused[name] = np.interp(
            np.linspace(0, share[-1], len(axis)), share, axis[first : last + 2]
        )
    return focused


def _shadows(inside: Mask) -> list[Mask]:
    """For each axis, which of its nodes have any node inside."""
    every = set(range(inside.ndim))
    return [np.any(inside, tuple(every - {axis})) for axis in range(inside.ndim)]


def _turned(x: Any, y: Any, clockwise_deg: float) -> tuple[Any, Any]:
    cos, sin = math.cos(math.radians(clockwise_deg)), math.sin(math.radians(clockwise_deg))
    return x * cos + y * sin, y * cos - x * sin
