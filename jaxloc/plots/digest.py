"""What the page of a catalogue shows, gathered piece by piece in bounded memory."""

import numpy as np
import pandas as pd

from jaxloc.api.result import Result

MOST_ROWS = 200_000
"""Of events, and of picks. A page has no room for more dots."""
_OF_ORIGINS = (
    *("status", "latitude", "longitude", "east_km", "north_km", "depth_km", "held", "gap_deg"),
    *("semi_major_km", "semi_minor_km", "strike_deg", "depth_low_km", "depth_high_km"),
    *("confidence", "model", "event_id"),
)
_OF_ARRIVALS = (
    *("network", "station", "phase_used", "distance_km", "distance_deg", "residual_s"),
    *("time_sigma_s", "used"),
)


class Digest:
    """Exact counts, every station, and all events and picks or a random choice of them."""

    def __init__(self) -> None:
        self.origins, self.arrivals, self.stations = pd.DataFrame(), pd.DataFrame(), pd.DataFrame()
        self.n_events = self.n_placed = self.n_located = 0
        self.n_picks = self.n_timed = self.n_used = 0
        self.times: list[pd.Timestamp] = []
        self._random = np.random.default_rng(0)

    def add(self, result: Result) -> "Digest":
        origins, arrivals = result.origins, result.arrivals
        is_located = origins["status"] == "converged"
        placed = origins.filter(_OF_ORIGINS)[origins["depth_km"].notna()]
        timed = arrivals.filter(_OF_ARRIVALS)[arrivals["residual_s"].notna()]
        self.n_events += len(origins)
        self.n_placed += len(placed)
        self.n_located += int(is_located.sum())
        self.n_picks += len(arrivals)
        self.n_timed += len(timed)
        self.n_used += int(origins["n_used"].sum())
        if len(times := origins["time"][is_located].dropna()):
            self.times = [min([times.min(), *self.times]), max([times.max(), *self.times])]
        self.origins = self._sample(self.origins, placed)
        self.arrivals = self._sample(self.arrivals, timed)
        self.stations = _joined(self.stations, result.stations).drop_duplicates()
        return self

    def _sample(self, kept: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
        """Each row draws a lot, and the lowest stay: so every piece has its due share."""
        rows = _joined(kept, new.assign(lot=self._random.random(len(new))))
        if len(rows) <= MOST_ROWS:
            return rows
        return rows[rows["lot"] < np.partition(rows["lot"], MOST_ROWS)[MOST_ROWS]]


def _joined(kept: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table for table in (kept, new) if len(table)] or [new], ignore_index=True)
