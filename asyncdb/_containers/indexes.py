"""A table's indexes, as entries of its own tree above the user's keys, and the edit that keeps them right.

    DEFINITIONS                            -> which indexes there are
    ROW, oid                               -> under how many keys the object is held, its postings, key hints
    POSTING, index number, values, oid     -> whether the object has several postings in this index
    POSTING, index number, END, oid        -> a mark: the row's writer was not sure of its values
    TOTALS, index number                   -> of a text index, its rows and their words; in no read set
    PROGRESS, index number                 -> of an index that is building, the oid that it has reached

A row's stored postings say what to remove when it changes, so the commit needs none of the user's classes.
It works on the newest tree, so writes to one key stay blind, and uniqueness is checked against what others
have committed. One hidden tree, that of memberships, lists for each object the tables that hold it.
"""

import struct
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from asyncdb import _record as record
from asyncdb._containers import text
from asyncdb._containers.basis import UNRECORDED, Fact, merged
from asyncdb._containers.btree import TreeEdit, entry_at, leaves
from asyncdb._containers.definitions import DEFINITIONS, POSTING, Definitions, Index, decode_definitions
from asyncdb._containers.edits import Draft
from asyncdb._containers.keys import END, NO_ELEMENTS, TEXT, decode_key, encode_oid, read_key
from asyncdb._containers.node import EMPTY, HIDDEN, RAW, TABLE, reference_entry, split_entry, target
from asyncdb._errors import PackedError, UniqueError
from asyncdb._model import MEMBERSHIP_OID, ROOT_OID

ROW = b"\xf2"
PREFIX_SIZE = 5
ONLY, ONE_OF_SEVERAL = RAW, RAW + b"+"
ABOVE_MARKS = b"\xff"

ROW_HEADER = struct.Struct("<cII")
MAX_COMBINATIONS = 100_000
ROOT_LEAVES_SEARCHED = 16
HINT_BYTES = 1024

Postings = tuple[bytes, ...]
"""Those of one object: sorted, and without its oid."""
Writes = dict[bytes, bytes | None]
Moves = dict[bytes, int]
"""The keys that have come to hold one object (1), or no longer do (-1)."""


class Row(NamedTuple):
    held: int = 0
    postings: Postings = ()
    hints: bytes = b""
    """Keys that may hold it, joined: as many as fit, and not its oid. The first release drops them."""

    def encode(self) -> bytes:
        size = len(self.postings)
        lengths = struct.pack(f"<{size}H", *map(len, self.postings))
        return b"".join([ROW_HEADER.pack(RAW, self.held, size), lengths, *self.postings, self.hints])

    def hinted_keys(self) -> Iterator[bytes]:
        at = 0
        while at < len(self.hints):
            start, at = at, read_key(self.hints, at)[1]
            yield self.hints[start:at]

    def under(self, index: Index) -> Postings:
        prefix = index.prefix
        return tuple([posting for posting in self.postings if posting.startswith(prefix)])

    def with_postings(self, index: Index, postings: Postings) -> "Row":
        others = [posting for posting in self.postings if not posting.startswith(index.prefix)]
        return self._replace(postings=tuple(sorted([*others, *postings])))

    def moved(self, oid: int, moves: Moves, postings: Postings) -> "Row":
        held = self.held + sum(moves.values())
        if not held:
            return NO_ROW
        if not moves or all(way > 0 and len(self.hints + key) > HINT_BYTES for key, way in moves.items()):
            return Row(held, postings, self.hints)
        keys = [key for key in self.hinted_keys() if key not in moves] if self.hints else []
        keys += [key for key, change in moves.items() if change > 0]
        hints, own = b"", encode_oid(oid)
        for key in keys:
            if key != own and len(hints) + len(key) <= HINT_BYTES:
                hints += key
        return Row(held, postings, hints)


NO_ROW = Row()


def row_key(oid: int) -> bytes:
    return ROW + oid.to_bytes(8)


def decode_row(stored: bytes | None) -> Row:
    if stored is None:
        return NO_ROW
    _, held, size = ROW_HEADER.unpack_from(stored)
    postings, at = [], ROW_HEADER.size + 2 * size
    for length in struct.unpack_from(f"<{size}H", stored, ROW_HEADER.size):
        postings.append(stored[at : (at := at + length)])
    return Row(held, tuple(postings), stored[at:])


def values_in(posting: bytes) -> Iterator[object]:
    """The indexed values, with `None` for an empty list."""
    at = PREFIX_SIZE
    while at < len(posting):
        value, at = (None, at + 1) if posting[at] == NO_ELEMENTS[0] else read_key(posting, at)
        yield value


