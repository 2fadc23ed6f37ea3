"""Which objects may have changed in place, told without looking at all that a transaction holds.

`row.tags.append(...)` leaves no trace. A commit therefore encodes every loaded object once. But savepoints
and queries ask again and again, and must not pay for the whole transaction each time. So in a long
transaction an object *rests*, and is not looked at, until something wakes it:

- A use of an attribute. To hear of that, its class has a `__getattribute__` for as long as some of its
  instances rest, and a descriptor on each field, which `object.__setattr__` cannot pass by.
- A change to a list, dict, set or plain instance of its that the caller holds, which reference counts tell.
  Those are compared with shallow copies at each look, once however many objects share them. If the caller
  holds any other mutable value, it does not rest.

Python tells nobody when `object.__setattr__` adds a name that the class has never seen. So what an object
held when it began to rest is compared when it wakes, and at the commit. If a change went unheard, and a
rollback or a query may have missed it, the commit is refused.

A container's plain value rests likewise, until the container hands it out again.
"""

import gc
import sys
import threading
import weakref
from array import array
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from itertools import chain
from operator import is_not
from pathlib import PurePath
from re import Pattern
from types import MemberDescriptorType, SimpleNamespace
from typing import Any, Protocol, TypeVar, cast
from uuid import UUID

from asyncdb._errors import Error
from asyncdb._native import NATIVE, kernel
from asyncdb._objects import standard
from asyncdb._objects.blob import Blob
from asyncdb._objects.layout import ABSENT, INTERNAL_PREFIX, Interceptor, declared_fields, member_of
from asyncdb._objects.persistent import Cell, Persistent, dict_of, get_oid, layout_of, txn_of

Tracked = Persistent | Cell
Key = TypeVar("Key")
Copied = tuple["Collection[object] | _Attributes", tuple[object, ...]]
"""A list, a set, the keys or values of a dict, or an instance's attributes, and the elements that it had."""

# Objects begin to rest once a transaction has had this many looked at.
FREE_LOOKS = 200
# After so many comparisons for each object, which cost about one look, it sees whether values are still held.
COMPARISONS = 4096 if NATIVE else 128
# As how many of those the comparison of an instance's attributes counts.
INSTANCE_COMPARISON = COMPARISONS // 32

SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, range})
# Values that cannot change, and objects, which are tracked on their own.
OPAQUE = (
    Persistent,
    type,
    Enum,
    date,
    time,
    timedelta,
    tzinfo,
    Decimal,
    Fraction,
    UUID,
    PurePath,
    Pattern,
    Blob,
)
# Types written in C. In an instance of a class with no other such base, only the attributes can change.
FIXED = SCALARS | {object, tuple, frozenset, date, datetime, time, timedelta, tzinfo, Decimal}
# The types written in C whose mutable parts the garbage collector lists in full.
TRANSPARENT = FIXED | {list, dict, set, bytearray, array, deque, defaultdict, OrderedDict, SimpleNamespace}
COMPARABLE = frozenset({list, dict, set, tuple, frozenset, bytearray, deque})
WRITTEN_IN_C = 1 << 8
"""`Py_TPFLAGS_IMMUTABLETYPE`."""


class UnseenChangeError(Error, RuntimeError):
    """An object was changed past its class, so a rollback or a query may have gone wrong."""


class Journal(Protocol):
    touched: list[Tracked]
    """Gets each object or cell whenever it is loaded, adopted, assigned to or handed out."""
    looking: bool
    """Whether attributes are being read by the database and not by the user."""

    async def each(self, items: Iterable[Any], action: Callable[[Any], object]) -> None: ...


