"""Refusing a bound that cannot be compared with the stored times.

Each kind of key sorts apart, so a str, a number or a time of another kind would match all of them or none.
Where keys of several kinds are stored, a bound may well be meant to choose among them, and passes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from asyncdb import _limits
from asyncdb._containers import keys
from asyncdb._containers.keys import END, NONE, TUPLE
from asyncdb._containers.view import Scan, View

TIME_KINDS = {
    keys.DATE: ("date", "moment.date()"),
    keys.NAIVE_TIME: ("naive datetime", "datetime.now()"),
    keys.AWARE_TIME: ("aware datetime", "datetime.now(UTC)"),
    keys.NAIVE_TIME_OF_DAY: ("naive time", "time(9)"),
    keys.AWARE_TIME_OF_DAY: ("aware time", "time(9, tzinfo=UTC)"),
    keys.DURATION: ("timedelta", "timedelta(seconds=60)"),
}
"""By tag, each with its name and an example."""
ALL_TIMES = bytes([min(TIME_KINDS)]), bytes([max(TIME_KINDS) + 1])


def is_checked(tag: int) -> bool:
    """Numbers, str, bytes and times are."""
    return keys.MINUS_INFINITY <= tag <= keys.BYTES or tag in TIME_KINDS


def clashes(bound: int, stored: int) -> bool:
    """For the tags of a bound that `is_checked` and of a stored key."""
    return stored in TIME_KINDS and stored != bound


def mismatch(what: str, bound: int, stored: int) -> TypeError:
    plain = {keys.TEXT: "str", keys.BYTES: "bytes"}.get(bound, "number")
    kind, example = TIME_KINDS[stored]
    return TypeError(
        f"{what} ({TIME_KINDS[bound][0] if bound in TIME_KINDS else plain}) cannot be compared with the "
        f"stored {kind}s. Give a bound of their kind, such as `{example}`."
    )


async def check_bound(view: View[Any], prefix: bytes, bound: bytes, found: Sequence[bytes]) -> None:
    """For a scan of keys under `prefix`. The first that it `found` usually shows that all is well."""
    for at in _parts_of(bound) if bound[0] == TUPLE else (0,):
        start, tag = prefix + bound[:at], bound[at]
        first = found[0][len(start)] if found and found[0].startswith(start) else NONE
        if (first > NONE and not clashes(tag, first)) or not is_checked(tag) or _is_lowest(bound, at):
            continue
        least = await _outermost_kind(view, start, reverse=False)
        if clashes(tag, least) and least == await _outermost_kind(view, start, reverse=True):
            raise mismatch("A bound", tag, least)


def _is_lowest(bound: bytes, at: int) -> bool:
    """Programs give these to mean "from the start", and rightly get every time."""
    return len(bound) <= _limits.KEY and keys.read_key(bound, at)[0] in ("", -math.inf)


async def _outermost_kind(view: View[Any], start: bytes, reverse: bool) -> int:
    found, _ = await Scan(view, start + bytes([NONE + 1]), start + END, reverse, is_read=False).take(1)
    return found[0][len(start)] if found else NONE


def _parts_of(key: bytes) -> Iterator[int]:
    """Where the parts of an encoded tuple start, within its tuples too."""
    at = 0
    while at < len(key) <= _limits.KEY:
        if key[at] in (TUPLE, 0):
            at += 1
        else:
            yield at
            at = keys.read_key(key, at)[1]
