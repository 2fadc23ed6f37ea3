"""What long changes of the schema are made of: small commits that leave the writers room, and a lock."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from time import monotonic
from typing import TypeVar

import anyio

from asyncdb._containers.edits import Edit
from asyncdb._containers.rows import Rows, rows_of
from asyncdb._errors import PackedError
from asyncdb._model import WouldBlock
from asyncdb._store.threads import on_new_thread
from asyncdb._txn.batch import Request
from asyncdb._txn.core import Core
from asyncdb._txn.extension import HIDDEN
from asyncdb._txn.retries import Retries
from asyncdb._txn.transaction import Transaction, txn_in
from asyncdb._txn.txn import Txn

T = TypeVar("T")

# While others commit, it rests this many times as long as it has worked. At 1, writers kept barely half
# their rate.
REST = 2.0
LONGEST_REST = 0.25
POLL_SECONDS = 0.05


class Steps:
    def __init__(self, core: Core, description: str) -> None:
        self.core = core
        self._description = description
        self._last_tid: int | None = None
        self._rested = monotonic()

    @asynccontextmanager
    async def reading(self, *, as_writer: bool = False) -> AsyncIterator[Txn]:
        """The present. Only `as_writer` can it tell which objects a load adapted. It commits nothing."""
        await self.core.storage.refresh()
        txn = Txn(self.core, not as_writer)
        try:
            yield txn
        finally:
            txn.close(committed=False)

    async def commit(self, fn: Callable[[Transaction], Awaitable[T]]) -> T:
        """As `db.run`, for as long as it takes."""

        async def attempt(tx: Transaction) -> tuple[T, Transaction]:
            return await fn(tx), tx

        result, tx = await Retries(self.core, {}, None).run(attempt, (), "", self._description)
        await self._rest(tx.tid)
        return result

    async def change(self, table: int, fn: Callable[[Rows], Awaitable[T]]) -> T:
        async def in_transaction(tx: Transaction) -> T:
            return await fn(await rows_in(txn_in(tx), table))

        return await self.commit(in_transaction)

    async def apply(self, edit: Edit) -> None:
        """It reads nothing, so it cannot conflict. It changes nothing that users see, so it is hidden."""
        request = Request(self.core.backend.last_tid, {}, [edit], HIDDEN)
        await self.core.writer.commit(request)
        await self._rest(request.tid)

    async def _rest(self, tid: int | None) -> None:
        if tid is None:
            return
        core, last, self._last_tid = self.core, self._last_tid, tid
        if last is not None and await core.storage.call(core.backend.tid_at, tid - 1) != last:
            await anyio.sleep(min(REST * (monotonic() - self._rested), LONGEST_REST))
        self._rested = monotonic()

    @asynccontextmanager
    async def alone(self, name: str, what: str) -> AsyncIterator[None]:
        """Keeps out the others that ask for this name, in every process. It only saves work done twice."""
        core, held, began = self.core, ExitStack(), monotonic()

        def take() -> bool:
            try:
                held.callback(core.backend.lock_job(name))
            except WouldBlock:
                core.storage.waits(f"the lock of {what}", "another caller", monotonic() - began)
                return False
            return True

        try:
            while not await core.storage.start(take).wait_out():
                await anyio.sleep(POLL_SECONDS)
            self._rested = monotonic()
            yield
        finally:
            await on_new_thread(held.close).wait_out()


async def rows_in(txn: Txn, table: int) -> Rows:
    if (rows := await rows_of(txn, table)) is None:
        raise PackedError(f"Table {table} was unreachable, and a pack has removed it.")
    return rows
