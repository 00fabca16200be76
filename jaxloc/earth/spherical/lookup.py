"""Reading from tables, in the forms that compile to the fastest code."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Shaped

from jaxloc.earth.spherical.splines import weights
from jaxloc.numerics.fusion import by_partials, materialise

_Table = Array | np.ndarray
_Corner = tuple[ArrayLike, ArrayLike, ArrayLike]


def row_of(array: _Table, start: tuple[ArrayLike, ...], width: int) -> Shaped[Array, " width"]:
    """`width` numbers that lie side by side in memory, from the element at `start` onward."""
    return _run(array, _flat_index(array, start), width)


def corners(array: _Table, start: _Corner) -> list[list[Array]]:
    """Of a cell, by row and column. Four single reads are quicker than two of two numbers."""
    first = _flat_index(array, start)
    return [
        [materialise(_run(array, first + k * array.shape[2] + j, 1)[0]) for j in range(2)]
        for k in range(2)
    ]


def blend(array: _Table, start: _Corner, fraction: Array, width: int) -> Float[Array, " width"]:
    """A cubic B-spline across four rows of a three-dimensional array, for `width` columns."""

    def across_rows(array: _Table, first: Array, fraction: Array) -> Array:
        rows = (_run(array, first + k * array.shape[2], width) for k in range(4))
        shares = materialise(weights(fraction))
        return jnp.asarray(sum(s * r.astype(s.dtype) for s, r in zip(shares, rows, strict=True)))

    return by_partials(across_rows)(array, _flat_index(array, start), fraction)


def _flat_index(array: _Table, start: tuple[ArrayLike, ...]) -> Array:
    flat = jnp.asarray(start[0], jnp.int32)
    for index, size in zip(start[1:], array.shape[1:], strict=True):
        flat = flat * size + jnp.asarray(index, jnp.int32)
    return materialise(flat)


def _run(array: _Table, first: Array, width: int) -> Array:
    return jax.lax.dynamic_slice(jnp.ravel(array), (first,), (width,), allow_negative_indices=False)
