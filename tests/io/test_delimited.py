import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxloc import limits
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.auxiliary import read_ground_truth, read_queries
from jaxloc.io.text import cells
from jaxloc.io.text.delimited import read_table
from jaxloc.io.text.headings import ColumnSpec

COLUMNS = [
    ColumnSpec("name", required=True),
    ColumnSpec("size_km", ("size",), True),
    ColumnSpec("time"),
]
CLEAN = "name,size_km,time\nNA,1.25,1970-01-01T00:00:01.5Z\nZürich,-2.5,\n"
SAVED_OTHERWISE = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "titles": "Name and size,,\n\nSurvey of 2021\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comment": CLEAN.replace("Z\n", "Z\n# checked\n"),
    "repeated header": CLEAN.replace("Z\n", "Z\nname,size_km,time\n"),
    "trailing delimiters": CLEAN.replace("Z\n", "Z,,\n"),
    "empty last cell left out": CLEAN.replace(",\n", "\n"),
    "other order and case": 'Time,Note,SIZE (km),Name\n1.5,"a,\nb","1,25",NA\n,,"-2,5",Zürich\n',
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def contents(path):
    table = read_table(path, COLUMNS)
    return list(table.labels("name")), list(table.numbers("size_km")), table.times_us("time")[0]


@pytest.mark.parametrize("way", SAVED_OTHERWISE)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_the_way_of_saving_makes_no_difference(path, way, encoding):
    path.write_bytes(SAVED_OTHERWISE[way].encode(encoding))
    assert contents(path) == (["NA", "Zürich"], [1.25, -2.5], 1_500_000)


def test_a_code_page_is_read_with_a_warning(path):
    path.write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(InputWarning, match="line 3: not UTF-8"):
        assert contents(path)[0] == ["NA", "Zürich"]


def test_data_above_the_header_are_reported(path):
    path.write_text("A,1.5,2.5\n" + CLEAN)
    with pytest.warns(InputWarning, match="line 1: ignored"):
        contents(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" \n", "the file is empty"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"name,size\nA,1\n\0\0", "line 3: holds binary data"),
        (b"name,size,Size\nA,1,2\n", "line 1: two columns are named size"),
        (b"title\nname,size\n\nA,1\nB,big\n", "line 5: size 'big' is not a number"),
        (b"name,size\nA,1,5\n", "line 2: 3 cells where the header has 2"),
        (b"name,size,time\nA,1,2\nB,1", "line 3: .* cut off"),
        (b'name,size\nA,1\n"B,2\nC,3\n', "line 3: a quotation mark"),
        (b'name,size\n"A,1\nB",2\n', "line 2: name .* holds a line break"),
        (b"name;size\nA;1.5\nB;1,234\n", "line 3: size '1,234' is ambiguous"),
        (b"name;size\nA;1,5\nB;1.234\n", "line 3: size '1.234' is ambiguous"),
        (b"name,size\nA,inf\n", "line 2: size 'inf' is not finite"),
        (
            b"name,size,time\nA,1,2021-03-04T05:06:07.89Z\nB,1,2021-03-04T05:06:07.8",
            "3: .* cut off",
        ),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        contents(path)


@pytest.mark.parametrize("name", ["*.csv", "file://{}/table.csv"])
def test_a_path_is_neither_a_pattern_nor_a_url(path, name, monkeypatch):
    path.write_text(CLEAN)
    monkeypatch.chdir(path.parent)
    with pytest.raises(InputError, match="no such file; URLs and patterns are not followed"):
        contents(name.format(Path.cwd()))


def test_an_oversized_file_is_refused(path, monkeypatch):
    path.write_text(CLEAN)
    monkeypatch.setattr(limits, "FILE_BYTES", limits.Limit(10, "bytes", "split it"))
    with pytest.raises(InputError, match="beyond the limit of 10; split it"):
        contents(path)


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.datetimes(datetime.datetime(1100, 1, 1), datetime.datetime(3000, 1, 1)),
    st.integers(-14 * 60, 14 * 60),
    st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S.%f%z",
            "%Y/%m/%d %H:%M:%S,%f %z",
            "%Y%m%dT%H%M%S.%f%z",
            "%d.%m.%Y %H:%M:%S.%f%z",
            "%d %b %Y %H:%M:%S.%f%z",
            "%B %d, %Y %I:%M:%S.%f %p %z",
        ]
    ),
)
def test_times_agree_with_the_standard_library(time, offset_minutes, spelling):
    time = time.replace(tzinfo=datetime.timezone(datetime.timedelta(minutes=offset_minutes)))
    since_1970 = time - datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    assert cells.parse_time_us(time.strftime(spelling)) == since_1970 // time.resolution


@pytest.mark.parametrize("dates", [("02/01/1970", "13/01/1970"), ("1/2/1970", "1/13/1970")])
def test_one_day_above_twelve_settles_the_order_of_a_column(dates):
    frame = pd.DataFrame({"time": [f"{date} 00:00:00" for date in dates]})
    assert read_table(frame, COLUMNS[2:]).times_us("time").tolist() == [86_400e6, 12 * 86_400e6]


@pytest.mark.parametrize(
    "text", ["1,234.5", "1.234,5", "1 234,5", "1'234.5", "1.2345D3", "+1234.5"]
)
def test_numbers_that_leave_no_doubt(text):
    assert cells.parse_number(text) == cells.parse_number(text, ",") == 1234.5


def test_ground_truth_without_a_radius_is_exact(path):
    path.write_text("event_id,lat,lon,time,radius_km\n007,1,2,1970-01-01T00:00:01Z,\n8,3,4,,5\n")
    truth = read_ground_truth(path)
    assert (list(truth.event_id), list(truth.radius_km)) == (["007", "8"], [0, 5])
    assert list(truth.time) == [pd.Timestamp(1, unit="s", tz="UTC"), pd.NaT]
    assert np.isnan(truth.depth_km).all()
    with pytest.raises(InputError, match="row 2: event_id '007' is given twice"):
        read_ground_truth(pd.concat([truth, truth]))


def test_queries_keep_their_other_columns_as_text(path):
    path.write_text("label,phase,distance_deg,depth_km\n01.0,pP,30,10\n")
    assert read_queries(path).to_dict("records") == [
        {"label": "01.0", "phase": "pP", "distance_deg": 30, "depth_km": 10}
    ]


def test_a_fault_names_the_frames_own_row_after_others_are_set_aside():
    truth = pd.DataFrame(
        {"event_id": list("abc"), "status": ["diverged", "", ""], "lat": [0, 0, 95], "lon": 0}
    )
    with pytest.warns(InputWarning), pytest.raises(InputError, match="row 2: lat '95'"):
        read_ground_truth(truth)
