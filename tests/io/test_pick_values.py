"""Values in a table of picks that mean something other than they seem to."""

import numpy as np
import pandas as pd
import pytest

from jaxloc.api.job import reading_tables
from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.picks import read_picks

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")

TIME, TIME_US = "2021-03-04T05:06:10.08Z", 1_614_834_370_080_000


@pytest.fixture
def read(tmp_path):
    def read_columns(choices=None, **columns):
        frame = pd.DataFrame(
            {"event_id": "e", "station": "A", "phase": "P", "time": TIME} | columns
        )
        frame.to_csv(tmp_path / "picks.csv", index=False)
        with reading_tables(choices):
            return read_picks(tmp_path / "picks.csv")

    return read_columns


@pytest.mark.parametrize("real", [TIME, "1614834370.08"])
@pytest.mark.parametrize("null", ["-1", "-1.0", "0", "-999", "-12345", "1970-01-01T00:00:00Z"])
def test_a_null_among_times_is_no_observation(read, real, null):
    picks = read(time=[null, real, null])
    assert picks.time_us.tolist() == [NO_TIME, TIME_US, NO_TIME]
    assert picks.reason.tolist() == [Reason.NO_OBSERVATION, 0, Reason.NO_OBSERVATION]


def test_times_that_count_from_the_origin_may_be_zero_or_less(read):
    assert read(time=[-1, 0, 2.5, -999]).time_us.tolist() == [-1_000_000, 0, 2_500_000, NO_TIME]


@pytest.mark.parametrize(
    "clock",
    [["", "05:06:10.08"], ["", "050610.08"], ["18390", "18370.08"], ["", "0.2126166666667"]],
)
@pytest.mark.parametrize("date", ["2021-03-04", "20210304", "4.3.2021"])
def test_a_clock_reading_beside_a_date(read, date, clock):
    assert read(date=date, time=clock).time_us[1] == TIME_US


def test_a_clock_reading_that_is_ambiguous_or_lacks_its_date_is_refused(read):
    with pytest.raises(InputError, match=r"line 2: time '50610.08' beside date is ambiguous"):
        read(date="2021-03-04", time=[50610.08])
    assert read({"time_s": "time"}, date="2021-03-04", time=[18330.08]).time_us == TIME_US - 40e6
    for clock in ("05:06:10", "050610"):
        with pytest.raises(InputError, match="line 3: date is not given"):
            read(date=["2021-03-04", ""], time=clock)


SPLIT = "event_id,station,phase,year,month,day,hour,minute,second\ne,A,P,2021,3,4,5,6,10.08\n"


@pytest.mark.parametrize("delimiter", ",; ")
@pytest.mark.parametrize("headings", ["year,month,day,hour,minute,second", "YR,MO,DY,HR,MIN,SEC"])
def test_a_time_may_be_split_over_six_columns(tmp_path, headings, delimiter):
    rows = "e,A,P,2021,03,04,05,06,10.08,0.1,1.0\ne,A,S,21,3,4,5,5,70.08,0.1,1.0\n"
    text = f"event,station,phase,{headings},sigma,weight\n{rows}"
    (tmp_path / "picks").write_text(text.replace(",", delimiter))
    assert read_picks(tmp_path / "picks").time_us.tolist() == [TIME_US] * 2


def test_split_times_are_those_that_pandas_joins():
    steps_us = np.random.default_rng(0).choice([0, 10**6 + 1, 10**13 + 7], 300)
    times = pd.Series(pd.to_datetime(np.cumsum(steps_us) - 10**14, unit="us"))
    times[7] = pd.NaT
    parts = {name: getattr(times.dt, name) for name in ("year", "month", "day", "hour", "minute")}
    parts["second"] = times.dt.second + times.dt.microsecond / 1e6
    picks = read_picks(pd.DataFrame({"event_id": "e", "station": "A", "phase": "P"} | parts))
    assert picks.time_us.tolist() == times.to_numpy("datetime64[us]").view(np.int64).tolist()


