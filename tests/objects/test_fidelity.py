"""What is stored loads as it was, however often its holder is rewritten, or storing it is refused."""

import array
import collections
import datetime as dt
import functools
import importlib.resources
import io
import ipaddress
import pathlib
import pickle
import random
import sys
import threading
import types
import uuid
from decimal import Decimal

import anyio
import numpy as np
import pydantic
import pytest
import pytz
from dateutil import tz

import asyncdb
from tests.harness import internals
from tests.objects import kinds
from tests.objects.kinds import PLAIN, SLOTTED, Holder, anatomy
from tests.objects.steps import load, store
from tests.objects.test_values import VALUES

pytestmark = pytest.mark.anyio


@pytest.fixture
async def memory():
    async with asyncdb.open(":memory:") as db:
        yield db


async def rewritten(db, value):
    await store(db, Holder(value))
    for _ in range(2):
        async with db.transaction() as tx:
            (await tx.root["it"]).rewrites += 1
    return (await load(db)).value


def noted(value, note="kept"):
    object.__setattr__(value, "note", note)
    return value


def with_items(mapping, *pairs):
    for key, item in pairs:
        mapping[key] = item
    return mapping


class Graph:
    """Values that hold earlier ones, and are then made to hold any, which gives sharing and cycles."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.nodes, self.openings = [], []
        self.is_awkward = False
        """Whether it has a kind that cannot always be part of a cycle."""
        self.numbers = iter(range(1, 1000))
        for _ in range(self.random.randint(1, 6)):
            make = self.random.choice([self.leaf, self.sequence, self.mapping, self.set, self.instance])
            self.nodes.append(self.annotated(make()))
        for opening in self.openings:
            if self.random.random() < 0.5:
                opening(self.random.choice(self.nodes))

    def part(self):
        return self.random.choice([*self.nodes, *self.nodes, None, 1, 1.0, True, "a", b"a"])

    def variant(self, bases):
        base = self.random.choice(list(bases))
        return self.random.choice([base, PLAIN[base], SLOTTED.get(base, base)])

    def key(self):
        if self.random.random() < 0.7:
            return next(self.numbers)
        self.is_awkward = True
        return self.annotated(kinds.Keyed(next(self.numbers)))

    def annotated(self, value):
        if hasattr(value, "__dict__") or hasattr(type(value), "note"):
            self.openings.append(lambda part: object.__setattr__(value, "note", part))
        return value

    def leaf(self):
        if self.random.random() < 0.3:
            return self.random.choice([kinds.Sku, kinds.Percent, kinds.JobFailed, kinds.Missing])(5)
        cls = self.variant(kinds.SAMPLES)
        return cls(*next(kinds.SAMPLES[base] for base in cls.__mro__ if base in kinds.SAMPLES))

    def sequence(self):
        parts = [self.part(), self.part()]
        if self.random.random() < 0.3:
            return self.random.choice([kinds.Point, kinds.Couple, PLAIN[Exception]])(*parts)
        value = self.random.choice([self.variant(kinds.SEQUENCES)] * 4 + [kinds.Log])(parts)
        if hasattr(value, "append"):
            self.openings.append(value.append)
        return value

    def mapping(self):
        odd = [kinds.MultiDict, kinds.Groups]
        value = self.random.choice([self.variant(kinds.MAPPINGS)] * 6 + odd)()
        self.openings.append(lambda part: with_items(value, ("later", part)))
        return with_items(value, (self.key(), self.part()), ("later", self.part()))

    def set(self):
        return self.variant(kinds.SETS)([self.key(), self.key()])

    def instance(self):
        match self.random.randrange(7):
            case 0:
                self.is_awkward = True
                return noted(kinds.Reducing(self.part()), None)
            case 1:
                value = kinds.Slots()
                self.openings.append(value.hide)
                return value
            case 2:
                name = self.random.choice(["other", "user_id", "_kept", "__unset__"])
                return kinds.Event.model_validate({"userId": self.part(), name: self.part()})
            case 3:
                return kinds.FrozenFailure(self.part())
        cls = self.random.choice([kinds.Fields, kinds.Hooked, types.SimpleNamespace])
        return noted(cls(), self.part())


def pickle_keeps(value):
    try:
        return anatomy(pickle.loads(pickle.dumps(value))) == anatomy(value)
    except Exception:
        return False


@pytest.mark.parametrize("first_seed", range(0, 120, 30))
async def test_generated_graphs_come_back_from_any_of_their_nodes(memory, first_seed):
    stored = refused = 0
    for seed in range(first_seed, first_seed + 30):
        graph = Graph(seed)
        for node in graph.nodes:
            expected = anatomy(node)
            try:
                back = await rewritten(memory, node)
            except asyncdb.UnstorableError as error:
                assert graph.is_awkward, (seed, error)
                refused += pickle_keeps(node)
            else:
                # This is also what pickle gives, wherever pickle does not change the value.
                assert anatomy(back) == expected, seed
                stored += 1
            assert anatomy(node) == expected, seed
    assert refused < stored / 100


HARD = {
    "str with its own __new__": lambda: kinds.Sku(1),
    "exception with its own __init__": lambda: kinds.JobFailed(5),
    "OSError": lambda: kinds.Missing("a.txt"),
    "hidden items": lambda: with_items(kinds.MultiDict(), ("a", 1), ("a", 2)),
    "items as attributes": lambda: with_items(kinds.AttributeDict(), ("a", 1)),
    "mistaken __reduce__": lambda: kinds.Mistaken(1),
    "named tuple": lambda: noted(kinds.Point(1, 2)),
    "OrderedDict": lambda: noted(collections.OrderedDict(a=1)),
    "Counter": lambda: noted(collections.Counter("aab")),
    "network": lambda: noted(ipaddress.ip_network("10.0.0.0/31")),
    "extra named as a field": lambda: kinds.Event.model_validate({"userId": 7, "user_id": "other"}),
    "extra named as a private attribute": lambda: kinds.Event.model_validate({"_kept": "other"}),
    "extra named as our marker": lambda: kinds.Event.model_validate({"__unset__": 5}),
    **{
        cls.__name__: lambda cls=cls, base=base: noted(cls(*kinds.SAMPLES.get(base, ())))
        for base, cls in PLAIN.items()
    },
}


async def test_what_a_constructor_or_an_inherited_reduce_would_change_comes_back(db):
    values = {name: make() for name, make in HARD.items()}
    back = await rewritten(db, values)
    for name, value in values.items():
        assert anatomy(back[name]) == anatomy(value), name


@pytest.mark.parametrize("base", [Decimal, collections.Counter, dt.datetime, uuid.UUID])
async def test_an_attribute_that_is_set_later_is_a_change(memory, base):
    await store(memory, Holder(PLAIN[base](*kinds.SAMPLES.get(base, ()))))
    for note in ("first", "second"):
        async with memory.transaction() as tx:
            noted((await tx.root["it"]).value, note)
        assert (await load(memory)).value.note == note


async def test_a_rollback_restores_such_a_value_and_leaves_an_unchanged_one_alone(memory):
    await store(memory, [Holder(noted(kinds.Sku(1))), Holder([kinds.Sku(2)])])
    async with memory.transaction() as tx:
        changed, unchanged = await tx.load(await tx.root["it"])
        held = unchanged.value
        with pytest.raises(KeyError):
            async with tx.savepoint():
                changed.value.note = "other"
                raise KeyError
        assert (changed.value, changed.value.note, unchanged.value is held) == ("SKU-1", "kept", True)
    assert tx.tid is None


async def test_a_lock_that_the_constructor_makes_again_is_no_loss(memory):
    @asyncdb.register
    class Tally(collections.Counter):
        def __init__(self, *counts):
            super().__init__(*counts)
            self.lock = threading.Lock()

    back = await rewritten(memory, Tally("aab"))
    assert (back, back.lock.locked()) == ({"a": 2, "b": 1}, False)


async def test_a_cycle_through_a_tuple_never_shows_a_value_half_made(memory):
    point = noted(kinds.Point(None, types.SimpleNamespace()))
    point.y.note = point
    assert anatomy(await rewritten(memory, point)) == anatomy(point)
    pair = (kinds.Reducing(1),)
    pair[0].note = pair
    with pytest.raises(asyncdb.UnstorableError, match="holds itself"):
        await store(memory, Holder(pair))


async def test_a_value_with_its_own_reduce_may_hold_itself_in_its_state(memory):
    first, second = kinds.Reducing([1]), kinds.Reducing(2)
    first.note, second.note = [second, first.argument], {"back": first, "self": second}
    assert anatomy(await rewritten(memory, first)) == anatomy(first)
    first.argument.append(first)
    with pytest.raises(asyncdb.UnstorableError, match="among the arguments"):
        await store(memory, Holder(first))


async def test_such_a_value_is_upgraded_but_for_its_arguments(memory, release):
    source = """
        @asyncdb.register({})
        class Node:
            def __init__(self, size):
                self.size = size

            def __reduce__(self):
                return Node, (self.size,), {{"me": self.me}}
    """
    node = release(source.format("")).Node(1)
    node.me = node
    await store(memory, Holder(node))
    release(source.format("version=2, upgrade=lambda parts, _: parts | {'call': [2]}"))
    with pytest.raises(asyncdb.ClassError, match="arguments"):
        await load(memory)
    release(source.format("version=2, upgrade=lambda parts, _: parts | {'state': parts['state'] | {'a': 3}}"))
    node = (await load(memory)).value
    assert vars(node) == {"size": 1, "me": node, "a": 3}


async def test_a_set_that_would_hash_a_default_is_refused(memory):
    key = kinds.Keyed(1)
    key.note = {key, kinds.Keyed(0)}
    with pytest.raises(asyncdb.UnstorableError, match=r"Holder\.value.*hash"):
        await store(memory, Holder(key))


async def test_a_setstate_need_not_expect_no_state(memory):
    @asyncdb.register
    class Empty:
        def __getstate__(self):
            return vars(self) or None

        def __setstate__(self, state):
            vars(self).update(state)

    assert vars(await rewritten(memory, Empty())) == {}


async def test_a_sentinel_stays_the_one_instance(memory):
    @asyncdb.register
    class Absent:
        def __new__(cls):
            return absent

    absent = object.__new__(Absent)
    assert [it is absent for it in await rewritten(memory, [absent, absent])] == [True, True]


async def test_a_key_of_a_hooks_state_is_dropped_only_if_it_is_such_an_attribute(memory):
    @asyncdb.register
    class Bag:
        total = functools.cached_property(lambda _: 0)

        def __getstate__(self):
            return self.data | {name: it for name, it in vars(self).items() if name != "data"}

        def __setstate__(self, state):
            self.data = state

    bag = Bag()
    bag.data, bag._v_lock = {"total": 5, "_v_1": 6}, threading.Lock()
    assert (await rewritten(memory, bag)).data == {"total": 5, "_v_1": 6}


class Invoice(pydantic.BaseModel):
    net: int

    def model_post_init(self, _):
        self._gross = self.net * 2


class Site(pydantic.HttpUrl):
    pass


async def test_what_a_model_does_not_declare_is_kept(memory):
    values = [
        Invoice(net=10),
        Invoice.model_validate({"net": 1, "other": 2}, extra="allow"),
        noted(Site("http://a.b")),
    ]
    invoice, extended, site = await rewritten(memory, values)
    assert (invoice, invoice._gross, extended.model_extra) == (values[0], 20, {"other": 2})
    assert (site, site.note) == (values[2], "kept")


async def test_no_cached_property_of_a_model_is_stored(memory):
    class cached_property:
        def __get__(self, model, cls):
            return self if model is None else vars(model).setdefault("theirs", threading.Lock())

    @asyncdb.register
    class Cached(pydantic.BaseModel, ignored_types=(cached_property,)):
        theirs = cached_property()
        standard = functools.cached_property(lambda _: threading.Lock())

    model = Cached()
    assert model.theirs is not model.standard
    assert vars(await rewritten(memory, model)) == {}


@pytest.mark.skipif(sys.version_info < (3, 12), reason="Path cannot be subclassed before Python 3.12")
async def test_a_subclass_of_path_keeps_its_attributes(memory):
    back = await rewritten(memory, noted(kinds.subclass(pathlib.Path, "Own")("/a/b")))
    assert (type(back).__name__, str(back), back.name, back.note) == ("OwnPath", "/a/b", "b", "kept")


async def test_a_class_with_two_standard_bases_keeps_its_order_and_attributes(memory):
    @asyncdb.register
    class OrderedCounter(collections.Counter, collections.OrderedDict):
        pass

    counts = noted(OrderedCounter("ba"))
    counts.move_to_end("b")
    back = await rewritten(memory, counts)
    assert (list(back), back.note) == (["a", "b"], "kept")


async def test_a_group_of_exceptions_keeps_them(memory):
    group = kinds.subclass(ExceptionGroup, "Own")("failed", [kinds.JobFailed(5)])
    assert repr(await rewritten(memory, group)) == repr(group)


async def test_an_upgrade_gets_the_fields_of_a_value_that_has_attributes(memory, release):
    first = release("class Size(pydantic.BaseModel):\n    inches: int")
    size = first.Size(inches=2)
    size._note = "kept"
    await store(memory, Holder(size))
    release("""
        @asyncdb.register(version=2, upgrade=lambda state, _: {"mm": state["inches"] * 25})
        class Size(pydantic.BaseModel):
            mm: int
    """)
    back = (await load(memory)).value
    assert (back.mm, back._note) == (50, "kept")


async def test_such_a_value_of_a_missing_class_is_unknown_by_its_own_name(memory, release):
    source = "class Point(typing.NamedTuple('Point', [('x', int)])): pass"
    module = release(source)
    await store(memory, Holder(noted(module.Point(1))))
    release("")
    async with memory.transaction() as tx:
        holder = await tx.root["it"]
        holder.rewrites += 1
    assert holder.value.class_name == f"{module.__name__}.Point"
    release(source)
    assert (await load(memory)).value.note == "kept"


async def test_a_uuid_keeps_whether_it_is_safe(memory):
    values = [uuid.UUID(int=7, is_safe=safety) for safety in uuid.SafeUUID]
    assert [(it, it.is_safe) for it in await rewritten(memory, values)] == [(it, it.is_safe) for it in values]


def arrays():
    fields = np.dtype([("a", "u1"), (("title", "b"), ">f8", (2,)), ("c", [("d", "M8[s]")])], align=True)
    grid, frozen = np.arange(6.0).reshape(2, 3), np.arange(3)
    frozen.flags.writeable = False
    return [
        *(grid, grid.T, grid[:, ::2], frozen, np.array(5), np.zeros((0, 3)), np.ones(2, fields)),
        *(np.array(["é", "ab"]), np.array([np.nan, -0.0], ">f4"), np.array(["NaT", "2024-01"], "M8[M]")),
    ]


def scalars():
    numbers = [np.float64(1.5), np.float16(2), np.int8(-1), np.uint64(2**63), np.complex64(1j), np.True_]
    texts = [np.str_(""), np.str_("a\0"), np.bytes_(b"b\0"), np.void(b"ab")]
    return [
        *numbers,
        *texts,
        np.longdouble(1) / 3,
        np.datetime64("2024-01-02"),
        np.timedelta64(3, "h"),
        np.dtype("i2"),
        np.longlong(3),
    ]


OSLO_RULES = (importlib.resources.files("tzdata") / "zoneinfo/Europe/Oslo").read_bytes()
# dateutil reads a zone's file again unless something holds the zone.
OSLO, TOKYO = tz.gettz("Europe/Oslo"), tz.gettz("Asia/Tokyo")


def zones():
    oslo, hour = pytz.timezone("Europe/Oslo"), dt.datetime(2024, 10, 27, 2, 30)
    found = [pytz.utc, oslo, pytz.timezone("Etc/GMT+5"), pytz.FixedOffset(90)]
    return [
        *found,
        *(oslo.localize(hour, is_dst=is_dst) for is_dst in (True, False)),
        pytz.utc.localize(hour),
        hour.replace(tzinfo=OSLO, fold=1),
    ]


def described(value):
    if isinstance(value, np.ndarray):
        return repr(value), value.dtype, value.shape, value.flags.fnc, value.flags.writeable
    return type(value), value, repr(value)


async def test_arrays_numpy_and_pytz_are_stored_as_they_are(db):
    values = [*arrays(), *scalars(), *zones(), *(array.array(code, [1, 2]) for code in "bHiqfd")]
    assert list(map(described, await rewritten(db, values))) == list(map(described, values))


@pytest.mark.parametrize("make", [np.array, lambda items: array.array("i", items)])
async def test_an_array_stays_shared_and_its_change_in_place_is_stored(memory, make):
    await store(memory, Holder([make([1, 2])] * 2))
    async with memory.transaction() as tx:
        (await tx.root["it"]).value[0][1] = 5
    first, second = (await load(memory)).value
    assert (first is second, list(second)) == (True, [1, 5])


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: np.array([None]), "tolist"),
        (lambda: np.zeros(1, [("a", "O")]), "tolist"),
        (lambda: np.zeros(1, np.dtype("i4", metadata={"unit": "m"})), "astype"),
        (lambda: tz.tzfile(io.BytesIO(OSLO_RULES), "zoneinfo/Asia/Tokyo"), "by a name"),
        (lambda: np.ma.array([1]), "plain data that it is made from"),
        (threading.Lock, "plain data that it is made from"),
    ],
)
async def test_a_refusal_does_not_advise_what_would_not_work(memory, make, remedy):
    with pytest.raises(asyncdb.UnstorableError, match=remedy) as caught:
        await store(memory, Holder(make()))
    assert "register" not in str(caught.value)


async def test_a_zone_is_looked_for_only_once(memory, monkeypatch):
    await store(memory, Holder(OSLO))
    monkeypatch.delattr(tz, "gettz")
    assert (await load(memory)).value is OSLO


async def test_without_the_library_its_values_are_unknown_and_kept(memory, monkeypatch):
    values = [np.arange(3), np.int8(1), *zones()]
    await store(memory, Holder(values))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "numpy", None)
        patch.setitem(sys.modules, "pytz", None)
        patch.setitem(sys.modules, "dateutil.tz", None)
        async with memory.transaction() as tx:
            holder = await tx.root["it"]
            holder.rewrites += 1
    assert all(isinstance(value, asyncdb.Unknown) for value in holder.value)
    assert list(map(described, (await load(memory)).value)) == list(map(described, values))


REWRITE = """
    import sys, asyncdb, numpy, pytz
    from tests.objects.kinds import Holder

    async with asyncdb.open(sys.argv[1]) as db:
        async with db.transaction() as tx:
            holder = await tx.root["it"]
            holder.rewrites += 1
            new, known = holder.value
            print({isinstance(value, asyncdb.Unknown) for value in new}, known)
