"""`tx.files`: a tree of files that commits with the objects.

Like a container, it keeps the paths and ranges that it read and the files that it wrote, and the writes
are applied to the newest listing. So different paths never conflict, whatever nodes they share.
"""

import errno
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple, Protocol, Self, cast

import anyio

from asyncdb._blobs.blobs import BlobStore, Buffer, Source
from asyncdb._blobs.block import Descriptor, decode_descriptor, encode_descriptor
from asyncdb._blobs.listing_format import MAX_PATH, check_path, is_within, listing_root
from asyncdb._containers.edits import Draft, Edit, Written
from asyncdb._containers.host import Host, needs_await
from asyncdb._containers.view import View
from asyncdb._model import FILES_OID
from asyncdb._objects.blob import Blob, bind, unbind

PAGE = 256


class FilesHost(Host, Protocol):
    """The transaction. Its `blob_source` is a `BlobStore`."""

    def uses_blob(self, descriptor: bytes, seen_at: int) -> None:
        """Has the commit make sure that no pack has removed it."""


class PathAttributes(Protocol):
    """They follow their files. Each call reads, and then writes without an await."""

    async def copy(self, source: str, destination: str) -> None: ...

    async def move(self, source: str, destination: str) -> None: ...

    async def remove(self, path: str) -> None: ...


class File(NamedTuple):
    descriptor: Descriptor
    seen_at: int
    """A tid at which all its blocks were there."""
    upload: Blob | None = None
    """A pack spares a new blob's blocks as long as the blob is alive."""


class FileEdit(NamedTuple):
    files: Mapping[bytes, bytes | None]
    """By path, the descriptor of each file, or `None` to remove it."""
    oid: int = FILES_OID

    def apply(self, draft: Draft) -> None:
        draft.put_record(FILES_OID, draft.edit_listing(draft.record(FILES_OID), self.files))
        draft.wrote(FILES_OID, Written(list(self.files)))


class FileView:
    """One transaction's files, as a `Participant`. Paths are checked and in UTF-8, and the root is `b""`."""

    def __init__(self, txn: FilesHost) -> None:
        self.own = View[File](txn, FILES_OID, is_new=True)
        """The transaction's writes. What is stored is in the listing, and not in that tree."""
        self._txn = txn
        self._blobs: BlobStore = txn.blob_source
        self._reads = txn.reads_of(FILES_OID)
        self._root: tuple[Descriptor | None] | None = None
        # Paths that are no files and lie below none. They spare each file of a deep folder the way up.
        self._folders: set[bytes] = set()
        self._folders_as_of = 0

    async def get(self, path: bytes) -> File | None:
        stored = None
        if path not in self.own.writes:
            if self._reads is not None:
                self._reads.add(path)
            for _, descriptor in await self.stored(path, path + b"\0", 1):
                stored = File(descriptor, self._txn.at)
        return self.over(path, stored)

    def over(self, path: bytes, stored: File | None) -> File | None:
        """What the transaction wrote at `path`, or else `stored`."""
        return cast(File | None, self.own.writes.get(path, stored))

    def below(self, folder: bytes) -> "Scan":
        read = [folder + b"/"] * 2
        if self._reads is not None:
            self._reads.add_range(read)
        return Scan(self, self._txn, folder, read)

    async def obstacle(self, path: bytes, *, may_replace_folder: bool = False) -> bytes | None:
        """A file above or below `path`, which would make one name both a file and a folder."""
        if not self._folders.isdisjoint(self.own.journal[self._folders_as_of :]):
            self._folders.clear()
        as_of = self._folders_as_of = len(self.own.journal)
        folder, above = path, []
        while (folder := folder.rpartition(b"/")[0]) and folder not in self._folders:
            if await self.get(folder):
                return folder
            above.append(folder)
        # A sibling task may have written meanwhile.
        if as_of == len(self.own.journal):
            self._folders.update(above)
        if not may_replace_folder:
            async for below, _ in self.below(path):
                return below
        return None

    def change(self, files: Mapping[bytes, File | None]) -> None:
        """`None` removes."""
        self._txn.check_writable()
        self._txn.enlist(FILES_OID, self)
        for path, file in files.items():
            self.own.write(path, file)

    async def settle(self, host: Host) -> None:
        """Nothing here changes in place."""

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        files: dict[bytes, bytes | None] = dict.fromkeys(self.own.writes)
        for path in files:
            if host.must_yield():
                await host.pause()
            if file := self.over(path, None):
                descriptor = files[path] = encode_descriptor(file.descriptor)
                self._txn.uses_blob(descriptor, file.seen_at)
        return FileEdit(files) if files else None

    async def blob(self, path: str) -> Blob | None:
        file = await self.get(_key(path))
        return file and _blob(self._txn, file)

    # As the transaction began with them. These add nothing to the read set.

    async def stored(self, start: bytes, stop: bytes, limit: int) -> list[tuple[bytes, Descriptor]]:
        if self._txn.must_yield():
            await self._txn.pause()
        return await self._blobs.scan_listing(await self._listing(), start, stop, limit)

    async def stored_blobs(self, start: bytes = b"/", stop: bytes = b"0") -> AsyncIterator[tuple[str, Blob]]:
        """Those whose paths lie in that range; by default, all."""
        size = 1
        while page := await self.stored(start, stop, size):
            for path, descriptor in page:
                yield path.decode(), _blob(self._txn, File(descriptor, self._txn.at))
            start, size = page[-1][0] + b"\0", min(PAGE, 4 * size)

    async def stored_before(self, stop: bytes) -> bytes | None:
        """The last path that is less than `stop`."""
        return await self._blobs.path_before(await self._listing(), stop)

    async def _listing(self) -> Descriptor | None:
        if self._root is None:
            self._root = (listing_root(await self._txn.record(FILES_OID)),)
        return self._root[0]


