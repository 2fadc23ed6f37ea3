"""Running a transaction again after a conflict, so that nobody starves.

Those who lost over the same thing queue, and try one at a time, which keeps wasted work bounded. One who
loses even then, to a newcomer or another process, has the writer delay its rivals for one attempt.
That reservation then passes down the queue for a moment, since taking the lock from another process costs
more than a commit.
"""

import inspect
import logging
import math
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from time import monotonic
from types import CoroutineType
from typing import TypeVar

import anyio

from asyncdb._errors import ConflictError
from asyncdb._store.threads import Deadline, Waiter, wake
from asyncdb._txn.conflicts import Conflict
from asyncdb._txn.core import Core
from asyncdb._txn.monitor import Timing
from asyncdb._txn.transaction import Transaction, mark_as_retry, request_of, time_as_attempt
from asyncdb._txn.undo import CannotUndo
from asyncdb._txn.writer import Reservation

T = TypeVar("T")

# A reservation lasts this long beyond twice the attempt before it, and twice that after each further loss.
GRACE = 0.05
LONGEST_RESERVATION = 30.0
# For this long after it was granted, a reservation passes from one caller to the next.
SHARE = 0.025
# The pause after a conflict that the function itself raised.
PAUSE = 0.005

log = logging.getLogger("asyncdb")

Slot = Waiter[Reservation | None]
"""One caller in a queue. Its value is a reservation that the caller before has passed on."""
Queues = dict[Conflict, OrderedDict[Slot, None]]
"""For each contended thing, who waits for it. Only the first may try."""


class Retries:
    """One caller's attempts: `transaction`, and on a conflict `wait`, in a loop. Always `close` it."""

    # Most callers never meet a conflict, so these are defaults of the class.
    _losses = _retries = 0
    _description = ""
    _timing: Timing | None = None
    _last: Transaction | None = None
    _slot: tuple[Conflict, Slot] | None = None
    _reservation: Reservation | None = None

    def __init__(self, core: Core, queues: Queues, timeout: float | None) -> None:
        self._core = core
        self._queues = queues
        self._started = now = monotonic()
        self._deadline = Deadline(math.inf if timeout is None else now + timeout)
        if now >= core.monitor.due:
            self._timing = core.monitor.begin("run")

    async def run(
        self, fn: Callable[..., Awaitable[T]], args: tuple[object, ...], user: str, description: str
    ) -> T:
        """That whole loop, around `await fn(tx, *args)`."""
        try:
            while True:
                try:
                    async with self.transaction(user, description) as tx:
                        running = fn(tx, *args)
                        if type(running) is not CoroutineType and not inspect.isawaitable(running):
                            raise TypeError(
                                f"db.run takes an `async def` function, and this one returned a "
                                f"{type(running).__name__}. Nothing was stored."
                            )
                        result = await running
                    return result
                except CannotUndo:
                    raise
                except ConflictError as error:
                    conflict = error
                await self.wait(conflict)
        finally:
            self.close()

    def transaction(self, user: str, description: str) -> Transaction:
        self._description = description
        self._last = transaction = Transaction(self._core, False, None, user, description)
        if self._timing is not None:
            time_as_attempt(transaction, self._timing)
        if self._slot is not None:
            if (reservation := self._reservation) is not None:
                others_wait = len(self._queues[self._slot[0]]) > 1
                reservation.passes_on = others_wait and monotonic() < reservation.waiter.value + SHARE
            mark_as_retry(transaction, reservation, self._leave_queue)
        return transaction

    async def wait(self, error: ConflictError) -> None:
        """Returns when the next attempt may begin. Raises `error` once the time is up."""
        took = monotonic() - self._started
        self._end_reservation()
        request = None if self._last is None else request_of(self._last)
        seconds_left = self._deadline.at - monotonic()
        if seconds_left > 0:
            with anyio.move_on_after(seconds_left):
                if request is None or request.conflict is None:
                    await anyio.sleep(PAUSE)
                elif self._slot is None:
                    await self._queue_for(request.conflict)
                else:
                    await self._reserve({*request.objects, *request.containers}, took)
                # Another yield would let a newcomer get ahead of it.
                self._core.yielded()
                self._started = monotonic()
                self._retries += 1
                self._core.counts.retries += 1
                what = repr(self._description) if self._description else "a transaction"
                log.debug("Retry %d of %.200s, after this conflict: %s", self._retries, what, error)
                return
        error.add_note("The time for retries has run out.")
        raise error

    def close(self) -> None:
        """It may be called twice."""
        self._deadline.lift()
        if self._timing is not None:
            self._timing.end()
        if self._slot is not None:
            self._leave_queue()

    async def _queue_for(self, conflict: Conflict) -> None:
        slot: Slot = Waiter()
        queue = self._queues.setdefault(conflict, OrderedDict())
        queue[slot] = None
        self._slot = (conflict, slot)
        if len(queue) > 1:
            await slot.wait()
            self._reservation, slot.value = slot.value, None

    def _leave_queue(self) -> None:
        """Lets the next caller go."""
        if self._slot is None:
            return
        (conflict, slot), self._slot = self._slot, None
        # One that was cancelled while it waited may have been passed a reservation all the same.
        self._reservation = self._reservation or slot.value
        queue = self._queues[conflict]
        was_first = next(iter(queue)) is slot
        del queue[slot]
        if not queue:
            del self._queues[conflict]
        elif was_first:
            successor = next(iter(queue))
            if self._reservation is not None and self._reservation.passes_on:
                successor.value, self._reservation = self._reservation, None
            wake([successor])
        self._end_reservation()

    async def _reserve(self, watched: set[int], took: float) -> None:
        seconds = min((2 * took + GRACE) * 2 ** min(self._losses, 10), LONGEST_RESERVATION)
        self._losses += 1
        self._reservation = Reservation(watched, seconds)
        self._core.writer.submit(self._reservation)
        await self._reservation.waiter.wait()

    def _end_reservation(self) -> None:
        if self._reservation is not None:
            self._core.writer.end(self._reservation)
            self._reservation = None
