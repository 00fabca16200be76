"""Half-spaces and flat layered models, with direct and head waves."""

import copy
import functools
from typing import Any, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxloc.earth.geometry import MEAN_RADIUS_KM, AnyArray, Frame, Geographic, Numbers, array_module
from jaxloc.earth.layered.fans import TABULATED_SIZES, RayFans, TabulatedLayers
from jaxloc.earth.layered.rays import ITERATIONS_TO_CONVERGE, trace
from jaxloc.earth.layered.stack import Arrival, FlatModel, LayerStack, Query
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.numerics.trees import is_traced, read_only

DEFAULT_VP_VS = 1.73
"""That of a Poisson solid."""
MAX_LAYERS = 200

SLOWEST_KM_S, FASTEST_KM_S = 0.01, 20.0
"""Beyond any soil or rock, so that other units are noticed."""
_ROUGH_ITERATIONS = 2
"""Enough to rank starts, since a time is stationary in its ray."""
_OUT_OF_REACH_KM = 1e15
"""Where the layers that pad a table begin."""
_TRUE_DISTANCE = Geographic(true_distance=True)


class _Options(TypedDict, total=False):
    vp_vs: Numbers
    frame: Frame
    elevation: bool
    upper_crust_pg: bool


class LayeredModel(FlatModel):
    """Flat layers of constant velocity. The first extends upward and the last downward for ever.

    Args:
        top_km: Depth of each layer's top below sea level, increasing.
        vp_km_s: P velocity of each layer.
        vs_km_s: S velocity of each layer. Without it, S follows P through `vp_vs`.
        vp_vs: One ratio, or one for each layer.
        frame: `Cartesian()` for coordinates in km east and north.
        elevation: If false, every sensor is at sea level.
        upper_crust_pg: If true, Pg and Sg keep to the upper crust, and so differ from Pb and Sb.

    Times are differentiable with respect to all four arrays.
    """

    top_km: Float[Array, " layer"]
    vp_km_s: Float[Array, " layer"]
    vs_km_s: Float[Array, " layer"] | None
    vp_vs: Float[Array, "..."] | None
    """None when `vs_km_s` is given, and the other way round."""
    upper_crust_pg: bool = eqx.field(static=True)
    _iterations: int = eqx.field(static=True)

    def __init__(
        self,
        top_km: Numbers,
        vp_km_s: Numbers,
        vs_km_s: Numbers | None = None,
        *,
        vp_vs: Numbers = DEFAULT_VP_VS,
        frame: Frame = _TRUE_DISTANCE,
        elevation: bool = True,
        upper_crust_pg: bool = False,
    ) -> None:
        self.top_km = as_numbers(top_km, "top_km")
        self.vp_km_s = as_numbers(vp_km_s, "vp_km_s")
        self.vs_km_s = None if vs_km_s is None else as_numbers(vs_km_s, "vs_km_s")
        self.vp_vs = as_numbers(vp_vs, "vp_vs") if vs_km_s is None else None
        self.elevation = elevation
        self.upper_crust_pg = bool(upper_crust_pg)
        self._frame = frame
        self._iterations = ITERATIONS_TO_CONVERGE
        self._check_shapes()
        self._check_values()

    @classmethod
    def half_space(
        cls, vp_km_s: ArrayLike, vs_km_s: ArrayLike | None = None, **options: Unpack[_Options]
    ) -> "LayeredModel":
        """One velocity everywhere. The options are those of `LayeredModel`."""
        return cls([0.0], [vp_km_s], None if vs_km_s is None else [vs_km_s], **options)

    @property
    def velocities_km_s(self) -> Float[AnyArray, "layer 2"]:
        """P and S velocity of each layer, whether S was given or follows from the ratio."""
        vs_km_s = self.vs_km_s if self.vp_vs is None else self.vp_km_s / self.vp_vs
        return array_module(self.vp_km_s, vs_km_s).stack([self.vp_km_s, vs_km_s], axis=-1)

    @property
    def discontinuities_km(self) -> tuple[float, ...]:
        jumps = np.diff(np.asarray(self.velocities_km_s), axis=0).any(axis=1)
        return tuple(np.asarray(self.top_km)[1:][jumps].tolist())

    def rough(self) -> "LayeredModel":
        rough = copy.copy(self)
        object.__setattr__(rough, "_iterations", _ROUGH_ITERATIONS)
        return rough

    def tabulated(self) -> ForwardModel:
        """A much faster model for catalogues, which interpolates between rays traced beforehand.

        It holds for every distance, depth and elevation, but has no derivatives with respect to
        the layers and cannot be made under `jit`. A half-space, which needs no table, a model
        of more than 64 layers and a subclass are returned as they are.
        """
        is_subclass = type(self) is not LayeredModel  # A table would ignore what it overrides.
        if is_subclass or not 1 < len(self.top_km) <= TABULATED_SIZES[-1]:
            return self
        host = jax.tree.map(np.asarray, self)
        layers = np.column_stack([host.top_km, host.velocities_km_s]).astype(np.float64)
        tables = _tables(layers.tobytes(), self.upper_crust_pg)
        return TabulatedLayers(self.frame, self.elevation, *tables)

    def _stack(self) -> LayerStack:
        return LayerStack.of(self.top_km, self.velocities_km_s, self.upper_crust_pg)

    @jax.jit  # Traced once, however many derivatives a solver takes.
    def _arrival(self, query: Query) -> Arrival:
        if len(self.top_km) == 1:
            p_km_s, s_km_s = jnp.asarray(self.velocities_km_s[0], query.distance_km.dtype)
            return Arrival(
                query.straight_km / jnp.where(query.shear, s_km_s, p_km_s), jnp.asarray(True)
            )
        return self._stack().arrival(query, lambda path, _: trace(path, self._iterations))

    def _check_shapes(self) -> None:
        shape = self.top_km.shape
        if len(shape) != 1 or not 1 <= shape[0] <= MAX_LAYERS:
            raise InputError(f"top_km must list 1 to {MAX_LAYERS} layers; its shape is {shape}")
        for name in ("vp_km_s", "vs_km_s", "vp_vs"):
            values = getattr(self, name)
            if values is None or values.shape == shape or (name, values.shape) == ("vp_vs", ()):
                continue
            raise InputError(f"{name} has the shape {values.shape}, but top_km has {shape}")

    def _check_values(self) -> None:
        if is_traced(self):
            return
        if self.vp_vs is not None and not np.all((self.vp_vs > 1) & np.isfinite(self.vp_vs)):
            raise InputError(f"the Vp/Vs ratio must be a number above 1, not {self.vp_vs}")
        above_km = -np.inf
        for index, (top_km, (vp, vs)) in enumerate(
            zip(self.top_km, self.velocities_km_s, strict=True)
        ):
            if fault := layer_fault(top_km, vp, vs, above_km):
                raise InputError(f"layer {index + 1}: {fault}")
            above_km = top_km


