"""Whole records from objects and values, and states from records.

    state --flatten--> tree --pickling.dump--> bytes --pickling.load--> tree --build--> state

`dump_state` and `load_record` are those two halves. They do no I/O, and reach the transaction only to turn
references and blobs into numbers and back. The C kernel does each in one step, for the states that it knows.
"""

import sys
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from typing import Any, Protocol

from asyncdb import _limits
from asyncdb import _record as record_format
from asyncdb._errors import ClassError, CorruptionError, Error, LimitError
from asyncdb._native import NATIVE, kernel
from asyncdb._objects import pickling
from asyncdb._objects.blob import Blob, BlobSource, bind
from asyncdb._objects.build import Builder, Targets
from asyncdb._objects.flatten import Flattener, Refer, Refusal, taken_apart, too_deep
from asyncdb._objects.ghost import new_reference
from asyncdb._objects.persistent import CONTAINERS, Cell, Persistent, get_oid, layout_of
from asyncdb._objects.pickling import WHOLE
from asyncdb._objects.unknown import UnknownObject, reference_name, version_of

VALUE = ""
"""The class name in the record of a container's plain value."""

_may_be_same = kernel.may_be_same if NATIVE else pickling.may_be_same


class Linker(Targets, Protocol):
    """Ties a state to what lies outside it: other objects, and blobs."""

    @property
    def blob_source(self) -> BlobSource: ...

    def refer(self, obj: Persistent) -> tuple[int, str]: ...

    def uses_blob(self, descriptor: bytes, seen_at: int) -> None: ...


def encode_object(obj: Persistent, linker: Linker, stored: bytes | None = None) -> bytes | None:
    """The record to store, or `None` if it has the state that is `stored`."""
    return _checked(obj, linker, None, stored)


def encode_value(value: object, linker: Linker, where: object, stored: bytes | None = None) -> bytes | None:
    """The same for a container's plain value. Errors name its location by `str(where)`."""
    return _checked(Cell(None, value), linker, where, stored)


def fingerprint(subject: Persistent | Cell, refer: Refer, blob_source: BlobSource) -> bytes | None:
    """The record, which may not be readable. `None` if there is none."""
    try:
        return encode(subject, refer, blob_source, strict=False)[0]
    except (Refusal, Error):
        return None


def same_state(record: bytes, other: bytes) -> bool:
    """Whether two records hold the same, though different versions of the pickler may have written them."""
    if record == other:
        return True
    if not _may_be_same(record, other):
        return False
    start, other_start = record_format.state_offset(record), record_format.state_offset(other)
    return record[:start] == other[:other_start] and pickling.same(record[start:], other[other_start:])


def _checked(subject: Persistent | Cell, linker: Linker, where: object, stored: bytes | None) -> bytes | None:
    try:
        record, flattener = encode(subject, linker.refer, linker.blob_source, stored)
    except Refusal as refusal:
        raise refusal.error(str(where or type(subject).__qualname__)) from refusal.__cause__
    if stored is not None and same_state(record, stored):
        return None
    if len(record) > _limits.RECORD:
        raise LimitError(
            f"Cannot store {where or 'this ' + type(subject).__qualname__}: its record has {len(record):,} "
            f"bytes, and the limit is {_limits.RECORD:,}. Keep large data in a blob, or spread it over a Map."
        )
    if flattener is not None and flattener.blobs:
        for descriptor, seen_at in flattener.blobs.items():
            linker.uses_blob(descriptor, seen_at)
    return record


