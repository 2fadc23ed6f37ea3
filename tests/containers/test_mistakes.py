"""A natural mistake with a container gets the right result or an error, and never a silent loss."""

import asyncio
import enum
import random
import sqlite3
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Any

import anyio
import attrs
import pytest

import asyncdb
from asyncdb import Counter, Map, Range, Table, _limits
from asyncdb._containers.bounds import warn_of_mismatch
from asyncdb._containers.counter import warn_of_comparison, warn_of_use_as_key
from asyncdb._query.find import warn_of_option
from tests.shop import Abort, Item, User, listed, put

pytestmark = pytest.mark.anyio

AWARE, NAIVE, DAY = datetime(2030, 1, 1, tzinfo=UTC), datetime(2030, 1, 1), date(2030, 1, 1)


def table_of(rows, **indexes):
    table = Table(**indexes)
    table.update(enumerate(rows))
    return table


async def test_add_passes_over_the_keys_that_other_rows_have(db):
    await put(db, table=table_of(Item("imported") for _ in range(40)))
    async with db.transaction() as tx:
        table = await tx.root["table"]
        table.update({key: Item("imported") for key in range(40, 200)})
        for row in [Item("added") for _ in range(5)]:
            assert await table.add(row) == await table.add(row) == asyncdb.oid(row)
    async with db.snapshot() as tx:
        values = [row.value async for row in (await tx.root["table"]).values()]
    assert values == ["imported"] * 200 + ["added"] * 5


async def test_add_refuses_a_stored_object_whose_oid_is_the_key_of_another_row(db):
    await put(db, item=Item(), table=table_of(Item() for _ in range(200)))
    async with db.transaction() as tx:
        with pytest.raises(asyncdb.UniqueError, match=r"table\[key\] = obj"):
            await (await tx.root["table"]).add(await tx.root["item"])


async def test_add_conflicts_with_a_row_that_takes_its_key_meanwhile(db):
    await put(db, table=Table())
    with pytest.raises(asyncdb.ConflictError):
        async with db.transaction() as tx:
            key = await (await tx.root["table"]).add(Item())
            async with db.transaction() as rival:
                (await rival.root["table"])[key] = Item()


@pytest.mark.parametrize("is_stored", [True, False])
async def test_a_row_in_place_of_its_key_is_refused(db, is_stored):
    if is_stored:
        await put(db, table=table_of([Item()]))
    with pytest.raises(TypeError, match=r"del table\[asyncdb.oid\(row\)\]"):
        async with db.transaction() as tx:
            table = await tx.root.setdefault("table", table_of([Item()]))
            row = await table[0]
            for misuse in (table.contains(row), table.pop(row, None), listed(table.values(after=row))):
                with pytest.raises(TypeError, match="in place of a key"):
                    await misuse
            del table[row]
    assert tx.tid is None


async def test_objects_are_still_keys_and_an_absent_one_is_still_no_error(db):
    ada, bob, managers = Item("ada"), Item("bob"), Table()
    managers[ada] = bob
    await put(db, managers=managers, table=table_of([ada]))
    async with db.transaction() as tx:
        managers, table = await tx.root["managers"], await tx.root["table"]
        ada, bob = await tx.get(ada), await tx.get(bob)
        del managers[bob], table[bob], table[Item()]
        assert not await managers.contains(bob)
        with suppress(Abort):
            async with tx.savepoint():
                del table[ada]
                raise Abort
    assert tx.tid is None


def shared_tuples():
    key = ()
    for _ in range(30):
        key = (key, key, key)
    return key


@pytest.mark.parametrize(
    "make",
    [
        lambda: "x" * 9000,
        lambda: b"\0" * 5000,
        lambda: 1 << 99_999,
        lambda: Decimal("1e99999"),
        shared_tuples,
    ],
)
async def test_a_key_that_is_too_long_to_store_is_absent(db, make):
    await put(db, table=table_of([Item("x")], unique=["value"]))
    async with db.transaction() as tx:
        table, key = await tx.root["table"], make()
        found = [await table.get(key), await table.pop(key, None), await table.find_one(value=key)]
        assert (found, await table.contains(key)) == ([None] * 3, False)
        del table[key]
        with pytest.raises(asyncdb.LimitError):
            table[key] = Item()
    assert tx.tid is None


