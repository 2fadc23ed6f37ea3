"""Group commit, on a thread of its own: no cancellation can reach the lock or a batch under way.

Commits that arrive while the disk is busy form the next batch. So do those that arrive while the event loop
is too busy to take the last batch's answers: it could not take theirs either, and each batch costs it several
hand-overs of the GIL. A lone commit never waits for company. After a conflict the next batch waits a moment,
for the retry.

Only this thread decides what becomes of a job. A cancelled task marks its waiter, and goes on waiting for the
answer. If the job has to wait for the lock, the thread sees the mark and drops it, with nothing stored.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from itertools import chain
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

from asyncdb._errors import BusyError
from asyncdb._store.lock_waits import handling_waits
from asyncdb._store.storage import Storage
from asyncdb._store.threads import Waiter, let_run, start_thread, wake
from asyncdb._txn.batch import Batch, Parts, Request

T = TypeVar("T")

MAX_BATCH_BYTES = 32 * 1024**2
# How often, in seconds, the commits that a reservation delays are looked at for cancellations.
CANCEL_CHECK = 0.1
# The next batch waits for retries no longer than the last one took, and at most this many seconds.
LONGEST_GATHERING = 0.005
# And it waits at most this long for the loop to take the last one's answers.
LONGEST_LAG = 0.01

log = logging.getLogger("asyncdb")


class Reservation:
    """Has the writer delay, for a while, every commit that could make one transaction conflict again."""

    def __init__(self, watched: set[int], seconds: float) -> None:
        self.watched = watched
        self.seconds = seconds
        self.waiter: Waiter[float] = Waiter()
        """Woken when it is granted. Its value is the `time.monotonic()` at which it began."""
        self.passes_on = False
        """Whether it goes on after the present transaction, for the next in the queue."""
        self.is_over = False

    def admits(self, job: object) -> bool:
        """Whether it is a commit that cannot beat the reserving transaction."""
        if not isinstance(job, Request):
            return False
        return self.watched.isdisjoint(job.records) and self.watched.isdisjoint(e.oid for e in job.edits)


class _Call(NamedTuple):
    function: Callable[[], Any]
    waiter: Waiter[Any]


class _Postponed(Exception):
    """Moves a request that has to wait for another lock to the next batch, so that this one can end."""


_Job = Request | Reservation | _Call


class Writer:
    def __init__(self, storage: Storage, parts: Parts) -> None:
        self._storage = storage
        self._backend = storage.backend
        self._parts = parts
        self._heartbeat = parts.heartbeat
        self._arriving: SimpleQueue[_Job | None] = SimpleQueue()
        """`None` only wakes the thread, to look at `_stopping` or at a reservation."""
        self._waiting: deque[_Job] = deque()
        self._delayed: deque[_Job] = deque()
        """What a reservation keeps out."""
        self._running: list[Any] = []
        """The jobs that are being done under the lock."""
        self._is_adding = False
        """The last of them is being added to a batch, and can still fail alone."""
        self._has_waited = self._gave_up = False
        self._gathering = 0.0
        """How long the next batch may wait for the retries that have just been woken."""
        self._untaken: threading.Lock | None = None
        """Held until the loop has taken the last batch's answers."""
        self._stopping = False
        self._thread = start_thread("writer", self._run)

    # For tasks

    def submit(self, job: Request | Reservation) -> None:
        if self._storage.closed:
            self._storage.check_open()
        self._arriving.put(job)

    def commit(self, request: Request) -> Awaitable[None]:
        """Once it has the lock, it runs to its end even if the task is cancelled.

        A conflict is left in the request.
        """
        request.waiter = waiter = request.waiter or Waiter[None]()
        self.submit(request)
        return waiter.wait_out()

    async def locked(self, function: Callable[[], T]) -> T:
        """Calls `function` on the writer's thread, under the writer lock. No process commits meanwhile."""
        self._storage.check_open()
        waiter: Waiter[T] = Waiter()
        self._arriving.put(_Call(function, waiter))
        return await waiter.wait_out()

    def end(self, reservation: Reservation) -> None:
        if not reservation.is_over:
            reservation.is_over = True
            self._arriving.put(None)

    def stop(self) -> None:
        """Blocks until the commits that were handed over are done."""
        self._stopping = True
        self._arriving.put(None)
        self._thread.join()

    # The thread

    def _run(self) -> None:
        waiting = self._waiting
        with handling_waits(self._on_wait):
            while waiting or not (self._stopping and self._arriving.empty()):
                if not waiting:
                    self._collect(None)
                elif isinstance(waiting[0], Reservation) and waiting[0].is_over:
                    waiting.popleft()
                elif self._untaken is not None:
                    self._untaken.acquire(timeout=LONGEST_LAG)
                    self._untaken = None
                elif self._lock():
                    job = waiting[0]
                    if isinstance(job, Request):
                        self._commit(waiting, keep_lock=False)
                    elif isinstance(job, Reservation):
                        self._serve(job)
                    else:
                        self._call(job)

    def _collect(self, timeout: float | None) -> None:
        """Takes what has arrived; if nothing has, it waits up to `timeout` seconds."""
        arriving = self._arriving
        try:
            if timeout != 0 and (job := arriving.get(timeout=timeout)) is not None:
                self._waiting.append(job)
        except Empty:
            return
        while not arriving.empty():
            if (job := arriving.get()) is not None:
                self._waiting.append(job)

    # Waiting for the lock

    def _lock(self) -> bool:
        """Takes the lock for the waiting jobs. False, and without the lock, if none is left."""
        self._has_waited = self._gave_up = False
        try:
            self._heartbeat.lock()
        except Exception as error:
            if not self._gave_up:
                # All who queued meanwhile fail too, so that each does not wait as long again.
                self._collect(0)
                _fail((job, _copy_of(error)) for job in self._waiting)
                self._waiting.clear()
        else:
            self._collect(0)
            if self._has_waited:
                _drop(self._waiting, _error_if_cancelled)
            if self._waiting:
                return True
        self._backend.unlock()
        return False

    def _on_wait(self, lock: str, holder: str, seconds: float) -> None:
        """Fails each job whose own time is up, and ends the wait once it serves nobody."""

        def error_for(waiter: Waiter[Any]) -> BusyError | None:
            return self._storage.waits.error_for(waiter, lock, holder)

        self._has_waited = True
        self._collect(0)
        _drop(self._waiting, error_for)
        _drop(self._delayed, error_for)
        if self._running:
            errors = [error_for(job.waiter) for job in self._running if job.waiter is not None]
            if self._is_adding and any(errors):
                raise (self._running[-1].waiter and errors[-1]) or _Postponed
            # From then on, a batch stands or falls as one.
            if not errors:
                self._storage.waits.check(lock, holder, seconds)
            elif all(errors) and (error := errors[0]):
                raise error
        elif not any(job.waiter for job in chain(self._waiting, self._delayed)):
            # What is left are leases of oids, which are asked for again when they are needed.
            _fail((job, None) for job in self._waiting)
            self._waiting.clear()
            self._gave_up = True
            raise BusyError(f"Nobody waits any longer for {lock}.")

    # Under the lock

    def _commit(self, queue: deque[Any], *, keep_lock: bool) -> None:
        """Commits the requests at the front of `queue` as one batch."""
        began = time.monotonic()
        # This thread holds no request by the wake, or it would free them all later, when they are cold.
        retrying, finished = _to_wake(self._write_batch(queue, keep_lock))
        self._gathering = min(time.monotonic() - began, LONGEST_GATHERING)
        self._untaken = wake(retrying + finished)
        self._storage.tell_listeners()
        if retrying:
            # A contended object can change once in each batch, but only if its next writer is in time.
            let_run(retrying[0], self._gathering)

    def _write_batch(self, queue: deque[Any], keep_lock: bool) -> list[Request]:
        requests = self._running = [queue.popleft()]
        try:
            batch = Batch(self._parts)
            while True:
                request, self._is_adding = requests[-1], True
                # Edits add to the records.
                records = request.records.copy() if request.edits and len(requests) > 1 else request.records
                try:
                    batch.add(request)
                except _Postponed:
                    request.records = records
                    queue.appendleft(requests.pop())
                    break
                except Exception as error:
                    request.error = error
                finally:
                    self._is_adding = False
                if not queue or type(queue[0]) is not Request or batch.logged_size > MAX_BATCH_BYTES:
                    break
                requests.append(queue.popleft())
            batch.write(keep_lock=keep_lock)
        except Exception as error:
            # Those that lost to an earlier one in this batch lost to something that did not happen.
            for request in requests:
                if request.tid is None:
                    request.error, request.conflict = _copy_of(error), None
        finally:
            self._running = []
            if not keep_lock:
                self._backend.unlock()
        return requests

    def _call(self, call: _Call) -> None:
        self._running = [self._waiting.popleft()]
        try:
            call.waiter.value = call.function()
        except Exception as error:
            call.waiter.error = error
        finally:
            self._running = []
            self._backend.unlock()
        wake([call.waiter])

    def _serve(self, reservation: Reservation) -> None:
        """Keeps the lock until the reserving transaction comes, gives up or runs out of time."""
        self._waiting.popleft()
        reservation.waiter.value = time.monotonic()
        wake([reservation.waiter])
        try:
            let_run(reservation.waiter, self._gathering)
            self._collect(0)
            while own := self._wait_for_own(reservation):
                passes_on = reservation.passes_on
                self._waiting.appendleft(own)
                if not self._is_still_locked():
                    return
                self._commit(self._waiting, keep_lock=passes_on)
                if not passes_on or own.tid is None:
                    return
        except Exception as error:
            # The transaction goes on without its reservation, and meets the failure at its commit.
            log.debug("A reservation was lost: %s", error)
        finally:
            reservation.is_over = True
            self._backend.unlock()

    def _wait_for_own(self, reservation: Reservation) -> Request | None:
        """Commits meanwhile what cannot beat it. The other jobs wait again afterwards, in their order."""
        waiting, delayed = self._waiting, self._delayed
        now = time.monotonic()
        deadline, check_due = now + reservation.seconds, now + CANCEL_CHECK
        try:
            while not (reservation.is_over or self._stopping) and (now := time.monotonic()) < deadline:
                for job in waiting:
                    if isinstance(job, Request) and job.reservation is reservation:
                        waiting.remove(job)
                        return job
                if any(map(reservation.admits, waiting)) and not self._is_still_locked():
                    break
                admitted = deque[_Job]()
                while waiting:
                    (admitted if reservation.admits(waiting[0]) else delayed).append(waiting.popleft())
                while admitted:
                    self._commit(admitted, keep_lock=True)
                if now >= check_due:
                    _drop(delayed, _error_if_cancelled)
                    check_due = now + CANCEL_CHECK
                self._heartbeat.beat()
                self._collect(0 if waiting else min(deadline - now, CANCEL_CHECK))
            return None
        finally:
            _drop(delayed, _error_if_cancelled)
            waiting.extendleft(reversed(delayed))
            delayed.clear()

    def _is_still_locked(self) -> bool:
        """A lock goes with a lost connection. If nothing has been checked under it yet, a new one will do."""
        try:
            self._heartbeat.lock()
        except Exception as error:
            log.debug("A reservation was lost: %s", error)
            return False
        return True


