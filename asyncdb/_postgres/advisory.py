"""Advisory locks: waiting for them, taking them from hosts that hang, and pins.

A holder tells the server to end its session if it stays silent. That timer does not run in the middle of
a statement, so a waiter ends a holder that has stopped there.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from asyncdb._errors import StorageError
from asyncdb._model import OnWait
from asyncdb._postgres.pool import Pool
from asyncdb._postgres.session import TICK_SECONDS, Busy, Disconnected, Session, milliseconds
from asyncdb._store.format_file import NEWEST

T = TypeVar("T")

NAMES = {
    "create": "the lock for making the tables",
    "writer": "the writer lock",
    "upkeep": "the maintenance lock",
    "pack": "the pack lock",
}
"""By the purpose from which a lock's key is made."""
HANG_SECONDS = 10.0
"""A holder of the writer lock that is silent for so long loses it."""

HOLDERS = """
    SELECT pid FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = $1
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""
EVICT = f"""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE pid IN ({HOLDERS}) AND state = 'active' AND wait_event IN ('ClientRead', 'ClientWrite')
      AND state_change < clock_timestamp() - make_interval(secs => $2)
"""
# Those that are only ahead in the queue block too, and come last.
BLOCKER = """
    SELECT pid, application_name, host(client_addr) FROM pg_stat_activity
    WHERE pid = ANY(pg_blocking_pids($1)) ORDER BY wait_event_type IS NOT DISTINCT FROM 'Lock' LIMIT 1
"""
LOOK_UP_SECONDS = 1.0

BASE = 0x6100_0000
"""Added to the first key, to stay clear of the small numbers that applications lock."""
SETTLE_SECONDS = 1.5
"""An idle process moves its pin twice a second."""
POLL_SECONDS = 0.05

JOIN = "SELECT pg_advisory_lock_shared($1)"
PIN = "SELECT pg_advisory_lock_shared($1, $2)"
MOVE = "SELECT pg_advisory_lock_shared($1, $2), pg_advisory_unlock_shared($3, $4)"
# One look at the locks, so that a session that comes or goes meanwhile is not seen by halves.
OUTDATED = """
    SELECT pid FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND objsubid = 1
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    GROUP BY pid HAVING bool_or((classid::bigint << 32 | objid::bigint) = $1)
                AND NOT bool_or((classid::bigint << 32 | objid::bigint) = $2)
"""
OLDEST = f"""
    SELECT min((classid::bigint - {BASE}) << 32 | objid::bigint) FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 2 AND pid <> pg_backend_pid() AND pid = ANY(ARRAY({HOLDERS}))
