import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest

from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.bulletin.stations import match_stations
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

SAMPLES = Path(__file__).parent / "samples"
TIMES_US = [-1_750_000, 0, 7_500_000, 1_616_562_367_890_000, 1_616_562_372_340_000]
HEADER = "event_id,station,phase,time"
NOON = "2021-03-24T12:00:00Z"


def assert_is_the_sample(picks):
    assert list(picks.event_ids[picks.event]) == ["007", "007", "007", "8", "8"]
    assert list(picks.station) == ["ALFA", "NA", "1E5", "ALFA", "NA"]
    assert list(picks.phase) == ["P", "P", "S", "P", "S"]
    assert picks.time_us.tolist() == TIMES_US
    assert not picks.reason.any()


@pytest.fixture
def read(tmp_path):
    def read_lines(*lines):
        (tmp_path / "picks").write_text("\n".join(lines) + "\n")
        return read_picks(tmp_path / "picks")

    return read_lines


@pytest.fixture
def read_edited(read):
    def read_sample(name, old, new):
        text = (SAMPLES / name).read_text()
        assert old in text
        return read(text.replace(old, new, 1))

    return read_sample


@pytest.mark.parametrize("extension", sorted(p.suffix[1:] for p in SAMPLES.glob("picks.*")))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_every_format_is_known_by_its_content_however_it_was_saved(extension, encoding, tmp_path):
    path = tmp_path / "[no] extension*"
    path.write_text((SAMPLES / f"picks.{extension}").read_text(), encoding, newline="\r\n")
    picks = read_picks(path)
    assert_is_the_sample(picks)
    sigma_s = np.nan if extension in ("ims", "gse") else [0.1, 0.2, 0.4, 0.1, 0.2]
    np.testing.assert_allclose(picks.time_sigma_s, sigma_s)


@pytest.mark.parametrize("table", ["arrival", "assoc", "origin", "event", "site"])
def test_any_table_of_a_css_set_gives_its_picks(table):
    assert_is_the_sample(read_picks(SAMPLES / f"db.{table}"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times,
        lambda times: pd.to_datetime(times).dt.tz_convert("Asia/Kolkata"),
        lambda times: pd.to_datetime(times).dt.tz_localize(None).astype("datetime64[ns]"),
        lambda times: times.map(obspy.UTCDateTime),
        lambda times: times.astype("category"),
        lambda times: np.array(TIMES_US) / 1e6,
    ],
)
def test_a_dataframe_may_hold_times_of_any_type(convert):
    frame = pd.read_csv(SAMPLES / "picks.csv", dtype=str, keep_default_na=False)
    assert_is_the_sample(read_picks(frame.assign(time=convert(frame.time)).set_index("event_id")))


def test_a_dataframe_error_names_the_row():
    frame = pd.DataFrame({"event": 1, "sta": "A", "phase": "P", "time": [NOON, "soon"]})
    with pytest.raises(InputError, match="picks DataFrame, row 1: time 'soon'"):
        read_picks(frame)


