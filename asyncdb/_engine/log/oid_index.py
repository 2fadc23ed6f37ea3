"""The oid index of one opener: a checkpoint, and in memory every record that came after it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from asyncdb._engine.log.checkpoints import KEY, VALUE, Checkpoint, Tip
from asyncdb._engine.log.places import Place, add_mark
from asyncdb._engine.log.reader import durable_transactions
from asyncdb._engine.log.segments import Segments, successor
from asyncdb._formats import fs2
from asyncdb._model import FIRST_NODE_OID

Entry: TypeAlias = "tuple[int, int, int, int, Entry | None]"
"""A record's tid, segment, position and data length, and the entry of the record before it."""
Outline = tuple[int, int, int, Sequence[int], Sequence[int], Sequence[int]]
"""A transaction's tid, position and end, and its records' oids, positions and data lengths."""


def outline(transaction: fs2.Transaction) -> Outline:
    return (
        transaction.tid,
        transaction.position,
        transaction.end,
        transaction.oids,
        transaction.positions,
        transaction.lengths,
    )


class OidIndex:
    """One thread at a time adds to it. Any thread reads it with no lock, since nothing is ever taken away."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.origin = checkpoint.origin
        self.tip = checkpoint.tip._replace(marks=list(checkpoint.tip.marks))
        self.recent: dict[int, Entry] = {}
        self.records_behind = 0
        self.bytes_behind = 0
        """How far the checkpoint is behind the tip."""

    def add(self, segment: int, outlines: Iterable[Outline]) -> None:
        """Adds the next transactions. `segment` is the tip's, or the one after it."""
        tip, recent = self.tip, self.recent
        start, marks = (tip.end, tip.marks) if segment == tip.segment else (fs2.HEADER_SIZE, [])
        tid, end = tip.tid, start
        for tid, transaction_position, end, oids, positions, lengths in outlines:  # noqa: B007
            add_mark(marks, tid, transaction_position)
            for oid, position, length in zip(oids, positions, lengths, strict=True):
                recent[oid] = (tid, segment, position, length, recent.get(oid))
            self.records_behind += len(oids) or 1
        self.bytes_behind += end - start
        self.tip = Tip(segment, end, tid, marks)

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
            self.add(number, map(outline, durable_transactions(segments.get(number), start, stop)))

    def previous_positions(self, oids: Iterable[int], unadded: dict[int, int]) -> list[int]:
        """The previous-record field for each oid's next record. `unadded` has positions in the same batch."""
        recent, segment = self.recent, self.tip.segment
        ceilings, tree = self.checkpoint.ceilings, self.checkpoint.tree
        found = []
        for oid in oids:
            if oid in unadded:
                found.append(unadded[oid])
            elif entry := recent.get(oid):
                found.append(entry[2] if entry[1] == segment else fs2.IN_EARLIER_SEGMENT)
            elif oid <= ceilings[oid >= FIRST_NODE_OID] and (value := tree.get(KEY.pack(oid))):
                _, number, position, _ = VALUE.unpack(value)
                found.append(position if number == segment else fs2.IN_EARLIER_SEGMENT)
            else:
                found.append(fs2.NO_RECORD)
        return found

    def recent_places(self) -> Iterator[Place]:
        """The newest place of each oid written since the checkpoint, as of this call, sorted."""
        recent = self.recent.copy()
        return ((oid, *recent[oid][:4]) for oid in _sorted_in_steps(recent))

    def on_checkpoint(self, checkpoint: Checkpoint) -> "OidIndex":
        """The same index, without the entries that a newer checkpoint covers."""
        index = OidIndex(checkpoint)
        index.tip = self.tip
        same_segment = checkpoint.tip.segment == self.tip.segment
        index.bytes_behind = self.tip.end - (checkpoint.tip.end if same_segment else fs2.HEADER_SIZE)
        covered = checkpoint.tip.tid
        for oid, newest in self.recent.items():
            if newest[0] > covered:
                kept = []
                entry: Entry | None = newest
                while entry and entry[0] > covered:
                    kept.append(entry)
                    entry = entry[4]
                for tid, segment, position, length, _ in reversed(kept):
                    index.recent[oid] = (tid, segment, position, length, index.recent.get(oid))
                index.records_behind += len(kept)
        return index


def _sorted_in_steps(oids: Iterable[int]) -> Iterator[int]:
    """One sort of all the oids of a large commit would hold the GIL too long."""
    groups: dict[int, list[int]] = {}
    for oid in oids:
        groups.setdefault(oid >> 12, []).append(oid)
    for key in sorted(groups):
        yield from sorted(groups[key])
