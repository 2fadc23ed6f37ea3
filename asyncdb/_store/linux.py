"""System calls of Linux that `os` lacks. They only save time, so a caller goes on without one that fails."""

import os
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_statx: Any = None
_preadv2: Any = None
with suppress(ImportError, OSError):
    import ctypes

    if sys.platform == "linux" and sys.maxsize > 2**32:
        _statx = getattr(ctypes.CDLL(None), "statx", None)
        _preadv2 = getattr(ctypes.PyDLL(None), "preadv2", None)

_NOWAIT = 8
_BUFFER_SIZE = 32 * 1024
_AT_FDCWD = -100
_INODE_AND_SIZE = 0x100 | 0x200
# Of `struct statx`: which fields are set, the inode, the size, and the two halves of the device.
_STATX = struct.Struct("=I28xQQ88xII112x")
_Statx: Any = _statx and ctypes.c_char * _STATX.size


def checker_of(path: str, file: os.stat_result) -> Callable[[int], bool] | None:
    """Gives a test that is true only if the path leads to that file, and it has that many bytes.

    Unlike `os.stat`, it does not ask for the times. Since Linux 6.13, a file whose times were asked for gets
    new ones at its very next write, and the sync after that write can take half as long again.
    """
    name, wanted = os.fsencode(path), (file.st_ino, os.major(file.st_dev), os.minor(file.st_dev))

    def is_at_path(least_size: int) -> bool:
        if _statx(_AT_FDCWD, name, 0, _INODE_AND_SIZE, found := _Statx()):
            return False
        fields, inode, size, major, minor = _STATX.unpack(found)
        return not ~fields & _INODE_AND_SIZE and (inode, major, minor) == wanted and size >= least_size

    return is_at_path if _statx else None


class _Buffer(threading.local):
    def __init__(self) -> None:
        data = ctypes.create_string_buffer(_BUFFER_SIZE)
        self.parts: Any = data, (ctypes.c_size_t * 2)(ctypes.addressof(data), 0), ctypes.c_int64()
        """The bytes, a `struct iovec` of them, and the offset."""


_buffer: Any = _preadv2 and _Buffer()


def read_cached(descriptor: int, offset: int, size: int) -> bytes | None:
    """All `size` bytes, if they are few and in the page cache.

    It cannot wait, so it keeps the GIL, as `os.preadv` does not. An event loop that let go of it at each
    read would wait for other threads, and would hand the writer its commits a few at a time.
    """
    if _preadv2 and 0 <= size <= _BUFFER_SIZE and 0 <= offset < 1 << 63:
        data, vector, start = _buffer.parts
        vector[1], start.value = size, offset
        if _preadv2(descriptor, vector, 1, start, _NOWAIT) == size:
            return data[:size]  # type: ignore[no-any-return]
    return None
