"""Two-point ray tracing through flat layers of constant velocity.

A ray with horizontal slowness p has the vertical slowness eta = sqrt(u² - p²) in a layer of
slowness u. Its travel time over a distance X is p X + sum(thickness * eta), which is stationary
in p at the true ray (Fermat). So first derivatives need no derivative of p, and higher ones get
it from the implicit function theorem: the iteration itself is never differentiated.

The unknown is the ray's slope, horizontal over vertical, in the fastest layer that it meets.
Distance rises with the slope and is concave in it, so Newton's method cannot fail from below.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
_Total = TypeVar("_Total")

ITERATIONS_TO_CONVERGE = 64
"""More than any ray needs: at worst the slope grows by half in each step, up to 1e8."""
_OFF_PATH = 1e3
"""The slowness of a layer that the ray does not meet: never the least, and never too small."""


def look_up(table: Array, row: Int[Array, ""]) -> Array:
    """`table[row]` for a row that is known to exist, without the cost of checking."""
    return table.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Layers(NamedTuple):
    """Layers from the top down, or one of them. The first and the last are unbounded."""

    top_km: Float[Array, "..."]
    base_km: Float[Array, "..."]
    slowness: Float[Array, "... 2"]
    """Of P and of S, in s/km like every slowness here."""

    def index_at(self, depth_km: Scalar) -> Int[Array, ""]:
        """The layer that holds a depth. An interface belongs to the layer beneath it."""
        return jnp.sum(self.base_km[:-1] <= depth_km, dtype=jnp.int32)

    def clip(self, depth_km: Scalar) -> Array:
        """Unlike `jnp.clip`, gives the whole derivative to one layer on an interface."""
        inside_km = jnp.where(depth_km >= self.base_km, self.base_km, depth_km)
        return jnp.where(depth_km < self.top_km, self.top_km, inside_km)


class Path(NamedTuple):
    """A ray from `shallow_km` down to `bottom_km` and up again to `deep_km`.

    The direct ray bottoms at its deep end. One that bottoms at an interface below both ends is
    reflected there or, beyond the critical distance, runs along it.
    """

    distance_km: Scalar
    shallow_km: Scalar
    deep_km: Scalar
    bottom_km: Scalar
    shear: Bool[Array, ""]
    layers: Layers

    def fold(self, step: Callable[[_Total, Scalar, Scalar], _Total], start: _Total) -> _Total:
        """Accumulate `step(total, thickness_km, slowness)` over the layers.

        With one layer at a time XLA vectorises over a batch of rays, and compiles only once.
        """

        def visit(total: _Total, layer: Layers) -> tuple[_Total, None]:
            bottom_km = layer.clip(self.bottom_km)
            down_km = bottom_km - layer.clip(self.shallow_km)
            up_km = bottom_km - layer.clip(self.deep_km)
            met = (layer.base_km > self.shallow_km) & (layer.top_km <= self.bottom_km)
            slowness = jnp.where(self.shear, layer.slowness[1], layer.slowness[0])
            return step(total, down_km + up_km, jnp.where(met, slowness, _OFF_PATH)), None

        return jax.lax.scan(visit, start, self.layers)[0]


def trace(path: Path, iterations: int = ITERATIONS_TO_CONVERGE) -> tuple[Scalar, Scalar]:
    """The travel time in s, and the horizontal slowness in s/km, which carries no derivative."""
    least = path.fold(
        lambda least, _, slowness: jnp.where(slowness < least, slowness, least),
        jnp.full_like(path.distance_km, _OFF_PATH),
    )
    time_s, slope = _time_and_slope((path, least), iterations=iterations)
    return time_s, jax.lax.stop_gradient(least * _sine(slope))


def _grazing_km(like: Array) -> float:
    """Added to the thickness of the fastest layer, so that a level ray has a finite slope."""
    return 1e-11 if like.dtype == jnp.float64 else 1e-6


_Problem = tuple[Path, Scalar]
"""A path, and the least slowness along it."""
_Tangents = tuple[tuple[Path, Scalar | None]]
"""Of a problem. What does not vary is None, within the path too."""


def _sine(slope: Scalar) -> Scalar:
    """Never above 1, and with a derivative that does not cancel as the ray levels out."""
    steep = slope < 1
    level = jnp.sqrt(1 - jax.lax.rsqrt(1 + jnp.where(steep, 1, slope) ** 2) ** 2)
    return jnp.where(steep, slope * jax.lax.rsqrt(1 + slope**2), level)


def _excess(slowness: Scalar, least: Scalar) -> Scalar:
    """How far a layer's eta² exceeds that of the fastest: exactly 0 there, which u² - p² is not."""
    return (slowness - least) * (slowness + least)


