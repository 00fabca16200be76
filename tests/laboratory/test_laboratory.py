"""The papers' experiments, through `compare`, `basins` and `resolution`."""

import dataclasses

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from obspy.geodetics import locations2degrees
from obspy.taup import TauPyModel
from scipy import optimize

import jaxloc
from jaxloc.plots.styles import COLOURS
from tests.commands import exit_code
from tests.figures import pixels_of

# Name: the model's velocity, Thurber's two starts, the minimum and its rms, Newton's steps.
THURBER = {
    "thurber-shallow": (6.25, [(0, 0, 1), (2, 4, 2)], (0.025, -0.029, 0), 0.0090, 5),
    "thurber-outside": (6.5, [(20, 0, 5), (15, 0, 5)], (24.09, -0.07, 0), 0.0422, 8),
}
PLACE = ["east_km", "north_km", "depth_km"]
GEOGRAPHIC = ["latitude", "longitude", "depth_km"]
NEAR_TAUP = [0.01, 0.01, 1.0]


def located(name, **options):
    example = jaxloc.example(name)
    return jaxloc.locate(example.picks, example.stations, **example.options | options).event()


@pytest.fixture(scope="module")
def events():
    return {name: located(name) for name in THURBER}


@pytest.fixture(scope="module")
def india():
    return located("india")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def histories(comparison):
    tables = dict(list(comparison.iterations.groupby("solver")))
    return tables, comparison.summary.set_index("solver")


def residuals_s(event, source, vp_km_s):
    """By hand, for a half-space."""
    picks, used = event.observations, event.pick_rows >= 0
    east, north, depth, time = source
    length_km = np.sqrt((picks.receiver.x - east) ** 2 + (picks.receiver.y - north) ** 2 + depth**2)
    return (picks.time_s - time - length_km / vp_km_s)[used]


def taup_step(row, without=None):
    """Where Gauss-Newton goes from an iterate of the India event, on TauP's times."""
    example, taup = jaxloc.example("india"), TauPyModel("iasp91")
    picks = pd.read_csv(example.picks, parse_dates=["time"]).merge(pd.read_csv(example.stations))
    here, design, residual_s = row[GEOGRAPHIC].to_numpy(float), [], []

    def degrees(pick, latitude, longitude):
        slope = (1 - 1 / 298.257223563) ** 2 * np.tan(np.radians([latitude, pick.latitude]))
        source, station = np.degrees(np.arctan(slope))
        return locations2degrees(source, longitude, station, pick.longitude)

    for pick in picks[picks["phase"] != without].itertuples():
        wave, distance_deg = pick.phase.replace("Sn", "S"), degrees(pick, *here[:2])
        first, deeper = (
            taup.get_travel_times(here[2] + down_km, distance_deg, [wave])[0]
            for down_km in (0, 0.5)
        )
        slopes = [(degrees(pick, *(here[:2] + d)) - distance_deg) / 1e-4 for d in 1e-4 * np.eye(2)]
        by_depth = (deeper.time - first.time) / 0.5
        design.append([*(first.ray_param_sec_degree * np.array(slopes)), by_depth, 1])
        residual_s.append((pick.time - picks["time"][0]).total_seconds() - first.time)
    return here + np.linalg.lstsq(design, residual_s)[0][:3]


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("name", THURBER)
def test_gauss_newton_oscillates_where_newton_converges(events, name, which):
    _, starts, minimum, rms_s, steps = THURBER[name]
    tables, ends = histories(jaxloc.compare(events[name], start=starts[which]))
    assert ends.loc["gauss-newton", "status"] in ("diverged", "max_iterations")
    assert (np.diff(np.sign(tables["gauss-newton"]["depth_km"][:11])) != 0).sum() >= 5
    for solver in ("lm", "newton"):
        assert ends.loc[solver, "status"] == "converged"
        np.testing.assert_allclose(ends.loc[solver, PLACE].astype(float), minimum, atol=0.03)
        assert ends.loc[solver, "rms_s"] == pytest.approx(rms_s, abs=5e-5)
    np.testing.assert_allclose(tables["newton"][PLACE][: steps + 1].iloc[-1], minimum, atol=0.005)


