"""`jaxloc calibrate`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import print_table, progress_bar
from jaxloc.cli.options import Picks, Stations, numbers, shared_options
from jaxloc.errors import InputError

_DECIMALS = {
    "vp_km_s": 3, "vs_km_s": 3, "vp_before_km_s": 3, "vs_before_km_s": 3, "term_s": 3,
    "vp_error_km_s": 3, "vs_error_km_s": 3,
    "rms_s_before": 4, "rms_s_after": 4, "misfit_before": 3, "misfit_after": 3,
}  # fmt: skip


@shared_options(without=("terms", "confidence", "interval", "k"))
def calibrate(
    picks: Picks,
    stations: Stations = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="The fitted model, for --model: .csv."),
    ] = None,
    save_terms: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The station terms, for --terms: .csv.")
    ] = None,
    figure: Annotated[
        Path, typer.Option(metavar="FILE", help="Misfit and velocities: .png, .pdf or .svg.")
    ] = Path("jaxloc-calibrate.png"),
    velocity_sigma: Annotated[
        float, typer.Option(metavar="SHARE", help="The prior on Vp, as a share of it; 0 holds it.")
    ] = 0.1,
    term_sigma: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="The prior on terms; 0 fits none. Default 0.2, or 1 if global."
        ),
    ] = None,
    held_out: Annotated[
        float, typer.Option(metavar="SHARE", help="Picks kept out of the fit, to judge it.")
    ] = 0.2,
    seed: Annotated[int, typer.Option(metavar="N", help="For the choice of those picks.")] = 0,
    max_steps: Annotated[int, typer.Option(metavar="N", help="Of the optimiser.")] = 200,
    node_spacing: Annotated[
        str | None,
        typer.Option(metavar="KM[,DEPTH_KM]", help="Fit a 3-D model with nodes this far apart."),
    ] = None,
    smoothing: Annotated[
        float | None,
        typer.Option(
            metavar="KM",
            help="The prior's correlation length. Default 3 for layers, or 1.5 node spacings.",
        ),
    ] = None,
    keep_prior: Annotated[
        bool,
        typer.Option("--keep-prior", help="A tomography's sigmas are as given, not upper limits."),
    ] = False,
    **options: Any,
) -> None:
    """Fit layers or a 3-D model, and station terms; for a global model, terms alone.

    \b
    Example: jaxloc calibrate picks.csv --stations stations.csv --model layers.csv \\
               -o fitted.csv --save-terms terms.csv
    """
    from jaxloc import plots
    from jaxloc.api.calibrate import calibrate
    from jaxloc.io.output import check_output_path
    from jaxloc.io.text.atomic import check_distinct
    from jaxloc.plots.saving import check_figure_path

    check_distinct([*picks, *(stations or ()), options.get("model")], [output, save_terms, figure])
    for path in filter(None, (output, save_terms)):
        check_output_path(path, (".csv",))
    check_figure_path(figure)
    node_spacing_km = None if node_spacing is None else numbers("--node-spacing", node_spacing)
    if node_spacing_km is not None and output is None:
        raise InputError("a 3-D model is too long to print; name its file with -o")
    _check_wanted(options, None if node_spacing_km else output, save_terms, term_sigma)
    with progress_bar("Calibrating") as progress:
        fitted = calibrate(
            picks,
            stations,
            velocity_sigma=velocity_sigma,
            term_sigma_s=term_sigma,
            held_out=held_out,
            seed=seed,
            max_steps=max_steps,
            node_spacing_km=node_spacing_km,
            smoothing_km=smoothing,
            keep_prior=keep_prior,
            progress=progress,
            **options,
        )
    _report(fitted, output, save_terms)
    draw = plots.calibration_fit if node_spacing_km is None else plots.velocity_slices
    plots.save_figure(draw(fitted)[0].figure, figure)
    typer.echo(f"Took {len(fitted.history) - 1} steps. Figure: {figure}", err=True)


def _check_wanted(
    options: dict[str, Any], output: Path | None, save_terms: Path | None, term_sigma: float | None
) -> None:
    from jaxloc.io.models import load_model
    from jaxloc.io.text.reading import Reading

    # Any warning comes when the model is read for the work itself.
    with Reading(options.get("columns")).active(), warnings.catch_warnings(action="ignore"):
        named = {name: options[name] for name in ("vp_vs", "model_origin") if name in options}
        model = None if output is None else load_model(options.get("model", "ak135"), **named)
    if model is not None and model.is_global:
        raise InputError("a global model has no layers to write; use --save-terms")
    if model is not None and model.outline is not None:
        raise InputError("a 3-D model is fitted only with --node-spacing; else use --save-terms")
    if save_terms is not None and term_sigma == 0:
        raise InputError("with --term-sigma 0 there are no terms to save")


def _report(fitted: Any, output: Path | None, save_terms: Path | None) -> None:
    """Write the layers and the terms, or show them; then show the fit."""
    from jaxloc.io.grid_models import write_nodes
    from jaxloc.io.models import write_layered_model
    from jaxloc.io.terms import write_terms

    for table, path in ((fitted.layers, output), (fitted.terms, save_terms)):
        if table is not None and path is None:
            print_table(table, _DECIMALS)
            typer.echo()
    if output is not None and fitted.layers is None:
        write_nodes(fitted.nodes, output)
    elif output is not None:
        write_layered_model(fitted.model, output)
    if save_terms is not None:
        write_terms(fitted.terms, save_terms)
    print_table(fitted.summary, _DECIMALS)
    if fitted.prior_sigmas is not None:
        sizes = "Vp {vp:.2%}, Vp/Vs {vp_vs:.2%}, terms {term_s:.3f} s".format(**fitted.prior_sigmas)
        typer.echo(f"The prior's sigmas: {sizes}.", err=True)
