"""The pool of worker threads, and waking tasks."""

import asyncio
import contextvars
import threading

import anyio
import pytest

from asyncdb._store import threads
from tests.harness.backends import PATIENCE

pytestmark = pytest.mark.anyio


async def test_jobs_are_done_though_the_system_refuses_another_thread(monkeypatch):
    refused = []

    def refuse(name, function):
        refused.append(name)
        raise RuntimeError("can't start new thread")

    workers = await threads.on_new_thread(threads.Workers).wait()
    monkeypatch.setattr(threads, "start_thread", refuse)
    try:
        with anyio.fail_after(PATIENCE):
            assert [await workers.submit(abs, (-number,)).wait() for number in (1, 2)] == [1, 2]
    finally:
        await threads.on_new_thread(workers.stop).wait()
    assert refused == ["worker", "worker"]


def test_tasks_that_are_woken_together_keep_their_order_and_context_though_one_exits():
    name, waiters, ran = contextvars.ContextVar("name"), [], []

    async def wait(number):
        name.set(number)
        waiters.append(waiter := threads.Waiter())
        await waiter.wait()
        ran.append((name.get(), asyncio.current_task() is tasks[number]))
        if number == 1:
            raise SystemExit

    loop = asyncio.new_event_loop()
    try:
        tasks = [loop.create_task(wait(number)) for number in range(5)]
        loop.run_until_complete(asyncio.sleep(0))
        tasks[3].cancel()
        waker = threading.Thread(target=threads.wake, args=[waiters])
        waker.start()
        waker.join()
        with pytest.raises(SystemExit):
            loop.run_forever()
        loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
    finally:
        loop.close()
    assert ran == [(0, True), (1, True), (2, True), (4, True)]
