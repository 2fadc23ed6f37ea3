"""The cache never changes what a transaction reads, and holds about as many bytes as it may."""

import gc
import tracemalloc
from dataclasses import dataclass
from typing import Any

import pytest

import asyncdb
from tests.harness import internals
from tests.shop import put

pytestmark = pytest.mark.anyio


@dataclass
class Cell(asyncdb.Persistent):
    value: Any


async def value_under(tx, key):
    cell = await (await tx.root["cells"]).get(key)
    return cell and cell.value


async def read(db, key):
    async with db.snapshot() as tx:
        return await value_under(tx, key)


async def fill(db, count=3000):
    await put(db, cells=asyncdb.Map((key, Cell(key)) for key in range(count)))
    # A key that is read again and again may take another path than one that is read once.
    assert [await read(db, 7) for _ in range(3)] == [7, 7, 7]


async def test_a_busy_key_follows_each_change_and_older_snapshots_do_not(db):
    await fill(db)
    async with db.snapshot() as first:
        async with db.transaction() as tx:
            (await tx.root["cells"])[7] = Cell("replaced")
        async with db.snapshot() as second:
            assert [await read(db, 7) for _ in range(3)] == ["replaced"] * 3
            async with db.transaction() as tx:
                del (await tx.root["cells"])[7]
            for _ in range(3):
                seen = await value_under(first, 7), await value_under(second, 7), await read(db, 7)
                assert seen == (7, "replaced", None)


async def test_a_replaced_record_stays_cached_for_a_snapshot_that_can_see_it(db, monkeypatch):
    await fill(db, 10)
    async with db.snapshot() as old:
        for number in range(40):
            async with db.transaction() as tx:
                (await (await tx.root["cells"])[7]).value = -number
        loaded = internals.watch_loads(db, monkeypatch)
        assert (await value_under(old, 7), loaded) == (7, set())


async def test_a_busy_key_follows_another_open_database(tmp_path):
    async with asyncdb.open(tmp_path) as db, asyncdb.open(tmp_path) as other:
        await fill(db)
        async with other.transaction() as tx:
            (await tx.root["cells"])[7] = Cell("replaced")
        assert await read(db, 7) == "replaced"


async def test_reading_a_busy_key_is_a_read(db):
    await fill(db)
    with pytest.raises(asyncdb.ConflictError, match="the key 7"):
        async with db.transaction() as tx:
            tx.root["copy"] = await value_under(tx, 7)
            async with db.transaction() as rival:
                (await rival.root["cells"])[7] = Cell("replaced")


@pytest.mark.slow
async def test_many_keys_read_take_no_more_than_the_cache():
    cache_size = 1024**2
    async with asyncdb.open(":memory:", cache_size=cache_size) as db:
        cell = Cell("shared")
        await put(db, cells=asyncdb.Map((key, cell) for key in range(20_000)))
        tracemalloc.start()
        try:
            assert {await read(db, key) for key in range(20_000)} == {"shared"}
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert held < 2 * cache_size


@pytest.mark.parametrize("fields", [1, 4, 20, 64])
@pytest.mark.parametrize("value", [1000, 0.5, "some text"])
async def test_a_full_cache_holds_about_its_size_however_wide_the_objects(tmp_path, fields, value):
    cache_size, cells = 256 * 1024, [Cell(value) for _ in range(6000 // (fields + 2))]
    for cell in cells:
        vars(cell).update({f"field_{number}": value for number in range(1, fields)})
    async with asyncdb.open(tmp_path) as db:
        await put(db, cells=cells)
    async with asyncdb.open(tmp_path, cache_size=cache_size) as db:
        tracemalloc.start()
        try:
            for cell in cells:
                async with db.snapshot() as tx:
                    assert (await tx.get(asyncdb.oid(cell))).value == value
            gc.collect(1)
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert cache_size / 4 < held < cache_size * 1.25


async def test_records_that_are_kept_decoded_stay_within_the_cache(tmp_path):
    cache_size, cells = (
        256 * 1024,
        [Cell({"tags": [f"{number}-{n}" for n in range(9)]}) for number in range(400)],
    )
    async with asyncdb.open(tmp_path) as db:
        await put(db, cells=cells)
    async with asyncdb.open(tmp_path, cache_size=cache_size) as db:
        tracemalloc.start()
        try:
            for cell in [each for each in cells for _ in range(3)]:
                async with db.snapshot() as tx:
                    assert (await tx.get(asyncdb.oid(cell))).value == cell.value
            gc.collect(1)
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert held < cache_size * 1.25


async def test_what_is_done_to_an_object_after_its_commit_reaches_no_reader(db):
    await fill(db, 10)
    async with db.transaction() as tx:
        cell = await (await tx.root["cells"])[7]
        cell.value = "stored"
    vars(cell)["value"] = "too late"
    async with db.snapshot() as tx:
        cell = await (await tx.root["cells"])[7]
        assert cell.value == "stored"
        vars(cell)["value"] = "a reader's own"
    assert await read(db, 7) == "stored"


async def test_a_value_that_is_equal_but_of_another_type_is_a_change(db):
    await fill(db, 10)
    for value in (1, True, 1.0, 0.0, -0.0):
        async with db.transaction() as tx:
            (await (await tx.root["cells"])[7]).value = value
        assert repr(await read(db, 7)) == repr(value)


async def test_decoded_nodes_make_room_before_records_do(tmp_path, monkeypatch):
    async with asyncdb.open(tmp_path) as db:
        await put(db, names=asyncdb.Map((key, key) for key in range(10_000)))
    # The records of the nodes take about 0.4 MB, and three times as much again when they are decoded.
    async with asyncdb.open(tmp_path, cache_size=768 * 1024) as db:
        for is_first in (True, False):
            loaded = internals.watch_loads(db, monkeypatch)
            async with db.snapshot() as tx:
                assert len([key async for key in await tx.root["names"]]) == 10_000
            assert bool(loaded) == is_first
