"""A batch of events as arrays: the picks end to end, with no padding."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxloc.batching.runner import Runner
from jaxloc.batching.segments import Segments
from jaxloc.bulletin.matching import TermTable
from jaxloc.catalogue.correlations import Correlations
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import SIGMA_FIELDS, Observations
from jaxloc.location.whitening import Noise
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Integers, Mask, replaced, take


class Sources(NamedTuple):
    """Where each pick comes from, as far as that matters to its error and its name."""

    station: Indices
    drifts: Mask
    """Its station's clock is unknown."""
    unlabelled_sigmas: Floats | None = None
    """(picks, kinds): those of a pick without a label, once it has a phase; else NaN."""


@dataclasses.dataclass(frozen=True, eq=False)
class Events:
    """What the engine takes. An event that is tried from several starts is here once for each."""

    observations: Observations
    """NumPy leaves, with an entry for each pick."""
    by_event: Segments
    constraints: Constraints
    """This and `given` have an entry for each event."""
    given: Hypocentre
    """The values of held parameters, and the user's start."""
    sources: Sources | None = None
    """None where the picks' names and errors are settled."""
    correlations: Correlations | None = None
    terms: TermTable | None = None
    """Each time has already had the term of its phase taken from it."""

    def __len__(self) -> int:
        return len(self.by_event)

    @functools.cached_property
    def sigmas(self) -> Floats:
        """(picks, kinds), like every array of data in a batch."""
        rows = [getattr(self.observations, name) for name in SIGMA_FIELDS]
        return rows[0][:, None] if rows[1] is None else np.array(rows).T

    @functools.cached_property
    def inverse_sigmas(self) -> Floats:
        return 1 / self.sigmas

    @functools.cached_property
    def n_unknowns(self) -> Indices:
        """That the picks must determine: with one for each unknown clock, less one for a prior."""
        held = self.constraints
        count = 4 - 2 * held.fix_epicentre - held.fix_depth.astype(int) - held.fix_time
        return count + self.n_clocks - held.has_prior

    @functools.cached_property
    def n_clocks(self) -> Indices | int:
        if self.sources is None or not self.sources.drifts.any():
            return 0
        station = self.sources.station[rows := np.flatnonzero(self.sources.drifts)]
        owner = np.unique(self.by_event.owner[rows] + 1j * station).real
        return np.bincount(owner.astype(np.intp), minlength=len(self))

    @property
    def term_error_s(self) -> Floats | None:
        """Per pick: the error of its station term, or NaN."""
        if self.terms is None or self.sources is None:
            return None
        return self.terms.error_s[self.sources.station, self.observations.phase]

    @functools.cached_property
    def is_datum(self) -> Mask:
        """Which whitened residuals count. An unknown clock takes up one."""
        is_datum = self.sigmas < np.inf
        if self.correlations is not None:
            is_datum[:, 0] = self.correlations.is_datum
        return is_datum

    def whiten(self, *columns: Floats) -> list[Floats]:
        """`Observations.whiten`, for each of these (picks, kinds)."""
        scaled: list[Floats] = [column * self.inverse_sigmas for column in columns]
        if self.correlations is not None:
            times = self.correlations.whiten(np.array([column[:, 0] for column in scaled]).T)
            for column, found in zip(scaled, times.T, strict=True):
                column[:, 0] = found
        return scaled

    def pulls(self, *columns: Floats) -> list[Floats]:
        """The transpose of `whiten`: what acts on each datum, from what acts on the innovations."""
        pulls: list[Floats] = [column * self.inverse_sigmas for column in columns]
        if self.correlations is not None:
            times = self.correlations.pulls(np.stack([column[:, 0] for column in columns], -1))
            for pull, found in zip(pulls, times.T, strict=True):
                pull[:, 0] = found * self.inverse_sigmas[:, 0]
        return pulls

    @property
    def by_time(self) -> Floats:
        """The derivative of each datum by origin time, which an unknown clock hides."""
        by_time = np.zeros_like(self.sigmas)
        by_time[:, 0] = 1 if self.correlations is None else self.correlations.is_absolute
        return by_time

    def replace(self, **fields: Any) -> "Events":
        return dataclasses.replace(self, **fields)

    def with_sigmas(self, sigmas: Floats) -> "Events":
        """With independent errors of these sizes."""
        fields = dict(zip(SIGMA_FIELDS, sigmas.T, strict=False))
        return self.replace(observations=replaced(self.observations, **fields), correlations=None)

    def with_noise(self, run: Runner, noise: Noise | None) -> "Events":
        """With these correlations between the times that are in use."""
        if noise is None:
            return self
        sigma_s = self.sigmas[:, 0]
        tied = Correlations.of(run, self.by_event, noise, sigma_s, sigma_s < np.inf)
        return self.replace(correlations=tied)

    def read_as(self, phase: Integers, drifts: Mask) -> "Events":
        """With these phases and unknown clocks in place of those that were given."""
        if (sources := self.sources) is None:
            return self
        time_s = self.observations.time_s
        if self.terms is not None:
            old_s, new_s = (
                self.terms.term_s[sources.station, p] for p in (self.observations.phase, phase)
            )
            time_s = (time_s + (old_s - new_s)).astype(time_s.dtype)
        events = self.replace(
            observations=replaced(self.observations, phase=phase, time_s=time_s),
            sources=sources._replace(drifts=drifts),
        )
        if sources.unlabelled_sigmas is None:
            return events
        is_named = (phase >= 0)[:, None] & ~np.isnan(sources.unlabelled_sigmas)
        return events.with_sigmas(np.where(is_named, sources.unlabelled_sigmas, self.sigmas))

    def astype(self, dtype: DTypeLike) -> "Events":
        """With sigmas, and so whatever is whitened, in this precision."""
        return self.with_sigmas(self.sigmas.astype(dtype)).replace(correlations=self.correlations)

    def with_constraints(self, **fields: EitherArray) -> "Events":
        return self.replace(constraints=replaced(self.constraints, **fields))

    def within_bounds(self, point: Hypocentre) -> Hypocentre:
        """The nearest points whose depths are allowed. A held depth is exempt."""
        held = self.constraints
        depth_km = np.clip(point.depth_km, held.min_depth_km, held.max_depth_km)
        return point.replace(depth_km=np.where(held.fix_depth, point.depth_km, depth_km))

    def select(self, index: Indices) -> tuple["Events", Indices]:
        """Some events, which may repeat, and the rows that their picks have here."""
        by_event, rows = self.by_event.select(index)
        if len(index) == len(self) and (index == np.arange(len(index))).all():
            return self, rows
        observations, sources = take((self.observations, self.sources), rows)
        constraints, given = take((self.constraints, self.given), index)
        tied = self.correlations and self.correlations.select(index, by_event, rows)
        return Events(observations, by_event, constraints, given, sources, tied, self.terms), rows

    def count(self, data: EitherArray) -> Any:
        """Each event's sum over (picks, kinds)."""
        return self.by_event.sum(data[:, 0] if data.shape[1] == 1 else data.sum(1))
