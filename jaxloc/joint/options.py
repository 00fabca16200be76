"""The options that joint location adds to those of a catalogue run."""

import dataclasses
import math
import numbers

from jaxloc.errors import InputError


@dataclasses.dataclass(frozen=True)
class JointOptions:
    """See `jaxloc.locate_jointly`, whose arguments these are."""

    max_term_s: float = math.inf
    depth_tolerance_km: float = 0.0
    time_tolerance_s: float = 0.0
    min_picks_per_event: int = 4
    min_picks_per_term: int = 2

    def __post_init__(self) -> None:
        for name, kind, least, wanted in (
            ("max_term_s", numbers.Real, 1e-9, "a positive number"),
            ("depth_tolerance_km", numbers.Real, 0, "a number of at least 0"),
            ("time_tolerance_s", numbers.Real, 0, "a number of at least 0"),
            ("min_picks_per_event", numbers.Integral, 1, "a whole number of at least 1"),
            ("min_picks_per_term", numbers.Integral, 1, "a whole number of at least 1"),
        ):
            value = getattr(self, name)
            if not (isinstance(value, kind) and float(value) >= least):
                raise InputError(f"{name} must be {wanted}, not {value!r}")
