"""What generated queries do not show: errors, limits, types of results, and what is loaded."""

import enum
import logging
import sqlite3
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from functools import cached_property, reduce
from operator import or_
from pathlib import PurePosixPath
from typing import Any
from zoneinfo import ZoneInfo

import anyio
import pytest

import asyncdb
from asyncdb import Q
from tests.harness import internals
from tests.query import oracle
from tests.shop import Item, User, put

pytestmark = pytest.mark.anyio
either_way = pytest.mark.parametrize("indexes", [[], ["value"]], ids=["scanned", "indexed"])


class Colour(enum.StrEnum):
    RED = "red"


@dataclass
class Account(asyncdb.Persistent):
    owner: Any = None
    friends: list = field(default_factory=list)
    _secret: str = "hidden"

    def close(self):
        raise AssertionError("a query called a method")


async def store(db, rows, indexes=()):
    await put(db, rows=(table := asyncdb.Table(indexes=indexes)))
    async with db.transaction() as tx:
        (await tx.get(table)).update(enumerate(rows))


@pytest.fixture
async def users(db):
    await store(db, [User(f"{n}@x", "Oslo", n, ["a"]) for n in range(5)], ["age", "tags"])
    async with db.transaction() as tx:
        yield await tx.root["rows"]


async def ask(db, question):
    async with db.snapshot() as tx:
        return await question(await tx.root["rows"])


async def never(row):
    return False


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda t: bool(t.all()), TypeError, "exists"),
        (lambda t: len(t.all()), TypeError, "count"),
        (lambda t: list(t.all()), TypeError, "await query"),
        (lambda t: t.all()[:3], TypeError, "offset"),
        (lambda t: t.filter(never), TypeError, "cannot be async"),
        (lambda t: t.filter(lambda row: never(row)), TypeError, "cannot be async"),
        (lambda t: t.filter({"age": 1}), TypeError, "two stars"),
        (lambda t: t.filter(Q(age=1) or Q(age=2)), TypeError, "Combine with"),
        (lambda t: t.filter(city__in="Oslo"), TypeError, r"\[value\]"),
        (lambda t: t.filter(pk__in=t.all()), TypeError, "inner query"),
        (lambda t: t.filter(age=t.all()), TypeError, "`await` is missing"),
        (lambda t: t.filter(age__in=[t.all()]), TypeError, "`await` is missing"),
        (lambda t: t.filter(pk="17"), TypeError, "int"),
        (lambda t: t.filter(age__gt=None), ValueError, "isnull"),
        (lambda t: t.filter(age__range=3), TypeError, "pair"),
        (lambda t: t.filter(age=asyncdb.Range(1, 2)), TypeError, "age__gte"),
        (lambda t: t.filter(age__in=[asyncdb.Range(1, 2)]), TypeError, "age__gte"),
        (lambda t: t.filter(age=lambda age: age > 1), TypeError, "without a keyword"),
        (lambda t: t.filter(age=Q(age=1)), TypeError, "without a keyword"),
        (lambda t: t.filter(age__isnull="false"), TypeError, "True or False"),
        (lambda t: t.filter(emial="x"), asyncdb.QueryError, "Did you mean 'email'"),
        (lambda t: t.filter(city__startwith="x"), asyncdb.QueryError, "Did you mean 'startswith'"),
        (lambda t: t.filter(tags__contains="a"), asyncdb.QueryError, "tags=value"),
        (lambda t: t.all().order_by("tags"), asyncdb.QueryError, "several"),
        (lambda t: t.all().limit(1).filter(age=1), TypeError, "first"),
        (lambda t: t.all().offset(1).delete(), TypeError, "pk__in"),
        (lambda t: t.all().limit(1).update(age=1), TypeError, "pk__in"),
        (lambda t: t.all().limit(-1), ValueError, "negative"),
        (lambda t: t.all().page(0), ValueError, "1 at least"),
        (lambda t: t.all().update(agee=1), asyncdb.QueryError, "Did you mean 'age'"),
        (lambda t: t.all().sum("city"), TypeError, "numbers"),
        (lambda t: t.all().group_by("city"), TypeError, "count"),
        (lambda t: t.search("x"), asyncdb.QueryError, "Text"),
        (lambda t: t.remove("0@x"), TypeError, "del table"),
        (lambda t: t.remove(User("new")), KeyError, "new"),
        (lambda t: t.find_one(order_by="age"), asyncdb.QueryError, r"filter\(...\).order_by"),
        (lambda t: t.find_one(age__gt=3), asyncdb.QueryError, r"filter\(age__gt"),
        (lambda t: t.filter(age__in=range(10**12)), asyncdb.LimitError, "50,000"),
        (lambda t: reduce(or_, (Q(age=n) for n in range(10**9))), asyncdb.LimitError, "1,000"),
        (lambda t: reduce(lambda q, n: ~(q & Q(age=n)), range(10_000), Q()), asyncdb.LimitError, "deep"),
        (lambda t: t.filter(**{"a__" * 20 + "a": 1}), asyncdb.LimitError, "steps"),
    ],
)
async def test_a_mistake_is_named(users, mistake, error, message):
    with pytest.raises(error, match=message):
        await mistake(users)


