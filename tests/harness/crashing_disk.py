"""A `Disk` in memory that can lose power, fail, and see its processes killed.

To cut the power at every operation, run the workload once and take images on the way:

    disk = CrashingDisk(seed=seed)
    crashes = []
    disk.watch = lambda operation: crashes.append((acknowledged(), disk.crash_image()))
    workload(disk)
    for expected, image in crashes:
        check(CrashingDisk(image), expected)

To fail operation N, call `disk.fail(N)` first; `disk.operations` after a clean run says how many there are.
`durability.py` has the rules for what a power cut leaves.
"""

import copy
import errno
import os
import random
import threading
import weakref
from contextlib import nullcontext
from typing import NamedTuple

from asyncdb._model import WouldBlock
from tests.harness.durability import FileState, FolderState, Luck
from tests.harness.images import disk_from

READS = frozenset({"open", "exists", "names", "read", "size", "view", "lock"})
CHANGES = frozenset({"create", "make_folder", "rename", "remove", "write", "truncate", "sync", "sync_folder"})
NEED_ROOM = frozenset({"create", "make_folder", "write"})


class Operation(NamedTuple):
    number: int
    kind: str
    """One of `READS` or `CHANGES`. `create` is an `open` that makes its file."""
    path: str


def os_error(code, path=None):
    return OSError(code, os.strerror(code), path)


class _Machine:
    """What the processes of one `CrashingDisk` share."""

    def __init__(self, image, seed):
        self.cache = disk_from(image)
        self.random = random.Random(seed)
        self.lock = threading.RLock()
        self.operations = 0
        self.processes = []
        self.root = FolderState()
        for path, data in image.items():
            folder, name = self.place(path)
            folder.current[name] = folder.durable[name] = (
                FolderState() if data is None else FileState(path, data)
            )

    def find(self, path):
        state = self.root
        for name in path.split("/") if path else ():
            state = state.current[name]
        return state

    def place(self, path):
        folder, _, name = path.rpartition("/")
        return self.find(folder), name


class CrashingDisk:
    """One process's view of a machine. Its attributes are its own, and a test may set them at any time."""

    def __init__(self, image=None, *, seed=0):
        self._join(_Machine(image or {}, seed))

    def _join(self, machine):
        self._machine = machine
        self._fault = None
        self.watch = None
        """Called with each `Operation` before it happens. An `OSError` from it makes the operation fail."""
        self.skip_sync = None
        """Called with each sync's `Operation`. If it says so, the sync returns and has done nothing."""
        self.hears_of_failed_syncs = False
        """As on Linux: once a sync has failed, so does the next on each file that was open at the time."""
        self.read_only = False
        self.cached = True
        """If not, every `read_nowait` would block."""
        self.dead = False
        self.open_files = weakref.WeakSet()
        self.failed = []
        """The operations that were made to fail."""
        machine.processes.append(self)

    # What a test does to it

    @property
    def operations(self):
        """How many there have been, in all processes: the number of the next."""
        return self._machine.operations

    def another_process(self):
        other = copy.copy(self)
        other._join(self._machine)
        return other

    def fail(self, number=0, code=errno.EIO, *, for_good=False, kinds=READS | CHANGES, below=""):
        """Fails the first operation from `number` on that has one of the kinds and a path that starts so.

        `for_good`, all such fail until `heal`. A write that fails has written some of its data. A sync that
        fails drops some of the unsynced pages, and reads may or may not go on showing them.
        """

        def fault(operation):
            if operation.number >= number and operation.kind in kinds and operation.path.startswith(below):
                if not for_good:
                    self.heal()
                raise os_error(code, operation.path)

        self._fault = fault

    def heal(self):
        self._fault = None

    def kill(self):
        """This process loses its locks and can do no more. What it wrote stays, synced or not."""
        with self._machine.lock:
            self.dead = True
            for file in list(self.open_files):
                file.close()

    def crash_image(self):
        """One thing that a power cut now might leave. Each call draws another, and disturbs nothing."""
        with self._machine.lock:
            return self._machine.root.after_power_cut(Luck(self._machine.random))

    def cut_power(self):
        """Kills every process, and returns the disk that the machine starts with again."""
        with self._machine.lock:
            for process in self._machine.processes:
                process.kill()
            return CrashingDisk(self.crash_image(), seed=self._machine.random.random())

    def kill_at(self, number):
        """Kills this process just before that operation. Follow it with `cut_power` for a power cut there."""
        self._fault = lambda operation: operation.number >= number and self.kill()

    def perform(self, kind, path, action, on_failure=None):
        """Every operation goes through here, those of this disk's files too."""
        machine = self._machine
        with machine.lock:
            operation = Operation(machine.operations, kind, path)
            machine.operations += 1
        failure = None
        try:
            # Outside the lock, so that a watcher may hold up one thread while others go on.
            for hook in (self.watch, self._fault):
                if hook and not self.dead:
                    hook(operation)
        except OSError as error:
            failure = error
        with machine.lock:
            if self.dead:
                raise OSError(errno.EIO, "The process is dead", path)
            if failure:
                self.failed.append(operation)
                if on_failure:
                    on_failure(machine.random)
                raise failure
            if kind.startswith("sync"):
                if self.skip_sync and self.skip_sync(operation):
                    return None
            elif self.read_only and kind in CHANGES:
                raise os_error(errno.EROFS, path)
            return action()

    # The `Disk` protocol

    def describe(self, path):
        return f"crashing.db/{path}".rstrip("/")

    def bound(self, anchor, file, folder):
        return nullcontext(self)

    def open(self, path, mode, *, private=False):
        machine = self._machine

        def action():
            if self.read_only and mode != "read":
                raise os_error(errno.EROFS, path)
            cached = machine.cache.open(path, mode)
            folder, name = machine.place(path)
            if name not in folder.current:
                folder.change({name: FileState(path)})
            file = CrashingFile(self, folder.current[name], cached, machine.cache.open(path, "write"))
            self.open_files.add(file)
            return file

        creates = mode in ("create", "new") and not machine.cache.exists(path)
        return self.perform("create" if creates else "open", path, action)

    def read_ahead(self, paths, size):
        return [self.open(path, "read").read(0, size) for path in paths]

    def exists(self, path):
        return self.perform("exists", path, lambda: self._machine.cache.exists(path))

    def names(self, folder):
        return self.perform("names", folder, lambda: self._machine.cache.names(folder))

    def make_folder(self, path):
        def action():
            self._machine.cache.make_folder(path)
            folder, name = self._machine.place(path)
            if name and name not in folder.current:
                folder.change({name: FolderState()})

        self.perform("exists" if self._machine.cache.exists(path) else "make_folder", path, action)

    def rename(self, source, target):
        def action():
            self._machine.cache.rename(source, target)
            (old_folder, old_name), (new_folder, new_name) = map(self._machine.place, (source, target))
            state = old_folder.current[old_name]
            state.path = target
            if old_folder is new_folder:
                new_folder.change({old_name: None, new_name: state})
            else:
                old_folder.change({old_name: None})
                new_folder.change({new_name: state})

        self.perform("rename", target, action)

    def remove(self, path):
        def action():
            self._machine.cache.remove(path)
            folder, name = self._machine.place(path)
            folder.change({name: None})

        self.perform("remove", path, action)

    def sync_folder(self, path):
        def action():
            self._machine.cache.sync_folder(path)
            self._machine.find(path).sync()

        self.perform("sync_folder", path, action)

    def lock_holders(self, path):
        return []


