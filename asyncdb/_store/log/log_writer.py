"""All that changes the log, under the writer lock: appending, starting a segment, and recovering.

The holder may die at any step. An append leaves bytes past `head`, where the next holder looks. Every other
change is announced in `head` first, as `unsettled`. Either makes the next holder recover.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from asyncdb._errors import LimitError, StorageError
from asyncdb._model import Logged, Summary
from asyncdb._native import NATIVE, kernel
from asyncdb._store.disk import Disk, File, storage_error
from asyncdb._store.head import Head
from asyncdb._store.locks import WriterLock
from asyncdb._store.log import fs2, recovery, segments
from asyncdb._store.log.fs2 import Outline
from asyncdb._store.log.log_follower import Follower
from asyncdb._store.log.oid_index import Run, run_of
from asyncdb._store.log.tuning import KIB

SMALL = 256 * 1024
"""Up to this size, writing a batch twice is cheaper than one write for each marker."""
# Few enough that joining them does not hold the GIL for long.
PIECES_PER_WRITE = 12_000


Batch = tuple[list[bytes], list[Summary], Run]
"""The bytes to write, in pieces, then what the observer and the oid index are told of them."""


def encode_at(
    transaction: Logged, marker: bytes, position: int, synced: int, previous: Mapping[int, int], boundary: int
) -> tuple[list[bytes], Outline]:
    """Encodes a transaction at `position`, or behind padding if it would cross a boundary there."""
    try:
        encoded = fs2.encode_transaction(transaction, marker, position, synced, previous)
    except ValueError as error:
        raise LimitError(f"Nothing was stored, because {error}. Commit less at a time.") from None
    size, room = encoded[1][2] - position, boundary - position % boundary
    if size <= room:
        return encoded
    if size > boundary:
        raise LimitError(
            f"A transaction of {size:,} bytes is larger than the {boundary:,} that the log can "
            "hold. Nothing was stored. Commit less at a time."
        )
    pieces, outline = fs2.encode_transaction(transaction, marker, position + room, synced, previous)
    return [fs2.encode_padding(room), *pieces], outline


def lay_out(
    transactions: list[Logged],
    previous: dict[int, int],
    segment: int,
    start: int,
    last_tid: int,
    boundary: int,
) -> Batch:
    """Encodes them as pending, from `start` on. `previous` is as of there, and this may change it."""
    if NATIVE and (
        batch := kernel.lay_out(transactions, previous, segment, start, last_tid, boundary, Summary)
    ):
        return batch
    end = start
    all_pieces: list[bytes] = []
    outlines, summaries = [], []
    for transaction in transactions:
        tid, user, description, extension, _, packed = transaction
        if tid <= last_tid:
            raise ValueError(f"tids must rise, but {tid} follows {last_tid}")
        pieces, outline = encode_at(transaction, fs2.PENDING, end, start, previous, boundary)
        last_tid, _, end, oids, positions, _ = outline
        if transaction is not transactions[-1]:
            previous.update(zip(oids, positions, strict=True))
        all_pieces += pieces
        outlines.append(outline)
        summaries.append(Summary(tid, user, description, extension, oids, packed))
    return all_pieces, summaries, run_of(segment, outlines)


def write_batch(file: File, start: int, batch: Batch) -> None:
    """Writes the transactions as pending, and then flips their markers."""
    pieces, summaries, (_, starts, end, _, _) = batch
    markers = [fs2.PACKED if summary.packed else fs2.COMMITTED for summary in summaries]
    if end - start <= SMALL and len(starts) > 1:
        data = bytearray().join(pieces)
        file.write(start, data)
        with memoryview(data) as view:
            for position, marker in zip(starts, markers, strict=True):
                view[position - start : position - start + fs2.WORD] = marker
        file.write(start, data)
    else:
        write_pieces(file, start, pieces)
        for position, marker in zip(starts, markers, strict=True):
            file.write(position, marker)


def write_pieces(file: File, position: int, pieces: list[bytes]) -> None:
    for first in range(0, len(pieces), PIECES_PER_WRITE):
        data = b"".join(pieces[first : first + PIECES_PER_WRITE])
        file.write(position, data)
        position += len(data)


SMALLEST_PREALLOCATION = 32 * KIB


class Fuse:
    """Stops a process's writes for good, once it cannot tell what is on disk."""

    def __init__(self, path: str) -> None:
        self._path = path
        self.cause: str | None = None

    def blow(self, what: str, error: OSError) -> StorageError:
        self.cause = f"{what} ({error.strerror or error})"
        return StorageError(
            f"Could not {self.cause}, so the outcome is unknown: what was being written to {self._path} may "
            "or may not have been stored. Check the disk, then close the database and open it again."
        )

    def check(self) -> None:
        if self.cause:
            raise StorageError(
                f"Writes to {self._path} are refused, because an earlier one could not {self.cause}. Check "
                "the disk, then close the database and open it again."
            )

    def sync(self, sync: Callable[[], None]) -> None:
        """After a failed sync the kernel may have dropped the pages, and a second sync would lie."""
        try:
            sync()
        except OSError as error:
            raise self.blow("sync the log", error) from error


