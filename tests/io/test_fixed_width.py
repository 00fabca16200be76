"""The formats of Hypoinverse, HYPO71, SEISAN, VELEST and GSE2.0, and QuakeMigrate's tables."""

import numpy as np
import obspy
import pytest
from numpy.testing import assert_allclose

from jaxloc.bulletin.picks import Reason
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.models import load_model
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
ALFA_US = 1_616_562_367_890_000


def layers(path):
    model = load_model(path)
    return np.column_stack([model.top_km, model.velocities_km_s])


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("picks.arc", "  789\n", " 7.89\n$   a shadow card\n"),
        ("picks.arc", "202103240506  789", "202103240505 6789"),
        ("picks.h71", " 7.89", "  789"),
        ("picks.h71", " 7.89", " 7.64" + " " * 41 + " 0.25"),
        ("picks.h71", "ALFAIPU0 69", "HEAD\nRESET TEST(01)=0.1\n\n  ALFA4615.00N\n\nALFAIPU0 69"),
        ("picks.h71", "12.34ES 2\n", "12.34ES 2\n****\n"),
        ("picks.cnv", "ALFAP0  7.89NA  S1 12.34", "ALFA  P0  7.89NA    S1 12.34"),
        ("picks.cnv", "ALFAP0  7.89NA  S1 12.34", "  ALFA    P   0     7.89\n  NA   S   1  12.34"),
    ],
    ids=[
        "shadow",
        "over a minute",
        "implied point",
        "clock",
        "deck",
        "stars",
        "six letters",
        "spaced",
    ],
)
def test_each_way_to_write_a_time(edited, name, old, new):
    picks = read_picks(edited(name, old, new))
    assert (len(picks), picks.station[3], picks.time_us[3]) == (5, "ALFA", ALFA_US)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("picks.arc", "ALFA     HHZ IPU0196912312359 5825", "ALFA5XX  HHZ IPU0196912312359 5825"),
        ("picks.arc1985", " 5825", " 5825" + " " * 70 + "5HHZXX"),
        ("picks.h71", "58.25", "58.25" + " " * 53 + "5HHZXX"),
    ],
)
def test_hypoinverse_adds_a_fifth_letter_and_a_network(edited, name, old, new):
    picks = read_picks(edited(name, old, new))
    assert (picks.network[0], picks.station[0]) == ("XX", "ALFA5")


def test_a_line_with_only_an_amplitude_is_no_pick(edited):
    amplitude = "ALFA     HLE    4202103240506    0   0  0 6000   0   0   1.25"
    assert len(read_picks(edited("picks.arc", "  789\n", f"  789\n{amplitude}\n"))) == 5


@pytest.mark.parametrize("name", ["picks.arc", "picks.h71"])
def test_cards_that_have_run_together_are_refused(edited, name):
    with pytest.raises(InputError, match="two readings are on one line"):
        read_picks(edited(name, "89\nNA", "89 NA"))


@pytest.mark.parametrize(
    ("name", "changes", "marked"),
    [
        ("nordic-s-minus-p.nor", (), [0]),
        ("nordic2-without-type7-line.sfile", ("IP        ", "IP       9"), [0]),
        ("picks.h71", ("IPU0 2103240506 7.89", "IPU9 2103240506 7.89        9.00ES 0"), [3, 4]),
        ("picks.cnv", ("NA  S1", "NA  -1"), [4, 5]),
    ],
)
def test_a_difference_is_never_taken_for_an_absolute_time(edited, name, changes, marked):
    picks = read_picks(edited(name, *changes))
    assert (np.flatnonzero(~picks.absolute_time).tolist(), picks.reason.any()) == (marked, False)


def test_differences_that_have_no_weight_anyway_raise_no_warning(edited):
    picks = read_picks(edited("nordic-s-minus-p.nor", "IS    ", "IS   9"))
    assert np.flatnonzero(picks.reason).tolist() == [0, 1]


def test_a_nordic_reading_may_state_its_line_type(edited):
    reading = " NA   HZ IP   2   2359 60.00"
    picks = read_picks(edited("picks.nordic", reading, reading.ljust(79) + "4"))
    assert picks.station.tolist() == ["ALFA", "NA", "1E5", "ALFA", "NA"]


