"""Times that are mistaken for tids, and clocks that are wrong."""

import time
from datetime import UTC, datetime, timedelta

import pytest

import asyncdb
from tests.shop import get, listed, put

pytestmark = pytest.mark.anyio

YEAR = 365 * 86400 * 10**9


async def put_a_year_ahead(db, monkeypatch, **entries):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda real=time.time_ns: real() + YEAR)
        return await put(db, **entries)


@pytest.mark.parametrize(("scale", "unit"), [(1, "seconds"), (10**3, "milliseconds"), (10**9, "nanoseconds")])
async def test_a_unix_time_is_no_tid(db, tmp_path, scale, unit):
    first = await put(db, k=1)
    await put(db, k=2)
    moment = 1_774_958_400 * scale
    for call in (db.snapshot, db.changes, db.pack, db.undo, lambda at: db.backup(tmp_path / "copy", at)):
        with pytest.raises(ValueError, match=f"Unix time in {unit}.* Pass "):
            await call(moment)
    assert not (tmp_path / "copy").exists()
    assert await get(db, "k", at=first) == 1


@pytest.mark.parametrize("date", [20260331, 202603311430, 20260331143000])
async def test_a_date_is_no_tid(db, date):
    with pytest.raises(ValueError, match=r"looks like a date.* Pass "):
        db.snapshot(date)


@pytest.mark.parametrize("newest", [10**18, 2**62, 2**63 - 1, 10**30])
async def test_a_large_round_number_still_means_the_newest(db, newest):
    await put(db, k=1)
    assert await get(db, "k", at=newest) == 1


async def test_a_pack_warns_of_a_time_in_the_future_only(db, caplog):
    await put(db, k=1)
    await db.pack(datetime.now(UTC))
    assert "future" not in caplog.text
    await db.pack(datetime.now(UTC) + timedelta(days=7))
    assert "in the future" in caplog.text


async def test_now_means_now_after_a_commit_under_a_clock_that_was_ahead(db, tmp_path, monkeypatch, caplog):
    before = await put(db, k="before")
    ahead = await put_a_year_ahead(db, monkeypatch, k="ahead")
    assert await put(db, k="after") > ahead
    await put(db, k="last")
    assert caplog.text.count("Check the clock") == 1

    assert await get(db, "k", at=datetime.now(UTC)) == "last"
    assert [await get(db, "k", at=tid) for tid in (before, ahead)] == ["before", "ahead"]

    feed = db.changes(datetime.now(UTC))
    following = await put(db, k="following")
    assert (await anext(feed)).tid == following
    await feed.aclose()

    await db.backup(tmp_path / "copy", datetime.now(UTC))
    async with asyncdb.open(tmp_path / "copy") as copy:
        assert await get(copy, "k") == "following"

    await db.pack(timedelta(days=1))
    assert await get(db, "k", at=before) == "before"
    await db.pack(timedelta(0))
    assert [commit.tid for commit in await listed(db.history(0))] == [following]


async def test_opening_warns_of_a_commit_from_the_future(location, monkeypatch, caplog):
    async with asyncdb.open(location) as db:
        await put_a_year_ahead(db, monkeypatch, k=1)
    caplog.clear()
    async with asyncdb.open(location, read_only=True):
        assert "Check the clock" in caplog.text


async def test_days_or_a_year_as_an_int_warn(db, caplog):
    tid = await put(db, k=1)
    for rightly in (0, 1, tid):
        db.snapshot(at=rightly)
    assert not caplog.messages
    db.snapshot(at=2026)
    await db.pack(7)
    assert caplog.text.count("before every commit") == 2
