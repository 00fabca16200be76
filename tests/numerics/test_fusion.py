import jax
import jax.numpy as jnp
import numpy as np

from jaxloc.numerics import fusion
from jaxloc.numerics.fusion import by_partials, materialise


def plain(table, x, y):
    return jnp.sin(x * table[0]) * y**3 + table[1] * x


def test_materialise_keeps_a_value_out_of_its_consumers_loops():
    def count_fusions(function):
        return jax.jit(function).lower(jnp.ones(64)).compile().as_text().count(" fusion(")

    assert count_fusions(lambda x: materialise(x * x + 1) * 3 + x) > count_fusions(
        lambda x: (x * x + 1) * 3 + x
    )


def test_derivatives_of_every_order_and_mode_are_unchanged():
    def staged(table, x, y):
        return by_partials(plain)(table, materialise(x), y)

    arguments = jnp.array([0.7, -2.0]), jnp.array([0.3, 1.1]), jnp.array([1.5, -0.4])
    every = (0, 1, 2)
    for derivative in (
        lambda f: jax.jacfwd(f, every),
        lambda f: jax.jacrev(f, every),
        lambda f: jax.hessian(f, every),
        lambda f: jax.grad(jax.grad(jax.grad(f, 1), 2), 1),
    ):
        got, expected = (
            jax.jit(jax.vmap(derivative(f), (None, 0, 0)))(*arguments) for f in (staged, plain)
        )
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), got, expected)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 2}
    monkeypatch.setattr(fusion, "_CPU_OPTIONS", known | {"xla_no_such_option": True})
    assert fusion.compiler_options.__wrapped__() == known


def test_without_any_fence_values_and_derivatives_are_still_right(monkeypatch):
    def gone(*arguments):
        raise AttributeError("this JAX has no such call")

    monkeypatch.setattr(fusion, "_linear_identity", gone)
    monkeypatch.setattr(fusion, "_fence", fusion._fence.__wrapped__)
    assert jax.jit(jax.value_and_grad(lambda x: materialise(x * x) * x))(2.0) == (8, 12)
