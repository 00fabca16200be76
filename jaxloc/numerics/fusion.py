"""Steering XLA's CPU compiler.

That compiler fuses a chain of element-wise operations into each of its consumers, so the work
shared by a value and its derivatives is repeated for every one of them, and a table look-up or a
`stack` in the chain stops the whole loop from vectorising. In JAX 0.10 it ignores
`optimization_barrier`.

Every hint here is tried before it is used, so a JAX that lacks one is slower, but still right.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from jaxloc.numerics.trees import Tree

_Identity = Callable[[Array], Array]

# The library kernels for reductions cost more to call than sums of a few numbers take.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# The older emitters compile a third faster, and are much slower only at looking things up.
_LIGHT_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def materialise(tree: Tree) -> Tree:
    """The identity. On a CPU nothing is fused across it, and the same holds for derivatives."""
    return jax.tree.map(lambda x: _fence()(x) if isinstance(x, jax.core.Tracer) else x, tree)


@functools.cache
def compiler_options(*, light: bool = False) -> dict[str, Any]:
    """For `jax.jit`: those of ours that this XLA knows. `light` code has few table look-ups."""
    if jax.default_backend() != "cpu":
        return {}
    options = _CPU_OPTIONS | (_LIGHT_OPTIONS if light else {})
    if _compiles(jnp.negative, options):
        return options
    return {name: v for name, v in options.items() if _compiles(jnp.negative, {name: v})}


def _compiles(function: Callable[..., object], options: dict[str, Any]) -> bool:
    try:
        jax.jit(function).lower(jax.ShapeDtypeStruct((2,), np.float32)).compile(options)
    except Exception:  # An experimental call may fail in any way.
        return False
    return True


def _uninlined(value: Array) -> Array:
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(lambda same: same, inlineable="false")(value)


def _linear_identity(on_cpu: _Identity) -> _Identity:
    """A primitive of our own, so that `on_cpu` is traced only when the program is lowered."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    fence = Primitive("materialise")
    fence.def_impl(lambda value: value)
    fence.def_abstract_eval(lambda value: value)
    ad.deflinear2(fence, lambda cotangent, _: [fence.bind(ad.instantiate_zeros(cotangent))])
    batching.defvectorized(fence)
    mlir.register_lowering(fence, lambda context, value: [value])
    mlir.register_lowering(fence, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return fence.bind


@functools.cache
def _fence() -> _Identity:
    """The first kind of fence that this JAX can differentiate, batch and compile; or else none."""
    for on_cpu in (_uninlined, jax.lax.optimization_barrier):
        with contextlib.suppress(Exception):
            fence = _linear_identity(on_cpu)
            if _compiles(jax.vmap(jax.value_and_grad(fence)), {}):
                return fence
    return lambda value: value


def by_partials(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function, differentiated once for each scalar argument and then by the chain rule.

    A travel time has two partial derivatives, however many directions a solver asks about.
    """

    def partial(index: int) -> Callable[..., Array]:
        return by_partials(lambda *arguments: along(index, arguments, None))

    def along(index: int, arguments: tuple[PyTree, ...], tangent: PyTree) -> Array:
        def varied(argument: PyTree) -> Array:
            return function(*arguments[:index], argument, *arguments[index + 1 :])

        tangent = jnp.ones_like(arguments[index]) if tangent is None else tangent
        return jax.jvp(varied, (arguments[index],), (tangent,))[1]

    def chain_rule(
        arguments: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
    ) -> tuple[Array, Array]:
        result = value(*arguments)
        change = jnp.zeros_like(result)
        for index, tangent in enumerate(tangents):
            if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent)):
                continue
            if isinstance(tangent, jax.Array) and tangent.ndim == 0:
                change += partial(index)(*arguments) * tangent
            else:
                change += along(index, arguments, jax.tree.map(_instantiated, tangent))
        return result, change

    value = jax.custom_jvp(lambda *arguments: materialise(function(*arguments)))
    value.defjvp(chain_rule, symbolic_zeros=True)
    return value


def _instantiated(tangent: ArrayLike | SymbolicZero) -> ArrayLike:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
