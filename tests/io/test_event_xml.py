"""What QuakeML and SeisComP XML say about which picks count, and how much."""

import numpy as np
import obspy
import pytest
from obspy.core.event import Arrival, Origin, Pick, WaveformStreamID

from jaxloc.bulletin.picks import Reason
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")
both_ways = pytest.mark.parametrize("load", [str, obspy.read_events], ids=["file", "catalog"])


@both_ways
def test_superseded_picks_are_not_associated(edited, load):
    path = edited("quakeml-superseded-picks.xml")
    manual = [pick.evaluation_mode == "manual" for pick in obspy.read_events(path)[0].picks]
    assert sum(manual) == 16
    expected = np.where(manual, Reason.NONE, Reason.NOT_ASSOCIATED)
    assert read_picks(load(path)).reason.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("station", "phase", "mode", "in_other_origin", "counts"),
    [
        ("NEW", "P", "manual", False, True),
        ("NEW", "P", None, False, True),
        ("NEW", "P", "automatic", False, False),
        ("NEW", "P", "manual", True, False),
        ("ST01", "Pg", "manual", False, False),
    ],
)
def test_only_a_new_pick_counts_beside_the_preferred_origin(
    edited, station, phase, mode, in_other_origin, counts
):
    (event,) = obspy.read_events(edited("quakeml-superseded-picks.xml"))
    stream = WaveformStreamID(event.picks[0].waveform_id.network_code, station)
    pick = Pick(time=0, waveform_id=stream, phase_hint=phase, evaluation_mode=mode)
    event.picks.append(pick)
    event.origins.append(Origin(arrivals=[Arrival(pick_id=pick.resource_id)] * in_other_origin))
    assert (read_picks(event).reason[-1] == Reason.NONE) == counts


@both_ways
@pytest.mark.parametrize(
    ("errors", "sigma_s"),
    [
        ("<uncertainty>0.196</uncertainty><confidenceLevel>95</confidenceLevel>", 0.1),
        ("<uncertainty>0.196</uncertainty><confidenceLevel>0.95</confidenceLevel>", 0.1),
        ("<uncertainty>0.1</uncertainty><confidenceLevel>68</confidenceLevel>", 0.1),
        ("<uncertainty>0.1732</uncertainty><confidenceLevel>100</confidenceLevel>", 0.1),
        (
            "<lowerUncertainty>0.129</lowerUncertainty><upperUncertainty>0.2</upperUncertainty>"
            "<confidenceLevel>90</confidenceLevel>",
            0.1,
        ),
    ],
)
def test_an_uncertainty_is_scaled_from_its_confidence_level(edited, load, errors, sigma_s):
    path = edited("picks.xml", "<uncertainty>0.1</uncertainty>", errors, "59:60", "59:59")
    assert read_picks(load(path)).time_sigma_s[0] == pytest.approx(sigma_s, rel=1e-3)


def test_picks_that_share_an_id_keep_their_own_phases(edited):
    path = edited("picks.scml")
    path.write_text(path.read_text().replace("Pick/3", "Pick/2"))
    with pytest.warns(InputWarning, match="share an id"):
        assert list(read_picks(path).phase) == ["P", "P", "S", "P", "S"]


def test_an_export_without_picks_names_the_remedy(edited):
    path = edited("picks.scml")
    path.write_text(path.read_text().replace("<pick ", "<other ").replace("</pick>", "</other>"))
    with pytest.raises(InputError, match=r"none of their picks.*scxmldump -P"):
        read_picks(path)


@pytest.mark.parametrize("no", ["false", "False", "0"])
def test_seiscomp_flags_each_datum_by_itself(edited, no):
    directions = "".join(
        f"<{name}><value>9</value></{name}>" for name in ("backazimuth", "horizontalSlowness")
    )
    flags = f"<backazimuthUsed>{no}</backazimuthUsed><weight>"
    picks = read_picks(edited("picks.scml", "</pick>", f"{directions}</pick>", "<weight>", flags))
    sigmas = picks.time_sigma_s, picks.backazimuth_sigma_deg, picks.slowness_sigma_s_per_deg
    np.testing.assert_equal([sigma[0] for sigma in sigmas], [0.1, np.inf, np.nan])


def test_seiscomp_origins_without_events_are_events(edited):
    path = edited("picks.scml")
    path.write_text(path.read_text().replace("<event ", "<other ").replace("</event>", "</other>"))
    assert list(read_picks(path).event_ids) == ["Origin/007", "Origin/8"]


def test_a_schema_that_obspy_lacks_is_read_and_its_picks_are_carried_over(edited):
    picks = read_picks(edited("picks.scml", "schema/0.12", "schema/0.99"))
    with pytest.warns(InputWarning, match="only the picks are carried over"):
        assert (len(picks), len(picks.source())) == (5, 2)


def test_seiscomp_events_and_inventories_are_told_apart(edited):
    with pytest.raises(InputError, match="holds an inventory; give it as the stations"):
        read_picks(edited("stations.scml"))
    with pytest.raises(InputError, match="holds events; give it as the picks"):
        read_stations(edited("picks.scml"))


@pytest.mark.filterwarnings("ignore")
def test_seiscomp_events_have_the_picks_that_obspy_finds(obspy_file):
    path = obspy_file("seiscomp", "westaus_events_0.12")
    with pytest.warns(InputWarning, match="ObsPy drops SeisComP's flags.*give the file's path"):
        of_obspy = read_picks(obspy.read_events(path, "SCML"))
    ours, theirs = (
        sorted(zip(picks.event, picks.station, picks.phase, picks.time_us, strict=True))
        for picks in (read_picks(path), of_obspy)
    )
    assert len(ours) == 13
    assert ours == theirs


def test_a_seiscomp_pick_for_an_amplitude_alone_is_set_aside(obspy_file):
    path = obspy_file("seiscomp", "quakeml_1.2_amplitude.sc3ml")
    (origin,) = obspy.read_events(path, "SCML")[0].origins
    with pytest.warns(InputWarning, match="line 19: the first of 1 picks that belong to no event"):
        assert list(read_picks(path).phase) == [arrival.phase for arrival in origin.arrivals]


def test_seiscomp_events_equal_their_csv_copy(reference_data):
    folder = reference_data / "seiscomp-bulletin"
    ours, copy = read_picks(sorted(folder.glob("*.xml"))), read_picks(folder / "csv/picks.csv")
    rows = np.isin(copy.event_ids[copy.event], ours.event_ids)
    assert len(ours.event_ids) == 3
    np.testing.assert_allclose(np.sort(ours.time_us), np.sort(copy.time_us[rows]), 0, 500)
