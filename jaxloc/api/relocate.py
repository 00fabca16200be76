"""Events relocated relative to one another, by their picks and differential times."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.api.arguments import ModelLike, PicksLike, StationsLike, TableLike
from jaxloc.api.job import warn_of_failure
from jaxloc.api.locate import job_of
from jaxloc.api.result import Result
from jaxloc.bulletin.differences import Differences, Fate
from jaxloc.catalogue.origins import origins_table
from jaxloc.catalogue.progress import in_shares, rising, stage
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import output
from jaxloc.io.auxiliary import read_ground_truth
from jaxloc.io.differences import read_differences, remedy_for_sign
from jaxloc.io.origins import origins_with, read_origins, with_unpicked_events
from jaxloc.io.picks import read_picks
from jaxloc.io.text.decoding import FilePath, warn
from jaxloc.joint.options import JointOptions
from jaxloc.location.losses import Loss, as_loss
from jaxloc.relative import reporting, tables
from jaxloc.relative.alone import with_profiles
from jaxloc.relative.options import Cauchy, RelativeOptions
from jaxloc.relative.positions import offsets_from_km
from jaxloc.relative.signs import seems_mistimed
from jaxloc.relative.stages import check_differences, solve_relatively
from jaxloc.relative.starts import find_starts

_NOT_RELATIVE = (
    "fix_epicentre",
    "fix_time",
    "modified_ellipse",
    "precision",
    "posterior",
    "likelihood",
)
_MOST_NAMED = 8
_NOTABLE_MOVE_KM = 0.1
_STAGES = (0, 200, 700, 1000)
"""Thousandths of the work that are done before and after locating, solving and the errors."""
_MOSTLY_THE_MODEL = (
    "Depth errors are mostly an estimate of the model's, which a cluster's events share: "
    "if it is too small, it is so for all."
)
_REMEDIES = {Fate.UNKNOWN_EVENT: " Each needs picks, or a place and time in --origins (`origins`)."}


class RelocationResult(Result):
    """A relocated catalogue.

    Attributes:
        origins: As from `locate`, with each event's `cluster` and its counts of differences. The
            errors of an event in a cluster are about that cluster's centroid.
        absolute: The origins of the events when each is located alone. Their depth intervals are
            traced when it is first asked for.
        differences: A row for every given difference, in input order, and then for each that was
            formed from picks. It is built when first asked for.
        scales: The errors that each kind of datum was found to have.
    """

    def __init__(
        self,
        alone: Result,
        given: pd.DataFrame,
        files: Sequence[Differences],
        fate: NDArray[np.int8],
        report: reporting.Report | None = None,
    ) -> None:
        self._alone, self._given, self._files, self._report = alone._solved, given, files, report
        self._fate, self.headings = tables.final_fates(fate, report), alone.headings
        self.scales: pd.DataFrame = tables.scales_table(report)

        columns = tables.link_columns(len(alone.origins), report)
        is_linked = columns["cluster"] > 0
        self._solved = with_profiles(self._alone if report is None else report.solved, ~is_linked)
        # Differences alone may have placed an event that has no usable pick.
        catalogue = self._solved.catalogue
        catalogue = dataclasses.replace(catalogue, is_locatable=catalogue.is_locatable | is_linked)
        origins = origins_table(dataclasses.replace(self._solved, catalogue=catalogue))
        is_looser = origins["semi_major_km"] > alone.origins["semi_major_km"]
        flags = origins["flags"] + np.where(is_linked, " relative_errors", " unlinked")
        flags += np.where(tables.has_many_outliers(len(origins), report), " many_outliers", "")
        flags += np.where(is_linked & is_looser, " looser_than_alone", "")
        self.origins = origins.assign(flags=flags.str.strip(), **columns)

    @functools.cached_property
    def absolute(self) -> pd.DataFrame:
        return origins_table(with_profiles(self._alone, np.ones(len(self.origins), bool)))

    @functools.cached_property
    def differences(self) -> pd.DataFrame:
        return tables.differences_table(
            self._solved.catalogue, self._files, self._fate, self._report
        )

    def write(self, path: FilePath) -> None:
        """As for any result, and hypoDD's relocations (`.reloc`), with any given magnitudes."""
        if Path(path).suffix.lower() != ".reloc":
            return super().write(path)
        magnitude = self.origins["event_id"].map(self._given.set_index("event_id")["magnitude"])
        origins = self.origins.assign(magnitude=magnitude)
        return output.write_result(path, origins, pd.DataFrame(), self._solved.catalogue.given)

    def summary(self) -> str:
        """How many events, picks and differences were used, and why the others were not."""
        sizes = np.bincount(self.origins["cluster"], minlength=2)
        apart = f" in {len(sizes) - 1:,} clusters, the largest of {sizes[1]:,}"
        unlinked = f"; {sizes[0]:,} have no links, and stay as they were located alone"
        where = apart * (len(sizes) > 2) + unlinked * bool(sizes[0])
        lines = [super().summary(), f"Relocated {sizes[1:].sum():,} events{where}."]
        lines += self._moved_from_origins()
        if unpicked := len(self.origins.query("n_picks == 0 and cluster > 0")):
            lines.append(f"{unpicked:,} of them have no picks, and started from their origins.")
        if looser := self.origins["flags"].str.contains("looser_than_alone").sum():
            lines.append(f"{looser:,} have larger errors than alone: see looser_than_alone.")
        if (self.origins["depth_error_km"] / self.origins["depth_precision_km"]).median() > 2:
            lines.append(_MOSTLY_THE_MODEL)
        *of_files, formed = self._fates_by_file()
        for file, fate in zip(self._files, of_files, strict=True):
            lines += [f"{file.source}: used {_counted(fate)}.", *self._unknown(file, fate)]
        if len(formed):
            lines.append(f"From the picks: used {_counted(formed)}.")
        for kind, own in self.scales.groupby("kind", sort=False):
            sizes_ms = (f"{row.wave} {1000 * row.rms_s:.1f} ms" for row in own.itertuples())
            lines.append(f"RMS of {kind} residuals: {', '.join(sizes_ms)}.")
        return "\n".join(lines)

    def _moved_from_origins(self) -> list[str]:
        """Users of hypoDD expect a cluster to stay where their catalogue has it."""
        names, frame = [*self.origins.columns[3:6]], self._solved.catalogue.model.frame
        if not set(names) <= set(self._given):
            return []
        found = self.origins[self.origins["cluster"] == 1].set_index("event_id")[names]
        given = self._given.set_index("event_id")[names].reindex(found.index).dropna()
        if not len(given):
            return []
        before, after = given.to_numpy(float).T, found.loc[given.index].to_numpy(float).T
        steps_km = offsets_from_km(frame, frame.position(*before[:2]), *after[:2])
        across_km, down_km = np.hypot(*steps_km.mean(0)), (after[2] - before[2]).mean()
        if np.hypot(across_km, down_km) < _NOTABLE_MOVE_KM:
            return []
        return [
            f"Cluster 1 lies {across_km:.1f} km from its given origins, and {down_km:+.1f} km in "
            "depth; --hold-centroid keeps it there."
        ]

    def _fates_by_file(self) -> list[NDArray[np.int8]]:
        """And last, those of the differences that were formed."""
        return np.split(self._fate, np.cumsum([len(file) for file in self._files], dtype=int))

    def _unknown(self, file: Differences, fate: NDArray[np.int8]) -> list[str]:
        lines, known = [], self.origins["event_id"]
        for what, why, columns in (
            ("events", Fate.UNKNOWN_EVENT, (file.event_1, file.event_2)),
            ("stations", Fate.UNKNOWN_STATION, (file.station,)),
            ("phases", Fate.UNKNOWN_PHASE, (file.phase,)),
        ):
            if (own := fate == why).any():
                names = pd.Series(np.concatenate([np.asarray(column[own]) for column in columns]))
                counts = (names[~names.isin(known)] if what == "events" else names).value_counts()
                named = ", ".join(f"{name} ({n:,})" for name, n in counts[:_MOST_NAMED].items())
                more = f", and {len(counts) - _MOST_NAMED:,} more" * (len(counts) > _MOST_NAMED)
                lines.append(f"Unknown {what} there: {named}{more}.{_REMEDIES.get(why, '')}")
        return lines


