"""What `locate` returns."""

import functools
import html
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxloc.api.summary import Summary, count_in
from jaxloc.catalogue.arrivals import arrivals_table
from jaxloc.catalogue.event import Event, extract_event
from jaxloc.catalogue.origins import origins_table
from jaxloc.catalogue.records import Solved
from jaxloc.io import output
from jaxloc.io.arrival_inputs import whole_arrivals
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.reading import Headings

if TYPE_CHECKING:
    import obspy
    from matplotlib.figure import Figure


class Result:
    """A located catalogue.

    Attributes:
        origins: A row for every input event, in input order.
        arrivals: A row for every input pick, in input order. It is built when first asked for.
        headings: For each input table, which heading served for each column and which were ignored.
    """

    headings: tuple[Headings, ...] = ()

    def __init__(self, solved: Solved) -> None:
        self._solved = solved
        self.origins: pd.DataFrame = origins_table(solved)

    @functools.cached_property
    def arrivals(self) -> pd.DataFrame:
        return whole_arrivals(arrivals_table(self._solved), self._solved.catalogue)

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

    def to_obspy(self) -> "obspy.Catalog":
        """An ObsPy `Catalog`: the input's events, each with its new origin as the preferred one."""
        return output.to_obspy(self.origins, self.arrivals, self._solved.catalogue.given)

    def write(self, path: FilePath) -> None:
        """Write the result in the format that the extension names.

        That is origins (`.csv`), origins and arrivals (`.json`), QuakeML (`.xml`), a map
        (`.geojson`), or hypoDD's phases (`.pha`) or events (`.dat`).
        """
        arrivals = pd.DataFrame() if str(path).lower().endswith(".csv") else self.arrivals
        output.write_result(path, self.origins, arrivals, self._solved.catalogue.given)

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the catalogue on one page, and save it if there is a path; see `plots.catalogue`."""
        from jaxloc.plots.page import catalogue

        return catalogue(self, path)

    def summary(self) -> str:
        """How many events were located and how many picks used, and why the others were not."""
        return str(count_in(Summary(), self._solved, self.origins))

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.origins.iloc[:, :8]}"

    def _repr_html_(self) -> str:
        shown = self.origins.loc[:, :"flags"]
        return (
            f"<pre>{html.escape(self.summary())}</pre>{shown.to_html(max_rows=10, notebook=True)}"
        )
