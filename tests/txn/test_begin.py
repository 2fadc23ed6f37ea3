"""`db.begin()`, as a notebook uses it: each cell runs in a task of its own."""

import anyio
import pytest

import asyncdb
from tests.shop import Item

pytestmark = pytest.mark.anyio


async def cell(function, *arguments):
    results = []

    async def run():
        results.append(await function(*arguments))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(run)
    return results[0]


async def stored(db):
    async with db.snapshot() as tx:
        return [key async for key in tx.root]


async def test_one_task_begins_another_writes_and_a_third_commits(db):
    tx, called = await cell(db.begin, "ada", "By hand"), []

    async def write():
        async with tx.savepoint():
            tx.root["item"] = item = Item(1)
        await tx.files.put("/note", b"text")
        tx.after_commit(called.append, "done")
        return item

    item = await cell(write)
    assert await stored(db) == []
    await cell(tx.commit)
    assert (await stored(db), called) == (["item"], ["done"])
    (commit,) = [commit async for commit in db.history(item)]
    assert (commit.tid, commit.user, commit.description) == (tx.tid, "ada", "By hand")
    with pytest.raises(asyncdb.TransactionClosedError):
        await tx.commit()
    await tx.rollback()
    assert (await stored(db), called) == (["item"], ["done"])


async def test_a_rollback_stores_nothing_and_leaves_new_objects_new(db):
    tx, item = await cell(db.begin), Item(1)
    tx.root["table"] = table = asyncdb.Table()
    await table.add(item)
    await cell(tx.rollback)
    with pytest.raises(asyncdb.TransactionClosedError):
        await tx.commit()
    assert (await stored(db), tx.tid, asyncdb.oid(item)) == ([], None, None)


async def test_a_conflict_is_raised_by_the_commit_and_ends_the_transaction(db):
    first, second = await db.begin(), await db.begin()
    for tx in (first, second):
        tx.root["n"] = await tx.root.get("n", 0) + 1
    await first.commit()
    with pytest.raises(asyncdb.ConflictError):
        await second.commit()
    with pytest.raises(asyncdb.TransactionClosedError):
        second.root["n"] = 5


@pytest.mark.parametrize("call", ["commit", "rollback"])
async def test_a_block_is_not_ended_by_hand(db, call):
    async with db.transaction() as tx:
        tx.root["kept"] = 1
        with pytest.raises(asyncdb.Error, match=r"db\.begin"):
            await getattr(tx, call)()
    assert await stored(db) == ["kept"]


@pytest.mark.parametrize("call", ["commit", "rollback"])
async def test_a_commit_under_way_is_not_disturbed(db, call):
    tx = await db.begin()
    tx.root["kept"] = Item(1)

    async def interfere():
        with pytest.raises(asyncdb.TransactionClosedError, match="committing"):
            await getattr(tx, call)()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(interfere)
        await tx.commit()
    assert await stored(db) == ["kept"]


async def test_a_rollback_inside_a_savepoint_stores_nothing(db):
    tx = await db.begin()
    with pytest.raises(KeyError):
        async with tx.savepoint():
            tx.root["item"] = Item(1)
            await tx.rollback()
            raise KeyError
    assert await stored(db) == []


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
async def test_a_rollback_without_await_stores_nothing(db):
    with pytest.raises(asyncdb.Error, match="ends by itself"):
        async with db.transaction() as tx:
            tx.root["k"] = 1
            tx.rollback()
    tx = await db.begin()
    tx.root["k"] = 2
    tx.rollback()
    with pytest.raises(asyncdb.TransactionClosedError):
        await tx.commit()
    async with db.snapshot() as tx:
        assert not await tx.root.contains("k")


async def test_a_savepoint_that_is_no_async_block_says_so(db):
    async with db.transaction() as tx:
        with pytest.raises(TypeError, match=r"async with tx\.savepoint"), tx.savepoint():
            pass
        with pytest.raises(TypeError, match=r"async with tx\.savepoint"):
            tx.savepoint().rollback()
        with pytest.warns(RuntimeWarning, match="never entered"):
            tx.savepoint()
