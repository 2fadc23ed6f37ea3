"""info, show, log and export."""

import hashlib
import pickle
import sys
from pathlib import Path

import pytest

import asyncdb
from asyncdb import _record as record
from asyncdb._tools.viewing import reader
from asyncdb._txn.moments import time_of
from tests.admin.shop import flip
from tests.harness import internals
from tests.shop import Item, put
from tests.tools.cli.calls import (
    HOSTILE,
    ORDERS,
    PHOTO,
    call,
    contents_of,
    json_lines,
    odd_keys,
    reported,
    with_database,
)


def store_record(location, oid, data):
    with_database(location, lambda db: internals.plant(db, {oid: data}))


def test_info_counts_what_the_root_reaches_and_foretells_a_pack(shop):
    before = reported("info", shop.location)
    assert {name: of["count"] for name, of in before["classes"].items()} == {
        "tests.shop.Item": ORDERS,
        "tests.shop.User": 1,
        "asyncdb.Map": 3,
        "asyncdb.Table": 1,
        "asyncdb.Counter": 1,
    }
    assert before["classes"]["asyncdb.Map"]["size"] > 9 * ORDERS
    assert (before["tid"], before["commits"], before["horizon"]) == (shop.second, 2, 0)
    assert before["files"] == {"count": 1, "size": 25}
    assert before["freeable"]["records"]["count"] >= 3
    assert before["freeable"]["blocks"]["count"] == 2  # The removed file, and the listing that held it.
    call("pack", shop.location)
    after = reported("info", shop.location)
    assert after["freeable"] == {"records": {"count": 0, "size": 0}, "blocks": {"count": 0, "size": 0}}
    assert (after["classes"], after["live"]["blocks"]) == (before["classes"], before["live"]["blocks"])
    assert (after["tid"], after["horizon"]) == (shop.second, shop.second)


def test_an_empty_database_can_be_looked_at(location):
    with_database(location, lambda db: db.verify())
    assert "nothing" in call("info", location).stdout
    assert reported("show", location)["entries"] == []
    assert call("log", location).stderr == "No commits.\n"
    assert [line["oid"] for line in json_lines("export", location)] == [0]


def test_show_finds_an_object_by_oid_or_by_path(shop):
    ada = reported("show", shop.location, shop.ada)
    assert (ada["class"], ada["tid"], ada["state"]["city"]) == ("tests.shop.User", shop.second, "Lima")
    assert ada["attributes"] == {"note": HOSTILE}
    for path in (["users/ada"], ["/users/ada/"], ["users", "ada"], ["0/orders/7/value/by"], [f"#{shop.ada}"]):
        assert reported("show", shop.location, *path) == ada
    assert reported("show", shop.location, "settings/sizes/1") == {"value": 20}
    assert reported("show", shop.location, "settings/home/street") == {"value": "Main"}
    assert reported("show", shop.location, "visits")["state"] == {"value": 5}
    assert {"fields": ["email"], "unique": True} in reported("show", shop.location, "users")["state"][
        "indexes"
    ]


def test_every_key_can_be_typed_as_it_is_shown(shop):
    rows = call("show", shop.location, "keys").stdout.partition("Entries\n")[2].splitlines()
    assert len(rows) == len(odd_keys(None))
    for key, value in (row.strip().rsplit(maxsplit=1) for row in rows):
        assert reported("show", shop.location, "keys", key) == {"value": int(value)}, key
    for typed, value in {"1.10": 5, "a/b": 6, "2026-01-02": 9, "2026-01-02T03:04Z": 11}.items():
        assert reported("show", shop.location, "keys", typed) == {"value": value}


def test_a_key_has_the_same_json_as_an_equal_value(location):
    keys = [key for key in odd_keys(3) if key is not True] + [float("inf"), 1 << 20_000]
    with_database(location, lambda db: put(db, keys=asyncdb.Map({key: key for key in keys})))
    entries = reported("show", location, "keys")["entries"]
    assert len(entries) == len(keys)
    assert [entry["key"] for entry in entries] == [entry["value"] for entry in entries]


