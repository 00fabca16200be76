import io
import json
import warnings
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obspy.geodetics import gps2dist_azimuth
from obspy.io.quakeml.core import _validate
from scipy.spatial.transform import Rotation

from jaxloc.errors import InputError, InputWarning
from jaxloc.io import output
from jaxloc.io.auxiliary import read_ground_truth
from jaxloc.io.picks import read_picks
from jaxloc.io.text.atomic import atomic_write

SAMPLES = Path(__file__).parent / "samples"
COVARIANCE_KM2 = np.array([[4.0, 1.0, 0.5], [1.0, 9.0, -1.0], [0.5, -1.0, 16.0]])
AWKWARD_IDS = ["=1+1", "'=x", "-a", "-1", "@b", "a<b&c$", 'q"q,', "007", "NA", "é ~7E/%"]


def result_for(picks, covariance_km2=COVARIANCE_KM2, **changes):
    """Made-up origins and arrivals: the last event unlocated, the first pick an outlier."""
    spatial = {
        f"cov_{'enz'[i]}{'enz'[j]}_km2": covariance_km2[i, j] for i in range(3) for j in range(i, 3)
    }
    origin = {
        "status": "converged", "time": pd.Timestamp("1969-12-31T23:59:50.000001Z"),
        "latitude": 60.0, "longitude": 7.9, "depth_km": 9.5, "rms_s": 0.25, "n_used": 2,
        "semi_major_km": 7.5, "semi_minor_km": 4.9, "strike_deg": 11.0, "depth_error_km": 8.0,
        "time_error_s": 1.0, "confidence": 0.9, "gap_deg": 200.0, "flags": "picks_set_aside",
        "held": "", "n_picks": 3, "n_stations": 2, "secondary_gap_deg": 360.0,
        "min_distance_deg": 0.25, "max_distance_deg": 0.5, **spatial, "cov_tt_s2": 0.25,
        "ellipsoid_scale": 3.0, "model": "my model.csv", "solver": "lm", **changes,
    }  # fmt: skip
    origins = pd.DataFrame({"event_id": picks.event_ids, **origin})
    last = len(origins) - 1
    origins.loc[last, ["latitude", "longitude", "depth_km"]] = np.nan
    origins.loc[last, ["status", "time", "semi_major_km"]] = "too_few_data", pd.NaT, np.inf
    used = np.arange(len(picks)) > 0
    arrival = {
        "event_id": picks.event_ids[picks.event], "station": picks.station, "phase": picks.phase,
        "distance_deg": 0.5, "azimuth_deg": 10.0, "residual_s": -0.125,
        "backazimuth_residual_deg": np.nan, "slowness_residual_s_per_deg": np.nan,
        "weight": used * 1.0, "used": used, "reason": np.where(used, "", "outlier"),
    }  # fmt: skip
    return origins, pd.DataFrame(arrival), picks


def through_quakeml(result):
    file = io.BytesIO()
    output.to_obspy(*result).write(file, format="QUAKEML")
    assert _validate(io.BytesIO(file.getvalue()), verbose=True)
    return obspy.read_events(io.BytesIO(file.getvalue()))


@pytest.fixture(scope="module")
def picks():
    return read_picks(SAMPLES / "picks.csv")


@pytest.mark.parametrize("extension", ["csv", "json", "xml"])
def test_the_stored_formats_do_not_change(picks, extension, tmp_path):
    path, stored = tmp_path / f"written.{extension}", SAMPLES / f"written.{extension}"
    output.write_result(path, *result_for(picks, np.diag([4.0, 9.0, 16.0])))
    if extension == "xml":
        assert obspy.read_events(path) == obspy.read_events(stored)
    else:
        assert path.read_text() == stored.read_text()


def test_the_stored_samples_are_read_by_other_tools(picks):
    assert pd.read_csv(SAMPLES / "written.csv").time[0] == "1969-12-31T23:59:50.000001Z"
    stored = json.loads((SAMPLES / "written.json").read_text(), parse_constant=pytest.fail)
    assert (stored["version"], stored["origins"][0]["depth_km"]) == (1, 9.5)
    assert stored["origins"][1]["time"] is stored["origins"][1]["semi_major_km"] is None
    assert stored["arrivals"][0]["used"] is False
    assert read_picks(SAMPLES / "written.xml").time_us.tolist() == picks.time_us.tolist()


def test_ids_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    frame = pd.DataFrame({"event_id": AWKWARD_IDS, "latitude": -1.5, "longitude": 1 / 3})
    output.write_table(frame, tmp_path / "t.csv")
    cells = pd.read_csv(tmp_path / "t.csv", keep_default_na=False).event_id
    assert [cell for cell in cells if cell[0] in "=+-@"] == ["-1"]
    assert read_ground_truth(tmp_path / "t.csv")[frame.columns].equals(frame)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.lists(st.tuples(st.text(), st.floats(allow_nan=False, allow_infinity=False)), max_size=5))
