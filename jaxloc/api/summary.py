"""The counts of a run, which add up over the pieces of a catalogue."""

import dataclasses
from collections import Counter

import numpy as np
import pandas as pd

from jaxloc.bulletin.findings import Mended, UnknownNames
from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.arrivals import pick_reasons
from jaxloc.catalogue.records import Solved
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.io.text.reading import Headings

_GRAVE_FLAGS = ("poor_fit", "epicentre_unresolved", "second_minimum", "at_model_edge")
"""Those that put an origin itself in doubt, and not only its depth or its errors."""
_EXACT_MODEL = "The errors assume an exact model; --velocity-error allows for uncertain velocities."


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
    _flagged: Counter[str] = dataclasses.field(default_factory=Counter, init=False, repr=False)
    _unknown: UnknownNames = dataclasses.field(default_factory=UnknownNames, init=False, repr=False)
    _mended: Mended = dataclasses.field(default_factory=Mended, init=False, repr=False)
    _assumes_exact_model: bool = dataclasses.field(default=False, init=False, repr=False)

    def __str__(self) -> str:
        failures = sorted(self.statuses.items(), key=lambda item: (-item[1], item[0]))
        not_located = _listed(
            "; not located", [item for item in failures if item[0] != "converged"]
        )
        set_aside = _listed("; set aside", [(r.word, self.reasons[r.word]) for r in Reason if r])
        n_faint = self.reasons[Reason.NONE.word] - self.n_used
        faint = f"; {n_faint:,} carry next to no weight" * (n_faint > 0)
        flagged = _listed("Flagged", [(flag, self._flagged[flag]) for flag in _GRAVE_FLAGS])
        return "\n".join(
            [
                f"Located {self.statuses['converged']:,} of {self.statuses.total():,} events"
                f"{not_located}.",
                f"Used {self.n_used:,} of {self.reasons.total():,} picks{set_aside}{faint}.",
                *[f"{flagged}."] * bool(flagged),
                *self._unknown.lines(),
                *self._mended.lines(),
                *[_EXACT_MODEL] * self._assumes_exact_model,
            ]
        )


def count_in(summary: Summary, solved: Solved, origins: pd.DataFrame) -> Summary:
    """Add a catalogue, or a piece of one, to a summary."""
    counts = np.bincount(pick_reasons(solved), minlength=len(Reason))
    counts[Reason.NOT_ASSOCIATED] += len(solved.catalogue.picks.unassociated or ())
    summary.reasons += Counter({reason.word: int(counts[reason]) for reason in Reason})
    summary.statuses += Counter(origins["status"].value_counts().to_dict())
    summary.n_used += int(origins["n_used"].sum())
    for flags, count in origins["flags"].value_counts().items():
        summary._flagged += Counter(dict.fromkeys(flags.split(), count))
    summary._unknown.add(solved.catalogue, is_unnamed=solved.phase < 0)
    summary._mended.add(solved.catalogue, solved.phase, solved.drifts)
    summary._assumes_exact_model |= _assumes_exact_model(solved)
    return summary


def _assumes_exact_model(solved: Solved) -> bool:
    """Whether a layered model's errors have been allowed for in no way, not even by terms."""
    catalogue, options = solved.catalogue, solved.catalogue.options
    has_errors = solved.engine.noise is not None or options.model_error_s is not None
    is_layered = isinstance(catalogue.model, LayeredModel) and solved.records is not None
    has_terms = solved.is_joint or catalogue.terms is not None
    return is_layered and not has_errors and not has_terms


def _listed(heading: str, counts: list[tuple[str, int]]) -> str:
    listed = ", ".join(f"{count:,} {word}" for word, count in counts if count)
    return f"{heading}: {listed}" if listed else ""
