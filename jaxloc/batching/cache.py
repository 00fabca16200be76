"""Traced kernels kept on disk, so that a later process need not trace them again.

JAX's own cache saves the compilation, but tracing still takes seconds. This one is used only where
the environment variable `JAXLOC_KERNEL_CACHE` names a folder, as the command line arranges, and
only for jaxloc's own models, losses and solvers, whose source is part of the key.
"""

import contextlib
import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox
import jax
import platformdirs

_MOST_FILES = 400


def user_cache_folder() -> Path | None:
    """Where jaxloc keeps what it can make again, or None if the user has no home."""
    try:
        folder = platformdirs.user_cache_path("jaxloc")
    except (KeyError, OSError, RuntimeError):
        return None
    return folder if folder.is_absolute() else None


def jit_with_cache(
    function: Callable[..., Any], identity: Any, **options: Any
) -> Callable[..., Any]:
    """`jax.jit` for a function of lists of arrays. `identity` is all else that decides its code."""
    folder = os.environ.get("JAXLOC_KERNEL_CACHE")
    if not folder or not _is_ours(identity) or jax.local_device_count() > 1:
        return jax.jit(function, **options)

    def replay(*arguments: Any) -> Any:
        shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)]
        key = repr((_environment(), _describe(identity), shapes, jax.enable_x64.value))
        path = Path(folder) / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
        exported, outputs = _load(path) or _trace(function, arguments, path)
        return jax.tree.unflatten(jax.tree.structure(outputs), exported.call(*arguments))

    return jax.jit(replay, **options)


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
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return source.hexdigest(), jax.__version__, equinox.__version__, jax.default_backend()


def _load(path: Path) -> tuple[Any, Any] | None:
    try:
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() != data[:32]:
            return None
        code, outputs = pickle.loads(data[32:])
    except OSError:
        return None
    return jax.export.deserialize(code), outputs


def _trace(function: Callable[..., Any], arguments: Any, path: Path) -> tuple[Any, Any]:
    """The exported function, whose outputs are flat, and a pytree shaped as they should be."""
    outputs = []

    def flat(*arguments: Any) -> list[Any]:
        result = function(*arguments)
        outputs.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    code = jax.export.export(jax.jit(flat))(*shapes).serialize()
    data = pickle.dumps((code, outputs[0]))
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(data).digest() + data)
        oldest_first = sorted(path.parent.glob("*.kernel"), key=lambda file: file.stat().st_mtime)
        for file in oldest_first[:-_MOST_FILES]:
            file.unlink()
    # Going through the stored form gives the same program, and so the same compiled code, as later.
    return jax.export.deserialize(code), outputs[0]
