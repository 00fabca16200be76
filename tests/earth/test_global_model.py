import dataclasses
import itertools
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from ellipticipy import ellipticity_correction
from numpy.testing import assert_allclose
from obspy.taup import TauPyModel

from jaxloc.earth.geometry import KM_PER_DEG, MEAN_RADIUS_KM, Geographic, Vector
from jaxloc.earth.model import Ray
from jaxloc.earth.phases import PHASES
from jaxloc.io.global_models import load_global_model

BATCH = 4096
FRAME = Geographic()


def rays(phase, distance_deg, depth_km, elevation_km=0.0, latitude_deg=30.0, azimuth_deg=50.0):
    """Rays from a geocentric latitude, flattened."""
    index = np.vectorize(PHASES.index)(phase)
    angles = map(np.radians, (distance_deg, latitude_deg, azimuth_deg))
    index, depth_km, elevation_km, angle, latitude, azimuth = (
        values.ravel() for values in np.broadcast_arrays(index, depth_km, elevation_km, *angles)
    )
    source = Vector(np.cos(latitude), 0 * latitude, np.sin(latitude))
    north, east = np.cos(azimuth), np.sin(azimuth)
    heading = Vector(-source.z * north, east, source.x * north)
    receiver = source.scaled(np.cos(angle)).plus(heading, np.sin(angle))
    distance_km = np.degrees(angle) * KM_PER_DEG
    return Ray(
        index, distance_km, 1.0 * depth_km, -1.0 * elevation_km, source, receiver, 0 * index - 1
    )


def batched(function):
    """Every batch is padded to one size, so that each function compiles once."""
    compiled = eqx.filter_jit(
        eqx.filter_vmap(lambda m, ray, more: function(m, ray, *more), in_axes=(None, 0, None))
    )

    def call(model, ray, *more):
        count = len(ray.phase)
        assert count <= BATCH
        answer = compiled(model, jax.tree.map(lambda leaf: np.resize(leaf, BATCH), ray), more)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], answer)

    return call


time_s = batched(lambda model, ray: model.travel_time_s(ray))
rough_time_s = batched(lambda model, ray: model.rough().travel_time_s(ray))
exists = batched(lambda model, ray: model.exists(ray))
time_error_s = batched(lambda model, ray: model.time_error_s(ray))
direction = batched(lambda model, ray: (model.backazimuth_deg(ray), model.slowness_s_per_deg(ray)))


@batched
def expansion(model, ray, offset_km):
    """Time, gradient and Hessian in east, north and depth, at a source moved by `offset_km`."""

    def moved_s(km):
        source = FRAME.nudge(ray.source, km[0], km[1])
        distance_km = FRAME.distance_km(source, ray.receiver)
        changes = {"source": source, "distance_km": distance_km, "depth_km": ray.depth_km + km[2]}
        return model.travel_time_s(dataclasses.replace(ray, **changes))

    def gradient(km):
        time_s, slopes = jax.vmap(lambda axis: jax.jvp(moved_s, (km,), (axis,)))(jnp.eye(3))
        return slopes, (time_s[0], slopes)

    hessian, lower_orders = jax.jacfwd(gradient, has_aux=True)(offset_km)
    return *lower_orders, hessian


@pytest.fixture(scope="module")
def model():
    return load_global_model("ak135")


@pytest.fixture(scope="module")
def plain():
    return load_global_model("ak135", ellipticity=False, elevation=False)


@pytest.fixture(scope="module")
def scattered(model):
    """Rays of every phase, at random places where it exists."""
    random, count = np.random.default_rng(0), BATCH
    reach = random.choice([0.04, 1.0], count)
    ray = rays(
        random.choice(PHASES, count),
        *(random.uniform(0, (180, 700), (count, 2)).T * reach),
        *random.uniform((-1, -90, 0), (4, 90, 360), (count, 3)).T,
    )
    keep = exists(model, ray)
    assert set(ray.phase[keep]) == set(range(len(PHASES)))
    return jax.tree.map(lambda leaf: leaf[keep], ray)


def test_derivatives_agree_with_finite_differences(model, scattered):
    def at(km):
        return expansion(model, scattered, np.asarray(km))

    _, gradient, hessian = at(np.zeros(3))
    for axis, step_km in enumerate(1e-3 * np.eye(3)):
        (ahead_s, ahead, _), (behind_s, behind, _) = at(step_km), at(-step_km)
        assert_allclose((ahead_s - behind_s) / 2e-3, gradient[:, axis], atol=1e-7)
        assert_allclose((ahead - behind) / 2e-3, hessian[:, axis], atol=1e-7, rtol=1e-3)


