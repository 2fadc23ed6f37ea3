"""A value loads from an import as it does from ZODB, however its record was pickled."""

import array
import collections
import enum
import sys
import types
import uuid
from dataclasses import dataclass
from typing import NamedTuple

import attrs
import pydantic
import pytest
import ZODB.serialize
from BTrees.OOBTree import OOSet
from DateTime import DateTime

import asyncdb
from asyncdb._objects import shapes
from asyncdb._objects.registry import naming_of
from tests.tools.zodb.sources import Address, Code, Colour, OldItem, Point, Tags, imported, written, zodb_root

pytestmark = pytest.mark.anyio
asyncdb.register(DateTime)


@asyncdb.register
class Options(dict):
    pass


@asyncdb.register
class Doubling(dict):
    def __setitem__(self, key, value):
        super().__setitem__(key, value * 2)


@asyncdb.register
class Prefixed(str):
    def __new__(cls, text):
        return super().__new__(cls, "id-" + text)


@asyncdb.register
class Pair(tuple):
    pass


@asyncdb.register
class Group(set):
    pass


@asyncdb.register
class Optional:
    value = None

    def __getstate__(self):
        return self.value

    def __setstate__(self, state):
        self.value = state


@asyncdb.register
class Slotted:
    __slots__ = ("__dict__", "size")


class Span(NamedTuple):
    start: int = 0
    end: int = 0


class NotedSpan(Span):
    pass


class ParsedSpan(Span):
    def __new__(cls, text):
        return super().__new__(cls, *map(int, text.split("-")))

    def __getnewargs__(self):
        return (f"{self.start}-{self.end}",)


class SizedSpan(Span):
    def __new__(cls, start, size):
        return super().__new__(cls, start, start + size)

    def __getnewargs_ex__(self):
        return (self.start, self.end - self.start), {}


class Change(NamedTuple):
    old: int = 0
    new: int = 0


@dataclass
class Diff:
    new: list

    @classmethod
    def empty(cls):
        return cls([])


@attrs.define
class Defined:
    a: object = None
    b: object = None


class Settings(pydantic.BaseModel, extra="allow"):
    name: str = "default"
    size: int = 0
    _token: int = 0


class Hooked(pydantic.BaseModel):
    name: str

    def __setstate__(self, state):
        super().__setstate__(state)


class Access(enum.Flag):
    READ = 1
    WRITE = 2


def having(value, /, **attributes):
    for name, attribute in attributes.items():
        setattr(value, name, attribute)
    return value


def anatomy(value, seen):
    """Types, contents, attributes and sharing, in a form that `==` compares."""
    if type(value) in (type(None), bool, int, float, str, bytes) or isinstance(value, type | enum.Enum):
        return repr(value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    slots = [name for cls in type(value).__mro__ for name in vars(cls).get("__slots__", ())]
    names = {*slots, *getattr(value, "__dict__", ())} - {"__dict__", "__weakref__"}
    parts = [part for name in sorted(names) for part in (name, getattr(value, name, None))]
    if isinstance(value, dict):
        parts += [part for item in value.items() for part in item]
    elif isinstance(value, set | frozenset):
        parts += sorted(value)
    elif isinstance(value, list | tuple | str | collections.deque | array.array):
        parts += value
    return type(value), [anatomy(part, seen) for part in parts]


def samples(protocol):
    parent = Options(name="parent")
    parent["children"] = Tags([Options(parent=parent), having(Options(), parent=parent)])
    values = {
        "dict": having(Options(a=1), note="n"),
        "list": having(Tags([1, 2]), note="n"),
        "own __setitem__": Doubling(a=1),
        "own __new__": Prefixed("7"),
        "str": having(Code("x"), note="n"),
        "tuple": Pair((1, 2)),
        "set": having(Group({1, 2}), note="n"),
        "attribute named new": having(Options(), new=[1]),
        "field named new": Diff([1]),
        "named tuple": Span(1, 2),
        "named tuple with a field named new": Change(1, 2),
        "named tuple with attributes": having(NotedSpan(1, 2), note="n"),
        "named tuples with their own arguments": [ParsedSpan("1-2"), SizedSpan(5, 2)],
        "no state": Optional(),
        "false state": having(Optional(), value=0),
        "user string": collections.UserString("text"),
        "user collections": [collections.UserList([1]), collections.UserDict(a=1)],
        "chain": collections.ChainMap({"a": 1}, {"b": 2}),
        "standard": [uuid.UUID(int=5), str, collections.OrderedDict(a=b"\xff"), {1}],
        "enums": [Colour.RED, Access.READ | Access.WRITE],
        "attrs": Defined(1),
        "model": having(Settings(size=1, other=2), _token=3),
        "model with a hook": Hooked(name="a"),
        "zope time": DateTime("2020/01/02 03:04 Europe/Oslo"),
    }
    if protocol > 1:
        values |= {"cycle": parent, "cycle entered below": parent["children"]}
        values["slots"] = having(Slotted(), size=1, note="n")
    return values


@pytest.mark.parametrize("protocol", [1, 2, 3])
async def test_values_load_as_zodb_loads_them(tmp_path, location, monkeypatch, protocol):
    monkeypatch.setattr(ZODB.serialize, "_protocol", protocol)
    path = written(tmp_path, **samples(protocol))
    with zodb_root(path) as root:
        expected = {name: anatomy(value, {}) for name, value in root.items()}
    assert (await imported(path, location))[1] == []
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        found = {name: anatomy(await tx.root[name], {}) for name in expected}
    assert [name for name in expected if found[name] != expected[name]] == []


async def test_values_that_zodb_rewrote_without_their_classes_load_whole(tmp_path, location, monkeypatch):
    values = [Address("Main"), Point(1, 2), having(Code("x"), note="n")]
    if sys.version_info >= (3, 12, 3):  # Some earlier ones look the member up, which fails without its class.
        values.append(Colour.BLUE)
    path = written(tmp_path, values=values)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, Address.__module__, types.ModuleType(Address.__module__))
        with zodb_root(path) as root:
            root["other"] = 1
    assert b"rebuild" in path.read_bytes()
    report, problems = await imported(path, location)
    assert (problems, len(report.value_classes)) == ([], len(values))
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert anatomy(await tx.root["values"], {}) == anatomy(values, {})