def test_reading_csv_does_not_load_obspy():
    code = (
        "import sys; from jaxloc.io import output, picks, stations;"
        f"picks.read_picks({str(SAMPLES / 'picks.csv')!r});"
        f"stations.read_stations({str(SAMPLES / 'stations.csv')!r});"
        "sys.exit('obspy' in sys.modules or 'lxml' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=SAMPLES.parents[2])


def test_gamma_picks_of_no_event_are_set_aside_and_counted(read):
    with pytest.warns(InputWarning, match="line 3: the first of 1 picks that belong to no event"):
        picks = read(
            "station_id,phase_time,phase_score,phase_type,event_index",
            "CI.CCC.10.HH,2019-07-04T17:02:58.270,0.9,p,2",
            "CI.CLC..HH,2019-07-04T17:02:59.000,0.4,s,-1",
        )
    assert list(picks.event_ids) == ["2"]
    assert (picks.network[0], picks.station[0], picks.location[0]) == ("CI", "CCC", "10")
    assert list(picks.unassociated.station) == ["CLC"]
    assert picks.unassociated.reason.tolist() == [Reason.NOT_ASSOCIATED]


def test_pyocto_assignments(read):
    picks = read(",event_idx,pick_idx,residual,station,phase,time", "0,0,5,0.1,CX.PB01.,P,1400.25")
    assert (picks.station[0], picks.time_us[0]) == ("PB01", 1_400_250_000)


def test_seisbench_picks_are_one_event(read):
    with pytest.warns(InputWarning, match="one event"):
        picks = read("trace_id,start_time,peak_time,peak_value,phase", f"CX.PB01.,0,{NOON},0.8,P")
    assert (len(picks.event_ids), picks.time_us[0]) == (1, 1_616_587_200_000_000)


def test_date_and_time_in_separate_columns(read):
    picks = read("event_id,station,phase,date,time", "1,A,P,1970-01-02,00:00:01.5")
    assert picks.time_us.tolist() == [86_401_500_000]


def test_null_values_are_not_observed(read):
    picks = read(
        f"{HEADER},time_sigma_s,azimuth,slowness",
        f"1,A,P,{NOON},0,-1,-1",
        f"1,B,P,{NOON},-1,-999,",
        "1,C,P,,,-10,NA",
        "1,D,P,,0.1,,",
    )
    np.testing.assert_equal(picks.time_sigma_s, [np.nan, np.nan, np.nan, 0.1])
    np.testing.assert_equal(picks.backazimuth_deg, [np.nan, np.nan, 350, np.nan])
    assert np.isnan(picks.slowness_s_per_deg).all()
    assert picks.reason.tolist() == [0, 0, 0, Reason.NO_OBSERVATION]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEADER, "1,A,P,03/04/2021 05:06:07"], "line 2: time '03/04/2021 05:06:07' is ambiguous"),
        ([HEADER, "1,A,P,2021-03-04 05:06"], "line 2: .* with seconds"),
        ([HEADER, "1,A,P,1616587200000"], "line 2: .* out of range for epoch seconds"),
        ([HEADER, "1,A,P,1.62E+09"], "line 2: .* lost its seconds"),
        ([HEADER + ",azimuth", f"1,A,P,{NOON},400"], "line 2: azimuth '400' is not from"),
        (["event_id,station,time", f"1,A,{NOON}"], "line 1: missing column phase"),
        (["event_id,phase,time", f"1,P,{NOON}"], "line 1: missing column station"),
        ([HEADER], "no picks"),
        (["Dear colleague"], "line 1: not a file of picks"),
        (['<!DOCTYPE q [<!ENTITY a "b">]>', "<quakeml>&a;</quakeml>"], "line 1: XML entities"),
        (["<quakeml>", "<eventParameters>"], "line 3: the XML is broken or cut off"),
        (["<FDSNStationXML/>"], "the format is StationXML; give this file as --stations"),
    ],
)
def test_unusable_input_is_explained(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(*lines)


@pytest.mark.parametrize(
    ("name", "old", "new", "line"),
    [
        ("picks.pha", "17.500", "17.5x0", 4),
        ("picks.pha", "2021  3", "2021 13", 5),
        ("picks.obs", "19700101", "19700132", 4),
        ("picks.ims", "00:00:07", "00:61:07", 10),
        ("picks.nordic", "07.50", "07.5x", 6),
        ("picks.xml", "T00:00:07", "T00:00:77", 18),
        ("picks.scml", "T00:00:07", "T00:00:77", 13),
        ("picks.arc", " 750ES", " 7x0ES", 4),
        ("picks.arc1985", "70 1 1", "7013 1", 4),
        ("picks.h71", "12.34", "12.3x", 6),
        ("picks.cnv", "17.50", "1.7.5", 2),
        ("picks.gse", "00:00:07", "00:61:07", 14),
        ("picks.hyp", "19700101", "19700132", 7),
    ],
)
def test_a_bad_time_is_named_by_its_line(read_edited, name, old, new, line):
    with pytest.raises(InputError, match=f"picks, line {line}: "):
        read_edited(name, old, new)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("picks.pha", "1.000", "0.000"),
        ("picks.obs", "-1.00e+00\n", "-1.00e+00 0\n"),
        ("picks.ims", "T__", "___"),
        ("picks.nordic", "IP    ", "IP   4"),
        ("picks.obs", "1.00e-01", "99999.9"),
        ("picks.obs", " P ", " *P "),
        ("picks.arc", "IPU0", "IPU4"),
        ("picks.arc", "IPU0", "   0"),
        ("picks.arc1985", "IPU0", "XPU6"),
        ("picks.h71", "IPU0", "IPU4"),
        ("picks.cnv", "ALFAP0", "ALFAP4"),
        ("picks.gse", "  T\n", "\n"),
        ("picks.scml", "<timeUsed>true", "<timeUsed>false"),
        ("picks.scml", "<weight>1", "<weight>0"),
        ("picks.xml", "</pick>", "<evaluationStatus>rejected</evaluationStatus></pick>"),
    ],
)
def test_each_format_can_mark_a_pick_as_not_defining(read_edited, name, old, new):
    assert read_edited(name, old, new).reason.tolist() == [Reason.NOT_DEFINING, 0, 0, 0, 0]


