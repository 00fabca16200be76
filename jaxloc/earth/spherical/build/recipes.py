"""What each phase is, both as a path for the ray tracer and as names for TauP."""

from typing import Literal, NamedTuple

Level = Literal["surface", "conrad", "moho", "410", "core", "inner core", "centre"]

LG_VELOCITY_KM_S = 3.5
LG_REACH_DEG = 30.0
CRUSTAL_REACH_DEG = 12.0
DIFFRACTION_DEG = 60.0


class Recipe(NamedTuple):
    """A phase as one-way legs between the surface and the depth where its rays bottom."""

    taup_names: tuple[str, ...]
    legs: str
    """The wave of each leg, as if the source were at the surface."""
    top: Level
    bottom: Level
    """Rays turn between `top` and `bottom`; if these are the same, they reflect there."""
    upward: str = ""
    """The wave that first climbs from the source to the surface, in a depth phase."""
    part: Literal["all", "diffracted", "before caustic", "after caustic"] = "all"

    @property
    def is_direct(self) -> bool:
        """Whether the wave that rises straight from a source between the levels belongs too."""
        return self.taup_names[0] in ("p", "s")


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


# TauP's S layers hold the P velocity in the fluid core, so SKS is an S wave that turns there.
RECIPES = {
    **_for_wave("P"),
    **_for_wave("S"),
    "sP": Recipe(("sP",), "PP", "surface", "core", upward="S"),
    "PKiKP": Recipe(("PKiKP",), "PP", "inner core", "inner core"),
    "PKPdf": Recipe(("PKIKP",), "PP", "inner core", "centre"),
    "PKPbc": Recipe(("PKP",), "PP", "core", "inner core", part="after caustic"),
    "PKPab": Recipe(("PKP",), "PP", "core", "inner core", part="before caustic"),
    "SKS": Recipe(("SKS",), "SS", "core", "inner core"),
}
