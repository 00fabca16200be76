"""Local events with exact times, and their errors' covariance written out in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxloc
from tests import half_space
from tests.synthetic import ORIGIN, seconds

SOURCE = np.array([1.0, 2.0, 8.0])
SIGMA_S = 0.004


class Nearby(jaxloc.NoiseModel):
    """Stations share their errors over `length_km`. S has twice P's, and half as much in common."""

    sigma_s: float = 0.01
    length_km: float = 25.0

    def describe(self, model, ray):
        return jnp.stack([ray.receiver.x, ray.receiver.y, 1.0 + ray.phase])

    def shared_s2(self, one, other):
        apart_km = jnp.sqrt(jnp.sum((one[:2] - other[:2]) ** 2) + 1e-30)
        waves = one[2] * other[2] * jnp.where(one[2] == other[2], 1, 0.5)
        return self.sigma_s**2 * waves * jnp.exp(-apart_km / self.length_km)


class Network:
    """P and S at every site of a Cartesian half-space."""

    model = half_space.MODEL

    def __init__(self, n_sites, seed=0):
        self.sites = np.random.default_rng(seed).uniform(-20, 20, (n_sites, 2))
        self.codes = np.char.mod("S%d", np.arange(n_sites))
        self.site, self.is_shear = np.tile(np.arange(n_sites), 2), np.arange(2 * n_sites) >= n_sites
        self.stations = pd.DataFrame(
            {"station": self.codes, "east_km": self.sites[:, 0], "north_km": self.sites[:, 1]}
        )

    def times_s(self, source=SOURCE):
        return half_space.times_s(self.sites[self.site], source) * np.where(self.is_shear, 1.73, 1)

    @functools.cached_property
    def covariance_s2(self):
        """That of `Nearby`, with the picks' own sigma."""
        places, factor = self.sites[self.site], 1 + self.is_shear
        apart_km = np.linalg.norm(places[:, None] - places, axis=-1)
        waves = np.outer(factor, factor) * np.where(factor[:, None] == factor, 1, 0.5)
        return 0.01**2 * waves * np.exp(-apart_km / 25) + SIGMA_S**2 * np.eye(len(factor))

    def errors_s(self, n_events, seed=1):
        random, zeros = np.random.default_rng(seed), np.zeros(len(self.site))
        return random.multivariate_normal(zeros, self.covariance_s2, n_events, method="cholesky")

    def picks(self, times_s, **columns):
        """From times of (events, picks)."""
        n_events, n_picks = np.shape(times_s)
        each = {"station": self.codes[self.site], "phase": np.where(self.is_shear, "S", "P")}
        return pd.DataFrame(
            {
                "event_id": np.arange(n_events).repeat(n_picks).astype(str),
                **{name: np.tile(values, n_events) for name, values in (each | columns).items()},
                "time": ORIGIN + seconds(np.ravel(times_s)),
                "time_sigma_s": SIGMA_S,
            }
        )

    def locate(self, times_s, columns=None, **options):
        picks = self.picks(times_s, **columns or {})
        return half_space.locate((picks, self.stations), **options)


def places_km(origins):
    return origins[["east_km", "north_km", "depth_km"]].to_numpy(float)


def stated_covariance(picks):
    """Of observations' times, from what `whiten` does to each alone."""
    count = int(np.isfinite(picks.time_sigma_s).sum())
    with jax.enable_x64(True):
        rows = np.asarray(picks.whiten(np.eye(len(picks.time_s))[:count, None]))[:, 0]
    return np.linalg.inv(rows @ rows.T)
