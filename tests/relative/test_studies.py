import numpy as np
import pytest

import jaxloc
from benchmarks import swarms
from benchmarks.relocation import against_hypodd


def coverage(n_events, wrong, seed, **shape):
    swarm = swarms.make_swarm(n_events, wrong, seed, **shape)
    result = jaxloc.relocate(*swarm[:2], swarms.MODEL, differences=swarm.differences)
    return swarms.coverage(result.origins, swarm.truth)


@pytest.mark.parametrize(("wrong", "length_km"), [("exact", 0.5), ("slow", 4)])
def test_ellipses_cover_shared_errors_and_a_wrong_model(wrong, length_km):
    assert 0.8 < coverage(200, wrong, 0, length_km=length_km)[0] < 0.98


@pytest.mark.slow
def test_depth_intervals_cover_a_misplaced_swarm_that_straddles_layers():
    assert coverage(200, "slow", 0, length_km=20)[1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("wrong", ["fast", "slow", "layers"])
def test_ellipses_cover_as_stated(wrong):
    assert 0.85 < np.mean([coverage(1000, wrong, seed)[0] for seed in range(10, 20)]) < 0.95


def test_calaveras_is_as_hypodd_has_it(reference_data):
    folder = reference_data / "calaveras"
    inputs = (folder / name for name in ("Calaveras.pha", "station.dat", "csv/model.csv"))
    result = jaxloc.relocate(
        *inputs, differences=folder / "dt.cc", origins=folder / "event.dat", hold_centroid=True
    )
    found = against_hypodd(result.origins, result.differences, folder)
    assert found["relocated"] == 308
    assert found["median across, m"] < 50 and found["median in depth, m"] < 100
    assert found["RMS of as many as hypoDD keeps, ms"] < 5
    assert found["local thickness, m"] < found["local thickness (hypoDD), m"]
