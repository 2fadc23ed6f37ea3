"""Random transactions that append to and read lists, for `histories.anomalies` to judge.

As a program it is one more process at work: its arguments are a name and a number of rounds, and the database
is at `$LOCATION`.
"""

import json
import os
import random
import sys
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field

import anyio

import asyncdb
from tests.harness.histories import Attempt

KINDS = ("object", "value", "range", "rows")
"""A list is a field of an object, a value of a `Map`, a range of its keys, or rows found through an index."""
KEYS = [f"{kind} {number}" for kind in KINDS for number in range(3)]
UNDOABLE = ("object", "value")
"""Elsewhere an undo could take an element out of the middle of a list, which the checker has no model for."""
TASKS = 4


@asyncdb.register(name="lists.Holder")
@dataclass
class Holder(asyncdb.Persistent):
    items: list[str] = field(default_factory=list)


@asyncdb.register(name="lists.Row")
@dataclass
class Row(asyncdb.Persistent):
    key: str
    position: int
    value: str


class Abandon(Exception):
    pass


async def prepare(db):
    async with db.transaction() as tx:
        tx.root["object"] = asyncdb.Map((key, Holder()) for key in KEYS if key.startswith("object"))
        tx.root["value"] = asyncdb.Map()
        tx.root["range"] = asyncdb.Map()
        tx.root["rows"] = asyncdb.Table(indexes=[("key", "position")])


async def read(tx, key):
    kind = key.split()[0]
    home = await tx.root[kind]
    match kind:
        case "object":
            return list((await home[key]).items)
        case "value":
            return list(await home.get(key, []))
        case "range":
            return [value async for value in home.values(prefix=(key,))]
        case "rows":
            return [row.value async for row in home.find(key=key)]


async def append(tx, key, value):
    """An entry's key is unique, so in a range and in rows only the read before it can see a conflict."""
    kind = key.split()[0]
    home = await tx.root[kind]
    position = len(await read(tx, key))
    match kind:
        case "object":
            (await home[key]).items.append(value)
        case "value" if position:
            (await home[key]).append(value)
        case "value":
            home[key] = [value]
        case "range":
            home[key, position, value] = value
        case "rows":
            await home.add(Row(key, position, value))


async def final_lists(db):
    async with db.snapshot() as tx:
        return {key: await read(tx, key) for key in KEYS}


async def attempt(db, name, steps, history, pause=anyio.lowlevel.checkpoint):
    """Runs pairs of action and key as one transaction. Returns its tid, if it has one."""
    record = Attempt(name, time.monotonic_ns())
    appended = {}
    writes = any(action != "read" for action, _ in steps)
    with suppress(asyncdb.ConflictError, Abandon):
        async with db.transaction() if writes else db.snapshot() as tx:
            for number, (action, key) in enumerate(steps):
                seen = await read(tx, key)
                assert seen == record.reads.setdefault(key, seen) + appended.get(key, [])
                if action == "append":
                    await append(tx, key, f"{name}/{number}")
                    appended.setdefault(key, []).append(f"{name}/{number}")
                elif action == "append and roll back":
                    with suppress(Abandon):
                        async with tx.savepoint():
                            await append(tx, key, f"{name}/{number}")
                            raise Abandon
                elif action == "abort":
                    raise Abandon
                await pause()
        record.appends = appended
    record.ended = time.monotonic_ns()
    history.append(record)
    return tx.tid if record.appends else None


async def client(db, name, rounds, history):
    chance = random.Random(name)
    for number in range(rounds):
        actions = chance.choices(
            ["read", "append", "append and roll back", "abort"], [10, 8, 2, 0.5], k=chance.randint(1, 4)
        )
        steps = [(action, chance.choice(KEYS)) for action in actions]
        undo = chance.random() < 0.5 and all(key.startswith(UNDOABLE) for do, key in steps if do == "append")
        tid = await attempt(db, f"{name}.{number}", steps, history)
        if undo and tid:
            began = time.monotonic_ns()
            with suppress(asyncdb.ConflictError, asyncdb.PackedError):
                await db.undo(tid)
                undone = f"{name}.{number}"
                history.append(Attempt(f"undo {undone}", began, time.monotonic_ns(), undoes=undone))


async def work(db, name, rounds):
    history = []
    async with anyio.create_task_group() as tasks:
        for number in range(TASKS):
            tasks.start_soon(client, db, f"{name}.{number}", rounds, history)
    return history


async def main(location, name, rounds):
    async with asyncdb.open(location) as db:
        print("ready", flush=True)
        await anyio.to_thread.run_sync(sys.stdin.readline)
        history = await work(db, name, int(rounds))
    print(json.dumps([asdict(each) for each in history]))


if __name__ == "__main__":
    anyio.run(main, os.environ["LOCATION"], *sys.argv[1:])
