"""Smooth 3-D models with times from elsewhere: a closed form, and eikonalfm."""

import eikonalfm
import numpy as np
import pandas as pd
from scipy import ndimage

GRADIENT_PER_S = np.array([0.01, -0.005, 0.06])


def tilted_km_s(places_km):
    return 4.5 + places_km @ GRADIENT_PER_S


def tilted_time_s(one_km, other_km):
    """Rays in a constant gradient are circles."""
    size = np.linalg.norm(GRADIENT_PER_S)
    mean_km_s = np.sqrt(tilted_km_s(one_km) * tilted_km_s(other_km))
    return 2 / size * np.arcsinh(size * np.linalg.norm(one_km - other_km, axis=-1) / 2 / mean_km_s)


def nodes_km(*axes_km):
    """(x, y, depth, 3)."""
    return np.stack(np.meshgrid(*axes_km, indexing="ij"), -1).astype(float)


def rough_km_s(shape, length_nodes, seed=0):
    """The tilted gradient on nodes 1 km apart, with random changes of 5% RMS."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), length_nodes)
    return tilted_km_s(nodes_km(*map(np.arange, shape))) * (1 + 0.05 * noise / noise.std())


def marched_times_s(velocity, sensors_km, sources_km, low_km, high_km, step_km):
    """(sources, sensors), by eikonalfm on a grid through each sensor. `velocity` takes places."""
    times_s = []
    for sensor_km in sensors_km:
        first = np.ceil((sensor_km - low_km) / step_km).astype(int)
        last = np.ceil((high_km - sensor_km) / step_km).astype(int)
        offsets_km = nodes_km(
            *(step_km * np.arange(-a, b + 1) for a, b in zip(first, last, strict=True))
        )
        km_s = velocity(sensor_km + offsets_km)
        tau = eikonalfm.factored_fast_marching(km_s, tuple(first), (step_km,) * 3, 2)
        apart_km = sources_km - sensor_km
        at_sources = ndimage.map_coordinates(tau, (first + apart_km / step_km).T, order=1)
        times_s.append(at_sources * np.linalg.norm(apart_km, axis=1))
    return np.array(times_s).T


def stations_at(sensors_km):
    names = [f"S{k:02}" for k in range(len(sensors_km))]
    east_km, north_km, depth_km = np.transpose(sensors_km)
    columns = {"east_km": east_km, "north_km": north_km, "elevation_m": -1000 * depth_km}
    return pd.DataFrame({"station": names} | columns)


def picks_of(time_s, sigma_s=0.02, noise=False):
    """From (events, stations) of P, or (events, stations, 2) of P and S."""
    event, station, phase = np.indices(np.atleast_3d(time_s).shape).reshape(3, -1)
    noise_s = noise * np.random.default_rng(1).normal(0, sigma_s, time_s.size)
    columns = {
        "event_id": event,
        "station": [f"S{k:02}" for k in station],
        "phase": np.array(["P", "S"])[phase],
        "time": 1e9 + 100 * event + time_s.ravel() + noise_s,
    }
    return pd.DataFrame(columns).assign(time_sigma_s=sigma_s)


def places_of(origins):
    return origins[["east_km", "north_km", "depth_km"]].to_numpy()


class Chequerboard:
    """±5% in Vp, in cubes of one size, on a gradient. Vp/Vs has ±3% on a board of its own."""

    def __init__(self, half_width_km, square_km, n_stations, n_events, step_km):
        random, self.square_km = np.random.default_rng(0), square_km
        reach = np.array([half_width_km, half_width_km, 0])
        self.sensors_km = random.uniform(-reach - [0, 0, 0.8], reach, (n_stations, 3))
        deepest = np.array([0, 0, 1.5 * square_km])
        self.sources_km = random.uniform(
            -0.9 * reach + [0, 0, 1], 0.9 * reach + deepest, (n_events, 3)
        )
        grid = -reach - [2, 2, 1], reach + deepest + 3, step_km
        waves = self.vp_km_s, lambda km: self.vp_km_s(km) / (1.73 * (1 + self.vp_vs_change(km)))
        time_s = [marched_times_s(km_s, self.sensors_km, self.sources_km, *grid) for km_s in waves]
        self.picks = picks_of(np.stack(time_s, -1), noise=True)
        self.stations = stations_at(self.sensors_km)
        top_km = np.arange(-1.0, 3 * square_km)
        self.layers = pd.DataFrame({"top_km": top_km, "vp_km_s": 5 + 0.06 * (top_km + 0.5)})

    def vp_change(self, places_km):
        return 0.05 * np.sin(np.pi * places_km / self.square_km).prod(-1)

    def vp_vs_change(self, places_km):
        return 0.6 * self.vp_change(np.add(places_km, [self.square_km / 2, 0, 0]))

    def vp_km_s(self, places_km):
        return (5 + 0.06 * places_km[..., 2]) * (1 + self.vp_change(places_km))

    def correlations(self, nodes, least_resolution):
        """Of the changes in Vp and in Vp/Vs with the true ones, and how many nodes count."""
        vp = nodes["vp_km_s"] / nodes["vp_before_km_s"]
        found = {"vp": vp, "vp_vs": vp * nodes["vs_before_km_s"] / nodes["vs_km_s"]}
        scores = {}
        for name, change in found.items():
            dense = nodes[f"{name}_resolution"] >= least_resolution
            true = getattr(self, f"{name}_change")(places_of(nodes[dense]))
            scores[name] = np.corrcoef(change[dense], true)[0, 1], dense.sum()
        return scores

    def error_km(self, origins):
        return np.median(np.linalg.norm(places_of(origins) - self.sources_km, axis=1))
