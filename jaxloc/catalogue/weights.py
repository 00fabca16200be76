"""A batch as the solver takes it: with its sigmas, its noise model and its unknown clocks."""

from typing import Any

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.correlations import Correlations
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.screening import Weighting, total_sigmas
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.whitening import WIDTH, Noise, conditioning_rank
from jaxloc.numerics.trees import Floats, Mask, replaced


def noise_at(engine: Engine, events: Events, point: Hypocentre) -> tuple[Noise, Floats | None]:
    """`Observations.with_noise` for sources at these points; and a noise model's total sigmas."""
    by_event, sources = events.by_event, events.sources
    assert sources is not None
    clock: Any = np.where(sources.drifts, sources.station, -1)
    rank: Any = by_event.rank.copy()
    features: Any = np.zeros((len(rank), 0), events.sigmas.dtype)
    scale: Any = np.zeros_like(events.sigmas[:, 0])
    place, total_sigma = clock, None
    if engine.noise is not None:
        features, shared_s2, own_s2, place = engine.describe(events, point)
        shares: Mask | bool = True
        if events.term_error_s is not None and not engine.options.states_noise:
            shares = np.isnan(events.term_error_s)  # A term has measured what its path shares.
        total_sigma = total_sigmas(events, 0.0, engine.options)
        total_sigma[:, 0] = np.sqrt(total_sigma[:, 0] ** 2 + own_s2 + shares * shared_s2)
        scale = shares / total_sigma[:, 0]
    for event in np.flatnonzero(by_event.counts > WIDTH):
        rows = by_event.first[event] + np.arange(by_event.counts[event])
        rank[rows] = conditioning_rank(place[rows])
    model = None if engine.noise is None else engine.noise.without_arrays()
    return Noise(features, scale, clock, rank, model), total_sigma


def ranked_last(noise: Noise, by_event: Segments, is_last: Mask) -> Noise:
    """With these picks predicted from the others and not they from these, so that a blunder among
    them stays in its own innovation."""
    rank = np.empty_like(by_event.rank)
    rank[by_event.argsort(noise.rank + by_event.counts.max() * is_last)] = by_event.rank
    return replaced(noise, rank=rank)


def weighted(
    engine: Engine, events: Events, weighting: Weighting, point: Hypocentre
) -> tuple[Events, Weighting]:
    """The events under a weighting. A noise model gives that its sigmas, as from these points."""
    events = events.read_as(weighting.phase, weighting.drifts)
    if engine.noise is None and not weighting.drifts.any():
        return events.with_sigmas(weighting.sigmas), weighting
    noise, total_sigma = noise_at(engine, events, point)
    if total_sigma is not None:
        weighting = weighting._replace(total_sigma=total_sigma)
    sigmas = weighting.sigmas
    tied = Correlations.of(
        engine.run, events.by_event, noise, weighting.total_sigma[:, 0], sigmas[:, 0] < np.inf
    )
    return events.with_sigmas(sigmas).replace(correlations=tied), weighting
