"""The `Disk` of a `":memory:"` database. Its folder is there from the start, and syncing does nothing."""

import errno
import os
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TypeAlias

from asyncdb._store.disk import Mode


def _error(code: int, path: str = "") -> OSError:
    return OSError(code, os.strerror(code), path or None)


class _Contents:
    """What all the open files of one name share."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.changed = threading.Condition(threading.Lock())
        self.holders: dict[MemoryFile, bool] = {}
        """Who holds the `flock`, and whether it is shared."""


_Folder: TypeAlias = "dict[str, _Folder | _Contents]"


class _MemoryView:
    def __init__(self, file: "MemoryFile", size: int) -> None:
        self._file = file
        self._size = size

    def __getitem__(self, span: slice, /) -> bytes:
        return self._file.read(0, self._size)[span]


class MemoryFile:
    def __init__(self, contents: _Contents, *, writable: bool) -> None:
        self._contents: _Contents | None = contents
        self._writable = writable

    def _opened(self, *, to_write: bool = False) -> _Contents:
        contents = self._contents
        if contents is None or (to_write and not self._writable):
            raise _error(errno.EBADF)
        return contents

    def read(self, offset: int, size: int) -> bytes:
        if offset < 0 or size < 0:
            raise _error(errno.EINVAL)
        # A slice is one step under the GIL, so readers need no lock.
        return bytes(self._opened().data[offset : offset + size])

    read_nowait = read

    def view(self, size: int) -> _MemoryView:
        if size > self.size():
            raise _error(errno.EINVAL)
        return _MemoryView(self, size)

    def write(self, offset: int, data: bytes | bytearray | memoryview) -> None:
        contents = self._opened(to_write=True)
        if offset < 0:
            raise _error(errno.EINVAL)
        with contents.changed:
            if data and offset > len(contents.data):
                contents.data += bytes(offset - len(contents.data))
            contents.data[offset : offset + len(data)] = data

    def size(self) -> int:
        return len(self._opened().data)

    def truncate(self, size: int) -> None:
        contents = self._opened(to_write=True)
        with contents.changed:
            contents.data[size:] = b""
            contents.data += bytes(size - len(contents.data))

    def allocate(self, size: int) -> None:
        """There is no room to set aside."""

    def sync(self) -> None:
        self._opened()

    def check_in_place(self, size: int) -> None:
        """No other program can move it."""

    def lock(self, *, shared: bool = False, wait: bool = True) -> bool:
        contents = self._opened()
        with contents.changed:
            if contents.holders.pop(self, None) is not None:
                contents.changed.notify_all()
            while contents.holders and not (shared and all(contents.holders.values())):
                if not wait:
                    return False
                contents.changed.wait()
                self._opened()
            self._opened()
            contents.holders[self] = shared
        return True

    def unlock(self) -> None:
        self._release(self._opened())

    def close(self) -> None:
        contents, self._contents = self._contents, None
        if contents is not None:
            self._release(contents)

    def _release(self, contents: _Contents) -> None:
        with contents.changed:
            contents.holders.pop(self, None)
            contents.changed.notify_all()


class MemoryDisk:
    def __init__(self) -> None:
        self._root: _Folder = {}
        self._lock = threading.Lock()

    def _find(self, path: str) -> "_Folder | _Contents":
        found: _Folder | _Contents = self._root
        for name in path.split("/") if path else ():
            if isinstance(found, _Contents):
                raise _error(errno.ENOTDIR, path)
            if name not in found:
                raise _error(errno.ENOENT, path)
            found = found[name]
        return found

    def _folder(self, path: str) -> _Folder:
        found = self._find(path)
        if isinstance(found, _Contents):
            raise _error(errno.ENOTDIR, path)
        return found

    def _locate(self, path: str) -> tuple[_Folder, str]:
        folder, _, name = path.rpartition("/")
        return self._folder(folder), name

    def describe(self, path: str) -> str:
        return f":memory:/{path}" if path else ":memory:"

    def bound(self, anchor: str, file: str, folder: str) -> "nullcontext[MemoryDisk]":
        return nullcontext(self)

    def open(self, path: str, mode: Mode, *, private: bool = False) -> MemoryFile:
        with self._lock:
            folder, name = self._locate(path)
            if name in folder or not name:
                if mode == "new":
                    raise _error(errno.EEXIST, path)
            elif mode in ("create", "new"):
                folder[name] = _Contents()
            found = self._find(path)
        if not isinstance(found, _Contents):
            raise _error(errno.EISDIR, path)
        return MemoryFile(found, writable=mode != "read")

    def read_ahead(self, paths: Sequence[str], size: int) -> list[bytes]:
        return [self.open(path, "read").read(0, size) for path in paths]

    def exists(self, path: str) -> bool:
        with self._lock:
            try:
                self._find(path)
            except OSError:
                return False
        return True

    def names(self, folder: str) -> list[str]:
        with self._lock:
            return sorted(self._folder(folder))

    def make_folder(self, path: str) -> None:
        with self._lock:
            folder, name = self._locate(path)
            if name and isinstance(folder.setdefault(name, {}), _Contents):
                raise _error(errno.EEXIST, path)

    def rename(self, source: str, target: str) -> None:
        with self._lock:
            moved = self._find(source)
            source_folder, source_name = self._locate(source)
            target_folder, target_name = self._locate(target)
            replaced = target_folder.get(target_name)
            if replaced is not None and replaced is not moved:
                if isinstance(moved, _Contents) != isinstance(replaced, _Contents):
                    raise _error(errno.EISDIR if isinstance(moved, _Contents) else errno.ENOTDIR, target)
                if isinstance(replaced, dict) and replaced:
                    raise _error(errno.ENOTEMPTY, target)
            del source_folder[source_name]
            target_folder[target_name] = moved

    def remove(self, path: str) -> None:
        with self._lock:
            found = self._find(path)
            if isinstance(found, dict) and found:
                raise _error(errno.ENOTEMPTY, path)
            folder, name = self._locate(path)
            folder.pop(name, None)

    def sync_folder(self, path: str) -> None:
        with self._lock:
            self._folder(path)

    def lock_holders(self, path: str) -> list[int]:
        return [os.getpid()]
