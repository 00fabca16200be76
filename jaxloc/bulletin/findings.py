"""What matching found amiss, counted so that the pieces of a catalogue add up to the whole."""

import dataclasses
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.picks import NO_TIME, Picks, Reason

_MOST_NAMED = 8
_FEWEST_AT_ONE_TIME = 4
"""Fewer picks may have one time by chance, or by rounding."""
_STATION_FAULTS = {
    Reason.UNKNOWN_STATION: "Unknown stations",
    Reason.AMBIGUOUS_STATION: "Stations with several sites",
    Reason.STATION_NOT_OPERATING: "Stations not operating at the time",
}


@dataclasses.dataclass
class Doubts:
    """What the user should hear of before trusting the origins."""

    at_one_time: int = 0
    """Events whose picks all have the same time."""
    first_at_one_time: str = ""
    needing_terms: int = 0
    lacking_terms: int = 0

    def add(self, bulletin: Bulletin) -> "Doubts":
        """Count in one more piece."""
        events = _events_at_one_time(bulletin.picks)
        if len(events) and not self.at_one_time:
            self.first_at_one_time = bulletin.picks.event_ids[events[0]]
        self.at_one_time += len(events)
        if bulletin.lacks_term is not None:
            self.needing_terms += len(bulletin.lacks_term)
            self.lacking_terms += int(bulletin.lacks_term.sum())
        return self

    def messages(self) -> list[str]:
        messages = []
        if self.at_one_time:
            messages.append(
                f"in {self.at_one_time:,} events, such as {self.first_at_one_time}, all the picks "
                "have one time; if that is the origin time, name the picks' own with "
                "--column time=HEADING"
            )
        if self.lacking_terms:
            share = f"{self.lacking_terms:,} of {self.needing_terms:,}"
            messages.append(f"{share} picks have no term, and are used uncorrected")
        return messages


@dataclasses.dataclass
class UnknownNames:
    """The labels of phases and stations that could not be matched, and how many picks have each."""

    counts: dict[str, Counter[str]] = dataclasses.field(
        default_factory=lambda: {
            t: Counter() for t in ("Unknown phases", *_STATION_FAULTS.values())
        }
    )

    def add(
        self, bulletin: Bulletin, is_unnamed: NDArray[np.bool_] | bool = False
    ) -> "UnknownNames":
        """Count in one more piece. `is_unnamed` marks the picks that were left without a phase."""
        picks, reason = bulletin.given, bulletin.reason
        unknown = (reason == Reason.UNKNOWN_PHASE.value) | (picks.time_us != bulletin.picks.time_us)
        unknown |= bulletin.is_unlabelled & is_unnamed
        for code, count in zip(
            *np.unique(picks.phase.codes[unknown], return_counts=True), strict=True
        ):
            self.counts["Unknown phases"][picks.phase.categories[code] or "(blank)"] += int(count)
        for fault, title in _STATION_FAULTS.items():
            if len(rows := np.flatnonzero(reason == fault.value)):
                self.counts[title] += _station_counts(picks, rows)
        return self

    def lines(self) -> list[str]:
        """One for each kind of fault that there is, with the commonest labels first."""
        return [
            f"{title}: {_commonest(counts)}." for title, counts in self.counts.items() if counts
        ]


@dataclasses.dataclass
class Mended:
    """The labels and the clocks that locating found wrong."""

    renamed: Counter[str] = dataclasses.field(default_factory=Counter)
    named: Counter[str] = dataclasses.field(default_factory=Counter)
    clocks: Counter[str] = dataclasses.field(default_factory=Counter)

    def add(self, bulletin: Bulletin, phase: NDArray[np.int16], drifts: NDArray[np.bool_]) -> None:
        """Count in one more piece, with the phases and unknown clocks that it ended with."""
        names, picks = np.array(bulletin.model.phases), bulletin.picks
        rows = np.flatnonzero((phase != bulletin.phase) & ~bulletin.is_unlabelled)
        self.renamed.update(map("{} as {}".format, names[bulletin.phase[rows]], names[phase[rows]]))
        self.named.update(names[phase[bulletin.is_unlabelled & (phase >= 0)]].tolist())
        rows = np.flatnonzero(drifts & ~bulletin.drifts)
        readings = set(
            zip(
                picks.event[rows], bulletin.stations.labels[bulletin.station_row[rows]], strict=True
            )
        )
        self.clocks.update(station for _, station in readings)

    def lines(self) -> list[str]:
        titles = (
            (f"Renamed {self.renamed.total():,} picks", self.renamed),
            (f"Named {self.named.total():,} unlabelled picks", self.named),
            ("Wrong clocks (events)", self.clocks),
        )
        return [f"{title}: {_commonest(counts)}." for title, counts in titles if counts]


def _commonest(counts: Counter[str]) -> str:
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    named = [f"{label} ({count:,})" for label, count in ranked[:_MOST_NAMED]]
    if more := ranked[_MOST_NAMED:]:
        named.append(f"and {len(more):,} more")
    return ", ".join(named)


def _station_counts(picks: Picks, rows: NDArray[np.intp]) -> Counter[str]:
    networks, stations = picks.network.categories.tolist(), picks.station.categories.tolist()
    pair = picks.network.codes[rows].astype(np.int64) * len(stations) + picks.station.codes[rows]
    counts: Counter[str] = Counter()
    for code, count in np.transpose(np.unique(pair, return_counts=True)).tolist():
        network, station = networks[code // len(stations)], stations[code % len(stations)]
        counts[f"{network}.{station}" if network else station or "(blank)"] += count
    return counts


def _events_at_one_time(picks: Picks) -> NDArray[np.intp]:
    event, time_us, count = picks.event, picks.time_us, len(picks.event_ids)
    if not (timed := time_us != NO_TIME).all():
        event, time_us = event[timed], time_us[timed]
    any_time_us = np.zeros(count, np.int64)
    any_time_us[event] = time_us
    same = event[time_us == any_time_us[event]]
    alike = np.bincount(same, minlength=count)
    if alike.max(initial=0) < _FEWEST_AT_ONE_TIME:
        return np.empty(0, np.intp)
    return np.flatnonzero(
        (alike >= _FEWEST_AT_ONE_TIME) & (alike == np.bincount(event, minlength=count))
    )
