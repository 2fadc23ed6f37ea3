"""The writer lock, and appending under it.

The lock is an advisory lock of the very session that appends. So a host that has lost the lock has lost
the connection too, and nothing that it sends afterwards can be stored.
"""

import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress

from asyncdb._errors import Error, FormatError, StorageError
from asyncdb._model import Logged, Summary
from asyncdb._postgres import advisory
from asyncdb._postgres.follower import TABLE, Channel, Follower
from asyncdb._postgres.pool import Pool, persistently
from asyncdb._postgres.schema import (
    COMMIT_ARRAYS,
    RECORD_ARRAYS,
    CommitRow,
    columns,
    raise_format,
    rebind_functions,
    record_crc,
    unnest,
)
from asyncdb._postgres.session import Busy, Disconnected, Row, Session

RecordRow = tuple[int, int, int, bytes]

STATEMENT_BYTES = 4 * 1024**2
"""A larger batch is sent in parts: a message is limited to 1 GB, and the server holds several copies."""
ROW_BYTES = 48
SLOWEST_BYTES_PER_SECOND = 2 * 1024**2

LOCK = f"SELECT {TABLE}, * FROM {{schema}}.lock($1, $2, $3)"
UNLOCK = "SELECT pg_advisory_unlock_all(), set_config('idle_session_timeout', '0', false)"
APPEND = f"""
    SELECT tableoid, {{schema}}.append({", ".join(f"${number}" for number in range(2, 20))})
    FROM {{schema}}.asyncdb WHERE tableoid = $1
"""
INSERT_RECORDS = f"INSERT INTO {{schema}}.records {unnest(RECORD_ARRAYS)}"
OUTCOME = "SELECT packed_to, (SELECT batch FROM {schema}.commits WHERE tid = $1) FROM {schema}.asyncdb"
# A commit is visible after a restart even if it was still waiting for a synchronous standby. A standby
# confirms the server's log in order, so once it has confirmed a later write, it has that commit too.
AWAIT_STANDBYS = "UPDATE {schema}.asyncdb SET complete = complete"


