"""Generated databases load from an import as they do from ZODB, but for what the report names.

`ASYNCDB_TEST_SEEDS=5000` runs it for longer.
"""

import collections
import datetime as dt
import enum
import importlib
import io
import os
import re
import types
from contextlib import closing
from decimal import Decimal

import BTrees
import numpy as np
import persistent
import pydantic
import pytest
import pytz
import transaction
import ZODB.serialize
from BTrees.Length import Length
from DateTime import DateTime
from dateutil import tz
from persistent.list import PersistentList
from persistent.mapping import PersistentMapping
from persistent.wref import WeakRef
from ZODB._compat import PersistentPickler, PersistentUnpickler
from ZODB.blob import Blob

import asyncdb
from tests.objects import kinds
from tests.objects.test_fidelity import Graph
from tests.tools.zodb import test_fidelity as samples
from tests.tools.zodb.sources import Colour, OldForgotten, OldItem, OldSlotted, Point, Size, imported

pytestmark = pytest.mark.anyio
SEEDS = int(os.environ.get("ASYNCDB_TEST_SEEDS", "8"))
FAMILIES = sorted({name[:2] for name in BTrees._FAMILIES})
ZONES = [
    *(None, dt.UTC, dt.timezone(dt.timedelta(hours=2), "x"), tz.tzutc(), tz.tzoffset("x", 60)),
    *(tz.gettz("Europe/Oslo"), pytz.utc, pytz.FixedOffset(90)),
    *map(pytz.timezone, ["EST", "Etc/GMT+5", "Europe/Oslo"]),
]
MOMENTS = [dt.datetime(1890, 1, 1), dt.datetime(2020, 10, 25, 2, 30), dt.datetime(2050, 7, 1, 0, 0, 0, 5)]


class Shelf(PersistentList):
    pass


class Drawer(PersistentMapping):
    pass


@asyncdb.register
class Pair:
    """It is pickled just as a named tuple is."""

    def __new__(cls, left, right):
        self = super().__new__(cls)
        self.parts = left, right
        return self

    def __getnewargs__(self):
        return self.parts

    def __getstate__(self):
        return None


@asyncdb.register
class Keywords:
    def __new__(cls, *, part):
        return samples.having(super().__new__(cls), part=part)

    def __getnewargs_ex__(self):
        return (), {"part": self.part}


@asyncdb.register
class View:
    """Its state is a value that others may hold too."""

    def __getstate__(self):
        return self.note

    def __setstate__(self, state):
        self.note = state


