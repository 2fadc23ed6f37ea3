"""Visiting each object that the root reaches, and storing what it becomes.

An object's oid follows from its ZODB oid, so a reference can be written before what it refers to, and all
that is kept of an object is a bit that says it was seen.
"""

import os
from array import array
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from asyncdb import _limits
from asyncdb._admin.job import Job
from asyncdb._containers.counter import COUNTER, encode_counter
from asyncdb._containers.keys import is_plain
from asyncdb._containers.node import MAP, reference_entry, value_entry, with_key_record
from asyncdb._errors import LimitError
from asyncdb._model import FIRST_NODE_OID, FIRST_OID, ROOT_OID
from asyncdb._objects import codec
from asyncdb._objects.blob import BlobSource, bind
from asyncdb._objects.flatten import DEEPEST, Refusal
from asyncdb._objects.imported import LIST
from asyncdb._objects.persistent import Cell, Persistent, get_oid, set_oid
from asyncdb._objects.unknown import UnknownObject, unknown_object
from asyncdb._store.reachability import OidSet
from asyncdb._tools.target import Target
from asyncdb._tools.zodb import pickles
from asyncdb._tools.zodb.conversion import UNCONVERTED, Converter, unconverted, volatile_notes
from asyncdb._tools.zodb.map_keys import MapKey, map_key
from asyncdb._tools.zodb.pickles import (
    BLOB,
    ROOT,
    Pickled,
    Reference,
    Unreadable,
    class_name_in,
    shown,
    unpickle,
)

if TYPE_CHECKING:
    from asyncdb._tools.zodb.source import Source

RENAMED = {
    **dict.fromkeys(pickles.MAPPINGS, MAP),
    "persistent.list.PersistentList": LIST,
    "BTrees.Length.Length": COUNTER,
}
# A DemoStorage draws oids at random from 62 bits. Those from here up are numbered anew.
FIRST_RENUMBERED = FIRST_NODE_OID // 2
ENTRY_BYTES_AT_ONCE = 256 * 1024
REMEMBERED = 4096
KEY_ERRORS = (TypeError, ValueError, OverflowError, LimitError, RecursionError, Refusal)
# The blobs of an import are only stored, never read.
NO_SOURCE = cast(BlobSource, None)


class Problem(NamedTuple):
    """Something that was not converted."""

    zodb_oid: int
    """Of the object that held it."""
    class_name: str
    text: str


@dataclass
class Report:
    """What an import tells its user."""

    on_problem: Callable[[Problem], None]
    """There may be as many as there are entries, so they are not kept here."""
    objects: int = 0
    blobs: int = 0
    problems: int = 0
    classes: Counter[str] = field(default_factory=Counter)
    """The application's persistent classes, with their numbers of objects."""
    value_classes: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    """What came over whole but behaves differently, and how often."""

    def problem(self, zodb_oid: int, class_name: str, text: str) -> None:
        self.problems += 1
        self.on_problem(Problem(zodb_oid, class_name, text))


class _Unstorable(Exception):
    pass


