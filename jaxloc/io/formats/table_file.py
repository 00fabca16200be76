"""The table file: a compressed NumPy archive with a format version and no pickle."""

import contextlib
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxloc.earth.spherical.splines import EXTRA_KNOTS, LIMITS_PER_CELL, DepthAxis
from jaxloc.earth.spherical.table import TravelTimeTable
from jaxloc.errors import InputError
from jaxloc.io.text.atomic import atomic_write
from jaxloc.numerics.trees import read_only

FORMAT_VERSION = 1
SUFFIX = ".npz"
MAX_TABLE_BYTES = 256 * 2**20
"""The most that a table may unpack to. A bundled one takes about 32 MB."""

_FLOAT_ARRAYS = (
    "surfaces",
    "detour_km",
    "windows_km",
    "ranges_km",
    "gaps_km",
    "rough_times_s",
    "ellipticity",
    "surface_velocity_km_s",
)


def write_table_file(table: TravelTimeTable, path: Path) -> None:
    """Write the file whole or not at all."""
    arrays = {name: getattr(table, name).astype(np.float32) for name in _FLOAT_ARRAYS}
    with contextlib.suppress(OSError):  # Writing then says what is wrong.
        path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        np.savez_compressed(
            file,
            allow_pickle=False,
            jaxloc_table_version=FORMAT_VERSION,
            phases=table.phases,
            discontinuities_km=np.array(table.discontinuities_km, float),
            boundaries_km=table.depths.boundaries_km,
            n_cells=table.depths.n_cells,
            candidates=table.candidates,
            **arrays,
        )


def read_table_file(path: Path) -> TravelTimeTable:
    """Read a file that `write_table_file` made. Its arrays are read-only."""
    try:
        table = _unpack(_read_arrays(path))
        _check_consistency(table)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the table: {error.strerror or error}", path) from error
    except _DAMAGE as error:
        raise InputError(f"not a jaxloc table, or a damaged one ({error})", path) from error
    return read_only(table)


_DAMAGE = (
    ValueError, LookupError, TypeError, EOFError, RuntimeError, MemoryError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
            raise InputError(f"the table unpacks to over {MAX_TABLE_BYTES // 2**20} MB", path)
    with np.load(path, allow_pickle=False) as archive:
        version = int(archive["jaxloc_table_version"])
        if version != FORMAT_VERSION:
            cause = f"the table has format {version} and this jaxloc reads format {FORMAT_VERSION}"
            raise InputError(f"{cause}; make it again with `jaxloc tables build`", path)
        return dict(archive)


def _unpack(arrays: dict[str, np.ndarray]) -> TravelTimeTable:
    depths = DepthAxis(arrays["boundaries_km"].astype(float), arrays["n_cells"].astype(np.int32))
    return TravelTimeTable(
        phases=tuple(map(str, arrays["phases"])),
        max_depth_km=float(depths.boundaries_km[-1]),
        discontinuities_km=tuple(map(float, arrays["discontinuities_km"])),
        depths=depths,
        candidates=arrays["candidates"].astype(np.uint8, copy=False),
        surfaces=arrays["surfaces"].astype(np.float32, copy=False),
        **{name: arrays[name].astype(float) for name in _FLOAT_ARRAYS if name != "surfaces"},
    )


def _check_consistency(table: TravelTimeTable) -> None:
    """JAX clamps a bad index without a word, so a table's parts must be seen to fit together."""
    n_phases, (n_surfaces, n_rows, n_columns) = len(table.phases), table.surfaces.shape
    fits = (
        n_rows == np.sum(table.depths.n_cells + EXTRA_KNOTS)
        and table.depths.boundaries_km.shape == (len(table.depths.n_cells) + 1,)
        and np.all(np.diff(table.depths.boundaries_km) > 0)
        and table.candidates.shape == (n_phases, n_rows, n_columns, 3)
        and table.candidates.max() < n_surfaces
        and table.windows_km.shape == (n_surfaces, n_rows * LIMITS_PER_CELL, 2)
        and table.ranges_km.shape == table.gaps_km.shape == (n_phases, n_rows * LIMITS_PER_CELL, 2)
        and table.detour_km.shape == table.surface_velocity_km_s.shape == (n_phases,)
        and (table.rough_times_s.ndim, table.ellipticity.ndim) == (3, 4)
        and len(table.rough_times_s) == len(table.ellipticity) == n_phases
        and all(np.isfinite(getattr(table, name)).all() for name in _FLOAT_ARRAYS)
    )
    if not fits:
        raise ValueError("its arrays do not fit together")
