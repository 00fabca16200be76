"""Which heading serves for a column: units, rivals, the user's word, and what is ignored."""

import numpy as np
import pandas as pd
import pytest

from jaxloc.api.job import reading_tables
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.auxiliary import read_queries
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations
from jaxloc.io.terms import read_terms

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")

NOON, NOON_US = "2021-03-24T12:00:00Z", 1_616_587_200_000_000
PICK = {"event_id": "e", "station": "A", "phase": "P", "time": NOON}
SITE = {"station": "A", "latitude": 1, "longitude": 2}


@pytest.fixture(params=["file", "DataFrame"])
def table(request, tmp_path):
    def make(cells, name="table.csv"):
        frame = pd.DataFrame([cells])
        frame.to_csv(tmp_path / name, index=False)
        return frame if request.param == "DataFrame" else tmp_path / name

    return make


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("Elevation (m)", 1524), ("elev_km", 1.524), ("Altitude [ft]", 5000), ("height", 1524),
        ("masl", 1524), ("Height (m a.s.l.)", 1524), ("alt(km)", 1.524), ("z", 1524),
        ("Z_km", 1.524), ("stel", 1524), ("depth_bsl_m", -1524),
    ],
)  # fmt: skip
def test_an_elevation_by_any_name_and_unit(table, heading, value):
    assert read_stations(table(SITE | {heading: value})).elevation_m == pytest.approx([1524])


def test_units_of_picks_terms_and_queries(table):
    picks = read_picks(table(PICK | {"Pick error (ms)": 50, "baz_rad": np.pi, "slow (s/km)": 0.1}))
    values = picks.time_sigma_s, picks.backazimuth_deg, picks.slowness_s_per_deg
    assert np.ravel(values) == pytest.approx([0.05, 180, 11.12], rel=1e-3)
    assert read_terms(table({"sta": "A", "phase": "P", "delay_ms": 250})).term_s[0] == 0.25
    assert read_queries(table({"phase": "P", "delta": 3, "depth_m": 500})).depth_km[0] == 0.5


def test_a_range_is_given_in_the_headings_unit(table):
    with pytest.raises(InputError, match="elev_km '1500' is not from -13 to 9"):
        read_stations(table(SITE | {"elev_km": 1500}))


def test_the_specific_heading_wins(table):
    merged = PICK | {"time": "2000-01-01T00:00:00Z", "phase_time": NOON, "time_s": 3.5, "id": 7}
    picks = read_picks(table(merged))
    assert (picks.time_us[0], picks.station[0]) == (NOON_US, "A")
    site = SITE | {"station_latitude": 5, "elevation": 1, "elevation_m": 900, "height": 2}
    stations = read_stations(table(site))
    assert (stations.coordinates[0][0], stations.elevation_m[0]) == (5, 900)


def test_equal_claims_clash_only_if_their_values_differ(table):
    assert (
        read_picks(table(PICK | {"pick_time": NOON, "time_pick": NOON_US / 1e6})).time_us == NOON_US
    )
    assert len(read_stations(table(SITE | {"lat": 1.0}))) == 1
    clashing = table(PICK | {"pick_time": NOON, "arrival_time": "2021-03-24T12:00:01Z"})
    with pytest.raises(InputError, match=r"pick_time and arrival_time .* --column time=pick_time"):
        read_picks(clashing)
    with reading_tables({"time": "arrival_time"}):
        assert read_picks(clashing).time_us == NOON_US + 1_000_000
    with pytest.raises(InputError, match="elev and altitude could each be elevation_m"):
        read_stations(table(SITE | {"elev": 100, "altitude": 200}))


def test_the_user_names_headings_that_nothing_else_would_find(table):
    german = {"Beben": "e", "Ort": "A", "Welle": "P", "Zeit": NOON_US // 1000}
    names = dict(zip(["event_id", "station", "phase", "time_ms"], german, strict=True))
    with reading_tables(names | {"elevation_km": "höhe"}) as reading:
        picks = read_picks(table(german))
        stations = read_stations(table(SITE | {"Höhe": 1.5}, "sites.csv"))
    assert (picks.station[0], picks.time_us[0], stations.elevation_m[0]) == ("A", NOON_US, 1500)
    assert reading.headings[1].used == {**{name: name for name in SITE}, "elevation_m": "Höhe"}


def test_a_choice_may_be_for_one_table_or_leave_a_column_out(table):
    with reading_tables({"stations.station": "id", "weight": None}):
        picks = read_picks(table(PICK | {"id": 17, "weight": 3}))
        stations = read_stations(table(SITE | {"id": "B"}, "sites.csv"))
    assert (picks.station[0], picks.reason[0], stations.station[0]) == ("A", 0, "B")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": "tim"}, "time=tim .* fits no table.* has event_id, station, phase, time"),
        ({"tiem": "time"}, "fits no table"),
        ({"stations.station": "station"}, "fits no table"),
        ({"sites.station": "station"}, "there is no table sites"),
        (["time=time"], "must map names to headings"),
    ],
)
def test_a_choice_that_cannot_be_followed_is_refused(table, columns, message):
    with pytest.raises(InputError, match=message), reading_tables(columns):
        read_picks(table(PICK))


def test_a_missing_column_names_the_remedy(table):
    with pytest.raises(InputError, match=r"missing column time; .* --column time=HEADING"):
        read_picks(table({"event": 1, "sta": "A", "phase": "P", "when": NOON}))


@pytest.mark.parametrize(
    ("read", "cells", "heading", "advice"),
    [
        (read_picks, PICK, "lower_uncertainty", "--column time_sigma_s=lower_uncertainty"),
        (read_picks, PICK, "std", "--column time_sigma_s=std"),
        (read_picks, PICK, "pick_wt", "--column weight=pick_wt"),
        (read_picks, PICK, "quality", "--column weight_class=quality"),
        (read_picks, PICK, "P weight", '--column "weight=P weight"'),
        (read_picks, PICK, "clock_correction", "add it to the times"),
        (read_picks, PICK, "timezone", "times are UTC"),
        (read_stations, SITE, "elevation (yards)", "if it holds elevation_m"),
        (read_stations, SITE, "depth", "--column burial_m=depth"),
        (read_stations, SITE, "p_delay", "--terms"),
    ],
)
def test_an_ignored_column_that_may_matter_is_named_if_it_holds_anything(
    table, read, cells, heading, advice
):
    with pytest.warns(InputWarning, match=f"is ignored; .*{advice}"):
        read(table(cells | {heading: 2}))
    assert len(read(table(cells | {heading: 0}))) == 1


def test_what_pickers_add_is_ignored_in_silence(table):
    extras = ["phase_score", "phase_amplitude", "snr", "channel", "residual", "latitude_error"]
    with reading_tables(None) as reading:
        for _ in range(3):
            read_picks(table(PICK | dict.fromkeys(extras, 0.5)))
    assert [one.ignored for one in reading.headings] == [tuple(extras)]


@pytest.mark.parametrize(
    ("others", "is_observed"),
    [
        ({}, True),
        ({"distance": 1}, False),
        ({"time_residual": 1}, False),
        ({"delta": 1, "esaz": 9}, True),
    ],
)
def test_an_azimuth_beside_a_distance_or_residual_is_from_the_event(table, others, is_observed):
    assert (read_picks(table(PICK | {"azimuth": 30} | others)).backazimuth_deg == 30) == is_observed
