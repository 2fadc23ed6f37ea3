"""Which blocks the records and the uploads need, for pack, backup and verify, and freeing the rest."""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from asyncdb import _record as record
from asyncdb._blobs.block import NO_NAME, Address, Kind, decode_descriptor
from asyncdb._blobs.block_store import BlockStore, read_tree_node
from asyncdb._blobs.listing import read_node
from asyncdb._blobs.listing_format import decode_file, decode_subtree
from asyncdb._errors import CorruptionError
from asyncdb._model import Logged, Progress
from asyncdb._objects.blob import Blob, unbind
from asyncdb._store.backend import Backend

NAME_SIZE = 32
REMEMBERED_NODES = 100_000
SWEEP_STEP = 512


def block_names(store: BlockStore, descriptor: bytes, walked: set[bytes] | None = None) -> Iterator[bytes]:
    """The name of every block that `descriptor` reaches, some more than once, each node after its children.

    Only nodes are read; one that is not there raises `MissingBlock`. A node joins `walked` once all below
    it has been yielded, and a node in `walked` is skipped. Keep nothing else in that set: a file's
    contents may equal a node.
    """
    decoded = decode_descriptor(descriptor)
    return _names(store, decoded.kind, decoded.address, set() if walked is None else walked)


def _names(store: BlockStore, kind: Kind, address: Address, walked: set[bytes]) -> Iterator[bytes]:
    if kind == Kind.BLOCK:
        yield address.name
    elif kind != Kind.EMPTY and address.name not in walked:
        for child_kind, child in _children(store, kind, address):
            yield from _names(store, child_kind, child, walked)
        yield address.name
        walked.add(address.name)


def _children(store: BlockStore, kind: Kind, address: Address) -> list[tuple[Kind, Address]]:
    if kind == Kind.TREE:
        tree_node, _ = read_tree_node(store, address)
        child_kind = Kind.TREE if tree_node.is_indirect else Kind.BLOCK
        return [(child_kind, child) for child in tree_node.addresses if child.name != NO_NAME]
    node = read_node(store, address)
    if node.is_leaf:
        return [(file.kind, file.address) for file in map(decode_file, node.items)]
    return [(Kind.LISTING, decode_subtree(item).address) for item in node.items]


class BlockTracer:
    """What it has followed lately it does not follow again."""

    def __init__(self, store: BlockStore) -> None:
        self._store = store
        self._walked: set[bytes] = set()

    def names_in(self, commit: Logged) -> Iterator[bytes]:
        return self.names_under(_descriptors_in(commit))

    def names_under(self, descriptors: Iterable[bytes]) -> Iterator[bytes]:
        for descriptor in descriptors:
            if len(self._walked) > REMEMBERED_NODES:
                self._walked.clear()
            yield from block_names(self._store, descriptor, self._walked)


def _descriptors_in(commit: Logged) -> Iterator[bytes]:
    for oid, data in commit.records:
        try:
            descriptors = record.decode(data).blobs if data else ()
        except ValueError as error:
            raise CorruptionError(
                f"The record of object {oid} in commit {commit.tid} is damaged: {error}. "
                "Run `asyncdb verify`."
            ) from None
        yield from descriptors


class HashSet:
    """A set of SHA-256 values, in 10 bytes each where Python's own takes over 100.

    It keeps 96 bits of each, so two of them are never taken for one by chance.
    """

    def __init__(self) -> None:
        self._buckets: dict[bytes, bytearray] = {}

    def add(self, digest: bytes) -> bool:
        """True if it was not there."""
        bucket = self._buckets.setdefault(digest[:2], bytearray())
        if digest[2:12] in bucket:
            return False
        bucket += digest[2:12]
        return True

    def __contains__(self, digest: bytes) -> bool:
        return digest[2:12] in self._buckets.get(digest[:2], b"")

    def __bool__(self) -> bool:
        return bool(self._buckets)


class Upload:
    __slots__ = ("__weakref__", "names")

    def __init__(self) -> None:
        self.names = bytearray()


