"""Running a kernel over any number of rows, in one compiled shape.

Rows are sent a page at a time. The compiled code loops over the page in chunks and stops after the
last real row, so a single event costs one chunk, and a million cost no other compilation.
"""

import functools
import logging
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxloc.batching import cache
from jaxloc.batching.devices import AXIS, Devices, Shared, Skeleton, sharding
from jaxloc.batching.packing import Layout, as_lines, pack
from jaxloc.numerics.fusion import compiler_options, materialise
from jaxloc.numerics.trees import EitherArray

Kernel = Callable[..., PyTree]
"""`kernel(shared, *row)` for one row. It is the key to its compiled code, so it must be a
module-level function."""

_CHUNK_RAYS = 512
"""On a CPU: enough to vectorise, and few enough for the first-level cache."""
_CALLS_UNDER_WAY = 4
_ALIGNMENT_BYTES = 64
_LOG = logging.getLogger("jaxloc")
_LIGHT_KERNELS: set[Kernel] = set()


def light(kernel: Kernel) -> Kernel:
    """Mark a kernel that looks up so little that it is better compiled quickly."""
    _LIGHT_KERNELS.add(kernel)
    return kernel


class _Program(NamedTuple):
    """All that decides a kernel's compiled code."""

    kernel: Kernel
    shared: Skeleton
    rows: Layout
    chunk: int
    page: int
    dtype: np.dtype
    devices: Devices

    @property
    def pages_shape(self) -> tuple[int, ...]:
        return len(self.devices), self.page // self.chunk, self.rows.lines + 1, self.chunk


