"""One batch of commits, under the writer lock.

Each request is validated, has its edits applied on top of those before it, and gets its tid. Then one append
makes them all durable.
"""

import logging
from collections.abc import Mapping, Sequence
from time import monotonic
from types import MappingProxyType
from typing import Any, NamedTuple

from asyncdb import _limits
from asyncdb import _record as record
from asyncdb._attrs.attrs import AttributeEdit
from asyncdb._attrs.keeper import AttributeKeeper
from asyncdb._attrs.metadata_journal import Operation
from asyncdb._blobs.blobs import BlobStore
from asyncdb._blobs.cipher import Cipher
from asyncdb._containers.edits import Edit, Reads, Written
from asyncdb._containers.node import Node, encode_node
from asyncdb._encryption.sealing import check_labels_fit
from asyncdb._errors import LimitError
from asyncdb._model import ATTRIBUTES_OID, FIRST_OID, LEDGER_OID, Logged
from asyncdb._store.backend import Backend
from asyncdb._store.threads import Callback, Waiter
from asyncdb._txn.cache import Cache, Cached, Records, gone
from asyncdb._txn.conflicts import Conflict, Validator
from asyncdb._txn.extension import encode_extension
from asyncdb._txn.ledger import decode_ledger
from asyncdb._txn.moments import now, warn_if_ahead
from asyncdb._txn.monitor import Counts

# The log's header and fill for each record.
RECORD_OVERHEAD = 32
# A commit of more objects than this is a bulk load, which would only push what is in use out of the cache.
MAX_CACHED_OBJECTS = 256
EXISTENCE_PAGE = 1024
HEARTBEAT_INTERVAL = 1.0

NOTHING: Mapping[Any, Any] = MappingProxyType({})

log = logging.getLogger("asyncdb")


class Request:
    """A transaction to commit. The writer sets `tid`, `conflict` or `error`, whoever still waits."""

    # The C kernel reads these where they lie.
    __slots__ = (
        "at",
        "blobs",
        "conflict",
        "containers",
        "description",
        "edits",
        "error",
        "flags",
        "format",
        "handover",
        "is_done",
        "objects",
        "records",
        "reservation",
        "tid",
        "user",
        "waiter",
    )

    def __init__(self, at: int, records: dict[int, bytes], edits: Sequence[Edit], flags: int = 0) -> None:
        self.at = at
        self.records = records
        self.edits = edits
        self.flags = flags
        self.objects: Sequence[int] = ()
        """The records that it read whole."""
        self.containers: Mapping[int, Reads] = NOTHING
        self.blobs: Mapping[bytes, int] = NOTHING
        """The blobs in its records, each with a tid at which it was whole."""
        self.user = self.description = ""
        self.format = 1
        """The lowest format that can hold it."""
        self.reservation: object = None
        self.waiter: Waiter[None] | None = None
        self.handover: Callback | None = None
        """Lets the next caller of a retry queue go, if this commits."""
        self.is_done = False
        self.tid: int | None = None
        self.conflict: Conflict | None = None
        self.error: BaseException | None = None


class Heartbeat:
    """A backend that serves several hosts takes the lock from a silent holder, which it must think hung."""

    def __init__(self, backend: Backend, counts: Counts) -> None:
        self._backend = backend
        self._counts = counts
        self._due = 0.0

    def lock(self) -> None:
        began = monotonic()
        try:
            self._backend.lock()
        finally:
            self._counts.lock_wait += (ended := monotonic()) - began
        self._due = ended + HEARTBEAT_INTERVAL

    def beat(self) -> None:
        """Work under the lock calls it as it goes."""
        if monotonic() >= self._due:
            self.lock()


class Parts(NamedTuple):
    """What the writer works with."""

    backend: Backend
    records: Records
    cache: Cache
    validator: Validator
    cipher: Cipher
    blobs: BlobStore
    attributes: AttributeKeeper | None
    heartbeat: Heartbeat


