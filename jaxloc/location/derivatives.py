"""One pick's predictions, and their derivatives by the source's east, north and depth."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.observations import Observations, predict_pick
from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.trees import Tree

Kinds = tuple[Array, ...]
"""A number for the travel time and, if the pick has them, for its back-azimuth and slowness."""


class PickDerivatives(NamedTuple):
    """Separate scalars, which vectorise better than small arrays do."""

    values: Kinds
    first: list[Kinds] | None = None
    second: list[list[Kinds]] | None = None


def pick_derivatives(
    model: ForwardModel, pick: Observations, point: Hypocentre, order: int
) -> PickDerivatives:
    """Up to the given order: 0, 1 or 2."""

    def predictions(east_km: Array, north_km: Array, down_km: Array) -> Kinds:
        source = materialise(point.frame.nudge(point.position, east_km, north_km))
        return predict_pick(model, pick, source, point.depth_km + down_km)

    if order == 0:
        return PickDerivatives(predict_pick(model, pick, point.position, point.depth_km))
    here = (jnp.zeros_like(point.depth_km),) * 3
    if order == 1:
        return materialise(PickDerivatives(*_with_partials(predictions)(*here)))
    (values, first), seconds = _with_partials(_with_partials(predictions))(*here)
    # Second derivatives are symmetric, and those that are not asked for are never computed.
    square = [[seconds[max(i, j)][1][min(i, j)] for j in range(3)] for i in range(3)]
    return materialise(PickDerivatives(values, first, square))


def residuals(pick: Observations, values: Kinds, origin_s: Array) -> Kinds:
    """Observed minus predicted, in s, degrees and s/degree."""
    time_s = pick.time_s - (values[0] + origin_s)
    if pick.backazimuth_deg is None or pick.slowness_s_per_deg is None:
        return (time_s,)
    return (
        time_s,
        wrapped_deg(pick.backazimuth_deg - values[1]),
        pick.slowness_s_per_deg - values[2],
    )


def wrapped_deg(angle_deg: Array) -> Array:
    """From -180 to 180."""
    return angle_deg - 360 * jnp.round(angle_deg / 360)


def _with_partials(function: Callable[..., Tree]) -> Callable[..., tuple[Tree, list[Tree]]]:
    """A function of scalars, returning its value and a list of its partial derivatives."""

    def both(*arguments: Array) -> tuple[Tree, list[Tree]]:
        value, linear = jax.linearize(function, *arguments)
        zero = jnp.zeros_like(arguments[0])

        def partial(index: int) -> Tree:
            # As a derivative of the linear map, so that the other directions' terms drop out.
            def along(tangent: Array) -> Tree:
                return linear(*(tangent if k == index else zero for k in range(len(arguments))))

            return jax.jvp(along, (zero,), (jnp.ones_like(zero),))[1]

        return value, [partial(index) for index in range(len(arguments))]

    return both
