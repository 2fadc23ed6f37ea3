"""Hooks, slots and defaults give back what was stored, or the commit says that they will not."""

import pickle
import types
from dataclasses import dataclass

import pytest

import asyncdb
from tests.objects.steps import Box, load, round_trip, store

pytestmark = pytest.mark.anyio


class Hooks:
    def __init__(self, data=None):
        self.data = data

    def __getstate__(self):
        return self.data

    def __setstate__(self, state):
        self.data = state


@asyncdb.register
class Keeper(Hooks):
    pass


@asyncdb.register
class ReducedKeeper(Hooks):
    def __reduce__(self):
        return type(self), (), self.data


@asyncdb.register
class ListKeeper(Hooks, list):
    pass


class StoredKeeper(Hooks, asyncdb.Persistent):
    pass


KEEPERS = [Keeper, ReducedKeeper, ListKeeper]


@pytest.mark.parametrize("key", ["a", (1, 2)])
@pytest.mark.parametrize("cls", KEEPERS)
async def test_a_state_that_other_values_hold_stays_shared(db, cls, key):
    data = {key: [1]}
    for value in ([cls(data), data, cls(data)], [data, cls(data), cls(data)]):
        for back in (pickle.loads(pickle.dumps(value)), await round_trip(db, value)):
            first, second, third = (getattr(each, "data", each) for each in back)
            assert first is second is third and first == data


@pytest.mark.parametrize("key", ["before", (1, 2)])
@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize("cls", KEEPERS)
async def test_a_state_in_a_cycle_is_whole_when_its_hook_gets_it(db, monkeypatch, cls, copies, key):
    if copies:
        monkeypatch.setattr(cls, "__setstate__", lambda self, state: setattr(self, "data", dict(state)))
    data = {key: [1]}
    data |= {"owner": cls(data), "after": [2]}
    from_data, from_owner = await round_trip(db, data), await round_trip(db, data["owner"])
    for owner in (from_data["owner"], from_owner):
        assert owner.data["owner"] is owner
        assert (owner.data[key], owner.data["after"]) == ([1], [2])
    assert (from_data["owner"].data is from_data) != copies


async def test_the_state_of_an_object_may_hold_itself(db):
    data = {"children": []}
    data["children"].append({"parent": data})
    await store(db, StoredKeeper(data))
    for _ in range(3):
        back = (await load(db)).data
        assert back["children"][0]["parent"] is back


async def test_a_shared_state_outlasts_a_program_without_its_class(db, release):
    source = """
        @dataclass
        class Shared:
            def __setstate__(self, state):
                self.__dict__ = state
    """
    app = release(source)
    one, other = app.Shared(), app.Shared()
    one.__dict__ = other.__dict__ = {"n": 1}
    await store(db, Box([one, other]))
    release("")
    async with db.transaction() as tx:
        (await tx.root["it"]).content.append(None)
    release(source)
    one, other, _ = (await load(db)).content
    assert vars(one) is vars(other) and one.n == 1


@asyncdb.register
class AsPickled:
    __slots__ = ("a",)

    def __setstate__(self, state):
        _, slots = state
        self.a = slots["a"]


async def test_a_hook_that_takes_only_the_states_that_pickle_gives_can_load(db):
    pair = [AsPickled(), AsPickled()]
    pair[1].a = 1
    for empty, full in (pickle.loads(pickle.dumps(pair)), await round_trip(db, pair)):
        assert full.a == 1 and not hasattr(empty, "a")


@asyncdb.register
class Guarded:
    def __new__(cls):
        self = super().__new__(cls)
        self.lock = object()
        return self

    def __getstate__(self):
        return {"n": self.n}


async def test_what_a_hook_leaves_to_new_is_made_again(db):
    value = Guarded()
    value.n = 1
    back = await round_trip(db, value)
    assert back.n == 1 and type(back.lock) is object


@pytest.mark.parametrize("remedy", ["", "def __getnewargs__(self): return (self.code,)"])
async def test_an_interned_value_loads_as_itself_or_is_warned_of(db, release, caplog, remedy):
    app = release(f"""
        @asyncdb.register
        class Currency:
            known = {{}}

            def __new__(cls, code):
                return cls.known.setdefault(code, super().__new__(cls))

            def __init__(self, code):
                self.code = code

            {remedy}
    """)
    back = await round_trip(db, app.Currency("EUR"))
    assert back.code == "EUR" and (back is app.Currency("EUR")) == bool(remedy)
    assert caplog.text.count("give the class a __getnewargs__") == (not remedy)


@pytest.mark.parametrize(
    "source",
    [
        "@dataclass\nclass Post(asyncdb.Persistent):\n    tags: list = field(default_factory=list)",
        "@dataclass(slots=True)\nclass Post:\n    tags: tuple = ()",
        "@attrs.define\nclass Post:\n    tags: tuple = ()",
        "class Post(pydantic.BaseModel):\n    tags: tuple = ()",
    ],
)
async def test_a_deleted_field_that_will_get_its_default_is_warned_of(db, release, caplog, source):
    app = release(source)
    await store(db, app.Post())
    assert not caplog.records
    for _ in range(2):
        del (post := app.Post()).tags
        await store(db, post)
    [warning] = caplog.messages
    assert "without its field 'tags'" in warning


@dataclass(slots=True)
class Slotted:
    size: int = 1


@dataclass
class Larger(Slotted):
    size: int = 2


@dataclass(slots=True)
class SlottedModel(asyncdb.Persistent):
    size: int = 1


@dataclass
class LargerModel(SlottedModel):
    size: int = 2


@pytest.mark.parametrize("cls", [Larger, LargerModel])
async def test_a_field_whose_slot_a_subclass_covers_keeps_its_value(db, caplog, cls):
    await store(db, cls(3))
    assert (await load(db)).size == 3
    del (value := cls(3)).size
    await store(db, value)
    assert (await load(db)).size == value.size == 2 and not caplog.records


async def test_a_slot_and_a_key_of_one_name_are_refused(db):
    both, only_key, covered = SlottedModel(), SlottedModel(), Larger()
    del only_key.size
    vars(both)["size"] = vars(only_key)["size"] = 5
    Slotted.size.__set__(covered, 5)
    for value in (both, only_key, covered):
        with pytest.raises(asyncdb.UnstorableError, match="'size' names both a slot and a key"):
            await store(db, value)


@asyncdb.register
class SlottedNamespace(types.SimpleNamespace):
    __slots__ = ("note",)


async def test_a_namespace_keeps_the_slots_of_its_subclass(db):
    value = SlottedNamespace(size=1)
    value.note = "kept"
    loaded = await round_trip(db, value)
    assert (vars(loaded), loaded.note) == ({"size": 1}, "kept")
