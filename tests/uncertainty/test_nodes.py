"""The misfit on a grid, against the engine's for one node at a time."""

import numpy as np
import pytest

import jaxloc
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import as_batch
from jaxloc.uncertainty.grids import Grid
from jaxloc.uncertainty.nodes import at_nodes, gridded_misfit
from tests import half_space
from tests.compiling import compilations

TWO_LAYERS = jaxloc.LayeredModel([0, 9], [6, 8], frame=jaxloc.Cartesian())
ACROSS_KM, DEPTHS_KM = np.linspace(-30, 30, 23), np.linspace(0, 18, 37)


def check_against_the_engine(event, **limits):
    """A map and a section, each of more than one tile, across head waves and an interface."""
    engine, batch = Engine(TWO_LAYERS, event.options), as_batch(event)
    batch = batch.with_constraints(**{name: np.array([value]) for name, value in limits.items()})
    for axes in ({"y_km": ACROSS_KM}, {"depth_km": DEPTHS_KM}):
        grid = Grid(event.hypocentre, ACROSS_KM, **axes)
        nodes = np.arange(grid.size)
        points = at_nodes(engine, batch, grid, nodes)
        expected = engine.fit_time(batch.select(0 * nodes)[0], points)[1]
        np.testing.assert_allclose(gridded_misfit(engine, batch, grid).ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize("loss", ["l2", "huber"])
@pytest.mark.parametrize("limits", [{}, {"fix_time": True}, {"max_time_s": -2.0}])
def test_every_node_has_its_own_misfit_under_any_loss_and_limit_on_time(loss, limits):
    check_against_the_engine(half_space.locate(loss=loss).event(), **limits)


def test_back_azimuths_count_and_do_not_move_the_origin_time():
    picks, stations = half_space.tables(sigma_s=0.5)
    picks["backazimuth_deg"] = np.degrees(np.arctan2(*([1, 2] - half_space.AROUND).T)) % 360
    check_against_the_engine(half_space.locate((picks, stations)).event())


def test_another_event_and_another_grid_compile_nothing():
    jaxloc.residual_planes(half_space.precise_event(), ["map", "east"], nodes=21)
    event = half_space.locate(half_space.tables(half_space.AROUND[:5])).event()
    with compilations() as seen:
        planes = jaxloc.residual_planes(event, ["map", "north"], nodes=40)
    assert planes.sections["north"].misfit.shape == (40, 40)
    assert seen == []
