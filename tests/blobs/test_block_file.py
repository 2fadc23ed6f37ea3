import random
from contextlib import closing
from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdb._blobs import space
from asyncdb._blobs.block_file import BLOCKS, BlockFile
from asyncdb._blobs.ftree import read_ftree
from asyncdb._blobs.space import FTREE, SUMS
from asyncdb._errors import CorruptionError, ReadOnlyError
from asyncdb._store.disk import read_file, tree_size
from asyncdb._store.memory_disk import MemoryDisk

FULL = 65_536


def block(seed, size=1000):
    body = random.Random(seed).randbytes(size)
    return sha256(body).digest(), body


def names(blocks):
    return [name for name, _ in blocks]


def bodies(blocks):
    return [body for _, body in blocks]


def contents(disk, path):
    return read_file(disk, path, 1 << 30)


def overwrite(disk, path, data):
    with closing(disk.open(path, "create")) as file:
        file.truncate(0)
        file.write(0, data)


def flip(disk, path, offset):
    with closing(disk.open(path, "write")) as file:
        file.write(offset, bytes([file.read(offset, 1)[0] ^ 1]))


def ignore(*_):
    pass


def opened(disk, read_only=False):
    return closing(BlockFile(disk, read_only=read_only))


def stored(blocks):
    disk = MemoryDisk()
    with opened(disk) as store:
        store.put(blocks)
    return disk


def holes(disk):
    entries = read_ftree(contents(disk, FTREE))["entries"].items()
    return [
        (int(path[7:].replace("/", ""), 16), units) for path, units in entries if path.startswith("starts/")
    ]


class Counting:
    """A disk that counts the syncs, and the bytes read, of the block file."""

    def __init__(self, disk):
        self.disk, self.syncs, self.read = disk, 0, 0

    def __getattr__(self, name):
        return getattr(self.disk, name)

    def open(self, path, mode):
        file = self.disk.open(path, mode)
        if path == BLOCKS:
            read = file.read
            file.sync = lambda: setattr(self, "syncs", self.syncs + 1)
            file.read = lambda offset, size: setattr(self, "read", self.read + size) or read(offset, size)
        return file


def test_an_unused_store_makes_no_files():
    disk = MemoryDisk()
    with opened(disk) as store:
        assert store.get([bytes(32)]) == [None]
        assert store.missing([bytes(32)]) == [bytes(32)]
        assert list(store.sizes()) == store.check(ignore) == []
        store.sync()
        store.free([bytes(32)])
        store.reindex()
    assert disk.names("") == []


def test_the_ftree_maps_each_name_to_its_unit():
    blocks = [block(1, 1000), block(2, 468), block(3, 469), block(4, FULL)]
    disk = stored(blocks + blocks)
    entries = read_ftree(contents(disk, FTREE))["entries"]
    assert {path[7:].replace("/", ""): unit for path, unit in entries.items()} == dict(
        zip([name.hex() for name in names(blocks)], [1, 4, 5, 7], strict=True)
    )
    assert tree_size(disk, BLOCKS) == (7 + 129) * 512


def test_an_oversized_block_is_refused():
    with opened(MemoryDisk()) as store, pytest.raises(ValueError, match="at most 65536"):
        store.put([block(1, FULL + 1)])


def test_a_read_only_store_refuses_writes():
    with opened(stored([block(1)]), read_only=True) as store:
        for write in (lambda: store.put([block(2)]), lambda: store.free([bytes(32)]), store.reindex):
            with pytest.raises(ReadOnlyError):
                write()


def test_freed_extents_merge_and_are_split_for_reuse():
    blocks = [block(seed) for seed in range(6)]
    disk = stored(blocks)
    with opened(disk) as store:
        store.free(names([blocks[1], blocks[3]]))
        assert holes(disk) == [(4, 3), (10, 3)]
        store.free(names([blocks[2]]))
        assert holes(disk) == [(4, 9)]
        store.put([block(10, 2000)])
    assert holes(disk) == [(8, 5)]
    assert tree_size(disk, BLOCKS) == 19 * 512


