"""NonLinLoc's files, with the meanings that its source gives them."""

import numpy as np
import obspy
import pytest

from jaxloc.bulletin.picks import Reason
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


def test_times_from_an_unknown_clock_are_set_aside_aloud(edited):
    with pytest.warns(InputWarning, match="line 1: only differences of times hold at ST01"):
        picks = read_picks(edited("nlloc-no-absolute-time.obs"))
    assert picks.reason.tolist() == [Reason.NOT_DEFINING] * 2 + [Reason.NONE] * 14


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
