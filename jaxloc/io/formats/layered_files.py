"""Layered models in files: jaxloc's CSV, Hypoinverse's .crh and NonLinLoc's LAYER statements."""

import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.earth.layered.model import MAX_LAYERS, layer_fault
from jaxloc.errors import InputError
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, read_utf8, warn
from jaxloc.io.text.delimited import ColumnSpec, parse_table, read_table

_COLUMNS = (
    ColumnSpec(
        "top_km", ("top", "depth_top_km", "top_depth_km", "depth_km", "depth"), required=True
    ),
    ColumnSpec("vp_km_s", ("vp", "p_velocity", "velocity_km_s", "velocity"), required=True),
    ColumnSpec("vs_km_s", ("vs", "s_velocity")),
)
_LAYER_FIELDS = ("top_km", "vp_km_s", "vp_gradient", "vs_km_s", "vs_gradient")
_LATERAL_STATEMENTS = ("VERTEX", "EDGE", "POLYGON2", "POLYGON3", "SOLID", "VGINP")
_GRADIENT_STEP = 0.01
"""The greatest relative change of velocity from one thin layer to the next."""

Numbers = NDArray[np.float64]


class Profile(NamedTuple):
    """Velocity against depth, as a file gives it. S is NaN where the file has none."""

    top_km: Numbers
    vp_km_s: Numbers
    vs_km_s: Numbers


def read_profile(source: FilePath | pd.DataFrame) -> Profile:
    """The layers of a DataFrame, or of a file whose format is told from its content."""
    if isinstance(source, pd.DataFrame):
        return _checked(read_table(source, _COLUMNS, what="model"))
    data = read_utf8(source)
    lines = data.decode().split("\n")
    if any(re.match(r"\s*LAYER\s+[-+.\d]", line) for line in lines):
        return _read_nonlinloc(lines, source)
    if Path(source).suffix.lower() != ".crh" and not _resembles_crh(lines):
        words = set(re.findall("[a-z]+", "\n".join(lines).lower()))
        if not words & {key for column in _COLUMNS for key in column.keys}:
            formats = "CSV with the columns top_km and vp_km_s, Hypoinverse .crh or NonLinLoc LAYER"
            raise InputError(f"is not a layered model in a known format ({formats})", source)
        return _checked(parse_table(data, source, _COLUMNS))
    if re.search(r"\b(vs|s[- ](wave|model|velocit))", lines[0], re.IGNORECASE):
        warn("the title speaks of S, but these are taken as P velocities; give P.crh,S.crh", source)
    return _read_crh(lines, source)


def read_crh_pair(p_path: FilePath, s_path: FilePath) -> Profile:
    """Hypoinverse's separate P and S models as one, with the interfaces of both."""
    p, s = (_read_crh(read_utf8(path).decode().split("\n"), path) for path in (p_path, s_path))
    top_km = np.union1d(p.top_km, s.top_km)
    vp_km_s, vs_km_s = (
        one.vp_km_s[np.searchsorted(one.top_km[1:], top_km, side="right")] for one in (p, s)
    )
    if (vs_km_s >= vp_km_s).any():
        raise InputError(f"is not slower than {p_path} throughout; name the P model first", s_path)
    return Profile(top_km, vp_km_s, vs_km_s)


def _checked(table: CellTable, vs_km_s: Numbers | None = None) -> Profile:
    """A table's layers, with any fault traced to its line."""
    if not 1 <= len(table) <= MAX_LAYERS:
        raise InputError(f"has {len(table)} layers; 1 to {MAX_LAYERS} are possible", table.source)
    profile = Profile(
        table.numbers("top_km", required=True),
        table.numbers("vp_km_s", required=True),
        table.numbers("vs_km_s") if vs_km_s is None else vs_km_s,
    )
    above_km = -math.inf
    for row, (top_km, vp, vs) in enumerate(zip(*profile, strict=True)):
        if fault := layer_fault(top_km, vp, None if math.isnan(vs) else vs, above_km):
            raise table.error(row, fault)
        above_km = top_km
    return profile


def _resembles_crh(lines: list[str]) -> bool:
    """A title, then a velocity at depth 0."""
    first_row = next((line for line in lines[1:] if line.strip()), "")
    return re.fullmatch(r"\s*\d*\.\d+\s+(0+\.?|\.)0*\s*", first_row) is not None


