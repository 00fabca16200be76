"""The events as each is located alone, with the depth profiles that the first pass left out."""

import dataclasses

import numpy as np

from jaxloc.catalogue.guesses import survey
from jaxloc.catalogue.nonlinearity import admitted
from jaxloc.catalogue.records import Solved
from jaxloc.catalogue.refinement import Solutions, assess
from jaxloc.numerics.trees import Mask, put, take


@np.errstate(all="ignore")  # As in the first pass: an event that ran away is judged by its status.
def with_profiles(solved: Solved, wanted: Mask) -> Solved:
    """The `wanted` events must still be as the first pass left them."""
    if solved.records is None:
        return solved
    engine, records = solved.engine, take(solved.records, np.arange(len(wanted)))
    # Those with a second minimum have their profiles already.
    untraced = np.flatnonzero(wanted & solved.catalogue.is_locatable & ~records.second_minimum)
    for batch, weighting, own in solved.batches(untraced):
        events = solved.events(batch, weighting, own)
        residuals = engine.residuals(events, own.point)
        readings = assess(engine, batch.events, events, weighting, residuals)[1]
        solutions = Solutions._make(own[: len(Solutions._fields)])
        truly = admitted(engine, events, survey(engine, events), solutions, readings)
        put(
            (records.admitted, records.second_minimum), batch.members, (truly, truly.has_second_dip)
        )
    return dataclasses.replace(solved, records=records)