@pytest.mark.parametrize("name", THURBER)
def test_newton_ends_quadratically(events, name):
    table = jaxloc.compare(events[name], jaxloc.PureNewton(tolerance=1e-14)).iterations
    first, second, third = table["step_km"].to_numpy()[-3:]
    assert np.log(third / second) / np.log(second / first) > 1.7
    assert abs(table["depth_km"].iloc[-1]) < 1e-6


def test_the_table_holds_what_its_columns_say(events):
    event = events["thurber-shallow"]
    table = jaxloc.compare(event, "gauss-newton").iterations[:6]
    best = event.hypocentre
    places = table[PLACE].to_numpy()
    sources = np.c_[places, best.time_s + table["time_error_s"]]
    residual_s = np.array([residuals_s(event, source, 6.25) for source in sources])
    expected = {
        "misfit": ((residual_s / 0.05) ** 2).sum(1),
        "rms_s": np.sqrt((residual_s**2).mean(1)),
        "mean_residual_s": residual_s.mean(1),
        "error_km": np.linalg.norm(places - [*best.coordinates, best.depth_km], axis=1),
        "step_km": np.r_[np.nan, np.linalg.norm(np.diff(places, axis=0), axis=1)],
        "time_step_s": np.r_[np.nan, np.diff(sources[:, 3])],
    }
    assert places[0].tolist() == [2, 4, 2]
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, atol=1e-8, err_msg=column)


def test_constant_damping_oscillates_or_creeps(events):
    """Thurber's table 3. His damping is for unweighted residuals, and the sigmas are 0.05 s."""
    rules = [jaxloc.DampedGaussNewton(damping / 0.05**2) for damping in (0.0005, 0.005)]
    tables, _ = histories(jaxloc.compare(events["thurber-outside"], rules))
    light, heavy = (tables[f"damped-gauss-newton {k}"]["depth_km"][:11] for k in (1, 2))
    assert (np.diff(np.sign(light)) != 0).sum() >= 5
    assert (heavy > 0).all()
    assert (np.diff(heavy) < 0).all()


def test_india_oscillates_across_the_moho_unless_damped(india):
    tables, ends = histories(jaxloc.compare(india, ["gauss-newton", "ballard-reeves", "lm"]))
    assert ends["status"].tolist() == ["max_iterations", "converged", "converged"]
    assert tables["gauss-newton"]["depth_km"].iloc[0] == 10
    cycle = tables["gauss-newton"][-4:]
    assert (cycle["depth_km"] > 35).tolist() == [True, False] * 2
    for row in range(3):
        leads_to = cycle[GEOGRAPHIC].iloc[row + 1]
        assert (abs(taup_step(cycle.iloc[row]) - leads_to) < NEAR_TAUP).all()
    np.testing.assert_allclose(cycle["depth_km"][:2], cycle["depth_km"][2:], atol=0.01)
    for solver in ("ballard-reeves", "lm"):
        found = ends.loc[solver, [*GEOGRAPHIC, "misfit"]].astype(float)
        assert (abs(found - [27.573, 71.810, 35, 4.34]) < [0.002, 0.002, 0.05, 0.01]).all()


def test_india_without_sn_needs_no_damping(india):
    picks = india.observations
    is_s = picks.phase == india.model.phase_index("Sn")
    without = picks.replace(time_sigma_s=np.where(is_s, np.inf, picks.time_sigma_s))
    compared = jaxloc.compare(dataclasses.replace(india, observations=without), "gauss-newton")
    table = compared.iterations
    assert compared.summary.loc[0, "status"] == "converged"
    assert len(table) <= 4  # It "moves very quickly to convergence" (Ballard and Reeves).
    # Each step is TauP's, and from the last point TauP's goes nowhere.
    places = table[GEOGRAPHIC].to_numpy()
    stepped = np.array([taup_step(row, without="Sn") for _, row in table.iterrows()])
    assert (abs(stepped - np.r_[places[1:], places[-1:]]) < NEAR_TAUP).all()


