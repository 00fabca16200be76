"""The examples in a page of the manual, and input files under the names that they use."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxloc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _fences(text):
    return re.findall(r"^(<!-- not run -->\n)?```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def python_blocks(text):
    return [code for held, language, code in _fences(text) if language == "python" and not held]


def commands(text):
    """The words of every line that calls jaxloc, in a fence of any kind."""
    lines = "\n".join(code for *_, code in _fences(text)).replace("\\\n", " ").splitlines()
    return [shlex.split(line, True) for line in lines if line.startswith("jaxloc ")]


def run_python(blocks, name):
    namespace = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, name, "exec"), namespace)
    plt.close("all")


def write_inputs(example, event_id):
    """Into the working folder: a cluster, local events or one event, as an example's text needs."""
    if "shots.csv" in example:
        picks, stations = _cluster()
    elif "layers.csv" in example or "fitted.csv" in example:
        picks, stations = _local_events()
    else:
        india = jaxloc.example("india")
        picks = pd.read_csv(india.picks).assign(event_id=event_id)
        stations = pd.read_csv(india.stations)
    for name, table in (("picks", picks), ("new", picks), ("stations", stations)):
        table.to_csv(f"{name}.csv", index=False)
    Path("layers.csv").write_text("top_km,vp_km_s\n0,6.2\n")
    Path("queries.csv").write_text("phase,distance_deg,depth_km\nP,40,10\n")


def _cluster():
    nevada = jaxloc.example("nevada")
    Path("shots.csv").write_bytes(nevada.options["ground_truth"].read_bytes())
    picks = pd.read_csv(nevada.picks)
    return picks[picks["event_id"] <= "shot08"], pd.read_csv(nevada.stations)


def _local_events():
    """Eight events beneath eight stations, at 6 km/s."""
    stations = pd.read_csv(jaxloc.example("thurber-outside").stations)
    picks = pd.DataFrame({"event_id": range(8)}).merge(stations, "cross")
    source_km = np.random.default_rng(0).uniform([-5, -5, 4], [5, 5, 9], (8, 3))[picks["event_id"]]
    offset_km = source_km - np.c_[picks[["east_km", "north_km"]], np.zeros(len(picks))]
    time_s = 1e9 + np.linalg.norm(offset_km, axis=1) / 6
    degrees = {"latitude": stations["north_km"] / 110.6, "longitude": stations["east_km"] / 111.3}
    picks = picks[["event_id", "station"]].assign(phase="P", time=time_s)
    return picks, stations[["station"]].assign(**degrees)
