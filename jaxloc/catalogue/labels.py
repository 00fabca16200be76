"""What else a label may mean, and what each reading of it adds to the score.

A cost is minus twice the logarithm of its odds against the label's being right.
"""

import functools

import numpy as np

from jaxloc.catalogue.events import Events
from jaxloc.catalogue.screening import OUTLIER_COST
from jaxloc.earth.model import ForwardModel
from jaxloc.numerics.trees import EitherArray, Floats, Integers

RENAMING_COST = 7.0
"""One label in ten is wrong, and may be any of about four others."""
_NAMING_COST = 4.0
"""An unlabelled pick is one of about seven usual phases."""
_RARITY_COST = 3.0
"""Any other phase is read about a fifth as often as one of these."""
_USUAL = ("P", "Pg", "Pn", "PKPdf", "PKPbc", "S", "Sg", "Sn", "Lg")
_CORE = ("PKPdf", "PKPbc", "PKPab", "PKiKP")
_CORE_DEPTH = ("pPKPdf", "pPKPbc", "pPKPab", "sPKPdf", "sPKPbc", "sPKPab")
_MISTAKEN_FOR_ONE_ANOTHER = (
    ("P", "Pg", "Pb", "Pn", "Pdiff", *_CORE),
    ("P", "Pn", "pP", "sP"),
    ("pP", "sP", "PcP", "PP"),
    (*_CORE, *_CORE_DEPTH),
    ("S", "Sg", "Sb", "Sn", "Lg", "Sdiff"),
    ("Sg", "Lg", "Rg"),
    ("S", "Sdiff", "sS", "SKS", "ScS"),
    ("SKPdf", "SKPbc", "SKPab"),
    ("PKKPdf", "PKKPbc", "PKKPab"),
)


@functools.lru_cache(maxsize=8)
def costs(phases: tuple[str, ...]) -> Floats:
    """(label, phase), infinite where one is not taken for the other. The last of each is none."""
    table = np.full((len(phases) + 1,) * 2, np.inf)
    rarity = _RARITY_COST * ~np.isin(phases, _USUAL)
    # Where a branch arrives with P, S or Lg, it is the better name for a wrong label; and the first
    # arrival, which exists everywhere, is the safer one for a pick that had none.
    is_first, is_broad = np.isin(phases, ("P", "S")), np.isin(phases, ("P", "S", "Lg"))
    for group in _MISTAKEN_FOR_ONE_ANOTHER:
        index = np.flatnonzero(np.isin(phases, group))
        rarer = np.maximum(rarity[index] - rarity[index, None], 0)
        table[np.ix_(index, index)] = RENAMING_COST + rarer + is_broad[index]
    np.fill_diagonal(table, 0)
    table[-1] = *(_NAMING_COST + rarity - 2 * is_first), OUTLIER_COST
    return table


def labels_of(events: Events) -> EitherArray:
    """Each pick's phase as it was given, or -1."""
    phase, sources = events.observations.phase, events.sources
    if sources is None or sources.unlabelled_sigmas is None:
        return phase
    return np.where(np.isnan(sources.unlabelled_sigmas[:, 0]), phase, -1)


def cost_of_names(
    model: ForwardModel, events: Events, phase: Integers
) -> tuple[np.ndarray | float, np.ndarray | float]:
    """Each event's, for these phases: that of its labelled picks, and that of the others."""
    label = labels_of(events)
    if not len(rows := np.flatnonzero((label != phase) | (label < 0))):
        return 0.0, 0.0
    cost, owner = costs(model.phases)[label[rows], phase[rows]], events.by_event.owner[rows]
    renamed, named = (
        np.bincount(owner, cost * among, len(events))
        for among in (label[rows] >= 0, label[rows] < 0)
    )
    return renamed, named
