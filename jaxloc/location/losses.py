"""Losses: what a residual of r sigmas adds to the misfit."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxloc.earth.geometry import AnyArray
from jaxloc.errors import InputError
from jaxloc.numerics.trees import is_traced

InSigmas = Float[AnyArray, "..."]
Number = Float[Array, ""] | float

TAIL_SIGMAS = 4.6
"""Real errors have long tails, so nothing within this many of its stated sigmas is an outlier."""
_WORST_SIGMAS = 1000.0
_LEAST_SIGMAS = 1e-6
"""A weight is a ratio, which has only a limit at zero."""


class Loss(eqx.Module):
    """Subclass this and write `penalty`; weights and uncertainty follow by differentiation.

    The defaults treat the loss as a robust estimator for data whose errors are Gaussian.
    """

    explains_outliers: ClassVar[bool] = False
    """Whether it is a likelihood for blunders too, so that a posterior takes outliers back."""

    @abc.abstractmethod
    def penalty(self, residual: InSigmas) -> InSigmas:
        """Element-wise, even, and zero at zero: minus twice the log-likelihood."""

    def influence(self, residual: InSigmas) -> InSigmas:
        """Half the first derivative of the penalty."""
        return jax.jvp(self.penalty, (residual,), (jnp.full_like(residual, 0.5),))[1]

    def curvature(self, residual: InSigmas) -> InSigmas:
        """Half the second derivative of the penalty."""
        return jax.jvp(self.influence, (residual,), (jnp.ones_like(residual),))[1]

    def weight(self, residual: InSigmas) -> InSigmas:
        """The weight with which least squares would pull as hard as this loss."""
        size = jnp.maximum(jnp.abs(residual), _LEAST_SIGMAS)
        return self.influence(size) / size

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> InSigmas:
        """Draw errors, in sigmas, from the distribution that the uncertainty assumes."""
        return jax.random.normal(key, shape, dtype)

    def efficiency(self, unknowns_per_datum: Number = 0.0) -> Number:
        """The information in one datum, relative to least squares on Gaussian errors."""
        spread, slope = self.moments()
        return slope**2 / spread

    def scatter(self, residual: InSigmas, used: Bool[Array, "..."]) -> Float[Array, ""]:
        """The counterpart of χ² for scaling errors: about one per datum if the sigmas are right."""
        sums = tuple(term.sum() for term in self.scatter_terms(residual, used))
        return self.scatter_of_sums(sums, used.sum())

    def scatter_terms(self, residual: InSigmas, used: Bool[Array, "..."]) -> tuple[Array, ...]:
        """Element-wise, what `scatter` adds up, so that a catalogue can do so in pieces."""
        slopes = jnp.where(used, jnp.maximum(self.curvature(residual), 0), 0)
        return self.influence(residual) ** 2, slopes, slopes**2

    def scatter_of_sums(self, sums: tuple[Array, ...], count: Array) -> Float[Array, ""]:
        """`scatter`, from the sums of its terms over `count` data."""
        influence2, slopes, slopes2 = sums
        spread, slope = (jnp.asarray(moment, slopes.dtype) for moment in self.moments())
        count = jnp.maximum(count, 1).astype(slopes.dtype)
        seen_slope = (slopes + slope) / (count + 1)
        # Huber's correction: fitting four unknowns pulls residuals to where the slope is steep.
        unevenness = 1 + (slopes2 / seen_slope - 2 * slopes) / (seen_slope * count)
        scale = (1 + 4 * unevenness / count) * slope / seen_slope
        return influence2 / spread * scale**2

    def moments(self) -> tuple[Number, Number]:
        """The means of influence² and of its slope, over the errors that `sample` draws."""
        nodes = np.linspace(-6, 6, 241)
        density = np.exp(-(nodes**2) / 2)
        density /= density.sum()
        influence = self.influence(jnp.asarray(nodes))
        # Stein's identity gives the slope's mean even where the influence jumps.
        return (density * influence**2).sum(), (density * nodes * influence).sum()


class LeastSquares(Loss):
    """r²: the misfit is χ²."""

    def penalty(self, residual: InSigmas) -> InSigmas:
        return residual**2

    def weight(self, residual: InSigmas) -> InSigmas:
        return jnp.ones_like(residual)

    def moments(self) -> tuple[float, float]:
        return 1.0, 1.0

    def scatter_terms(self, residual: InSigmas, used: Bool[Array, "..."]) -> tuple[Array, ...]:
        return (residual**2,)

    def scatter_of_sums(self, sums: tuple[Array, ...], count: Array) -> Float[Array, ""]:
        return sums[0]


class Huber(Loss):
    """r² out to `threshold` sigmas and linear beyond. The default is 95% efficient."""

    threshold: float = 1.345

    def __check_init__(self) -> None:
        _check_positive("threshold", self.threshold)

    def penalty(self, residual: InSigmas) -> InSigmas:
        size = jnp.abs(residual)
        linear = self.threshold * (2 * size - self.threshold)
        return jnp.where(size <= self.threshold, residual**2, linear)


class GeneralisedGaussian(Loss):
    """Rodi's errors of order p, with density ∝ exp(-|r|ᵖ / p): Laplace at 1, Gaussian at 2.

    Sigma is the distribution's scale, so the standard deviation is √2 sigma at p = 1. The corner
    at zero is rounded over `rounding` sigmas to keep the derivatives finite.
    """

    order: float = eqx.field(static=True)
    rounding: float = 0.02

    def __check_init__(self) -> None:
        if not 1 <= self.order <= 10:
            raise InputError(f"the order of the loss must be from 1 to 10, not {self.order}")
        _check_positive("rounding", self.rounding)

    def penalty(self, residual: InSigmas) -> InSigmas:
        power = (residual**2 + self.rounding**2) ** (self.order / 2)
        return 2 * (power - self.rounding**self.order) / self.order

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> InSigmas:
        if self.order == 1:
            return jax.random.laplace(key, shape, dtype)
        scale = self.order ** (1 / self.order)
        return scale * jax.random.generalized_normal(key, self.order, shape, dtype)

    def moments(self) -> tuple[float, float]:
        """Both are the Fisher information of the distribution."""
        p = self.order
        information = p ** (2 - 2 / p) * math.gamma(2 - 1 / p) / math.gamma(1 / p)
        return information, information

    def efficiency(self, unknowns_per_datum: Number = 0.0) -> Number:
        """The Fisher information with many data; with none to spare, that of least squares.

        Near p = 1 the limit is approached slowly: the median of n Laplace errors has about
        1 + 1.6 / √n times the limiting variance.
        """
        p, information = self.order, self.moments()[0]
        variance = p ** (2 / p) * math.gamma(3 / p) / math.gamma(1 / p)
        scarcity = jnp.minimum(1.6 * unknowns_per_datum ** min(p - 0.5, 1), 1)
        return 1 / (scarcity * variance + (1 - scarcity) / information)

    def scatter_terms(self, residual: InSigmas, used: Bool[Array, "..."]) -> tuple[Array, ...]:
        return (jnp.abs(residual) ** self.order,)

    def scatter_of_sums(self, sums: tuple[Array, ...], count: Array) -> Float[Array, ""]:
        count = jnp.maximum(count, 1)
        return count * (sums[0] / count) ** (2 / self.order)


class OutlierMixture(Loss):
    """Gaussian errors, but for a `share` of outliers whose size has equal odds for each factor of
    ten, up to a thousand sigmas. At the default, it is the mixture by which `locate` judges picks.

    The misfit has a minimum for each choice of outliers, so this is a likelihood for `posterior`
    rather than a loss to start a solve under.
    """

    share: float = 0.02
    explains_outliers: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not is_traced(self.share) and not 0 < self.share < 1:
            raise InputError(f"the share of outliers must lie between 0 and 1, not {self.share}")

    def penalty(self, residual: InSigmas) -> InSigmas:
        width = 2 * TAIL_SIGMAS * math.asinh(_WORST_SIGMAS / TAIL_SIGMAS) / math.sqrt(2 * math.pi)
        odds = self.share / (1 - self.share) / width
        broad = odds * jax.lax.rsqrt(1 + (residual / TAIL_SIGMAS) ** 2)
        return -2 * jnp.log((jnp.exp(-(residual**2) / 2) + broad) / (1 + odds))


def is_least_squares(loss: Loss) -> bool:
    """Whether the short cuts of least squares apply. A subclass may have another penalty."""
    return type(loss) is LeastSquares


def _check_positive(name: str, value: float) -> None:
    if not is_traced(value) and not 0 < value < math.inf:
        raise InputError(f"the {name} of the loss must be a positive number, not {value}")


def as_loss(loss: Loss | str) -> Loss:
    """A loss from `l2`, `huber` or `lp:P`, or as given."""
    if isinstance(loss, Loss):
        return loss
    match str(loss).split(":"):
        case ["l2"]:
            return LeastSquares()
        case ["huber"]:
            return Huber()
        case ["lp", order] if order.replace(".", "", 1).isdecimal():
            return LeastSquares() if float(order) == 2 else GeneralisedGaussian(float(order))
    raise InputError(f"unknown loss {loss!r}; choose from l2, huber and lp:P, such as lp:1.25")
