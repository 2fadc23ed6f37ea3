"""From the inert data of `pickles` to values that can be stored.

A value of a standard type is really made: a name in the file only chooses among the makers here. An
instance of an application's class becomes an `Unknown` with the state that a load reads for such a class,
so it loads as the real thing in a program that has the class.

Whatever will not load as ZODB loads it must be told: as a note if it is all there in another form, and as a
complaint if a part is missing. So a maker is in `FROM_ARGUMENTS` only if it is exact, any other is in
`SUBSTITUTES`, and neither is used for a pickle that has more than arguments.
"""

import array
import collections
import datetime
import pathlib
import re
import struct
from collections.abc import Callable, Collection
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, cast
from uuid import UUID, SafeUUID
from zoneinfo import ZoneInfo

from asyncdb._objects import standard
from asyncdb._objects.imported import BASES, joined_model
from asyncdb._objects.layout import PICKLED, VOLATILE_PREFIX
from asyncdb._objects.pickling import CLASS_ITSELF, SCALARS
from asyncdb._objects.standard import CLASS_NAMES, IP_CLASSES
from asyncdb._objects.unknown import Unknown, describe, unknown_value
from asyncdb._tools.zodb.libraries import MAKERS
from asyncdb._tools.zodb.pickles import Call, Reference, name_of, shown

UNCONVERTED = "asyncdb.Unconverted"
NOT_MADE = (
    ArithmeticError,
    AttributeError,
    ImportError,
    LookupError,
    TypeError,
    ValueError,
    re.error,
    struct.error,
)


def unconverted(problem: str, **details: object) -> Unknown:
    """What stands in the place of a value that could not come over."""
    return unknown_value(UNCONVERTED, {"problem": problem, **details})