def test_everything_is_finite_at_the_edges(model):
    grid = np.ix_(PHASES, [0, 1e-7, 90, 180], [-30, 0, 35, 700, 750], [0, 2], [0, 90])
    assert all(np.isfinite(part).all() for part in expansion(model, rays(*grid), np.zeros(3)))


def test_curvature_beneath_a_station_is_that_of_a_straight_ray(plain):
    _, _, (hessian,) = expansion(plain, rays("P", 0, 10), np.zeros(3))
    assert_allclose(np.diag(hessian), (1 / 58, 1 / 58, 0), atol=1e-4)


def test_float32_gives_the_same_times(model, scattered):
    with jax.enable_x64(False):
        single_s = time_s(model, scattered)
    assert single_s.dtype == np.float32
    assert_allclose(single_s, time_s(model, scattered), atol=2e-3)


def test_the_kink_at_the_moho_is_sharp(plain):
    _, gradient, _ = expansion(plain, rays("P", 5, [34.99, 35.01]), np.zeros(3))
    assert_allclose(gradient[:, 2], (-np.sqrt(6.5**-2 - 8.04**-2), 0), atol=0.007)


@pytest.mark.parametrize("phase", ["P", "S", "Pg", "Pb", "Pn", "Sg", "Sn", "PcP", "PKPdf"])
def test_time_never_jumps_at_a_discontinuity_or_at_sea_level(model, phase):
    depths_km, distances_deg = np.ix_([0, *model.discontinuities_km], np.linspace(2, 180, 300))
    above_s, below_s = (
        time_s(model, rays(phase, distances_deg, depths_km + z)) for z in (-1e-4, 0)
    )
    arrives = exists(model, rays(phase, distances_deg, depths_km - 1e-4))
    assert_allclose(above_s[arrives], below_s[arrives], atol=0.01)


def test_time_at_a_high_station_is_continuous_where_branches_cross(model):
    distances_deg, step_deg = np.linspace(1, 2, BATCH, retstep=True)
    slowness = np.diff(time_s(model, rays("P", distances_deg, 2, elevation_km=4))) / step_deg
    assert_allclose((slowness.min(), slowness.max()), KM_PER_DEG / np.array([8.04, 5.8]), rtol=0.01)


def test_a_near_station_is_reached_in_a_straight_line():
    model = load_global_model("ak135", ellipticity=False)
    across_km, depth_km, height_km = np.ix_([0, 0.5, 4], [2, 10], [-1, 0, 3])
    found_s = time_s(model, rays("P", across_km / KM_PER_DEG, depth_km, height_km))
    assert_allclose(found_s, np.hypot(across_km, depth_km + height_km).ravel() / 5.8, atol=3e-3)


def chord_km(across_km, depth_km, height_km):
    radii_km2 = (MEAN_RADIUS_KM - depth_km) * (MEAN_RADIUS_KM + height_km)
    half_angle = across_km / (2 * MEAN_RADIUS_KM)
    return np.sqrt((depth_km + height_km) ** 2 + 4 * radii_km2 * np.sin(half_angle) ** 2).ravel()


@pytest.mark.parametrize(("phase", "speed_km_s"), [("P", 5.8), ("Pg", 5.8), ("S", 3.46)])
def test_a_source_above_level_with_or_below_a_station_sends_a_straight_ray(phase, speed_km_s):
    model = load_global_model("ak135", ellipticity=False)
    across_km, *ends_km = np.ix_(
        [0, 0.01, 0.6, 2, 5, 20, 70], [-5, -3, -1, -1e-3, 0, 1e-3, 0.5], [-3, -0.5, 0, 1, 3, 5]
    )
    found_s = time_s(model, rays(phase, across_km / KM_PER_DEG, *ends_km))
    assert_allclose(found_s, chord_km(across_km, *ends_km) / speed_km_s, atol=1e-3)


