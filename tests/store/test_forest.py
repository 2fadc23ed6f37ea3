import errno
import json
import random
import time
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

from asyncdb._model import WouldBlock
from asyncdb._store.disk import read_file, remove_tree, replace_file, tree_size
from asyncdb._store.larch import format as larch
from asyncdb._store.larch.forest import Forest, ForestDamaged, new_cache
from asyncdb._store.larch.forest_dump import dump_forest
from asyncdb._store.memory_disk import MemoryDisk
from asyncdb._store.real_disk import RealDisk
from tests.harness.images import paths_below

NODE_SIZE = 64


def key(number):
    return number.to_bytes(4)


def open_forest(disk, node_size=NODE_SIZE, cache_size=1 << 20):
    return Forest(disk, "f", key_size=4, node_size=node_size, cache=new_cache(cache_size))


def plant(forest, entries):
    with forest.edit(None) as edit:
        return edit.commit([edit.update(edit.new_tree(), entries)], {"note": "planted"})


def numbered(count, value=b"value"):
    return ((key(number), value) for number in range(count))


def assert_is_a_tidy_larch_forest(disk):
    """Judges the files by the format alone. Returns the reference counts."""
    metadata = larch.decode_metadata(read_file(disk, "f/metadata", 9999))
    counts = Counter(metadata.root_ids)
    shapes = {}

    def shape(node_id):
        """The smallest key and the height."""
        if node_id not in shapes:
            assert 0 < node_id <= metadata.last_id
            node = larch.decode_node(read_file(disk, f"f/{larch.node_path(node_id)}", metadata.node_size), 4)
            assert node.keys or node_id in metadata.root_ids
            heights = {0}
            if isinstance(node, larch.Index):
                counts.update(node.children)
                assert node.keys == [shape(child)[0] for child in node.children]
                heights = {shape(child)[1] + 1 for child in node.children} or {1}
            (height,) = heights
            shapes[node_id] = (min(node.keys, default=None), height)
        return shapes[node_id]

    assert all(shape(root_id)[1] > 0 for root_id in metadata.root_ids)
    assert all(counts[root_id] == 1 for root_id in metadata.root_ids)
    refcounts = {f"f/refcounts/{name}": data for name, data in larch.encode_refcounts(counts).items()}
    assert {path: read_file(disk, path, 99999) for path in refcounts} == refcounts
    nodes = [f"f/{larch.node_path(node_id)}" for node_id in counts]
    sides = [f"f/checksums/{node_id:x}" for node_id in counts if shapes[node_id][1]]
    assert set(paths_below(disk)) == {"f/metadata", *refcounts, *nodes, *sides}
    return counts


numbers = st.integers(0, 300)
values = st.binary(max_size=larch.largest_value(NODE_SIZE))
runs = st.builds(lambda a, b, value: dict.fromkeys(range(a, b), value), numbers, numbers, st.none() | values)
choices = st.integers(0, 99)


