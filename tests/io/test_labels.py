"""Picks without a phase, readings that are no arrivals, and phases that the fit has renamed."""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.core.event import Amplitude, Event, Pick, WaveformStreamID
from obspy.io.quakeml.core import _validate

from jaxloc.bulletin.picks import Reason
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import output
from jaxloc.io.picks import read_picks
from jaxloc.io.terms import read_terms
from jaxloc.io.text.reading import Reading
from tests.io.test_output import result_for, through_quakeml
from tests.io.test_round_trips import check_trips

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
SAMPLES = Path(__file__).parent / "samples"
NORDIC2 = "nordic2-without-type7-line.sfile"
# Where the first pick's label stands in each sample.
PLACES = {
    "picks.csv": [",{},"],
    "picks.xml": ["<phaseHint>{}<"],
    "picks.scml": ["<phaseHint>{}<", "<phase>{}<"],
    "picks.ims": ["10.0 {:1} "],
    "picks.gse": ["m   {:1} "],
    "picks.nordic": ["HZ I{:1} "],
    NORDIC2: ["XX   I{:1} "],
    "picks.cnv": ["ALFA{:1}0"],
    "event.picks": ["ALFA,{},"],
    "picks.obs": ["? {} "],
    "picks.hyp": ["? {} "],
    "picks.pha": ["1.000   {}"],
}
SPLIT_AT_SPACES = ("picks.obs", "picks.hyp", "picks.pha")


@pytest.mark.parametrize(
    ("name", "label"),
    [(n, label) for n in PLACES for label in ("", *"?xeI") if label or n not in SPLIT_AT_SPACES],
)
def test_a_pick_keeps_a_label_that_names_no_phase(edited, name, label):
    labelled = read_picks(edited(name))
    changes = [place.format(text) for place in PLACES[name] for text in ("P", label)]
    picks = read_picks(edited(name, *changes))
    assert (list(picks.phase), picks.reason[0]) == ([label, *labelled.phase[1:]], Reason.NONE)
    assert picks.time_us.tolist() == labelled.time_us.tolist()


@pytest.mark.parametrize(("given", "label"), [("-", ""), ("?", "?"), ("x", "x")])
def test_so_does_a_css_arrival(edited, given, label):
    edited("db.assoc", "ALFA   P", f"ALFA   {given}")
    picks = read_picks(edited("db.arrival"))
    assert (picks.phase[0], picks.reason[0]) == (label, Reason.NONE)


def test_a_spaced_velest_cell_is_not_taken_for_one_without_a_phase(edited):
    cells = "ALFAP0  7.89NA  S1 12.34"
    picks = read_picks(edited("picks.cnv", cells, "ALFA P 0  7.89"))
    assert (picks.station[3], picks.phase[3]) == ("ALFA", "P")
    with pytest.raises(InputError, match="expected station, phase"):
        read_picks(edited("picks.cnv", cells, "ALFA Q 0  7.89"))


def with_fields(line, fields):
    for start, text in fields.items():
        line = line.ljust(start)[:start] + text + line[start + len(text) :]
    return line


@pytest.mark.parametrize(
    ("name", "phase_at", "onset_at", "size"),
    [
        ("picks.nordic", 10, 9, {33: "  123.4 0.25"}),
        ("picks.nordic", 10, 9, {29: "  45"}),
        (NORDIC2, 16, 15, {37: "  123.4  0.25"}),
        ("picks.ims", 19, 101, {83: "    700.0 18.00"}),
        ("picks.gse", 23, 21, {94: "    700.0  18.0"}),
    ],
    ids=["Nordic", "Nordic coda", "new Nordic", "IMS", "GSE"],
)
def test_an_amplitude_with_no_phase_or_onset_is_no_arrival(
    edited, tmp_path, name, phase_at, onset_at, size
):
    path = edited(name)
    # In an event with flags, these alone decide.
    text = path.read_text().replace("T__", "___").replace(" T\n", "\n")
    line = next(line for line in text.splitlines() if line.lstrip().startswith("AL"))
    bare = with_fields(line, {phase_at: " ", onset_at: " "})
    kinds = [size, {}, size | {onset_at: "E"}, size | {phase_at: "P"}, size]
    path.write_text(text.replace(line, "\n".join(with_fields(bare, kind) for kind in kinds)))
    picks = read_picks(path)
    assert list(picks.phase[:5]) == ["", "", "", "P", ""]
    assert np.flatnonzero(picks.reason == Reason.NOT_DEFINING).tolist() == [0, 4]
    check_trips(picks, tmp_path)