@pytest.mark.parametrize(
    "name",
    ["_secret", "owner___secret", "__class__", "owner____dict__", "close", "owner__close", "", "a____b"],
)
async def test_a_name_from_a_request_reaches_only_fields(db, name):
    await store(db, [Account(Account())])
    for question in (
        lambda t: t.filter(**{name: 1}),
        lambda t: t.all().order_by(name),
        lambda t: t.all().distinct(name),
        lambda t: t.all().load(name),
    ):
        with pytest.raises(asyncdb.QueryError):
            await ask(db, question)


async def test_a_field_of_exactly_that_name_wins_over_a_path(db):
    plain, odd = Item({"x": 1}), Item({"x": 1})
    odd.value__x = 2
    await store(db, [plain, odd])
    assert await ask(db, lambda t: t.all().group_by("value__x").count()) == {1: 1, 2: 1}
    assert await ask(db, lambda t: t.filter(value__x=2).count()) == 1


async def test_an_index_cannot_go_through_a_reference(db):
    with pytest.raises(asyncdb.QueryError, match="through a reference"):
        await store(db, [Account(User("ada"))], ["owner__email"])


@either_way
@pytest.mark.parametrize(
    "values",
    [
        [False, True],
        [Decimal("1.50"), Decimal("2.00")],
        [1.0, 2.5],
        [Colour.RED],
        [datetime(2026, 1, 1, tzinfo=timezone(timedelta(hours=2)))],
        [time(9), time(10), timedelta(-1), timedelta.max],
    ],
)
async def test_values_keep_their_types(db, indexes, values):
    await store(db, map(Item, values), indexes)
    assert repr(await ask(db, lambda t: t.all().distinct("value"))) == repr(values)
    assert repr(await ask(db, lambda t: t.all().max("value"))) == repr(values[-1])


async def test_sums_are_exact(db):
    await store(db, [Item(Decimal("1e30"), [0.1] * 10), Item(Decimal("0.01")), Item(10**40), Item(None)])
    assert await ask(db, lambda t: t.all().sum("value")) == Decimal(f"{10**40 + 10**30}.01")
    assert await ask(db, lambda t: t.all().sum("tags")) == 1.0


async def test_values_that_cannot_be_keys_compare_as_in_python(db):
    paths = [PurePosixPath(name) for name in "bca"]
    await store(db, [Item(None), *map(Item, paths)])
    rows = await ask(db, lambda t: t.filter(value__gt=paths[2]).order_by("-value"))
    assert [row.value.name for row in rows] == ["c", "b"]
    assert await ask(db, lambda t: t.filter(value=paths[0]).count()) == 1


async def test_text_longer_than_a_key_is_compared_whole(db):
    await store(db, [Item("x" * 10_000 + end) for end in "ba"])
    page = await ask(db, lambda t: t.all().order_by("value").page(1))
    rest = await ask(db, lambda t: t.filter(value__gt="x" * 10_000).order_by("value").page(1, page.next))
    assert [row.value[-1] for row in page.items + rest.items] == ["a", "b"]


