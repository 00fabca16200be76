"""Grids of times as a forward model: on the round Earth, and under differentiation."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from geographiclib.geodesic import Geodesic

import jaxloc
from tests.gridded import rough_km_s, stations_at

synthesise = jax.jit(jaxloc.synthesise)


@pytest.mark.typed
def test_geographic_times_follow_true_distances_to_each_sensor_of_a_station():
    """One station has a sensor at the surface and another in a borehole."""
    vp_km_s = np.broadcast_to(5 + 0.05 * np.array([-3, 40]), (2, 2, 2))
    model = jaxloc.GridModel.geographic([59.5, 60.5], [9, 11], [-3, 40], vp_km_s, vp_vs=1.8)
    sensors = {"station": "A", "location": ["00", "10"], "elevation_m": [700, -1900]}
    sensors = pd.DataFrame(sensors | {"latitude": 60.3, "longitude": 9.4})
    times = jaxloc.travel_time_grids(model, sensors, grid_spacing_km=3)
    picks = jaxloc.Observations.create(
        times,
        [(60.3, 9.4)] * 2,
        phase=["Pg", "S"],
        elevation_m=[700, -1900],
        station=["A"] * 2,
        slowness_s_per_deg=0,
        backazimuth_deg=0,
    )
    found = synthesise(times, picks, jaxloc.Hypocentre.geographic(59.9, 10.3, 9))
    line, sensor_km = Geodesic.WGS84.Inverse(60.3, 9.4, 59.9, 10.3), np.array([-0.7, 1.9])

    def time_s(distance_km):
        straight_km, product = np.hypot(distance_km, 9 - sensor_km), 5.45 * (5 + 0.05 * sensor_km)
        return [1, 1.8] * np.arcsinh(0.025 * straight_km / np.sqrt(product)) / 0.025

    distance_km = line["s12"] / 1000
    np.testing.assert_allclose(found.time_s, time_s(distance_km), atol=0.006)
    per_deg = 111.195 * (time_s(distance_km + 0.5) - time_s(distance_km - 0.5))
    np.testing.assert_allclose(found.slowness_s_per_deg, per_deg, rtol=0.003)
    np.testing.assert_allclose(found.backazimuth_deg, line["azi1"], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("top_km", [4.1, 4.5, 4.9])
def test_an_interface_between_nodes_counts_where_it_lies(top_km):
    layers = jaxloc.LayeredModel([0, top_km], [4, 6], frame=jaxloc.Cartesian())
    model = jaxloc.GridModel.from_layers(layers, [-8, 8], [-8, 8], floor_km=14)
    times = jaxloc.travel_time_grids(model, stations_at([[0, 0, 0]]), grid_spacing_km=1)
    pick = jaxloc.Observations.create(times, [[0, 0]], station=["S00"])
    found_s = synthesise(times, pick, jaxloc.Hypocentre.cartesian(0, 0, 11)).time_s[0]
    # With the interface at the nearest node or halfway, this would be up to 33 ms out.
    assert found_s == pytest.approx(top_km / 4 + (11 - top_km) / 6, abs=0.012)


def test_a_model_without_its_grids_says_what_to_do():
    model = jaxloc.GridModel([0, 9], [0, 9], [0, 9], np.full((2, 2, 2), 6.0))
    queries = pd.DataFrame({"phase": ["P"], "distance_deg": 0.01, "depth_km": 3})
    with pytest.raises(jaxloc.InputError, match="travel_time_grids"):
        jaxloc.predict(queries, model)


@pytest.mark.slow
def test_a_time_and_a_hypocentre_follow_the_velocities_as_finite_differences_do():
    random = np.random.default_rng(0)
    sensors_km = random.uniform([1, 1, -0.5], [19, 19, 0], (6, 3))
    stations, axes_km = stations_at(sensors_km), [np.arange(0, 21, 5.0)] * 2 + [[0, 4, 8, 12]]
    model = jaxloc.GridModel(*axes_km, rough_km_s((5, 5, 4), 1))
    source = jaxloc.Hypocentre.cartesian(9, 11, 6)

    def predicted(model):
        times = jaxloc.travel_time_grids(model, stations, grid_spacing_km=2)
        named = {"station": stations["station"], "elevation_m": stations["elevation_m"].to_numpy()}
        picks = jaxloc.Observations.create(times, sensors_km[:, :2], time_sigma_s=0.02, **named)
        return times, jaxloc.synthesise(times, picks, source)

    observed = predicted(model)[1]
    observed = observed.replace(time_s=observed.time_s + random.normal(0, 0.02, 6))

    @jax.jit
    def outcome(vp_km_s):
        times, picks = predicted(eqx.tree_at(lambda m: m.vp_km_s, model, vp_km_s))
        found = jaxloc.locate_event(times, observed, source).hypocentre
        return jax.numpy.stack([picks.time_s[0], found.east_km, found.depth_km])

    change = random.normal(size=model.shape)
    ahead, behind = (outcome(model.vp_km_s + step * change) for step in (1e-4, -1e-4))
    slopes = (jax.jit(jax.jacrev(outcome))(model.vp_km_s) * change).sum((1, 2, 3))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-4, rtol=0.003)
