"""Thurber's resolution and covariance under Newton's method, beside those of least squares."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxloc.catalogue.event import Event, run_whole
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit, with_prior
from jaxloc.numerics import linalg
from jaxloc.numerics.linalg import Matrix, gram
from jaxloc.solvers.problem import Quadratic
from jaxloc.solvers.rules import Solver


class Resolution(NamedTuple):
    """Matrices over east, north, depth (km) and time (s), with zeros for held parameters.

    A is the weighted Jacobian, and H = AᵀA - Σ r ∇∇t is half the Hessian of χ².
    """

    least_squares_resolution: Matrix
    """The identity, less any direction beneath the singular-value cut-off."""
    least_squares_covariance: Matrix
    """(AᵀA)⁻¹, with an infinite variance for an unresolved parameter."""
    newton_resolution: Matrix
    """R = H⁻¹ AᵀA, Thurber's equation 25."""
    newton_covariance: Matrix
    """H⁻¹ AᵀA H⁻¹, his equation 26: the scatter of the minimum under small errors in the picks."""


def measure_resolution(misfit: Misfit, point: Hypocentre) -> Resolution:
    """Both pairs of matrices at a point. Under another loss, H is half that misfit's Hessian,
    and AᵀA is scaled by the means of the loss's slope and squared influence."""
    free, linear = misfit.constraints.free, misfit.linearise(point, second=True)
    jacobian = misfit.whiten(linear.jacobian)
    of_picks = Quadratic(jnp.zeros(()), jnp.zeros_like(jacobian[:, 0, 0]), gram(jacobian, jacobian))
    normal = with_prior(of_picks, misfit.constraints, point.depth_km).normal
    normal = jnp.where(free & free[:, None], normal, 0)
    plain = linalg.Covariance.from_information(normal, free)

    hessian = linalg.restrict(misfit.quadratic(linear).curvature, free)
    inverse = linalg.Covariance.from_information(hessian, free)
    response = linalg.product(inverse.finite, normal)
    spread, slope = (jnp.asarray(moment, normal.dtype) for moment in misfit.loss.moments())
    share = free.sum() / jnp.maximum(misfit.is_datum.sum(), 1)
    efficiency = jnp.asarray(misfit.loss.efficiency(share), normal.dtype)
    return Resolution(
        linalg.product(plain.finite, normal),
        jnp.where(plain.is_infinite, jnp.inf, plain.finite / efficiency),
        slope * response,
        jnp.where(
            plain.is_infinite & inverse.is_infinite,
            jnp.inf,
            spread * linalg.product(response, inverse.finite),
        ),
    )


def resolution(event: Event) -> Resolution:
    """Thurber's resolution and covariance at the solution, beside those of least squares."""
    return run_whole(_measure, event, event.options.solver, event.hypocentre)


def _measure(misfit: Misfit, solver: Solver, point: Hypocentre) -> Resolution:
    return measure_resolution(misfit, point)