class Runner:
    """Maps kernels over rows, on every local device, in one precision."""

    def __init__(self, dtype: np.dtype, page_rays: int) -> None:
        self.dtype, self._page_rays = dtype, int(page_rays)
        self._devices = tuple(jax.local_devices())
        on_cpu = self._devices[0].platform == "cpu"
        self._chunk_rays = min(_CHUNK_RAYS, self._page_rays) if on_cpu else self._page_rays

    def share(self, tree: PyTree) -> Shared:
        """Put what all rows have in common on the devices."""
        with self._in_precision():
            return Shared.of(tree, self.dtype, self._devices)

    def __call__(self, kernel: Kernel, shared: Shared, *rows: PyTree, rays: int = 1) -> PyTree:
        """The kernel's results for every row, as NumPy arrays that may be written to.

        `rays` says about how many rays' work and memory a row takes.
        """
        leaves, structure = jax.tree.flatten(rows)
        chunk = max(self._chunk_rays // rays, 1)
        page = chunk * max(self._page_rays // (chunk * rays), 1)
        layout = Layout.of(leaves, structure, self.dtype)
        program = _Program(kernel, shared.skeleton, layout, chunk, page, self.dtype, self._devices)
        count, under_way = len(leaves[0]), []
        with self._in_precision():
            executable, results = _executable(program)
            shape = results.lines, -(-count // chunk), chunk
            found = np.empty(shape, self.dtype, "F" if chunk == 1 else "C")  # As the pages are.
            for begin in range(0, count, page * len(self._devices)):
                shares, pages = _pages(program, leaves, begin, count)
                under_way.append((shares, executable(shared.arrays, pages)))
                if len(under_way) > _CALLS_UNDER_WAY:
                    _collect(*under_way.pop(0), found)
            for call in under_way:
                _collect(*call, found)
        return results.unpack(found.reshape(len(found), found.shape[1] * chunk)[:, :count])

    def _in_precision(self) -> AbstractContextManager[None]:
        return jax.enable_x64(self.dtype == np.float64)


def _pages(
    program: _Program, leaves: list[EitherArray], begin: int, count: int
) -> tuple[list[slice], np.ndarray]:
    """A page for each device, and the rows on it. A last line says how many chunks they fill."""
    n_devices, chunk = len(program.devices), program.chunk
    size = min(program.page, chunk * -(-(count - begin) // (chunk * n_devices)))
    starts = range(begin, min(begin + size * n_devices, count), size)
    shares = [slice(start, min(start + size, count)) for start in starts]
    pages = _aligned(program.pages_shape, program.dtype)
    pages[:, 0, -1, 0] = 0
    for page, rows in zip(pages, shares, strict=False):
        whole, rest = divmod(rows.stop - rows.start, chunk)
        if whole:
            pack(leaves, slice(rows.start, rows.stop - rest), page[:whole])
        if rest:  # Copies of a real row fill the last chunk: they take no longer than it does.
            last = np.minimum(np.arange(chunk) + rows.stop - rest, rows.stop - 1)
            pack(leaves, last, page[whole : whole + 1])
        page[0, -1, 0] = whole + bool(rest)
    return shares, pages


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that a CPU device can use without copying it."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT_BYTES, np.uint8)
    offset = -memory.__array_interface__["data"][0] % _ALIGNMENT_BYTES
    return memory[offset : offset + size].view(dtype).reshape(shape)


def _collect(shares: list[slice], pages: jax.Array, found: np.ndarray) -> None:
    for page, rows in zip(np.asarray(pages), shares, strict=False):
        chunk = page.shape[2]
        chunks = slice(rows.start // chunk, -(-rows.stop // chunk))
        found[:, chunks] = page[: chunks.stop - chunks.start].swapaxes(0, 1)


@functools.lru_cache(maxsize=256)
def _executable(program: _Program) -> tuple[Compiled, Layout]:
    """From the cache on disk, or else compiled and put there."""
    devices = program.devices
    arguments = argument_shapes(program)
    path = cache.entry_path(program._replace(devices=tuple(device.id for device in devices)))
    if (
        path is not None
        and (found := cache.load(path, arguments, devices))
        and _runs(found[0], program)
    ):
        return found
    _LOG.info("Compiling%s...", "" if path is None else " (only this once)")
    function, layouts = over_pages(program)
    options = compiler_options(light=not program.shared.shapes or program.kernel in _LIGHT_KERNELS)
    executable = jax.jit(function).lower(*arguments).compile(options)
    if path is not None:
        cache.store(path, executable, layouts[0])
    return executable, layouts[0]


def _runs(executable: Compiled, program: _Program) -> bool:
    """Try it on empty pages. One that JAX's own cache supplied is stored without its code."""
    arrays = [_aligned(shape, np.dtype(dtype)) for shape, dtype in program.shared.shapes]
    pages = _aligned(program.pages_shape, program.dtype)
    pages[:, 0, -1, 0] = 0
    try:
        executable(arrays, pages).block_until_ready()
    except Exception:  # Whatever went wrong, compiling again mends it.
        return False
    return True


def argument_shapes(program: _Program) -> tuple[list[jax.ShapeDtypeStruct], jax.ShapeDtypeStruct]:
    """Of the shared arrays, and of the pages."""
    whole, split = sharding(program.devices), sharding(program.devices, AXIS)
    return (
        [jax.ShapeDtypeStruct(*shape, sharding=whole) for shape in program.shared.shapes],
        jax.ShapeDtypeStruct(program.pages_shape, program.dtype, sharding=split),
    )


def over_pages(program: _Program) -> tuple[Callable[..., jax.Array], list[Layout]]:
    """The function to compile, and a list to which tracing it adds the layout of its results."""
    chunk, layouts = program.chunk, []

    @jax.jit  # Traced once, for both its shape and its code.
    def one_chunk(arrays: list[jax.Array], matrix: jax.Array) -> jax.Array:
        kernel = functools.partial(program.kernel, program.shared.filled(arrays))
        rows = program.rows.unpack(matrix)
        # A lone row keeps its loops and branches as they are written.
        results = jax.vmap(kernel)(*rows) if chunk > 1 else _alone(kernel, rows)
        leaves, structure = jax.tree.flatten(results)
        layouts.append(Layout.of(leaves, structure, program.dtype))
        return jnp.concatenate(as_lines(materialise(leaves), program.dtype))

    def one_page(arrays: list[jax.Array], pages: jax.Array) -> jax.Array:
        def results(number: jax.Array) -> jax.Array:
            matrix = lax.dynamic_index_in_dim(
                pages[0], number, 0, False, allow_negative_indices=False
            )
            return one_chunk(arrays, materialise(matrix))

        def store(number: jax.Array, found: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(found, materialise(results(number)), number, 0)

        shape = program.page // chunk, *jax.eval_shape(results, jnp.int32(0)).shape
        chunks = pages[0, 0, -1, 0].astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), chunks, store, jnp.zeros(shape, program.dtype))[None]

    one_page.__name__ = program.kernel.__name__
    if len(program.devices) == 1:
        return one_page, layouts
    # Each device loops over its own page, and never waits for another's.
    whole, split = sharding(program.devices), sharding(program.devices, AXIS)
    specs: Any = {"in_specs": (whole.spec, split.spec), "out_specs": split.spec}
    return jax.shard_map(one_page, mesh=whole.mesh, check_vma=False, **specs), layouts


def _alone(kernel: Kernel, rows: PyTree) -> PyTree:
    results = kernel(*jax.tree.map(lambda leaf: leaf[0], rows))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)
