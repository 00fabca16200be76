"""Measure a table against TauP at random points off its grid."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from obspy.taup.tau_model import TauModel

from jaxloc.earth.geometry import KM_PER_DEG, AnyArray
from jaxloc.earth.spherical.build.recipes import RECIPES
from jaxloc.earth.spherical.build.reference import TauPSource
from jaxloc.earth.spherical.build.shells import ShellModel
from jaxloc.earth.spherical.table import TravelTimeTable

USUAL_ERROR_S = 0.010
"""99% of times should be within this of TauP's."""
WORST_ERROR_S = 0.050

_DISTANCES_PER_DEPTH = 10
_NO_ARRIVAL = (np.nan, np.nan)


class TableErrors(NamedTuple):
    """One phase's differences from TauP, at each point where TauP has an arrival."""

    distance_deg: np.ndarray
    depth_km: np.ndarray
    time_error_s: np.ndarray
    slowness_error_s_per_deg: np.ndarray
    exists: np.ndarray

    def summary(self) -> dict[str, float | np.number]:
        """The sizes of the errors, and whether those of time are within both limits."""
        errors_s = np.abs(self.time_error_s)
        median_s, usual_s, worst_s = np.quantile(errors_s, (0.5, 0.99, 1))
        return {
            "points": len(errors_s),
            "median_ms": 1e3 * median_s,
            "99%_ms": 1e3 * usual_s,
            "worst_ms": 1e3 * worst_s,
            "99%_s_per_deg": np.quantile(np.abs(self.slowness_error_s_per_deg), 0.99),
            "masked": np.count_nonzero(~self.exists),
            "passes": bool(usual_s <= USUAL_ERROR_S and worst_s <= WORST_ERROR_S),
        }


def comparable_phases(table: TravelTimeTable) -> tuple[str, ...]:
    """All but Lg and Rg, which TauP does not trace."""
    return tuple(phase for phase in table.phases if phase in RECIPES)


def compare_with_taup(
    table: TravelTimeTable,
    tau_model: TauModel,
    phases: Iterable[str],
    n_points: int = 100,
    seed: int = 0,
) -> dict[str, TableErrors]:
    """Compare each phase at about `n_points` points, ten to a depth.

    Depths crowd towards the surface as earthquakes do: each is the deepest that the phase allows
    times the square of a uniform number. Distances are uniform over the phase's range.
    """
    earth, random = ShellModel(tau_model), np.random.default_rng(seed)
    depth_shares = random.uniform(size=math.ceil(n_points / _DISTANCES_PER_DEPTH)) ** 2
    distance_shares = random.uniform(size=(len(depth_shares), _DISTANCES_PER_DEPTH))
    comparisons = {}
    for phase in phases:
        deepest_km = min(earth.level_km(RECIPES[phase].bottom), table.max_depth_km)
        sources = (TauPSource(earth, depth_km) for depth_km in depth_shares * deepest_km)
        points = _taup_points(phase, sources, distance_shares)
        with jax.enable_x64(True):
            ours = _predict(table, np.int32(table.phases.index(phase)), *points[:2])
        time_s, slowness, exists = map(np.asarray, ours)
        columns = (*points[:2], time_s - points[2], slowness - points[3], exists)
        if (found := np.isfinite(points[2])).any():
            comparisons[phase] = TableErrors(*(column[found] for column in columns))
    return comparisons


def _taup_points(phase: str, sources: Iterable[TauPSource], shares: np.ndarray) -> np.ndarray:
    """Distance, depth, time and slowness, shape (4, points); NaN where nothing arrives."""
    points, sign = [], -1 if RECIPES[phase].takes_major_arc else 1
    for source, row in zip(sources, shares, strict=True):
        for distance_deg in np.interp(row, (0, 1), source.span_deg(phase) or (0, 180)):
            arrival = source.arrival(phase, distance_deg)
            time_s, slope = (arrival.time, arrival.ray_param_sec_degree) if arrival else _NO_ARRIVAL
            points.append((distance_deg, source.depth_km, time_s, sign * slope))
    return np.transpose(points)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, 0, 0))
def _predict(
    table: TravelTimeTable, phase: AnyArray, distance_deg: Array, depth_km: Array
) -> tuple[Array, ...]:
    def time_s(distance_deg: Array) -> Array:
        return table.time_s(phase, distance_deg * KM_PER_DEG, depth_km, 0 * depth_km)

    exists = table.exists(phase, distance_deg * KM_PER_DEG, depth_km)
    return *jax.value_and_grad(time_s)(distance_deg), exists
