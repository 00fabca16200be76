"""Fitting a model and station terms to a catalogue with optax, and judging the fit."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxloc.bulletin.terms import find_station_phases
from jaxloc.calibration.objective import Evaluation, Objective
from jaxloc.calibration.prior import (
    Prior,
    default_prior,
    layer_correlation_root,
    usual_correction_s,
)
from jaxloc.calibration.relocations import scores, training_samples
from jaxloc.calibration.results import Calibration, Settings, concluded
from jaxloc.catalogue.options import in_precision
from jaxloc.catalogue.progress import Progress
from jaxloc.catalogue.records import Solved
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats

if TYPE_CHECKING:
    import optax

_MEMORY = 40
"""The steps that L-BFGS remembers. Beside a relocation, a long memory costs nothing."""
_NUDGE = 1e-6
"""In a leaf's own unit, for the velocities' differences by it in double precision."""
_ERROR_TOLERANCE = 1e-8
"""Of the solve for the variances, which are far smaller than its right-hand side."""
_MOST_HALVINGS = 8
"""Of a step that does not gain. Each costs a relocation."""
# The fit has settled when this many steps gain less than a χ² and a share of the objective.
_LAST_STEPS, _LEAST_GAIN, _LEAST_SHARE = 5, 0.01, 1e-4


def calibrate_catalogue(
    solved: Solved, settings: Settings, progress: Progress | None
) -> Calibration:
    """Fit the model with which a catalogue was located. Its picks keep their final weights."""
    catalogue, paths = solved.catalogue, find_station_phases(solved.catalogue, solved.phase)
    samples = training_samples(solved, paths.of_pick, settings.held_out, settings.seed)
    prior = _prior(catalogue.model, settings, len(paths.labels))
    objective, history = Objective(samples, prior, catalogue.options), []
    with in_precision(catalogue.options):
        for step, best in enumerate(_descend(objective, settings.optimiser)):
            row = {"step": step, "objective": best.objective}
            history.append(row | scores(solved.engine, samples, best.relocated))
            if progress is not None:
                progress(step, settings.max_steps)
            if _has_settled(history) or step == settings.max_steps:
                break
        model, terms_s = prior.at(best.unknowns)
        errors_km_s = _errors_km_s(objective, best) if isinstance(model, LayeredModel) else None
    converged = step < settings.max_steps or _has_settled(history)
    ending = paths, terms_s, samples, history, converged, settings
    fitted = concluded(_checked(model), catalogue.model, *ending)
    return dataclasses.replace(fitted, _errors_km_s=errors_km_s)


def _prior(model: ForwardModel, settings: Settings, n_terms: int) -> Prior:
    named, sigma_s, root = settings.prior, settings.term_sigma_s, None
    if named is None:
        model, named = default_prior(model, settings.velocity_sigma)
    if settings.prior is None and isinstance(model, LayeredModel):
        root = layer_correlation_root(model, settings.smoothing_km)
    elif settings.smoothing_km:
        raise InputError("smoothing_km is for a tomography, or for the default prior of layers")
    sigma_s = usual_correction_s(model) if sigma_s is None else sigma_s
    return Prior.create(model, named, np.full(n_terms, sigma_s), root)


def _errors_km_s(objective: Objective, at: Evaluation) -> Floats:
    """(layers, 2): the linearised posterior's, with hypocentres and terms free."""
    prior = objective.prior
    model: Any = prior.at(at.unknowns)[0]
    if not prior.leaves:
        return np.zeros_like(model.velocities_km_s)
    n_values = sum(jax.tree.leaves(model)[index].size for index in prior.leaves)
    slopes = np.zeros((len(prior.sigmas), model.velocities_km_s.size))
    for number, change in enumerate(_NUDGE * np.eye(n_values, len(slopes))):
        nudged: Any = dataclasses.replace(prior, model=model).changed(change)[0]
        slopes[number] = (nudged.velocities_km_s - model.velocities_km_s).ravel() / _NUDGE
    slopes = prior.pulled_back(slopes)
    variances = (slopes * objective.linearised(at).solve(slopes, _ERROR_TOLERANCE)).sum(0)
    return np.asarray(np.sqrt(variances.clip(0)).reshape(-1, 2))


def _descend(
    objective: Objective, optimiser: "optax.GradientTransformation | None"
) -> Iterator[Evaluation]:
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


def _backtrack(objective: Objective, start: Evaluation, step: Floats) -> Evaluation | None:
    """The step, halved until the objective falls."""
    for halvings in range(_MOST_HALVINGS if step @ start.gradient < 0 else 0):
        unknowns = start.unknowns + step / 2**halvings
        model = objective.prior.at(unknowns)[0]
        if isinstance(model, LayeredModel) and not (model.velocities_km_s > 0).all():
            continue
        trial = objective(unknowns, start)
        if trial.objective < start.objective and np.isfinite(trial.gradient).all():
            return trial
    return None


def _has_settled(history: list[dict[str, float]]) -> bool:
    if len(history) <= _LAST_STEPS:
        return False
    earlier, now = history[-1 - _LAST_STEPS]["objective"], history[-1]["objective"]
    return earlier - now < _LEAST_GAIN + _LEAST_SHARE * now


def _checked(model: ForwardModel) -> ForwardModel:
    """Refuse fitted layers that no rock could have."""
    if isinstance(model, LayeredModel):
        try:
            LayeredModel(model.top_km, *np.asarray(model.velocities_km_s).T)
        except InputError as error:
            raise InputError(f"the fit is unphysical, so tighten the prior: {error}") from None
    return model
