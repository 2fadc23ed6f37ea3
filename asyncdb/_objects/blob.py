"""`Blob`: stored bytes of any size, as a value for any field."""

import struct
from collections.abc import AsyncIterator, Iterable
from typing import Protocol, Self

# The address, what it leads to, the size and the SHA-256.
DESCRIPTOR = struct.Struct(">68sBQ32s")
DIGEST_SIZE = 32


def by_digest(descriptors: Iterable[bytes]) -> dict[bytes, bytes]:
    """A state names a blob by its SHA-256 alone, since the record's header has the rest."""
    return {descriptor[-DIGEST_SIZE:]: descriptor for descriptor in descriptors}


class BlobSource(Protocol):
    """The database that a blob's blocks are in."""

    def stream(self, descriptor: bytes, seen_at: int, start: int, stop: int) -> AsyncIterator[bytes]:
        """The bytes from `start` to `stop`, which lie within the blob."""


class Blob:
    """Immutable bytes in the database's block store. `db.put_blob` makes one."""

    __slots__ = ("__weakref__", "_descriptor", "_seen_at", "_source")

    _descriptor: bytes
    _source: BlobSource
    _seen_at: int

    def __init__(self, *_: object) -> None:
        raise TypeError("A Blob is not made directly. Use `await db.put_blob(source)`.")

    @property
    def size(self) -> int:
        """The length in bytes."""
        return int(DESCRIPTOR.unpack(self._descriptor)[2])

    @property
    def digest(self) -> str:
        """The SHA-256 of the contents, in hex."""
        return self._descriptor[-DIGEST_SIZE:].hex()

    async def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """The bytes from `start` up to `stop`. Only the blocks in that range are read."""
        return b"".join([chunk async for chunk in self.stream(start, stop)])

    def stream(self, start: int = 0, stop: int | None = None) -> AsyncIterator[bytes]:
        """The same bytes as `read`, in chunks."""
        if not hasattr(start, "__index__") or not (stop is None or hasattr(stop, "__index__")):
            raise TypeError(
                f"A blob's range is in whole bytes, so {start!r:.40} to {stop!r:.40} is no range."
            )
        if start < 0 or (stop is not None and stop < 0):
            raise ValueError(f"A blob's range counts from its start, so {start} to {stop} is no range.")
        stop = self.size if stop is None else min(stop, self.size)
        return self._source.stream(self._descriptor, self._seen_at, min(start, stop), stop)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Blob) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __repr__(self) -> str:
        return f"<Blob of {self.size} bytes, sha256 {self.digest[:12]}>"


def bind(descriptor: bytes, source: BlobSource, seen_at: int) -> Blob:
    """`seen_at` is a tid at which all its blocks were there: only a pack after it can have freed one."""
    blob = Blob.__new__(Blob)
    blob._descriptor = descriptor
    blob._source = source
    blob._seen_at = seen_at
    return blob


def unbind(blob: Blob) -> tuple[bytes, BlobSource, int]:
    """What `bind` was given."""
    return blob._descriptor, blob._source, blob._seen_at
