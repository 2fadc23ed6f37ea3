"""Getting work onto threads, and results back to tasks.

anyio's own thread pool costs three times as much per hop, and a cancellation there can part a task from
a result that it must not lose.
"""

import _thread
import asyncio
import math
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import anyio
import anyio.lowlevel

from asyncdb._model import OnWait
from asyncdb._store import pacing

T = TypeVar("T")

MAX_WORKERS = 32


running_asyncio: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop
"""asyncio exports it for this use: off the loop it returns `None`, where its twin raises at some cost."""


@cache
def load_anyio() -> None:
    """Blocks. anyio imports its asyncio half at first use, which would hold the loop for 40 ms or more."""
    anyio.run(anyio.lowlevel.checkpoint, backend_options={"loop_factory": asyncio.SelectorEventLoop})


_cancel_checks: dict[type, Callable[[], Awaitable[None]]] = {}


class Deadline:
    """A `time.monotonic()` that bounds this task's waits for locks, from its making until `lift`.

    Tasks that are started meanwhile inherit it, and are freed by the same `lift`.
    """

    __slots__ = ("_outer", "at")

    def __init__(self, at: float) -> None:
        self.at = at
        self._outer = _deadline.get()
        _deadline.set(self)

    def lift(self) -> None:
        """Any task may call it, and more than once."""
        self.at = math.inf
        if _deadline.get() is self:
            _deadline.set(self._outer)
        self._outer = None


_deadline: ContextVar[Deadline | None] = ContextVar("asyncdb deadline", default=None)


class Waiter(Generic[T]):
    """One result on its way from a thread to the task that made this.

    The thread sets `error`, or `value` unless that is `None`, and then calls `wake`.
    """

    __slots__ = ("_signal", "_woken", "blocked_since", "deadline", "error", "home", "is_abandoned", "value")

    def __init__(self) -> None:
        self.value: T = None  # type: ignore[assignment]
        self.error: BaseException | None = None
        self.is_abandoned = False
        """The task has been cancelled. Work that has to wait for another process is then given up."""
        self.deadline = _deadline.get()
        self.blocked_since: float | None = None
        """When it was first seen to wait for another process, if it shares its thread with others."""
        self._woken = False
        self._signal: asyncio.Future[None] | anyio.Event | None = None
        self.home: Any = running_asyncio() or anyio.lowlevel.current_token().native_token
        """An asyncio loop, or a token of trio's."""

    def checkpoint_if_cancelled(self) -> Awaitable[None]:
        """anyio's, which spends most of its time on finding out what kind of loop this is."""
        kind = type(self.home)
        if kind not in _cancel_checks:
            _cancel_checks[kind] = anyio.lowlevel.current_token().backend_class.checkpoint_if_cancelled
        return _cancel_checks[kind]()

    def _next_signal(self) -> Awaitable[None]:
        # On asyncio a bare future is used: every commit waits here, and anyio's event costs four times more.
        if isinstance(self.home, asyncio.AbstractEventLoop):
            future: asyncio.Future[None] = asyncio.Future(loop=self.home)
            self._signal = future
            return future
        self._signal = event = anyio.Event()
        return event.wait()

    async def wait(self) -> T:
        """A cancellation abandons the result."""
        try:
            if not self._woken:
                await self._next_signal()
        except BaseException:
            self.is_abandoned = True
            raise
        if self.error is not None:
            raise self.error
        return self.value

    async def wait_out(self) -> T:
        """Waits for the thread whatever happens, and only then raises a cancellation that came meanwhile."""
        try:
            if not self._woken:
                await self._next_signal()
        except GeneratorExit:
            raise
        except BaseException:
            self.is_abandoned = True
            # The shield stops a scope from cancelling again and again; the loop outlasts `Task.cancel()`.
            with anyio.CancelScope(shield=True):
                while not self._woken:
                    with suppress(Exception, KeyboardInterrupt, SystemExit, asyncio.CancelledError):
                        await self._next_signal()
            raise
        if self.error is not None:
            raise self.error
        return self.value

    def deliver(self) -> None:
        """Runs on the task's loop."""
        self._woken = True
        signal = self._signal
        if isinstance(signal, asyncio.Future):
            if not signal.done():
                signal.set_result(None)
        elif signal is not None:
            signal.set()

    def resume(self) -> bool:
        """As `deliver`, but outside any task. It runs the task's next step at once, if it can, and says so.

        That spares asyncio a handle for each task, and a pass of the loop with its system call.
        """
        signal: Any = self._signal
        callbacks = getattr(signal, "_callbacks", None)
        if not callbacks or len(callbacks) > 1:
            self.deliver()
            return False
        step, context = callbacks[0]
        self._woken = True
        signal.remove_done_callback(step)
        signal.set_result(None)
        context.run(step, signal)
        return True


class Callback(Waiter[None]):
    """Waking it calls a function on the loop, before any task that is woken after it."""

    __slots__ = ("_function",)

    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self._function = function

    def deliver(self) -> None:
        self._function()


