"""Building an index beside writers, rebuilding one that is stale, and looking at marked rows.

Every step can be repeated, and what is done is stored, so any process can go on after a kill.
"""

import heapq
import logging
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import cast

from asyncdb._containers import basis
from asyncdb._containers.basis import DECLARED, ENSURED, SOURCE, UNRECORDED, VARIES, VERSION, Basis
from asyncdb._containers.definitions import Definitions, Index
from asyncdb._containers.host import Host
from asyncdb._containers.indexes import ABOVE_MARKS, ROW, Learned, Row, decode_row
from asyncdb._containers.keys import END
from asyncdb._containers.postings import Indexer
from asyncdb._containers.rows import Rows
from asyncdb._containers.view import Scan, lookup
from asyncdb._errors import ClassError, DatabaseClosedError, FormatError, StorageError
from asyncdb._objects.registry import find_class, generation, naming_of
from asyncdb._query.find import warn_of_new_order
from asyncdb._schema.fills import DeletePostings, Listing, ListInRows, Overtaken, WritePostings, entry_for
from asyncdb._schema.steps import Steps, rows_in

# A table of so many rows is indexed in one commit.
SMALL = 256
# Either step keeps the writers waiting for some milliseconds. Beside them, each also costs several waits.
ROWS_AT_ONCE = 1024
POSTINGS_AT_ONCE = 384
# A batch of rows ends early at this many postings.
MOST_LISTED = 4096
# So many postings are sorted together. It bounds the memory, and what a kill can waste.
RUN = 100_000
MARKS_AT_ONCE = 64
# After these the build is left as it is, for the next call.
INTERRUPTIONS = (StorageError, DatabaseClosedError, FormatError)

log = logging.getLogger("asyncdb")


async def is_up_to_date(rows: Rows, index: Index) -> bool:
    """Whether `Builder.refresh` would find nothing to do. It needs a snapshot."""
    return not (
        await _should_rebuild(rows, index)
        or _redeclared(index.basis) != index.basis
        or (basis.needs_survey(index.basis, index.fields) and not await _is_small(rows))
        or (index.has_marks and await rows.has_any(index.mark, index.prefix + ABOVE_MARKS))
    )


async def _should_rebuild(rows: Rows, index: Index) -> bool:
    is_wrong = basis.is_stale(index.basis) or (
        basis.needs_survey(index.basis, index.fields)
        and await _is_small(rows)
        and not await rows.survey(index)
    )
    return is_wrong and not basis.is_newer(index.basis)


async def _is_small(rows: Rows) -> bool:
    return (await cast(Host, rows.host).node(rows.tree)).count <= SMALL


def _redeclared(facts: Basis) -> Basis:
    return _with_own_defaults(facts, generation())


@lru_cache(maxsize=256)
def _with_own_defaults(facts: Basis, _generation: int) -> Basis:
    changed = {
        fact: (DECLARED, fact[1], fact[2], basis.default_keys(cls, fact[2]) or VARIES)
        for fact in facts
        if fact[0] == DECLARED and (cls := find_class(fact[1])) and basis.declares(cls, fact[2])
    }
    return facts if basis.is_newer(facts) else facts.difference(changed).union(changed.values())


def first_facts(index: Index) -> Basis:
    """Any class that has its fields may be meant, and an old worker may write its first row."""
    classes = (cls for cls in basis.persistent_classes() if all(basis.declares(cls, f) for f in index.fields))
    return frozenset([ENSURED, *(fact for cls in classes for fact in basis.declarations(cls, index.fields))])


def _current_versions(facts: Basis) -> Iterable[basis.Fact]:
    """So that from the start of a rebuild, writers of a lower version mark their rows."""
    for kind, name, _, _ in facts:
        if kind == VERSION and (cls := find_class(name)):
            naming = naming_of(cls)
            yield VERSION, name, naming.version, naming.version


