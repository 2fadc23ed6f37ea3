"""The operators that run a plan. Each is asked for a batch, and asks its source for no more than it needs.

So a query with a limit reads, and conflicts with, little more than the rows that it gives.
"""

import heapq
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import compress, islice
from typing import Any, Protocol

from asyncdb._containers.btree import Cursor
from asyncdb._containers.host import Host
from asyncdb._containers.indexes import ONE_OF_SEVERAL, ONLY
from asyncdb._containers.node import Node
from asyncdb._containers.view import Scan, View
from asyncdb._errors import CorruptionError
from asyncdb._query.order import Span

BATCH = 256
# Sorting this many takes about a millisecond. More are sorted in runs, which are merged as they are taken.
RUN = 4096

Postings = tuple[Sequence[bytes], Sequence[bytes]]
"""Keys, each of which ends with an oid, and their entries."""
SortKey = tuple[Any, ...]


class PostingSource(Protocol):
    async def take(self, most: int) -> Postings:
        """Empty only at the end."""


class Source(Protocol):
    async def take(self, most: int) -> Sequence[int]:
        """The oids of the next rows. Empty only at the end."""


class Ranges:
    """The postings of some ranges, one after the other."""

    def __init__(self, host: Host, view: View[bytes], ranges: Iterable[Span], reverse: bool = False) -> None:
        self._host, self._view, self._reverse = host, view, reverse
        self._ranges = (each for each in ranges if each[0] < each[1])
        self.first = next(self._ranges, None)
        self._scan = None if self.first is None else Scan(view, *self.first, reverse)
        self._ahead: list[Span] = []

    async def take(self, most: int) -> Postings:
        while self._scan is not None:
            keys, entries = await self._scan.take(most)
            if keys:
                return keys, entries
            await self._next_range()
        return (), ()

    async def take_leaves(self, most: int) -> list[Node]:
        while self._scan is not None:
            if self._host.must_yield():
                await self._host.pause()
            if leaves := await self._scan.take_leaves(min(most, RUN)):
                return leaves
            await self._next_range()
        return []

    async def _next_range(self) -> None:
        if not self._ahead:
            self._ahead = list(islice(self._ranges, BATCH))[::-1]
            await prefetch_starts(self._view, self._ahead, self._reverse)
        self._scan = Scan(self._view, *self._ahead.pop(), self._reverse) if self._ahead else None
        if self._host.must_yield():
            await self._host.pause()


async def prefetch_starts(view: View[bytes], ranges: list[Span], reverse: bool) -> None:
    """Fetches the leaves at which the ranges begin, with one trip to storage for each level of the tree."""
    if len(ranges) < 2 or (host := view.stored_in()) is None:
        return
    cursors = [Cursor(view.tree, *each, reverse) for each in ranges]
    while wanted := {cursor: cursor.wanted for cursor in cursors if cursor.wanted is not None}:
        # Damage is left until a scan meets it.
        with suppress(CorruptionError):
            await host.prefetch(dict.fromkeys(wanted.values()))
        for cursor, oid in wanted.items():
            if (node := host.node_nowait(oid)) is None or node.is_leaf:
                return
            cursor.give(node)


def has_lists(leaf: Node) -> bool:
    """Whether any of its postings is one of several of its row."""
    return leaf.entries.count(ONLY) < len(leaf.entries)


class _Branch:
    """One input of a merge, with the postings that it has read ahead, the next one last."""

    __slots__ = ("ahead", "head_size", "next", "reverse", "size", "source")

    def __init__(self, source: PostingSource, head_size: int, reverse: bool) -> None:
        self.source, self.head_size, self.reverse = source, head_size, reverse
        self.ahead: list[bytes] = []
        self.next = b""
        self.size = 1

    async def advance(self) -> bool:
        if not self.ahead:
            keys, _ = await self.source.take(self.size)
            self.size = min(2 * self.size, BATCH)
            if not keys:
                return False
            self.ahead = list(reversed(keys))
        self.next = self.ahead.pop()[self.head_size :]
        return True

    def __lt__(self, other: "_Branch") -> bool:
        return self.next > other.next if self.reverse else self.next < other.next


class Merge:
    """Several ordered sources as one, by what follows the head of each one's keys. Each key comes once."""

    def __init__(self, view: View[bytes], sources: Sequence[tuple[bytes, Ranges]], reverse: bool) -> None:
        self._view, self._reverse = view, reverse
        self._starts = [source.first for _, source in sources if source.first]
        self._waiting = [_Branch(source, len(head), reverse) for head, source in sources]
        self._heap: list[_Branch] = []
        self._last = b""

    async def take(self, most: int) -> Postings:
        heap, waiting, keys = self._heap, self._waiting, list[bytes]()
        starts, self._starts = self._starts, []
        await prefetch_starts(self._view, starts, self._reverse)
        while len(keys) < min(most, BATCH):
            while waiting:
                if await (branch := waiting.pop()).advance():
                    heapq.heappush(heap, branch)
            if not heap:
                break
            waiting.append(branch := heapq.heappop(heap))
            if branch.next != self._last:
                keys.append(branch.next)
                self._last = branch.next
        return keys, [ONE_OF_SEVERAL] * len(keys)


