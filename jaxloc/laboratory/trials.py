"""What every experiment needs: named solvers, and one event repeated for many starts."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.options import check_depth, check_epicentre
from jaxloc.catalogue.origins import STATUSES
from jaxloc.earth.geometry import Vector, coordinate_names
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats
from jaxloc.solvers import rules
from jaxloc.solvers.loop import Status
from jaxloc.solvers.rules import Solver

Solvers = Solver | str | Sequence[Solver | str] | Mapping[str, Solver | str]
"""Names or rules; in a mapping, the keys label them."""

USUAL_SOLVERS = ("gauss-newton", "lm", "newton")


def label_solvers(chosen: Solvers, max_iterations: int | None) -> dict[str, Solver]:
    """Each solver under a label of its own."""
    if not isinstance(chosen, Mapping):
        listed = [chosen] if isinstance(chosen, Solver | str) else chosen
        listed_rules = [rules.as_solver(solver) for solver in listed]
        names = [rules.solver_name(rule) for rule in listed_rules]
        chosen = {
            f"{name} {names[: k + 1].count(name)}" if names.count(name) > 1 else name: rule
            for k, (name, rule) in enumerate(zip(names, listed_rules, strict=True))
        }
    if not chosen:
        raise InputError("name at least one solver")
    return {str(label): rules.as_solver(rule, max_iterations) for label, rule in chosen.items()}


def status_names(codes: ArrayLike) -> NDArray[np.str_]:
    """The word for each `Status`."""
    return np.array(STATUSES[: len(Status)])[np.asarray(codes)]


def coordinate_columns(points: Hypocentre) -> dict[str, ArrayLike]:
    """Epicentre and depth under the names that tables give them."""
    names = coordinate_names(points.is_cartesian)
    return {**dict(zip(names, points.coordinates, strict=True)), "depth_km": points.depth_km}


def started_at(event: Event, starts: ArrayLike) -> Events:
    """The event once for each row of (latitude, longitude, depth_km), or of km in a flat frame.

    Held parameters keep their values, and the origin time is fitted at each start.
    """
    starts = _checked(event, starts)
    events = as_batch(event).select(np.zeros(len(starts), np.intp))[0]
    held, dtype = event.constraints, event.options.dtype
    given = events.given
    if not held.fix_epicentre:
        position = event.model.frame.position(starts[:, 0], starts[:, 1])
        given = given.replace(position=Vector(*(axis.astype(dtype) for axis in position)))
    if not held.fix_depth:
        given = given.replace(depth_km=starts[:, 2].astype(dtype))
    engine = Engine(event.model, event.options)
    return events.replace(given=engine.fit_time(events, events.within_bounds(given), order=1)[0])


def _checked(event: Event, given: ArrayLike) -> Floats:
    try:
        starts = np.array(given, np.float64)
    except (TypeError, ValueError):
        starts = np.empty(0)
    if starts.ndim != 2 or starts.shape[1] != 3 or not len(starts):
        raise InputError("a start is three numbers: two horizontal coordinates and a depth in km")
    for extreme in (starts.min(0), starts.max(0)):
        check_epicentre("start", extreme[:2].tolist(), event.model)
        check_depth("start", extreme[2], event.model)
    return starts