class Builder:
    def __init__(self, steps: Steps, table: int) -> None:
        self._steps, self._table = steps, table

    async def definitions(self) -> Definitions:
        async with self._steps.reading() as txn:
            return await (await rows_in(txn, self._table)).definitions()

    async def ensure(self, wanted: Index) -> None:
        while not (await self.definitions()).has(wanted):
            await self._build(wanted)
        await self.refresh(wanted)

    async def refresh(self, wanted: Index) -> None:
        """Makes an index that the table has right for this process's classes, unless they are older."""
        async with self._steps.reading() as txn:
            rows = await rows_in(txn, self._table)
            if (index := (await rows.definitions()).like(wanted)) is None or await is_up_to_date(rows, index):
                return
            should_rebuild = await _should_rebuild(rows, index)
            should_survey = basis.needs_survey(index.basis, index.fields) and not await _is_small(rows)
        if should_rebuild or (should_survey and not await self._record_basis(index)):
            await self._build(index.declared)
        await self._steps.change(self._table, lambda rows: _redeclare(rows, wanted))
        await self._clear_marks(wanted)

    async def refresh_if_possible(self, index: Index) -> None:
        """For an index that nobody asked for, which may name a field that is gone."""
        try:
            await self.refresh(index)
        except INTERRUPTIONS:
            raise
        except Exception as error:
            log.warning(
                "The index %s of table %d cannot be rebuilt for this program's classes. Drop it once no "
                "process needs it. %s",
                *(index, self._table, error),
            )

    # Building

    async def _build(self, wanted: Index) -> None:
        facts = await self._facts_to_start_from(wanted)
        index = await self._steps.change(self._table, lambda rows: _begin(rows, wanted._replace(basis=facts)))
        if index is None:
            return
        try:
            while await self._fill_run(index):
                pass
        except Overtaken:
            return
        except INTERRUPTIONS:
            raise
        except Exception:
            await self.drop(index)
            raise
        await self._steps.change(self._table, lambda rows: _finish(rows, index))
        await self.delete_dropped()

    async def _facts_to_start_from(self, wanted: Index) -> Basis:
        """With those of the first rows, which also show most mistakes before anything is stored."""
        old = (await self.definitions()).like(wanted)
        facts = frozenset([ENSURED, *_current_versions(old.basis if old else frozenset())])
        facts |= first_facts(wanted)
        _, learned = await self._batch(wanted.declared._replace(basis=facts), 0)
        found = learned.facts.get(0, ()) if learned else ()
        return basis.merged(facts, [fact for fact in found if fact[0] in (VERSION, SOURCE, DECLARED)])

    async def _batch(self, index: Index, after: int) -> tuple[list[Listing], Learned | None]:
        """The rows that follow that oid now. With the number 0, the index is only tried on them."""
        async with self._steps.reading(as_writer=True) as txn:
            rows = await rows_in(txn, self._table)
            definitions = await rows.definitions()
            index = definitions.numbered(index.number) or index
            indexer = Indexer(txn, definitions, (index,), strict=True, trial=True)
            return await _next_batch(rows, indexer, index, after), indexer.learned

    async def _fill_run(self, index: Index) -> bool:
        """False once no row is left."""
        steps, table = self._steps, self._table
        async with steps.reading() as txn:
            reached = int.from_bytes((await lookup(txn, table, index.progress_key) or b"")[1:])
        runs: list[list[bytes]] = []
        expected: dict[bytes, tuple[int, bytes]] = {}
        left = 0
        while left < RUN:
            batch, learned = await self._batch(index, reached)
            if not batch:
                break
            await steps.apply(ListInRows(table, index, batch, learned))
            runs.append(sorted([posting + row.key[1:] for row in batch for posting in row.postings]))
            expected |= {row.key: (hash(row.listed), entry_for(row.postings)) for row in batch}
            reached, left = int.from_bytes(batch[-1].key[1:]), left + len(runs[-1])
        is_last, merged = left < RUN, heapq.merge(*runs)
        while keys := list(islice(merged, POSTINGS_AT_ONCE)):
            left -= len(keys)
            await steps.apply(WritePostings(table, index, keys, expected, None if left else reached))
        return not is_last

    async def _record_basis(self, index: Index) -> bool:
        """Of an index of the first release, if it is right, so that nobody need survey its rows again."""
        facts: set[basis.Fact] = set()
        prefix, reached = index.prefix, 0
        try:
            while (found := await self._batch(index._replace(number=0), reached))[0]:
                batch, learned = found
                for _, stored, own, _ in batch:
                    if decode_row(stored).under(index) != tuple(prefix + each[len(prefix) :] for each in own):
                        return False
                facts.update(learned.facts.get(0, ()) if learned else ())
                reached = int.from_bytes(batch[-1].key[1:])
        except INTERRUPTIONS:
            raise
        except Exception:
            return False

        async def record(rows: Rows) -> None:
            definitions = await rows.definitions()
            if present := definitions.numbered(index.number):
                recorded = present._replace(basis=basis.merged(present.basis - {UNRECORDED}, facts))
                rows.define(definitions.replacing(present, recorded))

        await self._steps.change(self._table, record)
        return True

    # Dropping

    async def drop(self, index: Index) -> None:
        async def take_out(rows: Rows) -> None:
            definitions = await rows.definitions()
            present = definitions.numbered(index.number)
            is_needed = definitions.is_reference(index) or definitions.is_expiry(index)
            if present and present.is_building == index.is_building and (index.is_building or not is_needed):
                others = tuple(each for each in definitions.indexes if each is not present)
                dropped = () if await _is_small(rows) else (index.number,)
                rows.define(definitions._replace(indexes=others, dropped=definitions.dropped + dropped))

        await self._steps.change(self._table, take_out)
        await self.delete_dropped()

    async def delete_dropped(self) -> None:
        async def forget_empty(rows: Rows) -> bytes | None:
            """Gives the prefix of one that still has postings."""
            definitions = await rows.definitions()
            for number in definitions.dropped:
                prefix = Index(number, (), False).prefix
                if await rows.has_any(prefix, prefix + ABOVE_MARKS):
                    return prefix
            if definitions.dropped:
                rows.define(definitions._replace(dropped=()))
            return None

        while prefix := await self._steps.change(self._table, forget_empty):
            await self._steps.apply(DeletePostings(self._table, prefix))

    # Marks

    async def _clear_marks(self, wanted: Index) -> None:
        async def clear_some(rows: Rows) -> int | None:
            host, definitions = cast(Host, rows.host), await rows.definitions()
            if (index := definitions.like(wanted)) is None:
                return None
            scan = Scan(rows, index.mark + start.to_bytes(8), index.prefix + ABOVE_MARKS, is_read=False)
            oids = [int.from_bytes(key[-8:]) for key in (await scan.take(MARKS_AT_ONCE))[0]]
            indexer = Indexer(host, definitions, (index,), trial=True)
            await host.prefetch(oids)
            for oid in oids:
                try:
                    obj = await host.instance(oid)
                except ClassError:
                    # A later release wrote it.
                    continue
                if index.mark not in indexer.postings(obj) or indexer.varies:
                    rows.index_anew(oid)
                if indexer.varies:
                    host.store_anew(obj)
            return oids[-1] + 1 if oids else None

        start = 0
        while (following := await self._steps.change(self._table, clear_some)) is not None:
            start = following


