"""The kernel's twins of the transaction's methods. Every other test runs both with them and without."""

import gc
import random
import sys
from dataclasses import dataclass
from functools import partial
from unittest import mock

import pytest

import asyncdb
from asyncdb._containers.btree import search
from asyncdb._containers.node import INNER, Node, decode_node, encode_node, reference_entry
from asyncdb._objects import pickling
from asyncdb._txn.cache import Cached
from asyncdb._txn.txn import Txn
from tests.shop import put

with_kernel = pytest.mark.usefixtures("needs_kernel")


def new_tree(chance):
    """Records by oid, with the top at 1."""
    keys = sorted({chance.randbytes(chance.randrange(4)) for _ in range(chance.randrange(1, 40))})
    parts = [keys[at : at + 7] for at in range(0, len(keys), 7)]
    leaves = [Node(True, part, [b"H" + chance.randbytes(len(key)) for key in part]) for part in parts]
    top = Node(
        False, [b""] + [part[0] for part in parts[1:]], [reference_entry(2 + n) for n in range(len(parts))]
    )
    return keys, {oid: encode_node(node, INNER) for oid, node in enumerate([top, *leaves], 1)}


def damaged(chance, record):
    at = chance.randrange(len(record))
    return record[:at] + chance.choice([b"", chance.randbytes(1) + record[at + 1 :], record[at + 1 :]])


def outcome(function):
    try:
        return function()
    except Exception as error:
        return type(error)


class Declined(Exception):
    pass


class OfCache(Txn):
    def __init__(self, cache, at):
        self._young, self.at, self.has_read_set = cache, at, False

    def _cached_nowait(self, oid):
        return None

    def node_nowait(self, oid):
        raise Declined


@with_kernel
def test_a_search_gives_what_its_twin_gives_even_in_damaged_nodes(request):
    chance, answered = random.Random(1), 0
    for _ in range(200_000 if request.config.getoption("--long") else 1500):
        keys, records = new_tree(chance)
        oid = chance.choice(list(records))
        if chance.random() < 0.7:
            records[oid] = damaged(chance, records[oid])
        cache = {
            each: Cached(9 if each == oid and chance.random() < 0.2 else 5, data)
            for each, data in records.items()
        }
        visits = iter(range(200))

        def node_at(oid, cache=cache, visits=visits):
            next(visits)  # Damage can make a cycle.
            return decode_node(cache[oid].data) if oid in cache and cache[oid].tid <= 5 else None

        key = chance.choice([*keys, chance.randbytes(2)])
        expected = outcome(partial(search, node_at, 1, key))
        counts = list(map(sys.getrefcount, [*cache.values(), *records.values()]))
        # The Python method is called if the kernel declines, and would ask for a node.
        found = outcome(partial(OfCache(cache, 5).entry_nowait, 1, key))
        assert list(map(sys.getrefcount, [*cache.values(), *records.values()])) == counts
        if found is not Declined:
            answered += 1
            assert found == expected
    assert answered > 500


@pytest.mark.anyio
async def test_a_lookup_is_one_coroutine_whether_or_not_it_has_to_wait(db):
    await put(db, row=plain_class()(1, None))
    async with db.transaction() as tx:
        row = await tx.root["row"]
        lookup = tx.root["row"]
        assert await lookup is row
        with pytest.raises(RuntimeError, match="already awaited"):
            await lookup
        assert await tx.root.get("absent", (1, 2)) == (1, 2)
        with pytest.warns(RuntimeWarning, match="never awaited"):
            tx.root["row"]
        later = tx.root["row"]
        tx.root["row"] = "written before the await"
        assert await later == "written before the await"


@pytest.mark.anyio
async def test_a_lookup_that_need_not_wait_can_be_driven_as_a_generator(db):
    async with db.snapshot() as tx:
        for error in (KeyError, KeyError("thrown")):
            await tx.root.get("absent")
            with pytest.raises(KeyError):
                tx.root.get("absent").__await__().throw(error)
        assert tx.root.get("absent").__await__().close() is None


@pytest.mark.anyio
async def test_reads_and_commits_keep_no_reference(db):
    cls, key, default = plain_class(), "".join(["ro", "ws"]), object()
    await put(db, rows=asyncdb.Map({0: cls(0, cls(1, None))}))

    async def work(number):
        async with db.transaction() as tx:
            rows = await tx.root[key]
            (await (await rows[0]).link).n += 1
            rows[number], rows[-number] = cls(number, None), cls(number, None)
        async with db.snapshot() as tx:
            assert await tx.root.get("absent", default) is default
            assert len([row async for row in (await tx.root[key]).values()]) == 2 * number + 1

    def held():
        gc.collect()
        return [sys.getrefcount(each) for each in (cls, key, default, asyncdb.Map, Txn)]

    await work(1)
    await work(2)
    before = held()
    for number in range(3, 9):
        await work(number)
    assert held() == before


@with_kernel
@pytest.mark.anyio
async def test_a_changed_value_that_looks_like_opcodes_is_stored_without_unpickling(db):
    await put(db, row=plain_class()(ord("K"), "list"))
    for field, value in (("n", ord("L")), ("link", "dist")):
        with mock.patch.object(pickling, "same", side_effect=AssertionError):
            async with db.transaction() as tx:
                setattr(await tx.root["row"], field, value)
        async with db.snapshot() as tx:
            assert getattr(await tx.root["row"], field) == value


def plain_class(version=1, **options):
    cls = dataclass(type("Plain", (asyncdb.Persistent,), {"__annotations__": {"n": int, "link": object}}))
    return asyncdb.register(cls, name="tests.Plain", version=version, **options)


@pytest.mark.anyio
async def test_a_class_that_has_loaded_plainly_still_follows_a_change_to_it(db):
    first = plain_class()
    await put(db, rows=[first(n, None) for n in range(4)])

    async def load():
        async with db.snapshot() as tx:
            rows = await tx.root["rows"]
            rows[-1]._v_note = "kept"
            return await tx.load(rows)

    rows = await load()
    assert [(type(row), row.n) for row in rows] == [(first, n) for n in range(4)]
    assert rows[-1]._v_note == "kept"
    second = plain_class(2, upgrade=lambda state, version: state | {"n": -state["n"]})
    assert [(type(row), row.n) for row in await load()] == [(second, -n) for n in range(4)]