def describe_key(key: bytes) -> str:
    """Any key of a map's or a table's tree, for an error."""
    if key.startswith(POSTING):
        if key[PREFIX_SIZE] == END[0]:
            return "the rows that an index has yet to look at"
        if key[PREFIX_SIZE] == text.MARK[0]:
            return text.describe(key[PREFIX_SIZE:-8])
        return f"the objects indexed under {', '.join(f'{value!r:.80}' for value in values_in(key[:-8]))}"
    if key.startswith(ROW):
        return f"the row of object {int.from_bytes(key[-8:])}"
    if key == DEFINITIONS:
        return "the indexes"
    try:
        return f"the key {decode_key(key)!r:.200}"
    except (ValueError, IndexError):
        return f"the key {key!r:.200}"


membership_key: Callable[[int], bytes] = struct.Struct(">Q").pack


def decode_membership(stored: bytes | None) -> tuple[int, ...]:
    """The tables that hold an object. They keep it alive; it does not keep them alive."""
    return () if stored is None else struct.unpack_from(f"<{len(stored) // 8}Q", stored, 1)


def encode_membership(tables: list[int]) -> bytes | None:
    return RAW + struct.pack(f"<{len(tables)}Q", *tables) if tables else None


# Keeping rows and postings in line with the keys. A query does the same, to see its transaction's changes.


def note_move(moves: dict[int, Moves], key: bytes, old: bytes | None, new: bytes | None) -> None:
    """For a key whose entry changes. `moves` are by oid."""
    for stored, change in ((old, -1), (new, 1)):
        if stored is not None:
            of_object = moves.setdefault(target(stored), {})
            of_object[key] = of_object.get(key, 0) + change
            if not of_object[key]:
                del of_object[key]


def row_writes(oid: int, old: Row, new: Row) -> Writes:
    """What turns the one row, with its postings, into the other."""
    if new == old:
        return {}
    suffix = oid.to_bytes(8)
    writes: Writes = {ROW + suffix: new.encode() if new.held else None}
    before = _marked(old.postings) if old.postings else {}
    for posting, mark in _marked(new.postings).items():
        if before.pop(posting, None) != mark:
            writes[posting + suffix] = mark
    for posting in before:
        writes[posting + suffix] = None
    return writes


def _marked(postings: Postings) -> dict[bytes, bytes]:
    prefixes = [posting[:PREFIX_SIZE] for posting in postings]
    if len(set(prefixes)) == len(prefixes):
        return dict.fromkeys(postings, ONLY)
    counts = Counter(prefixes)
    return {posting: ONLY if counts[posting[:PREFIX_SIZE]] == 1 else ONE_OF_SEVERAL for posting in postings}


def is_exclusive(posting: bytes) -> bool:
    """Whether a unique index lets only one row have it."""
    return posting[PREFIX_SIZE] != END[0] and None not in values_in(posting)


def duplicate_error(index: Index, posting: bytes, table: str) -> UniqueError:
    values = tuple(values_in(posting))
    shown = ", ".join(f"{field}={value!r:.200}" for field, value in zip(index.fields, values, strict=True))
    return UniqueError(
        f"Two objects of {table} would have {shown}, but its index {index} is unique. Nothing was stored.",
        fields=index.fields,
        value=values if len(values) > 1 else values[0],
    )


class Learned(NamedTuple):
    """What working out some postings adds to the definitions, by the number of the index."""

    facts: Mapping[int, Iterable[Fact]]
    marked: Collection[int]

    def added_to(self, definitions: Definitions, was_empty: bool = False) -> Definitions:
        indexes = (
            index._replace(
                basis=merged(index.basis - {UNRECORDED} if was_empty else index.basis, facts),
                has_marks=index.has_marks or index.number in self.marked,
            )
            for index in definitions.indexes
            for facts in [self.facts.get(index.number, ())]
        )
        return definitions._replace(indexes=tuple(indexes))


