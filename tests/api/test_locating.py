"""`jaxloc.locate` on awkward geometry and awkward picks. Times come from TauP."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxloc
from jaxloc import limits
from tests.synthetic import ORIGIN, PLAIN, error_km, ring, seconds, taup_picks

SOURCE = (38.0, 21.0, 22.0)
DISTANCES_DEG = [1.2, 3, 6, 11, 24, 33, 41, 48, 57, 66, 75, 88]


def locate(picks, stations, **options):
    return jaxloc.locate(picks, stations, **PLAIN | options)


def origin_of(picks, stations, **options):
    return locate(picks, stations, **options).origins.iloc[0]


@pytest.fixture(scope="module")
def stations():
    return ring(*SOURCE[:2], DISTANCES_DEG)


@pytest.fixture
def picks(stations):
    noise_s = np.random.default_rng(3).normal(0, 0.3, len(stations))
    exact = taup_picks(stations, SOURCE)
    return exact.assign(time=exact.time + seconds(noise_s))


@pytest.mark.parametrize(
    "source", [SOURCE, (90, 0, 10), (-89.99, 40, 300), (-17, 179.999, 550), (51, -0.001, 5)]
)
def test_exact_picks_give_the_source_anywhere(source):
    stations = ring(*source[:2], DISTANCES_DEG)
    origin = origin_of(taup_picks(stations, source), stations)
    assert origin.status == "converged"
    assert error_km(origin, source) < 0.1
    assert origin.depth_km == pytest.approx(source[2], abs=0.3)
    assert abs((origin.time - ORIGIN).total_seconds()) < 0.03


@pytest.mark.parametrize("shift_deg", [-21, 159, 250])
def test_shifting_longitudes_shifts_the_answer_and_nothing_else(picks, stations, shift_deg):
    before = origin_of(picks, stations)
    after = origin_of(picks, stations.assign(longitude=(stations.longitude + shift_deg) % 360))
    assert error_km(after, (before.latitude, before.longitude + shift_deg)) < 1e-3
    same = ["depth_km", "chi2", "semi_major_km", "semi_minor_km", "strike_deg", "gap_deg"]
    np.testing.assert_allclose(after[same].astype(float), before[same].astype(float), rtol=1e-4)


def test_an_event_beneath_one_station_and_opposite_another(stations):
    extra = pd.DataFrame({"station": ["UP", "FAR"], "latitude": [38, -38], "longitude": [21, -159]})
    stations = pd.concat([stations, extra], ignore_index=True)
    picks = pd.concat(
        [taup_picks(stations[:-1], SOURCE), taup_picks(stations[-1:], SOURCE, "PKPdf")]
    )
    origin = origin_of(picks, stations, start=SOURCE)
    assert (origin.status, origin.n_used) == ("converged", 14)
    assert error_km(origin, SOURCE) < 0.1
    assert np.isfinite(origin.semi_major_km)


@pytest.mark.parametrize("row", [0, 1, 7])
@pytest.mark.parametrize("error_s", [-86400, -3600, -60, 25, 600])
def test_a_wrong_time_is_reported_and_spoils_nothing(picks, stations, row, error_s):
    without = origin_of(picks.drop(row), stations)
    picks.loc[row, "time"] += pd.Timedelta(seconds=error_s)
    result = locate(picks, stations)
    assert result.arrivals.reason.tolist() == ["outlier" if r == row else "" for r in picks.index]
    assert "picks_set_aside" in result.origins["flags"][0]
    assert error_km(result.origins.iloc[0], (without.latitude, without.longitude)) < 0.2


def test_a_wrong_station_on_the_earliest_pick_is_reported(picks, stations):
    stations = stations.copy()
    stations.loc[0, ["latitude", "longitude"]] = (-30, 140)
    result = locate(picks, stations)
    assert result.arrivals.used.tolist() == [False] + [True] * 11
    assert error_km(result.origins.iloc[0], SOURCE) < 10


def test_outliers_can_be_kept(picks, stations):
    picks.loc[5, "time"] += pd.Timedelta(seconds=30)
    result = locate(picks, stations, keep_outliers=True)
    assert result.arrivals.used.all()
    assert result.origins.chi2[0] > 1000


def test_the_summary_counts_grave_flags_and_picks_without_weight(picks, stations):
    late = picks["time"] + seconds(60.0 * (np.arange(len(picks)) == 3))
    sigma_s = np.where(np.arange(len(picks)) == 5, 1e4, 0.5)
    result = locate(picks.assign(time=late, time_sigma_s=sigma_s), stations, keep_outliers=True)
    used, flagged = result.summary().splitlines()[1:3]
    assert used == f"Used {len(picks) - 1} of {len(picks)} picks; 1 carry next to no weight."
    assert flagged.startswith("Flagged: 1 poor_fit")


def test_every_pick_that_is_not_used_has_its_reason(picks, stations):
    odd = picks.iloc[[0, 1, 2, 11, 3]].assign(
        station=["NOWHERE", "S1", "S2", "S11", "S3"], phase=["P", "AML", "P", "Pg", "S"]
    )
    odd.iloc[3, odd.columns.get_loc("time")] += pd.Timedelta(seconds=2)  # Or it would repeat P.
    odd.iloc[4, odd.columns.get_loc("time")] = pd.NaT
    result = locate(pd.concat([picks, odd]), stations)
    assert result.arrivals.reason.tolist()[12:] == [
        "unknown_station", "unknown_phase", "duplicate", "phase_does_not_exist", "no_observation",
    ]  # fmt: skip
    assert result.arrivals.used.tolist() == [True] * 12 + [False] * 5
    assert result.origins.chi2[0] == pytest.approx(origin_of(picks, stations).chi2, rel=1e-4)
    assert "1 duplicate" in result.summary()


def test_bad_events_keep_their_rows_and_stop_nothing(picks, stations):
    parts = {"lost": picks.assign(station="X"), "007": picks, "two": picks[:2], "three": picks[3:6]}
    everything = pd.concat([part.assign(event_id=name) for name, part in parts.items()])
    result = locate(everything, stations)
    origins = result.origins
    assert origins.event_id.tolist() == list(parts)
    assert origins.status.tolist() == ["no_usable_picks", "converged", "too_few_picks", "converged"]
    assert origins.latitude.isna().tolist() == [True, False, True, False]
    assert "depth_unresolved" in origins["flags"][3]
    assert set(result.arrivals.query("event_id == 'two'").reason) == {"event_not_located"}


def test_nothing_located_is_said_loudly(picks, stations):
    with pytest.warns(jaxloc.InputWarning, match="No event was located(.|\n)*12 unknown_station"):
        result = locate(picks.assign(station=picks.station + "X"), stations)
    assert not result.arrivals.used.any()


def test_depth_stops_at_the_bounds_and_the_rest_still_converges(picks, stations):
    bounded = origin_of(picks, stations, max_depth_km=8)
    held = origin_of(picks, stations, fix_depth_km=8)
    assert (bounded.status, bounded.depth_km) == ("converged", 8)
    assert "depth_at_bound" in bounded["flags"]
    assert bounded.chi2 == pytest.approx(held.chi2, rel=1e-5)
    assert bounded.depth_error_km > 0 == held.depth_error_km


def test_a_source_below_the_tables_is_bounded_and_keeps_its_picks(stations):
    origin = origin_of(taup_picks(stations, (38, 21, 720), sigma_s=1.0), stations)
    assert (origin.status, origin.depth_km, origin.n_used) == ("converged", 700, 12)
    assert "depth_at_bound" in origin["flags"]


def test_an_airquake_is_reported_when_the_bound_admits_it(stations):
    source = (38, 21, 0)
    picks = taup_picks(stations[4:], source)
    # Times that change with depth as they do just below the surface, run the other way.
    deeper = taup_picks(stations[4:], (38, 21, 15))
    picks["time"] += picks.time - deeper.time
    assert origin_of(picks, stations).depth_km == 0
    above = origin_of(picks, stations, min_depth_km=-50)
    assert above.depth_km == pytest.approx(-15, abs=3)
    assert "airquake" in above["flags"]


@pytest.mark.parametrize("held", range(1, 8))
def test_any_combination_of_held_parameters_has_its_uncertainty(picks, stations, held):
    choices = {"fix_epicentre": SOURCE[:2], "fix_depth_km": SOURCE[2], "fix_time": ORIGIN}
    options = {name: value for bit, (name, value) in enumerate(choices.items()) if held >> bit & 1}
    origin = origin_of(picks, stations, **options)
    assert origin.status == "converged"
    errors = origin[["semi_major_km", "depth_error_km", "time_error_s"]].astype(float)
    assert (errors == 0).tolist() == [name in options for name in choices]
    assert np.isfinite(errors).all()
    at_value = error_km(origin, SOURCE) < 1e-6, origin.depth_km == 22, origin.time == ORIGIN
    assert list(at_value) == [name in options for name in choices]


def test_time_error_alone_has_its_closed_form(picks, stations):
    held = {"fix_epicentre": SOURCE[:2], "fix_depth_km": SOURCE[2]}
    result = locate(picks, stations, **held, interval="confidence", confidence=0.95)
    student = stats.t.ppf(0.975, 11) * stats.sem(result.arrivals.residual_s)
    assert result.origins.time_error_s[0] == pytest.approx(student, rel=1e-6)


def test_gaps_count_distinct_stations():
    stations = ring(0, 0, [20, 30, 40, 50, 60], [0, 40, 100, 200, 290])
    source = (0, 0, 10)
    picks = pd.concat([taup_picks(stations, source), taup_picks(stations, source, "S")])
    origin = origin_of(picks, stations)
    assert (origin.n_used, origin.n_stations) == (10, 5)
    assert [origin.gap_deg, origin.secondary_gap_deg] == pytest.approx([100, 190], abs=0.5)


def test_collinear_stations_are_flagged():
    stations = ring(0, 0, [25, 33, 45, 60, 30, 50], [90, 90, 90, 90, 270, 270])
    beside = origin_of(taup_picks(stations, (12, 0, 10)), stations, fix_depth_km=10)
    assert abs(beside.latitude) == pytest.approx(12, abs=0.05)
    assert "second_minimum" in beside["flags"]
    on_the_line = origin_of(taup_picks(stations, (0, 0, 10)), stations, fix_depth_km=10)
    assert on_the_line.semi_major_km > 100 * on_the_line.semi_minor_km


def test_model_error_is_added_in_quadrature(picks, stations):
    sigmas_s = locate(picks, stations, model_error_s=1.2).arrivals.time_sigma_s
    np.testing.assert_allclose(sigmas_s, 1.3)
    own = locate(picks, stations, model_error_s=None, independent_errors=True).arrivals
    assert own.time_sigma_s[3] > own.time_sigma_s[9] > 1


class TestDirections:
    def test_one_array_with_two_phases(self):
        array = ring(*SOURCE[:2], [40], [182])  # The back-azimuth lies just beside 0/360.
        picks = pd.concat([taup_picks(array, SOURCE, phase, directions=True) for phase in "PS"])
        origin = origin_of(picks, array, fix_depth_km=22)
        assert origin.status == "converged"
        assert error_km(origin, SOURCE) < 1

        origin = origin_of(picks.drop(columns="slowness_s_per_deg").iloc[:, :-1], array)
        assert origin.status == "converged"
        assert "depth_unresolved" in origin["flags"]
        assert error_km(origin, SOURCE) < 100

    def test_azimuths_alone_give_an_epicentre_and_no_time(self, stations):
        picks = taup_picks(stations[3:7], SOURCE, directions=True)
        origin = origin_of(picks.assign(time=pd.NaT, slowness_s_per_deg=np.nan), stations)
        assert origin.status == "converged"
        assert error_km(origin, SOURCE) < 0.1
        assert np.isfinite(origin.semi_major_km)
        assert origin.time is pd.NaT
        assert {"depth_unresolved", "time_unresolved"} <= set(origin["flags"].split())

    def test_of_two_repeats_the_one_with_directions_stays(self, stations):
        full = taup_picks(stations[3:8], SOURCE, directions=True)
        result = locate(pd.concat([full.iloc[:1, :5], full]), stations)
        assert result.arrivals.reason.tolist() == ["duplicate"] + [""] * 5
        assert result.origins.n_data[0] == 15

    def test_residuals_wrap_and_a_wild_azimuth_goes_alone(self):
        stations = ring(*SOURCE[:2], [30, 35, 40, 50, 60, 70], [180, 20, 90, 130, 250, 310])
        picks = taup_picks(stations, SOURCE, directions=True)
        picks.loc[0, "backazimuth_deg"] = 358
        picks.loc[2, "backazimuth_deg"] -= 120
        arrivals = locate(picks, stations).arrivals
        assert arrivals.backazimuth_residual_deg[0] == pytest.approx(-2, abs=0.05)
        assert arrivals.reason.tolist() == ["", "", "backazimuth_outlier", "", "", ""]
        assert arrivals.used.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "simplex"}, "unknown solver"),
        ({"loss": "lp:0.5"}, "order"),
        ({"loss": "l7"}, "unknown loss"),
        ({"confidence": 90}, "between 0 and 1"),
        ({"interval": "wide"}, "unknown interval"),
        ({"start": (1, 2)}, "3 numbers"),
        ({"start": (100, 2, 3)}, "not a latitude"),
        ({"fix_depth_km": 900}, "outside the model"),
        ({"fix_depth_km": float("nan")}, "a number"),
        ({"fix_depth_km": 30, "max_depth_km": 20}, "outside the bounds"),
        ({"min_depth_km": 30, "max_depth_km": 20}, "no depth lies"),
        ({"fix_time": "03/04/2021"}, "ISO 8601"),
        ({"model_error_s": -1}, "at least 0"),
        ({"max_iterations": 0}, "at least 1"),
        ({"precision": "float16"}, "float64 or float32"),
    ],
)
def test_unusable_options_are_named(picks, stations, options, message):
    with pytest.raises(jaxloc.InputError, match=message):
        locate(picks, stations, **options)


def test_too_many_picks_in_one_event_are_refused(picks, stations):
    many = picks.sample(limits.PICKS_PER_EVENT.most + 1, replace=True, random_state=0)
    with pytest.raises(jaxloc.InputError, match="event e: 50,001 picks in one event"):
        locate(many, stations)
