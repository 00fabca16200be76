"""The one mapping from the phase names in bulletins to those of the models.

`P` and `S` are first arrivals, whichever branch that is. Every other name is one branch.
"""

_ALIASES = {
    "P": ("p", "P1"),
    "S": ("s", "S1"),
    "Pg": ("PG", "pg"),
    "Pb": ("P*", "PB", "pb"),
    "Pn": ("PN", "pn"),
    "Sg": ("SG", "sg"),
    "Sb": ("S*", "SB", "sb"),
    "Sn": ("SN", "sn"),
    "Lg": ("LG", "lg"),
    "Pdiff": ("Pdif", "PDIF", "PDIFF"),
    "Sdiff": ("Sdif", "SDIF", "SDIFF"),
    "pP": ("AP",),
    "sP": ("XP",),
    "sS": ("XS",),
    "PP": (),
    "SS": (),
    "PcP": ("PCP",),
    "PcS": ("PCS",),
    "ScP": ("SCP",),
    "ScS": ("SCS",),
    "PKiKP": ("PKPcd",),
    "PKPdf": ("PKP", "PKIKP", "PKPDF"),
    "PKPbc": ("PKPBC", "PKP1"),
    "PKPab": ("PKPAB", "PKP2"),
    "SKS": ("SKSac",),
    "pPKPdf": ("pPKP", "pPKIKP", "APKP"),
    "pPKPbc": ("pPKP1",),
    "pPKPab": ("pPKP2",),
    "sPKPdf": ("sPKP", "sPKIKP", "XPKP"),
    "sPKPbc": ("sPKP1",),
    "sPKPab": ("sPKP2",),
    # A bare SKP or PKKP is the strong arrival through the outer core, and seldom the faint df.
    "SKPdf": ("SKIKP", "SKPDF"),
    "SKPbc": ("SKP", "SKPBC"),
    "SKPab": ("SKPAB",),
    "PKKPdf": ("PKIKKIKP", "PKKPDF"),
    "PKKPbc": ("PKKP", "PKKPBC"),
    "PKKPab": ("PKKPAB",),
    "Rg": ("RG", "rg"),
}

PHASES = tuple(_ALIASES)

# Case carries meaning (pP is not PP, PKiKP is not PKIKP), so names are never folded.
_CANONICAL = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
# An impulsive or emergent onset, as in iP and ES. `Is` is infrasound, and no S wave.
_CANONICAL |= {
    onset + spelling: name
    for name, aliases in _ALIASES.items()
    for spelling in (name, *aliases)
    for onset in ("ie" if spelling.islower() else "ieIE")
}
_FAMILIES = {
    **dict.fromkeys(("Pg", "Pb", "Pn", "Pdiff", "PKPdf"), "P"),
    **dict.fromkeys(("Sg", "Sb", "Sn", "Sdiff", "Lg"), "S"),
}


def canonical_phase(name: str) -> str:
    """The models' name for a bulletin's phase; a name with no alias is returned as it is."""
    name = name.strip()
    return _CANONICAL.get(name, name)


def onset_family(phase: str) -> str:
    """The first arrival of which a canonical phase may be another name, or else the phase."""
    return _FAMILIES.get(phase, phase)


def first_arrival_index(name: str) -> int:
    """0 for any name that a local first P goes by, 1 for S, and else -1."""
    phase = canonical_phase(name)
    return "PS".index(phase[0]) if phase in ("P", "Pg", "Pb", "Pn", "S", "Sg", "Sb", "Sn") else -1


def takes_major_arc(phase: str) -> bool:
    """Whether a canonical phase goes the long way round, and arrives from opposite the source."""
    return phase.startswith("PKKP")


def arrives_as_shear(phase: str) -> bool:
    """Whether the last leg of a canonical phase, the one beneath the station, is a shear wave."""
    legs = [letter for letter in phase if letter in "PSL"]
    return bool(legs) and legs[-1] != "P"
