"""Where two plain values differ, as the path to each change and what was there before and after."""

import difflib
import json
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, zip_longest
from typing import Any, Final, NamedTuple

from asyncdb._tools.viewing.display import Line, Piece, is_fields, parts_of, step_to

ABSENT: Final = object()
# Comparing takes quadratic time at worst.
MOST_COMPARED = 1000
SHORT_TEXT = 200
CONTEXT = 40
WORD = re.compile(r"\w{1,40}\s?|.", re.DOTALL)


class Change(NamedTuple):
    path: Line
    old: object
    new: object
    """Either may be `ABSENT`."""
    verb: str = " = "


def changes_of_state(old: object, new: object) -> Iterator[Change]:
    """An object's fields begin their paths. With `ABSENT` as the old state, each is a change."""
    old = {} if old is ABSENT and is_fields(new) else old
    if not (isinstance(old, dict) and isinstance(new, dict) and is_fields(old) and is_fields(new)):
        yield from changes_of((Piece("state", "name"),), old, new)
        return
    for name in old | new:
        yield from changes_of((Piece(name, "name"),), old.get(name, ABSENT), new.get(name, ABSENT))


def changes_of(path: Line, old: Any, new: Any) -> Iterator[Change]:
    if old is ABSENT or new is ABSENT:
        if old is not new:
            yield Change(path, old, new)
    elif _text(old) != _text(new):
        inner = _within(path, old, new) if _kind(old) == _kind(new) else iter(())
        # There may be none, as where only the order of a dict has changed.
        yield next(inner, Change(path, old, new))
        yield from inner


def _text(value: object) -> str:
    """Unlike `==`, it tells 1 from 1.0 and True."""
    return json.dumps(value)


def _kind(value: object) -> object:
    if not isinstance(value, dict) or is_fields(value):
        return type(value)
    return next(iter(value)), value.get("$class"), value.get("$version")


def _within(path: Line, old: Any, new: Any) -> Iterator[Change]:
    match old:
        case str() if max(len(old), len(new)) > SHORT_TEXT:
            yield from _in_text(path, old, new)
        case list():
            yield from _in_sequence(path, old, new)
        case {"$tuple": items} | {"$deque": items}:
            yield from _in_sequence(path, items, next(iter(new.values())))
        case {"$set": items} | {"$frozenset": items}:
            before, after = ({_text(item): item for item in each} for each in (items, *new.values()))
            yield from (Change(path, before[key], ABSENT, " has ") for key in before if key not in after)
            yield from (Change(path, ABSENT, after[key], " has ") for key in after if key not in before)
        case dict():
            before, after = ({_text(part.key): part for part in parts_of(each)} for each in (old, new))
            for key, part in (before | after).items():
                values = [each[key].value if key in each else ABSENT for each in (before, after)]
                yield from changes_of((*path, *part.step), *values)


def _in_sequence(path: Line, old: list[object], new: list[object]) -> Iterator[Change]:
    for gone, come in _stretches(list(map(_text, old)), list(map(_text, new))):
        for before, after in zip_longest(gone, come):
            step = step_to(before if after is None else after)
            yield from changes_of(
                (*path, *step),
                ABSENT if before is None else old[before],
                ABSENT if after is None else new[after],
            )


def _in_text(path: Line, old: str, new: str) -> Iterator[Change]:
    """Each changed stretch with a little on either side, as a slice of the new text."""
    start, end = _common_ends(old, new)
    words = [WORD.findall(text[start : len(text) - end]) for text in (old, new)]
    old_at, new_at = (list(accumulate(map(len, each), initial=start)) for each in words)
    spans: list[list[int]] = []
    for gone, come in _stretches(*words):
        span = [old_at[gone.start], new_at[come.start], old_at[gone.stop], new_at[come.stop]]
        if spans and span[1] - spans[-1][3] <= 2 * CONTEXT:
            spans[-1][2:] = span[2:]
        else:
            spans.append(span)
    for old_start, new_start, old_stop, new_stop in spans:
        low, high = max(0, new_start - CONTEXT), min(len(new), new_stop + CONTEXT)
        shown = old[max(0, old_start - CONTEXT) : old_stop + CONTEXT]
        yield Change((*path, Piece(f"[{low}:{high}]")), shown, new[low:high])


def _stretches(old: list[str], new: list[str]) -> Iterator[tuple[range, range]]:
    """Of each difference, the positions that were replaced and those that replace them."""
    start, end = _common_ends(old, new)
    old, new = old[start : len(old) - end], new[start : len(new) - end]
    if max(len(old), len(new)) > MOST_COMPARED:
        yield from _stretches_by_anchors(old, new, start)
        return
    for action, *edges in difflib.SequenceMatcher(None, old, new).get_opcodes():
        if action != "equal":
            old_start, old_stop, new_start, new_stop = (start + edge for edge in edges)
            yield range(old_start, old_stop), range(new_start, new_stop)


def _stretches_by_anchors(old: list[str], new: list[str], offset: int) -> Iterator[tuple[range, range]]:
    """In linear time: after a difference, it goes on at the nearest three items that both have."""
    left = right = 0
    while left < len(old) or right < len(new):
        if left < len(old) and right < len(new) and old[left] == new[right]:
            left, right = left + 1, right + 1
            continue
        seen: tuple[dict[object, int], dict[object, int]] = {}, {}
        stop = len(old), len(new)
        for ahead in range(max(len(old) - left, len(new) - right)):
            at = left + ahead, right + ahead
            runs = tuple(old[at[0] : at[0] + 3]), tuple(new[at[1] : at[1] + 3])
            for side in (0, 1):
                seen[side].setdefault(runs[side], at[side])
            if shared := next((run for run in runs if run and run in seen[0] and run in seen[1]), None):
                stop = seen[0][shared], seen[1][shared]
                break
        yield range(offset + left, offset + stop[0]), range(offset + right, offset + stop[1])
        left, right = stop


def _common_ends(old: Sequence[str], new: Sequence[str]) -> tuple[int, int]:
    start = _common_start(old, new)
    return start, _common_start(old[start:][::-1], new[start:][::-1])


def _common_start(old: Sequence[str], new: Sequence[str]) -> int:
    """By halving, since comparing slices is far faster than a loop."""
    low, high = 0, min(len(old), len(new))
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if old[low:middle] == new[low:middle] else (low, middle - 1)
    return low
