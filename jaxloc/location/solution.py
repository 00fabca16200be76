"""Locating one event as a pure function, differentiable by the implicit function theorem."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxloc.earth.geometry import AnyArray, Cartesian
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import DEPTH, TIME, Constraints, Flag, Hypocentre, Quantity
from jaxloc.location.losses import Loss
from jaxloc.location.misfit import Linearisation, Misfit, with_prior
from jaxloc.location.observations import Observations, PerDatum
from jaxloc.numerics import linalg
from jaxloc.numerics.linalg import Covariance, gram
from jaxloc.numerics.trees import Tree, with_dtype
from jaxloc.solvers import loop, rules
from jaxloc.solvers.loop import Status, Trace
from jaxloc.solvers.problem import Quadratic
from jaxloc.solvers.rules import Solver

_UNDONE = 300
"""In tolerances, the most that a solver leaves at a smooth minimum: thrice what makes it stall."""
_ROUNDINGS_IN_A_PROMISE = 100


class Fit(NamedTuple):
    """How well a point fits the data, and how well the data determine it."""

    misfit: Float[AnyArray, "*events"]
    chi2: Float[AnyArray, "*events"]
    scatter: Float[AnyArray, "*events"]
    """The loss's counterpart of χ², by which a-posteriori errors are scaled."""
    n_data: Int[AnyArray, "*events"]
    free: Bool[AnyArray, "*events 4"]
    """Parameters that were solved for. One that ends on a bound still counts."""
    covariance: Covariance

    @property
    def n_spare(self) -> Int[AnyArray, "*events"]:
        """Data beyond the number of unknowns; negative if there are too few."""
        return self.n_data - self.free.sum(-1)

    @property
    def dimensions(self) -> Int[AnyArray, "*events"]:
        """Of the hypocentre's region: the free coordinates of its place, but at least one."""
        return self.free[..., :TIME].sum(-1).clip(1)


class Solution(eqx.Module):
    """The result of `locate_event`. Under `vmap` every field gains a leading axis."""

    hypocentre: Hypocentre
    status: Int[AnyArray, "*events"]
    """A `Status`."""
    iterations: Int[AnyArray, "*events"]
    evaluations: Int[AnyArray, "*events"]
    """Of the misfit and its derivatives, counting steps that were taken back."""
    residuals: PerDatum
    """Observed minus predicted: times in s, then any back-azimuths and slownesses."""
    fit: Fit
    trace: Trace | None = None

    @property
    def converged(self) -> Bool[AnyArray, "*events"]:
        return self.status == Status.CONVERGED

    @property
    def misfit(self) -> Float[AnyArray, "*events"]:
        """The sum of the loss's penalties."""
        return self.fit.misfit

    @property
    def chi2(self) -> Float[AnyArray, "*events"]:
        """The sum of squared weighted residuals."""
        return self.fit.chi2

    @property
    def covariance(self) -> Float[AnyArray, "*events 4 4"]:
        """Of east, north, depth (km) and time (s), from the sigmas alone and without damping.

        Held parameters have zeros; an unresolved one has an infinite variance.
        """
        return jnp.where(self.fit.covariance.is_infinite, jnp.inf, self.fit.covariance.finite)


def measure_fit(misfit: Misfit, linear: Linearisation) -> Fit:
    """The statistics of the point at which `linear` was taken."""
    loss, used, limits = misfit.loss, misfit.is_datum, misfit.constraints
    residual, jacobian = misfit.whiten(linear.residual), misfit.whiten(linear.jacobian)
    sums = loss.penalty(residual).sum(), (residual**2).sum(), loss.scatter(residual, used)
    return fit_of_sums(loss, limits, linear.depth_km, gram(jacobian, jacobian), *sums, used.sum())


def fit_of_sums(
    loss: Loss,
    limits: Constraints,
    depth_km: Float[Array, ""] | None,
    normal: Float[Array, "4 4"],
    misfit: Float[Array, ""],
    chi2: Float[Array, ""],
    scatter: Float[Array, ""],
    n_data: Int[Array, ""],
) -> Fit:
    """`normal` is that of least squares, whatever the loss. The sums lack the prior on depth."""
    free = limits.free
    efficiency = jnp.asarray(loss.efficiency(free.sum() / jnp.maximum(n_data, 1)), normal.dtype)
    nothing = Quadratic(jnp.zeros_like(misfit), jnp.zeros_like(normal[0]), normal * efficiency)
    prior, _, information, _ = with_prior(nothing, limits, depth_km)
    sums = misfit + prior, chi2 + prior, scatter + prior, n_data + limits.has_prior
    return Fit(*sums, free, Covariance.from_information(information, free))


