"""The block file under power cuts, failing operations and killed processes."""

import errno
import itertools
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from asyncdb._blobs import space
from asyncdb._blobs.block_file import BLOCKS
from asyncdb._blobs.space import FTREE
from asyncdb._errors import StorageError
from asyncdb._store.real_disk import RealDisk
from tests.blobs.test_block_file import block, bodies, ignore, names, opened
from tests.harness.crashing_disk import NEED_ROOM, CrashingDisk

POOL = [block(seed, size) for seed, size in enumerate([100, 1000, 5000] * 6)]
SCRIPT = [
    ("put", POOL[:3]),
    ("put", POOL[3:10]),
    ("free", POOL[1:4] + POOL[9:10]),
    ("put", POOL[10:12]),
    ("put", POOL[2:3] + POOL[12:]),
    ("free", POOL[:1] + POOL[16:]),
    ("put", POOL[1:2]),
]


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(space, "CHECKPOINT_BLOCKS", 5)


def run_script(disk, promised):
    """Keeps in `promised` each block that must be there, and `None` for each that must not."""
    with opened(disk) as store:
        for action, blocks in SCRIPT:
            for name in names(blocks):
                promised.pop(name, None)
            if action == "put":
                store.put(blocks)
                store.sync()
                promised.update(blocks)
            else:
                store.free(names(blocks))
                promised.update(dict.fromkeys(names(blocks)))


def check(disk, promised):
    for read_only in (True, False):
        with opened(disk, read_only) as store:
            assert store.get(list(promised)) == list(promised.values())
            assert store.check(ignore) == []
    with opened(disk) as store:
        store.put(POOL[::-1])
        store.sync()
        image = disk.crash_image()
    assert not disk.open_files
    with opened(CrashingDisk(image)) as store:
        assert store.get(names(POOL)) == bodies(POOL)


def power_cuts(seed, skip_sync=None):
    disk, promised, crashes = CrashingDisk(seed=seed), {}, []
    disk.skip_sync = skip_sync
    disk.watch = lambda operation: crashes.append((disk.crash_image(), dict(promised)))
    run_script(disk, promised)
    for image, expected in crashes:
        check(CrashingDisk(image), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_power_cut_at_any_operation_keeps_what_was_synced_and_freed(seed):
    power_cuts(seed)


@pytest.mark.slow
def test_the_power_cuts_notice_a_missing_sync():
    with pytest.raises(AssertionError):
        power_cuts(0, skip_sync=lambda operation: operation.path == BLOCKS)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["kill", "error", "full disk"])
def test_a_mishap_at_any_operation_loses_nothing(mishap):
    clean = CrashingDisk()
    run_script(clean, {})
    for number in range(clean.operations):
        survivor, promised = CrashingDisk(seed=number), {}
        disk = survivor.another_process()
        if mishap == "kill":
            disk.kill_at(number)
        elif mishap == "error":
            disk.fail(number)
        else:
            disk.fail(number, errno.ENOSPC, for_good=True, kinds=NEED_ROOM)
        with suppress(StorageError):
            run_script(disk, promised)
        assert not disk.open_files
        check(survivor, promised)


def test_on_a_full_disk_reads_go_on_without_the_map_and_writes_resume_later():
    disk = CrashingDisk()
    with opened(disk) as store:
        store.put(POOL[:9])
    disk.remove(FTREE)
    with opened(disk) as store:
        disk.fail(code=errno.ENOSPC, for_good=True, kinds=NEED_ROOM)
        assert store.get(names(POOL[:9])) == bodies(POOL[:9])
        with pytest.raises(StorageError, match="Free some space"):
            store.put(POOL)
        disk.heal()
        store.put(POOL)
        assert store.get(names(POOL)) == bodies(POOL)


def test_after_a_failed_sync_writes_are_refused_and_reads_go_on():
    disk = CrashingDisk()
    with opened(disk) as store:
        store.put(POOL[:1])
        store.sync()
        store.put(POOL[1:2])
        disk.fail(kinds={"sync"})
        for attempt in (store.sync, store.sync, lambda: store.put(POOL[2:3])):
            with pytest.raises(StorageError, match="open the database again"):
                attempt()
        assert store.get(names(POOL[:1])) == bodies(POOL[:1])


@pytest.mark.parametrize("nth_sync", range(3))
def test_a_later_client_does_not_trust_what_a_failed_sync_left_readable(nth_sync):
    for seed in range(8):
        disk = CrashingDisk(seed=seed)
        with opened(disk) as first:
            first.put(POOL[:3])
            syncs = itertools.count()

            def fail_one(operation, syncs=syncs):
                if (operation.kind, operation.path) == ("sync", BLOCKS) and next(syncs) == nth_sync:
                    raise OSError(errno.EIO, "Input/output error")

            disk.watch = fail_one
            with pytest.raises(StorageError):
                first.free(names(POOL[:1]))
            with opened(disk.another_process()) as second:
                second.put(POOL[:3])
                second.sync()
                image = disk.crash_image()
        with opened(CrashingDisk(image)) as store:
            assert store.get(names(POOL[:3])) == bodies(POOL[:3])


def churn(folder, worker):
    """Stores blocks and frees others for ever, and prints the seed of each that it keeps."""
    space.CHECKPOINT_BLOCKS = 20
    with opened(RealDisk(folder)) as store:
        for seed in range(int(worker) * 10**6, 10**9):
            store.put([block(-seed - 0.5, 3000), block(seed), POOL[seed % len(POOL)]])
            if seed % 3 == 0:
                store.free([block(-seed - 0.5, 3000)[0]])
            store.sync()
            print(seed, flush=True)


@pytest.mark.slow
def test_processes_that_are_killed_in_turn_lose_no_block(tmp_path):
    program = f"import sys, {__name__} as test; test.churn(*sys.argv[1:])"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", program, tmp_path, str(worker)],
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
        )
        for worker in range(3)
    ]
    kept = []
    try:
        firsts = [worker.stdout.readline() for worker in workers]
        with opened(RealDisk(tmp_path), read_only=True) as reader:
            for worker, first in zip(workers, firsts, strict=True):
                lines = [first, *(worker.stdout.readline() for _ in range(40))]
                worker.kill()
                lines += [line for line in worker.stdout if line.endswith(b"\n")]
                kept += [block(int(line)) for line in lines]
                assert reader.get(names(kept)) == bodies(kept)
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
    with opened(RealDisk(tmp_path)) as store:
        assert store.get(names(kept + POOL)) == bodies(kept + POOL)
        assert store.check(ignore) == []
