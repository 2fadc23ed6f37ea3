"""Objects, entries, files and attributes at one tid, and the commits that users can see."""

from array import array
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import date, datetime
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

from asyncdb import _record as record
from asyncdb._admin.job import Job
from asyncdb._attrs.attrs import Attribute, stored_attributes
from asyncdb._attrs.entries import store_path_of, target_range
from asyncdb._blobs.files import FileView
from asyncdb._containers import keys, node
from asyncdb._containers.counter import COUNTER, decode_counter
from asyncdb._containers.definitions import DEFINITIONS, Definitions, decode_definitions
from asyncdb._containers.indexes import Postings, decode_row, row_key
from asyncdb._containers.keys import decode_key
from asyncdb._containers.membership import tables_holding
from asyncdb._containers.node import REFERENCE, referents, split_entry, target
from asyncdb._containers.view import Scan, View, lookup
from asyncdb._errors import CorruptionError
from asyncdb._model import ATTRIBUTES_OID, FILES_OID, LEDGER_OID, ROOT_OID, Summary
from asyncdb._objects.blob import Blob, bind
from asyncdb._query.table import Table
from asyncdb._store.backend import Backend
from asyncdb._store.batching import batched
from asyncdb._store.reachability import OidSet, references
from asyncdb._tools.viewing.plain import plain_scalar, plain_state
from asyncdb._txn.core import Core
from asyncdb._txn.extension import is_hidden
from asyncdb._txn.history import changes, is_users, writers_of
from asyncdb._txn.ledger import Ledger, decode_ledger
from asyncdb._txn.transaction import txn_at
from asyncdb._txn.txn import Txn

T = TypeVar("T")
Attributes = dict[str, str | list[str]]

PLAIN_UTC = {"$timezone": {"$timedelta": [0, 0, 0]}}
RECORDS_AT_ONCE = 64

COMMITS_AT_ONCE = 256
FIRST_SPAN = 10**6


class StoredObject(NamedTuple):
    oid: int
    class_name: str
    version: int
    tid: int
    """The commit that wrote this revision; 0 for a root that was never written."""
    state: object
    """For a container its `count` and a table's `indexes`; for a counter its `value`."""
    oids: tuple[int, ...] = ()
    blobs: tuple[bytes, ...] = ()
    """What the state refers to. A container's entries have their own."""
    record: bytes = b""
    """Empty for a container."""

    @property
    def has_entries(self) -> bool:
        return self.class_name in (node.MAP, node.TABLE)


class Entry(NamedTuple):
    position: bytes
    """The key's encoding, by which entries are ordered."""
    key: object
    value: object
    oids: list[int]
    blobs: list[bytes]
    stored: bytes


@asynccontextmanager
async def reading(core: Core, at: int | None = None) -> AsyncIterator["Reader"]:
    """At the last commit up to `at`, or the newest. A pack spares what it can see."""
    if at is None:
        await core.storage.refresh()
    txn = Txn(core, read_only=True) if at is None else await txn_at(core, at)
    try:
        yield Reader(txn)
    finally:
        txn.close(committed=False)