class Writer:
    def __init__(
        self, session: Session, pool: Pool, waits: advisory.Waits, follower: Follower, channel: Channel
    ) -> None:
        self._session = session
        self._pool = pool
        self._waits = waits
        self._follower = follower
        self._channel = channel
        self._key = session.address.lock_key("writer")
        self._location = session.address.location
        self._random = random.Random()
        self._bound_table: int | None = None
        """The table that the schema's functions are known to use."""
        self._holder: int | None = None
        """The thread that believes that it has the lock. If the session is closed, it is wrong."""

    def is_held_by_caller(self) -> bool:
        return self._holder == threading.get_ident()

    def lock(self) -> None:
        if self._holder is None:
            self._waits.while_away(self._acquire, "writer")
        else:
            self.query("SELECT")
        self._holder = threading.get_ident()

    def query(self, sql: str, /, *arguments: object) -> Sequence[Row]:
        """Runs a statement only if the lock has been held without a break."""
        try:
            return self._session.query(sql, *arguments)
        except Disconnected as error:
            raise StorageError(
                f"{error} The writer lock went with it, so the work was given up. It is safe to try again."
            ) from None

    def unlock(self) -> None:
        if self._holder is not None:
            self._holder = None
            try:
                self._session.query(UNLOCK)
            except Error:
                self._session.close()

    def append(self, transactions: Sequence[Logged], *, keep_lock: bool) -> None:
        if self._holder is None:
            raise RuntimeError("append needs the writer lock")
        if not self._session.is_open:
            raise StorageError(f"The writer lock of {self._location} was lost. Nothing was stored.")
        if not transactions:
            if not keep_lock:
                self.unlock()
            return
        known = previous = self._follower.last_tid
        batch = self._random.getrandbits(63)
        summaries, commits = [], []
        for tid, user, description, extension, records, packed in transactions:
            if tid <= previous:
                raise ValueError(f"tid {tid} does not come after {previous}")
            summaries.append(Summary(tid, user, description, extension, [oid for oid, _ in records], packed))
            commits.append(CommitRow.of(summaries[-1], previous, batch))
            previous = tid
        try:
            self._send(known, commits, list(_parts(transactions)), keep_lock)
        except Disconnected as error:
            self._settle(commits[-1], error)
        except Error as error:
            self._session.close()
            raise type(error)(f"{error} Nothing was stored.") from None
        except BaseException:
            self._session.close()  # A transaction left open would swallow the appends that follow.
            raise
        if not keep_lock:
            self._holder = None
        self._follower.tell(self._session, summaries, batch)

    def raise_format(self, number: int) -> None:
        if self._holder is None:
            raise RuntimeError("raise_format needs the writer lock")
        try:
            raise_format(self._session, self._waits, number)
        except FormatError:
            raise
        except BaseException:
            self._session.close()
            raise
        self._follower.note_format(number)

    def close(self) -> None:
        self._holder = None
        self._session.close()

    def _acquire(self) -> None:
        self._follower.check()
        self._pool.connect(self._session)
        try:
            self._follower.check_server(self._session)
            if self._bound_table != self._follower.table:
                rebind_functions(self._session, self._waits)
                self._bound_table = self._follower.table
            tick = self._waits.ticker(self._session, "writer")
            while True:
                known = self._follower.last_tid
                with suppress(Busy):
                    news = self._session.query_ticking(tick, LOCK, known, self._key, advisory.patience())
                    break
                self._stand_back()
            self._follower.catch_up(self._session, known, news)
        except BaseException:
            self._session.close()
            raise

    def _stand_back(self) -> None:
        # The wait may have been for a table, with the lock already taken, and no rollback releases that.
        self._session.query(UNLOCK)
        advisory.evict_hung_holder(self._session, self._key)

    def _send(
        self, known: int, commits: list[CommitRow], parts: list[list[RecordRow]], keep_lock: bool
    ) -> None:
        table, commit_columns = self._follower.table, columns(commits, len(COMMIT_ARRAYS))
        head = (table, known, self._key, keep_lock, *self._channel, *commit_columns)
        size = sum(len(commit.extension) + len(commit.oids) for commit in commits)
        if len(parts) == 1 and size + _size(parts[0]) <= STATEMENT_BYTES:
            records = columns(parts[0], len(RECORD_ARRAYS))
            self._follower.check_table(self._session.query(APPEND, *head, *records))
            return
        no_records = columns([], len(RECORD_ARRAYS))
        self._session.script("BEGIN")
        advisory.limit_silence(self._session)
        # Prepared by a small message, since a slow upload right after preparing looks like a hang to others.
        self._session.query(INSERT_RECORDS, *no_records)
        for part in parts:
            self._upload(_size(part), INSERT_RECORDS, *columns(part, len(RECORD_ARRAYS)))
        self._follower.check_table(self._upload(size, APPEND, *head, *no_records))
        self._session.script("COMMIT")

    def _upload(self, size: int, sql: str, *arguments: object) -> list[Row]:
        seconds = size / SLOWEST_BYTES_PER_SECOND
        advisory.limit_silence(self._session, seconds)
        return self._session.query(sql, *arguments, extra_seconds=seconds)

    def _settle(self, commit: CommitRow, loss: Disconnected) -> None:
        """Returns if `commit` was stored before the connection was lost, and raises otherwise."""
        try:
            packed_to, batch = persistently(lambda: self._outcome(commit))
        except Error as error:
            reason = str(error)
        else:
            if batch == commit.batch:
                return
            if batch is not None or packed_to < commit.tid:
                raise StorageError(f"{loss} Nothing was stored, so it is safe to try again.") from None
            reason = "A pack has since removed the evidence."
        finally:
            # Others may have committed in between, so a caller that meant to keep the lock must not go on.
            self._session.close()
        raise StorageError(
            f"The connection to {self._location} was lost during a commit, and its outcome is unknown: it is "
            f"stored whole or not at all. {reason} Check before you repeat the transaction."
        ) from None

    def _outcome(self, commit: CommitRow) -> Row:
        # The old session may still be at work, or about to get the statement. It has the lock until it
        # has committed or ended, so once the lock has come round the answer is final. This wait is not
        # reported, since whoever ended it would take that to mean that nothing was stored.
        self._pool.connect(self._session)
        self._follower.check_server(self._session)
        try:
            self._session.query("SELECT pg_advisory_xact_lock($1)", self._key)
        except Busy:
            self._stand_back()
            raise
        outcome = self._session.query(OUTCOME, commit.tid)[0]
        if outcome["batch"] == commit.batch:
            self._session.query(AWAIT_STANDBYS)
        return outcome


def _parts(transactions: Sequence[Logged]) -> Iterator[list[RecordRow]]:
    part: list[RecordRow] = []
    size = 0
    for transaction in transactions:
        for oid, data in transaction.records:
            if part and size + len(data) > STATEMENT_BYTES:
                yield part
                part, size = [], 0
            part.append((oid, transaction.tid, record_crc(oid, transaction.tid, data), data))
            size += len(data) + ROW_BYTES
    yield part


def _size(part: list[RecordRow]) -> int:
    return sum(len(row[3]) for row in part)