def test_derivatives_about_sea_level_are_those_of_a_straight_ray():
    model = load_global_model("ak135", ellipticity=False)
    places = np.meshgrid([0, 0.6, 5, 40], [-3, -1.8, -1e-3, 0, 0.5], [-1, 1, 3.5])
    north_km, depth_km, height_km = (values.ravel() for values in places)
    ray = rays("P", north_km / KM_PER_DEG, depth_km, height_km, azimuth_deg=180)
    _, gradient, hessian = expansion(model, ray, np.zeros(3))
    offset_km = np.c_[0 * north_km, north_km, depth_km + height_km]
    length_km = np.linalg.norm(offset_km, axis=1, keepdims=True)
    unit = offset_km / length_km
    across = np.eye(3) - unit[:, None] * unit[..., None]
    assert_allclose(gradient, unit / 5.8, atol=1e-3)
    assert_allclose(hessian, across / (5.8 * length_km[..., None]), atol=1e-3, rtol=0.01)


@pytest.mark.parametrize("double", [False, True])
def test_everything_is_finite_where_a_source_meets_a_station_or_sea_level(model, double):
    grid = np.ix_(PHASES, [0, 1e-7, 0.01, 1], [-3, -1, 0, 1, 3], [-3, -1, 0, 1, 3])
    with jax.enable_x64(double):
        assert all(np.isfinite(part).all() for part in expansion(model, rays(*grid), np.zeros(3)))


@pytest.mark.parametrize(("phase", "distance_deg"), [("P", 1.6), ("Pn", 1), ("P", 40)])
def test_a_refracted_wave_from_above_sea_level_arrives_from_below(phase, distance_deg):
    model = load_global_model("ak135", ellipticity=False)
    # By reciprocity, raising the source delays it as much as raising the station does.
    level_s, *raised_s = time_s(model, rays(phase, distance_deg, [0, -2, 0, -2], [0, 0, 2, 2]))
    delay_s = raised_s[1] - level_s
    assert delay_s > 0.2
    assert_allclose(raised_s - level_s, np.array([1, 1, 2]) * delay_s, atol=5e-3)


@pytest.mark.parametrize("distance_deg", [0.05, 0.5, 1])
def test_time_is_smooth_in_depth_through_sea_level(model, distance_deg):
    depths_km, step_km = np.linspace(-4, 4, BATCH, retstep=True)
    times_s, gradient, _ = expansion(model, rays("S", distance_deg, depths_km, 3), np.zeros(3))
    assert_allclose(np.diff(times_s) / step_km, gradient[1:, 2], atol=2e-4)


@pytest.mark.parametrize(
    ("phase", "distance_deg", "depth_km", "expected"),
    [
        ("P", 0, 0, True), ("P", 130, 700, True), ("P", 170, 0, False), ("P", 30, 701, False),
        ("P", 30, -20, True), ("pP", 40, 0, True), ("sS", 40, -1, True), ("pP", 10, 600, False),
        ("Pn", 0.3, 5, False), ("Sn", 15, 60, True), ("Pn", 40, 5, False), ("Pn", 10, 500, False),
        ("Pg", 10, 30, True), ("Pg", 1, 36, False), ("Sg", 13, 5, False), ("Lg", 20, 10, True),
        ("Lg", 20, 100, False), ("PKPdf", 180, 0, True), ("PKPdf", 100, 0, False),
        ("PKPbc", 160, 0, False), ("Pdiff", 90, 0, False), ("PcP", 0, 0, True),
        ("Rg", 2, 0, True), ("Rg", 4.9, 5, True), ("Rg", 2, 5.3, False), ("Rg", 5.1, 0, False),
        ("pPKPdf", 130, 0, True), ("pPKPab", 180, 700, True), ("PKKPdf", 0, 0, True),
    ],
)  # fmt: skip
def test_where_phases_exist(model, phase, distance_deg, depth_km, expected):
    assert exists(model, rays(phase, distance_deg, depth_km)) == expected


@pytest.mark.parametrize(
    ("family", "taup_names"),
    [
        ("pPKP", ["pPKP", "pPKIKP"]), ("sPKP", ["sPKP", "sPKIKP"]),
        ("SKP", ["SKP", "SKIKP"]), ("PKKP", ["PKKP", "PKIKKIKP"]),
    ],
)  # fmt: skip
def test_core_branches_are_all_of_taups_arrivals_and_no_others(plain, family, taup_names):
    taup, phases = TauPyModel("ak135"), [family + branch for branch in ("df", "bc", "ab")]
    for depth_km, distance_deg in itertools.product((15, 550), (20, 85, 112, 135, 149, 160)):
        arrivals = taup.get_travel_times(depth_km, distance_deg, taup_names)
        ray = rays(phases, distance_deg, depth_km)
        found_s = np.sort(time_s(plain, ray)[exists(plain, ray)])
        assert found_s.tolist() == pytest.approx([each.time for each in arrivals], abs=0.01)


