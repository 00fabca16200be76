"""HYPO71's phase cards and station cards, with what Hypoinverse and SEISAN have added to them."""

import functools
import math
import re

from jaxloc.bulletin.picks import Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import fields
from jaxloc.io.formats.pick_list import DIFFERENCE_ONLY, ListedPick, PickList, sigma_of_code_s
from jaxloc.io.formats.station_list import Site, filled_lines, stations_from_lines
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

MONTH_TO_MINUTE = r"[ 01]\d[ 0-3]\d[ 0-2][ \d][ 0-6][ \d]"
# Seconds have no gap after their third column, where a station card may have its hemisphere.
CARD = rf"(?! {{4}}|[#$]|.{{21}}\d ).{{5}}[^\d\n].[ \d].[ \d]\d{MONTH_TO_MINUTE}[ \d.-]{{4}}\d"
PICKS_SIGNATURE = rf"(?m)^(?=.{{4}}.?[Pp]|.{{36}}.?[Ss]|.{{9}}\d{{10}}[ \d]\d\.\d\d){CARD}"
STATION_LINE = (
    r"[ -].{5}[ \d]\d([ \d]{2}(\.[ \d]{2}[ NSns]|\d{3}[NSns])[ \d]{2}\d[ \d]{2}[.\d]\d"
    r"|[ \d.]{5}[ NSns][ \d]{2}\d[ \d.]{5}[EWew])"
)
_DECK_SIGNATURE = rb"\A\s*(HEAD|RESET TEST)"
# Files with shadow cards put an earlier result before each event.
_SUMMARY = r"[ \d]{5}\d [ \d]{3}\d [ \d]{2}\.\d\d "


def read_picks(data: bytes, source: FilePath) -> Picks:
    """A card for each station, and one with no station after each event."""
    found, in_event = PickList(source), False
    # A whole input deck has settings, stations and a model before its first card.
    in_preamble = re.match(_DECK_SIGNATURE, data) is not None
    for number, line in numbered_lines(data):
        in_preamble = in_preamble and not re.match(CARD, line)
        with fields.at_line(source, number):
            if in_preamble or line.startswith(("$", "#")) or line[62:65] == "CAL":
                continue
            if not line[:4].strip("* "):  # Stars end a run of HYPO71.
                if (event_id := terminator_id(line)) and in_event:
                    found.ids[-1] = event_id
                in_event = False
            elif in_event or not re.match(_SUMMARY, line):
                if not in_event:
                    found.begin_event()
                    in_event = True
                _add_card(found, number, line)
    if in_event and not data.endswith(b"\n"):
        report_missing_terminator(data, source)
    return found.picks()


def read_stations(data: bytes, source: FilePath) -> Stations:
    """Station cards alone, or those of a whole input deck or of SEISAN's STATION0.HYP."""
    lines = sections(data)[0] if is_deck(data) else filled_lines(data)
    if unsigned := [number for number, line in lines if line[22:23] == " " and len(line) > 22]:
        cause = "a longitude with neither E nor W is taken as west, as HYPO71 takes it"
        warn(f"{cause}; to SEISAN it is east", source, unsigned[0])
    site = functools.partial(_site, decimals=_implied_decimals(lines, source))
    return stations_from_lines(lines, site, source, has_channels=False)


def is_deck(data: bytes) -> bool:
    """Whether station cards are followed by a model, as in STATION0.HYP."""
    if not re.search(rf"(?m)^{STATION_LINE}".encode(), data[:50_000]):
        return False
    starts_as_one = re.match(_DECK_SIGNATURE, data)
    return bool(starts_as_one or re.search(rb"\n *\n[ \d]{1,4}\.\d* +-?[\d.]+[ \d.BN]*\n", data))


def sections(data: bytes) -> list[list[tuple[int, str]]]:
    """A deck's runs of lines, from the stations on. A blank line ends a run."""
    runs: list[list[tuple[int, str]]] = [[]]
    for number, line in numbered_lines(data):
        if not line:
            runs += [[]] if runs[-1] else []
        elif not re.match(r"\s*(#|HEAD|RESET)", line):
            runs[-1].append((number, line))
    return runs


def check_card(line: str, minute: slice) -> None:
    """Refuse a reading that stops short, or that has run together with the next."""
    if len(line) <= minute.stop:
        raise ValueError("the line ends before its time does")
    if re.search(rf"[A-Za-z].{{0,16}}{re.escape(line[minute][:-2])}", line[minute.stop :]):
        raise ValueError("two readings are on one line")


