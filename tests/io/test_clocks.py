"""Stations whose clock is unknown: how each format says so, and that no output loses it."""

import dataclasses
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from obspy.io.quakeml.core import _validate

import jaxloc
from jaxloc.bulletin.picks import Reason
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import output
from jaxloc.io.arrival_inputs import with_inputs
from jaxloc.io.picks import read_picks
from jaxloc.io.text.reading import Reading
from tests.io.test_output import result_for, through_quakeml
from tests.io.test_round_trips import check_trips, written

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
CASES = Path(__file__).parent / "cases"
SETTING = CASES / "clock-stations.csv", CASES / "clock-model.csv"
ORIGIN_US = 1_616_562_360_000_000
INF = np.inf


def table(marks, stations="AABB", events="1111"):
    """A P and an S at each station."""
    times = [f"2021-03-24T05:06:0{second}Z" for second in range(len(marks))]
    columns = {"event_id": list(events), "station": list(stations), "time": times}
    return pd.DataFrame(columns | {"phase": list("PS" * (len(marks) // 2)), "absolute_time": marks})


@pytest.mark.parametrize(
    "marks",
    [
        [True, False, True, False],
        [None, False, True, False],
        pd.array([None, False, True, False], "boolean"),
        [np.nan, 0, 1, 0],
        ["", "FALSE", " Yes", "no"],
        ["1", "0", "true", "0,0"],
    ],
)
def test_each_way_to_write_the_column(marks, tmp_path):
    table(marks).to_csv(tmp_path / "picks.csv", index=False)
    for source in (table(marks), tmp_path / "picks.csv"):
        picks = read_picks(source)
        assert (picks.absolute_time.tolist(), picks.reason.any()) == ([True, False] * 2, False)


@pytest.mark.parametrize("text", ["maybe", "2", "0.5", "10", "2021-03-24T05:06:00Z"])
def test_any_other_value_is_refused_with_its_line_and_a_remedy(text, tmp_path):
    table(["", "no", text, ""]).to_csv(path := tmp_path / "picks.csv", index=False)
    cause = f"picks.csv, line 4: absolute_time '{text}' is not true, false.*--column absolute_time="
    with pytest.raises(InputError, match=cause):
        read_picks(path)
    with Reading({"absolute_time": None}).active():
        assert read_picks(path).absolute_time.all()


def test_a_column_that_may_hold_it_is_named():
    with pytest.warns(InputWarning, match="--column absolute_time=abs_time"):
        read_picks(table([1, 0, 1, 1]).rename(columns={"absolute_time": "abs_time"}))


def test_the_mark_stays_with_its_pick():
    plain = table([True] * 4).drop(columns="absolute_time")
    with pytest.warns(InputWarning, match="belong to no event"):
        picks = read_picks([plain, table([1, 0, 1, 0], events=["7", "7", "7", ""])])
    assert picks.absolute_time.tolist() == [True] * 5 + [False, True]
    assert picks.unassociated.absolute_time.tolist() == [False]
    assert picks.take(np.array([5, 0])).absolute_time.tolist() == [False, True]
    assert picks.of_event(1).absolute_time.tolist() == [True, False, True]


LG = " ST01 HZ ELg  1    7 8 13.50\n ST02"


@pytest.mark.parametrize(
    ("changes", "sigmas_s"),
    [
        (("IS    ", "IS   2"), [0.2, 0.2]),
        (("IS    ", "IS   4"), [INF, INF]),
        (("IS    ", "IS   3", " ST02", LG), [0.1 / 0.75, 0.4, 0.1 / 0.75]),
        (("IS    ", "IRg   "), [INF, 0.1]),
        (("ST01 HZ IS", "ST09 HZ IS"), [INF, 0.1]),
    ],
    ids=["the S's code", "no weight", "the best of two", "not Rg", "no S"],
)
def test_a_nordic_p_of_code_9_weighs_as_its_s(edited, changes, sigmas_s):
    picks = read_picks(edited("nordic-s-minus-p.nor", *changes))
    assert_allclose(picks.time_sigma_s[: len(sigmas_s)], sigmas_s)
    assert np.flatnonzero(~picks.absolute_time).tolist() == [0]


def test_a_hypo71_p_of_code_9_weighs_as_its_s(edited):
    card = "IPU0 2103240506 7.89", "IPU9 2103240506 7.89        9.00ES 2"
    assert read_picks(edited("picks.h71", *card)).time_sigma_s[3:5].tolist() == [0.2, 0.2]


@pytest.mark.parametrize(
    ("name", "old", "new", "row"),
    [
        ("picks.nordic", "IS   3", "IS   9", 2),
        ("picks.h71", "IPU0 21", "IPU9 21", 3),
        ("picks.arc", "IPU0202103240506  789", "IPU9202103240506  789         900ES 0", 3),
    ],
    ids=["on a Nordic S", "on a card without an S", "in an archive"],
)
def test_elsewhere_code_9_is_only_no_weight(edited, name, old, new, row):
    picks = read_picks(edited(name, old, new))
    assert (np.flatnonzero(picks.reason).tolist(), picks.absolute_time.all()) == ([row], True)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("NA  -1  4.50", [("P", 0, 0.2, False), ("S", 4.5, 0.2, False)]),
        ("NA  -1  4.50NA  P0  6.00", [("S", 10.5, 0.2, True), ("P", 6, 0.1, True)]),
        (
            "NA  P4  6.00NA  -1  4.50",
            [("P", 6, INF, True), ("P", 0, 0.2, False), ("S", 4.5, 0.2, False)],
        ),
        ("NA  -4  4.50", [("S-P", 4.5, INF, True)]),
    ],
    ids=["alone", "beside a P", "beside an unused P", "unused"],
)
def test_a_velest_interval_becomes_picks(edited, cells, expected):
    picks = read_picks(edited("picks.cnv", "NA  S1 12.34", cells)).of_event(1)
    columns = (picks.time_us - ORIGIN_US) / 1e6, picks.time_sigma_s, picks.absolute_time
    assert list(zip(picks.phase, *columns, strict=True))[1:] == expected


def test_a_velest_interval_beside_an_s_is_set_aside_aloud(edited):
    with pytest.warns(InputWarning, match="line 5: the first of 1 S-P times that are set aside"):
        picks = read_picks(edited("picks.cnv", "NA  S1 12.34", "NA  S1 12.34NA  -1  4.50"))
    assert (picks.reason[4:].tolist(), picks.absolute_time.all()) == (
        [0, Reason.NOT_DEFINING],
        True,
    )


def test_every_result_gives_the_marks_back(edited, tmp_path):
    frame = table([0, 1, 1, 0]).assign(backazimuth_deg=10)
    frame.loc[2:, "time"] = None
    with pytest.warns(InputWarning, match="2 readings have no time"):
        check_trips(read_picks(frame), tmp_path)
    # Releases that do not know the key can still read the other comment.
    assert (tmp_path / "out.xml").read_text().count('"absolute_time"') == 1
    check_trips(read_picks(edited("picks.cnv", "NA  S1", "NA  -1")), tmp_path)


def test_obspys_events_keep_the_mark_and_the_clocks_error():
    origins, arrivals, picks = result_for(read_picks(table([0, 1, 1, 1, 1, 1], "AABBAA", "111122")))
    arrivals["clock_error_s"] = [0.35, 0.35, *[np.nan] * 4]
    for catalog in (
        output.to_obspy(origins, arrivals, picks),
        through_quakeml((origins, arrivals, picks)),
    ):
        assert read_picks(catalog).absolute_time.tolist() == [False] + [True] * 5
        corrections_s = [arrival.time_correction for arrival in catalog[0].origins[0].arrivals]
        assert corrections_s == [0.35, 0.35, None, None]


def test_a_quakeml_file_has_the_clocks_error(tmp_path):
    origins, arrivals, picks = result_for(read_picks(table([0, 1, 1, 1], "AAAA", "1122")))
    path = tmp_path / "out.xml"
    output.write_result(path, origins, arrivals.assign(clock_error_s=-1.5), picks)
    assert _validate(str(path), verbose=True)
    assert obspy.read_events(path)[0].origins[0].arrivals[1].time_correction == -1.5


def test_a_mark_that_was_lifted_is_not_written_again(tmp_path):
    marked = written(read_picks(table([0, 1, 1, 1])), tmp_path / "first.xml")
    lifted = dataclasses.replace(marked, absolute_time=np.ones(4, bool))
    assert not marked.absolute_time[0]
    assert written(lifted, tmp_path / "second.xml").absolute_time.all()


def test_hypodd_gets_no_time_from_an_unknown_clock(tmp_path):
    """A's mark is on its unused P, and B's clock was found out. In event 2, A is sound."""
    picks = read_picks(table([0, *[1] * 9], "AABBCCAACC", "1111112233"))
    origins, arrivals, _ = result_for(picks, time=pd.Timestamp(1000 * ORIGIN_US, tz="UTC"))
    errors_s = np.where(picks.station == "B", 2.0, np.nan)
    arrivals = arrivals.assign(time_sigma_s=0.1, clock_error_s=errors_s)
    with (
        pytest.warns(InputWarning, match="1 events have no origin"),
        pytest.warns(InputWarning, match="3 picks are left out: their stations' clocks"),
    ):
        output.write_result(tmp_path / "out.pha", origins, arrivals, picks)
    kept = read_picks(tmp_path / "out.pha")
    assert (list(kept.station), kept.event.tolist()) == (list("CCAA"), [0, 0, 1, 1])


def test_the_results_are_not_read_as_input():
    _, arrivals, picks = result_for(read_picks(table([0, 1, 1, 1])))
    results = {"travel_time_s": 1.0, "phase_used": "Pn", "clock_error_s": 0.35}
    whole = with_inputs(arrivals.assign(time=table([0] * 4)["time"], **results), picks)
    for frame in (whole, whole.drop(columns="pick_sigma_s")):
        again = read_picks(frame)
        assert (list(again.phase), np.isnan(again.time_sigma_s).all()) == (list("PSPS"), True)


@pytest.mark.parametrize("name", ["nordic-s-minus-p.nor", "nlloc-no-absolute-time.obs"])
def test_a_late_clock_does_not_move_the_event_even_through_quakeml(name, tmp_path):
    result = jaxloc.locate(CASES / name, *SETTING)
    (origin,) = result.origins.itertuples()
    assert (origin.n_used, origin.n_data) == (16, 15)
    # Nordic times are rounded to 0.01 s, and the depth moves 5 km for each second.
    assert origin.depth_km == pytest.approx(7.0, abs=0.06 if "nordic" in name else 0.01)
    assert_allclose([origin.latitude, origin.longitude], [45.99101, 8.0129], atol=3e-4)
    result.write(tmp_path / "events.xml")
    again = jaxloc.locate(tmp_path / "events.xml", *SETTING).origins
    assert (again.depth_km[0], again.n_data[0]) == (pytest.approx(origin.depth_km, abs=1e-6), 15)