class Converter:
    """Serves for one state, within which it keeps sharing and cycles. May raise `RecursionError`."""

    def __init__(self, resolve: Callable[[Reference], object], complain: Callable[[str], None]) -> None:
        self._resolve = resolve
        self._complain = complain
        self.instances: list[str] = []
        """The class name of each `Unknown` that it has made for an instance."""
        self.globals: list[str] = []
        """The name of each that it has made for a class, a function or an interface."""
        self.notes: list[str] = []
        """A sentence for each value that works differently now."""
        # By id. The caller holds the data, so no id is used again.
        self._made: dict[int, object] = {}
        self.mutable: set[int] = set()
        """The ids of the values that it has met whose identity may matter."""
        # By the id of a state that nothing else has referred to so far.
        self._owners: dict[int, Call] = {}
        self._met_again: set[int] = set()

    def convert(self, data: Any) -> Any:
        cls = type(data)
        if cls in SCALARS:
            return data
        if id(data) in self._made:
            self._met_again.add(id(data))
            if owner := self._owners.pop(id(data), None):
                self._describe(owner, _only_state(self._made[id(data)]))
            return self._made[id(data)]
        value: Any
        if cls is list:
            value = items = self._start(data, [])
            items.extend(map(self.convert, data))
        elif cls is dict:
            value = self._start(data, {})
            self._fill_mapping(value, data.items())
        elif cls in (tuple, set, frozenset):
            value = self._convert_all(cls, data)
        elif cls is Reference:
            value = self._resolve(data)
        elif isinstance(data, Call):
            value = self._call(data)
        elif cls is type:
            value = self._global(name_of(data))
        else:
            value = data
        # A cycle through a mutable part comes back here and makes the value first. That one counts.
        return self._made.setdefault(id(data), value)

    def _start(self, data: object, empty: Any) -> Any:
        self._made[id(data)] = empty
        self.mutable.add(id(data))
        return empty

    def _fill_mapping(self, mapping: Any, pairs: Any) -> None:
        for key, item in pairs:
            if (converted := self.convert(key)) in mapping:
                self._complain(f"a dict's entry of the key {shown(key)} is left out: it equals another now")
            else:
                mapping[converted] = self.convert(item)

    def _check_none_merged(self, made: Collection[object], given: Collection[object]) -> None:
        """Two blobs with the same contents are equal now, and so are two dead weak references."""
        if lost := len(given) - len(made):
            self._complain(f"{lost:,} keys or elements are left out: each equals another now")

    def _global(self, name: str) -> object:
        if name in GLOBALS:
            return GLOBALS[name]
        self.globals.append(name)
        return unknown_value(name, None, CLASS_ITSELF)

    def _call(self, call: Call) -> object:
        name = call.name
        try:
            if name in COLLECTIONS:
                return self._collection(call)
            if name in MAKERS or name in FROM_ARGUMENTS or name in SUBSTITUTES or name in FROM_STATE:
                value = self._standard(call)
                if type(value).__hash__ is None:
                    self.mutable.add(id(call))
                return value
        except NOT_MADE as error:
            self._complain(f"a {name} cannot be made ({type(error).__name__}: {error}), and is an Unknown")
        return self._instance(call)

    def _standard(self, call: Call) -> object:
        name = call.name
        if name in MAKERS:
            value = MAKERS[name](call)
        elif name in FROM_STATE and call.state is not None:
            value = FROM_STATE[name](self.convert(call.state))
        elif call.state or call.items or call.pairs or call.keywords:
            raise ValueError("its pickle has more than arguments")
        else:
            value = self._from_arguments(call)
        if name in SUBSTITUTES:
            self.notes.append(SUBSTITUTES[name].note)
        elif name.startswith("dateutil."):
            self.notes.append("a zone of dateutil goes by its name, and no longer by the rules in its pickle")
        return value

    def _from_arguments(self, call: Call) -> object:
        make = FROM_ARGUMENTS.get(call.name) or SUBSTITUTES[call.name].make
        match call.name, call.arguments:
            case "builtins.frozenset", (list(elements),):
                # Not by the list, which a cycle would find half filled.
                return self._convert_all(frozenset, elements)
            case "datetime.time", (packed, Call(name="pytz._p", arguments=zone)):
                # With no date, pytz and `ZoneInfo` differ on which zones have an offset.
                return make(self.convert(packed), standard.PYTZ_ZONE.join(*zone))
            case "datetime.datetime", (_, Call(name="pytz._p", arguments=(_, int(offset), _, str(name)))):
                return at_offset(
                    make(*map(self.convert, call.arguments)), datetime.timedelta(0, offset), name
                )
        return make(*map(self.convert, call.arguments))

    def _convert_all(self, cls: type, items: Collection[object]) -> object:
        value = cls([self.convert(item) for item in items])
        self._check_none_merged(value, items)
        return value

    def _collection(self, call: Call) -> object:
        value = self._start(call, COLLECTIONS[call.name]())
        arguments = list(map(self.convert, call.arguments))
        if isinstance(value, collections.defaultdict):
            value.default_factory = arguments[0] if arguments else None
        else:
            value.__init__(*arguments)
        if isinstance(value, set | collections.OrderedDict) and arguments:
            self._check_none_merged(value, arguments[0])
        for item in call.items:
            value.append(self.convert(item))
        self._fill_mapping(value, call.pairs)
        if type(call.state) is dict and hasattr(value, "__dict__"):
            vars(value).update(self.convert(call.state))
        elif call.state:
            self._complain(f"the attributes that were set on a {call.name} are left out")
        return value

    def _instance(self, call: Call) -> object:
        match call.name, call.arguments:
            case "builtins.getattr", (type() as cls, str(member)):
                # Some versions of Python pickle an enum's member by its name. A class method looks the same.
                self.instances.append(name_of(cls))
                return unknown_value(name_of(cls), {"name": member, PICKLED: "attribute"})
            case "builtins.getattr", _:
                self._complain("a bound method cannot be stored, and is an Unknown")
            case _:
                self.instances.append(call.name)
        value = self._start(call, unknown_value(call.name, None))
        self._note_volatile(call)
        if call.is_called or call.arguments or call.keywords or call.items or call.pairs:
            self._describe(call, self._parts(call))
        elif type(call.state) is not dict:
            self._describe(call, {PICKLED: "blank"} if call.state is None else self.convert(call.state))
        elif id(call.state) in self._made:
            self._describe(call, _only_state(self.convert(call.state)))
        else:
            # A load copies a dict of fields, so that form lasts only until something else refers to the dict.
            self._owners[id(call.state)] = call
            state = self.convert(call.state)
            if id(call.state) in self._owners:
                self._describe(call, _fields(state))
        return value

    def _describe(self, call: Call, state: object) -> None:
        describe(cast(Unknown, self._made[id(call)]), call.name, state)

    def _note_volatile(self, call: Call) -> None:
        for part in call.state if type(call.state) is tuple else [call.state]:
            self.notes += volatile_notes(call.name, part)

    def _parts(self, call: Call) -> object:
        """`PICKLED` marks each state that could be misread, since the kind of its class is not known here."""
        arguments, items, pairs = call.arguments, call.items, call.pairs
        match call.base, arguments:
            case "builtins.list", (list(contents),):
                arguments, items = (), contents + items
            case "builtins.dict", (dict(contents),):
                arguments, pairs = (), [*contents.items(), *pairs]
        base = None if call.base in (None, "builtins.object") else str(call.base).removeprefix("builtins.")
        if base not in (None, "datetime.tzinfo", *BASES):
            self._complain(f"a {call.name} will be made by its own __new__, and not as its base {base} is")
        parts: dict[str, object] = {"call" if call.is_called else "new": list(map(self.convert, arguments))}
        rest = {
            "keywords": self.convert(call.keywords or None),
            "base": base,
            "state": self.convert(call.state),
            "items": list(map(self.convert, items)) or None,
            "pairs": [list(map(self.convert, pair)) for pair in pairs] or None,
        }
        self._check_keys([key for key, _ in pairs])
        if call.is_called and len(arguments) == 1 and type(arguments[0]) is list:
            # This is how a subclass of `set` is pickled.
            self._check_keys(arguments[0])
        parts |= {part: content for part, content in rest.items() if content is not None}
        # The first release reads a named tuple only from a state that has nothing else, and not in a cycle.
        is_plain = list(parts) == ["new"] and id(call) not in self._met_again
        return parts if is_plain else parts | {PICKLED: "parts"}

    def _check_keys(self, keys: list[object]) -> None:
        """Of a collection that only a load will make. Nothing but references can become equal."""
        distinct = {identity: key for key in keys if (identity := _by_references(key))}
        with suppress(TypeError):
            self._convert_all(set, distinct.values())


