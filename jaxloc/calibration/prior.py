"""What a calibration may change, and by how much it expects to."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from jaxloc.calibration.smoothness import correlation_root
from jaxloc.earth.geometry import Numbers
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.earth.model import ForwardModel
from jaxloc.earth.surfaces import CorrectionSurfaces
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats

VP_VS_SHARE = 0.5
"""Vp/Vs varies less than either velocity: its relative sigma is this share of theirs."""
USUAL_LAYER_SMOOTHING_KM = 3.0
"""Thinner layers change together, for times say little of each alone."""
_GLOBAL_CORRECTION_S, _LOCAL_CORRECTION_S = 1.0, 0.2
"""What the whole crust beneath a station may add to a time, and what its top alone may."""


def usual_correction_s(model: ForwardModel) -> float:
    """The size to expect of a station's correction."""
    return _GLOBAL_CORRECTION_S if model.is_global else _LOCAL_CORRECTION_S


def default_prior(
    model: ForwardModel, velocity_sigma: float
) -> tuple[ForwardModel, Mapping[str, Numbers]]:
    """The model in the form to be fitted, and the sigmas of its trainable leaves.

    Layers are fitted as Vp and Vp/Vs, so that S follows P where there are few S picks.
    """
    if isinstance(model, CorrectionSurfaces):
        return model, {"height_s": usual_correction_s(model)}
    if not isinstance(model, LayeredModel):
        return model, {}
    vp_km_s, vs_km_s = np.asarray(model.velocities_km_s).T
    ratio = vp_km_s / vs_km_s
    model = LayeredModel(
        model.top_km,
        vp_km_s,
        vp_vs=ratio,
        frame=model.frame,
        elevation=model.elevation,
        upper_crust_pg=model.upper_crust_pg,
    )
    return model, {
        "vp_km_s": velocity_sigma * vp_km_s,
        "vp_vs": VP_VS_SHARE * velocity_sigma * ratio,
    }


def layer_correlation_root(model: LayeredModel, length_km: float | None) -> Floats:
    """By the distance between the layers' middles. The last is as thick as the one above it."""
    top_km = np.asarray(model.top_km)
    thickness_km = np.diff(top_km)
    middles_km = top_km + np.r_[thickness_km, thickness_km[-1:].sum()] / 2
    length_km = USUAL_LAYER_SMOOTHING_KM if length_km is None else length_km
    return correlation_root(middles_km, length_km)


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """Gaussians about the starting model's leaves, and about zero for the terms.

    The unknowns are one vector, with the terms last, whose prior is a standard normal.
    """

    model: ForwardModel
    leaves: tuple[int, ...]
    """Which of the model's leaves are trained."""
    sigmas: Floats
    root: Floats | None = None
    """The square root of the correlations within each trained leaf; None if there are none."""

    @classmethod
    def create(
        cls,
        model: ForwardModel,
        named: Mapping[str, Numbers],
        term_sigmas_s: Floats,
        root: Floats | None = None,
    ) -> "Prior":
        """From sigmas by the name of their leaf, such as `vp_km_s` or `base.vp_km_s`."""
        trainable = {
            jax.tree_util.keystr(path, simple=True, separator="."): (index, leaf)
            for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(model))
            if eqx.is_inexact_array(leaf)
        }
        if unknown := [name for name in named if name not in trainable]:
            raise InputError(
                f"the model has no array {unknown[0]!r} to fit; it has {', '.join(trainable)}"
            )
        parts = [_sigmas(name, sigma, trainable[name][1].shape) for name, sigma in named.items()]
        sigmas = np.concatenate([*parts, term_sigmas_s])
        if not sigmas.any():
            raise InputError("there is nothing to fit: every sigma of the prior is zero")
        return cls(model, tuple(trainable[name][0] for name in named), sigmas, root)

    def at(self, unknowns: Floats) -> tuple[ForwardModel, Floats]:
        """The model and the terms, in s, that a vector of unknowns stands for."""
        return self.changed(self.changes(unknowns))

    def changes(self, unknowns: Floats) -> Floats:
        """In the leaves' own units. This and its transpose take a trailing axis of trials."""
        return (self.sigmas * self._mixed(unknowns, 1).T).T

    def pulled_back(self, slopes: Floats) -> Floats:
        return self._mixed((self.sigmas * slopes.T).T, 1)

    def curvature(self, diagonal: Floats) -> Floats:
        """The diagonal that the unknowns have, if the changes have this one alone."""
        return self._mixed(self.sigmas**2 * diagonal, 2)

    def _mixed(self, values: Floats, power: int) -> Floats:
        if self.root is None:
            return values
        *leaves, terms = np.split(values, len(self.root) * np.arange(1, len(self.leaves) + 1))
        return np.concatenate([*(self.root**power @ leaf for leaf in leaves), terms])

    def changed(self, changes: Floats) -> tuple[ForwardModel, Floats]:
        leaves, structure = jax.tree.flatten(self.model)
        for index in self.leaves:
            change, changes = np.split(changes, [leaves[index].size])
            leaves[index] = np.asarray(
                np.asarray(leaves[index]) + change.reshape(leaves[index].shape)
            )
        return jax.tree.unflatten(structure, leaves), changes


def _sigmas(name: str, sigma: Numbers, shape: tuple[int, ...]) -> Floats:
    try:
        values = np.broadcast_to(np.asarray(sigma, np.float64), shape).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"the prior of {name} must be numbers that fit the shape {shape}"
        ) from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"the prior of {name} must be finite and not negative")
    return values
