"""The user's word on headings going into the readers, and a record of the headings coming out.

Both travel in a context, because most readers between the caller and the tables have no use for
either.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator, Mapping

from jaxloc.errors import InputError
from jaxloc.io.text.headings import Choice, heading_key

_TABLES = (
    "picks",
    "stations",
    "model",
    "ground_truth",
    "terms",
    "queries",
    "differences",
    "origins",
)


@dataclasses.dataclass(frozen=True)
class Headings:
    """How the headings of one input table were understood. As text, it is one line.

    Attributes:
        table: `picks`, `stations`, `model`, `ground_truth`, `terms`, `queries`, `differences` or
            `origins`.
        source: The file or the DataFrame; the first, if several had these headings.
        used: The heading that served for each column.
        ignored: The other headings.
    """

    table: str
    source: str
    used: dict[str, str]
    ignored: tuple[str, ...]

    def __str__(self) -> str:
        used = (name if name == given else f"{name}={given}" for name, given in self.used.items())
        ignored = f"; ignored {', '.join(self.ignored)}" if self.ignored else ""
        return f"{self.source}: read {', '.join(used)}{ignored}"


class Reading:
    """The tables that are read for one call, under the user's `columns`."""

    def __init__(self, columns: Mapping[str, str | None] | None = None) -> None:
        if not isinstance(columns, Mapping | None):
            raise InputError(f"columns must map names to headings, unlike {columns!r}")
        self.choices = tuple(_choice(*item) for item in (columns or {}).items())
        self.headings: list[Headings] = []
        self._followed: set[Choice] = set()

    @contextlib.contextmanager
    def active(self) -> Iterator["Reading"]:
        """Tables that are read within this follow the choices, and are recorded."""
        token = _ACTIVE.set(self)
        try:
            yield self
        finally:
            _ACTIVE.reset(token)

    def record(self, new: Headings, followed: frozenset[Choice]) -> None:
        """A thousand files with the same headings make one record."""
        self._followed |= followed
        if all(dataclasses.replace(old, source=new.source) != new for old in self.headings):
            self.headings.append(new)

    def check_followed(self) -> None:
        """Refuse a choice that no table could follow: it is most likely misspelt."""
        for choice in self.choices:
            if choice not in self._followed:
                seen = "; ".join(
                    f"{one.source} has {', '.join([*one.used.values(), *one.ignored])}"
                    for one in self.headings
                )
                raise InputError(
                    f"--column {choice} (or `columns`) fits no table: none both takes a column "
                    f"{choice.name} and has that heading. {seen or 'No input is a table'}"
                )


_ACTIVE: contextvars.ContextVar[Reading | None] = contextvars.ContextVar("reading", default=None)


def current_reading() -> Reading:
    """The active reading, or one with no choices whose record nobody sees."""
    return _ACTIVE.get() or Reading()


def _choice(name: str, heading: str | None) -> Choice:
    table, _, column = str(name).rpartition(".")
    known = {heading_key(word): word for word in ("", *_TABLES)}
    if heading_key(table) not in known:
        raise InputError(f"--column {name}: there is no table {table}; use {', '.join(_TABLES)}")
    return Choice(
        known[heading_key(table)], column, "" if heading is None else str(heading).strip()
    )
