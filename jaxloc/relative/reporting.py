"""A relocation as a solved catalogue, and as tables of its data."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxloc.bulletin.differences import Differences, Fate, Kind
from jaxloc.catalogue.records import Solved
from jaxloc.joint.reporting import summaries
from jaxloc.location.hypocentre import DEPTH
from jaxloc.location.solution import Fit
from jaxloc.numerics.linalg import Covariance
from jaxloc.numerics.trees import Floats, Mask, put, take
from jaxloc.relative.data import GROUPS
from jaxloc.relative.equations import summing
from jaxloc.relative.errors import relative_covariance
from jaxloc.relative.linking import Graph
from jaxloc.relative.options import RelativeOptions
from jaxloc.relative.perturbations import Perturbations
from jaxloc.relative.rounds import Rounds
from jaxloc.relative.scales import OUTLIER_SIGMAS
from jaxloc.relative.starts import Starts
from jaxloc.relative.velocities import ModelErrors
from jaxloc.solvers.loop import Status


class Fitted(NamedTuple):
    """An entry for each datum of the graph."""

    residual_s: Floats
    sigma_s: Floats
    share: Floats
    weight: Floats

    @property
    def is_outlier(self) -> Mask:
        return np.abs(self.residual_s) > OUTLIER_SIGMAS * self.sigma_s


class Report(NamedTuple):
    solved: Solved
    fitted: Fitted
    slower: Floats
    """As in `ModelErrors`."""


def report(alone: Solved, starts: Starts, rounds: Rounds, options: RelativeOptions) -> Report:
    """Linked events get their new places, fits and errors; the others stay as they were alone."""
    problem, best, graph = rounds.problem, rounds.best, rounds.problem.graph
    limits, time_s = take(starts.limits, graph.events), problem.times(best.unknowns)[0]
    residual_s = graph.data.observed_s - graph.data.across(time_s)
    loss = problem.engine.penalties(residual_s / problem.sigma_s)
    fitted = Fitted(
        residual_s, problem.sigma_s, problem.share, loss.weight * np.ones_like(residual_s)
    )
    expansion = problem.expand(best.unknowns[None])
    equations = problem.equations(expansion)
    is_told = (limits.variance < np.inf) | (starts.is_given[graph.events] & options.hold_centroid)
    model = ModelErrors(rounds, time_s, equations.linear, summing(graph.cluster) @ is_told == 0)
    errors = relative_covariance(
        problem, equations, Perturbations(rounds, equations.linear, loss), model
    )

    point, turn = problem.hypocentres(best.unknowns)
    free = ~limits.held
    turn = turn * free[..., None]
    kept, n_data = ~fitted.is_outlier, np.bincount(graph.rays.event)
    # Every ray counts as one datum, whose residual is the mean of those that it has.
    per_ray = n_data / np.maximum(problem.by_event(problem.share * kept), 1e-300)
    chi2 = per_ray * problem.by_event(problem.share * kept * (residual_s / problem.sigma_s) ** 2)
    spare = np.maximum(n_data - free.sum(1), 0)
    covariance = Covariance(*(turn @ part @ turn.mT for part in errors))
    fit = Fit(
        expansion.misfits[0],
        chi2,
        spare * _unrest(rounds, loss.influence),
        n_data,
        free,
        covariance,
    )
    return Report(_as_solved(alone, starts, rounds, fitted, point, fit), fitted, model.slower)


def _unrest(rounds: Rounds, influence: Floats) -> Floats:
    """Per event: the variance of its residuals, relative to that of their groups."""
    problem, group = rounds.problem, rounds.problem.graph.group
    seen, room = influence**2, np.maximum(rounds.redundancy, 1e-9)
    usual = np.bincount(group, problem.share * seen) / np.maximum(
        np.bincount(group, problem.share * room), 1e-300
    )
    weight = problem.share / problem.sigma_s**2
    return problem.by_event(weight * seen) / np.maximum(
        problem.by_event(weight * room * usual[group]), 1e-300
    )


def _as_solved(
    alone: Solved, starts: Starts, rounds: Rounds, fitted: Fitted, point: Any, fit: Fit
) -> Solved:
    assert starts.solved.records is not None
    graph, best, catalogue = rounds.problem.graph, rounds.best, alone.catalogue
    records = take(alone.records, np.arange(len(starts.exists)))
    put(records, graph.events, take(starts.solved.records, graph.events))
    status = Status.CONVERGED if best.converged else Status.MAX_ITERATIONS
    put(records[:4], graph.events, (point, int(status), best.iterations, best.evaluations))

    own = np.flatnonzero(graph.data.kind == Kind.PICK)
    pick, is_moved = graph.data.row[own], np.isin(catalogue.picks.event, graph.events)
    sigma_s, outlier = np.where(is_moved, np.inf, alone.time_sigma_s), alone.outlier.copy()
    outlier[is_moved, 0] = False
    sigma_s[pick], outlier[pick, 0] = fitted.sigma_s[own], fitted.is_outlier[own]
    term_s = np.zeros(len(is_moved)) + (
        0 if catalogue.correction_s is None else catalogue.correction_s
    )
    term_s[pick] -= rounds.problem.split(best.unknowns)[1][
        graph.data.second[own] - len(graph.rays.event)
    ]
    solved = dataclasses.replace(
        alone,
        catalogue=dataclasses.replace(catalogue, correction_s=term_s),
        records=records,
        time_sigma_s=sigma_s,
        outlier=outlier,
        phase=np.where(is_moved, starts.solved.phase, alone.phase),
        drifts=np.where(is_moved, catalogue.drifts, alone.drifts),
        is_alone=np.where(is_moved, catalogue.drifts, alone.is_alone),
        is_joint=True,
    )
    records.rms_s[graph.events] = np.nan
    for summary in summaries(
        solved, graph.events[catalogue.is_locatable[graph.events]], starts.limits
    ):
        put(records, summary.members, summary.records)
    put(records.fit, graph.events, fit)
    ends_km = starts.limits.lower[graph.events, DEPTH], starts.limits.upper[graph.events, DEPTH]
    is_own = fit.free[:, DEPTH] & np.isinf(starts.limits.variance[graph.events, DEPTH])
    records.at_bound[graph.events] = is_own & (
        (point.depth_km <= ends_km[0]) | (point.depth_km >= ends_km[1])
    )
    records.n_times[graph.events] = np.maximum(records.n_times[graph.events], 1)
    records.second_minimum[graph.events] = False
    return solved


def link_columns(count: int, graph: Graph | None, fitted: Fitted | None) -> dict[str, Any]:
    """For the origins of all `count` events: the cluster, and the differences that were used."""
    columns: dict[str, Any] = {"cluster": np.zeros(count, np.int64)}
    sums = np.zeros((2, len(GROUPS), count))
    if graph is not None and fitted is not None:
        columns["cluster"][graph.events] = graph.cluster + 1
        slot, kept = graph.pair * len(GROUPS) + graph.group, ~fitted.is_outlier
        for total, values in zip(sums, (kept, kept * fitted.residual_s**2), strict=True):
            by_pair = np.bincount(slot, values, graph.pairs.shape[1] * len(GROUPS)).reshape(
                -1, len(GROUPS)
            )
            total += sum(summing(graph.events[end], count=count) @ by_pair for end in graph.pairs).T
    for kind in (Kind.CORRELATION, Kind.CATALOGUE):
        name, (n_used, squares) = kind.name.lower(), sums[:, 2 * kind : 2 * kind + 2]
        columns |= {
            f"n_{name}_{wave}": n.astype(np.int64) for wave, n in zip("ps", n_used, strict=True)
        }
        with np.errstate(invalid="ignore"):
            columns[f"{name}_rms_s"] = np.sqrt(squares.sum(0) / n_used.sum(0))
    return columns


def final_fates(fate: Any, graph: Graph | None, fitted: Fitted | None) -> Any:
    """Of the differences in the files, and then of those that were formed."""
    if graph is None or fitted is None:
        return fate
    fate = np.r_[fate, np.zeros(np.count_nonzero(graph.data.row < 0), np.int8)]
    fate[_rows(graph, len(fate))[1][fitted.is_outlier[graph.data.kind != Kind.PICK]]] = Fate.OUTLIER
    return fate


def _rows(graph: Graph, count: int) -> tuple[Any, Any]:
    """The differences of the graph, and their rows in a table of this many."""
    own = np.flatnonzero(graph.data.kind != Kind.PICK)
    row = graph.data.row[own]
    row[row < 0] = np.arange(count - np.count_nonzero(row < 0), count)
    return own, row


def differences_table(
    solved: Solved,
    files: Sequence[Differences],
    fate: Any,
    graph: Graph | None,
    fitted: Fitted | None,
) -> pd.DataFrame:
    """A row for every given difference, in input order, and then for each that was formed."""
    names = ("event_1", "event_2", "network", "station", "phase")
    parts = [
        [
            *(getattr(file, name) for name in names),
            *_constant(len(file), file.kind.name.lower(), file.source),
        ]
        for file in files
    ]
    numbers = np.full((len(Fitted._fields), len(fate)), np.nan)
    numbers[2:] = 0
    if graph is not None and fitted is not None:
        own, row = _rows(graph, len(fate))
        numbers[:, row] = take(fitted, own)
        catalogue, (one, other) = (
            solved.catalogue,
            (take(graph.rays, end[graph.data.row < 0]) for end in graph.data[:2]),
        )
        labels = (
            *((catalogue.picks.event_ids, graph.events[rays.event]) for rays in (one, other)),
            *(
                (codes, one.station_row)
                for codes in (catalogue.stations.network, catalogue.stations.station)
            ),
            (catalogue.model.phases, one.phase),
        )
        parts.append(
            [*(_labels(*pair) for pair in labels), *_constant(len(one.event), "catalogue", "")]
        )
    columns = zip(*(parts or [_constant(0, *[""] * 7)]), strict=True)
    table = dict(
        zip((*names, "kind", "file"), map(pd.api.types.union_categoricals, columns), strict=True)
    )
    table |= dict(zip(Fitted._fields, numbers, strict=True))
    return pd.DataFrame(
        table | {"used": fate == Fate.USED, "reason": _labels([f.word for f in Fate], fate)},
        copy=False,
    )


def scales_table(rounds: Rounds | None, fitted: Fitted | None) -> pd.DataFrame:
    """A row for each kind of datum and wave that there is."""
    rows = []
    for number, (kind, wave) in enumerate(GROUPS):
        if (
            rounds is None
            or fitted is None
            or not (own := rounds.problem.graph.group == number).any()
        ):
            continue
        alpha, beta, shared = take(rounds.scales, number)
        sigma_s = np.sqrt(alpha) * np.median(rounds.problem.graph.data.stated_s[own])
        kept_s = fitted.residual_s[own & ~fitted.is_outlier]
        rms_s = np.sqrt(np.square(kept_s).sum() / max(len(kept_s), 1))
        rows.append(
            (kind.name.lower(), wave, own.sum(), len(kept_s), rms_s, sigma_s, np.sqrt(beta), shared)
        )
    names = "kind", "wave", "n_data", "n_used", "rms_s", "sigma_s", "sigma_s_per_km", "shared"
    return pd.DataFrame(rows, columns=names)


def _labels(texts: Any, index: Any) -> pd.Categorical:
    codes, distinct = pd.factorize(np.asarray(texts, object))
    return pd.Categorical.from_codes(codes[index], pd.Index(distinct, dtype=object))


def _constant(count: int, *texts: str) -> list[pd.Categorical]:
    return [_labels([text], np.zeros(count, np.int8)) for text in texts]