def _to_wake(requests: list[Request]) -> tuple[list[Waiter[None]], list[Waiter[None]]]:
    """Those who are to try again, and so are woken first to be ahead of newcomers; and the others."""
    retrying: list[Waiter[None]] = []
    finished: list[Waiter[None]] = []
    for request in requests:
        request.is_done = True
        if request.handover is not None and request.tid is not None:
            retrying.append(request.handover)
        if (waiter := request.waiter) is not None:
            waiter.error = request.error
            (finished if request.conflict is None else retrying).append(waiter)
    return retrying, finished


def _error_if_cancelled(waiter: Waiter[Any]) -> BusyError | None:
    return BusyError("The task was cancelled, so nothing was stored.") if waiter.is_abandoned else None


def _drop(queue: deque[_Job], error_for: Callable[[Waiter[Any]], Exception | None]) -> None:
    """Takes out, and fails, each job for whose waiter there is an error."""
    judged = [(job, error_for(job.waiter) if job.waiter else None) for job in queue]
    queue.clear()
    queue.extend(job for job, error in judged if error is None)
    _fail((job, error) for job, error in judged if error is not None)


def _fail(failures: Iterable[tuple[_Job, Exception | None]]) -> None:
    waiters: list[Waiter[Any]] = []
    for job, error in failures:
        if isinstance(job, Request):
            job.error, job.is_done = error, True
        if job.waiter is not None:
            job.waiter.error = error
            waiters.append(job.waiter)
    wake(waiters)


def _copy_of(error: Exception) -> Exception:
    """Each caller gets its own, since raising an error adds to its traceback."""
    try:
        copy = type(error)(*error.args)
    except Exception:
        return error
    copy.__cause__ = error.__cause__
    return copy.with_traceback(error.__traceback__)
