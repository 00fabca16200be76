"""Losses against SciPy's distributions and estimators, and their uncertainty by simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxloc
from jaxloc.location.losses import as_loss

MODEL = jaxloc.LayeredModel.half_space(6.0, frame=jaxloc.Cartesian())
STATIONS_KM = np.random.default_rng(0).uniform(-20, 20, (20, 2))
TRUTH = np.array([2.0, -3.0, 8.0, 0.0])
SIGMA_S = 0.02
RESIDUALS = np.linspace(-6, 6, 40)


class PseudoHuber(jaxloc.Loss):
    def penalty(self, residual):
        return 2 * (jnp.sqrt(1 + residual**2) - 1)


def times_s(source):
    east, north, depth, time = source
    return time + np.sqrt(((STATIONS_KM - [east, north]) ** 2).sum(1) + depth**2) / 6


def generalised_gaussian(order):
    return stats.gennorm(order, scale=order ** (1 / order))


# Each loss, its penalty by SciPy, and the errors that its uncertainty assumes.
CASES = {
    "l2": (as_loss("l2"), np.square, stats.norm),
    "huber": (as_loss("huber"), lambda r: 2 * special.huber(1.345, r), stats.norm),
    "own": (PseudoHuber(), lambda r: 2 * special.pseudo_huber(1.0, r), stats.norm),
    **{
        f"lp:{p}": (as_loss(f"lp:{p}"), lambda r, p=p: 2 * abs(r) ** p / p, generalised_gaussian(p))
        for p in (1, 1.5, 3)
    },
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.typed
def test_penalty_and_derivatives(name):
    loss, penalty, _ = CASES[name]
    np.testing.assert_allclose(loss.penalty(RESIDUALS), penalty(RESIDUALS), rtol=1e-3, atol=0.04)
    for function, derivative in ((loss.penalty, loss.influence), (loss.influence, loss.curvature)):
        slope = (function(RESIDUALS + 1e-6) - function(RESIDUALS - 1e-6)) / 2e-6
        factor = 2 if derivative == loss.influence else 1
        np.testing.assert_allclose(factor * derivative(RESIDUALS), slope, atol=1e-6)
    assert np.isfinite([f(jnp.zeros(())) for f in (loss.curvature, loss.weight)]).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.typed
def test_samples_follow_the_assumed_distribution(name):
    loss, _, errors = CASES[name]
    assert stats.kstest(loss.sample(jax.random.key(0), (5000,)), errors.cdf).pvalue > 0.01


@pytest.mark.typed
def test_efficiencies():
    assert as_loss("huber").efficiency() == pytest.approx(0.95, abs=1e-3)
    for p in (1, 1.25, 3):
        score = integrate.quad(
            lambda r, p=p: r ** (2 * p - 2) * generalised_gaussian(p).pdf(r), 0, 50
        )
        assert as_loss(f"lp:{p}").efficiency() == pytest.approx(2 * score[0])


def locate_all(observed_s, loss, solver="lm"):
    def locate(time_s):
        picks = jaxloc.Observations.create(MODEL, STATIONS_KM, time_s, time_sigma_s=SIGMA_S)
        start = jaxloc.Hypocentre.cartesian(0, 0, 5)
        return jaxloc.locate_event(MODEL, picks, start, solver=solver, loss=loss)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(locate))(observed_s))


@pytest.fixture(scope="module", params=["huber", "own", "lp:1", "lp:1.5"])
def simulation(request):
    """Locations of one event, with errors twice as large as the sigmas in the second half."""
    loss, _, errors = CASES[request.param]
    noise = errors.rvs(size=(4000, len(STATIONS_KM)), random_state=np.random.default_rng(1))
    observed_s = times_s(TRUTH) + SIGMA_S * noise * np.repeat([1, 2], 2000)[:, None]
    solutions = locate_all(observed_s, loss)
    point = solutions.hypocentre
    found = np.stack([point.east_km, point.north_km, point.depth_km, point.time_s], 1)
    return solutions, found, observed_s, request.param


def test_the_default_solver_converges_or_for_lp_1_seldom_stops_short_and_says_so(simulation):
    solutions, _, observed_s, name = simulation
    unfinished = ~solutions.converged
    assert unfinished.mean() <= (0.01 if name == "lp:1" else 0)
    if unfinished.any():
        assert (solutions.status[unfinished] == jaxloc.Status.MAX_ITERATIONS).all()
        patient = jaxloc.LevenbergMarquardt(max_iterations=1000)
        finished = locate_all(observed_s[unfinished], name, patient)
        assert finished.converged.all()
        assert (finished.misfit <= solutions.misfit[unfinished]).all()


def test_scipy_finds_no_lower_minimum(simulation):
    _, found, observed_s, name = simulation
    _, penalty, _ = CASES[name]

    def misfit(source):
        return penalty((observed_s[0] - times_s(source)) / SIGMA_S).sum()

    starts = TRUTH + 0.01, found[0]
    lowest = min(optimize.minimize(misfit, x, method="Nelder-Mead", tol=1e-7).fun for x in starts)
    assert misfit(found[0]) < lowest + 0.05


@pytest.mark.parametrize(
    ("kind", "events"), [("coverage", slice(2000)), ("confidence", slice(2000, None))]
)
def test_the_90_percent_ellipse_covers(simulation, kind, events):
    solutions, found, _, _ = simulation
    ellipse = jaxloc.ellipsoid(solutions, ["east", "north"], jaxloc.Interval(0.9, kind))
    along = np.einsum("nij,nj->ni", ellipse.directions, (found - TRUTH)[:, :2])
    inside = ((along / ellipse.semi_axes) ** 2).sum(1) < 1
    assert inside[events].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    "name", ["l1", "lp", "lp:", "lp:x", "lp:0.5", "lp:11", "lp:nan", "huber:2"]
)
def test_unusable_names_are_refused(name):
    with pytest.raises(jaxloc.InputError, match="loss"):
        as_loss(name)


@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_unusable_settings_are_refused(value):
    with pytest.raises(jaxloc.InputError, match="threshold"):
        jaxloc.Huber(value)
    with pytest.raises(jaxloc.InputError, match="rounding"):
        jaxloc.GeneralisedGaussian(1, value)
