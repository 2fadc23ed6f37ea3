"""`asyncdb info`, `show`, `query`, `log` and `browse`, which look into a database and change nothing."""

import socket
import sys
from typing import Annotated

import typer

from asyncdb._model import ROOT_OID, Summary
from asyncdb._tools.cli.arguments import AtOption, KeyOption, LocationArgument, PathArgument, moment, opened
from asyncdb._tools.cli.output import JsonOption, fail, print_json, print_line, print_table, progress_bar
from asyncdb._tools.viewing import display
from asyncdb._tools.viewing.census import Amount, Census, take_census
from asyncdb._tools.viewing.classless import oid_of
from asyncdb._tools.viewing.display import counted, size_text, text_of, time_text
from asyncdb._tools.viewing.key_paths import follow as follow_path
from asyncdb._tools.viewing.queries import query_of, refusing_bad_queries
from asyncdb._tools.viewing.reader import (
    Attributes,
    Entry,
    StoredObject,
    coming_commits,
    commits,
    first,
    other_changes,
    plain_object,
    reading,
)
from asyncdb._txn.history import commit_of

LONGEST_VALUE = 200
LONGEST_FIELD = 80
MOST_OIDS = 5
LOOPBACK = "127.0.0.1"


async def info(location: LocationArgument, key: KeyOption = None, as_json: JsonOption = False) -> None:
    """Report sizes, counts by class, and what a pack would free."""
    with progress_bar() as progress:
        async with opened(location, key) as core:
            census = await take_census(core, progress)
    if as_json:
        print_json(
            {"location": core.backend.location, "id": core.backend.identity.id, **_plain_census(census)}
        )
    else:
        _print_census(core.backend.location, census)


def _plain_census(census: Census) -> dict[str, object]:
    def amount(of: Amount) -> dict[str, int]:
        return {"count": of.number, "size": of.size}

    return {
        "tid": census.last_tid,
        "horizon": census.horizon,
        "commits": census.commits,
        "disk": census.disk,
        "classes": {name: amount(objects) for name, objects in census.classes.items()},
        "files": amount(census.files),
        "live": {"records": amount(census.live_records), "blocks": amount(census.live_blocks)},
        "freeable": {"records": amount(census.dead_records), "blocks": amount(census.dead_blocks)},
    }


def _print_census(location: str, census: Census) -> None:
    parts = ", ".join(f"{part} {size_text(size)}" for part, size in census.disk.items())
    last = f", the last at {time_text(census.last_tid)} (tid {census.last_tid})" if census.last_tid else ""
    dead = f"{counted(census.dead_records.number, 'record')}, {counted(census.dead_blocks.number, 'block')}"
    print_table(
        [
            ("Database", location),
            ("Commits", f"{census.commits:,}{last}"),
            ("History", f"packed up to {time_text(census.horizon)}" if census.horizon else "never packed"),
            ("Files", f"{census.files.number:,} ({size_text(census.files.size)})"),
            ("On disk", f"{size_text(sum(census.disk.values()))}: {parts}"),
            ("Unused", dead),
            ("A pack would", census.pack_outlook),
        ]
    )
    if census.classes:
        print_line("")
        rows = [(f"{of.number:,}", size_text(of.size), name) for name, of in census.classes.items()]
        print_table([("Objects", "Size", "Class"), *rows], numbers=True)