def test_pkkp_arrives_from_the_far_side(model):
    ray = rays(["PKKPbc", "PKKPbc", "PP"], 95, 10, latitude_deg=0, azimuth_deg=[90, 270, 90])
    arrivals = [TauPyModel("ak135").get_travel_times(10, 95, [name])[0] for name in ("PKKP", "PP")]
    expected = np.repeat([arrival.ray_param_sec_degree for arrival in arrivals], (2, 1))

    class Lateral(type(model)):
        varies_laterally = True

    for each in (model, Lateral(model.table, model.elevation_weight, model.encoded_name)):
        backazimuth_deg, slowness = direction(each, ray)
        assert_allclose(backazimuth_deg, (90, -90, -90), atol=0.01)
        assert_allclose(slowness, expected, atol=0.03)


@pytest.mark.parametrize(("phase", "distance_deg"), [("SKP", 140), ("PKKP", 95), ("sPKP", 150)])
def test_core_phases_climb_to_a_station_as_p(model, phase, distance_deg):
    first = TauPyModel("ak135").get_travel_times(100, distance_deg, [phase])[0]
    level_s, raised_s = time_s(model, rays(f"{phase}bc", distance_deg, 100, [0, 3]))
    expected_s = 3 * np.cos(np.radians(first.incident_angle)) / 5.8
    assert raised_s - level_s == pytest.approx(expected_s, abs=2e-3)


def test_rg_runs_along_the_surface_at_its_group_velocity(model):
    distance_deg, height_km = np.meshgrid([0.5, 2, 5], [0, 2])
    found_s = time_s(model, rays("Rg", distance_deg, 0, height_km))
    assert_allclose(found_s, distance_deg.ravel() * KM_PER_DEG / 3, rtol=3e-3)


def test_crustal_phases_keep_their_speed(plain):
    phases, speeds_km_s = ["Pg", "Pb", "Sg", "Lg"], [5.8, 6.5, 3.46, 3.5]
    for depth_km in (5, 30):
        near_s, far_s = (time_s(plain, rays(phases, deg, depth_km)) for deg in (5, 11))
        assert_allclose(6 * KM_PER_DEG / (far_s - near_s), speeds_km_s, rtol=0.01)


def test_ellipticity_agrees_with_ellipticipy(model, plain):
    taup, random = TauPyModel("ak135"), np.random.default_rng(1)
    cases = {
        "P": 47,
        "S": 71,
        "pP": 83,
        "PP": 121,
        "ScP": 33,
        "PKiKP": 64,
        "SKS": 102,
        "Pdiff": 111,
    }
    for phase, distance_deg in cases.items():
        depth_km, latitude, azimuth = random.uniform((0, -90, 0), (600, 90, 360))
        first = taup.get_ray_paths(depth_km, distance_deg, [phase])[0]
        expected_s = ellipticity_correction(first, azimuth=azimuth, source_latitude=latitude)
        ray = rays(phase, distance_deg, depth_km, 0, latitude, azimuth)
        assert_allclose(time_s(model, ray) - time_s(plain, ray), expected_s, atol=0.01)


@pytest.mark.parametrize(
    ("phase", "taup_name", "distance_deg"),
    [
        ("pPKPdf", "pPKIKP", 133), ("sPKPab", "sPKP", 165), ("SKPdf", "SKIKP", 122),
        ("SKPbc", "SKP", 144), ("PKKPbc", "PKKP", 85), ("PKKPdf", "PKIKKIKP", 50),
    ],
)  # fmt: skip
def test_ellipticity_of_core_phases(model, plain, phase, taup_name, distance_deg):
    (arrival,) = TauPyModel("ak135").get_ray_paths(200, distance_deg, [taup_name])
    azimuths_deg = np.array([20, 100, 215])
    leaving_deg = (azimuths_deg + 180 * (arrival.purist_distance > 180)) % 360
    expected_s = [
        ellipticity_correction(arrival, azimuth=a, source_latitude=40) for a in leaving_deg
    ]
    ray = rays(phase, distance_deg, 200, 0, 40, azimuths_deg)
    assert_allclose(time_s(model, ray) - time_s(plain, ray), expected_s, atol=0.01)


