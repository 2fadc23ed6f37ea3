import asyncio
import itertools
import random
from contextlib import AsyncExitStack

import anyio
import pytest

import asyncdb
from asyncdb import DatabaseClosedError, PackedError
from asyncdb._admin import pack as pack_module
from asyncdb._blobs import reach
from tests.admin.shop import Thing, contents, during, exists, get, ledger_of, noise, remove, stock
from tests.harness import internals
from tests.shop import put

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["same client", pytest.param("other client", marks=pytest.mark.slow)])
async def beside(request, db, location, monkeypatch):
    if request.param == "same client":
        yield db
    else:
        internals.tune(monkeypatch, pin_seconds=0.02)  # Each pack waits for this client to move its pin.
        async with asyncdb.open(location) as other:
            yield other


def at_report(number, action):
    counter = itertools.count()
    return during(action, lambda what: next(counter) == number)


async def test_an_open_snapshot_keeps_what_it_can_read(db, beside):
    await put(db, thing=(thing := Thing("old", await db.put_blob(noise(100_000)))))
    async with beside.snapshot() as tx:
        await remove(db, "thing")
        await db.pack()
        assert await (await tx.root["thing"]).link.read() == noise(100_000)
    await internals.catch_up(beside)
    await internals.publish_pin(beside)
    await db.pack()
    assert not await exists(db, asyncdb.oid(thing))


@pytest.mark.slow
async def test_a_snapshot_that_begins_just_before_the_horizon_is_committed_is_spared(db, beside, monkeypatch):
    old = await put(db, thing=Thing("old"))
    await put(db, thing=Thing("new"))
    snapshot = beside.snapshot(old)
    async with AsyncExitStack() as stack:
        internals.before_next_commit(db, monkeypatch, lambda: stack.enter_async_context(snapshot))
        await db.pack()
        assert (await snapshot.root["thing"]).name == "old"
        with pytest.raises(PackedError):
            await get(beside, "thing", old)
    assert await db.verify() == []


async def test_a_running_stream_keeps_its_blob(db, beside):
    data = noise(2_500_000)
    await put(db, blob=await db.put_blob(data))
    stream = (await get(beside, "blob")).stream()
    first = await anext(stream)
    await remove(db, "blob")
    await db.pack()
    assert first + b"".join([chunk async for chunk in stream]) == data


async def test_a_waiting_feed_misses_nothing_and_sees_no_maintenance(db, beside):
    tids, seen = [await stock(db, 0)], []
    heard = anyio.Semaphore(0)

    async def follow():
        async for commit in beside.changes(since=tids[0]):
            seen.append(commit.tid)
            heard.release()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(follow)
        for number in (1, 2):
            tids.append(await stock(db, number))
            await heard.acquire()
            await db.pack()
        tids.append(await put(db, n=1))
        await heard.acquire()
        tasks.cancel_scope.cancel()
    assert seen == tids[1:]


async def test_a_transaction_that_spans_a_pack_commits(db, beside):
    await stock(db, 0)
    async with beside.transaction() as tx:
        thing = await (await tx.root["table"])[0]
        await put(db, n=1)
        await db.pack()
        thing.name = "renamed"
    async with db.snapshot() as tx:
        assert await (await tx.root["table"]).find_one(name="renamed")
    assert await db.verify() == []


@pytest.mark.slow
@pytest.mark.parametrize("cached", ["all", "top"])
@pytest.mark.parametrize("begins_before", [False, True])
async def test_an_object_can_be_changed_just_after_a_table_that_held_it_was_removed(
    db, beside, monkeypatch, cached, begins_before
):
    async with beside.transaction() as tx:
        tx.root["table"] = table = asyncdb.Table(indexes=["name"])
        table.update((key, Thing(str(key))) for key in range(100))
        tx.root["thing"] = await table[0]
    await remove(beside, "table")
    if cached == "top":
        internals.clear_cache(beside)
        assert await exists(beside, asyncdb.oid(table))
    drop_attributes = pack_module.drop_orphaned_attributes
    async with AsyncExitStack() as stack:
        early = await stack.enter_async_context(beside.transaction()) if begins_before else None

        async def change_first(core):
            tx = early or await stack.enter_async_context(beside.transaction())
            (await tx.root["thing"]).name = "changed"
            await stack.aclose()
            return await drop_attributes(core)

        monkeypatch.setattr(pack_module, "drop_orphaned_attributes", change_first)
        await db.pack()
    assert (await get(db, "thing")).name == "changed"
    assert await db.verify() == []


