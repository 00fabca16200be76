"""Installed away from the checkout, the example still finds its tables and files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
ALONE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def check_example(requirement, folder, cache):
    site = folder / "site"
    subprocess.run(
        [*PIP, "install", "--no-compile", *ALONE, "--target", site, requirement], check=True
    )
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}

    def run(*words):
        options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *words], check=True, **options).stdout

    assert str(site) in run("-c", "import jaxloc; print(jaxloc.__file__)")
    assert (site / "jaxloc/py.typed").exists()
    assert "27.572" in run(site / "bin/jaxloc", "example")


def test_from_a_wheel(tmp_path, cache):
    subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, ROOT], check=True)
    check_example(next(tmp_path.glob("*.whl")), tmp_path, cache)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_from_a_git_url(tmp_path, cache):
    check_example(f"git+{ROOT.as_uri()}", tmp_path, cache)
