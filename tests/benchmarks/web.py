"""One FastAPI app on asyncdb and on SQLAlchemy's async ORM, under uvicorn: 90% reads, 64 connections."""

import asyncio
import os
import random
import socket
import subprocess
import sys
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

from fastapi import FastAPI, Request

from asyncdb.asgi import TransactionMiddleware
from tests.benchmarks.rates import closed_loop, opened
from tests.benchmarks.stores import AccountRow, fields_of

CONNECTIONS = 64
WORKING_SET = 10_000


def shown(account):
    return {"name": account.name, "email": account.email, "balance": account.balance}


def asyncdb_app():
    app = FastAPI()
    app.add_middleware(TransactionMiddleware, database=os.environ["BENCH_FOLDER"])

    @app.get("/accounts/{key}")
    async def read(key: int, request: Request) -> dict:
        return shown(await (await request.state.tx.root["accounts"])[key])

    @app.post("/accounts/{key}")
    async def change(key: int, request: Request) -> dict:
        account = await (await request.state.tx.root["accounts"])[key]
        account.balance += 1
        return shown(account)

    return app


def sqlalchemy_app():
    @asynccontextmanager
    async def lifespan(app):
        async with opened("SQLAlchemy", os.environ["BENCH_FOLDER"]) as store:
            yield {"sessions": store.sessions, "writing": store.writing}

    app = FastAPI(lifespan=lifespan)

    @app.get("/accounts/{key}")
    async def read(key: int, request: Request) -> dict:
        async with request.state.sessions() as session:
            return shown(await session.get(AccountRow, key))

    @app.post("/accounts/{key}")
    async def change(key: int, request: Request) -> dict:
        async with request.state.writing, request.state.sessions.begin() as session:
            account = await session.get(AccountRow, key)
            account.balance += 1
        return shown(account)

    return app


def dict_app():
    """The ceiling: the same routes with no database."""
    app = FastAPI()
    accounts = {key: SimpleNamespace(**fields_of(key)) for key in range(WORKING_SET)}

    @app.get("/accounts/{key}")
    async def read(key: int, request: Request) -> dict:
        return shown(accounts[key])

    @app.post("/accounts/{key}")
    async def change(key: int, request: Request) -> dict:
        accounts[key].balance += 1
        return shown(accounts[key])

    return app


class Client(asyncio.Protocol):
    """As little HTTP as will do, since it shares the processors with the server."""

    def connection_made(self, transport):
        self.transport = transport

    async def request(self, method, key):
        self.received, self.answer = b"", asyncio.get_running_loop().create_future()
        self.transport.write(
            b"%s /accounts/%d HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n" % (method, key)
        )
        answer = await self.answer
        assert answer.startswith(b"HTTP/1.1 200"), answer

    def data_received(self, data):
        self.received += data
        if not self.answer.done() and (self.received.endswith(b"}") or self.received[9:10] != b"2"):
            self.answer.set_result(self.received)


async def requests(name, folder, objects, seconds, workers):
    """Each worker has a port of its own, so that the connections are spread evenly."""
    chance, loop = random.Random(1), asyncio.get_running_loop()
    servers, ports, clients = [], [], []
    try:
        for _ in range(workers):
            with socket.create_server(("127.0.0.1", 0)) as probe:
                ports.append(probe.getsockname()[1])
            app = f"{__name__}:{name.lower()}_app"
            options = [
                "--factory",
                "--port",
                str(ports[-1]),
                "--log-level",
                "warning",
                "--timeout-keep-alive",
                "60",
            ]
            environment = os.environ | {"BENCH_FOLDER": str(folder)}
            servers.append(
                subprocess.Popen([sys.executable, "-m", "uvicorn", app, *options], env=environment)
            )
        deadline = time.monotonic() + 60
        while len(clients) < CONNECTIONS:
            try:
                clients.append(
                    (await loop.create_connection(Client, "127.0.0.1", ports[len(clients) % workers]))[1]
                )
            except ConnectionRefusedError:
                assert time.monotonic() < deadline
                await asyncio.sleep(0.1)

        def step(client, turn):
            method = b"POST" if chance.random() < 0.1 else b"GET"
            return clients[client].request(method, chance.randrange(min(objects, WORKING_SET)))

        return await closed_loop(step, CONNECTIONS, 2 * seconds)
    finally:
        for client in clients:
            client.transport.close()
        for server in servers:
            server.terminate()
            server.wait()


async def one_worker(name, folder, objects, seconds):
    return await requests(name, folder, objects, seconds, 1)


async def two_workers(name, folder, objects, seconds):
    return await requests(name, folder, objects, seconds, 2)
