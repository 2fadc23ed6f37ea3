"""Keys that a `Map` does not take, in files that ZODB, zope.interface and DateTime wrote."""

import datetime
import pathlib
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import pytest
from BTrees.OOBTree import OOBTree, OOTreeSet
from DateTime import DateTime
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from zope.interface import Interface, implementedBy

import asyncdb
from tests.tools.zodb.sources import Address, Code, Colour, OldItem, Point, Size, imported, written, zodb_root

pytestmark = pytest.mark.anyio
HERE, SOURCES = __name__, Address.__module__
UTC = datetime.UTC


class IOrder(Interface):
    pass


class Plain:
    def __init__(self, **fields):
        vars(self).update(fields)


@dataclass(frozen=True, order=True)
class Money:
    unit: str
    cents: int


async def entries(location, name):
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert await db.verify() == []
        return [item async for item in (await tx.root[name]).items()]


async def test_each_kind_of_key_is_found_under_its_documented_key(tmp_path, location):
    expected = {
        IOrder: f"{HERE}.IOrder",
        Address: f"{SOURCES}.Address",
        int: "builtins.int",
        (IOrder, "name"): (f"{HERE}.IOrder", "name"),
        Point(IOrder, 1): (f"{HERE}.IOrder", 1),
        implementedBy(Address): ("zope.interface.declarations.implementedBy", f"{SOURCES}.Address"),
        Money("EUR", 5): (f"{HERE}.Money", (("cents", 5), ("unit", "EUR"))),
        Plain(): (f"{HERE}.Plain", ()),
        Plain(new=[1, 2], b={"y": 1, "x": 2}): (
            f"{HERE}.Plain",
            (("b", (("x", 2), ("y", 1))), ("new", (1, 2))),
        ),
        Size(3, 4): (f"{SOURCES}.Size", (3, 4)),
        Code("x"): (f"{SOURCES}.Code", "x"),
        frozenset([2, "a", 1]): ("builtins.frozenset", 1, 2, "a"),
        datetime.timedelta(1): datetime.timedelta(1),
        range(3): ("builtins.range", 0, 3, 1),
        pathlib.PurePosixPath("/a"): ("pathlib.PurePosixPath", "/a"),
        DateTime("2020/01/02 03:04:05.25 UTC"): datetime.datetime(2020, 1, 2, 3, 4, 5, 250_000, UTC),
    }
    mapping = PersistentMapping({key: number for number, key in enumerate([*expected, Colour.BLUE])})
    report, problems = await imported(written(tmp_path, mapping=mapping), location)
    assert (problems, report.value_classes) == ([], {})
    assert report.notes["a class, interface or function in a key became its dotted name"] == 6
    found = dict(await entries(location, "mapping"))
    assert list(map(found.pop, expected.values())) == list(range(len(expected)))
    assert list(found) in ([(f"{SOURCES}.Colour", 2)], [(f"{SOURCES}.Colour", "BLUE")])


async def test_a_tree_of_zope_times_keeps_its_order_instants_and_zones(tmp_path, location):
    zones = ["Europe/Oslo", "GMT+1", "GMT-0230", "US/Eastern", "UTC"]
    # These cross the hour that Oslo has twice.
    times = [DateTime(1603580000 + 60 * number, zones[number % 5]) for number in range(300)]
    assert (await imported(written(tmp_path, times=OOTreeSet(times)), location))[1] == []
    found = [key for key, _ in await entries(location, "times")]
    assert [key.utcoffset().total_seconds() for key in found] == [time.tzoffset() for time in times]
    assert found == [time.utcdatetime().replace(tzinfo=UTC) for time in times]
    assert found[0].tzinfo is ZoneInfo("Europe/Oslo")


@pytest.mark.parametrize(
    "state", [(1.5, False, "UTC"), {"_t": 1.5, "_tz": "Nowhere"}, {"_micros": 1_500_000, "_tz": "GMT+0"}]
)
async def test_the_states_of_older_zope_times_are_read(tmp_path, location, monkeypatch, state):
    monkeypatch.setattr(DateTime, "__getstate__", lambda _: state)
    assert (await imported(written(tmp_path, tree=OOBTree({DateTime(): 1})), location))[1] == []
    assert await entries(location, "tree") == [(datetime.datetime.fromtimestamp(1.5, UTC), 1)]


async def test_a_key_may_hold_a_persistent_object(tmp_path, location):
    item = OldItem()
    path = written(tmp_path, item=item, ids=PersistentMapping({Plain(object=item): 7}))
    assert (await imported(path, location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        key = f"{HERE}.Plain", (("object", await tx.root["item"]),)
        assert await (await tx.root["ids"])[key] == 7


async def test_keys_that_become_equal_are_reported_and_keep_their_entries(tmp_path, location):
    name, plain = f"{HERE}.IOrder", (f"{HERE}.Plain", ())
    mapping = PersistentMapping({IOrder: "interface", name: "text", Plain(): 0, Plain(): 1, Plain(): 2})
    instants = [DateTime(number, zone) for number in range(100) for zone in ("UTC", "GMT+1")]
    tree = OOBTree()
    for number, instant in enumerate(instants):
        tree[instant] = number
    _, problems = await imported(written(tmp_path, mapping=mapping, tree=tree), location)
    assert len(problems) == 103
    assert all("became equal to another" in problem for problem in problems)
    assert dict(await entries(location, "mapping")) == {
        name: "text",
        ("asyncdb.Unconverted", name, 1): "interface",
        plain: 0,
        ("asyncdb.Unconverted", plain, 1): 1,
        ("asyncdb.Unconverted", plain, 2): 2,
    }
    assert sorted(value for _, value in await entries(location, "tree")) == list(range(200))


async def test_equal_keys_of_a_plain_dict_or_set_are_reported(tmp_path, location):
    with zodb_root(tmp_path / "Data.fs", tmp_path / "blobs") as root:
        twins = Blob(b"same"), Blob(b"same")
        for blob in twins:
            root._p_jar.add(blob)
        root["item"] = OldItem(a=dict.fromkeys(twins), b=set(twins), c=frozenset(twins))
    _, problems = await imported(tmp_path / "Data.fs", location, blob_dir=str(tmp_path / "blobs"))
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        sizes = [len(field) for field in vars(await tx.root["item"]).values()]
    assert sum("equals another now" in problem for problem in problems) == sizes.count(1) == 3


async def test_a_key_without_end_is_left_out_quickly(tmp_path, location):
    loop, wide = Plain(), []
    loop.me = loop
    for _ in range(25):
        wide = [wide, wide, wide]
    mapping = PersistentMapping({loop: 1, Plain(wide=wide): 2, "kept": 3})
    _, problems = await imported(written(tmp_path, mapping=mapping), location)
    assert ["is left out" in problem for problem in problems] == [True, True]
    assert await entries(location, "mapping") == [("kept", 3)]
