"""3-D models in the netCDF of EarthScope's Earth Model Collaboration."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxloc import limits
from jaxloc.earth.gridded.model import GridModel
from jaxloc.errors import InputError
from jaxloc.io.formats.node_table import unwrapped_deg
from jaxloc.io.text import units
from jaxloc.io.text.decoding import FilePath, warn
from jaxloc.io.text.headings import heading_key
from jaxloc.numerics.trees import Floats

SIGNATURE = rb"\A(CDF[\x01\x02]|\x89HDF\r\n)"

_AXES = (("latitude", "lat"), ("longitude", "lon"), ("depth",))
_ATTRIBUTES = ("units", "positive", "missing_value", "_FillValue", "scale_factor", "add_offset")


class _Variable(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    data: Any
    """SciPy's or h5netcdf's variable, which is read when it is indexed."""
    attributes: dict[str, Any]

    def values(self) -> Floats:
        """With NaN for those that are missing."""
        values, marks = np.array(self.data[...], float), self.attributes
        for mark in ("missing_value", "_FillValue"):
            values[np.isclose(values, float(np.ravel(marks.get(mark, np.nan))[0]))] = np.nan
        return np.asarray(values * marks.get("scale_factor", 1) + marks.get("add_offset", 0))

    def text(self, attribute: str) -> str:
        text = self.attributes.get(attribute, "")
        return text.decode(errors="replace") if isinstance(text, bytes) else str(text)

    def in_units(self, known: units.Units, path: FilePath) -> Floats:
        """With no unit stated, it is the first that is known of size 1."""
        key = heading_key(re.sub(r"s(ec)?\^?-1", "s", self.text("units")).replace("%", "percent"))
        if key and key not in known:
            cause = f"{self.name} is in {self.text('units')!r}; give a file of absolute values"
            raise InputError(f"{cause}, in km and km/s", path)
        return self.values() * (known[key].size if key else 1)


def read_model(path: FilePath, is_hdf: bool, vp_vs: float | None) -> GridModel:
    """`vp_vs` gives P to a model of S alone."""
    with _variables(path, is_hdf) as variables:
        axes = [_axis(variables, names, path) for names in _AXES]
        limits.check(limits.MODEL_NODES, int(np.prod([axis.data.shape for axis in axes])), path)
        vp_km_s, vs_km_s = (_velocity(variables, wave, axes, path) for wave in ("vp", "vs"))
        down = -1 if axes[2].text("positive").lower() == "up" else 1
        places = [axes[0].values(), unwrapped_deg(axes[1].values())]
        places.append(down * axes[2].in_units(units.KM, path))
        names = ", ".join(variable.name for variable in variables.values())
    if vp_km_s is None and (vs_km_s is None or vp_vs is None):
        advice = "" if vs_km_s is None else "; give --vp-vs to have it follow from S"
        raise InputError(f"there is no P velocity, vp, among {names}{advice}", path)
    given = [km_s for km_s in (vp_km_s, vs_km_s) if km_s is not None]
    if vp_km_s is None and vp_vs is not None:
        given = [given[0] * vp_vs]
    order = np.ix_(*map(np.argsort, places))
    both = _filled(np.stack([km_s[order] for km_s in given]), path)
    try:
        return GridModel.geographic(*map(np.sort, places), *both)
    except InputError as error:
        raise InputError(str(error), path) from None


@contextlib.contextmanager
def _variables(path: FilePath, is_hdf: bool) -> Iterator[dict[str, _Variable]]:
    """By their names in lower case."""
    try:
        if is_hdf:
            import h5netcdf
            import h5py  # noqa: F401
        else:
            from scipy.io import netcdf_file
    except ImportError:
        raise InputError("netCDF-4 needs an extra: pip install 'jaxloc[netcdf]'", path) from None
    try:
        with h5netcdf.File(path, "r") if is_hdf else netcdf_file(path, mmap=False) as file:
            variables = {}
            for name, data in file.variables.items():
                given = data.attrs if is_hdf else vars(data)
                attributes = {key: given[key] for key in _ATTRIBUTES if key in given}
                variables[name.lower()] = _Variable(name, data.dimensions, data, attributes)
            yield variables
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, KeyError, MemoryError) as error:
        raise InputError(f"this netCDF file is damaged or cut short: {error}", path) from None


def _axis(variables: dict[str, _Variable], names: tuple[str, ...], path: FilePath) -> _Variable:
    axis = next((variables[name] for name in names if name in variables), None)
    if axis is None or len(axis.dimensions) != 1:
        cause = f"there is no axis of {names[0]}; a model must be on latitude, longitude and depth"
        raise InputError(f"{cause}, and not on a projection's x and y", path)
    return axis


def _velocity(
    variables: dict[str, _Variable], wave: str, axes: list[_Variable], path: FilePath
) -> Floats | None:
    """(latitude, longitude, depth). Of an anisotropic model, the mean of its two velocities."""
    names = [wave] if wave in variables else [n for n in (wave + "v", wave + "h") if n in variables]
    wanted, found = [axis.dimensions[0] for axis in axes], []
    for variable in map(variables.__getitem__, names):
        if sorted(variable.dimensions) != sorted(wanted):
            raise InputError(f"{variable.name} is not on {', '.join(wanted)}", path)
        order = [variable.dimensions.index(name) for name in wanted]
        found.append(variable.in_units(units.KM_S, path).transpose(order))
    return np.mean(found, 0) if found else None


def _filled(km_s: Floats, path: FilePath) -> Floats:
    """Air, water and unresolved nodes take the nearest values beneath, or else at their depth."""
    from scipy import ndimage

    is_void = np.asarray(~(km_s > 0).all(0))
    if is_void.all():
        raise InputError("every velocity is missing", path)
    if not (count := is_void.sum()):
        return km_s
    for k in range(is_void.shape[2] - 2, -1, -1):
        above = is_void[..., k] & ~is_void[..., k + 1]
        km_s[:, above, k], is_void[above, k] = km_s[:, above, k + 1], False
    nearest = ndimage.distance_transform_edt(
        is_void, (1, 1, sum(is_void.shape)), return_distances=False, return_indices=True
    )
    warn(f"{count:,} of {is_void.size:,} nodes have no velocity, and get their neighbours'", path)
    return km_s[:, *nearest]
