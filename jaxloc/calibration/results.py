"""What a calibration is asked, and what it gives back."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxloc.bulletin.terms import StationPhases
from jaxloc.calibration.relocations import Sample
from jaxloc.earth.geometry import Numbers
from jaxloc.earth.gridded.lattice import Spacing, spacings_km
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError, InputWarning
from jaxloc.numerics.trees import Floats

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `jaxloc.calibrate`, whose arguments these are."""

    prior: Mapping[str, Numbers] | None
    velocity_sigma: float
    term_sigma_s: float | None
    held_out: float
    seed: int
    optimiser: "optax.GradientTransformation | None"
    max_steps: int
    node_spacing_km: Spacing | None = None
    smoothing_km: float | None = None
    keep_prior: bool = False

    def __post_init__(self) -> None:
        for name, least, most in (
            ("velocity_sigma", 0, 1),
            ("term_sigma_s", 0, 1e4),
            ("held_out", 0, 0.9),
            ("seed", 0, 2**63),
            ("max_steps", 1, 1e6),
            ("smoothing_km", 0, 1e4),
        ):
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value}")
        if self.node_spacing_km is not None:
            spacings_km("node_spacing_km", self.node_spacing_km)
            if self.prior is not None or self.optimiser is not None or not self.velocity_sigma:
                raise InputError(
                    "a tomography takes neither `prior` nor `optimiser`, and needs a velocity_sigma"
                )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. Give `model` and `terms` together to `locate`."""

    model: ForwardModel
    starting_model: ForwardModel
    terms: pd.DataFrame | None
    """`network`, `station`, `phase`, `term_s` and `n_picks`; None if terms were not fitted."""
    history: pd.DataFrame
    """A row for the start and for each step: the `objective`, and for `training` and `held_out`
    picks the `rms_s` and the mean `misfit` of their times."""
    n_training: int
    n_held_out: int
    converged: bool
    prior_sigmas: dict[str, float] | None = None
    """Those that a tomography ended with: `vp` and `vp_vs` as shares, and `term_s`."""
    _errors_km_s: Floats | None = None
    _resolution: Floats | None = None

    @property
    def summary(self) -> pd.DataFrame:
        """The fit to the training and the held-out picks, before and after."""
        rows = [
            {"picks": name, "count": count}
            | {
                f"{measure}_{when}": self.history[f"{name}_{measure}"].iloc[step]
                for measure in ("rms_s", "misfit")
                for when, step in (("before", 0), ("after", -1))
            }
            for name, count in (("training", self.n_training), ("held_out", self.n_held_out))
        ]
        return pd.DataFrame(rows)

    @property
    def layers(self) -> pd.DataFrame | None:
        """The velocities of a layered model, after and before, and their standard errors."""
        after, before = self.model, self.starting_model
        if not (isinstance(after, LayeredModel) and isinstance(before, LayeredModel)):
            return None
        names = [f"v{wave}{what}_km_s" for what in ("", "_before", "_error") for wave in "ps"]
        values = after.top_km, after.velocities_km_s, before.velocities_km_s, self._errors_km_s
        return pd.DataFrame(np.c_[values], columns=["top_km", *names])

    @property
    def nodes(self) -> pd.DataFrame | None:
        """A tomography's model as `--model` reads it, with its start and its resolution.

        `vp_resolution` and `vp_vs_resolution` are the shares of the prior's variance that the data
        remove at each node: 0 where they say nothing, and 1 where they say all.
        """
        after, before = self.model, self.starting_model
        if self._resolution is None:
            return None
        assert isinstance(after, GridModel)
        assert isinstance(before, GridModel)
        vp_km_s, vs_km_s = np.moveaxis(np.asarray(before.velocities_km_s), -1, 0)
        return pd.DataFrame(after._columns()).assign(
            vp_before_km_s=vp_km_s.ravel(),
            vs_before_km_s=vs_km_s.ravel(),
            vp_resolution=self._resolution[0].ravel().round(3),
            vp_vs_resolution=self._resolution[1].ravel().round(3),
        )

    def __repr__(self) -> str:
        return self.summary.to_string(index=False)


def concluded(
    model: ForwardModel,
    start: ForwardModel,
    paths: StationPhases,
    terms_s: Floats,
    samples: list[Sample],
    history: list[dict[str, float]],
    converged: bool,
    settings: Settings,
) -> Calibration:
    """The result of a fit, with a warning if it was cut short."""
    if not converged:
        message = f"the calibration was still improving after {len(history) - 1} steps; allow more"
        warnings.warn(message, InputWarning, stacklevel=4)
    trained = np.concatenate([s.path[s.events.observations.used[0]] for s in samples])
    counts = np.bincount(trained, minlength=len(terms_s))
    terms = paths.labels.assign(term_s=terms_s, n_picks=counts)[counts > 0].reset_index(drop=True)
    return Calibration(
        model,
        start,
        None if settings.term_sigma_s == 0 else terms,
        pd.DataFrame(history),
        len(trained),
        sum(int(np.isfinite(sample.held_out_sigma_s).sum()) for sample in samples),
        converged,
    )
