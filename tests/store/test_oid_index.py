"""Lookups by oid and by tid: right whatever happens to the derived files, and cheap."""

import errno
import gc
import random
from contextlib import contextmanager
from functools import cache
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asyncdb._errors import CorruptionError
from asyncdb._local import open_local
from asyncdb._model import WouldBlock
from asyncdb._store.backend import Options
from asyncdb._store.disk import remove_tree
from asyncdb._store.log.entries import ENTRY, even_pages, newest
from asyncdb._store.log.lookups import Lookups
from asyncdb._store.log.oid_index import Checkpoint, OidIndex, Tip
from asyncdb._store.log.tuning import Tuning
from asyncdb._store.memory_disk import MemoryDisk, MemoryFile
from asyncdb._store.node_cache import CacheBudget
from tests.harness.backends import IDENTITY, append_all, commit, eventually, logged, quietly, read, thing
from tests.harness.crashing_disk import CrashingDisk
from tests.harness.folders import FIRST_SEGMENT, fill, flip, open_small, state_at, without
from tests.harness.images import disk_from, image_of
from tests.store.test_log import transactions_of


@cache
def sample():
    disk = MemoryDisk()
    backend = open_small(disk, segment_size=7000)
    states = fill(backend, 36, objects=12)
    backend.close()
    return image_of(disk), states


def assert_right(backend, states, step=5):
    assert backend.last_tid == max(states)
    for tid in sorted(states, reverse=True)[::step]:
        assert state_at(backend, tid) == states[tid]
        assert backend.tid_at(tid + 1) == tid
    assert [each.tid for each in backend.history(0, max(states), 1000)] == sorted(states, reverse=True)


@pytest.fixture
def bytes_read(monkeypatch):
    counted = []
    plain_read = MemoryFile.read

    def counting_read(file, offset, size):
        data = plain_read(file, offset, size)
        counted.append(len(data))
        return data

    monkeypatch.setattr(MemoryFile, "read", counting_read)
    return counted


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize(
    "lost", [["oids"], [".index"], [".guide"], ["oids", ".index", ".guide", "head", "locks"]]
)
def test_derived_files_that_are_lost_are_rebuilt(lost, read_only):
    image, states = sample()
    disk = disk_from(without(image, *lost))
    backend = open_small(disk, read_only=read_only)
    assert_right(backend, states, step=1)
    assert backend.check(quietly) == []
    backend.close()
    if read_only:
        assert image_of(disk) == without(image, *lost)
    else:
        assert without(image_of(disk), "oids") == without(image, "oids")


def test_the_forest_is_rebuilt_from_index_files_without_reading_finished_segments():
    image, states = sample()
    disk = CrashingDisk(without(image, "oids"))
    reads = []
    disk.watch = lambda operation: operation[1:] == ("read", FIRST_SEGMENT) and reads.append(operation)
    assert open_small(disk).last_tid == max(states)
    with_forest = CrashingDisk(image)
    header_reads = len(reads)
    with_forest.watch = disk.watch
    open_small(with_forest)
    # The three more are of its header, as it is opened, and of its last transaction's length and tid.
    assert header_reads == len(reads) - header_reads + 3


def test_derived_files_may_be_deleted_while_the_database_is_open():
    image, states = sample()
    disk = disk_from(image)
    backend, reader = open_small(disk), open_small(disk, read_only=True)
    for path in ["oids", *(path for path in image if path.endswith(".index"))]:
        remove_tree(disk, path)
    assert_right(reader, states)
    assert_right(backend, states)
    remove_tree(disk, "oids")
    tid = commit(backend, {oid: thing(b"new") for oid in range(100, 130)})
    backend.close()
    assert disk.exists("oids/metadata")
    assert state_at(open_small(disk), tid, [0, 100]) == {0: states[max(states)][0], 100: thing(b"new")}


@pytest.mark.slow
def test_a_flipped_byte_in_any_derived_file_gives_right_answers():
    image, states = sample()
    chance = random.Random(1)
    for path, data in image.items():
        if data and path.startswith(("oids", "head", "log")) and not path.endswith(".fs2"):
            for offset in chance.sample(range(len(data)), 4):
                disk = disk_from(image)
                flip(disk, path, offset, 1 << chance.randrange(8))
                assert_right(open_small(disk, read_only=offset % 2 == 0), states)


@pytest.mark.parametrize("path", ["log/0000000010.index", "log/0000000010.guide", "oids/metadata", "a node"])
def test_check_reports_a_damaged_derived_file_and_reindex_mends_it(path):
    image, states = sample()
    disk = disk_from(image)
    backend = open_small(disk)
    nodes = [each for each, data in image.items() if each.startswith("oids/nodes") and data]
    for damaged in nodes if path == "a node" else [path]:
        flip(disk, damaged, 20)
    (problem,) = backend.check(quietly)
    assert "asyncdb reindex" in problem
    backend.reindex(quietly)
    assert backend.check(quietly) == []
    assert_right(backend, states)


