"""Results for hypoDD and for maps."""

import json
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from geographiclib.geodesic import Geodesic

from jaxloc.errors import InputError, InputWarning
from jaxloc.io import output
from jaxloc.io.picks import read_picks
from tests.io.test_output import result_for

SAMPLES = Path(__file__).parent / "samples"
pytestmark = pytest.mark.filterwarnings("ignore:.*events have no origin")
ROWS = [
    ("5", "", "OUT", "P", 1.0, 0.1),
    ("5", "XX", "A", "Pn", 2.0, 0.05),
    ("5", "XX", "A", "Pg", 2.5, 0.1),
    ("5", "YY", "A", "P", 3.0, 0.1),
    ("5", "XX", "B", "Sg", 4.1234, 0.2),
    ("5", "XX", "B", "PcP", 9.0, 0.2),
    ("6", "XX", "B", "P", 99.0, 0.2),
]


def result(**changes):
    frame = pd.DataFrame(ROWS, columns=["event_id", "net", "sta", "phase", "time", "time_sigma_s"])
    picks = read_picks(frame.assign(time=pd.to_datetime(frame.time, unit="s")))
    origins, arrivals, _ = result_for(picks, **changes)
    return origins, arrivals.assign(time_sigma_s=picks.time_sigma_s), picks


def features(folder, **changes):
    output.write_result(folder / "out.geojson", *result(**changes))
    return json.loads((folder / "out.geojson").read_text(), parse_constant=pytest.fail)["features"]


def signed_area(ring):
    x, y = np.transpose(ring)
    return np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]) / 2


def test_a_phase_file_has_the_first_used_p_and_s_of_each_station(tmp_path):
    with pytest.warns(InputWarning, match="2 picks are left out"):
        output.write_result(tmp_path / "out.pha", *result(time=pd.Timestamp(-4e6, tz="UTC")))
    picks = read_picks(tmp_path / "out.pha")
    assert (list(picks.event_ids), list(picks.phase)) == (["5"], ["P", "P", "S"])
    assert (list(picks.network), list(picks.station)) == (["XX", "YY", ""], ["A", "A", "B"])
    assert picks.time_us.tolist() == [2_000_000, 3_000_000, 4_123_400]
    assert (picks.time_sigma_s / picks.time_sigma_s[0]).tolist() == [1, 2, 4]
    origin = obspy.read_events(tmp_path / "out.pha", "HYPODDPHA")[0].origins[0]
    assert (origin.time, origin.latitude, origin.depth) == (obspy.UTCDateTime(0), 60, 9500)


def test_an_event_file_has_hypodds_ten_fields(tmp_path):
    with pytest.warns(InputWarning, match="1 events have no origin"):
        output.write_result(tmp_path / "event.dat", *result(depth_error_km=np.inf))
    assert np.loadtxt(tmp_path / "event.dat").tolist() == [
        19691231, 23595000, 60, 7.9, 9.5, 0, 7.5, 999, 0.25, 5,
    ]  # fmt: skip


def test_other_ids_become_numbers_aloud(tmp_path):
    with pytest.warns(InputWarning, match="numbered from 1 in input order"):
        output.write_result(tmp_path / "event.dat", *result(event_id=["a", "b"]))
    assert np.loadtxt(tmp_path / "event.dat")[-1] == 1


@pytest.mark.parametrize("name", ["out.pha", "event.dat", "out.geojson"])
def test_a_result_with_nothing_located_is_written(tmp_path, name):
    output.write_result(tmp_path / name, *result(latitude=np.nan, time=pd.NaT))
    assert "60" not in (tmp_path / name).read_text().replace("360", "")


@pytest.mark.parametrize("name", ["out.pha", "event.dat", "out.geojson"])
def test_a_cartesian_frame_is_refused(tmp_path, name):
    origins, *rest = result()
    with pytest.raises(InputError, match="needs latitudes and longitudes"):
        output.write_result(tmp_path / name, origins.drop(columns="latitude"), *rest)


def test_version_1_of_the_geojson_does_not_change(tmp_path):
    features(tmp_path)
    assert (tmp_path / "out.geojson").read_text() == (SAMPLES / "written.geojson").read_text()


def test_the_ellipse_has_its_axes_and_its_strike(tmp_path):
    point, ellipse, unlocated = features(tmp_path)
    assert (point["geometry"]["coordinates"], unlocated["geometry"]) == ([7.9, 60], None)
    assert point["properties"]["depth_km"] == 9.5
    (ring,) = ellipse["geometry"]["coordinates"]
    assert ring[0] == ring[-1] and signed_area(ring) > 0
    spokes = [Geodesic.WGS84.Inverse(60, 7.9, north, east) for east, north in ring]
    lengths_km = np.array([spoke["s12"] for spoke in spokes]) / 1000
    np.testing.assert_allclose([lengths_km.max(), lengths_km.min()], [7.5, 4.9], rtol=0.005)
    assert spokes[lengths_km.argmax()]["azi1"] % 180 == pytest.approx(11, abs=0.1)


def test_an_ellipse_is_cut_at_the_antimeridian(tmp_path):
    whole, cut = (features(tmp_path, longitude=at)[1]["geometry"] for at in (0.0, 179.99))
    rings = [ring for (ring,) in cut["coordinates"]]
    assert (cut["type"], len(rings)) == ("MultiPolygon", 2)
    assert max(abs(east) for ring in rings for east, _ in ring) == 180
    assert sum(map(signed_area, rings)) == pytest.approx(signed_area(*whole["coordinates"]), 1e-5)


@pytest.mark.parametrize("latitude", [90.0, -89.99])
def test_an_ellipse_round_a_pole_covers_every_longitude(tmp_path, latitude):
    rings = [r for (r,) in features(tmp_path, latitude=latitude)[1]["geometry"]["coordinates"]]
    assert sum(np.ptp(np.array(ring)[:, 0]) for ring in rings) == pytest.approx(360)
    assert all(signed_area(ring) > 0 for ring in rings)


@pytest.mark.parametrize("semi_major_km", [0.0, np.inf])
def test_a_held_or_unresolved_epicentre_has_no_ellipse(tmp_path, semi_major_km):
    kinds = [f["properties"]["kind"] for f in features(tmp_path, semi_major_km=semi_major_km)]
    assert kinds == ["origin", "origin"]
