"""A `Map` against a dict, on nodes so small that a few dozen keys make a deep tree."""

from hypothesis import strategies as st
from hypothesis.stateful import invariant, rule

import asyncdb
from tests.harness.machine import DatabaseMachine, run_machine
from tests.shop import Abort, listed, put

keys = st.integers(0, 80)
steps = st.one_of(
    st.tuples(st.just("set"), keys, st.integers(0, 3)),
    st.tuples(st.just("fill"), keys, st.integers(1, 40)),
    st.tuples(st.just("drain"), keys, st.integers(1, 60)),
    st.tuples(st.sampled_from(["delete", "pop", "setdefault", "append", "get"]), keys),
    st.tuples(st.sampled_from(["count", "count", "clear"])),
    st.tuples(
        st.just("scan"), st.none() | keys, st.none() | keys, st.booleans(), st.none() | st.integers(0, 9)
    ),
)


async def take(step, m, model):
    match step:
        case "set", key, value:
            m[key], model[key] = [value], [value]
        case "fill", start, count:
            for key in range(start, start + count):
                m[key], model[key] = [key], [key]
        case "drain", start, count:
            for key in range(start, start + count):
                del m[key]
                model.pop(key, None)
        case "delete", key:
            del m[key]
            model.pop(key, None)
        case "pop", key:
            assert await m.pop(key, None) == model.pop(key, None)
        case "setdefault", key:
            assert await m.setdefault(key, []) == model.setdefault(key, [])
        case "append", key:
            (await m.get(key, [])).append(0)
            model.get(key, []).append(0)
        case "get", key:
            assert (await m.get(key), await m.contains(key)) == (model.get(key), key in model)
        case ("count",):
            assert await m.count() == len(model)
        case ("clear",):
            m.clear()
            model.clear()
        case "scan", start, stop, reverse, limit:
            inside = [
                item for item in model.items() if (start or 0) <= item[0] < (999 if stop is None else stop)
            ]
            expected = sorted(inside, reverse=reverse)[:limit]
            assert await listed(m.items(start, stop, reverse=reverse, limit=limit)) == expected


class MapMachine(DatabaseMachine):
    def __init__(self):
        super().__init__()
        self.model = {}
        self.past = {self.call(lambda: put(self.db, m=asyncdb.Map())): {}}

    @rule(steps=st.lists(steps, min_size=1, max_size=8), commit=st.sampled_from([True, True, True, False]))
    def transaction(self, steps, commit):
        model = {key: list(value) for key, value in self.model.items()}

        async def run():
            async with self.db.transaction() as tx:
                for step in steps:
                    await take(step, await tx.root["m"], model)
                if not commit:
                    raise Abort
            self.model = self.past[tx.tid or tx.at] = model

        try:
            self.call(run)
        except Abort:
            assert not commit

    @rule(data=st.data())
    def read_the_past(self, data):
        tid = data.draw(st.integers(0, len(self.past) - 1).map(list(self.past).__getitem__))
        self.call(self.check, tid, self.past[tid])

    @invariant()
    def agrees(self):
        self.call(self.check, None, self.model)

    async def check(self, at, model):
        async with self.db.snapshot(at=at) as tx:
            m = await tx.root["m"]
            assert await listed(m.items()) == sorted(model.items())
            assert await m.count() == len(model)


def test_a_map_behaves_as_a_sorted_dict(small_nodes):
    run_machine(MapMachine)