def _read_crh(lines: list[str], path: FilePath) -> Profile:
    if re.fullmatch(r"\s*\d*\.\d+\s+[-.\d]+\s*", lines[0]):
        raise InputError("a Hypoinverse model begins with a title, not with a layer", path, 1)
    numbered = enumerate(lines[1:], start=2)
    rows = [(number, _crh_cells(line)) for number, line in numbered if line.strip()]
    return _checked(CellTable.from_rows(("vp_km_s", "top_km"), rows, path))


def _crh_cells(line: str) -> list[str]:
    """Fortran's 2F5.2, whose fields may touch or lack the point, or two numbers apart."""
    words = line.split()
    if len(words) > 1 and words[0].count(".") == 1:
        return words
    fields = (line[:5].strip(), line[5:10].strip())
    return [f"{int(field) / 100}" if field.isdecimal() else field for field in fields]


def _read_nonlinloc(lines: list[str], path: FilePath) -> Profile:
    statements: dict[str, list[tuple[int, list[str]]]] = {}
    for number, line in enumerate(lines, start=1):
        keyword, *values = line.split("#")[0].split() or [""]
        if keyword in _LATERAL_STATEMENTS:
            raise InputError(f"{keyword} describes a model that is not flat layers", path, number)
        statements.setdefault(keyword, []).append((number, values))

    table = CellTable.from_rows(_LAYER_FIELDS, statements["LAYER"], path)
    vs_km_s = table.numbers("vs_km_s", required=True)
    # A run that uses P alone often has zeros for S.
    profile = _checked(table, vs_km_s if vs_km_s.any() else np.full_like(vs_km_s, np.nan))
    for number, values in statements.get("LOCMETH", []):
        if len(values) > 5 and re.fullmatch(r"[1-9]\.\d*", values[5]):
            advice = f"to follow LOCMETH and not the LAYER lines, set --vp-vs {values[5]}"
            warn(f"NonLinLoc would take S times from a ratio; {advice}", path, number)

    gradients = np.stack([table.numbers(f"{v}_gradient", required=True) for v in ("vp", "vs")], 1)
    if not gradients.any():
        return profile
    floor_km = profile.top_km[-1]
    if gradients[-1].any():
        floor_km = _grid_floor_km(statements.get("VGGRID", []), path)
        if not floor_km > profile.top_km[-1]:
            raise table.error(len(table) - 1, "this gradient has no end; add a LAYER beneath it")
    return _thin_layers(profile, gradients, np.append(profile.top_km[1:], floor_km), table)


def _grid_floor_km(grids: list[tuple[int, list[str]]], path: FilePath) -> float:
    """The greatest depth of the velocity grid, or NaN without one."""
    if not grids:
        return math.nan
    names = ("xNum", "yNum", "zNum", "xOrig", "yOrig", "zOrig", "dx", "dy", "dz")
    grid = CellTable.from_rows(names, grids, path)
    count, top_km, step_km = (grid.numbers(name)[-1] for name in ("zNum", "zOrig", "dz"))
    return top_km + (count - 1) * step_km


def _thin_layers(
    profile: Profile, gradients: Numbers, base_km: Numbers, table: CellTable
) -> Profile:
    """Each gradient as a staircase, whose steps have the velocity of their middle."""
    steps = []
    for row, (top_km, *top_km_s) in enumerate(zip(*profile, strict=True)):
        thickness_km = base_km[row] - top_km
        vp, vs = base_km_s = top_km_s + gradients[row] * thickness_km
        if fault := layer_fault(top_km, vp, None if math.isnan(vs) else vs, -math.inf):
            raise table.error(row, f"at the base of this layer {fault}")
        shares = _equal_ratio_shares(np.array(top_km_s), base_km_s)
        for upper_km, lower_km in itertools.pairwise(shares * thickness_km):
            middle_km_s = top_km_s + gradients[row] * (upper_km + lower_km) / 2
            steps.append((top_km + upper_km, *middle_km_s))
    if len(steps) > MAX_LAYERS:
        cause = f"its gradients need {len(steps)} constant layers; {MAX_LAYERS} are possible"
        raise InputError(cause, table.source)
    warn(f"gradients are approximated by {len(steps)} constant layers", table.source)
    return Profile(*np.array(steps).T)


def _equal_ratio_shares(top_km_s: Numbers, base_km_s: Numbers) -> Numbers:
    """Shares of a layer's thickness, from 0 to 1, at which to cut the steeper of its gradients."""
    ratios = base_km_s / top_km_s
    ratio = ratios[np.nanargmax(np.abs(np.log(ratios)))]
    count = math.ceil(abs(math.log(ratio)) / _GRADIENT_STEP)
    if count <= 1:
        return np.array([0.0, 1.0])
    return (np.geomspace(1, ratio, count + 1) - 1) / (ratio - 1)
