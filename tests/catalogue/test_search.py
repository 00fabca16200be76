import numpy as np
import pytest

import jaxloc
from benchmarks import teleseismic
from tests import half_space


def test_a_line_of_stations_is_flagged_and_both_mirror_images_are_listed():
    tables = half_space.tables(half_space.IN_LINE, (3, 9, 5), noise=0)
    result = half_space.locate(tables, fix_depth_km=5, search=True)
    minima = jaxloc.find_minima(result.event()).query("as_good")
    assert "second_minimum" in result.origins["flags"][0]
    np.testing.assert_allclose(sorted(minima["north_km"]), [-9, 9], atol=0.01)
    np.testing.assert_allclose(sorted(minima["distance_km"]), [0, 18], atol=0.02)


def test_a_well_recorded_event_has_one_minimum_and_keeps_its_solution():
    searched = half_space.locate(search=True)
    assert searched.origins.equals(half_space.locate().origins)
    assert jaxloc.find_minima(searched.event())["as_good"].sum() == 1


def test_the_search_escapes_the_minimum_that_a_poor_start_leads_to():
    sites = half_space.IN_LINE + np.outer([0, 1, 0, -1, 0, 1], [0, 0.3])
    tables = half_space.tables(sites, (3, 9, 5), noise=0)
    event = half_space.locate(tables, fix_depth_km=5, start=(3, -9, 5), keep_outliers=True).event()
    best, second = jaxloc.find_minima(event).iloc[:2].itertuples()
    assert best.north_km == pytest.approx(9, abs=0.01)
    assert second.misfit == pytest.approx(event.solution.misfit, rel=1e-3)
    assert not second.as_good
    with pytest.warns(jaxloc.InputWarning) as warned:
        jaxloc.confidence_region(event, realisations=0, nodes=15)
    assert any("locate it with a search" in str(warning.message) for warning in warned)


def test_held_parameters_stay_held():
    origin = half_space.locate(fix_epicentre=(1.5, 2.5), search=True).origins.iloc[0]
    assert (origin.east_km, origin.north_km) == (1.5, 2.5)


def test_sparse_teleseismic_events_fit_as_well_as_the_truth_and_never_worse_than_without():
    noisy, exact = (teleseismic.make_catalogue(40, 6, n_depths=4, noise_s=s) for s in (0.5, 0))
    noise_s = (noisy.picks["time"] - exact.picks["time"]).dt.total_seconds().to_numpy()
    plain, searched = (
        jaxloc.locate(*noisy[:2], "iasp91", model_error_s=0, search=search).origins
        for search in (False, True)
    )
    assert (searched["n_used"] == 6).all()
    assert (searched["chi2"] <= 6 * noise_s.reshape(-1, 6).var(1) / 0.5**2).all()
    assert (searched["chi2"] <= plain["chi2"])[plain["n_used"] == 6].all()
