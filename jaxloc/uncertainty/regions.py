"""Likelihood-ratio confidence regions (Rodi): a test statistic on a grid, and critical values."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxloc import limits
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch
from jaxloc.errors import InputError, InputWarning
from jaxloc.location.ellipsoid import Interval, ellipsoid
from jaxloc.location.solution import Fit
from jaxloc.numerics.quantiles import scaled_f_quantile
from jaxloc.numerics.trees import Floats, Mask, take
from jaxloc.uncertainty.bootstrap import bootstrap, bootstrap_along_depth
from jaxloc.uncertainty.event_grids import (
    depth_bounds_km,
    depth_can_vary,
    evaluator,
    first_grid,
    warn_if_not_best,
)
from jaxloc.uncertainty.grids import AXES, Grid, Span, check_nodes, fit_grid, steps_between
from jaxloc.uncertainty.profiles import FixedCoordinates, ProfileStarts

if TYPE_CHECKING:
    import pandas as pd

FIXED_COORDINATES = {
    "epicentre": FixedCoordinates(epicentre=True, depth=False),
    "hypocentre": FixedCoordinates(epicentre=True, depth=True),
    "depth": FixedCoordinates(epicentre=False, depth=True),
}
_NODES = {"epicentre": 41, "hypocentre": 61, "depth": 201}
_USUAL_LEVELS = (0.68, 0.95)
_UNLIKELY_SCATTER = 0.999
"""Right sigmas then bring a false warning to one event in a thousand."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The nodes whose statistic is at most the critical value, at several confidence levels.

    A grid with x and y gives a region for the epicentre, one with depth alone a region for the
    depth, and one with all three a region for the hypocentre.
    """

    grid: Grid
    statistic: Floats
    """Rodi's 2τ: the least misfit with the node held, minus the least misfit of all."""
    critical: Mapping[float, float]
    """The critical value of the statistic for each confidence level."""
    depth_bounds_km: Span = (-math.inf, math.inf)
    """The hard bounds. A region that ends on one has not been cut off by the grid."""
    fit: Fit | None = None
    """If given, figures show its linear limits too, scaled by `interval`."""
    interval: Interval = dataclasses.field(default_factory=Interval)
    is_credible: bool = False
    """Whether it is a posterior's, whose statistic is twice the fall in log-density."""
    critical_at_nodes: Mapping[float, Floats] | None = None
    """For the depth near a bound, each node has its own; `critical` is the best fit's."""

    def __post_init__(self) -> None:
        if np.shape(self.statistic) != self.grid.shape:
            shapes = f"{np.shape(self.statistic)}, but the grid {self.grid.shape}"
            raise InputError(f"the statistic has the shape {shapes}")
        if (self.grid.x_km is None) != (self.grid.y_km is None):
            raise InputError("a region's grid has both horizontal axes, or neither")

    @property
    def levels(self) -> list[float]:
        return sorted(self.critical)

    @property
    def of(self) -> str:
        """`depth`, `epicentre` or `hypocentre`."""
        return ("depth", "epicentre", "hypocentre")[len(self.grid.shape) - 1]

    def map_view(self) -> tuple[Floats, Floats, Floats]:
        """Each epicentre's km east and north of the centre, and its least statistic."""
        if self.of == "depth":
            raise InputError("a region for the depth has no map")
        steps = self.grid.with_axes({"depth_km": None}).steps()
        least = self.statistic if self.of == "epicentre" else self.statistic.min(2)
        return steps[..., 0], steps[..., 1], least

    def area_km2(self, level: float) -> float:
        """The area of the region, or of a hypocentral one's shadow; NaN for depth alone."""
        import contourpy

        if self.of == "depth":
            return math.nan
        contours = contourpy.contour_generator(*self.map_view(), fill_type="OuterOffset")
        area_km2 = 0.0
        for points, offsets in zip(*contours.filled(-math.inf, self._at(level)), strict=True):
            # Holes wind the other way, so their areas count against the outline's.
            rings = np.split(np.asarray(points), np.asarray(offsets)[1:-1])
            area_km2 += abs(sum(np.trapezoid(ring[:, 1], ring[:, 0]) for ring in rings))
        return float(area_km2)

    def depth_range_km(self, level: float) -> Span:
        """The least and greatest depth in the region; NaN if the grid has no depths."""
        if self.grid.depth_km is None:
            return math.nan, math.nan
        depth_km = self.grid.axes["depth_km"]
        excess = self.statistic.reshape(-1, len(depth_km)).min(0) - self._at(level)
        inside = np.flatnonzero(excess <= 0)
        if not len(inside):
            return math.nan, math.nan
        top = [inside[0], max(inside[0] - 1, 0)]
        bottom = [inside[-1], min(inside[-1] + 1, len(depth_km) - 1)]
        least, greatest = (float(np.interp(0, excess[i], depth_km[i])) for i in (top, bottom))
        return least, greatest

    def reaches_edge(self, level: float) -> bool:
        """Whether the grid cuts the region off, so that its true size is larger."""
        ends = self.grid.open_ends(self.statistic <= self._at(level), self.depth_bounds_km)
        return any(any(pair) for pair in ends.values())

    def summary(self) -> "pd.DataFrame":
        """A DataFrame with a row for each level."""
        import pandas as pd

        names = "of", "level", "critical_value", "area_km2", "min_depth_km", "max_depth_km"
        rows = [
            (self.of, p, self.critical[p], self.area_km2(p), *self.depth_range_km(p))
            for p in self.levels
        ]
        edge = [self.reaches_edge(level) for level in self.levels]
        return pd.DataFrame(rows, columns=names).assign(reaches_edge=edge)

    def __repr__(self) -> str:
        return self.summary().to_string(index=False)

    def _at(self, level: float) -> Any:
        if level not in self.critical:
            raise InputError(f"this region has the levels {self.levels}, not {level}")
        return (self.critical_at_nodes or self.critical)[level]