"""


@pytest.mark.slow
async def test_the_first_release_keeps_the_new_kinds_as_unknown(tmp_path, first_release):
    shared, loop = np.arange(2), PLAIN[list]()
    loop.append(loop)
    plain = [*arrays(), *scalars(), *zones(), shared, shared, array.array("i", [1])]
    ring = kinds.Reducing(1)
    hard = [loop, noted(ring, ring), *(HARD[name]() for name in list(HARD)[:13])]
    known = [uuid.UUID(int=7, is_safe=uuid.SafeUUID.safe)]
    async with asyncdb.open(tmp_path / "db") as db:
        await store(db, Holder([plain + hard, known]))
    printed = await anyio.to_thread.run_sync(first_release.run, REWRITE, tmp_path / "db")
    assert printed == f"{{True}} {known}\n"
    async with asyncdb.open(tmp_path / "db") as db:
        holder = await load(db)
    back = holder.value[0]
    assert holder.rewrites == 1
    assert list(map(described, back[: len(plain)])) == list(map(described, plain))
    assert back[len(plain) - 2] is back[len(plain) - 3]
    assert anatomy(back[len(plain) :]) == anatomy(hard)


RECORDS = """
    import asyncdb, sys
    from tests.objects.kinds import Holder
    from tests.objects.test_values import VALUES

    async with asyncdb.open(sys.argv[1]) as db:
        async with db.transaction() as tx:
            tx.root["it"] = [Holder(value) for value in [*VALUES, VALUES]]
