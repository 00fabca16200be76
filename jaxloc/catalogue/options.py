"""The options of a catalogue run, checked once."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxloc.earth.geometry import Cartesian
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.losses import LeastSquares, Loss
from jaxloc.solvers.rules import LevenbergMarquardt, Solver

HIGHEST_SOURCE_KM = -200.0
"""Tables are continued above the surface for airquakes, but not for ever."""


@dataclasses.dataclass(frozen=True)
class Options:
    """See `jaxloc.locate`, whose arguments these are."""

    solver: Solver = dataclasses.field(default_factory=LevenbergMarquardt)
    loss: Loss = dataclasses.field(default_factory=LeastSquares)
    interval: Interval = dataclasses.field(default_factory=Interval)
    start: Sequence[float] | None = None
    search: bool = False
    fix_epicentre: Sequence[float] | None = None
    fix_depth_km: float | None = None
    fix_time: Any = None
    min_depth_km: float | None = None
    max_depth_km: float | None = None
    model_error_s: float | None = None
    backazimuth_model_error_deg: float = 0.0
    slowness_model_error_s_per_deg: float = 0.0
    keep_outliers: bool = False
    precision: str = "float64"
    chunk_picks: int = 4096
    """Picks that each device is sent in one call."""

    def __post_init__(self) -> None:
        if self.precision not in ("float64", "float32"):
            raise InputError(f"precision must be float64 or float32, not {self.precision!r}")
        if self.start is not None and self.search:
            raise InputError("give either one start or a search over many, not both")
        for name, count in (("start", 3), ("fix_epicentre", 2)):
            _check_numbers(name, getattr(self, name), (count,))
        _check_numbers("fix_depth_km", self.fix_depth_km)
        for name in ("min_depth_km", "max_depth_km"):
            _check_numbers(name, getattr(self, name), infinite=True)
        for name in (
            "model_error_s",
            "backazimuth_model_error_deg",
            "slowness_model_error_s_per_deg",
        ):
            _check_numbers(name, getattr(self, name), least=0)
        _check_numbers("chunk_picks", self.chunk_picks, least=1)
        self.fix_time_us  # noqa: B018

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)

    @property
    def fix_time_us(self) -> int | None:
        return time_argument_us("fix_time", self.fix_time)

    def check_against(self, model: ForwardModel) -> None:
        """Refuse places and depths that the model cannot have."""
        if self.start is not None:
            check_epicentre("start", self.start[:2], model)
            check_depth("start", self.start[2], model)
        check_epicentre("fix_epicentre", self.fix_epicentre, model)
        check_depth("fix_depth_km", self.fix_depth_km, model)
        least_km = 0.0 if model.is_global else -math.inf
        least_km = least_km if self.min_depth_km is None else self.min_depth_km
        greatest_km = math.inf if self.max_depth_km is None else self.max_depth_km
        if least_km > min(greatest_km, model.max_depth_km) or math.inf in (least_km, -greatest_km):
            raise InputError(
                f"no depth lies between the least, {least_km:g} km, and the greatest, "
                f"{min(greatest_km, model.max_depth_km):g} km"
            )
        least_km = -math.inf if self.min_depth_km is None else least_km
        if self.fix_depth_km is not None and not least_km <= self.fix_depth_km <= greatest_km:
            raise InputError(f"the held depth, {self.fix_depth_km:g} km, is outside the bounds")


def time_argument_us(name: str, value: Any) -> int | None:
    """A time from ISO 8601 text, a date and time, or epoch seconds."""
    if value is None:
        return None
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if abs(float(value)) < 1e11:
            return round(float(value) * 1e6)
    time = pd.to_datetime(str(value), utc=True, format="ISO8601", errors="coerce")
    if time is pd.NaT:
        raise InputError(f"{name} {value!r} is neither ISO 8601 nor epoch seconds")
    return int(time.as_unit("us").asm8.view(np.int64))


def check_epicentre(name: str, place: Sequence[float] | None, model: ForwardModel) -> None:
    """Refuse an argument that is no place in the model's frame."""
    _check_numbers(name, place, (2,))
    if place is None or isinstance(model.frame, Cartesian):
        return
    if abs(place[0]) > 90 or abs(place[1]) > 360:
        raise InputError(f"{name}: {place[0]}, {place[1]} is not a latitude and longitude")


def check_depth(name: str, depth_km: float | None, model: ForwardModel) -> None:
    """Refuse an argument that is no depth in the model."""
    _check_numbers(name, depth_km)
    if depth_km is not None and not HIGHEST_SOURCE_KM <= depth_km <= model.max_depth_km:
        raise InputError(
            f"{name}: the depth {depth_km:g} km is outside the model, which reaches from "
            f"{HIGHEST_SOURCE_KM:g} to {model.max_depth_km:g} km"
        )


def _check_numbers(
    name: str,
    value: Any,
    shape: tuple[int, ...] = (),
    *,
    least: float = -math.inf,
    infinite: bool = False,
) -> None:
    if value is None:
        return
    numbers = np.asarray(value)
    if not (
        numbers.dtype.kind in "iuf"
        and numbers.shape == shape
        and (numbers >= least).all()
        and (infinite or np.isfinite(numbers).all())
    ):
        wanted = f"{shape[0]} numbers" if shape else "a number"
        bound = f" of at least {least:g}" if math.isfinite(least) else ""
        raise InputError(f"{name} must be {wanted}{bound}, not {value!r}")


def in_precision(options: Options) -> Any:
    """A context in which JAX computes in the options' precision, whatever its global setting."""
    return jax.enable_x64(options.precision == "float64")
