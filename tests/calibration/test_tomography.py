"""Tomography, on times that eikonalfm made on other grids."""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxloc
from jaxloc.calibration.tomography.rays import sensitivities
from tests.commands import exit_code
from tests.gridded import Chequerboard, picks_of, places_of, rough_km_s, stations_at

SPACINGS = {"node_spacing_km": 4, "grid_spacing_km": 4}


@pytest.fixture(scope="module")
def board():
    return Chequerboard(half_width_km=16, square_km=16, n_stations=12, n_events=90, step_km=1.5)


@pytest.fixture(scope="module")
def fitted(board):
    start = jaxloc.GridModel([-30, 30], [-30, 30], [-2, 40], np.full((2, 2, 2), [4.88, 7.4]))
    return jaxloc.calibrate(board.picks, board.stations, start, keep_outliers=True, **SPACINGS)


def test_a_chequerboard_is_recovered_where_it_is_resolved(board, fitted):
    (vp, count), (vp_vs, _) = board.correlations(fitted.nodes, 0.5).values()
    assert min(vp, vp_vs) > 0.8
    assert count > 100
    corner = fitted.nodes.iloc[-1]
    assert corner["vp_resolution"] < 0.05
    assert corner["vp_km_s"] == pytest.approx(corner["vp_before_km_s"], rel=0.005)


def test_held_out_picks_come_near_the_noise_and_the_prior_near_the_truth(fitted):
    before_s, after_s = fitted.history["held_out_rms_s"].iloc[[0, -1]]
    assert after_s < 0.026 < 0.05 < before_s
    assert fitted.converged
    assert 0.01 < fitted.prior_sigmas["vp"] < 0.03  # The board's RMS is 0.018.


def test_slices_mask_what_is_not_resolved(fitted):
    [ax] = jaxloc.plots.velocity_slices(
        fitted, Figure().subplots(), depths_km=[7], least_resolution=0.6
    )
    level = fitted.nodes.query("depth_km == 8").sort_values(["north_km", "east_km"])
    drawn = ax.collections[0].get_array().ravel()
    np.testing.assert_array_equal(drawn.mask, level["vp_resolution"] < 0.6)
    np.testing.assert_allclose(drawn, 100 * (level["vp_km_s"] / level["vp_before_km_s"] - 1))
    assert 0 < drawn.count() < drawn.size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"node_spacing_km": -1}, "positive length"),
        ({"node_spacing_km": (1, 2, 3)}, "positive length"),
        ({"node_spacing_km": 4, "prior": {}}, "neither"),
        ({"node_spacing_km": 4, "smoothing_km": -1}, "smoothing_km"),
    ],
)
def test_unusable_settings_are_refused(board, options, message):
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.calibrate(board.picks, board.stations, board.layers, **options)


@pytest.mark.slow
def test_the_command_fits_nodes_from_layers_that_halve_the_errors(board, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in (("picks", board.picks), ("sites", board.stations), ("start", board.layers)):
        table.to_csv(f"{name}.csv", index=False)
    words = "calibrate picks.csv --stations sites.csv --model start.csv --node-spacing"
    for wrong in ("4", "0.01 -o nodes.csv"):
        assert exit_code(f"{words} {wrong}".split()) == 2
    assert exit_code(f"{words} 4,3 -o nodes.csv --save-terms terms.csv".split()) == 0
    plt.close("all")
    assert (tmp_path / "jaxloc-calibrate.png").exists()
    assert pd.read_csv("nodes.csv")["vp_resolution"].max() > 0.7
    before = jaxloc.locate("picks.csv", "sites.csv", "start.csv").origins
    after = jaxloc.locate("picks.csv", "sites.csv", "nodes.csv", terms="terms.csv").origins
    assert board.error_km(after) < 0.5 * board.error_km(before)


@pytest.mark.slow
def test_rays_give_the_adjoints_derivatives():
    sensors_km = np.array([[2, 3, 0], [28, 5, 0], [25, 27, -0.5], [4, 26, 0], [15, 14, 0]])
    stations, axes_km = stations_at(sensors_km), [np.arange(0, 31, 5.0)] * 2 + [[-1, 3, 7, 11, 15]]
    model = jaxloc.GridModel(*axes_km, rough_km_s((7, 7, 5), 1))
    picks = picks_of(np.linalg.norm(sensors_km - [19, 17, 8], axis=1)[None] / 4.8)
    result = jaxloc.locate(picks, stations, model, grid_spacing_km=0.5, keep_outliers=True)
    solved, source = result._solved, jaxloc.Hypocentre.cartesian(*places_of(result.origins)[0])
    events = solved.events(*next(solved.batches()))
    by_rays = sensitivities(solved.engine, model, events, events.given).toarray()

    def last_time_s(vp_km_s):
        changed = eqx.tree_at(lambda m: m.vp_km_s, model, vp_km_s)
        times = jaxloc.travel_time_grids(changed, stations, grid_spacing_km=0.5)
        return jaxloc.synthesise(times, events.observations, source).time_s[-1]

    by_adjoint = (jax.jit(jax.grad(last_time_s))(model.vp_km_s) * model.vp_km_s).ravel()
    lack = by_rays[-1, : by_adjoint.size] - by_adjoint
    assert np.linalg.norm(lack) < 0.05 * np.linalg.norm(by_adjoint)
