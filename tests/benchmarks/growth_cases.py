"""The work whose growth is measured: many things side by side (wide), or one inside or after another (deep).

A case is an async generator. It sets up, yields, and then does work that should grow as n does.
"""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial, reduce
from operator import or_
from pathlib import PurePosixPath
from typing import NamedTuple
from unittest import mock

import asyncdb
from asyncdb import Counter, Map, Q, Range, Ref, Table, Text


class Case(NamedTuple):
    function: Callable
    n: int
    is_at_limit: bool
    """Ten times n is about as deep as the documented limit allows, so n stays as it is."""


CASES = {}


def case(name, n=500, *, is_at_limit=False, **options):
    def add(function):
        CASES[name] = Case(partial(function, **options), n, is_at_limit)
        return function

    return add


class Item(asyncdb.Persistent):
    def __init__(self, number=0, link=None):
        self.number, self.group, self.tags, self.link = number, 0, [number], link


@asyncdb.register
@dataclass(frozen=True)
class Currency:
    code: str


@asyncdb.register
class Label(str):
    pass


EURO = Currency("EUR")


class UndoneError(Exception):
    pass


@asynccontextmanager
async def rolled_back(tx):
    with suppress(UndoneError):
        async with tx.savepoint():
            yield
            raise UndoneError


def items(n):
    return {number: Item(number) for number in range(n)}


def table(n, **indexes):
    rows = Table(**(indexes or {"indexes": ["group", "tags"], "unique": ["number"]}))
    rows.update(items(n))
    return rows


async def store(db, value):
    async with db.transaction() as tx:
        tx.root["it"] = value
    return tx.tid


async def length(iterator):
    return len([None async for _ in iterator])


def chain(n):
    head = None
    for number in range(n):
        head = Item(number, head)
    return head


def nested(n, wrap, innermost=0):
    for _ in range(n):
        innermost = wrap(innermost)
    return innermost


def nested_maps(n):
    return nested(n, lambda inner: Map({0: inner}))


async def each_in_one_transaction(db, n, folder, make, step):
    """Stores `make(n)`. Then one transaction awaits `step(tx, it, number)` n times, and commits."""
    await store(db, make(n))
    yield
    async with db.transaction() as tx:
        it = await tx.root["it"]
        for number in range(n):
            await step(tx, it, number)


def each(name, make, n=500):
    def add(step):
        case(name, n, make=make, step=step)(each_in_one_transaction)
        return step

    return add


def plain_map(n):
    return Map({number: [number] for number in range(n)})


def map_of_items(n):
    return Map(items(n))


# Objects and values

NEW = {
    "objects in a list": (1000, lambda n: list(items(n).values())),
    "objects in a map": (1000, map_of_items),
    "objects in a table": (300, table),
    "a chain of objects": (1000, chain),
    "a dict of lists": (5000, lambda n: Item(link={number: [number] for number in range(n)})),
    "one list held n times": (10_000, lambda n: Item(link=[[0]] * n)),
    "maps side by side": (300, lambda n: [Map({0: number}) for number in range(n)]),
    "maps inside maps": (300, nested_maps),
    "tables side by side": (100, lambda n: [table(1) for _ in range(n)]),
    "counters": (500, lambda n: [Counter(number) for number in range(n)]),
    "objects as keys": (500, lambda n: Map(dict.fromkeys(items(n).values(), 0))),
}


async def new(db, n, folder, make):
    yield
    await store(db, make(n))


for title, (size, maker) in NEW.items():
    case(f"commit: {title}", size, make=maker)(new)


@case("values: nested lists", 18, is_at_limit=True, wrap=lambda inner: [inner])
@case("values: nested dicts", 18, is_at_limit=True, wrap=lambda inner: {"inner": inner})
async def nested_values(db, n, folder, wrap):
    yield
    await store(db, Map({number: Item(link=nested(n, wrap)) for number in range(100)}))
    async with db.transaction() as tx:
        async for item in (await tx.root["it"]).values():
            item.number += 1


@case("objects: walk a chain, and change it")
async def walk_chain(db, n, folder):
    await store(db, chain(n))
    yield
    async with db.transaction() as tx:
        item = await tx.root["it"]
        while item.link is not None:
            item = await item.link
            item.number += 1


