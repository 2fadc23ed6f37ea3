"""`asyncdb.open` and `Database`. They check arguments, and pass the work on."""

from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from types import TracebackType
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, TypeVarTuple, overload

from asyncdb import _limits
from asyncdb._admin.pack import pack
from asyncdb._admin.packer import Packer
from asyncdb._admin.rekey import change_key
from asyncdb._admin.verify import verify
from asyncdb._backup import backup
from asyncdb._blobs.blobs import Source
from asyncdb._containers.references import Ref
from asyncdb._encryption.encrypted import encrypted
from asyncdb._encryption.keyring import Keyring, check_key, unlock
from asyncdb._errors import Error, LimitError, ReadOnlyError
from asyncdb._location import BackendFactory, Location, factory_for
from asyncdb._model import Identity
from asyncdb._objects.blob import Blob
from asyncdb._objects.persistent import Persistent
from asyncdb._query.table import IndexName
from asyncdb._schema import rewriting
from asyncdb._schema.ensuring import ensure_table
from asyncdb._schema.expiry import Expiry
from asyncdb._schema.migrations import migrate
from asyncdb._store.backend import SEGMENT_SIZE, Options
from asyncdb._store.lock_waits import LockWaits
from asyncdb._store.node_cache import CACHE_SIZE, CacheBudget
from asyncdb._store.threads import load_anyio, on_new_thread
from asyncdb._txn import history, undo
from asyncdb._txn.core import Core, checked_key, new_identity
from asyncdb._txn.history import Commit
from asyncdb._txn.moments import refuse_unix_time, tid_of, warn_if_ahead
from asyncdb._txn.retries import Queues, Retries
from asyncdb._txn.stats import Stats, stats_of
from asyncdb._txn.transaction import Transaction, begin, oid_in, txn_in
from asyncdb._txn.watch import Watch

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

DEFAULT_TIMEOUT = 30.0
HOW_TO_OPEN = (
    "In an `async def main()`, write `async with asyncdb.open(...) as db` or `db = await asyncdb.open(...)`, "
    "and start it with `asyncio.run(main())`."
)


