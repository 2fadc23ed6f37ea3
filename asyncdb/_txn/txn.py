"""The one transaction: its tid, its read set, its identity map, and what it has changed.

Users hold it through `Transaction`, which shows only what is meant to last. Objects see it as their `Owner`,
containers as their `Host`, and the codec as its `Linker`. The C kernel overrides the busiest methods: see
`overrides.py`.

An object is unchanged if it encodes to the state that it was loaded from. Where a load adapts the state (an
upgrade, an alias, a new default, a user's hook), that state can never come out again, so a fingerprint is
taken right after the load, and compared in its place.
"""

import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import compress
from threading import get_ident
from time import monotonic
from typing import Any, Protocol, TypeVar, TypeVarTuple, cast

from asyncdb import _limits
from asyncdb._containers.btree import search
from asyncdb._containers.edits import Reads
from asyncdb._containers.host import OPEN_FOR_WRITING, Participant, StoredContainer, participant_of
from asyncdb._containers.node import REFERENCE, Node, unpack_reference
from asyncdb._errors import ReadOnlyError, TransactionClosedError
from asyncdb._model import OutOfOids
from asyncdb._objects import codec, ghost
from asyncdb._objects.blob import Blob, bind
from asyncdb._objects.persistent import (
    CONTAINERS,
    Cell,
    Container,
    Persistent,
    container_reference,
    get_oid,
    is_loaded,
    layout_of,
    set_oid,
    set_txn,
    txn_of,
)
from asyncdb._objects.unknown import reference_name
from asyncdb._record import HEADER, class_name_in
from asyncdb._txn.batch import NOTHING, too_large
from asyncdb._txn.cache import Cached, gone
from asyncdb._txn.core import Core
from asyncdb._txn.monitor import Timing
from asyncdb._txn.tracking import Tracked, Tracker

T = TypeVar("T")
C = TypeVar("C", bound=Container)
Arguments = TypeVarTuple("Arguments")

# A snapshot lets go of its objects each time it has loaded this many bytes, so a scan takes little memory.
SNAPSHOT_ROOM = 128 * 1024
INSTANCE_SIZE = 600
# How the class names of containers start.
OWN_NAMES = b"asyncdb."
# The reference count of a value that nothing but its dict holds, when it is taken in this way.
(UNHELD,) = map(sys.getrefcount, {0: object()}.values())


class Guard(Protocol):
    """A savepoint or a commit under way, which other tasks of the transaction must not get past."""

    def check_write(self) -> None: ...

    def handed_out(self, what: int | Cell) -> None:
        """Hears of each oid or plain value that a task gets."""


