"""A catalogue's picks, split for training and judging, and its events relocated in a model."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxloc.catalogue.clocks import clock_errors_s
from jaxloc.catalogue.edges import free_parameters
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.catalogue.records import Solved
from jaxloc.errors import InputError, InputWarning
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats, Indices, Integers
from jaxloc.solvers.loop import State, Status

LEAST_TRAINING_TIMES = 6
"""Picks are held out of an event only as far as this many remain."""
_UNRESOLVED_SHARE = 1e-10
"""A direction with less than this share of an event's greatest curvature counts as held."""


class Sample(NamedTuple):
    """A batch of located events. The held-out times have infinite sigmas in `events`."""

    events: Events
    path: Indices
    """Which term each pick has, or -1."""
    held_out_sigma_s: Floats
    """Infinite for all but the held-out times."""


def split_picks(solved: Solved, path_of_pick: Integers, share: float, seed: int) -> list[Sample]:
    """The converged events, each with a random share of its times held out."""
    draws, samples = np.random.default_rng(seed).random(len(path_of_pick)), []
    for batch, weighting, records in solved.batches():
        converged = np.flatnonzero(records.status == Status.CONVERGED)
        if not len(converged):
            continue
        by_event, pick, sigma_s = batch.events.by_event, batch.pick, weighting.sigmas[:, 0]
        used = np.isfinite(sigma_s)
        draw, rank = np.where(used & ~weighting.drifts, draws[pick], np.inf), np.empty_like(pick)
        rank[by_event.argsort(draw)] = by_event.rank
        held = (draw < share) & (rank < by_event.spread(by_event.sum(used) - LEAST_TRAINING_TIMES))
        weighting.outlier[held, 0] = True
        events, rows = solved.events(batch, weighting, records).select(converged)
        path = np.where(used, path_of_pick[pick], -1)
        samples.append(Sample(events, path[rows], np.where(held, sigma_s, np.inf)[rows]))
    return samples


def training_samples(
    solved: Solved, path_of_pick: Integers, share: float, seed: int
) -> list[Sample]:
    """`split_picks`, with a word on the events that are left out."""
    samples = split_picks(solved.trusting_clocks(), path_of_pick, share, seed)
    if not any(sample.events.observations.used[0].any() for sample in samples):
        raise InputError("no event was located from arrival times in the starting model")
    n_events = len(solved.catalogue.picks.event_ids)
    if lost := n_events - sum(len(sample.events) for sample in samples):
        message = f"{lost:,} of {n_events:,} events were not located, and are left out"
        warnings.warn(message, InputWarning, stacklevel=4)
    return samples


@dataclasses.dataclass(frozen=True, eq=False)
class Relocated:
    """One sample, with its times less their terms, at the minima of its training picks."""

    events: Events
    state: State
    found: Residuals

    @classmethod
    def of(cls, engine: Engine, sample: Sample, terms_s: Floats, start: Hypocentre) -> "Relocated":
        picks = sample.events.observations
        time_s = picks.time_s - np.r_[terms_s, 0][sample.path].astype(picks.time_s.dtype)
        events = sample.events.replace(observations=picks.replace(time_s=time_s))
        return cls(events, *engine.solve(events, start))

    @property
    def misfit(self) -> float:
        return float(self.state.quadratic.misfit.sum(dtype=np.float64))

    @property
    def residual_s(self) -> Floats:
        late_s = clock_errors_s(self.events, self.found.value)
        return np.asarray(self.found.value[:, 0] - np.nan_to_num(late_s))

    @functools.cached_property
    def inverse_normals(self) -> Floats:
        """(events, 4, 4), with zeros for the parameters that are held or on a bound."""
        free = free_parameters(self.events, self.state.point)
        normal = np.float64(self.state.quadratic.normal) * free[:, None] * free[..., None]
        return np.asarray(np.linalg.pinv(np.nan_to_num(normal), _UNRESOLVED_SHARE, hermitian=True))


def scores(
    engine: Engine, samples: Sequence[Sample], relocated: Sequence[Relocated]
) -> dict[str, float]:
    """The RMS residual and the mean misfit of the training and of the held-out times."""
    residual_s, found = np.concatenate([one.residual_s for one in relocated]), {}
    for name, sigmas_s in (
        ("training", [sample.events.observations.time_sigma_s for sample in samples]),
        ("held_out", [sample.held_out_sigma_s for sample in samples]),
    ):
        sigma_s: Floats = np.concatenate(sigmas_s, axis=None)
        counted = np.isfinite(sigma_s)
        count = counted.sum() or np.nan
        penalties = engine.penalties(residual_s / sigma_s).penalty
        found[f"{name}_rms_s"] = np.sqrt((residual_s[counted] ** 2).sum() / count)
        found[f"{name}_misfit"] = float(penalties.sum()) / count
    return found
