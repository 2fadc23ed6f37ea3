"""Savepoints: undoing part of a transaction, in the live objects too.

Containers, files and attributes put the reverse of each change in the transaction's undo log. Objects and
plain values can change in place, so entering a savepoint copies the state of those that may have changed
since the last one, and a rollback restores those that differ from their copies. Either costs in proportion to
what was touched, not to what the transaction holds.
"""

import warnings
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, NoReturn, cast

from asyncdb._errors import Error
from asyncdb._objects import codec
from asyncdb._objects.persistent import Cell, get_oid
from asyncdb._txn.tracking import Tracked, Tracker
from asyncdb._txn.txn import Guard, Txn

_entered: ContextVar["_Guard | None"] = ContextVar("asyncdb savepoints", default=None)
"""The innermost savepoint that a task is inside. Tasks that it starts there are inside it too."""


class SiblingError(Error, RuntimeError):
    """A savepoint could undo the work of a task that is outside it."""


class _Guard:
    """Keeps one savepoint and the tasks outside it apart."""

    def __init__(self, outer: Guard | None) -> None:
        self.outer = outer
        self.entered_from = _entered.get()
        """It may be another transaction's."""
        self.lent: set[int | Cell] = set()

    def _is_entered(self) -> bool:
        guard = _entered.get()
        while guard is not None and guard is not self:
            guard = guard.entered_from
        return guard is self

    def check_write(self) -> None:
        if not self._is_entered():
            raise SiblingError(
                "Another task of this transaction is inside a savepoint, which could undo this change. Run "
                "the tasks one after the other, or give each a transaction of its own."
            )

    def handed_out(self, what: int | Cell) -> None:
        # A task that is inside a savepoint is inside those around it too.
        guard: Guard | None = self
        while isinstance(guard, _Guard) and not guard._is_entered():
            guard.lent.add(what)
            guard = guard.outer


class _Copy(NamedTuple):
    tracked: Tracked
    record: bytes
    as_loaded: bool


class Savepoint:
    """What `tx.savepoint()` gives. In ZODB and Django that call alone sets one, and here it does not."""

    _ADVICE = "Write `async with tx.savepoint():`, and raise an exception in the block to undo it."

    def __init__(self, block: AbstractAsyncContextManager[None]) -> None:
        self._block = block
        self._was_used = False

    def __aenter__(self) -> Coroutine[Any, Any, None]:
        self._was_used = True
        return self._block.__aenter__()

    def __aexit__(self, *error: Any) -> Coroutine[Any, Any, bool | None]:
        return self._block.__aexit__(*error)

    def _refuse(self, *_: object) -> NoReturn:
        self._was_used = True
        raise TypeError(f"A savepoint is a block. {self._ADVICE}")

    __enter__ = __exit__ = rollback = commit = _refuse

    def __del__(self) -> None:
        if not self._was_used:
            warnings.warn(f"A savepoint was never entered. {self._ADVICE}", RuntimeWarning, stacklevel=2)


class Savepoints:
    """Those of one transaction."""

    def __init__(self, txn: Txn) -> None:
        self._txn = txn
        self._copies: dict[int, _Copy] = {}
        """By id, each object and cell as it was when the innermost savepoint began."""
        self._position = self._restored_to = 0
        """How much of the journal has been copied, and how much the last rollback has looked at."""
        self.failure: BaseException | None = None
        """Why a rollback failed. The transaction must not commit what is half undone."""

    @asynccontextmanager
    async def enter(self, callbacks: list[Callable[[], object]]) -> AsyncIterator[None]:
        txn = self._txn
        txn.check_writable()
        outer_log, callback_count = txn.undo_log, len(callbacks)
        txn.guard = guard = _Guard(txn.guard)
        _entered.set(guard)
        try:
            await self._copy_changes()
            txn.undo_log = log = [] if outer_log is None else outer_log
            logged, adopted = len(log), len(txn.new)
            try:
                yield
            except BaseException:
                if not txn.closed:
                    try:
                        self._roll_back(guard, log, logged, adopted)
                    except BaseException as failure:
                        self.failure = failure
                        raise
                    del callbacks[callback_count:]
                raise
        finally:
            _entered.set(guard.entered_from)
            txn.guard, txn.undo_log = guard.outer, outer_log

    async def _copy_changes(self) -> None:
        """Copying adopts the new objects that are reached, so it goes on until no more turn up."""
        txn, start = self._txn, self._position
        try:
            changed, self._position = txn.tracked_since(start, in_place=True)
            while changed or txn.enlisted:
                await txn.each(changed, self._copy)
                for oid, participant in list(txn.enlisted.items()):
                    await participant.settle(txn)
                    del txn.enlisted[oid]
                    if txn.undo_log is not None:
                        txn.undo_log.append(partial(txn.enlist, oid, participant))
                # An emptied dict takes as long to go through as when it was full.
                txn.enlisted = dict(txn.enlisted)
                changed, self._position = txn.tracked_since(self._position, in_place=False)
        except BaseException:
            self._position = start
            raise

    def _copy(self, tracked: Tracked) -> None:
        txn, before = self._txn, self._copies.get(id(tracked))
        record = txn.change_of(tracked, None)
        assert record is not None
        if before is None or before.record != record:
            self._copies[id(tracked)] = _Copy(tracked, record, txn.has_fingerprint(tracked))
            if txn.undo_log is not None:
                txn.undo_log.append(partial(self._uncopy, tracked, before))

    def _uncopy(self, tracked: Tracked, before: _Copy | None) -> None:
        if before is None:
            del self._copies[id(tracked)]
        else:
            self._copies[id(tracked)] = before
        self._txn.touched.append(tracked)

    def _roll_back(self, guard: _Guard, log: list[Callable[[], None]], logged: int, adopted: int) -> None:
        txn = self._txn
        if txn.guard is not guard:
            raise SiblingError("A savepoint was left while a task was still inside one within it.")
        tracker = cast(Tracker, txn.tracker)
        txn.undo_log, txn.looking, tracker.is_relied_on = None, True, True
        try:
            while len(log) > logged:
                log.pop()()
            # The position stays, since objects that were loaded in the block have no copies yet.
            for tracked in txn.tracked_since(max(self._position, self._restored_to), in_place=True)[0]:
                self._restore(tracked, guard)
            for obj in txn.new[adopted:]:
                tracker.wake(obj)
            txn.forget_new(adopted)
            self._restored_to = len(txn.touched)
        finally:
            txn.looking = False

    def _restore(self, tracked: Tracked, guard: _Guard) -> None:
        txn, copy = self._txn, self._copies.get(id(tracked))
        what = tracked if isinstance(tracked, Cell) else get_oid(tracked)
        if copy is None:
            stored = tracked.stored if isinstance(tracked, Cell) else txn.stored.get(get_oid(tracked) or 0)
            # What was made in the block is only forgotten.
            if stored is None or txn.has_fingerprint(tracked):
                return
            copy = _Copy(tracked, stored, as_loaded=True)
        # What has not changed keeps its very lists and dicts, so a later change to those is still stored.
        now = txn.fingerprint(tracked)
        if now is not None and codec.same_state(now, copy.record):
            return
        if what in guard.lent:
            raise SiblingError(
                f"A savepoint cannot be rolled back: a task outside it got "
                f"{what if isinstance(what, Cell) else f'object {what}'} meanwhile, and may have changed it "
                "in place. The transaction cannot commit. Run the tasks one after the other."
            )
        cast(Tracker, txn.tracker).wake(tracked)
        txn.restore(tracked, copy.record, as_loaded=copy.as_loaded)
