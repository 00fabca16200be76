"""Steering XLA's CPU compiler.

That compiler fuses a chain of element-wise operations into each of its consumers, so the work
shared by a value and its derivatives is repeated for every one of them, and a table look-up or a
`stack` in the chain stops the whole loop from vectorising. It ignores `optimization_barrier`.
"""

from typing import Any, TypeVar

import jax
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def materialise(tree: Tree) -> Tree:
    """The identity. On a CPU nothing is fused across it, and the same holds for derivatives."""
    return jax.tree.map(lambda x: _fence.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def compiler_options(*, brief: bool) -> dict[str, Any]:
    """For `jax.jit`. Code for `brief` work compiles three times faster and runs seven times slower."""
    if jax.default_backend() != "cpu":
        return {}
    return {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": 0 if brief else 2,
        "xla_llvm_disable_expensive_passes": True,
    }


def _uninlined(value: Any) -> Any:
    return xla_metadata_call(lambda same: same, inlineable="false")(value)


_fence = Primitive("materialise")
_fence.def_impl(lambda value: value)
_fence.def_abstract_eval(lambda value: value)
ad.deflinear2(_fence, lambda cotangent, _: [_fence.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_fence)
mlir.register_lowering(_fence, lambda context, value: [value])
mlir.register_lowering(_fence, mlir.lower_fun(_uninlined, multiple_results=False), platform="cpu")