@either_way
async def test_a_bound_of_the_wrong_kind_of_time_is_refused(db, indexes):
    await store(db, [Item(None), Item(datetime(2026, 1, 1, tzinfo=UTC))], indexes)
    for bound in (date(2025, 1, 1), datetime(2025, 1, 1)):
        with pytest.raises(TypeError, match=r"datetime.now\(UTC\)"):
            await ask(db, lambda t, bound=bound: t.filter(value__gte=bound).count())
    async with db.transaction() as tx:
        await (await tx.root["rows"]).add(Item(date(2020, 1, 1)))
    assert await ask(db, lambda t: t.filter(value__gte=date(2025, 1, 1)).count()) == 0


@either_way
async def test_a_cursor_outlives_its_row_and_no_damage(db, indexes):
    await store(db, map(Item, range(6)), indexes)
    first = await ask(db, lambda t: t.all().order_by("-value").page(2))
    async with db.transaction() as tx:
        await (await tx.root["rows"]).remove(first.items[-1])
    second = await ask(db, lambda t: t.filter(value__lt=3).order_by("-value").page(2, first.next))
    assert [row.value for row in second.items] == [2, 1]
    flipped = [first.next[:at] + "AB"[c == "A"] + first.next[at + 1 :] for at, c in enumerate(first.next)]
    for damaged in ("", "é", first.next[:-1], first.next + "A", *flipped):
        with pytest.raises(ValueError, match="damaged"):
            await ask(db, lambda t, damaged=damaged: t.all().order_by("-value").page(2, damaged))
    with pytest.raises(ValueError, match="another order"):
        await ask(db, lambda t: t.all().order_by("value").page(2, first.next))


async def test_update_gives_each_row_its_own_list_and_the_index_follows(users):
    assert await users.filter(age__lt=2).update(tags=["b"], city="Rome") == 2
    first, second = await users.filter(tags="b", city="Rome")
    first.tags.append("c")
    assert (second.tags, await users.filter(tags="c")) == (["b"], [first])


async def test_a_stream_is_not_moved_by_its_own_loop(users):
    async for user in users.all().order_by("age"):
        user.age += 10
        await users.add(User(f"new{user.age}", age=await users.all().count() + 100))
    assert await users.filter(age__range=(10, 14)).count() == 5


async def test_load_follows_lists_and_steps(db):
    await store(db, [Account(friends=[Account(User("ada")), Account(None)])])
    [row] = await ask(db, lambda t: t.all().load("friends__owner"))
    assert row.friends[0].owner.email == "ada"
    async with db.snapshot() as tx:
        [row] = await tx.load([await tx.get(row)], "friends__owner")
    assert row.friends[0].owner.email == "ada"


async def test_an_index_answers_without_loading_rows(db, monkeypatch):
    await store(db, rows := [User(n, "Oslo", n, [n % 3]) for n in range(300)], ["age", ("tags", "age")])
    internals.clear_cache(db)
    asked = internals.watch_loads(db, monkeypatch)
    assert await ask(db, lambda t: t.filter(age__gte=100).count()) == 200
    assert await ask(db, lambda t: t.all().group_by("tags").count()) == {0: 100, 1: 100, 2: 100}
    page = await ask(db, lambda t: t.filter(tags__in=[0, 1]).order_by("-age").offset(150).limit(2))
    assert [user.age for user in page] == [73, 72]
    # Two more show that the tags are ints, and not bools.
    assert len(asked & set(map(asyncdb.oid, rows))) == 4


async def test_a_wasteful_query_names_its_index_once(db, monkeypatch, caplog):
    monkeypatch.setattr("asyncdb._query.run.MANY_ROWS", 20)
    monkeypatch.setattr("asyncdb._query.run._warned", set())
    await store(db, [User(n, "Oslo", n) for n in range(30)])
    with caplog.at_level(logging.WARNING, "asyncdb"):
        await ask(db, lambda t: t.filter(city="Oslo").count())
        for city in ("Rome", "Bern"):
            await ask(db, lambda t, city=city: t.filter(city=city).order_by("age"))
    [message] = caplog.messages
    assert "add_index(('city', 'age'))" in message
    assert "Rome" not in message
    for lookups in ({}, {"city": "Oslo"}):
        await ask(db, lambda t, lookups=lookups: t.filter(lambda user: user.age == 1, **lookups))
        assert "examined 30 rows of table" in caplog.messages[-1]
        assert "to keep 1." in caplog.messages[-1]
    assert len(caplog.messages) == 3