class Scan:
    """The files below a folder, in order. It counts as having read only as far as it has gone.

    It is no generator, since most scans are left early and the event loop would have to finalize each.
    """

    def __init__(self, view: FileView, txn: FilesHost, folder: bytes, read: list[bytes]) -> None:
        self._view = view
        self._txn = txn
        self._high = folder + b"0"
        self._read = read
        self._seek(read[1])

    def _seek(self, start: bytes) -> None:
        self._epoch = self._view.own.epoch
        # The stored files from `_edge` on, the next one last. A size of 0 ends the pages.
        self._edge = start
        self._page: list[tuple[bytes, Descriptor]] = []
        self._page_size = 4

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[bytes, File]:
        view, txn, read = self._view, self._txn, self._read
        while True:
            txn.check_open()
            if txn.must_yield():
                await txn.pause()
            if self._page_size and not self._page:
                self._page = (await view.stored(self._edge, self._high, self._page_size))[::-1]
                self._page_size = min(PAGE, 4 * self._page_size) if len(self._page) == self._page_size else 0
            if self._epoch != view.own.epoch:
                # A rollback has brought stored files back.
                self._seek(read[1])
                continue
            path, stored = next(view.own.puts(read[1], self._high), None), None
            if self._page and (path is None or path >= self._page[-1][0]):
                path, stored = self._next_stored()
            if path is None:
                read[1] = self._high
                raise StopAsyncIteration
            read[1] = path + b"\0"
            if file := view.over(path, stored):
                return path, file

    def _next_stored(self) -> tuple[bytes, File]:
        """Leaps over removed files that a scan has met before, so that draining a folder stays linear."""
        path, descriptor = self._page.pop()
        start, self._edge = self._edge, path + b"\0"
        if self._view.own.writes.get(path, descriptor) is None:
            _, hidden_to = self._view.own.hide(start, self._edge)
            if hidden_to > self._edge:
                self._seek(hidden_to)
        return path, File(descriptor, self._txn.at)


async def restore_files(txn: FilesHost, before: FilesHost, paths: set[bytes]) -> bytes | None:
    """Puts these paths back as `before` has them. Returns a newer file that is in the way, if one is."""
    old, view = FileView(before), FileView(txn)
    files = {path: await old.get(path) for path in sorted(paths)}
    view.change(files)
    for path, file in files.items():
        if file and (obstacle := await view.obstacle(path)):
            return obstacle
    return None


