"""`jaxloc.locate` on local networks. Times are straight rays over geodesic distances."""

import numpy as np
import pandas as pd
import pytest
from geographiclib.geodesic import Geodesic

import jaxloc
from tests.synthetic import ORIGIN, error_km, ring, seconds

CENTRE = (19.4, -155.3)
MODEL = pd.DataFrame({"top_km": [0.0], "vp_km_s": [5.0]})
SLOPES_M = [3000, 1200, 900, 400, 1100, 0, 700, 300]


def network(elevation_m=0, count=8):
    distances_deg = np.array([0.01, 0.03, 0.04, 0.05, 0.06, 0.07, 0.09, 0.11])
    return ring(*CENTRE, distances_deg).assign(elevation_m=elevation_m)[:count]


def picks_from(stations, depth_km, sigma_s=0.05, seed=None):
    places = zip(stations.latitude, stations.longitude, strict=True)
    across_km = [Geodesic.WGS84.Inverse(*CENTRE, *place)["s12"] / 1000 for place in places]
    time_s = np.hypot(across_km, depth_km + stations.elevation_m / 1000) / 5
    if seed is not None:
        time_s += np.random.default_rng(seed).normal(0, sigma_s, len(time_s))
    columns = {"station": stations.station, "phase": "P", "time": ORIGIN + seconds(time_s)}
    return pd.DataFrame({"event_id": "e", **columns, "time_sigma_s": sigma_s})


@pytest.mark.parametrize(
    ("elevation_m", "depth_km", "silent"),
    [
        (SLOPES_M, -0.5, []),
        ([-4523, -4100, -3900, -4400, -3000, -4200, -3700, -4500], 9.0, []),
        ([0, -2500, -2900, -2200, -2700, -2400, -3000, -2600], 0.2, [0]),
    ],
    ids=["volcano", "ocean floor", "above boreholes"],
)
def test_sources_and_sensors_at_any_height(elevation_m, depth_km, silent):
    stations = network(elevation_m)
    picks = picks_from(stations, depth_km, sigma_s=0.01).drop(silent)
    origin = jaxloc.locate(picks, stations, MODEL).origins.iloc[0]
    assert origin.depth_km == pytest.approx(depth_km, abs=0.02)
    assert error_km(origin, CENTRE) < 0.01
    assert not {"airquake", "depth_at_bound"} & set(origin["flags"].split())


def test_a_source_above_every_pick_needs_a_bound_where_its_mirror_image_fits():
    stations = network(SLOPES_M)
    picks = picks_from(stations, -2.0, sigma_s=0.01).drop(0)
    listed, unlisted, allowed = (
        jaxloc.locate(picks, sites, MODEL, min_depth_km=bound_km).origins.iloc[0]
        for sites, bound_km in ((stations, None), (stations[1:], None), (stations, -3.0))
    )
    assert listed.depth_km == unlisted.depth_km  # The silent summit does not move it.
    assert allowed.depth_km == pytest.approx(-2.0, abs=0.02)
    assert error_km(allowed, CENTRE) < 0.01


def test_without_elevations_the_surface_is_sea_level():
    picks = picks_from(network(), 1.5)
    origin = jaxloc.locate(picks, network(-3000), MODEL, elevation=False).origins.iloc[0]
    assert origin.depth_km == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("error_s", [2, -2, 3600])
def test_a_blunder_among_eight_picks_cannot_hide(error_s):
    stations = network()
    events = [picks_from(stations, 4, seed=row).assign(event_id=str(row)) for row in range(8)]
    picks = pd.concat(events, ignore_index=True)
    wrong = np.eye(8, dtype=bool).ravel()
    picks["time"] += seconds(wrong * error_s)
    result = jaxloc.locate(picks, stations, MODEL)
    assert (result.arrivals.reason == "outlier").tolist() == wrong.tolist()
    assert max(error_km(origin, CENTRE) for origin in result.origins.itertuples()) < 1.5


def test_understated_sigmas_are_flagged_and_rarely_cost_a_pick():
    stations = network()
    events = [picks_from(stations, 4, seed=seed).assign(event_id=str(seed)) for seed in range(40)]
    origins = jaxloc.locate(pd.concat(events).assign(time_sigma_s=0.005), stations, MODEL).origins
    assert (origins.n_used < 8).mean() <= 0.1
    assert origins["flags"].str.contains("poor_fit").mean() > 0.8


def test_a_plane_wave_is_not_placed_across_the_earth():
    stations = network(count=5)
    picks = picks_from(stations, 0).assign(time=ORIGIN + seconds((stations.latitude - 19) * 15))
    origin = jaxloc.locate(picks, stations, MODEL).origins.iloc[0]
    assert origin.status != "converged" or "unresolved" in origin["flags"]
    assert not (origin.depth_km > 700 or origin.min_distance_deg > 18)


def test_an_assumed_depth_keeps_within_the_bounds():
    stations = network(count=3)
    options = {"start": (*CENTRE, 25), "max_depth_km": 10}
    assert (
        jaxloc.locate(picks_from(stations, 4), stations, MODEL, **options).origins.depth_km[0] == 10
    )


def test_a_conflicting_reading_does_not_displace_the_right_one():
    stations = network()
    picks = picks_from(stations, 4)
    late = picks[4:5].assign(time=picks.time[4] + pd.Timedelta(seconds=0.8))
    reasons = jaxloc.locate(pd.concat([late, picks]), stations, MODEL).arrivals.reason
    assert reasons.tolist() == ["outlier"] + [""] * 8


def test_quakeml_keeps_what_was_not_defining_and_which_origin_was_preferred(tmp_path):
    stations = network()
    picks = picks_from(stations, 4, seed=0)
    picks.loc[2, "time_sigma_s"] = np.inf
    catalog = jaxloc.locate(picks, stations, MODEL).to_obspy()
    (event,) = catalog
    event.origins += [event.origins[0].copy()]
    for number, origin in enumerate(event.origins):
        origin.method_id, origin.resource_id = None, f"smi:local/theirs/{number}"
        origin.arrivals[2].time_weight, origin.arrivals[5 + number].time_weight = 1, 0
    event.preferred_origin_id = event.origins[0].resource_id

    first = jaxloc.locate(catalog, stations, MODEL)
    first.write(tmp_path / "again.xml")
    for result in (first, jaxloc.locate(tmp_path / "again.xml", stations, MODEL)):
        assert np.flatnonzero(~result.arrivals.used).tolist() == [2, 5]
