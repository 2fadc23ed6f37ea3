"""What the public API does on PostgreSQL alone. `--storage=postgres` runs the rest of the suite on it."""

import os
import subprocess
from dataclasses import dataclass

import anyio
import pytest

import asyncdb
from tests.harness.backends import PATIENCE
from tests.harness.postgres import PASSWORD, running_server, unused_port

pytestmark = pytest.mark.once


@pytest.fixture
def anyio_backend():
    return "asyncio"


@dataclass
class Note(asyncdb.Persistent):
    text: str


async def put(db, key, value):
    async with db.transaction(user="ada", description=key) as tx:
        tx.root[key] = value
    return tx.tid


async def described(db):
    async with db.snapshot() as tx:
        note = await tx.root["note"]
        content = await (await tx.files.get("/file")).read()
        history = [commit async for commit in db.history(tx.root)]
        return note.text, asyncdb.oid(note), await tx.attrs.get(note), content, history


async def fill(db):
    await put(db, "note", Note("first"))
    async with db.transaction() as tx:
        await tx.files.put("/file", bytes(range(256)) * 1000)
        await tx.attrs.set(await tx.root["note"], "colour", "red")
    await put(db, "more", 1)


def test_trio_is_told_that_this_storage_needs_asyncio(postgres_url):
    async def main():
        await asyncdb.open(postgres_url)

    with pytest.raises(asyncdb.StorageError, match="needs asyncio"):
        anyio.run(main, backend="trio")


def test_it_works_under_uvloop_and_writes_no_file(postgres_url, tmp_path, monkeypatch):
    async def main():
        async with asyncdb.open(postgres_url) as db:
            await fill(db)
            return await described(db)

    monkeypatch.chdir(tmp_path)
    assert anyio.run(main, backend_options={"use_uvloop": True})[0] == "first"
    assert os.listdir() == []


@pytest.mark.anyio
async def test_the_password_is_in_no_repr_and_no_error(postgres_url, postgres_server):
    opening = asyncdb.open(postgres_url)
    async with opening as db, db.transaction() as tx:
        shown = [repr(opening), repr(db), repr(tx), repr(await db.put_blob(b"x"))]
        with pytest.raises(asyncdb.StorageError) as unreachable:
            await db.backup(postgres_server.url("copy", port=unused_port()))
    with pytest.raises(asyncdb.DatabaseClosedError) as closed:
        await put(db, "late", 1)
    assert PASSWORD not in str([*shown, unreachable.value, closed.value])


@pytest.mark.anyio
async def test_a_backup_moves_a_database_in_and_out_with_its_history(postgres_url, tmp_path):
    async with asyncdb.open(tmp_path / "before") as db:
        await fill(db)
        await db.backup(postgres_url)
        await put(db, "since the first backup", 2)
        await db.backup(postgres_url)
        before = await described(db)
    async with asyncdb.open(postgres_url) as db:
        assert await described(db) == before
        assert await db.verify() == []
        await db.backup(tmp_path / "after")
    async with asyncdb.open(tmp_path / "after") as db:
        assert await described(db) == before


@pytest.mark.anyio
async def test_a_dump_by_postgresql_is_a_sound_copy(postgres_server, schema):
    def dump_and_restore():
        postgres_server.sql(f"CREATE DATABASE {schema}")
        programs, source = postgres_server.binaries, url.partition("?")[0]
        dump = subprocess.check_output([programs / "pg_dump", "--schema", schema, source])
        target = copy.partition("?")[0]
        subprocess.run([programs / "psql", "-q", "-v", "ON_ERROR_STOP=1", target], input=dump, check=True)

    url = postgres_server.url(schema)
    copy = url.replace("/postgres?", f"/{schema}?")
    async with asyncdb.open(url) as db:
        await fill(db)
        before = await described(db)
        await anyio.to_thread.run_sync(dump_and_restore)
    async with asyncdb.open(copy, create=False) as db:
        assert await described(db) == before
        assert await put(db, "in the copy", 3)
        assert await db.verify() == []


@pytest.mark.anyio
@pytest.mark.unsound
async def test_the_history_before_a_damaged_record_can_be_copied_out(postgres_server, schema, tmp_path):
    async with asyncdb.open(postgres_server.url(schema)) as db:
        sound = await put(db, "note", Note("sound"))
        damaged = await put(db, "note", Note("damaged"))
    postgres_server.sql(f"UPDATE {schema}.records SET data = 'x' WHERE tid = $1", damaged)
    async with asyncdb.open(postgres_server.url(schema)) as db:
        with pytest.raises(asyncdb.CorruptionError, match=f"commit {damaged}.*--at TID"):
            await db.backup(tmp_path / "all")
        await db.backup(tmp_path / "sound", at=sound)
    async with asyncdb.open(tmp_path / "sound") as db, db.snapshot() as tx:
        assert (await tx.root["note"]).text == "sound"


@pytest.fixture
def own_server():
    with running_server() as server:
        yield server


@pytest.mark.anyio
async def test_the_change_feed_and_an_open_snapshot_outlast_a_restart(own_server):
    url = own_server.url("shop")
    async with asyncdb.open(url) as writer, asyncdb.open(url, read_only=True) as reader:
        tids, heard = [await put(writer, "note", Note("before"))], []

        async def follow():
            async for commit in reader.changes(since=0):
                heard.append(commit.tid)
                if commit.description == "last":
                    return

        with anyio.fail_after(PATIENCE):
            async with reader.snapshot() as old, anyio.create_task_group() as tasks:
                tasks.start_soon(follow)
                await anyio.to_thread.run_sync(lambda: (own_server.stop(crash=True), own_server.start()))
                tids += [await put(writer, "note", Note("after")), await put(writer, "last", 1)]
                assert (await old.root["note"]).text == "before"
        assert heard == tids
