"""What the whole list of stations shows of the ground, beyond an event's own stations."""

from typing import NamedTuple

import numpy as np

from jaxloc.catalogue.events import Events
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.geometry import Frame, Vector
from jaxloc.location.starts import chord_km, mean_position
from jaxloc.numerics.trees import Floats, take


class Ground(NamedTuple):
    """The listed stations' places, and the depth of the ground at each."""

    position: Vector
    depth_km: Floats

    @classmethod
    def of(cls, catalogue: Catalogue, position: Vector) -> "Ground":
        """Empty where the ground does not bound the depth."""
        stations, model = catalogue.stations, catalogue.model
        is_bound = catalogue.options.min_depth_km is None and not model.ends_at_sea_level
        return take(cls(position, -stations.ground_m / 1000), slice(None if is_bound else 0))

    def highest_km(self, frame: Frame, events: Events) -> Floats:
        """The least depth of the ground inside each event's network; infinite if unknown."""
        highest_km, by_event = np.full(len(events), np.inf), events.by_event
        receiver, used = events.observations.receiver, np.any(events.sigmas < np.inf, 1)
        middle = mean_position(frame, receiver, used, by_event)
        radius_km = by_event.max(used * chord_km(frame, take(middle, by_event.owner), receiver))
        for event in range(len(events) if len(self.depth_km) else 0):
            is_inside = chord_km(frame, take(middle, event), self.position) <= radius_km[event]
            highest_km[event] = self.depth_km[is_inside].min(initial=np.inf)
        return highest_km
