"""Real events against other locators' recorded answers, and against ground truth."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxloc
from benchmarks.teleseismic import accuracy
from tests.synthetic import error_km


def locate_set(folder, reference="reference.csv", **options):
    result = jaxloc.locate(folder / "csv/picks.csv", folder / "csv/stations.csv", **options)
    truth = pd.read_csv(folder / "csv" / reference, dtype={"event_id": str}).set_index("event_id")
    truth = truth.loc[result.origins.event_id].reset_index()
    truth = truth[["event_id", "latitude", "longitude", "depth_km"]]
    assert (result.origins.status == "converged").all()
    return result, accuracy(result.origins, truth).assign(
        depth_km=(result.origins.depth_km - truth.depth_km).abs()
    )


def test_india_lies_on_the_moho():
    india = jaxloc.example("india")
    origin = jaxloc.locate(india.picks, india.stations, **india.options).origins.iloc[0]
    assert origin.status == "converged"
    assert error_km(origin, (27.573, 71.810)) < 1
    assert origin.depth_km == pytest.approx(35, abs=1)
    assert origin.chi2 == pytest.approx(4.34, abs=0.05)


@pytest.mark.parametrize(
    ("depth_km", "chi2", "latitude"),
    [(0, 6.077, 27.621), (20, 4.849, 27.581), (50, 4.712, 27.620), (100, 7.387, 27.795)],
)
def test_india_at_held_depths_agrees_with_taup_and_scipy(depth_km, chi2, latitude):
    india = jaxloc.example("india")
    result = jaxloc.locate(india.picks, india.stations, **india.options, fix_depth_km=depth_km)
    assert result.origins.chi2[0] == pytest.approx(chi2, abs=0.02)
    assert result.origins.latitude[0] == pytest.approx(latitude, abs=0.003)


SVALBARD = {"fix_depth_km": 0, "model_error_s": 0, "confidence": 0.95, "interval": "coverage"}


@pytest.fixture(scope="module")
def svalbard(reference_data):
    folder = reference_data / "locoo3d/csv"
    return jaxloc.locate(folder / "picks.csv", folder / "stations.csv", **SVALBARD)


def test_svalbard_agrees_with_locoo3d(svalbard):
    origin = svalbard.origins.iloc[0]
    assert error_km(origin, (79.5263, 2.7093)) < 1.5
    errors = origin[["semi_major_km", "semi_minor_km", "time_error_s"]].astype(float)
    np.testing.assert_allclose(errors, [79.83, 52.92, 2.246], rtol=0.01)
    assert origin.strike_deg == pytest.approx(4.05, abs=1)
    assert origin.time.timestamp() == pytest.approx(1518056955.421, abs=0.2)


def test_one_event_gives_one_origin_through_csv_quakeml_and_css(reference_data, tmp_path):
    from obspy.io.quakeml.core import _validate

    folder = reference_data / "locoo3d"
    from_css = jaxloc.locate(folder / "svalbard-2018/arrivals.txt", fix_depth_km=0)
    from_css.write(tmp_path / "event.xml")
    assert _validate(io.BytesIO((tmp_path / "event.xml").read_bytes()))
    # The CSV's sigmas include LocOO3D's model error, so take the bare ones from the CSS table.
    table = pd.read_csv(folder / "svalbard-2018/arrivals.txt", sep=r"\s+").rename(columns=str.lower)
    picks = pd.read_csv(folder / "csv/picks.csv").sort_values("time")
    picks["time_sigma_s"] = table.sort_values("time").deltim.to_numpy()
    picks.to_csv(tmp_path / "picks.csv", index=False)

    expected = from_css.origins.iloc[0]
    for name in ("event.xml", "picks.csv"):
        result = jaxloc.locate(tmp_path / name, folder / "csv/stations.csv", fix_depth_km=0)
        origin = result.origins.iloc[0]
        assert origin.n_data == expected.n_data == 6
        assert error_km(origin, (expected.latitude, expected.longitude)) < 0.01
        assert origin.semi_major_km == pytest.approx(expected.semi_major_km, rel=1e-4)


def test_mangyshlak_is_near_ground_truth(reference_data):
    _, errors = locate_set(reference_data / "mangyshlak-pne", fix_depth_km=0)
    assert errors.error_km.max() < 7


def test_array_events_hold_the_reference_in_their_ellipses(reference_data):
    _, errors = locate_set(reference_data / "hyposat-arrays")
    assert errors.covered.all()


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="shared errors put `chile` 23 km from NEIC's origin"
)
def test_neic_events_are_near_the_published_origins(reference_data):
    _, errors = locate_set(reference_data / "neic-locator")
    assert errors.error_km.max() < 15
    assert errors.depth_km.max() < 20


def test_all_neic_events_are_near_with_independent_errors_and_four_by_default(reference_data):
    folder = reference_data / "neic-locator"
    _, errors = locate_set(folder, independent_errors=True, keep_phases=True)
    assert errors.error_km.max() < 15
    assert errors.depth_km.max() < 20
    _, errors = locate_set(folder)
    assert errors.error_km[1:].max() < 6 and errors.covered[1:].all()
    assert errors.depth_km[1:].max() < 20


def test_the_alaska_mainshock_agrees_with_nonlinloc(reference_data):
    folder = reference_data / "alaska-2018"
    files = next(folder.glob("*.obs")), folder / "station_coordinates.txt"
    result = jaxloc.locate(*files, folder / "nlloc_sample.in", vp_vs=1.68)
    assert error_km(result.origins.iloc[0], (61.3359, -149.9489)) < 5


@pytest.mark.slow
def test_the_tunisia_bulletin_converges(reference_data):
    files = reference_data / "isc-tunisia/test.dat", reference_data / "isc-stations/isc_stalist"
    with pytest.warns(jaxloc.InputWarning, match="1 of 30,482 stations"):
        result = jaxloc.locate(*files)
    status = result.origins.set_index("event_id").status
    timed = result.arrivals.groupby("event_id").time.count()
    assert (len(status), len(result.arrivals)) == (215, 7860)
    assert (status[timed.index[timed >= 10]] == "converged").mean() >= 0.95


def test_calaveras_agrees_with_hypoinverse(reference_data):
    folder = reference_data / "calaveras"
    _, errors = locate_set(folder, "hypoinverse.csv", model=folder / "csv/model.csv", loss="huber")
    assert len(errors) == 308
    assert errors.error_km.median() < 0.3
    assert errors.depth_km.median() < 0.6
