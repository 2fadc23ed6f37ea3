"""Checkpoints bound the backlog of commits, and trouble with them stops no commit."""

import errno
import threading
import time

from asyncdb._store import locks
from asyncdb._store.log import checkpointer
from asyncdb._store.log.oid_index import Checkpoints
from asyncdb._store.memory_disk import MemoryDisk
from tests.harness.backends import PATIENCE, commit, eventually, read, thing
from tests.harness.folders import SMALL, open_small

BOUND = (1 + checkpointer.FAR_BEHIND) * SMALL.checkpoint_records


def backlog(backend):
    return backend._follower.index.records_behind


def largest_backlog(backend):
    largest = 0
    for oid in range(16, 16 + 3 * BOUND):
        commit(backend, {oid: thing()})
        largest = max(largest, backlog(backend))
    return largest


def test_commits_wait_for_a_checkpoint_that_is_far_behind(monkeypatch):
    extend = Checkpoints.extend

    def slowly(*arguments, **options):
        time.sleep(0.1)
        extend(*arguments, **options)

    monkeypatch.setattr(Checkpoints, "extend", slowly)
    backend = open_small(MemoryDisk(), background=True, checkpoint_wait=PATIENCE)
    assert largest_backlog(backend) <= BOUND
    backend.close()


def test_commits_go_on_while_another_client_sits_on_the_maintenance_lock():
    disk = MemoryDisk()
    backend = open_small(disk, background=True, checkpoint_wait=0.05)
    with locks.Locks(disk, read_only=False).oid_index.holding():
        assert largest_backlog(backend) == 3 * BOUND
    eventually(lambda: backlog(backend) < SMALL.checkpoint_records)
    backend.close()


def test_commits_do_not_wait_for_checkpoints_that_fail(monkeypatch):
    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Checkpoints, "extend", fail)
    backend = open_small(MemoryDisk(), background=True, checkpoint_wait=threading.TIMEOUT_MAX / 2)
    assert largest_backlog(backend) == 3 * BOUND
    backend.close()


def test_a_commit_succeeds_though_no_thread_can_be_started_for_its_checkpoint(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    backend = open_small(MemoryDisk(), background=True)
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        assert largest_backlog(backend) == 3 * BOUND
    assert read(backend, 16) == thing()
    eventually(lambda: backlog(backend) < SMALL.checkpoint_records)
    backend.close()


def test_scattered_changes_are_checkpointed_less_often_and_once_commits_stop(monkeypatch):
    monkeypatch.setattr(checkpointer, "IDLE_SECONDS", 0.01)
    disk, threshold = MemoryDisk(), SMALL.checkpoint_records
    backend = open_small(disk, alignment=26)
    commit(backend, dict.fromkeys(range(16, 2016), thing()))
    backlogs = []
    for oid in range(16, 2016, 10):
        commit(backend, {oid: thing()})
        backlogs.append(backlog(backend))
    assert 2 * threshold < max(backlogs) < checkpointer.LONGEST_INTERVAL * threshold
    backend.close()
    backend = open_small(disk, background=True)
    commit(backend, dict.fromkeys(range(16, 2016, 50), thing()))
    eventually(lambda: backlog(backend) == 0)
    backend.close()