@pytest.mark.parametrize("indexes", [[], ["age", ("city", "age")]])
async def test_it_agrees_with_sqlite(db, indexes):
    rows = [(n, ["Oslo", "Rome", None][n * n % 7 % 3], None if n % 5 == 0 else n * 7 % 11) for n in range(60)]
    await store(db, [User(*row) for row in rows], indexes)
    sql = sqlite3.connect(":memory:")
    sql.execute("CREATE TABLE t (email, city, age)")
    sql.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
    for where, q in {
        "age BETWEEN 3 AND 8": Q(age__range=(3, 8)),
        "city = 'Oslo' AND age > 2": Q(city="Oslo", age__gt=2),
        "city IS NULL OR age IN (1, 2)": Q(city=None) | Q(age__in=[1, 2]),
        "city GLOB 'R*' AND age IS NOT NULL": Q(city__startswith="R", age__isnull=False),
    }.items():
        async with db.snapshot() as tx:
            query = (await tx.root["rows"]).filter(q)
            page = sql.execute(f"SELECT email FROM t WHERE {where} ORDER BY age DESC, email LIMIT 9 OFFSET 2")
            ours = await query.order_by("-age", "email").offset(2).limit(9)
            assert [(user.email,) for user in ours] == page.fetchall()
            for name in ("sum", "avg", "min", "max"):
                theirs = dict(sql.execute(f"SELECT city, {name}(age) FROM t WHERE {where} GROUP BY city"))
                assert list((await getattr(query.group_by("city"), name)("age")).items()) == list(
                    theirs.items()
                )
    sql.close()


class Row(asyncdb.Persistent):
    def __init__(self, **fields):
        vars(self).update(fields)

    @cached_property
    def double(self):
        return 2 * self.value


class Fixed(asyncdb.Persistent):
    value = property(lambda self: 1)


async def test_a_field_may_end_with_an_underscore(db):
    await store(db, [Row(from_=n, to_={"in_": n}) for n in range(3)], ["from_"])
    assert await ask(db, lambda t: t.filter(from___gt=0, to___in___lt=2).distinct("from_")) == [1]


async def test_a_cached_property_is_a_field(db):
    await store(db, [Row(value=1), Row(value=2)])
    assert await ask(db, lambda t: t.filter(double__gt=2).sum("double")) == 4


async def test_an_index_on_a_cached_property_names_the_remedy(db):
    with pytest.raises(asyncdb.QueryError, match="Make it a plain property"):
        await store(db, [Row(value=1)], ["double"])


async def test_a_refused_update_changes_no_row(db):
    await store(db, [Item(0), Fixed()])
    async with db.transaction() as tx:
        with pytest.raises(asyncdb.QueryError, match="worked out"):
            await (await tx.root["rows"]).all().update(value=5)
    assert await ask(db, lambda t: t.all().distinct("value")) == [0, 1]


async def test_every_row_has_all_of_no_values(users):
    nothing = Q(tags__all=[])
    counts = [await users.filter(q).count() for q in (nothing, ~nothing, nothing | Q(age=1), ~~nothing)]
    assert counts == [5, 0, 5, 5]
    assert "Check" not in await users.filter(nothing, age=1).explain()


@either_way
@pytest.mark.parametrize(
    "values",
    [[0, Decimal("2.00")], [0, 2.0, 2.5, 3], ["", Colour.RED]],
    ids=["Decimal", "float", "StrEnum"],
)
async def test_values_keep_their_types_beside_a_plain_default(db, indexes, values):
    await store(db, map(Item, values), indexes)
    assert repr(await ask(db, lambda t: t.all().distinct("value"))) == repr(values)


@either_way
async def test_a_list_gives_no_order_to_the_window_of_an_aggregate(db, indexes):
    await store(db, [Row(value=[1, 2], n=1)], indexes)
    with pytest.raises(asyncdb.QueryError, match="several"):
        await ask(db, lambda t: t.all().order_by("value").limit(5).sum("n"))


@either_way
async def test_groups_that_a_dict_would_merge_are_refused(db, indexes):
    twice = datetime(2026, 10, 25, 2, 30, tzinfo=ZoneInfo("Europe/Oslo"))
    await store(db, [Item(twice), Item(twice.replace(fold=1))], indexes)
    with pytest.raises(asyncdb.QueryError, match="UTC"):
        await ask(db, lambda t: t.all().group_by("value").count())


