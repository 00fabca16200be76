"""Which picks share a term, and saved terms applied to a catalogue."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.picks import NO_TIME, Reason


class StationPhases(NamedTuple):
    """The distinct pairs of station and phase among a catalogue's timed picks."""

    labels: pd.DataFrame
    """`network`, `station` and the model's name for the `phase`."""
    of_pick: NDArray[np.intp]
    """Each pick's row in `labels`, or -1."""


def find_station_phases(bulletin: Bulletin) -> StationPhases:
    """The sensors and epochs of one station share its paths."""
    stations, phases = bulletin.stations, np.array(bulletin.model.phases, object)
    timed = bulletin.order[bulletin.picks.time_us[bulletin.order] != NO_TIME]
    _, first_row, code = np.unique(stations.labels, return_index=True, return_inverse=True)
    pair = code[bulletin.station_row[timed]] * len(phases) + bulletin.phase[timed]
    of_pick = np.full(len(bulletin.picks), -1)
    pairs, of_pick[timed] = np.unique(pair, return_inverse=True)
    row = first_row[pairs // len(phases)]
    labels = {
        "network": stations.network[row],
        "station": stations.station[row],
        "phase": phases[pairs % len(phases)],
    }
    return StationPhases(pd.DataFrame(labels, dtype="str"), of_pick)


def apply_terms(bulletin: Bulletin, terms: pd.DataFrame) -> Bulletin:
    """The catalogue with each pick's term and its error, from a table as `read_terms` gives it."""
    paths = find_station_phases(bulletin)
    terms = terms[~np.isinf(terms["term_error_s"])]
    row = np.array([*_matching_rows(bulletin, paths.labels, terms), -1])[paths.of_pick]
    needed = (paths.of_pick >= 0) & (bulletin.reason == Reason.NONE)
    return dataclasses.replace(
        bulletin,
        correction_s=np.r_[terms["term_s"], 0.0][row],
        correction_error_s=np.r_[terms["term_error_s"], np.nan][row],
        lacks_term=row[needed] < 0,
    )


def _matching_rows(bulletin: Bulletin, paths: pd.DataFrame, terms: pd.DataFrame) -> list[int]:
    """Networks must agree where both sides give one; a path that two terms fit equally has none."""
    model = bulletin.model
    offered: dict[tuple[str, int], dict[str, int]] = {}
    for row, (network, station, phase) in enumerate(terms[paths.columns].to_numpy().tolist()):
        offered.setdefault((station.upper(), model.phase_index(phase)), {})[network.upper()] = row

    def match(network: str, station: str, phase: str) -> int:
        rows = offered.get((station.upper(), model.phase_index(phase)), {})
        if not network and len(rows) == 1:
            return next(iter(rows.values()))
        return rows.get(network.upper(), rows.get("", -1))

    return [match(*path) for path in paths.to_numpy().tolist()]