def check_levels(levels: Sequence[float], realisations: int = 0) -> None:
    """Refuse levels that are no probabilities, or that so few realisations cannot resolve."""
    if not len(levels) or not all(0 < level < 1 for level in levels):
        raise InputError(f"levels must lie between 0 and 1, unlike {list(levels)}")
    if not isinstance(realisations, int | np.integer) or realisations < 0:
        raise InputError(f"realisations must be a whole number, 0 or more, not {realisations!r}")
    limits.check(limits.REALISATIONS, realisations)
    if realisations and _rank(max(levels), realisations) > realisations:
        needed = math.ceil(max(levels) / (1 - max(levels)) - 1e-9)
        raise InputError(f"the level {max(levels):g} needs at least {needed:,} realisations")


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"the seed must be a whole number from 0 to 2³² - 1, not {seed!r}")


def tabulated_critical_value(level: float, dimensions: int) -> float:
    """The χ² quantile, which is exact for a linear problem with Gaussian errors and no bounds."""
    return scaled_f_quantile(level, dimensions, math.inf)


def simulated_critical_value(level: float, statistics: Floats) -> Floats:
    """From realisations along the last axis: the one of rank level · (count + 1), rounded up.

    One more draw from the same distribution falls below it with at least that probability.
    """
    return np.sort(statistics)[..., _rank(level, statistics.shape[-1]) - 1]


def critical_at(depth_km: Floats, simulated_km: Floats, critical: Floats) -> Floats:
    """Between the depths at which critical values were simulated."""
    order = simulated_km.argsort()
    return np.asarray(np.interp(depth_km, simulated_km[order], critical[order]))


def _rank(level: float, count: int) -> int:
    return max(math.ceil(level * (count + 1) - 1e-9), 1)


