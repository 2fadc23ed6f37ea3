"""Checking all that can be reached at one tid: objects' states, containers, tables and attributes."""

import re
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, filterfalse, pairwise
from operator import lt

from asyncdb import _record as record
from asyncdb._admin.job import Job, ledger_at
from asyncdb._admin.problems import MALFORMED, Problems
from asyncdb._admin.table_check import TableCheck
from asyncdb._attrs import entries as attribute_entries
from asyncdb._containers.btree import LAST, Cursor
from asyncdb._containers.counter import COUNTER
from asyncdb._containers.indexes import decode_membership
from asyncdb._containers.keys import END, TEXT, ZERO, read_key
from asyncdb._containers.node import (
    HIDDEN,
    INNER,
    MAP,
    REFERENCE,
    TABLE,
    TAGGED_OID,
    VALUE,
    Node,
    decode_node,
    only_references,
    split_entry,
    target,
)
from asyncdb._errors import CorruptionError
from asyncdb._model import ATTRIBUTES_OID, FILES_OID, FIRST_OID, LEDGER_OID, MEMBERSHIP_OID, Revision
from asyncdb._objects import pickling
from asyncdb._objects.blob import by_digest
from asyncdb._store.backend import Backend
from asyncdb._store.batching import batched
from asyncdb._store.reachability import RESERVED, OidSet, OidTable

LOADED_AT_ONCE = 128
VISITED_AT_ONCE = 1000
# Natural numbers and ASCII text are most keys, and this tells that one is sound faster than decoding it.
COMMON_KEY = re.compile(
    b"|".join([rb"\x%x[\x01-\x7f]*\0" % TEXT, *(rb"\x%x.{%d}" % (ZERO + size, size) for size in range(9))]),
    re.DOTALL,
)
NUMBER_SIZES = {bytes([ZERO + size]): 1 + size for size in range(9)}
Entries = Iterable[tuple[bytes, bytes]]


class Checked:
    """What the pass over the log found of each object's newest record, so that few need to be read again.

    It takes five bytes for each oid, and eight for each reference from a sound record.
    """

    UNWRITTEN, TO_LOAD, DONE = range(3)
    """Any higher mark says where in `_references` a sound record's are, behind their number."""

    def __init__(self) -> None:
        self._marks = OidTable("I")
        self._references = array("Q", [0] * (self.DONE + 1))

    def note(self, plain: list[int], others: Mapping[int, Sequence[int] | None]) -> None:
        """`plain` are sound and refer to nothing. An other's references are `None` unless it is sound too."""
        marks = [self.DONE] * len(plain) + list(map(self._mark, others.values()))
        self._marks.put([*plain, *others], marks)

    def _mark(self, references: Sequence[int] | None) -> int:
        if not references:
            return self.TO_LOAD if references is None else self.DONE
        mark = len(self._references)
        self._references.extend((len(references), *references))
        return mark

    def unwritten(self, oids: list[int]) -> list[int]:
        marks = self._marks.get(oids)
        return [] if all(marks) else [oid for oid, mark in zip(oids, marks, strict=True) if not mark]

    def first_written(self, start: int, stop: int) -> int | None:
        return self._marks.first_in(start, stop)

    def reach(self, oids: list[int]) -> tuple[list[int], list[int]]:
        """Those that must be loaded, and what the others refer to. It gives each one's references once."""
        done, references = self.DONE, self._references
        marks = {oid: mark for oid, mark in zip(oids, self._marks.get(oids), strict=True) if mark != done}
        sound, onward = [oid for oid, mark in marks.items() if mark > done], list[int]()
        for mark in self._marks.put(sound, [done] * len(sound)):
            onward += references[mark + 1 : mark + 1 + references[mark]]
        return [oid for oid, mark in marks.items() if mark < done], onward


