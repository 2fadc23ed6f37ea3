"""The node files of a forest: checked reading through a cache, writing, and clearing away.

A node is only ever asked for by a `Link`, which holds its checksum. The links to an index node's children
come with that node and are covered by its checksum, so the metadata vouches for every byte below it.
"""

import re
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from asyncdb._model import WouldBlock
from asyncdb._store.disk import Disk, read_file
from asyncdb._store.larch import format as larch
from asyncdb._store.larch.format import Leaf
from asyncdb._store.node_cache import CacheBudget, NodeCache
from asyncdb._store.overlap import for_each

_NODE_NAME = re.compile(r"[0-9a-f]{1,15}")
_FOLDERS_ABOVE_A_NODE = 3
_READ_LOCKS = 64


class ForestDamaged(Exception):
    """The metadata or a node is missing, or is not what was written. Load again, and failing that rebuild."""


class Link(NamedTuple):
    id: int
    checksum: bytes


class Branch(NamedTuple):
    """An index node, with what its side file adds."""

    height: int
    """1 for a parent of leaves."""
    keys: Sequence[bytes]
    links: Sequence[Link]

    @property
    def weight(self) -> int:
        """About how many bytes of memory it takes."""
        return 300 + len(self.keys) * (200 + len(self.keys[0])) if self.keys else 300


# By the whole link, not by id: a rebuilt forest may give an old id to a new node.
Cache = NodeCache[Link, Leaf | Branch]


def new_cache(capacity: int, budget: CacheBudget | None = None) -> Cache:
    return NodeCache(capacity, lambda _, node: node.weight, budget)


