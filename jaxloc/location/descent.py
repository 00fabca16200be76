"""A few cheap steps downhill for many starts at once, to find those worth solving from.

The picks come in tiles, each of which belongs to one walker, so that events of any size share one
compiled shape. The steps are Gauss-Newton's, on the model's rough stand-in, with no test of
convergence. A robust walker lowers the sum of √|r|, which outliers barely move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxloc.earth.model import ForwardModel
from jaxloc.location.derivatives import Kinds, pick_derivatives, residuals
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import Observations
from jaxloc.numerics import linalg
from jaxloc.numerics.fusion import materialise

PerWalker = Float[Array, " walkers"]

_DAMPING = 1e-5
_SHARE_OF_ROOM = 0.9
"""Stopping short of a bound keeps a walker off the blind spot at the surface, and off kinks."""
_FIRST_TIME_SWEEPS = 4


class Walkers(NamedTuple):
    """Starts on their way down. One that has yet to be evaluated has an infinite cost."""

    point: Hypocentre
    step: Float[Array, "walkers 4"]
    """To be tried next."""
    cost: PerWalker
    """χ², or for a robust walker a sum that is χ² while the residuals are small."""
    gain: PerWalker
    """The fall in cost that `step` should bring; 0 once a step from here has failed."""
    enclosure: PerWalker
    """How well the stations surround it: the variance of their slowness vectors in its weakest
    direction, over the mean square. It is 1/2 for a ring, and near 0 for a line or from afar."""
    reach_km: PerWalker
    """The stations' mean distance."""


class Plan(NamedTuple):
    """How each walker is to move."""

    limits: Constraints
    robust: Bool[Array, " walkers"]
    steps: Int[Array, " walkers"]
    """The same for all."""
    steps_at_depth: Int[Array, " walkers"]
    """Depth waits this long, until the epicentre is roughly right."""


def descend(
    model: ForwardModel,
    picks: Observations,
    owner: Int[Array, " tiles"],
    walkers: Walkers,
    plan: Plan,
) -> tuple[Walkers, Hypocentre]:
    """The walkers after their steps, and where one more would take each.

    Leaves of `picks` are (picks of a tile, tiles). A tile whose owner is beyond the last is unused.
    """
    tiles = _Tiles(picks, owner, len(walkers.cost))

    def moved(walkers: Walkers, limits: Constraints, step: Array) -> Hypocentre:
        return materialise(limits.clip(walkers.point.moved(step)))

    def one_step(number: Array, carry: tuple[Walkers, Hypocentre]) -> tuple[Walkers, Hypocentre]:
        walkers, point = carry
        found = _evaluate(model, tiles, point, plan, number, jnp.isinf(walkers.cost))
        better = (found.cost <= walkers.cost) | jnp.isinf(walkers.cost)
        retreat = walkers._replace(step=walkers.step / 4, gain=jnp.zeros_like(walkers.gain))
        walkers = jax.vmap(linalg.select)(better, found, retreat)
        return walkers, moved(walkers, plan.limits, walkers.step)

    first = walkers, moved(walkers, plan.limits, walkers.step)
    walkers, ahead = jax.lax.fori_loop(0, plan.steps[0], one_step, first)
    return walkers, linalg.select(walkers.gain > 0, ahead, walkers.point)


class _Tiles(NamedTuple):
    picks: Observations
    owner: Int[Array, " tiles"]
    n_walkers: int

    def spread(self, values: Shaped[Array, " walkers"]) -> Shaped[Array, " tiles"]:
        return materialise(values.at[self.owner].get(mode="clip", wrap_negative_indices=False))

    def sums(self, terms: list[list[Array]]) -> list[PerWalker]:
        """Each term, given for every kind of datum, summed over each walker's data."""
        by_tile = materialise([sum(row for kind in term for row in kind) for term in terms])
        totals = jax.ops.segment_sum(
            materialise(jnp.stack(by_tile, -1)), self.owner, self.n_walkers
        )
        return list(materialise(totals.T))


