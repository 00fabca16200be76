"""NonLinLoc's files, with the meanings that its source gives them."""

import warnings

import numpy as np
import obspy
import pandas as pd
import pytest

from jaxloc.bulletin.picks import Reason
from jaxloc.bulletin.stations import match_stations
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
SECOND_PICK = "NA     ?    ?    ? P "


def test_quality_classes_are_not_seconds(edited):
    with pytest.warns(InputWarning, match="line 2: QUAL classes .* LOCQUAL2ERR 0.1 0.5"):
        picks = read_picks(edited("nlloc-qual.obs", "QUAL 0", "GAU 0.03", "QUAL 1", "QUAL 4"))
    assert picks.time_sigma_s.tolist() == [0.03, np.inf, *[0.1, 0.5] * 7]


def test_the_file_may_say_what_its_classes_mean(edited):
    picks = read_picks(edited("nlloc-qual.obs", "ST01", "LOCQUAL2ERR 0.02 0.07\nST01"))
    assert picks.time_sigma_s.tolist() == [0.02, 0.07] * 8


def test_a_prior_weight_divides_the_sigma(edited):
    picks = read_picks(edited("nlloc-prior-weight.obs"))
    np.testing.assert_allclose(picks.time_sigma_s, [5, 5, *[0.05] * 8])


def test_the_last_error_class_is_no_observation_to_fit(edited):
    picks = read_picks(edited("zero-weight-picks-in-gap.obs"))
    assert len(set(picks.station[picks.reason == Reason.NONE])) == 4
    assert (picks.reason == Reason.NOT_DEFINING).sum() == 8


def test_a_comment_parts_two_events(edited):
    picks = read_picks(edited("nlloc-comment-between-events.obs"))
    assert (list(picks.event_ids), picks.event.tolist()) == (["1", "2"], [0] * 10 + [1] * 10)


def test_a_remark_among_the_picks_of_one_event_is_named(edited):
    with pytest.warns(InputWarning, match="line 3: NonLinLoc would end the event"):
        picks = read_picks(edited("picks.obs", SECOND_PICK, f"# emergent\n{SECOND_PICK}"))
    assert (list(picks.event_ids), picks.event.tolist()) == (["007", "8"], [0, 0, 0, 1, 1])


def test_a_pick_that_is_struck_out_ends_nothing(edited):
    assert read_picks(edited("picks.obs", SECOND_PICK, f"#{SECOND_PICK}")).event.tolist() == [
        0, 0, 1, 1,
    ]  # fmt: skip


def test_a_quality_line_is_passed_over(edited):
    picks = read_picks(edited("nlloc-quality-line.obs"))
    assert (list(picks.event_ids), len(picks)) == (["1"], 12)


@pytest.mark.parametrize(
    ("name", "changes", "marked"),
    [
        ("nlloc-no-absolute-time.obs", (), [0, 1]),
        ("nlloc-no-absolute-time.obs", ("*    HHZ", "*SP  HHZ", "*    HHZ", "S*   HHZ"), [0]),
        ("picks.hyp", ("NA     ?", "NA     *"), [1]),
    ],
)
def test_an_instrument_that_begins_with_a_star_has_no_clock(edited, name, changes, marked):
    with warnings.catch_warnings(action="error"):
        picks = read_picks(edited(name, *changes))
    assert (np.flatnonzero(~picks.absolute_time).tolist(), picks.reason.any()) == (marked, False)


def test_a_result_gives_its_picks_and_keeps_its_origin(edited):
    picks = read_picks(edited("nlloc-hyp-message.hyp"))
    assert (list(picks.event_ids), len(picks)) == (["test.20210304.050610"], 12)
    assert picks.source()[0].preferred_origin().depth == 6000


def test_a_summary_is_named(tmp_path):
    (tmp_path / "sum.hyp").write_text('NLLOC "loc/a.grid0" "LOCATED" ""\nEND_NLLOC\n')
    with pytest.raises(InputError, match="summary has no picks"):
        read_picks(tmp_path / "sum.hyp")


