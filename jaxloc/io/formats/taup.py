"""TauP's velocity files: .tvel, and .nd with its named discontinuities.

Both list depth (km), P and S velocity (km/s) and density (g/cm3) from the surface to the centre.
They are read here, and not by ObsPy, so that a fault is reported with its line.
"""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxloc.earth.geometry import MEAN_RADIUS_KM, USUAL_MOHO_KM
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.text.cells import quoted
from jaxloc.io.text.decoding import read_utf8, worded_lines

if TYPE_CHECKING:
    from obspy.taup.tau_model import TauModel
    from obspy.taup.velocity_model import VelocityModel


VELOCITY_SUFFIXES = (".tvel", ".nd")
MAX_ROWS = 2_000

_MAX_BYTES = 10_000_000
_TVEL_TITLE_LINES = 2
_MOHO_NAMES = ("mantle", "moho")
_LEVEL_NAMES = (*_MOHO_NAMES, "outer-core", "cmb", "inner-core", "iocb", "icocb")
_VP_RANGE_KM_S, _ABOVE_CORE_KM, _RADIUS_WITHIN_KM = (0.1, 30), 1000, 50
"""Wide of any model of the Earth, so that only a mistake is refused."""


@dataclasses.dataclass(frozen=True)
class VelocityProfile:
    """A whole Earth, with velocities linear between rows."""

    path: Path
    rows: np.ndarray
    """(depths, 4): depth, P velocity, S velocity and density."""
    moho_km: float
    """The Moho is the discontinuity nearest to this. The core is found where Vs is 0."""

    def tau_model(self) -> "TauModel":
        """Sampled as TauP does by default."""
        from obspy.taup.helper_classes import SlownessModelError, TauModelError
        from obspy.taup.taup_create import TauPCreate

        try:
            return TauPCreate(self.path, None).create_tau_model(self._velocity_model())
        except (SlownessModelError, TauModelError, ValueError) as error:
            raise InputError(f"TauP cannot use this model: {error}", self.path) from error

    def _velocity_model(self) -> "VelocityModel":
        from obspy.taup.velocity_layer import VelocityLayer
        from obspy.taup.velocity_model import VelocityModel

        depth_km, _, vs_km_s, _ = self.rows.T
        tops = np.flatnonzero(np.diff(depth_km) > 0)
        layers = np.ones(len(tops), VelocityLayer)
        for column, name in enumerate(("depth", "p_velocity", "s_velocity", "density")):
            layers[f"top_{name}"], layers[f"bot_{name}"] = self.rows[[tops, tops + 1], column]
        fluid_km, radius_km = depth_km[vs_km_s == 0], depth_km[-1]
        model = VelocityModel(
            self.path.stem, radius_km, 0, radius_km, self.moho_km, *fluid_km[[0, -1]], True, layers
        )
        model.fix_discontinuity_depths()
        return model


def read_taup_profile(path: Path) -> VelocityProfile:
    """Read and check a velocity file. ObsPy is not loaded."""
    if path.suffix.lower() not in VELOCITY_SUFFIXES:
        raise InputError("a velocity file must end in .tvel or .nd", path)
    rows: dict[int, list[float]] = {}
    moho_km = USUAL_MOHO_KM
    for line, words in _words_by_line(path):
        if rows and len(words) == 1 and words[0].lower() in _LEVEL_NAMES:
            moho_km = rows[max(rows)][0] if words[0].lower() in _MOHO_NAMES else moho_km
        elif (numbers := _numbers(words)) is not None:
            rows[line] = numbers
        elif rows or line > _TVEL_TITLE_LINES or path.suffix.lower() == ".nd":
            cause = f"expected depth, Vp, Vs and density, but found {quoted(' '.join(words))}"
            raise InputError(cause, path, line)
        if len(rows) > MAX_ROWS:
            raise InputError(f"over {MAX_ROWS:,} depths; sample the model more coarsely", path)
    if not rows:
        raise InputError("the file holds no velocities", path)
    profile = VelocityProfile(path, np.array(list(rows.values())), moho_km)
    _check(profile, list(rows))
    return profile


def _words_by_line(path: Path) -> list[tuple[int, list[str]]]:
    # Only ASCII matters here, so the doubt about a code page does not.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        data = read_utf8(path)
    if len(data) > _MAX_BYTES:
        raise InputError(f"a velocity file may hold {_MAX_BYTES:,} bytes at most", path)
    return worded_lines(data)


def _numbers(words: list[str]) -> list[float] | None:
    try:
        return [float(word) for word in words][:4] if len(words) >= 4 else None
    except ValueError:
        return None


def _check(profile: VelocityProfile, lines: list[int]) -> None:
    depth_km, vp_km_s, vs_km_s, density = profile.rows.T
    index, fluid = np.arange(len(lines)), vs_km_s == 0
    first, last = index == 0, index == index[-1]
    step_km = np.diff(np.nan_to_num(depth_km, posinf=0, neginf=0), prepend=0)
    changes_state = np.diff(fluid, prepend=False)
    slowest, fastest = _VP_RANGE_KM_S
    faults = {
        "a value is not a finite number": ~np.isfinite(profile.rows).all(axis=1),
        "the first depth must be 0": first & (depth_km != 0),
        "depths must not decrease": step_km < 0,
        f"Vp must lie between {slowest} and {fastest} km/s": (vp_km_s < slowest)
        | (vp_km_s > fastest),
        "Vs must lie between 0 and Vp": (vs_km_s < 0) | (vs_km_s >= vp_km_s),
        "density must be positive": density <= 0,
        "S waves cannot cross a fluid above the core; replace it by rock": fluid
        & (depth_km < _ABOVE_CORE_KM),
        "Vs may reach or leave 0 only at a repeated depth": changes_state & (step_km > 0),
        "the model must reach the Earth's centre, at about 6371 km": last
        & (np.abs(depth_km - MEAN_RADIUS_KM) > _RADIUS_WITHIN_KM),
        "the model needs one fluid outer core (Vs 0) and a solid inner core": last
        & (np.count_nonzero(changes_state) != 2),
    }
    for cause, at_fault in faults.items():
        if at_fault.any():
            raise InputError(cause, profile.path, lines[np.argmax(at_fault)])
