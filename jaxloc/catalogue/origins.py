"""The origins table: a row for every input event, in words and units."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import NO_TIME, Reason, utc_times
from jaxloc.catalogue.edges import is_at_edge
from jaxloc.catalogue.nonlinearity import is_epicentre_unresolved
from jaxloc.catalogue.records import Records, Solved
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.geometry import KM_PER_DEG, Vector, coordinate_names
from jaxloc.location.ellipsoid import ellipsoid, with_infinite_variances
from jaxloc.numerics.trees import Floats
from jaxloc.solvers.loop import Status
from jaxloc.solvers.rules import solver_name

NO_USABLE_PICKS, TOO_FEW_PICKS = "no_usable_picks", "too_few_picks"
STATUSES = (*(status.name.lower() for status in Status), NO_USABLE_PICKS, TOO_FEW_PICKS)

_UNRESOLVED_GLOBAL_DEPTH_KM, _UNRESOLVED_LOCAL_DEPTH_KM = 50.0, 10.0
"""Depth is unresolved if its interval reaches further than both this and the depth itself."""
_POOR_SCALE = 3.0

_TEXT = pd.api.types.pandas_dtype("str")
_COUNTS = ("n_used", "iterations", "n_picks", "n_stations", "n_data", "evaluations")
_COVARIANCES = {
    f"cov_{'enzt'[i]}{'enzt'[j]}_{('km2', 'km_s', 's2')[(i == 3) + (j == 3)]}": (i, j)
    for i, j in itertools.combinations_with_replacement(range(4), 2)
}


def columns(cartesian: bool) -> tuple[str, ...]:
    """The table's columns, in order."""
    return (
        *("event_id", "status", "time", *coordinate_names(cartesian), "depth_km", "chi2", "rms_s"),
        *("n_used", "iterations", "semi_major_km", "semi_minor_km", "strike_deg"),
        *("depth_error_km", "time_error_s", "confidence", "gap_deg", "flags", "held"),
        *("n_picks", "n_stations", "n_data", "secondary_gap_deg", "min_distance_deg"),
        *("max_distance_deg", "misfit", "evaluations", *_COVARIANCES, "ellipsoid_scale"),
        *("model", "solver", "depth_low_km", "depth_high_km"),
    )


def status_codes(solved: Solved) -> Any:
    """Per event, an index into `STATUSES`."""
    records, unusable = solved.records, STATUSES.index(NO_USABLE_PICKS)
    if records is None:
        return np.full(len(solved.catalogue.is_locatable), unusable)
    unknowns = np.sum(records.fit.free, -1) - ((records.n_times == 0) & records.fit.free[:, 3])
    too_few = records.fit.n_data < np.maximum(unknowns, 1)
    codes = np.where(too_few, STATUSES.index(TOO_FEW_PICKS), records.status)
    return np.where(solved.catalogue.is_locatable, codes, unusable)


def any_converged(solved: Solved) -> bool:
    return bool((status_codes(solved) == Status.CONVERGED).any())


def has_position(codes: Any) -> Any:
    """An unconverged event shows where the solver stopped; the other failures show nothing."""
    return codes <= Status.SADDLE


def origins_table(solved: Solved) -> pd.DataFrame:
    """See the manual's page on locating for the columns."""
    catalogue, records = solved.catalogue, solved.records
    picks, options = catalogue.picks, catalogue.options
    count, codes = len(picks.event_ids), status_codes(solved)
    placed = has_position(codes)
    table: dict[str, Any] = {name: np.zeros(count, np.int64) for name in _COUNTS}
    time_us, flags, held = np.full(count, NO_TIME), {}, {}
    if records is not None:
        for name, values in _numbers(catalogue, records).items():
            blank = np.int64(0) if name in _COUNTS else np.float64("nan")
            table[name] = np.where(placed, values, blank)
        time_us = np.where(placed, origin_times_us(records, options.fix_time_us), NO_TIME)
        flags = {word: placed & up for word, up in _flags(catalogue, records, table).items()}
        fixed = placed[:, None] & ~np.asarray(records.fit.free)
        held = {"epicentre": fixed[:, 0], "depth": fixed[:, 2], "time": fixed[:, 3]}
    table |= {
        "event_id": pd.array(picks.event_ids, dtype=_TEXT),
        "status": _texts(STATUSES, codes),
        "time": utc_times(time_us).array,
        "confidence": np.full(count, options.interval.confidence),
        "flags": flag_words(flags, count),
        "held": flag_words(held, count),
        "n_picks": np.bincount(picks.event, minlength=count),
        "model": _texts([model_name(catalogue.model)], np.zeros(count, int)),
        "solver": _texts([solver_name(options.solver)], np.zeros(count, int)),
    }
    names = columns(catalogue.stations.cartesian)
    unknown = np.full(count, np.nan)
    return pd.DataFrame({n: table[n] if n in table else unknown.copy() for n in names}, copy=False)


def model_name(model: Any) -> str:
    return str(getattr(model, "name", type(model).__name__))


