"""A TauP model as the table builder sees it: levels, shells, and the rays of each branch."""

import functools
import itertools

import numpy as np
from obspy.taup.tau_model import TauModel

from jaxloc.earth.geometry import KM_PER_DEG, MEAN_RADIUS_KM, USUAL_MOHO_KM
from jaxloc.earth.spherical.build.recipes import DIFFRACTION_DEG, Level, Recipe
from jaxloc.earth.spherical.build.tracing import Rays, SlownessLayers, earliest_times_s

Shell = tuple[float, float]
"""The depths (km) between which the rays of one branch turn."""

_HEAD_WAVE_DEG = 20.0
_LEAST_FOLD_KM = 30.0
"""A triplication narrower than this is no kink worth a branch of its own."""
_CONRAD_SHARE, _CONRAD_WITHIN_SHARE, _410_WITHIN_KM = 0.6, 0.3, 50.0
"""Where a discontinuity counts as the Conrad, in depths of the Moho, and as the 410."""
_RISING_RAYS, _SHALLOW_RAYS, _DEEP_RAYS, _DEEP_KM = 120, 60, 400, 1000
"""The sizes of fans. A shell that reaches beneath that depth spans tens of degrees."""


class ShellModel:
    """Traces the branches of a model of TauP's."""

    def __init__(self, tau_model: TauModel) -> None:
        self.tau_model = tau_model
        slownesses, radius_km = tau_model.s_mod, tau_model.radius_of_planet
        p, s, inner_km = slownesses.p_layers, slownesses.s_layers, tau_model.iocb_depth
        # TauP's S is already P in the fluid core. SKIKP needs it to stay so in the solid one.
        s = np.concatenate([s[s["top_depth"] < inner_km], p[p["top_depth"] >= inner_km]])
        waves = {"P": p, "S": s, "K": p[p["top_depth"] >= tau_model.cmb_depth]}
        self.layers = {
            wave: SlownessLayers.from_taup(layers, radius_km) for wave, layers in waves.items()
        }
        self.discontinuities_km = [float(d) for d in slownesses.v_mod.get_discontinuity_depths()]
        self._descend = functools.lru_cache(maxsize=256)(self._trace)

    @functools.cached_property
    def _levels_km(self) -> dict[Level, float]:
        moho_km = float(self.tau_model.moho_depth) or USUAL_MOHO_KM
        near_km, within_km = _CONRAD_SHARE * moho_km, _CONRAD_WITHIN_SHARE * moho_km
        return {
            "surface": 0.0,
            "conrad": self._nearest_discontinuity_km(near_km, within_km, moho_km),
            "moho": moho_km,
            "410": self._nearest_discontinuity_km(410.0, _410_WITHIN_KM, 410.0),
            "core": float(self.tau_model.cmb_depth),
            "inner core": float(self.tau_model.iocb_depth),
            "centre": float(self.tau_model.radius_of_planet),
        }

    def level_km(self, level: Level) -> float:
        return self._levels_km[level]

    def span_km(self, recipe: Recipe) -> Shell:
        """The depths between which a phase bottoms. In a one-layer crust Pb is Pg."""
        top_km, bottom_km = self.level_km(recipe.top), self.level_km(recipe.bottom)
        return (0.0 if recipe.top == "conrad" and top_km == bottom_km else top_km), bottom_km

    @functools.cached_property
    def boundaries_km(self) -> list[float]:
        """Where one branch gives way to the next, from the surface to the centre."""
        slownesses = self.tau_model.s_mod
        zones = slownesses.high_slowness_layer_depths_p + slownesses.high_slowness_layer_depths_s
        edges_km = {float(depth) for zone in zones for depth in (zone.top_depth, zone.bot_depth)}
        mantle_edges_km = {depth for depth in edges_km if depth < self.level_km("core")}
        levels_km = self._levels_km.values()
        return sorted({*self.discontinuities_km, *levels_km, *self._folds_km(), *mantle_edges_km})

    def shells(self, recipe: Recipe) -> list[Shell]:
        """One shell for each branch of a phase."""
        top_km, bottom_km = self.span_km(recipe)
        if recipe.part != "all":
            return [(top_km, bottom_km)]
        inside = [depth for depth in self.boundaries_km if top_km < depth < bottom_km]
        return list(itertools.pairwise([top_km, *inside, bottom_km]))

    def rays(self, recipe: Recipe, shell: Shell, depth_km: float) -> Rays | None:
        """One branch's rays from a source, or None if it has none."""
        parts = [self._bottoming(recipe, shell, depth_km)]
        if recipe.is_direct and shell[0] <= depth_km < shell[1]:
            parts.insert(0, self._rising(recipe.legs[0], depth_km))
        rays = Rays(*np.concatenate(parts, axis=1))
        if not len(rays.time_s):
            return None
        rays = _part(rays, recipe)
        if recipe.chord_km:
            rays = _with_chord_at_caustic(rays, recipe.chord_km)
        if recipe.takes_major_arc:
            return Rays(360 * KM_PER_DEG - rays.distance_km, rays.time_s, -rays.slowness_s_km)
        return rays

    def _rising(self, wave: str, depth_km: float) -> np.ndarray:
        layers = self.layers[wave]
        p = layers.least_slowness(depth_km) * np.sin(np.linspace(0, np.pi / 2, _RISING_RAYS))
        return np.array([*layers.descend(p, depth_km), p / MEAN_RADIUS_KM])

    def _bottoming(self, recipe: Recipe, shell: Shell, depth_km: float) -> np.ndarray:
        (top_km, bottom_km), turning = shell, self.layers[recipe.legs[0]]
        at_source = self.layers[recipe.upward or recipe.legs[0]]
        limits = [self.layers[wave].least_slowness(top_km) for wave in recipe.legs]
        greatest, least = min(at_source.least_slowness(depth_km), *limits), 0.0
        if top_km < bottom_km:
            greatest = min(greatest, turning.slowness(top_km, beneath=True))
            least = turning.least_slowness(bottom_km)
        if least >= greatest * (1 - 1e-10):
            return self._head_wave(recipe, top_km, depth_km)
        p = _fan(least, greatest, bottom_km)
        total = sum(self._descend(wave, least, greatest, bottom_km) for wave in recipe.legs)
        total = total + (1 if recipe.upward else -1) * at_source.descend(p, depth_km)
        return np.array([*total, p / MEAN_RADIUS_KM])

    def _head_wave(self, recipe: Recipe, top_km: float, depth_km: float) -> np.ndarray:
        """Along the top of a fast shell in which no ray turns, as far as TauP takes its Pn."""
        layers = self.layers[recipe.legs[0]]
        p = np.full(2, layers.slowness(top_km, beneath=True))
        is_fast = p[0] < layers.least_slowness(top_km) * (1 - 1e-6)
        if not (recipe.is_direct and is_fast and depth_km < top_km):
            return np.empty((3, 0))
        distance_km, time_s = 2 * layers.descend(p, top_km) - layers.descend(p, depth_km)
        along_km, slowness = np.array([0, _HEAD_WAVE_DEG * KM_PER_DEG]), p / MEAN_RADIUS_KM
        return np.array([distance_km + along_km, time_s + slowness * along_km, slowness])

    def _trace(self, wave: str, least: float, greatest: float, bottom_km: float) -> np.ndarray:
        return self.layers[wave].descend(_fan(least, greatest, bottom_km), bottom_km)

    def _folds_km(self) -> set[float]:
        """Depths at which the gradient steepens enough to fold the travel-time curve back."""
        nodes_km = self.tau_model.s_mod.v_mod.layers["top_depth"]
        nodes_km = nodes_km[nodes_km <= self.level_km("inner core")]
        folds_km = set()
        for wave, (top_km, bottom_km) in itertools.product("PS", itertools.pairwise(nodes_km[1:])):
            greatest, least = map(self.layers[wave].least_slowness, (top_km, bottom_km))
            # PKP folds back through most of the outer core, and is split at its caustic instead.
            if least < greatest and (wave == "S" or top_km < self.level_km("core")):
                distance_km = 2 * self._trace(wave, least, greatest, bottom_km)[0]
                if distance_km[0] - distance_km.min() > _LEAST_FOLD_KM:
                    folds_km.add(float(top_km))
        return folds_km

    def _nearest_discontinuity_km(self, near_km: float, within_km: float, default: float) -> float:
        nearest_km = min(self.discontinuities_km, key=lambda depth: abs(depth - near_km))
        return nearest_km if abs(nearest_km - near_km) <= within_km else default