class Database:
    """What `asyncdb.open` gives. Keep it for the life of the process, and share it among tasks."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._queues: Queues = {}

    def _check_writable(self) -> None:
        core = self._core
        if core.storage.closed:
            core.storage.check_open()
        if core.read_only:
            raise ReadOnlyError(
                f"{core.backend.location} is open read-only. Read it with `db.snapshot()`, or open it "
                "without `read_only`."
            )

    def transaction(self, *, user: str = "", description: str = "") -> Transaction:
        """Use it with `async with`. It commits on a clean exit, and rolls back on an exception."""
        self._check_writable()
        if user != "" or description != "":
            check_labels(user, description)
        return Transaction(self._core, False, None, user, description)

    async def begin(self, user: str = "", description: str = "") -> Transaction:
        """A transaction for a shell or a notebook. End it with `await tx.commit()` or `await tx.rollback()`.

        Any task may use it and end it. Until then, a pack keeps all that it can read.
        """
        return await begin(self.transaction(user=user, description=description))

    def snapshot(self, at: int | datetime | None = None) -> Transaction:
        """A read-only transaction, now or at a tid or an aware datetime. It never waits for a writer."""
        if self._core.storage.closed:
            self._core.storage.check_open()
        return Transaction(self._core, True, None if at is None else tid_of(at, "at"))

    async def run(
        self,
        fn: Callable[[Transaction, *Arguments], Awaitable[T]],
        *args: *Arguments,
        user: str = "",
        description: str = "",
        timeout: float | None = DEFAULT_TIMEOUT,
    ) -> T:
        """Runs `await fn(tx, *args)` in a transaction, again on each conflict, and returns its result.

        It raises `ConflictError` only once `timeout` seconds have passed. From then on, a wait of five
        seconds for another process's lock raises `BusyError`. A rollback does not restore fields, so `fn`
        should create its new objects itself.
        """
        if user != "" or description != "":
            check_labels(user, description)
        return await retries_on(self, timeout).run(fn, args, user, description)

    def history(self, obj_or_oid: Persistent | int) -> AsyncIterator[Commit]:
        """The commits that changed the object, newest first."""
        self._core.storage.check_open()
        return history.history(self._core, oid_in(self._core, obj_or_oid))

    def changes(self, since: int | datetime | None = None) -> AsyncIterator[Commit]:
        """Every commit after `since` (by default: from now on), from every process, in order, without end."""
        self._core.storage.check_open()
        return history.changes(self._core, None if since is None else tid_of(since, "since"))

    def watch(self, fn: Callable[[Transaction, *Arguments], Awaitable[T]], *args: *Arguments) -> Watch[T]:
        """Yields `await fn(tx, *args)` from a snapshot now, and after each commit that changes what it read.

        It hears every process. Commits that come while the consumer is busy give one result.
        """
        self._core.storage.check_open()
        if not callable(fn):
            raise TypeError(f"watch takes an async function and its arguments, not a {type(fn).__name__}.")
        return Watch(self._core, lambda tx: fn(tx, *args))

    def stats(self) -> Stats:
        """Counts since this database was opened, in this process. It never waits."""
        return stats_of(self._core)

    async def undo(self, tid: int, *, user: str = "", description: str = "") -> int | None:
        """Reverses that commit in a new one, and returns the new tid; `None` if nothing had to change.

        It raises `ConflictError` if an object, key, file or attribute is not as that commit left it.
        """
        if not isinstance(tid, int) or isinstance(tid, bool):
            raise TypeError(f"undo takes a tid, which is an int, not a {type(tid).__name__}.")
        refuse_unix_time(tid, "tid", "Pass a `tx.tid`, or the `tid` of a commit from `db.history`.")

        async def reverse(tx: Transaction) -> Transaction:
            await undo.reverse(txn_in(tx), tid)
            return tx

        return (await self.run(reverse, user=user, description=description or f"Undo {tid}")).tid

    async def ensure_table(
        self,
        table: object,
        *,
        indexes: Iterable[IndexName] = (),
        unique: Iterable[IndexName] = (),
        references: Mapping[str, Ref] | None = None,
        expires: str | None = None,
    ) -> None:
        """Adds the indexes and rules that a table lacks, in small commits beside writers. It drops nothing.

        `table` is a stored `Table`, or a key of the root, where a table is made if there is none. Call it at
        start-up, in every process. It also rebuilds the indexes that a change of class has made stale.
        """
        self._check_writable()
        await ensure_table(self._core, table, indexes, unique, references, expires)

    @overload
    async def migrate(self, name: str, fn: Callable[[Transaction], Awaitable[object]]) -> bool: ...
    @overload
    async def migrate(
        self, name: str, fn: Callable[[Transaction, Any], Awaitable[object]], *, each: object
    ) -> bool: ...
    async def migrate(self, name: str, fn: Callable[..., Awaitable[object]], *, each: object = None) -> bool:
        """Commits `await fn(tx)` once in the database's life. Returns whether this call did; others wait.

        With `each`, a table or its key in the root, it commits `await fn(tx, obj)` once for each row that
        was there when it began, in small commits. After an error or a kill, the next call goes on.
        """
        self._check_writable()
        return await migrate(self._core, name, fn, each)

    async def rewrite(self, cls: type) -> int:
        """Stores anew, in small commits, all that is or holds an old form of the class. Returns how many."""
        self._check_writable()
        return await rewriting.rewrite(self._core, cls)

    async def referrers(self, obj_or_oid: Persistent | int) -> list[int]:
        """The oids of the reachable objects and containers that refer to it. It reads the whole database."""
        self._core.storage.check_open()
        return await rewriting.referrers(self._core, oid_in(self._core, obj_or_oid))

    async def put_blob(self, source: Source) -> Blob:
        """Stores bytes, a `pathlib.Path`, an async iterable of bytes or an object with an async `read(n)`.

        It streams, and needs no transaction. The blob lasts once a commit refers to it.
        """
        self._check_writable()
        return await self._core.blobs.put(source)

    async def pack(self, before: int | datetime | timedelta | None = None) -> None:
        """Drops the history older than `before` (by default, all of it), and whatever nothing reaches.

        `before` is a tid, an aware datetime, or a timedelta back from now. Commits go on meanwhile, and what
        an open transaction or stream can still read is kept.
        """
        with self._core.monitor.operation("pack"):
            await pack(self._core, before)

    async def backup(
        self,
        location: Location,
        at: int | datetime | None = None,
        *,
        key: bytes | None = None,
        follow: bool = False,
    ) -> None:
        """Copies the database and its history, up to now or to `at`. `asyncdb.restore` is the way back.

        `location` is a folder, a `postgresql://` URL or `s3://bucket/prefix`. If it holds an earlier backup,
        only what is new is copied. With `follow`, it goes on copying commits until it is cancelled.
        `key` encrypts the copy, which then opens with that key alone. Without it, the copy has the source's.
        """
        if not follow:
            with self._core.monitor.operation("backup"):
                await backup.backup(self._core, location, at, key=key)
        elif at is None:
            await backup.follow_in_task(self._core, location, key=key)
        else:
            raise ValueError("A backup that follows has no end, so it takes no `at`.")

    async def change_key(self, key: bytes) -> None:
        """Makes `key` the only key that opens this encrypted database. No data is rewritten.

        Processes that have it open go on working. Keep both keys until this has returned.
        """
        await change_key(self._core, key)

    async def verify(self) -> list[str]:
        """Checks everything, and changes nothing. Returns the problems: none if the database is sound."""
        with self._core.monitor.operation("verify"):
            return await verify(self._core)

    async def aclose(self) -> None:
        """Finishes the commits under way and closes, even if the task is cancelled. May be called twice.

        A commit that still waits for another process's lock five seconds later raises `BusyError`.
        """
        core = self._core
        if core.storage.forked:
            return
        try:
            # First, since a pack that is cancelled still has a commit to make.
            if core.stop_packer is not None:
                await on_new_thread(core.stop_packer).wait_out()
        finally:
            core.storage.closed = True
            await on_new_thread(core.close).wait_out()

    async def __aenter__(self) -> Self:
        self._core.storage.check_open()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self.aclose()

    if not TYPE_CHECKING:

        def __enter__(self, *_):
            raise TypeError("`with` cannot wait for a database to close. Write `async with db`.")

        __exit__ = __enter__

        @property
        def close(self):
            raise AttributeError(
                "A Database has no `close`, since closing waits for commits. Write `await db.aclose()`, or "
                "open it with `async with asyncdb.open(...) as db`."
            )

    def __repr__(self) -> str:
        return f"<Database {self._core.backend.location!r}{', closed' if self._core.storage.closed else ''}>"


class Settings(NamedTuple):
    read_only: bool = False
    create: bool = True
    cache_size: int = CACHE_SIZE
    segment_size: int = SEGMENT_SIZE
    blob_key: bytes | None = None
    lock_timeout: float | None = None
    slow: float | None = None
    keep: timedelta | None = None
    key: bytes | None = None
    takes_either_key: bool = False
    """If the database is encrypted, `blob_key` is taken for its `key`."""


class Opening:
    """What `open` returns: await it, or use it with `async with`."""

    def __init__(self, find_factory: Callable[[], BackendFactory], settings: Settings) -> None:
        self._find_factory = find_factory
        self._settings = settings
        self._entered: list[Database] = []

    async def _open(self) -> Database:
        waiter = on_new_thread(partial(_open_core, self._find_factory(), self._settings))
        try:
            return Database(await waiter.wait_out())
        except GeneratorExit:
            raise
        except BaseException:
            # Cancelled, but it may have opened all the same.
            if waiter.error is None:
                with suppress(Error):
                    await Database(waiter.value).aclose()
            raise

    def __await__(self) -> Generator[Any, None, Database]:
        return self._open().__await__()

    async def __aenter__(self) -> Database:
        self._entered.append(await self._open())
        return self._entered[-1]

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._entered.pop().aclose()

    def __repr__(self) -> str:
        # It is all that `asyncio.run` and `create_task` show when they refuse what is no coroutine.
        return f"<asyncdb.open(...), which is not open yet. {HOW_TO_OPEN}>"

    if not TYPE_CHECKING:

        def __enter__(self, *_):
            raise TypeError(f"`with` cannot wait for a database to open. {HOW_TO_OPEN}")

        __exit__ = __enter__

        def __getattr__(self, name):
            advice = f" The database is not open yet. {HOW_TO_OPEN}" if hasattr(Database, name) else ""
            raise AttributeError(f"What asyncdb.open returns has no attribute {name!r}.{advice}")


def open(
    location: Location,
    *,
    read_only: bool = False,
    create: bool = True,
    cache_size: int = CACHE_SIZE,
    segment_size: int = SEGMENT_SIZE,
    key: bytes | None = None,
    blob_key: bytes | None = None,
    lock_timeout: float | None = None,
    slow: float | None = None,
    keep: timedelta | None = None,
) -> Opening:
    """Opens the database in a folder, in `":memory:"` or at a `postgresql://` URL.

    Use it with `async with`, or await it and later `await db.aclose()`. A missing database is made, unless
    `create` is false or `read_only` is true. `cache_size` is the bytes of records to keep in memory, and
    `segment_size` the bytes after which the log starts a new file.

    `key` is 32 secret bytes that encrypt all that is stored. `blob_key` encrypts only blobs and files;
    without either, a blob key is generated and kept with the data.

    A wait for another process's lock raises `BusyError` after `lock_timeout` seconds; by default it has no
    limit. A transaction that takes more than `slow` seconds logs a warning. With `keep`, older history is
    packed away by itself.
    """
    for name, size, least in (("cache_size", cache_size, 0), ("segment_size", segment_size, 1)):
        if not isinstance(size, int):
            raise TypeError(f"`{name}` is a number of bytes, not a {type(size).__name__}.")
        if size < least:
            raise ValueError(f"`{name}` is a number of bytes, at least {least}, and {size} is less.")
    for name, secret in (("key", key), ("blob_key", blob_key)):
        if secret is not None:
            check_key(secret, name)
    if key is not None and blob_key is not None:
        raise ValueError("`key` encrypts blobs too, so it cannot be combined with `blob_key`. Give one.")
    for name, seconds in (("lock_timeout", lock_timeout), ("slow", slow)):
        if not isinstance(seconds, int | float | None) or isinstance(seconds, bool):
            raise TypeError(f"`{name}` is a number of seconds or None, not a {type(seconds).__name__}.")
        if seconds is not None and not seconds >= 0:
            raise ValueError(f"`{name}` is {seconds}. Give 0 or more seconds, or None for no limit.")
    if not isinstance(keep, timedelta | None):
        raise TypeError(f"`keep` is a timedelta, such as `timedelta(days=7)`, not a {type(keep).__name__}.")
    if keep is not None and keep < timedelta():
        raise ValueError(f"`keep` counts back from now, so it cannot be negative, as {keep!r} is.")
    if keep is not None and read_only:
        raise ValueError("A database that is open `read_only` cannot pack. Give `keep` where it is written.")
    settings = Settings(read_only, create, cache_size, segment_size, blob_key, lock_timeout, slow, keep)
    return Opening(partial(factory_for, location), settings._replace(key=key))


def without_creating(opening: Opening) -> Opening:
    """The same open, for a database that must be there already."""
    return Opening(opening._find_factory, opening._settings._replace(create=False))


def with_either_key(opening: Opening) -> Opening:
    """The same open, for a caller that does not know whether its `blob_key` is in fact a `key`."""
    return Opening(opening._find_factory, opening._settings._replace(takes_either_key=True))


def _new_identity(settings: Settings) -> Identity:
    identity = new_identity(settings.blob_key)
    return identity if settings.key is None else Keyring.new(settings.key).identity(identity)


def _keyring(settings: Settings, identity: Identity, location: str) -> Keyring | None:
    is_either = settings.takes_either_key and identity.is_encrypted
    return unlock(identity, settings.blob_key if is_either else settings.key, location)


def _open_core(factory: BackendFactory, settings: Settings) -> Core:
    load_anyio()
    may_create = settings.create and not settings.read_only
    identity = partial(_new_identity, settings) if may_create else None
    waits = LockWaits(settings.lock_timeout)
    budget = CacheBudget(settings.cache_size)
    admit = partial(_keyring, settings)
    backend = factory(Options(settings.read_only, settings.segment_size, identity, waits, budget, admit))
    try:
        waits.location = backend.location
        warn_if_ahead(backend, backend.last_tid)
        keyring = admit(backend.identity, backend.location)
        key = checked_key(backend, keyring.blob_key if keyring else settings.blob_key)
        backend = encrypted(backend, keyring)
        core = Core(backend, key, waits, read_only=settings.read_only, budget=budget)
        core.monitor.slow = settings.slow
        if settings.keep is not None and not settings.read_only:
            core.stop_packer = Packer(core, settings.keep).stop
        if not settings.read_only:
            core.stop_expiry = Expiry(core).stop
        return core
    except BaseException:
        backend.close()
        raise


def check_labels(user: str, description: str) -> None:
    for name, text in (("user", user), ("description", description)):
        if not isinstance(text, str):
            raise TypeError(f"A commit's {name} is a str, not a {type(text).__name__}.")
        try:
            too_long = len(text) > _limits.DESCRIPTION or len(text.encode()) > _limits.DESCRIPTION
        except UnicodeEncodeError:
            raise ValueError(
                f"A commit's {name} must be valid Unicode, and this has a lone surrogate."
            ) from None
        if too_long:
            raise LimitError(f"A commit's {name} may take {_limits.DESCRIPTION:,} bytes of UTF-8 at most.")


def core_of(db: Database) -> Core:
    """For the edges, which need more than users do."""
    return db._core


def retries_on(db: Database, timeout: float | None) -> Retries:
    db._check_writable()
    return Retries(db._core, db._queues, timeout)
