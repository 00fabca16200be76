"""Compiled kernels on disk. Clearing the cache in memory stands for a new process."""

import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxloc
from jaxloc.batching import cache, runner
from jaxloc.batching.runner import Runner
from jaxloc.location.misfit import penalties

RESIDUALS = np.array([0.5, -3.0])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLOC_KERNEL_CACHE", str(tmp_path))
    monkeypatch.setattr(runner, "_executable", runner._executable.__wrapped__)
    return tmp_path


@pytest.fixture
def compiles(folder, caplog):
    """Runs a kernel, checks its answer, and tells whether it said that it was compiling."""

    def run(threshold=1.0, kind=jaxloc.Huber):
        caplog.clear()
        engine = Runner(np.dtype(float), 64)
        with caplog.at_level(logging.INFO, "jaxloc"):
            found = engine(penalties, engine.share(kind(threshold)), RESIDUALS)
        assert list(found.penalty) == [0.25, threshold * (6 - threshold)]
        return "Compiling" in caplog.text

    return run


def test_a_kernel_is_compiled_once_for_each_identity(compiles, folder):
    assert [compiles(t) for t in (1.0, 1.0, 2.0, 1.0, 2.0)] == [True, False, True, False, False]
    assert [path.suffix for path in folder.iterdir()] == [".kernel"] * 2


@pytest.mark.parametrize("damage", [lambda d: d[:-40], lambda d: b"", lambda d: d[:999] + d[1000:]])
def test_a_damaged_entry_is_replaced(compiles, folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_is_good_under_no_other_key(compiles, folder):
    compiles(1.0)
    (first,) = folder.iterdir()
    compiles(2.0)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert compiles(2.0)


def test_another_version_gets_code_of_its_own(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    assert not compiles()
    monkeypatch.setattr(cache.jaxlib, "__version__", "99")
    assert compiles()


def test_the_least_recently_used_go_beyond_the_limit(compiles, folder, monkeypatch):
    compiles(1.0)
    (first,) = folder.iterdir()
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * first.stat().st_size)
    compiles(2.0)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    assert [compiles(t) for t in (1.0, 1.5, 1.0, 2.0)] == [False, True, False, True]


@pytest.mark.parametrize("setting", ["", "off"])
def test_it_can_be_switched_off(compiles, folder, monkeypatch, setting):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAXLOC_KERNEL_CACHE", setting)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.iterdir())


def test_a_folder_that_anyone_may_write_to_is_not_used(compiles, folder):
    folder.chmod(0o777)
    assert [compiles(), compiles()] == [True, True]


def test_a_users_own_code_is_never_kept(compiles, folder):
    class Mine(jaxloc.Huber):
        pass

    assert compiles(kind=Mine)
    assert not list(folder.iterdir())


WITH_LAPACK = """
import numpy as np, jaxloc
from jaxloc.batching.runner import Runner
from jaxloc.solvers.problem import Quadratic

run = Runner(np.dtype(float), 1)
problem = Quadratic(np.ones(1), np.ones((1, 2)), 4 * np.eye(2)[None])
print(run(jaxloc.GaussNewton.step, run.share(jaxloc.GaussNewton()), problem, np.zeros(1)))
"""


def run_with_lapack(**environment):
    command, environment = [sys.executable, "-c", WITH_LAPACK], os.environ | environment
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "[[0.25 0.25]]\n"), done.stderr


@pytest.mark.quick
def test_new_processes_run_what_was_kept_also_beside_jaxs_own_cache(folder, tmp_path_factory):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("jax")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run_with_lapack(**own)
    run_with_lapack()
    (entry,) = folder.iterdir()
    entry.unlink()
    run_with_lapack(**own)  # This stores what JAX's cache held.
    run_with_lapack()
