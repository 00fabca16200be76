"""Which tests are run again, in other environments. A test may also carry these marks itself."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent
MARKED = {
    # With the marked tests, these call every dependency but Dask.
    "quick": [
        "tests/io",
        "tests/numerics",
        "tests/plots",
        "tests/cli/test_locate.py",
        "tests/test_public_api.py",
    ],
    "typed": [
        "tests/earth/test_geometry.py",
        "tests/earth/test_slowness.py",
        "tests/earth/test_spreading.py",
        "tests/location/test_search.py",
        "tests/uncertainty/test_linear.py",
    ],
}


def pytest_configure():
    if lost := [name for names in MARKED.values() for name in names if not (ROOT / name).exists()]:
        raise pytest.UsageError(f"conftest.py marks tests that have moved: {', '.join(lost)}")


def pytest_itemcollected(item):
    for mark, names in MARKED.items():
        if any(item.path.is_relative_to(ROOT / name) for name in names):
            item.add_marker(mark)
