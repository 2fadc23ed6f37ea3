"""Keeps a process's oid index in step with `head`, and tells the observer of each commit.

The mutex is held to change the index, never across a sync of the log, and never by a read that finds what
it needs. A read that meets a missing or damaged derived file gets a new index, and is tried again.
"""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import TypeVar

from asyncdb._errors import CorruptionError, corruption
from asyncdb._model import Observer, Summary
from asyncdb._store import head as head_format
from asyncdb._store.head import Head, HeadFile
from asyncdb._store.larch.forest import ForestDamaged
from asyncdb._store.locks import REPORT_INTERVAL, GiveUp, Locks
from asyncdb._store.log import folder, fs2, recovery
from asyncdb._store.log.lookups import Lookups
from asyncdb._store.log.oid_index import FOLDER, Checkpoint, Checkpoints, OidIndex, Run
from asyncdb._store.log.segment_indexes import SegmentIndexes
from asyncdb._store.log.segments import FIRST, Segments, durable_transactions
from asyncdb._store.log.tuning import Tuning
from asyncdb._store.node_cache import CacheBudget

logger = logging.getLogger("asyncdb")
T = TypeVar("T")

# A busy neighbour may keep making new trees that all share one damaged node.
RELOADS_BEFORE_REBUILD = 3
REBUILDS_ON_DISK = 2
REBUILD_WAIT = 1.0
"""Reads wait for a rebuild, so after this many seconds without the lock it is done in memory."""


