import array
import collections
import datetime
import importlib
import ipaddress
import math
import pathlib
import random
import re
import shutil
import sys
import types
from decimal import Decimal
from fractions import Fraction
from uuid import UUID, SafeUUID
from zoneinfo import ZoneInfo

import BTrees
import numpy as np
import pydantic
import pytest
import pytz
import transaction
import ZODB
from BTrees.Length import Length
from BTrees.OOBTree import OOBTree
from DateTime import DateTime
from dateutil import tz
from persistent.list import PersistentList
from persistent.mapping import PersistentMapping
from persistent.wref import WeakRef
from ZODB.blob import Blob

import asyncdb
from tests.objects.kinds import PLAIN
from tests.tools.zodb import sources
from tests.tools.zodb.sources import Address, Colour, OldItem, Point, commit, imported, written, zodb_root

pytestmark = pytest.mark.anyio
OSLO = ZoneInfo("Europe/Oslo")


async def items(mapping):
    return [item async for item in mapping.items()]


async def test_a_state_that_holds_itself_is_kept(tmp_path, location, monkeypatch):
    class OldKeeper(OldItem):
        def __getstate__(self):
            return self.data

    @asyncdb.register(aliases=[f"{__name__}.OldKeeper"])
    class Keeper(asyncdb.Persistent):
        def __setstate__(self, state):
            self.data = state

    OldKeeper.__qualname__ = "OldKeeper"
    monkeypatch.setitem(globals(), "OldKeeper", OldKeeper)
    data = {}
    data["parents"] = [data]
    with zodb_root(tmp_path / "Data.fs") as root:
        root["item"] = OldKeeper(data=data)
    await imported(tmp_path / "Data.fs", location)
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        data = (await tx.root["item"]).data
    assert data["parents"][0] is data


async def test_cycles_and_sharing_are_kept(tmp_path, location):
    shared = PersistentList([1])
    with zodb_root(tmp_path / "Data.fs") as root:
        root["a"] = first = OldItem(list=shared, root=root)
        root["b"] = first.next = OldItem(list=shared, next=first)
        root["by_object"] = PersistentMapping({first: Length(7)})
    report, problems = await imported(tmp_path / "Data.fs", location)
    assert (report.objects, report.classes, problems) == (6, {"old_shop.Item": 2}, [])
    async with asyncdb.open(location) as db:
        async with db.transaction() as tx:
            a = await tx.root["a"]
            assert type(a) is sources.Item
            assert await (await a.next).next is a
            assert a.root is tx.root
            assert await (await (await tx.root["by_object"])[a]).value() == 7
            (await a.list).append(2)
            tx.root["new"] = sources.Item()
        await db.pack()
        async with db.snapshot() as tx:
            numbers = await (await tx.root["b"]).list
            assert (numbers, len(numbers), numbers[-1], list(numbers)) == ([1, 2], 2, 2, [1, 2])


