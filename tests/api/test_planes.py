import tracemalloc

import numpy as np
import pytest

import jaxloc
from tests import half_space
from tests.commands import exit_code
from tests.half_space import AROUND


@pytest.fixture(scope="module")
def india():
    example = jaxloc.example("india")
    event = jaxloc.locate(example.picks, example.stations, **example.options).event()
    return jaxloc.residual_planes(event, ["north", "depth"], nodes=101, depth_range_km=(0, 200))


def test_every_section_holds_the_closed_form_misfit_and_the_whole_limit():
    event = half_space.shallow_event()
    planes = jaxloc.residual_planes(event, azimuth_deg=30, volume=True, nodes=21)
    centre = np.array([*event.hypocentre.coordinates, event.hypocentre.depth_km])
    for name in ("map", "east", "north", "azimuth", "volume"):
        grid, misfit = planes.sections[name]
        expected = half_space.chi2(event, AROUND, centre + grid.steps()[..., :3])
        np.testing.assert_allclose(misfit, expected, rtol=1e-6)
        assert misfit[[0, -1]].min() > planes.limit
        assert misfit[..., -1].min() > planes.limit
    east_km, north_km = planes.sections["azimuth"].grid.steps()[-1, 0, :2]
    assert np.degrees(np.arctan2(east_km, north_km)) == pytest.approx(30)


def test_in_a_linear_problem_the_contour_is_the_ellipse():
    planes = jaxloc.residual_planes(half_space.precise_event(), ["map", "east", "north"], nodes=61)
    for grid, misfit in planes.sections.values():
        near = misfit < 2 * planes.limit
        np.testing.assert_allclose(misfit[near], planes.linear_misfit(grid)[near], rtol=0.01)


def test_the_indian_depth_profile_matches_taup_and_has_its_kink_on_the_moho(india):
    grid, misfit = india.sections["depth"]
    found = np.interp([0, 20, 50, 100], grid.depth_km, misfit)
    np.testing.assert_allclose(found, [6.077, 4.849, 4.712, 7.387], atol=0.02)
    assert grid.depth_km[misfit.argmin()] == pytest.approx(35, abs=1.1)
    assert 35 in india.discontinuities_km


def test_the_indian_valley_turns_at_the_moho_unlike_the_ellipse(india):
    grid, misfit = india.sections["north"]
    north_km = np.interp([0, 35, 100], grid.depth_km, grid.y_km[misfit.argmin(0)])
    assert north_km[1] + 3 < north_km[0] < north_km[2]
    inside, in_ellipse = misfit < india.limit, india.linear_misfit(grid) < india.limit
    assert (inside ^ in_ellipse).sum() > 0.2 * inside.sum()


def test_a_volume_needs_little_more_memory_than_its_answer():
    event = half_space.precise_event()
    jaxloc.residual_planes(event, ["map"], nodes=5)
    tracemalloc.start()
    misfit = jaxloc.residual_planes(event, ["volume"], nodes=81).sections["volume"].misfit
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * misfit.nbytes


def test_a_held_depth_leaves_the_map_and_the_profile():
    event = half_space.locate(fix_depth_km=8).event()
    assert list(jaxloc.residual_planes(event, nodes=11).sections) == ["map", "depth"]
    with pytest.raises(jaxloc.InputError, match="map, depth"):
        jaxloc.residual_planes(event, ["east"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nodes": 400, "volume": True}, "beyond the limit"),
        ({"nodes": 1}, "5 or more"),
        ({"half_width_km": -1}, "positive"),
        ({"depth_range_km": (-5, 5)}, "within the bounds"),
        ({"sections": ["azimuth"]}, "degrees"),
    ],
)
def test_bad_grids_are_refused(options, cause):
    with pytest.raises(jaxloc.InputError, match=cause):
        jaxloc.residual_planes(half_space.precise_event(), **options)


def test_the_command_saves_its_figure_and_grids(tmp_path):
    figure, grids = tmp_path / "planes.svg", tmp_path / "planes.npz"
    asked = ["--nodes", "11", "--half-width", "2", "--path", "lm", "--figure", str(figure)]
    assert (
        exit_code(
            ["planes", *half_space.write(tmp_path, half_space.tables()), *asked, "-o", str(grids)]
        )
        == 0
    )
    assert "<!-- lm -->" in figure.read_text()
    with np.load(grids) as saved:
        assert saved["format"] == 1
        assert saved["east_misfit"].shape == (11, 11)
        assert saved["east_x_km"][[0, -1]].tolist() == [-2, 2]
