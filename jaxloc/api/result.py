"""What `locate` returns."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.arrivals import arrivals_table, pick_reasons
from jaxloc.catalogue.event import Event, extract_event
from jaxloc.catalogue.origins import origins_table
from jaxloc.catalogue.records import Solved
from jaxloc.io import output
from jaxloc.io.text.decoding import FilePath


class Result:
    """A located catalogue.

    Attributes:
        origins: A row for every input event, in input order.
        arrivals: A row for every input pick, in input order. It is built when first asked for.
    """

    def __init__(self, solved: Solved) -> None:
        self._solved = solved
        self.origins: pd.DataFrame = origins_table(solved)

    @functools.cached_property
    def arrivals(self) -> pd.DataFrame:
        return output.with_unassociated(arrivals_table(self._solved), self._solved.catalogue.picks)

    @functools.cached_property
    def stations(self) -> pd.DataFrame:
        """The stations that have picks: `network`, `station`, coordinates and `elevation_m`."""
        catalogue = self._solved.catalogue
        stations = catalogue.stations
        rows = np.unique(catalogue.station_row[catalogue.station_row >= 0])
        columns = {
            "network": stations.network,
            "station": stations.station,
            **dict(zip(self.origins.columns[3:5], stations.coordinates, strict=True)),
            "elevation_m": stations.elevation_m,
        }
        return pd.DataFrame({name: values[rows] for name, values in columns.items()})

    def event(self, event_id: str | None = None) -> Event:
        """One event's model, observations and solution, for the pure functions."""
        return extract_event(self._solved, event_id)

    def to_obspy(self) -> Any:
        """An ObsPy `Catalog`: the input's events, each with its new origin as the preferred one."""
        return output.to_obspy(self.origins, self.arrivals, self._solved.catalogue.picks)

    def write(self, path: FilePath) -> None:
        """Write origins (`.csv`), origins and arrivals (`.json`) or QuakeML (`.xml`)."""
        arrivals = pd.DataFrame() if str(path).lower().endswith(".csv") else self.arrivals
        output.write_result(path, self.origins, arrivals, self._solved.catalogue.picks)

    def summary(self) -> str:
        """How many events were located and how many picks used, and why the others were not."""
        statuses = self.origins["status"].value_counts().to_dict()
        located = statuses.pop("converged", 0)
        picks = self._solved.catalogue.picks
        counts = np.bincount(pick_reasons(self._solved), minlength=len(Reason))
        counts[Reason.NOT_ASSOCIATED] += len(picks.unassociated or ())
        reasons = {reason.word: counts[reason] for reason in Reason if reason and counts[reason]}
        return (
            f"Located {located:,} of {len(self.origins):,} events"
            f"{_listed('; not located', statuses)}.\n"
            f"Used {self.origins['n_used'].sum():,} of {counts.sum():,} picks"
            f"{_listed('; set aside', reasons)}."
        )

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.origins.iloc[:, :8]}"

    def _repr_html_(self) -> str:
        shown = self.origins.loc[:, :"flags"]
        return f"<pre>{self.summary()}</pre>{shown.to_html(max_rows=10, notebook=True)}"


def _listed(heading: str, counts: dict[str, int]) -> str:
    return (
        f"{heading}: " + ", ".join(f"{n:,} {word}" for word, n in counts.items()) if counts else ""
    )
