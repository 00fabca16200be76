import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

# The tests spend their time tracing and compiling, not running. Child processes inherit these,
# unless they are given `users_environment`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(200_000, 20, 20)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real picks with reference solutions, which the project may not ship."""
    folder = os.environ.get("JAXLOC_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXLOC_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def users_environment(tmp_path_factory):
    """For a process with none of the tests' settings, and a cache that begins empty."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XLA_"))}
    return clean | {"JAXLOC_KERNEL_CACHE": str(tmp_path_factory.mktemp("kernels"))}


def _keep_to_own_cores():
    """The idle threads of XLA and BLAS spin, and would take the other workers' time."""
    worker, count = (os.environ.get(f"PYTEST_XDIST_WORKER{name}") for name in ("", "_COUNT"))
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: int(count)] or cores)


def pytest_configure(config):
    """Let parallel workers, and later runs, share compiled code."""
    _keep_to_own_cores()
    if hasattr(config, "cache"):
        os.environ["JAXLOC_KERNEL_CACHE"] = str(config.cache.mkdir("kernels"))
    if jax.config.jax_compilation_cache_dir is None and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
