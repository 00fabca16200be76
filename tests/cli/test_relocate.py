import json

import numpy as np
import obspy
import pandas as pd
import pytest
from geographiclib.geodesic import Geodesic

import jaxloc
from jaxloc.plots.styles import VERMILION
from tests.commands import exit_code
from tests.figures import pixels_of
from tests.relative.multiplet import Multiplet


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """hypoDD's own inputs for a cluster on the equator, whose first two events have a `dt.ct`."""
    folder, cluster = tmp_path_factory.mktemp("hypodd"), Multiplet(size=(0.1, 0.8, 0.5))
    per_km = np.array([1 / 111.32, 1 / 110.574])
    sites = [f"S{n} {north} {east}\n" for n, (east, north) in enumerate(cluster.sites * per_km)]
    (folder / "station.dat").write_text("".join(sites))
    (folder / "model.csv").write_text("top_km,vp_km_s,vs_km_s\n0,6,3.5\n")
    lines, travel_s = [], {}
    for origin, (_, picks) in zip(
        cluster.truth.itertuples(), cluster.picks.groupby("event_id"), strict=True
    ):
        east, north = per_km * (origin.east_km, origin.north_km)
        place = f"{north} {east} {origin.depth_km} 1.{origin.event_id} 0 0 0 {origin.event_id}"
        lines.append(f"# {origin.time:%Y %m %d %H %M %S} {place}")
        own_s = travel_s[origin.event_id] = (picks["time"] - origin.time).dt.total_seconds()
        lines += map("{} {} 1 {}".format, picks["station"], own_s, picks["phase"])
    (folder / "picks.pha").write_text("\n".join(lines))
    lines = map(
        "{} {} {} 1 {}\n".format, picks["station"], travel_s["1"], travel_s["2"], picks["phase"]
    )
    (folder / "dt.ct").write_text("# 1 2\n" + "".join(lines))
    cluster.as_dt_cc(folder / "dt.cc")
    return folder


def words(folder):
    given = "--stations", folder / "station.dat", "--model", folder / "model.csv"
    pairs = "--differences", folder / "dt.cc", "--differences", folder / "dt.ct"
    return ["relocate", folder / "picks.pha", *given, *pairs, "--hold-centroid"]


@pytest.fixture(scope="module")
def result(folder):
    inputs = (folder / name for name in ("picks.pha", "station.dat", "model.csv"))
    return jaxloc.relocate(
        *inputs, differences=[folder / "dt.cc", folder / "dt.ct"], hold_centroid=True
    )


def test_the_command_writes_hypodds_relocations_and_a_figure(folder, result, tmp_path, capsys):
    reloc, residuals, figure = (tmp_path / name for name in ("a.reloc", "b.csv", "c.png"))
    assert (
        exit_code([*words(folder), "-o", reloc, "--residuals", residuals, "--figure", figure]) == 0
    )
    assert "dt.cc: used 324 of 324 differences" in capsys.readouterr().err
    assert pixels_of(figure, VERMILION) > 500

    rows, origins, pairs = np.loadtxt(reloc), result.origins, pd.read_csv(residuals)
    assert rows.shape == (8, 24) and rows[:, 0].tolist() == list(range(1, 9))
    np.testing.assert_allclose(rows[:, 1:4], origins.iloc[:, 3:6], atol=5e-4)
    lines = [Geodesic.WGS84.Inverse(*rows[:, 1:3].mean(0), *row[1:3]) for row in rows]
    azimuth, distance_m = np.radians([x["azi1"] for x in lines]), [x["s12"] for x in lines]
    offsets_m = (
        *(distance_m * np.array([np.sin(azimuth), np.cos(azimuth)])),
        1000 * (rows[:, 3] - rows[:, 3].mean()),
    )
    np.testing.assert_allclose(rows[:, 4:7].T, offsets_m, atol=1.5)
    np.testing.assert_allclose(rows[:, 9], 1960 * np.sqrt(origins["cov_zz_km2"]), atol=0.06)
    time = pd.DataFrame(
        rows[:, 10:16], columns=["year", "month", "day", "hour", "minute", "second"]
    )
    assert (pd.to_datetime(time, utc=True) - origins["time"]).abs().max() < pd.Timedelta(1, "ms")
    np.testing.assert_allclose(rows[:, 16], 1 + rows[:, 0] / 10)
    own = pairs.query("(event_1 == 1 or event_2 == 1) and used")
    counts = own.groupby(["kind", "phase"]).size()
    assert rows[0, 17:21].tolist() == [*counts["correlation"], *counts["catalogue"]]
    rms_s = (own["residual_s"] ** 2).groupby(own["kind"]).mean() ** 0.5
    np.testing.assert_allclose(
        rows[0, 21:], [rms_s["correlation"], rms_s["catalogue"], 1], atol=5e-4
    )


def test_events_that_a_dt_ct_serves_get_no_links_from_their_picks(result):
    formed = result.differences.query("file == ''")
    assert len(formed) == (28 - 1) * 18
    assert formed.query("event_1 == '1' and event_2 == '2'").empty


def test_every_format_holds_the_relocations(result, tmp_path):
    for name in ("a.xml", "a.json", "a.geojson", "a.pha", "a.dat", "a.csv"):
        result.write(tmp_path / name)
    events, rows = (
        obspy.read_events(tmp_path / "a.xml"),
        json.loads((tmp_path / "a.json").read_text()),
    )
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    for depths_km in (
        [event.preferred_origin().depth / 1000 for event in events],
        [row["depth_km"] for row in rows["origins"]],
        [f["properties"]["depth_km"] for f in features if f["properties"]["kind"] == "origin"],
        [event.origins[0].depth / 1000 for event in obspy.read_events(tmp_path / "a.pha")],
        np.loadtxt(tmp_path / "a.dat")[:, 4],
        pd.read_csv(tmp_path / "a.csv")["depth_km"],
    ):
        np.testing.assert_allclose(depths_km, result.origins["depth_km"], atol=1e-4)


def test_the_sections_follow_the_cluster(result):
    axes = jaxloc.plots.relocation(result)
    along, across = (ax.collections[0].get_offsets() for ax in axes[1, 1:])
    np.testing.assert_allclose(along[:, 1], result.origins["depth_km"])
    np.testing.assert_allclose(
        axes[0, 1].collections[0].get_offsets()[:, 1], result.absolute["depth_km"]
    )
    assert np.ptp(along[:, 0]) > 1 > 0.25 > np.ptp(across[:, 0])
    with pytest.raises(jaxloc.InputError, match="no cluster 2"):
        jaxloc.plots.relocation(result, cluster=2)


def test_no_input_is_overwritten(folder, capsys):
    assert exit_code([*words(folder), "--origins", folder / "e.dat", "-o", folder / "e.dat"]) == 2
    assert "e.dat" in capsys.readouterr().err


def test_events_without_links_are_in_cluster_zero(folder, tmp_path):
    inputs = (folder / name for name in ("picks.pha", "station.dat", "model.csv"))
    jaxloc.locate(*inputs).write(tmp_path / "alone.reloc")
    rows = np.loadtxt(tmp_path / "alone.reloc")
    assert (rows[:, 4:7] == 0).all() and (rows[:, 17:] == [0, 0, 0, 0, -9, -9, 0]).all()
