"""Tables of stations: the ground, units, and values that cannot be meant."""

import pandas as pd

from jaxloc.io.stations import read_stations

PLACES = {"station": ["A", "B"], "latitude": [1.0, 2.0], "longitude": [3.0, 4.0]}


def test_the_ground_is_kept_apart_from_a_buried_sensor():
    buried = pd.DataFrame(PLACES).assign(elevation_m=[300, 200], burial_m=[800, None])
    stations = read_stations([buried, pd.DataFrame(PLACES).assign(elevation_m=50)])
    assert stations.elevation_m.tolist() == [-500, 200, 50, 50]
    assert stations.ground_m.tolist() == [300, 200, 50, 50]
