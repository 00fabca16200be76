"""The fast form of a layered model: fans of rays traced beforehand, and interpolation between them.

While both ends of a ray stay in their layers, its reach and its delay are linear in their depths.
So one fan for each pair of layers serves every depth and elevation, and keeps every kink.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import soft_length_km
from jaxloc.earth.layered.rays import Layers, Path, Scalar, look_up
from jaxloc.earth.layered.stack import LAYERED_PHASES, Arrival, FlatModel, Index, LayerStack, Query
from jaxloc.numerics.fusion import materialise

TABULATED_SIZES = (8, 16, 32, 64)
"""Tables are padded to these numbers of layers, so that models share their compiled code."""

_RAYS_PER_ROUND = 8
_RAYS = _RAYS_PER_ROUND**2
_SLOPES = np.sinh(np.linspace(0, np.arcsinh(3000), _RAYS))
"""Even in angle while steep, then in a constant ratio until all but level."""


class RayFans(NamedTuple):
    """Each quantity is three coefficients: a constant, and one per km of each end's leg."""

    fan: Int[np.ndarray, "phase shallow deep"]
    reach_km: Float[np.ndarray, "3 fan*ray"]
    intervals: Float[np.ndarray, "fan*ray 14"]
    """From one ray to the next: slowness, delay and reach, then the change in each."""

    @classmethod
    def through(cls, stack: LayerStack, n_real: int) -> "RayFans":
        """Trace the fans between the first `n_real` layers, in NumPy."""
        count = len(stack.layers.top_km)
        fan = np.zeros((len(LAYERED_PHASES), count, count), np.int32)
        distinct: dict[tuple[int, int, int, int], int] = {}
        for phase, floor in enumerate(np.asarray(stack.floor).tolist()):
            for shallow, deep in itertools.combinations_with_replacement(range(n_real), 2):
                key = phase % 2, shallow, deep, max(deep, floor)
                fan[phase, shallow, deep] = distinct.setdefault(key, len(distinct))
        rays = np.stack([_trace_fan(stack.layers, *key) for key in distinct])
        changes = np.diff(rays, axis=1, append=rays[:, -1:])
        changes[:, -1, 4] = 1  # Past the last ray, time runs on along its tangent.
        # Each pair of layers has a direct fan and at most two reflected ones, for P and for S.
        intervals = np.zeros((3 * count * (count + 1) * _RAYS, 14))
        intervals[: len(rays) * _RAYS] = np.concatenate([rays, changes], axis=-1).reshape(-1, 14)
        return cls(fan, intervals[:, 4:7].T.copy(), intervals)

    def trace(self, path: Path, cell: tuple[Index, Index, Index]) -> tuple[Scalar, Scalar]:
        """Time and horizontal slowness, by a cubic between the two rays that land either side."""
        phase, shallow, deep = cell
        layers, distance_km = path.layers, path.distance_km
        count = len(layers.top_km)
        reach_km, intervals = (jnp.asarray(table, distance_km.dtype) for table in self[1:])
        upper_km, lower_km = materialise(_legs_km(path, shallow, deep))

        def on_path(constant: Scalar, upper: Scalar, lower: Scalar) -> Scalar:
            return constant + upper * upper_km + lower * lower_km

        def falls_short(ray: Index) -> Bool[Array, ""]:
            return on_path(*(look_up(column, ray) for column in reach_km)) <= distance_km

        ray = _RAYS * look_up(jnp.ravel(self.fan), (phase * count + shallow) * count + deep)
        ray = materialise(ray)
        # Counting in two rounds is faster than bisection, which XLA would run as a loop.
        for stride in (_RAYS_PER_ROUND, 1):
            ahead = ray + stride * jnp.arange(1, _RAYS_PER_ROUND, dtype=jnp.int32)
            ray = materialise(ray + stride * jax.vmap(falls_short)(ahead).sum(dtype=jnp.int32))
        row = look_up(intervals, ray)
        time_s, slowness = _hermite(
            distance_km,
            near=_FanRay(row[0], on_path(*row[1:4]), on_path(*row[4:7])),
            change=_FanRay(row[7], on_path(*row[8:11]), on_path(*row[11:14])),
        )
        # Within one layer the ray is straight and may be level, which no ray of a fan is.
        is_straight = (shallow == deep) & (path.bottom_km == path.deep_km)
        length_km = soft_length_km(distance_km**2 + (path.deep_km - path.shallow_km) ** 2)
        own = look_up(layers.slowness.ravel(), 2 * deep + path.shear)
        return (
            jnp.where(is_straight, own * length_km, time_s),
            jax.lax.stop_gradient(
                jnp.where(is_straight, own * jnp.minimum(distance_km / length_km, 1), slowness)
            ),
        )


