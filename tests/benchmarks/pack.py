"""Time and peak memory of pack, backup and verify at two sizes, and the longest commit beside a pack.

    python -m tests.benchmarks.pack [--objects 100000 1000000] [--folder DIR]

The database is a `Map` of objects of about 150 bytes. Half of them have been written twice, and a tenth
removed. Each measurement runs in a new process; memory is how far its peak rose after opening.
"""

import argparse
import asyncio
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import asyncdb

PER_COMMIT = 1000
MIB = 1024**2


@dataclass
class Item(asyncdb.Persistent):
    number: int
    text: str


async def fill(folder, count):
    async with asyncdb.open(folder) as db:
        for start in range(0, count, PER_COMMIT):
            async with db.transaction() as tx:
                items = await tx.root.setdefault("items", asyncdb.Map())
                items.update(
                    (key, Item(key, "x" * 80)) for key in range(start, min(count, start + PER_COMMIT))
                )
        for start in range(0, count, PER_COMMIT):
            async with db.transaction() as tx:
                items = await tx.root["items"]
                async for key, item in items.items(start, start + PER_COMMIT):
                    if key % 10 == 1:
                        del items[key]
                    elif key % 2 == 0:
                        item.number += 1


def peak_memory():
    """Linux hands `ru_maxrss` down from the parent process, so there its own figure is read."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


async def pack_beside_commits(db):
    longest, packing = 0.0, asyncio.create_task(db.pack())
    while not packing.done():
        start = time.perf_counter()
        async with db.transaction() as tx:
            tx.root["beat"] = start
        longest = max(longest, time.perf_counter() - start)
        await asyncio.sleep(0.02)
    await packing
    return f"longest commit {longest * 1000:.0f} ms"


async def measure(folder, work):
    async with asyncdb.open(folder) as db:
        memory, wall, cpu = peak_memory(), time.perf_counter(), time.process_time()
        note = ""
        if work == "pack":
            note = await pack_beside_commits(db)
        elif work == "backup":
            await db.backup(f"{folder}.backup")
        elif problems := await db.verify():
            raise AssertionError(problems)
        return time.perf_counter() - wall, time.process_time() - cpu, peak_memory() - memory, note


def run(function, *arguments):
    return asyncio.run(function(*arguments))


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run, function, *arguments).result()


def log_size(folder):
    return sum(path.stat().st_size for path in folder.glob("log/*.fs2")) / MIB


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--objects", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--folder", help="where to make the databases")
    arguments = parser.parse_args()
    for count in arguments.objects:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as temporary:
            folder = Path(temporary) / "db"
            in_new_process(fill, folder, count)
            print(f"{count:,} objects, {log_size(folder):.1f} MiB of log")
            for work in ("verify", "backup", "pack"):
                wall, cpu, memory, note = in_new_process(measure, folder, work)
                print(
                    f"  {work:7}{wall:7.1f} s {cpu:7.1f} s CPU {cpu / count * 1e6:6.1f} µs CPU an object "
                    f"{memory / MIB:6.1f} MiB  {note}"
                )
            print(f"  {log_size(folder):.1f} MiB of log after the pack")


if __name__ == "__main__":
    main()
