"""Blobs and files: speed against a bare loop, memory, room on disk, and how loading grows.

    python -m tests.benchmarks.blobs [--mib 2048] [--files 100000] [--repeats 3] [--folder DIR]

The bare loop reads a file, does the same three hashes and the same cipher for each block, writes the
blocks and syncs once; and the same in reverse. Both sides read from the page cache. Each
measurement runs in a new process. It needs twice the blob's size in free space.
"""

import argparse
import asyncio
import hashlib
import hmac
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

import asyncdb

MIB = 1024**2
BLOCK = 65_536
KEY = bytes(32)
FILES_PER_COMMIT = 1000


class Run(NamedTuple):
    seconds: float
    cpu: float
    added_mib: float


class Meter:
    def __init__(self):
        self.start = self.read()

    def read(self):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return time.perf_counter(), time.process_time(), peak / MIB

    def stop(self):
        return Run(*(now - then for now, then in zip(self.read(), self.start, strict=True)))


def keystream(mac, data):
    return Cipher(algorithms.AES(KEY), modes.CTR(mac[:16])).encryptor().update(data)


def bare(folder):
    meter, digest, addresses = Meter(), hashlib.sha256(), []
    with open(folder / "source", "rb") as source, open(folder / "bare", "wb") as target:
        while block := source.read(BLOCK):
            digest.update(block)
            mac = hmac.digest(KEY, block, "sha256")
            body = keystream(mac, block)
            addresses.append((hashlib.sha256(body).digest(), mac))
            target.write(body)
        target.flush()
        os.fsync(target.fileno())
    inward, meter = meter.stop(), Meter()
    with open(folder / "bare", "rb") as source, open(os.devnull, "wb") as target:
        for name, mac in addresses:
            body = source.read(BLOCK)
            block = keystream(mac, body)
            assert (hashlib.sha256(body).digest(), hmac.digest(KEY, block, "sha256")) == (name, mac)
            target.write(block)
    outward = meter.stop()
    (folder / "bare").unlink()
    return inward, outward


async def store(db, source):
    async with db.transaction() as tx:
        return await tx.files.put("/blob", source)


async def ours(folder):
    with tempfile.TemporaryDirectory(dir=folder) as location, open(os.devnull, "wb") as target:
        async with asyncdb.open(location) as db:
            await store(db, b"warm up")
            meter = Meter()
            blob = await store(db, folder / "source")
            inward, meter = meter.stop(), Meter()
            async for chunk in blob.stream():
                target.write(chunk)
            return inward, meter.stop()


async def stalls(folder):
    """How late a 1 ms timer is, and how long commits take, when idle and while the blob goes in and out."""

    async def timer():
        await asyncio.sleep(0.001)

    async def commit():
        async with db.transaction() as tx:
            tx.root["now"] = time.time()

    async def small_upload():
        await store(db, os.urandom(1024))

    async def in_and_out():
        async for _ in (await store(db, folder / "source")).stream():
            pass

    async def watch(action, work):
        times = []
        while not work.done():
            start = time.perf_counter()
            await action()
            times.append(1000 * (time.perf_counter() - start))
            await asyncio.sleep(0.005)
        return statistics.median(times), max(times)

    with tempfile.TemporaryDirectory(dir=folder) as location:
        async with asyncdb.open(location) as db:
            await small_upload()
            results = []
            for job in (asyncio.sleep(1), in_and_out()):
                work = asyncio.create_task(job)
                results.append(
                    await asyncio.gather(*(watch(each, work) for each in (timer, commit, small_upload)))
                )
                await work
    return results


async def room(folder):
    """The growth of the whole database, for the blob, for a second copy, and for 1 KiB blobs."""

    async def small_blobs(db):
        async with db.transaction() as tx:
            for number in range(2000):
                tx.root[number] = await db.put_blob(os.urandom(1024))

    async def copy(db):
        async with db.transaction() as tx:
            await tx.files.put("/copy", folder / "source")

    with tempfile.TemporaryDirectory(dir=folder) as location:
        sizes = []
        for step in (
            lambda db: store(db, b"warm up"),
            lambda db: store(db, folder / "source"),
            copy,
            small_blobs,
        ):
            async with asyncdb.open(location) as db:
                await step(db)
            sizes.append(sum(path.stat().st_size for path in Path(location).rglob("*") if path.is_file()))
    size = (folder / "source").stat().st_size
    return (sizes[1] - sizes[0]) / size, sizes[2] - sizes[1], (sizes[3] - sizes[2]) / (2000 * 1024)


async def load(folder, count):
    with tempfile.TemporaryDirectory(dir=folder) as location:
        meter = Meter()
        async with asyncdb.open(location) as db:
            for first in range(0, count, FILES_PER_COMMIT):
                async with db.transaction() as tx:
                    for number in range(first, min(count, first + FILES_PER_COMMIT)):
                        path = f"/packages/{number // 100}/{number}.txt"
                        await tx.files.put(path, os.urandom(200))
                        await tx.attrs.set(path, "section", f"section {number % 50}")
        return meter.stop()


def call(function, arguments):
    result = function(*arguments)
    return asyncio.run(result) if asyncio.iscoroutine(result) else result


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(call, function, arguments).result()


def median(runs):
    return Run(*map(statistics.median, zip(*runs, strict=True)))


def report_speed(folder, options):
    pairs = [(apart(bare, folder), apart(ours, folder)) for _ in range(options.repeats)]
    for index, way in enumerate(("in", "out")):
        peer, own = (median([pair[side][index] for pair in pairs]) for side in (0, 1))
        print(
            f"{options.mib} MiB {way}: {options.mib / own.seconds:.0f} MiB/s, "
            f"{peer.seconds / own.seconds:.0%} of the bare loop "
            f"(target 70%; by CPU time {peer.cpu / own.cpu:.0%})"
        )
    added = max(inward.added_mib + outward.added_mib for _, (inward, outward) in pairs)
    print(f"added memory: {added:.0f} MiB (target under 64)")


def report_stalls(folder, options):
    names = ("1 ms timer", "commit", "commit of a 1 KiB file")
    for name, idle, busy in zip(names, *apart(stalls, folder), strict=True):
        print(
            f"{name}, median and worst: {busy[0]:.1f} and {busy[1]:.0f} ms meanwhile, "
            f"{idle[0]:.1f} and {idle[1]:.0f} ms when idle"
        )


def report_room(folder, options):
    large, copy, small = apart(room, folder)
    print(f"on disk: a large blob {large:.3f} times its size (target 1.03), a second copy {copy:,} bytes")
    print(f"on disk: 1 KiB blobs {small:.2f} times their size (target 2)")


def report_loading(folder, options):
    counts = (options.files // 10, options.files)
    few, many = (median([apart(load, folder, count) for _ in range(options.repeats)]) for count in counts)
    print(
        f"{counts[1]:,} files with attributes: {many.seconds:.1f} s, {many.seconds / few.seconds:.1f} times "
        f"the time of {counts[0]:,} (target about 10; by CPU time {many.cpu / few.cpu:.1f})"
    )


def main():
    parts = {"speed": report_speed, "stalls": report_stalls, "room": report_room, "loading": report_loading}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mib", type=int, default=2048, help="the size of the large blob")
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where to make the temporary files")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        with open(folder / "source", "wb") as source:
            for _ in range(options.mib):
                source.write(os.urandom(MIB))
            source.flush()
            os.fsync(source.fileno())
        for part in options.only:
            parts[part](folder, options)


if __name__ == "__main__":
    main()
