import pytest

from jaxloc.earth.phases import PHASES, arrives_as_shear, canonical_phase


@pytest.mark.parametrize(
    ("name", "phase"),
    [
        ("P1", "P"), ("p", "P"), (" PN ", "Pn"), ("P*", "Pb"), ("Pdif", "Pdiff"), ("LG", "Lg"),
        ("PKP", "PKPdf"), ("PKIKP", "PKPdf"), ("PKiKP", "PKiKP"), ("pP", "pP"), ("PP", "PP"),
        ("AMB", "AMB"), ("pPKP", "pPKPdf"), ("pPKIKP", "pPKPdf"), ("sPKP", "sPKPdf"),
        ("SKP", "SKPbc"), ("SKIKP", "SKPdf"), ("SKiKP", "SKiKP"), ("ePKKP", "PKKPbc"), ("RG", "Rg"),
    ],
)  # fmt: skip
def test_bulletin_names_map_to_phases(name, phase):
    assert canonical_phase(name) == phase


def test_no_alias_hides_a_phase():
    assert tuple(map(canonical_phase, PHASES)) == PHASES


def test_the_last_leg_decides_the_wave_at_the_station():
    shear = {"S", "Sg", "Sb", "Sn", "Lg", "Sdiff", "sS", "SS", "PcS", "ScS", "SKS"}
    assert set(filter(arrives_as_shear, PHASES)) == shear
