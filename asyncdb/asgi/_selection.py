"""Which status and which bytes a GET or HEAD asks for: RFC 9110, sections 13 and 14."""

import re
from collections.abc import Mapping
from email.utils import mktime_tz, parsedate_tz
from typing import NamedTuple

ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"')
BYTE_RANGE = re.compile(r"([0-9]*)-([0-9]*)")
MOST_RANGES = 100


class Selection(NamedTuple):
    status: int
    start: int = 0
    stop: int = 0


def select(method: str, asked: Mapping[str, str], size: int, etag: str, modified: str | None) -> Selection:
    """`asked` has the request's headers, and `modified` is the response's `Last-Modified`."""
    is_strong = not etag.startswith("W/")
    if "if-match" in asked:
        if asked["if-match"] != "*" and not (is_strong and etag in ENTITY_TAG.findall(asked["if-match"])):
            return Selection(412)
    elif _is_later(modified, asked.get("if-unmodified-since")):
        return Selection(412)

    if "if-none-match" in asked:
        tags = [tag.removeprefix("W/") for tag in ENTITY_TAG.findall(asked["if-none-match"])]
        if asked["if-none-match"] == "*" or etag.removeprefix("W/") in tags:
            return Selection(304)
    elif _is_later(modified, asked.get("if-modified-since")) is False:
        return Selection(304)

    is_same = "if-range" not in asked or asked["if-range"] in (etag if is_strong else None, modified)
    ranges = _ranges(asked["range"], size) if method == "GET" and "range" in asked and is_same else None
    if ranges == []:
        return Selection(416)
    # A server may ignore a `Range`, and this one does where the answer would need several parts, or be empty.
    if ranges is None or len(ranges) > 1 or size == 0:
        return Selection(200, 0, size)
    return Selection(206, *ranges[0])


def _is_later(first: str | None, second: str | None) -> bool | None:
    """`None` unless both are dates."""
    one, other = parsedate_tz(first or ""), parsedate_tz(second or "")
    try:
        return None if one is None or other is None else mktime_tz(one) > mktime_tz(other)
    except (OverflowError, ValueError):
        return None


def _ranges(header: str, size: int) -> list[tuple[int, int]] | None:
    """The satisfiable ones, half-open, and joined where they touch. `None` if the header is to be ignored."""
    unit, _, listed = header.partition("=")
    parts = [stripped for part in listed.split(",") if (stripped := part.strip(" \t"))]
    if unit.lower() != "bytes" or not 0 < len(parts) <= MOST_RANGES:
        return None
    satisfiable = []
    for part in parts:
        match = BYTE_RANGE.fullmatch(part)
        if match is None or part == "-":
            return None
        first, last = match.groups()
        if not first:
            if _number(last) > 0:
                satisfiable.append((max(size - _number(last), 0), size))
        elif last and _number(last) < _number(first):
            return None
        elif _number(first) < size:
            satisfiable.append((_number(first), min(_number(last) + 1, size) if last else size))
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(satisfiable):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(stop, joined[-1][1]))
        else:
            joined.append((start, stop))
    return joined


def _number(digits: str) -> int:
    """A numeral may be of any length, and `int` refuses a very long one."""
    digits = digits.lstrip("0")
    return int(digits or "0") if len(digits) <= 20 else 10**20
