"""What one commit did to one object, to the files or to the attributes, a page at a time."""

from collections.abc import AsyncIterator, Iterator
from copy import copy
from typing import NamedTuple

from asyncdb._containers import keys
from asyncdb._model import ATTRIBUTES_OID, FILES_OID, Summary
from asyncdb._tools.browser.page import PAGE_SIZE, Content, Visit, element, note, pager
from asyncdb._tools.browser.values import LONGEST_CELL, LONGEST_OPEN_VALUE
from asyncdb._tools.viewing.differences import ABSENT, Change, changes_of, changes_of_state
from asyncdb._tools.viewing.display import Line, Piece, cut, one_line, step_to, text_of
from asyncdb._tools.viewing.reader import Reader, StoredObject, reading
from asyncdb._txn.extension import decode_changes

OTHER_TITLES = {FILES_OID: "Files", ATTRIBUTES_OID: "Attributes"}
LONGEST_OPEN_LINE = 500
PACKED = "A pack has dropped what came before."

Group = tuple[bytes, Iterator[Change]]
"""The changes under one key; under an empty one, those of the state."""


class Changes(NamedTuple):
    at: int
    """Where the object can be read as this commit left it."""
    stored: StoredObject | None
    content: Content


async def changes_in(visit: Visit, oid: int, commit: Summary, low: bytes = b"", skip: int = 0) -> Changes:
    """From the key `low` on, without the first `skip` changes under that key."""
    core = visit.core
    horizon = (await core.records.ledger()).horizon
    at, is_packed = max(commit.tid, horizon), commit.tid <= horizon
    written = decode_changes(commit.extension, core.cipher).get(oid)
    positions = sorted(key for key in written.keys if low <= key < keys.END) if written else []
    async with reading(core, at) as later, reading(core, max(commit.tid - 1, horizon)) as earlier:
        stored, remark = None, PACKED if is_packed else "Cleared." if written and written.cleared else ""
        if oid in OTHER_TITLES:
            groups = (_files if oid == FILES_OID else _attributes)(earlier, later, positions)
        elif (stored := await later.object_at(oid)) is None:
            return Changes(at, None, note("Nothing reached it, and a pack has removed it."))
        elif is_packed or (old := await earlier.object_at(oid)) is None or not old.tid:
            remark, groups = remark or "Created.", _whole(later, stored, low)
        else:
            groups = _compared(earlier, later, old, stored, low, positions)
        # What a line refers to is found as of the side that the line is on.
        before, after = copy(visit), copy(visit)
        before.at, after.at = earlier.at, at
        lines, rest = await _page(before, after, oid, groups, low, skip)
    path = f"/commits/{commit.tid}/{oid}"
    links = [visit.link("First changes", path)] if low or skip else []
    if rest is not None:
        links.append(
            visit.link("More changes", path, **{"from": rest[0].hex() or None, "skip": rest[1] or None})
        )
    body = element("div", lines, class_="difference") if lines else None
    return Changes(at, stored, [note(remark) if remark else None, body, pager(links) if links else None])


async def _page(
    before: Visit, after: Visit, oid: int, groups: AsyncIterator[Group], low: bytes, skip: int
) -> tuple[list[Content], tuple[bytes, int] | None]:
    """Also where the next page begins, if there is one."""
    lines: list[Content] = []
    async for position, changes in groups:
        for number, change in enumerate(changes):
            if position == low and number < skip:
                continue
            if len(lines) == PAGE_SIZE:
                return lines, (position, number)
            sides = ("del", "- ", before, change.old), ("ins", "+ ", after, change.new)
            lines.append(
                [
                    element(
                        tag,
                        _line(visit, (Piece(sign), *change.path, Piece(change.verb)), value, oid, position),
                    )
                    for tag, sign, visit, value in sides
                    if value is not ABSENT
                ]
            )
    return lines, None


def _line(visit: Visit, label: Line, value: object, oid: int, position: bytes) -> Content:
    def shown(line: Line) -> Content:
        return visit.pieces(line, oid, position or None)

    line = cut(one_line(value), LONGEST_OPEN_VALUE)
    size = len(text_of(line))
    if size <= LONGEST_OPEN_LINE:
        return shown(label + line)
    whole = None
    if size > LONGEST_OPEN_VALUE and oid not in OTHER_TITLES:
        whole = " ", visit.link("all", f"/objects/{oid}/value", key=position.hex() or None)
    return element("details", element("summary", shown(label + cut(line, LONGEST_CELL))), shown(line), whole)


async def _whole(reader: Reader, stored: StoredObject, low: bytes) -> AsyncIterator[Group]:
    if not low:
        yield b"", changes_of_state(ABSENT, stored.state)
    if stored.has_entries:
        async for entry in reader.entries(stored.oid, low):
            yield entry.position, changes_of(step_to(entry.key), ABSENT, entry.value)


async def _compared(
    earlier: Reader, later: Reader, old: StoredObject, new: StoredObject, low: bytes, positions: list[bytes]
) -> AsyncIterator[Group]:
    if not low:
        yield b"", changes_of_state(old.state, new.state)
    for position in positions:
        entries = [await reader.entry(new.oid, position) for reader in (earlier, later)]
        if entry := entries[1] or entries[0]:
            yield (
                position,
                changes_of(step_to(entry.key), *(each.value if each else ABSENT for each in entries)),
            )


async def _files(earlier: Reader, later: Reader, paths: list[bytes]) -> AsyncIterator[Group]:
    for position in paths:
        path = position.decode()
        blobs = [await reader.files.blob(path) for reader in (earlier, later)]
        sides = [
            {"$class": "File", "size": blob.size, "sha256": blob.digest[:12]} if blob else ABSENT
            for blob in blobs
        ]
        yield position, iter([Change((Piece(path, "file", path),), sides[0], sides[1])])


async def _attributes(earlier: Reader, later: Reader, positions: list[bytes]) -> AsyncIterator[Group]:
    for position in positions:
        sides = [await reader.attribute(position) for reader in (earlier, later)]
        if either := sides[0] or sides[1]:
            owner = either.target
            name = (
                Piece(owner, "file", owner)
                if isinstance(owner, str)
                else Piece(f"#{owner}", "reference", owner)
            )
            values = [side.value if side else ABSENT for side in sides]
            yield position, changes_of((name, *step_to(either.key)), *values)