def test_show_says_how_many_entries_it_left_out(shop):
    shown = reported("show", shop.location, "orders", "--limit", 3)
    assert (shown["state"], [entry["key"] for entry in shown["entries"]]) == ({"count": ORDERS}, [0, 1, 2])
    assert f"{ORDERS - 50} more" in call("show", shop.location, "orders").stdout


def test_a_path_that_leads_nowhere_says_what_is_there(shop):
    assert (
        "no 'user' in the root. It has 'keys', 'orders'"
        in call("show", shop.location, "user/ada", status=1).stderr
    )
    assert "It has 'email', 'city'" in call("show", shop.location, "users/ada/town", status=1).stderr
    for oid in (1, 999_999, 1 << 48, 10**19 * 9):
        assert f"no object {oid}" in call("show", shop.location, oid, status=1).stderr


def test_show_goes_back_in_time_until_a_pack(shop):
    for moment in (shop.first, time_of(shop.second - 1).isoformat()):
        assert reported("show", shop.location, "users/ada/city", "--at", moment) == {"value": "Oslo"}
    call("pack", shop.location)
    assert "a pack has removed" in call("show", shop.location, "--at", shop.first, status=1).stderr


def test_stored_text_reaches_the_terminal_as_text(shop):
    for command, *path in (["log"], ["show", "users/ada"], ["show", "keys"], ["export"]):
        output = call(command, shop.location, *path).stdout
        assert "[/bold][red]<script>alert(1)</script>\\nforged" in output
        assert output.replace("\n", "").isprintable()


