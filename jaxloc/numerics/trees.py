"""Pytrees of arrays: selecting, joining and casting them."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Record = TypeVar("Record")
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


_TABLE_SIZE = 100_000
"""An array of more numbers than this is a table."""


def take(tree: Any, index: Any) -> Any:
    """Some events of a pytree of arrays."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    """Overwrite some events of a pytree of arrays, in place."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = new


def concatenate(trees: list[Any], axis: int = 0) -> Any:
    """Pytrees of arrays, end to end."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def working_dtype(array: Any, dtype: Any) -> Any:
    """The type in which to hold an array. Widening a large table would only slow its look-ups."""
    is_table = array.size > _TABLE_SIZE and array.dtype == np.float32
    return dtype if eqx.is_inexact_array(array) and not is_table else None


def with_dtype(tree: Any, dtype: Any) -> Any:
    """The pytree with JAX arrays for leaves, ready for work in this precision."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.asarray(leaf, working_dtype(leaf, dtype))

    return jax.tree.map(convert, tree)


def replaced(record: Record, **fields: Any) -> Record:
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


def where(condition: Mask, chosen: Any, otherwise: Any) -> Any:
    """`np.where` along the leading axis of two pytrees."""
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, chosen, otherwise)
