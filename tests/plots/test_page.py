"""The page of a catalogue shows the events, counts and residuals that went in."""

import types

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxloc
from jaxloc.plots import digest

DELAYS_S = {"NEAR": 0.3, "$M^$": -0.2, "FAR": 0.1}


def made_up(count, east_of=179.99):
    """The tables of a result: a cluster across the date line, and a delay at each station."""
    random = np.random.default_rng(count)
    latitude, longitude, depth_km = random.uniform(
        [-17, east_of, 5], [-16.9, east_of + 0.1, 9], (count, 3)
    ).T
    origins = pd.DataFrame({"event_id": map(str, range(count)), "status": "converged"}).assign(
        time=pd.Timestamp("2020-02-03", tz="UTC"), latitude=latitude, depth_km=depth_km,
        longitude=(longitude + 180) % 360 - 180, semi_major_km=2.0, semi_minor_km=1.0,
        strike_deg=0.0, depth_low_km=depth_km - 1, depth_high_km=depth_km + 5, gap_deg=100.0,
        confidence=0.9, model="ak135", held="", n_used=3,
    )  # fmt: skip
    stations = pd.DataFrame({"network": "", "station": list(DELAYS_S), "latitude": [-17, -16, -15]})
    arrivals = origins[["event_id"]].merge(stations.assign(distance_km=[10, 110, 220]), "cross")
    arrivals = arrivals.assign(
        phase_used="P", used=True, residual_s=arrivals["station"].map(DELAYS_S)
    )
    return types.SimpleNamespace(
        origins=origins, arrivals=arrivals, stations=stations.assign(longitude=179.9)
    )


def drawn(result):
    figure = jaxloc.plots.catalogue(result)
    plt.close(figure)
    return {ax.get_label(): ax for ax in figure.axes}, [text.get_text() for text in figure.texts]


def test_every_panel_shows_the_tables_and_a_stray_is_counted():
    result = made_up(40)
    origins = result.origins
    origins.loc[0, ["latitude", "longitude"]] = 50, 10
    origins.loc[39, ["status", "latitude", "longitude", "depth_km"]] = (
        "too_few_picks",
        *[np.nan] * 3,
    )
    axes, texts = drawn(result)
    axes["map"].figure.draw_without_rendering()
    assert {"39 of 40 events located", "2020-02-03"} <= set(texts)
    assert axes["map"].get_title("left").endswith("1 beyond the frames")
    assert np.ptp(axes["map"].get_xlim()) < 1

    cluster = origins[1:39].assign(longitude=origins["longitude"] % 360)
    below, beside = (
        axes[f"section {side}"].collections[0].get_offsets() for side in ("below", "beside")
    )
    assert_allclose(below % 360, cluster[["longitude", "depth_km"]])
    assert_allclose(beside, cluster[["depth_km", "latitude"]])
    on_map = axes["map"].transData.transform(axes["map"].collections[0].get_offsets()[1:])
    assert_allclose(axes["section below"].transData.transform(below)[:, 0], on_map[:, 0])
    assert_allclose(axes["section beside"].transData.transform(beside)[:, 1], on_map[:, 1])

    assert_allclose([line.get_xydata()[0] for line in axes["errors"].lines], [(100, 2), (100, 3)])
    names = [label.get_text() for label in axes["stations"].get_xticklabels()]
    assert list(zip(names, axes["stations"].lines[1].get_ydata(), strict=True)) == [
        *DELAYS_S.items()
    ]
    assert sorted(axes["network"].collections[0].get_array()) == sorted(DELAYS_S.values())


def test_a_catalogue_with_nothing_located_shows_its_stations():
    result = made_up(2)
    result.origins[["latitude", "longitude", "depth_km"]] = np.nan
    result.origins["status"], result.arrivals["residual_s"] = "too_few_picks", np.nan
    axes, texts = drawn(result)
    assert "0 of 2 events located" in texts
    assert len(axes["network"].collections[0].get_offsets()) == 3


def test_pieces_are_sampled_in_proportion_and_counted_in_full(monkeypatch):
    monkeypatch.setattr(digest, "MOST_ROWS", 500)
    whole = digest.Digest().add(made_up(3000, east_of=10)).add(made_up(1000, east_of=20))
    assert (whole.n_located, whole.n_picks, len(whole.stations)) == (4000, 12000, 3)
    assert len(whole.origins) == len(whole.arrivals) == 500
    assert (whole.origins["longitude"] > 15).mean() == pytest.approx(0.25, abs=0.06)
