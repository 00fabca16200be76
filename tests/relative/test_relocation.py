import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csgraph
from scipy.spatial import distance_matrix

import jaxloc
from jaxloc.errors import InputError, InputWarning, NothingLocatedWarning
from jaxloc.joint.winnowing import components
from jaxloc.relative.neighbours import nearby_pairs
from tests.relative.multiplet import Multiplet
from tests.synthetic import seconds


@pytest.fixture(scope="module")
def cluster():
    return Multiplet()


@pytest.fixture(scope="module")
def told():
    return []


@pytest.fixture(scope="module")
def result(cluster, told):
    return cluster.relocate(progress=lambda done, total: told.append(done / total))


def renamed(table, prefix):
    ids = table.filter(regex="^event_")
    return table.assign(**{name: prefix + ids[name] for name in ids})


def test_progress_rises_through_every_stage(result, told):
    assert (told[0], told[-1]) == (0, 1)
    assert np.diff(told).min() > 0 and np.diff(told).max() < 0.25


def test_exact_data_give_the_truth():
    exact = Multiplet(noise=0, delay_s=0)
    np.testing.assert_allclose(exact.places(exact.relocate().origins), exact.true, atol=1e-4)


def test_each_kind_of_datum_improves_on_the_last(cluster, result):
    def rms_km(origins):
        return np.sqrt(np.mean(cluster.errors_km(origins) ** 2))

    patchy = cluster.relocate(
        cluster.picks.sample(frac=0.7, random_state=0).sort_index(), differences=None
    )
    assert rms_km(patchy.origins) < 0.8 * rms_km(patchy.absolute)
    assert rms_km(result.origins) < 0.2 * rms_km(patchy.origins)
    assert (result.origins["flags"] == "relative_errors").all()
    assert (result.origins["semi_major_km"] >= result.origins["precision_km"]).all()


def test_the_picks_place_a_cluster_and_an_event_astray_does_not(cluster, result):
    def centroid(origins):
        return cluster.places(origins).mean(0)

    np.testing.assert_allclose(centroid(result.origins), centroid(result.absolute), atol=0.02)
    astray = cluster.picks.copy()
    wrong_s = cluster.arrivals_s(cluster.true[:1] + np.array([4, 0, 0, 0])) - cluster.arrivals_s(
        cluster.true[:1]
    )
    astray.loc[: wrong_s.size - 1, "time"] += seconds(wrong_s[0])
    found = cluster.relocate(astray)
    assert centroid(found.absolute)[0] - centroid(result.absolute)[0] > 0.45
    np.testing.assert_allclose(centroid(found.origins), centroid(result.origins), atol=0.05)
    assert np.abs(cluster.errors_km(found.origins)).max() < 0.05


def test_the_order_of_the_input_does_not_matter(cluster, result):
    pairs = cluster.differences.sample(frac=1, random_state=0)
    swapped = pairs.rename(
        columns={f"{a}_{n}": f"{a}_{3 - n}" for a in ("event", "time") for n in (1, 2)}
    )
    found = cluster.relocate(cluster.picks[::-1], differences=[pairs[:100], swapped[100:]])
    np.testing.assert_allclose(
        cluster.places(found.origins)[::-1], cluster.places(result.origins), atol=1e-4
    )


def test_unusable_differences_are_counted_and_change_nothing(cluster, result):
    one = cluster.differences[:1]
    faults = {
        "unknown_event": one.assign(event_2="stranger"),
        "unknown_station": one.assign(station="NOWHERE"),
        "unknown_phase": one.assign(phase="T"),
        "same_event": one.assign(event_2="1"),
        "not_defining": one.assign(correlation=0.0),
        "impossible": one.assign(time_1=one["time_1"] + pd.Timedelta(1, "h")),
        "duplicate": one.assign(
            event_1="2", event_2="1", time_1=one["time_2"], time_2=one["time_1"]
        ),
    }
    with pytest.warns(InputWarning, match="used 0 of 7 differences"):
        found = cluster.relocate(differences=[cluster.differences, pd.concat(faults.values())])
    added = found.differences[len(cluster.differences) :][: len(faults)]
    assert added["reason"].tolist() == list(faults)
    assert not added["used"].any() and added["residual_s"].isna().all()
    pd.testing.assert_frame_equal(found.origins, result.origins)
    for words in (
        "0 of 7 differences",
        *(f"1 {why}" for why in faults),
        "stranger (1)",
        "NOWHERE (1)",
    ):
        assert words in found.summary()