class LogWriter:
    """For one thread at a time. Two of them, even in one process, exclude each other."""

    def __init__(self, follower: Follower, fuse: Fuse, segment_size: int) -> None:
        self._follower = follower
        self._segments = follower.segments
        self._disk = follower.disk
        self._fuse = fuse
        self._segment_size = segment_size
        self._lock = WriterLock(follower.locks, follower.head_file)
        self._head: Head | None = None
        """Set while the lock is held."""
        self._allocated = 0, 0
        """A guess at the newest segment's size. If it is wrong, a sync takes a little longer."""

    @property
    def head(self) -> Head:
        if self._head is None:
            raise RuntimeError("the writer lock is not held")
        return self._head

    @property
    def is_locked(self) -> bool:
        return self._head is not None

    def lock(self) -> None:
        if self._fuse.cause or self._head is not None:
            return self._fuse.check()
        try:
            self._lock.acquire()
            self._fuse.check()
            head = self._follower.catch_up()
            if head is None or self._follower.is_ahead_of(head):
                head = self._recover(None)
            elif head.unsettled:
                head = self._recover(head)
            else:
                head = self._look_past(head)
        except BaseException:
            self._lock.release()
            raise
        self._head = head
        self._follower.writing = True

    def unlock(self) -> None:
        if self._head is not None:
            self._head = None
            self._follower.writing = False
            self._lock.release()

    def close(self) -> None:
        self._lock.close()

    def append(self, transactions: Sequence[Logged]) -> bool:
        """True if it has finished a segment on the way."""
        self._fuse.check()
        head, follower = self.head, self._follower
        if is_full := head.end >= self._segment_size and head.end > fs2.HEADER_SIZE:
            self.start_segment()
            head = self.head
        number, start = head.segment, head.end
        segment = self._segments.get(number)
        file = segment.file
        file.check_in_place(start)
        oids = [oid for transaction in transactions for oid, _ in transaction.records]
        previous = follower.read(lambda index: index.previous_positions(oids))
        last_tid = follower.index.tip.tid
        batch = lay_out(list(transactions), previous, number, start, last_tid, segment.header.boundary)
        _, summaries, run = batch
        _, starts, end, _, _ = run
        try:
            write_batch(file, start, batch)
            if (number, end) > self._allocated:
                self._preallocate(file, number, start, end)
        except (OSError, MemoryError) as error:
            self._take_back(file, head)
            if isinstance(error, OSError):
                raise storage_error(f"write to {segment.path}, so nothing was stored", error) from error
            raise
        try:
            file.sync()
        except OSError as error:
            # A read-only process cannot write these pages anew, so it must not take them for a commit.
            with suppress(OSError):
                file.write(starts[0], fs2.PENDING)
            raise self._fuse.blow("sync the log", error) from error
        head = Head(head.origin, number, end, head.horizon)
        try:
            follower.publish_batch(head, run, summaries)
        except OSError as error:
            raise self._fuse.blow("announce a commit", error) from error
        self._head = head
        return is_full

    def start_segment(self) -> None:
        """Finishes the newest segment. Its index is written later, without the lock."""
        head = self.head
        file = self._segments.get(head.segment).file
        file.check_in_place(head.end)
        self._publish(head._replace(unsettled=True))
        file.truncate(head.end)
        self._fuse.sync(file.sync)
        number = segments.successor(head.segment)
        self._segments.prepare(
            number, fs2.Header(self._follower.tuning.alignment, segments.name_of(head.segment))
        )
        self._fuse.sync(lambda: self._disk.sync_folder(segments.FOLDER))
        self._publish(head._replace(segment=number, end=fs2.HEADER_SIZE))

    def switch(self, origin: int, horizon: int) -> None:
        """Makes the merged segment `origin` the start of the log. The index follows after unlocking."""
        self._follower.check_in_place()
        head = self.head._replace(horizon=max(horizon, self.head.horizon))
        self._publish(head._replace(unsettled=True))
        _name_origin(self._segments, self._fuse, origin)
        self._follower.head_file.write(head._replace(origin=origin))

    def announce_format(self, number: int) -> None:
        self._follower.head_file.note_format(number)
        self._publish(self.head)

    def trim(self) -> None:
        """Cuts off the zeros ahead of the log's end."""
        file = self._segments.get(self.head.segment).file
        if file.size() > self.head.end:
            file.truncate(self.head.end)

    def _publish(self, head: Head) -> None:
        self._follower.publish(head)
        self._head = head

    def _look_past(self, head: Head) -> Head:
        """The true end of the log, which is `head` unless something lies beyond it."""
        beyond = self._segments.get(head.segment).file.read(head.end, fs2.SUPER_WORD)
        if not beyond:
            self._allocated = 0, 0
            # Going by a stale head here would put a new segment in the place of one that holds commits.
            return self._recover(None) if is_stale(self._disk, head) else head
        return self._recover(head) if any(beyond) else head

    def _recover(self, published: Head | None) -> Head:
        follower = self._follower
        follower.check_in_place()
        follower.read_format()
        known = follower.index.tip.position
        tail = recovery.survey(self._segments, known, known)
        if published:
            follower.publish(published._replace(unsettled=True))
        settle(self._segments, self._fuse, tail, published.origin if published else 0)
        # No pack can have rewritten a commit after the segments that it merged.
        horizon = published.horizon if published else last_merged_tid(follower, tail.origin)
        head = tail.head(horizon)
        follower.publish(head)
        return head

    def _take_back(self, file: File, head: Head) -> None:
        with suppress(OSError):
            self._follower.publish(head._replace(unsettled=True))
        try:
            file.truncate(head.end)
            file.sync()
        except OSError as error:
            raise self._fuse.blow("take back a failed write", error) from error
        with suppress(OSError):
            self._follower.publish(head)

    def _preallocate(self, file: File, number: int, start: int, end: int) -> None:
        """Writes zeros ahead, since a sync that does not grow the file is about a third cheaper."""
        step = min(max(SMALLEST_PREALLOCATION, end // 2), self._follower.tuning.preallocation)
        wanted = min(end + step, self._segment_size)
        # Large batches would gain less than writing everything twice costs.
        if wanted > end and end - start <= step // 8:
            # The batch fits even if the zeros do not.
            with suppress(OSError):
                size = file.size()
                if size <= end:
                    size = wanted
                    self._allocated = number, size
                    file.write(end, bytes(size - end))
                self._allocated = number, size


def settle(log: segments.Segments, fuse: Fuse, tail: recovery.Tail, durable_origin: int) -> None:
    """Makes durable all that a dead writer may have left half done.

    That takes in a pack's switch, unless the log starts at `durable_origin`.
    """
    recovery.mend(log.disk, tail)
    fuse.sync(tail.segment.file.sync)
    fuse.sync(lambda: log.disk.sync_folder(segments.FOLDER))
    if tail.origin not in (durable_origin, segments.FIRST):
        _name_origin(log, fuse, tail.origin)


def is_stale(disk: Disk, head: Head) -> bool:
    """Whether the segments have moved on without `head`, as when an old copy of it has been put back."""
    return not head.unsettled and (
        disk.exists(segments.path_of(segments.successor(head.segment)))
        or not disk.exists(segments.path_of(head.origin))
    )


def last_merged_tid(follower: Follower, origin: int) -> int:
    return 0 if origin == segments.FIRST else follower.indexes.guide(origin).last_tid


def _name_origin(log: segments.Segments, fuse: Fuse, origin: int) -> None:
    segment = log.get(segments.successor(origin))
    segment.file.write(fs2.HEADER.size, segments.name_of(origin).encode())
    fuse.sync(segment.file.sync)