@pytest.mark.slow
async def test_a_write_to_a_table_that_was_just_removed_does_not_bring_it_back(db, monkeypatch):
    table = asyncdb.Table(indexes=["name"])
    table[1] = thing = Thing("alive")
    await put(db, table=table, thing=thing)
    await remove(db, "table")

    async def write_first(core):
        with pytest.raises(PackedError):
            async with db.transaction() as tx:
                (await tx.get(table))[2] = await tx.get(thing)
        return 0

    monkeypatch.setattr(pack_module, "drop_orphaned_attributes", write_first)
    await db.pack()
    assert not await exists(db, asyncdb.oid(table))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["object", "table", "blob", "file"])
async def test_garbage_that_is_linked_back_in_at_any_step_survives_or_the_commit_fails(db, kind, monkeypatch):
    monkeypatch.setattr(reach, "SWEEP_STEP", 2)
    outcomes = set()
    for number in itertools.count():
        data = noise(140_000, number)
        blob = await db.put_blob(data)
        table = asyncdb.Table(indexes=["name"])
        table[1] = thing = Thing("outer", Thing("inner", blob))
        await put(db, garbage=table, linked=None)
        await remove(db, "garbage")

        async def link(blob=blob, table=table, thing=thing):
            async with db.transaction() as tx:
                if kind == "file":
                    tx.root["linked"] = True
                    await tx.files.put("/linked", blob)
                else:
                    tx.root["linked"] = (
                        blob if kind == "blob" else await tx.get(thing if kind == "object" else table)
                    )

        async def try_linking(link=link):
            try:
                await link()
                outcomes.add("survived")
            except (PackedError, KeyError):
                outcomes.add("failed")

        progress = at_report(number, try_linking)
        await internals.pack(db, None, progress)
        if not progress.calls:
            await try_linking()
        async with db.snapshot() as tx:
            if linked := await tx.root["linked"]:
                if kind == "table":
                    linked = await linked.find_one(name="outer")
                if kind in ("object", "table"):
                    linked = (await linked.link).link
                assert await (await tx.files.get("/linked") if kind == "file" else linked).read() == data
        assert await db.verify() == []
        if not progress.calls:
            break
    assert outcomes == {"survived", "failed"}


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 2])
async def test_contents_that_are_uploaded_again_while_their_blocks_are_garbage_survive(db, monkeypatch, step):
    monkeypatch.setattr(reach, "SWEEP_STEP", 1)
    steps = itertools.count()
    data = noise(200_000)
    await put(db, blob=await db.put_blob(data))
    await remove(db, "blob")
    uploaded = []

    async def upload():
        uploaded.append(await db.put_blob(data))

    await internals.pack(
        db, None, during(upload, lambda what: what == "Freeing blocks" and next(steps) == step)
    )
    await put(db, blob=uploaded[0])
    assert await (await get(db, "blob")).read() == data