def test_held_parameters_ignore_the_start():
    event = located("thurber-outside", fix_depth_km=3.0)
    table = jaxloc.compare(event, "gauss-newton", start=(15, 1, 9)).iterations
    assert (table["depth_km"] == 3).all()
    assert table.loc[0, "east_km"] == 15


def test_basins_tell_a_source_from_its_mirror_image():
    """With the true velocity, sources 5 km above and below the stations fit alike."""
    true_model = pd.DataFrame({"top_km": [0], "vp_km_s": [6.0]})
    event = located("thurber-outside", model=true_model)
    found = jaxloc.basins(event, "lm", east_km=[18, 20, 22], depth_km=[-6, -4, 4, 6])
    runs = found.runs
    np.testing.assert_allclose(sorted(found.minima["depth_km"]), [-5, 5], atol=0.01)
    sides = np.sign(found.minima["depth_km"][runs["basin"]].to_numpy())
    np.testing.assert_array_equal(sides, np.sign(runs["start_depth_km"]))
    assert found.summary.loc[0, "to_best":"not_converged"].tolist() == [0.5, 0.5, 0]


def test_basins_agree_with_single_runs_and_hold_no_runaway(events):
    event = events["thurber-outside"]
    found = jaxloc.basins(event, east_km=np.linspace(-20, 40, 7), depth_km=[1, 5, 20])
    assert len(found.minima) == 1
    assert found.summary["to_best"].round(1).tolist() == [0, 1, 1]
    run = found.runs.iloc[-2]
    alone = jaxloc.compare(event, "newton", start=run[[f"start_{c}" for c in PLACE]].tolist())
    assert alone.summary.loc[0, "iterations"] == run["iterations"]

    axes = jaxloc.plots.basins(found)
    drawn = axes[1, 2].collections[0].get_array()
    assert drawn[6, 1] == run["iterations"]
    assert axes[0, 0].yaxis_inverted()
    with pytest.raises(jaxloc.InputError, match="two coordinates"):
        jaxloc.plots.basins(jaxloc.basins(event, "lm", depth_km=[1, 2]))


def test_newtons_covariance_is_the_scatter_of_the_minimum():
    """With large residuals it is that, and the least-squares one is not. SciPy relocates."""
    slow_model = pd.DataFrame({"top_km": [0], "vp_km_s": [5.0]})
    event = located("thurber-outside", model=slow_model)
    point, matrices = event.hypocentre, jaxloc.resolution(event)
    start = np.array([*point.coordinates, point.depth_km, point.time_s])

    def relocate(errors_s):
        return optimize.least_squares(
            lambda x: residuals_s(event, x, 5.0) + errors_s, start, "cs", xtol=1e-15, ftol=None
        )

    response = np.array([relocate(e).x - relocate(-e).x for e in 5e-3 * np.eye(8)]).T / 1e-2
    jacobian = -relocate(0).jac
    plain = 0.05**2 * np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(matrices.newton_resolution, response @ jacobian, atol=5e-3)
    np.testing.assert_allclose(matrices.newton_covariance, 0.05**2 * response @ response.T, 0.02)
    np.testing.assert_allclose(matrices.least_squares_resolution, np.eye(4), atol=1e-6)
    np.testing.assert_allclose(matrices.least_squares_covariance, plain, 0.02)
    assert not np.allclose(matrices.newton_covariance, plain, 0.05)


def test_held_parameters_have_no_resolution_or_variance():
    for matrix in jaxloc.resolution(located("thurber-outside", fix_depth_km=3.0)):
        assert not matrix[2].any() and not matrix[:, 2].any()
        assert (np.diag(matrix)[[0, 1, 3]] > 0).all()


class Gradient(jaxloc.ForwardModel):
    """Velocity rising linearly with depth, for which rays are arcs of circles."""

    frame = jaxloc.Cartesian()

    def travel_time_s(self, ray):
        source, receiver = 5 + 0.1 * ray.depth_km, 5 + 0.1 * ray.receiver_depth_km
        squared = ray.distance_km**2 + (ray.depth_km - ray.receiver_depth_km) ** 2
        return jnp.arccosh(1 + 0.1**2 * squared / (2 * source * receiver)) / 0.1