def test_a_damaged_header_in_the_log_never_gives_a_wrong_revision():
    image, states = sample()
    transaction = transactions_of(image[FIRST_SEGMENT])[4]
    fields = [transaction.position + 8, *range(transaction.positions[1], transaction.positions[1] + 32, 4)]
    for offset in fields:
        disk = disk_from(image)
        flip(disk, FIRST_SEGMENT, offset)
        backend = open_small(disk)
        for tid in sorted(states)[:8]:
            try:
                (root,) = backend.load([0], tid)
                assert root == (tid, states[tid][0])
            except CorruptionError as error:
                assert "0000000010.fs2" in str(error)
        assert len(backend.check(quietly)) == 1


def test_the_index_of_a_copy_that_went_its_own_way_is_not_believed():
    image, _ = sample()
    images = []
    for oid in (40, 41):
        disk = disk_from(image)
        backend = open_small(disk)
        commit(backend, {oid: thing()})
        backend.close()
        images.append(image_of(disk))
    theirs = {path: data for path, data in images[1].items() if path.startswith("oids")}
    backend = open_small(disk_from(without(images[0], "oids") | theirs))
    assert (read(backend, 40), read(backend, 41)) == (thing(), None)


@pytest.mark.parametrize("their_size", [100, 200, 300])
def test_the_index_files_of_a_copy_that_went_its_own_way_are_not_believed(their_size):
    images = []
    for oid, size in ((40, 200), (41, their_size)):
        disk = MemoryDisk()
        backend = open_small(disk, segment_size=4097)
        append_all(backend, [logged(oid, {oid: bytes(size)})])
        append_all(backend, [logged(50, {50: thing()})])
        backend.close()
        images.append(image_of(disk))
    theirs = {path: data for path, data in images[1].items() if path.endswith((".index", ".guide"))}
    backend = open_small(disk_from(without(images[0], "oids") | theirs))
    assert (read(backend, 40), read(backend, 41)) == (bytes(200), None)


def test_a_full_disk_does_not_stop_reads_that_need_a_rebuild():
    image, states = sample()
    disk = CrashingDisk(without(image, "oids", ".index"))

    def no_room(operation):
        if operation.kind in ("create", "make_folder") and operation.path.startswith(("oids", "log")):
            raise OSError(errno.ENOSPC, "No space left on device")

    disk.watch = no_room
    assert_right(open_small(disk), states)


def test_load_nowait_reads_only_what_is_cached():
    image, states = sample()
    disk = CrashingDisk(image)
    backend, tid = open_small(disk), max(states)
    with pytest.raises(WouldBlock):
        backend.load_nowait(16, tid)
    assert backend.load([16], tid) == [backend.load_nowait(16, tid)]
    disk.cached = False
    with pytest.raises(WouldBlock):
        backend.load_nowait(16, tid)


@pytest.mark.parametrize("read_only", [False, True])
def test_entries_leave_memory_once_any_clients_checkpoint_covers_them(read_only):
    disk = MemoryDisk()
    writer, other = open_small(disk), open_small(disk, read_only=read_only)
    for oid in range(100, 300):
        commit(writer, {oid: thing()})
        other.refresh()
        assert len(writer._follower.index.recent) <= 20
        assert len(other._follower.index.recent) <= 20
    assert len(state_at(other, other.last_tid, range(400))) == 200


def test_checkpoints_and_index_files_are_written_beside_commits():
    disk = MemoryDisk()
    backend = open_small(disk, background=True, segment_size=7000)
    states = fill(backend, 36)
    eventually(lambda: disk.exists("log/0000000020.guide"))
    eventually(lambda: backend._follower.index.records_behind < 20)
    assert_right(backend, states)
    backend.close()


@pytest.mark.slow
def test_opening_after_a_kill_and_finding_a_tid_read_a_small_part_of_the_log(bytes_read, monkeypatch):
    # The leaves that the index reads ahead would hide what is read of the log.
    monkeypatch.setattr("asyncdb._store.larch.forest.READ_TOGETHER", 1)
    disk = MemoryDisk()
    options = {"alignment": 26, "checkpoint_records": 500, "node_size": 16384, "preallocation": 0}
    backend = open_small(disk, segment_size=4_000_000, sort_run=1000, **options)
    for first in range(1, 10_200, 100):
        append_all(backend, [logged(tid, {tid: bytes(1000)}) for tid in range(first, first + 100)])
    disk = disk_from(image_of(disk))
    bytes_read.clear()
    backend = open_small(disk, **options)
    assert backend.last_tid == 10_200
    assert sum(bytes_read) < 1_000_000
    for tid in (1, 3000, 7777, 10_100):
        bytes_read.clear()
        assert backend.tid_at(tid) == tid
        assert [each.tid for each in backend.summaries(tid, 10_200, 2)] == [tid + 1, tid + 2]
        assert [each.tid for each in backend.history(tid, 10_200, 5)] == [tid]
        assert sum(bytes_read) < 400_000


