"""Twice-differentiable values between the nodes of a grid, and beyond them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloc.earth.geometry import AnyArray, array_module
from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.trees import Alike

GHOSTS = 2
"""Coefficients beyond each end of an axis."""


def coefficients(values: Alike) -> Alike:
    """Of the cubic B-spline that follows a grid's values to fourth order.

    Unlike those of the spline through the values, they are local, so that a kink does not ring.
    """
    xp = array_module(values)
    for _ in range(3):
        line = xp.pad(values, [(GHOSTS + 1,) * 2, (0, 0), (0, 0)], "reflect", reflect_type="odd")
        values = xp.moveaxis((8 * line[1:-1] - line[:-2] - line[2:]) / 6, 0, -1)
    return values


def interpolate(
    flat: Float[Array, " values"],
    first: Int[Array, ""],
    shape: tuple[Array | int, ...],
    index: tuple[Array, ...],
    *,
    cubic: bool = True,
) -> Float[Array, ""]:
    """At a fractional node `index`, from the `coefficients` that begin at `first` in `flat`.

    Outside the grid the values level off within one cell. If not `cubic`, this is linear between
    the coefficients, which is rougher and takes an eighth of the look-ups.
    """
    taps, weights = np.arange(4) if cubic else np.arange(1, 3), []
    corner: Any = 0
    offsets: Any = np.zeros((), np.int32)
    for count, at in zip(shape, index, strict=True):
        within = jnp.where(at < 0, 0, jnp.where(at > count - 1, count - 1, at))
        at = materialise(within + (at - within) / jnp.sqrt(1 + (at - within) ** 2))
        cell = jnp.clip(jnp.floor(at).astype(jnp.int32), -1, count - 1)
        weights.append(_weights(at - cell) if cubic else (1 - (at - cell), at - cell))
        corner = corner * (count + 2 * GHOSTS) + cell + GHOSTS - 1
        offsets = offsets[..., None] * (count + 2 * GHOSTS) + taps.astype(np.int32)
    corner, dtype = materialise(first + corner), weights[0][0].dtype

    def contracted(offsets: AnyArray, axis: int) -> Any:
        if axis == 3:
            look_up = flat.at[corner + offsets]
            return materialise(look_up.get(mode="clip", wrap_negative_indices=False)).astype(dtype)
        return sum(w * contracted(offsets[k], axis + 1) for k, w in enumerate(weights[axis]))

    found: Array = contracted(offsets, 0)
    return found


def _weights(t: Array) -> tuple[Array, ...]:
    s = 1 - t
    return s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
