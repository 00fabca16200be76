"""3-D models, their projections, lattices and splines: all that needs no solving."""

import jax
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import jaxloc
from jaxloc.earth.gridded import splines
from jaxloc.earth.gridded.lattice import USUAL_NODES, plan_lattice
from tests.gridded import nodes_km

BOX = [-40, 40], [-30, 30], [0, 20]
UNIFORM = np.full((2, 2, 2), 6.0)


def test_velocity_is_trilinear_and_beyond_an_edge_is_the_edges():
    random = np.random.default_rng(0)
    axes_km = [np.cumsum(random.uniform(1, 9, n)) for n in (5, 4, 6)]
    vp_km_s, places_km = random.uniform(4, 7, (5, 4, 6)), random.uniform(-5, 40, (200, 3))
    inside_km = places_km.clip(*np.array([km[[0, -1]] for km in axes_km]).T)
    expected = RegularGridInterpolator(axes_km, vp_km_s)(inside_km)
    found = jaxloc.GridModel(*axes_km, vp_km_s, vp_vs=2).velocities_at(*places_km.T)
    np.testing.assert_allclose(found, np.c_[expected, expected / 2])


def test_geographic_nodes_are_at_their_latitudes_and_longitudes_across_the_antimeridian():
    axes = [-44, -42.5, -40], [178, 179, 181, 183], [0, 30]
    vp_km_s = np.random.default_rng(0).uniform(5, 7, (3, 4, 2))
    found = jaxloc.GridModel.geographic(*axes, vp_km_s).velocities_at(*nodes_km(*axes).T)
    np.testing.assert_allclose(found[..., 0].T, vp_km_s, atol=1e-6)


def test_layers_keep_their_sharp_interfaces():
    layers = jaxloc.LayeredModel([0, 4, 30, 80], [5, 6.2, 8, 8.2], [2.8, 3.6, 4.6, 4.7])
    model = jaxloc.GridModel.from_layers(layers, [35, 36], [-121, -120], floor_km=50)
    found = model.velocities_at(35.5, -120.5, np.array([-2, 3.99, 4, 29.99, 30, 50]))
    np.testing.assert_allclose(found, layers.velocities_km_s[[0, 0, 1, 1, 2, 2]])
    assert model.max_depth_km == 50


# Where NonLinLoc's Grid2Time puts a station at 61.3 N, 149.4 W, for each of its transforms.
@pytest.mark.parametrize(
    ("options", "place_km"),
    [
        ({"kind": "SIMPLE"}, (43.135202, 16.692784)),
        ({"kind": "SDC"}, (43.412937, 16.644329)),
        (
            {"kind": "LAMBERT", "ellipsoid": "Clarke-1880", "parallels": (60, 62)},
            (43.330749, 16.838179),
        ),
        ({}, (43.334963, 16.840887)),
        ({"ellipsoid": "Bessel", "false_easting_m": 20000, "scale": 0.9996}, (61.438492, 8.379846)),
        ({"kind": "AZIMUTHAL_EQUIDIST"}, (43.245326, 16.844842)),
    ],
)
def test_projections_are_nonlinlocs(options, place_km):
    projection = jaxloc.MapProjection(61, -150, rotation_deg=25, **options)
    np.testing.assert_allclose(projection.geographic(*place_km), (61.3, -149.4), atol=2e-5)
    axes_km = [[km - 100, km + 60] for km in place_km]
    outline = jaxloc.GridModel(*axes_km, [0, 9], UNIFORM, projection=projection).outline
    position = outline.frame.position(61.3, -149.4)
    np.testing.assert_allclose(outline.places_km(position), place_km, atol=1e-3)
    np.testing.assert_allclose(outline.position(np.array(place_km)), position, atol=3e-7)
    assert not outline.holds(outline.frame.position(-61.3, 30.6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0], *BOX[1:], UNIFORM), "x_km must increase"),
        ((*BOX[:2], [0], UNIFORM), "at least two nodes"),
        ((*BOX[:2], [0, 20000], UNIFORM), "not a depth in km"),
        ((*BOX, UNIFORM[0]), r"vp_km_s has the shape \(2, 2\)"),
        ((*BOX, 1000 * UNIFORM), r"node \(0, 0, 0\): the P velocity, 6000"),
        ((*BOX, np.nan * UNIFORM), "the P velocity, nan"),
        ((*BOX, UNIFORM, UNIFORM), "not below the P velocity"),
        ((*BOX, UNIFORM, 0 * UNIFORM), "air and water"),
    ],
)
def test_impossible_models_are_refused(arguments, message):
    with pytest.raises(jaxloc.InputError, match=message):
        jaxloc.GridModel(*arguments)


def test_a_model_about_a_pole_is_refused():
    with pytest.raises(jaxloc.InputError, match="too wide or too near a pole"):
        jaxloc.GridModel.geographic([70, 89.5], [-80, 80], [0, 9], UNIFORM)


@pytest.mark.parametrize("seed", range(8))
def test_a_lattice_covers_its_model_and_numbers_its_own_nodes(seed):
    random = np.random.default_rng(seed)
    scale_km = 10 ** random.uniform(-3, 1)
    inner = [np.cumsum(random.uniform(1, 6, random.integers(2, 30))) for _ in range(3)]
    axes_km = [scale_km * np.r_[km[0] - 300, km, km[-1] + 400] for km in inner]
    model = jaxloc.GridModel(*axes_km, np.full([len(km) for km in axes_km], 6.0))
    places_km = scale_km * random.uniform(-20, 60, (1 + seed, 3))
    lattice = plan_lattice(model, places_km)
    assert lattice.size <= USUAL_NODES
    starts_km = axes_km[0][0], axes_km[1][0], places_km[:, 2].min()
    for ruler, start_km, km in zip(lattice, starts_km, axes_km, strict=True):
        assert ruler.nodes_km[0] <= start_km + 1e-4 * scale_km
        assert ruler.nodes_km[-1] >= km[-1] - 1e-3 * scale_km
        np.testing.assert_allclose(ruler.number(ruler.nodes_km), range(ruler.count), atol=1e-6)


def test_a_given_spacing_holds_far_from_a_lone_station_as_far_as_there_is_room():
    def even_width_km(count):
        axes_km = range(count), range(count), range(31)
        model = jaxloc.GridModel(*axes_km, np.full((count, count, 31), 6.0))
        ruler = plan_lattice(model, np.array([[20.0, 20, 0]]), 1).x
        return ruler.last_km - ruler.first_km

    assert even_width_km(101) == 100
    assert 150 < even_width_km(401) < 300


def test_the_spline_is_exact_for_cubics_and_has_two_continuous_derivatives():
    shape = 9, 8, 10

    @jax.jit
    def expand(flat, at):
        def value(at):
            return splines.interpolate(flat, np.int32(0), shape, tuple(at))

        return value(at), jax.jacfwd(jax.jacfwd(value))(at)

    def cubic(at):
        return at[..., 0] ** 3 - at.prod(-1) + at[..., 2] ** 2

    flat = splines.coefficients(cubic(nodes_km(*map(range, shape)))).ravel()
    assert expand(flat, at := np.array([3.3, 4.9, 5.1]))[0] == pytest.approx(cubic(at))
    flat = splines.coefficients(np.random.default_rng(0).normal(size=shape)).ravel()
    for node in np.array([[3.0, 4, 5], [0, 7, 9]]):
        before, after = (expand(flat, node + nudge)[1] for nudge in (-1e-7, 1e-7))
        np.testing.assert_allclose(before, after, atol=1e-4)
