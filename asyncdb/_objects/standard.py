"""The standard types, each stored as a name of ours and a list of parts.

Their own pickles would not do: those differ between versions of Python, and name functions to call.
numpy, pytz and dateutil are optional. Each is imported only to load its values, never by a stored name.
"""

import array
import collections
import datetime
import functools
import importlib
import ipaddress
import pathlib
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from typing import Any
from uuid import UUID, SafeUUID
from zoneinfo import ZoneInfo

from asyncdb._objects.registry import naming_of

ZONE_KEY = re.compile(r"[\w+-]+(?:/[\w+-]+)*")
ZONES_KEPT = 1024
"""More than there are. dateutil and `zoneinfo` keep only eight, and read any other's file on each load."""


@dataclass(frozen=True, slots=True)
class Standard:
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
    as_instance: bool = False
    """Whether its node is that of an instance. The first release keeps only those shared when unknown."""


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


def _split_datetime(moment: datetime.datetime) -> list[object]:
    # `combine` is several times as fast as `replace`, here and below.
    naive = moment if moment.tzinfo is None else datetime.datetime.combine(moment, moment.time())
    return [naive.isoformat(), moment.fold, moment.tzinfo]


def _join_datetime(text: str, fold: int, zone: datetime.tzinfo | None) -> object:
    moment = datetime.datetime.fromisoformat(text)
    if fold:
        return moment.replace(tzinfo=zone, fold=fold)
    return moment if zone is None else datetime.datetime.combine(moment, moment.time(), zone)


def _split_time(moment: datetime.time) -> list[object]:
    return [moment.replace(tzinfo=None).isoformat(), moment.fold, moment.tzinfo]


def _join_time(text: str, fold: int, zone: datetime.tzinfo | None) -> object:
    return datetime.time.fromisoformat(text).replace(tzinfo=zone, fold=fold)


_UNKNOWN_SAFETY, _set_attribute = SafeUUID.unknown, object.__setattr__


def _split_uuid(value: UUID) -> list[object]:
    """`is_safe` goes in the spelling, so that the first release still reads the same UUID."""
    if value.is_safe is _UNKNOWN_SAFETY:
        return [str(value)]
    return [f"{{{value}}}" if value.is_safe is SafeUUID.safe else value.urn]


def _join_uuid(text: str) -> UUID:
    digits = text.replace("-", "")
    if len(digits) != 32:
        return UUID(text, is_safe=SafeUUID.safe if text.startswith("{") else SafeUUID.unsafe)
    # As unpickling does, in a third of the constructor's time.
    value = object.__new__(UUID)
    _set_attribute(value, "int", int(digits, 16))
    _set_attribute(value, "is_safe", _UNKNOWN_SAFETY)
    return value


def _split_zone(zone: ZoneInfo) -> list[object]:
    if zone.key is None:
        raise ValueError("it was read from a file, and has no key to find it by")
    return [zone.key]


def _join_pydantic_zone(offset: datetime.timedelta) -> object:
    """Where pydantic is not imported, the equal zone of the standard library stands in."""
    cls = getattr(sys.modules.get("pydantic_core"), "TzInfo", None)
    return datetime.timezone(offset) if cls is None else cls(offset.total_seconds())


def _split_array(items: "array.array[Any]") -> list[object]:
    return [items.typecode, items.itemsize, _little_endian(items).tobytes()]


def _join_array(typecode: str, item_size: int, data: bytes) -> object:
    items = array.array(typecode)
    if items.itemsize != item_size:
        raise ValueError(f"its items have {item_size} bytes, and on this machine {items.itemsize}")
    items.frombytes(data)
    return _little_endian(items)


def _little_endian(items: "array.array[Any]") -> "array.array[Any]":
    if sys.byteorder == "big":
        items = items[:]
        items.byteswap()
    return items


