"""The kernel writes what its twins write, so processes with and without it share a database."""

import collections
import datetime as dt
import enum
from decimal import Decimal
from random import Random
from uuid import UUID, SafeUUID
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdb import Persistent
from asyncdb._containers import node
from asyncdb._model import Logged
from asyncdb._native import kernel
from asyncdb._store.larch import format as larch
from asyncdb._store.log import fs2
from tests.native import twins
from tests.native.twins import Target, dump_in_c, dump_in_python, load_in_c, load_in_python

pytestmark = pytest.mark.usefixtures("needs_kernel")

DAY = dt.timedelta(days=1) - dt.timedelta.resolution
texts = st.text(st.characters(), max_size=20)
integers = st.integers(-(2**63), 2**63 - 1)
offsets = st.timedeltas(-DAY, DAY)
zones = st.just(dt.UTC) | st.builds(dt.timezone, offsets) | st.builds(dt.timezone, offsets, texts)
shared_with_keys = st.none() | st.booleans() | integers | texts | st.binary(max_size=20)
moments = st.dates() | st.datetimes(timezones=st.none() | zones, allow_imaginary=True)
scalars = shared_with_keys | st.floats()
states = st.recursive(
    scalars
    | moments
    | st.uuids()
    | st.decimals()
    | st.timedeltas()
    | st.builds(Target, st.integers(0, 2**62)),
    lambda parts: (
        st.lists(parts)
        | st.lists(parts).map(tuple)
        | st.dictionaries(scalars, parts)
        | st.sets(texts)
        | st.frozensets(integers)
    ),
    max_leaves=12,
)


def assert_the_same(state):
    for name in ("Clüss", ""):
        record = dump_in_python(state, name, 7)
        assert dump_in_c(state, name, 7) == record
        assert load_in_c(record, bool(name)) == load_in_python(record, bool(name))


@given(st.dictionaries(texts, states, max_size=5) | states)
def test_a_state(state):
    assert_the_same(state)


