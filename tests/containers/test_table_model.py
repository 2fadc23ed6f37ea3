"""`Table`, savepoints and undo against plain dicts, with reopening."""

import copy
import random
from contextlib import suppress

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import invariant, precondition, rule

import asyncdb
from asyncdb import Range
from tests.harness.machine import DatabaseMachine, run_machine
from tests.shop import Abort, User, listed, put

NAMES = range(6)
FIELDS = {
    "email": st.none() | st.integers(0, 12),
    "city": st.sampled_from(["Oslo", "Rome", None]),
    "age": st.none() | st.integers(0, 3),
    "tags": st.lists(st.integers(0, 3), max_size=3),
}
names, keys = st.sampled_from(NAMES), st.integers(0, 7)
ranges = st.builds(Range, st.none() | st.integers(0, 3), st.none() | st.integers(0, 4))
queries = st.one_of(
    st.fixed_dictionaries({"city": FIELDS["city"]}),
    st.fixed_dictionaries({"city": FIELDS["city"], "age": FIELDS["age"] | ranges}),
    st.fixed_dictionaries({"tags": st.integers(0, 3) | ranges}),
    st.fixed_dictionaries({"age": ranges}),
    st.just({}),
)
plain_steps = st.one_of(
    st.tuples(st.just("put"), keys, names),
    st.tuples(st.just("put"), keys, names),
    st.tuples(st.just("delete"), keys),
    st.one_of(
        [st.tuples(st.just("assign"), names, st.just(field), values) for field, values in FIELDS.items()]
    ),
    st.tuples(st.just("tag"), names, st.integers(0, 3)),
    st.tuples(st.just("find"), queries, st.booleans(), st.integers(1, 3)),
    st.tuples(st.just("find"), queries, st.booleans(), st.integers(1, 3)),
    st.tuples(st.sampled_from(["clear", "toggle index"])),
)
steps = st.recursive(
    plain_steps, lambda inner: st.tuples(st.just("savepoint"), st.lists(inner, max_size=4), st.booleans())
)


class Model:
    def __init__(self):
        self.users = {name: {"email": None, "city": "Oslo", "age": name % 3, "tags": [1]} for name in NAMES}
        self.rows = {}
        self.has_age_index = True

    def parts(self):
        """Each thing that an undo reverses by itself."""
        users = {("user", name): fields for name, fields in self.users.items()}
        return (
            users | {("key", key): self.rows.get(key) for key in range(8)} | {("index",): self.has_age_index}
        )

    def set_part(self, part, value):
        match part:
            case "user", name:
                self.users[name] = copy.deepcopy(value)
            case "key", key if value is None:
                self.rows.pop(key, None)
            case "key", key:
                self.rows[key] = value
            case _:
                self.has_age_index = value

    def has_duplicates(self):
        emails = [self.users[name]["email"] for name in set(self.rows.values())]
        return any(email is not None and emails.count(email) > 1 for email in emails)

    def find(self, conditions, reverse):
        """Users were made in the order of their names, so that is the order of their oids."""
        order = {"city": ("city", "age")}.get(next(iter(conditions), None), tuple(conditions))
        places = {}
        for name in set(self.rows.values()):
            user = self.users[name]
            for tag in user["tags"] if "tags" in conditions else [None]:
                values = user | {"tags": tag}
                if all(matches(values[field], wanted) for field, wanted in conditions.items()):
                    place = [(values[field] is not None, values[field] or 0) for field in order]
                    places.setdefault(name, []).append(place)
        first = max if reverse else min
        return sorted(places, key=lambda name: (first(places[name]), name), reverse=reverse)


def matches(value, wanted):
    if not isinstance(wanted, Range):
        return value == wanted
    return value is not None and (wanted.start or 0) <= value < (99 if wanted.stop is None else wanted.stop)


