"""The kernel lays out a batch, and searches the oid index, as its twins do."""

from random import Random

import pytest

from asyncdb._model import Logged, Summary
from asyncdb._native import kernel
from asyncdb._store.larch import forest
from asyncdb._store.log import log_writer
from asyncdb._store.memory_disk import MemoryDisk
from tests.native.twins import in_python

pytestmark = pytest.mark.usefixtures("needs_kernel")


def random_batch(random):
    transactions = []
    for tid in sorted(random.sample(range(9, 30), random.randint(1, 5))):
        oids = random.sample([16, 17, 18, 2**48, 2**64 - 1], random.randrange(4))
        records = {oid: random.randbytes(random.randrange(40)) for oid in oids}
        labels = random.choices(["", "é"], k=2)
        transactions.append(Logged(tid, *labels, random.randbytes(3), records.items(), random.random() < 0.2))
    start = 16 * random.randrange(256, 512)
    return transactions, {16: 1, 17: 4124}, 20, start, random.randrange(9), 4096


def test_a_batch_is_laid_out_in_the_same_bytes_or_declined(rounds):
    random, declined = Random(1), 0
    for _ in range(rounds // 10):
        transactions, previous, *rest = random_batch(random)
        pieces, *told = in_python(log_writer, log_writer.lay_out, transactions, previous.copy(), *rest)
        if found := kernel.lay_out(transactions, previous, *rest, Summary):
            assert (b"".join(found[0]), *found[1:]) == (b"".join(pieces), *told)
            assert {type(summary) for summary in found[1]} == {Summary}
        else:
            declined += 1
            assert told[1][2] > 8192
        assert previous == {16: 1, 17: 4124}
    assert 0 < declined < rounds // 20


def test_a_batch_whose_tids_do_not_rise_is_declined():
    first, second = Logged(5, "", "", b"", []), Logged(6, "", "", b"", [])
    assert kernel.lay_out([first, second], {}, 10, 4096, 4, 2**30, Summary)
    assert kernel.lay_out([first, second], {}, 10, 4096, 5, 2**30, Summary) is None
    assert kernel.lay_out([second, first], {}, 10, 4096, 4, 2**30, Summary) is None
    assert kernel.lay_out([first, "no transaction"], {}, 10, 4096, 4, 2**30, Summary) is None


@pytest.mark.parametrize("step", [1, 3], ids=["consecutive keys", "keys with gaps"])
@pytest.mark.parametrize("lengths", [[6], [1, 2, 3]], ids=["one length", "several"])
def test_a_tree_gives_the_same_value_or_declines(step, lengths):
    random, cache = Random(2), forest.new_cache(1 << 20)
    stored = {n.to_bytes(8): random.randbytes(lengths[n // step % len(lengths)]) for n in range(9, 900, step)}
    with forest.Forest(MemoryDisk(), "f", key_size=8, node_size=256, cache=cache).edit(None) as editor:
        tree = editor.update(editor.new_tree(), stored.items())
    root = cache.get(tree.root)
    for key in [number.to_bytes(8) for number in (*range(920), 2**64 - 1)]:
        assert in_python(forest, tree.get_nowait, key) == stored.get(key)
        assert kernel.find_value(root, cache.held, key) == (stored.get(key) if len(lengths) == 1 else None)
        assert kernel.find_value(root, {}, key) is kernel.find_value(root, cache.held, key[1:]) is None