def confidence_region(
    event: Event,
    of: str = "epicentre",
    *,
    levels: Sequence[float] | None = None,
    realisations: int = 1000,
    seed: int = 0,
    nodes: int | None = None,
) -> Region:
    """Rodi's region: the points that a likelihood-ratio test does not reject.

    At each node the other parameters are fitted, within their bounds and under the event's loss.
    The sigmas are taken as known. The grid grows to hold the region and every rival minimum in it.

    >>> region = confidence_region(result.event(), "hypocentre", levels=[0.9])
    >>> region.area_km2(0.9), region.depth_range_km(0.9)

    Args:
        event: From `Result.event`.
        of: `epicentre`, `hypocentre` or `depth`.
        levels: By default 0.68, 0.95 and the confidence with which the event was located.
        realisations: Simulated data sets for the critical values; 0 takes them from the χ² table.
        seed: Of the simulation.
        nodes: Along each axis; by default 41, 61 or 201, in the order of `of` above.
    """
    axes = region_axes(event, of)
    interval = event.options.interval
    levels = usual_levels(event) if levels is None else list(levels)
    nodes = _NODES[of] if nodes is None else nodes
    check_nodes(nodes, len(axes))
    check_levels(levels, realisations)
    check_seed(seed)

    engine, batch = Engine(event.model, event.options), as_batch(event)
    profile_starts = ProfileStarts.search(engine, batch)
    critical = {p: tabulated_critical_value(p, len(axes)) for p in levels}
    depths_km, simulated = np.zeros(1), None
    if realisations and of == "depth":
        rise = max(critical.values())
        depths_km, simulated = take(
            bootstrap_along_depth(engine, batch, profile_starts, rise, realisations, [seed]), 0
        )
    elif realisations:
        simulated = bootstrap(
            engine, batch, profile_starts, [FIXED_COORDINATES[of]], realisations, [seed]
        )[0]
    at_depths = {
        p: np.array([critical[p]]) if simulated is None else simulated_critical_value(p, simulated)
        for p in levels
    }
    critical = {p: float(values[0]) for p, values in at_depths.items()}
    grid, misfit = _sample(engine, event, profile_starts, axes, nodes, at_depths[max(levels)].max())

    least = min(profile_starts.misfit.min(), misfit.min())
    bounds_km, fit = depth_bounds_km(event), event.solution.fit
    region = Region(grid, misfit - least, critical, bounds_km, fit, interval)
    if np.ptp(depths_km):
        at_nodes = {p: critical_at(grid.axes["depth_km"], depths_km, at_depths[p]) for p in levels}
        region = dataclasses.replace(region, critical_at_nodes=at_nodes)
    warn_if_not_best(event, least)
    for caveat in _caveats(event, region):
        warnings.warn(f"event {event.event_id}: {caveat}", InputWarning, stacklevel=2)
    return region


def usual_regions(event: Event) -> list[str]:
    """The epicentre and the depth, as far as they are free."""
    free = {"epicentre": event.solution.fit.free[0], "depth": depth_can_vary(event)}
    if not any(free.values()):
        raise InputError(f"event {event.event_id} has no region: its hypocentre is held")
    return [of for of, is_free in free.items() if is_free]


def usual_levels(event: Event) -> list[float]:
    return sorted({*_USUAL_LEVELS, event.options.interval.confidence})


def region_axes(event: Event, of: str) -> tuple[str, ...]:
    if of not in FIXED_COORDINATES:
        raise InputError(f"a region is of the {' or '.join(FIXED_COORDINATES)}, not of {of!r}")
    fixed = FIXED_COORDINATES[of]
    if fixed.epicentre and not event.solution.fit.free[0]:
        raise InputError(f"event {event.event_id} has no region of the {of}: its epicentre is held")
    if fixed.depth and not depth_can_vary(event):
        raise InputError(f"event {event.event_id} has no region of the {of}: its depth is held")
    return AXES[:2] * fixed.epicentre + AXES[2:] * fixed.depth


def _sample(
    engine: Engine,
    event: Event,
    profile_starts: ProfileStarts,
    axes: Sequence[str],
    nodes: int,
    rise: float,
) -> tuple[Grid, Floats]:
    """The least misfit on a grid that lies along the ellipse and holds the whole region."""
    threshold = profile_starts.misfit.min() + rise
    inside = steps_between(
        event.hypocentre, profile_starts.point[profile_starts.misfit <= threshold]
    )
    strike_deg = ellipsoid(event.solution, ("east", "north")).strike_deg if "x_km" in axes else 0
    grid = first_grid(event, axes, rise, float(np.nan_to_num(strike_deg)), inside)

    evaluate = evaluator(engine, event, profile_starts, planes=False)
    return fit_grid(evaluate, grid, nodes, threshold, depth_bounds_km(event), focus=inside)


def _caveats(event: Event, region: Region) -> list[str]:
    caveats = []
    if cut := [level for level in region.levels if region.reaches_edge(level)]:
        caveats.append(f"the grid cannot hold the whole region at {cut[0]:g} or above")
    if region.statistic.min() > min(region.critical.values()) + 1e-3:
        caveats.append("the smallest region falls between the nodes; use more of them")
    if outgrows_sigmas(event.solution.fit):
        caveats.append("the residuals are too large for the sigmas, so the region is too small")
    return caveats


def outgrows_sigmas(fit: Fit) -> Mask:
    """Whether the residuals are too large for errors that take the sigmas as known."""
    freedom = np.asarray(fit.n_spare)
    most = Interval(_UNLIKELY_SCATTER, "coverage").scale(fit, np.maximum(freedom, 1)) ** 2
    return (freedom > 0) & (fit.scatter > most)
