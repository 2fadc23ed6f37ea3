"""The oid index: a checkpoint on disk, and in each process's memory every record that came after it.

A checkpoint is a tree of a larch forest, with a note of the log position that it reflects. The forest holds
the newest checkpoint and the one before it. While a pack switches over, it also holds one for the other chain
of segments, so that a crash on either side of the switch finds one that fits.
"""

import base64
import struct
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple
from zlib import crc32

from asyncdb._model import FIRST_NODE_OID
from asyncdb._store.batching import batched
from asyncdb._store.disk import Disk
from asyncdb._store.head import Head
from asyncdb._store.larch.forest import Committed, Editor, Forest, ForestDamaged, Tree, new_cache
from asyncdb._store.larch.format import VALUE_LENGTH
from asyncdb._store.log import fs2, guide
from asyncdb._store.log.entries import (
    ENTRY,
    Entry,
    Pages,
    even_pages,
    from_leaf,
    newest,
    newest_entries,
    to_leaf,
)
from asyncdb._store.log.guide import Mark
from asyncdb._store.log.segment_indexes import (
    PAGES_TOGETHER,
    SegmentIndexes,
    SegmentScan,
    add_mark,
    scratch_disk,
)
from asyncdb._store.log.segments import Segments, durable_transactions, finished, path_of, successor
from asyncdb._store.log.tuning import Tuning
from asyncdb._store.node_cache import CacheBudget

FOLDER = "oids"
KEY = struct.Struct(">Q")
# Tid, segment, position, data length.
VALUE = struct.Struct(">QIQI")
CACHE_SHARE = 0.4
"""Of the cache budget. A cached entry takes 24 bytes, so by default those of a million objects fit."""
ANCHOR_SIZE = 4096


class Tip(NamedTuple):
    """An end of the log."""

    segment: int
    end: int
    tid: int
    marks: list[Mark]
    """Of this segment. The list may have grown past `end`."""

    @property
    def position(self) -> tuple[int, int]:
        return self.segment, self.end


class Checkpoint(NamedTuple):
    origin: int
    tip: Tip
    anchor: int
    """A checksum of the log just before `tip`, which tells this log from a copy that has gone its own way."""
    ceilings: tuple[int, int]
    """The highest oid of an object and of a container's node. New oids are above, and need no lookup."""
    tree: Tree

    def find(self, oid: int) -> Entry | None:
        value = self.tree.get(KEY.pack(oid))
        if value is None:
            return None
        tid, segment, position, length = VALUE.unpack(value)
        return oid, tid, segment, position, length

    def pages(self) -> Pages:
        for leaf in self.tree.leaves():
            yield from_leaf(*leaf.joined(VALUE.size))