class ForestAgainstDicts(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.disk = MemoryDisk()
        self.forest = open_forest(self.disk)
        self.committed = plant(self.forest, [])
        self.dicts = [{}]

    def commit(self, edit, trees):
        self.committed = edit.commit(trees, {})
        assert_is_a_tidy_larch_forest(self.disk)
        assert [list(tree.items()) for tree in trees] == [sorted(each.items()) for each in self.dicts]

    @rule(choice=choices, changes=runs | st.dictionaries(numbers, st.none() | values))
    def insert_and_remove(self, choice, changes):
        at = choice % len(self.dicts)
        changes = {key(number): value for number, value in sorted(changes.items())}
        self.dicts[at] = {k: value for k, value in (self.dicts[at] | changes).items() if value is not None}
        trees = list(self.committed.trees)
        with self.forest.edit(self.committed) as edit:
            trees[at] = edit.update(trees[at], changes.items())
            self.commit(edit, trees)

    @rule(choice=choices, step=st.integers(1, 20), byte=st.integers(0, 255))
    def replace_with_as_many_bytes(self, choice, step, byte):
        entries = sorted(self.dicts[choice % len(self.dicts)].items())[::step]
        changes = {int.from_bytes(each): bytes([byte]) * len(value) for each, value in entries}
        self.insert_and_remove(choice=choice, changes=changes)

    @precondition(lambda self: len(self.dicts) < 4)
    @rule(choice=choices)
    def clone(self, choice):
        at = choice % len(self.dicts)
        self.dicts.append(self.dicts[at])
        with self.forest.edit(self.committed) as edit:
            self.commit(edit, [*self.committed.trees, edit.clone(self.committed.trees[at])])

    @precondition(lambda self: len(self.dicts) > 1)
    @rule(choice=choices)
    def drop(self, choice):
        at = choice % len(self.dicts)
        trees = list(self.committed.trees)
        del trees[at], self.dicts[at]
        with self.forest.edit(self.committed) as edit:
            self.commit(edit, trees)

    @rule(cache_size=st.sampled_from([0, 3000, 1 << 20]))
    def reopen(self, cache_size):
        self.forest = open_forest(self.disk, cache_size=cache_size)
        self.committed = self.forest.load()
        in_hex = [{k.hex(): value.hex() for k, value in each.items()} for each in self.dicts]
        assert dump_forest(self.disk, "f")["trees"] == in_hex

    @rule(low=numbers.map(key), high=numbers.map(key))
    def look_up_and_scan(self, low, high):
        for tree, entries in zip(self.committed.trees, self.dicts, strict=True):
            assert (tree.get(low), tree.get(high)) == (entries.get(low), entries.get(high))
            assert list(tree.items(low, high)) == sorted(e for e in entries.items() if low <= e[0] < high)
            assert tree.last_key() == max(entries, default=None)
            assert tree.last_key(high) == max((each for each in entries if each < high), default=None)


TestForestAgainstDicts = ForestAgainstDicts.TestCase
TestForestAgainstDicts.settings = settings(stateful_step_count=15)


@pytest.mark.parametrize("name", ["single", "clones", "high_ids"])
def test_a_forest_of_real_larch_reads_as_larch_reads_it(shared, name):
    folder = shared / "data" / "larch" / name
    assert dump_forest(RealDisk(folder)) == json.loads((folder / "expected.json").read_text())


def test_a_dump_refuses_a_cycle_a_missing_node_and_an_unfinished_commit():
    disk = MemoryDisk()
    root_id = plant(open_forest(disk), numbered(9)).trees[0].root.id
    disk.make_folder("f/new")
    disk.make_folder("f/new/nodes")
    assert len(dump_forest(disk, "f")["trees"][0]) == 9
    for child, complaint in [(root_id, "twice"), (999, "lacks")]:
        replace_file(disk, f"f/{larch.node_path(root_id)}", larch.encode_index(root_id, [key(0)], [child]))
        with pytest.raises(ValueError, match=complaint):
            dump_forest(disk, "f")
    replace_file(disk, "f/new/metadata", b"")
    with pytest.raises(ValueError, match="not finished"):
        dump_forest(disk, "f")


def test_one_change_writes_one_path_and_shares_the_rest():
    disk = MemoryDisk()
    forest = open_forest(disk, node_size=256)
    before = plant(forest, numbered(3000))
    with forest.edit(before) as edit:
        after = edit.commit([*before.trees, edit.update(before.trees[0], [(key(1500), b"other")])], {})
    assert after.last_id - before.last_id == 3
    assert [tree.get(key(1500)) for tree in after.trees] == [b"value", b"other"]
    assert 2 in assert_is_a_tidy_larch_forest(disk).values()


def test_a_tree_shrinks_as_its_keys_go_one_by_one():
    disk = MemoryDisk()
    forest = open_forest(disk, node_size=256)
    committed = plant(forest, numbered(600))
    (tree,) = committed.trees
    with forest.edit(committed) as edit:
        for number in random.Random(1).sample(range(600), 585):
            tree = edit.update(tree, [(key(number), None)])
        edit.commit([tree], {})
    assert len(list(tree.items())) == 15
    assert len(assert_is_a_tidy_larch_forest(disk)) <= 5


def test_a_long_stream_fills_its_leaves_in_bounded_memory(tmp_path):
    disk = RealDisk(tmp_path)
    forest = open_forest(disk, node_size=16384, cache_size=50_000)
    tracemalloc.start()
    try:
        plant(forest, numbered(60_000, bytes(12)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 800_000 < 60_000 * 20 < tree_size(disk, "f/nodes") < 60_000 * 21


def test_a_miss_brings_in_the_leaves_around_it_while_the_cache_has_room(monkeypatch):
    monkeypatch.setattr("asyncdb._store.larch.forest.READ_TOGETHER", 16)
    disk = MemoryDisk()
    plant(open_forest(disk, node_size=1024), numbered(3000))
    (tree,) = open_forest(disk, node_size=1024).load().trees
    assert tree.get(key(500)) == tree.get_nowait(key(0)) == tree.get_nowait(key(1000)) == b"value"
    with pytest.raises(WouldBlock):
        tree.get_nowait(key(2000))
    (tree,) = open_forest(disk, node_size=1024, cache_size=12_000).load().trees
    assert tree.get(key(500)) == tree.get_nowait(key(500)) == b"value"
    with pytest.raises(WouldBlock):
        tree.get_nowait(key(1000))


def test_a_lookup_without_waiting_needs_the_cache():
    disk = MemoryDisk()
    plant(open_forest(disk), numbered(200))
    (tree,) = open_forest(disk, cache_size=8000).load().trees
    with pytest.raises(WouldBlock):
        tree.get_nowait(key(7))
    assert tree.get(key(7)) == tree.get_nowait(key(7)) == b"value"
    assert len(list(tree.items())) == 200
    with pytest.raises(WouldBlock):
        tree.get_nowait(key(7))


@pytest.mark.parametrize(
    "changes", [[(b"abc", b"")], [(key(2), b""), (key(1), b"")], [(key(1), b"")] * 2, [(key(1), bytes(17))]]
)
def test_bad_changes_are_refused(changes):
    with pytest.raises(ValueError):
        plant(open_forest(MemoryDisk()), changes)


def test_any_changed_byte_or_lost_file_is_noticed():
    disk = MemoryDisk()
    plant(open_forest(disk), numbered(20))
    for path in paths_below(disk):
        if "refcounts" in path:
            continue
        data = read_file(disk, path, 999)
        flips = [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data))]
        for damaged in [*flips, data[:-1], data + b"\0", None]:
            disk.remove(path) if damaged is None else replace_file(disk, path, damaged)
            with pytest.raises(ForestDamaged):
                list(open_forest(disk).load().trees[0].items())
        replace_file(disk, path, data)


def test_a_check_sees_damage_that_the_cache_hides():
    disk = MemoryDisk()
    (tree,) = plant(open_forest(disk), numbered(20)).trees
    list(tree.leaves())
    disk.remove(paths_below(disk, "f/nodes")[0])
    assert len(list(tree.items())) == 20
    with pytest.raises(ForestDamaged):
        list(tree.leaves())


def test_a_node_of_another_forest_with_the_same_id_is_never_believed():
    disk = MemoryDisk()
    reader = open_forest(disk)
    old = plant(open_forest(disk), numbered(50, b"old"))
    (tree,) = reader.load().trees
    assert tree.get(key(0)) == b"old"
    remove_tree(disk, "f")
    assert plant(open_forest(disk), numbered(50, b"new")).last_id == old.last_id
    with pytest.raises(ForestDamaged):
        tree.get(key(49))
    assert reader.load().trees[0].get(key(0)) == b"new"


def test_a_failed_rebuild_leaves_the_forest_as_it_was():
    def failing():
        yield from numbered(2000, b"new")
        raise OSError(errno.ENOSPC, "No space left")

    disk = MemoryDisk()
    plant(open_forest(disk), numbered(50))
    with pytest.raises(OSError):
        plant(open_forest(disk), failing())
    assert list(open_forest(disk).load().trees[0].items()) == list(numbered(50))
    assert_is_a_tidy_larch_forest(disk)


def test_a_commit_mends_counts_and_removes_strays():
    disk = MemoryDisk()
    forest = open_forest(disk)
    committed = plant(forest, numbered(50))
    disk.make_folder("f/nodes/4")
    for path in ["nodes/0/0/0/fff", f"nodes/0/0/0/{committed.last_id + 1:x}", "checksums/fff"]:
        replace_file(disk, f"f/{path}", bytes(500))
    for first in (0, 32768):
        replace_file(disk, f"f/refcounts/refcounts-{first}", b"damaged")
    with forest.edit(committed) as edit:
        edit.commit([edit.clone(committed.trees[0])], {})
    assert_is_a_tidy_larch_forest(disk)
    assert disk.names("f/nodes") == ["0"]


def test_threads_that_miss_together_read_each_node_once(tmp_path, monkeypatch):
    disk = RealDisk(tmp_path)
    plant(open_forest(disk), numbered(300))
    (tree,) = open_forest(disk).load().trees
    opened, real_open = [], disk.open

    def slow_open(path, mode):
        opened.append(path)
        time.sleep(0.001)
        return real_open(path, mode)

    monkeypatch.setattr(disk, "open", slow_open)
    with ThreadPoolExecutor(16) as pool:
        assert set(pool.map(tree.get, map(key, range(300)))) == {b"value"}
    assert set(Counter(opened).values()) == {1}
