"""Catalogues on a real Dask cluster, whose workers are processes on this machine."""

import os
import signal
import socket

import distributed
import pandas as pd
import pytest

import jaxloc
from benchmarks.teleseismic import MODEL
from jaxloc.batching import dask as cluster
from jaxloc.catalogue import batches
from tests.catalogue.comparing import assert_same_origins
from tests.commands import exit_code


def local_cluster(**options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        threads_per_worker=1,
        **options,
    )


@pytest.fixture(scope="module")
def client(located, child_environment):
    with (
        local_cluster(n_workers=2, env=child_environment) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def many_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_PICKS", 100)


def test_a_client_gives_the_same_answer_and_stays_open(client, catalogue, located):
    with distributed.get_task_stream(client) as stream:
        result = jaxloc.locate(*catalogue[:2], MODEL, scheduler=client)
    assert len({task["worker"] for task in stream.data}) == 2
    assert_same_origins(result.origins, located.origins)
    pd.testing.assert_frame_equal(result.arrivals, located.arrivals, atol=1e-4)
    assert client.status == "running"


def test_posteriors_are_sampled_there_too(client, catalogue):
    picks, columns = catalogue.picks[:300], ["mean_depth_km", "posterior_semi_major_km"]
    here = jaxloc.locate(picks, catalogue.stations, MODEL, posterior=True).origins
    there = jaxloc.locate(
        picks, catalogue.stations, MODEL, posterior=True, scheduler=client
    ).origins
    pd.testing.assert_frame_equal(there[columns], here[columns], rtol=1e-3)


def test_an_address_gives_the_same_answer(client, catalogue_files, located, tmp_path):
    output = tmp_path / "origins.csv"
    arguments = ["--scheduler", client.scheduler.address, "-o", str(output)]
    with distributed.get_task_stream(client) as stream:
        assert exit_code(["locate", *catalogue_files, *arguments]) == 0
    assert len(stream.data) > 10
    assert_same_origins(pd.read_csv(output), located.origins)


def test_killing_a_worker_in_mid_run_loses_no_event(client, catalogue, located):
    process_ids, killed = client.run(os.getpid), []

    def kill_a_busy_worker(done, total):
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if 0 < done < total and busy and not killed:
            killed.append(process_ids[busy[0]])
            os.kill(killed[0], signal.SIGKILL)

    result = jaxloc.locate(*catalogue[:2], MODEL, scheduler=client, progress=kill_a_busy_worker)
    assert killed
    assert killed[0] not in client.run(os.getpid).values()
    assert_same_origins(result.origins, located.origins)


def test_a_cluster_without_workers_is_an_input_error(catalogue, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_TIMEOUT_S", 0.2)
    with local_cluster(n_workers=0) as empty, pytest.raises(jaxloc.InputError, match="no worker"):
        jaxloc.locate(*catalogue[:2], MODEL, scheduler=empty.scheduler_address)


def test_an_address_where_nothing_listens_is_an_input_error(catalogue, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECTION_TIMEOUT_S", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(jaxloc.InputError, match=f"no Dask scheduler answers at {address}"):
            jaxloc.locate(*catalogue[:2], MODEL, scheduler=address)


def test_an_empty_address_is_an_input_error(catalogue):
    with pytest.raises(jaxloc.InputError, match="address is empty"):
        jaxloc.locate(*catalogue[:2], MODEL, scheduler="")
