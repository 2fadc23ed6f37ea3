import random
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdb._blobs import listing
from asyncdb._blobs.block import Address, Descriptor, Kind, encode_descriptor
from asyncdb._blobs.block_store import FileWriter
from asyncdb._blobs.listing import Listings
from asyncdb._blobs.listing_format import EMPTY, decode_subtree
from asyncdb._blobs.reach import block_names
from asyncdb._model import WouldBlock
from asyncdb._store.node_cache import CacheBudget
from tests.blobs.stores import new_store

END = b"\xff"


def file(number):
    if number % 7 == 0:
        return EMPTY
    return Descriptor(Address(number.to_bytes(32), bytes(32), 0, 5), Kind(1 + number % 2), number, bytes(32))


def files(numbers):
    return {b"/%06d" % number: file(number) for number in numbers}


def get(listings, root, path, wait=True):
    return dict(listings.scan(root, path, path + b"\0", 1, wait=wait)).get(path)


def check_shape(listings, address):
    """The depth, the paths and the number of nodes, having checked what each subtree item claims."""
    node = listings.node(address)
    if node.is_leaf:
        return 1, node.paths, 1
    depths, paths, nodes = set(), [], 1
    for subtree in map(decode_subtree, node.items):
        depth, below, count = check_shape(listings, subtree.address)
        assert (subtree.paths, subtree.first, subtree.last) == (len(below), below[0], below[-1])
        depths.add(depth)
        paths += below
        nodes += count
    (depth,) = depths
    return depth + 1, paths, nodes


runs = st.tuples(st.integers(0, 200), st.integers(1, 120), st.integers(1, 4), st.booleans())


@pytest.mark.slow
@given(st.lists(st.lists(runs, max_size=3), min_size=3, max_size=8), st.integers(0, 200), st.integers(0, 99))
def test_batches_of_edits_match_a_dict_and_leave_old_roots_whole(batches, start, length):
    store = new_store()
    listings, root, model, history = Listings(store), None, {}, []
    for turn, batch in enumerate(batches):
        edits = {
            b"/%06d" % number: file(number + turn) if is_put else None
            for first, count, step, is_put in batch
            for number in range(first, first + count, step)
        }
        with mock.patch.object(listing, "NODE_SIZE", 800):
            root = listings.edit(root, edits)
        model = {path: each for path, each in sorted((model | edits).items()) if each}
        history.append((root, model))
    cold = Listings(store, CacheBudget(0))
    low, high = b"/%06d" % start, b"/%06d" % (start + length)
    for root, model in history:
        assert cold.scan(root, b"", END, 1000) == list(model.items())
        assert cold.scan(root, low, high, 9) == [pair for pair in model.items() if low <= pair[0] < high][:9]
        assert get(cold, root, low) == model.get(low)
        assert cold.path_before(root, low) == max((path for path in model if path < low), default=None)
        assert (check_shape(cold, root.address)[1] if root else []) == list(model)
        assert (root.size if root else 0) == len(model)


@pytest.mark.slow
def test_nodes_split_as_files_come_and_merge_as_they_go(monkeypatch):
    monkeypatch.setattr(listing, "NODE_SIZE", 1600)
    listings, root = Listings(new_store()), None
    numbers = random.Random(1).sample(range(400), 400)
    for number in numbers:
        root = listings.edit(root, files([number]))
    depth, _, nodes = check_shape(listings, root.address)
    assert (depth, nodes > 40) == (3, True)
    for number in numbers[6:]:
        root = listings.edit(root, dict.fromkeys(files([number])))
    assert check_shape(listings, root.address)[2] <= 3


def test_the_longest_paths_still_make_a_shallow_tree():
    listings, root = Listings(new_store()), None
    paths = [(b"/%03d" % number).ljust(4096, b"x") for number in range(64)]
    for path in paths:
        root = listings.edit(root, {path: file(1)})
    depth, found, _ = check_shape(listings, root.address)
    assert (found, depth <= 6) == (paths, True)


def test_one_edit_or_lookup_touches_one_node_a_level():
    store = new_store()
    root = Listings(store).edit(None, files(range(5000)))
    store.blocks.writes.clear()
    store.blocks.reads.clear()
    assert get(Listings(store), root, b"/002500") == file(2500)
    assert len(store.blocks.reads) == 3
    Listings(store).edit(root, {b"/002500": None})
    assert 3 <= len(store.blocks.writes) <= 6


def test_the_cache_is_bounded_and_serves_reads_that_may_not_wait():
    store = new_store()
    root = Listings(store).edit(None, files(range(1000)))
    listings = Listings(store, CacheBudget(0))
    assert len(listings.scan(root, b"", END, 1000)) == 1000
    assert get(listings, root, b"/000999") == get(listings, root, b"/000999", wait=False) == file(999)
    with pytest.raises(WouldBlock):
        get(listings, root, b"/000000", wait=False)


def test_a_listing_reaches_its_nodes_and_files_and_skips_what_was_walked(monkeypatch):
    monkeypatch.setattr(listing, "NODE_SIZE", 800)
    store = new_store()
    listings = Listings(store)
    contents = {b"/%d" % size: FileWriter(store).finish(b"x" * size) for size in [*range(60), 100_000]}
    old = listings.edit(None, contents)
    walked = set()
    assert set(block_names(store, encode_descriptor(old), walked)) == set(store.blocks.writes)
    store.blocks.writes.clear()
    store.blocks.reads.clear()
    new = listings.edit(old, {b"/7": None})
    assert set(block_names(store, encode_descriptor(new), walked)) >= set(store.blocks.writes)
    assert set(store.blocks.reads) == set(store.blocks.writes)
