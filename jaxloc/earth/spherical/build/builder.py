"""Build a table from a TauP model."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from obspy.taup.tau_model import TauModel

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.phases import PHASES
from jaxloc.earth.spherical.build import recipes
from jaxloc.earth.spherical.build.ellipticity import fit_ellipticity
from jaxloc.earth.spherical.build.fitting import (
    EVERYWHERE_KM,
    MAX_SURFACES,
    NOWHERE_KM,
    LayerSamples,
    TableGrid,
    fit_table,
)
from jaxloc.earth.spherical.build.recipes import GUIDED_WAVES, RECIPES, GuidedWave, Recipe
from jaxloc.earth.spherical.build.shells import Shell, ShellModel
from jaxloc.earth.spherical.build.tracing import Rays, earliest_times_s
from jaxloc.earth.spherical.splines import FEWEST_CELLS, LIMITS_PER_CELL, DepthAxis
from jaxloc.earth.spherical.table import TravelTimeTable
from jaxloc.errors import InputError, InputWarning

MAX_DEPTH_KM = 700.0
_LEAST_BEND_KM = 0.5
"""The edge of a branch that bends more than this from node to node is traced between them."""
_DISPENSABLE = frozenset(PHASES[PHASES.index("pPKPdf") :])
"""Rare phases, for whose sake a model of many layers is not refused."""

PhaseTracker = Callable[[Sequence[str]], Iterable[str]]
"""Wraps the loop over phases, as `rich.progress.track` does."""
_CELL_HEIGHTS_KM = (20, 35, 200), (1.5, 5, 10)
"""Depths of a layer's top, and the height of its cells there: times bend most near the surface."""


def build_table(
    tau_model: TauModel, phases: Sequence[str] = PHASES, progress: PhaseTracker = iter
) -> TravelTimeTable:
    """Tabulate phases for sources down to 700 km."""
    earth = ShellModel(tau_model)
    phases = _phases_that_fit(earth, phases)
    grid = TableGrid(_depth_axis(earth))
    samples, ellipticity = {}, []
    for phase in progress(phases):
        samples[phase] = _sample_phase(earth, grid, phase)
        ellipticity.append(fit_ellipticity(earth, "Sg" if phase in GUIDED_WAVES else phase))
    p_km_s, s_km_s = (earth.level_km("centre") / earth.layers[w].top_slowness[0] for w in "PS")
    discontinuities_km = [depth for depth in earth.discontinuities_km if 0 < depth < MAX_DEPTH_KM]
    return fit_table(grid, samples, np.array(ellipticity), (p_km_s, s_km_s), discontinuities_km)


def _phases_that_fit(earth: ShellModel, phases: Sequence[str]) -> Sequence[str]:
    totals = np.cumsum([len(earth.shells(RECIPES[p])) if p in RECIPES else 1 for p in phases])
    n_fitting = int(np.count_nonzero(totals <= MAX_SURFACES))
    if left_out := phases[n_fitting:]:
        cause = (
            f"the model's {len(earth.boundaries_km) - 1} layers give {totals[-1]} "
            f"branches, and a table holds {MAX_SURFACES}; replace small steps by gradients"
        )
        if not _DISPENSABLE.issuperset(left_out):
            raise InputError(cause)
        warnings.warn(f"{cause} to have {', '.join(left_out)} too", InputWarning, stacklevel=3)
    return phases[:n_fitting]


def _depth_axis(earth: ShellModel) -> DepthAxis:
    boundaries_km = [depth for depth in earth.boundaries_km if depth < MAX_DEPTH_KM - 1e-3]
    boundaries_km.append(MAX_DEPTH_KM)
    n_cells = [
        max(FEWEST_CELLS, math.ceil((bottom_km - top_km) / np.interp(top_km, *_CELL_HEIGHTS_KM)))
        for top_km, bottom_km in itertools.pairwise(boundaries_km)
    ]
    return DepthAxis(np.array(boundaries_km), np.array(n_cells, np.int32))


def _sample_phase(earth: ShellModel, grid: TableGrid, phase: str) -> list[LayerSamples]:
    if wave := GUIDED_WAVES.get(phase):
        return [_sample_guided(earth, grid, wave, nodes) for nodes in grid.depths.nodes_km()]
    recipe = RECIPES[phase]
    layers: list[LayerSamples] = []
    for depths_km in grid.depths.nodes_km():
        if recipe.is_direct and depths_km[0] > earth.level_km(recipe.bottom):
            layers.append(_continue_downward(earth, grid, recipe, depths_km, layers[-1]))
        else:
            layers.append(_sample_layer(earth, grid, recipe, depths_km))
    return layers


def _sample_guided(
    earth: ShellModel, grid: TableGrid, wave: GuidedWave, depths_km: np.ndarray
) -> LayerSamples:
    times_s = np.hypot(grid.distances_km, depths_km[:, None]) / wave.velocity_km_s
    fine_km = _fine_depths_km(depths_km)
    # One step's grace, so that a source fixed at the limit itself still counts.
    deepest_km = min(wave.deepest_km + fine_km[1] - fine_km[0], earth.level_km("moho"))
    reach_km = (-1.0, wave.reach_deg * KM_PER_DEG)
    range_km = np.where(fine_km[:, None] < deepest_km, reach_km, NOWHERE_KM)
    return LayerSamples.single(times_s, range_km)