class Tracker:
    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.is_relied_on = False
        """Whether a rollback or a query has gone by its word."""
        self._seen = self._looks = 0
        self._exposed: dict[int, Tracked] = {}
        self._held = _HeldValues()
        self._classes: dict[type, set[str]] = {}
        """Those that it watches, each with the fields that its instances have shown."""
        self._surprises: dict[int, int] = {}
        """By the position in the journal at which an object woke: how many changes it then showed."""
        self._escaped: Tracked | None = None

    def since(self, position: int) -> list[Tracked]:
        """All that may have changed since the journal had that length. Look at them before asking again."""
        touched, exposed = self.journal.touched, self._exposed
        for tracked in self._held.owners_to_look_at():
            self.wake(tracked)
            touched.append(tracked)
        self._catch_up()
        found = {id(each): each for each in touched[position:]} | exposed
        self._looks += len(exposed)
        if self._looks > FREE_LOOKS:
            # A new dict, since an emptied one takes as long to go through as when it was full.
            self._exposed = {key: each for key, each in exposed.items() if not self._try_to_rest(each)}
            # Whoever else reads the journal has yet to see what happened to them while they were exposed.
            touched += [each for key, each in exposed.items() if key not in self._exposed]
        self._seen = len(touched)
        return list(found.values())

    def wake(self, tracked: Tracked) -> None:
        """Call it before the database itself changes an object, or lets go of it."""
        rest = _resting.get(id(tracked))
        if rest is not None and rest.tracker is self:
            del _resting[id(tracked)]
            if changes := rest.changes():
                self._surprises[len(self.journal.touched)] = changes
            self.journal.touched.append(tracked)

    async def check(self) -> None:
        """Before the commit."""
        if not self.is_relied_on:
            return
        if self._classes:
            await self.journal.each(self.journal.touched.copy(), self.wake)
            self._catch_up()
        if isinstance(obj := self._escaped, Persistent):
            raise UnseenChangeError(
                f"Nothing was stored, since a {type(obj).__qualname__} (oid {get_oid(obj)}) was changed past "
                "its class, as when `object.__setattr__` adds an attribute, and a savepoint or a query may "
                "have missed that. Declare the field, or write `vars(obj)[name] = value`."
            )

    def close(self) -> None:
        for each in self.journal.touched if self._classes else ():
            # An object whose adoption was rolled back may rest in another transaction by now.
            if (rest := _resting.get(id(each))) is not None and rest.tracker is self:
                del _resting[id(each)]
        while self._classes:
            _unwatch(self._classes.popitem()[0])

    def _catch_up(self) -> None:
        """Exposes what the journal has got. Each mention before an object woke accounts for one change."""
        touched, mentions = self.journal.touched, defaultdict[int, int](int)
        for each in touched[self._seen :] if self._classes else ():
            self.wake(each)
        for at, each in enumerate(touched[self._seen :], self._seen):
            if self._surprises.pop(at, 0) > mentions[id(each)]:
                self._escaped = each
            mentions[id(each)] += 1
            self._exposed[id(each)] = each
            self._held.discard(each)
        self._seen = len(touched)

    def _try_to_rest(self, tracked: Tracked) -> bool:
        if isinstance(tracked, Persistent) and txn_of(tracked) is not cast(object, self.journal):
            # Its adoption was rolled back.
            return True
        if (held := _held_values(tracked, self.journal)) is None:
            return False
        if held:
            self._held.add(tracked, held)
        if isinstance(tracked, Persistent):
            if (shown := self._classes.get(cls := type(tracked))) is None:
                shown = self._classes[cls] = set()
                _watch(cls)
            rest = _Rest(self, tracked, set(map(id, held)) if held else ())
            if not shown.issuperset(rest.fields):
                shown.update(rest.fields)
                _watch_fields(cls, rest.fields)
            _resting[id(tracked)] = rest
        return True


