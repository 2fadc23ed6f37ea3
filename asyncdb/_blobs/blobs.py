"""Blobs in and out of the block store. The hashing, the cipher and the disk all run on storage's threads."""

import inspect
import io
import os
from collections import deque
from collections.abc import AsyncIterable, Awaitable, Callable
from functools import partial
from itertools import islice
from typing import BinaryIO, Protocol, Self, TypeAlias

import aiofiles
import anyio
import anyio.lowlevel

from asyncdb._blobs.block import BLOCK_SIZE, Descriptor, decode_descriptor, encode_descriptor
from asyncdb._blobs.block_store import BlockStore, FileReader, FileWriter, MissingBlock
from asyncdb._blobs.cipher import Cipher
from asyncdb._blobs.listing import Listings
from asyncdb._blobs.reach import Uploads, block_names
from asyncdb._errors import PackedError
from asyncdb._model import WouldBlock
from asyncdb._objects.blob import Blob, bind, unbind
from asyncdb._store.node_cache import CacheBudget
from asyncdb._store.storage import Storage
from asyncdb._store.threads import Waiter, running_asyncio

TRIP = 16 * BLOCK_SIZE
"""The bytes that go to or from a thread at once. A stream holds this much, an upload four times that."""
_CHUNKS_PER_YIELD = 256
_NAMES_PER_QUERY = 1024

Buffer: TypeAlias = bytes | bytearray | memoryview
PackedSince: TypeAlias = Callable[[int], Awaitable[bool]]
"""Whether a pack may have removed what was there at a tid."""


class AsyncReadable(Protocol):
    def read(self, size: int, /) -> Awaitable[Buffer]: ...


Source: TypeAlias = Blob | Buffer | os.PathLike[str] | AsyncReadable | AsyncIterable[Buffer]


class BlobStore:
    def __init__(
        self, storage: Storage, was_packed_since: PackedSince, cipher: Cipher, budget: CacheBudget
    ) -> None:
        self._storage = storage
        self._was_packed_since = was_packed_since
        self._id = storage.backend.identity.id
        self.blocks = BlockStore(storage.backend.blocks, cipher, storage.backend.location)
        self.listings = Listings(self.blocks, budget)
        self.uploads = Uploads()

    def is_same_database(self, other: object) -> bool:
        """True for another opening of this database, or of a backup of it, too."""
        return isinstance(other, BlobStore) and other._id == self._id

    async def put(self, source: Source) -> Blob:
        """If it fails or is cancelled, the blocks stored so far are garbage for the next pack."""
        if isinstance(source, Blob):
            if unbind(source)[1] is self:
                return source
            source = source.stream()
        # A pack that frees one of its blocks, a deduplicated one too, will end after this tid.
        seen_at = self._storage.backend.last_tid
        with self.uploads.running() as spared:
            pipeline = _Pipeline(
                self._storage, FileWriter(self.blocks, partial(self.uploads.announce, spared))
            )
            await pipeline.take(source)
            blob = bind(encode_descriptor(await pipeline.finish()), self, seen_at)
            self.uploads.finished(spared, blob)
        return blob

    def stream(self, descriptor: bytes, seen_at: int, start: int, stop: int) -> "_Stream":
        reader = FileReader(self.blocks, decode_descriptor(descriptor))
        return _Stream(self._storage, self._was_packed_since, reader, seen_at, start, stop)

    async def scan_listing(
        self, root: Descriptor | None, start: bytes, stop: bytes, limit: int
    ) -> list[tuple[bytes, Descriptor]]:
        try:
            return self.listings.scan(root, start, stop, limit, wait=False)
        except WouldBlock:
            pass
        return await self._storage.call(self.listings.scan, root, start, stop, limit)

    async def path_before(self, root: Descriptor | None, stop: bytes) -> bytes | None:
        return await self._storage.call(self.listings.path_before, root, stop)

    def check_whole(self, descriptor: bytes) -> None:
        """Blocks. Raises `PackedError` if a block of the blob is gone."""
        names = block_names(self.blocks, descriptor)
        try:
            while page := list(islice(names, _NAMES_PER_QUERY)):
                if self._storage.backend.blocks.missing(page):
                    raise _packed_away()
        except MissingBlock:
            raise _packed_away() from None


def put_file(store: BlockStore, file: BinaryIO, check: Callable[[], None]) -> bytes:
    """Blocks, for an import. Returns the descriptor. `check` is called as it goes, and may raise."""
    writer, data = FileWriter(store), file.read(TRIP)
    while more := file.read(TRIP):
        check()
        store.blocks.put(writer.encrypt(data))
        data = more
    return encode_descriptor(writer.finish(data))


def _packed_away() -> PackedError:
    return PackedError(
        "This blob is gone: nothing stored referred to it, and a pack has removed it. Store its contents "
        "again with `db.put_blob`."
    )


