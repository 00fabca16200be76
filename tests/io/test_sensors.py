"""A sensor's depth counts once, and the ground is known, whichever format describes it."""

import numpy as np
import obspy
import pytest

from jaxloc.errors import InputWarning
from jaxloc.io.stations import read_stations

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
ALFA = "XX|ALFA||HHZ|46.25|7.5|1250|0|"


def heights_m(stations, row=0):
    return stations.ground_m[row], stations.elevation_m[row]


@pytest.mark.parametrize("load", [str, obspy.read_inventory], ids=["file", "inventory"])
def test_text_and_xml_agree_on_a_borehole(edited, load):
    assert heights_m(read_stations(load(edited("fdsn-text-borehole-depth.xml")))) == (400, -1100)
    with pytest.warns(InputWarning, match="XX.ST01 has a Depth of 1500 m.* put at -1100 m"):
        stations = read_stations(load(edited("fdsn-text-borehole-depth.txt")))
    assert heights_m(stations) == (400, -1100)


def test_text_follows_the_standard_where_nothing_speaks_against_it(edited):
    with pytest.warns(InputWarning, match="line 2: XX.ALFA has a Depth of 100 m.* put at 1250 m"):
        stations = read_stations(edited("stations.channels", "1250|0", "1250|100"))
    assert heights_m(stations) == (1350, 1250)


@pytest.mark.parametrize("elevation_m", [1250, 1050], ids=["of the ground", "of the sensor"])
def test_another_channel_shows_whose_elevation_the_text_gives(edited, elevation_m):
    deep = f"XX|ALFA|10|HHZ|46.25|7.5|{elevation_m}|200|0|-90|a|b|1|1|M/S|100|1960-01-01|\n"
    assert heights_m(read_stations(edited("stations.channels", ALFA, deep + ALFA))) == (1250, 1050)


@pytest.mark.parametrize("elevation_m", [1250, 1050], ids=["of the ground", "of the sensor"])
def test_seiscomp_and_seed_follow_the_same_rule(edited, elevation_m):
    sensor = "1250</elevation>\n      <stream"
    inventory = edited(
        "stations.scml", sensor, sensor.replace("1250", str(elevation_m)), "<depth>0", "<depth>200"
    )
    volume = edited("sites.dataless", "+1250.0000.0", f"+{elevation_m}.0200.0")
    assert heights_m(read_stations(inventory)) == heights_m(read_stations(volume)) == (1250, 1050)


def test_a_seiscomp_sensor_without_coordinates_is_at_its_station(edited):
    site = "<latitude>46.25</latitude><longitude>7.5</longitude><elevation>1250</elevation>"
    stations = read_stations(edited("stations.scml", f"{site}\n      <stream", "<stream"))
    assert [*np.array(stations.coordinates)[:, 0], *heights_m(stations)] == [46.25, 7.5, 1250, 1250]


def test_the_depth_of_the_water_is_no_burial(edited):
    path = edited("stations.scml", "<depth>0", "<depth>4523")
    path.write_text(path.read_text().replace("1250", "-4523"))
    assert heights_m(read_stations(path)) == (-4523, -4523)


def test_nonlinloc_gives_the_ground_and_a_depth(tmp_path):
    (tmp_path / "mine").write_text("GTSRCE A LATLON 46 8 1.1 0.2\n")
    assert heights_m(read_stations(tmp_path / "mine")) == (200, -900)


@pytest.mark.parametrize(
    "changes", [(), ("NXX052", "NXX\n052", "~~N ", "~~N")], ids=["plain", "newline in a record"]
)
def test_dataless_seed_has_the_sample_stations(edited, changes):
    stations = read_stations(edited("sites.dataless", *changes))
    assert list(stations.labels) == ["XX.ALFA", "XX.NA", "XX.1E5"]
    np.testing.assert_allclose(stations.coordinates, [[46.25, 46.5, -45.75], [7.5, -8.25, 8.125]])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("module", "name"), [("xseed", "dataless.seed.II_COCO"), ("seiscomp", "channel_level.sc3ml")]
)
def test_a_file_gives_the_sensors_of_obspys_inventory(obspy_file, module, name):
    path = obspy_file(module, name)
    ours, theirs = (
        set(zip(s.labels, s.location, *s.coordinates, s.elevation_m, s.start_us, strict=True))
        for s in (read_stations(path), read_stations(obspy.read_inventory(path)))
    )
    assert len(ours) > 2
    assert ours == theirs
