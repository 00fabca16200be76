"""Wrong and missing labels, unknown and wrong clocks, and the prior on depth."""

import numpy as np
import pandas as pd
import pytest

import jaxloc
from benchmarks import mislabelled
from tests.correlated import SIGMA_S, SOURCE, Network, places_km
from tests.synthetic import ORIGIN, error_km, ring, seconds, taup_picks

NETWORK = Network(7)
EXACT_S = NETWORK.times_s()[None]


def test_swapped_labels_are_put_right_and_right_ones_are_left():
    made = mislabelled.regional(120, seed=3)
    result = jaxloc.locate(made.picks, made.stations, "iasp91", ellipticity=False)
    shares = mislabelled.shares(made, result.arrivals)
    assert shares["Put right %"] >= 90
    assert shares["Right ones changed %"] < 1
    assert result.arrivals.phase.tolist() == made.picks.phase.tolist()
    is_renamed = result.arrivals.phase != result.arrivals.phase_used
    flagged = result.origins.set_index("event_id")["flags"].str.contains("phases_renamed")
    assert flagged.equals(is_renamed.groupby(result.arrivals.event_id, sort=False).any())
    assert f"Renamed {is_renamed.sum()} picks: " in result.summary()


@pytest.fixture(scope="module")
def deep():
    stations, source = ring(40, 10, np.linspace(30, 75, 9)), (40, 10, 150)
    parts = ("P", stations), ("S", stations[:3]), ("pP", stations[3:6]), ("sP", stations[6:])
    picks = pd.concat([taup_picks(at, source, phase) for phase, at in parts], ignore_index=True)
    return picks, stations


def locate(picks, stations, **options):
    return jaxloc.locate(picks, stations, "iasp91", ellipticity=False, **options)


def test_a_depth_phase_is_renamed_unless_phases_are_kept(deep):
    picks, stations = deep
    wrong = picks.assign(phase=picks.phase.mask(picks.index == 16, "pP"))
    assert locate(wrong, stations).arrivals.phase_used.tolist() == picks.phase.tolist()
    kept = locate(wrong, stations, keep_phases=True).arrivals
    assert (kept.phase_used[16], kept.reason[16]) == ("pP", "outlier")


def test_no_arrival_is_read_twice(deep):
    picks, stations = deep
    again = picks[16:17].assign(phase="pP", time=picks.time[16] + seconds([0.3])[0])
    assert locate(pd.concat([picks, again]), stations).arrivals.reason.iloc[-1] == "outlier"


@pytest.mark.parametrize("n_labelled", [9, 0])
def test_unlabelled_picks_get_their_phases(deep, n_labelled):
    picks, stations = deep
    stray = picks[:1].assign(time=picks.time[0] + seconds([2500.0])[0])
    blank = pd.concat([picks, stray], ignore_index=True)
    blank["phase"] = blank.phase.where(blank.index < n_labelled, np.where(blank.index % 2, "", "?"))
    result = locate(blank, stations)
    assert result.arrivals.phase_used.tolist() == [*picks.phase, ""]
    assert result.arrivals.reason.tolist() == [""] * 18 + ["unknown_phase"]
    assert error_km(result.origins.iloc[0], (40, 10)) < 0.2
    assert f"Named {18 - n_labelled} unlabelled picks: " in result.summary()
    assert "phases_renamed" not in result.origins["flags"][0]


def test_unlabelled_picks_are_left_when_phases_are_kept(deep):
    picks, stations = deep
    arrivals = locate(picks.assign(phase=picks.phase[:9]), stations, keep_phases=True).arrivals
    assert arrivals.reason.tolist() == [""] * 9 + ["unknown_phase"] * 9


def test_an_event_is_placed_by_s_minus_p_alone():
    late_s = np.random.default_rng(0).uniform(-5000, 5000, 7)[NETWORK.site]
    result = NETWORK.locate(EXACT_S + late_s, {"absolute_time": np.zeros(14, bool)})
    origin = result.origins.iloc[0]
    np.testing.assert_allclose(places_km(origin), SOURCE, atol=1e-3)
    assert (origin.status, origin.n_data, origin["flags"]) == ("converged", 7, "time_unresolved")
    assert origin.time is pd.NaT
    np.testing.assert_allclose(result.arrivals.residual_s, 0, atol=1e-4)


