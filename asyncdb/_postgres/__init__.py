"""A database in a PostgreSQL schema, as a `Backend`. Importing this needs asyncpg.

`session` is the only module that knows the driver, and `schema` has the format. `tables` reads,
`table_writer` appends, and `follower` keeps up with other processes. This module puts them together.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress

from asyncdb._errors import FormatError, ReadOnlyError, StorageError
from asyncdb._model import Identity, Logged, Observer, Progress, Revision, Summary, WouldBlock
from asyncdb._postgres.address import Address, parse
from asyncdb._postgres.advisory import Pins, Waits
from asyncdb._postgres.follower import Channel, Follower, Listener
from asyncdb._postgres.pool import Pool
from asyncdb._postgres.schema import exists, open_schema
from asyncdb._postgres.session import Busy, Row, Server, Session
from asyncdb._postgres.table_pack import Pack
from asyncdb._postgres.table_writer import Writer
from asyncdb._postgres.tables import BlockTable, Log, check
from asyncdb._store.backend import Backend, Options

logger = logging.getLogger("asyncdb")

TABLES = ("commits", "records", "blocks")
REPLACE_KEY = "UPDATE {schema}.asyncdb SET key = $2 WHERE key IN ($1, $2) RETURNING true"
USAGE = """
    SELECT sum(pg_table_size(oid)) FILTER (WHERE relname <> 'blocks')::bigint AS log,
           sum(pg_indexes_size(oid)) FILTER (WHERE relname <> 'blocks')::bigint AS index,
           sum(pg_total_relation_size(oid)) FILTER (WHERE relname = 'blocks')::bigint AS blobs,
           0 AS attributes
    FROM pg_class WHERE relname = ANY($2::text[]::name[])
        AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = $1::text::name)
