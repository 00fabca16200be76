"""The eikonal solver, against a closed form, eikonalfm and finite differences."""

import eikonalfm
import jax
import numpy as np
import pytest

from jaxloc.earth.gridded.eikonal import solve_eikonal
from tests.gridded import nodes_km, rough_km_s, tilted_km_s, tilted_time_s

SHAPE, SOURCE = (33, 29, 17), (12, 15, 2)
solve = jax.jit(solve_eikonal)


def times_s(km_s, axes_km):
    offsets_km = tuple(np.float32(km - km[k]) for km, k in zip(axes_km, SOURCE, strict=True))
    tau = np.asarray(solve(np.float32(1 / km_s), offsets_km))
    return tau * np.linalg.norm(nodes_km(*offsets_km), axis=-1)


def even_axes_km(step_km):
    return [step_km * (np.arange(n) - k) for n, k in zip(SHAPE, SOURCE, strict=True)]


def error_in_a_gradient_s(axes_km, within_km):
    """RMS, in a box about the source from which no ray leaves the grid."""
    places_km = nodes_km(*axes_km)
    error_s = times_s(tilted_km_s(places_km), axes_km) - tilted_time_s(places_km, places_km[SOURCE])
    apart_km = places_km - places_km[SOURCE]
    inside = (np.abs(apart_km) <= within_km).all(-1) & (apart_km[..., 2] >= 0)
    return np.sqrt((error_s[inside] ** 2).mean())


def test_a_tilted_gradient_has_its_closed_form_and_the_error_falls_with_the_spacing():
    fine, coarse = (error_in_a_gradient_s(even_axes_km(km), 12) for km in (1, 2))
    assert fine < 0.0005
    assert np.log2(coarse / fine) > 1.5


def test_nodes_need_not_be_evenly_spaced():
    random = np.random.default_rng(0)
    axes_km = [np.cumsum(random.uniform(0.3, 1.7, n)) for n in SHAPE]
    assert error_in_a_gradient_s(axes_km, 10) < 0.001


@pytest.mark.quick
def test_a_rough_model_has_eikonalfms_times():
    km_s, axes_km = rough_km_s(SHAPE, 4), even_axes_km(1)
    marched = eikonalfm.factored_fast_marching(km_s, SOURCE, (1, 1, 1), 2)
    apart_s = times_s(km_s, axes_km) - marched * np.linalg.norm(nodes_km(*axes_km), axis=-1)
    assert np.sqrt((apart_s**2).mean()) < 0.002


@pytest.mark.parametrize("seed", range(6))
def test_in_random_blocks_the_sweeps_converge_between_the_fastest_and_slowest_times(seed):
    random = np.random.default_rng(seed)
    km_s = random.uniform(1.5, 8, SHAPE)[np.ix_(*(np.arange(n) // (1 + seed) for n in SHAPE))]
    axes_km = [np.cumsum(random.uniform(0.5, 2, n)) for n in SHAPE]
    places_km = nodes_km(*axes_km)
    straight_km = np.linalg.norm(places_km - places_km[SOURCE], axis=-1)
    found_s = times_s(km_s, axes_km)
    assert (found_s >= straight_km / 8).all()
    assert (found_s <= straight_km / 1.5).all()


def test_the_adjoint_gives_the_slope_of_finite_differences():
    shape, random = (9, 8, 7), np.random.default_rng(1)
    slowness = 1 / rough_km_s(shape, 1.5)
    offsets_km = tuple(1.3 * (np.arange(n) - k) for n, k in zip(shape, (2, 3, 0), strict=True))
    weights, change = random.normal(size=(2, *shape))
    total = jax.jit(jax.value_and_grad(lambda s: (weights * solve_eikonal(s, offsets_km)).sum()))
    ahead, behind = (total(slowness + step * change)[0] for step in (1e-7, -1e-7))
    slope = (total(slowness)[1] * change).sum()
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-7, rel=1e-4)


def test_many_sources_and_their_adjoint_lower_for_accelerators():
    slowness = jax.ShapeDtypeStruct((4, 9, 8, 7), np.float32)
    offsets_km = tuple(jax.ShapeDtypeStruct((4, n), np.float32) for n in slowness.shape[1:])
    gradient = jax.jit(jax.grad(lambda *given: jax.vmap(solve_eikonal)(*given).sum()))
    exported = jax.export.export(gradient, platforms=("cuda", "tpu"))(slowness, offsets_km)
    assert "stablehlo.while" in exported.mlir_module()
    assert "custom_call" not in exported.mlir_module()
