import abc
import copy
import dataclasses
import functools
import gc
import json
import pickle
import threading
import typing
import weakref
from dataclasses import dataclass

import attrs
import pydantic
import pytest

import asyncdb
from tests.objects.steps import Box, load, round_trip, store

pytestmark = pytest.mark.anyio
T = typing.TypeVar("T")


class Plain(asyncdb.Persistent):
    size = 0

    def __init__(self, name, size):
        self.name = name
        self.size = size


class Slotted(asyncdb.Persistent):
    __slots__ = ("name", "size")
    __init__ = Plain.__init__


@dataclass
class Data(asyncdb.Persistent):
    name: str
    size: int = 0

    @functools.cached_property
    def lock(self):
        return threading.Lock()

    async def loaded_name(self):
        return (await self).name


class Namespace:
    @dataclass(slots=True)
    class Nested(asyncdb.Persistent):
        name: str
        size: int = 0


@dataclass(frozen=True)
class Frozen(asyncdb.Persistent):
    name: str
    size: int = 0


@dataclass(frozen=True, slots=True)
class FrozenSlots(asyncdb.Persistent):
    name: str
    size: int = 0


@dataclass(unsafe_hash=True)
class Generic(asyncdb.Persistent, typing.Generic[T]):
    name: T
    size: int = 0


@dataclass
class Named:
    name: str
    size: int = 0


class MixedIn(Named, asyncdb.Persistent):
    pass


@dataclass
class Derived(Data, abc.ABC):
    pass


@attrs.define
class Attrs(asyncdb.Persistent):
    name: str = attrs.field(converter=str)
    size: int = 0


@attrs.frozen
class FrozenAttrs(asyncdb.Persistent):
    name: str
    size: int = 0


@dataclass
class ByName(asyncdb.Persistent):
    name: str

    def __eq__(self, other):
        return self.name == other.name

    def __hash__(self):
        return hash(self.name)


@dataclass
class ByNameToo(ByName):
    size: int = 0


class Hooked(asyncdb.Persistent):
    def __init__(self, words):
        self.words = words
        self.lock = threading.Lock()

    def __getstate__(self):
        return " ".join(self.words)

    def __setstate__(self, state):
        self.__init__(state.split())


MUTABLE = [Plain, Slotted, Data, Namespace.Nested, Generic[str], MixedIn, Derived, Attrs]
every_kind = pytest.mark.parametrize("cls", [*MUTABLE, Frozen, FrozenSlots, FrozenAttrs])


@every_kind
async def test_a_reference_is_unloaded_until_it_is_awaited(db, cls):
    original = cls("Ada", 3)
    await store(db, Box(original))
    async with db.transaction() as tx:
        reference = (await tx.root["it"]).content
        assert isinstance(reference, type(original))
        assert asyncdb.oid(reference) == asyncdb.oid(original)
        assert "not loaded" in repr(reference)
        uses = [vars, copy.copy, lambda it: it.name, lambda it: it.size, lambda it: delattr(it, "size")]
        for use in [*uses, lambda it: setattr(it, "size", 1)]:
            with pytest.raises(asyncdb.NotLoadedError, match=rf"{type(original).__name__}.*await"):
                use(reference)
        assert await reference is await reference is reference is await tx.get(original)
        assert (type(reference), reference.name, reference.size) == (type(original), "Ada", 3)
    assert tx.tid is None


@every_kind
def test_instances_compare_and_hash_by_identity(cls):
    one, other = cls("Ada", 3), cls("Ada", 3)
    assert one != other
    assert len({one, other, one}) == 2


@every_kind
async def test_volatile_attributes_may_always_be_assigned_and_are_never_stored(db, cls):
    original = cls("Ada", 3)
    original._v_lock = threading.Lock()
    await store(db, Box(original))
    original._v_lock = None
    async with db.snapshot() as tx:
        reference = (await tx.root["it"]).content
        reference._v_early = 1
        await reference
        reference._v_late = 2
    assert (reference._v_early, reference._v_late, hasattr(reference, "_v_lock")) == (1, 2, False)


@every_kind
async def test_a_copy_is_a_new_object(db, cls):
    await store(db, cls("Ada", 3))
    stored = await load(db)
    for clone in (copy.copy(stored), copy.deepcopy(stored), pickle.loads(pickle.dumps(stored))):
        assert (asyncdb.oid(clone), clone.name, clone.size) == (None, "Ada", 3)
    await store(db, clone)
    assert asyncdb.oid(clone) not in (None, asyncdb.oid(stored))


