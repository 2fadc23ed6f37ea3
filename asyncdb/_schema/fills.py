"""The edits that fill a building index, and empty a dropped one. They are applied to the newest tree.

They need no read set. Whoever writes a row after the index was defined gives it its postings, so a row that
has none is as the builder saw it. The builder first lists the postings in the rows' entries, by oid, and then
writes the postings themselves, by key, since either order alone would rewrite a leaf for every row.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

from asyncdb._containers.btree import entry_at, leaves
from asyncdb._containers.definitions import DEFINITIONS, Index, decode_definitions
from asyncdb._containers.edits import Draft
from asyncdb._containers.indexes import (
    ABOVE_MARKS,
    ONE_OF_SEVERAL,
    ONLY,
    ROW,
    Learned,
    Postings,
    TableEdit,
    Writes,
    decode_row,
)
from asyncdb._containers.node import RAW

DELETED_AT_ONCE = 2048


class Overtaken(Exception):
    """Somebody else has finished the index, or dropped it."""


def _check_building(draft: Draft, table: int, index: Index) -> None:
    stored = None if draft.is_removed(table) else entry_at(draft.node_nowait, table, DEFINITIONS)
    present = decode_definitions(stored).numbered(index.number)
    if present is None or not present.is_building:
        raise Overtaken


def entry_for(postings: Postings) -> bytes:
    return ONLY if len(postings) == 1 else ONE_OF_SEVERAL


class Listing(NamedTuple):
    """A row as the builder saw it."""

    key: bytes
    stored: bytes
    postings: Postings
    """Those that this process gives it in the index."""
    listed: bytes
    """Its entry with them."""


class ListInRows(NamedTuple):
    oid: int
    building: Index
    rows: Sequence[Listing]
    """In the order of their keys."""
    learned: Learned | None

    def apply(self, draft: Draft) -> None:
        _check_building(draft, self.oid, self.building)
        writes: Writes = {}
        entries: dict[bytes, bytes] = {}
        for leaf in leaves(draft.node_nowait, self.oid, self.rows[0].key, self.rows[-1].key + b"\0"):
            entries.update(zip(leaf.keys, leaf.entries, strict=True))
        for key, stored, postings, with_postings in self.rows:
            if entries.get(key) == stored:
                writes[key] = with_postings
                continue
            row = decode_row(entries.get(key))
            listed = row.under(self.building)
            if row.held and not listed:
                writes[key] = row.with_postings(self.building, postings).encode()
            elif listed != postings:
                # A builder with other classes may have listed them, and died.
                writes.update({posting + key[1:]: entry_for(listed) for posting in listed})
        _store(draft, TableEdit(self.oid, {}, {}, learned=self.learned), writes)


class WritePostings(NamedTuple):
    oid: int
    building: Index
    keys: Sequence[bytes]
    expected: Mapping[bytes, tuple[int, bytes]]
    """By a row's key: the hash of the row's entry if nobody has changed it, and its postings' entry."""
    reached: int | None
    """With the last of a run, the oid up to which the index is then whole."""

    def apply(self, draft: Draft) -> None:
        index, writes = self.building, Writes()
        _check_building(draft, self.oid, index)
        node_at = cache(draft.node_nowait)
        for key in self.keys:
            stored = entry_at(node_at, self.oid, row := ROW + key[-8:])
            unchanged, entry = self.expected[row]
            if hash(stored) == unchanged:
                writes[key] = entry
            elif key[:-8] in (listed := decode_row(stored).under(index)):
                writes[key] = entry_for(listed)
        if self.reached is not None:
            writes[index.progress_key] = RAW + self.reached.to_bytes(8)
        _store(draft, TableEdit(self.oid, {}, {}), writes)


def _store(draft: Draft, edit: TableEdit, writes: Writes) -> None:
    if writes or edit.learned:
        edit.store(draft, writes)


class DeletePostings(NamedTuple):
    """Some of a dropped index's."""

    oid: int
    prefix: bytes

    def apply(self, draft: Draft) -> None:
        found = leaves(draft.node_nowait, self.oid, self.prefix, self.prefix + ABOVE_MARKS)
        keys = islice(chain.from_iterable(leaf.keys for leaf in found), DELETED_AT_ONCE)
        _store(draft, TableEdit(self.oid, {}, {}), dict.fromkeys(keys))
