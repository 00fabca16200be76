"""Columns of the origins table that are made on request: co-location, the modified ellipse
and the posterior."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from jaxloc.batching.dask import Scheduler
from jaxloc.catalogue.options import (
    Options,
    TimeLike,
    check_depth,
    check_epicentre,
    time_argument_us,
)
from jaxloc.catalogue.origins import has_position, status_codes
from jaxloc.catalogue.progress import Progress
from jaxloc.catalogue.records import Solved
from jaxloc.catalogue.search import explore
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import PARAMETERS, Hypocentre
from jaxloc.location.losses import Loss
from jaxloc.numerics.trees import Floats, Indices, take
from jaxloc.uncertainty.colocation import compared_parameters, index_of_offset
from jaxloc.uncertainty.fixed_depth import modified_ellipse
from jaxloc.uncertainty.grids import steps_between

_COLOCATION = ("colocation_index", "colocation_dimensions")
_MODIFIED = (
    *("modified_semi_major_km", "modified_semi_minor_km"),
    *("modified_free_depth_km", "modified_free_misfit"),
)


@dataclasses.dataclass(frozen=True)
class ExtraColumns:
    """See `jaxloc.locate`, whose arguments these are."""

    colocate_epicentre: Sequence[float] | None = None
    colocate_depth_km: float | None = None
    colocate_time: TimeLike | None = None
    modified_ellipse: bool = False
    posterior: bool = False
    likelihood: Loss | str = "loss"

    def check(self, options: Options, model: ForwardModel) -> None:
        """Fail before the work, not after it."""
        if self.modified_ellipse and (
            options.fix_depth_km is None or options.fix_epicentre is not None
        ):
            raise InputError("the modified ellipse needs a held depth and a free epicentre")
        if self.posterior:
            from jaxloc.uncertainty.posterior import likelihood_options

            likelihood_options(options, self.likelihood)
        elif self.likelihood != "loss":
            raise InputError(
                "a likelihood is for the posterior: give posterior (or --posterior) too"
            )
        check_epicentre("colocate_epicentre", self.colocate_epicentre, model)
        check_depth("colocate_depth_km", self.colocate_depth_km, model)
        time_argument_us("colocate_time", self.colocate_time)

    def added_to(
        self,
        origins: pd.DataFrame,
        solved: Solved,
        progress: Progress | None,
        scheduler: Scheduler | None,
    ) -> pd.DataFrame:
        """The table with the columns that were asked for, blank for events without a position."""
        placed = np.flatnonzero(has_position(status_codes(solved)))
        if self.posterior:  # Most runs need not import the sampler.
            from jaxloc.uncertainty.posterior_columns import with_posteriors

            origins = with_posteriors(origins, solved, placed, self.likelihood, progress, scheduler)
        names = _COLOCATION * bool(self._parameters) + _MODIFIED * self.modified_ellipse
        if not names:
            return origins
        table = pd.DataFrame(np.nan, origins.index, names)
        if len(placed) and self._parameters:
            table.loc[placed, list(_COLOCATION)] = self._colocation(solved, placed)
        if len(placed) and self.modified_ellipse:
            table[list(_MODIFIED)] = _modified_ellipses(solved, placed)
        if self._parameters:
            table[_COLOCATION[1]] = table[_COLOCATION[1]].fillna(0).astype(np.int64)
        return origins.join(table)

    @property
    def _parameters(self) -> list[str]:
        given = (self.colocate_epicentre,) * 2 + (self.colocate_depth_km, self.colocate_time)
        return [name for name, value in zip(PARAMETERS, given, strict=True) if value is not None]

    def _colocation(self, solved: Solved, placed: Indices) -> Floats:
        records, site = take(solved.records, placed), self.colocate_epicentre
        first, second = (0.0, 0.0) if site is None else site
        time_us = time_argument_us("colocate_time", self.colocate_time) or 0
        time_s = (time_us - records.reference_us.astype(np.float64)) * 1e-6
        with jax.enable_x64(True):
            there = Hypocentre.in_frame(
                solved.catalogue.model.frame, first, second, self.colocate_depth_km or 0.0, time_s
            )
        # Without a timed pick there is no origin time to compare.
        free = records.fit.free & ((np.arange(4) < 3) | (records.n_times > 0)[:, None])
        fit, interval = records.fit._replace(free=free), solved.catalogue.options.interval
        index = index_of_offset(
            fit, steps_between(records.point, there), self._parameters, interval
        )
        return np.stack([index, compared_parameters(fit, self._parameters).sum(-1)], -1)


def _modified_ellipses(solved: Solved, placed: Indices) -> Floats:
    """Search again with the depth free but under the ground, and with the same weights."""
    options, engine = solved.catalogue.options, solved.engine
    columns = np.full((len(solved.catalogue.is_locatable), len(_MODIFIED)), np.nan)
    for batch, weighting, records in solved.batches(placed):
        events = solved.events(batch, weighting, records)
        limits = events.constraints
        ground_km = np.clip(batch.surface_km, limits.min_depth_km, limits.max_depth_km)
        events = events.with_constraints(
            fix_depth=np.zeros_like(limits.fix_depth), min_depth_km=ground_km
        )
        best = explore(engine, events).hypocentre[:, 0]
        free = engine.measure(events, engine.residuals(events, best), best)
        ellipse = modified_ellipse(records.fit, free, options.interval)
        columns[batch.members] = np.column_stack([ellipse.semi_axes, best.depth_km, free.misfit])
    return columns
