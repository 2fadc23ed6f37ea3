import collections
import datetime as dt
import enum
import functools
import ipaddress
import pathlib
import re
import threading
import types
import typing
import uuid
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import attrs
import pydantic
import pytest

import asyncdb
from tests.objects.steps import Box, load, round_trip, store

pytestmark = pytest.mark.anyio
T = typing.TypeVar("T")


class Outer:
    class Colour(enum.Enum):
        RED = enum.auto()
        OPAQUE = object()

    @dataclass(frozen=True, slots=True)
    class Point:
        x: int
        y: int = 0


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Pair(typing.NamedTuple):
    left: object
    right: object = None


@dataclass
class Wrapper(typing.Generic[T]):
    item: T


@dataclass(eq=False)
class Node:
    parent: object = None
    children: object = ()


@dataclass
class Failure(Exception):
    code: int


@attrs.frozen(cache_hash=True)
class Label:
    text: str
    _weight: int = 1


@attrs.define
class Lazy:
    number: int

    @functools.cached_property
    def lock(self):
        return threading.Lock()


class Profile(pydantic.BaseModel, extra="allow"):
    name: str
    age: int = 0
    _note: str = "none"


class Page(pydantic.BaseModel, typing.Generic[T]):
    items: list[T]


class Numbers(pydantic.RootModel[list[int]]):
    pass


class Parsed(pydantic.BaseModel):
    when: dt.datetime
    site: pydantic.HttpUrl
    bare: typing.Annotated[pydantic.AnyUrl, pydantic.UrlConstraints(preserve_empty_path=True)]
    server: pydantic.PostgresDsn
    size: pydantic.ByteSize
    pattern: re.Pattern


@asyncdb.register
class Tags(set):
    pass


@asyncdb.register
class Settings(dict):
    pass


@asyncdb.register
class Money:
    def __init__(self, cents):
        self.cents = cents

    def __reduce__(self):
        return Money, (self.cents,)

    def __eq__(self, other):
        return self.cents == other.cents

    def __repr__(self):
        return f"Money({self.cents})"


class Undeclared:
    pass


class Text(str):
    pass


@asyncdb.register
class MadeByFunction:
    def __reduce__(self):
        return print, ("called",)


@asyncdb.register
class NeedsArguments:
    def __init__(self, first, second):
        self.both = first + second

    def __reduce__(self):
        return NeedsArguments, (self.both,)


@dataclass(frozen=True)
class HashedByParent:
    parent: Node = field(hash=False)

    def __hash__(self):
        return len(vars(self.parent)["children"])


def local_value():
    @dataclass
    class Local:
        pass

    return Local()


def nested(depth, wrap):
    return functools.reduce(lambda inner, _: wrap(inner), range(depth), None)


VALUES = [
    *(None, True, 10**40, -0.0, float("inf"), "é\ud800", b"\x00\xff", 1 + 2j, ..., "x" * 300_000),
    *(bytearray(b"a"), range(1, 9, 2), slice(1, None), (), (1, (2,)), [[], {}], frozenset({1}), {1}),
    {1: "a", None: "b", (1, 2): "c", Outer.Point(1): "d"},
    collections.OrderedDict(b=1, a=2),
    collections.defaultdict(list, a=[1]),
    collections.defaultdict(Node),
    collections.Counter("abb"),
    collections.deque([1, 2], maxlen=5),
    collections.ChainMap({"a": 1}, {"a": 2}),
    collections.UserDict(a=1),
    collections.UserList([1]),
    collections.UserString("a"),
    types.SimpleNamespace(a=1),
    *(Decimal("1.10"), Decimal("-0"), Fraction(1, 3), uuid.UUID(int=7)),
    *(pathlib.Path("/a/b"), pathlib.PurePosixPath("a"), pathlib.PureWindowsPath("c:/a")),
    *(ipaddress.ip_address("fe80::1%eth0"), ipaddress.ip_network("10.0.0.0/8")),
    ipaddress.ip_interface("10.0.0.1/8"),
    *(dt.date.min, dt.datetime.max, dt.timedelta(-1, 2, 3), dt.time(2, 30, fold=1, tzinfo=dt.UTC)),
    dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo")),
    dt.datetime(2024, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=2), "EET")),
    *(Outer.Colour.RED, Outer.Colour.OPAQUE, Access.READ | Access.WRITE, Access(0), Access.READ),
    *(Outer.Point(1, 2), Pair(1, [2]), Wrapper[int](1), Failure(3), Label("a", 2), Lazy(1)),
    *(Profile(name="Ada", nickname="A"), Page[int](items=[1]), Numbers([1])),
    pydantic.NameEmail("Ada", "ada@example.org"),
    *(Tags({"a"}), Settings(a=[1]), Money(5), int, Box, Outer.Colour),
]


