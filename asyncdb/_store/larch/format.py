"""Larch forests: nodes, reference counts and the metadata file, and the checksums that we keep beside them.

Decoders raise `ValueError` on bad bytes. The layouts are in docs/formats/forest.md.
"""

import configparser
import hashlib
import re
import struct
from array import array
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise, repeat
from typing import NamedTuple

from asyncdb._native import NATIVE, kernel

# Marker, node id, number of keys.
NODE_HEADER = struct.Struct(">4sQI")
VALUE_LENGTH = struct.Struct(">I")
CHILD_ID = struct.Struct(">Q")
# First id, number of counts.
REFCOUNT_HEADER = struct.Struct(">QH")
REFCOUNT = struct.Struct(">H")
LEAF_MARKER = b"ORBL"
INDEX_MARKER = b"ORBI"
REFCOUNTS_PER_FILE = 32768
CHECKSUM_SIZE = 8
FORMAT = "1/1"
# Larch sets no bounds. These are far above any use, and keep a bad file from sizing an allocation.
LARGEST_NODE = 64 * 1024**2
LARGEST_METADATA = 16 * 1024**2

_LARCH_KEYS = ("format", "node_size", "key_size", "last_id", "root_ids")
_PLAIN_KEY = re.compile(r"[a-z][a-z0-9_]*")
# What every INI reader gives back unchanged: one line, no interpolation, no comment.
_PLAIN_VALUE = re.compile(r"(?! )[^\x00-\x1f\x7f-\U0010ffff%;]*(?<! )")


class Leaf:
    """A leaf that stays encoded, which takes a fifth of the memory of lists and no time to decode."""

    __slots__ = ("_count", "_first", "_key_size", "_keys", "_starts", "_values", "id")

    def __init__(self, data: bytes, key_size: int) -> None:
        _, node_id, count = NODE_HEADER.unpack_from(data)
        lengths_at = NODE_HEADER.size + count * key_size
        values_at = lengths_at + count * VALUE_LENGTH.size
        if values_at > len(data):
            raise ValueError("a leaf is too short for its number of keys")
        self.id: int = node_id
        self._count: int = count
        self._key_size = key_size
        self._keys: bytes | None = data[NODE_HEADER.size : lengths_at]
        """`None` if they are the consecutive numbers from `_first` on."""
        self._first = int.from_bytes(self._keys[:key_size])
        self._values = data[values_at:]
        self._starts = _starts(data[lengths_at:values_at])
        if self._starts[-1] != len(self._values):
            raise ValueError("the lengths of a leaf's values do not add up to the leaf")

    def compacted(self) -> "Leaf":
        """Drops consecutive keys, as oids mostly are. The keys must be known to be in order."""
        if self._keys and int.from_bytes(self._keys[-self._key_size :]) - self._first == self._count - 1:
            self._keys = None
        return self

    def get(self, key: bytes) -> bytes | None:
        at = self._index_of(key)
        return None if at is None else self._values[self._starts[at] : self._starts[at + 1]]

    def patched(self, keys: Sequence[bytes], values: Sequence[bytes | None]) -> bytearray | None:
        """Its bytes with these values in place of others of their lengths. `None` if that is not so."""
        changed, starts = bytearray(self._values), self._starts
        for key, value in zip(keys, values, strict=True):
            at = self._index_of(key)
            if at is None or value is None or len(value) != starts[at + 1] - starts[at]:
                return None
            changed[starts[at] : starts[at + 1]] = value
        if isinstance(starts, range):
            lengths = VALUE_LENGTH.pack(starts.step) * self._count
        else:
            lengths = b"".join([VALUE_LENGTH.pack(end - start) for start, end in pairwise(starts)])
        header = NODE_HEADER.pack(LEAF_MARKER, self.id, self._count)
        return bytearray().join((header, self._joined_keys(), lengths, changed))

    def _joined_keys(self) -> bytes:
        if self._keys is None and self._key_size == CHILD_ID.size:
            return struct.pack(f">{self._count}Q", *range(self._first, self._first + self._count))
        return self._keys or b"".join(self.keys)

    def _index_of(self, key: bytes) -> int | None:
        keys, size = self._keys, self._key_size
        at = int.from_bytes(key) - self._first
        if keys is None:
            return at if 0 <= at < self._count and len(key) == size else None
        # Where only some oids are missing, the distance from the first key may still save the search.
        if not (0 <= at < self._count and keys[at * size : (at + 1) * size] == key):
            at = kernel.bisect_keys(keys, key) if NATIVE else bisect_keys(keys, key)
        return at if at < self._count and keys[at * size : (at + 1) * size] == key else None

    @property
    def first_key(self) -> bytes:
        return self._first.to_bytes(self._key_size)

    @property
    def keys(self) -> list[bytes]:
        if self._keys is None:
            return list(
                map(int.to_bytes, range(self._first, self._first + self._count), repeat(self._key_size))
            )
        return _pieces(self._keys, range(0, len(self._keys), self._key_size))

    @property
    def values(self) -> list[bytes]:
        data, starts = self._values, self._starts
        if isinstance(starts, range):
            return _pieces(data, starts[:-1])
        return [data[start:end] for start, end in pairwise(starts)]

    def joined(self, value_size: int) -> tuple[bytes, bytes]:
        """All its keys, and all its values, which must be of that size."""
        if self._starts != range(0, value_size * self._count + 1, value_size):
            raise ValueError(f"the values of a leaf are not of {value_size} bytes")
        return self._joined_keys(), self._values

    @property
    def weight(self) -> int:
        """About how many bytes of memory it takes."""
        starts = len(self._starts) * self._starts.itemsize if isinstance(self._starts, array) else 0
        return 450 + len(self._keys or b"") + len(self._values) + starts