def test_a_flag_makes_it_one(edited, tmp_path):
    flags = "T__" + " " * 23
    picks = read_picks(edited("picks.ims", "10.0 P", "10.0  ", flags, "T__           700.0 18.00 "))
    assert (picks.phase[0], picks.reason[0]) == ("", Reason.NONE)
    check_trips(picks, tmp_path)


def test_a_quakeml_pick_that_only_times_an_amplitude_is_no_arrival(tmp_path):
    kinds = [{}, {"onset": "emergent"}, {"phase_hint": "P"}, {}]
    picks = [Pick(time=0, waveform_id=WaveformStreamID("XX", "A"), **kind) for kind in kinds]
    sizes = [Amplitude(generic_amplitude=1, pick_id=pick.resource_id) for pick in picks[:3]]
    event = Event(picks=picks, amplitudes=sizes)
    event.write(tmp_path / "event.xml", "QUAKEML")
    for source in (event, tmp_path / "event.xml"):
        assert read_picks(source).reason.tolist() == [Reason.NOT_DEFINING, 0, 0, 0]


def test_a_table_needs_a_phase_column_unless_the_user_declines_it(tmp_path):
    frame = pd.read_csv(SAMPLES / "picks.csv", dtype=str, keep_default_na=False)
    frame.drop(columns="phase").to_csv(path := tmp_path / "picks.csv", index=False)
    with pytest.raises(
        InputError, match=r"missing column phase.*unlabelled, give --column phase=$"
    ):
        read_picks(path)
    with Reading({"phase": None}).active() as reading:
        for source in (path, frame, frame.drop(columns="phase")):
            picks = read_picks(source)
            assert (list(picks.phase), picks.reason.any()) == ([""] * 5, False)
        read_terms(SAMPLES / "terms.csv")
        assert reading.headings[-1].used["phase"] == "phase"
    reading.check_followed()
    assert list(read_picks(frame.assign(phase=np.nan)).phase) == [""] * 5


@pytest.mark.parametrize("name", ["picks.csv", "picks.xml", "picks.nordic"])
def test_quakeml_has_the_fitted_phase_in_the_arrival_and_the_label_in_the_pick(
    edited, name, tmp_path
):
    (place,) = PLACES[name]
    picks = read_picks(edited(name, place.format("P"), place.format("")))
    origins, arrivals, _ = result_for(picks)
    result = origins, arrivals.assign(phase_used=["P", "Sg", "", "", ""]), picks
    output.write_result(path := tmp_path / "out.xml", *result)
    assert _validate(str(path), verbose=True)
    for catalog in (obspy.read_events(path), through_quakeml(result)):
        assert [one.phase for one in catalog[0].preferred_origin().arrivals] == ["P", "Sg", "S"]
        assert [pick.phase_hint or "" for pick in catalog[0].picks] == ["", "P", "S"]
        assert list(read_picks(catalog).phase) == ["", "P", "S", "P", "S"]
    assert list(read_picks(path).phase) == ["", "P", "S", "P", "S"]


def relabelled(labels, fitted):
    frame = pd.DataFrame({"event_id": list("1112"), "station": list("ABCA"), "phase": labels})
    origins, arrivals, picks = result_for(read_picks(frame.assign(time=[1e9, 1e9 + 1] * 2)))
    return origins, arrivals.assign(phase_used=fitted, time_sigma_s=0.1, weight=1.0), picks


def test_an_arrival_that_was_not_renamed_keeps_its_spelling():
    origins, arrivals, picks = relabelled(["iP", "PN", "LR", "P"], ["P", "Pn", "P", ""])
    arrivals.loc[2, "residual_s"] = np.nan  # A back-azimuth that was fitted alone.
    (origin,) = output.to_obspy(origins, arrivals, picks)[0].origins
    assert [arrival.phase for arrival in origin.arrivals] == ["iP", "PN", "LR"]


def test_hypodd_gets_the_wave_that_was_fitted(tmp_path):
    origins, arrivals, picks = relabelled(["P", "", "?", "P"], ["Sg", "Pn", "S", ""])
    origins["time"] = pd.Timestamp(1e18, tz="UTC")
    with pytest.warns(InputWarning, match="1 events have no origin"):
        output.write_result(tmp_path / "out.pha", origins, arrivals, picks)
    assert list(read_picks(tmp_path / "out.pha").phase) == ["S", "P", "S"]
