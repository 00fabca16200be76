"""Events whose picks come from closed forms, located from their files."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxloc
from jaxloc.calibration.prior import default_prior
from tests.commands import exit_code

MOUNTAIN = Path(__file__).parent / "cases/global-source-above-sea-level"
CRUST = Path(__file__).parent / "cases/layered-pg-equals-pb"


def located(case, output, *options):
    inputs = case / "picks.csv", "--stations", case / "stations.csv"
    assert exit_code(["locate", *inputs, *options, "-o", output]) == 0
    return pd.read_csv(output)


@pytest.mark.typed
def test_a_global_model_finds_events_on_either_side_of_sea_level(tmp_path):
    options = "--model", "ak135", "--no-ellipticity", "--model-error", 0, "--min-depth", -3
    origins = located(MOUNTAIN, tmp_path / "origins.csv", *options)
    assert_allclose(origins["depth_km"], [-1.8, 0.5], atol=0.01)
    assert_allclose(origins[["latitude", "longitude"]], [[46.0009, 8.00129]] * 2, atol=2e-5, rtol=0)
    assert origins["chi2"].max() < 0.01


@pytest.mark.typed
def test_picks_that_tell_pg_from_pb_fit_only_with_the_switch(tmp_path):
    model = "--model", CRUST / "model.csv"
    origin = located(CRUST, tmp_path / "upper.csv", *model, "--upper-crust-pg").iloc[0]
    assert_allclose([origin.latitude, origin.longitude], [46, 8], atol=1e-4, rtol=0)
    assert origin.depth_km == pytest.approx(8, abs=0.01)
    assert (origin.n_used, origin.chi2 < 0.01) == (32, True)
    assert located(CRUST, tmp_path / "usual.csv", *model, "--keep-outliers")["chi2"][0] > 100


def test_predict_takes_the_switch():
    queries = pd.DataFrame({"phase": ["Pg"], "distance_deg": 3, "depth_km": 0})
    table = jaxloc.predict(queries, CRUST / "model.csv", upper_crust_pg=True)
    assert table["time_s"][0] == pytest.approx(3 * 111.195 / 5.9, abs=1e-3)


@pytest.mark.parametrize("switch", [False, True])
def test_calibration_keeps_the_switch(switch):
    model = jaxloc.load_model(CRUST / "model.csv", upper_crust_pg=switch)
    assert default_prior(model, 0.05)[0].upper_crust_pg is switch


def test_the_switch_is_not_dropped_in_silence_for_a_model_already_loaded():
    model = jaxloc.load_model(CRUST / "model.csv")
    with pytest.raises(jaxloc.InputError, match="upper_crust_pg"):
        jaxloc.locate(CRUST / "picks.csv", CRUST / "stations.csv", model, upper_crust_pg=True)
