"""From matched data to the graph that is solved: screened, linked, and split into clusters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.batching.segments import Segments
from jaxloc.bulletin.differences import Fate, Kind
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.geometry import Vector
from jaxloc.earth.phases import arrives_as_shear
from jaxloc.joint.winnowing import components
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import Observations, station_indices
from jaxloc.numerics.trees import Floats, Indices, Mask, concatenate, take
from jaxloc.relative.data import Codes, Data, Rays
from jaxloc.relative.matching import Matched
from jaxloc.relative.neighbours import Pairs, Points, nearby_pairs
from jaxloc.relative.options import RelativeOptions

LEAST_RAYS = 4
"""With fewer that other events share, an event cannot be placed relative to them."""
_LOCAL_REACH_KM, _GLOBAL_REACH_KM = 10.0, 100.0
"""How far apart neighbours may be by default, so that their paths share most of their errors."""


class Graph(NamedTuple):
    """Events are numbered among those that are linked. The terms' nodes follow the rays'."""

    events: Indices
    """Where each stands in the catalogue."""
    cluster: Indices
    """Of each event, from 0 for the largest."""
    rays: Rays
    is_shear: NDArray[np.int8]
    cluster_path: Indices
    """Of each ray: 0 or 1; and a number that those of one cluster, station and phase share."""
    data: Data
    """In the order of their first nodes."""
    group: Codes
    """Of each datum, an index into `GROUPS`."""
    pair: Indices
    pairs: Pairs
    """The events of each datum are `pairs[:, pair]`. A pick has its own twice."""
    term_ray: Indices
    """One of the rays that each term serves."""

    @property
    def n_nodes(self) -> int:
        return len(self.rays.event) + len(self.term_ray)


def as_events(catalogue: Catalogue, rays: Rays, given: Hypocentre) -> Events:
    """For the engine: every ray as a pick at time zero. Each event must have one."""
    stations, model, row = catalogue.stations, catalogue.model, rays.station_row
    station = np.full(len(stations), -1, np.int32)
    if model.stations:
        station = np.array(station_indices(model, stations.labels.tolist()), np.int32)
    fields: tuple[Any, ...] = (
        Vector(*(axis[row] for axis in model.frame.position(*stations.coordinates))),
        stations.depth_km[row],
        rays.phase.astype(np.int32),
        station[row],
        np.zeros(len(row)),
        np.ones(len(row)),
    )
    return Events(Observations(*fields), Segments(np.bincount(rays.event)), Constraints(), given)


def screened(matched: Matched, arrival_s: Floats, travel_s: Floats) -> Matched:
    """Without differences that are impossible or repeated, by the rays' times from the starts."""
    rays, _, data, fate = matched
    longest_s = pd.Series(np.abs(travel_s)).groupby(rays.event).transform("max").to_numpy()
    wrong_s = np.abs(data.observed_s - data.across(arrival_s))
    is_possible = wrong_s <= longest_s[data.first] + longest_s[data.second]
    fate[data.row[~is_possible]] = Fate.IMPOSSIBLE
    data = take(data, is_possible)

    low, high = np.minimum(data.first, data.second), np.maximum(data.first, data.second)
    key = pd.Series((low * len(rays.event) + high) * len(Kind) + data.kind)
    rivals = np.flatnonzero(key.duplicated(keep=False))
    rivals = rivals[np.argsort(data.stated_s[rivals], kind="stable")]
    fate[data.row[rivals[key.iloc[rivals].duplicated()]]] = Fate.DUPLICATE
    return matched._replace(differences=take(data, fate[data.row] == Fate.USED))


def reach_km(catalogue: Catalogue, options: RelativeOptions) -> float:
    """How far apart neighbours may be."""
    usual_km = _GLOBAL_REACH_KM if catalogue.model.is_global else _LOCAL_REACH_KM
    return options.max_separation_km or usual_km