def _by_references(key: object) -> object:
    """What tells a reference, or a tuple with one, from any other in ZODB. `None` for other keys."""
    if type(key) is Reference:
        return key.oid, key.database, key.is_weak
    if type(key) is tuple and any(type(part) is Reference for part in key):
        return tuple(_by_references(part) if type(part) is Reference else shown(part) for part in key)
    return None


def volatile_notes(class_name: str, state: object) -> list[str]:
    return [
        f"the attribute {shown(name)} of a {class_name} is dropped when that is next stored"
        for name in (state if type(state) is dict else ())
        if type(name) is str and name.startswith(VOLATILE_PREFIX)
    ]


def _only_state(state: object) -> object:
    return {"new": [], "state": state, PICKLED: "parts"}


def _fields(state: dict[Any, Any]) -> object:
    """The state of an instance that was made without arguments."""
    if PICKLED in state:
        return _only_state(state)
    if type(state.get("new")) is list or type(state.get("call")) is list:
        return state | {PICKLED: "fields"}
    if (fields := joined_model(state)) is state:
        return state
    # Joined, an extra or a private attribute could be taken for another kind, or for a field that is gone.
    is_plain = state.get("__pydantic_extra__") is None and not any(
        str(name).startswith("_") for name in state["__dict__"]
    )
    return fields if is_plain else _only_state(state)


# The standard types


def _moment(cls: Any) -> Callable[..., Any]:
    def make(packed: bytes, zone: object = None) -> object:
        if isinstance(zone, Unknown):
            # This is how it would be stored if the zone's class were here, so it loads once that is.
            return unknown_value(cls.__name__, [cls(packed).isoformat(), cls(packed).fold, zone], None)
        return cls(packed, zone)

    return make


def _pytz_zone(key: str, offset: int | None = None, _dst: int = 0, name: str = "") -> datetime.tzinfo:
    try:
        return ZoneInfo(key)
    except LookupError:
        if offset is None:
            raise
        return datetime.timezone(datetime.timedelta(seconds=offset), name)


def _fixed_zone(offset: datetime.timedelta, name: str | None = None) -> datetime.tzinfo:
    return datetime.timezone(offset) if name is None else datetime.timezone(offset, name)


def zope_zone(name: str) -> datetime.tzinfo:
    """The zone that Zope's `DateTime` means by a name. Unlike in `Etc/GMT+1`, its `GMT+1` is east."""
    if found := re.fullmatch(r"GMT([+-])(\d\d?)(\d\d)?", name):
        offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return datetime.timezone(offset if found[1] == "+" else -offset, name)
    return ZoneInfo(name)


