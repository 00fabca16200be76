"""Kinks in the misfit: where a source crosses an interface, or one branch overtakes another.

Near a kink the misfit is the greater of two smooth expansions, one for each side. A step that
crosses it has met both, so the next can go to the least of that maximum, where damping alone would
zigzag towards it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxloc.numerics import linalg
from jaxloc.numerics.linalg import Column, select
from jaxloc.solvers.problem import Quadratic, Scalar

_DOUBT = 0.05
"""The share of its second-order term by which an expansion may be out after a step."""
_DOUBT_AFTER_A_MISS = 3.0
"""A kink that a step should have crossed, and did not, is sought this many times further on."""


class Kink(NamedTuple):
    """The far side's expansion less this side's, to first order. All zeros if none is known."""

    excess: Scalar
    """Of the misfit: negative, until the kink is reached."""
    jump: Column
    """Of the descent, which lies across the kink."""
    doubt: Scalar
    """In `excess`. Steps aim this far beyond the kink, and so measure it afresh from close by."""
    share: Scalar
    """The far side's weight in the pending step: 0 if that stops short of the kink."""

    @property
    def across(self) -> Column:
        """A normal of the kink that holds the solve back, or zeros."""
        return jnp.where(self.share > 0, self.jump, 0)

    def after(
        self,
        step: Column,
        old: Quadratic,
        new: Quadratic,
        *,
        taken: Bool[Array, ""],
        suspected: Bool[Array, ""],
    ) -> "Kink":
        """What is known once a step has been tried. It may be `suspected` to have met a kink."""
        here, beyond = select(taken, (new, old), (old, new))
        way = jnp.where(taken, step, -step)
        pull = linalg.apply(beyond.curvature, way)
        excess = beyond.misfit - (way * (2 * beyond.descent - pull)).sum() - here.misfit
        jump, doubt = beyond.descent - pull - here.descent, _DOUBT * jnp.abs((way * pull).sum())
        # Whatever the expansions say, the kink lies between the step's ends.
        rise = 2 * (jump * way).sum()
        least_doubt = jnp.where(excess > 0, _DOUBT * rise, 0)
        measured = Kink(jnp.minimum(excess, 0), jump, jnp.maximum(doubt, least_doubt), self.share)

        missed = self.share > 0
        carried = self._replace(
            excess=jnp.where(missed, 0, self.excess - 2 * (self.jump * step).sum()),
            doubt=doubt + self.doubt * jnp.where(missed, _DOUBT_AFTER_A_MISS, 1),
        )
        crossed = -2 * (jump * self.jump).sum() > (self.jump**2).sum()
        is_fresh = suspected | crossed | ~taken
        is_known = (suspected | self.jump.any()) & ((rise > 0) | ~is_fresh)
        return Kink(*(jnp.where(is_known, part, 0) for part in select(is_fresh, measured, carried)))

    def step(
        self, rule: Callable[[Column], Column], descent: Column, forced: Column
    ) -> tuple[Column, Scalar]:
        """What is to follow a `forced` step, and its `share`. `rule` turns a descent to a step."""
        plain, turn = jax.vmap(rule)(jnp.stack([descent, self.jump]))
        overshoot = (self.excess - self.doubt) / 2 - (self.jump * (forced + plain)).sum()
        rate = (self.jump * turn).sum()
        share = jnp.clip(overshoot / jnp.where(rate > 0, rate, jnp.inf), 0, 1)
        return plain + jnp.where(share > 0, share * turn, 0), share