class StateCheck:
    def __init__(self, backend: Backend, at: int, job: Job, problems: Problems) -> None:
        self._backend = backend
        self._at = at
        self._job = job
        self._problems = problems
        self._floor = at
        self._inner_nodes = OidSet()
        # By table, the sum of the hashes of its members' oids: as it says itself, and as membership says.
        self._members: dict[int, int] = {}
        self._memberships = Counter[int]()

    def run(self, checked: Checked) -> None:
        try:
            self._floor = ledger_at(self._backend, self._at).floor
        except (CorruptionError, *MALFORMED) as error:
            self._problems.about(LEDGER_OID, f"cannot be read: {str(error).rstrip('.')}")
        pending, loaded, done = array("Q", RESERVED), OidSet(), 0
        while pending:
            self._job.report("Checking objects", done)
            batch = pending[-VISITED_AT_ONCE:]
            del pending[-VISITED_AT_ONCE:]
            to_load, onward = checked.reach(batch.tolist())
            pending.extend(onward)
            # Sorted, because neighbouring oids tend to be neighbours in the index and in the log.
            for references in self._visit(sorted(filter(loaded.add, to_load))):
                pending.extend(references)
            done += len(batch)
        for table, members in self._members.items():
            if members != self._memberships[table]:
                self._problems.about(MEMBERSHIP_OID, f"does not match the rows of the table {table}")

    def _load(self, oids: Sequence[int]) -> Iterator[Revision | None]:
        """What is missing or damaged is reported, and comes as `None`."""
        for page in batched(oids, LOADED_AT_ONCE):
            self._job.check()
            try:
                revisions = self._backend.load(page, self._at)
            except CorruptionError as error:
                if len(page) == 1:
                    self._problems.add(str(error))
                    yield None
                else:
                    yield from (revision for oid in page for revision in self._load([oid]))
                continue
            for oid, revision in zip(page, revisions, strict=True):
                if revision is None and oid >= FIRST_OID:
                    self._problems.about(oid, "is in use, and does not exist")
                yield revision

    def _visit(self, oids: Sequence[int]) -> Iterator[Sequence[int]]:
        """Checks each object, and gives what its header refers to."""
        for oid, revision in zip(oids, self._load(oids), strict=True):
            if revision is not None:
                try:
                    header = record.decode(revision.data)
                    yield header.oids
                    with self._problems.noting_damage():
                        self._check(oid, header, revision.data)
                except MALFORMED as error:
                    self._problems.about(oid, f"is damaged: {error}")

    def _check(self, oid: int, header: record.Record, data: bytes) -> None:
        if header.class_name in (MAP, TABLE, HIDDEN):
            leaves = self._counted_leaves(oid, decode_node(data))
            if header.class_name == TABLE:
                table = TableCheck(self._backend, self._at, self._floor, oid, self._problems)
                table.run(_entries(map(_with_sound_keys, leaves)))
                self._members[oid] = table.members
            elif oid == MEMBERSHIP_OID:
                for key, stored in _entries(leaves):
                    for holder in decode_membership(stored):
                        self._memberships[holder] += hash(key)
            elif oid == ATTRIBUTES_OID:
                _check_attributes(_entries(leaves))
            else:
                for leaf in map(_with_sound_keys, leaves):
                    _check_map(leaf)
        elif header.class_name not in (INNER, COUNTER) and oid not in (LEDGER_OID, FILES_OID):
            check_state(header)

    def _counted_leaves(self, oid: int, top: Node) -> Iterator[Node]:
        count = 0
        for leaf in self._leaves(oid, top):
            count += bisect_left(leaf.keys, END)
            yield leaf
        if count != top.count:
            self._problems.about(oid, f"counts {top.count:,} keys, and holds {count:,}")

    def _leaves(self, tree: int, top: Node) -> Iterator[Node]:
        """Drives a cursor, and checks each node before giving it."""
        cursor, bounds, fetched = Cursor(tree), {tree: (b"", LAST)}, dict[int, Revision | None]()
        while (oid := cursor.wanted) is not None:
            node = top if oid == tree else self._inner_node(oid, fetched.pop(oid))
            # A branch's first key bounds nothing.
            keys, (low, high) = node.keys[not node.is_leaf :], bounds.pop(oid)
            check_order(keys)
            if keys and (keys[0] < low or keys[-1] >= high):
                raise ValueError("it has keys where a search would not find them")
            if not node.is_leaf:
                children = list(map(target, node.entries))
                for child in children:
                    if child == tree or not self._inner_nodes.add(child):
                        raise ValueError(f"its node {child} is in a tree twice, or in two trees")
                bounds.update(zip(children, pairwise([low, *keys, high]), strict=True))
                fetched.update(zip(children, self._load(children), strict=True))
            if leaf := cursor.give(node):
                yield leaf

    def _inner_node(self, oid: int, revision: Revision | None) -> Node:
        if revision is None:
            raise ValueError(f"its node {oid} cannot be read")
        node = decode_node(revision.data)
        if record.decode(revision.data).class_name != INNER or not node.keys:
            raise ValueError(f"its node {oid} is empty, or no inner node")
        return node


def check_order(keys: list[bytes]) -> None:
    if not all(map(lt, keys, keys[1:])):
        raise ValueError("its keys are out of order")


def _entries(leaves: Iterable[Node]) -> Entries:
    return chain.from_iterable(zip(leaf.keys, leaf.entries, strict=True) for leaf in leaves)


def _with_sound_keys(leaf: Node) -> Node:
    keys = leaf.keys[: bisect_left(leaf.keys, END)]
    # They are in order, so those between two natural numbers of one size start with the same tag.
    if keys and keys[0][:1] == keys[-1][:1] and set(map(len, keys)) == {NUMBER_SIZES.get(keys[0][:1])}:
        return leaf
    for key in filterfalse(COMMON_KEY.fullmatch, keys):
        if read_key(key, 0)[1] != len(key):
            raise ValueError("one of its keys is malformed")
    return leaf


def _check_map(leaf: Node) -> None:
    if not leaf.keys or (leaf.keys[-1] < END and only_references(leaf.entries)):
        return
    for key, stored in _entries([leaf]):
        key_record, rest = split_entry(stored)
        if key_record is not None:
            check_state(record.decode(key_record))
        if rest[0] == VALUE and key < END:
            check_state(record.decode(rest[1:]))
        elif rest[0] != REFERENCE or len(rest) != TAGGED_OID.size or key >= END:
            raise ValueError("one of its entries is of no known kind")


def _check_attributes(entries: Entries) -> None:
    for key, stored in entries:
        # Each of these raises if what it decodes is malformed.
        name = attribute_entries.describe_key(key)
        value = attribute_entries.decode_entry(stored)
        attribute_entries.as_text(value)
        if attribute_entries.encode_entry(value) != stored:
            raise ValueError(f"{name} is of no known kind")


def check_state(header: record.Record) -> None:
    tree, is_simple = pickling.load(header.state)
    if not is_simple:
        try:
            _ListedTargets(header).visit(tree)
        except RecursionError:
            raise ValueError("its state is nested too deep") from None


class _ListedTargets(pickling.Walker):
    """A pack goes by the header, and would remove whatever the state alone refers to."""

    def __init__(self, header: record.Record) -> None:
        super().__init__()
        self._header = header
        self._listed: set[int | bytes] | None = None

    def reference(self, node: object, oid: int, name: str) -> None:
        self._check(oid)

    def blob(self, digest: bytes) -> None:
        self._check(digest)

    def _check(self, target: int | bytes) -> None:
        if self._listed is None:
            self._listed = {*self._header.oids, *by_digest(self._header.blobs)}
        if target not in self._listed:
            raise ValueError("its state refers to something that its header does not list")
