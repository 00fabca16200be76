import numpy as np
import pandas as pd

_EXACT = ["event_id", "status", "n_used"]
_ERRORS = ["chi2", "semi_major_km", "semi_minor_km", "depth_error_km", "time_error_s"]


def assert_same_origins(found, expected):
    """To a metre and a millisecond: sums in another order may round differently."""
    assert found[_EXACT].to_numpy().tolist() == expected[_EXACT].to_numpy().tolist()
    assert list(found["flags"].fillna("")) == list(expected["flags"].fillna(""))
    for name, tolerance in {"latitude": 1e-5, "longitude": 1e-5, "depth_km": 1e-3}.items():
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance)
    ends = ["depth_low_km", "depth_high_km"]
    np.testing.assert_allclose(found[ends], expected[ends], rtol=1e-4, atol=1e-3)
    late = pd.DatetimeIndex(found.time) - pd.DatetimeIndex(expected.time)
    assert np.abs(late.total_seconds()).max() < 1e-3
    np.testing.assert_allclose(found[_ERRORS], expected[_ERRORS], rtol=1e-4)