def encode(
    subject: Any, refer: Refer, blob_source: BlobSource, stored: bytes | None = None, strict: bool = True
) -> tuple[bytes, Flattener | None]:
    """The record of an object or a cell, and the flattener if one made it. Raises `Refusal`.

    A record that might not load is tried first, unless it is the `stored` one or `strict` is off.
    """
    shared = False
    if type(subject) is Cell:
        name, version, state = VALUE, 1, subject.value
    elif type(subject) is UnknownObject:
        name, version, state, shared = subject.class_name, version_of(subject), subject.state, True
    else:
        layout = layout_of(type(subject))
        name, version = layout.naming.name, layout.naming.version
        state = taken_apart(layout.state_of, subject)
        if layout.gets_state and layout.sets_state:
            # A dict that the hook did not just make may be held by a value within it.
            unheld: dict[str, object] = {}
            shared = sys.getrefcount(state) > sys.getrefcount(unheld)
    if NATIVE and not shared and (record := kernel.dump_record(name, version, state, refer, Persistent)):
        return record, None
    whole: Collection[str] = ()
    while True:
        record, flattener = dump_state(name, version, state, refer, blob_source, whole, shared)
        if flattener is None or not flattener.needs_trial:
            return record, flattener
        if not flattener.doubtful and (record == stored or not strict):
            return record, flattener
        try:
            changed = _Trial(record, blob_source, name != VALUE).changed_classes(state, flattener, refer)
        except Refusal:
            if strict and record != stored:
                raise
            return record, flattener
        if not changed:
            return record, flattener
        whole = {*whole, *changed}


def dump_state(
    name: str,
    version: int,
    state: object,
    refer: Refer,
    blob_source: BlobSource,
    whole: Collection[str],
    shared: bool = False,
) -> tuple[bytes, Flattener | None]:
    """The record, untried, and the flattener if the state needed one."""
    if pickling.is_simple(state):
        return _header(name, version) + pickling.dump_simple(state), None
    flattener = Flattener(refer, blob_source, whole)
    try:
        data = pickling.dump_tree(
            flattener.flatten(state) if name == VALUE else flattener.state(state, 0, shared)
        )
    except RecursionError:
        raise too_deep(type(state)) from None
    if flattener.oids or flattener.blobs:
        return record_format.encode(
            name, version, sorted(flattener.oids), sorted(flattener.blobs), data
        ), flattener
    return _header(name, version) + data, flattener


@lru_cache(maxsize=1024)
def _header(name: str, version: int) -> bytes:
    """Of a record that refers to nothing."""
    return record_format.encode(name, version, (), (), b"")


def decode(oid: int | None, record: bytes, targets: Targets) -> tuple[str, int, Any, bool]:
    """The class name, its version, the state, and whether that is sure to encode to the same record.

    With no oid it is the record of a container's plain value. A container's own has no state here.
    """
    try:
        if NATIVE:
            decoded = kernel.load_record(record, oid is not None, targets, reference_name)
            if decoded is not None and decoded[0] not in CONTAINERS:
                return decoded
        return load_record(record, oid is not None, targets)
    except ValueError as error:
        what = "a container's value" if oid is None else f"oid {oid}"
        with suppress(ValueError):
            if oid is not None and (name := record_format.contents(record)[0]):
                what += f" ({name})"
        raise CorruptionError(
            f"The record of {what} cannot be read: {error}. Check the database with `asyncdb verify`."
        ) from error


def load_record(record: bytes, of_object: bool, targets: Targets) -> tuple[str, int, Any, bool]:
    """As `decode`, but raises `ValueError`."""
    name, version, data = record_format.contents(record)
    if name in CONTAINERS:
        return name, version, None, True
    tree, simple = pickling.load(data)
    if simple:
        return name, version, tree, True
    builder = Builder(targets, record)
    return name, version, builder.shared_state(tree) if of_object else builder.visit(tree), builder.exact


class _Unloaded:
    """The targets as a later transaction first meets them."""

    def __init__(self, blob_source: BlobSource) -> None:
        self._blob_source = blob_source

    def reference(self, oid: int, class_name: str) -> Persistent:
        return new_reference(class_name, oid, None)

    def blob(self, descriptor: bytes) -> Blob:
        return bind(descriptor, self._blob_source, 0)