async def _next_batch(rows: Rows, indexer: Indexer, index: Index, after: int) -> list[Listing]:
    host, scan = cast(Host, rows.host), Scan(rows, ROW + (after + 1).to_bytes(8), ROW + END, is_read=False)
    batch: list[Listing] = []
    size = 0
    while len(batch) < ROWS_AT_ONCE and (found := await scan.take(ROWS_AT_ONCE - len(batch)))[0]:
        oids = [int.from_bytes(key[1:]) for key in found[0]]
        await host.prefetch(oids)
        for oid, key, stored in zip(oids, found[0], cast("list[bytes]", found[1]), strict=True):
            if host.must_yield():
                await host.pause()
            row, listed = decode_row(stored), stored
            if not (own := row.under(index)):
                obj = host.instance_nowait(oid)
                own = indexer.postings(await host.instance(oid) if obj is None else obj)
                listed = Row(row.held, tuple(sorted(row.postings + own)), row.hints).encode()
            batch.append(Listing(key, stored, own, listed))
            if (size := size + len(own)) >= MOST_LISTED:
                return batch
    return batch


async def _begin(rows: Rows, wanted: Index) -> Index | None:
    """The building index. A small table is indexed at once, which needs no state and keeps format 1."""
    before = await rows.definitions()
    begun = before.like(wanted, building=True)
    if begun is not None and begun.unique == wanted.unique and not basis.is_stale(begun.basis):
        return begun
    if begun is not None:
        others = tuple(each for each in before.indexes if each is not begun)
        before = before._replace(indexes=others, dropped=(*before.dropped, begun.number))
    elif await _is_small(rows):
        await rows.add_index(wanted, anew=True)
        warn_of_new_order(before, await rows.definitions())
        return None
    rows.define(after := before.adding(wanted._replace(is_building=True)))
    return after.indexes[-1]


async def _finish(rows: Rows, built: Index) -> None:
    before = await rows.definitions()
    if (index := before.numbered(built.number)) is None or not index.is_building:
        return
    old = before.like(index)
    after = before.replacing(old or index, index._replace(is_building=False))
    rows.define(after._replace(dropped=(*after.dropped, old.number)) if old else after)
    warn_of_new_order(before, after)


async def _redeclare(rows: Rows, wanted: Index) -> None:
    definitions = await rows.definitions()
    if (index := definitions.like(wanted)) and (facts := _redeclared(index.basis)) != index.basis:
        rows.define(definitions.replacing(index, index._replace(basis=facts)))