async def test_a_bound_that_is_too_long_to_store_still_divides_the_keys(db):
    longest, bound = "m" * 8190, "m" * 9000
    await put(
        db,
        m=Map(dict.fromkeys([longest, "z"])),
        table=table_of([Item(longest), Item("z")], indexes=["value"]),
    )
    async with db.snapshot() as tx:
        m, table = await tx.root["m"], await tx.root["table"]
        assert await listed(m.keys(bound)) == await listed(m.keys(after=bound)) == ["z"]
        assert (await listed(m.keys(stop=bound)), await listed(m.keys(prefix=bound))) == ([longest], [])
        assert [row.value async for row in table.find(value=Range(bound))] == ["z"]


async def test_whatever_has_keys_is_a_mapping():
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.row_factory = sqlite3.Row
        row = connection.execute("select 'NO' as country, 'en' as language").fetchone()
    assert dict(await listed(Map(row).items())) == dict(row)
    with pytest.raises(TypeError, match="async for"):
        Map().update(Map())


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("field", ["age", "tags"])
@pytest.mark.parametrize("ending", [None, Abort])
async def test_a_page_goes_on_from_where_its_last_row_was_found(db, field, reverse, ending):
    await put(db, table=table_of((User(n, age=n, tags=[n]) for n in range(6)), indexes=["age", "tags"]))
    seen, page = [], [None]
    while page:
        with suppress(Abort):
            async with db.transaction() as tx:
                table = await tx.root["table"]
                page = await listed(
                    table.find({field: Range(0, 9)}, limit=2, after=page[-1], reverse=reverse)
                )
                for user in page:
                    seen.append(user.email)
                    user.age = user.tags[0] = -100 if reverse else 100
                await listed(table.find({field: Range()}))
                if ending:
                    raise ending
    assert seen == sorted(range(6), reverse=reverse)


async def test_an_oid_keeps_its_place_when_its_row_no_longer_matches(db):
    await put(db, table=table_of((User(None, "open", n) for n in range(3)), indexes=[("city", "age")]))
    async with db.transaction() as tx:
        table = await tx.root["table"]
        first = await table[0]
        first.city = "taken"
        assert [user.age async for user in table.find(city="open", after=asyncdb.oid(first))] == [1, 2]


class Grade(enum.Enum):
    A = 1


@dataclass
class Post(asyncdb.Persistent):
    notes: Any
    authors: Any = ()

    @property
    def size(self):
        return len(self.notes["words"])

    @property
    def summary(self):
        return self.size, len(self.authors), Grade.A, tuple(self.authors)

    @property
    def byline(self):
        return self.names()

    def names(self):
        return [author.value for author in self.authors]

    @property
    def is_due(self):
        return datetime.now(UTC) > AWARE

    @property
    def stamp(self):
        return time.time()

    @property
    def lot(self):
        return random.random()


async def test_an_index_on_a_property_follows_changes_in_place(db):
    await put(db, table=table_of([Post({"words": []})], indexes=["size"]))
    async with db.transaction() as tx:
        table = await tx.root["table"]
        table[1] = Post({"words": []})
        for post in (await table[0], await table[1]):
            words = post.notes["words"]
            for size in (1, 2, 3):
                words.append("word")
                assert await table.find_one(size=size) is post
                assert post not in await listed(table.find(size=size - 1))
            words.append("last")
    async with db.snapshot() as tx:
        assert len(await listed((await tx.root["table"]).find(size=4))) == 2


async def test_an_index_on_a_property_that_reads_more_than_its_row_warns_once(caplog):
    reads = {
        "byline": "another object (Item.value)",
        "is_due": "the clock",
        "stamp": "the clock",
        "lot": "a random",
    }
    posts = [Post({"words": []}, authors) for authors in ([], [Item("ada")], [Item("bob")])]
    async with asyncdb.open(":memory:") as db:
        await put(db, table=table_of(posts, indexes=["size", "summary", *reads]))
    assert len(caplog.messages) == len(reads)
    for field, what in reads.items():
        assert f"Post.{field} can go stale: the property reads {what}" in caplog.text


