"""`Ref`, `tx.check()`, and the errors' fields."""

import pickle
import random
import sys
from contextlib import suppress
from dataclasses import dataclass

import anyio
import pytest

import asyncdb
from asyncdb import ConflictError, IntegrityError, QueryError, Ref, Table, UniqueError
from tests.schema.releases import column

pytestmark = pytest.mark.anyio


@dataclass
class Row(asyncdb.Persistent):
    name: object
    to: object = None


async def blog(db, on_delete):
    """Two users under their names, with a post each."""
    async with db.transaction() as tx:
        tx.root["users"] = users = Table(unique=["name"])
        tx.root["posts"] = posts = Table(references={"to": Ref(users, on_delete)})
        for name in ("ada", "bob"):
            users[name] = user = Row(name)
            posts[name] = Row(f"by {name}", user)


async def tables(tx):
    return await tx.root["users"], await tx.root["posts"]


async def by_remove(users):
    await users.remove(await users["ada"])


async def by_query(users):
    await users.filter(name="ada").delete()


async def by_del(users):
    del users["ada"]


async def by_pop(users):
    await users.pop("ada")


async def by_replacing(users):
    users["ada"] = Row("another")


async def by_clear(users):
    bob = await users["bob"]
    users.clear()
    users["bob"] = bob


@pytest.mark.parametrize("leave", [by_remove, by_query, by_del, by_pop, by_replacing, by_clear])
@pytest.mark.parametrize("on_delete", ["restrict", "cascade", "set_null"])
async def test_each_rule_for_each_way_to_leave(db, on_delete, leave):
    await blog(db, on_delete)

    async def attempt(tx):
        await leave(await tx.root["users"])

    if on_delete == "restrict":
        with pytest.raises(IntegrityError) as raised:
            await db.run(attempt)
        assert raised.value.field == "to"
    else:
        await db.run(attempt)
    expected = {"restrict": [False, False], "cascade": [False], "set_null": [True, False]}[on_delete]
    assert [user is None for user in await column(db, "to", "posts")] == expected


async def test_remove_applies_at_once_del_at_the_check_and_a_savepoint_undoes_both(db):
    await blog(db, "cascade")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        del users["bob"]
        with suppress(ZeroDivisionError):
            async with tx.savepoint():
                await by_remove(users)
                assert await posts.count() == 1
                await tx.check()
                assert await posts.count() == 0
                raise ZeroDivisionError
        assert await posts.count() == 2
    assert await column(db, "name", "posts") == ["by ada"]


async def test_a_refused_removal_changes_nothing(db):
    await blog(db, "cascade")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        tx.root["notes"] = notes = Table(references={"to": Ref("posts")})
        notes[1] = Row("note", await posts["ada"])
        with pytest.raises(IntegrityError):
            await by_remove(users)
        assert (await users.count(), await posts.count()) == (2, 2)


async def test_a_row_that_moves_to_another_key_has_not_left(db):
    await blog(db, "cascade")
    async with db.transaction() as tx:
        users, _ = await tables(tx)
        users["Ada"] = await users.pop("ada")
    assert len(await column(db, "name", "posts")) == 2


async def test_a_referrer_that_comes_after_the_removal_is_refused(db):
    await blog(db, "cascade")
    with pytest.raises(IntegrityError):
        async with db.transaction() as tx:
            users, posts = await tables(tx)
            await users.remove(ada := await users["ada"])
            posts["late"] = Row("late", ada)


@pytest.mark.parametrize("on_delete", ["cascade", "set_null"])
@pytest.mark.parametrize("between", ["nothing", "check", "add_index"])
async def test_a_referrer_that_is_put_back_as_it_was_is_refused(db, on_delete, between):
    await blog(db, on_delete)
    with pytest.raises(IntegrityError, match="no row of the table"):
        async with db.transaction() as tx:
            users, posts = await tables(tx)
            ada, post = await users["ada"], await posts["ada"]
            await users.remove(ada)
            if between == "check":
                await tx.check()
            if on_delete == "cascade":
                posts["ada"] = post
            post.to = ada
            if between == "add_index":
                await posts.add_index("name")
    assert await db.verify() == []


@pytest.mark.parametrize("order", [("users", "blogs"), ("blogs", "users")])
async def test_a_row_that_a_cascade_from_another_table_takes_restricts_nothing(db, order):
    async with db.transaction() as tx:
        tx.root["users"], tx.root["blogs"] = users, blogs = Table(), Table()
        tx.root["posts"] = posts = Table(references={"name": Ref(users), "to": Ref(blogs, "cascade")})
        users[1], blogs[1] = user, its_blog = Row("ada"), Row("blog")
        posts[1] = Row(user, its_blog)
    async with db.transaction() as tx:
        for name in order:
            del (await tx.root[name])[1]
    assert await column(db, "name", "posts") == []


async def test_a_target_that_comes_and_goes_in_one_transaction_cascades(db):
    await blog(db, "cascade")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        users["cy"] = cy = Row("cy")
        posts["cy"] = Row("by cy", cy)
        del users["cy"]
    assert len(await column(db, "name", "posts")) == 2


