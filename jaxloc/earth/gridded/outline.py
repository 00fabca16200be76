"""The ground that a 3-D model covers, and the way from a position to the model's own x and y.

Whatever the map projection, that way is one polynomial, fitted to it. So every projection is
differentiable, and all share their compiled code.
"""

import functools
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxloc.earth.geometry import (
    MEAN_RADIUS_KM,
    AnyArray,
    Cartesian,
    Frame,
    Geographic,
    Vector,
    array_module,
)
from jaxloc.earth.gridded.projections import Projection
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats, is_traced

_DEGREE = 7
"""Of the polynomial. A model that it does not fit is too wide to be taken as flat."""
_POWERS = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
_MOST_MISFIT_SHARE = 1e-4
"""Of the polynomial, as a share of the model's width."""
_ON_EDGE_SHARE = 1e-5
"""A place this near an edge, as a share of the shorter side, is on it."""
_ON_EDGE_ROUNDINGS = 4
"""So is one within this many rounding errors of its position."""
_TRUSTED_REACH = 1.5
"""In half-widths of the model. Far from where it was fitted, a polynomial may turn back."""
_NEWTON_STEPS = 4
"""From the middle. The map is nearly linear, so each step gains several digits."""


class Outline(eqx.Module):
    """A rectangle in the model's x and y, which are km."""

    low_km: Float[AnyArray, "2"]
    high_km: Float[AnyArray, "2"]
    basis: Float[AnyArray, "3 3"] | None = None
    """East, north and up at the middle; the first two scaled so that the model spans about ±1."""
    polynomial: Float[AnyArray, "terms 2"] | None = None
    """Of the stereographic coordinates in that basis. None in a Cartesian frame."""

    @classmethod
    @functools.lru_cache(maxsize=16)
    def of(
        cls, projection: Projection | None, low_km: tuple[float, ...], high_km: tuple[float, ...]
    ) -> "Outline":
        low: Any = np.array(low_km, float)
        high: Any = np.array(high_km, float)
        if projection is None:
            return cls(low, high)
        shares = (1 - np.cos(np.linspace(0, np.pi, 3 * _DEGREE))) / 2
        places_km = low + (high - low) * np.stack(np.meshgrid(shares, shares), -1).reshape(-1, 2)
        latitude, longitude = projection.geographic(*places_km.T)
        if (np.abs(latitude) < 90).all() and np.isfinite(longitude).all():
            frame = Geographic()
            positions = frame.position(latitude, longitude)
            middle = Vector(*(axis[len(axis) // 2] for axis in positions))
            basis: Any = np.array([*frame.axes(middle), middle])
            basis[:2] /= np.abs(_stereographic(basis, positions)).max()
            u, v = _stereographic(basis, positions)
            terms = np.stack([u**i * v**j for i, j in _POWERS], -1)
            polynomial: Any = np.linalg.lstsq(terms, places_km, rcond=1e-10)[0]
            misfit_km = np.abs(terms @ polynomial - places_km).max()
            if misfit_km < _MOST_MISFIT_SHARE * (high - low).max():
                return cls(low, high, basis, polynomial)
        size = " by ".join(f"{km:,.0f}" for km in high - low)
        raise InputError(
            f"the model, {size} km, is too wide or too near a pole to be taken as flat; "
            "cut it down to the region of the network"
        )

    @property
    def frame(self) -> Frame:
        return Cartesian() if self.basis is None else Geographic(true_distance=True)

    def coordinates_km(self, position: Vector) -> tuple[AnyArray, AnyArray]:
        """The model's x and y."""
        if self.basis is None or self.polynomial is None:
            return position.x, position.y
        u, v = _stereographic(self.basis, position)

        def horner(factors: AnyArray) -> AnyArray:
            total: Any = 0
            for i in range(_DEGREE, -1, -1):
                inner = factors[_POWERS.index((i, _DEGREE - i))]
                for j in range(_DEGREE - i - 1, -1, -1):
                    inner = inner * v + factors[_POWERS.index((i, j))]
                total = total * u + inner
            return total

        return horner(self.polynomial[:, 0]), horner(self.polynomial[:, 1])

    def places_km(self, position: Vector) -> Floats:
        """`coordinates_km` on the host, along a last axis."""
        return np.stack(self.coordinates_km(Vector(*np.array(position, float))), -1)

    def margin(self, position: Vector) -> AnyArray:
        """The distance inside the nearest edge, in units of what counts as being on it."""
        traced = is_traced((self, position))
        xp: ModuleType = jnp if traced else np
        precision = np.finfo(np.result_type(xp.asarray(position.x).dtype, np.float32)).eps
        position = position if traced else Vector(*np.array(position, float))
        places_km = xp.stack(self.coordinates_km(position), -1)
        ends_km = xp.stack([self.low_km, self.high_km])
        inside_km = xp.minimum(places_km - ends_km[0], ends_km[1] - places_km).min(-1)
        if self.basis is not None:
            reach = abs(xp.stack(_stereographic(self.basis, position))).max(0)
            is_near = (reach < _TRUSTED_REACH) & (position.dot(Vector(*self.basis[2])) > 0)
            inside_km = xp.where(is_near, inside_km, -np.inf)
        unit_km = abs(ends_km).max() if self.basis is None else MEAN_RADIUS_KM
        return inside_km / xp.maximum(self.tolerance_km, _ON_EDGE_ROUNDINGS * unit_km * precision)

    def holds(self, position: Vector) -> AnyArray:
        """Whether each position is within the sides, or on one."""
        return self.margin(position) >= -1

    @property
    def tolerance_km(self) -> AnyArray:
        return _ON_EDGE_SHARE * (self.high_km - self.low_km).min()

    def ground_km(self, position: Vector) -> Floats:
        """(..., 2, 2): the km east and north (rows) that a km of x and of y (columns) make."""
        position = Vector(*np.array(position, float))
        step_km, columns = self.tolerance_km, []
        for way in np.eye(2) * step_km:
            ahead, behind = (self.places_km(self._moved(position, s * way)) for s in (1, -1))
            columns.append((ahead - behind) / (2 * step_km))
        return np.linalg.inv(np.stack(columns, -1))

    def way_back_km(self, position: Vector) -> Floats:
        """(..., 2): east and north to the nearest place within, to first order."""
        places_km = self.places_km(position)
        lack_km = places_km.clip(self.low_km, self.high_km) - places_km
        return np.asarray((self.ground_km(position) @ lack_km[..., None])[..., 0])

    def position(self, places_km: Floats) -> Vector:
        """The inverse of `places_km`, within the outline."""
        if self.basis is None:
            return self.frame.position(places_km[..., 0], places_km[..., 1])
        position = Vector(*np.multiply.outer(self.basis[2], np.ones(places_km.shape[:-1])))
        for _ in range(_NEWTON_STEPS):
            lack_km = places_km - self.places_km(position)
            position = self._moved(
                position, (self.ground_km(position) @ lack_km[..., None])[..., 0]
            )
        return position

    def _moved(self, position: Vector, step_km: Floats) -> Vector:
        """`Frame.nudge` in NumPy."""
        east_km, north_km = np.moveaxis(step_km, -1, 0)
        if self.basis is None:
            return self.frame.position(position.x + east_km, position.y + north_km)
        moved = self.frame.nudge(position, east_km, north_km)
        return moved.scaled(moved.dot(moved) ** -0.5)


def _stereographic(basis: AnyArray, position: Vector) -> tuple[AnyArray, AnyArray]:
    east, north, up = (position.dot(Vector(*basis[row])) for row in range(3))
    scale = 1 / (1 + array_module(up).maximum(up, 0))
    return east * scale, north * scale
