"""The index files of finished segments, read through their guides and rebuilt when those do not vouch.

Both files follow from the segment alone, so any process may write them at any time. One that cannot write
keeps them in memory.
"""

import logging
import secrets
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from operator import itemgetter
from typing import NamedTuple
from zlib import crc32

from asyncdb._errors import corruption
from asyncdb._store.disk import TEMPORARY_SUFFIX, Disk, File
from asyncdb._store.log import fs2, guide
from asyncdb._store.log.entries import (
    ENTRY,
    Entry,
    Pages,
    count_below,
    even_pages,
    first_difference,
    from_index,
    newest,
    newest_entries,
    oid_at,
    pack_entries,
    to_index,
)
from asyncdb._store.log.guide import PAGE_ENTRIES, Guide, Mark
from asyncdb._store.log.segments import (
    FOLDER,
    GUIDE,
    INDEX,
    Segment,
    Segments,
    durable_transactions,
    numbers_in,
    path_of,
)
from asyncdb._store.memory_disk import MemoryDisk

PAGES_TOGETHER = 16
"""Of an index file, that are read or written at once where memory allows."""
SMALLEST_GAP = 16 * 1024
LARGEST_GAP = 256 * 1024

_PACKED_AT_ONCE = 4096
_SPILL_READ = 1024 * ENTRY.size


