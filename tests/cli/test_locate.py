"""`example`, `locate` and `predict`, as a shell sees them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from obspy.taup import TauPyModel

import jaxloc
from jaxloc.cli import main

INDIA = jaxloc.example("india")
ARGUMENTS = ["locate", INDIA.picks, "--stations", INDIA.stations]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_example_prints_a_table_and_leaves_its_files(run):
    status, out, err = run("example")
    assert status == 0
    assert out.splitlines()[1].split()[:2] == ["india-1998", "converged"]
    assert "$ jaxloc locate jaxloc-example-india/picks.csv" in err

    picks = Path("jaxloc-example-india/picks.csv")
    picks.write_text(picks.read_text().replace("india-1998", "edited"))
    assert "edited" in run("example")[1]


def test_locate_writes_the_promised_columns(run):
    status, out, _ = run(
        *ARGUMENTS, "--fix-depth", 0, "--independent-errors", "-o", "o.csv", "--arrivals", "a.csv"
    )
    assert (status, out) == (0, "")
    origins, arrivals = pd.read_csv("o.csv"), pd.read_csv("a.csv")
    assert " ".join(origins.columns[:18]) == (
        "event_id status time latitude longitude depth_km chi2 rms_s n_used iterations "
        "semi_major_km semi_minor_km strike_deg depth_error_km time_error_s confidence gap_deg "
        "flags"
    )
    assert {"event_id", "station", "phase", "distance_deg", "used", "reason"} < set(arrivals)
    chi2 = ((arrivals.residual_s / arrivals.time_sigma_s) ** 2).sum()
    assert origins.chi2[0] == pytest.approx(chi2, rel=1e-5)
    arrival_s = (pd.to_datetime(arrivals.time) - pd.to_datetime(origins.time[0])).dt.total_seconds()
    np.testing.assert_allclose(arrival_s, arrivals.travel_time_s + arrivals.residual_s, atol=1e-4)


def test_nothing_located_exits_with_1_and_still_writes_the_rows(run):
    Path("stations.csv").write_text("station,latitude,longitude\nELSE,1,2\n")
    status, _, err = run("locate", INDIA.picks, "--stations", "stations.csv", "-o", "o.json")
    assert status == 1
    assert "6 unknown_station" in err
    assert json.loads(Path("o.json").read_text())["origins"][0]["status"] == "no_usable_picks"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["locate", "bad.csv", "--stations", INDIA.stations], "bad.csv, line 3"),
        (["locate", "absent.csv", "--stations", INDIA.stations], "absent.csv"),
        (["locate", INDIA.picks], "need a list of stations"),
        (["locate", "bad.csv", "--stations", INDIA.stations, "-o", "bad.csv"], "also an input"),
        ([*ARGUMENTS, "-o", "origins.doc"], ".csv"),
        (["locate", "absent.csv", "--figure", "page.jpg"], ".png, .pdf, .svg"),
        (["joint", "absent.csv", "--figure", "nowhere/page.png"], "nowhere"),
        ([*ARGUMENTS, "-o", "nowhere/o.csv"], "does not exist"),
        ([*ARGUMENTS, "--start", "1,x,3"], "--start takes numbers"),
        ([*ARGUMENTS, "--model", "prem2"], "prem2"),
        (["example", "atlantis"], "choose from india"),
    ],
)
def test_unusable_input_exits_with_2_and_a_message(run, words, message):
    Path("bad.csv").write_text(
        INDIA.picks.read_text().replace("1998-05-11T10:27", "03/04/98 10:27")
    )
    status, out, err = run(*words)
    assert (status, out) == (2, "")
    assert message in err
    assert sorted(path.name for path in Path().iterdir()) == ["bad.csv"]


def test_predict_agrees_with_taup_and_leaves_missing_phases_empty(run):
    Path("q.csv").write_text(
        "name,phase,distance_deg,depth_km\n007,PcP,41.3,123\nb,PKPdf,30,10\nc,XYZ,30,10\nd,P,30,900\n"
    )
    status, _, err = run("predict", "q.csv", "--model", "iasp91", "-o", "t.csv")
    assert status == 0
    assert "no phase XYZ" in err
    table = pd.read_csv("t.csv", dtype={"name": str})
    (arrival,) = TauPyModel("iasp91").get_travel_times(123, 41.3, ["PcP"])
    assert table.name[0] == "007"
    assert table.time_s[0] == pytest.approx(arrival.time, abs=0.01)
    assert table.slowness_s_per_deg[0] == pytest.approx(arrival.ray_param_sec_degree, abs=0.01)
    assert table.time_s[1:].isna().all()
