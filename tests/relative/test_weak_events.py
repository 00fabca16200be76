"""One loose event, or one wrong input, must neither spoil its cluster nor pass in silence."""

import numpy as np
import pytest

import jaxloc
from jaxloc.errors import InputWarning
from tests.relative.multiplet import Multiplet
from tests.synthetic import error_km, seconds


@pytest.mark.parametrize("seed", range(3))
def test_events_on_the_surface_leave_the_others_their_errors_and_depth(seed):
    shallow = Multiplet(24, seed, delay_s=0, centre=(0, 0, 0.3), size=(0.3, 0.3, 0.3))
    result = shallow.relocate()
    assert (result.absolute["depth_km"] == 0).any()
    assert result.origins["depth_km"].mean() < 0.6
    assert shallow.relocate(differences=None).origins["semi_major_km"].max() < 0.2


def test_origins_that_stand_in_for_picks_do_not_inflate_the_errors():
    cluster = Multiplet()
    picks = cluster.picks.drop_duplicates("event_id")
    assert cluster.relocate(picks, origins=cluster.truth).origins["semi_major_km"].max() < 0.2


def test_a_cycle_skip_in_all_of_an_events_pairs_is_flagged():
    cluster = Multiplet(16)
    pairs = cluster.differences.copy()
    for end in "12":
        skips = (pairs[f"event_{end}"] == "8") & (pairs["station"] < "S2")
        pairs[f"time_{end}"] += seconds(0.1 * skips.to_numpy())
    origins = cluster.relocate(differences=pairs).origins
    assert origins["event_id"][origins["flags"].str.contains("many_outliers")].tolist() == ["8"]


def test_other_origin_times_than_the_files_own_are_pointed_out(tmp_path):
    cluster = Multiplet()
    wrong = cluster.truth.assign(time=cluster.truth["time"] + seconds(np.resize([0.2, -0.2], 8)))
    with pytest.warns(InputWarning, match="origin times disagree"):
        cluster.relocate(differences=cluster.as_dt_cc(tmp_path / "dt.cc"), origins=wrong)


def test_a_reversed_sign_is_seen_though_the_held_origins_are_all_one_place(tmp_path):
    cluster = Multiplet()
    rough = cluster.truth.assign(east_km=0.0, north_km=0.0, depth_km=6.0)
    path = cluster.as_dt_cc(tmp_path / "dt.cc", sign=-1)
    with pytest.warns(InputWarning, match="seems reversed"):
        cluster.relocate(differences=path, origins=rough, hold_centroid=True)


def test_a_held_centroid_that_a_bound_moves_is_pointed_out():
    cluster = Multiplet()
    with pytest.warns(InputWarning, match=r"moved the held centroid of cluster 1 by \+") as caught:
        found = cluster.relocate(
            origins=cluster.truth, hold_centroid=True, min_depth_km=6.2
        ).origins
    down_km = found["depth_km"].mean() - cluster.true[:, 2].mean()
    assert f"{down_km:+.3f} km" in str(caught[-1].message)


def test_an_event_that_relocation_leaves_looser_is_flagged():
    """Each term is free, so the picks at stations that no other event has tell nothing."""
    cluster = Multiplet(4)
    picks = cluster.picks.query("event_id == '1' or station < 'S3'")
    result = cluster.relocate(picks, differences=None, interval="coverage")
    is_looser = result.origins["semi_major_km"] > result.absolute["semi_major_km"]
    assert is_looser[0] and not is_looser.all()
    assert (result.origins["flags"].str.contains("looser_than_alone") == is_looser).all()
    assert f"{is_looser.sum()} have larger errors than alone" in result.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxloc.InputWarning")
def test_no_event_of_a_sparse_bulletin_runs_away(reference_data):
    files = reference_data / "isc-tunisia/test.dat", reference_data / "isc-stations/isc_stalist"
    result = jaxloc.relocate(*files)
    linked = result.origins[result.origins["cluster"] > 0]
    alone = result.absolute.loc[linked.index]
    pairs = zip(linked.itertuples(), alone[["latitude", "longitude"]].to_numpy(), strict=True)
    assert max(error_km(*pair) for pair in pairs) < 200
    assert linked["semi_major_km"].median() < alone["semi_major_km"].median()
