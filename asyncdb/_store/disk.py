"""The only door to the file system for a database's files, the steps built on it, and its failures' wording.

Paths are relative to the database's folder and `/`-separated; `""` is the folder itself. Failures are
`OSError`s. Any thread may call any method. Nothing is durable until it is synced: a file's contents and
size by `File.sync`, a name that was made, renamed or removed by `Disk.sync_folder`.
"""

import errno
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import Literal, Protocol

from asyncdb._errors import StorageError

Mode = Literal["read", "write", "create", "new"]
"""`read` and `write` need the file to exist, `create` makes it if it does not, `new` needs it not to."""


class Displaced(StorageError):
    """The `failure` of a folder that was moved, removed or replaced.

    Nothing may open the path again unasked: a restore may be half done, and recovery would cut its log.
    """


def replaced_error(path: str) -> OSError:
    return OSError(errno.ESTALE, "The database was removed or replaced while it was open", path)


class View(Protocol):
    def __getitem__(self, span: slice, /) -> bytes:
        """Once its file is closed, it raises `OSError`, or `ValueError` as a bare `mmap` does."""


class File(Protocol):
    """An open file. It stays usable after its name is removed or replaced."""

    def read(self, offset: int, size: int) -> bytes:
        """Short only at the end of the file. Check `size` first: it sizes an allocation."""

    def read_nowait(self, offset: int, size: int) -> bytes:
        """As `read`, but raises `WouldBlock` where that would wait for the disk."""

    def view(self, size: int) -> View:
        """The first `size` bytes, which must exist, live: a slice shows any process's writes at no cost."""

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        """Writes all of `data`. If it raises, any part may have been written."""

    def size(self) -> int: ...

    def truncate(self, size: int) -> None: ...

    def allocate(self, size: int) -> None:
        """Takes `size` bytes of the disk for an empty file, where room can run out. It may take a part."""

    def sync(self) -> None: ...

    def check_in_place(self, size: int) -> None:
        """Raises `replaced_error` unless its whole path still leads to it, and it has `size` bytes."""

    def lock(self, *, shared: bool = False, wait: bool = True) -> bool:
        """Takes this descriptor's `flock`; false if it is held elsewhere and `wait` is not set.

        It does not keep apart the threads that share one `File`. A change between shared and exclusive
        drops the old lock first, even if it then fails.
        """

    def unlock(self) -> None: ...

    def close(self) -> None:
        """Also unlocks. May be called twice."""


class Disk(Protocol):
    def describe(self, path: str) -> str:
        """The path as a message should name it."""

    def bound(self, anchor: str, file: str, folder: str) -> AbstractContextManager["Disk"]:
        """A disk that stays with the folder that is there now, whatever becomes of its name.

        Once the file `anchor` has been removed or replaced, it raises `replaced_error`. The files that it
        makes take the owner, group and mode of `file`, and the folders those of `folder`.
        """

    def open(self, path: str, mode: Mode, *, private: bool = False) -> File:
        """With `private`, a file that this makes has mode 0600."""

    def read_ahead(self, paths: Sequence[str], size: int) -> list[bytes]:
        """Up to `size` bytes of each file. Some may be missing, so it is for data that has a checksum."""

    def exists(self, path: str) -> bool: ...

    def names(self, folder: str) -> list[str]:
        """What the folder holds, sorted."""

    def make_folder(self, path: str) -> None:
        """Makes one folder, unless it is there. For `""` it makes the parents too, and syncs them."""

    def rename(self, source: str, target: str) -> None:
        """Atomic, and replaces a file at `target`."""

    def remove(self, path: str) -> None:
        """Removes a file or an empty folder."""

    def sync_folder(self, path: str) -> None: ...

    def lock_holders(self, path: str) -> list[int]:
        """The ids of the processes that hold the file's `flock`, as far as the system tells. Never raises."""


TEMPORARY_SUFFIX = ".tmp"

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)

_ADVICE = {
    errno.ENOSPC: "Free some space and try again.",
    errno.EDQUOT: "Free some space or raise the quota, and try again.",
    errno.EFBIG: "Raise the limit on the size of a file.",
    errno.EACCES: "Check the owner and permissions of the database's folder and files.",
    errno.EPERM: "Check the owner and permissions of the database's folder and files.",
    errno.EROFS: "Open the database with read_only=True, or move it to a file system that can be written.",
    errno.EMFILE: "Raise the limit on open files (ulimit -n).",
    errno.ESTALE: "Close it, and open it again.",
    errno.EIO: "Check the disk, then run `asyncdb verify`.",
}


def read_file(disk: Disk, path: str, limit: int) -> bytes:
    """The whole file. Raises `ValueError` if it is longer than `limit` bytes."""
    with closing(disk.open(path, "read")) as file:
        size = file.size()
        if size > limit:
            raise ValueError(f"{disk.describe(path)} has {size} bytes, and should have at most {limit}")
        return file.read(0, size)


def replace_file(disk: Disk, path: str, data: bytes, *, private: bool = False) -> None:
    """Durably makes `data` the file's contents. A crash leaves the old contents or the new.

    The temporary name is always the same, so that crashes do not pile up leftovers. Callers that may replace
    the same path must therefore hold a common lock.
    """
    temporary = path + TEMPORARY_SUFFIX
    # A leftover is not written over, since it may have other permissions.
    with suppress(FileNotFoundError):
        disk.remove(temporary)
    try:
        with closing(disk.open(temporary, "new", private=private)) as file:
            file.write(0, data)
            file.sync()
        disk.rename(temporary, path)
    except OSError:
        with suppress(OSError):
            disk.remove(temporary)
        raise
    disk.sync_folder(path.rpartition("/")[0])


def remove_tree(disk: Disk, path: str) -> None:
    """Removes a file, or a folder and all in it, if it is there. Syncs nothing and follows no link."""
    try:
        disk.remove(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        with suppress(FileNotFoundError):
            for name in disk.names(path):
                remove_tree(disk, _join(path, name))
            disk.remove(path)


def tree_size(disk: Disk, path: str) -> int:
    """The bytes in a file, or in all files below a folder. What is not there, or goes meanwhile, counts 0."""
    with suppress(FileNotFoundError):
        try:
            names = disk.names(path)
        except NotADirectoryError:
            with closing(disk.open(path, "read")) as file:
                return file.size()
        return sum(tree_size(disk, _join(path, name)) for name in names)
    return 0


def storage_error(what: str, error: OSError) -> StorageError:
    """`what` completes "Could not ...", as in "write to /data/shop.db/log"."""
    where = f" ({error.filename})" if error.filename and str(error.filename) not in what else ""
    advice = _ADVICE.get(error.errno or 0, "")
    return StorageError(f"Could not {what}: {error.strerror or error}{where}. {advice}".rstrip())


@contextmanager
def storage_errors(what: str) -> Iterator[None]:
    """Turns an `OSError` into `storage_error(what, error)`."""
    try:
        yield
    except OSError as error:
        raise storage_error(what, error) from error


def _join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name
