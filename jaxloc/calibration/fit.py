"""Fitting a model and station terms to a catalogue with optax, and judging the fit."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxloc.bulletin.terms import find_station_phases
from jaxloc.calibration.objective import Evaluation, Objective, Sample, split_picks
from jaxloc.calibration.prior import Prior, default_prior, usual_correction_s
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.execution import Progress
from jaxloc.catalogue.options import in_precision
from jaxloc.catalogue.records import Solved
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError, InputWarning

_MEMORY = 40
_MOST_HALVINGS = 8
# The fit has settled when this many steps gain less than a χ² and a share of the objective.
_LAST_STEPS, _LEAST_GAIN, _LEAST_SHARE = 5, 0.01, 1e-4


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `jaxloc.calibrate`, whose arguments these are."""

    prior: Mapping[str, Any] | None
    velocity_sigma: float
    term_sigma_s: float | None
    held_out: float
    seed: int
    optimiser: Any
    max_steps: int

    def __post_init__(self) -> None:
        for name, least, most in (
            ("velocity_sigma", 0, 1),
            ("term_sigma_s", 0, 1e4),
            ("held_out", 0, 0.9),
            ("seed", 0, 2**63),
            ("max_steps", 1, 1e6),
        ):
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value}")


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
        """The velocities of a layered model, after and before."""
        after, before = self.model, self.starting_model
        if not (isinstance(after, LayeredModel) and isinstance(before, LayeredModel)):
            return None
        return pd.DataFrame(
            np.c_[after.top_km, after.velocities_km_s, before.velocities_km_s],
            columns=["top_km", "vp_km_s", "vs_km_s", "vp_before_km_s", "vs_before_km_s"],
        )

    def __repr__(self) -> str:
        return self.summary.to_string(index=False)


def calibrate_catalogue(
    solved: Solved, settings: Settings, progress: Progress | None
) -> Calibration:
    """Fit the model with which a catalogue was located. Its picks keep their final weights."""
    catalogue, paths = solved.catalogue, find_station_phases(solved.catalogue, solved.phase)
    samples = split_picks(solved.trusting_clocks(), paths.of_pick, settings.held_out, settings.seed)
    _check_enough(samples, len(catalogue.picks.event_ids))
    prior = _prior(catalogue.model, settings, len(paths.labels))
    objective, history = Objective(samples, prior, catalogue.options), []
    with in_precision(catalogue.options):
        for step, best in enumerate(_descend(objective, settings.optimiser)):
            history.append({"step": step, "objective": best.objective} | _scores(objective, best))
            if progress is not None:
                progress(step, settings.max_steps)
            if _has_settled(history) or step == settings.max_steps:
                break
    converged = step < settings.max_steps or _has_settled(history)
    if not converged:
        message = f"the calibration was still improving after {step} steps; allow more"
        warnings.warn(message, InputWarning, stacklevel=3)

    model, terms_s = prior.at(best.unknowns)
    trained = np.concatenate([s.path[s.events.observations.used[0]] for s in samples])
    counts = np.bincount(trained, minlength=len(terms_s))
    terms = paths.labels.assign(term_s=terms_s, n_picks=counts)[counts > 0].reset_index(drop=True)
    return Calibration(
        _checked(model),
        catalogue.model,
        None if settings.term_sigma_s == 0 else terms,
        pd.DataFrame(history),
        len(trained),
        sum(int(np.isfinite(sample.held_out_sigma_s).sum()) for sample in samples),
        converged,
    )


def _check_enough(samples: list[Sample], n_events: int) -> None:
    if not any(sample.events.observations.used[0].any() for sample in samples):
        raise InputError("no event was located from arrival times in the starting model")
    if lost := n_events - sum(len(sample.events) for sample in samples):
        message = f"{lost:,} of {n_events:,} events were not located, and are left out"
        warnings.warn(message, InputWarning, stacklevel=4)


def _prior(model: ForwardModel, settings: Settings, n_terms: int) -> Prior:
    named, sigma_s = settings.prior, settings.term_sigma_s
    if named is None:
        model, named = default_prior(model, settings.velocity_sigma)
    sigma_s = usual_correction_s(model) if sigma_s is None else sigma_s
    return Prior.create(model, named, np.full(n_terms, sigma_s))


def _descend(objective: Objective, optimiser: Any) -> Iterator[Evaluation]:
    """The start and each better point, until even a fresh optimiser finds none.

    The optimiser sees unknowns scaled to about unit curvature.
    """
    import optax

    optimiser = (
        optax.lbfgs(memory_size=_MEMORY, linesearch=None) if optimiser is None else optimiser
    )
    update = jax.jit(optimiser.update)
    best = objective(np.zeros(len(objective.prior.sigmas)))
    yield best
    while True:
        first, scale = best, best.curvature**-0.5
        state = optimiser.init(best.unknowns / scale)
        while True:
            step, state = update(best.gradient * scale, state, best.unknowns / scale)
            if (better := _backtrack(objective, best, np.asarray(step) * scale)) is None:
                break
            yield (best := better)
        if best is first:
            return


def _backtrack(objective: Objective, start: Evaluation, step: Any) -> Evaluation | None:
    """The step, halved until the objective falls."""
    for halvings in range(_MOST_HALVINGS if step @ start.gradient < 0 else 0):
        trial = objective(start.unknowns + step / 2**halvings, start)
        if trial.objective < start.objective and np.isfinite(trial.gradient).all():
            return trial
    return None


def _has_settled(history: list[dict[str, float]]) -> bool:
    if len(history) <= _LAST_STEPS:
        return False
    earlier, now = history[-1 - _LAST_STEPS]["objective"], history[-1]["objective"]
    return earlier - now < _LEAST_GAIN + _LEAST_SHARE * now


def _scores(objective: Objective, at: Evaluation) -> dict[str, float]:
    samples, scores = objective.samples, {}
    engine = Engine(objective.prior.model, objective.options)
    residual_s = np.concatenate(at.residuals_s, axis=None)
    for name, sigmas_s in (
        ("training", [sample.events.observations.time_sigma_s for sample in samples]),
        ("held_out", [sample.held_out_sigma_s for sample in samples]),
    ):
        sigma_s: Any = np.concatenate(sigmas_s, axis=None)
        counted = np.isfinite(sigma_s)
        count = counted.sum() or np.nan
        penalties = engine.penalties(residual_s / sigma_s).penalty
        scores[f"{name}_rms_s"] = np.sqrt((residual_s[counted] ** 2).sum() / count)
        scores[f"{name}_misfit"] = float(penalties.sum()) / count
    return scores


def _checked(model: ForwardModel) -> ForwardModel:
    """Refuse fitted layers that no rock could have."""
    if isinstance(model, LayeredModel):
        try:
            LayeredModel(model.top_km, *np.asarray(model.velocities_km_s).T)
        except InputError as error:
            raise InputError(f"the fit is unphysical, so tighten the prior: {error}") from None
    return model
