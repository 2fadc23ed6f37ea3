"""System calls of Linux that `os` lacks. They only save time, so a caller goes on without one that fails."""

import os
import struct
import sys
from typing import Any

try:
    import ctypes

    _libc: Any = ctypes.CDLL(None) if sys.platform == "linux" else None
except (ImportError, OSError):
    _libc = None

_statx = getattr(_libc, "statx", None)

_AT_FDCWD = -100
_INODE_AND_SIZE = 0x100 | 0x200
# Of `struct statx`: which fields are set, the inode, the size, and the two halves of the device.
_STATX = struct.Struct("=I28xQQ88xII112x")
_Statx = _statx and ctypes.c_char * _STATX.size


def stat_without_times(path: str) -> tuple[int, int, int] | None:
    """The device, inode and size.

    Since Linux 6.13, a file whose times were asked for gets new ones at its very next write. The sync after
    that write can then take half as long again.
    """
    if _Statx and _statx and not _statx(_AT_FDCWD, os.fsencode(path), 0, _INODE_AND_SIZE, found := _Statx()):
        fields, inode, size, major, minor = _STATX.unpack(found)
        if fields & _INODE_AND_SIZE == _INODE_AND_SIZE:
            return os.makedev(major, minor), inode, size
    return None
