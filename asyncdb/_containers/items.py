"""A `Map`'s keys and values in one transaction, between the user's objects and the tree's bytes."""

from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

from asyncdb._containers.bounds import check_bound
from asyncdb._containers.btree import TreeEdit
from asyncdb._containers.edits import Edit
from asyncdb._containers.host import Host, UnawaitedLookup
from asyncdb._containers.keys import (
    END,
    NEVER_STORED,
    decode_key,
    encode_bound,
    encode_key,
    encode_sought,
    format_of,
    is_plain,
    prefix_bounds,
)
from asyncdb._containers.node import (
    MAP,
    REFERENCE,
    WITH_KEY,
    reference_entry,
    split_entry,
    target,
    unpack_reference,
    value_entry,
    with_key_record,
)
from asyncdb._containers.view import Scan, View, lookup
from asyncdb._objects.persistent import Cell, Persistent, get_oid, is_loaded, txn_of
from asyncdb._objects.pickling import SCALARS

Item = Cell | Persistent
"""An own write: the key and the value, as the user gave them, in a cell.

A persistent value stands alone if its key is of one of the `PLAIN_KEYS`, which the encoding gives back. That
is the whole of a bulk load, and halves what the garbage collector must visit.
"""

MISSING: Any = object()
PLAIN_KEYS = frozenset({str, int, bytes})
# Above every real oid.
PROVISIONAL = 1 << 63


class Span(NamedTuple):
    """What a scan of a map was asked for."""

    low: bytes
    high: bytes
    reverse: bool
    limit: int | None
    given: Sequence[tuple[object, bytes]] = ()
    """The bounds as the caller gave them, each with its encoding."""
    prefix: object = None


def check_limit(limit: int | None) -> None:
    if limit is not None and not isinstance(limit, int):
        raise TypeError(f"A limit is an int or None, not {type(limit).__name__}.")
    if limit is not None and limit < 0:
        raise ValueError(f"A limit cannot be negative, and this one is {limit}.")


class _Count:
    """How the own writes in a journal, before `seen`, change the number of keys."""

    def __init__(self, journal: list[bytes]) -> None:
        self.journal = journal
        self.seen = self.total = 0
        self.changes: dict[bytes, int] = {}


