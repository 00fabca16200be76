"""QuakeML identifiers that carry any text, and give it back when the file is read again."""

import urllib.parse

_OURS = "smi:local/jaxloc/"


def make(kind: str, *texts: str) -> str:
    """An identifier that the schema accepts. It allows no `%`, so `~` does the escaping."""
    quoted = (urllib.parse.quote(text, safe="").replace("~", "%7E") for text in texts)
    return "/".join([_OURS + kind, *quoted]).replace("%", "~")


def is_ours(identifier: object) -> bool:
    return str(identifier).startswith(_OURS)


def event_id_of(identifier: object) -> str:
    """The `event_id` that jaxloc wrote; anyone else's identifier is the id as it stands."""
    return "/".join(_texts("event", identifier)) or str(identifier or "")


def long_codes_of(identifier: object) -> tuple[str, ...]:
    """Network, station and location where they were too long for QuakeML's own fields."""
    codes = _texts("sensor", identifier)
    return codes if len(codes) == 3 else ()


def _texts(kind: str, identifier: object) -> tuple[str, ...]:
    before, found, texts = str(identifier).partition(f"{_OURS}{kind}/")
    if before or not found:
        return ()
    return tuple(map(urllib.parse.unquote, texts.replace("~", "%").split("/")))