class Site(Graph):
    """Persistent objects that hold each other, and graphs of values that hold them."""

    def __init__(self, seed, connection, protocol):
        self.protocol, self.objects, self.blobs = protocol, [OldItem()], []
        super().__init__(seed)
        self.far = OldItem()
        connection.get_connection("other").add(self.far)
        fills = [self.new_object() for _ in range(5)]
        for obj in self.objects:
            connection.add(obj)
        self.blobs = [Blob(b"x" * self.random.randrange(3)) for _ in range(2)]
        self.objects += self.blobs
        self.objects += [self.pick(self.far, WeakRef(self.pick(*self.objects)))]
        for fill in fills:
            fill()

    def pick(self, *choices):
        return self.random.choice(choices)

    def part(self):
        return self.pick(super().part, super().part, self.scalar, lambda: self.pick(*self.objects))()

    def scalar(self):
        return self.pick(-0.0, 2**70, "é\ud800", b"\xff", b"py2:text", Colour.RED, int)

    def moment(self):
        zone, moment = self.pick(*ZONES), self.pick(*MOMENTS)
        if hasattr(zone, "localize") and self.random.random() < 0.7:
            return zone.localize(moment, self.pick(True, False))
        return moment.replace(tzinfo=zone)

    def leaf(self):
        if self.random.random() < 0.5:
            return super().leaf()
        moment = self.moment()
        return self.pick(
            *(moment, moment.timetz(), [moment.tzinfo], re.compile("a", re.I), range(3), Size(1, 2)),
            *(np.arange(2.0), np.float32(1), [pydantic.AnyUrl("http://a.b/")], samples.Change(1, 2)),
        )

    def annotated(self, value):
        is_foreign = isinstance(value, pydantic.BaseModel | np.ndarray)
        return value if is_foreign else super().annotated(value)

    def key(self):
        """None in a cycle hashes by a field, since ZODB itself then loses elements."""
        number = next(self.numbers)
        in_cycle = self.annotated(samples.having(kinds.Fields(), key=number))
        return self.pick(
            number, number, kinds.Keyed(number), in_cycle, in_cycle, self.objects[0], *self.blobs
        )

    def instance(self):
        part = self.part()
        name = self.pick("new", "call", "state", "_v_pickled", "__dict__" * 2, "note")
        return self.pick(
            *[super().instance] * 4,
            lambda: Pair(part, 1),
            lambda: Keywords(part=part),
            lambda: samples.having(View(), note=self.pick(part, {"a": part})),
            lambda: samples.having(self.pick(kinds.Fields, samples.Options)(), **{name: [part]}),
            lambda: samples.having(samples.Settings(other=part), _token=1, _undeclared=2),
            lambda: samples.Defined(part),
            lambda: collections.UserList([part]),
        )()

    def value(self):
        """One that ZODB can write and read."""
        while True:
            nodes = self.nodes if self.random.random() < 0.3 else []
            Graph.__init__(self, self.random.random())
            value = self.pick(*self.nodes, self.nodes[-2:], *nodes[:2], self.pick(*self.objects))
            if self.survives(value):
                return value

    def survives(self, value):
        held, file = [], io.BytesIO()

        def refer(obj):
            if isinstance(obj, persistent.Persistent | WeakRef):
                held.append(obj)
                return len(held) - 1

        try:
            PersistentPickler(refer, file, self.protocol).dump(value)
            PersistentUnpickler(None, held.__getitem__, io.BytesIO(file.getvalue())).load()
        except Exception:
            return False
        # A subclass of `array` does not come over, which another test sees reported.
        return b"Plainarray" not in file.getvalue()

    def map_keys(self, number):
        """One of each kind that has an order."""
        return [
            *(number, number + 0.5, Decimal(number), str(number), b"%d" % number, (number, "a")),
            *(Point(number, "a"), samples.Code(number)),
            *(dt.timedelta(number), dt.time(number), DateTime(number, "UTC"), np.int64(number + 9)),
            pytz.timezone("Europe/Oslo").localize(MOMENTS[1].replace(minute=number), number % 2),
        ]

    def map_key(self):
        number = self.random.randrange(3)
        unordered = [None, kinds.Keyed(number), frozenset([number]), Point, f"{Point.__module__}.Point"]
        unordered += [Size(number, 1), self.objects[0], *[Pair(number, "a")] * (self.protocol > 1)]
        return self.pick(*self.map_keys(number), *unordered)

    def new_object(self):
        """Gives the function that fills it."""
        cls = self.pick(OldItem, OldSlotted, OldForgotten, Length, Shelf, Drawer, PersistentList)
        cls = self.pick(cls, cls, PersistentMapping, None)
        if cls is None:
            return self.new_tree()
        self.objects.append(obj := cls())
        if cls is Length:
            return lambda: obj.set(self.pick(0, -1, 2**70))
        if issubclass(cls, PersistentList):
            return lambda: obj.extend([self.value(), self.value()])
        if issubclass(cls, PersistentMapping):
            key = self.map_key if cls is PersistentMapping else self.numbers.__next__
            return lambda: obj.update({key(): self.value() for _ in range(self.random.randrange(6))})
        return lambda: setattr(obj, "size", self.value())

    def new_tree(self):
        family, kind = self.pick("OO", self.pick(*FAMILIES)), self.pick("BTree", "Bucket", "TreeSet", "Set")
        self.objects.append(tree := getattr(importlib.import_module(f"BTrees.{family}BTree"), kind)())
        keys = range(self.pick(0, 3, 300))
        if family == "fs":
            keys = [number.to_bytes(2) for number in keys]
        elif family[0] == "O" and len(keys) == 3:
            keys = self.pick(*zip(*map(self.map_keys, keys), strict=True))
        if "Set" in kind:
            return lambda: tree.update(keys)
        value = {"s": lambda: b"sixsix", "F": self.random.random}.get(family[1], lambda: 7)
        return lambda: tree.update(
            [(key, (self.value if family[1] == "O" and len(keys) == 3 else value)()) for key in keys]
        )


