"""The headings of a table of picks."""

import re
from collections.abc import Collection

from jaxloc.io.text import units
from jaxloc.io.text.headings import ColumnSpec, Schema

EVENT_ALIASES = (
    *("event", "evid", "event_index", "event_idx", "orid", "event_no", "event_number"),
    *("event_name", "eid", "origin_id"),
)
_ERRORS = ("sigma", "uncertainty", "error", "err", "unc", "std")
_PICK_TIMES = (
    *("phase_time", "arrival_time", "pick_time", "onset_time", "time_pick", "time_phase"),
    "time_arrival",
)
TIME_PARTS = {
    "year": ("yr", "yyyy"),
    "month": ("mon", "mo"),
    "day": ("dy", "dd"),
    "hour": ("hr", "hh"),
    "minute": ("min", "mi"),
    "second": ("seconds", "sec", "ss"),
}
"""The columns over which a time may be split, with their aliases."""
_FROM_A_SOLUTION = re.compile("^(epi(central)?|hypo(central)?)?dist|^delta$|resid|timeres|takeoff")
# An azimuth from the event under another name, or the error or residual of an observed one.
_OF_AN_ARRAY = {"esaz", "evaz", "seaz", "delaz", "azres", "azimuthsigma", "azimuthresidual"}


def is_arrivals_table(keys: Collection[str]) -> bool:
    """Whether these are the keys of the headings of jaxloc's own arrivals."""
    return {"residuals", "traveltimes", "used", "reason"} <= set(keys)


def _means_otherwise(keys: Collection[str]) -> set[str]:
    barred = set()
    if any(map(_FROM_A_SOLUTION.search, keys)) and _OF_AN_ARRAY.isdisjoint(keys):
        barred |= {"azimuth" + word for word in ("", *units.DEG)}
    if not is_arrivals_table(keys):
        return barred | {"reason"}
    # These are what the last run made of the picks: the loss's weight, and the whole sigma.
    barred |= {"weight", "used", "backazimuthresidualdeg", "slownessresidualsperdeg"}
    barred |= {"phaseused", "clockerrors"}
    return barred | ({"timesigmas", "reason"} if "picksigmas" in keys else set())


def _errors_of(*data: str) -> tuple[str, ...]:
    return tuple(f"{datum}_{error}" for datum in data for error in _ERRORS)


PICK_COLUMNS = Schema(
    "picks",
    (
        ColumnSpec(
            "event_id",
            EVENT_ALIASES,
            resembles="^(ev(ent|t)?|eq|(earth)?quake|source|origin|shot|cluster)(id|no|num|idx)?$",
        ),
        ColumnSpec("network", ("net", "network_code")),
        ColumnSpec(
            "station",
            (
                "sta",
                "station_code",
                "station_id",
                "trace_id",
                "stn",
                "station_name",
                "seed_id",
                "id",
            ),
            required=True,
        ),
        ColumnSpec("location", ("location_code", "loc")),
        ColumnSpec(
            "phase",
            ("phase_type", "phase_hint", "phase_name", "iphase", "phase_label", "pha", "type"),
            required=True,
            if_declined="to take every pick as unlabelled",
        ),
        ColumnSpec(
            "time",
            ("peak_time", "time_utc", "timestamp", "datetime", "utc", "epoch", "arrival"),
            required=True,
            specific=(*_PICK_TIMES, *(f"{heading}_utc" for heading in _PICK_TIMES)),
            units=units.INSTANT,
            parts=tuple(TIME_PARTS),
        ),
        *(ColumnSpec(name, aliases, unless=("time",)) for name, aliases in TIME_PARTS.items()),
        ColumnSpec("date", ("date_utc", "ymd", "yyyymmdd"), specific=("pick_date", "arrival_date")),
        ColumnSpec(
            "time_sigma_s",
            ("uncertainty", "sigma", "deltim", "error", "err", "unc", *_errors_of("time")[2:]),
            synonyms=("time_uncertainty",),
            specific=_errors_of("pick", "phase", "arrival"),
            units=units.S,
            resembles="^(?!.*(lat|lon|dep|az|slow|amp|mag|orig|horiz|vert)).*(err|uncert|sigma|stdev)"
            "|^(pick|phase|time)?(sd|std|stddev)s?$",
        ),
        ColumnSpec(
            "weight",
            ("wt", "wgt", "wght"),
            specific=("pick_weight", "time_weight", "phase_weight"),
            resembles="weight|^(pick|phase|time|p|s)wg?t$",
        ),
        ColumnSpec(
            "weight_class",
            ("weight_code", "quality_class", "quality_code"),
            unless=("weight",),
            resembles="^(pick|phase)?qual(ity)?$",
        ),
        ColumnSpec(
            "backazimuth_deg",
            ("baz", "backaz", "azimuth"),
            units=units.DEG,
            resembles="^(obs(erved)?)?(backaz(imuth)?|baz)(obs(erved)?)?$|^azim$",
        ),
        ColumnSpec(
            "backazimuth_sigma_deg",
            (*_errors_of("backazimuth", "baz", "azimuth"), "delaz"),
            units=units.DEG,
        ),
        ColumnSpec(
            "slowness_s_per_deg",
            ("slow", "horizontal_slowness"),
            units=units.S_PER_DEG,
            resembles="^slowness(?!res|sig|err|unc)|^app(arent)?vel",
        ),
        ColumnSpec(
            "slowness_sigma_s_per_deg", (*_errors_of("slowness"), "delslo"), units=units.S_PER_DEG
        ),
        ColumnSpec("not_defining"),
        ColumnSpec("absolute_time", resembles="^(abs|(is|has)abs(olute)?)tim(e|ing)$"),
        ColumnSpec("reason"),
    ),
    _means_otherwise,
    unread=(
        ("^(time)?zone$|^tz$|^utcoffset", "times are UTC unless they carry their own offset"),
        ("^(use|used|(time)?def(ining)?|rejected)$", "to leave a pick out, give it a weight of 0"),
        ("^(time|clock)(corr|shift|offset)", "add it to the times, or give it with --terms"),
    ),
)
