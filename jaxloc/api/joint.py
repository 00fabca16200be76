"""Many events located together, with a time term for each station and phase."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxloc.api.arguments import ModelLike, PicksLike, StationsLike, TableLike
from jaxloc.api.job import for_station_terms, warn_of_failure
from jaxloc.api.locate import job_of
from jaxloc.api.result import Result
from jaxloc.catalogue.event import event_index
from jaxloc.catalogue.options import in_precision
from jaxloc.catalogue.origins import STATUSES, has_position, status_codes
from jaxloc.catalogue.progress import Progress
from jaxloc.catalogue.records import Solved
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.auxiliary import read_ground_truth
from jaxloc.io.picks import read_picks
from jaxloc.io.terms import write_terms
from jaxloc.io.text.decoding import FilePath
from jaxloc.joint.multiple_event_regions import Target, critical_values, map_region
from jaxloc.joint.options import JointOptions
from jaxloc.joint.rounds import Joint, solve_jointly
from jaxloc.location.hypocentre import DEPTH
from jaxloc.uncertainty.grids import check_nodes
from jaxloc.uncertainty.regions import Region, check_levels, check_seed

_NOT_JOINT = ("solver", "fix_epicentre", "fix_time", "terms", "modified_ellipse", "posterior")
_WINNOWED = "winnowed"


class JointResult(Result):
    """A jointly located catalogue.

    Attributes:
        origins: As from `locate`, with errors that include those of the terms, and the `group` of
            connected events to which each belongs.
        terms: A row for each station and phase, with its error as one standard deviation.
    """

    def __init__(self, alone: Solved, joint: Joint | None) -> None:
        super().__init__(Solved.collect(alone.catalogue, ()) if joint is None else joint.solved)
        self._joint = joint
        self.terms: pd.DataFrame = pd.DataFrame() if joint is None else joint.terms
        codes, group = status_codes(alone), np.zeros(len(self.origins), int)
        if joint is not None:
            assembly = joint.assembly
            group[assembly.events] = assembly.event_group + 1
            unanchored = np.r_[np.zeros((1, 4), bool), assembly.unanchored][group]
            flags = self.origins["flags"] + np.where(unanchored[:, 0], " relative_epicentre", "")
            flags += np.where(unanchored[:, DEPTH], " relative_depth", "")
            self.origins["flags"] = flags.str.strip()
        left_out = np.where(has_position(codes), _WINNOWED, np.array(STATUSES)[codes])
        self.origins["status"] = self.origins["status"].where(group > 0, left_out)
        self.origins["group"] = group

    def write_terms(self, path: FilePath) -> None:
        """Write the terms as a `.csv` for `locate(terms=...)`."""
        write_terms(self.terms, path)

    def summary(self) -> str:
        """How many events, picks and terms were used, and why the others were not."""
        groups = self.origins["group"].max()
        apart = f", in {groups:,} groups of events that share no term" if groups > 1 else ""
        return f"{super().summary()}\nSolved for {len(self.terms):,} terms{apart}."

    def region(
        self,
        event_id: str | None,
        *,
        radius_km: float | None = None,
        terms_known: bool = False,
        levels: Sequence[float] = (0.9, 0.95, 0.98),
        nodes: int = 41,
        realisations: int = 300,
        shortcut: bool = False,
        seed: int = 0,
    ) -> Region:
        """Rodi's multiple-event confidence region for one event's epicentre. It trusts the sigmas.

        Args:
            event_id: An event that is not ground truth, in a group that has some.
            radius_km: In place of the radius of every ground-truth event.
            terms_known: Take the terms as exact, which gives the single-event region.
            levels: The confidence levels.
            nodes: Along each side of the grid.
            realisations: For the critical values; with 0 they come from the χ² distribution.
            shortcut: Hold the other events and the terms in the realisations, as Rodi does.
            seed: Of the realisations.
        """
        check_levels(levels, realisations)
        check_nodes(nodes, 2)
        check_seed(seed)
        if radius_km is not None and not 0 <= radius_km < math.inf:
            raise InputError(f"a ground-truth radius must be 0 km or more, not {radius_km}")
        joint, event = self._find_target(event_id, terms_known)
        with in_precision(self._solved.catalogue.options):
            target = Target.solve(joint.assembly.cluster, event, joint.unknowns)
            if radius_km is not None:
                target = target.with_radius(radius_km)
            alone = target.with_terms_known()
            simulated = alone if terms_known or shortcut else target
            critical = critical_values(simulated, levels, realisations, seed)
            return map_region(alone if terms_known else target, critical, nodes, alone.linear_fit())

    def regions(
        self,
        event_id: str | None,
        radii_km: Sequence[float] = (0, 5, 10),
        *,
        progress: Progress | None = None,
        **options: Any,
    ) -> dict[str, Region]:
        """Rodi's series, by title: the terms known, then ground truth of each radius.

        The options are those of `region`. `jaxloc.plots.joint_regions` draws the result.
        """
        if not len(radii_km) or not all(0 <= km < math.inf for km in radii_km):
            raise InputError(f"ground-truth radii must be 0 km or more, unlike {list(radii_km)}")
        self._find_target(event_id, terms_known=False)
        cases: dict[str, Any] = {"Terms known": {"terms_known": True, "radius_km": min(radii_km)}}
        cases |= {f"GT{km:g}": {"radius_km": km} for km in radii_km}
        regions: dict[str, Region] = {}
        for title, case in cases.items():
            if progress is not None:
                progress(len(regions), len(cases))
            regions[title] = self.region(event_id, **case, **options)
        if progress is not None:
            progress(len(cases), len(cases))
        return regions

    def _find_target(self, event_id: str | None, terms_known: bool) -> tuple[Joint, int]:
        index = event_index(self._solved.catalogue.picks.event_ids, event_id)
        status = self.origins["status"].iloc[index]
        if self._joint is None or status != "converged":
            raise InputError(f"event {event_id} was not located: {status}")
        assembly = self._joint.assembly
        event = int(np.searchsorted(assembly.events, index))
        if np.isfinite(assembly.cluster.radius_km[event]):
            raise InputError(f"event {event_id} is ground truth; leave it out of that table")
        if assembly.unanchored[assembly.event_group[event], 0] and not terms_known:
            raise InputError(f"event {event_id} is tied to no ground truth, so it has no region")
        return self._joint, event


def locate_jointly(
    picks: PicksLike,
    stations: StationsLike | None = None,
    model: ModelLike = "ak135",
    *,
    ground_truth: TableLike | None = None,
    depth_tolerance_km: float = 0.0,
    time_tolerance_s: float = 0.0,
    max_term_s: float = math.inf,
    min_picks_per_event: int = 4,
    min_picks_per_term: int = 2,
    **options: Any,
) -> JointResult:
    """Locate a cluster's events together with a time term for each station and phase (Rodi).

    >>> import jaxloc
    >>> nevada = jaxloc.example("nevada")
    >>> result = jaxloc.locate_jointly(nevada.picks, nevada.stations, **nevada.options)
    >>> len(result.origins), result.terms.columns[:4].tolist()
    (71, ['network', 'station', 'phase', 'term_s'])

    Args:
        picks: As for `locate`, and so are `stations` and `model`.
        ground_truth: A path or a DataFrame. Each of its events stays within `radius_km` of its
            epicentre, and at its depth and time if those are given. Without any, only relative
            locations are resolved.
        depth_tolerance_km: How far a ground-truth depth may be wrong: a hard bound.
        time_tolerance_s: Likewise for a ground-truth origin time.
        max_term_s: A hard bound on the size of every term.
        min_picks_per_event: Events with fewer usable times are winnowed out.
        min_picks_per_term: So are the picks of a station and phase with fewer.
        **options: Those of `locate`, except `solver`, `fix_epicentre`, `fix_time`, `terms`,
            co-location, the modified ellipse and the posterior. The terms take up the model's own
            error, so none is added by default, and a pick without a sigma gets its phase's scatter.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    if refused := [name for name in options if name in _NOT_JOINT or "colocate" in name]:
        raise InputError(f"joint location has no option {', '.join(refused)}")
    limits = JointOptions(
        max_term_s, depth_tolerance_km, time_tolerance_s, min_picks_per_event, min_picks_per_term
    )
    job = job_of(picks, stations, model, **for_station_terms(options))
    job.options = dataclasses.replace(job.options, traces_profiles=False)
    with job.reading():
        truth = None if ground_truth is None else read_ground_truth(ground_truth)
        read = read_picks(job.picks)
    alone = job.locate(read)._solved
    result = JointResult(alone, solve_jointly(alone, truth, limits))
    result.headings = job.headings
    if "converged" not in result.origins["status"].array:
        warn_of_failure(result.summary())
        return result
    for message in _cautions(result, truth):
        warnings.warn(message, InputWarning, stacklevel=2)
    return result


def _cautions(result: JointResult, truth: pd.DataFrame | None) -> list[str]:
    origins, cautions = result.origins, []
    if truth is not None:
        lost = origins["event_id"][
            origins["event_id"].isin(truth["event_id"]) & (origins["group"] == 0)
        ]
        if len(lost):
            cautions.append(f"ground-truth events were left out: {', '.join(lost[:5])}")
    if (groups := origins["group"].max()) > 1:
        cautions.append(f"the events fall into {groups:,} groups that share no station and phase")
    if relative := origins["flags"].str.contains("relative_epicentre").sum():
        cautions.append(
            f"{relative:,} events are tied to no ground truth, so only their relative locations "
            "are resolved, and their errors are relative too"
        )
    return cautions