@pytest.mark.parametrize(
    "look", [lambda index: index.recent_entries(7, 1), OidIndex.changes], ids=["read", "checkpoint"]
)
def test_a_commit_is_added_while_the_garbage_collector_interrupts_a_look_at_the_index(look):
    """Python 3.11 collects wherever it allocates, and a finalizer there lets the writer's thread run."""
    index = OidIndex(Checkpoint(1, Tip(1, 0, 0, []), 0, (-1, -1), None))
    index.add(1, [(1, 0, 0, list(range(50)), [0] * 50, [0] * 50)])
    later, failures, kept = [(2, 0, 0, [8], [0], [0])], [], []

    def commit_meanwhile(phase, info):
        try:
            index.add(1, later)
        except BufferError as error:
            failures.append(error)

    threshold = gc.get_threshold()
    for allocations in range(12):
        found = look(index)
        # With no spare tuples left, the next one counts towards a collection, as each set does.
        kept += [(number,) * size for size in (2, 6) for number in range(2100)]
        gc.collect(0)
        gc.callbacks.append(commit_meanwhile)
        gc.set_threshold(10)
        try:
            for _ in range(allocations):
                kept.append(set())
            kept += found
        finally:
            gc.set_threshold(*threshold)
            gc.callbacks.remove(commit_meanwhile)
    assert not failures


@pytest.mark.parametrize("checkpoint_records", [20, 10_000], ids=["in the checkpoint", "in memory"])
@pytest.mark.parametrize("order", ["newest first", "oldest first", "shuffled"])
def test_reading_each_revision_of_an_object_takes_a_few_steps(monkeypatch, checkpoint_records, order):
    backend = open_small(MemoryDisk(), checkpoint_records=checkpoint_records)
    tids = list(range(1, 801))
    append_all(backend, [logged(tid, {16: b"%d" % tid}) for tid in tids])
    if order == "shuffled":
        random.Random(1).shuffle(tids)
    with (
        counting(monkeypatch, Lookups, "_before") as on_disk,
        counting(monkeypatch, OidIndex, "_entry_at") as in_memory,
    ):
        for tid in reversed(tids) if order == "newest first" else tids:
            assert backend.load([16], tid) == [(tid, b"%d" % tid)]
    assert len(tids) <= len(on_disk) + len(in_memory) < 25 * len(tids)


@contextmanager
def counting(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *arguments: calls.append(None) or method(*arguments))
        yield calls


def test_the_past_is_read_through_large_transactions_without_reading_them_again(bytes_read):
    disk = MemoryDisk()
    backend = open_small(disk, alignment=26, node_size=16384, sort_run=16384)
    oids = range(16, 6016)
    append_all(backend, [logged(tid, dict.fromkeys(oids, b"%d" % tid)) for tid in range(1, 6)])
    bytes_read.clear()
    assert backend.load(oids[:100], 1) == [(1, b"1")] * 100
    assert sum(bytes_read) < 2 * len(image_of(disk)[FIRST_SEGMENT])


@given(st.lists(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 9)), unique=True), max_size=5))
def test_merged_streams_give_the_newest_entry_of_each_oid(streams):
    pages = [even_pages([ENTRY.pack(*pair, 0, 0, 0) for pair in sorted(each)], 3) for each in streams]
    with mock.patch("asyncdb._store.log.entries._MERGED_AT_ONCE", 2):
        merged = [entry[:2] for entry in ENTRY.iter_unpack(b"".join(newest(pages)))]
    assert merged == list(dict(sorted(entry for each in streams for entry in each)).items())


def test_the_index_keeps_to_its_share_of_the_cache_and_lets_go_of_old_trees():
    oids, disk = range(16, 20_016), MemoryDisk()
    tuning = Tuning(background=False)
    for size, least, most in ((64 * 2**20, 24 * 20_000, 28 * 20_000), (500_000, 100_000, 200_000)):
        budget = CacheBudget(size)
        backend = open_local(disk, Options(False, 2**28, lambda: IDENTITY, budget=budget), tuning)
        for _ in range(2):
            tid = commit(backend, dict.fromkeys(oids, b"x"))
        assert backend.load(oids[::100], tid) == [(tid, b"x")] * 200
        assert least < budget.held_by_nodes <= most
        backend.close()
