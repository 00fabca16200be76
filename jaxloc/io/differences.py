"""Differential times from files and DataFrames, with the format recognised by its content."""

import dataclasses
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxloc.bulletin.differences import Differences, Kind
from jaxloc.bulletin.picks import NO_TIME
from jaxloc.errors import InputError
from jaxloc.io import dispatch
from jaxloc.io.codes import sensor_codes
from jaxloc.io.formats import hypodd_pairs
from jaxloc.io.text import units
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.delimited import parse_table, read_table
from jaxloc.io.text.headings import ColumnSpec, Schema
from jaxloc.numerics.trees import Floats

_Source: TypeAlias = FilePath | pd.DataFrame

_COLUMNS = Schema(
    "differences",
    (
        *(
            ColumnSpec(f"event_{n}", (f"event_id_{n}", f"evid_{n}", f"id_{n}"), required=True)
            for n in (1, 2)
        ),
        ColumnSpec("network", ("net",)),
        ColumnSpec("station", ("sta", "station_id"), required=True),
        ColumnSpec("location", ("loc",)),
        ColumnSpec("phase", ("phase_type", "phase_name"), required=True),
        *(ColumnSpec(f"time_{n}", required=True, units=units.INSTANT) for n in (1, 2)),
        ColumnSpec("sigma_s", ("time_sigma",), units=units.S, resembles="err|sigma|uncert"),
        ColumnSpec("correlation", ("cc", "coefficient"), resembles="corr|coef|weight|^cc"),
    ),
)
_USUAL_CORRELATION, _BEST_CORRELATION = 0.8, 0.99
"""The first has the default sigma. Beyond the second, other errors than the noise prevail."""
_GREATEST_CORRELATION = 1.001
"""Interpolating a peak may take it just beyond 1."""


def read_differences(
    sources: _Source | list[_Source] | tuple[_Source, ...] | None, reverse_sign: bool = False
) -> list[Differences]:
    """Of a path or a DataFrame, or a list of these. `reverse_sign` applies to each `dt.cc`."""
    sources = sources if isinstance(sources, list | tuple) else [] if sources is None else [sources]
    files = [_read_one(source) for source in sources]
    if not reverse_sign:
        return files
    if not any(map(_is_dt_cc, files)):
        raise InputError("reverse_sign (--reverse-sign) is for a dt.cc, and none was given")
    return [dataclasses.replace(f, later_us=-f.later_us) if _is_dt_cc(f) else f for f in files]


def remedy_for_sign(file: Differences, reverse_sign: bool) -> str:
    """What to do about a file whose sign seems reversed."""
    if not _is_dt_cc(file):
        return "check that the first time belongs to the first event"
    if reverse_sign:
        return "leave out --reverse-sign (`reverse_sign`)"
    return "if it holds T2 - T1, as GrowClust's may, give --reverse-sign (`reverse_sign`)"


def _is_dt_cc(file: Differences) -> bool:
    return file.kind is Kind.CORRELATION and file.counts_from_origins


def _read_one(source: _Source) -> Differences:
    if isinstance(source, pd.DataFrame):
        return _from_table(read_table(source, _COLUMNS, what="differences"))
    file = dispatch.InputFile.open(source)
    if re.search(hypodd_pairs.SIGNATURE, file.opening):
        return hypodd_pairs.read_differences(file.data, source)
    named = file.columns_named(_COLUMNS)
    if not {"station", "phase"} <= named:
        dispatch.refuse_if_recognised(file, "differences")
    if not named:
        formats = "CSV with a header, or hypoDD's dt.cc or dt.ct"
        raise InputError(f"not a file of differential times; expected {formats}", source, 1)
    return _from_table(parse_table(file.data, source, _COLUMNS))


def _from_table(table: CellTable) -> Differences:
    table.require_rows("differences")
    times_us = {name: table.times_us(name) for name in ("time_1", "time_2")}
    for name, time_us in times_us.items():
        table.reject(time_us == NO_TIME, name, "is not given")
    sigma_s = table.numbers("sigma_s", low=0, finite=False)
    table.reject(sigma_s == 0, "sigma_s", "is not positive; leave it empty for the default")
    # A negative peak is a reversed polarity, and as sharp as a positive one.
    peak = np.abs(table.numbers("correlation", -_GREATEST_CORRELATION, _GREATEST_CORRELATION))
    peak = np.minimum(np.nan_to_num(peak, nan=_USUAL_CORRELATION), _BEST_CORRELATION)
    table.labels("station", required=True)
    return Differences(
        str(table.source),
        Kind.CORRELATION,
        table.labels("event_1", required=True),
        table.labels("event_2", required=True),
        *sensor_codes(table),
        table.labels("phase", required=True),
        times_us["time_1"] - times_us["time_2"],
        counts_from_origins=False,
        sigma_s=sigma_s,
        weight=_sharpness(peak) / _sharpness(_USUAL_CORRELATION),
        fate=np.zeros(len(table), np.int8),
    )


def _sharpness(correlation: Floats | float) -> Floats:
    """The ratio of what two waveforms share to what they do not, by which a delay's error falls."""
    return correlation / np.sqrt(1 - correlation**2)
