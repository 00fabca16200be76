"""A file that is read in pieces gives what it gives when read whole."""

import re
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxloc.bulletin.picks import PER_PICK
from jaxloc.errors import InputError
from jaxloc.io import pick_table
from jaxloc.io.picks import read_picks
from jaxloc.io.streaming import numbering, pieces
from jaxloc.io.streaming.spool import spool_in

ROWS = [
    f"ev{i // 6},XX.S{i % 5},{'PS'[i % 2]},"
    f"2021-03-{1 + i // 6:02}T05:06:{i % 6:02}.5Z,0.{1 + i % 3},"
    for i in range(90)
]
HEADER = "event_id,station,phase,time,weight,note"


def text(rows=ROWS, **edits):
    rows = list(rows)
    for place, row in edits.items():
        rows[int(place[1:])] = row
    return "\n".join([HEADER, *rows]) + "\n"


FILES = {
    "adjacent": text().encode(),
    "shuffled": text(np.random.default_rng(0).permutation(ROWS)).encode(),
    "split times": re.sub(r"(\d+)-(\d+)-(\d+)T(\d+):(\d+):(.*)Z", r"\1,\2,\3,\4,\5,\6", text())
    .replace("time", "year,month,day,hour,minute,second")
    .encode(),
    "no final newline": text().rstrip().encode(),
    "Windows": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": text().replace("\n", "\r").encode(),
    "UTF-16": text().encode("utf-16"),
    "code page": text(_50="é,Zür,P,1e9,1,", _80="é,Zür,S,1e9,1,").encode("cp1252"),
    "semicolons": text().replace("XX.", "").replace(",", ";").replace(".", ",").encode(),
    "title, comment, header": ("Picks\n" + text(_30="# checked", _60=HEADER, _61="")).encode(),
    "line breaks in cells": text([row + '"a\nb\nc"' for row in ROWS]).encode(),
    "no event": text(_20=",A,P,1e9,1,", _70=",B,S,-1,0,").encode(),
    "no event column": text().replace("event_id", "batch").encode(),
    "nulls": text(_3="ev14,A,P,0,1,", _40="ev0,A,P,-1,1,").encode(),
    "ids to trim": text(_10=" ev0 ,A,P,1e9,1,", _75="'=1,A,P,1e9,1,").encode(),
    "a late day settles the order": text(
        [f"e{i // 6},A,P,{1 + i // 6:02}/03/2021 05:06:07,1," for i in range(90)]
    ).encode(),
    "a late column that matters": text(_77=ROWS[77] + "3").replace("note", "timezone").encode(),
    "clocks": text(_7=ROWS[7] + "no", _70=",B,S,1e9,1,0").replace("note", "absolute_time").encode(),
    "bad time": text(_77="e,A,P,soon,1,").encode(),
    "bad clock": text(_77=ROWS[77] + "maybe").replace("note", "absolute_time").encode(),
    "stray comma": text(_77=ROWS[77] + ",x").encode(),
    "binary": text(_77="\0").encode(),
    "cut off": text().rstrip()[:-25].encode(),
    "no rows": text([]).encode(),
    "only picks of no event": text([",A,P,1e9,1,"] * 40).encode(),
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "BLOCK_BYTES", 400)
    monkeypatch.setattr(pieces, "PIECE_PICKS", 20)
    monkeypatch.setattr(pick_table, "OPENING_ROWS", 4)


def as_frame(picks):
    frame = pd.DataFrame({name: np.asarray(getattr(picks, name)) for name in PER_PICK})
    return frame.assign(event=picks.event_ids[picks.event])


def whole(path):
    picks = read_picks(path)
    loose = [] if picks.unassociated is None else [as_frame(picks.unassociated)]
    return list(picks.event_ids), pd.concat([as_frame(picks), *loose]).to_csv(index=False)


def in_pieces(path):
    with spool_in(path.parent) as spool:
        spooled = pieces.SpooledPicks(path, spool)
        parts = list(spooled.pieces())
        loose = list(map(as_frame, spooled.unassociated()))
    assert len(spooled.block_starts) > 5
    frame = pd.concat([as_frame(picks).set_index(rows) for picks, rows in parts])
    assert frame.index.is_monotonic_increasing or not spooled.is_in_order
    event_ids = [name for part in parts for name in part.picks.event_ids]
    return event_ids, pd.concat([frame.sort_index(), *loose]).to_csv(index=False)


def outcome(read, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            content = read(path)
        except InputError as error:
            content = str(error)
    return content, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", FILES)
def test_the_picks_warnings_and_errors_are_the_same(name, tmp_path):
    (tmp_path / "picks.csv").write_bytes(FILES[name])
    expected = outcome(whole, tmp_path / "picks.csv")
    assert isinstance(expected[0], str) == (
        list(FILES).index(name) >= list(FILES).index("bad time")
    )
    assert outcome(in_pieces, tmp_path / "picks.csv") == expected
    assert [path.name for path in tmp_path.iterdir()] == ["picks.csv"]


@pytest.mark.parametrize("collide", [False, True])
def test_ids_are_numbered_as_they_first_appear(collide, monkeypatch):
    if collide:
        real = numbering._hashes
        monkeypatch.setattr(numbering, "_hashes", lambda ids: real(ids) % np.uint64(7))
    rng = np.random.default_rng(1)
    ids = ["x" * rng.integers(20) + str(rng.integers(15)) for _ in range(900)] + [None] * 100
    ids = rng.permutation(np.array(ids, object))
    known = numbering.Numbering()
    numbers = [
        known.number(pa.array(ids, pa.string())[at : at + 100]) for at in range(0, 1000, 100)
    ]
    codes, distinct = pd.factorize(ids)
    assert (np.concatenate(numbers).tolist(), known.ids.to_pylist()) == (
        list(codes),
        list(distinct),
    )
