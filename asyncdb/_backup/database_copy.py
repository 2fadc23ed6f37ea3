"""A backup that is itself a database, in a folder or on PostgreSQL, with its source's id."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, AsyncExitStack, ExitStack, contextmanager, suppress
from functools import partial

from asyncdb._admin.copying import Copier, TargetBusy, keep_key_current, opened_target
from asyncdb._admin.job import Job, last_visible, ledger_at, maintenance_lock
from asyncdb._backup.extract import (
    CopyKeys,
    Extract,
    PackState,
    diverged,
    fingerprint_at,
    pack_state,
    pin_for,
    refusal,
    with_ledgers,
)
from asyncdb._blobs.block_store import MissingBlock
from asyncdb._blobs.reach import BlockTracer
from asyncdb._encryption.encrypted import encrypted
from asyncdb._errors import PackedError, StorageError
from asyncdb._location import BackendFactory
from asyncdb._model import Progress
from asyncdb._store.backend import SEGMENT_SIZE, Backend, Options
from asyncdb._store.lock_waits import LockWaits
from asyncdb._store.threads import on_new_thread
from asyncdb._txn.core import Core
from asyncdb._txn.moments import text_of

SUMMARIES_AT_ONCE = 512
STEP_SECONDS = 2.0
"""A follower lets go of its locks after the commit that it is copying by then."""
BUSY_POLL, BUSY_POLLS = 0.1, 50


class DatabaseCopy:
    def __init__(
        self, core: Core, job: Job, keys: CopyKeys, factory: BackendFactory, progress: Progress | None
    ) -> None:
        self.position = self.commits = self.blocks = 0
        self._core, self._job, self._factory, self._progress = core, job, factory, progress
        self._source, self._keys = core.backend, keys
        self._tracer = BlockTracer(core.blobs.blocks)
        self._target: Backend | None = None
        """A follower keeps it open, but locks it only for a step."""
        self._vetted: PackState | None = None

    def copy_once(self, moment: int | None) -> None:
        """Blocks. It needs the source's maintenance lock."""
        extract = Extract(self._source, moment)
        extract.check_readable("A backup")
        with self._opened(extract) as target:
            self._copy(extract, target, None)

    def _opened(self, extract: Extract) -> AbstractContextManager[Backend]:
        vet = partial(self._vet, extract)
        return opened_target(self._factory, self._source.identity, vet, self._keys.current())

    # Following

    async def advance(self) -> bool:
        """Takes a step, and returns whether that reached the commit which was the newest when it began."""
        core, job = self._core, self._job
        await core.storage.refresh()
        floor = (await core.records.ledger()).floor
        try:
            async with AsyncExitStack() as held:
                if self._target is None or self.position < floor:
                    await held.enter_async_context(maintenance_lock(core, self._progress))
                    is_done = await job.run(self._locked_step)
                else:
                    is_done = await job.run(self._step, self._target)
        except (StorageError, PackedError):
            await self.aclose()
            raise
        await core.storage.hold(job, pin_for(self.position, (await core.records.ledger()).floor))
        return is_done

    async def aclose(self) -> None:
        target, self._target, self._vetted = self._target, None, None
        # It may have followed nodes whose blocks were never stored.
        self._tracer = BlockTracer(self._core.blobs.blocks)
        if target is not None:
            await on_new_thread(target.close).wait_out()

    def _locked_step(self) -> bool:
        extract = Extract(self._source, None)
        target = self._target or self._open(extract)
        with self._locked(target):
            if self._vetted != pack_state(extract.ledger) or target.last_tid != self.position:
                self._vet(extract, target)
                self._vetted = pack_state(extract.ledger)
            return self._copy(extract, target, time.monotonic() + STEP_SECONDS)

    def _step(self, target: Backend) -> bool:
        with self._locked(target):
            # After the lock, so that the source is known at least as far as another follower has copied it.
            self._source.refresh()
            extract = Extract(self._source, None)
            if self.position < extract.ledger.floor:
                return False
            if target.last_tid != self.position:
                self._vet(extract, target)
            return self._copy(extract, target, time.monotonic() + STEP_SECONDS)

    def _open(self, extract: Extract) -> Backend:
        def make() -> None:
            with self._opened(extract):
                pass

        # Another follower has the target's lock for a step. If the target is the source, it is never free.
        for _ in range(BUSY_POLLS):
            with suppress(TargetBusy):
                make()
                break
            self._job.check()
            time.sleep(BUSY_POLL)
        else:
            make()
        # Kept at once, so that `aclose` closes it whatever follows.
        self._target = stored = self._factory(Options(False, SEGMENT_SIZE, None, LockWaits()))
        self._target = encrypted(stored, self._keys.adopt(stored.identity, stored.location))
        return self._target

    @contextmanager
    def _locked(self, target: Backend) -> Iterator[None]:
        """Waits for another follower's step, or for a verify or a restore of the backup."""
        with ExitStack() as held:
            held.callback(target.lock_maintenance())
            target.refresh()
            yield

    # Whether the target may be added to

    def _vet(self, extract: Extract, target: Backend) -> None:
        source, ledger, last = self._source, extract.ledger, target.last_tid
        if target.identity[:2] != source.identity[:2]:
            raise refusal(target.location, "holds another database")
        theirs = ledger_at(target, last)
        if not target.identity.complete and 0 < last < ledger.floor:
            if not self._is_start_of_log(target):
                raise _packed_past(target)
            return
        if last < ledger.horizon and target.identity.complete:
            raise _packed_past(target)
        visible = last_visible(target, theirs, last)
        if last > source.last_tid:
            source.refresh()
        if (
            theirs.packing
            or theirs.packed_at
            or not extract.continues(last, visible, fingerprint_at(target, last))
        ):
            raise diverged(target.location, source)
        if extract.has_moment and last > extract.end and visible > extract.end:
            raise refusal(target.location, f"already reaches tid {last}, which is later than `at`")

    def _is_start_of_log(self, target: Backend) -> bool:
        """Whether no pack has changed what an unfinished backup has copied so far."""
        after = 0
        while ours := self._source.summaries(after, target.last_tid, SUMMARIES_AT_ONCE):
            self._job.report("Comparing with the unfinished backup")
            theirs = target.summaries(after, target.last_tid, SUMMARIES_AT_ONCE)
            pairs = list(zip(ours, theirs, strict=False))
            if not pairs or any((a.tid, set(a.oids)) != (b.tid, set(b.oids)) for a, b in pairs):
                return False
            after = pairs[-1][0].tid
        return after == target.last_tid

    # Copying

    def _copy(self, extract: Extract, target: Backend, deadline: float | None) -> bool:
        keep_key_current(target, self._keys.current())
        start, is_increment = target.last_tid, target.identity.complete
        copier = Copier(
            target, self._job, extract.blocks, lambda: extract.confirm(start), lambda: self._source.format
        )
        ledger = extract.ledger_of_copy(ledger_at(target, start) if is_increment else None)
        commits = extract.commits(start, is_increment=is_increment) if start < extract.end else ()
        try:
            for done, commit in enumerate(with_ledgers(commits, ledger, extract.end)):
                self._job.report("Copying commits", done)
                copier.add_blocks(self._tracer.names_in(commit))
                copier.add(commit)
                if deadline is not None and time.monotonic() > deadline:
                    break
            copier.flush()
        except MissingBlock:
            extract.confirm(start)
            raise
        finally:
            self.commits += copier.commits
            self.blocks += copier.blocks
        self.position = target.last_tid
        is_done = self.position >= extract.end
        if is_done and not is_increment:
            target.mark_complete()
        return is_done


def _packed_past(target: Backend) -> PackedError:
    if target.identity.complete:
        state, remedy = f"an earlier backup, as of {text_of(target.last_tid)}", "Move it aside"
    else:
        state, remedy = "an unfinished backup", "Remove it"
    return PackedError(
        f"{target.location} is {state}, and a pack has since removed history that it lacks. Nothing was "
        f"copied. {remedy} and back up again, or name a new or empty location. From then on, have packs "
        "keep more history (`keep` or `before`) than the longest time in which no backup or follower runs."
    )