@case("objects: tx.load")
async def load_many(db, n, folder):
    await store(db, list(items(n).values()))
    yield
    async with db.transaction() as tx:
        assert len(await tx.load(await tx.root["it"])) == n


@case("objects: tasks share a transaction")
async def shared_transaction(db, n, folder):
    await store(db, map_of_items(n))
    await db.aclose()
    async with asyncdb.open(folder / "db") as db:
        yield
        async with db.transaction() as tx:
            rows = await tx.root["it"]
            for item in await asyncio.gather(*map(rows.get, range(n))):
                item.number += 1


@each("objects: tx.get", lambda n: list(items(n).values()))
async def get_by_oid(tx, references, number):
    (await tx.get(asyncdb.oid(references[number]))).number += 1


@each("objects: change in place", map_of_items)
async def change_in_place(tx, rows, number):
    (await rows[number]).tags.append(0)


@each("objects: after_commit", lambda n: 0, 5000)
async def after_commit(tx, it, number):
    tx.after_commit(int)


# Maps and counters


@each("map: get, and change in place", plain_map)
async def map_get(tx, rows, number):
    (await rows.get(number)).append(0)


@each("map: contains, then set", plain_map)
async def map_set(tx, rows, number):
    assert not await rows.contains(-1 - number)
    rows[-1 - number] = [number]


@each("map: setdefault", plain_map)
async def map_setdefault(tx, rows, number):
    await rows.setdefault(number + 0.5, [])


@each("map: pop", plain_map)
async def map_pop(tx, rows, number):
    await rows.pop(number)


@each("map: set, then count", plain_map)
async def map_count(tx, rows, number):
    rows[-1 - number] = 0
    assert await rows.count() > number


@each("map: set, then a short scan", plain_map, 200)
async def map_scan(tx, rows, number):
    rows[number + 0.5] = 0
    assert await length(rows.items(number, limit=2)) == 2


@each("map: a queue, taking the first key", plain_map, 200)
async def map_queue(tx, rows, number):
    [key] = [key async for key in rows.keys(limit=1)]
    del rows[key]


@each("map: a stack, taking the last key", plain_map, 200)
async def map_stack(tx, rows, number):
    [key] = [key async for key in rows.keys(reverse=True, limit=1)]
    del rows[key]


@each("map: set, then clear", plain_map, 2000)
async def map_clear(tx, rows, number):
    rows[number] = 0
    rows.clear()


@each("map: write to each of many", lambda n: [Map({0: 0}) for _ in range(n)], 300)
async def many_maps(tx, maps, number):
    rows = await maps[number]
    rows[1] = await rows[0]


@case("map: scan, and write meanwhile", 1000)
async def scan_and_write(db, n, folder):
    await store(db, map_of_items(n))
    yield
    async with db.transaction() as tx:
        rows = await tx.root["it"]
        async for key, item in rows.items():
            rows[key] = item.number


@case("map: pages, in snapshots", 2000)
async def map_pages(db, n, folder):
    await store(db, plain_map(n))
    yield
    page = [None]
    while page:
        async with db.snapshot() as tx:
            page = [key async for key in (await tx.root["it"]).keys(after=page[-1], limit=10)]


@case("map: walk maps inside maps", 300)
async def walk_maps(db, n, folder):
    await store(db, nested_maps(n))
    yield
    async with db.transaction() as tx:
        inner = await tx.root["it"]
        for _ in range(n):
            inner[1] = 1
            inner = await inner[0]


@case("map: long keys", 700, is_at_limit=True, key=lambda n, number: f"{number:0>{n}}")
@case("map: nested keys", 3, is_at_limit=True, key=lambda n, number: nested(n, lambda key: (key,), number))
async def odd_keys(db, n, folder, key):
    yield
    await store(db, Map({key(n, number): 0 for number in range(300)}))
    async with db.snapshot() as tx:
        assert await length((await tx.root["it"]).keys()) == 300


@each("counter: add, then value", lambda n: Counter(), 2000)
async def counter_value(tx, counter, number):
    counter.add()
    assert await counter.value() == number + 1


