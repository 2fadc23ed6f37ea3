"""Classes and small steps that many tests share."""

import subprocess
import sys
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import anyio

import asyncdb


@dataclass
class Item(asyncdb.Persistent):
    value: Any = 0
    tags: list = field(default_factory=list)


@dataclass
class User(asyncdb.Persistent):
    email: Any
    city: Any = None
    age: Any = None
    tags: Any = field(default_factory=list)


def users_table():
    return asyncdb.Table(indexes=["city", ("city", "age"), "age", "tags"], unique=["email"])


class Abort(Exception):
    """Raised by a test to roll something back."""


async def put(db, **entries):
    """Commits the entries to the root, and returns the tid."""
    async with db.transaction() as tx:
        tx.root.update(entries)
    return tx.tid


async def get(db, key, at=None):
    async with db.snapshot(at=at) as tx:
        return await tx.root[key]


async def listed(iterator):
    return [each async for each in iterator]


async def gather(*functions):
    """Runs async functions of no arguments together, and returns their results."""
    results = [None] * len(functions)

    async def run(index):
        results[index] = await functions[index]()

    async with anyio.create_task_group() as tasks:
        for index in range(len(functions)):
            tasks.start_soon(run, index)
    return results


def start_python(source, *arguments):
    """Runs a script in a new process that can import this module."""
    command = [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True)


async def output_of(process):
    output, _ = await anyio.to_thread.run_sync(process.communicate)
    assert process.returncode == 0, output
    return output