async def test_every_family_of_tree_becomes_a_map(tmp_path, location):
    expected = {}
    with zodb_root(tmp_path / "Data.fs") as root:
        for family in (name[:2] for name in BTrees._FAMILIES):
            module = importlib.import_module(f"BTrees.{family}BTree")
            for kind in ("BTree", "Bucket", "TreeSet", "Set"):
                for size in (0, 2, 600 if family in ("OO", "II", "fs") else 3):
                    keys = [n.to_bytes(2) if family == "fs" else n for n in range(size)]
                    value = None if "Set" in kind else b"sixsix" if family == "fs" else 3
                    expected[family, kind, size] = pairs = [(key, value) for key in keys]
                    root[family, kind, size] = getattr(module, kind)(keys if "Set" in kind else pairs)
    assert (await imported(tmp_path / "Data.fs", location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert {key: await items(tree) async for key, tree in tx.root.items()} == expected


async def test_values_come_back_as_themselves(tmp_path, location):
    values = [
        *(Decimal("1.10"), Fraction(1, 3), UUID(int=5), 2j, range(3), bytearray(b"\xff"), b"\xff", "é"),
        *({1, (2, 3)}, frozenset("a"), collections.OrderedDict(b=1, a=2), collections.Counter("aab")),
        *(collections.deque([1], 5), collections.defaultdict(list, a=[1]), {Point(1, 2): Colour.RED}),
        *(datetime.date(2020, 1, 2), datetime.time(1, 2), datetime.timedelta(1, 2), re.compile("a", re.I)),
        *(datetime.datetime(2020, 1, 2, tzinfo=zone) for zone in (None, datetime.UTC)),
        *(pathlib.Path("/a/b"), ipaddress.ip_network("10.0.0.0/8"), types.SimpleNamespace(a=1), int),
        *(Colour.BLUE, Point(1, 2), Address("Main"), sources.Size(3, 4), sources.Code("x"), Address),
        *(sources.Tags(), sources.Tags([1]), sources.Model(name="a")),
    ]
    if sys.version_info >= (3, 12):  # Before, ZODB cannot pickle it.
        values.append(datetime.datetime(2020, 1, 2, tzinfo=OSLO))
    path = written(tmp_path, item=OldItem(values=values), tree=OOBTree(dict(enumerate(values))))
    assert (await imported(path, location))[1] == []
    async with asyncdb.open(location) as db:
        async with db.transaction() as tx:
            tree = await tx.root["tree"]
            for found in ((await tx.root["item"]).values, [value async for value in tree.values()]):
                assert list(map(type, found)) == list(map(type, values))
                assert found == values
        assert tx.tid is None


async def test_a_pytz_time_keeps_its_instant(tmp_path, location):
    zone, twice = pytz.timezone("Europe/Oslo"), datetime.datetime(2020, 10, 25, 2, 30)
    times = [zone.localize(twice, is_dst=True), zone.localize(twice, is_dst=False)]
    times += [twice.replace(tzinfo=each) for each in (zone, pytz.utc, pytz.FixedOffset(90))]
    times += [DateTime("2020/01/02 03:04 GMT+0530").asdatetime(), zone.localize(twice.replace(day=1))]
    assert (await imported(written(tmp_path, times=times), location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        found = await tx.root["times"]
    assert [time.isoformat() for time in found] == [time.isoformat() for time in times]
    assert found == times
    assert found[0] != found[1]
    assert found[-1].tzinfo is OSLO


async def test_other_classes_keep_their_names_and_state(tmp_path, location):
    loop = [Address("Main")]
    loop.append(loop)
    path = written(
        tmp_path,
        gone=sources.OldForgotten(loop=loop),
        slotted=sources.OldSlotted(size=3),
        holder=[sources.OldWithArguments(a=1)],
    )
    assert (await imported(path, location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        gone = await tx.root["gone"]
        assert isinstance(gone, asyncdb.Unknown)
        assert gone.class_name == "old_shop.Forgotten"
        assert gone.state["loop"][1] is gone.state["loop"]
        assert (await tx.root["slotted"]).size == 3
        assert (await (await tx.root["holder"])[0]).state == {"a": 1, "__newargs__": (1, 2)}


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return shutil.rmtree, (self.path,)


async def test_nothing_that_the_file_names_is_called(tmp_path, location):
    (tmp_path / "precious").mkdir()
    report, _ = await imported(written(tmp_path, trap=Trap(str(tmp_path / "precious"))), location)
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert (await tx.root["trap"]).class_name == "shutil.rmtree"
    assert report.value_classes == {"shutil.rmtree": 1}
    assert (tmp_path / "precious").exists()


async def test_blobs_come_over_and_one_without_its_file_is_reported(tmp_path, location):
    contents = random.Random(1).randbytes(2_500_000)
    with zodb_root(tmp_path / "Data.fs", tmp_path / "blobs") as root:
        root.update(big=Blob(b"old"), empty=Blob(), orphan=Blob(b"lost"))
        root["again"] = OldItem(photo=root["big"])
        commit(root)
        with root["big"].open("w") as file:
            file.write(contents)
        commit(root)
        pathlib.Path(root["orphan"].committed()).unlink()
    key = bytes(range(32))
    report, [problem] = await imported(
        tmp_path / "Data.fs", location, blob_dir=str(tmp_path / "blobs"), blob_key=key
    )
    assert report.blobs == 2
    assert re.search(r"its file .*\.blob is missing", problem)
    async with asyncdb.open(location, blob_key=key) as db, db.snapshot() as tx:
        assert await (await tx.root["big"]).read() == contents
        assert (await tx.root["again"]).photo == await tx.root["big"]
        assert (await tx.root["empty"]).size == 0
        assert isinstance(await tx.root["orphan"], asyncdb.Unknown)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["bushy", "lawn"])
async def test_a_blob_folder_that_was_copied_without_its_marker_is_read(tmp_path, location, layout):
    marker = tmp_path / "blobs/.layout"
    marker.parent.mkdir()
    marker.write_text(layout)
    with zodb_root(tmp_path / "Data.fs", marker.parent) as root:
        root["photo"] = Blob(b"pixels")
    marker.unlink()
    _, problems = await imported(tmp_path / "Data.fs", location, blob_dir=str(marker.parent))
    assert problems == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert await (await tx.root["photo"]).read() == b"pixels"


async def test_what_cannot_be_converted_is_reported_and_takes_nothing_with_it(tmp_path, location):
    deep = []
    for _ in range(250):
        deep = [deep]
    keys = PersistentMapping({math.nan: 1, "k" * 9000: 3, Point(1, 2): 4, "deep": deep})
    keys.title = "Keys"
    path = written(tmp_path, keys=keys, item=OldItem(deep=deep, name="kept"), list=PersistentList([1, deep]))
    _, problems = await imported(path, location)
    expected = ["nan", "'kkk", "key 'deep'", "field 'deep'", "item 1", "'title'"]
    assert [sum(text in problem for problem in problems) for text in expected] == [1] * len(problems)
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert (await tx.root["item"]).name == "kept"
        assert "too deep" in (await tx.root["item"]).deep.state["problem"]
        assert (await tx.root["list"])[0] == 1
        assert [key async for key in await tx.root["keys"]] == ["deep", Point(1, 2)]
        assert await (await tx.root["keys"])[Point(1, 2)] == 4


async def test_weak_and_cross_database_references(tmp_path, location):
    databases = {}
    main = ZODB.DB(str(tmp_path / "Data.fs"), databases=databases, database_name="main")
    other = ZODB.DB(None, databases=databases, database_name="other")
    connection = main.open(transaction.TransactionManager())
    root = connection.root()
    connection.get_connection("other").root()["far"] = far = OldItem()
    root.update(alive=OldItem(), dead=OldItem())
    commit(root)
    root["references"] = [WeakRef(root["alive"]), WeakRef(root.pop("dead")), far]
    commit(root)
    main.pack()
    main.close()
    other.close()
    _, [problem] = await imported(tmp_path / "Data.fs", location)
    assert "in the database 'other'" in problem
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        alive, dead, far = await tx.root["references"]
        assert await alive is await tx.root["alive"]
        assert dead is None
        assert far.state["database"] == "other"


async def test_a_damaged_state_is_reported(tmp_path, location):
    path = written(tmp_path, item=OldItem(name="marker"), other=1)
    path.write_bytes(path.read_bytes().replace(b"X\x06\0\0\0marker", b"\xff\x06\0\0\0marker"))
    _, [problem] = await imported(path, location)
    assert problem.startswith("it is left empty: it is no sound pickle")
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert (vars(await tx.root["item"]), await tx.root["other"]) == ({}, 1)


async def test_values_that_pickle_makes_by_a_function_arrive_as_themselves(tmp_path, location):
    labelled = collections.OrderedDict(a=1)
    labelled.label = "kept"
    values = [
        *(array.array(code, [1, 2]) for code in "bHilQfd"),
        np.arange(6, dtype=">i4").reshape(2, 3).T,
        np.array(["2020-01-02"], "M8[2D]"),
        np.ones(2, np.dtype([("a", "u1"), ("b", "f8", (2,))], align=True)),
        np.array(["ab", "c"]),
        *(np.float32(1.5), np.str_("a"), np.True_, np.dtype("c16")),
        datetime.datetime(2020, 7, 1, tzinfo=tz.gettz("Europe/Oslo")),
        labelled,
    ]
    times = [datetime.datetime(2020, 7, 1, tzinfo=zone) for zone in (tz.tzutc(), tz.tzoffset("x", 60))]
    times += map(pydantic.TypeAdapter(datetime.datetime).validate_python, ("2020-07-01T00:00-02:30", 0))
    assert (await imported(written(tmp_path, values=values, times=times), location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        found = await tx.root["values"]
        assert await tx.root["times"] == times
    assert (list(map(repr, found)), found[-1].label) == (list(map(repr, values)), "kept")


@pytest.mark.parametrize(
    ("value", "words"), [(np.array([None]), "holds objects"), (PLAIN[array.array]("i"), "only a plain array")]
)
async def test_an_array_of_objects_or_of_a_subclass_is_reported(tmp_path, location, value, words):
    assert words in str((await imported(written(tmp_path, array=value), location))[1])


class Open(pydantic.BaseModel, extra="allow"):
    size: int = 1
    _secret: str = "private"


@asyncdb.register
class Doubling(list):
    def append(self, item):
        super().append(2 * item)


async def test_parts_that_are_easily_lost_arrive_as_zodb_gives_them(tmp_path, location):
    models = [Open(_secret="extra"), Open(size=5, __unset__=["size"])]
    values = [models, Doubling([1]), UUID(int=1, is_safe=SafeUUID.safe)]
    assert (await imported(written(tmp_path, values=values), location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        found = await tx.root["values"]
    assert (found, found[2].is_safe) == (values, SafeUUID.safe)
