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


def components(count: int, first: Indices, second: Indices) -> Indices:
    """The connected group of each of `count` things, numbered in the order of their first."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.intp)


def connected_groups(event: Indices, term: Indices) -> tuple[Indices, Indices]:
    """The group of each event and of each term, numbered in the order of their first events."""
    n_events = event.max() + 1
    group = components(n_events + term.max() + 1, event, n_events + term)
    return group[:n_events], group[n_events:]
