import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from obspy.taup import TauPyModel

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.phases import PHASES
from jaxloc.earth.spherical.build.check import comparable_phases, compare_with_taup
from jaxloc.earth.spherical.build.reference import TauPSource
from jaxloc.earth.spherical.build.shells import ShellModel
from jaxloc.io import global_models


@pytest.mark.parametrize(("name", "seed"), [("ak135", 1), ("iasp91", 2)])
def test_every_phase_agrees_with_taup(name, seed):
    table = global_models.load_table(name)
    phases = comparable_phases(table)
    found = compare_with_taup(
        table, global_models.load_tau_model(name), phases, n_points=20, seed=seed
    )
    assert set(found) == set(PHASES) - {"Lg", "Rg"}
    for phase, comparison in found.items():
        summary = comparison.summary()
        assert summary["passes"], (phase, summary)
        assert summary["masked"] == 0, (phase, summary)
        assert summary["99%_s_per_deg"] < 0.05, (phase, summary)


def test_the_check_fails_a_table_that_is_slightly_slow():
    table = global_models.load_table("ak135")
    slow = dataclasses.replace(table, surfaces=table.surfaces * np.float32(1.0001))
    found = compare_with_taup(slow, global_models.load_tau_model("ak135"), ["PcP"], n_points=30)
    assert not found["PcP"].summary()["passes"]


def test_the_reference_tells_branches_apart():
    taup = TauPyModel("iasp91")
    source = TauPSource(ShellModel(taup.model), 10.0)
    speeds = [KM_PER_DEG / source.arrival(p, 3).ray_param_sec_degree for p in ("Pg", "Pb", "Pn")]
    assert_allclose(speeds, (5.8, 6.5, 8.04), rtol=0.01)
    expected_s = [arrival.time for arrival in taup.get_travel_times(10, 150, ["PKP"])]
    assert_allclose(
        [source.arrival(p, 150).time for p in ("PKPbc", "PKPab")], expected_s, atol=1e-3
    )


def test_bundled_tables_stay_under_25_mb():
    assert 0 < sum(path.stat().st_size for path in global_models.bundled_folder().iterdir()) < 25e6
