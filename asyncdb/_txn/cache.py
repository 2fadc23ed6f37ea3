"""Records at a tid: the cache that all transactions share, and reading through it.

Records are kept as their bytes, so no two transactions ever share a mutable value. The nodes of containers
never change, and are kept decoded too while there is room. Everything is charged to one budget by what Python
really holds.

A hit takes no lock. That is sound because the backend reports a commit here before a reader can begin at it.
"""

import threading
from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING

from asyncdb._containers.btree import Cursor, entry_at
from asyncdb._containers.node import EMPTY, Node, decode_node, decoded_size
from asyncdb._errors import CorruptionError, PackedError
from asyncdb._model import FIRST_OID, LEDGER_OID, Revision, Summary, WouldBlock
from asyncdb._native import NATIVE, kernel
from asyncdb._store.backend import Backend
from asyncdb._store.node_cache import CacheBudget
from asyncdb._store.storage import Storage
from asyncdb._txn.conflicts import RecentCommits
from asyncdb._txn.extension import ENDS_PACK
from asyncdb._txn.ledger import Ledger, decode_ledger
from asyncdb._txn.monitor import Counts

# What Python spends on a revision beside its data: the bytes' header, `Cached`, two ints and a dict's slot.
OVERHEAD = 230
# The most of the budget for revisions that were just replaced, which transactions under way still ask for.
REPLACED_SHARE = 16
# The fewest commits from one look for such revisions that nobody can see to the next.
SWEEP_EVERY = 32
# The part that decoded nodes may take from records. They also get whatever records do not need.
DECODED_SHARE = 64

_first = itemgetter(0)

NODES_AT_ONCE = 16


class Cached:
    """A record as the commit `tid` wrote it."""

    __slots__ = ("data", "node", "tid")

    def __init__(self, tid: int, data: bytes, node: Node | None = None) -> None:
        self.tid = tid
        self.data = data
        self.node = node


if NATIVE and not TYPE_CHECKING:
    # The garbage collector does not walk these, nor a dict that holds nothing else.
    Cached = kernel.Cached