def test_the_file_shrinks_where_its_end_is_free():
    blocks = [block(seed) for seed in range(4)]
    disk = stored(blocks)
    with opened(disk) as store:
        store.free(names(blocks[1:3]))
        store.free(names(blocks[3:]))
    assert (tree_size(disk, BLOCKS), holes(disk)) == (4 * 512, [])


@pytest.mark.parametrize("size", [100, 1000, FULL])
def test_more_holes_than_are_open_at_once_are_all_reused(size, monkeypatch):
    monkeypatch.setattr(space, "OPEN_HOLES_PER_CLASS", 3)
    blocks = [block(seed, size) for seed in range(21)]
    disk = stored(blocks)
    before = tree_size(disk, BLOCKS)
    with opened(disk) as store:
        store.free(names(blocks[1::2]))
        store.put([block(seed, size) for seed in range(100, 110)])
    assert (tree_size(disk, BLOCKS), holes(disk)) == (before, [])


def test_a_hole_larger_than_its_open_part_is_all_reused(monkeypatch):
    monkeypatch.setattr(space, "CHECKPOINT_UNITS", 300)
    blocks = [block(seed, FULL) for seed in range(9)]
    disk = stored(blocks)
    before = tree_size(disk, BLOCKS)
    with opened(disk) as store:
        store.free(names(blocks[:-1]))
        store.put([block(seed, FULL) for seed in range(100, 108)])
    assert tree_size(disk, BLOCKS) == before


def test_a_client_that_missed_many_writes_into_holes_catches_up():
    large, small = [block(1, FULL), block(2, FULL)], [block(seed, 100) for seed in range(200)]
    disk = stored([*large, block(3)])
    with opened(disk) as writer, opened(disk, read_only=True) as reader:
        writer.free(names(large))
        assert reader.missing(names(large)) == names(large)
        writer.put(small)
        assert reader.get(names(small)) == bodies(small)


def test_sync_does_nothing_twice_yet_covers_other_clients():
    disk = Counting(stored([block(0), block(1)]))
    with opened(disk) as store, opened(disk.disk) as other:
        other.free(names([block(0)]))
        for into_a_hole_then_at_the_end in (block(2), block(3)):
            store.sync()
            before = disk.syncs
            store.sync()
            assert disk.syncs == before
            other.put([into_a_hole_then_at_the_end])
            store.sync()
            assert disk.syncs == before + 1


def test_a_client_scans_only_what_followed_the_last_checkpoint(monkeypatch):
    monkeypatch.setattr(space, "CHECKPOINT_BLOCKS", 10)
    disk, blocks = Counting(MemoryDisk()), [block(seed, FULL) for seed in range(42)]
    with opened(disk.disk) as writer, opened(disk) as late:
        writer.put(blocks)
        assert late.missing(names(blocks)) == []
        assert disk.read < 3 * FULL


def test_a_tampered_block_is_never_returned_and_a_new_upload_mends_it():
    blocks = [block(seed) for seed in range(3)]
    for offset in (0, 10, 38, 42, 44, 1043):
        disk = stored(blocks)
        flip(disk, BLOCKS, 4 * 512 + offset)
        with opened(disk) as store:
            with pytest.raises(CorruptionError, match="blobs/blocks is damaged at offset 2048"):
                store.get(names(blocks))
            assert ["offset 2048" in problem for problem in store.check(ignore)] == [True]
            assert store.get(names(blocks[::2])) == bodies(blocks[::2])
            store.put(blocks)
            assert (store.get(names(blocks)), store.check(ignore)) == (bodies(blocks), [])


def test_a_rebuild_finds_its_way_past_damage():
    blocks = [block(seed) for seed in range(4)]
    disk = stored(blocks)
    flip(disk, BLOCKS, 512 + 100)
    flip(disk, BLOCKS, 7 * 512)
    with opened(disk) as store:
        store.reindex()
        assert store.get(names(blocks)) == [None, blocks[1][1], None, blocks[3][1]]


