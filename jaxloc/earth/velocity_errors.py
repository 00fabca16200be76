"""The errors that a local model's times inherit from its uncertain velocities."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.noise import Features, NoiseModel


class VelocityErrors(NoiseModel):
    """Each velocity is wrong by a share of itself, independently: J Σ Jᵀ, by differentiation.

    The velocities are the model's fields whose names end in `_km_s`. In a layered model those are
    the P and the S velocity of each layer, also where S was given by a ratio.

    Attributes:
        fraction: The standard deviation of each velocity, as a share of it.
    """

    fraction: ArrayLike

    def describe(self, model: ForwardModel, ray: Ray) -> Features:
        model = jax.tree.map(_with_own_shear, model, is_leaf=_is_layered)
        leaves, structure = jax.tree.flatten(model)

        def time_s(changed: dict[int, Array]) -> Array:
            filled = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
            return jax.tree.unflatten(structure, filled).travel_time_s(ray)

        km_s = {k: jnp.asarray(leaves[k], ray.distance_km.dtype) for k in velocity_leaves(model)}
        slopes = jax.grad(time_s)(km_s)
        return jnp.concatenate([(km_s[k] * slopes[k]).ravel() for k in km_s]) * self.fraction

    def shared_s2(self, one: Features, other: Features) -> Float[Array, ""]:
        return (one * other).sum()

    def own_s2(self, model: ForwardModel, ray: Ray) -> Float[Array, ""]:
        return jnp.asarray(model.time_error_s(ray)) ** 2


def velocity_leaves(model: ForwardModel) -> list[int]:
    """Where the velocities stand among the model's leaves."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(model)]
    return [k for k, path in enumerate(paths) if path.endswith("_km_s")]


def _is_layered(node: object) -> bool:
    return isinstance(node, LayeredModel)


def _with_own_shear(node: object) -> object:
    if not isinstance(node, LayeredModel):
        return node
    shear = node.velocities_km_s[:, 1], None
    return eqx.tree_at(lambda m: (m.vs_km_s, m.vp_vs), node, shear, is_leaf=lambda x: x is None)
