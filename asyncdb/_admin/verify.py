"""`db.verify`, and `reindex`, which mends what it finds in derived files.

Each stage goes on after damage that the one before has met, as far as it can. The log is read in
order, and a plain object's state is checked as it comes by. So the walk from the root, which has to look
records up one by one, loads only the containers and what was not found sound.
"""

from asyncdb import _record as record
from asyncdb._admin.job import Job, maintenance_lock, require_writable
from asyncdb._admin.problems import MALFORMED, Problems, name_of
from asyncdb._admin.state_check import Checked, StateCheck, check_order, check_state
from asyncdb._blobs.blob_check import BlobCheck
from asyncdb._containers.counter import COUNTER
from asyncdb._containers.node import CLASS_NAMES, decode_node, referents
from asyncdb._model import FIRST_NODE_OID, FIRST_OID, LEDGER_OID, Logged, Progress
from asyncdb._native import NATIVE, kernel
from asyncdb._store.batching import batched
from asyncdb._store.reachability import OidSet
from asyncdb._txn.core import Core
from asyncdb._txn.extension import decode_changes
from asyncdb._txn.ledger import Ledger, decode_ledger

RECORDS_AT_ONCE = 256
CONTAINERS = CLASS_NAMES | {COUNTER}


async def verify(core: Core, progress: Progress | None = None) -> list[str]:
    problems = Problems()
    with problems.noting_damage():
        async with maintenance_lock(core, progress) as job:
            try:
                await job.run(_verify, core, core.storage.hold_newest(job), job, problems)
            finally:
                core.storage.release(job)
    return problems.as_list()


def _verify(core: Core, at: int, job: Job, problems: Problems) -> None:
    log = LogCheck(core, at, job, problems)
    with problems.noting_damage():
        problems.add(*core.backend.check(job.report, log.read))
    checked = Checked()  # It stays empty unless the whole log can be read.
    with problems.noting_damage():
        checked = log.finish()
    with problems.noting_damage():
        StateCheck(core.backend, at, job, problems).run(checked)
    if core.attributes is not None:
        with problems.noting_damage():
            problems.add(*core.attributes.check(job.report))


# Checking every record in the log by itself, and that what records refer to is there


class LogCheck:
    def __init__(self, core: Core, at: int, job: Job, problems: Problems) -> None:
        self._at = at
        self._read_to = 0
        self._backend = core.backend
        self._cipher = core.cipher
        self._job = job
        self._problems = problems
        self._blobs = BlobCheck(core.blobs.blocks, job.check)
        self._checked = Checked()
        self._referred: list[int] = []
        self._awaited = OidSet()
        """Referred to before they were written, which is common in what a pack has left."""
        self._ledger = Ledger()
        self._last_packed = 0

    def read(self, commit: Logged) -> None:
        if commit.tid <= self._at:
            self._check_commit(commit)
            self._read_to = commit.tid

    def finish(self) -> Checked:
        """Reads the commits that it has not been given."""
        at = self._at
        for done, commit in enumerate(self._backend.transactions(self._read_to, at)):
            self._job.report("Checking records and blobs", done)
            self.read(commit)
        self._check_ledger(at)
        missing = map(self._checked.unwritten, batched(self._awaited, RECORDS_AT_ONCE))
        if any(oid >= FIRST_OID for oids in missing for oid in oids):
            self._name_dangling(at)
        return self._checked

    def _check_commit(self, commit: Logged) -> None:
        if commit.packed:
            self._last_packed = commit.tid
        try:
            decode_changes(commit.extension, self._cipher)
        except MALFORMED as error:
            self._problems.add(f"Commit {commit.tid} has a damaged list of the keys that it wrote: {error}.")
        for records in batched(commit.records, RECORDS_AT_ONCE):
            self._job.check()
            plain, others = (NATIVE and kernel.sift_records(records, FIRST_OID)) or ([], records)
            self._checked.note(plain, self._check_records(commit.tid, others))
        self._awaited.update(self._checked.unwritten(self._referred))
        self._referred.clear()

    def _check_records(self, tid: int, records: list[tuple[int, bytes]]) -> dict[int, tuple[int, ...] | None]:
        found: dict[int, tuple[int, ...] | None] = {}
        referred = self._referred
        for oid, data in records:
            sound = kernel.check_record(data) if NATIVE and oid >= FIRST_OID else None
            if sound and sound[0] not in CONTAINERS:
                found[oid] = sound[1]
                referred += sound[1]
            elif data:
                try:
                    found[oid] = self._check_record(oid, data)
                except MALFORMED as error:
                    found[oid] = None
                    self._problems.about(oid, f"has a damaged record in commit {tid}: {error}")
            elif oid in found or not self._checked.unwritten([oid]):
                found[oid] = None
        return found

    def _check_record(self, oid: int, data: bytes) -> tuple[int, ...] | None:
        """Returns what it refers to, if that is all that the walk from the root will need of it."""
        header = record.decode(data)
        class_name, _, references, blobs, _ = header
        self._referred += references
        for descriptor in blobs:
            self._problems.add(*map(str, self._blobs.faults(name_of(oid), descriptor)))
        if class_name in CLASS_NAMES:
            node = decode_node(data)
            check_order(node.keys[not node.is_leaf :])
            entry_oids, entry_blobs = referents(node.entries)
            if set(entry_oids) != set(references) or set(entry_blobs) != set(blobs):
                raise ValueError("its header does not list what its entries refer to")
        elif oid == LEDGER_OID:
            before, self._ledger = self._ledger, decode_ledger(data)
            if any(new < old for old, new in zip(before[:3], self._ledger[:3], strict=True)):
                raise ValueError("the next oid or the horizon has gone back")
        elif oid >= FIRST_OID and class_name != COUNTER:
            try:
                check_state(header)
            except MALFORMED:
                return None  # It is a problem only if it is still in use, which that walk finds out.
            return references
        return None

    def _check_ledger(self, at: int) -> None:
        ledger = self._ledger
        for unused in ((ledger.next_oid, FIRST_NODE_OID), (max(ledger.next_node_oid, FIRST_NODE_OID), 2**64)):
            if (oid := self._checked.first_written(*unused)) is not None:
                self._problems.about(LEDGER_OID, f"would give out the oid {oid} again, which is in use")
                break
        if not max(self._last_packed, ledger.horizon) <= ledger.floor <= at:
            self._problems.about(LEDGER_OID, "has a horizon that does not fit what is left of the history")

    def _name_dangling(self, at: int) -> None:
        for done, commit in enumerate(self._backend.transactions(0, at)):
            self._job.report("Finding dangling references", done)
            for oid, data in commit.records:
                try:
                    referred = record.decode(data).oids
                except ValueError:
                    continue  # It was reported the first time through.
                for missing in self._checked.unwritten(list(referred)):
                    if missing >= FIRST_OID:
                        self._problems.about(oid, f"refers to object {missing}, which does not exist")


# Rebuilding all that is derived from the log and the blocks


async def reindex(core: Core, progress: Progress | None = None) -> None:
    require_writable(core, "reindexed")
    async with maintenance_lock(core, progress) as job:
        await job.run(core.backend.reindex, job.report)
        if core.attributes is not None:
            await job.run(core.attributes.rebuild, job.report)
