"""The backend of a database in a folder. It puts the engine's parts together, and words their failures."""

import errno
import logging
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from operator import attrgetter
from typing import TypeVar, cast

from asyncdb._attrs import metadata_files
from asyncdb._attrs.attribute_store import AttributeStore
from asyncdb._blobs.block_file import BlockFile
from asyncdb._errors import Error, FormatError, ReadOnlyError, StorageError
from asyncdb._model import Logged, Observer, Progress, Revision, Summary, WouldBlock
from asyncdb._store import locks
from asyncdb._store.backend import Backend, Options
from asyncdb._store.disk import NO_ROOM, Disk, Displaced, storage_error, storage_errors, tree_size
from asyncdb._store.locks import Locks
from asyncdb._store.log import folder, oid_index, segments, startup
from asyncdb._store.log.checkpointer import Checkpointer
from asyncdb._store.log.compaction import no_room, pack
from asyncdb._store.log.consistency import check_log
from asyncdb._store.log.log_follower import Follower
from asyncdb._store.log.log_writer import Fuse, LogWriter
from asyncdb._store.log.oid_index import OidIndex
from asyncdb._store.log.pins import Pins
from asyncdb._store.log.tuning import Tuning
from asyncdb._store.node_cache import CacheBudget

logger = logging.getLogger("asyncdb")
T = TypeVar("T")

SHORTEST_POLL = 0.001
LONGEST_POLL = 0.02
TRANSACTIONS_PER_PAGE = 1000


def open_local(disk: Disk, options: Options, tuning: Tuning | None = None) -> Backend:
    with storage_errors(f"open the database at {disk.describe('')}"):
        try:
            return LocalBackend(disk, options, tuning or Tuning())
        except OSError as error:
            # A database on a full disk has to be opened before it can be packed.
            if error.errno not in NO_ROOM or options.read_only or not folder.free_reserve(disk):
                raise
        return LocalBackend(disk, options, tuning or Tuning())


