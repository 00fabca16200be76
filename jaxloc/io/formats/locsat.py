"""LocSAT's travel-time tables: one text file for each phase, named `PREFIX.PHASE`.

A file holds a title line, the number of depths and the depths (km), the number of distances and
the distances (degrees), and then for each depth a `#` line and one time for each distance.
TauP writes the name of the branch after each time, and LocSAT passes over it.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxloc import limits
from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.phases import canonical_phase
from jaxloc.earth.spherical.model import GlobalModel
from jaxloc.errors import InputError
from jaxloc.io.global_models import load_table, model_of_table
from jaxloc.io.text.decoding import FilePath, numbered_lines, read_utf8, warn

MAX_PHASES = 128

_HOLE = -1.0
_DEEPEST_KM = 1000.0
_LONGEST_S = 1e6
# LocSAT adds "_" where case alone tells two phases apart, as with pP and PP.
_PHASE = r"[ps]?[PS](?:[PSKIcidfabgn1-9]*|[GBN]|KP(?:DF|BC|AB))|[LR][gGQR]"
_FILE_NAME = re.compile(rf"(?P<prefix>.+)\.(?P<phase>{_PHASE})_?")


def is_locsat(path: FilePath) -> bool:
    """Whether a path is one of LocSAT's files, their prefix, or a folder that holds them."""
    return bool(_files_by_prefix(Path(path)))


def read_locsat_tables(
    path: FilePath, *, ellipticity: bool = True, elevation: bool = True
) -> GlobalModel:
    """Read every phase of one set of tables, given their prefix, any one file, or their folder.

    The files say nothing of the Earth behind them, so the corrections are those of iasp91.
    """
    from jaxloc.earth.spherical.build.resampling import SampledPhase, resample

    prefix, files = _one_set(Path(path))
    phases = {}
    for phase, file in files.items():
        depths_km, distances_deg, times_s = _read_file(file)
        if np.isnan(times_s).all():
            warn(f"every time is a hole, so {phase} is left out", file)
        else:
            phases[phase] = SampledPhase(depths_km, distances_deg * KM_PER_DEG, times_s)
    if not phases:
        raise InputError("the tables hold no times", path)
    table = resample(phases, donor=load_table("iasp91"))
    return model_of_table(table, prefix, ellipticity, elevation)


def _one_set(path: Path) -> tuple[str, dict[str, Path]]:
    sets = _files_by_prefix(path)
    if not sets:
        raise InputError("found no LocSAT tables, which are named like iasp91.P", path)
    if len(sets) > 1:
        raise InputError(f"holds the tables of {' and '.join(sets)}; add one prefix to it", path)
    ((prefix, files),) = sets.items()
    if len(files) > MAX_PHASES:
        raise InputError(f"{len(files)} phases is beyond the limit of {MAX_PHASES}", path)
    return prefix, files


def _files_by_prefix(path: Path) -> dict[str, dict[str, Path]]:
    """The file of each canonical phase. A phase's own name wins over an alias: P over P1."""
    try:
        folder, wanted = (path, None) if path.is_dir() else (path.parent, path.name)
        if wanted is not None and path.is_file():
            wanted = match["prefix"] if (match := _FILE_NAME.fullmatch(wanted)) else ""
        files = sorted(file for file in folder.iterdir() if file.is_file())
    except (OSError, ValueError):
        return {}
    sets: dict[str, dict[str, Path]] = {}
    for file in files:
        if (match := _FILE_NAME.fullmatch(file.name)) and wanted in (None, match["prefix"]):
            phases, phase = sets.setdefault(match["prefix"], {}), canonical_phase(match["phase"])
            if phase not in phases or phase == match["phase"]:
                phases[phase] = file
    return sets


def _read_file(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Depths, distances and times (depths, distances), with NaN for a hole."""
    numbers = _Numbers(path)
    depths_km = numbers.axis("depths", -10.0, _DEEPEST_KM)
    distances_deg = numbers.axis("distances", 0.0, 180.0)
    limits.check(limits.TABLE_NODES, len(depths_km) * len(distances_deg), path)
    times_s = np.array(
        [numbers.row(len(distances_deg), f"times for {depth:g} km") for depth in depths_km]
    )
    numbers.finish()
    return depths_km, distances_deg, np.where(times_s == _HOLE, np.nan, times_s)


def _is_name(word: str) -> bool:
    return word[0].isalpha() and word.lower() not in ("nan", "inf", "infinity")


class _Numbers:
    """Reads a file's numbers in order, keeping count of the line."""

    def __init__(self, path: Path) -> None:
        self.path, self.line = path, 1
        self._lines = self._read_lines()

    def axis(self, what: str, least: float, most: float) -> np.ndarray:
        (count,) = self.row(1, f"number of {what}")
        if count < 1 or count != int(count):
            raise self._fault(f"the number of {what} must be a positive whole number")
        values = np.array(self.row(int(count), what))
        if np.any(np.diff(values) < 1e-6) or values[0] < least or values[-1] > most:
            raise self._fault(f"the {what} must increase, from {least:g} to {most:g} at most")
        return values

    def row(self, count: int, what: str) -> list[float]:
        """The next `count` numbers, which must end at the end of a line."""
        values: list[float] = []
        while len(values) < count and (words := next(self._lines, None)) is not None:
            if not words and values:  # The next depth's heading has come too soon.
                break
            values.extend(map(self._number, words))
        if len(values) != count:
            raise self._fault(f"found {len(values)} values for the {what}, and expected {count}")
        return values

    def finish(self) -> None:
        if any(self._lines):
            raise self._fault("more times than the numbers of depths and distances allow")

    def _read_lines(self) -> Iterator[list[str]]:
        """The words of each line after the title; none for a depth's heading."""
        lines = (item for item in numbered_lines(read_utf8(self.path)) if item[1])
        next(lines, None)
        for self.line, text in lines:
            words = text.partition("#")[0].split()
            yield words[:1] if len(words) > 1 and _is_name(words[1]) else words

    def _number(self, word: str) -> float:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not abs(value) <= _LONGEST_S:
            raise self._fault(f"{word[:30]!r} is not a usable number")
        return value

    def _fault(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.line)
