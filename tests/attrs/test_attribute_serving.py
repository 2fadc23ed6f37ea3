"""That the tree and journal do serve reads, and that the container steps in whenever they cannot."""

import errno
import json
import shutil
import sys
import threading
from contextlib import suppress

import anyio
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asyncdb
from asyncdb._attrs import metadata_journal
from asyncdb._attrs.attrs import AttributeMap
from asyncdb._attrs.keeper import AttributeKeeper, AttributeLog
from asyncdb._attrs.metadata_files import dump_tree
from asyncdb._attrs.metadata_journal import Copy, Remove, Set, Unset
from asyncdb._store.real_disk import RealDisk
from tests.attrs.metadata_model import applied, as_json, operations
from tests.attrs.test_attributes import Abandon, Note, put, read
from tests.harness import internals
from tests.harness.crashing_disk import CHANGES, CrashingDisk
from tests.harness.opening import open_on_disk

pytestmark = pytest.mark.anyio


@pytest.fixture
def served(monkeypatch):
    """Reads as `read` does, but gives `None` if the container was needed."""
    scans, scan = [], AttributeMap._stored
    monkeypatch.setattr(AttributeMap, "_stored", lambda *arguments: scans.append(1) or scan(*arguments))

    async def served(db, target, at=None):
        scans.clear()
        found = await read(db, target, at)
        return None if scans else found

    return served


async def eventually(served, db, target):
    with anyio.fail_after(200):
        while (found := await served(db, target)) is None:
            await anyio.sleep(0.02)
    return found


async def problems(db):
    return await internals.check_attribute_store(db)


async def test_current_reads_are_served_by_the_store_in_every_client(tmp_path, served):
    async with asyncdb.open(tmp_path) as db, asyncdb.open(tmp_path, read_only=True) as reader:
        first = await put(db, "/a", "k", "1")
        assert await served(db, "/a") == await served(reader, "/a") == {"k": "1"}
        await put(db, "/a", "k", "2")
        async with db.transaction() as tx:
            tx.root["no attribute"] = "changes"
        assert await served(db, "/a") == await served(reader, "/a") == {"k": "2"}
        assert await served(db, "/a", at=first) is None


@pytest.mark.slow
async def test_the_files_hold_paths_and_objects_and_a_move_is_a_copy_and_a_remove(tmp_path):
    async with asyncdb.open(tmp_path) as db:
        async with db.transaction() as tx:
            await tx.files.put("/a/b", b"")
            await tx.attrs.set("/a/b", "k", ["v"])
            await tx.attrs.set(note := Note(), "k", "v")
        async with db.transaction() as tx:
            await tx.files.move("/a", "/c")
    expected = {"/files/c/b": {"k": ["v"]}, f"/objects/{asyncdb.oid(note)}": {"k": "v"}}
    assert as_json(await anyio.to_thread.run_sync(dump_tree, RealDisk(tmp_path), "attrs/tree")) == expected
    (log,) = (tmp_path / "attrs").glob("*.log")
    *_, copy, remove, _ = metadata_journal.read_journal(log.read_bytes(), int(log.stem[-8:], 16))
    assert (type(copy), copy, remove) == (Copy, (b"/files/c", b"/files/a"), (b"/files/a",))


async def test_a_batch_of_commits_is_served_as_soon_as_it_returns(served):
    async with asyncdb.open(":memory:") as db:
        async with anyio.create_task_group() as group:
            for number in range(30):
                group.start_soon(put, db, f"/{number}", "k", str(number))
        assert [await served(db, f"/{number}") for number in range(30)] == [{"k": str(n)} for n in range(30)]


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["lost", "journal lost", "stale", "tree damaged", "journal damaged"])
async def test_a_harmed_store_gives_no_wrong_answer_and_is_mended(tmp_path, served, harm):
    folder = tmp_path / "db/attrs"
    async with asyncdb.open(folder.parent) as db:
        await put(db, "/a", "tree", "in the tree")
        await internals.rebuild_attribute_store(db)
        shutil.copytree(folder, tmp_path / "old")
        await put(db, "/a", "journal", "in the journal")
    (log,) = folder.glob("*.log")
    if harm == "journal lost":
        log.unlink()
    elif harm.endswith("damaged"):
        victim = log if harm.startswith("journal") else folder / "tree"
        victim.write_bytes(victim.read_bytes().replace(b"in the", b"IN THE"))
    else:
        shutil.rmtree(folder)
        if harm == "stale":
            shutil.copytree(tmp_path / "old", folder)
    expected = {"tree": "in the tree", "journal": "in the journal"}
    async with asyncdb.open(folder.parent, read_only=True) as reader:
        assert await served(reader, "/a") is None
        assert await read(reader, "/a") == expected
        assert len(await problems(reader)) == (harm == "tree damaged")
        async with asyncdb.open(folder.parent) as db:
            assert await eventually(served, db, "/a") == await eventually(served, reader, "/a") == expected
            assert await problems(db) == []


