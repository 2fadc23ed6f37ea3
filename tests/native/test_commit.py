"""The twins of a commit's steps leave what the Python methods leave. Keywords make a twin decline."""

import inspect
from dataclasses import dataclass
from random import Random

import pytest

import asyncdb
from asyncdb._database import core_of
from asyncdb._txn import batch, commit
from asyncdb._txn.batch import Batch, Request
from asyncdb._txn.oids import FIRST_LEASE
from asyncdb._txn.transaction import txn_in
from asyncdb._txn.txn import Txn
from tests.shop import put

pytestmark = [pytest.mark.usefixtures("needs_kernel"), pytest.mark.anyio]


@dataclass
class Note(asyncdb.Persistent):
    n: int
    link: object = None


def slots_of(obj):
    return {name: getattr(obj, name, "unset") for name in type(obj).__slots__ if name != "__weakref__"}


@pytest.mark.parametrize("read_only", [False, True])
async def test_a_transaction_begins_and_ends_alike(db, read_only):
    core = core_of(db)
    twin, python = Txn(core, read_only), Txn(core, read_only=read_only)
    assert slots_of(twin) == slots_of(python)
    assert core.storage.readers == {twin: twin.at, python: twin.at}
    del core.storage.readers[python]  # Then the twin declines.
    for txn in (twin, python):
        txn.close(committed=False)
    assert slots_of(twin) == slots_of(python)
    assert twin.closed and not core.storage.readers


async def fill(db):
    table = asyncdb.Table(indexes=["n"])
    table["row"] = row = Note(5)
    await put(db, notes=asyncdb.Map({n: Note(n, Note(0)) for n in range(5)} | {5: row}), table=table)


async def use(tx, seed):
    chance = Random(seed)
    for key in chance.sample(range(6), chance.randrange(4)):
        note = await (await tx.root["notes"])[key]
        note.n += chance.randrange(2)
    return txn_in(tx)


async def test_a_request_is_the_same_or_declined(db):
    await fill(db)
    declined = 0
    for seed in range(40):
        first, second = await db.begin(), await db.begin()
        twin, python = await use(first, seed), await use(second, seed)
        python.staged = {0: b""}  # Then the twin declines.
        preparing = commit.prepare(twin)
        if inspect.iscoroutine(preparing):
            declined += 1
            preparing.close()
        else:
            assert slots_of(await preparing) == slots_of(await commit.prepare(python))
        await first.rollback()
        await second.rollback()
    assert 0 < declined < 20


@pytest.mark.parametrize("count", [1, FIRST_LEASE + 1])
async def test_a_commit_waits_for_the_oids_of_objects_that_only_a_field_holds(location, count):
    async with asyncdb.open(location) as db:
        await put(db, note=Note(0))
    async with asyncdb.open(location) as db:
        # After this the kernel finds all that it needs in the cache, and no oid has been leased.
        async with db.transaction() as tx:
            (await tx.root["note"]).n += 1
        async with db.transaction() as tx:
            (await tx.root["note"]).link = [Note(n) for n in range(count)]
        async with db.snapshot() as tx:
            assert [note.n for note in await tx.load((await tx.root["note"]).link)] == list(range(count))


async def test_a_batch_takes_the_same_requests(db, monkeypatch):
    await fill(db)
    transactions = []
    for seed in range(30):
        transactions.append(await db.begin())
        await use(transactions[-1], seed)
        if seed % 10 == 9:
            async with db.transaction() as tx:
                (await (await tx.root["notes"])[seed // 10]).n += 1
    prepared = [await commit.prepare(txn_in(tx)) for tx in transactions]
    prepared = [request for request in prepared if request.records and not request.edits]
    monkeypatch.setattr(batch, "now", lambda: transactions[-1].at + 10**6)

    def outcome(add):
        made, conflicts = Batch(core_of(db).writer._parts), []
        for each in prepared:
            request = Request(each.at, each.records, ())
            request.objects, request.containers, request.user = each.objects, each.containers, "ada"
            add(made, request)
            conflicts.append(request.conflict)
        newest = {oid: (cached.tid, cached.data, cached.node) for oid, cached in made._newest.items()}
        return conflicts, made._logged, newest, made._tid, made.logged_size

    found = await core_of(db).writer.locked(lambda: outcome(Batch.add))
    assert found == await core_of(db).writer.locked(lambda: outcome(lambda made, it: made.add(request=it)))
    assert any(found[0]) and len(found[1]) > 1
    for tx in transactions:
        await tx.rollback()
