"""Writing a backup to S3, a piece at a time.

A piece is written only if its name is free, and it names the digest of the one before. So of two followers
one wins each piece, and the history cannot fork. The loser stands by for as long as the other goes on.

The maintenance lock is never held across a request.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from typing import NamedTuple

import anyio

from asyncdb._admin.job import Job, maintenance_lock
from asyncdb._backup import piece
from asyncdb._backup.bucket import Address, Bucket
from asyncdb._backup.extract import (
    CopyKeys,
    Extract,
    Overtaken,
    PackState,
    diverged,
    fingerprint,
    pack_state,
    pin_for,
    refusal,
)
from asyncdb._backup.generations import Archive, Generation, piece_name
from asyncdb._backup.piece import Block, Header
from asyncdb._blobs.block_store import MissingBlock
from asyncdb._blobs.reach import BlockTracer, HashSet
from asyncdb._encryption.keyring import Keyring
from asyncdb._encryption.sealing import Sealer
from asyncdb._model import LEDGER_OID, Logged, Progress
from asyncdb._txn.core import Core
from asyncdb._txn.extension import HIDDEN, flags_of
from asyncdb._txn.moments import text_of

PIECE_BYTES = 8 * 1024**2
REQUEST_COST = 64 * 1024
"""A restore takes about as long over one more piece as over this many more bytes."""
LEAST_COST = 256 * 1024**2
"""A new full copy is due once the pieces since the last one cost more than it did, and than this."""
STANDBY_SECONDS = 3.0
SURVEY_SECONDS = 600.0
"""How often a busy follower lists its generation anew, to notice pieces that have gone. A long one is listed
less often, so that this never takes more than a request every ten seconds."""
SUMMARIES_AT_ONCE = 512

log = logging.getLogger("asyncdb")


class _Spent(Exception):
    """The generation cannot be added to. The message says why."""


class _Lost(Exception):
    """Another process wrote the piece first."""


class _Draft(NamedTuple):
    header: Header
    data: bytes
    names: set[bytes]
    commits: int
    is_last: bool
    """It ends its extract."""


class _Writer:
    """Adds pieces to one generation. Its methods block."""

    def __init__(self, core: Core, job: Job, keys: CopyKeys, number: int, moment: int | None) -> None:
        self.number = number
        self.head: Header | None = None
        self.fault: str | None = None
        self.vetted: PackState | None = None
        self.draft: _Draft | None = None
        """It is kept until it is stored, since reading cannot go back."""
        self._core, self._job, self._moment = core, job, moment
        self._source, self._keys = core.backend, keys
        self._digest = ""
        self._stored = HashSet()
        """Blocks that are known to be in the generation. It has all those of the commits to `_traced_to`."""
        self._traced_to = 0
        self._tracer = BlockTracer(core.blobs.blocks)
        self._reading: tuple[Extract, Iterator[bytes | Logged]] | None = None

    @property
    def last(self) -> int:
        return self.head.last if self.head else 0

    def adopt(self, generation: Generation) -> None:
        self.fault = str(fault) if (fault := generation.known_fault()) else None
        if generation.digest != self._digest:
            self.head, self._digest, self.vetted = generation.head, generation.digest, None
            self.forget_reading()

    def forget_reading(self) -> None:
        self.draft = self._reading = None
        # It may have followed nodes whose blocks were never stored.
        self._tracer = BlockTracer(self._core.blobs.blocks)

    # Whether it may be added to

    def vet(self, location: str, is_at: bool) -> None:
        """It needs the maintenance lock. `is_at` says that the user chose the moment."""
        extract, head = Extract(self._source, self._moment), self.head
        ledger = extract.ledger
        if self.vetted == pack_state(ledger) and not self.fault:
            return
        if self._reading and self.last < ledger.floor:
            self.forget_reading()
        if head is None:
            pass
        elif not head.is_finished and head.last < ledger.floor:
            if self._entries_up_to(head.last) != head.entries:
                raise _Spent("A pack has changed what an unfinished full copy had copied.")
        elif head.last < ledger.horizon:
            raise _Spent(
                f"A pack has removed history that the backup lacks, so it cannot be restored to a time "
                f"between {text_of(head.last)} and {text_of(ledger.horizon)}."
            )
        elif not extract.continues(
            head.last, max(head.visible, head.ledger.horizon), head.fingerprint, self._keys.current()
        ):
            raise diverged(location, self._source)
        elif is_at and head.visible > extract.end:
            raise refusal(location, f"already reaches tid {head.last}, which is later than `at`")
        if self.fault:
            raise _Spent(self.fault)
        self.vetted = pack_state(ledger)

    def _entries_up_to(self, up_to: int) -> int:
        after = count = 0
        while page := self._source.summaries(after, up_to, SUMMARIES_AT_ONCE):
            self._job.report("Comparing with the unfinished backup")
            count += sum(1 + len(summary.oids) for summary in page if summary.oids)
            after = page[-1].tid
        return count

    # Making a piece

    def prepare(self) -> None:
        """Sets `draft`, unless there is nothing to write."""
        try:
            self.draft = self._next_draft()
        except BaseException:
            self.forget_reading()
            raise

    def _next_draft(self) -> _Draft | None:
        source, head, keyring = self._source, self.head, self._keys.current()
        identity = keyring.identity(source.identity) if keyring else source.identity
        if head is None:
            # An empty piece claims the generation.
            header = Header(identity, format=source.format, generation=self.number)
            return _Draft(header, piece.encode(header, [], keyring), set(), 0, is_last=False)
        if self._reading is None:
            extract = Extract(source, self._moment)
            if head.last < extract.ledger.floor and self.vetted != pack_state(extract.ledger):
                raise Overtaken
            is_same = (head.identity, head.format) == (identity, source.format)
            if head.is_finished and head.last >= extract.end and is_same:
                return None
            self._reading = extract, self._read(extract, head)
        extract, entries = self._reading
        try:
            header, body, names, commits, is_last = self._fill(head, extract, entries, keyring)
        except MissingBlock:
            extract.confirm(head.last)
            raise
        extract.confirm(head.last)
        cost = head.cost + REQUEST_COST + sum(map(len, body))
        header = header._replace(
            identity=identity,
            ledger=extract.ledger_of_copy(head.ledger if head.is_finished else None),
            format=source.format,
            number=head.number + 1,
            previous=self._digest,
            goal=extract.end,
            cost=cost,
            full_cost=head.full_cost or (cost if is_last else 0),
        )
        return _Draft(header, piece.encode(header, body, keyring), names, commits, is_last)

    def _read(self, extract: Extract, head: Header) -> Iterator[bytes | Logged]:
        """Each commit, after the names of its blocks."""
        if head.last < extract.end:
            for commit in extract.commits(head.last, is_increment=head.is_finished):
                yield from self._tracer.names_in(commit)
                yield commit

    def _fill(
        self, header: Header, extract: Extract, entries: Iterator[bytes | Logged], keyring: Keyring | None
    ) -> tuple[Header, list[bytes], set[bytes], int, bool]:
        sealer = keyring and Sealer(keyring, self._source.location)
        body: list[bytes] = []
        names: set[bytes] = set()
        last, visible, count, commits, size, is_last = None, header.visible, header.entries, 0, 0, True
        for entry in entries:
            self._job.check()
            if isinstance(entry, Logged):
                parts = piece.encode_entry(sealer.seal(entry) if sealer else entry)
                last, commits = entry, commits + 1
                count += 1 + len(entry.records) if entry.records else 0
                if not flags_of(entry) & HIDDEN and [oid for oid, _ in entry.records] != [LEDGER_OID]:
                    visible = entry.tid
            elif entry in names or self._is_stored(entry):
                continue
            else:
                parts = piece.encode_entry(Block(*extract.blocks([entry])[0]))
                names.add(entry)
            body += parts
            size += sum(map(len, parts))
            if size >= PIECE_BYTES and (last is None or last.tid < extract.end):
                is_last = False
                break
        if last is not None:
            header = header._replace(last=last.tid, fingerprint=fingerprint(last, keyring))
        return header._replace(visible=visible, entries=count), body, names, commits, is_last

    def _is_stored(self, name: bytes) -> bool:
        """The generation has the blocks of all its commits, so the source's own log tells which they are."""
        if self._traced_to < self.last:
            for done, commit in enumerate(self._source.transactions(self._traced_to, self.last)):
                self._job.report("Finding the blocks that are backed up", done)
                # A pack may free them meanwhile. At worst a block is then sent twice.
                with suppress(MissingBlock):
                    for each in self._tracer.names_in(commit):
                        self._stored.add(each)
            self._traced_to = self.last
        return name in self._stored

    # Storing it

    def store(self, bucket: Bucket, draft: _Draft) -> None:
        name = piece_name(self.number, draft.header.number)
        if not bucket.create(name, draft.data):
            self.forget_reading()
            raise _Lost
        if self.head is None and bucket.put_new(name, draft.data):
            log.warning(
                "The server of %s ignores create-only writes, so two backups to it at once would spoil each "
                "other. Run only one.",
                bucket.location,
            )
        for each in draft.names:
            self._stored.add(each)
        if self._traced_to == self.last:
            self._traced_to = draft.header.last
        self.head, self._digest, self.draft = draft.header, piece.digest_of(draft.data), None
        if draft.is_last:
            self._reading = None

    def is_long(self) -> bool:
        assert self.head is not None
        added = self.head.cost - self.head.full_cost
        return added > max(self.head.full_cost, LEAST_COST)


