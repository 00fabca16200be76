"""Likelihood-ratio confidence regions for a located event."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxloc.api import gridding
from jaxloc.api.profiles import Footholds, Holding, bootstrap
from jaxloc.catalog.event import Event
from jaxloc.catalog.execution import in_precision
from jaxloc.catalog.runner import Runner
from jaxloc.errors import InputError, InputWarning
from jaxloc.laboratory.trials import repeated
from jaxloc.uncertainty import regions
from jaxloc.uncertainty.grids import AXES, Grid, check_nodes, fit_grid, steps_between
from jaxloc.uncertainty.linear import Floats, ellipsoid
from jaxloc.uncertainty.regions import Region

HOLDINGS = {
    "epicentre": Holding(epicentre=True, depth=False),
    "hypocentre": Holding(epicentre=True, depth=True),
    "depth": Holding(epicentre=False, depth=True),
}
_NODES = {"epicentre": 41, "hypocentre": 61, "depth": 201}
_USUAL_LEVELS = (0.68, 0.95)
_UNLIKELY_SCATTER = 0.999
_LONG_WORK_PICKS = 16384
"""A smaller region reuses the code that located the event, and compiles little of its own."""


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
    axes = _axes(event, of)
    interval = event.options.interval
    levels = sorted({*_USUAL_LEVELS, interval.confidence}) if levels is None else list(levels)
    nodes = _NODES[of] if nodes is None else nodes
    check_nodes(nodes, len(axes))
    regions.check_levels(levels, realisations)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"the seed must be a whole number from 0 to 2³² - 1, not {seed!r}")

    with in_precision(event.options):
        batch = repeated(event, 1)
        footholds = Footholds.search(Runner(event.model, event.options), batch)
        solves = max(realisations, nodes**2 if of == "epicentre" else nodes)
        long_work = solves * len(event.pick_rows) >= _LONG_WORK_PICKS
        run = Runner(event.model, event.options, long_work=long_work)
        critical = {p: regions.tabulated_critical_value(p, len(axes)) for p in levels}
        if realisations:
            simulated = bootstrap(run, batch, footholds, [HOLDINGS[of]], realisations, [seed])[0, 0]
            critical = {p: float(regions.simulated_critical_value(p, simulated)) for p in levels}
        grid, misfit = _sample(run, event, footholds, axes, nodes, max(critical.values()))

    least = min(footholds.misfit.min(), misfit.min())
    bounds_km, fit = gridding.depth_bounds_km(event), event.solution.fit
    region = Region(grid, misfit - least, critical, bounds_km, fit, interval)
    gridding.warn_if_not_best(event, least)
    for caveat in _caveats(event, region):
        warnings.warn(f"event {event.event_id}: {caveat}", InputWarning, stacklevel=2)
    return region


def usual_regions(event: Event) -> list[str]:
    """The epicentre and the depth, as far as they are free."""
    free = {"epicentre": event.solution.fit.free[0], "depth": gridding.depth_can_vary(event)}
    if not any(free.values()):
        raise InputError(f"event {event.event_id} has no region: its hypocentre is held")
    return [of for of, is_free in free.items() if is_free]


def _axes(event: Event, of: str) -> tuple[str, ...]:
    if of not in HOLDINGS:
        raise InputError(f"a region is of the {' or '.join(HOLDINGS)}, not of {of!r}")
    holding = HOLDINGS[of]
    if holding.epicentre and not event.solution.fit.free[0]:
        raise InputError(f"event {event.event_id} has no region of the {of}: its epicentre is held")
    if holding.depth and not gridding.depth_can_vary(event):
        raise InputError(f"event {event.event_id} has no region of the {of}: its depth is held")
    return AXES[:2] * holding.epicentre + AXES[2:] * holding.depth


def _sample(
    run: Runner, event: Event, footholds: Footholds, axes: Sequence[str], nodes: int, rise: float
) -> tuple[Grid, Floats]:
    """The least misfit on a grid that lies along the ellipse and holds the whole region."""
    threshold = footholds.misfit.min() + rise
    inside = steps_between(event.hypocentre, footholds.point[footholds.misfit <= threshold])
    strike_deg = ellipsoid(event.solution, ("east", "north")).strike_deg if "x_km" in axes else 0
    grid = gridding.first_grid(event, axes, rise, float(np.nan_to_num(strike_deg)), inside)

    evaluate = gridding.evaluator(run, event, footholds, planes=False)
    return fit_grid(evaluate, grid, nodes, threshold, gridding.depth_bounds_km(event), focus=inside)


def _caveats(event: Event, region: Region) -> list[str]:
    fit, caveats = event.solution.fit, []
    if cut := [level for level in region.levels if region.reaches_edge(level)]:
        caveats.append(f"the grid cannot hold the whole region at {cut[0]:g} or above")
    if region.statistic.min() > min(region.critical.values()) + 1e-3:
        caveats.append("the smallest region falls between the nodes; use more of them")
    freedom = int(fit.n_data - np.sum(fit.free))
    if freedom > 0 and fit.scatter > regions.tabulated_critical_value(_UNLIKELY_SCATTER, freedom):
        caveats.append("the residuals are too large for the sigmas, so the region is too small")
    return caveats
