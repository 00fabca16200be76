"""One event's picks as arrays, and what a model predicts for them."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import AnyArray, Numbers, Vector, array_module
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.noise import NoiseModel
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.whitening import (
    WIDTH,
    Description,
    Noise,
    conditioning_rank,
    describe,
    factorise,
    whiten,
)
from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.trees import EitherArray, is_traced, replaced, with_dtype

PerPick = Float[AnyArray, "*each"]
"""An axis of picks, after any of events; under `vmap` over the picks, a scalar."""
PerDatum = Float[AnyArray, "*events kinds picks"]
"""One row for times; two more, for back-azimuths and slownesses, if the event has either."""

SIGMA_FIELDS = "time_sigma_s", "backazimuth_sigma_deg", "slowness_sigma_s_per_deg"
DEFAULT_BACKAZIMUTH_SIGMA_DEG = 10.0
DEFAULT_SLOWNESS_SIGMA_S_PER_DEG = 2.0


class Observations(eqx.Module):
    """The picks of one event. Build it with `create`; stack several for `vmap`.

    A datum with an infinite sigma is not used, which is also how events are padded to one size.
    Sigmas are totals: add any model error to them in quadrature, or by `with_noise`.
    """

    receiver: Vector
    receiver_depth_km: PerPick
    phase: Int[AnyArray, "*each"]
    station: Int[AnyArray, "*each"]
    time_s: PerPick
    time_sigma_s: PerPick
    backazimuth_deg: PerPick | None = None
    backazimuth_sigma_deg: PerPick | None = None
    slowness_s_per_deg: PerPick | None = None
    slowness_sigma_s_per_deg: PerPick | None = None
    noise: Noise | None = None
    """How the times' errors are correlated. With None, they are independent."""

    @classmethod
    def create(
        cls,
        model: ForwardModel,
        coordinates: Numbers,
        time_s: Numbers = 0.0,
        *,
        phase: str | Sequence[str] = "P",
        elevation_m: Numbers = 0.0,
        time_sigma_s: Numbers = 1.0,
        backazimuth_deg: Numbers | None = None,
        backazimuth_sigma_deg: Numbers = DEFAULT_BACKAZIMUTH_SIGMA_DEG,
        slowness_s_per_deg: Numbers | None = None,
        slowness_sigma_s_per_deg: Numbers = DEFAULT_SLOWNESS_SIGMA_S_PER_DEG,
        station: Sequence[str] | None = None,
    ) -> "Observations":
        """Observations from each pick's station coordinates; differentiable in every number.

        `coordinates` are (latitude, longitude) in degrees, or (east, north) in km for a Cartesian
        model. Times count from any instant near the event. NaN means not observed. `station`
        names matter only to models that tell stations apart.
        """
        places = jnp.asarray(coordinates) * 1.0
        if places.ndim != 2 or places.shape[1] != 2:
            raise InputError(f"coordinates must have the shape (picks, 2), not {places.shape}")

        def each(value: Numbers, name: str, dtype: DTypeLike = places.dtype) -> Array:
            array = jnp.asarray(value, dtype)
            if array.shape not in ((), (1,), places.shape[:1]):
                raise InputError(f"{name} has the shape {array.shape}, for {len(places)} picks")
            return jnp.broadcast_to(array, places.shape[:1])

        def datum(value: Numbers | None, sigma: Numbers, name: str) -> tuple[Array, Array]:
            value = each(jnp.nan if value is None else value, name)
            if not is_traced(sigma) and not (np.asarray(sigma) > 0).all():
                raise InputError(f"the sigmas of {name} must be positive")
            seen = ~jnp.isnan(value)
            return jnp.where(seen, value, 0), jnp.where(seen, each(sigma, name), jnp.inf)

        names = [phase] if isinstance(phase, str) else list(phase)
        if unknown := {name for name in names if model.phase_index(name) < 0}:
            raise InputError(f"the model has no phase {', '.join(sorted(unknown))}")
        data: list[Any] = [*datum(time_s, time_sigma_s, "time_s")]
        if backazimuth_deg is not None or slowness_s_per_deg is not None:
            data += datum(backazimuth_deg, backazimuth_sigma_deg, "backazimuth_deg")
            data += datum(slowness_s_per_deg, slowness_sigma_s_per_deg, "slowness_s_per_deg")
        return cls(
            model.frame.position(places[:, 0], places[:, 1]),
            -each(elevation_m, "elevation_m") / 1000,
            each([model.phase_index(name) for name in names], "phase", jnp.int32),
            each(-1 if station is None else station_indices(model, station), "station", jnp.int32),
            *data,
        )

    @property
    def has_directions(self) -> bool:
        """Whether there are rows for back-azimuth and slowness."""
        return self.backazimuth_deg is not None

    @property
    def values(self) -> PerDatum:
        return _rows(self.time_s, self.backazimuth_deg, self.slowness_s_per_deg)

    @property
    def sigmas(self) -> PerDatum:
        return _rows(self.time_sigma_s, self.backazimuth_sigma_deg, self.slowness_sigma_s_per_deg)

    @property
    def used(self) -> Bool[AnyArray, "*events kinds picks"]:
        return self.sigmas < jnp.inf

    def replace(self, **fields: object) -> "Observations":
        return replaced(self, **fields)

    def with_values(self, values: EitherArray) -> "Observations":
        """The same picks with other observed values, in the layout of `values`."""
        return self._with_rows(values, "time_s", "backazimuth_deg", "slowness_s_per_deg")

    def with_sigmas(self, sigmas: EitherArray) -> "Observations":
        """The same picks with other sigmas, in the layout of `sigmas`."""
        return self._with_rows(sigmas, *SIGMA_FIELDS)

    def with_noise(
        self,
        model: ForwardModel,
        noise: NoiseModel | None,
        source: Hypocentre,
        *,
        clock: Numbers = -1,
    ) -> "Observations":
        """The same picks with a noise model's errors added, as they are for a source near here.

        Picks with the same `clock` number, 0 or more, were timed by one unknown clock, so only
        their differences count.
        """
        if self.noise is not None:
            raise InputError("these observations have their noise already")
        sigma_s, count = jnp.asarray(self.time_sigma_s), len(self.time_s)
        clock = jnp.broadcast_to(jnp.asarray(clock, jnp.int32), count)
        features, place = jnp.zeros((count, 0), sigma_s.dtype), clock
        if noise is not None:
            model, source = with_dtype((model, source), sigma_s.dtype)
            features, shared_s2, own_s2, place = _describe_rays(noise, model, self, source)
            is_timed = sigma_s < jnp.inf
            variance_s2 = jnp.where(is_timed, sigma_s, 1) ** 2 + shared_s2 + own_s2
            sigma_s, noise = (
                jnp.where(is_timed, jnp.sqrt(variance_s2), jnp.inf),
                noise.without_arrays(),
            )
        rank = conditioning_rank(place) if count > WIDTH else jnp.arange(count)
        correlated = Noise(features, 1 / sigma_s, clock, rank.astype(jnp.int32), noise)
        return self.replace(time_sigma_s=sigma_s, noise=correlated)

    def whiten(self, data: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """Residuals or their derivatives, (..., kinds, picks), as independent errors in sigmas.

        The squares of the whitened residuals sum to χ².
        """
        return whiten(data, self.sigmas, factorise(self.noise, self.time_sigma_s))

    def surface_km(self, model: ForwardModel) -> Float[AnyArray, "*events"]:
        """The depth of the surface: sea level, or for a local model the highest station in use."""
        depth_km = self.receiver_depth_km
        xp = array_module(depth_km, self.time_sigma_s)
        if model.ends_at_sea_level:
            return xp.zeros(depth_km.shape[:-1], depth_km.dtype)
        return xp.where(self.used.any(-2), depth_km, depth_km.max(-1, keepdims=True)).min(-1)

    def ray(self, model: ForwardModel, source: Vector, depth_km: Array) -> Ray:
        """The ray to a single pick: call this under `vmap` over the picks."""
        distance_km = materialise(model.frame.distance_km(source, self.receiver))
        return Ray(
            self.phase,
            distance_km,
            depth_km,
            self.receiver_depth_km,
            source,
            self.receiver,
            self.station,
        )

    def _with_rows(self, rows: EitherArray, *names: str) -> "Observations":
        return self.replace(**{names[k]: rows[..., k, :] for k in range(rows.shape[-2])})


def station_indices(model: ForwardModel, labels: Sequence[str]) -> list[int]:
    """Where each `NET.STA` or `STA` label stands in the model's `stations`, or -1."""
    index = {label: number for number, label in enumerate(model.stations)}
    return [index.get(label, index.get(label.rpartition(".")[2], -1)) for label in labels]


def predict_pick(
    model: ForwardModel, pick: Observations, source: Vector, depth_km: Array
) -> tuple[Array, ...]:
    """A single pick's travel time and, if it has them, its back-azimuth and slowness."""
    ray = pick.ray(model, source, depth_km)
    if not pick.has_directions:
        return (model.travel_time_s(ray),)
    return model.travel_time_s(ray), model.backazimuth_deg(ray), model.slowness_s_per_deg(ray)


def synthesise(model: ForwardModel, observations: Observations, source: Hypocentre) -> Observations:
    """The same picks as a source would give them, without noise."""
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, model)
    time_s, *directions = jax.vmap(
        lambda pick: predict_pick(model, pick, source.position, source.depth_km)
    )(observations)
    return observations.with_values(jnp.stack([source.time_s + time_s, *directions]))


def _rows(*rows: PerPick | None) -> PerDatum:
    present = [row for row in rows if row is not None]
    if len(present) == 1:
        return present[0][..., None, :]
    return array_module(*present).stack(present, axis=-2)


@eqx.filter_jit  # Step by step, each of a hundred operations would be compiled by itself.
def _describe_rays(
    noise: NoiseModel, model: ForwardModel, picks: Observations, source: Hypocentre
) -> Description:
    rays = jax.vmap(lambda pick: pick.ray(model, source.position, source.depth_km))(picks)
    return jax.vmap(functools.partial(describe, noise, model))(rays)
