"""Which picks share a term, and saved terms applied to a catalogue."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.bulletin.matching import Bulletin, TermTable
from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.bulletin.stations import folded

_Value = TypeVar("_Value")


class ByStation(Generic[_Value]):
    """Values by network, station and phase, found by the rules by which picks find stations."""

    def __init__(self, items: Iterable[tuple[str, str, Hashable, _Value]]) -> None:
        self._by_network: dict[tuple[str, Hashable], dict[str, _Value]] = {}
        for network, station, phase, value in items:
            self._by_network.setdefault((folded(station), phase), {})[network.upper()] = value

    def get(self, network: str, station: str, phase: Hashable) -> _Value | None:
        """Networks must agree where both sides give one. If two fit equally, neither serves."""
        offered = self._by_network.get((folded(station), phase), {})
        if not network and len(offered) == 1:
            return next(iter(offered.values()))
        return offered.get(network.upper(), offered.get(""))


class StationPhases(NamedTuple):
    """The distinct pairs of station and phase among a catalogue's timed picks."""

    labels: pd.DataFrame
    """`network`, `station` and the model's name for the `phase`."""
    of_pick: NDArray[np.intp]
    """Each pick's row in `labels`, or -1."""


def find_station_phases(
    bulletin: Bulletin, phase: NDArray[np.int16] | None = None
) -> StationPhases:
    """The sensors and epochs of one station share its paths. `phase` replaces the bulletin's."""
    phase = bulletin.phase if phase is None else phase
    stations, phases = bulletin.stations, np.array(bulletin.model.phases, object)
    timed = bulletin.order[bulletin.picks.time_us[bulletin.order] != NO_TIME]
    timed = timed[phase[timed] >= 0]
    _, first_row, code = np.unique(stations.labels, return_index=True, return_inverse=True)
    pair = code[bulletin.station_row[timed]] * len(phases) + phase[timed]
    of_pick = np.full(len(bulletin.picks), -1)
    pairs, of_pick[timed] = np.unique(pair, return_inverse=True)
    row = first_row[pairs // len(phases)]
    labels = {
        "network": stations.network[row],
        "station": stations.station[row],
        "phase": phases[pairs % len(phases)],
    }
    return StationPhases(pd.DataFrame(labels, dtype="str"), of_pick)


def possible_paths(bulletin: Bulletin) -> pd.DataFrame:
    """Every phase at each station that has picks, since locating may rename those."""
    stations, phases = bulletin.stations, np.array(bulletin.model.phases, object)
    row = bulletin.station_row[bulletin.order]
    row = row[np.unique(stations.numbers[row], return_index=True)[1]].repeat(len(phases))
    labels = {"network": stations.network[row], "station": stations.station[row]}
    paths = pd.DataFrame(labels | {"phase": np.resize(phases, len(row))}, dtype="str")
    return paths.set_index(stations.numbers[row])


def apply_terms(bulletin: Bulletin, terms: pd.DataFrame) -> Bulletin:
    """The catalogue with each pick's term and its error, from a table as `read_terms` gives it."""
    paths, n_phases = possible_paths(bulletin), len(bulletin.model.phases)
    terms = terms[~np.isinf(terms["term_error_s"])]
    rows = np.full((len(bulletin.stations) + 1, n_phases + 1), -1)
    rows[paths.index, np.arange(len(paths)) % n_phases] = _matching_rows(bulletin, paths, terms)
    table = TermTable(np.r_[terms["term_s"], 0.0][rows], np.r_[terms["term_error_s"], np.nan][rows])
    is_timed = (bulletin.picks.time_us != NO_TIME) & (bulletin.phase >= 0)
    path = (
        np.where(is_timed, np.r_[bulletin.stations.numbers, -1][bulletin.station_row], -1),
        bulletin.phase,
    )
    return dataclasses.replace(
        bulletin,
        correction_s=table.term_s[path],
        terms=table,
        lacks_term=rows[path][is_timed & (bulletin.reason == Reason.NONE)] < 0,
    )


def _matching_rows(bulletin: Bulletin, paths: pd.DataFrame, terms: pd.DataFrame) -> list[int]:
    """The row of `terms` for each path, or -1."""
    index_of = bulletin.model.phase_index
    offered = ByStation(
        (network, station, index_of(phase), row)
        for row, (network, station, phase) in enumerate(terms[paths.columns].to_numpy().tolist())
    )
    rows = (offered.get(net, sta, index_of(phase)) for net, sta, phase in paths.to_numpy().tolist())
    return [-1 if row is None else row for row in rows]
