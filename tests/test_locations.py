"""Locations as people type them."""

import os
from pathlib import Path

import pytest

import asyncdb
from tests.shop import put

pytestmark = pytest.mark.anyio

MEANT = {"~/shop.db": "home/shop.db", "shop.db\n": "here/shop.db", " ~/a b.db\r\n": "home/a b.db"}
MISTAKES = {
    "file::memory:": "misspelt",
    ":memory:\n": "misspelt",
    "file:shop.db?mode=ro": "file: or sqlite:",
    "sqlite:shop.db": "file: or sqlite:",
    "data/sqlite+aiosqlite:/shop.db": "file: or sqlite:",
    "dbname=shop": "Write it as a URL",
    "host=127.0.0.1 port=1 password=hunter2": "Write it as a URL",
    "application_name=shop password = 'a hunter2'": "Write it as a URL",
    "Server=db;Password=hunter2": "Write it as a URL",
    "ada:hunter2@db/shop": "part of a URL",
    "mysql:/ada:hunter2@db/shop": "part of a URL",
    "connect_timeout=5 host=127.0.0.1 port=1": "Write it as a URL",
    "jdbc:sqlite:shop.db": "file: or sqlite:",
    "%APPDATA%/shop.db": "variable",
    "\u201cshop.db\u201d": "quotes",
    "\u200bshop.db": "control character",
    '"shop.db"': "quotes",
    "$HOME/shop.db": "variable",
    "data/$STAGE/shop.db": "variable",
    "shop-${STAGE}.db": "variable",
    "DATABASE=shop.db": "variable",
    "localhost:5433/shop": "part of a URL",
    "db.example.org:5432/shop": "part of a URL",
    "db.example.org:5433/shop": "part of a URL",
    "postgresql//ada:hunter2@db/shop": "part of a URL",
    "postgresql/ada:hunter2@db/shop": "part of a URL",
    "sqlite///shop.db": "without its colon",
    "{DATA_DIR}/shop.db": "variable",
    "{{ db_path }}": "variable",
    "%(here)s/var/shop.db": "variable",
    "**********": "get_secret_value",
    "SecretStr('**********')": "get_secret_value",
    "PosixPath('data')/shop.db": "how an object prints",
    "b'shop.db'": "decode",
    "database_url=shop.db": "only its value",
    "export DB=shop.db": "only its value",
    "shop.db?mode=ro": "part of a URL",
    "postgresql:shop": "without its //",
    "jdbc:postgresql:shop": "without its //",
    "s3:bucket/shop": "without its //",
    "data/~/shop.db": "~ in its middle",
    "./~/shop.db": "~ in its middle",
    "~nobody-of-this-name/shop.db": "home folder",
    "data\n/shop.db": "line break",
    "\n": "blank",
}


@pytest.fixture(autouse=True)
def home_and_here(tmp_path, monkeypatch):
    for name in ("home", "here"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "here")


def databases(folder):
    return [str(path.parent.relative_to(folder)) for path in folder.rglob("format")]


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize("typed", MEANT)
async def test_a_backup_and_an_open_find_the_folder_that_was_meant(tmp_path, caplog, typed, kind):
    async with asyncdb.open(":memory:") as db:
        await put(db, n=1)
        await db.backup(kind(typed))
    async with asyncdb.open(kind(typed)) as db, db.snapshot() as tx:
        assert await tx.root["n"] == 1
    assert databases(tmp_path) == [MEANT[typed]]
    assert not caplog.records


@pytest.mark.parametrize(
    "typed", [*MISTAKES, "sqlite:///shop.db", "file:///shop.db", "//ada:hunter2@db", "a\0password=hunter2"]
)
async def test_what_is_no_folder_is_refused_without_its_password(typed):
    async with asyncdb.open(":memory:") as db:
        for use in (asyncdb.open, db.backup):
            with pytest.raises(ValueError, match=MISTAKES.get(typed, "path of a folder")) as raised:
                await use(typed)
            assert "hunter2" not in str(raised.value)
    assert not os.listdir()


@pytest.mark.parametrize("typed", [*MEANT, *MISTAKES])
async def test_a_database_under_the_literal_name_opens_with_a_warning(tmp_path, caplog, typed):
    async with asyncdb.open(":memory:") as db:
        await put(db, n=1)
        await db.backup("made.db")
    os.renames("made.db", typed)
    async with asyncdb.open(typed, read_only=True) as db, db.snapshot() as tx:
        assert await tx.root["n"] == 1
    [warning] = caplog.messages
    assert "move it to" in warning and "hunter2" not in warning
    assert len(databases(tmp_path)) == 1


@pytest.mark.parametrize(
    "name", ["12:30.db", "year=2026/a.db", "ada@example.org", "a~", "./file:1", "./s3:x", "./~"]
)
async def test_an_unusual_name_is_still_a_name(tmp_path, name):
    async with asyncdb.open(":memory:") as db:
        await db.backup(name)
    assert databases(tmp_path) == [str(Path("here", name))]


@pytest.mark.parametrize(
    "name",
    [
        *["None", "None/a.db", "data/{name}.db", "a.db # live", "C:\\data", "*.db", ":temp:", "--help"],
        *["db.example.org:25060/shop", "path=a.db", "('a.db',)", "a.db,", "\u202aa.db", "\uff5e/a.db"],
    ],
)
async def test_a_new_folder_with_an_odd_name_gets_one_warning(caplog, name):
    for _ in range(2):
        async with asyncdb.open(name):
            pass
    [warning] = caplog.messages
    assert "not the database that you meant" in warning
