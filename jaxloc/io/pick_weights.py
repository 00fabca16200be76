"""What a user's table of picks says of their weight: weights, classes, clocks, data left out."""

import re

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.picks import Reason
from jaxloc.io.text.columns import CellTable

DATA = ("time", "backazimuth", "slowness")
"""The words of the column `not_defining`."""
_LAST_CLASS = 4
_TRUTHS = {"": True, "true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def blank_nulls(values: NDArray[np.float64], unit: float = 1.0) -> None:
    """Put NaN in place of the -1 and -999 that programs write for a number that a pick lacks."""
    values[(values == -unit) | (values == -999 * unit)] = np.nan


def weight_of_class(classes: NDArray[np.number]) -> NDArray[np.float64]:
    """HYPO71's rule: a quarter less for each class."""
    return np.maximum(1 - classes / _LAST_CLASS, 0)


def read_weights(table: CellTable) -> NDArray[np.float64] | None:
    """From 0 to 1, and 1 where a cell is empty; None if the table has no weights."""
    if "weight_class" in table:
        classes = _given(table, "weight_class")
        is_wrong = (classes < 0) | (classes > 9) | (classes % 1 > 0)
        table.reject(is_wrong, "weight_class", "is not a class from 0 (best) to 4 (unused), or 9")
        return np.nan_to_num(weight_of_class(classes), nan=1)
    if "weight" not in table:
        return None
    weight = _given(table, "weight")
    table.check_range(weight, "weight", 0, np.inf)
    table.reject(weight > 1, "weight", f"is above 1. {_if_classes(table)}")
    return np.nan_to_num(weight, nan=1)


def warn_of_doubtful_weights(opening: CellTable) -> None:
    """The best two classes, 0 and 1, are possible weights too, but mean nearly the opposite."""
    if "weight" in opening:
        weight = _given(opening, "weight")
        zeros = np.flatnonzero(weight == 0)
        if len(zeros) > (weight == 1).sum() and not (weight % 1 > 0).any():
            heading = opening.headings["weight"]
            cause = f"{heading} is mostly 0, which leaves a pick out. {_if_classes(opening)}"
            opening.warn(zeros[0], cause)


def read_defining(table: CellTable, weight: NDArray[np.float64] | None) -> list[NDArray[np.bool_]]:
    """For each of `DATA`, which picks may use it; nothing if the table says nothing of that."""
    if weight is None and "not_defining" not in table and "reason" not in table:
        return []
    used = np.ones(len(table), bool) if weight is None else weight > 0
    if "reason" in table:
        used &= np.asarray(table.labels("reason") != Reason.NOT_DEFINING.word)
    left_out = table.labels("not_defining")
    words = [text.lower().split() for text in left_out.categories]
    unknown = np.array([not set(own) <= set(DATA) for own in words])
    table.reject(unknown[left_out.codes], "not_defining", f"may hold only {', '.join(DATA)}")
    return [used & np.array([datum not in own for own in words])[left_out.codes] for datum in DATA]


def read_absolute_time(table: CellTable) -> NDArray[np.bool_]:
    """Which picks have a clock that is known; nothing if the table says nothing of that."""
    if "absolute_time" not in table:
        return np.empty(0, bool)
    return table.parsed("absolute_time", _parse_absolute_time, True)


def _parse_absolute_time(text: str) -> bool:
    # pandas writes 1.0 and 0.0 if the column has a gap.
    word = re.sub(r"^([01])[.,]0*$", r"\1", text.strip().lower())
    if word not in _TRUTHS:
        ignore = "to ignore the column, give --column absolute_time="
        raise ValueError(f"is not true, false, yes, no, 1 or 0; {ignore}")
    return _TRUTHS[word]


def _given(table: CellTable, name: str) -> NDArray[np.float64]:
    values = table.numbers(name)
    blank_nulls(values)
    return values


def _if_classes(table: CellTable) -> str:
    return (
        f"If these are quality classes, from 0 (best) to {_LAST_CLASS} (unused), give "
        f"{table.remedy('weight', 'weight_class')}; to ignore them, give --column weight="
    )
