"""Derivatives of a location, against finite differences of whole relocations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxloc

STATIONS_KM = np.array([(-10, 2), (-6, 9), (3, 10), (10, 5), (8, -7), (-1, -10), (-8, -6), (4, -2)])
NOISE_S = np.random.default_rng(5).normal(0, 0.05, 8)
TIGHT = jaxloc.LevenbergMarquardt(tolerance=1e-15)
FREE = (False, False, False)


class Relocation:
    """A hypocentre as a function of one flat vector of every input."""

    def __init__(self, frame, coordinates, start, tops_km, vp_km_s, loss):
        self.frame, self.tops_km, self.loss = frame, tops_km, loss
        self.inputs = {
            "coordinates": coordinates * 1.0,
            "elevation_m": np.linspace(0, 700, 8),
            "vp_km_s": np.array(vp_km_s),
            "time_sigma_s": np.linspace(0.04, 0.08, 8),
            "start": np.array(start),
            "depths_km": np.array([-1.0, 50.0]),
            "time_s": np.zeros(8),
        }
        self.times_s = jax.jit(lambda inputs: jaxloc.synthesise(*self._parts(inputs)).time_s)
        self.inputs["time_s"] = self.times_s(self.inputs) + NOISE_S
        self.inputs["start"] = self.inputs["start"] + [1e-3, -1e-3, 0.3, 0.02]
        self._unravel = ravel_pytree(self.inputs)[1]
        self._with_jacobian = jax.jit(jax.jacrev(self._locate, has_aux=True))

    def _parts(self, inputs):
        model = jaxloc.LayeredModel(self.tops_km, inputs["vp_km_s"], frame=self.frame)
        names = "time_s", "elevation_m", "time_sigma_s"
        picks = jaxloc.Observations.create(
            model, inputs["coordinates"], **{name: inputs[name] for name in names}
        )
        return model, picks, jaxloc.Hypocentre.in_frame(self.frame, *inputs["start"])

    def _locate(self, flat, held):
        inputs = self._unravel(flat)
        limits = jaxloc.Constraints(*held, *inputs["depths_km"])
        solution = jaxloc.locate_event(
            *self._parts(inputs), solver=TIGHT, loss=self.loss, constraints=limits
        )
        point = solution.hypocentre
        values = jnp.stack([*point.coordinates, point.depth_km, point.time_s, solution.misfit])
        return values, (values, solution.converged)

    def check(self, held=FREE, **changes):
        """Compare the derivatives along one random direction in each input; return the result."""
        inputs, rng = self.inputs | changes, np.random.default_rng(6)
        flat, held = ravel_pytree(inputs)[0], np.array(held)
        jacobian, (values, converged) = self._with_jacobian(flat, held)
        assert converged
        for name in inputs:
            size = {"elevation_m": 1.0, "time_sigma_s": 1e-4, "time_s": 2e-4}.get(name, 1e-3)
            if name in ("coordinates", "start") and self.frame != jaxloc.Cartesian():
                size = 1e-5
            nudge = {k: size * (k == name) * rng.normal(size=v.shape) for k, v in inputs.items()}
            step = ravel_pytree(nudge)[0]
            ahead, behind = (self._with_jacobian(flat + s, held)[1][0] for s in (step, -step))
            np.testing.assert_allclose(
                jacobian @ step, (ahead - behind) / 2, rtol=2e-3, atol=3e-7, err_msg=name
            )
        return values


@pytest.fixture(scope="module")
def geographic():
    """A half-space across the antimeridian, under the Huber loss."""
    coordinates = [60, 179.95] + STATIONS_KM[:, ::-1] / [111, 55]
    frame = jaxloc.Geographic(true_distance=True)
    return Relocation(frame, coordinates, [60.01, 179.9, 6, 0], [0.0], [6.0], jaxloc.Huber(0.5))


@pytest.fixture(scope="module")
def layered():
    frame = jaxloc.Cartesian()
    return Relocation(frame, STATIONS_KM, [1.0, -2, 7, 0], [0.0, 4.0], [5.0, 6.0], "l2")


@pytest.mark.parametrize(
    "held", [FREE, (True, False, False), (False, True, False), (False, False, True), (True,) * 3]
)
@pytest.mark.parametrize("case", ["geographic", "layered"])
def test_derivatives_with_any_parameters_held(request, case, held):
    request.getfixturevalue(case).check(held)


@pytest.mark.parametrize(("bounds_km", "depth_km"), [((-1, 3), 3), ((11, 50), 11)])
@pytest.mark.parametrize("case", ["geographic", "layered"])
def test_derivatives_on_a_bound(request, case, bounds_km, depth_km):
    values = request.getfixturevalue(case).check(depths_km=np.array(bounds_km, float))
    assert values[2] == depth_km


def half_space_event(dtype):
    model = jaxloc.LayeredModel.half_space(6.0, frame=jaxloc.Cartesian())
    time_s = np.sqrt(((STATIONS_KM - [1, -2]) ** 2).sum(1) + 49) / 6
    picks = jaxloc.Observations.create(model, STATIONS_KM.astype(dtype), time_s, time_sigma_s=0.05)
    return model, picks, jaxloc.Hypocentre.cartesian(0, 0, 5)


@pytest.mark.quick
@pytest.mark.typed
def test_forward_derivatives_in_float32_carry_pick_errors_to_the_covariance():
    model, picks, start = half_space_event(np.float32)

    def locate(time_s):
        solution = jaxloc.locate_event(model, picks.replace(time_s=time_s), start)
        point = solution.hypocentre
        return jnp.stack([*point.coordinates, point.depth_km, point.time_s]), solution.covariance

    jacobian, covariance = jax.jit(jax.jacfwd(locate, has_aux=True))(picks.time_s)
    assert jacobian.dtype == covariance.dtype == np.float32
    np.testing.assert_allclose(0.05**2 * jacobian @ jacobian.T, covariance, rtol=0.01)


def test_a_start_in_the_wrong_frame_is_refused():
    model, picks, _ = half_space_event(float)
    with pytest.raises(jaxloc.InputError, match="both"):
        jaxloc.locate_event(model, picks, jaxloc.Hypocentre.geographic(0, 0, 5))


class Creased(jaxloc.ForwardModel):
    """A half-space whose times bend where the source crosses a plane that dips to the east."""

    frame = jaxloc.Cartesian()

    def travel_time_s(self, ray):
        off_plane_km = jnp.abs(ray.depth_km - 5 - 0.3 * ray.source.x)
        bend_s_per_km = 0.1 * jnp.sign(ray.receiver.x * ray.receiver.y)
        return jnp.hypot(ray.distance_km, ray.depth_km) / 6 + bend_s_per_km * off_plane_km


def test_derivatives_on_a_kink_are_those_of_scipys_fit_along_it():
    def times_s(east_km, north_km, time_s):
        squared_km2 = ((STATIONS_KM - [east_km, north_km]) ** 2).sum(1) + (5 + 0.3 * east_km) ** 2
        return time_s + np.sqrt(squared_km2) / 6

    def on_plane(time_s):
        tight = {"xtol": 1e-15, "ftol": None, "gtol": None}
        east_km, north_km, origin_s = optimize.least_squares(
            lambda x: times_s(*x) - time_s, np.zeros(3), "cs", **tight
        ).x
        return np.array([east_km, north_km, 5 + 0.3 * east_km, origin_s])

    def locate(time_s):
        picks = jaxloc.Observations.create(Creased(), STATIONS_KM, time_s, time_sigma_s=0.05)
        start = jaxloc.Hypocentre.cartesian(0, 0, 8)
        solver = jaxloc.LevenbergMarquardt(tolerance=1e-10)
        point = jaxloc.locate_event(Creased(), picks, start, solver=solver).hypocentre
        return (jnp.stack([*point.coordinates, point.depth_km, point.time_s]),) * 2

    # These errors grow if the source leaves the plane to either side.
    time_s = times_s(1, -2, 0) - 0.1 * np.sign(STATIONS_KM.prod(1))
    jacobian, found = jax.jit(jax.jacfwd(locate, has_aux=True))(time_s)
    expected = [(on_plane(time_s + d) - on_plane(time_s - d)) / 2e-3 for d in 1e-3 * np.eye(8)]
    np.testing.assert_allclose(found, on_plane(time_s), atol=1e-3)
    np.testing.assert_allclose(jacobian.T, expected, atol=5e-3)


@pytest.mark.slow
def test_derivatives_on_the_moho_keep_the_minimum_on_it():
    india = jaxloc.example("india")
    event = jaxloc.locate(india.picks, india.stations, **india.options).event()

    @jax.jit
    def step_from_solution(time_s):
        observations = event.observations.replace(time_s=time_s)
        start = event.hypocentre.replace(depth_km=30.0)
        solver = jaxloc.LevenbergMarquardt(tolerance=1e-10)
        found = jaxloc.locate_event(event.model, observations, start, solver=solver).hypocentre
        return event.hypocentre.offset_to(found)

    time_s, change_s = jnp.asarray(event.observations.time_s), jnp.zeros(16).at[2].set(0.02)
    (ahead, slope), (behind, _) = (
        jax.jvp(step_from_solution, (time_s + sign * change_s,), (2 * change_s,))
        for sign in (1, -1)
    )
    assert abs(slope[0]) > 0.05
    np.testing.assert_allclose(slope, ahead - behind, atol=1e-3)
