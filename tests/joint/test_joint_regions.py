import numpy as np
import pytest
from scipy import optimize, stats

from jaxloc.errors import InputError, InputWarning
from tests.joint.survey import Survey, unknowns_of


@pytest.fixture(scope="module")
def survey():
    return Survey()


@pytest.fixture(scope="module")
def result(survey):
    return survey.locate(ground_truth=survey.truth(0))


@pytest.mark.parametrize("radius_km", [0, 0.1])
def test_the_statistic_equals_dense_solves_with_the_node_held(survey, radius_km):
    result = survey.locate(ground_truth=survey.truth(0, radius_km=radius_km))
    region, best = result.region("e1", nodes=5, realisations=0), unknowns_of(result)
    east_km, north_km, statistic = region.map_view()

    def least_misfit(node):
        def weighted(free):  # The first two are the ground truth's offset, in polar form.
            moved_km = radius_km * free[0] * np.array([np.cos(free[1]), np.sin(free[1])])
            epicentre = best[4:6] + np.array([east_km[node], north_km[node]])
            first = survey.true[:4] + np.r_[moved_km, 0, 0]
            return survey.weighted(np.r_[first, epicentre, free[2:]])

        bound = np.r_[1, np.full(len(best) - 5, np.inf)]
        start = np.r_[0.5, np.arctan2(north_km[node], east_km[node]), best[6:]]
        return 2 * optimize.least_squares(weighted, start, bounds=(-bound, bound)).cost

    for node in ((0, 0), (1, 2), (4, 3)):
        rise = least_misfit(node) - result.origins["chi2"].sum()
        assert statistic[node] == pytest.approx(rise, abs=0.01)


def test_a_nearly_linear_region_is_the_joint_ellipse(result):
    region, origin = result.region("e1", levels=[0.9], nodes=21, realisations=0), result.origins
    area_km2 = np.pi * origin["semi_major_km"][1] * origin["semi_minor_km"][1]
    assert region.area_km2(0.9) == pytest.approx(area_km2, rel=0.03)


@pytest.mark.parametrize("shortcut", [False, True])
def test_simulated_critical_values_are_near_chi_square(result, shortcut):
    region = result.region("e1", levels=[0.5, 0.9], nodes=5, realisations=1000, shortcut=shortcut)
    for level, critical in region.critical.items():
        assert stats.chi2.cdf(critical, 2) == pytest.approx(level, abs=0.04)


def test_regions_grow_as_less_is_known(result):
    regions = result.regions("e1", (0, 0.1, 0.2), levels=[0.9], nodes=15, realisations=200)
    assert list(regions) == ["Terms known", "GT0", "GT0.1", "GT0.2"]
    areas_km2 = np.array([region.area_km2(0.9) for region in regions.values()])
    assert (areas_km2[1:] > 1.1 * areas_km2[:-1]).all()
    assert not any(region.reaches_edge(0.9) for region in regions.values())


def test_a_region_needs_ground_truth_that_is_another_event(survey, result):
    with pytest.raises(InputError, match="is ground truth"):
        result.region("e0")
    with pytest.raises(InputError, match="radius"):
        result.region("e1", radius_km=-1)
    with pytest.raises(InputError, match="seed"):
        result.region("e1", seed=-1)
    with pytest.warns(InputWarning), pytest.raises(InputError, match="no ground truth"):
        survey.locate().region("e1")