class Batch:
    __slots__ = (
        "_accepted",
        "_attribute_operations",
        "_attributes_tid",
        "_base",
        "_hidden",
        "_ledger",
        "_logged",
        "_newest",
        "_now",
        "_parts",
        "_recent",
        "_tid",
        "_uses_blocks",
        "logged_size",
    )

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._base = self._tid = parts.backend.last_tid
        self._now = now()
        if self._now <= self._base:
            warn_if_ahead(parts.backend, self._base)
        self._recent = parts.validator.recent
        """For the C kernel."""
        self._logged: list[Logged] = []
        self._accepted: list[Request] = []
        self._newest: dict[int, Cached | bytes] = {}
        """Bare data is not to be cached."""
        self._attribute_operations: list[Operation] = []
        self._attributes_tid = self._hidden = 0
        self._uses_blocks = False
        ledger = self.newest(LEDGER_OID)
        self._ledger = decode_ledger(ledger and ledger.data)
        self.logged_size = 0
        parts.validator.begin_batch()

    def newest(self, oid: int) -> Cached | None:
        own = self._newest.get(oid)
        if isinstance(own, bytes):
            # Its own tid may be earlier in the batch. Only that of a node is ever asked for.
            return Cached(self._tid, own)
        return own or self._parts.records.get_blocking(oid, self._base)

    def node(self, oid: int) -> Node:
        return self._parts.records.node_in(self.newest(oid), oid)

    def is_removed(self, oid: int) -> bool:
        # The cache is emptied only when the pack ends.
        if self._ledger.packing and oid not in self._newest:
            return self._parts.backend.load([oid], self._base)[0] is None
        return self.newest(oid) is None

    def add(self, request: Request) -> None:
        """If it raises or finds a conflict, the batch is as it was."""
        parts, newest = self._parts, self._newest
        if request.at < self._tid:
            conflict = parts.validator.find_conflict(request.at, request.objects, request.containers, newest)
            if conflict is not None:
                request.conflict = conflict
                parts.cache.counts.conflicts += 1
                return
        tid = max(self._now, self._tid + 1)
        records, extension, draft = request.records, b"", None
        if request.edits or request.flags:
            draft = self._drafted(request, tid)
            extension = encode_extension(request.flags, draft.changes, parts.cipher)
        if not records:
            return
        size = sum(map(len, records.values())) + RECORD_OVERHEAD * len(records) + len(extension)
        if size > _limits.TRANSACTION:
            raise too_large(size)
        if self._ledger.may_have_removed(request.at):
            self._check_references(records)
        if request.blobs:
            self._check_blobs(request.blobs)
            self._uses_blocks = True
        if request.user and request.description and parts.backend.identity.is_encrypted:
            check_labels_fit(request.user, request.description)
        if request.format > 1:
            parts.backend.raise_format(request.format)

        self._tid = tid
        self.logged_size += size
        self._accepted.append(request)
        # A named tuple's own constructor takes twice as long.
        fields = tid, request.user, request.description, extension, records.items(), False
        self._logged.append(tuple.__new__(Logged, fields))
        if len(records) > MAX_CACHED_OBJECTS:
            newest.update(records)
        else:
            for oid, data in records.items():
                newest[oid] = Cached(tid, data)
        if draft is not None:
            parts.validator.accepted(tid, extension)
            self._hidden += bool(request.flags)
            for oid, (node, _) in draft.nodes.items():
                newest[oid] = Cached(tid, records[oid], node)
            if ATTRIBUTES_OID in draft.nodes:
                self._attributes_tid = tid
                for edit in request.edits:
                    if isinstance(edit, AttributeEdit):
                        self._attribute_operations += edit.operations
            self._uses_blocks |= draft.has_new_blocks
            if LEDGER_OID in records:
                self._ledger = decode_ledger(records[LEDGER_OID])

    def _drafted(self, request: Request, tid: int) -> "_Draft":
        """Applies the edits, and adds the nodes that they changed to the request's records."""
        heartbeat = self._parts.heartbeat
        heartbeat.beat()
        draft = _Draft(self, tid, request.records, self._parts)
        for edit in request.edits:
            edit.apply(draft)
        for oid, (node, class_name) in draft.nodes.items():
            heartbeat.beat()
            request.records[oid] = encode_node(node, class_name)
        return draft

    def _check_blobs(self, blobs: Mapping[bytes, int]) -> None:
        for descriptor, seen_at in blobs.items():
            if self._ledger.may_have_removed(seen_at):
                self._parts.heartbeat.beat()
                self._parts.blobs.check_whole(descriptor)

    def _check_references(self, records: dict[int, bytes]) -> None:
        """Asks the backend, since the cache may still hold what a pack has just removed."""
        referred = {oid for data in records.values() for oid in record.decode(data).oids if oid >= FIRST_OID}
        stored = sorted(referred - records.keys() - self._newest.keys())
        for start in range(0, len(stored), EXISTENCE_PAGE):
            self._parts.heartbeat.beat()
            page = stored[start : start + EXISTENCE_PAGE]
            for oid, revision in zip(page, self._parts.backend.load(page, self._base), strict=True):
                if revision is None:
                    raise gone(oid)

    def write(self, *, keep_lock: bool) -> None:
        """Makes the batch durable. It may have let go of the lock, unless `keep_lock`."""
        if not self._logged:
            return
        parts = self._parts
        keeper = parts.attributes if self._attributes_tid else None
        before = keeper and parts.records.get_blocking(ATTRIBUTES_OID, self._base)
        if self._uses_blocks:
            parts.backend.blocks.sync()
        commits = parts.cache.committing = len(self._accepted) - self._hidden
        try:
            parts.backend.append(self._logged, keep_lock=keep_lock or keeper is not None)
        finally:
            parts.cache.committing = 0
        parts.validator.batch_is_durable()
        counts = parts.cache.counts
        counts.syncs += 1
        counts.commits += commits
        for request, logged in zip(self._accepted, self._logged, strict=True):
            request.tid = logged.tid
            if request.blobs:
                parts.blobs.uploads.committed(request.blobs)
        newest = {oid: cached for oid, cached in self._newest.items() if type(cached) is Cached}
        parts.cache.remember(newest, self._tid)
        if keeper is not None:
            try:
                keeper.committed(
                    before.tid if before else 0, self._attributes_tid, self._attribute_operations
                )
            except Exception:
                log.exception("A commit is durable, but bringing derived data up to date failed.")


