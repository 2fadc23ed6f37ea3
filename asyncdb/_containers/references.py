"""`Ref`, and keeping references whole within one transaction.

Both sides depend on what they read, so of a new referrer and the removal of its target one conflicts: the
referrer reads which tables hold the target, and the removal reads the target's range in the referrer's index.
A cascade goes by those ranges, so it loads no row.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

from asyncdb import _record as record
from asyncdb._containers.definitions import Definitions, Index, Reference, index_on
from asyncdb._containers.host import Host, StoredContainer, participant_of
from asyncdb._containers.indexes import PREFIX_SIZE, duplicate_error, is_exclusive, values_in
from asyncdb._containers.items import Items, value_in
from asyncdb._containers.keys import AWARE_TIME, END, NO_ELEMENTS, NONE, OBJECT, TEXT, decode_key
from asyncdb._containers.map import Map
from asyncdb._containers.membership import changed_rows, tables_holding
from asyncdb._containers.node import TABLE, reference_entry, split_entry
from asyncdb._containers.postings import field_of, no_expiry_time
from asyncdb._containers.rows import Rows, changed_tables, mark_checked, rows_of
from asyncdb._containers.view import Scan, View
from asyncdb._errors import IntegrityError
from asyncdb._model import ROOT_OID, SCHEMA_OID
from asyncdb._objects.persistent import CONTAINERS, Cell, Persistent, get_oid, layout_of, txn_of
from asyncdb._objects.registry import stored_name
from asyncdb._objects.unknown import UnknownObject

OnDelete = Literal["restrict", "cascade", "set_null"]
EXPIRING = "expires"
"""With a table's oid, a key of the map at `SCHEMA_OID`."""
ROOT_KEYS_SEARCHED = 1000


@dataclass(frozen=True)
class Ref:
    """A foreign key: the field holds `None`, a row of `table`, or a list or set of its rows.

    `table` is a `Table`, or its key in the root. When a row leaves it, `"restrict"` raises `IntegrityError`,
    `"cascade"` removes the rows that refer to it, and `"set_null"` sets `None` or drops the element.
    """

    table: object
    """The table that is referred to, or its key in the root."""
    on_delete: OnDelete = "restrict"
    """What happens to the referring rows when their target is removed."""

    def __post_init__(self) -> None:
        if self.on_delete not in ("restrict", "cascade", "set_null"):
            raise ValueError(f'on_delete is "restrict", "cascade" or "set_null", not {self.on_delete!r:.80}.')
        if isinstance(self.table, type | Persistent) and not _is_table(self.table):
            raise TypeError(f"Ref takes a Table or its key in the root, not {self.table!r:.80}.")


def _is_table(value: object) -> bool:
    return type(value) is CONTAINERS[TABLE]


def checked_references(references: Mapping[str, Ref] | None) -> dict[str, Ref]:
    if references is not None and not isinstance(references, Mapping):
        raise TypeError('`references` is a dict, as in `{"author": Ref("users")}`.')
    for field, ref in (references or {}).items():
        index_on(field, "A reference")
        if not isinstance(ref, Ref):
            raise TypeError(f'The reference {field!r} is a Ref, as in `Ref("users")`, not {ref!r:.80}.')
        if ref.on_delete == "set_null" and "__" in field.strip("_"):
            raise ValueError(f'"set_null" needs a field of the row itself, and {field!r} is a path.')
    return dict(references or {})


async def table_named(host: Host, table: object) -> Rows:
    """A key of the root, or a `Table` that is new or of any transaction."""
    found: Any = table
    if not _is_table(table):
        found = await host.container(ROOT_OID, Map).get(table, host)
        if found is host:
            raise KeyError(table)
        if not _is_table(found):
            raise TypeError(f"The root holds a {type(found).__name__} under {table!r:.80}, and no Table.")
    owner = txn_of(found)
    if owner is not None and owner is not host and host.blob_source.is_same_database(owner.blob_source):
        found = host.container(cast(int, get_oid(found)), CONTAINERS[TABLE])
    await host.call(host.adopt, found)
    return cast(Rows, participant_of(found))


