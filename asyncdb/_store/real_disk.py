"""The `Disk` of a folder on a local file system.

A `flock` belongs to an open file, not to a process, so a forked child that kept its copy of a descriptor
would keep the parent's locks alive past the parent's death. The child closes all of them at once, and
never unlocks: that would release the parent's locks too.
"""

import contextlib
import copy
import errno
import fcntl
import mmap
import os
import re
import stat
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence

from asyncdb._model import WouldBlock
from asyncdb._store import linux, pacing
from asyncdb._store.disk import Mode, replaced_error

_FOLDER = os.O_RDONLY | os.O_DIRECTORY
# With O_PATH, a folder that may be entered but not listed can be held too.
_HELD: int = getattr(os, "O_PATH", os.O_RDONLY)
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL)
_NOWAIT: int = getattr(os, "RWF_NOWAIT", 0)
# A line of Linux's table of locks: process, device, inode. Processes in other containers are not listed.
_HELD_FLOCK = re.compile(r"^\d+: FLOCK +\w+ +\w+ +([1-9]\d*) (\w+:\w+):(\d+) ", re.MULTILINE)


def _closed_error() -> OSError:
    return OSError(errno.EBADF, "The file is closed")


class _Descriptor:
    """A file descriptor that closes with its last reference.

    Each method of a file holds a reference for as long as it uses the number. So a file that one thread
    closes while another reads it keeps its number until that read is over, and no read lands on a newer file.
    """

    __slots__ = ("__weakref__", "number")

    def __init__(self, number: int) -> None:
        self.number = number
        """-1 once it is closed, which a read or a write refuses as `fileno` does."""

    def fileno(self) -> int:
        if self.number < 0:
            raise _closed_error()
        return self.number

    def close(self) -> None:
        number, self.number = self.number, -1
        if number >= 0:
            # An error here adds nothing: whatever had to last was synced, and the number is free anyway.
            with contextlib.suppress(OSError):
                os.close(number)

    __del__ = close


_CLOSED = _Descriptor(-1)
_inheritable: weakref.WeakSet[_Descriptor | mmap.mmap] = weakref.WeakSet()
# Held from making a descriptor until it is listed above, so that no fork comes between.
_fork_lock = threading.RLock()


def _close_inherited() -> None:
    for resource in list(_inheritable):
        resource.close()
    _fork_lock.release()


os.register_at_fork(
    before=_fork_lock.acquire, after_in_parent=_fork_lock.release, after_in_child=_close_inherited
)


def _sync_contents(descriptor: _Descriptor) -> None:
    if not _sync_fully(descriptor):
        (os.fdatasync if hasattr(os, "fdatasync") else os.fsync)(descriptor)


def _sync_fully(descriptor: _Descriptor) -> bool:
    """On macOS, fsync leaves the data in the drive's cache. False where there is nothing better."""
    if "F_FULLFSYNC" not in vars(fcntl):
        return False
    try:
        fcntl.fcntl(descriptor, vars(fcntl)["F_FULLFSYNC"])
    except OSError as error:
        # Any other failure may have lost data, and a second sync would hide that.
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True


