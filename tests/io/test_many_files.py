"""Lists of files, and folders."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from jaxloc.errors import InputError, InputWarning
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations, stations_beside

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
SAMPLES = Path(__file__).parent / "samples"


def copies(name, folder, *names):
    for new in names:
        (folder / new).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(SAMPLES / name, folder / new)
    return folder


def test_a_folder_is_read_in_order_with_its_folders_and_without_hidden_files(tmp_path):
    copies("event.picks", tmp_path, "2021/04/c.picks", "2021/03/b.picks", ".git/x", ".a.picks")
    picks = read_picks([tmp_path, tmp_path / "2021/03/b.picks"])
    assert list(picks.event_ids[picks.event]) == ["b", "b", "c", "c"]


def test_formats_and_frames_may_be_mixed():
    frame = pd.DataFrame({"event": ["x", ""], "sta": "B", "phase": "Pn", "time": 9.5})
    with pytest.warns(InputWarning, match="belong to no event"):
        picks = read_picks([SAMPLES / "event.picks", SAMPLES / "picks.scml", frame])
    assert list(picks.event_ids[picks.event]) == [*["event"] * 2, *["007"] * 3, "8", "8", "x"]
    assert (list(picks.phase[-3:]), len(picks.unassociated)) == (["P", "S", "Pn"], 1)
    assert [len(event.origins) for event in picks.source()] == [0, 1, 1, 0]


def test_unreadable_files_are_named_and_stop_nothing(tmp_path):
    copies("event.picks", tmp_path, "a.picks", "c.picks")
    (tmp_path / "b.xml").write_text("<quakeml>\n<cut")
    with pytest.warns(InputWarning, match=r"(?s)2 of 4 files .*b.xml, line 2: .*gone: no such"):
        assert list(read_picks([tmp_path, tmp_path / "gone"]).event_ids) == ["a", "c"]


def test_nothing_readable_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no files in this folder"):
        read_picks(tmp_path)
    with pytest.raises(InputError, match="list of pick files is empty"):
        read_picks([])
    with pytest.raises(InputError, match=r"(?s)none of the 2 files .*/a, line 1: not a file"):
        read_picks(copies("README.md", tmp_path, "a", "b"))


def test_events_without_ids_take_their_files_names(tmp_path):
    first, second = (SAMPLES / "picks.obs").read_text().replace("PUBLIC_ID", "#").split("\n\n")
    (tmp_path / "one.obs").write_text(first)
    (tmp_path / "two.obs").write_text(f"{first}\n\n{second}")
    assert list(read_picks(tmp_path).event_ids) == ["one", "two_1", "two_2"]


def test_events_that_share_ids_stay_apart_aloud(tmp_path):
    with pytest.warns(InputWarning, match="a.pha: 2 files share event ids.* 007 is now a_007"):
        picks = read_picks(copies("picks.pha", tmp_path, "a.pha", "b.pha"))
    assert list(picks.event_ids) == ["a_007", "a_8", "b_007", "b_8"]


def test_one_quirk_of_many_files_is_one_warning(tmp_path):
    for name in "123":
        text = (SAMPLES / "picks.gse").read_text().replace("EVENT ", f"EVENT {name}")
        (tmp_path / name).write_text(text.replace("STOP", ""))
    with pytest.warns(InputWarning, match="STOP.*and 2 more like this") as caught:
        read_picks(tmp_path)
    assert len(caught) == 1


def test_a_css_set_in_a_folder_is_read_once(tmp_path):
    for table in SAMPLES.glob("db.*"):
        shutil.copy(table, tmp_path)
    assert (len(read_picks(tmp_path)), len(stations_beside(tmp_path))) == (5, 3)


def test_a_folder_of_stations(tmp_path):
    copies("sites.dataless", copies("stations.scml", tmp_path, "a.xml"), "b.seed")
    assert list(read_stations(tmp_path).station) == ["ALFA", "NA", "1E5"] * 2
