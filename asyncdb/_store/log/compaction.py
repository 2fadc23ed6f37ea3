"""Packs the log: merges the finished segments into one that holds only what can still be read.

Until the switch, nothing depends on what a pack has written, and after it nothing depends on what it has
merged. So whichever side of the switch a crash leaves is simply removed.
"""

from array import array
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import chain, compress, count

from asyncdb import _record as record
from asyncdb._errors import BusyError, Error, StorageError, corruption
from asyncdb._model import Logged, Progress
from asyncdb._native import NATIVE, kernel
from asyncdb._store.batching import batched
from asyncdb._store.disk import NO_ROOM, TEMPORARY_SUFFIX, File, tree_size
from asyncdb._store.head import Head
from asyncdb._store.larch.forest import ForestDamaged
from asyncdb._store.locks import soon
from asyncdb._store.log import fs2, segments
from asyncdb._store.log.log_follower import Follower
from asyncdb._store.log.log_writer import LogWriter, encode_at, write_pieces
from asyncdb._store.log.oid_index import OidIndex
from asyncdb._store.log.segments import Segment, durable_transactions
from asyncdb._store.log.tuning import MIB
from asyncdb._store.overlap import Overlapped
from asyncdb._store.reachability import BATCH, RESERVED, OidTable, references, roots_of

ATTEMPTS = 3
"""If commits keep linking garbage back in, the last attempt keeps it all, and so cannot be outrun."""
WRITE_EVERY = 4 * MIB
SYNC_EVERY = 32 * MIB
"""One large sync would hold up the commits' own."""
ROOM_PER_RECORD = 160
"""Its header, and its entries in the index files, in a sort's spill file and in the oid index."""


# A record's offset in the log is a multiple of four, which leaves two bits.
_REFERS, _MARKED = 1, 2
_FLAGS = _REFERS | _MARKED
_FIRST_READ = 1024


def record_slots(encoded: bytes, headers: list[bytes], start: int) -> list[int]:
    """Each record's offset and whether it refers to others, in a transaction at `start`. A deletion has 0.

    The data is not checked yet. If it is damaged and reached, copying it ends the pack.
    """
    if NATIVE and (slots := kernel.record_slots(encoded, headers, start)):
        return slots
    starts_with, zero = encoded.startswith, bytes(4)
    shortest, to_count = record.HEADER.size, fs2.DATA.size + record.OID_COUNT_AT
    return [
        length and start + offset + (length < shortest or not starts_with(zero, offset + to_count))
        for _, _, offset, length, _ in map(fs2.DATA.unpack, headers)
    ]


class _AtHorizon:
    """Each object's record at the horizon, and whether it can be reached.

    A record is known by its offset, counted through all the segments, which takes 10 bytes an object.
    Marking reads only the records that refer to others.
    """

    def __init__(self, log: segments.Segments) -> None:
        self.marked = 0
        self._log = log
        self._slots = OidTable("Q")
        self._starts: list[int] = []
        self._numbers: list[int] = []

    def add(self, number: int, start: int, transaction: fs2.Transaction) -> None:
        """Notes the next transaction, which is in the segment that begins at the offset `start`."""
        if self._numbers[-1:] != [number]:
            self._numbers.append(number)
            self._starts.append(start)
        slots = record_slots(transaction.encoded, transaction.headers, start + transaction.position)
        self._slots.put(transaction.oids, slots)

    def mark(self, roots: Iterable[int], report: Callable[[int], None] | None) -> None:
        """Marks all that `roots` reach. An oid with no record is skipped."""
        unread = array("Q")
        self._mark_each(roots, unread)
        while unread:
            batch = sorted(unread[-BATCH:])
            del unread[-BATCH:]
            found = (references(*self._read(slot & ~_FLAGS)) for slot in batch)
            self._mark_each(chain.from_iterable(found), unread)
            if report:
                report(self.marked)

    def select(self, start: int, transaction: fs2.Transaction, *, keep_all: bool) -> list[bool]:
        """Which of the transaction's records stay."""
        ignored = _FLAGS if keep_all else _REFERS
        start += _FLAGS
        return [
            slot | ignored == start + position
            for slot, position in zip(self._slots.get(transaction.oids), transaction.positions, strict=True)
        ]

    def _mark_each(self, oids: Iterable[int], unread: "array[int]") -> None:
        for batch in batched(oids, BATCH):
            pairs = zip(batch, self._slots.get(batch), strict=True)
            new = {oid: slot | _MARKED for oid, slot in pairs if slot and not slot & _MARKED}
            self._slots.put(list(new), list(new.values()))
            self.marked += len(new)
            unread.extend([slot for slot in new.values() if slot & _REFERS])

    def _read(self, offset: int) -> tuple[int, bytes]:
        at = bisect_right(self._starts, offset) - 1
        segment, position = self._log.get(self._numbers[at]), offset - self._starts[at]
        encoded = segment.file.read(position, _FIRST_READ)
        oid, _, _, length, _ = fs2.DATA.unpack_from(encoded)
        size = fs2.DATA.size + length
        try:
            whole = encoded[:size] if size <= len(encoded) else segment.file.read(position, size)
            return oid, fs2.decode_data(whole, oid, length)
        except ValueError as error:
            raise corruption(segment.path, position, str(error)) from None


