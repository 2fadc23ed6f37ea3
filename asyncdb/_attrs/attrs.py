"""`tx.attrs`: one transaction's view of the hidden container of attributes, and the edit that commits it."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

from asyncdb import _limits
from asyncdb._attrs import entries
from asyncdb._attrs.entries import (
    as_text,
    checked_key,
    checked_value,
    store_path_of,
)
from asyncdb._attrs.keeper import AttributeKeeper
from asyncdb._attrs.metadata_journal import Copy, Operation, Remove, Set, Unset
from asyncdb._attrs.metadata_tree import Attributes as Values
from asyncdb._blobs.listing_format import MAX_PATH, check_path
from asyncdb._containers.btree import TreeEdit
from asyncdb._containers.edits import Draft, Edit
from asyncdb._containers.host import Host, needs_await
from asyncdb._containers.node import HIDDEN
from asyncdb._containers.view import Scan, View, lookup
from asyncdb._errors import LimitError
from asyncdb._model import ATTRIBUTES_OID
from asyncdb._objects.persistent import Persistent, get_oid, txn_of

ORPHANS_AT_ONCE = 4096


class Attribute(NamedTuple):
    target: int | str
    """An oid or a path."""
    key: str
    value: str | list[str]


class AttributeEdit(NamedTuple):
    """`operations` must do to the attribute store exactly what `writes` do to the newest tree."""

    writes: Mapping[bytes, bytes | None]
    operations: Sequence[Operation]
    oid: int = ATTRIBUTES_OID

    def apply(self, draft: Draft) -> None:
        TreeEdit(self.oid, HIDDEN, self.writes).apply(draft)


class _Changes(View[bytes]):
    """A `Participant`: a transaction's own writes, and the same as operations for the journal."""

    def __init__(self, host: Host) -> None:
        super().__init__(host, ATTRIBUTES_OID)
        self._operations: list[Operation] = []
        self._size = 0

    def add(self, host: Host, writes: Mapping[bytes, bytes | None], operations: Sequence[Operation]) -> None:
        host.check_writable()
        # Each value is encoded when it is set, so memory would run out long before the commit counted them.
        growth = sum(len(entry or b"") - len(self.writes.get(key) or b"") for key, entry in writes.items())
        if self._size + growth > _limits.TRANSACTION:
            raise LimitError(
                f"The attributes of this transaction would take more than {_limits.TRANSACTION:,} bytes, "
                "which is the limit. Nothing was changed. Commit in several parts."
            )
        host.enlist(ATTRIBUTES_OID, self)
        for key, entry in writes.items():
            self.write(key, entry)
        if host.undo_log is not None:
            host.undo_log.append(partial(self._take_back, len(self._operations), self._size))
        self._operations += operations
        self._size += growth

    def _take_back(self, count: int, size: int) -> None:
        del self._operations[count:]
        self._size = size

    async def settle(self, host: Host) -> None:
        """Nothing here changes in place."""

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        return AttributeEdit(self.writes, self._operations) if self.writes else None


class _Replacement:
    """The writes that replace the subtree at `store_path` with that at `source`, or with nothing."""

    def __init__(self, store_path: bytes, source: bytes | None, *, keep_source: bool) -> None:
        self.writes: dict[bytes, bytes | None] = {}
        self._store_path, self._source, self._keep_source = store_path, source, keep_source
        self._prefix = entries.subtree_range(store_path)[0]
        self._source_prefix = entries.subtree_range(source)[0] if source else None
        self._copied: set[bytes] = set()

    def take(self, key: bytes, entry: bytes | None) -> None:
        """Takes in what a key holds, or has come to hold. Keys of neither subtree are ignored."""
        if key.startswith(self._prefix):
            if entry is not None:
                self.writes.setdefault(key, None)
        elif self._source_prefix and key.startswith(self._source_prefix):
            target = self._prefix + key[len(self._source_prefix) :]
            if entry is not None:
                self._check_length(target)
                self._copied.add(key)
            elif key in self._copied:
                self._copied.remove(key)
            else:
                return
            self.writes[target] = entry
            if not self._keep_source:
                self.writes[key] = None

    def operations(self) -> list[Operation]:
        # Given a source that it does not know, GVfs keeps the destination when it next writes its tree.
        if self._source is None or not self._copied:
            return [Remove(self._store_path)]
        copy = Copy(self._store_path, self._source)
        return [copy] if self._keep_source else [copy, Remove(self._source)]

    def _check_length(self, key: bytes) -> None:
        if key.index(b"\0\0") + 1 - len(entries.FILES) > MAX_PATH:
            raise ValueError(
                f"Below {self._store_path.removeprefix(entries.FILES).decode()!r:.100}, a path with "
                f"attributes would take more than {MAX_PATH:,} bytes in UTF-8. Nothing was changed."
            )