"""


def open_postgres(url: str, options: Options) -> Backend:
    """A database that lies where the first release took the URL to lead comes first."""
    address = parse(url)
    former, new_identity = address.former, options.new_identity
    if former is None:
        return PostgresBackend(address, options)
    readings = (
        f"{address.location} means {address.target}, but an earlier asyncdb took it for {former.target}"
    )
    try:
        with closing(Session(Server(former, read_only=True))) as session:
            session.ensure_open()
            is_there = exists(session)
    except FormatError:
        is_there = False
    except StorageError as error:
        is_there, problem = False, str(error)

        def warn_and_make() -> Identity:
            assert new_identity is not None
            logger.warning(
                "%s, which could not be looked at. Starting an empty database. %s", readings, problem
            )
            return new_identity()

        options = options._replace(new_identity=new_identity and warn_and_make)
    if is_there:
        logger.warning("%s. The data is there, and is used as before. Change the URL to say so.", readings)
    return PostgresBackend(former if is_there else address, options)


class PostgresBackend:
    attributes = None

    def __init__(self, address: Address, options: Options) -> None:
        self.location = address.location
        self._address = address
        host, port, _ = address.target.hosts[0]
        self.telemetry_attributes = {
            "db.namespace": f"{address.target.dbname}|{address.schema}",
            "server.address": host,
            "server.port": int(port),
        }
        self._server = Server(address, options.read_only)
        self._maintenance_sessions: set[Session] = set()
        self._has_dead_rows = False
        with ExitStack() as stack:
            first = stack.enter_context(closing(Session(self._server)))
            first.ensure_open()
            self._pool = pool = stack.enter_context(closing(Pool(self._server)))
            self._waits = Waits(pool, options.on_wait)
            self.identity: Identity = open_schema(first, self._waits, options)
            if options.admit:
                options.admit(self.identity, self.location)
            self._pins = pool.last_resort = Pins(first, pool)
            self._pins.pin(0)  # Or a pack could pass the tid that is read next, before it is pinned.
            self._follower = Follower(first, self.identity.id)
            self._pins.pin(self.last_tid)

            channel = Channel.of(address)
            self._writer = Writer(Session(self._server), pool, self._waits, self._follower, channel)
            stack.callback(self._writer.close)
            self._listener = stack.enter_context(closing(Listener(Session(self._server), channel)))
            self._log = Log(self._query, self.location)
            self.blocks = BlockTable(self.location, read=self._query, add=self._add, remove=self._remove)
            self._parts = stack.pop_all()

    @property
    def failure(self) -> StorageError | None:
        return self._follower.failure

    @property
    def format(self) -> int:
        return self._follower.format

    # Following the log

    @property
    def last_tid(self) -> int:
        return self._follower.last_tid

    def follow(self, observer: Observer) -> None:
        self._follower.follow(observer)

    def is_current(self) -> bool:
        # Not even under the writer lock: the server may have ended that session without our knowing yet.
        return False

    def refresh(self) -> None:
        try:
            self._follower.check()
            self._pool.run(self._follower.refresh)
        finally:
            if self.failure is not None:
                self._pins.release()  # It will read no more, so it must not hold a pack back.

    def wait(self, seconds: float) -> None:
        self._listener.wait(seconds)

    # Reading

    def load(self, oids: Sequence[int], at: int) -> list[Revision | None]:
        return self._log.load(oids, at, self._follower.check_table)

    def load_nowait(self, oid: int, at: int) -> Revision | None:
        raise WouldBlock

    def history(self, oid: int, up_to: int, limit: int) -> list[Summary]:
        return self._log.history(oid, up_to, limit)

    def summaries(self, after: int, up_to: int, limit: int) -> list[Summary]:
        return [row.summary(self.location) for row in self._log.page(after, up_to, limit)]

    def transactions(self, after: int, up_to: int) -> Iterator[Logged]:
        return self._log.transactions(after, up_to)

    def tid_at(self, moment: int) -> int:
        return self._log.tid_at(min(moment, self.last_tid))

    # Writing

    def lock(self) -> None:
        self._require_writable()
        self._writer.lock()

    def append(self, transactions: Sequence[Logged], *, keep_lock: bool = False) -> None:
        self._require_writable()
        self._writer.append(transactions, keep_lock=keep_lock)

    def raise_format(self, number: int) -> None:
        self._require_writable()
        if number > self.format:
            self._writer.raise_format(number)

    def unlock(self) -> None:
        self._writer.unlock()

    # Maintenance

    def pin(self, tid: int) -> None:
        self._follower.check()
        self._pins.pin(tid)

    def safe_horizon(self, wanted: int) -> int:
        return self._pins.safe_horizon(wanted)

    def pack(self, horizon: int, progress: Progress) -> None:
        self._require_writable()
        with closing(self._connect()) as session:
            Pack(session, self._log, progress).run(horizon, self._waits)
        self._has_dead_rows = True

    def free_reserve(self) -> None:
        """The server manages its own disk."""

    restore_reserve = free_reserve

    def lock_maintenance(self, *, wait: bool = True) -> Callable[[], None]:
        with ExitStack() as held:
            session = self._lock_on_own_session(held, "upkeep", wait=wait)
            held.callback(self._end_maintenance, session)
            return held.pop_all().close

    def lock_job(self, name: str) -> Callable[[], None]:
        with ExitStack() as held:
            self._lock_on_own_session(held, name, wait=False)
            return held.pop_all().close

    def _lock_on_own_session(self, held: ExitStack, purpose: str, *, wait: bool) -> Session:
        """Closing `held` ends the session, and with it the lock."""
        session = held.enter_context(closing(self._connect()))
        self._maintenance_sessions.add(session)
        held.callback(self._maintenance_sessions.discard, session)
        key, tick = self._address.lock_key(purpose), self._waits.ticker(session, purpose)
        while not session.query("SELECT pg_try_advisory_lock($1)", key)[0][0]:
            if not wait:
                raise WouldBlock
            with suppress(Busy):
                session.query_ticking(tick, "SELECT pg_advisory_lock($1)", key)
                break
        return session

    def _end_maintenance(self, session: Session) -> None:
        self._maintenance_sessions.discard(session)  # Or `close` might end it while this thread uses it.
        with suppress(StorageError):
            if self._has_dead_rows:
                # Makes what a pack removed free for reuse now, not when autovacuum comes by.
                self._has_dead_rows = False
                for table in TABLES:
                    session.query(f"VACUUM (SKIP_LOCKED) {{schema}}.{table}", extra_seconds=None)
            # Closing would release it too, but only some time after this has returned.
            session.query("SELECT pg_advisory_unlock($1)", self._address.lock_key("upkeep"))

    def check(self, progress: Progress, read: Callable[[Logged], None] | None = None) -> list[str]:
        with closing(self._connect()) as session:
            return check(session, progress)

    def reindex(self, progress: Progress) -> None:
        self._require_writable()
        with closing(self._connect()) as session:
            session.script("SET lock_timeout = 0")
            for done, table in enumerate(TABLES):
                progress("Rebuilding indexes", done, len(TABLES))
                session.query(f"REINDEX TABLE CONCURRENTLY {{schema}}.{table}", extra_seconds=None)

    def usage(self) -> dict[str, int]:
        return dict(self._query(USAGE, self._address.schema, TABLES)[0].items())

    def stored_key(self) -> bytes | None:
        key: bytes | None = self._query("SELECT key FROM {schema}.asyncdb")[0][0]
        return key

    def replace_key(self, old: bytes, new: bytes) -> bool:
        return bool(self._add(REPLACE_KEY, old, new))

    def mark_complete(self) -> None:
        self._add("UPDATE {schema}.asyncdb SET complete = true")
        self.identity = self.identity._replace(complete=True)

    def close(self) -> None:
        if self._server.process == os.getpid():
            while self._maintenance_sessions:
                self._parts.callback(self._maintenance_sessions.pop().close)
            self._parts.close()

    def _connect(self) -> Session:
        session = Session(self._server)

        def attempt() -> None:
            self._pool.connect(session)
            self._follower.check_server(session)

        try:
            self._pool.outlast(attempt)
        except BaseException:
            session.close()
            raise
        return session

    def _query(self, sql: str, /, *arguments: object) -> Sequence[Row]:
        """The statement is sent again after a lost connection, so it must be safe to repeat."""

        def work(session: Session) -> Sequence[Row]:
            self._follower.check_server(session)
            return session.query(sql, *arguments)

        self._follower.check()
        return self._pool.run(work)

    def _add(self, sql: str, /, *arguments: object) -> Sequence[Row]:
        self._require_writable()
        return self._query(sql, *arguments)

    def _remove(self, sql: str, /, *arguments: object) -> Sequence[Row]:
        self._require_writable()
        self._has_dead_rows = True
        # What the holder of the writer lock found to be unused may be in use again once that lock is lost.
        query = self._writer.query if self._writer.is_held_by_caller() else self._query
        return query(sql, *arguments)

    def _require_writable(self) -> None:
        if self._server.read_only:
            raise ReadOnlyError(
                f"{self.location} was opened read-only. Open it without `read_only` to write."
            )