def pack(follower: Follower, writer: LogWriter, horizon: int, progress: Progress) -> None:
    """`writer` is the pack's own."""
    with follower.locks.pack.holding():
        writer.lock()
        try:
            follower.check_in_place()
            segments.remove_leftovers(follower.disk, writer.head.origin, alone=False)
            # Even an empty segment is finished, so that the merged one gets a name that was never used.
            writer.start_segment()
            merging = segments.finished(writer.head.origin, writer.head.segment)
            last_tid = follower.last_tid
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            raise no_room(follower, error, None) from error
        finally:
            writer.unlock()
        _Pack(follower, writer, merging, last_tid, min(horizon, last_tid), progress).run()


def no_room(follower: Follower, error: OSError, kept: int | None) -> StorageError:
    """`kept` is the bytes of records and indexes that the pack would write, if that is known yet."""
    disk = follower.disk
    # The merged segment, its index files and the oid index, which is at most as large as all of the log's.
    needed = 2 * tree_size(disk, segments.FOLDER) if kept is None else kept
    amount = f"{'at most' if kept is None else 'about'} {needed // MIB + 2:,} MiB"
    return StorageError(
        f"Could not pack {disk.describe('')}: {error.strerror}. A pack writes what it keeps before it "
        f"removes the rest, and this one needs {amount} of free space. Free that much and try again."
    )


def _write(file: File, position: int, pieces: list[bytes], *, sync: bool) -> None:
    write_pieces(file, position, pieces)
    if sync:
        file.sync()


