"""The `head` file, through which writers tell every process where the durable log ends.

It is never synced, and means nothing once the last writer has gone.
"""

import errno
import struct
import threading
from contextlib import suppress
from typing import NamedTuple
from zlib import crc32

from asyncdb._store.disk import Disk, File, View

PATH = "head"
# The fields of `Head`, and the format's number less one.
FIELDS = struct.Struct("<QQQQHH")
CRC = struct.Struct("<I")
SIZE = FIELDS.size + CRC.size
FILE_SIZE = SIZE + 1
"""The last byte is set while a writer waits for the lock."""
ANY_HORIZON = 2**64 - 1
"""Stands for a horizon that is not known."""


class Head(NamedTuple):
    origin: int
    """The oldest segment."""
    segment: int
    """The newest segment."""
    end: int
    horizon: int
    """No pack has rewritten a commit after this tid."""
    unsettled: bool = False
    """A writer is changing the log by more than an append. If it dies, the next one must recover."""


def encode(head: Head, format_number: int) -> bytes:
    fields = FIELDS.pack(*head, format_number - 1)
    return fields + CRC.pack(crc32(fields))


def decode(raw: bytes) -> Head | None:
    """`None` if it is damaged, or was read in the middle of a write."""
    if raw[FIELDS.size :] != CRC.pack(crc32(raw[: FIELDS.size])):
        return None
    origin, segment, end, horizon, unsettled, _ = FIELDS.unpack_from(raw)
    return Head(origin, segment, end, horizon, bool(unsettled))


def format_in(raw: bytes) -> int:
    return int(FIELDS.unpack_from(raw)[5]) + 1


class HeadFile:
    def __init__(self, disk: Disk, *, read_only: bool) -> None:
        self._disk = disk
        self._read_only = read_only
        self._file: File | None = None
        self.view: View | None = None
        self._attaching = threading.Lock()
        self.format = 1
        """The highest that has been heard of. Every write passes it on."""

    def attach(self) -> bool:
        """False if there is no whole file yet."""
        if self.view is None:
            with self._attaching, suppress(FileNotFoundError):
                file = self._disk.open(PATH, "read" if self._read_only else "write")
                try:
                    if self.view is None and file.size() >= FILE_SIZE:
                        self._file, self.view = file, file.view(FILE_SIZE)
                finally:
                    if self._file is not file:
                        file.close()
        return self.view is not None

    def start(self, head: Head) -> None:
        """For the first writer. A file that is there is kept, since readers may be watching it."""
        self.close()
        self._file = self._disk.open(PATH, "create")
        self._file.write(0, encode(head, self.format) + b"\0")
        self.view = self._file.view(FILE_SIZE)

    def note_format(self, number: int) -> None:
        if number > self.format:
            self.format = number

    def raw(self) -> bytes | None:
        """Costs no system call. `None` until the file is attached."""
        view = self.view
        try:
            return None if view is None else view[:SIZE]
        except ValueError:
            raise OSError(errno.EBADF, "The file is closed") from None

    def write(self, head: Head) -> bytes:
        assert self._file is not None
        raw = encode(head, self.format)
        self._file.write(0, raw)
        return raw

    def is_contended(self) -> bool:
        assert self.view is not None
        return self.view[SIZE:FILE_SIZE] != b"\0"

    def set_contended(self, contended: bool) -> None:
        assert self._file is not None
        # Only fairness depends on it.
        with suppress(OSError):
            self._file.write(SIZE, bytes([contended]))

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = self.view = None