def test_nordic_lines_that_hold_no_picks_raise_no_warning(edited):
    picture = " event.png".ljust(79) + "P\n"
    path = edited("picks.nordic", " STAT SP", picture + " STAT SP", "9.0  XXX", "9.0F XXX")
    assert len(read_picks(path)) == 5


def test_new_nordic_readings_are_known_without_their_header(edited):
    new = read_picks(edited("nordic2-without-type7-line.sfile"))
    old = read_picks(edited("nordic-weights-lost-in-quakeml.sfile"))
    assert (set(new.network), list(new.phase)) == ({"XX"}, ["P", "S"] * 6)
    assert new.time_us[:-1].tolist() == old.time_us[:-1].tolist()


def test_a_gse2_bulletin(edited):
    picks = read_picks(edited("gse2-bulletin-message.txt"))
    assert (list(picks.phase), picks.reason.any()) == (["P", "S"] * 6, False)
    assert picks.time_us[0] == np.datetime64("2021-03-04T05:06:10", "us").astype(int)


@pytest.mark.filterwarnings("ignore")
def test_a_gse2_bulletin_has_the_data_that_obspy_finds(obspy_file):
    path = obspy_file("gse2", "bulletin/gse_2.0_standard.txt")
    ours, theirs = read_picks(path), read_picks(obspy.read_events(path, "GSE2"))
    for column in ("event", "station", "phase", "time_us"):
        assert list(getattr(ours, column)) == list(getattr(theirs, column))
    assert (ours.backazimuth_deg[1], ours.slowness_s_per_deg[1]) == (153.4, 23.4)
    assert (ours.time_sigma_s[1], np.isnan(ours.backazimuth_sigma_deg[1])) == (np.inf, True)


def test_velest_times_are_those_that_obspy_wrote(obspy_file):
    ours, theirs = (
        read_picks(obspy_file("cnv", f"obspyck_20141020150701.{end}")) for end in ("cnv", "xml")
    )
    assert list(ours.station) == list(theirs.station)
    assert_allclose(ours.time_us, theirs.time_us, 0, 10_000)


def test_quakemigrate_picks_are_one_event_named_by_the_file(edited):
    picks = read_picks(edited("quakemigrate-picks.picks"))
    assert (list(picks.event_ids), len(picks)) == (["quakemigrate-picks"], 11)
    assert set(picks.time_sigma_s) == {0.05}


def test_quakemigrate_columns_may_come_in_any_order(edited):
    path = edited("event.picks")
    path.write_text(
        "".join(",".join(row.split(",")[::-1]) + "\n" for row in path.read_text().split())
    )
    picks = read_picks(path)
    assert (list(picks.event_ids), picks.time_sigma_s.tolist()) == (["event"], [0.1, 0.2])


@pytest.mark.parametrize(
    ("name", "old", "new", "place"),
    [
        ("station0.hyp", "  ALFA4615.00N  730.00E1250", "-ALFA54615123N  730500E1250", 0),
        ("stations.hinv", "0.12  0.00", "0.12  0.00" + " " * 25 + "-", 1),
    ],
)
def test_the_marks_for_great_depth_and_precision(edited, name, old, new, place):
    stations = read_stations(edited(name, old, new))
    assert stations.elevation_m[0] == -1250
    assert stations.station[0] == ("ALFA5", "ALFA")[place]
    assert stations.coordinates[0][0] == pytest.approx(46 + (15.123, 15)[place] / 60)


@pytest.mark.parametrize(("rest", "delay_s"), [("", None), (" 0.12", 0.12), ("-0.12", -0.12)])
def test_an_elevation_may_have_hypoinverses_five_columns(tmp_path, rest, delay_s):
    (tmp_path / "wide").write_text(f"  ALFA4615.00N  730.00E 1250{rest}\n")
    stations = read_stations(tmp_path / "wide")
    assert (stations.elevation_m[0], stations.delays_s.get(("", "ALFA", "P"))) == (1250, delay_s)


@pytest.mark.parametrize(
    "line",
    [
        "ALFA 46  1500N  7   750E1250",
        "ALFA 46  15.0   7   7.5E1250",
        "ALFA  XX  HHZ  46  150000N  7   75000E1250",
        "ALFA  XX  HHZ  46   15.00N  7    7.50E1250",
        "  ALFA46  15.N  7  7.5E1250",
        "  ALFA4615000N  7 7500E1250",
    ],
)
def test_minutes_may_have_their_point_anywhere_or_none(tmp_path, line):
    (tmp_path / "list").write_text(line + "\n")
    stations = read_stations(tmp_path / "list")
    assert np.ravel([*stations.coordinates, stations.elevation_m]).tolist() == [46.25, 7.125, 1250]