def _fan(least: float, greatest: float, bottom_km: float) -> np.ndarray:
    """Falling ray parameters, crowded at both ends, where distance changes fastest."""
    count = _DEEP_RAYS if bottom_km > _DEEP_KM else _SHALLOW_RAYS
    share = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    # Strictly inside the limits, so that rounding never lets a ray into the wrong shell.
    return greatest * (1 - 1e-13) + share * (least + 1e-9 - greatest * (1 - 1e-13))


def _with_chord_at_caustic(rays: Rays, chord_km: float) -> Rays:
    caustic, slowness_s_km = np.argmin(rays.distance_km), rays.slowness_s_km.copy()
    (end_s,) = earliest_times_s(rays, rays.distance_km[[caustic]] + chord_km)
    slowness_s_km[caustic] = (end_s - rays.time_s[caustic]) / chord_km
    return rays._replace(slowness_s_km=slowness_s_km)


def _part(rays: Rays, recipe: Recipe) -> Rays:
    caustic = int(np.argmin(rays.distance_km))
    if recipe.part == "before caustic":
        return Rays(*(values[: caustic + 1] for values in rays))
    if recipe.part == "diffracted":
        along_km = np.array([0, DIFFRACTION_DEG * KM_PER_DEG])
        distance_km, time_s, slowness = (values[0] for values in rays)
        return Rays(distance_km + along_km, time_s + slowness * along_km, np.full(2, slowness))
    if recipe.top == recipe.bottom:
        return rays
    # Of waves that turn, the arm that folds back to a caustic never arrives first.
    return Rays(*(values[caustic:] for values in rays))