def bisect_keys(keys: bytes, key: bytes) -> int:
    """Where `key` belongs among sorted keys of its length, which are joined."""
    size = len(key)
    starts = range(0, len(keys) - size + 1, size) if size else ()
    return bisect_left(starts, key, key=lambda start: keys[start : start + size])


def _pieces(data: bytes, starts: range) -> list[bytes]:
    """Cuts out adjacent pieces of one length, in half the time that slicing takes."""
    span = data[starts.start : starts.start + len(starts) * starts.step]
    return [piece for (piece,) in struct.iter_unpack(f"{starts.step}s", span)]


def _starts(lengths: bytes) -> Sequence[int]:
    """Where each value starts, and where the last one ends."""
    count = len(lengths) // VALUE_LENGTH.size
    one_length = lengths[: VALUE_LENGTH.size]
    step = int.from_bytes(one_length)
    if step and lengths == one_length * count:
        return range(0, step * count + 1, step)
    return array("Q", accumulate(struct.unpack(f">{count}I", lengths), initial=0))


class Index(NamedTuple):
    id: int
    keys: Sequence[bytes]
    children: Sequence[int]


class Metadata(NamedTuple):
    node_size: int
    key_size: int
    last_id: int
    root_ids: tuple[int, ...]
    extra: Mapping[str, str]


def largest_value(node_size: int) -> int:
    return node_size // 2 - NODE_HEADER.size


def node_folder(node_id: int) -> str:
    return f"nodes/{(node_id >> 13) & 4095}/{(node_id >> 25) & 4095}/{(node_id >> 37) & 4095}"


def node_path(node_id: int) -> str:
    return f"{node_folder(node_id)}/{node_id:x}"


def encode_leaf(node_id: int, keys: Sequence[bytes], values: Sequence[bytes]) -> bytes:
    header = NODE_HEADER.pack(LEAF_MARKER, node_id, len(keys))
    return b"".join((header, *keys, struct.pack(f">{len(values)}I", *map(len, values)), *values))