class Checkpoints:
    """The methods that change the forest on disk need the oid index's lock."""

    def __init__(
        self,
        segments: Segments,
        indexes: SegmentIndexes,
        database_id: str,
        tuning: Tuning,
        budget: CacheBudget,
    ) -> None:
        self._segments = segments
        self._disk = segments.disk
        self._indexes = indexes
        self._database_id = database_id
        self._tuning = tuning
        self._cache = new_cache(budget.share(CACHE_SHARE), budget)
        self._forest = self._forest_on(self._disk)

    def stored(self) -> list[Checkpoint]:
        """Oldest first; none if the forest is missing or damaged."""
        try:
            return self.load()[1]
        except ForestDamaged:
            return []

    def load(self) -> tuple[Committed, list[Checkpoint]]:
        committed = self._forest.load()
        try:
            if committed.extra["database"] != self._database_id:
                raise ValueError("it belongs to another database")
            notes = [committed.extra[f"checkpoint_{number}"] for number in range(len(committed.trees))]
            return committed, list(map(_decode_note, notes, committed.trees))
        except (KeyError, ValueError) as error:
            raise ForestDamaged(f"{self._disk.describe(FOLDER)} is not this log's index: {error}") from None

    def newest_fitting(
        self, stored: Sequence[Checkpoint], origin: int, end: tuple[int, int]
    ) -> Checkpoint | None:
        """The newest one that describes the chain from `origin`, up to `end` at most."""
        for checkpoint in reversed(stored):
            if checkpoint.origin == origin and checkpoint.tip.position <= end:
                return checkpoint if checkpoint.anchor == self._anchor(checkpoint.tip) else None
        return None

    def extend(
        self, start: Checkpoint, tip: Tip, changes: Iterable[tuple[bytes, bytes]], *, insist: bool
    ) -> None:
        """Makes a checkpoint at `tip`. `changes` are the newest entries since `start`, sorted.

        Unless `insist`, one that another process has made since `start` will do.
        """
        committed, stored = self.load()
        base = next((found for found in reversed(stored) if found.origin == start.origin), None)
        if base is None or base.tip.position < start.tip.position or base.anchor != self._anchor(base.tip):
            raise ForestDamaged(f"{self._disk.describe(FOLDER)} has lost its newest tree")
        if base.tip.position >= tip.position or (base.tip.position > start.tip.position and not insist):
            return
        with self._forest.edit(committed) as editor:
            if base.tip.position > start.tip.position:
                changes = (change for change in changes if VALUE.unpack(change[1])[0] > base.tip.tid)
            tree = editor.update(base.tree, changes)
            made = Checkpoint(start.origin, tip, self._anchor(tip), _ceilings(tree), tree)
            self._commit(editor, [*self._of_other_chains(stored, start.origin), base, made])

    def rebuild(self, head: Head) -> Checkpoint:
        """Replaces the forest with one tree, made from the index files and the newest segment."""
        with self._forest.edit(None) as editor:
            made = self._build(editor, head, on_disk=True)
            self._commit(editor, [made])
        return made

    def rebuild_in_memory(self, head: Head) -> Checkpoint:
        forest = self._forest_on(scratch_disk())
        with forest.edit(None) as editor:
            made = self._build(editor, head, on_disk=False)
            editor.commit([made.tree], {})
        return made

    def stage(self, head: Head) -> Checkpoint:
        """Adds a tree for the chain that a pack is about to switch to."""
        with suppress(ForestDamaged):
            committed, stored = self.load()
            with self._forest.edit(committed) as editor:
                made = self._build(editor, head, on_disk=True)
                self._commit(editor, [*self._of_other_chains(stored, head.origin), made])
            return made
        return self.rebuild(head)

    def prune(self) -> None:
        """Drops the trees of chains that are gone."""
        with suppress(ForestDamaged):
            committed, stored = self.load()
            kept = [checkpoint for checkpoint in stored if self._disk.exists(path_of(checkpoint.origin))]
            if len(kept) < len(stored):
                with self._forest.edit(committed) as editor:
                    self._commit(editor, kept)

    def true_pages(self, earlier: Sequence[int], scan: SegmentScan, scratch: Disk) -> Pages:
        """What a tree should hold, by the index files of finished segments and a scan of the next one."""
        together = max(1, PAGES_TOGETHER // max(1, len(earlier)))
        streams = [self._indexes.pages(number, together) for number in earlier]
        return newest([*streams, scan.pages(scratch, self._tuning.sort_run)])

    def keep_cached(self, checkpoint: Checkpoint) -> None:
        """Gives the room of all other trees' nodes back."""
        with suppress(ForestDamaged):
            self._cache.keep_only(checkpoint.tree.links())

    def _forest_on(self, disk: Disk) -> Forest:
        return Forest(disk, FOLDER, key_size=KEY.size, node_size=self._tuning.node_size, cache=self._cache)

    def _build(self, editor: Editor, head: Head, *, on_disk: bool) -> Checkpoint:
        earlier = finished(head.origin, head.segment)
        scan = SegmentScan.of(self._segments.get(head.segment), head.end)
        pages = self.true_pages(earlier, scan, self._disk if on_disk else scratch_disk())
        tree = editor.build(map(to_leaf, even_pages(pages, editor.leaf_capacity(VALUE.size))))
        tid = max([scan.last_tid, *(self._indexes.guide(number).last_tid for number in earlier)])
        tip = Tip(head.segment, head.end, tid, scan.marks)
        return Checkpoint(head.origin, tip, self._anchor(tip), _ceilings(tree), tree)

    def _of_other_chains(self, stored: Sequence[Checkpoint], origin: int) -> list[Checkpoint]:
        by_origin = {checkpoint.origin: checkpoint for checkpoint in stored if checkpoint.origin != origin}
        return [checkpoint for other, checkpoint in by_origin.items() if self._disk.exists(path_of(other))]

    def _commit(self, editor: Editor, checkpoints: Sequence[Checkpoint]) -> None:
        notes = {f"checkpoint_{number}": _encode_note(each) for number, each in enumerate(checkpoints)}
        editor.commit([each.tree for each in checkpoints], {"database": self._database_id, **notes})

    def _anchor(self, tip: Tip) -> int:
        start = max(fs2.HEADER_SIZE, tip.end - ANCHOR_SIZE)
        return crc32(self._segments.get(tip.segment).file.read(start, tip.end - start))


def _ceilings(tree: Tree) -> tuple[int, int]:
    """-1 for a kind of which there is none."""
    last_object, last = tree.last_key(before=KEY.pack(FIRST_NODE_OID)), tree.last_key()
    return (
        -1 if last_object is None else int.from_bytes(last_object),
        -1 if last is None or last == last_object else int.from_bytes(last),
    )


def _encode_note(checkpoint: Checkpoint) -> str:
    origin, (segment, end, tid, marks), anchor, ceilings, _ = checkpoint
    text = base64.b64encode(guide.encode_marks(mark for mark in marks if mark[1] < end)).decode()
    return " ".join([*map(str, (origin, segment, end, tid, anchor, *ceilings)), text or "-"])


def _decode_note(note: str, tree: Tree) -> Checkpoint:
    *numbers, text = note.split()
    origin, segment, end, tid, anchor, highest_object, highest_node = map(int, numbers)
    marks = [] if text == "-" else guide.decode_marks(base64.b64decode(text))
    return Checkpoint(origin, Tip(segment, end, tid, marks), anchor, (highest_object, highest_node), tree)


_KEY_AND_VALUE = struct.Struct(f"{KEY.size}s{VALUE.size}s")
# One sort of all the entries of a large commit would hold the GIL too long.
SORTED_AT_ONCE = 32_768
MERGED_PAGE = 512
ADDED_AT_ONCE = 256
SHORT_WALK = 8
"""A read that has to go back further than this many revisions lists them all, and bisects."""


Run = tuple[list[int], list[int], int, list[int], bytearray]
"""Transactions that follow each other: their tids, positions and end, and their records' oids and entries."""


def run_of(segment: int, outlines: Sequence[fs2.Outline]) -> Run:
    all_oids: list[int] = []
    entries, pack = bytearray(), ENTRY.pack
    for tid, _, _, oids, positions, lengths in outlines:
        all_oids += oids
        for number, oid in enumerate(oids):
            entries += pack(oid, tid, segment, positions[number], lengths[number])
    return [each[0] for each in outlines], [each[1] for each in outlines], outlines[-1][2], all_oids, entries


class OidIndex:
    """One thread at a time adds to it. Any thread reads it with no lock, since nothing is ever taken away."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.origin = checkpoint.origin
        self.tip = checkpoint.tip._replace(marks=list(checkpoint.tip.marks))
        # In the log's order. As objects they would keep the garbage collector busy.
        # What runs beside `add` unpacks a copy: unpacking may set off a collection and so let other threads
        # run, and a bytearray cannot grow while its buffer is lent out.
        self._entries = bytearray()
        self._earlier = array("Q")
        """For each entry, the number of the same oid's entry before it, or 0."""
        # Numbers count from before the entries that checkpoints have taken, so those that stay keep theirs.
        self._first = 1
        self.recent: dict[int, int] = {}
        """The number of each oid's newest entry."""
        self._numbers: dict[int, array[int]] = {}
        self.records_behind = 0
        self.bytes_behind = 0
        """How far the checkpoint is behind the tip."""

    def add(self, segment: int, outlines: Iterable[fs2.Outline]) -> None:
        """Adds the next transactions. `segment` is the tip's, or the one after it."""
        if segment != self.tip.segment:
            self.tip = Tip(segment, fs2.HEADER_SIZE, self.tip.tid, [])
        for page in batched(outlines, ADDED_AT_ONCE):
            self.add_run(run_of(segment, page))

    def add_run(self, run: Run) -> None:
        """Adds the next transactions of the tip's segment."""
        tids, starts, end, oids, entries = run
        tip, recent, earlier = self.tip, self.recent, self._earlier
        self._entries += entries
        for number, oid in enumerate(oids, self._first + len(earlier)):
            earlier.append(recent.get(oid, 0))
            recent[oid] = number
        at = 0
        while at < len(starts):
            at = bisect_left(starts, add_mark(tip.marks, tids[at], starts[at]), at + 1)
        self.records_behind += max(len(oids), len(tids))
        self.bytes_behind += end - tip.end
        self.tip = Tip(tip.segment, end, tids[-1], tip.marks)

    def recent_entries(self, oid: int, at: int) -> Iterator[Entry]:
        """The records of `oid` since the checkpoint, with tids up to `at`, newest first."""
        number, skipped = self.recent.get(oid, 0), 0
        while number >= self._first:
            entry, number = self._entry_at(number), self._earlier[number - self._first]
            if entry[1] <= at:
                yield entry
            elif (skipped := skipped + 1) == SHORT_WALK:
                numbers = self._numbers_of(oid)
                count = bisect_right(numbers, at, key=lambda each: self._entry_at(each)[1])
                number = numbers[count - 1] if count else 0

    def _entry_at(self, number: int) -> Entry:
        start = (number - self._first) * ENTRY.size
        return ENTRY.unpack(self._entries[start : start + ENTRY.size])

    def _numbers_of(self, oid: int) -> Sequence[int]:
        """Of all its entries, oldest first."""
        known = self._numbers.get(oid) or array("Q")
        number, newer, stop = self.recent[oid], array("Q"), known[-1] if known else self._first - 1
        while number > stop:
            newer.append(number)
            number = self._earlier[number - self._first]
        if newer:
            known = self._numbers[oid] = known + newer[::-1]
        return known

    def spans_until(self, segment: int, end: int) -> Iterator[tuple[int, int, int | None]]:
        """The log from the tip to there: segment, start, and end, which is `None` for all of the rest."""
        number, start = self.tip.position
        while number < segment:
            yield number, start, None
            number, start = successor(number), fs2.HEADER_SIZE
        yield number, start, end

    def replay(self, segments: Segments, segment: int, end: int) -> None:
        """Reads the log up to there. If that fails, the index is of no further use."""
        for number, start, stop in self.spans_until(segment, end):
            transactions = durable_transactions(segments.get(number), start, stop)
            self.add(number, map(fs2.Transaction.outline, transactions))

    def previous_positions(self, oids: Iterable[int]) -> dict[int, int]:
        """The previous-record field of each oid that has a record. For the holder of the writer lock."""
        recent, segment, first, size = self.recent, self.tip.segment, self._first, ENTRY.size
        ceilings, tree = self.checkpoint.ceilings, self.checkpoint.tree
        found = {}
        for oid in oids:
            if number := recent.get(oid):
                _, _, its_segment, position, _ = ENTRY.unpack_from(self._entries, (number - first) * size)
            elif oid <= ceilings[oid >= FIRST_NODE_OID] and (value := tree.get(KEY.pack(oid))):
                _, its_segment, position, _ = VALUE.unpack(value)
            else:
                continue
            found[oid] = position if its_segment == segment else fs2.IN_EARLIER_SEGMENT
        return found

    def changes(self) -> Iterator[tuple[bytes, bytes]]:
        """The keys and values that bring the checkpoint up to the tip as of this call, sorted."""
        entries, size = bytes(self._entries), SORTED_AT_ONCE * ENTRY.size

        def run_from(start: int) -> Pages:
            yield from even_pages([newest_entries(entries[start : start + size])], MERGED_PAGE)

        pages = newest(map(run_from, range(0, len(entries), size)))
        return chain.from_iterable(map(_KEY_AND_VALUE.iter_unpack, pages))

    def entries_to_rewrite(self, node_size: int) -> int:
        """About how many unchanged entries lie in the leaves that the next checkpoint changes."""
        per_leaf = node_size // (ENTRY.size + VALUE_LENGTH.size)
        oids = list(self.recent)
        return per_leaf * len({oid // per_leaf for oid in oids}) - len(oids)

    def on_checkpoint(self, checkpoint: Checkpoint) -> "OidIndex":
        """The same index, without the entries that a newer checkpoint covers."""
        index = OidIndex(checkpoint)
        index.tip = self.tip
        same_segment = checkpoint.tip.segment == self.tip.segment
        index.bytes_behind = self.tip.end - (checkpoint.tip.end if same_segment else fs2.HEADER_SIZE)
        numbers = range(self._first, self._first + len(self._earlier))
        covered = bisect_right(numbers, checkpoint.tip.tid, key=lambda number: self._entry_at(number)[1])
        index._entries, index._earlier = self._entries[covered * ENTRY.size :], self._earlier[covered:]
        index._first = first = self._first + covered
        index.recent = {
            entry[0]: number for number, entry in enumerate(ENTRY.iter_unpack(index._entries), first)
        }
        index.records_behind = len(numbers) - covered
        return index
