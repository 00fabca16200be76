"""What the host-level calls take for their inputs. ObsPy is imported only by those who use it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import pandas as pd

from jaxloc.earth.model import ForwardModel
from jaxloc.io.text.decoding import FilePath

if TYPE_CHECKING:
    import obspy

TableLike: TypeAlias = FilePath | pd.DataFrame
"""The path of a file, or a DataFrame with the columns that a CSV file would have."""

_Picks: TypeAlias = Union[TableLike, "obspy.Catalog", "obspy.core.event.Event"]
PicksLike: TypeAlias = _Picks | Sequence[_Picks]
"""A file, a folder, a DataFrame, an ObsPy `Catalog` or `Event`, or a list of these."""

_Stations: TypeAlias = Union[TableLike, "obspy.Inventory"]
StationsLike: TypeAlias = _Stations | Sequence[_Stations]
"""A file, a folder, a DataFrame, an ObsPy `Inventory`, or a list of these."""

ModelLike: TypeAlias = ForwardModel | TableLike
"""`ak135`, `iasp91`, a `ForwardModel`, or any file or DataFrame that `load_model` reads."""
