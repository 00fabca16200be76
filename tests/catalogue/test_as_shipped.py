"""Optimised kernels and their cache, in processes with a user's settings."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.catalogue.comparing import assert_same_origins

pytestmark = pytest.mark.quick

FROM_PYTHON = """
import logging, sys
import jax, jaxloc

logging.basicConfig(level=logging.WARNING)
logging.getLogger("jaxloc").setLevel(logging.INFO)
before = dict(jax.config.values)
assert not before["jax_disable_most_optimizations"] and not before["jax_enable_x64"]
picks, _, stations, _, model, output = sys.argv[1:]
jaxloc.locate(picks, stations, model).write(output)
assert dict(jax.config.values) == before
"""


def test_the_shell_compiles_once_for_itself_and_for_python(
    catalogue_files, located, users_environment, tmp_path
):
    def run(*words):
        output = tmp_path / "origins.csv"
        command = [sys.executable, *words, output]
        done = subprocess.run(command, env=users_environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert_same_origins(pd.read_csv(output), located.origins)
        return done.stderr

    assert "Compiling" in run("-m", "jaxloc", "locate", *catalogue_files, "-o")
    assert "Compiling" not in run("-c", FROM_PYTHON, *catalogue_files)
