"""Each operation against a plain loop over the owners."""

import numpy as np
import pytest

from jaxloc.batching.segments import Segments


@pytest.mark.parametrize("seed", range(5))
def test_segments_agree_with_a_loop(seed):
    random = np.random.default_rng(seed)
    segments = Segments(random.integers(1, 12, 20))
    values = random.normal(size=segments.counts.sum())
    parts = np.split(values, segments.counts.cumsum()[:-1])
    for name in ("sum", "min", "max"):
        expected = [getattr(part, name)() for part in parts]
        np.testing.assert_allclose(getattr(segments, name)(values), expected)
    assert list(values[segments.argmin(values)]) == [part.min() for part in parts]
    assert list(values[segments.argsort(values)]) == [x for part in parts for x in sorted(part)]
    np.testing.assert_allclose(segments.cumsum(values), np.concatenate([*map(np.cumsum, parts)]))

    owners = random.integers(0, 20, 30)
    assert list(values[segments.select(owners)[1]]) == [x for k in owners for x in parts[k]]
    tiles, rows = segments.tiles(4)
    for owner, part in enumerate(parts):
        own = rows[tiles.owner == owner]
        assert list(values[own[own >= 0]]) == list(part)
        assert own.size - len(part) < 4
