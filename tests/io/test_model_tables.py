"""Layered models as tables: units, ratios, gradients, nodes, and no header at all."""

import contextlib
import random
import warnings

import numpy as np
import pytest

from jaxloc.errors import InputError, InputWarning
from jaxloc.io.formats.layered_files import read_profile
from jaxloc.io.models import load_model
from jaxloc.io.text.reading import Reading

pytestmark = pytest.mark.filterwarnings("error::jaxloc.errors.InputWarning")

BARE = "# depth and speeds\n0 5.0 2.5 2.7\n4.5 6.0 4.0 2.8 # crust\n"
GRADIENT = "depth,vp,vp_grad,vp/vs\n0,4,0.1,2\n20,7,0,2\n"
NODES = "depth,vp,vs\n0,4,2\n20,6,3\n20,7,3.5\n"


@pytest.fixture
def layers(tmp_path):
    def load(text):
        (tmp_path / "model.txt").write_text(text)
        model = load_model(tmp_path / "model.txt")
        return np.c_[model.top_km, model.velocities_km_s]

    return load


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        "0,5,2.5\n4.5,6,4\n",
        "0, 5, 2.5\n4.5, 6, 4\n",
        "0;5;2,5\n4,5;6;4\n",
        "Depth (m),Vp (m/s),Vs (m/s)\n0,5000,2500\n4500,6000,4000\n",
        "depth,vp,Vp/Vs\n0,5,2\n4.5,6,1.5\n",
        "depth,vp,vs,vpvs\n0,5,2.5,2.01\n4.5,6,,1.5\n",
        "thickness,vp,vs\n4.5,5,2.5\n,6,4\n",
        "depth,vp,vs,vp_grad\n0,5,2.5,0\n4.5,6,4,0\n",
    ],
)
def test_the_same_layers_written_otherwise(layers, text):
    np.testing.assert_allclose(layers(text), [[0, 5, 2.5], [4.5, 6, 4]])


@pytest.mark.parametrize("text", [GRADIENT, NODES])
def test_a_gradient_is_followed_to_within_a_percent(layers, text):
    with pytest.warns(InputWarning, match="gradients are approximated"):
        top_km, vp_km_s, vs_km_s = layers(text).T
    assert vp_km_s[:-1] == pytest.approx(4 + 0.1 * top_km[:-1], rel=0.006)
    assert (top_km[-1], vp_km_s[-1]) == (20, 7)
    assert vs_km_s == pytest.approx(vp_km_s / 2)


def test_the_user_settles_whether_quakemigrates_depths_are_nodes(layers):
    text = "Depth,Vp,Vs\n-2,4,2\n8,5,2.5\n"
    with pytest.warns(InputWarning, match="give --column node_km=Depth, or else --column top_km="):
        assert len(layers(text)) == 2
    with Reading({"top_km": "Depth"}).active():
        assert len(layers(text)) == 2
    with Reading({"node_km": "Depth"}).active(), pytest.warns(InputWarning, match="gradients"):
        top_km, vp_km_s, _ = layers(text).T
    assert len(top_km) > 20
    assert vp_km_s == pytest.approx(4.2 + 0.1 * top_km, rel=0.006)


def test_zeros_for_every_s_velocity_leave_it_to_the_ratio(layers):
    with pytest.warns(InputWarning, match="every S velocity is 0"):
        found = layers("0 5.19 0\n4 6.92 0\n")
    np.testing.assert_allclose(found, [[0, 5.19, 3], [4, 6.92, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("depth,vp\n0,5300\n", "line 2: .* --column vp_m_s=vp"),
        ("depth,vp,vp_grad\n0,5,0.1\n", "line 2: this gradient has no end"),
        ("depth,vp,vp/vs\n0,5,0.58\n", "line 2: vp/vs '0.58' is not above 1"),
        ("0 6.0 1.73\n30 8.0 1.73\n", "line 1: the third column looks like Vp/Vs"),
        ("0 5 3\n4 6\n", "line 2: Vs is not given"),
        ("top_km,vp\n0,5\n4,6\n4,7\n", "line 4: tops must increase"),
        ("bottom,vp\n4,5\n", "missing column top_km"),
        ("The depth of it all\n3\n", "is not a layered model in a known format"),
        ("0 4 2.3\n500 6 3.5\n", "line 2: 500 km is an unlikely top .* depth_m vp vs"),
        ("depth,vp\n0,0.8\n40,2.1\n", "line 3: 40 km is an unlikely top"),
        ("depth,vp,poisson\n0,6,0.25\n", "the column poisson is ignored"),
    ],
)
def test_faults_and_doubts_are_named(layers, text, message):
    with pytest.raises((InputError, InputWarning), match=message):
        layers(text)


@pytest.mark.parametrize("text", [BARE, GRADIENT, NODES])
def test_no_mutation_ends_in_another_error(layers, text):
    chance = random.Random(0)
    for _ in range(100):
        start = chance.randrange(len(text))
        insert = chance.choice(["", "\n", " ", ",", "-", ".", "0", "nan", "1e308", "#", '"', ";"])
        with warnings.catch_warnings(), contextlib.suppress(InputError):
            warnings.simplefilter("ignore", InputWarning)
            assert np.isfinite(
                layers(text[:start] + insert + text[start + chance.randrange(4) :])
            ).all()


@pytest.mark.parametrize(
    "text", ["0 5 0\n4 6 0\n", "LAYER 0 5 0 3 0 2.7 0\nLOCMETH EDT 9 4 -1 -1 1.68 6\n"]
)
def test_a_ratio_is_advised_only_if_none_is_given(tmp_path, text):
    (path := tmp_path / "model.txt").write_text(text)
    with pytest.warns(InputWarning, match="--vp-vs"):
        read_profile(path)
    assert read_profile(path, vp_vs=1.68).vp_km_s[0] == 5


def test_no_ratio_is_advised_beside_a_column_of_them(layers):
    assert layers("depth,vp,vs,vp/vs\n0,5,0,2\n").tolist() == [[0, 5, 2.5]]
