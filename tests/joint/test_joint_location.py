import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxloc
from jaxloc.errors import InputError, InputWarning
from jaxloc.joint.descent import minimise_jointly
from jaxloc.joint.winnowing import winnow
from tests.joint.survey import N_EVENTS, SIGMA_S, HalfSpace, Survey, split, unknowns_of
from tests.synthetic import seconds


@pytest.fixture(scope="module")
def survey():
    return Survey()


@pytest.fixture(scope="module")
def result(survey):
    return survey.locate(ground_truth=survey.truth(0))


def dense_solve(survey, **options):
    """With the first event held."""
    return optimize.least_squares(
        lambda rest: survey.weighted(np.r_[survey.true[:4], rest]),
        survey.true[4:],
        jac="3-point",
        ftol=1e-14,
        xtol=1e-14,
        **options,
    )


def test_the_depth_interval_allows_for_the_terms_as_the_linear_error_does(survey, result):
    origins = result.origins[1:]
    half_km = (origins["depth_high_km"] - origins["depth_low_km"]) / 2
    np.testing.assert_allclose(half_km, origins["depth_error_km"], rtol=0.03)
    assert (half_km != origins["depth_error_km"]).all()
    with pytest.raises(InputError, match="no option posterior"):
        survey.locate(posterior=True)


def test_solution_and_covariance_equal_a_dense_solve(survey, result):
    dense = dense_solve(survey)
    np.testing.assert_allclose(unknowns_of(result)[4:], dense.x, atol=1e-4)
    covariance = np.pad(np.linalg.inv(dense.jac.T @ dense.jac), (4, 0))
    for event in range(N_EVENTS):
        block = covariance[4 * event : 4 * event + 4, 4 * event : 4 * event + 4]
        found = result.origins.filter(like="cov_").iloc[event]
        np.testing.assert_allclose(found, block[np.triu_indices(4)], rtol=1e-3, atol=1e-8)
    errors_s = np.sqrt(split(np.diag(covariance))[1])
    np.testing.assert_allclose(result.terms["term_error_s"], errors_s, rtol=1e-3)
    residual_s = result.arrivals["residual_s"]
    np.testing.assert_allclose(residual_s, dense.fun * SIGMA_S, atol=1e-5)


def test_a_robust_loss_equals_a_dense_solve():
    survey = Survey()
    survey.time_s[::9] += 0.15
    found = survey.locate(ground_truth=survey.truth(0), loss="huber", keep_outliers=True)
    dense = dense_solve(survey, loss="huber", f_scale=1.345)
    assert found.origins["misfit"].sum() == pytest.approx(2 * dense.cost, abs=2e-3)
    np.testing.assert_allclose(unknowns_of(found)[4:], dense.x, atol=0.01)
    assert np.abs(dense.x - dense_solve(survey).x).max() > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_hard_limits_give_the_constrained_minimum(seed):
    survey = Survey(seed)
    truth = survey.truth(0, 1, 2, radius_km=[0.2, 0.3, 0.25])
    truth["east_km"] += [0.5, 0.6, 0.1]
    limits = {"depth_tolerance_km": 0.1, "time_tolerance_s": 0.01, "max_term_s": 0.12}
    max_depth_km = max(truth["depth_km"].max() + 0.1, 8)
    found = survey.locate(
        ground_truth=truth, max_depth_km=max_depth_km, keep_outliers=True, **limits
    )

    lower, upper = np.full((2, len(survey.true)), [[-0.12], [0.12]])
    for bound, sign, depth_km in ((lower, -1, 0), (upper, 1, max_depth_km)):
        places = split(bound)[0]
        places[:] = sign * 99, sign * 99, depth_km, sign * 99
        places[:3, 2:] = split(survey.true)[0][:3, 2:] + sign * np.array([0.1, 0.01])

    def room_km2(unknowns):
        offset = split(unknowns)[0][:3, :2] - truth[["east_km", "north_km"]].to_numpy()
        return truth["radius_km"].to_numpy() ** 2 - np.square(offset).sum(1)

    dense = optimize.minimize(
        lambda unknowns: np.square(survey.weighted(unknowns)).sum() / 1000,
        np.clip(survey.true, lower, upper),
        method="SLSQP",
        bounds=optimize.Bounds(lower, upper),
        constraints={"type": "ineq", "fun": room_km2},
        options={"maxiter": 500, "ftol": 1e-11},
    )
    ours = unknowns_of(found)
    assert (found.origins["status"] == "converged").all()
    assert (ours >= lower - 2e-6).all() and (ours <= upper + 2e-6).all()
    assert room_km2(ours).min() == pytest.approx(0, abs=1e-6)
    assert found.origins["chi2"].sum() == pytest.approx(1000 * dense.fun, abs=0.01)
    np.testing.assert_allclose(ours, dense.x, atol=0.005)