@functools.lru_cache(maxsize=4)
def _tables(layers: bytes, upper_crust_pg: bool) -> tuple[LayerStack, RayFans]:
    """Keyed by content, so that reading a model again does not trace its rays again."""
    rows = np.frombuffer(layers).reshape(-1, 3)
    size = next(size for size in TABULATED_SIZES if size >= len(rows))
    # These stay in NumPy, which mypy does not count as an `AnyArray`.
    padded: Any = np.pad(rows, [(0, size - len(rows)), (0, 0)], "edge")
    padded[len(rows) :, 0] = _OUT_OF_REACH_KM * np.arange(1, size - len(rows) + 1)
    stack = LayerStack.of(padded[:, 0], padded[:, 1:], upper_crust_pg)
    return read_only((stack, RayFans.through(stack, len(rows))))


def layer_fault(top_km: float, vp_km_s: float, vs_km_s: float | None, above_km: float) -> str:
    """What is wrong with a layer beneath one whose top is at `above_km`; empty if nothing is."""
    if not abs(top_km) < MEAN_RADIUS_KM:
        return f"the top, {top_km:g}, is not a depth in km"
    if top_km <= above_km:
        return f"tops must increase downward, but {top_km:g} km follows {above_km:g} km"
    if vs_km_s == 0:
        return "the S velocity is 0; leave out water, since sensors beneath it keep their depth"
    for wave, velocity in (("P", vp_km_s), ("S", vs_km_s)):
        if velocity is not None and not SLOWEST_KM_S <= velocity <= FASTEST_KM_S:
            limits = f"{SLOWEST_KM_S:g} and {FASTEST_KM_S:g} km/s"
            return f"the {wave} velocity, {velocity:g}, is not between {limits}"
    if vs_km_s is not None and vs_km_s >= vp_km_s:
        return f"the S velocity, {vs_km_s:g} km/s, is not below the P velocity, {vp_km_s:g} km/s"
    return ""


def as_numbers(values: object, name: str) -> Any:
    """Host values stay in NumPy, which keeps float64 whatever JAX's setting is at the time."""
    if is_traced(values):
        return jnp.asarray(values) * 1.0
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
