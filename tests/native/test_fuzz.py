"""Each decoder on damaged bytes. What the kernel accepts, its twin accepts as the same value.

What the kernel declines goes to the twin, so a refusal is the twin's own.
"""

import gc
import sys
import tracemalloc
from array import array
from random import Random

import pytest

from asyncdb import Persistent
from asyncdb._containers import node
from asyncdb._model import Logged, Summary
from asyncdb._native import kernel
from asyncdb._objects import pickling
from asyncdb._store.larch.format import Leaf, encode_leaf
from asyncdb._store.log import fs2
from asyncdb._store.reachability import OidTable
from tests.native import twins
from tests.native.twins import POSITION, damaged

pytestmark = pytest.mark.usefixtures("needs_kernel")


def records(random):
    return damaged(random, twins.random_record(random)), random.random() < 0.5


def programs(random):
    return twins.random_program(random), random.random() < 0.5


def record_pairs(random):
    record = twins.random_record(random)
    return damaged(random, record), damaged(random, record)


def nodes(random):
    return (damaged(random, twins.encode_node_in_python(*twins.random_node(random))),)


def entries(random):
    class_name, is_leaf, keys, stored, count = twins.random_node(random)
    return class_name, is_leaf, keys, [damaged(random, each) for each in stored], count


def _transaction(random):
    return twins.encode_transaction_in_python(*twins.random_transaction(random))[0][0]


def transactions(random):
    encoded = damaged(random, _transaction(random))
    return twins.resealed(encoded) if random.random() < 0.7 else encoded, POSITION


def logged_records(random):
    encoded = _transaction(random)
    headers = twins.decode_transaction_in_python(encoded, POSITION).headers
    return damaged(random, encoded), [damaged(random, header) for header in headers[:1]] + headers[1:]


def plain_records(random):
    return (damaged(random, twins.random_plain_record(random)),)


def packed_entries(random):
    return (damaged(random, twins.random_entries(random)),)


def outlines(random):
    size = random.randrange(4)
    columns = [[random.getrandbits(bits) for _ in range(size)] for bits in (64, 64, random.choice([32, 33]))]
    return random.getrandbits(64), random.getrandbits(random.choice([32, 33])), *columns


def records_to_note(random):
    records = [
        (oid, random.choice([bytes(12), random.randbytes(12)])[: random.randrange(9, 15)]) for oid in range(3)
    ]
    logged = Logged(1, "", "", b"", [*records, (4, b"")])
    [encoded], _ = twins.encode_transaction_in_python(logged, fs2.PACKED, POSITION, 0, {})
    first, *headers = kernel.decode_transaction(encoded, POSITION)[-1]
    return damaged(random, encoded), [damaged(random, first), *headers], random.getrandbits(64)


def index_pages(random):
    index, details = twins.of_entries("to_index")(twins.random_entries(random))
    return damaged(random, index), damaged(random, details), random.choice([10, 10, 2**32 - 1, 2**32])


def _of_kernel(name):
    return lambda *arguments: getattr(kernel, name)(*arguments)


