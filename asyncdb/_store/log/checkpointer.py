"""The work that keeps derived files up with the log, on a thread beside the commits.

None of it is needed for a right answer, so a failure is logged and the work is tried again later.
"""

import logging
import threading
import time
from contextlib import suppress

from asyncdb._errors import BusyError, Error
from asyncdb._store.locks import REPORT_INTERVAL, soon
from asyncdb._store.log import folder
from asyncdb._store.log.log_follower import Follower
from asyncdb._store.log.segments import finished

logger = logging.getLogger("asyncdb")

SHARE_OF_PROCESSOR = 0.15
"""Scattered changes to a large index rewrite many nodes, and fewer checkpoints rewrite fewer."""
REST_AFTER_FAILURE = 2.0
SHORTEST_REST = 0.01
OVERDUE = 1
"""At this many thresholds past its time, the backlog matters more than rest."""
FAR_BEHIND = 2
"""At this many, commits wait. Nothing else bounds memory, and what an open after a kill must read."""
LONGEST_INTERVAL = 4
"""A checkpoint waits for as many records as it would copy unchanged entries, up to this many thresholds."""
IDLE_SECONDS = 1.0
"""It stops waiting once there has been no commit for this long."""


class Checkpointer:
    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._tuning = follower.tuning
        self._read_only = follower.segments.read_only
        self._indexes_due = False
        self._interval = 1
        """The thresholds from one checkpoint to the next."""
        self._is_idle = False
        self._wanted = threading.Event()
        self._stopping = threading.Event()
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        self._round_ended = threading.Condition()
        self._stuck = False
        """The last round failed, or this one has outlasted the commits' patience."""
        self._blocked_at = 0.0
        """When a round was last found waiting for the lock."""

    def start(self) -> None:
        self._indexes_due = not self._read_only and bool(self._lacking())
        self.poke()

    def poke(self, *, finished_segment: bool = False) -> None:
        """Sets off what is due. The process that finishes a segment writes its index."""
        if finished_segment:
            self._indexes_due = True
        if not self._is_due() or self._wanted.is_set():
            return
        if not self._tuning.background:
            self._work()
            return
        self._wanted.set()
        with self._starting:
            if self._thread is None:
                thread = threading.Thread(target=self._run, name="asyncdb-checkpoints", daemon=True)
                try:
                    thread.start()
                except RuntimeError:
                    # The system has no thread to spare, which must not fail a commit that is durable.
                    self._wanted.clear()
                else:
                    self._thread = thread

    def apply_back_pressure(self) -> None:
        """Waits while the checkpoint is far behind. The caller must not hold the writer lock."""
        if not self._checkpoint_due(FAR_BEHIND):
            return
        self.poke()
        if self._thread is None:
            return
        started = time.monotonic()
        while not self._wait_for_checkpoint(REPORT_INTERVAL):
            now = time.monotonic()
            if now - started >= self._tuning.checkpoint_wait:
                self._stuck = True
            elif now - self._blocked_at < 2 * REPORT_INTERVAL:
                self._follower.locks.oid_index.report(now - started)

    def _wait_for_checkpoint(self, seconds: float) -> bool:
        with self._round_ended:
            return self._round_ended.wait_for(
                lambda: self._stuck or not self._checkpoint_due(FAR_BEHIND), seconds
            )

    def _gives_up(self, seconds: float) -> bool:
        self._blocked_at = time.monotonic()
        # A process that is stopped while it holds the oid index's lock must not stop commits.
        if seconds >= self._tuning.checkpoint_wait:
            self._stuck = True
        return self._stopping.is_set()

    def stop(self) -> None:
        self._stopping.set()
        self._wanted.set()
        if self._thread:
            self._thread.join()

    def finish(self) -> None:
        """Leaves nothing for the next open to do."""
        self._work(final=True)

    def _is_due(self) -> bool:
        return self._indexes_due or self._checkpoint_due()

    def _checkpoint_due(self, late: int = 0) -> bool:
        index, times = self._follower.index, self._interval + late
        return (
            index.records_behind >= times * self._tuning.checkpoint_records
            or index.bytes_behind >= times * self._tuning.checkpoint_bytes
        )

    def _choose_interval(self) -> None:
        if self._is_idle:
            self._interval = 1
            return
        rewritten = self._follower.index.entries_to_rewrite(self._tuning.node_size)
        self._interval = min(max(1, rewritten // self._tuning.checkpoint_records), LONGEST_INTERVAL)

    def _wait_for_work(self) -> None:
        self._is_idle = False
        while True:
            tid = self._follower.last_tid
            if self._wanted.wait(IDLE_SECONDS if self._interval > 1 else None):
                return
            if tid == self._follower.last_tid:
                self._is_idle = True
                return

    def _run(self) -> None:
        while True:
            self._wait_for_work()
            if self._stopping.is_set():
                return
            started, processor_time = time.monotonic(), time.thread_time()
            succeeded = self._work()
            with self._round_ended:
                self._stuck = not succeeded
                self._round_ended.notify_all()
            if not succeeded:
                self._stopping.wait(REST_AFTER_FAILURE)
            rest_until = started + (time.thread_time() - processor_time) / SHARE_OF_PROCESSOR
            while not self._stopping.wait(SHORTEST_REST):
                if time.monotonic() >= rest_until or self._checkpoint_due(OVERDUE):
                    break
            self._wanted.clear()
            # A read-only process must wait for a writer's checkpoint, so it looks again at the next commit.
            if self._stopping.is_set() or (succeeded and not self._read_only and self._is_due()):
                self._wanted.set()

    def _work(self, *, final: bool = False) -> bool:
        follower = self._follower
        try:
            if final or self._is_idle or self._checkpoint_due():
                follower.adopt_checkpoint()
                self._choose_interval()
            if not self._read_only and (final or self._checkpoint_due()):
                follower.checkpoint(insist=final, give_up=soon if final else self._gives_up)
            if self._indexes_due:
                self._write_indexes()
            if not self._read_only:
                # After a pack, its room may be free only once every process has let go of the old log.
                folder.keep_reserve(follower.locks)
        except (OSError, Error) as error:
            if isinstance(error, BusyError) and self._stopping.is_set():
                return False
            logger.warning(
                "Could not bring the index of %s up to date: %s", follower.disk.describe(""), error
            )
            return False
        return True

    def _lacking(self) -> list[int]:
        index = self._follower.index
        return self._follower.indexes.lacking(finished(index.origin, index.tip.segment))

    def _write_indexes(self) -> None:
        # Cleared first, so that a segment which is finished meanwhile is not forgotten.
        self._indexes_due = False
        try:
            for number in self._lacking():
                # A pack may have merged it by now.
                with suppress(FileNotFoundError):
                    self._follower.indexes.write(number)
        except OSError:
            self._indexes_due = True
            raise