"""


@pytest.mark.slow
async def test_what_the_first_release_could_store_has_the_same_bytes(tmp_path, first_release):
    async def records(db):
        return [await internals.stored_record(db, asyncdb.oid(each)) for each in await load(db)]

    await anyio.to_thread.run_sync(first_release.run, RECORDS, tmp_path / "db")
    async with asyncdb.open(tmp_path / "db") as old, asyncdb.open(":memory:") as new:
        await store(new, [Holder(value) for value in [*VALUES, VALUES]])
        assert await records(new) == await records(old)


@pydantic.dataclasses.dataclass(config=pydantic.ConfigDict(validate_assignment=True))
class Post(asyncdb.Persistent):
    title: str


async def test_a_validated_assignment_is_seen_and_guarded(db):
    await store(db, asyncdb.Table(indexes=["title"]))
    async with db.transaction() as tx:
        (await tx.root["it"])[1] = Post("a")
    async with db.transaction() as tx:
        table = await tx.root["it"]
        post = await table[1]
        post._v_cache = threading.Lock()
        with pytest.raises(pydantic.ValidationError):
            post.title = 5
        post.title = "z"
        assert await table.find_one(title="z") is post
    with pytest.raises(asyncdb.TransactionClosedError):
        post.title = "late"
    async with db.snapshot() as tx:
        post = await tx.get(post)
        with pytest.raises(asyncdb.ReadOnlyError):
            post.title = "q"
        assert post.title == "z"


@pytest.mark.parametrize("order", [1, -1])
def test_a_model_that_is_also_persistent_is_pointed_to_dataclasses(order):
    with pytest.raises(TypeError, match=r"pydantic\.dataclasses\.dataclass"):
        types.new_class("User", (pydantic.BaseModel, asyncdb.Persistent)[::order])
    assert not hasattr(Post, "model_config")