class _HeldValues:
    """The mutable values that the caller holds, of objects that rest. Many may share one, as a constant."""

    def __init__(self) -> None:
        self._values: dict[int, tuple[Tracked, list[object]]] = {}
        """By the id of their owner."""
        self._owners: dict[int, dict[int, Tracked]] = {}
        """By the id of the value, and then by their own."""
        self._copies: dict[tuple[int, int], Copied] = {}
        """By the id of the value, and which of its copies this is."""
        self._comparisons = self._instances = 0

    def add(self, owner: Tracked, values: list[object]) -> None:
        """Only right after a comparison, so that the copies that are there already are current."""
        self._values[id(owner)] = owner, values
        for value in values:
            if id(value) not in self._owners:
                self._owners[id(value)] = {}
                if type(value) in COMPARABLE:
                    for number, copied in enumerate(_copies_of([value])):
                        self._copies[id(value), number] = copied
                else:
                    self._copies[id(value), 0] = (now := _Attributes(value)), tuple(now)
                    self._instances += 1
            self._owners[id(value)][id(owner)] = owner

    def discard(self, owner: Tracked) -> None:
        if id(owner) not in self._values:
            return
        for key in map(id, self._values.pop(id(owner))[1]):
            del self._owners[key][id(owner)]
            if not self._owners[key]:
                del self._owners[key]
                self._instances -= type(self._copies.pop((key, 0))[0]) is _Attributes
                self._copies.pop((key, 1), None)
        if not self._copies:
            # An emptied dict takes as long to go through as when it was full.
            self._values, self._copies = {}, {}

    def owners_to_look_at(self) -> list[Tracked]:
        """Those of the values that have changed. Now and then all, since the caller may have let go."""
        if not self._values:
            return []
        self._comparisons += len(self._copies) + INSTANCE_COMPARISON * self._instances
        if self._comparisons >= COMPARISONS * len(self._values):
            self._comparisons = 0
            return [owner for owner, _ in self._values.values()]
        found: dict[int, Tracked] = {}
        for key, _ in _outdated(self._copies):
            found |= self._owners[key]
        return list(found.values())


class _Attributes:
    """An instance's class, slots and dict, as they are whenever this is gone through."""

    __slots__ = ("_instance", "_slots")

    def __init__(self, instance: object) -> None:
        self._instance = instance
        members = chain.from_iterable(vars(cls).values() for cls in type(instance).__mro__)
        own = [each for each in members if type(each) is MemberDescriptorType]
        self._slots = [each for each in own if not each.__objclass__.__flags__ & WRITTEN_IN_C]

    def __len__(self) -> int:
        return len(self._now())

    def __iter__(self) -> Iterator[object]:
        return iter(self._now())

    def _now(self) -> list[object]:
        instance = self._instance
        found: list[object] = [type(instance)]
        for slot in self._slots:
            try:
                found.append(slot.__get__(instance))
            except (AttributeError, TypeError):
                found.append(ABSENT)
        if type(instance).__dictoffset__:
            fields = object.__getattribute__(instance, "__dict__")
            found += fields
            found += fields.values()
        return found


class _Rest:
    """What an object held when it began to rest, but for the values that the caller holds too."""

    __slots__ = ("_copies", "_held", "_obj", "fields", "tracker")

    def __init__(self, tracker: Tracker, obj: Persistent, held: Collection[int]) -> None:
        self.tracker, self._obj, self._held = tracker, obj, held
        self._renew()

    def allowing(self, code: Callable[..., object], *arguments: object) -> object:
        """Runs a property or a hook for the database. It may keep its result in the object."""
        was_unchanged = not self.changes()
        try:
            return code(*arguments)
        finally:
            if was_unchanged:
                self._renew()

    def _renew(self) -> None:
        self.fields = self._fields_now()
        parts: list[object] = [self.fields]
        _gather(parts, self.tracker.journal, self._held)
        self._copies = dict(enumerate(_copies_of(parts[1:]))) if len(parts) > 1 else None

    def changes(self) -> int:
        before, now = self.fields, self._fields_now()
        in_place = bool(self._copies and _outdated(self._copies))
        if list(before) == list(now):
            return in_place + sum(map(is_not, before.values(), now.values()))
        return in_place + sum(before.get(name, ABSENT) is not now.get(name, ABSENT) for name in before | now)

    def _fields_now(self) -> dict[str, object]:
        layout, own = layout_of(type(self._obj)), dict_of(self._obj)
        if tuple(own) == layout.plain_names:
            return own.copy()
        journal = self.tracker.journal
        was_looking, journal.looking = journal.looking, True
        try:
            return layout.fields_of(self._obj)
        finally:
            journal.looking = was_looking


