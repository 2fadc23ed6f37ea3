"""`TransactionMiddleware`, which opens the database in each worker and hands requests their transactions."""

import logging
import math
import os
from contextlib import suppress

from asyncdb._database import DEFAULT_TIMEOUT, Database, Opening, core_of
from asyncdb._database import open as open_database
from asyncdb._errors import Error
from asyncdb._location import Location
from asyncdb.asgi._body import Body, Disconnected, TooLarge
from asyncdb.asgi._lifespan import Holder, run_lifespan, shared_holder
from asyncdb.asgi._old_starlette import hold_background_tasks
from asyncdb.asgi._protocol import App, Receive, Scope, Send, refuse, refuse_for_now
from asyncdb.asgi._transactions import OnError, Reading, UserOf, body_was_taken, run_attempts

READING_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
MAX_BODY_SIZE = 1024**3
STREAM_TIMEOUT = 30.0

log = logging.getLogger("asyncdb")


class TransactionMiddleware:
    """Gives each request `state.db` and `state.tx`, which is a snapshot for GET, HEAD and OPTIONS.

    A transaction commits before the response starts, if the status is below 400. On a conflict the request
    runs again, for up to `timeout` seconds.

    `database` is a location, an open `Database`, or an `asyncdb.open(...)` that has not been awaited.
    A body past `max_body_size` bytes gets a 413. A streamed response may read its snapshot for
    `stream_timeout` seconds. `user` is given the scope at the commit, and names who made it.
    `await on_error(scope, error)` gives the response to a failed commit, or `None` for the usual one.
    """

    def __init__(
        self,
        app: App,
        database: Location | Database | Opening,
        *,
        timeout: float | None = DEFAULT_TIMEOUT,
        max_body_size: int | None = MAX_BODY_SIZE,
        stream_timeout: float = STREAM_TIMEOUT,
        user: UserOf | None = None,
        on_error: OnError | None = None,
    ) -> None:
        if not isinstance(database, str | os.PathLike | Database | Opening):
            raise TypeError(f"`database` is a location or a Database, not a {type(database).__name__}.")
        if user is not None and not callable(user):
            raise TypeError(f"`user` is a function from the scope to a name, not a {type(user).__name__}.")
        if on_error is not None and not callable(on_error):
            raise TypeError(f"`on_error` is an async function, not a {type(on_error).__name__}.")
        self.app = app
        self._on_error = on_error
        self._database = database
        self._holder = Holder(
            open_database(database) if isinstance(database, str | os.PathLike) else database
        )
        self._timeout = math.inf if timeout is None else _checked("timeout", timeout)
        self._max_body_size = math.inf if max_body_size is None else _checked("max_body_size", max_body_size)
        self._stream_timeout = _checked("stream_timeout", stream_timeout)
        self._user = user
        self._has_written = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        kind = scope["type"]
        if kind == "lifespan":
            return await run_lifespan(self.app, self._holder, scope, receive, send)
        db = self._holder.current() or await self._open(scope, send)
        if db is None:
            return
        # The server gives each request a task, so the loop has just had its turn.
        core_of(db).yielded()
        if kind != "http":
            await self.app({**scope, "state": {**scope.get("state", {}), "db": db}}, receive, send)
        elif scope["method"] in READING_METHODS or core_of(db).read_only:
            await Reading(db, scope, send, self._stream_timeout).run(self.app, receive)
        else:
            await self._write(db, scope, receive, send)

    async def _open(self, scope: Scope, send: Send) -> Database | None:
        """`None` if the request has been answered instead."""
        self._holder = shared_holder(scope, self._database, self._holder)
        try:
            return await self._holder.get(self.app, scope)
        except Error as error:
            if scope["type"] != "http" or not self._holder.has_failed:
                raise
            log.error("The database has failed, and cannot be opened again yet: %s", error)
            await refuse_for_now(send, "The database is not available.")
            return None

    async def _write(self, db: Database, scope: Scope, receive: Receive, send: Send) -> None:
        if not self._has_written:
            self._has_written = True
            hold_background_tasks(self.app)
        body = Body(receive, encrypt=core_of(db).backend.identity.is_encrypted)
        try:
            # The whole body comes first, so that a slow client holds no snapshot and no retry slot.
            try:
                if not body_was_taken(scope):
                    await body.take_in(scope, self._max_body_size)
            except Disconnected:
                # Nobody reads this, but outer middleware takes a missing response for a fault.
                with suppress(OSError):
                    await refuse(send, 400, "The body is incomplete.")
            except TooLarge:
                await refuse(send, 413, f"The body may take {self._max_body_size:,} bytes at most.")
            else:
                await run_attempts(
                    self.app, db, scope, body.replay, send, self._timeout, self._user, self._on_error
                )
        finally:
            await body.aclose()


def _checked(name: str, number: float) -> float:
    if not isinstance(number, int | float):
        raise TypeError(f"`{name}` is a number, not a {type(number).__name__}.")
    if not number >= 0:
        raise ValueError(f"`{name}` is at least 0, and {number} is not.")
    return number