def at_offset(moment: datetime.datetime, offset: datetime.timedelta | None, name: str) -> datetime.datetime:
    """A pytz zone fixes the offset, where a `ZoneInfo` derives it, and the instant must not move.

    In the hour that a clock repeats, Python would also take two instants of one `ZoneInfo` to be equal.
    """
    if offset is None or moment.replace(fold=0).utcoffset() == moment.replace(fold=1).utcoffset() == offset:
        return moment
    return moment.replace(tzinfo=datetime.timezone(offset, name), fold=0)


def _bytearray(data: bytes | str = b"", _encoding: str = "") -> bytearray:
    return bytearray(data.encode("latin-1") if isinstance(data, str) else memoryview(data))


def dotted_name(cls: type) -> str:
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


_CALLED_AS_PICKLED: list[type] = [
    array.array,
    complex,
    range,
    slice,
    frozenset,
    Decimal,
    Fraction,
    datetime.date,
    datetime.timedelta,
    datetime.timezone,
    *IP_CLASSES,
]
_PATHS: dict[str, type] = {
    "PosixPath": pathlib.PosixPath,
    "PurePosixPath": pathlib.PurePosixPath,
    "PureWindowsPath": pathlib.PureWindowsPath,
}

FROM_ARGUMENTS: dict[str, Callable[..., Any]] = {
    **{dotted_name(cls): cls for cls in _CALLED_AS_PICKLED},
    **{f"{module}.{name}": cls for module in ("pathlib", "pathlib._local") for name, cls in _PATHS.items()},
    "builtins.bytearray": _bytearray,
    "re._compile": re.compile,
    "datetime.datetime": _moment(datetime.datetime),
    "datetime.time": _moment(datetime.time),
    "zoneinfo.ZoneInfo._unpickle": lambda key, _cached: ZoneInfo(key),
}


class Substitute(NamedTuple):
    note: str
    make: Callable[..., Any]


_OF_PYTZ = "a zone of pytz became a ZoneInfo, or a fixed offset where that keeps the instant"
_OF_DATEUTIL = "a fixed zone of dateutil became a datetime.timezone"
_WINDOWS_PATH = Substitute("a WindowsPath became a PureWindowsPath", pathlib.PureWindowsPath)
SUBSTITUTES = {
    "pytz._p": Substitute(_OF_PYTZ, _pytz_zone),
    "pytz._UTC": Substitute(_OF_PYTZ, lambda: datetime.UTC),
    "pytz.FixedOffset": Substitute(
        _OF_PYTZ, lambda minutes: _fixed_zone(datetime.timedelta(minutes=minutes))
    ),
    "DateTime.pytz_support._p": Substitute(_OF_PYTZ, zope_zone),
    "dateutil.tz.tz.tzutc": Substitute(_OF_DATEUTIL, lambda: datetime.UTC),
    "dateutil.tz.tz.tzoffset": Substitute(_OF_DATEUTIL, lambda name, offset: _fixed_zone(offset, name)),
    "pydantic_core._pydantic_core.TzInfo": Substitute(
        "a TzInfo of pydantic became a datetime.timezone",
        lambda seconds: _fixed_zone(datetime.timedelta(seconds=seconds)),
    ),
    "pathlib.WindowsPath": _WINDOWS_PATH,
    "pathlib._local.WindowsPath": _WINDOWS_PATH,
}

FROM_STATE: dict[str, Callable[[Any], object]] = {
    "uuid.UUID": lambda state: UUID(int=state["int"], is_safe=SafeUUID(state.get("is_safe"))),
    "dateutil.tz.tz.tzutc": lambda _: datetime.UTC,
    "dateutil.tz.tz.tzoffset": lambda state: _fixed_zone(state["_offset"], state["_name"]),
}

COLLECTIONS: dict[str, type] = {
    dotted_name(cls): cls
    for cls in (set, collections.OrderedDict, collections.Counter, collections.defaultdict, collections.deque)
}
"""These are made empty and then filled, since their items may refer to them."""

GLOBALS: dict[str, object] = {"builtins.Ellipsis": ..., **{dotted_name(cls): cls for cls in CLASS_NAMES}}