@pytest.mark.parametrize("value", [Row("stranger"), 17, "ada", {"a": 1}, (1,), [Row("stranger")]], ids=repr)
async def test_anything_but_a_row_is_refused(db, value):
    await blog(db, "restrict")
    with pytest.raises(IntegrityError):
        async with db.transaction() as tx:
            (await (await tx.root["posts"])["ada"]).to = value


@pytest.mark.parametrize("kind", [list, set, frozenset])
async def test_set_null_drops_the_element_and_runs_no_hook(db, kind, monkeypatch):
    await blog(db, "set_null")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        (await posts["bob"]).to = kind([await users["ada"], await users["bob"]])
    monkeypatch.setattr(Row, "__setattr__", None)
    await db.run(remove_ada)
    async with db.snapshot() as tx:
        users, posts = await tables(tx)
        assert (await posts["bob"]).to == kind([await users["bob"]])


async def remove_ada(tx):
    await by_remove(await tx.root["users"])


async def test_a_cycle_within_one_table_and_across_two(db):
    async with db.transaction() as tx:
        tx.root["a"] = a = Table(references={"to": Ref("b", "cascade"), "name": Ref("a", "cascade")})
        tx.root["b"] = b = Table(references={"to": Ref(a, "cascade")})
        a[1], a[2], a[3], b[1] = one, two, _, other = Row(None), Row(None), Row(None), Row(None)
        one.name, two.name, one.to, other.to = two, one, other, two
    async with db.transaction() as tx:
        a, b = await tx.root["a"], await tx.root["b"]
        await b.remove(await b[1])
        assert ([key async for key in a], await b.count()) == ([3], 0)


@pytest.mark.slow
async def test_a_long_chain_loads_no_row(location, request):
    async with asyncdb.open(location) as db:
        async with db.transaction() as tx:
            tx.root["chain"] = chain = Table(references={"to": Ref("chain", "cascade")})
            last = None
            for number in range(100_000 if request.config.getoption("--long") else 10_000):
                chain[number] = last = Row(number, last)
        before = db.stats().objects_loaded
        async with db.transaction() as tx:
            del (await tx.root["chain"])[1]
        assert db.stats().objects_loaded == before
        assert await column(db, "name", "chain") == [0]


@pytest.mark.parametrize("adder_first", [True, False])
@pytest.mark.parametrize("on_delete", ["restrict", "cascade"])
async def test_adding_a_referrer_conflicts_with_removing_its_target(db, on_delete, adder_first):
    await blog(db, on_delete)
    async with db.transaction() as tx:
        del (await tx.root["posts"])["ada"]
    adder, remover = await db.begin(), await db.begin()
    users, posts = await tables(adder)
    await posts.add(Row("new", await users["ada"]))
    del (await remover.root["users"])["ada"]
    first, second = (adder, remover) if adder_first else (remover, adder)
    await first.commit()
    with pytest.raises(ConflictError):
        await second.commit()


async def test_referrers_of_one_target_do_not_conflict(db):
    await blog(db, "cascade")
    both = [await db.begin(), await db.begin()]
    for tx in both:
        users, posts = await tables(tx)
        await posts.add(Row("new", await users["ada"]))
    for tx in both:
        await tx.commit()
    assert len(await column(db, "name", "posts")) == 4


async def test_random_changes_agree_with_a_model(db):
    await blog(db, "cascade")
    chance, model = random.Random(1), {"ada": "ada", "bob": "bob"}

    async def change(tx, model):
        users, posts = await tables(tx)
        name, key = chance.choice(["ada", "bob", "cy"]), chance.choice(["ada", "bob", "x", "y"])
        user = await users.setdefault(name, Row(name))
        if (choice := chance.randrange(4)) < 2:
            post = await posts.setdefault(key, Row(key))
            post.to = user
            return model | {key: name}
        if choice == 2:
            await users.remove(user)
        else:
            del users[name]
            await tx.check()
        return {key: author for key, author in model.items() if author != name}

    for _ in range(25):
        async with db.transaction() as tx:
            for _ in range(6):
                if chance.random() < 0.3:
                    with suppress(ZeroDivisionError):
                        async with tx.savepoint():
                            await change(tx, await change(tx, model))
                            raise ZeroDivisionError
                model = await change(tx, model)
        async with db.snapshot() as tx:
            assert {key: (await row.to).name async for key, row in (await tx.root["posts"]).items()} == model


async def test_check_raises_what_the_commit_would_and_the_transaction_goes_on(db):
    await blog(db, "restrict")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        bob = await users["bob"]
        bob.name = "ada"
        for _ in range(2):
            with pytest.raises(UniqueError) as raised:
                await tx.check()
        error = pickle.loads(pickle.dumps(raised.value))
        assert (error.fields, error.value) == (("name",), "ada")
        bob.name = "Bob"
        del users["bob"]
        with pytest.raises(IntegrityError):
            await tx.check()
        del posts["bob"]
        await tx.check()
        tx.root["pairs"] = pairs = Table(unique=[("name", "to")])
        pairs.update({1: Row(1, 2), 2: Row(1, 2)})
        with pytest.raises(UniqueError) as raised:
            await tx.check()
        assert (raised.value.fields, raised.value.value) == (("name", "to"), (1, 2))
        del pairs[2]
    assert await column(db, "name") == ["ada"]