async def test_a_class_method_does_not_load_as_an_instance(tmp_path, location):
    await imported(written(tmp_path, factory=Diff.empty), location)
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        factory = await tx.root["factory"]
    assert isinstance(factory, asyncdb.Unknown)
    assert factory.state["name"] == "empty"


@pytest.mark.parametrize("shared", [Address("Main"), Optional(), bytearray(1)])
async def test_a_value_that_entries_shared_is_listed(tmp_path, location, shared):
    report, _ = await imported(written(tmp_path, a=shared, b=shared), location)
    assert report.notes == {"a plain value that entries of a mapping shared is a copy in each": 1}


async def test_an_attribute_that_a_rewrite_will_drop_is_listed(tmp_path, location):
    report, _ = await imported(written(tmp_path, a=having(Address("Main"), _v_seen=1)), location)
    assert "'_v_seen'" in str(list(report.notes))


class Labels(OOSet):
    pass


async def test_a_state_that_needs_a_hook_to_load_is_listed(tmp_path, location):
    report, _ = await imported(written(tmp_path, a=Labels("xy")), location)
    assert "Labels is no dict" in str(list(report.notes))


async def test_python_2_text_that_is_not_ascii_is_kept_and_reported(tmp_path, location):
    path = written(tmp_path, item=OldItem(text=b"caf\xe9", plain=b"cafe"))
    path.write_bytes(path.read_bytes().replace(b"C\x04caf", b"U\x04caf"))
    _, [problem] = await imported(path, location)
    assert "became bytes" in problem
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert vars(await tx.root["item"]) == {"text": b"caf\xe9", "plain": "cafe"}


async def test_an_upgrade_gets_the_fields_of_an_imported_model(tmp_path, location, monkeypatch):
    await imported(written(tmp_path, model=Settings(size=1, other=2)), location)
    monkeypatch.setattr(naming_of(Settings), "version", 2)
    monkeypatch.setattr(naming_of(Settings), "upgrade", lambda state, _: state | {"size": state["size"] + 1})
    async with asyncdb.open(location) as db, db.snapshot() as tx:
        assert await tx.root["model"] == Settings(size=2, other=2)


async def test_values_survive_being_rewritten(tmp_path, location):
    # Unlike pickle, a load hands a state of None to `__setstate__`, as the first release did.
    values = {name: value for name, value in samples(1).items() if name != "no state"}
    path = written(tmp_path, **{name: OldItem(value=value) for name, value in values.items()})
    with zodb_root(path) as root:
        expected = {name: anatomy(item.value, {}) for name, item in root.items()}
    await imported(path, location)
    async with asyncdb.open(location) as db:
        for name in expected:
            async with db.transaction() as tx:
                (await tx.root[name]).other = 1
        async with db.snapshot() as tx:
            found = {name: anatomy((await tx.root[name]).value, {}) for name in expected}
    assert [name for name in expected if found[name] != expected[name]] == []


class Arrival(NamedTuple):
    new: object


async def test_a_named_tuple_whose_import_is_ambiguous_warns_until_it_is_stored(tmp_path, location, caplog):
    await imported(written(tmp_path, change=Arrival(5)), location)
    async with asyncdb.open(location) as db:
        async with db.transaction() as tx:
            value = await tx.root["change"]
            assert "value._replace(new=value.new[0])" in caplog.text
            tx.root.update({"change": value._replace(new=value.new[0]), "list": Arrival([5])})
        shapes._warn_of_import.cache_clear()
        caplog.clear()
        async with db.snapshot() as tx:
            assert (await tx.root["change"], await tx.root["list"]) == (Arrival(5), Arrival([5]))
        assert not caplog.messages
