"""asyncdb beside its peers, in one run: `tox -e bench`, or `tox -e bench -- --help`.

Every measurement has a process of its own. Stores take turns, round after round, and medians are reported.
"""

import argparse
import multiprocessing
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil

from tests.benchmarks import costs, rates, web
from tests.benchmarks.rates import run_async
from tests.benchmarks.stores import STORES

SPAWN = multiprocessing.get_context("spawn")
PEERS = ("ZODB", "aiosqlite", "SQLAlchemy", "LMDB")
READERS = ("ZODB", "aiosqlite")
OTHER_READERS = ("ZODB bare", "SQLAlchemy", "LMDB")


class Race(NamedTuple):
    title: str
    workload: object
    against: tuple[str, ...]
    """The ratio is to the best of these."""
    also: tuple[str, ...]
    must: float
    aim: float


RACES = {
    "one": Race(
        "1 client, change one object, commit",
        rates.one_client,
        PEERS,
        ("aiosqlite bare", "append+sync"),
        1,
        1.5,
    ),
    "many": Race(
        "64 clients, each on its own objects", rates.many_clients, PEERS, ("aiosqlite bare",), 5, 10
    ),
    "cached": Race(
        "a snapshot that reads one cached object", rates.cached_reads, READERS, OTHER_READERS, 2, 4
    ),
    "cold": Race("random reads just after opening", rates.cold_reads, READERS, OTHER_READERS, 1.2, 3),
    "inserts": Race("inserts, 1,000 a commit", rates.inserts, ("ZODB",), ("aiosqlite", "LMDB"), 1.5, 4),
    "web1": Race("FastAPI, 90% reads, 1 worker", web.one_worker, ("SQLAlchemy",), ("dict",), 3, 6),
    "web2": Race("FastAPI, 90% reads, 2 workers", web.two_workers, ("SQLAlchemy",), ("dict",), 3, 6),
}


def apart(function, *arguments, copies=1):
    with ProcessPoolExecutor(copies, SPAWN) as pool:
        results = [
            each.result() for each in [pool.submit(run_async, function, *arguments) for _ in range(copies)]
        ]
    return results if copies > 1 else results[0]


def verdict(is_met):
    return "met" if is_met else "MISSED"


def medians(results):
    return [median(column) for column in zip(*results, strict=True)]


