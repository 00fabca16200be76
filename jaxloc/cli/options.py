"""The options that commands share. Each has the name of its argument to `jaxloc.locate`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.errors import InputError

Picks = Annotated[
    list[Path],
    typer.Argument(metavar="PICKS...", help="Files of picks in any supported format, or a folder."),
]
Stations = Annotated[
    list[Path] | None,
    typer.Option("--stations", metavar="FILE", help="Stations; repeat it for several files."),
]
EventId = Annotated[
    str | None, typer.Option("--event", metavar="ID", help="Which event, if there are several.")
]
Likelihood = Annotated[
    str,
    typer.Option(
        metavar="loss|mixture",
        help="Of the posterior: the loss on the picks in use, or a mixture in which any pick may "
        "be an outlier.",
    ),
]

# Argument: (flag, type, placeholder, help). An option that is not given keeps Python's default.
_OPTIONS: dict[str, tuple[str, Any, str | None, str]] = {
    "model": ("--model", str, "NAME|PATH", "ak135 (default), iasp91, or a model file."),
    "columns": (
        "--column",
        list[str],
        "NAME=HEADING",
        "Which heading of your tables holds a column, as in time=time_pick or "
        "elevation_km=Elevation. NAME= leaves it unread. Repeat it for several.",
    ),
    "solver": (
        "--solver",
        str,
        "NAME",
        "lm (default), gauss-newton, newton, pure-newton, damped-gauss-newton, step-halving or "
        "ballard-reeves.",
    ),
    "loss": ("--loss", str, "l2|huber|lp:P", "Default l2."),
    "start": ("--start", str, "LAT,LON,DEPTH_KM", "One start, in place of the automatic ones."),
    "search": ("--search", bool, None, "Look for the global minimum from many starts."),
    "fix_epicentre": ("--fix-epicentre", str, "LAT,LON", "Hold the epicentre."),
    "fix_depth_km": ("--fix-depth", float, "KM", "Hold the depth."),
    "fix_time": ("--fix-time", str, "TIME", "Hold the origin time (ISO 8601 or epoch seconds)."),
    "min_depth_km": ("--min-depth", float, "KM", "Default: the surface. Less admits airquakes."),
    "max_depth_km": ("--max-depth", float, "KM", "Default: the model's greatest."),
    "depth_prior_km": ("--depth-prior", str, "KM,SIGMA_KM", "A Gaussian prior on depth."),
    "max_iterations": ("--max-iterations", int, "N", "Default 100."),
    "model_error_s": (
        "--model-error",
        float,
        "SECONDS",
        "An independent error, added in quadrature to time sigmas in place of the model's own.",
    ),
    "independent_errors": (
        "--independent-errors",
        bool,
        None,
        "Take a global model's errors as independent; by default nearby paths share them.",
    ),
    "velocity_error": (
        "--velocity-error",
        float,
        "FRACTION",
        "The standard deviation of a local model's velocities, as a share of them; default 0.",
    ),
    "backazimuth_model_error_deg": ("--backazimuth-model-error", float, "DEG", "Default 0."),
    "slowness_model_error_s_per_deg": ("--slowness-model-error", float, "S/DEG", "Default 0."),
    "ellipticity": ("--ellipticity/--no-ellipticity", bool, None, "The correction; default on."),
    "elevation": ("--elevation/--no-elevation", bool, None, "The correction; default on."),
    "vp_vs": ("--vp-vs", float, "RATIO", "Sets the S velocities of a local model."),
    "model_origin": (
        "--model-origin",
        str,
        "LAT,LON,ROTATION_DEG",
        "Of a SIMUL model; its y axis is turned anticlockwise from north.",
    ),
    "grid_spacing_km": (
        "--grid-spacing",
        str,
        "KM[,DEPTH_KM]",
        "Of a 3-D model's travel-time grids. The default follows the model and the network.",
    ),
    "upper_crust_pg": ("--upper-crust-pg", bool, None, "Layers keep Pg and Sg to the upper crust."),
    "terms": (
        "--terms",
        str,
        "FILE",
        "Station terms from joint or calibrate, or a file of delays.",
    ),
    "keep_outliers": ("--keep-outliers", bool, None, "Use outliers too."),
    "keep_phases": ("--keep-phases", bool, None, "Never rename a phase, or name a pick."),
    "confidence": ("--confidence", float, "P", "The level of the errors; default 0.9."),
    "interval": ("--interval", str, "KIND", "k-weighted (default), coverage or confidence."),
    "k": ("--k", float, "K", "The K of a K-weighted interval; default 8."),
    "precision": ("--precision", str, "float64|float32", "Default float64."),
    "chunk_picks": ("--chunk-picks", int, "N", "Picks that each device works on at once."),
    "scheduler": ("--scheduler", str, "ADDRESS", "Run on this Dask cluster."),
}
_LISTS_OF_NUMBERS = ("start", "fix_epicentre", "depth_prior_km", "model_origin", "grid_spacing_km")
_OTHER_SPELLINGS = {"--fix-epicentre": ("--fix-epicenter",)}

Command = Callable[..., None]


def shared_options(*, only: tuple[str, ...] = (), without: tuple[str, ...] = ()) -> Any:
    """Give a command the shared options; those that the user sets arrive in its `**options`."""
    names = [name for name in only or _OPTIONS if name not in without]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in names}
            command(**arguments, **{n: _parsed(n, v) for n, v in given.items() if v is not None})

        own = inspect.signature(command).parameters.values()
        parameters = [p for p in own if p.kind != p.VAR_KEYWORD] + [_parameter(n) for n in names]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def as_flags(options: dict[str, Any]) -> list[str]:
    """The words that give these options on the command line."""
    words = []
    for name, value in options.items():
        flag = _OPTIONS[name][0] if name in _OPTIONS else "--" + name.replace("_", "-")
        if isinstance(value, bool):
            words.append(flag.split("/")[not value])
        else:
            words += [flag, ",".join(map(str, value)) if isinstance(value, list) else str(value)]
    return words


def numbers(flag: str, text: str) -> tuple[float, ...]:
    """Numbers with commas between them."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}") from None


def _parameter(name: str) -> inspect.Parameter:
    flag, kind, placeholder, text = _OPTIONS[name]
    option = typer.Option(
        flag, *_OTHER_SPELLINGS.get(flag, ()), metavar=placeholder, help=text, show_default=False
    )
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _headings_by_name(choices: list[str]) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for choice in choices:
        name, is_paired, heading = (part.strip() for part in choice.partition("="))
        if not (name and is_paired):
            raise InputError(f"--column takes NAME=HEADING, as in time=time_pick, not {choice!r}")
        if chosen.setdefault(name, heading) != heading:
            advice = f"name the table of each, as in picks.{name} and stations.{name}"
            raise InputError(f"--column gives {name} two headings; {advice}")
    return chosen


def _parsed(name: str, value: Any) -> Any:
    if name == "columns":
        return _headings_by_name(value)
    return numbers(_OPTIONS[name][0], value) if name in _LISTS_OF_NUMBERS else value


GroundTruth = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Events of known place, each with an optional radius_km."),
]
