import jax.numpy as jnp
import numpy as np
import pytest
from obspy.taup import TauPyModel

from jaxloc.earth.geometry import MEAN_RADIUS_KM, Cartesian, Geographic
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import ForwardModel
from jaxloc.earth.spreading import geometric_spreading_km
from jaxloc.errors import InputError
from jaxloc.io.models import load_model


def test_in_a_half_space_it_is_the_length_of_the_ray():
    sources = np.array([(3.0, 4.0, 12.0), (3.0, -4.0, 0.0), (0.0, 0.0, 7.0), (1.0, 0.0, -2.0)])
    model = LayeredModel.half_space(6.0, frame=Cartesian())
    spreading_km = geometric_spreading_km(model, "S", sources, (0, 0, 0))
    np.testing.assert_allclose(spreading_km, np.linalg.norm(sources, axis=1), rtol=1e-8)


def test_in_layers_it_is_the_width_of_a_tube_of_rays_and_head_waves_have_none():
    def shoot(take_off):
        incidence = np.arcsin(np.sin(take_off) * 5 / 8)
        return 6 * np.tan(take_off) + 4 * np.tan(incidence), incidence

    take_off = np.radians([10.0, 45.0, 80.0])
    distance_km, incidence = shoot(take_off)
    km_per_radian = (shoot(take_off + 1e-6)[0] - shoot(take_off - 1e-6)[0]) / 2e-6
    expected_km = np.sqrt(distance_km * km_per_radian * np.cos(incidence) / np.sin(take_off))

    sources = [*((0.6 * x, 0.8 * x, 10) for x in distance_km), (50, 20, 1), (1, 0, 1)]
    model = LayeredModel([0, 4], [5, 8], frame=Cartesian())
    spreading_km = geometric_spreading_km(model, "Pn", np.array(sources), (0, 0, 0))
    np.testing.assert_allclose(spreading_km, [*expected_km, np.inf, np.nan], rtol=1e-7)


class UniformEarth(ForwardModel):
    frame = property(lambda _: Geographic())
    is_global = property(lambda _: True)

    def travel_time_s(self, ray):
        source = ray.source.scaled(MEAN_RADIUS_KM - ray.depth_km)
        chord = source.plus(ray.receiver, ray.receiver_depth_km - MEAN_RADIUS_KM)
        return jnp.sqrt(chord.dot(chord)) / 10


def test_in_a_uniform_sphere_it_is_the_length_of_the_chord():
    spreading_km = geometric_spreading_km(UniformEarth(), "P", (0, 0, 600), (0, 90, 0))
    assert spreading_km == pytest.approx(np.hypot(6371 - 600, 6371), rel=1e-6)


def test_on_a_table_it_follows_the_take_off_angles_of_taup():
    taup = TauPyModel("ak135")
    near, middle, far = (taup.get_travel_times(300, degrees, ["P"])[0] for degrees in (59, 60, 61))
    take_off, incidence = np.radians([middle.takeoff_angle, middle.incident_angle])
    degrees_per_degree = 2 / (near.takeoff_angle - far.takeoff_angle)
    area = np.sin(np.radians(60)) * np.cos(incidence) * degrees_per_degree / np.sin(take_off)
    model = load_model("ak135", ellipticity=False)
    spreading_km = geometric_spreading_km(model, "P", (0, 0, 300), (0, 60, 0))
    assert spreading_km == pytest.approx(6371 * np.sqrt(area), rel=0.02)


def test_what_cannot_be_computed_is_not_guessed():
    model = LayeredModel.half_space(6.0, frame=Cartesian(), elevation=False)
    assert np.isnan(geometric_spreading_km(model, "P", (3, 4, 5), (0, 0, 0)))
    with pytest.raises(InputError, match="no phase 'PcP'"):
        geometric_spreading_km(model, "PcP", (3, 4, 5), (0, 0, 0))
    with pytest.raises(InputError, match="depth"):
        geometric_spreading_km(model, "P", (3, 4), (0, 0))