# Defining


async def set_reference(rows: Rows, field: str, reference: Reference | None) -> None:
    """Tells the tables at both ends. It checks no row."""
    host, before = cast(Host, rows.host), await rows.definitions()
    rows.define(after := before.with_reference(field, reference))
    targets = {each.table for each in after.references}
    for oid in targets.union(each.table for each in before.references):
        if (target := await rows_of(host, oid)) is not None:
            theirs = await target.definitions()
            known, own = theirs.referrers, (rows.tree,) if oid in targets else ()
            start, stop = bisect_left(known, rows.tree), bisect_right(known, rows.tree)
            if known[start:stop] != own:
                target.define(theirs._replace(referrers=known[:start] + own + known[stop:]))


async def resolve(rows: Rows) -> None:
    """Gives a new table the references that it was made with, now that their tables can have oids."""
    host = rows.host
    if host is None or not rows.declared or rows.is_resolved:
        return
    for field, ref in rows.declared.items():
        target = await table_named(host, ref.table)
        await set_reference(rows, field, Reference(field, target.tree, ref.on_delete))
    rows.is_resolved = True
    if host.undo_log is not None:
        host.undo_log.append(partial(setattr, rows, "is_resolved", False))


@contextmanager
def refusing_values(reference: Reference | None) -> Iterator[None]:
    """Around the indexing of a reference's field, where a value that is no key is no row either."""
    try:
        yield
    except TypeError as error:
        if reference is None:
            raise
        message = f"The field {reference.field!r} holds something that is no row. {error}"
        raise IntegrityError(message, field=reference.field) from None


async def check_reference(rows: Rows, reference: Reference) -> None:
    """Checks every row. The field has its index."""
    host, index = cast(Host, rows.host), (await rows.definitions()).index_of(reference.field)
    view = await rows.mended(index, index.fields)
    target, last = await rows_of(host, reference.table), b""
    async for keys, _ in Scan(view, index.prefix, index.mark):
        for key in keys:
            if key[:-8] != last:
                await _check_posting(host, reference, target, key)
            last = key[:-8]


async def check_expiry(rows: Rows, field: str) -> None:
    """The field has its index."""
    index = (await rows.definitions()).index_of(field)
    view = await rows.mended(index, index.fields)
    for low, high in ((0, NONE), (NONE + 1, AWARE_TIME), (AWARE_TIME + 1, END[0])):
        for key in (await Scan(view, index.prefix + bytes([low]), index.prefix + bytes([high])).take(1))[0]:
            raise no_expiry_time(f"The field {field!r} of object {int.from_bytes(key[-8:])}")


async def _check_posting(host: Host, reference: Reference, target: Rows | None, key: bytes) -> None:
    kind, what = key[PREFIX_SIZE], f"{next(values_in(key[:-8]))!r:.80}"
    if kind == OBJECT:
        oid = int.from_bytes(key[-16:-8])
        if target is not None and await _holds(host, target, oid):
            return
        what = f"object {oid}"
    if kind not in (NONE, NO_ELEMENTS[0]):
        raise IntegrityError(
            f"The field {reference.field!r} of object {int.from_bytes(key[-8:])} holds {what}, which is no "
            f"row of the table that it refers to (oid {reference.table}). Add the row to that table, or "
            "change the field.",
            field=reference.field,
        )


async def _holds(host: Host, table: Rows, oid: int) -> bool:
    """Unlike the row's entry in its table, its membership stays as it is when the row is indexed anew."""
    if table.writes or table.cleared or table.is_new:
        return await table.holds(oid)
    return table.tree in await tables_holding(host, oid)


# Removing


async def remove(rows: Rows, oids: Iterable[int]) -> int:
    """Takes the rows out and applies the rules, or raises with nothing changed. Returns how many it held."""
    if (await rows.definitions()).referrers:
        oids = [oid for oid in oids if await rows.holds(oid)]
        await _Removal(cast(Host, rows.host)).run({rows: oids})
        return len(oids)
    return await rows.remove_all(oids)


