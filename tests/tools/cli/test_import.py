"""`asyncdb import` as the inverse of `export`."""

import collections
import enum
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import aclosing, closing
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, timezone
from fractions import Fraction
from uuid import UUID, SafeUUID
from zoneinfo import ZoneInfo

import pexpect
import pytest

import asyncdb
from tests.format1 import test_format1
from tests.harness import internals, stored
from tests.objects.kinds import anatomy
from tests.objects.test_fidelity import Graph, arrays, scalars, zones
from tests.shop import Abort, Item, User, get, listed, put, users_table
from tests.tools.cli.calls import PHOTO, Colour, call, fill, json_lines, odd_keys, reported, with_database


class Level(enum.IntEnum):
    LOW = 1


@dataclass
class Person(asyncdb.Persistent):
    name: str
    colour: Colour = Colour.RED

    @property
    def lower(self):
        return self.name.lower()


def without_tids(location):
    return [line | {"tid": None} for line in json_lines("export", location)]


@pytest.fixture
def copy_of(tmp_path, location):
    """Fills a folder, exports it, lets `edit` change the text, and imports that to `location`."""

    def copy(function, edit=lambda text: text, status=0):
        source, file, blobs = tmp_path / "source.db", tmp_path / "all.jsonl", tmp_path / "blobs"
        if not source.exists():
            with_database(source, function)
        edited = edit(call("export", source, "--blobs", blobs).stdout)
        file.write_bytes(edited if isinstance(edited, bytes) else edited.encode())
        return call("import", file, location, "--blobs", blobs, status=status)

    return copy


async def users(db):
    async with db.transaction() as tx:
        table = tx.root["users"] = users_table()
        table["ada"], table["bob"] = User("ada@x", "Oslo", 36, ["a", "b"]), User("bob@x", "Lima", 20)
        shared = [datetime(2026, 1, 2)]
        tx.root["value"] = {"one": shared, "two": shared}
        await tx.files.put("/a", b"text")


def test_the_copy_has_the_same_objects_rules_files_and_attributes(copy_of, location, tmp_path, monkeypatch):
    internals.tune(monkeypatch, import_commit_bytes=5000, import_batch_bytes=500)
    assert "306 objects" in copy_of(fill).stdout
    assert without_tids(location) == without_tids(tmp_path / "source.db")

    async def use(db):
        assert await db.verify() == []
        async with db.transaction() as tx:
            table, keys = await tx.root["users"], await tx.root["keys"]
            ada = await table.find_one(city="Lima")
            assert await ada.photo.read() == PHOTO
            assert [await keys[key] for key in odd_keys(ada)] == list(range(len(odd_keys(ada))))
            assert await tx.attrs.get("/docs/page.html") == {"tags": ["a", "b"]}
            await listed((await tx.root["orders"]).values())
        assert tx.tid is None
        async with db.transaction() as tx:
            (await tx.get(ada)).city = "Rome"
        with pytest.raises(asyncdb.UniqueError):
            async with db.transaction() as tx:
                table = await tx.root["users"]
                assert await table.find_one(city="Rome")
                await table.add(User(ada.email))

    with_database(location, use)


def every_kind():
    moment, doubling, ring = datetime(2026, 10, 25, 2, 30), [1], []
    ring.append({"a/b~": (ring, ring)})
    for _ in range(30):
        doubling = [doubling, doubling]
    return [
        [moment.replace(tzinfo=ZoneInfo("Europe/Oslo"), fold=1), time(1, tzinfo=UTC), timedelta(-1), ...],
        [moment.replace(tzinfo=timezone(timedelta(hours=-5), "EST")), UUID(int=1, is_safe=SafeUUID.unsafe)],
        [float("inf"), -0.0, 1.0, 2**15000, b"\0", bytearray(b"a"), Fraction(1, 3), range(3), (), (1,), int],
        [{1: 2, b"k": 3}, {(1, 2): 3}, {"$ref": 1}, {"\ud83d\ude00": "\ud83d\ude00"}, {}, set(), [[]]],
        [collections.defaultdict(list, a=[1]), collections.deque([[1]], 3), collections.Counter("aab")],
        [*arrays(), *scalars(), *zones()],
        ring,
        doubling,
    ]