class _Pack:
    def __init__(
        self,
        follower: Follower,
        writer: LogWriter,
        merging: list[int],
        last_tid: int,
        horizon: int,
        progress: Progress,
    ) -> None:
        self._follower = follower
        self._disk = follower.disk
        self._writer = writer
        self._merging = merging
        self._number = segments.merged(merging[-1])
        self._last_tid = last_tid
        self._horizon = horizon
        self._progress = progress
        self._at_horizon = _AtHorizon(follower.segments)
        self._written_later = OidTable("B")
        self._traced = horizon
        self._last_rewritten = 0
        self._is_marked = False
        self._switching = False

    def run(self) -> None:
        try:
            for segment, start, transaction in self._transactions("Reading the log"):
                if transaction.tid > self._horizon:
                    break
                self._at_horizon.add(segment.number, start, transaction)
            self._at_horizon.mark(RESERVED, self._report_marked)
            self._trace()
            self._is_marked = True
            for attempt in count(1):
                keep_all = attempt == ATTEMPTS
                self._merge(keep_all)
                if self._switch(keep_all):
                    break
                self._discard()
        except BaseException as error:
            if not self._switching:
                with suppress(OSError, Error):
                    self._discard()
                if isinstance(error, OSError) and error.errno in NO_ROOM:
                    raise no_room(self._follower, error, self._room_needed()) from error
            raise
        self._follower.refresh()
        self._follower.checkpoints.keep_cached(self._follower.index.checkpoint)
        self._remove_all_but(self._number)

    def _room_needed(self) -> int | None:
        if not self._is_marked:
            return None
        size = 0
        for transaction in self._survivors(keep_all=False):
            size += len(transaction.user) + len(transaction.description) + len(transaction.extension)
            size += ROOM_PER_RECORD + sum([ROOM_PER_RECORD + len(data) for _, data in transaction.records])
        return size

    def _transactions(self, step: str) -> Iterator[tuple[Segment, int, fs2.Transaction]]:
        """All that is being merged, each with its segment and the offset at which that begins."""
        log, indexes = self._follower.segments, self._follower.indexes
        sizes = [indexes.known_size(number) or log.get(number).file.size() for number in self._merging]
        total, start, report_at = sum(sizes), 0, 0
        for number, size in zip(self._merging, sizes, strict=True):
            segment = log.get(number)
            for transaction in durable_transactions(segment, fs2.HEADER_SIZE, size):
                if (done := start + transaction.position) >= report_at:
                    self._progress(step, done, total)
                    report_at = done + MIB
                yield segment, start, transaction
            start += size
        self._progress(step, total, total)

    def _report_marked(self, marked: int) -> None:
        self._progress("Finding what is reachable", marked, 0)

    def _trace(self, *, locked: bool = False) -> bool:
        """Marks what the commits since the last call keep alive. True if that is more than before."""
        follower = self._follower
        follower.refresh()
        up_to, marked = follower.last_tid, self._at_horizon.marked
        while page := follower.read(
            lambda index: follower.lookups.transactions(index, self._traced, up_to, 1000)
        ):
            for transaction in page:
                if transaction.tid <= self._last_tid:
                    oids = [oid for oid, _ in transaction.records]
                    self._written_later.put(oids, [1] * len(oids))
            # A caller's callback may be slow, or may itself commit.
            self._at_horizon.mark(roots_of(page), None if locked else self._report_marked)
            self._traced = page[-1].tid
        return self._at_horizon.marked > marked

    def _merge(self, keep_all: bool) -> None:
        with closing(self._copy(keep_all)) as outlines:
            self._follower.indexes.write(self._number, outlines)
        self._disk.sync_folder(segments.FOLDER)

    def _copy(self, keep_all: bool) -> Generator[fs2.Outline, None, None]:
        """Writes the merged segment, and yields the outlines of its transactions on the way."""
        disk, path = self._disk, segments.path_of(self._number)
        alignment = max(self._follower.segments.get(number).header.alignment for number in self._merging)
        header = fs2.Header(alignment, "")
        boundary = header.boundary
        # Only an object that is written after the horizon can have two records.
        latest: dict[int, int] = {}
        waiting, end = [fs2.encode_header(header)], fs2.HEADER_SIZE
        written = synced = 0
        with closing(disk.open(path + TEMPORARY_SUFFIX, "new")) as file:
            with Overlapped() as writing:
                for transaction in self._survivors(keep_all):
                    marker = fs2.PACKED if transaction.packed else fs2.COMMITTED
                    pieces, outline = encode_at(transaction, marker, end, synced, latest, boundary)
                    _, _, end, oids, positions, _ = outline
                    latest.update(compress(zip(oids, positions, strict=True), self._written_later.get(oids)))
                    waiting += pieces
                    if end - written >= WRITE_EVERY:
                        # What comes next is written only after this sync, so it may already count on it.
                        synced = end if end - synced >= SYNC_EVERY else synced
                        writing.start(partial(_write, file, written, waiting, sync=synced == end))
                        waiting, written = [], end
                    yield outline
            _write(file, written, waiting, sync=True)
        disk.rename(path + TEMPORARY_SUFFIX, path)

    def _survivors(self, keep_all: bool) -> Iterator[Logged]:
        for segment, start, transaction in self._transactions("Copying"):
            tid = transaction.tid
            try:
                if tid > self._horizon:
                    yield transaction.logged()
                    continue
                self._last_rewritten = tid
                wanted = self._at_horizon.select(start, transaction, keep_all=keep_all)
                # The last one stays even if it is empty, so that tids never go back.
                if any(wanted) or tid == self._last_tid:
                    records = transaction.records(wanted)
                    yield Logged(tid, transaction.user, transaction.description, b"", records, packed=True)
            except ValueError as error:
                raise corruption(segment.path, transaction.position, str(error)) from None

    def _switch(self, keep_all: bool) -> bool:
        """False if a commit has linked back in something that the merged segment lacks."""
        if not keep_all and self._trace():
            return False
        # Without it, the processes rebuild the index after the switch.
        with suppress(ForestDamaged):
            self._stage_index()
        if not keep_all and self._trace():
            return False
        self._writer.lock()
        try:
            if not keep_all and self._trace(locked=True):
                return False
            self._switching = True
            self._writer.switch(self._number, self._last_rewritten)
        finally:
            self._writer.unlock()
        return True

    def _stage_index(self) -> None:
        """Makes the checkpoint that every process loads after the switch."""
        follower = self._follower
        self._progress("Indexing", 0, 0)
        tip = follower.index.tip
        with self._follower.locks.oid_index.holding():
            staged = follower.checkpoints.stage(Head(self._number, tip.segment, tip.end, 0))
        # Each process would have to read all that was committed meanwhile, and hold up its commits for it.
        follower.refresh()
        index = OidIndex(staged)
        index.replay(follower.segments, *follower.index.tip.position)
        with self._follower.locks.oid_index.holding():
            follower.checkpoints.extend(staged, index.tip, index.changes(), insist=True)

    def _discard(self) -> None:
        self._follower.forget(lambda number: number == self._number)
        self._remove_all_but(self._merging[0])

    def _remove_all_but(self, origin: int) -> None:
        segments.remove_leftovers(self._disk, origin, alone=False)
        self._disk.sync_folder(segments.FOLDER)
        # The next checkpoint drops those trees too.
        with suppress(BusyError), self._follower.locks.oid_index.holding(give_up=soon):
            self._follower.checkpoints.prune()