@pytest.mark.parametrize(("phase", "distance_deg"), [("PKKPdf", 50), ("PKKPab", 115)])
def test_the_major_arc_takes_as_long_in_both_directions(model, phase, distance_deg):
    there = rays(phase, distance_deg, 0, latitude_deg=40, azimuth_deg=[20, 100, 215])
    back = dataclasses.replace(there, source=there.receiver, receiver=there.source)
    assert_allclose(time_s(model, there), time_s(model, back), atol=0.02)


def test_each_term_agrees_with_locoo3d(reference_data, model, plain):
    folder = reference_data / "locoo3d"
    log = (folder / "svalbard-2018/locoo3d_output_original.txt").read_text()
    rows = [line.split() for line in log.rpartition("Base_model")[2].splitlines()[1:7]]
    stations = pd.read_csv(folder / "csv/stations.csv", index_col=0).loc[[row[1] for row in rows]]
    source = FRAME.position(np.full(6, 79.5263), 2.7093)
    receiver = FRAME.position(stations.latitude.to_numpy(), stations.longitude.to_numpy())
    distance_deg = np.asarray(FRAME.distance_km(source, receiver)) / KM_PER_DEG
    ray = rays([row[2] for row in rows], distance_deg, 0, stations.elevation_m.to_numpy() / 1000)
    ray = dataclasses.replace(ray, source=source, receiver=receiver)
    base_s, ellipticity_s, elevation_s = np.array([row[6:9] for row in rows], float).T
    at_sea_level_s = time_s(load_global_model("ak135", elevation=False), ray)
    # LocOO3D's own ak135 tables are up to 50 ms slower than TauP on the core phases.
    assert_allclose(time_s(plain, ray), base_s, atol=0.06)
    assert_allclose(at_sea_level_s - time_s(plain, ray), ellipticity_s, atol=0.02)
    assert_allclose(time_s(model, ray) - at_sea_level_s, elevation_s, atol=1e-3)


def test_the_rough_model_follows_the_table(plain, scattered):
    errors_s = np.abs(rough_time_s(plain, scattered) - time_s(plain, scattered))
    assert np.quantile(errors_s, 0.95) < 0.3


def test_model_error_is_what_the_manual_states(model):
    manual = (Path(__file__).parents[2] / "docs/global-models.md").read_text("utf-8")
    distances, _, sigmas = manual[manual.index("| Distance, °") :].splitlines()[:3]
    knots = [
        (float(degrees), float(sigma_s))
        for cell, sigma_s in zip(distances.split("|")[2:-1], sigmas.split("|")[2:-1], strict=True)
        for degrees in re.findall(r"\d+", cell)
    ]
    distance_deg = np.linspace(0, 180, 500)
    p_s = np.interp(distance_deg, *zip(*knots, strict=True))
    expected_s = {"P": p_s, "S": 1.8 * p_s, "pP": 1.5 * p_s, "PKPdf": 1.4, "Lg": 1.5 + distance_deg}
    expected_s |= {"pPKPdf": 2.1, "SKPbc": 2.5, "PKKPbc": 2.0, "Rg": 1.5 + 3 * distance_deg}
    for phase, sigma_s in expected_s.items():
        assert_allclose(time_error_s(model, rays(phase, distance_deg, 0)), sigma_s, err_msg=phase)


def test_model_error_is_near_that_of_locoo3d(reference_data, model):
    log = (reference_data / "locoo3d/svalbard-2018/locoo3d_output_original.txt").read_text()
    places, errors = (
        np.array([line.split() for line in log.rpartition(heading)[2].splitlines()[1:7]])
        for heading in ("W_Resid", "Model_uncert")
    )
    ray = rays(errors[:, 2], places[:, 12].astype(float), 0)
    assert_allclose(time_error_s(model, ray), errors[:, 5].astype(float), rtol=0.1)


def test_bundled_models_share_compiled_code(model):
    other = load_global_model("iasp91", ellipticity=False, elevation=False)
    assert (model.name, other.name, model.phases) == ("ak135", "iasp91", PHASES)
    assert eqx.tree_equal(*(jax.tree.map(jnp.shape, each) for each in (model, other)))


def test_loading_imports_neither_obspy_nor_scipy_splines():
    code = (
        "import sys; from jaxloc.io.global_models import load_global_model as load; "
        "load('ak135'); sys.exit(len({'obspy', 'scipy.interpolate'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
