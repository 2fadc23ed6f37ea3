"""How the databases in this folder were made: `python -m tests.format1.make`.

They stand for what users have stored, so they are never made again. A new format gets a new folder.
"""

from dataclasses import dataclass
from pathlib import Path

import asyncdb
from asyncdb._objects.imported import List
from tests.format1.contents import BLOBS, KEYS, LONG_NAME, MANY_FILES, MANY_KEYS, ROWS, VALUES, Thing
from tests.harness import stored


@asyncdb.register(name="fixture.OldName")
@dataclass
class Old(asyncdb.Persistent):
    cents: int


@asyncdb.register(name="fixture.Gone")
@dataclass
class Gone(asyncdb.Persistent):
    friend: Thing


async def fill(db):
    async with db.transaction(description="dropped") as tx:
        tx.root["garbage"] = Thing(await db.put_blob(b"freed" * 1000))
    async with db.transaction(description="packed") as tx:
        del tx.root["garbage"]
        tx.root["values"] = Thing(VALUES)
        tx.root["cycle"] = cycle = Thing(None)
        cycle.value = Thing(cycle)
        tx.root["keys"] = asyncdb.Map((key, [place]) for place, key in enumerate(KEYS))
        tx.root["by object"] = asyncdb.Map({cycle: "cycle"})
        tx.root["many"] = asyncdb.Map((key, key) for key in range(MANY_KEYS))
        tx.root["counter"] = asyncdb.Counter(40)
        tx.root.update(
            {"old": Old(250), "gone": Gone(cycle), "list": List([1, cycle]), "page": Thing("first")}
        )
        tx.root["blobs"] = {name: await db.put_blob(data) for name, data in BLOBS.items()}
        tx.root["table"] = table = asyncdb.Table(indexes=["tags", ("tags", "value")], unique=["value"])
        for value in range(ROWS):
            await table.add(Thing(value, [value % 2, value % 3]))
        for number in range(MANY_FILES):
            await tx.files.put(f"/many/{number:02}{LONG_NAME}", BLOBS["small"])
        await tx.files.put("/draft/large", BLOBS["large"])
        await tx.attrs.set("/draft/large", "type", "random")
        await tx.attrs.set(cycle, "labels", ["a", "b"])
    await db.pack()
    async with db.transaction(user="ada", description="second") as tx:
        (await tx.root["page"]).value = "second"
        (await tx.root["counter"]).add(2)
        await tx.files.move("/draft", "/final")
    async with db.transaction(description="mistake") as tx:
        (await tx.root["page"]).value = "mistake"
    await db.undo(tx.tid, description="undone")
    async with db.transaction(description="last") as tx:
        (await tx.root["keys"]).clear()
        (await (await tx.root["table"]).find_one(value=0)).value = -1
        await tx.files.put("/last", b"")
        await tx.attrs.set("/last", "note", "é")


if __name__ == "__main__":
    stored.make(Path(__file__).parent, fill, segment_size=6000)