class TableMachine(DatabaseMachine):
    def __init__(self):
        super().__init__()
        self.model = Model()
        self.commits = []
        users = [User(**copy.deepcopy(fields)) for fields in self.model.users.values()]
        table = asyncdb.Table(indexes=[("city", "age"), "age", "tags"], unique=["email"])
        self.call(lambda: put(self.db, table=table, users=users))
        self.oids = sorted(map(asyncdb.oid, users))
        assert self.oids == list(map(asyncdb.oid, users))

    async def take(self, step, tx, model):
        table = await tx.root["table"]
        match step:
            case "put", key, name:
                table[key], model.rows[key] = await tx.get(self.oids[name]), name
            case "delete", key:
                del table[key]
                model.rows.pop(key, None)
            case "assign", name, field, value:
                setattr(await tx.get(self.oids[name]), field, copy.copy(value))
                model.users[name][field] = copy.copy(value)
            case "tag", name, tag:
                (await tx.get(self.oids[name])).tags.append(tag)
                model.users[name]["tags"].append(tag)
            case "find", conditions, reverse, page_size:
                await self.check_query(table, model, conditions, reverse, page_size)
            case ("clear",):
                table.clear()
                model.rows.clear()
            case ("toggle index",):
                await (table.drop_index if model.has_age_index else table.add_index)("age")
                model.has_age_index = not model.has_age_index
                self.redefined = True
            case "savepoint", inner, keep:
                saved, redefined = copy.deepcopy(vars(model)), self.redefined
                with suppress(Abort):
                    async with tx.savepoint():
                        for each in inner:
                            await self.take(each, tx, model)
                        if not keep:
                            vars(model).update(saved)
                            self.redefined = redefined
                            raise Abort

    async def check_query(self, table, model, conditions, reverse, page_size):
        if list(conditions) == ["age"] and not model.has_age_index:
            with pytest.raises(asyncdb.QueryError, match="add_index"):
                await listed(table.find(conditions))
            return
        found = []
        while page := await listed(
            table.find(conditions, reverse=reverse, limit=page_size, after=found[-1] if found else None)
        ):
            found += page
        assert [self.oids.index(asyncdb.oid(user)) for user in found] == model.find(conditions, reverse)

    def commit(self, model, action):
        """Runs `action`, which returns a tid. It must bring the database to `model`, or be refused."""
        try:
            tid = self.call(action)
        except asyncdb.UniqueError:
            assert model.has_duplicates()
            return
        assert not model.has_duplicates()
        before, after = self.model.parts(), model.parts()
        changed = {part: before[part] for part in before if before[part] != after[part]}
        if self.redefined and tid is not None:
            changed.setdefault(("index",), before["index",])
        assert tid is not None or not changed
        if tid is not None:
            self.commits.append((tid, changed, copy.deepcopy(after)))
        self.model = model

    @rule(steps=st.lists(steps, min_size=1, max_size=8))
    def transaction(self, steps):
        model, self.redefined = copy.deepcopy(self.model), False

        async def run():
            async with self.db.transaction() as tx:
                for step in steps:
                    await self.take(step, tx, model)
            return tx.tid

        self.commit(model, run)

    @precondition(lambda self: self.commits)
    @rule(back=st.integers(0, 3))
    def undo(self, back):
        at = max(0, len(self.commits) - 1 - back)
        tid, changed, left = self.commits[at]
        if any(self.model.parts()[part] != left[part] for part in changed):
            with pytest.raises(asyncdb.ConflictError, match="cannot be undone"):
                self.call(self.db.undo, tid)
            return
        model, self.redefined = copy.deepcopy(self.model), ("index",) in changed
        for part, value in changed.items():
            model.set_part(part, value)
        self.commit(model, lambda: self.db.undo(tid))

    @invariant()
    def agrees(self):
        self.call(self.check_all)

    async def check_all(self):
        async with self.db.snapshot() as tx:
            table = await tx.root["table"]
            rows = {key: self.oids.index(asyncdb.oid(user)) async for key, user in table.items()}
            assert (rows, await table.count()) == (self.model.rows, len(rows))
            assert [vars(await tx.get(oid)) for oid in self.oids] == list(self.model.users.values())
            for conditions in ({"city": "Oslo"}, {"tags": Range()}, {"age": Range()}):
                await self.check_query(table, self.model, conditions, False, 9)


def test_a_table_behaves_as_its_model(small_nodes):
    run_machine(TableMachine)


def random_step(chance, depth=0):
    name, key, number = chance.choice(NAMES), chance.randrange(8), chance.randrange(4)
    if depth < 3 and chance.random() < 0.25:
        return "savepoint", [random_step(chance, depth + 1) for _ in range(5)], chance.random() < 0.3
    conditions = chance.choice([{"age": Range()}, {"tags": Range(number)}, {"city": "Oslo"}])
    common = [("put", key, name), ("find", conditions, False, 9)]
    others = [("delete", key), ("assign", name, "age", number), ("tag", name, number), ("toggle index",)]
    return chance.choice(3 * common + 2 * others + [("clear",)])


@pytest.mark.parametrize("seed", range(3))
def test_a_long_transaction_behaves_as_its_model(seed):
    """Long enough for objects to rest, and for one overlay to outlive many clears and index changes."""
    machine, chance = TableMachine(), random.Random(seed)
    try:
        machine.transaction([random_step(chance) for _ in range(120)])
        machine.agrees()
    finally:
        machine.teardown()
