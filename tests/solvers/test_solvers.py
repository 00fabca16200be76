"""The step rules and their loop, on problems that have nothing to do with seismology."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxloc import InputError
from jaxloc.solvers import loop, rules
from jaxloc.solvers.loop import Status
from jaxloc.solvers.problem import Quadratic
from jaxloc.solvers.rules import SOLVERS

DESCENDING = [name for name, rule in SOLVERS.items() if rule.descends]
TIMES = np.linspace(0, 3, 12)
DECAY = 2.5 * np.exp(-1.3 * TIMES) + np.random.default_rng(1).normal(0, 0.1, len(TIMES))


def decay(x):
    return DECAY - x[0] * jnp.exp(-x[1] * TIMES)


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.5])


def double_well(x):
    """Minima at (±1, 0), and a saddle at the origin."""
    return jnp.stack([x[0] ** 2 - 1, x[1], 0.5])


def kink(x):
    """The minimum, (1.5, 1.5), lies on a kink that follows neither axis."""
    return jnp.stack([1 + jnp.abs(x[0] - x[1]), (x[0] - 1) / 2, (x[1] - 2) / 2])


def cliff(x):
    """The misfit falls towards x[0] = 1 and jumps there, as where a phase's branch ends."""
    return jnp.stack([(3 - x[0]) / 50, x[1] - 1, 1 + 0.1 * (x[0] > 1)])


def logarithm(x):
    """Not a number where x[0] is negative, which is where a full step from 8 leads."""
    return jnp.stack([jnp.log(x[0]), x[1], 0.5])


PROBLEMS = (decay, rosenbrock, double_well, kink, cliff, logarithm)


class Squares(eqx.Module):
    """The sum of squares of a function within a box."""

    residuals: Callable
    lower: jax.Array
    upper: jax.Array

    def expand(self, point, *, hessian, refit):
        residual, jacobian = self.residuals(point), jax.jacfwd(self.residuals)(point)
        normal = jacobian.T @ jacobian
        bending = jnp.tensordot(residual, jax.jacfwd(jax.jacfwd(self.residuals))(point), 1)
        exact = normal + bending if hessian else None
        return point, Quadratic(residual @ residual, -jacobian.T @ residual, normal, exact)

    def move(self, point, step):
        lower, upper = self.room(point)
        inside = jnp.where(step >= upper, self.upper, point + step)
        return jnp.where(step <= lower, self.lower, inside)

    def room(self, point):
        return self.lower - point, self.upper - point

    def probe(self, point):
        return jnp.full_like(point, 0.01)


@eqx.filter_jit
def _solve(solver, which, start, lower, upper):
    """One compilation serves every problem."""
    padded = [lambda x, f=f: jnp.pad(f(x), (0, len(TIMES) - len(f(x)))) for f in PROBLEMS]
    problem = Squares(lambda x: jax.lax.switch(which, padded, x), lower, upper)
    return loop.minimise(problem, start, solver, trace=True)


def solve(solver, residuals, start, lower=(-np.inf,) * 2, upper=(np.inf,) * 2):
    solver = SOLVERS[solver](tolerance=1e-12) if isinstance(solver, str) else solver
    arrays = (np.array(values, float) for values in (start, lower, upper))
    return _solve(solver, np.array(PROBLEMS.index(residuals)), *arrays)


def scipy_minimum(residuals, start, **options):
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return optimize.least_squares(residuals, start, "3-point", **tolerances, **options).x


