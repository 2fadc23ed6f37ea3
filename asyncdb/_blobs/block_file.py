"""The block store of a local database, for any number of threads and processes.

`blobs/blocks` is the source data, and its `flock` guards it and its map. A `put` writes to that file alone.
Now and then a checkpoint brings the map up to date:

1. the block file is synced, so every block is durable before the map lists it;
2. a new stamp goes into its head, and is synced. This is the dirty flag;
3. the ftree is edited in place, and synced;
4. its checksums are saved under the new stamp.

A map whose stamp or checksums do not match is rebuilt by a scan. A read takes no `flock` as long as it
finds its block, since a body that hashes to its name is right wherever it came from. If it does not
find it, and the lock stays taken, it looks through the files as they are.
"""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TypeVar

from asyncdb._blobs.block import BLOCK_SIZE
from asyncdb._blobs.extent import STAMP_SIZE, UNIT, Extent, Head, extent_units
from asyncdb._blobs.space import FTREE, NAME_LEVELS, BadPage, Extents, Space, SpaceMap, fill_map
from asyncdb._errors import CorruptionError, Error, ReadOnlyError, StorageError, corruption
from asyncdb._model import OnWait, Progress, wait_for_ever
from asyncdb._store.batching import batched
from asyncdb._store.disk import Disk, Mode, storage_errors
from asyncdb._store.locks import GiveUp, LockFile, never, soon
from asyncdb._store.node_cache import CacheBudget

FOLDER = "blobs"
BLOCKS = "blobs/blocks"
READ_WAIT = 0.02
"""The seconds that a read waits for the lock before it does without."""
SCAN_WAIT = 0.5
"""The same where the map is being edited, so that doing without means scanning the whole file."""

logger = logging.getLogger("asyncdb")
T = TypeVar("T")

# Long jobs let go of the lock after about this many blocks.
_BATCH = 512


