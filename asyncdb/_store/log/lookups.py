"""Finds revisions by oid and transactions by tid.

Nothing read from the log is trusted until a checksum has covered it. The oid index vouches for a record's
tid and length. A step back from one record to the one before takes the seals of both transactions.
"""

import threading
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter

from asyncdb._errors import corruption
from asyncdb._model import Logged, Revision, Summary, WouldBlock
from asyncdb._store.log import fs2
from asyncdb._store.log.entries import Entry
from asyncdb._store.log.guide import Mark
from asyncdb._store.log.oid_index import KEY, VALUE, OidIndex, Tip
from asyncdb._store.log.segment_indexes import SegmentIndexes
from asyncdb._store.log.segments import (
    STEP,
    BadRecord,
    LogReader,
    Segment,
    Segments,
    chain,
    durable_transactions,
)
from asyncdb._store.log.tuning import KIB, MIB

PAGE_BYTES = 4 * MIB
"""A page of transactions ends once it has this many bytes of log."""
LARGEST_NOWAIT = 256 * KIB
SEALS = 4096
BOOKMARKS = 32
MILESTONE_GAP = 16
MILESTONES = 8192
READ_TOGETHER = 64 * KIB
"""Records that lie within this many bytes are fetched by one read, unless that would mostly fetch others."""
SKIPPED_AT_MOST = 4 * KIB
_AFTER_ALL = 1 << 64
_tid_of = itemgetter(1)


