"""NonLinLoc's grids, each a `.hdr` of text and a `.buf` of numbers; and its velocity models."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxloc import limits
from jaxloc.earth.gridded.model import GridModel, cells
from jaxloc.earth.gridded.projections import MapProjection
from jaxloc.errors import InputError
from jaxloc.io.text.atomic import atomic_write
from jaxloc.io.text.decoding import FilePath, numbered_lines, read_utf8
from jaxloc.numerics.trees import Floats

SIGNATURE = r"\A\s*(\d+\s+){3}([-+.\deE]+\s+){6}[A-Z][A-Z\d_]+\s"

_TO_KM_S: dict[str, Callable[[Floats, float], Floats]] = {
    "VELOCITY": lambda value, _: value,
    "VELOCITY_METERS": lambda value, _: value / 1000,
    "SLOWNESS": lambda value, _: 1 / value,
    "SLOW_LEN": lambda value, step_km: step_km / value,
    "VEL2": lambda value, _: value**0.5,
    "SLOW2": lambda value, _: value**-0.5,
    "SLOW2_METERS": lambda value, _: value**-0.5 / 1000,
}
_MODEL_NAME = re.compile(r"(?P<root>.*)\.(?P<wave>[PS])\.mod\.hdr")
_PLAUSIBLE = 1e-12, 1e8
"""Every kind of grid lies between these, and numbers with their bytes swapped soon do not."""
_USUAL_FALSE_EASTING_M = 500_000
"""That of UTM."""


class Header(NamedTuple):
    """What a `.hdr` says."""

    path: Path
    shape: tuple[int, ...]
    first_km: tuple[float, ...]
    step_km: tuple[float, ...]
    kind: str
    dtype: str
    projection: MapProjection | None
    station_km: tuple[float, ...] | None

    @property
    def layout(self) -> tuple[object, ...]:
        """What is equal for grids on the same nodes."""
        return self.shape, self.first_km, self.step_km, self.projection

    def nodes_km(self, axis: int) -> Floats:
        return self.first_km[axis] + self.step_km[axis] * np.arange(self.shape[axis])

    def values(self) -> Floats:
        """The `.buf`, whose byte order is that in which its numbers make sense."""
        path, count = self.path.with_suffix(".buf"), math.prod(self.shape)
        limits.check(limits.MODEL_NODES, count, path)
        size = count * np.dtype(self.dtype).itemsize
        # Grid2Time gives a plane of times a second one beside it.
        sizes = (size, 2 * size) if self.kind == "TIME2D" else (size,)
        try:
            if (found := path.stat().st_size) not in sizes:
                raise InputError(f"has {found:,} bytes, where its header needs {size:,}", path)
            values = np.fromfile(path, self.dtype, count).reshape(self.shape)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", path) from None
        for ordered in (values, values.byteswap()):
            if ((ordered == 0) | ((ordered > _PLAUSIBLE[0]) & (ordered < _PLAUSIBLE[1]))).all():
                return ordered.astype(float)
        raise InputError(f"holds numbers that no {self.kind} grid can, in either byte order", path)


def read_header(path: FilePath) -> Header:
    """Raises `InputError` for a transform or a layout that is not read."""
    lines = [(number, line.split()) for number, line in numbered_lines(read_utf8(path)) if line]
    number, projection, station_km = 1, None, None
    try:
        number, words = lines[0]
        shape, lengths_km = tuple(map(int, words[:3])), tuple(map(float, words[3:9]))
        kind, dtype = words[9], "f8" if words[10:11] == ["DOUBLE"] else "f4"
        if min(shape) < 1 or not min(lengths_km[3:]) > 0:
            raise ValueError("counts and steps must be positive")
        for number, words in lines[1:]:  # noqa: B007
            if words[0] == "TRANSFORM":
                if len(words) % 2:
                    raise ValueError("TRANSFORM needs a kind, and then pairs of names and values")
                projection = _projection(words[1], dict(zip(words[2::2], words[3::2], strict=True)))
            elif words[0] == "CASCADING_GRID":
                raise ValueError("a cascading grid is not read; give a regular one")
            elif kind.startswith("TIME") and len(words) == 4:
                station_km = tuple(map(float, words[1:]))
    except (IndexError, KeyError, ValueError) as error:
        cause = error if isinstance(error, ValueError) else f"a field is missing ({error})"
        raise InputError(f"in this NonLinLoc header, {cause}", path, number) from None
    return Header(
        Path(path), shape, lengths_km[:3], lengths_km[3:], kind, dtype, projection, station_km
    )


def read_velocities(header: Header) -> GridModel:
    """From `ROOT.P.mod.hdr`, with `ROOT.S.mod.hdr` if that is beside it."""
    headers = [header]
    if named := _MODEL_NAME.fullmatch(header.path.name):
        p_path, s_path = (header.path.with_name(f"{named['root']}.{w}.mod.hdr") for w in "PS")
        headers = list(map(read_header, [p_path, s_path] if s_path.exists() else [p_path]))
    if headers[0].layout != headers[-1].layout:
        raise InputError(f"is not on the same grid as {headers[0].path}", headers[-1].path)
    if header.kind not in _TO_KM_S:
        raise InputError(f"a {header.kind} grid holds neither velocities nor times", header.path)
    if min(header.shape) <= 2:
        advice = "give the control file with its LAYER lines, or one of its .time.hdr files"
        raise InputError(f"this is the plane of a layered model; {advice}", header.path)
    with np.errstate(divide="ignore"):
        km_s = np.stack([_TO_KM_S[h.kind](h.values(), h.step_km[0]) for h in headers], -1)
    # A value is that of the cell after its node, so it belongs half a step on.
    axes_km = []
    for axis in range(3):
        corners_km = header.nodes_km(axis)
        middles_km = corners_km + header.step_km[axis] / 2
        axes_km.append(np.r_[corners_km[0], middles_km[:-1], corners_km[-1]])
        cell, share = cells(middles_km, axes_km[-1])
        share = share[:, None, None, None]
        km_s = np.moveaxis(km_s[cell] * (1 - share) + km_s[cell + 1] * share, 0, 2)
    try:
        return GridModel(*axes_km, *np.moveaxis(km_s, -1, 0), projection=header.projection)
    except InputError as error:
        raise InputError(str(error), header.path) from None


def write_velocities(
    km_s: Floats,
    first_km: Sequence[float],
    step_km: float,
    projection: MapProjection | None,
    path: FilePath,
) -> None:
    """Cubic cells, (x, y, z, 2), as the `SLOW_LEN` grids of P and S that Grid2Time takes."""
    named = _MODEL_NAME.fullmatch(Path(path).name)
    root = named["root"] if named else Path(path).stem
    numbers = [*km_s.shape[:3], *(f"{km:.6f}" for km in (*first_km, *[step_km] * 3))]
    text = f"{' '.join(map(str, numbers))} SLOW_LEN FLOAT\nTRANSFORM  {_transform(projection)}\n"
    with contextlib.ExitStack() as stack:
        for wave, own_km_s in zip("PS", np.moveaxis(km_s, -1, 0), strict=True):
            data = (step_km / own_km_s).astype(np.float32).tobytes()
            for suffix, content in (("hdr", text.encode()), ("buf", data)):
                target = Path(path).with_name(f"{root}.{wave}.mod.{suffix}")
                stack.enter_context(atomic_write(target)).write(content)


def _projection(kind: str, fields: dict[str, str]) -> MapProjection | None:
    if kind == "NONE":
        return None
    if kind == "GLOBAL":
        raise ValueError("the GLOBAL transform is not read; use a global model such as ak135")
    parallels = None
    if kind == "LAMBERT":
        parallels = float(fields["FirstStdParal"]), float(fields["SecondStdParal"])
    uses_easting = float(fields.get("UseFalseEasting", 0)) != 0
    return MapProjection(
        float(fields["LatOrig"]),
        float(fields["LongOrig"]),
        kind,
        float(fields["RotCW"]),
        fields.get("RefEllipsoid", "WGS-84"),
        parallels,
        float(fields.get("FalseEasting", _USUAL_FALSE_EASTING_M)) * uses_easting,
        float(fields.get("ScaleFactor", 1)),
    )


def _transform(projection: MapProjection | None) -> str:
    if projection is None:
        return "NONE"
    words = [projection.kind]
    if projection.kind not in ("SIMPLE", "SDC"):
        words.append(f"RefEllipsoid {projection.ellipsoid}")
    words.append(f"LatOrig {projection.latitude:f}  LongOrig {projection.longitude:f}")
    if projection.parallels is not None:
        words.append("FirstStdParal {:f}  SecondStdParal {:f}".format(*projection.parallels))
    words.append(f"RotCW {projection.rotation_deg:f}")
    if projection.kind == "TRANS_MERC":
        easting_m = round(projection.false_easting_m)
        words.append(f"UseFalseEasting {int(easting_m != 0)}  FalseEasting {easting_m}")
        words.append(f"ScaleFactor {projection.scale:f}")
    return "  ".join(words)
