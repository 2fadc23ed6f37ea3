"""The promises, against real uvicorn with four workers."""

import itertools
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import anyio
import pytest

import asyncdb
from tests.asgi.serving import ask, serving, wait_for

pytestmark = pytest.mark.slow

WORKERS = 4
MIB = 1024**2


@pytest.fixture
def server(location, tmp_path):
    with serving("tests.asgi.served:app", tmp_path, WORKERS, {"TEST_DATABASE": location}) as server:
        yield server


def in_parallel(function, arguments):
    with ThreadPoolExecutor(len(arguments)) as pool:
        return list(pool.map(function, arguments))


def connections_by_worker(server, each):
    """The kernel chooses who accepts a connection, so it connects until every worker has enough."""
    found = {}

    def connect(_):
        connection = server.connect()
        kept = found.setdefault(ask(connection, "GET", "/pid"), [])
        kept.append(connection) if len(kept) < each else connection.close()

    def is_enough():
        in_parallel(connect, range(8))
        return len(found) == WORKERS and all(len(kept) >= each for kept in found.values())

    wait_for(is_enough)
    return {pid: kept[:each] for pid, kept in found.items()}


def test_writes_to_one_object_from_every_worker_all_succeed_and_add_up(server):
    connections = list(itertools.chain(*connections_by_worker(server, 8).values()))
    answers = in_parallel(lambda each: [ask(each, "POST", "/add") for _ in range(15)], connections)
    assert sorted(itertools.chain(*answers)) == list(range(1, 481))
    assert {ask(each, "GET", "/total") for each in connections} == {480}


def test_a_worker_killed_under_load_loses_no_acknowledged_request(server, location):
    workers, tokens, stop = connections_by_worker(server, 3), itertools.count(), threading.Event()
    acknowledged, broken = {}, []

    def write(connection):
        while not stop.is_set():
            token = str(next(tokens))
            try:
                acknowledged[token] = ask(connection, "POST", f"/add?token={token}")
            except (OSError, HTTPException):
                broken.append(token)
                connection.close()

    def wait_for_more():
        wanted = len(acknowledged) + 100
        wait_for(lambda: len(acknowledged) >= wanted)

    with ThreadPoolExecutor(3 * WORKERS) as pool:
        writers = [pool.submit(write, each) for each in itertools.chain(*workers.values())]
        try:
            for killed, victim in enumerate(list(workers)[:2], 1):
                wait_for_more()
                os.kill(victim, signal.SIGKILL)
                # uvicorn 0.30 loses track of a live worker if it finds two dead at once, and then never ends.
                server.wait_for_workers(WORKERS + killed)
            wait_for_more()
        finally:
            stop.set()
    assert [writer.exception() for writer in writers] == [None] * len(writers)

    async def read():
        async with asyncdb.open(location, read_only=True) as db, db.snapshot() as tx:
            return {token: total async for token, total in (await tx.root["tokens"]).items()}

    stored = anyio.run(read)
    assert broken and acknowledged.items() <= stored.items()
    assert stored.keys() - acknowledged.keys() <= set(broken)
    assert sorted(stored.values()) == list(range(1, ask(server.connect(), "GET", "/total") + 1))


def test_memory_and_descriptors_stay_flat_through_conflicts_uploads_and_disconnects(server):
    connections = [kept[0] for kept in connections_by_worker(server, 1).values()]
    data = os.urandom(2 * MIB)

    def leave_midway(request):
        quitter = server.connect()
        quitter.send(request)
        if request.startswith(b"GET"):
            assert quitter.sock.recv(12) == b"HTTP/1.1 200"
        quitter.close()

    def work(connection):
        for _ in range(40):
            ask(connection, "POST", "/add")
            ask(connection, "GET", "/total")
        assert ask(connection, "PUT", "/file", data) == len(data)
        leave_midway(b"PUT /file HTTP/1.1\r\nHost: test\r\nContent-Length: 9000000\r\n\r\n" + data)
        leave_midway(b"GET /file HTTP/1.1\r\nHost: test\r\n\r\n")
        leave_midway(b"GET /feed HTTP/1.1\r\nHost: test\r\n\r\n")

    def usage_after(rounds):
        for _ in range(rounds):
            in_parallel(work, connections)
        for connection in connections:
            wait_for(lambda connection=connection: ask(connection, "GET", "/usage")["pins"] == 0)
        usages = [ask(connection, "GET", "/usage") for connection in connections]
        return {key: sum(usage[key] for usage in usages) for key in usages[0]}

    before, after = usage_after(4), usage_after(12)
    # Sums over the workers, with 4,032 requests between them. A leaked request would be dozens of blocks.
    assert after["blocks"] - before["blocks"] < 8000
    assert after["descriptors"] - before["descriptors"] < 12
    assert after["rss"] - before["rss"] < 80 * MIB