class LocalBackend:
    def __init__(self, disk: Disk, options: Options, tuning: Tuning) -> None:
        self.location = disk.describe("")
        self.failure: StorageError | None = None
        self._options = options
        read_only = options.read_only
        with ExitStack() as resources:
            new_identity = None if read_only else options.new_identity
            folder.find_or_make(disk, new_identity, tuning.alignment, options.on_wait)
            self._disk = disk = resources.enter_context(
                disk.bound(locks.OPENING, folder.FORMAT, segments.FOLDER)
            )
            self.identity = folder.read_identity(disk)
            if options.admit:
                options.admit(self.identity, self.location)
            self._locks = Locks(disk, read_only=read_only, on_wait=options.on_wait)
            resources.callback(self._locks.close)
            log = resources.enter_context(closing(segments.Segments(disk, read_only=read_only)))
            budget = options.budget or CacheBudget()
            self._follower = follower = Follower(log, self._locks, self.identity.id, tuning, budget)
            resources.callback(follower.head_file.close)
            self._lookups = follower.lookups
            self.is_current = follower.is_current
            self._fuse = Fuse(self.location)
            self._writer = resources.enter_context(
                closing(LogWriter(follower, self._fuse, options.segment_size))
            )
            self._pins = resources.enter_context(closing(Pins(self._locks)))
            if not read_only:
                self._locks.make_files()
            # Before the log is read, so that no pack slips in between.
            self._pins.move(0)
            self._presence = None
            if read_only:
                startup.join_to_read(follower)
            else:
                self._presence = resources.enter_context(closing(disk.open(locks.WRITERS, "create")))
                if startup.join_to_write(follower, self._fuse, self._presence):
                    self._pins.sweep()
            self._pins.move(follower.last_tid)
            self.blocks = BlockFile(disk, read_only=read_only, on_wait=options.on_wait, budget=options.budget)
            resources.callback(self.blocks.close)
            self.attributes = AttributeStore(
                disk, read_only=read_only, on_wait=options.on_wait, budget=options.budget
            )
            resources.callback(self.attributes.close)
            if not read_only:
                folder.keep_reserve(self._locks)
            self._checkpointer = Checkpointer(follower)
            self._checkpointer.start()
            self._resources: ExitStack | None = resources.pop_all()

    # Following the log

    last_tid = cast(int, property(attrgetter("_follower.last_tid")))

    @property
    def format(self) -> int:
        return self._follower.head_file.format

    def follow(self, observer: Observer) -> None:
        self._follower.observer = observer

    def refresh(self) -> None:
        try:
            self._follower.refresh()
        except OSError as error:
            raise storage_error(f"read {self.location}", error) from error
        self._checkpointer.poke()

    def wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        pause = SHORTEST_POLL
        with storage_errors(f"read {self.location}"):
            while not self._follower.is_behind() and (left := deadline - time.monotonic()) > 0:
                time.sleep(min(pause, left))
                pause = min(2 * pause, LONGEST_POLL)

    # Reading

    def load(self, oids: Sequence[int], at: int) -> list[Revision | None]:
        return self._read(lambda index: self._lookups.load(index, oids, at))

    def load_nowait(self, oid: int, at: int) -> Revision | None:
        return self._lookups.load_nowait(self._follower.index, oid, at)

    def history(self, oid: int, up_to: int, limit: int) -> list[Summary]:
        return self._read(lambda index: self._lookups.history(index, oid, up_to, limit))

    def summaries(self, after: int, up_to: int, limit: int) -> list[Summary]:
        return self._read(lambda index: self._lookups.summaries(index, after, up_to, limit))

    def transactions(self, after: int, up_to: int) -> Iterator[Logged]:
        def next_page(index: OidIndex) -> list[Logged]:
            return self._lookups.transactions(index, after, up_to, TRANSACTIONS_PER_PAGE)

        while page := self._read(next_page):
            after = page[-1].tid
            yield from page

    def tid_at(self, moment: int) -> int:
        moment = min(moment, self.last_tid)
        return self._read(lambda index: self._lookups.tid_at(index, moment))

    def _read(self, reader: Callable[[OidIndex], T]) -> T:
        try:
            return self._follower.read(reader)
        except OSError as error:
            raise storage_error(f"read {self.location}", error) from error

    # Writing

    def lock(self) -> None:
        if self._options.read_only:
            self._need_write_access()
        if not self._writer.is_locked:
            self._checkpointer.apply_back_pressure()
        try:
            self._writer.lock()
        except OSError as error:
            raise storage_error(f"write to {self.location}", error) from error

    def append(self, transactions: Sequence[Logged], *, keep_lock: bool = False) -> None:
        writer = self._writer
        try:
            finished_segment = bool(transactions) and writer.append(transactions)
        except (OSError, StorageError) as error:
            # An error that is kept must not keep the segment open, or a pack could not free its space.
            for failure in filter(None, (error, error.__cause__)):
                traceback.clear_frames(failure.__traceback__)
            if isinstance(error, StorageError):
                raise
            raise storage_error(f"write to {self.location}, so nothing was stored", error) from error
        if not keep_lock:
            writer.unlock()
        self._checkpointer.poke(finished_segment=finished_segment)

    def raise_format(self, number: int) -> None:
        if number <= self.format:
            return
        if not self._writer.is_locked:
            raise RuntimeError("raise_format needs the writer lock")
        with storage_errors(f"write to {self.location}, so nothing was stored"):
            self._follower.check_in_place()
            with self._pins.without_first_release(self._follower.tuning.pin_wait) as is_safe:
                if not is_safe:
                    raise FormatError(
                        f"This needs format {number}, and an older asyncdb has {self.location} open. Nothing "
                        "was stored. Upgrade or stop those processes, and try again."
                    )
                folder.raise_format(self._disk, number)
            self._writer.announce_format(number)

    def unlock(self) -> None:
        self._writer.unlock()

    def _need_write_access(self) -> None:
        if self._options.read_only:
            raise ReadOnlyError(f"{self.location} was opened with read_only=True. Open it without, to write.")

    # Maintenance

    def pin(self, tid: int) -> None:
        with storage_errors(f"lock a file in {self.location}"):
            self._note_displacement()
            self._pins.move(tid)

    def _note_displacement(self) -> None:
        """Or a feed, or a backup that follows, would wait in silence for commits that go elsewhere."""
        try:
            try:
                self._follower.check_in_place()
            except OSError:
                # It may have missed a pack, by reading `head` in the middle of a write.
                self._follower.refresh()
                self._follower.check_in_place()
        except OSError as error:
            if error.errno == errno.ESTALE and self.failure is None:
                self.failure = Displaced(
                    f"{self.location} was removed or replaced while it was open. Close it, and open it again."
                )
                logger.warning("%s Until then, writes fail and reads see the old data.", self.failure)
        else:
            self.failure = None

    def safe_horizon(self, wanted: int) -> int:
        with storage_errors(f"lock a file in {self.location}"):
            return self._pins.safe_horizon(wanted, self._follower.tuning.pin_wait)

    def pack(self, horizon: int, progress: Progress) -> None:
        self._need_write_access()
        writer = LogWriter(self._follower, self._fuse, self._options.segment_size)
        with storage_errors(f"pack {self.location}"), closing(writer):
            pack(self._follower, writer, horizon, progress)
            self._pins.sweep()

    def free_reserve(self) -> None:
        disk = self._disk
        with storage_errors(f"pack {self.location}"):
            self._follower.check_in_place()
            try:
                if not folder.free_reserve(disk):
                    folder.set_aside(disk, folder.ROOM_TO_START)
                    folder.free_reserve(disk)
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise
                raise no_room(self._follower, error, None) from error

    def restore_reserve(self) -> None:
        folder.restore_reserve(self._disk)

    def lock_maintenance(self, *, wait: bool = True) -> Callable[[], None]:
        with storage_errors(f"lock a file in {self.location}"), ExitStack() as held:
            lock = self._locks.maintenance
            if wait:
                held.enter_context(lock.holding())
            elif held.enter_context(lock.trying()) is False:
                raise WouldBlock
            return held.pop_all().close

    def lock_job(self, name: str) -> Callable[[], None]:
        with storage_errors(f"lock a file in {self.location}"), ExitStack() as held:
            lock = held.enter_context(closing(self._locks.of_job(name)))
            if held.enter_context(lock.trying()) is False:
                raise WouldBlock
            return held.pop_all().close

    def check(self, progress: Progress, read: Callable[[Logged], None] | None = None) -> list[str]:
        with storage_errors(f"check {self.location}"):
            self._follower.check_in_place()
            with self._locks.pack.holding(shared=True):
                problems = check_log(self._follower, progress, read)
            try:
                folder.read_identity(self._disk)
            except Error as error:
                problems.append(str(error))
        return problems + self.blocks.check(progress)

    def reindex(self, progress: Progress) -> None:
        self._need_write_access()
        follower = self._follower
        with storage_errors(f"reindex {self.location}"), self._locks.pack.holding(shared=True):
            follower.refresh()
            follower.check_in_place()
            finished = segments.finished(follower.index.origin, follower.index.tip.segment)
            for done, number in enumerate(finished):
                progress("Indexing segments", done, len(finished))
                follower.indexes.write(number)
            progress("Indexing objects", 0, 0)
            follower.rebuild()
        self.blocks.reindex()

    def usage(self) -> dict[str, int]:
        disk = self._disk
        with storage_errors(f"measure {self.location}"):
            log = index = 0
            for name in disk.names(segments.FOLDER):
                size = tree_size(disk, f"{segments.FOLDER}/{name}")
                if name.endswith((segments.INDEX, segments.GUIDE)):
                    index += size
                else:
                    log += size
            return {
                "log": log,
                "index": index + tree_size(disk, oid_index.FOLDER),
                "blobs": tree_size(disk, folder.BLOBS) - tree_size(disk, folder.KEY),
                "attributes": tree_size(disk, metadata_files.FOLDER),
            }

    def stored_key(self) -> bytes | None:
        with storage_errors(f"read {self.location}"):
            return folder.read_identity(self._disk).key

    def replace_key(self, old: bytes, new: bytes) -> bool:
        self._need_write_access()
        with storage_errors(f"write to {self.location}"):
            self._follower.check_in_place()
            return folder.replace_key(self._locks, old, new)

    def mark_complete(self) -> None:
        self._need_write_access()
        with storage_errors(f"write to {self.location}"):
            self._follower.check_in_place()
            folder.mark_complete(self._locks)
        self.identity = self.identity._replace(complete=True)

    def close(self) -> None:
        resources, self._resources = self._resources, None
        if resources is None:
            return
        # Nothing that can fail here loses anything: the next open makes up for it.
        with suppress(OSError, Error), resources:
            self._follower.observer = None
            self._writer.unlock()
            self._checkpointer.stop()
            if self._presence is not None and self._fuse.cause is None:
                self._follower.check_in_place()
                self._checkpointer.finish()
                startup.leave(self._locks, self._writer, self._presence)
