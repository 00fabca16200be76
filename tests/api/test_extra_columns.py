import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxloc
from tests import half_space
from tests.commands import exit_code
from tests.synthetic import ORIGIN


def modified(depth_km, tables=None, **options):
    options |= {"fix_depth_km": depth_km, "modified_ellipse": True, "confidence": 0.95}
    return half_space.locate(tables, keep_outliers=True, **options).origins.iloc[0]


def test_colocation_in_four_dimensions_is_the_chance_of_the_rise_in_chi2():
    site = {"colocate_epicentre": (1, 2), "colocate_depth_km": 8, "colocate_time": ORIGIN}
    origin = half_space.locate(**site).origins.iloc[0]
    true_chi2 = (np.random.default_rng(1).normal(size=8) ** 2).sum()
    assert origin.colocation_dimensions == 4
    expected = 100 * stats.chi2.sf(true_chi2 - origin.chi2, 4)
    assert origin.colocation_index == pytest.approx(expected, abs=0.2)


def test_held_parameters_and_unlocated_events_are_left_out_of_colocation():
    picks, stations = half_space.tables()
    picks = pd.concat([picks, picks[:1].assign(event_id="lost")])
    site = {"colocate_epicentre": (1, 2), "colocate_depth_km": 3}
    origins = half_space.locate((picks, stations), fix_depth_km=8, **site).origins
    assert origins["colocation_dimensions"].tolist() == [2, 0]
    assert origins["colocation_index"].isna().tolist() == [False, True]


def test_at_the_best_depth_the_usual_ellipse_is_12_percent_smaller():
    origin = modified(float(half_space.precise_event().hypocentre.depth_km))
    assert origin.semi_major_km / origin.modified_semi_major_km == pytest.approx(0.875, abs=0.001)


@pytest.mark.parametrize("kind", ["coverage", "k-weighted"])
def test_in_a_linear_problem_the_modified_ellipse_is_the_section_of_the_ellipsoid(kind):
    solution = half_space.precise_event().solution
    covariance = np.asarray(solution.covariance)[:3, :3]
    reach = jaxloc.Interval(0.95, kind).scale(solution.fit, 3)
    origin = modified(
        float(solution.hypocentre.depth_km + 2 * covariance[2, 2] ** 0.5), interval=kind
    )
    section = np.sqrt((reach**2 - 4) / np.linalg.eigvalsh(np.linalg.inv(covariance)[:2, :2]))
    found = origin.modified_semi_major_km, origin.modified_semi_minor_km
    np.testing.assert_allclose(found, section, rtol=0.01)


def test_a_depth_that_the_data_reject_has_an_empty_ellipse():
    origin = modified(7.0)
    assert origin.modified_semi_major_km == 0 < origin.semi_major_km


def test_an_airquake_is_reported_as_it_is_but_does_not_shrink_the_modified_ellipse():
    picks, stations = half_space.tables()
    # Sensors at several depths, and times from 3 km above the highest.
    depth_km = np.array([0, 4, 1, 5, 2, 6, 0.5, 3])
    distance_km = np.hypot(np.hypot(*(half_space.AROUND - [1, 2]).T), depth_km + 3)
    picks["time"] = ORIGIN + pd.to_timedelta(distance_km / half_space.VELOCITY_KM_S, "s")
    tables = picks.assign(time_sigma_s=0.05), stations.assign(elevation_m=-1000 * depth_km)
    free = half_space.locate(tables, min_depth_km=-20, search=True).origins.iloc[0]
    assert free.depth_km == pytest.approx(-3, abs=0.01)
    assert "airquake" in free["flags"]
    held = modified(0.0, tables, min_depth_km=-20)
    assert held.modified_free_depth_km == 0
    assert held.semi_major_km / held.modified_semi_major_km == pytest.approx(0.875, abs=0.001)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"modified_ellipse": True}, "held depth"),
        ({"colocate_epicentre": (1, 2, 3)}, "colocate_epicentre must be 2 numbers"),
        ({"colocate_time": "noon"}, "colocate_time"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(jaxloc.InputError, match=cause):
        half_space.locate(**options)


def test_the_command_shows_both(tmp_path, capsys):
    asked = ["--fix-depth", "8", "--modified-ellipse", "--colocate-epicentre", "1,2"]
    assert exit_code(["locate", *half_space.write(tmp_path, half_space.tables()), *asked]) == 0
    assert {"colocation_index", "modified_semi_major_km"} < set(capsys.readouterr().out.split())