class _Trial(Builder):
    """Loads a record before it is stored, where the user's constructors or hashes take part in the load."""

    def __init__(self, record: bytes, blob_source: BlobSource, of_object: bool) -> None:
        super().__init__(_Unloaded(blob_source), record)
        self._blob_source = blob_source
        self._of_object = of_object
        self._tree = pickling.load(record_format.contents(record)[2])[0]
        self._inside: list[str] = []
        """The classes of the instances being made. After an error, those that it passed through."""
        self._unfinished: set[int] = set()
        self._hashed: list[tuple[Any, int]] = []

    def changed_classes(self, state: object, flattener: Flattener, refer: Refer) -> set[str]:
        """The classes that must be stored in the whole form for `state` to come back. Raises `Refusal`."""
        doubtful = flattener.doubtful
        try:
            loaded = self._load()
        except Refusal:
            # A class that says how it is made is taken at its word.
            blamed = [name for name in self._inside if name in doubtful and not doubtful[name].has_own_reduce]
            if not blamed or doubtful[blamed[-1]].whole is None:
                raise
            return {blamed[-1]}
        if not doubtful:
            return set()
        before = self._for_comparing(state, refer)
        try:
            after = self._for_comparing(loaded, lambda obj: (get_oid(obj) or 0, reference_name(obj)))
        except (Refusal, Error):
            # A constructor has added something that cannot be stored, or `__reduce__` reads a reference.
            return {name for name, shape in doubtful.items() if shape.whole and not shape.has_own_reduce}
        changed = set()
        for stored_name, part, of_sharing in pickling.differences(before, after):
            name = (stored_name or "").removeprefix(WHOLE)
            shape = doubtful.get(name)
            # What its own `__setstate__` does, and whether its constructor copies, is the class's business.
            if shape is None or (shape.has_own_reduce and (part == "state" or of_sharing)):
                continue
            if shape.whole is None:
                raise Refusal(
                    shape.cls,
                    "calling its class with what its __reduce__ gives makes a different value. "
                    "Give it a __reduce__ that returns the class and the arguments that it was made with",
                )
            changed.add(name)
        return changed

    def _for_comparing(self, state: object, refer: Refer) -> object:
        flattener = Flattener(refer, self._blob_source, comparing=True)
        return flattener.state(state) if self._of_object else flattener.flatten(state)

    def _load(self) -> object:
        if self._of_object and type(self._tree) is dict:
            return {name: self._load_part(node, f".{name}") for name, node in self._tree.items()}
        return self._load_part(self._tree, "")

    def _load_part(self, node: object, step: str) -> object:
        try:
            value = self.visit(node)
            while self._hashed:
                members, count = self._hashed.pop()
                if len(members) != count or not all(member in members for member in list(members)):
                    raise ClassError("A set or dict would hash one of its keys before that has its fields.")
        except (ClassError, RecursionError) as error:
            refusal = Refusal(
                None,
                "it could not be read back, since a load must make it while references are unloaded and "
                f"cycles are unfinished. {str(error).rstrip('.')}",
            )
            refusal.steps.append(step)
            raise refusal from error
        return value

    def instance(self, node: object, name: str, version: int, state: Any) -> object:
        self._inside.append(name)
        if id(node) in self._unfinished:
            raise ClassError(f"A {name} holds itself, and its __reduce__ needs its parts first.")
        if not name.startswith(WHOLE) and (shape := self.shape(name)) and shape.runs_user_code:
            self._unfinished.add(id(node))
        value = super().instance(node, name, version, state)
        self._unfinished.discard(id(node))
        self._inside.pop()
        return value

    def standard(self, node: object, name: str, parts: list[Any]) -> object:
        value = super().standard(node, name, parts)
        if isinstance(value, set | frozenset | dict):
            self._hashed.append((value, len(parts) // 2 if isinstance(value, dict) else len(parts)))
        return value
