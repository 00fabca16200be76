"""The misfit of one event, with derivatives by automatic differentiation of the forward model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxloc.earth.geometry import AnyArray, array_module
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.location.derivatives import pick_derivatives, wrapped_deg
from jaxloc.location.hypocentre import DEPTH, Constraints, Hypocentre, Quantity, Step
from jaxloc.location.losses import Loss, as_loss, is_least_squares
from jaxloc.location.observations import Observations, PerDatum, synthesise
from jaxloc.location.whitening import Whitener, factorise, whiten
from jaxloc.numerics.linalg import gram
from jaxloc.numerics.trees import EitherArray, replaced, with_dtype
from jaxloc.solvers.problem import Quadratic

ROBUST_TIME_ITERATIONS = 12
_PROBE_KM, _PROBE_SHARE_OF_SPREAD = 0.1, 0.005
"""Far enough beneath the sensors for the rays to feel the depth, and too near to pass a minimum."""


class Linearisation(NamedTuple):
    """Residuals and the derivatives of the predictions, in the data's own units."""

    residual: PerDatum
    jacobian: Float[Array, "4 kinds picks"]
    second: Float[Array, "3 3 kinds picks"] | None = None
    """Origin time enters linearly, so it has no second derivatives."""
    depth_km: Float[Array, ""] | None = None
    """Of the point, for a prior on depth."""


class Penalties(NamedTuple):
    """What a loss makes of residuals in sigmas, element by element. See `Loss` for the names."""

    penalty: Any
    influence: Any
    curvature: Any
    weight: Any
    step_weight: Any
    """The weight in the normal matrix. Reweighted least squares converges slowly; halfway from
    `weight` to the true curvature still never overshoots."""

    def time_shift_s(self, by_time: EitherArray, dot: Callable[[Any, Any], Any]) -> Any:
        """The reweighted mean residual, which under least squares leads to the best origin time.

        `by_time` is whitened, and `dot` sums the products of two arrays over each event's picks.
        """
        xp = array_module(self.influence)
        total = dot(xp.maximum(self.weight, self.curvature) * by_time, by_time)
        return dot(self.influence, by_time) / xp.where(total > 0, total, 1)


def penalties(loss: Loss, residual: Float[Array, "..."]) -> Penalties:
    curvature, weight = loss.curvature(residual), loss.weight(residual)
    step_weight = jnp.maximum((weight + jnp.maximum(curvature, 0)) / 2, curvature)
    return Penalties(
        loss.penalty(residual), loss.influence(residual), curvature, weight, step_weight
    )