class Txn:
    """It pins its tid until `close`. An older one must be pinned already, by `Storage.hold`."""

    # The C kernel reads these where they lie.
    __slots__ = (
        "__weakref__",
        "_counts",
        "_fingerprints",
        "_instances",
        "_released",
        "_renamed",
        "_room",
        "_sweep_at",
        "_young",
        "at",
        "blob_source",
        "blobs",
        "closed",
        "core",
        "enlisted",
        "format",
        "guard",
        "has_read_set",
        "has_rules",
        "is_committing",
        "looking",
        "new",
        "participants",
        "read_containers",
        "read_only",
        "read_records",
        "references",
        "refusal",
        "replaced",
        "size",
        "staged",
        "stored",
        "timing",
        "touched",
        "tracker",
        "undo_log",
    )

    def __init__(self, core: Core, read_only: bool, at: int | None = None) -> None:
        self.core = core
        self.read_only = read_only
        self.has_read_set = not read_only
        self.blob_source = core.blobs
        self._young, self._counts = core.cache.young, core.counts
        self.closed = self.looking = self.has_rules = self.is_committing = False
        self.participants = cast("dict[int, Participant]", NOTHING)
        self.timing: Timing | None = None
        self.undo_log: list[Callable[[], None]] | None = None
        """Inside a savepoint, what reverses each change so far."""
        self.tracker: Tracker | None = None
        self.format, self.refusal = 1, ""
        self.guard: Guard | None = None
        self.replaced: dict[int, bytes] | None = None
        """Records to store as they are, in place of the objects' own. An undo sets them."""
        self._instances: dict[int, Persistent] = {}
        self._released: dict[int, weakref.ref[Persistent]] | None = None
        self._renamed: dict[int, str] | None = None
        """Where a record names another class than the references to it: the name that they had."""
        self._room, self._sweep_at = SNAPSHOT_ROOM, 0
        if at is None:
            at = core.storage.hold_newest(self)
        else:
            core.storage.readers[self] = at
        self.at = at
        if not read_only:
            self._start_empty()
            OPEN_FOR_WRITING[self] = get_ident()

    def _start_empty(self) -> None:
        """All that only a transaction that writes has."""
        self.stored: dict[int, bytes] = {}
        """By oid, what each object was loaded from. They are in the read set."""
        self.read_records: list[int] = []
        self.read_containers: dict[int, Reads] = {}
        self.new: list[Persistent] = []
        """The adopted objects and containers, in order."""
        self.references: list[Persistent] = []
        """The instances that began as ghosts."""
        self.touched: list[Tracked] = []
        self.participants = {}
        self.enlisted: dict[int, Participant] = {}
        """The participants with changes that no savepoint has seen."""
        self.blobs: dict[bytes, int] = {}
        self.staged: dict[int, bytes] = {}
        """The records that the commit under way has encoded."""
        self.size = 0
        """The bytes that the commit or savepoint under way has encoded."""
        self._fingerprints: dict[int, tuple[object, bytes | None]] = {}
        """By id, each with its object or cell, which keeps the id from being used again."""

    def close(self, *, committed: bool, error: type[BaseException] | None = None) -> None:
        if self.closed:
            return
        self.closed = True
        self.core.storage.readers.pop(self, None)
        # Every instance refers to its transaction, so one that the user keeps would keep all of this.
        if not self.read_only:
            del OPEN_FOR_WRITING[self]
            if self.tracker is not None:
                self.tracker.close()
            if not committed:
                self.forget_new(0)
            no_items: Any = {}
            self.stored = self.staged = self.read_containers = self.blobs = self._fingerprints = no_items
            self.participants = self.enlisted = no_items
            self.new, self.references, self.touched, self.read_records = [], [], [], []
            self.guard = self.undo_log = self.replaced = self.tracker = None
        self._instances.clear()
        self._released = None
        if self.timing is not None:
            self.timing.attempt_ended(committed, error)

    def check_open(self) -> None:
        if self.closed:
            raise TransactionClosedError(
                "This transaction has ended, so its objects can be neither changed nor loaded. "
                "In a new transaction, get the object with `await tx.get(obj)`."
            )

    def check_writable(self) -> None:
        if self.closed:
            self.check_open()
        if self.read_only:
            raise ReadOnlyError(
                "Nothing can be changed in a snapshot. "
                "Open `db.transaction()`, and get the object there with `await tx.get(obj)`."
            )
        if self.guard is not None:
            self.guard.check_write()

    def check_own(self, obj: Persistent) -> None:
        owner = txn_of(obj)
        if owner is None or owner is self:
            return
        what = f"This {type(obj).__qualname__} (oid {get_oid(obj)}) belongs to"
        if owner.blob_source is not self.blob_source:
            raise TransactionClosedError(
                f"{what} another database, or to an earlier opening of this one. Store a copy of it, or "
                "if it is this database's, use the instance from `await tx.get(asyncdb.oid(obj))`."
            )
        raise TransactionClosedError(
            f"{what} another transaction{', which has ended' if owner.closed else ''}. "
            "Use this transaction's instance, from `await tx.get(obj)`."
        )

    @contextmanager
    def snapshot(self) -> Iterator["Txn"]:
        txn = Txn(self.core, True, self.at)
        try:
            yield txn
        finally:
            txn.close(committed=False)

    @property
    def stored_format(self) -> int:
        return self.core.backend.format

    @property
    def surveys(self) -> dict[tuple[int, int], tuple[int, int, bool]]:
        return self.core.surveys

    # Long work

    def must_yield(self) -> bool:
        return monotonic() > self.core.yield_due

    async def pause(self) -> None:
        await self.core.pause()

    async def each(
        self, items: Iterable[T], action: Callable[[T], object], *, for_user: bool = False
    ) -> None:
        core, remaining = self.core, iter(items)
        again: list[T] = []
        while True:
            self.looking = not for_user
            try:
                for item in again or remaining:
                    action(item)
                    if monotonic() > core.yield_due:
                        break
                else:
                    if not again:
                        return
                again = []
            except OutOfOids:
                again = [item]
            finally:
                self.looking = False
            await (core.oids.lease() if again else core.pause())
            self.check_open()

    async def call(self, action: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if self.must_yield():
            await self.pause()
        while True:
            self.looking = True
            try:
                return action(*arguments)
            except OutOfOids:
                pass
            finally:
                self.looking = False
            await self.core.oids.lease()

    # Records and the read set

    def _cached_nowait(self, oid: int) -> Cached | None:
        cached = self._young.get(oid)
        if cached is not None and cached.tid <= self.at:
            self._counts.cache_hits += 1
            return cached
        records = self.core.records
        return records.cached(oid, self.at) or records.load_nowait(oid, self.at)

    def node_nowait(self, oid: int) -> Node | None:
        if (cached := self._cached_nowait(oid)) is None:
            return None
        return cached.node or self.core.records.node_in(cached, oid)

    def entry_nowait(self, tree: int, key: bytes) -> bytes | int | None:
        if (reads := self.reads_of(tree)) is not None:
            reads.add(key)
        return search(self.node_nowait, tree, key)

    async def node(self, oid: int) -> Node:
        return self.core.records.node_in(await self.core.records.get(oid, self.at), oid)

    async def record(self, oid: int) -> bytes:
        if self.guard is not None:
            self.guard.handed_out(oid)
        if self.must_yield():
            await self.pause()
        cached = await self.core.records.get(oid, self.at)
        if cached is None:
            raise gone(oid)
        return self.replaced.get(oid, cached.data) if self.replaced else cached.data

    async def exists(self, oid: int) -> bool:
        return await self.core.records.get(oid, self.at) is not None

    async def prefetch(self, oids: Iterable[int]) -> None:
        at, records = self.at, self.core.records
        missing = [oid for oid in oids if records.cached(oid, at) is None]
        for done, oid in enumerate(missing):
            if records.load_nowait(oid, at) is None:
                await records.get_many(missing[done:], at)
                return

    def reads_of(self, container: int) -> Reads | None:
        return self.reads_in(container) if self.has_read_set else None

    def reads_in(self, container: int) -> Reads:
        reads = self.read_containers.get(container)
        if reads is None:
            reads = self.read_containers[container] = Reads()
        return reads

    def read_whole(self, oid: int) -> None:
        if not self.read_only:
            self.read_records.append(oid)

    # The identity map

    def held(self, oid: int) -> Persistent | None:
        """The one instance, loaded or not, if there is one yet."""
        obj = self._instances.get(oid)
        if obj is None and self._released and oid in self._released:
            return self._released[oid]()
        return obj

    def loaded(self) -> list[Persistent]:
        """The stored objects that a transaction that writes has loaded."""
        return list(map(self._instances.__getitem__, self.stored))

    def instance_nowait(self, oid: int) -> Persistent | None:
        if self.guard is not None:
            self.guard.handed_out(oid)
        obj = self.held(oid) if self._released else self._instances.get(oid)
        if obj is not None and is_loaded(obj):
            return obj
        if (cached := self._cached_nowait(oid)) is None:
            return None
        if cached.data.startswith(OWN_NAMES, HEADER.size) and (
            cls := CONTAINERS.get(class_name_in(cached.data))
        ):
            return self.container(oid, cls)
        return self.load(oid, cached.data)

    def object_nowait(self, entry: object) -> Persistent | None:
        if type(entry) is not bytes or entry[0] != REFERENCE or self.closed or self.must_yield():
            return None
        return self.instance_nowait(unpack_reference(entry)[0])

    async def instance(self, oid: int) -> Persistent:
        self.check_open()
        if self.must_yield():
            await self.pause()
        obj = self.instance_nowait(oid)
        return self.load(oid, await self.record(oid)) if obj is None else obj

    def peek_nowait(self, oid: int, is_enough: Callable[[str, int, Any], bool], is_read: bool = True) -> Any:
        obj = self.held(oid)
        if self.replaced or (obj is not None and is_loaded(obj)):
            return self.instance_nowait(oid)
        cached = self._cached_nowait(oid)
        if cached is None:
            return None
        name, version, state, _ = codec.decode(oid, cached.data, self)
        if not is_enough(name, version, state):
            return self.instance_nowait(oid)
        if is_read:
            self.read_whole(oid)
        # Its references are instances.
        if self.read_only and len(self._instances) > SNAPSHOT_ROOM // INSTANCE_SIZE:
            self._release()
        return state

    def container(self, oid: int, cls: type[C]) -> C:
        if self.closed:
            self.check_open()
        container: Any = self.held(oid) if self._released else self._instances.get(oid)
        if container is None:
            container = self._instances[oid] = container_reference(cls, oid, self)
        return container  # type: ignore[no-any-return]

    def load(self, oid: int, record: bytes) -> Persistent:
        """The one instance, filled from `record` unless it is loaded already."""
        if self.closed:
            self.check_open()
        if self.replaced:
            record = self.replaced.get(oid, record)
        name, version, state, exact = codec.decode(oid, record, self)
        if name in CONTAINERS:
            return self.container(oid, CONTAINERS[name])
        # Only now, since a state that refers to its own object has made the instance.
        obj = self.held(oid) if self._released else self._instances.get(oid)
        if obj is not None and is_loaded(obj):
            return obj
        if obj is not None and (former := ghost.wake(obj, name)):
            self._renamed = self._renamed or {}
            self._renamed[oid] = former
        obj, fits = ghost.fill(obj, oid, name, version, state, self)
        self._instances[oid] = obj
        self._counts.objects_loaded += 1
        if self.read_only:
            self._room -= len(record) + INSTANCE_SIZE
            if self._room < 0:
                self._release()
        else:
            self.stored[oid] = record
            self.touched.append(obj)
            if not (exact and fits):
                self._take_fingerprint(obj)
        return obj

    def _release(self) -> None:
        """From now on the instances so far last only while the user holds them."""
        instances = self._instances
        is_held = map(UNHELD.__lt__, map(sys.getrefcount, instances.values()))
        refs = [(oid, weakref.ref(instances[oid])) for oid in list(compress(instances, is_held))]
        self._instances.clear()
        self._room = SNAPSHOT_ROOM
        released = self._released or {}
        if len(released) > self._sweep_at:
            released = {oid: ref for oid, ref in released.items() if ref() is not None}
            self._sweep_at = 2 * len(released)
        released.update([(oid, ref) for oid, ref in refs if ref() is not None])
        self._released = released

    def new_oid(self) -> int:
        if self.closed or self.read_only:
            self.check_writable()
        return self.core.oids.take()

    def adopt(self, obj: Persistent, oid: int | None = None) -> int:
        if (owner := txn_of(obj)) is not None:
            if owner is not self:
                self.check_own(obj)
            return get_oid(obj)  # type: ignore[return-value]
        oid = oid or self.new_oid()
        set_oid(obj, oid)
        set_txn(obj, self)
        self._instances[oid] = obj
        self.new.append(obj)
        if isinstance(obj, StoredContainer):
            self.enlist(oid, participant_of(obj))
        else:
            self.touched.append(obj)
        return oid

    def forget_new(self, keep: int) -> None:
        """Takes back all adoptions but the first `keep`. Those objects are new again."""
        for obj in self.new[keep:]:
            oid = self.adopt(obj)
            del self._instances[oid]
            self.participants.pop(oid, None)
            self.enlisted.pop(oid, None)
            set_oid(obj, None)
            set_txn(obj, None)
            if isinstance(obj, StoredContainer):
                participant_of(obj)
        del self.new[keep:]

    # For the codec

    def reference(self, oid: int, class_name: str) -> Persistent:
        obj = self.held(oid)
        if obj is None:
            obj = self._instances[oid] = ghost.new_reference(class_name, oid, self)
            if not self.read_only:
                self.references.append(obj)
        return obj

    def blob(self, descriptor: bytes) -> Blob:
        return bind(descriptor, self.blob_source, self.at)

    def refer(self, obj: Persistent) -> tuple[int, str]:
        return self.adopt(obj), reference_name(obj)

    def uses_blob(self, descriptor: bytes, seen_at: int) -> None:
        self.blobs[descriptor] = max(seen_at, self.blobs.get(descriptor, 0))

    # The plain values of containers

    def decode_value(self, record: bytes) -> object:
        self.check_open()
        return codec.decode(None, record, self)[2]

    def encode_value(self, value: object, where: object) -> bytes:
        return cast(bytes, codec.encode_value(value, self, where))

    def load_cell(self, key: object, record: bytes) -> Cell:
        self.check_open()
        _, _, value, exact = codec.decode(None, record, self)
        cell = Cell(key, value, record)
        if not exact:
            self._take_fingerprint(cell)
        self.touch(cell)
        return cell

    def encode_cell(self, cell: Cell) -> bytes | None:
        return self.change_of(cell, cell.stored)

    # Changes

    def enlist(self, oid: int, participant: Participant) -> None:
        self.participants.pop(oid, None)
        self.participants[oid] = self.enlisted[oid] = participant

    def need_format(self, version: int) -> None:
        self.format = max(self.format, version)

    def count_size(self, size: int) -> None:
        self.size += size
        if self.size > _limits.TRANSACTION:
            raise too_large(self.size)

    def touch(self, tracked: Tracked) -> None:
        if self.guard is not None and isinstance(tracked, Cell):
            self.guard.handed_out(tracked)
        self.touched.append(tracked)

    def tracked_since(self, position: int, *, in_place: bool) -> tuple[list[Tracked], int]:
        """As `touched_since`, and with the cells."""
        if in_place:
            self.tracker = self.tracker or Tracker(self)
            found = self.tracker.since(position)
        else:
            found = list({id(each): each for each in self.touched[position:]}.values())
        # A rollback may have taken an adoption back.
        own = [each for each in found if (each.live if isinstance(each, Cell) else txn_of(each) is self)]
        return own, len(self.touched)

    def touched_since(self, position: int, *, in_place: bool) -> tuple[list[Persistent], int]:
        found, position = self.tracked_since(position, in_place=in_place)
        if self.tracker is not None:
            self.tracker.is_relied_on = True
        return [each for each in found if isinstance(each, Persistent)], position

    def change_of(self, tracked: Tracked, stored: bytes | None) -> bytes | None:
        """Its record, or `None` if it is as it was loaded from `stored`. Adopts what it refers to."""
        if self._fingerprints and stored is not None and self.has_fingerprint(tracked):
            return None
        if isinstance(tracked, Cell):
            record = codec.encode_value(tracked.value, self, tracked, stored)
        else:
            record = codec.encode_object(tracked, self, stored)
        return None if self._renamed and stored and self.fingerprint(tracked) == stored else record

    def stage(self, obj: Persistent) -> None:
        """Encodes it for the commit, which stores it if it has changed."""
        oid = get_oid(obj) or 0
        if (record := self.change_of(obj, self.stored.get(oid))) is not None:
            self.staged[oid] = record
            self.count_size(len(record))

    def has_changed(self, obj: Persistent) -> bool:
        stored = self.stored.get(get_oid(obj) or 0)
        now = None if stored is None else self.fingerprint(obj)
        return (
            stored is None or now is None or not (codec.same_state(now, stored) or self.has_fingerprint(obj))
        )

    def fingerprint(self, tracked: Tracked) -> bytes | None:
        """Its record, but with new objects inside it and not adopted. `None` if it cannot be stored."""

        def refer(obj: Persistent) -> tuple[int, str] | None:
            if txn_of(obj) is None:
                return None
            oid, name = self.refer(obj)
            return oid, self._renamed.get(oid, name) if self._renamed else name

        return codec.fingerprint(tracked, refer, self.blob_source)

    def _take_fingerprint(self, tracked: Tracked) -> None:
        self._fingerprints[id(tracked)] = tracked, self.fingerprint(tracked)

    def has_fingerprint(self, tracked: Tracked) -> bool:
        """Whether its load adapted it, and it has not changed since."""
        _, taken = self._fingerprints.get(id(tracked), (None, None))
        return taken is not None and taken == self.fingerprint(tracked)

    def adapted_from(self, obj: Persistent) -> bytes | None:
        if self.read_only or not (self._fingerprints and self.has_fingerprint(obj)):
            return None
        return self.stored.get(get_oid(obj) or 0)

    def store_anew(self, obj: Persistent) -> None:
        taken = self._fingerprints.pop(id(obj), None)
        if taken is not None and self.undo_log is not None:
            self.undo_log.append(lambda: self._fingerprints.update({id(obj): taken}))
        self.touched.append(obj)

    def restore(self, tracked: Tracked, record: bytes, *, as_loaded: bool) -> None:
        """Gives a live object or cell the state in `record`."""
        if isinstance(tracked, Cell):
            _, _, tracked.value, exact = codec.decode(None, record, self)
        else:
            name, version, state, exact = codec.decode(get_oid(tracked), record, self)
            layout_of(type(tracked)).clear(tracked)
            exact &= ghost.fill(tracked, get_oid(tracked) or 0, name, version, state, self)[1]
        if as_loaded and (not exact or id(tracked) in self._fingerprints):
            self._take_fingerprint(tracked)
        self.touched.append(tracked)
