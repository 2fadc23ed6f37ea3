"""A `Table`'s rows and indexes in one transaction.

The stored indexes change only at commit. To let a query see its own transaction's changes, they are worked
into an overlay, which each query brings up to date with just what has happened since the one before.
The overlay also mends an index for this process's classes: its marked rows, or all of them if it is stale.
"""

import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from functools import partial
from itertools import chain, takewhile
from typing import Any, cast

import anyio

from asyncdb._containers.basis import is_stale, needs_survey
from asyncdb._containers.definitions import DEFINITIONS, Definitions, Index, decode_definitions
from asyncdb._containers.edits import Edit
from asyncdb._containers.fields import pk_of
from asyncdb._containers.host import Host, StoredContainer, participant_of
from asyncdb._containers.indexes import (
    ABOVE_MARKS,
    ONLY,
    PREFIX_SIZE,
    ROW,
    Moves,
    Postings,
    Row,
    TableEdit,
    decode_row,
    note_move,
    row_key,
    row_writes,
)
from asyncdb._containers.items import Item, Items, Span, value_in
from asyncdb._containers.keys import END, OBJECT, encode_oid
from asyncdb._containers.membership import ChangedRows, changed_rows, tables_holding
from asyncdb._containers.node import TABLE, reference_entry, target
from asyncdb._containers.postings import Indexer
from asyncdb._containers.view import Scan, View, lookup
from asyncdb._errors import ClassError, LimitError, QueryError, UniqueError
from asyncdb._model import MEMBERSHIP_OID, OutOfOids
from asyncdb._objects.persistent import CONTAINERS, Persistent, get_oid
from asyncdb._objects.registry import generation

log = logging.getLogger("asyncdb")


class LackingField(QueryError):
    pass


async def rows_of(host: Host, table: int) -> "Rows | None":
    """`None` if nothing reached the table, and a pack has removed it."""
    if table not in host.participants and not await host.exists(table):
        return None
    return cast(Rows, participant_of(cast(StoredContainer, host.container(table, CONTAINERS[TABLE]))))


async def reindex(host: Host, changed: Iterable[int]) -> set[int]:
    """Has indexes follow objects, however they were reached. Returns the tables with no other change."""
    unwritten: set[int] = set()
    for oid in changed:
        for table in await tables_holding(host, oid):
            if table not in host.participants:
                if (rows := await rows_of(host, table)) is None:
                    continue
                unwritten.add(table)
                host.enlist(table, rows)
            cast(Rows, host.participants[table]).reindexed.add(oid)
    return unwritten


async def changed_tables(host: Host) -> list["Rows"]:
    """Those whose keys, rows or definitions may have changed since the last check. A commit gets all."""
    changed = changed_rows(host)
    async with changed.lock:
        await changed.update(host)
    for table in list(changed.tables):
        if (rows := await rows_of(host, table)) is not None:
            host.enlist(table, rows)
        changed.tables.discard(table)
    changed.tables = set(changed.tables)
    latest: Iterable[object] = reversed(host.participants.values())
    if changed.marks_check and not host.is_committing:
        latest = takewhile(lambda each: each is not changed, latest)
    return [each for each in latest if type(each) is Rows][::-1]


def mark_checked(host: Host, tables: Iterable["Rows"]) -> None:
    """The next check can pass by every table that does not change again, unless a rollback undoes this."""
    changed = changed_rows(host)
    changed.marks_check = True
    host.participants[MEMBERSHIP_OID] = host.participants.pop(MEMBERSHIP_OID)
    if host.undo_log is not None:
        host.undo_log.extend(partial(host.enlist, rows.tree, rows) for rows in tables)


class _Overlay(View[bytes]):
    """The table's tree as its commit would leave it, but for what is still `pending`."""

    def __init__(self, rows: "Rows") -> None:
        super().__init__(rows.host, rows.tree, is_new=rows.is_new or rows.cleared)
        self.source = rows.journal
        self.seen = 0
        self.outdated_seen = len(rows.outdated) if self.is_new else 0
        self.pending: dict[int, Moves] = {} if self.is_new else {oid: {} for oid in rows.reindexed}
        """The objects whose rows are out of date."""
        self.keys_of: defaultdict[int, set[bytes]] | None = None
        """By oid, all keys that hold the object or did so. It takes a scan, so it is made only on need."""
        self.marked: set[int] = set()
        """The numbers of the indexes in which the transaction has marked rows."""
        self.mended: set[int] = set()
        """Those of the stale indexes that now have this process's postings for every row."""
        self.lacking = defaultdict[int, set[str]](set)
        """By index, the fields that mending had no way to."""
        self.checked = 0
        """How much of its journal is known to break no rule."""

    def _undo_log(self) -> None:
        """A rollback reaches it as any other change does."""