class MappedExtents:
    """The open block file and its map, kept in step. A method that takes a `Space` runs in `locked`."""

    def __init__(self, disk: Disk, *, read_only: bool, on_wait: OnWait, budget: CacheBudget | None) -> None:
        self._budget = budget
        mode: Mode = "read" if read_only else "write"
        self.extents = Extents(disk.open(BLOCKS, mode))
        self._lock = LockFile(disk, BLOCKS, "the lock of the block file", mode, on_wait, keep_open=True)
        self._scanned: dict[bytes, int] = {}
        """Where blocks start, by the last scan that a read made without the lock."""
        self._is_bypassed = False
        """The last read did without the lock, so the next does not wait for it."""
        self._disk = disk
        self._read_only = read_only
        self._location = disk.describe(BLOCKS)
        self._mutex = threading.Lock()
        self._space: Space | None = None
        self._has_written = False
        # Syncs go one at a time, because a failure is reported to only one of the callers on a descriptor.
        self._sync_mutex = threading.Lock()
        self._has_failed_sync = False

    def close(self) -> None:
        """A last checkpoint spares the next process a scan, but nothing is lost without it."""
        try:
            if self._has_written and not self._has_failed_sync:
                self.locked(self.checkpoint, write=True, give_up=soon)
        except (OSError, Error) as error:
            logger.warning("Could not bring the map of %s up to date: %s", self._location, error)
        finally:
            with closing(self.extents.file), closing(self._lock):
                self._forget()

    def check_syncs(self) -> None:
        if self._has_failed_sync:
            raise StorageError(
                f"A sync of {self._location} failed, so recent uploads may not be on disk. "
                "Check the disk, open the database again, and repeat them."
            )

    # Locking and catching up

    @contextmanager
    def lock(self, give_up: GiveUp = never) -> Iterator[None]:
        # The mutex comes second, so that a thread which waits for another process holds up no read.
        with self._lock.holding(shared=self._read_only, give_up=give_up), self._mutex:
            yield

    def state(self) -> tuple[Head, int] | None:
        """Every write changes it. `None` if one may be half done: a commit asks, and must not wait."""
        with self._lock.trying(READ_WAIT) as held:
            return (self.extents.head(), self.extents.end()) if held else None

    def locked(self, work: Callable[[Space], T], *, write: bool = False, give_up: GiveUp = never) -> T:
        """Runs `work` on the current space, and once more if the map turns out to be damaged."""
        with self.lock(give_up):
            return self._run(work, write)

    def _run(self, work: Callable[[Space], T], write: bool) -> T:
        self._scanned, self._is_bypassed = {}, False
        try:
            try:
                return work(self._catch_up(write))
            except BadPage as error:
                logger.warning("Rebuilding %s: %s.", self._disk.describe(FTREE), error)
                return work(self.rebuild(write))
        except CorruptionError:
            raise
        except BadPage as error:
            self._forget()
            raise StorageError(f"{self._location} has a new map, but {error}. Check the disk.") from None
        except BaseException:
            # What is in memory may be ahead of the file.
            self._forget()
            raise

    def _catch_up(self, write: bool) -> Space:
        head, end, space = self.extents.head(), self.extents.end(), self._space
        if space and not (write and space.map.is_in_memory) and space.catch_up(head, end):
            return space
        self._forget()
        if space_map := SpaceMap.load(self._disk, head.stamp, read_only=self._read_only):
            space = self._adopt(space_map, head)
            if space.catch_up(head, end):
                return space
        return self.rebuild(write)

    def _adopt(self, space_map: SpaceMap, head: Head) -> Space:
        space_map.charge_to(self._budget)
        try:
            self._space = Space(self.extents, space_map, head)
        except BaseException:
            space_map.close()
            raise
        return self._space

    def _forget(self) -> None:
        space, self._space = self._space, None
        if space is not None:
            space.map.close()

    def rebuild(self, write: bool) -> Space:
        self._forget()
        try:
            if self._read_only:
                raise ReadOnlyError(f"The map of {self._location} cannot be saved by a read-only database.")
            self.check_syncs()
            head = self._restamp()
            with closing(SpaceMap.create(self._disk)) as space_map:
                fill_map(space_map, self.extents, read_only=False)
                self.sync()
                space_map.save(self._disk, head.stamp)
            self._disk.sync_folder(FOLDER)
            if saved := SpaceMap.load(self._disk, head.stamp, read_only=False):
                space = self._adopt(saved, head)
                space.catch_up(head, self.extents.end())
                return space
            raise StorageError(f"The map of {self._location} does not read back. Check the disk.")
        except (OSError, ReadOnlyError, StorageError):
            # Reads go on where the disk is full, or may not be written.
            if write:
                raise
        self._forget()
        space_map = SpaceMap.create(None)
        fill_map(space_map, self.extents, read_only=True)
        return self._adopt(space_map, self.extents.head())

    # Reading

    def get_without_lock(self, names: Sequence[bytes]) -> list[bytes | None]:
        bodies: list[bytes | None] = []
        following = 0
        for name in names:
            body, start = None, following
            if following:
                # The blocks of a file mostly lie in a row, and trying costs less than asking the map.
                with suppress(ValueError):
                    body = self.extents.read(start, name, BLOCK_SIZE)
            if body is None:
                with suppress(ValueError, BadPage):
                    with self._mutex:
                        start = self._space.find(name) if self._space else 0
                    body = self.extents.read(start, name) if start else None
            bodies.append(body)
            following = start + extent_units(len(body)) if body else 0
        return bodies

    def get(self, names: Sequence[bytes]) -> list[bytes | None]:
        """For blocks that `get_without_lock` did not find. Only one that is lost makes it wait for long."""
        work = partial(self._get, names)
        for seconds, find in ((READ_WAIT, self._find_by_map), (SCAN_WAIT, self._find_by_scan)):
            with self._lock.trying(0 if self._is_bypassed else seconds, shared=self._read_only) as held:
                if held:
                    with self._mutex:
                        return self._run(work, write=False)
            with suppress(ValueError, BadPage):
                bodies: list[bytes | None] = list(map(self.extents.read, find(names), names))
                self._is_bypassed = True
                return bodies
            self._is_bypassed = False
        return self.locked(work)

    def _find_by_map(self, names: Sequence[bytes]) -> list[int]:
        """A guess at where the blocks start, by a map that the lock's holder may be changing."""
        head = self.extents.head()
        space_map = SpaceMap.load(self._disk, head.stamp, read_only=True)
        if space_map is None:
            return [self._scanned.get(name, 0) for name in names]
        with closing(space_map):
            space = Space(self.extents, space_map, head)
            space.catch_up(head, self.extents.end())
            return list(map(space.find, names))

    def _find_by_scan(self, names: Sequence[bytes]) -> list[int]:
        """Stops early once the lock is free, since the map is then the quicker way."""
        starts, tried = {}, time.monotonic()
        for name, extent in self.extents.scan(1, self.extents.end()):
            starts[name] = extent.start
            if time.monotonic() - tried > SCAN_WAIT:
                with self._lock.trying(READ_WAIT, shared=self._read_only) as is_free:
                    if is_free:
                        break
                tried = time.monotonic()
        self._scanned = starts
        return [starts.get(name, 0) for name in names]

    def _get(self, names: Sequence[bytes], space: Space) -> list[bytes | None]:
        bodies = []
        for name in names:
            start = space.find(name)
            try:
                bodies.append(self.extents.read(start, name) if start else None)
            except ValueError as error:
                if self._has_written and name in space.recent:
                    # Another process's failed sync may have dropped it, which only a sync here would tell.
                    self.sync()
                raise corruption(self._location, start * UNIT, str(error)) from None
        if None in bodies:
            self.check_syncs()
        return bodies

    # Writing

    def _begin_writing(self, space: Space) -> None:
        """Pages that a sync failed on can stay readable, and only those who had the file open are told."""
        if not self._has_written:
            for extent in space.recent.values():
                self.extents.write_again(extent)
            self._has_written = True

    def put(self, pending: dict[bytes, bytes], space: Space) -> bool:
        """Writes blocks and drops them from `pending`. True if a checkpoint is due."""
        self._begin_writing(space)
        old_end, placed, done = space.end, [], []
        for name, body in pending.items():
            if start := space.find(name):
                # A new upload must not come to rest on a damaged block, so it mends that.
                if not self.extents.holds(start, name, body):
                    placed.append((start, name, body))
            elif not space.needs_checkpoint and (start := space.allocate(name, extent_units(len(body)))):
                placed.append((start, name, body))
            else:
                break
            done.append(name)
        if offsets := [start for start, _, _ in placed if start < old_end]:
            space.head = space.head.after_writes_to(offsets)
            self.extents.write_head(space.head)
        try:
            self.extents.write(placed)
        except OSError:
            with suppress(OSError):
                self.extents.file.truncate(old_end * UNIT)
            raise
        for name in done:
            del pending[name]
        return bool(pending) or space.needs_checkpoint

    def checkpoint(self, space: Space, freed: Sequence[bytes] = ()) -> None:
        starts = {name: start for name in freed if (start := space.find(name))}
        if not starts and not space.recent:
            return
        self._begin_writing(space)
        space.update_map()
        for name in starts:
            space.map.remove(name)
        for extent in _merged(self.extents, starts):
            space.map.release(extent)
        head = self._restamp()
        if starts or space.map.end < space.end:
            for start in starts.values():
                if start < space.map.end:
                    self.extents.erase(start)
            self.extents.file.truncate(space.map.end * UNIT)
            self.sync()
        space.map.save(self._disk, head.stamp)
        self._adopt(space.map, head)

    def _restamp(self) -> Head:
        # A rebuild trusts what it reads, so the blocks are on disk before the map can be found dirty.
        self.sync()
        head = Head(os.urandom(STAMP_SIZE))
        self.extents.write_head(head)
        self.sync()
        return head

    def sync(self) -> None:
        with self._sync_mutex:
            self.check_syncs()
            try:
                self.extents.file.sync()
            except OSError:
                self._has_failed_sync = True
                self.check_syncs()


