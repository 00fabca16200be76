"""The one place where input files are opened and decoded. A path is never a URL or a pattern."""

import codecs
import re
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from jaxloc import limits
from jaxloc.errors import InputError, InputWarning

FilePath = str | PathLike[str]

_BLOCK_BYTES = 1 << 20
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
    """`read_text` as UTF-8 bytes, which spares a large file the decoding."""
    data = _as_utf8(_read_bytes(path), path)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
    if b"\0" in data:
        raise InputError("holds binary data, not text", path, line_at(data, data.index(b"\0")))
    if not data or data.isspace():
        raise InputError("the file is empty", path)
    return data


def line_at(data: bytes, offset: int) -> int:
    """The line, counted from 1, that holds a byte."""
    return data.count(b"\n", 0, offset) + 1


def first_lines(data: bytes, count: int = 200) -> list[str]:
    """The opening lines of a file, by which its format is recognised."""
    return data[:200_000].decode(errors="ignore").split("\n", count)[:count]


def numbered_lines(data: bytes) -> Iterator[tuple[int, str]]:
    """Each line without its trailing spaces, and its number from 1."""
    return enumerate((line.rstrip() for line in data.decode().split("\n")), start=1)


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


def _read_bytes(path: FilePath) -> bytes:
    if not isinstance(path, str | PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    try:
        size = Path(path).stat().st_size
        limits.check(limits.FILE_BYTES, size, path)
        with Path(path).open("rb") as file:
            blocks = [file.read(size)]
            while block := file.read(_BLOCK_BYTES):  # A pipe has no size beforehand.
                blocks.append(block)
                limits.check(limits.FILE_BYTES, size := size + len(block), path)
        return b"".join(blocks)
    except FileNotFoundError:
        hint = "; URLs and patterns are not followed" if re.search(r"://|[*?]", str(path)) else ""
        raise InputError(f"no such file{hint}", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None


def _as_utf8(data: bytes, path: FilePath) -> bytes:
    for signature, kind in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"the file is {kind}", path)
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"is cut off or is not valid {encoding.upper()}", path) from None
    if data.isascii() or b"\0" in data:
        return data
    # Files that were joined end to end have marks in the middle too.
    data = data.replace(codecs.BOM_UTF8, b"")
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return _from_code_page(data, path, line_at(data, error.start)).encode()
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){4}", data) else None


def _from_code_page(data: bytes, path: FilePath, line: int) -> str:
    if declared := _XML_ENCODING.match(data):
        try:
            return data.decode(declared[1].decode())
        except (LookupError, UnicodeError):
            raise InputError("is not in the encoding that it declares", path, line) from None
    warn("not UTF-8, so read as Windows-1252; save it as UTF-8 if names look wrong", path, line)
    return data.decode("cp1252", errors="replace")
