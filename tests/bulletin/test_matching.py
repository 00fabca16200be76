"""What matching makes of phase names, repeats and weights, and what it reports."""

import numpy as np
import pandas as pd
import pytest

from jaxloc.bulletin.findings import Doubts, UnknownNames
from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.earth.phases import canonical_phase
from jaxloc.io.models import load_model
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

STATIONS = pd.DataFrame({"station": ["A", "B"], "latitude": [1, 2], "longitude": 3})
LOCAL = pd.DataFrame({"top_km": [0], "vp_km_s": [6]})


def match(phase, after_s=0.0, model="iasp91", **columns):
    cells = {"event_id": "e", "station": "A", "phase": phase, "time": 1.6e9 + np.array(after_s)}
    picks = read_picks(pd.DataFrame(cells | columns))
    return Bulletin.match(picks, read_stations(STATIONS), load_model(model))


@pytest.mark.parametrize(
    ("name", "phase"),
    [
        ("iP", "P"), ("eS", "S"), ("IP", "P"), ("EPN", "Pn"), ("epP", "pP"), ("iSg", "Sg"),
        ("ePKP", "PKPdf"), ("es", "S"), ("Is", "Is"), ("I", "I"), ("IAML", "IAML"),
    ],
)  # fmt: skip
def test_an_onset_letter_is_no_part_of_a_phase(name, phase):
    assert canonical_phase(name) == phase


@pytest.mark.parametrize(
    ("phases", "after_s", "kept"),
    [
        (["Pg", "P", "Pn"], [0, 0, 0], ["P"]),
        (["P", "Pg"], [0, 0.05], ["P"]),
        (["P", "Pg"], [0, 0.5], ["P", "Pg"]),
        (["Pn", "Pg"], [0, 0.05], ["Pn", "Pg"]),
        (["Sg", "Lg"], [0, 0], ["Sg"]),
        (["P", "PKP"], [0, 0], ["PKP"]),
        (["P", "S", "PcP"], [0, 0, 0], ["P", "S", "PcP"]),
        (["P", "Pg", "iP"], [0, 0.4, 0.8], ["P", "Pg"]),
    ],
)
def test_one_onset_is_one_datum(phases, after_s, kept):
    bulletin = match(phases, after_s)
    assert list(bulletin.picks.phase[bulletin.reason != Reason.DUPLICATE]) == kept


def test_other_stations_and_events_repeat_nothing():
    assert not match(["P", "Pg", "Pg"], station=["A", "B", "A"], event_id=[1, 1, 2]).reason.any()


@pytest.mark.parametrize(("model", "default_s"), [("iasp91", 1.0), (LOCAL, 0.1)])
def test_a_weight_divides_the_models_default_sigma(model, default_s):
    picks = match(["P", "S"], model=model, weight=[0.5, 1]).picks
    np.testing.assert_equal(picks.time_sigma_s, [2 * default_s, np.nan])


def test_an_unknown_phase_keeps_only_a_backazimuth_that_is_defining():
    bulletin = match(["LR"] * 3, baz=[10, 20, None], baz_sigma=[5, np.inf, 5], slowness=30)
    assert bulletin.reason.tolist() == [0, Reason.UNKNOWN_PHASE, Reason.UNKNOWN_PHASE]
    assert bulletin.picks.time_us[0] == NO_TIME and np.isnan(bulletin.picks.slowness_s_per_deg[0])
    assert (bulletin.given.time_us[0], bulletin.given.slowness_s_per_deg[0]) == (1.6e15, 30)


def test_unknown_labels_are_named_with_the_commonest_first():
    stations = ["A", "A", "B", "XX.Z", "XX.Z", *"CDEFGHIJK"]
    bulletin = match(["T", "AML", "T"] + ["P"] * 11, np.arange(14), station=stations)
    assert UnknownNames().add(bulletin).lines() == [
        "Unknown phases: T (2), AML (1).",
        "Unknown stations: XX.Z (2), C (1), D (1), E (1), F (1), G (1), H (1), I (1), and 2 more.",
    ]


def test_an_event_whose_picks_all_have_one_time_is_doubted():
    events = ["fine"] * 4 + ["same"] * 4 + ["few"] * 2
    bulletin = match(["P", "S"] * 5, [0, 0, 0, 1] + [0] * 6, event_id=events)
    (message,) = Doubts().add(bulletin).messages()
    assert message.startswith("in 1 events, such as same, all the picks have one time")
