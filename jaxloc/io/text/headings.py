"""Which heading of a table holds which column, and in what unit."""

import dataclasses
import functools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from jaxloc.errors import InputError
from jaxloc.io.text.units import INSTANT, Unit, Units

_LAST = 1000
"""A rank behind that of any alias."""


@functools.lru_cache(maxsize=4096)
def heading_key(heading: str) -> str:
    """What is left of a heading to compare: `Elevation (m)` and `elevation_m` are the same."""
    return re.sub(r"[\W_]", "", heading.lower())


class Spelling(NamedTuple):
    """What a heading says of a column."""

    rank: tuple[int, int]
    """The least wins."""
    unit: Unit | None
    """None if the heading states none."""


@dataclasses.dataclass(frozen=True, eq=False)
class ColumnSpec:
    """A column to look for. Case, spaces and punctuation in its heading do not matter."""

    name: str
    aliases: tuple[str, ...] = ()
    """Headings that serve if there is no better one, the most trusted first."""
    required: bool = False
    _: dataclasses.KW_ONLY
    synonyms: tuple[str, ...] = ()
    """Headings as good as the name. Two of these that hold different values clash."""
    specific: tuple[str, ...] = ()
    """Likewise, but better than the name, which may mean something else beside them."""
    units: Units = dataclasses.field(default_factory=dict)
    """Any heading may end in one of these."""
    needs_unit: bool = False
    unless: tuple[str, ...] = ()
    """Earlier columns, any of which makes this one needless."""
    parts: tuple[str, ...] = ()
    """Later columns that together serve in place of this one."""
    resembles: str = ""
    """A pattern for the keys of headings that may hold this column, though they are not known."""
    if_declined: str = ""
    """What it means to choose no heading for a required column; empty if that is refused."""

    @functools.cached_property
    def keys(self) -> dict[str, Spelling]:
        """Every heading that is understood, by its key."""
        name = heading_key(self.name)
        own = [word for word, unit in self.units.items() if unit == Unit() and name.endswith(word)]
        stem = name.removesuffix(max(own, key=len, default=""))
        tiers = [self.specific, (stem, *self.synonyms), *((alias,) for alias in self.aliases)]
        keys: dict[str, Spelling] = {}
        for tier, headings in enumerate(tiers):
            for key in map(heading_key, headings):
                if not self.needs_unit:
                    keys.setdefault(key, Spelling((tier, 2), self.units.get(key)))
                for word, unit in self.units.items():
                    # A time with a unit is as often a duration, so any other time is better.
                    rank = (tier + _LAST * (self.units is INSTANT), int(unit != Unit()))
                    keys.setdefault(key + word, Spelling(rank, unit))
        return keys


@dataclasses.dataclass(frozen=True, eq=False)
class Schema:
    """The columns of one kind of table."""

    name: str
    """As users call it, such as `picks`; empty for a table whose headings a format fixes."""
    columns: tuple[ColumnSpec, ...]
    means_otherwise: Callable[[Collection[str]], Collection[str]] = lambda keys: ()
    """Of the keys of all the headings, those that mean something else in that company."""
    unread: tuple[tuple[str, str], ...] = ()
    """Patterns for the keys of headings that matter and are never read, each with advice."""

    def __iter__(self) -> Iterator[ColumnSpec]:
        return iter(self.columns)

    @functools.cached_property
    def names_by_key(self) -> dict[str, str]:
        return {key: column.name for column in reversed(self.columns) for key in column.keys}

    def joined(self, names: Collection[str]) -> set[str]:
        """`names` without any `parts`, and with each column that has all its parts there."""
        found = set(names)
        for column in self.columns:
            if column.parts and found.issuperset(column.parts):
                found.add(column.name)
            found.difference_update(column.parts)
        return found


Columns = Schema | Sequence[ColumnSpec]


def as_schema(columns: Columns) -> Schema:
    return columns if isinstance(columns, Schema) else Schema("", tuple(columns))


class Choice(NamedTuple):
    """The user's word on one column. An empty heading means that no heading holds it."""

    table: str
    """Empty for any table."""
    name: str
    """As a heading would give it, perhaps with a unit."""
    heading: str

    def __str__(self) -> str:
        return f"{self.table}{'.' * bool(self.table)}{self.name}={self.heading}"


class Found(NamedTuple):
    """A column, and the heading that holds it or might."""

    name: str
    place: int
    unit: Unit | None = None


class HeadingMatch(NamedTuple):
    """What the headings alone tell of a table."""

    served: tuple[Found, ...]
    """From left to right."""
    rivals: tuple[Found, ...]
    """Headings with as good a claim to a column as the one that serves."""
    suspects: tuple[tuple[int, str], ...]
    """Ignored headings that look as if they matter: each one's place, and advice."""
    followed: frozenset[Choice]


def remedy(name: str, heading: str = "HEADING") -> str:
    """The words that tell which heading holds a column."""
    choice = f"{name}={heading}"
    return "--column " + (choice if re.fullmatch(r"[\w=./-]+", choice) else f'"{choice}"')


