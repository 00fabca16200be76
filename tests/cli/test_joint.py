import numpy as np
import pandas as pd
import pytest

import jaxloc
from benchmarks.joint_clusters import make_cluster
from benchmarks.teleseismic import accuracy
from jaxloc.cli import main
from jaxloc.cli.options import as_flags
from jaxloc.plots.styles import level_colours
from tests.figures import pixels_of

NEVADA = jaxloc.example("nevada")
INPUTS = [str(NEVADA.picks), "--stations", str(NEVADA.stations)]


def run(*words):
    with pytest.raises(SystemExit) as ended:
        main([str(word) for word in words])
    return ended.value.code


def test_the_example_is_what_its_generator_makes():
    picks = pd.read_csv(NEVADA.picks, parse_dates=["time"], date_format="ISO8601")
    assert (picks["event_id"].nunique(), picks["station"].nunique(), len(picks)) == (71, 38, 548)
    assert (picks["time"] - make_cluster().picks["time"]).abs().max() <= pd.Timedelta(1, "ms")


def test_the_example_runs_and_says_that_it_is_synthetic(tmp_path, capsys):
    assert run("example", "nevada", "--folder", tmp_path) == 0
    shown = capsys.readouterr()
    assert "synthetic" in shown.err and "38 terms" in shown.err and "shot71" in shown.out


def test_saved_terms_improve_single_locations(tmp_path):
    terms, output = tmp_path / "terms.csv", tmp_path / "origins.csv"
    truth = pd.read_csv(NEVADA.folder / "true-origins.csv")
    flags = as_flags(NEVADA.options)
    assert run("joint", *INPUTS, *flags, "-o", tmp_path / "joint.xml", "--save-terms", terms) == 0
    medians_km = []
    for more in ([], ["--terms", terms]):
        assert run("locate", *INPUTS, *flags[2:], *more, "-o", output) == 0
        medians_km.append(accuracy(pd.read_csv(output), truth)["error_km"].median())
    assert medians_km[1] < 0.8 * medians_km[0]


def test_region_with_ground_truth_draws_the_series(tmp_path, capsys):
    files = "-o", tmp_path / "grids.npz", "--figure", tmp_path / "regions.png"
    small = "--event", "shot05", "--nodes", 5, "--realisations", 0, "--radii", "0,2"
    assert run("region", *INPUTS, *as_flags(NEVADA.options), *small, *files) == 0
    assert "GT2" in capsys.readouterr().out
    assert pixels_of(files[3], level_colours(2)[0]) > 100
    with np.load(files[1]) as grids:
        assert grids["terms_known_statistic"].shape == grids["gt2_statistic"].shape == (5, 5)
    assert run("region", *INPUTS, "--shortcut") == 2
