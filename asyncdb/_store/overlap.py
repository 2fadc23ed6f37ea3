"""Blocking work that waits for the disk on other threads, while this one goes on."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from threading import Thread
from typing import TypeVar

from asyncdb._store.threads import start_thread

T = TypeVar("T")

LANES = 4
"""A disk syncs or removes small files about as many times faster if it is given this many at once."""
WORTH_A_LANE = 64


class Overlapped:
    """Makes one call at a time on another thread. The block ends only once the last call has."""

    def __init__(self) -> None:
        self._thread: Thread | None = None
        self._error: BaseException | None = None

    def __enter__(self) -> "Overlapped":
        return self

    def __exit__(self, *_: object) -> None:
        self._wait()

    def start(self, function: Callable[[], None]) -> None:
        """First waits for the call before, and raises what that raised."""

        def run() -> None:
            try:
                function()
            except BaseException as error:
                self._error = error

        self._wait()
        try:
            self._thread = start_thread("disk", run)
        except RuntimeError:
            function()  # The system has no thread to spare.

    def _wait(self) -> None:
        if self._thread:
            self._thread.join()
        error, self._error, self._thread = self._error, None, None
        if error:
            raise error


def for_each(function: Callable[[T], None], items: Sequence[T]) -> None:
    """If there are many, several calls run at once, in no order."""
    lanes = max(1, min(LANES, len(items) // WORTH_A_LANE))

    def run(lane: int) -> None:
        for item in items[lane::lanes]:
            function(item)

    with ExitStack() as others:
        for lane in range(1, lanes):
            others.enter_context(Overlapped()).start(partial(run, lane))
        run(0)
