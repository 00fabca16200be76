"""How much work each event gets: one quick start if that is plainly enough, else several."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxloc.batching.runner import Events, Runner
from jaxloc.catalogue import kernels, starts
from jaxloc.catalogue.batches import Batch
from jaxloc.catalogue.gaps import StationGeometry, measure_geometry
from jaxloc.catalogue.ranking import choose_best, residual_scale, separation_km
from jaxloc.catalogue.refinement import Outcome
from jaxloc.catalogue.screening import LEAST_BLUNDER_SIGMAS, count_unknowns, misdated
from jaxloc.catalogue.search import with_rivals
from jaxloc.numerics.trees import Mask, put, take
from jaxloc.solvers.loop import Status

# One start is trusted only for an event that is within all of these.
_LEAST_DATA = 10
_WIDEST_GAP_DEG = 200.0
_MOST_SET_ASIDE = 0.2
_LOCAL_DISTANCE_KM = 220.0
"""In a global model, a station this near sees crustal phases, which make rival minima in depth."""

_AMPLE_DATA = 24
"""With this many, neither a blunder nor a false minimum can pass for a modest scatter."""
_POOR_SCALE, _POOR_SCALE_WITH_AMPLE_DATA = 2.0, 6.0


class Located(NamedTuple):
    """A batch's solutions, with what the strategy learnt on the way."""

    outcome: Outcome
    coverage: StationGeometry
    depth_assumed: Mask
    """There were too few data to solve for depth, so it was held at the usual value."""
    second_minimum: Mask


def locate_batch(run: Runner, batch: Batch) -> Located:
    """Locate every event of a batch."""
    events, n_data, depth_assumed = _hold_what_cannot_be_found(run, batch.events)
    second_minimum = np.zeros(len(n_data), bool)
    is_quick = run.options.start is None and (n_data >= _LEAST_DATA).any()
    if is_quick:
        outcome = starts.from_quick_start(run, events)
    elif run.options.start is None:
        outcome, second_minimum = starts.from_many_starts(run, events)
    else:
        outcome = starts.from_given_start(run, events)
    coverage = _coverage(outcome, batch.site)

    def improve(chosen: Any, method: Callable[..., tuple[Outcome, Mask]], *more: Any) -> None:
        if len(index := np.flatnonzero(chosen)):
            better, second_minimum[index] = method(run, *take((events, *more), index))
            put((outcome, coverage), index, (better, _coverage(better, batch.site[index])))

    if is_quick:
        improve(_is_doubtful(run, events, outcome, coverage, n_data), starts.from_many_starts)
    if run.options.start is None:
        lost = outcome.status == Status.DIVERGED
        poor = (n_data < _AMPLE_DATA) & (_fits_poorly(events, outcome) | lost)
        improve(poor, starts.second_look, outcome)
    if run.options.search:
        improve(np.ones_like(second_minimum), _searched, outcome, second_minimum)
    return Located(outcome, coverage, depth_assumed, second_minimum)


def _searched(run: Runner, events: Events, usual: Outcome, flagged: Mask) -> tuple[Outcome, Mask]:
    """The usual result competes with every minimum that the search finds, and wins a tie."""
    outcomes, owner = with_rivals(run, events, usual)
    outcome, second_minimum = choose_best(run, take(events, owner), outcomes, owner)
    return outcome, second_minimum | (flagged & (separation_km(outcome.point, usual.point) == 0))


def _coverage(outcome: Outcome, site: Any) -> StationGeometry:
    used = np.isfinite(outcome.weighting.sigmas).any(1)
    return measure_geometry(outcome.assessment, site, used)


def _hold_what_cannot_be_found(run: Runner, events: Events) -> tuple[Events, Any, Mask]:
    """With fewer data than unknowns, or with azimuths alone, depth is assumed."""
    used = np.asarray(events.observations.used) & ~misdated(events, run.options)
    n_data, held = used.sum((1, 2)), events.constraints
    timed = used[:, 0].any(1)
    short = n_data < count_unknowns(events) - (~timed & ~held.fix_time)
    depth_assumed = ~held.fix_depth & (short | ~used[:, ::2].any((1, 2)))
    if depth_assumed.any():
        usual_km = run(kernels.usual_depth_km, events)
        start_km = np.clip(events.given.depth_km, held.min_depth_km, held.max_depth_km)
        depth_km = usual_km if run.options.start is None else start_km
        given = events.given.replace(
            depth_km=np.where(depth_assumed, depth_km, events.given.depth_km)
        )
        held = held.replace(fix_depth=held.fix_depth | depth_assumed)
        events = events._replace(constraints=held, given=given)
    return events, n_data, depth_assumed


def _is_doubtful(
    run: Runner, events: Events, outcome: Outcome, coverage: StationGeometry, n_data: Any
) -> Mask:
    fit = outcome.assessment.fit
    near = (coverage.nearest_km < _LOCAL_DISTANCE_KM) & ~events.constraints.fix_depth
    doubtful = (
        (n_data < _LEAST_DATA)
        | (outcome.status != Status.CONVERGED)
        | ~(coverage.gap_deg < _WIDEST_GAP_DEG)
        | (fit.n_data < (1 - _MOST_SET_ASIDE) * n_data)
        | (near if run.model.is_global else _has_mirror_image(run, events, outcome))
    )
    limit = np.where(n_data < _AMPLE_DATA, _POOR_SCALE, _POOR_SCALE_WITH_AMPLE_DATA)
    # The robust scale needs a sort, so it is worked out only where χ² is high.
    if len(high := np.flatnonzero(~doubtful & (fit.chi2 > limit**2 / 2 * fit.n_data))):
        doubtful[high] = residual_scale(*take((events, outcome), high)) > limit[high]
    return doubtful


def _has_mirror_image(run: Runner, events: Events, outcome: Outcome) -> Mask:
    """Whether the solution's image above the event's highest sensor is still underground."""
    image_km = 2 * events.observations.surface_km(run.model) - outcome.point.depth_km
    return (image_km > events.constraints.min_depth_km) & ~events.constraints.fix_depth


def _fits_poorly(events: Events, outcome: Outcome) -> Mask:
    """Whether χ² is far beyond chance: by enough to hold a blunder."""
    fit = outcome.assessment.fit
    spare = np.maximum(fit.n_data - count_unknowns(events), 0)
    return np.asarray(fit.chi2 > _POOR_SCALE**2 * spare + LEAST_BLUNDER_SIGMAS**2)