def test_a_bulletin_event_without_any_flags_uses_all_its_readings(read):
    assert_is_the_sample(read((SAMPLES / "picks.ims").read_text().replace("T__", "___")))


def test_an_event_of_a_type_unknown_to_obspy_is_kept(read_edited):
    with pytest.warns(InputWarning, match="not locatable"):
        assert_is_the_sample(
            read_edited("picks.xml", "</event>", "<type>not locatable</type></event>")
        )


def test_events_that_share_an_id_stay_apart(read_edited):
    with pytest.warns(InputWarning, match="repeat an id"):
        picks = read_edited("picks.obs", "PUBLIC_ID 8", "PUBLIC_ID 007")
    assert list(picks.event_ids) == ["007", "007_2"]


def test_a_file_of_many_blocks_keeps_its_labels_and_lines(read):
    rows = [f"{i // 7},S{i % 11},P,{i}.5" for i in range(120_000)]
    picks = read(HEADER, "", *rows)
    assert list(picks.event_ids[picks.event]) == [str(i // 7) for i in range(len(rows))]
    assert picks.station[-1] == f"S{(len(rows) - 1) % 11}"
    with pytest.raises(InputError, match="line 120003: time 'late'"):
        read(HEADER, "", *rows, "1,A,P,late")


@pytest.mark.filterwarnings("ignore::jaxloc.errors.InputWarning")
@pytest.mark.parametrize(
    ("picks_file", "stations_file", "events", "count", "unknown"),
    [
        ("isc-tunisia/test.dat", "isc-stations/isc_stalist", 215, 7860, 0),
        ("alaska-2018/*.obs", "alaska-2018/station_coordinates.txt", 7, 274, 9),
        ("calaveras/Calaveras.pha", "calaveras/station.dat", 308, 13769, 30),
        ("locoo3d/hungary-2013/origins.txt", "locoo3d/hungary-2013/sites.txt", 1, 12, 0),
        ("locoo3d/svalbard-2018/assocs.txt", "locoo3d/svalbard-2018/sites.txt", 1, 6, 0),
        ("nordic-nz/select.out", "calaveras/station.dat", 50, 708, 708),
    ],
)
def test_published_counts(reference_data, picks_file, stations_file, events, count, unknown):
    picks = read_picks(next(reference_data.glob(picks_file)))
    row, _ = match_stations(picks, read_stations(reference_data / stations_file))
    assert (len(picks.event_ids), len(picks), (row < 0).sum()) == (events, count, unknown)


def test_the_tunisia_bulletin_keeps_every_kind_of_datum(reference_data):
    picks = read_picks(reference_data / "isc-tunisia/test.dat")
    data = (picks.time_us != NO_TIME, picks.backazimuth_deg >= 0, picks.slowness_s_per_deg >= 0)
    assert [observed.sum() for observed in data] == [7530, 1148, 709]


def test_hypodd_picks_equal_their_csv_copy(reference_data):
    original = read_picks(reference_data / "calaveras/Calaveras.pha")
    copy = read_picks(reference_data / "calaveras/csv/picks.csv")
    np.testing.assert_array_equal(original.time_us, copy.time_us)
    np.testing.assert_allclose(original.time_sigma_s, copy.time_sigma_s)


@pytest.mark.parametrize(
    "name",
    [
        "iaspei/tests/data/19670130012028.isf",
        "hypodd/tests/data/60s_nan.pha",
        "nordic/tests/data/03-0345-23L.S202101",
    ],
)
def test_a_file_gives_the_picks_that_obspy_finds_in_it(name):
    path = Path(obspy.__file__).parent / "io" / name
    if not path.exists():
        pytest.skip("this ObsPy was installed without its test data")
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = read_picks(path), read_picks(obspy.read_events(path))
    for column in ("event", "station", "phase", "time_us", "backazimuth_deg"):
        np.testing.assert_equal(list(getattr(ours, column)), list(getattr(theirs, column)))
