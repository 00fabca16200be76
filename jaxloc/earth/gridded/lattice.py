"""Where the nodes of the travel-time grids lie.

They are evenly spaced where the model has detail: at least to one aperture beyond the network, and
further if there is room. From there to the model's edges the cells grow, so that padding of any
width costs few nodes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxloc import limits
from jaxloc.earth.geometry import AnyArray, array_module
from jaxloc.earth.gridded.model import GridModel
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Floats

USUAL_NODES = 400_000
"""The default spacing gives no more than this."""
_ROOM_IF_GIVEN = 5
"""With a given spacing, the even part widens until there are this many times the usual nodes."""
_WIDENING = 1.25
"""The factor by which the even part widens at each try."""
_GROWTH = 0.25
"""Far outside the even part, a cell is this share of its distance from there."""
_COARSE_CELL = 2.5
"""Outer cells of a model, if this many times as long as its usual one, hold no detail."""
_LEAST_CELLS = 48
"""By default, across the even part."""
_LEAST_NODES = 4
"""Along an axis: as many as a cubic takes."""
_LEAST_MARGIN_CELLS = 8
"""The even part reaches this many of the model's cells beyond even the smallest network."""
ROUNDING_STEPS = 1e-6
"""A length that exceeds a whole number of steps by less than this gets no further node."""
_SPACING_RANGE_KM = 1e-9, 1e4
"""From a laboratory's sample to the Earth, with room to spare."""
_COARSENING, _MOST_COARSENINGS = 1.05, 1000
"""A spacing that does not fit grows by this factor, so it ends within 5% of the finest."""

Spacing = float | Sequence[float]
"""In km: one for all axes, or the horizontal and the vertical."""


class Ruler(NamedTuple):
    """The nodes along one axis. Fields are numbers, or arrays in compiled code."""

    first_km: Any
    last_km: Any
    """The ends of the even part."""
    step_km: Any
    before: Any
    """How many nodes precede the even part."""
    count: Any

    @classmethod
    def of(cls, span: "_Span", step_km: float) -> "Ruler":
        anchor_km = span.detail_km[0]
        first = math.floor((span.even_km[0] - anchor_km) / step_km + ROUNDING_STEPS)
        last = math.ceil((span.even_km[1] - anchor_km) / step_km - ROUNDING_STEPS)
        last = max(last, first + _LEAST_NODES - 1)
        first_km, last_km = anchor_km + step_km * first, anchor_km + step_km * last
        before, after = (
            math.ceil(math.asinh(_GROWTH * max(km, 0) / step_km) / _GROWTH - ROUNDING_STEPS)
            for km in (first_km - span.whole_km[0], span.whole_km[1] - last_km)
        )
        return cls(first_km, last_km, step_km, before, before + last - first + 1 + after)

    def number(self, at_km: AnyArray) -> AnyArray:
        """A place's fractional node number, which has two continuous derivatives."""
        xp = array_module(at_km)
        even_km = xp.where(at_km < self.first_km, self.first_km, at_km)
        even_km = xp.where(at_km > self.last_km, self.last_km, even_km)
        beyond = (at_km - even_km) * (_GROWTH / self.step_km)
        # Unlike `arcsinh`, a logarithm vectorises on a CPU.
        side = xp.where(beyond < 0, -1, 1).astype(beyond.dtype)
        graded = side * xp.log(side * beyond + xp.sqrt(1 + beyond**2)) / _GROWTH
        return self.before + (even_km - self.first_km) / self.step_km + graded

    @property
    def nodes_km(self) -> Floats:
        number = np.arange(self.count) - self.before
        even = number.clip(0, round((self.last_km - self.first_km) / self.step_km))
        return self.first_km + self.step_km * (even + np.sinh(_GROWTH * (number - even)) / _GROWTH)


class Lattice(NamedTuple):
    """The nodes that every station's grid of times shares."""

    x: Ruler
    y: Ruler
    z: Ruler

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.x.count, self.y.count, self.z.count

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        steps = ", ".join(f"{ruler.step_km:.3g}" for ruler in self)
        return f"{' × '.join(map(str, self.shape))} nodes, {steps} km apart"


class _Span(NamedTuple):
    """What a model and a network ask of one axis."""

    whole_km: tuple[float, float]
    even_km: tuple[float, float]
    detail_km: tuple[float, float]
    """The model without its padding. It begins on a node of the lattice."""
    cell_km: float
    """The model's usual cell."""

    def widened(self) -> "_Span":
        (low_km, high_km), (first_km, last_km) = self.even_km, self.detail_km
        more_km = (_WIDENING - 1) / 2 * max(high_km - low_km, self.cell_km)
        first_km = max(min(low_km, first_km), self.whole_km[0])
        return self._replace(
            even_km=(max(low_km - more_km, first_km), min(high_km + more_km, last_km))
        )