@pytest.mark.unsound
def test_a_class_that_the_data_names_is_not_imported(shop, tmp_path, monkeypatch):
    (tmp_path / "bystander.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    state = b"\x01" + pickle.dumps({"part": ("bystander.Thing", 1, [{"size": 1}])}, 3)
    store_record(shop.location, shop.ada, record.encode("bystander.Thing", 1, (), (), state))
    assert "part = bystander.Thing(size=1)" in call("show", shop.location, shop.ada).stdout
    assert "bystander.Thing" in call("info", shop.location).stdout
    assert "bystander.Thing" in call("export", shop.location).stdout
    assert "bystander" not in sys.modules


@pytest.mark.slow
def test_the_deepest_value_that_can_be_stored_can_be_shown(location):
    async def store_deepest(db):
        for depth in range(1000, 0, -10):
            nested = "core"
            for _ in range(depth):
                nested = {1: nested}
            try:
                return await put(db, deep=Item(nested))
            except asyncdb.UnstorableError:
                pass

    with_database(location, store_deepest)
    assert "core" in call("show", location, "deep").stdout
    assert "core" in call("export", location).stdout


def test_log_lists_commits_newest_first(shop):
    second, first = json_lines("log", shop.location, "--json")
    assert second == {
        "tid": shop.second,
        "time": time_of(shop.second).isoformat(timespec="microseconds"),
        "user": HOSTILE,
        "description": HOSTILE,
        "oids": [0, reported("show", shop.location, "users")["oid"], shop.ada],
        "packed": False,
    }
    assert json_lines("log", shop.location, "--json", "-n", 1) == [second]
    assert json_lines("log", shop.location, "--json", "--since", shop.first) == [second]
    assert json_lines("log", shop.location, "--json", "orders") == [first]
    assert json_lines("log", shop.location, "--json", "-f", "--since", "1h", "-n", 2) == [first, second]


def test_log_misses_no_commit_across_pages(location, monkeypatch):
    async def commit_many(db):
        return [await put(db, n=n) for n in range(40)]

    tids = with_database(location, commit_many)
    monkeypatch.setattr(reader, "COMMITS_AT_ONCE", 4)
    assert [commit["tid"] for commit in json_lines("log", location, "--json")] == tids[::-1]


def test_export_holds_all_that_is_current_and_nothing_else(shop, tmp_path):
    lines = json_lines("export", shop.location, "--blobs", tmp_path / "blobs")
    objects = [line for line in lines if line["type"] == "object"]
    by_oid = {line["oid"]: line for line in objects}
    assert len(objects) == len(by_oid) == ORDERS + 6

    def entries(container):
        return [
            (line["key"], line["value"])
            for line in lines
            if line["type"] == "entry" and line["oid"] == container
        ]

    root = dict(entries(0))
    orders = [
        (key, by_oid[value["$ref"]]["state"]["value"]) for key, value in entries(root["orders"]["$ref"])
    ]
    ada = {"$ref": shop.ada, "$class": "tests.shop.User"}
    assert orders == [(n, {"total": n, "by": ada}) for n in range(ORDERS)]
    assert entries(root["users"]["$ref"]) == [("ada", ada)]
    assert by_oid[root["visits"]["$ref"]]["state"] == {"value": 5}
    page = b"<script>alert(1)</script>"
    digests = {hashlib.sha256(data).hexdigest(): data for data in (page, PHOTO, b"logo")}
    assert [line for line in lines if line["type"] in ("file", "attribute")] == [
        {
            "type": "file",
            "path": "/docs/page.html",
            "value": {"$blob": next(iter(digests)), "size": len(page)},
        },
        {"type": "attribute", "path": "/docs/page.html", "key": "tags", "value": ["a", "b"]},
        {"type": "attribute", "oid": shop.ada, "key": "note", "value": HOSTILE, "last": True},
    ]
    assert {path.name: path.read_bytes() for path in (tmp_path / "blobs").iterdir()} == digests


def test_export_goes_back_in_time_and_says_that_contents_were_left_out(shop):
    result = call("export", shop.location, "--at", shop.first)
    assert "soon gone" in result.stdout and "/docs/old.txt" in result.stdout
    assert "--blobs" in result.stderr


@pytest.mark.unsound
def test_export_goes_on_past_a_lost_object_and_then_fails(shop):
    store_record(shop.location, shop.ada, record.encode("Broken", 1, (), (), b"no state"))
    result = call("export", shop.location, status=1)
    assert "/docs/page.html" in result.stdout and result.stdout.count('"type": "object"') == ORDERS + 5
    assert str(shop.ada) in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", ["info", "show", "log", "export", "verify"])
def test_looking_changes_nothing(folder_shop, command):
    before = contents_of(Path(folder_shop.location))
    call(command, folder_shop.location)
    assert contents_of(Path(folder_shop.location)) == before != {}


@pytest.mark.slow
@pytest.mark.unsound
def test_export_loses_only_what_is_damaged(tmp_path):
    async def fill(db):
        async with db.transaction() as tx:
            tx.root["items"] = asyncdb.Map({name: Item(f"{name} item") for name in ("a", "b", "c")})
            await tx.files.put("/a", PHOTO)
            await tx.files.put("/b", b"sound")
        # An open checks the end of the log, and would refuse damage there.
        await put(db, later="x" * 10_000)

    folder = tmp_path / "shop.db"
    with_database(folder, fill)
    sound = call("export", folder).stdout.splitlines()
    [segment] = folder.glob("log/*.fs2")
    segment.write_bytes(segment.read_bytes().replace(b"b item", b"b iten"))
    flip(folder / "blobs/blocks", len(PHOTO) // 2)

    result = call("export", folder, "--blobs", tmp_path / "blobs", status=1)
    assert len(result.stdout.splitlines()) == len(sound) - 1
    assert all(words in result.stdout for words in ("a item", "c item", '"key": "b"', '"path": "/b"'))
    assert hashlib.sha256(PHOTO).hexdigest() in result.stderr and "2 missing or damaged" in result.stderr
    assert [path.read_bytes() for path in (tmp_path / "blobs").iterdir()] == [b"sound"]
