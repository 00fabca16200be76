"""Algebra on one small symmetric matrix.

Written as element-wise operations because, under `vmap`, they are many times faster than a LAPACK
call per matrix, and because they keep full precision on accelerators.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.trees import Alike, EitherArray, Tree

Column = Float[Array, " n"]
Matrix = Float[Array, "n n"]

SINGULAR_VALUE_CUTOFF = 1e-6
"""Directions with a singular value below this share of the largest are unresolved (Ballard)."""
_UNSEEN_SHARE = 0.2
"""Between the cut-off's share of a resolved variance, near 0, and of an unresolved one, a half."""


class Inverse(NamedTuple):
    matrix: Matrix
    definite: Bool[Array, ""]
    concave_direction: Column
    """A direction of negative curvature, or zeros if the matrix is positive definite."""


def select(condition: Bool[Array, "..."] | bool, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def apply(matrix: Matrix, column: Column) -> Column:
    return (matrix * column).sum(-1)


def product(left: Matrix, right: Matrix) -> Matrix:
    return (left[:, :, None] * right).sum(1)


def diagonal(matrix: Matrix) -> Column:
    return (matrix * jnp.eye(len(matrix), dtype=matrix.dtype)).sum(-1)


def add_diagonal(matrix: Matrix, values: Float[Array, "..."]) -> Matrix:
    return matrix + values * jnp.eye(len(matrix), dtype=matrix.dtype)


def ridge(matrix: Matrix, cutoff: float = SINGULAR_VALUE_CUTOFF) -> Column:
    """What to add to the diagonal to fade out directions below the cut-off, or below rounding."""
    size, limits = jnp.abs(diagonal(matrix)), jnp.finfo(matrix.dtype)
    return cutoff**2 * size.max() + 16 * limits.eps * size + limits.tiny**0.4


def invert(matrix: Matrix) -> Inverse:
    """The inverse, and what the signs of the pivots tell of the curvature."""
    return _sweep(matrix, jnp.zeros_like(matrix[0]))[0]


def solve(matrix: Matrix, column: Column, damping: Float[Array, ""] | float = 0.0) -> Column:
    """`(matrix + damping I)⁻¹ column`, which stays finite if the matrix is singular."""
    # Multiplying by a nearly singular inverse would spread its rounding errors to every direction.
    return _sweep(add_diagonal(matrix, ridge(matrix) + damping), column)[1]


def _sweep(matrix: Matrix, right: Column) -> tuple[Inverse, Column]:
    """Gauss-Jordan elimination without pivoting, of a matrix and a right-hand side."""
    index = jnp.arange(len(matrix))
    definite, concave = jnp.asarray(True), jnp.zeros_like(matrix[0])
    for k in range(len(matrix)):
        matrix = materialise(matrix)
        here, pivot = index == k, matrix[k, k]
        column = jnp.where(here, -1, matrix[k])
        concave = jnp.where(definite & (pivot < 0) & (index <= k), column, concave)
        definite &= pivot > 0
        right = jnp.where(here, 0, right) - column * (right[k] / pivot)
        matrix = jnp.where(here | here[:, None], 0, matrix) - column[:, None] * (column / pivot)
    return Inverse(materialise(-matrix), definite, concave), materialise(right)


def restrict(matrix: Matrix, free: Bool[Array, " n"], barred: Column | None = None) -> Matrix:
    """Uncouple the parameters that are not free, and the unit direction `barred`, from the rest.

    They get the largest diagonal element, so the range of the eigenvalues does not grow.
    """
    matrix = jnp.where(free & free[:, None], matrix, 0)
    filler = jnp.abs(diagonal(matrix)).max()
    if barred is not None:
        image = apply(matrix, barred)
        image -= barred * ((image * barred).sum() + filler) / 2
        matrix -= barred[:, None] * image + image[:, None] * barred
    return add_diagonal(matrix, jnp.where(free, 0, filler))


class Covariance(NamedTuple):
    """The inverse of an information matrix that may be singular."""

    finite: Matrix
    """Huge, rather than infinite, along directions without information; zero where held."""
    unseen: Matrix
    """The part of `finite` that only the cut-off bounds."""

    @classmethod
    def from_information(cls, information: Matrix, free: Bool[Array, " n"]) -> "Covariance":
        information = restrict(information, free)
        floor = ridge(information)
        inverse = invert(add_diagonal(information, floor)).matrix
        inverse = jnp.where(free & free[:, None], inverse, 0)
        unseen = product(inverse * floor, inverse)
        # Adding `unseen` takes the ridge's bias out of the resolved directions.
        return cls(inverse + unseen, unseen)

    @property
    def is_infinite(self) -> Bool[EitherArray, "*batch n n"]:
        """The diagonal entries of the parameters that the data do not resolve."""
        return is_unbounded(*self) & np.eye(self.finite.shape[-1], dtype=bool)


def is_unbounded(finite_variance: Alike, unseen_variance: Alike) -> Alike:
    """Whether the cut-off, not the data, sets a variance."""
    return unseen_variance > _UNSEEN_SHARE * finite_variance


def gram(left: Float[Array, "a kinds picks"], right: Float[Array, "b kinds picks"]) -> Array:
    """Sums over all data of the products of two sets of rows."""
    left, right = left.reshape(len(left), -1), right.reshape(len(right), -1)
    left, right = materialise((left, right))
    return materialise((left[:, None] * right).sum(-1))
