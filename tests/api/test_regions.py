import numpy as np
import pytest
from scipy import stats

import jaxloc
from benchmarks import networks
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import as_batch
from jaxloc.plots.styles import level_colours
from jaxloc.uncertainty.nodes import gridded_misfit
from tests import half_space
from tests.commands import exit_code
from tests.figures import pixels_of
from tests.half_space import AROUND


def region(event, of="epicentre", **options):
    usual = {"levels": [0.9], "realisations": 0, "nodes": 25}
    return jaxloc.confidence_region(event, of, **usual | options)


def test_in_a_linear_problem_regions_are_the_linear_ones():
    event, interval = half_space.precise_event(), jaxloc.Interval(0.9, "coverage")
    area_km2 = (
        np.pi * jaxloc.ellipsoid(event.solution, ["east", "north"], interval).semi_axes.prod()
    )
    assert region(event).area_km2(0.9) == pytest.approx(area_km2, rel=0.015)
    for of, names in (("depth", ["depth"]), ("hypocentre", ["east", "north", "depth"])):
        reach_km = np.sqrt(stats.chi2.ppf(0.9, len(names)) * event.solution.covariance[2, 2])
        found_km = np.array(region(event, of).depth_range_km(0.9)) - event.hypocentre.depth_km
        np.testing.assert_allclose(found_km, [-reach_km, reach_km], rtol=0.02)


@pytest.mark.parametrize(("of", "dimensions"), [("depth", 1), ("epicentre", 2), ("hypocentre", 3)])
def test_in_a_linear_problem_the_bootstrap_agrees_with_the_table(of, dimensions):
    found = region(half_space.precise_event(), of, levels=[0.5, 0.9], realisations=999, nodes=9)
    for level, critical in found.critical.items():
        error = np.sqrt(level * (1 - level) / 999)
        assert stats.chi2.cdf(critical, dimensions) == pytest.approx(level, abs=3 * error)


