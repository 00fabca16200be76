import jax.numpy as jnp
import numpy as np
import pytest

from jaxloc import Hypocentre, LeastSquares
from jaxloc.batching.cache import jit_with_cache


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLOC_KERNEL_CACHE", str(tmp_path))
    return []


def run_afresh(traces, identity, size=3):
    def kernel(values):
        traces.append(size)
        return Hypocentre.cartesian(values[0], 0.0, jnp.sqrt(values[0]))

    point = jit_with_cache(kernel, identity)([np.full(size, 4.0)])
    assert point.is_cartesian
    assert point.depth_km.tolist() == [2] * size


def test_a_kernel_is_traced_once_for_each_identity_and_shape(traces):
    for identity, size in [(1, 3), (1, 3), (1, 5), (2, 3), (1, 5)]:
        run_afresh(traces, (LeastSquares, identity), size)
    assert traces == [3, 5, 3]


def test_a_damaged_entry_is_replaced(traces, tmp_path):
    run_afresh(traces, LeastSquares)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-40])
    run_afresh(traces, LeastSquares)
    run_afresh(traces, LeastSquares)
    assert len(traces) == 2


def test_a_users_own_code_is_never_cached(traces, tmp_path):
    class Mine(LeastSquares):
        pass

    run_afresh(traces, (Mine,))
    assert not list(tmp_path.iterdir())