class Cauchy(jaxloc.Loss):
    def penalty(self, residual):
        return jnp.log1p(residual**2)


class Marquardt(jaxloc.LevenbergMarquardt):
    def step(self, quadratic, damping):
        scaled = quadratic.normal + damping * jnp.diag(jnp.diag(quadratic.normal))
        return jnp.linalg.solve(scaled, quadratic.descent)


@pytest.mark.quick
def test_a_users_own_model_loss_and_rule_run_through_locate():
    rng = np.random.default_rng(7)
    east_km, north_km = rng.uniform(-20, 20, (2, 14))
    squared = (east_km - 3) ** 2 + (north_km + 4) ** 2 + 8**2
    time_s = np.arccosh(1 + 0.01 * squared / (2 * 5 * 5.8)) / 0.1 + 1e9 + np.eye(14)[0]
    names = [f"S{k}" for k in range(14)]
    picks = pd.DataFrame({"event_id": "a", "station": names, "phase": "P", "time": time_s})
    stations = pd.DataFrame({"station": names, "east_km": east_km, "north_km": north_km})
    result = jaxloc.locate(
        picks, stations, Gradient(), loss=Cauchy(), solver=Marquardt(), keep_outliers=True
    )
    assert result.origins.loc[0, ["status", "n_used"]].tolist() == ["converged", 14]
    np.testing.assert_allclose(result.origins.loc[0, PLACE].astype(float), [3, -4, 8], atol=0.2)


@pytest.mark.parametrize(
    "call",
    [
        lambda event: jaxloc.compare(event, []),
        lambda event: jaxloc.compare(event, "simplex"),
        lambda event: jaxloc.compare(event, start=(1, 2)),
        lambda event: jaxloc.compare(event, start=(1, np.nan, 2)),
        lambda event: jaxloc.compare(event, start="here"),
        lambda event: jaxloc.basins(event),
        lambda event: jaxloc.basins(event, latitude=[1, 2]),
        lambda event: jaxloc.basins(event, east_km=[]),
        lambda event: jaxloc.basins(event, east_km="far"),
        lambda event: jaxloc.basins(event, east_km=np.zeros(9999), depth_km=np.zeros(9999)),
    ],
)
def test_unusable_requests_are_refused(events, call):
    with pytest.raises(jaxloc.InputError):
        call(events["thurber-shallow"])


def test_the_command_prints_writes_and_draws(events, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert exit_code(["example", "thurber-outside", "--folder", "."]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    _, status, steps, _, east_km = [words for words in lines if words[:1] == ["newton"]][-1][:5]
    event = events["thurber-outside"]
    best = optimize.least_squares(lambda x: residuals_s(event, [*x[:2], 0, x[2]], 6.5), [20, 0, -3])
    assert status == "converged"
    assert int(steps) <= THURBER["thurber-outside"][-1]
    assert float(east_km) == pytest.approx(best.x[0], abs=1e-3)
    unsettled = 0.45 + 0.55 * np.array(to_rgb(COLOURS[0]))  # Gauss-Newton's is pale.
    assert min(pixels_of("jaxloc-compare.png", c) for c in (unsettled, *COLOURS[1:3])) > 200

    words = ["compare", "picks.csv", "--stations", "stations.csv", "--model", "model.csv"]
    assert exit_code([*words, "--start", "9,0,4", "--solver", "lm,newton", "-o", "steps.csv"]) == 0
    starts = pd.read_csv("steps.csv").query("iteration == 0")
    assert starts[["solver", *PLACE]].to_numpy().tolist() == [["lm", 9, 0, 4], ["newton", 9, 0, 4]]
    for wrong in (["--solver", "simplex"], ["--figure", "a.txt"], ["-o", "picks.csv"]):
        assert exit_code(words + wrong) == 2
