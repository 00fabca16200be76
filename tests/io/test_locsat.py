import contextlib
import dataclasses
import random
import re

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxloc import limits
from jaxloc.earth.geometry import KM_PER_DEG, Vector
from jaxloc.earth.model import Ray
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.formats import locsat
from jaxloc.io.formats.locsat import is_locsat, read_locsat_tables

DEPTHS_KM = np.array([0.0, 5, 15, 30])
DISTANCES_DEG = np.arange(11.0)


def straight_s(distance_deg, depth_km):
    return np.hypot(distance_deg * KM_PER_DEG, depth_km) / 6


def table_text(times_s):
    lines = ["n # travel-time tables"]
    for axis in (DEPTHS_KM, DISTANCES_DEG):
        lines += [f"{len(axis)}  # number of samples", " ".join(map(str, axis))]
    for depth_km, row in zip(DEPTHS_KM, times_s, strict=True):
        lines += [f"# z = {depth_km}", *(f"{time_s:10.4f}" for time_s in row)]
    return "\n".join(lines) + "\n"


STRAIGHT = table_text(straight_s(DISTANCES_DEG, DEPTHS_KM[:, None]))


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, 0, 0))
def _predict(model, phase, distance_km, depth_km):
    ray = Ray(phase, distance_km, depth_km, 0.0, Vector(1, 0, 0), Vector(0, 1, 0), -1)
    return model.travel_time_s(ray), model.exists(ray)


def predict(path, phase, distance_deg, depth_km):
    model = read_locsat_tables(path, ellipticity=False)
    points = np.broadcast_arrays(np.multiply(distance_deg, KM_PER_DEG), np.multiply(depth_km, 1.0))
    return _predict(model, np.int32(model.phase_index(phase)), *map(np.ravel, points))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.P").write_text(STRAIGHT)
    return tmp_path


def test_times_between_coarse_samples_follow_the_cone(folder):
    distance_deg, depth_km = np.random.default_rng(0).uniform(0, (2, 30), (50, 2)).T
    time_s, exists = predict(folder, "P", distance_deg, depth_km)
    assert_allclose(time_s, straight_s(distance_deg, depth_km), atol=1e-3)
    assert exists.all()


def test_only_minus_one_is_a_hole(tmp_path):
    times_s = np.tile(2 * DISTANCES_DEG - 4, (4, 1))
    times_s[:, 5] = times_s[3, 9:] = -1
    (tmp_path / "mine.pP_").write_text(table_text(times_s))
    points = {
        (0.25, 0): True, (2, 5): True, (4, 9): True, (4.1, 9): False, (5.9, 9): False,
        (10, 15): True, (10.1, 15): False, (8.5, 20): False, (8, 30): True, (3, 31): False,
    }  # fmt: skip
    distance_deg, depth_km = np.transpose(list(points))
    time_s, exists = predict(tmp_path, "pP", distance_deg, depth_km)
    assert exists.tolist() == list(points.values())
    assert_allclose(time_s, 2 * distance_deg - 4, atol=1e-3)


def test_words_after_the_times_are_passed_over(folder):
    named = re.sub(r"(?m)^ +[\d.]+$", r"\g<0>    Pdiff", STRAIGHT).replace(
        "0.0000    Pdiff", "-1 none", 1
    )
    (folder / "named.P").write_text(named)
    plain_s, named_s = (locsat._read_file(folder / name)[2] for name in ("mine.P", "named.P"))
    assert np.isnan(named_s[0, 0])
    assert named_s.ravel()[1:].tolist() == plain_s.ravel()[1:].tolist()


def test_a_table_in_taups_layout_gives_its_own_time(edited):
    time_s, exists = predict(edited("locsat-taup-names.P"), "P", 30, 50)
    assert exists.all()
    assert_allclose(time_s, 367.75, atol=1e-3)


def test_a_set_is_found_by_prefix_file_or_folder(folder):
    for name in ("mine.P1", "mine.PKP", "mine.sS_", "mine.qfvc", "readme.mine"):
        (folder / name).write_text("not read" if name == "mine.P1" else STRAIGHT)
    for path in (folder, folder / "mine", folder / "mine.sS_"):
        assert is_locsat(path)
        model = read_locsat_tables(path)
        assert (model.name, model.phases) == ("mine", ("P", "PKPdf", "sS"))
    assert not any(is_locsat(folder / name) for name in ("other", "readme.mine", "no/such", "\0"))


def test_two_sets_in_a_folder_are_named(folder):
    (folder / "other.P").write_text(STRAIGHT)
    with pytest.raises(InputError, match="mine and other"):
        read_locsat_tables(folder)


def test_a_table_of_holes_is_reported(folder):
    (folder / "mine.S").write_text(table_text(np.full((4, 11), -1)))
    with pytest.warns(InputWarning, match="S is left out"):
        assert read_locsat_tables(folder).phases == ("P",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRAIGHT[:-11], "line 52: found 10 values for the times for 30 km"),
        (STRAIGHT + "1.0\n", "line 54: more times"),
        (STRAIGHT.replace("    0.0000\n", ""), "line 17: found 10 values for the times for 0 km"),
        (STRAIGHT.replace("    0.0000", "nan"), "line 7: 'nan' is not"),
        (STRAIGHT.replace("5.0 15.0", "15.0 5.0"), "line 3: the depths must increase"),
        (STRAIGHT.replace("4  #", "0  #"), "line 2: the number of depths"),
    ],
    ids=["cut off", "too long", "short row", "nan", "order", "count"],
)
def test_a_fault_is_named_with_its_line(folder, text, message):
    (folder / "mine.P").write_text(text)
    with pytest.raises(InputError, match=message):
        read_locsat_tables(folder)


def test_the_size_is_limited(folder, monkeypatch):
    monkeypatch.setattr(limits, "TABLE_NODES", dataclasses.replace(limits.TABLE_NODES, most=43))
    with pytest.raises(InputError, match="44 nodes"):
        read_locsat_tables(folder)


def test_no_mutation_ends_in_another_error(folder):
    chance = random.Random(0)
    for _ in range(60):
        at = chance.randrange(len(STRAIGHT))
        insert = chance.choice(["", "\n", " ", "-", "-1 #", "0", "1e308", "#", "²"])
        text = STRAIGHT[:at] + insert + STRAIGHT[at + chance.randrange(4) :]
        (folder / "mine.P").write_text(text, encoding="utf-8")
        with contextlib.suppress(InputError):
            assert np.isfinite(read_locsat_tables(folder).table.surfaces).all()


@pytest.mark.parametrize("phase", ["P", "Pn", "Pg", "S", "Lg", "PKPdf", "pP_"])
def test_the_samples_of_real_tables_come_back(reference_data, phase):
    path = reference_data / f"format-samples/locsat/iasp91.{phase}"
    depths_km, distances_deg, times_s = locsat._read_file(path)
    rows, columns = np.random.default_rng(0).integers(times_s.shape, size=(300, 2)).T
    rows[depths_km[rows] % 5 > 0] = 0
    time_s, exists = predict(path, phase.rstrip("_"), distances_deg[columns], depths_km[rows])
    errors_s = np.abs(time_s - times_s[rows, columns])
    assert exists.tolist() == np.isfinite(errors_s).tolist()
    assert np.nanquantile(errors_s, 0.95) < 0.01
