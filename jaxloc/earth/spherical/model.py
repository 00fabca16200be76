"""Forward models of the whole Earth, on travel-time tables."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from jaxloc.earth.geometry import KM_PER_DEG, Frame, Geographic
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.phases import arrives_as_shear, takes_major_arc
from jaxloc.earth.spherical.corrections import ellipticity_fraction
from jaxloc.earth.spherical.lookup import row_of
from jaxloc.earth.spherical.path_errors import PathErrors
from jaxloc.earth.spherical.splines import cell_at
from jaxloc.earth.spherical.table import TravelTimeTable

_NAME_BYTES = 128
_SPHERE = Geographic()

# Distance in degrees and sigma in seconds. The upper mantle varies most, hence the peak.
_P_ERROR_S = {
    0: 0.8, 1: 1.5, 2: 2.1, 8: 2.7, 15: 3.6, 19: 2.1, 25: 1.4, 65: 1.1, 79: 1.1, 97: 1.4, 110: 2.0,
}  # fmt: skip
_DIRECT_P = ("P", "Pg", "Pb", "Pn", "Pdiff")
_DIRECT_S = ("S", "Sg", "Sb", "Sn", "Sdiff")
_STEEP_ERROR_S = {
    "PcP": 1.4, "PKiKP": 1.4, "PKPdf": 1.4, "PKPbc": 1.3, "PKPab": 1.8,
    "PcS": 2.5, "ScP": 2.5, "ScS": 3.0, "SKS": 3.0,
    "pPKPdf": 2.1, "pPKPbc": 2.0, "pPKPab": 2.7, "sPKPdf": 2.5, "sPKPbc": 2.5, "sPKPab": 3.0,
    "SKPdf": 2.5, "SKPbc": 2.5, "SKPab": 3.0, "PKKPdf": 2.0, "PKKPbc": 2.0, "PKKPab": 2.5,
}  # fmt: skip
_GUIDED_ERROR_S_PER_DEG = {"Lg": 1.0, "Rg": 3.0}
_GUIDED_ERROR_AT_SOURCE_S = 1.5
_SHEAR_FACTOR, _BOUNCE_FACTOR = 1.8, 1.5
"""On the error of P: S is that much slower, and a bounce crosses the upper mantle again."""


class GlobalModel(ForwardModel):
    """Tabulated times with ellipticity and elevation corrections; see `load_global_model`.

    The name and the switches are arrays, so that models of one shape share their compiled code.
    """

    table: TravelTimeTable
    elevation_weight: Float[Array | np.ndarray, ""]
    encoded_name: UInt8[Array | np.ndarray, " bytes"]
    varies_laterally = False

    @classmethod
    def from_table(
        cls, table: TravelTimeTable, name: str, *, ellipticity: bool = True, elevation: bool = True
    ) -> "GlobalModel":
        if not ellipticity:
            table = dataclasses.replace(table, ellipticity=np.zeros_like(table.ellipticity))
        encoded = name.encode(errors="replace")[:_NAME_BYTES].ljust(_NAME_BYTES, b"\0")
        return cls(table, np.array(float(elevation)), np.frombuffer(encoded, np.uint8))

    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        phase, distance_km, depth_km = _query(ray)
        elevation_km = (-ray.receiver_depth_km * self.elevation_weight).astype(depth_km.dtype)
        time_s = self.table.time_s(phase, distance_km, depth_km, elevation_km)
        return time_s * (1 + ellipticity_fraction(self.table.ellipticity, ray))

    def exists(self, ray: Ray) -> Bool[Array, ""]:
        return self.table.exists(*_query(ray))

    def time_error_s(self, ray: Ray) -> Float[Array, ""]:
        errors_s = np.array([_errors_by_degree_s(phase) for phase in self.phases])
        degree, fraction = cell_at(jnp.asarray(ray.distance_km) * (1 / KM_PER_DEG), 180)
        near_s, far_s = row_of(errors_s, (ray.phase, degree), 2).astype(fraction.dtype)
        return near_s + fraction * (far_s - near_s)

    def noise_model(self) -> PathErrors | None:
        """A subclass that states errors of its own keeps them."""
        return PathErrors() if type(self).time_error_s is GlobalModel.time_error_s else None

    def slowness_s_per_deg(self, ray: Ray) -> Float[Array, ""]:
        slowness = super().slowness_s_per_deg(ray)
        return jnp.where(self._is_reversed(ray), -slowness, slowness)

    def backazimuth_deg(self, ray: Ray) -> Float[Array, ""]:
        angle_deg = super().backazimuth_deg(ray)
        half_turn_deg = jnp.where(angle_deg > 0, -180, 180)
        return angle_deg + jnp.where(self._is_reversed(ray), half_turn_deg, 0)

    def _is_reversed(self, ray: Ray) -> Bool[Array, ""]:
        """Whether the ray takes the major arc. A gradient by position knows that already."""
        is_reversed = jnp.asarray(False)
        for index, phase in enumerate(self.phases):
            if takes_major_arc(phase) and not self.varies_laterally:
                is_reversed |= ray.phase == index
        return is_reversed

    def rough(self) -> "GlobalModel":
        return _RoughGlobalModel(self.table, self.elevation_weight, self.encoded_name)

    @property
    def name(self) -> str:
        """The bundled model's name or the file's stem. Not available under `jax.jit`."""
        return np.asarray(self.encoded_name).tobytes().rstrip(b"\0").decode(errors="ignore")

    @property
    def frame(self) -> Frame:
        return _SPHERE

    @property
    def phases(self) -> tuple[str, ...]:
        return self.table.phases

    @property
    def is_global(self) -> bool:
        return True

    @property
    def max_depth_km(self) -> float:
        return self.table.max_depth_km

    @property
    def discontinuities_km(self) -> tuple[float, ...]:
        return self.table.discontinuities_km


class _RoughGlobalModel(GlobalModel):
    """Bilinear times on a grid small enough to stay in cache, with no corrections."""

    varies_laterally = False

    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        return self.table.rough_time_s(*_query(ray))


def _query(ray: Ray) -> tuple[Array, Array, Array]:
    distance_km = jnp.asarray(ray.distance_km)
    return ray.phase, distance_km, jnp.asarray(ray.depth_km, distance_km.dtype)


def _errors_by_degree_s(phase: str) -> np.ndarray:
    """The model's error at 0, 1, ... 180 degrees."""
    degrees = np.arange(181.0)
    if phase in _STEEP_ERROR_S:
        return np.full_like(degrees, _STEEP_ERROR_S[phase])
    if phase in _GUIDED_ERROR_S_PER_DEG:
        return _GUIDED_ERROR_AT_SOURCE_S + _GUIDED_ERROR_S_PER_DEG[phase] * degrees
    errors_s = np.interp(degrees, list(_P_ERROR_S), list(_P_ERROR_S.values()))
    shear = _SHEAR_FACTOR if arrives_as_shear(phase) else 1.0
    surface_bounce = 1.0 if phase in _DIRECT_P + _DIRECT_S else _BOUNCE_FACTOR
    return errors_s * shear * surface_bounce