def test_the_solution_is_reached_from_one_point(result):
    cluster, best = result._joint.assembly.cluster, result._joint.unknowns
    start = np.zeros_like(best)
    anchors = cluster.anchors.position
    split(start)[0][:] = np.c_[15 - anchors.x, -10 - anchors.y, np.ones(N_EVENTS), anchors.z]
    found = minimise_jointly(cluster, start[None])
    assert found.converged.all()
    np.testing.assert_allclose(found.unknowns[0], best, atol=1e-3)


def test_a_radius_widens_every_ellipse_however_well_the_picks_fit(survey, result):
    picks = survey.picks.assign(time_sigma_s=50 * SIGMA_S)
    loose = survey.locate(picks, ground_truth=survey.truth(0, radius_km=0.5), interval="confidence")
    assert (loose.origins["semi_minor_km"] > 0.5).all()
    assert (result.origins["semi_major_km"] < 0.3).all()


def test_without_ground_truth_only_relative_places_are_resolved(survey, result):
    with pytest.warns(InputWarning, match="only their relative locations"):
        found = survey.locate()
    assert (found.origins["flags"] == "relative_epicentre relative_depth").all()
    assert np.average(found.terms["term_s"], weights=found.terms["n_picks"]) == pytest.approx(
        0, abs=1e-6
    )
    alone = jaxloc.locate(survey.picks, survey.stations, HalfSpace()).origins
    errors_km = [
        origins[["east_km", "north_km", "depth_km"]].to_numpy() - split(survey.true)[0][:, :3]
        for origins in (found.origins, alone)
    ]
    np.testing.assert_allclose(errors_km[0].mean(0), errors_km[1].mean(0), atol=0.1)
    assert (errors_km[0].std(0) < errors_km[1].std(0)).all()
    apart_km = (
        found.origins[["east_km", "north_km"]] - result.origins[["east_km", "north_km"]]
    ).std()
    assert apart_km.max() < 0.03


def test_groups_that_share_no_term_are_solved_apart(survey, result):
    picks, stations = survey.picks, survey.stations
    twin = picks.assign(event_id="t" + picks["event_id"], station="T" + picks["station"])
    stations = pd.concat([stations, stations.assign(station="T" + stations["station"])])
    with pytest.warns(InputWarning) as caught:
        both = jaxloc.locate_jointly(
            pd.concat([picks, twin]), stations, HalfSpace(), ground_truth=survey.truth(0)
        )
    assert "2 groups" in str(caught[0].message) and "7 events" in str(caught[1].message)
    assert both.origins["group"].tolist() == [1] * N_EVENTS + [2] * N_EVENTS
    np.testing.assert_allclose(
        both.origins["east_km"][:N_EVENTS], result.origins["east_km"], atol=1e-3
    )


def test_winnowing_repeats_until_nothing_changes():
    event, term = np.array([[0, 0, 1, 1, 2, 2, 3, 3], [0, 1, 0, 1, 1, 2, 2, 3]])
    assert winnow(event, term, 2, 2).tolist() == [True] * 4 + [False] * 4


def test_what_is_winnowed_keeps_its_row_and_has_a_reason(survey):
    picks = survey.picks
    rare = (picks["station"] == "S3") & (picks["phase"] == "S")
    picks = picks[~rare | (rare.cumsum() == 1)]
    picks = picks[(picks["event_id"] != "e6") | (picks.groupby("event_id").cumcount() < 5)]
    found = survey.locate(picks, ground_truth=survey.truth(0), min_picks_per_event=6)
    assert found.origins["status"].tolist() == ["converged"] * 6 + ["winnowed"]
    reasons = found.arrivals.groupby("reason")["used"].agg(["size", "all"]).to_numpy().tolist()
    assert reasons == [[len(picks) - 6, True], [5, False], [1, False]]
    assert "1 too_few_for_term" in found.summary() and "1 winnowed" in found.summary()
    assert np.abs(found.arrivals.query("used")["residual_s"]).max() < 4 * SIGMA_S

    with pytest.warns(InputWarning, match="No event was located"):
        nothing = survey.locate(min_picks_per_event=99)
    assert (nothing.origins["status"] == "winnowed").all() and not nothing.arrivals["used"].any()


