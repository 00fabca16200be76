"""Pytrees of arrays: selecting, joining and casting them."""

from collections.abc import Sequence
from types import EllipsisType
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Indices = NDArray[np.intp]
Integers = NDArray[np.integer]
"""Counts and codes of any width. Those from a kernel have 32 bits."""
Mask = NDArray[np.bool_]
EitherArray = jax.Array | np.ndarray
"""A plain NumPy array or a pytree's leaf: unlike `AnyArray`, it is both for mypy too."""

_AlongAxis = int | np.integer | np.bool_ | slice | EllipsisType | Sequence[int] | EitherArray | None
Index = _AlongAxis | tuple[_AlongAxis, ...]
"""What may stand between an array's square brackets."""

Alike = TypeVar("Alike", jax.Array, np.ndarray)
"""Arrays that are all JAX's or all NumPy's."""
Record = TypeVar("Record")
Tree = TypeVar("Tree")
_Dtype = TypeVar("_Dtype", bound=DTypeLike)

_TABLE_SIZE = 100_000
"""An array of more numbers than this is a table."""


def take(tree: PyTree, index: Index) -> PyTree:
    """Some events of a pytree of arrays."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: PyTree, index: Index, values: PyTree) -> None:
    """Overwrite some events of a pytree of arrays, in place."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = new


def concatenate(trees: list[PyTree], axis: int = 0) -> PyTree:
    """Pytrees of arrays, end to end."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under `jit`, `vmap` or `grad`, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def working_dtype(array: EitherArray | np.generic, dtype: _Dtype) -> _Dtype | None:
    """The type in which to hold an array. Widening a large table would only slow its look-ups."""
    is_table = array.size > _TABLE_SIZE and array.dtype == np.float32
    return dtype if eqx.is_inexact_array(array) and not is_table else None


def with_dtype(tree: Tree, dtype: DTypeLike) -> Tree:
    """The pytree with JAX arrays for leaves, ready for work in this precision."""

    def convert(leaf: PyTree) -> PyTree:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.asarray(leaf, working_dtype(leaf, dtype))

    return jax.tree.map(convert, tree)


def replaced(record: Record, **fields: object) -> Record:
    """`dataclasses.replace` without the constructor, which for an equinox module is slow."""
    copy = object.__new__(type(record))
    if unknown := fields.keys() - vars(record).keys():
        raise TypeError(f"{type(record).__name__} has no field {min(unknown)!r}")
    vars(copy).update(vars(record), **fields)
    return copy


def read_only(tree: Record) -> Record:
    """`tree`, with changes to its NumPy arrays forbidden: copies on a device can then be kept."""
    for array in jax.tree.leaves(tree):
        while isinstance(array, np.ndarray):
            array.flags.writeable, array = False, array.base
    return tree


def where(condition: EitherArray, chosen: Tree, otherwise: Tree) -> Tree:
    """`np.where` along the leading axis of two pytrees."""
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, chosen, otherwise)
