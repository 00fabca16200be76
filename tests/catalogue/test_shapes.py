"""Few shapes are compiled, and no event is padded far beyond its size."""

import contextlib

import jax
import numpy as np
import pytest

import jaxloc
from benchmarks.teleseismic import MODEL
from jaxloc.batching.runner import Runner
from jaxloc.bulletin.matching import Bulletin
from jaxloc.catalogue.batches import make_batch, plan
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.run import Catalogue
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations
from tests.synthetic import ORIGIN, ring


def with_pick_counts(counts, model):
    """A catalogue that has the right shapes, but no meaningful times."""
    stations = ring(46, 8, np.linspace(0.1, 1, max(counts)))
    rows = np.concatenate([np.arange(count) for count in counts])
    picks = stations.loc[rows, ["station"]].assign(
        event_id=np.arange(len(counts)).repeat(counts), phase="P", time=ORIGIN
    )
    return Catalogue.of(
        Bulletin.match(read_picks(picks), read_stations(stations), model), Options()
    )


@contextlib.contextmanager
def compilations():
    """A list with an entry for each function that JAX compiles, or finds in its cache on disk."""
    seen = []

    def note(event, seconds, **details):
        if event.endswith("/backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("together", [False, True])
def test_two_hundred_pick_counts_compile_a_kernel_a_handful_of_times(layered_model, together):
    def count_picks(misfit, solver):
        return misfit.observations.used.sum()

    counts = np.arange(4, 204)
    catalogue, found = with_pick_counts(counts, layered_model), np.zeros_like(counts)
    with compilations() as seen:
        for events in np.split(np.arange(200), 1 if together else 200):
            for group in plan(catalogue, events):
                run = Runner(layered_model, catalogue.options)
                found[group.events] = run(count_picks, make_batch(catalogue, group).events)
    assert list(found) == list(counts)
    assert 1 <= len(seen) <= 5


def test_other_numbers_of_picks_and_events_in_a_bucket_compile_nothing(catalogue, located):
    by_event = catalogue.picks.groupby("event_id", sort=False)
    with compilations() as seen:
        for n_events, n_picks in [(1, 17), (1, 29), (2, 23), (7, 20)]:
            picks = by_event.head(n_picks)
            picks = picks[picks.event_id.isin(located.origins.event_id[:n_events])]
            origins = jaxloc.locate(picks, catalogue.stations, MODEL).origins
            assert list(origins.status) == ["converged"] * n_events
    assert not seen


@pytest.mark.parametrize("n_others", [20, 300, 10_000])
def test_an_event_with_5000_picks_leaves_the_other_batches_as_they_were(layered_model, n_others):
    def shapes(counts):
        groups = plan(with_pick_counts(counts, layered_model))
        return [(group.events.tolist(), group.slots) for group in groups]

    *others, (large, slots) = shapes([30] * n_others + [5000])
    assert others == shapes([30] * n_others)
    assert large == [n_others]
    assert slots < 2 * 5000
