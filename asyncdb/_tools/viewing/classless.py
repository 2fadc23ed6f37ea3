"""Live values without the application's classes, from records and from typed text."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from asyncdb import _record as record_format
from asyncdb._containers.keys import encode_key
from asyncdb._limits import KEY
from asyncdb._objects import pickling, standard
from asyncdb._objects.blob import Blob
from asyncdb._objects.build import Builder
from asyncdb._objects.persistent import Persistent, get_oid, set_oid
from asyncdb._objects.unknown import unknown_object, unknown_value

# A key's bytes may each be shown as an escape.
LONGEST = 6 * KEY
ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
ISO_TIME = re.compile(r"[0-9]{2}:[0-9]{2}")
NUMBER = re.compile(r"-?[0-9]+\.[0-9]+")
REFERENCE = re.compile(r"<?(?:[\w.<>\[\]]+ )?#([0-9]{1,15})>?")
NAMES = {"UTC": UTC, "utc": UTC, "inf": math.inf}
UNREADABLE = (ValueError, TypeError, ArithmeticError, LookupError, ImportError, OSError, AttributeError)


# In a record's values every class is `Unknown`, whatever this process has imported.


def value_in(record: bytes) -> object:
    """An object's state, or a container's plain value. Raises `ClassError` if a standard value is amiss."""
    tree, simple = pickling.load(record_format.contents(record)[2])
    return tree if simple else _Classless(_StandIns(), record).state(tree)


def object_in(record: bytes) -> Persistent:
    name, version, _ = record_format.contents(record)
    return unknown_object(name, value_in(record), version)


def position_of(key: object) -> bytes:
    """Raises `TypeError` if only its class can tell, as for an enum member."""
    return encode_key(key, oid_of)


def oid_of(obj: Persistent) -> int:
    oid = get_oid(obj)
    assert oid is not None
    return oid


def stand_in(oid: int, class_name: str = "") -> Persistent:
    obj = unknown_object(class_name, None)
    set_oid(obj, oid)
    return obj


class _StandIns:
    def reference(self, oid: int, class_name: str) -> Persistent:
        return stand_in(oid, class_name)

    def blob(self, descriptor: bytes) -> Blob:
        return unknown_value("asyncdb.Blob", None)  # type: ignore[return-value]


class _Classless(Builder):
    def shape(self, stored: str) -> None:
        return None

    def class_itself(self, name: str) -> object:
        return unknown_value(name, None, pickling.CLASS_ITSELF)


# The values that typed text may mean. It is read as data, and nothing in it is run.


def readings(text: str) -> Iterator[object]:
    """The likeliest first: `1` is the number and then the text, and `'1'` is the text `1` first."""
    readers: list[Callable[[str], object]] = [literal, UUID]
    if ISO_DATE.match(text):
        readers += date.fromisoformat, datetime.fromisoformat
    if ISO_TIME.match(text):
        readers.append(time.fromisoformat)
    if NUMBER.fullmatch(text):
        readers.append(Decimal)
    for read in readers if len(text) <= LONGEST else ():
        with suppress(ValueError):
            yield read(text)
    yield text


def literal(text: str) -> object:
    """A value as `show` and the browser print it, or as Python does. Raises `ValueError`."""
    if reference := REFERENCE.fullmatch(text):
        return stand_in(int(reference[1]))
    try:
        with warnings.catch_warnings(action="ignore"):
            return _value(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, MemoryError, RecursionError, *UNREADABLE):
        raise ValueError("no literal") from None


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Tuple(items):
            return tuple(map(_value, items))
        case ast.List(items):
            return list(map(_value, items))
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand)
        case ast.Name(name) | ast.Attribute(_, name):
            return NAMES[name]
        case ast.Call(ast.Name(name) | ast.Attribute(_, name), arguments, keywords):
            named = {str(keyword.arg): _value(keyword.value) for keyword in keywords}
            return MAKERS[name](*map(_value, arguments), **named)
    raise ValueError


def _moment(cls: Any) -> Callable[..., object]:
    def make(*arguments: Any, **named: Any) -> object:
        if not arguments or not isinstance(arguments[0], str):
            return cls(*arguments, **named)
        (text,) = arguments
        parts = {"tzinfo" if name == "zone" else name: part for name, part in named.items()}
        return cls.fromisoformat(text).replace(**parts)

    return make


def _zone(offset: str | timedelta, *name: str) -> timezone:
    if isinstance(offset, str):
        offset = time.fromisoformat(f"00:00{offset}").utcoffset() or timedelta()
    return timezone(offset, *name)


def _pytz(parts: object) -> object:
    return standard.PYTZ_ZONE.join(*parts if isinstance(parts, list) else [parts])


def _fraction(*parts: Any) -> Fraction:
    numerator, denominator = parts[0] if len(parts) == 1 else parts
    return Fraction(numerator, denominator)


MAKERS: dict[str, Callable[..., object]] = {
    "date": _moment(date),
    "datetime": _moment(datetime),
    "time": _moment(time),
    "timedelta": timedelta,
    "timezone": _zone,
    "TzInfo": _zone,
    "ZoneInfo": ZoneInfo,
    "pytz": _pytz,
    "UUID": lambda text, safe=None: UUID(text),
    "Decimal": Decimal,
    "Fraction": _fraction,
}
