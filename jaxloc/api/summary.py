"""The counts of a run, which add up over the pieces of a catalogue."""

import dataclasses
from collections import Counter

import numpy as np
import pandas as pd

from jaxloc.bulletin.findings import UnknownNames
from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.arrivals import pick_reasons
from jaxloc.catalogue.records import Solved
from jaxloc.io.text.reading import Headings


@dataclasses.dataclass
class Summary:
    """How many events were located and how many picks used, and why the others were not.

    As text, it is what `Result.summary` gives.

    Attributes:
        statuses: The number of events with each status.
        reasons: The number of picks with each reason; the empty one is for none.
        n_used: The number of picks that were used.
        headings: As on a `Result`.
    """

    statuses: Counter[str] = dataclasses.field(default_factory=Counter, init=False)
    reasons: Counter[str] = dataclasses.field(default_factory=Counter, init=False)
    n_used: int = dataclasses.field(default=0, init=False)
    headings: tuple[Headings, ...] = dataclasses.field(default=(), init=False)
    _unknown: UnknownNames = dataclasses.field(default_factory=UnknownNames, init=False, repr=False)

    def __str__(self) -> str:
        failures = sorted(self.statuses.items(), key=lambda item: (-item[1], item[0]))
        not_located = _listed(
            "; not located", [item for item in failures if item[0] != "converged"]
        )
        set_aside = _listed("; set aside", [(r.word, self.reasons[r.word]) for r in Reason if r])
        return "\n".join(
            [
                f"Located {self.statuses['converged']:,} of {self.statuses.total():,} events"
                f"{not_located}.",
                f"Used {self.n_used:,} of {self.reasons.total():,} picks{set_aside}.",
                *self._unknown.lines(),
            ]
        )


def count_in(summary: Summary, solved: Solved, origins: pd.DataFrame) -> Summary:
    """Add a catalogue, or a piece of one, to a summary."""
    counts = np.bincount(pick_reasons(solved), minlength=len(Reason))
    counts[Reason.NOT_ASSOCIATED] += len(solved.catalogue.picks.unassociated or ())
    summary.reasons += Counter({reason.word: int(counts[reason]) for reason in Reason})
    summary.statuses += Counter(origins["status"].value_counts().to_dict())
    summary.n_used += int(origins["n_used"].sum())
    summary._unknown.add(solved.catalogue)
    return summary


def _listed(heading: str, counts: list[tuple[str, int]]) -> str:
    listed = ", ".join(f"{count:,} {word}" for word, count in counts if count)
    return f"{heading}: {listed}" if listed else ""
