"""Critical values from simulated data: Rodi's test statistic, with the truth known."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxloc.catalogue.depth_profile import Levels, trace_from
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.search import descend
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.losses import LeastSquares, Loss
from jaxloc.numerics.trees import Floats, Indices, Integers, take
from jaxloc.uncertainty.profiles import (
    RIVAL_MISFIT,
    FixedCoordinates,
    ProfileStarts,
    blocks_of_copies,
    least_misfit,
    network_reach_km,
)

_SIMULATED_DEPTHS = 6


def bootstrap(
    engine: Engine,
    events: Events,
    profile_starts: ProfileStarts,
    kinds_fixed: list[FixedCoordinates],
    realisations: int,
    seeds: Sequence[int] | Integers,
    truth: Hypocentre | None = None,
) -> Floats:
    """(kinds_fixed, events, realisations) of the statistic at the truth, for simulated data.

    By default each event's best minimum plays the truth. Its loss gives the distribution of errors.
    """
    truth, observations = truth or profile_starts.point[:, 0], events.observations
    exact = observations.values - engine.residuals(events, truth).value.T
    events = events.replace(observations=observations.with_values(exact), given=truth)
    statistics = np.empty((len(kinds_fixed), len(events) * realisations))
    for rows in blocks_of_copies(statistics.shape[1], events):
        owner, number = np.divmod(rows, realisations)
        copies, starts = events.select(owner)[0], take(profile_starts, owner)
        copies = _with_noise(engine, copies, np.asarray(seeds)[owner], number)
        free, *held = (
            least_misfit(engine, copies, starts, fixed, originals=owner)
            for fixed in (FixedCoordinates(False, False), *kinds_fixed)
        )
        statistics[:, rows] = np.maximum(np.array(held) - free, 0)
    return statistics.reshape(len(kinds_fixed), -1, realisations)


def bootstrap_along_depth(
    engine: Engine,
    events: Events,
    profile_starts: ProfileStarts,
    rise: float,
    realisations: int,
    seeds: Sequence[int] | Integers,
) -> tuple[Floats, Floats]:
    """Depths (events, depths), the best first, and the statistic for depth with the truth at each.

    A bound keeps the best fit from straying, so the statistic is smaller the nearer the truth is to
    one. Each depth must therefore be tested by its own distribution, as in Neyman's construction.
    Near a bound, it is simulated too across the depths at which the misfit rises by less.
    """
    fixed, limits, best = (
        [FixedCoordinates(False, True)],
        events.constraints,
        profile_starts.point[:, 0],
    )
    owner, column = np.nonzero(profile_starts.is_rival)
    minima = owner, profile_starts.point[owner, column], profile_starts.misfit[owner, column]
    span = trace_from(engine, events, *minima, Levels(rise, RIVAL_MISFIT))
    rung_km, whose = span.rungs.depth_km, span.owner
    on_bound = (rung_km <= limits.min_depth_km[whose]) | (rung_km >= limits.max_depth_km[whose])
    is_near = span.high_km >= limits.max_depth_km
    is_near[whose[on_bound & (span.rungs.misfit < span.least[whose] + RIVAL_MISFIT)]] = True
    bottom_km = np.minimum(span.high_km, best.depth_km + network_reach_km(events))
    across_km = np.linspace(span.low_km, bottom_km, _SIMULATED_DEPTHS, axis=-1)
    across_km = np.where(is_near[:, None], across_km, best.depth_km[:, None])
    depths_km = np.c_[best.depth_km, across_km].astype(best.depth_km.dtype)

    statistics = bootstrap(engine, events, profile_starts, fixed, realisations, seeds)[0]
    statistics = statistics[:, None].repeat(depths_km.shape[1], 1)
    owner, column = np.nonzero(depths_km != depths_km[:, :1])
    if len(owner):
        trials = events.select(owner)[0]
        held = trials.with_constraints(fix_depth=np.ones(len(owner), bool))
        truth = descend(engine, held, best[owner].replace(depth_km=depths_km[owner, column])).point
        statistics[owner, column] = bootstrap(
            engine,
            trials,
            take(profile_starts, owner),
            fixed,
            realisations,
            np.asarray(seeds)[owner],
            truth,
        )[0]
    return depths_km, statistics


def _with_noise(engine: Engine, events: Events, seeds: Integers, numbers: Indices) -> Events:
    """Errors that depend on the seed, the realisation's number and the datum alone."""
    sigmas, spread = events.sigmas, events.by_event.spread
    # In halves, which even float32 carries exactly.
    keys = np.stack([*map(spread, (*np.divmod(seeds, 2**16), numbers)), events.by_event.rank], -1)
    errors = engine.run(_draw, engine.shared_loss, keys, sigmas)
    if events.correlations is not None:
        errors[:, :1] = events.correlations.colour(errors[:, :1])
    if (limits := events.constraints).has_prior:  # It is a datum like the others.
        keys = np.stack([*np.divmod(seeds, 2**16), numbers, events.by_event.counts], -1)
        drawn = engine.run(_draw, engine.run.share(LeastSquares()), keys, np.zeros((len(keys), 1)))
        prior_km = events.given.depth_km + drawn[:, 0] * limits.depth_prior_sigma_km
        events = events.with_constraints(depth_prior_km=prior_km)
    values = events.observations.values + np.where(sigmas < np.inf, errors * sigmas, 0).T
    return events.replace(observations=events.observations.with_values(values))


def _draw(
    loss: Loss, keys: Int[Array, "4"], like: Float[Array, " kinds"]
) -> Float[Array, " kinds"]:
    high, low, number, rank = keys.astype(jnp.uint32)
    key = jax.random.wrap_key_data(jnp.stack([high << 16 | low, number]), impl="threefry2x32")
    return loss.sample(jax.random.fold_in(key, rank), like.shape, like.dtype)
