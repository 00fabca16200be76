"""Seeded events that trip a locator: 4 to 12 picks, one-sided networks, up to a third wrong.

Regional times come from TauP in iasp91, and local ones from closed forms for a layer over a
half-space, so neither rests on jaxloc.
"""

from typing import Any

import numpy as np
import pandas as pd
from geographiclib.geodesic import Geodesic

from benchmarks.teleseismic import Synthetic, distance_and_azimuth_deg, first_arrival_s

CRUST = {"top_km": [0.0, 25.0], "vp_km_s": [6.0, 8.0], "vs_km_s": [6.0 / 1.73, 8.0 / 1.73]}
_EPOCH = pd.Timestamp("2020-01-01", tz="UTC")


def regional(n_events: int, seed: int = 0) -> Synthetic:
    """For iasp91. Networks reach from 1° to 90°; a quarter of the sources are below 40 km."""
    random = np.random.default_rng(seed)
    depths_km = np.r_[random.uniform(0, 40, 24), random.uniform(40, 600, 8)]

    def time_s(distance_km: Any, depth_km: float, is_shear: Any) -> Any:
        p_s, s_s = (first_arrival_s(distance_km / 111.195, depth_km, wave) for wave in "PS")
        return np.where(is_shear, s_s, p_s)

    reach_km = 111 * np.exp(random.uniform(0, np.log(90), n_events))
    return _events(random, reach_km, random.choice(depths_km, n_events), time_s, 0.5, (8, 120))


def local(n_events: int, seed: int = 0) -> Synthetic:
    """For `CRUST`. Networks reach from 10 to 200 km, and the sources lie in the upper layer."""
    random = np.random.default_rng(seed)
    (_, moho_km), (upper, lower) = CRUST["top_km"], CRUST["vp_km_s"]

    def time_s(distance_km: Any, depth_km: float, is_shear: Any) -> Any:
        legs_km, cosine = 2 * moho_km - depth_km, np.sqrt(1 - (upper / lower) ** 2)
        head_s = distance_km / lower + legs_km * cosine / upper
        head_s[distance_km < legs_km * upper / lower / cosine] = np.inf
        first_s = np.minimum(np.hypot(distance_km, depth_km) / upper, head_s)
        return first_s * np.where(is_shear, 1.73, 1)

    reach_km = 10 * np.exp(random.uniform(0, np.log(20), n_events))
    return _events(random, reach_km, random.uniform(0.5, 24, n_events), time_s, 0.05, (0.8, 20))


def _events(
    random: np.random.Generator,
    reaches_km: Any,
    depths_km: Any,
    time_s: Any,
    sigma_s: float,
    wrong_s: tuple[float, float],
) -> Synthetic:
    picks, stations, truth = [], [], []
    for number, (reach_km, depth_km) in enumerate(zip(reaches_km, depths_km, strict=True)):
        source = random.uniform(-70, 70), random.uniform(-180, 180)
        n_picks = random.integers(4, 13)
        n_stations = n_picks - random.integers(0, n_picks // 2)
        sector_deg = random.choice([60, 120, 180, 360])
        azimuths_deg = random.uniform(0, 360) + random.uniform(0, sector_deg, n_stations)
        distances_km = reach_km * random.uniform(0.15, 1, n_stations)
        ends = [
            Geodesic.WGS84.Direct(*source, azimuth_deg, 1000 * distance_km)
            for azimuth_deg, distance_km in zip(azimuths_deg, distances_km, strict=True)
        ]
        latitude, longitude = np.array([(end["lat2"], end["lon2"]) for end in ends]).T
        if depths_km.max() > CRUST["top_km"][1]:  # TauP's distances are geocentric.
            distances_km = 111.195 * distance_and_azimuth_deg(*source, latitude, longitude)[0]
        codes = np.char.mod(f"E{number}S%d", np.arange(n_stations))
        site, is_shear = np.arange(n_picks) % n_stations, np.arange(n_picks) >= n_stations
        arrival_s = time_s(distances_km[site], depth_km, is_shear)
        arrival_s += random.normal(0, sigma_s, n_picks)
        wrong = random.permutation(n_picks)[: random.integers(0, n_picks // 3 + 1)]
        size_s = np.exp(random.uniform(*np.log(wrong_s), len(wrong)))
        arrival_s[wrong] += random.choice([-1, 1], len(wrong)) * size_s

        origin, event_id = _EPOCH + pd.Timedelta(hours=number), f"e{number}"
        arrival = origin + pd.to_timedelta(np.round(arrival_s * 1e6), "us")
        labels = {"event_id": event_id, "station": codes[site]}
        data = {"phase": np.where(is_shear, "S", "P"), "time": arrival, "time_sigma_s": sigma_s}
        picks.append(pd.DataFrame(labels | data))
        stations.append(
            pd.DataFrame({"station": codes, "latitude": latitude, "longitude": longitude})
        )
        truth.append((event_id, *source, depth_km, len(wrong)))
    columns = ["event_id", "latitude", "longitude", "depth_km", "n_wrong"]
    return Synthetic(
        pd.concat(picks, ignore_index=True),
        pd.concat(stations, ignore_index=True),
        pd.DataFrame(truth, columns=columns),
    )
