"""Layered models in files: tables, Hypoinverse's .crh and NonLinLoc's LAYER statements."""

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
from jaxloc.io.text import units
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, read_utf8, warn
from jaxloc.io.text.delimited import parse_table, read_table
from jaxloc.io.text.header import find_header
from jaxloc.io.text.headings import ColumnSpec, Schema, heading_key
from jaxloc.io.text.memo import remembering_last


def _gradient(v: str) -> ColumnSpec:
    aliases = (f"{v}_grad", f"d{v}_dz", f"grad_{v}", f"gradient_{v}")
    return ColumnSpec(
        f"{v}_gradient", aliases + ("gradient", "grad") * (v == "vp"), units=units.PER_S
    )


VELOCITY_COLUMNS = (
    ColumnSpec(
        "vp_km_s", ("p_velocity", "velocity", "p_vel", "vel_p"), required=True, units=units.KM_S
    ),
    ColumnSpec(
        "vs_km_s",
        ("s_velocity", "s_vel", "vel_s"),
        units=units.KM_S,
        resembles="^vs(?!grad)|^s(wave|vel|speed)|shear|^beta|poisson",
    ),
    ColumnSpec("vp_vs", ("vp_vs_ratio", "vp_over_vs", "ratio")),
)
_COLUMNS = Schema(
    "model",
    (
        ColumnSpec("top_km", ("depth_top", "top_depth", "layer_top", "depth", "z"), units=units.KM),
        ColumnSpec("node_km", ("node_depth",), units=units.KM, needs_unit=True, unless=("top_km",)),
        ColumnSpec("thickness_km", units=units.KM, unless=("top_km", "node_km")),
        *VELOCITY_COLUMNS,
        _gradient("vp"),
        _gradient("vs"),
    ),
    unread=(("grad|bot(tom)?v|v[ps]bot", "name gradients vp_gradient and vs_gradient, in 1/s"),),
)
_FORMATS = (
    "a table with the columns top_km and vp_km_s, rows of depth, Vp and Vs, Hypoinverse .crh, "
    "NonLinLoc LAYER, VELEST .mod or STATION0.HYP"
)
_BARE_ROW = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?([\s,;]+|$)){3}", re.I)
_UNLIKELY = ((100.0, 7.0), (25.0, 4.5))
"""No layer that begins below this depth in km is as slow as this Vp in km/s."""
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


def read_profile(source: FilePath | pd.DataFrame, data: bytes | None = None) -> Profile:
    """The layers of a DataFrame, or of a file whose format is told from its content, `data`."""
    if isinstance(source, pd.DataFrame):
        return _from_table(read_table(source, _COLUMNS, what="model"))
    data = data or read_utf8(source)
    lines = data.decode().split("\n")
    if any(re.match(r"\s*LAYER\s+[-+.\d]", line) for line in lines):
        return _read_nonlinloc(lines, source)
    if Path(source).suffix.lower() != ".crh" and not _resembles_crh(lines):
        header = find_header(lines, _COLUMNS)
        if len(header.names) < 2 and (table := _bare_table(lines, source)) is not None:
            return _from_table(table)
        # A word or two of a title, or of another program's file, make no header.
        if len(header.names) < 2 and not (header.names and header.delimiter != " "):
            raise InputError(f"is not a layered model in a known format ({_FORMATS})", source)
        return _from_table(parse_table(data, source, _COLUMNS))
    if re.search(r"\b(vs|s[- ](wave|model|velocit))", lines[0], re.IGNORECASE):
        warn("the title speaks of S, but these are taken as P velocities; give P.crh,S.crh", source)
    return _read_crh(lines, source)


def read_crh_pair(p_path: FilePath, s_path: FilePath) -> Profile:
    """Hypoinverse's separate P and S models as one, with the interfaces of both."""
    p, s = (_read_crh(read_utf8(path).decode().split("\n"), path) for path in (p_path, s_path))
    both = merged_profiles(p, s)
    if (both.vs_km_s >= both.vp_km_s).any():
        raise InputError(f"is not slower than {p_path} throughout; name the P model first", s_path)
    return both


def merged_profiles(p: Profile, s: Profile) -> Profile:
    """One model from two that each have their velocities in the place of P."""
    top_km = np.union1d(p.top_km, s.top_km)
    vp_km_s, vs_km_s = (
        one.vp_km_s[np.searchsorted(one.top_km[1:], top_km, side="right")] for one in (p, s)
    )
    return Profile(top_km, vp_km_s, vs_km_s)


