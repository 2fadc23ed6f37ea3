"""What a pack does to the folder's files. The conformance suite says which records it keeps."""

import errno
from functools import cache
from itertools import count

import pytest

from asyncdb._errors import StorageError
from asyncdb._store.log import fs2
from asyncdb._store.memory_disk import MemoryDisk
from tests.harness.backends import Heard, commit, pack, quietly, read, thing, whole_log
from tests.harness.crashing_disk import CHANGES, CrashingDisk
from tests.harness.folders import fill, open_small, state_at
from tests.harness.images import disk_from, image_of
from tests.store.test_log import records_of

LIVE = (0, 16, 17, 18, 19)


@cache
def sample():
    disk = MemoryDisk()
    backend = open_small(disk, segment_size=6000)
    states = fill(backend, 16)
    backend.close()
    return image_of(disk), states


def assert_sound_and_tidy(disk):
    _, states = sample()
    backend = open_small(disk)
    for tid in sorted(states)[-3:]:
        assert state_at(backend, tid, LIVE) == {oid: states[tid][oid] for oid in LIVE}
    commit(backend, {16: thing()})
    assert backend.check(quietly) == []
    names = disk.names("log")
    assert not [name for name in names if name.endswith(".tmp")]
    assert len([name for name in names if name.endswith(("1.fs2", "0010.fs2"))]) == 1


def test_a_pack_leaves_one_segment_of_packed_transactions_that_the_next_names():
    image, states = sample()
    disk = disk_from(image)
    pack(open_small(disk), sorted(states)[-3])
    assert disk.names("log") == ["0000000021.fs2", "0000000021.guide", "0000000021.index", "0000000030.fs2"]
    after = image_of(disk)
    assert fs2.decode_header(after["log/0000000030.fs2"]).previous == "0000000021.fs2"
    markers = [data[:4] for _, data in records_of(after["log/0000000021.fs2"])]
    assert markers == [b"fs2 "] + [b"tttt"] * 5 + [b"TTTT"] * 2


def test_the_last_tid_outlives_a_pack_that_drops_every_record():
    disk = MemoryDisk()
    backend = open_small(disk)
    tid = commit(backend, {20: thing()})
    for _ in range(2):
        pack(backend, tid)
    backend.close()
    backend = open_small(disk)
    assert (backend.last_tid, read(backend, 20)) == (tid, None)


def test_a_client_behind_a_pack_hears_of_every_commit_after_the_horizon():
    disk = MemoryDisk()
    packer = open_small(disk)
    horizon = max(fill(packer, 5))
    behind = open_small(disk, read_only=True)
    heard = Heard(behind)
    later = fill(packer, 5)
    pack(packer, horizon + 1)
    behind.refresh()
    assert (heard.tids, heard.skips) == (list(later), [])


def test_a_pack_that_commits_keep_outrunning_ends_by_keeping_everything():
    disk = MemoryDisk()
    packer, writer = open_small(disk), open_small(disk)
    horizon = commit(packer, {0: thing()} | {oid: thing(b"garbage") for oid in range(20, 30)})
    linked = []

    def link_one_more(what, done, total):
        if what == "Indexing":
            linked.append(20 + len(linked))
            commit(writer, {0: thing(refers_to=linked)})

    pack(packer, horizon, link_one_more)
    assert linked == [20, 21, 22]
    assert [read(writer, oid) for oid in linked] == [thing(b"garbage")] * 3
    assert packer.check(quietly) == []
    pack(packer, packer.last_tid)
    assert sorted(oid for each in whole_log(writer) for oid, _ in each.records) == [0, *linked]


@pytest.mark.slow
def test_a_power_cut_at_any_step_loses_nothing_and_needs_no_rebuild(caplog):
    image, states = sample()
    disk = CrashingDisk(image)
    backend = open_small(disk)
    crashes = []
    disk.watch = lambda operation: operation.kind in CHANGES and crashes.append(disk.crash_image())
    pack(backend, sorted(states)[-3])
    for crash in crashes:
        assert_sound_and_tidy(disk_from(crash))
    assert len(crashes) > 50
    assert "rebuilt" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["killed", "full disk", "failure"])
def test_others_commit_on_when_a_pack_stops_at_any_step(fate):
    image, states = sample()
    for step in count():
        disk = CrashingDisk(image, seed=step)
        process = disk.another_process()
        other, packer = open_small(disk), open_small(process)
        changes = count()

        def strike(operation, step=step, process=process, changes=changes):
            if operation.kind in CHANGES and next(changes) >= step:
                if fate == "killed":
                    process.kill()
                elif fate == "failure":
                    process.watch = None
                    raise OSError(errno.EIO, "Input/output error")
                elif operation.kind in ("create", "write"):
                    raise OSError(errno.ENOSPC, "No space left on device")

        process.watch = strike
        try:
            pack(packer, sorted(states)[-3])
        except BaseException as error:
            assert process.dead or isinstance(error, StorageError)
        commit(other, {0: thing(refers_to=[25]), 25: thing(b"after")})
        after_power_cut = disk_from(disk.crash_image())
        assert_sound_and_tidy(after_power_cut)
        assert read(open_small(after_power_cut), 25) == thing(b"after")
        pack(other, other.last_tid)
        assert len(disk.names("log")) == 4
        if process.watch and next(changes) <= step:
            break
    assert step > 50


@pytest.mark.parametrize("kind", ["write", "sync"])
def test_a_pack_that_writes_in_pieces_fails_if_any_one_does(monkeypatch, kind):
    monkeypatch.setattr("asyncdb._store.log.compaction.WRITE_EVERY", 500)
    monkeypatch.setattr("asyncdb._store.log.compaction.SYNC_EVERY", 1000)
    image, states = sample()
    for step in count():
        disk = CrashingDisk(image)
        backend = open_small(disk)
        disk.fail(step, kinds={kind}, below="log/0000000021.fs2.tmp")
        try:
            pack(backend, sorted(states)[-3])
        except StorageError:
            assert "0000000021.fs2" not in disk.names("log")
        else:
            break
    assert step > 1
    disk.heal()
    assert_sound_and_tidy(disk_from(disk.crash_image()))
