"""A synthetic regional bulletin with a tenth of its labels swapped, and how many are put right.

Times come from TauP in iasp91. Stations lie out to 7 degrees, and read some of Pg, Pn, Sg and Sn. A
swap gives a pick the other branch's name, also at the crossover, where the two arrive together.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from geographiclib.geodesic import Geodesic
from obspy.taup import TauPyModel
from obspy.taup.seismic_phase import SeismicPhase

import jaxloc
from benchmarks.teleseismic import distance_and_azimuth_deg

_OTHER = {"Pg": "Pn", "Pn": "Pg", "Sg": "Sn", "Sn": "Sg"}
_DEPTHS_KM, _CONRAD_KM, _MOHO_KM = (2.0, 6.0, 10.0, 15.0), 20.0, 35.0
_NOISE_S = {"P": 0.2, "S": 0.35}
_EPOCH = pd.Timestamp("2020-01-01", tz="UTC")


class Mislabelled(NamedTuple):
    picks: pd.DataFrame
    stations: pd.DataFrame
    truth: pd.DataFrame
    """Per pick: its `phase`, and how far from it the other branch arrives, `apart_s`."""


def _branches_s(taup: Any, wave: str, depth_km: float, distance_deg: Any) -> dict[str, Any]:
    """Pg keeps above the Conrad, and Pn goes below the Moho. NaN where one does not arrive."""
    speeds, tau = taup.model.s_mod.v_mod, taup.model.depth_correct(depth_km)
    moho = (6371 - _MOHO_KM) / speeds.evaluate_below(_MOHO_KM, wave)[0]
    conrad = (6371 - _CONRAD_KM) / speeds.evaluate_above(_CONRAD_KM, wave)[0]
    phases, times_s = (SeismicPhase(wave.lower(), tau), SeismicPhase(wave, tau)), []
    for degrees in distance_deg:
        upward, downward = (phase.calc_time(degrees) for phase in phases)
        in_crust = upward + [arrival for arrival in downward if arrival.ray_param >= conrad]
        in_mantle = [arrival for arrival in downward if arrival.ray_param < moho]
        times_s.append(
            [min((a.time for a in own), default=np.nan) for own in (in_crust, in_mantle)]
        )
    return dict(zip((wave + "g", wave + "n"), np.transpose(times_s), strict=True))


def regional(n_events: int, seed: int = 0) -> Mislabelled:
    """The events share four depths and one epicentre, but not their stations or their noise."""
    random, taup = np.random.default_rng(seed), TauPyModel("iasp91")
    reach_deg, azimuth_deg = random.uniform(0.2, 7, 30), random.uniform(0, 360, 30)
    ends = [
        Geodesic.WGS84.ArcDirect(40, 10, *arc) for arc in zip(azimuth_deg, reach_deg, strict=True)
    ]
    stations = pd.DataFrame(
        [(f"S{k}", end["lat2"], end["lon2"], 0.0) for k, end in enumerate(ends)],
        columns=["station", "latitude", "longitude", "elevation_m"],
    )
    distance_deg = distance_and_azimuth_deg(40, 10, stations["latitude"], stations["longitude"])[0]
    tables = []
    for depth_km in _DEPTHS_KM:
        times_s = _branches_s(taup, "P", depth_km, distance_deg)
        times_s |= _branches_s(taup, "S", depth_km, distance_deg)
        for phase, other in _OTHER.items():
            apart_s = np.nan_to_num(np.abs(times_s[phase] - times_s[other]), nan=np.inf)
            columns = {"station": stations["station"], "phase": phase, "time_s": times_s[phase]}
            tables.append(pd.DataFrame(columns).assign(depth_km=depth_km, apart_s=apart_s))
    rays, events = pd.concat(tables).dropna(), []
    for number in range(n_events):
        own = rays[rays["depth_km"] == _DEPTHS_KM[number % len(_DEPTHS_KM)]]
        own = own[
            own["station"].isin(random.permutation(stations["station"])[: random.integers(8, 20)])
        ]
        events.append(own[random.random(len(own)) < 0.6].assign(event_id=f"e{number}"))
    truth = pd.concat(events, ignore_index=True)
    time_s = truth["time_s"] + random.normal(0, truth["phase"].str[0].map(_NOISE_S))
    label = truth["phase"].mask(random.random(len(truth)) < 0.1, truth["phase"].map(_OTHER))
    picks = truth[["event_id", "station"]].assign(
        phase=label, time=_EPOCH + pd.to_timedelta(np.round(1e6 * time_s), "us")
    )
    return Mislabelled(picks, stations, truth[["phase", "apart_s"]])


def shares(made: Mislabelled, arrivals: pd.DataFrame) -> dict[str, float]:
    is_swapped = made.picks["phase"] != made.truth["phase"]
    is_right = (arrivals["phase_used"] == made.truth["phase"]) & arrivals["used"]
    is_changed = arrivals["phase_used"] != made.picks["phase"]
    return {
        "Picks": len(is_swapped),
        "Swapped": is_swapped.sum(),
        "Put right %": 100 * is_right[is_swapped].mean(),
        "Of those 2 s apart %": 100 * is_right[is_swapped & (made.truth["apart_s"] > 2)].mean(),
        "Right ones changed %": 100 * is_changed[~is_swapped].mean(),
    }


def main() -> None:
    made, rows = regional(1000), {}
    for name, options in (("Default", {}), ("--independent-errors", {"independent_errors": True})):
        result = jaxloc.locate(made.picks, made.stations, "iasp91", ellipticity=False, **options)
        rows[name] = shares(made, result.arrivals)
    print(pd.DataFrame(rows).T.to_string(float_format="{:.5g}".format))


if __name__ == "__main__":
    main()
