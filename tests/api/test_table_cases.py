"""Tables that were once misread in silence. Their picks are synthetic, from known sources."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxloc
from jaxloc.api.locate import job_of
from jaxloc.io.auxiliary import read_ground_truth
from jaxloc.io.output import write_table
from tests.synthetic import error_km

pytestmark = pytest.mark.filterwarnings("error::jaxloc.InputWarning")

CASES = Path(__file__).with_name("cases")
ALPS = (46.15, 7.48, 6.0, "2021-03-04T05:06:07.5Z")
VALLEY = (45.99101, 8.0129, 7.0, "2022-05-06T07:08:10Z")
VOLCANO = (46.0009, 8.00129, 1.0, "2022-05-06T07:08:10Z")


def inputs(case, picks="picks.csv"):
    """A case holds only the files in which it differs from the control."""
    paths = (CASES / case / name for name in (picks, "stations.csv", "model.csv"))
    return [path if path.exists() else CASES / "control" / path.name for path in paths]


def assert_at(origin, source):
    assert origin.status == "converged"
    assert error_km(origin, source) < 0.03
    assert origin.depth_km == pytest.approx(source[2], abs=0.03)
    assert abs((origin.time - pd.Timestamp(source[3])).total_seconds()) < 0.005


@pytest.mark.parametrize(
    ("case", "source", "n_used", "columns"),
    [
        ("control", ALPS, 12, None),
        ("csv-weight-ignored", VALLEY, 15, None),
        ("model-vpvs-column-ignored", ALPS, 12, None),
        ("onset-prefix", VALLEY, 16, None),
        ("pick-time-minus-one", VALLEY, 7, None),
        ("pyocto-merged-time", ALPS, 12, None),
        ("elevation-in-km", VOLCANO, 16, {"elevation_km": "Elevation"}),
        ("time-as-spreadsheet-days", ALPS, 12, {"time_days": "time"}),
    ],
)
def test_the_source_is_found_without_a_warning(case, source, n_used, columns):
    (origin,) = jaxloc.locate(*inputs(case), columns=columns).origins.itertuples()
    assert_at(origin, source)
    assert origin.n_used == n_used


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("gamma-float-index", "first of 6 picks that belong to no event"),
        ("one-event-no-id", "taken as one event"),
        ("model-gradient-nodes", "gradients are approximated"),
    ],
)
def test_the_source_is_found_with_a_word(case, message):
    with pytest.warns(jaxloc.InputWarning, match=message):
        (origin,) = jaxloc.locate(*inputs(case)).origins.itertuples()
    assert_at(origin, ALPS)
    assert origin.event_id in ("0", "1", "ev1")


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("elevation-in-km", "stations.csv, line 2: .* like km; give --column elevation_km=Elev"),
        ("time-as-spreadsheet-days", "picks.csv, line 2: .* like days.* --column time_days=time"),
        ("model-depth-in-metres", "model.csv, line 3: 500 km is an unlikely .* top_m=depth"),
    ],
)
def test_a_doubt_is_named_with_its_remedy(case, message):
    with pytest.raises(jaxloc.InputWarning, match=message):
        jaxloc.locate(*inputs(case))


def test_the_result_says_which_heading_served():
    picks, stations, model = jaxloc.locate(*inputs("pyocto-merged-time")).headings
    assert (picks.table, stations.table, model.table) == ("picks", "stations", "model")
    assert str(picks).endswith(
        "picks.csv: read event_id=event_idx, station, phase, time=time_pick; "
        "ignored idx, time, picks, latitude, longitude, depth, pick_idx, residual"
    )


def test_an_origin_time_taken_for_the_picks_is_named():
    with pytest.raises(jaxloc.InputWarning, match="such as 0, all the picks have one time"):
        jaxloc.locate(*inputs("pyocto-merged-time"), columns={"time": "time"})


def test_a_missing_elevation_is_named_unless_it_does_not_matter():
    picks, stations, model = inputs("control")
    flat = pd.read_csv(stations).drop(columns="elevation_m")
    with pytest.raises(jaxloc.InputWarning, match="DataFrame: there is no elevation"):
        jaxloc.locate(picks, flat, model)
    job = job_of(picks, flat, model, elevation=False)
    with job.reading():
        pass
    assert not job.stations.elevation_m.any()


def test_one_onset_under_two_names_counts_once():
    result = jaxloc.locate(*inputs("same-onset-p-and-pg"))
    once, twice = result.origins[["n_used", "semi_major_km", "depth_error_km"]].to_numpy()
    np.testing.assert_allclose(twice, once, rtol=1e-6)
    assert set(result.arrivals.query("reason == 'duplicate'").phase) == {"Pg", "Sg"}


def test_a_backazimuth_is_used_though_its_phase_has_no_table():
    folder = CASES / "azimuth-of-unknown-phase"
    stations = pd.read_csv(folder / "stations.csv").assign(elevation_m=0)
    timed, untimed = (
        jaxloc.locate(folder / f"{name}.ims", stations) for name in ("timed", "untimed")
    )
    assert error_km(timed.origins.iloc[0], (60, 5)) < 0.5
    pd.testing.assert_frame_equal(timed.origins, untimed.origins)
    assert timed.arrivals.time.notna().all() and timed.arrivals.residual_s.isna().all()
    assert "Unknown phases: I (1), LQ (1), LR (1)." in timed.summary()


def test_arrivals_of_the_first_release_serve_as_picks():
    (origin,) = jaxloc.locate(*inputs("arrivals-as-picks", "arrivals.csv")).origins.itertuples()
    assert_at(origin, ALPS)
    assert origin.chi2 < 0.02
    with pytest.raises(jaxloc.InputWarning, match="--model-error 0, lest it count twice"):
        jaxloc.locate(*inputs("arrivals-as-picks", "arrivals.csv")[:2])


@pytest.mark.parametrize("name", ["arrivals.csv", "arrivals.json", "result.json"])
def test_arrivals_give_the_first_answer_again(name, tmp_path):
    picks, stations, model = inputs("control")
    picks, stations = pd.read_csv(picks), pd.read_csv(stations).assign(location="00")
    stations = pd.concat([stations, stations[:1].assign(location="10", elevation_m=0)])
    picks = pd.concat([picks, picks[:2].assign(event_id=["", "ev1"], phase=["P", "Rg"])])
    picks = picks.assign(
        location="00",
        weight=[1, 0.5, 0, *[1] * 11],
        time_sigma_s=[0.05, None, 0.1, np.inf, *[0.02] * 10],
        backazimuth_deg=[None, None, None, 215, *[None] * 9, 70],
        backazimuth_sigma_deg=3,
    )
    options = {"loss": "huber", "model_error_s": 0.03}
    with pytest.warns(jaxloc.InputWarning, match="belong to no event"):
        first = jaxloc.locate(picks, stations, model, **options)
    if name == "result.json":
        first.write(tmp_path / name)
    else:
        write_table(first.arrivals, tmp_path / name)
    with pytest.warns(jaxloc.InputWarning, match="belong to no event"):
        again = jaxloc.locate(tmp_path / name, stations, model, **options)
    assert first.origins.n_data[0] == 12
    pd.testing.assert_frame_equal(again.origins, first.origins)
    sigmas = ["pick_sigma_s", "backazimuth_sigma_deg", "slowness_sigma_s_per_deg"]
    pd.testing.assert_frame_equal(*(one.arrivals.drop(columns=sigmas) for one in (again, first)))


@pytest.mark.parametrize("name", ["origins.csv", "result.json"])
def test_origins_serve_as_ground_truth(name, tmp_path):
    picks, stations, model = inputs("control")
    picks = pd.read_csv(picks)
    result = jaxloc.locate(pd.concat([picks, picks[:1].assign(event_id="few")]), stations, model)
    result.write(tmp_path / name)
    with pytest.warns(jaxloc.InputWarning, match="1 events that were not located"):
        truth = read_ground_truth(tmp_path / name)
    place = ["event_id", "latitude", "longitude", "depth_km", "time"]
    assert truth[place].to_numpy().tolist() == result.origins[place][:1].to_numpy().tolist()


def test_ground_truth_of_other_programs():
    assert read_ground_truth(CASES / "truth-depth-in-metres/truth.csv").depth_km.tolist() == [4]
    with pytest.warns(jaxloc.InputWarning, match="line 4"):
        assert len(read_ground_truth(CASES / "origins-as-ground-truth/origins.csv")) == 2
    bare = pd.DataFrame({"id": ["a"], "lat": 1, "lon": 2, "depth": 6000})
    with pytest.raises(jaxloc.InputError, match=r"deeper than any .* --column depth_m=depth"):
        read_ground_truth(bare)
    with pytest.raises(jaxloc.InputWarning, match="--column time_days=time"):
        read_ground_truth(bare.assign(depth=6, time=44259.25))