class _Pipeline:
    """Gathers chunks into trips. One is stored and one encrypted while the source gives a third."""

    def __init__(self, storage: Storage, writer: FileWriter) -> None:
        self._storage = storage
        self._writer = writer
        self._gathered = bytearray()
        self._chunks = 0
        self._encrypting: Waiter[list[tuple[bytes, bytes]]] | None = None
        self._storing: Waiter[None] | None = None

    async def take(self, source: object) -> None:
        if isinstance(source, Buffer):
            await self._add(source)
        elif isinstance(source, os.PathLike):
            await self._take_file(source)
        elif hasattr(source, "read") and not isinstance(source, io.IOBase):
            # Before iteration, which for a file or a socket goes line by line.
            await self._take_readable(source)
        elif isinstance(source, AsyncIterable):
            async for chunk in source:
                await self._add(chunk)
        else:
            raise _not_a_source(source)

    async def finish(self) -> Descriptor:
        await self._advance(None)
        await self._advance(None)
        return await self._storage.upload(self._writer.finish, bytes(self._gathered)).wait()

    async def _take_file(self, path: os.PathLike[str]) -> None:
        # aiofiles works on asyncio only.
        file = await (aiofiles.open(path, "rb") if running_asyncio() else anyio.open_file(path, "rb"))
        try:
            await self._take_readable(file)
        finally:
            with anyio.CancelScope(shield=True):
                await (file.aclose() if isinstance(file, anyio.AsyncFile) else file.close())

    async def _take_readable(self, source: object) -> None:
        while True:
            reading = source.read(TRIP)  # type: ignore[attr-defined]
            if not inspect.isawaitable(reading):
                raise _not_a_source(source)
            if not await self._add(await reading):
                return

    async def _add(self, chunk: object) -> int:
        """Returns the chunk's length."""
        if not isinstance(chunk, Buffer):
            raise TypeError(
                f"A blob's source must give bytes, and this one gave a {type(chunk).__name__}. Open a file "
                "in binary mode, and encode text."
            )
        view = memoryview(chunk)
        view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        length = len(view)
        while len(self._gathered) + len(view) >= TRIP:
            room = TRIP - len(self._gathered)
            # Only bytes go without a copy: the source may use any other buffer again.
            is_as_given = not self._gathered and isinstance(chunk, bytes)
            trip = view[:room] if is_as_given else b"".join((self._gathered, view[:room]))
            self._gathered, view = bytearray(), view[room:]
            await self._advance(trip)
        self._gathered += view
        self._chunks += 1
        if not self._chunks % _CHUNKS_PER_YIELD:
            await anyio.lowlevel.checkpoint()
        return length

    async def _advance(self, trip: bytes | memoryview | None) -> None:
        """Moves each trip that is under way one stage on."""
        storage = self._storage
        blocks = await self._encrypting.wait() if self._encrypting else None
        self._encrypting = storage.upload(self._writer.encrypt, trip) if trip else None
        if self._storing:
            await self._storing.wait()
        self._storing = storage.upload(storage.backend.blocks.put, blocks) if blocks else None


def _not_a_source(source: object) -> TypeError:
    advice = ""
    if isinstance(source, str):
        advice = " For text pass `text.encode()`; for a file, `pathlib.Path(name)`."
    elif hasattr(source, "read"):
        advice = " Reading this one would block the event loop: pass its path, or its contents."
    return TypeError(
        "A blob is made from bytes, a pathlib.Path, an async iterable of bytes or an object with an async "
        f"read(n), not from a {type(source).__name__}.{advice}"
    )


class _Stream:
    """A blob's chunks. One that takes several trips holds off packs until it ends, is closed or is dropped.

    It is no generator, since one of those lets go of nothing until an event loop finalizes it.
    """

    def __init__(
        self,
        storage: Storage,
        was_packed_since: PackedSince,
        reader: FileReader,
        seen_at: int,
        start: int,
        stop: int,
    ) -> None:
        self._storage = storage
        self._was_packed_since = was_packed_since
        self._reader = reader
        self._seen_at = seen_at
        self._start, self._stop = start, stop
        self._chunks: deque[bytes] = deque()
        self._pin = object()
        self._must_publish_pin = self._trip_end() < stop
        if self._must_publish_pin:
            storage.readers[self._pin] = seen_at

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if not self._chunks:
            if self._start >= self._stop:
                raise StopAsyncIteration
            try:
                await self._fetch()
            except Exception:
                self._storage.release(self._pin)
                raise
        return self._chunks.popleft()

    async def aclose(self) -> None:
        self._start = self._stop
        self._chunks.clear()
        self._storage.release(self._pin)

    def __del__(self) -> None:
        self._storage.release(self._pin)

    def _trip_end(self) -> int:
        return min(self._stop, self._start - self._start % BLOCK_SIZE + TRIP)

    async def _fetch(self) -> None:
        storage, end = self._storage, self._trip_end()
        if self._must_publish_pin:
            await storage.hold(self._pin, self._seen_at, optional=True)
            self._must_publish_pin = False
        try:
            self._chunks += await storage.call(self._reader.read, self._start, end)
        except MissingBlock:
            await storage.refresh()
            if await self._was_packed_since(self._seen_at):
                raise _packed_away() from None
            raise
        self._start = end
        if end == self._stop:
            storage.release(self._pin)
