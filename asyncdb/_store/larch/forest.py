"""A larch forest in a folder of a `Disk`: B-trees that share their nodes, and are changed by copying.

- A `Tree` never changes, so any thread or process may read one while an editor makes the next.
- A read gives the right answer or raises `ForestDamaged`. It may raise that for a tree that was dropped.
- There is one editor at a time, among all processes. The caller sees to that.
- A commit is the rename of `metadata`. All that it names is durable by then.
- Reference counts are never trusted: each commit works them out from the index nodes, which are few. So a
  crash needs no recovery of its own.

Failures of the disk are `OSError`s.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import NamedTuple

from asyncdb._model import WouldBlock
from asyncdb._native import NATIVE, kernel
from asyncdb._store.disk import Disk, read_file, replace_file
from asyncdb._store.larch import format as larch
from asyncdb._store.larch.forest_nodes import Branch, Cache, ForestDamaged, Link, NodeFiles, new_cache
from asyncdb._store.larch.forest_update import Change, build, update
from asyncdb._store.larch.format import Leaf

__all__ = ["Committed", "Editor", "Forest", "ForestDamaged", "Tree", "new_cache"]

READ_TOGETHER = 64
"""Leaves. A reader that misses one must go to a thread, and that costs more than reading a few."""
_SMALLEST_FAN_OUT = 4
# A checkpoint reads the same metadata several times, and an INI file is slow to parse.
_decoded = lru_cache(maxsize=2)(larch.decode_checked_metadata)


class Tree:
    def __init__(self, nodes: NodeFiles, root: Link) -> None:
        self.root = root
        self._nodes = nodes
        self._top: Leaf | Branch | None = None

    def get(self, key: bytes) -> bytes | None:
        if NATIVE and (value := kernel.find_value(self._top, self._nodes.held, key)):
            return value
        node = self._top = self._top or self._nodes.get_among(self.root, ())
        while isinstance(node, Branch):
            at = bisect_right(node.keys, key) - 1
            if at < 0:
                return None
            try:
                node = self._nodes.cached(link := node.links[at])
            except WouldBlock:
                assert isinstance(node, Branch)
                first = at - at % READ_TOGETHER
                group = node.links[first : first + READ_TOGETHER] if node.height == 1 else ()
                node = self._nodes.get_among(link, group)
        return node.get(key)

    def get_nowait(self, key: bytes) -> bytes | None:
        """As `get`, but raises `WouldBlock` if a node on the way is not in the cache."""
        if NATIVE and (value := kernel.find_value(self._top, self._nodes.held, key)):
            return value
        fetch = self._nodes.cached
        node = self._top = self._top or fetch(self.root)
        while isinstance(node, Branch):
            after = bisect_right(node.keys, key)
            if not after:
                return None
            node = fetch(node.links[after - 1])
        return node.get(key)

    def last_key(self, before: bytes | None = None) -> bytes | None:
        return self._last_key(self.root, before)

    def _last_key(self, link: Link, before: bytes | None) -> bytes | None:
        node = self._nodes.get(link)
        keys = node.keys
        count = len(keys) if before is None else bisect_left(keys, before)
        if not count:
            return None
        # A branch's keys are the smallest of its children, so that child has one.
        return keys[count - 1] if isinstance(node, Leaf) else self._last_key(node.links[count - 1], before)

    def items(self, low: bytes = b"", high: bytes | None = None) -> Iterator[tuple[bytes, bytes]]:
        """The entries with `low <= key < high`, in order."""
        for leaf in self._leaves(self.root, low, high, self._nodes.get):
            for key, value in zip(leaf.keys, leaf.values, strict=True):
                if low <= key and (high is None or key < high):
                    yield key, value

    def leaves(self) -> Iterator[Leaf]:
        """In order, from the disk and past the cache, so that any bad node raises `ForestDamaged`."""
        return self._leaves(self.root, b"", None, self._nodes.read)

    def links(self) -> set[Link]:
        """To all its nodes. Reads no leaf."""
        found, waiting = {self.root}, [self.root]
        while waiting:
            branch = self._nodes.branch(waiting.pop())
            found.update(branch.links)
            if branch.height > 1:
                waiting += branch.links
        return found

    def _leaves(
        self, link: Link, low: bytes, high: bytes | None, fetch: Callable[[Link], Leaf | Branch]
    ) -> Iterator[Leaf]:
        node = fetch(link)
        if isinstance(node, Leaf):
            yield node
            return
        for at in range(max(0, bisect_right(node.keys, low) - 1), len(node.keys)):
            if high is not None and node.keys[at] >= high:
                return
            yield from self._leaves(node.links[at], low, high, fetch)


class Committed(NamedTuple):
    """A forest as one commit left it."""

    trees: Sequence[Tree]
    extra: Mapping[str, str]
    """The committer's own metadata."""
    last_id: int