class _Removal:
    """It finds all that follows from some rows' leaving, and only then changes anything."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._leaving = defaultdict[Rows, dict[int, None]](dict)
        self._rules: dict[Rows, list[tuple[Rows, Reference, bytes, View[bytes]]]] = {}
        self._staying: list[tuple[Rows, Reference, int, int]] = []
        """Each row that refers to one that leaves, with no cascade: its table, rule, oid and target."""

    async def run(self, removed: Mapping[Rows, list[int]]) -> bool:
        """Whether any row referred to them."""
        self._leaving.update({rows: dict.fromkeys(oids) for rows, oids in removed.items()})
        queue = [(rows, oid) for rows, oids in removed.items() for oid in oids]
        asked_for, changed = len(queue), changed_rows(self._host)
        for table, oid in queue:
            async for referring, reference, referrer in self._referrers(table, oid):
                if reference.on_delete != "cascade" or self._host.replaced is not None:
                    self._staying.append((referring, reference, referrer, oid))
                elif referrer not in self._leaving[referring]:
                    self._leaving[referring][referrer] = None
                    queue.append((referring, referrer))
        to_clear = await self._to_clear()
        for table, leaving in self._leaving.items():
            await table.remove_all(leaving)
            table.settle_removals(leaving)
            changed.removed.update(leaving)
        await self._host.each(to_clear.items(), lambda item: _clear(self._host, *item[0], item[1]))
        if to_clear:
            # A row that gets its old value back would otherwise pass for unchanged, and go unchecked.
            async with changed.lock:
                await changed.update(self._host)
        return len(queue) > asked_for or bool(to_clear)

    async def _referrers(self, table: Rows, oid: int) -> AsyncIterator[tuple[Rows, Reference, int]]:
        if table not in self._rules:
            self._rules[table] = [each async for each in self._rules_about(table)]
        for referring, reference, prefix, view in self._rules[table]:
            low = prefix + oid.to_bytes(8)
            async for keys, _ in Scan(view, low, low + END):
                for key in keys:
                    yield referring, reference, int.from_bytes(key[-8:])

    async def _rules_about(self, table: Rows) -> AsyncIterator[tuple[Rows, Reference, bytes, View[bytes]]]:
        for oid in (await table.definitions()).referrers:
            if (referring := await rows_of(self._host, oid)) is not None:
                definitions = await referring.definitions()
                for reference in definitions.references:
                    if reference.table == table.tree:
                        index = definitions.index_of(reference.field)
                        view = await referring.mended(index, ())
                        yield referring, reference, index.prefix + bytes([OBJECT]), view

    async def _to_clear(self) -> dict[tuple[int, str], tuple[Persistent, set[int]]]:
        """By oid and field, each row that must let go of some others. Raises if one may not."""
        host, found = self._host, dict[tuple[int, str], tuple[Persistent, set[int]]]()
        for table, reference, referrer, target in self._staying:
            field, remedy = reference.field, "Remove or change that row first."
            if referrer in self._leaving[table]:
                continue
            if host.replaced is not None:
                remedy = "An undo never cascades, so remove or change that row first."
            elif reference.on_delete == "set_null":
                if (referrer, field) not in found:
                    found[referrer, field] = await host.instance(referrer), set()
                row, targets = found[referrer, field]
                targets.add(target)
                if type(row) is UnknownObject or field in layout_of(type(row)).fields_of(row):
                    continue
                remedy = "That is no stored field, so it cannot be set to None."
            raise IntegrityError(
                f"Object {target} cannot leave its table, since the field {field!r} of object {referrer} (in "
                f"table {table.tree}) refers to it. {remedy}",
                field=field,
            )
        return found


def _clear(host: Host, _: int, field: str, found: tuple[Persistent, set[int]]) -> None:
    """It passes by the class's `__setattr__`."""
    row, targets = found
    value: Any = field_of(row, field)
    host.touch(row)
    if isinstance(value, list | set | frozenset):
        kept = [each for each in value if each is None or get_oid(each) not in targets]
        if isinstance(value, list):
            return list.__setitem__(value, slice(None), kept)
        if isinstance(value, set):
            return set.intersection_update(value, kept)
        value = frozenset(kept)
    else:
        value = None
    if type(row) is UnknownObject:
        row.state[field] = value
    else:
        layout_of(type(row)).set_fields(row, {field: value})