@pytest.mark.parametrize(
    ("other", "minutes"), [("46 3000N  8 1500E", 15), ("4630.00N  815.00E", 1.5)]
)
def test_minutes_that_hypo71_and_seisan_read_differently_are_named(tmp_path, other, minutes):
    (tmp_path / "list").write_text(f"  ALFA46 1500N  7 1500E1250\n  BETA{other} 100\n")
    with pytest.warns(InputWarning, match=f"line 1: .* 15 to HYPO71 .*; {minutes} is taken"):
        stations = read_stations(tmp_path / "list")
    assert_allclose(np.array(stations.coordinates)[:, 0], np.add([46, 7], minutes / 60))


def test_a_station_that_is_listed_twice_has_its_first_delays(edited):
    again = "  ALFA4615.00N  730.00E1250  0.50 0.90\n  NA  4630.00N  815.00W -30  0.70\n  1E5 "
    delays_s = read_stations(edited("station0.hyp", "  1E5 ", again)).delays_s
    assert [delays_s["", "ALFA", phase] for phase in "PS"] == [0.12, 0.24]
    assert ("", "NA", "P") not in delays_s


def test_a_layer_with_no_thickness_is_passed_over(edited):
    path = edited("station0.hyp", "  6.6      12.0", "  6.1      12.0\n  6.6      12.0")
    assert layers(path)[:, :2].tolist() == [[0, 5.5], [12, 6.6], [31, 8]]


def test_a_depth_that_seisan_cuts_short_is_named(edited):
    with pytest.warns(InputWarning, match=r"line 8: .* as 12.75 km.*SEISAN reads 12 from"):
        assert layers(edited("station0.hyp", "12.0      B", "12.75     B"))[1, 0] == 12.75


def test_a_star_after_a_code_makes_it_another_station(edited):
    stations = read_stations(edited("station0.hyp", "  NA  ", " ALFA*"))
    assert stations.station[:2].tolist() == ["ALFA", "ALFA*"]


def test_a_station_card_with_only_a_code_is_set_aside(edited):
    with pytest.warns(InputWarning, match="station BETA has no coordinates"):
        assert len(read_stations(edited("station0.hyp", "  NA  ", "  BETA\n  NA  "))) == 3


def test_a_model_is_not_taken_for_stations(tmp_path):
    (tmp_path / "bare").write_text("0.0 5.5 3.2\n12.0 6.6 3.8\n31.0 8.0 4.5\n")
    with pytest.raises(InputError, match="not a file of stations"):
        read_stations(tmp_path / "bare")


def test_a_blank_hemisphere_is_north_and_west(edited):
    stations = read_stations(
        edited("stations.hinv", "15.0000N  7 30.0000E", "15.0000   7 30.0000 ")
    )
    assert np.array(stations.coordinates)[:, 0].tolist() == [46.25, -7.5]
    with pytest.warns(InputWarning, match="line 1: a longitude with neither E nor W"):
        assert read_stations(edited("stations.h71", "30.00E", "30.00 ")).coordinates[1][0] == -7.5


@pytest.mark.parametrize(
    ("name", "old", "new", "weight"),
    [
        ("stations.hinv", "HHZ  46", "HHZ 046", 0),
        ("stations.hinv", "HHZ  46", "HHZ 546", 0.5),
        ("stations.hinv", "HHZ  46", "HHZ f46", 1),
        ("stations.hinv1", "ALFA 46", "ALFA*46", 0),
        ("stations.hinv1", "ALFA 46", "ALFA246", 0.2),
        ("stations.h71", "  ALFA", " *ALFA", 0),
    ],
)
def test_a_stations_weight(edited, name, old, new, weight):
    stations = read_stations([edited(name, old, new)])
    assert (stations.station[0], stations.time_weight.tolist()) == ("ALFA", [weight, 1, 1])


def test_channels_that_differ_in_weight_are_named(edited):
    other = "ALFA  XX  HHE 046 15.0000N  7 30.0000E1250\nALFA"
    with pytest.warns(InputWarning, match="line 1: the first of 1 channels that weigh less"):
        assert read_stations(edited("stations.hinv", "ALFA", other)).time_weight.min() == 1