def _counted(fate: NDArray[np.int8]) -> str:
    counts = np.bincount(fate, minlength=len(Fate))
    aside = ", ".join(f"{counts[why]:,} {why.word}" for why in Fate if why and counts[why])
    return f"{counts[0]:,} of {len(fate):,} differences{'; set aside: ' * bool(aside)}{aside}"


def relocate(
    picks: PicksLike,
    stations: StationsLike | None = None,
    model: ModelLike = "ak135",
    *,
    differences: TableLike | Sequence[TableLike] | None = None,
    origins: TableLike | None = None,
    ground_truth: TableLike | None = None,
    hold_centroid: bool = False,
    reverse_sign: bool = False,
    neighbours: int = 10,
    max_separation_km: float | None = None,
    depth_tolerance_km: float = 0.0,
    time_tolerance_s: float = 0.0,
    loss: Loss | str | None = None,
    **options: Any,
) -> RelocationResult:
    """Relocate events relative to one another, by their picks and any differential times.

    >>> import jaxloc
    >>> nevada = jaxloc.example("nevada")
    >>> result = jaxloc.relocate(nevada.picks, nevada.stations, **nevada.options)
    >>> len(result.origins), result.scales["kind"].tolist()
    (71, ['pick', 'catalogue'])

    Args:
        picks: As for `locate`, and so are `stations` and `model`.
        differences: hypoDD's `dt.cc` or `dt.ct`, a CSV or a DataFrame; or a list of these.
        origins: hypoDD's `event.dat`, or a table of origins. The times in hypoDD's files count from
            these. By default they are the origins that came with the picks. An event that has
            differences and is here, but not in the picks, is relocated too.
        ground_truth: As for `locate_jointly`. It places the clusters that its events are in.
        hold_centroid: Keep each cluster's centroid where the origins have it.
        reverse_sign: Each `dt.cc` holds the second event's time less the first's.
        neighbours: Each event is linked by its picks to this many of the nearest, unless a `dt.ct`
            serves it. With 0, only the given differences are links.
        max_separation_km: How far those may be: 10 km by default, or 100 km in a global model.
        depth_tolerance_km: How far a ground-truth depth may be wrong: a hard bound.
        time_tolerance_s: Likewise for a ground-truth origin time.
        loss: In place of Cauchy's, and of least squares for the events alone.
        **options: Those of `locate`, except `fix_epicentre`, `fix_time`, `precision`, co-location,
            the modified ellipse and the posterior.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    if refused := [name for name in options if name in _NOT_RELATIVE or "colocate" in name]:
        raise InputError(f"relocation has no option {', '.join(refused)}")
    tolerances = JointOptions(
        depth_tolerance_km=depth_tolerance_km, time_tolerance_s=time_tolerance_s
    )
    own_loss = Cauchy() if loss is None else as_loss(loss)
    settings = RelativeOptions(hold_centroid, neighbours, max_separation_km, own_loss, tolerances)
    tell, whole = rising(options.pop("progress", None)), _STAGES[-1]
    locating, solving, judging = (stage(tell, *ends, whole) for ends in itertools.pairwise(_STAGES))
    job = job_of(picks, stations, model, **options, loss=loss or "l2", progress=locating)
    job.options = dataclasses.replace(job.options, traces_profiles=False)
    with job.reading():
        truth = None if ground_truth is None else read_ground_truth(ground_truth)
        read, files = read_picks(job.picks), read_differences(differences, reverse_sign)
        given = origins_with(read) if origins is None else read_origins(origins)
    _check_origins(given, read.event_ids, origins, hold_centroid)

    job.needs_every_station = True  # Differences may come from where there are no picks.
    alone = job.locate(with_unpicked_events(read, _unpicked(given, read.event_ids, files)))
    if alone._solved.records is None:
        fate = np.full(sum(map(len, files)), Fate.EVENT_NOT_LOCATED, np.int8)
        result = RelocationResult(alone, given, files, fate)
        tell(whole, whole)
        warn_of_failure(result.summary())
        return result
    starts = find_starts(alone._solved, given, truth, settings)
    matched, suspects = check_differences(alone._solved, starts, files)
    for file in suspects:
        advice = remedy_for_sign(file, reverse_sign)
        warn(f"the sign of these differences seems reversed; {advice}", file.source)
    rounds, fate = solve_relatively(starts, matched, settings, in_shares(solving)), matched.fate
    del matched  # The errors need the memory.
    report = None
    if rounds is not None:
        report = reporting.report(alone._solved, starts, rounds, hold_centroid, in_shares(judging))
    result = RelocationResult(alone, given, files, fate, report)
    tell(whole, whole)
    displaced = _displaced_centroids(result.origins, given) if hold_centroid else []
    for message in _cautions(result, truth) + displaced:
        warnings.warn(message, InputWarning, stacklevel=2)
    return result


def _unpicked(
    given: pd.DataFrame, event_ids: NDArray[np.object_], files: Sequence[Differences]
) -> list[str]:
    """The events that the picks lack, but that have differences and a whole origin."""
    whole = given.drop(columns="magnitude", errors="ignore").dropna()["event_id"]
    named = {name for f in files for ids in (f.event_1, f.event_2) for name in ids.categories}
    return whole[whole.isin(named.difference(event_ids))].tolist()


def _check_origins(
    given: pd.DataFrame,
    event_ids: NDArray[np.object_],
    source: TableLike | None,
    hold_centroid: bool,
) -> None:
    if given["event_id"].isin(event_ids).any():
        return
    if source is not None:
        place = "the origins DataFrame" if isinstance(source, pd.DataFrame) else source
        example = f", such as {event_ids[0]!r}" if len(event_ids) else ""
        raise InputError(f"there is no origin for any event of the picks{example}", place)
    if hold_centroid:
        raise InputError("to hold the centroid, give --origins (`origins`): the picks have none")


def _cautions(result: RelocationResult, truth: pd.DataFrame | None) -> list[str]:
    origins, cautions = result.origins, []
    for file, fate in zip(result._files, result._fates_by_file(), strict=False):
        if fate.all():
            cautions.append(f"{file.source}: used {_counted(fate)}")
    report, needs_origins = result._report, any(f.counts_from_origins for f in result._files)
    if report and needs_origins and seems_mistimed(report.graph, report.fitted.residual_s):
        cautions.append(
            "the origin times disagree with the picks; give as --origins (`origins`) those from "
            "which the differences were counted"
        )
    unlinked = origins["event_id"][origins["cluster"] == 0]
    if len(unlinked) == len(origins):
        cautions.append("no two events are linked, so each stays where it was located alone")
    elif truth is not None and len(lost := unlinked[unlinked.isin(truth["event_id"])]):
        cautions.append(
            f"ground-truth events have no links, and place nothing: {', '.join(lost[:5])}"
        )
    return cautions


def _displaced_centroids(origins: pd.DataFrame, given: pd.DataFrame) -> list[str]:
    """A caution if bounds on depth have moved a held centroid by more than the precision."""
    linked = origins[origins["cluster"] > 0]
    given_km = linked["event_id"].map(given.set_index("event_id")["depth_km"])
    clusters = linked.assign(
        down_km=linked["depth_km"] - given_km, is_bound=linked["flags"].str.contains("at_bound")
    ).groupby("cluster")
    down_km, precision_km = clusters["down_km"].mean(), clusters["depth_precision_km"].median()
    down_km = down_km[clusters["is_bound"].any() & (down_km.abs() > precision_km)]
    moves = [f"cluster {n} by {km:+.3f} km" for n, km in down_km[:_MOST_NAMED].items()]
    return [f"bounds on depth have moved the held centroid of {', '.join(moves)}"] * bool(moves)
