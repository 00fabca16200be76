"""Network, station and location codes, read alike for picks and for stations."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.io.text.columns import CellTable, categorical

# NET.STA, NET.STA.LOC or NET.STA.LOC.CHA as pickers write them; NET_STA_LOC as NonLinLoc's do.
_JOINED = re.compile(
    r"(\w{0,2})\.([^.]+)(?:\.([^.]*)(?:\.[^.]*)?)?|([A-Z0-9]{1,2})_([A-Z0-9]{3,5})_(--|[A-Z0-9]{2})"
)


def sensor_codes(table: CellTable) -> tuple[pd.Categorical, pd.Categorical, pd.Categorical]:
    """The network, station and location of each row, with joined ids taken apart."""
    network, station, location = map(table.labels, ("network", "station", "location"))
    names = station.categories.tolist()
    if re.search("[._]", "".join(names)):
        networks, stations, locations = zip(*map(take_apart, names), strict=True)
        network = _filled(network, categorical(station.codes, networks))
        location = _filled(location, categorical(station.codes, locations))
        station = categorical(station.codes, stations)
    if "--" in location.categories:  # SEED's way to show a blank code.
        codes = ["" if code == "--" else code for code in location.categories]
        location = categorical(location.codes, codes)
    return network, station, location


def sensor_texts(table: CellTable) -> list[NDArray[np.object_]]:
    """`sensor_codes` as plain text, which for a short table is much the quicker to make."""
    network, station, location = map(table.label_texts, ("network", "station", "location"))
    if re.search("[._]", "".join(names := station.tolist())):
        joined = np.array(list(map(take_apart, names)), object).T
        network, station = np.where(network == "", joined[0], network), joined[1]
        location = np.where(location == "", joined[2], location)
    return [network, station, np.where(location == "--", "", location)]


def take_apart(name: str) -> tuple[str, str, str]:
    """The network, station and location in a station's name."""
    if not (joined := _JOINED.fullmatch(name)):
        return "", name, ""
    network, station, location = joined.groups("")[:3] if joined[2] else joined.groups("")[3:]
    return network, station, location


def _filled(given: pd.Categorical, fallback: pd.Categorical) -> pd.Categorical:
    codes = np.where(given == "", fallback.codes.astype(int) + len(given.categories), given.codes)
    return categorical(codes, [*given.categories, *fallback.categories]).remove_unused_categories()