def test_blunders_are_judged_with_the_terms_applied(survey):
    """The blunder hides among the terms, and a wrong clock looks like many blunders."""
    picks = survey.picks
    late_s = 20.0 * (picks["station"] == "S2") + 0.4 * (picks.index == 40)
    picks["time"] += seconds(late_s)
    alone = jaxloc.locate(picks, survey.stations, HalfSpace(), loss="huber").arrivals
    is_seen = ~alone["used"] | (alone["clock_error_s"] > 19)
    assert alone["used"][40] and is_seen[alone["station"] == "S2"].all()
    found = survey.locate(picks, ground_truth=survey.truth(0), loss="huber")
    assert found.arrivals.query("not used")["reason"].to_dict() == {40: "outlier"}
    np.testing.assert_allclose(found.terms.query("station == 'S2'")["term_s"], 20, atol=0.3)


def test_picks_without_a_sigma_get_the_scatter_of_their_phase():
    survey = Survey()
    survey.time_s += np.random.default_rng(1).normal(0, 0.3, len(survey.term)) * (survey.term % 2)
    found = survey.locate(survey.picks.drop(columns="time_sigma_s"), ground_truth=survey.truth(0))
    sigma_s = found.arrivals.groupby("phase")["time_sigma_s"].mean()
    assert sigma_s["P"] < 0.07 and 0.2 < sigma_s["S"] < 0.4


def test_saved_terms_relocate_an_event_and_their_errors_count(survey, result, tmp_path):
    result.write_terms(tmp_path / "terms.csv")
    inputs = survey.picks, survey.stations, HalfSpace()
    arrivals = jaxloc.locate(*inputs, terms=tmp_path / "terms.csv").arrivals
    expected = arrivals[["station", "phase"]].merge(result.terms, how="left")
    np.testing.assert_allclose(arrivals["term_s"], expected["term_s"])
    np.testing.assert_allclose(
        arrivals["time_sigma_s"], np.hypot(SIGMA_S, expected["term_error_s"])
    )

    exact = jaxloc.locate(*inputs, terms=result.terms.assign(term_error_s=0.0)).origins
    np.testing.assert_allclose(exact["depth_km"][1:], result.origins["depth_km"][1:], atol=1e-3)
    with pytest.warns(InputWarning, match="picks have no term"):
        jaxloc.locate(*inputs, terms=result.terms[1:])


def test_a_cluster_around_the_pole_is_like_any_other(survey, result):
    class Polar(HalfSpace):
        frame = jaxloc.Geographic(true_distance=True)

    def on_pole(table):
        pole = jaxloc.Hypocentre.geographic(-90.0, 0.0, 0.0)
        steps = np.c_[table[["east_km", "north_km"]], np.zeros((len(table), 2))]
        latitude, longitude = jax.device_get(pole.moved(steps).coordinates)
        return table.drop(columns=["east_km", "north_km"]).assign(
            latitude=latitude, longitude=longitude
        )

    found = jaxloc.locate_jointly(
        survey.picks,
        on_pole(survey.stations),
        Polar(),
        ground_truth=on_pole(survey.truth(0)),
        interval="coverage",
    )
    expected = on_pole(result.origins)
    for name in ("latitude", "longitude", "depth_km", "semi_major_km", "semi_minor_km"):
        np.testing.assert_allclose(found.origins[name], expected[name], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_term_s": 0}, "positive"),
        ({"min_picks_per_term": 1.5}, "whole number"),
        ({"time_tolerance_s": float("nan")}, "at least 0"),
        ({"solver": "newton"}, "no option solver"),
        ({"ground_truth": Survey().truth(0, event_id="x")}, "no ground-truth event"),
        ({"ground_truth": pd.DataFrame([{"id": "e0", "lat": 1, "lon": 2}])}, "needs east_km"),
    ],
)
def test_unusable_input_is_named(survey, options, cause):
    with pytest.raises(InputError, match=cause):
        survey.locate(**options)