@pytest.mark.slow
def test_every_value_comes_back_with_its_sharing(copy_of, location, tmp_path):
    async def fill_with_values(db):
        await put(db, **{f"kind {n}": value for n, value in enumerate(every_kind())}, item=Item(every_kind()))
        for seed in range(60):
            try:
                await put(db, **{f"graph {seed}": Graph(seed).nodes})
            except asyncdb.UnstorableError:
                continue

    async def graphs(db):
        async with db.transaction() as tx:
            values = dict(await listed(tx.root.items()))
        assert tx.tid is None
        doubling = values["kind 7"]
        assert doubling[0] is doubling[1]
        return {key: anatomy(value) for key, value in values.items() if key.startswith("graph")}

    copy_of(fill_with_values)
    assert without_tids(location) == without_tids(tmp_path / "source.db")
    expected = with_database(tmp_path / "source.db", graphs)
    assert len(expected) > 20 and with_database(location, graphs) == expected


def test_a_text_index_ranks_as_before_and_the_format_is_kept(copy_of, location, tmp_path):
    async def notes(db):
        table = asyncdb.Table(indexes=[asyncdb.Text("value"), "tags"])
        table.update({time(n): Item("red " * n + "green " * (9 - n), [timedelta(n)]) for n in range(9)})
        await put(db, notes=table)

    async def search(db):
        async with db.snapshot() as tx:
            table = await tx.root["notes"]
            assert await table.find_one(tags=timedelta(2)) is await table[time(2)]
            return [asyncdb.oid(row) for row in await table.search("red")], await db.verify()

    copy_of(notes, lambda text: text.replace(', "format": 2', ""))
    ranked, problems = with_database(location, search)
    assert len(ranked) == 8 and (ranked, problems) == with_database(tmp_path / "source.db", search)
    assert without_tids(location) == without_tids(tmp_path / "source.db")


ENDS = datetime(2999, 1, 1, tzinfo=UTC)


async def mark_done(tx):
    tx.root["migrated"] = await tx.root.get("migrated", 0) + 1


async def sessions(db):
    await db.ensure_table("users", unique=["email"])
    await db.ensure_table("sessions", references={"tags": asyncdb.Ref("users", "cascade")}, expires="value")
    async with db.transaction() as tx:
        table = await tx.root["users"]
        table["ada"], table["bob"], tx.root["eve"] = ada, _, _ = User("ada@x"), User("bob@x"), User("eve@x")
        (await tx.root["sessions"]).update({1: Item(ENDS, [ada]), 2: Item(None)})
    await db.migrate("first", mark_done)


def test_references_expiry_and_migrations_stay_in_force(copy_of, location, tmp_path, monkeypatch):
    async def use(db):
        assert await db.verify() == []
        assert not await db.migrate("first", mark_done)
        with pytest.raises(asyncdb.IntegrityError):
            async with db.transaction() as tx:
                (await tx.root["sessions"])[3] = Item(None, [await tx.root["eve"]])
        async with db.transaction() as tx:
            del (await tx.root["users"])["ada"]
            (await tx.root["sessions"])[4] = Item(datetime(2000, 1, 1, tzinfo=UTC))

        async def keys(tx):
            return await listed(await tx.root["sessions"])

        async with aclosing(db.watch(keys)) as results:
            while await anext(results) != [2]:
                pass

    copy_of(sessions)
    assert without_tids(location) == without_tids(tmp_path / "source.db")
    assert reported("show", location, "sessions")["state"]["expires"] == "value"
    internals.look_for_expired_rows_every(monkeypatch, 0.02)
    with_database(location, use)


def test_an_edit_that_breaks_a_rule_is_refused(copy_of, tmp_path):
    with_database(tmp_path / "source.db", sessions)
    ada, eve = (reported("show", tmp_path / "source.db", path)["oid"] for path in ("users/ada", "eve"))
    for old, new, words in [
        (f'[{{"$ref": {ada}', f'[{{"$ref": {eve}', "no row of table"),
        (', "zone": {"$timezone": {"$timedelta": [0, 0, 0]}}', "", "no datetime with a zone"),
        ('"on_delete": "cascade"', '"on_delete": "restrict"', "disagree"),
    ]:
        assert words in copy_of(None, lambda text, old=old, new=new: text.replace(old, new), status=1).stderr


