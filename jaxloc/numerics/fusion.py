"""Steering XLA's CPU compiler.

That compiler fuses a chain of element-wise operations into each of its consumers, so the work
shared by a value and its derivatives is repeated for every one of them, and a table look-up or a
`stack` in the chain stops the whole loop from vectorising. It ignores `optimization_barrier`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def materialise(tree: Tree) -> Tree:
    """The identity. On a CPU nothing is fused across it, and the same holds for derivatives."""
    return jax.tree.map(lambda x: _fence.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def compiler_options(*, brief: bool) -> dict[str, Any]:
    """For `jax.jit`. Code for `brief` work compiles much faster, and runs much slower."""
    if jax.default_backend() != "cpu":
        return {}
    if brief or jax.config.read("jax_disable_most_optimizations"):
        return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
    # The library kernels for reductions cost more to call than sums of a few numbers take.
    return {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 2}


def _uninlined(value: Any) -> Any:
    return xla_metadata_call(lambda same: same, inlineable="false")(value)


_fence = Primitive("materialise")
_fence.def_impl(lambda value: value)
_fence.def_abstract_eval(lambda value: value)
ad.deflinear2(_fence, lambda cotangent, _: [_fence.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_fence)
mlir.register_lowering(_fence, lambda context, value: [value])
mlir.register_lowering(_fence, mlir.lower_fun(_uninlined, multiple_results=False), platform="cpu")


def by_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, differentiated once for each scalar argument and then by the chain rule.

    A travel time has two partial derivatives, however many directions a solver asks about.
    """

    def partial(index: int) -> Callable[..., Any]:
        return by_partials(lambda *arguments: along(index, arguments, None))

    def along(index: int, arguments: tuple[Any, ...], tangent: Any) -> Any:
        def varied(argument: Any) -> Any:
            return function(*arguments[:index], argument, *arguments[index + 1 :])

        tangent = jnp.ones_like(arguments[index]) if tangent is None else tangent
        return jax.jvp(varied, (arguments[index],), (tangent,))[1]

    def chain_rule(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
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


def _instantiated(tangent: Any) -> Any:
    return ad.zeros_like_aval(tangent.aval) if isinstance(tangent, SymbolicZero) else tangent
