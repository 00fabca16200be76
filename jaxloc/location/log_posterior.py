"""The posterior density of a hypocentre, with the origin time integrated out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.earth.geometry import array_module
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.losses import LeastSquares, Loss
from jaxloc.location.misfit import Misfit, Penalties, penalties
from jaxloc.location.observations import Observations
from jaxloc.location.solution import check_frames
from jaxloc.location.starts import ByEvent, OneEvent
from jaxloc.numerics.trees import with_dtype

_MEDIAN_SWEEPS, _LOSS_SWEEPS = 4, 2
_NODES, _STRETCH, _REACH = 13, 1.8, 2.2
"""The nodes are even in u, at t = 1.8 sinh u standard deviations: out to eight, for long tails."""


class TimeIntegral(NamedTuple):
    """What is left of the times' misfit once the origin time is integrated out."""

    misfit: Any
    """Minus twice the logarithm of the integral."""
    later_s: Any
    """The origin time's mean, from that at which the residuals were taken."""
    deviation_s: Any


def gaussian_time_integral(weighted: Any, by_time: Any, by_event: ByEvent) -> TimeIntegral:
    """Under least squares and without bounds. The arguments are whitened, with picks first."""
    xp, total = array_module(weighted), by_event.sum(by_time**2)
    total = xp.where(total > 0, total, 1)
    later_s = by_event.sum(weighted * by_time) / total
    left = weighted - by_event.spread(later_s) * by_time
    misfit = by_event.sum(left * left) + xp.log(total / (2 * math.pi))
    return TimeIntegral(misfit, later_s, total**-0.5)


def time_integral(
    weighted: Any,
    by_time: Any,
    by_event: ByEvent,
    penalty: Callable[[Any], Any],
    all_penalties: Callable[[Any], Penalties],
    room_s: tuple[Any, Any] = (-math.inf, math.inf),
) -> TimeIntegral:
    """Under any loss, by quadrature about the best time. `room_s` bounds the shift."""
    xp = array_module(weighted)

    def left(later_s: Any) -> Any:
        return weighted - by_event.spread(later_s) * by_time

    def improved(later_s: Any, pull: Any, weight: Any) -> Any:
        return later_s + by_event.sum(pull * by_time) / (by_event.sum(weight * by_time**2) + 1e-30)

    # From about the median, since a loss that ignores outliers has a minimum at each of them.
    later_s, deviation_s = gaussian_time_integral(weighted, by_time, by_event)[1:]
    for _ in range(_MEDIAN_SWEEPS):
        weight = 1 / xp.sqrt(1 + xp.square(residual := left(later_s)))
        later_s = improved(later_s, weight * residual, weight)
    for _ in range(_LOSS_SWEEPS):
        loss = all_penalties(left(later_s))
        later_s = improved(later_s, loss.influence, xp.maximum(loss.weight, loss.curvature))

    later_s, unit_s = xp.clip(later_s, *room_s), _STRETCH * deviation_s
    furthest_s = unit_s * math.sinh(_REACH)
    first, last = (
        xp.arcsinh(xp.clip(bound_s - later_s, -furthest_s, furthest_s) / unit_s)
        for bound_s in room_s
    )
    nodes = xp.stack([first + (last - first) * (k + 0.5) / _NODES for k in range(_NODES)])
    shifts_s = unit_s * xp.sinh(nodes)
    misfits = xp.stack([by_event.sum(penalty(left(later_s + shift_s))) for shift_s in shifts_s])
    least = misfits.min(0)
    mass = xp.exp((least - misfits) / 2) * xp.cosh(nodes) * unit_s * (last - first) / _NODES
    mean_s, square_s2 = ((mass * shifts_s**n).sum(0) / mass.sum(0) for n in (1, 2))
    deviation_s = xp.sqrt(xp.maximum(square_s2 - mean_s**2, 0))
    return TimeIntegral(least - 2 * xp.log(mass.sum(0)), later_s + mean_s, deviation_s)


@eqx.filter_jit
def log_posterior(
    model: ForwardModel,
    observations: Observations,
    point: Hypocentre,
    *,
    loss: Loss | str = "l2",
    constraints: Constraints | None = None,
) -> Float[Array, ""]:
    """The logarithm of the posterior density at a place, but for a constant.

    It works under `jit`, `vmap` and `grad`, so BlackJAX or NumPyro can sample it. The likelihood is
    exp(-misfit / 2), integrated over the origin time unless that is held at the point's. The prior
    is even within the bounds, times any Gaussian prior on depth; beyond them the result is -inf.

    >>> import jaxloc
    >>> india = jaxloc.example("india")
    >>> event = jaxloc.locate(india.picks, india.stations, **india.options).event()
    >>> arguments = event.model, event.observations
    >>> here, aside = event.hypocentre, event.hypocentre.moved([100.0, 0.0, 0.0, 0.0])
    >>> bool(jaxloc.log_posterior(*arguments, here) > jaxloc.log_posterior(*arguments, aside))
    True
    """
    check_frames(model, point)
    problem = Misfit.create(model, observations, loss, constraints)
    limits, point = problem.constraints, with_dtype(point, observations.time_s.dtype)
    residual = problem.residuals(point)
    weighted, by_time = problem.whiten(jnp.stack([residual, problem.by_time(residual)]))
    room_s = limits.min_time_s - point.time_s, limits.max_time_s - point.time_s
    in_time = time_integral(
        weighted[0],
        by_time[0],
        OneEvent(),
        problem.loss.penalty,
        lambda residual: penalties(problem.loss, residual),
        room_s,
    ).misfit
    if type(problem.loss) is LeastSquares:
        exact = gaussian_time_integral(weighted[0], by_time[0], OneEvent()).misfit
        in_time = jnp.where((room_s[0] == -np.inf) & (room_s[1] == np.inf), exact, in_time)
    misfit = jnp.where(limits.fix_time, problem.loss.penalty(weighted[0]).sum(), in_time)
    misfit += (
        problem.loss.penalty(weighted[1:]).sum() + limits.prior_residual(point.depth_km)[0] ** 2
    )
    is_allowed = (point.depth_km >= limits.min_depth_km) & (point.depth_km <= limits.max_depth_km)
    is_allowed |= limits.fix_depth
    if model.outline is not None:
        is_allowed &= model.outline.holds(point.position)
    return jnp.where(is_allowed, -misfit / 2, -jnp.inf)
