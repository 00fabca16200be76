"""Which events and terms have picks enough, and which of them are connected."""

import numpy as np

from jaxloc.numerics.trees import Indices, Mask


def winnow(event: Indices, term: Indices, least_per_event: int, least_per_term: int) -> Mask:
    """The most picks that leave each of their events and terms with the least count."""
    kept = np.ones(len(event), bool)
    while True:
        enough = kept & (np.bincount(event, kept)[event] >= least_per_event)
        enough &= np.bincount(term, kept)[term] >= least_per_term
        if (enough == kept).all():
            return kept
        kept = enough


def connected_groups(event: Indices, term: Indices) -> tuple[Indices, Indices]:
    """The group of each event and of each term, numbered in the order of their first events."""
    from scipy.sparse import coo_array, csgraph

    n_events = event.max() + 1
    size = n_events + term.max() + 1
    links = coo_array((np.ones(len(event)), (event, n_events + term)), shape=(size, size))
    group = csgraph.connected_components(links, directed=False)[1]
    return group[:n_events], group[n_events:]