def _merged(extents: Extents, starts: dict[bytes, int]) -> list[Extent]:
    """The room that these blocks take. Where a header is damaged that is unknown, until a rebuild."""
    merged: list[Extent] = []
    for name, start in sorted(starts.items(), key=lambda pair: pair[1]):
        if (length := extents.length(start, name)) is not None:
            stop = start + extent_units(length)
            merged.append(Extent(merged.pop().start if merged and merged[-1].stop == start else start, stop))
    return merged


class BlockFile:
    """Implements `Blocks`. Its files are made by the first `put`."""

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
        self._disk = disk
        self._read_only = read_only
        self._location = disk.describe(BLOCKS)
        self._opening = threading.Lock()
        self._mapped: MappedExtents | None = None
        self._synced: tuple[Head, int] | None = None

    def put(self, blocks: Sequence[tuple[bytes, bytes]]) -> None:
        if any(len(name) != 32 or len(body) > BLOCK_SIZE for name, body in blocks):
            raise ValueError(f"A block has a name of 32 bytes and a body of at most {BLOCK_SIZE}.")
        self._check_writable()
        pending = dict(blocks)
        with storage_errors(f"write to {self._location}"):
            while pending and (mapped := self._open(create=True)):
                mapped.extents.file.check_in_place(0)
                if mapped.locked(partial(mapped.put, pending), write=True):
                    # Most of a checkpoint is this sync, and here it holds up nobody.
                    mapped.sync()
                    mapped.locked(mapped.checkpoint, write=True)

    def get(self, names: Sequence[bytes]) -> list[bytes | None]:
        with storage_errors(f"read {self._location}"):
            if (mapped := self._open()) is None:
                return [None] * len(names)
            bodies = mapped.get_without_lock(names)
            if absent := [index for index, body in enumerate(bodies) if body is None]:
                found = mapped.get([names[index] for index in absent])
                for index, body in zip(absent, found, strict=True):
                    bodies[index] = body
            return bodies

    def missing(self, names: Sequence[bytes]) -> list[bytes]:
        with storage_errors(f"read {self._location}"):
            if (mapped := self._open()) is None:
                return list(names)
            return [
                name for batch in batched(names, _BATCH) for name in mapped.locked(partial(_missing, batch))
            ]

    def sync(self) -> None:
        if self._read_only:
            return
        with storage_errors(f"sync {self._location}"):
            if mapped := self._open():
                state = mapped.state()
                if state is None or state != self._synced:
                    mapped.sync()
                    self._synced = state

    def sizes(self) -> Iterator[tuple[bytes, int]]:
        """A block whose header is damaged counts 0."""
        with storage_errors(f"read {self._location}"):
            if mapped := self._open():
                for prefix in _prefixes(mapped.extents):
                    yield from mapped.locked(partial(_sizes, mapped.extents, prefix))

    def free(self, names: Sequence[bytes]) -> None:
        self._check_writable()
        with storage_errors(f"free space in {self._location}"):
            if mapped := self._open():
                for batch in batched(names, _BATCH):
                    mapped.locked(partial(mapped.checkpoint, freed=batch), write=True)

    def check(self, progress: Progress) -> list[str]:
        """Reads every page of the map, and every block that it lists."""
        problems = []
        with storage_errors(f"read {self._location}"):
            if (mapped := self._open()) is None:
                return []
            try:
                with mapped.lock():
                    if space_map := SpaceMap.load(self._disk, mapped.extents.head().stamp, read_only=True):
                        with closing(space_map):
                            space_map.check_pages()
            except BadPage as error:
                problems.append(f"{self._disk.describe(FTREE)}: {error}. `asyncdb reindex` rebuilds it.")
            done, total = 0, mapped.extents.end() * UNIT
        for name, length in self.sizes():
            progress("Checking blocks", min(done, total), total)
            done += extent_units(length) * UNIT
            try:
                self.get([name])
            except CorruptionError as error:
                problems.append(str(error))
        return problems

    def reindex(self) -> None:
        self._check_writable()
        with storage_errors(f"rebuild {self._disk.describe(FTREE)}"):
            if mapped := self._open():
                with mapped.lock():
                    mapped.rebuild(write=True)

    def close(self) -> None:
        if self._mapped is not None:
            try:
                self._mapped.close()
            finally:
                self._mapped = None

    def _check_writable(self) -> None:
        if self._read_only:
            raise ReadOnlyError("The database is read-only. Open it without read_only=True to store blobs.")
        if self._mapped is not None:
            self._mapped.check_syncs()

    def _open(self, *, create: bool = False) -> MappedExtents | None:
        if self._mapped is not None:
            return self._mapped
        with self._opening:
            if self._mapped is None and (create or self._disk.exists(BLOCKS)):
                if not self._read_only:
                    # Whoever made the file may have died before its name was durable.
                    self._disk.make_folder(FOLDER)
                    self._disk.open(BLOCKS, "create").close()
                    self._disk.sync_folder(FOLDER)
                    self._disk.sync_folder("")
                self._mapped = MappedExtents(
                    self._disk, read_only=self._read_only, on_wait=self._on_wait, budget=self._budget
                )
            return self._mapped


def _missing(names: Sequence[bytes], space: Space) -> list[bytes]:
    return [name for name in names if not space.find(name)]


def _prefixes(extents: Extents) -> Iterator[str]:
    """Beginnings of names in hex that share out the blocks into batches."""
    digits = next((n for n in range(NAME_LEVELS) if extents.end() <= 16 * _BATCH * 16**n), NAME_LEVELS)
    return (f"{number:0{digits}x}"[:digits] for number in range(16**digits))


def _sizes(extents: Extents, prefix: str, space: Space) -> list[tuple[bytes, int]]:
    starts = dict(space.map.blocks(prefix))
    starts.update((name, start) for name, (start, _) in space.recent.items() if name.hex().startswith(prefix))
    return [(name, extents.length(start, name) or 0) for name, start in starts.items()]