@pytest.mark.slow
async def test_packs_backups_and_verifies_run_beside_writers(db, location, tmp_path):
    rounds = itertools.count(1)
    await stock(db, 0)

    async def write(client, seed):
        chance = random.Random(seed)

        async def change(tx):
            number = next(rounds)
            table = await tx.root["table"]
            table[chance.randrange(20)] = thing = Thing(str(number), tags=["all"])
            await tx.attrs.set(thing, "round", str(number))
            await tx.files.put(f"/{seed}", noise(1000, number))
            (await tx.root["rounds"]).add()

        while not finished.is_set():
            try:
                await client.run(change)
                commits.append(seed)
            except PackedError:
                # Only the client that packs knows of its uploads.
                assert client is not db
            await anyio.sleep(0.01)

    finished, commits = anyio.Event(), []
    async with asyncdb.open(location) as other, anyio.create_task_group() as tasks:
        for seed, client in enumerate([db, db, other]):
            tasks.start_soon(write, client, seed)
        for number in range(3):
            async with anyio.create_task_group() as maintenance:
                maintenance.start_soon(db.pack)
                maintenance.start_soon(other.backup, tmp_path / f"backup {number}")
            assert await other.verify() == []
        finished.set()
    assert (await contents(db))["rounds"] == 1 + len(commits)
    for number in range(3):
        async with asyncdb.open(tmp_path / f"backup {number}") as copy:
            assert await copy.verify() == []


def start(work, db, tmp_path, progress):
    if work == "backup":
        return internals.backup(db, tmp_path / "backup", None, progress)
    return internals.pack(db, None, progress) if work == "pack" else internals.verify(db, progress)


@pytest.mark.parametrize("work", ["pack", "backup", "verify"])
@pytest.mark.parametrize("stride", [5, pytest.param(1, marks=pytest.mark.slow)])
async def test_a_cancellation_at_any_step_stops_the_work_and_leaves_nothing_held(db, tmp_path, work, stride):
    await stock(db, 0)
    await stock(db, 1)
    present = await contents(db)
    for number in itertools.count(step=stride):
        with anyio.CancelScope() as scope:

            async def cancel(scope=scope):
                scope.cancel()

            await start(work, db, tmp_path, progress := at_report(number, cancel))
            await anyio.lowlevel.checkpoint()
        assert scope.cancelled_caught == bool(progress.calls)
        assert not internals.open_readers(db)
        assert not (await ledger_of(db)).packing
        if not progress.calls:
            break
    assert number > 0
    assert await contents(db) == present
    assert await db.verify() == []


@pytest.mark.parametrize("work", ["pack", "backup", "verify"])
def test_a_task_that_is_cancelled_again_and_again_still_ends_its_turn(location, tmp_path, work):
    async def main():
        async with asyncdb.open(location) as db:
            await stock(db, 0)
            reached = asyncio.Event()

            async def note():
                reached.set()
                await asyncio.sleep(0)

            task = asyncio.create_task(start(work, db, tmp_path, at_report(1, note)))
            await reached.wait()
            while task.cancel():
                await asyncio.sleep(0.001)
            assert task.cancelled()
            assert not (await ledger_of(db)).packing
            assert await db.verify() == []

    asyncio.run(main())


@pytest.mark.parametrize("work", ["pack", "backup", "verify"])
async def test_closing_stops_the_work(location, tmp_path, work):
    db = await asyncdb.open(location)
    await stock(db, 0)
    present = await contents(db)
    async with anyio.create_task_group() as tasks:

        async def close():
            tasks.start_soon(db.aclose)
            while not internals.is_closed(db):
                await anyio.lowlevel.checkpoint()

        with pytest.raises(DatabaseClosedError):
            await start(work, db, tmp_path, at_report(1, close))
    async with asyncdb.open(location) as again:
        await again.pack()
        assert await contents(again) == present


async def test_a_pack_that_waits_for_its_turn_can_be_cancelled(db, tmp_path):
    await put(db, n=1)

    async def try_packing():
        with anyio.CancelScope() as scope:

            async def cancel():
                scope.cancel()

            await internals.pack(db, None, during(cancel, lambda what: what.startswith("Waiting")))
        assert scope.cancelled_caught

    await internals.backup(db, tmp_path / "backup", None, progress := during(try_packing))
    assert progress.calls
    assert (await ledger_of(db)).horizon == 0
