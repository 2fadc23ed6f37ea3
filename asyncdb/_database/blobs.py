"""Blobs in and out of the block store."""

from collections.abc import AsyncIterator

from asyncdb._blobs.cipher import Cipher
from asyncdb._database.records import Records
from asyncdb._storage.storage import Storage


class BlobStore:
    def __init__(self, storage: Storage, records: Records, cipher: Cipher) -> None:
        self._storage = storage
        self._records = records
        self._cipher = cipher
        self._id = storage.backend.identity.id

    def is_same_database(self, other: object) -> bool:
        """True for another opening of this database, or of a backup of it, too."""
        return isinstance(other, BlobStore) and other._id == self._id

    def stream(self, descriptor: bytes, seen_at: int, start: int, stop: int) -> AsyncIterator[bytes]:
        raise NotImplementedError  # WIRING(blobs)

    def check_whole(self, descriptor: bytes) -> None:
        raise NotImplementedError  # WIRING(blobs)
