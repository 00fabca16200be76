"""The compiled steps of a catalogue run, each written for one event."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc import solvers
from jaxloc.location import first_guess
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import PerDatum, PerPick
from jaxloc.location.solution import Fit, measure_fit
from jaxloc.solvers import Solver, State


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


def quick_start(misfit: Misfit, solver: Solver, given: Hypocentre) -> Hypocentre:
    return first_guess.quick_start(misfit, given)


def spread_starts(
    misfit: Misfit, solver: Solver, given: Hypocentre
) -> tuple[Hypocentre, Bool[Array, " starts"], Float[Array, ""]]:
    return *first_guess.spread_starts(misfit, given), first_guess.usual_depth_km(misfit)


def solve(misfit: Misfit, solver: Solver, state: State, evaluations: Int[Array, ""]) -> State:
    return solvers.resume(misfit, state, solver, evaluations)


def fit_time(misfit: Misfit, solver: Solver, point: Hypocentre) -> Hypocentre:
    return misfit.fit_time(misfit.constraints.clip(point))[0]


def usual_depth_km(misfit: Misfit, solver: Solver) -> Float[Array, ""]:
    return first_guess.usual_depth_km(misfit)


def penalty(misfit: Misfit, solver: Solver, residual: Float[Array, ""]) -> Float[Array, ""]:
    return misfit.loss.penalty(residual)


def weight(misfit: Misfit, solver: Solver, residual: PerPick) -> PerPick:
    return misfit.loss.weight(residual)


def assess(misfit: Misfit, solver: Solver, point: Hypocentre) -> Assessment:
    model, observations = misfit.model, misfit.observations
    linear = misfit.linearise(point)
    fit = measure_fit(misfit, linear)
    covariance, jacobian = fit.covariance.finite, linear.jacobian
    variance = sum(
        jacobian[i] * sum(covariance[i, j] * jacobian[j] for j in range(4)) for i in range(4)
    )
    rays = jax.vmap(lambda pick: pick.ray(model, point.position, point.depth_km))(observations)
    return Assessment(
        fit,
        linear.residual,
        jnp.asarray(variance),
        jax.vmap(model.exists)(rays),
        jax.vmap(model.time_error_s)(rays),
        rays.distance_km,
        model.frame.heading(point.position, observations.receiver),
    )
