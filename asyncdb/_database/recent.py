"""The last commits of all processes: they keep the cache true, and most conflicts are found in them."""

import threading
from collections import deque
from collections.abc import Mapping, Sequence

from asyncdb._blobs.cipher import Cipher
from asyncdb._containers.edits import Written
from asyncdb._database.cache import Cache, Cached
from asyncdb._database.extension import ENDS_PACK, decode_changes
from asyncdb._model import Summary

# What Python spends on each commit, on each of its oids, and on each byte of its keys once they are decoded.
COMMIT_SIZE, OID_SIZE, KEY_BYTE_SIZE = 400, 120, 8
MIN_CAPACITY = 1 << 20


class Noted:
    """A commit, as conflicts are judged against it."""

    __slots__ = ("_changes", "extension", "oids", "size", "tid")

    def __init__(self, tid: int, oids: Sequence[int], extension: bytes) -> None:
        self.tid = tid
        self.oids = oids
        self.extension = extension
        self.size = COMMIT_SIZE + OID_SIZE * len(oids) + KEY_BYTE_SIZE * len(extension)
        self._changes: Mapping[int, Written] | None = None

    def changes(self, cipher: Cipher) -> Mapping[int, Written]:
        if self._changes is None:
            self._changes = decode_changes(self.extension, cipher)
        return self._changes


class RecentCommits:
    """The backend's `Observer`. It knows every commit after `floor`."""

    def __init__(self, cache_size: int, last_tid: int) -> None:
        self._capacity = max(cache_size // 16, MIN_CAPACITY)
        self.cache = Cache(cache_size - cache_size // 16)
        self.floor = last_tid
        self.commits: deque[Noted] = deque()
        self.written: dict[int, int] = {}
        """The tid of the last of `commits` that wrote each oid."""
        self._size = 0
        self._lock = threading.Lock()

    def committed(self, transactions: Sequence[Summary]) -> None:
        with self._lock:
            written, supersede = self.written, self.cache.supersede
            for tid, _, _, extension, oids, _ in transactions:
                noted = Noted(tid, oids, extension)
                for oid in oids:
                    supersede(oid, tid)
                if noted.size > self._capacity or (extension and extension[0] & ENDS_PACK):
                    if noted.size <= self._capacity:
                        self.cache.clear()
                    self._forget(tid)
                    continue
                for oid in oids:
                    written[oid] = tid
                self.commits.append(noted)
                self._size += noted.size
            while self._size > self._capacity:
                oldest = self.commits.popleft()
                self._size -= oldest.size
                self.floor = oldest.tid
                for oid in oldest.oids:
                    if written[oid] == oldest.tid:
                        del written[oid]

    def skipped_to(self, tid: int) -> None:
        with self._lock:
            self.cache.clear()
            self._forget(tid)

    def _forget(self, tid: int) -> None:
        self.floor, self._size = tid, 0
        self.commits.clear()
        self.written.clear()

    def remember(self, revisions: Mapping[int, Cached], at: int, *, wait: bool) -> None:
        """Caches what was read at `at`. The event loop may not `wait`, and then rather caches nothing."""
        if not self._lock.acquire(wait):
            return
        try:
            knows_all, written, put = at >= self.floor, self.written, self.cache.put
            for oid, cached in revisions.items():
                put(oid if knows_all and written.get(oid, 0) <= at else (oid, at), cached)
        finally:
            self._lock.release()
