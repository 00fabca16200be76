"""An event's answer depends on its picks, and not on how the catalogue is run."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxloc
from benchmarks.teleseismic import MODEL
from jaxloc.catalogue import batches
from tests.catalogue.comparing import assert_same_origins


def test_order_of_events_and_picks(catalogue, located):
    shuffled = catalogue.picks.sample(frac=1, random_state=0)
    result = jaxloc.locate(shuffled, catalogue.stations, MODEL)
    assert list(result.origins.event_id) == list(shuffled.event_id.unique())
    in_order = result.origins.set_index("event_id").loc[located.origins.event_id].reset_index()
    assert_same_origins(in_order, located.origins)
    assert list(result.arrivals.used) == list(located.arrivals.used[shuffled.index])


def test_batch_size(catalogue, located, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_PICKS", 1)
    reports = []
    result = jaxloc.locate(*catalogue[:2], MODEL, progress=lambda done, _: reports.append(done))
    assert reports == list(range(42))
    assert_same_origins(result.origins, located.origins)


def test_chunk_size(catalogue, located):
    result = jaxloc.locate(*catalogue[:2], MODEL, chunk_picks=96)
    assert_same_origins(result.origins, located.origins)


def test_progress_moves_within_one_batch(catalogue):
    reports = []
    jaxloc.locate(*catalogue[:2], MODEL, progress=lambda *counts: reports.append(counts))
    done, totals = zip(*reports, strict=True)
    assert set(totals) == {41}
    assert (done[0], done[-1]) == (0, 41)
    assert list(done) == sorted(set(done))
    assert len(done) > 4


def test_an_events_observations_are_in_input_order_and_padded(catalogue, located):
    event = located.event("e0")
    assert list(event.pick_rows) == [*range(30), -1, -1]
    assert list(event.observations.used[0]) == [True] * 30 + [False] * 2
    after_s = (catalogue.picks.time[:30] - event.reference_time).dt.total_seconds()
    assert event.observations.time_s[:30] == pytest.approx(after_s.to_numpy(), abs=1e-6)


def test_device_count(catalogue_files, located, child_environment, tmp_path):
    script = "import jax, jaxloc.cli; assert jax.local_device_count() == 3; jaxloc.cli.main()"
    output = tmp_path / "origins.csv"
    subprocess.run(
        [sys.executable, "-c", script, "locate", *catalogue_files, "-o", os.fspath(output)],
        env=child_environment | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"},
        check=True,
    )
    assert_same_origins(pd.read_csv(output), located.origins)