class _FanRay(NamedTuple):
    slowness: Scalar
    delay_s: Scalar
    reach_km: Scalar


def _hermite(distance_km: Scalar, near: _FanRay, change: _FanRay) -> tuple[Scalar, Scalar]:
    """The near ray's tangent plus a cubic, from differences alone so that float32 suffices."""
    width_km = change.reach_km + 1e-9
    share = jnp.minimum((distance_km - near.reach_km) / width_km, 1)
    # How far each ray's time stands above the other's tangent.
    near_gap_s = -(change.delay_s + change.slowness * near.reach_km)
    far_gap_s = change.slowness * width_km - near_gap_s
    bend_s = share**2 * (2 * far_gap_s - near_gap_s + share * (near_gap_s - far_gap_s))
    time_s = near.slowness * distance_km + near.delay_s + bend_s
    return time_s, near.slowness + share * change.slowness


def _legs_km(path: Path, shallow: Index, deep: Index) -> tuple[Scalar, Scalar]:
    """The vertical extent of the ray within the layer of each end. Unused if straight."""
    top_km, base_km = path.layers.top_km, path.layers.base_km
    is_direct = path.bottom_km == path.deep_km
    upper_km = look_up(base_km, shallow) - path.shallow_km
    lower_km = jnp.where(
        is_direct, path.deep_km - look_up(top_km, deep), look_up(base_km, deep) - path.deep_km
    )
    is_straight = is_direct & (shallow == deep)
    return jnp.where(is_straight, 1, upper_km), jnp.where(is_straight, 1, lower_km)


def _trace_fan(layers: Layers, wave: int, shallow: int, deep: int, bottom: int) -> np.ndarray:
    """For each ray (rows): horizontal slowness, three coefficients of delay and three of reach."""
    index = np.arange(shallow, bottom + 1)
    crossings = ((shallow < index) * 1 + (deep < index)) * (index < bottom)
    whole_km = np.where(crossings > 0, (layers.base_km - layers.top_km)[index], 0) * crossings
    thickness_km = np.stack([whole_km, index == shallow, index == deep], axis=1)

    slowness = np.asarray(layers.slowness[index, wave])
    least = slowness.min()
    least_vertical = least / np.hypot(1, _SLOPES)[:, None]
    vertical = np.sqrt(slowness**2 - least**2 + least_vertical**2)
    horizontal = _SLOPES[:, None] * least_vertical
    return np.hstack([horizontal, vertical @ thickness_km, horizontal / vertical @ thickness_km])


class TabulatedLayers(FlatModel):
    """What `LayeredModel.tabulated` returns."""

    _stack: LayerStack
    _fans: RayFans

    @property
    def discontinuities_km(self) -> tuple[float, ...]:
        top_km, _, slowness = map(np.asarray, self._stack.layers)
        return tuple(top_km[1:][np.diff(slowness, axis=0).any(axis=1)].tolist())

    @jax.jit
    def _arrival(self, query: Query) -> Arrival:
        return self._stack.arrival(query, self._fans.trace)
