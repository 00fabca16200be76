"""Accuracy on 2,000 teleseismic events whose times come from TauP."""

import numpy as np
import pytest

import jaxloc
from benchmarks.teleseismic import MODEL, accuracy, make_catalogue
from tests.catalogue.comparing import assert_same_origins


@pytest.fixture(scope="module")
def events():
    return make_catalogue(2000)


@pytest.fixture(scope="module")
def result(events):
    return jaxloc.locate(events.picks, events.stations, MODEL)


@pytest.fixture(scope="module")
def with_true_sigmas(events):
    return jaxloc.locate(*events[:2], MODEL, model_error_s=0, interval="coverage")


def test_every_event_is_located_with_every_pick(result, with_true_sigmas):
    for run in (result, with_true_sigmas):
        assert list(run.origins.status) == ["converged"] * 2000
        assert run.arrivals.used.all()


def test_the_median_error_is_within_2_6_km(events, with_true_sigmas):
    median_km = accuracy(with_true_sigmas.origins, events.truth).error_km.median()
    assert median_km <= 2.6


def test_default_weights_lose_under_a_tenth_of_the_accuracy_of_the_true_ones(
    events, result, with_true_sigmas
):
    # They allow for a model error that synthetic times lack, and so weigh equal picks unequally.
    default_km, best_km = (
        accuracy(run.origins, events.truth).error_km.median() for run in (result, with_true_sigmas)
    )
    assert default_km <= 1.1 * best_km


def test_the_90_percent_ellipse_holds_the_truth_that_often(events, with_true_sigmas):
    covered = accuracy(with_true_sigmas.origins, events.truth).covered.mean()
    assert 0.88 <= covered <= 0.92


def test_depths_do_not_pile_up(result):
    """Only at the surface, which is a bound. Even depths put 20 or so in each shallow kilometre."""
    depth_km = result.origins.depth_km[result.origins.depth_km > 0].to_numpy()
    assert len(depth_km) > 1700
    neighbours = (np.abs(depth_km - depth_km[:, None]) < 0.5).sum(1)
    assert neighbours.max() < 0.025 * 2000


def test_events_get_the_same_answer_without_the_crowd(events, result):
    few = jaxloc.locate(events.picks[: 40 * 30], events.stations, MODEL)
    assert_same_origins(few.origins, result.origins[:40])
