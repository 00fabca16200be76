"""The default depth interval and the flag `nonlinear`, against profiles found by brute force."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import jaxloc
from benchmarks import depth_intervals, networks
from tests import half_space
from tests.correlated import SOURCE, Nearby, Network
from tests.half_space import AROUND

RISE = stats.chi2.ppf(0.9, 1)
ENDS = ["depth_low_km", "depth_high_km"]


def case(name, **options):
    folder = Path(__file__).with_name("cases") / name
    files = (folder / f"{table}.csv" for table in ("picks", "stations", "model"))
    return jaxloc.locate(*files, **options).origins


def profiled_km(misfit, depths_km, rise=RISE):
    """The outermost depths at which SciPy gets `misfit(source)` within `rise` of its least."""
    least, start = [], [1.0, 2.0]
    for depth_km in depths_km:
        found = optimize.minimize(lambda xy, z=depth_km: misfit([*xy, z]), start, tol=1e-6)
        start = found.x
        least.append(found.fun)
    fine_km = np.linspace(depths_km[0], depths_km[-1], 5000)
    sigmas = np.interp(fine_km, depths_km, np.sqrt(least - np.min(least)))
    return fine_km[sigmas**2 <= rise][[0, -1]]


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["coverage", "k-weighted", "confidence"])
def test_in_a_linear_problem_it_is_the_linear_interval(kind):
    origin = half_space.locate(interval=kind, confidence=0.8).origins.iloc[0]
    reach_km = origin[ENDS].to_numpy(float) - origin.depth_km
    np.testing.assert_allclose(reach_km, origin.depth_error_km * np.array([-1, 1]), rtol=0.02)
    assert origin["flags"] == ""


@pytest.mark.parametrize("seed", range(4))
def test_a_shallow_source_gets_the_interval_of_its_profile(seed):
    result = half_space.locate(half_space.tables(source=(1, 2, 2), sigma_s=0.1, seed=seed))
    event = result.event()
    expected_km = profiled_km(lambda at: half_space.chi2(event, AROUND, at), np.linspace(0, 9, 46))
    np.testing.assert_allclose(result.origins[ENDS].iloc[0], expected_km, atol=0.1)


def test_it_follows_correlated_errors_and_a_prior():
    network = Network(5)
    times_s = network.times_s() + network.errors_s(1)
    origins = network.locate(times_s, noise=Nearby(), depth_prior_km=(7.8, 0.1)).origins
    precision = np.linalg.inv(network.covariance_s2)
    precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()

    def misfit(source):
        residual_s = times_s[0] - network.times_s(source)
        return residual_s @ precision @ residual_s + ((source[2] - 7.8) / 0.1) ** 2

    expected_km = profiled_km(misfit, SOURCE[2] + np.linspace(-0.5, 0.5, 81))
    np.testing.assert_allclose(origins[ENDS].iloc[0], expected_km, atol=0.005)


def test_bounds_cut_it_and_a_held_depth_has_none():
    tables = half_space.tables(sigma_s=0.1)
    bounded = half_space.locate(tables, min_depth_km=7.9, max_depth_km=8.1).origins
    assert bounded[ENDS].iloc[0].tolist() == pytest.approx([7.9, 8.1], abs=1e-12)
    assert half_space.locate(tables, fix_depth_km=5).origins[ENDS].iloc[0].tolist() == [5, 5]


def test_a_depth_that_the_data_cannot_give_may_be_any():
    picks, stations = half_space.tables()
    origin = half_space.locate((picks[:3], stations)).origins.iloc[0]
    assert origin[ENDS].tolist() == [0, np.inf]
    assert "depth_unresolved" in origin["flags"]


def test_an_ellipse_that_cannot_follow_an_arc_is_flagged_with_the_depth_held():
    array = AROUND / 20
    for sigma_s, flags in ((1e-6, ""), (0.003, "nonlinear")):
        tables = half_space.tables(array, (20, 15, 3), sigma_s, noise=0)
        assert half_space.locate(tables, fix_depth_km=3).origins["flags"][0] == flags


def test_the_mirror_image_across_buried_sensors_is_admitted():
    picks, stations = half_space.tables(AROUND / 20, (0.1, 0.2, 0.15), sigma_s=2e-4, noise=0)
    result = half_space.locate((picks, stations.assign(burial_m=2000.0)), posterior=True)
    origin = result.origins.iloc[0]
    assert origin[ENDS].tolist() == pytest.approx([1.85, 2.15], abs=0.01)
    assert {"second_minimum", "nonlinear"} <= set(origin["flags"].split())
    assert origin.mean_depth_km == pytest.approx(2, abs=0.02)


def test_every_mirror_image_across_a_line_of_stations_is_flagged():
    line = tuple((east_km, 0, 0) for east_km, *_ in networks.IN_LINE)
    scenario = networks.Scenario(line, (3, 10), (-15, 15), (5, 25), 0.01, networks.HALF_SPACE)
    tables = networks.make_events(scenario._replace(depths_km=(5, 5)), 200, seed=0)[:2]
    origins = jaxloc.locate(*tables, scenario.model, fix_depth_km=5).origins
    assert origins["flags"].str.contains("second_minimum").all()


def test_outside_a_network_it_spans_the_flat_valley():
    origins = case("one-sided-depth-error")
    assert (origins["depth_low_km"] < [2.05, 15, 1]).all()
    assert (origins["depth_high_km"] > [12, 22, 9]).all()
    assert origins["flags"].str.contains("nonlinear").all()


def test_blasts_at_three_stations_may_be_at_the_surface():
    origins = case("quarry-three-stations")
    assert (origins["depth_low_km"] < -0.4).all()
    assert origins["flags"].str.contains("nonlinear").all()


def test_beneath_an_interface_the_depth_is_resolved_though_its_linear_error_is_not():
    origin = case("depth-error-on-interface", interval="coverage").iloc[0]
    assert origin[ENDS].tolist() == pytest.approx([3.71, 4.99], abs=0.04)
    assert origin.depth_error_km > 10
    assert origin["flags"] == "nonlinear"


@pytest.mark.parametrize("name", ["outside the network", "beside an interface", "shallow, local"])
def test_it_covers_where_linear_errors_do_not(name):
    found = depth_intervals.local(networks.SCENARIOS[name], 1500, seed=7)
    assert 87 <= found["interval"] <= 94
    assert min(found["unflagged depth"], found["unflagged ellipse"]) >= 85


def test_few_surrounded_events_in_a_smooth_model_are_flagged():
    assert depth_intervals.local(networks.SCENARIOS["well surrounded"], 300, seed=7)["flagged"] < 3


def test_quakeml_has_the_reach_on_either_side():
    result = jaxloc.locate(
        *(Path(__file__).with_name("cases") / "one-sided-depth-error" / f"{table}.csv"
          for table in ("picks", "stations", "model"))
    )  # fmt: skip
    origin, errors = result.origins.iloc[0], result.to_obspy()[0].preferred_origin().depth_errors
    reach_m = [errors.lower_uncertainty, errors.upper_uncertainty]
    assert reach_m == pytest.approx(1000 * abs(origin[ENDS].to_numpy(float) - origin.depth_km))
    assert reach_m[0] > 5 * reach_m[1]