@pytest.mark.parametrize(
    ("held", "bound"),
    [
        (AWARE, NAIVE),
        (AWARE, DAY),
        (NAIVE, AWARE),
        (DAY, NAIVE),
        (AWARE.timetz(), NAIVE.time()),
        (AWARE, "2026-01-01"),
        (DAY, 1774958400),
        (NAIVE, 1.5),
        (timedelta(1), 60),
    ],
)
async def test_a_bound_of_another_kind_than_the_stored_times_is_refused(db, held, bound):
    users = table_of([User(None, "Oslo", held), User(None, "Oslo")], indexes=["age", ("city", "age")])
    await put(db, users=users, m=Map({held: 1}), pairs=Map({("ada", held): 1, ("bob", bound): 1}))
    async with db.snapshot() as tx:
        users, m, pairs = [await tx.root[name] for name in ("users", "m", "pairs")]
        for scan in (
            users.find(age=Range(bound)),
            users.find(city="Oslo", age=Range(held, bound)),
            m.keys(bound),
            m.keys(stop=bound),
            users.filter(age__gte=bound),
            users.filter(city="Oslo", age__lt=bound),
            users.filter(~asyncdb.Q(age__lt=bound)),
            pairs.keys(after=("ada", bound)),
        ):
            with pytest.raises(TypeError, match="Give a bound of their kind"):
                await listed(scan)
        assert (
            len(await listed(users.find(age=Range(held))))
            == len(await listed(pairs.keys(("bob", bound))))
            == 1
        )
        assert await listed(users.find(city="Rome", age=Range(bound))) == []


@pytest.mark.parametrize(
    ("held", "bound"),
    [("2026", AWARE), (1774958400, DAY), (5, "5"), (5, ""), ("5", 5), (b"a", "a"), ((1, 2), 1), (1, (1, 2))],
)
async def test_a_bound_of_another_kind_than_all_that_is_stored_is_warned_of(db, caplog, held, bound):
    users = table_of([User(None, "Oslo", held), User(None, "Oslo")], indexes=["age"])
    await put(db, users=users, plain=table_of([User(None, "Oslo", held)]), m=Map({held: 1}))
    async with db.transaction() as tx:
        users, plain, m = [await tx.root[name] for name in ("users", "plain", "m")]

        async def warnings_for(value):
            counts = []
            for scan in (
                lambda: users.find(age=Range(value)),
                lambda: users.filter(age__gte=value),
                lambda: plain.filter(age__lt=value),
                lambda: m.keys(stop=value),
            ):
                warn_of_mismatch.cache_clear()
                caplog.clear()
                await listed(scan())
                await listed(scan())
                counts.append(caplog.text.count("Give it the kind of what is stored"))
            return counts

        assert await warnings_for(held) == [0] * 4
        assert await warnings_for(bound) == [1] * 4
        m[bound] = users["x"] = plain["x"] = User(None, "Rome", bound)
        assert await warnings_for(bound) == [0] * 4


@pytest.mark.parametrize("held", [AWARE, DAY, 2026, b"2026", ("2026", 1), "1999"])
async def test_a_prefix_of_another_kind_than_all_that_is_stored_is_warned_of(db, caplog, held):
    users = table_of([User(None, "Oslo", held)], indexes=["age"])
    await put(db, users=users, plain=table_of([User(None, "Oslo", held)]), m=Map({held: 1}))
    async with db.snapshot() as tx:
        users, plain, m = [await tx.root[name] for name in ("users", "plain", "m")]
        for scan in (
            m.keys(prefix="2026"),
            users.filter(age__startswith="2026"),
            plain.filter(age__startswith="2026"),
            plain.filter(age__icontains="2026"),
        ):
            warn_of_mismatch.cache_clear()
            caplog.clear()
            assert await listed(scan) == []
            assert ("Give it the kind of what is stored" in caplog.text) != (held == "1999")


@pytest.mark.parametrize("key", ["", 0, b""])
async def test_find_takes_no_empty_key_for_no_conditions(key):
    with pytest.raises(TypeError, match="To look up a key"):
        await table_of([User(None, "Oslo")]).find_one(key)


