"""From a model and some sensors to their grids of times."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.earth.geometry import AnyArray, coordinate_names
from jaxloc.earth.gridded.eikonal import solve_eikonal
from jaxloc.earth.gridded.lattice import USUAL_NODES, Lattice, Ruler, Spacing, plan_lattice
from jaxloc.earth.gridded.model import GridModel, cells
from jaxloc.earth.gridded.times import Sites, TravelTimeGrids
from jaxloc.errors import InputError
from jaxloc.numerics.fusion import compiler_options
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, is_traced, take

_SNAP_SHARE = 0.02
"""A sensor this near a node, as a share of the spacing, is solved for as if on it."""
_LEAST_SPLITS = 2
"""Cells halved about a sensor on each axis, for the wavefront is most curved there."""
_ACCELERATOR_BATCH = 16
"""Grids solved at once, since one plane of one grid does not fill an accelerator."""
_SAME_RATIO_SHARE = 1e-5
"""A Vp/Vs that varies by less is uniform but for rounding."""
_SAMPLES = (np.arange(64) + 0.5) / 64 - 0.5
"""Where a node's mean velocity is sampled, in widths of its cell."""


class _Refined(NamedTuple):
    """One axis of one sensor's own grid: the lattice's nodes, and more about the sensor."""

    offset_km: EitherArray
    weights: EitherArray
    """(nodes, the model's nodes): the share of each of those in each node's velocity."""
    kept: EitherArray
    """Which nodes are the lattice's."""


class GridPlan(NamedTuple):
    """Which grids are to be solved, and on what nodes."""

    lattice: Lattice
    sites: Sites
    grid_of_wave: Indices
    """(sites, 2), with -1 for none."""
    grids: Indices
    """(grids, 2): the site and the wave of each."""
    splits: tuple[int, ...]
    """How many nodes each sensor adds to each axis."""
    shares_grid: bool
    """Vp/Vs is uniform, so that S needs no grids of its own."""

    @classmethod
    def of(
        cls,
        model: GridModel,
        sites: Sites,
        wanted: Mask,
        top_km: float,
        spacing_km: Spacing | None = None,
        usual_nodes: int = USUAL_NODES,
    ) -> "GridPlan":
        """The lattice follows all the sites in the model, whichever (sites, 2) waves are wanted.

        `top_km` is the depth of the highest ground.
        """
        sites = sites._replace(depth_km=sites.depth_km * model.elevation)
        is_inside = model.outline.holds(sites.position) & (sites.depth_km <= model.max_depth_km)
        if not (wanted[is_inside]).any():
            raise InputError(f"no station with picks lies within the model, {_extent(model)}")
        sites, wanted = take((sites, wanted), is_inside)
        places_km = np.c_[model.outline.places_km(sites.position), sites.depth_km]
        ground_km = np.r_[places_km[0, :2], top_km * model.elevation]
        shares_grid = _has_one_ratio(model)
        solved = np.c_[wanted.any(1), np.zeros(len(wanted), bool)] if shares_grid else wanted
        lattice = plan_lattice(
            model, np.vstack([places_km, ground_km]), spacing_km, int(solved.sum()), usual_nodes
        )
        grid_of_wave = np.where(solved, solved.cumsum().reshape(-1, 2) - 1, -1)
        if shares_grid:
            grid_of_wave[:, 1] = grid_of_wave[:, 0]
        splits = tuple(map(_splits, lattice, places_km.T))
        return cls(lattice, sites, grid_of_wave, np.argwhere(solved), splits, shares_grid)

    def times(self, model: GridModel, grids: Iterable[Floats] | Array) -> TravelTimeGrids:
        """The forward model, from what `solve` or `solve_traced` gives for every grid."""
        s_factor: AnyArray | float = 1.0
        if self.shares_grid and model.vp_vs is not None:
            s_factor = model.vp_vs
        elif self.shares_grid and model.vs_km_s is not None:
            s_factor = (model.vp_km_s / model.vs_km_s).mean()
        return TravelTimeGrids._of(
            grids, self.grid_of_wave, self.sites, self.lattice, model, s_factor
        )

    def solve(
        self, model: GridModel, which: Sequence[int] | Indices | None = None
    ) -> Iterator[Floats]:
        """The apparent slownesses of some grids or all, one by one and in single precision."""
        which = np.arange(len(self.grids)) if which is None else np.asarray(which, int)
        batch = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
        km_s = jnp.asarray(model.velocities_km_s, np.float32)
        for begin in range(0, len(which), batch):
            some = which[begin : begin + batch]
            with jax.enable_x64(False):
                found = np.asarray(_compiled()(km_s, *self._sources(model, np.resize(some, batch))))
            if not np.isfinite(found).all():
                raise InputError("the travel times did not converge; give a finer grid spacing")
            yield from found[: len(some)]

    def solve_traced(self, model: GridModel) -> Float[Array, "grids x y z"]:
        """All the grids, as a JAX function of the model's velocities."""
        sources = self._sources(model, np.arange(len(self.grids)))
        return _solve_many(jnp.asarray(model.velocities_km_s), *sources)

    def _sources(self, model: GridModel, which: Indices) -> tuple[Indices, tuple[_Refined, ...]]:
        site, wave = self.grids[which].T
        position = take(self.sites.position, site)
        places_km = np.c_[model.outline.places_km(position), self.sites.depth_km[site]]
        # A km of the map is not quite one of the ground. Each grid is true halfway from its sensor
        # to the middle, which is about where its rays are.
        middle_km = [(ruler.first_km + ruler.last_km) / 2 for ruler in self.lattice[:2]]
        halfway = model.outline.position((places_km[:, :2] + middle_km) / 2)
        stretch = np.linalg.norm(model.outline.ground_km(halfway), axis=1)
        stretch = np.c_[stretch, np.ones(len(site))]
        nodes_km = model.x_km, model.y_km, model.depth_km
        each = [
            tuple(map(_refined, self.lattice, self.splits, nodes_km, *source))
            for source in zip(places_km, stretch, strict=True)
        ]
        return wave, jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _solve_one(km_s: Array, wave: Array, axes: tuple[_Refined, ...]) -> Array:
    velocity = km_s[..., wave]
    for axis in axes:
        weights = axis.weights.astype(km_s.dtype)
        velocity = jnp.tensordot(velocity, weights, (0, 1), precision="highest")
    offsets_km = tuple(jnp.asarray(axis.offset_km, km_s.dtype) for axis in axes)
    tau = solve_eikonal(1 / velocity, offsets_km)
    return tau[axes[0].kept][:, axes[1].kept][:, :, axes[2].kept]


