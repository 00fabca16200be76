"""From an event's correlated errors to independent ones of unit variance, in linear time.

Each pick is replaced by its innovation: the part that earlier picks do not predict, over that
part's standard deviation. Up to `WIDTH` picks this is exact. Beyond, each block of picks is
predicted from the block before it and from a sample of the whole network (Vecchia's approximation).

The functions on blocks serve NumPy and JAX alike, so that catalogues and `locate_event` agree.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import AnyArray, array_module
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.noise import Features, NoiseModel
from jaxloc.errors import InputError
from jaxloc.numerics.trees import EitherArray, Indices

SAMPLE, BLOCK = 128, 64
WIDTH = SAMPLE + 2 * BLOCK

Square = Float[AnyArray, "*blocks width width"]


class Noise(eqx.Module):
    """How the errors of an event's times hang together. Each leaf has an axis of picks.

    It holds the correlations; the standard deviations are the observations' sigmas. It is made by
    `Observations.with_noise` or `Result.event`, and applied by `Observations.whiten`.
    """

    features: Float[AnyArray, "*each features"]
    """What the noise model says of each ray."""
    scale: Float[AnyArray, "*each"]
    """One over the total sigma, which turns covariances into correlations; 0 shares nothing."""
    clock: Int[AnyArray, "*each"]
    """Picks of one number were timed by one unknown clock. It is -1 for absolute time."""
    rank: Int[AnyArray, "*each"]
    """The order in which picks are predicted from one another."""
    model: NoiseModel | None = eqx.field(static=True)
    """Without its arrays. With None, only unknown clocks tie picks together."""


class Description(NamedTuple):
    """What a noise model makes of a ray."""

    features: Features
    shared_s2: Float[AnyArray, "*each"]
    own_s2: Float[AnyArray, "*each"]
    place: Float[AnyArray, "*each"]
    """Sorted by this, neighbouring stations come together: by octave of distance, then azimuth."""


def describe(noise: NoiseModel, model: ForwardModel, ray: Ray) -> Description:
    dtype = ray.distance_km.dtype
    features = jnp.ravel(jnp.asarray(noise.describe(model, ray), dtype))
    noise.shared_s2(features, features)  # So that an error of its own is not blamed on its arrays.
    try:
        shared_s2 = noise.without_arrays().shared_s2(features, features)
    except (TypeError, ValueError, AttributeError) as error:
        advice = "make it a plain number, or pass it on through `describe`"
        raise InputError(f"a noise model's shared_s2 cannot use its arrays; {advice}") from error
    own_s2 = noise.own_s2(model, ray)
    east, north = model.frame.heading(ray.source, ray.receiver)
    turn = jnp.where(east < 0, -1, 1) * (1 - north / (jnp.abs(east) + jnp.abs(north) + 1e-30))
    place = 5 * jnp.frexp(ray.distance_km + 5)[1] + turn
    return Description(features, *(jnp.asarray(v, dtype) for v in (shared_s2, own_s2, place)))


def conditioning_rank(place: EitherArray) -> Int[AnyArray, " picks"]:
    """For an event of over `WIDTH` picks: an even sample first, and then the rest by place."""
    xp, count = array_module(place), len(place)
    in_sample = np.isin(np.arange(count), (np.arange(SAMPLE) + 0.5) * count // SAMPLE)
    order = xp.argsort(place, stable=True)[np.argsort(~in_sample, kind="stable")]
    return xp.argsort(order)


def later_windows(count: int | np.integer) -> Indices:
    """(blocks, `WIDTH`): the ranks that each block after the first `WIDTH` picks sees.

    Its own are the last `BLOCK`, which in the last block may run beyond `count`.
    """
    nearby = np.arange(WIDTH, count, BLOCK)[:, None] + np.arange(-BLOCK, BLOCK)
    return np.hstack([np.broadcast_to(np.arange(SAMPLE), (len(nearby), SAMPLE)), nearby])


def differencing(
    clock: Int[AnyArray, "*blocks width"],
    used: Bool[AnyArray, "*blocks width"],
    sigma_s: Float[AnyArray, "*blocks width"],
) -> tuple[Square, Bool[AnyArray, "*blocks width"]]:
    """The matrix that takes each unknown clock's first pick from its picks, and which those are.

    It acts on residuals in sigmas. A pick in use is first, if there is one.
    """
    xp, slots = array_module(clock, used, sigma_s), np.arange(clock.shape[-1])
    together = (clock[..., None] == clock[..., None, :]) & (clock >= 0)[..., None]
    first = xp.where(clock >= 0, xp.argmax(together * (1 + used[..., None, :]), -1), -1)
    ratio = (first[..., None] == slots) * sigma_s[..., None, :] / sigma_s[..., None]
    return (slots[:, None] == slots) - ratio, first == slots


def among(correlation: Square, kept: Bool[AnyArray, "*blocks width"]) -> Square:
    """With the other picks made independent, so that they predict nothing."""
    both, diagonal = kept[..., None] & kept[..., None, :], np.eye(kept.shape[-1], dtype=bool)
    return array_module(correlation, kept).where(both, correlation, diagonal)


def least_variance(dtype: DTypeLike) -> float:
    """Added to each correlation's diagonal, lest rounding leave the matrix indefinite."""
    return WIDTH * float(np.finfo(dtype).eps)