class BucketCopy:
    """It copies up to `moment`, or with `None` follows. `is_at` says that the user chose that moment."""

    def __init__(
        self,
        core: Core,
        job: Job,
        keys: CopyKeys,
        address: Address,
        progress: Progress | None,
        moment: int | None = None,
        *,
        is_at: bool = False,
    ) -> None:
        self.position = self.commits = self.blocks = 0
        self._core, self._job, self._progress = core, job, progress
        self._keys, self._moment, self._is_at = keys, moment, is_at
        self._bucket = Bucket(address, job.check)
        self._archive = Archive(self._bucket)
        self._survey_due = 0.0
        self._is_standby = False
        self._current: _Writer | None = None
        """Of the newest generation whose full copy is finished."""
        self._next: _Writer | None = None
        """Of a full copy that is being made. `_current` is kept up to date meanwhile."""

    async def advance(self) -> bool:
        """Takes a step, and returns whether that reached the commit which was the newest when it began."""
        if self._is_standby:
            is_done = await self._stand_by()
        else:
            if time.monotonic() >= self._survey_due:
                await self._survey_anew()
            try:
                is_done = await self._write()
            except _Lost:
                self._is_standby = True
                is_done = await self._look_at_others_work(self._goal())
        await self._pin()
        return is_done

    async def aclose(self) -> None:
        """It holds nothing open."""

    def _goal(self) -> int:
        return self._core.backend.last_tid if self._moment is None else self._moment

    def _writers(self) -> list[_Writer]:
        return [writer for writer in (self._current, self._next) if writer]

    async def _pin(self) -> None:
        floor = (await self._core.records.ledger()).floor
        pins = [pin_for(writer.last, floor) for writer in self._writers()] or [0]
        await self._core.storage.hold(self._job, min(*pins, self._goal()))

    async def _stand_by(self) -> bool:
        """Gives another process time to write, or else takes over. Returns whether all is copied."""
        before, goal = [writer.head for writer in self._writers()], self._goal()
        await anyio.sleep(STANDBY_SECONDS)
        is_done = await self._look_at_others_work(goal)
        if not is_done and before == [writer.head for writer in self._writers()]:
            self._is_standby = False
        return is_done

    async def _look_at_others_work(self, goal: int) -> bool:
        """Whether it has reached `goal`. It is vetted, since the other's source may be another history."""
        await self._job.run(self._survey)
        if self._current is None:
            return False
        try:
            async with maintenance_lock(self._core, self._progress):
                await self._job.run(self._current.vet, self._bucket.location, self._is_at)
        except _Spent:
            # The other may be making the full copy that replaces it.
            return False
        return self.position >= goal

    async def _survey_anew(self) -> None:
        self._archive = Archive(self._bucket)
        await self._job.run(self._survey)
        pieces = sum(writer.head.number for writer in self._writers() if writer.head)
        self._survey_due = time.monotonic() + max(SURVEY_SECONDS, pieces // 100)

    def _survey(self) -> None:
        archive, source = self._archive, self._core.backend
        current = following = None
        is_empty = True
        for generation in archive.newest_first():
            head = generation.head
            if head and head.identity[:2] != source.identity[:2]:
                raise refusal(self._bucket.location, "holds the backup of another database")
            if head:
                self._keys.adopt(head.identity, self._bucket.location)
            if head and head.is_finished:
                current, is_empty = self._writer_of(generation), False
                break
            if head and is_empty:
                following = self._writer_of(generation)
            is_empty = False
        if is_empty and archive.has_other_objects:
            raise refusal(self._bucket.location, "holds objects that are not a backup")
        self._current, self._next = current, following
        self.position = current.last if current else 0

    def _writer_of(self, generation: Generation) -> _Writer:
        writer = next((each for each in self._writers() if each.number == generation.number), None)
        writer = writer or _Writer(self._core, self._job, self._keys, generation.number, self._moment)
        writer.adopt(generation)
        return writer

    async def _write(self) -> bool:
        if current := self._current:
            try:
                is_done = await self._write_piece(current)
            except _Spent as reason:
                self._warn(reason)
                self._current = current = None
            else:
                self.position = current.last
                if not is_done or (self._next is None and not current.is_long()):
                    return is_done
        if self._next is None:
            self._next = _Writer(self._core, self._job, self._keys, self._archive.next_number, self._moment)
            self._archive.next_number += 1
            await self._pin()
        try:
            is_done = await self._write_piece(self._next)
        except _Spent as reason:
            self._warn(reason)
            self._next = None
            return False
        if is_done and self._next.last >= (current.last if current else 0):
            self.position = self._next.last
            self._current, self._next = self._next, None
            return True
        # Another process may have taken the older generation past this backup's moment.
        return is_done and self._moment is not None

    def _warn(self, reason: _Spent) -> None:
        log.warning("%s The backup to %s goes on with a new full copy.", reason, self._bucket.location)

    async def _write_piece(self, writer: _Writer) -> bool:
        core, job = self._core, self._job
        if writer.draft is None or writer.fault:
            await core.storage.refresh()
            floor = (await core.records.ledger()).floor
            async with AsyncExitStack() as held:
                if writer.vetted is None or writer.fault or writer.last < floor:
                    await held.enter_async_context(maintenance_lock(core, self._progress))
                    await job.run(writer.vet, self._bucket.location, self._is_at)
                await job.run(writer.prepare)
        if (draft := writer.draft) is None:
            return True
        await job.run(writer.store, self._bucket, draft)
        self.commits += draft.commits
        self.blocks += len(draft.names)
        await job.run(job.report, "Copying commits", self.commits)
        return draft.is_last