class Follower:
    index: OidIndex
    """Set by `start`."""

    def __init__(
        self, segments: Segments, locks: Locks, database_id: str, tuning: Tuning, budget: CacheBudget
    ) -> None:
        self.locks = locks
        self.disk = segments.disk
        self.segments = segments
        self.tuning = tuning
        self.head_file = HeadFile(self.disk, read_only=segments.read_only)
        self.indexes = SegmentIndexes(segments, database_id, tuning.sort_run)
        self.checkpoints = Checkpoints(segments, self.indexes, database_id, tuning, budget)
        self.lookups = Lookups(segments, self.indexes)
        self.observer: Observer | None = None
        self.last_tid = 0
        self.writing = False
        """This process holds the writer lock and has caught up."""
        self._mutex = threading.Lock()
        self._head = Head(0, 0, 0, 0)
        """The furthest that is known to be durable."""
        self._seen: tuple[bytes, Head | None] = (b"", None)
        """Bytes of the head file that the index is not behind, and what they say."""

    def start(self, head: Head, raw: bytes | None, index: OidIndex | None) -> None:
        """`raw` is what the head file held when `head` was found to be the end. `index` ends there."""
        self.read_format()
        with self._mutex:
            is_published = raw is not None and head_format.decode(raw) == head
            self._head, self._seen = head, (raw or b"", head if is_published else None)
            self.index = index or self._load(None)
            self.last_tid = self.index.tip.tid

    def read_format(self) -> None:
        """For when the head file cannot tell."""
        self.head_file.note_format(folder.read_marker(self.disk)[1])

    def is_current(self) -> bool:
        """False too once the head file is closed."""
        view = self.head_file.view
        try:
            return view is not None and view[: head_format.SIZE] == self._seen[0]
        except (OSError, ValueError):
            return False

    def is_behind(self) -> bool:
        """Differs from `not is_current()` where no writer has made a head file yet."""
        return self.head_file.attach() and not self.is_current()

    def is_ahead_of(self, head: Head) -> bool:
        return head is not self._head and _extent(self._head) > _extent(head)

    def check_in_place(self) -> None:
        """Raises an `OSError` if the database's path no longer leads to this log."""
        while True:
            number, end = self.index.tip.position
            try:
                return self.segments.get(number).file.check_in_place(end)
            except OSError:
                # Another process may have packed that segment away.
                if self.head_file.attach():
                    self.catch_up()
                if self.index.tip.segment == number:
                    raise

    def catch_up(self) -> Head | None:
        """Follows the head file and returns what it says; `None` if it cannot be read."""
        raw, seen = self.head_file.raw(), self._seen
        if raw == seen[0]:
            return seen[1]
        head = head_format.decode(raw) if raw else None
        if raw and head:
            self.head_file.note_format(head_format.format_in(raw))
            with self._mutex:
                self._advance(head)
                self._seen = raw, head
        return head

    def refresh(self) -> None:
        if not self.is_behind():
            return
        started = reported = time.monotonic()
        for attempt in count():
            if self.catch_up() or self.writing or self.is_current():
                return
            # Most often it was read during a write. If it is damaged, a writer at work will soon mend it.
            if attempt >= 3 and self._refresh_from_log():
                return
            time.sleep(0.001 * min(attempt, 10))
            if time.monotonic() - reported >= REPORT_INTERVAL:
                reported = time.monotonic()
                self.locks.write.report(reported - started)

    def publish(self, head: Head) -> None:
        """For the holder of the writer lock: tells all processes, this one too."""
        self.head_file.write(head)
        self.catch_up()

    def publish_batch(self, head: Head, run: Run, summaries: Sequence[Summary]) -> None:
        """As `publish`, without reading back what this process has just written."""
        with self._mutex:
            raw = self.head_file.write(head)
            self._head = head
            self.index.add_run(run)
            self._tell(summaries)
            self._seen = raw, head

    def read(self, reader: Callable[[OidIndex], T]) -> T:
        attempt = 0
        while True:
            index = self.index
            try:
                return reader(index)
            except (ForestDamaged, FileNotFoundError) as error:
                # A tree that newer checkpoints have pushed out of the forest is no sign of damage.
                damaged = index.checkpoint.tree.root in [each.tree.root for each in self.checkpoints.stored()]
                self._repair(index, error, attempt)
                attempt += damaged
            finally:
                if index.origin != self.index.origin:
                    self.forget(lambda number: number < self.index.origin)

    def adopt_checkpoint(self) -> None:
        """Moves on to the newest checkpoint of any process, which frees the entries that it covers."""
        stored = self.checkpoints.stored()
        self.catch_up()
        with self._mutex, suppress(FileNotFoundError):
            index = self.index
            found = self.checkpoints.newest_fitting(stored, index.origin, index.tip.position)
            if found and found.tip.position > index.checkpoint.tip.position:
                self.index = index.on_checkpoint(found)
        self.checkpoints.keep_cached(self.index.checkpoint)

    def checkpoint(self, *, insist: bool, give_up: GiveUp) -> None:
        self.check_in_place()
        # The first repair may only load another process's tree, and that may share the damage.
        for attempt in range(2):
            with self._mutex:
                index = self.index
                tip, changes = index.tip, index.changes()
            try:
                if tip.position > index.checkpoint.tip.position:
                    with self.locks.oid_index.holding(give_up=give_up):
                        self.checkpoints.extend(index.checkpoint, tip, changes, insist=insist)
                break
            except (ForestDamaged, FileNotFoundError) as error:
                self._repair(index, error, attempt)
        self.adopt_checkpoint()

    def rebuild(self) -> None:
        with self.locks.oid_index.holding():
            # If `oids/` is deleted under it, the load below makes up for that.
            with suppress(ForestDamaged):
                self.checkpoints.rebuild(self._newest_head())
        with self._mutex:
            self._replace(self._load(None))

    def forget(self, unwanted: Callable[[int], bool]) -> None:
        """Lets go of segments that have been removed."""
        self.segments.forget(unwanted)
        self.indexes.forget(unwanted)

    def _advance(self, head: Head) -> None:
        self._head = head = max(head, self._head, key=_extent)
        if head.origin == self.index.origin:
            try:
                if self._read_on(head):
                    return
            except FileNotFoundError as error:
                if self._newest_head().origin == head.origin:
                    raise _missing(error) from None
            else:
                self._replace(self._load(None), skip=True)
                return
        self._replace(self._load(None))

    def _read_on(self, head: Head) -> bool:
        """Adds the commits up to `head` to the index. False if they are too many."""
        index = self.index
        if (head.segment, head.end) <= index.tip.position:
            return True
        spans = []
        distance = 0
        for number, start, stop in index.spans_until(head.segment, head.end):
            end = self.segments.get(number).file.size() if stop is None else stop
            spans.append((number, start, end))
            distance += end - start
            if distance > self.tuning.catch_up_bytes:
                return False
        for number, start, end in spans:
            outlines, summaries = [], []
            for transaction in durable_transactions(self.segments.get(number), start, end):
                outlines.append(transaction.outline())
                summaries.append(transaction.summary())
            index.add(number, outlines)
            self._tell(summaries)
        return True

    def _tell(self, summaries: Sequence[Summary]) -> None:
        if summaries:
            if self.observer:
                self.observer.committed(summaries)
            self.last_tid = summaries[-1].tid

    def _refresh_from_log(self) -> bool:
        """Finds the end of the log without the head file. False if a writer is at work."""
        with self.locks.write.trying() as held:
            if not held:
                return held is None
            self.read_format()
            raw, known = self.head_file.raw(), self.index.tip.position
            tail = recovery.survey(self.segments, known, known)
            recovery.sync_unwritten(tail)
            with self._mutex:
                self._advance(tail.head(head_format.ANY_HORIZON))
                self._seen = raw or b"", None
        return True

    def _repair(self, index: OidIndex, error: Exception, attempt: int) -> None:
        with self._mutex:
            if self.index is not index:
                return
            if self._newest_head().origin != index.origin:
                self._replace(self._load(None))
            elif isinstance(error, FileNotFoundError) and str(error.filename).endswith(".fs2"):
                raise _missing(error) from None
            else:
                self._replace(self._load(index.checkpoint, attempt))

    def _newest_head(self) -> Head:
        raw = self.head_file.raw() if self.head_file.attach() else None
        head = head_format.decode(raw) if raw and raw != self._seen[0] else None
        return max(head or self._head, self._head, key=_extent)

    def _load(self, failed: Checkpoint | None, attempt: int = 0) -> OidIndex:
        """A new index, up to the newest head, from a checkpoint other than `failed`."""
        while True:
            origin = self._newest_head().origin
            try:
                index = OidIndex(self._usable(failed, attempt) or self._rebuilt(failed, attempt))
                head = self._newest_head()
                if head.origin == index.origin:
                    index.replay(self.segments, head.segment, head.end)
                    self._head = head
                    return index
            except FileNotFoundError as error:
                if self._newest_head().origin == origin:
                    raise _missing(error) from None

    def _usable(self, failed: Checkpoint | None, attempt: int) -> Checkpoint | None:
        if attempt >= RELOADS_BEFORE_REBUILD:
            return None
        while True:
            # Read in this order, no checkpoint is ahead of the head, and none is from before its pack.
            origin = self._newest_head().origin
            stored = self.checkpoints.stored()
            head = self._newest_head()
            if head.origin == origin:
                break
        found = self.checkpoints.newest_fitting(stored, head.origin, (head.segment, head.end))
        return None if found and failed and found.tree.root == failed.tree.root else found

    def _rebuilt(self, failed: Checkpoint | None, attempt: int) -> Checkpoint:
        path = self.disk.describe(FOLDER)
        if self._head[:3] != (FIRST, FIRST, fs2.HEADER_SIZE):
            logger.warning("The index in %s is missing or damaged, and is being rebuilt from the log.", path)
        if not self.segments.read_only and attempt < RELOADS_BEFORE_REBUILD + REBUILDS_ON_DISK:
            try:
                with self.locks.oid_index.trying(REBUILD_WAIT) as held:
                    if held:
                        return self._usable(failed, attempt) or self.checkpoints.rebuild(self._newest_head())
            except (OSError, ForestDamaged) as error:
                logger.warning("Could not write %s, so the index stays in memory for now: %s", path, error)
        return self.checkpoints.rebuild_in_memory(self._newest_head())

    def _replace(self, index: OidIndex, *, skip: bool = False) -> None:
        while True:
            try:
                missed = [] if index.tip.tid == self.last_tid else None if skip else self._missed(index)
                break
            except FileNotFoundError as error:
                if self._newest_head().origin == index.origin:
                    raise _missing(error) from None
                # Yet another pack has been through.
                index = self._load(None)
        self.index = index
        self.forget(lambda number: number < index.origin)
        if missed is not None:
            self._tell(missed)
            return
        if self.observer:
            self.observer.skipped_to(index.tip.tid)
        self.last_tid = index.tip.tid

    def _missed(self, index: OidIndex) -> list[Summary] | None:
        """The commits in `index` that the observer has not heard of; `None` if they cannot all be told."""
        if index.origin != self.index.origin and self._head.horizon > self.last_tid:
            return None
        missed = []
        size = 0
        for _, transaction in self.lookups.after(index, self.last_tid):
            missed.append(transaction.summary())
            size += len(transaction.encoded)
            if size > self.tuning.catch_up_bytes:
                return None
        return missed


def _extent(head: Head) -> tuple[int, int, int]:
    return head.origin, head.segment, head.end


def _missing(error: FileNotFoundError) -> CorruptionError:
    return corruption(str(error.filename), 0, "this file is missing")
