from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from obspy.core.inventory import Channel, Inventory, Network, Station

from jaxloc.errors import InputError, InputWarning
from jaxloc.io.stations import read_stations

SAMPLES = Path(__file__).parent / "samples"
LONG_LIST = "station,lat,lon\n" + "".join(f"S{i},{i}.5,1.5\n" for i in range(40))


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8"):
        (tmp_path / "stations").write_text(text, encoding)
        return read_stations(tmp_path / "stations")

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("sample", [*sorted(SAMPLES.glob("station*")), SAMPLES / "db.site"])
def test_every_format_is_known_by_its_content(read, sample, encoding):
    stations = read(sample.read_text(), encoding)
    assert list(stations.station) == ["ALFA", "NA", "1E5"]
    np.testing.assert_allclose(stations.coordinates, [[46.25, 46.5, -45.75], [7.5, -8.25, 8.125]])
    np.testing.assert_allclose(stations.elevation_m, [1250, -30, 0])
    assert not stations.cartesian


def test_an_associator_list_is_geographic_though_it_has_x_and_y(read):
    stations = read(
        "id,x(km),y(km),z(km),longitude,latitude,elevation(m)\nCI.CCC..HH,1,2,3,4,5,6\n"
    )
    assert (list(stations.labels), stations.cartesian) == (["CI.CCC"], False)
    assert np.ravel([*stations.coordinates, stations.elevation_m]).tolist() == [5, 4, 6]


@pytest.mark.parametrize(
    "text", ["station,north_km,east_km,elevation_m\nA,200,100,-500\n", "GTSRCE A XYZ 100 200 0.5 0"]
)
def test_cartesian_stations(read, text):
    stations = read(text)
    assert stations.cartesian
    assert np.ravel([*stations.coordinates, stations.elevation_m]).tolist() == [100, 200, -500]


@pytest.mark.parametrize("row", ["BAD,41,199,79.2", "BAD,123,5", "BAD,north,5", "BAD,,", ",1,1"])
def test_one_bad_row_of_a_long_list_is_set_aside(read, row):
    with pytest.warns(InputWarning, match="1 of 41 stations set aside: .*stations, line 42: "):
        assert len(read(f"{LONG_LIST}{row}\n")) == 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sta,lat,lon\nA,1,2\nB,123,4\n", "line 3: lat '123' is not from -90 to 90"),
        ("sta,lat\nA,1\n", "line 1: missing column longitude"),
        ("sta,lat,lon\nA,,\n", "line 2: station A has no coordinates"),
        ("XX,A,1.5,2.5,0\n", "line 1: no header"),
        ("GTSRCE A LATLON 1 2 0\n", "line 1: 3 values where LATLON has 4"),
        ("Dear colleague\n", "not a file of stations"),
    ],
)
def test_unusable_input_is_explained(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_sources_are_joined_unless_their_frames_differ():
    extra = pd.DataFrame({"station": [5], "latitude": [1], "longitude": [2], "burial_m": [100]})
    stations = read_stations([SAMPLES / "stations.fdsn", extra])
    assert list(stations.labels) == ["XX.ALFA", "XX.NA", "XX.1E5", "5"]
    assert (stations.coordinates[1][-1], stations.elevation_m[-1]) == (2, -100)
    with pytest.raises(InputError, match="Cartesian"):
        read_stations([stations, pd.DataFrame({"station": ["A"], "east_km": 0, "north_km": 0})])


def test_burial_is_subtracted_once_whichever_elevation_a_channel_gives():
    channels = [
        Channel("HHZ", "00", 1, 2, elevation=400, depth=100),
        Channel("HHN", "00", 1, 2, elevation=400, depth=100),
        Channel("HHZ", "10", 1, 2, elevation=500, depth=200),
    ]
    stations = read_stations(Inventory([Network("XX", [Station("A", 1, 2, 500, channels)])]))
    assert list(zip(stations.location, stations.elevation_m, strict=True)) == [
        ("00", 400),
        ("10", 300),
        ("", 500),
    ]
