"""Applies sorted changes to a tree in one pass from left to right, without changing any node of it.

The walk takes apart the nodes that a change falls into, and hands everything in key order to a builder: the
entries of those nodes, and every other subtree whole. The builder holds at most a few nodes' worth on each
level, so memory does not depend on the number of changes. Splitting and merging both fall out of that: a
level with too much is written as several nodes, and one with too little takes its right neighbour apart.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from operator import lt

from asyncdb._store.larch import format as larch
from asyncdb._store.larch.forest_nodes import Branch, Link, NodeFiles

Change = tuple[bytes, bytes | None]
"""A key and its new value. `None` removes the key, if it is there."""


def update(nodes: NodeFiles, new_id: Callable[[], int], root: Link, changes: Iterable[Change]) -> Link:
    """Writes the changed nodes, and returns a root that is new even if nothing changed."""
    builder = _Builder(nodes, new_id)
    _Walk(nodes, builder, _Changes(nodes, iter(changes))).take_apart(root, None)
    return builder.finish()


def build(nodes: NodeFiles, new_id: Callable[[], int], leaves: Iterable[tuple[bytes, bytes]]) -> Link:
    builder = _Builder(nodes, new_id)
    for keys, values in leaves:
        node_id = new_id()
        data = larch.encode_even_leaf(node_id, len(keys) // nodes.key_size, keys, values)
        builder.add_subtree(0, keys[: nodes.key_size], nodes.write_leaf(node_id, data))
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

    def takes_subtree(self, height: int) -> bool:
        """False if what came before is too little for a node, and needs the next one's contents."""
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
        return True

    def add_leaf(self, key: bytes, data: bytearray) -> None:
        node_id = self._new_id()
        self.add_subtree(0, key, self._nodes.write_leaf(node_id, larch.renumbered(data, node_id)))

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
        count, size = self._fitting(room)
        node_id = self._new_id()
        link = self._nodes.write_leaf(
            node_id, larch.encode_leaf(node_id, self._keys[:count], self._values[:count])
        )
        self.add_subtree(0, self._keys[0], link)
        del self._keys[:count], self._values[:count]
        self._size -= size

    def _fitting(self, room: int) -> tuple[int, int]:
        """How many entries that is, and their size."""
        # Values are mostly of one length, which makes the first a good guess.
        count = min(max(1, room // (self._entry_size + len(self._values[0]))), len(self._values))
        size = count * self._entry_size + sum(map(len, self._values[:count]))
        while count > 1 and size > room:
            count -= 1
            size -= self._entry_size + len(self._values[count])
        while (
            count < len(self._values) and (more := size + self._entry_size + len(self._values[count])) <= room
        ):
            count, size = count + 1, more
        return count, size

    def add_subtree(self, height: int, key: bytes, link: Link) -> None:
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
        self.add_subtree(level + 1, branch.keys[0], self._nodes.write_branch(self._new_id(), branch))


def _branch(height: int, children: Sequence[tuple[bytes, Link]]) -> Branch:
    return Branch(height, [key for key, _ in children], [link for _, link in children])


class _Changes:
    """The changes that are still to come, checked and handed out in runs."""

    _AT_ONCE = 2048

    def __init__(self, nodes: NodeFiles, source: Iterator[Change]) -> None:
        self._key_size, self._largest_value = nodes.key_size, larch.largest_value(nodes.node_size)
        self._source = source
        self._keys: list[bytes] = []
        self._values: list[bytes | None] = []
        self._last_key = b""
        self._top_up()

    def any_before(self, end: bytes | None) -> bool:
        return bool(self._keys) and (end is None or self._keys[0] < end)

    def take_before(self, end: bytes | None) -> tuple[list[bytes], list[bytes | None]]:
        """Some of them, and at least one if there is any."""
        count = len(self._keys) if end is None else bisect_left(self._keys, end)
        taken = self._keys[:count], self._values[:count]
        del self._keys[:count], self._values[:count]
        if len(self._keys) < self._AT_ONCE // 2:
            self._top_up()
        return taken

    def _top_up(self) -> None:
        if not (changes := list(islice(self._source, self._AT_ONCE))):
            return
        keys, values = [key for key, _ in changes], [value for _, value in changes]
        if wrong := set(map(len, keys)) - {self._key_size}:
            raise ValueError(f"the keys of this forest have {self._key_size} bytes, not {wrong.pop()}")
        if not all(map(lt, [self._last_key, *keys], keys)):
            raise ValueError("changes must be sorted by key, with each key once")
        if max(map(len, filter(None, values)), default=0) > self._largest_value:
            raise ValueError(f"a value in this forest has at most {self._largest_value} bytes")
        self._last_key = keys[-1]
        self._keys += keys
        self._values += values


class _Walk:
    def __init__(self, nodes: NodeFiles, builder: _Builder, changes: _Changes) -> None:
        self._nodes = nodes
        self._builder = builder
        self._changes = changes

    def take_apart(self, link: Link, end: bytes | None) -> None:
        """Hands on a node's contents, with the changes to keys before `end` applied."""
        node, builder, changes = self._nodes.get(link), self._builder, self._changes
        if isinstance(node, Branch) and node.links:
            for key, child, child_end in zip(node.keys, node.links, [*node.keys[1:], end], strict=True):
                if not changes.any_before(child_end) and builder.takes_subtree(node.height - 1):
                    builder.add_subtree(node.height - 1, key, child)
                else:
                    self.take_apart(child, child_end)
            return
        keys, values = changes.take_before(end)
        old: tuple[list[bytes], list[bytes]] = [], []
        if not isinstance(node, Branch):
            # Most changes to an old leaf only replace a value, which needs no decoding.
            patched = None if changes.any_before(end) else node.patched(keys, values)
            if patched is not None and builder.takes_subtree(0):
                builder.add_leaf(node.first_key, patched)
                return
            old = node.keys, node.values
        while keys:
            builder.add_entries(*_merge(*old, keys, values))
            keys, values = changes.take_before(end)
        builder.add_entries(*old)


def _merge(
    old_keys: list[bytes], old_values: list[bytes], keys: list[bytes], values: list[bytes | None]
) -> tuple[list[bytes], list[bytes]]:
    """The entries up to the last of `keys`. The old ones among them leave their lists."""
    merged_keys: list[bytes] = []
    merged_values: list[bytes | None] = []
    done = start = 0
    # Each iteration takes a run of old entries, and then a run of changes.
    while start < len(keys):
        at = bisect_left(old_keys, keys[start], done)
        stop = len(keys) if at == len(old_keys) else bisect_right(keys, old_keys[at], start)
        merged_keys += old_keys[done:at] + keys[start:stop]
        merged_values += [*old_values[done:at], *values[start:stop]]
        done = at + 1 if old_keys[at : at + 1] == [keys[stop - 1]] else at
        start = stop
    del old_keys[:done], old_values[:done]
    kept = [value for value in merged_values if value is not None]
    if len(kept) < len(merged_values):
        merged_keys = [
            key for key, value in zip(merged_keys, merged_values, strict=True) if value is not None
        ]
    return merged_keys, kept
