"""One event's misfit at every node of a grid, with the origin time fitted at each.

A row of the kernel is one pick and a tile of epicentres by depths, so what depends on only one of
the three is worked out once for the tile.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxloc.batching.devices import NOTHING
from jaxloc.batching.runner import Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.losses import is_least_squares
from jaxloc.location.misfit import ROBUST_TIME_ITERATIONS
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import Floats, Indices, take
from jaxloc.uncertainty.grids import Grid

_FLAT_TILE, _UPRIGHT_TILE = (448, 1), (16, 34)
"""Epicentres by depths. The usual grids, of 21, 41 or 201 nodes a side, nearly fill them."""
BLOCK_RAYS = 2**16
"""Few enough to stay in the processor's cache, and to keep memory to the answer's."""


def gridded_misfit(engine: Engine, event: Events, grid: Grid) -> Floats:
    """For a batch of one that is given at the grid's centre."""
    surface = grid.with_axes({"depth_km": None})
    points = at_nodes(engine, event, surface, np.arange(surface.size))
    depths_km = grid.axes.get("depth_km", np.asarray(event.given.depth_km))
    tile = _UPRIGHT_TILE if 2 * len(depths_km) > _UPRIGHT_TILE[1] else _FLAT_TILE
    across, down = _tiles(surface.size, tile[0]), _tiles(len(depths_km), tile[1])

    n_picks, rays = len(event.sigmas), tile[0] * tile[1]
    run = Runner(engine.options.dtype, max(engine.options.chunk_picks, BLOCK_RAYS // 2))
    misfit = np.empty((surface.size, len(depths_km)))
    for tiles in blocks(len(across) * len(down), BLOCK_RAYS // (rays * n_picks)):
        i, j = across[tiles // len(down)], down[tiles % len(down)]
        tile_of, pick = np.divmod(np.arange(len(tiles) * n_picks), n_picks)
        rows = take(event.observations, pick), points[i[tile_of]], depths_km[j[tile_of]]
        found = run(_tile_residuals, engine.shared_model, *rows, rays=rays)
        residual = found.reshape(len(tiles), n_picks, *found.shape[1:]).transpose(4, 2, 3, 0, 1)
        misfit[i.T, j.T[:, None]] = _with_fitted_time(engine, event, residual)
    misfit += event.constraints.prior_residual(depths_km)[0] ** 2
    return misfit.reshape(grid.shape)


def at_nodes(engine: Engine, event: Events, grid: Grid, nodes: Indices) -> Hypocentre:
    """The event's given point, moved to each of these flat indices."""
    return engine.run(kernels.moved, NOTHING, event.given[0 * nodes], grid.steps(nodes))


def blocks(count: int, size: int) -> list[Indices]:
    """The indices up to `count`, about so many at a time."""
    return np.array_split(np.arange(count), -(-count // max(size, 1)))


def _tiles(count: int, size: int) -> Indices:
    """(tiles, size) of the indices up to `count`, padded with the last."""
    return np.minimum(np.arange(0, count, size)[:, None] + np.arange(size), count - 1)


def _tile_residuals(
    model: ForwardModel, pick: Observations, points: Hypocentre, depths_km: Float[Array, " depths"]
) -> Float[Array, "depths epicentres kinds"]:
    def residual(point: Hypocentre, depth_km: Array) -> Array:
        return kernels.residual(model, pick, point.replace(depth_km=depth_km)).value

    return jax.vmap(jax.vmap(residual, (0, None)), (None, 0))(points, depths_km)


def _with_fitted_time(engine: Engine, event: Events, residual: Floats) -> Floats:
    """`Engine.fit_time` for residuals of (kinds, *nodes, picks) at the given time."""
    limits, inverse_sigma = event.constraints, event.inverse_sigmas.T
    weighted = [values * scale for values, scale in zip(residual, inverse_sigma, strict=True)]
    robust = not is_least_squares(engine.options.loss)
    if event.correlations is not None:
        nodes = weighted[0].reshape(-1, inverse_sigma.shape[1])
        weighted[0] = event.correlations.whiten(nodes.T).T.reshape(weighted[0].shape)
    time_s, by_time = event.given.time_s, event.whiten(event.by_time)[0][:, 0]
    for _ in range(0 if limits.fix_time[0] else 1 + robust * ROBUST_TIME_ITERATIONS):
        best_s = time_s + engine.penalties(weighted[0]).time_shift_s(by_time, np.matmul)
        best_s = np.clip(best_s, limits.min_time_s, limits.max_time_s)
        weighted[0] -= (best_s - time_s)[..., None] * by_time
        time_s = best_s
    kinds = [np.einsum("...i->...", engine.penalties(values).penalty) for values in weighted]
    return np.sum(kinds, 0)