class Uploads:
    """This open database's uploads that no commit refers to yet. A pack spares their blocks.

    Only threads take the lock. What the event loop does here is single steps on a dict.
    """

    def __init__(self) -> None:
        self.freeing = threading.Lock()
        """While it is held, no upload comes to need another block."""
        self._watchers = weakref.WeakSet[HashSet]()
        # A running upload is under a token of its own, and a finished one under its descriptor.
        self._spared = weakref.WeakValueDictionary[object, Upload]()

    @contextmanager
    def running(self) -> Iterator[Upload]:
        token = object()
        upload = self._spared[token] = Upload()
        try:
            yield upload
        finally:
            del self._spared[token]

    def announce(self, upload: Upload, names: Iterable[bytes]) -> None:
        """Blocks. Call it before storing the blocks: they may be there already, and about to be freed."""
        with self.freeing:
            for name in names:
                upload.names += name
                for needed in self._watchers:
                    needed.add(name)

    def finished(self, upload: Upload, blob: Blob) -> None:
        """Spares the upload until `blob` is committed or dropped."""
        shared = self._spared.setdefault(unbind(blob)[0], upload)
        # The finalizer is there only to hold the upload as long as the blob lives.
        weakref.finalize(blob, id, shared)

    def committed(self, descriptors: Iterable[bytes]) -> None:
        for descriptor in descriptors:
            self._spared.pop(descriptor, None)

    def watch(self) -> HashSet:
        """Hold `freeing`. The names of the blocks that uploads need, and gain for as long as it is kept."""
        needed = HashSet()
        for reference in self._spared.valuerefs():
            if upload := reference():
                names = bytes(upload.names)
                for at in range(0, len(names), NAME_SIZE):
                    needed.add(names[at : at + NAME_SIZE])
        self._watchers.add(needed)
        return needed


class BlockSweep:
    """Frees the blocks that no record in the log reaches. Every method blocks.

    Blocks go in steps under the writer lock, and each step first follows the commits since the last. A commit
    that comes after a step finds out whether its blobs are whole, so none is stored with a block missing.
    """

    def __init__(
        self,
        backend: Backend,
        store: BlockStore,
        uploads: Uploads,
        report: Progress,
        check: Callable[[], None],
    ) -> None:
        self._backend = backend
        self._uploads = uploads
        self._uploaded: HashSet | None = None
        self._report = report
        self._check = check
        self._tracer = BlockTracer(store)
        self._existing = HashSet()
        self._reached = HashSet()
        self._traced_to = 0
        self._candidates = self._unreached()

    def note_existing(self) -> None:
        """What is uploaded after this, by any process, stays."""
        for name in self._names("Listing blocks"):
            self._existing.add(name)

    def next_step(self) -> list[bytes]:
        """Call it once the removal of records is durable. It leaves `free` little to do under the lock."""
        if not self._existing:
            return []
        self._report("Finding the blocks in use", 0, 0)
        self._trace()
        return list(islice(self._candidates, SWEEP_STEP))

    def free(self, step: Sequence[bytes]) -> None:
        """Hold the writer lock."""
        self._trace()
        with self._uploads.freeing:
            if self._uploaded is None:
                self._uploaded = self._uploads.watch()
            unneeded = [name for name in step if name not in self._reached and name not in self._uploaded]
            self._backend.blocks.free(unneeded)

    def _names(self, stage: str) -> Iterator[bytes]:
        for done, (name, _) in enumerate(self._backend.blocks.sizes()):
            if done % SWEEP_STEP == 0:
                self._report(stage, done, 0)
            yield name

    def _unreached(self) -> Iterator[bytes]:
        for name in self._names("Freeing blocks"):
            if name in self._existing and name not in self._reached:
                yield name

    def _trace(self) -> None:
        for commit in self._backend.transactions(self._traced_to, self._backend.last_tid):
            self._check()
            for name in self._tracer.names_in(commit):
                self._check()
                self._reached.add(name)
            self._traced_to = commit.tid
