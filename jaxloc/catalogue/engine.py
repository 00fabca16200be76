"""The misfit of many events, and its minima, on kernels whose shapes never change.

The model is evaluated pick by pick, whatever event each belongs to, and the solver steps event by
event. The host sums in between, and drops each event as it ends.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxloc.batching.devices import NOTHING, Shared
from jaxloc.batching.runner import Kernel, Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.edges import within_sides
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Rays, Residuals
from jaxloc.catalogue.options import Options
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import TIME, Hypocentre
from jaxloc.location.losses import LeastSquares, Loss
from jaxloc.location.misfit import ROBUST_TIME_ITERATIONS, Penalties, penalties, with_prior
from jaxloc.location.solution import Fit
from jaxloc.location.whitening import Description
from jaxloc.numerics.trees import Floats, Indices, put, replaced, take
from jaxloc.solvers import loop
from jaxloc.solvers.loop import State, Status
from jaxloc.solvers.problem import Quadratic

_RAYS_PER_EVENT = 8
"""About what a kernel for one event costs."""


class Engine:
    """A model, a loss and a solver on the devices. Everything in and out is NumPy."""

    def __init__(self, model: ForwardModel, options: Options) -> None:
        self.model, self.options = model, options
        self.noise = options.noise_of(model)
        self.run = Runner(options.dtype, options.chunk_picks)
        self._is_least_squares = type(options.loss) is LeastSquares

    @functools.cached_property
    def shared_model(self) -> Shared:
        return self.run.share(self.model.tabulated())

    @functools.cached_property
    def shared_loss(self) -> Shared:
        return self.run.share(self.options.loss)

    @functools.cached_property
    def _shared_solver(self) -> Shared:
        return self.run.share(self.options.solver)

    @functools.cached_property
    def _shared_noise(self) -> Shared:
        # Not the tabulated model, which has no derivatives by its velocities.
        return self.run.share((self.noise, self.model))

    def per_event(self, kernel: Kernel, *rows: Any, shared: Shared | None = None) -> Any:
        """Run a small kernel, which by default needs no model, loss or solver."""
        shared = NOTHING if shared is None else shared
        return self.run(kernel, shared, *rows, rays=_RAYS_PER_EVENT)

    def residuals(self, events: Events, point: Hypocentre, order: int = 1) -> Residuals:
        """At each event's point, with derivatives up to this order."""
        kernel = (kernels.residual, kernels.linearise, kernels.expand_twice)[order]
        return self._per_pick(kernel, events, point)

    def inspect(self, events: Events, point: Hypocentre) -> tuple[Rays, Floats]:
        """The rays from each event's point, and the residuals in the rough model."""
        return self._per_pick(kernels.inspect, events, point)

    def penalties(self, weighted: Floats) -> Penalties:
        """What the loss makes of residuals in sigmas."""
        if self._is_least_squares:
            return Penalties(weighted**2, weighted, 1, 1, 1)
        found = self.run(penalties, self.shared_loss, weighted.ravel())
        return Penalties(*(values.reshape(weighted.shape) for values in found))

    def rise_factor(self, unknowns_per_datum: Floats) -> Any:
        """The misfit at the truth, less the least, is about this times a χ² variable."""
        if self._is_least_squares:
            return 1.0
        return self.run(kernels.rise_factor, self.shared_loss, unknowns_per_datum)

    def describe(self, events: Events, point: Hypocentre) -> Description:
        """What the noise model makes of the rays from each event's point."""
        found: Description = self._per_pick(kernels.describe_ray, events, point, self._shared_noise)
        return found

    def fit_time(self, events: Events, point: Hypocentre, order: int = 0) -> tuple[Any, Floats]:
        """`Misfit.fit_time`: each point with its best permitted origin time, and the misfit."""
        weighted, by_time = events.whiten(
            self.residuals(events, point, order).value, events.by_time
        )
        for _ in range(1 if self._is_least_squares else 1 + ROBUST_TIME_ITERATIONS):
            point = self._refit_time(events, point, weighted, by_time)[0]
        prior = events.constraints.prior_residual(point.depth_km)[0] ** 2
        return point, events.count(self.penalties(weighted).penalty) + prior

    def expand(
        self, events: Events, found: Residuals, point: Hypocentre, *, refit: bool = False
    ) -> tuple[Hypocentre, Quadratic]:
        """`Misfit.expand`, from what was found at each point, which a new origin time changes."""
        weighted, jacobian = whitened(events, found)
        if refit:
            point, later_s = self._refit_time(events, point, weighted, jacobian[TIME])
            found.value[:, 0] -= later_s
        penalty, influence, curvature, _, weight = self.penalties(weighted)
        descent: Any = np.array([events.count(influence * column) for column in jacobian]).T
        normal, hessian = sum_products(events, jacobian, weight), None
        if found.second is not None:
            hessian, pairs = sum_products(events, jacobian, curvature), list(np.ndindex(TIME, TIME))
            bends = events.whiten(*(found.second[i][j] for i, j in pairs))
            for (i, j), bend in zip(pairs, bends, strict=True):
                hessian[:, i, j] -= events.count(influence * bend)
        quadratic = Quadratic(events.count(penalty), descent, normal, hessian)
        return point, with_prior(quadratic, events.constraints, point.depth_km)

    def solve(
        self,
        events: Events,
        start: Hypocentre,
        iterations: Any = 0,
        report: Callable[[float], None] | None = None,
    ) -> tuple[State, Residuals]:
        """Run each event's solve to its end, with its weights as they are.

        The residuals are those at the end. `report` is told the share that has ended.
        """
        solver, receivers = self.options.solver, events.observations.receiver
        state = loop.begin(start, solver, np.zeros((len(events), 4), self.options.dtype))
        state = state._replace(iterations=state.iterations + iterations)
        spread_km: Any = sum(events.by_event.max(x) - events.by_event.min(x) for x in receivers)
        going, point, ends, last = events, start, None, None
        index, rows = np.arange(len(events)), np.arange(len(receivers.x))
        is_stale = np.zeros(len(events), bool)
        while len(index):
            found = self.residuals(going, point, 1 + solver.needs_hessian)
            point, quadratic = self.expand(going, found, point, refit=solver.refits)
            evaluated = point, quadratic, going.constraints, spread_km[index]
            state, ahead = self.per_event(
                kernels.advance, state, *evaluated, shared=self._shared_solver
            )
            running, found = state.status == Status.RUNNING, found._replace(second=None)
            is_stale[index] = state.quadratic.misfit != quadratic.misfit
            if ends is None or last is None:
                ends, last = state, found
            elif len(ended := np.flatnonzero(~running)):
                own_rows = going.by_event.select(ended)[1]
                put(ends, index[ended], take(state, ended))
                put(last, rows[own_rows], take(found, own_rows))
            point = ahead
            if not running.all():
                kept = np.flatnonzero(running)
                going, own_rows = going.select(kept)
                (index, state, point), rows = take((index, state, ahead), kept), rows[own_rows]
                if report is not None:
                    report(1 - len(index) / len(events))
        assert ends is not None
        assert last is not None
        if len(stale := np.flatnonzero(is_stale)):  # Their last steps were taken back.
            going, rows = events.select(stale)
            found = self.residuals(going, ends.point[stale], 1 + solver.needs_hessian)
            put(last, rows, found._replace(second=None))
        return within_sides(self, events, ends, last)

    def measure(
        self, events: Events, found: Residuals, point: Hypocentre, solved: Quadratic | None = None
    ) -> Fit:
        """`measure_fit`. The expansion from a solve saves the work under plain least squares."""
        loss, used = self.options.loss, events.is_datum
        if solved is None or not self._is_least_squares or events.constraints.has_prior:
            weighted, jacobian = whitened(events, found)
            gram, chi2 = sum_products(events, jacobian, 1), events.count(weighted**2)
        else:
            gram, chi2 = solved.normal, solved.misfit
        misfit = chi2
        terms: tuple[Any, ...] = (chi2,)
        if not self._is_least_squares:
            data = weighted.ravel(), used.ravel()
            penalty, parts = self.run(kernels.scatter_terms, self.shared_loss, *data)
            misfit, *sums = (events.count(part.reshape(used.shape)) for part in (penalty, *parts))
            terms = tuple(sums)
        rows = events.constraints, point.depth_km, gram, misfit, chi2, terms, events.count(used)
        fit: Fit = self.per_event(kernels.fit, *rows, shared=self.shared_loss)
        if type(loss).scatter is not Loss.scatter:
            fit = fit._replace(scatter=self._own_scatter(events, weighted, used))
        return fit

    def _own_scatter(self, events: Events, weighted: Floats, used: Any) -> Any:
        """A loss that rewrites `scatter` must see each event whole, so these are padded."""
        scatter = np.empty(len(events), self.options.dtype)
        sizes = 4 ** np.ceil(np.log2(np.maximum(events.by_event.counts, 16)) / 2).astype(int)
        for size in np.unique(sizes).tolist():
            index: Indices = np.flatnonzero(sizes == size)
            by_event, rows = events.by_event.select(index)
            slots = by_event.tiles(size)[1]
            real = used[rows[slots]] & (slots >= 0)[..., None]
            data = (values.swapaxes(1, 2) for values in (weighted[rows[slots]] * real, real))
            scatter[index] = self.run(kernels.scatter, self.shared_loss, *data, rays=size)
        return scatter

    def _per_pick(
        self, kernel: Kernel, events: Events, point: Hypocentre, shared: Shared | None = None
    ) -> Any:
        spread = jax.tree.map(events.by_event.spread, point)
        return self.run(kernel, shared or self.shared_model, events.observations, spread)

    def _refit_time(
        self, events: Events, point: Hypocentre, weighted: Floats, by_time: Floats
    ) -> tuple[Hypocentre, Floats]:
        """Move each origin time by the reweighted mean residual, and `weighted` with it.

        Also gives how much later that is, for each pick.
        """
        by_event, limits, by_time = events.by_event, events.constraints, by_time[:, 0]
        loss = self.penalties(weighted[:, 0])
        total = by_event.sum(np.maximum(loss.weight, loss.curvature) * by_time**2)
        later_s = by_event.sum(loss.influence * by_time) / np.where(total > 0, total, 1)
        time_s = np.clip(point.time_s + later_s, limits.min_time_s, limits.max_time_s)
        time_s = np.where(limits.fix_time, point.time_s, time_s).astype(weighted.dtype)
        later_s = by_event.spread(time_s - point.time_s)
        weighted[:, 0] -= later_s * by_time
        return replaced(point, time_s=time_s), later_s


def whitened(events: Events, found: Residuals) -> tuple[Floats, list[Floats]]:
    """The residuals, and the columns for east, north, depth and time: each (picks, kinds)."""
    assert found.first is not None
    weighted, *jacobian = events.whiten(found.value, *found.first, events.by_time)
    return weighted, jacobian


def sum_products(events: Events, columns: list[Floats], weight: Any) -> Any:
    """(events, 4, 4): the weighted products of the columns, summed over each event's data."""
    gram = np.empty((4, 4, len(events)), columns[0].dtype)
    for i, column in enumerate(columns):
        column = column * weight if isinstance(weight, np.ndarray) else column
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = events.count(column * columns[j])
    return gram.transpose(2, 0, 1)
