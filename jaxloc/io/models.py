"""From what `--model` names to a forward model, and from a layered model back to a file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxloc.catalogue.options import check_numbers
from jaxloc.earth.geometry import Cartesian, Geographic
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.layered.model import DEFAULT_VP_VS, LayeredModel
from jaxloc.earth.model import BUNDLED_MODELS, ForwardModel
from jaxloc.errors import InputError
from jaxloc.io import dispatch
from jaxloc.io.formats import seed, simul
from jaxloc.io.formats.layered_files import Profile, read_crh_pair, read_profile
from jaxloc.io.grid_models import read_binary_model, read_text_model
from jaxloc.io.text.atomic import atomic_write
from jaxloc.io.text.decoding import FilePath, warn

_GLOBAL_SUFFIXES = (".npz", ".tvel", ".nd")


def load_model(
    model: ForwardModel | FilePath | pd.DataFrame,
    *,
    vp_vs: float | None = None,
    ellipticity: bool = True,
    elevation: bool = True,
    cartesian: bool = False,
    upper_crust_pg: bool = False,
    model_origin: Sequence[float] | None = None,
) -> ForwardModel:
    """Load a global, a layered or a 3-D model. A `ForwardModel` is returned as it is.

    Args:
        model: `ak135` or `iasp91`; a built table (.npz), a .tvel or .nd file, or LocSAT tables;
            or layers, as a CSV file, a DataFrame, NonLinLoc's LAYER lines, a VELEST .mod file,
            SEISAN's STATION0.HYP or a Hypoinverse .crh file (`P.crh,S.crh` for a pair);
            or a 3-D model, as a table of nodes, a NonLinLoc .hdr, a SIMUL file or EMC's netCDF.
        vp_vs: For a local model: S velocities follow from this ratio, in place of any in the file.
        ellipticity: Whether a global model corrects for the Earth's flattening.
        elevation: If false, every sensor is taken to be at sea level.
        cartesian: For layers only: coordinates are km east and north.
        upper_crust_pg: Whether layers keep Pg and Sg to the upper crust, as global models do.
        model_origin: Of a SIMUL file: latitude, longitude, and the turn of its y axis in degrees
            anticlockwise from north.
    """
    if isinstance(model, ForwardModel):
        return model
    if not isinstance(model, str | os.PathLike | pd.DataFrame):
        kind = type(model).__name__
        raise InputError(f"a model is a name, a path, a DataFrame or a ForwardModel, not {kind}")
    check_numbers("model_origin", model_origin, (3,))
    is_table = isinstance(model, pd.DataFrame)
    source: FilePath = "the model DataFrame" if is_table else model
    spherical = None if is_table else _global(source, ellipticity, elevation)
    found = spherical or _local(model, vp_vs, model_origin)
    projection = getattr(found, "projection", None)
    if model_origin is not None and projection != simul.projection_about(model_origin):
        raise InputError("--model-origin (or `model_origin`) is only for a SIMUL file", source)
    if isinstance(found, Profile):
        return _layered(found, source, vp_vs, elevation, cartesian, upper_crust_pg)
    if spherical is None:
        return _gridded(found, source, vp_vs, elevation)
    if vp_vs is not None or cartesian:
        option = "Cartesian coordinates need" if cartesian else "a Vp/Vs ratio needs"
        raise InputError(f"{option} a layered model, and this one is global", source)
    return spherical


def write_layered_model(model: LayeredModel, path: FilePath) -> None:
    """Write the CSV that `load_model` reads, with S velocities and with every digit."""
    vp_km_s, vs_km_s = np.asarray(model.velocities_km_s).T
    layers = {"top_km": np.asarray(model.top_km), "vp_km_s": vp_km_s, "vs_km_s": vs_km_s}
    with atomic_write(path) as file:
        file.write(pd.DataFrame(layers).to_csv(index=False, lineterminator="\n").encode())


def _global(model: FilePath, ellipticity: bool, elevation: bool) -> ForwardModel | None:
    # Imported here, so that a layered model does not wait for the table machinery.
    from jaxloc.io.formats.locsat import is_locsat, read_locsat_tables
    from jaxloc.io.global_models import load_global_model

    name = str(model).lower()
    if name in BUNDLED_MODELS or name.endswith(_GLOBAL_SUFFIXES):
        source = name if name in BUNDLED_MODELS else Path(model)
        return load_global_model(source, ellipticity=ellipticity, elevation=elevation)

    if is_locsat(model):
        return read_locsat_tables(model, ellipticity=ellipticity, elevation=elevation)
    return None


def _local(
    path: FilePath | pd.DataFrame, vp_vs: float | None, origin: Sequence[float] | None
) -> ForwardModel | Profile:
    """A 3-D model, or layers."""
    if isinstance(path, pd.DataFrame):
        return read_text_model(path, vp_vs, origin) or read_profile(path, vp_vs=vp_vs)
    # Unlike `Path.exists`, this takes any name without raising.
    if os.path.exists(path):  # noqa: PTH110
        if (binary := read_binary_model(path, vp_vs)) is not None:
            return binary
        file = dispatch.InputFile.open(path)
        return read_text_model(file, vp_vs, origin) or _read_layers(file, vp_vs)
    if str(path).count(",") == 1:
        return read_crh_pair(*str(path).split(","))
    raise InputError(
        f"no such file, and the built-in models are {' and '.join(BUNDLED_MODELS)}", path
    )


def _read_layers(file: dispatch.InputFile, vp_vs: float | None) -> Profile:
    if read := dispatch.reader_for(file, "model"):
        return read(file.data, file.path)
    if file.root is not None or re.match(seed.SIGNATURE, file.data):
        dispatch.refuse_if_recognised(file, "model")
    try:
        return read_profile(file.path, file.data, vp_vs)
    except InputError:
        if not re.search(rb"(?m)^\s*LAYER\s", file.data):
            dispatch.refuse_if_recognised(file, "model")
        raise


def _layered(
    profile: Profile,
    source: FilePath,
    vp_vs: float | None,
    elevation: bool,
    cartesian: bool,
    upper_crust_pg: bool,
) -> LayeredModel:
    missing = np.isnan(profile.vs_km_s)
    vs_km_s = None
    if vp_vs is None and not missing.all():
        vs_km_s = np.where(missing, profile.vp_km_s / DEFAULT_VP_VS, profile.vs_km_s)
        if missing.any():
            warn(f"layers with no S velocity ({missing.sum()}) get Vp/{DEFAULT_VP_VS}", source)
    return LayeredModel(
        profile.top_km,
        profile.vp_km_s,
        vs_km_s,
        vp_vs=DEFAULT_VP_VS if vp_vs is None else vp_vs,
        frame=Cartesian() if cartesian else Geographic(true_distance=True),
        elevation=elevation,
        upper_crust_pg=upper_crust_pg,
    )


def _gridded(
    model: ForwardModel, source: FilePath, vp_vs: float | None, elevation: bool
) -> ForwardModel:
    if not isinstance(model, GridModel):
        if not elevation:
            raise InputError("time grids hold their stations' elevations, which stay", source)
        return model
    return GridModel(
        *(model.x_km, model.y_km, model.depth_km, model.vp_km_s),
        model.vs_km_s if vp_vs is None else None,
        vp_vs=DEFAULT_VP_VS if vp_vs is None else vp_vs,
        projection=model.projection,
        elevation=elevation,
    )