async def test_a_container_takes_no_attributes(db):
    async with db.transaction() as tx:
        for container, name in (
            (tx.root, "users"),
            (Map(), "items"),
            (Table(), "_rows"),
            (Counter(), "value"),
        ):
            with pytest.raises(AttributeError, match=f"`{name}` would be lost"):
                setattr(container, name, 1)
        tx.root._v_note = Map[str, int]()


async def test_changing_the_index_that_serves_a_query_warns_if_its_order_changes(db, caplog):
    await put(db, users=Table(indexes=[("city", "age")]))
    async with db.transaction() as tx:
        users = await tx.root["users"]
        for harmless in ("age", ("city", "email"), ("city", "age", "email")):
            await users.add_index(harmless)
        assert not caplog.messages
        await users.add_index("city")
    [message] = caplog.messages
    assert "find(city=...) now uses the index 'city' in place of ('city', 'age')" in message


@pytest.mark.parametrize(
    "misuse",
    [
        lambda lookup: lookup.name,
        lambda lookup: lookup["key"],
        lambda lookup: lookup + 1,
        lambda lookup: lookup == 0,
        lambda lookup: Map({1: lookup}),
        lambda lookup: Map({lookup: 1}),
        bool,
        list,
    ],
)
def test_a_lookup_that_is_used_in_place_of_its_result_names_the_missing_await(misuse):
    m = Table()
    for lookup in (m[1], m.get(1), m.contains(1), m.count(), m.pop(1), m.find_one(), Counter().value()):
        with closing(lookup), pytest.raises((TypeError, AttributeError), match="`await` is missing"):
            misuse(lookup)


async def test_a_lookup_can_be_run_as_a_task(db, anyio_backend_name):
    await put(db, a=1)
    async with db.snapshot() as tx, anyio.create_task_group() as tasks:
        tasks.start_soon(tx.root.get, "a")
        if anyio_backend_name == "asyncio":
            assert await asyncio.gather(tx.root["a"], asyncio.create_task(tx.root.count())) == [1, 1]
            task = asyncio.create_task(tx.root["a"])
            assert ("pending" in repr(task), await task, "finished" in repr(task)) == (True, 1, True)
        assert await tx.root.contains("a")


def test_find_takes_no_function():
    with pytest.raises(TypeError, match=r"no function.*table\.filter\("):
        Table().find(lambda row: True)
    with pytest.raises(TypeError, match=r"table\.get\(key\)"):
        Table().find("ada")


async def test_a_duplicate_names_its_table(db):
    def twins():
        return table_of([User("ada"), User("ada")], unique=["email"])

    with pytest.raises(asyncdb.UniqueError, match=r"of the table 'users' \(oid \d+\)"):
        await put(db, users=twins())
    with pytest.raises(asyncdb.UniqueError, match=r"of the table of tests\.shop\.User \(oid \d+\)"):
        await put(db, shop=Item(twins()))


async def test_a_duplicate_that_check_finds_names_its_table(db):
    await put(db, stored=table_of([User("ada")], unique=["email"]))
    async with db.transaction() as tx:
        new, held = (table_of([User("ada")], unique=["email"]) for _ in range(2))
        tx.root.update({"new": new, "shop": Item(held)})
        stored = await tx.root["stored"]
        for table, name in [(stored, "'stored'"), (new, "'new'"), (held, r"of tests\.shop\.User")]:
            key = await table.add(User("ada"))
            with pytest.raises(asyncdb.UniqueError, match=rf"of the table {name} \(oid \d+\)"):
                await tx.check()
            del table[key]


async def test_plain_values_are_refused_as_soon_as_they_pass_the_limit_of_a_transaction(db, monkeypatch):
    monkeypatch.setattr(_limits, "TRANSACTION", 100_000)
    with pytest.raises(asyncdb.LimitError, match=r"at least 1[01]\d,\d{3} bytes"):
        await put(db, **{name: Map(dict.fromkeys(range(6), bytes(10_000))) for name in "abcdef"})


async def test_keys_count_towards_the_limit_before_a_tree_is_built_of_them(db, monkeypatch):
    monkeypatch.setattr(_limits, "TRANSACTION", 100_000)
    with pytest.raises(asyncdb.LimitError, match=r"at least 1[01]\d,\d{3} bytes"):
        await put(db, **{name: Map({f"{n:5000}": n for n in range(3)}) for name in "abcdefghijklmnop"})


