"""Running a one-event kernel over any number of events, in chunks of two fixed sizes."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from jaxloc.batching.cache import jit_with_cache
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import (
    Observations,
)
from jaxloc.numerics.fusion import compiler_options
from jaxloc.numerics.trees import working_dtype

_FEW_PICKS = 64
"""The small chunk: for single events or, four times as large, for the last few of many."""
_CHUNKS_PER_CALL = 4
"""A chunk should fit the cache, but a call should be long beside the cost of making it."""
_LONG_WORK_PICKS = 16384
"""Less work than this would not repay compiling a second shape, or compiling well."""


class Events(NamedTuple):
    """What the kernels take: NumPy leaves with a leading axis of events."""

    observations: Observations
    constraints: Constraints
    given: Hypocentre
    """The values of held parameters, and the user's start."""
    correction_error_s: NDArray[np.floating] | None = None
    """(events, slots): the error of each pick's station term, or NaN."""


class Runner:
    """Holds the model on the devices, and maps kernels over events.

    A kernel is `kernel(misfit, solver, *arguments)` for one event. It must be a module-level
    function or otherwise hashable, because it is the key to its compiled code.
    """

    def __init__(self, model: ForwardModel, options: Any, *, long_work: bool = False) -> None:
        self.model, self.options = model, options
        self._devices = tuple(jax.local_devices())
        self._shared, self._static = _on_devices(
            (model.tabulated(), options.loss, options.solver), options.dtype, self._devices
        )
        self._worth_optimising = long_work
        self._enough_picks = _LONG_WORK_PICKS

    def __call__(self, kernel: Callable[..., Any], events: Events, *arguments: Any) -> Any:
        """The kernel's results for every event, as NumPy arrays that may be written to."""
        leaves, structure = jax.tree.flatten((events.observations, events.constraints, arguments))
        count, slots = events.observations.time_s.shape
        self._worth_optimising |= count * slots >= self._enough_picks
        # Changing course after the first call compiles everything twice, so it takes more.
        self._enough_picks = 8 * _LONG_WORK_PICKS
        brief = not self._worth_optimising
        pending, begin = [], 0
        while begin < count:
            lanes, chunks = self._call_shape(count - begin, slots)
            size = lanes * chunks * len(self._devices)
            compiled = _compile(kernel, self._static, structure, self._devices, lanes, brief)
            padded = [_padded(leaf[begin : begin + size], size) for leaf in leaves]
            pending.append(compiled(self._shared, padded, np.arange(size) < count - begin))
            begin += size
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pending)

    def _call_shape(self, remaining: int, slots: int) -> tuple[int, int]:
        """Events in a chunk, and chunks for each device."""
        most = self.options.chunk_picks
        least = min(_FEW_PICKS * (4 if self._worth_optimising else 1), most)
        few, many = (max(picks // slots, 1) for picks in (least, most))
        is_large = self._worth_optimising and remaining > many // 8
        return (many, _CHUNKS_PER_CALL) if is_large else (few, 1)


def _padded(leaf: Any, size: int) -> Any:
    """Copies of the first event fill the chunk: they take no longer than it does."""
    missing = size - len(leaf)
    return np.concatenate([leaf, leaf[:1].repeat(missing, 0)]) if missing else leaf


@functools.lru_cache(maxsize=256)
def _compile(
    kernel: Callable[..., Any],
    static: Any,
    structure: Any,
    devices: tuple[Any, ...],
    lanes: int,
    brief: bool,
) -> Callable[..., Any]:
    shared_structure, constants = static

    def call(shared: list[Any], leaves: list[Any], is_real: Any) -> Any:
        mixed = [c if array is None else array for array, c in zip(shared, constants, strict=True)]
        model, loss, solver = jax.tree.unflatten(shared_structure, mixed)

        def one(observations: Any, constraints: Any, arguments: tuple[Any, ...]) -> Any:
            return kernel(Misfit(model, observations, loss, constraints), solver, *arguments)

        def chunk(leaves: list[Any]) -> Any:
            return jax.vmap(one)(*jax.tree.unflatten(structure, leaves))

        return chunk(leaves) if len(is_real) == lanes else _in_turn(chunk, leaves, is_real, lanes)

    call.__name__ = getattr(kernel, "__name__", "kernel")
    mapped = call
    if len(devices) > 1:  # Each device loops over its own events, and never waits for another's.
        mesh, split = Mesh(devices, "events"), PartitionSpec("events")
        specs = PartitionSpec(), split, split
        mapped = jax.shard_map(call, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    options = compiler_options(brief=brief)
    return jit_with_cache(mapped, (kernel, static, structure, lanes), compiler_options=options)


def _in_turn(chunk: Callable[..., Any], leaves: list[Any], is_real: Any, lanes: int) -> Any:
    """Like `lax.map` over chunks, but it skips those that hold only padding."""
    traced_once = jax.jit(chunk)

    def run(number: Any) -> Any:
        return traced_once([lax.dynamic_slice_in_dim(x, number * lanes, lanes) for x in leaves])

    def store(number: Any, results: Any) -> Any:
        update = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=number * lanes, axis=0
        )
        return jax.tree.map(update, results, run(number))

    blank = jax.tree.map(
        lambda x: jnp.zeros((len(is_real), *x.shape[1:]), x.dtype), jax.eval_shape(run, 0)
    )
    return lax.fori_loop(0, -(-is_real.sum() // lanes), store, blank)


_DEVICE_COPIES: dict[tuple[Any, ...], jax.Array] = {}


def _on_devices(tree: Any, dtype: np.dtype, devices: tuple[Any, ...]) -> tuple[list[Any], Any]:
    """A pytree's arrays on the devices, and the rest of it in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [_device_copy(x, dtype, devices) if eqx.is_array(x) else None for x in leaves]
    return arrays, (structure, tuple(None if eqx.is_array(x) else x for x in leaves))


def _device_copy(array: Any, dtype: np.dtype, devices: tuple[Any, ...]) -> jax.Array:
    """Large tables are copied once, and the copy lives as long as the original."""
    key = id(array), dtype, devices
    if key in _DEVICE_COPIES:
        return _DEVICE_COPIES[key]
    everywhere = NamedSharding(Mesh(devices, "events"), PartitionSpec()) if devices[1:] else None
    # `np.array` copies, so that the device's buffer does not keep the original alive.
    values = np.array(array, working_dtype(array, dtype))
    copy = jax.device_put(values, everywhere)
    if isinstance(array, jax.Array) or (isinstance(array, np.ndarray) and array.size > 10_000):
        _DEVICE_COPIES[key] = copy
        weakref.finalize(array, _DEVICE_COPIES.pop, key, None)
    return copy
