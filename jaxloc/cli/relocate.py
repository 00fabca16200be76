"""`jaxloc relocate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxloc.cli.console import locating, say
from jaxloc.cli.joint import DepthTolerance, TimeTolerance
from jaxloc.cli.options import GroundTruth, Picks, Stations, shared_options
from jaxloc.cli.output import Arrivals, check_outputs, report


def _file(text: str, *flags: str) -> typer.models.OptionInfo:
    return typer.Option(*flags, metavar="FILE", help=text)


@shared_options(without=("fix_epicentre", "fix_time", "precision", "loss"))
def relocate(
    picks: Picks,
    stations: Stations = None,
    differences: Annotated[
        list[Path] | None, _file("hypoDD's dt.cc or dt.ct, or a CSV; repeat it for several files.")
    ] = None,
    origins: Annotated[
        Path | None,
        _file("event.dat or a table, from whose times hypoDD's files count; default: the picks'."),
    ] = None,
    ground_truth: GroundTruth = None,
    output: Annotated[
        Path | None, _file("Origins: as from locate, or hypoDD's .reloc.", "-o", "--output")
    ] = None,
    arrivals: Arrivals = None,
    residuals: Annotated[
        Path | None, _file("Every difference with its residual: .csv or .json.")
    ] = None,
    figure: Annotated[
        Path | None, _file("The largest cluster before and after: .png, .pdf or .svg.")
    ] = None,
    hold_centroid: Annotated[
        bool, typer.Option("--hold-centroid", help="Keep each centroid where the origins have it.")
    ] = False,
    reverse_sign: Annotated[
        bool, typer.Option("--reverse-sign", help="Each dt.cc holds T2 - T1, as GrowClust's may.")
    ] = False,
    neighbours: Annotated[
        int,
        typer.Option(
            "--neighbours",
            "--neighbors",
            metavar="N",
            help="Link each event by its picks to this many.",
        ),
    ] = 10,
    max_separation_km: Annotated[
        float | None,
        typer.Option(
            "--max-separation",
            metavar="KM",
            help="How far those may be; default 10, or 100 in a global model.",
        ),
    ] = None,
    depth_tolerance_km: DepthTolerance = 0.0,
    time_tolerance_s: TimeTolerance = 0.0,
    loss: Annotated[
        str | None, typer.Option(metavar="l2|huber|lp:P", help="In place of Cauchy's.")
    ] = None,
    **options: Any,
) -> None:
    """Relocate events relative to one another, by their picks and any differential times.

    \b
    Example: jaxloc relocate picks.pha --stations station.dat --model layers.csv \\
                 --differences dt.cc -o events.reloc --figure cluster.png
    """
    from jaxloc.api.relocate import relocate
    from jaxloc.io.output import write_table

    inputs = [*picks, *(stations or ()), *(differences or ()), origins, ground_truth]
    inputs += [options.get("model"), options.get("terms")]
    check_outputs(inputs, output, arrivals, residuals)
    if figure is not None:
        from jaxloc.cli.figures import check_files

        check_files(inputs, None, figure)
    with locating() as progress:
        result = relocate(
            picks,
            stations,
            differences=differences,
            origins=origins,
            ground_truth=ground_truth,
            hold_centroid=hold_centroid,
            reverse_sign=reverse_sign,
            neighbours=neighbours,
            max_separation_km=max_separation_km,
            depth_tolerance_km=depth_tolerance_km,
            time_tolerance_s=time_tolerance_s,
            loss=loss,
            progress=progress,
            **options,
        )
    if residuals is not None:
        write_table(result.differences, residuals)
    report(result, output, arrivals)
    if figure is not None and not result.origins["cluster"].any():
        say("warning: there is no cluster to draw")
    elif figure is not None:
        from jaxloc.cli.figures import save
        from jaxloc.plots.clusters import relocation

        save(None, None, relocation(result)[0, 0].figure, figure)