class Bench:
    def __init__(self, top, options):
        self.top = Path(top)
        self.rounds = range(options.rounds)
        self.seconds = options.seconds
        self.small, self.large = options.objects, 10 * options.objects

    def folder(self, name, objects):
        folder = self.top / f"{name}-{objects}"
        if name in STORES and not folder.exists():
            apart(rates.prepare, name, folder, objects)
        return folder

    def rates(self, workload, entrants):
        """For each pair of a store and a size, its rate in each round. They take turns to start."""
        found = {entrant: [] for entrant in entrants}
        for number in self.rounds:
            first = number % len(entrants)
            for name, size in entrants[first:] + entrants[:first]:
                found[name, size].append(apart(workload, name, self.folder(name, size), size, self.seconds))
        return list(found.values())

    def race(self, race):
        names = ["asyncdb", *race.against, *race.also]
        rounds = dict(
            zip(names, self.rates(race.workload, [(name, self.small) for name in names]), strict=True)
        )
        found = {name: median(each) for name, each in rounds.items()}
        best = max(race.against, key=found.get)
        ratio = found["asyncdb"] / found[best]
        met = "aim met" if ratio >= race.aim else verdict(ratio >= race.must)
        print(f"\n{race.title}: {ratio:.2f}x {best} (must {race.must}x, aim {race.aim}x: {met})")
        for name, rate in found.items():
            spread = f"{min(rounds[name]):,.0f}-{max(rounds[name]):,.0f}"
            bar = "#" * max(1, round(40 * rate / max(found.values())))
            print(f"  {name:<15}{rate:>8,.0f}/s {spread:>16} {found['asyncdb'] / rate:>6.2f}x {bar}")

    def growth(self):
        print(f"\nasyncdb at {self.small:,} and {self.large:,} objects")
        for race in RACES.values():
            sizes = [("asyncdb", self.small), ("asyncdb", self.large)]
            small, large = map(median, self.rates(race.workload, sizes))
            print(f"  {race.title:<42}{small:>9,.0f}/s{large:>9,.0f}/s  {large / small:.2f}x")

    def recovery(self):
        def after_kill(objects):
            folder = self.folder("asyncdb", objects)
            victim = SPAWN.Process(target=run_async, args=(costs.die_writing, folder, objects))
            victim.start()
            victim.join()
            assert victim.exitcode == -9
            return apart(costs.open_time, folder, objects)

        small, large = medians([after_kill(self.small), after_kill(self.large)] for _ in self.rounds)
        met = verdict(large < 2 * small)
        print(f"\nopening after a kill: {large / small:.2f}x at ten times the data (must be under 2x: {met})")
        print(f"  {small:.1f} ms at {self.small:,} objects, {large:.1f} ms at {self.large:,}")

    def stall(self):
        longest, took = medians(apart(costs.stall, self.top / "stall", self.small) for _ in self.rounds)
        met = "aim met" if longest < took / 100 else verdict(longest < took / 20)
        print(f"\nthe longest stall: {longest / took:.1%} of the commit (must be under 5%, aim 1%: {met})")
        print(f"  {longest:.0f} ms; the commit of {self.small:,} objects took {took:.0f} ms")

    def contention(self):
        def measure():
            folder = self.folder("asyncdb", self.small)
            alone, _ = apart(costs.contended, folder, self.seconds, 1, 0)
            tasks = apart(costs.contended, folder, self.seconds, 64, 0)
            processes = apart(costs.contended, folder, self.seconds, 16, time.time() + 5, copies=4)
            return alone, *tasks, sum(rate for rate, _ in processes), max(longest for _, longest in processes)

        alone, *found = medians(measure() for _ in self.rounds)
        print(f"\ndb.run on one object (must be 0.5x or more of one client's {alone:,.0f}/s)")
        for title, (rate, longest) in (("64 tasks", found[:2]), ("4 processes of 16", found[2:])):
            met = verdict(rate >= alone / 2)
            print(f"  {title:<18}{rate:>7,.0f}/s  {rate / alone:.2f}x ({met})  longest call {longest:.0f} ms")

    def memory(self):
        print("\nmemory added, with a 16 MiB cache")
        for objects in (self.small, self.large):
            opened, scanned = apart(costs.memory, self.folder("asyncdb", objects), objects)
            print(f"  {objects:>9,} objects: {opened:.1f} MiB open, {scanned:.1f} MiB after a full scan")

    def disk(self):
        print("\nbytes on disk")
        for name in ("asyncdb", "ZODB", "aiosqlite", "LMDB"):
            per_object, per_commit = apart(costs.disk_use, name, self.top / "disk", self.small)
            print(f"  {name:<11}{per_object:>5.0f} per object,{per_commit:>5.0f} more per commit of one")

    def queries(self):
        sizes = (self.small // 10, self.large)
        small, large = (apart(costs.query_time, self.top / "queries", rows) for rows in sizes)
        print(f"\na query for ten rows: {large / small:.2f}x the time at a hundred times the rows")
        print(f"  {small:.0f} us at {sizes[0]:,} rows, {large:.0f} us at {sizes[1]:,}")


def main():
    parts = [*RACES, "stall", "contention", "recovery", "memory", "growth", "disk", "queries"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {' '.join(parts)}")
    parser.add_argument("--objects", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5)
    parser.add_argument("--folder", default=".", help="on the disk to measure; /tmp may be in memory")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part named {unknown.pop()}")
    print(
        f"Python {platform.python_version()}, {platform.system()}, {multiprocessing.cpu_count()} processors"
    )
    with TemporaryDirectory(".db", "bench-", Path(options.folder).resolve()) as top:
        bench = Bench(top, options)
        for part in options.parts or parts:
            psutil.cpu_times_percent()
            bench.race(RACES[part]) if part in RACES else getattr(bench, part)()
            if stolen := getattr(psutil.cpu_times_percent(), "steal", 0):
                print(f"  Meanwhile the host gave {stolen:.0f}% of the processors' time to other machines.")


if __name__ == "__main__":
    main()