def test_clusters_are_apart_and_every_event_keeps_its_row(cluster, result):
    other, lone = Multiplet(4, centre=(12, 3, 8), delay_s=0), Multiplet(1, centre=(-15, 0, 9))
    unknown = lone.picks.assign(event_id="lost", station="NOWHERE")
    picks = [renamed(other.picks, "b"), cluster.picks, renamed(lone.picks, "c"), unknown]
    picks = pd.concat(picks, ignore_index=True)
    found = cluster.relocate(
        picks, differences=[cluster.differences, renamed(other.differences, "b")]
    )
    origins = found.origins
    assert origins["cluster"].tolist() == [2] * 4 + [1] * 8 + [0, 0]
    assert "in 2 clusters, the largest of 8; 2 have no links" in found.summary()
    assert np.abs(other.errors_km(origins)).max() < 0.03
    np.testing.assert_allclose(
        cluster.places(origins[4:12]), cluster.places(result.origins), atol=0.005
    )

    alone = jaxloc.locate(picks, cluster.stations, cluster.model)
    pd.testing.assert_frame_equal(found.absolute, alone.origins)
    assert origins["flags"][12:].tolist() == ["unlinked"] * 2
    same = alone.origins.columns.drop("flags")
    pd.testing.assert_frame_equal(origins.loc[12:, same], alone.origins.loc[12:, same])
    pd.testing.assert_frame_equal(found.arrivals.drop(columns="term_s")[-36:], alone.arrivals[-36:])


def test_too_few_differences_link_nothing(cluster):
    with pytest.warns(InputWarning, match="no two events are linked"):
        found = cluster.relocate(differences=cluster.differences[:3], neighbours=0)
    assert found.differences["reason"].tolist() == ["too_few_for_event"] * 3
    assert (found.origins["depth_km"] == found.absolute["depth_km"]).all()
    with pytest.warns(NothingLocatedWarning):
        found = cluster.relocate(cluster.picks.assign(station="NOWHERE"))
    assert len(found.origins) == 8 and not found.differences["used"].any()


def test_differences_place_events_that_their_picks_cannot(cluster):
    picks = cluster.picks.copy()
    picks.loc[picks["event_id"] == "4", "station"] = "NOWHERE"
    picks = picks[(picks["event_id"] != "5") | (picks["station"] == "S0")]
    rough = cluster.truth.assign(east_km=1.0, north_km=1.0, depth_km=5.0)
    found = cluster.relocate(picks, origins=rough)
    assert found.absolute["status"][3:5].tolist() == ["no_usable_picks", "too_few_picks"]
    assert (found.origins["status"] == "converged").all()
    assert np.abs(cluster.errors_km(found.origins)).max() < 0.04
    assert (found.origins["depth_error_km"] < 0.1).all()
    reach_km = found.origins.eval("depth_high_km - depth_low_km") / 2
    np.testing.assert_allclose(reach_km, found.origins["depth_error_km"])
    assert len(found.arrivals) == len(picks)
    assert "event_not_located" in cluster.relocate(picks).summary().splitlines()[-5]


def test_events_that_the_picks_lack_start_from_their_origins(cluster):
    origins = pd.concat([cluster.truth, cluster.truth[:1].assign(event_id="unpaired")])
    origins = origins.assign(east_km=1.0, north_km=1.0, depth_km=5.0)
    found = cluster.relocate(cluster.picks.query("event_id < '7'"), origins=origins)
    assert found.origins["event_id"].tolist() == cluster.truth["event_id"].tolist()
    assert np.abs(cluster.errors_km(found.origins)).max() < 0.04
    assert "2 of them have no picks" in found.summary()
    down_km = found.origins["depth_km"].mean() - 5
    assert f"and {down_km:+.1f} km in depth; --hold-centroid" in found.summary()


def test_no_difference_is_used_at_a_station_whose_clock_is_unknown(cluster):
    picks, pairs = cluster.picks, cluster.differences.copy()
    is_adrift = (picks["event_id"] == "3") & (picks["station"] == "S0")
    late = [(pairs[f"event_{n}"] == "3") & (pairs["station"] == "S0") for n in "12"]
    for end, is_late in zip("12", late, strict=True):
        pairs[f"time_{end}"] += seconds(0.01 * is_late.to_numpy())
    found = cluster.relocate(picks.assign(absolute_time=~is_adrift), differences=pairs)
    reason = found.differences["reason"][: len(pairs)]
    assert (reason == "no_absolute_time").tolist() == (late[0] | late[1]).tolist()
    assert "10 no_absolute_time" in found.summary()


def test_depth_bounds_hold(cluster):
    found = cluster.relocate(min_depth_km=5.9, max_depth_km=6.3).origins
    assert (found["status"] == "converged").all()
    assert (found["depth_km"].min(), found["depth_km"].max()) == (5.9, 6.3)
    assert (
        found["flags"].str.contains("depth_at_bound") == found["depth_km"].isin([5.9, 6.3])
    ).all()
    held = cluster.relocate(fix_depth_km=6).origins
    assert (held["depth_km"] == 6).all() and (held["held"] == "depth").all()
    assert (held["depth_error_km"] == 0).all()


