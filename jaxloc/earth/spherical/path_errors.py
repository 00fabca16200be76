"""The errors of a spherical model's times in the real Earth, which neighbouring paths share."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.earth.geometry import KM_PER_DEG, MEAN_RADIUS_KM, USUAL_MOHO_KM, AnyArray
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.noise import Features, NoiseModel
from jaxloc.earth.phases import arrives_as_shear, onset_family
from jaxloc.earth.spherical.lookup import row_of
from jaxloc.numerics.fusion import materialise

KNOTS_DEG = (0.0, 1.0, 3.0, 15.0, 30.0)
_KNOT_OFFSET_KM, _SHORTEST_PATH_KM = 30.0, 5.0
"""Added to a path's length, so that its logarithm and its correlation length stay finite."""

# The crust of ak135 and iasp91, in round numbers.
_CRUST_KM_S, _VP_VS = 6.0, 1.73
_MOHO_DELAY_S_PER_KM = 0.11
"""What a km more of crust adds to a P wave that crosses the Moho twice."""
_CROSSOVER_KM = (100.0, 200.0)
"""Between these distances, by the real crust's thickness, a wave through the mantle comes first."""
_UPPER_MANTLE_KM = 1500.0
"""The longest path in the upper mantle; waves that go further dive beneath it."""
_IN_THE_CRUST = ("Pg", "Pb", "Sg", "Sb", "Lg", "Rg")


_Parameter = float | AnyArray
"""An array while it is being fitted."""


