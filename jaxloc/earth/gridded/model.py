"""P and S velocities at the nodes of a rectilinear grid."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxloc import limits
from jaxloc.earth.geometry import (
    MEAN_RADIUS_KM,
    AnyArray,
    Cartesian,
    Frame,
    Numbers,
    array_module,
    coordinate_names,
)
from jaxloc.earth.gridded.outline import Outline
from jaxloc.earth.gridded.projections import Degrees, Projection
from jaxloc.earth.layered.model import (
    DEFAULT_VP_VS,
    FASTEST_KM_S,
    SLOWEST_KM_S,
    LayeredModel,
    as_numbers,
    layer_fault,
)
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.phases import first_arrival_index
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats, Indices, Mask, is_traced

NODE_DECIMALS = 9
"""Coordinates in a table that agree to this many are one node's."""
_INTERFACE_SHARE = 1e-3
"""The thickness that an interface is given, as a share of the thinnest layer's."""


class UnsolvedModel(ForwardModel):
    """A 3-D model that has no times until it is given its stations."""

    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        """Raises `InputError`: times are solved for whole grids, and not for single rays."""
        raise InputError(
            "a 3-D model has times only to given stations: use `locate`, or pass "
            "`travel_time_grids(model, stations)` in place of the model"
        )

    def phase_index(self, name: str) -> int:
        """Every name of a first arrival in the crust or the mantle is taken for P or S."""
        return first_arrival_index(name)

    @property
    def frame(self) -> Frame:
        assert self.outline is not None
        return self.outline.frame


