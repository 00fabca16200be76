"""Priors under which neighbouring velocities change together."""

import numpy as np

from jaxloc.numerics.trees import Floats


def correlation_root(places_km: Floats, length_km: float) -> Floats:
    """The symmetric square root of the correlations between places on a line.

    They are Matérn's of order 3/2: 0.48 at one length, and 0.14 at two. With no length, none.
    """
    if length_km == 0:
        return np.eye(len(places_km))
    apart = np.sqrt(3) * np.abs(places_km[:, None] - places_km) / length_km
    squares, vectors = np.linalg.eigh((1 + apart) * np.exp(-apart))
    return np.asarray((vectors * np.sqrt(squares.clip(0))) @ vectors.T)