async def test_an_attribute_past_the_limit_of_a_transaction_is_refused_when_it_is_set(db, monkeypatch):
    monkeypatch.setattr(_limits, "TRANSACTION", 100_000)
    value = "x" * 40_000
    async with db.transaction() as tx:
        for _ in range(3):
            await tx.attrs.set("/a", "replaced", value)
        with pytest.raises(asyncdb.LimitError):
            async with tx.savepoint():
                for key in "ab":
                    await tx.attrs.set("/a", key, value)
        await tx.attrs.set("/a", "kept", value)
    async with db.snapshot() as tx:
        assert list(await tx.attrs.get("/a")) == ["kept", "replaced"]


@dataclass
class Named(asyncdb.Persistent):
    name: str

    @cached_property
    def folded(self):
        return self.name.casefold()

    @property
    def key(self):
        return self.folded

    @property
    def remembered(self):
        return getattr(self, "_v_name", self.name)


@attrs.define
class SlottedNamed(asyncdb.Persistent):
    name: str

    @cached_property
    def folded(self):
        return self.name.casefold()

    key = Named.key


@dataclass
class Label:
    name: str

    @cached_property
    def folded(self):
        return self.name.casefold()


async def test_an_index_on_a_path_through_a_cached_property_warns(caplog):
    async with asyncdb.open(":memory:") as db:
        await put(db, table=table_of([Item([Label("Ada")])], indexes=["value__name", "value__folded"]))
    [message] = caplog.messages
    assert "Item.value__folded can go stale" in message


async def test_get_refuses_a_row_in_place_of_a_key(db):
    await put(db, table=table_of([Item()]))
    async with db.snapshot() as tx:
        table = await tx.root["table"]
        with pytest.raises(TypeError, match="in place of a key"):
            await table.get(await table[0])


@pytest.mark.parametrize("cls", [Named, SlottedNamed])
async def test_an_index_on_a_property_is_not_fooled_by_a_cached_one(db, cls):
    await put(db, table=table_of([cls("Ada")], indexes=["key"]))
    async with db.transaction() as tx:
        row = await (await tx.root["table"])[0]
        assert row.key == "ada"
        row.name = "Bob"
    assert row.folded == "ada"
    async with db.snapshot() as tx:
        table = await tx.root["table"]
        assert [len(await listed(table.find(key=key))) for key in ("ada", "bob")] == [0, 1]


async def test_an_index_on_a_property_that_reads_a_volatile_attribute_warns(caplog):
    async with asyncdb.open(":memory:") as db:
        await put(db, table=table_of([Named("Ada")], indexes=["key", "remembered"]))
    [message] = caplog.messages
    assert "Named.remembered can go stale: the property reads an attribute that is not stored" in message


@pytest.mark.parametrize("other", [None, DAY, Decimal(1), Item(), {1}])
def test_a_lookup_without_await_is_not_just_unequal(other):
    with closing(Map().get("key")) as lookup, pytest.raises(TypeError, match="`await` is missing"):
        assert lookup != other


async def test_files_and_attributes_need_await_too(db):
    async with db.snapshot() as tx:
        for lookup in (tx.files.get("/a"), tx.attrs.get("/a")):
            with closing(lookup), pytest.raises(TypeError, match="`await` is missing"):
                bool(lookup)


@pytest.mark.parametrize("use", [bool, list, len])
async def test_a_scan_is_no_list(use):
    for scan in (Table(indexes=["email"]).find(email="ada"), Map().keys(), Map().values(), Map().items()):
        with pytest.raises(TypeError, match="async for"):
            use(scan)
        assert await anext(scan, None) is None
        await scan.aclose()


@pytest.mark.parametrize("indexes", [[], ["age"]])
async def test_a_bound_may_choose_among_mixed_kinds(db, indexes):
    users = table_of([User(None, "Oslo", age) for age in (None, 5, AWARE)], indexes=indexes)
    await put(db, users=users, mixed=Map({5: 0, AWARE: 0}), times=Map({AWARE: 0}))
    async with db.snapshot() as tx:
        users, mixed, times = [await tx.root[name] for name in ("users", "mixed", "times")]
        assert [await users.filter(age__gte=bound).count() for bound in (1, 6, "a", AWARE)] == [1, 0, 0, 1]
        assert await listed(mixed.keys("a")) == await listed(times.keys("")) == [AWARE]
        assert await listed(mixed.keys(6, 9)) == []