def link(
    catalogue: Catalogue,
    matched: Matched,
    points: Points,
    options: RelativeOptions,
    barred: Mask | bool = False,
) -> Graph | None:
    """Events that no given catalogue difference serves are linked by picks; none if `barred`."""
    rays, picks, given, fate = matched
    has_picks = np.flatnonzero(np.bincount(rays.event[picks.first]) >= LEAST_RAYS)
    served = np.zeros(len(points), bool)
    for end in given[:2]:
        served[rays.event[end[given.kind == Kind.CATALOGUE]]] = True
    pairs = np.zeros((2, 0), np.intp)
    if options.neighbours and not served[has_picks].all():
        nearby = nearby_pairs(
            points[has_picks], ~served[has_picks], options.neighbours, reach_km(catalogue, options)
        )
        pairs = has_picks[nearby]
    links = concatenate([given, _differences_of_picks(matched, pairs, len(points))])
    while True:
        is_linked = links.onto_nodes(None, len(rays.event)) > 0
        is_enough = np.bincount(rays.event, is_linked, len(points)) >= LEAST_RAYS
        is_enough &= np.logical_not(barred)
        stays = is_enough[rays.event]
        if (kept := stays[links.first] & stays[links.second]).all():
            break
        fate[links.row[~kept & (links.row >= 0)]] = Fate.TOO_FEW_FOR_EVENT
        links = take(links, kept)
    if not len(links.row):
        return None
    return _graph(catalogue, rays, take(picks, stays[picks.first]), links, is_enough)


def _differences_of_picks(matched: Matched, pairs: Pairs, n_events: int) -> Data:
    """On every path on which both events of a pair have a pick.

    They would add next to nothing to a pair that has more differences already.
    """
    from scipy.sparse import csr_array

    rays, picks, given, _ = matched
    event, path = rays.event[picks.first], rays.path[picks.first]
    n_paths = path.max(initial=0) + 1
    own = np.unique(event * n_paths + path, return_index=True)[1]
    table = csr_array((own + 1, (event[own], path[own])), shape=(n_events, n_paths))
    rows = table[pairs[0]], table[pairs[1]]
    common = rows[0].astype(bool) * rows[1].astype(bool)
    ends = rays.event[given.first], rays.event[given.second]
    n_given = csr_array((np.ones(len(given.row), np.int32), ends), shape=(n_events, n_events))
    if pairs.size:
        is_wanted = common.sum(1) >= (n_given + n_given.T)[*pairs]
        rows, common = (rows[0][is_wanted], rows[1][is_wanted]), common[is_wanted]
    one, other = (take(picks, (row * common).data - 1) for row in rows)
    return Data(
        one.first,
        other.first,
        one.observed_s - other.observed_s,
        np.hypot(one.stated_s, other.stated_s),
        np.full(len(one.row), Kind.CATALOGUE, np.int8),
        np.full(len(one.row), -1),
    )


def _graph(catalogue: Catalogue, rays: Rays, picks: Data, links: Data, is_linked: Mask) -> Graph:
    """Numbered anew, and with a term for each cluster, station and phase."""
    is_used = links.onto_nodes(None, len(rays.event)) > 0
    is_used[picks.first] = True
    rays, new_ray = take(rays, is_used), is_used.cumsum() - 1
    rays = rays._replace(event=(is_linked.cumsum() - 1)[rays.event])
    links = links._replace(first=new_ray[links.first], second=new_ray[links.second])
    cluster = components(is_linked.sum(), rays.event[links.first], rays.event[links.second])
    cluster = np.argsort(np.argsort(-np.bincount(cluster), kind="stable"))[cluster]

    ray = new_ray[picks.first]
    path = pd.factorize(cluster[rays.event] * (rays.path.max() + 1) + rays.path)[0]
    _, example, term = np.unique(path[ray], return_index=True, return_inverse=True)
    data = concatenate([picks._replace(first=ray, second=len(rays.event) + term), links])
    data = take(data, np.argsort(data.first, kind="stable"))
    is_shear = np.array([*map(arrives_as_shear, catalogue.model.phases)], np.int8)[rays.phase]
    group = 2 * data.kind + is_shear[data.first]
    other = rays.event[np.where(data.kind == Kind.PICK, data.first, data.second)]
    pair, keys = pd.factorize(rays.event[data.first] * len(cluster) + other)
    pairs = np.array(np.divmod(keys, len(cluster)))
    events = np.flatnonzero(is_linked)
    return Graph(events, cluster, rays, is_shear, path, data, group, pair, pairs, ray[example])
