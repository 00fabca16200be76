from pathlib import Path

import obspy
import pytest

HERE = Path(__file__).parent


@pytest.fixture
def edited(tmp_path):
    """A copy of a sample or a case, with the first of each `old` replaced by its `new`."""

    def copy(name, *changes):
        (original,) = HERE.glob(f"*/{name}")
        text = original.read_text()
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return copy


@pytest.fixture
def obspy_file():
    """A file of ObsPy's own test data, by its format and name."""

    def find(module, name):
        path = Path(obspy.__file__).parent / "io" / module / "tests" / "data" / name
        if not path.exists():
            pytest.skip("this ObsPy was installed without its test data")
        return path

    return find