def _time_s(problem: _Problem, slope: Scalar) -> Scalar:
    path, least = problem
    vertical = least * jax.lax.rsqrt(1 + slope**2)

    def add(time_s: Scalar, thickness_km: Scalar, slowness: Scalar) -> Scalar:
        return time_s + thickness_km * jnp.sqrt(_excess(slowness, least) + vertical**2)

    return path.fold(add, least * _sine(slope) * path.distance_km + vertical * _grazing_km(slope))


def _shortfall_km(problem: _Problem, slope: Scalar) -> tuple[Scalar, Scalar]:
    """How far short of the receiver a ray of this slope lands, and the gain per unit of slope."""
    path, least = problem
    inverse = (1 + slope**2) / least**2

    def add(
        sums: tuple[Scalar, Scalar], thickness_km: Scalar, slowness: Scalar
    ) -> tuple[Scalar, Scalar]:
        # This layer's slope over `slope`. XLA's own reciprocal root is far slower in float64.
        ratio = jnp.sqrt(1 / (1 + _excess(slowness, least) * inverse))
        reach_km = thickness_km * ratio
        return sums[0] + reach_km, sums[1] + reach_km * (slowness * ratio) ** 2

    start_km = jnp.full_like(slope, _grazing_km(slope))
    reach_km, gain = path.fold(add, (start_km, start_km * least**2))
    return path.distance_km - slope * reach_km, gain / least**2


@eqx.filter_custom_jvp
def _slope(problem: _Problem, *, iterations: int) -> Scalar:
    path, _ = problem
    # Convergence is quadratic, so the step after one this small would be lost in rounding.
    tolerance = float(jnp.finfo(path.distance_km.dtype).eps) ** 0.5

    def unfinished(state: tuple[Scalar, Scalar, Array]) -> Bool[Array, ""]:
        previous, slope, count = state
        return (jnp.abs(slope) > jnp.abs(previous) * (1 + tolerance)) & (count < iterations)

    def improve(state: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        _, slope, count = state
        shortfall_km, gain_km = _shortfall_km(problem, slope)
        return slope, slope + shortfall_km / gain_km, count + 1

    height_km = (path.bottom_km - path.shallow_km) + (path.bottom_km - path.deep_km)
    straight = path.distance_km / (height_km + _grazing_km(height_km))
    start = (jnp.zeros_like(straight), straight, jnp.int32(0))
    return jax.lax.while_loop(unfinished, improve, start)[1]


@_slope.def_jvp
def _slope_jvp(
    primals: tuple[_Problem], tangents: _Tangents, *, iterations: int
) -> tuple[Scalar, Scalar]:
    slope = _slope(*primals, iterations=iterations)
    (_, gain_km), (change_km, _) = eqx.filter_jvp(_shortfall_km, primals, tangents, slope=slope)
    return slope, change_km / gain_km


@eqx.filter_custom_jvp
def _time_and_slope(problem: _Problem, *, iterations: int) -> tuple[Scalar, Scalar]:
    slope = _slope(problem, iterations=iterations)
    return _time_s(problem, slope), slope


@_time_and_slope.def_jvp
def _fermat_jvp(
    primals: tuple[_Problem], tangents: _Tangents, *, iterations: int
) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
    slope = _slope(*primals, iterations=iterations)
    time_s, change_s = eqx.filter_jvp(_time_s, primals, tangents, slope=slope)
    # `trace` lets no derivative of the slope out, so none is computed.
    return (time_s, slope), (change_s, jnp.zeros_like(slope))
