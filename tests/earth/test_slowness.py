"""Slowness and back-azimuth of users' models, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxloc

RADIUS_KM = 6371.0
KM_PER_DEG = RADIUS_KM * np.pi / 180
STATIONS_KM = np.array([(-30, 2), (-6, 29), (23, 10), (18, -27), (1, 40.0)])
SOURCE_KM = np.array([1.0, -2.0, 9.0])
OFFSET_KM = np.c_[STATIONS_KM, np.zeros(5)] - SOURCE_KM
SOURCE = jaxloc.Hypocentre.cartesian(*SOURCE_KM)


def squared_km2(ray):
    chord = ray.receiver.plus(ray.source, -1)
    return chord.dot(chord) + (ray.depth_km - ray.receiver_depth_km) ** 2


class FromDistance(jaxloc.ForwardModel):
    frame = jaxloc.Cartesian()

    def travel_time_s(self, ray):
        return jnp.hypot(ray.distance_km, ray.depth_km) / 6


class Declared(FromDistance):
    varies_laterally = False


class FromPositions(Declared):
    """Rewrites the time, and so must not inherit its parent's declaration."""

    def travel_time_s(self, ray):
        return jnp.sqrt(squared_km2(ray)) / 6


class FromBoth(FromDistance):
    def travel_time_s(self, ray):
        return (2 * super().travel_time_s(ray) + jnp.sqrt(squared_km2(ray)) / 6) / 3


class FasterEastward(jaxloc.ForwardModel):
    """v = 6 + 0.05 east, in which rays are arcs about the plane where v would be zero."""

    frame = jaxloc.Cartesian()

    def travel_time_s(self, ray):
        speeds = (6 + 0.05 * ray.source.x) * (6 + 0.05 * ray.receiver.x)
        return jnp.arccosh(1 + 0.05**2 * squared_km2(ray) / (2 * speeds)) / 0.05


class Tilted(jaxloc.LayeredModel):
    def travel_time_s(self, ray):
        return super().travel_time_s(ray) + 0.02 * (ray.receiver.y - ray.source.y)


class UniformEarth(jaxloc.ForwardModel):
    frame = jaxloc.Geographic()

    def travel_time_s(self, ray):
        chord = ray.source.scaled(RADIUS_KM - ray.depth_km).plus(ray.receiver, -RADIUS_KM)
        return jnp.sqrt(chord.dot(chord)) / 10


def observed(model, source=SOURCE, stations=STATIONS_KM):
    picks = jaxloc.Observations.create(
        model, stations, time_sigma_s=0.05, backazimuth_deg=0.0, slowness_s_per_deg=0.0
    )
    return jax.jit(jaxloc.synthesise)(model, picks, source)


def check(picks, slowness_s_per_km):
    """Against rows of the slowness vector: east, north and down."""
    east, north, _ = slowness_s_per_km.T
    assert_allclose(picks.slowness_s_per_deg, np.hypot(east, north) * KM_PER_DEG, rtol=1e-9)
    turn_deg = picks.backazimuth_deg - np.degrees(np.arctan2(east, north))
    assert_allclose(turn_deg % 360, 180, rtol=1e-9)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def along_arcs_s_per_km():
    """An arc's tangent at the receiver is square to the radius from its centre."""
    source_km, receiver_km = 120 + SOURCE_KM[0], 120 + STATIONS_KM[:, 0]
    across_km = np.linalg.norm(OFFSET_KM[:, 1:], axis=1)
    centre_km = (across_km**2 + receiver_km**2 - source_km**2) / (2 * across_km)
    tangent = np.c_[centre_km - across_km, receiver_km[:, None] * unit(OFFSET_KM[:, 1:])]
    return unit(tangent) / (0.05 * receiver_km[:, None])


@pytest.mark.quick
@pytest.mark.parametrize("kind", [FromDistance, Declared, FromPositions, FromBoth])
def test_a_half_space_however_it_is_written(kind):
    check(observed(kind()), unit(OFFSET_KM) / 6)


def test_a_lateral_gradient_bends_rays_off_the_line_to_the_source():
    picks = observed(FasterEastward())
    check(picks, along_arcs_s_per_km())
    assert picks.backazimuth_deg[4] == pytest.approx(180 - 10, abs=0.5)


def test_a_built_in_model_that_is_made_to_vary_laterally():
    model = Tilted([0.0], [6.0], frame=jaxloc.Cartesian())
    check(observed(model), unit(OFFSET_KM) / 6 + [0, 0.02, 0])


def test_correction_surfaces_keep_the_directions_of_their_base():
    model = jaxloc.CorrectionSurfaces(FasterEastward(), ["A"], [(0, 0)], length_km=10)
    check(observed(model), along_arcs_s_per_km())


def test_directions_alone_locate_a_source_through_a_lateral_gradient():
    east, north, _ = along_arcs_s_per_km().T
    picks = jaxloc.Observations.create(
        FasterEastward(),
        STATIONS_KM,
        np.nan,
        backazimuth_deg=np.degrees(np.arctan2(-east, -north)),
        slowness_s_per_deg=np.hypot(east, north) * KM_PER_DEG,
    )
    start, held = jaxloc.Hypocentre.cartesian(5, 5, 5), jaxloc.Constraints(fix_time=True)
    found = jaxloc.locate_event(FasterEastward(), picks, start, constraints=held).hypocentre
    assert_allclose([*found.coordinates, found.depth_km], SOURCE_KM, atol=0.01)


@pytest.mark.parametrize("kind", [FromDistance, FromPositions])
def test_a_vertical_ray_has_no_slowness_and_finite_derivatives(kind):
    def directions(east_km):
        source = jaxloc.Hypocentre.cartesian(east_km, 0.0, 5.0)
        return observed(kind(), source, np.zeros((1, 2))).values[1:, 0]

    assert directions(0.0)[1] == 0
    assert np.isfinite(jax.jacrev(directions)(0.0)).all()


def chord_and_slowness(distance_deg, depth_km):
    """By the law of cosines, and its derivative."""
    angle, inner_km = np.radians(distance_deg), RADIUS_KM - depth_km
    chord_km = np.sqrt(RADIUS_KM**2 + inner_km**2 - 2 * RADIUS_KM * inner_km * np.cos(angle))
    return chord_km, np.radians(RADIUS_KM * inner_km * np.sin(angle) / chord_km / 10)


def test_on_a_sphere_slowness_is_per_degree_of_arc_at_any_latitude():
    stations = np.array([(90, 0), (-90, 0), (0, 40), (0, -170.0)])
    picks = observed(UniformEarth(), jaxloc.Hypocentre.geographic(0, 0, 300), stations)
    assert_allclose(picks.slowness_s_per_deg, chord_and_slowness([90, 90, 40, 170], 300)[1])
    assert_allclose(picks.backazimuth_deg[2:], [-90, 90])


def test_predict_places_the_receiver_at_the_distance_asked_for():
    queries = pd.DataFrame({"phase": "P", "distance_deg": [1, 60, 179], "depth_km": 300})
    table = jaxloc.predict(queries, UniformEarth())
    chord_km, slowness_s_per_deg = chord_and_slowness(queries["distance_deg"], 300)
    assert_allclose(table["time_s"], chord_km / 10)
    assert_allclose(table["slowness_s_per_deg"], slowness_s_per_deg)


def test_built_in_models_take_the_cheap_path():
    layers, sphere = jaxloc.LayeredModel([0, 4], [5, 6]), jaxloc.load_model("ak135")
    models = [form for m in (layers, sphere) for form in (m, m.rough(), m.tabulated())]
    assert [type(model) for model in models if model.varies_laterally] == []