# Tables


@each("table: add", lambda n: table(0), 300)
async def table_add(tx, rows, number):
    await rows.add(Item(number))


@each("table: find_one in an index of lists", table, 200)
async def find_in_lists(tx, rows, number):
    assert await rows.find_one(tags=number)


@each("table: find_one, then change an indexed field", table, 200)
async def find_and_change(tx, rows, number):
    (await rows.find_one(number=number)).group = 1


@each("table: find_one, then change a list", table, 200)
async def find_and_append(tx, rows, number):
    (await rows.find_one(tags=number)).tags.append(-1)


@each("table: find_one, then add", lambda n: table(0), 200)
async def find_and_add(tx, rows, number):
    assert await rows.find_one(number=number) is None
    await rows.add(Item(number))


@each("table: a queue, taking the first of a group", table, 200)
async def table_queue(tx, rows, number):
    (await rows.find_one(group=0)).group = 1


@each("table: pop", table, 300)
async def table_pop(tx, rows, number):
    await rows.pop(number)


@each("table: find in each of many", lambda n: [table(1) for _ in range(n)], 100)
async def many_tables(tx, tables, number):
    (await (await tables[number]).find_one(group=0)).group = 1


@case("table: add to each of many new ones", 100)
async def new_tables(db, n, folder):
    yield
    async with db.transaction() as tx:
        for number in range(n):
            tx.root[number] = rows = Table(indexes=["number"])
            await rows.add(Item(number))


@each("table: add to a new one in each of many objects", map_of_items, 100)
async def tables_in_objects(tx, rows, number):
    (item := await rows[number]).link = Table()
    await item.link.add(Item(number))


@each("table: a query after each index change", lambda n: table(1), 100)
async def change_and_query(tx, rows, number):
    await rows.add(item := Item(number + 1))
    await (rows.add_index if number % 2 else rows.drop_index)("group")
    assert await rows.find_one(number=number + 1)
    await rows.remove(item)


@each("table: one row under many keys", lambda n: table(1), 200)
async def many_keys(tx, rows, number):
    rows[number + 1] = row = await rows[0]
    assert await rows.holds(row)


@case("table: find, and keep every row", 200)
async def find_and_keep(db, n, folder):
    await store(db, table(n))
    yield
    async with db.transaction() as tx:
        rows = await tx.root["it"]
        assert all([await rows.find_one(tags=number) for number in range(n)])


@case("table: pages of one group")
async def table_pages(db, n, folder):
    await store(db, table(n))
    yield
    async with db.transaction() as tx:
        rows, page = await tx.root["it"], [None]
        while page:
            page = [row async for row in rows.find(group=0, after=page[-1], limit=10)]


@case("table: one row with a long list", 400, is_at_limit=True)
async def long_list(db, n, folder):
    rows = table(0, indexes=["tags"])
    rows[0] = item = Item()
    item.tags = list(range(n))
    yield
    await store(db, rows)
    async with db.transaction() as tx:
        [item] = [row async for row in (await tx.root["it"]).find(tags=Range(0))]
        item.tags.pop()


@case("table: add_index, drop_index, clear")
async def change_indexes(db, n, folder):
    await store(db, table(n, indexes=["group"]))
    yield
    async with db.transaction() as tx:
        await (await tx.root["it"]).add_index("number", unique=True)
    async with db.transaction() as tx:
        await (await tx.root["it"]).drop_index("group")
    async with db.transaction() as tx:
        (await tx.root["it"]).clear()


# Queries


def posts(n):
    rows = Table(indexes=["number", "tags", ("group", "number"), Text("words")])
    rows.update(found := items(n))
    for number, item in found.items():
        item.words, item.link = f"common word{number} kind{number % 7}", Item(number)
        item.path = PurePosixPath(str(number))
    return rows


async def all_pages(query):
    page = await query.page(10)
    while page.next:
        page = await query.page(10, page.next)