class Items(View[Item]):
    """A `Participant`. A new map holds own writes only, and has no `host` until it gets an oid."""

    # Most are never set, and every transaction makes several of these, so they are defaults of the class.
    _provisional: dict[int, tuple[int, Persistent]] | None = None
    _count: _Count | None = None
    _wrote_mutable = False
    _settled: tuple[list[bytes], int] | None = None
    """The journal that the last savepoint saw, and its length then."""
    _cells: dict[bytes, tuple[Cell, bytes | None]] | None = None
    """The stored values that were handed out and may change in place, each with the record of its key."""

    def bind(self, host: Host | None, oid: int) -> None:
        """A new map has got an oid, or lost it."""
        self.host, self.tree, self._settled = host, oid, None

    async def ready(self) -> Self:
        """A lookup among cached nodes or own writes never suspends, so neither would a loop of them."""
        if (host := self.host) is not None:
            if host.must_yield():
                await host.pause()
            host.check_open()
        return self

    def check_writable(self) -> None:
        if self.host is not None:
            self.host.check_writable()

    # Keys

    def encode(self, key: object) -> bytes:
        return encode_sought(key, self.key_oid)

    def key_oid(self, obj: Persistent) -> int:
        """A new object has no oid yet. It keeps a stand-in until the commit encodes its keys again."""
        if self._provisional is None:
            self._provisional = {}
        if id(obj) not in self._provisional:
            if self.host is not None:
                self.host.check_own(obj)
            if (known := get_oid(obj)) is not None:
                return known
            self._provisional[id(obj)] = (PROVISIONAL + len(self._provisional), obj)
        return self._provisional[id(obj)][0]

    def span(
        self, start: object, stop: object, prefix: object, after: object, reverse: bool, limit: int | None
    ) -> Span:
        check_limit(limit)
        low, high = (b"", END) if prefix is None else prefix_bounds(prefix, self.key_oid)
        given: list[tuple[object, bytes]] = []
        if start is not None:
            given.append((start, encoded := encode_bound(start, self.key_oid)))
            low = max(low, encoded)
        if stop is not None:
            given.append((stop, encoded := encode_bound(stop, self.key_oid)))
            high = min(high, encoded)
        if after is not None:
            given.append((after, encoded := encode_bound(after, self.key_oid)))
            low, high = (low, min(high, encoded)) if reverse else (max(low, encoded + b"\0"), high)
        return Span(low, high, reverse, limit, given, prefix)

    async def check_key(self, key: object) -> None:
        """A table refuses one of its rows in place of a key."""

    # Writing

    def assign(self, key: object, value: object) -> None:
        host, encoded = self.host, encode_key(key, self.key_oid)
        if host is not None:
            host.check_writable()
        if isinstance(value, Persistent):
            if host is not None and txn_of(value) is not None:
                host.check_own(value)
            self.put(encoded, value if type(key) in PLAIN_KEYS else Cell(key, value))
        elif type(value) is UnawaitedLookup:
            value.refuse()
        else:
            self.put(encoded, Cell(key, value))

    def delete(self, key: object) -> None:
        self.put(self.encode(key), None)

    def put(self, encoded: bytes, item: Item | bytes | None) -> None:
        if self.host is not None:
            self.host.enlist(self.tree, self)
        if self._cells or encoded in self.writes:
            self._retire(encoded)
        if type(item) is Cell and _is_mutable(item.value):
            self._wrote_mutable = True
        self.write(encoded, item)

    def clear(self) -> None:
        """A rollback gives back all that was worked out from the writes."""
        if self.host is not None:
            self.host.enlist(self.tree, self)
        for encoded in [*(self.writes if self._wrote_mutable else ()), *(self._cells or ())]:
            self._retire(encoded)
        for name in ("_puts", "_hidden", "_count"):
            self._set_with_undo(self, name, None)
        self._set_with_undo(self, "_settled", self._settled)
        super().clear()

    def _set_with_undo(self, holder: object, name: str, value: object) -> None:
        if self.host is not None and self.host.undo_log is not None:
            self.host.undo_log.append(partial(setattr, holder, name, getattr(holder, name)))
        setattr(holder, name, value)

    def _retire(self, encoded: bytes) -> None:
        """The value under the key is about to go, so savepoints need no longer look at it."""
        loaded = self._cells.pop(encoded, None) if self._cells else None
        cell = loaded[0] if loaded else self.writes.get(encoded)
        if type(cell) is Cell and _is_mutable(cell.value):
            cell.live = False
            if self.host is not None and self.host.undo_log is not None:
                self.host.undo_log.append(partial(self._revive, self.host, encoded, cell, loaded))

    def _revive(
        self, host: Host, encoded: bytes, cell: Cell, loaded: tuple[Cell, bytes | None] | None
    ) -> None:
        cell.live = True
        host.touch(cell)
        if loaded and self._cells is not None:
            self._cells[encoded] = loaded

    def held(self) -> Iterator[Item]:
        """The own writes, the last first. Writes may go on meanwhile."""
        for encoded in reversed(self.journal):
            if isinstance(item := self.writes.get(encoded), Item):
                yield item

    def contents(self) -> object:
        """All that a new map holds, as a storable value."""
        return [
            [encoded, [item.key, item.value] if type(item) is Cell else item]
            for encoded, item in self.writes.items()
            if item is not None
        ]

    # Reading

    def value_nowait(self, encoded: bytes, found: Item | bytes) -> Any:
        """`MISSING` for an object that `load` must wait for."""
        host = self.host
        if type(found) is not bytes:
            value = value_in(cast(Item, found))
            if issubclass(type(value), Persistent):
                return value if is_loaded(value) else MISSING
            if self._settled and host is not None and type(value) not in SCALARS:
                host.touch(cast(Item, found))
            return value
        assert host is not None
        key_record, rest = split_entry(found) if found[0] == WITH_KEY else (None, found)
        if rest[0] == REFERENCE:
            obj = host.instance_nowait(unpack_reference(rest)[0])
            return MISSING if obj is None else obj
        if host.read_only:
            return host.decode_value(rest[1:])
        if self._cells and encoded in self._cells:
            cell = self._cells[encoded][0]
            host.touch(cell)
            return cell.value
        cell = host.load_cell(decode_key(encoded), rest[1:])
        cell.live = type(cell.value) not in SCALARS
        if cell.live:
            host.enlist(self.tree, self)
            if self._cells is None:
                self._cells = {}
            self._cells[encoded] = cell, key_record
        return cell.value

    async def load(self, found: Item | bytes, upcoming: Sequence[Item | bytes] = ()) -> Any:
        """The object in an entry. Those in `upcoming` are fetched in the same trip."""
        if not isinstance(found, bytes):
            return await value_in(found)
        assert self.host is not None
        if upcoming:
            stored = (split_entry(each)[1] for each in upcoming if isinstance(each, bytes))
            await self.host.prefetch([target(each) for each in stored if each[0] == REFERENCE])
        return await self.host.instance(target(found))

    async def pop(self, key: object, default: object) -> Any:
        await self.ready()
        self.check_writable()
        if default is not MISSING:
            await self.check_key(key)
        encoded = self.encode(key)
        found = await self.get(encoded)
        if found is None:
            if default is MISSING:
                raise KeyError(key)
            return default
        self.check_writable()
        value = self.value_nowait(encoded, found)
        self.put(encoded, None)
        return await self.load(found) if value is MISSING else value

    async def iterate(self, span: Span, keys: bool, values: bool) -> AsyncIterator[Any]:
        await self.ready()
        scan, host, left = Scan(self, span.low, span.high, span.reverse), self.host, span.limit
        # In a snapshot nothing can be written ahead of the scan, and only a live query's counts as read.
        is_fixed = host is not None and host.read_only and self.reads is None
        object_nowait = host.object_nowait if host is not None and values else _nothing
        result: Any = None
        batch = ([], []) if left == 0 else await scan.batch(left)
        for bound, encoded in span.given:
            await self.check_key(bound)
            await check_bound(self, b"", encoded, batch[0])
        if span.prefix is not None and not batch[0] and (encoded := self.encode(span.prefix)) != NEVER_STORED:
            await check_bound(self, b"", encoded, (), is_prefix=True)
        while batch[0]:
            if is_fixed:
                scan.step(batch[0][-1])
            entries, at = batch[1][:left], 0
            for found in entries:
                if not is_fixed or (result := object_nowait(found)) is None:
                    if host is not None and (host.closed or host.must_yield()):
                        await self.ready()
                    if not (is_fixed or scan.step(batch[0][at])):
                        break
                    if values and (result := self.value_nowait(batch[0][at], found)) is MISSING:
                        result = await self.load(found, entries[at:])
                if keys:
                    encoded, is_plain_entry = batch[0][at], type(found) is bytes and found[0] != WITH_KEY
                    key = decode_key(encoded) if is_plain_entry else await self._key_as_given(encoded, found)
                    result = (key, result) if values else key
                yield result
                at += 1
            if left is not None and not (left := left - at):
                return
            batch = await scan.batch(left)

    async def _key_as_given(self, encoded: bytes, found: Item | bytes) -> Any:
        if type(found) is Cell:
            return await _loaded(found.key)
        key_record = split_entry(found)[0] if isinstance(found, bytes) else None
        if key_record is None or self.host is None:
            return decode_key(encoded)
        return await _loaded(self.host.decode_value(key_record))

    async def count(self) -> int:
        count = self._count
        while count is None or count.journal is not self.journal or count.seen < len(self.journal):
            if count is None or count.journal is not self.journal:
                count = self._count = _Count(self.journal)
                continue
            at, key, host = count.seen, count.journal[count.seen], self.stored_in()
            is_stored = host is not None and await lookup(host, self.tree, key) is not None
            if count.journal is self.journal:
                change = (self.writes[key] is not None) - is_stored if key in self.writes else 0
                count.total += change - count.changes.get(key, 0)
                count.changes[key] = change
                count.seen = max(count.seen, at + 1)
            await self.ready()
        if (host := self.stored_in()) is None:
            return count.total
        if self.reads is not None:
            self.reads.counted = True
        return (await host.node(self.tree)).count + count.total

    # Savepoints and the commit

    async def settle(self, host: Host) -> None:
        def settle(item: Item | bytes | None) -> None:
            if type(item) is Cell:
                if self._provisional is not None:
                    encode_key(item.key, host.adopt)
                if _is_mutable(item.value):
                    host.touch(item)
            if isinstance(item, Item) and isinstance(obj := value_in(item), Persistent):
                host.adopt(obj)

        journal, seen = self._settled or (None, 0)
        await host.each(map(self.writes.get, self.journal[seen if journal is self.journal else 0 :]), settle)
        self._settled = self.journal, len(self.journal)

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        writes = await self.entries(host)
        if writes or self.cleared or self.is_new:
            host.count_size(sum(map(len, filter(writes.get, writes))))
            return TreeEdit(oid, MAP, writes, self.cleared, self.is_new)
        return None

    async def entries(self, host: Host) -> dict[bytes, bytes | None]:
        """All changes, as the tree will hold them."""
        entries: dict[bytes, bytes | None] = {}

        def add_written(encoded: bytes) -> None:
            item = self.writes[encoded]
            if isinstance(item, Persistent):
                entries[encoded] = reference_entry(host.adopt(item))
            elif isinstance(item, Cell):
                if self._provisional is not None:
                    encoded = encode_key(item.key, host.adopt)
                entries[encoded] = stored = _entry_of(host, item)
                host.count_size(len(stored))
            else:
                entries.setdefault(encoded, item)

        def add_changed(loaded: tuple[bytes, tuple[Cell, bytes | None]]) -> None:
            encoded, (cell, key_record) = loaded
            if (record := host.encode_cell(cell)) is not None:
                entries[encoded] = with_key_record(key_record, value_entry(record))
                host.count_size(len(record))

        if self._cells:
            await host.each(list(self._cells.items()), add_changed)
        if self.writes:
            await host.each(self.writes, add_written)
        return entries


def _entry_of(host: Host, cell: Cell) -> bytes:
    if isinstance(cell.value, Persistent):
        stored = reference_entry(host.adopt(cell.value))
    else:
        stored = value_entry(host.encode_value(cell.value, cell))
    if is_plain(cell.key):
        return stored
    host.need_format(format_of(cell.key))
    return with_key_record(host.encode_value(cell.key, "a key of a Map"), stored)


def value_in(item: Item) -> Any:
    return item.value if isinstance(item, Cell) else item


def _is_mutable(value: object) -> bool:
    """Whether it is a plain value that may change in place."""
    return type(value) not in SCALARS and not isinstance(value, Persistent)


async def _loaded(key: Any) -> Any:
    if isinstance(key, Persistent):
        await key
    elif isinstance(key, tuple):
        for part in key:
            await _loaded(part)
    return key


def _nothing(entry: object) -> None:
    pass