@pytest.mark.parametrize("name", SOLVERS)
def test_every_rule_finds_scipys_fit(name):
    state, _ = solve(name, decay, [2.2, 1.0])
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.point, scipy_minimum(decay, [2.2, 1.0]), atol=1e-5)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("lower", "upper"), [((0, 0), (2.3, 9)), ((0, 1.5), (9, 9))])
def test_on_a_bound_the_other_parameter_still_converges(name, lower, upper):
    state, _ = solve(name, decay, [2.2, 1.55], lower, upper)
    expected = scipy_minimum(decay, [2.2, 1.55], bounds=(lower, upper))
    assert state.status == Status.CONVERGED
    assert state.point[0] == 2.3 or state.point[1] == 1.5
    np.testing.assert_allclose(state.point, expected, atol=1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_held_parameter_stays(name):
    state, _ = solve(name, decay, [1.0, 0.7], (-9, 0.7), (9, 0.7))
    shape = np.exp(-0.7 * TIMES)
    np.testing.assert_allclose(state.point, [shape @ DECAY / (shape @ shape), 0.7], atol=1e-5)


@pytest.mark.parametrize("name", DESCENDING)
def test_descending_rules_follow_rosenbrocks_valley_without_climbing(name):
    for start in np.random.default_rng(2).uniform(-2, 2, (20, 2)):
        state, trace = solve(name, rosenbrock, start)
        assert state.status == Status.CONVERGED
        np.testing.assert_allclose(state.point, [1, 1], atol=1e-4)
        assert (np.diff(np.asarray(trace.misfit)[: state.iterations + 1]) < 0).all()


@pytest.mark.parametrize("name", DESCENDING)
def test_a_minimum_on_an_oblique_kink_is_reached(name):
    for start in np.random.default_rng(3).uniform(-4, 4, (20, 2)):
        state, _ = solve(name, kink, start)
        assert state.status == Status.CONVERGED
        np.testing.assert_allclose(state.point, [1.5, 1.5], atol=1e-3)


@pytest.mark.parametrize("name", DESCENDING)
def test_a_jump_in_the_misfit_ends_the_solve(name):
    for start in np.random.default_rng(3).uniform([-4, 0.9], [1, 1.1], (20, 2)):
        state, _ = solve(name, cliff, start)
        assert state.status == Status.CONVERGED
        assert state.point[0] == pytest.approx(1, abs=1e-3)


def test_gauss_newton_reports_that_it_oscillates_across_a_kink():
    state, trace = solve("gauss-newton", kink, [0, 3])
    sides = np.sign(np.diff(trace.point)[:, 0])
    assert state.status == Status.MAX_ITERATIONS
    assert (sides[1:] == -sides[:-1]).all()


@pytest.mark.parametrize("start", [(0, 0), (0, 1), (0.1, 1)])
def test_pure_newton_reports_the_saddle_that_the_safeguarded_rule_leaves(start):
    pure, safe = (solve(name, double_well, start)[0] for name in ("pure-newton", "newton"))
    assert (pure.status, safe.status) == (Status.SADDLE, Status.CONVERGED)
    np.testing.assert_allclose(pure.point, [0, 0], atol=1e-5)
    np.testing.assert_allclose(np.abs(safe.point), [1, 0], atol=1e-5)


def test_a_bound_on_which_the_derivatives_vanish_is_no_trap():
    state, _ = solve("lm", double_well, [0, 1], lower=(0, -9))
    np.testing.assert_allclose(state.point, [1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "order"), [("gauss-newton", 1), ("pure-newton", 2), ("newton", 2)]
)
def test_order_of_convergence_with_residuals_left_over(name, order):
    state, trace = solve(name, decay, [2.2, 1.0])
    errors = np.linalg.norm(trace.point - scipy_minimum(decay, [2.2, 1.0]), axis=1)
    first, second, third = errors[errors > 1e-9][-3:]
    assert state.status == Status.CONVERGED
    assert np.log(third / second) / np.log(second / first) == pytest.approx(order, abs=0.25)


def test_a_step_to_where_the_misfit_is_undefined_is_taken_back_or_reported():
    for name in DESCENDING:
        np.testing.assert_allclose(solve(name, logarithm, [8, 1])[0].point, [1, 0], atol=1e-5)
    state, _ = solve("gauss-newton", logarithm, [8, 1])
    assert state.status == Status.DIVERGED
    assert solve("lm", logarithm, [-1, 1])[0].status == Status.DIVERGED


def test_steps_are_the_papers_formulae():
    rng = np.random.default_rng(4)
    a, r, bending = rng.normal(size=(9, 4)), rng.normal(size=9), np.diag(rng.normal(size=4)) / 9
    quadratic = Quadratic(r @ r, a.T @ r, a.T @ a, a.T @ a - bending)
    u, w, vt = np.linalg.svd(a, full_matrices=False)
    damped = np.linalg.solve(a.T @ a + 2 * np.eye(4), a.T @ r)
    expected = {
        "gauss-newton": np.linalg.lstsq(a, r)[0],
        "damped-gauss-newton": damped,
        "lm": damped,
        "step-halving": np.linalg.lstsq(a, r)[0] / 4,
        "ballard-reeves": vt.T @ (u.T @ r / (w + 2 * w[0])),
        "pure-newton": np.linalg.solve(a.T @ a - bending, a.T @ r),
        "newton": np.linalg.solve(a.T @ a - bending + 2 * np.eye(4), a.T @ r),
    }
    for name, rule in SOLVERS.items():
        step = jax.jit(rule().step)(quadratic, 2.0)
        np.testing.assert_allclose(step, expected[name], rtol=1e-8, err_msg=name)
    cutoff = (w[-1] + w[-2]) / 2 / w[0]
    step = jax.jit(rules.GaussNewton(cutoff).step)(quadratic, 0.0)
    np.testing.assert_allclose(step, np.linalg.lstsq(a, r, rcond=cutoff)[0], rtol=1e-8)


def test_ballard_and_reeves_damp_more_at_each_rise():
    state, trace = solve("ballard-reeves", kink, [0, 3])
    expected = 0.0
    for k in range(1, int(state.iterations)):
        if trace.misfit[k] >= trace.misfit[k - 1]:
            expected = max(expected * (1 + (k - 1) / 100), 0.01)
        assert trace.damping[k + 1] == pytest.approx(expected)
    assert expected > 0.1


def test_a_trace_holds_each_iterate_and_is_the_same_under_vmap():
    starts, box = np.array([[-1.2, 1], [0.9, 0.8], [2, -2]]), np.full(2, np.inf)
    problem, solver = Squares(rosenbrock, -box, box), rules.LevenbergMarquardt(tolerance=1e-12)
    states, traces = jax.jit(jax.vmap(lambda x: loop.minimise(problem, x, solver, trace=True)))(
        starts
    )
    assert len(set(states.iterations.tolist())) > 1
    for k, start in enumerate(starts):
        state, alone = solve("lm", rosenbrock, start)
        point, misfit, step, _, condition_number, _ = (np.asarray(column)[k] for column in traces)
        rows = int(state.iterations) + 1
        np.testing.assert_allclose(point, alone.point, atol=1e-9)
        assert np.isfinite(misfit).tolist() == [True] * rows + [False] * (101 - rows)
        np.testing.assert_allclose(np.diff(point[:rows], axis=0), step[1:rows], atol=1e-12)
        assert misfit[0] == pytest.approx((rosenbrock(start) ** 2).sum())
        assert condition_number[0] == pytest.approx(np.linalg.cond([[-20 * start[0], 10], [-1, 0]]))


def test_the_iteration_limit_is_kept_and_reported():
    state, _ = solve(rules.as_solver("lm", max_iterations=3), rosenbrock, [-1.2, 1])
    assert (state.status, state.iterations) == (Status.MAX_ITERATIONS, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rules.as_solver("simplex"), "choose from lm"),
        (lambda: rules.as_solver("lm", 0), "at least 1"),
        (lambda: rules.Newton(max_iterations=0), "at least 1"),
        (lambda: rules.Newton(max_iterations=10**9), "at most"),
    ],
)
def test_unusable_solvers_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
