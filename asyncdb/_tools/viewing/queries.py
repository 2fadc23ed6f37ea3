"""A table's query from typed text such as `age__gte=18`, for the command line and the browser.

Text does not say its type, so a value is read as the kind that the field holds in the first row that has one.
"""

import enum
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any

from asyncdb._containers.fields import EMPTY, LOOKUPS, PK, path_of, values_at
from asyncdb._containers.node import TABLE
from asyncdb._errors import Error, LimitError, QueryError
from asyncdb._objects.persistent import Persistent
from asyncdb._objects.unknown import Unknown
from asyncdb._query.conditions import BOUNDS, MAX_LOOKUPS, Q
from asyncdb._query.query import Query
from asyncdb._tools.viewing.classless import literal, readings, stand_in
from asyncdb._tools.viewing.reader import Reader, StoredObject

LOOKUP = re.compile(r"([^\s=!<>]+)\s*(!?=)(?!=)(.*)", re.DOTALL)
# A quote opens a string only where a value may begin, so the one in O'Brien does not.
TOKEN = re.compile(r"""(?<![^\s=,(\[])b?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|[(\[]|[)\]]|,|\s+""")
NEXT_LOOKUP = re.compile(r"\w+\s*[!<>]?=|\w+[<>]")
JOINER = re.compile(r"(,|\s(and|AND|&&?))$")
ALTERNATIVE = re.compile(r"\s(or|OR|\|\|?)$")
TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
SAMPLED_ROWS = 20
NUMBERS = (int, float, Decimal)


class BadQuery(Error):
    """What was typed is no query of that table."""


class _Member:
    """Equals the enum member that the text names. Without its class, a member is only a name or a number."""

    def __init__(self, text: str) -> None:
        if "|" in text and not text.startswith(("'", '"')):
            raise BadQuery(f"Give combined flags by their number, and not as {text!r:.80}.")
        self._text = text

    def __eq__(self, other: object) -> bool:
        if (found := _member_part(other)) is None:
            return False
        part, value = found
        cls = other.class_name if isinstance(other, Unknown) else type(other).__name__
        dotted = f"{cls}.{value}", f"{cls.rpartition('.')[2]}.{value}"
        return self._text in (str(value), repr(value), f'"{value}"', f"{cls}({part}={value!r})", *dotted)


@contextmanager
def refusing_bad_queries() -> Iterator[None]:
    try:
        yield
    except (QueryError, LimitError, TypeError, ValueError, ImportError) as error:
        raise BadQuery(str(error)) from None


def split_lookups(text: str) -> list[str]:
    """Of one line. A value may have spaces, so a lookup ends where the next one's name and `=` stand."""
    parts = _split(text, lambda token: token[0].isspace() and bool(NEXT_LOOKUP.match(text, token.end())))
    if any(ALTERNATIVE.search(part) for part in parts[:-1]):
        raise BadQuery("All the lookups must hold. For one of several values, write city__in=Oslo,Lima.")
    return [*(JOINER.sub("", part) for part in parts[:-1]), *parts[-1:]]


def _split(text: str, is_separator: Callable[[re.Match[str]], bool]) -> list[str]:
    parts, start, depth = [], 0, 0
    for token in TOKEN.finditer(text):
        depth = max(0, depth + (token[0] in ("(", "[")) - (token[0] in (")", "]")))
        if not depth and is_separator(token):
            parts.append(text[start : token.start()])
            start = token.end()
    return [part.strip() for part in [*parts, text[start:]] if part.strip()]


async def query_of(
    reader: Reader, table: StoredObject, lookups: Sequence[str], order: Sequence[str], search: str | None
) -> Query[Any]:
    """Make it and run it inside `refusing_bad_queries`."""
    if table.class_name != TABLE:
        raise BadQuery(f"Only a table can be queried, and that is {table.class_name} #{table.oid}.")
    if len(lookups) > MAX_LOOKUPS:
        raise BadQuery(f"A query may have {MAX_LOOKUPS:,} lookups at most.")
    rows = query = reader.table(table.oid).all()
    together: dict[str, object] = {}
    for text in lookups:
        if not (typed := LOOKUP.fullmatch(text)):
            raise BadQuery(f"{text!r:.200} is no lookup. Write one as city=Oslo, city!=Oslo or age__gte=18.")
        name, operand = await _lookup(rows, typed[1], typed[3].strip())
        if typed[2] == "!=":
            query = query.filter(~Q(**{name: operand}))
        elif name in together:
            query = query.filter(**{name: operand})
        else:
            together[name] = operand
    query = query.filter(**together)
    fields = []
    for name in (name for text in order for name in text.replace(",", " ").split()):
        field = name.removeprefix("-")
        field, _ = _ordered_part(field, await _sample(rows, field))
        fields.append("-" * name.startswith("-") + field)
    return (query if search is None else query.search(search)).order_by(*fields)