class Reader:
    def __init__(self, txn: Txn) -> None:
        self._txn = txn
        self.core = txn.core
        self.at = txn.at
        self.files = FileView(txn)

    async def object_at(self, oid: int) -> StoredObject | None:
        await self._yield_if_due()
        cached = await self.core.records.get(oid, self.at) if is_users(oid) else None
        if cached is None:
            return None
        if not cached.data:
            return StoredObject(oid, node.MAP, 1, 0, {"count": 0})
        try:
            name, version, oids, blobs, _ = record.decode(cached.data)
            if name in (node.MAP, node.TABLE):
                return StoredObject(oid, name, version, cached.tid, await self._container_state(oid, name))
            if name == COUNTER:
                state = {"value": plain_scalar(decode_counter(cached.data))}
                return StoredObject(oid, name, version, cached.tid, state)
            return StoredObject(
                oid, name, version, cached.tid, plain_state(cached.data), oids, blobs, cached.data
            )
        except ValueError as error:
            raise _unreadable(f"Object {oid}", error) from None

    async def _container_state(self, oid: int, class_name: str) -> dict[str, object]:
        state: dict[str, object] = {"count": await self.count(oid)}
        if class_name == node.TABLE:
            state |= plain_rules(await self.definitions(oid))
        return state

    async def count(self, container: int) -> int:
        return (await self._txn.node(container)).count

    async def definitions(self, table: int) -> Definitions:
        return decode_definitions(await lookup(self._txn, table, DEFINITIONS))

    async def postings(self, table: int, row: int) -> Postings:
        return decode_row(await lookup(self._txn, table, row_key(row))).postings

    def table(self, oid: int) -> Table[Any, Any]:
        return self._txn.container(oid, Table)

    async def next_oid(self) -> int:
        """No object has had this oid or a higher one."""
        return decode_ledger(await self.record(LEDGER_OID)).next_oid

    async def record(self, oid: int) -> bytes:
        return await self._txn.record(oid)

    async def prefetch(self, oids: list[int]) -> None:
        """Damage is left for the read that needs that record, so that it does not hide the others."""
        with suppress(CorruptionError):
            await self._txn.prefetch(oids)

    async def is_reached(self, oid: int, most_records: int | None) -> bool | None:
        """`None` if that many records do not tell.

        It goes level by level, and a table that holds the object will do, so what is in use is found early.
        """
        wanted, job = {oid, *await tables_holding(self._txn, oid)}, Job(self.core, None)

        def search() -> bool | None:
            seen, level, read = OidSet(), array("Q", [ROOT_OID]), 0
            while level:
                below = array("Q")
                for page in batched(level, RECORDS_AT_ONCE):
                    job.check()
                    if most_records is not None and (read := read + len(page)) > most_records:
                        return None
                    for holder, revision in zip(page, self.core.backend.load(page, self.at), strict=True):
                        found = references(holder, revision.data) if revision and revision.data else ()
                        if not wanted.isdisjoint(found):
                            return True
                        below.extend(filter(seen.add, found))
                level = below
            return False

        return oid == ROOT_OID or await job.run(search)

    async def _yield_if_due(self) -> None:
        """Cached reads never wait, so without this a long scan could not be cancelled."""
        if self._txn.must_yield():
            await self._txn.pause()

    # Entries

    async def entry(self, container: int, position: bytes) -> Entry | None:
        stored = await lookup(self._txn, container, position) if position < keys.END else None
        return None if stored is None else await self._entry(container, position, stored)

    async def entries(
        self, container: int, low: bytes = b"", high: bytes = keys.END, *, reverse: bool = False
    ) -> AsyncIterator[Entry]:
        """Those with `low <= position < high`. It holds one leaf at a time."""
        scan = Scan(View[bytes](self._txn, container), low, min(high, keys.END), reverse)
        while (batch := await scan.take(RECORDS_AT_ONCE))[0]:
            # A reference's class is in its target's record, and a trip for each would be slow.
            tails = [split_entry(stored)[1] for stored in batch[1]]
            await self.prefetch([target(tail) for tail in tails if tail[0] == REFERENCE])
            for position, stored in zip(*batch, strict=True):
                await self._yield_if_due()
                yield await self._entry(container, position, stored)

    async def _entry(self, container: int, position: bytes, stored: bytes) -> Entry:
        try:
            key_record, rest = split_entry(stored)
            key = _plain_key(decode_key(position)) if key_record is None else plain_state(key_record)
            if rest[0] == REFERENCE:
                oid = target(rest)
                value: object = {"$ref": oid, "$class": await self._class_of(oid)}
            else:
                value = plain_state(rest[1:])
            return Entry(position, key, value, *referents([stored]), stored)
        except ValueError as error:
            raise _unreadable(f"An entry of container {container}", error) from None

    async def _class_of(self, oid: int) -> str | None:
        """`None` if the object is missing or damaged."""
        try:
            cached = await self.core.records.get(oid, self.at)
        except CorruptionError:
            return None
        if cached is None:
            return None
        return record.decode(cached.data).class_name if cached.data else node.MAP

    # Blobs and attributes

    def blob(self, descriptor: bytes) -> Blob:
        return bind(descriptor, self.core.blobs, self.at)

    def attributes(self) -> AsyncIterator[Attribute]:
        return stored_attributes(self._txn)

    async def attribute(self, position: bytes) -> Attribute | None:
        found = [each async for each in stored_attributes(self._txn, position, position + b"\0")]
        return found[0] if found else None

    async def attributes_of(self, target: int | str) -> Attributes:
        """Of an oid or a path."""
        found = stored_attributes(self._txn, *target_range(store_path_of(target)))
        return {key: value async for _, key, value in found}


