"""From picks and stations to origins."""

import warnings
from collections.abc import Sequence
from typing import Any

from jaxloc.api.result import Result
from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.terms import apply_terms
from jaxloc.catalogue.event import event_index
from jaxloc.catalogue.execution import Progress, solve_catalogue
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.run import Catalogue
from jaxloc.errors import InputError, NothingLocatedWarning
from jaxloc.io.models import load_model
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations, stations_beside
from jaxloc.io.terms import read_terms
from jaxloc.location.ellipsoid import Interval
from jaxloc.location.losses import Loss, as_loss
from jaxloc.solvers.rules import Solver, as_solver
from jaxloc.uncertainty.extra_columns import ExtraColumns


def locate(
    picks: Any,
    stations: Any = None,
    model: Any = "ak135",
    *,
    solver: Solver | str = "lm",
    loss: Loss | str = "l2",
    start: Sequence[float] | None = None,
    search: bool = False,
    fix_epicentre: Sequence[float] | None = None,
    fix_depth_km: float | None = None,
    fix_time: Any = None,
    min_depth_km: float | None = None,
    max_depth_km: float | None = None,
    max_iterations: int | None = None,
    model_error_s: float | None = None,
    backazimuth_model_error_deg: float = 0.0,
    slowness_model_error_s_per_deg: float = 0.0,
    ellipticity: bool = True,
    elevation: bool = True,
    vp_vs: float | None = None,
    terms: Any = None,
    keep_outliers: bool = False,
    confidence: float = 0.9,
    interval: str = "k-weighted",
    k: float = 8.0,
    colocate_epicentre: Sequence[float] | None = None,
    colocate_depth_km: float | None = None,
    colocate_time: Any = None,
    modified_ellipse: bool = False,
    precision: str = "float64",
    chunk_picks: int = Options.chunk_picks,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Locate every event of a catalogue. One bad event never stops the others.

    >>> result = jaxloc.locate("picks.csv", "stations.csv", model="iasp91", fix_depth_km=0)
    >>> result.origins

    Args:
        picks: A path, a DataFrame or an ObsPy `Catalog`.
        stations: A path, a DataFrame, an ObsPy `Inventory`, or a list of these. A CSS 3.0 set with
            a site table needs none.
        model: `ak135`, `iasp91`, the path of a model, or a `ForwardModel`.
        solver: A name in `jaxloc.SOLVERS`, or a `Solver`.
        loss: `l2`, `huber`, `lp:P`, or a `Loss`.
        start: (latitude, longitude, depth_km) of one start, in place of the automatic ones.
        search: Look for the global minimum from many starts.
        fix_epicentre: Hold every event at this (latitude, longitude).
        fix_depth_km: Hold every event at this depth below sea level.
        fix_time: Hold the origin time: ISO 8601 text, a date and time, or epoch seconds.
        min_depth_km: A hard bound; by default the surface. A smaller one admits airquakes.
        max_depth_km: A hard bound; by default the deepest source that the model supports.
        max_iterations: In place of the solver's own limit, which is 100.
        model_error_s: Added in quadrature to time sigmas. By default the model's own: by phase
            and distance for a global model, none for a layered one.
        backazimuth_model_error_deg: Likewise for back-azimuths.
        slowness_model_error_s_per_deg: Likewise for slownesses.
        ellipticity: Whether a global model corrects for the Earth's flattening.
        elevation: If false, every sensor is taken to be at sea level.
        vp_vs: For a layered model, S velocities follow from this ratio.
        terms: Station terms, as `locate_jointly` makes them: a path or a DataFrame. Each is added
            to its picks' predicted times, and its error replaces the model's own.
        keep_outliers: Use gross blunders too, rather than set them aside.
        confidence: The probability to which errors are scaled.
        interval: `k-weighted`, `coverage` or `confidence`; see `Interval`.
        k: The weight of the sigmas in a K-weighted interval, in degrees of freedom.
        colocate_epicentre: Add the co-location index against this (latitude, longitude).
        colocate_depth_km: Likewise against this depth, alone or with the other two.
        colocate_time: Likewise against this origin time, in any form that `fix_time` takes.
        modified_ellipse: With a held depth, add Ballard's ellipse that allows for its error.
        precision: `float64` or `float32`.
        chunk_picks: Pick slots that each device works on at once. Raise it on an accelerator.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, to run on.
        progress: Called with the number of events that are done, and their total.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    options = Options(
        solver=as_solver(solver, max_iterations),
        loss=as_loss(loss),
        interval=Interval(confidence, interval, k),
        start=start,
        search=search,
        fix_epicentre=fix_epicentre,
        fix_depth_km=fix_depth_km,
        fix_time=fix_time,
        min_depth_km=min_depth_km,
        max_depth_km=max_depth_km,
        model_error_s=model_error_s,
        backazimuth_model_error_deg=backazimuth_model_error_deg,
        slowness_model_error_s_per_deg=slowness_model_error_s_per_deg,
        keep_outliers=keep_outliers,
        precision=precision,
        chunk_picks=chunk_picks,
    )
    read = read_picks(picks)
    sites = stations_beside(picks) if stations is None else read_stations(stations)
    if sites is None:
        raise InputError("these picks need a list of stations: give `stations` (or --stations)")
    switches = {"ellipticity": ellipticity, "elevation": elevation, "cartesian": sites.cartesian}
    earth = load_model(model, vp_vs=vp_vs, **switches)
    if earth is model and (vp_vs is not None or not (ellipticity and elevation)):
        raise InputError(
            "give ellipticity, elevation and vp_vs to load_model, with the model's name"
        )
    extra = ExtraColumns(colocate_epicentre, colocate_depth_km, colocate_time, modified_ellipse)
    extra.check(options, earth)
    bulletin = Bulletin.match(read, sites, earth)
    if terms is not None:
        bulletin = apply_terms(bulletin, read_terms(terms))
    solved = solve_catalogue(Catalogue.of(bulletin, options), progress, scheduler)
    result = Result(solved)
    result.origins = extra.added_to(result.origins, solved)
    if "converged" not in result.origins["status"].array:
        message = f"No event was located. {result.summary()}"
        warnings.warn(message, NothingLocatedWarning, stacklevel=2)
    return result


def locate_only(event_id: str | None, picks: Any, stations: Any, **options: Any) -> Result:
    """`locate` for one event of a catalogue. Without an id, there must be only one."""
    read = read_picks(picks)
    sites = stations_beside(picks) if stations is None else stations
    return locate(read.of_event(event_index(read.event_ids, event_id)), sites, **options)