def test_ground_truth_places_its_cluster(cluster, result):
    assert np.abs(cluster.places(result.origins) - cluster.true).max() > 0.1
    for known in (cluster.truth[:1], cluster.truth[::4]):
        found = cluster.relocate(ground_truth=known).origins
        off = np.abs(cluster.places(found) - cluster.true)
        assert off.max() < 0.04 and off[known.index].max() < 1e-6
        assert (found["held"][known.index] == "epicentre depth time").all()

    far = cluster.truth[:1].drop(columns=["depth_km", "time"]).eval("east_km = east_km + 1")
    for radius_km, moved_km in ((5, 0), (0.4, 0.6)):
        found = cluster.relocate(ground_truth=far.assign(radius_km=radius_km)).origins
        assert (found["east_km"] - result.origins["east_km"]).mean() == pytest.approx(
            moved_km, abs=0.01 + moved_km / 4
        )
        assert np.hypot(*(cluster.places(found)[0, :2] - far.iloc[0, :2])) <= radius_km + 1e-9


def test_discs_that_no_common_move_satisfies_still_hold(cluster):
    known = cluster.truth[:2].assign(east_km=cluster.true[:2, 0] + [0.1, -0.1], radius_km=0.05)
    found = cluster.relocate(ground_truth=known).origins
    off_km = np.hypot(*(cluster.places(found) - cluster.places(known.reindex(range(8))))[:2, :2].T)
    np.testing.assert_allclose(off_km, 0.05, atol=1e-6)
    assert (found["status"] == "converged").all()


def test_dt_cc_gives_what_the_table_does_and_a_reversed_one_is_named(cluster, result, tmp_path):
    options = {"origins": cluster.truth, "differences": cluster.as_dt_cc(tmp_path / "dt.cc")}
    reversed_ = options | {"differences": cluster.as_dt_cc(tmp_path / "other.cc", -1)}
    for found in (cluster.relocate(**options), cluster.relocate(**reversed_, reverse_sign=True)):
        np.testing.assert_allclose(
            cluster.places(found.origins), cluster.places(result.origins), atol=1e-4
        )
    with pytest.warns(InputWarning, match=r"other.cc: the sign .* reversed.* give --reverse-sign"):
        cluster.relocate(**reversed_)
    with pytest.warns(InputWarning, match=r"dt.cc: the sign .* leave out --reverse-sign"):
        cluster.relocate(**options, reverse_sign=True)
    with pytest.raises(InputError, match=r"dt.cc: .* count from origin times.* --origins"):
        cluster.relocate(differences=options["differences"])


@pytest.mark.filterwarnings("error::jaxloc.InputWarning")
@pytest.mark.parametrize("seed", range(3))
def test_events_in_one_place_are_not_taken_for_a_reversed_sign(seed):
    repeaters = Multiplet(seed=seed, size=(0.02, 0.02, 0.02))
    assert np.abs(repeaters.errors_km(repeaters.relocate().origins)).max() < 0.04


def test_weights_fall_with_separation_and_at_a_noisy_station():
    spread, random = Multiplet(30, size=(1.5, 1.5, 1.5)), np.random.default_rng(0)
    pairs = spread.differences
    one, other = (spread.true[pairs[f"event_{n}"].astype(int) - 1, :3] for n in (1, 2))
    apart_km, is_noisy = np.linalg.norm(one - other, axis=1), pairs["station"] == "S3"
    pairs["time_1"] += seconds(random.normal(0, 0.005 * apart_km * (1 + 4 * is_noisy)))
    found = spread.relocate()
    np.testing.assert_allclose(found.scales["sigma_s_per_km"][-2:], 0.0055, rtol=0.3)
    sigma_s = found.differences["sigma_s"][: len(pairs)]
    assert np.corrcoef(sigma_s[~is_noisy], apart_km[~is_noisy])[0, 1] > 0.8
    assert sigma_s[is_noisy].median() > 3 * sigma_s[~is_noisy].median()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold_centroid": True}, "give --origins"),
        ({"reverse_sign": True}, "is for a dt.cc"),
        ({"neighbours": -1}, "neighbours must be"),
        ({"max_separation_km": 0}, "max_separation_km must be"),
        ({"fix_time": 0}, "no option fix_time"),
        ({"origins": pd.DataFrame({"id": ["x"], "lat": 0, "lon": 0})}, "no origin for any event"),
        (
            {"origins": pd.DataFrame({"id": [1], "lat": 0, "lon": 0}), "hold_centroid": True},
            "need east_km",
        ),
    ],
)
def test_bad_options_are_refused(cluster, options, message):
    with pytest.raises(InputError, match=message):
        cluster.relocate(**options)


@pytest.mark.parametrize("seed", range(5))
def test_links_join_all_that_is_within_reach(seed):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 12, (15, 3)).repeat(6, 0) + random.normal(0, 0.05, (90, 3))
    pairs, apart_km = (
        nearby_pairs(points, np.ones(90, bool), 3, 4.0),
        distance_matrix(points, points),
    )
    assert (components(90, *pairs) == csgraph.connected_components(apart_km < 4)[1]).all()
    assert (apart_km[*pairs] < 4).all()
    nearest = {tuple(sorted((i, j))) for i in range(90) for j in np.argsort(apart_km[i])[1:4]}
    assert nearest <= set(zip(*pairs, strict=True)) and pairs.shape[1] < len(nearest) + 30
