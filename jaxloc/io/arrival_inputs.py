"""The columns that let a table of arrivals serve as picks again: all that the input said."""

import numpy as np
import pandas as pd

from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.picks import Picks, Reason, utc_times
from jaxloc.io.output import with_unassociated
from jaxloc.io.pick_weights import DATA

_NUMBERS = {
    "pick_sigma_s": "time_sigma_s",
    "backazimuth_deg": "backazimuth_deg",
    "backazimuth_sigma_deg": "backazimuth_sigma_deg",
    "slowness_s_per_deg": "slowness_s_per_deg",
    "slowness_sigma_s_per_deg": "slowness_sigma_s_per_deg",
}
_LAST_RESULTS = ("phase_used", "clock_error_s")
"""These follow the input's columns, whose places users' programs rely on."""
_WORDS = [
    " ".join(word for place, word in enumerate(DATA) if bits >> place & 1) for bits in range(8)
]


def whole_arrivals(fitted: pd.DataFrame, bulletin: Bulletin) -> pd.DataFrame:
    """The table of the fitted picks, with what they were given, and then the picks of no event."""
    picks = bulletin.given
    if picks is not bulletin.picks:
        # A back-azimuth that was fitted alone has a time all the same, but no predicted one.
        alone = picks.time_us != bulletin.picks.time_us
        fitted["time"] = utc_times(picks.time_us).array
        fitted.loc[alone, "travel_time_s"] = np.nan
    return with_inputs(fitted, picks)


def with_inputs(fitted: pd.DataFrame, picks: Picks) -> pd.DataFrame:
    """`whole_arrivals`, for a table that needs no mending."""
    inputs = _inputs(picks)
    if picks.unassociated is not None:
        inputs = pd.concat([inputs, _inputs(picks.unassociated)], ignore_index=True)
    fitted = fitted.drop(columns=inputs.columns, errors="ignore")
    fitted = with_unassociated(fitted, picks)
    last = fitted.filter(_LAST_RESULTS)
    return pd.concat([fitted.drop(columns=last.columns), inputs, last], axis="columns")


def _inputs(picks: Picks) -> pd.DataFrame:
    # JSON has no infinity, and a reader may have reasons of its own to leave a pick out.
    refused = (picks.reason != Reason.NONE.value) & (picks.reason != Reason.NOT_ASSOCIATED.value)
    bits = np.zeros(len(picks), np.intp)
    for place, (seen, sigma) in enumerate(picks.data()):
        bits[seen & (refused | np.isinf(sigma))] += 1 << place
    locations = pd.array(np.asarray(picks.location.categories, object), dtype="str")
    return pd.DataFrame(
        {
            "location": locations.take(picks.location.codes),
            **{column: getattr(picks, field) for column, field in _NUMBERS.items()},
            "not_defining": pd.array(_WORDS, dtype="str").take(bits),
            "absolute_time": picks.absolute_time,
        }
    )
