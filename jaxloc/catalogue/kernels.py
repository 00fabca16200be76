"""What the engine compiles. Each is written for one pick or one event, and sees only the model, the
loss or the solver, so that a change to one of the three leaves the others' code as it is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc.batching.runner import light
from jaxloc.earth.geometry import Vector
from jaxloc.earth.model import ForwardModel
from jaxloc.earth.noise import NoiseModel
from jaxloc.location.derivatives import Kinds, pick_derivatives, residuals
from jaxloc.location.hypocentre import Constraints, Hypocentre, Step
from jaxloc.location.losses import Loss
from jaxloc.location.misfit import probe_step
from jaxloc.location.observations import Observations
from jaxloc.location.solution import Fit, fit_of_sums
from jaxloc.location.whitening import Description, describe
from jaxloc.numerics.linalg import Matrix
from jaxloc.numerics.trees import EitherArray
from jaxloc.solvers import loop
from jaxloc.solvers.loop import State
from jaxloc.solvers.problem import Quadratic, Scalar
from jaxloc.solvers.rules import Solver


class Residuals(NamedTuple):
    """Observed minus predicted, and derivatives of the prediction by east, north and depth.

    For a batch, every array is (picks, kinds).
    """

    value: Any
    first: list[Any] | None = None
    second: list[list[Any]] | None = None


class Rays(NamedTuple):
    """What is known of each pick's ray beside its time."""

    exists: EitherArray
    model_error_s: EitherArray
    distance_km: EitherArray
    heading: tuple[EitherArray, EitherArray]
    """East and north towards the station. NumPy turns them into azimuths faster than XLA."""


def _residuals(model: ForwardModel, pick: Observations, point: Hypocentre, order: int) -> Residuals:
    def stacked(kinds: Kinds) -> Array:
        return jnp.stack(kinds)

    values, first, second = pick_derivatives(model, pick, point, order)
    return Residuals(
        stacked(residuals(pick, values, point.time_s)),
        None if first is None else [stacked(kinds) for kinds in first],
        None if second is None else [[stacked(kinds) for kinds in row] for row in second],
    )


def residual(model: ForwardModel, pick: Observations, point: Hypocentre) -> Residuals:
    return _residuals(model, pick, point, 0)


def linearise(model: ForwardModel, pick: Observations, point: Hypocentre) -> Residuals:
    return _residuals(model, pick, point, 1)


def expand_twice(model: ForwardModel, pick: Observations, point: Hypocentre) -> Residuals:
    return _residuals(model, pick, point, 2)


@light
def inspect(model: ForwardModel, pick: Observations, point: Hypocentre) -> tuple[Rays, Array]:
    """The ray, and the residuals in the rough model."""
    ray = pick.ray(model, point.position, point.depth_km)
    heading = model.frame.heading(point.position, pick.receiver)
    error_s = jnp.asarray(model.time_error_s(ray), ray.distance_km.dtype)
    rays = Rays(model.exists(ray), error_s, ray.distance_km, heading)
    return rays, residual(model.rough(), pick, point).value


@light
def describe_ray(
    shared: tuple[NoiseModel, ForwardModel], pick: Observations, point: Hypocentre
) -> Description:
    noise, model = shared
    return describe(noise, model, pick.ray(model, point.position, point.depth_km))


class _Evaluated(NamedTuple):
    """A `Problem` whose pending step has already been taken and evaluated."""

    point: Hypocentre
    quadratic: Quadratic
    limits: Constraints
    spread_km: Scalar

    def expand(
        self, point: Hypocentre, *, hessian: bool, refit: bool
    ) -> tuple[Hypocentre, Quadratic]:
        return self.point, self.quadratic

    def move(self, point: Hypocentre, step: Step) -> Hypocentre:
        return self.point

    def room(self, point: Hypocentre) -> tuple[Step, Step]:
        return self.limits.room(point)

    def probe(self, point: Hypocentre) -> Step:
        return probe_step(point, self.spread_km)


def advance(
    solver: Solver, state: State, *evaluated: *tuple[Hypocentre, Quadratic, Constraints, Scalar]
) -> tuple[State, Hypocentre]:
    """One turn of the solvers' loop, and the point to evaluate for the next."""
    problem = _Evaluated(*evaluated)
    state = loop.advance(problem, state, solver)
    return state, problem.limits.move(state.point, state.step)


def scatter_terms(
    loss: Loss, residual: Scalar, used: Bool[Array, ""]
) -> tuple[Scalar, tuple[Scalar, ...]]:
    return loss.penalty(residual), loss.scatter_terms(residual, used)


def scatter(
    loss: Loss, residual: Float[Array, "kinds picks"], used: Bool[Array, "kinds picks"]
) -> Scalar:
    return loss.scatter(residual, used)


def rise_factor(loss: Loss, unknowns_per_datum: Scalar) -> Scalar:
    efficiency = jnp.asarray(loss.efficiency(unknowns_per_datum), unknowns_per_datum.dtype)
    return jnp.sqrt(loss.moments()[0] / efficiency)


def fit(
    loss: Loss,
    limits: Constraints,
    depth_km: Scalar,
    gram: Matrix,
    misfit: Scalar,
    chi2: Scalar,
    terms: tuple[Scalar, ...],
    n_data: Int[Array, ""],
) -> Fit:
    scatter = loss.scatter_of_sums(terms, n_data)
    return fit_of_sums(loss, limits, depth_km, gram, misfit, chi2, scatter, n_data)


def moved(_: None, point: Hypocentre, step: Step) -> Hypocentre:
    return point.moved(step)


def offset(_: None, point: Hypocentre, other: Hypocentre) -> Step:
    return point.offset_to(other)


def heading(_: None, station: Hypocentre, azimuth_deg: Scalar) -> Vector:
    east, north = station.frame.axes(station.position)
    azimuth = jnp.radians(azimuth_deg)
    return east.scaled(jnp.sin(azimuth)).plus(north, jnp.cos(azimuth))
