"""The likelihood of a global model's residuals under `PathErrors`, and its maximum.

Origin times are integrated out, and so are the hypocentres: within the reference's radius where it
is known, and freely where it is not. Each event's errors have a scale of their own, with the prior
that the default K-weighted interval assumes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxloc
from jaxloc.numerics.trees import concatenate, take

_PICKS, _PICKS_OF_A_PLACE, _FEWEST_PICKS = 48, 600, 6
_RADIUS_IN_SIGMAS = 2.15
"""A reference's radius is taken to hold the truth nine times in ten."""
_UNKNOWN_KM = 1000.0
_START = jaxloc.PathErrors(
    shared_s=(0.3, 0.8, 2.0, 2.5, 1.5),
    shear_factor=1.7,
    far_shear_factor=2.0,
    later_factor=1.5,
    reach=3.0,
    across_waves=0.6,
    across_branches=0.7,
    crust_velocity=0.03,
    moho_km=6.0,
    crossover_s=0.7,
    crossover_reach=0.7,
    mantle_s=2.0,
    contrast_s=0.3,
    own_share=0.2,
    pick_sigma_s=0.3,
)
"""Round guesses, from which the fit starts. A factor of e away from each is one sigma."""


class Samples(NamedTuple):
    """Subsets of events' picks, padded to one size. Leaves have a leading axis of subsets."""

    picks: jaxloc.Observations
    source: jaxloc.Hypocentre
    linear: Any
    """(picks, 5): the residual, and its derivatives by east, north, depth and time."""
    radius_km: Any
    place: Any


def draw_samples(result: jaxloc.Result, reference: pd.DataFrame, seed: int = 0) -> Samples:
    """About equally many picks from each place, with the phases and outliers of the result.

    `reference` has each event's `place` and `radius_km`, which is infinite where the result's own
    origin is to stand in for the truth.
    """
    solved, found = result._solved, []
    reference = reference.set_index("event_id").reindex(result.origins["event_id"]).reset_index()
    is_fit = (result.origins["status"] == "converged") & (result.origins["n_data"] >= _FEWEST_PICKS)
    for place, members in reference[is_fit].groupby("place"):
        random = np.random.default_rng(seed)
        n_picks, events = 0, random.permutation(members.index)
        while n_picks < _PICKS_OF_A_PLACE:
            events = np.roll(events, 1)
            batch, weighting, records = next(solved.batches(events[:1]))
            event, truth = batch.events.read_as(*weighting[3:]), reference.loc[events[0]]
            point = records.point
            if np.isfinite(truth["radius_km"]):
                where = truth[["latitude", "longitude"]].to_numpy(float)[:, None]
                position = solved.catalogue.model.frame.position(*where)
                point = point.replace(position=position, depth_km=np.array([truth["depth_km"]]))
            residual, first, _ = solved.engine.residuals(event, point)
            rays = solved.engine.inspect(event, point)[0]
            usable = (weighting.sigmas[:, 0] < np.inf) & rays.exists & ~weighting.drifts
            rows = _some_stations(random, event.sources.station, rays.distance_km, usable)
            padded, is_real = np.resize(rows, _PICKS), np.arange(_PICKS) < len(rows)
            linear = np.hstack([c[:, :1] for c in (residual, *first, event.by_time)])[padded]
            picks = take(event.observations, padded)
            rays_alone = picks.receiver, picks.receiver_depth_km, picks.phase, picks.station
            picks = jaxloc.Observations(*rays_alone, picks.time_s, np.where(is_real, 1.0, np.inf))
            sample = picks, point[0], linear * is_real[:, None], truth["radius_km"], place
            found.append(jax.tree.map(lambda leaf: np.asarray(leaf)[None], Samples(*sample)))
            n_picks += len(rows)
    return concatenate(found)


def _some_stations(random: Any, station: Any, distance_km: Any, usable: Any) -> Any:
    """The picks of random stations. By turns the few near ones, or those with later phases, are
    favoured, lest a large event's many first arrivals crowd them out."""
    n_picks = np.bincount(station, usable)[station]
    odds = (
        1,
        (1 + np.sort(distance_km).searchsorted(distance_km)) ** -0.5,
        10 ** np.minimum(n_picks, 2),
    )
    lot = random.exponential(size=station.max() + 1)[station] / odds[random.integers(3)]
    rows = np.argsort(lot, kind="stable")
    return rows[usable[rows]][:_PICKS]


def fit_path_errors(model: jaxloc.ForwardModel, samples: Samples) -> jaxloc.PathErrors:
    """Each place counts as much as one subset of its picks."""
    n_picks = pd.Series((samples.picks.time_sigma_s < np.inf).sum(1)).groupby(samples.place)
    weight = _PICKS / n_picks.transform("sum").to_numpy()
    with jax.enable_x64(True):
        start, unravel = ravel_pytree(_START)

        def noise_at(logs: Any) -> jaxloc.PathErrors:
            noise = unravel(start * jnp.exp(logs))
            odds = noise.across_waves / (1 - _START.across_waves)
            return dataclasses.replace(noise, across_waves=odds / (1 + odds))

        @jax.jit
        @jax.value_and_grad
        def objective(logs: Any, numbers: Any) -> Any:
            each = jax.vmap(lambda *sample: _deviance(noise_at(logs), model, *sample))(*numbers)
            return each @ weight + logs @ logs

        best = optimize.minimize(
            lambda logs: jax.device_get(objective(logs, samples[:4])),
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            options={"ftol": 1e-6},
        )
        return jax.tree.map(lambda value: float(f"{value:.3g}"), noise_at(best.x))


def _deviance(
    noise: jaxloc.PathErrors,
    model: jaxloc.ForwardModel,
    picks: jaxloc.Observations,
    source: jaxloc.Hypocentre,
    linear: Any,
    radius_km: Any,
) -> Any:
    """Minus twice the log-likelihood of one subset."""
    rays = jax.vmap(lambda pick: pick.ray(model, source.position, source.depth_km))(picks)
    features, own_s2 = jax.vmap(lambda ray: (noise.describe(model, ray), noise.own_s2(model, ray)))(
        rays
    )
    shared_s2 = jax.vmap(jax.vmap(noise.shared_s2, (None, 0)), (0, None))(features, features)
    used, covariance = picks.used[0], shared_s2 + jnp.diag(own_s2 + noise.pick_sigma_s**2)
    factor = jnp.linalg.cholesky(jnp.where(used & used[:, None], covariance, jnp.eye(len(used))))
    whitened = jax.scipy.linalg.solve_triangular(factor, linear, lower=True)
    residual, jacobian = whitened[:, 0], whitened[:, 1:]

    across_km = jnp.minimum(radius_km, _UNKNOWN_KM) / _RADIUS_IN_SIGMAS
    prior = jnp.stack([across_km**-2, across_km**-2, (2 + across_km) ** -2, 0])
    normal, pull = jacobian.T @ jacobian + jnp.diag(prior), residual @ jacobian
    step = jnp.linalg.solve(normal, pull)
    chi2 = jnp.sum((residual - jacobian @ step) ** 2) + prior @ step**2
    freedom, k = used.sum() - jnp.where(jnp.isinf(radius_km), 4, 1), jaxloc.Interval().k
    spread = 2 * jnp.log(jnp.diag(factor)).sum() + jnp.linalg.slogdet(normal)[1]
    return (freedom + k) * jnp.log(1 + chi2 / k) + spread
