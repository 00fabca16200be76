"""Parsing XML safely, and taking text, numbers and times from its elements."""

import math
import re
from typing import TYPE_CHECKING

from jaxloc.errors import InputError
from jaxloc.io.text import cells
from jaxloc.io.text.decoding import FilePath, is_xml, line_at, warn

if TYPE_CHECKING:
    from lxml.etree import _Element as Element


def root_name(data: bytes) -> str | None:
    """The name of the outermost element without its prefix, or None for what is not XML."""
    if not is_xml(data):
        return None
    opening = re.sub(rb"(?s)<!--.*?-->", b"", data[:100_000])
    root = re.search(rb"<(?:[\w.-]+:)?([A-Za-z_][\w.-]*)[\s/>]", opening)
    return root[1].decode() if root else ""


def parse(data: bytes, source: FilePath) -> "Element":
    """The root element."""
    from lxml import etree

    if declaration := re.search(rb"<!(DOCTYPE|ENTITY)", data):
        cause = "XML entities and document types are refused; seismology's formats need neither"
        raise InputError(cause, source, line_at(data, declaration.start()))
    parser = etree.XMLParser(
        encoding="utf-8", resolve_entities=False, remove_comments=True, remove_pis=True
    )
    body = re.sub(rb"\A(\s*)<\?xml[^>]*>", rb"\1", data)  # The text is UTF-8 by now.
    try:
        return etree.fromstring(body, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"the XML is broken or cut off: {error.msg}", source, error.lineno
        ) from None


class Node:
    """An element's children by name, without those of other namespaces, which are extensions.

    The element of a child that is absent is None.
    """

    __slots__ = ("_children", "element", "source")

    def __init__(self, element: "Element", source: FilePath) -> None:
        self.element, self.source = element, source
        self._children: dict[str, list[Element]] = {}
        if element is not None:
            prefix = element.tag[: element.tag.find("}") + 1]
            for child in element:
                self._children.setdefault(child.tag.removeprefix(prefix), []).append(child)

    def __contains__(self, name: str) -> bool:
        return name in self._children

    @property
    def line(self) -> int:
        return int(self.element.sourceline)

    def all(self, name: str) -> list["Node"]:
        return [Node(child, self.source) for child in self._children.get(name, ())]

    def child(self, name: str) -> "Node":
        """The first of that name, or an empty node."""
        return Node(self._first(name), self.source)

    def attribute(self, name: str) -> str:
        return "" if self.element is None else self.element.get(name, "").strip()

    def text(self, name: str) -> str:
        child = self._first(name)
        return "" if child is None else (child.text or "").strip()

    def number(self, name: str) -> float:
        """NaN if it is absent or, with a warning, if it is not a number."""
        if not (text := self.text(name)):
            return math.nan
        try:
            return float(text)
        except ValueError:
            cause = f"{name} {cells.quoted(text)} is not a number, and is left out"
            warn(cause, self.source, self._first(name).sourceline)
            return math.nan

    def time_us(self, name: str) -> int:
        """`NO_TIME` if it is absent."""
        try:
            return cells.parse_time_us(self.text(name))
        except ValueError as error:
            line = self._first(name).sourceline
            raise InputError(f"time {self.text(name)!r} {error}", self.source, line) from None

    def _first(self, name: str) -> "Element":
        return self._children.get(name, (None,))[0]
