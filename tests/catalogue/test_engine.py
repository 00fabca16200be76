"""The engine against the pure functions, and the strategy on events with wrong picks."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxloc
from benchmarks import hard_events
from benchmarks.teleseismic import accuracy
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import as_batch
from jaxloc.location.misfit import Misfit
from jaxloc.solvers import loop
from tests import half_space
from tests.synthetic import ORIGIN, error_km, ring, seconds, taup_picks


@pytest.mark.parametrize(("solver", "loss"), [("lm", "l2"), ("newton", "huber")])
def test_the_engine_takes_the_steps_of_the_pure_loop(solver, loss):
    event = half_space.locate(solver=solver, loss=loss).event()
    engine, events = Engine(event.model, event.options), as_batch(event)
    start = events.given.replace(depth_km=events.given.depth_km + 6, time_s=np.ones(1))
    batched = engine.solve(events, start)[0]
    misfit = Misfit.create(event.model, event.observations, loss, event.constraints)
    alone = loop.minimise(misfit, start[0], event.options.solver)[0]
    assert batched.evaluations[0] == alone.evaluations > 3
    np.testing.assert_allclose(alone.point.offset_to(batched.point[0]), 0, atol=1e-8)

    fit = jaxloc.locate_event(event.model, event.observations, event.hypocentre, loss=loss).fit
    assert event.solution.fit.scatter == pytest.approx(float(fit.scatter), rel=1e-2)
    np.testing.assert_allclose(event.solution.fit.covariance.finite, fit.covariance.finite, 1e-2)


def test_a_loss_that_rewrites_scatter_sees_its_whole_event():
    class Worst(jaxloc.LeastSquares):
        def scatter(self, residual, used):
            return jnp.abs(residual).max() * used.sum()

    result = half_space.locate(loss=Worst())
    sizes = (result.arrivals.residual_s / result.arrivals.time_sigma_s).abs()
    assert result.event().solution.fit.scatter == pytest.approx(sizes.max() * len(sizes))


class Uniform(jaxloc.ForwardModel):
    velocities_km_s: np.ndarray

    def travel_time_s(self, ray):
        return jnp.hypot(ray.distance_km, ray.depth_km) / self.velocities_km_s[0]

    @property
    def frame(self):
        return jaxloc.Cartesian()


def test_a_large_model_that_is_edited_in_place_gives_the_new_answer():
    picks, stations = half_space.tables(noise=0)[:2]
    model = Uniform(np.full(20_000, 6.0))
    before_km = jaxloc.locate(picks, stations, model).origins.depth_km[0]
    model.velocities_km_s[:] = 5.0
    after_km, copy_km = (
        jaxloc.locate(picks, stations, edited).origins.depth_km[0]
        for edited in (model, dataclasses.replace(model, velocities_km_s=np.full(20_000, 5.0)))
    )
    assert after_km == copy_km
    assert abs(after_km - before_km) > 1


def local_event(late_s):
    """Noise-free P and S at eight stations, from 7 km below 46 N 8 E."""
    stations = ring(46, 8, np.linspace(0.04, 0.25, 8))
    path_km = np.hypot([error_km(row, (46, 8)) for row in stations.itertuples()], 7)
    picks = [
        stations[["station"]].assign(phase=phase, time=ORIGIN + seconds(path_km / speed + late_s))
        for phase, speed in (("P", 6.0), ("S", 6 / 1.73))
    ]
    return pd.concat(picks, ignore_index=True).assign(event_id="e", time_sigma_s=0.05), stations


CRUST = jaxloc.LayeredModel(**hard_events.CRUST)


@pytest.mark.parametrize("late", [(0, 1, 2), (1, 4, 7), (5, 6, 7)])
def test_three_of_eight_clocks_may_be_late(late):
    is_late = np.isin(np.arange(8), late)
    result = jaxloc.locate(*local_event(18.0 * is_late), CRUST)
    assert result.arrivals.used.all()
    expected_s = np.tile(np.where(is_late, 18, np.nan), 2)
    np.testing.assert_allclose(result.arrivals.clock_error_s, expected_s, atol=0.01)
    assert error_km(result.origins.iloc[0], (46, 8)) < 0.01
    assert result.origins.depth_km[0] == pytest.approx(7, abs=0.02)


@pytest.mark.parametrize("keep_phases", [False, True])
def test_three_core_phases_labelled_p_are_renamed_or_set_aside(keep_phases):
    stations, source = ring(40, 10, [*np.linspace(20, 85, 10), 125, 138, 150]), (40, 10, 120)
    picks = pd.concat(
        [taup_picks(stations[:10], source), taup_picks(stations[10:], source, "PKPdf")]
    )
    result = jaxloc.locate(
        picks.assign(phase="P"), stations, "iasp91", ellipticity=False, keep_phases=keep_phases
    )
    assert list(result.arrivals.used) == [True] * 10 + [not keep_phases] * 3
    assert list(result.arrivals.phase_used) == ["P"] * 10 + ["P" if keep_phases else "PKPdf"] * 3
    assert error_km(result.origins.iloc[0], source) < 0.2
    assert result.origins.depth_km[0] == pytest.approx(120, abs=1)


def test_hard_events_with_picks_to_spare_hold_the_truth_and_keep_their_right_picks():
    made = hard_events.local(150, seed=7)
    origins = jaxloc.locate(*made[:2], CRUST).origins
    n_right = origins.n_picks - made.truth.n_wrong
    is_solvable = n_right >= 7
    assert (made.truth.n_wrong[is_solvable] > 1).sum() > 10
    assert (origins.n_used == n_right)[is_solvable].mean() > 0.9
    assert accuracy(origins, made.truth).covered[is_solvable].mean() > 0.85


def test_a_station_that_an_event_does_not_use_does_not_move_it():
    picks, stations = local_event(0.0)
    picks["time"] = ORIGIN + (picks.time - ORIGIN) * 0.6  # Too fast for any source underground.
    stations["elevation_m"] = 0.0
    summit = ring(46, 8, [0.1]).assign(station="TOP", elevation_m=3000.0)
    alone, beside = (
        jaxloc.locate(picks, listed, CRUST).origins
        for listed in (stations, pd.concat([stations, summit]))
    )
    pd.testing.assert_frame_equal(alone, beside)


@pytest.mark.parametrize("loss", ["l2", "huber"])
def test_picks_that_agree_far_within_their_sigmas_expose_a_few_that_do_not(loss):
    picks, stations = local_event(0.0)
    picks["time_sigma_s"], wrong = 0.2, [7, 14, 15]
    picks.loc[wrong, "time"] -= seconds([1.6, 1.8, 2.0])
    result = jaxloc.locate(picks, stations, CRUST, loss=loss)
    # Two of them are one station's, and so may be its clock's fault.
    is_exposed = ~result.arrivals.used | result.arrivals.clock_error_s.notna()
    assert list(np.flatnonzero(is_exposed)) == wrong


def test_azimuths_and_one_time_leave_the_depth_assumed():
    picks, stations = half_space.tables(source=(3, 2, 7), noise=0)[:2]
    picks, sites = picks[:4].copy(), stations[:4]
    picks["backazimuth_deg"] = np.degrees(np.arctan2(3 - sites.east_km, 2 - sites.north_km)) % 360
    picks.loc[1:, "time"] = None
    origin = half_space.locate((picks, stations)).origins.iloc[0]
    assert (origin.held, origin.depth_error_km) == ("depth", np.inf)
    assert (origin.east_km, origin.north_km) == pytest.approx((3, 2), abs=1e-3)


def test_a_network_of_centimetres_in_float32():
    sites_km = np.random.default_rng(0).uniform(-2e-4, 2e-4, (8, 3)) * (1, 1, 0.5)
    stations = pd.DataFrame(sites_km[:, :2], columns=["east_km", "north_km"])
    stations = stations.assign(station=list("ABCDEFGH"), elevation_m=-1000 * sites_km[:, 2])
    time_s = np.linalg.norm(sites_km - (5e-5, 0, 5e-5), axis=1) / 0.02
    picks = stations[["station"]].assign(
        event_id="e", phase="P", time=ORIGIN + seconds(time_s), time_sigma_s=1e-5
    )
    model = jaxloc.LayeredModel.half_space(0.02, frame=jaxloc.Cartesian())
    origin = jaxloc.locate(picks, stations, model, precision="float32").origins.iloc[0]
    assert (origin.east_km, origin.north_km, origin.depth_km) == pytest.approx(
        (5e-5, 0, 5e-5), abs=1e-6
    )
