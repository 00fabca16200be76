"""Rodi's multiple-event regions: at each node, all other events and all terms are fitted anew."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxloc.errors import InputWarning
from jaxloc.joint.descent import JointSolution, minimise_jointly
from jaxloc.joint.elimination import Elimination
from jaxloc.joint.problem import Cluster
from jaxloc.joint.sides import within_sides
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.solution import Fit
from jaxloc.numerics.trees import Floats, Mask, take
from jaxloc.uncertainty.grids import Grid, fit_grid, steps_between
from jaxloc.uncertainty.regions import Region, simulated_critical_value, tabulated_critical_value

_TOLERANCE = 3e-3
"""In the statistic, whose critical values are about 5."""
_NUMBERS_AT_ONCE = 2_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """One event of a cluster, and the cluster's maximum-likelihood solution."""

    cluster: Cluster
    event: int
    best: Floats
    misfit: float

    @classmethod
    def solve(cls, cluster: Cluster, event: int, start: Floats) -> "Target":
        best = _minimise(cluster, start[None], tolerance=_TOLERANCE / 10)
        free = cls(cluster, event, best.unknowns[0], float(best.misfit[0]))
        start = within_sides(cluster, free.best)
        if (start[free.epicentre] == free.best[free.epicentre]).all():
            return free
        best = _minimise(cluster, start[None], held=free._pinned(), tolerance=_TOLERANCE / 10)
        return cls(cluster, event, best.unknowns[0], float(best.misfit[0]))

    @property
    def epicentre(self) -> slice:
        """Where the event's east and north stand among the unknowns."""
        return slice(4 * self.event, 4 * self.event + 2)

    def with_terms_known(self) -> "Target":
        """The terms are held at their best values, so no other event matters."""
        cluster, event = self.cluster, [self.event]
        own = cluster.event == self.event
        terms, term = np.unique(cluster.term[own], return_inverse=True)
        places, terms_s = cluster.split(self.best)
        lower, upper, best = (
            pack_unknowns(events[event], terms_s[terms])
            for events in (cluster.split(cluster.lower)[0], cluster.split(cluster.upper)[0], places)
        )
        alone = Cluster(
            cluster.engine,
            take(cluster.observations, own),
            np.zeros_like(term),
            term,
            cluster.anchors[np.array(event)],
            lower,
            upper,
            cluster.radius_km[event],
            gauge=np.zeros((0, len(terms))),
            noise=take(cluster.noise, own),
        )
        return Target.solve(alone, 0, best)

    def with_radius(self, radius_km: float) -> "Target":
        """Every ground-truth epicentre is known to within this distance."""
        radii_km = np.where(np.isinf(self.cluster.radius_km), np.inf, radius_km)
        return Target.solve(self.cluster.replace(radius_km=radii_km), self.event, self.best)

    def statistic(self, epicentres_km: Floats) -> Floats:
        """2τ with the event at each of these (east, north) from its anchor."""
        lead = self._lead()

        def some(trials: slice) -> Floats:
            starts = self.best + (epicentres_km[trials] - self.best[self.epicentre]) @ lead.T
            starts[:, self.epicentre] = epicentres_km[trials]
            found = _minimise(self.cluster, starts, held=self._pinned(), tolerance=_TOLERANCE)
            return found.misfit - self.misfit

        return self._in_batches(some, len(epicentres_km))

    def simulate(self, realisations: int, seed: int) -> Floats:
        """2τ at the true epicentre, for synthetic data whose truth is the best solution."""
        cluster, options = self.cluster, self.cluster.engine.options
        sigmas = np.nan_to_num(cluster.observations.sigmas.T, posinf=0)
        residuals, key = cluster.residuals(self.best), jax.random.key(seed)

        def some(trials: slice) -> Floats:
            count = len(range(realisations)[trials])
            # Every new shape compiles again, so draws come in few sizes.
            size = count * sigmas.size
            drawn = 8 ** math.ceil(math.log(size, 8) + 1e-9)
            noise = options.loss.sample(jax.random.fold_in(key, trials.start), (drawn,))
            errors = np.array(noise)[:size].reshape(count, *sigmas.shape)
            if (tied := cluster.events.correlations) is not None:
                errors[..., 0] = tied.colour(errors[..., 0].T).T
            change = sigmas * errors - residuals
            given: Any = {"change": change, "tolerance": _TOLERANCE}
            truth = np.tile(self.best, (count, 1))
            pinned = _minimise(cluster, truth, held=self._pinned(), **given)
            free = _minimise(cluster, pinned.unknowns, **given)
            return np.maximum(pinned.misfit - free.misfit, 0)

        return self._in_batches(some, realisations)

    def covariance_columns(self) -> Floats:
        """(unknowns, 2): of everything with the event's east and north, if the truth were exact."""
        held = self.cluster.held.copy()
        self.cluster.split(held)[0][self.cluster.discs, :2] = True
        units = np.zeros((1, len(held), 2))
        units[0, self.epicentre] = np.eye(2)
        expansion = self.cluster.expand(self.best[None], plain=True)
        return Elimination(self.cluster, expansion, held[None]).solve(units)[0]

    def linear_fit(self) -> Fit:
        """The event's linear covariance; the statistics of its residuals are not measured."""
        cluster, loss = self.cluster, self.cluster.engine.options.loss
        expansion = cluster.expand(self.best[None], plain=True)
        events = Elimination(cluster, expansion, cluster.held[None]).covariances()[0]
        covariance = jax.tree.map(lambda part: part[self.event] / float(loss.efficiency()), events)
        unknown: Any = np.float64("nan")
        free = ~cluster.split(cluster.held)[0][self.event]
        return Fit(unknown, unknown, unknown, unknown, free, covariance)

    def _lead(self) -> Floats:
        """How the other unknowns follow the event, to first order: a head start for each node."""
        columns = self.covariance_columns()
        return columns @ np.linalg.pinv(columns[self.epicentre])

    def _pinned(self) -> Mask:
        held = np.zeros(len(self.best), bool)
        held[self.epicentre] = True
        return held

    def _in_batches(self, work: Callable[[slice], Floats], count: int) -> Floats:
        cluster = self.cluster
        numbers = (
            30 * len(cluster.event) + cluster.n_terms**2 + 2 * len(cluster.discs) * len(self.best)
        )
        size = max(_NUMBERS_AT_ONCE // numbers, 1)
        return np.concatenate([work(slice(i, i + size)) for i in range(0, count, size)])


def critical_values(
    target: Target, levels: Sequence[float], realisations: int, seed: int
) -> dict[float, float]:
    """By Monte Carlo or, without realisations, from the χ² distribution."""
    if not realisations:
        return {level: tabulated_critical_value(level, 2) for level in levels}
    statistics = target.simulate(realisations, seed)
    return {level: float(simulated_critical_value(level, statistics)) for level in levels}


def map_region(target: Target, critical: dict[float, float], nodes: int, linear: Fit) -> Region:
    """On a grid about the best epicentre, which grows until it holds the region.

    Figures show the ellipse of `linear` beside it.
    """
    cluster, threshold = target.cluster, max(critical.values())
    centre = cluster.hypocentres(target.best)[0][target.event]
    anchor = cluster.anchors[target.event]
    variance = np.diag(target.covariance_columns()[target.epicentre])
    drift_km = min(cluster.radius_km[cluster.discs], default=0)
    reach_km = np.minimum(1.25 * np.sqrt(max(threshold, 1) * variance) + 1.1 * drift_km, 2000)

    def evaluate(grid: Grid) -> Floats:
        points = centre.moved(grid.steps().reshape(-1, 4))
        statistic = target.statistic(steps_between(anchor, points)[:, :2])
        if (outline := cluster.engine.model.outline) is not None:
            statistic[~outline.holds(points.position)] = np.inf
        return statistic.reshape(grid.shape)

    spans = {name: (-km, km) for name, km in zip(("x_km", "y_km"), reach_km, strict=True)}
    grid, statistic = fit_grid(
        evaluate,
        Grid.spanning(centre, spans),
        nodes,
        threshold=threshold,
        depth_bounds_km=(-math.inf, math.inf),
    )
    interval = Interval(cluster.engine.options.interval.confidence, "coverage")
    return Region(grid, statistic, critical, fit=linear, interval=interval)


def _minimise(cluster: Cluster, starts: Floats, **options: Any) -> JointSolution:
    found = minimise_jointly(cluster, starts, **options)
    if unfinished := (~found.converged).sum():
        message = f"{unfinished} of the region's solves did not converge; allow more iterations"
        warnings.warn(message, InputWarning, stacklevel=2)
    return found