def test_a_whole_time_prevails_over_its_parts(read):
    assert read(year=1999, month=1, day=1, hour=0, minute=0, second=[0]).time_us == TIME_US


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",3,4,", ",13,4,", "line 2: '2021 13 4 5 6' "),
        (",5,6,", ",5.5,6,", "line 2: .* is not a year, a month"),
        (",5,6,", ",,6,", "line 2: .* is not a year, a month"),
        ("10.08", "-1", "line 2: second '-1' is not from 0"),
        (",6,10.08", "", "line 2: 7 cells where the header has 9"),
        ("month", "mm", "line 1: missing column month; .*--column month=HEADING"),
        ("\ne,A,P,2021,3,4,5,6,10.08", ",msec\ne,A,P,2021,3,4,5,6,10,80", "msec is not read"),
    ],
)
def test_a_split_time_that_cannot_be_joined_is_refused(tmp_path, old, new, message):
    (tmp_path / "picks").write_text(SPLIT.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_picks(tmp_path / "picks")


def test_small_times_beside_an_ignored_origin_time_are_doubted(read):
    with pytest.warns(InputWarning, match="and origin_time is ignored"):
        read(origin_time=TIME, time=[2.5, 3.5])
    assert len(read({"time_s": "time"}, origin_time=TIME, time=[2.5, 3.5])) == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [("time_days", 44259.2126166667), ("time_mjd", 59277.2126166667), ("time_ms", TIME_US // 1000)],
)
def test_times_in_a_stated_unit(read, name, value):
    picks = read({name: "time"}, time=[value, -1])
    assert picks.time_us == pytest.approx([TIME_US, NO_TIME], abs=10)


@pytest.mark.parametrize("first", [44259.2126, 59277.2126, 738219.2126, 2459277.7126])
def test_counts_of_days_are_doubted(read, first):
    with pytest.warns(InputWarning, match="look like days"):
        read(time=[first, first + 2e-5])
    assert len(read(time=[first, first + 2])) == 2


def test_weights_divide_the_sigma_and_classes_become_weights(read):
    sigmas_s = [0.1, 0.1, 0.1, 0.1, None]
    for picks in (
        read(time_sigma_s=sigmas_s, weight=[1, 0.25, 0, None, 0.5]),
        read({"weight_class": "weight"}, time_sigma_s=sigmas_s, weight=[0, 3, 4, None, 2]),
    ):
        np.testing.assert_equal(picks.time_sigma_s, [0.1, 0.4, np.inf, 0.1, np.nan])
        assert picks.time_weight.tolist() == [1, 1, 1, 1, 0.5]
        assert picks.reason.tolist() == [0, 0, Reason.NOT_DEFINING, 0, 0]


def test_weights_that_look_like_classes_need_the_users_word(read):
    with pytest.raises(InputError, match=r"line 3: weight '2' is above 1.* weight_class=weight"):
        read(weight=[0, 2])
    with pytest.warns(InputWarning, match="weight is mostly 0"):
        read(weight=[0, 0, 1])
    with pytest.raises(InputError, match=r"weight '-0.5' is below 0"):
        read(weight=[-0.5])
    with pytest.raises(InputError, match=r"'0.5' is not a class"):
        read(weight_code=[0.5])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"slowness": [0.12]}, "look like s/km; give --column slowness_s_per_km=slowness"),
        ({"error": [50]}, "look like ms; give --column time_sigma_ms=error"),
        ({"event_id": [-1]}, "-1 is taken as an event's id"),
    ],
)
def test_other_doubts_are_named(read, column, message):
    with pytest.warns(InputWarning, match=message):
        read(**column)


@pytest.mark.parametrize("rows", [1, 200])
def test_an_index_that_became_a_float_is_still_an_index(rows):
    frame = pd.DataFrame({"event_index": ["0.0", "-1.0", "0", "12.0"] * rows, "time": TIME})
    with pytest.warns(InputWarning, match=f"first of {rows} picks that belong to no event"):
        picks = read_picks(frame.assign(station="A", phase="P"))
    assert picks.event_ids[picks.event].tolist() == ["0", "0", "12"] * rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"version": 1, "arrivals": [{"station"', "line 1: the JSON is broken"),
        ('"version": 2}', "upgrade jaxloc"),
        ('"version": 1, "arrivals": [3]}', "no rows that can serve as picks"),
        ('"version": 1, "arrivals": [{"station": "A"}]}', "missing column phase, time"),
    ],
)
def test_faults_of_json_are_named(tmp_path, text, message):
    (tmp_path / "r.json").write_text('{"format": "jaxloc-result", ' + text)
    with pytest.raises(InputError, match=message):
        read_picks(tmp_path / "r.json")
