"""From a transaction's live objects to a request for the writer, and from its verdict to an error."""

from collections.abc import Collection

from asyncdb._attrs.entries import describe_key
from asyncdb._containers import indexes
from asyncdb._containers.edits import Edit
from asyncdb._containers.indexes import membership_key
from asyncdb._containers.references import enforce
from asyncdb._containers.rows import reindex
from asyncdb._errors import ConflictError, PackedError
from asyncdb._model import ATTRIBUTES_OID, FILES_OID, MEMBERSHIP_OID, ROOT_OID, SCHEMA_OID
from asyncdb._objects.ghost import check_unassigned
from asyncdb._objects.persistent import Container
from asyncdb._txn.batch import Request
from asyncdb._txn.conflicts import Conflict
from asyncdb._txn.txn import Txn


async def prepare(txn: Txn) -> Request:
    txn.is_committing = True
    if txn.tracker is not None:
        await txn.tracker.check()
    if txn.references:
        await txn.each(txn.references, check_unassigned)
    request = await _encode(txn)
    # Only encoding finds the new tables and rows, so a cascade comes after it, and needs it done again.
    if txn.has_rules and await enforce(txn, unique=False):
        request = await _encode(txn)
    request.objects = [*txn.stored, *txn.read_records]
    request.containers = txn.read_containers.copy()
    request.blobs = txn.blobs
    request.format = txn.format
    return request


async def _encode(txn: Txn) -> Request:
    txn.staged = records = dict(txn.replaced) if txn.replaced else {}
    txn.size = 0
    if txn.stored:
        await txn.each(txn.loaded(), txn.stage)
    reindex_only: Collection[int] = ()
    if records:
        # Joining a table meanwhile is a conflict.
        txn.reads_in(MEMBERSHIP_OID).update(map(membership_key, records))
        if (txn.node_nowait(MEMBERSHIP_OID) or await txn.node(MEMBERSHIP_OID)).keys:
            reindex_only = await reindex(txn, records)

    if not (txn.new or txn.participants):
        return Request(txn.at, records, ())

    # Encoding adopts the new objects and containers that it meets, so this goes on until no more turn up.
    edits: list[Edit] = []
    prepared: set[int] = set()
    encoded, txn.enlisted = 0, txn.participants.copy()
    while encoded < len(txn.new) or txn.enlisted:
        if encoded < len(txn.new):
            new, encoded = txn.new[encoded:], len(txn.new)
            await txn.each([obj for obj in new if not isinstance(obj, Container)], txn.stage)
            continue
        enlisted, txn.enlisted = txn.enlisted, {}
        for oid, participant in enlisted.items():
            if oid in prepared:
                continue
            prepared.add(oid)
            if txn.must_yield():
                await txn.pause()
            try:
                if (edit := await participant.prepare(txn, oid)) is not None:
                    edits.append(edit)
            except PackedError:
                # The cache may have held the top of a table that a pack has just removed.
                if oid not in reindex_only or not await _is_removed(txn, oid):
                    raise

    return Request(txn.at, records, edits)


async def _is_removed(txn: Txn, oid: int) -> bool:
    backend = txn.core.backend
    return (await txn.core.storage.call(backend.load, [oid], backend.last_tid))[0] is None


def conflict_error(txn: Txn, conflict: Conflict) -> ConflictError:
    return ConflictError(
        f"Another commit changed {describe(txn, conflict)} after this transaction read it. Nothing was "
        "stored. Run the transaction again; `db.run` does that by itself."
    )


def describe(txn: Txn, conflict: Conflict) -> str:
    oid, key = conflict
    if oid == MEMBERSHIP_OID and key is not None:
        return f"which tables hold {_name(txn, int.from_bytes(key))}"
    if key is None:
        return _name(txn, oid)
    if oid == ATTRIBUTES_OID:
        return describe_key(key)
    if oid == FILES_OID:
        return f"{key.decode()!r} in {_name(txn, oid)}"
    return f"{indexes.describe_key(key)} of {_name(txn, oid)}"


def _name(txn: Txn, oid: int) -> str:
    reserved = {
        ROOT_OID: "the root",
        FILES_OID: "the files",
        ATTRIBUTES_OID: "the attributes",
        SCHEMA_OID: "the migrations",
    }
    if oid in reserved:
        return reserved[oid]
    obj = txn.held(oid)
    return f"{'object' if obj is None else type(obj).__qualname__} {oid}"