@eqx.filter_jit
def locate_event(
    model: ForwardModel,
    observations: Observations,
    start: Hypocentre,
    *,
    solver: Solver | str = "lm",
    loss: Loss | str = "l2",
    constraints: Constraints | None = None,
    trace: bool = False,
) -> Solution:
    """Minimise one event's misfit from one start. Works under `jit`, `vmap` and `grad`.

    The origin time is fitted at the start unless it is held. No pick is set aside here, and one
    whose phase does not exist is fitted by the model's continuation. Derivatives of the result
    are those of the exact minimum, with held parameters, active bounds and kinks kept in place.
    With `trace`, the solution also holds every iterate.
    """
    check_frames(model, start)
    misfit = Misfit.create(model, observations, loss, constraints)
    start = with_dtype(start, observations.time_s.dtype)

    frozen, frozen_start = _without_gradient((misfit, start))
    first, _ = frozen.fit_time(frozen.constraints.clip(frozen_start))
    solver = rules.as_solver(solver)
    state, rows = loop.minimise(frozen, first, solver, trace=trace)

    lower, upper = frozen.room(state.point)
    free = loop.free_parameters(lower, upper, state.quadratic.descent)
    anchored = _anchored(state.point, start, misfit.constraints, free)
    point = _follow_minimum(misfit, anchored, free, state.kink.across, solver.tolerance)
    linear = misfit.linearise(point)
    fit = measure_fit(misfit, linear)
    return Solution(
        point, state.status, state.iterations, state.evaluations, linear.residual, fit, rows
    )


def check_frames(model: ForwardModel, start: Hypocentre) -> None:
    """Refuse a start that is not in the model's frame."""
    if start.is_cartesian != isinstance(model.frame, Cartesian):
        raise InputError("the start and the model must both be geographic, or both Cartesian")


def _without_gradient(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def _anchored(
    point: Hypocentre, start: Hypocentre, limits: Constraints, free: Bool[Array, "4"]
) -> Hypocentre:
    """The same point, with each parameter that is not free tied to the input that sets it."""

    def tie(
        found: Array, given: Array, fixed: Flag, index: int, least: Quantity, greatest: Quantity
    ) -> Array:
        bound = jnp.where(found <= least, least, greatest)
        return jnp.where(free[index], found, jnp.where(fixed, given, bound))

    depth_bounds = limits.min_depth_km, limits.max_depth_km
    time_bounds = limits.min_time_s, limits.max_time_s
    return point.replace(
        position=linalg.select(limits.fix_epicentre, start.position, point.position),
        depth_km=tie(point.depth_km, start.depth_km, limits.fix_depth, DEPTH, *depth_bounds),
        time_s=tie(point.time_s, start.time_s, limits.fix_time, TIME, *time_bounds),
    )


@eqx.filter_custom_jvp
def _follow_minimum(
    misfit: Misfit, point: Hypocentre, free: Array, across: Array, tolerance: float
) -> Hypocentre:
    """The identity on a minimum, with the derivative that keeps it one."""
    return point


@_follow_minimum.def_jvp
def _follow_minimum_jvp(
    primals: tuple[Misfit, Hypocentre, Array, Array, float], tangents: PyTree
) -> tuple[Hypocentre, Hypocentre]:
    misfit, _, free, across, tolerance = primals
    point = _follow_minimum(*primals)
    tied = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, point, tangents[1])
    quadratic = misfit.expand(point, hessian=True)[1]
    barred = _kink_normal(quadratic, free, across, tolerance)

    def descent(misfit: Misfit, point: Hypocentre) -> Array:
        return misfit.expand(point)[1].restricted(free, barred).descent

    _, descent_change = eqx.filter_jvp(descent, (misfit, point), (tangents[0], tied))
    step = linalg.solve(quadratic.restricted(free, barred).curvature, descent_change)
    _, followed = jax.jvp(point.moved, (jnp.zeros_like(step),), (step,))
    return point, jax.tree.map(jnp.add, tied, followed)


def _kink_normal(quadratic: Quadratic, free: Array, across: Array, tolerance: float) -> Array:
    """The unit normal of the kink on which the minimum lies, or zeros.

    A solver can also stall at a smooth minimum and suspect a kink there. On a real one, a full
    Newton step still promises more than the solver left undone.
    """
    whole = quadratic.restricted(free, jnp.zeros_like(across))
    promise = jnp.abs(whole.gain(linalg.solve(whole.curvature, whole.descent)))
    undone = _UNDONE * loop.negligible(whole.misfit, tolerance, _ROUNDINGS_IN_A_PROMISE)
    across = jnp.where(free & (promise > undone), across, 0)
    return across * jax.lax.rsqrt((across**2).sum() + 1e-20)