class GridModel(UnsolvedModel):
    """Velocities that are trilinear between nodes, and above the top nodes are the top nodes'.

    `locate` and its kin take it as it is. The pure functions take its `travel_time_grids`.

    >>> import numpy as np
    >>> vp_km_s = np.broadcast_to([4.0, 7.0], (2, 2, 2))
    >>> model = jaxloc.GridModel([-50, 50], [-50, 50], [0, 30], vp_km_s)
    >>> model.velocities_at(0, 0, 10).round(2).tolist()
    [5.0, 2.89]

    Args:
        x_km: The nodes along the first axis, increasing but not necessarily evenly.
        y_km: Likewise along the second.
        depth_km: Likewise below sea level.
        vp_km_s: (x, y, depth).
        vs_km_s: Likewise. Without it, S follows P through `vp_vs`.
        vp_vs: One ratio.
        projection: A `MapProjection`. Without one, x and y are km east and north in a Cartesian
            frame. For nodes at latitudes and longitudes, use `GridModel.geographic`.
        elevation: If false, every sensor is at sea level.

    Times are differentiable with respect to the velocities and the ratio, which are its leaves.
    """

    vp_km_s: Float[AnyArray, "x y depth"]
    vs_km_s: Float[AnyArray, "x y depth"] | None
    vp_vs: Float[AnyArray, ""] | None
    """None when `vs_km_s` is given, and the other way round."""
    projection: Projection | None = eqx.field(static=True)
    elevation: bool = eqx.field(static=True)
    _nodes_km: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        x_km: Numbers,
        y_km: Numbers,
        depth_km: Numbers,
        vp_km_s: Numbers,
        vs_km_s: Numbers | None = None,
        *,
        vp_vs: ArrayLike = DEFAULT_VP_VS,
        projection: Projection | None = None,
        elevation: bool = True,
    ) -> None:
        named = {"x_km": x_km, "y_km": y_km, "depth_km": depth_km}
        self._nodes_km = tuple(tuple(_axis(km, name).tolist()) for name, km in named.items())
        limits.check(limits.MODEL_NODES, math.prod(self.shape))
        self.vp_km_s = as_numbers(vp_km_s, "vp_km_s")
        self.vs_km_s = None if vs_km_s is None else as_numbers(vs_km_s, "vs_km_s")
        self.vp_vs = as_numbers(vp_vs, "vp_vs") if vs_km_s is None else None
        self.projection, self.elevation = projection, bool(elevation)
        self._check()

    @classmethod
    def geographic(
        cls,
        latitude: Numbers,
        longitude: Numbers,
        depth_km: Numbers,
        vp_km_s: Numbers,
        vs_km_s: Numbers | None = None,
        **options: Any,
    ) -> "GridModel":
        """From increasing latitudes and longitudes, and velocities of (latitude, longitude, depth).

        The model's x is then the longitude and its y the latitude. Options are the constructor's.
        """
        projection, x_km, y_km = _axes_of_degrees(latitude, longitude)
        shape = len(y_km), len(x_km), np.asarray(depth_km).size

        def swapped(km_s: Numbers, name: str) -> AnyArray:
            values = as_numbers(km_s, name)
            _check_shape(values, name, shape)
            return values.swapaxes(0, 1)

        vs_km_s = None if vs_km_s is None else swapped(vs_km_s, "vs_km_s")
        vp_km_s = swapped(vp_km_s, "vp_km_s")
        return cls(x_km, y_km, depth_km, vp_km_s, vs_km_s, projection=projection, **options)

    @classmethod
    def from_layers(
        cls, layers: LayeredModel, first: Numbers, second: Numbers, floor_km: float
    ) -> "GridModel":
        """The same layers down to a floor, with a node just above and one on each interface.

        `first` and `second` are the nodes' latitudes and longitudes, or their km east and north.
        """
        top_km = np.asarray(layers.top_km)
        if not top_km[0] < floor_km < np.inf:
            raise InputError(f"the floor, {floor_km:g} km, must lie below {top_km[0]:g} km")
        top_km = top_km[top_km < floor_km]
        thin_km = _INTERFACE_SHARE * np.diff(np.r_[top_km, floor_km]).min()
        depth_km = np.c_[top_km, np.r_[top_km[1:] - thin_km, floor_km]].ravel()
        profile = layers.velocities_km_s[: len(top_km)].repeat(2, 0)
        shape = np.asarray(first).size, np.asarray(second).size, len(depth_km)
        vp_km_s, vs_km_s = (array_module(km_s).broadcast_to(km_s, shape) for km_s in profile.T)
        make = cls if isinstance(layers.frame, Cartesian) else cls.geographic
        return make(first, second, depth_km, vp_km_s, vs_km_s, elevation=layers.elevation)

    @property
    def x_km(self) -> Floats:
        """The nodes along the first axis."""
        return np.array(self._nodes_km[0])

    @property
    def y_km(self) -> Floats:
        """The nodes along the second axis."""
        return np.array(self._nodes_km[1])

    @property
    def depth_km(self) -> Floats:
        """The nodes' depths."""
        return np.array(self._nodes_km[2])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(map(len, self._nodes_km))

    @property
    def velocities_km_s(self) -> Float[AnyArray, "x y depth 2"]:
        """P and S velocity at each node, whether S was given or follows from the ratio."""
        vs_km_s = self.vs_km_s if self.vp_vs is None else self.vp_km_s / self.vp_vs
        return array_module(self.vp_km_s, vs_km_s).stack([self.vp_km_s, vs_km_s], axis=-1)

    def velocities_at(
        self, first: ArrayLike, second: ArrayLike, depth_km: ArrayLike
    ) -> Float[AnyArray, "... 2"]:
        """P and S velocity at points, given in the two coordinates of the model's frame.

        Beyond an edge, they are the edge's.
        """
        places_km = self.outline.coordinates_km(self.frame.position(first, second))
        node, share = self._corners(*places_km, depth_km)
        found: AnyArray = (self.velocities_km_s.reshape(-1, 2)[node] * share[..., None]).sum(-2)
        return found

    def resampled(
        self, x_km: Numbers, y_km: Numbers, depth_km: Numbers, projection: Projection | None = None
    ) -> "GridModel":
        """The velocities at other nodes, which are on this model's own projection unless given."""
        projection = projection or self.projection
        first, second = np.meshgrid(np.asarray(x_km), np.asarray(y_km), indexing="ij")
        if projection is not None:
            first, second = projection.geographic(first, second)
        km_s = np.stack(
            [self.velocities_at(first, second, km) for km in np.asarray(depth_km).flat], 2
        )
        vp_km_s, vs_km_s = np.moveaxis(km_s, -1, 0)
        return GridModel(
            x_km, y_km, depth_km, vp_km_s, vs_km_s, projection=projection, elevation=self.elevation
        )

    @property
    def outline(self) -> Outline:
        """The model's sides."""
        low_km, high_km = zip(*((km[0], km[-1]) for km in self._nodes_km[:2]), strict=True)
        return Outline.of(self.projection, low_km, high_km)

    @property
    def max_depth_km(self) -> float:
        return self._nodes_km[2][-1]

    @property
    def ends_at_sea_level(self) -> bool:
        return not self.elevation

    def _corners(self, *places_km: ArrayLike) -> tuple[Indices, Floats]:
        """(..., 8): the nodes about points in x, y and depth, and their shares of the velocity."""
        (i, u), (j, v), (k, w) = (
            cells(np.array(nodes_km), np.asarray(at_km)[..., None])
            for nodes_km, at_km in zip(self._nodes_km, places_km, strict=True)
        )
        a, b, c = np.indices((2, 2, 2)).reshape(3, -1)
        share = np.where(a, u, 1 - u) * np.where(b, v, 1 - v) * np.where(c, w, 1 - w)
        return ((i + a) * self.shape[1] + j + b) * self.shape[2] + k + c, share

    def _columns(self) -> dict[str, Floats]:
        """Those of its table of nodes, which a model on a map projection does not have."""
        first, second, depth_km = np.meshgrid(*self._nodes_km, indexing="ij")
        if self.projection is not None:
            assert isinstance(self.projection, Degrees)
            first, second = np.round(self.projection.geographic(first, second), NODE_DECIMALS)
        names = *coordinate_names(self.projection is None), "depth_km", "vp_km_s", "vs_km_s"
        columns = first, second, depth_km, *np.moveaxis(np.asarray(self.velocities_km_s), -1, 0)
        return {name: values.ravel() for name, values in zip(names, columns, strict=True)}

    def _check(self) -> None:
        _check_shape(self.vp_km_s, "vp_km_s", self.shape)
        _check_shape(self.vs_km_s, "vs_km_s", self.shape)
        _check_shape(self.vp_vs, "vp_vs", ())
        if np.abs(self.depth_km).max() >= MEAN_RADIUS_KM:
            raise InputError(f"the depths reach {self.depth_km[-1]:g}, which is not a depth in km")
        self.outline  # noqa: B018
        if is_traced(self):
            return
        check_vp_vs(self.vp_vs)
        vp_km_s, vs_km_s = np.moveaxis(np.asarray(self.velocities_km_s), -1, 0)
        if len(bad := np.argwhere(is_unphysical(vp_km_s, vs_km_s))):
            node = tuple(bad[0].tolist())
            raise InputError(f"node {node}: {velocity_fault(vp_km_s[node], vs_km_s[node])}")


