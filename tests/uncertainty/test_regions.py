import numpy as np
import pytest
from scipy import stats

import jaxloc
from jaxloc.uncertainty.grids import Grid, fit_grid
from jaxloc.uncertainty.regions import Region, simulated_critical_value

CENTRE = jaxloc.Hypocentre.cartesian(0.0, 0.0, 10.0)
AXIS = np.linspace(-6, 6, 121)
UNBOUNDED = (-np.inf, np.inf)


def test_a_ring_has_its_hole_taken_out_of_its_area_however_the_grid_is_turned():
    grid = Grid(CENTRE, AXIS, AXIS, azimuth_deg=25)
    region = Region(grid, (np.hypot(AXIS[:, None], AXIS) - 3) ** 2, {0.9: 1.0, 0.99: 16.0})
    assert region.area_km2(0.9) == pytest.approx(np.pi * (4**2 - 2**2), rel=0.01)
    assert region.summary()["reaches_edge"].tolist() == [False, True]


def test_a_region_that_ends_on_a_hard_bound_is_not_cut_off():
    grid = Grid(CENTRE, depth_km=AXIS + 6)
    bounded, free = (Region(grid, (AXIS + 5) ** 2, {0.9: 5.0}, b) for b in ((0, 99), UNBOUNDED))
    assert bounded.depth_range_km(0.9) == pytest.approx((0, 1 + 5**0.5), abs=0.01)
    assert free.reaches_edge(0.9)
    assert not bounded.reaches_edge(0.9)


@pytest.mark.parametrize("start_km", [0.3, 500])
def test_a_grid_grows_or_gathers_to_resolve_two_small_patches_far_apart(start_km):
    def statistic(grid):
        east_km, north_km = np.moveaxis(grid.steps()[..., :2], -1, 0)
        return east_km**2 + np.minimum(north_km**2, (north_km - 200) ** 2)

    focus = np.array([[0, 0, 0, 0], [0, 200, 0, 0.0]])
    spans = {"x_km": (-start_km, start_km), "y_km": (-start_km, 200 + start_km)}
    grid, values = fit_grid(statistic, Grid.spanning(CENTRE, spans), 41, 4, UNBOUNDED, focus=focus)
    region = Region(grid, values, {0.9: 4.0})
    assert not region.reaches_edge(0.9)
    assert region.area_km2(0.9) == pytest.approx(2 * np.pi * 4, rel=0.05)


def test_a_simulated_critical_value_covers_exactly_even_from_few_realisations():
    statistics = stats.chi2.rvs(2, size=(50_000, 19), random_state=0)
    coverage = stats.chi2.cdf(simulated_critical_value(0.9, statistics), 2).mean()
    assert coverage == pytest.approx(0.9, abs=0.002)


def test_a_statistic_of_the_wrong_shape_is_refused():
    with pytest.raises(jaxloc.InputError, match="shape"):
        Region(Grid(CENTRE, AXIS, AXIS), AXIS, {0.9: 4.6})
