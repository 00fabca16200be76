import contextlib
import random
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxloc.earth.geometry import Cartesian
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.models import load_model, write_layered_model

STORED = Path(__file__).with_name("layered_model.csv")
CSV = "top_km,vp_km_s\n0,5.3\n4.5,6.2\n31,7.9\n"
CRH = "Vp of a test\n 5.30 0.00\n 6.20 4.50\n 7.9031.00\n"
NONLINLOC = """CONTROL 1 54321
#LAYER 0 9 0 5 0 2.7 0
LAYER  0.0 5.3 0 3.0 0 2.7 0
LAYER  4.5 6.2 0.0 3.6 0.0 2.7 0  # crust
LAYER 31   7.9 0 4.5 0 3.3 0
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="model.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def layers(model):
    return np.c_[model.top_km, model.velocities_km_s].tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        "My model\r\nVp (km/s);Depth (km)\r\n5,3;0\r\n6,2;4,5\r\n7,9;31\r\n",
        CRH,
        "No points\n  530    0\n  620  450\n  790 3100\n",
        "Apart\n5.30   0.00\n6.20   4.50\n7.90  31.00\n\n",
        NONLINLOC,
    ],
)
def test_every_format_gives_the_same_layers(saved, text, encoding):
    name = "model.crh" if text.startswith("No points") else "model.txt"
    model = load_model(saved(text, name, encoding), vp_vs=2)
    assert layers(model) == [[0, 5.3, 2.65], [4.5, 6.2, 3.1], [31, 7.9, 3.95]]


def test_the_stored_csv_is_still_read_and_written(tmp_path):
    model = load_model(STORED)
    assert layers(model) == [[-1.5, 4.2, 2.4], [3, 6.1, 3.5], [32.5, 8.05, 4.6]]
    write_layered_model(model, tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == STORED.read_text()


def test_writing_keeps_every_digit(tmp_path):
    model = LayeredModel([0, 1 / 3], [np.pi, 2 * np.e])
    write_layered_model(model, tmp_path / "model.csv")
    assert layers(load_model(tmp_path / "model.csv")) == layers(model)


def test_a_dataframe_with_options():
    table = pd.DataFrame({"top_km": [0], "vp_km_s": [6.92]})
    model = load_model(table, cartesian=True, elevation=False)
    assert (layers(model), model.frame, model.elevation) == ([[0, 6.92, 4]], Cartesian(), False)
    assert load_model(model) is model


def test_a_gap_among_s_velocities_is_filled_with_a_warning(saved):
    with pytest.warns(InputWarning, match="no S velocity"):
        model = load_model(saved("top_km,vp_km_s,vs_km_s\n0,5,3\n4,6.92,\n"))
    assert model.vs_km_s.tolist() == [3, 4]


def test_hypoinverse_p_and_s_models_are_merged(saved):
    p, s = saved(CRH, "p.crh"), saved("Vs of a test\n3.00 0.0\n3.70 10.0\n", "s.crh")
    merged = [[0, 5.3, 3], [4.5, 6.2, 3], [10, 6.2, 3.7], [31, 7.9, 3.7]]
    assert layers(load_model(f"{p},{s}")) == merged
    with pytest.raises(InputError, match="P model first"):
        load_model(f"{s},{p}")
    with pytest.warns(InputWarning, match="taken as P"):
        load_model(s)


@pytest.mark.parametrize("end", ["LAYER 30 7 0 4 0 3 0", "VGGRID 2 9 33 0 0 -2 1 1 1 SLOW_LEN"])
def test_a_gradient_becomes_thin_layers_with_its_travel_times(saved, end):
    with pytest.warns(InputWarning, match="gradients are approximated"):
        model = load_model(saved(f"LAYER 0 4 0.1 2.3 0.05 2.7 0\n{end}\n"))
    distance_km = np.array([10, 30, 60, 100])
    # Between points on the surface the first arrival is a head wave, or runs in the top layer.
    slowness, thickness_km = 1 / model.vp_km_s, np.diff(model.top_km)
    lines_s = [
        distance_km * own + 2 * thickness_km[:k] @ np.sqrt(slowness[:k] ** 2 - own**2)
        for k, own in enumerate(slowness)
    ]
    circular_s = 2 / 0.1 * np.arcsinh(0.1 * distance_km / (2 * 4))
    np.testing.assert_allclose(np.min(lines_s, axis=0), circular_s, rtol=0.005)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("top_km,vp_km_s\n", "has 0 layers"),
        ("top_km,vs_km_s\n0,3\n", "line 1: missing column vp_km_s"),
        ("0.0 5.3\n4.5 6.2\n", "is not a layered model"),
        ("top_km,vp_km_s\n0,5\n\n4,6\n3,7\n", "line 5: tops must increase"),
        ("top_km,vp_km_s\n0,5300\n", "line 2: the P velocity"),
        ("top_km,vp_km_s\n0,5\n4,\n", "line 3: vp_km_s is not given"),
        ("Title\n5.3 0.0\nsix 4.0\n", "line 3"),
        ("LAYER 0 5.3 0 3.0\n", "line 1: vs_gradient is not given"),
        ("LAYER 0 5.3 0.01 3 0 2.7 0\n", "line 1: this gradient has no end"),
        ("LAYER 0 5 -1 3 0 2.7 0\nLAYER 9 6 0 3 0 2.7 0\n", "line 1: at the base"),
        (NONLINLOC + "VERTEX 1 0 0 0\n", "line 6: VERTEX"),
    ],
)
def test_faults_are_named_with_their_line(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        load_model(saved(text))


@pytest.mark.parametrize("name", ["prem", "", "a\0b", "x" * 5000, 135])
def test_an_unknown_model_is_refused(name):
    with pytest.raises(InputError, match=r"ak135 and iasp91|a model is a name"):
        load_model(name)


def test_global_models_load_by_name_and_refuse_layered_options():
    assert load_model("AK135").is_global
    with pytest.raises(InputError, match="needs a layered model"):
        load_model("iasp91", vp_vs=1.7)


@pytest.mark.parametrize("text", [CSV, CRH, NONLINLOC.replace("6.2 0.0", "6.2 0.01")])
def test_no_mutation_ends_in_another_error(saved, text):
    chance = random.Random(0)
    for _ in range(150):
        start = chance.randrange(len(text))
        insert = chance.choice(["", "\n", " ", ",", "-", ".", "0", "nan", "1e308", "#", '"', "²"])
        path = saved(text[:start] + insert + text[start + chance.randrange(4) :])
        with warnings.catch_warnings(), contextlib.suppress(InputError):
            warnings.simplefilter("ignore", InputWarning)
            assert np.isfinite(layers(load_model(path))).all()


def test_the_original_files_are_read(reference_data):
    with pytest.warns(InputWarning, match="--vp-vs 1.68"):
        alaska = load_model(reference_data / "alaska-2018/nlloc_sample.in")
    assert (len(alaska.top_km), layers(alaska)[-1]) == (9, [66, 8.3, 4.72])
    folder = reference_data / "format-samples"
    italy = load_model(f"{folder}/models/vel_model_P.crh,{folder}/models/vel_model_S.crh")
    assert layers(italy)[3:] == [[21, 6.21, 3.5], [31, 7.5, 4]]
    assert len(load_model(reference_data / "calaveras/csv/model.csv").top_km) == 21
    assert load_model(folder / "locsat/iasp91.P").is_global
