"""`db.backup`: a copy up to one commit, or a follower that goes on copying.

Either pins what it has not copied yet, so that a pack spares it. No commit ever waits for a backup.
"""

import logging
import math
import time
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple, NoReturn

import anyio

from asyncdb._admin.copying import TargetBusy, target_factory
from asyncdb._admin.job import Job, maintenance_lock
from asyncdb._backup.bucket import Address, Unavailable, s3_address
from asyncdb._backup.bucket_copy import BucketCopy
from asyncdb._backup.database_copy import DatabaseCopy
from asyncdb._backup.extract import CopyKeys, Extract, Overtaken
from asyncdb._errors import BusyError, DatabaseClosedError, Error, StorageError
from asyncdb._location import Location, without_passwords
from asyncdb._model import Progress
from asyncdb._txn.core import Core
from asyncdb._txn.moments import text_of, tid_of

# All in seconds.
INTERVAL = 1.0
"""A follower copies at most this often, once it has caught up."""
FIRST_RETRY, LONGEST_RETRY = 0.25, 10.0
WARN_AFTER, WARN_EVERY = 300.0, 60.0
ATTEMPTS = 3

log = logging.getLogger("asyncdb")


class Copied(NamedTuple):
    tid: int
    """The backup's last commit."""
    commits: int
    blocks: int


async def backup(
    core: Core,
    location: Location,
    at: int | datetime | None = None,
    progress: Progress | None = None,
    *,
    key: bytes | None = None,
) -> Copied:
    keys = CopyKeys(core, key)
    moment = None if at is None else tid_of(at, "at")
    if address := s3_address(location):
        return await _back_up_to_bucket(core, keys, address, moment, progress)
    factory = target_factory(location)
    async with maintenance_lock(core, progress) as job:
        try:
            # The lock alone keeps packs out, but a server that restarts forgets it.
            await core.storage.hold(job, 0)
            copy = DatabaseCopy(core, job, keys, factory, progress)
            await job.run(copy.copy_once, moment)
            return Copied(copy.position, copy.commits, copy.blocks)
        finally:
            core.storage.release(job)


async def _back_up_to_bucket(
    core: Core, keys: CopyKeys, address: Address, moment: int | None, progress: Progress | None
) -> Copied:
    core.storage.check_open()
    job = Job(core, progress)
    try:
        await core.storage.hold(job, 0)
        extract = await job.run(Extract, core.backend, moment)
        extract.check_readable("A backup")
        copy = BucketCopy(core, job, keys, address, progress, extract.end, is_at=moment is not None)
        failures = 0
        while True:
            try:
                if await copy.advance():
                    return Copied(copy.position, copy.commits, copy.blocks)
                failures = 0
            except (Unavailable, Overtaken):
                # obstore repeats neither a write that timed out, nor one that met a 409.
                if (failures := failures + 1) == ATTEMPTS:
                    raise
    finally:
        core.storage.release(job)


async def follow_in_task(core: Core, location: Location, *, key: bytes | None) -> NoReturn:
    """Its end is logged too, since nobody may ever await a task that is not meant to end."""
    try:
        await follow(core, location, key=key)
    except Error as error:
        if not isinstance(error, DatabaseClosedError):
            log.error("The backup to %s has stopped, and copies nothing more. %s", _name_of(location), error)
        raise


def _name_of(location: Location) -> str:
    return str(s3_address(location) or without_passwords(str(location)))


async def follow(
    core: Core, location: Location, *, key: bytes | None, on_end: Callable[[Copied], None] = lambda _: None
) -> NoReturn:
    """Until the first step has worked, a failure that looks like a mistake is raised. Later ones are not."""
    core.storage.check_open()
    job, keys = Job(core, None), CopyKeys(core, key)
    copy: BucketCopy | DatabaseCopy
    if address := s3_address(location):
        copy = BucketCopy(core, job, keys, address, None)
    else:
        copy = DatabaseCopy(core, job, keys, target_factory(location), None)
    lag = _Lag(_name_of(location))
    has_worked, pause = False, FIRST_RETRY
    try:
        await core.storage.hold(job, 0)
        while True:
            began = time.monotonic()
            try:
                is_done = await copy.advance()
            except Overtaken:
                continue
            except (StorageError, TargetBusy) as error:
                if core.backend.failure or not (has_worked or isinstance(error, Unavailable | BusyError)):
                    raise
                lag.failed(copy.position, error)
                await anyio.sleep(pause)
                pause = min(2 * pause, LONGEST_RETRY)
                continue
            has_worked, pause = True, FIRST_RETRY
            if not is_done:
                lag.is_behind()
                continue
            lag.caught_up()
            await anyio.sleep(max(0, began + INTERVAL - time.monotonic()))
            await core.storage.wait_past(copy.position)
            lag.restart()
    finally:
        core.storage.release(job)
        on_end(Copied(copy.position, copy.commits, copy.blocks))
        await copy.aclose()


class _Lag:
    """Warns of a follower that fails, or that has kept a pack from its work for long."""

    def __init__(self, target: str) -> None:
        self._target = target
        self._since = time.monotonic()
        self._warned = -math.inf

    def restart(self) -> None:
        self._since = time.monotonic()

    def failed(self, position: int, error: Error) -> None:
        if self._may_warn():
            state = f"It is as of {text_of(position)}, and until it catches up" if position else "Until then"
            log.warning(
                "The backup to %s failed, and will be tried again. %s, a pack keeps all that it lacks. %s",
                self._target,
                state,
                error,
            )

    def is_behind(self) -> None:
        seconds = time.monotonic() - self._since
        if seconds >= WARN_AFTER and self._may_warn():
            log.warning(
                "The backup to %s has been copying for %.0f s without catching up. Until it does, a pack "
                "keeps all that it lacks.",
                self._target,
                seconds,
            )

    def caught_up(self) -> None:
        if self._warned > -math.inf:
            self._warned = -math.inf
            log.info("The backup to %s has caught up.", self._target)

    def _may_warn(self) -> bool:
        if is_due := time.monotonic() >= self._warned + WARN_EVERY:
            self._warned = time.monotonic()
        return is_due