# Mutable values


def outdated_copies(copies: dict[Key, Copied]) -> list[Key]:
    """The keys of those that no longer have the very same elements."""
    return [
        key for key, (now, then) in copies.items() if len(now) != len(then) or any(map(is_not, now, then))
    ]


_outdated = kernel.outdated_copies if NATIVE else outdated_copies


def _copies_of(values: Iterable[Any]) -> Iterator[Copied]:
    for value in values:
        if type(value) in COMPARABLE:
            yield value, tuple(value)
        if type(value) is dict:
            yield value.values(), tuple(value.values())


def _held_values(root: Tracked, owner: object) -> list[object] | None:
    """Its mutable values that anything else refers to, and all within them.

    `None` if a copy would not show every change to those, or in doubt.
    """
    parts: list[object] = [root]
    if (references := _gather(parts, owner)) is None:
        return None
    # A value that only this list holds shows what the counting itself adds.
    parts[0] = []
    baseline, *counts = map(sys.getrefcount, parts)
    held = [
        part
        for part, count in zip(parts[1:], counts, strict=True)
        if count - baseline != references[id(part)] or weakref.getweakrefcount(part)
    ]
    if not held:
        return held
    within: list[object] = [held]
    _gather(within, owner)
    own_dict = dict_of(root) if isinstance(root, Persistent) else None
    can_tell = all(type(each) in COMPARABLE or _is_built_on(type(each), FIXED) for each in within)
    return within[1:] if can_tell and not any(each is own_dict for each in within) else None


def _is_built_on(cls: type, types_in_c: Collection[type]) -> bool:
    return all(base in types_in_c or not base.__flags__ & WRITTEN_IN_C for base in cls.__mro__)


def _gather(parts: list[object], owner: object, left_out: Collection[int] = ()) -> dict[int, int] | None:
    """Adds the mutable values below `parts`, and counts the references among them. `None` if it cannot."""
    references: dict[int, int] = {}
    for holder in parts:
        for part in gc.get_referents(holder):
            cls = type(part)
            if (
                cls in SCALARS
                or part is owner
                or id(part) in left_out
                or (cls is not list and cls is not dict and _is_constant(part))
            ):
                continue
            if cls not in TRANSPARENT and not _is_built_on(cls, TRANSPARENT):
                return None
            if id(part) not in references:
                parts.append(part)
            references[id(part)] = references.get(id(part), 0) + 1
    return references


def _is_constant(value: Any) -> bool:
    cls = type(value)
    if cls is tuple or cls is frozenset:
        return all(type(each) in SCALARS or _is_opaque(type(each)) for each in value)
    return _is_opaque(cls)


def _is_opaque(cls: type) -> bool:
    """A user's subclass of `Decimal` or the like may have attributes, which can change."""
    return issubclass(cls, OPAQUE) and (
        cls in standard.BY_TYPE
        or issubclass(cls, Persistent | type | Enum | Blob)
        or standard.of_library(cls) is not None
    )


# The hooks on classes

_resting: dict[int, _Rest] = {}
"""By the id of the object."""
_watchers = Counter[type]()
_own_hooks: dict[type, object] = {}
_watching = threading.Lock()


