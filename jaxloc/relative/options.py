"""The options that relocation adds to those of a catalogue run."""

import dataclasses
import numbers

import jax.numpy as jnp

from jaxloc.errors import InputError
from jaxloc.joint.options import JointOptions
from jaxloc.location.losses import InSigmas, Loss

CAUCHY_WIDTH = 2.385
"""In sigmas. With this, the loss is 95% efficient on Gaussian errors."""


class Cauchy(Loss):
    """The pull of a residual falls again as it grows, so a cycle skip has next to none."""

    def penalty(self, residual: InSigmas) -> InSigmas:
        return CAUCHY_WIDTH**2 * jnp.log1p((residual / CAUCHY_WIDTH) ** 2)


@dataclasses.dataclass(frozen=True)
class RelativeOptions:
    """See `jaxloc.relocate`, whose arguments these are."""

    hold_centroid: bool = False
    neighbours: int = 10
    max_separation_km: float | None = None
    loss: Loss = dataclasses.field(default_factory=Cauchy)
    tolerances: JointOptions = dataclasses.field(default_factory=JointOptions)
    """Those of the ground truth."""

    def __post_init__(self) -> None:
        if not (isinstance(self.neighbours, numbers.Integral) and self.neighbours >= 0):
            wanted = "a whole number of at least 0"
            raise InputError(f"neighbours must be {wanted}, not {self.neighbours!r}")
        reach_km = self.max_separation_km
        if reach_km is not None and not (isinstance(reach_km, numbers.Real) and reach_km > 0):
            raise InputError(f"max_separation_km must be a positive number, not {reach_km!r}")
