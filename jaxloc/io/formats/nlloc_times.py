"""The time grids that NonLinLoc's Grid2Time has solved: `ROOT.PHASE.STATION.time.hdr`."""

import re
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from jaxloc import limits
from jaxloc.earth.geometry import Frame, Vector
from jaxloc.earth.gridded.lattice import Lattice, Ruler
from jaxloc.earth.gridded.model import UnsolvedModel, check_vp_vs
from jaxloc.earth.gridded.outline import Outline
from jaxloc.earth.gridded.times import Sites, TravelTimeGrids
from jaxloc.earth.layered.model import DEFAULT_VP_VS
from jaxloc.errors import InputError
from jaxloc.io.formats.nlloc_grids import Header, read_header
from jaxloc.numerics.trees import Floats, Mask

_NAME = re.compile(r"(?P<root>.*?)\.(?P<wave>[PS])\.(?P<station>.+)\.time\.hdr")
_AT_STATION_STEPS, _NEAR_STATION_STEPS = 0.25, 1.5
"""At a node so near its station, time over distance is rounding: it is taken from those around."""


class TimeGridFiles(UnsolvedModel):
    """All the time grids that share a folder and a root with one. They are read when needed."""

    header: Header = eqx.field(static=True)
    vp_vs: float | None = eqx.field(static=True)
    """If given, S times are this times the P times, whatever S grids there are."""

    def __check_init__(self) -> None:
        if not _NAME.fullmatch(self.header.path.name):
            raise InputError("a time grid must be named ROOT.P.STATION.time.hdr", self.header.path)
        check_vp_vs(self.vp_vs)
        if min(self.header.shape[self._is_plane :]) < 2:
            raise InputError(
                "a time grid needs two nodes or more along each axis", self.header.path
            )

    @property
    def outline(self) -> Outline:
        ends_km = [tuple(self.header.nodes_km(axis)[[0, -1]].tolist()) for axis in range(2)]
        if self._is_plane:  # It has no sides, but its frame is needed.
            ends_km = [(-1.0, 1.0)] * 2
        return Outline.of(self.header.projection, *zip(*ends_km, strict=True))

    @property
    def max_depth_km(self) -> float:
        return float(self.header.nodes_km(2)[-1])

    def read(self, listed: Sites, wanted: Mask) -> TravelTimeGrids:
        """The (sites, 2) grids that are wanted, for the places at which they were solved."""
        paths = self._paths()
        has_s = self.vp_vs is None and any(wave == "S" for wave, _ in paths)
        labels = np.unique(listed.label[wanted.any(1)]).tolist()
        found = {label: _spelling(label, {name for _, name in paths}) for label in labels}
        found = {label: name for label, name in found.items() if ("P", name) in paths}
        if not found:
            cause = "no station with picks has a P grid; the grids are of stations such as"
            raise InputError(f"{cause} {min(paths)[1]}", self.header.path)
        headers: list[Header] = []
        grid_of_wave = np.full((len(found), 2), -1)
        for row, name in enumerate(found.values()):
            for column, wave in enumerate("PS"[: 1 + has_s]):
                if (wave, name) in paths:
                    grid_of_wave[row, column if has_s else slice(None)] = len(headers)
                    headers.append(self._alike(paths[wave, name]))
        counts = (2 if self._is_plane else self.header.shape[0], *self.header.shape[1:])
        limits.check(limits.TIME_GRID_VALUES, len(headers) * int(np.prod(counts)), self.header.path)
        places_km = np.array([headers[grid].station_km for grid in grid_of_wave[:, 0]])
        position = self._position(*places_km.T[:2])
        sites = Sites(np.array(list(found), object), position, places_km[:, 2])
        rulers = zip(self.header.first_km, self.header.step_km, counts, strict=True)
        lattice = Lattice(*(Ruler(km, km + step * (n - 1), step, 0, n) for km, step, n in rulers))
        return TravelTimeGrids._of(
            self._slownesses(headers),
            grid_of_wave,
            sites,
            lattice,
            self,
            1.0 if has_s else self.vp_vs or DEFAULT_VP_VS,
            is_radial=self._is_plane,
        )

    @property
    def _is_plane(self) -> bool:
        """Of distance and depth, as for a layered model."""
        return self.header.kind == "TIME2D"

    def _paths(self) -> dict[tuple[str, str], Path]:
        """By wave and station."""
        root = _NAME.split(self.header.path.name)[1]
        named = ((_NAME.fullmatch(path.name), path) for path in self.header.path.parent.iterdir())
        return {(m["wave"], m["station"].upper()): p for m, p in named if m and m["root"] == root}

    def _alike(self, path: Path) -> Header:
        header = read_header(path)
        if header.layout != self.header.layout or header.kind != self.header.kind:
            raise InputError(f"is not on the same grid as {self.header.path}", path)
        if header.station_km is None:
            raise InputError("the header lacks the line with the station's x, y and z", path)
        return header

    def _position(self, x_km: Floats | float, y_km: Floats | float) -> Vector:
        projection = self.header.projection
        return self.frame.position(
            *(projection.geographic(x_km, y_km) if projection else (x_km, y_km))
        )

    def _slownesses(self, headers: list[Header]) -> Iterator[Floats]:
        """Times over true distances, so that they come back whatever the map's scale."""
        x_km, y_km, depth_km = map(self.header.nodes_km, range(3))
        nodes = self._position(*np.meshgrid(x_km, y_km, indexing="ij"))
        for header in headers:
            *map_km, own_km = np.array(header.station_km)
            with jax.enable_x64(True):
                across_km = (
                    y_km[None]
                    if self._is_plane
                    else np.asarray(_distance_km(self.frame, nodes, self._position(*map_km)))
                )
            length_km = np.hypot(across_km[..., None], depth_km - own_km)
            time_s = header.values()[: len(length_km)]
            step_km = max(header.step_km)
            is_near = length_km <= max(_NEAR_STATION_STEPS * step_km, 1.01 * length_km.min())
            near_s_per_km = time_s[is_near].sum() / length_km[is_near].sum()
            is_at = length_km < _AT_STATION_STEPS * step_km
            found = np.where(is_at, near_s_per_km, time_s / np.where(is_at, 1, length_km))
            yield found.repeat(1 + self._is_plane, 0)


@eqx.filter_jit
def _distance_km(frame: Frame, nodes: Vector, station: Vector) -> jax.Array:
    return frame.distance_km(nodes, station)


def _spelling(label: str, names: set[str]) -> str:
    """How the grids name the station `NET.STA` or `STA`, or nothing if they lack it."""
    network, _, station = label.upper().rpartition(".")
    exact = [label.upper(), f"{network}_{station}", f"{network}_{station}_--", station]
    with_location = sorted(name for name in names if name.split("_")[:2] == [network, station])
    return next((name for name in (*exact, *with_location) if name in names), "")