class AttributeMap:
    """It takes checked arguments, and has no state: a transaction's changes are one of its participants.

    Each change does all its reads and then writes without an await, so it happens whole or not at all.
    """

    __slots__ = ("_keeper", "_txn")

    def __init__(self, txn: Host, keeper: AttributeKeeper | None) -> None:
        self._txn = txn
        self._keeper = keeper

    async def get(self, target: bytes) -> Values:
        txn, (low, high) = self._txn, entries.target_range(target)
        attributes = await self._keeper.get(target, txn.at) if self._keeper else None
        if attributes is None:
            attributes = await self._stored(low, high)
        elif (reads := txn.reads_of(ATTRIBUTES_OID)) is not None:
            reads.add_range([low, high])
        txn.check_open()
        if not txn.read_only and ATTRIBUTES_OID in txn.participants:
            changes = self._changes()
            attributes = {key: value for key, value in attributes.items() if low + key not in changes.writes}
            for key in changes.puts(low, high):
                attributes[key[len(low) :]] = entries.decode_entry(cast(bytes, changes.writes[key]))
        return attributes

    def write(self, operation: Set | Unset) -> None:
        self._txn.check_writable()
        entry = entries.encode_entry(operation.value) if isinstance(operation, Set) else None
        self._changes().add(self._txn, {entries.entry_key(operation.path, operation.key): entry}, [operation])

    async def copy(self, source: str, destination: str) -> None:
        """Replaces all at and below `destination`. Neither path may lie within the other."""
        await self._replace(store_path_of(destination), store_path_of(source))

    async def move(self, source: str, destination: str) -> None:
        target = store_path_of(destination)
        await self._replace(target, store_path_of(source), keep_source=False)

    async def remove(self, path: str) -> None:
        """All at and below `path`."""
        await self._replace(store_path_of(path), None)

    async def restore(self, before: Host, keys: set[bytes]) -> None:
        """Puts those entries back as `before` has them."""
        for key in keys:
            self.write(entries.operation_of(key, await lookup(before, ATTRIBUTES_OID, key)))
            if self._txn.must_yield():
                await self._txn.pause()

    async def _replace(self, target: bytes, source: bytes | None, *, keep_source: bool = True) -> None:
        """The subtrees are read, so if the commit succeeds they still hold what the writes were made from."""
        self._txn.check_writable()
        changes, epoch = self._changes(), None
        # Sibling tasks run meanwhile. Their writes are caught up with, and a rollback starts this over.
        while epoch != changes.epoch:
            epoch, seen = changes.epoch, len(changes.journal)
            replacement = _Replacement(target, source, keep_source=keep_source)
            for top in filter(None, (source, target)):
                await self._take_subtree(replacement, changes, top)
        for key in changes.journal[seen:]:
            replacement.take(key, changes.writes[key])
        self._txn.check_writable()
        if replacement.writes:
            changes.add(self._txn, replacement.writes, replacement.operations())

    async def _take_subtree(self, replacement: _Replacement, changes: _Changes, top: bytes) -> None:
        async for keys, found in Scan(changes, *entries.subtree_range(top)):
            for key, entry in zip(keys, found, strict=True):
                replacement.take(key, entry)
                if self._txn.must_yield():
                    await self._txn.pause()

    async def _stored(self, low: bytes, high: bytes) -> Values:
        return {
            key[len(low) :]: entries.decode_entry(entry)
            async for keys, found in Scan(View[bytes](self._txn, ATTRIBUTES_OID), low, high)
            for key, entry in zip(keys, found, strict=True)
        }

    def _changes(self) -> _Changes:
        if ATTRIBUTES_OID not in self._txn.participants:
            self._txn.enlist(ATTRIBUTES_OID, _Changes(self._txn))
        return cast(_Changes, self._txn.participants[ATTRIBUTES_OID])


