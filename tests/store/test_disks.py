"""Every `Disk` keeps the same contract."""

import errno
import os
import subprocess
import sys
import threading

import pytest

from asyncdb._errors import StorageError
from asyncdb._model import WouldBlock
from asyncdb._store import disk as files
from asyncdb._store import linux
from asyncdb._store.memory_disk import MemoryDisk
from asyncdb._store.real_disk import RealDisk
from tests.harness.crashing_disk import CrashingDisk


@pytest.fixture(params=["real", "memory", "crashing"])
def disk(request, tmp_path):
    disks = {"real": RealDisk(tmp_path / "a" / "test.db"), "memory": MemoryDisk(), "crashing": CrashingDisk()}
    disk = disks[request.param]
    disk.make_folder("")
    return disk


def test_reads_give_what_was_written_and_stop_at_the_end(disk):
    file = disk.open("a", "new")
    file.write(2, b"abc")
    file.write(4, memoryview(b"XY"))
    file.write(100, b"")
    file.sync()
    assert (file.size(), file.read(0, 100), file.read(3, 2), file.read(9, 1)) == (6, b"\0\0abXY", b"bX", b"")
    file.truncate(3)
    file.truncate(5)
    assert file.read(0, 100) == b"\0\0a\0\0"


def test_modes_say_whether_the_file_must_exist(disk):
    for mode in ("read", "write"):
        with pytest.raises(FileNotFoundError):
            disk.open("a", mode)
    with pytest.raises(FileNotFoundError):
        disk.open("no/a", "create")
    disk.open("a", "create").write(0, b"kept")
    assert disk.open("a", "create").read(0, 9) == b"kept"
    with pytest.raises(FileExistsError):
        disk.open("a", "new")
    with pytest.raises(OSError):
        disk.open("a", "read").write(0, b"x")


def test_an_open_file_outlives_its_name(disk):
    files.replace_file(disk, "a", b"old")
    old = disk.open("a", "read")
    files.replace_file(disk, "a", b"new")
    new = disk.open("a", "read")
    disk.remove("a")
    assert (old.read(0, 9), new.read(0, 9), disk.names("")) == (b"old", b"new", [])


def test_folders_list_move_and_go_only_when_empty(disk):
    disk.make_folder("f")
    disk.make_folder("f")
    for name in "ba":
        disk.open(f"f/{name}", "new").close()
    disk.rename("f", "g")
    disk.sync_folder("g")
    assert (disk.names("g"), disk.exists("f"), disk.exists("g/a/x")) == (["a", "b"], False, False)
    with pytest.raises(OSError, match="not empty"):
        disk.remove("g")
    with pytest.raises(NotADirectoryError):
        disk.names("g/a")
    with pytest.raises(FileExistsError):
        disk.make_folder("g/a")
    with pytest.raises(FileNotFoundError):
        disk.make_folder("x/y")
    with pytest.raises(IsADirectoryError):
        disk.open("g", "write")


def test_a_view_shows_later_writes(disk):
    writer = disk.open("a", "new")
    writer.write(0, bytes(8))
    reader = disk.open("a", "read")
    view = reader.view(4)
    writer.write(1, b"abcdef")
    assert view[:] == b"\0abc"
    with pytest.raises(OSError):
        reader.view(9)
    reader.close()
    with pytest.raises((OSError, ValueError)):
        view[:]


@pytest.mark.parametrize(
    "call",
    [("read", 0, 1), ("write", 0, b"x"), ("size",), ("truncate", 0), ("sync",), ("lock",), ("view", 1)],
)
def test_a_closed_file_refuses_even_when_its_descriptor_is_reused(disk, call):
    file = disk.open("a", "new")
    file.close()
    other = disk.open("b", "new")
    other.write(0, b"other")
    file.close()
    with pytest.raises(OSError) as caught:
        getattr(file, call[0])(*call[1:])
    assert (caught.value.errno, other.read(0, 9)) == (errno.EBADF, b"other")


def test_locks_are_shared_or_exclusive_between_open_files(disk):
    first, second, third = (disk.open("lock", mode) for mode in ("create", "read", "read"))
    assert first.lock(shared=True) and second.lock(shared=True, wait=False)
    assert not third.lock(wait=False)
    assert not first.lock(wait=False)
    assert second.lock(wait=False), "the failed change dropped the first lock"
    assert not third.lock(shared=True, wait=False)
    second.close()
    assert third.lock(wait=False) and third.lock(wait=False)


def test_a_waiter_gets_the_lock_when_it_is_released(disk):
    holder, waiter = disk.open("lock", "create"), disk.open("lock", "create")
    holder.lock()
    thread = threading.Thread(target=waiter.lock)
    thread.start()
    thread.join(0.02)
    assert thread.is_alive()
    holder.unlock()
    thread.join()
    assert not holder.lock(wait=False)


