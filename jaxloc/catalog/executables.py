"""Compiled kernels kept on disk, so that a later process need not even trace them.

JAX's own cache saves the compilation, but tracing still takes seconds. This one is used only where
the environment variable `JAXLOC_KERNEL_CACHE` names a folder, as the command line arranges, and
only for jaxloc's own models, losses and solvers, whose source is part of the key.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
from jax.experimental import serialize_executable

_MOST_FILES = 400


def stored(jitted: Any, identity: Any) -> Callable[..., Any]:
    """`jitted`, compiled ahead for each shape. `identity` is all else that decides its code."""
    folder = os.environ.get("JAXLOC_KERNEL_CACHE")
    if not folder or not _is_ours(identity):
        return jitted
    compiled: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        shapes = (jax.config.jax_enable_x64, *((leaf.shape, leaf.dtype) for leaf in leaves))
        if shapes not in compiled:
            key = repr((_environment(), _describe(identity), shapes)).encode()
            path = Path(folder) / f"{hashlib.sha256(key).hexdigest()}.kernel"
            compiled[shapes] = _load(path) or _save(jitted.lower(*arguments).compile(), path)
        return compiled[shapes](*arguments)

    return call


def _parts(item: Any) -> Any:
    """The functions, classes and constants of which an identity is made."""
    if isinstance(item, jax.tree_util.PyTreeDef):
        kind, constants = item.node_data() or (None, None)
        yield from _parts((kind, constants, *item.children()))
    elif isinstance(item, tuple | list):
        yield len(item)
        for part in item:
            yield from _parts(part)
    else:
        yield item


def _is_ours(identity: Any) -> bool:
    code = (part for part in _parts(identity) if callable(part))
    return all(
        getattr(part, "__module__", "").partition(".")[0] in ("jaxloc", "builtins")
        and "<" not in getattr(part, "__qualname__", "<")
        for part in code
    )


def _describe(identity: Any) -> list[str]:
    return [
        f"{part.__module__}.{part.__qualname__}" if callable(part) else repr(part)
        for part in _parts(identity)
    ]


@functools.cache
def _environment() -> tuple[Any, ...]:
    """Machine code suits one machine, and one version of everything that went into it."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = jax.__version__, jaxlib.__version__, equinox.__version__, platform.python_version()
    settings = [item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))]
    return source.hexdigest(), versions, platform.node(), _processor(), sorted(settings)


def _processor() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.machine()


def _load(path: Path) -> Any:
    try:
        code, inputs, outputs = pickle.loads(path.read_bytes())
        return serialize_executable.deserialize_and_load(code, inputs, jax.tree.structure(outputs))
    except Exception:  # Absent or damaged in any way: it is only a cache.
        return None


def _save(compiled: Any, path: Path) -> Any:
    with contextlib.suppress(OSError, ValueError, pickle.PicklingError, jax.errors.JaxRuntimeError):
        code, inputs, outputs = serialize_executable.serialize(compiled)
        # An Equinox module survives pickling, but its tree structure does not.
        data = pickle.dumps((code, inputs, outputs.unflatten([0] * outputs.num_leaves)))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(data)
        Path(draft.name).replace(path)
        oldest_first = sorted(path.parent.glob("*.kernel"), key=lambda file: file.stat().st_mtime)
        for file in oldest_first[:-_MOST_FILES]:
            file.unlink()
    return compiled
