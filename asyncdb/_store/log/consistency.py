"""Checks the log's checksums and chains, and the derived files against it."""

from collections.abc import Callable, Iterator

from asyncdb._errors import CorruptionError, corruption
from asyncdb._model import Logged, Progress
from asyncdb._store.disk import Disk
from asyncdb._store.larch.forest import ForestDamaged
from asyncdb._store.log import fs2
from asyncdb._store.log.entries import first_difference
from asyncdb._store.log.log_follower import Follower
from asyncdb._store.log.oid_index import FOLDER
from asyncdb._store.log.segment_indexes import SegmentScan, scratch_disk
from asyncdb._store.log.segments import INDEX, Segment, chain, durable_transactions, finished, path_of
from asyncdb._store.log.tuning import MIB
from asyncdb._store.reachability import OidTable

_ADVICE = "Run `asyncdb reindex` to rebuild it."


def check_log(follower: Follower, progress: Progress, read: Callable[[Logged], None] | None) -> list[str]:
    """No pack may be running."""
    follower.refresh()
    origin, tip = follower.index.origin, follower.index.tip
    numbers = chain(origin, tip.segment)
    scratch = scratch_disk() if follower.segments.read_only else follower.disk
    problems = []
    log_is_sound = True
    walk = _Walk(progress, read)
    for number in numbers:
        try:
            is_finished = number != tip.segment
            end = follower.indexes.known_size(number) if is_finished else tip.end
            walk.check(follower.segments.recheck(number), end)
            if is_finished and (problem := follower.indexes.problem(number, scratch)):
                path = follower.disk.describe(path_of(number, INDEX))
                problems.append(f"{path} or its guide does not match the segment: {problem}. {_ADVICE}")
        except (CorruptionError, FileNotFoundError) as error:
            found = error if isinstance(error, CorruptionError) else follower.segments.missing(number)
            problems.append(str(found))
            log_is_sound, walk.read = False, None
    if log_is_sound:
        progress("Checking the oid index", 0, 0)
        if problem := _forest_problem(follower, origin, scratch):
            problems.append(
                f"The oid index in {follower.disk.describe(FOLDER)} is wrong: {problem}. {_ADVICE}"
            )
    return problems


class _Walk:
    """Goes through the segments in order."""

    def __init__(self, progress: Progress, read: Callable[[Logged], None] | None) -> None:
        self.read = read
        self._progress = progress
        self._done = 0
        self._last_tid = 0
        self._seen = OidTable("B")

    def check(self, segment: Segment, end: int | None) -> None:
        latest = OidTable("Q")  # The position of each oid's last record in this segment.
        reported = 0
        self._progress("Checking the log", self._done, 0)
        for transaction in durable_transactions(segment, fs2.HEADER_SIZE, end):
            try:
                commit = transaction.logged()
            except ValueError as error:
                raise corruption(segment.path, transaction.position, str(error)) from None
            if problem := next(self._problems(transaction, segment.header.boundary, latest), None):
                raise corruption(segment.path, transaction.position, problem)
            if self.read is not None:
                self.read(commit)
            self._last_tid = transaction.tid
            self._done += len(transaction.encoded)
            if transaction.end - reported >= MIB:
                reported = transaction.end
                self._progress("Checking the log", self._done, 0)

    def _problems(self, transaction: fs2.Transaction, boundary: int, latest: OidTable) -> Iterator[str]:
        if transaction.tid <= self._last_tid:
            yield "a tid is not above the one before it"
        if transaction.position // boundary != (transaction.end - 1) // boundary:
            yield "a transaction crosses an alignment boundary"
        oids, headers = transaction.oids, map(fs2.DATA.unpack, transaction.headers)
        before = latest.put(oids, transaction.positions), self._seen.put(oids, [True] * len(oids))
        for (oid, previous, _, _, _), last, was_seen in zip(headers, *before, strict=True):
            if last:
                right = previous == last
            else:
                # A pack may have dropped the earlier record, which was a deletion.
                right = not (previous or was_seen) or previous == fs2.IN_EARLIER_SEGMENT
            if not right:
                yield f"the record of object {oid} does not point to its previous record"


def _forest_problem(follower: Follower, origin: int, scratch: Disk) -> str | None:
    # A checkpoint would drop the tree that is being read.
    with follower.locks.oid_index.holding():
        try:
            stored = follower.checkpoints.load()[1]
        except ForestDamaged as error:
            return str(error) if follower.disk.exists(f"{FOLDER}/metadata") else None
        checkpoint = next((each for each in reversed(stored) if each.origin == origin), None)
        if checkpoint is None:
            return None
        tip = checkpoint.tip
        try:
            scan = SegmentScan.of(follower.segments.get(tip.segment), tip.end)
            true = follower.checkpoints.true_pages(finished(origin, tip.segment), scan, scratch)
            if (oid := first_difference(checkpoint.pages(), true)) is not None:
                return f"it differs from the log at object {oid}"
        except (ForestDamaged, CorruptionError, ValueError) as error:
            return str(error)
    return None
