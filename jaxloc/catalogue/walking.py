"""Running `location.descent` for any number of walkers, whose picks are packed in tiles."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxloc.batching.runner import light
from jaxloc.batching.segments import Segments
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.earth.model import ForwardModel
from jaxloc.location import descent
from jaxloc.location.descent import Plan, Walkers
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import SIGMA_FIELDS
from jaxloc.numerics.trees import EitherArray, Indices, Mask, take

MOST_PICKS = 64
"""More would not change where a solve should start."""
_TILE_PICKS, _BIN_TILES, _BIN_WALKERS = 4, 256, 96


def thinned(events: Events, most: int = MOST_PICKS) -> Events:
    """With only the picks in use and, of more than `most`, some early ones and an even spread."""
    by_event = events.by_event
    used = np.any(events.sigmas < np.inf, 1)
    used[by_event.first] |= ~by_event.any(used)
    if used.all() and by_event.counts.max() <= most:
        return events
    usable = Segments(by_event.sum(used))
    kept = Segments(np.minimum(usable.counts, most))
    early = most // 4
    stride = np.maximum(usable.counts - early, 1) / np.maximum(kept.counts - early, 1)
    later = early + ((kept.rank - early + 0.5) * kept.spread(stride)).astype(np.intp)
    rank = np.where(kept.rank < early, kept.rank, later)
    rows = np.flatnonzero(used)[kept.spread(usable.first) + rank]
    return Events(take(events.observations, rows), kept, events.constraints, events.given)


def new_walkers(centre: Hypocentre, step: EitherArray) -> Walkers:
    """Each will begin a step away from its centre."""
    zeros: Any = np.zeros(len(step), centre.depth_km.dtype)
    return Walkers(centre, step, zeros + np.inf, zeros, zeros, zeros)  # type: ignore[arg-type]


def walk(
    engine: Engine,
    events: Events,
    owner: Indices,
    walkers: Walkers,
    steps: int,
    *,
    steps_at_depth: int = 0,
    robust: bool = True,
    limits: Constraints | None = None,
    uses: Mask | None = None,
) -> tuple[Walkers, Hypocentre]:
    """Each walker after some steps on the picks of its owner among the `thinned` events.

    `limits` replace the owners' constraints. `uses` (walkers, `MOST_PICKS`) leaves picks out.
    """
    by_walker = Segments(events.by_event.counts[owner])
    tiles = Segments(-(-by_walker.counts // _TILE_PICKS))
    widths = Segments(np.maximum(tiles.counts, -(-_BIN_TILES // _BIN_WALKERS)))
    # A walker goes to the bin in which it begins, and the bins leave room for it to end there.
    bins = Segments(np.bincount(widths.first // (_BIN_TILES + 1 - widths.counts.max())))
    members = np.maximum(bins.tiles(_BIN_WALKERS)[1], bins.first[:, None])
    tile = Segments(bins.sum(tiles.counts)).tiles(_BIN_TILES)[1]

    walker = tiles.owner[tile][:, None]
    rank = _TILE_PICKS * tiles.rank[tile][:, None] + np.arange(_TILE_PICKS)[:, None]
    is_real = rank < by_walker.counts[walker]
    if uses is not None:
        is_real &= uses[walker, rank]
    rows = events.by_event.first[owner][walker] + rank * is_real
    picks = take(events.observations, rows)
    for name in SIGMA_FIELDS:
        if (sigmas := getattr(picks, name)) is not None:
            sigmas[~is_real] = np.inf

    limits = take(events.constraints, owner) if limits is None else limits
    settings: Any = (np.full(members.shape, v) for v in (robust, steps, steps_at_depth))
    found = engine.run(
        _descend,
        engine.shared_model,
        picks,
        np.where(tile >= 0, bins.rank[walker[:, 0]], _BIN_WALKERS),
        take(walkers, members),
        Plan(take(limits, members), *settings),
        rays=_TILE_PICKS * _BIN_TILES,
    )
    return jax.tree.map(lambda leaf: leaf[bins.owner, bins.rank], found)


@light
def _descend(model: ForwardModel, *arguments: PyTree) -> tuple[Walkers, Hypocentre]:
    return descent.descend(model.rough(), *arguments)
