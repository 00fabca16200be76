"""Layered models, exact and tabulated, against closed forms and a search for the shortest time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from jaxloc.earth.geometry import Cartesian, Vector
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import Ray
from jaxloc.errors import InputError

# Every model but Thurber's has six layers and every batch is padded, so that few shapes compile.
BATCH = 256
CRUST = LayeredModel(
    [0, 2, 10, 20, 35, 60], [4.0, 5.8, 6.1, 6.7, 8.0, 8.2], [2.1, 3.3, 3.5, 3.9, 4.5, 4.6]
)
SLOW_ZONES = LayeredModel(
    [0, 1, 4, 9, 15, 22], [5.5, 3.0, 6.5, 5.0, 6.5, 7.8], [2.9, 1.7, 3.3, 3.4, 3.6, 4.5]
)
TWO_LAYERS = LayeredModel([0, 4], [5, 7])


def ray(phase, distance_km, depth_km, receiver_depth_km):
    nowhere = Vector(0.0, 0.0, 0.0)
    return Ray(phase, distance_km, depth_km, receiver_depth_km, nowhere, nowhere, -1)


def time_s(model, phase, geometry):
    return model.travel_time_s(ray(phase, *geometry))


def derivatives(function, point):
    """Value, gradient and Hessian from one trace, in forward mode as the locator takes them."""

    def gradient(point):
        slope, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
    return value, slope, hessian


@jax.jit
def _evaluate(model, phases, geometries):
    def one(phase, geometry):
        exists = model.exists(ray(phase, *geometry))
        return *derivatives(lambda point: time_s(model, phase, point), geometry), exists

    return jax.vmap(one)(phases, geometries)


def evaluate(model, phase, geometries, dtype=np.float64):
    """Times, gradients, Hessians and existence at rows of (distance, depth, receiver depth)."""
    padded = np.resize(np.array(geometries, dtype), (BATCH, 3))
    results = _evaluate(model, np.full(BATCH, model.phase_index(phase)), padded)
    return [np.asarray(result)[: len(geometries)] for result in results]


def random_geometries(seed, count):
    random = np.random.default_rng(seed)
    distance_km = 10 ** random.uniform(-1, 2.6, count)
    return np.c_[distance_km, random.uniform(-3, 40, count), random.uniform(-3, 14, count)]


def random_model(seed):
    random = np.random.default_rng(seed)
    vp_km_s = random.uniform(2, 8.5, 6)
    top_km = np.cumsum(10 ** random.uniform(-1.5, 1.1, 6))
    return LayeredModel(top_km, vp_km_s, vp_km_s / random.uniform(1.5, 2.2, 6))


def awkward_geometries(model):
    """Ends on interfaces, level with each other, in the air, and one beneath the other."""
    depths_km = [-2.0, 0.0, model.top_km[1], model.top_km[2], model.top_km[2] + 1e-5, 13.0]
    return np.array(list(itertools.product([0, 1e-4, 3, 80, 900], depths_km, depths_km)))


def shortest_time_s(model, wave, distance_km, *depths_km):
    """Fermat's principle by brute force, over where a path crosses each interface.

    A path goes straight from end to end, or to an interface and along its faster side.
    """
    interfaces_km, velocities = model.top_km[1:], model.velocities_km_s[:, wave]

    def legs(*ends_km):
        low, high = sorted(ends_km)
        cuts = np.r_[low, interfaces_km[(interfaces_km > low) & (interfaces_km < high)], high]
        return np.diff(cuts), velocities[np.searchsorted(interfaces_km, cuts[:-1], "right")]

    def quickest(heights_km, speeds):
        def time_and_gradient(shares):
            length_km = np.hypot(distance_km * shares, heights_km + 1e-9)
            return (length_km / speeds).sum(), distance_km**2 * shares / length_km / speeds

        return minimize(
            time_and_gradient,
            np.full(len(speeds), 1 / len(speeds)),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(speeds),
            constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            options={"ftol": 1e-12, "maxiter": 500},
        ).fun

    times_s = [quickest(*legs(*depths_km))]
    for k, interface_km in enumerate(interfaces_km):
        along = [0.0], [velocities[k : k + 2].max()]
        parts = zip(*(legs(depth_km, interface_km) for depth_km in depths_km), along, strict=True)
        times_s.append(quickest(*map(np.concatenate, parts)))
    return min(times_s)


@jax.jit
def in_space(model, source):
    """Time, gradient and Hessian in (east, north, depth) to a receiver at the origin."""

    def time_from(source):
        return time_s(model, 0, (jnp.hypot(source[0], source[1]), source[2], 0.0))

    return derivatives(time_from, source)


def assert_close(actual, expected):
    for one, other in zip(actual, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("model", [LayeredModel.half_space(5.0), TWO_LAYERS])
@pytest.mark.parametrize("source", [(3.0, -4.0, 2.0), (3.0, 4.0, 0.0), (1.0, 2.0, -1.5)])
def test_straight_rays_match_thurber_12_and_13(model, source):
    source = np.array(source)
    length = np.linalg.norm(source)
    hessian = (np.eye(3) - np.outer(source, source) / length**2) / (5 * length)
    assert_close(in_space(model, source), (length / 5, source / (5 * length), hessian))


def test_head_waves_match_thurber_14_and_15():
    source = np.array([24.0, -18.0, 1.5])
    vertical = np.sqrt(7**2 - 5**2) / (5 * 7)
    hessian = np.zeros((3, 3))
    hessian[:2, :2] = (np.eye(2) - np.outer(source[:2], source[:2]) / 30**2) / (7 * 30)
    gradient = [*source[:2] / (7 * 30), -vertical]
    assert_close(in_space(TWO_LAYERS, source), (30 / 7 + vertical * 6.5, gradient, hessian))


@pytest.mark.parametrize(("x", "z"), [(12.0, 10.0), (0.5, 30.0), (150.0, 4.5)])
def test_direct_rays_match_thurber_23_and_24(x, z):
    def snell(crossing):
        return (
            crossing / np.hypot(crossing, 4) / 5
            - (x - crossing) / np.hypot(x - crossing, z - 4) / 7
        )

    crossing = brentq(snell, 0, x, xtol=1e-15)
    upper, lower = np.hypot(crossing, 4), np.hypot(x - crossing, z - 4)
    txx = 1 / (5 * upper / (4 / upper) ** 2 + 7 * lower / ((z - 4) / lower) ** 2)
    cotangent = (x - crossing) / (z - 4)
    time, _, hessian = in_space(TWO_LAYERS, np.array([x, 0, z]))
    expected = [upper / 5 + lower / 7, txx, -cotangent * txx, cotangent**2 * txx]
    np.testing.assert_allclose([time, hessian[0, 0], hessian[0, 2], hessian[2, 2]], expected, 1e-8)


def test_layer_over_half_space_reference_values():
    time, _, hessian = in_space(TWO_LAYERS, np.array([12.0, 0, 10]))
    assert time == pytest.approx(2.5452146, abs=5e-8)
    second = [hessian[0, 0], hessian[0, 2], hessian[2, 2]]
    np.testing.assert_allclose(second, [0.00348698, -0.00525261, 0.00791225], rtol=0, atol=5e-9)


@pytest.mark.parametrize("model", [CRUST, SLOW_ZONES, *map(random_model, range(3))])
@pytest.mark.parametrize("wave", [0, 1])
def test_first_arrivals_take_the_shortest_time(model, wave):
    geometries = np.r_[random_geometries(wave, 10), awkward_geometries(model)[72 + wave :: 19]]
    expected = [shortest_time_s(model, wave, *geometry) for geometry in geometries]
    np.testing.assert_allclose(evaluate(model, "PS"[wave], geometries)[0], expected, atol=2e-6)


def test_a_wave_runs_along_the_underside_of_a_fast_lid():
    time = evaluate(SLOW_ZONES, "P", [(5.0, 1.2, 1.3)])[0]
    np.testing.assert_allclose(time, 5 / 5.5 + 0.5 * np.sqrt(3.0**-2 - 5.5**-2))


@pytest.mark.parametrize("phase", CRUST.phases)
def test_source_and_receiver_can_change_places(phase):
    geometries = random_geometries(3, BATCH)
    there, back = (evaluate(SLOW_ZONES, phase, g) for g in (geometries, geometries[:, [0, 2, 1]]))
    assert_close([there[0], there[1][:, [0, 2, 1]]], back[:2])


@pytest.mark.parametrize("phase", CRUST.phases)
def test_times_are_continuous_across_interfaces(phase):
    # A crustal phase from a source in the mantle is the first arrival, so it steps at the Moho.
    interfaces_km = [2, 10, 20, 60] if phase[-1] in "gb" else CRUST.top_km[1:]
    at = np.array(list(itertools.product([0, 5, 60, 300], interfaces_km, [-1, 2, 12])))
    above, on, below = (
        evaluate(CRUST, phase, at + np.array([0, dz, 0]))[0] for dz in (-1e-9, 0, 1e-9)
    )
    np.testing.assert_allclose([above, below], [on, on], rtol=0, atol=1e-8)


@pytest.mark.parametrize("tabulate", [False, True])
def test_awkward_geometries_are_finite_and_alike_in_both_precisions(tabulate):
    geometries = np.r_[awkward_geometries(SLOW_ZONES), random_geometries(4, 64)].astype(np.float32)
    model = SLOW_ZONES.tabulated() if tabulate else SLOW_ZONES
    for phase in model.phases:
        double = evaluate(model, phase, geometries)
        single = evaluate(model, phase, geometries, np.float32)
        assert single[0].dtype == np.float32
        assert all(np.isfinite(result).all() for result in double + single)
        np.testing.assert_allclose(single[0], double[0], rtol=2e-6, atol=5e-6)
        np.testing.assert_allclose(single[1][-64:], double[1][-64:], atol=1e-4)


def test_the_table_follows_the_exact_rays():
    model = SLOW_ZONES
    geometries = np.r_[awkward_geometries(model), random_geometries(5, 76)]
    table = model.tabulated()
    for phase in model.phases:
        exact, fast = evaluate(model, phase, geometries), evaluate(table, phase, geometries)
        np.testing.assert_allclose(fast[0], exact[0], rtol=2e-5, atol=1e-6)
        np.testing.assert_allclose(fast[1][-76:], exact[1][-76:], atol=1e-4)
        # The fan has no curvature beyond its last ray, which is within 0.02° of level.
        inclined = np.abs(exact[1][:, 1:]).min(axis=1) > 1e-4
        inclined[:-76] = False
        np.testing.assert_allclose(fast[2][inclined], exact[2][inclined], rtol=0.03, atol=1e-4)
        np.testing.assert_array_equal(fast[3], exact[3])
    assert table.discontinuities_km == model.discontinuities_km == tuple(model.top_km[1:])


def test_named_branches_keep_to_their_layers():
    def head_s(layer, distance_km):
        vertical = np.sqrt(CRUST.vp_km_s[:layer] ** -2 - CRUST.vp_km_s[layer] ** -2)
        return distance_km / CRUST.vp_km_s[layer] + 2 * vertical @ np.diff(CRUST.top_km)[:layer]

    for phase, layer, distance_km in [
        ("Pg", 1, 100),
        ("Pg", 3, 400),
        ("P*", 3, 400),
        ("Pb", 3, 110),
        ("Pn", 4, 110),
    ]:
        time, _, _, exists = evaluate(CRUST, phase, [(distance_km, 0, 0)])
        assert exists[0]
        assert time[0] == pytest.approx(head_s(layer, distance_km))
    assert_close(*(evaluate(CRUST, phase, [(300, 40, 0)]) for phase in ("Pg", "P")))
    geometries = random_geometries(6, BATCH)
    first, *branches = (evaluate(CRUST, name, geometries)[0] for name in ("s", "Sg", "Sb", "Sn"))
    np.testing.assert_allclose(np.min(branches, axis=0), first)


@pytest.mark.parametrize("tabulate", [False, True])
@pytest.mark.parametrize("wave", [0, 1])
def test_pg_can_be_kept_to_the_upper_crust(tabulate, wave):
    usual, upper = (
        LayeredModel(CRUST.top_km, CRUST.vp_km_s, CRUST.vs_km_s, upper_crust_pg=switch)
        for switch in (False, True)
    )
    speeds_km_s, name = CRUST.velocities_km_s[:, wave], "PS"[wave]
    if tabulate:
        usual, upper = usual.tabulated(), upper.tabulated()
        assert jax.tree.structure(usual) == jax.tree.structure(upper)

    for model, layer, legs_km in [(upper, 2, [3, 13]), (usual, 3, [3, 13, 20])]:
        vertical = np.sqrt(speeds_km_s[:layer] ** -2 - speeds_km_s[layer] ** -2)
        head_s = 400 / speeds_km_s[layer] + vertical @ legs_km
        time, _, _, exists = evaluate(model, f"{name}g", [(400, 5, -1)])
        assert exists[0]
        assert time[0] == pytest.approx(head_s)
    for depth_km, twin in [(25, f"{name}b"), (40, name)]:
        geometries = [(10, depth_km, 0), (400, depth_km, 0), (400, 0, depth_km)]
        assert_close(*(evaluate(upper, phase, geometries) for phase in (f"{name}g", twin)))
    geometries = random_geometries(7, BATCH)
    for phase in (name, f"{name}b", f"{name}n"):
        assert_close(*(evaluate(model, phase, geometries) for model in (usual, upper)))


@pytest.mark.parametrize("vp_km_s", [[4, 5, 5.5, 6, 8, 8.2], [6.5, 6.6, 6.8, 7, 8, 8.2]])
def test_in_a_crust_of_one_part_the_switch_for_pg_changes_nothing(vp_km_s):
    models = (LayeredModel(CRUST.top_km, vp_km_s, upper_crust_pg=on) for on in (False, True))
    assert_close(*(evaluate(model, "Pg", random_geometries(8, BATCH)) for model in models))


def test_pn_gives_way_to_the_reflection_inside_the_critical_distance():
    thickness_km, vp_km_s = np.diff(CRUST.top_km)[:4], CRUST.vp_km_s[:4]
    critical_km = 2 * thickness_km @ np.tan(np.arcsin(vp_km_s / 8))
    geometries = [(0, 0, 0), (critical_km - 0.01, 0, 0), (critical_km + 0.01, 0, 0), (5, 40, 0)]
    time, gradient, _, exists = evaluate(CRUST, "Pn", geometries)
    assert exists.tolist() == [False, False, True, True]
    assert time[0] == pytest.approx(2 * (thickness_km / vp_km_s).sum())
    np.testing.assert_allclose(gradient[1], gradient[2], atol=1e-4)


def test_a_model_without_a_mantle_reads_pn_as_the_first_arrival():
    model, geometries = (
        LayeredModel(CRUST.top_km, *CRUST.velocities_km_s.T * 0.7),
        random_geometries(7, 50),
    )
    for phase in ("Pg", "Pb", "Pn"):
        assert_close(evaluate(model, phase, geometries), evaluate(model, "P", geometries))


def test_derivatives_with_respect_to_the_layers_match_finite_differences():
    geometries = np.r_[random_geometries(8, 14), [(3, 3, 3), (0, 12, -1)]]
    phases = np.arange(16) % 8

    def total_s(values):
        model = LayeredModel(values[:6], values[6:12], vp_vs=values[12])
        return jax.vmap(time_s, (None, 0, 0))(model, phases, geometries).sum()

    @jax.jit
    def along(values, direction):
        return jax.jvp(jax.value_and_grad(total_s), (values,), (direction,))

    values = np.r_[CRUST.top_km, CRUST.vp_km_s, 1.75]
    for direction in np.eye(13):
        (_, gradient), (slope, curvature) = along(values, direction)
        high, low = (along(values + h * direction, direction)[0] for h in (1e-4, -1e-4))
        np.testing.assert_allclose(
            [gradient @ direction, slope], (high[0] - low[0]) / 2e-4, 1e-6, 1e-7
        )
        np.testing.assert_allclose(curvature, (high[1] - low[1]) / 2e-4, 1e-6, 1e-7)


def test_the_rough_model_is_close_and_can_be_made_under_jit():
    geometries = random_geometries(9, BATCH)
    rough_s = jax.jit(jax.vmap(lambda m, g: time_s(m.rough(), 0, g), (None, 0)))(CRUST, geometries)
    np.testing.assert_allclose(rough_s, evaluate(CRUST, "P", geometries)[0], rtol=0.01)


def test_s_follows_the_ratio_and_only_given_values_are_leaves():
    model = LayeredModel.half_space(6.0, vp_vs=1.5, frame=Cartesian())
    gradient = jax.jit(jax.grad(time_s))(model, 1, (3.0, 4.0, 0.0))
    assert gradient.vs_km_s is None
    assert_close([gradient.vp_km_s, gradient.vp_vs], [-5 * 1.5 / 36, 5 / 6])
    assert model.frame == Cartesian()
    assert model.tabulated() is model


def test_without_elevation_sensors_are_at_sea_level():
    model = LayeredModel.half_space(5.0, elevation=False)
    assert time_s(model, 0, (3.0, 4.0, -2.0)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"top_km": [], "vp_km_s": []}, "1 to 200 layers"),
        ({"top_km": [0, 0]}, "layer 2: tops must increase"),
        ({"top_km": [0, np.nan]}, "not a depth"),
        ({"vp_km_s": [5]}, "shape"),
        ({"vp_km_s": [5000, 6000]}, "layer 1: the P velocity"),
        ({"vp_km_s": ["fast", 6]}, "must hold numbers"),
        ({"vs_km_s": [0, 3]}, "water"),
        ({"vs_km_s": [3, 6.5]}, "not below"),
        ({"vp_vs": 0.58}, "above 1"),
    ],
)
def test_impossible_models_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        LayeredModel(**{"top_km": [0, 5], "vp_km_s": [5, 6], **arguments})