class CrashingFile:
    def __init__(self, disk, state, cached, pages):
        """`cached` is the file as the process opened it, `pages` the same as the kernel may change it."""
        self._disk = disk
        self._state = state
        self._cached = cached
        self._pages = pages
        self._failed_syncs = state.failed_syncs

    def __repr__(self):
        return f"<CrashingFile {self._state.path}>"

    def _perform(self, kind, action, on_failure=None):
        return self._disk.perform(kind, self._state.path, action, on_failure)

    def read(self, offset, size):
        return self._perform("read", lambda: self._cached.read(offset, size))

    def read_nowait(self, offset, size):
        if not self._disk.cached:
            raise WouldBlock
        return self._cached.read(offset, size)

    def view(self, size):
        return self._perform("view", lambda: self._cached.view(size))

    def size(self):
        return self._perform("size", self._cached.size)

    def write(self, offset, data):
        def write(part):
            self._cached.write(offset, part)
            if part:
                self._state.unsynced.append((offset, bytes(part)))

        def write_some(random):
            write(data[: random.choice([0, len(data), random.randint(0, len(data))])])

        self._perform("write", lambda: write(data), write_some)

    def truncate(self, size):
        def action():
            self._cached.truncate(size)
            self._state.unsynced.append((size, None))

        self._perform("truncate", action)

    def allocate(self, size):
        self._cached.allocate(size)

    def check_in_place(self, size):
        self._cached.check_in_place(size)

    def sync(self):
        def action():
            self._cached.sync()
            self._state.sync()
            heard, self._failed_syncs = self._failed_syncs, self._state.failed_syncs
            if heard < self._failed_syncs and self._disk.hears_of_failed_syncs:
                raise os_error(errno.EIO, self._state.path)

        def drop_pages(random):
            self._state.fail_sync(Luck(random))
            self._failed_syncs = self._state.failed_syncs
            if random.random() < 0.5:
                self._pages.write(0, self._state.durable)

        self._perform("sync", action, drop_pages)

    def lock(self, *, shared=False, wait=True):
        self._perform("lock", lambda: None)
        return self._cached.lock(shared=shared, wait=wait)

    def unlock(self):
        self._cached.unlock()

    def close(self):
        self._cached.close()
        self._disk.open_files.discard(self)
