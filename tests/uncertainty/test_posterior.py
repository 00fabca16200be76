"""The posterior against dense grids in NumPy, quadrature in SciPy, and NonLinLoc."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxloc
from benchmarks import posterior as calibration
from jaxloc.plots.styles import level_colours
from tests import half_space
from tests.commands import exit_code
from tests.correlated import Nearby, Network
from tests.figures import pixels_of
from tests.half_space import AROUND, IN_LINE, MODEL
from tests.synthetic import ORIGIN, seconds

MEANS = ["mean_east_km", "mean_north_km", "mean_depth_km"]


def dense_grid(*spans_km, nodes=48):
    """The middles of cells, as (cells, 3)."""
    axes = [low + (high - low) * (np.arange(nodes) + 0.5) / nodes for low, high in spans_km]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)


def assert_moments(found, places_km, log_density, tolerance=0.03):
    """To a share of the standard deviations."""
    weight = special.softmax(log_density)
    covariance = np.cov(places_km.T, aweights=weight, bias=True)
    sigma_km, mean = np.sqrt(covariance.diagonal()), found.mean
    off_km = np.array([*mean.coordinates, mean.depth_km]) - weight @ places_km
    np.testing.assert_allclose(off_km / sigma_km, 0, atol=tolerance)
    off_km2 = found.covariance[:3, :3] - covariance
    np.testing.assert_allclose(off_km2 / np.outer(sigma_km, sigma_km), 0, atol=2 * tolerance)


def mixture_density(r, share=0.02):
    broad = 1 / (2 * np.arcsinh(1000 / 4.6) * np.hypot(4.6, r))
    return (1 - share) * np.exp(-(r**2) / 2) / np.sqrt(2 * np.pi) + share * broad


@functools.cache
def shallow():
    return jaxloc.posterior(half_space.shallow_event())


@pytest.mark.quick
def test_a_source_near_the_surface_has_the_moments_of_a_dense_grid():
    places_km = dense_grid((-1, 3), (-0.5, 4.5), (0, 9))
    assert_moments(shallow(), places_km, -half_space.chi2(shallow().event, AROUND, places_km) / 2)
    assert shallow().effective_samples >= 10_000
    assert shallow().doubts == ()


def test_in_a_linear_problem_it_is_the_linear_gaussian():
    event = half_space.precise_event()
    found, covariance = jaxloc.posterior(event), np.asarray(event.solution.covariance)
    sigmas = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(
        (found.covariance - covariance) / np.outer(sigmas, sigmas), 0, atol=0.02
    )
    ellipse = jaxloc.ellipsoid(event.solution, ["east", "north"], event.options.interval)
    assert found.region().area_km2(0.9) == pytest.approx(np.pi * ellipse.semi_axes.prod(), rel=0.03)
    for ends_km, dimensions in (
        (found.depth_interval_km(), 1),
        (found.region("depth").depth_range_km(0.9), 1),
        (found.region("hypocentre", nodes=31).depth_range_km(0.9), 3),
    ):
        reach_km = np.sqrt(stats.chi2.ppf(0.9, dimensions)) * sigmas[2]
        off_km = np.array(ends_km) - event.hypocentre.depth_km
        np.testing.assert_allclose(off_km, [-reach_km, reach_km], rtol=0.04)
    two_sigmas_down = event.hypocentre.moved(2 * covariance[2] / sigmas[2])
    assert found.credible_level(two_sigmas_down) == pytest.approx(stats.chi2.cdf(4, 3), abs=0.01)


def test_mirror_images_share_the_probability():
    result = half_space.locate(
        half_space.tables(IN_LINE, (3, 9, 5), sigma_s=0.01), fix_depth_km=5, posterior=True
    )
    found = jaxloc.posterior(result.event())
    assert found.samples.query("north_km > 0")["weight"].sum() == pytest.approx(0.5, abs=0.01)
    assert (found.samples["depth_km"] == 5).all()
    origin = result.origins.iloc[0]
    both_km2 = 2 * np.pi * origin.semi_major_km * origin.semi_minor_km
    assert found.region().area_km2(0.9) == pytest.approx(both_km2, rel=0.15)
    assert abs(origin.mean_north_km) < 0.5
    assert origin.posterior_semi_major_km == pytest.approx(9 * np.sqrt(4.605), rel=0.03)


def test_correlated_errors_and_a_prior_on_depth():
    network = Network(4)
    times_s = network.times_s() + network.errors_s(1)
    event = network.locate(times_s, noise=Nearby(), depth_prior_km=(7.8, 0.2)).event()
    centre_km = np.array([*event.hypocentre.coordinates, event.hypocentre.depth_km])
    reach_km = 6 * np.sqrt(np.diag(event.solution.covariance)[:3])
    places_km = dense_grid(*np.c_[centre_km - reach_km, centre_km + reach_km])
    residual_s = times_s[0] - network.times_s(places_km)
    precision = np.linalg.inv(network.covariance_s2)
    precision -= np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    misfit = ((residual_s @ precision) * residual_s).sum(1) + ((places_km[:, 2] - 7.8) / 0.2) ** 2
    found = jaxloc.posterior(event)
    assert_moments(found, places_km, -misfit / 2)

    some = found.samples[:20]
    points = jaxloc.Hypocentre.cartesian(*some[["east_km", "north_km", "depth_km"]].to_numpy().T)
    pure = functools.partial(
        jaxloc.log_posterior, event.model, event.observations, constraints=event.constraints
    )
    np.testing.assert_allclose(jax.vmap(pure)(points), some["log_density"], atol=1e-6)


def test_the_mixture_weighs_a_pick_that_was_set_aside_and_one_that_was_kept():
    picks, stations = half_space.tables(sigma_s=0.05)
    picks["time"] += seconds(np.array([0, 3.0, 0, 0, 0, 0.22, 0, 0]))
    result = half_space.locate((picks, stations), max_depth_km=16)
    assert result.arrivals["used"].tolist() == [True, False] + [True] * 6
    places_km = dense_grid((-0.6, 2.6), (0, 4.5), (3, 13), nodes=24)
    residual_s = (picks["time"] - ORIGIN).dt.total_seconds().to_numpy() - half_space.times_s(
        AROUND, places_km
    )
    shifts_s = np.median(residual_s, 1)[:, None] + np.linspace(-0.15, 0.15, 25)
    density = mixture_density((residual_s[:, None] - shifts_s[..., None]) / 0.05).prod(-1).sum(-1)
    found = jaxloc.posterior(result.event(), likelihood="mixture")
    assert_moments(found, places_km, np.log(density), tolerance=0.05)


@pytest.mark.typed
@pytest.mark.parametrize(
    ("loss", "density", "room_s"),
    [
        ("l2", lambda r: np.exp(-(r**2) / 2), (-np.inf, np.inf)),
        ("l2", lambda r: np.exp(-(r**2) / 2), (0.0, 0.05)),
        ("lp:1", lambda r: np.exp(0.02 - np.hypot(r, 0.02)), (-np.inf, np.inf)),
        (
            jaxloc.OutlierMixture(0.1),
            lambda r: mixture_density(r, 0.1) / mixture_density(0, 0.1),
            (-np.inf, np.inf),
        ),
    ],
)
def test_the_log_posterior_is_the_integral_over_origin_time(loss, density, room_s):
    times_s = half_space.times_s(AROUND, (1, 2, 8)) + np.random.default_rng(0).normal(0, 0.1, 8)
    picks = jaxloc.Observations.create(MODEL, AROUND, times_s, time_sigma_s=0.1)
    limits = jaxloc.Constraints(min_time_s=room_s[0], max_time_s=room_s[1])

    def found(depth_km):
        point = jaxloc.Hypocentre.cartesian(1.2, 2.0, depth_km, 30.0)
        return jaxloc.log_posterior(MODEL, picks, point, loss=loss, constraints=limits)

    def expected(depth_km):
        residual_s = times_s - half_space.times_s(AROUND, (1.2, 2, depth_km))
        span_s = np.clip(room_s, -1, 1)
        area = integrate.quad(
            lambda t: density((residual_s - t) / 0.1).prod(),
            *span_s,
            limit=200,
            epsabs=0,
            epsrel=1e-5,
        )
        return np.log(area[0])

    value, slope = jax.value_and_grad(found)(7.0)
    assert value == pytest.approx(expected(7.0), abs=0.02)
    assert slope == pytest.approx((expected(7.05) - expected(6.95)) / 0.1, rel=0.1)
    assert found(-0.1) == -np.inf


@pytest.mark.parametrize("name", ["mirror minima", "a tenth are outliers"])
def test_credible_regions_hold_sources_from_the_prior_at_their_levels(name):
    trials = 600
    with np.errstate(all="ignore"):
        levels = calibration.credible_levels(calibration.SCENARIOS[name], trials, seed=11)
    for level in calibration.LEVELS:
        error = np.sqrt(level * (1 - level) / trials)
        np.testing.assert_allclose((levels.iloc[:, :3] <= level).mean(), level, atol=3 * error)


def test_a_catalogue_gets_each_events_own_moments_and_keeps_every_row():
    picks, stations = half_space.tables(source=(1, 2, 1), sigma_s=0.1)
    others = half_space.tables(source=(-9, 4, 6), sigma_s=0.1)[0].assign(event_id="other")
    catalogue, reports = pd.concat([picks[:1].assign(event_id="lost"), others, picks]), []
    origins = half_space.locate(
        (catalogue, stations), posterior=True, progress=lambda *counts: reports.append(counts)
    ).origins
    assert reports == sorted(reports) and reports[-1] == (3, 3)
    assert origins.filter(regex="^(mean|posterior)_").isna().sum(axis=1).tolist() == [9, 0, 0]
    alone = half_space.locate((picks, stations), posterior=True).origins.iloc[0]
    assert origins.iloc[2][MEANS].tolist() == pytest.approx(alone[MEANS].tolist(), abs=1e-6)

    exact, sigmas = shallow().summary().iloc[0], np.sqrt(shallow().covariance.diagonal())
    np.testing.assert_allclose(
        (alone[MEANS] - exact[MEANS]).to_numpy(float) / sigmas[:3], 0, atol=0.1
    )
    assert abs((alone.mean_time - exact.mean_time).total_seconds()) < 0.1 * sigmas[3]
    sizes = ["posterior_semi_major_km", "posterior_semi_minor_km", "posterior_depth_error_km"]
    assert alone[sizes].tolist() == pytest.approx(exact[sizes].tolist(), rel=0.1)


@pytest.mark.parametrize(
    ("tables", "flag", "doubt"),
    [
        (half_space.tables(noise=10), "posterior_too_narrow", "too large for the sigmas"),
        (
            half_space.tables(AROUND / 100, (30, 20, 10), sigma_s=0.05),
            "posterior_unreliable",
            "unbounded",
        ),
        (half_space.tables(AROUND[[0, 2, 4]]), "posterior_unreliable", "unbounded"),
    ],
)
def test_it_says_when_it_is_not_to_be_trusted(tables, flag, doubt):
    result = half_space.locate(tables, keep_outliers=True, posterior=True)
    assert flag in result.origins["flags"][0].split()
    with pytest.warns(jaxloc.InputWarning, match=doubt):
        assert doubt in jaxloc.posterior(result.event(), samples=500).doubts[0]


def test_three_picks_give_a_posterior_to_a_depth_that_they_cannot_solve_for():
    tables = half_space.tables(AROUND[[0, 2, 4]], sigma_s=0.1)
    result = half_space.locate(tables, max_depth_km=12, posterior=True)
    found, places_km = (
        jaxloc.posterior(result.event()),
        dense_grid((-2, 5), (-2, 7), (0, 12)),
    )
    assert_moments(
        found, places_km, -half_space.chi2(found.event, AROUND[[0, 2, 4]], places_km) / 2, 0.05
    )
    assert result.origins["posterior_depth_error_km"][0] == pytest.approx(
        1.645 * 12 / 12**0.5, rel=0.15
    )


# NLLoc 7.1.05 with GAU_ANALYTIC, on a grid of 0.25 km, with the picks and errors used below.
NONLINLOC = {
    "172935": ([3.471, 38.684, 44.090], [0.543, -0.129, 0.143, 0.728, -0.089, 4.228]),
    "180013": ([2.027, 53.433, 33.023], [0.526, -0.175, 0.728, 0.711, -0.271, 6.200]),
}


@pytest.mark.parametrize("name", NONLINLOC)
def test_alaska_has_the_moments_that_nonlinloc_finds(name, reference_data):
    folder = reference_data / "alaska-2018"
    lines = next(folder.glob(f"*{name}*.hyp")).read_text().splitlines()
    rows = pd.DataFrame(words for words in map(str.split, lines) if "GAU" in words)
    rows = rows[rows[18].astype(float) > 0]
    number = rows[[8, 10, 19, 20, 21, rows.columns[-1]]].to_numpy(float).T
    time = pd.to_datetime(rows[6] + rows[7], format="%Y%m%d%H%M", utc=True) + seconds(number[0])
    picks = {"event_id": name, "station": rows[0], "phase": rows[4], "time": time}
    stations = {"east_km": number[2], "north_km": number[3], "elevation_m": -1000 * number[4]}
    result = jaxloc.locate(
        pd.DataFrame(picks).assign(time_sigma_s=np.hypot(number[1], number[5])),
        pd.DataFrame({"station": rows[0], **stations}).drop_duplicates(),
        folder / "nlloc_sample.in",
        vp_vs=1.68,
        keep_outliers=True,
    )
    found, (mean_km, covariance_km2) = jaxloc.posterior(result.event()), NONLINLOC[name]
    assert [*found.mean.coordinates, found.mean.depth_km] == pytest.approx(mean_km, abs=0.1)
    assert found.covariance[np.triu_indices(3)] == pytest.approx(covariance_km2, rel=0.03, abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"likelihood": "edt"}, "loss, mixture or a Loss"),
        ({"samples": 10}, "100 or more"),
        ({"samples": 10**7}, "beyond the limit"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(jaxloc.InputError, match=cause):
        jaxloc.posterior(half_space.precise_event(), **options)


def test_a_likelihood_is_refused_without_a_posterior():
    with pytest.raises(jaxloc.InputError, match="give posterior"):
        half_space.locate(likelihood="mixture")


@pytest.mark.parametrize("held", [[], ["--fix-depth", "8"], ["--fix-epicentre", "1,2"]])
def test_the_command_writes_samples_and_a_figure(held, tmp_path, capsys):
    samples, figure = tmp_path / "samples.csv", tmp_path / "posterior.png"
    asked = ["--samples", "2000", "-o", str(samples), "--figure", str(figure), *held]
    assert exit_code(["posterior", *half_space.write(tmp_path, half_space.tables()), *asked]) == 0
    assert {"mean_depth_km", "area_km2"} < set(capsys.readouterr().out.split())
    assert pixels_of(figure, level_colours(2)[-1]) > 100
    table = pd.read_csv(samples)
    assert table["weight"] @ table["depth_km"] == pytest.approx(8, abs=0.1)


def test_three_picks_admit_a_ring_whose_moments_trilateration_gives():
    sites = half_space.AROUND[:3]
    event = half_space.locate(half_space.tables(sites)).event()
    found = jaxloc.posterior(event)

    origin_s = np.linspace(-20, -0.3, 400_001)[:, None]
    path_km = half_space.VELOCITY_KM_S * (np.asarray(event.observations.time_s[:3]) - origin_s)
    powers = (sites**2).sum(1) - path_km**2
    across_km = np.linalg.solve(2 * (sites[1:] - sites[0]), (powers[:, 1:] - powers[:, :1]).T).T
    depth_km2 = path_km[:, 0] ** 2 - ((across_km - sites[0]) ** 2).sum(1)
    real = depth_km2 > 0
    ring_km = np.c_[across_km[real], np.sqrt(depth_km2[real])]
    density = path_km[real].prod(1) / ring_km[:, 2]  # One over the times' Jacobian.
    spread_km = np.sqrt(np.cov(ring_km.T, aweights=density).diagonal())
    off_km = [*found.mean.coordinates, found.mean.depth_km] - np.average(ring_km, 0, density)
    assert (abs(off_km) < 0.15 * spread_km).all()
    np.testing.assert_allclose(np.sqrt(found.covariance.diagonal()[:3]), spread_km, rtol=0.15)