async def first(found: AsyncIterator[T], most: int) -> list[T]:
    items: list[T] = []
    while len(items) < most and (item := await anext(found, None)) is not None:
        items.append(item)
    return items


def plain_object(stored: StoredObject) -> dict[str, object]:
    return {
        "oid": stored.oid,
        "class": stored.class_name,
        "version": stored.version,
        "tid": stored.tid,
        "state": stored.state,
    }


def plain_rules(definitions: Definitions) -> dict[str, object]:
    indexes = definitions.usable
    rules: dict[str, object] = {
        "indexes": [{"fields": list(each.fields), "unique": each.unique} for each in indexes]
    }
    if text := definitions.text:
        rules["text"] = {"fields": list(text.fields), "language": text.language or None}
    if definitions.references:
        rules["references"] = [
            {"field": each.field, "table": each.table, "on_delete": each.on_delete}
            for each in definitions.references
        ]
    if definitions.expires is not None:
        rules["expires"] = definitions.expires
    return rules


def _plain_key(key: object) -> object:
    """A key of a kind that `keys.is_plain` admits, converted as it would be as a value."""
    match key:
        case tuple():
            return {"$tuple": list(map(_plain_key, key))}
        case datetime():
            naive: dict[str, object] = {"$datetime": key.replace(tzinfo=None).isoformat()}
            return naive | {"zone": PLAIN_UTC} if key.tzinfo else naive
        case date() | UUID():
            return {f"${type(key).__name__}": str(key)}
    return plain_scalar(key)


def _unreadable(what: str, error: ValueError) -> CorruptionError:
    return CorruptionError(f"{what} cannot be read: {error}. Run `asyncdb verify`.")


# Commits


def is_visible(summary: Summary, ledger: Ledger) -> bool:
    """Only hidden commits lie between the horizon and the floor, but a pack has taken their flags."""
    return not is_hidden(summary) and not ledger.horizon < summary.tid <= ledger.floor


async def commits(
    core: Core, *, oid: int | None = None, after: int = 0, up_to: int | None = None
) -> AsyncIterator[Summary]:
    """Newest first, those with `after < tid <= up_to`; with an `oid`, those that changed it."""
    await core.storage.refresh()
    ledger, newest = await core.records.ledger(), core.backend.last_tid
    up_to = newest if up_to is None else min(up_to, newest)
    found = _backwards(core, after, up_to) if oid is None else writers_of(core, oid, after, up_to)
    async for summary in found:
        if is_visible(summary, ledger):
            yield summary


async def coming_commits(core: Core, *, oid: int | None, after: int | None) -> AsyncIterator[Summary]:
    """Oldest first and without end; by default, from now on."""
    async for commit in changes(core, after):
        if oid is None or oid in commit.oids:
            for summary in await core.storage.call(core.backend.summaries, commit.tid - 1, commit.tid, 1):
                yield summary


async def _backwards(core: Core, after: int, up_to: int) -> AsyncIterator[Summary]:
    span = FIRST_SPAN
    while True:
        page, span = await core.storage.call(_last_page, core.backend, after, up_to, span)
        if not page:
            return
        for summary in reversed(page):
            yield summary
        up_to = page[0].tid - 1


def _last_page(backend: Backend, after: int, up_to: int, span: int) -> tuple[list[Summary], int]:
    """The log is read forwards only, so this seeks a span of time that ends at `up_to` and fits a page.

    It also returns the span to try next.
    """
    while (last := backend.tid_at(up_to)) > after:
        page = backend.summaries(max(after, last - span), last, COMMITS_AT_ONCE)
        if page and page[-1].tid == last:
            return page, 2 * span if len(page) < COMMITS_AT_ONCE // 2 else span
        span = max(1, span // 4)
    return [], span


def other_changes(summary: Summary) -> list[str]:
    """What it changed beside objects."""
    names = {FILES_OID: "files", ATTRIBUTES_OID: "attributes"}
    return [name for oid, name in names.items() if oid in summary.oids]
