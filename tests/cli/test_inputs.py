"""Many files, chosen columns and large files, as a shell sees them."""

import io
import logging
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxloc
from jaxloc.api.job import Job
from jaxloc.cli import console
from jaxloc.io.streaming import pieces
from tests.commands import exit_code

ROOT = Path(__file__).parents[2]
CONTROL = ROOT / "tests/api/cases/control"
PICKS = pd.read_csv(CONTROL / "picks.csv")
SETTING = ["--stations", CONTROL / "stations.csv", "--model", CONTROL / "model.csv"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (exit_code(["locate", *words, *SETTING]), capsys.readouterr().err)


def test_a_chosen_column_is_read_and_reported(run):
    PICKS.rename(columns={"time": "Zeit"}).assign(note=1).to_csv("p.csv", index=False)
    status, err = run("p.csv", "--column", "time=Zeit")
    assert status == 0
    assert "p.csv: read event_id, station, phase, time=Zeit; ignored note" in err.splitlines()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["time"], "takes NAME=HEADING"),
        (["station=a", "--column", "station=b"], "picks.station and stations.station"),
        (["weight=wt"], "fits no table"),
    ],
)
def test_an_unusable_choice_exits_with_2(run, words, message):
    status, err = run(CONTROL / "picks.csv", "--column", *words)
    assert status == 2 and message in err


def test_files_or_their_folder_make_one_catalogue(run):
    Path("events/2021").mkdir(parents=True)
    for name in "ab":
        PICKS.assign(event_id=name).to_csv(f"events/2021/{name}.csv", index=False)
    assert run("events/2021/a.csv", "events/2021/b.csv", "-o", "files.csv")[0] == 0
    Path("events/notes.txt").write_text("Dear colleague\n")
    status, err = run("events", "-o", "folder.csv")
    assert status == 0 and "notes.txt" in err and err.count("read event_id") == 1
    assert Path("folder.csv").read_text() == Path("files.csv").read_text()
    assert pd.read_csv("folder.csv").event_id.tolist() == ["a", "b"]
    status, err = run("events", "-o", "events/2021/a.csv")
    assert status == 2 and "also an input" in err


def awkward_catalogue():
    events = [PICKS.assign(event_id=f"e{n}")[n % 3 :] for n in range(7)]
    events[2] = events[2].replace({"ALP": "NEW", "S": "Sx"})
    events[4] = events[4].assign(time=PICKS.time[0])
    return pd.concat([*events[:5], PICKS[:3].assign(event_id=""), *events[5:], PICKS[:1]])


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "BLOCK_BYTES", 600)
    monkeypatch.setattr(pieces, "PIECE_PICKS", 30)


@pytest.mark.parametrize("adjacent", [True, False])
def test_a_large_file_gives_what_a_whole_read_does(run, small_pieces, monkeypatch, adjacent):
    picks = awkward_catalogue()
    (picks if adjacent else picks.sample(frac=1, random_state=0)).to_csv("p.csv", index=False)
    Path("terms.csv").write_text("station,phase,term_s\nBRG,P,0.01\n")
    whole = run("p.csv", "--terms", "terms.csv", "-o", "o1.csv", "--arrivals", "a1.csv")
    monkeypatch.setattr(pieces, "LARGE_BYTES", 1000)
    monkeypatch.delattr(Job, "locate")
    parts = run("p.csv", "--terms", "terms.csv", "-o", "o2.csv", "--arrivals", "a2.csv")

    def messages(outcome):
        return outcome[0], [line for line in outcome[1].splitlines() if "Compiling" not in line]

    assert messages(parts) == messages(whole) and whole[1].count("warning:") == 3
    for name in "oa":
        expected, found = (pd.read_csv(f"{name}{way}.csv") for way in "12")
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-8)


def test_a_run_in_pieces_draws_the_page_of_a_whole_read(run, small_pieces, monkeypatch):
    awkward_catalogue().to_csv("p.csv", index=False)
    summary = run("p.csv", "-o", "o.csv", "--figure", "whole.svg")[1]
    monkeypatch.setattr(pieces, "LARGE_BYTES", 1000)
    monkeypatch.delattr(Job, "locate")
    assert run("p.csv", "-o", "o.csv", "--figure", "pieces.svg")[0] == 0
    # An SVG has each text in a comment.
    whole, parts = (
        re.findall("<!-- (.*) -->", Path(f"{name}.svg").read_text("utf-8"))
        for name in ("whole", "pieces")
    )
    assert parts == whole
    assert f"{re.search('Used (.*? picks)', summary)[1]} used" in " ".join(parts)


def test_a_run_in_pieces_reports_progress_and_leaves_nothing_if_it_stops(small_pieces, tmp_path):
    pd.concat([PICKS.assign(event_id=n) for n in range(6)]).to_csv(tmp_path / "p.csv", index=False)
    inputs = tmp_path / "p.csv", CONTROL / "stations.csv", CONTROL / "model.csv"
    outputs = {"output": tmp_path / "o.csv", "arrivals": tmp_path / "a.csv"}
    reports = []
    summary = jaxloc.locate_in_pieces(*inputs, **outputs, progress=lambda *r: reports.append(r))
    assert (summary.statuses, summary.n_used, reports[-1]) == ({"converged": 6}, 72, (6, 6))
    assert (np.diff(reports, axis=0) >= 0).all()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt(done, total):
        if done > 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxloc.locate_in_pieces(*inputs, **outputs, fix_depth_km=1, progress=interrupt)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("picks", "output", "message"),
    [
        ("picks.pha", "o.csv", "only a CSV"),
        ("absent.csv", "o.csv", "no such file"),
        ("picks.csv", "o.json", "must end in .csv"),
        ("picks.csv", "picks.csv", "also an input"),
    ],
)
def test_what_cannot_be_done_in_pieces_is_refused(tmp_path, picks, output, message):
    for name in ("picks.csv", "picks.pha"):
        shutil.copy(ROOT / "tests/io/samples" / name, tmp_path)
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.locate_in_pieces(
            tmp_path / picks, CONTROL / "stations.csv", output=tmp_path / output
        )


def test_what_is_logged_is_said_once_and_above_the_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with console.showing_messages(), console.progress_bar("Locating") as progress:
        progress(0, 5)
        for _ in range(2):
            logging.getLogger("jaxloc").info("Compiling...")
        progress(5, 5)
    before, after = terminal.getvalue().split("Compiling...\n")
    assert before.endswith("\x1b[2K") and "Locating" in after
    assert not logging.getLogger("jaxloc").handlers


def test_locating_a_csv_needs_no_home_and_loads_nothing_heavy(tmp_path):
    """With no station known, all of a run happens but the compiling."""
    pytest.importorskip("pwd")
    (tmp_path / "s.csv").write_text("station,latitude,longitude,elevation_m\nELSE,1,2,3\n")
    words = ["locate", str(CONTROL / "picks.csv"), "--stations", str(tmp_path / "s.csv")]
    code = f"""
import os, pwd, sys
for name in ("HOME", "XDG_CACHE_HOME"):
    os.environ.pop(name, None)
pwd.getpwuid = {{}}.__getitem__
from jaxloc.cli import main
sys.argv = ["jaxloc", *{words!r}]
try:
    main()
finally:
    print("loaded", *{{"obspy", "lxml", "scipy", "matplotlib", "rich"}} & sys.modules.keys())
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stderr.endswith("error: no event was located\n")
    assert done.stdout.splitlines()[-1] == "loaded"