def test_a_migration_and_a_build_that_were_cut_short_go_on(copy_of, location, monkeypatch):
    async def count_up(tx, row):
        if row.value == stop_at:
            raise Abort
        row.tags.append("done")

    def fail(*_):
        raise asyncdb.StorageError("The disk is full.")

    async def begin(db):
        table = asyncdb.Table()
        table.update({n: Item(n) for n in range(300)})
        await put(db, items=table)
        with pytest.raises(Abort):
            await db.migrate("tag", count_up, each="items")
        with monkeypatch.context() as patch, pytest.raises(asyncdb.StorageError):
            patch.setattr("asyncdb._schema.fills.WritePostings.apply", fail)
            await db.ensure_table("items", unique=["value"])

    async def finish(db):
        assert await db.verify() == []
        await db.ensure_table("items", unique=["value"])
        assert await db.migrate("tag", count_up, each="items")
        assert await db.verify() == []
        async with db.snapshot() as tx:
            return [row.tags async for row in (await tx.root["items"]).find(value=asyncdb.Range(0))]

    stop_at = 50
    copy_of(begin)
    assert "building" in call("export", location).stdout
    stop_at = None
    assert with_database(location, finish) == [["done"]] * 300


def test_the_oid_of_a_deleted_object_is_not_used_again(copy_of, location):
    gone, new = Item(), Item()

    async def delete(db):
        await put(db, item=gone)
        await put(db, item=None)

    copy_of(delete)
    with_database(location, lambda db: put(db, item=new))
    assert asyncdb.oid(new) > asyncdb.oid(gone)


async def people(db):
    async with db.transaction() as tx:
        table = tx.root["people"] = asyncdb.Table(indexes=["colour", "name"], unique=["lower"])
        table[Level.LOW] = table[Colour.RED] = Person("Ada")


def test_what_only_a_class_can_work_out_is_carried(copy_of, location):
    async def find(db):
        async with db.snapshot() as tx:
            table = await tx.root["people"]
            found = [await table.find_one(lower="ada"), await table.find_one(colour=Colour.RED)]
            return found == [await table[Level.LOW], await table[Colour.RED]]

    assert copy_of(people).stderr == ""
    assert with_database(location, find)


def test_an_edited_row_is_indexed_anew_or_warned_of(copy_of, location):
    async def find(db):
        async with db.snapshot() as tx:
            return await (await tx.root["people"]).find_one(name="Eve")

    warnings = copy_of(people, lambda text: text.replace('"Ada"', '"Eve"')).stderr
    assert "index 'lower'" in warnings and "index 'name'" not in warnings
    assert with_database(location, find).name == "Eve"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n\r\n").rstrip(),
        lambda text: text.encode("utf-16"),
        lambda text: "\n".join(json.dumps(json.loads(line), sort_keys=True) for line in text.splitlines()),
    ],
)
def test_a_file_that_another_program_saved_is_read(copy_of, location, saved):
    copy_of(users, saved)
    value = with_database(location, lambda db: get(db, "value"))
    assert value["one"] is value["two"] and value["one"] == [datetime(2026, 1, 2)]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ('"key": "bob"', '"key": bob', 6, "no whole JSON"),
        ('"key": "bob"', '"key": "ada"', 6, "line 5 has the same entry"),
        ('"key": "bob"', '"key": [1]', 6, "cannot be a key"),
        ('"key": "bob", ', "", 6, "lacks 'key'"),
        ("bob@x", "ada@x", "[56]", "unique index 'email'"),
        ('"city": "Lima", ', "", 6, "'city'"),
        ("2026-01-02T", "2026-13-02T", 3, "datetime"),
        ("T00:00:00", "T00:00:00+02:00", 3, "has an offset"),
        ("$datetime", "$moment", 3, "no value that"),
        ('"two": [{', '"two": [1, {', 3, "differs from the value that it shares"),
        ('"count": 2, "indexes"', '"count": 3, "indexes"', 4, "count is 3"),
        ('"unique": true', '"unique": false', 4, "disagree"),
        ('"oid": 17', '"oid": 99', 5, "object 17, which the export lacks"),
        ('"$blob": "9', '"$blob": "0', 9, "there is none"),
        ('"path": "/a"', '"path": "../a"', 9, "not a valid path"),
        (', "last": true', "", 9, "cut short"),
        ('"format": 1', '"format": 99', 1, "format is 99"),
    ],
)
def test_an_error_names_its_line_and_leaves_nothing_that_opens(copy_of, location, old, new, line, words):
    message = copy_of(users, lambda text: text.replace(old, new), status=1).stderr
    assert re.match(f"Error: Line {line}: ", message) and words in message
    with pytest.raises(asyncdb.FormatError, match="unfinished"):
        with_database(location, lambda db: db.verify())
    copy_of(users)


