import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from obspy.geodetics import gps2dist_azimuth, locations2degrees

from jaxloc.earth.geometry import FLATTENING, KM_PER_DEG, Cartesian, Geographic

SPHERE = Geographic()
RANDOM = np.random.default_rng(0)
LATITUDES = RANDOM.uniform(-90, 90, (2, 200))
LONGITUDES = RANDOM.uniform(-180, 180, (2, 200))
START, END = map(SPHERE.position, LATITUDES, LONGITUDES)


def geocentric(latitude):
    return np.degrees(np.arctan((1 - FLATTENING) ** 2 * np.tan(np.radians(latitude))))


def test_coordinates_invert_position():
    assert_allclose(SPHERE.coordinates(START), (LATITUDES[0], LONGITUDES[0]), atol=1e-11)
    assert_allclose(SPHERE.position(10.0, 350.0), SPHERE.position(10.0, -10.0), atol=1e-15)


def test_distance_and_azimuth_are_those_of_obspy_on_geocentric_latitudes():
    ends = geocentric(LATITUDES[0]), LONGITUDES[0], geocentric(LATITUDES[1]), LONGITUDES[1]
    distance_deg = SPHERE.distance_km(START, END) / KM_PER_DEG
    assert_allclose(distance_deg, locations2degrees(*ends), atol=1e-10)
    azimuth_deg = [gps2dist_azimuth(*pair, f=0)[1] for pair in zip(*ends, strict=True)]
    assert_allclose(SPHERE.azimuth_deg(START, END) % 360, azimuth_deg, atol=1e-6)


@pytest.mark.parametrize("latitude", [0.0, 37.0, -65.0, 89.0])
def test_true_distance_is_the_geodesic_within_a_network(latitude):
    frame, ends = Geographic(true_distance=True), (latitude, 179.8, latitude + 0.4, -179.7)
    distance_km = frame.distance_km(frame.position(*ends[:2]), frame.position(*ends[2:]))
    assert distance_km == pytest.approx(gps2dist_azimuth(*ends)[0] / 1000, rel=2e-5)


@pytest.mark.parametrize("frame", [SPHERE, Cartesian()])
def test_move_inverts_offset(frame):
    start, end = map(frame.position, LATITUDES, LONGITUDES)
    assert_allclose(frame.move(start, *frame.offset_km(start, end)), end, atol=1e-10)


def test_a_move_crosses_the_pole():
    latitude, longitude = SPHERE.coordinates(SPHERE.move(SPHERE.position(89.0, 20.0), 0.0, 223.4))
    assert_allclose((latitude, longitude), (89, -160), atol=1e-3)


def test_nudge_has_the_derivatives_of_move():
    start = SPHERE.position(50.0, 10.0)

    def second_order(step):
        return jax.jit(jax.hessian(lambda km: jnp.stack(step(start, *km))))(jnp.zeros(2))

    assert_allclose(SPHERE.nudge(start, 1.0, -2.0), SPHERE.move(start, 1.0, -2.0), atol=1e-10)
    assert_allclose(second_order(SPHERE.nudge), second_order(SPHERE.move), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_derivatives_are_finite_at_a_station_its_antipode_and_a_pole(dtype):
    def measure(km, source, receiver):
        source = SPHERE.nudge(source, *km)
        return jnp.stack([f(source, receiver) for f in (SPHERE.distance_km, SPHERE.azimuth_deg)])

    sources = SPHERE.position(np.array([10, 10, 90], dtype), np.array([20, 20, 0], dtype))
    receivers = SPHERE.position(np.array([10, -10, 90], dtype), np.array([20, -160, 0], dtype))
    hessians = jax.jit(jax.vmap(jax.hessian(measure)))(np.zeros((3, 2), dtype), sources, receivers)
    assert hessians.dtype == dtype
    assert np.isfinite(hessians).all()
