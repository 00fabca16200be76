"""The arguments of one call to locate: checked, read, and applied to picks."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxloc.api.grids import grids_for
from jaxloc.api.result import Result
from jaxloc.bulletin.findings import Doubts
from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.picks import Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.catalogue.execution import Progress, solve_catalogue
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.gridded.lattice import spacings_km
from jaxloc.earth.gridded.model import GridModel, UnsolvedModel
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError, InputWarning, NothingLocatedWarning
from jaxloc.io.delays import read_corrections, with_corrections
from jaxloc.io.elevations import HEIGHTS
from jaxloc.io.models import load_model
from jaxloc.io.pick_columns import is_arrivals_table
from jaxloc.io.stations import read_stations, stations_beside
from jaxloc.io.text.decoding import warn
from jaxloc.io.text.headings import heading_key, remedy
from jaxloc.io.text.reading import Headings, Reading
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.losses import as_loss
from jaxloc.solvers.rules import as_solver
from jaxloc.uncertainty.extra_columns import ExtraColumns

_LOG = logging.getLogger("jaxloc")
_OF_THE_MODEL: dict[str, Any] = {
    "vp_vs": None,
    "ellipticity": True,
    "elevation": True,
    "upper_crust_pg": False,
    "model_origin": None,
}
"""The arguments that go to `load_model`, with their defaults."""
_SHARE_BEFORE_POSTERIOR = 0.15


class Job:
    """`arguments` are all those of `locate`, by name. Read with `reading`, then `locate`."""

    stations: Stations
    model: ForwardModel
    headings: tuple[Headings, ...]
    needs_every_station = False
    """Whether a 3-D model must have times even where there are no picks."""
    makes_grids = False
    """Whether the caller will solve grids of its own, and so has a use for their spacing."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = given = dict(arguments)
        picks = given["picks"]
        self.picks = picks[0] if isinstance(picks, list | tuple) and len(picks) == 1 else picks
        self.options = _filled(
            Options,
            given,
            solver=as_solver(given["solver"], given["max_iterations"]),
            loss=as_loss(given["loss"]),
            interval=Interval(given["confidence"], given["interval"], given["k"]),
        )
        self._extra = _filled(ExtraColumns, given)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Read the picks, and any table of the caller's own, within this. It reads the rest."""
        with reading_tables(self.arguments["columns"]) as reading:
            yield
            self._read_setting()
        self.headings = tuple(reading.headings)
        for table in self.headings:
            self._warn_of_lacks(table)

    def match(self, picks: Picks) -> Bulletin:
        default_s, names = self.options.default_sigma_s(self.model), not self.options.keep_phases
        model = self.model
        if isinstance(model, UnsolvedModel):
            needing = None if self.needs_every_station else picks
            model = grids_for(model, self.stations, needing, self.arguments["grid_spacing_km"])
        bulletin = Bulletin.match(picks, self.stations, model, default_s, names_phases=names)
        return with_corrections(bulletin, self._terms)

    def solve(self, bulletin: Bulletin, progress: Progress | None) -> Result:
        """Locate a catalogue, or a piece of one, without a word."""
        catalogue = Catalogue.of(bulletin, self.options)
        scheduler = self.arguments["scheduler"]
        share = _SHARE_BEFORE_POSTERIOR if self._extra.posterior else 1
        total = int(catalogue.is_locatable.sum())
        solved = solve_catalogue(catalogue, _stage(progress, 0, share, total), scheduler)
        result = Result(solved)
        result.origins = self._extra.added_to(
            result.origins, solved, _stage(progress, share, 1, total), scheduler
        )
        result.headings = self.headings
        return result

    def locate(self, picks: Picks) -> Result:
        """Locate a whole catalogue, having warned of any doubts about it."""
        bulletin = self.match(picks)
        warn_of_doubts(Doubts().add(bulletin))
        return self.solve(bulletin, self.arguments["progress"])

    def _read_setting(self) -> None:
        given = self.arguments
        stations = given["stations"]
        sites = stations_beside(self.picks) if stations is None else read_stations(stations)
        if sites is None:
            raise InputError("these picks need a list of stations: give `stations` (or --stations)")
        switches = {name: given[name] for name in _OF_THE_MODEL}
        self.stations = sites
        self.model = load_model(given["model"], cartesian=sites.cartesian, **switches)
        if self.model is given["model"] and not all(
            np.array_equal(switches[name], default) for name, default in _OF_THE_MODEL.items()
        ):
            raise InputError(
                "give model_origin, upper_crust_pg, ellipticity, elevation and vp_vs to "
                "load_model, with the model's name"
            )
        if given["grid_spacing_km"] is not None:
            spacings_km("grid_spacing_km", given["grid_spacing_km"])
            if not (self.makes_grids or isinstance(self.model, GridModel)):
                raise InputError("a grid spacing is only for a 3-D model of velocities")
        self.options.check_against(self.model)
        self._extra.check(self.options, self.model)
        self._terms = read_corrections(given["terms"], sites, self.model, given["model"])

    def _warn_of_lacks(self, table: Headings) -> None:
        """What a table leaves out, where the options make it matter."""
        heeds_elevation = self.arguments["elevation"] and getattr(self.model, "elevation", True)
        # In a Cartesian frame, two coordinates are a plane, whose height is of no account.
        is_flat = table.table == "stations" and table.used.keys().isdisjoint((*HEIGHTS, "east_km"))
        if is_flat and heeds_elevation:
            advice = f"give {remedy('elevation_m')}, or --no-elevation if that is meant"
            warn(f"there is no elevation, so the ground is at sea level; {advice}", table.source)
        keys = [heading_key(heading) for heading in (*table.used.values(), *table.ignored)]
        adds_error = self.model.is_global and self.options.model_error_s is None
        if adds_error and is_arrivals_table(keys) and "picksigmas" not in keys:
            advice = "give --model-error 0, lest it count twice"
            warn(f"the sigmas of these arrivals hold the model's error; {advice}", table.source)


@contextlib.contextmanager
def reading_tables(columns: Mapping[str, str | None] | None) -> Iterator[Reading]:
    """Tables that are read within this follow `columns`, and each is logged in one line."""
    with Reading(columns).active() as reading:
        try:
            yield reading
        finally:  # It may well explain an error.
            for table in reading.headings:
                _LOG.info("%s", table)
    reading.check_followed()


def for_station_terms(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of `locate` for a first pass before terms are fitted.

    What a path shares with others goes into its term, and a late station is no wrong label.
    """
    has_noise = options.get("noise") is not None or options.get("velocity_error")
    return {"independent_errors": not has_noise, "keep_phases": True, **options, "terms": False}


def warn_of_doubts(doubts: Doubts) -> None:
    for message in doubts.messages():
        warnings.warn(message, InputWarning, stacklevel=4)


def warn_of_failure(summary: str) -> None:
    """For the function that the user called, if it located nothing."""
    warnings.warn(f"No event was located. {summary}", NothingLocatedWarning, stacklevel=3)


def _stage(progress: Progress | None, begin: float, end: float, whole: int) -> Progress | None:
    """The progress of a stage that takes the work from one share to another."""
    if progress is None or end - begin == 1:
        return progress
    return lambda done, total: progress(
        round(whole * (begin + (end - begin) * done / max(total, 1))), whole
    )


def _filled(kind: Any, arguments: Mapping[str, Any], **made: Any) -> Any:
    """A dataclass whose fields are the arguments of the same names."""
    names = arguments.keys() & {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: arguments[name] for name in names} | made)
