"""The sparse solve and its errors, against the same problem written out densely for SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxloc
from benchmarks import swarms
from benchmarks.teleseismic import distance_and_azimuth_deg
from tests.relative.multiplet import N_STATIONS, PICK_S, Multiplet
from tests.synthetic import ORIGIN, seconds

N_PATHS = 2 * N_STATIONS


class Layered(Multiplet):
    model = swarms.MODEL

    def distances_deg(self, places):
        return np.linalg.norm(places[:, None, :2] - self.sites, axis=-1) / 111.19492664

    def arrivals_s(self, places):
        queries = {
            "phase": np.resize(["P", "S"], len(places) * N_PATHS),
            "distance_deg": self.distances_deg(places).repeat(2),
            "depth_km": places[:, 2].repeat(N_PATHS),
        }
        travel_s = jaxloc.predict(pd.DataFrame(queries), self.model)["time_s"].to_numpy()
        return places[:, 3:] + travel_s.reshape(len(places), -1)


class Global(Layered):
    model, options = "iasp91", {"ellipticity": False}
    names = ["latitude", "longitude", "depth_km"]  # noqa: RUF012
    reach, centre, size = (1, 60), (0, 0, 100), (0.03, 0.03, 3)

    def distances_deg(self, places):
        return distance_and_azimuth_deg(*self.sites.T, places[:, :1], places[:, 1:2])[0]


def data_of(cluster, result):
    """Every datum as a row of signs on the rays and then the terms; and its value and weights."""
    n_rays, used = len(cluster.picks), result.differences

    def ray(event_id, table):
        path = 2 * table["station"].str[1:].astype(int) + (table["phase"] == "S")
        return ((event_id.astype(int) - 1) * N_PATHS + path).to_numpy()

    first, second = ray(used["event_1"], used), ray(used["event_2"], used)
    picked_s = (cluster.picks["time"] - ORIGIN).dt.total_seconds().to_numpy()
    given_s = (cluster.differences["time_1"] - cluster.differences["time_2"]).dt.total_seconds()
    formed_s = (picked_s[first] - picked_s[second])[len(given_s) :]
    nodes = np.eye(n_rays + N_PATHS)
    of_picks = nodes[:n_rays] + nodes[n_rays + np.arange(n_rays) % N_PATHS]
    return (
        np.r_[of_picks, nodes[first] - nodes[second]],
        np.r_[picked_s, given_s, formed_s],
        np.r_[result.arrivals["time_sigma_s"], used["sigma_s"]],
        np.r_[np.full(n_rays, 0.5), used["share"]],
    )


def by_places(cluster, places):
    """(nodes, unknowns), by central differences."""
    steps = np.diag(np.r_[cluster.size, 1] * 1e-3)
    moved = places + np.array([steps, -steps])[:, :, None]
    ahead_s, behind_s = cluster.arrivals_s(moved.reshape(-1, 4)).reshape(2, 4, len(places), -1)
    slopes = (ahead_s - behind_s) / (2 * steps.sum(1))[:, None, None]
    return linalg.block_diag(*np.stack(slopes, -1), np.eye(N_PATHS))


@pytest.mark.parametrize("kind", [Layered, Global])
def test_the_answer_equals_a_dense_solve(kind):
    cluster = kind(6)
    cluster.differences.loc[::23, "time_1"] += seconds([0.1])[0]
    solver = jaxloc.LevenbergMarquardt(tolerance=1e-11)
    result = cluster.relocate(origins=cluster.truth, hold_centroid=True, solver=solver)
    found = cluster.places(result.origins)
    np.testing.assert_allclose(found.mean(0), cluster.true.mean(0), atol=1e-5)

    signs, observed_s, sigma_s, share = data_of(cluster, result)
    firmness = (share / sigma_s**2 @ np.abs(signs))[:-N_PATHS].reshape(6, -1).sum(1)
    shapes = linalg.block_diag(
        np.kron(linalg.null_space(firmness[None]), np.eye(4)), np.eye(N_PATHS)
    )
    start = cluster.true + np.average(found - cluster.true, 0, firmness)

    def unknowns(change):
        places, terms_s = np.split(shapes @ change, [start.size])
        return start + places.reshape(-1, 4), terms_s

    def weighted(change):
        places, terms_s = unknowns(change)
        return (signs @ np.r_[cluster.arrivals_s(places).ravel(), terms_s] - observed_s) / sigma_s

    def cauchy(square, width=2.385**2):
        fall = 1 / (1 + square / width)
        return share * np.array([-width * np.log(fall), fall, -(fall**2) / width])

    dense = optimize.least_squares(
        weighted,
        np.zeros(shapes.shape[1]),
        lambda change: signs @ by_places(cluster, unknowns(change)[0]) @ shapes / sigma_s[:, None],
        loss=cauchy,
        x_scale="jac",
        ftol=1e-11,
    )
    places, terms_s = unknowns(dense.x)
    assert (np.abs(found - places).max(0) < 0.02 * (found - cluster.true).std(0)).all()
    assert result.origins["misfit"].sum() == pytest.approx(2 * dense.cost, rel=1e-4)
    np.testing.assert_allclose(result.arrivals["term_s"][:N_PATHS], terms_s, atol=1e-4)
    residual_s = np.r_[result.arrivals["residual_s"], result.differences["residual_s"]]
    np.testing.assert_allclose(residual_s, -dense.fun * sigma_s, atol=1e-4)
    skipped = result.differences.index[result.differences["reason"] == "outlier"]
    assert skipped.tolist() == cluster.differences.index[::23].tolist()


def test_differences_of_picks_tell_no_more_than_the_picks():
    """Taken as independent, 20 events' differences would give errors a third as large."""
    cluster = Multiplet(20)
    result = cluster.relocate(differences=None, neighbours=19, loss="l2", interval="coverage")
    assert len(result.differences) == 190 * N_PATHS

    rays = np.eye(21 * N_PATHS)
    signs = rays[:-N_PATHS] + rays[-N_PATHS:][np.arange(20 * N_PATHS) % N_PATHS]
    shapes = linalg.block_diag(
        np.kron(linalg.null_space(np.ones((1, 20))), np.eye(4)), np.eye(N_PATHS)
    )
    jacobian = signs @ by_places(cluster, cluster.true) @ shapes / PICK_S
    covariance = shapes @ np.linalg.inv(jacobian.T @ jacobian) @ shapes.T
    expected_km = stats.norm.ppf(0.95) * np.sqrt(np.diag(covariance)[2:80:4])
    np.testing.assert_allclose(result.origins["depth_precision_km"], expected_km, rtol=0.15)
    shown = result.scales.set_index("kind")["sigma_s"]
    np.testing.assert_allclose(shown["pick"], PICK_S, rtol=0.2)
    np.testing.assert_allclose(shown["catalogue"], 2**0.5 * PICK_S, rtol=0.2)
