"""How a query compares values: as keys, by their encoded bytes. Also its order, and a page's cursor."""

import base64
import binascii
import struct
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID
from zlib import crc32

from asyncdb import _limits
from asyncdb._containers import keys
from asyncdb._containers.counter import Counter, warn_of_use_as_key
from asyncdb._containers.fields import MANY_VALUED, PK, Path, path_of, pk_of, resolved, step
from asyncdb._errors import LimitError, QueryError
from asyncdb._objects.persistent import Persistent

Span = tuple[bytes, bytes]
"""The keys with `low <= key < high`."""

MAX_ORDER = 32
MAX_CURSOR = 1 << 20
# Two values of one of these very types compare in Python as their keys do.
ALIKE = frozenset({str, int, bool, float, bytes, date, UUID})
NOT_A_NUMBER = bytes([keys.INFINITY + 1])
LENGTH = struct.Struct(">I")


def key_of(value: object) -> bytes | None:
    """`None` if it cannot be a key. Text and bytes can, however long they are."""
    if isinstance(value, str | bytes) and len(value) >= keys.SHORT_TEXT:
        if isinstance(value, bytes):
            return keys.delimited(keys.BYTES, value)
        return keys.delimited(keys.TEXT, _utf8(value))
    try:
        key = keys.encode_bound(value, _oid_in_key)
    except (TypeError, ValueError, LimitError):
        return None
    return key if len(key) <= _limits.KEY else None


def _oid_in_key(obj: Persistent) -> int:
    if type(obj) is Counter:
        warn_of_use_as_key()
    return pk_of(obj)


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def kind_of(key: bytes) -> Span:
    """All the keys of its kind. The numbers are one kind, and each enum is one."""
    if keys.MINUS_INFINITY <= key[0] <= keys.INFINITY:
        return bytes([keys.MINUS_INFINITY]), NOT_A_NUMBER
    start = key[: key.index(0) + 1] if key[0] == keys.MEMBER else key[:1]
    return start, start[:-1] + bytes([start[-1] + 1])


class Unkeyed:
    """A value that cannot be a key. It sorts after all keys, and among its like as Python says."""

    __slots__ = ("descends", "value")

    def __init__(self, value: Any, descends: bool) -> None:
        self.value = value
        self.descends = descends

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed) and bool(self.value == other.value)

    def __hash__(self) -> int:
        try:
            return hash(self.value)
        except TypeError:
            raise QueryError(f"A {type(self.value).__name__} has no hash, so it can be no group.") from None

    def __lt__(self, other: object) -> bool:
        if not isinstance(other, Unkeyed):
            return self.descends
        try:
            return bool(other.value < self.value if self.descends else self.value < other.value)
        except TypeError as error:
            raise QueryError(f"These values have no order: {error}. Name a field inside them.") from None

    def __gt__(self, other: object) -> bool:
        return other < self if isinstance(other, Unkeyed) else not self.descends


def sort_key(value: object, descends: bool = False) -> Any:
    key = key_of(value)
    if key is None:
        if not (
            value.is_nan() if isinstance(value, Decimal) else isinstance(value, float) and value != value
        ):
            return Unkeyed(value, descends)
        key = NOT_A_NUMBER
    return _directed(key, descends)


def _directed(key: bytes, descends: bool) -> bytes:
    # With an end mark no key is the start of another, so that the complement sorts the other way.
    return (key + b"\0").translate(keys.COMPLEMENT) if descends else key


class Position(NamedTuple):
    """A row's position in an order."""

    keys: tuple[bytes, ...]
    oid: int


class Order(NamedTuple):
    paths: tuple[Path, ...] = ()
    descends: tuple[bool, ...] = ()
    ties_descend: bool = False

    @classmethod
    def of(cls, names: Sequence[str]) -> "Order":
        if len(names) > MAX_ORDER:
            raise LimitError(f"An order may have {MAX_ORDER} fields at most.")
        descends = [isinstance(name, str) and name.startswith("-") for name in names]
        paths = [path_of(name[1:] if down else name) for name, down in zip(names, descends, strict=True)]
        size = paths.index((PK,)) if (PK,) in paths else len(paths)
        return cls(tuple(paths[:size]), tuple(descends[:size]), any(descends[: size + 1][-1:]))

    def __str__(self) -> str:
        fields = zip((*self.paths, (PK,)), (*self.descends, self.ties_descend), strict=True)
        return ", ".join("-" * down + "__".join(path) for path, down in fields)

    def values(self, row: Any) -> list[Any]:
        values = []
        for path in self.paths:
            value = row
            for name in resolved(row, path) if len(path) > 1 else path:
                value = step(value, name)
                if isinstance(value, MANY_VALUED):
                    raise QueryError(
                        f"Rows cannot be ordered by {'__'.join(path)!r}, since {name!r} holds several "
                        "values. Order by a property that gives one."
                    )
            values.append(value)
        return values

    def is_plain_in(self, fields: dict[str, object]) -> bool:
        """Whether each of its fields is among these, and holds one value."""
        for path in self.paths:
            if len(path) > 1 or isinstance(fields.get(path[0], []), MANY_VALUED):
                return False
        return True

    def sort_key(self, row: Any) -> tuple[Any, ...]:
        """It ends with the oid, which is negative if ties descend."""
        oid = step(row, PK)
        return (*map(sort_key, self.values(row), self.descends), -oid if self.ties_descend else oid)

    def sort_key_at(self, position: Position) -> tuple[Any, ...]:
        oid = -position.oid if self.ties_descend else position.oid
        return (*map(_directed, position.keys, self.descends), oid)

    # A cursor is each key behind its length, the oid, and a checksum that takes the order in. Its keys are
    # only ever compared, so a forged one can do no more than start at another position.

    def cursor_after(self, row: Persistent) -> str:
        data = b""
        for value in self.values(row):
            if not isinstance(key := sort_key(value), bytes):
                raise QueryError(f"A page cannot go on from a {type(value).__name__}, which cannot be a key.")
            data += LENGTH.pack(len(key)) + key
        data += pk_of(row).to_bytes(8)
        return base64.urlsafe_b64encode(data + self._checksum(data)).decode().rstrip("=")

    def position_in(self, cursor: object) -> Position:
        if not isinstance(cursor, str):
            raise TypeError(
                f"`after` is the `next` of the page before, a str, not a {type(cursor).__name__}."
            )
        try:
            whole = base64.urlsafe_b64decode(cursor + "==") if len(cursor) <= MAX_CURSOR else b""
            data, found, at = whole[:-4], [], 0
            for _ in self.paths:
                start, at = at + LENGTH.size, at + LENGTH.size + LENGTH.unpack_from(data, at)[0]
                found.append(data[start:at])
            is_whole = base64.urlsafe_b64encode(whole).decode().rstrip("=") == cursor
            if is_whole and len(data) == at + 8 and whole[-4:] == self._checksum(data):
                return Position(tuple(found), int.from_bytes(data[at:]))
        except (ValueError, binascii.Error, struct.error):
            pass
        raise ValueError(
            "This cursor is damaged, or it is from a query in another order. Start at the first page."
        )

    def _checksum(self, data: bytes) -> bytes:
        return crc32(data, crc32(_utf8(str(self)))).to_bytes(4)
