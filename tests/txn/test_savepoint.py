from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from operator import setitem
from types import SimpleNamespace
from typing import NamedTuple

import anyio
import attrs
import pytest

import asyncdb
from tests.shop import Abort, Item, User, gather, get, listed, put, users_table

pytestmark = pytest.mark.anyio


async def test_an_exception_undoes_the_block_in_the_live_objects_and_travels_on(db):
    await put(db, before=Item(), inside=Item(), plain=[1], counter=asyncdb.Counter())
    calls = []
    async with db.transaction() as tx:
        before, counter = await tx.root["before"], await tx.root["counter"]
        before.value = 1
        tx.root["new"] = new = Item(tags=["kept"])
        tx.root["own"] = ["kept"]
        counter.add(1)
        with pytest.raises(Abort):
            async with tx.savepoint():
                inside = await tx.root["inside"]
                before.value = inside.value = 2
                for tags in (new.tags, await tx.root["own"], await tx.root["plain"]):
                    tags.append("undone")
                counter.add(10)
                tx.root["undone"] = Item()
                tx.after_commit(calls.append, "undone")
                raise Abort
        assert (before.value, inside.value, new.tags, await counter.value()) == (1, 0, ["kept"], 1)
    async with db.snapshot() as tx:
        assert await listed(tx.root) == ["before", "counter", "inside", "new", "own", "plain"]
        assert (await tx.root["own"], await tx.root["plain"]) == (["kept"], [1])
    assert ((await get(db, "new")).tags, calls) == (["kept"], [])


async def test_savepoints_nest(db):
    async with db.transaction() as tx:
        tx.root["item"] = item = Item()
        async with tx.savepoint():
            item.tags.append("outer")
            with suppress(Abort):
                async with tx.savepoint():
                    item.tags.append("inner")
                    raise Abort
    assert (await get(db, "item")).tags == ["outer"]


async def test_what_was_made_in_an_undone_block_is_not_stored(db):
    await put(db, users=users_table())
    async with db.transaction() as tx:
        users, user = await tx.root["users"], User("ada")
        with suppress(Abort):
            async with tx.savepoint():
                await users.add(user)
                assert await users.find_one(email="ada") is user
                raise Abort
        assert await users.find_one(email="ada") is None
    assert (asyncdb.oid(user), tx.tid) == (None, None)


async def test_tasks_started_inside_a_savepoint_belong_to_it(db):
    async with db.transaction() as tx:

        async def write():
            tx.root["a"] = 1

        with suppress(Abort):
            async with tx.savepoint():
                await gather(write)
                raise Abort
        assert not await tx.root.contains("a")


async def beside_a_savepoint(db, sibling):
    """Runs `sibling(tx)` while another task is inside a savepoint, which then rolls back."""
    await put(db, item=Item())
    inside, done = anyio.Event(), anyio.Event()
    async with db.transaction() as tx, anyio.create_task_group() as tasks:

        async def run_sibling():
            await inside.wait()
            await sibling(tx)
            done.set()

        tasks.start_soon(run_sibling)
        with suppress(Abort, asyncdb.Error):
            async with tx.savepoint():
                inside.set()
                await done.wait()
                raise Abort


async def test_a_sibling_may_read_but_not_write(db):
    async def sibling(tx):
        item = await tx.root["item"]
        with pytest.raises(asyncdb.Error, match="inside a savepoint"):
            item.value = 1
        with pytest.raises(asyncdb.Error, match="inside a savepoint"):
            tx.root["a"] = 1
        with pytest.raises(asyncdb.Error, match="inside a savepoint"):
            await tx.savepoint().__aenter__()

    await beside_a_savepoint(db, sibling)


async def test_a_siblings_change_in_place_is_not_undone_silently(db):
    async def sibling(tx):
        (await tx.root["item"]).tags.append("sibling")

    with pytest.raises(asyncdb.Error, match="Nothing was stored"):
        await beside_a_savepoint(db, sibling)