@either_way
async def test_new_references_sort_by_the_oids_that_they_keep(db, indexes):
    await store(db, [], indexes)
    async with db.transaction() as tx:
        table, targets = await tx.root["rows"], [Item() for _ in range(8)]
        table.update({n: Row(value=targets[n * 3 % 8], n=n) for n in range(8)})
        first = await table.all().order_by("value").page(3)
    rest = await ask(db, lambda t: t.all().order_by("value").page(9, first.next))
    oids = [asyncdb.oid(row.value) for row in first.items + rest.items]
    assert oids == sorted(map(asyncdb.oid, targets))


async def test_load_reaches_into_a_tuple_and_a_dict(db):
    await store(db, [Row(pair=(Item(1), None), named={"a": Item(2)})])
    [row] = await ask(db, lambda t: t.all().load("pair", "named"))
    assert (row.pair[0].value, row.named["a"].value) == (1, 2)


async def test_a_long_in_does_not_compare_each_row_with_each_value(db):
    compared = []

    class Wanted:
        def __hash__(self):
            return id(self)

        def __eq__(self, other):
            compared.append(other)
            return False

    await store(db, map(Item, [[], 1.5, PurePosixPath("a"), PurePosixPath("b"), None, 7]))
    values = [*(Wanted() for _ in range(1000)), PurePosixPath("a"), Decimal("1.5")]
    assert await ask(db, lambda t: t.filter(~Q(value=None), value__in=values, tags__all=[]).count()) == 2
    assert compared == []


@pytest.mark.parametrize("order", [("city", "-email"), ("-city", "email"), ("city",)])
async def test_long_runs_of_ties_are_sorted_one_at_a_time(db, monkeypatch, order):
    monkeypatch.setattr("asyncdb._query.operators.BATCH", 4)
    monkeypatch.setattr("asyncdb._query.operators.RUN", 8)
    cities = [city for city, size in enumerate([4, 8, 1, 1, 21, 3, 16, 2]) for _ in range(size)]
    await store(
        db, rows := [User(n * 31 % 59, city, n % 3) for n, city in enumerate(cities)], [("city", "age")]
    )
    expected = list(map(asyncdb.oid, oracle.in_order(rows, order)))
    found = await ask(db, lambda t: t.all().order_by(*order))
    assert list(map(asyncdb.oid, found)) == expected
    first = await ask(db, lambda t: t.all().order_by(*order).page(17))
    rest = await ask(db, lambda t: t.all().order_by(*order).page(99, first.next))
    assert list(map(asyncdb.oid, first.items + rest.items)) == expected


async def test_a_row_that_a_sibling_task_moves_ahead_comes_once(db, monkeypatch):
    internals.use_small_nodes(monkeypatch)
    internals.tune(monkeypatch, seconds_between_yields=-1)
    await store(db, [User(n, "Oslo", n) for n in range(40)], ["age"])
    async with db.transaction() as tx, anyio.create_task_group() as tasks:
        table = await tx.root["rows"]
        rows = await table.all()

        async def move():
            for row in rows:
                await anyio.sleep(0)
                row.age += 100
                await table.filter(age=0).exists()

        tasks.start_soon(move)
        for _ in range(5):
            found = await table.all().order_by("age")
            assert len(found) == len(set(map(id, found)))


@pytest.mark.parametrize("indexes", [[], ["owner"]])
async def test_a_new_object_is_its_own_pk(db, indexes):
    await store(db, [Account()], indexes)
    async with db.transaction() as tx:
        table, owner = await tx.root["rows"], User("new")
        (await table[0]).owner = owner
        assert await table.filter(owner__pk=owner).count() == 1
        assert await table.filter(owner__pk=User("other")).count() == 0


async def test_even_an_empty_table_needs_a_text_index_to_be_searched():
    with pytest.raises(asyncdb.QueryError, match="no text index"):
        await asyncdb.Table().search("word")


async def test_no_index_is_advised_beside_a_lookup_of_a_unique_value(users):
    await users.add_index("email", unique=True)
    assert "would help" not in await users.filter(email="1@x", city__gt="A").explain()
    assert "would help" in await users.filter(age=1, city__gt="A").explain()
