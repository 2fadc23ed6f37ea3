"""The B-tree of a container, without I/O: searching it, walking it, and applying a commit's writes to it.

Nodes keep their oids when they change, so a write stores its leaf and the top, and a branch only when a
child splits or empties. Nodes are not merged: none is empty, so a scan still costs what it returns.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple, cast

from asyncdb._containers.edits import Draft, Written
from asyncdb._containers.keys import END
from asyncdb._containers.node import EMPTY, INNER, Node, reference_entry, target, unpack_reference


class Capacity(NamedTuple):
    keys: int
    size: int
    always: int
    """This many keys fit however large they are."""

    def holds(self, node: Node) -> bool:
        count = len(node.keys)
        return count <= self.always or (count <= self.keys and _size(node) <= self.size)


LEAF = Capacity(keys=64, size=4096, always=1)
BRANCH = Capacity(keys=128, size=8192, always=4)
# Every change rewrites the top, so it is kept small.
TOP = Capacity(keys=32, size=1024, always=1)
# Sorting holds the GIL, and with it the event loop.
SORTED_AT_ONCE = 4096


# Reading

LAST = b"\xff" * 9
"""Above the keys of every tree."""


def search(node_at: Callable[[int], Node | None], oid: int, key: bytes) -> bytes | int | None:
    """The entry under the key, or `None`. Or the oid of a node that `node_at` lacks, to go on from there."""
    while (node := node_at(oid)) is not None:
        keys = node.keys
        if node.is_leaf:
            at = bisect_left(keys, key)
            return node.entries[at] if at < len(keys) and keys[at] == key else None
        (oid,) = unpack_reference(node.entries[bisect_right(keys, key, 1) - 1])
    return oid


class Cursor:
    """Walks `low <= key < high` a leaf at a time. Its driver gives it each node that it wants."""

    __slots__ = ("_high", "_low", "_reverse", "_waiting", "wanted")

    def __init__(self, tree: int, low: bytes = b"", high: bytes = LAST, reverse: bool = False) -> None:
        self._low, self._high, self._reverse = low, high, reverse
        self.wanted: int | None = tree if low < high else None
        """The oid of the next node. `None` at the end."""
        # The entries that refer to the nodes after that one, the next last.
        self._waiting: list[bytes] = []

    def give(self, node: Node) -> Node | None:
        """Takes the wanted node. Returns the part of a leaf that is in range, if it has one.

        In reverse the leaves come last first, but the keys within each still ascend.
        """
        keys, waiting, leaf = node.keys, self._waiting, None
        if node.is_leaf:
            if keys and self._low <= keys[0] and keys[-1] < self._high:
                leaf = node
            elif (start := bisect_left(keys, self._low)) < (stop := bisect_left(keys, self._high)):
                leaf = Node(True, keys[start:stop], node.entries[start:stop])
        else:
            children = node.entries[bisect_right(keys, self._low, 1) - 1 : bisect_left(keys, self._high, 1)]
            waiting += children if self._reverse else children[::-1]
        self.wanted = unpack_reference(waiting.pop())[0] if waiting else None
        return leaf

    def upcoming(self, count: int) -> list[int]:
        """The wanted node and those after it, as far as they are known, to fetch in one trip."""
        return [] if self.wanted is None else [self.wanted, *map(target, self._waiting[:-count:-1])]

    def sample(self) -> tuple[list[int], int]:
        """A few of the upcoming nodes, and how many each stands for. The first and the last count half."""
        if len(waiting := self._waiting) < 2:
            return self.upcoming(2), 1
        return [target(waiting[len(waiting) // 2])], len(waiting)


def entry_at(node_at: Callable[[int], Node], tree: int, key: bytes) -> bytes | None:
    """`search`, for a caller that may block."""
    found = search(node_at, tree, key)
    assert not isinstance(found, int)
    return found


def leaves(node_at: Callable[[int], Node], tree: int, low: bytes = b"", high: bytes = LAST) -> Iterator[Node]:
    """Drives a cursor, for a caller that may block."""
    cursor = Cursor(tree, low, high)
    while cursor.wanted is not None:
        if leaf := cursor.give(node_at(cursor.wanted)):
            yield leaf


# Writing


class TreeEdit(NamedTuple):
    oid: int
    class_name: str
    writes: Mapping[bytes, bytes | None]
    """Entries by key; `None` deletes."""
    cleared: bool = False
    is_new: bool = False
    unlisted: bytes | None = None
    """A key to leave out of the commit's keys, so that its readers do not conflict with this."""

    def apply(self, draft: Draft) -> None:
        top = EMPTY if self.is_new else draft.node_nowait(self.oid)
        cleared = self.cleared and bool(top.keys)
        editor = _Editor(draft, self.writes, EMPTY if cleared else top)
        keys = iter(self.writes)
        while chunk := sorted(islice(keys, SORTED_AT_ONCE)):
            editor.write(chunk)
        if not (editor.changed or cleared or self.is_new):
            return
        top = editor.top
        draft.put_node(self.oid, Node(top.is_leaf, top.keys, top.entries, editor.count), self.class_name)
        if self.unlisted is not None:
            editor.changed.remove(self.unlisted)
        # Nobody else can have read a new container.
        if not self.is_new:
            draft.wrote(self.oid, Written(editor.changed, editor.resized or cleared, cleared))


