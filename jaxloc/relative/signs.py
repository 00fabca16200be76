"""Whether a file's differences run against what the events' own locations predict."""

import numpy as np
import pandas as pd

from jaxloc.numerics.trees import Floats
from jaxloc.relative.data import Data, Rays

_SURE_SIGMAS = 2.5


def seems_reversed(rays: Rays, data: Data, arrival_s: Floats) -> bool:
    """Each pair's mean is left out, so that the origin times play no part."""
    first, second = rays.event[data.first], rays.event[data.second]
    both = pd.DataFrame({"observed": data.observed_s, "predicted": data.across(arrival_s)})
    both -= both.groupby(first * (rays.event.max(initial=0) + 1) + second).transform("mean")
    agrees = np.sign(both["observed"] * both["predicted"]).to_numpy()
    # Where the predictions are mere location errors, each event has only three of them.
    freedom = min(3 * np.count_nonzero(np.bincount(np.r_[first, second])), np.count_nonzero(agrees))
    return bool(freedom and agrees[agrees != 0].mean() < -_SURE_SIGMAS / freedom**0.5)