def test_a_lone_pick_from_an_unknown_clock_says_nothing():
    picks = NETWORK.picks(EXACT_S + 0.01 * (NETWORK.site == 2), absolute_time=NETWORK.site != 2)
    result = jaxloc.locate(picks.drop(9), NETWORK.stations, NETWORK.model)
    assert result.arrivals.query("not used").reason.to_dict() == {2: "no_absolute_time"}
    np.testing.assert_allclose(places_km(result.origins)[0], SOURCE, atol=1e-3)


def test_a_late_station_is_noticed_and_keeps_its_difference():
    late_s = 0.1 * (NETWORK.site == 3)
    noticed, declared = (
        NETWORK.locate(EXACT_S + late_s, {"absolute_time": late_s <= most_s}) for most_s in (1, 0)
    )
    columns = ["east_km", "north_km", "depth_km", "depth_error_km", "n_data"]
    np.testing.assert_allclose(noticed.origins[columns], declared.origins[columns], atol=1e-4)
    assert (noticed.origins["flags"][0], declared.origins["flags"][0]) == ("clock_error", "")
    np.testing.assert_allclose(noticed.arrivals.clock_error_s.fillna(0), late_s, atol=1e-4)
    assert noticed.origins.time[0].round("ms") == ORIGIN
    assert "Wrong clocks (events): S3 (1)." in noticed.summary()


def test_two_blunders_at_a_station_are_no_clock():
    late_s = 50 * SIGMA_S * (NETWORK.site == 3) * np.where(NETWORK.is_shear, 2, 1)
    arrivals = NETWORK.locate(EXACT_S + late_s).arrivals
    assert arrivals.reason.tolist() == np.where(late_s > 0, "outlier", "").tolist()


def test_a_prior_places_the_depth_that_three_picks_cannot():
    picks = NETWORK.picks(EXACT_S)[:3]
    origin = jaxloc.locate(
        picks, NETWORK.stations, NETWORK.model, depth_prior_km=(8, 2), interval="coverage"
    ).origins.iloc[0]
    np.testing.assert_allclose(places_km(origin), SOURCE, atol=0.01)
    assert (origin.held, origin.depth_error_km) == ("", pytest.approx(1.645 * 2, rel=1e-3))


def test_unlabelled_back_azimuths_are_used_whatever_their_times():
    """Infrasound arrives hours late, and a bulletin may leave it without a label."""
    stations = ring(40, 10, [2, 12, 25])
    picks = taup_picks(stations, (40, 10, 0), directions=True).assign(phase="")
    picks = picks.assign(time=ORIGIN + seconds([700, 4400, 9300]), slowness_s_per_deg=np.nan)
    result = locate(picks, stations)
    assert result.arrivals.used.all() and (result.arrivals.phase_used == "").all()
    assert error_km(result.origins.iloc[0], (40, 10)) < 1


@pytest.mark.parametrize("label", ["P", ""])
def test_one_late_pick_is_no_depth_phase_where_nothing_else_tells_the_depth(label):
    stations = ring(40, 10, np.linspace(30, 75, 9))
    picks = taup_picks(stations, (40, 10, 20))
    late = picks[:1].assign(phase=label, time=picks.time[0] + seconds([20.0])[0])
    result = locate(pd.concat([picks[int(label == "P") :], late]), stations)
    assert result.arrivals.used.tolist()[-2:] == [True, False]
    assert result.origins.depth_error_km[0] > 50


def test_a_named_pick_gets_the_term_of_its_phase():
    terms_s = 0.003 * np.arange(14)
    picks = NETWORK.picks(EXACT_S + terms_s)
    terms = picks[["station", "phase"]].assign(term_s=terms_s)
    result = jaxloc.locate(
        picks.assign(phase=picks.phase[:7]), NETWORK.stations, NETWORK.model, terms=terms
    )
    np.testing.assert_allclose(result.arrivals.term_s, terms_s)
    np.testing.assert_allclose(result.arrivals.travel_time_s, EXACT_S[0] + terms_s, atol=1e-4)
    np.testing.assert_allclose(places_km(result.origins)[0], SOURCE, atol=1e-3)


def test_a_wrong_difference_leaves_nothing_of_an_unknown_clock():
    result = NETWORK.locate(
        EXACT_S + 0.3 * (np.arange(14) == 9), {"absolute_time": NETWORK.site != 2}
    )
    assert sorted(result.arrivals.query("not used").reason) == ["no_absolute_time", "outlier"]
    assert result.origins.n_used[0] == 12
