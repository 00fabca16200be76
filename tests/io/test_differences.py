import random
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxloc.bulletin.differences import Fate, Kind
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.differences import read_differences
from jaxloc.io.origins import origins_with, read_origins
from jaxloc.io.picks import read_picks
from tests.io.test_mutations import mutated

SAMPLES = Path(__file__).parent / "samples"


def read(path, **options):
    return read_differences(path, **options)[0]


def test_dt_cc_has_its_correction_taken_off():
    found = read(SAMPLES / "pairs.cc")
    assert (found.kind, found.counts_from_origins) == (Kind.CORRELATION, True)
    assert (list(found.event_1), list(found.event_2)) == (["7", "7", "8"], ["8", "8", "9"])
    assert found.later_us[:2].tolist() == [62_500, -70_000]
    assert found.weight.tolist() == [0.81, 0.5, 0.9]
    assert found.fate.tolist() == [0, 0, Fate.NO_ORIGIN_TIME_CORRECTION]


def test_only_a_dt_cc_is_reversed():
    files = read_differences([SAMPLES / f"pairs.{end}" for end in ("cc", "ct", "csv")], True)
    assert [file.later_us[0] for file in files] == [-62_500, 40_000, -59_975_000]
    assert [file.kind for file in files] == [Kind.CORRELATION, Kind.CATALOGUE, Kind.CORRELATION]


def test_a_table_gives_sigmas_or_weights():
    for found in (read(SAMPLES / "pairs.csv"), read(pd.read_csv(SAMPLES / "pairs.csv"))):
        assert (list(found.network), list(found.phase)) == (["XX", "XX"], ["P", "S"])
        np.testing.assert_array_equal(found.sigma_s, [0.004, np.nan])
        np.testing.assert_allclose(found.weight, [0.93 / 0.1351**0.5 * 0.75, 1])


def test_comments_blank_lines_and_joined_codes_are_understood(edited):
    changes = "# 7 8 0.05\n", "# made by a script\n\n# 1 2 0\n #7\t8 5e-2 \n\n", "ALFA", "XX.ALFA"
    found, plain = read(edited("pairs.cc", *changes)), read(SAMPLES / "pairs.cc")
    assert (found.later_us == plain.later_us).all() and list(found.event_1) == list(plain.event_1)
    assert (found.network[0], found.station[0]) == ("XX", "ALFA")
    assert read(edited("pairs.cc", " 0.05", "")).later_us[0] == 112_500


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("pairs.cc", "0.50 S", "S", "3: 3 fields where there should be station, difference"),
        ("pairs.cc", "-0.020000", "*****", "3: difference .* is not a number"),
        ("pairs.cc", "#8 9 -999", "#8", "4: 1 fields where there should be event 1"),
        ("pairs.cc", "# 7 8 0.05\n", "", "1: a difference comes before the first"),
        ("pairs.ct", "7.975", "nan", "3: travel time 2 .* is not given"),
        ("pairs.csv", "0.004", "0", "2: sigma_s '0' is not positive"),
        ("pairs.csv", "0.93", "93", "2: correlation '93' is not from"),
        ("pairs.csv", "2021-03-24T05:07:09.625Z", "", "3: time_2 is not given"),
        ("pairs.csv", "time_2", "lag", "1: missing column time_2.* --column time_2="),
        ("event.dat", "23595850", "25595850", "1: .* time of day that does not exist"),
        ("event.dat", "    8\n", "    7\n", "2: event 7 is given twice"),
        ("event.dat", "-46.2500", "-146.25", "2: .* is not a latitude"),
    ],
)
def test_a_fault_is_shown_with_its_line(edited, name, old, new, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        (read_origins if name == "event.dat" else read)(edited(name, old, new))


def test_other_files_are_named_for_what_they_are():
    with pytest.raises(InputError, match="expected differences, but the format is hypoDD phases"):
        read(SAMPLES / "picks.pha")
    with pytest.raises(InputError, match="--differences"):
        read_picks(SAMPLES / "pairs.ct")
    with pytest.raises(InputError, match="not a file of origins"):
        read_origins(SAMPLES / "pairs.cc")


def test_event_dat_has_times_without_leading_zeros():
    found = read_origins(SAMPLES / "event.dat")
    times = pd.to_datetime(["1969-12-31T23:59:58.50Z", "2021-03-24T00:04:49.44Z"])
    assert found["time"].tolist() == times.tolist()
    assert found.iloc[1, :5].tolist() == ["8", -46.25, -170.81, -0.5, -0.3]


@pytest.mark.parametrize("names", [["picks.pha"], ["picks.pha", "picks.cnv"], ["picks.csv"]])
def test_origins_of_picks_are_those_that_obspy_is_given(names):
    picks = read_picks([SAMPLES / name for name in names])
    found = origins_with(picks)
    assert len(found) == (0 if names == ["picks.csv"] else 2 * len(names))
    if make := picks.source:
        object.__setattr__(picks, "source", lambda: make())
        pd.testing.assert_frame_equal(found, origins_with(picks))


@pytest.mark.parametrize("name", ["pairs.cc", "pairs.ct", "pairs.csv", "event.dat"])
def test_no_damage_ends_in_a_traceback(tmp_path, name):
    rng, refused = random.Random(0), 0
    for _ in range(100):
        (tmp_path / name).write_bytes(mutated((SAMPLES / name).read_bytes(), rng)[0])
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                (read_origins if name == "event.dat" else read)(tmp_path / name)
        except InputError:
            refused += 1
    assert 10 < refused < 100


def test_xml_without_events_is_refused_as_origins(tmp_path):
    (tmp_path / "stations.xml").write_text("<FDSNStationXML/>")
    with pytest.raises(InputError, match="not a file of origins"):
        read_origins(tmp_path / "stations.xml")
