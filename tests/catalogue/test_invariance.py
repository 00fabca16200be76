"""An event's answer depends on its picks, and not on how the catalogue is run."""

import os
import subprocess
import sys

import pandas as pd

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
    monkeypatch.setattr(batches, "BATCH_SLOTS", 32)
    reports = []
    result = jaxloc.locate(*catalogue[:2], MODEL, progress=lambda done, _: reports.append(done))
    assert reports == list(range(42))
    assert_same_origins(result.origins, located.origins)


def test_chunk_size(catalogue, located):
    result = jaxloc.locate(*catalogue[:2], MODEL, chunk_picks=96)
    assert_same_origins(result.origins, located.origins)


def test_padding(catalogue, located, monkeypatch):
    assert 32 in batches.BUCKET_SIZES
    monkeypatch.setattr(batches, "BUCKET_SIZES", (64,))
    result = jaxloc.locate(*catalogue[:2], MODEL)
    assert len(result.event("e0").pick_rows) == 64
    assert_same_origins(result.origins, located.origins)


def test_device_count(catalogue_files, located, child_environment, tmp_path):
    script = "import jax, jaxloc.cli; assert jax.local_device_count() == 3; jaxloc.cli.main()"
    output = tmp_path / "origins.csv"
    subprocess.run(
        [sys.executable, "-c", script, "locate", *catalogue_files, "-o", os.fspath(output)],
        env=child_environment | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"},
        check=True,
    )
    assert_same_origins(pd.read_csv(output), located.origins)
