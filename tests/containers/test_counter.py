import pytest

import asyncdb
from tests.shop import put

pytestmark = pytest.mark.anyio


async def add(tx, n):
    (await tx.root["c"]).add(n)


async def test_additions_never_conflict(db):
    await put(db, c=asyncdb.Counter(10))
    async with db.transaction() as tx:
        (await tx.root["c"]).add()
        await db.run(add, -(2**70))
    async with db.snapshot() as tx:
        assert await (await tx.root["c"]).value() == 11 - 2**70


async def test_reading_the_value_is_a_read_like_any_other(db):
    await put(db, c=asyncdb.Counter())
    with pytest.raises(asyncdb.ConflictError, match="Counter"):
        async with db.transaction() as tx:
            counter = await tx.root["c"]
            counter.add(2)
            assert await counter.value() == 2
            await db.run(add, 1)


async def test_a_counter_refuses_fractions_and_writes_in_a_snapshot(db):
    with pytest.raises(TypeError, match="int"):
        asyncdb.Counter().add(0.5)
    await put(db, c=asyncdb.Counter())
    async with db.snapshot() as tx:
        with pytest.raises(asyncdb.ReadOnlyError):
            await add(tx, 1)