class Forest:
    def __init__(self, disk: Disk, folder: str, *, key_size: int, node_size: int, cache: Cache) -> None:
        """Does no I/O."""
        if node_size < larch.NODE_HEADER.size + _SMALLEST_FAN_OUT * (key_size + larch.CHILD_ID.size):
            raise ValueError(f"a node of {node_size} bytes is too small for keys of {key_size}")
        self._disk = disk
        self._metadata_path = f"{folder}/metadata"
        self._folder = folder
        self._nodes = NodeFiles(disk, folder, key_size=key_size, node_size=node_size, cache=cache)

    def load(self) -> Committed:
        """The newest commit. Reads the metadata alone, and raises `ForestDamaged` if there is none."""
        try:
            data = read_file(self._disk, self._metadata_path, larch.LARGEST_METADATA)
            metadata, checksums = _decoded(data)
            if (metadata.key_size, metadata.node_size) != (self._nodes.key_size, self._nodes.node_size):
                raise ValueError("it describes a forest with other sizes")
            trees = [
                Tree(self._nodes, Link(*root)) for root in zip(metadata.root_ids, checksums, strict=True)
            ]
        except (FileNotFoundError, ValueError) as error:
            path = self._disk.describe(self._metadata_path)
            raise ForestDamaged(f"{path} is missing or damaged: {error}") from error
        return Committed(trees, metadata.extra, metadata.last_id)

    @contextmanager
    def edit(self, base: Committed | None) -> Iterator["Editor"]:
        """Edits `base`, which must be the newest commit. With `None`, starts a forest that replaces it.

        What was written and not committed is removed at the end.
        """
        self._disk.make_folder(self._folder)
        # A replacement takes fresh ids too, so the old trees can be read until it is committed.
        last_id = self._nodes.highest_id() if base is None else base.last_id
        editor = Editor(self._disk, self._metadata_path, self._nodes, last_id)
        try:
            yield editor
        finally:
            with suppress(OSError):
                editor.discard()


class Editor:
    """Each method that gives a tree gives a new one, and leaves its argument as it was."""

    def __init__(self, disk: Disk, metadata_path: str, nodes: NodeFiles, last_id: int) -> None:
        self._disk = disk
        self._metadata_path = metadata_path
        self._nodes = nodes
        self._committed_id = self._last_id = last_id

    def new_tree(self) -> Tree:
        return self._with_root(Branch(1, [], []))

    def clone(self, tree: Tree) -> Tree:
        return self._with_root(self._nodes.branch(tree.root))

    def update(self, tree: Tree, changes: Iterable[Change]) -> Tree:
        """A clone with the changes, which must be sorted by key. Each node they touch is written once."""
        return Tree(self._nodes, update(self._nodes, self._new_id, tree.root, changes))

    def leaf_capacity(self, value_size: int) -> int:
        entry_size = self._nodes.key_size + larch.VALUE_LENGTH.size + value_size
        return (self._nodes.node_size - larch.NODE_HEADER.size) // entry_size

    def build(self, leaves: Iterable[tuple[bytes, bytes]]) -> Tree:
        """A tree of these leaves, in order. Each is its joined keys, and its joined values of one size."""
        return Tree(self._nodes, build(self._nodes, self._new_id, leaves))

    def commit(self, trees: Sequence[Tree], extra: Mapping[str, str]) -> Committed:
        """Durably makes these the forest's trees, and drops all others. `extra` holds lines of plain ASCII.

        If it raises, the forest is as before or as committed.
        """
        roots = [tree.root for tree in trees]
        if len(set(roots)) < len(roots):
            raise ValueError("a tree can be in a forest only once: clone it")
        nodes, root_ids = self._nodes, tuple(root.id for root in roots)
        metadata = larch.Metadata(nodes.node_size, nodes.key_size, self._last_id, root_ids, extra)
        data = larch.encode_checked_metadata(metadata, [root.checksum for root in roots])
        counts, branch_ids = self._count_references(roots)
        nodes.sync([node_id for node_id in counts if node_id > self._committed_id], branch_ids)
        # From here on the metadata may name the new nodes, whatever is raised.
        self._committed_id = self._last_id
        replace_file(self._disk, self._metadata_path, data)
        nodes.keep_only(counts, branch_ids)
        return Committed(tuple(trees), dict(extra), self._last_id)

    def discard(self) -> None:
        """Removes the nodes written since the last commit, which gives a full disk its room back."""
        for node_id in range(self._committed_id + 1, self._last_id + 1):
            self._nodes.discard(node_id)

    def _count_references(self, roots: Sequence[Link]) -> tuple[Counter[int], set[int]]:
        """The count of every node that the roots reach, and which of them are branches. Reads no leaf."""
        counts = Counter(root.id for root in roots)
        branch_ids: set[int] = set()
        waiting = list(roots)
        while waiting:
            link = waiting.pop()
            if link.id not in branch_ids:
                branch_ids.add(link.id)
                branch = self._nodes.branch(link)
                counts.update(child.id for child in branch.links)
                if branch.height > 1:
                    waiting += branch.links
        return counts, branch_ids

    def _with_root(self, root: Branch) -> Tree:
        return Tree(self._nodes, self._nodes.write_branch(self._new_id(), root))

    def _new_id(self) -> int:
        self._last_id += 1
        return self._last_id