class Rows(Items):
    # Only tables with references need these, so they are defaults of the class.
    declared: Mapping[str, Any] | None = None
    """The `Ref`s that a new table was made with, by field."""
    is_resolved = False
    """Whether its definitions have those yet."""
    _displaced: list[Iterable[object]] | None = None
    """Own writes that the transaction took away again, one at a time or by a `clear`."""
    _removals_seen: tuple[list[bytes] | None, int, int] = None, 0, 0
    """The journal, and how much of it and of `_displaced` the rules of references were applied to."""
    _settled_removals: set[int] | None = None
    _mending: anyio.Lock | None = None

    def __init__(self, host: Host | None = None, tree: int = 0, defined: Definitions | None = None) -> None:
        super().__init__(host, tree)
        self.defined = defined
        """The definitions, if this transaction has set them."""
        self.reindexed: set[int] = set()
        """The objects whose postings the commit must work out again."""
        self.outdated: list[int] = []
        """Gets an object whenever its postings may have changed. The overlay catches up from it."""
        self._deleted_by_object: dict[int, Persistent] = {}
        """By id, the objects that `del` was given as keys. The commit checks that they were meant as such."""
        self._overlay: _Overlay | None = None

    def bind(self, host: Host | None, oid: int) -> None:
        super().bind(host, oid)
        self._overlay, self.reindexed, self.outdated = None, set(), []
        self.is_resolved, self._removals_seen, self._settled_removals = False, (None, 0, 0), None

    # Rows and their keys

    def assign(self, key: object, value: object) -> None:
        super().assign(key, value)
        if self._deleted_by_object:
            self._deleted_by_object.pop(id(value), None)
        if self._settled_removals and (oid := get_oid(cast(Persistent, value))) in self._settled_removals:
            self._settled_removals.remove(oid)
            if self.host is not None and self.host.undo_log is not None:
                self.host.undo_log.append(partial(self._settled_removals.add, oid))

    def _retire(self, encoded: bytes) -> None:
        if (item := self.writes.get(encoded)) is not None:
            self._displace([item])

    def _displace(self, items: Iterable[object]) -> None:
        if (displaced := self._displaced) is None:
            displaced = self._displaced = []
        displaced.append(items)
        if self.host is not None and self.host.undo_log is not None:
            self.host.undo_log.append(partial(displaced.__delitem__, -1))

    def clear(self) -> None:
        self._displace(self.writes.values())
        self._set_with_undo(self, "_overlay", None)
        super().clear()

    async def free_oid(self, host: Host, obj: Persistent) -> int:
        """The object's oid, which is no other row's key. A new object passes over those that are."""
        host.check_own(obj)
        while True:
            await self.ready()
            known = get_oid(obj)
            try:
                key = host.new_oid() if known is None else known
            except OutOfOids:
                key = await host.call(host.new_oid)
            found = await self.get(encode_oid(key))
            if get_oid(obj) != known:
                continue
            if found is None:
                return host.adopt(obj, key)
            if known is not None:
                if known == _oid_in(found):
                    return known
                raise UniqueError(
                    f"`add` stores an object under its oid, but another row has the key {key}. "
                    "Choose a key for this one: `table[key] = obj`."
                )

    def delete(self, key: object) -> None:
        if isinstance(key, Persistent) and self.encode(key) not in self.writes:
            self._deleted_by_object[id(key)] = key
        super().delete(key)

    async def check_key(self, key: object) -> None:
        if not isinstance(key, Persistent) or self.writes.get(self.encode(key)) is not None:
            return
        # Where objects are keys, one may well be a row and be absent as a key.
        low, high = bytes([OBJECT]), bytes([OBJECT + 1])
        for view in (self, View[Item](self.host, self.tree, is_new=self.is_new)):
            if (await Scan(view, low, high, is_read=False).take(1))[0]:
                return
        if await self._holds_object(key):
            raise TypeError(
                f"This {type(key).__qualname__} is a row of the table, and was given in place of a key. "
                "The key of a row that `add` stored is its oid, as in `del table[asyncdb.oid(row)]`."
            )

    async def _holds_object(self, obj: Persistent) -> bool:
        if self.host is None:
            return any(value_in(item) is obj for item in self.held())
        await self.adopt_rows()
        return await self.holds(pk_of(obj))

    async def adopt_rows(self) -> None:
        """Gives the new rows their oids, whether or not they fit the indexes."""
        if self.host is not None and not self.host.read_only:
            async with changed_rows(self.host).lock:
                await self._with_own_keys(self.host)

    async def holds(self, oid: int) -> bool:
        """Whether the object is under any key. The table needs an oid, as for `remove_all`."""
        assert self.host is not None
        return (await self._row(self.host, oid)).held > 0

    async def remove_all(self, oids: Iterable[int]) -> int:
        """Deletes every key that holds one of the objects, and loads none. Returns how many it held."""
        host, removed = self.host, 0
        assert host is not None
        for oid in oids:
            row = await self._row(host, oid)
            keys = await self._keys_holding(oid, row.held, [*row.hinted_keys(), encode_oid(oid)])
            if len(keys) < row.held:
                keys = await self._keys_holding(oid, row.held, await self._scan_for_keys(host, oid))
            if not host.is_committing:
                host.check_writable()
            for key in keys:
                self.put(key, None)
            removed += bool(keys)
        return removed

    async def _row(self, host: Host, oid: int) -> Row:
        """Its postings may be out of date, so that a row that fits no index can still be removed."""
        await self.ready()
        if host.read_only:
            return decode_row(await self._stored(row_key(oid)))
        async with changed_rows(host).lock:
            overlay = await self._with_own_keys(host)
            row = decode_row(await overlay.get(row_key(oid)))
            if moves := overlay.pending.get(oid):
                old, row, overlay.pending[oid] = row, row.moved(oid, moves, row.postings), {}
                for key, stored in row_writes(oid, old, row).items():
                    overlay.write(key, stored)
            return row

    async def _keys_holding(self, oid: int, most: int, candidates: list[bytes]) -> list[bytes]:
        keys: list[bytes] = []
        for key in candidates:
            if len(keys) == most:
                break
            await self.ready()
            if _oid_in(await self.get(key)) == oid:
                keys.append(key)
        return keys

    async def _scan_for_keys(self, host: Host, oid: int) -> list[bytes]:
        """The scan need not count as read: the row says how many keys there are, and each is read again."""
        async with changed_rows(host).lock:
            overlay = await self._with_own_keys(host)
            if overlay.keys_of is None:
                keys_of = defaultdict[int, set[bytes]](set)
                async for batch in Scan(overlay, b"", END, is_read=False):
                    for key, stored in zip(*batch, strict=True):
                        keys_of[target(stored)].add(key)
                overlay.keys_of = keys_of
            return list(overlay.keys_of[oid])

    async def _stored(self, key: bytes, *, is_read: bool = True) -> bytes | None:
        """As the transaction began with it."""
        if self.host is None or self.is_new:
            return None
        if is_read and self.reads is not None:
            self.reads.add(key)
        return await lookup(self.host, self.tree, key)

    # Definitions

    async def definitions(self) -> Definitions:
        return self.defined or decode_definitions(await self._stored(DEFINITIONS))

    def define(self, definitions: Definitions | None, reindexed: Collection[int] = ()) -> None:
        """With a new index, all rows are `reindexed`. A dropped one's postings do the overlay no harm."""
        overlay = self._overlay
        if (host := self.host) is not None:
            if not host.is_committing:
                host.check_writable()
            host.enlist(self.tree, self)
            if host.undo_log is not None:
                added, seen = set(reindexed) - self.reindexed, len(overlay.journal) if overlay else 0
                host.undo_log.append(partial(self._undefine, self.defined, added, overlay, seen))
        self.defined = definitions
        self.reindexed.update(reindexed)
        self.outdated += reindexed
        if overlay and definitions and reindexed:
            # An index that was taken back may have had the new one's number.
            overlay.lacking.pop(definitions.last_number, None)

    def _undefine(self, before: Definitions | None, added: set[int], overlay: object, seen: int) -> None:
        """The rows that were indexed meanwhile lack the postings of an index that now comes back."""
        self.defined = before
        self.reindexed -= added
        if self._overlay is not None:
            written = self._overlay.journal[seen if overlay is self._overlay else 0 :]
            self.outdated += [int.from_bytes(key[1:]) for key in written if key.startswith(ROW)]

    async def add_index(self, wanted: Index, *, anew: bool = False) -> None:
        """Indexes every row, unless the table has such an index and it is not to be made `anew`."""
        before = await self.definitions()
        if before.has(wanted) and not anew:
            return
        after, members, varying = before.without(wanted).adding(wanted), [], []
        if (host := self.host) is not None:
            indexer = Indexer(host, after, after.indexes[-1:], strict=True, trial=True)
            async for obj in self.iterate(Span(b"", END, False, None), keys=False, values=True):
                # An object that does not fit is refused now, with nothing changed.
                indexer.postings(obj)
                if (oid := get_oid(obj)) is not None:
                    members.append(oid)
                if indexer.varies:
                    varying.append(obj)
            await host.each(varying, host.store_anew)
        before = await self.definitions()
        after = before.without(wanted).adding(wanted)
        if anew and (old := before.like(wanted)):
            after = before.adding(wanted).replacing(old, after.indexes[-1])
        self.define(after, members)

    def index_anew(self, oid: int) -> None:
        """Has the commit work out a row's postings, though it has not changed."""
        cast(Host, self.host).enlist(self.tree, self)
        self.reindexed.add(oid)

    async def restore_indexes(self, old: list[Index]) -> None:
        """Their order counts too, since it decides between indexes that serve a query equally well."""
        wanted = [index.declared for index in old]
        for index in (await self.definitions()).ready:
            if index.declared not in wanted:
                self.define((await self.definitions()).without(index))
        for index in wanted:
            await self.add_index(index)
        present = await self.definitions()
        building = [index for index in present.indexes if index.is_building]
        self.define(present._replace(indexes=(*filter(None, map(present.like, wanted)), *building)))

    async def drop_index(self, unwanted: Index) -> None:
        definitions = await self.definitions()
        if definitions.is_reference(unwanted) or definitions.is_expiry(unwanted):
            call = "set_expiry(None)" if definitions.is_expiry(unwanted) else f"drop_reference({unwanted})"
            raise QueryError(f"A rule of the table needs the index {unwanted}. First call `table.{call}`.")
        if definitions.without(unwanted) != definitions:
            self.define(definitions.without(unwanted))

    # What the rules have yet to look at

    async def removed(self) -> list[int]:
        """The objects that have left the table since `settle_journal`, but for the settled removals."""
        host, (journal, seen, displaced) = cast(Host, self.host), self._removals_seen
        items = chain.from_iterable((self._displaced or [])[displaced:])
        found = {get_oid(value_in(item)): None for item in items if isinstance(item, Item)}
        if self.cleared and journal is not self.journal:
            stored_rows = View[bytes](host, self.tree, is_new=self.is_new)
            async for keys, _ in Scan(stored_rows, ROW, ROW + END):
                found.update(dict.fromkeys([int.from_bytes(key[1:]) for key in keys]))
        for key in self.journal[seen if journal is self.journal else 0 :]:
            await self.ready()
            if (stored := await self._stored(key)) is not None:
                found[target(stored)] = None
        settled = self._settled_removals or ()
        return [oid for oid in found if oid is not None and oid not in settled and not await self.holds(oid)]

    def settle_journal(self) -> None:
        self._set_with_undo(
            self, "_removals_seen", (self.journal, len(self.journal), len(self._displaced or ()))
        )

    def settle_removals(self, oids: Iterable[int]) -> None:
        """Hears that the rules were applied for these. A later referrer is then an error, and no cascade."""
        if (settled := self._settled_removals) is None:
            settled = self._settled_removals = set()
        new = set(oids) - settled
        settled |= new
        if self.host is not None and self.host.undo_log is not None:
            self.host.undo_log.append(partial(settled.difference_update, new))

    async def unchecked(self) -> AsyncIterator[tuple[View[bytes], bytes]]:
        """The keys that were added to the overlay since this last came to its end."""
        overlay = cast(_Overlay, await self.indexed())
        stop = len(overlay.journal)
        for key in dict.fromkeys(overlay.journal[overlay.checked : stop]):
            await self.ready()
            if overlay.writes[key] is not None:
                yield overlay, key
        self._set_with_undo(overlay, "checked", stop)

    # Queries

    async def indexed(self, *, postings: bool = True) -> View[Any]:
        """The tree, with rows and postings that show the transaction's changes. The table needs an oid.

        Without `postings`, those of objects that have changed may be out of date.
        """
        host = self.host
        assert host is not None
        if host.read_only:
            return self
        changed = changed_rows(host)
        async with changed.lock:
            if postings:
                await changed.update(host)
            overlay = await self._with_own_keys(host)
            self.outdated += changed.by_table.pop(self.tree, ())
            for oid in self.outdated[overlay.outdated_seen :]:
                overlay.pending.setdefault(oid, {})
            overlay.outdated_seen = len(self.outdated)
            if overlay.pending:
                await self._catch_up_rows(host, overlay, changed)
        return overlay

    async def _with_own_keys(self, host: Host) -> _Overlay:
        overlay = self._overlay
        if overlay is None:
            overlay = self._overlay = _Overlay(self)
        while overlay.seen < len(overlay.source):
            await self.ready()
            key = overlay.source[overlay.seen]
            new = await self.get(key)
            if isinstance(new, Item):
                new = reference_entry(await host.call(host.adopt, value_in(new)))
            old = await overlay.get(key)
            if overlay is not self._overlay:
                # A sibling task has cleared the table.
                return await self._with_own_keys(host)
            note_move(overlay.pending, key, old, new)
            overlay.write(key, new)
            if new is not None and overlay.keys_of is not None:
                overlay.keys_of[target(new)].add(key)
            overlay.seen += 1
        return overlay

    async def _catch_up_rows(self, host: Host, overlay: _Overlay, changed: ChangedRows) -> None:
        """If an object does not fit an index, the next query goes on from there."""
        indexer = Indexer(host, await self.definitions())
        for oid, moves in list(overlay.pending.items()):
            await self.ready()
            old = decode_row(await overlay.get(row_key(oid)))
            new = old.moved(oid, moves, ())
            if new.held:
                new = Row(new.held, (await indexer.by_oid([oid]))[oid], new.hints)
                overlay.marked.update(indexer.learned.marked if indexer.learned else ())
                changed.tables_of[oid].add(self.tree)
            for key, stored in row_writes(oid, old, new).items():
                overlay.write(key, stored)
            # A posting whose target has left is checked like a new one, even if it was stored before.
            for posting in new.postings if changed.removed else ():
                if posting[PREFIX_SIZE] == OBJECT and int.from_bytes(posting[-8:]) in changed.removed:
                    key = posting + oid.to_bytes(8)
                    overlay.write(key, await overlay.get(key) or ONLY)
            del overlay.pending[oid]
        # An emptied dict takes as long to go through as when it was full.
        overlay.pending = {}

    # Indexes that this process's classes disagree with

    def is_sure(self, index: Index) -> bool:
        """Whether a query can use the index as it is. Only if not must it ask further."""
        return not (
            index.has_marks
            or (self._overlay is not None and self._overlay.marked)
            or is_stale(index.basis)
            or needs_survey(index.basis, index.fields)
        )

    async def is_stale(self, index: Index) -> bool:
        """Whether rows that are not marked may have other postings than this process would give them."""
        if (host := self.stored_in()) is None:
            return False
        if not is_stale(index.basis) and not needs_survey(index.basis, index.fields):
            return False
        known, since, is_right = host.surveys.get((self.tree, index.number), (-1, 0, True))
        was_right = is_right or known != generation()
        if is_stale(index.basis):
            since, is_right = host.at, False
        elif known != generation() or host.at < since:
            with host.snapshot() as snapshot:
                since, is_right = host.at, await Rows(snapshot, self.tree).survey(index)
        host.surveys[self.tree, index.number] = generation(), since, is_right
        if was_right and not is_right:
            log.warning(
                "The index %s of table %d was built for other versions or defaults than this program's "
                "classes have, so its queries look at every row. `await db.ensure_table(table)` rebuilds it.",
                *(index, self.tree),
            )
        return not is_right

    async def survey(self, index: Index) -> bool:
        """Whether every row has the postings that this process would give it. It needs a snapshot."""
        indexer = Indexer(cast(Host, self.host), await self.definitions(), (index,), reading=True)
        async for keys, entries in Scan(self, ROW, ROW + END):
            oids = [int.from_bytes(key[1:]) for key in keys]
            try:
                postings = await indexer.by_oid(oids, prefetch=True)
            except (TypeError, ValueError, ClassError, LimitError):
                return False
            for oid, stored in zip(oids, entries, strict=True):
                own = decode_row(cast(bytes, stored)).under(index)
                if own != postings[oid] and index.mark not in own and oid not in indexer.unknown:
                    return False
        return True

    async def mended(self, index: Index, needed: Iterable[str]) -> View[Any]:
        """As `indexed`, with the index right for this process. It must have a way to the `needed` fields."""
        host, view = cast(Host, self.host), await self.indexed()
        if self.is_sure(index):
            return view
        is_stale = await self.is_stale(index)
        if self._mending is None:
            self._mending = anyio.Lock(fast_acquire=True)
        async with self._mending if host.read_only else changed_rows(host).lock:
            overlay = await self._with_own_keys(host)
            is_whole = is_stale and index.number not in overlay.mended
            low, high = (ROW, ROW + END) if is_whole else (index.mark, index.prefix + ABOVE_MARKS)
            definitions = await self.definitions()
            indexer = Indexer(host, definitions, (index,), reading=True)
            # No writer guesses a reference, so what is stored holds where this process has no way to it.
            kept = indexer.incomplete if definitions.is_reference(index) else ()
            async for keys, _ in Scan(overlay, low, high):
                oids = [int.from_bytes(key[-8:]) for key in keys]
                postings = await indexer.by_oid(oids, prefetch=True)
                overlay.lacking[index.number] |= indexer.lacking
                for oid in (each for each in oids if each not in kept):
                    old = decode_row(await overlay.get(row_key(oid)))
                    for key, stored in row_writes(oid, old, old.with_postings(index, postings[oid])).items():
                        overlay.write(key, stored)
            if is_whole:
                overlay.mended.add(index.number)
        for field in overlay.lacking[index.number].intersection(needed):
            raise LackingField(
                f"Some rows of the table have no field {field!r} in this program's classes, and the index "
                f"{index} needs it. Give the class the field, or a default for it."
            )
        return overlay

    # Committing

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        for obj in self._deleted_by_object.values():
            if self.encode(obj) in self.writes:
                await self.check_key(obj)
        writes = await self.entries(host)
        is_written = writes or self.cleared or self.defined
        if not (is_written or self.reindexed):
            return None
        definitions = await self.definitions()
        if self.defined:
            host.need_format(definitions.format)
        if (
            definitions.references
            or (definitions.referrers and is_written)
            or self.declared
            or (self.defined and definitions.expires)
        ):
            host.has_rules = True
        members = [target(stored) for stored in writes.values() if stored is not None]
        if self.reindexed and not self.cleared:
            members += self.reindexed.difference(await self._leaving(writes))
        postings: dict[int, Postings]
        if definitions.indexes:
            indexer = Indexer(host, definitions)
            postings, learned = await indexer.by_oid(members), indexer.learned
            host.count_size(sum(len(posting) for each in postings.values() for posting in each))
            if learned and learned.marked:
                host.need_format(2)
                host.refusal = host.refusal or indexer.refusal
        else:
            postings, learned = dict.fromkeys(members, ()), None
        if not (is_written or learned) and await self._is_indexed_so(postings):
            return None
        return TableEdit(oid, writes, postings, self.defined, self.cleared, self.is_new, learned)

    async def _is_indexed_so(self, postings: Mapping[int, Postings]) -> bool:
        """Most changes are to fields that have no index, and the writer then has nothing to do here."""
        for member, new in postings.items():
            await self.ready()
            if decode_row(await self._stored(row_key(member), is_read=False)).postings != new:
                return False
        if self.reads is not None:
            self.reads.update(map(row_key, postings))
        return True

    async def _leaving(self, writes: Mapping[bytes, bytes | None]) -> Collection[int]:
        """The changed objects that the table will not hold. They need not fit its indexes any more."""
        lost: dict[int, int] = {}
        for key in writes:
            await self.ready()
            stored = await self._stored(key, is_read=False)
            if stored is not None and (member := target(stored)) in self.reindexed:
                await self._stored(key)
                lost[member] = lost.get(member, 0) + 1
        leaving = []
        for member in self.reindexed if writes and self.defined else lost:
            await self.ready()
            if decode_row(await self._stored(row_key(member))).held == lost.get(member, 0):
                leaving.append(member)
        return leaving


def _oid_in(found: Item | bytes | None) -> int | None:
    if found is None:
        return None
    return target(found) if isinstance(found, bytes) else get_oid(value_in(found))