def _bare_table(lines: list[str], path: FilePath) -> CellTable | None:
    """Rows of depth, Vp, Vs and perhaps more, with no header; None for any other text."""
    stripped = ((number, line.partition("#")[0].strip()) for number, line in enumerate(lines, 1))
    rows = [(number, line) for number, line in stripped if line]
    if not rows or not _BARE_ROW.match(rows[0][1]):
        return None
    separator = ";" if ";" in rows[0][1] else r",?\s+" if len(rows[0][1].split()) > 2 else ","
    cells = [(number, re.split(separator, line)) for number, line in rows]
    table = CellTable.from_rows(("top_km", "vp_km_s", "vs_km_s"), cells, path)
    table.headings = {"top_km": "depth", "vp_km_s": "Vp", "vs_km_s": "Vs"}
    vp_km_s, third = (table.numbers(name, required=True) for name in ("vp_km_s", "vs_km_s"))
    if ((third > 1.4) & (third < 2.3)).all() and (vp_km_s > 3 * third).any():
        raise table.error(0, "the third column looks like Vp/Vs; add the header: depth vp vp/vs")
    return table


@remembering_last
def _from_table(table: CellTable) -> Profile:
    """Layers from their tops or thicknesses, with or without gradients; or from nodes."""
    _check_count(table)
    if "thickness_km" in table:
        thickness_km = table.head(len(table) - 1).numbers("thickness_km", low=0, required=True)
        top_km = np.r_[0, np.cumsum(thickness_km)]
    else:
        table.require(name := "node_km" if "node_km" in table else "top_km")
        top_km = table.numbers(name, required=True)
    vp_km_s = read_velocities_km_s(table, "vp_km_s", required=True)
    vs_km_s = read_velocities_km_s(table, "vs_km_s", required=False)
    if not vs_km_s.any():  # GrowClust's way of leaving S to a ratio.
        table.warn(0, "every S velocity is 0, so S follows from Vp/Vs; set that with --vp-vs")
        vs_km_s = np.full_like(vs_km_s, np.nan)
    if "vp_vs" in table:
        ratio = table.numbers("vp_vs")
        table.reject(ratio <= 1, "vp_vs", "is not above 1")
        vs_km_s = np.where(np.isnan(vs_km_s), vp_km_s / ratio, vs_km_s)
    profile = Profile(top_km, vp_km_s, vs_km_s)
    _warn_of_metres(profile, table)
    if "vp_gradient" in table or "vs_gradient" in table:
        return _with_gradients(_valid(profile, table), table)
    if "node_km" in table or _are_nodes(profile, table):
        return _between_nodes(profile, table)
    _warn_of_nodes(profile, table)
    return _valid(profile, table)


def read_velocities_km_s(table: CellTable, name: str, required: bool) -> Numbers:
    values = table.numbers(name, required=required)
    if table.is_bare(name) and (fast := values > 100).any():
        row, wave = int(fast.argmax()), name[1].upper()
        advice = f"for m/s, give {table.remedy(name, f'{name[:2]}_m_s')}"
        raise table.error(row, f"the {wave} velocity, {values[row]:g}, is not in km/s; {advice}")
    return values


def _warn_of_metres(profile: Profile, table: CellTable) -> None:
    top_km, vp_km_s, _ = profile
    for deepest_km, slowest_km_s in _UNLIKELY:
        if (unlikely := (top_km > deepest_km) & (vp_km_s < slowest_km_s)).any():
            row = int(unlikely.argmax())
            name = next(n for n in ("node", "top", "thickness") if f"{n}_km" in table)
            advice = f"give {table.remedy(f'{name}_km', f'{name}_m')}"
            table.warn(
                row,
                f"{top_km[row]:g} km is an unlikely top for a layer of {vp_km_s[row]:g} km/s; if "
                f"these are metres, {advice if table.kind else 'add the header: depth_m vp vs'}",
            )
            return