"""


def patience(extra_seconds: float = 0) -> str:
    return milliseconds(HANG_SECONDS + extra_seconds)


def limit_silence(session: Session, extra_seconds: float = 0) -> None:
    """Has the server end the session if it hangs before the end of its transaction."""
    session.query(
        "SELECT set_config('idle_in_transaction_session_timeout', $1, true)", patience(extra_seconds)
    )


class Waits:
    """Waits for locks, and tells `on_wait` as it goes. If that raises, the session is closed."""

    def __init__(self, pool: Pool, on_wait: OnWait) -> None:
        self._pool = pool
        self._on_wait = on_wait

    def ticker(self, session: Session, purpose: str) -> Callable[[], None]:
        """The `tick` of the statements of one wait."""
        began = looked_at = time.monotonic()
        holder = None

        def tick() -> None:
            nonlocal holder, looked_at
            if holder is None or time.monotonic() - looked_at >= LOOK_UP_SECONDS:
                holder, looked_at = self._holder(session.pid), time.monotonic()
            if holder is not None:  # Otherwise the statement is only slow.
                self._on_wait(NAMES[purpose], holder, time.monotonic() - began)

        return tick

    def while_away(self, attempt: Callable[[], None], purpose: str) -> None:
        """Repeats an `attempt` at a lock while the server is away. That is a wait like any other."""
        began = time.monotonic()

        def reported() -> None:
            try:
                attempt()
            except Disconnected:
                # At first it may only be a connection that has gone stale.
                if (seconds := time.monotonic() - began) >= TICK_SECONDS:
                    self._on_wait(NAMES[purpose], "a server that cannot be reached", seconds)
                raise

        self._pool.outlast(reported)

    def hold_to_commit(self, session: Session, purpose: str, *, evict: bool = True) -> None:
        """Takes a lock for the rest of the open transaction."""
        key, tick = session.address.lock_key(purpose), self.ticker(session, purpose)
        session.script("SAVEPOINT waiting")
        while True:
            try:
                session.query_ticking(tick, "SELECT pg_advisory_xact_lock($1)", key)
                return
            except Busy:
                session.script("ROLLBACK TO waiting")
            if evict:
                evict_hung_holder(session, key)
                session.script("ROLLBACK TO waiting")  # In case the eviction was refused.

    def _holder(self, waiter: int) -> str | None:
        try:
            rows = self._pool.run_once(lambda session: session.query(BLOCKER, waiter))
        except StorageError:
            return "a session that the server did not name"
        if not rows:
            return None
        pid, application, client = rows[0]
        details = " on ".join(filter(None, (application, client)))
        return f"PostgreSQL session {pid}" + (f" ({details})" if details else "")


def evict_hung_holder(session: Session, key: int) -> None:
    # It is refused if the holder has another role, and then there is nothing to do but wait.
    with suppress(StorageError):
        session.query("SELECT pg_stat_clear_snapshot()")
        session.query(EVICT, key, HANG_SECONDS)


class Pins:
    """Pins are shared advisory locks: they need no right to write, and they end with their session.

    The session holds one lock that names the schema, one for each format after the first that it knows, and
    one whose two keys make up the tid.
    """

    def __init__(self, session: Session, pool: Pool) -> None:
        self._session = session
        self._pool = pool
        self._key = session.address.lock_key("opener")
        self._using = threading.Lock()
        self._wanted = 0
        self._held: int | None = None

    def pin(self, tid: int) -> None:
        with self._using:
            self._wanted = tid
            self._pool.outlast(self._hold)

    def safe_horizon(self, wanted: int) -> int:
        deadline = time.monotonic() + SETTLE_SECONDS
        while (oldest := self._pool.outlast(self._oldest)) is not None and oldest < wanted:
            if time.monotonic() >= deadline:
                return oldest
            time.sleep(POLL_SECONDS)
        return wanted

    @property
    def is_connected(self) -> bool:
        return self._session.is_open

    def lend(self, work: Callable[[Session], T]) -> T:
        with self._using:
            self._hold()
            return work(self._session)

    def release(self) -> None:
        with self._using:
            self._session.close()

    def _oldest(self) -> int | None:
        oldest: int | None = self.lend(lambda session: session.query(OLDEST, self._key))[0][0]
        return oldest

    def _hold(self) -> None:
        if not self._session.is_alive():
            self._session.close()
            self._held = None
            self._pool.connect(self._session)
        if self._held is None:
            for number in range(2, NEWEST + 1):
                self._session.query(JOIN, self._session.address.lock_key(f"format {number}"))
            self._session.query(JOIN, self._key)
            self._session.query(PIN, *_keys(self._wanted))
        elif self._held != self._wanted:
            self._session.query(MOVE, *_keys(self._wanted), *_keys(self._held))
        self._held = self._wanted


def outdated_sessions(session: Session, format_number: int) -> list[int]:
    """The server's process ids for those who have the database open, and do not know that format."""
    keys = map(session.address.lock_key, ("opener", f"format {format_number}"))
    return [row[0] for row in session.query(OUTDATED, *keys)]


def _keys(tid: int) -> tuple[int, int]:
    # The second key is passed signed, and `pg_locks` shows it unsigned.
    return BASE + (tid >> 32), (tid + 2**31) % 2**32 - 2**31
