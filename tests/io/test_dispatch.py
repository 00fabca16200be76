"""A file that is recognised, but cannot serve as it was given, is named."""

from pathlib import Path

import pytest

from jaxloc.errors import InputError
from jaxloc.io.models import load_model
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize(
    ("read", "name", "message"),
    [
        (read_picks, "model.velest", "VELEST .mod; give this file as --model"),
        (read_picks, "station0.hyp", "STATION0.HYP; give this file as --stations or --model"),
        (read_picks, "sites.dataless", "SEED; give this file as --stations"),
        (read_picks, "delays.del", "Hypoinverse delays; give this file as --terms"),
        (read_stations, "picks.xml", "QuakeML; give this file as the picks"),
        (read_stations, "picks.arc", "Hypoinverse Y2000; give this file as the picks"),
        (read_stations, "picks.gse", "GSE2.0; give this file as the picks"),
        (load_model, "stations.velest", "VELEST .sta; give this file as --stations"),
        (load_model, "stations.xml", "StationXML; give this file as --stations"),
    ],
)
def test_a_file_in_the_wrong_place_is_shown_the_right_one(read, name, message):
    with pytest.raises(InputError, match=f"{name}: expected .*, but the format is {message}"):
        read(SAMPLES / name)


@pytest.mark.parametrize(
    ("read", "text", "name"),
    [
        (read_picks, "# 1 2 0.0\nALFA 0.012 0.9 P\n", "hypoDD's differential times"),
        (read_picks, "20210324 5060000 46.2 7.8 5.0 1.0 0.1 0.2 0.05 8\n", "hypoDD's list"),
        (read_picks, "202103240506  1246 1200  7E4800  500  0 12\n", "Hypoinverse or HYPO71 sum"),
        (read_picks, "#EventID|Time|Latitude|Longitude\n8|2021-03-24|46.2|7.8\n", "FDSN event"),
        (read_picks, "000001D ALFA \0\0\0\0", "miniSEED"),
        (read_picks, "DATA_TYPE WAVEFORM GSE2.0\nWID2 2021/03/24\n", "GSE or IMS waveform"),
        (read_picks, "Title\nALFA  P  2021 03 24 05 06  7.890 0.100 -1.00 0.00\n", "HYPOSAT's"),
        (read_stations, "B050F03     Station:     ALFA\n", "RESP"),
        (read_stations, "7.5 46.25 XX ALFA HHZ 1.25\n", "REAL's list"),
        (read_stations, "  ALP 36 1012 121 2268 1591\n", "HYPO71 stations with neither"),
        (read_stations, "  BETA 6 4530   7  750\n", "HYPO71 stations with neither"),
        (read_picks, "  ALP 36 1012 121 2268 1591\n", "HYPO71 stations with neither"),
        (read_stations, "<kml><Document/></kml>", "KML"),
        (read_stations, "TRANS SIMPLE 46 8 0\nINCLUDE stations.in\n", "NonLinLoc's settings"),
        (load_model, "hypoDD_2\n* files\ndt.cc\n", "hypoDD's control file"),
        (load_model, "# layers\n2\n 0.000 5.8000 3.4000 x\n 30.0 8.0 4.6 MOHO\n", "iLoc"),
        (load_model, "5.\n  0.000  5.800  3.400\n 30.000  6.500  3.800MOHO\n", "HYPOSAT local"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, read, text, name):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=f"looks like .*{name}.*which jaxloc does not read; "):
        read(tmp_path / "file")


def test_a_table_with_a_header_is_never_taken_for_a_bare_list(tmp_path):
    rows = "ABCD 12 30.25 120 15.5\n" * 3  # As Hypoinverse would write 12° 30.25', 120° 15.5'.
    (tmp_path / "file").write_text("station lat lon elevation_m gain\n" + rows)
    assert read_stations(tmp_path / "file").elevation_m.tolist() == [120] * 3
