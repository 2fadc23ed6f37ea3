"""Validation: whether anything in a transaction's read set has been written since it began.

`RecentCommits` keeps in memory what the last commits of all processes wrote. `Validator` checks a read set
against that, at a cost that does not grow with the number of those commits. Only a transaction that is older
than all of them is checked against the log.
"""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from itertools import chain, islice, takewhile
from typing import Any, NamedTuple

from asyncdb._blobs.cipher import Cipher
from asyncdb._containers.edits import Reads, Written
from asyncdb._model import Summary
from asyncdb._store.storage import Storage
from asyncdb._txn.extension import ENDS_PACK, decode_changes

# What Python spends on each oid, on each commit that wrote keys, and on each byte of those once indexed.
OID_SIZE, COMMIT_SIZE, KEY_BYTE_SIZE = 120, 400, 12
MIN_CAPACITY = 1 << 20
# The last of many concurrent transactions is checked against all the others, so each adds this much room.
ROOM_PER_TRANSACTION = 16 * 1024
# Up to this many keys, going through them is cheaper than keeping an index of them.
FEW_KEYS = 16
LOG_PAGE = 512


class Conflict(NamedTuple):
    oid: int
    key: bytes | None = None
    """`None` for a whole object, or a container's count."""


def _charge(extension: bytes) -> int:
    return COMMIT_SIZE + KEY_BYTE_SIZE * len(extension)