class Cache:
    """The backend's `Observer`.

    Two generations of plain dicts stand in for an LRU list: a hit in the old one moves to the young one, room
    is taken from the old one, and when that is empty the young one becomes old. The key of an object's newest
    revision is its oid. One that was read in the past, whose end is not known, is under its oid and that tid.
    """

    def __init__(self, capacity: int, recent: RecentCommits, budget: CacheBudget, counts: Counts) -> None:
        self.counts = counts
        self._budget = budget
        self._recent = recent
        self._lock = threading.Lock()
        self.young: dict[int | tuple[int, int], Cached] = {}
        """It stays this very dict. A transaction looks here itself, which spares most reads a call."""
        self._old: dict[int | tuple[int, int], Cached] = {}
        self._replaced: dict[int, list[tuple[int, Cached]]] = {}
        """By oid, the oldest first, each with the tid of the commit that replaced it."""
        self._replaced_order: deque[int] = deque()
        self._replaced_capacity = capacity // REPLACED_SHARE
        self._commits_unswept = 0
        self.committing = 0
        """How many of the open transactions are in the batch that is being written, and read no more."""
        self._capacity = capacity
        self._decoded: OrderedDict[Cached, int] = OrderedDict()
        """Those that have a `node`, the oldest first, each with its size."""
        self._size = self._replaced_size = self._decoded_size = 0

    def get(self, oid: int, at: int) -> Cached | None:
        cached = self.young.get(oid) or (self._promote(oid) if oid in self._old else None)
        if cached is not None and cached.tid <= at:
            self.counts.cache_hits += 1
            return cached
        if revisions := self._replaced.get(oid):
            # The list may shift meanwhile, so what is found is checked.
            try:
                until, cached = revisions[bisect_right(revisions, at, key=_first)]
                if cached.tid <= at < until:
                    self.counts.cache_hits += 1
                    return cached
            except IndexError:
                pass
        key = oid, at
        if cached := self.young.get(key) or (self._promote(key) if key in self._old else None):
            self.counts.cache_hits += 1
        return cached

    def size(self) -> int:
        """The bytes that it and the backend's caches hold."""
        return self._size + self._replaced_size + self._decoded_size + self._budget.held_by_nodes

    def _promote(self, key: int | tuple[int, int]) -> Cached | None:
        cached = self._old.get(key)
        if cached is not None and self._lock.acquire(False):
            try:
                if self._old.get(key) is cached:
                    self.young[key] = self._old.pop(key)
            finally:
                self._lock.release()
        return cached

    def remember(self, revisions: Mapping[int, Cached], at: int, *, wait: bool = True) -> None:
        """Keeps what was read at `at`. The event loop would rather keep nothing than `wait`."""
        if not self._lock.acquire(wait):
            return
        try:
            young, written, is_recent = self.young, self._recent.written, at >= self._recent.since
            for oid, cached in revisions.items():
                key = oid if is_recent and written.get(oid, 0) <= at else (oid, at)
                size = OVERHEAD + len(cached.data)
                if key not in young and key not in self._old and size <= self._capacity:
                    young[key] = cached
                    self._size += size
                    if cached.node is not None and cached.data:
                        self._keep_node(cached, cached.node)
            if self.size() > self._capacity:
                self._make_room()
        finally:
            self._lock.release()

    def node_in(self, cached: Cached | None, oid: int) -> Node:
        """As the function, and it keeps the node decoded."""
        node = node_in(cached, oid)
        if cached is not None and cached.node is None and self._lock.acquire(False):
            try:
                self._keep_node(cached, node)
                self._make_room()
            finally:
                self._lock.release()
        return node

    def _keep_node(self, cached: Cached, node: Node) -> None:
        if cached not in self._decoded:
            cached.node = node
            size = self._decoded[cached] = decoded_size(node, cached.data)
            self._decoded_size += size

    def _drop_node(self, cached: Cached) -> None:
        if size := self._decoded.pop(cached, 0):
            cached.node = None
            self._decoded_size -= size

    def _forget(self, cached: Cached) -> int:
        """Gives the size that it had without its node."""
        if cached.node is not None:
            self._drop_node(cached)
        return OVERHEAD + len(cached.data)

    def _make_room(self) -> None:
        while (self._size or self._decoded) and self.size() > self._capacity:
            if not self._size or self._decoded_size > self._capacity // DECODED_SHARE:
                self._drop_node(next(iter(self._decoded)))
                continue
            if not self._old:
                self._age()
            self._size -= self._forget(self._old.popitem()[1])

    def _age(self) -> None:
        """Both tables are freed before the new one grows. A reader meanwhile only misses."""
        keys, values = list(self.young), list(self.young.values())
        self._old = {}
        self.young.clear()
        # Reversed, so that `popitem` takes the oldest.
        self._old = dict(zip(reversed(keys), reversed(values), strict=True))

    def committed(self, transactions: Sequence[Summary]) -> None:
        with self._lock:
            # Finding the oldest reader looks at them all, so it is done less often when there are many.
            readers = self._recent.open_transactions
            self._commits_unswept += len(transactions)
            if self._commits_unswept >= max(SWEEP_EVERY, len(readers) // 2):
                self._commits_unswept = 0
                self._drop_replaced(min(readers.values(), default=transactions[0].tid))
            has_readers = len(readers) > self.committing
            for tid, _, _, extension, oids, _ in transactions:
                if extension and extension[0] & ENDS_PACK:
                    self.clear()
                    continue
                for oid in oids:
                    cached = self.young.pop(oid, None) or self._old.pop(oid, None)
                    if cached and has_readers:
                        size = OVERHEAD + len(cached.data)
                        self._size -= size
                        self._replaced_size += size + OVERHEAD
                        self._replaced.setdefault(oid, []).append((tid, cached))
                        self._replaced_order.append(oid)
                    elif cached:
                        self._size -= self._forget(cached)
            if self._replaced_size > self._replaced_capacity:
                self._drop_replaced(0)
            if has_readers:
                self._make_room()
            self._recent.committed(transactions)

    def skipped_to(self, tid: int) -> None:
        with self._lock:
            self.clear()
            self._recent.skipped_to(tid)

    def _drop_replaced(self, oldest_read: int) -> None:
        """Those that no reader can see, and those for which there is no room."""
        replaced, order = self._replaced, self._replaced_order
        while order:
            revisions = replaced[oid := order[0]]
            until, cached = revisions[0]
            if until > oldest_read and self._replaced_size <= self._replaced_capacity:
                return
            del order[0], revisions[0]
            self._replaced_size -= self._forget(cached) + OVERHEAD
            if not revisions:
                del replaced[oid]

    def clear(self) -> None:
        self.young.clear()
        self._old, self._replaced, self._replaced_order = {}, {}, deque()
        self._decoded = OrderedDict()
        self._size = self._replaced_size = self._decoded_size = 0


class Records:
    """A reserved oid that was never written reads as empty data; any other that is absent, as `None`."""

    def __init__(self, storage: Storage, cache: Cache) -> None:
        self._storage = storage
        self._backend = storage.backend
        self._cache = cache
        self.cached = cache.get
        self.node_in = cache.node_in

    def load_nowait(self, oid: int, at: int) -> Cached | None:
        """For what is not cached. `None` also if the backend would have to wait."""
        if self._storage.closed:
            self._storage.check_open()
        try:
            cached = _cached(oid, self._backend.load_nowait(oid, at))
        except WouldBlock:
            return None
        if cached is not None:
            self._cache.counts.cache_misses += 1
            self._cache.remember({oid: cached}, at, wait=False)
        return cached

    async def get(self, oid: int, at: int) -> Cached | None:
        cached = self.cached(oid, at) or self.load_nowait(oid, at)
        return cached or (await self._storage.call(self._load, [oid], at)).get(oid)

    async def get_many(self, oids: Sequence[int], at: int) -> dict[int, Cached]:
        """One trip to storage at most. Absent oids are left out."""
        found = {oid: cached for oid in oids if (cached := self.cached(oid, at)) is not None}
        if missing := [oid for oid in dict.fromkeys(oids) if oid not in found]:
            found |= await self._storage.call(self._load, missing, at)
        return found

    def get_blocking(self, oid: int, at: int) -> Cached | None:
        return self.cached(oid, at) or self._load([oid], at).get(oid)

    async def ledger(self) -> Ledger:
        """As of the newest commit that is known here."""
        cached = await self.get(LEDGER_OID, self._backend.last_tid)
        return decode_ledger(cached and cached.data)

    async def was_packed_since(self, tid: int) -> bool:
        return (await self.ledger()).may_have_removed(tid)

    def _load(self, oids: Sequence[int], at: int) -> dict[int, Cached]:
        revisions = zip(oids, self._backend.load(oids, at), strict=True)
        found = {oid: cached for oid, revision in revisions if (cached := _cached(oid, revision)) is not None}
        self._cache.counts.cache_misses += len(found)
        self._cache.remember(found, at)
        return found


def _cached(oid: int, revision: Revision | None) -> Cached | None:
    if revision is not None:
        return Cached(*revision)
    return Cached(0, b"", EMPTY) if oid < FIRST_OID else None


def gone(oid: int) -> PackedError:
    return PackedError(
        f"Object {oid} is gone: nothing stored reached it, and a pack has removed it. Nothing was stored."
    )


def node_in(cached: Cached | None, oid: int) -> Node:
    if cached is None:
        raise gone(oid)
    try:
        return cached.node or decode_node(cached.data)
    except ValueError as error:
        raise CorruptionError(f"The record of oid {oid} is damaged: {error}. Run `asyncdb verify`.") from None


# Reading a container's tree by blocking, and past the cache, so as not to push out what is in use


def stored_entry(backend: Backend, tree: int, key: bytes, at: int) -> bytes | None:
    return entry_at(lambda oid: _node(oid, backend.load([oid], at)[0]), tree, key)


def stored_leaves(backend: Backend, tree: int, at: int) -> Iterator[Node]:
    cursor, fetched = Cursor(tree), dict[int, Revision | None]()
    while (oid := cursor.wanted) is not None:
        if oid not in fetched:
            page = [each for each in cursor.upcoming(NODES_AT_ONCE) if each not in fetched]
            fetched.update(zip(page, backend.load(page, at), strict=True))
        if leaf := cursor.give(_node(oid, fetched.pop(oid))):
            yield leaf


def _node(oid: int, revision: Revision | None) -> Node:
    return node_in(Cached(*revision) if revision else None, oid)
