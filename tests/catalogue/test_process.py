"""What jaxloc leaves behind in its process and on the disk."""

import signal
import subprocess
import sys

import pytest

IMPORTING = """
import os, sys
import jax

before = dict(jax.config.values), dict(os.environ)
import jaxloc, jaxloc.cli

for name in jaxloc.__all__:
    getattr(jaxloc, name)
changed = [name for name, value in before[0].items() if jax.config.values[name] != value]
assert not changed, changed
assert dict(os.environ) == before[1]
loaded = {"obspy", "matplotlib", "distributed", "optax"} & set(sys.modules)
assert not loaded, loaded
"""

INTERRUPTING = """
import signal, sys
import jaxloc.cli
from jaxloc.io import output

number, write_csv = int(sys.argv.pop(1)), output.write_csv

def write_half(frame, file):
    write_csv(frame[: len(frame) // 2], file)
    file.flush()
    print("half written", flush=True)
    signal.raise_signal(number)

output.write_csv = write_half
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits none.
jaxloc.cli.main()
"""


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    run = subprocess.run([sys.executable, "-c", IMPORTING], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_the_earlier_output(number, child_environment, tmp_path):
    # With no pick at a listed station nothing need be compiled, but every event still gets a row.
    files = {
        "picks.csv": "event_id,station,phase,time\na,X,P,0\nb,X,P,60\n",
        "stations.csv": "station,latitude,longitude\nY,0,0\n",
        "origins.csv": "earlier\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    picks, stations, output = (tmp_path / name for name in files)
    command = ["locate", picks, "--stations", stations, "-o", output]
    run = subprocess.run(
        [sys.executable, "-c", INTERRUPTING, str(int(number)), *command],
        env=child_environment,
        capture_output=True,
        text=True,
    )
    assert run.stdout == "half written\n", run.stderr
    assert run.returncode in (128 + number, -number)
    assert "Traceback" not in run.stderr
    assert output.read_text() == "earlier\n"
    # A process that is killed outright cannot remove its hidden draft.
    visible = "[!.]*" if number == signal.SIGKILL else "*"
    assert {path.name for path in tmp_path.glob(visible)} == set(files)
