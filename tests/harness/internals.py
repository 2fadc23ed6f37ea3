"""Whatever a test needs from inside an open database, so that a change to the core is met in this one file.

Tests use the public API and the two seams, `Disk` and `Backend`. Those of a format or of the storage engine
import that part. All else comes through here.
"""

from unittest.mock import patch

import anyio

from asyncdb._admin import pack as _pack
from asyncdb._admin import verify as _verify
from asyncdb._backup import backup as _backup
from asyncdb._blobs.block_store import BlockBatch
from asyncdb._containers import btree
from asyncdb._database import core_of
from asyncdb._model import Logged
from asyncdb._txn import conflicts, moments
from asyncdb._txn.batch import Request

CONSTANTS = {
    "record_limit": "asyncdb._limits.RECORD",
    "transaction_limit": "asyncdb._limits.TRANSACTION",
    "first_oid_lease": "asyncdb._txn.oids.FIRST_LEASE",
    "closing_grace": "asyncdb._store.lock_waits.CLOSING_GRACE",
    "most_worker_threads": "asyncdb._store.threads.MAX_WORKERS",
    "seconds_before_wait_warning": "asyncdb._store.lock_waits.WARN_AFTER",
    "shortest_run_timeout": "asyncdb._store.lock_waits.SHORTEST_TIMEOUT",
    "pin_seconds": "asyncdb._store.storage.PIN_INTERVAL",
    "heartbeat_seconds": "asyncdb._txn.batch.HEARTBEAT_INTERVAL",
    "recent_commits_bytes": "asyncdb._txn.conflicts.MIN_CAPACITY",
    "recent_commits_bytes_per_transaction": "asyncdb._txn.conflicts.ROOM_PER_TRANSACTION",
    "keys_checked_without_index": "asyncdb._txn.conflicts.FEW_KEYS",
    "repeated_items_shown": "asyncdb._tools.viewing.plain.MOST_REPEATED_ITEMS",
    "records_searched_by_browser": "asyncdb._tools.browser.object_pages.MOST_SEARCHED",
    "import_commit_bytes": "asyncdb._tools.target.BATCH_BYTES",
    "import_batch_bytes": "asyncdb._tools.jsonl.reading.BYTES_AT_ONCE",
    "reservation_grace": "asyncdb._txn.retries.GRACE",
    "reservation_share": "asyncdb._txn.retries.SHARE",
    "shortest_packer_interval": "asyncdb._admin.packer.SHORTEST_INTERVAL",
    "longest_packer_interval": "asyncdb._admin.packer.LONGEST_INTERVAL",
    "seconds_to_warn_of_held_pack": "asyncdb._admin.packer.WARN_AFTER",
    "least_bytes_to_pack": "asyncdb._admin.packer.LEAST_BYTES",
    "least_overdue_to_pack": "asyncdb._admin.packer.LEAST_OVERDUE",
    "topics_at_once": "asyncdb._txn.watch.TOPICS_AT_ONCE",
    "seconds_between_telemetry_looks": "asyncdb._txn.monitor.LOOK_EVERY",
    "seconds_between_yields": "asyncdb._txn.core.YIELD_EVERY",
}


# Making rare paths common


def tune(monkeypatch, **values):
    """Replaces some of the `CONSTANTS`. Most are read when a database is opened."""
    for name, value in values.items():
        monkeypatch.setattr(CONSTANTS[name], value)


def use_small_nodes(monkeypatch):
    """A few dozen keys then make a tree of several levels."""
    monkeypatch.setattr(btree, "LEAF", btree.Capacity(3, 4096, 1))
    monkeypatch.setattr(btree, "BRANCH", btree.Capacity(4, 4096, 2))
    monkeypatch.setattr(btree, "TOP", btree.Capacity(2, 4096, 1))
    monkeypatch.setattr(btree, "SORTED_AT_ONCE", 7)


def turn_validation_off(monkeypatch):
    monkeypatch.setattr("asyncdb._txn.conflicts.Validator.find_conflict", lambda *arguments: None)


