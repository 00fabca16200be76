"""The `>>>` examples in the source run, and print what they show.

They see NumPy as `np`, `jaxloc`, its public names, and the India event as `result`, `event` and
`solution`. An example that shows no output may print anything.
"""

import doctest
import importlib
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxloc
from tests import manual

MODULES = [
    ".".join(path.relative_to(manual.ROOT).with_suffix("").parts)
    for path in sorted((manual.ROOT / "jaxloc").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


class ShownOutput(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("india"))
        manual.write_inputs("india", event_id="007")
        result = jaxloc.locate("picks.csv", "stations.csv", **jaxloc.example("india").options)
    event = result.event()
    located = {"result": result, "event": event, "solution": event.solution}
    public = {name: getattr(jaxloc, name) for name in jaxloc.__all__}
    return public | located | {"centre": event.hypocentre, "jaxloc": jaxloc, "np": np}


@pytest.mark.parametrize("name", MODULES)
def test_examples_run(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    runner = doctest.DocTestRunner(ShownOutput(), False, doctest.NORMALIZE_WHITESPACE)
    docstrings = doctest.DocTestFinder().find(module, globs=names | vars(module))
    for docstring in (docstring for docstring in docstrings if docstring.examples):
        manual.write_inputs("".join(e.source for e in docstring.examples), event_id="india-1998")
        runner.run(docstring)
    plt.close("all")
    assert runner.failures == 0
    assert runner.tries == inspect.getsource(module).count(">>> ")
