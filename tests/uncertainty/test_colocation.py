import itertools

import numpy as np
import pytest

import jaxloc
from jaxloc.location.hypocentre import PARAMETERS
from tests import half_space

SUBSETS = [names for count in range(1, 5) for names in itertools.combinations(PARAMETERS, count)]


@pytest.mark.parametrize("kind", ["coverage", "confidence", "k-weighted"])
def test_the_index_is_100_minus_p_on_the_boundary_in_every_dimension(kind):
    solution, random = half_space.precise_event().solution, np.random.default_rng(0)
    for names in SUBSETS:
        interval = jaxloc.Interval(random.uniform(0.05, 0.99), kind)
        body = jaxloc.ellipsoid(solution, names, interval)
        way, step = random.normal(size=len(names)), random.normal(size=4)
        way *= body.semi_axes / np.linalg.norm(way)
        step[[PARAMETERS.index(name) for name in names]] = way @ body.directions
        index = jaxloc.colocation_index(solution, solution.hypocentre.moved(step), names, interval)
        assert index == pytest.approx(100 - 100 * interval.confidence, rel=1e-6)


def test_the_index_is_100_at_the_solution():
    solution = half_space.precise_event().solution
    assert jaxloc.colocation_index(solution, solution.hypocentre) == 100