def test_states_that_share_parts_or_hold_themselves(rounds):
    random, taken = Random(1), 0
    for _ in range(rounds // 5):
        state = twins.random_value(random, [])
        if dump_in_c(state, "") and dump_in_c(state):
            assert_the_same(state)
            taken += 1
    assert taken > rounds // 6


def test_each_width_of_an_int():
    numbers = [sign * 2**bits + step for bits in range(63) for sign in (1, -1) for step in (-1, 0, 1)]
    assert_the_same([*numbers, 2**63 - 1, -(2**63)])


@pytest.mark.parametrize("size", [0, 1, 2, 64, 65, 255, 256, 257, 999, 1000, 1001, 2000, 2001])
def test_the_sizes_at_which_a_pickle_changes(size):
    words = [str(number) for number in range(size)]
    long = ["x" * size, "é" * size, b"x" * size]
    assert_the_same(dict.fromkeys(words, 1))
    assert_the_same([words, tuple(words), set(words), dict.fromkeys(words), [[] for _ in words]])
    assert_the_same([*long, *long, "x".ljust(size, "x"), [Target(size - i % 7 + 7) for i in range(size)]])


def test_a_string_is_written_once_whether_a_user_or_a_type_gave_it():
    assert_the_same(["2024-02-29", dt.date(2024, 2, 29), "date", Decimal("1.5"), "1.5", b"1.5", twins.NAME])


def nested(depth, wrap):
    value = 1
    for _ in range(depth):
        value = wrap(value)
    return value


class Text(str):
    pass


def test_what_it_does_not_know_is_declined():
    cycle = ([],)
    cycle[0].append(cycle)
    for value in [
        *(2**63, -(2**63) - 1, Text(), enum.IntEnum("E", "a").a, collections.OrderedDict(), object(), cycle),
        *(
            {(1,): 2},
            {1, "a"},
            {(1,)},
            UUID(int=1, is_safe=SafeUUID.safe),
            nested(100_000, lambda part: [part]),
        ),
        dt.datetime(2024, 1, 1, tzinfo=ZoneInfo("UTC")),
    ]:
        assert dump_in_c({"field": value}) is None
    assert kernel.dump_record("", 1, [Target(1)], lambda _: None, Persistent) is None


@pytest.mark.parametrize("wrap", [lambda part: [part], lambda part: {1: part}, lambda part: (part,)])
def test_nesting_is_bounded(wrap):
    assert_the_same(nested(190, wrap))
    assert dump_in_c(nested(195, wrap)) is None
    assert load_in_c(dump_in_python(nested(195, wrap))) is None


@pytest.mark.parametrize("kind", [list, dict])
def test_a_collection_that_is_emptied_while_it_is_written_is_declined(kind):
    parts = [[Target(number), str(number) * 9] for number in range(50)]
    state = parts if kind is list else dict(enumerate(parts))
    del parts

    def refer(target):
        state.clear()
        return twins.refer(target)

    assert kernel.dump_record("", 1, state, refer, Persistent) is None


def test_an_error_of_the_transaction_is_raised():
    class Failing:
        def reference(self, *_):
            raise KeyError

    with pytest.raises(KeyError):
        kernel.dump_record("", 1, [Target(1)], Failing().reference, Persistent)
    with pytest.raises(KeyError):
        kernel.load_record(dump_in_python([Target(1)]), True, Failing(), str)


@given(
    st.recursive(shared_with_keys | moments | st.uuids(), lambda part: st.tuples(part, part), max_leaves=5)
)
def test_a_key(key):
    assert kernel.encode_key(key) == twins.encode_key_in_python(key)


def test_keys_at_the_edges():
    days = [
        dt.date(year, 1, 1) + dt.timedelta(day) for year in (1, 1900, 2000, 2024, 9999) for day in range(365)
    ]
    numbers = [sign * 2**bits + step for bits in range(63) for sign in (1, -1) for step in (-1, 0)]
    ends = [
        end.replace(tzinfo=dt.timezone(offset))
        for end in (dt.datetime.min, dt.datetime.max)
        for offset in (DAY, -DAY)
    ]
    for key in (*days, *numbers, -(2**63), *ends, (), "\0", b"\0\xff", "x" * 1022):
        assert kernel.encode_key(key) == twins.encode_key_in_python(key)
    for key in ("x" * 1023, "\0" * 512, 2**63, 1.5, Text(), Target(1), nested(40, lambda part: (part, part))):
        assert kernel.encode_key(key) is None


def test_a_node(rounds):
    random = Random(2)
    for _ in range(rounds // 10):
        class_name, *fields = twins.random_node(random)
        data = twins.encode_node_in_python(class_name, *fields)
        assert kernel.encode_node(class_name, *fields) == data
        assert twins.decode_node_in_c(data) == tuple(fields)


def test_a_transaction(rounds):
    random = Random(3)
    for _ in range(rounds // 10):
        *arguments, previous = twins.random_transaction(random)
        [encoded], outline = twins.encode_transaction_in_python(*arguments, previous)
        assert kernel.encode_transaction(*arguments, previous.get) == ([encoded], outline)
        decoded = twins.decode_transaction_in_python(encoded, twins.POSITION)
        assert kernel.decode_transaction(encoded, twins.POSITION) == decoded
        assert kernel.checked_records(encoded, decoded.headers) == list(arguments[0].records)


def test_what_does_not_fit_the_formats_is_declined():
    fitting = Logged(1, "", "", b"", [(1, b"")])
    for change in (
        *({"tid": -1}, {"tid": 2**64}, {"user": "x" * 2**16}, {"description": "\ud800"}),
        *({"records": [(2**64, b"")]}, {"records": [(1, bytes(3 << 20))]}, {"extension": bytes(3 << 20)}),
    ):
        assert kernel.encode_transaction(fitting._replace(**change), fs2.PENDING, 0, 0, {}.get) is None
    for keys, entries in (([b""], []), ([bytes(2**16)], [b"H"]), ([b""] * 2**16, [b"H"] * 2**16)):
        assert kernel.encode_node(node.MAP, True, keys, entries, 0) is None


@given(st.lists(st.binary(min_size=2, max_size=2)).map(sorted), st.binary(max_size=3))
def test_the_search_of_a_larch_leaf(keys, key):
    for sought in (key, *keys):
        assert kernel.bisect_keys(b"".join(keys), sought) == larch.bisect_keys(b"".join(keys), sought)