class Attributes:
    """Strings and lists of strings, kept by key beside a path or a persistent object.

    A path need not name a file. An object is neither loaded, rewritten nor kept alive by its attributes.
    """

    __slots__ = ("_map", "_txn")

    def __init__(self, txn: Host, keeper: AttributeKeeper | None) -> None:
        self._txn = txn
        self._map = AttributeMap(txn, keeper)

    @needs_await
    async def get(self, target: str | Persistent) -> dict[str, str | list[str]]:
        """All of the target's attributes, sorted by key, in a dict that is the caller's own."""
        self._txn.check_open()
        store_path = await self._store_path(target)
        found = {} if store_path is None else await self._map.get(store_path)
        return {key.decode(): as_text(found[key]) for key in sorted(found)}

    async def set(self, target: str | Persistent, key: str, value: str | list[str]) -> None:
        """Stores a str or a list of str under the key. It never conflicts: the last commit wins."""
        txn = self._txn
        txn.check_writable()
        encoded_key, encoded_value = checked_key(key), checked_value(value)
        store_path = await self._store_path(target)
        if not isinstance(target, str):
            oid = get_oid(target)
            if oid is None or txn_of(target) is txn or not await txn.exists(oid):
                # This refuses another transaction's object, unless it is stored in this one's view.
                store_path = store_path_of(await txn.call(self._adopt, target))
        assert store_path is not None
        self._map.write(Set(store_path, encoded_key, encoded_value))

    async def unset(self, target: str | Persistent, key: str) -> None:
        """Removes the key. It is no error if the target does not have it."""
        self._txn.check_writable()
        encoded_key = checked_key(key)
        if (store_path := await self._store_path(target)) is not None:
            self._map.write(Unset(store_path, encoded_key))

    def _adopt(self, obj: Persistent) -> int:
        self._txn.check_writable()
        return self._txn.adopt(obj)

    async def _store_path(self, target: object) -> bytes | None:
        """`None` for an object that has no oid yet."""
        txn = self._txn
        if txn.must_yield():
            await txn.pause()
        if isinstance(target, str):
            return store_path_of(check_path(target))
        if not isinstance(target, Persistent):
            raise TypeError(
                "An attribute's target is a path such as '/images/ada.png', or a persistent object, not a "
                f"{type(target).__name__}."
            )
        owner, oid = txn_of(target), get_oid(target)
        if owner is not None and not txn.blob_source.is_same_database(owner.blob_source):
            txn.check_own(target)
        return None if oid is None else store_path_of(oid)


async def stored_attributes(txn: Host, low: bytes = b"", high: bytes = b"\xff") -> AsyncIterator[Attribute]:
    """Those whose entries' keys lie in that range, without the transaction's changes; by default, all."""
    async for keys, found in Scan(View[bytes](txn, ATTRIBUTES_OID), low, high):
        for key, entry in zip(keys, found, strict=True):
            yield Attribute(*entries.target_and_key(key), as_text(entries.decode_entry(entry)))


async def drop_orphans(
    txn: Host,
    removed_among: Callable[[Iterable[int]], Awaitable[set[int]]],
    commit: Callable[[AttributeEdit], Awaitable[None]],
) -> int:
    """Drops the attributes of objects that a pack has removed, in steps, and returns their number.

    Oids are never reused, so this cannot conflict. One that is set meanwhile waits for the next pack.
    """

    async def drop(oids: dict[bytes, int]) -> int:
        removed = await removed_among(oids.values())
        if keys := [key for key, oid in oids.items() if oid in removed]:
            await commit(
                AttributeEdit(dict.fromkeys(keys), [entries.operation_of(key, None) for key in keys])
            )
        return len(keys)

    dropped, page = 0, dict[bytes, int]()
    async for keys, _ in Scan(View[bytes](txn, ATTRIBUTES_OID), *entries.subtree_range(entries.OBJECTS)):
        page |= {key: entries.oid_at(entries.split_key(key)[0]) for key in keys}
        if len(page) >= ORPHANS_AT_ONCE:
            dropped += await drop(page)
            page = {}
    return dropped + await drop(page)
