"""One event's posterior: weighted samples, their moments, and credible regions."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from jaxloc import limits
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.search import THOROUGH
from jaxloc.catalogue.strategy import HARDER
from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError, InputWarning
from jaxloc.location.ellipsoid import Ellipsoid, Interval, ellipsoid
from jaxloc.location.hypocentre import DEPTH, PARAMETERS, Hypocentre
from jaxloc.location.losses import Loss, OutlierMixture
from jaxloc.location.solution import Fit, check_frames
from jaxloc.numerics.linalg import Covariance
from jaxloc.numerics.trees import EitherArray, Floats, Mask, replaced, take
from jaxloc.uncertainty.event_grids import depth_bounds_km
from jaxloc.uncertainty.grids import Grid, Span, check_nodes, steps_between
from jaxloc.uncertainty.profiles import network_reach_km
from jaxloc.uncertainty.regions import (
    Region,
    check_levels,
    check_seed,
    outgrows_sigmas,
    region_axes,
    usual_levels,
)
from jaxloc.uncertainty.sampling.density import density_at
from jaxloc.uncertainty.sampling.marginals import grid_around, marginal, weighted_quantile
from jaxloc.uncertainty.sampling.proposal import Room
from jaxloc.uncertainty.sampling.sampler import Samples, Sampling, sample

_COMPONENTS = 32
_NODES = 61
DOUBTS = {
    "posterior_unreliable": "the posterior may be unbounded, or too few of its samples count; "
    "bound or hold the depth, or give it a prior",
    "posterior_too_narrow": "the residuals are too large for the sigmas, so the posterior is too "
    "narrow",
}


def likelihood_options(options: Options, likelihood: Loss | str) -> Options:
    """With the loss that a name for a likelihood stands for."""
    named = {"loss": options.loss, "mixture": OutlierMixture()}
    if not isinstance(likelihood, Loss) and str(likelihood) not in named:
        raise InputError(f"the likelihood is loss, mixture or a Loss, not {likelihood!r}")
    loss = likelihood if isinstance(likelihood, Loss) else named[likelihood]
    return dataclasses.replace(options, loss=loss)


def sampling_for(options: Options, sampling: Sampling) -> Sampling:
    """Under the mixture each choice of outliers has its minimum, so some starts leave picks out."""
    if not options.loss.explains_outliers:
        return sampling
    n_starts = max(sampling.search.n_starts, HARDER.n_starts)
    search = HARDER._replace(n_starts=n_starts, margin=sampling.search.margin)
    return sampling._replace(search=search)


def doubts_of(
    options: Options, events: Events, fit: Fit, drawn: Samples, sought: int
) -> dict[str, Mask]:
    """For each flag in `DOUBTS`, the events that it holds for."""
    variance_km2 = drawn.covariance.diagonal(0, 1, 2)[:, :3]
    has_no_floor = np.isinf(events.constraints.max_depth_km)
    # Beyond the network the data lose their hold, and the even prior takes over.
    spread_km = np.sqrt(variance_km2[:, :2].sum(1) + has_no_floor * variance_km2[:, DEPTH])
    is_sound = (drawn.effective_count >= sought / 2) & (spread_km < network_reach_km(events))
    fit_has_outliers = options.keep_outliers and options.loss.explains_outliers
    return dict(
        zip(DOUBTS, (~is_sound, outgrows_sigmas(fit) & (not fit_has_outliers)), strict=True)
    )


def moment_ellipsoid(fit: Fit, covariance: Floats, names: Sequence[str], level: float) -> Ellipsoid:
    """The region that a Gaussian of this covariance would have."""
    fit = fit._replace(covariance=Covariance(covariance, 0 * covariance))  # type: ignore[arg-type]
    return ellipsoid(fit, names, Interval(level, "coverage"))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `posterior` returns.

    Attributes:
        event: The event, whose solution is the centre of maps and covariances.
        doubts: Reasons not to trust the result; empty if there are none.
    """

    event: Event
    doubts: tuple[str, ...]
    _drawn: Samples
    _engine: Engine
    _batch: Events

    @functools.cached_property
    def samples(self) -> pd.DataFrame:
        """`time`, the epicentre, `depth_km`, `weight` (which sums to one) and `log_density`."""
        points = self._points(self._drawn.steps)
        columns = {
            "time": self.event.time_of(points.time_s),
            **dict(zip(coordinate_names(points.is_cartesian), points.coordinates, strict=True)),
            "depth_km": points.depth_km,
        }
        return pd.DataFrame(columns).assign(
            weight=self._drawn.weight, log_density=self._drawn.log_density
        )

    @property
    def effective_samples(self) -> float:
        """As many independent samples would tell as much."""
        return float(self._drawn.effective_count)

    @property
    def mean(self) -> Hypocentre:
        """Where there are several modes, it may lie between them."""
        return self._points(self._drawn.mean[None])[0]

    @property
    def covariance(self) -> Floats:
        """Of east, north, depth (km) and time (s)."""
        return self._drawn.covariance

    def depth_interval_km(self, level: float | None = None) -> Span:
        """The credible interval that leaves equal tails, by default at the event's confidence."""
        level = self.event.options.interval.confidence if level is None else level
        check_levels([level])
        tails = [(1 - level) / 2, (1 + level) / 2]
        low, high = weighted_quantile(self._drawn.steps[:, DEPTH], self._drawn.weight, tails)
        return float(self.event.hypocentre.depth_km + low), float(
            self.event.hypocentre.depth_km + high
        )

    def credible_level(self, point: Hypocentre) -> Floats | np.floating:
        """The probability of the smallest region for the hypocentre that holds each point."""
        check_frames(self.event.model, point)
        steps = steps_between(self.event.hypocentre, point)
        found = self._log_density(steps)
        return self._drawn.share_above(found.ravel()).reshape(found.shape)[()]

    def region(
        self, of: str = "epicentre", *, levels: Sequence[float] | None = None, nodes: int = _NODES
    ) -> Region:
        """The smallest region that holds each level's probability, which may be in several parts.

        `of` and `levels` are as for `confidence_region`. The statistic is twice the fall of the
        marginal log-density from its peak.
        """
        axes, interval = region_axes(self.event, of), self.event.options.interval
        levels = usual_levels(self.event) if levels is None else list(levels)
        check_levels(levels)
        grid, statistic, critical = self._marginal(axes, levels, nodes)
        bounds_km, fit = depth_bounds_km(self.event), self.event.solution.fit
        return Region(grid, statistic, critical, bounds_km, fit, interval, is_credible=True)

    def summary(self) -> pd.DataFrame:
        """One row, with the columns that `locate` adds under `posterior`."""
        event = self.event
        fit, drawn = jax.tree.map(
            lambda leaf: np.asarray(leaf)[None], (event.solution.fit, self._drawn)
        )
        columns = moment_columns(self._engine, self._batch, fit, drawn)
        return pd.DataFrame(columns | {"mean_time": event.time_of(columns["mean_time"])})

    def __repr__(self) -> str:
        return "\n".join([self.summary().iloc[0].to_string(), *self.doubts])

    def _marginal(
        self, axes: Sequence[str], levels: Sequence[float], nodes: int = _NODES
    ) -> tuple[Grid, Floats, dict[float, float]]:
        """On a grid whose y lies along the epicentre's longest axis."""
        check_nodes(nodes, len(axes))
        drawn, fit = self._drawn, self.event.solution.fit
        strike_deg = moment_ellipsoid(fit, self.covariance, PARAMETERS[:2], 0.5).strike_deg
        blank = Grid(self.event.hypocentre, azimuth_deg=float(strike_deg))
        grid = grid_around(blank, axes, drawn, nodes, depth_bounds_km(self.event))
        if len(axes) == 3:
            on_grid, at_samples = self._log_density(grid.steps()), drawn.log_density
        else:
            on_grid, at_samples = marginal(grid, drawn)
        peak = max(on_grid.max(), at_samples.max())
        critical = weighted_quantile(2 * (peak - at_samples), drawn.weight, levels)
        return (
            grid,
            np.minimum(2 * (peak - on_grid), 1e6),
            dict(zip(levels, critical.tolist(), strict=True)),
        )

    def _log_density(self, steps: Floats) -> Floats:
        places = steps[..., :3].reshape(1, -1, 3) * Room.of(self._batch).free
        with np.errstate(all="ignore"):
            return density_at(self._engine, self._batch, places).log.reshape(steps.shape[:-1])

    def _points(self, steps: Floats) -> Hypocentre:
        centre = self._batch.given[np.zeros(len(steps), np.intp)]
        found: Hypocentre = self._engine.per_event(kernels.moved, centre, steps)
        return found


