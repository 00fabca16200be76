"""The F distribution's quantiles, against SciPy's."""

import math

import pytest
from scipy import stats

from jaxloc.numerics.quantiles import scaled_f_quantile

PROBABILITIES = (1e-6, 0.1, 0.5, 0.68, 0.9, 0.99, 0.999999)


@pytest.mark.parametrize("dimensions", [1, 2, 3, 4])
def test_they_agree_for_any_degrees_of_freedom(dimensions):
    for probability in PROBABILITIES:
        for freedom in (0.1, 0.5, 1, 2, 3.7, 8, 34, 1000, 1e5, 3e5):
            expected = dimensions * stats.f.ppf(probability, dimensions, freedom)
            found = scaled_f_quantile(probability, dimensions, freedom)
            assert found == pytest.approx(expected, rel=1e-8 / (1 - probability) ** 0.7)
        found = scaled_f_quantile(probability, dimensions, math.inf)
        assert found == pytest.approx(stats.chi2.ppf(probability, dimensions), rel=1e-8)


def test_next_to_no_freedom_gives_no_bound():
    assert scaled_f_quantile(0.9, 2, 1e-6) == math.inf


@pytest.mark.parametrize("freedom", [1, 8, math.inf])
def test_they_rise_up_to_the_most_extreme_probabilities(freedom):
    found = [scaled_f_quantile(p, 1, freedom) for p in (1e-300, *PROBABILITIES, 1 - 1e-16)]
    assert found == sorted(found)
