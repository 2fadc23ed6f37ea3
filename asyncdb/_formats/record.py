"""A record: a header that lists what it refers to, then its state.

Pack, backup and verify read the header alone, so they need none of the user's classes.
"""

import struct
from collections.abc import Collection
from typing import NamedTuple

# Length of the class name, class version, number of oids, number of blobs.
HEADER = struct.Struct("<HHII")
OID = struct.Struct("<Q")
BLOB_SIZE = 109
"""A blob in a header: its address (68), what that leads to (1), its size (8) and its SHA-256 (32)."""


class Record(NamedTuple):
    class_name: str
    version: int
    oids: tuple[int, ...]
    blobs: tuple[bytes, ...]
    state: bytes


def encode(
    class_name: str, version: int, oids: Collection[int], blobs: Collection[bytes], state: bytes
) -> bytes:
    name = class_name.encode()
    header = HEADER.pack(len(name), version, len(oids), len(blobs))
    if not oids and not blobs:
        return header + name + state
    return b"".join((header, name, struct.pack(f"<{len(oids)}Q", *oids), *blobs, state))


def decode(data: bytes) -> Record:
    """Raises `ValueError` if `data` is no record."""
    if len(data) < HEADER.size:
        raise ValueError("a record is shorter than its header")
    name_length, version, oid_count, blob_count = HEADER.unpack_from(data)
    oids_at = HEADER.size + name_length
    blobs_at = oids_at + oid_count * OID.size
    state_at = blobs_at + blob_count * BLOB_SIZE
    if state_at > len(data):
        raise ValueError("a record's header is longer than the record")
    return Record(
        data[HEADER.size : oids_at].decode(),
        version,
        struct.unpack_from(f"<{oid_count}Q", data, oids_at) if oid_count else (),
        tuple(data[at : at + BLOB_SIZE] for at in range(blobs_at, state_at, BLOB_SIZE)) if blob_count else (),
        data[state_at:],
    )
