"""The grid of a table, and cubic B-splines on it.

Columns are even in the square root of distance, so they crowd near the source. Rows are even
within each depth layer, and no spline reaches across a layer's boundary: kinks there stay sharp.
"""

import functools
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloc.earth.geometry import KM_PER_DEG, array_module

ANTIPODE_KM = 180 * KM_PER_DEG
EXTRA_KNOTS = 3
"""A cubic spline over n cells has n + 3 coefficients."""

FEWEST_CELLS = 4
"""Of a depth layer, so that its spline is more than one cubic."""
LIMITS_PER_CELL = 8
"""Where a branch begins and ends is held at this many depths a cell, for time may jump there."""

_ROUNDING_KM = 3.0
"""Within this distance of the source, columns crowd no further."""
_ROOT_AT_SOURCE = _ROUNDING_KM**0.5
_ROOT_SPAN = (ANTIPODE_KM**2 + _ROUNDING_KM**2) ** 0.25 - _ROOT_AT_SOURCE


Values = TypeVar("Values", Array, np.ndarray)
"""NumPy's while a table is built, and JAX's when it is read."""


class Cell(NamedTuple):
    """A place along one axis: the first of four coefficients, and how far into the cell."""

    first: Int[Array, ""]
    fraction: Float[Array, ""]


def warp(distance_km: Values) -> Values:
    """Distance as 0 to 1. Even in distance, so that slowness vanishes beneath a station."""
    sqrt = array_module(distance_km).sqrt
    return (sqrt(sqrt(distance_km**2 + _ROUNDING_KM**2)) - _ROOT_AT_SOURCE) * (1 / _ROOT_SPAN)


def unwarp(warped: np.ndarray) -> np.ndarray:
    """The inverse of `warp`, in km."""
    squared = (warped * _ROOT_SPAN + _ROOT_AT_SOURCE) ** 4 - _ROUNDING_KM**2
    return np.sqrt(np.maximum(squared, 0))


def cell_at(position: Array, n_cells: int | Array) -> Cell:
    """The cell of a position counted in cells. Off either end the fraction leaves 0 to 1."""
    first = jnp.clip(position.astype(jnp.int32), 0, n_cells - 1)
    return Cell(first, position - first.astype(position.dtype))


def cubic(c: Values | list[Values], t: Values) -> Values:
    """A uniform cubic B-spline with the four coefficients `c`, at fraction `t` of its cell."""
    s = 1 - t
    # In differences, so that float32 loses nothing to the large part that all four share.
    left, right = c[0] - 2 * c[1] + c[2], c[1] - 2 * c[2] + c[3]
    return c[1] + t * (c[2] - c[1]) + (s * s * s * left + t * t * t * right) * (1 / 6)


def weights(t: Array) -> tuple[Array, Array, Array, Array]:
    """The four B-spline weights at fraction `t`, continued as straight lines outside 0 to 1."""
    inside = jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))
    left = (1 - inside) ** 2 * ((1 - inside) * (1 / 6) - (t - inside) * 0.5)
    right = inside**2 * (inside * (1 / 6) + (t - inside) * 0.5)
    return left, 1 - t - 2 * left + right, t + left - 2 * right, right


def basis(positions: np.ndarray, n_cells: int) -> np.ndarray:
    """The matrix (positions, coefficients) that evaluates a spline; positions count cells."""
    first = np.clip(positions.astype(int), 0, n_cells - 1)
    unit = np.eye(n_cells + EXTRA_KNOTS)
    return cubic([unit[first + k] for k in range(4)], (positions - first)[:, None])


def linear_basis(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The matrix (points, nodes) of linear interpolation."""
    return np.transpose([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))])


@functools.lru_cache(maxsize=16)
def interpolator(n_cells: int) -> np.ndarray:
    """The matrix (coefficients, nodes) of the not-a-knot spline through values at the nodes."""
    ends = np.zeros((2, n_cells + EXTRA_KNOTS))
    ends[0, :5] = ends[1, -5:] = (1, -4, 6, -4, 1)
    system = np.vstack([basis(np.arange(n_cells + 1.0), n_cells), ends])
    return np.linalg.inv(system)[:, : n_cells + 1]


class DepthAxis(eqx.Module):
    """Layers of evenly spaced depths. A layer of n cells (3 or more) takes n + 3 rows."""

    boundaries_km: Float[np.ndarray, " boundaries"]
    n_cells: Int[np.ndarray, " layers"]

    def cell(self, depth_km: Array) -> Cell:
        """A depth on a boundary belongs to the layer beneath it."""
        boundaries_km = jnp.asarray(self.boundaries_km, depth_km.dtype)
        n_cells = jnp.asarray(self.n_cells)
        layer = sum((depth_km >= top_km for top_km in boundaries_km[1:-1]), jnp.int32(0))
        first_rows = jnp.cumsum(n_cells + EXTRA_KNOTS) - n_cells - EXTRA_KNOTS
        cells_per_km = n_cells.astype(depth_km.dtype) / jnp.diff(boundaries_km)
        position = (depth_km - boundaries_km[layer]) * cells_per_km[layer]
        first, fraction = cell_at(position, n_cells[layer])
        return Cell(first_rows[layer] + first, fraction)

    def nodes_km(self, per_cell: int = 1) -> list[np.ndarray]:
        """Each layer's depths. The ends lie a centimetre inside, to say which side is meant."""
        tops, bottoms = self.boundaries_km[:-1] + 1e-5, self.boundaries_km[1:] - 1e-5
        counts = self.n_cells * per_cell + 1
        return [np.linspace(*layer) for layer in zip(tops, bottoms, counts, strict=True)]
