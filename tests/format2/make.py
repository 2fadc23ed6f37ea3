"""How the databases in this folder were made: `python -m tests.format2.make`.

They stand for what users have stored, so they are never made again. `tests/encryption` has one with a key.
"""

from contextlib import suppress
from dataclasses import make_dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import pytest

import asyncdb
from asyncdb import Ref, Table, Text
from tests.format2.contents import ROWS, Row, count_up
from tests.harness import internals, stored


class Killed(BaseException):
    pass


async def stop_after(steps, work):
    left = iter(range(steps))

    async def count():
        if next(left, None) is None:
            raise Killed

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        internals.use_small_steps(patch)
        internals.between_schema_steps(patch, count)
        await work
        raise AssertionError("it was to be left unfinished")


async def seed(tx):
    tx.root["times"] = asyncdb.Map({time(9): "naive", time(9, tzinfo=UTC): "aware", timedelta(1): "a day"})
    tx.root["rows"] = rows = Table(unique=["number"], indexes=[Text("text")])
    rows.update((number, Row(number, f"Café number {number}")) for number in range(ROWS))
    for number, name in enumerate(["restrict", "cascade", "set_null"]):
        tx.root[name] = table = Table(references={"to": Ref(rows, name)})
        table[0] = Row(0, to=[await rows[number]])
    tx.root["sessions"] = sessions = Table(expires="to")
    sessions.update({"never": Row(0), "far": Row(1, to=datetime(9000, 1, 1, tzinfo=UTC))})
    tx.root["paths"] = paths = Table(indexes=["to__city"])
    paths[0] = Row(0, to={"city": "Oslo"})


async def fill(db):
    await db.migrate("seed", seed)
    await db.ensure_table("rows", indexes=["parity"])
    await db.pack()
    # An earlier release, which has neither the property nor the field with a default.
    Old = make_dataclass("Row", ["number", "text"], bases=(asyncdb.Persistent,))
    asyncdb.register(Old, name="format2.Row")
    async with db.transaction() as tx:
        (await tx.root["rows"])[ROWS] = Old(ROWS, "marked")
    asyncdb.register(Row, name="format2.Row")
    await stop_after(20, db.migrate("half done", count_up, each="rows"))
    await stop_after(29, db.ensure_table("rows", indexes=["times"]))


if __name__ == "__main__":
    stored.make(Path(__file__).parent, fill)
