"""What jaxloc writes, it reads as it read the first input, whichever format that was."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree
from obspy.io.quakeml.core import _validate

import jaxloc
from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.errors import InputError
from jaxloc.io import output
from jaxloc.io.arrival_inputs import with_inputs
from jaxloc.io.picks import read_picks
from tests.io.test_output import result_for

pytestmark = pytest.mark.filterwarnings("ignore::jaxloc.errors.InputWarning")
HERE = Path(__file__).parent
CASES = ("nlloc*.obs", "*.hyp", "*.sfile", "*.nor", "gse*", "ims*", "quake*", "zero*")
INPUTS = sorted(
    [
        *HERE.glob("samples/picks.*"),
        HERE / "samples/db.arrival",
        *(path for pattern in CASES for path in HERE.glob(f"cases/{pattern}")),
    ]
)


def meaning(picks):
    """All that locating takes from picks. Readings without a time may come last in their event."""
    rows = []
    for row in np.lexsort((picks.time_us == NO_TIME, picks.event)):
        codes = (picks.network, picks.station, picks.location, picks.phase)
        values = (picks.time_us, picks.backazimuth_deg, picks.slowness_s_per_deg)
        data = [
            (value[row], str(sigma[row])) if seen[row] else None
            for value, (seen, sigma) in zip(values, picks.data(), strict=True)
        ]
        is_usable = picks.reason[row] == Reason.NONE
        states = is_usable, picks.absolute_time[row]
        rows.append((picks.event_ids[picks.event[row]], *(c[row] for c in codes), data, *states))
    return rows


def written(picks, path, located=True):
    """`picks` after a trip through a result in `path`."""
    more = dataclasses.replace(picks, event_ids=np.append(picks.event_ids, "last"))
    origins, arrivals, _ = result_for(more if located else picks)
    arrivals = arrivals.assign(
        network=picks.network,
        time=picks.time_us.view("datetime64[us]"),
        travel_time_s=1.0,
        time_sigma_s=9.0,
    )
    result = origins[: len(picks.event_ids)], with_inputs(arrivals, picks), picks
    if path.suffix == ".csv":
        output.write_table(result[1], path)
    else:
        output.write_result(path, *result)
    return read_picks(path)


def check_trips(picks, folder):
    for name in ("out.csv", "out.json"):
        assert meaning(written(picks, folder / name)) == meaning(picks)
    again = picks
    for located in (True, False):
        again = written(again, folder / "out.xml", located)
        assert meaning(again) == meaning(picks)
        assert sorted(again.reason) == sorted(picks.reason)
    assert _validate(str(folder / "out.xml"), verbose=True)
    ids = [str(pick.resource_id) for e in obspy.read_events(folder / "out.xml") for pick in e.picks]
    assert len(set(ids)) == len(ids) == (picks.time_us != NO_TIME).sum()


@pytest.mark.parametrize("path", INPUTS, ids=lambda path: path.name)
def test_every_format(path, tmp_path):
    check_trips(read_picks(path), tmp_path)


@pytest.mark.parametrize("path", INPUTS, ids=lambda path: path.name)
def test_the_file_holds_what_obspy_writes_of_the_catalog(path, tmp_path):
    picks = read_picks(path)
    more = dataclasses.replace(picks, event_ids=np.append(picks.event_ids, "last"))
    origins, arrivals, _ = result_for(more)
    events = picks.source() if picks.source else None
    # ObsPy's readers draw new ids each time.
    result = origins[:-1], arrivals, dataclasses.replace(picks, source=events and events.copy)
    output.write_result(tmp_path / "ours.xml", *result)
    output.to_obspy(*result).write(tmp_path / "theirs.xml", "QUAKEML")
    assert obspy.read_events(tmp_path / "ours.xml") == obspy.read_events(tmp_path / "theirs.xml")


def test_other_programs_elements_stay_where_the_schema_wants_them(edited, tmp_path):
    extra = '<x:note xmlns:x="urn:other">kept</x:note></event>'
    written(read_picks(edited("picks.xml", "</event>", extra)), tmp_path / "out.xml")
    assert _validate(str(tmp_path / "out.xml"), verbose=True)
    event = obspy.read_events(tmp_path / "out.xml")[0]
    assert event.extra["note"]["value"] == "kept"
    assert list(etree.parse(tmp_path / "out.xml").find(".//{*}event"))[-1].text == "kept"


def test_files_whose_ids_clash(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text((HERE / "samples/picks.xml").read_text())
    check_trips(read_picks([tmp_path / "a", tmp_path / "b"]), tmp_path)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("iaspei", "19670130012028.isf"),
        ("nordic", "03-0345-23L.S202101"),
        ("nordic", "01-0411-15L.S201309"),
        ("gse2", "bulletin/gse_2.0_standard.txt"),
        ("seiscomp", "westaus_events_0.12"),
    ],
)
def test_real_bulletins(obspy_file, module, name, tmp_path):
    check_trips(read_picks(obspy_file(module, name)), tmp_path)


def maybe(values):
    return st.none() | st.sampled_from(values)


READINGS = st.fixed_dictionaries(
    {
        "event_id": st.sampled_from(["1", "007", "a<b"]),
        "station": st.sampled_from(["NA", "XX.A.00", "YY.A", "a long name"]),
        "phase": st.sampled_from(["P", "iP", "Pg", "S", "LR", ""]),
        "time": maybe(["2021-03-24T05:06:07.000001Z", "2021-03-25T05:06:07.000001Z"]),
        "time_sigma_s": maybe([0.1, 1 / 3, np.inf]),
        "backazimuth_deg": maybe([0.0, 359.9]),
        "backazimuth_sigma_deg": maybe([5.0, np.inf]),
        "slowness_s_per_deg": maybe([8.25]),
        "slowness_sigma_s_per_deg": maybe([0.5, np.inf]),
        "absolute_time": maybe([True, False]),
    }
)


@settings(derandomize=True, deadline=None, database=None, max_examples=20)
@given(st.lists(READINGS, min_size=1, max_size=8))
def test_any_readings(tmp_path_factory, rows):
    check_trips(read_picks(pd.DataFrame(rows)), tmp_path_factory.getbasetemp())


def test_version_1_of_a_reading_without_a_time_is_read(edited):
    picks = read_picks(edited("untimed.xml"))
    assert meaning(picks)[1] == (
        "1", "XX", "B", "", "LR", [None, (45.0, "5.0"), (8.0, "inf")], True, True,
    )  # fmt: skip
    with pytest.raises(InputError, match="version 2; upgrade jaxloc"):
        read_picks(edited("untimed.xml", "version 1", "version 2"))


@pytest.mark.parametrize(
    "name", ["ims-repeated-arrid-quakeml.txt", "nordic-weights-lost-in-quakeml.sfile"]
)
def test_locating_again_gives_the_first_answer(name, tmp_path):
    setting = HERE / "cases/control-stations.csv", HERE / "cases/control-model.csv"
    first = jaxloc.locate(HERE / "cases" / name, *setting)
    assert first.origins["n_used"].tolist() == [12]
    for path in (tmp_path / "out.xml", tmp_path / "out.json"):
        with warnings.catch_warnings(action="error", category=jaxloc.InputWarning):
            first.write(path)
            pd.testing.assert_frame_equal(jaxloc.locate(path, *setting).origins, first.origins)


def test_a_stations_weight_counts_once_and_as_the_picks_own_would(tmp_path):
    picks, model = (
        HERE / "cases/nordic-weights-lost-in-quakeml.sfile",
        HERE / "cases/control-model.csv",
    )
    table = pd.read_csv(HERE / "cases/control-stations.csv")
    cards = [
        f"{name:14}{code}{lat // 1:.0f} {lat % 1 * 60:7.4f}N  7 {lon % 1 * 60:7.4f}E{up:4.0f}\n"
        for code, (name, lat, lon, up) in zip("0    5", table.to_numpy(), strict=True)
    ]
    (weighted := tmp_path / "weighted.sta").write_text("".join(cards))
    first = jaxloc.locate(picks, weighted, model)

    own = read_picks(picks)
    factor = np.select([own.station == name for name in ("ALP", "FUR")], [np.inf, 2], 1)
    by_hand = dataclasses.replace(own, time_sigma_s=own.time_sigma_s * factor)
    expected = jaxloc.locate(by_hand, table, model).origins
    names = ["latitude", "longitude", "depth_km", "depth_error_km", "n_used"]
    np.testing.assert_allclose(first.origins[names], expected[names], atol=1e-3)
    assert first.origins["n_used"][0] == 10
    for path in (tmp_path / "out.xml", tmp_path / "out.json"):
        first.write(path)
        pd.testing.assert_frame_equal(jaxloc.locate(path, weighted, model).origins, first.origins)