def _with_gradients(profile: Profile, table: CellTable) -> Profile:
    vp_per_s, vs_per_s = np.nan_to_num(table.numbers("vp_gradient")), table.numbers("vs_gradient")
    # Without a gradient of its own, S keeps its ratio to P.
    in_step = np.nan_to_num(vp_per_s * profile.vs_km_s / profile.vp_km_s)
    gradients = np.stack([vp_per_s, np.where(np.isnan(vs_per_s), in_step, vs_per_s)], 1)
    if gradients[-1].any():
        raise table.error(len(table) - 1, "this gradient has no end; add a layer beneath it")
    return _thin_layers(profile, gradients, np.r_[profile.top_km[1:], profile.top_km[-1]], table)


def _are_nodes(profile: Profile, table: CellTable) -> bool:
    """A depth with two velocities is a jump between stretches that vary linearly."""
    is_depth = heading_key(table.headings.get("top_km", "")).startswith(("depth", "z"))
    return is_depth and bool(
        ((np.diff(profile.top_km) == 0) & (np.diff(profile.vp_km_s) != 0)).any()
    )


def _warn_of_nodes(profile: Profile, table: CellTable) -> None:
    """QuakeMigrate's models have just these headings, and begin above the stations."""
    is_theirs = table.headings == {"top_km": "Depth", "vp_km_s": "Vp", "vs_km_s": "Vs"}
    if is_theirs and table.is_bare("top_km") and profile.top_km[0] < 0 and len(table) > 1:
        cause = "each Depth is taken as a layer's top, but QuakeMigrate interpolates between them"
        nodes, tops = (table.remedy("top_km", meant) for meant in ("node_km", "top_km"))
        table.warn(None, f"{cause}; to do so give {nodes}, or else {tops}")


def _between_nodes(nodes: Profile, table: CellTable) -> Profile:
    thickness_km = np.diff(nodes.top_km)
    rows = np.flatnonzero(np.r_[thickness_km != 0, True])
    table = table.take(rows)
    profile = _valid(Profile(*(column[rows] for column in nodes)), table)
    changes = np.diff(np.c_[nodes.vp_km_s, nodes.vs_km_s], axis=0)[rows[:-1]]
    gradients = np.r_[np.nan_to_num(changes) / thickness_km[rows[:-1], None], [[0, 0]]]
    return _thin_layers(profile, gradients, np.r_[profile.top_km[1:], profile.top_km[-1]], table)


def checked_profile(table: CellTable, vs_km_s: Numbers | None = None) -> Profile:
    """The layers of a format that fixes its columns."""
    _check_count(table)
    profile = Profile(
        table.numbers("top_km", required=True),
        table.numbers("vp_km_s", required=True),
        table.numbers("vs_km_s") if vs_km_s is None else vs_km_s,
    )
    return _valid(profile, table)


def _check_count(table: CellTable) -> None:
    if not 1 <= len(table) <= MAX_LAYERS:
        raise InputError(f"has {len(table)} layers; 1 to {MAX_LAYERS} are possible", table.source)


def _valid(profile: Profile, table: CellTable) -> Profile:
    """A table's layers, with any fault traced to its line."""
    above_km = -math.inf
    for row, (top_km, vp, vs) in enumerate(np.transpose(profile).tolist()):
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
    return checked_profile(CellTable.from_rows(("vp_km_s", "top_km"), rows, path))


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
    profile = checked_profile(table, vs_km_s if vs_km_s.any() else np.full_like(vs_km_s, np.nan))
    for number, values in statements.get("LOCMETH", []):
        if len(values) > 5 and re.fullmatch(r"[1-9]\.\d*", values[5]):
            advice = f"to follow LOCMETH and not the LAYER lines, set --vp-vs {values[5]}"
            warn(f"NonLinLoc would take S times from a ratio; {advice}", path, number)

    gradients = np.stack([table.numbers(f"{v}_gradient", required=True) for v in ("vp", "vs")], 1)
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
    if not gradients.any():
        return profile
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
    table.warn(None, f"gradients are approximated by {len(steps)} constant layers")
    return Profile(*np.array(steps).T)


def _equal_ratio_shares(top_km_s: Numbers, base_km_s: Numbers) -> Numbers:
    """Shares of a layer's thickness, from 0 to 1, at which to cut the steeper of its gradients."""
    ratios = base_km_s / top_km_s
    ratio = ratios[np.nanargmax(np.abs(np.log(ratios)))]
    count = math.ceil(abs(math.log(ratio)) / _GRADIENT_STEP)
    if count <= 1:
        return np.array([0.0, 1.0])
    return (np.geomspace(1, ratio, count + 1) - 1) / (ratio - 1)
