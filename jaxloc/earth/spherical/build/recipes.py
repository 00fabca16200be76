"""What each phase is, both as a path for the ray tracer and as names for TauP."""

import math
from typing import Literal, NamedTuple

from jaxloc.earth import phases

Level = Literal["surface", "conrad", "moho", "410", "core", "inner core", "centre"]

CRUSTAL_REACH_DEG = 12.0
"""Pg and Pb are read far beyond where their rays end, as waves guided by the crust."""
DIFFRACTION_DEG = 60.0
"""How far a wave is followed along the core, as in TauP."""


class GuidedWave(NamedTuple):
    """A wave train that TauP does not trace, timed by its group velocity."""

    velocity_km_s: float
    reach_deg: float
    deepest_km: float = math.inf
    """No source beneath this, or beneath the Moho, excites it."""


GUIDED_WAVES = {"Lg": GuidedWave(3.5, 30.0), "Rg": GuidedWave(3.0, 5.0, deepest_km=5.0)}


class Recipe(NamedTuple):
    """A phase as one-way legs between the surface and the depth where its rays bottom."""

    taup_names: tuple[str, ...]
    legs: str
    """The wave of each leg, as if the source were at the surface. K stays in the core."""
    top: Level
    bottom: Level
    """Rays turn between `top` and `bottom`; if these are the same, they reflect there."""
    upward: str = ""
    """The wave that first climbs from the source to the surface, in a depth phase."""
    part: Literal["all", "diffracted", "before caustic", "after caustic"] = "all"
    chord_km: float = 0.0
    """A branch is continued past its caustic along a chord this long. Splines follow that better
    than they do the tangent, from which the branch curves away infinitely fast."""

    @property
    def is_direct(self) -> bool:
        """Whether the wave that rises straight from a source between the levels belongs too."""
        return self.taup_names[0] in ("p", "s")

    @property
    def takes_major_arc(self) -> bool:
        return phases.takes_major_arc(self.legs)


def _for_wave(wave: str) -> dict[str, Recipe]:
    up, twice = wave.lower(), wave * 2
    return {
        wave: Recipe((up, wave, f"{wave}n", f"{wave}diff"), twice, "surface", "core"),
        f"{wave}g": Recipe((up, wave), twice, "surface", "conrad"),
        f"{wave}b": Recipe((up, wave), twice, "conrad", "moho"),
        f"{wave}n": Recipe((up, wave), twice, "moho", "410"),
        f"{wave}diff": Recipe((f"{wave}diff",), twice, "core", "core", part="diffracted"),
        up + wave: Recipe((up + wave,), twice, "surface", "core", upward=wave),
        twice: Recipe((twice,), twice * 2, "surface", "core"),
        f"{wave}cP": Recipe((f"{wave}cP",), f"{wave}P", "core", "core"),
        f"{wave}cS": Recipe((f"{wave}cS",), f"{wave}S", "core", "core"),
    }


def _through_core(
    name: str, legs: str, upward: str = "", chord_km: float = 15.0
) -> dict[str, Recipe]:
    inner_name = name.replace("K", "KIK")
    outer = Recipe((name,), legs, "core", "inner core", upward, chord_km=chord_km)
    return {
        f"{name}df": Recipe((inner_name,), legs, "inner core", "centre", upward),
        f"{name}bc": outer._replace(part="after caustic"),
        f"{name}ab": outer._replace(part="before caustic"),
    }


# The tracer's S layers hold the P velocity in the core, so SKS is an S wave that turns there.
RECIPES = {
    **_for_wave("P"),
    **_for_wave("S"),
    "sP": Recipe(("sP",), "PP", "surface", "core", upward="S"),
    "PKiKP": Recipe(("PKiKP",), "PP", "inner core", "inner core"),
    **_through_core("PKP", "PP", chord_km=0.0),  # A chord would change the released times.
    "SKS": Recipe(("SKS",), "SS", "core", "inner core"),
    **_through_core("pPKP", "PP", upward="P"),
    **_through_core("sPKP", "PP", upward="S"),
    **_through_core("SKP", "SP"),
    **_through_core("PKKP", "PKKP"),
}
