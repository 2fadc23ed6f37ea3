"""The workloads that every store runs. Each gives operations per second."""

import asyncio
import random
import time
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.stores import STORES

PER_COMMIT = 1000


@asynccontextmanager
async def opened(name, folder):
    store = STORES[name]()
    Path(folder).mkdir(exist_ok=True)
    await store.open(folder)
    try:
        yield store
    finally:
        await store.close()


async def fill(store, start, stop):
    for first in range(start, stop, PER_COMMIT):
        await store.insert(range(first, min(first + PER_COMMIT, stop)))


async def prepare(name, folder, objects):
    async with opened(name, folder) as store:
        await fill(store, 0, objects)


async def closed_loop(step, clients, seconds):
    """Each client awaits `step(client, turn)` again and again. The first fifth of the time warms up."""
    done = 0

    async def run(client):
        nonlocal done
        for turn in count():
            if time.perf_counter() > end:
                return
            await step(client, turn)
            done += 1

    for duration in (seconds / 5, seconds):
        done, start = 0, time.perf_counter()
        end = start + duration
        await asyncio.gather(*map(run, range(clients)))
    return done / (time.perf_counter() - start)


async def commits(name, folder, objects, seconds, clients):
    """Each client goes round eight objects of its own, spread over the keys. No change may be lost."""
    stride = objects // (8 * clients)
    balances = {}

    async def step(client, turn):
        key = (turn % 8 * clients + client) * stride
        balance = await store.change(key)
        assert balance is None or balance == balances.get(key, balance - 1) + 1
        balances[key] = balance

    async with opened(name, folder) as store:
        rate = await closed_loop(step, clients, seconds)
    async with opened(name, folder) as store:
        for client in range(clients):
            await step(client, 0)
    return rate


async def one_client(name, folder, objects, seconds):
    return await commits(name, folder, objects, seconds, 1)


async def many_clients(name, folder, objects, seconds):
    return await commits(name, folder, objects, seconds, 64)


async def cached_reads(name, folder, objects, seconds):
    async with opened(name, folder) as store:
        return await closed_loop(
            lambda client, turn: store.read(turn % 100 * (objects // 100)), 1, seconds / 2
        )


async def cold_reads(name, folder, objects, seconds):
    """Distinct objects, each in a transaction of its own. The operating system still has the files cached."""
    keys = random.Random(1).sample(range(objects), min(objects, 5000))
    async with opened(name, folder) as store:
        start = time.perf_counter()
        for key in keys:
            assert await store.read(key) == f"Customer {key}"
        return len(keys) / (time.perf_counter() - start)


async def inserts(name, folder, objects, seconds):
    """Into a new database, up to the full size. Closing counts, since it does work that was put off."""
    with TemporaryDirectory(dir=Path(folder).parent) as scratch:
        async with opened(name, scratch) as store:
            start = time.perf_counter()
            await fill(store, 0, objects)
        took = time.perf_counter() - start
        async with opened(name, scratch) as store:
            for key in range(PER_COMMIT - 1, objects, PER_COMMIT):
                assert await store.read(key) == f"Customer {key}"
        return objects / took


def run_async(function, *arguments):
    return asyncio.run(function(*arguments))