# Checking a transaction


async def enforce(host: Host, *, unique: bool) -> bool:
    """Applies and checks the rules for what has changed since the last call. True if that changed more.

    Uniqueness is left to the commit, which checks it against the newest state, unless `unique`.
    """
    has_changed = False
    while new := [rows for rows in await changed_tables(host) if rows.declared and not rows.is_resolved]:
        has_changed = True
        for rows in new:
            await resolve(rows)
    removed: dict[Rows, list[int]] = {}
    for rows in await changed_tables(host):
        definitions = await rows.definitions()
        if definitions.referrers:
            removed[rows] = await rows.removed()
        if rows.defined and definitions.expires:
            has_changed |= _note_expiry(host, rows.tree)
    # All together, since a cascade from one table may take the row that restricts another.
    if any(removed.values()):
        has_changed |= await _Removal(host).run({rows: oids for rows, oids in removed.items() if oids})
    for rows in removed:
        rows.settle_journal()
    tables = await changed_tables(host)
    for rows in tables:
        definitions = await rows.definitions()
        unique_indexes = [index for index in definitions.indexes if unique and index.unique]
        if definitions.references or unique_indexes:
            await _check_new_postings(host, rows, definitions, unique_indexes)
    mark_checked(host, tables)
    return has_changed


def _note_expiry(host: Host, table: int) -> bool:
    items = cast(Items, participant_of(cast(StoredContainer, host.container(SCHEMA_OID, Map))))
    key = EXPIRING, table
    if items.encode(key) in items.writes:
        return False
    items.put(items.encode(key), Cell(key, True))
    return True


async def _check_new_postings(host: Host, rows: Rows, definitions: Definitions, unique: list[Index]) -> None:
    references = {
        definitions.index_of(each.field).prefix: (each, await rows_of(host, each.table))
        for each in definitions.references
    }
    exclusive = {index.prefix: index for index in unique}
    async for view, key in rows.unchecked():
        prefix, posting = key[:PREFIX_SIZE], key[:-8]
        if prefix in references and key[PREFIX_SIZE] != END[0]:
            await _check_posting(host, *references[prefix], key)
        if prefix in exclusive and is_exclusive(posting):
            scan = Scan(view, posting, posting + END)
            if len((await scan.take(2))[0] + (await scan.take(1))[0]) > 1:
                table = await _name(host, rows.tree, int.from_bytes(key[-8:]))
                raise duplicate_error(exclusive[prefix], posting, table)


async def _name(host: Host, table: int, row: int) -> str:
    """As a commit names it: by its key in the root, or by the class of a row. This adds no conflict."""
    root = cast(Items, participant_of(cast(StoredContainer, host.container(ROOT_OID, Map))))
    scan, left = Scan(root, bytes([TEXT]), bytes([TEXT + 1]), is_read=False), ROOT_KEYS_SEARCHED
    while left and (found := await scan.take(left))[0]:
        left -= len(found[0])
        for key, item in zip(*found, strict=True):
            if isinstance(item, bytes):
                is_it = split_entry(item)[1] == reference_entry(table)
            else:
                is_it = isinstance(value := value_in(item), Persistent) and get_oid(value) == table
            if is_it:
                return f"the table {decode_key(key)!r:.200} (oid {table})"
    obj = host.instance_nowait(row)
    name = record.decode(await host.record(row)).class_name if obj is None else stored_name(type(obj))
    return f"the table of {name} (oid {table})"
