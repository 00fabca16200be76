"""Find a table by name or path, building and caching it if need be."""

import contextlib
import functools
import hashlib
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxloc.batching.cache import user_cache_folder
from jaxloc.earth.model import BUNDLED_MODELS
from jaxloc.earth.phases import PHASES
from jaxloc.earth.spherical.model import GlobalModel
from jaxloc.earth.spherical.table import TravelTimeTable
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.formats.table_file import (
    FORMAT_VERSION,
    SUFFIX,
    read_table_file,
    write_table_file,
)
from jaxloc.io.formats.taup import VELOCITY_SUFFIXES, VelocityProfile, read_taup_profile
from jaxloc.numerics.trees import read_only

if TYPE_CHECKING:
    from obspy.taup.tau_model import TauModel


def bundled_folder() -> Path:
    """Inside the package when it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "_tables" if (package / "_tables").is_dir() else package.parent / "tables"


def cache_folder() -> Path | None:
    """Where tables built from velocity files are kept, or None if the user has no home."""
    folder = user_cache_folder()
    return None if folder is None else folder / "tables"


def load_table(name_or_path: str | Path) -> TravelTimeTable:
    """The table of a bundled model, a table file or a velocity file."""
    path = table_path(name_or_path) if _is_bundled(name_or_path) else Path(name_or_path)
    status = _status(path)
    return _load_once(path.absolute(), (status.st_mtime_ns, status.st_size))


def load_tau_model(name_or_path: str | Path) -> "TauModel":
    """TauP's form of a bundled model or a velocity file."""
    if not _is_bundled(name_or_path):
        return _profile(name_or_path).tau_model()
    from obspy import taup

    # By its full path, for TauP would prefer a file of that name in the working folder.
    folder = Path(taup.__file__).parent / "data"
    return taup.TauPyModel(str(folder / f"{str(name_or_path).lower()}.npz")).model


def table_path(name_or_path: str | Path) -> Path:
    """Where the table of a bundled model or a velocity file is kept.

    The latter is named by the model's numbers, so an edited file is built again and a copy is not.
    The phases count too, so that a table from before some were added is built again.
    """
    if _is_bundled(name_or_path):
        return bundled_folder() / f"{str(name_or_path).lower()}{SUFFIX}"
    profile = _profile(name_or_path)
    if (folder := cache_folder()) is None:
        advice = "set XDG_CACHE_HOME, or use `jaxloc tables build --output`"
        raise InputError(f"there is no home folder to keep its table in; {advice}", name_or_path)
    numbers = np.append(profile.rows, profile.moho_km).tobytes()
    digest = hashlib.sha256(numbers + " ".join(PHASES).encode()).hexdigest()
    return folder / f"{digest[:20]}-v{FORMAT_VERSION}{SUFFIX}"


def show_progress(phases: Sequence[str], description: str = "Building tables") -> Iterable[str]:
    """Draw a bar on standard error while the phases are worked through."""
    from rich import console, progress

    return progress.track(phases, description, console=console.Console(stderr=True))


def _is_bundled(name_or_path: str | Path) -> bool:
    return isinstance(name_or_path, str) and name_or_path.lower() in BUNDLED_MODELS


def _profile(path: str | Path) -> VelocityProfile:
    _status(Path(path))
    return read_taup_profile(Path(path))


def _status(path: Path) -> os.stat_result:
    try:
        return path.stat()
    except (OSError, ValueError):
        cause = f"no such file, and the built-in models are {' and '.join(BUNDLED_MODELS)}"
        raise InputError(cause, path) from None


@functools.lru_cache(maxsize=4)
def _load_once(path: Path, _stamp: tuple[int, int]) -> TravelTimeTable:
    if path.suffix.lower() not in VELOCITY_SUFFIXES:
        return read_table_file(path)
    with contextlib.suppress(InputError):  # Not built yet, or damaged since.
        return read_table_file(table_path(path))

    from jaxloc.earth.spherical.build import builder

    table = builder.build_table(load_tau_model(path), progress=show_progress)
    try:
        write_table_file(table, cached := table_path(path))
    except InputError as error:
        warnings.warn(f"{error}; it will be built again next time", InputWarning, stacklevel=2)
        return table
    # Read back, so that the first run has the file's rounding, as every later one will.
    return read_table_file(cached)


def model_of_table(
    table: TravelTimeTable, name: str, ellipticity: bool, elevation: bool
) -> GlobalModel:
    """A model whose arrays are read-only, so that one copy on a device can serve every run."""
    return read_only(
        GlobalModel.from_table(table, name, ellipticity=ellipticity, elevation=elevation)
    )


def load_global_model(
    name_or_path: str | Path, *, ellipticity: bool = True, elevation: bool = True
) -> GlobalModel:
    """Load `ak135`, `iasp91`, a table file, or a TauP velocity file (.tvel or .nd).

    A velocity file is tabulated on first use and kept in the user's cache.
    """
    return model_of_table(load_table(name_or_path), Path(name_or_path).stem, ellipticity, elevation)
