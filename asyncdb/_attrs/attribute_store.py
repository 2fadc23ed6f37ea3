"""Current attributes, served from a metadata tree and its journal.

The store is derived from the hidden container of attributes, its `Source`. The rules:

- It reflects one tid, that of a commit which changed attributes, and answers only for exactly that tid.
- A commit appends to the journal if it can do so at once. It never waits for a rotation, syncs or fails.
- Whatever that leaves undone, `maintain` does later and beside commits: it catches up from the log, and
  rotates when the journal is nearly full or a file is lost or damaged. A new tree is always written from
  the source, so no error outlives a rotation.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import zip_longest
from typing import Protocol

from asyncdb._attrs.metadata_files import FOLDER, LOCK, TREE, Pair, TooWinding, TreeFile, current_tag, rotate
from asyncdb._attrs.metadata_journal import SMALLEST_ENTRY, Operation
from asyncdb._attrs.metadata_tree import Attributes, Entries, replay
from asyncdb._model import OnWait, WouldBlock, wait_for_ever
from asyncdb._store.disk import Disk, storage_errors
from asyncdb._store.locks import LockFile
from asyncdb._store.node_cache import CacheBudget

_EMPTY_TREE_FILE_SIZE = 92

# A read or a commit indexes this many of other processes' entries, and leaves more to `maintain`.
FOLLOWED_AT_ONCE = 1000
# A commit that finds the store behind by at most this many changes closes the gap itself. Under steady
# commits nobody else could, since only the holder of the writer lock sees the log stand still.
SMALL_GAP = 64
# Seconds that a commit waits for this process's other users of the store.
PATIENCE = 0.02


class Source(Protocol):
    """What the store is derived from. Its tids are of the commits that changed it, and 0 before any."""

    def newest(self) -> int:
        """The last tid, as of this call, from any process."""

    def entries(self, tid: int) -> Entries:
        """All that it held then."""

    def changes(self, after: int, up_to: int, limit: int) -> Sequence[Operation] | None:
        """What leads from one tid to the other; `None` if that is unknown or over `limit` operations."""

    def holds(self, tid: int) -> bool:
        """Whether that is one of its tids, and can still be read."""


class AttributeStore:
    """Any thread may call any method. Paths are `/files/...` and `/objects/<oid>`."""

    def __init__(
        self,
        disk: Disk,
        *,
        read_only: bool,
        on_wait: OnWait = wait_for_ever,
        budget: CacheBudget | None = None,
    ) -> None:
        self._budget = budget
        self._on_wait = on_wait
        self._lock = LockFile(disk, LOCK, "the lock of the attribute store", "create", on_wait)
        self._disk = disk
        self._read_only = read_only
        self._mutex = threading.RLock()
        self._pair: Pair | None = None
        self._damaged_tag: int | None = None
        self._large_gap_at: int | None = None

    def get(self, path: bytes, tid: int) -> Attributes | None:
        """The attributes of `path` at `tid`, or `None` if the store cannot tell."""
        with self._mutex:
            if self._pair is None or self._pair.journal.tid < tid:
                self._follow()
            return self._lookup(path, tid, wait=True)

    def get_nowait(self, path: bytes, tid: int) -> Attributes | None:
        """As `get`, or raises `WouldBlock`. Never blocks."""
        if not self._mutex.acquire(blocking=False):
            raise WouldBlock
        try:
            if self._pair is None or self._pair.journal.tid < tid:
                raise WouldBlock
            return self._lookup(path, tid, wait=False)
        finally:
            self._mutex.release()

    def append(self, source: Source, previous: int, tid: int, operations: Iterable[Operation]) -> bool:
        """Records a durable commit that led from `previous` to `tid`. False if `maintain` is due."""
        if not self._mutex.acquire(timeout=PATIENCE):
            return False
        try:
            if previous == 0:
                self._begin()
            if self._pair is None or self._pair.journal.tid != previous:
                self._follow()
                self._close_small_gap(source, previous)
            return bool(self._extend(previous, tid, operations)) and not self._is_nearly_full()
        finally:
            self._mutex.release()

    def maintain(self, source: Source) -> bool:
        """Takes a step towards reflecting the newest tid with room to spare. True if none is left to take.

        In a read-only store that is only to read what others have written.
        """
        with storage_errors("update the attribute store"):
            if self._read_only:
                self._follow_to_end()
                return True
            if self._is_in_order(source):
                return True
            with self._maintenance_lock(wait=False) as held:
                if not held:
                    return False
                if not self._is_in_order(source) and not self._catch_up(source):
                    self._rewrite(source)
                    self._catch_up(source)
            return self._is_in_order(source)

    def rebuild(self, source: Source) -> None:
        with storage_errors("rebuild the attribute store"), self._maintenance_lock(wait=True):
            self._rewrite(source)
            self._catch_up(source)

    def check(self, source: Source) -> list[str]:
        """What is wrong with the files. To be missing or behind is not wrong: a crash can cause that."""
        with storage_errors("check the attribute store"):
            problem = _find_problem(self._disk, source)
        if problem is None:
            return []
        with self._mutex:
            self._follow()
            self._discard(damaged=True)
        return [f"{self._disk.describe(TREE)}: {problem}. It is derived data; `asyncdb reindex` rebuilds it."]

    def close(self) -> None:
        self._lock.close()
        with self._mutex:
            self._discard(damaged=False)

    # These need the mutex.

    def _lookup(self, path: bytes, tid: int, *, wait: bool) -> Attributes | None:
        if self._pair is None or self._pair.journal.tid != tid:
            return None
        try:
            return self._pair.lookup(path, wait=wait)
        except TooWinding:
            return None
        except (OSError, ValueError):
            if not wait:
                raise WouldBlock from None
            self._discard(damaged=True)
            return None

    def _follow(self) -> bool:
        """Opens the current pair and reads on in its journal. False if there is more to read."""
        try:
            if self._pair and self._pair.tree.is_rotated():
                self._discard(damaged=False)
            if self._pair is None:
                if self._damaged_tag is not None and self._damaged_tag == current_tag(self._disk):
                    return True
                self._pair = Pair(self._disk, "read" if self._read_only else "write", self._budget)
            return self._pair.journal.follow(FOLLOWED_AT_ONCE)
        except (OSError, ValueError):
            self._discard(damaged=True)
            return True

    def _close_small_gap(self, source: Source, up_to: int) -> None:
        reflected = self._pair.journal.tid if self._pair else up_to
        if reflected < up_to and reflected != self._large_gap_at:
            operations = source.changes(reflected, up_to, SMALL_GAP)
            if operations is None:
                self._large_gap_at = reflected
            else:
                self._extend(reflected, up_to, operations)

    def _discard(self, *, damaged: bool) -> None:
        if self._pair:
            if damaged:
                self._damaged_tag = self._pair.tree.tag
            self._pair.close()
            self._pair = None

    # These take it.

    def _extend(self, previous: int, tid: int, operations: Iterable[Operation]) -> bool | None:
        """False if the journal is unusable or full; `None` if another writer has it, or came first."""
        with self._mutex:
            pair = self._pair
            try:
                if pair is None:
                    return False
                if not pair.journal.file.lock(wait=False):
                    return None
                # A pair that was rotated or found damaged is closed by this, and so unlocked.
                followed = self._follow()
                if self._pair is pair:
                    try:
                        if not followed or pair.journal.tid != previous:
                            return None
                        return pair.journal.append(operations, tid)
                    finally:
                        pair.journal.file.unlock()
            except OSError:
                self._discard(damaged=False)
                return False
        return self._extend(previous, tid, operations)

    def _is_nearly_full(self) -> bool:
        """The last quarter of a journal is for the commits that come while the next tree is written."""
        pair = self._pair
        return pair is None or pair.journal.room < pair.journal.size // 4

    def _follow_to_end(self) -> int | None:
        """Returns the tid that the store reflects, if it has a sound pair."""
        tag = current_tag(self._disk)
        with self._mutex:
            # Files that were deleted, or replaced by a process that then died, are not marked as rotated.
            if self._pair and self._pair.tree.tag != tag:
                self._discard(damaged=False)
        while True:
            with self._mutex:
                if self._follow():
                    return self._pair.journal.tid if self._pair else None

    def _is_in_order(self, source: Source) -> bool:
        before = source.newest()
        reflected = self._follow_to_end()
        if reflected is None:
            return before == 0 and not self._disk.exists(TREE)
        return before <= reflected <= source.newest() and not self._is_nearly_full()

    def _catch_up(self, source: Source) -> bool:
        """False if only a new tree will do."""
        reflected, pair = self._follow_to_end(), self._pair
        if reflected is None or pair is None or self._is_nearly_full():
            return False
        newest = source.newest()
        if reflected >= newest:
            return reflected == newest
        operations = source.changes(reflected, newest, pair.journal.room // SMALLEST_ENTRY)
        if operations is None:
            return False
        return self._extend(reflected, newest, operations) is not False

    def _rewrite(self, source: Source) -> None:
        tid = source.newest()
        rotate(self._disk, lambda: source.entries(tid), tid, self._on_wait)

    def _begin(self) -> None:
        """Makes the first, empty pair. It needs no sync, having nothing to lose."""
        try:
            with self._maintenance_lock(wait=False) as held:
                if held and not self._disk.exists(TREE):
                    rotate(self._disk, list, 0, self._on_wait, sync=False)
        except OSError:
            return  # The commit then finds no pair, and calls for `maintain`, which reports the error.

    @contextmanager
    def _maintenance_lock(self, *, wait: bool) -> Iterator[bool]:
        # A descriptor for each use keeps threads apart too, and survives the loss of the folder.
        self._disk.make_folder(FOLDER)
        with self._lock.holding() if wait else self._lock.trying() as held:
            yield bool(held)


def _find_problem(disk: Disk, source: Source) -> str | None:
    """Reads the files afresh. What a crash may leave is no problem: that is mended without being asked."""
    try:
        with suppress(FileNotFoundError), closing(disk.open(TREE, "read")) as file:
            # The first, empty tree is never synced, so a power cut may leave anything of it.
            if file.size() > _EMPTY_TREE_FILE_SIZE:
                TreeFile(file).check()
        pair = _open_whole(disk)
        if pair is None:
            return None
        with closing(pair):
            return _first_difference(pair, source) if source.holds(pair.journal.tid) else None
    except ValueError as error:
        return str(error)


def _open_whole(disk: Disk) -> Pair | None:
    """`None` if the journal is missing or torn, which it may be, since it is never synced."""
    try:
        pair = Pair(disk, "read")
    except (FileNotFoundError, ValueError):
        return None
    try:
        pair.journal.follow(pair.journal.size)
    except (OSError, ValueError):
        pair.close()
        return None
    return pair


def _first_difference(pair: Pair, source: Source) -> str | None:
    stored = replay(pair.tree.tree, pair.journal.operations())
    for ours, theirs in zip_longest(stored, source.entries(pair.journal.tid)):
        if ours != theirs:
            parts = min(entry[0].split(b"/") for entry in (ours, theirs) if entry)
            return f"it differs from the log at {b'/'.join(parts).decode(errors='replace')!r}"
    return None