def too_large(size: int) -> LimitError:
    return LimitError(
        f"This transaction takes at least {size:,} bytes, and {_limits.TRANSACTION:,} is the limit. Nothing "
        "was stored. Commit in several parts, or keep large contents as blobs."
    )


class _Draft:
    """See `Draft`. It adds to the request's records, and encodes each node once, at the end."""

    __slots__ = ("_batch", "_beat", "_blobs", "_records", "changes", "has_new_blocks", "nodes", "tid")

    def __init__(self, batch: Batch, tid: int, records: dict[int, bytes], parts: Parts) -> None:
        self._batch = batch
        self._beat = parts.heartbeat.beat
        self._blobs = parts.blobs
        self._records = records
        self.tid = tid
        self.nodes: dict[int, tuple[Node, str]] = {}
        self.changes: dict[int, Written] = {}
        self.has_new_blocks = False

    def record(self, oid: int) -> bytes | None:
        if oid in self._records:
            return self._records[oid]
        cached = self._batch.newest(oid)
        return (cached and cached.data) or None

    def is_removed(self, oid: int) -> bool:
        return self._batch.is_removed(oid)

    def node_nowait(self, oid: int) -> Node:
        self._beat()
        own = self.nodes.get(oid)
        return own[0] if own else self._batch.node(oid)

    def put_record(self, oid: int, data: bytes) -> None:
        self._records[oid] = data

    def put_node(self, oid: int, node: Node, class_name: str) -> None:
        self.nodes[oid] = (node, class_name)

    def drop_node(self, oid: int) -> None:
        self.nodes.pop(oid, None)

    def new_node_oid(self) -> int:
        ledger = decode_ledger(self.record(LEDGER_OID))
        self._records[LEDGER_OID] = ledger._replace(next_node_oid=ledger.next_node_oid + 1).encode()
        return ledger.next_node_oid

    def wrote(self, container: int, written: Written) -> None:
        if (before := self.changes.get(container)) is not None:
            keys = [*before.keys, *written.keys]
            written = Written(keys, before.resized or written.resized, before.cleared or written.cleared)
        self.changes[container] = written

    def edit_listing(self, listing: bytes | None, files: Mapping[bytes, bytes | None]) -> bytes:
        self.has_new_blocks = True
        return self._blobs.listings.edit_record(listing, files)