class Misfit(eqx.Module):
    """A model, one event's observations, a loss and constraints: a `Problem` for the solvers."""

    model: ForwardModel
    observations: Observations
    loss: Loss
    constraints: Constraints
    _whitener: Whitener | None = None
    """Factorised once, and not at every step."""

    def __post_init__(self) -> None:
        self._whitener = factorise(self.observations.noise, self.observations.time_sigma_s)

    @classmethod
    def create(
        cls,
        model: ForwardModel,
        observations: Observations,
        loss: Loss | str = "l2",
        constraints: Constraints | None = None,
    ) -> "Misfit":
        """Fill in the default bounds, and bring everything to the observations' precision."""
        constraints = Constraints() if constraints is None else constraints
        if constraints.min_depth_km is None:
            constraints = constraints.replace(min_depth_km=observations.surface_km(model))
        deepest_km = jnp.minimum(constraints.max_depth_km, model.max_depth_km)
        if constraints.has_prior == (constraints.depth_prior_sigma_km is None):
            raise InputError("a prior on depth needs both its depth and its sigma")
        parts = model, observations, as_loss(loss), constraints.replace(max_depth_km=deepest_km)
        return cls(*with_dtype(parts, observations.time_s.dtype))

    def replace(self, **fields: Any) -> "Misfit":
        if (picks := fields.get("observations")) is not None:
            fields["_whitener"] = factorise(picks.noise, picks.time_sigma_s)
        return replaced(self, **fields)

    @property
    def is_datum(self) -> Bool[AnyArray, "kinds picks"]:
        """Which whitened residuals count. An unknown clock takes up one."""
        used = self.observations.used
        return (
            used if self._whitener is None else jnp.asarray(used).at[0].set(self._whitener.is_datum)
        )

    def whiten(self, data: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """`Observations.whiten`."""
        return whiten(data, self.observations.sigmas, self._whitener)

    def __call__(self, point: Hypocentre) -> Float[Array, ""]:
        """The misfit at a point: χ² under least squares."""
        return self.total(self.residuals(point)) + self._prior_misfit(point)

    def residuals(self, point: Hypocentre) -> PerDatum:
        """Observed minus predicted, in s, degrees and s/degree."""
        return self._residuals(synthesise(self.model, self.observations, point).values)

    def total(self, residual: PerDatum) -> Float[Array, ""]:
        """The misfit of given residuals, without any prior's."""
        return self.loss.penalty(self.whiten(residual)).sum()

    def fit_time(self, point: Hypocentre) -> tuple[Hypocentre, Float[Array, ""]]:
        """The point with its best permitted origin time, and the misfit there."""
        point, residual = self._refit_time(point, self.residuals(point))
        if not is_least_squares(self.loss):
            point, residual = jax.lax.fori_loop(
                0, ROBUST_TIME_ITERATIONS, lambda _, fit: self._refit_time(*fit), (point, residual)
            )
        return point, self.total(residual) + self._prior_misfit(point)

    def shift_time(
        self, point: Hypocentre, residual: PerDatum, later_s: Float[Array, ""]
    ) -> tuple[Hypocentre, PerDatum]:
        """A point and its residuals with a later origin time, as far as the constraints allow."""
        limits = self.constraints
        time_s = jnp.clip(point.time_s + later_s, limits.min_time_s, limits.max_time_s)
        time_s = jnp.where(limits.fix_time, point.time_s, time_s)
        is_time = jnp.arange(len(residual))[:, None] == 0
        return point.replace(time_s=time_s), residual - is_time * (time_s - point.time_s)

    def linearise(self, point: Hypocentre, *, second: bool = False) -> Linearisation:
        """Residuals and derivatives with respect to east, north, depth and time."""
        values, first, seconds = jax.vmap(
            lambda pick: pick_derivatives(self.model, pick, point, 1 + second)
        )(self.observations)
        assert first is not None
        predicted = jnp.stack([values[0] + point.time_s, *values[1:]])
        by_time = self.by_time(predicted)
        jacobian = jnp.stack([*(jnp.stack(column) for column in first), by_time])
        bends = jnp.array(seconds) if second else None
        return Linearisation(self._residuals(predicted), jacobian, bends, point.depth_km)

    def quadratic(self, linear: Linearisation) -> Quadratic:
        """The expansion of the misfit that follows from a linearisation."""
        residual, jacobian = self.whiten(linear.residual), self.whiten(linear.jacobian)
        if is_least_squares(self.loss):
            rows = jnp.concatenate([jacobian, residual[None]])
            moments = gram(rows, rows)
            misfit, descent, normal = moments[4, 4], moments[4, :4], moments[:4, :4]
            influence, exact = residual, normal
        else:
            penalty, influence, curvature, _, weight = penalties(self.loss, residual)
            moments = gram(jnp.concatenate([jacobian * weight, influence[None]]), jacobian)
            misfit, descent, normal = penalty.sum(), moments[4], moments[:4]
            exact = gram(jacobian * curvature, jacobian)
        hessian = None
        if linear.second is not None:
            hessian = exact - jnp.pad(
                (self.whiten(linear.second) * influence).sum((-2, -1)), (0, 1)
            )
        quadratic = Quadratic(misfit, descent, normal, hessian)
        return with_prior(quadratic, self.constraints, linear.depth_km)

    def evaluate(
        self, point: Hypocentre, *, hessian: bool, refit: bool
    ) -> tuple[Hypocentre, Linearisation]:
        """The point, with its origin time fitted anew if asked, and the linearisation there."""
        linear = self.linearise(point, second=hessian)
        if not refit:
            return point, linear
        point, residual = self._refit_time(point, linear.residual)
        return point, linear._replace(residual=residual)

    def expand(
        self, point: Hypocentre, *, hessian: bool = False, refit: bool = False
    ) -> tuple[Hypocentre, Quadratic]:
        point, linear = self.evaluate(point, hessian=hessian, refit=refit)
        return point, self.quadratic(linear)

    def move(self, point: Hypocentre, step: Step) -> Hypocentre:
        return self.constraints.move(point, step)

    def room(self, point: Hypocentre) -> tuple[Step, Step]:
        return self.constraints.room(point)

    def probe(self, point: Hypocentre) -> Step:
        """Direct rays leave a source at the sensors' level horizontally, blind to its depth."""
        spread_km = sum(jnp.ptp(axis) for axis in self.observations.receiver)
        return probe_step(point, jnp.asarray(spread_km))

    def _prior_misfit(self, point: Hypocentre) -> Float[AnyArray, "..."] | float:
        return self.constraints.prior_residual(point.depth_km)[0] ** 2

    def by_time(self, like: PerDatum) -> PerDatum:
        """The derivative by origin time, which an unknown clock hides."""
        noise = self.observations.noise
        return jnp.zeros_like(like).at[0].set(1 if noise is None else 1.0 * (noise.clock < 0))

    def _residuals(self, predicted: PerDatum) -> PerDatum:
        residual = self.observations.values - predicted
        if self.observations.has_directions:
            residual = residual.at[1].set(wrapped_deg(residual[1]))
        return residual

    def _refit_time(self, point: Hypocentre, residual: PerDatum) -> tuple[Hypocentre, PerDatum]:
        """Move the origin time by the reweighted mean residual: exact for least squares."""
        weighted, by_time = self.whiten(jnp.stack([residual, self.by_time(residual)]))[:, 0]
        shift_s = penalties(self.loss, weighted).time_shift_s(by_time, lambda a, b: (a * b).sum())
        return self.shift_time(point, residual, shift_s)


def with_prior(quadratic: Quadratic, limits: Constraints, depth_km: Quantity | None) -> Quadratic:
    """With the prior on depth added, if there is one. Leading axes count events."""
    if not limits.has_prior:
        return quadratic
    assert depth_km is not None
    xp = array_module(quadratic.misfit)
    residual, per_km = (xp.asarray(part)[..., None] for part in limits.prior_residual(depth_km))
    row = per_km * (np.arange(4) == DEPTH)
    misfit, descent, normal, hessian = quadratic
    square = row[..., None] * row[..., None, :]
    hessian = None if hessian is None else hessian + square
    return Quadratic(
        misfit + residual[..., 0] ** 2, descent + residual * row, normal + square, hessian
    )


def probe_step(point: Hypocentre, spread_km: Float[Array, ""]) -> Step:
    """A short step down. A Cartesian network, of this spread, may be a few centimetres across."""
    length_km = jnp.full_like(point.depth_km, _PROBE_KM)
    if point.is_cartesian:
        length_km = jnp.minimum(length_km, _PROBE_SHARE_OF_SPREAD * spread_km)
    return jnp.where(jnp.arange(4) == DEPTH, length_km, 0)