def test_an_extent_inside_another_file_is_not_taken_for_a_block():
    inner = block(1)
    body = bytes(512 - 44) + contents(stored([inner]), BLOCKS)[512:]
    disk = stored([(sha256(body).digest(), body), block(2)])
    with opened(disk) as store:
        store.free([sha256(body).digest()])
        store.reindex()
        assert store.get([inner[0]]) == [None]


def test_check_reports_a_damaged_ftree_and_reindex_mends_it():
    disk = stored([block(seed) for seed in range(100)])
    flip(disk, FTREE, 5000)
    with opened(disk, read_only=True) as store:
        assert ["space.ftree: the page at offset 4096" in each for each in store.check(ignore)] == [True]
    with opened(disk) as store:
        store.reindex()
        assert store.check(ignore) == []


@pytest.mark.slow
@given(
    st.sampled_from([FTREE, SUMS, BLOCKS]),
    st.sampled_from(["flip", "cut", "remove", "stale"]),
    st.integers(0, 1 << 20),
    st.booleans(),
)
def test_damage_to_derived_data_changes_no_answer(path, harm, place, read_only):
    blocks = [block(seed, 300 * (seed % 5)) for seed in range(1, 60) if seed % 5]
    kept, freed, later = blocks[:40:2], blocks[1:40:2], blocks[40:]
    disk = stored(blocks[:40])
    stale = {each: contents(disk, each) for each in (FTREE, SUMS)}
    with opened(disk) as store:
        store.free(names(freed))
        store.put(later)
    if path == BLOCKS:
        flip(disk, path, place % 512)
    elif harm == "flip":
        flip(disk, path, place % tree_size(disk, path))
    elif harm == "cut":
        overwrite(disk, path, contents(disk, path)[: place % tree_size(disk, path)])
    elif harm == "remove":
        disk.remove(path)
    else:
        for each in stale if place % 2 else [path]:
            overwrite(disk, each, stale[each])
    before = {name: contents(disk, f"blobs/{name}") for name in disk.names("blobs")}
    with opened(disk, read_only) as store:
        if not read_only:
            later += [block(seed, 400) for seed in range(100, 130)]
            store.put(later)
        assert store.missing(names(blocks)) == names(freed)
        assert store.get(names(kept + later + freed)) == bodies(kept + later) + [None] * len(freed)
    if read_only:
        assert {name: contents(disk, f"blobs/{name}") for name in disk.names("blobs")} == before


POOL = [block(seed, size) for seed, size in enumerate([1, 400, 600, 1000, 3000, 20_000, FULL] * 4)]
steps = st.tuples(
    st.sampled_from(["put", "put", "put", "free", "free", "reopen", "reindex"]),
    st.integers(0, 1),
    st.lists(st.sampled_from(range(len(POOL))), max_size=8),
)


@pytest.mark.slow
@given(st.lists(steps, min_size=10, max_size=25))
def test_several_clients_match_a_dict(script):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(space, "CHECKPOINT_BLOCKS", 7)
        patch.setattr(space, "CHECKPOINT_UNITS", 300)
        patch.setattr(space, "OPEN_HOLES_PER_CLASS", 2)
        patch.setattr(space, "CACHED_PAGES", 1)
        disk, model = MemoryDisk(), {}
        stores = [BlockFile(disk, read_only=read_only) for read_only in (False, False, True)]
        for turn, (action, who, picks) in enumerate(script):
            blocks = [POOL[pick] for pick in picks]
            if action == "put":
                stores[who].put(blocks)
                model.update(blocks)
            elif action == "free":
                stores[who].free(names(blocks))
                model = {name: body for name, body in model.items() if name not in names(blocks)}
            elif action == "reopen":
                stores[who].close()
                stores[who] = BlockFile(disk, read_only=False)
            else:
                stores[who].reindex()
            reader = stores[turn % 3]
            assert reader.get(names(POOL)) == [model.get(name) for name in names(POOL)]
            assert dict(reader.sizes()) == {name: len(body) for name, body in model.items()}
        stores[0].put(POOL)
        stores[1].free(names(POOL))
        assert (tree_size(disk, BLOCKS), read_ftree(contents(disk, FTREE))["entries"]) == (512, {})
        for store in stores:
            store.close()