def encode_even_leaf(node_id: int, count: int, keys: bytes, values: bytes) -> bytes:
    """From joined keys, and joined values that are all of one size."""
    lengths = VALUE_LENGTH.pack(len(values) // count) * count
    return b"".join((NODE_HEADER.pack(LEAF_MARKER, node_id, count), keys, lengths, values))


def renumbered(node: bytearray, node_id: int) -> bytes:
    marker, _, count = NODE_HEADER.unpack_from(node)
    NODE_HEADER.pack_into(node, 0, marker, node_id, count)
    return bytes(node)


def encode_index(node_id: int, keys: Sequence[bytes], children: Sequence[int]) -> bytes:
    header = NODE_HEADER.pack(INDEX_MARKER, node_id, len(keys))
    return b"".join((header, *keys, struct.pack(f">{len(children)}Q", *children)))


def decode_node(data: bytes, key_size: int) -> Leaf | Index:
    if len(data) < NODE_HEADER.size:
        raise ValueError("a node is shorter than its header")
    marker, node_id, count = NODE_HEADER.unpack_from(data)
    if marker == LEAF_MARKER:
        return Leaf(data, key_size)
    if marker != INDEX_MARKER:
        raise ValueError(f"a node starts with {marker!r}, which marks neither a leaf nor an index")
    children_at = NODE_HEADER.size + count * key_size
    if children_at + count * CHILD_ID.size != len(data):
        raise ValueError("the length of an index node does not fit its number of keys")
    keys = _pieces(data, range(NODE_HEADER.size, children_at, key_size))
    return Index(node_id, keys, struct.unpack_from(f">{count}Q", data, children_at))


def encode_refcounts(counts: Mapping[int, int]) -> dict[str, bytes]:
    """The files of `refcounts/`, by name, for these counts of node ids."""
    groups: dict[int, bytearray] = {}
    for node_id, count in counts.items():
        slot = node_id % REFCOUNTS_PER_FILE
        first = node_id - slot
        if first not in groups:
            header = REFCOUNT_HEADER.pack(first, REFCOUNTS_PER_FILE)
            groups[first] = bytearray(header + bytes(REFCOUNTS_PER_FILE * REFCOUNT.size))
        REFCOUNT.pack_into(groups[first], REFCOUNT_HEADER.size + slot * REFCOUNT.size, count)
    return {f"refcounts-{first}": bytes(data) for first, data in groups.items()}


def encode_metadata(metadata: Metadata) -> bytes:
    for key, value in metadata.extra.items():
        if key in _LARCH_KEYS or not _PLAIN_KEY.fullmatch(key) or not _PLAIN_VALUE.fullmatch(value):
            raise ValueError(f"{key!r} = {value!r} cannot be kept in a forest's metadata")
    roots = ",".join(map(str, metadata.root_ids))
    values = (FORMAT, metadata.node_size, metadata.key_size, metadata.last_id, roots)
    pairs = [*zip(_LARCH_KEYS, values, strict=True), *sorted(metadata.extra.items())]
    return "".join(["[metadata]\n", *(f"{key} = {value}\n" for key, value in pairs), "\n"]).encode()


def decode_metadata(data: bytes) -> Metadata:
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read_string(data.decode())
        extra = dict(parser.items("metadata"))
    except configparser.Error:
        raise ValueError("the metadata is no INI file with a section [metadata]") from None
    if missing := [key for key in _LARCH_KEYS if key not in extra]:
        raise ValueError(f"the metadata lacks {', '.join(missing)}")
    version, node_size, key_size, last_id, roots = map(extra.pop, _LARCH_KEYS)
    if version != FORMAT:
        raise ValueError(f"the forest has the format {version[:20]!r}, and only {FORMAT} is known")
    root_ids = tuple(map(_number, roots.split(","))) if roots else ()
    metadata = Metadata(_number(node_size), _number(key_size), _number(last_id), root_ids, extra)
    if not 0 < metadata.key_size < metadata.node_size <= LARGEST_NODE:
        raise ValueError("the metadata's key size or node size is out of range")
    return metadata


def _number(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,20}\s*", text) or int(text) >= 2**64:
        raise ValueError(f"the metadata has {text[:30]!r} in place of a number")
    return int(text)


def checksum(data: bytes) -> bytes:
    # Most processors have instructions for SHA-256, which makes it the fastest hash in hashlib.
    return hashlib.sha256(data).digest()[:CHECKSUM_SIZE]


def encode_child_checksums(height: int, checksums: Sequence[bytes]) -> bytes:
    """The side file of an index node. A parent of leaves has height 1."""
    return bytes([height]) + b"".join(checksums)


def decode_child_checksums(data: bytes, count: int) -> tuple[int, list[bytes]]:
    if len(data) != 1 + count * CHECKSUM_SIZE:
        raise ValueError("an index node and its checksums differ in length")
    return data[0], [data[start : start + CHECKSUM_SIZE] for start in range(1, len(data), CHECKSUM_SIZE)]


def encode_checked_metadata(metadata: Metadata, root_checksums: Sequence[bytes]) -> bytes:
    """Adds two keys: the roots' checksums, and a checksum of all the rest."""
    extra = {**metadata.extra, "root_checksums": ",".join(each.hex() for each in root_checksums)}
    extra["checksum"] = checksum(encode_metadata(metadata._replace(extra=extra))).hex()
    return encode_metadata(metadata._replace(extra=extra))


def decode_checked_metadata(data: bytes) -> tuple[Metadata, list[bytes]]:
    metadata = decode_metadata(data)
    extra = dict(metadata.extra)
    extra.pop("checksum", None)
    root_checksums = [bytes.fromhex(each) for each in extra.pop("root_checksums", "").split(",") if each]
    metadata = metadata._replace(extra=extra)
    if encode_checked_metadata(metadata, root_checksums) != data:
        raise ValueError("the metadata fails its checksum")
    return metadata, root_checksums