class Lookups:
    def __init__(self, segments: Segments, indexes: SegmentIndexes) -> None:
        self._segments = segments
        self._indexes = indexes
        self._lock = threading.Lock()
        # The tid and end of transactions whose seals hold, by segment and position.
        self._sealed: dict[tuple[int, int], tuple[int, int]] = {}
        # Where the last few pages ended, by origin and tid, since the next page is asked for from there.
        self._bookmarks: dict[tuple[int, int], tuple[int, int]] = {}
        # Some of the entries that walks into the past have passed, oldest first, by origin and oid. The next
        # walk starts at the nearest, or reading each of an object's revisions would take quadratic time.
        self._milestones: dict[tuple[int, int], list[Entry]] = {}
        self._milestone_count = 0

    def load(self, index: OidIndex, oids: Sequence[int], at: int) -> list[Revision | None]:
        revisions: list[Revision | None] = []
        recent, find = index.recent, index.checkpoint.find
        entries = []
        for oid in oids:
            entry = None if oid in recent else find(oid)
            entries.append(entry if entry and entry[1] <= at else next(self.entries(index, oid, at), None))
        buffer, buffered, start = b"", 0, 0
        for done, entry in enumerate(entries):
            if entry is None or not entry[4]:
                revisions.append(None)
                continue
            oid, tid, number, position, length = entry
            end = position + fs2.DATA.size + length
            if number != buffered or position < start or end > start + len(buffer):
                size = _end_of_run(entries, done) - position
                buffer, buffered, start = (
                    self._segments.get(number).file.read(position, size),
                    number,
                    position,
                )
            try:
                data = fs2.decode_data(buffer[position - start : end - start], oid, length)
            except ValueError as error:
                raise corruption(self._segments.get(number).path, position, str(error)) from None
            revisions.append(Revision(tid, data))
        return revisions

    def load_nowait(self, index: OidIndex, oid: int, at: int) -> Revision | None:
        """The common case of `load`, written flat because every cold read takes it."""
        if oid in index.recent and (entry := next(index.recent_entries(oid, at), None)):
            _, tid, number, position, length = entry
        elif value := index.checkpoint.tree.get_nowait(KEY.pack(oid)):
            tid, number, position, length = VALUE.unpack(value)
        else:
            return None
        segment = self._segments.opened.get(number)
        if tid > at or length > LARGEST_NOWAIT or segment is None:
            raise WouldBlock
        if not length:
            return None
        try:
            encoded = segment.file.read_nowait(position, fs2.DATA.size + length)
            return tuple.__new__(Revision, (tid, fs2.decode_data(encoded, oid, length)))
        except (OSError, ValueError):
            # `load` meets the same failure, and reports it.
            raise WouldBlock from None

    def history(self, index: OidIndex, oid: int, up_to: int, limit: int) -> list[Summary]:
        found = []
        for _, _, number, position, _ in islice(self.entries(index, oid, up_to), limit):
            segment = self._segments.get(number)
            start = position - self._header(segment, position)[2]
            found.append(self._transaction(segment, start, position).summary())
        return found

    def entries(self, index: OidIndex, oid: int, at: int) -> Iterator[Entry]:
        """The records of `oid` with tids up to `at`, newest first."""
        yield from index.recent_entries(oid, at)
        entry = index.checkpoint.find(oid)
        if entry and entry[1] > at:
            milestones = self._milestones.get((index.origin, oid), ())
            with self._lock:
                if (after := bisect_right(milestones, at, key=_tid_of)) < len(milestones):
                    entry = min(entry, milestones[after])
        steps = 0
        while entry:
            if (steps := steps + 1) % MILESTONE_GAP == 0:
                self._add_milestone(index.origin, entry)
            if entry[1] <= at:
                yield entry
            elif self._first_tid(index.tip, entry[2]) > at:
                entry = self._last_up_to(index, oid, self.segment_holding(index, at))
                continue
            entry = self._before(index, entry)

    def tid_at(self, index: OidIndex, moment: int) -> int:
        if moment >= index.tip.tid:
            return index.tip.tid
        found = 0
        for _, transaction in self._from(index, self._mark_before(index, moment)):
            if transaction.tid > moment:
                break
            found = transaction.tid
        return found

    def summaries(self, index: OidIndex, after: int, up_to: int, limit: int) -> list[Summary]:
        return [transaction.summary() for _, transaction in self._page(index, after, up_to, limit)]

    def transactions(self, index: OidIndex, after: int, up_to: int, limit: int) -> list[Logged]:
        """Stops short of a damaged one, unless that is the first."""
        found: list[Logged] = []
        for segment, transaction in self._page(index, after, up_to, limit):
            try:
                found.append(transaction.logged())
            except ValueError as error:
                if not found:
                    raise corruption(segment.path, transaction.position, str(error)) from None
                break
        return found

    def after(self, index: OidIndex, tid: int) -> Iterator[tuple[Segment, fs2.Transaction]]:
        start = self._bookmarks.get((index.origin, tid)) or self._mark_before(index, tid)
        return (found for found in self._from(index, start) if found[1].tid > tid)

    def segment_holding(self, index: OidIndex, tid: int) -> int:
        """The last segment that starts at or before `tid`; 0 if there is none."""
        tip = index.tip
        if self._first_tid(tip, tip.segment) <= tid:
            return tip.segment
        numbers = chain(index.origin, tip.segment)

        def first_tid(at: int) -> int:
            # An empty segment sorts with the one after it.
            firsts = (self._first_tid(tip, number) for number in islice(numbers, at, None))
            return next((first for first in firsts if first != _AFTER_ALL), _AFTER_ALL)

        count = bisect_right(range(len(numbers)), tid, key=first_tid)
        return numbers[count - 1] if count else 0

    def _page(
        self, index: OidIndex, after: int, up_to: int, limit: int
    ) -> Iterator[tuple[Segment, fs2.Transaction]]:
        if after >= up_to:
            return
        size = 0
        last = None
        for segment, transaction in islice(self.after(index, after), limit):
            if transaction.tid > up_to:
                break
            yield segment, transaction
            last = (index.origin, transaction.tid), (segment.number, transaction.end)
            size += len(transaction.encoded)
            if transaction.tid == up_to or size >= PAGE_BYTES:
                break
        if last:
            with self._lock:
                self._bookmarks[last[0]] = last[1]
                if len(self._bookmarks) > BOOKMARKS:
                    del self._bookmarks[next(iter(self._bookmarks))]

    def _from(self, index: OidIndex, start: tuple[int, int]) -> Iterator[tuple[Segment, fs2.Transaction]]:
        tip = index.tip
        if start >= tip.position:
            return
        for number in chain(start[0], tip.segment):
            segment = self._segments.get(number)
            position = start[1] if number == start[0] else fs2.HEADER_SIZE
            end = tip.end if number == tip.segment else self._indexes.known_size(number)
            for transaction in durable_transactions(segment, position, end):
                yield segment, transaction

    def _marks(self, tip: Tip, number: int) -> Sequence[Mark]:
        return tip.marks if number == tip.segment else self._indexes.guide(number).marks

    def _first_tid(self, tip: Tip, number: int) -> int:
        marks = self._marks(tip, number)
        return marks[0][0] if marks else _AFTER_ALL

    def _mark_before(self, index: OidIndex, tid: int) -> tuple[int, int]:
        number = self.segment_holding(index, tid)
        if not number:
            return index.origin, fs2.HEADER_SIZE
        marks = self._marks(index.tip, number)
        return number, marks[bisect_right(marks, tid, key=itemgetter(0)) - 1][1]

    def _last_up_to(self, index: OidIndex, oid: int, last_segment: int) -> Entry | None:
        """Searches the index files, from that of `last_segment` backwards."""
        if last_segment >= index.origin:
            for number in reversed(chain(index.origin, last_segment)):
                if entry := self._indexes.find(number, oid):
                    return entry
        return None

    def _before(self, index: OidIndex, entry: Entry) -> Entry | None:
        oid, _, number, position, _ = entry
        segment = self._segments.get(number)
        _, previous, _ = self._sealed_record(segment, position, oid)
        if previous == fs2.NO_RECORD or (previous == fs2.IN_EARLIER_SEGMENT and number == index.origin):
            return None
        if previous == fs2.IN_EARLIER_SEGMENT:
            return self._last_up_to(index, oid, max(index.origin, number - STEP))
        if previous >= position:
            raise corruption(segment.path, position, "a record's previous record is not before it")
        tid, _, length = self._sealed_record(segment, previous, oid)
        return oid, tid, number, previous, length

    def _add_milestone(self, origin: int, entry: Entry) -> None:
        with self._lock:
            milestones = self._milestones.setdefault((origin, entry[0]), [])
            at = bisect_left(milestones, entry)
            if milestones[at : at + 1] != [entry]:
                milestones.insert(at, entry)
                self._milestone_count += 1
            if self._milestone_count > MILESTONES:
                thinned = ((key, each[1::2]) for key, each in self._milestones.items())
                self._milestones = {key: each for key, each in thinned if each}
                self._milestone_count = sum(map(len, self._milestones.values()))

    def _sealed_record(self, segment: Segment, position: int, oid: int) -> tuple[int, int, int]:
        """The tid, previous-record field and data length of a record that the index or a seal points to."""
        found, previous, back, length, _ = self._header(segment, position)
        key = segment.number, position - back
        if (sealed := self._sealed.get(key)) is None:
            transaction = self._transaction(segment, position - back, position)
            sealed = transaction.tid, transaction.end
        if found != oid or position >= sealed[1]:
            raise corruption(segment.path, position, f"the record of object {oid} is not where it should be")
        return sealed[0], previous, length

    def _header(self, segment: Segment, position: int) -> tuple[int, ...]:
        """The fields of a record, which nothing has checked yet."""
        header = segment.file.read(position, fs2.DATA.size)
        if len(header) < fs2.DATA.size or position - (fields := fs2.DATA.unpack(header))[2] < fs2.HEADER_SIZE:
            raise corruption(segment.path, position, "a record has a damaged header")
        return fields

    def _transaction(self, segment: Segment, start: int, position: int) -> fs2.Transaction:
        try:
            transaction = next(LogReader(segment, segment.file.size(), 2 * KIB).transactions(start), None)
        except BadRecord as bad:
            raise corruption(segment.path, bad.position, bad.problem) from None
        if transaction is None or position not in transaction.positions:
            raise corruption(segment.path, position, "a record does not point back to its transaction")
        if len(self._sealed) >= SEALS:
            self._sealed = {}
        self._sealed[segment.number, start] = transaction.tid, transaction.end
        return transaction


def _end_of_run(entries: Sequence[Entry | None], first: int) -> int:
    """Where the records end that follow closely on `entries[first]`, which is not `None`."""
    segment = start = end = 0
    for at in range(first, len(entries)):
        if entry := entries[at]:
            _, _, number, position, length = entry
            if not segment:
                segment, start = number, position
            elif (
                number != segment or not 0 <= position - end <= SKIPPED_AT_MOST or end - start > READ_TOGETHER
            ):
                break
            end = position + fs2.DATA.size + length
    return end
