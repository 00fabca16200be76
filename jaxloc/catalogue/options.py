"""The options of a catalogue run, checked once."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxloc.bulletin.matching import default_time_sigma_s
from jaxloc.earth.geometry import Cartesian
from jaxloc.earth.gridded.times import TravelTimeGrids
from jaxloc.earth.model import ForwardModel
from jaxloc.earth.noise import NoiseModel
from jaxloc.earth.velocity_errors import VelocityErrors, velocity_leaves
from jaxloc.errors import InputError
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.hypocentre import Constraints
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
    noise: NoiseModel | None = None
    independent_errors: bool = False
    velocity_error: float = 0.0
    depth_prior_km: Sequence[float] | None = None
    keep_phases: bool = False
    traces_profiles: bool = True
    """Off in a first pass. Events with a rival minimum are still traced, since it is not kept."""

    def __post_init__(self) -> None:
        if self.precision not in ("float64", "float32"):
            raise InputError(f"precision must be float64 or float32, not {self.precision!r}")
        if self.start is not None and self.search:
            raise InputError("give either one start or a search over many, not both")
        for name, count in (("start", 3), ("fix_epicentre", 2), ("depth_prior_km", 2)):
            check_numbers(name, getattr(self, name), (count,))
        check_numbers("fix_depth_km", self.fix_depth_km)
        for name in ("min_depth_km", "max_depth_km"):
            check_numbers(name, getattr(self, name), infinite=True)
        for name in (
            "model_error_s",
            "backazimuth_model_error_deg",
            "slowness_model_error_s_per_deg",
        ):
            check_numbers(name, getattr(self, name), least=0)
        check_numbers("chunk_picks", self.chunk_picks, least=1)
        self.fix_time_us  # noqa: B018
        self._check_errors()

    def _check_errors(self) -> None:
        check_numbers("velocity_error", self.velocity_error, least=0)
        if self.velocity_error >= 1:
            raise InputError(
                f"velocity_error is a share, such as 0.03 for 3%, not {self.velocity_error}"
            )
        if not isinstance(self.noise, NoiseModel | None):
            raise InputError(f"noise must be a jaxloc.NoiseModel, not {self.noise!r}")
        if (self.noise is not None) + self.independent_errors + (self.velocity_error > 0) > 1:
            raise InputError("give only one of noise, independent_errors and velocity_error")
        if self.depth_prior_km is not None and self.depth_prior_km[1] <= 0:
            raise InputError("the sigma of the depth prior must be positive; or hold the depth")
        if self.depth_prior_km is not None and self.fix_depth_km is not None:
            raise InputError("give either a prior on depth or a held depth, not both")

    @property
    def prior(self) -> Constraints:
        """The prior on depth, and no other constraint."""
        mean_km, sigma_km = (None, None) if self.depth_prior_km is None else self.depth_prior_km
        return Constraints(depth_prior_km=mean_km, depth_prior_sigma_km=sigma_km)

    @property
    def states_noise(self) -> bool:
        """Whether the noise model is the user's choice, and not the model's own."""
        return self.noise is not None or self.velocity_error > 0

    def noise_of(self, model: ForwardModel) -> NoiseModel | None:
        """The noise model that applies; None if the errors are independent."""
        if self.noise is not None:
            return self.noise
        if self.velocity_error:
            return VelocityErrors(np.array(float(self.velocity_error)))
        # Whitening spreads a blunder over later picks, so a loss cannot stand in for screening.
        trusts_loss = self.keep_outliers and type(self.loss) is not LeastSquares
        is_replaced = self.independent_errors or self.model_error_s is not None or trusts_loss
        return None if is_replaced else model.noise_model()

    def default_sigma_s(self, model: ForwardModel) -> float:
        """Of a time that gives none."""
        noise = self.noise_of(model)
        return (noise and noise.default_sigma_s) or default_time_sigma_s(model)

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
        if self.depth_prior_km is not None:
            check_depth("depth_prior_km", self.depth_prior_km[0], model)
        if self.velocity_error and model.is_global:
            raise InputError("velocity_error is for local models; a global one has its own errors")
        if self.velocity_error and (
            model.outline is not None or isinstance(model, TravelTimeGrids)
        ):
            raise InputError("velocity_error is not for a 3-D model; give model_error_s instead")
        if self.velocity_error and not velocity_leaves(model):
            raise InputError("velocity_error needs a model with a field whose name ends in _km_s")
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
    check_numbers(name, place, (2,))
    if place is None:
        return
    if not isinstance(model.frame, Cartesian) and (abs(place[0]) > 90 or abs(place[1]) > 360):
        raise InputError(f"{name}: {place[0]}, {place[1]} is not a latitude and longitude")
    if model.outline is not None and not model.outline.holds(model.frame.position(*place)):
        raise InputError(f"{name}: {place[0]}, {place[1]} is outside the model")


def check_depth(name: str, depth_km: float | None, model: ForwardModel) -> None:
    """Refuse an argument that is no depth in the model."""
    check_numbers(name, depth_km)
    if depth_km is not None and not HIGHEST_SOURCE_KM <= depth_km <= model.max_depth_km:
        raise InputError(
            f"{name}: the depth {depth_km:g} km is outside the model, which reaches from "
            f"{HIGHEST_SOURCE_KM:g} to {model.max_depth_km:g} km"
        )


def check_numbers(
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
