"""The arrivals table: a row for every input pick, with its residuals or the reason it is unused."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME, Reason, utc_times
from jaxloc.catalogue.batches import Batch
from jaxloc.catalogue.clocks import clock_errors_s
from jaxloc.catalogue.gaps import azimuths_deg
from jaxloc.catalogue.origins import has_position, status_codes
from jaxloc.catalogue.records import Records, Solved
from jaxloc.catalogue.screening import Weighting
from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.numerics.trees import Integers

_MEASURED = (
    *("distance_deg", "distance_km", "azimuth_deg", "travel_time_s", "residual_s", "time_sigma_s"),
    *("backazimuth_residual_deg", "slowness_residual_s_per_deg", "clock_error_s"),
)


def pick_reasons(solved: Solved) -> NDArray[np.int8]:
    """Each pick's final `Reason`."""
    catalogue, outlier = solved.catalogue, solved.outlier.T
    unplaced = ~has_position(status_codes(solved))[catalogue.picks.event]
    reason = catalogue.reason.copy()
    for applies, why in (
        (solved.missing.any(1), Reason.PHASE_DOES_NOT_EXIST),
        (outlier[0], Reason.OUTLIER),
        (solved.is_alone, Reason.NO_ABSOLUTE_TIME),
        (unplaced, Reason.EVENT_NOT_LOCATED),
        ((solved.phase < 0) & np.isnan(catalogue.picks.backazimuth_deg), Reason.UNKNOWN_PHASE),
        *zip(outlier[1:], (Reason.BACKAZIMUTH_OUTLIER, Reason.SLOWNESS_OUTLIER), strict=False),
    ):
        reason[applies & (reason == Reason.NONE)] = why
    return reason


def arrivals_table(solved: Solved) -> pd.DataFrame:
    """Predictions are made again here, so a run that never asks for them need not store them."""
    catalogue, picks = solved.catalogue, solved.catalogue.picks
    table: dict[str, np.ndarray] = {name: np.full(len(picks), np.nan) for name in _MEASURED}
    table |= {"weight": np.zeros(len(picks)), "used": np.zeros(len(picks), bool)}
    for batch, weighting, records in solved.batches(
        np.flatnonzero(has_position(status_codes(solved)))
    ):
        for name, values in _measure(solved, batch, weighting, records).items():
            table[name][batch.pick] = values

    if solved.correction_s is not None:
        table["term_s"] = solved.correction_s

    def texts(
        choices: Sequence[str] | np.ndarray, index: Integers
    ) -> pd.api.extensions.ExtensionArray:
        return pd.array(np.asarray(choices, object), dtype="str").take(index)

    codes = {name: getattr(picks, name) for name in ("network", "station", "phase")}
    return pd.DataFrame(
        {
            "event_id": texts(picks.event_ids, picks.event),
            **{name: texts(column.categories, column.codes) for name, column in codes.items()},
            "time": utc_times(picks.time_us).array,
            **table,
            "reason": texts([reason.word for reason in Reason], pick_reasons(solved)),
            "phase_used": texts([*catalogue.model.phases, ""], _phases_used(solved)),
        },
        copy=False,
    )


def _phases_used(solved: Solved) -> Integers:
    """-1 for a pick that has only lent its back-azimuth."""
    catalogue = solved.catalogue
    return np.where(catalogue.given.time_us == catalogue.picks.time_us, solved.phase, -1)


def _measure(
    solved: Solved, batch: Batch, weighting: Weighting, records: Records
) -> dict[str, np.ndarray]:
    picks, engine = solved.catalogue.picks, solved.engine
    events = solved.events(batch, weighting, records)
    residual = engine.residuals(events, records.point).value
    seen, sigmas, spread = (
        engine.inspect(events, records.point)[0],
        weighting.sigmas,
        events.by_event.spread,
    )
    used = np.isfinite(sigmas) & ~solved.is_alone[batch.pick, None]
    # A continuation is no travel time, so a phase that does not exist gets no residual.
    predicted = (np.asarray(seen.exists) | used[:, 0]) & (weighting.phase >= 0)
    timed = predicted & (picks.time_us[batch.pick] != NO_TIME) & spread(~np.isnan(records.rms_s))
    late_s = clock_errors_s(events, residual, weighting)
    travel_time_s = events.observations.time_s - residual[:, 0] - spread(records.point.time_s)
    if solved.correction_s is not None:
        travel_time_s += solved.correction_s[batch.pick]
    total_sigma_s = weighting.total_sigma[:, 0]
    measured = {
        "distance_km": seen.distance_km,
        "distance_deg": seen.distance_km / KM_PER_DEG,
        "azimuth_deg": azimuths_deg(seen),
        "travel_time_s": np.where(predicted, travel_time_s, np.nan),
        "residual_s": np.where(timed, residual[:, 0] - np.nan_to_num(late_s), np.nan),
        "clock_error_s": np.where(
            spread(records.n_times > 0), late_s + batch.clock_error_s, np.nan
        ),
        "time_sigma_s": np.where(np.isfinite(total_sigma_s), total_sigma_s, np.nan),
        "weight": used[:, 0] * engine.penalties(events.whiten(residual)[0][:, 0]).weight,
        "used": used.any(1),
    }
    if events.observations.has_directions:
        azimuth_seen = ~np.isnan(picks.backazimuth_deg[batch.pick])
        slowness_seen = predicted & ~np.isnan(picks.slowness_s_per_deg[batch.pick])
        measured["backazimuth_residual_deg"] = np.where(azimuth_seen, residual[:, 1], np.nan)
        measured["slowness_residual_s_per_deg"] = np.where(slowness_seen, residual[:, 2], np.nan)
    return measured
