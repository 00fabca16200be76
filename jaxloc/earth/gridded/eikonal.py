"""First arrivals from a point source on a rectilinear grid, differentiated by the adjoint.

The time is factored as T = R τ, with R the distance from the source, so that τ, the apparent
slowness, is smooth there (Treister and Haber, arXiv:1607.00973). Differences are upwind and of
second order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxloc.earth.gridded.sweeps import STENCIL, Neighbours, Volume, along, fixed_point, shifted

Offsets = tuple[Array, ...]

_UNREACHED_S_PER_KM = 1e4
"""Slower than any rock, but finite, so that differences of it are numbers."""
_AT_SOURCE_KM2 = 1e-16
"""Added to R², which is zero at the source."""
_CLOSED_KM = 1e14
"""As the `level` of a side, it makes the wave come from there later than from anywhere else."""
_MOST_COARSENESS = 500
"""No node's tolerance is loosened by more than this factor."""
_SHORT_STEP_QUANTILE = 0.25
"""Among an axis's steps: below the growing cells, and above the few split ones at the source."""
_LEAST_OWN_SHARE = 1e-3
"""Beside the source, a node's own weight in a difference could otherwise vanish."""
_TINY = 1e-30
"""Keeps a root or a divisor from zero, in single precision too."""


class _Side(NamedTuple):
    """A one-sided difference along an axis: `near` (τ - τ₁) - `far` (τ₁ - τ₂)."""

    near: Array
    far: Array
    level: Array
    """The second term is this times τ₁ / R² where both neighbours have the same time."""


class _Axis(NamedTuple):
    offset_km: Array
    lower: _Side
    upper: _Side

    @classmethod
    def of(cls, offset_km: Array) -> "_Axis":
        def side(ahead_km: Array) -> _Side:
            steps_km = jnp.pad(jnp.diff(ahead_km), (2, 0), constant_values=jnp.inf)
            near_km, far_km = steps_km[1:], steps_km[:-1]
            # A difference of second order would reach through the source, to a later node.
            has_second = (far_km < jnp.inf) & (jnp.roll(ahead_km, 1) != 0)
            share = jnp.where(has_second, near_km / (near_km + far_km), 0)
            is_edge = near_km == jnp.inf
            level = jnp.where(is_edge, _CLOSED_KM, -share * jnp.roll(ahead_km, 1))
            return _Side(jnp.where(is_edge, 1, (1 + share) / near_km), share / far_km, level)

        return cls(offset_km, side(offset_km), jax.tree.map(jnp.flip, side(-offset_km[::-1])))


def _update(neighbours: Neighbours, slowness: Array, axes: tuple[_Axis, ...]) -> Array:
    """The τ at which the time's gradient, taken from upwind, is as long as the slowness."""
    squared_km2 = sum(axis.offset_km**2 for axis in axes)
    per_km2 = 1 / (squared_km2 + _AT_SOURCE_KM2)
    weights, onsets = [], []
    for number, axis in enumerate(axes):
        # The time's rise from either side is R own (τ - onset).
        lean, sides = axis.offset_km * per_km2, []
        for side, step in ((axis.lower, -1), (axis.upper, 1)):
            first, second = neighbours[number, step], neighbours[number, 2 * step]
            # A second neighbour that is reached later counts as reached with the first. Unlike a
            # switch to first order, this keeps the times continuous in the velocities.
            bend = _greater(side.far * (first - second), side.level * first * per_km2)
            own = _greater(side.near - step * lean, _LEAST_OWN_SHARE * side.near)
            sides.append((_lesser(side.near * first + bend, _UNREACHED_S_PER_KM * own), own))
        # One array holds both the onset and its side, which a CPU would otherwise find twice.
        (lower, lower_own), (upper, upper_own) = sides
        is_lower = lower * upper_own <= upper * lower_own
        signed = jnp.where(is_lower, lower, -upper) / jnp.where(is_lower, lower_own, upper_own)
        weights.append(jnp.where(signed > 0, axis.lower.near + lean, axis.upper.near - lean) ** 2)
        onsets.append(jnp.abs(signed))
    found = _least_root(weights, onsets, slowness**2 * per_km2)
    return jnp.where(per_km2 < 0.5 / _AT_SOURCE_KM2, found, slowness)


