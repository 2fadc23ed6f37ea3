"""Folders and files, and downloads of files and blobs."""

import codecs
import json
import posixpath
import re
from collections.abc import AsyncIterator
from contextlib import suppress

from starlette.exceptions import HTTPException
from starlette.responses import Response

from asyncdb._blobs.listing_format import check_path
from asyncdb._objects.blob import Blob
from asyncdb._tools.browser.object_pages import attributes_section, requested_entry, requested_object
from asyncdb._tools.browser.page import (
    NEW_LINE,
    PAGE_SIZE,
    Content,
    Visit,
    element,
    note,
    pager,
    section,
    table,
)
from asyncdb._tools.viewing.display import size_text
from asyncdb._tools.viewing.reader import Reader, reading
from asyncdb.asgi import BlobResponse

PREVIEW_SIZE = 16 * 1024
# The control characters that no text has.
BINARY = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f\x7f-\x9f]")


async def files_page(visit: Visit) -> Response:
    path = _requested_path(visit)
    async with reading(visit.core, visit.at) as reader:
        attributes, blob = await reader.attributes_of(path), await reader.files.blob(path)
        content = await _folder(visit, reader, path) if blob is None else await _file(visit, path, blob)
    if content is None:
        if path != "/" and not attributes:
            raise HTTPException(404, f"There is no file or folder {path}.")
        content = note("No files.")
    trail, above = list["Content"](), path
    while above != "/":
        above = posixpath.dirname(above)
        trail[:0] = visit.link(posixpath.basename(above) or "Files", "/files", path=above), " / "
    title = posixpath.basename(path) or "Files"
    way = note(trail, title) if trail else None
    return visit.page(title, way, attributes_section(attributes), content, current="Files")


async def download_file(visit: Visit) -> Response:
    path = _requested_path(visit)
    async with reading(visit.core, visit.at) as reader:
        blob = await reader.files.blob(path)
    if blob is None:
        raise HTTPException(404, f"There is no file {path}.")
    return _download(blob, posixpath.basename(path))


async def download_blob(visit: Visit) -> Response:
    async with reading(visit.core, visit.at) as reader:
        stored = await requested_object(visit, reader)
        holder = await requested_entry(visit, reader, stored) if stored.has_entries else stored
        for blob in map(reader.blob, holder.blobs):
            if blob.digest == visit.text("digest"):
                return _download(blob, blob.digest)
    raise HTTPException(404, "That object holds no such blob.")


def _download(blob: Blob, name: str) -> Response:
    """Never of its own type: a stored page or SVG would run as this site, and could read the database."""
    return BlobResponse(blob, media_type="application/octet-stream", filename=name)


def _requested_path(visit: Visit) -> str:
    try:
        return check_path(visit.text("path") or "/")
    except ValueError as error:
        raise HTTPException(400, str(error)) from None


async def _file(visit: Visit, path: str, blob: Blob) -> Content:
    facts = element("p", f"{size_text(blob.size)}. ", visit.link("Download", "/download", path=path))
    content: list[Content] = [facts, note(f"SHA-256 {blob.digest}")]
    start = await blob.read(0, PREVIEW_SIZE)
    if decoded := _decoded(start, is_whole=len(start) == blob.size):
        encoding, text = decoded
        lines = [(line, NEW_LINE) for line in text.expandtabs(4).splitlines()]
        title = "Contents" if len(start) == blob.size else f"The first {size_text(len(start))}"
        guess = note(f"Read as {encoding}.") if encoding != "UTF-8" else None
        content.append(section(title, guess, element("pre", lines)))
    return content


def _decoded(data: bytes, *, is_whole: bool) -> tuple[str, str] | None:
    """The encoding and the text, if it is text. A byte-order mark or a pattern of zeros tells UTF-16."""
    for encoding in (json.detect_encoding(data).upper().removesuffix("-SIG"), "Windows-1252", "Latin-1"):
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(data, is_whole).removeprefix("\ufeff")
            if text and "\0" not in text and (encoding == "UTF-8" or not BINARY.search(text)):
                return encoding, text
    return None


async def _folder(visit: Visit, reader: Reader, folder: str) -> Content:
    prefix, start = folder.removesuffix("/"), visit.text("from")
    if await anext(_children(reader, prefix, ""), None) is None:
        return None
    rows: list[list[Content]] = []
    pages: dict[str, str] = {}
    if previous := await _page_before(reader, prefix, f"{prefix}/{start}"):
        pages |= {"First": "", "Previous": previous}
    async for name, blob in _children(reader, prefix, start):
        if len(rows) == PAGE_SIZE:
            pages |= {"Next": name, "Last": await _page_before(reader, prefix, f"{prefix}0")}
            break
        link = visit.link(name, "/files", path=posixpath.join(folder, name))
        rows.append([link, size_text(blob.size) if blob else ""])
    links = [visit.link(label, "/files", path=folder, **{"from": at or None}) for label, at in pages.items()]
    controls = pager(links, visit.form("/files", "from", "Start at a name", "Show", path=folder))
    return controls, table(["Name", "Size"], rows, "files") if rows else note("No names from there on.")


async def _page_before(reader: Reader, folder: str, high: str) -> str:
    """The first name of the page that ends before that path; empty if there is none."""
    first = ""
    for _ in range(PAGE_SIZE):
        path = (await reader.files.stored_before(high.encode()) or b"").decode()
        if not path.startswith(f"{folder}/"):
            break
        first = "".join(path[len(folder) + 1 :].partition("/")[:2])
        high = f"{folder}/{first}"
    return first


async def _children(reader: Reader, folder: str, start: str) -> AsyncIterator[tuple[str, Blob | None]]:
    """Files, and folders with a slash after their names. It leaps over what is in a folder."""
    low, high = f"{folder}/{start}".encode(), f"{folder}0".encode()
    while True:
        async for path, blob in reader.files.stored_blobs(low, high):
            name, slash, _ = path[len(folder) + 1 :].partition("/")
            yield name + slash, None if slash else blob
            if slash:
                low = f"{folder}/{name}0".encode()
                break
        else:
            return