class Oids:
    """The rows of some postings. If those `may_repeat` a row, it is given the first time only."""

    def __init__(self, postings: PostingSource, may_repeat: bool, across_indexes: bool = False) -> None:
        self._postings = postings
        self._may_repeat = may_repeat
        self._across_indexes = across_indexes
        self._seen: set[bytes] = set()

    async def take(self, most: int) -> Sequence[int]:
        return [int.from_bytes(key[-8:]) for key in await self._keys(most)]

    async def skip(self, most: int) -> int:
        if not isinstance(self._postings, Ranges):
            return len(await self._keys(most))
        count = 0
        while not count and (leaves := await self._postings.take_leaves(most)):
            for leaf in leaves:
                may_repeat = self._may_repeat and (self._across_indexes or has_lists(leaf))
                count += len(self._fresh(leaf.keys) if may_repeat else leaf.keys)
        return count

    async def _keys(self, most: int) -> Sequence[bytes]:
        while True:
            keys, entries = await self._postings.take(most)
            if not (keys and self._may_repeat and (self._across_indexes or ONE_OF_SEVERAL in entries)):
                return keys
            if fresh := self._fresh(keys):
                return fresh

    def _fresh(self, keys: Sequence[bytes]) -> list[bytes]:
        seen = self._seen
        fresh = [oid for oid in dict.fromkeys([key[-8:] for key in keys]) if oid not in seen]
        seen.update(fresh)
        return fresh


class Filter:
    def __init__(self, source: Source, test: Callable[[Sequence[int]], Awaitable[Sequence[object]]]) -> None:
        self._source = source
        self._test = test
        self._kept: list[int] = []
        self._misses = 0

    async def take(self, most: int) -> Sequence[int]:
        while not self._kept:
            # The more rows have failed, the more are tried at once.
            oids = await self._source.take(min(most + self._misses // 2, BATCH))
            if not oids:
                break
            self._kept = list(compress(oids, await self._test(oids)))
            self._misses += len(oids) - len(self._kept)
        taken, self._kept = self._kept[:most], self._kept[most:]
        return taken


class Sort:
    """Gives the rows by their sort keys, each of which ends with the oid or its negative.

    With `need` it keeps only so many. If the source `is_by_first` part of the keys, it reads on only to the
    end of a run of ties.
    """

    def __init__(
        self,
        host: Host,
        source: Source,
        keys_of: Callable[[Sequence[int]], Awaitable[list[SortKey]]],
        need: int | None = None,
        after: SortKey | None = None,
        is_by_first: bool = False,
    ) -> None:
        self._host, self._source, self._keys_of, self._need = host, source, keys_of, need
        self._after, self._is_by_first = after, is_by_first
        self._sorted: Iterator[SortKey] = iter(())
        self._unsorted: list[SortKey] | None = []
        """Ties of which more may follow. `None` once there is nothing left to read."""

    async def take(self, most: int) -> Sequence[int]:
        if self._host.must_yield():
            await self._host.pause()
        while not (keys := list(islice(self._sorted, min(most, BATCH)))) and self._unsorted is not None:
            runs = await self._runs(self._unsorted)
            self._sorted = iter(runs[0]) if len(runs) == 1 else heapq.merge(*runs)
        return [abs(key[-1]) for key in keys]

    async def _runs(self, run: list[SortKey]) -> list[list[SortKey]]:
        need, runs, self._unsorted = self._need, list[list[SortKey]](), None
        is_small = need is not None and 2 * need <= RUN
        # How far to read past the rows that are needed, to find the end of the last one's ties.
        beyond = 1 if need and self._is_by_first else BATCH
        while oids := await self._source.take(min(max((need or 0) - len(run), 0) + beyond, BATCH)):
            keys = await self._keys_of(oids)
            run += keys if self._after is None else [key for key in keys if self._after < key]
            if is_small and need and len(run) >= need:
                run.sort()
                del run[need:]
                if self._is_by_first and run[-1][0] != keys[-1][0]:
                    break
                beyond = min(4 * beyond, BATCH)
            elif self._is_by_first and not is_small and run and (runs or [run])[0][0][0] != run[-1][0]:
                ties = [key for key in run if key[0] == run[-1][0]]
                run, self._unsorted = run[: -len(ties)], ties
                break
            elif len(run) >= RUN:
                runs.append(sorted(run))
                run = []
        return [*runs, sorted(run)]


class Listed:
    def __init__(self, host: Host, oids: Iterable[int]) -> None:
        self._host = host
        self._oids = iter(oids)

    async def take(self, most: int) -> Sequence[int]:
        if self._host.must_yield():
            await self._host.pause()
        return list(islice(self._oids, min(most, RUN)))


class Window:
    def __init__(self, source: Source, offset: int, limit: int | None) -> None:
        self._source, self._offset, self._limit = source, offset, limit

    async def take(self, most: int) -> Sequence[int]:
        if self._limit is not None and (most := min(most, self._limit)) == 0:
            return ()
        if self._offset:
            offset, self._offset = self._offset, 0
            await skip(self._source, offset)
        oids = await self._source.take(most)
        if self._limit is not None:
            self._limit -= len(oids)
        return oids


async def skip(source: Source, most: int) -> int:
    """Passes over rows, and tells how many there were. Postings are counted a leaf at a time."""
    left = most
    while left and (
        done := await source.skip(left) if isinstance(source, Oids) else len(await source.take(left))
    ):
        left -= done
    return most - left
