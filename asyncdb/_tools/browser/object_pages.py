"""The page of an object, of a container with its entries, rules and queries, and of a plain value."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from starlette.exceptions import HTTPException
from starlette.responses import RedirectResponse, Response

from asyncdb._containers.definitions import Definitions
from asyncdb._containers.node import TABLE
from asyncdb._errors import CorruptionError
from asyncdb._model import ROOT_OID
from asyncdb._tools.browser.page import (
    LONGEST_CELL,
    PAGE_ROOM,
    PAGE_SIZE,
    Content,
    Holder,
    Visit,
    block,
    cell,
    element,
    note,
    notice,
    pager,
    part_at,
    section,
    table,
)
from asyncdb._tools.viewing import display
from asyncdb._tools.viewing.classless import oid_of
from asyncdb._tools.viewing.key_paths import follow, nearest_position, position_in
from asyncdb._tools.viewing.queries import BadQuery, query_of, refusing_bad_queries, split_lookups
from asyncdb._tools.viewing.reader import Attributes, Entry, Reader, StoredObject, first, reading

# A page reads so many records to find a way from the root, unless the user asks for more.
MOST_SEARCHED = 50_000

MOST_COLUMNS = 12
# Enough for a time with its microseconds and its offset.
LONGEST_FIELD = 44
MOST_NAMED = 200
# The name in the URL, the label and an example of each box of the form.
QUERY_BOXES = [
    ("where", "Where", "city=Oslo age__gte=18"),
    ("order", "Order by", "-age name"),
    ("search", "Search", 'words, "a phrase", -word'),
]


async def object_page(visit: Visit) -> Response:
    async with reading(visit.core, visit.at) as reader:
        stored = await requested_object(visit, reader)
        attributes = await reader.attributes_of(stored.oid)
        warning = await _if_unreached(visit, reader, stored)
        if stored.has_entries:
            body = await _container_body(visit, reader, stored)
        else:
            body = block(visit, stored.state, Holder(stored.oid), is_state=True)
        names = await names_in_root(reader)
    facts: list[Content] = [f"Version {stored.version}. " if stored.version != 1 else None]
    if stored.tid:
        history = visit.link("History", f"/objects/{stored.oid}/history")
        facts += [f"Written {display.time_text(stored.tid)}. ", history]
    content = note(facts), warning, body, attributes_section(attributes)
    return visit.page(title_of(stored, names), content, current="Objects")


async def _if_unreached(visit: Visit, reader: Reader, stored: StoredObject) -> Content:
    try:
        reached = await reader.is_reached(stored.oid, None if visit.text("thorough") else MOST_SEARCHED)
    except CorruptionError:
        return note("Damage to another record hides whether anything reaches this object.")
    if reached is None:
        further = visit.link("Search the whole database", f"/objects/{stored.oid}", thorough=1)
        return note(
            "A short search found no way from the root to this object, so it may be deleted. ", further
        )
    return (
        None if reached else notice("Nothing reaches this object: it is deleted, and a pack will remove it.")
    )


async def value_page(visit: Visit) -> Response:
    """An entry's value, an object's state, or a part of either."""
    if not re.fullmatch(r"([0-9]{1,9}(\.[0-9]{1,9})*)?", steps := visit.text("steps")):
        raise HTTPException(400, "`steps` are numbers with dots between them.")
    async with reading(visit.core, visit.at) as reader:
        stored = await requested_object(visit, reader)
        entry = await requested_entry(visit, reader, stored) if stored.has_entries else None
    holder = Holder(
        stored.oid, entry.position if entry else None, tuple(map(int, filter(None, steps.split("."))))
    )
    path, value = part_at(entry.value if entry else stored.state, holder.steps)
    whole = display.text_of((*(display.step_to(entry.key) if entry else ()), *path))
    return visit.page(
        whole if 0 < len(whole) <= LONGEST_CELL else "A value",
        note("In ", visit.link(title_of(stored), f"/objects/{stored.oid}")),
        section("Key", element("pre", display.brief(entry.key, PAGE_ROOM)))
        if entry and len(whole) > LONGEST_CELL
        else None,
        block(visit, value, holder, is_state=not (entry or path)),
        current="Objects",
    )


async def find(visit: Visit) -> Response:
    async with reading(visit.core, visit.at) as reader:
        found = await follow(reader, [visit.text("path").strip()])
    if found.is_object:
        return RedirectResponse(visit.url(f"/objects/{found.holder.oid}"), 303)
    return RedirectResponse(Holder(found.holder.oid, found.position, found.steps).url(visit), 303)


async def requested_object(visit: Visit, reader: Reader) -> StoredObject:
    oid = visit.number("oid")
    stored = None if oid is None else await reader.object_at(oid)
    if stored is None:
        raise HTTPException(404, f"There is no object {oid}.")
    return stored


async def requested_entry(visit: Visit, reader: Reader, container: StoredObject) -> Entry:
    position = visit.position("key")
    entry = await reader.entry(container.oid, position) if position and container.has_entries else None
    if entry is None:
        raise HTTPException(404, f"{title_of(container)} has no such entry.")
    return entry


async def names_in_root(reader: Reader) -> dict[int, str]:
    """The keys by which people know tables and the like, by oid. Of a large root, only the first."""
    names: dict[int, str] = {}
    with suppress(CorruptionError):
        seen = 0
        async for entry in reader.entries(ROOT_OID):
            if (oid := display.reference_in(entry.value)) is not None:
                names.setdefault(oid, display.brief(entry.key, LONGEST_FIELD))
            if (seen := seen + 1) == MOST_NAMED:
                break
    return names


def title_of(stored: StoredObject, names: Mapping[int, str] | None = None) -> str:
    if stored.oid == ROOT_OID:
        return "The root"
    title = f"{stored.class_name} #{stored.oid}"
    return f"{names[stored.oid]}: {title}" if names and stored.oid in names else title


def attributes_section(attributes: Attributes) -> Content:
    rows = [(key, display.brief(value, PAGE_ROOM)) for key, value in attributes.items()]
    return section("Attributes", table(["Key", "Value"], rows, "entries")) if rows else None


async def _container_body(visit: Visit, reader: Reader, stored: StoredObject) -> Content:
    if stored.class_name != TABLE:
        return await _entries(visit, reader, stored)
    definitions = await reader.definitions(stored.oid)
    has_query = any(visit.text(name).strip() for name, _, _ in QUERY_BOXES)
    rows = await (_answer if has_query else _entries)(visit, reader, stored)
    rules = _rules(visit, definitions, await names_in_root(reader))
    return rules, _query_form(visit, stored, definitions, has_query), rows


# Entries


async def _entries(visit: Visit, reader: Reader, stored: StoredObject) -> Content:
    container, path = stored.oid, f"/objects/{stored.oid}"
    before, low, message = visit.position("before"), visit.position("from"), None
    if start := visit.text("start").strip():
        low = await position_in(reader, container, start)
        if low is None:
            low = await nearest_position(reader, container, start)
            message = notice(f"There is no key {start:.200}. The list begins where it would stand.")
    found = (
        reader.entries(container, high=before, reverse=True)
        if before
        else reader.entries(container, low or b"")
    )
    entries = sorted(await first(found, PAGE_SIZE), key=lambda entry: entry.position)
    begin = entries[0].position if entries else low or b""
    following = entries[-1].position + b"\0" if entries else before or begin
    links: list[Content] = []
    if await anext(reader.entries(container, high=begin, reverse=True), None):
        links += visit.link("First", path), visit.link("Previous", path, before=begin.hex())
    if await anext(reader.entries(container, following), None):
        links += visit.link("Next", path, **{"from": following.hex()}), visit.link("Last", path, before="ff")
    if not entries:
        listed: Content = note("No entries from there on." if links else "Empty.")
    elif stored.class_name == TABLE:
        oids = [display.reference_in(entry.value) or 0 for entry in entries]
        listed = await _rows(visit, reader, oids, [_key(visit, container, entry) for entry in entries])
    else:
        rows = [
            (_key(visit, container, each), await _value(visit, reader, container, each)) for each in entries
        ]
        listed = table(["Key", "Value"], rows, "entries")
    controls = pager(links, visit.form(path, "start", "Start at a key", "Show", start))
    return section(await _size_of(reader, container), controls, message, listed)


async def _size_of(reader: Reader, container: int) -> str:
    return display.counted(await reader.count(container), "entry", "entries")


def _key(visit: Visit, container: int, entry: Entry) -> Content:
    """Long keys often differ only at their ends, so the middle is left out."""
    line = tuple(display.one_line(entry.key))
    if len(whole := display.text_of(line)) <= LONGEST_CELL:
        return visit.pieces(line, container, entry.position)
    half = LONGEST_CELL // 4
    return Holder(container, entry.position).link(visit, f"{whole[:half]}...{whole[-half:]}")


async def _value(visit: Visit, reader: Reader, container: int, entry: Entry) -> Content:
    shown = [cell(visit, entry.value, Holder(container, entry.position))]
    if (oid := display.reference_in(entry.value)) is not None and (target := await _sound(reader, oid)):
        size = [display.Piece(await _size_of(reader, oid))] if target.has_entries else None
        preview = display.cut(size or display.fields_in_line(target.state, LONGEST_FIELD), LONGEST_CELL)
        shown.append(element("span", visit.pieces(preview, oid), class_="preview"))
    return shown


async def _sound(reader: Reader, oid: int) -> StoredObject | None:
    """Its own page tells of any damage, which must not hide the other entries."""
    with suppress(CorruptionError):
        return await reader.object_at(oid)
    return None


# Tables


async def _rows(visit: Visit, reader: Reader, oids: list[int], keys: Sequence[Content] = ()) -> Content:
    """A column for each field that any of them has."""
    rows = [await _sound(reader, oid) for oid in oids]
    fields = [_fields_of(row) for row in rows]
    names = list(dict.fromkeys(name for each in fields for name in each))
    shown, hidden = names[:MOST_COLUMNS], len(names) - MOST_COLUMNS
    body = []
    for number, (oid, row, own) in enumerate(zip(oids, rows, fields, strict=True)):
        link = visit.link(f"{row.class_name if row else 'missing'} #{oid}", f"/objects/{oid}")
        cells = [
            visit.pieces(display.cut(display.one_line(own[name]), LONGEST_FIELD), oid)
            if name in own
            else None
            for name in shown
        ]
        body.append([*keys[number : number + 1], link, *cells])
    headings = ["Key"] * bool(keys) + ["Row"] + [name[:LONGEST_FIELD] for name in shown]
    more = note(f"A row's own page has {display.counted(hidden, 'more field')}.") if hidden > 0 else None
    return element("div", table(headings, body, "rows"), class_="wide"), more


def _fields_of(row: StoredObject | None) -> dict[str, object]:
    if row is None:
        return {}
    return row.state if isinstance(row.state, dict) and display.is_fields(row.state) else {"state": row.state}


def _rules(visit: Visit, definitions: Definitions, names: Mapping[int, str]) -> Content:
    def link_to(oid: int) -> Content:
        return visit.link(f"table {names.get(oid, f'#{oid}')}", f"/objects/{oid}")

    rules: list[Content] = [
        f"{'Unique index' if index.unique else 'Index'} {index}{', being built' * index.is_building}"
        for index in definitions.indexes
    ]
    for each in definitions.references:
        rules.append([f"{each.field!r} refers to ", link_to(each.table), f", on delete {each.on_delete}"])
    for oid in definitions.referrers:
        rules.append(["Referred to by ", link_to(oid)])
    if definitions.expires is not None:
        rules.append(f"Rows expire at {definitions.expires!r}")
    return element("ul", [element("li", rule) for rule in rules or ["No indexes"]], class_="rules")


def _query_form(visit: Visit, stored: StoredObject, definitions: Definitions, has_query: bool) -> Content:
    path = f"/objects/{stored.oid}"
    boxes = [
        element("label", label, element("input", name=name, value=visit.text(name), placeholder=example))
        for name, label, example in QUERY_BOXES
        if name != "search" or definitions.text or visit.text(name)
    ]
    clear = visit.link("Clear", path) if has_query else None
    return element(
        "form", boxes, visit.hidden(), element("button", "Query"), clear, action=path, class_="query"
    )


async def _answer(visit: Visit, reader: Reader, stored: StoredObject) -> Content:
    typed = {name: visit.text(name).strip() or None for name, _, _ in QUERY_BOXES}
    skip = visit.number("skip") or 0
    try:
        with refusing_bad_queries():
            lookups, order = split_lookups(typed["where"] or ""), [typed["order"] or ""]
            query = await query_of(reader, stored, lookups, order, typed["search"])
            count, plan = await query.count(), await query.explain()
            oids = list(map(oid_of, await query.offset(skip).limit(PAGE_SIZE)))
    except BadQuery as error:
        visit.status = 400
        return notice(str(error))
    path, last = f"/objects/{stored.oid}", max(0, count - 1) // PAGE_SIZE * PAGE_SIZE
    pages = {"First": 0, "Previous": max(0, min(last, skip - PAGE_SIZE))} if skip else {}
    pages |= {"Next": skip + PAGE_SIZE, "Last": last} if skip + PAGE_SIZE < count else {}
    return section(
        display.counted(count, "row"),
        pager([visit.link(label, path, **typed, skip=at or None) for label, at in pages.items()]),
        await _rows(visit, reader, oids) if oids else None,
        element("details", element("summary", "How it ran"), [note(line) for line in plan.splitlines()]),
    )
