"""The application that `test_uvicorn.py` has uvicorn serve."""

import gc
import os
import sys
import time
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

import psutil
from fastapi import FastAPI, Request
from fastapi.responses import StreamingResponse

import asyncdb
from asyncdb._database import recent
from asyncdb._storage import local
from asyncdb.asgi import BlobResponse, TransactionMiddleware


@dataclass
class Tally(asyncdb.Persistent):
    total: int = 0


async def set_up(tx):
    if not await tx.root.contains("tally"):
        tx.root.update({"tally": Tally(), "tokens": asyncdb.Map()})


@asynccontextmanager
async def lifespan(app):
    await app.state.db.run(set_up)
    yield


app = FastAPI(lifespan=lifespan)
# What grows up to a bound is made small, so that it is full before the soak measures anything.
recent.MIN_CAPACITY = 64 * 1024
local.Tuning = partial(local.Tuning, checkpoint_records=64)
database = asyncdb.open(os.environ["TEST_DATABASE"], cache_size=64 * 1024)
app.add_middleware(TransactionMiddleware, database=database, timeout=200)


@app.get("/pid")
async def pid():
    time.sleep(0.02)  # Blocks this worker, so that another takes the next connection.
    return os.getpid()


@app.get("/usage")
async def usage(request: Request):
    # The interpreter remembers thousands of attribute names that were made at run time.
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    gc.collect()
    process = psutil.Process()
    return {
        "blocks": sys.getallocatedblocks(),
        "rss": process.memory_info().rss,
        "descriptors": process.num_fds(),
        "pins": len(request.state.db._core.storage.readers) - 1,
    }


@app.post("/add")
async def add(request: Request, token: str | None = None):
    tally = await request.state.tx.root["tally"]
    tally.total += 1
    if token:
        (await request.state.tx.root["tokens"])[token] = tally.total
    return tally.total


@app.get("/total")
async def total(request: Request):
    return (await request.state.tx.root["tally"]).total


@app.put("/file")
async def upload(request: Request):
    return (await request.state.tx.files.put("/file", request.stream())).size


@app.get("/file")
async def download(request: Request):
    return BlobResponse(await request.state.tx.files.get("/file"))


@app.get("/feed")
async def feed(request: Request):
    return StreamingResponse(f"{commit.tid}\n" async for commit in request.state.db.changes())
