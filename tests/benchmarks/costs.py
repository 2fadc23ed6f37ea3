"""What asyncdb alone is measured for: recovery, stalls, contention, memory, disk and queries."""

import asyncio
import gc
import os
import random
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

import asyncdb
from tests.benchmarks.rates import closed_loop, fill, opened
from tests.benchmarks.stores import Account, fields_of

MIB = 1024**2


async def die_writing(folder, objects):
    """Rewrites ten thousand objects, and is killed with the database open."""
    db = await asyncdb.open(folder)
    for start in range(0, min(objects, 10_000), 100):
        async with db.transaction() as tx:
            async for account in (await tx.root["accounts"]).values(start, start + 100):
                account.balance += 1
    os.kill(os.getpid(), signal.SIGKILL)


async def open_time(folder, objects):
    """Milliseconds to open and read one object."""
    start = time.perf_counter()
    async with opened("asyncdb", folder) as store:
        await store.read(objects // 2)
        return 1000 * (time.perf_counter() - start)


async def stall(folder, objects):
    """The loop's longest stall during one commit of all the objects, a checkpoint and a pack; and the
    time of that commit. Both are in milliseconds."""
    longest = 0.0

    async def tick():
        nonlocal longest
        while True:
            before = time.perf_counter()
            await asyncio.sleep(0.001)
            longest = max(longest, time.perf_counter() - before - 0.001)

    with TemporaryDirectory(dir=Path(folder).parent) as scratch:
        # The application keeps its objects, so freeing them is not part of the measurement.
        accounts = asyncdb.Map((key, Account(**fields_of(key))) for key in range(objects))
        # Nor is the full collection that making them has left due, which takes about 100 ms.
        gc.collect()
        async with asyncdb.open(scratch) as db:
            ticker = asyncio.create_task(tick())
            await asyncio.sleep(0.01)
            start = time.perf_counter()
            async with db.transaction() as tx:
                tx.root["accounts"] = accounts
            took = time.perf_counter() - start
            await db.pack()
        # Closing has waited for the checkpoint, and the ticker needs a turn to see the end of that.
        await asyncio.sleep(0.005)
        ticker.cancel()
    return 1000 * longest, 1000 * took


async def contended(folder, seconds, clients, start_at):
    """Commits per second when every client changes one object, and the longest that any call took."""
    longest = 0.0

    async def bump(tx):
        (await (await tx.root["accounts"])[0]).balance += 1

    async def step(client, turn):
        nonlocal longest
        before = time.perf_counter()
        await db.run(bump)
        longest = max(longest, time.perf_counter() - before)

    async with asyncdb.open(folder) as db:
        await asyncio.sleep(start_at - time.time())
        return await closed_loop(step, clients, seconds), 1000 * longest


async def memory(folder, objects):
    """MiB added to the process by opening, and by scanning everything with a 16 MiB cache."""
    process = psutil.Process()
    before = process.memory_info().rss
    async with asyncdb.open(folder, cache_size=16 * MIB) as db, db.snapshot() as tx:
        opened_size = process.memory_info().rss
        seen = 0
        async for _ in (await tx.root["accounts"]).values():
            seen += 1
        assert seen == objects
        return (opened_size - before) / MIB, (process.memory_info().rss - before) / MIB


def size_of(folder):
    """Leaves out `.tmp`, the scratch file in which ZODB leaves a copy of its last commit."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".tmp")
    return sum(path.stat().st_size for path in files)


async def disk_use(name, folder, objects):
    """Bytes for each object inserted, and for each later commit of one object."""
    with TemporaryDirectory(dir=Path(folder).parent) as scratch:
        async with opened(name, scratch) as store:
            await fill(store, 0, objects)
        filled = size_of(scratch)
        async with opened(name, scratch) as store:
            for key in range(1000):
                await store.change(key)
        return filled / objects, (size_of(scratch) - filled) / 1000


async def query_time(folder, rows):
    """Microseconds for a query that returns ten rows from a random place, just after opening."""
    with TemporaryDirectory(dir=Path(folder).parent) as scratch:
        async with asyncdb.open(scratch) as db:
            for start in range(0, rows, 5000):
                async with db.transaction() as tx:
                    table = await tx.root.setdefault("table", asyncdb.Table(indexes=["balance"]))
                    table.update((key, Account("", "", "", key)) for key in range(start, start + 5000))
        places = random.Random(1).sample(range(rows - 10), 200)
        async with asyncdb.open(scratch) as db:
            start = time.perf_counter()
            for place in places:
                async with db.snapshot() as tx:
                    found = (await tx.root["table"]).find(balance=asyncdb.Range(place), limit=10)
                    assert len([row async for row in found]) == 10
            return 1e6 * (time.perf_counter() - start) / len(places)
