import random
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxloc.errors import InputError
from jaxloc.io.formats import table_file
from jaxloc.io.global_models import load_global_model

# Straight rays at 6 km/s, out to 1,000 km. Never rewrite it: it stands for the files users keep.
SAMPLE = Path(__file__).with_name("format-1.npz")


def rewritten(folder, **changes):
    with np.load(SAMPLE) as archive:
        np.savez(folder / "changed.npz", **{**archive, **changes})
    return folder / "changed.npz"


def test_format_1_is_read():
    table = table_file.read_table_file(SAMPLE)
    place = jnp.int32(0), jnp.asarray(40.0), jnp.asarray(30.0)
    assert (table.phases, table.max_depth_km) == (("P",), 100)
    assert eqx.filter_jit(table.time_s)(*place, jnp.asarray(0.0)) == pytest.approx(50 / 6)
    assert table.exists(*place)
    assert not table.exists(place[0], jnp.asarray(1100.0), place[2])


@pytest.mark.parametrize("ellipticity", [True, False])
def test_a_loaded_model_cannot_be_changed(ellipticity):
    arrays = jax.tree.leaves(load_global_model(SAMPLE, ellipticity=ellipticity))
    assert {array.flags.writeable for array in arrays} == {False}


def test_a_table_survives_writing(tmp_path):
    table = table_file.read_table_file(SAMPLE)
    table_file.write_table_file(table, tmp_path / "copy.npz")
    assert eqx.tree_equal(table_file.read_table_file(tmp_path / "copy.npz"), table)
    assert [path.name for path in tmp_path.iterdir()] == ["copy.npz"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jaxloc_table_version": 2}, "has format 2"),
        ({"phases": np.array(["P"], object)}, "damaged"),
        ({"phases": ["P", "S"]}, "do not fit"),
        ({"n_cells": [9]}, "do not fit"),
        ({"detour_km": [np.nan]}, "do not fit"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        table_file.read_table_file(rewritten(tmp_path, **changes))


def test_an_oversized_table_is_refused_before_it_is_unpacked(monkeypatch):
    with zipfile.ZipFile(SAMPLE) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    monkeypatch.setattr(table_file, "MAX_TABLE_BYTES", unpacked - 1)
    with pytest.raises(InputError, match="unpacks to over"):
        table_file.read_table_file(SAMPLE)


def test_damage_is_refused_or_harmless(tmp_path):
    data, chance, path = SAMPLE.read_bytes(), random.Random(0), tmp_path / "damaged.npz"
    original = table_file.read_table_file(SAMPLE)
    for _ in range(200):
        at = chance.randrange(len(data))
        path.write_bytes(data[:at] + chance.choice([b"", chance.randbytes(2) + data[at + 2 :]]))
        try:
            table = table_file.read_table_file(path)
        except InputError:
            continue
        assert eqx.tree_equal(table, original)
