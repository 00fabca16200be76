"""Station delays in other programs' files reach the times, or are named as not applied."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxloc
from jaxloc.bulletin.matching import Bulletin
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.delays import read_corrections, with_corrections
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
SAMPLES = Path(__file__).parent / "samples"
MODEL = jaxloc.LayeredModel([0, 30], [6, 8], vp_vs=2)
PICKS = pd.DataFrame(
    {
        "event_id": 1,
        "station": ["ALFA", "ALFA", "ALFA", "NA", "1E5"],
        "phase": ["P", "Pn", "S", "P", "Sg"],
        "time": pd.to_datetime([1, 5, 9, 2, 7], unit="s"),
    }
)
DELAYS_S = [0.12, 0.12, 0.24, 0, -0.1]


def corrections_s(stations, terms=None, model_file=None, picks=PICKS):
    bulletin = Bulletin.match(read_picks(picks), read_stations(stations), MODEL)
    found = read_corrections(terms, bulletin.stations, MODEL, model_file)
    corrected = with_corrections(bulletin, found)
    assert corrected.lacks_term is None or not corrected.lacks_term.any()
    return None if corrected.correction_s is None else corrected.correction_s.tolist()


@pytest.mark.parametrize(
    "name", ["stations.hinv", "stations.hinv1", "station0.hyp", "stations.velest"]
)
def test_the_delays_of_a_station_list_are_applied(name):
    assert corrections_s(SAMPLES / name) == DELAYS_S


@pytest.mark.parametrize("name", ["delays.del", "delays.stat"])
def test_a_file_of_delays_serves_as_terms_or_beside_the_stations(name):
    assert corrections_s(SAMPLES / "stations.csv", SAMPLES / name) == DELAYS_S
    assert corrections_s([SAMPLES / "stations.csv", SAMPLES / name]) == DELAYS_S


def test_the_delays_of_the_models_file_are_applied():
    assert corrections_s(SAMPLES / "stations.csv", model_file=SAMPLES / "station0.hyp") == DELAYS_S


def test_other_terms_take_their_place_aloud(edited):
    with pytest.warns(InputWarning, match="not applied: the terms that were given"):
        terms = edited("delays.del", "0.12", "0.50")
        assert corrections_s(SAMPLES / "stations.hinv", terms)[:3] == [0.5, 0.5, 1]
    with pytest.warns(InputWarning, match="not applied: the terms that are fitted"):
        assert corrections_s(SAMPLES / "stations.hinv", terms=False) is None


def test_delays_that_serve_nothing_are_named(edited):
    with pytest.warns(InputWarning, match="stations such as BETA, and none of them"):
        corrections_s(SAMPLES / "stations.csv", edited("delays.del", "ALFA", "BETA", "1E5", "ZED"))
    with pytest.raises(InputError, match="no station delays in it"):
        corrections_s(SAMPLES / "stations.csv", SAMPLES / "stations.h71")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("picks.arc", " 5825", " 5825" + " " * 32 + "  12"),
        ("picks.arc1985", " 5825", " 5825" + " " * 26 + "  12"),
        ("picks.hyp", "8.2 0.05", "8.2 0.05 1 0 0 0 50 10 10 90 9 0.12"),
    ],
)
def test_the_delays_of_an_earlier_run_are_named_and_can_be_applied(edited, name, old, new):
    path = edited(name, old, new)
    with pytest.warns(InputWarning, match="delays of 1 stations, which are not applied.*--terms"):
        assert corrections_s(SAMPLES / "stations.csv", picks=path) is None
    assert corrections_s(SAMPLES / "stations.csv", path, picks=path) == [0.12, 0, 0, 0.12, 0]


def test_a_control_file_locates_with_its_delays(edited):
    control = edited("nlloc-locdelay-ignored.in")
    result = jaxloc.locate(edited("nlloc-locdelay-ignored.obs"), control, control)
    assert result.origins["depth_km"][0] == pytest.approx(7, abs=0.005)


@pytest.mark.parametrize("name", ["testone.phs", "testone.arc"])
def test_hypoinverses_test_event(reference_data, name):
    """Its answer is 38 48.82 N, 122 48.97 W, 2.45 km, with errors of 0.09 and 0.13 km."""
    folder = reference_data / "format-samples/hypoinverse"
    stations = read_stations([folder / "allseed.sta", folder / "gey4.del"])
    picks = read_picks(folder / name)

    def offsets_km(given):
        result = jaxloc.locate(given, stations, folder / "gey.crh", vp_vs=1.78, elevation=False)
        origin = result.origins.iloc[0]
        north_km = 111.2 * (origin.latitude - 38 - 48.82 / 60)
        east_km = 86.7 * (origin.longitude + 122 + 48.97 / 60)
        return np.hypot(north_km, east_km), abs(origin.depth_km - 2.45), origin

    across_km, down_km, origin = offsets_km(picks)
    assert across_km < origin.semi_minor_km < 0.5
    assert down_km < origin.depth_error_km < 0.5
    assert across_km < 0.09
    assert down_km < 0.13

    # With the weights that Hypoinverse ended with, which taper with distance and residual.
    cards = (folder / name).read_text().splitlines()[1:-1]
    fields = (((13, 16), (38, 41)), ((46, 48), (63, 66)))
    weights = [
        int(c[slice(*w)]) for c in cards for remark, w in fields if c[slice(*remark)].strip()
    ]
    sigma_s = np.array([10 / weight if weight else np.inf for weight in weights])
    assert max(offsets_km(dataclasses.replace(picks, time_sigma_s=sigma_s))[:2]) < 0.02


@pytest.mark.parametrize("kind", ["terms", "delays"])
def test_corrections_find_their_station_however_its_accents_are_stored(tmp_path, kind):
    listed, given = "\N{LATIN CAPITAL LETTER O WITH DIAERESIS}RE", "O\N{COMBINING DIAERESIS}RE"
    text = f"LOCDELAY {given} P 1 0.25\n"
    if kind == "terms":
        text = f"station,phase,term_s\n{given},P,0.25\n"
    (tmp_path / kind).write_text(text, encoding="utf-8")
    stations = pd.DataFrame({"station": [listed], "latitude": 0, "longitude": 0})
    picks = PICKS[:1].assign(station=given)
    assert corrections_s(stations, tmp_path / kind, picks=picks) == [0.25]