def _evaluate(
    model: ForwardModel,
    tiles: _Tiles,
    point: Hypocentre,
    plan: Plan,
    number: Array,
    is_new: Bool[Array, " walkers"],
) -> Walkers:
    """Walkers at these points, with their origin times centred and their next steps."""

    def linearise(pick: Observations, point: Hypocentre) -> tuple[Kinds, list[Kinds], Array]:
        values, first, _ = pick_derivatives(model, pick, point, 1)
        assert first is not None
        distance_km = pick.ray(model, point.position, point.depth_km).distance_km
        return residuals(pick, values, point.time_s), first, distance_km

    residual, first, distance_km = jax.vmap(jax.vmap(linearise), (0, None))(
        tiles.picks, jax.tree.map(tiles.spread, point)
    )
    inverse_sigma = materialise(list(1 / jnp.moveaxis(tiles.picks.sigmas, -2, 0)))
    robust = tiles.spread(plan.robust)
    weighted = materialise([r * w for r, w in zip(residual, inverse_sigma, strict=True)])
    later_s = _time_shift_s(tiles, weighted[0], inverse_sigma[0], robust, is_new)
    later_s = jnp.where(plan.limits.fix_time, 0, later_s)
    weighted[0] = materialise(weighted[0] - tiles.spread(later_s) * inverse_sigma[0])

    costs = [jnp.where(robust, 4 * (jnp.sqrt(jnp.sqrt(1 + z**2)) - 1), z**2) for z in weighted]
    used = [(w > 0).astype(w.dtype) for w in inverse_sigma]
    cost, count, path_km = tiles.sums([costs, used, [u * distance_km for u in used]])
    # Cauchy weights, whose scale shrinks as the fit improves.
    inverse_scale = tiles.spread(plan.robust / (2 * (1 + cost / (4 * count)) ** 2))
    weights = materialise([1 / (1 + (z * inverse_scale) ** 2) for z in weighted])
    by_time = [inverse_sigma[0], *(0 * w for w in inverse_sigma[1:])]
    by_place = [[d * w for d, w in zip(row, inverse_sigma, strict=True)] for row in first]
    columns = [by_time, *materialise(by_place), weighted]
    pairs = [(i, j) for i in range(5) for j in range(min(i, 3) + 1)]
    products = [
        [w * a * b for w, a, b in zip(weights, columns[i], columns[j], strict=True)]
        for i, j in pairs
    ]
    moments = dict(zip(pairs, tiles.sums(products), strict=True))

    if plan.limits.has_prior:
        off, per_km = plan.limits.prior_residual(point.depth_km)
        moments[3, 3] += per_km**2
        moments[4, 3] += per_km * off
        cost += off**2
    point = point.replace(time_s=point.time_s + later_s)
    reach_km = path_km / jnp.maximum(count, 1)
    step, gain, enclosure = _step(moments, point, plan, number >= plan.steps_at_depth, reach_km)
    return Walkers(
        point, step, jnp.where(jnp.isnan(cost), jnp.inf, cost), gain, enclosure, reach_km
    )


def _time_shift_s(
    tiles: _Tiles, weighted: Array, inverse_sigma: Array, robust: Array, is_new: Array
) -> PerWalker:
    """The mean residual or, for a robust walker, about the median without the cost of a sort."""

    def sweep(number: Array, later_s: PerWalker) -> PerWalker:
        left = weighted - tiles.spread(later_s) * inverse_sigma
        weight = materialise(inverse_sigma / (1 + robust * jnp.abs(left)))
        pulled, total = tiles.sums([[weight * left], [weight * inverse_sigma]])
        return later_s + jnp.where(is_new | (number == 0), pulled / (total + 1e-30), 0)

    sweeps = jnp.where(is_new.any(), _FIRST_TIME_SWEEPS, 1)
    return jax.lax.fori_loop(0, sweeps, sweep, jnp.zeros(tiles.n_walkers, weighted.dtype))


def _step(
    moments: dict[tuple[int, int], PerWalker],
    point: Hypocentre,
    plan: Plan,
    depth_may_move: Array,
    reach_km: PerWalker,
) -> tuple[Array, PerWalker, PerWalker]:
    """The step, its gain and the enclosure, from sums over time, east, north, depth and residual.

    Depth is eliminated last, so that the others follow it when a bound stops it.
    """
    limits, left, ratios = plan.limits, dict(moments), {}
    held = limits.fix_time, *[limits.fix_epicentre] * 2, limits.fix_depth | ~depth_may_move
    sideways = moments[1, 1] + moments[2, 2]
    floors: tuple[float | Array, ...] = 0, *[_DAMPING * sideways] * 3
    for k in range(4):
        if k == 1:
            spread = jnp.hypot(left[1, 1] - left[2, 2], 2 * left[2, 1])
            enclosure = (left[1, 1] + left[2, 2] - spread) / (2 * sideways + 1e-30)
        inverse = materialise(jnp.where(held[k], 0, 1 / (jnp.abs(left[k, k]) + floors[k] + 1e-30)))
        for i in range(k + 1, 5):
            ratios[i, k] = left[i, k] * inverse
            for j in range(k + 1, min(i, 3) + 1):
                left[i, j] -= ratios[i, k] * left[j, k]

    room_km = (bound - point.depth_km for bound in (limits.min_depth_km, limits.max_depth_km))
    down_km = jnp.clip(ratios[4, 3], *(_SHARE_OF_ROOM * km for km in room_km))
    parts = {3: materialise(jnp.where(held[3], 0, down_km))}
    for k in (2, 1, 0):
        parts[k] = materialise(ratios[4, k] - sum(ratios[i, k] * parts[i] for i in range(k + 1, 4)))
    gain = sum(ratios[4, k] * left[4, k] for k in range(3))
    gain += parts[3] * (2 * left[4, 3] - parts[3] * left[3, 3])
    # The linearisation says nothing of places further off than the stations are.
    length_km = jnp.sqrt(parts[1] ** 2 + parts[2] ** 2 + parts[3] ** 2) + 1e-30
    share = materialise(jnp.minimum((reach_km + jnp.abs(point.depth_km)) / length_km, 1))
    step = jnp.stack([share * parts[k] for k in (1, 2, 3, 0)], -1)
    return step, gain * share * (2 - share), enclosure
