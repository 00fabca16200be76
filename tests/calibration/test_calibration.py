"""Calibration, on picks whose times are traced here by Fermat's principle."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jaxloc
from jaxloc.bulletin.terms import find_station_phases
from jaxloc.calibration.objective import Objective
from jaxloc.calibration.prior import Prior, default_prior, layer_correlation_root
from jaxloc.calibration.relocations import split_picks
from jaxloc.plots.styles import COLOURS
from tests.commands import exit_code
from tests.figures import pixels_of

RANDOM = np.random.default_rng(0)
STATIONS_KM = RANDOM.uniform(-25, 25, (16, 2))
SOURCES_KM = RANDOM.uniform([-15, -15, 1], [15, 15, 14], (60, 3))
TERMS_S = RANDOM.normal(0, 0.05, (16, 2))
NAMES = [f"S{k:02}" for k in range(16)]
STATIONS = pd.DataFrame(STATIONS_KM, columns=["east_km", "north_km"]).assign(station=NAMES)
DISTANCE_KM = np.linalg.norm(SOURCES_KM[:, None, :2] - STATIONS_KM, axis=-1)
STRAIGHT_KM = np.hypot(DISTANCE_KM, SOURCES_KM[:, 2:])

TOPS_KM, VP_KM_S, VS_KM_S = np.array([[0, 3, 8], [4.5, 5.6, 6.3], [2.5, 3.25, 3.65]])
STARTING_LAYERS = pd.DataFrame({"top_km": TOPS_KM, "vp_km_s": [4.8, 5.3, 6.6]})


def first_arrival_s(velocity):
    """(events, stations): the direct ray by bisection on its slowness, against the head waves."""
    thickness = np.diff(np.r_[TOPS_KM, np.inf])
    crossed = np.clip(SOURCES_KM[:, 2:] - TOPS_KM, 0, thickness)[:, None]

    def vertical(slowness):
        return np.sqrt(np.maximum(velocity**-2 - np.asarray(slowness)[..., None] ** 2, 1e-300))

    low, high = np.zeros(DISTANCE_KM.shape), 1 / (velocity * (crossed > 0)).max(-1)
    for _ in range(50):
        p = (low + high) / 2
        short = p * (crossed / vertical(p)).sum(-1) < DISTANCE_KM
        low, high = np.where(short, p, low), np.where(short, high, p)
    time_s = p * DISTANCE_KM + (crossed * vertical(p)).sum(-1)
    for k in (1, 2):
        legs, eta = (2 * thickness - crossed)[..., :k], vertical(1 / velocity[k])[:k]
        exists = (crossed[..., k] == 0) & ((legs / eta).sum(-1) / velocity[k] < DISTANCE_KM)
        head_s = DISTANCE_KM / velocity[k] + (legs * eta).sum(-1)
        time_s = np.where(exists, np.minimum(time_s, head_s), time_s)
    return time_s


def as_picks(time_s, sigma_s=0.02):
    """From (events, stations, phases), with noise."""
    event, station, phase = np.indices(time_s.shape).reshape(3, -1)
    noise_s = np.random.default_rng(1).normal(0, sigma_s, time_s.size)
    columns = {
        "event_id": event,
        "station": np.array(NAMES)[station],
        "phase": np.array(["P", "S"])[phase],
        "time": 1e9 + 100 * event + time_s.ravel() + noise_s,
    }
    return pd.DataFrame(columns).assign(time_sigma_s=sigma_s)


@pytest.fixture(scope="module")
def layered_picks():
    return as_picks(np.stack([first_arrival_s(VP_KM_S), first_arrival_s(VS_KM_S)], -1) + TERMS_S)


@pytest.fixture(scope="module")
def fitted(layered_picks):
    return jaxloc.calibrate(layered_picks, STATIONS, STARTING_LAYERS)


def test_layer_velocities_and_terms_are_recovered(fitted):
    assert fitted.converged
    np.testing.assert_allclose(fitted.model.velocities_km_s.T, [VP_KM_S, VS_KM_S], rtol=0.01)
    np.testing.assert_array_equal(fitted.model.top_km, TOPS_KM)
    error_s = fitted.terms["term_s"].to_numpy().reshape(16, 2) - TERMS_S
    assert error_s.std() < 0.015


def test_held_out_picks_come_to_fit_nearly_as_well_as_the_noise_allows(fitted, layered_picks):
    held_out = fitted.summary.set_index("picks").loc["held_out"]
    assert held_out["count"] == pytest.approx(0.2 * len(layered_picks), rel=0.15)
    assert fitted.terms["n_picks"].sum() == fitted.n_training
    assert held_out["rms_s_before"] > 0.05
    assert 0.02 < held_out["rms_s_after"] < 0.026
    assert (np.diff(fitted.history["objective"]) < 0).all()


def check_gradient(picks, layers, indices):
    solved = jaxloc.locate(picks, STATIONS, layers)._solved
    samples = split_picks(solved, find_station_phases(solved.catalogue).of_pick, 0.2, seed=0)
    prior = Prior.create(solved.catalogue.model, {"vp_vs": 0.1, "vp_km_s": 0.5}, np.full(32, 0.2))
    objective = Objective(samples, prior, solved.catalogue.options)
    here = objective(np.full(len(prior.sigmas), 0.01))
    for index in indices:
        step = 1e-2 * np.eye(len(prior.sigmas))[index]
        ahead, behind = (objective(here.unknowns + s, here).objective for s in (step, -step))
        assert here.gradient[index] == pytest.approx((ahead - behind) / 2e-2, rel=0.002)


def test_the_gradient_is_that_of_whole_relocations(layered_picks):
    check_gradient(layered_picks, STARTING_LAYERS[1:2], (0, 1, 3, 10))


def test_in_layers_so_is_the_gradient_of_events_away_from_kinks(layered_picks):
    """Below the last interface no head wave overtakes a ray, so the misfit is smooth."""
    depth_km = jaxloc.locate(layered_picks, STATIONS, STARTING_LAYERS).origins["depth_km"]
    deep = layered_picks[layered_picks["event_id"].isin(np.flatnonzero(depth_km > 9))]
    check_gradient(deep, STARTING_LAYERS, (0, 1, 2, 3, 10))


def test_so_is_the_gradient_of_events_that_rest_on_a_moving_interface(layered_picks):
    solved = jaxloc.locate(layered_picks, STATIONS, STARTING_LAYERS)._solved
    on_interface = np.abs(solved.records.point.depth_km[:, None] - TOPS_KM[1:]).min(1) < 1e-3
    assert on_interface.sum() >= 2
    picks = layered_picks[layered_picks["event_id"].isin(np.flatnonzero(on_interface))]
    solved = jaxloc.locate(picks, STATIONS, STARTING_LAYERS)._solved
    samples = split_picks(solved, find_station_phases(solved.catalogue).of_pick, 0, seed=0)
    prior = Prior.create(solved.catalogue.model, {"top_km": 1, "vp_km_s": 0.1}, np.full(32, 0.01))
    objective = Objective(samples, prior, solved.catalogue.options)
    here = objective(np.zeros(len(prior.sigmas)))
    for index, step in enumerate(3e-3 * np.eye(len(prior.sigmas))[:6]):
        ahead, behind = (objective(s, here).objective for s in (step, -step))
        assert here.gradient[index] == pytest.approx((ahead - behind) / 6e-3, rel=0.02, abs=0.5)


def test_velocity_errors_are_those_of_the_dense_posterior():
    """In a half-space, with hypocentres and terms as unknowns too."""
    picks = as_picks(STRAIGHT_KM[:8, :, None] * [1 / 6, 1 / 3.5] + TERMS_S, sigma_s=0.05)
    start = jaxloc.LayeredModel.half_space(5.9, vp_vs=1.7, frame=jaxloc.Cartesian())
    found = jaxloc.calibrate(picks, STATIONS, start, held_out=0, keep_outliers=True)
    origins = jaxloc.locate(picks, STATIONS, found.model, terms=found.terms, keep_outliers=True)

    def weighted(x):
        offset_km = x[34:].reshape(8, 1, 4)[..., :3] - np.c_[STATIONS_KM, np.zeros(16)]
        time_s = np.linalg.norm(offset_km, axis=-1)[..., None] / x[:2] + x[2:34].reshape(16, 2)
        time_s += x[34:].reshape(8, 1, 4)[..., 3:]
        return np.r_[time_s.ravel() / 0.05, x[0] / 0.59, x[0] / x[1] / 0.085, x[2:34] / 0.2]

    sources = np.c_[origins.origins[["east_km", "north_km", "depth_km"]], np.zeros(8)]
    at = np.r_[found.model.velocities_km_s[0], np.zeros(32), sources.ravel()]
    jacobian = optimize.approx_fprime(at, weighted, 1e-6)
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))[:2])
    np.testing.assert_allclose(
        found.layers[["vp_error_km_s", "vs_error_km_s"]], [expected], rtol=0.01
    )


def test_under_the_prior_thin_layers_change_together_and_distant_ones_do_not():
    layers = jaxloc.LayeredModel([0, 0.5, 1, 1.5, 30], [4, 4.2, 4.4, 6, 8])
    model, sigmas = default_prior(layers, 0.1)
    prior = Prior.create(model, sigmas, np.zeros(0), layer_correlation_root(layers, None))
    draws = prior.changes(np.random.default_rng(0).normal(size=(10, 5000)))[:5]
    np.testing.assert_allclose(draws.std(1), 0.1 * layers.vp_km_s, rtol=0.05)
    assert np.corrcoef(draws)[0, 1] > 0.9
    assert abs(np.corrcoef(draws)[0, 4]) < 0.05


def test_the_figure_shows_the_history_and_the_layers(fitted):
    history, layers = jaxloc.plots.calibration_fit(fitted, Figure().subplots(1, 2))
    for line, column in zip(history.lines, ("training_rms_s", "held_out_rms_s"), strict=True):
        np.testing.assert_array_equal(line.get_xydata(), fitted.history[["step", column]])
    stairs = {patch.get_label(): patch.get_data() for patch in layers.patches}
    np.testing.assert_allclose([stairs[w].values for w in "PS"], [VP_KM_S, VS_KM_S], rtol=0.01)
    np.testing.assert_array_equal(stairs["P before"].values, STARTING_LAYERS["vp_km_s"])
    np.testing.assert_array_equal(stairs["P"].edges[:-1], TOPS_KM)
    assert layers.yaxis_inverted()


def test_the_command_writes_what_locate_reads(layered_picks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in (("picks", layered_picks), ("sites", STATIONS), ("start", STARTING_LAYERS)):
        table.to_csv(f"{name}.csv", index=False)
    inputs = ["picks.csv", "--stations", "sites.csv", "--model"]
    assert (
        exit_code(["calibrate", *inputs, "start.csv", "-o", "fit.csv", "--save-terms", "terms.csv"])
        == 0
    )
    assert "held_out" in capsys.readouterr().out
    assert min(pixels_of("jaxloc-calibrate.png", colour) for colour in COLOURS[:3]) > 200
    plt.close("all")
    origins = jaxloc.locate("picks.csv", "sites.csv", "fit.csv", terms="terms.csv").origins
    error_km = origins[["east_km", "north_km", "depth_km"]] - SOURCES_KM
    assert np.median(np.linalg.norm(error_km, axis=1)) < 0.2

    for wrong in (
        ["start.csv", "-o", "start.csv"],
        ["start.csv", "-o", "fit.xml"],
        ["ak135", "-o", "fit.csv"],
        ["start.csv", "--term-sigma", "0", "--save-terms", "terms.csv"],
    ):
        assert exit_code(["calibrate", *inputs, *wrong]) == 2


class Uniform(jaxloc.ForwardModel):
    slowness_s_per_km: np.ndarray = eqx.field(default_factory=lambda: np.array([0.175, 0.28]))
    frame = jaxloc.Cartesian()

    def travel_time_s(self, ray):
        return self.slowness_s_per_km[ray.phase] * jnp.hypot(ray.distance_km, ray.depth_km)


@pytest.fixture(scope="module")
def uniform_picks():
    return as_picks(STRAIGHT_KM[:8, :, None] * [1 / 6, 1 / 3.5] + TERMS_S, sigma_s=0.05)


def calibrate_uniform(picks, **options):
    settings = {"prior": {"slowness_s_per_km": 0.002}, "keep_outliers": True} | options
    return jaxloc.calibrate(picks, STATIONS, Uniform(), **settings)


@pytest.mark.quick
def test_a_users_model_gets_scipys_joint_solution(uniform_picks):
    observed_s = (uniform_picks["time"] - 1e9 - 100 * uniform_picks["event_id"]).to_numpy()

    def residuals(x):
        slowness, terms_s, sources = x[:2], x[2:34], x[34:].reshape(8, 4)
        offset_km = sources[:, None, :3] - np.c_[STATIONS_KM, np.zeros(16)]
        time_s = np.linalg.norm(offset_km, axis=-1)[..., None] * slowness + sources[:, 3:, None]
        misfit = (observed_s - (time_s + terms_s.reshape(16, 2)).ravel()) / 0.05
        return np.r_[misfit, (slowness - [0.175, 0.28]) / 0.002, terms_s / 0.05]

    start = np.r_[0.17, 0.28, np.zeros(32), np.c_[SOURCES_KM[:8], np.zeros(8)].ravel()]
    best = optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-12)
    found = calibrate_uniform(uniform_picks, term_sigma_s=0.05, held_out=0)
    assert found.history["objective"].iloc[-1] == pytest.approx(2 * best.cost, abs=0.05)
    np.testing.assert_allclose(found.model.slowness_s_per_km, best.x[:2], atol=1e-4)
    np.testing.assert_allclose(found.terms["term_s"], best.x[2:34], atol=0.003)
    assert found.layers is None
    assert found.summary["count"].tolist() == [256, 0]


def test_another_optimiser_takes_its_own_steps(uniform_picks):
    """Short steps of gradient descent gain in proportion to their length."""
    gains = []
    for rate in (0.001, 0.002):
        with pytest.warns(jaxloc.InputWarning, match="still improving"):
            found = calibrate_uniform(uniform_picks, optimiser=optax.sgd(rate), max_steps=1)
        gains.append(-found.history["objective"].diff().iloc[-1])
    assert gains[1] == pytest.approx(2 * gains[0], rel=0.02)


def test_held_out_picks_have_no_say_in_the_fit(uniform_picks):
    """Shifting one pick moves the fit if it is for training, and else only the held-out misfit."""
    first, moved = calibrate_uniform(uniform_picks, held_out=0.5), []
    for row in range(6):
        shifted = uniform_picks.assign(time=uniform_picks["time"] + 0.5 * (np.arange(256) == row))
        second = calibrate_uniform(shifted, held_out=0.5)
        moved.append(np.abs(second.terms["term_s"] - first.terms["term_s"]).max() > 0.01)
        if not moved[-1]:
            assert second.summary["rms_s_after"][1] > 1.05 * first.summary["rms_s_after"][1]
    assert 0 < sum(moved) < 6


def test_a_sigma_of_zero_holds_a_value_and_an_unfinished_fit_says_so(uniform_picks):
    prior = {"slowness_s_per_km": [0.01, 0]}
    with pytest.warns(jaxloc.InputWarning, match="still improving after 1 step"):
        found = calibrate_uniform(uniform_picks, prior=prior, term_sigma_s=0, max_steps=1)
    assert found.model.slowness_s_per_km[0] != 0.175
    assert found.model.slowness_s_per_km[1] == 0.28
    assert found.terms is None
    assert not found.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"speed": 1}}, "it has slowness_s_per_km"),
        ({"prior": {"slowness_s_per_km": [1, 2, 3]}}, "shape"),
        ({"prior": {"slowness_s_per_km": -1}}, "negative"),
        ({"prior": {}, "term_sigma_s": 0}, "nothing to fit"),
        ({"held_out": 1}, "held_out"),
        ({"term_sigma_s": np.nan}, "term_sigma_s"),
        ({"max_steps": 0}, "max_steps"),
        ({"terms": "terms.csv"}, "takes none"),
    ],
)
def test_unusable_settings_are_refused(uniform_picks, options, message):
    with pytest.raises(jaxloc.InputError, match=message):
        calibrate_uniform(uniform_picks, **options)


def test_surfaces_predict_what_constant_terms_cannot():
    """Each station's delay is a ripple 60 km long, running in a direction of its own."""
    wave = np.random.default_rng(2).uniform(0, 2 * np.pi, (2, 16))
    along_km = SOURCES_KM[:, :2] @ [np.cos(wave[0]), np.sin(wave[0])]
    delay_s = 0.1 * np.sin(2 * np.pi * along_km / 60 + wave[1])
    picks = as_picks((STRAIGHT_KM * 0.175 + delay_s)[..., None])
    surfaces = jaxloc.CorrectionSurfaces(Uniform(), NAMES, SOURCES_KM[:, :2], length_km=12)
    smooth = jaxloc.calibrate(picks, STATIONS, surfaces, term_sigma_s=0, keep_outliers=True)
    constant = calibrate_uniform(picks, prior={})
    assert smooth.summary["rms_s_after"][1] < 0.7 * constant.summary["rms_s_after"][1]