def moment_columns(
    engine: Engine, events: Events, fit: Fit, drawn: Samples
) -> dict[str, EitherArray]:
    """For events that are given at their solutions. `mean_time` is still in their seconds."""
    mean, level = (
        engine.per_event(kernels.moved, events.given, drawn.mean),
        engine.options.interval.confidence,
    )
    covariance = drawn.covariance
    ellipse, depth = (
        moment_ellipsoid(fit, covariance, n, level) for n in (PARAMETERS[:2], ["depth"])
    )
    values = (
        *mean.coordinates,
        mean.depth_km,
        mean.time_s,
        *ellipse.semi_axes.T,
        np.where(fit.free[:, 0], ellipse.strike_deg, 0),
        depth.semi_axes[:, 0],
        drawn.effective_count,
    )
    return dict(zip(column_names(mean.is_cartesian), values, strict=True))


def column_names(cartesian: bool) -> list[str]:
    means = *coordinate_names(cartesian), "depth_km", "time"
    sizes = "semi_major_km", "semi_minor_km", "strike_deg", "depth_error_km", "effective_samples"
    return [f"mean_{name}" for name in means] + [f"posterior_{name}" for name in sizes]


def posterior(
    event: Event, *, likelihood: Loss | str = "loss", samples: int = 10_000, seed: int = 0
) -> Posterior:
    """Sample the posterior of an event's hypocentre, about every minimum that a search finds.

    The density is `log_posterior`, under the event's noise, bounds and prior, with the sigmas taken
    as known. There is a warning for each of the result's `doubts`.

    >>> found = posterior(result.event())
    >>> found.mean, found.covariance, found.region("epicentre").area_km2(0.9)

    Args:
        event: From `Result.event`.
        likelihood: `loss` for the event's loss and picks. With `mixture` or an `OutlierMixture`,
            the outliers count again, and every pick may be one. Another `Loss` will serve too.
        samples: The effective number to reach. More are drawn, and weighted.
        seed: Of the samples.
    """
    options = likelihood_options(event.options, likelihood)
    if not isinstance(samples, int | np.integer) or samples < 100:
        raise InputError(f"samples must be a whole number, 100 or more, not {samples!r}")
    limits.check(limits.SAMPLES, samples)
    check_seed(seed)
    event = _with_depth_unassumed(event)
    picks = event.with_outliers if options.loss.explains_outliers else None
    engine = Engine(event.model, options)
    batch = as_batch(dataclasses.replace(event, observations=picks or event.observations))
    with np.errstate(all="ignore"):
        sampling = sampling_for(options, Sampling(samples, _COMPONENTS, THOROUGH, seed))
        drawn = next(sample(engine, batch, sampling, is_plain=np.array([False])))[1]
    raised = doubts_of(options, batch, event.solution.fit, drawn, samples)
    doubts = tuple(DOUBTS[flag] for flag, holds in raised.items() if np.any(holds))
    for doubt in doubts:
        warnings.warn(f"event {event.event_id}: {doubt}", InputWarning, stacklevel=2)
    return Posterior(event, doubts, take(drawn, 0), engine, batch)


def _with_depth_unassumed(event: Event) -> Event:
    """Too few data to solve for a depth still give it a posterior."""
    if event.options.fix_depth_km is not None:
        return event
    fit = event.solution.fit
    fit = fit._replace(free=fit.free | (np.arange(4) == DEPTH))
    limits = event.constraints.replace(fix_depth=np.False_)
    return dataclasses.replace(
        event, constraints=limits, solution=replaced(event.solution, fit=fit)
    )