def shift_commit_times(monkeypatch, by):
    """Commits then get the tids of a clock that is off by that timedelta."""
    monkeypatch.setattr("asyncdb._txn.batch.now", lambda: moments.now() + by // moments.MICROSECOND)


def clear_cache(db):
    core_of(db).cache.clear()


# The `Backend` seam


def backend_of(db):
    return core_of(db).backend


async def on_backend(db, function, *arguments):
    """Calls `function(backend, *arguments)` off the loop, under the writer lock."""
    return await core_of(db).writer.locked(lambda: function(backend_of(db), *arguments))


async def stored_record(db, oid):
    (revision,) = await on_backend(db, lambda backend: backend.load([oid], backend.last_tid))
    return revision.data


async def plant(db, records, extension=b""):
    """Commits records by oid as they are, past every check. Returns the tid."""

    def append(backend):
        backend.append([Logged(backend.last_tid + 1, "", "", extension, list(records.items()))])
        return backend.last_tid

    return await on_backend(db, append)


async def plant_entries(db, oid, class_name, entries):
    """Commits encoded entries by encoded key to a container's tree, past every check. `None` deletes."""
    edit = btree.TreeEdit(oid, class_name, entries)
    await core_of(db).writer.commit(Request(backend_of(db).last_tid, {}, [edit]))


def watch_loads(db, monkeypatch):
    """A set that gains each oid that the database asks its backend for."""
    backend, asked = backend_of(db), set()
    load, load_nowait = backend.load, backend.load_nowait
    monkeypatch.setattr(backend, "load", lambda oids, at: asked.update(oids) or load(oids, at))
    monkeypatch.setattr(backend, "load_nowait", lambda oid, at: asked.add(oid) or load_nowait(oid, at))
    return asked


def block_batch(db):
    """For storing blocks past every check."""
    return BlockBatch(core_of(db).blobs.blocks)


def listing_node(db, address):
    return core_of(db).blobs.listings.node(address)


# Maintenance, with the progress callbacks and results that only the command line gets


def pack(db, *arguments, **options):
    return _pack.pack(core_of(db), *arguments, **options)


def backup(db, *arguments, **options):
    return _backup.backup(core_of(db), *arguments, **options)


def verify(db, *arguments):
    return _verify.verify(core_of(db), *arguments)


def reindex(db):
    return _verify.reindex(core_of(db))


async def check_attribute_store(db):
    return await anyio.to_thread.run_sync(core_of(db).attributes.check, lambda *_: None)


async def rebuild_attribute_store(db):
    await anyio.to_thread.run_sync(core_of(db).attributes.rebuild, lambda *_: None)


def without_attribute_store(db):
    """In the block, attributes are read from the log's tree."""
    return patch.object(core_of(db), "attributes", None)


def browser_of(db):
    """The ASGI application of `asyncdb browse`."""
    from asyncdb._tools.browser.server import application

    return application(core_of(db))


# Steps that otherwise happen by themselves, a little later


async def catch_up(db):
    await core_of(db).storage.refresh()


async def publish_pin(db):
    await core_of(db).storage.publish_pin()


def before_next_commit(db, monkeypatch, action):
    """Awaits `action()` just before the next commit goes to the writer, even a hidden one."""
    writer = core_of(db).writer
    commit = writer.commit

    async def act_first(request):
        monkeypatch.setattr(writer, "commit", commit)
        await action()
        await commit(request)

    monkeypatch.setattr(writer, "commit", act_first)


# State that no public call shows


async def ledger_of(db):
    await catch_up(db)
    return await core_of(db).records.ledger()


def is_closed(db):
    return core_of(db).storage.closed


def open_readers(db):
    """How many transactions and streams keep a pack from dropping what they read."""
    return len(core_of(db).storage.readers)


def recent_commits_bytes(db):
    """What the commits that are kept in memory for finding conflicts are charged."""
    commits = core_of(db).recent
    return conflicts.OID_SIZE * len(commits.written) + commits.extensions_size


async def is_due(db, watch):
    """Whether the commits so far, of any process, will have the live query run again. It must be idle."""
    core = core_of(db)
    await core.storage.refresh()
    await core.subscriptions.catch_up(watch._subscription)
    return bool(watch._subscription.changed_at)


def watched_topics(db):
    """The number of entries in the index of live queries."""
    index = core_of(db).subscriptions
    return len(index._readers) + len(index._ranges)


def skip_commits(db, monkeypatch):
    """From now on the backend tells the database of no commit, as if it were always too far behind."""
    observer = core_of(db).subscriptions
    monkeypatch.setattr(observer, "committed", lambda commits: observer.skipped_to(commits[-1].tid))


def pack_if_due(db):
    """One look of `keep=`, at once. It blocks."""
    core_of(db).stop_packer.__self__._look()


def is_timed(tx):
    return tx._txn.timing is not None


def is_with_the_writer(tx):
    return tx._request is not None


def retry_queue_lengths(db):
    return [len(queue) for queue in db._queues.values()]


def reservation_of(tx):
    """What keeps rival commits from a transaction that `db.run` retries, or `None`. It has `is_over`."""
    return tx._reservation


def has_after_commit_calls(tx):
    return bool(tx._callbacks)


def use_small_steps(monkeypatch):
    """A table of a few dozen rows is then built, migrated and swept in many commits, and at once."""
    for name, value in {
        "builds.SMALL": 4,
        "builds.ROWS_AT_ONCE": 4,
        "builds.POSTINGS_AT_ONCE": 5,
        "builds.RUN": 12,
        "builds.MARKS_AT_ONCE": 2,
        "fills.DELETED_AT_ONCE": 7,
        "migrations.LISTED_TOGETHER": 8,
        "migrations.LARGEST_STEP": 3,
        "rewriting.REWRITTEN_AT_ONCE": 3,
        "expiry.ROWS_AT_ONCE": 4,
        "steps.LONGEST_REST": 0.001,
    }.items():
        monkeypatch.setattr(f"asyncdb._schema.{name}", value)


def look_for_expired_rows_every(monkeypatch, seconds):
    """For the databases that are opened from now on."""
    monkeypatch.setattr("asyncdb._schema.expiry.INTERVAL", seconds)


async def remove_expired_rows(db):
    """One look, to its end."""
    await core_of(db).stop_expiry.__self__._look()


def between_schema_steps(monkeypatch, action):
    """`await action()` follows each commit of a build, a migration or a rewrite."""

    async def act(self, tid):
        if tid is not None:
            await action()

    monkeypatch.setattr("asyncdb._schema.steps.Steps._rest", act)
