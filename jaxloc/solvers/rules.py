"""Gauss-Newton, Levenberg-Marquardt and Newton: one small step rule each."""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxloc.errors import InputError
from jaxloc.numerics import linalg
from jaxloc.numerics.linalg import Column
from jaxloc.solvers.problem import Quadratic, Scalar

_FADED = 1e-6
"""Damping that has fallen to this share of its first value is dropped."""
_STUCK, _SLIDE = 0.01, 0.1
"""Shares of the misfit: where a step gains less than the first, a slide aims to gain the second."""


class Solver(eqx.Module):
    """A step rule. Subclass it and write `step`; write `adapt` too if the damping changes."""

    max_iterations: int = eqx.field(default=100, static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-6, static=True, kw_only=True)
    """Converged when an undamped step would lower the misfit by less than this share of it."""

    needs_hessian: ClassVar[bool] = False
    descends: ClassVar[bool] = False
    """Whether a step that raises the misfit is taken back and tried again with new damping."""
    refits: ClassVar[bool] = False
    """Whether linear parameters (the origin time) are fitted anew at each trial point."""

    def __check_init__(self) -> None:
        if not 1 <= self.max_iterations <= 100_000:
            raise InputError(
                "the iteration limit must be at least 1 and at most 100,000, "
                f"not {self.max_iterations}"
            )

    @abc.abstractmethod
    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        """The next step. Held parameters have already been uncoupled from the others."""

    def first_damping(self) -> float:
        """The damping of the first step."""
        return 0.0

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        """The damping for the next step, given whether the last one lowered the misfit.

        For a rule that `descends`, a fall counts only if it is a quarter of that predicted.
        """
        return damping


def _singular_value_step(quadratic: Quadratic, cutoff: float, share: Scalar | float) -> Column:
    """The least-squares step V (W + share·max W)⁻¹ Uᵀr, less singular values below the cut-off."""
    squares, axes = jnp.linalg.eigh(quadratic.normal)
    kept = squares > max(cutoff**2, 4 * float(jnp.finfo(squares.dtype).eps)) * squares[-1]
    singular = jnp.sqrt(jnp.where(kept, squares, 1))
    along = linalg.apply(axes.T, quadratic.descent) / (singular * (singular + share * singular[-1]))
    return linalg.apply(axes, jnp.where(kept, along, 0))


class GaussNewton(Solver):
    """Geiger's method: plain, undamped least-squares steps, with a singular-value cut-off."""

    cutoff: float = linalg.SINGULAR_VALUE_CUTOFF

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return _singular_value_step(quadratic, self.cutoff, 0.0)


class DampedGaussNewton(Solver):
    """Gauss-Newton with a constant added to the diagonal of the normal matrix."""

    damping: float = 1e-3

    def first_damping(self) -> float:
        return self.damping

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.normal, quadratic.descent, damping)


class StepHalving(Solver):
    """Step-length control: the Gauss-Newton step, halved until the misfit falls.

    The damping counts the halvings.
    """

    descends: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.normal, quadratic.descent) * 0.5**damping

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        return jnp.where(fell, jnp.maximum(damping - 1, 0), damping + 1)


class BallardReeves(Solver):
    """Damping added to the singular values, as a share of the largest.

    It starts when the misfit first rises, and each later rise multiplies it by
    `constant + growth * iteration / max_iterations`.
    """

    initial_damping: float = 1e-2
    constant: float = 1.0
    growth: float = 1.0

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return _singular_value_step(quadratic, linalg.SINGULAR_VALUE_CUTOFF, damping)

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        progress = iteration.astype(damping.dtype) / self.max_iterations
        grown = damping * (self.constant + self.growth * progress)
        return jnp.where(fell, damping, jnp.maximum(grown, self.initial_damping))


class LevenbergMarquardt(Solver):
    """Ballard's schedule: no damping until a step fails, then tenfold up on each failure and
    tenfold down on each success."""

    initial_damping: float = 1e-3
    factor: float = 10.0

    descends: ClassVar[bool] = True
    refits: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.normal, quadratic.descent, damping)

    def adapt(self, damping: Scalar, fell: Bool[Array, ""], iteration: Int[Array, ""]) -> Scalar:
        raised = jnp.where(damping == 0, self.initial_damping, damping * self.factor)
        lowered = jnp.where(damping < _FADED * self.initial_damping, 0, damping / self.factor)
        return jnp.where(fell, lowered, raised)


class PureNewton(Solver):
    """Thurber's method: full Newton steps. It may climb, and may end on a saddle."""

    needs_hessian: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        return linalg.solve(quadratic.curvature, quadratic.descent)


class Newton(LevenbergMarquardt):
    """Newton's method, safeguarded so that it cannot climb or settle on a saddle.

    Failed steps are damped as in Levenberg-Marquardt. Where the Hessian is indefinite the step is
    Gauss-Newton's, and once that gains little, it also slides down the concave direction.
    """

    needs_hessian: ClassVar[bool] = True

    def step(self, quadratic: Quadratic, damping: Scalar) -> Column:
        misfit, descent, hessian = quadratic.misfit, quadratic.descent, quadratic.curvature
        _, convex, concave = linalg.invert(linalg.add_diagonal(hessian, linalg.ridge(hessian)))
        step = linalg.solve(jnp.where(convex, hessian, quadratic.normal), descent, damping)

        bend = jnp.where(convex, 1, jnp.abs((concave * linalg.apply(hessian, concave)).sum()))
        length = jnp.sqrt(_SLIDE * misfit * bend) / (bend + damping * (concave**2).sum())
        length = jnp.where((concave * descent).sum() > 0, length, -length)
        stuck = ~convex & ((step * descent).sum() < _STUCK * misfit)
        return step + jnp.where(stuck, length * concave, 0)


SOLVERS: dict[str, type[Solver]] = {
    "lm": LevenbergMarquardt,
    "gauss-newton": GaussNewton,
    "damped-gauss-newton": DampedGaussNewton,
    "step-halving": StepHalving,
    "ballard-reeves": BallardReeves,
    "newton": Newton,
    "pure-newton": PureNewton,
}


def as_solver(solver: Solver | str, max_iterations: int | None = None) -> Solver:
    """A solver from its name in `SOLVERS`, or as given."""
    if not isinstance(solver, Solver):
        if solver not in SOLVERS:
            raise InputError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
        solver = SOLVERS[solver]()
    if max_iterations is None:
        return solver
    return dataclasses.replace(solver, max_iterations=max_iterations)


def solver_name(solver: Solver) -> str:
    """The name in `SOLVERS`, or the class name of a user's own rule."""
    return {rule: name for name, rule in SOLVERS.items()}.get(type(solver), type(solver).__name__)