class NodeFiles:
    """Any thread may read. Writing is for one editor at a time, among all processes."""

    def __init__(self, disk: Disk, folder: str, *, key_size: int, node_size: int, cache: Cache) -> None:
        self.key_size = key_size
        self.node_size = node_size
        self._disk = disk
        self._folder = folder
        self._cache = cache
        self.cached, self.held = cache.get, cache.held
        self._reading = [threading.Lock() for _ in range(_READ_LOCKS)]

    def get(self, link: Link) -> Leaf | Branch:
        try:
            return self.cached(link)
        except WouldBlock:
            pass
        node = self.read(link)
        self._cache.add(link, node)
        return node

    def get_among(self, link: Link, group: Sequence[Link]) -> Leaf | Branch:
        """As `get`, and reads the leaves of `group` ahead. Threads that miss together read each node once."""
        with suppress(WouldBlock):
            return self.cached(link)
        with self._reading[hash(group[0] if group else link) % _READ_LOCKS]:
            if link not in self._cache:
                self._read_ahead(group)
            return self.get(link)

    def _read_ahead(self, links: Sequence[Link]) -> None:
        """Caches the leaves, as far as that pushes no other out. Damage is for those who need one to meet."""
        cache = self._cache
        wanted = [link for link in links if link not in cache][: max(0, cache.room // self.node_size - 1)]
        with suppress(OSError, ValueError):
            files = self._disk.read_ahead([self._node_path(link.id) for link in wanted], self.node_size)
            for link, data in zip(wanted, files, strict=True):
                if larch.checksum(data) == link.checksum:
                    cache.add(link, Leaf(data, self.key_size).compacted())

    def branch(self, link: Link) -> Branch:
        node = self.get(link)
        assert isinstance(node, Branch)
        return node

    def read(self, link: Link) -> Leaf | Branch:
        """From the disk, whatever the cache holds."""
        path = self._node_path(link.id)
        try:
            data = read_file(self._disk, path, self.node_size)
            side = b""
            if data.startswith(larch.INDEX_MARKER):
                side = read_file(self._disk, self._side_path(link.id), self.node_size)
            if larch.checksum(data + side) != link.checksum:
                raise ValueError("it fails its checksum")
            node = larch.decode_node(data, self.key_size)
            if isinstance(node, Leaf):
                return node.compacted()
            height, checksums = larch.decode_child_checksums(side, len(node.children))
        except (FileNotFoundError, ValueError) as error:
            raise ForestDamaged(f"{self._disk.describe(path)} is missing or damaged: {error}") from error
        return Branch(height, node.keys, list(map(Link, node.children, checksums)))

    def write_leaf(self, node_id: int, data: bytes) -> Link:
        self._write(self._node_path(node_id), data)
        link = Link(node_id, larch.checksum(data))
        # Readers are still on the old tree, whose leaves must not be pushed out.
        if self._cache.room >= 2 * self.node_size:
            self._cache.add(link, Leaf(data, self.key_size).compacted())
        return link

    def write_branch(self, node_id: int, branch: Branch) -> Link:
        data = larch.encode_index(node_id, branch.keys, [link.id for link in branch.links])
        side = larch.encode_child_checksums(branch.height, [link.checksum for link in branch.links])
        self._write(self._node_path(node_id), data)
        self._write(self._side_path(node_id), side)
        link = Link(node_id, larch.checksum(data + side))
        self._cache.add(link, branch)
        return link

    def _write(self, path: str, data: bytes) -> None:
        try:
            file = self._disk.open(path, "new")
        except FileNotFoundError:
            for folder in _folders_above(path)[1:]:
                self._disk.make_folder(folder)
            file = self._disk.open(path, "new")
        except FileExistsError:
            # Reference counts are rewritten, and an editor that died may have left a node under this id.
            self._disk.remove(path)
            file = self._disk.open(path, "new")
        with closing(file):
            file.write(0, data)

    def sync(self, node_ids: Collection[int], branch_ids: Collection[int]) -> None:
        """Makes these nodes durable, with the side files of those that are branches."""
        paths = [self._node_path(node_id) for node_id in node_ids]
        paths += [self._side_path(node_id) for node_id in node_ids if node_id in branch_ids]
        for_each(self._sync_file, paths)
        # Every folder on the way, since whoever made one may have died before syncing its parent.
        for folder in sorted({folder for path in paths for folder in _folders_above(path)}, reverse=True):
            self._disk.sync_folder(folder)

    def _sync_file(self, path: str) -> None:
        with closing(self._disk.open(path, "write")) as file:
            file.sync()

    def discard(self, node_id: int) -> None:
        for path in (self._node_path(node_id), self._side_path(node_id)):
            with suppress(FileNotFoundError):
                self._disk.remove(path)

    def highest_id(self) -> int:
        names = (name for _, names in self._node_folders() for name in names)
        return max((int(name, 16) for name in names if _NODE_NAME.fullmatch(name)), default=0)

    def keep_only(self, counts: Mapping[int, int], branch_ids: Collection[int]) -> None:
        """Stores the reference counts, and removes each node that has none.

        Nothing here is synced. No reader relies on it, and the next commit does it all again.
        """
        refcounts = larch.encode_refcounts(counts)
        for name, data in refcounts.items():
            self._write(f"{self._folder}/refcounts/{name}", data)
        for name in set(self._names(f"{self._folder}/refcounts")) - refcounts.keys():
            self._disk.remove(f"{self._folder}/refcounts/{name}")
        sides = f"{self._folder}/checksums"
        self._remove_others(sides, self._names(sides), branch_ids)
        for folder, names in self._node_folders():
            self._remove_others(folder, names, counts)
            if not self._names(folder):
                self._disk.remove(folder)

    def _remove_others(self, folder: str, names: Sequence[str], kept: Collection[int]) -> None:
        others = [name for name in names if _NODE_NAME.fullmatch(name) and int(name, 16) not in kept]
        for_each(self._disk.remove, [f"{folder}/{name}" for name in others])

    def _node_folders(self) -> Iterator[tuple[str, list[str]]]:
        """Each folder below `nodes` with its names, after the folders that it holds."""

        def walk(folder: str, depth: int) -> Iterator[tuple[str, list[str]]]:
            names = self._names(folder)
            if depth < _FOLDERS_ABOVE_A_NODE:
                for name in filter(str.isdecimal, names):
                    yield from walk(f"{folder}/{name}", depth + 1)
            if depth:
                yield folder, names if depth == _FOLDERS_ABOVE_A_NODE else []

        return walk(f"{self._folder}/nodes", 0)

    def _names(self, folder: str) -> list[str]:
        try:
            return self._disk.names(folder)
        except FileNotFoundError:
            return []

    def _node_path(self, node_id: int) -> str:
        return f"{self._folder}/{larch.node_path(node_id)}"

    def _side_path(self, node_id: int) -> str:
        return f"{self._folder}/checksums/{node_id:x}"


def _folders_above(path: str) -> list[str]:
    """Outermost first, from the disk's own folder on."""
    parts = path.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts))]