def _solve_many(km_s: Array, waves: EitherArray, axes: tuple[_Refined, ...]) -> Array:
    """A CPU's vectors are filled by one source, and it then waits for no other to converge."""
    batch = None if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    one = jax.checkpoint(lambda source: _solve_one(km_s, *source))
    found: Array = jax.lax.map(one, (waves, axes), batch_size=batch)
    return found


@functools.cache
def _compiled() -> Callable[..., Array]:
    return jax.jit(_solve_many, compiler_options=compiler_options())


def _splits(ruler: Ruler, places_km: Floats) -> int:
    """Enough to bring the cells about every sensor down to the even spacing, and below."""
    nodes_km = ruler.nodes_km
    longest_km = np.diff(nodes_km)[cells(nodes_km, places_km)[0]].max()
    return 1 + _LEAST_SPLITS + 2 * round(math.log2(longest_km / ruler.step_km))


def _refined(ruler: Ruler, splits: int, model_km: Floats, at_km: float, stretch: float) -> _Refined:
    """Put a node at the sensor, and then halve whichever cell looks largest from there."""
    shared_km = nodes_km = ruler.nodes_km
    nearest_km = nodes_km[np.abs(nodes_km - at_km).argmin()]
    at_km = nearest_km if abs(nearest_km - at_km) < _SNAP_SHARE * ruler.step_km else at_km
    nodes_km = np.union1d(nodes_km, at_km)
    while len(nodes_km) < len(shared_km) + splits:
        middles_km = (nodes_km[1:] + nodes_km[:-1]) / 2
        looks = np.diff(nodes_km) / (np.abs(middles_km - at_km) + ruler.step_km)
        nodes_km = np.union1d(nodes_km, middles_km[looks.argmax()])
    kept = np.searchsorted(nodes_km, shared_km)
    return _Refined((nodes_km - at_km) * stretch, _weights(model_km, nodes_km), kept)


def _weights(model_km: Floats, nodes_km: Floats) -> Floats:
    """A node takes the model's value there, or its mean nearby if the model has finer cells.

    An interface then counts where it lies, and not at the next node.
    """
    gaps_km = np.pad(np.diff(nodes_km), 1)
    width_km = np.minimum(gaps_km[:-1], gaps_km[1:])
    first, last = (np.searchsorted(model_km, nodes_km + side * width_km) for side in (-0.5, 0.5))
    width_km *= last - first > 1
    cell, share = cells(model_km, nodes_km[:, None] + width_km[:, None] * _SAMPLES)
    weights, row = np.zeros((len(nodes_km), len(model_km))), np.arange(len(nodes_km))[:, None]
    np.add.at(weights, (row, cell), 1 - share)
    np.add.at(weights, (row, cell + 1), share)
    return weights / len(_SAMPLES)


def _has_one_ratio(model: GridModel) -> bool:
    if model.vs_km_s is None:
        return True
    if is_traced(model):
        return False
    ratio = np.asarray(model.vp_km_s) / np.asarray(model.vs_km_s)
    return bool(np.ptp(ratio) < _SAME_RATIO_SHARE * ratio.mean())


def _extent(model: GridModel) -> str:
    first, second = model.x_km[[0, -1]], model.y_km[[0, -1]]
    if model.projection is not None:
        first, second = model.projection.geographic(*np.meshgrid(first, second))
    names = coordinate_names(model.projection is None)
    spans = zip((*names, "depth_km"), (first, second, model.depth_km), strict=True)
    return "which spans " + ", ".join(f"{n} {v.min():g} to {v.max():g}" for n, v in spans)
