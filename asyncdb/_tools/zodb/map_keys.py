"""From converted values to the keys of a `Map`.

A key that a `Map` does not take becomes what a program can write down without the old class: a datetime, a
dotted name, or a tuple that starts with the name of a class. `docs/from-zodb.md` has the table.
"""

import datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from uuid import UUID

from asyncdb import _limits
from asyncdb._containers.keys import OidOf, encode_key, format_of
from asyncdb._errors import LimitError
from asyncdb._objects import standard
from asyncdb._objects.imported import UNSET
from asyncdb._objects.layout import PICKLED
from asyncdb._objects.persistent import Persistent
from asyncdb._objects.pickling import CLASS_ITSELF
from asyncdb._objects.unknown import UnknownValue, version_of
from asyncdb._tools.zodb.conversion import at_offset, dotted_name, zope_zone

ZOPE_DATETIME = "DateTime.DateTime.DateTime"
# The name in a pickle depends on whether the package's C code was in use.
SAME_NAMES = {
    "zope.interface._zope_interface_coptimizations.implementedBy": "zope.interface.declarations.implementedBy"
}
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
TIMES = (datetime.date, datetime.time, datetime.timedelta)
KEYS_ALREADY = (type(None), int, float, str, bytes, Decimal, Fraction, UUID, *TIMES)


class MapKey(NamedTuple):
    key: object
    encoded: bytes
    format: int
    is_changed: bool
    notes: set[str]
    """A sentence for each kind of part that became something else, or is now found in another way."""


def map_key(value: object, oid_of: OidOf) -> MapKey:
    """Raises `TypeError`, `ValueError`, `LimitError` or `RecursionError` if no key can stand for it.

    Two values may give equal keys, which the caller must look for.
    """
    maker = _KeyMaker(oid_of)
    key = maker.key(value)
    is_changed = bool(maker.changes)
    encoded, notes = encode_key(key, oid_of), maker.changes | maker.notes
    return MapKey(key if is_changed else value, encoded, format_of(key), is_changed, notes)


class _KeyMaker:
    def __init__(self, oid_of: OidOf) -> None:
        self.changes: set[str] = set()
        self.notes: set[str] = set()
        self._oid_of = oid_of
        self._parts = 0

    def key(self, value: Any) -> object:
        if isinstance(value, KEYS_ALREADY):
            return value
        if isinstance(value, Persistent):
            self.notes.add("a persistent object in a key is found by its identity, whatever its __eq__ says")
            return value
        # Each tuple takes a byte at least. A small pickle can share one between very many others.
        self._parts += 1
        if self._parts > _limits.KEY:
            raise LimitError(f"A key may take {_limits.KEY:,} bytes at most.")
        cls = type(value)
        if cls is tuple:
            return tuple(map(self.key, value))
        if cls is list:
            self.changes.add("a list in a key became a tuple")
            return tuple(map(self.key, value))
        if cls is dict:
            self.changes.add("a dict in a key became a sorted tuple of its items")
            return self._sorted(value.items())
        if cls is UnknownValue:
            return self._unknown(value)
        if cls is type:
            return self._name(dotted_name(value))
        if cls in (set, frozenset):
            return self._instance(dotted_name(cls), *self._sorted(value))
        if cls in standard.BY_TYPE:
            return self._instance(dotted_name(cls), *map(self.key, standard.BY_TYPE[cls].split(value)))
        if standard.of_library(cls) is standard.NUMPY_SCALAR and value.dtype.kind in "biuf":
            self.changes.add("a number of numpy in a key became the plain number that it equals")
            return self.key(value.item())
        raise TypeError(f"a {cls.__name__} cannot be a key")

    def _sorted(self, values: Any) -> tuple[object, ...]:
        return tuple(sorted(map(self.key, values), key=lambda key: encode_key(key, self._oid_of)))

    def _name(self, name: str) -> str:
        self.changes.add("a class, interface or function in a key became its dotted name")
        return name

    def _instance(self, name: str, *parts: object) -> object:
        self.changes.add(f"a {name} in a key became a tuple of that name and its state")
        return name, *parts

    def _unknown(self, value: UnknownValue) -> object:
        name, state = SAME_NAMES.get(value.class_name, value.class_name), value.state
        if version_of(value) == CLASS_ITSELF:
            return self._name(name)
        if name == ZOPE_DATETIME and (moment := _aware_datetime(state)) is not None:
            self.changes.add("a Zope DateTime in a key became an aware datetime")
            return moment
        if type(state) is not dict:
            return self._instance(name, self.key(state))
        fields = {field: item for field, item in state.items() if field not in (PICKLED, UNSET)}
        match state.get(PICKLED), fields:
            case None, {"new": [_, _, *_] as items}:
                # A named tuple is pickled so, but also any class with such `__getnewargs__` and no state.
                self.notes.add(
                    f"a {name} in a key is found by the tuple of its arguments, like a named tuple"
                )
                return tuple(map(self.key, items))
            case "parts", {"base": "tuple" | "str" | "bytes" | "int" | "float" as base, "new": [plain]}:
                self.changes.add(f"a {name} in a key became the plain {base}, without any attributes")
                return self.key(plain)
            case "attribute", {"name": member}:
                return self._instance(name, member)
            case ("parts", _) | (None, {"new": list()}):
                return self._instance(name, *self._pickled_parts(fields))
        return self._instance(name, self._sorted(fields.items()))

    def _pickled_parts(self, parts: dict[str, Any]) -> list[object]:
        """The arguments, and then whichever the instance has of keywords, items and state."""
        keys = list(map(self.key, parts["call" if "call" in parts else "new"]))
        for name in ("keywords", "items", "pairs", "state"):
            if name in parts:
                part = parts[name].items() if type(parts[name]) is dict else parts[name]
                is_unordered = name == "pairs" or part is not parts[name]
                keys.append(self._sorted(part) if is_unordered else self.key(part))
        return keys


def _aware_datetime(state: object) -> datetime.datetime | None:
    """Reads each state that releases of `DateTime` have written. `None` if a datetime cannot hold it."""
    match state:
        case (int(microseconds), _, str(zone)) | {"_micros": int(microseconds), "_tz": str(zone)}:
            pass
        case (float(seconds), _, str(zone)) | {"_t": float(seconds) | int(seconds), "_tz": str(zone)}:
            microseconds = int(seconds * 1_000_000)
        case _:
            return None
    try:
        moment = EPOCH + datetime.timedelta(microseconds=microseconds)
    except OverflowError:
        return None
    try:
        local = moment.astimezone(zope_zone(zone))
    except (LookupError, OSError, OverflowError, ValueError):
        return moment
    return at_offset(local, local.utcoffset(), local.tzname() or zone)