@pytest.mark.typed
def test_a_surface_is_a_sum_of_gaussians_for_its_station_and_phase_alone():
    base = jaxloc.LayeredModel.half_space(6.0)
    blank = jaxloc.CorrectionSurfaces(base, ["A", "B"], [(0, 179.95), (0, -179.95), (0, 180)], 10)
    assert blank.height_s.shape == (2, 1, 2)
    model = eqx.tree_at(lambda m: m.height_s, blank, np.array([[[1.0, 0]], [[0.5, 2]]]))
    picks = jaxloc.Observations.create(
        model, np.ones((4, 2)), phase=["P", "P", "S", "P"], station=["A", "XX.B", "B", "C"]
    )
    source = jaxloc.Hypocentre.geographic(0, 179.95, 5)
    corrected, plain = (jax.jit(jaxloc.synthesise)(m, picks, source).time_s for m in (model, base))
    far = np.exp(-(11.12**2) / 200)
    np.testing.assert_allclose(corrected - plain, [1, 0.5 + 2 * far, 0, 0], atol=1e-3)

    for wrong in ({"length_km": 0}, {"phases": ["PKP"]}, {"epicentres": [1, 2]}, {"stations": []}):
        arguments = {"stations": ["A"], "epicentres": [(0, 0)], "length_km": 5} | wrong
        with pytest.raises(jaxloc.InputError):
            jaxloc.CorrectionSurfaces(base, **arguments)


@pytest.mark.slow
def test_calaveras_held_out_misfit_falls(reference_data):
    folder = reference_data / "calaveras" / "csv"
    picks = pd.read_csv(folder / "picks.csv")
    picks = picks[picks["event_id"].isin(picks["event_id"].unique()[::8])]
    with pytest.warns(jaxloc.InputWarning, match="still improving"):
        found = jaxloc.calibrate(picks, folder / "stations.csv", folder / "model.csv", max_steps=8)
    before, after = found.history["held_out_misfit"].iloc[[0, -1]]
    assert after < 0.5 * before