def terminator_id(line: str) -> str:
    """The event's id, if the card that ends the event has one."""
    if re.search(rf"\d{MONTH_TO_MINUTE}", line[9:29]) and re.search("[A-Za-z]", line[4:16]):
        raise ValueError("a reading has no station")
    return given if (given := line[62:72].strip()).isdecimal() and int(given) else ""


def report_missing_terminator(data: bytes, source: FilePath) -> None:
    """Warn of an event that the file does not close, and refuse a last line that stops short."""
    *_, before, last = b"", b"", *data.split(b"\n")
    if last.strip() and len(last) < len(before):
        raise InputError("the file is cut off within a reading", source, data.count(b"\n") + 1)
    warn("no line ends the last event, so it may be cut off", source)


def _add_card(found: PickList, number: int, line: str) -> None:
    check_card(line, slice(9, 19))
    line = line.ljust(85)
    correction_us = fields.seconds_us(line[65:70], "the clock correction", 2, blank=0)
    minute_us = fields.packed_minute_us(line[9:19]) + correction_us
    station, network, location = line[:4].strip(), "", ""
    if re.fullmatch(
        r"[A-Z\d ][A-Z]{2}[A-Z\d][A-Z\d ]{2}[A-Z\d -]{2}", line[77:85]
    ):  # Hypoinverse's.
        station, network, location = station + line[77].strip(), line[81:83], line[83:85]
    # HYPO71 lets an S time of 100 s or more begin a column early.
    s_seconds = line[30:36] if line[30].isdigit() and line[29] == " " else line[31:36]
    readings = []
    for phase, remark, code, seconds in (
        ("P", line[4:7], line[7], line[19:24]),
        ("S", line[36:38], line[39], s_seconds),
    ):
        since_us = fields.seconds_us(seconds, f"the {phase} time", 2, blank=0)
        if since_us or (seconds.strip() and remark.strip()):
            time_us, sigma_s = minute_us + since_us, sigma_of_code_s(code)
            readings.append(ListedPick(station, phase, time_us, sigma_s, network, location))
    if line[7] == DIFFERENCE_ONLY and readings and readings[-1].phase == "S":
        sigma_s = readings[-1].time_sigma_s  # The S's code is that of the pair.
        readings = [one._replace(time_sigma_s=sigma_s, absolute_time=False) for one in readings]
    for reading in readings:
        found.add(number, reading)


def _implied_decimals(lines: list[tuple[int, str]], source: FilePath) -> int:
    """Minutes without a point are hundredths to HYPO71, and thousandths to SEISAN."""
    bare = [
        (number, int(minutes))
        for number, line in lines
        for minutes in (line[8:13].strip(), line[17:22].strip())
        if minutes.isdecimal() and int(minutes)
    ]
    # Nine in ten thousandths are too many to be hundredths. A slip or two must not decide.
    if 3 * sum(count > 6000 for _, count in bare) >= len(bare):
        return 3
    number, count = bare[0]
    # SEISAN's users drop the point only for the stations that need the third decimal.
    decimals = 3 if any("." in line[8:22] for _, line in lines) else 2
    cause = f"minutes of {count} are {count / 100:g} to HYPO71 and {count / 1000:g} to SEISAN"
    taken = f"{count / 10**decimals:g} is taken, and others likewise"
    warn(f"{cause}; {taken}. To settle it, write the decimal points", source, number)
    return decimals


def _site(line: str, decimals: int) -> Site:
    """SEISAN's additions are a sign for great depths, thousandths of a minute and an S delay."""
    line = line.ljust(116)
    station = line[1:6].removeprefix("*").strip()
    if not line[6:].strip():
        return Site(station)
    # Hypoinverse gives the elevation a fifth column, where no delay begins.
    end = 28 if re.match(r"\d[ -]", line[27:29]) else 27
    elevation_m = fields.number(line[23:end], "elevation", blank=0)
    p_delay_s = fields.number(line[end:33], "the P delay", 2, blank=0)
    is_hypo71 = line[22] == " " or (not line[33:37].strip() and line[39] == ".")
    return Site(
        station,
        fields.angle_deg(line[6:8], line[8:13], line[13], "NS", decimals),
        fields.angle_deg(line[14:17], line[17:22], line[22], "EW", decimals),
        -elevation_m if line[0] == "-" else elevation_m,
        line[112:114].strip(),
        line[114:116].strip(),
        p_delay_s,
        math.nan if is_hypo71 else fields.number(line[33:38], "the S delay", 2, blank=0),
        # Any other sign here is SEISAN's fifth letter.
        0.0 if line[1] == "*" else 1.0,
    )
