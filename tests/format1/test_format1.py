"""What was stored in format 1 opens, whole, in this release. A change that breaks this needs a migration."""

import logging
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

import asyncdb
from tests.format1.contents import BLOBS, KEYS, LONG_NAME, MANY_FILES, MANY_KEYS, ROWS, VALUES, Thing
from tests.harness import stored
from tests.shop import listed

pytestmark = pytest.mark.anyio

HERE = Path(__file__).parent


def to_units(state, version):
    return {"units": state["cents"] / 100}


@asyncdb.register(name="fixture.Price", aliases=["fixture.OldName"], version=2, upgrade=to_units)
@dataclass
class Price(asyncdb.Persistent):
    units: float
    currency: str = "EUR"


@pytest.fixture
def folder(tmp_path):
    return stored.folder_from(HERE, tmp_path)


async def check_objects(tx):
    for found, expected in zip((await tx.root["values"]).value, VALUES, strict=True):
        assert (type(found), repr(found)) == (type(expected), repr(expected))
    cycle = await tx.root["cycle"]
    assert (await cycle.value).value is cycle
    assert vars(await tx.root["old"]) == {"units": 2.5, "currency": "EUR"}
    gone = await tx.root["gone"]
    assert (gone.class_name, gone.state) == ("fixture.Gone", {"friend": cycle})
    assert list(await tx.root["list"]) == [1, cycle]


async def check_containers(tx):
    assert await listed((await tx.root["by object"]).items()) == [(await tx.root["cycle"], "cycle")]
    many = await tx.root["many"]
    assert await listed(many.items()) == [(key, key) for key in range(MANY_KEYS)]
    assert (await many.count(), await many[1234]) == (MANY_KEYS, 1234)
    assert await (await tx.root["counter"]).value() == 42
    table = await tx.root["table"]
    assert [row.value async for row in table.values()] == [-1, *range(1, ROWS)]
    assert [row.value async for row in table.find(tags=2, value=asyncdb.Range(0, 9))] == [2, 5, 8]


async def check_files(tx):
    assert {name: await blob.read() for name, blob in (await tx.root["blobs"]).items()} == BLOBS
    many = {f"/many/{number:02}{LONG_NAME}": BLOBS["small"] for number in range(MANY_FILES)}
    files = {path: await blob.read() async for path, blob in tx.files.list()}
    assert files == {"/final/large": BLOBS["large"], "/last": b"", **many}
    targets = ["/final/large", "/draft/large", "/last", await tx.root["cycle"]]
    expected = [{"type": "random"}, {}, {"note": "é"}, {"labels": ["a", "b"]}]
    assert [await tx.attrs.get(target) for target in targets] == expected


async def check_history(db, page):
    commits = await listed(db.history(page))
    assert [commit.description for commit in commits] == ["undone", "mistake", "second", "packed"]
    assert commits[2].user == "ada"
    for commit, text in zip(commits, ["second", "mistake", "second", "first"], strict=True):
        async with db.snapshot(at=commit.tid) as tx:
            assert (await tx.get(page)).value == text
    with pytest.raises(asyncdb.PackedError):
        await db.snapshot(at=commits[-1].tid - 1).__aenter__()


async def check_writing(db):
    async with db.snapshot() as tx:
        last, highest = tx.at, max([asyncdb.oid(row) async for row in (await tx.root["table"]).values()])
    await db.undo(last)
    async with db.transaction() as tx:
        keys = await tx.root["keys"]
        assert repr(await listed(keys)) == repr(KEYS)
        assert [await keys[key] for key in KEYS] == [[place] for place in range(len(KEYS))]
        assert await listed(tx.files.list("/last")) == []
        assert await (await tx.root["table"]).add(Thing(-1)) > highest
    with pytest.raises(asyncdb.UniqueError):
        async with db.transaction() as tx:
            await (await tx.root["table"]).add(Thing(0))
    await db.pack()


async def check_everything(location):
    async with asyncdb.open(location, create=False) as db:
        async with db.snapshot() as tx:
            await check_objects(tx)
            await check_containers(tx)
            await check_files(tx)
            await check_history(db, await tx.root["page"])
        assert await db.verify() == []
        await check_writing(db)


async def test_the_folder_opens_whole_with_nothing_rebuilt(folder, caplog):
    with caplog.at_level(logging.WARNING, "asyncdb"):
        await check_everything(folder)
    assert caplog.messages == []


async def test_the_log_and_the_blocks_alone_hold_everything(folder):
    for derived in ("oids", "attrs"):
        shutil.rmtree(folder / derived)
    for pattern in ("log/*.index", "log/*.guide", "blobs/space.*", "head"):
        assert [path.unlink() for path in list(folder.glob(pattern))]
    await check_everything(folder)


@pytest.mark.slow
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_the_postgres_schema_opens_whole(postgres_server):
    await check_everything(stored.schema_from(HERE, postgres_server))
