"""Figures put their data where the axes say, on inputs whose shapes are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxloc
from tests import half_space
from tests.figures import pixels_of

CENTRE = jaxloc.Hypocentre.cartesian(0.0, 0.0, 10.0)


def ellipse_region(east_km, north_km, centre=CENTRE):
    """An ellipse of these semi-axes at 90%, and one of half the size at 50%."""
    x_km, y_km = (np.linspace(-1.5, 1.5, 61) * reach_km for reach_km in (east_km, north_km))
    statistic = 4 * ((x_km[:, None] / east_km) ** 2 + (y_km / north_km) ** 2)
    return jaxloc.Region(jaxloc.Grid(centre, x_km, y_km), statistic, {0.5: 1.0, 0.9: 4.0})


def extents(ax):
    """Of each filled shape: left, bottom, right and top."""
    return [shape.get_paths()[0].get_extents().extents for shape in ax.collections]


def test_a_map_region_is_filled_out_to_each_level():
    ax = jaxloc.plots.region(ellipse_region(6, 2), Figure().add_subplot())
    assert_allclose(extents(ax), [(-6, -2, 6, 2), (-3, -1, 3, 1)], atol=0.01)
    area_km2 = float(ax.get_legend().get_texts()[0].get_text().split()[1])
    assert area_km2 == pytest.approx(np.pi * 6 * 2, rel=0.01)


def test_a_depth_region_is_filled_between_its_limits():
    depth_km = np.linspace(0, 20, 201)
    region = jaxloc.Region(jaxloc.Grid(CENTRE, depth_km=depth_km), (depth_km - 10) ** 2, {0.9: 9.0})
    ax = jaxloc.plots.region(region, Figure().add_subplot())
    assert_allclose(extents(ax), [(0, 7, 9, 13)], atol=1e-6)
    assert ax.yaxis_inverted()


def test_joint_regions_share_one_scale():
    regions = {"near": ellipse_region(2, 1), "far": ellipse_region(4, 8)}
    near, far = jaxloc.plots.joint_regions(regions, Figure().subplots(1, 2))
    assert (near.get_title(), far.get_title()) == ("near", "far")
    assert_allclose(
        [extents(near)[0], extents(far)[0]], [(-2, -1, 2, 1), (-4, -8, 4, 8)], atol=0.01
    )
    assert_allclose(near.viewLim, far.viewLim)
    assert near.viewLim.contains(-4, -8) and near.viewLim.contains(4, 8)
    assert near.viewLim.height < 24  # That of the larger grid.


def test_joint_regions_share_one_origin():
    here, there = (
        ellipse_region(2, 1),
        ellipse_region(2, 1, jaxloc.Hypocentre.cartesian(3.0, -5.0, 10.0)),
    )
    axes = jaxloc.plots.joint_regions({"here": here, "there": there}, Figure().subplots(1, 2))
    assert_allclose(extents(axes[1])[0], (1, -6, 5, -4), atol=0.01)
    assert axes[0].get_xlabel() == axes[1].get_xlabel()


def test_a_comparison_draws_each_solvers_iterates():
    compared = jaxloc.compare(half_space.precise_event(), ["lm", "gauss-newton"], start=(5, 5, 3))
    axes = jaxloc.plots.comparison(compared, Figure().subplots(3))
    for number, (_, rows) in enumerate(compared.iterations.groupby("solver", sort=False)):
        for ax, column in zip(axes, ("misfit", "depth_km", "damping"), strict=True):
            assert_array_equal(ax.lines[number].get_xydata(), rows[["iteration", column]])
        assert_allclose(axes[1].lines[number].get_ydata()[[0, -1]], (3, 8), atol=0.1)
    assert axes[1].yaxis_inverted()


def test_a_path_runs_from_its_start_to_the_solution():
    event = half_space.precise_event()
    compared = jaxloc.compare(event, ["lm"], start=(5, 4, 3))
    planes = jaxloc.residual_planes(event, ["north"], nodes=5)
    (ax,) = jaxloc.plots.iterates(compared, planes, axes=Figure().subplots())
    *_, path, start = (line.get_xydata() for line in ax.lines)
    assert_allclose([start[0], path[0]], [(4 - float(event.hypocentre.north_km), 3)] * 2)
    assert_allclose(path[-1], (0, 8), atol=0.1)


def test_a_saved_figure_holds_what_was_drawn(tmp_path):
    figure = Figure(figsize=(2, 1))
    figure.add_artist(plt.Rectangle((0, 0), 0.25, 1, color="red", linewidth=0))
    jaxloc.plots.save_figure(figure, tmp_path / "quarter.png")
    height, width, _ = plt.imread(tmp_path / "quarter.png").shape
    assert width == 2 * height
    assert pixels_of(tmp_path / "quarter.png", "red") == pytest.approx(width * height / 4, rel=0.02)