class RealFile:
    def __init__(self, descriptor: _Descriptor, path: str) -> None:
        self._descriptor = descriptor
        self._path = path
        self._is_at_path: Callable[[int], bool] | None = None
        self._mappings: list[mmap.mmap] = []
        self._ever_locked = False

    def read(self, offset: int, size: int) -> bytes:
        pacing.before_quick_call()
        descriptor = self._descriptor
        data = os.pread(descriptor.number, size, offset)
        while len(data) < size and (
            more := os.pread(descriptor.number, size - len(data), offset + len(data))
        ):
            data += more
        return data

    def read_nowait(self, offset: int, size: int) -> bytes:
        if not _NOWAIT:
            raise WouldBlock
        descriptor = self._descriptor
        if (data := linux.read_cached(descriptor.number, offset, size)) is not None:
            return data
        buffer = bytearray(size)
        try:
            count = os.preadv(descriptor.number, (buffer,), offset, _NOWAIT)
            # The read also stops short at a page that is not cached. Only at the end does another give 0.
            if count < size and os.preadv(descriptor.number, (bytearray(1),), offset + count, _NOWAIT):
                raise WouldBlock
        except OSError as error:
            if error.errno == errno.EBADF:
                raise
            # Not cached, or not supported here. If it is a real failure, the waiting read reports it.
            raise WouldBlock from None
        return bytes(buffer if count == size else buffer[:count])

    def view(self, size: int) -> mmap.mmap:
        descriptor = self._descriptor
        with _fork_lock:
            try:
                mapping = mmap.mmap(descriptor.fileno(), size, access=mmap.ACCESS_READ)
            except ValueError:
                raise OSError(errno.EINVAL, f"The file is shorter than {size} bytes") from None
            # A mapping keeps a duplicate of the descriptor, and with it the lock.
            _inheritable.add(mapping)
        self._mappings.append(mapping)
        return mapping

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        descriptor = self._descriptor
        written = os.pwrite(descriptor.number, data, offset)
        while written < len(data):
            written += os.pwrite(descriptor.number, memoryview(data)[written:], offset + written)

    def size(self) -> int:
        descriptor = self._descriptor
        return os.fstat(descriptor.fileno()).st_size

    def truncate(self, size: int) -> None:
        descriptor = self._descriptor
        os.ftruncate(descriptor.fileno(), size)

    def allocate(self, size: int) -> None:
        descriptor = self._descriptor
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(descriptor.fileno(), 0, size)
                return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        # Zeros would take no room on a file system that compresses.
        self.write(0, os.urandom(size))

    def sync(self) -> None:
        _sync_contents(self._descriptor)
        pacing.has_waited()

    def check_in_place(self, size: int) -> None:
        descriptor = self._descriptor
        if self._is_at_path and self._is_at_path(size):
            return
        own, found = os.fstat(descriptor.fileno()), _status_of(self._path, None)
        if found is None or not os.path.samestat(found, own) or found.st_size < size:
            raise replaced_error(self._path)
        self._is_at_path = linux.checker_of(self._path, own)

    def lock(self, *, shared: bool = False, wait: bool = True) -> bool:
        self._ever_locked = True
        operation = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(self._descriptor, operation if wait else operation | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def unlock(self) -> None:
        fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, _CLOSED
        if self._ever_locked:
            # A subprocess between its fork and its exec still shares the file, so closing is not enough.
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_UN)
        for mapping in self._mappings:
            mapping.close()


class _Binding:
    """What `RealDisk.bound` holds."""

    def __init__(self, path: str, anchor: str, file: str, folder: str) -> None:
        self.root = _open(path, _HELD | os.O_DIRECTORY, None)
        self.file = file
        self.folder = folder
        self._path = path
        self._anchor = anchor
        # It is held open, or a new file could be given its inode's number.
        self._held: tuple[_Descriptor, os.stat_result] | None = None

    def check(self, root: int) -> None:
        """The folder's descriptor does not show that it was emptied, and filled with another copy."""
        found = _status_of(self._anchor, root)
        if held := self._held:
            if found is None or not os.path.samestat(found, held[1]):
                raise replaced_error(self._path)
        elif found is not None:
            self._held = _open(self._anchor, _HELD, root), found

    def close(self) -> None:
        self.root, self._held = _CLOSED, None


