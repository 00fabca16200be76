"""No damage to a file may end in a traceback, or lose a row without a word."""

import random
import shutil
import warnings
from pathlib import Path

import pytest

from jaxloc.errors import InputError, InputWarning
from jaxloc.io import dispatch
from jaxloc.io.models import load_model
from jaxloc.io.picks import read_picks
from jaxloc.io.stations import read_stations

SAMPLES = Path(__file__).parent / "samples"
PICK_FILES = [*SAMPLES.glob("picks.*"), *(set(SAMPLES.glob("db.*")) - {SAMPLES / "db.site"})]
PICK_FILES.append(SAMPLES / "event.picks")
STATION_FILES = [*SAMPLES.glob("station*"), SAMPLES / "db.site", SAMPLES / "sites.dataless"]
MODEL_FILES = ["model.velest", "station0.hyp"]
DELAY_FILES = ["delays.del", "delays.stat", "picks.arc", "picks.arc1985", "picks.hyp"]
ROWS_IN_A_LINE = {"picks.cnv": 3, "sites.dataless": 3}
SCRAPS = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"',-.09:;<=>&|Ze\xe9\xff"),
    *(b"nan", b"inf", b"1e999", b"-999", b"9" * 25, "²٣\u2028".encode()),
]
TRIALS = 200


def mutated(data, rng):
    """The damaged file, and how many of its rows the damage itself may have removed."""
    at = rng.randrange(len(data))
    lines = data.splitlines(keepends=True)
    line = rng.randrange(len(lines))
    match rng.randrange(6):
        case 0:
            return data[:at] + rng.choice(SCRAPS) + data[at:], 0
        case 1:
            return data[:at] + rng.choice(SCRAPS) + data[at + 1 :], 0
        case 2:
            return data[:at] + data[at + 1 :], 0
        case 3:
            return data[:at], data[at:].count(b"\n")
        case 4:
            return b"".join(lines[:line] + lines[line + 1 :]), 1
    return b"".join(lines[: line + 1] + lines[line:]), 0


@pytest.mark.parametrize("sample", sorted(PICK_FILES + STATION_FILES), ids=lambda path: path.name)
def test_a_damaged_file_is_read_whole_or_explained(sample, tmp_path):
    for table in SAMPLES.glob("db.*"):
        shutil.copy(table, tmp_path)
    read = read_picks if sample in PICK_FILES else read_stations
    rows, rng, path = len(read(sample)), random.Random(sample.name), tmp_path / sample.name
    refusals = 0
    for _ in range(TRIALS):
        data, removed = mutated(sample.read_bytes(), rng)
        path.write_bytes(data)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                count = len(read(path))
            except InputError as error:
                assert str(tmp_path) in str(error), data
                refusals += 1
                continue
        assert all(warning.category is InputWarning for warning in caught), data
        assert count >= rows - removed * ROWS_IN_A_LINE.get(sample.name, 1) or caught, data
    assert 0 < refusals < TRIALS


def read_delays(path):
    file = dispatch.InputFile.open(path)
    if not (read := dispatch.reader_for(file, "delays")):
        raise InputError("is left to the reader of tables", path)
    return read(file.data, path)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        *((name, load_model) for name in MODEL_FILES),
        *((name, read_delays) for name in DELAY_FILES),
        ("aliases.in", read_stations),
        ("nlloc-qual.obs", read_picks),
        ("nordic2-without-type7-line.sfile", read_picks),
    ],
)
def test_any_other_damaged_input_is_read_or_explained(name, read, tmp_path):
    (sample,) = SAMPLES.parent.glob(f"*/{name}")
    rng, path, refusals = random.Random(name), tmp_path / name, 0
    for _ in range(TRIALS):
        path.write_bytes(data := mutated(sample.read_bytes(), rng)[0])
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                read(path)
        except InputError as error:
            assert str(path) in str(error), data
            refusals += 1
    assert 0 < refusals < TRIALS


def test_every_format_has_a_sample_that_is_damaged():
    paths = [*PICK_FILES, *STATION_FILES, *(SAMPLES / name for name in MODEL_FILES + DELAY_FILES)]
    files = list(map(dispatch.InputFile.open, paths))
    used = {
        dispatch.reader_for(file, role)
        for file in files
        for role in ("picks", "stations", "model", "delays")
    }
    for known in dispatch.FORMATS:
        assert ({known.picks, known.stations, known.model} - {None} or {known.delays}) <= used
