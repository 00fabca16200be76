"""What a relocation has made of its differences, as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxloc.bulletin.differences import Differences, Fate, Kind
from jaxloc.catalogue.run import Catalogue
from jaxloc.numerics.trees import Indices, Mask, take
from jaxloc.relative.data import GROUPS, Codes
from jaxloc.relative.equations import summing
from jaxloc.relative.reporting import Fitted, Report

_LABELS = ("event_1", "event_2", "network", "station", "phase")
_MANY_OUTLIERS = 0.15
"""The share of an event's correlation times beyond which it is flagged."""


def link_columns(count: int, report: Report | None) -> dict[str, np.ndarray]:
    """For the origins of all `count` events: clusters, precisions, and the differences used."""
    columns: dict[str, np.ndarray] = {"cluster": np.zeros(count, np.int64)}
    precision_km, sums = np.full((2, count), np.nan), np.zeros((2, len(GROUPS), count))
    if report is not None:
        graph, kept = report.graph, ~report.fitted.is_outlier
        columns["cluster"][graph.events] = graph.cluster + 1
        precision_km[:, graph.events] = report.precision_km
        slot, size = graph.pair * len(GROUPS) + graph.group, graph.pairs.shape[1] * len(GROUPS)
        for total, values in zip(sums, (kept, kept * report.fitted.residual_s**2), strict=True):
            by_pair = np.bincount(slot, values, size).reshape(-1, len(GROUPS))
            for end in graph.pairs:
                total += (summing(graph.events[end], count=count) @ by_pair).T
    columns |= {"precision_km": precision_km[0], "depth_precision_km": precision_km[1]}
    for kind in (Kind.CORRELATION, Kind.CATALOGUE):
        name, ((n_p, n_s), squares) = kind.name.lower(), sums[:, 2 * kind : 2 * kind + 2]
        columns |= {f"n_{name}_p": n_p.astype(np.int64), f"n_{name}_s": n_s.astype(np.int64)}
        with np.errstate(invalid="ignore"):
            columns[f"{name}_rms_s"] = np.sqrt(squares.sum(0) / (n_p + n_s))
    return columns


def has_many_outliers(count: int, report: Report | None) -> Mask:
    """Per event. A cycle skip in all its pairs moves it, and makes outliers of its right times."""
    found = np.zeros(count, bool)
    if report is not None:
        graph, own = report.graph, report.graph.data.kind == Kind.CORRELATION
        by_pair = (np.bincount(graph.pair, rows) for rows in (own & report.fitted.is_outlier, own))
        n_outliers, n_links = (np.bincount(graph.pairs.ravel(), np.tile(n, 2)) for n in by_pair)
        found[graph.events] = n_outliers > _MANY_OUTLIERS * n_links
    return found


def final_fates(fate: Codes, report: Report | None) -> Codes:
    """Of the differences in the files, and then of those that were formed."""
    if report is None:
        return fate
    fate = np.r_[fate, np.zeros(np.count_nonzero(report.graph.data.row < 0), np.int8)]
    own, row = _rows(report, len(fate))
    fate[row[report.fitted.is_outlier[own]]] = Fate.OUTLIER
    return fate


def differences_table(
    catalogue: Catalogue, files: Sequence[Differences], fate: Codes, report: Report | None
) -> pd.DataFrame:
    """A row for every given difference, in input order, and then for each that was formed."""
    parts = []
    for file in files:
        origin = _constant(len(file), file.kind.name.lower(), file.source)
        parts.append([*(getattr(file, name) for name in _LABELS), *origin])
    numbers = np.array([[np.nan], [np.nan], [0], [0]]).repeat(len(fate), 1)
    if report is not None:
        graph, (own, row) = report.graph, _rows(report, len(fate))
        numbers[:, row] = take(report.fitted, own)
        one, other = (take(graph.rays, end[graph.data.row < 0]) for end in graph.data[:2])
        formed = [
            _labels(catalogue.picks.event_ids, graph.events[one.event]),
            _labels(catalogue.picks.event_ids, graph.events[other.event]),
            _labels(catalogue.stations.network, one.station_row),
            _labels(catalogue.stations.station, one.station_row),
            _labels(catalogue.model.phases, one.phase),
        ]
        parts.append(formed + _constant(len(one.event), Kind.CATALOGUE.name.lower(), ""))
    parts = parts or [_constant(0, *[""] * (len(_LABELS) + 2))]
    labels = (pd.api.types.union_categoricals(column) for column in zip(*parts, strict=True))
    columns = *labels, *numbers, fate == Fate.USED, _labels([why.word for why in Fate], fate)
    names = *_LABELS, "kind", "file", *Fitted._fields, "used", "reason"
    return pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)


def scales_table(report: Report | None) -> pd.DataFrame:
    """A row for each kind of datum and wave that there is."""
    rows = []
    for number, (kind, wave) in enumerate(GROUPS):
        if report is not None and (own := report.graph.group == number).any():
            alpha, beta, shared = take(report.scales, number)
            sigma_s = np.sqrt(alpha) * np.median(report.graph.data.stated_s[own])
            kept_s = report.fitted.residual_s[own & ~report.fitted.is_outlier]
            counts = own.sum(), len(kept_s), np.sqrt(kept_s @ kept_s / max(len(kept_s), 1))
            rows.append((kind.name.lower(), wave, *counts, sigma_s, np.sqrt(beta), shared))
    names = "kind", "wave", "n_data", "n_used", "rms_s", "sigma_s", "sigma_s_per_km", "shared"
    return pd.DataFrame(rows, columns=names)


def _rows(report: Report, count: int) -> tuple[Indices, Indices]:
    """The differences of the graph, and their rows in a table of this many."""
    own = np.flatnonzero(report.graph.data.kind != Kind.PICK)
    row = report.graph.data.row[own]
    row[row < 0] = np.arange(count - np.count_nonzero(row < 0), count)
    return own, row


def _labels(texts: ArrayLike, index: Indices | Codes) -> pd.Categorical:
    codes, distinct = pd.factorize(np.asarray(texts, object))
    return pd.Categorical.from_codes(codes[index], pd.Index(distinct, dtype=object))


def _constant(count: int, *texts: str) -> list[pd.Categorical]:
    return [_labels([text], np.zeros(count, np.int8)) for text in texts]
