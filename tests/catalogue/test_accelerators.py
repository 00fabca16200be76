"""What a GPU or TPU needs, as far as a CPU can show it: float32, and kernels that lower."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxloc
from benchmarks.teleseismic import MODEL, accuracy
from jaxloc.batching import runner
from tests.synthetic import ORIGIN, ring, seconds


def local_catalogue():
    """Straight-ray times, from which a layered model strays by less than the sigmas."""
    random = np.random.default_rng(5)
    stations = ring(46, 8, np.linspace(0.02, 0.4, 16))
    places_km = (stations[["latitude", "longitude"]].to_numpy() - (46, 8)) * (111.2, 77.5)
    sources_km = random.uniform((-10, -10, 3), (10, 10, 14), (24, 1, 3))
    path_km = np.linalg.norm(sources_km - np.pad(places_km, ((0, 0), (0, 1))), axis=-1)
    picks = {
        "event_id": np.arange(24).repeat(16),
        "station": np.tile(stations.station, 24),
        "phase": "P",
        "time": ORIGIN + seconds(random.normal(path_km / 5.8, 0.05).ravel()),
    }
    return pd.DataFrame(picks), stations


@pytest.fixture(scope="module", params=["global", "layered"])
def problem(request, catalogue, layered_model):
    if request.param == "global":
        return *catalogue[:2], MODEL
    return *local_catalogue(), layered_model


@pytest.fixture(scope="module")
def in_float32(problem):
    """The origins, and each program that went into them."""
    programs, executable = set(), runner._executable

    def note(program):
        programs.add(program)
        return executable(program)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "_executable", note)
        return jaxloc.locate(*problem, precision="float32").origins, programs


def test_float32_stays_within_a_twentieth_of_the_errors(problem, in_float32):
    single, double = in_float32[0], jaxloc.locate(*problem).origins
    assert list(single.status) == list(double.status) == ["converged"] * len(double)
    assert list(single.n_used) == list(double.n_used)
    assert (single.latitude != double.latitude).any()
    sizes = ["semi_major_km", "semi_minor_km"]
    shrunk = double.assign(**{name: double[name] / 20 for name in sizes})
    assert accuracy(shrunk, single[["event_id", "latitude", "longitude"]]).covered.all()
    assert ((single.depth_km - double.depth_km).abs() < double.depth_error_km / 20).all()
    assert ((single.time - double.time).dt.total_seconds().abs() < double.time_error_s / 20).all()
    np.testing.assert_allclose(single[sizes], double[sizes], rtol=0.05)


def lowered(program):
    with jax.enable_x64(False):
        function = jax.jit(runner.over_pages(program)[0])
        export = jax.export.export(function, platforms=("cuda", "tpu"))
        return export(*runner.argument_shapes(program)).mlir_module()


def test_the_kernels_lower_for_cuda_and_tpu_at_full_precision(in_float32):
    text = "\n".join(map(lowered, in_float32[1]))
    assert "stablehlo.while" in text
    # Element-wise sums keep full precision; a matrix product might not.
    assert "dot_general" not in text
    assert "f64>" not in text
    assert "callback" not in text