def wake(waiters: Iterable[Waiter[Any]]) -> "threading.Lock | None":
    """Any thread may call it. Each loop is disturbed once, however many of its tasks wait.

    It gives a lock that is held until another thread's loop has got round to them.
    """
    by_home: dict[Any, list[Waiter[Any]]] = defaultdict(list)
    for waiter in waiters:
        by_home[waiter.home].append(waiter)
    untaken = None
    for home, group in by_home.items():
        if home is running_asyncio():
            _deliver(group)
        else:
            (untaken := threading.Lock()).acquire()
            _call_soon(home, _resume, group, untaken)
    return untaken


def let_run(woken: Waiter[Any], seconds: float) -> None:
    """Blocks until the tasks just woken on that waiter's loop have taken a step, or for `seconds`."""
    stepped = threading.Lock()
    stepped.acquire()
    # Waking takes one pass of the loop, and the tasks may not run until the next.
    _call_soon(woken.home, _call_soon, woken.home, stepped.release)
    stepped.acquire(timeout=seconds)


def _call_soon(home: Any, function: Callable[..., object], *arguments: object) -> None:
    try:
        if isinstance(home, asyncio.AbstractEventLoop):
            home.call_soon_threadsafe(function, *arguments)
        else:
            home.run_sync_soon(function, *arguments)
    except RuntimeError:
        return  # That loop has ended, and nobody is left to tell.


def _resume(waiters: list[Waiter[Any]], untaken: "threading.Lock") -> None:
    """Once one has to wait for the loop's next pass, so do the rest, which keeps their order."""
    remaining = iter(waiters)
    try:
        while (waiter := next(remaining, None)) and waiter.resume():
            pass
    finally:
        untaken.release()
        _deliver(remaining)


def _deliver(waiters: Iterable[Waiter[Any]]) -> None:
    for waiter in waiters:
        waiter.deliver()


class TaskLock:
    """A fair lock for the tasks of any loops. Waiting for it takes no thread."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._queue: OrderedDict[Waiter[None], None] = OrderedDict()
        """The first one holds the lock."""

    def join(self, waiter: Waiter[None]) -> bool:
        """Whether it holds the lock at once. If not, it is woken when it does. Either way it must `leave`."""
        with self._mutex:
            self._queue[waiter] = None
            return len(self._queue) == 1

    def leave(self, waiter: Waiter[None]) -> None:
        with self._mutex:
            was_holder = next(iter(self._queue)) is waiter
            del self._queue[waiter]
            if was_holder and self._queue:
                wake([next(iter(self._queue))])


class _ThisThread(threading.local):
    waiter: Waiter[Any] | None = None
    """Whom the thread is working for, if that is one task."""
    on_wait: OnWait | None = None


this_thread = _ThisThread()


def _settle(waiter: Waiter[T], function: Callable[..., T], arguments: tuple[object, ...]) -> None:
    this_thread.waiter = waiter
    try:
        waiter.value = function(*arguments)
    except BaseException as error:
        waiter.error = error
    this_thread.waiter = None


def start_thread(name: str, function: Callable[[], None]) -> threading.Thread:
    # A daemon, so that a database left open does not keep the process alive. To the log that is a kill.
    thread = threading.Thread(target=function, name=f"asyncdb {name}", daemon=True)
    thread.start()
    return thread


def on_new_thread(function: Callable[[], T]) -> Waiter[T]:
    waiter = Waiter[T]()

    def run() -> None:
        _settle(waiter, function, ())
        wake([waiter])

    # Not `Thread.start`, which would hold the loop until the thread is running.
    _thread.start_new_thread(run, ())
    return waiter


_Job = tuple[Waiter[Any], Callable[..., Any], tuple[object, ...]]


class Workers:
    """A pool that keeps a spare thread, so that a long job holds up no short one."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._queued: dict[Waiter[Any], bool] = {}
        """Whoever takes a waiter out of this answers it."""
        self._lock = threading.Lock()
        self._idle = 1
        self._threads = [start_thread("worker", self._work)]

    def submit(self, function: Callable[..., T], arguments: tuple[object, ...]) -> Waiter[T]:
        waiter: Waiter[T] = Waiter()
        self._queued[waiter] = True
        self._jobs.put((waiter, function, arguments))
        return waiter

    def fail_queued(self, error_for: Callable[[Waiter[Any]], Exception | None]) -> None:
        """Fails each job that has no thread yet, and for whose waiter there is an error."""
        failed = []
        for waiter in self._queued.copy():
            if (error := error_for(waiter)) and self._queued.pop(waiter, False):
                waiter.error = error
                failed.append(waiter)
        wake(failed)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            if not self._queued.pop(job[0], False):
                del job
                continue
            with self._lock:
                self._idle -= 1
                if not self._idle and len(self._threads) < MAX_WORKERS:
                    # If the system has no thread to spare, this job must still be done. Others then queue.
                    with suppress(RuntimeError):
                        self._threads.append(start_thread("worker", self._work))
                        self._idle += 1
            pacing.has_waited()
            _settle(*job)
            with self._lock:
                self._idle += 1
            wake(job[:1])
            del job
        self._jobs.put(None)

    def stop(self) -> None:
        """Blocks until the jobs submitted so far are done."""
        self._jobs.put(None)
        for thread in self._threads:
            thread.join()
