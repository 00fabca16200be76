import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxloc.bulletin.picks import Reason
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.origins import origins_with
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations, stations_beside

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def folder(tmp_path):
    for table in SAMPLES.glob("db.*"):
        shutil.copy(table, tmp_path)
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_tables_with_headers_honour_each_defining_flag(tmp_path):
    (tmp_path / "arrivals.txt").write_text(
        "#ARID\tSTA\tTIME\tDELTIM\tAZIMUTH\tDELAZ\tSLOW\tDELSLO\n"
        "1\tA\t10.5\t0.1\t20\t5\t8\t1\n2\tB\t11.5\t-1\t30\t6\t-1\t-1\n3\tC\t12\t1\t-1\t-1\t-1\t-1\n"
    )
    (tmp_path / "assocs.txt").write_text(
        "#ORID\tARID\tPHASE\tTIMEDEF\tAZDEF\tSLODEF\n"
        "5\t2\tPn\tn\td\tn\n5\t1\tP\td\tn\td\n5\t3\tP\tn\td\td\n"
    )
    picks = read_picks(tmp_path / "assocs.txt")
    assert (list(picks.event_ids), list(picks.station)) == (["5"], ["B", "A", "C"])
    assert picks.time_sigma_s.tolist() == [np.inf, 0.1, np.inf]
    np.testing.assert_equal(picks.backazimuth_sigma_deg, [6, np.inf, np.nan])
    assert picks.reason.tolist() == [0, 0, Reason.NOT_DEFINING]


def test_only_the_preferred_origin_of_an_event_is_located(folder):
    edit(folder / "db.origin", "      18        8", "      18      007")
    edit(folder / "db.event", "       8 Upper valley          18\n", "")
    with pytest.warns(InputWarning, match="line 4: the first of 2 picks"):
        picks = read_picks(folder / "db.origin")
    assert (list(picks.event_ids), len(picks), len(picks.unassociated)) == (["007"], 3, 2)


@pytest.mark.parametrize(
    "layout", ["{:>8} {:<15} {:>8} me", "{:>9} {:<32} {:>9} me 12", "{:>12} {:<32} {:>12}"]
)
@pytest.mark.parametrize("name", ["Upper valley", "Shot 18", "Vallée 18 km", "-"])
def test_an_events_name_may_hold_spaces_and_numbers(folder, layout, name):
    edit(folder / "db.origin", "      18        8", "      18      007")
    (folder / "db.event").write_text(layout.format("007", name, 17) + "\n", encoding="utf-8")
    with pytest.warns(InputWarning, match="the first of 2 picks"):
        assert len(read_picks(folder / "db.origin")) == 3


def test_an_association_without_its_arrival_is_reported(folder):
    edit(folder / "db.assoc", "       2 ", "      99 ")
    with pytest.warns(InputWarning) as caught:
        read_picks(folder / "db.arrival")
    assert "db.assoc, line 2: the first of 1 associations" in str(caught[0].message)


def test_a_missing_table_is_named(folder):
    (folder / "db.assoc").unlink()
    with pytest.raises(InputError, match="the assoc table of this CSS set is missing"):
        read_picks(folder / "db.arrival")


def test_a_site_operates_to_the_end_of_its_last_day(folder):
    edit(folder / "db.site", " 1960001       -1", " 1970002  1970032")
    stations = read_stations(folder / "db.site")
    assert (stations.start_us[0], stations.end_us[0]) == (86_400e6, 32 * 86_400e6)


def test_only_a_css_set_brings_its_stations(folder):
    assert list(stations_beside(folder / "db.event").station) == ["ALFA", "NA", "1E5"]
    assert stations_beside(shutil.copy(SAMPLES / "picks.csv", folder / "db")) is None


def test_every_arrival_of_the_reno_set_is_accounted_for(reference_data):
    with pytest.warns(InputWarning):
        picks = read_picks(reference_data / "reno-css/reno.origerr")
    assert (len(picks.event_ids), len(picks) + len(picks.unassociated)) == (111, 1736)
    assert len(stations_beside(reference_data / "reno-css/reno.origerr")) == 728


def test_the_nulls_of_an_origin_are_not_taken_as_its_place(tmp_path):
    (tmp_path / "db.arrival").write_text("sta,time,arid\nA,10.5,1\nA,20.5,2\n")
    (tmp_path / "db.assoc").write_text("arid,orid\n1,5\n2,6\n")
    (tmp_path / "db.origin").write_text(
        "lat,lon,depth,time,orid\n46,8,-999.0,9,5\n-999.0,-999.0,3,19,6\n"
    )
    origins = origins_with(read_picks(tmp_path / "db.arrival"))
    place = origins[["latitude", "longitude", "depth_km"]].to_numpy()
    np.testing.assert_equal(place, [[46, 8, np.nan], [np.nan, np.nan, 3]])
    assert origins["time"].dt.second.tolist() == [9, 19]
