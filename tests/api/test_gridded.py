"""Locating in a 3-D model: accuracy, edges, limits and the cache of grids."""

import logging
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxloc
from jaxloc.io.grid_cache import read_entry
from tests.commands import exit_code
from tests.gridded import nodes_km, picks_of, places_of, stations_at, tilted_km_s, tilted_time_s

RANDOM = np.random.default_rng(0)
AXES_KM = [-20, 3, 20], [-20, 20], [-2, 16]
MODEL = jaxloc.GridModel(*AXES_KM, tilted_km_s(nodes_km(*AXES_KM)))
SENSORS_KM = np.r_[RANDOM.uniform([-18, -18, -1.5], [18, 18, 0], (8, 3)), [[4, 2, 3], [26, 0, 0]]]
STATIONS = stations_at(SENSORS_KM)
INSIDE_KM = np.c_[RANDOM.uniform(-12, 12, (60, 2)), np.linspace(4, 10, 60)]
OUTSIDE_KM = np.array([[23, 4, 6], [-25, -26, 7], [2, 1, 19]])
TIME_S = tilted_time_s(np.r_[INSIDE_KM, OUTSIDE_KM][:, None], SENSORS_KM)[..., None] * [1, 1.73]
PICKS = picks_of(TIME_S)
OPTIONS = {"grid_spacing_km": 2, "keep_outliers": True}


@pytest.fixture(scope="module")
def result():
    return jaxloc.locate(PICKS, STATIONS, MODEL, **OPTIONS)


def test_events_are_found_at_their_true_depths_wherever_the_nodes_are(result):
    origins = result.origins[:60]
    assert np.abs(places_of(origins) - INSIDE_KM).max() < 0.02
    assert not origins["flags"].str.contains("at_model_edge").any()


def test_a_station_outside_is_set_aside_with_a_reason(result):
    outside = result.arrivals["station"] == "S09"
    assert (result.arrivals["reason"][outside] == "station_outside_model").all()
    assert result.arrivals["used"][~outside].all()
    assert "126 station_outside_model" in result.summary()


@pytest.mark.parametrize("event", [60, 61, 62])
def test_an_event_outside_is_flagged_at_scipys_best_place_within(result, event):
    def residuals_s(x):
        predicted_s = tilted_time_s(x[:3], SENSORS_KM[:9])[:, None] * [1, 1.73] + x[3]
        return (TIME_S[event, :9] - predicted_s).ravel()

    bounds = [-20, -20, 0, -9], [20, 20, 16, 9]
    best = optimize.least_squares(residuals_s, [0, 0, 8, 0], bounds=bounds)
    np.testing.assert_allclose(places_of(result.origins)[event], best.x[:3], atol=0.05)
    assert result.origins["status"][event] == "converged"
    assert "at_model_edge" in result.origins["flags"][event]


def test_the_command_takes_a_shuffled_table_of_nodes(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nodes = pd.DataFrame(
        nodes_km(*AXES_KM).reshape(-1, 3), columns=["east_km", "north_km", "depth_km"]
    )
    nodes = nodes.assign(vp_km_s=MODEL.vp_km_s.ravel()).sample(frac=1, random_state=0)
    for name, table in (("picks", PICKS), ("sites", STATIONS), ("nodes", nodes)):
        table.to_csv(f"{name}.csv", index=False)
    words = "locate picks.csv --stations sites.csv --model nodes.csv --grid-spacing 2 -o out.csv"
    assert exit_code([*words.split(), "--keep-outliers"]) == 0
    np.testing.assert_allclose(
        places_of(pd.read_csv("out.csv")), places_of(result.origins), atol=1e-3
    )


def test_grids_are_solved_once_and_again_if_damaged_or_of_another_model(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("JAXLOC_KERNEL_CACHE", str(tmp_path))
    caplog.set_level(logging.INFO, "jaxloc")

    def solved(model):
        caplog.clear()
        times = jaxloc.travel_time_grids(model, STATIONS, grid_spacing_km=2)
        return [r.progress for r in caplog.records if hasattr(r, "progress")], times._coefficients

    progress, first = solved(MODEL)
    assert progress == [(k, 9) for k in range(1, 10)]
    entry = next((tmp_path / "grids").iterdir())
    entry.write_bytes(entry.read_bytes()[:999] + b"spoilt" + entry.read_bytes()[1005:])
    progress, again = solved(MODEL)
    assert progress == []
    np.testing.assert_array_equal(again, first)
    assert read_entry(entry, entry.stem) is not None
    assert len(solved(jaxloc.GridModel(*AXES_KM, 1.01 * MODEL.vp_km_s))[0]) == 9


def test_an_entry_of_the_first_format_is_read_under_its_own_key_alone():
    sample = Path(__file__).parents[1] / "io/samples/grid-1.npz"
    np.testing.assert_array_equal(read_entry(sample, "sample"), np.full((4, 4, 4), 0.25))
    assert read_entry(sample, "another") is None


def test_grids_that_are_too_large_are_refused_with_a_spacing_that_fits():
    with pytest.raises(jaxloc.InputError, match="beyond the limits") as refusal:
        jaxloc.locate(PICKS, STATIONS, MODEL, grid_spacing_km=0.001)
    fitting_km = float(re.search(r"spacing of ([\d.]+) km would fit", str(refusal.value))[1])
    assert 0.6 < 40 * 40 * 17.5 / fitting_km**3 / jaxloc.limits.TIME_GRID_NODES.most < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid_spacing_km": 0}, "positive length"),
        ({"grid_spacing_km": "fine"}, "positive length"),
        ({"grid_spacing_km": 1, "model": pd.DataFrame({"top_km": [0], "vp_km_s": 6})}, "only for"),
        ({"fix_epicentre": (30, 0)}, "outside the model"),
        ({"fix_depth_km": 17}, "outside the model"),
        ({"velocity_error": 0.02}, "not for a 3-D model"),
        ({"stations": STATIONS.assign(east_km=99)}, "no station with picks .* east_km -20 to 20"),
        (
            {"stations": STATIONS.rename(columns={"east_km": "lat", "north_km": "lon"})},
            "needs east",
        ),
    ],
)
def test_what_does_not_suit_the_model_is_refused(options, message):
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.locate(PICKS, **{"stations": STATIONS, "model": MODEL} | options)