class Whitener(eqx.Module):
    """One event's factorised correlations. `Observations.whiten` applies them."""

    order: Int[Array, " picks"]
    first: Float[Array, "1 width width"]
    later: Float[Array, "blocks own WIDTH"] | None
    is_datum: Bool[Array, " picks"]
    """In use, and not the pick from which its clock's differences are taken."""

    @classmethod
    def of(cls, noise: Noise, sigma_s: Float[AnyArray, " picks"]) -> "Whitener":
        count, order = len(sigma_s), jnp.argsort(noise.rank)
        noise, sigma_s = jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], (noise, sigma_s))
        first, is_datum = _factorise(noise, sigma_s, np.arange(min(count, WIDTH))[None])
        later, is_datum = None, is_datum[0]
        if count > WIDTH:
            later, also = (a[:, -BLOCK:] for a in _factorise(noise, sigma_s, later_windows(count)))
            is_datum = jnp.concatenate([is_datum, also.ravel()])[:count]
        return cls(order, first, later, is_datum[jnp.argsort(order)])

    def __call__(self, scaled: Float[Array, "*many picks"]) -> Float[Array, "*many picks"]:
        """The innovations of times that are in sigmas."""
        count, ordered = len(self.order), scaled[..., self.order]
        found = jnp.matmul(ordered[..., :WIDTH], self.first[0].T, precision="highest")
        if self.later is not None:
            seen = ordered[..., np.minimum(later_windows(count), count - 1)]
            rest = jnp.einsum("bij,...bj->...bi", self.later, seen, precision="highest")
            found = jnp.concatenate([found, rest.reshape(*found.shape[:-1], -1)], -1)
        return found[..., jnp.argsort(self.order)]


def factorise(noise: Noise | None, sigma_s: Float[AnyArray, "..."]) -> Whitener | None:
    return None if noise is None else jax.jit(Whitener.of)(noise, sigma_s)


def whiten(
    data: Float[AnyArray, "..."], sigmas: Float[AnyArray, "..."], whitener: Whitener | None
) -> Float[AnyArray, "..."]:
    """(..., kinds, picks) in sigmas, with the times replaced by their innovations."""
    scaled = data * (1 / sigmas)
    if whitener is None:
        return scaled
    return jnp.asarray(scaled).at[..., 0, :].set(whitener(scaled[..., 0, :]))


def _factorise(noise: Noise, sigma_s: Array, windows: Indices) -> tuple[Array, Array]:
    """For picks in order of rank: each window's whitening matrix, and its rows that are data."""
    rows = np.minimum(windows, len(sigma_s) - 1)
    noise, sigma_s = jax.tree.map(lambda leaf: leaf[rows], (noise, sigma_s))
    used, eye = (sigma_s < jnp.inf) & (rows == windows), jnp.eye(rows.shape[1], dtype=sigma_s.dtype)
    correlation = eye
    if noise.model is not None:
        pairs = jax.vmap(jax.vmap(jax.vmap(noise.model.shared_s2, (None, 0)), (0, None)))
        shared = pairs(noise.features, noise.features) * noise.scale[..., None]
        diagonal = 1 + least_variance(eye.dtype)
        correlation = jnp.where(eye > 0, diagonal, shared * noise.scale[:, None]).astype(eye.dtype)
    differences, is_first = differencing(noise.clock, used, jnp.where(used, sigma_s, 1))
    is_datum = used & ~is_first
    with jax.default_matmul_precision("highest"):
        factor = jnp.linalg.cholesky(among(differences @ correlation @ differences.mT, is_datum))
        matrix = jax.scipy.linalg.solve_triangular(
            factor, differences * is_datum[..., None], lower=True
        )
    return matrix, is_datum