async def test_map_values_that_the_block_left_alone_stay_live(db):
    await put(db, stored=[], changed=[], both=[])
    async with db.transaction() as tx:
        own = await tx.root.setdefault("own", [])
        stored, changed, both = [await tx.root[key] for key in ("stored", "changed", "both")]
        changed.append("before")
        both.append("before")
        with suppress(Abort):
            async with tx.savepoint():
                both.append("inside")
                del tx.root["stored"]
                raise Abort
        for value in (own, stored, changed, await tx.root["both"]):
            value.append("after")
    assert await get(db, "own") == await get(db, "stored") == ["after"]
    assert await get(db, "changed") == await get(db, "both") == ["before", "after"]


async def test_a_value_that_a_query_gave_is_rolled_back_after_many_savepoints(db):
    table = asyncdb.Table()
    table[0] = Item({"log": []})
    await put(db, table=table)
    async with db.transaction() as tx:
        table = await tx.root["table"]
        row = await table[0]
        for _ in range(250):
            async with tx.savepoint():
                pass
        with suppress(Abort):
            async with tx.savepoint():
                (await table.all().max("value"))["log"].append("undone")
                raise Abort
        assert row.value == {"log": []}


@dataclass(frozen=True)
class Frozen(asyncdb.Persistent):
    value: int = 0


@attrs.frozen
class FrozenByAttrs(asyncdb.Persistent):
    value: int = 0


@dataclass(frozen=True, slots=True)
class FrozenWithSlots(asyncdb.Persistent):
    value: int = 0


class Undeclared(asyncdb.Persistent):
    value = 0

    def __init__(self, value=0):
        self.value = value


KINDS = [Frozen, FrozenByAttrs, FrozenWithSlots, Item, Undeclared]


async def many_savepoints(tx):
    for _ in range(250):
        async with tx.savepoint():
            pass


@pytest.mark.parametrize("cls", KINDS)
async def test_a_change_past_the_class_is_kept_before_a_block_and_undone_within_it(db, cls):
    await put(db, before=cls(), inside=cls())
    async with db.transaction() as tx:
        before, inside = await tx.root["before"], await tx.root["inside"]
        await many_savepoints(tx)
        object.__setattr__(before, "value", 1)
        with suppress(Abort):
            async with tx.savepoint():
                object.__setattr__(inside, "value", before.value)
                raise Abort
    assert [(await get(db, name)).value for name in ("before", "inside")] == [1, 0]


@pytest.mark.parametrize("cls", KINDS)
async def test_a_long_transaction_leaves_a_class_as_it_was(db, cls):
    await put(db, row=cls(5))
    members, default = dict(vars(cls)), repr(cls.value)
    async with db.transaction() as tx:
        row = await tx.root["row"]
        await many_savepoints(tx)
        assert (repr(cls.value), cls(7).value) == (default, 7)
        with suppress(Abort):
            async with tx.savepoint():
                object.__delattr__(row, "value")
                raise Abort
        assert row.value == 5
    assert vars(cls).keys() == members.keys()
    assert vars(cls)["value"] is members["value"]


async def test_a_subclass_that_is_first_used_in_a_long_transaction_stores_its_slots(db):
    class Late(FrozenWithSlots):
        __slots__ = ()

    asyncdb.register(Late, name="tests.Late")
    await put(db, row=FrozenWithSlots())
    async with db.transaction() as tx:
        await tx.root["row"]
        await many_savepoints(tx)
        tx.root["late"] = Late(3)
    assert (await get(db, "late")).value == 3


@pytest.mark.parametrize("cls", [Frozen, Undeclared])
async def test_a_query_in_a_long_transaction_sees_a_change_past_the_class(db, cls):
    async with db.transaction() as tx:
        tx.root["rows"] = rows = asyncdb.Table(indexes=["value"])
        rows["a"] = row = cls()
        for _ in range(250):
            assert await rows.find_one(value=1) is None
        object.__setattr__(row, "value", 1)
        assert await rows.find_one(value=1) is row


