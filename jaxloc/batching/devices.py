"""The arrays that every row of a kernel shares, such as a model's tables, on the devices."""

import functools
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree, PyTreeDef

from jaxloc.numerics.trees import EitherArray, working_dtype

Devices = tuple[jax.Device, ...]
AXIS = "rows"

_SMALL_BYTES = 4096
_COPIES: dict[tuple[int, np.dtype, Devices], jax.Array] = {}


class Skeleton(NamedTuple):
    """All of a pytree but the values in its arrays: what its compiled code depends on."""

    structure: PyTreeDef
    constants: tuple[Hashable, ...]
    """Each leaf that is no array, with None in the places of those that are."""
    shapes: tuple[tuple[tuple[int, ...], str], ...]

    def filled(self, arrays: list[jax.Array]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if c is None else c for c in self.constants)


class Shared(NamedTuple):
    """A pytree, ready to be given to kernels."""

    arrays: list[jax.Array]
    skeleton: Skeleton

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype, devices: Devices) -> "Shared":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [_device_copy(leaf, dtype, devices) for leaf in leaves if eqx.is_array(leaf)]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        shapes = tuple((array.shape, array.dtype.str) for array in arrays)
        return cls(arrays, Skeleton(structure, constants, shapes))


NOTHING = Shared([], Skeleton(jax.tree.structure(None), (), ()))


def sharding(devices: Devices, *axes: str) -> Any:
    """Split along the named leading axes; with none, a whole copy on each device."""
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    return NamedSharding(Mesh(devices, (AXIS,)), PartitionSpec(*axes))


def _device_copy(array: EitherArray | np.generic, dtype: np.dtype, devices: Devices) -> jax.Array:
    """A copy is used again only for the same contents, or for an array that cannot change."""
    dtype = working_dtype(array, dtype) or array.dtype
    if array.nbytes <= _SMALL_BYTES and not isinstance(array, jax.Array):
        return _small_copy(array.tobytes(), array.dtype, array.shape, dtype, devices)
    if not _is_frozen(array):
        return _put(array, dtype, devices)
    key = id(array), dtype, devices
    if key not in _COPIES:
        _COPIES[key] = _put(array, dtype, devices)
        weakref.finalize(array, _COPIES.pop, key, None)
    return _COPIES[key]


def _is_frozen(array: object) -> bool:
    while isinstance(array, np.ndarray) and not array.flags.writeable:
        array = array.base
    return array is None or isinstance(array, jax.Array | bytes)


@functools.lru_cache(maxsize=256)
def _small_copy(
    data: bytes, stored: np.dtype, shape: tuple[int, ...], dtype: np.dtype, devices: Devices
) -> jax.Array:
    return _put(np.frombuffer(data, stored).reshape(shape), dtype, devices)


def _put(array: EitherArray | np.generic, dtype: np.dtype, devices: Devices) -> jax.Array:
    # `np.array` copies, so the device's buffer neither follows the original nor keeps it alive.
    return jax.device_put(np.array(array, dtype), sharding(devices))