class RecentCommits:
    """It knows every commit after `since`. The cache passes commits on to it, under its own lock."""

    def __init__(self, capacity: int, last_tid: int) -> None:
        self._capacity = max(capacity, MIN_CAPACITY)
        self._concurrency = 0.0
        """The most transactions that were open at once, fading with each commit."""
        self.open_transactions: Mapping[Any, int] = {}
        """The tid that each reads at."""
        self.since = last_tid
        self.written: dict[int, int] = {}
        """The tid of the last commit that wrote each oid, the oldest first."""
        self.extensions: deque[tuple[int, bytes]] = deque()
        """Of the commits that wrote keys or have flags, with their tids, the oldest first."""
        self.extensions_size = 0

    def committed(self, transactions: Sequence[Summary]) -> None:
        self._concurrency = max(len(self.open_transactions), self._concurrency - len(transactions) / 8)
        # Half is for oids, and half for keys.
        room = int(self._capacity + ROOM_PER_TRANSACTION * self._concurrency) // 2
        written, extensions, most_oids = self.written, self.extensions, room // OID_SIZE
        for tid, _, _, extension, oids, _ in transactions:
            if (extension and extension[0] & ENDS_PACK) or len(oids) > most_oids:
                self.skipped_to(tid)
                continue
            for oid in oids:
                if oid in written:
                    del written[oid]
                written[oid] = tid
            if extension:
                extensions.append((tid, extension))
                self.extensions_size += _charge(extension)
        if len(written) > most_oids:
            # Some more than are too many, since finding the first entry steps over all that were deleted.
            for oid in list(islice(written, len(written) - most_oids * 15 // 16)):
                tid = written.pop(oid)
            self.since = max(self.since, tid)
        while extensions and (self.extensions_size > room or extensions[0][0] <= self.since):
            tid, extension = extensions.popleft()
            self.extensions_size -= _charge(extension)
            self.since = max(self.since, tid)

    def skipped_to(self, tid: int) -> None:
        self.since, self.extensions_size = tid, 0
        self.extensions.clear()
        self.written.clear()


class Validator:
    """Used under the writer lock, where no commit can arrive from elsewhere.

    The commits of the batch under way count as written. Keys are decoded only once a read set needs them.
    """

    def __init__(
        self, storage: Storage, recent: RecentCommits, cipher: Cipher, heartbeat: Callable[[], None]
    ) -> None:
        self._storage = storage
        self.recent = recent
        self._cipher = cipher
        self._heartbeat = heartbeat
        self._batch: list[tuple[int, bytes]] = []
        """The tids and extensions of the commits that are accepted, but not yet durable."""
        self._batch_size = 0
        self._writes: defaultdict[int, _KeyWrites] = defaultdict(_KeyWrites)
        """By container, for the commits with `_after < tid <= _up_to`. They are charged `_size`."""
        self._after = self._up_to = self._size = 0

    def begin_batch(self) -> None:
        if self._batch:
            # The last batch failed, so some of what is indexed never happened.
            self._batch.clear()
            self._restart(0)
        self._batch_size = 0

    def accepted(self, tid: int, extension: bytes) -> None:
        self._batch.append((tid, extension))
        self._batch_size += _charge(extension)

    def batch_is_durable(self) -> None:
        self._batch.clear()

    def find_conflict(
        self, at: int, objects: Sequence[int], containers: Mapping[int, Reads], batch_oids: Container[int]
    ) -> Conflict | None:
        written = self.recent.written
        for oid in objects:
            if written.get(oid, 0) > at or oid in batch_oids:
                return Conflict(oid)
        is_old = at < self.recent.since
        if is_old and (objects or containers) and (conflict := self._in_log(at, set(objects), containers)):
            return conflict
        for oid in containers:
            # Any write to a key also writes its container's own record.
            if written.get(oid, 0) > at or oid in batch_oids:
                return self._in_recent_keys(max(at, self.recent.since), containers)
        return None

    def _in_recent_keys(self, at: int, containers: Mapping[int, Reads]) -> Conflict | None:
        recent = self.recent
        # Starting afresh now and then is what drops the keys that no open transaction needs.
        is_bloated = self._size > 2 * recent.extensions_size + self._batch_size
        if is_bloated or self._up_to < recent.since or at < self._after:
            self._restart(max(recent.since, min(at, self._storage.oldest_read())))
        newest_first, up_to = chain(reversed(self._batch), reversed(recent.extensions)), self._up_to
        for tid, extension in reversed(list(takewhile(lambda commit: commit[0] > up_to, newest_first))):
            self._heartbeat()
            for oid, written in decode_changes(extension, self._cipher).items():
                self._writes[oid].add(tid, written)
            self._up_to = tid
            self._size += _charge(extension)
        for oid, reads in containers.items():
            if oid in self._writes and (conflict := self._writes[oid].conflict(oid, reads, at)):
                return conflict
        return None

    def _restart(self, after: int) -> None:
        self._writes.clear()
        self._after = self._up_to = after
        self._size = 0

    def _in_log(self, at: int, objects: set[int], containers: Mapping[int, Reads]) -> Conflict | None:
        """Checks the commits that are no longer in memory."""
        for commit in self._logged(at, self.recent.since):
            for oid in objects.intersection(commit.oids):
                return Conflict(oid)
            if not commit.extension:
                # A pack has dropped its keys, so any of them may have been one that was read.
                for oid in containers.keys() & commit.oids:
                    return Conflict(oid)
            for oid, written in decode_changes(commit.extension, self._cipher).items():
                if oid in containers and (conflict := _overlap(oid, containers[oid], written)):
                    return conflict
        return None

    def _logged(self, after: int, up_to: int) -> Iterator[Summary]:
        while page := self._storage.backend.summaries(after, up_to, LOG_PAGE):
            yield from page
            after = page[-1].tid
            self._heartbeat()


class _KeyWrites:
    """What a run of commits wrote to one container."""

    def __init__(self) -> None:
        self._tids: list[int] = []
        self._commits: list[Written] = []
        self._work = [0]
        """The number of commits and keys before each commit, and after the last."""
        self._cleared_at = self._resized_at = 0
        self._last: dict[bytes, int] = {}
        """The tid of each key's last write, among the first `_indexed` commits."""
        self._indexed = 0
        self._sorted: list[bytes] = []
        """The oldest keys of `_last`, in order. Only a range needs them."""

    def add(self, tid: int, written: Written) -> None:
        self._tids.append(tid)
        self._commits.append(written)
        self._work.append(self._work[-1] + 1 + len(written.keys))
        if written.cleared:
            self._cleared_at = tid
        if written.resized:
            self._resized_at = tid

    def conflict(self, oid: int, reads: Reads, at: int) -> Conflict | None:
        first = bisect_right(self._tids, at)
        if self._work[-1] - self._work[first] <= FEW_KEYS:
            for written in reversed(self._commits[first:]):
                if conflict := _overlap(oid, reads, written):
                    return conflict
            return None
        last = self._last
        for number in range(self._indexed, len(self._tids)):
            last.update(dict.fromkeys(self._commits[number].keys, self._tids[number]))
        self._indexed = len(self._tids)
        # A copy, since a task that the transaction left running may add to it on the loop.
        for key in chain(tuple(reads), self._keys_within(reads.edges()) if reads.ranges else ()):
            if last.get(key, 0) > at:
                return Conflict(oid, key)
        return Conflict(oid) if _changes_all(reads, self._cleared_at > at, self._resized_at > at) else None

    def _keys_within(self, edges: list[bytes]) -> Iterator[bytes]:
        keys = self._sorted
        new = list(islice(reversed(self._last), len(self._last) - len(keys)))
        if len(new) > len(keys) // 16:
            keys += new
            keys.sort()
        else:
            for key in new:
                insort(keys, key)
        for low, high in zip(edges[::2], edges[1::2], strict=True):
            yield from keys[bisect_left(keys, low) : bisect_left(keys, high)]


def _overlap(oid: int, reads: Reads, written: Written) -> Conflict | None:
    if not reads.isdisjoint(written.keys):
        return Conflict(oid, next(key for key in written.keys if key in reads))
    if reads.ranges:
        edges = reads.edges()
        for key in written.keys:
            if bisect_right(edges, key) % 2:
                return Conflict(oid, key)
    return Conflict(oid) if _changes_all(reads, written.cleared, written.resized) else None


def _changes_all(reads: Reads, cleared: bool, resized: bool) -> bool:
    """Whether a change to the container as a whole touches what was read."""
    return bool((cleared and (reads or reads.ranges)) or (resized and reads.counted))