class RealDisk:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        # Absolute at once, so that a later change of directory does not move the database.
        folder = os.fspath(folder)
        if not os.path.isabs(folder):
            folder = os.path.join(os.getcwd(), folder)
        # Only a ".." needs the links resolved before it can be dropped.
        self._folder = os.path.realpath(folder) if ".." in folder.split("/") else os.path.normpath(folder)
        self._binding: _Binding | None = None

    def describe(self, path: str) -> str:
        return f"{self._folder}/{path}" if path else self._folder

    @contextlib.contextmanager
    def bound(self, anchor: str, file: str, folder: str) -> Iterator["RealDisk"]:
        disk = copy.copy(self)
        disk._binding = _Binding(self._folder, anchor, file, folder)
        with contextlib.closing(disk._binding):
            yield disk

    def open(self, path: str, mode: Mode, *, private: bool = False) -> RealFile:
        pacing.before_quick_call()
        with self._at(path) as (name, root):
            if mode in ("read", "write"):
                descriptor = _open(name, os.O_RDONLY if mode == "read" else os.O_RDWR, root)
            elif mode == "new":
                descriptor = self._make_file(name, root, private)
            else:
                descriptor = self._open_or_make(name, root, private)
        return RealFile(descriptor, self.describe(path))

    def read_ahead(self, paths: Sequence[str], size: int) -> list[bytes]:
        pacing.before_quick_call()
        found = []
        with self._at("") as (folder, root):
            for path in paths:
                # A forked child may keep this descriptor, since it is never locked.
                number = os.open(path if self._binding else f"{folder}/{path}", os.O_RDONLY, dir_fd=root)
                try:
                    found.append(os.pread(number, size, 0))
                finally:
                    os.close(number)
        return found

    def exists(self, path: str) -> bool:
        with self._at(path) as (name, root):
            return _status_of(name, root) is not None

    def names(self, folder: str) -> list[str]:
        with self._at(folder) as (name, root), contextlib.closing(_open(name, _FOLDER, root)) as opened:
            return sorted(os.listdir(opened.fileno()))

    def make_folder(self, path: str) -> None:
        if not path and not self._binding:
            _make_with_parents(self._folder)
            return
        with self._at(path) as (name, root):
            if (
                _make_folder(name, root)
                and self._binding
                and (like := _status_of(self._binding.folder, root))
            ):
                with contextlib.closing(_open(name, _FOLDER | os.O_NOFOLLOW, root)) as made:
                    _hand_over(made, like, stat.S_IMODE(like.st_mode) | stat.S_IRWXU)

    def rename(self, source: str, target: str) -> None:
        with self._at(source) as (name, root):
            new_name = target if self._binding else self.describe(target)
            os.replace(name, new_name, src_dir_fd=root, dst_dir_fd=root)

    def remove(self, path: str) -> None:
        with self._at(path) as (name, root):
            try:
                os.unlink(name, dir_fd=root)
            except (IsADirectoryError, PermissionError):
                if not stat.S_ISDIR(os.lstat(name, dir_fd=root).st_mode):
                    raise
                os.rmdir(name, dir_fd=root)

    def sync_folder(self, path: str) -> None:
        with self._at(path) as (name, root):
            _sync_folder(name, root)

    def lock_holders(self, path: str) -> list[int]:
        try:
            with self._at(path) as (name, root):
                status = os.stat(name, dir_fd=root)
            with open("/proc/locks") as table:
                held = [lock for lock in _HELD_FLOCK.findall(table.read()) if int(lock[2]) == status.st_ino]
        except OSError:
            return []
        # On btrfs and overlayfs the table has another device than `stat` gives.
        device = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}"
        return sorted({int(lock[0]) for lock in [lock for lock in held if lock[1] == device] or held})

    @contextlib.contextmanager
    def _at(self, path: str) -> Iterator[tuple[str, int | None]]:
        """The name and the `dir_fd` for a system call. Its error gets the whole path."""
        binding = self._binding
        if binding is None:
            yield self.describe(path), None
            return
        # The reference keeps the number from being closed and reused meanwhile.
        descriptor = binding.root
        root = descriptor.fileno()
        binding.check(root)
        try:
            yield path or ".", root
        except OSError as error:
            error.filename = self.describe(path)
            raise

    def _open_or_make(self, name: str, root: int | None, private: bool) -> _Descriptor:
        with contextlib.suppress(FileNotFoundError):
            return _open(name, os.O_RDWR, root)
        with contextlib.suppress(FileExistsError):
            return self._make_file(name, root, private)
        return _open(name, os.O_RDWR, root)

    def _make_file(self, name: str, root: int | None, private: bool) -> _Descriptor:
        """Only a file that was surely made here is handed over, so a link cannot give another away."""
        like = _status_of(self._binding.file, root) if self._binding else None
        mode = 0o600 if private else like.st_mode & 0o666 | 0o600 if like else 0o666
        made = _open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, root, mode)
        if like:
            _hand_over(made, like, mode)
        return made


def _open(name: str, flags: int, root: int | None, mode: int = 0) -> _Descriptor:
    with _fork_lock:
        descriptor = _Descriptor(os.open(name, flags, mode, dir_fd=root))
        _inheritable.add(descriptor)
    return descriptor


def _status_of(name: str, root: int | None) -> os.stat_result | None:
    try:
        return os.stat(name, dir_fd=root)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _hand_over(made: _Descriptor, like: os.stat_result, mode: int) -> None:
    """As far as it is allowed: only root can give a file away, and some file systems have no owners."""
    number = made.fileno()
    status = os.fstat(number)
    if (status.st_uid, status.st_gid) != (like.st_uid, like.st_gid):
        for owner in (like.st_uid, -1):
            with contextlib.suppress(OSError):
                os.fchown(number, owner, like.st_gid)
                break
    if stat.S_IMODE(status.st_mode) != mode:
        with contextlib.suppress(OSError):
            os.fchmod(number, mode)


def _make_folder(name: str, root: int | None) -> bool:
    """False if it was there."""
    try:
        os.mkdir(name, dir_fd=root)
    except OSError:
        # Some systems say "read-only" or "not permitted" before they say "exists".
        found = _status_of(name, root)
        if found is None or not stat.S_ISDIR(found.st_mode):
            raise
        return False
    return True


def _make_with_parents(path: str) -> None:
    parent = os.path.dirname(path)
    if not os.path.exists(parent):
        _make_with_parents(parent)
    _make_folder(path, None)
    # Also if it was there: whoever made it may have died before this step. A parent that may be entered but
    # not listed cannot be synced.
    with contextlib.suppress(PermissionError):
        _sync_folder(parent, None)


def _sync_folder(name: str, root: int | None) -> None:
    with contextlib.closing(_open(name, _FOLDER, root)) as folder:
        try:
            if not _sync_fully(folder):
                os.fsync(folder)
        except OSError as error:
            # These two mean that the file system has no such thing as syncing a folder.
            if error.errno not in (errno.EINVAL, errno.EROFS):
                raise