QUERIES = {
    "a scan": lambda rows, n: rows.filter(words__contains="1"),
    "a sort": lambda rows, n: rows.all().order_by("-words"),
    "a sort of ties": lambda rows, n: rows.all().order_by("group", "words"),
    "a path": lambda rows, n: rows.filter(link__number__gte=0).load("link"),
    "a function": lambda rows, n: rows.filter(lambda row: row.number % 2).count(),
    "a stream": lambda rows, n: length(rows.all().order_by("-number")),
    "every page": lambda rows, n: all_pages(rows.filter(group=0).order_by("-number")),
    "a long in": lambda rows, n: rows.filter(tags__in=range(n)).order_by("number"),
    "a long in with no index": lambda rows, n: rows.filter(link__number__in=range(n)).count(),
    "a long in of values that are no keys": lambda rows, n: rows.filter(
        path__in=[PurePosixPath(str(-number)) for number in range(n)]
    ).count(),
    "many groups in an index": lambda rows, n: rows.all().group_by("tags").count(),
    "many groups of rows": lambda rows, n: rows.all().group_by("words", "tags").sum("number"),
    "distinct references": lambda rows, n: rows.all().distinct("link"),
    "a search": lambda rows, n: rows.search('word* "common word0" -kind3', any=True),
    "a search for many words": lambda rows, n: rows.search(
        " ".join(["common", *(f"word{number}" for number in range(min(n // 5, 1000)))]), any=True
    ).count(),
    "many alternatives": lambda rows, n: rows.filter(
        reduce(or_, (Q(number=number) for number in range(min(n // 5, 1000))), Q())
    ),
    "an offset": lambda rows, n: rows.all().exclude(group=1).order_by("words").offset(n // 2).limit(n // 4),
    "exists and explain": lambda rows, n: asyncio.gather(
        (query := rows.filter(words="none")).exists(), query.explain()
    ),
    "totals": lambda rows, n: asyncio.gather(
        *(total("link__number") for query in [rows.all()] for total in (query.avg, query.min, query.max))
    ),
    "every page of a merge": lambda rows, n: all_pages(rows.filter(group__in=[0, 1]).order_by("number")),
    "a search in an order": lambda rows, n: rows.search("common").filter(group=0).order_by("-number"),
    "update": lambda rows, n: rows.all().update(group=1, tags=[0]),
    "delete": lambda rows, n: rows.all().delete(),
}


async def one_query(db, n, folder, question):
    await store(db, posts(n))
    yield
    async with db.transaction() as tx:
        await question(await tx.root["it"], n)


for name, question in QUERIES.items():
    case(f"query: {name}", 300, question=question)(one_query)


@each("query: count, then add", lambda n: table(0), 200)
async def count_and_add(tx, rows, number):
    assert await rows.filter(number=number).count() == 0
    await rows.add(Item(number))


@each("query: a queue, taking the first of a group", table, 200)
async def query_queue(tx, rows, number):
    (await rows.filter(group=0).first()).group = 1


@each("query: update one row at a time", table, 200)
async def update_each(tx, rows, number):
    await rows.filter(number=number).update(tags=[-1])


@each("query: holds, then remove", table, 200)
async def remove_each(tx, rows, number):
    row = await rows[number]
    assert await rows.holds(row)
    await rows.remove(row)


@each("query: search, then change the text", posts, 100)
async def search_each(tx, rows, number):
    (await rows.search(f"word{number}").first()).words = "changed"


@case("query: deep conditions", 2, is_at_limit=True)
async def deep_conditions(db, n, folder):
    await store(db, table(300))
    yield
    async with db.snapshot() as tx:
        await (await tx.root["it"]).filter(nested(n, lambda q: ~(q | Q(group=1)), Q(number=0))).count()


@case("query: a deep path", 1, is_at_limit=True)
async def deep_path(db, n, folder):
    rows = Table()
    rows.update({number: chain(n + 1) for number in range(100)})
    await store(db, rows)
    yield
    async with db.snapshot() as tx:
        assert await (await tx.root["it"]).filter(**{"link__" * n + "number": 0}).count() == 100


@case("query: search one long text", 300)
async def long_text(db, n, folder):
    rows = table(1, indexes=[Text("words")])
    (await rows[0]).words = " ".join(f"common word{number}" for number in range(n))
    yield
    await store(db, rows)
    async with db.snapshot() as tx:
        assert await (await tx.root["it"]).search(f'word* "common word{n - 1}"').count() == 1


# Live queries


async def count_rows(tx, **lookups):
    return await (await tx.root["it"]).filter(**lookups).count()


@case("watch: a wide query", 500)
async def watch_wide(db, n, folder):
    await store(db, table(n))
    yield
    async with aclosing(db.watch(partial(count_rows, link=None))) as counts:
        assert await anext(counts) == n
        await db.run(add_row, n)
        assert await anext(counts) == n + 1


@case("watch: each of many commits", 50)
async def watch_long(db, n, folder):
    await store(db, table(0))
    yield
    async with aclosing(db.watch(lambda tx: tx.root.get(0))) as values:
        await anext(values)
        for number in range(n):
            async with db.transaction() as tx:
                tx.root[0] = number
            assert await anext(values) == number


@case("watch: many, each of its own row", 50)
async def watch_many(db, n, folder):
    await store(db, table(0))
    yield
    async with AsyncExitStack() as stack:
        watches = [
            await stack.enter_async_context(aclosing(db.watch(partial(count_rows, number=at))))
            for at in range(n)
        ]
        assert [await anext(counts) for counts in watches] == [0] * n
        for number, counts in enumerate(watches):
            await db.run(add_row, number)
            assert await anext(counts) == 1


# References, expiry and migrations


def linked(n, on_delete, link=lambda rows, number: rows[number - 1]):
    """Each row but the first refers to another."""
    rows = Table(unique=["number"], references={"link": Ref("it", on_delete)})
    rows.update(found := items(n))
    for number in range(1, n):
        found[number].link = link(found, number)
    return rows


def around_first(n, on_delete):
    return linked(n, on_delete, lambda rows, number: rows[0])


@case("references: a wide cascade", 300, make=partial(around_first, on_delete="cascade"))
@case("references: a deep cascade", 300, make=partial(linked, on_delete="cascade"))
@case("references: set_null in many rows", 300, make=partial(around_first, on_delete="set_null"))
async def remove_first(db, n, folder, make):
    await store(db, make(n))
    yield
    async with db.transaction() as tx:
        rows = await tx.root["it"]
        await rows.remove(await rows[0])


@each("references: remove each row, with set_null", partial(linked, on_delete="set_null"), 100)
async def remove_referred(tx, rows, number):
    await rows.remove(await rows[number])


@each("references: delete each key, then check", partial(linked, on_delete="set_null"), 100)
async def delete_and_check(tx, rows, number):
    del rows[number]
    await tx.check()


@each("references: add, then check", partial(linked, on_delete="restrict"), 100)
async def add_and_check(tx, rows, number):
    rows[-1 - number] = Item(-1 - number, await rows[number])
    await tx.check()


@each("references: a query after each new table that refers to it", table, 100)
async def new_referrers(tx, rows, number):
    tx.root[number] = referring = Table()
    await referring.add_reference("link", Ref(rows))
    (await rows.find_one(group=0)).group = 1


@case("references: add_reference, drop_reference, referrers", 300)
async def change_references(db, n, folder):
    await store(db, around_first(n, "restrict"))
    yield
    async with db.transaction() as tx:
        rows = await tx.root["it"]
        await rows.drop_reference("link")
        await rows.add_reference("link", Ref("it", "cascade"))
        first = await rows[0]
    assert len(await db.referrers(first)) == n


@case("expiry: set_expiry, and the removal of every row", 500)
async def expire(db, n, folder):
    rows, past = table(0), datetime.now(UTC) - timedelta(1)
    rows.update({number: Item(number, past) for number in range(n)})
    with mock.patch("asyncdb._schema.expiry.INTERVAL", 0.01):
        async with asyncdb.open(folder / "expiring") as db:
            await store(db, rows)
            yield
            async with db.transaction() as tx:
                await (await tx.root["it"]).set_expiry("link")
            async with aclosing(db.watch(count_rows)) as counts:
                while await anext(counts):
                    pass


async def regroup(tx, row):
    row.group += 1


SCHEMA_CHANGES = {
    "ensure_table builds indexes": lambda db: db.ensure_table("it", indexes=["tags"], unique=["number"]),
    "ensure_table adds a reference": lambda db: db.ensure_table("it", references={"link": Ref("it")}),
    "migrate each row": lambda db: db.migrate("regroup", regroup, each="it"),
    "rewrite": lambda db: db.rewrite(Item),
}


async def change_schema(db, n, folder, change):
    await store(db, table(n, indexes=["group"]))
    yield
    await change(db)


for title, changer in SCHEMA_CHANGES.items():
    case(f"schema: {title}", 500, change=changer)(change_schema)


@case(
    "schema: ensure_table on many tables", 30, call=lambda db, name: db.ensure_table(name, indexes=["group"])
)
@case("schema: many migrations", 30, call=lambda db, name: db.migrate(name, lambda tx: set_key(tx, name)))
async def many_changes(db, n, folder, call):
    yield
    for number in range(n):
        await call(db, str(number))


# Savepoints


@each("savepoint: for each object", map_of_items, 200)
async def savepoint_kept(tx, rows, number):
    async with tx.savepoint():
        (await rows[number]).tags.append(0)


@each("savepoint: for each plain value", plain_map, 200)
async def savepoint_value(tx, rows, number):
    async with tx.savepoint():
        (await rows[number]).append(0)


@each("savepoint: for each new row", lambda n: table(0), 200)
async def savepoint_added(tx, rows, number):
    async with tx.savepoint():
        await rows.add(Item(number))


@each("savepoint: for each new row, all with one constant", lambda n: table(0), 200)
async def savepoint_shared(tx, rows, number):
    async with tx.savepoint():
        await rows.add(Item(number, [EURO, Label("new")]))


@each("savepoint: rolled back for each row", table, 200)
async def savepoint_undone(tx, rows, number):
    (await rows[number]).group = 1
    async with rolled_back(tx):
        await rows.add(Item(-1))


@each("savepoint: a query after each rolled-back clear", lambda n: table(0), 100)
async def savepoint_cleared(tx, rows, number):
    await rows.add(Item(number))
    async with rolled_back(tx):
        rows.clear()
        assert await rows.find_one(group=0) is None
    assert await rows.find_one(number=number) and await rows.count() == number + 1


@each("savepoint: a count after each rolled-back clear of a map", plain_map, 200)
async def savepoint_map_cleared(tx, rows, number):
    rows[-1 - number] = Item(number)
    async with rolled_back(tx):
        rows.clear()
    assert await rows.count() > number


@each("savepoint: a query after each rolled-back drop_index", table, 100)
async def savepoint_dropped(tx, rows, number):
    async with rolled_back(tx):
        await rows.drop_index("group")
        assert await rows.find_one(number=number)
    (await rows.find_one(group=0)).group = 1


@case("savepoint: for each of the rows that the caller holds", 200, hold=lambda row: row)
@case("savepoint: for each of the lists that the caller holds", 200, hold=lambda row: row.tags)
async def savepoint_held(db, n, folder, hold):
    await store(db, map_of_items(n))
    yield
    async with db.transaction() as tx:
        for held in [hold(row) async for row in (await tx.root["it"]).values()]:
            async with tx.savepoint():
                getattr(held, "tags", held).append(0)


@each("savepoint: for each file", lambda n: 0, 60)
async def savepoint_file(tx, it, number):
    async with tx.savepoint():
        await tx.files.put(f"/{number}", b"")
        await tx.attrs.set(f"/{number}", "key", "value")


@case("savepoint: one inside another", 200, enter=lambda tx: tx.savepoint())
@case("savepoint: one inside another, each rolled back", 200, enter=rolled_back)
async def nested_savepoints(db, n, folder, enter):
    await store(db, map_of_items(n))
    yield
    async with db.transaction() as tx, AsyncExitStack() as stack:
        rows = await tx.root["it"]
        for number in range(n):
            await stack.enter_async_context(enter(tx))
            (await rows[number]).number += 1


# Many transactions


async def set_key(tx, number):
    await tx.root.get(number)
    tx.root[number] = number


async def scan_and_set_key(tx, number):
    await length(tx.root.keys(number, number + 1))
    tx.root[number] = number


async def add_row(tx, number):
    await (await tx.root["it"]).add(Item(number))


async def count_up(tx, number):
    (await tx.root["it"]).add()


async def set_attribute(tx, number):
    await tx.attrs.set(f"/{number}", "key", "value")


async def put_file(tx, number):
    await tx.files.put(f"/{number}", b"")


@case("at once: different keys", 300, work=set_key)
@case("at once: different ranges", 300, work=scan_and_set_key)
@case("at once: rows of one table", 200, work=add_row, make=lambda: table(0))
@case("at once: one counter", 300, work=count_up, make=Counter)
@case("at once: attributes", 200, work=set_attribute)
@case("at once: files", 60, work=put_file)
async def at_once(db, n, folder, work, make=int):
    """All have begun before the first commits, and none conflicts."""
    barrier = asyncio.Barrier(n)

    async def one(number):
        async with db.transaction() as tx:
            await work(tx, number)
            await barrier.wait()

    await store(db, make())
    yield
    await asyncio.gather(*map(one, range(n)))


@case("at once: db.begin, then commit or rollback", 200)
async def by_hand(db, n, folder):
    yield
    for number, tx in enumerate([await db.begin() for _ in range(n)]):
        tx.root[number] = Item(number)
        await (tx.commit() if number % 2 else tx.rollback())
        assert db.stats()


@case("at once: db.run on one object", 50)
async def contend(db, n, folder):
    async def add_one(tx):
        (await tx.root["it"]).number += 1

    await store(db, Item())
    yield
    await asyncio.gather(*(db.run(add_one, timeout=None) for _ in range(n)))


@case("in turn: commits beside an open transaction", 100)
async def beside_open_transaction(db, n, folder):
    yield
    async with db.transaction() as old:
        for number in range(n):
            await db.run(set_key, number)
            await old.root.get(-1 - number)
        old.root["it"] = 0


@case("in turn: commits, each with a snapshot left open", 100)
async def open_snapshots(db, n, folder):
    await store(db, Counter())
    yield
    async with AsyncExitStack() as stack:
        snapshots = []
        for number in range(n):
            snapshots.append(await stack.enter_async_context(db.snapshot()))
            await db.run(count_up, number)
        for number, tx in enumerate(snapshots):
            assert await (await tx.root["it"]).value() == number


# History


async def revisions(db, n):
    """A counter with n revisions after its first, and the tid of that."""
    first = await store(db, counter := Counter())
    for start in range(0, n, 100):
        await asyncio.gather(*(db.run(count_up, 0) for _ in range(start, min(n, start + 100))))
    return asyncdb.oid(counter), first


@case("history: of one object", 1000)
async def history(db, n, folder):
    oid, _ = await revisions(db, n)
    yield
    assert await length(db.history(oid)) == n + 1


@case("history: a snapshot at each revision", 200)
async def read_the_past(db, n, folder):
    oid, _ = await revisions(db, n)
    tids = [commit.tid async for commit in db.history(oid)]
    await db.aclose()
    async with asyncdb.open(folder / "db") as db:
        yield
        for age, tid in enumerate(tids):
            async with db.snapshot(at=tid) as tx:
                assert await (await tx.get(oid)).value() == n - age


@case("history: changes", 1000)
async def changes(db, n, folder):
    _, first = await revisions(db, n)
    yield
    feed = db.changes(since=first)
    for _ in range(n):
        await anext(feed)


@case("history: undo a wide commit", 300)
async def undo_wide(db, n, folder):
    await store(db, table(n))
    async with db.transaction() as tx:
        async for row in (await tx.root["it"]).values():
            row.group = 1
    yield
    await db.undo(tx.tid)


@case("history: undo each commit", 50)
async def undo_each(db, n, folder):
    tids = []
    for number in range(n):
        async with db.transaction() as tx:
            tx.root[number] = number
        tids.append(tx.tid)
    yield
    for tid in tids:
        await db.undo(tid)


# Blobs, files and attributes


@case("blob: put, stream and read", 20)
async def large_blob(db, n, folder):
    async def chunks():
        for number in range(n):
            yield number.to_bytes(8) * 8192

    yield
    blob = await db.put_blob(chunks())
    await store(db, blob)
    assert await length(blob.stream()) == n
    for number in range(n):
        assert await blob.read(65536 * number, 65536 * number + 8) == number.to_bytes(8)


@each("blob: many in one commit", lambda n: Map(), 60)
async def many_blobs(tx, rows, number):
    rows[number] = await tx.files.put("/latest", b"%d" % number)


async def with_files(db, paths):
    blob = await db.put_blob(b"content")
    async with db.transaction() as tx:
        for path in paths:
            await tx.files.put(path, blob)
            await tx.attrs.set(path, "key", "value")
    return blob


async def put_and_list(tx, number, blob):
    await tx.files.put(f"/new/{number}/file", blob)
    assert await length(tx.files.list(f"/new/{number}")) == 1


async def set_and_get(tx, number, blob):
    await tx.attrs.set(f"/old/{number}", "other", "value")
    await tx.attrs.unset(f"/old/{number}", "key")
    assert await tx.attrs.get(f"/old/{number}") == {"other": "value"}


@case("files: get each", 200, step=lambda tx, number, blob: tx.files.get(f"/old/{number}"))
@case("files: put, then list", 100, step=put_and_list)
@case("files: copy each", 100, step=lambda tx, number, blob: tx.files.copy(f"/old/{number}", f"/{number}"))
@case("files: move each", 100, step=lambda tx, number, blob: tx.files.move(f"/old/{number}", f"/{number}"))
@case("files: remove each", 100, step=lambda tx, number, blob: tx.files.remove(f"/old/{number}"))
@case("attrs: set, unset and get on each path", 200, step=set_and_get)
@case("attrs: many keys on one path", 200, step=lambda tx, number, blob: tx.attrs.set("/", f"k{number}", ""))
async def each_file(db, n, folder, step):
    blob = await with_files(db, (f"/old/{number}" for number in range(n)))
    yield
    async with db.transaction() as tx:
        for number in range(n):
            await step(tx, number, blob)


def wide_folder(n):
    return [f"/old/{number}" for number in range(n)]


def deep_folder(n):
    return [f"/old{'/a' * n}/{number}" for number in range(20)]


@case("files: a wide folder", 200, paths=wide_folder)
@case("files: a deep folder", 190, is_at_limit=True, paths=deep_folder)
async def whole_folder(db, n, folder, paths):
    yield
    await with_files(db, paths(n))
    async with db.transaction() as tx:
        await tx.files.copy("/old", "/copy")
        await tx.files.move("/old", "/moved")
    async with db.transaction() as tx:
        assert await length(tx.files.list("/moved")) == len(paths(n))
        await tx.files.remove("/copy")


@each("attrs: on each new object", lambda n: Map(), 200)
async def object_attributes(tx, rows, number):
    rows[number] = item = Item()
    await tx.attrs.set(item, "key", "value")
    assert await tx.attrs.get(item)


# The whole database

CONTENTS = {
    "a table": (500, lambda db, n: store(db, table(n))),
    "a chain of objects": (500, lambda db, n: store(db, chain(n))),
    "maps inside maps": (300, lambda db, n: store(db, nested_maps(n))),
    "a long history": (500, revisions),
    "files": (200, lambda db, n: with_files(db, wide_folder(n))),
}


async def verify(db, folder):
    assert await db.verify() == []


async def restore(db, folder):
    await asyncdb.restore(folder / "db", folder / "restored")


UPKEEP = {
    "verify": verify,
    "pack": lambda db, folder: db.pack(),
    "backup": lambda db, folder: db.backup(folder / "backup"),
    "restore": restore,
}


async def whole_database(db, n, folder, fill, work):
    await fill(db, n)
    await db.aclose()
    async with asyncdb.open(folder / "db") as db:
        yield
        await work(db, folder)


for verb, worker in UPKEEP.items():
    for title, (size, filler) in CONTENTS.items():
        case(f"{verb}: {title}", size, fill=filler, work=worker)(whole_database)