@pytest.mark.parametrize("cls", MUTABLE)
async def test_a_field_is_assigned_only_in_an_open_write_transaction(db, cls):
    await store(db, cls("Ada", 3))
    async with db.transaction() as tx:
        obj = await tx.root["it"]
        obj.name = "Grace"
    with pytest.raises(asyncdb.TransactionClosedError, match=r"tx\.get\(obj\)"):
        obj.name = "late"
    async with db.snapshot() as tx:
        obj = await tx.root["it"]
        with pytest.raises(asyncdb.ReadOnlyError):
            obj.name = "never"
        with pytest.raises(asyncdb.ReadOnlyError):
            del obj.name
    assert obj.name == "Grace"


async def test_a_frozen_object_stays_frozen(db):
    await store(db, Frozen("Ada"))
    async with db.transaction() as tx:
        with pytest.raises(dataclasses.FrozenInstanceError):
            (await tx.root["it"]).name = "Grace"


def test_an_eq_in_the_class_body_is_kept_and_inherited():
    assert ByName("Ada") == ByName("Ada")
    assert len({ByNameToo("Ada", 1), ByNameToo("Ada", 2)}) == 1


def test_a_dataclass_mixin_keeps_its_own_equality():
    MixedIn("Ada")
    assert Named("Ada") == Named("Ada")


async def test_vars_shows_the_fields_only(db):
    await store(db, Data("Ada"))
    assert vars(await load(db)) == {"name": "Ada", "size": 0}


async def test_a_method_of_an_unloaded_reference_may_load_it(db):
    await store(db, Box(Data("Ada")))
    async with db.snapshot() as tx:
        assert await (await tx.root["it"]).content.loaded_name() == "Ada"


async def test_a_cached_property_is_never_stored_and_may_be_reset(db):
    await store(db, Data("Ada"))
    async with db.transaction() as tx:
        data = await tx.root["it"]
        lock = data.lock
    assert tx.tid is None
    del data.lock
    assert data.lock is not lock
    data.lock = lock


async def test_state_hooks_are_honoured_even_in_a_snapshot(db):
    await store(db, Hooked(["a", "b"]))
    async with db.transaction() as tx:
        (await tx.root["it"]).words.append("c")
    async with db.snapshot() as tx:
        hooked = await tx.root["it"]
    assert hooked.words == (await load(db)).words == ["a", "b", "c"]
    assert not hooked.lock.locked()


async def test_references_make_no_subclass_that_a_users_hooks_would_see(db):
    seen = []

    class Watching(type):
        def __init__(cls, name, *rest, **options):
            seen.append(name)

    class Base(asyncdb.Persistent, metaclass=Watching):
        def __init_subclass__(cls, *, kind):
            super().__init_subclass__()
            seen.append(kind)

    class Leaf(Base, kind="leaf"):
        pass

    assert isinstance(await round_trip(db, Leaf()), Leaf)
    assert seen == ["Base", "leaf", "Leaf"]


async def test_unloaded_references_work_in_sets_and_as_keys(db):
    ada, grace = Data("Ada"), Frozen("Grace")
    await store(db, Box(({ada, grace}, {ada: 1, (grace,): 2})))
    async with db.transaction() as tx:
        people, ranks = (await tx.root["it"]).content
        assert {(await person).name for person in people} == {"Ada", "Grace"}
        assert (ranks[await tx.get(ada)], ranks[(await tx.get(grace),)]) == (1, 2)
    assert tx.tid is None


async def test_an_object_hashed_by_its_fields_is_refused_in_a_set_but_not_beside_one(db):
    with pytest.raises(asyncdb.UnstorableError, match=r"Box\.content.*ByName"):
        await store(db, Box({ByName("Ada")}))
    assert isinstance((await round_trip(db, [ByName("Ada"), {1}]))[0], ByName)


async def test_repr_shows_fields_and_survives_any_graph(db):
    assert repr(Box(Plain("Ada", 3))) == "Box(content=Plain(name='Ada', size=3))"
    loop = Box()
    loop.content = loop
    assert repr(loop) == "Box(content=<Box, new>)"
    assert len(repr(functools.reduce(lambda inner, _: Box([inner, inner]), range(3000), None))) < 2000
    assert repr(Data.__new__(Data)) == "<Data, new>"
    await store(db, Box(data := Data("Ada")))
    assert repr(await load(db)) == f"Box(content=<Data, oid {asyncdb.oid(data)}, not loaded>)"


