"""One transaction's view of the listing, and the edit that commits its changes.

Like a container, it keeps the paths and ranges that it read and the files that it wrote, and the writes
are applied to the newest listing. So different paths never conflict, whatever nodes they share.
"""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import NamedTuple, cast

from asyncdb._blobs.listing import Listings
from asyncdb._containers.edits import Draft, Edit, Written
from asyncdb._containers.host import Host
from asyncdb._containers.view import View
from asyncdb._database.session import Session
from asyncdb._formats import record
from asyncdb._formats.block import Descriptor, decode_descriptor, encode_descriptor
from asyncdb._model import FILES_OID, WouldBlock

CLASS_NAME = "asyncdb.Files"
PAGE = 256


class File(NamedTuple):
    descriptor: Descriptor
    seen_at: int
    """A tid at which all its blocks were there."""


def listing_root(data: bytes | None) -> Descriptor | None:
    """From the record of `FILES_OID`."""
    blobs = record.decode(data).blobs if data else ()
    return decode_descriptor(blobs[0]) if blobs else None


class _ListingEdit(NamedTuple):
    listings: Listings
    files: Mapping[bytes, Descriptor | None]
    oid: int = FILES_OID

    def apply(self, draft: Draft) -> None:
        root = self.listings.edit(listing_root(draft.record(FILES_OID)), self.files)
        blobs = [encode_descriptor(root)] if root else []
        draft.put_record(FILES_OID, record.encode(CLASS_NAME, 1, (), blobs, b""))
        draft.wrote(FILES_OID, Written(list(self.files)))
        draft.uses_blocks()


class FileView:
    """A `Participant`. Paths are checked and in UTF-8, and the root folder is `b""`."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._listings = session.core.blobs.listings
        self._reads = session.reads_of(FILES_OID)
        self._own = View[File](None, FILES_OID, None)
        # Every folder that was ever written to. Elsewhere a scan need not keep the own writes sorted.
        self._written_folders: set[bytes] = set()
        self._root: tuple[Descriptor | None] | None = None

    async def get(self, path: bytes) -> File | None:
        stored = None
        if path not in self._own.writes:
            if self._reads is not None:
                self._reads.keys.add(path)
            for _, descriptor in await self._stored(path, path + b"\0", 1):
                stored = File(descriptor, self._session.at)
        return self._over(path, stored)

    async def below(self, folder: bytes) -> AsyncIterator[tuple[bytes, File]]:
        """In order. It counts as having read only as far as it has gone."""
        session = self._session
        low, high = folder + b"/", folder + b"0"
        read = [low, low]
        if self._reads is not None:
            self._reads.ranges.append(read)
        page: list[tuple[bytes, Descriptor]] = []
        page_size, has_more = 4, True
        while True:
            if session.turn_is_due():
                await session.turn()
            if has_more and not page:
                page = (await self._stored(low, high, page_size))[::-1]
                page_size, has_more = min(PAGE, 4 * page_size), len(page) == page_size
            session.workspace.check_open()
            path = self._own.first_written(low, high, False) if folder in self._written_folders else None
            stored = None
            if page and (path is None or path >= page[-1][0]):
                path, descriptor = page.pop()
                stored = File(descriptor, session.at)
            if path is None:
                read[1] = high
                return
            read[1] = low = path + b"\0"
            if file := self._over(path, stored):
                yield path, file

    async def obstacle(self, path: bytes, *, may_replace_folder: bool = False) -> bytes | None:
        """A file above or below `path`, which would make one name both a file and a folder."""
        folder = path
        while folder := folder.rpartition(b"/")[0]:
            if await self.get(folder):
                return folder
        if not may_replace_folder:
            async for below, _ in self.below(path):
                return below
        return None

    def write(self, files: Mapping[bytes, File | None]) -> None:
        """`None` removes."""
        self._session.workspace.check_writable()
        self._session.enlist(FILES_OID, self)
        for path, file in files.items():
            self._own.write(path, file)
            while file and path and (path := path.rpartition(b"/")[0]) not in self._written_folders:
                self._written_folders.add(path)

    async def prepare(self, host: Host, oid: int) -> Edit | None:
        files = {}
        for path in self._own.writes:
            if host.turn_is_due():
                await host.turn()
            if file := self._over(path, None):
                self._session.uses_blob(encode_descriptor(file.descriptor), file.seen_at)
            files[path] = file.descriptor if file else None
        return _ListingEdit(self._listings, files) if files else None

    async def capture(self, host: Host) -> Callable[[], None]:
        writes = self._own.writes.copy()
        return lambda: self._own.reset(writes, False)

    def discard(self) -> None:
        self._own.reset({}, False)

    def _over(self, path: bytes, stored: File | None) -> File | None:
        return cast(File | None, self._own.writes.get(path, stored))

    async def _stored(self, start: bytes, stop: bytes, limit: int) -> list[tuple[bytes, Descriptor]]:
        session = self._session
        if session.turn_is_due():
            await session.turn()
        if self._root is None:
            cached = await session.core.records.get(FILES_OID, session.at)
            self._root = (listing_root(cached.data if cached else None),)
        try:
            return self._listings.scan(self._root[0], start, stop, limit, wait=False)
        except WouldBlock:
            pass
        return await session.core.storage.call(self._listings.scan, self._root[0], start, stop, limit)


async def restore_files(session: Session, before: Session, paths: set[bytes]) -> bytes | None:
    """Puts these paths back as `before` has them. Returns a newer file that is in the way, if one is."""
    old, view = FileView(before), FileView(session)
    files = {path: await old.get(path) for path in sorted(paths)}
    view.write(files)
    for path, file in files.items():
        if file and (obstacle := await view.obstacle(path)):
            return obstacle
    return None
