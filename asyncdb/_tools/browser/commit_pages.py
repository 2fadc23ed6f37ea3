"""The list of commits, one commit and an object's history, with what each commit changed."""

from collections.abc import AsyncIterator, Iterator
from copy import copy
from typing import NamedTuple

from starlette.exceptions import HTTPException
from starlette.responses import Response

from asyncdb._containers import keys
from asyncdb._model import ATTRIBUTES_OID, FILES_OID, Summary
from asyncdb._tools.browser.differences import ABSENT, Change, changes_of, changes_of_state
from asyncdb._tools.browser.object_pages import names_in_root, requested_object, title_of
from asyncdb._tools.browser.page import (
    LONGEST_CELL,
    LONGEST_OPEN_VALUE,
    PAGE_SIZE,
    Content,
    Visit,
    element,
    note,
    pager,
    table,
)
from asyncdb._tools.viewing.display import Line, Piece, counted, cut, one_line, step_to, text_of, time_text
from asyncdb._tools.viewing.reader import Reader, StoredObject, commits, first, other_changes, reading
from asyncdb._txn.extension import decode_changes
from asyncdb._txn.history import commit_of

DIFFERENCES_A_PAGE = 20

OTHER_TITLES = {FILES_OID: "Files", ATTRIBUTES_OID: "Attributes"}
LONGEST_OPEN_LINE = 500
PACKED = "A pack has dropped what came before."

Group = tuple[bytes, Iterator[Change]]
"""The changes under one key; under an empty one, those of the state."""


async def commits_page(visit: Visit) -> Response:
    page, links = await _commits_in_page(
        visit, "/commits", commits(visit.core, up_to=_up_to(visit)), PAGE_SIZE
    )
    rows = []
    for summary in page:
        objects = len(commit_of(summary).oids)
        changed = ([counted(objects, "object")] if objects else []) + other_changes(summary)
        labels = [text_of(cut([Piece(label)], LONGEST_CELL)) for label in (summary.user, summary.description)]
        rows.append([_commit_link(visit, summary), *labels, ", ".join(changed)])
    listed = (
        table(["Time", "User", "Description", "Changed"], rows, "commits") if rows else note("No commits.")
    )
    return visit.page("Commits", listed, links, current="Commits")


async def commit_page(visit: Visit) -> Response:
    summary, skip = await _requested_commit(visit), visit.number("skip") or 0
    tid, oids, end = summary.tid, _changed_by(summary), skip + DIFFERENCES_A_PAGE
    path = f"/commits/{tid}"
    facts: list[Content] = [f"tid {tid}. ", f"By {summary.user}. " if summary.user else None]
    if tid >= (await visit.core.records.ledger()).horizon:
        facts.append(visit.link("Browse the database as it was then", "/objects/0", at=tid))
    names = await _names(visit)
    articles = [await _titled_changes(visit, oid, summary, names) for oid in oids[skip:end]]
    links = pager(
        visit.link("Previous", path, skip=max(0, skip - DIFFERENCES_A_PAGE)) if skip else None,
        visit.link(f"Next ({len(oids) - end:,} more)", path, skip=end) if end < len(oids) else None,
    )
    description = element("p", summary.description) if summary.description else None
    return visit.page(
        f"Commit of {time_text(tid)}", description, note(facts), articles, links, current="Commits"
    )


async def changes_page(visit: Visit) -> Response:
    """The further pages of what one commit did to one object."""
    summary, oid = await _requested_commit(visit), visit.number("oid")
    if oid is None or oid not in _changed_by(summary):
        raise HTTPException(404, f"Commit {summary.tid} did not change object {oid}.")
    article = await _titled_changes(
        visit, oid, summary, await _names(visit), visit.position("from") or b"", visit.number("skip") or 0
    )
    back = note(visit.link("Back to the commit", f"/commits/{summary.tid}"))
    return visit.page(f"Commit of {time_text(summary.tid)}", back, article, current="Commits")


async def _requested_commit(visit: Visit) -> Summary:
    tid = visit.number("tid") or 0
    summary = await anext(commits(visit.core, after=max(0, tid - 1), up_to=tid), None)
    if summary is None:
        raise HTTPException(404, f"There is no commit {tid}.")
    return summary


def _changed_by(summary: Summary) -> list[int]:
    return [*(oid for oid in OTHER_TITLES if oid in summary.oids), *commit_of(summary).oids]


async def _names(visit: Visit) -> dict[int, str]:
    async with reading(visit.core, visit.at) as reader:
        return await names_in_root(reader)


async def _titled_changes(
    visit: Visit, oid: int, summary: Summary, names: dict[int, str], low: bytes = b"", skip: int = 0
) -> Content:
    found = await _changes_in(visit, oid, summary, low, skip)
    name = title_of(found.stored, names) if found.stored else f"#{oid}"
    heading = OTHER_TITLES.get(oid) or visit.link(name, f"/objects/{oid}", at=found.at)
    return element("article", element("h3", heading), found.content)


async def history_page(visit: Visit) -> Response:
    async with reading(visit.core, visit.at) as reader:
        stored = await requested_object(visit, reader)
    oid, path = stored.oid, f"/objects/{stored.oid}"
    writers = commits(visit.core, oid=oid, up_to=_up_to(visit))
    page, links = await _commits_in_page(visit, f"{path}/history", writers, DIFFERENCES_A_PAGE)
    articles = []
    for summary in page:
        found = await _changes_in(visit, oid, summary)
        heading = [
            _commit_link(visit, summary),
            element("span", ": ".join(filter(None, [summary.user, summary.description])), class_="label"),
            visit.link("As it was then", path, at=found.at),
        ]
        articles.append(element("article", element("h3", heading), found.content))
    title = title_of(stored)
    return visit.page(
        f"{title}: history", note(visit.link("Back to the object", path)), articles, links, current="Objects"
    )


def _up_to(visit: Visit) -> int | None:
    up_to = visit.number("up_to")
    return visit.at if up_to is None else up_to


async def _commits_in_page(
    visit: Visit, path: str, found: AsyncIterator[Summary], size: int
) -> tuple[list[Summary], Content]:
    page = await first(found, size + 1)
    newest = visit.link("Newest", path) if visit.text("up_to") else None
    older = visit.link("Older", path, up_to=page[size].tid) if len(page) > size else None
    return page[:size], pager(newest, older)


def _commit_link(visit: Visit, summary: Summary) -> Content:
    return visit.link(time_text(summary.tid), f"/commits/{summary.tid}")


# What one commit did to one object, to the files or to the attributes, a page at a time


class Changes(NamedTuple):
    at: int
    """Where the object can be read as this commit left it."""
    stored: StoredObject | None
    content: Content


async def _changes_in(visit: Visit, oid: int, commit: Summary, low: bytes = b"", skip: int = 0) -> Changes:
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
        lines, rest = await _lines_in_page(before, after, oid, groups, low, skip)
    path = f"/commits/{commit.tid}/{oid}"
    links = [visit.link("First changes", path)] if low or skip else []
    if rest is not None:
        links.append(
            visit.link("More changes", path, **{"from": rest[0].hex() or None, "skip": rest[1] or None})
        )
    body = element("div", lines, class_="difference") if lines else None
    return Changes(at, stored, [note(remark) if remark else None, body, pager(links) if links else None])


async def _lines_in_page(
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
