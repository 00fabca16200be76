"""Basins of convergence: which minimum each solver reaches from each of many starts."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxloc import limits
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event
from jaxloc.catalogue.options import in_precision
from jaxloc.errors import InputError
from jaxloc.laboratory import trials
from jaxloc.laboratory.trials import USUAL_SOLVERS, Solvers
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats, Indices
from jaxloc.solvers.loop import State, Status

NO_BASIN = -1
_MOST_MINIMA = 1000
"""Beyond these, which only a flat misfit has, all ends count as one more basin."""
_offsets = jax.jit(Hypocentre.offset_to)
_SAME_MISFIT, _SAME_MISFIT_SHARE = 0.1, 0.01
"""Two ends fit alike within the sum of these, which is far less than the data can tell."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Basins:
    """What `basins` returns."""

    event: Event
    axes: dict[str, NDArray[np.float64]]
    """The grid of starts: the values of each coordinate."""
    minima: pd.DataFrame
    """A row for each place where a solve converged, best first. The index is its `basin`."""
    runs: pd.DataFrame
    """A row for each solver and start, the last axis varying fastest. `basin` is -1 if the solve
    did not converge."""

    @property
    def summary(self) -> pd.DataFrame:
        """For each solver, where its starts led, and the median cost of the best minimum."""
        runs, basin = self.runs, self.runs["basin"]
        shares = {"to_best": basin == 0, "to_other": basin > 0, "not_converged": basin == NO_BASIN}
        costs = runs[["iterations", "evaluations"]].where(basin == 0)
        parts = (
            pd.DataFrame(shares).groupby(runs["solver"], sort=False).mean(),
            costs.groupby(runs["solver"], sort=False).median(),
        )
        return pd.concat(parts, axis=1).reset_index()

    def __repr__(self) -> str:
        return self.summary.to_string(index=False)


def basins(
    event: Event,
    solvers: Solvers = USUAL_SOLVERS,
    *,
    max_iterations: int | None = None,
    **axes: ArrayLike,
) -> Basins:
    """Start every solver from every node of a grid, and group the ends into minima.

    >>> grid = {"latitude": np.linspace(20, 35, 5), "longitude": np.linspace(65, 80, 5)}
    >>> found = jaxloc.basins(event, "lm", **grid)

    Args:
        event: From `Result.event`.
        solvers: Names in `jaxloc.SOLVERS` or `Solver`s; in a mapping, the keys label them.
        max_iterations: In place of each solver's own limit.
        **axes: A number or a list for any of `latitude`, `longitude` (`east_km`, `north_km` in a
            flat frame) and `depth_km`. One that is left out has the solution's value.
    """
    labelled, grid = trials.label_solvers(solvers, max_iterations), _grid_axes(event, axes)
    starts = np.stack(np.meshgrid(*grid.values(), indexing="ij"), -1).reshape(-1, 3)
    events = trials.started_at(event, starts)
    engines = (
        Engine(event.model, dataclasses.replace(event.options, solver=s)) for s in labelled.values()
    )
    states = [_End.of(engine.solve(events, events.given)[0]) for engine in engines]
    with in_precision(event.options):
        ends = jax.tree.map(lambda *parts: np.concatenate(parts), *states)
        basin, lowest = _group(ends)
    minima = {**trials.coordinate_columns(ends.point[lowest]), "misfit": ends.misfit[lowest]}
    runs = {
        "solver": np.repeat(list(labelled), len(starts)),
        **{f"start_{name}": np.tile(starts[:, k], len(labelled)) for k, name in enumerate(grid)},
        "status": trials.status_names(ends.status),
        "basin": basin,
        "iterations": ends.iterations,
        "evaluations": ends.evaluations,
        **trials.coordinate_columns(ends.point),
        "misfit": ends.misfit,
    }
    return Basins(event, grid, pd.DataFrame(minima).rename_axis("basin"), pd.DataFrame(runs))


class _End(NamedTuple):
    point: Hypocentre
    misfit: Floats
    normal: Floats
    status: Indices
    iterations: Indices
    evaluations: Indices

    @classmethod
    def of(cls, state: State) -> "_End":
        misfit, _, normal, _ = state.quadratic
        columns = misfit, normal, state.status, state.iterations, state.evaluations
        return cls(state.point, *map(np.asarray, columns))


def _grid_axes(event: Event, given: dict[str, ArrayLike]) -> dict[str, NDArray[np.float64]]:
    defaults = trials.coordinate_columns(event.hypocentre)
    if not given or not set(given) <= set(defaults):
        raise InputError(f"give the starts as values of any of {', '.join(defaults)}")
    try:
        axes = {name: np.array(v, np.float64).ravel() for name, v in (defaults | given).items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"the starts must be numbers: {error}") from None
    limits.check(limits.STARTS, math.prod(map(len, axes.values())))
    return axes


def _group(ends: _End) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each end's basin, and the lowest end of each basin.

    Two ends share a minimum if they fit alike and lie within a standard error of each other.
    """
    basin = np.full(len(ends.status), NO_BASIN)
    left = np.flatnonzero(ends.status == Status.CONVERGED)
    left = left[np.argsort(ends.misfit[left], kind="stable")]
    lowest: list[int] = []
    while len(left):
        best = left[0]
        margin = _SAME_MISFIT + _SAME_MISFIT_SHARE * ends.misfit[best]
        same = ends.misfit[left] - ends.misfit[best] < margin
        offset = np.asarray(_offsets(ends.point[best], ends.point))[left]
        same &= np.einsum("ni,ij,nj->n", offset, ends.normal[best], offset) < 1
        same[0] = True
        same |= len(lowest) == _MOST_MINIMA
        basin[left[same]], left = len(lowest), left[~same]
        lowest.append(best)
    return basin, np.array(lowest, np.intp)
