"""Writing records, trees and blobs into the unfinished database of an import, a few megabytes to a commit.

Those commits refer to objects that come later. They are hidden, and the last one moves the horizon past
them, so nobody ever reads a part of an import.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import BinaryIO, cast

from asyncdb import _record as record
from asyncdb._admin.copying import BATCH_BYTES, Copier, opened_target
from asyncdb._admin.job import Job, ledger_at
from asyncdb._blobs.blobs import put_file
from asyncdb._blobs.block_store import BlockStore
from asyncdb._blobs.cipher import Cipher, key_check
from asyncdb._blobs.listing import Listings
from asyncdb._blobs.listing_format import listing_record
from asyncdb._containers.btree import TreeEdit
from asyncdb._containers.edits import Draft, Written
from asyncdb._containers.node import EMPTY, MAP, Node, decode_node, encode_node
from asyncdb._encryption.encrypted import EncryptedBackend
from asyncdb._encryption.keyring import Keyring
from asyncdb._errors import FormatError, WrongKeyError
from asyncdb._location import BackendFactory
from asyncdb._model import FILES_OID, FIRST_NODE_OID, LEDGER_OID, Logged
from asyncdb._store.backend import Backend
from asyncdb._store.format_file import FIRST
from asyncdb._store.reachability import OidSet
from asyncdb._txn.core import new_identity
from asyncdb._txn.extension import HIDDEN
from asyncdb._txn.moments import now

# What a record costs in memory beside its bytes, until it is written.
RECORD_COST = 256


@contextmanager
def new_database(
    factory: BackendFactory, blob_key: bytes | None, key: bytes | None, job: Job, description: str
) -> Iterator["Target"]:
    """It opens only once the block has ended well. Only an unfinished import of this kind is written over."""

    def vet(present: Backend) -> None:
        first = present.summaries(0, present.last_tid, 1)
        if present.identity.complete or any(commit.description != description for commit in first):
            raise FormatError(
                f"{present.location} holds a database already. Nothing was imported. Import to a new or "
                "empty location."
            )
        _key_of(present, blob_key)

    with opened_target(factory, new_identity(blob_key), vet, Keyring.new(key) if key else None) as backend:
        target = Target(backend, _key_of(backend, blob_key), job, description)
        yield target
        target.finish()


def _key_of(target: Backend, blob_key: bytes | None) -> bytes:
    if isinstance(target, EncryptedBackend):
        return target.keyring.blob_key
    key = blob_key or target.identity.key
    if key is None or key_check(key) != target.identity.key_check:
        raise WrongKeyError(
            f"The unfinished import in {target.location} was begun with another blob key. Give the same "
            "--key-file as then, or import to a new location."
        )
    return key


class Target:
    """It is also as much of a `Draft` as a `TreeEdit` needs."""

    def __init__(self, backend: Backend, key: bytes, job: Job, description: str) -> None:
        self._description, self._format = description, FIRST
        self._backend = backend
        self._job = job
        self._copier = Copier(backend, job, lambda _: [], source_format=lambda: self._format)
        self._blocks = BlockStore(backend.blocks, Cipher(key), backend.location)
        self._ledger = ledger_at(backend, backend.last_tid)
        self._next_oid, self._next_node_oid = self._ledger.next_oid, self._ledger.next_node_oid
        self._records: dict[int, bytes] = {}
        self._size = 0
        self._written = OidSet()
        self._referred_before = OidSet()
        for done, commit in enumerate(backend.transactions(0, backend.last_tid)):
            job.report("Reading the unfinished import", done)
            for _, data in commit.records:
                for oid in record.decode(data).oids:
                    self._referred_before.add(oid)

    def put(self, oid: int, data: bytes) -> None:
        self._keep(oid, data)
        self._commit_if_full()

    def add_entries(
        self, oid: int, entries: Mapping[bytes, bytes], *, is_new: bool, class_name: str = MAP
    ) -> int:
        """Returns the number of the map's keys."""
        TreeEdit(oid, class_name, entries, is_new=is_new).apply(cast(Draft, self))
        count = self.node_nowait(oid).count
        self._commit_if_full()
        return count

    def put_blob(self, file: BinaryIO) -> bytes:
        return put_file(self._blocks, file, self._job.check)

    def put_files(self, batches: Iterable[Mapping[bytes, bytes]]) -> None:
        """All of them, as descriptors by path."""
        listing = reduce(Listings(self._blocks).edit_record, batches, listing_record(None))
        self.put(FILES_OID, listing)

    def has_record(self, oid: int) -> bool:
        """From this run, or from one that was interrupted."""
        return oid in self._records or self._backend.load([oid], self._backend.last_tid)[0] is not None

    def retire_oids(self, next_oid: int) -> None:
        """New objects get none below it, since those of deleted objects may live on in links."""
        self._next_oid = max(self._next_oid, next_oid)

    def need_format(self, number: int) -> None:
        self._format = max(self._format, number)

    def finish(self) -> None:
        # An interrupted run may have referred to objects that the source has dropped since. Nothing reaches
        # what it wrote, but no stored reference may dangle.
        for oid in self._referred_before:
            if oid < FIRST_NODE_OID and oid not in self._written:
                self.put(oid, encode_node(EMPTY, MAP))
        self._commit(is_last=True)
        self._backend.mark_complete()

    def _keep(self, oid: int, data: bytes) -> None:
        self._records[oid] = data
        self._size += len(data) + RECORD_COST
        if oid < FIRST_NODE_OID:
            self._written.add(oid)
            self._next_oid = max(self._next_oid, oid + 1)

    def _commit_if_full(self) -> None:
        if self._size >= BATCH_BYTES:
            self._commit(is_last=False)

    def _commit(self, *, is_last: bool) -> None:
        tid = max(now(), self._backend.last_tid + 1)
        ledger = self._ledger._replace(next_oid=self._next_oid, next_node_oid=self._next_node_oid)
        if is_last:
            ledger = ledger._replace(horizon=tid, floor=tid)
        records = [*self._records.items(), (LEDGER_OID, ledger.encode())]
        self._copier.add(Logged(tid, "", self._description, b"" if is_last else bytes([HIDDEN]), records))
        self._copier.flush()
        self._records, self._size = {}, 0

    # For `TreeEdit`

    def node_nowait(self, oid: int) -> Node:
        if oid in self._records:
            return decode_node(self._records[oid])
        (revision,) = self._backend.load([oid], self._backend.last_tid)
        assert revision is not None
        return decode_node(revision.data)

    def put_node(self, oid: int, node: Node, class_name: str) -> None:
        self._keep(oid, encode_node(node, class_name))

    def drop_node(self, oid: int) -> None:
        self._records.pop(oid, None)

    def new_node_oid(self) -> int:
        self._next_node_oid += 1
        return self._next_node_oid - 1

    def wrote(self, container: int, written: Written) -> None:
        """Nobody can have read the container, so there is no conflict to tell of."""
