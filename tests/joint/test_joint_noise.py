"""Joint location and calibration under correlated errors, unknown clocks and a prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import jaxloc
from tests.correlated import SOURCE, Nearby, Network, places_km
from tests.synthetic import ORIGIN

NETWORK, N_EVENTS = Network(6), 5
RANDOM = np.random.default_rng(0)
SOURCES = SOURCE + RANDOM.uniform(-3, 3, (N_EVENTS, 3))
TERMS_S = RANDOM.normal(0, 0.01, 12)


def test_the_joint_solution_is_that_of_dense_generalised_least_squares():
    times_s = np.round(NETWORK.times_s(SOURCES) + TERMS_S + NETWORK.errors_s(N_EVENTS), 6)
    drifts = (np.arange(N_EVENTS) == 3)[:, None] & (NETWORK.site == 2)
    picks = NETWORK.picks(times_s + 40 * drifts).assign(absolute_time=~drifts.ravel())
    known = dict(zip(["east_km", "north_km", "depth_km"], SOURCES[0], strict=True))
    truth = pd.DataFrame([{"event_id": "0", **known, "time": ORIGIN}])
    options = {"noise": Nearby(), "depth_prior_km": (8, 1.5), "interval": "coverage"}
    found = jaxloc.locate_jointly(
        picks, NETWORK.stations, NETWORK.model, ground_truth=truth, **options
    )

    factor = linalg.cholesky(NETWORK.covariance_s2, lower=True)

    def whitened(x):
        events = np.r_[SOURCES[0], 0, x[:16]].reshape(-1, 4)
        residual_s = times_s - NETWORK.times_s(events[:, :3]) - events[:, 3:] - x[16:28]
        data = linalg.solve_triangular(factor, (residual_s - x[28] * drifts).T, lower=True)
        return np.r_[data.ravel(), (events[1:, 2] - 8) / 1.5]

    start = np.r_[np.pad(SOURCES[1:], [(0, 0), (0, 1)]).ravel(), np.zeros(13)]
    best = optimize.least_squares(whitened, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    deviation = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    np.testing.assert_allclose(
        places_km(found.origins)[1:], best.x[:16].reshape(4, 4)[:, :3], atol=1e-3
    )
    np.testing.assert_allclose(found.origins.cov_zz_km2[1:] ** 0.5, deviation[2:16:4], rtol=0.01)
    terms = found.terms.sort_values(["phase", "station"])
    np.testing.assert_allclose(terms.term_s, best.x[16:28], atol=2e-4)
    np.testing.assert_allclose(terms.term_error_s, deviation[16:28], rtol=0.01)


def test_calibration_takes_only_differences_from_an_unknown_clock():
    drifts = np.tile(NETWORK.site == 2, N_EVENTS)
    late_s = RANDOM.uniform(-3, 3, (N_EVENTS, 1)) * (NETWORK.site == 2)
    picks = NETWORK.picks(NETWORK.times_s(SOURCES) + late_s).assign(absolute_time=~drifts)
    start = jaxloc.LayeredModel.half_space(6.02, frame=jaxloc.Cartesian())
    fitted = jaxloc.calibrate(picks, NETWORK.stations, start, term_sigma_s=0, held_out=0)
    assert fitted.model.vp_km_s[0] == pytest.approx(6, abs=1e-3)