async def test_a_later_check_sees_what_changed_since_and_what_a_rollback_brought_back(db):
    await blog(db, "restrict")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        bob = await users["bob"]
        bob.name = "Bob"
        await tx.check()
        bob.name = "ada"
        for _ in range(2):
            with pytest.raises(UniqueError):
                await tx.check()
            with suppress(KeyError):
                async with tx.savepoint():
                    bob.name = "Robert"
                    await tx.check()
                    raise KeyError
        bob.name = "Bob"
        del users["bob"]
        with suppress(KeyError):
            async with tx.savepoint():
                del posts["bob"]
                await tx.check()
                raise KeyError
        with pytest.raises(IntegrityError):
            await tx.check()
        del posts["bob"]
    assert await column(db, "name") == ["ada"]


async def test_a_new_table_restricts_a_removal_after_a_rollback_too(db):
    await blog(db, "cascade")
    likes = Table(references={"to": Ref("users")})
    for _ in range(2):
        with suppress(KeyError):
            async with db.transaction() as tx:
                users, _posts = await tables(tx)
                tx.root["likes"] = likes
                likes[1] = Row("like", bob := await users["bob"])
                for _ in range(2):
                    with pytest.raises(IntegrityError):
                        async with tx.savepoint():
                            await users.remove(bob)
                with pytest.raises(IntegrityError):
                    await users.remove(bob)
                raise KeyError
    assert asyncdb.oid(likes) is None


async def test_a_check_for_each_new_table_does_not_go_through_the_earlier_ones(db):
    async def calls_for_one_more(tx, key):
        tx.root[key] = table = Table(unique=["name"])
        table[1] = Row("ada")
        calls = []
        sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_filename))
        try:
            await tx.check()
        finally:
            sys.setprofile(None)
        return sum("_containers" in name for name in calls)

    async with db.transaction() as tx:
        calls = [await calls_for_one_more(tx, key) for key in range(150)]
    assert min(calls[-20:]) < 2 * min(calls[30:50])


async def test_adding_and_dropping_a_reference_in_a_transaction(db):
    await blog(db, "restrict")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        with pytest.raises(QueryError, match="drop_reference"):
            await posts.drop_index("to")
        with pytest.raises(IntegrityError):
            await posts.add_reference("name", Ref(users))
        with pytest.raises(QueryError):
            await posts.find_one(name="by ada")
        await posts.drop_reference("to")
        await by_remove(users)
    dropped = tx.tid
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        with pytest.raises(IntegrityError):
            await posts.add_reference("to", Ref("users"))
    await db.undo(dropped)
    with pytest.raises(IntegrityError):
        await db.run(remove_ada)


async def test_undo_restores_a_cascade_and_never_cascades(db):
    await blog(db, "cascade")
    async with db.transaction() as tx:
        await remove_ada(tx)
    await db.undo(tx.tid)
    assert await column(db, "name", "posts") == ["by ada", "by bob"]
    async with db.transaction() as added:
        (await added.root["users"])["cy"] = Row("cy")
    async with db.transaction() as tx:
        users, posts = await tables(tx)
        (await posts["ada"]).to = await users["cy"]
    with pytest.raises(IntegrityError, match="never cascades"):
        await db.undo(added.tid)
    await db.run(remove_ada)
    with pytest.raises(IntegrityError):
        await db.undo(tx.tid)


async def test_a_table_that_a_pack_has_removed_no_longer_restricts(db):
    await blog(db, "restrict")
    async with db.transaction() as tx:
        del tx.root["posts"]
    await db.pack()
    await db.run(remove_ada)
    assert await column(db, "name") == ["bob"]


async def test_a_backup_keeps_the_rules(db, tmp_path):
    await blog(db, "restrict")
    await db.pack()
    await db.backup(tmp_path / "copy")
    async with asyncdb.open(tmp_path / "copy") as copy:
        with pytest.raises(IntegrityError):
            await copy.run(remove_ada)


async def test_a_removal_finds_the_referrers_that_an_upgrade_shows(db):
    await blog(db, "cascade")
    try:
        asyncdb.register(Row, version=2, upgrade=lambda state, _: state | {"to": None})
        await db.run(remove_ada)
        assert len(await column(db, "name", "posts")) == 2
        await db.ensure_table("posts")
    finally:
        asyncdb.register(Row)


def test_mistakes():
    for make in (
        lambda: Ref(Row),
        lambda: Table(references=["to"]),
        lambda: Table(references={"to": "users"}),
    ):
        with pytest.raises(TypeError):
            make()
    with pytest.raises(ValueError, match="on_delete"):
        Ref("users", "CASCADE")


async def test_sibling_tasks_may_remove_at_once(db):
    await blog(db, "cascade")
    async with db.transaction() as tx, anyio.create_task_group() as group:
        users, _ = await tables(tx)
        for user in await users.all():
            group.start_soon(users.remove, user)
    assert await column(db, "name", "posts") == []
