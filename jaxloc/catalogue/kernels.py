"""The compiled steps of a catalogue run, each written for one event."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.model import Ray
from jaxloc.location import first_guess
from jaxloc.location.hypocentre import Hypocentre, Step
from jaxloc.location.misfit import Linearisation, Misfit
from jaxloc.location.observations import PerDatum, PerPick
from jaxloc.location.solution import Fit, measure_fit
from jaxloc.solvers import loop
from jaxloc.solvers.loop import State
from jaxloc.solvers.problem import Quadratic
from jaxloc.solvers.rules import Solver

_Evaluated = tuple[Hypocentre, Linearisation]


class Assessment(NamedTuple):
    """All that the host needs to know of a point, to judge its picks and to report it."""

    fit: Fit
    residual: PerDatum
    prediction_variance: PerDatum
    """How uncertain each prediction is through the uncertainty of the hypocentre."""
    exists: Bool[Array, " picks"]
    model_error_s: PerPick
    distance_km: PerPick
    heading: tuple[PerPick, PerPick]
    """East and north towards each station. NumPy turns them into azimuths faster than XLA."""


class _Remembering(NamedTuple):
    """The misfit as a problem whose points keep their linearisation.

    The forward model is then compiled into one kernel only, and a solution is assessed without
    evaluating it again.
    """

    misfit: Misfit

    def expand(self, point: _Evaluated, *, hessian: bool, refit: bool) -> tuple[Any, Quadratic]:
        hypocentre, linear = self.misfit.evaluate(point[0], hessian=hessian, refit=refit)
        return (hypocentre, linear._replace(second=None)), self.misfit.quadratic(linear)

    def move(self, point: _Evaluated, step: Step) -> _Evaluated:
        return self.misfit.move(point[0], step), point[1]

    def room(self, point: _Evaluated) -> tuple[Step, Step]:
        return self.misfit.room(point[0])

    def probe(self, point: _Evaluated) -> Step:
        return self.misfit.probe(point[0])


def quick_start(
    misfit: Misfit, solver: Solver, given: Hypocentre
) -> tuple[Hypocentre, PerDatum, PerPick]:
    """A start, with its rough residuals and the model's errors there."""
    point, residual = first_guess.quick_start(misfit, given)
    return point, residual, jax.vmap(misfit.model.time_error_s)(_rays(misfit, point))


def spread_starts(
    misfit: Misfit, solver: Solver, given: Hypocentre
) -> tuple[Hypocentre, Bool[Array, " starts"], Float[Array, ""]]:
    return *first_guess.spread_starts(misfit, given), first_guess.usual_depth_km(misfit)


def solve(
    misfit: Misfit,
    solver: Solver,
    state: State,
    linear: Linearisation,
    evaluations: Int[Array, ""],
) -> tuple[State, Linearisation]:
    """Carry a solve forward. `linear` belongs to the state's point, before and after."""
    state = state._replace(point=(state.point, linear))
    state = loop.resume(_Remembering(misfit), state, solver, evaluations)
    return state._replace(point=state.point[0]), state.point[1]


def fit_time(misfit: Misfit, solver: Solver, point: Hypocentre) -> Hypocentre:
    return misfit.fit_time(misfit.constraints.clip(point))[0]


def usual_depth_km(misfit: Misfit, solver: Solver) -> Float[Array, ""]:
    return first_guess.usual_depth_km(misfit)


def penalty(misfit: Misfit, solver: Solver, residual: Float[Array, ""]) -> Float[Array, ""]:
    return misfit.loss.penalty(residual)


def weight(misfit: Misfit, solver: Solver, residual: PerPick) -> PerPick:
    return misfit.loss.weight(residual)


def assess(
    misfit: Misfit, solver: Solver, point: Hypocentre, linear: Linearisation | None = None
) -> Assessment:
    model, observations = misfit.model, misfit.observations
    linear = misfit.linearise(point) if linear is None else linear
    fit = measure_fit(misfit, linear)
    covariance, jacobian = fit.covariance.finite, linear.jacobian
    variance = sum(
        jacobian[i] * sum(covariance[i, j] * jacobian[j] for j in range(4)) for i in range(4)
    )
    rays = _rays(misfit, point)
    return Assessment(
        fit,
        linear.residual,
        jnp.asarray(variance),
        jax.vmap(model.exists)(rays),
        jax.vmap(model.time_error_s)(rays),
        rays.distance_km,
        model.frame.heading(point.position, observations.receiver),
    )


def _rays(misfit: Misfit, point: Hypocentre) -> Ray:
    return jax.vmap(lambda pick: pick.ray(misfit.model, point.position, point.depth_km))(
        misfit.observations
    )
