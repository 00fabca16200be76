"""Compiled kernels kept on disk, so that a later process neither traces nor compiles them.

JAX's own cache is a global setting, and still traces. This one stores what
`jax.experimental.serialize_executable` gives, under a key made of all that decides the code. So it
is only for jaxloc's own models, losses and solvers, whose source is part of the key.
"""

import contextlib
import functools
import hashlib
import json
import os
import platform
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import platformdirs

from jaxloc.batching.packing import Layout

FOLDER_VARIABLE = "JAXLOC_KERNEL_CACHE"
MOST_BYTES = 200_000_000
_SUFFIX = ".kernel"
_DIGEST_BYTES = hashlib.sha256().digest_size
_SETTINGS_IN_THE_CODE = ("jax_disable_most_optimizations", "jax_default_prng_impl")


def user_cache_folder() -> Path | None:
    """Where jaxloc keeps what it can make again, or None if the user has no home."""
    try:
        folder = platformdirs.user_cache_path("jaxloc")
    except (KeyError, OSError, RuntimeError):
        return None
    return folder if folder.is_absolute() else None


def entry_path(identity: Any) -> Path | None:
    """The file for the kernel that `identity` describes, or None if it may not be kept."""
    named, parts = os.environ.get(FOLDER_VARIABLE), list(_parts(identity))
    if named in ("", "off") or not all(map(_is_ours, filter(callable, parts))):
        return None
    home = user_cache_folder()
    folder = Path(named) if named else None if home is None else home / "kernels"
    if folder is None or not _is_private(folder):
        return None
    words = [f"{p.__module__}.{p.__qualname__}" if callable(p) else repr(p) for p in parts]
    settings = [getattr(jax.config, name, None) for name in _SETTINGS_IN_THE_CODE]
    key = repr((_environment(), settings, words))
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}{_SUFFIX}"


def load(path: Path, arguments: Any, devices: tuple[Any, ...]) -> tuple[Any, Layout] | None:
    """The executable and the layout of its result; None if the entry is absent or damaged."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        data = path.read_bytes()
        if _digest(path, data[_DIGEST_BYTES:]) != data[:_DIGEST_BYTES]:
            return None
        header, _, code = data[_DIGEST_BYTES:].partition(b"\n")
        trees = jax.tree.structure((arguments, {})), jax.tree.structure(0)
        executable = deserialize_and_load(code, *trees, execution_devices=devices)
        layout, calls_libraries = json.loads(header)
        if calls_libraries:  # JAX sets LAPACK up while lowering; a call without that would crash.
            jax.jit(jax.numpy.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
        found = executable, Layout.from_json(layout)
    except Exception:  # Whatever went wrong, compiling again mends it.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The least recently used go first.
    return found


def store(path: Path, executable: Any, layout: Layout) -> None:
    """Write the entry whole or not at all. A cache that cannot be written only costs time."""
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        header = layout.to_json(), "custom-call" in executable.as_text()
        data = json.dumps(header).encode() + b"\n" + serialize(executable)[0]
        handle, name = tempfile.mkstemp(_SUFFIX, ".partial-", path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(path, data) + data)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
        prune(path.parent, _SUFFIX, MOST_BYTES)


def _digest(path: Path, data: bytes) -> bytes:
    """It covers the name too, so an entry is good under no other key."""
    return hashlib.sha256(path.name.encode() + data).digest()


def prune(folder: Path, suffix: str, most_bytes: int) -> None:
    entries = [(path.stat(), path) for path in folder.iterdir() if path.suffix == suffix]
    kept_bytes = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        kept_bytes += status.st_size
        if kept_bytes > most_bytes:
            path.unlink(missing_ok=True)


def _is_private(folder: Path) -> bool:
    """Entries are code, so a folder that anyone may write to is not used."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return os.name != "posix" or not folder.stat().st_mode & 0o002
    except OSError:
        return False


def _parts(item: Any) -> Iterator[Any]:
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


def _is_ours(code: Any) -> bool:
    package = getattr(code, "__module__", "").partition(".")[0]
    return package in ("jaxloc", "builtins") and "<" not in getattr(code, "__qualname__", "<")


@functools.cache
def _environment() -> tuple[Any, ...]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    device = jax.local_devices()[0]
    versions = jax.__version__, jaxlib.__version__, equinox.__version__, platform.python_version()
    hardware = device.device_kind, device.client.platform_version, _processor()
    return source.hexdigest(), versions, hardware, os.environ.get("XLA_FLAGS")


def _processor() -> str:
    """Machines that share a home folder may not share an instruction set."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        if features := re.search(r"^(flags|Features)\s*:.*", file.read(16384), re.MULTILINE):
            return features[0]
    return f"{platform.machine()} {platform.processor()} {platform.node()}"
