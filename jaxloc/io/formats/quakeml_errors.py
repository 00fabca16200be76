"""An origin's uncertainty in QuakeML's terms: degrees, metres and Tait-Bryan angles."""

import math

import numpy as np

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.io.formats.quakeml_fields import Fields
from jaxloc.io.text.frames import Row

# North, east and down: the right-handed frame of QuakeML's ellipsoid.
_SPATIAL_COVARIANCE = [
    [f"cov_{pair}_km2" for pair in row]
    for row in (("nn", "en", "nz"), ("en", "ee", "ez"), ("nz", "ez", "zz"))
]


def finite(value: float) -> float | None:
    """ObsPy takes None, and not NaN or infinity, for what is unknown."""
    return float(value) if math.isfinite(value) else None


def add_uncertainty(origin: Fields, row: Row) -> None:
    """Give `origin` the errors of a row of origins. What is held or unresolved has none."""
    percent = round(100 * row["confidence"], 10)
    origin["time_errors"] = _error(row["time_error_s"], percent)
    origin["depth_errors"] = _error(1000 * row["depth_error_km"], percent) | _depth_limits(
        row, percent
    )
    if not 0 < row["semi_major_km"] < math.inf:
        return
    covariance = np.array([[row[name] for name in names] for names in _SPATIAL_COVARIANCE])
    scale, level = _interval_scale(row), percent
    if scale is None:  # The ellipse's own extent, which holds more than the stated level.
        scale = row["semi_major_km"] / math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1])
        level = None
    north_deg, east_deg = scale * np.sqrt(covariance.diagonal()[:2]) / KM_PER_DEG
    origin["latitude_errors"] = _error(north_deg, level)
    origin["longitude_errors"] = _error(
        min(east_deg / math.cos(math.radians(row["latitude"])), 180), level
    )
    ellipsoid = _ellipsoid(covariance, row["ellipsoid_scale"])
    origin["origin_uncertainty"] = {
        "min_horizontal_uncertainty": finite(1000 * row["semi_minor_km"]),
        "max_horizontal_uncertainty": 1000 * row["semi_major_km"],
        "azimuth_max_horizontal_uncertainty": finite(row["strike_deg"]),
        "confidence_ellipsoid": ellipsoid,
        "preferred_description": "uncertainty ellipse",
        "confidence_level": percent,
    }


def _error(size: float, percent: float | None) -> Fields:
    if not 0 < size < math.inf:
        return {}
    return {"uncertainty": float(size), "confidence_level": percent}


def _depth_limits(row: Row, percent: float) -> Fields:
    """The lower uncertainty is towards smaller depths."""
    low_km, high_km = (row.get(name, math.nan) for name in ("depth_low_km", "depth_high_km"))
    if not low_km < high_km:
        return {}
    return {
        "lower_uncertainty": finite(1000 * (row["depth_km"] - low_km)),
        "upper_uncertainty": finite(1000 * (high_km - row["depth_km"])),
        "confidence_level": percent,
    }


def _interval_scale(row: Row) -> float | None:
    """Standard deviations in a one-dimensional interval, as the time or the depth shows it."""
    for error, variance in (("time_error_s", "cov_tt_s2"), ("depth_error_km", "cov_zz_km2")):
        if 0 < row[variance] < math.inf and 0 < row[error] < math.inf:
            return float(row[error] / math.sqrt(row[variance]))
    return None


def _ellipsoid(covariance: np.ndarray, scale: float) -> Fields | None:
    """With all angles zero the major axis points north and the minor axis east.

    The azimuth turns it clockwise, the plunge tilts the major axis down, and the rotation then
    turns the minor axis downwards about the major one.
    """
    if not (np.isfinite(covariance).all() and covariance[2, 2] > 0 and math.isfinite(scale)):
        return None
    variances, axes = np.linalg.eigh(covariance)
    minor_m, intermediate_m, major_m = 1000 * scale * np.sqrt(np.maximum(variances, 0))
    minor, major = axes[:, 0], axes[:, 2] * math.copysign(1, axes[2, 2])
    azimuth = math.atan2(major[1], major[0])
    level = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
    rotation = math.atan2(minor @ np.cross(major, level), minor @ level)
    return {
        "semi_major_axis_length": major_m,
        "semi_minor_axis_length": minor_m,
        "semi_intermediate_axis_length": intermediate_m,
        "major_axis_plunge": math.degrees(math.atan2(major[2], math.hypot(*major[:2]))),
        "major_axis_azimuth": math.degrees(azimuth) % 360,
        "major_axis_rotation": math.degrees(rotation) % 180,
    }