class _Editor:
    def __init__(self, draft: Draft, writes: Mapping[bytes, bytes | None], top: Node) -> None:
        self._draft = draft
        self._writes = writes
        self.top = top
        self.count = top.count
        self.changed: list[bytes] = []
        self.resized = False

    def write(self, keys: list[bytes]) -> None:
        top = self._edit(self.top, keys)
        if not top.keys:
            top = EMPTY
        while not TOP.holds(top):
            top = Node(False, *self._store(top, None, b"", appended=False))
        while not top.is_leaf and len(top.keys) == 1:
            only = target(top.entries[0])
            child = self._draft.node_nowait(only)
            if not TOP.holds(child):
                break
            self._draft.drop_node(only)
            top = child
        self.top = top

    def _edit(self, node: Node, keys: list[bytes]) -> Node:
        """The node with the sorted `keys` written, of any size; the same node if it need not change."""
        return self._edit_leaf(node, keys) if node.is_leaf else self._edit_branch(node, keys)

    def _edit_leaf(self, leaf: Node, written: list[bytes]) -> Node:
        if len(written) > 1 and leaf.keys[-1:] < written[:1] and written[-1] < END:
            added = list(map(self._writes.__getitem__, written))
            if None not in added:
                # A load in key order only ever adds at the end.
                self.changed += written
                self.count += len(written)
                self.resized = True
                return Node(True, leaf.keys + written, leaf.entries + cast(list[bytes], added))
        keys, entries, changed = leaf.keys.copy(), leaf.entries.copy(), self.changed
        changed_before = len(changed)
        at = 0
        for key in written:
            new = self._writes[key]
            at = bisect_left(keys, key, at)
            present = at < len(keys) and keys[at] == key
            if new == (entries[at] if present else None):
                continue
            changed.append(key)
            if new is None:
                del keys[at], entries[at]
            elif present:
                entries[at] = new
                continue
            else:
                keys.insert(at, key)
                entries.insert(at, new)
            # A table keeps its indexes from END up, and they do not count.
            if key < END:
                self.count += -1 if new is None else 1
                self.resized = True
        return leaf if len(changed) == changed_before else Node(True, keys, entries)

    def _edit_branch(self, branch: Node, written: list[bytes]) -> Node:
        result = branch
        # From the right, so that a split or a removal moves no child that is still to come.
        stop = len(written)
        while stop:
            at = bisect_right(branch.keys, written[stop - 1], 1) - 1
            start = bisect_left(written, branch.keys[at], 0, stop) if at else 0
            oid = target(branch.entries[at])
            child = self._draft.node_nowait(oid)
            edited = self._edit(child, written[start:stop])
            if edited is not child:
                appended = written[start] > child.keys[-1]
                keys, entries = self._store(edited, oid, branch.keys[at], appended)
                if len(keys) != 1:
                    if result is branch:
                        result = Node(False, branch.keys.copy(), branch.entries.copy())
                    result.keys[at : at + 1] = keys
                    result.entries[at : at + 1] = entries
            stop = start
        return result

    def _store(
        self, node: Node, oid: int | None, bound: bytes, appended: bool
    ) -> tuple[list[bytes], list[bytes]]:
        """Stores the node in as many pieces as it needs, and gives their keys and entries for a parent."""
        keys: list[bytes] = []
        entries: list[bytes] = []
        if not node.keys and oid is not None:
            self._draft.drop_node(oid)
        for piece in _pieces(node, appended):
            if oid is None or keys:
                oid = self._draft.new_node_oid()
            self._draft.put_node(oid, piece, INNER)
            keys.append(piece.keys[0] if keys else bound)
            entries.append(reference_entry(oid))
        return keys, entries


def _pieces(node: Node, appended: bool) -> list[Node]:
    """Even pieces leave room for inserts. Where keys come in order, full ones waste none."""
    capacity = LEAF if node.is_leaf else BRANCH
    if capacity.holds(node):
        return [node] if node.keys else []
    count = len(node.keys)
    if appended and count > capacity.keys:
        step = capacity.keys
    else:
        wanted = max(-(-count // capacity.keys), -(-_size(node) // capacity.size))
        step = max(-(-count // wanted), capacity.always)
    slices = (
        Node(node.is_leaf, node.keys[at : at + step], node.entries[at : at + step])
        for at in range(0, count, step)
    )
    return [piece for part in slices for piece in _pieces(part, False)]


def _size(node: Node) -> int:
    return sum(map(len, node.keys)) + sum(map(len, node.entries))