@pytest.mark.slow
def test_posteriors_regions_and_other_solvers_agree_with_the_linear_errors(result):
    event, origin = result.event("7"), result.origins.iloc[7]
    linear_km2 = event.solution.covariance
    sampled = jaxloc.posterior(event, samples=4000)
    np.testing.assert_allclose(np.diag(sampled.covariance), np.diag(linear_km2), rtol=0.15)
    misfit = jaxloc.residual_planes(event, nodes=21).sections["north"][1]
    assert misfit.min() < 0.5 < misfit.max()
    area_km2 = jaxloc.confidence_region(event, levels=[0.9], realisations=199).area_km2(0.9)
    assert area_km2 == pytest.approx(
        4.605 * np.pi * np.linalg.det(linear_km2[:2, :2]) ** 0.5, rel=0.3
    )
    newton = jaxloc.locate(PICKS, STATIONS, MODEL, solver="newton", **OPTIONS).origins
    assert newton["depth_km"][7] == pytest.approx(origin["depth_km"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxloc.InputWarning")
@pytest.mark.parametrize("name", ["60", "61"])
def test_planes_regions_and_the_posterior_end_at_the_sides(result, name):
    event, place_km = result.event(name), places_of(result.origins)[int(name)]
    grid, misfit = jaxloc.residual_planes(event, "map", nodes=20, half_width_km=1).sections["map"]
    is_beyond = np.abs(place_km[:2] + grid.steps()[..., :2]).max(-1) > 20
    np.testing.assert_array_equal(np.isinf(misfit), is_beyond)
    east_km, north_km, statistic = jaxloc.confidence_region(event, realisations=0).map_view()
    reach_km = np.maximum(abs(place_km[0] + east_km), abs(place_km[1] + north_km))
    assert 19.99 < reach_km[statistic < 6].max() < 20.001
    samples = jaxloc.posterior(event).samples
    assert np.abs(places_of(samples.query("weight > 0"))[:, :2]).max() < 20.001
    np.testing.assert_allclose(samples["weight"] @ places_of(samples), place_km, atol=0.02)
    density = jax.jit(jaxloc.log_posterior)
    inward, outward = (event.hypocentre.moved(np.r_[k * place_km, 0]) for k in (-0.01, 0.01))
    assert np.isfinite(density(event.model, event.observations, inward))
    assert density(event.model, event.observations, outward) == -np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxloc.InputWarning")
def test_joint_location_and_relocation_keep_within_the_sides():
    inside_km = np.random.default_rng(0).uniform([17, 2, 5], [19.5, 6, 8], (20, 3))
    sources_km = np.r_[inside_km, [[20.3, 4, 6]]]
    picks = picks_of(tilted_time_s(sources_km[:, None], SENSORS_KM)[..., None] * [1, 1.73])
    truth = pd.DataFrame(sources_km, columns=["east_km", "north_km", "depth_km"])
    truth, inputs = truth.assign(event_id=truth.index), (picks, STATIONS, MODEL)
    joint = jaxloc.locate_jointly(*inputs, ground_truth=truth[:1], **OPTIONS)
    for found in (joint, jaxloc.relocate(*inputs, grid_spacing_km=2)):
        assert found.origins["east_km"][20] == pytest.approx(20, abs=1e-3)
        assert found.origins["flags"].str.contains("at_model_edge").tolist() == [0] * 20 + [1]
        assert np.abs(places_of(found.origins) - sources_km)[:20].max() < 0.1
    east_km, _, statistic = joint.region("20", realisations=0, nodes=12).map_view()
    np.testing.assert_array_equal(np.isinf(statistic), east_km > 0)
    with pytest.raises(jaxloc.InputError, match="of '20' is outside the model"):
        jaxloc.locate_jointly(*inputs, ground_truth=truth[20:], **OPTIONS)


@pytest.mark.slow
def test_joint_location_and_relocation_work_in_it():
    picks = PICKS[PICKS["event_id"] < 60]
    pairs = picks[picks["event_id"] < 2].pivot(
        index=["station", "phase"], columns="event_id", values="time"
    )
    pairs = pairs.set_axis(["time_1", "time_2"], axis=1).reset_index().assign(event_1=0, event_2=1)
    joint = jaxloc.locate_jointly(picks, STATIONS, MODEL, grid_spacing_km=2)
    relative = jaxloc.relocate(picks, STATIONS, MODEL, differences=pairs, grid_spacing_km=2)
    for found in (joint, relative):
        assert np.abs(places_of(found.origins) - INSIDE_KM).max() < 0.1
    assert "2 station_outside_model" in relative.summary()
