"""Reading a backend directly, by blocking. It goes past the cache, so as not to push out what is in use."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

from asyncdb._blobs.reach import block_names
from asyncdb._blobs.store import BlockStore
from asyncdb._database.extension import is_hidden
from asyncdb._database.ledger import Ledger, decode_ledger
from asyncdb._errors import CorruptionError
from asyncdb._formats import record
from asyncdb._model import LEDGER_OID, Logged
from asyncdb._storage.backend import Backend

T = TypeVar("T")

REMEMBERED_NODES = 100_000


def pages(items: Iterable[T], size: int) -> Iterator[list[T]]:
    rest = iter(items)
    while page := list(islice(rest, size)):
        yield page


def ledger_at(backend: Backend, at: int) -> Ledger:
    (revision,) = backend.load([LEDGER_OID], at)
    return decode_ledger(revision.data if revision else None)


def last_visible(backend: Backend, ledger: Ledger, up_to: int) -> int:
    """The last commit up to that tid that users can see, or else the horizon."""
    while (up_to := backend.tid_at(up_to)) > ledger.floor:
        if not is_hidden(backend.summaries(up_to - 1, up_to, 1)[0]):
            return up_to
        up_to -= 1
    return ledger.horizon


def blobs_in(commit: Logged) -> Iterator[tuple[int, bytes]]:
    """Each descriptor in the commit's records, after the oid that holds it."""
    for oid, data in commit.records:
        try:
            descriptors = record.decode(data).blobs if data else ()
        except ValueError as error:
            raise CorruptionError(
                f"The record of object {oid} in commit {commit.tid} is damaged: {error}. "
                "Run `asyncdb verify`."
            ) from None
        for descriptor in descriptors:
            yield oid, descriptor


class BlockTracer:
    """Finds the blocks that commits need. What it has followed lately it does not follow again."""

    def __init__(self, store: BlockStore) -> None:
        self._store = store
        self._walked: set[bytes] = set()

    def names_in(self, commit: Logged) -> Iterator[bytes]:
        for _, descriptor in blobs_in(commit):
            if len(self._walked) > REMEMBERED_NODES:
                self._walked.clear()
            yield from block_names(self._store, descriptor, self._walked)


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