def _fine_depths_km(depths_km: np.ndarray) -> np.ndarray:
    return np.linspace(depths_km[0], depths_km[-1], (len(depths_km) - 1) * LIMITS_PER_CELL + 1)


def _sample_layer(
    earth: ShellModel, grid: TableGrid, recipe: Recipe, depths_km: np.ndarray
) -> LayerSamples:
    sampled = (_sample_branch(earth, grid, recipe, s, depths_km) for s in earth.shells(recipe))
    branches = [branch for branch in sampled if branch is not None]
    if not branches:
        raise InputError(f"the model has no {recipe.taup_names[-1]} from {depths_km[0]:.0f} km")
    times_s, windows_km = map(np.array, zip(*branches, strict=True))
    if recipe.is_direct and recipe.bottom == "core":
        windows_km[-1, :, 1] += recipes.DIFFRACTION_DEG * KM_PER_DEG
    start_km, end_km = windows_km[..., 0].min(axis=0), windows_km[..., 1].max(axis=0)
    if recipe.bottom in ("conrad", "moho"):
        end_km = np.maximum(end_km, recipes.CRUSTAL_REACH_DEG * KM_PER_DEG)
    # A kilometre's grace, so that rounding never loses a ray at 0 or at 180 degrees.
    range_km = np.stack([np.where(start_km < 1, -1, start_km), end_km + 1], axis=-1)
    covering_km = np.stack([_cover(windows) for windows in windows_km.swapaxes(0, 1)], axis=1)
    return LayerSamples(times_s, covering_km, range_km)


def _sample_branch(
    earth: ShellModel, grid: TableGrid, recipe: Recipe, shell: Shell, depths_km: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Times (depths, distances) and windows (fine depths, 2), or None if there are no rays."""
    fans = [earth.rays(recipe, shell, depth_km) for depth_km in depths_km]
    found = {row: rays for row, rays in enumerate(fans) if rays is not None}
    if not found:
        return None
    known_s = [earliest_times_s(rays, grid.distances_km) for rays in found.values()]
    windows_km = _refine(
        np.array([_window_km(rays) for rays in fans]),
        depths_km,
        lambda depth_km: _window_km(earth.rays(recipe, shell, depth_km)),
    )
    return _fill_rows(np.array(known_s), list(found), len(fans)), windows_km


def _refine(
    windows_km: np.ndarray, depths_km: np.ndarray, trace: Callable[[float], tuple[float, float]]
) -> np.ndarray:
    """Windows at the fine depths: interpolated where they move evenly, and traced elsewhere."""
    fine_km = _fine_depths_km(depths_km)
    refined_km = np.transpose([np.interp(fine_km, depths_km, edge) for edge in windows_km.T])
    bend_km = np.pad(np.abs(np.diff(windows_km, n=2, axis=0)).max(axis=1), 1, mode="edge")
    for i in np.flatnonzero(np.interp(fine_km, depths_km, bend_km) > _LEAST_BEND_KM):
        refined_km[i] = trace(fine_km[i])
    return refined_km


def _window_km(rays: Rays | None) -> tuple[float, float]:
    return NOWHERE_KM if rays is None else (rays.distance_km.min(), rays.distance_km.max())


def _fill_rows(known_s: np.ndarray, rows: list[int], n_rows: int) -> np.ndarray:
    """Carry a branch on in straight lines through the depths from which it has no rays."""
    if len(rows) in (1, n_rows):
        return np.broadcast_to(known_s, (n_rows, known_s.shape[1]))
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(rows, known_s, k=1)(np.arange(n_rows))


def _cover(windows_km: np.ndarray) -> np.ndarray:
    """Stretch the branches' windows (branches, 2) over shadow zones and beyond both ends."""
    covering_km = windows_km.copy()
    order = [i for i in np.argsort(windows_km[:, 0]) if windows_km[i, 0] <= windows_km[i, 1]]
    if not order:
        covering_km[0] = EVERYWHERE_KM
        return covering_km
    farthest = order[0]
    for branch in order[1:]:
        covering_km[farthest, 1] = max(covering_km[farthest, 1], windows_km[branch, 0])
        if windows_km[branch, 1] > covering_km[farthest, 1]:
            farthest = branch
    covering_km[order[0], 0], covering_km[farthest, 1] = EVERYWHERE_KM
    return covering_km


def _continue_downward(
    earth: ShellModel, grid: TableGrid, recipe: Recipe, depths_km: np.ndarray, above: LayerSamples
) -> LayerSamples:
    """Beneath its own shells a phase changes with depth as the direct wave does.

    Becoming the direct wave instead would make Pg jump by seconds at the Conrad.
    """
    shell = (depths_km[0], min(d for d in earth.boundaries_km if d > depths_km[-1]))
    direct = _sample_branch(earth, grid, recipe, shell, depths_km)
    assert direct is not None, "a wave always rises from the source"
    times_s = direct[0] - direct[0][0] + above.earliest_s(grid.distances_km)[-1]
    in_crust = depths_km[0] < earth.level_km("moho")
    return LayerSamples.single(times_s, above.range_km[-1] if in_crust else NOWHERE_KM)
