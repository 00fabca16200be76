"""The model in SEISAN's STATION0.HYP. Its stations are HYPO71's cards, and its picks Nordic."""

import contextlib
import re

import numpy as np

from jaxloc.errors import InputError
from jaxloc.io.formats import fields, hypo71
from jaxloc.io.formats.layered_files import Profile, checked_profile
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, warn


def read_model(data: bytes, source: FilePath) -> Profile:
    """After the stations come the layers, and then a control line with the Vp/Vs ratio."""
    layers, control = [*hypo71.sections(data), [], []][1:3]
    if not layers:
        raise InputError("no blank line and model follow the stations", source)
    rows = []
    for number, line in layers:
        with fields.at_line(source, number):
            rows.append((number, _layer(line)))
    _warn_of_overrun(layers, source)
    table = CellTable.from_rows(("vp_km_s", "top_km", "vs_km_s"), rows, source)
    has_vs = table.numbers("vs_km_s")[0] > 0  # SEISAN goes by the first layer.
    # Of two layers with one top, the upper has no thickness.
    table = table.take(np.flatnonzero(np.r_[np.diff(table.numbers("top_km")) != 0, True]))
    vs_km_s = table.numbers("vs_km_s")
    if not has_vs:
        if not control:
            raise InputError("the control line with Vp/Vs is missing after the model", source)
        number, line = control[0]
        with fields.at_line(source, number):
            vp_vs = fields.number(line[15:20], "Vp/Vs in columns 16 to 20", 2)
            if not 1 < vp_vs < 10:
                raise ValueError(f"columns 16 to 20 hold {vp_vs:g}, which is no Vp/Vs ratio")
        vs_km_s = table.numbers("vp_km_s") / vp_vs
    return checked_profile(table, np.where(vs_km_s == 0, np.nan, vs_km_s))


def _layer(line: str) -> list[str]:
    """Vp, depth and Vs in seven columns each, then B for the Conrad or N for the Moho."""
    words = re.sub(r"(?i)[BN]\b.*", "", line).split()
    if 2 <= len(words) <= 3 and all(word.count(".") == 1 for word in words):
        return words
    return list(map(str, _by_columns(line)))


def _by_columns(line: str) -> list[float]:
    return [fields.number(line[start : start + 7], "the value", 3, blank=0) for start in (0, 7, 14)]


def _warn_of_overrun(layers: list[tuple[int, str]], source: FilePath) -> None:
    """A depth that runs out of its columns is read whole here, and cut short by SEISAN."""
    for number, line in layers:
        with contextlib.suppress(ValueError):  # Then SEISAN has not read the file either.
            written_km, cut_km = float(_layer(line)[1]), _by_columns(line)[1]
            if written_km != cut_km:
                cause = f"the depth is taken as {written_km:g} km, and others likewise as written"
                warn(f"{cause}; SEISAN reads {cut_km:g} from columns 8 to 14", source, number)
                return