def test_json_keeps_any_text_and_every_digit(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "any.json"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output, "_ROWS_PER_BLOCK", 2)
        output.write_table(pd.DataFrame(rows, columns=["text", "value"]), path)
    written = json.loads(path.read_text(), parse_int=float)["rows"]
    assert [(row["text"], row["value"]) for row in written] == rows


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(InputError, match="No space"), atomic_write(tmp_path / "out.csv") as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.txt", "must end in"), ("no/out.csv", "does not exist"), ("folder.csv", "is a folder")],
)
def test_an_unusable_output_path_is_refused_beforehand(tmp_path, name, message):
    (tmp_path / "folder.csv").mkdir()
    output.check_output_path(tmp_path / "fine.XML")
    with pytest.raises(InputError, match=message):
        output.check_output_path(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.csv"]


def test_picks_of_no_event_follow_the_arrivals():
    frame = pd.DataFrame({"event_index": [-1, 4], "station": ["A", "B"], "phase": "P", "time": 0})
    with pytest.warns(InputWarning):
        picks = read_picks(frame)
    arrivals = output.with_unassociated(result_for(picks)[1], picks)
    assert arrivals[["event_id", "station", "used", "reason"]].to_numpy().tolist() == [
        ["4", "B", False, "outlier"],
        ["", "A", False, "not_associated"],
    ]


@pytest.mark.parametrize("name", [*sorted(p.name for p in SAMPLES.glob("picks.*")), "db.arrival"])
def test_quakeml_adds_an_origin_to_the_events_of_any_input(name):
    picks = read_picks(SAMPLES / name)
    with warnings.catch_warnings(action="error", category=UserWarning):
        located, unlocated = catalog = through_quakeml(result_for(picks))
    given_latitudes = [] if name in ("picks.csv", "picks.obs", "picks.h71") else [46.1]
    assert [origin.latitude for origin in located.origins] == [*given_latitudes, 60]
    assert "too_few_data" in unlocated.comments[-1].text
    arrivals = located.preferred_origin().arrivals
    stations = {pick.resource_id: pick.waveform_id.station_code for pick in located.picks}
    assert [stations.pop(arrival.pick_id) for arrival in arrivals] == ["ALFA", "NA", "1E5"]
    assert not stations
    assert [arrival.time_weight for arrival in arrivals] == [0, 1, 1]
    again = read_picks(catalog)
    assert list(again.event_ids) == list(picks.event_ids)
    assert sorted(again.time_us) == picks.time_us.tolist()
    assert not again.reason.any()


def test_locating_again_keeps_the_first_origin_and_leaves_the_input_alone(picks):
    first = through_quakeml(result_for(picks))
    second = through_quakeml(result_for(read_picks(first), latitude=61.0))
    assert [origin.latitude for origin in first[0].origins] == [60]
    assert [origin.latitude for origin in second[0].origins] == [60, 61]
    assert second[0].preferred_origin().latitude == 61


def test_any_id_and_a_long_station_name_survive_quakeml():
    frame = pd.DataFrame(
        {"event_id": AWKWARD_IDS, "station": "A<very>long", "phase": "P", "time": 1}
    )
    again = read_picks(through_quakeml(result_for(read_picks(frame))))
    assert (list(again.event_ids), set(again.station)) == (AWKWARD_IDS, {"A<very>long"})


def test_a_reading_without_a_time_is_left_out_of_quakeml_aloud():
    frame = pd.DataFrame({"event": [1, 1, 2], "sta": "A", "phase": "P", "time": [1, None, 2]})
    with pytest.warns(InputWarning, match="1 readings have no time"):
        assert len(through_quakeml(result_for(read_picks(frame)))[0].picks) == 1


def test_quakeml_errors_are_in_degrees_and_metres(picks):
    origin = output.to_obspy(*result_for(picks))[0].preferred_origin()
    north_m = gps2dist_azimuth(60, 0, 60 + origin.latitude_errors.uncertainty, 0)[0]
    east_m = gps2dist_azimuth(60, 0, 60, origin.longitude_errors.uncertainty)[0]
    np.testing.assert_allclose([east_m, north_m], [4000, 6000], rtol=0.005)
    assert (origin.depth, origin.depth_errors.uncertainty) == (9500, 8000)
    assert origin.origin_uncertainty.max_horizontal_uncertainty == 7500
    assert origin.origin_uncertainty.confidence_level == 90


@pytest.mark.parametrize("seed", range(12))
def test_the_ellipsoid_gives_back_the_covariance(picks, seed):
    root = np.random.default_rng(seed).normal(size=(3, 3))
    covariance = root @ root.T if seed else np.diag([4.0, 1.0, 9.0])
    origin = output.to_obspy(*result_for(picks, covariance))[0].preferred_origin()
    found = origin.origin_uncertainty.confidence_ellipsoid
    # In north, east and down, a positive turn about Y would lift the major axis.
    angles = [found.major_axis_azimuth, -found.major_axis_plunge, found.major_axis_rotation]
    lengths_m = [found[f"semi_{axis}_axis_length"] for axis in ("major", "minor", "intermediate")]
    axes_km = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix() * lengths_m / 3000
    np.testing.assert_allclose(axes_km[[1, 0, 2]] @ axes_km[[1, 0, 2]].T, covariance, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "known"),
    [
        ({"held": "depth", "depth_error_km": 0, "cov_zz_km2": 0}, "latitude time"),
        ({"depth_error_km": np.inf, "cov_zz_km2": np.inf}, "latitude time"),
        ({"held": "epicentre", "semi_major_km": 0.0}, "depth time"),
        (
            {"held": "depth time", "depth_error_km": 0, "cov_zz_km2": 0, "time_error_s": 0},
            "latitude",
        ),
    ],
)
def test_what_is_neither_held_nor_unresolved_has_its_error(picks, changes, known):
    origin = through_quakeml(result_for(picks, **changes))[0].preferred_origin()
    names = ("latitude", "depth", "time")
    assert [name for name in names if origin[f"{name}_errors"].uncertainty] == known.split()


def test_quakeml_refuses_a_cartesian_frame(picks):
    origins, arrivals, _ = result_for(picks)
    with pytest.raises(InputError, match="QuakeML needs latitudes"):
        output.to_obspy(origins.rename(columns={"latitude": "north_km"}), arrivals, picks)