async def _lookup(rows: Query[Any], name: str, text: str) -> tuple[str, object]:
    field, _, operator = name.rpartition("__")
    if not field or operator not in LOOKUPS:
        field, operator = name, "exact"
    if operator == "isnull":
        if text.lower() not in TRUTHS:
            raise BadQuery(f"{name} takes true or false, not {text!r:.80}.")
        return name, TRUTHS[text.lower()]
    sample, texts = await _sample(rows, field), [text]
    if operator in ("in", "range", "all"):
        is_bracketed = text[:1] + text[-1:] in ("[]", "()") and len(_split_values(text)) == 1
        texts = _split_values(text[1:-1] if is_bracketed else text)
    if operator in ("exact", "in"):
        values = [value for each in texts for value in _equal_readings(each, sample)]
        if path_of(field)[-1] == PK:
            values = [value for value in values if isinstance(value, int | Persistent)]
        return f"{field}__in", values
    field, sample = _ordered_part(field, sample)
    name = f"{field}__{operator}"
    if operator in BOUNDS:
        return name, _comparable(name, text, sample)
    if operator in ("range", "all"):
        return name, [_comparable(name, each, sample) for each in texts]
    return name, next(value for value in readings(text) if isinstance(value, str | bytes))


def _split_values(text: str) -> list[str]:
    return _split(text, lambda token: token[0] == ",")


def _member_part(value: object) -> tuple[str, object] | None:
    """What is stored of an enum member: its name, or the number of combined flags."""
    if isinstance(value, enum.Enum):
        return "name", value.name
    if isinstance(value, Unknown) and not isinstance(value, Persistent):
        match value.state:
            case {"name": str()} | {"value": int()} if len(value.state) == 1:
                ((part, stored),) = value.state.items()
                return part, stored
    return None


def _ordered_part(field: str, sample: object) -> tuple[str, object]:
    """The field to compare or sort by, and one of its values."""
    found = _member_part(sample)
    return (f"{field}__{found[0]}", found[1]) if found else (field, sample)


async def _sample(rows: Query[Any], field: str) -> object:
    path = path_of(field)
    if path[-1] == PK:
        return 0
    # An index may answer for a field that only the class has, and if none does, the query itself says so.
    with suppress(QueryError):
        # The second reads a whole index or table, so it is the last resort.
        for some in (rows.limit(SAMPLED_ROWS), rows.filter(**{f"{field}__isnull": False}).limit(1)):
            for row in await some.load(field):
                for value in values_at(row, path):
                    if value is not None and value is not EMPTY:
                        return value
    return None


def _equal_readings(text: str, sample: object) -> list[object]:
    """All of them, since a field may hold several kinds."""
    if _member_part(sample):
        return [None if text == "None" else _Member(text)]
    with suppress(ValueError):
        if isinstance(quoted := literal(text), str):
            return [quoted]
    found = [_as_kind_of(value, sample) for value in readings(text)]
    if isinstance(sample, bool) and text.lower() in TRUTHS:
        found.append(TRUTHS[text.lower()])
    if isinstance(sample, datetime) and any(type(each) is date for each in readings(text)):
        raise BadQuery(f"That field holds times, and {text} is a day. Add `__date` to the field's name.")
    return found


def _comparable(name: str, text: str, sample: object) -> object:
    found = [_as_kind_of(value, sample) for value in readings(text)]
    if sample is None:
        return found[0]
    for kind in (type(sample), NUMBERS if isinstance(sample, NUMBERS) else ()):
        for value in found:
            if isinstance(value, kind):
                return value
    if isinstance(sample, (*NUMBERS, date, time)):
        raise BadQuery(f"{name} compares with values such as {sample}, and {text!r:.80} is none.")
    return found[0]


def _as_kind_of(value: object, sample: object) -> object:
    """A day is its start, a time without a zone is local, and a number may be an oid."""
    if isinstance(sample, datetime) and isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        return moment.astimezone() if sample.tzinfo and not moment.tzinfo else moment
    if isinstance(sample, Persistent) and type(value) is int and 0 <= value < 2**63:
        return stand_in(value)
    return value
