"""What was stored in format 2 opens, whole, in this release, and unfinished work in it goes on."""

import subprocess
import sys
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import pytest

import asyncdb
from tests.format2.contents import ROWS, Row, count_up
from tests.harness import internals, stored
from tests.shop import listed

pytestmark = pytest.mark.anyio

HERE = Path(__file__).parent


@pytest.fixture
def folder(tmp_path):
    return stored.folder_from(HERE, tmp_path)


async def check_reading(tx):
    assert await listed(await tx.root["times"]) == [time(9), time(9, tzinfo=UTC), timedelta(1)]
    assert (await (await tx.root["paths"]).find_one(to__city="Oslo")).number == 0
    rows = await tx.root["rows"]
    assert [row.number for row in await rows.search("cafe 17")] == [17]
    assert [row.number async for row in rows.find(parity=0)] == list(range(0, ROWS + 1, 2))
    assert 0 < await rows.filter(times=1).count() < ROWS
    with pytest.raises(asyncdb.QueryError, match="building"):
        await rows.find_one(times=1)


async def check_rules(db):
    async with db.transaction() as tx:
        rows = await tx.root["rows"]
        with pytest.raises(asyncdb.IntegrityError):
            await rows.filter(number=0).delete()
        await rows.filter(number__in=[1, 2]).delete()
        assert await (await tx.root["cascade"]).count() == 0
        assert (await (await tx.root["set_null"])[0]).to == []
        (await tx.root["sessions"])["past"] = Row(2, to=datetime(2000, 1, 1, tzinfo=UTC))
    await internals.remove_expired_rows(db)
    async with db.snapshot() as tx:
        assert await listed(await tx.root["sessions"]) == ["far", "never"]


async def check_everything(location):
    async with asyncdb.open(location, create=False) as db:
        assert await db.verify() == []
        async with db.snapshot() as tx:
            await check_reading(tx)
        await check_rules(db)
        assert not await db.migrate("seed", count_up)
        assert await db.migrate("half done", count_up, each="rows")
        await db.ensure_table("rows", indexes=["times"])
        async with db.snapshot() as tx:
            assert len(await listed((await tx.root["rows"]).find(times=1))) == ROWS - 1
        await db.pack()


async def test_the_folder_opens_whole(folder):
    assert (folder / "format").read_text().startswith("asyncdb 2\n")
    await check_everything(folder)


@pytest.mark.slow
async def test_a_salvage_keeps_it_whole(folder, tmp_path):
    command = [sys.executable, "-m", "asyncdb", "salvage", folder, tmp_path / "copy"]
    subprocess.run(command, check=True, capture_output=True, cwd=HERE.parents[1])
    await check_everything(tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_the_postgres_schema_opens_whole(postgres_server):
    await check_everything(stored.schema_from(HERE, postgres_server))
