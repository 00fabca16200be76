"""One located event, in the form that the pure functions take."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxloc.batching.runner import Events, Runner
from jaxloc.bulletin.picks import NO_TIME
from jaxloc.catalogue.options import Options, in_precision
from jaxloc.catalogue.origins import STATUSES, has_position, status_codes
from jaxloc.catalogue.records import Solved, as_solved
from jaxloc.catalogue.refinement import assess
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import Observations
from jaxloc.location.solution import Solution
from jaxloc.numerics.trees import take


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Event:
    """An event of a `Result`: the door from files to `locate_event` and its kin.

    Arrays are NumPy. The observations are padded, and carry the final sigmas: model error
    included, and infinite for picks that were set aside.
    """

    event_id: str
    model: ForwardModel
    observations: Observations
    constraints: Constraints
    solution: Solution
    options: Options
    reference_time: Any
    """The instant, a `pandas.Timestamp`, from which every `time_s` counts."""
    pick_rows: Any
    """Each observation's row in the arrivals table, or -1 for padding."""

    @property
    def hypocentre(self) -> Hypocentre:
        return self.solution.hypocentre

    def __repr__(self) -> str:
        return f"Event({self.event_id!r}, {self.hypocentre!r}, chi2={self.solution.chi2:.4g})"


def event_index(event_ids: Any, event_id: str | None) -> int:
    """Where an event stands in the input. Without an id, there must be only one."""
    some = ", ".join(event_ids[:5]) + (", ..." if len(event_ids) > 5 else "")
    if event_id is None:
        if len(event_ids) != 1:
            raise InputError(f"there are {len(event_ids):,} events, so name one of: {some}")
        return 0
    matches = np.flatnonzero(event_ids == str(event_id))
    if not len(matches):
        raise InputError(f"there is no event {str(event_id)!r}; the ids are: {some}")
    return int(matches[0])


def extract_event(solved: Solved, event_id: str | None) -> Event:
    """Gather one event's observations and solution."""
    catalogue = solved.catalogue
    index = event_index(catalogue.picks.event_ids, event_id)
    event_id, code = catalogue.picks.event_ids[index], status_codes(solved)[index]
    if not has_position(code):
        raise InputError(f"event {event_id} was not located: {STATUSES[code]}")
    batch, weighting, records = next(solved.batches(np.array([index])))
    events = as_solved(batch, weighting, records)
    with in_precision(catalogue.options):
        seen = assess(Runner(catalogue.model, catalogue.options), events, records.point)
    one, record = take((events, records), 0)
    solution = Solution(
        record.point,
        record.status,
        record.iterations,
        record.evaluations,
        seen.residual[0],
        record.fit,
    )
    reference_us = int(record.reference_us)
    return Event(
        str(event_id),
        catalogue.model,
        one.observations,
        one.constraints,
        solution,
        catalogue.options,
        pd.NaT if reference_us == NO_TIME else pd.Timestamp(reference_us, unit="us", tz="UTC"),
        batch.pick[0],
    )


def repeated(event: Event, count: int) -> Events:
    """The event `count` times over, without copying it, given at its solution."""
    one = Events(event.observations, event.constraints, event.hypocentre)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), one)
