"""A small cluster with picks and correlation times, in any model."""

import numpy as np
import pandas as pd

import jaxloc
from benchmarks.swarms import PLACE
from tests.joint.survey import SPEEDS_KM_S, HalfSpace
from tests.synthetic import ORIGIN, seconds

PICK_S, WAVEFORM_S = 0.02, 0.002
N_STATIONS = 9


class Multiplet:
    """Every event has P and S at every station, and is correlated with the next three.

    Places are (east, north, depth, time), and the paths are P and S of each station in turn.
    """

    model = HalfSpace()
    names, reach, centre, size = PLACE, (3, 25), (0, 0, 6), (0.5, 0.5, 0.5)
    options = {}  # noqa: RUF012

    def __init__(self, n_events=8, seed=0, noise=1.0, delay_s=0.05, **changes):
        vars(self).update(changes)
        random, angle = np.random.default_rng(seed), np.radians(137.5 * np.arange(N_STATIONS))
        self.sites = (np.linspace(*self.reach, N_STATIONS) * [np.cos(angle), np.sin(angle)]).T
        place = self.centre + random.uniform(-1, 1, (n_events, 3)) * self.size
        self.true = np.c_[place, 1000.0 * np.arange(n_events)]
        arrival_s = self.arrivals_s(self.true) + random.normal(0, delay_s, 2 * N_STATIONS)
        event, path = np.indices(arrival_s.shape).reshape(2, -1)
        picked_s = arrival_s[event, path] + noise * random.normal(0, PICK_S, len(path))
        columns = {"event_id": (event + 1).astype(str), **labels(path)}
        self.picks = pd.DataFrame(columns).assign(time=at(picked_s), time_sigma_s=PICK_S)

        first, second, path = (
            np.tile(event, 3),
            np.add.outer([1, 2, 3], event).ravel(),
            np.tile(path, 3),
        )
        first, second, path = (part[second < n_events] for part in (first, second, path))
        waveform_s = arrival_s + noise * random.normal(0, WAVEFORM_S, arrival_s.shape)
        late_s = noise * random.normal(0, WAVEFORM_S / 2, len(path))
        ids = {"event_1": (first + 1).astype(str), "event_2": (second + 1).astype(str)}
        self.differences = pd.DataFrame(ids | labels(path)).assign(
            time_1=at(waveform_s[first, path] + late_s), time_2=at(waveform_s[second, path])
        )

    def arrivals_s(self, places):
        offsets_km = places[:, None, :3] - np.c_[self.sites, np.zeros(N_STATIONS)]
        travel_s = np.linalg.norm(offsets_km, axis=-1)[..., None] / SPEEDS_KM_S
        return places[:, 3:] + travel_s.reshape(len(places), -1)

    @property
    def stations(self):
        sites = pd.DataFrame(self.sites, columns=self.names[:2])
        return sites.assign(station=[f"S{n}" for n in range(N_STATIONS)], elevation_m=0.0)

    @property
    def truth(self):
        table = pd.DataFrame(self.true[:, :3], columns=self.names)
        return table.assign(event_id=(table.index + 1).astype(str), time=at(self.true[:, 3]))

    def relocate(self, picks=None, **options):
        picks = self.picks if picks is None else picks
        options = {"differences": self.differences, **self.options, **options}
        return jaxloc.relocate(picks, self.stations, self.model, **options)

    def places(self, origins):
        return np.c_[origins[self.names], (origins["time"] - ORIGIN).dt.total_seconds()]

    def errors_km(self, origins):
        """Of the events that have a truth, about their centroid."""
        off = (self.places(origins)[: len(self.true)] - self.true)[:, :3]
        return off - off.mean(0)

    def as_dt_cc(self, path, sign=1):
        """With the true origin times, but for a correction of 0.25 s."""
        pairs, lines = self.differences, []
        origin = self.truth.set_index("event_id")["time"]
        one, other = (pairs[f"time_{n}"] - origin[pairs[f"event_{n}"]].array for n in (1, 2))
        pairs = pairs.assign(later_s=(one - other).dt.total_seconds() + 0.25)
        for (first, second), own in pairs.groupby(["event_1", "event_2"], sort=False):
            lines.append(f"# {first} {second} {sign * 0.25}")
            lines += [f"{r.station} {sign * r.later_s:.6f} 1.0 {r.phase}" for r in own.itertuples()]
        path.write_text("\n".join(lines) + "\n")
        return path


def labels(path):
    return {
        "station": np.char.add("S", (path // 2).astype(str)),
        "phase": np.array(["P", "S"])[path % 2],
    }


def at(time_s):
    return ORIGIN + seconds(time_s)
