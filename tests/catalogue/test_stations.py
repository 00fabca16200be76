import numpy as np
import pandas as pd
import pytest

from jaxloc.bulletin.picks import Reason
from jaxloc.bulletin.stations import match_stations
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

STATIONS = pd.DataFrame(
    [
        ("AA", "TWO", "", 1.0, 0.0, 0, None, None),
        ("BB", "TWO", "", 2.0, 0.0, 0, None, None),
        ("AA", "MOVED", "", 3.0, 0.0, 0, "2000-01-01", "2010-01-01"),
        ("AA", "MOVED", "", 4.0, 0.0, 0, "2010-01-01", None),
        ("AA", "HOLE", "00", 5.0, 0.0, 0, None, None),
        ("AA", "HOLE", "10", 5.0, 0.0, -300, None, None),
        ("AA", "SAME", "", 6.0, -1.0, 0, None, None),
        ("BB", "SAME", "", 6.00001, 359.0, 0, None, None),
        ("", "BARE", "", 7.0, 0.0, 0, None, "2015-01-01"),
    ],
    columns=["net", "sta", "loc", "lat", "lon", "elev", "start_time", "end_time"],
)
CASES = [
    ("BB.TWO", 2005, 1),
    ("TWO", 2005, Reason.AMBIGUOUS_STATION),
    ("CC.TWO", 2005, Reason.UNKNOWN_STATION),
    ("MOVED", 2005, 2),
    ("MOVED", 2010, 3),
    ("MOVED", 1999, Reason.STATION_NOT_OPERATING),
    ("AA.HOLE.10", 2005, 5),
    ("AA_HOLE_00", 2005, 4),
    ("AA.HOLE", 2005, Reason.AMBIGUOUS_STATION),
    ("SAME", 2005, 6),
    ("ZZ.bare.00", 2005, 8),
    ("BARE", 2020, Reason.STATION_NOT_OPERATING),
    ("ELSE", 2005, Reason.UNKNOWN_STATION),
]


def match(stations, times):
    frame = pd.DataFrame({"event_id": 1, "station": stations, "phase": "P", "time": times})
    return match_stations(read_picks(frame.assign(azimuth=10)), read_stations(STATIONS))


@pytest.mark.parametrize("seed", range(4))
def test_picks_in_any_order_match_by_network_location_and_date(seed):
    cases = [CASES[i] for i in np.random.default_rng(seed).integers(len(CASES), size=100)]
    rows, reasons = match([case[0] for case in cases], [f"{c[1]}-01-01T00:00:00" for c in cases])
    for (*_, expected), row, reason in zip(cases, rows, reasons, strict=True):
        assert (row, reason) == ((-1, expected) if isinstance(expected, Reason) else (expected, 0))


def test_a_pick_without_a_time_is_dated_by_its_event():
    rows, _ = match(["MOVED", "SAME"], [None, "2012-01-01T00:00:00"])
    assert rows.tolist() == [3, 6]
