"""The distinct minima of one located event."""

import numpy as np
import pandas as pd

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.event import Event, as_batch
from jaxloc.catalogue.search import explore
from jaxloc.earth.geometry import coordinate_names
from jaxloc.numerics.trees import take
from jaxloc.uncertainty.grids import steps_between


def find_minima(event: Event) -> pd.DataFrame:
    """Search from many starts, and list up to six distinct minima, best first.

    All are measured with the picks and sigmas of the event's solution. `distance_km` is from that
    solution's epicentre, and `as_good` says whether a minimum lies within the confidence limit of
    the best one's misfit.

    >>> find_minima(result.event("007"))
    """
    minima = take(explore(Engine(event.model, event.options), as_batch(event)), 0)
    minima = take(minima, minima.found)
    points, fit = minima.hypocentre, event.solution.fit
    margin = event.options.interval.scale(fit, fit.dimensions) ** 2
    return pd.DataFrame(
        {
            "time": event.time_of(points.time_s),
            **dict(zip(coordinate_names(points.is_cartesian), points.coordinates, strict=True)),
            "depth_km": points.depth_km,
            "misfit": minima.misfit,
            "distance_km": np.hypot(*steps_between(event.hypocentre, points).T[:2]),
            "as_good": minima.misfit <= minima.misfit[:1] + margin,
            "converged": minima.converged,
        }
    )