async def test_every_kind_of_value_comes_back_exactly(db):
    for value, back in zip(VALUES, await round_trip(db, VALUES), strict=True):
        assert (type(back), back, repr(back)) == (type(value), value, repr(value))


async def test_every_kind_of_value_can_stand_alone_in_a_map(db):
    async with db.transaction() as tx:
        for key, value in enumerate(VALUES):
            tx.root[key] = value
    async with db.transaction() as tx:
        assert [await tx.root[key] for key in range(len(VALUES))] == VALUES
    assert tx.tid is None


async def test_what_pydantic_parses_needs_no_declaration(db):
    parsed = Parsed(
        when="2024-01-01T10:00:00+02:00",
        site="https://example.org/a?b=c",
        bare="https://example.org",
        server="postgres://ada@one:1,two:2/shop",
        size="1KiB",
        pattern="a+",
    )
    back = await round_trip(db, parsed)
    assert (back, repr(back), back.model_dump_json()) == (parsed, repr(parsed), parsed.model_dump_json())


async def test_a_model_keeps_its_private_attributes_and_what_was_unset(db):
    profile = Profile(name="Ada", nickname="A")
    profile._note = "kept"
    back = await round_trip(db, profile)
    assert back._note == "kept"
    assert back.model_dump(exclude_unset=True) == {"name": "Ada", "nickname": "A"}


async def test_cached_results_inside_values_are_left_out(db):
    label, lazy = Label("a"), Lazy(1)
    hash(label)
    lock = lazy.lock
    labels, lazy = await round_trip(db, ({label}, lazy))
    assert Label("a") in labels
    assert lazy.lock is not lock


async def test_sharing_and_cycles_survive_within_a_record(db):
    shared, loop, parent, pair = [1], ([],), Node(), Pair([])
    loop[0].append(loop)
    pair.left.append(pair)
    parent.children = (Node(parent), {Node(parent)})
    first, second, loop, children, pair = await round_trip(db, [shared, shared, loop, parent.children, pair])
    assert first is second
    assert loop[0][0] is loop
    assert pair.left[0] is pair
    assert children[0].parent.children is children
    assert next(iter(children[1])).parent is children[0].parent


async def test_sharing_within_sharing_costs_no_more_than_the_objects(db):
    back = await round_trip(db, nested(80, lambda inner: (inner, inner)))
    assert back[0] is back[1]


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: lambda: 1, "function"),
        (lambda: len, "builtin_function"),
        (threading.Lock, "lock"),
        (object, "object"),
        (Undeclared, "Undeclared"),
        (lambda: Undeclared, "Undeclared"),
        (Text, "Text"),
        (local_value, "Local"),
        (MadeByFunction, "MadeByFunction"),
        (lambda: NeedsArguments(1, 2), "NeedsArguments"),
        (lambda: pydantic.SecretStr("hunter2"), "SecretStr"),
        (lambda: collections.defaultdict(lambda: 1), "function"),
    ],
)
async def test_what_could_not_be_read_back_is_refused_by_type_and_field(db, make, named):
    await store(db, "before")
    with pytest.raises(asyncdb.UnstorableError, match=named) as caught:
        await store(db, Box(make()))
    assert "Box.content" in str(caught.value)
    assert await load(db) == "before"
    assert await round_trip(db, "after") == "after"