def test_a_read_without_waiting_is_whole_or_refused(disk):
    data = os.urandom(20_000)
    file = disk.open("a", "new")
    file.write(0, data)
    try:
        found = [file.read_nowait(5, 10_000), file.read_nowait(19_990, 100), file.read_nowait(30_000, 1)]
    except WouldBlock:
        assert isinstance(disk, RealDisk), "only a file system may lack such reads"
    else:
        assert found == [data[5:10_005], data[19_990:], b""]


def test_a_read_that_stops_at_an_uncached_page_is_not_taken_for_the_end(tmp_path, monkeypatch):
    file = RealDisk(tmp_path).open("a", "new")
    file.write(0, bytes(8192))
    monkeypatch.setattr(linux, "_preadv2", lambda *arguments: 4096)
    monkeypatch.setattr(os, "preadv", lambda *arguments: 4096, raising=False)
    with pytest.raises(WouldBlock):
        file.read_nowait(0, 8192)


@pytest.mark.parametrize("has_calls", [True, False], ids=["as the system is", "without the calls of Linux"])
def test_a_file_is_in_place_until_it_is_cut_or_replaced(tmp_path, monkeypatch, has_calls):
    if not has_calls:
        monkeypatch.setattr(linux, "_statx", None)
    disk = RealDisk(tmp_path)
    file = disk.open("a", "new")
    file.write(0, b"abc")
    file.check_in_place(3)
    with pytest.raises(OSError, match="removed or replaced"):
        file.check_in_place(4)
    for change in (lambda: disk.rename("a", "b"), lambda: disk.open("a", "new").write(0, b"abc")):
        change()
        with pytest.raises(OSError, match="removed or replaced"):
            file.check_in_place(3)


def test_files_are_read_ahead_up_to_a_size(disk):
    disk.open("a", "new").write(0, b"abc")
    disk.open("b", "new").write(0, b"d")
    assert disk.read_ahead(["b", "a"], 2) == [b"d", b"ab"]
    with pytest.raises(FileNotFoundError):
        disk.read_ahead(["a", "c"], 2)


def test_short_system_calls_are_continued(tmp_path, monkeypatch):
    pread, pwrite = os.pread, os.pwrite
    monkeypatch.setattr(os, "pread", lambda descriptor, size, at: pread(descriptor, min(size, 3), at))
    monkeypatch.setattr(os, "pwrite", lambda descriptor, data, at: pwrite(descriptor, data[:3], at))
    file = RealDisk(tmp_path).open("a", "new")
    file.write(1, b"0123456789")
    assert file.read(1, 50) == b"0123456789"


def test_a_change_of_directory_does_not_move_the_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    disk = RealDisk("test.db")
    monkeypatch.chdir("/")
    disk.make_folder("")
    files.replace_file(disk, "key", b"secret", private=True)
    assert (tmp_path / "test.db" / "key").stat().st_mode & 0o777 == 0o600


FORK = """
import os, sys
from asyncdb._store.real_disk import RealDisk
disk = RealDisk(sys.argv[1])
file = disk.open("lock", "create")
file.write(0, b"x")
view = file.view(1)
file.lock()
ready, signal = os.pipe()
if os.fork() == 0:
    try:
        file.read(0, 1)
    except OSError:
        print("refused", flush=True)
    if sys.argv[2] == "close":
        file.close()
    os.write(signal, b"x")
    sys.stdin.read()
    os._exit(0)
os.read(ready, 1)
print("free" if disk.open("lock", "read").lock(wait=False) else "held", flush=True)
os._exit(0)
"""


@pytest.mark.parametrize("child", ["close", "keep"])
def test_a_forked_child_neither_releases_nor_prolongs_a_lock(tmp_path, child):
    command = [sys.executable, "-c", FORK, str(tmp_path), child]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert [parent.stdout.readline(), parent.stdout.readline()] == [b"refused\n", b"held\n"]
        parent.wait()
        assert RealDisk(tmp_path).open("lock", "read").lock(wait=False)


def test_trees_are_measured_and_removed(disk):
    disk.make_folder("f")
    disk.make_folder("f/g")
    files.replace_file(disk, "f/a", b"123")
    files.replace_file(disk, "f/g/b", b"45")
    assert [files.tree_size(disk, path) for path in ("", "f/g/b", "none")] == [5, 2, 0]
    files.remove_tree(disk, "f")
    files.remove_tree(disk, "f")
    assert disk.names("") == []


def test_a_file_past_its_limit_is_not_read(disk):
    files.replace_file(disk, "a", b"123")
    assert files.read_file(disk, "a", 3) == b"123"
    with pytest.raises(ValueError, match="at most 2"):
        files.read_file(disk, "a", 2)


def test_a_failure_says_what_happened_and_what_to_do():
    with pytest.raises(StorageError, match=r"Could not write the log: No space left\. Free some space"):
        with files.storage_errors("write the log"):
            raise OSError(errno.ENOSPC, "No space left")
