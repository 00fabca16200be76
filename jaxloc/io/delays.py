"""Station delays that other programs' files carry, applied as station terms."""

import math
import os
import re
import warnings
from typing import Literal

import numpy as np
import pandas as pd

from jaxloc.bulletin.matching import Bulletin
from jaxloc.bulletin.picks import Delays
from jaxloc.bulletin.stations import Stations, folded
from jaxloc.bulletin.terms import ByStation, apply_terms, possible_paths
from jaxloc.earth.layered.model import DEFAULT_VP_VS, LayeredModel
from jaxloc.earth.model import ForwardModel
from jaxloc.earth.phases import canonical_phase, onset_family
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import dispatch
from jaxloc.io.terms import read_terms
from jaxloc.io.text.decoding import FilePath

_HEADER_WITHIN = 10_000
"""Characters, in which a table of terms has named its phase column."""


def read_corrections(
    terms: FilePath | pd.DataFrame | Literal[False] | None,
    stations: Stations,
    model: ForwardModel,
    model_source: object,
) -> pd.DataFrame | Delays | None:
    """`terms` or, if that is None, the delays in the stations' or the model's file, if any.

    `terms` is a table of terms or a file of another program's delays. False gives None, for the
    inversions that fit terms of their own.
    """
    carried = stations.delays_s
    if not carried and isinstance(model, LayeredModel):
        with warnings.catch_warnings(action="ignore"):  # Loading the model has given them.
            carried = _delays_in(model_source) or {}
    if carried and terms is not None:
        instead = "that are fitted" if terms is False else "that were given"
        cause = "the delays in the file of the stations or the model are not applied"
        warnings.warn(f"{cause}: the terms {instead} take their place", InputWarning, stacklevel=2)
    if terms is False:
        return None
    if (delays_s := carried if terms is None else _delays_in(terms)) is None:
        return read_terms(terms)
    if terms is not None and not delays_s:
        raise InputError("there are no station delays in it", terms)
    codes = {folded(station) for _, station, _ in delays_s}
    if codes and codes.isdisjoint(map(folded, stations.station)):
        cause = f"the delays are for stations such as {min(codes)}, and none of them is in the list"
        warnings.warn(cause, InputWarning, stacklevel=2)
    return delays_s


def with_corrections(bulletin: Bulletin, corrections: pd.DataFrame | Delays | None) -> Bulletin:
    """The catalogue with what `read_corrections` gave."""
    if isinstance(corrections, pd.DataFrame):
        return apply_terms(bulletin, corrections)
    if corrections == {} and (listed := {key[:2] for key in bulletin.given.delays_s}):
        cause = f"the picks come with the delays of {len(listed):,} stations, which are not applied"
        advice = "if they belong to this model, give their file, or that of the picks, as --terms"
        warnings.warn(f"{cause}; {advice}", InputWarning, stacklevel=2)
    return _with_delays(bulletin, corrections) if corrections else bulletin


def _delays_in(source: object) -> Delays | None:
    """None unless `source` is a file in a format that has a place for delays."""
    # Unlike `Path.is_file`, this takes any name without raising.
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):  # noqa: PTH113
        return None
    file = dispatch.InputFile.open(source)
    has_header = re.search(r"(?i)\bphase", file.opening[:_HEADER_WITHIN]) is not None
    read = dispatch.reader_for(file, "delays", has_header)
    return None if read is None else read(file.data, source)


def _with_delays(bulletin: Bulletin, delays_s: Delays) -> Bulletin:
    """As in those programs, P's delay serves Pg, Pb and Pn too, and a station without has none."""
    offered = ByStation(
        (network, station, canonical_phase(phase), delay_s)
        for (network, station, phase), delay_s in delays_s.items()
    )

    def find_s(network: str, station: str, phase: str) -> float | None:
        delay_s = offered.get(network, station, phase)
        if delay_s is None and onset_family(phase) != phase:
            return find_s(network, station, onset_family(phase))
        return delay_s

    def term_s(network: str, station: str, phase: str) -> float:
        delay_s = find_s(network, station, phase) or 0.0
        return _vp_vs(bulletin) * term_s(network, station, "P") if math.isnan(delay_s) else delay_s

    paths = possible_paths(bulletin)
    rows = paths[["network", "station", "phase"]].to_numpy().tolist()
    terms = paths.assign(term_s=[term_s(*row) for row in rows], term_error_s=np.nan)
    return apply_terms(bulletin, terms)


def _vp_vs(bulletin: Bulletin) -> float:
    """The ratio beneath the stations, where delays arise."""
    if not isinstance(bulletin.model, LayeredModel):
        return DEFAULT_VP_VS
    vp_km_s, vs_km_s = np.asarray(bulletin.model.velocities_km_s)[0]
    return float(vp_km_s / vs_km_s)
