import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxloc.earth.phases import PHASES
from jaxloc.earth.spherical.build import builder
from jaxloc.earth.spherical.build.check import compare_with_taup
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import global_models
from jaxloc.io.formats import table_file
from jaxloc.io.formats.taup import read_taup_profile

FORMAT_1 = Path(__file__).with_name("format-1.npz")

# One crustal layer, and a low-velocity zone under the Moho, so that Pn is a true head wave.
MODEL = """\
0 6.0 3.5 2.7
28 6.0 3.5 2.7
mantle
28 8.0 4.5 3.3
100 7.7 4.3 3.4
100 8.3 4.7 3.4
2890 13.7 7.3 5.5
outer-core
2890 8.0 0 9.9
5150 10.3 0 12.1
inner-core
5150 11.0 3.5 12.7
6371 11.3 3.7 13.0
"""


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(global_models, "cache_folder", lambda: tmp_path / "cache")

    def save(text, name="model.nd", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def test_a_model_is_built_once_and_agrees_with_taup(saved, monkeypatch):
    two_phases = functools.partial(builder.build_table, phases=("P", "Pb"))
    monkeypatch.setattr(builder, "build_table", two_phases)
    table = global_models.load_table(saved(MODEL))
    monkeypatch.delattr(builder, "build_table")
    assert_array_equal(global_models.load_table(saved(MODEL, "copy.nd")).surfaces, table.surfaces)

    assert table.discontinuities_km == (28, 100)
    found = compare_with_taup(table, global_models.load_tau_model(saved(MODEL)), table.phases, 50)
    assert [comparison.summary()["passes"] for comparison in found.values()] == [True, True]


def test_an_unwritable_cache_only_warns(saved, monkeypatch):
    saved("in the way", "cache")
    monkeypatch.setattr(global_models, "load_tau_model", str)
    monkeypatch.setattr(builder, "build_table", lambda *_, **__: global_models.load_table("ak135"))
    with pytest.warns(InputWarning, match="built again next time"):
        assert global_models.load_table(saved(MODEL)).max_depth_km == 700


def test_a_user_without_a_home_is_only_warned(tmp_path, monkeypatch):
    (tmp_path / "homeless.nd").write_text(MODEL)
    monkeypatch.setattr(global_models, "user_cache_folder", lambda: None)
    monkeypatch.setattr(global_models, "load_tau_model", str)
    monkeypatch.setattr(builder, "build_table", lambda *_, **__: global_models.load_table("ak135"))
    with pytest.warns(InputWarning, match="no home folder.*built again next time"):
        assert global_models.load_table(tmp_path / "homeless.nd").max_depth_km == 700


def test_an_edit_changes_the_cached_name(saved):
    assert global_models.table_path(saved(MODEL)) != global_models.table_path(
        saved(MODEL.replace("7.7", "7.8"))
    )


def test_a_table_cached_with_fewer_phases_is_built_again(saved, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(global_models, "PHASES", PHASES[:25])
        stale = global_models.table_path(saved(MODEL))
    table_file.write_table_file(global_models.load_table(FORMAT_1), stale)
    monkeypatch.setattr(global_models, "load_tau_model", str)
    monkeypatch.setattr(builder, "build_table", lambda *_, **__: global_models.load_table("ak135"))
    assert global_models.load_table(saved(MODEL)).phases == PHASES


def test_a_crowded_table_loses_only_rare_phases(monkeypatch):
    monkeypatch.setattr(builder, "MAX_SURFACES", 1)
    tau_model = global_models.load_tau_model("iasp91")
    with pytest.warns(InputWarning, match="to have SKPbc, Rg too"):
        assert builder.build_table(tau_model, ("PKPbc", "SKPbc", "Rg")).phases == ("PKPbc",)
    with pytest.raises(InputError, match="give 2 branches"):
        builder.build_table(tau_model, ("PKPbc", "PcP"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_tvel_file_from_windows_gives_the_same_rows(saved, encoding):
    numbers = [line for line in MODEL.splitlines() if line[0].isdigit()]
    path = saved("\r\n".join(["modèle P", "modèle S", *numbers]), "model.tvel", encoding)
    assert_array_equal(read_taup_profile(path).rows, np.loadtxt(numbers))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 6.0 3.5 2.7\n28", "0 6.0 3.5\n28", "line 1: expected depth"),
        ("0 6.0 3.5 2.7\n28", "0 1.5 0 1.0\n28", "line 1: S waves cannot cross a fluid"),
        ("100 7.7 4.3", "100 7,7 4.3", "line 5: expected depth"),
        ("100 7.7 4.3", "100 nan 4.6", "line 5: a value is not a finite"),
        ("100 7.7 4.3", "100 4.6 8.1", "line 5: Vs must lie"),
        ("100 7.7 4.3", "10 8.1 4.6", "line 5: depths must not decrease"),
        ("100 7.7 4.3", "100 8100 4600", "line 5: Vp must lie"),
        ("mantle", "mantel", "line 3: expected depth"),
        ("6371 11.3 3.7 13.0\n", "", "line 12: the model must reach"),
        (" 0 ", " 2 ", "fluid outer core"),
        (MODEL, "# Nothing yet", "holds no velocities"),
        (MODEL, "", "the file is empty"),
    ],
)
def test_a_fault_is_named_with_its_line(saved, old, new, message):
    with pytest.raises(InputError, match=message):
        global_models.load_table(saved(MODEL.replace(old, new)))
