"""Which format a file is in, and which function reads it.

To add a format, give it a file in `formats/` with a signature and readers, and a row in `FORMATS`.
A file in none of these is read as a delimited table.
"""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Literal, TypeVar, overload

from jaxloc.bulletin.picks import Delays, Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import (
    css,
    fdsn,
    gse2,
    hypo71,
    hypodd,
    hypoinverse,
    ims,
    isc,
    nlloc,
    nordic,
    quakemigrate,
    quakeml_input,
    seed,
    seisan,
    seiscomp,
    unread,
    velest,
    xml_files,
)
from jaxloc.io.formats.layered_files import Profile
from jaxloc.io.formats.station_list import mostly
from jaxloc.io.text.decoding import FilePath, as_utf8, first_lines, read_bytes
from jaxloc.io.text.header import find_header
from jaxloc.io.text.headings import Schema

Role = Literal["picks", "stations", "model", "delays", "differences"]
_Content = TypeVar("_Content")
Reader = Callable[[bytes, FilePath], _Content]

_OPTIONS = {"picks": "the picks", "stations": "--stations", "model": "--model", "delays": "--terms"}
_SIGNATURE_LINES = 1000
"""A web page or a control file may run this long before what tells its format."""


@dataclasses.dataclass(frozen=True, eq=False)
class InputFile:
    """A file's content, which is read once since it may come through a pipe."""

    path: FilePath
    data: bytes
    """UTF-8, unless the file is SEED."""

    @classmethod
    def open(cls, path: FilePath) -> "InputFile":
        raw = read_bytes(path)
        if re.match(seed.SIGNATURE, raw):
            return cls(path, raw)
        for name, signature, advice in unread.BINARY:
            if re.match(signature, raw):
                raise _not_read(name, advice, path)
        return cls(path, as_utf8(raw, path))

    @functools.cached_property
    def lines(self) -> list[str]:
        """The opening lines; none for XML, which is told by its `root`."""
        return first_lines(self.data, _SIGNATURE_LINES) if self.root is None else []

    @functools.cached_property
    def opening(self) -> str:
        return "\n".join(self.lines) + "\n"

    @functools.cached_property
    def root(self) -> str | None:
        return xml_files.root_name(self.data)

    def columns_named(self, schema: Schema) -> set[str]:
        """Those of a kind of table that the file has a header for."""
        return find_header(self.lines, schema).names if self.lines else set()


@dataclasses.dataclass(frozen=True)
class Format:
    """A format, how it is recognised, and a reader for each thing that it can hold."""

    name: str
    matches: Callable[[InputFile], object]
    picks: Reader[Picks] | None = None
    stations: Reader[Stations] | None = None
    model: Reader[Profile] | None = None
    delays: Reader[Delays] | None = None
    is_bare: bool = False
    """Its lines look like the rows of any table, so it is not tried on a file with a header."""


def _root(name: str) -> Callable[[InputFile], bool]:
    return lambda file: file.root == name


def _opens(pattern: str) -> Callable[[InputFile], object]:
    return lambda file: re.search(pattern, file.opening)


def _holds(pattern: bytes, keyword: bytes = b"") -> Callable[[InputFile], object]:
    return lambda file: keyword in file.data and re.search(pattern, file.data)


def _lists(pattern: str) -> Callable[[InputFile], bool]:
    return lambda file: mostly(pattern, file.lines)


def _delays_in(read: Reader[Picks | Stations]) -> Reader[Delays]:
    return lambda data, path: read(data, path).delays_s


def _results(name: str, signature: str, read: Reader[Picks]) -> Format:
    return Format(name, _opens(signature), picks=read, delays=_delays_in(read))


def _bare_list(name: str, line: str, read: Reader[Stations]) -> Format:
    return Format(name, _lists(line), stations=read, delays=_delays_in(read), is_bare=True)


