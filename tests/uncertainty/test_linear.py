import numpy as np
import pytest
from scipy import stats

from jaxloc import Interval, ellipsoid
from jaxloc.location.solution import Fit
from jaxloc.numerics.linalg import Covariance

JACOBIAN = np.random.default_rng(0).normal(size=(7, 4)) * [0.1, 0.05, 0.02, 1]
COVARIANCE = np.linalg.inv(JACOBIAN.T @ JACOBIAN)
NAMES = ("east", "north", "depth", "time")


def fits(chi2):
    chi2 = np.asarray(chi2, float)
    finite = np.broadcast_to(COVARIANCE, (*chi2.shape, 4, 4))
    free = np.ones((*chi2.shape, 4), bool)
    return Fit(chi2, chi2, chi2, np.full(chi2.shape, 7), free, Covariance(finite, 0 * finite))


@pytest.mark.parametrize("index", [[2], [0, 1], [1, 3], [0, 1, 2], [0, 1, 2, 3]])
@pytest.mark.parametrize(("kind", "true_sigma"), [("coverage", 1), ("confidence", 3)])
def test_regions_hold_the_truth_as_often_as_they_claim(index, kind, true_sigma):
    noise = true_sigma * np.random.default_rng(1).normal(size=(7, 20_000))
    errors, chi2, *_ = np.linalg.lstsq(JACOBIAN, noise)
    region = ellipsoid(fits(chi2), [NAMES[i] for i in index], Interval(0.8, kind))
    along = np.einsum("eij,je->ei", region.directions, errors[index])
    assert (((along / region.semi_axes) ** 2).sum(1) <= 1).mean() == pytest.approx(0.8, abs=0.01)


def test_k_weighted_intervals_follow_ballard():
    variance = (8 + 5.0) / (8 + 7 - 4)
    expected = np.sqrt(variance * 2 * stats.f.ppf(0.9, 2, 8 + 7 - 4))
    assert Interval().scale(fits(5.0), 2) == pytest.approx(expected)


def test_strike_is_clockwise_from_north():
    axis = np.array([np.sin(np.radians(120)), np.cos(np.radians(120)), 0, 0])
    finite = np.eye(4) + 8 * np.outer(axis, axis)
    region = ellipsoid(fits(1.0)._replace(covariance=Covariance(finite, 0 * finite)), NAMES[:2])
    assert region.strike_deg == pytest.approx(120)
    assert region.semi_axes[0] == pytest.approx(3 * region.semi_axes[1])


def test_a_confidence_interval_without_spare_data_is_infinite():
    exact = fits(0.0)._replace(n_data=np.array(4))
    assert np.isinf(ellipsoid(exact, ["depth"], Interval(kind="confidence")).semi_axes).all()
