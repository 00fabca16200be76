"""Picks that do not fit may have the wrong name or the wrong clock. The score decides."""

from collections.abc import Callable

import numpy as np

from jaxloc.catalogue.clocks import late_together, with_same_clock
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.identification import better_phases
from jaxloc.catalogue.refinement import Outcome, Readings, refine_further
from jaxloc.catalogue.screening import Weighting, total_sigmas
from jaxloc.earth.phases import onset_family
from jaxloc.numerics.trees import Indices, Mask, take, where

_MOST_ROUNDS = 3
_MOST_LEVERAGE = 0.6
"""Two picks that confirm each other have a half each."""

Remedy = Callable[[Engine, Events, Outcome], Weighting]


def mend(engine: Engine, events: Events, outcome: Outcome, index: Indices) -> None:
    """Improve these events' solutions in place. Clocks come first: they explain most at once."""
    remedies = [_with_wrong_clocks] + [_with_better_phases] * (not engine.options.keep_phases)
    for _ in range(_MOST_ROUNDS):
        gained = [_try(engine, events, outcome, index, remedy) for remedy in remedies if len(index)]
        index = np.unique(np.concatenate([index[:0], *gained]))


def _try(
    engine: Engine, events: Events, outcome: Outcome, index: Indices, remedy: Remedy
) -> Indices:
    """Returns the events whose score it lowered."""
    some, rows = events.select(index)
    after = remedy(engine, some, outcome if some is events else outcome.select(index, rows))
    return _try_reading(engine, events, outcome, index, after)


def _try_reading(
    engine: Engine, events: Events, outcome: Outcome, index: Indices, after: Weighting
) -> Indices:
    """A new reading stays only if its pick is then used and tested; the rest go on without it."""
    by_event, rows = events.by_event.select(index)
    before = outcome.picks.weighting
    changed = (before.phase[rows] != after.phase) | (before.drifts[rows] != after.drifts)
    if not len(tried := np.flatnonzero(by_event.any(changed))):
        return tried
    index, (after, changed) = index[tried], take((after, changed), by_event.select(tried)[1])
    some, rows = events.select(index)
    so_far = outcome.select(index, rows)
    after.outlier[changed] = after.missing[changed] = False
    renamed, start = some.read_as(after.phase, after.drifts), so_far.events.point
    error_s = engine.inspect(renamed, start)[0].model_error_s
    after.total_sigma[changed] = total_sigmas(renamed, error_s, engine.options)[changed]

    found = refine_further(engine, some, so_far, after)
    is_untested = _is_untested(engine, so_far.picks.weighting, found.picks)
    failed = changed & (found.picks.weighting.set_aside[:, 0] | is_untested)
    failed = with_same_clock(some, failed, changed & (after.drifts != before.drifts[rows]))
    has_failed = some.by_event.any(failed)
    better = np.flatnonzero(~has_failed & (found.scores.total < so_far.scores.total))
    outcome.adopt(index, rows, found, some.by_event, better)

    again, rest = np.flatnonzero(has_failed), where(failed, so_far.picks.weighting, after)
    rest = take(rest, some.by_event.select(again)[1])
    later = _try_reading(engine, events, outcome, index[again], rest) if len(again) else again
    return np.r_[index[better], later]


def _is_untested(engine: Engine, before: Weighting, readings: Readings) -> Mask:
    """New names that the fit simply follows: while the depth is loose, any delay is a pP.

    A pick that had no phase, or one that does not exist, may still become a direct wave.
    """
    phase = readings.weighting.phase
    is_direct = np.isin([onset_family(name) for name in engine.model.phases], ("P", "S"))[phase]
    is_exempt = is_direct & ((before.phase < 0) | before.missing[:, 0])
    return np.asarray((phase != before.phase) & ~is_exempt & (readings.leverage > _MOST_LEVERAGE))


def _with_wrong_clocks(engine: Engine, events: Events, outcome: Outcome) -> Weighting:
    weighting = outcome.picks.weighting
    late = late_together(events, weighting, outcome.picks.residuals.value)
    return weighting._replace(drifts=weighting.drifts | late)


def _with_better_phases(engine: Engine, events: Events, outcome: Outcome) -> Weighting:
    return outcome.picks.weighting._replace(phase=better_phases(engine, events, outcome))
