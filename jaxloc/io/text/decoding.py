"""The one place where input files are opened and decoded. A path is never a URL or a pattern."""

import codecs
import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import IO, AnyStr, BinaryIO

import numpy as np

from jaxloc import limits
from jaxloc.errors import InputError, InputWarning

FilePath = str | PathLike[str]

OPENING_LINES, _OPENING_BYTES = 200, 200_000
"""Enough to get past titles and comments, and little enough to cost nothing."""
_BLOCK_BYTES = 1 << 20
_LINES_IN_A_CELL = 1000
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it",
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)")


def read_utf8(path: FilePath) -> bytes:
    """A file's text as UTF-8 bytes with plain line ends, which spares a large file the decoding."""
    return as_utf8(read_bytes(path), path)


def as_utf8(data: bytes, path: FilePath) -> bytes:
    """`read_utf8` for bytes that have been read already."""
    if encoding := _wide_encoding(data, path):
        with _decoding(encoding, path):
            data = data.decode(encoding).encode()
    data = _Tidier(path).tidied(data)
    if not data or data.isspace():
        raise InputError("the file is empty", path)
    return data


def utf8_blocks(path: FilePath, block_bytes: int) -> Iterator[bytes]:
    """`read_utf8` in blocks of whole lines, for a file of any size."""
    tidier = _Tidier(path)
    with _opened(path) as file:
        opening = file.read(_BLOCK_BYTES)
        file.seek(0)
        wide = _wide_encoding(opening, path)
        blocks: Iterator[bytes] = _whole_lines(file, block_bytes, b'"')
        if wide or b"\n" not in opening:  # Only as text can these be cut at their line ends.
            text = io.TextIOWrapper(file, wide or "latin-1", newline="")
            lines = _whole_lines(text, block_bytes, '"')
            blocks = (block.encode("utf-8" if wide else "latin-1") for block in lines)
        with _decoding(wide, path):
            for block in blocks:
                block = tidier.tidied(block)
                tidier.lines_before += count_byte(block, b"\n")
                yield block


def count_byte(data: bytes, byte: bytes, start: int = 0) -> int:
    """Several times as fast as `bytes.count`."""
    values, step = np.frombuffer(data, np.uint8), 1 << 17
    starts = range(start, len(data), step)
    return sum(int(np.count_nonzero(values[at : at + step] == byte[0])) for at in starts)


def line_at(data: bytes, offset: int) -> int:
    """The line, counted from 1, that holds a byte."""
    return data.count(b"\n", 0, offset) + 1


def first_lines(data: bytes, count: int = OPENING_LINES) -> list[str]:
    """The opening lines of a file, by which its format is recognised."""
    return data[:_OPENING_BYTES].decode(errors="ignore").split("\n", count)[:count]


def numbered_lines(data: bytes) -> Iterator[tuple[int, str]]:
    """Each line without its trailing spaces, and its number from 1."""
    return enumerate((line.rstrip() for line in data.decode().split("\n")), start=1)


def worded_lines(data: bytes) -> list[tuple[int, list[str]]]:
    """The number and the words of each line that has any before a `#`."""
    lines = ((number, line.partition("#")[0].split()) for number, line in numbered_lines(data))
    return [(number, words) for number, words in lines if words]


def is_xml(data: bytes) -> bool:
    """Whether a file is XML. A web page that holds a bulletin is not."""
    return re.match(rb"(?i)\s*<(?!!doctype html|html|pre)[?!a-z]", data) is not None


def is_obspy(source: object, class_name: str) -> bool:
    """Whether `source` is of a class of ObsPy, which need not be loaded to find that it is not."""
    return any(
        kind.__name__ == class_name and kind.__module__.startswith("obspy.")
        for kind in type(source).__mro__
    )


def warn(message: str, source: FilePath | None, line: int | None = None) -> None:
    """Issue an `InputWarning` that gives its place as an `InputError` would."""
    warnings.warn(str(InputError(message, source, line)), InputWarning, stacklevel=2)


@contextlib.contextmanager
def _opened(path: FilePath) -> Iterator[BinaryIO]:
    if not isinstance(path, str | PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    try:
        with Path(path).open("rb") as file:
            yield file
    except FileNotFoundError:
        hint = "; URLs and patterns are not followed" if re.search(r"://|[*?]", str(path)) else ""
        raise InputError(f"no such file{hint}", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def read_bytes(path: FilePath) -> bytes:
    """A file as it is, for the few formats that are not text."""
    with _opened(path) as file:
        size = Path(path).stat().st_size
        limits.check(limits.FILE_BYTES, size, path)
        blocks = [file.read(size)]
        while block := file.read(_BLOCK_BYTES):  # A pipe has no size beforehand.
            blocks.append(block)
            limits.check(limits.FILE_BYTES, size := size + len(block), path)
    return b"".join(blocks)


def _whole_lines(file: IO[AnyStr], size: int, quote: AnyStr) -> Iterator[AnyStr]:
    """Blocks that end with a line, and not within a quoted cell."""
    ahead = file.readline()
    while ahead:
        parts = [ahead, file.read(size), file.readline()]
        quotes = sum(part.count(quote) for part in parts if quote in part)
        # A stray quote never closes, so the search for its partner has an end.
        while quotes % 2 and len(parts) < _LINES_IN_A_CELL and parts[-1]:
            parts.append(file.readline())
            quotes += parts[-1].count(quote)
        ahead = file.readline()
        if not ahead[-1:].isspace():  # A last line that may be cut off is judged by the others.
            parts.append(ahead)
            ahead = ahead[:0]
        yield quote[:0].join(parts)


@contextlib.contextmanager
def _decoding(encoding: str | None, path: FilePath) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise InputError(f"is cut off or is not valid {str(encoding).upper()}", path) from None


def _wide_encoding(data: bytes, path: FilePath) -> str | None:
    """UTF-16 or UTF-32, if a file opens so. One that is not text at all is refused."""
    for signature, kind in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"the file is {kind}", path)
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", data) else None


class _Tidier:
    """Makes UTF-8 with plain line ends of a file, or of its successive blocks."""

    def __init__(self, path: FilePath) -> None:
        self.path, self.lines_before, self._is_code_page = path, 0, False

    def tidied(self, data: bytes) -> bytes:
        is_binary = b"\0" in data
        if not data.isascii() and not is_binary:
            data = self._as_utf8(data)
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if is_binary:
            line = self.lines_before + line_at(data, data.index(b"\0"))
            raise InputError("holds binary data, not text", self.path, line)
        return data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.

    def _as_utf8(self, data: bytes) -> bytes:
        # Files that were joined end to end have marks in the middle too.
        data = data.replace(codecs.BOM_UTF8, b"")
        if not self._is_code_page:
            try:
                data.decode()
            except UnicodeDecodeError as error:
                line = self.lines_before + line_at(data, error.start)
            else:
                return data
            if declared := _XML_ENCODING.match(data):
                return _as_declared(data, declared[1].decode(), self.path, line)
            advice = "save it as UTF-8 if names look wrong"
            warn(f"not UTF-8, so read as Windows-1252; {advice}", self.path, line)
            self._is_code_page = True
        return data.decode("cp1252", errors="replace").encode()


def _as_declared(data: bytes, encoding: str, path: FilePath, line: int) -> bytes:
    try:
        return data.decode(encoding).encode()
    except (LookupError, UnicodeError):
        raise InputError("is not in the encoding that it declares", path, line) from None
