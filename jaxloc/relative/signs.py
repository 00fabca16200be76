"""Whether differences run against the events' own locations, or against their picks' times."""

import numpy as np
import pandas as pd

from jaxloc.bulletin.differences import Kind
from jaxloc.numerics.trees import Floats
from jaxloc.relative.data import Data, Rays
from jaxloc.relative.linking import Graph

_SURE_SIGMAS = 2.5
"""Chance seldom goes so far, so a warning is seldom false."""


def seems_reversed(rays: Rays, data: Data, arrival_s: Floats) -> bool:
    """Each pair's mean is left out, so that the origin times play no part."""
    first, second = rays.event[data.first], rays.event[data.second]
    both = pd.DataFrame({"observed": data.observed_s, "predicted": data.across(arrival_s)})
    both -= both.groupby(first * (rays.event.max(initial=0) + 1) + second).transform("mean")
    agrees = np.sign(both["observed"] * both["predicted"]).to_numpy()
    # Where the predictions are mere location errors, each event has only three of them.
    freedom = min(3 * np.count_nonzero(np.bincount(np.r_[first, second])), np.count_nonzero(agrees))
    return bool(freedom and agrees[agrees != 0].mean() < -_SURE_SIGMAS / freedom**0.5)


def seems_mistimed(graph: Graph, residual_s: Floats) -> bool:
    """Whether events' picks are late or early together by more than they scatter, which happens
    if the differences count from other origin times than were given."""
    own = graph.data.kind == Kind.PICK
    picks_s = pd.Series(residual_s[own])
    common_s = picks_s.groupby(graph.rays.event[graph.data.first[own]]).transform("median")
    scatter_s = (picks_s - common_s).abs()
    return bool(common_s.abs().median() > _SURE_SIGMAS * scatter_s[scatter_s > 0].median())
