"""Picks from any source, with the format recognised by its content."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import PER_PICK, Picks
from jaxloc.errors import InputError
from jaxloc.io import dispatch, input_events, many_files
from jaxloc.io.dispatch import InputFile
from jaxloc.io.formats import css
from jaxloc.io.pick_columns import PICK_COLUMNS
from jaxloc.io.pick_table import distinct_ids, picks_from_csv
from jaxloc.io.text.decoding import FilePath, is_obspy, warn
from jaxloc.io.text.delimited import parse_table, read_table
from jaxloc.io.text.frames import is_own_json

if TYPE_CHECKING:
    from obspy.core.event import Catalog, Event

    _Source: TypeAlias = FilePath | pd.DataFrame | Picks | Catalog | Event


def read_picks(source: "_Source | list[_Source] | tuple[_Source, ...]") -> Picks:
    """Picks from a file, a folder, a DataFrame, an ObsPy `Catalog` or `Event`, or a list of these.

    Of many files, those that cannot be read are left out with a warning.
    """
    if isinstance(source, list | tuple) or many_files.is_folder(source):
        sources = many_files.expanded(source if isinstance(source, list | tuple) else [source])
        if not sources:
            raise InputError("the list of pick files is empty")
        if len(sources) > 1:
            parts = many_files.read_each(sources, functools.partial(_read_one, sets=set()))
            return _joined([(name, part) for name, part in parts if part is not None])
        (source,) = sources
    picks = _read_one(source, set())
    assert picks is not None
    return picks


def is_css(file: InputFile) -> bool:
    """Whether the picks of this file are those of the CSS set that it belongs to."""
    return not dispatch.reader_for(file, "picks") and _belongs_to_css(file)


def is_table(file: InputFile) -> bool:
    """Whether a file is delimited text with a header of picks."""
    is_other = file.root is not None or dispatch.reader_for(file, "picks") or _belongs_to_css(file)
    return not is_other and bool(file.columns_named(PICK_COLUMNS))


def _belongs_to_css(file: InputFile) -> bool:
    if file.root is not None or is_own_json(file.data):
        return False
    # No single CSS table has both the events and the times of the picks.
    named = file.columns_named(PICK_COLUMNS)
    return not {"event_id", "station", "time"} <= named and css.is_member(file.data, file.path)


def _read_one(source: "_Source", sets: set[Path | None]) -> Picks | None:
    """None for a further table of one of the CSS `sets` that have been read."""
    if isinstance(source, Picks):
        return source
    if isinstance(source, pd.DataFrame):
        return picks_from_csv(read_table(source, PICK_COLUMNS, what="picks"))
    if is_obspy(source, "Catalog") or is_obspy(source, "Event"):
        from jaxloc.io.obspy_input import Catalog, picks_from_catalog

        catalog = source if is_obspy(source, "Catalog") else Catalog([source])
        return picks_from_catalog(catalog, "the ObsPy catalog")
    file = InputFile.open(source)
    if read := dispatch.reader_for(file, "picks"):
        return read(file.data, source)
    if not _belongs_to_css(file):
        return _read_table(file)
    if (arrivals := css.relation_path(source, "arrival")) and arrivals in sets:
        return None
    sets.add(arrivals)
    return css.read_css(source)


def _read_table(file: InputFile) -> Picks:
    if not is_own_json(file.data):  # Its arrivals are a table like any other.
        named = file.columns_named(PICK_COLUMNS)
        if not {"station", "phase", "time"} <= named:
            dispatch.refuse_if_recognised(file, "picks")
        if not named:
            formats = f"CSV with a header, {dispatch.names_of('picks')} or CSS 3.0"
            raise InputError(f"not a file of picks; expected {formats}", file.path, 1)
    return picks_from_csv(parse_table(file.data, file.path, PICK_COLUMNS))


def _joined(named_parts: Sequence[tuple["_Source", Picks]]) -> Picks:
    """One catalogue, in which the events of different sources stay apart."""
    parts = [part for _, part in named_parts]
    if len(parts) == 1:
        return parts[0]
    first_events = np.cumsum([0, *(len(part.event_ids) for part in parts)])
    shifted = [
        dataclasses.replace(part, event=part.event.astype(np.int32) + int(first))
        for part, first in zip(parts, first_events, strict=False)
    ]
    loose = [part.unassociated for part in parts if part.unassociated is not None]
    makers = [(part.source, list(part.event_ids)) for part in parts]
    return dataclasses.replace(
        _stacked(shifted),
        event_ids=np.array(_ids_across(named_parts), object),
        source=input_events.JoinedEvents(makers),
        delays_s={key: delay_s for part in parts for key, delay_s in part.delays_s.items()},
        unassociated=_stacked(loose) if loose else None,
    )


def _stacked(parts: Sequence[Picks]) -> Picks:
    columns: dict[str, Any] = {}
    for name in PER_PICK:
        values = np.concatenate([np.asarray(getattr(part, name)) for part in parts])
        if isinstance(getattr(parts[0], name), pd.Categorical):
            codes, labels = pd.factorize(values.astype(object))
            values = pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
        columns[name] = values
    return dataclasses.replace(parts[0], **columns)


def _ids_across(named_parts: Sequence[tuple["_Source", Picks]]) -> list[str]:
    """Where files have the same ids, their names tell the events apart."""
    counts = Counter(name for _, part in named_parts for name in part.event_ids)
    ids: list[str] = []
    clashes: list[tuple[FilePath, str, str]] = []
    for number, (source, part) in enumerate(named_parts, start=1):
        own = list(part.event_ids)
        path = source if isinstance(source, str | PathLike) else f"part{number}"
        stem = Path(path).stem
        # Events without ids are numbered in each file, which says nothing about them.
        is_numbered = own == [str(place) for place in range(1, len(own) + 1)]
        if any(counts[name] > 1 for name in own):
            renamed = [stem] if own == ["1"] else [f"{stem}_{name}" for name in own]
            if not is_numbered:
                place = next(i for i, name in enumerate(own) if counts[name] > 1)
                clashes.append((path, own[place], renamed[place]))
            own = renamed
        ids += own
    if clashes:
        source, old, new = clashes[0]
        cause = f"{len(clashes):,} files share event ids with others, and their events stay apart"
        warn(f"{cause}: here {old} is now {new}", source)
    return distinct_ids(ids, "the files of picks")