def check_vp_vs(vp_vs: AnyArray | float | None) -> None:
    if vp_vs is not None and not 1 < vp_vs < np.inf:
        raise InputError(f"the Vp/Vs ratio must be a number above 1, not {vp_vs}")


def is_unphysical(vp_km_s: Floats, vs_km_s: Floats) -> Mask:
    return ~((vs_km_s >= SLOWEST_KM_S) & (vs_km_s < vp_km_s) & (vp_km_s <= FASTEST_KM_S))


def velocity_fault(vp_km_s: float, vs_km_s: float) -> str:
    """Why these are unphysical."""
    if vs_km_s == 0 and vp_km_s > 0:
        return "the S velocity is 0; give air and water the velocities of the ground beneath"
    return layer_fault(0, vp_km_s, vs_km_s, -1)


def cells(nodes_km: Floats, at_km: np.ndarray) -> tuple[Indices, Floats]:
    """The node before each place, and the share of the way from there to the next."""
    index = np.clip(np.searchsorted(nodes_km, at_km, "right") - 1, 0, len(nodes_km) - 2)
    return index, np.clip((at_km - nodes_km[index]) / np.diff(nodes_km)[index], 0, 1)


def _axes_of_degrees(latitude: Numbers, longitude: Numbers) -> tuple[Degrees, Floats, Floats]:
    latitude, longitude = _axis(latitude, "latitude"), _axis(longitude, "longitude")
    if np.abs(latitude).max() >= 90 or np.ptp(longitude) >= 180:
        raise InputError("the model is too wide to be taken as flat; cut it down to the network")
    projection = Degrees(float(latitude[[0, -1]].mean()), float(longitude[[0, -1]].mean()))
    return projection, *projection.axes_km(latitude, longitude)


def _axis(values: Numbers, name: str) -> Floats:
    nodes = as_numbers(values, name)
    if nodes.ndim != 1 or len(nodes) < 2 or not np.isfinite(nodes).all():
        raise InputError(f"{name} must list at least two nodes, as finite numbers")
    if not (np.diff(nodes) > 0).all():
        raise InputError(f"{name} must increase from node to node")
    return nodes


def _check_shape(values: AnyArray | None, name: str, shape: tuple[int, ...]) -> None:
    if values is not None and values.shape != shape:
        raise InputError(f"{name} has the shape {values.shape}, where {shape} is needed")