def anatomy(value, label, seen):
    """Types, contents, attributes and sharing. `label` stands for what is not to be looked into."""
    if (labelled := label(value)) is not None:
        return labelled
    cls = type(value)
    if isinstance(value, type | enum.Enum | np.generic | re.Pattern | range | pydantic.AnyUrl):
        return repr(value)
    if value is None or cls is bool or (cls in kinds.SAMPLES and cls.__hash__):
        return cls, repr(value)
    if id(value) in seen:
        return "again", seen[id(value)][0]
    if cls not in (tuple, frozenset):
        seen[id(value)] = len(seen), value
    base = next((each for each in cls.__mro__ if each in (*kinds.BASES, np.ndarray)), object)
    fields = {
        name: getattr(value, name)
        for each in cls.__mro__
        for name, member in vars(each).items()
        if isinstance(member, types.MemberDescriptorType) and hasattr(value, name)
    } | getattr(value, "__dict__", {})
    fields.pop("__dict__", None)
    if base in kinds.MAPPINGS:
        keys = (base if base is collections.OrderedDict else dict).__iter__(value)
        parts = [part for key in keys for part in (key, dict.__getitem__(value, key))]
    elif base in kinds.SETS:
        parts = sorted(value, key=lambda it: repr(label(it) or getattr(it, "key", it)))
    elif base in kinds.SEQUENCES:
        parts = [*base.__iter__(value), getattr(value, "maxlen", None)]
    elif base in (*kinds.SAMPLES, np.ndarray):
        parts, fields = [str(value)], {"note": fields.get("note")}
    else:
        parts = list(getattr(value, "args", ()))
    if isinstance(value, pydantic.BaseModel):
        # A load makes a model's own dicts anew.
        fields = {
            name: sorted(it.items() if type(it) is dict else it or ()) if "pydantic" in name else it
            for name, it in fields.items()
        }
    parts += [part for name in sorted(fields) for part in (name, fields[name])]
    return cls, [anatomy(part, label, seen) for part in parts]