CASES = {
    "load a record": (records, twins.load_in_c, twins.load_in_python),
    "load a program": (programs, twins.load_in_c, twins.load_in_python),
    "check a record": (lambda random: records(random)[:1], _of_kernel("check_record"), twins.check_in_python),
    "check a program": (
        lambda random: programs(random)[:1],
        _of_kernel("check_record"),
        twins.check_in_python,
    ),
    "sift a record": (plain_records, twins.sift_in_c, twins.sift_in_python),
    "sift a program": (
        lambda random: [twins.random_program(random, ())],
        twins.sift_in_c,
        twins.sift_in_python,
    ),
    "note records": (records_to_note, _of_kernel("record_slots"), twins.slots_in_python),
    "pack entries": (outlines, _of_kernel("pack_entries"), twins.of_entries("pack_entries")),
    "sort entries": (packed_entries, _of_kernel("newest_entries"), twins.of_entries("newest_entries")),
    "write an index": (packed_entries, _of_kernel("entries_to_index"), twins.of_entries("to_index")),
    "read an index": (index_pages, _of_kernel("entries_from_index"), twins.of_entries("from_index")),
    "compare records": (record_pairs, _of_kernel("may_be_same"), pickling.may_be_same),
    "decode a node": (nodes, twins.decode_node_in_c, twins.decode_node_in_python),
    "encode a node": (entries, _of_kernel("encode_node"), twins.encode_node_in_python),
    "decode a transaction": (
        transactions,
        _of_kernel("decode_transaction"),
        twins.decode_transaction_in_python,
    ),
    "check its records": (logged_records, _of_kernel("checked_records"), twins.records_in_python),
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_what_its_twin_gives(case, rounds):
    make, in_c, in_python = CASES[case]
    random, answers = Random(case), []
    for _ in range(rounds // 2):
        arguments = make(random)
        if (result := in_c(*arguments)) is not None:
            assert result == in_python(*arguments), arguments
        answers.append(bool(result))
    assert len(answers) / 20 < sum(answers) < len(answers) * 19 / 20


@pytest.mark.parametrize(("typecode", "bits"), [("B", 8), ("I", 32), ("Q", 64)])
def test_a_table_of_oids_holds_what_a_dict_would(rounds, typecode, bits):
    random, in_c, in_python, model = Random(2), OidTable(typecode), OidTable(typecode), {}
    for _ in range(rounds // 50):
        start = random.choice([0, 2**63 - 150, 2**64 - 300])
        oids = [start + random.randrange(300) for _ in range(random.randrange(8))]
        assert (
            in_c.get(oids)
            == twins.table_in_python(in_python, "get", oids)
            == [model.get(oid, 0) for oid in oids]
        )
        numbers, replaced = [random.choice([0, 1, 2**bits - 1]) for _ in oids], []
        for oid, number in zip(oids, numbers, strict=True):
            replaced.append(model.get(oid, 0))
            model[oid] = number
        assert in_c.put(oids, numbers) == twins.table_in_python(in_python, "put", oids, numbers) == replaced
        in_use = (oid for oid, number in model.items() if number and start + 100 <= oid < start + 200)
        assert in_c.first_in(start + 100, start + 200) == min(in_use, default=None)
    with pytest.raises(OverflowError):
        in_c.put([1], [2**bits])


def _calls(random):
    """The kernel's functions, each with arguments that it may take or decline."""
    target = twins.Target(20)

    class Targets:
        def reference(self, oid, name):
            return target if oid == 20 else {}[oid]

    def refer(obj):
        return twins.refer(obj) if obj.number == 20 else {}[obj]

    *logged, previous = twins.random_transaction(random)
    state = [
        twins.random_value(random, []),
        "x" * 3000,
        [[str(n)] for n in range(70)],
        random.choice([1, ...]),
    ]
    yield kernel.dump_record, ("Class", 1, state, refer, Persistent)
    yield kernel.encode_key, ((random.choice(twins.LEAVES), random.choice(twins.LEAVES)),)
    yield kernel.encode_transaction, (*logged, random.choice([previous.get, previous.__getitem__, str]))
    yield kernel.lay_out, ([logged[0]] * random.randint(1, 2), previous, 10, 4096, 0, 2**30, Summary)
    leaf = Leaf(encode_leaf(1, [bytes(8), bytes([1] * 8)], [b"one", b"two"]), 8)
    yield (
        kernel.find_value,
        ((1, [bytes(8)], [(1, b"sum")]), {(1, b"sum"): leaf}, bytes([random.randrange(3)] * 8)),
    )
    yield kernel.encode_node, entries(random)
    yield kernel.decode_node, (*nodes(random), node.CLASS_NAMES)
    yield kernel.decode_transaction, transactions(random)
    yield kernel.sift_records, ([(20, *plain_records(random)), (21, *plain_records(random))], 16)
    yield kernel.record_slots, records_to_note(random)
    yield kernel.pack_entries, outlines(random)
    yield kernel.newest_entries, packed_entries(random)
    yield kernel.entries_to_index, packed_entries(random)
    yield kernel.entries_from_index, index_pages(random)
    pages = {0: array("Q", [2**40] * 128)}
    yield kernel.exchange_numbers, (pages, [1, 500, 2])
    yield kernel.exchange_numbers, (pages, [1, random.choice([2, 500])], [2**41, 2**42])
    yield kernel.checked_records, logged_records(random)
    for record in (records(random)[0], programs(random)[0], damaged(random, twins.dump_in_python(state[2]))):
        # As a value, since the names of an object's fields are interned, and may stay.
        yield kernel.load_record, (record, False, Targets(), lambda _: twins.NAME)
        yield kernel.check_record, (record,)


def test_no_memory_and_no_reference_is_leaked(rounds):
    random = Random(4)
    calls = [call for _ in range(rounds // 50) for call in _calls(random)]
    # Anything that outlives a call could gain or lose a reference without a byte being allocated.
    watched, pending = {}, [arguments for _, arguments in calls]
    while pending:
        each = pending.pop()
        if id(each) not in watched and not isinstance(each, str | int | None) and not callable(each):
            watched[id(each)] = each
            pending += gc.get_referents(each)

    def run():
        for function, arguments in calls:
            try:
                function(*arguments)
            except KeyError:
                continue
        gc.collect()
        return sum(map(sys.getrefcount, watched.values())), tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        _, before, after = run(), run(), run()
    finally:
        tracemalloc.stop()
    assert after[0] == before[0]
    assert after[1] - before[1] < 300


def test_running_out_of_memory_at_any_allocation_is_a_memory_error():
    testcapi = pytest.importorskip("_testcapi", reason="this Python was built without its test modules")
    random, failures = Random(6), 0
    for function, arguments in [call for _ in range(6) for call in _calls(random)]:
        for allocation in range(40):
            try:
                testcapi.set_nomemory(allocation, allocation + 1)
                try:
                    function(*arguments)
                finally:
                    testcapi.remove_mem_hooks()
            except MemoryError:
                failures += 1
            except KeyError:
                continue
    assert failures > 100
