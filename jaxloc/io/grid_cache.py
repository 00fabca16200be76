"""Solved travel-time grids kept on disk, one file for each sensor and wave.

A file is named by a digest of all that decides its values, the solver's source included. It is a
NumPy `.npz` of `version`, `key` (that digest) and `slowness_s_per_km`, the time over the distance.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxloc.batching.cache import FOLDER_VARIABLE, prune, user_cache_folder
from jaxloc.earth import gridded
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.gridded.solving import GridPlan
from jaxloc.errors import InputError
from jaxloc.io.text.atomic import atomic_write
from jaxloc.numerics.trees import Floats

VERSION = 1
MOST_BYTES = 4_000_000_000
"""Room for 2,500 grids of the usual size."""
_SUFFIX = ".npz"


class GridCache:
    """The entries for one plan's grids. One that is damaged, or cannot be kept, only costs time."""

    def __init__(self, model: GridModel, plan: GridPlan) -> None:
        self._model, self._plan, self._folder = model, plan, _folder()
        setting = _source_digest(), model.projection, model._nodes_km, plan.lattice, plan.splits
        by_wave = [
            hashlib.sha256(repr(setting).encode() + np.asarray(km_s, np.float32).tobytes()).digest()
            for km_s in np.moveaxis(np.asarray(model.velocities_km_s), -1, 0)
        ]
        places = np.c_[(*plan.sites.position, plan.sites.depth_km)]
        self._keys = [
            hashlib.sha256(by_wave[wave] + places[site].tobytes()).hexdigest()
            for site, wave in plan.grids
        ]

    @property
    def n_missing(self) -> int:
        return len(self._missing)

    def grids(self) -> Iterator[tuple[Floats, bool]]:
        """Every grid in turn, and whether it had to be solved."""
        fresh = self._plan.solve(self._model, sorted(self._missing))
        for number, key in enumerate(self._keys):
            if number in self._missing:
                grid = next(fresh)
            elif (kept := read_entry(self._path(key), key)) is not None:
                yield kept, False
                continue
            else:
                [grid] = self._plan.solve(self._model, [number])
            self._store(key, grid)
            yield grid, True
        if self._folder is not None and self._missing:
            with contextlib.suppress(OSError):
                prune(self._folder, _SUFFIX, MOST_BYTES)

    @functools.cached_property
    def _missing(self) -> set[int]:
        def is_kept(key: str) -> bool:
            return self._folder is not None and self._path(key).exists()

        return {number for number, key in enumerate(self._keys) if not is_kept(key)}

    def _path(self, key: str) -> Path:
        return Path(self._folder or "", key + _SUFFIX)

    def _store(self, key: str, grid: Floats) -> None:
        if self._folder is not None:
            with contextlib.suppress(InputError), atomic_write(self._path(key)) as file:
                np.savez(file, version=VERSION, key=key, slowness_s_per_km=grid)


def read_entry(path: Path, key: str) -> Floats | None:
    """None if the entry is absent, damaged, of another version or under another key."""
    try:
        with path.open("rb") as file, np.load(file) as entry:
            if entry["version"] != VERSION or entry["key"] != key:
                return None
            grid: Floats = entry["slowness_s_per_km"]
    except Exception:  # Whatever went wrong, solving again mends it.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The least recently used go first.
    return grid


def _folder() -> Path | None:
    """Beside the compiled kernels, and off when they are."""
    named = os.environ.get(FOLDER_VARIABLE)
    parent = Path(named) if named else user_cache_folder()
    if named in ("", "off") or parent is None:
        return None
    try:
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        (parent / "grids").mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return None
    return parent / "grids"


@functools.cache
def _source_digest() -> str:
    paths = sorted(Path(gridded.__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
