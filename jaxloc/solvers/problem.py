"""What a solver needs of a problem: the misfit's expansion about a point, and the room to move."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxloc.numerics import linalg
from jaxloc.numerics.linalg import Column, Matrix

Scalar = Float[Array, ""]


class Quadratic(NamedTuple):
    """The misfit after a step s is about `misfit - 2 descent·s + s·hessian·s`."""

    misfit: Scalar
    descent: Column
    """Minus half the gradient: Aᵀr, for the weighted Jacobian A and residuals r."""
    normal: Matrix
    """AᵀA, the Gauss-Newton approximation to `hessian`."""
    hessian: Matrix | None = None
    """Half the matrix of second derivatives; present if the solver `needs_hessian`."""

    @property
    def curvature(self) -> Matrix:
        return self.normal if self.hessian is None else self.hessian

    def gain(self, step: Column) -> Scalar:
        """The fall in misfit that this expansion predicts for a step."""
        return (step * (2 * self.descent - linalg.apply(self.curvature, step))).sum()

    def restricted(self, free: Bool[Array, " n"], barred: Column | None = None) -> "Quadratic":
        """The same for steps that change only `free` parameters, at right angles to `barred`."""
        descent = jnp.where(free, self.descent, 0)
        return Quadratic(
            self.misfit,
            descent if barred is None else descent - barred * (descent * barred).sum(),
            linalg.restrict(self.normal, free, barred),
            None if self.hessian is None else linalg.restrict(self.hessian, free, barred),
        )


@runtime_checkable
class Problem(Protocol):
    """What `minimise` needs. A point is any pytree; a step is a vector of n numbers."""

    def expand(self, point: PyTree, *, hessian: bool, refit: bool) -> tuple[PyTree, Quadratic]:
        """The point, with its linear parameters fitted anew if asked, and the expansion there."""

    def move(self, point: PyTree, step: Column) -> PyTree:
        """The point after a step."""

    def room(self, point: PyTree) -> tuple[Column, Column]:
        """The least and greatest step that each parameter may take: both zero if it is held."""

    def probe(self, point: PyTree) -> Column:
        """A short step off a lower bound, for parameters whose derivatives can vanish there."""
