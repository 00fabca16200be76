"""Tables of stations: the ground, units, and values that cannot be meant."""

import numpy as np
import pandas as pd
import pytest

from jaxloc.errors import InputWarning
from jaxloc.io.stations import read_stations

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")

PLACES = {"station": ["A", "B"], "latitude": [1.0, 2.0], "longitude": [3.0, 4.0]}


def test_the_ground_is_kept_apart_from_a_buried_sensor():
    buried = pd.DataFrame(PLACES).assign(elevation_m=[300, 200], burial_m=[800, None])
    stations = read_stations([buried, pd.DataFrame(PLACES).assign(elevation_m=50)])
    assert stations.elevation_m.tolist() == [-500, 200, 50, 50]
    assert stations.ground_m.tolist() == [300, 200, 50, 50]


def test_elevations_that_look_like_km_are_doubted_unless_the_unit_is_stated():
    with pytest.warns(InputWarning, match="from 0.9 to 3.1, look like km"):
        read_stations(pd.DataFrame(PLACES).assign(elevation=[0.9, 3.1]))
    for heading, values in [("elevation_m", [0.9, 3.1]), ("elev", [0, 4]), ("elev", [0.9, 31])]:
        assert read_stations(pd.DataFrame(PLACES | {heading: values})).ground_m.tolist() == values


@pytest.mark.parametrize("null", [None, -999, -12345])
def test_a_station_without_an_elevation_is_named(null):
    with pytest.warns(InputWarning, match="row 1: the first of 1 stations with no elevation"):
        stations = read_stations(pd.DataFrame(PLACES).assign(elevation=[700, null]))
    assert stations.elevation_m.tolist() == [700, 0]


def test_a_sea_floor_may_lie_at_a_null():
    stations = read_stations(pd.DataFrame(PLACES).assign(elevation=[-1200, -999]))
    assert stations.elevation_m.tolist() == [-1200, -999]


def test_z_points_down_only_where_associators_write_it():
    grid = pd.DataFrame({"id": ["A"], "x(km)": 1, "y(km)": 2, "z(km)": -0.5})
    assert (
        read_stations(grid).elevation_m
        == read_stations(grid.assign(lat=1, lon=2)).elevation_m
        == 500
    )
    mine = pd.DataFrame({"id": ["A"], "x_m": 1500, "y_m": 2500, "z_m": 300})
    with pytest.warns(InputWarning, match="z_m is taken as m upwards.* below_sea_level_m=z_m"):
        stations = read_stations(mine)
    assert np.ravel([*stations.coordinates, stations.elevation_m]).tolist() == [1.5, 2.5, 300]


def test_a_table_that_is_given_again_is_read_as_it_now_is():
    frame = pd.DataFrame(PLACES).assign(elevation_m=[10.0, 20.0])
    assert read_stations(frame) is read_stations(frame.copy())
    frame.loc[1, "elevation_m"] = 30
    assert read_stations(frame).elevation_m[1] == 30
    assert read_stations(frame.rename(columns={"elevation_m": "elevation_ft"})).elevation_m[1] < 10
    frame.loc[1, "elevation_m"] = np.nan
    for _ in range(2):
        with pytest.warns(InputWarning, match="no elevation_m"):
            read_stations(frame)
