"""Telling of a bound or a prefix that cannot be compared with what is stored.

Each kind of key sorts apart, so a bound of another kind would match all of them or none. Where keys of
several kinds are stored, it may well be meant to choose among them, and passes. Where one kind is, its own
may only be absent just now, so it gets a warning. Over times it is nearly always a mistake, and is refused.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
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
OTHER_KINDS = {
    keys.TEXT: "str",
    keys.BYTES: "bytes",
    keys.UNIQUE_ID: "UUID",
    keys.MEMBER: "enum",
    keys.OBJECT: "object",
    TUPLE: "tuple",
}
ALL_TIMES = bytes([min(TIME_KINDS)]), bytes([max(TIME_KINDS) + 1])

log = logging.getLogger("asyncdb")


def is_checked(tag: int) -> bool:
    """Numbers, str, bytes and times are."""
    return keys.MINUS_INFINITY <= tag <= keys.BYTES or tag in TIME_KINDS


def clashes(bound: int, stored: int) -> bool:
    """For the tags of a bound that `is_checked` and of a stored key."""
    return stored in TIME_KINDS and stored != bound


def mismatch(what: str, bound: int, stored: int) -> TypeError:
    kind, example = TIME_KINDS[stored]
    return TypeError(
        f"{what} ({_name_of(bound)}) cannot be compared with the "
        f"stored {kind}s. Give a bound of their kind, such as `{example}`."
    )


def kind_in(tag: int) -> int:
    """One tag for all numbers."""
    return keys.ZERO if keys.MINUS_INFINITY <= tag <= keys.INFINITY else tag


def _name_of(tag: int) -> str:
    return TIME_KINDS[tag][0] if tag in TIME_KINDS else OTHER_KINDS.get(tag, "number")


@lru_cache(maxsize=1024)
def warn_of_mismatch(tree: int, what: str, bound: int, stored: int) -> None:
    """Once for each container."""
    log.warning(
        "%s is of the kind %s, and all that it was compared with in container %d is of another, such as %s. "
        "So it matches all of those or none. Give it the kind of what is stored.",
        *(what, _name_of(bound), tree, _name_of(stored)),
    )


async def check_bound(
    view: View[Any], prefix: bytes, bound: bytes, found: Sequence[bytes], is_prefix: bool = False
) -> None:
    """For a scan of keys under `prefix`. The first that it `found` usually shows that all is well."""
    for at in (0, *_parts_of(bound)) if bound[0] == TUPLE else (0,):
        start, kind = prefix + bound[:at], kind_in(bound[at])
        first = found[0][len(start)] if found and found[0].startswith(start) else NONE
        if kind == NONE or kind_in(first) == kind:
            continue
        least = await _outermost_kind(view, start, reverse=False)
        if least in (NONE, kind) or least != await _outermost_kind(view, start, reverse=True):
            continue
        if kind < least and not is_prefix and _is_lowest(bound, at):
            continue
        if is_checked(kind) and clashes(kind, least) and not is_prefix:
            raise mismatch("A bound", kind, least)
        warn_of_mismatch(view.tree, "A prefix" if is_prefix else "A bound", kind, least)


def _is_lowest(bound: bytes, at: int) -> bool:
    """Programs give these to mean "from the start", and rightly get every key of a later kind."""
    return (
        is_checked(bound[at]) and len(bound) <= _limits.KEY and keys.read_key(bound, at)[0] in ("", -math.inf)
    )


async def _outermost_kind(view: View[Any], start: bytes, reverse: bool) -> int:
    found, _ = await Scan(view, start + bytes([NONE + 1]), start + END, reverse, is_read=False).take(1)
    return kind_in(found[0][len(start)]) if found else NONE


def _parts_of(key: bytes) -> Iterator[int]:
    """Where the parts of an encoded tuple start, within its tuples too."""
    at = 0
    while at < len(key) <= _limits.KEY:
        if key[at] in (TUPLE, 0):
            at += 1
        else:
            yield at
            at = keys.read_key(key, at)[1]