class TableEdit(NamedTuple):
    oid: int
    writes: Mapping[bytes, bytes | None]
    postings: Mapping[int, Postings]
    """Of each object that the transaction put in the table, or changed."""
    definitions: Definitions | None = None
    """`None` if they stay as they are."""
    cleared: bool = False
    is_new: bool = False
    learned: Learned | None = None

    def apply(self, draft: Draft) -> None:
        # Objects do not keep their tables alive, and a change to one does not fail for a table that is gone.
        if not self.is_new and draft.is_removed(self.oid):
            if self.writes or self.cleared or self.definitions:
                raise PackedError(
                    f"Table {self.oid} was unreachable, and a pack has removed it. Nothing was stored."
                )
            return
        writes: Writes = dict.fromkeys(self._keys(draft, b"", END)) if self.cleared else {}
        writes.update(self.writes)
        moves: dict[int, Moves] = {oid: {} for oid in self.postings}
        for key, new in writes.items():
            note_move(moves, key, self._stored(draft, key), new)
        members = self._write_rows(draft, moves, writes)
        self.store(draft, writes)
        if members:
            self._write_memberships(draft, members)

    def store(self, draft: Draft, writes: Writes) -> None:
        """Writes rows and postings, with the definitions and totals that follow, and checks uniqueness."""
        definitions, unlisted = decode_definitions(self._stored(draft, DEFINITIONS)), None
        if self.definitions or self.learned:
            definitions, unlisted = self._redefine(draft, definitions, writes)
        unique = {}
        for index in definitions.indexes:
            if index.unique:
                unique[index.prefix] = index
            elif index.language is not None:
                self._write_totals(draft, index, writes)
        TreeEdit(self.oid, TABLE, writes, False, self.is_new, unlisted).apply(draft)
        if unique:
            self._check_unique(draft, unique, writes)

    def _redefine(self, draft: Draft, old: Definitions, writes: Writes) -> tuple[Definitions, bytes | None]:
        """New facts alone are no conflict, or the first writers of every class would fail each other."""
        new = old
        if self.definitions:
            facts = {each.number: each.basis - {UNRECORDED} for each in old.indexes}
            new = Learned(facts, ()).added_to(self.definitions)
        if self.learned:
            new = self.learned.added_to(new, self.is_new or not draft.node_nowait(self.oid).count)
        for index in old.indexes:
            kept = new.numbered(index.number)
            if index.is_building and not (kept and kept.is_building):
                writes[index.progress_key] = None
            if kept is None:
                writes[index.totals_key] = None
                if index.number not in new.dropped:
                    writes.update(dict.fromkeys(self._keys(draft, index.prefix, index.prefix + ABOVE_MARKS)))
        if not self.definitions and new.encode() == old.encode():
            return new, None
        writes[DEFINITIONS] = new.encode()
        is_news = self.definitions or [i.has_marks for i in new.indexes] != [i.has_marks for i in old.indexes]
        return new, None if is_news else DEFINITIONS

    def _write_totals(self, draft: Draft, index: Index, writes: Writes) -> None:
        changes = writes
        if index.is_building:
            # A row may list postings that the build has yet to write.
            lengths = (item for item in writes.items() if item[0].startswith(index.prefix + text.LENGTH))
            changes = {key: new for key, new in lengths if new != self._stored(draft, key)}
        totals = text.Totals.decode(self._stored(draft, index.totals_key))
        writes[index.totals_key] = totals.after(index.prefix, changes).encode()

    def _stored(self, draft: Draft, key: bytes) -> bytes | None:
        return None if self.is_new else entry_at(draft.node_nowait, self.oid, key)

    def _keys(self, draft: Draft, low: bytes, high: bytes) -> Iterator[bytes]:
        for leaf in () if self.is_new else leaves(draft.node_nowait, self.oid, low, high):
            yield from leaf.keys

    def _write_rows(self, draft: Draft, moves: dict[int, Moves], writes: Writes) -> dict[int, bool]:
        """Adds to `writes`. Returns the objects that came into the table (true) or left it."""
        members = {}
        for oid, moved in moves.items():
            old = decode_row(self._stored(draft, row_key(oid)))
            new = old.moved(oid, moved, self.postings.get(oid, old.postings))
            writes.update(row_writes(oid, old, new))
            if bool(new.held) != bool(old.held):
                members[oid] = bool(new.held)
        return members

    def _check_unique(self, draft: Draft, unique: Mapping[bytes, Index], writes: Writes) -> None:
        ahead: list[bytes] = []
        """All the keys from some posting on, as far as they were read. A build checks many that lie close."""
        for key, new in writes.items():
            if new is None or key[:PREFIX_SIZE] not in unique:
                continue
            posting, end = key[:-8], key[:-8] + END
            if not (ahead and ahead[0] < posting and end <= ahead[-1]):
                found = leaves(draft.node_nowait, self.oid, posting, key[:PREFIX_SIZE] + ABOVE_MARKS)
                ahead = next(found).keys
                if len(ahead) == 1:
                    ahead = ahead + next(found, EMPTY).keys
            at = bisect_left(ahead, posting)
            if at + 1 < len(ahead) and ahead[at + 1] < end and is_exclusive(posting):
                table = self._name(draft, int.from_bytes(ahead[at][-8:]))
                raise duplicate_error(unique[key[:PREFIX_SIZE]], posting, table)

    def _name(self, draft: Draft, row: int) -> str:
        """A table has no name of its own, so it goes by its key in the root, or by the class of a row."""
        wanted = reference_entry(self.oid)
        for leaf in islice(leaves(draft.node_nowait, ROOT_OID, bytes([TEXT])), ROOT_LEAVES_SEARCHED):
            for key, stored in zip(leaf.keys, leaf.entries, strict=True):
                if split_entry(stored)[1] == wanted:
                    return f"the table {decode_key(key)!r:.200} (oid {self.oid})"
        data = draft.record(row)
        return f"the table of {record.decode(data).class_name if data else 'objects'} (oid {self.oid})"

    def _write_memberships(self, draft: Draft, members: dict[int, bool]) -> None:
        writes: Writes = {}
        for oid, joined in members.items():
            key = membership_key(oid)
            stored = decode_membership(entry_at(draft.node_nowait, MEMBERSHIP_OID, key))
            writes[key] = encode_membership(
                [each for each in stored if each != self.oid] + [self.oid] * joined
            )
        TreeEdit(MEMBERSHIP_OID, HIDDEN, writes).apply(draft)