def test_statements_that_are_not_applied_are_named(edited):
    with pytest.warns(InputWarning, match="line 1: LOCEXCLUDE is not applied"):
        read_stations(edited("nlloc-locdelay-ignored.in", "LAYER", "LOCEXCLUDE ST01 P\nLAYER"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["nlloc.hyp", "nlloc_v7.hyp", "nlloc_custom.hyp"])
def test_a_result_has_the_picks_that_obspy_finds(obspy_file, name):
    path = obspy_file("nlloc", name)
    ours, theirs = read_picks(path), read_picks(obspy.read_events(path, "NLLOC_HYP"))
    for column in ("event", "station", "phase", "time_us"):
        assert list(getattr(ours, column)) == list(getattr(theirs, column))


def test_results_have_the_picks_that_they_were_made_from(reference_data):
    folder = reference_data / "alaska-2018"
    results, given = read_picks(list(folder.glob("*.hyp"))), read_picks(*folder.glob("*.obs"))
    assert sorted(zip(results.time_us, results.station, results.time_sigma_s, strict=True)) == (
        sorted(zip(given.time_us, given.station, given.time_sigma_s, strict=True))
    )


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["OLD ALFA 0 0 0 9999 99 99"], {"OLD": [46.25] * 4}),
        (["OLD ALFA 2021 2 28 2021 2 99"], {"OLD": [None, 46.25, 46.25, None]}),
        (["NA ALFA 2021 3 0 9999 99 99"], {"NA": [46.5, 46.5, 46.5, 46.25]}),
        (["NA GONE 0 0 0 2021 2 27"], {"NA": [None, 46.5, 46.5, 46.5]}),
        (["A B 0 0 0 9999 99 99", "B NA 0 0 0 2021 2 28", "B ALFA 0 0 0 9999 99 99"],
         {"A": [46.5, 46.5, 46.5, 46.25], "ALFA": [46.25] * 4}),
    ],
    ids=["always", "both days count", "moved", "dropped", "the first that holds, in a chain"],
)  # fmt: skip
def test_an_alias_stands_for_its_station_between_its_dates(edited, lines, expected):
    added = "".join(f"LOCALIAS {line}\n" for line in lines)
    stations = read_stations(edited("stations.gtsrce", "GTSRCE NA", added + "GTSRCE NA"))
    times = ["02-27T23:59:59", "02-28T00:00:00", "02-28T23:59:59", "03-01T00:00:00"]
    for name, latitudes in expected.items():
        frame = {"event": 1, "station": name, "phase": "P", "time": [f"2021-{t}Z" for t in times]}
        rows, _ = match_stations(read_picks(pd.DataFrame(frame)), stations)
        assert [None if row < 0 else stations.coordinates[0][row] for row in rows] == latitudes


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["A ALFA"], "3 fields where LOCALIAS has 9"),
        (["A ALFA 0 0 0 2021 Mar 1"], "is not two dates"),
        ([f"{pair} 0 0 0 9999 99 99" for pair in ("A B", "B C", "C B")], "lead in a circle"),
    ],
)
def test_an_alias_that_cannot_be_followed_is_refused(edited, lines, message):
    added = "".join(f"LOCALIAS {line}\n" for line in lines)
    with pytest.raises(InputError, match=message):
        read_stations(edited("stations.gtsrce", "GTSRCE NA", added + "GTSRCE NA"))


def test_an_alias_for_a_station_of_an_included_file_is_named(edited):
    added = "INCLUDE more.in\nLOCALIAS A B 0 0 0 9999 99 99\nGTSRCE NA"
    with pytest.warns(InputWarning, match="line 4: the alias A stands for B, which is not here"):
        read_stations(edited("stations.gtsrce", "GTSRCE NA", added))