async def test_a_refusal_gives_the_whole_path(db, tmp_path):
    with (tmp_path / "file").open("w") as file, pytest.raises(asyncdb.UnstorableError) as caught:
        await store(db, Box({"logs": [0, Wrapper(file)]}))
    assert "TextIOWrapper in Box.content['logs'][1].item" in str(caught.value)


async def test_a_cycle_that_a_set_would_hash_too_early_is_refused(db):
    parent = Node()
    parent.children = {HashedByParent(parent)}
    with pytest.raises(asyncdb.UnstorableError, match=r"Box\.content.*could not be read back"):
        await store(db, Box(parent))


async def test_a_registered_secret_is_stored(db):
    @asyncdb.register
    class Token(pydantic.SecretStr):
        pass

    assert (await round_trip(db, Token("hunter2"))).get_secret_value() == "hunter2"


@pytest.mark.parametrize(
    ("wrap", "depth"),
    [(lambda x: [x], 200), (lambda x: (x,), 200), (lambda x: {1: x}, 200), (Wrapper, 100), (Pair, 100)],
)
async def test_nesting_is_stored_up_to_the_limit_and_refused_past_it(db, wrap, depth):
    assert await round_trip(db, nested(depth, wrap)) == nested(depth, wrap)
    for too_deep in (depth + 1, 5000):
        with pytest.raises(asyncdb.UnstorableError, match=r"Box\.content.*nested too deep"):
            await store(db, Box(nested(too_deep, wrap)))


async def test_a_chain_of_persistent_objects_has_no_depth_limit(db):
    await store(db, nested(1500, Box))
    async with db.snapshot() as tx:
        box, length = await tx.root["it"], 1
        while box.content is not None:
            box, length = await box.content, length + 1
    assert length == 1500


async def test_every_load_of_a_cached_record_gives_the_same_and_is_no_change(db):
    await store(db, [Box(value) for value in VALUES])
    for _ in range(4):
        async with db.transaction() as tx:
            back = [box.content for box in await tx.load(await tx.root["it"])]
        assert (back, repr(back), tx.tid) == (VALUES, repr(VALUES), None)


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("hold", [Box, lambda value: value])
async def test_loads_of_a_cached_record_share_nothing_that_can_change(db, hold, is_shared):
    def make():
        inner = [1]
        return {"a": [inner, {2}, {"b": [3]}, ([4],), Wrapper([5]), inner if is_shared else [1]]}

    await store(db, hold(make()))
    for _ in range(4):
        async with db.snapshot() as tx:
            value = await tx.root["it"]
        value = getattr(value, "content", value)
        assert value == make()
        first, members, mapping, (held,), wrapper, last = value["a"]
        assert (first is last) == is_shared
        for collection in (first, members, mapping["b"], mapping, held, wrapper.item, value["a"], value):
            collection.clear()


class Computed:
    @functools.cached_property
    def slug(self):
        return "computed"


@dataclass
class GivenSlug(Computed):
    slug: str = field(default_factory=str)


@dataclass
class GivenSlugObject(asyncdb.Persistent, Computed):
    slug: str = field(default_factory=str)


@attrs.define(slots=False)
class GivenAttrsSlug(Computed):
    slug: str = attrs.field()


@asyncdb.register
class SlottedSlug(Computed):
    __slots__ = ("slug",)

    def __init__(self, slug):
        self.slug = slug


@dataclass
class ListedSlug(Computed):
    slug: str = field(init=False)


@pytest.mark.parametrize("cls", [GivenSlug, GivenSlugObject, GivenAttrsSlug, SlottedSlug])
async def test_a_field_is_stored_though_a_base_has_a_cached_property_of_its_name(db, cls):
    async with db.transaction() as tx:
        tx.root.update({"given": cls("given"), "listed": (listed := ListedSlug())})
        assert listed.slug == "computed"
    async with db.snapshot() as tx:
        assert (await tx.root["given"]).slug == "given"
        assert vars(await tx.root["listed"]) == {}