def add_mark(marks: list[Mark], tid: int, position: int) -> int:
    """Marks enough of a segment's transactions that each is a short read from one.

    Returns a position before which it would mark no other.
    """
    gap = min(max(SMALLEST_GAP, position // 64), LARGEST_GAP)
    if not marks or position - marks[-1][1] >= gap:
        marks.append((tid, position))
    return marks[-1][1] + gap


class SegmentScan:
    """One pass over transactions of a segment. The attributes are set once `pages` has yielded or ended."""

    def __init__(self, number: int, outlines: Iterable[fs2.Outline]) -> None:
        self._number = number
        self._outlines = outlines
        self.marks: list[Mark] = []
        self.last_tid = 0
        self.end = fs2.HEADER_SIZE

    @classmethod
    def of(cls, segment: Segment, end: int | None) -> "SegmentScan":
        transactions = durable_transactions(segment, fs2.HEADER_SIZE, end)
        return cls(segment.number, map(fs2.Transaction.outline, transactions))

    def pages(self, scratch: Disk, run_length: int) -> Pages:
        """Each oid's last entry. Sorted runs of `run_length` wait in a file on `scratch`."""
        runs: list[Pages] = []
        with ExitStack() as stack:
            spill: File | None = None
            spilled = 0
            for run in even_pages(self._entries(), run_length):
                encoded = newest_entries(run)
                if len(run) < run_length * ENTRY.size:
                    runs.append([encoded])
                    break
                if spill is None:
                    path = temporary_path(self._number)
                    spill = stack.enter_context(closing(scratch.open(path, "new")))
                    scratch.remove(path)
                spill.write(spilled, encoded)
                runs.append(_read_run(spill, spilled, spilled + len(encoded)))
                spilled += len(encoded)
            yield from newest(runs)

    def _entries(self) -> Iterator[bytes]:
        no_mark_before = 0
        for tid, position, end, oids, positions, lengths in self._outlines:
            self.last_tid, self.end = tid, end
            if position >= no_mark_before:
                no_mark_before = add_mark(self.marks, tid, position)
            # In pieces, since one call for a huge transaction would hold the GIL too long.
            for start in range(0, len(oids), _PACKED_AT_ONCE):
                part = slice(start, start + _PACKED_AT_ONCE)
                yield pack_entries(tid, self._number, oids[part], positions[part], lengths[part])


def temporary_path(number: int) -> str:
    """A name that no other process uses, so that work on a segment's index needs no lock."""
    return path_of(number, f"-{secrets.token_hex(6)}{TEMPORARY_SUFFIX}")


def _read_run(file: File, start: int, end: int) -> Pages:
    for position in range(start, end, _SPILL_READ):
        yield file.read(position, min(_SPILL_READ, end - position))


logger = logging.getLogger("asyncdb")


def scratch_disk() -> Disk:
    disk = MemoryDisk()
    disk.make_folder(FOLDER)
    return disk


def stored_guide(disk: Disk, database_id: str, number: int) -> Guide:
    """Raises `ValueError` if it is damaged, or is that of another segment or database."""
    with closing(disk.open(path_of(number, GUIDE), "read")) as file:
        size = file.size()
        start = guide.table_offset(file.read(max(0, size - guide.ENDING_SIZE), guide.ENDING_SIZE), size)
        return guide.decode_table(file.read(start, size - start), _owner(database_id, number))


def _owner(database_id: str, number: int) -> bytes:
    return f"{database_id} {number}".encode()


def _page_crc(entries: bytes, details: bytes, page: int) -> int:
    entries_size, details_size = PAGE_ENTRIES * fs2.INDEX_ENTRY.size, PAGE_ENTRIES * guide.DETAIL.size
    crc = crc32(entries[page * entries_size : (page + 1) * entries_size])
    return crc32(details[page * details_size : (page + 1) * details_size], crc)


class _Index(NamedTuple):
    disk: Disk
    number: int
    guide: Guide

    def pages(self, start: int, stop: int) -> bytes:
        first = start * PAGE_ENTRIES
        count = min(stop * PAGE_ENTRIES, self.guide.entries) - first
        entries = self.read(INDEX, first * fs2.INDEX_ENTRY.size, count * fs2.INDEX_ENTRY.size)
        details = self.read(GUIDE, first * guide.DETAIL.size, count * guide.DETAIL.size)
        for at, (_, crc) in enumerate(self.guide.pages[start:stop]):
            if _page_crc(entries, details, at) != crc:
                raise ValueError(f"page {start + at} fails its checksum")
        return from_index(entries, details, self.number)

    def read(self, suffix: str, offset: int, size: int) -> bytes:
        # Opened for each read, since a merge of thousands of indexes would run out of descriptors.
        with closing(self.disk.open(path_of(self.number, suffix), "read")) as file:
            return file.read(offset, size)


class SegmentIndexes:
    def __init__(self, segments: Segments, database_id: str, sort_run: int) -> None:
        self._segments = segments
        self._disk = segments.disk
        self._database_id = database_id
        self._sort_run = sort_run
        self._known: dict[int, _Index] = {}
        self._building: dict[int, threading.Lock] = {}

    def guide(self, number: int) -> Guide:
        return self._index(number).guide

    def known_size(self, number: int) -> int | None:
        """The size that the segment should have, if its guide says. Builds nothing."""
        if number not in self._known:
            with suppress(FileNotFoundError, ValueError):
                self._known.setdefault(number, self._load(number))
        index = self._known.get(number)
        return index.guide.segment_size if index else None

    def find(self, number: int, oid: int) -> Entry | None:
        """The last record of `oid` in the segment."""
        page = bisect_right(self.guide(number).pages, oid, key=itemgetter(0)) - 1
        if page < 0:
            return None
        entries = self._pages(number, page, page + 1)
        start = count_below(entries, oid) * ENTRY.size
        entry = ENTRY.unpack_from(entries, start) if start < len(entries) else None
        return entry if entry and entry[0] == oid else None

    def pages(self, number: int, together: int = 1) -> Pages:
        for page in range(0, len(self.guide(number).pages), together):
            yield self._pages(number, page, page + together)

    def lacking(self, finished: Sequence[int]) -> list[int]:
        names = self._disk.names(FOLDER)
        present = set(numbers_in(names, INDEX)) & set(numbers_in(names, GUIDE))
        return [number for number in finished if number not in present]

    def write(self, number: int, outlines: Iterable[fs2.Outline] | None = None) -> None:
        """Writes the segment's index and guide anew. Given its `outlines`, it does not read the segment."""
        with self._building.setdefault(number, threading.Lock()):
            scan = None if outlines is None else SegmentScan(number, outlines)
            self._known[number] = self._build(self._disk, number, scan)

    def problem(self, number: int, scratch: Disk) -> str | None:
        """How the files on disk differ from the segment. That they are absent is no problem."""
        scan = self._scan(number)
        try:
            index = self._load(number)
            found = index.guide
            starts = range(0, len(found.pages), PAGES_TOGETHER)
            stored = (index.pages(page, page + PAGES_TOGETHER) for page in starts)
            if first_difference(stored, scan.pages(scratch, self._sort_run)) is not None:
                return "an entry is wrong"
            trailer = fs2.encode_index_trailer(scan.end, found.first_tid, scan.last_tid)
            if index.read(INDEX, found.entries * fs2.INDEX_ENTRY.size, len(trailer) + 1) != trailer:
                return "its trailer is wrong"
        except FileNotFoundError:
            return None
        except ValueError as error:
            return str(error)
        return None if found.marks == scan.marks else "a mark is wrong"

    def forget(self, unwanted: Callable[[int], bool]) -> None:
        for number in filter(unwanted, list(self._known)):
            self._known.pop(number, None)
            self._building.pop(number, None)

    def _index(self, number: int) -> _Index:
        if index := self._known.get(number):
            return index
        try:
            index = self._known[number] = self._load(number)
        except (FileNotFoundError, ValueError) as error:
            return self._rebuild(number, None, error)
        return index

    def _pages(self, number: int, start: int, stop: int) -> bytes:
        index = self._index(number)
        try:
            return index.pages(start, stop)
        except (FileNotFoundError, ValueError) as error:
            index = self._rebuild(number, index, error)
        try:
            return index.pages(start, stop)
        except (FileNotFoundError, ValueError):
            # Nothing can take this copy away.
            return self._build(scratch_disk(), number).pages(start, stop)

    def _rebuild(self, number: int, failed: _Index | None, reason: Exception) -> _Index:
        with self._building.setdefault(number, threading.Lock()):
            index = self._known.get(number)
            if index is not None and index is not failed:
                return index
            if isinstance(reason, ValueError):
                logger.warning("Rebuilding %s: %s.", self._disk.describe(path_of(number, INDEX)), reason)
            index = None
            if not self._segments.read_only:
                # A full disk must not stop reads.
                with suppress(OSError):
                    index = self._build(self._disk, number)
            index = self._known[number] = index or self._build(scratch_disk(), number)
            return index

    def _load(self, number: int) -> _Index:
        found = stored_guide(self._disk, self._database_id, number)
        segment = self._segments.get(number)
        size = segment.file.size()
        if not _describes(found, segment.file, size):
            raise ValueError("it describes another copy of the segment")
        if size < found.segment_size:
            raise corruption(segment.path, size, "the segment is cut short")
        return _Index(self._disk, number, found)

    def _scan(self, number: int) -> SegmentScan:
        # One that a pack has removed may still be open, and is not worth the reading.
        return SegmentScan.of(self._segments.recheck(number), None)

    def _build(self, disk: Disk, number: int, scan: SegmentScan | None = None) -> _Index:
        if scan is None:
            # A guide that is still sound may show that the segment has lost its end.
            with suppress(FileNotFoundError, ValueError):
                self._load(number)
            scan = self._scan(number)
        index_path, guide_path = temporary_path(number), temporary_path(number)
        try:
            with (
                closing(disk.open(index_path, "new")) as index,
                closing(disk.open(guide_path, "new")) as file,
            ):
                made = _write_pages(index, file, scan, scan.pages(disk, self._sort_run))
                table = guide.encode_table(made, _owner(self._database_id, number))
                file.write(made.entries * guide.DETAIL.size, table)
                index.sync()
                file.sync()
            disk.rename(index_path, path_of(number, INDEX))
            disk.rename(guide_path, path_of(number, GUIDE))
        except BaseException:
            for path in (index_path, guide_path):
                with suppress(OSError):
                    disk.remove(path)
            raise
        return _Index(disk, number, made)


def _describes(found: Guide, segment: File, size: int) -> bool:
    """Copies of a database that have gone their own ways share ids and segment names, but no later tid."""
    marks = [mark for mark in found.marks if mark[1] + fs2.TRANSACTION.size <= size]
    if not marks:
        return True
    tid, position = marks[-1]
    if size >= found.segment_size:
        (length,) = fs2.TRAILER.unpack(segment.read(found.segment_size - fs2.TRAILER.size, fs2.TRAILER.size))
        tid, position = found.last_tid, max(0, found.segment_size - length * fs2.SUPER_WORD)
    fixed = segment.read(position, fs2.TRANSACTION.size)
    return len(fixed) == fs2.TRANSACTION.size and fs2.TRANSACTION.unpack(fixed)[2] == tid


def _write_pages(index_file: File, guide_file: File, scan: SegmentScan, found: Pages) -> Guide:
    pages = []
    count = 0
    for run in even_pages(found, PAGES_TOGETHER * PAGE_ENTRIES):
        entries, details = to_index(run)
        index_file.write(count * fs2.INDEX_ENTRY.size, entries)
        guide_file.write(count * guide.DETAIL.size, details)
        firsts = range(0, len(run) // ENTRY.size, PAGE_ENTRIES)
        pages += [(oid_at(run, first), _page_crc(entries, details, at)) for at, first in enumerate(firsts)]
        count += firsts.stop
    made = Guide(scan.end, scan.last_tid, count, pages, scan.marks)
    trailer = fs2.encode_index_trailer(scan.end, made.first_tid, scan.last_tid)
    index_file.write(count * fs2.INDEX_ENTRY.size, trailer)
    return made
