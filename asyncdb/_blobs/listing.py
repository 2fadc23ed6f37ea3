"""The listing: a B-tree of encrypted blocks from path to file. An edit makes new nodes and changes none.

A listing is known by the descriptor of its root; `None` is the empty one. Paths are UTF-8.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, islice, pairwise

from asyncdb._blobs.block import Address, Descriptor, Kind, decode_descriptor
from asyncdb._blobs.block_store import BlockBatch, BlockStore
from asyncdb._blobs.listing_format import (
    Node,
    Subtree,
    count_paths,
    decode_file,
    decode_node,
    decode_subtree,
    encode_file,
    encode_node,
    encode_subtree,
    listing_record,
    listing_root,
)
from asyncdb._model import WouldBlock
from asyncdb._store.node_cache import CacheBudget, NodeCache

NODE_SIZE = 4096
"""Where a node splits. Each commit writes a node for each level, so they are far smaller than a block."""
CACHE_SHARE = 1 / 8
_WRITE_BATCH = 256

Edit = tuple[bytes, Descriptor | None]


class Listings:
    """Reads and edits the listings of one block store. Any thread may use it."""

    def __init__(self, store: BlockStore, budget: CacheBudget | None = None) -> None:
        budget = budget or CacheBudget()
        self._store = store
        self._cache: NodeCache[Address, Node] = NodeCache(budget.share(CACHE_SHARE), _weight, budget)

    def scan(
        self, root: Descriptor | None, start: bytes, stop: bytes, limit: int, *, wait: bool = True
    ) -> list[tuple[bytes, Descriptor]]:
        """The first `limit` files with `start <= path < stop`. Without `wait` it may raise `WouldBlock`."""
        return list(islice(self._scan(root.address, start, stop, wait), limit)) if root else []

    def path_before(self, root: Descriptor | None, stop: bytes) -> bytes | None:
        """The last path that is less than `stop`."""
        node = self.node(root.address) if root else None
        while node and (count := bisect_left(node.paths, stop)):
            if node.is_leaf:
                return node.paths[count - 1]
            node = self.node(decode_subtree(node.items[count - 1]).address)
        return None

    def edit_record(self, record: bytes | None, files: Mapping[bytes, bytes | None]) -> bytes:
        """As `edit`, from one record of `FILES_OID` to the next, and with the descriptors encoded."""
        edits = {path: decode_descriptor(file) if file else None for path, file in files.items()}
        return listing_record(self.edit(listing_root(record), edits))

    def edit(self, root: Descriptor | None, edits: Mapping[bytes, Descriptor | None]) -> Descriptor | None:
        """Stores the listing in which these paths have these files, or for `None` are gone."""
        editor = _Editor(self, BlockBatch(self._store))
        subtree = editor.edit_root(self.node(root.address) if root else Node(True, [], []), edits)
        editor.batch.flush()
        for address, node in editor.written.items():
            self._cache.add(address, node)
        return Descriptor(subtree.address, Kind.LISTING, subtree.paths, bytes(32)) if subtree else None

    def node(self, address: Address, *, wait: bool = True) -> Node:
        """Shared with other callers, so not to be changed."""
        try:
            return self._cache.get(address)
        except WouldBlock:
            if not wait:
                raise
        node = read_node(self._store, address)
        self._cache.add(address, node)
        return node

    def _scan(
        self, address: Address, start: bytes, stop: bytes, wait: bool
    ) -> Iterator[tuple[bytes, Descriptor]]:
        node = self.node(address, wait=wait)
        end = bisect_left(node.paths, stop)
        if node.is_leaf:
            for index in range(bisect_left(node.paths, start), end):
                yield node.paths[index], decode_file(node.items[index])
            return
        for index in range(max(bisect_right(node.paths, start) - 1, 0), end):
            subtree = decode_subtree(node.items[index])
            if subtree.last >= start:
                yield from self._scan(subtree.address, start, stop, wait)


def _weight(address: Address, node: Node) -> int:
    """What Python holds: each item, its path once more, and the headers of those and of the node."""
    return address.length + sum(map(len, node.paths)) + 82 * len(node.items) + 600


def read_node(store: BlockStore, address: Address) -> Node:
    """From the store itself, past any cache."""
    try:
        return decode_node(store.read([address])[0])
    except ValueError as error:
        raise store.damage(address, str(error)) from None


class _Editor:
    """One batch of edits. A node that it returns may have any size: its parent splits or merges it."""

    def __init__(self, listings: Listings, batch: BlockBatch) -> None:
        self._listings = listings
        self.batch = batch
        self.written: dict[Address, Node] = {}

    def edit_root(self, root: Node, edits: Mapping[bytes, Descriptor | None]) -> Subtree | None:
        node = self._edit(root, sorted(edits.items()))
        if not node.items:
            return None
        while node.is_leaf or len(node.items) > 1:
            node = self._write(node)
        while not (child := self._child(node, 0)).is_leaf and len(child.items) == 1:
            node = child
        return decode_subtree(node.items[0])

    def _edit(self, node: Node, edits: Sequence[Edit]) -> Node:
        return _edit_leaf(node, edits) if node.is_leaf else self._edit_branch(node, edits)

    def _edit_branch(self, node: Node, edits: Sequence[Edit]) -> Node:
        shares: dict[int, list[Edit]] = {}
        for edit in edits:
            shares.setdefault(max(bisect_right(node.paths, edit[0]) - 1, 0), []).append(edit)
        result = Node(False, [], [])
        index = 0
        for edited in shares:
            if edited < index:
                continue
            _extend(result, node, index, edited)
            child, index = self._edit(self._child(node, edited), shares[edited]), edited + 1
            while self._is_underfull(child) and index < len(node.items):
                right = self._edit(self._child(node, index), shares.get(index, ()))
                child, index = _joined(child, right), index + 1
            if self._is_underfull(child) and result.items:
                child = _joined(self._child(result, -1), child)
                del result.paths[-1], result.items[-1]
            _extend(result, self._write(child))
        _extend(result, node, index)
        return result

    def _is_underfull(self, node: Node) -> bool:
        """An empty node is not: it just goes."""
        count = len(node.items)
        return count == 1 or (count > 1 and sum(map(len, node.items)) < NODE_SIZE // 4)

    def _child(self, branch: Node, index: int) -> Node:
        address = decode_subtree(branch.items[index]).address
        return self.written.get(address) or self._listings.node(address)

    def _write(self, node: Node) -> Node:
        """Stores the items in as many nodes as they need, and returns a branch over those."""
        branch = Node(False, [], [])
        for start, stop in pairwise(_cuts(node.items)):
            part = Node(node.is_leaf, node.paths[start:stop], node.items[start:stop])
            if len(self.batch) >= _WRITE_BATCH:
                self.batch.flush()
                self.written.clear()
            address = self.batch.add(encode_node(part.items))
            self.written[address] = part
            count = len(part.items) if part.is_leaf else count_paths(part.items)
            last = part.paths[-1] if part.is_leaf else decode_subtree(part.items[-1]).last
            branch.paths.append(part.paths[0])
            branch.items.append(encode_subtree(Subtree(count, address, part.paths[0], last)))
        return branch


def _edit_leaf(node: Node, edits: Sequence[Edit]) -> Node:
    result = Node(True, [], [])
    index = 0
    for path, file in edits:
        at = bisect_left(node.paths, path, index)
        _extend(result, node, index, at)
        index = at + (at < len(node.paths) and node.paths[at] == path)
        if file is not None:
            result.paths.append(path)
            result.items.append(encode_file(path, file))
    _extend(result, node, index)
    return result


def _extend(node: Node, source: Node, start: int = 0, stop: int | None = None) -> None:
    node.paths.extend(source.paths[start:stop])
    node.items.extend(source.items[start:stop])


def _joined(left: Node, right: Node) -> Node:
    return Node(left.is_leaf, left.paths + right.paths, left.items + right.items)


def _cuts(items: Sequence[bytes]) -> list[int]:
    """Where even parts start and end. Each has two items or more, so that levels narrow upwards."""
    if not items:
        return []
    ends = list(accumulate(map(len, items)))
    share = ends[-1] / -(-ends[-1] // NODE_SIZE)
    cuts = [0]
    while True:
        before = ends[cuts[-1] - 1] if cuts[-1] else 0
        cut = max(bisect_left(ends, before + share) + 1, cuts[-1] + 2)
        if cut > len(items) - 2 or ends[-1] - ends[cut - 1] < NODE_SIZE // 4:
            return [*cuts, len(items)]
        cuts.append(cut)
