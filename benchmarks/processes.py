"""Running work in a process of its own, so that its CPU time and memory are its own too."""

import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple


class Usage(NamedTuple):
    """What a whole process used, and what it printed."""

    cpu_s: float
    peak_mb: float
    output: str


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call in a new process.

    A child inherits its parent's record of peak memory, so the parent is a small fork server.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def run_command(command: Sequence[Any], **environment: str) -> Usage:
    """Run a program to its end. Raises `ChildProcessError` if it fails."""
    return isolated(_run_command, [str(word) for word in command], environment)


def _run_command(command: list[str], environment: dict[str, str]) -> Usage:
    try:
        run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    except OSError as error:
        raise ChildProcessError(f"{command[0]} cannot be run: {error.strerror}") from None
    if run.returncode:
        raise ChildProcessError(f"{command[0]} ended with status {run.returncode}\n{run.stderr}")
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Usage(usage.ru_utime + usage.ru_stime, peak_mb(resource.RUSAGE_CHILDREN), run.stdout)


def peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    """The greatest resident memory so far."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def pin_to_one_core() -> bool:
    """Confine this process and its future children, if the system allows it."""
    if sys.platform != "linux":
        return False
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    return True


def describe_machine() -> str:
    processors = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", processors.read_text() if processors.exists() else "")
    memory_gb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores, {memory_gb:.0f} GB; "
        f"{platform.system()}, Python {platform.python_version()}, {libraries}"
    )
