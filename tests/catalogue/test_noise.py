"""Correlated errors against dense generalised least squares, and the coverage that they give."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxloc
from benchmarks.teleseismic import accuracy
from jaxloc.catalogue.event import as_batch
from jaxloc.location.whitening import WIDTH
from tests import half_space
from tests.correlated import SIGMA_S, SOURCE, Nearby, Network, places_km, stated_covariance
from tests.synthetic import ring, seconds, taup_picks

NETWORK = Network(7)


def dense_solve(network, times_s, covariance_s2, drifting=(), prior=None):
    """Each drifting station's clock is one more unknown. Gives the place, χ² and covariance."""
    factor = linalg.cholesky(covariance_s2, lower=True)
    clocks = network.site[:, None] == np.array(drifting)

    def whitened(x):
        residual_s = times_s - network.times_s(x[:3]) - x[3] - clocks @ x[4:]
        data = linalg.solve_triangular(factor, residual_s, lower=True)
        return data if prior is None else np.r_[data, (x[2] - prior[0]) / prior[1]]

    start = np.r_[SOURCE, np.zeros(1 + len(drifting))]
    best = optimize.least_squares(whitened, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return best.x[:3], 2 * best.cost, np.linalg.pinv(best.jac.T @ best.jac)[:3, :3]


def assert_agree(origin, place_km, chi2, covariance):
    np.testing.assert_allclose(places_km(origin), place_km, atol=3e-4)
    assert origin.chi2 == pytest.approx(chi2, rel=1e-3)
    found = origin[["cov_ee_km2", "cov_nn_km2", "cov_zz_km2"]].to_numpy(float)
    np.testing.assert_allclose(found, np.diag(covariance), rtol=1e-3)


def covered(origins):
    """Whether each 90% ellipse and depth interval hold `SOURCE`."""
    east, north, down = (SOURCE - places_km(origins)).T
    strike = np.radians(origins.strike_deg)
    along, across = (
        east * np.sin(strike) + north * np.cos(strike),
        east * np.cos(strike) - north * np.sin(strike),
    )
    inside = np.hypot(along / origins.semi_major_km, across / origins.semi_minor_km) <= 1
    return inside.mean(), (np.abs(down) <= origins.depth_error_km).mean()


@pytest.fixture(scope="module")
def times_s():
    return np.round(NETWORK.times_s() + NETWORK.errors_s(3000), 6)


@pytest.fixture(scope="module")
def located(times_s):
    return NETWORK.locate(times_s, noise=Nearby())


def test_the_solution_is_that_of_dense_generalised_least_squares(located, times_s):
    for number in range(4):
        expected = dense_solve(NETWORK, times_s[number], NETWORK.covariance_s2)
        assert_agree(located.origins.iloc[number], *expected)
    np.testing.assert_allclose(
        located.arrivals.time_sigma_s[:14], np.sqrt(np.diag(NETWORK.covariance_s2))
    )


def test_noise_from_the_stated_covariance_is_covered_nine_times_in_ten(located):
    assert covered(located.origins) == pytest.approx((0.9, 0.9), abs=0.02)
    assert stats.kstest(located.origins.chi2, stats.chi2(10).cdf).pvalue > 0.01


@pytest.mark.parametrize("n_sites", [3, 20, WIDTH // 2])
def test_every_size_of_block_is_exact(n_sites):
    network = Network(n_sites, seed=n_sites)
    times_s = np.round(network.times_s() + network.errors_s(1), 6)
    origin = network.locate(times_s, noise=Nearby()).origins.iloc[0]
    assert_agree(origin, *dense_solve(network, times_s[0], network.covariance_s2))


def test_a_large_event_is_close_to_the_dense_solve_and_the_same_in_pure_jax():
    network = Network(400)
    times_s = np.round(network.times_s() + network.errors_s(1), 6)
    event = network.locate(times_s, noise=Nearby()).event()
    place_km, chi2, covariance = dense_solve(network, times_s[0], network.covariance_s2)
    point, deviation_km = event.hypocentre, np.sqrt(np.diag(covariance))
    assert (
        np.abs([point.east_km, point.north_km, point.depth_km] - place_km) < deviation_km / 2
    ).all()
    np.testing.assert_allclose(
        np.sqrt(np.diag(event.solution.covariance))[:3], deviation_km, rtol=0.1
    )
    assert event.solution.chi2 == pytest.approx(chi2, rel=0.05)

    residuals = event.solution.residuals
    pure = jax.jit(jaxloc.Observations.whiten)(event.observations, residuals)[0, :800]
    tied, scaled = as_batch(event).correlations, (residuals / event.observations.sigmas)[:, :800].T
    np.testing.assert_allclose(pure, tied.whiten(scaled)[:, 0], atol=1e-8)
    np.testing.assert_allclose(tied.colour(tied.whiten(scaled)), scaled, atol=1e-8)
    np.testing.assert_allclose(tied.as_sparse().T @ scaled, tied.pulls(scaled), atol=1e-8)


def test_unknown_clocks_and_a_prior_are_more_unknowns_and_one_more_datum(times_s):
    late_s = 3e7 * (NETWORK.site == 1) - 0.4 * (NETWORK.site == 4)
    columns = {"absolute_time": ~np.isin(np.arange(14), [1, 11])}
    result = NETWORK.locate(
        times_s[:1] + late_s, columns, noise=Nearby(), depth_prior_km=(7.8, 0.1)
    )
    origin = result.origins.iloc[0]
    assert_agree(
        origin, *dense_solve(NETWORK, times_s[0], NETWORK.covariance_s2, (1, 4), (7.8, 0.1))
    )
    assert (origin.n_used, origin.n_data, origin["flags"]) == (14, 13, "")
    np.testing.assert_allclose(result.arrivals.clock_error_s.fillna(0), late_s, atol=0.1, rtol=0)

    event = result.event()
    start = event.hypocentre.replace(depth_km=np.float64(5))
    pure = jaxloc.locate_event(
        event.model, event.observations, start, constraints=event.constraints
    )
    assert pure.fit.n_data == 13
    np.testing.assert_allclose(pure.hypocentre.offset_to(event.hypocentre), 0, atol=1e-4)
    np.testing.assert_allclose(pure.covariance, event.solution.covariance, rtol=1e-3, atol=1e-9)

    grid, misfit = jaxloc.residual_planes(event, "east", nodes=5).sections["east"]
    alone = jaxloc.Misfit.create(event.model, event.observations, "l2", event.constraints)
    corner = event.hypocentre.moved(grid.steps()[0, 0])
    assert misfit[0, 0] == pytest.approx(float(jax.jit(jaxloc.Misfit.fit_time)(alone, corner)[1]))


def test_a_blunder_that_hides_in_the_shared_error_is_exposed_by_its_neighbours():
    network = Network(60)
    times_s = network.times_s() + network.errors_s(1)
    times_s[0, 70] += 3.5 * np.sqrt(network.covariance_s2[70, 70]) - network.errors_s(1)[0, 70] / 4
    assert list(np.flatnonzero(~network.locate(times_s, noise=Nearby()).arrivals.used)) == [70]


def test_regions_simulate_the_correlated_noise(located):
    """The problem is nearly linear, so the critical value is χ²'s only if the noise is right."""
    region = jaxloc.confidence_region(located.event("0"), "depth", levels=[0.9], realisations=2000)
    assert region.critical[0.9] == pytest.approx(stats.chi2(1).ppf(0.9), rel=0.12)
    width_km = np.ptp(region.depth_range_km(0.9))
    assert width_km == pytest.approx(2 * located.origins.depth_error_km[0], rel=0.06)


def test_the_hypocentre_is_differentiable_by_the_noise_model(times_s):
    class Scaled(Nearby):
        factor: jax.Array = 1.0

        def describe(self, model, ray):
            return super().describe(model, ray).at[0].multiply(self.factor)

    phase, start = np.where(NETWORK.is_shear, "S", "P"), jaxloc.Hypocentre.cartesian(*SOURCE)
    picks = jaxloc.Observations.create(
        half_space.MODEL, NETWORK.sites[NETWORK.site], times_s[0], phase=phase, time_sigma_s=SIGMA_S
    )

    @jax.jit
    @jax.value_and_grad
    def depth_km(factor):
        noisy = picks.with_noise(half_space.MODEL, Scaled(factor=factor), start)
        return jaxloc.locate_event(half_space.MODEL, noisy, start).hypocentre.depth_km

    (below, _), (here, slope), (above, _) = (depth_km(jnp.array(f)) for f in (0.95, 1.0, 1.05))
    assert here == pytest.approx(
        dense_solve(NETWORK, times_s[0], NETWORK.covariance_s2)[0][2], abs=1e-3
    )
    assert abs(slope) > 1e-3
    assert float(slope) == pytest.approx(float(above - below) / 0.1, rel=0.05)


def test_an_array_in_the_covariance_is_refused():
    with pytest.raises(jaxloc.InputError, match="cannot use its arrays"):
        NETWORK.locate(NETWORK.times_s()[None], noise=Nearby(sigma_s=np.array(0.01)))


def test_terms_leave_a_stated_noise_model_in_force(located, times_s):
    terms = NETWORK.picks(times_s[:1])[["station", "phase"]].assign(term_s=0.0, term_error_s=0.0)
    corrected = NETWORK.locate(times_s[:1], noise=Nearby(), terms=terms).origins
    assert corrected.semi_major_km[0] == pytest.approx(located.origins.semi_major_km[0])


def test_a_covariance_that_is_not_positive_definite_is_refused():
    with pytest.raises(jaxloc.InputError, match="not positive definite"):
        NETWORK.locate(NETWORK.times_s()[None], noise=Nearby(length_km=-5.0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity_error": 3}, "such as 0.03"),
        ({"velocity_error": -0.1}, "at least 0"),
        ({"velocity_error": 0.03, "independent_errors": True}, "only one of"),
        ({"velocity_error": 0.03, "model": "ak135"}, "for local models"),
        ({"noise": "correlated"}, "NoiseModel"),
        ({"depth_prior_km": 10}, "2 numbers"),
        ({"depth_prior_km": (10, 0)}, "must be positive"),
        ({"depth_prior_km": (900, 5)}, "outside the model"),
        ({"depth_prior_km": (10, 5), "fix_depth_km": 3}, "not both"),
    ],
)
def test_bad_options_are_refused(options, message):
    india = jaxloc.example("india")
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.locate(india.picks, india.stations, **options)


class TestVelocityError:
    def test_velocities_drawn_at_the_stated_error_are_covered_nine_times_in_ten(self):
        random, count = np.random.default_rng(2), 3000
        faster = 1 + 0.01 * random.normal(size=(count, 2))[:, NETWORK.is_shear.astype(int)]
        times_s = np.round(NETWORK.times_s() / faster + random.normal(0, SIGMA_S, (count, 14)), 6)
        result = NETWORK.locate(times_s, velocity_error=0.01)
        assert covered(result.origins) == pytest.approx((0.9, 0.9), abs=0.02)
        assert "exact" not in result.summary()
        exact = NETWORK.locate(times_s[:200], keep_outliers=True)
        assert max(covered(exact.origins)) < 0.6
        assert "The errors assume an exact model" in exact.summary()

        by_velocity = 0.01 * NETWORK.times_s()[:, None] * (NETWORK.is_shear[:, None] == [0, 1])
        covariance_s2 = by_velocity @ by_velocity.T + SIGMA_S**2 * np.eye(14)
        place_km, _, covariance = dense_solve(NETWORK, times_s[0], covariance_s2)
        origin = result.origins.iloc[0]
        assert (np.abs(places_km(origin) - place_km) < 0.2 * np.sqrt(np.diag(covariance))).all()

    def test_each_layer_counts_by_the_time_spent_in_it(self):
        """Straight down, and so in closed form."""
        model = jaxloc.LayeredModel([0, 3], [4.0, 6.0], frame=jaxloc.Cartesian())
        picks = jaxloc.Observations.create(
            model, np.zeros((2, 2)), phase=["P", "S"], time_sigma_s=0.01
        )
        source = jaxloc.Hypocentre.cartesian(0.0, 0.0, 9.0)
        noisy = jax.jit(jaxloc.Observations.with_noise)(
            picks, model, jaxloc.VelocityErrors(0.05), source
        )
        variance_s2 = 0.05**2 * (0.75**2 + 1**2) * np.array([1, 1.73**2]) + 0.01**2
        np.testing.assert_allclose(stated_covariance(noisy), np.diag(variance_s2), atol=1e-7)


class TestGlobalDefault:
    STATIONS = ring(40, 10, np.geomspace(0.3, 80, 16))

    @pytest.fixture
    def exact(self):
        picks = [taup_picks(self.STATIONS[:n], (40, 10, 12), p) for p, n in (("P", 16), ("S", 5))]
        return pd.concat(picks, ignore_index=True).drop(columns="time_sigma_s")

    def locate(self, picks, **options):
        return jaxloc.locate(picks, self.STATIONS, "iasp91", ellipticity=False, **options)

    def test_noise_from_its_covariance_is_covered_nine_times_in_ten(self, exact):
        covariance_s2, count = stated_covariance(self.locate(exact).event().observations), 1500
        errors_s = np.random.default_rng(0).multivariate_normal(np.zeros(21), covariance_s2, count)
        picks = exact.loc[np.tile(exact.index, count)].reset_index(drop=True)
        picks = picks.assign(
            event_id=picks.index // 21, time=picks.time + seconds(errors_s.ravel())
        )
        origins = self.locate(picks, fix_depth_km=12).origins
        truth = pd.DataFrame({"event_id": origins.event_id, "latitude": 40, "longitude": 10})
        assert accuracy(origins, truth).covered.mean() == pytest.approx(0.9, abs=0.02)

    def test_more_stations_in_one_place_hardly_shrink_the_ellipse(self):
        def semi_major_km(copies, **options):
            stations = ring(
                40, 10, np.repeat([3, 4, 5, 6, 7], copies), np.repeat(72 * np.arange(5), copies)
            )
            picks = taup_picks(stations, (40, 10, 12), sigma_s=0.1)
            result = jaxloc.locate(
                picks, stations, "iasp91", fix_depth_km=12, interval="coverage", **options
            )
            return result.origins.semi_major_km[0]

        assert semi_major_km(16) > 0.8 * semi_major_km(1)
        independent = [semi_major_km(copies, independent_errors=True) for copies in (16, 1)]
        assert independent[0] == pytest.approx(independent[1] / 4, rel=0.01)

    def test_a_robust_loss_without_screening_takes_the_errors_as_independent(self, exact):
        options = {"loss": "huber", "keep_outliers": True}
        one, other = (self.locate(exact, **options, independent_errors=it) for it in (False, True))
        pd.testing.assert_frame_equal(one.origins, other.origins)

    def test_a_weight_divides_the_fitted_sigma(self, exact):
        arrivals = self.locate(exact.assign(weight=0.5)).arrivals
        np.testing.assert_allclose(arrivals.pick_sigma_s, 2 * jaxloc.PathErrors().pick_sigma_s)

    def test_it_is_positive_definite_for_any_phases_and_geometry(self):
        model, random = jaxloc.load_model("iasp91"), np.random.default_rng(0)
        noise = dataclasses.replace(jaxloc.PathErrors(), own_share=0.0)

        @jax.jit
        def covariance_s2(picks, depth_km):
            source = jaxloc.Hypocentre.geographic(0.0, 0.0, depth_km)
            features = picks.with_noise(model, noise, source).noise.features
            return jax.vmap(jax.vmap(noise.shared_s2, (None, 0)), (0, None))(features, features)

        for depth_km in (0.0, 20.0, 50.0, 600.0):
            places = random.uniform(-1, 1, (100, 2)) * np.geomspace(0.01, 90, 100)[:, None]
            phase = random.choice([*model.phases, *["P", "S", "Pg"] * 20], 300)
            picks = jaxloc.Observations.create(model, np.tile(places, (3, 1)), phase=phase)
            assert np.linalg.eigvalsh(covariance_s2(picks, depth_km)).min() > -1e-9