@pytest.mark.parametrize(("name", "gap"), [("picks.arc", 33), ("picks.arc1985", 27)])
@pytest.mark.parametrize(
    ("other", "distance", "is_used"),
    [("100", " 123", False), ("  0", " 123", True), ("100", "    ", True)],
    ids=["left out", "never located", "added since"],
)
def test_what_an_archives_origin_left_out_is_not_defining(
    edited, name, gap, other, distance, is_used
):
    path = edited(name)
    summary, first, second, *rest = path.read_text().split("\n")
    end = first.index(" 5825") + 5
    first = first[:end] + "   0  0" + " " * gap + distance
    second = (second[:end] + "   0" + other + second[end + 7 :]).ljust(end + 7 + gap) + " 456"
    path.write_text("\n".join([summary, first, second, *rest]))
    assert (read_picks(path).reason == Reason.NONE).tolist() == [is_used, *[True] * 4]


def test_velest_stations_follow_the_format_in_their_first_line(tmp_path):
    (tmp_path / "wide.sta").write_text(
        "(a6,f7.4,a1,1x,f8.4,a1,1x,i5,1x,i1,1x,i3,1x,2f6.2)\n"
        "ALFA5 46.2500S 107.5000W -1250 1   1   0.12  0.20\n"
    )
    stations = read_stations(tmp_path / "wide.sta")
    assert np.ravel([*stations.coordinates, stations.elevation_m]).tolist() == [
        -46.25,
        -107.5,
        -1250,
    ]
    assert stations.delays_s == {("", "ALFA5", "P"): 0.12, ("", "ALFA5", "S"): 0.2}


def test_seisan_layers_take_s_from_the_control_line_unless_they_have_their_own(edited):
    vp_km_s = np.array([5.5, 6.6, 8.0])
    assert_allclose(layers(edited("station0.hyp")).T, [[0, 12, 31], vp_km_s, vp_km_s / 1.75])
    own = ("  0.0\n", "  0.0 3.0\n", "12.0      B", "12.0 3.9  B", "31.0      N", "31.0 4.5  N")
    assert layers(edited("station0.hyp", *own))[:, 2].tolist() == [3.0, 3.9, 4.5]


def test_velest_models_for_p_and_s_are_merged(edited):
    assert layers(edited("velest-model-message.mod")).tolist() == [[-3, 6, 3.5], [30, 8, 4.6]]
    assert layers(edited("model.velest")).T.tolist() == [
        [0, 12, 20, 31], [5.5, 6.6, 6.6, 8], [3.2, 3.2, 4.5, 4.5],
    ]  # fmt: skip


def test_a_velest_layer_without_thickness_is_passed_over(tmp_path):
    path = tmp_path / "jump.mod"
    rows = [
        " 5.80        0.00    1.000",
        " 5.90       20.00    1.000",
        " 6.50       20.00    1.000",
    ]
    path.write_text("\n".join([" A jump", " 3        vel,depth,vdamp", *rows, ""]))
    assert layers(path)[:, :2].tolist() == [[0, 5.8], [20, 6.5]]


def test_a_placeholder_for_velests_s_model_is_not_used(edited):
    with pytest.warns(InputWarning, match="line 6: the second model is not slower"):
        assert layers(edited("model.velest", "3.20", "5.50"))[0, 2] == pytest.approx(5.5 / 1.73)


def test_a_wrong_count_of_velest_layers_is_refused(edited):
    with pytest.raises(InputError, match="line 5: expected the number of layers"):
        load_model(edited("model.velest", "  3 ", "  2 "))


def test_seisans_stations_are_the_iscs(reference_data):
    ours = read_stations(reference_data / "format-samples/seisan/STATION0.HYP")
    with pytest.warns(InputWarning, match="1 of 30,482 stations set aside"):
        isc = read_stations(reference_data / "isc-stations/isc_stalist")
    _, here, there = np.intersect1d(ours.station, isc.station, return_indices=True)
    places, listed = (np.array([*s.coordinates, s.elevation_m / 1000]) for s in (ours, isc))
    assert len(here) > 28_000
    assert (np.abs(places[:, here] - listed[:, there]).max(0) < 1.1e-3).mean() > 0.99