async def show(
    location: LocationArgument,
    path: PathArgument = None,
    at: AtOption = None,
    limit: Annotated[
        int, typer.Option("--limit", "-n", min=0, metavar="N", help="The most entries of a container.")
    ] = 50,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print an object, a container or a value; by default, the root."""
    async with opened(location, key) as core, reading(core, at) as reader:
        found = await follow_path(reader, path or [])
        if not found.is_object:
            return _print_value(found.value, as_json)
        stored, entries, more = found.holder, list[Entry](), 0
        attributes = await reader.attributes_of(stored.oid)
        if stored.has_entries:
            entries = await first(reader.entries(stored.oid), limit)
            more = await reader.count(stored.oid) - limit if len(entries) == limit else 0
    if as_json:
        pairs = [{"key": entry.key, "value": entry.value} for entry in entries]
        contents = {"entries": pairs} if stored.has_entries else {}
        return print_json({**plain_object(stored), "attributes": attributes, **contents})
    _print_object(stored, attributes)
    _print_entries(entries, more)


def _print_value(value: object, as_json: bool) -> None:
    if as_json:
        return print_json({"value": value})
    for line in display.lines(value):
        print_line(text_of(line))


def _print_object(stored: StoredObject, attributes: Attributes) -> None:
    notes = [f"{stored.class_name} #{stored.oid}"]
    if stored.oid == ROOT_OID:
        notes.append("the root")
    if stored.version != 1:
        notes.append(f"version {stored.version}")
    if stored.tid:
        notes.append(f"written {time_text(stored.tid)} (tid {stored.tid})")
    print_line(", ".join(notes))
    for line in display.field_lines(stored.state):
        print_line("  " + text_of(line))
    if attributes:
        print_line("Attributes")
        for line in display.field_lines({repr(name): value for name, value in attributes.items()}):
            print_line("  " + text_of(line))


def _print_entries(entries: list[Entry], more: int) -> None:
    rows = [
        ("", text_of(display.one_line(entry.key)), display.brief(entry.value, LONGEST_VALUE))
        for entry in entries
    ]
    if rows:
        print_line("Entries")
        print_table(rows)
    if more:
        print_line(f"  ... and {more:,} more. Raise --limit, or add a key to the path.")


async def log(
    location: LocationArgument,
    path: PathArgument = None,
    since: Annotated[
        int | None, typer.Option(parser=moment, metavar="WHEN", help="Only commits after this.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option("--limit", "-n", min=1, metavar="N", help="Stop after this many.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Print commits as they come.")] = False,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the commits, newest first; with a path, those that changed that object."""
    async with opened(location, key) as core:
        oid, printed = None, 0
        if path:
            async with reading(core) as reader:
                oid = (await follow_path(reader, path)).holder.oid
        if follow and sys.stderr.isatty():
            print_line("Waiting for commits. Ctrl-C stops.", sys.stderr)
        found = (
            coming_commits(core, oid=oid, after=since) if follow else commits(core, oid=oid, after=since or 0)
        )
        async for summary in found:
            if as_json:
                print_json(_plain_commit(summary))
            else:
                print_line(_commit_line(summary))
            if follow:
                sys.stdout.flush()
            if (printed := printed + 1) == limit:
                break
    if not printed and not as_json:
        print_line("No commits.", sys.stderr)


def _plain_commit(summary: Summary) -> dict[str, object]:
    commit = commit_of(summary)
    return {
        "tid": commit.tid,
        "time": commit.time.isoformat(timespec="microseconds"),
        "user": commit.user,
        "description": commit.description,
        "oids": commit.oids,
        "packed": summary.packed,
    }


def _commit_line(summary: Summary) -> str:
    oids = commit_of(summary).oids
    changed = [f"#{oid}" for oid in oids[:MOST_OIDS]]
    if len(oids) > MOST_OIDS:
        changed.append(f"and {len(oids) - MOST_OIDS:,} more")
    columns = [
        str(summary.tid),
        time_text(summary.tid),
        summary.user and f"{summary.user}:",
        summary.description,
        f"[{' '.join(changed + other_changes(summary))}]",
        "(packed)" if summary.packed else "",
    ]
    return "  ".join(filter(None, columns))


async def browse(
    location: LocationArgument,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", show_default=False, help="By default, any free one.")
    ] = 0,
    key: KeyOption = None,
) -> None:
    """Serve read-only web pages on the database, to this machine only."""
    try:
        from asyncdb._tools.browser.server import serve
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("starlette", "uvicorn"):
            raise
        fail("The browser needs starlette and uvicorn. Install the `web` extra: asyncdb-objects[web].")
    async with opened(location, key) as core:
        try:
            listener = socket.create_server((LOOPBACK, port))
        except OSError as error:
            fail(f"Cannot listen on port {port}: {error.strerror}. Choose another --port, or leave it out.")
        with listener:
            address = f"http://{LOOPBACK}:{listener.getsockname()[1]}/"
            print_line(f"Browsing {core.backend.location} at {address} (Ctrl-C stops)")
            sys.stdout.flush()
            await serve(core, listener)


async def query(
    location: LocationArgument,
    path: Annotated[str, typer.Argument(help="The table: its oid, or its path from the root.")],
    lookups: Annotated[
        list[str] | None, typer.Argument(help="Such as city=Oslo or age__gte=18.", show_default=False)
    ] = None,
    order_by: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="Sort by this field; -FIELD descends.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option("--limit", "-n", min=0, metavar="N", help="Stop after this many rows.")
    ] = None,
    count: Annotated[bool, typer.Option("--count", help="Print only the number of rows.")] = False,
    search: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only rows that have these words, the best first.")
    ] = None,
    at: AtOption = None,
    key: KeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print the rows of a table that match, as its filter method gives them."""
    async with opened(location, key) as core, reading(core, at) as reader:
        found = await follow_path(reader, [path])
        if not found.is_object:
            fail(f"Only a table can be queried, and {path} is a plain value.")
        with refusing_bad_queries():
            rows = await query_of(reader, found.holder, lookups or [], order_by or [], search)
            rows = rows if limit is None else rows.limit(limit)
            if count:
                number = await rows.count()
                return print_json({"count": number} if as_json else number)
            async for row in rows:
                stored = await reader.object_at(oid_of(row))
                assert stored is not None
                if as_json:
                    print_json(plain_object(stored))
                else:
                    fields = text_of(display.fields_in_line(stored.state, LONGEST_FIELD))
                    print_line(f"{stored.class_name} #{stored.oid}  {fields}")
