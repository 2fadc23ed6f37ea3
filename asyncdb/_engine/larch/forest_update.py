"""Applies sorted changes to a tree in one pass from left to right, without changing any node of it.

The walk takes apart the nodes that a change falls into, and hands everything in key order to a builder: the
entries of those nodes, and every other subtree whole. The builder holds at most a few nodes' worth on each
level, so memory does not depend on the number of changes. Splitting and merging both fall out of that: a
level with too much is written as several nodes, and one with too little takes its right neighbour apart.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate

from asyncdb._engine.larch.forest_nodes import Branch, Link, NodeFiles
from asyncdb._formats import larch

Change = tuple[bytes, bytes | None]
"""A key and its new value. `None` removes the key, if it is there."""


def update(nodes: NodeFiles, new_id: Callable[[], int], root: Link, changes: Iterable[Change]) -> Link:
    """Writes the changed nodes, and returns a root that is new even if nothing changed."""
    builder = _Builder(nodes, new_id)
    _Walk(nodes, builder, iter(changes)).take_apart(root, None)
    return builder.finish()


class _Builder:
    def __init__(self, nodes: NodeFiles, new_id: Callable[[], int]) -> None:
        self._nodes = nodes
        self._new_id = new_id
        self._room = nodes.node_size - larch.NODE_HEADER.size
        self._entry_size = nodes.key_size + larch.VALUE_LENGTH.size
        self._fan_out = self._room // (nodes.key_size + larch.CHILD_ID.size)
        # What waits to become leaves, and its encoded size.
        self._keys: list[bytes] = []
        self._values: list[bytes] = []
        self._size = 0
        # By height, the nodes that wait for a parent, each with its smallest key.
        self._orphans: list[list[tuple[bytes, Link]]] = [[]]

    def add_entries(self, keys: Sequence[bytes], values: Sequence[bytes]) -> None:
        self._keys += keys
        self._values += values
        self._size += len(keys) * self._entry_size + sum(map(len, values))
        # One node's worth is held back, so that the last leaf of a run is never left nearly empty.
        while self._size > 2 * self._room:
            self._write_leaf(self._room)

    def add_subtree(self, height: int, key: bytes, link: Link) -> bool:
        """Refuses it if what came before is too little for a node, and needs this one's contents."""
        if 0 < self._size < self._room // 4:
            return False
        if self._size > self._room:
            self._write_leaf(self._size // 2)
        while self._keys:
            self._write_leaf(self._room)
        for level, orphans in enumerate(self._orphans):
            if level == height:
                break
            if 0 < len(orphans) < max(2, self._fan_out // 4):
                return False
            self._write_branches(level)
        self._add_orphan(height, key, link)
        return True

    def finish(self) -> Link:
        # The right edge is filled from the left, since that is where rising keys go on.
        while self._keys:
            self._write_leaf(self._room)
        level = 0
        while any(self._orphans[level + 1 :]) or len(self._orphans[level]) > self._fan_out:
            self._write_branches(level)
            level += 1
        root = _branch(level + 1, self._orphans[level])
        while root.height > 1 and len(root.links) == 1:
            root = self._nodes.branch(root.links[0])
        return self._nodes.write_branch(self._new_id(), root)

    def _write_leaf(self, room: int) -> None:
        """Writes as many of the waiting entries as fit into `room`, and at least one."""
        candidates = self._values[: room // self._entry_size + 1]
        ends = list(accumulate([self._entry_size + len(value) for value in candidates]))
        count = max(1, bisect_right(ends, room))
        link = self._nodes.write_leaf(self._new_id(), self._keys[:count], self._values[:count])
        self._add_orphan(0, self._keys[0], link)
        del self._keys[:count], self._values[:count]
        self._size -= ends[count - 1]

    def _add_orphan(self, height: int, key: bytes, link: Link) -> None:
        while len(self._orphans) <= height:
            self._orphans.append([])
        self._orphans[height].append((key, link))
        if len(self._orphans[height]) > 2 * self._fan_out:
            self._write_branch(height, self._fan_out)

    def _write_branches(self, level: int) -> None:
        orphans = self._orphans[level]
        if len(orphans) > self._fan_out:
            self._write_branch(level, len(orphans) // 2)
        if orphans:
            self._write_branch(level, len(orphans))

    def _write_branch(self, level: int, count: int) -> None:
        branch = _branch(level + 1, self._orphans[level][:count])
        del self._orphans[level][:count]
        self._add_orphan(level + 1, branch.keys[0], self._nodes.write_branch(self._new_id(), branch))


def _branch(height: int, children: Sequence[tuple[bytes, Link]]) -> Branch:
    return Branch(height, [key for key, _ in children], [link for _, link in children])


class _Walk:
    _CHANGES_AT_ONCE = 1024

    def __init__(self, nodes: NodeFiles, builder: _Builder, changes: Iterator[Change]) -> None:
        self._nodes = nodes
        self._builder = builder
        self._changes = changes
        self._next = next(changes, None)
        self._last_key = b""

    def take_apart(self, link: Link, end: bytes | None) -> None:
        """Hands on a node's contents, with the changes to keys before `end` applied."""
        node = self._nodes.get(link)
        if not isinstance(node, Branch):
            self._merge(node.keys, node.values, end)
        elif not node.links:
            self._merge([], [], end)
        else:
            for key, child, child_end in zip(node.keys, node.links, [*node.keys[1:], end], strict=True):
                if self._has_change(child_end) or not self._builder.add_subtree(node.height - 1, key, child):
                    self.take_apart(child, child_end)

    def _has_change(self, end: bytes | None) -> bool:
        return self._next is not None and (end is None or self._next[0] < end)

    def _merge(self, old_keys: list[bytes], old_values: list[bytes], end: bytes | None) -> None:
        keys: list[bytes] = []
        values: list[bytes] = []
        done = 0
        for key, value in self._changes_before(end):
            if done < len(old_keys):
                at = bisect_left(old_keys, key, done)
                keys += old_keys[done:at]
                values += old_values[done:at]
                done = at + 1 if at < len(old_keys) and old_keys[at] == key else at
            if value is not None:
                keys.append(key)
                values.append(value)
            if len(keys) >= self._CHANGES_AT_ONCE:
                self._builder.add_entries(keys, values)
                keys, values = [], []
        self._builder.add_entries(keys + old_keys[done:], values + old_values[done:])

    def _changes_before(self, end: bytes | None) -> Iterator[Change]:
        key_size, largest_value = self._nodes.key_size, larch.largest_value(self._nodes.node_size)
        while (change := self._next) is not None and (end is None or change[0] < end):
            key, value = change
            if len(key) != key_size:
                raise ValueError(f"the keys of this forest have {key_size} bytes, not {len(key)}")
            if key <= self._last_key:
                raise ValueError("changes must be sorted by key, with each key once")
            if value is not None and len(value) > largest_value:
                raise ValueError(f"a value in this forest has at most {largest_value} bytes")
            self._last_key = key
            yield change
            self._next = next(self._changes, None)
