"""A batch of events as arrays: the picks end to end, with no padding."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import Floats, Indices, replaced, take

SIGMA_FIELDS = "time_sigma_s", "backazimuth_sigma_deg", "slowness_sigma_s_per_deg"


@dataclasses.dataclass(frozen=True, eq=False)
class Events:
    """What the engine takes. An event that is tried from several starts is here once for each."""

    observations: Observations
    """NumPy leaves, with an entry for each pick."""
    by_event: Segments
    constraints: Constraints
    """This and `given` have an entry for each event."""
    given: Hypocentre
    """The values of held parameters, and the user's start."""
    term_error_s: Floats | None = None
    """Per pick: the error of its station term, or NaN."""

    def __len__(self) -> int:
        return len(self.by_event)

    @functools.cached_property
    def sigmas(self) -> Floats:
        """(picks, kinds), like every array of data in a batch."""
        rows = [getattr(self.observations, name) for name in SIGMA_FIELDS]
        return rows[0][:, None] if rows[1] is None else np.array(rows).T

    @functools.cached_property
    def inverse_sigmas(self) -> Floats:
        return 1 / self.sigmas

    @functools.cached_property
    def n_unknowns(self) -> Indices:
        held = self.constraints
        return 4 - 2 * held.fix_epicentre - held.fix_depth.astype(int) - held.fix_time

    def replace(self, **fields: Any) -> "Events":
        return dataclasses.replace(self, **fields)

    def with_sigmas(self, sigmas: Floats) -> "Events":
        fields = dict(zip(SIGMA_FIELDS, sigmas.T, strict=False))
        return self.replace(observations=replaced(self.observations, **fields))

    def with_constraints(self, **fields: Any) -> "Events":
        return self.replace(constraints=replaced(self.constraints, **fields))

    def within_bounds(self, point: Hypocentre) -> Hypocentre:
        """The nearest points whose depths are allowed. A held depth is exempt."""
        held = self.constraints
        depth_km = np.clip(point.depth_km, held.min_depth_km, held.max_depth_km)
        return point.replace(depth_km=np.where(held.fix_depth, point.depth_km, depth_km))

    def select(self, index: Indices) -> tuple["Events", Indices]:
        """Some events, which may repeat, and the rows that their picks have here."""
        by_event, rows = self.by_event.select(index)
        if len(index) == len(self) and (index == np.arange(len(index))).all():
            return self, rows
        observations, term_error_s = take((self.observations, self.term_error_s), rows)
        constraints, given = take((self.constraints, self.given), index)
        return Events(observations, by_event, constraints, given, term_error_s), rows

    def count(self, data: Any) -> Any:
        """Each event's sum over (picks, kinds)."""
        return self.by_event.sum(data[:, 0] if data.shape[1] == 1 else data.sum(1))
