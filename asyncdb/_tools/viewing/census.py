"""Counts by class, where the space goes, and what a pack would free. It reads the whole log once."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from asyncdb import _record as record
from asyncdb._admin.job import Job, ledger_at
from asyncdb._blobs.reach import BlockTracer, HashSet
from asyncdb._containers import node
from asyncdb._location import postgres_url
from asyncdb._model import FIRST_NODE_OID, LEDGER_OID, Progress, Summary
from asyncdb._store.batching import batched
from asyncdb._store.reachability import RESERVED, OidSet, Reachability, references
from asyncdb._tools.viewing.display import size_text
from asyncdb._tools.viewing.reader import RECORDS_AT_ONCE, is_visible, reading
from asyncdb._txn.core import Core
from asyncdb._txn.history import is_users

REPORT_EVERY = 512
# What a pack adds: its own commits, and the start of a new segment.
PACK_OWN_BYTES = 8 * 1024


class Amount(NamedTuple):
    number: int = 0
    size: int = 0

    def plus(self, size: int) -> "Amount":
        return Amount(self.number + 1, self.size + size)

    def without(self, other: "Amount") -> "Amount":
        return Amount(self.number - other.number, self.size - other.size)


class Census(NamedTuple):
    last_tid: int
    """Of the last commit that users can see; 0 if there is none."""
    horizon: int
    commits: int
    disk: dict[str, int]
    classes: dict[str, Amount]
    """The objects that the root reaches, largest class first. A container's size includes its nodes."""
    files: Amount
    live_records: Amount
    dead_records: Amount
    live_blocks: Amount
    dead_blocks: Amount

    shrinks: bool
    """Whether a pack gives room back to the file system, as it does in a folder."""

    @property
    def pack_outlook(self) -> str:
        """What a pack of all history would do, to follow "would". It promises only what is sure."""
        records, blocks = self.dead_records.size, self.dead_blocks.size
        if not self.shrinks:
            room = f"leave {size_text(records + blocks)} for PostgreSQL to use again"
            return (
                f"{room}. Only VACUUM FULL gives that back to the disk"
                if records or blocks
                else "free nothing"
            )
        returned = records - PACK_OWN_BYTES
        outlook = (
            f"give back {size_text(returned)} or more of the log" if returned > 0 else "give back nothing"
        )
        if blocks:
            outlook += (
                f", and leave {size_text(blocks)} for new blobs in the block file, which need not shrink"
            )
        return outlook


async def take_census(core: Core, progress: Progress | None = None) -> Census:
    job, files = Job(core, progress), Amount()
    async with reading(core) as reader:
        async for _, blob in reader.files.stored_blobs():
            files = files.plus(blob.size)
        return await job.run(_Count(core, reader.at, job).run, files)


class _Count:
    def __init__(self, core: Core, at: int, job: Job) -> None:
        self._backend = core.backend
        self._at = at
        self._job = job
        self._tracer = BlockTracer(core.blobs.blocks)
        self._reached_blocks = HashSet()
        self._live = Amount()
        self._objects = Counter[str]()
        self._sizes = Counter[str]()
        self._nodes_by_class = defaultdict[str, OidSet](OidSet)

    def run(self, files: Amount) -> Census:
        Reachability(self._load).mark(RESERVED, lambda done: self._job.report("Counting objects", done))
        ledger = ledger_at(self._backend, self._at)
        records, commits, last_tid = Amount(), 0, 0
        for commit in self._backend.transactions(0, self._at):
            self._job.report("Reading the log", commits)
            sizes = [len(data) for oid, data in commit.records if oid != LEDGER_OID]
            records = Amount(records.number + len(sizes), records.size + sum(sizes))
            summary = Summary(commit.tid, "", "", commit.extension, [oid for oid, _ in commit.records])
            if is_visible(summary, ledger):
                commits, last_tid = commits + 1, commit.tid
        classes = {name: Amount(self._objects[name], size) for name, size in self._sizes.most_common()}
        live_blocks, dead_blocks = self._blocks()
        return Census(
            max(last_tid, ledger.horizon),
            ledger.horizon,
            commits,
            self._backend.usage(),
            classes,
            files,
            self._live,
            records.without(self._live),
            live_blocks,
            dead_blocks,
            shrinks=not postgres_url(self._backend.location),
        )

    def _load(self, oids: Sequence[int]) -> Iterator[bytes | None]:
        for page in batched(oids, RECORDS_AT_ONCE):
            for oid, revision in zip(page, self._backend.load(page, self._at), strict=True):
                if revision is not None and oid != LEDGER_OID:
                    self._count(oid, revision.data)
                yield None if revision is None else revision.data

    def _count(self, oid: int, data: bytes) -> None:
        children = references(oid, data)
        name, _, _, blobs, _ = record.decode(data)
        self._live = self._live.plus(len(data))
        for block in self._tracer.names_under(blobs):
            self._job.check()
            self._reached_blocks.add(block)
        if is_users(oid):
            self._objects[name] += 1
        elif owners := [owner for owner, nodes in self._nodes_by_class.items() if oid in nodes]:
            name = owners[0]
        else:
            return
        self._sizes[name] += len(data)
        if name in node.CLASS_NAMES:
            for child in children:
                if child >= FIRST_NODE_OID:
                    self._nodes_by_class[name].add(child)

    def _blocks(self) -> tuple[Amount, Amount]:
        live = dead = Amount()
        for done, (name, size) in enumerate(self._backend.blocks.sizes()):
            if done % REPORT_EVERY == 0:
                self._job.report("Counting blocks", done)
            if name in self._reached_blocks:
                live = live.plus(size)
            else:
                dead = dead.plus(size)
        return live, dead
