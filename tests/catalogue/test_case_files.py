"""Small noise-free inputs whose right answers were worked out without jaxloc."""

from pathlib import Path

import pytest

import jaxloc
from tests.synthetic import error_km


def origin_of(name, **options):
    folder = Path(__file__).with_name("cases") / name
    model = next(folder.glob("model.csv"), "ak135")
    result = jaxloc.locate(next(folder.glob("picks.*")), folder / "stations.csv", model, **options)
    return result.origins.iloc[0]


def test_three_bad_clocks():
    origin = origin_of("three-bad-clocks")
    assert error_km(origin, (45.99101, 8.0129)) < 0.01
    assert (origin.depth_km, origin.n_used) == (pytest.approx(7, abs=0.01), 16)
    assert origin["flags"] == "clock_error"


@pytest.mark.filterwarnings("ignore:.*no elevation")
@pytest.mark.parametrize(("keep_phases", "n_used"), [(False, 13), (True, 10)])
def test_pkp_labelled_p(keep_phases, n_used):
    origin = origin_of("pkp-labelled-p", ellipticity=False, keep_phases=keep_phases)
    assert error_km(origin, (40, 10)) < 0.1
    assert (origin.depth_km, origin.n_used) == (pytest.approx(120, abs=0.1), n_used)


def test_a_source_in_a_mine_may_lie_above_its_buried_sensors():
    origin = origin_of("mine-source-above-buried-sensors")
    assert error_km(origin, (46.0009, 8.00065)) < 0.002
    assert (origin.depth_km, origin["flags"]) == (pytest.approx(0.6, abs=0.002), "")


def test_sensors_at_one_site_are_one_station():
    origin = origin_of("colocated-sensors-gap")
    assert (origin.n_stations, origin.secondary_gap_deg) == (8, pytest.approx(119.6, abs=0.1))


def test_picks_of_negligible_weight_close_no_gap():
    origin = origin_of("zero-weight-picks-in-gap")
    assert (origin.n_used, origin.n_stations) == (8, 4)
    assert origin.gap_deg == pytest.approx(273, abs=0.5)