async def test_loaded_fields_serialize_after_the_transaction(db):
    class Shown(pydantic.BaseModel, from_attributes=True):
        name: str
        size: int

    await store(db, Data("Ada", 3))
    data = await load(db)
    expected = {"name": "Ada", "size": 3}
    assert Shown.model_validate(data).model_dump() == expected
    assert pydantic.TypeAdapter(Data).dump_python(data) == expected
    assert json.loads(json.dumps(vars(data))) == dataclasses.asdict(data) == expected


async def test_pydantic_can_make_a_persistent_dataclass(db):
    await store(db, pydantic.TypeAdapter(Data).validate_python({"name": "Ada", "size": "3"}))
    assert (await load(db)).size == 3


async def test_an_ended_transactions_objects_cannot_be_loaded_or_stored(db):
    await store(db, Box(Data("Ada")))
    box = await load(db)
    assert await box is box
    with pytest.raises(asyncdb.TransactionClosedError, match=r"tx\.get\(obj\)"):
        await box.content
    with pytest.raises(asyncdb.TransactionClosedError, match=r"another transaction.*tx\.get\(obj\)"):
        await store(db, Box([box]))


async def test_an_object_of_another_database_is_refused(db):
    async with asyncdb.open(":memory:") as other:
        await store(other, data := Data("Ada"))
        with pytest.raises(asyncdb.TransactionClosedError, match="another database"):
            await store(db, Box(data))


async def test_an_object_whose_first_commit_failed_can_be_stored_again(db):
    data = Data("Ada")
    with pytest.raises(asyncdb.UnstorableError):
        await store(db, Box([data, threading.Lock()]))
    assert asyncdb.oid(data) is None
    data.size = 1
    await store(db, data)
    assert (await load(db)).size == 1


async def test_an_object_that_is_kept_does_not_keep_its_transactions_others(db):
    await store(db, Box([Data("Ada"), Data("Grace")]))
    async with db.transaction() as tx:
        kept, other = [await each for each in (await tx.root["it"]).content]
    other = weakref.ref(other)
    del tx
    gc.collect()
    assert (kept.name, other()) == ("Ada", None)


async def test_a_snapshot_that_reads_on_lets_go_of_the_instances_that_the_caller_dropped(db):
    await store(db, Box(many := [Data("Ada") for _ in range(1000)]))
    async with db.snapshot() as tx:
        dropped, kept = weakref.ref(await tx.get(many[0])), await tx.get(many[1])
        for each in many[2:]:
            await tx.get(each)
        assert dropped() is None
        assert await tx.get(many[1]) is kept


def test_misuse_is_named():
    class Empty(asyncdb.Persistent):
        pass

    with pytest.raises(TypeError, match="takes no arguments"):
        Empty(1)
    with pytest.raises(TypeError, match="Persistent"):
        asyncdb.oid(Named("Ada"))
    with pytest.raises(TypeError, match="not made directly"):
        asyncdb.Unknown()


@dataclass(frozen=True)
class FrozenTally(asyncdb.Persistent):
    count: int = 0


@attrs.frozen
class FrozenAttrsTally(asyncdb.Persistent):
    count: int = 0


class SlottedTally(asyncdb.Persistent):
    __slots__ = ("count",)


@pytest.mark.parametrize("cls", [FrozenTally, FrozenAttrsTally, SlottedTally])
async def test_an_unloaded_reference_refuses_the_assignment_that_frozen_classes_use(db, cls):
    await store(db, Box(cls()))
    async with db.transaction() as tx:
        reference = (await tx.root["it"]).content
        with pytest.raises(asyncdb.NotLoadedError, match="assign `count`"):
            object.__setattr__(reference, "count", 5)
        object.__setattr__(await reference, "count", 6)
    async with db.snapshot() as tx:
        assert (await (await tx.root["it"]).content).count == 6


class Tally(asyncdb.Persistent):
    def __init__(self):
        self.count = 0

    def assign(self, count):
        super().__setattr__("count", count)


async def test_an_assignment_past_an_unloaded_reference_is_never_lost(db):
    await store(db, Box(Tally()))
    async with db.transaction() as tx:
        with pytest.raises(asyncdb.NotLoadedError, match="change `count`"):
            (await tx.root["it"]).content.assign(5)
        await (await tx.root["it"]).content  # The kernel loads a class that Python has loaded once.
    tx = await db.begin()
    object.__setattr__(reference := (await tx.root["it"]).content, "count", 5)
    for step in (lambda: reference, tx.commit):
        with pytest.raises(asyncdb.NotLoadedError, match="`count` that was assigned"):
            await step()
