"""Residual planes (Ballard): the misfit on grids, with the origin time fitted at each node."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxloc.fusion import compiler_options, materialise
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit, with_dtype
from jaxloc.location.solution import Fit
from jaxloc.uncertainty.grids import Grid
from jaxloc.uncertainty.linear import Floats, Interval

_CHUNKS_PER_CALL = 8


class Section(NamedTuple):
    """The misfit on a line, a plane or a volume."""

    grid: Grid
    misfit: Floats


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Planes:
    """Sections through one event's misfit."""

    sections: dict[str, Section]
    """The planes `map`, `east`, `north` and `azimuth`; `volume`; and `depth`, the least misfit
    against held depth. Those are present that were asked for and that the constraints allow."""
    fit: Fit
    """Of the solution, through which the planes pass."""
    interval: Interval
    discontinuities_km: tuple[float, ...] = ()

    @property
    def limit(self) -> float:
        """The misfit on the non-linear confidence limit of the free spatial parameters."""
        return self.limit_in(max(int(np.sum(self.fit.free[:3])), 1))

    def limit_in(self, dimensions: int) -> float:
        """The misfit on the limit of a region with this many dimensions."""
        return float(self.fit.misfit + self.interval.scale(self.fit, dimensions) ** 2)

    def linear_misfit(self, grid: Grid) -> Floats:
        """The misfit that the covariance implies. Its contour at `limit` is the ellipsoid's."""
        free = np.flatnonzero(self.fit.free[:3])
        covariance = np.asarray(self.fit.covariance.finite, np.float64)[np.ix_(free, free)]
        steps = grid.steps()[..., free]
        return float(self.fit.misfit) + (steps @ np.linalg.inv(covariance) * steps).sum(-1)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={grid.shape}" for name, (grid, _) in self.sections.items())
        return f"Planes({shapes}, limit={self.limit:.4g})"


def node_misfits(
    misfit: Misfit, centre: Hypocentre, steps: Float[Array, "chunks nodes 4"]
) -> Float[Array, "chunks nodes"]:
    """The misfit after each step from the centre, with the best permitted origin time."""

    def chunk(steps: Float[Array, "nodes 4"]) -> Float[Array, " nodes"]:
        return jax.vmap(misfit.fit_time)(materialise(centre.moved(steps)))[1]

    return jax.lax.map(chunk, steps)


def gridded_misfit(misfit: Misfit, grid: Grid, chunk_picks: int) -> Floats:
    """`node_misfits` on a whole grid, in calls of one shape: memory holds little but the answer."""
    time_s = misfit.observations.time_s
    shape = _CHUNKS_PER_CALL, max(chunk_picks // len(time_s), 1)
    centre, values = with_dtype(grid.centre, time_s.dtype), np.empty(grid.size)
    for begin in range(0, grid.size, shape[0] * shape[1]):
        nodes = np.minimum(begin + np.arange(shape[0] * shape[1]), grid.size - 1)
        steps = grid.steps(nodes).astype(time_s.dtype).reshape(*shape, 4)
        values[nodes] = np.ravel(_compiled()(misfit, centre, steps))
    return values.reshape(grid.shape)


@functools.cache
def _compiled() -> Callable[..., Array]:
    options: dict[str, Any] = {"compiler_options": compiler_options(brief=False)}
    return eqx.filter_jit(node_misfits, **options)
