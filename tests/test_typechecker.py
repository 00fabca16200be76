"""The run-time check of types and shapes is really on when it is asked for."""

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from jaxloc.numerics import linalg


@pytest.mark.typed
def test_a_shape_that_would_broadcast_is_refused_only_when_checked(pytestconfig):
    arguments = jnp.eye(3), jnp.ones(1)
    if pytestconfig.getoption("jaxtyping_packages"):
        with pytest.raises(TypeCheckError):
            linalg.apply(*arguments)
    else:
        assert linalg.apply(*arguments).tolist() == [1, 1, 1]