async def test_run_takes_no_plain_function(db):
    with pytest.raises(TypeError, match="takes an `async def` function"):
        await db.run(lambda tx: tx.root.update({"k": 1}))
    async with db.snapshot() as tx:
        assert not await tx.root.contains("k")


@pytest.mark.parametrize("indexes", [[], ["value"]])
async def test_a_list_or_a_set_matches_a_field_that_equals_it(db, indexes):
    values = [[], ["a"], ["a", "b"], {"a", "b"}, "a", None]
    await put(db, table=table_of(map(Item, values), indexes=indexes))
    async with db.snapshot() as tx:
        rows = (await tx.root["table"]).all()
        for wanted in ([], ["a"], ["a", "b"], ["b", "a"], {"a", "b"}, frozenset("ab")):
            assert [row.value for row in await rows.filter(value=wanted)] == [wanted] * (wanted in values)
            assert await rows.exclude(value=wanted).count() == len(values) - (wanted in values)
        assert await rows.filter(value__in=[[], "b"]).count() == 3


@dataclass
class Card(asyncdb.Persistent):
    limit: int


async def test_an_option_of_find_that_names_an_indexed_field_warns(db, caplog):
    warn_of_option.cache_clear()
    await put(db, cards=table_of(map(Card, (1, 2, 3)), indexes=["limit"]))
    async with db.snapshot() as tx:
        cards = await tx.root["cards"]
        assert [card.limit async for card in cards.find({"limit": 2}, limit=5)] == [2]
        assert (await cards.find_one(limit=3)).limit == 3
        assert await cards.find_one() and not caplog.messages
        assert len([card async for card in cards.find(limit=2)]) == 2
    [warning] = caplog.messages
    assert "find({'limit': value})" in warning


def test_a_counter_in_place_of_its_value_shows_the_fix(caplog):
    warn_of_comparison.cache_clear()
    counter = Counter()
    assert counter in [None, Counter(), counter] and counter in {counter} and not caplog.messages
    assert counter != 0
    assert "await counter.value()" in caplog.text
    with pytest.raises(TypeError, match=r"counter\.add"):
        counter += 1
    with pytest.raises(TypeError, match=r"await counter\.value"):
        max(counter, 3)


async def test_a_query_or_an_index_on_a_counter_warns(db, caplog):
    def has_warned():
        warn_of_use_as_key.cache_clear()
        text = caplog.text
        caplog.clear()
        return "not by its value" in text

    has_warned()
    await put(db, table=table_of([Item(Counter(5)), Item(Counter(1))]))
    assert not has_warned()
    for begin in (db.snapshot, db.transaction):
        async with begin() as tx:
            rows = (await tx.root["table"]).all()
            for query in (rows.order_by("value"), rows.filter(value=5), rows.max("value")):
                await query
                assert has_warned()
    await put(db, indexed=table_of([Item(Counter())], indexes=["value"]))
    assert has_warned()


async def test_contains_on_a_dict_is_refused(db):
    await put(db, table=table_of([Item({"key": 1})]))
    async with db.snapshot() as tx:
        table = await tx.root["table"]
        with pytest.raises(asyncdb.QueryError, match="value__KEY__isnull=False"):
            await table.filter(value__contains="key")
        assert await table.filter(value__key__isnull=False).count() == 1


async def test_a_lookup_that_is_stored_in_a_field_names_the_missing_await(db):
    with pytest.raises(asyncdb.UnstorableError, match=r"Item\.value: `await` is missing"):
        async with db.transaction() as tx:
            with closing(tx.root.get("absent")) as lookup:
                tx.root["item"] = Item(lookup)


@pytest.mark.parametrize("name", ["user", "description", "users"])
async def test_a_transaction_refuses_an_attribute_that_it_would_not_store(db, name):
    async with db.transaction() as tx:
        with pytest.raises(AttributeError, match=name):
            setattr(tx, name, "ada")