FORMATS = (
    Format("QuakeML", _root("quakeml"), picks=quakeml_input.read_picks),
    Format("SeisComP XML", _root("seiscomp"), seiscomp.read_picks, seiscomp.read_stations),
    Format("StationXML", _root("FDSNStationXML"), stations=fdsn.read_stationxml),
    Format("SEED", lambda file: re.match(seed.SIGNATURE, file.data), stations=seed.read_stations),
    Format("GSE2.0", _opens(gse2.SIGNATURE), picks=gse2.read_picks),
    Format("IMS1.0", _opens(ims.SIGNATURE), picks=ims.read_picks),
    Format("Nordic", _opens(nordic.SIGNATURE), picks=nordic.read_picks),
    Format("hypoDD phases", _opens(hypodd.PICKS_SIGNATURE), picks=hypodd.read_picks),
    _results("NonLinLoc .hyp", nlloc.HYP_SIGNATURE, nlloc.read_hyp),
    _results("NLLOC_OBS", nlloc.OBS_SIGNATURE, nlloc.read_obs),
    Format("VELEST .cnv", _opens(velest.PICKS_SIGNATURE), picks=velest.read_picks),
    _results("Hypoinverse Y2000", hypoinverse.Y2000_SIGNATURE, hypoinverse.read_y2000),
    _results("Hypoinverse archive", hypoinverse.OLD_SIGNATURE, hypoinverse.read_old),
    Format("HYPO71 phases", _opens(hypo71.PICKS_SIGNATURE), picks=hypo71.read_picks),
    Format("QuakeMigrate", _opens(quakemigrate.SIGNATURE), picks=quakemigrate.read_picks),
    Format("FDSN text", _opens(fdsn.TEXT_SIGNATURE), stations=fdsn.read_channels),
    Format("GTSRCE", _holds(nlloc.STATIONS_SIGNATURE, b"SRCE"), stations=nlloc.read_stations),
    Format("LOCDELAY", _holds(nlloc.DELAYS_SIGNATURE, b"LOCDELAY"), delays=nlloc.read_delays),
    Format("CSS site", lambda file: css.is_site(file.lines), stations=css.read_site),
    Format(
        "STATION0.HYP",
        lambda file: hypo71.is_deck(file.data),
        stations=hypo71.read_stations,
        model=seisan.read_model,
        delays=_delays_in(hypo71.read_stations),
    ),
    Format(
        "VELEST .sta",
        _opens(velest.STATIONS_SIGNATURE),
        stations=velest.read_stations,
        delays=_delays_in(velest.read_stations),
    ),
    Format("VELEST .mod", _opens(velest.MODEL_SIGNATURE), model=velest.read_model),
    _bare_list("Hypoinverse stations", hypoinverse.STATION_LINE, hypoinverse.read_stations),
    _bare_list(
        "Hypoinverse 1 stations", hypoinverse.OLD_STATION_LINE, hypoinverse.read_old_stations
    ),
    _bare_list("HYPO71 stations", hypo71.STATION_LINE, hypo71.read_stations),
    Format(
        "Hypoinverse delays",
        _lists(hypoinverse.DELAY_LINE),
        delays=hypoinverse.read_delays,
        is_bare=True,
    ),
    Format(
        "hypoDD stations", _lists(hypodd.STATION_LINE), stations=hypodd.read_stations, is_bare=True
    ),
    Format("the ISC list", _lists(isc.STATION_LINE), stations=isc.read_stations, is_bare=True),
)
"""In the order in which they are tried."""


@overload
def reader_for(
    file: InputFile, role: Literal["picks"], has_header: bool = False
) -> Reader[Picks] | None: ...
@overload
def reader_for(
    file: InputFile, role: Literal["stations"], has_header: bool = False
) -> Reader[Stations] | None: ...
@overload
def reader_for(
    file: InputFile, role: Literal["model"], has_header: bool = False
) -> Reader[Profile] | None: ...
@overload
def reader_for(
    file: InputFile, role: Literal["delays"], has_header: bool = False
) -> Reader[Delays] | None: ...
def reader_for(file: InputFile, role: Role, has_header: bool = False) -> Reader[object] | None:
    """The function that reads `role` from this file, if it is in a format that holds such."""
    offers = (f for f in FORMATS if getattr(f, role) and not (has_header and f.is_bare))
    return next((getattr(f, role) for f in offers if f.matches(file)), None)


def refuse_if_recognised(file: InputFile, role: Role) -> None:
    """Raise if the file is in a format that holds something else, or that is not read."""
    for known in FORMATS:
        # Rows of depth and velocities look like a bare list of anything.
        if (
            not getattr(known, role, None)
            and not (role == "model" and known.is_bare)
            and known.matches(file)
        ):
            options = " or ".join(
                option for held, option in _OPTIONS.items() if getattr(known, held)
            )
            cause = f"expected {role}, but the format is {known.name}; give this file as {options}"
            raise InputError(cause, file.path)
    if file.root is not None:
        xml_files.parse(file.data, file.path)
        if file.root in unread.XML:
            raise _not_read(*unread.XML[file.root], file.path)
        raise InputError(f"expected {role}, but this XML is <{file.root}>", file.path, 1)
    for name, signature, advice in unread.TEXT:
        if re.search(signature, file.opening):
            raise _not_read(name, advice, file.path)


def names_of(role: Role) -> str:
    """The formats that hold `role`, for a message."""
    return ", ".join(f.name for f in FORMATS if getattr(f, role))


def _not_read(name: str, advice: str, path: FilePath) -> InputError:
    return InputError(f"this looks like {name}, which jaxloc does not read; {advice}", path)