def test_the_bootstrap_follows_its_seed():
    event = half_space.precise_event()
    values = [region(event, realisations=19, nodes=9, seed=s).critical[0.9] for s in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_on_a_bound_the_critical_value_is_that_of_half_a_chi_square():
    tables = half_space.tables(noise=0)
    event = half_space.locate(tables, min_depth_km=8).event()
    found = region(event, "depth", realisations=999)
    assert (1 + stats.chi2.cdf(found.critical[0.9], 1)) / 2 == pytest.approx(0.9, abs=0.03)
    assert found.depth_range_km(0.9)[0] == 8


def test_a_depth_clear_of_the_bound_is_tested_by_its_own_critical_value():
    """Feldman and Cousins: for a mean of at least 0 that is measured as 0, the limit is 1.64."""
    event = half_space.locate(half_space.tables(noise=0), min_depth_km=8).event()
    high_km = region(event, "depth", realisations=1999, nodes=101).depth_range_km(0.9)[1]
    assert (high_km - 8) / np.sqrt(event.solution.covariance[2, 2]) == pytest.approx(1.64, abs=0.1)


@pytest.mark.parametrize("name", ["outside the network", "three stations"])
def test_narrow_dips_beside_interfaces_are_found(name):
    picks, stations, _ = networks.make_events(networks.SCENARIOS[name], 10, seed=3)
    result = jaxloc.locate(picks, stations, networks.CRUST)
    for event in map(result.event, ["e1", "e8", "e9"]):
        found = region(event, nodes=15)
        depths_km = np.linspace(float(event.constraints.min_depth_km), 30, 601)
        columns = found.grid.with_axes({"depth_km": depths_km})
        scanned = gridded_misfit(Engine(event.model, event.options), as_batch(event), columns).min(
            -1
        )
        scanned -= min(scanned.min(), event.solution.chi2)
        assert (found.statistic - scanned)[scanned < 6].max() < 0.15


def test_the_hidden_depth_is_fitted_within_its_bounds():
    event = half_space.shallow_event()
    found = region(event)
    nodes = found.grid.steps()[..., None, :3] + [*event.hypocentre.coordinates, 0]
    sources = nodes + np.outer(np.linspace(0, 15, 601), [0, 0, 1])
    expected = half_space.chi2(event, AROUND, sources).min(-1) - event.solution.chi2
    np.testing.assert_allclose(found.statistic, expected, atol=0.01)


def test_the_deeper_of_two_dips_is_found_below_every_indian_epicentre():
    example = jaxloc.example("india")
    event = jaxloc.locate(example.picks, example.stations, **example.options).event()
    found = region(event, nodes=21)
    columns = found.grid.with_axes({"depth_km": np.linspace(0, 200, 41)})
    engine = Engine(event.model, event.options)
    scanned = gridded_misfit(engine, as_batch(event), columns).min(-1) - event.solution.chi2
    assert (found.statistic - scanned)[scanned < 8].max() < 0.05


def test_mirror_images_are_both_in_the_region():
    tables = half_space.tables(half_space.IN_LINE, (3, 9, 5), sigma_s=0.01)
    event = half_space.locate(tables, fix_depth_km=5).event()
    ellipse = jaxloc.ellipsoid(event.solution, ["east", "north"], event.options.interval)
    expected_km2 = 2 * np.pi * ellipse.semi_axes.prod()
    assert region(event, nodes=31).area_km2(0.9) == pytest.approx(expected_km2, rel=0.1)


def test_under_laplace_errors_the_time_is_the_median():
    tables = half_space.tables(sigma_s=0.05)
    event = half_space.locate(tables, loss="lp:1", fix_depth_km=8, keep_outliers=True).event()
    found = region(event, nodes=11, realisations=19)
    sources = found.grid.steps()[..., :3] + [*event.hypocentre.coordinates, 8]
    residual = (event.observations.time_s[:8] - half_space.times_s(AROUND, sources)) / 0.05
    misfit = 2 * np.abs(residual - np.median(residual, -1, keepdims=True)).sum(-1)
    # The loss rounds its corner, which shifts each term by up to 0.04.
    assert np.ptp(found.statistic - misfit) < 8 * 0.04


def test_sigmas_that_are_too_small_are_pointed_out():
    event = half_space.locate(half_space.tables(noise=10), keep_outliers=True).event()
    with pytest.warns(jaxloc.InputWarning, match="too large for the sigmas"):
        region(event, nodes=9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"of": "time"}, "not of 'time'"),
        ({"levels": [90]}, "between 0 and 1"),
        ({"levels": [0.99], "realisations": 50}, "at least 99"),
        ({"realisations": 10**7}, "beyond the limit"),
        ({"nodes": 10**4}, "beyond the limit"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(jaxloc.InputError, match=cause):
        region(half_space.precise_event(), **options)


def test_the_command_reports_area_and_depth_range(tmp_path, capsys):
    figure, grids = tmp_path / "region.png", tmp_path / "region.npz"
    asked = ["--nodes", "15", "--realisations", "19", "--figure", str(figure), "-o", str(grids)]
    assert exit_code(["region", *half_space.write(tmp_path, half_space.tables()), *asked]) == 0
    assert {"area_km2", "max_depth_km", "epicentre", "depth"} < set(capsys.readouterr().out.split())
    assert pixels_of(figure, level_colours(2)[-1]) > 100
    with np.load(grids) as saved:
        assert saved["epicentre_levels"].tolist() == [0.68, 0.9, 0.95]
        assert saved["depth_statistic"].shape == (15,)


def test_the_command_exits_with_1_if_the_event_is_not_located(tmp_path):
    picks, stations = half_space.tables()
    arguments = half_space.write(tmp_path, (picks[:1], stations))
    assert exit_code(["region", *arguments, "--figure", str(tmp_path / "region.png")]) == 1
