import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxloc.numerics import linalg


def symmetric(seed, eigenvalues):
    axes, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))
    return (axes * eigenvalues) @ axes.T


def test_inverses_agree_with_numpy():
    matrices = np.array([symmetric(seed, [1e-4, 0.3, 2, 50]) for seed in range(20)])
    inverse = jax.jit(jax.vmap(linalg.invert))(matrices)
    np.testing.assert_allclose(inverse.matrix, np.linalg.inv(matrices), rtol=1e-7, atol=1e-7)
    assert inverse.definite.all()
    assert not inverse.concave_direction.any()


def test_an_indefinite_matrix_yields_a_concave_direction():
    matrices = np.array([symmetric(seed, [-0.2, 0.3, 2, 5]) for seed in range(20)])
    _, definite, direction = jax.jit(jax.vmap(linalg.invert))(matrices)
    assert not definite.any()
    assert (np.einsum("ei,eij,ej->e", direction, matrices, direction) < 0).all()


def test_a_singular_system_gets_the_shortest_solution():
    matrix = symmetric(1, [0, 0.3, 2, 5])
    column = matrix @ np.arange(4.0)
    solution = linalg.solve(jnp.asarray(matrix), column)
    np.testing.assert_allclose(matrix @ solution, column, atol=1e-9)
    # Along the null direction, rounding is divided by the cut-off squared.
    shortest = np.linalg.pinv(matrix, 1e-10) @ column
    assert np.linalg.norm(solution) == pytest.approx(np.linalg.norm(shortest), rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_parameters_that_trade_off_are_unbounded(dtype):
    jacobian = np.random.default_rng(0).normal(size=(12, 4))
    jacobian[:, 2] = -0.1 * jacobian[:, 3]
    information = jnp.asarray(jacobian.T @ jacobian, dtype)
    finite, unseen = linalg.Covariance.from_information(information, jnp.ones(4, bool))
    assert np.diag(linalg.is_unbounded(finite, unseen)).tolist() == [False, False, True, True]
    reduced = jacobian[:, [0, 1, 3]]
    np.testing.assert_allclose(
        finite[:2, :2], np.linalg.inv(reduced.T @ reduced)[:2, :2], rtol=1e-3
    )
