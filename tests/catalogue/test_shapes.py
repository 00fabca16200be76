"""What is compiled depends on the kind of model, and never on the catalogue."""

import numpy as np
import pandas as pd
import pytest

import jaxloc
from jaxloc.batching import runner
from tests.compiling import compilations
from tests.synthetic import ORIGIN, seconds

_SITES_KM = np.random.default_rng(0).uniform(-30, 30, (5000, 2))
STATIONS = pd.DataFrame(_SITES_KM, columns=["east_km", "north_km"]).assign(
    station=np.char.mod("S%d", np.arange(5000)), elevation_m=0.0
)


def shallow_picks(counts):
    """Straight rays at 6 km/s from 5 km below the origin, which are first in every model here."""
    site = np.concatenate([np.arange(count) for count in counts])
    time_s = np.hypot(np.hypot(*_SITES_KM[site].T), 5) / 6
    picks = {"event_id": np.arange(len(counts)).repeat(counts), "station": STATIONS.station[site]}
    return pd.DataFrame(picks | {"phase": "P", "time": ORIGIN + seconds(time_s)})


def crust(n_layers):
    tops_km, vp_km_s = np.r_[0, 20 + np.arange(1, n_layers)], 6 + 0.05 * np.arange(n_layers)
    return jaxloc.LayeredModel(tops_km, vp_km_s, frame=jaxloc.Cartesian())


@pytest.fixture(scope="module", autouse=True)
def first_catalogue():
    jaxloc.locate(shallow_picks([30]), STATIONS, crust(3))


def check_compiles_nothing(counts, model):
    programs = runner._executable.cache_info().misses
    with compilations() as seen:
        result = jaxloc.locate(shallow_picks(counts), STATIONS, model)
        assert result.arrivals.used.all()
    assert list(result.origins.n_used) == list(counts)
    np.testing.assert_allclose(result.origins.depth_km[np.array(counts) > 4], 5, atol=0.01)
    assert (seen, runner._executable.cache_info().misses) == ([], programs)


@pytest.mark.parametrize("n_events", [1, 50, 2000])
def test_catalogues_of_4_to_5000_picks_compile_nothing_after_the_first(n_events):
    counts = np.r_[5000, 4, np.geomspace(5, 200, n_events).astype(int)][:n_events]
    check_compiles_nothing(counts, crust(3))


@pytest.mark.parametrize("n_layers", [2, 5, 8])
def test_layered_models_of_a_size_share_their_code(n_layers):
    check_compiles_nothing([12, 40], crust(n_layers))