async def test_a_savepoint_for_each_frozen_row_looks_at_each_a_few_times(db):
    looks = []

    @dataclass(frozen=True)
    class Counted(asyncdb.Persistent):
        value: int = 0

        def __getstate__(self):
            looks.append(None)
            return super().__getstate__()

    asyncdb.register(Counted, name="tests.Counted")
    async with db.transaction() as tx:
        rows = [Counted() for _ in range(300)]
        for number, row in enumerate(rows):
            tx.root[number] = row
            with suppress(Abort):
                async with tx.savepoint():
                    object.__setattr__(row, "value", 1)
                    if number % 2:
                        raise Abort
        assert [row.value for row in rows] == [1, 0] * 150
    assert len(looks) < 20 * len(rows)


def own_dict(row):
    return object.__getattribute__(row, "__dict__")


async def change_and_roll_back(tx, change, *arguments):
    await many_savepoints(tx)
    with suppress(Abort):
        async with tx.savepoint():
            change(*arguments)
            raise Abort


@pytest.mark.parametrize(
    "change",
    [
        lambda row: vars(row).update(value=1, new=1),
        lambda row: setattr(row, "new", 1) or setattr(row, "newer", 1),
        lambda row: object.__getattribute__(row, "tags").append(1),
    ],
)
async def test_a_long_transaction_undoes_other_ways_to_change_an_object(db, change):
    await put(db, row=Item())
    async with db.transaction() as tx:
        row = await tx.root["row"]
        await change_and_roll_back(tx, change, row)
        assert vars(row) == vars(Item())
    assert tx.tid is None


@pytest.mark.parametrize("is_read_afterwards", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda row: object.__setattr__(row, "new", 1),
        lambda row: own_dict(row).update(value=1),
        lambda row: own_dict(row)["tags"].append(1),
    ],
)
async def test_a_change_that_a_rollback_missed_is_never_stored(db, change, is_read_afterwards):
    await put(db, row=Item())
    with pytest.raises(asyncdb.Error, match=r"Item .* was changed past its class"):
        async with db.transaction() as tx:
            row = await tx.root["row"]
            await change_and_roll_back(tx, change, row)
            if is_read_afterwards:
                row.value += 1
    assert vars(await get(db, "row")) == vars(Item())


class WithCache(Item):
    @cached_property
    def cached(self):
        return 0


@pytest.mark.parametrize("name", ["_v_note", "cached"])
async def test_a_volatile_attribute_does_not_hide_a_change_that_a_rollback_missed(db, name):
    await put(db, row=WithCache())
    with pytest.raises(asyncdb.Error, match="was changed past its class"):
        async with db.transaction() as tx:
            row = await tx.root["row"]
            await change_and_roll_back(tx, object.__setattr__, row, "new", 1)
            setattr(row, name, 1)


async def test_an_unheard_change_is_stored_if_nothing_can_have_missed_it(db):
    await put(db, row=Item())
    async with db.transaction() as tx:
        row = await tx.root["row"]
        await many_savepoints(tx)
        object.__setattr__(row, "new", 1)
    assert (await get(db, "row")).new == 1


class Memoizing(asyncdb.Persistent):
    def __init__(self, value):
        self.value, self.memo = value, {}

    @property
    def double(self):
        return self.memo.setdefault(self.value, 2 * self.value)

    def __getattr__(self, name):
        if name != "triple":
            raise AttributeError(name)
        return self.memo.setdefault(-self.value, 3 * self.value)

    def __getstate__(self):
        self.memo["state"] = state = {"value": self.value, "memo": {}}
        return state


async def test_properties_and_hooks_may_keep_their_results_in_a_long_transaction(db):
    async with db.transaction() as tx:
        tx.root["rows"] = rows = asyncdb.Table(indexes=["double", "triple"])
        rows["a"] = row = Memoizing(1)
        await many_savepoints(tx)
        row.value = 2
        assert await rows.find_one(double=4) is row