class Comparison:
    def __init__(self, connection, tx, report, problems):
        self.connection, self.tx = connection, tx
        self.said = "\n".join([*report.notes, *report.classes, *problems])
        self.waiting = {}

    def told(self, words):
        assert words in self.said

    def old(self, value):
        """The label of what a value of ZODB is to become."""
        if isinstance(value, WeakRef):
            self.told("a weak reference became")
            return self.old(value())
        if isinstance(value, Blob):
            with value.open() as file:
                return "blob", len(file.read())
        if isinstance(value, persistent.Persistent):
            if value._p_jar is not self.connection:
                self.told("it is in the database 'other'")
                return "elsewhere"
            self.waiting[int.from_bytes(value._p_oid) + 16] = value
            return "object", int.from_bytes(value._p_oid) + 16
        if value is Blob:
            # ZODB's pickler can mistake a part of a reference for a value that is in a cycle.
            self.told("ZODB.blob.Blob is held as a value")
            return "ZODB.blob.Blob"
        zone = value if isinstance(value, dt.tzinfo) else type(value) is dt.datetime and value.tzinfo
        if zone and type(zone) is not dt.timezone:
            self.told(f"zone of {type(zone).__module__.partition('.')[0]}")
        if type(value) is dt.time and type(value.tzinfo) in (type(pytz.utc), tz.tzutc, tz.tzoffset):
            self.told("zone of")
        return self.timing(value)

    def new(self, value):
        if isinstance(value, asyncdb.Blob):
            return "blob", value.size
        if isinstance(value, asyncdb.Persistent):
            return "object", asyncdb.oid(value)
        if isinstance(value, asyncdb.Unknown):
            return "elsewhere" if "'other'" in repr(value.state) else value.class_name
        return self.timing(value)

    def timing(self, value):
        """What must stay when a zone becomes one of another library."""
        if type(value) in (dt.datetime, dt.time):
            return value.isoformat()
        if isinstance(value, dt.tzinfo):
            key = getattr(value, "zone", None) or getattr(value, "key", None)
            return "zone", key if key not in (None, "UTC") else value.utcoffset(MOMENTS[0])

    def value(self, old, new):
        """Gives the old one's mutable parts by their ids."""
        seen = {}
        if anatomy(old, self.old, seen) != anatomy(new, self.new, {}):
            assert "equals another now" in self.said, (
                f"{anatomy(old, self.old, {})}\n{anatomy(new, self.new, {})}"
            )
        return {id(it): it for _, it in seen.values() if type(it).__hash__ in (None, object.__hash__)}

    async def key(self, key):
        """As the manual has it."""
        name = f"{type(key).__module__}.{type(key).__name__}"
        if isinstance(key, persistent.Persistent):
            return await self.tx.get(self.old(key)[1])
        if type(key) is samples.Code:
            self.told(name)
            return str(key) if f"{name} in a key became the plain" in self.said else (name, str(key))
        documented, words = {
            Point: lambda: (tuple(key), name),
            Pair: lambda: (key.parts, name),
            Size: lambda: ((name, (key.width, key.height)), name),
            kinds.Keyed: lambda: ((name, (("key", key.key),)), name),
            frozenset: lambda: ((name, *key), name),
            type: lambda: (f"{key.__module__}.{key.__name__}", "its dotted name"),
            DateTime: lambda: (key.utcdatetime().replace(tzinfo=dt.UTC), "Zope DateTime"),
            np.int64: lambda: (int(key), "numpy"),
        }.get(type(key), lambda: (key, ""))()
        self.told(words)
        return documented

    async def mapping(self, old, new):
        entries = list(old.items()) if hasattr(old, "items") else [(key, None) for key in old]
        assert await new.count() == len(entries)
        groups, met = collections.defaultdict(list), {}
        for key, value in entries:
            groups[await self.key(key)].append(value)
        for key, values in groups.items():
            found = [await new[key]]
            for number in range(1, len(values)):
                self.told("became equal to another")
                found.append(await new["asyncdb.Unconverted", key, number])
            values.sort(key=lambda it: repr(anatomy(it, self.old, {})))
            found.sort(key=lambda it: repr(anatomy(it, self.new, {})))
            for parts in map(self.value, values, found):
                self.told("" if met.keys().isdisjoint(parts) else "is a copy in each")
                met |= parts
        if len(groups) == len(entries):
            in_order = [await self.key(key) if type(key) is Pair else key async for key in new]
            if in_order != list(groups):
                self.told("another order")

    async def run(self):
        done = set()
        await self.mapping(self.connection.root(), self.tx.root)
        while oids := self.waiting.keys() - done:
            done.add(oid := min(oids))
            old, new = self.waiting[oid], await self.tx.get(oid)
            old._p_activate()
            if type(old) is Length:
                assert await new.value() == old()
            elif type(old) is PersistentMapping or type(old).__module__.startswith("BTrees"):
                await self.mapping(old, new)
            elif isinstance(new, asyncdb.Unknown):
                assert new.class_name == f"{type(old).__module__}.{type(old).__name__}"
                self.told(new.class_name)
                self.value(old.__getstate__(), new.state)
            else:
                field = "data" if type(old) is PersistentList else "size"
                self.value(getattr(old, field, None), getattr(new, field, None))


def as_python_2(serialize):
    """Its `str` had an opcode of its own. ZODB loads one only if it is ASCII."""
    return lambda *given: re.sub(rb"C(?=\x08(py2:|\0{7}[\0-\x7f]))", b"U", serialize(*given))


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_an_import_differs_from_zodb_only_as_its_report_says(tmp_path, monkeypatch, seed):
    protocol, writer = min(seed % 4 + 1, 3), ZODB.serialize.ObjectWriter
    monkeypatch.setattr(ZODB.serialize, "_protocol", protocol)
    if seed % 4 == 3:
        monkeypatch.setattr(writer, "serialize", as_python_2(writer.serialize))
    path, blobs, databases = str(tmp_path / "Data.fs"), str(tmp_path / "blobs"), {}
    with (
        closing(ZODB.DB(path, blob_dir=blobs, databases=databases, database_name="main")) as main,
        closing(ZODB.DB(None, databases=databases, database_name="other")),
    ):
        writing = main.open(transaction.TransactionManager())
        writing.root()["all"] = Site(seed, writing, protocol).objects
        writing.transaction_manager.commit()
        report, problems = await imported(path, tmp_path / "db", blob_dir=blobs)
        assert [it for it in problems if not re.search("'other'|equals? (to )?another", it)] == []
        async with asyncdb.open(tmp_path / "db") as db, db.snapshot() as tx:
            await Comparison(main.open(transaction.TransactionManager()), tx, report, problems).run()
