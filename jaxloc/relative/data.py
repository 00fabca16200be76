"""The data of a relocation as a graph.

A node is a ray, from one event to one sensor as one phase, or else a term. Every datum is the time
of one node less that of another: a difference joins two rays, and a pick joins a ray to its term.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.differences import Kind
from jaxloc.numerics.trees import Floats, Indices, Mask

Codes = NDArray[np.int8]
"""The values of an enumeration, such as `Kind` or `Fate`."""

GROUPS = tuple((kind, wave) for kind in Kind for wave in "PS")
"""The data of each have a scale of their own."""


class Rays(NamedTuple):
    """In the order of their events."""

    event: Indices
    station_row: Indices
    phase: Indices
    path: Indices
    """A number that the rays of one station and phase share."""


class Data(NamedTuple):
    """An entry for each datum."""

    first: Indices
    second: Indices
    observed_s: Floats
    """Each time counts from its own event's reference."""
    stated_s: Floats
    """Its sigma as given, or the default."""
    kind: Codes
    row: Indices
    """Of a pick in the catalogue, or of a difference in all the files; -1 for one formed here."""

    def onto_nodes(self, values: Floats | Mask | None, count: int, sign: int = 1) -> np.ndarray:
        """Sums by node, or with None counts. A datum counts with `sign` at its second."""
        first, second = (np.bincount(end, values, count) for end in self[:2])
        return first + sign * second

    def across(self, values: Floats) -> Floats:
        """The value at each datum's first node less that at its second."""
        return values[self.first] - values[self.second]
