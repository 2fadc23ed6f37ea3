"""One transaction's view of the hidden container of attributes, and the edit that commits its changes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

from asyncdb._containers.btree import TreeEdit
from asyncdb._containers.edits import Draft, Edit
from asyncdb._containers.host import Host
from asyncdb._containers.node import HIDDEN
from asyncdb._containers.view import View, lookup
from asyncdb._database import attribute_entries as entries
from asyncdb._database.attribute_keeper import AttributeKeeper
from asyncdb._database.session import Session
from asyncdb._formats.listing import MAX_PATH
from asyncdb._formats.metadata_journal import Copy, Operation, Remove, Set, Unset
from asyncdb._formats.metadata_tree import Attributes
from asyncdb._model import ATTRIBUTES_OID


class AttributeEdit(NamedTuple):
    """`operations` must do to the store exactly what `writes` do to the newest tree."""

    writes: Mapping[bytes, bytes | None]
    operations: Sequence[Operation]
    keeper: AttributeKeeper | None
    oid: int = ATTRIBUTES_OID

    def apply(self, draft: Draft) -> None:
        top = draft.node_nowait(self.oid)
        TreeEdit(self.oid, HIDDEN, self.writes).apply(draft)
        if self.keeper is not None and draft.node_nowait(self.oid) is not top:
            previous = draft.previous_tid(self.oid)
            draft.on_durable(partial(self.keeper.committed, previous, draft.tid, self.operations))


class _Changes(View[bytes]):
    """A transaction's own writes, and the same as operations for the journal."""

    __slots__ = ("_keeper", "operations")

    def __init__(self, keeper: AttributeKeeper | None) -> None:
        super().__init__(None, ATTRIBUTES_OID, None)
        self._keeper = keeper
        self.operations: list[Operation] = []

    def between(self, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes | None]]:
        while (key := self.first_written(low, high, False)) is not None:
            yield key, self.writes[key]
            low = key + b"\0"

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        return AttributeEdit(self.writes, self.operations, self._keeper) if self.writes else None

    async def capture(self, host: Host) -> Callable[[], None]:
        return partial(self._restore, self.writes.copy(), len(self.operations))

    def discard(self) -> None:
        self._restore({}, 0)

    def _restore(self, writes: dict[bytes, bytes | None], operation_count: int) -> None:
        self.reset(writes, cleared=False)
        del self.operations[operation_count:]


class AttributeMap:
    """It takes checked arguments, and has no state: a session's changes are one of its participants.

    Each change does all its reads and then writes without an await, so it happens whole or not at all.
    """

    __slots__ = ("_session",)

    def __init__(self, session: Session) -> None:
        self._session = session

    async def get(self, place: bytes) -> Attributes:
        low, high = entries.target_range(place)
        attributes = await self._from_store(place)
        if attributes is None:
            stored = await self._stored(low, high)
            attributes = {key[len(low) :]: entries.decode_entry(entry) for key, entry in stored.items()}
        elif (reads := self._session.reads_of(ATTRIBUTES_OID)) is not None:
            reads.ranges.append([low, high])
        self._session.workspace.check_open()
        for key, entry in self._own(low, high):
            if entry is None:
                attributes.pop(key[len(low) :], None)
            else:
                attributes[key[len(low) :]] = entries.decode_entry(entry)
        return attributes

    def write(self, operation: Set | Unset) -> None:
        changes = self._changes()
        entry = entries.encode_entry(operation.value) if isinstance(operation, Set) else None
        changes.write(entries.entry_key(operation.path, operation.key), entry)
        changes.operations.append(operation)

    async def copy(self, source: str, destination: str) -> None:
        """Replaces all at and below `destination`. Neither path may lie within the other."""
        await self._copy(source, destination, keep_source=True)

    async def move(self, source: str, destination: str) -> None:
        await self._copy(source, destination, keep_source=False)

    async def remove(self, path: str) -> None:
        """All at and below `path`."""
        place = entries.place_of_path(path)
        stored = await self._stored(*entries.subtree_range(place))
        self._replace(dict.fromkeys(self._with_own(stored, place)), [Remove(place)])

    async def restore(self, before: Session, keys: set[bytes]) -> None:
        """Puts those entries back as `before` has them."""
        for key in keys:
            self.write(entries.operation_of(key, await lookup(before, ATTRIBUTES_OID, key)))
            if self._session.turn_is_due():
                await self._session.turn()

    async def _copy(self, source: str, destination: str, *, keep_source: bool) -> None:
        old, new = entries.place_of_path(source), entries.place_of_path(destination)
        copied = await self._stored(*entries.subtree_range(old))
        replaced = await self._stored(*entries.subtree_range(new))
        # Own writes are taken only now, since a sibling task may have made some during the reads.
        copied, replaced = self._with_own(copied, old), self._with_own(replaced, new)
        growth = len(new) - len(old)
        if growth > 0 and copied:
            longest = max(key.index(b"\0\0") for key in copied) + 1 - len(entries.FILES)
            if longest + growth > MAX_PATH:
                raise ValueError(
                    f"Below {destination!r:.100}, a path with attributes would take more than {MAX_PATH:,} "
                    "bytes in UTF-8. Nothing was changed."
                )
        writes: dict[bytes, bytes | None] = dict.fromkeys(replaced)
        prefix = entries.subtree_range(new)[0]
        writes.update({prefix + key[len(old) :]: entry for key, entry in copied.items()})
        # Given a source that it does not know, GVfs keeps the destination when it next writes its tree.
        operations: list[Operation] = [Copy(new, old) if copied else Remove(new)]
        if copied and not keep_source:
            writes.update(dict.fromkeys(copied))
            operations.append(Remove(old))
        self._replace(writes, operations)

    def _replace(self, writes: Mapping[bytes, bytes | None], operations: list[Operation]) -> None:
        """The subtrees were read, so if the commit succeeds they still hold what `writes` was made from."""
        self._session.workspace.check_writable()
        if writes:
            changes = self._changes()
            for key, entry in writes.items():
                changes.write(key, entry)
            changes.operations += operations

    async def _from_store(self, place: bytes) -> Attributes | None:
        core = self._session.core
        if core.attributes is None:
            return None
        container = await core.records.get(ATTRIBUTES_OID, self._session.at)
        return await core.attributes.get(place, container.tid) if container and container.tid else None

    async def _stored(self, low: bytes, high: bytes) -> dict[bytes, bytes]:
        session, stored = self._session, {}
        cursor = View[bytes](session, ATTRIBUTES_OID, session.reads_of(ATTRIBUTES_OID)).scan(low, high)
        while step := await cursor.next():
            stored[step[0]] = step[1]
            if session.turn_is_due():
                await session.turn()
        return stored

    def _own(self, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes | None]]:
        changes = self._session.participants.get(ATTRIBUTES_OID)
        return iter(()) if changes is None else cast(_Changes, changes).between(low, high)

    def _with_own(self, stored: dict[bytes, bytes], place: bytes) -> dict[bytes, bytes]:
        for key, entry in self._own(*entries.subtree_range(place)):
            if entry is None:
                stored.pop(key, None)
            else:
                stored[key] = entry
        return stored

    def _changes(self) -> _Changes:
        session = self._session
        session.workspace.check_writable()
        changes = session.participants.get(ATTRIBUTES_OID) or _Changes(session.core.attributes)
        session.enlist(ATTRIBUTES_OID, changes)
        return cast(_Changes, changes)