def _watch(cls: type[Persistent]) -> None:
    with _watching:
        _watchers[cls] += 1
        if _watchers[cls] > 1:
            return
        if "__getattribute__" in vars(cls):
            _own_hooks[cls] = vars(cls)["__getattribute__"]
        inherited: Callable[..., Any] = cls.__getattribute__

        def read(self: Persistent, name: str) -> object:
            try:
                return inherited(self, name)
            except AttributeError:
                if (fallback := getattr(type(self), "__getattr__", None)) is None:
                    raise
                return fallback(self, name)

        def __getattribute__(self: Persistent, name: str) -> object:
            rest = _resting.get(id(self))
            if rest is None or name == "__class__" or name.startswith(INTERNAL_PREFIX):
                pass
            elif not rest.tracker.journal.looking:
                rest.tracker.wake(self)
            elif name == "__getstate__":
                return partial(rest.allowing, inherited(self, name))
            elif name not in rest.fields and not name.startswith("__"):
                return rest.allowing(read, self, name)
            return inherited(self, name)

        type.__setattr__(cls, "__getattribute__", __getattribute__)
    # Also the fields that an instance does not have yet.
    _watch_fields(cls, (field.name for field in declared_fields(cls)))


def _watch_fields(cls: type, names: Iterable[object]) -> None:
    """The class is being watched."""
    members = vars(cls)
    with _watching:
        for name in names:
            if type(name) is str and type(members.get(name)) is not _FieldWatch and name[:2] != "__":
                type.__setattr__(cls, name, _FieldWatch(cls, name))


def _unwatch(cls: type) -> None:
    with _watching:
        _watchers[cls] -= 1
        if _watchers[cls]:
            return
        del _watchers[cls]
        _put_back(cls, "__getattribute__", _own_hooks.pop(cls, ABSENT))
        for name, member in list(vars(cls).items()):
            if isinstance(member, _FieldWatch):
                _put_back(cls, name, member.hidden)


def _put_back(cls: type, name: str, member: object) -> None:
    if member is ABSENT:
        type.__delattr__(cls, name)
    else:
        type.__setattr__(cls, name, member)


class _FieldWatch(Interceptor):
    """Hears of the uses of a field. Otherwise it does what Python would do without it."""

    def __init__(self, cls: type, name: str) -> None:
        super().__init__(cls, name)
        self._plain_in = None if hasattr(type(self._behind(cls)), "__set__") else cls

    def _is_in_dict(self, cls: type) -> bool:
        return cls is self._plain_in or not hasattr(type(self._behind(cls)), "__set__")

    def _behind(self, cls: type) -> Any:
        return member_of(cls.__mro__[cls.__mro__.index(self.cls) :], self.name)

    def __get__(self, obj: Persistent | None, cls: type | None = None) -> object:
        if obj is not None:
            if (rest := _resting.get(id(obj))) is not None and not rest.tracker.journal.looking:
                rest.tracker.wake(obj)
            if self._is_in_dict(type(obj)) and (value := dict_of(obj).get(self.name, ABSENT)) is not ABSENT:
                return value
        cls = cls or type(obj)
        member = self._behind(cls)
        if member is ABSENT:
            raise AttributeError(f"{cls.__name__!r} object has no attribute {self.name!r}")
        return member.__get__(obj, cls) if hasattr(type(member), "__get__") else member

    def __set__(self, obj: Persistent, value: object) -> None:
        _wake(obj)
        if self._is_in_dict(type(obj)):
            dict_of(obj)[self.name] = value
        else:
            self._behind(type(obj)).__set__(obj, value)

    def __delete__(self, obj: Persistent) -> None:
        _wake(obj)
        if hasattr(type(member := self._behind(type(obj))), "__delete__"):
            member.__delete__(obj)
        elif dict_of(obj).pop(self.name, ABSENT) is ABSENT:
            raise AttributeError(f"{type(obj).__name__!r} object has no attribute {self.name!r}")


def _wake(obj: Persistent) -> None:
    if (rest := _resting.get(id(obj))) is not None:
        rest.tracker.wake(obj)