@pytest.mark.slow
async def test_the_next_commit_closes_the_gap_that_a_dead_writer_left(tmp_path, served, monkeypatch):
    async with asyncdb.open(tmp_path) as db:
        await put(db, "/a", "dropped", "0")
        with monkeypatch.context() as patch:
            patch.setattr(AttributeKeeper, "committed", lambda *_: None)
            async with db.transaction() as tx:
                await tx.attrs.unset("/a", "dropped")
                await tx.attrs.set("/a", "missed", "1")
        await put(db, "/a", "next", "2")
        assert await served(db, "/a") == {"missed": "1", "next": "2"}


async def test_commits_and_reads_go_on_while_a_tree_is_written(tmp_path, served, monkeypatch):
    begun, go_on, entries = threading.Event(), threading.Event(), AttributeLog.entries

    def slow_entries(*arguments):
        begun.set()
        go_on.wait(200)
        return entries(*arguments)

    monkeypatch.setattr(AttributeLog, "entries", slow_entries)
    async with asyncdb.open(tmp_path) as db:
        try:
            await put(db, "/large", "k", "x" * 200_000)
            assert await anyio.to_thread.run_sync(begun.wait, 200)
            await put(db, "/a", "k", "meanwhile")
            assert await served(db, "/a") == {"k": "meanwhile"}
        finally:
            go_on.set()
    assert (tmp_path / "attrs/tree").stat().st_size > 200_000
    async with asyncdb.open(tmp_path, read_only=True) as db:
        assert await served(db, "/a") == {"k": "meanwhile"}


async def test_a_store_that_cannot_be_written_fails_no_commit(served, caplog):
    disk = CrashingDisk()
    async with open_on_disk(disk) as db:
        await put(db, "/a", "k", "1")
        disk.fail(code=errno.ENOSPC, for_good=True, kinds=CHANGES, below="attrs")
        await put(db, "/a", "k", "2")
        assert await read(db, "/a") == {"k": "2"}
        with anyio.fail_after(200):
            while "No space left" not in caplog.text:
                await anyio.sleep(0.02)
        disk.heal()
        await put(db, "/b", "k", "3")
        assert await eventually(served, db, "/a") == {"k": "2"}


@pytest.mark.slow
async def test_after_a_power_cut_anywhere_the_attributes_are_those_of_the_last_commit():
    disk, images = CrashingDisk(seed=1), []
    async with open_on_disk(disk) as db:
        disk.watch = lambda step: step.kind in CHANGES and images.append(disk.crash_image())
        for number in range(1, 7):
            async with db.transaction() as tx:
                tx.root["number"] = number
                await tx.attrs.set("/a", "number", [str(number)] * 400)
                await tx.attrs.set(f"/{number}", "k", "v")
                await tx.attrs.unset(f"/{number - 1}", "k")
            if number == 3:
                await internals.rebuild_attribute_store(db)
    seen = set()
    for image in images:
        async with open_on_disk(CrashingDisk(image)) as db, db.snapshot() as tx:
            seen.add(number := await tx.root.get("number", 0))
            assert await tx.attrs.get("/a") == ({"number": [str(number)] * 400} if number else {})
            assert [n for n in range(1, 7) if await tx.attrs.get(f"/{n}")] == [number] * bool(number)
            assert await problems(db) == []
    assert seen == set(range(7))


WORKER = """
import asyncio, sys, asyncdb

async def add_one(tx, path):
    total = int((await tx.attrs.get("/total")).get("n", "0")) + 1
    await tx.attrs.set("/total", "n", str(total))
    await tx.attrs.set(path, "filling", "x" * 8000)

async def main():
    async with asyncdb.open(sys.argv[1]) as db:
        for number in range(40):
            await db.run(add_one, f"/{sys.argv[2]}/{number}", timeout=200)

asyncio.run(main())
"""