def _split_dtype(dtype: Any) -> list[object]:
    numpy = sys.modules["numpy"]
    if dtype.hasobject:
        raise TypeError(f"its dtype, {dtype}, holds pointers; store what its `tolist()` gives")
    description = _describe(dtype)
    if dtype.type is numpy.record or dtype.metadata or numpy.dtype(description) != dtype:
        raise TypeError(f"its dtype, {dtype}, is not plain; convert it with `astype`")
    return [description]


def _describe(dtype: Any) -> object:
    """What `numpy.dtype` takes."""
    if dtype.subdtype is not None:
        return *_split_dtype(dtype.subdtype[0]), tuple(list(dtype.subdtype[1]))  # noqa: C414 (shared with none)
    if dtype.names is None:
        # `longlong` is a type of its own, though it is spelled as `int64` is.
        is_twin = sys.modules["numpy"].dtype(dtype.str).type is not dtype.type and dtype.char in "qQ"
        return dtype.str[0] + dtype.char if is_twin else dtype.str
    fields = [dtype.fields[name] for name in dtype.names]
    return {
        "names": list(dtype.names),
        "formats": [_split_dtype(field[0])[0] for field in fields],
        "offsets": [field[1] for field in fields],
        "titles": [field[2] if len(field) > 2 else None for field in fields],
        "itemsize": dtype.itemsize,
        "aligned": dtype.isalignedstruct,
    }


def _join_dtype(description: object) -> Any:
    dtype = importlib.import_module("numpy").dtype(description)
    # Stored bytes must never be taken for pointers.
    if dtype.hasobject:
        raise ValueError("its dtype holds pointers")
    return dtype


def _split_ndarray(items: Any) -> list[object]:
    order = "F" if items.flags.fnc else "C"
    return [*_split_dtype(items.dtype), list(items.shape), order, items.flags.writeable, items.tobytes(order)]


def _join_ndarray(description: object, shape: list[int], order: str, writeable: bool, data: bytes) -> Any:
    dtype = _join_dtype(description)
    items = sys.modules["numpy"].ndarray(shape, dtype, bytearray(data), order=order)
    # A copy owns its memory, so it can be resized. But it would leave the gaps between fields unset.
    if dtype.names is None:
        items = items.copy(order)
    items.flags.writeable = writeable
    return items


def _split_scalar(scalar: Any) -> list[object]:
    # An array would strip the NULs from the end of these two.
    if isinstance(scalar, str):
        return ["U", str.__str__(scalar)]
    if isinstance(scalar, bytes):
        return ["S", bytes.__bytes__(scalar)]
    return [*_split_dtype(scalar.dtype), scalar.tobytes()]


def _join_scalar(description: object, data: Any) -> object:
    if description in ("U", "S"):
        return _join_dtype(description).type(data)
    return _join_ndarray(description, [], "C", True, data)[()]


def _split_pytz(zone: Any) -> list[object]:
    """A zone with daylight saving time is one instance for each of its offsets."""
    maker, arguments = zone.__reduce__()
    parts = list(arguments) or ["UTC"]
    if maker.__name__ not in ("_p", "_UTC", "FixedOffset") or type(_join_pytz(*parts)) is not type(zone):
        raise ValueError("`pytz.timezone` does not find it by its name")
    return parts


def _join_pytz(key: str | int, *offsets: object) -> object:
    pytz = importlib.import_module("pytz")
    return pytz.tzinfo.unpickler(key, *offsets) if isinstance(key, str) else pytz.FixedOffset(key)


def _split_dateutil(zone: Any) -> list[object]:
    """Before version 3, only the name of its file tells a zone's key."""
    key = getattr(zone, "key", None) or zone._filename.rpartition("zoneinfo/")[2]
    with suppress(ValueError):
        if (found := dateutil_zone(key)) is zone or (type(found) is type(zone) and found == zone):
            return [key]
    raise ValueError("`dateutil.tz.gettz` does not find it by a name; use one such as 'Europe/Oslo'")


