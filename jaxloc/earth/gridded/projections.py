"""Where on the Earth the two horizontal axes of a 3-D model lie."""

import abc
import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats

KINDS = ("SIMPLE", "SDC", "LAMBERT", "TRANS_MERC", "AZIMUTHAL_EQUIDIST")
ELLIPSOIDS = {
    "WGS-84": "WGS84", "GRS-80": "GRS80", "WGS-72": "WGS72", "Australian": "aust_SA",
    "Krasovsky": "krass", "International": "intl", "Hayford-1909": "intl", "Clarke-1880": "clrk80",
    "Clarke-1866": "clrk66", "Airy": "airy", "Bessel": "bessel", "Hayford-1830": "evrst30",
    "Sphere": "sphere",
}  # fmt: skip
"""PROJ's names, by NonLinLoc's."""

_SIMPLE_KM_PER_DEG = 111.19508
"""NonLinLoc's own, which is not quite `KM_PER_DEG`."""
# The short-distance conversion is defined on WGS 72.
_SDC_RADIUS_KM, _SDC_FLATTENING, _SDC_AXIS_RATIO_SQUARED = 6378.135, 1 / 298.26, 0.99330647


@dataclasses.dataclass(frozen=True)
class Projection(abc.ABC):
    """Coordinates in km about an origin, with x to the right of y as seen from above."""

    latitude: float
    longitude: float

    @abc.abstractmethod
    def geographic(self, x_km: Any, y_km: Any) -> tuple[Floats, Floats]:
        """Latitudes and longitudes."""

    def __post_init__(self) -> None:
        if not (abs(self.latitude) < 90 and abs(self.longitude) <= 360):
            place = f"{self.latitude:g}, {self.longitude:g}"
            raise InputError(f"the model's origin, {place}, is not a latitude and longitude")


@dataclasses.dataclass(frozen=True)
class Degrees(Projection):
    """Longitude and latitude themselves, scaled to km at the origin."""

    def geographic(self, x_km: Any, y_km: Any) -> tuple[Floats, Floats]:
        return self.latitude + y_km / KM_PER_DEG, self.longitude + x_km / self._across_km

    def axes_km(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[Floats, Floats]:
        """The inverse of `geographic`."""
        east_deg = (np.asarray(longitude) - self.longitude + 180) % 360 - 180
        return east_deg * self._across_km, (np.asarray(latitude) - self.latitude) * KM_PER_DEG

    @property
    def _across_km(self) -> float:
        return KM_PER_DEG * math.cos(math.radians(self.latitude))


@dataclasses.dataclass(frozen=True)
class MapProjection(Projection):
    """A map projection as NonLinLoc defines it, for the axes of a `GridModel`.

    >>> jaxloc.MapProjection(36.0, -120.5, "SIMPLE").geographic(0.0, 111.19508)
    (np.float64(37.0), np.float64(-120.5))

    Attributes:
        latitude: Of the origin, and so is `longitude`.
        kind: `SIMPLE`, `SDC` (SIMUL's short-distance conversion), `LAMBERT`, `TRANS_MERC` or
            `AZIMUTHAL_EQUIDIST`.
        rotation_deg: Of the y axis, anticlockwise from north.
        ellipsoid: By NonLinLoc's name.
        parallels: The two standard parallels of `LAMBERT`.
        false_easting_m: Of `TRANS_MERC`, and so is `scale`.
    """

    kind: str = "TRANS_MERC"
    rotation_deg: float = 0.0
    ellipsoid: str = "WGS-84"
    parallels: tuple[float, float] | None = None
    false_easting_m: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value, known in (
            ("projection", self.kind, KINDS),
            ("ellipsoid", self.ellipsoid, ELLIPSOIDS),
        ):
            if value not in known:
                raise InputError(f"the {name} {value} is none of {', '.join(known)}")
        if not abs(self.rotation_deg) <= 360:
            raise InputError(f"the rotation, {self.rotation_deg:g}, is not an angle in degrees")
        if (self.kind == "LAMBERT") != (self.parallels is not None):
            raise InputError("a LAMBERT projection, and no other, needs two standard parallels")

    def geographic(self, x_km: Any, y_km: Any) -> tuple[Floats, Floats]:
        """The latitudes and longitudes of points on the map."""
        turn = np.radians(self.rotation_deg)
        east_km = x_km * np.cos(turn) - y_km * np.sin(turn)
        north_km = y_km * np.cos(turn) + x_km * np.sin(turn)
        if self.kind == "SIMPLE":
            latitude = self.latitude + north_km / _SIMPLE_KM_PER_DEG
            across_km = _SIMPLE_KM_PER_DEG * np.cos(np.radians(latitude))
        elif self.kind == "SDC":
            here = _geocentric(self.latitude)
            radius_km = _SDC_RADIUS_KM * (1 - _SDC_FLATTENING * np.sin(here) ** 2)
            along_km = radius_km * (_geocentric(self.latitude + 1) - here)
            latitude = self.latitude + north_km / along_km
            across_km = np.radians(radius_km) * np.cos(_geocentric((latitude + self.latitude) / 2))
        else:
            return self._by_proj(east_km, north_km)
        return latitude, self.longitude + east_km / across_km

    def _by_proj(self, east_km: Floats | float, north_km: Floats | float) -> tuple[Floats, Floats]:
        import pyproj

        ellipsoid = ELLIPSOIDS[self.ellipsoid]
        own: dict[str, str | float]
        if self.parallels is not None:
            own = {"proj": "lcc", "lat_1": self.parallels[0], "lat_2": self.parallels[1]}
            own["ellps"] = ellipsoid
        elif self.kind == "TRANS_MERC":
            own = {"proj": "tmerc", "x_0": self.false_easting_m, "k_0": self.scale}
            own["ellps"] = ellipsoid
        else:  # NonLinLoc's is on a sphere of the ellipsoid's equatorial radius.
            own = {"proj": "aeqd", "R": pyproj.Geod(ellps=ellipsoid).a}
        try:
            project = pyproj.Proj(lat_0=self.latitude, lon_0=self.longitude, **own)
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"the {self.kind} projection cannot be made: {error}") from None
        longitude, latitude = project(1000 * east_km, 1000 * north_km, inverse=True)
        return np.asarray(latitude), np.asarray(longitude)


def _geocentric(latitude: Floats | float) -> Floats | float:
    return np.arctan(_SDC_AXIS_RATIO_SQUARED * np.tan(np.radians(latitude)))
