"""From picks, stations and a starting model to a fitted model and station terms."""

from collections.abc import Mapping
from typing import Any

from jaxloc.api.job import for_station_terms
from jaxloc.api.locate import job_of
from jaxloc.calibration.fit import calibrate_catalogue
from jaxloc.calibration.results import Calibration, Settings
from jaxloc.calibration.tomography.inversion import invert
from jaxloc.catalogue.execution import Progress
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.errors import InputError
from jaxloc.io.picks import read_picks

_OWN_OPTIONS = "node_spacing_km", "smoothing_km", "keep_prior"


def calibrate(
    picks: Any,
    stations: Any = None,
    model: Any = "ak135",
    *,
    prior: Mapping[str, Any] | None = None,
    velocity_sigma: float = 0.1,
    term_sigma_s: float | None = None,
    held_out: float = 0.2,
    seed: int = 0,
    optimiser: Any = None,
    max_steps: int = 200,
    progress: Progress | None = None,
    **options: Any,
) -> Calibration:
    """Fit a model and station terms, relocating every event at every step.

    These times were made at 6 km/s, and the starting model has 6.5. The fitted `model` and `terms`
    are arguments for `locate`.

    >>> import jaxloc
    >>> case = jaxloc.example("thurber-outside")
    >>> start = case.options["model"]
    >>> fitted = jaxloc.calibrate(case.picks, case.stations, start, term_sigma_s=0, held_out=0)
    >>> bool(fitted.model.vp_km_s[0] < 6.5)
    True

    Args:
        picks: As for `locate`.
        stations: As for `locate`.
        model: The starting model, and the centre of the prior.
        prior: The model's arrays to fit, by name, each with its standard deviation: for example
            `{"vp_km_s": 0.3, "base.gradient": [0.1, 0]}`. Zero holds a value. By default the
            velocities of a `LayeredModel`, the heights of `CorrectionSurfaces`, or else none.
        velocity_sigma: The default prior's standard deviation of Vp, as a share of it. Vp/Vs gets
            half that share.
        term_sigma_s: The prior's standard deviation of station terms: by default 0.2 s, or 1 s
            for a global model. Zero fits no terms.
        held_out: The share of arrival times that are kept out of the fit, to judge it.
        seed: For the choice of those.
        optimiser: An optax optimiser that needs only gradients; by default L-BFGS.
        max_steps: Of the optimiser.
        progress: Called with the number of steps that are done, and their limit.
        **options: Those of `locate`, such as `loss` and `fix_depth_km`, except `terms` and
            `posterior`; and these three.

    Keyword Args:
        node_spacing_km: Fit a 3-D model of Vp and Vp/Vs, with nodes this far apart: one number, or
            the horizontal and the vertical. The starting model is layered or 3-D.
        smoothing_km: The length over which the prior expects velocities to change together: by
            default 3 km of depth for layers, and 1.5 node spacings for a 3-D model.
        keep_prior: Use a tomography's sigmas as they are given. By default they are upper limits,
            and the training picks choose the likeliest sizes beneath them.

    Raises:
        InputError: If a file or an option cannot be used, or no event can be located.
    """
    own = {name: options.pop(name) for name in _OWN_OPTIONS if name in options}
    settings = Settings(
        prior, velocity_sigma, term_sigma_s, held_out, seed, optimiser, max_steps, **own
    )
    if options.get("terms") is not None:
        raise InputError("a calibration fits its own station terms, and takes none")
    if options.get("posterior"):
        raise InputError(
            "a calibration has no posteriors; locate with its model and terms for those"
        )
    job = job_of(picks, stations, model, **for_station_terms(options))
    job.makes_grids = settings.node_spacing_km is not None
    with job.reading():
        read = read_picks(job.picks)
    if settings.node_spacing_km is None:
        return calibrate_catalogue(job.locate(read)._solved, settings, progress)
    if not isinstance(job.model, LayeredModel | GridModel):
        raise InputError("a tomography starts from layers, or from a 3-D model of velocities")
    spacing_km = options.get("grid_spacing_km")
    return invert(job.locate(read)._solved, job.model, settings, spacing_km, progress)