def dateutil_zone(key: str) -> datetime.tzinfo:
    return _named_zone(importlib.import_module("dateutil.tz"), key)


@functools.lru_cache(maxsize=ZONES_KEPT)
def _named_zone(tz: Any, key: str) -> datetime.tzinfo:
    """`gettz` would also open any path, or fall back on the local zone."""
    zone: datetime.tzinfo | None = tz.gettz(key) if ZONE_KEY.fullmatch(key) else None
    if zone is None or not isinstance(zone, tz.tzfile):
        raise ValueError(f"dateutil knows no zone {key!r}")
    return zone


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
PATH_CLASSES: list[type] = [pathlib.PosixPath, pathlib.PurePosixPath, pathlib.PureWindowsPath]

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
    datetime.time: Standard("time", _split_time, _join_time),
    datetime.datetime: Standard("datetime", _split_datetime, _join_datetime),
    datetime.timedelta: Standard(
        "timedelta", lambda delta: [delta.days, delta.seconds, delta.microseconds], datetime.timedelta
    ),
    datetime.timezone: Standard("timezone", lambda zone: zone.__getinitargs__(), datetime.timezone),
    ZoneInfo: Standard("ZoneInfo", _split_zone, functools.lru_cache(ZONES_KEPT)(ZoneInfo)),
    UUID: Standard("UUID", _split_uuid, _join_uuid),
    **{cls: Standard(cls.__name__, _text, cls) for cls in (Decimal, *PATH_CLASSES, *IP_CLASSES)},
    array.array: Standard("asyncdb.array", _split_array, _join_array, keeps_identity=True, as_instance=True),
}

PYDANTIC_ZONE = Standard("TzInfo", lambda zone: [zone.utcoffset(None)], _join_pydantic_zone)
NDARRAY = Standard("asyncdb.ndarray", _split_ndarray, _join_ndarray, keeps_identity=True, as_instance=True)
NUMPY_SCALAR = Standard("numpy", _split_scalar, _join_scalar)
DTYPE = Standard("dtype", _split_dtype, _join_dtype)
PYTZ_ZONE = Standard("pytz", _split_pytz, _join_pytz)
DATEUTIL_ZONE = Standard("dateutil", _split_dateutil, dateutil_zone)
BY_NAME = {
    kind.name: kind
    for kind in (*BY_TYPE.values(), PYDANTIC_ZONE, NDARRAY, NUMPY_SCALAR, DTYPE, PYTZ_ZONE, DATEUTIL_ZONE)
}

WITH_ATTRIBUTES = frozenset(cls for cls in BY_TYPE if cls.__dictoffset__)
"""The types whose instances can be given attributes."""

CLASS_NAMES: dict[type, str] = {
    **{cls: standard.name for cls, standard in BY_TYPE.items()},
    **{cls: cls.__name__ for cls in (bool, int, float, str, bytes, list)},
}
"""For the types themselves as values, as in `defaultdict(list)`."""
CLASSES = {name: cls for cls, name in CLASS_NAMES.items()}


def of_library(cls: type) -> Standard | None:
    """For a type of pydantic, numpy, pytz or dateutil. Its library is then imported already."""
    package = str(cls.__module__).partition(".")[0]
    if package == "pydantic_core" and cls.__name__ == "TzInfo":
        return PYDANTIC_ZONE
    if package == "pytz" and issubclass(cls, datetime.tzinfo) and cls.__module__ != "pytz.reference":
        return PYTZ_ZONE
    # A program that has registered the class stores its zones whole, also those that have no name.
    if package == "dateutil" and cls.__name__ == "tzfile" and not naming_of(cls).registered:
        return DATEUTIL_ZONE
    if package == "numpy":
        numpy = sys.modules["numpy"]
        if cls is numpy.ndarray:
            return NDARRAY
        if issubclass(cls, numpy.generic):
            return NUMPY_SCALAR
        if issubclass(cls, numpy.dtype):
            return DTYPE
    return None
