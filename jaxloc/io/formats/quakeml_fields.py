"""What jaxloc adds to an event, as plain fields that become either ObsPy's objects or XML.

Making ObsPy's objects takes ten times as long as making the XML, so a file is written without.
"""

import contextlib
import functools
import re
from typing import Any, TypeVar

from lxml import etree
from obspy.core import event as qml

from jaxloc.io.formats import resource_ids

Fields = dict[str, Any]
"""The keywords of an ObsPy class. Its parts are `Fields` too, and its comments are text."""

_Made = TypeVar("_Made")

NAMESPACE = "{http://quakeml.org/xmlns/bed/1.2}"
_QUANTITIES = {"time", "latitude", "longitude", "depth", "backazimuth", "horizontal_slowness"}


def comment(text: str) -> qml.Comment:
    return qml.Comment(text=text, force_resource_id=False)


def as_object(kind: type[_Made], fields: Fields) -> _Made:
    """An ObsPy `Pick`, `Origin` or `Arrival`."""
    lists = {"comments": list(map(comment, fields["comments"]))}
    if "arrivals" in fields:
        lists["arrivals"] = [as_object(qml.Arrival, arrival) for arrival in fields["arrivals"]]
    return kind(**fields | lists)


def add_element(parent: etree._Element, name: str, fields: Fields) -> None:
    """Append the element that ObsPy would write for these fields."""
    element = etree.SubElement(parent, _tag(name))
    for key, value in fields.items():
        if value is None or key.endswith("_errors"):
            continue
        if key == "resource_id":
            element.set("publicID", _uri(value))
        elif key == "resource_uri":
            element.text = _uri(value)
        elif key.endswith("_code"):
            element.set(_tag(key).removeprefix(NAMESPACE), value)
        elif key == "comments":
            for text in value:
                add_element(element, "comment", {"text": text})
        elif key == "arrivals":
            for arrival in value:
                add_element(element, "arrival", arrival)
        elif isinstance(value, dict):
            add_element(element, key, value)
        elif key in _QUANTITIES:
            add_element(element, key, {"value": value, **fields.get(f"{key}_errors", {})})
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            etree.SubElement(element, _tag(key)).text = _uri(text) if key.endswith("_id") else text


@functools.cache
def _tag(name: str) -> str:
    """ObsPy's `earth_model_id` is QuakeML's `earthModelID`."""
    return NAMESPACE + re.sub("_(id$|.)", lambda word: word[1].upper(), name)


def _uri(identifier: str) -> str:
    """An id from the input gets the prefix that ObsPy gives it where it is defined."""
    if not resource_ids.is_ours(identifier):
        with contextlib.suppress(ValueError):
            return str(qml.ResourceIdentifier(identifier).get_quakeml_uri_str())
    return identifier
