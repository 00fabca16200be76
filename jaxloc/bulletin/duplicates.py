"""Picks that say again what another says, and so would count twice."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.earth.phases import onset_family
from jaxloc.numerics.trees import Indices

_SAME_AS_FIRST_S = 0.1
"""A first arrival and a named branch as close as this, and within their sigma, are one onset."""
_SAME_BRANCH_S = 0.01
"""Two named branches do come close where they cross, so they must agree to a sample."""


def find_duplicates(
    picks: Picks,
    phases: Sequence[str],
    default_sigma_s: float,
    station_row: NDArray[np.integer],
    phase: NDArray[np.int16],
    usable: NDArray[np.bool_],
) -> Indices:
    """Usable picks that repeat another of their event and station, under its name or another.

    Times further apart than their sigma conflict rather than repeat, and are left to the fit.
    Of repeats, the one with the most data stays; then the safer name; or else the first.
    """
    family = _families(tuple(phases))
    site: NDArray[np.int64] = picks.event.astype(np.int64)
    site *= int(station_row.max(initial=0)) + 1
    site += station_row
    site *= len(phases)
    rows = _sharing(site + family[phase], usable)
    if not len(rows):
        return rows
    picks, site, phase = picks.take(rows), site[rows], phase[rows]
    sigma_s = np.nan_to_num(picks.time_sigma_s, nan=default_sigma_s, posinf=1)
    repeats = _repeats(picks, site + phase, sigma_s, np.zeros(len(rows)))

    is_first = np.array([name in ("P", "S") for name in phases])
    # A first arrival exists everywhere, but the model's own is not through the core.
    rank = np.where([name == "PKPdf" for name in phases], 0, np.where(is_first, 1, 2))
    left = np.setdiff1d(np.flatnonzero(picks.time_us != NO_TIME), repeats)
    reach_s = np.minimum(sigma_s, np.where(is_first[phase], _SAME_AS_FIRST_S, _SAME_BRANCH_S))
    renamed = _repeats(
        picks.take(left), (site + family[phase])[left], reach_s[left], rank[phase[left]]
    )
    return rows[np.r_[repeats, left[renamed]]]


@functools.lru_cache(maxsize=8)
def _families(phases: tuple[str, ...]) -> NDArray[np.int16]:
    """For each phase, the place of the first of its family."""
    families = [onset_family(name) for name in phases]
    return np.array([families.index(name) for name in families], np.int16)


def _sharing(key: NDArray[np.int64], usable: NDArray[np.bool_]) -> Indices:
    """The usable rows whose key another has too."""
    ranked = key[usable]
    ranked.sort()
    repeated = ranked[1:][ranked[1:] == ranked[:-1]]
    return (
        np.flatnonzero(usable & np.isin(key, repeated)) if len(repeated) else np.empty(0, np.intp)
    )


def _repeats(
    picks: Picks, key: NDArray[np.int64], reach_s: NDArray[np.float64], rank: NDArray[np.number]
) -> Indices:
    """Of each run of picks with one key and times within reach, all but the best."""
    rows = np.lexsort((picks.time_us, key))
    time_us, reach_s = picks.time_us[rows], reach_s[rows]
    alike = np.diff(time_us.astype(np.float64)) <= 1e6 * np.maximum(reach_s[1:], reach_s[:-1])
    # Rows without a time repeat each other only if their directions are the same.
    directions = np.array([picks.backazimuth_deg[rows], picks.slowness_s_per_deg[rows]])
    alike &= (time_us[1:] != NO_TIME) | (np.diff(np.nan_to_num(directions, nan=-1)) == 0).all(0)
    begins = np.r_[True, (np.diff(key[rows]) != 0) | ~alike][: len(rows)]
    order = np.lexsort((rows, rank[rows], np.isnan(directions).sum(0), np.cumsum(begins)))
    return rows[order][~begins]