class Files:
    """Blobs by path. A folder exists as long as a file is below it."""

    def __init__(self, txn: FilesHost, attributes: PathAttributes) -> None:
        self._txn = txn
        self._blobs: BlobStore = txn.blob_source
        self._attributes = attributes
        self._view = FileView(txn)
        # A change reads before it writes, and a sibling task's change must not come between the two.
        self._changing = anyio.Lock(fast_acquire=True)

    @needs_await
    async def get(self, path: str) -> Blob:
        """The blob of the file at `path`. Raises `FileNotFoundError` if there is none."""
        self._txn.check_open()
        if (blob := await self._view.blob(check_path(path))) is None:
            raise FileNotFoundError(errno.ENOENT, "The database has no such file", path)
        return blob

    def list(self, folder: str = "/") -> AsyncIterator[tuple[str, Blob]]:
        """The path and blob of each file at any depth below `folder`, sorted by path."""
        self._txn.check_open()
        return _Listed(self._txn, self._view.below(_key(check_path(folder))))

    async def put(self, path: str, blob_or_source: Source) -> Blob:
        """Stores a blob, or anything that `db.put_blob` takes. The path keeps its attributes."""
        self._txn.check_writable()
        path = check_path(path)
        if not isinstance(blob_or_source, Blob | Buffer):
            # A stream can be read only once, so it is not used up for a path that will be refused.
            await self._check_room(path)
        blob = await self._blobs.put(blob_or_source)
        descriptor, _, seen_at = unbind(blob)
        async with self._changing:
            await self._check_room(path)
            self._view.change({_key(path): File(decode_descriptor(descriptor), seen_at, blob)})
        return blob

    async def copy(self, src: str, dst: str) -> None:
        """Copies a file or a folder, with its attributes, over whatever is at `dst`. No content is copied."""
        await self._transfer(src, dst, keep=True)

    async def move(self, src: str, dst: str) -> None:
        """Moves a file or a folder, with its attributes, over whatever is at `dst`."""
        await self._transfer(src, dst, keep=False)

    async def remove(self, path: str) -> None:
        """Removes a file or a folder, with its attributes. Raises `FileNotFoundError` if there is neither."""
        self._txn.check_writable()
        path = check_path(path)
        async with self._changing:
            files = await self._existing(path)
            await self._attributes.remove(path)
            self._view.change(dict.fromkeys(files))

    async def _transfer(self, src: str, dst: str, *, keep: bool) -> None:
        self._txn.check_writable()
        src, dst = check_path(src), check_path(dst)
        if is_within(src, dst) or is_within(dst, src):
            raise ValueError(
                f"Cannot {'copy' if keep else 'move'} {src!r} to {dst!r}: they are the same, or one holds "
                "the other. Go by way of a third path."
            )
        async with self._changing:
            files = await self._existing(src)
            await self._check_room(dst, may_replace_folder=True)
            changes: dict[bytes, File | None] = dict.fromkeys(await self._at_or_below(dst))
            for path, file in files.items():
                if self._txn.must_yield():
                    await self._txn.pause()
                target = dst.encode() + path.removeprefix(src.encode())
                if len(target) > MAX_PATH:
                    raise ValueError(
                        f"Below {dst!r:.100}, the path of {path.decode()!r:.100} would take more than "
                        f"{MAX_PATH:,} bytes. Nothing was changed."
                    )
                changes[target] = file
                if not keep:
                    changes[path] = None
            # Nothing is awaited from the attributes' change to the files', so both happen or neither.
            await (self._attributes.copy if keep else self._attributes.move)(src, dst)
            self._view.change(changes)

    async def _at_or_below(self, path: str) -> dict[bytes, File]:
        key = _key(path)
        if file := await self._view.get(key):
            return {key: file}
        return {below: file async for below, file in self._view.below(key)}

    async def _existing(self, path: str) -> dict[bytes, File]:
        files = await self._at_or_below(path)
        if not files and path != "/":
            raise FileNotFoundError(errno.ENOENT, "The database has no such file or folder", path)
        return files

    async def _check_room(self, path: str, *, may_replace_folder: bool = False) -> None:
        if path == "/":
            raise IsADirectoryError(errno.EISDIR, "The root is a folder. Give the file a name", path)
        obstacle = await self._view.obstacle(_key(path), may_replace_folder=may_replace_folder)
        if obstacle is None:
            return
        if is_within(path, obstacle.decode()):
            message = f"{obstacle.decode()!r} is a file. Move or remove it, or choose another path"
            raise NotADirectoryError(errno.ENOTDIR, message, path)
        raise IsADirectoryError(
            errno.EISDIR, "This is a folder. Move or remove it, or choose another path", path
        )


class _Listed:
    def __init__(self, txn: FilesHost, scan: Scan) -> None:
        self._txn = txn
        self._scan = scan

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> tuple[str, Blob]:
        path, file = await anext(self._scan)
        return path.decode(), _blob(self._txn, file)


def _blob(txn: FilesHost, file: File) -> Blob:
    return bind(encode_descriptor(file.descriptor), txn.blob_source, file.seen_at)


def _key(path: str) -> bytes:
    return path.removesuffix("/").encode()
