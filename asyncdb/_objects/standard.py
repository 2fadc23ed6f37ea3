"""The standard types, each stored as a name of ours and a list of parts.

Their own pickles would not do: those differ between versions of Python, and name functions to call.
"""

import collections
import datetime
import ipaddress
import pathlib
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo


class Standard(NamedTuple):
    name: str
    split: Callable[[Any], Iterable[object]]
    join: Callable[..., object]
    """Makes the value from its parts. If there is a `fill`, it makes an empty one from none."""
    fill: Callable[[Any, list[Any]], object] | None = None
    """For a mutable collection, which must exist before its parts if they are to refer to it."""
    keeps_identity: bool = False
    """Whether two places that hold the same instance still do after a load."""
    hashes: bool = False
    """Whether loading it hashes some of its parts."""


def _text(value: object) -> list[object]:
    return [str(value)]


def _pairs(mapping: Mapping[object, object]) -> Iterable[object]:
    return chain.from_iterable(mapping.items())


def _fill_mapping(mapping: dict[object, object], parts: list[object]) -> None:
    for key, value in zip(parts[::2], parts[1::2], strict=True):
        mapping[key] = value


def _fill_defaultdict(mapping: collections.defaultdict[object, object], parts: list[Any]) -> None:
    mapping.default_factory = parts[0]
    _fill_mapping(mapping, parts[1:])


def _fill_deque(deque: collections.deque[object], parts: list[Any]) -> None:
    collections.deque.__init__(deque, parts[1:], parts[0])


def _split_moment(moment: datetime.datetime | datetime.time) -> list[object]:
    zone = moment.tzinfo
    return [(moment if zone is None else moment.replace(tzinfo=None)).isoformat(), moment.fold, zone]


def _moment_joiner(cls: type[datetime.datetime] | type[datetime.time]) -> Callable[..., object]:
    def join(text: str, fold: int, zone: datetime.tzinfo | None) -> object:
        moment = cls.fromisoformat(text)
        return moment if zone is None and not fold else moment.replace(tzinfo=zone, fold=fold)

    return join


def _split_zone(zone: ZoneInfo) -> list[object]:
    if zone.key is None:
        raise ValueError("it was read from a file, and has no key to find it by")
    return [zone.key]


def _join_pydantic_zone(offset: datetime.timedelta) -> object:
    """Where pydantic is not imported, the equal zone of the standard library stands in."""
    cls = getattr(sys.modules.get("pydantic_core"), "TzInfo", None)
    return datetime.timezone(offset) if cls is None else cls(offset.total_seconds())


def _mapping(name: str, cls: type) -> Standard:
    return Standard(name, _pairs, cls, _fill_mapping, keeps_identity=True, hashes=True)


def _bounds(value: range | slice) -> list[object]:
    return [value.start, value.stop, value.step]


IP_CLASSES: list[type] = [
    ipaddress.IPv4Address,
    ipaddress.IPv4Interface,
    ipaddress.IPv4Network,
    ipaddress.IPv6Address,
    ipaddress.IPv6Interface,
    ipaddress.IPv6Network,
]
_AS_TEXT: list[type] = [
    Decimal,
    UUID,
    pathlib.PosixPath,
    pathlib.PurePosixPath,
    pathlib.PureWindowsPath,
    *IP_CLASSES,
]

BY_TYPE: dict[type, Standard] = {
    tuple: Standard("tuple", iter, lambda *parts: parts, keeps_identity=True),
    set: Standard("set", iter, set, set.update, keeps_identity=True, hashes=True),
    frozenset: Standard("frozenset", iter, lambda *parts: frozenset(parts), keeps_identity=True, hashes=True),
    dict: _mapping("dict", dict),
    collections.OrderedDict: _mapping("OrderedDict", collections.OrderedDict),
    collections.Counter: _mapping("Counter", collections.Counter),
    collections.defaultdict: Standard(
        "defaultdict",
        lambda mapping: [mapping.default_factory, *_pairs(mapping)],
        collections.defaultdict,
        _fill_defaultdict,
        keeps_identity=True,
        hashes=True,
    ),
    collections.deque: Standard(
        "deque", lambda deque: [deque.maxlen, *deque], collections.deque, _fill_deque, keeps_identity=True
    ),
    bytearray: Standard(
        "bytearray", lambda data: [bytes(data)], lambda data: bytearray(memoryview(data)), keeps_identity=True
    ),
    complex: Standard("complex", lambda number: [number.real, number.imag], complex),
    range: Standard("range", _bounds, range),
    slice: Standard("slice", _bounds, slice),
    type(...): Standard("Ellipsis", lambda _: [], lambda: ...),
    Fraction: Standard("Fraction", Fraction.as_integer_ratio, Fraction),
    re.Pattern: Standard("Pattern", lambda pattern: [pattern.pattern, pattern.flags], re.compile),
    datetime.date: Standard("date", _text, datetime.date.fromisoformat),
    datetime.time: Standard("time", _split_moment, _moment_joiner(datetime.time)),
    datetime.datetime: Standard("datetime", _split_moment, _moment_joiner(datetime.datetime)),
    datetime.timedelta: Standard(
        "timedelta", lambda delta: [delta.days, delta.seconds, delta.microseconds], datetime.timedelta
    ),
    datetime.timezone: Standard("timezone", lambda zone: zone.__getinitargs__(), datetime.timezone),
    ZoneInfo: Standard("ZoneInfo", _split_zone, ZoneInfo),
    **{cls: Standard(cls.__name__, _text, cls) for cls in _AS_TEXT},
}

PYDANTIC_ZONE = Standard("TzInfo", lambda zone: [zone.utcoffset(None)], _join_pydantic_zone)
BY_NAME = {standard.name: standard for standard in (*BY_TYPE.values(), PYDANTIC_ZONE)}

CLASS_NAMES: dict[type, str] = {
    **{cls: standard.name for cls, standard in BY_TYPE.items()},
    **{cls: cls.__name__ for cls in (bool, int, float, str, bytes, list)},
}
"""For the types themselves as values, as in `defaultdict(list)`."""
CLASSES = {name: cls for cls, name in CLASS_NAMES.items()}


def is_pydantic_zone(cls: type) -> bool:
    return cls.__name__ == "TzInfo" and cls.__module__.startswith("pydantic_core")
