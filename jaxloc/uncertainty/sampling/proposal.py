"""What samples are drawn from: a mixture of the posterior's linearisations, with long tails.

In each component the depth is logistic, cut off at the bounds, and the epicentre at that depth is
Student's t. Places are steps east, north and down from each event's given point.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxloc.catalogue import kernels
from jaxloc.catalogue.edges import steps_within_sides
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.location.hypocentre import DEPTH, TIME
from jaxloc.numerics.trees import Floats, Indices, Mask, take

_FREEDOM = 6
"""Of Student's t. It is even, so that the density needs no logarithm."""
_LOGISTIC_SCALE = 0.6
"""In standard deviations, which makes it a little wider than a Gaussian."""


class Room(NamedTuple):
    """Per event: the least and greatest step down, and what is free."""

    up_km: Floats
    down_km: Floats
    has_depth: Mask
    has_epicentre: Mask

    @classmethod
    def of(cls, events: Events) -> "Room":
        limits, depth_km = events.constraints, events.given.depth_km.astype(float)
        up_km, down_km = limits.min_depth_km - depth_km, limits.max_depth_km - depth_km
        return cls(up_km, down_km, ~limits.fix_depth & (up_km < down_km), ~limits.fix_epicentre)

    @property
    def free(self) -> Mask:
        return np.stack([self.has_epicentre, self.has_epicentre, self.has_depth], -1)


class Proposal(NamedTuple):
    """Leaves are (events, components), with any axes of their own after those."""

    share: Floats
    mean_km: Floats
    factor_km: Floats
    """Cholesky's, of the covariance of depth, east and north, in that order."""

    def draw(self, room: Room, uniform: Float[np.ndarray, "samples 4"]) -> Floats:
        """(events, samples, 3), from numbers between 0 and 1."""
        chosen = (uniform[:, :1] > self.share.cumsum(1)[:, None, :-1]).sum(-1)
        index = np.arange(len(chosen))[:, None], chosen
        top, bottom = (end[index] for end in self._ends(room))
        down = _LOGISTIC_SCALE * scipy.special.logit(top + uniform[:, 1] * (bottom - top))
        radius = np.sqrt(_FREEDOM * (uniform[:, 2] ** (-2 / _FREEDOM) - 1))
        angle = 2 * math.pi * uniform[:, 3]
        parts = down * room.has_depth[:, None], radius * np.cos(angle), radius * np.sin(angle)
        factor_km = self.factor_km[index]
        offset_km = np.sum([factor_km[..., k] * parts[k][..., None] for k in range(3)], 0)
        return (self.mean_km[index] + np.roll(offset_km, -1, -1)) * room.free[:, None]

    def density(self, room: Room, steps_km: Float[np.ndarray, "events samples 3"]) -> Floats:
        """(events, samples)."""
        (top, bottom), total = self._ends(room), np.zeros(steps_km.shape[:2])
        east_km, north_km, down_km = np.moveaxis(steps_km, -1, 0).copy()
        diagonal = self.factor_km.diagonal(0, 2, 3)
        area = np.where(room.has_epicentre[:, None], 2 * math.pi * diagonal[..., 1:].prod(-1), 1)
        length = np.where(
            room.has_depth[:, None], _LOGISTIC_SCALE * diagonal[..., 0] * (bottom - top), 1
        )
        for k, height in enumerate((self.share / (area * length)).T):
            mean, factor = self.mean_km[:, k].T[..., None], self.factor_km[:, k].T[..., None]
            down = (down_km - mean[DEPTH]) / factor[0, 0]
            east = (east_km - mean[0] - factor[0, 1] * down) / factor[1, 1]
            north = (north_km - mean[1] - factor[0, 2] * down - factor[1, 2] * east) / factor[2, 2]
            fall, decay = (
                1 + (east**2 + north**2) / _FREEDOM,
                np.exp(-np.abs(down) / _LOGISTIC_SCALE),
            )
            total += height[:, None] * decay / np.square((1 + decay) * np.square(fall))
        return total

    def _ends(self, room: Room) -> list[Floats]:
        """The logistic distribution's values at the bounds."""
        scale_km = _LOGISTIC_SCALE * self.factor_km[..., 0, 0]
        return [
            np.where(
                room.has_depth[:, None],
                scipy.special.expit((km[:, None] - self.mean_km[..., DEPTH]) / scale_km),
                end,
            )
            for km, end in ((room.up_km, 0), (room.down_km, 1))
        ]


def linearised_near(
    engine: Engine, events: Events, owner: Indices, steps: Floats, window_km2: Floats
) -> tuple[Proposal, Floats]:
    """A component for each of these steps from its owner's given point, and its log-probability.

    It is the linearised posterior there, times a Gaussian window of this covariance, which keeps
    it to where the linearisation holds. `steps` include the origin time's.
    """
    trials, room = events.select(owner)[0], take(Room.of(events), owner)
    point = engine.per_event(kernels.moved, trials.given, steps)
    quadratic = engine.expand(trials, engine.residuals(trials, point), point, refit=True)[1]
    misfit, descent, normal = (np.nan_to_num(np.asarray(part, float)) for part in quadratic[:3])
    in_time = normal[:, TIME, TIME, None]
    ratio = normal[:, :3, TIME] / np.where(
        trials.constraints.fix_time[:, None] | (in_time <= 0), np.inf, in_time
    )
    descent = (descent[:, :3] - ratio * descent[:, TIME, None]) * room.free
    information = normal[:, :3, :3] - ratio[..., None] * normal[:, None, TIME, :3]

    def among_free(matrix: Floats) -> Floats:
        return np.where(room.free[:, None] & room.free[..., None], matrix, np.eye(3))

    # Rounding must not leave the information indefinite.
    information += 1e3 * np.finfo(engine.options.dtype).eps * normal[:, :3, :3] * np.eye(3)
    covariance = np.linalg.inv(among_free(information + np.linalg.inv(among_free(window_km2))))
    shift_km = np.einsum("rij,rj->ri", covariance, descent)
    if engine.model.outline is not None:
        aside_km = steps_within_sides(engine, point, shift_km, covariance) - shift_km
        shift_km += aside_km
        pull = np.linalg.solve(covariance, aside_km[..., None])[..., 0]
        misfit = misfit + np.einsum("ri,ri->r", shift_km, pull)
    # A mean far beyond a bound would leave nothing within it, so the epicentre follows it back.
    down_km = steps[:, DEPTH] + shift_km[:, DEPTH]
    back_km = (np.clip(down_km, room.up_km, room.down_km) - down_km) * room.has_depth
    shift_km += covariance[:, DEPTH] * (back_km / covariance[:, DEPTH, DEPTH])[:, None]
    factor_km = np.linalg.cholesky(np.roll(covariance, 1, (1, 2)))

    least = (
        misfit - np.einsum("ri,ri->r", shift_km, descent) + back_km**2 / covariance[:, DEPTH, DEPTH]
    )
    log_mass = np.log(factor_km.diagonal(0, 1, 2)).sum(1) - np.maximum(least, 0) / 2
    return Proposal(np.ones(len(owner)), (steps[:, :3] + shift_km) * room.free, factor_km), log_mass
