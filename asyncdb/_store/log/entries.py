"""Index entries in bulk: sorting, merging and comparing them, and their forms in the files that hold them.

A pack or a verify handles millions, so they stay packed, many to a `bytes`.
"""

import heapq
import struct
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import repeat, zip_longest

from asyncdb._native import NATIVE, kernel
from asyncdb._store.log import fs2, guide

Entry = tuple[int, int, int, int, int]
"""A record's oid, tid, segment, position and data length."""
ENTRY = struct.Struct(">QQIQI")
"""The oid index's key and then its value. Packed entries sort as the tuples do."""
Pages = Iterable[bytes]
"""Packed entries in the order of their oids, in pieces that are not empty."""

_OID_SIZE = 8
_WHOLE_ENTRY = struct.Struct(f"{ENTRY.size}s")
_MERGED_AT_ONCE = 2048
_COMPARED_AT_ONCE = 2048


def pack_entries(tid: int, segment: int, oids: list[int], positions: list[int], lengths: list[int]) -> bytes:
    if NATIVE and (entries := kernel.pack_entries(tid, segment, oids, positions, lengths)):
        return entries
    return b"".join(map(ENTRY.pack, oids, repeat(tid), repeat(segment), positions, lengths))


def oid_at(entries: bytes, number: int) -> int:
    """A negative number counts from the end."""
    oid: int = ENTRY.unpack_from(entries, number * ENTRY.size)[0]
    return oid


def count_below(entries: bytes, oid: int) -> int:
    return bisect_left(range(len(entries) // ENTRY.size), oid, key=lambda number: oid_at(entries, number))


def newest_entries(entries: bytes) -> bytes:
    """The newest entry of each oid, sorted."""
    if NATIVE and (found := kernel.newest_entries(entries)):
        return found
    each = sorted([entry for (entry,) in _WHOLE_ENTRY.iter_unpack(entries)])
    return b"".join({entry[:_OID_SIZE]: entry for entry in each}.values())


def newest(streams: Iterable[Pages]) -> Iterator[bytes]:
    """Merges streams, keeping the newest entry of each oid. Their pages are pooled and sorted together."""
    # By the last oid that each stream has given. Nothing below the lowest of those is still to come.
    waiting = [(-1, number, iter(stream)) for number, stream in enumerate(streams)]
    pool = bytearray()
    sort_at = _MERGED_AT_ONCE * ENTRY.size
    while waiting:
        _, number, stream = waiting[0]
        if page := next(stream, None):
            pool += page
            heapq.heapreplace(waiting, (oid_at(page, -1), number, stream))
        else:
            heapq.heappop(waiting)
        if len(pool) >= sort_at or not waiting:
            merged = newest_entries(bytes(pool))
            size = count_below(merged, waiting[0][0]) * ENTRY.size if waiting else len(merged)
            if size:
                yield merged[:size]
            pool = bytearray(merged[size:])
            sort_at = 2 * len(pool) + _MERGED_AT_ONCE * ENTRY.size


def even_pages(pages: Iterable[bytes], count: int) -> Iterator[bytes]:
    """The same entries, `count` to a page but for the last."""
    size, waiting = count * ENTRY.size, bytearray()
    for page in pages:
        waiting += page
        while len(waiting) >= size:
            yield bytes(waiting[:size])
            del waiting[:size]
    if waiting:
        yield bytes(waiting)


def first_difference(one: Pages, other: Pages) -> int | None:
    """The lowest oid whose entries differ, however the streams are cut into pages."""
    for pair in zip_longest(*(even_pages(pages, _COMPARED_AT_ONCE) for pages in (one, other)), fillvalue=b""):
        if pair[0] != pair[1]:
            ours, theirs = (set[Entry](ENTRY.iter_unpack(page)) for page in pair)
            return min(ours ^ theirs or ours)[0]
    return None


# In the oid index, a leaf has all its keys and then all its values. An entry is four 8-byte items.


def to_leaf(entries: bytes) -> tuple[bytes, bytes]:
    items = array("Q", entries)
    keys = items[::4]
    del items[::4]
    return keys.tobytes(), items.tobytes()


def from_leaf(keys: bytes, values: bytes) -> bytes:
    items, parts = array("Q", keys + values), array("Q", values)
    items[::4] = array("Q", keys)
    for part in range(3):
        items[part + 1 :: 4] = parts[part::3]
    return items.tobytes()


# A segment's index file has each entry's oid and position, and its guide has the tid and the length.


def to_index(entries: bytes) -> tuple[bytes, bytes]:
    """The entries of the index file, and the details of the guide."""
    if NATIVE and (both := kernel.entries_to_index(entries)):
        return both
    each = list(ENTRY.iter_unpack(entries))
    details = b"".join([guide.DETAIL.pack(tid, length) for _, tid, _, _, length in each])
    return fs2.encode_index_entries([(oid, position) for oid, _, _, position, _ in each]), details


def from_index(index: bytes, details: bytes, segment: int) -> bytes:
    if NATIVE and (entries := kernel.entries_from_index(index, details, segment)):
        return entries
    try:
        pairs = zip(fs2.decode_index_entries(index), guide.DETAIL.iter_unpack(details), strict=True)
        return b"".join([ENTRY.pack(oid, tid, segment, at, length) for (oid, at), (tid, length) in pairs])
    except struct.error:
        raise ValueError("an entry is cut short or out of range") from None