@functools.lru_cache(maxsize=64)
def find_layout(
    headings: tuple[str, ...], schema: Schema, choices: tuple[Choice, ...]
) -> HeadingMatch:
    """Raises `InputError`, without a place, if the headings cannot serve."""
    keys = [heading_key(heading) for heading in headings]
    chosen, followed = _chosen(headings, schema, choices)
    served = {name: found for name, found in chosen.items() if found is not None}
    barred = {*schema.means_otherwise(keys), *(keys[found.place] for found in served.values())}
    rivals: list[Found] = []
    lacking = []
    for column in schema:
        if column.name in chosen or not served.keys().isdisjoint(column.unless):
            continue
        if best := _best(column, keys, barred):
            first, *others = best
            if keys.count(keys[first.place]) > 1:
                raise InputError(_named_twice(column.name, headings[first.place], headings))
            served[column.name] = first
            rivals += others
            barred.add(keys[first.place])
        else:
            lacking.append(column)
    declined = {column.name for column in schema if column.if_declined} & chosen.keys()
    _check_complete(headings, schema, served.keys() | declined)
    # What the user has chosen to leave out needs no warning.
    silenced = {schema.names_by_key.get(key) for key in keys} & chosen.keys()
    barred |= {key for key in keys if schema.names_by_key.get(key) in silenced}
    suspects = tuple(
        (place, advice)
        for place, key in enumerate(keys)
        if key not in barred and (advice := _advice(headings[place], lacking, schema))
    )
    in_order = sorted(served.values(), key=lambda found: found.place)
    return HeadingMatch(tuple(in_order), tuple(rivals), suspects, frozenset(followed))


def _chosen(
    headings: Sequence[str], schema: Schema, choices: Sequence[Choice]
) -> tuple[dict[str, Found | None], set[Choice]]:
    """The columns that the user has settled for this table, and the choices that did so."""
    columns = {column.name: column for column in schema}
    chosen: dict[str, Found | None] = {}
    followed = set()
    # A choice that names the table comes last, and so prevails.
    for choice in sorted(choices, key=lambda choice: bool(choice.table)):
        name = schema.names_by_key.get(key := heading_key(choice.name))
        if name is None or choice.table not in ("", schema.name):
            continue
        places = [p for p, heading in enumerate(headings) if heading == choice.heading] or [
            p for p, h in enumerate(headings) if heading_key(h) == heading_key(choice.heading)
        ]
        if not choice.heading:
            column = columns[name]
            if column.required and not (choice.table or column.if_declined or column.parts):
                continue  # It is meant for another table, as `phase=` is not for the terms.
            chosen[name] = None
        elif len(places) > 1:
            raise InputError(_named_twice(name, headings[places[0]], headings))
        elif places:
            # The name's unit prevails over the heading's, which may be the very mistake.
            stated = columns[name].keys.get(heading_key(choice.heading))
            unit = columns[name].keys[key].unit or (stated and stated.unit)
            chosen[name] = Found(name, places[0], unit or None)
        else:
            continue
        followed.add(choice)
    return chosen, followed


def _best(column: ColumnSpec, keys: Sequence[str], barred: Collection[str]) -> list[Found]:
    """The headings that have the best claim to a column."""
    claims = {
        place: column.keys[key]
        for place, key in enumerate(keys)
        if key in column.keys and key not in barred
    }
    best = min((claim.rank for claim in claims.values()), default=None)
    return [Found(column.name, p, claim.unit) for p, claim in claims.items() if claim.rank == best]


def _named_twice(name: str, heading: str, headings: Sequence[str]) -> str:
    choose = f", or give {remedy(name, heading)}" if headings.count(heading) == 1 else ""
    return f"two columns are named {heading}; rename or remove one{choose}"


def _check_complete(headings: Sequence[str], schema: Schema, served: Collection[str]) -> None:
    present = schema.joined(served)
    for column in schema:
        lacking = [part for part in column.parts if part not in served]
        if column.name not in present and 0 < 2 * len(lacking) <= len(column.parts):
            cause = missing_columns(lacking, headings, can_choose=True)
            whole = f"for the whole {column.name} in one column, give {remedy(column.name)}"
            raise InputError(f"{cause}; {whole}")
    missing = [column.name for column in schema if column.required and column.name not in present]
    if missing or not served:
        names = missing or [column.name for column in schema]
        cause = missing_columns(names, headings, bool(schema.name))
        for column in schema:
            if column.if_declined and missing == [column.name]:
                cause += f"; {column.if_declined}, give {remedy(column.name, '')}"
        raise InputError(cause)


def missing_columns(names: Sequence[str], headings: Sequence[str], can_choose: bool) -> str:
    """The cause of an error, and its remedy."""
    cause = f"missing column {', '.join(names)}; the header has {', '.join(headings)[:200]!r}"
    return f"{cause}. If one of these holds it, give {remedy(names[0])}" if can_choose else cause


def _advice(heading: str, lacking: Sequence[ColumnSpec], schema: Schema) -> str:
    key = heading_key(heading)
    for column in lacking:
        if column.resembles and re.search(column.resembles, key):
            use, leave = remedy(column.name, heading), remedy(column.name, "")
            return f"if it holds {column.name}, give {use}, and if not, {leave}"
    return next((advice for pattern, advice in schema.unread if re.search(pattern, key)), "")