class PathErrors(NoiseModel):
    """The default for global models. `python -m benchmarks.error_model` fits the numbers.

    Stations share their errors if they are close compared with the length of their paths
    (Paciorek's covariance, which is positive definite for any geometry). All also share the errors
    of the Earth about the source: the crust's velocity and thickness, which are what mislead the
    depth, the upper mantle's velocity, and a contrast from one side to the other.

    Attributes:
        shared_s: The standard deviation of a direct P path's shared error, at `KNOTS_DEG`.
        shear_factor: On that, for a phase that arrives as S: out to 3 degrees.
        far_shear_factor: Likewise from 15 degrees on.
        later_factor: Likewise for a reflection or a depth phase.
        reach: The correlation length, in lengths of the path.
        across_waves: The correlation of a P and an S path to one station.
        across_branches: Minus the logarithm of that of a direct path and another.
        crust_velocity: The standard deviation of the crust's velocities, as a share of them.
        moho_km: That of its thickness.
        crossover_s: That of first P about the crossover, whose distance the crust's layers set.
        crossover_reach: The correlation length of that, in the logarithm of distance.
        mantle_s: That of P's whole time in the upper mantle.
        contrast_s: That of the delay of P on one side of the source, and its lead on the other.
        own_share: The error that a path shares with none, as a share of all the above.
        pick_sigma_s: Of a pick that gives none.
    """

    shared_s: Sequence[_Parameter] = (0.459, 0.641, 1.78, 2.92, 0.788)
    shear_factor: _Parameter = 1.27
    far_shear_factor: _Parameter = 1.72
    later_factor: _Parameter = 1.53
    reach: _Parameter = 2.28
    across_waves: _Parameter = 0.756
    across_branches: _Parameter = 1.15
    crust_velocity: _Parameter = 0.0223
    moho_km: _Parameter = 7.52
    crossover_s: _Parameter = 0.978
    crossover_reach: _Parameter = 0.782
    mantle_s: _Parameter = 3.23
    contrast_s: _Parameter = 0.241
    own_share: _Parameter = 0.257
    pick_sigma_s: _Parameter = 0.0973

    @property
    def default_sigma_s(self) -> float:
        return float(self.pick_sigma_s)

    def describe(self, model: ForwardModel, ray: Ray) -> Features:
        is_shear, is_first, is_crustal, branch = _kinds(model, ray)
        length_km, beyond = _length_km(ray), _beyond_crossover(ray)
        # A source in the mantle leaves only the crust beneath the station.
        deep = jnp.clip(ray.depth_km / USUAL_MOHO_KM - 1, 0, 1)
        crossover_km = sum(_CROSSOVER_KM) / 2
        in_crust_km = jnp.where(is_first, jnp.minimum(length_km, crossover_km), crossover_km)
        in_crust_km = jnp.where(is_crustal, length_km, in_crust_km)
        in_crust_km += deep * (jnp.minimum(in_crust_km, 1.5 * USUAL_MOHO_KM) - in_crust_km)
        crossings = jnp.where(is_first, beyond, 1 - is_crustal)
        crossings += deep * (0.5 - crossings)
        in_mantle = (1 - is_crustal) * jnp.clip((length_km - crossover_km) / _UPPER_MANTLE_KM, 0, 1)
        east, north = model.frame.heading(ray.source, ray.receiver)
        sideways = ray.distance_km / (length_km * jnp.sqrt(east**2 + north**2) + 1e-20)
        along = jnp.log((length_km + _KNOT_OFFSET_KM) / (_CROSSOVER_KM[1] + _KNOT_OFFSET_KM))
        slower = 1 + (_VP_VS - 1) * is_shear
        ring_s = slower * self.crossover_s * is_first * (1 - deep)
        return jnp.stack(
            materialise(
                [
                    *(MEAN_RADIUS_KM * axis for axis in ray.receiver),
                    self.reach * (length_km + _SHORTEST_PATH_KM),
                    self._shared_s(model, ray),
                    is_shear * (1 - self.across_waves),
                    branch,
                    self.across_branches * jnp.where(is_crustal, beyond, branch > 0),
                    ring_s * jnp.exp(along / self.crossover_reach - 2 * along**2),
                    ring_s * jnp.exp(-along / self.crossover_reach - 2 * along**2),
                    slower * self.crust_velocity * in_crust_km / _CRUST_KM_S,
                    slower * self.moho_km * crossings * _MOHO_DELAY_S_PER_KM,
                    slower * self.mantle_s * in_mantle,
                    *(slower * self.contrast_s * sideways * part for part in (east, north)),
                ]
            )
        )

    def shared_s2(self, one: Features, other: Features) -> Float[Array, ""]:
        pairs = list(zip(one, other, strict=True))
        place, (reach_km, shared_s, wave, branch, apart, out_s, in_s) = pairs[:3], pairs[3:10]
        inverse_km2 = 2 / (reach_km[0] ** 2 + reach_km[1] ** 2)
        separation = jnp.sqrt(inverse_km2 * sum((a - b) ** 2 for a, b in place) + 1e-30)
        separation += jnp.abs(apart[0] + jnp.where(branch[0] == branch[1], -1, 1) * apart[1])
        overlap = reach_km[0] * reach_km[1] * inverse_km2
        along_paths = shared_s[0] * shared_s[1] * overlap * jnp.sqrt(overlap) * jnp.exp(-separation)
        # An exponential correlation in log distance, with the exponentials taken ray by ray.
        about_source = jnp.minimum(out_s[0] * in_s[1], out_s[1] * in_s[0])
        about_source += sum(a * b for a, b in pairs[10:])
        return (1 - jnp.abs(wave[0] - wave[1])) * (along_paths + about_source)

    def own_s2(self, model: ForwardModel, ray: Ray) -> Float[Array, ""]:
        features = self.describe(model, ray)
        return jnp.asarray(self.own_share**2 * self.shared_s2(features, features))

    def _shared_s(self, model: ForwardModel, ray: Ray) -> Array:
        """A power of the path's length between each two knots."""
        is_shear, _, is_crustal, branch = _kinds(model, ray)
        knots = np.log(np.array(KNOTS_DEG) * KM_PER_DEG + _KNOT_OFFSET_KM).tolist()
        # The way up from a deep source is through a mantle that varies far less than the crust.
        shallow_km = jnp.hypot(ray.distance_km, jnp.minimum(ray.depth_km, USUAL_MOHO_KM))
        along = jnp.log(shallow_km + _KNOT_OFFSET_KM)
        shear = [self.shear_factor] * 3 + [self.far_shear_factor] * 2
        logs = [
            jnp.log(s) + is_shear * jnp.log(by) for s, by in zip(self.shared_s, shear, strict=True)
        ]
        log_s = logs[0]
        for k in range(len(knots) - 1):
            share = jnp.clip((along - knots[k]) / (knots[k + 1] - knots[k]), 0, 1)
            log_s += share * (logs[k + 1] - logs[k])
        return jnp.exp(log_s + (branch > 0) * (1 - is_crustal) * jnp.log(self.later_factor))


def _kinds(model: ForwardModel, ray: Ray) -> list[Array]:
    """Whether the phase arrives as S, is a first arrival and keeps to the crust; and its branch.

    Direct waves through the mantle or the core are branch 0, and those in the crust branch 1.
    """

    def kinds(number: int, phase: str) -> tuple[bool, bool, bool, int]:
        is_crustal = phase in _IN_THE_CRUST
        is_direct = onset_family(phase) in ("P", "S") or phase in ("PKPbc", "PKPab")
        branch = 1 if is_crustal else 0 if is_direct else 2 + number
        return arrives_as_shear(phase), phase in ("P", "S"), is_crustal, branch

    table = np.array([kinds(*named) for named in enumerate(model.phases)])
    row = row_of(table.astype(ray.distance_km.dtype), (jnp.maximum(ray.phase, 0), 0), 4)
    return materialise(list(row))


def _length_km(ray: Ray) -> Array:
    return jnp.sqrt(ray.distance_km**2 + ray.depth_km**2)


def _beyond_crossover(ray: Ray) -> Array:
    """From 0 to 1, smoothly."""
    near_km, far_km = _CROSSOVER_KM
    share = jnp.clip((_length_km(ray) - near_km) / (far_km - near_km), 0, 1)
    return share**2 * (3 - 2 * share)
