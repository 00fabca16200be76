"""The fixed point of a local update on a grid, by Gauss-Seidel sweeps over diagonal planes.

No two nodes of a plane ±i ±j ±k = constant lie on one grid line, so a plane is updated at once
(Detrixhe, Gibou and Min, J. Comput. Phys. 237, 46). The grid is sheared so that each plane is one
row of memory: a node's neighbours are then slices, which vectorise where look-ups do not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxloc.numerics.trees import Tree

Volume = Float[Array, "nx ny nz"]
Neighbours = dict[tuple[int, int], Array]
"""By axis and step."""
Update = Callable[[Neighbours, PyTree, tuple[PyTree, ...]], Array]
"""A node's value, from its neighbours', its own data and that of its axes.

It works element by element. Neighbours beyond an edge are arbitrary, and must have no effect."""

STENCIL = tuple((axis, step) for axis in range(3) for step in (-2, -1, 1, 2))
_TOLERANCE = {"float32": 1e-4, "float64": 1e-11}
"""A pass that changes the values by less than this share is the last."""
_FLICKER, _STALL_PASSES = 3e-3, 8
"""So is one that changes them by less than this, if the change has not fallen in so many."""
_FALL_SHARE = 0.9
"""A change has fallen if it is below this share of the least so far."""
_MARGIN_PLANES = 4
"""Before the first plane and after the last, so that every neighbour's slice is in the array."""
_MIRRORS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], bool)
"""Of the first two axes. With a sweep there and back for each, these give all eight orders."""


class _Sweeping(NamedTuple):
    values: Volume
    done: Array
    change: Array
    least: Array
    least_at: Array


def shifted(values: Volume, axis: int, step: int, beyond: float = 0) -> Volume:
    """Each node's neighbour."""
    padding = [(-step, step, 0) if other == axis else (0, 0, 0) for other in range(3)]
    return lax.pad(values, jnp.asarray(beyond, values.dtype), padding)


def along(axis: int, values: Tree) -> Tree:
    """Arrays of one axis, shaped to broadcast over the grid."""
    others = [other for other in range(3) if other != axis]
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, others), values)


def fixed_point(
    update: Update,
    start: Volume,
    of_nodes: PyTree,
    of_axes: tuple[PyTree, ...],
    change: Callable[[Volume, Volume], Array],
) -> Volume:
    """Sweep there and back until the `change` from before to after is negligible.

    A few nodes can flicker for ever between two upwind neighbours, by less than the differences'
    own error. So a small change that has ceased to fall ends the sweeps too. A large one gives NaN.
    """
    tolerance = _TOLERANCE[start.dtype.name]

    def is_settled(state: _Sweeping) -> Array:
        has_stalled = (state.done - state.least_at >= _STALL_PASSES) & (state.change < _FLICKER)
        return (state.change <= tolerance) | has_stalled

    def advance(state: _Sweeping) -> _Sweeping:
        mirrors = jnp.asarray(_MIRRORS)[state.done % len(_MIRRORS)]
        after = _there_and_back(update, state.values, of_nodes, of_axes, mirrors)
        now, done = change(state.values, after), state.done + 1
        falls = now < _FALL_SHARE * state.least
        least = jnp.where(falls, now, state.least), jnp.where(falls, done, state.least_at)
        return _Sweeping(after, done, now, *least)

    # Each round follows a ray through at least one more turn, and none turns at every node.
    most, unknown = len(_MIRRORS) * sum(start.shape), jnp.asarray(jnp.inf, start.dtype)
    first = _Sweeping(start, jnp.int32(0), unknown, unknown, jnp.int32(0))
    last = lax.while_loop(lambda state: ~is_settled(state) & (state.done < most), advance, first)
    return jnp.where(is_settled(last), last.values, jnp.nan)


def _there_and_back(
    update: Update, values: Volume, of_nodes: PyTree, of_axes: tuple[PyTree, ...], mirrors: Array
) -> Volume:
    nx, ny, nz = values.shape
    size, n_planes = ny * nz, nx + ny + nz - 2
    # Plane c holds, in row r and column k, the node i = c - j - k of j = ny - 1 - r. So what
    # belongs to i is a window of a small table over c + r and k.
    i_of_table = (jnp.arange(n_planes + ny - 1)[:, None] - (ny - 1) - jnp.arange(nz)).ravel()
    is_node = (i_of_table >= 0) & (i_of_table < nx)
    true_i = jnp.where(mirrors[0], nx - 1 - i_of_table, i_of_table).clip(0, nx - 1)
    true_j = jnp.where(mirrors[1], jnp.arange(ny), ny - 1 - jnp.arange(ny))
    of_x = jax.tree.map(lambda leaf: leaf[true_i], of_axes[0])
    of_y = jax.tree.map(lambda leaf: jnp.repeat(leaf[true_j], nz), of_axes[1])
    of_z = jax.tree.map(lambda leaf: jnp.tile(leaf, ny), of_axes[2])
    signs = 1 - 2 * mirrors.astype(jnp.int32)
    strides = signs[0] * size, signs[1] * (size - nz), size + 1

    def window(flat: Array, first: Array) -> Array:
        return lax.dynamic_slice_in_dim(flat, first, size, allow_negative_indices=False)

    def sheared(volume: Volume, margin: int) -> Array:
        i = jnp.arange(-margin, n_planes + margin)[:, None, None] - (ny - 1)
        i += jnp.arange(ny)[:, None] - jnp.arange(nz)
        i = jnp.where(mirrors[0], nx - 1 - i, i).clip(0, nx - 1)
        return _taken(volume, (i * ny + true_j[:, None]) * nz + jnp.arange(nz)).ravel()

    of_planes = jax.tree.map(lambda volume: sheared(volume, 0), of_nodes)

    def visit(number: Array, flat: Array) -> Array:
        plane = jnp.minimum(number, 2 * n_planes - 2 - number)
        first = (plane + _MARGIN_PLANES) * size
        found = update(
            {(axis, step): window(flat, first + step * strides[axis]) for axis, step in STENCIL},
            jax.tree.map(lambda leaf: window(leaf, plane * size), of_planes),
            (jax.tree.map(lambda leaf: window(leaf, plane * nz), of_x), of_y, of_z),
        )
        found = jnp.where(window(is_node, plane * nz), found, 1)
        return lax.dynamic_update_slice_in_dim(flat, found, first, 0, allow_negative_indices=False)

    flat = lax.fori_loop(0, 2 * n_planes - 1, visit, sheared(values, _MARGIN_PLANES))
    i, j, k = along(0, jnp.arange(nx)), along(1, jnp.arange(ny)), jnp.arange(nz)
    i, j = jnp.where(mirrors[0], nx - 1 - i, i), jnp.where(mirrors[1], ny - 1 - j, j)
    return _taken(flat, (i + j + k + _MARGIN_PLANES) * size + (ny - 1 - j) * nz + k)


def _taken(values: Array, index: Array) -> Array:
    flat = values.ravel().at[index.astype(jnp.int32)]
    return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)
