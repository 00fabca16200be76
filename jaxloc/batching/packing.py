"""A pytree with a leading axis of rows as one matrix, so that a call moves one array each way.

Each number of a row gets a line of the matrix. Whole numbers and flags travel as floats.
"""

import dataclasses
import importlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, PyTreeDef

from jaxloc.numerics.trees import EitherArray, Indices


class Layout(NamedTuple):
    """The structure of a pytree, and the shape and type of one row of each leaf."""

    structure: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, leaves: list[EitherArray], structure: PyTreeDef, dtype: np.dtype) -> "Layout":
        """Floats of any width become `dtype`, and whole numbers int32."""
        kinds = {"f": dtype, "b": np.dtype(bool), "i": np.dtype(np.int32), "u": np.dtype(np.int32)}
        return cls(structure, tuple((leaf.shape[1:], kinds[leaf.dtype.kind]) for leaf in leaves))

    @property
    def lines(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def unpack(self, matrix: EitherArray) -> PyTree:
        """The pytree in a matrix of (lines, rows), from NumPy or from JAX."""
        leaves, begin = [], 0
        for shape, dtype in self.leaves:
            end = begin + math.prod(shape)
            leaf = matrix[begin:end].T.reshape(matrix.shape[1], *shape) if shape else matrix[begin]
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            begin = end
        return self.structure.unflatten(leaves)

    def to_json(self) -> object:
        leaves = [{"leaf": [shape, dtype.name]} for shape, dtype in self.leaves]
        return _encoded(self.structure.unflatten(leaves))

    @classmethod
    def from_json(cls, encoded: object) -> "Layout":
        leaves, structure = jax.tree.flatten(_decoded(encoded))
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def pack(leaves: list[EitherArray], rows: slice | Indices, chunks: np.ndarray) -> None:
    """Copy some rows of the leaves into (chunks, lines, rows of a chunk), which they fill."""
    begin, (n_chunks, _, size) = 0, chunks.shape
    for leaf in leaves:
        lines = leaf[rows].reshape(n_chunks, size, -1).swapaxes(1, 2)
        chunks[:, begin : begin + lines.shape[1]] = lines
        begin += lines.shape[1]


def as_lines(leaves: list[jax.Array], dtype: np.dtype) -> list[jax.Array]:
    """The blocks of the matrix that holds these leaves, top to bottom."""
    return [jnp.reshape(leaf, (len(leaf), -1)).T.astype(dtype) for leaf in leaves if leaf.size]


def _encoded(node: PyTree) -> object:
    """Kernels return lists, tuples and jaxloc's own records, which JSON can name."""
    if isinstance(node, dict) or node is None or isinstance(node, bool):
        return node
    if type(node) in (tuple, list):
        return {type(node).__name__: [_encoded(part) for part in node]}
    names = getattr(node, "_fields", None) or [field.name for field in dataclasses.fields(node)]
    fields = {name: _encoded(getattr(node, name)) for name in names}
    return {"record": [type(node).__module__, type(node).__name__, fields]}


def _decoded(node: object) -> PyTree:
    match node:
        case {"leaf": [shape, dtype]}:
            return jax.ShapeDtypeStruct(tuple(shape), np.dtype(dtype))
        case {"tuple": parts}:
            return tuple(map(_decoded, parts))
        case {"list": parts}:
            return list(map(_decoded, parts))
        case {"record": [module, name, fields]}:
            record = getattr(importlib.import_module(module), name)
            return record(**{name: _decoded(value) for name, value in fields.items()})
    return node
