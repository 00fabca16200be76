"""What a noise model is: a pure function from two rays to the covariance of their times."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloc.earth.model import ForwardModel, Ray

Features = Float[Array, " features"]


class NoiseModel(eqx.Module):
    """The errors of a model's times. Subclass this, and write `describe` and `shared_s2`.

    The covariance of an event's times is `shared_s2` of each pair, plus, on the diagonal, `own_s2`
    and the square of the pick's sigma.

    >>> class NearbyStations(jaxloc.NoiseModel):
    ...     def describe(self, model, ray):
    ...         return 6371.0 * jnp.stack(ray.receiver)
    ...     def shared_s2(self, one, other):
    ...         return 0.3**2 * jnp.exp(-jnp.sum((one - other) ** 2) / 50.0**2)
    """

    @abc.abstractmethod
    def describe(self, model: ForwardModel, ray: Ray) -> Features:
        """All that `shared_s2` needs to know of a ray."""

    @abc.abstractmethod
    def shared_s2(self, one: Features, other: Features) -> Float[Array, ""]:
        """The covariance of two rays' errors: symmetric, and positive semi-definite over any rays.

        It may use this model's plain numbers. What is in its arrays must come through `describe`.
        """

    def own_s2(self, model: ForwardModel, ray: Ray) -> Float[Array, ""]:
        """The variance of the error that a ray shares with no other."""
        return jnp.zeros_like(ray.distance_km)

    @property
    def default_sigma_s(self) -> float | None:
        """Of a pick that gives none; None leaves it at 1 s, or 0.1 s in a local model."""
        return None

    def without_arrays(self) -> "NoiseModel":
        """What `shared_s2` sees, which can be a constant of compiled code."""
        stripped: NoiseModel = eqx.filter(self, eqx.is_array, inverse=True)
        return stripped
