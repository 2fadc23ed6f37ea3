"""Fails any test in which the package makes a blocking call on a running asyncio loop."""

import fcntl
import os
import threading

import pytest
from blockbuster import BlockBuster, BlockBusterFunction

DISK_CALLS = ["open", "close", "pread", "pwrite", "fsync", "fdatasync", "ftruncate", "fstat"]


def is_nowait_read(descriptor, buffers, offset, flags=0):
    return bool(flags & getattr(os, "RWF_NOWAIT", 0))


@pytest.fixture(scope="session", autouse=True)
def no_blocking_calls():
    # A task that a thread has woken runs inside a call of that module, whatever its own code is.
    beneath = ["asyncdb._store.threads"]
    detector = BlockBuster("asyncdb", excluded_modules=beneath)
    watched = [(os, name) for name in DISK_CALLS if hasattr(os, name)] + [
        (fcntl, "flock"),
        (threading.Thread, "join"),
    ]
    for owner, name in watched:
        detector.functions[f"{owner.__name__}.{name}"] = BlockBusterFunction(
            owner, name, scanned_modules="asyncdb", excluded_modules=beneath
        )
    detector.functions["os.preadv"] = BlockBusterFunction(
        os, "preadv", scanned_modules="asyncdb", excluded_modules=beneath, can_block_predicate=is_nowait_read
    )
    for function in detector.functions.values():
        # PostgreSQL's connections run private loops, on threads that are there to block.
        function.can_block_in("asyncdb/_store/threads.py", {"_settle"})
        function.can_block_in("asyncdb/_postgres/session.py", {"_run"})
        # An import reads files, and is over for good.
        function.can_block_in("<frozen importlib._bootstrap>", {"_find_and_load"})
    detector.activate()
    yield
    detector.deactivate()