def _least_root(weights: list[Array], onsets: list[Array], total: Array) -> Array:
    """The τ at which Σ weight max(τ - onset, 0)² is the total."""
    (u, v, w), (p, q, r) = weights, onsets
    pq, qr, rp = (p - q) ** 2, (q - r) ** 2, (r - p) ** 2
    # An axis counts if the sum has not reached the total at its onset.
    u, v, w = (
        jnp.where(jnp.where(p > q, v * pq, 0) + jnp.where(p > r, w * rp, 0) <= total, u, 0),
        jnp.where(jnp.where(q > r, w * qr, 0) + jnp.where(q > p, u * pq, 0) <= total, v, 0),
        jnp.where(jnp.where(r > p, u * rp, 0) + jnp.where(r > q, v * qr, 0) <= total, w, 0),
    )
    square = (u + v + w) * total - (u * v * pq + v * w * qr + w * u * rp)
    return (u * p + v * q + w * r + jnp.sqrt(_greater(square, _TINY))) / (u + v + w)


def _greater(one: Array | float, other: Array | float) -> Array:
    """One instruction, where `jnp.maximum` takes four to pass on a NaN."""
    return jnp.where(one > other, one, other)


def _lesser(one: Array | float, other: Array | float) -> Array:
    return jnp.where(one < other, one, other)


@jax.custom_jvp
def solve_eikonal(slowness_s_per_km: Volume, offsets_km: Offsets) -> Volume:
    """The travel time to each node, divided by its distance from the source. `vmap` it for many.

    Args:
        slowness_s_per_km: At each node.
        offsets_km: For each axis, the nodes' places less the source's, in the same precision. They
            increase, and one is exactly zero. There are no derivatives by these.

    Returns:
        NaN if the sweeps did not converge.
    """
    coarseness = _coarseness(offsets_km)
    return fixed_point(
        _update,
        jnp.full_like(slowness_s_per_km, _UNREACHED_S_PER_KM),
        slowness_s_per_km,
        _axes(offsets_km),
        lambda before, after: jnp.abs((after - before) / (coarseness * after)).max(),
    )


def _coarseness(offsets_km: Offsets) -> Volume:
    """The square of each node's longest step, in short steps: the scheme's own error grows so.

    Long thin cells settle very slowly, to a precision that means nothing there.
    """
    coarseness: Array | int = 1
    for axis, offset_km in enumerate(offsets_km):
        steps_km = jnp.asarray(jnp.gradient(offset_km))
        ratio = steps_km / jnp.quantile(steps_km, _SHORT_STEP_QUANTILE)
        coarseness = jnp.maximum(coarseness, along(axis, ratio**2))
    return jnp.minimum(coarseness, _MOST_COARSENESS)


def _axes(offsets_km: Offsets) -> tuple[_Axis, ...]:
    return tuple(map(_Axis.of, offsets_km))


@solve_eikonal.defjvp
def _solve_eikonal_jvp(
    primals: tuple[Volume, Offsets], tangents: tuple[Volume, Offsets]
) -> tuple[Volume, Volume]:
    """By the implicit function theorem. The transpose, for reverse mode, is the adjoint state."""
    tau, (slowness, offsets_km) = solve_eikonal(*primals), primals
    axes = tuple(along(number, axis) for number, axis in enumerate(_axes(offsets_km)))
    weights, by_slowness = jax.grad(lambda near, own: _update(near, own, axes).sum(), (0, 1))(
        {way: shifted(tau, *way, beyond=1) for way in STENCIL}, slowness
    )
    transposed = {(axis, step): shifted(weights[axis, -step], axis, step) for axis, step in STENCIL}
    return tau, lax.custom_linear_solve(
        lambda change: change - sum(weights[way] * shifted(change, *way) for way in STENCIL),
        by_slowness * tangents[0],
        lambda _, forcing: _transport(weights, forcing),
        lambda _, forcing: _transport(transposed, forcing),
    )


def _transport(weights: Neighbours, forcing: Volume) -> Volume:
    """Solve x = Σ weight · neighbour + forcing, which is triangular in order of arrival."""

    def update(neighbours: Neighbours, of_node: tuple[Neighbours, Array], _: object) -> Array:
        return of_node[1] + sum(of_node[0][way] * neighbours[way] for way in STENCIL)

    def change(before: Volume, after: Volume) -> Array:
        return jnp.abs(after - before).max() / (jnp.abs(after).max() + _TINY)

    return fixed_point(update, forcing, (weights, forcing), (None, None, None), change)