@pytest.mark.slow
async def test_several_processes_append_and_rotate_and_lose_nothing(tmp_path, served):
    async with asyncdb.open(tmp_path) as db:
        async with anyio.create_task_group() as group:
            for name in "abc":
                group.start_soon(anyio.run_process, [sys.executable, "-c", WORKER, tmp_path, name])
        assert await eventually(served, db, "/total") == {"n": "120"}
        assert await problems(db) == []
    command = [sys.executable, "-m", "asyncdb", "inspect", tmp_path / "attrs/tree", "--json"]
    assert len(json.loads((await anyio.run_process(command)).stdout)) == 121
    assert (tmp_path / "attrs/tree").stat().st_size > 150_000


async def perform(tx, operation):
    path = operation.path.decode()
    if isinstance(operation, Set):
        await tx.attrs.set(path, *as_json([(b"", {operation.key: operation.value})])[""].popitem())
    elif isinstance(operation, Unset):
        await tx.attrs.unset(path, operation.key.decode())
    else:
        # A file makes the source a folder that exists, whatever came before.
        await tx.files.put((path if isinstance(operation, Remove) else operation.source.decode()) + "/f", b"")
        await (
            tx.files.remove(path)
            if isinstance(operation, Remove)
            else tx.files.copy(operation.source.decode(), path)
        )


blocks = st.tuples(st.sampled_from(["keep", "keep", "abandon"]), st.lists(operations, min_size=1, max_size=5))
transactions = st.tuples(
    st.sampled_from(["commit", "commit", "undo"]), st.lists(blocks, min_size=1, max_size=3)
)


@pytest.mark.slow
def test_attributes_agree_with_a_model_through_savepoints_copies_and_undo(served):
    async def agrees(tx, model):
        paths = {b"/a", b"/b/a", *(path for state in states.values() for path in state), *model}
        found = {path.decode(): await tx.attrs.get(path.decode()) for path in paths}
        assert {path: each for path, each in found.items() if each} == as_json(model.items())

    async def run(plan):
        model = {}
        async with asyncdb.open(":memory:") as db:
            for ending, steps in plan:
                before = model
                async with db.transaction() as tx:
                    for fate, changes in steps:
                        with suppress(Abandon):
                            async with tx.savepoint():
                                for change in changes:
                                    await perform(tx, change)
                                await agrees(tx, applied(model, changes))
                                if fate == "abandon":
                                    raise Abandon
                                model = applied(model, changes)
                if tx.tid:
                    states[tx.tid] = model
                    if ending == "undo":
                        await db.undo(tx.tid)
                        model = before
                async with db.snapshot() as now:
                    await agrees(now, model)
                assert not model or await served(db, "/a") is not None
            for tid, state in states.items():
                async with db.snapshot(tid) as then:
                    await agrees(then, state)
            assert await problems(db) == []

    states = {}

    @given(st.lists(transactions, min_size=2, max_size=6))
    def check(plan):
        states.clear()
        anyio.run(run, plan)

    check()


async def test_a_sibling_tasks_writes_during_a_copy_leave_the_journal_true(monkeypatch):
    scan, scans = AttributeMap._take_subtree, []

    async def interrupted(*arguments):
        await scan(*arguments)
        scans.append(arguments)
        await tx.attrs.set("/a/early", f"during {len(scans)}", "v")
        await tx.attrs.set("/b/replaced", f"during {len(scans)}", "v")

    async with asyncdb.open(":memory:") as db:
        await put(db, "/a/late", "k", "v")
        async with db.transaction() as tx:
            await tx.files.put("/a/file", b"")
            with monkeypatch.context() as patch:
                patch.setattr(AttributeMap, "_take_subtree", interrupted)
                await tx.files.copy("/a", "/b")
        assert await read(db, "/b/early") == {"during 1": "v", "during 2": "v"}
        assert await read(db, "/b/replaced") == {}
        assert await problems(db) == []


@pytest.mark.slow
async def test_a_store_left_behind_by_commits_that_were_packed_is_rebuilt(tmp_path, served):
    async with asyncdb.open(tmp_path / "db") as db:
        await put(db, "/a", "first", "1")
        shutil.copytree(tmp_path / "db/attrs", tmp_path / "old")
        await put(db, "/a", "second", "2")
        await db.pack()
    shutil.rmtree(tmp_path / "db/attrs")
    shutil.copytree(tmp_path / "old", tmp_path / "db/attrs")
    async with asyncdb.open(tmp_path / "db") as db:
        await put(db, "/a", "third", "3")
        assert await eventually(served, db, "/a") == {"first": "1", "second": "2", "third": "3"}
