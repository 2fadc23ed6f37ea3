"""Commits on PostgreSQL: asyncdb against RelStorage, on one server that syncs.

    python -m tests.benchmarks.postgres [--seconds 3] [--repeats 5]

It needs RelStorage and psycopg2-binary. Each client changes its own object of about 250 bytes, which it
finds from the root through a `Map` or a BTree, one transaction after another. asyncdb's clients are tasks.
RelStorage's are threads, each with a connection of its own; it is measured with history, which asyncdb
always keeps, and without, which its manual recommends for speed. Every run has new tables and new processes.
"""

import argparse
import asyncio
import multiprocessing
import statistics
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import persistent
import transaction
import ZODB
from BTrees.IOBTree import IOBTree
from psycopg2.extensions import make_dsn, parse_dsn
from relstorage.adapters.postgresql import PostgreSQLAdapter
from relstorage.options import Options
from relstorage.storage import RelStorage

import asyncdb
from tests.harness.postgres import running_server

TEXT = "x" * 200
OBJECTS = 1000
WARM_UP = 8
"""Commits by each client before the clock starts."""
SYSTEMS = ("asyncdb", "RelStorage", "RelStorage, no history")
LOADS = ((1, 1), (1, 64), (2, 32), (4, 16))
"""Processes, and clients in each."""


@asyncdb.register(name="benchmark.Account")
@dataclass
class Account(asyncdb.Persistent):
    text: str = TEXT
    count: int = 0


class PeerAccount(persistent.Persistent):
    def __init__(self):
        self.text = TEXT
        self.count = 0


async def fill_ours(url):
    async with asyncdb.open(url) as db, db.transaction() as tx:
        tx.root["accounts"] = asyncdb.Map((key, Account()) for key in range(OBJECTS))


async def run_ours(url, keys, seconds, start):
    async def change(key):
        async with db.transaction() as tx:
            accounts = await tx.root["accounts"]
            (await accounts[key]).count += 1

    async def client(key, deadline):
        commits = 0
        while time.perf_counter() < deadline:
            await change(key)
            commits += 1
        return commits

    async with asyncdb.open(url) as db:
        for _ in range(WARM_UP):
            await asyncio.gather(*map(change, keys))
        await asyncio.to_thread(start.wait)
        began = time.perf_counter()
        commits = sum(await asyncio.gather(*(client(key, began + seconds) for key in keys)))
        elapsed = time.perf_counter() - began
        async with db.snapshot() as tx:
            accounts = await tx.root["accounts"]
            assert sum([(await accounts[key]).count - WARM_UP for key in keys]) == commits
    return commits / elapsed


def open_peer(system, url, clients):
    options = Options(keep_history=system == "RelStorage", driver="psycopg2")
    dsn = make_dsn(**parse_dsn(url))  # RelStorage takes no URL.
    return ZODB.DB(
        RelStorage(PostgreSQLAdapter(dsn=dsn, options=options), options=options), pool_size=clients
    )


def fill_peer(system, url):
    db = open_peer(system, url, 1)
    with db.transaction() as connection:
        connection.root.accounts = IOBTree({key: PeerAccount() for key in range(OBJECTS)})
    db.close()


def run_peer(system, url, keys, seconds, start):
    db = open_peer(system, url, len(keys))
    began = []
    warm = threading.Barrier(len(keys), lambda: (start.wait(), began.append(time.perf_counter())))

    def client(key):
        # Explicit transactions spare RelStorage a poll after each commit.
        manager = transaction.TransactionManager(explicit=True)
        connection = db.open(manager)

        def change():
            with manager:
                connection.root()["accounts"][key].count += 1

        for _ in range(WARM_UP):
            change()
        warm.wait()
        commits = 0
        while time.perf_counter() < began[0] + seconds:
            change()
            commits += 1
        connection.close()
        return commits

    with ThreadPoolExecutor(len(keys)) as threads:
        commits = sum(threads.map(client, keys))
    elapsed = time.perf_counter() - began[0]
    db.close()
    return commits / elapsed


def fill(system, url):
    if system == "asyncdb":
        asyncio.run(fill_ours(url))
    else:
        fill_peer(system, url)


def run(system, url, keys, seconds, start):
    if system == "asyncdb":
        return asyncio.run(run_ours(url, keys, seconds, start))
    return run_peer(system, url, keys, seconds, start)


def measure(server, system, processes, clients, seconds):
    """Commits a second."""
    server.sql("CREATE DATABASE benchmark")
    url = server.url("").partition("?")[0].removesuffix("postgres") + "benchmark"
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(processes, context) as workers:
        workers.submit(fill, system, url).result()
        start = manager.Barrier(processes, timeout=300)
        shares = [range(number * clients, (number + 1) * clients) for number in range(processes)]
        runs = [workers.submit(run, system, url, keys, seconds, start) for keys in shares]
        rate = sum(each.result() for each in runs)
    server.sql("DROP DATABASE benchmark WITH (FORCE)")
    return rate


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    with running_server({"max_connections": 200}) as server:
        print(f"PostgreSQL {server.sql('SHOW server_version')[0][0]}. Commits a second: median (least-most).")
        for processes, clients in LOADS:
            rates = {system: [] for system in SYSTEMS}
            for _ in range(arguments.repeats):
                for system in SYSTEMS:
                    rates[system].append(measure(server, system, processes, clients, arguments.seconds))
            print(f"\nProcesses: {processes}. Clients in each: {clients}.")
            ours = statistics.median(rates["asyncdb"])
            for system, each in rates.items():
                median = statistics.median(each)
                ratio = "" if system == "asyncdb" else f"  asyncdb is {ours / median:.2f} times this"
                print(f"  {system:24}{median:7.0f} ({min(each):.0f}-{max(each):.0f}){ratio}", flush=True)


if __name__ == "__main__":
    main()
