"""The notebooks run from top to bottom, and are stored with tidy outputs.

To store them afresh, run `python -m tests.test_notebooks`, with the paths of some or for all.
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(notebook, folder):
    # With no folders to search, the only kernel is that of this interpreter.
    specs = KernelSpecManager(kernel_dirs=[])
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs, ip="127.0.0.1")
    assert kernel.kernel_spec.argv[0] == sys.executable
    client = NotebookClient(notebook, km=kernel, timeout=600, record_timing=False)
    return client.execute(cwd=folder, cleanup_kc=True)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"]


@each_notebook
def test_is_stored_as_one_clean_run(path):
    stored = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(stored)]
    assert counts == list(range(1, len(counts) + 1))
    assert count_figures(stored) > 0
    assert complaints(stored) == []


@pytest.mark.notebook
@each_notebook
def test_runs_and_draws_its_figures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # The time goes in compiling.
    fresh = execute(nbformat.read(path, as_version=4), tmp_path)
    assert complaints(fresh) == []
    assert count_figures(fresh) == count_figures(nbformat.read(path, as_version=4))


def test_every_notebook_opens_with_the_same_cell_that_installs():
    (opening,) = {code_cells(nbformat.read(path, as_version=4))[0].source for path in NOTEBOOKS}
    assert '"pip", "install"' in opening


@each_notebook
def test_no_output_names_a_folder_of_the_machine(path):
    texts = [o.get("text") or o.data["text/plain"] for o in outputs(nbformat.read(path, 4))]
    assert re.findall(r"(?<![\w.])/\w+/\w+|[A-Z]:\\", "\n".join(texts)) == []


def store(path):
    """Execute a notebook and save it, with figures of 256 colours: a third of the size."""
    with tempfile.TemporaryDirectory() as folder:
        notebook = execute(nbformat.read(path, as_version=4), folder)
    for data in (o.data for o in outputs(notebook) if "image/png" in o.get("data", {})):
        image, smaller = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
        colours = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1)
        colours.save(smaller, "png", optimize=True)
        data["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    notebook.metadata["language_info"] = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or NOTEBOOKS:
        store(name)