def plan_lattice(
    model: GridModel,
    places_km: Floats,
    spacing_km: Spacing | None = None,
    n_grids: int = 1,
    usual_nodes: int = USUAL_NODES,
) -> Lattice:
    """For a network at `places_km`, which are rows of the model's x and y and of depth.

    Raises `InputError` if `n_grids` of the given spacing are beyond the limits.
    """
    spans = _spans(model, places_km)
    most = min(limits.TIME_GRID_NODES.most, limits.TIME_GRID_VALUES.most // max(n_grids, 1))
    if spacing_km is None:
        most = min(most, usual_nodes)
        return _widest(spans, _default(spans, most), most)
    across_km, down_km = spacings_km("grid_spacing_km", spacing_km)

    def lattice(times: float) -> Lattice:
        steps_km = times * across_km, times * across_km, times * down_km
        return Lattice(*map(Ruler.of, spans, steps_km))

    if (wanted := lattice(1)).size > most:
        fitting = fitting_spacing((across_km, down_km), lambda times: lattice(times).size <= most)
        raise InputError(
            f"{n_grids:,} travel-time grids of {wanted.size:,} nodes are beyond the limits of "
            f"{limits.TIME_GRID_NODES.most:,} nodes in one and {limits.TIME_GRID_VALUES.most:,} "
            f"in all; a grid spacing of {fitting} km would fit"
        )
    return _widest(spans, wanted, min(most, _ROOM_IF_GIVEN * usual_nodes))


def _widest(spans: list[_Span], lattice: Lattice, most: int) -> Lattice:
    """With the same steps."""
    while (wider := [span.widened() for span in spans]) != spans:
        spans, trial = wider, Lattice(*map(Ruler.of, wider, (r.step_km for r in lattice)))
        if trial.size > most:
            break
        lattice = trial
    return lattice


def spacings_km(name: str, value: object) -> tuple[float, float]:
    """The horizontal and the vertical spacing, from an argument of one number or two."""
    numbers = np.ravel(value) if isinstance(value, Sequence | np.ndarray) else np.array([value])
    is_numbers = numbers.dtype.kind in "iuf" and 1 <= len(numbers) <= 2
    least_km, most_km = _SPACING_RANGE_KM
    if not (is_numbers and ((numbers > least_km) & (numbers < most_km)).all()):
        raise InputError(f"{name} must be a positive length in km, or two, not {value!r}")
    return float(numbers[0]), float(numbers[-1])


def usual_cell_km(nodes_km: Floats) -> float:
    """The median of an axis's cells, which is one of them."""
    return float(np.quantile(np.diff(nodes_km), 0.5, method="higher"))


def _spans(model: GridModel, places_km: Floats) -> list[_Span]:
    aperture_km, spans = np.ptp(places_km, axis=0).max(), []
    for axis, nodes_km in enumerate((model.x_km, model.y_km, model.depth_km)):
        lengths_km, cell_km = np.diff(nodes_km), usual_cell_km(nodes_km)
        fine = np.flatnonzero(lengths_km <= _COARSE_CELL * cell_km)
        detail_km = nodes_km[[fine[0], fine[-1] + 1]]
        margin_km, seen_km = max(aperture_km, _LEAST_MARGIN_CELLS * cell_km), places_km[:, axis]
        low_km, high_km = np.clip(
            [seen_km.min() - margin_km, seen_km.max() + margin_km], *detail_km
        )
        whole_km = nodes_km[0], nodes_km[-1]
        if axis == 2:  # The grids begin at the highest ground, however high the model reaches.
            low_km = min(low_km, seen_km.min())
            whole_km = low_km, nodes_km[-1]
        spans.append(_Span(whole_km, (low_km, high_km), tuple(detail_km), cell_km))
    return spans


def _default(spans: list[_Span], most: int) -> Lattice:
    """Two steps to a cell of the model or more, as far as fits; and finer in depth."""
    width_km = max(span.even_km[1] - span.even_km[0] for span in spans)
    finest_km = min(spans[0].cell_km / 2, spans[1].cell_km / 2, spans[2].cell_km)
    finest_km = min(finest_km, width_km / _LEAST_CELLS or finest_km)

    def lattice(times: float) -> Lattice:
        wanted_km = times * finest_km * np.array([1, 1, 0.5])
        return Lattice(*map(_dividing, spans, wanted_km))

    return lattice(_least_factor(lambda times: lattice(times).size <= most))


def _dividing(span: _Span, step_km: float) -> Ruler:
    """A step that divides the model's cell puts the velocity's kinks on nodes."""
    parts = round(span.cell_km / step_km)
    return Ruler.of(span, float(span.cell_km / parts if parts else step_km))


def fitting_spacing(spacing_km: tuple[float, float], fits: Callable[[float], bool]) -> str:
    """The least multiple of a spacing whose factor `fits`, as a user would write it."""
    times = _least_factor(fits)
    return ",".join(dict.fromkeys(f"{_rounded_up(times * km):g}" for km in spacing_km))


def _least_factor(fits: Callable[[float], bool]) -> float:
    for power in range(_MOST_COARSENINGS):
        if fits(times := _COARSENING**power):
            return times
    raise InputError("there are too many stations for travel-time grids of any spacing")


def _rounded_up(km: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(km)) - 1)
    return round(math.ceil(km / unit) * unit, 12)
