"""TauP's own answer for each phase, found without this package's ray tracer."""

import numpy as np
from obspy.taup.helper_classes import Arrival
from obspy.taup.seismic_phase import SeismicPhase

from jaxloc.earth.spherical.build.recipes import RECIPES, Recipe
from jaxloc.earth.spherical.build.shells import ShellModel

_TOLERANCE_S_RAD = 0.02
"""Of the ray parameter. TauP's default is loose for PKPdf, whose slowness hardly changes."""
_REACH_DEG = {"conrad": 10.0, "moho": 10.0, "410": 25.0}
"""By the level at which a phase bottoms. TauP's name for it covers deeper rays too."""


class TauPSource:
    """The arrivals from one source depth."""

    def __init__(self, earth: ShellModel, depth_km: float) -> None:
        self.earth, self.depth_km = earth, depth_km
        self._model = earth.tau_model.depth_correct(depth_km)
        self._phases: dict[str, SeismicPhase] = {}

    def arrival(self, phase: str, distance_deg: float) -> Arrival | None:
        """The earliest arrival of a phase along its own arc."""
        recipe = RECIPES[phase]
        arrivals = [
            arrival
            for name in recipe.taup_names
            for arrival in self._taup_phase(name).calc_time(distance_deg, _TOLERANCE_S_RAD)
            if (arrival.purist_dist > np.pi + 1e-9) == recipe.takes_major_arc
            and self._belongs(arrival, recipe)
        ]
        return min(arrivals, key=lambda arrival: arrival.time, default=None)

    def span_deg(self, phase: str) -> tuple[float, float] | None:
        """Distances that enclose all of a phase's arrivals, or None if it has none."""
        recipe = RECIPES[phase]
        if recipe.is_direct and self.depth_km >= self.earth.level_km(recipe.bottom):
            return None
        distances = np.concatenate([self._taup_phase(name).dist for name in recipe.taup_names])
        if not len(distances):
            return None
        if recipe.part == "after caustic":
            distances = distances[np.argmin(distances) :]
        elif recipe.part == "before caustic":
            distances = distances[: np.argmin(distances) + 1]
        if recipe.takes_major_arc:
            distances = 2 * np.pi - distances
        reach_deg = _REACH_DEG.get(recipe.bottom, 180.0)
        return np.degrees(distances.min()), min(np.degrees(distances.max()), reach_deg)

    def _taup_phase(self, name: str) -> SeismicPhase:
        if name not in self._phases:
            self._phases[name] = SeismicPhase(name, self._model)
        return self._phases[name]

    def _belongs(self, arrival: Arrival, recipe: Recipe) -> bool:
        """TauP has one name for PKPab and PKPbc, and one for Pg, Pb, Pn and the deeper P."""
        if recipe.part.endswith("caustic"):
            after = arrival.ray_param_index >= np.argmin(arrival.phase.dist)
            return bool(after) == (recipe.part == "after caustic")
        if not recipe.is_direct or recipe.bottom == "core":
            return True
        top_km, bottom_km = self.earth.span_km(recipe)
        if arrival.name in ("p", "s"):
            return bool(top_km <= self.depth_km < bottom_km)
        layers = self.earth.layers[recipe.legs[0]]
        greatest = layers.slowness(top_km, beneath=True)
        return bool(layers.least_slowness(bottom_km) <= arrival.ray_param <= greatest)