@asyncdb.register
class Note:
    __slots__ = ("__dict__", "first", "second")

    def __init__(self):
        self.first, self.words = 1, []

    def __repr__(self):
        return repr(object.__getstate__(self))


@asyncdb.register
class Label(str):
    def __repr__(self):
        return repr(vars(self))


@asyncdb.register
class Price(Decimal):
    pass


@asyncdb.register
class Point(NamedTuple):
    x: int


NOTE, ORIGIN = Note(), Point(0)


def move(held, old, new):
    setattr(held, new, getattr(held, old))
    delattr(held, old)


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (lambda: [1], lambda held: setitem(held, 0, True)),
        (lambda: [[1], []], lambda held: held[1].append(held[0].pop())),
        (lambda: {"a": 1}, lambda held: held.update(b=held.pop("a"))),
        (lambda: {"a": 1}, lambda held: held.update(a=1.0)),
        (lambda: {1}, set.clear),
        (lambda: deque([1, 2]), deque.rotate),
        (lambda: bytearray(b"a"), lambda held: setitem(held, 0, 0)),
        (lambda: SimpleNamespace(a=1), lambda held: setattr(held, "a", 2)),
        (Note, lambda held: held.words.append(1)),
        (Note, lambda held: move(held, "first", "second")),
        (Note, lambda held: move(held, "words", "others")),
        (Note, lambda held: setattr(held, "__dict__", {})),
        (Label, lambda held: setattr(held, "language", "en")),
    ],
)
async def test_a_value_that_is_held_through_many_savepoints_is_rolled_back(db, make, change):
    await put(db, row=Item(make()), plain=make())
    async with db.transaction() as tx:
        row = await tx.root["row"]
        await change_and_roll_back(
            tx, lambda *held: list(map(change, held)), row.value, await tx.root["plain"]
        )
        assert repr(row.value) == repr(await tx.root["plain"]) == repr(make())


@pytest.fixture
def counted():
    """A class of rows, and a list that gets an item whenever one is encoded."""
    looks = []

    class Counted(Item):
        def __getstate__(self):
            looks.append(None)
            return super().__getstate__()

    return asyncdb.register(Counted, name="tests.CountedItem"), looks


async def test_savepoints_do_not_encode_the_rows_whose_lists_are_held(db, counted):
    cls, looks = counted
    async with db.transaction() as tx:
        tx.root["rows"] = rows = [cls() for _ in range(200)]
        for number, tags in enumerate([row.tags for row in rows]):
            with suppress(Abort):
                async with tx.savepoint():
                    tags.append(1)
                    if number % 2:
                        raise Abort
        assert [row.tags for row in rows] == [[1], []] * 100
    assert len(looks) < 25 * len(rows)


@pytest.mark.parametrize(
    "make",
    [lambda: NOTE, lambda: ORIGIN, lambda: Label("a"), lambda: Price(1)],
    ids=["a shared instance", "a shared named tuple", "a str's subclass", "a Decimal's subclass"],
)
async def test_a_savepoint_for_each_new_row_looks_at_each_a_few_times(db, counted, make):
    cls, looks = counted
    async with db.transaction() as tx:
        for number in range(100):
            async with tx.savepoint():
                tx.root[number] = cls(make())
    assert len(looks) < 1500


async def test_a_change_to_a_value_that_resting_rows_share_reaches_them_all(db):
    shared = Note()
    async with db.transaction() as tx:
        tx.root["rows"] = rows = [Item(shared) for _ in range(3)]
        await many_savepoints(tx)
        assert rows[0].value is shared
        shared.first = 2
        await change_and_roll_back(tx, lambda: setattr(shared, "first", 3) or shared.words.append(1))
    assert [(row.value.first, row.value.words) for row in rows] == [(2, [])] * 3
