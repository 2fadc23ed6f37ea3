"""The block store of a local database, for any number of threads and processes.

`blobs/blocks` is the truth, and its `flock` guards it and its map. A `put` writes to that file alone. Now
and then a checkpoint brings the map up to date:

1. the block file is synced, so every block is durable before the map lists it;
2. a new stamp goes into its head, and is synced. This is the dirty flag;
3. the ftree is edited in place, and synced;
4. its checksums are saved under the new stamp.

A map whose stamp or checksums do not match is rebuilt by a scan. A read takes no `flock` as long as it
finds its block, since a body that hashes to its name is right wherever it came from.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TypeVar

from asyncdb._engine.checked_pages import BadPage
from asyncdb._engine.disk import Disk
from asyncdb._engine.extents import Extent, Extents
from asyncdb._engine.files import storage_errors
from asyncdb._engine.space import Space, fill_map
from asyncdb._engine.space_map import FTREE, NAME_LEVELS, SpaceMap
from asyncdb._errors import CorruptionError, Error, ReadOnlyError, StorageError, corruption
from asyncdb._formats.block import BLOCK_SIZE
from asyncdb._formats.extent import STAMP_SIZE, UNIT, Head, extent_units
from asyncdb._model import Progress

FOLDER = "blobs"
BLOCKS = "blobs/blocks"
# Long jobs let go of the lock after about this many blocks.
_BATCH = 512

logger = logging.getLogger("asyncdb")
T = TypeVar("T")


class BlockFile:
    """Implements `Blocks`. Its files are made by the first `put`."""

    def __init__(self, disk: Disk, *, read_only: bool) -> None:
        self._disk = disk
        self._read_only = read_only
        self._place = disk.describe(BLOCKS)
        self._mutex = threading.Lock()
        self._extents: Extents | None = None
        self._space: Space | None = None
        self._has_written = False
        # Syncs take turns, because a failure is reported to only one of the callers on a descriptor.
        self._sync_mutex = threading.Lock()
        self._synced: tuple[Head, int] | None = None
        self._has_failed_sync = False

    def put(self, blocks: Sequence[tuple[bytes, bytes]]) -> None:
        if any(len(name) != 32 or len(body) > BLOCK_SIZE for name, body in blocks):
            raise ValueError(f"A block has a name of 32 bytes and a body of at most {BLOCK_SIZE}.")
        self._check_writable()
        pending = dict(blocks)
        with storage_errors(f"write to {self._place}"):
            while pending and (extents := self._open(create=True)):
                if self._locked(extents, partial(self._put, extents, pending), write=True):
                    # Most of a checkpoint is this sync, and here it holds up nobody.
                    self._sync(extents)
                    self._locked(extents, partial(self._checkpoint, extents), write=True)

    def get(self, names: Sequence[bytes]) -> list[bytes | None]:
        with storage_errors(f"read {self._place}"):
            if (extents := self._open()) is None:
                return [None] * len(names)
            bodies = self._get_without_lock(extents, names)
            if absent := [index for index, body in enumerate(bodies) if body is None]:
                found = self._locked(extents, partial(self._get, extents, [names[index] for index in absent]))
                for index, body in zip(absent, found, strict=True):
                    bodies[index] = body
            return bodies

    def missing(self, names: Sequence[bytes]) -> list[bytes]:
        with storage_errors(f"read {self._place}"):
            if (extents := self._open()) is None:
                return list(names)
            return [
                name for batch in _batches(names) for name in self._locked(extents, partial(_missing, batch))
            ]

    def sync(self) -> None:
        if self._read_only:
            return
        with storage_errors(f"sync {self._place}"):
            if extents := self._open():
                # Every write changes the head or the size, and under the lock none is half done.
                with self._lock(extents):
                    state = extents.head(), extents.end()
                if state != self._synced:
                    self._sync(extents)
                    self._synced = state

    def sizes(self) -> Iterator[tuple[bytes, int]]:
        """A block whose header is damaged counts 0."""
        with storage_errors(f"read {self._place}"):
            if extents := self._open():
                for prefix in _prefixes(extents):
                    yield from self._locked(extents, partial(_sizes, extents, prefix))

    def free(self, names: Sequence[bytes]) -> None:
        self._check_writable()
        with storage_errors(f"free space in {self._place}"):
            if extents := self._open():
                for batch in _batches(names):
                    self._locked(extents, partial(self._checkpoint, extents, freed=batch), write=True)

    def check(self, progress: Progress) -> list[str]:
        """Reads every page of the map, and every block that it lists."""
        problems = []
        with storage_errors(f"read {self._place}"):
            if (extents := self._open()) is None:
                return []
            try:
                with self._lock(extents):
                    if space_map := SpaceMap.load(self._disk, extents.head().stamp, read_only=True):
                        with closing(space_map):
                            space_map.check_pages()
            except BadPage as error:
                problems.append(f"{self._disk.describe(FTREE)}: {error}. `asyncdb reindex` rebuilds it.")
            done, total = 0, extents.end() * UNIT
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
            if extents := self._open():
                with self._lock(extents):
                    self._rebuild(extents, write=True)

    def close(self) -> None:
        """A last checkpoint spares the next opener a scan, but nothing is lost without it."""
        if (extents := self._extents) is None:
            return
        try:
            if self._has_written and not self._has_failed_sync:
                self._locked(extents, partial(self._checkpoint, extents), write=True)
        except (OSError, Error) as error:
            logger.warning("Could not bring the map of %s up to date: %s", self._place, error)
        finally:
            self._extents = None
            with closing(extents.file):
                self._forget()

    # Opening, locking and catching up

    def _check_writable(self) -> None:
        if self._read_only:
            raise ReadOnlyError("The database is read-only. Open it without read_only=True to store blobs.")
        self._check_syncs()

    def _check_syncs(self) -> None:
        if self._has_failed_sync:
            raise StorageError(
                f"A sync of {self._place} failed, so recent uploads may not be on disk. "
                "Check the disk, open the database again, and repeat them."
            )

    def _open(self, *, create: bool = False) -> Extents | None:
        if self._extents is not None:
            return self._extents
        with self._mutex:
            if self._extents is None and (create or self._disk.exists(BLOCKS)):
                if self._read_only:
                    self._extents = Extents(self._disk.open(BLOCKS, "read"))
                    return self._extents
                # Whoever made the file may have died before its name was durable.
                self._disk.make_folder(FOLDER)
                self._disk.open(BLOCKS, "create").close()
                self._disk.sync_folder(FOLDER)
                self._disk.sync_folder("")
                self._extents = Extents(self._disk.open(BLOCKS, "write"))
            return self._extents

    @contextmanager
    def _lock(self, extents: Extents) -> Iterator[None]:
        with self._mutex:
            extents.file.lock(shared=self._read_only)
            try:
                yield
            finally:
                extents.file.unlock()

    def _locked(self, extents: Extents, work: Callable[[Space], T], *, write: bool = False) -> T:
        """Runs `work` on the current space, and once more if the map turns out to be damaged."""
        with self._lock(extents):
            try:
                try:
                    return work(self._catch_up(extents, write))
                except BadPage as error:
                    logger.warning("Rebuilding %s: %s.", self._disk.describe(FTREE), error)
                    return work(self._rebuild(extents, write))
            except CorruptionError:
                raise
            except BadPage as error:
                self._forget()
                raise StorageError(f"{self._place} has a new map, but {error}. Check the disk.") from None
            except BaseException:
                # What is in memory may be ahead of the file.
                self._forget()
                raise

    def _catch_up(self, extents: Extents, write: bool) -> Space:
        head, end, space = extents.head(), extents.end(), self._space
        if space and not (write and space.map.is_in_memory) and space.catch_up(head, end):
            return space
        self._forget()
        if space_map := SpaceMap.load(self._disk, head.stamp, read_only=self._read_only):
            space = self._adopt(extents, space_map, head)
            if space.catch_up(head, end):
                return space
        return self._rebuild(extents, write)

    def _adopt(self, extents: Extents, space_map: SpaceMap, head: Head) -> Space:
        try:
            self._space = Space(extents, space_map, head)
        except BaseException:
            space_map.close()
            raise
        return self._space

    def _forget(self) -> None:
        space, self._space = self._space, None
        if space is not None:
            space.map.close()

    def _rebuild(self, extents: Extents, write: bool) -> Space:
        self._forget()
        try:
            self._check_writable()
            head = self._restamp(extents)
            with closing(SpaceMap.create(self._disk)) as space_map:
                fill_map(space_map, extents, read_only=False)
                self._sync(extents)
                space_map.save(self._disk, head.stamp)
            self._disk.sync_folder(FOLDER)
            if saved := SpaceMap.load(self._disk, head.stamp, read_only=False):
                space = self._adopt(extents, saved, head)
                space.catch_up(head, extents.end())
                return space
            raise StorageError(f"The map of {self._place} does not read back. Check the disk.")
        except (OSError, ReadOnlyError, StorageError):
            # Reads go on where the disk is full, or may not be written.
            if write:
                raise
        self._forget()
        space_map = SpaceMap.create(None)
        fill_map(space_map, extents, read_only=True)
        return self._adopt(extents, space_map, extents.head())

    # Reading

    def _get_without_lock(self, extents: Extents, names: Sequence[bytes]) -> list[bytes | None]:
        bodies: list[bytes | None] = []
        following = 0
        for name in names:
            body, start = None, following
            if following:
                # The blocks of a file mostly lie in a row, and trying costs less than asking the map.
                with suppress(ValueError):
                    body = extents.read(start, name, BLOCK_SIZE)
            if body is None:
                with suppress(ValueError, BadPage):
                    with self._mutex:
                        start = self._space.find(name) if self._space else 0
                    body = extents.read(start, name) if start else None
            bodies.append(body)
            following = start + extent_units(len(body)) if body else 0
        return bodies

    def _get(self, extents: Extents, names: Sequence[bytes], space: Space) -> list[bytes | None]:
        bodies = []
        for name in names:
            start = space.find(name)
            try:
                bodies.append(extents.read(start, name) if start else None)
            except ValueError as error:
                if self._has_written and name in space.recent:
                    # Another process's failed sync may have dropped it, which only a sync here would tell.
                    self._sync(extents)
                raise corruption(self._place, start * UNIT, str(error)) from None
        if None in bodies:
            self._check_syncs()
        return bodies

    # Writing

    def _begin_writing(self, extents: Extents, space: Space) -> None:
        """Pages that a sync failed on can stay readable, and only those who had the file open are told."""
        if not self._has_written:
            for extent in space.recent.values():
                extents.write_again(extent)
            self._has_written = True

    def _put(self, extents: Extents, pending: dict[bytes, bytes], space: Space) -> bool:
        """Writes blocks and drops them from `pending`. True if a checkpoint is due."""
        self._begin_writing(extents, space)
        old_end, placed, done = space.end, [], []
        for name, body in pending.items():
            if start := space.find(name):
                # A new upload must not come to rest on a damaged block, so it mends that.
                if not extents.holds(start, name, body):
                    placed.append((start, name, body))
            elif not space.needs_checkpoint and (start := space.allocate(name, extent_units(len(body)))):
                placed.append((start, name, body))
            else:
                break
            done.append(name)
        if places := [start for start, _, _ in placed if start < old_end]:
            space.head = space.head.after_writes_to(places)
            extents.write_head(space.head)
        try:
            extents.write(placed)
        except OSError:
            with suppress(OSError):
                extents.file.truncate(old_end * UNIT)
            raise
        for name in done:
            del pending[name]
        return bool(pending) or space.needs_checkpoint

    def _checkpoint(self, extents: Extents, space: Space, freed: Sequence[bytes] = ()) -> None:
        starts = {name: start for name in freed if (start := space.find(name))}
        if not starts and not space.recent:
            return
        self._begin_writing(extents, space)
        space.update_map()
        for name in starts:
            space.map.remove(name)
        for extent in _merged(extents, starts):
            space.map.release(extent)
        head = self._restamp(extents)
        if starts or space.map.end < space.end:
            for start in starts.values():
                if start < space.map.end:
                    extents.erase(start)
            extents.file.truncate(space.map.end * UNIT)
            self._sync(extents)
        space.map.save(self._disk, head.stamp)
        self._adopt(extents, space.map, head)

    def _restamp(self, extents: Extents) -> Head:
        # A rebuild trusts what it reads, so the blocks are on disk before the map can be found dirty.
        self._sync(extents)
        head = Head(os.urandom(STAMP_SIZE))
        extents.write_head(head)
        self._sync(extents)
        return head

    def _sync(self, extents: Extents) -> None:
        with self._sync_mutex:
            self._check_syncs()
            try:
                extents.file.sync()
            except OSError:
                self._has_failed_sync = True
                self._check_syncs()


def _batches(names: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    return (names[first : first + _BATCH] for first in range(0, len(names), _BATCH))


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


def _merged(extents: Extents, starts: dict[bytes, int]) -> list[Extent]:
    """The room that these blocks take. Where a header is damaged that is unknown, until a rebuild."""
    merged: list[Extent] = []
    for name, start in sorted(starts.items(), key=lambda pair: pair[1]):
        if (length := extents.length(start, name)) is not None:
            stop = start + extent_units(length)
            merged.append(Extent(merged.pop().start if merged and merged[-1].stop == start else start, stop))
    return merged
