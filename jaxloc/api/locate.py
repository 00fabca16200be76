"""From picks and stations to origins."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from jaxloc.api.job import Job, warn_of_failure
from jaxloc.api.result import Result
from jaxloc.catalogue.event import event_index
from jaxloc.catalogue.execution import Progress
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.origins import any_converged
from jaxloc.earth.noise import NoiseModel
from jaxloc.io.picks import read_picks
from jaxloc.location.losses import Loss
from jaxloc.solvers.rules import Solver


def locate(
    picks: Any,
    stations: Any = None,
    model: Any = "ak135",
    *,
    columns: Mapping[str, str | None] | None = None,
    solver: Solver | str = "lm",
    loss: Loss | str = "l2",
    start: Sequence[float] | None = None,
    search: bool = False,
    fix_epicentre: Sequence[float] | None = None,
    fix_depth_km: float | None = None,
    fix_time: Any = None,
    min_depth_km: float | None = None,
    max_depth_km: float | None = None,
    depth_prior_km: Sequence[float] | None = None,
    max_iterations: int | None = None,
    model_error_s: float | None = None,
    backazimuth_model_error_deg: float = 0.0,
    slowness_model_error_s_per_deg: float = 0.0,
    independent_errors: bool = False,
    velocity_error: float = 0.0,
    noise: NoiseModel | None = None,
    ellipticity: bool = True,
    elevation: bool = True,
    vp_vs: float | None = None,
    upper_crust_pg: bool = False,
    model_origin: Sequence[float] | None = None,
    grid_spacing_km: float | Sequence[float] | None = None,
    terms: Any = None,
    keep_outliers: bool = False,
    keep_phases: bool = False,
    confidence: float = 0.9,
    interval: str = "k-weighted",
    k: float = 8.0,
    colocate_epicentre: Sequence[float] | None = None,
    colocate_depth_km: float | None = None,
    colocate_time: Any = None,
    modified_ellipse: bool = False,
    posterior: bool = False,
    likelihood: Loss | str = "loss",
    precision: str = "float64",
    chunk_picks: int = Options.chunk_picks,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Result:
    """Locate every event of a catalogue. One bad event never stops the others.

    >>> import jaxloc
    >>> india = jaxloc.example("india")
    >>> result = jaxloc.locate(india.picks, india.stations, model="iasp91", fix_depth_km=0)
    >>> print(result.summary())
    Located 1 of 1 events.
    Used 6 of 6 picks.
    >>> result.origins[["latitude", "longitude"]].round().to_numpy().tolist()
    [[27.0, 72.0]]

    Args:
        picks: A file, a folder, a DataFrame, an ObsPy `Catalog`, or a list of these.
        stations: A path, a DataFrame, an ObsPy `Inventory`, or a list of these. A CSS 3.0 set with
            a site table needs none.
        model: `ak135`, `iasp91`, the path of a model, or a `ForwardModel`.
        columns: Which heading of your tables holds a column, as in `{"time": "time_pick"}`. A name
            may carry a unit (`elevation_km`) or a table (`stations.station`). With None for a
            heading, the column is not read.
        solver: A name in `jaxloc.SOLVERS`, or a `Solver`.
        loss: `l2`, `huber`, `lp:P`, or a `Loss`.
        start: (latitude, longitude, depth_km) of one start, in place of the automatic ones.
        search: Look for the global minimum from many starts.
        fix_epicentre: Hold every event at this (latitude, longitude).
        fix_depth_km: Hold every event at this depth below sea level.
        fix_time: Hold the origin time: ISO 8601 text, a date and time, or epoch seconds.
        min_depth_km: A hard bound; by default the surface. A smaller one admits airquakes.
        max_depth_km: A hard bound; by default the deepest source that the model supports.
        depth_prior_km: The mean and the standard deviation of a Gaussian prior on depth.
        max_iterations: In place of the solver's own limit, which is 100.
        model_error_s: An independent error, added in quadrature to time sigmas in place of the
            model's own. A global model's own are shared by nearby paths; a layered one has none.
        backazimuth_model_error_deg: Likewise for back-azimuths.
        slowness_model_error_s_per_deg: Likewise for slownesses.
        independent_errors: Take a global model's errors as independent, by phase and distance.
        velocity_error: The standard deviation of a local model's velocities, as a share of them.
        noise: A `NoiseModel` in place of the model's own.
        ellipticity: Whether a global model corrects for the Earth's flattening.
        elevation: If false, every sensor is taken to be at sea level.
        vp_vs: For a local model, S velocities follow from this ratio.
        upper_crust_pg: Whether a layered model keeps Pg and Sg to the upper crust, as global
            models do. By default they are the first arrivals that stay in the crust.
        model_origin: Of a SIMUL model: latitude, longitude, and the turn of its y axis in degrees
            anticlockwise from north.
        grid_spacing_km: Of a 3-D model's travel-time grids: one number, or the horizontal and the
            vertical. The default follows the model and the network.
        terms: Station terms, as `locate_jointly` makes them: a path or a DataFrame. Each is added
            to its picks' predicted times, and its error replaces the model's own. A file of
            Hypoinverse's or NonLinLoc's delays will serve too. By default, the delays that the
            stations' or the model's file carries.
        keep_outliers: Use outliers too, rather than set them aside.
        keep_phases: Never rename a phase, nor name a pick that has no label.
        confidence: The probability to which errors are scaled.
        interval: `k-weighted`, `coverage` or `confidence`; see `Interval`.
        k: The weight of the sigmas in a K-weighted interval, in degrees of freedom.
        colocate_epicentre: Add the co-location index against this (latitude, longitude).
        colocate_depth_km: Likewise against this depth, alone or with the other two.
        colocate_time: Likewise against this origin time, in any form that `fix_time` takes.
        modified_ellipse: With a held depth, add Ballard's ellipse that allows for its error.
        posterior: Add the mean and the ellipse of each event's posterior.
        likelihood: Of those posteriors; see `jaxloc.posterior`.
        precision: `float64` or `float32`.
        chunk_picks: Picks that each device works on at once. Raise it on an accelerator.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, to run on.
        progress: Called with the number of events that are done, and their total.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    job = Job(locals())
    with job.reading():
        read = read_picks(job.picks)
    result = job.locate(read)
    if not any_converged(result._solved):
        warn_of_failure(result.summary())
    return result


def job_of(*inputs: Any, **options: Any) -> Job:
    """For a function that takes the arguments of `locate`, and its defaults."""
    bound = inspect.signature(locate).bind(*inputs, **options)
    bound.apply_defaults()
    return Job(bound.arguments)


def locate_only(event_id: str | None, picks: Any, stations: Any, **options: Any) -> Result:
    """`locate` for one event of a catalogue. Without an id, there must be only one."""
    job = job_of(picks, stations, **options)
    with job.reading():
        read = read_picks(job.picks)
    result = job.locate(read.of_event(event_index(read.event_ids, event_id)))
    if not any_converged(result._solved):
        warn_of_failure(result.summary())
    return result
