"""The steps that most tests of objects share."""

import subprocess
import sys
import textwrap
from dataclasses import dataclass
from functools import partial

import anyio

import asyncdb


@dataclass
class Box(asyncdb.Persistent):
    content: object = None


async def store(db, value):
    async with db.transaction() as tx:
        tx.root["it"] = value


async def load(db):
    """What `store` stored. It is read in a write transaction, which must then have nothing to write."""
    async with db.transaction() as tx:
        value = await tx.root["it"]
    assert tx.tid is None
    return value


async def round_trip(db, value):
    await store(db, Box(value))
    return (await load(db)).content


async def run_python(*arguments, **options):
    """What another Python process prints."""
    run = partial(subprocess.run, [sys.executable, *arguments], capture_output=True, text=True, **options)
    result = await anyio.to_thread.run_sync(run)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def program(definitions, body):
    """A script that runs `body` in a write transaction, and prints whether that wrote anything."""
    return (
        "import asyncio, sys, asyncdb\nfrom dataclasses import dataclass\n"
        f"{textwrap.dedent(definitions)}\n"
        "async def main():\n"
        "    async with asyncdb.open(sys.argv[1]) as db:\n"
        "        async with db.transaction() as tx:\n"
        f"{textwrap.indent(textwrap.dedent(body), ' ' * 12)}\n"
        "        print('wrote' if tx.tid else 'read')\n"
        "if __name__ == '__main__':\n"
        "    asyncio.run(main())\n"
    )
