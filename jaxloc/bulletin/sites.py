"""Which sensors need travel-time grids, and for which waves."""

import numpy as np

from jaxloc.bulletin.picks import Picks
from jaxloc.bulletin.readings import says_no_phase
from jaxloc.bulletin.stations import Stations, match_stations
from jaxloc.earth.geometry import Frame
from jaxloc.earth.gridded.lattice import USUAL_NODES, Spacing
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.gridded.solving import GridPlan
from jaxloc.earth.gridded.times import Sites, distinct_sites
from jaxloc.earth.model import ForwardModel
from jaxloc.earth.phases import first_arrival_index
from jaxloc.location.observations import station_indices
from jaxloc.numerics.trees import Mask


def wanted_grids(stations: Stations, frame: Frame, picks: Picks | None) -> tuple[Sites, Mask]:
    """Every distinct site, and (sites, 2): whether P and S are wanted there.

    P is wanted wherever there are picks, and S where any is S or has no label. Without picks, all.
    """
    position = frame.position(*stations.coordinates)
    sites, site_of_row = distinct_sites(Sites(stations.labels, position, stations.depth_km))
    wanted = np.full((len(sites.label), 2), picks is None)
    if picks is not None:
        row, names = match_stations(picks, stations)[0], picks.phase.categories.tolist()
        may_be_s = np.array([first_arrival_index(n) == 1 or says_no_phase(n) for n in names], bool)
        wanted[site_of_row[row[row >= 0]], 0] = True
        wanted[site_of_row[row[(row >= 0) & may_be_s[picks.phase.codes]]], 1] = True
    return sites, wanted


def plan_grids(
    model: GridModel,
    stations: Stations,
    picks: Picks | None,
    spacing_km: Spacing | None,
    usual_nodes: int = USUAL_NODES,
) -> GridPlan:
    """The grids that these picks need, or that any at these stations might."""
    is_inside = model.outline.holds(model.frame.position(*stations.coordinates))
    top_km = -stations.ground_m[is_inside].max(initial=-np.inf) / 1000
    return GridPlan.of(
        model, *wanted_grids(stations, model.frame, picks), top_km, spacing_km, usual_nodes
    )


def served_by(model: ForwardModel, stations: Stations) -> Mask:
    """For which rows of the list the model has times."""
    if not model.stations:
        return np.ones(len(stations), bool)
    index = np.array(station_indices(model, stations.labels.tolist()))
    position = model.frame.position(*stations.coordinates)
    return np.asarray(model.serves(index, position, stations.depth_km))
