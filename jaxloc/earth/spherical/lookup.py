"""Reading from tables, in the forms that compile to the fastest code."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from jaxloc.earth.spherical.splines import weights
from jaxloc.numerics.fusion import by_partials, materialise


def row_of(array: Any, start: tuple[Any, ...], width: int) -> Shaped[Array, " width"]:
    """`width` numbers that lie side by side in memory, from the element at `start` onward."""
    return _run(array, _flat_index(array, start), width)


def corners(array: Any, start: tuple[Any, Any, Any]) -> list[list[Array]]:
    """Of a cell, by row and column. Four single reads are quicker than two of two numbers."""
    first = _flat_index(array, start)
    return [
        [materialise(_run(array, first + k * array.shape[2] + j, 1)[0]) for j in range(2)]
        for k in range(2)
    ]


def blend(
    array: Any, start: tuple[Any, Any, Any], fraction: Array, width: int
) -> Float[Array, " width"]:
    """A cubic B-spline across four rows of a three-dimensional array, for `width` columns."""

    def across_rows(array: Any, first: Array, fraction: Array) -> Any:
        rows = (_run(array, first + k * array.shape[2], width) for k in range(4))
        shares = materialise(weights(fraction))
        return sum(s * row.astype(s.dtype) for s, row in zip(shares, rows, strict=True))

    return by_partials(across_rows)(array, _flat_index(array, start), fraction)


def _flat_index(array: Any, start: tuple[Any, ...]) -> Array:
    flat = jnp.asarray(start[0], jnp.int32)
    for index, size in zip(start[1:], array.shape[1:], strict=True):
        flat = flat * size + jnp.asarray(index, jnp.int32)
    return materialise(flat)


def _run(array: Any, first: Array, width: int) -> Array:
    return jax.lax.dynamic_slice(jnp.ravel(array), (first,), (width,), allow_negative_indices=False)