def origin_times_us(records: Records, held_us: int | None) -> Any:
    if held_us is not None:
        return held_us
    time_s = np.nan_to_num(records.point.time_s.astype(np.float64)).clip(-1e11, 1e11)
    time_us = records.reference_us + np.round(time_s * 1e6).astype(np.int64)
    return np.where(records.n_times > 0, time_us, NO_TIME)


def _numbers(catalogue: Catalogue, records: Records) -> dict[str, Any]:
    fit, geometry, options = records.fit, records.geometry, catalogue.options
    interval, frame = options.interval, catalogue.model.frame
    position = Vector(*(axis.astype(np.float64) for axis in records.point.position))
    ellipse = ellipsoid(fit, ("east", "north"), interval)
    covariance = with_infinite_variances(fit.covariance)
    covariance[records.depth_assumed, 2, 2] = np.inf
    depth_error_km = ellipsoid(fit, ("depth",), interval).semi_axes[:, 0]
    depth_error_km = np.where(records.depth_assumed, np.inf, depth_error_km)
    spatial = np.maximum(np.sum(fit.free[:, :3], -1), 1)
    names = coordinate_names(catalogue.stations.cartesian)
    return {
        **dict(zip(names, frame.coordinates(position), strict=True)),
        "depth_km": records.point.depth_km + 0.0,
        "chi2": fit.chi2,
        "misfit": fit.misfit,
        "rms_s": records.rms_s,
        "n_used": records.n_used,
        "n_data": fit.n_data,
        "n_stations": geometry.n_stations,
        "iterations": records.iterations,
        "evaluations": records.evaluations,
        "semi_major_km": ellipse.semi_axes[:, 0],
        "semi_minor_km": ellipse.semi_axes[:, 1],
        "strike_deg": np.where(fit.free[:, 0], ellipse.strike_deg, 0),
        "depth_error_km": depth_error_km,
        **_depth_interval(records, depth_error_km),
        "time_error_s": ellipsoid(fit, ("time",), interval).semi_axes[:, 0],
        "gap_deg": geometry.gap_deg,
        "secondary_gap_deg": geometry.secondary_gap_deg,
        "min_distance_deg": geometry.nearest_km / KM_PER_DEG,
        "max_distance_deg": geometry.furthest_km / KM_PER_DEG,
        **{name: covariance[:, i, j] for name, (i, j) in _COVARIANCES.items()},
        "ellipsoid_scale": interval.scale(fit, spatial),
    }


def _depth_interval(records: Records, error_km: Floats) -> dict[str, Floats]:
    """The linear one, within the bounds, stands in where the profile was not traced."""
    depth_km = records.point.depth_km.astype(np.float64)
    above_km, below_km = (np.where(np.isnan(km), error_km, km) for km in records.admitted[:2])
    return {
        "depth_low_km": np.maximum(depth_km - above_km, np.minimum(records.min_depth_km, depth_km)),
        "depth_high_km": np.minimum(
            depth_km + below_km, np.maximum(records.max_depth_km, depth_km)
        ),
    }


def _flags(catalogue: Catalogue, records: Records, table: dict[str, Any]) -> dict[str, Any]:
    below_surface_km = table["depth_km"] - records.surface_km
    fit, is_global = records.fit, catalogue.model.is_global
    tolerable_km = _UNRESOLVED_GLOBAL_DEPTH_KM if is_global else _UNRESOLVED_LOCAL_DEPTH_KM
    depth_km = table["depth_km"]
    reach_km = np.maximum(depth_km - table["depth_low_km"], table["depth_high_km"] - depth_km)
    reach_km[records.depth_assumed] = np.inf
    refused = (catalogue.reason != Reason.NONE) & (catalogue.reason != Reason.NOT_DEFINING)
    any_refused = np.bincount(catalogue.picks.event[refused], minlength=len(below_surface_km)) > 0
    return {
        "depth_at_bound": records.at_bound,
        "depth_unresolved": reach_km > np.maximum(below_surface_km, tolerable_km),
        "epicentre_unresolved": is_epicentre_unresolved(fit),
        "time_unresolved": np.isinf(table["cov_tt_s2"]),
        "airquake": (below_surface_km < 0) & fit.free[:, 2],
        "poor_fit": fit.chi2 > _POOR_SCALE**2 * (np.maximum(fit.n_data - fit.free.sum(-1), 0) + 2),
        "second_minimum": records.second_minimum,
        "picks_set_aside": records.any_set_aside | any_refused,
        "phases_renamed": records.any_renamed,
        "clock_error": records.any_wrong_clock,
        "nonlinear": records.admitted.is_nonlinear | records.second_minimum,
        "at_model_edge": is_at_edge(catalogue.model, records.point),
    }


def flag_words(raised: dict[str, Any], count: int) -> Any:
    """Per event, the raised words with spaces between."""
    bits = np.zeros(count, np.int64)
    for place, up in enumerate(raised.values()):
        bits |= np.asarray(up, np.int64) << place
    which, patterns = pd.factorize(bits)
    return _texts(
        [" ".join(w for i, w in enumerate(raised) if p >> i & 1) for p in patterns], which
    )


def _texts(choices: Any, index: Any) -> Any:
    return pd.array(np.array(choices, object)[index], dtype=_TEXT)
