"""One transaction's view of one tree: its own writes, over the entries that were stored when it began."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Generic, Self, TypeVar, cast

from sortedcontainers import SortedSet

from asyncdb._containers.btree import LAST, Cursor, search
from asyncdb._containers.edits import Reads
from asyncdb._containers.host import Host
from asyncdb._containers.node import Node
from asyncdb._errors import CorruptionError

Own = TypeVar("Own")
"""What an own write holds until the commit makes an entry of it."""

UNWRITTEN: Any = object()
OWN_KEYS_AT_ONCE = 64
MOST_NODES_AHEAD = 32


async def lookup(host: Host, tree: int, key: bytes) -> bytes | None:
    """The stored entry. It does not count as read."""
    found = search(host.node_nowait, tree, key)
    while isinstance(found, int):
        # The cache may not keep it.
        found = search({found: await host.node(found)}.get, found, key)
    return found


class View(Generic[Own]):
    """A new tree has nothing stored. With a `host`, reads go into its read set, and writes into its undo log.

    Whatever is derived from the writes keeps the journal and its length, and catches up from there. If the
    journal is another one by then, the tree was cleared or that was undone, and it starts over.
    """

    epoch = 0
    """Grows when stored entries are hidden all at once, or show again."""
    _puts: "tuple[SortedSet[bytes], list[bytes], int] | None" = None
    _hidden: list[bytes] | None = None
    """Low, high, low, high and so on, of ranges in which own writes hide every stored entry.

    Draining a queue would otherwise step over all its deleted keys again for each item.
    """

    def __init__(self, host: Host | None = None, tree: int = 0, *, is_new: bool = False) -> None:
        self.host = host
        self.tree = tree
        self.is_new = is_new or host is None
        self.cleared = False
        self.reads: Reads | None = None if is_new or host is None else host.reads_of(tree)
        self.writes: dict[bytes, Own | bytes | None] = {}
        """`None` is a deletion."""
        self.journal: list[bytes] = []
        """Each key as it was written, or as that write was undone."""

    def stored_in(self) -> Host | None:
        """Where the stored entries come from, if any show."""
        return None if self.is_new or self.cleared else self.host

    # Writing

    def _undo_log(self) -> list[Callable[[], None]] | None:
        return None if self.host is None else self.host.undo_log

    def write(self, key: bytes, value: Own | bytes | None) -> None:
        if (undo_log := self._undo_log()) is not None:
            undo_log.append(partial(self._undo_write, key, self.writes.get(key, UNWRITTEN)))
        self.writes[key] = value
        self.journal.append(key)

    def _undo_write(self, key: bytes, before: Own | bytes | None) -> None:
        self.journal.append(key)
        if before is not UNWRITTEN:
            self.writes[key] = before
            return
        del self.writes[key]
        self.epoch += 1
        if self._hidden and (at := bisect_right(self._hidden, key)) % 2:
            self._hidden[at:at] = key, key + b"\0"

    def clear(self) -> None:
        if (undo_log := self._undo_log()) is not None:
            undo_log.append(partial(self._start_over, self.writes, self.journal, self.cleared))
        self._start_over({}, [], True)

    def _start_over(
        self, writes: dict[bytes, Own | bytes | None], journal: list[bytes], cleared: bool
    ) -> None:
        self.writes, self.journal, self.cleared, self._hidden = writes, journal, cleared, None
        self.epoch += 1

    # Reading

    def get_nowait(self, key: bytes) -> Own | bytes | int | None:
        """An int, the oid of a node, means that `get` must wait for it."""
        if key in self.writes:
            return self.writes[key]
        if self.is_new or self.cleared or self.host is None:
            return None
        return self.host.entry_nowait(self.tree, key)

    async def get(self, key: bytes) -> Own | bytes | None:
        while isinstance(found := self.get_nowait(key), int):
            assert self.host is not None
            stored = await lookup(self.host, found, key)
            # A sibling task may have written meanwhile.
            if not (key in self.writes or self.cleared):
                return stored
        return found

    async def estimate(self, low: bytes, high: bytes, oid: int | None = None) -> float:
        """About how many keys are stored in the range, from a few nodes. It does not count as read."""
        if (host := self.stored_in()) is None or low >= high:
            return 0
        cursor = Cursor(oid := self.tree if oid is None else oid, low, high)
        if leaf := cursor.give(host.node_nowait(oid) or await host.node(oid)):
            return len(leaf.keys)
        children, weight = cursor.sample()
        return weight * sum([await self.estimate(low, high, child) for child in children])

    async def has_any(self, low: bytes, high: bytes) -> bool:
        """It does not count as read."""
        return bool((await Scan(self, low, high, is_read=False).take(1))[0])

    def puts(self, low: bytes, high: bytes, reverse: bool = False) -> Iterator[bytes]:
        """The keys in the range that the transaction gave a value, in order. It is void after a write."""
        keys, journal, seen = self._puts or (None, None, 0)
        if keys is None or journal is not self.journal:
            keys, seen = SortedSet(), 0
        if seen < len(self.journal):
            written, writes = self.journal[seen:], self.writes
            keys.difference_update([key for key in written if key in keys and writes.get(key) is None])
            keys.update([key for key in written if key not in keys and writes.get(key) is not None])
        self._puts = keys, self.journal, len(self.journal)
        return keys.irange(low, high, inclusive=(True, False), reverse=reverse)

    def hide(self, low: bytes, high: bytes) -> tuple[bytes, bytes]:
        """Hears that own writes hide all that is stored in the range. Returns how far that is known."""
        edges = self._hidden = self._hidden or []
        start, stop = bisect_left(edges, low), bisect_right(edges, high)
        if start % 2:
            low = edges[start := start - 1]
        if stop % 2:
            high, stop = edges[stop], stop + 1
        edges[start:stop] = low, high
        return low, high


class Scan(Generic[Own]):
    """Goes through `low <= key < high` of a view, about a leaf at a time.

    It counts as having read only as far as it has stepped, and with `is_read=False` not at all. Use `take` or
    `async for`. Where the user's code runs between keys, call `batch`, and `step` before each key.
    """

    def __init__(
        self,
        view: View[Own],
        low: bytes = b"",
        high: bytes = LAST,
        reverse: bool = False,
        *,
        is_read: bool = True,
    ) -> None:
        self._view, self._reverse = view, reverse
        self._low, self._high = low, high
        self._read = [high, high] if reverse else [low, low]
        self._reads = view.reads if is_read else None
        self._epoch = self._seen = -1
        self._cursor: Cursor | None = None
        self._leaf: Node | None = None
        # Where the stored entries begin that the cursor has yet to give.
        self._edge = b""
        self._nodes_ahead = 1

    async def batch(self, enough: int | None = None) -> tuple[list[bytes], list[Own | bytes]]:
        """The keys and entries that follow the last step, in the scan's order. At the end there are none."""
        view = self._view
        while True:
            if self._epoch != view.epoch:
                self._start()
            keys: list[bytes] = []
            entries: list[Any] = []
            if leaf := self._leaf:
                start, stop = bisect_left(leaf.keys, self._low), bisect_left(leaf.keys, self._high)
                if enough and stop - start > enough and not view.writes:
                    start, stop = (stop - enough, stop) if self._reverse else (start, start + enough)
                keys, entries = leaf.keys[start:stop], leaf.entries[start:stop]
            if not keys and self._cursor is not None:
                await self._next_leaf(self._cursor)
                continue
            if view.writes:
                keys, entries = self._with_own_writes(keys, entries)
            if keys or self._cursor is None:
                break
            self._leaf = None
        self._seen = len(view.journal)
        if not keys:
            self._read[not self._reverse] = self._low if self._reverse else self._high
        return (keys[::-1], entries[::-1]) if self._reverse else (keys, entries)

    def step(self, key: bytes) -> bool:
        """Goes on to a key of the batch. False if a write has outdated the batch: ask for another."""
        view = self._view
        if self._seen != len(view.journal) or self._epoch != view.epoch:
            if self._epoch != view.epoch or any(
                self._low <= written < self._high for written in view.journal[self._seen :]
            ):
                return False
            self._seen = len(view.journal)
        if self._reverse:
            self._read[0] = self._high = key
        else:
            self._read[1] = self._low = key + b"\0"
        return True

    async def take(self, most: int | None = None) -> tuple[list[bytes], list[Own | bytes]]:
        """The next batch, or the first `most` of it, and steps over them all."""
        keys, entries = await self.batch(most)
        if most is not None and most < len(keys):
            keys, entries = keys[:most], entries[:most]
        if keys:
            self.step(keys[-1])
        return keys, entries

    async def take_leaves(self, most: int) -> list[Node]:
        """As `take`, for as many leaves as are at hand. Within each the keys ascend.

        To copy a list touches every key in memory, which costs a count more than all the rest.
        """
        keys, entries = await self.take(most)
        if not keys:
            return []
        view, cursor, reverse, left = self._view, self._cursor, self._reverse, most - len(keys)
        found = [
            Node(
                True,
                keys[::-1] if reverse else keys,
                cast(list[bytes], entries[::-1] if reverse else entries),
            )
        ]
        while left and cursor and cursor.wanted is not None and view.host and not view.writes:
            if (node := view.host.node_nowait(cursor.wanted)) is None:
                break
            if leaf := cursor.give(node):
                self._leaf, self._edge = leaf, leaf.keys[0] if reverse else leaf.keys[-1] + b"\0"
                if len(leaf.keys) > left:
                    break
                found.append(leaf)
                left -= len(leaf.keys)
        self.step(found[-1].keys[0 if reverse else -1])
        return found

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[list[bytes], list[Own | bytes]]:
        keys, entries = await self.take()
        if not keys:
            raise StopAsyncIteration
        return keys, entries

    def _start(self) -> None:
        view = self._view
        self._epoch, self._leaf, self._cursor = view.epoch, None, None
        if view.stored_in() is not None:
            self._seek(self._low, self._high)
            if self._reads is not None:
                self._reads.add_range(self._read)
                self._reads = None

    def _seek(self, low: bytes, high: bytes) -> None:
        self._cursor = Cursor(self._view.tree, low, high, self._reverse)
        self._edge = high if self._reverse else low

    async def _next_leaf(self, cursor: Cursor) -> None:
        view, host, leaf = self._view, self._view.host, None
        assert host is not None
        if host.must_yield():
            await host.pause()
        while leaf is None and cursor.wanted is not None:
            if host.closed:
                host.check_open()
            leaf = cursor.give(
                host.node_nowait(cursor.wanted) or await self._fetch(host, cursor, cursor.wanted)
            )
        self._leaf = leaf
        if leaf is None:
            self._cursor = None
            return
        self._nodes_ahead = min(2 * self._nodes_ahead, MOST_NODES_AHEAD)
        low, high = (leaf.keys[0], self._edge) if self._reverse else (self._edge, leaf.keys[-1] + b"\0")
        self._edge = low if self._reverse else high
        if view.writes and self._epoch == view.epoch and all(map(view.writes.__contains__, leaf.keys)):
            self._leaf = None
            hidden_from, hidden_to = view.hide(low, high)
            if self._reverse and hidden_from < low:
                self._seek(self._low, hidden_from)
            elif not self._reverse and hidden_to > high:
                self._seek(hidden_to, self._high)

    async def _fetch(self, host: Host, cursor: Cursor, oid: int) -> Node:
        """The further a scan has gone, the further it reads ahead. Damage there is left until it is met."""
        if self._nodes_ahead > 1:
            with suppress(CorruptionError):
                await host.prefetch(cursor.upcoming(self._nodes_ahead))
        return await host.node(oid)

    def _with_own_writes(self, keys: list[bytes], entries: list[bytes]) -> tuple[list[bytes], list[Any]]:
        """Merges those that come before the end of these stored entries, or if there are none, any."""
        writes, low, high = self._view.writes, self._low, self._high
        if keys:
            low, high = (keys[0], high) if self._reverse else (low, keys[-1] + b"\0")
        own = list(islice(self._view.puts(low, high, self._reverse), OWN_KEYS_AT_ONCE))
        if not own and not any(map(writes.__contains__, keys)):
            return keys, entries
        if len(own) == OWN_KEYS_AT_ONCE:
            low, high = (own[-1], high) if self._reverse else (low, own[-1] + b"\0")
        merged: dict[bytes, Any] = {
            key: stored
            for key, stored in zip(keys, entries, strict=True)
            if key not in writes and low <= key < high
        }
        merged.update(zip(own, map(writes.__getitem__, own), strict=True))
        keys = sorted(merged)
        return keys, list(map(merged.__getitem__, keys))