@pytest.mark.slow
def test_an_import_that_failed_late_can_be_run_again_with_less(copy_of, location, tmp_path, monkeypatch):
    internals.tune(monkeypatch, import_commit_bytes=500)
    copy_of(fill, lambda text: text.replace('"count": 300', '"count": 301'), status=1)
    with_database(tmp_path / "other.db", people)
    (tmp_path / "other.jsonl").write_text(call("export", tmp_path / "other.db").stdout)
    call("import", tmp_path / "other.jsonl", location)
    assert without_tids(location) == without_tids(tmp_path / "other.db")
    assert with_database(location, lambda db: db.verify()) == []


def test_a_database_is_never_written_over_and_blobs_are_checked(copy_of, location, tmp_path):
    copy_of(users)
    assert "holds a database already" in copy_of(users, status=1).stderr
    file, other = tmp_path / "all.jsonl", tmp_path / "other.db"
    assert "--blobs" in call("import", file, other, status=1).stderr
    next((tmp_path / "blobs").iterdir()).write_bytes(b"tExt")
    assert "damaged" in call("import", file, other, "--blobs", tmp_path / "blobs", status=1).stderr
    call("import", file, other, "--blobs", tmp_path, status=1)
    file.write_text("name,age\n")
    assert "Line 1" in call("import", file, tmp_path / "never.db", status=1).stderr
    assert not (tmp_path / "never.db").exists()


@pytest.mark.slow
def test_an_export_of_the_first_release_is_read_from_a_pipe(first_release, location, tmp_path):
    ring, doubling = [], [1]
    ring.append({"ring": ring})
    for _ in range(30):
        doubling = [doubling, doubling]

    def imported(**entries):
        with_database(tmp_path / "old.db", lambda db: put(db, **entries))
        exported = first_release.command("export", tmp_path / "old.db")
        command = [sys.executable, "-m", "asyncdb", "import", "-", location]
        return subprocess.run(command, input=exported, capture_output=True, text=True)

    async def check(db):
        async with db.snapshot() as tx:
            value = await tx.root["value"]
            assert value[0]["ring"] is value
            return (await (await tx.root["users"]).find_one(email="ada@x")).age

    table = users_table()
    table["ada"] = User("ada@x", age=36)
    assert "Line 3: it has a $repeated" in imported(users=table, value=doubling).stderr
    assert imported(value=ring).returncode == 0
    assert with_database(location, check) == 36


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*use of forkpty")
def test_an_import_shows_progress_and_one_that_is_killed_does_not_open(copy_of, location, tmp_path):
    with_database(tmp_path / "source.db", users)
    lines = call("export", tmp_path / "source.db").stdout.splitlines(keepends=True)
    os.mkfifo(pipe := tmp_path / "pipe")
    arguments = ["-m", "asyncdb", "import", str(pipe), location]
    process = pexpect.spawn(sys.executable, arguments, env=os.environ | {"TERM": "xterm"}, timeout=120)
    with closing(process), pipe.open("w") as writer:
        writer.write("".join(lines[:-1]) + "\n" * 300)
        writer.flush()
        process.expect(r"Reading lines.*257")
        process.kill(signal.SIGKILL)
        process.wait()
    with pytest.raises(asyncdb.FormatError, match="unfinished"):
        with_database(location, lambda db: db.verify())
    copy_of(users)
    assert without_tids(location) == without_tids(tmp_path / "source.db")


@pytest.mark.slow
def test_all_that_the_first_release_stored_comes_through(copy_of, location, tmp_path):
    async def check(db):
        async with db.snapshot() as tx:
            for part in (test_format1.check_objects, test_format1.check_containers, test_format1.check_files):
                await part(tx)

    stored.folder_from(test_format1.HERE, tmp_path).rename(tmp_path / "source.db")
    copy_of(None)
    with_database(location, check)
