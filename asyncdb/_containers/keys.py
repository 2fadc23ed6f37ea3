"""Keys as bytes that sort as the keys do. Equal keys, such as `1`, `1.0` and `True`, give equal bytes.

Every encoding starts with a tag below `END` and delimits itself, so encodings can be joined, and those
that start with some whole keys `k` lie from `k` up to `k + END`.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from uuid import UUID

from asyncdb import _limits
from asyncdb._containers.host import UnawaitedLookup
from asyncdb._errors import LimitError
from asyncdb._native import NATIVE, kernel
from asyncdb._objects.persistent import Persistent
from asyncdb._objects.registry import first_name

NO_ELEMENTS = b"\x01"
"""In an index it stands for an empty list, so that a query on the fields before it still finds the row."""
NONE = 0x10
MINUS_INFINITY = 0x1F
ZERO = 0x29  # An integer of n bytes is tagged ZERO + n or ZERO - n; from 9 on a length follows.
LONG = 9
INFINITY = 0x33
TEXT = 0x40
BYTES = 0x48
UNIQUE_ID = 0x50
DATE = 0x58
NAIVE_TIME = 0x60
AWARE_TIME = 0x61
NAIVE_TIME_OF_DAY = 0x62
AWARE_TIME_OF_DAY = 0x63
DURATION = 0x64
MEMBER = 0x68
OBJECT = 0x70
TUPLE = 0x78
NEVER_STORED = b"\xef"
END = b"\xf0"
FRACTION = 0xFE

MAX_DEPTH = 32
# So many characters fit in a key, whichever they are.
SHORT_TEXT = _limits.KEY // 4
AS_MUCH_AS_FITS = slice(_limits.KEY)
MICROSECOND = timedelta(microseconds=1)
# A day before `datetime.min` in any zone is still above zero.
TIME_BIAS = 2 * 86_400 * 10**6
DURATION_BIAS = 1 << 71
COMPLEMENT = bytes(range(255, -1, -1))

OidOf = Callable[[Persistent], int]


# Encoding


def encode_key(key: object, oid_of: OidOf) -> bytes:
    """For a key that is to be stored."""
    encoded = encode_bound(key, oid_of)
    if len(encoded) > _limits.KEY:
        raise _too_long()
    return encoded


def encode_bound(key: object, oid_of: OidOf, too_large: bytes | None = None) -> bytes:
    """A key past the limit is cut off just past it, where it still sorts rightly among stored keys.

    One that is too large even for that gives `too_large`, or raises `LimitError`.
    """
    if NATIVE and (whole := kernel.encode_key(key)):
        return whole
    # The two common kinds skip the chain of type tests.
    if type(key) is str and len(key) < SHORT_TEXT and "\0" not in key:
        return b"\x40" + key.encode("utf-8", "surrogatepass") + b"\0"
    if type(key) is int and 0 <= key < 1 << 64:
        size = (key.bit_length() + 7) >> 3
        return ((ZERO + size) << (size << 3) | key).to_bytes(size + 1)
    encoded = bytearray()
    try:
        _append(encoded, key, oid_of, 0)
    except LimitError:
        if too_large is None:
            raise
        return too_large
    return bytes(encoded[: _limits.KEY + 1])


def encode_oid(number: int) -> bytes:
    """Or any other int of 0 up to 64 bits."""
    size = (number.bit_length() + 7) >> 3
    return ((ZERO + size) << (size << 3) | number).to_bytes(size + 1)


def encode_sought(key: object, oid_of: OidOf) -> bytes:
    """For a lookup, in which a key that is too large to be stored is simply absent."""
    return encode_bound(key, oid_of, NEVER_STORED)


def prefix_bounds(prefix: object, oid_of: OidOf) -> tuple[bytes, bytes]:
    """The range of the keys that begin with `prefix`."""
    if not isinstance(prefix, str | bytes | tuple):
        raise TypeError(f"A prefix is a str, bytes or a tuple, not {type(prefix).__name__}.")
    whole = encode_sought(prefix, oid_of)
    if whole == NEVER_STORED or len(whole) > _limits.KEY:
        return whole, whole
    start = whole[:-1]
    if isinstance(prefix, tuple):
        return start, start + END
    stem = start.rstrip(b"\xff")
    return start, stem[:-1] + bytes([stem[-1] + 1])


def is_plain(key: object) -> bool:
    """Whether its encoding alone gives the key back, with its type. Any other is stored beside it too."""
    kind = type(key)
    if kind in (str, int, bytes, UUID, date) or key is None:
        return True
    if isinstance(key, tuple):
        return kind is tuple and all(map(is_plain, key))
    if isinstance(key, datetime):
        return kind is datetime and not key.fold and (key.tzinfo is None or key.tzinfo is UTC)
    return isinstance(key, float) and kind is float and not key.is_integer()


def format_of(key: object) -> int:
    """The first format that has keys of its kind."""
    if isinstance(key, tuple):
        return max(map(format_of, key), default=1)
    return 2 if isinstance(key, time | timedelta) else 1


def _append(encoded: bytearray, key: object, oid_of: OidOf, depth: int) -> None:
    """It stops past the limit, since a few tuples that share their parts can have billions of elements."""
    if not isinstance(key, tuple):
        encoded += _scalar(key, oid_of)
        return
    if depth == MAX_DEPTH:
        raise LimitError(f"A key may nest tuples {MAX_DEPTH} deep at most.")
    encoded.append(TUPLE)
    for part in key:
        if len(encoded) > _limits.KEY:
            return
        _append(encoded, part, oid_of, depth + 1)
    encoded.append(0)


def _scalar(key: object, oid_of: OidOf) -> bytes:
    match key:
        case None:
            return bytes([NONE])
        case str():
            return delimited(TEXT, str.__getitem__(key, AS_MUCH_AS_FITS).encode("utf-8", "surrogatepass"))
        case int():
            return _integer(int(key))
        case Persistent():
            return bytes([OBJECT]) + oid_of(key).to_bytes(8)
        case float() | Decimal() | Fraction():
            return _number(key)
        case bytes():
            return delimited(BYTES, bytes.__getitem__(key, AS_MUCH_AS_FITS))
        case UUID():
            return bytes([UNIQUE_ID]) + key.bytes
        case datetime():
            offset = key.utcoffset()
            elapsed = key.replace(tzinfo=None) - datetime.min - (offset or timedelta())
            tag = NAIVE_TIME if offset is None else AWARE_TIME
            return bytes([tag]) + (elapsed // MICROSECOND + TIME_BIAS).to_bytes(8)
        case date():
            return bytes([DATE]) + key.toordinal().to_bytes(4)
        case time():
            offset = key.utcoffset()
            elapsed = datetime.combine(date.min, key, None) - datetime.min - (offset or timedelta())
            tag = NAIVE_TIME_OF_DAY if offset is None else AWARE_TIME_OF_DAY
            return bytes([tag]) + (elapsed // MICROSECOND + TIME_BIAS).to_bytes(5)
        case timedelta():
            return bytes([DURATION]) + (key // MICROSECOND + DURATION_BIAS).to_bytes(9)
        case enum.Enum():
            member = key.value if isinstance(key, enum.Flag) else key.name
            return delimited(MEMBER, first_name(type(key)).encode()) + _scalar(member, oid_of)
        case UnawaitedLookup():
            key.refuse()
    raise TypeError(
        f"A {type(key).__name__} cannot be a key. Keys are None, numbers, str, bytes, UUIDs, dates, "
        "datetimes, times, timedeltas, enum members, persistent objects, and tuples of these."
    )


def delimited(tag: int, content: bytes) -> bytes:
    return bytes([tag]) + content.replace(b"\0", b"\0\xff") + b"\0"


def _integer(number: int) -> bytes:
    size = (number.bit_length() + 7) >> 3
    if size > _limits.KEY:
        raise _too_long()
    body = (size.to_bytes(2) if size >= LONG else b"") + abs(number).to_bytes(size)
    if number < 0:
        return bytes([ZERO - min(size, LONG)]) + body.translate(COMPLEMENT)
    return bytes([ZERO + min(size, LONG)]) + body


def _number(number: float | Decimal | Fraction) -> bytes:
    """The floor, then the rest as a continued fraction: that is exact for every kind of number."""
    if number.is_nan() if isinstance(number, Decimal) else number != number:
        raise ValueError("NaN cannot be a key: it is equal to nothing, so it could not be found again.")
    if number in (math.inf, -math.inf):
        return bytes([INFINITY if number > 0 else MINUS_INFINITY])
    if isinstance(number, Decimal) and number and _digits(number) > 3 * _limits.KEY:
        raise _too_long()
    numerator, denominator = number.as_integer_ratio()
    if denominator.bit_length() > 8 * _limits.KEY:
        raise _too_long()
    floor, numerator = divmod(numerator, denominator)
    if not numerator:
        return _integer(floor)
    terms = []
    while numerator:
        term, rest = divmod(denominator, numerator)
        terms.append(_integer(term))
        denominator, numerator = numerator, rest
    terms.append(bytes([INFINITY]))
    # A greater first, third, ... term makes a smaller number.
    terms[::2] = [term.translate(COMPLEMENT) for term in terms[::2]]
    return b"".join([_integer(floor), bytes([FRACTION]), *terms])


def _digits(number: Decimal) -> int:
    return abs(number.adjusted()) + len(number.as_tuple().digits)


def _too_long() -> LimitError:
    return LimitError(f"A key may take {_limits.KEY:,} bytes at most. Use a digest of it as the key.")


# Decoding, which needs none of the user's classes


@dataclass(frozen=True)
class MemberKey:
    """Stands for an enum member."""

    class_name: str
    member: object

    def __repr__(self) -> str:
        return f"{self.class_name}.{self.member}"


@dataclass(frozen=True)
class ObjectKey:
    """Stands for a persistent object."""

    oid: int

    def __repr__(self) -> str:
        return f"<object {self.oid}>"


def decode_key(data: bytes) -> object:
    """The key itself if it `is_plain`; else an equal key, or a stand-in."""
    if data[0] == TEXT and b"\0\xff" not in data:
        return data[1:-1].decode("utf-8", "surrogatepass")
    if 0 <= data[0] - ZERO == len(data) - 1 < LONG:
        return int.from_bytes(data[1:])
    return read_key(data, 0)[0]


def read_key(data: bytes, at: int) -> tuple[object, int]:
    """The key that starts at `at`, and where it ends."""
    tag, start = data[at], at + 1
    if abs(tag - ZERO) <= LONG:
        return _read_number(data, at)
    if tag == NONE:
        return None, start
    if tag in (MINUS_INFINITY, INFINITY):
        return (math.inf if tag == INFINITY else -math.inf), start
    if tag == TEXT:
        content, end = _read_delimited(data, start)
        return content.decode("utf-8", "surrogatepass"), end
    if tag == BYTES:
        return _read_delimited(data, start)
    if tag == UNIQUE_ID:
        return UUID(bytes=data[start : start + 16]), start + 16
    if tag == DATE:
        return date.fromordinal(int.from_bytes(data[start : start + 4])), start + 4
    if tag in (NAIVE_TIME, AWARE_TIME):
        elapsed = (int.from_bytes(data[start : start + 8]) - TIME_BIAS) * MICROSECOND
        moment = datetime.min + min(max(elapsed, 0 * MICROSECOND), datetime.max - datetime.min)
        return moment.replace(tzinfo=UTC if tag == AWARE_TIME else None), start + 8
    if tag in (NAIVE_TIME_OF_DAY, AWARE_TIME_OF_DAY):
        elapsed = int.from_bytes(data[start : start + 5]) * MICROSECOND % timedelta(days=1)
        return (datetime.min + elapsed).time().replace(
            tzinfo=UTC if tag == AWARE_TIME_OF_DAY else None
        ), start + 5
    if tag == DURATION:
        return (int.from_bytes(data[start : start + 9]) - DURATION_BIAS) * MICROSECOND, start + 9
    if tag == MEMBER:
        class_name, end = _read_delimited(data, start)
        member, end = read_key(data, end)
        return MemberKey(class_name.decode(), member), end
    if tag == OBJECT:
        return ObjectKey(int.from_bytes(data[start : start + 8])), start + 8
    if tag == TUPLE:
        parts = []
        while data[start]:
            part, start = read_key(data, start)
            parts.append(part)
        return tuple(parts), start + 1
    raise ValueError(f"no key starts with the byte {tag:#x}")


def _read_delimited(data: bytes, start: int) -> tuple[bytes, int]:
    end = data.index(0, start)
    while data[end + 1 : end + 2] == b"\xff":
        end = data.index(0, end + 2)
    return data[start:end].replace(b"\0\xff", b"\0"), end + 1


def _read_integer(data: bytes, at: int) -> tuple[int, int]:
    size, at = data[at] - ZERO, at + 1
    negative, size = size < 0, abs(size)
    table = COMPLEMENT if negative else None
    if size == LONG:
        size, at = int.from_bytes(data[at : at + 2].translate(table)), at + 2
    magnitude = int.from_bytes(data[at : at + size].translate(table))
    return (-magnitude if negative else magnitude), at + size


def _read_number(data: bytes, at: int) -> tuple[int | float | Fraction, int]:
    floor, at = _read_integer(data, at)
    if at == len(data) or data[at] != FRACTION:
        return floor, at
    at += 1
    sides = (data.translate(COMPLEMENT), data)
    terms: list[int] = []
    while (side := sides[len(terms) % 2])[at] != INFINITY:
        term, at = _read_integer(side, at)
        terms.append(term)
    numerator, denominator = 0, 1
    for term in reversed(terms):
        numerator, denominator = denominator, term * denominator + numerator
    exact = Fraction(floor * denominator + numerator, denominator)
    return (float(exact) if abs(floor) < 2**53 and float(exact) == exact else exact), at + 1