class Walk:
    def __init__(self, source: "Source", target: Target, job: Job, report: Report) -> None:
        self._source = source
        self._target = target
        self._job = job
        self._report = report
        self._seen = OidSet()
        self._waiting = array("Q")
        self._renumbered: dict[int, int] = {}
        self._read = 0
        self._stand_in = lru_cache(REMEMBERED)(self._find_stand_in)
        self._holder = ROOT, ""
        root = unpickle(source.load(ROOT)[0])
        field = pickles.contents_field(root.state)
        self._is_root_a_map = bool(
            pickles.tree_kind(root.class_name) or (field and type(root.state[field]) is dict)
        )
        if self._is_root_a_map and not (pickles.tree_kind(root.class_name) or root.class_name in RENAMED):
            self._note(f"the root was a {root.class_name}, and its `{field}` became the entries of tx.root")

    def run(self) -> None:
        root = self._stand_in(ROOT)
        if not self._is_root_a_map:
            self._note('the root is no mapping, so it became tx.root["root"]')
            self._store_map(ROOT_OID, [[("root", root)]])
        while self._waiting:
            self._store(self._waiting.pop())
            self._report.objects += 1

    def _load(self, zodb_oid: int) -> Pickled:
        self._job.report("Importing objects", self._read, len(self._source))
        self._read += 1
        pickled = unpickle(self._source.load(zodb_oid)[0])
        if pickled.has_python_2_text:
            problem = (
                "its Python 2 text that is not ASCII became bytes; `zodbupdate --convert-py3` decodes it"
            )
            self._report.problem(zodb_oid, pickled.class_name, problem)
        return pickled

    def _complain(self, text: str) -> None:
        self._report.problem(*self._holder, text)

    def _note(self, *texts: str) -> None:
        self._report.notes.update(texts)

    # References

    def _oid(self, zodb_oid: int) -> int:
        if zodb_oid == ROOT and self._is_root_a_map:
            return ROOT_OID
        if zodb_oid + FIRST_OID < FIRST_RENUMBERED:
            return zodb_oid + FIRST_OID
        return self._renumbered.setdefault(zodb_oid, FIRST_RENUMBERED + len(self._renumbered))

    def _new_name(self, zodb_oid: int, class_name: str) -> str:
        if self._oid(zodb_oid) == ROOT_OID or pickles.tree_kind(class_name):
            return MAP
        return RENAMED.get(class_name, class_name)

    def _resolve(self, reference: Reference) -> object:
        oid, database = reference.oid, reference.database
        if database is not None:
            problem = f"it is in the database {database!r}"
        else:
            if reference.is_weak:
                self._note("a weak reference became an ordinary one, or None if it was dead")
            try:
                return self._stand_in(oid)
            except Unreadable as error:
                if reference.is_weak and oid not in self._source:
                    return None
                problem = str(error)
        self._complain(f"the reference to {oid:#x} is an Unknown: {problem}")
        return unconverted(problem, zodb_oid=oid, database=database)

    def _find_stand_in(self, zodb_oid: int) -> object:
        """A `Blob`, or an object that is stored as the reference. The class in a reference may be stale."""
        data, tid = self._source.load(zodb_oid)
        name = class_name_in(data)
        # A subclass of `Blob` shows only in having no state, and a file.
        if name == BLOB or data.endswith(b"N."):
            path = self._source.blob_path(zodb_oid, tid)
            if path is not None and os.path.exists(path):
                if name != BLOB:
                    self._note(f"a {name} became a plain Blob")
                with open(path, "rb") as file:
                    self._report.blobs += self._seen.add(zodb_oid)
                    return bind(self._target.put_blob(file), NO_SOURCE, 0)
            if name == BLOB:
                raise Unreadable(f"it is a blob, and its file {path} is missing")
        if self._seen.add(zodb_oid):
            self._waiting.append(zodb_oid)
        stand_in = unknown_object(self._new_name(zodb_oid, name), None)
        set_oid(stand_in, self._oid(zodb_oid))
        return stand_in

    # Objects

    def _store(self, zodb_oid: int) -> None:
        oid = self._oid(zodb_oid)
        try:
            pickled = self._load(zodb_oid)
        except Unreadable as error:
            name = class_name_in(self._source.load(zodb_oid)[0])
            self._holder = zodb_oid, name
            self._store_empty(oid, self._new_name(zodb_oid, name), str(error))
            return
        self._holder = zodb_oid, pickled.class_name
        name, state = self._new_name(zodb_oid, pickled.class_name), pickled.state
        field = pickles.contents_field(state)
        if pickles.tree_kind(pickled.class_name):
            self._store_map(oid, pickles.buckets(pickled, self._load, self._complain))
        elif name == MAP and field and type(state[field]) is dict:
            for other in state:
                if other != field:
                    self._complain(f"its attribute {shown(other)} is left out: a Map has only entries")
            self._store_map(oid, [state[field].items()])
        elif name == COUNTER and isinstance(state, int):
            self._target.put(oid, encode_counter(state))
        elif name == LIST and field:
            self._store_object(oid, name, {"data" if key == field else key: state[key] for key in state})
        elif name in (MAP, COUNTER, LIST):
            self._store_empty(oid, name, f"{shown(state)} is no state for an {name}")
        else:
            self._report.classes[name] += 1
            self._store_object(oid, name, self._own_state(pickled))

    def _own_state(self, pickled: Pickled) -> object:
        state = pickled.state
        if pickles.looks_like_tree(state):
            self._complain("it seems to be a subclass of a BTree, and keeps that raw state instead of a Map")
        if state is None:
            self._note(f"a {pickled.class_name} has no state; if it is a Blob, its file was not found")
        elif not isinstance(state, dict):
            self._note(
                f"the state of a {pickled.class_name} is no dict, so the class needs the `__setstate__` or "
                "the slots that it had. For a subclass of a Set, Bucket or Length of BTrees, write one"
            )
        self._note(*volatile_notes(pickled.class_name, state))
        if pickled.new_arguments:
            if type(state) is dict and "__newargs__" not in state:
                self._note(f"{pickled.class_name} has its __getnewargs__ in `__newargs__`")
                return state | {"__newargs__": pickled.new_arguments}
            self._complain(f"its __getnewargs__, {shown(pickled.new_arguments)}, are left out")
        return state

    def _store_empty(self, oid: int, name: str, problem: str) -> None:
        """Others refer to it already, so it must exist."""
        self._complain(f"it is left empty: {problem}")
        if name == MAP:
            self._store_map(oid, [])
        elif name == COUNTER:
            self._target.put(oid, encode_counter(0))
        else:
            self._store_object(oid, name, {"data": []} if name == LIST else {})

    def _store_object(self, oid: int, name: str, state: Any) -> None:
        encode = partial(_object_record, name)
        try:
            data = self._encoded(encode, state)
        except _Unstorable as error:
            try:
                if type(state) is not dict:
                    raise
                data = self._encoded(encode, {key: self._field(name, key, state[key]) for key in state})
            except _Unstorable:
                self._store_empty(oid, name, str(error))
                return
        self._target.put(oid, data)

    def _field(self, class_name: str, name: object, data: object) -> object:
        """`data`, if it can be stored. Of a list only the items are given up that cannot."""
        if class_name == LIST and type(data) is list:
            return [self._storable(f"its item {at}", item, [[item]]) for at, item in enumerate(data)]
        return self._storable(f"its field {shown(name)}", data, [data])

    def _storable(self, where: str, data: object, nested: object) -> object:
        trial = Converter(lambda _: None, lambda _: None)
        try:
            _checked(lambda: _value_record(trial.convert(nested)))
        except _Unstorable as error:
            self._complain(f"{where} is an Unknown: {error}")
            return unconverted(str(error))
        return data

    def _encoded(self, encode: Callable[[object], bytes], data: object, met: set[int] | None = None) -> bytes:
        """`met` gathers the mutable values of other entries in the same ZODB record."""
        converter = Converter(self._resolve, self._complain)
        encoded = _checked(lambda: encode(converter.convert(data)))
        self._report.value_classes.update(converter.instances)
        self._note(*converter.notes)
        for name in converter.globals:
            self._note(f"{name} is held as a value; a class loads, a function or interface not")
        if met is not None:
            if not met.isdisjoint(converter.mutable):
                self._note("a plain value that entries of a mapping shared is a copy in each")
            met |= converter.mutable
        return encoded

    # Maps

    def _store_map(self, oid: int, buckets: Iterable[Iterable[tuple[object, object]]]) -> None:
        entries: dict[bytes, bytes] = {}
        size = total = 0
        is_new = True
        for encoded, stored in self._entries(buckets):
            entries[encoded] = stored
            size, total = size + len(encoded) + len(stored), total + 1
            if size >= ENTRY_BYTES_AT_ONCE:
                self._job.check()
                self._target.add_entries(oid, entries, is_new=is_new)
                entries, size, is_new = {}, 0, False
        if lost := total - self._target.add_entries(oid, entries, is_new=is_new):
            self._complain(f"{lost:,} of its entries are left out: each has the same key as a later one")

    def _entries(self, buckets: Iterable[Iterable[tuple[object, object]]]) -> Iterator[tuple[bytes, bytes]]:
        """Keys that became equal are neighbours in a tree, so those of two buckets are enough to compare."""
        # Each key, with the number of others that became equal to it.
        taken: ChainMap[bytes, int] = ChainMap()
        last, is_in_order = b"", True
        for bucket in buckets:
            taken = ChainMap({}, taken.maps[0])
            met: set[int] = set()
            keyed = [(key, data, value) for data, value in bucket if (key := self._key(data))]
            for key, _, _ in keyed:
                last, is_in_order = key.encoded, is_in_order and last <= key.encoded
            # A key that needed no change has the first claim.
            for key, data, value in sorted(keyed, key=lambda each: each[0].is_changed):
                try:
                    key = self._unique(key, data, taken)
                    key_record = None if is_plain(key.key) else _value_record(key.key)
                except KEY_ERRORS as error:
                    self._left_out(data, error)
                    continue
                self._note(*key.notes)
                self._target.need_format(key.format)
                yield key.encoded, with_key_record(key_record, self._entry(data, value, met))
        if not is_in_order:
            self._note("a mapping's entries are in another order now, since a Map sorts them by key")

    def _key(self, data: object) -> MapKey | None:
        converter = Converter(self._resolve, self._complain)
        try:
            key = map_key(converter.convert(data), _oid_of)
        except KEY_ERRORS as error:
            self._left_out(data, error)
            return None
        if not key.is_changed:
            self._report.value_classes.update(converter.instances)
        self._note(*converter.notes)
        return key

    def _unique(self, key: MapKey, data: object, taken: ChainMap[bytes, int]) -> MapKey:
        unique = key
        while unique.encoded in taken:
            taken[key.encoded] += 1
            unique = map_key((UNCONVERTED, key.key, taken[key.encoded]), _oid_of)
        taken[unique.encoded] = 0
        if unique is not key:
            self._complain(
                f"the key {shown(data)} became equal to another, so its entry is under "
                f"({UNCONVERTED!r}, key, {taken[key.encoded]})"
            )
        return unique._replace(notes=key.notes)

    def _left_out(self, key: object, error: Exception) -> None:
        is_deep = isinstance(error, RecursionError | Refusal)
        problem = "it is nested too deep" if is_deep else str(error).partition(". ")[0].rstrip(".")
        self._complain(f"the entry of the key {shown(key)} is left out: {problem}")

    def _entry(self, key: object, data: object, met: set[int]) -> bytes:
        try:
            return self._encoded(_entry_of, data, met)
        except _Unstorable as error:
            self._complain(f"the value of the key {shown(key)} is an Unknown: {error}")
            return _entry_of(unconverted(str(error)))


def _checked(encode: Callable[[], bytes]) -> bytes:
    try:
        data = encode()
    except RecursionError:
        raise _Unstorable(f"it is nested too deep (the limit is {DEEPEST} levels)") from None
    except Refusal as refusal:
        raise _Unstorable(refusal.reason.partition(". ")[0]) from None
    except TypeError as error:
        raise _Unstorable(f"it cannot be made ({error})") from None
    if len(data) > _limits.RECORD:
        raise _Unstorable(f"it takes {len(data):,} bytes, and the limit is {_limits.RECORD:,}")
    return data


def _oid_of(stand_in: Persistent) -> int:
    return cast(int, get_oid(stand_in))


def _refer(stand_in: Persistent) -> tuple[int, str]:
    return _oid_of(stand_in), cast(UnknownObject, stand_in).class_name


def _object_record(name: str, state: object) -> bytes:
    return codec.encode(unknown_object(name, state), _refer, NO_SOURCE)[0]


def _value_record(value: object) -> bytes:
    return codec.encode(Cell(None, value), _refer, NO_SOURCE)[0]


def _entry_of(value: object) -> bytes:
    if isinstance(value, Persistent):
        return reference_entry(_oid_of(value))
    return value_entry(_value_record(value))
