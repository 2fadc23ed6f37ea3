"""`db.watch`: a snapshot that records its read set, run again when a commit changes any of it."""

import inspect
import weakref
from collections.abc import Awaitable, Callable, Iterator
from itertools import chain
from typing import Generic, NamedTuple, Self, TypeVar

from asyncdb._containers.edits import Reads
from asyncdb._errors import StorageError
from asyncdb._objects.persistent import Container, Persistent
from asyncdb._store.batching import batched
from asyncdb._store.threads import Waiter, wake
from asyncdb._txn.core import Core
from asyncdb._txn.subscriptions import Subscription, Topic, topics_of
from asyncdb._txn.transaction import Transaction, handle_of
from asyncdb._txn.txn import Txn

T = TypeVar("T")

TOPICS_AT_ONCE = 512


class ReadSet(NamedTuple):
    objects: set[int]
    containers: dict[int, Reads]
    found_by_oid: set[int]
    """Nothing may reach these, and then a pack removes them without a commit that writes them."""

    def topics(self) -> Iterator[Topic]:
        pack: list[Topic] = ["pack"] if self.found_by_oid else []
        return chain(topics_of(self.objects, self.containers), pack)


class RecordingSnapshot(Txn):
    def __init__(self, core: Core) -> None:
        super().__init__(core, read_only=True)
        self.read_set = ReadSet(set(), {}, set())
        self.has_read_set, self.read_containers = True, self.read_set.containers

    def read_whole(self, oid: int) -> None:
        self.read_set.objects.add(oid)

    def load(self, oid: int, record: bytes) -> Persistent:
        obj = None
        try:
            obj = super().load(oid, record)
            return obj
        finally:
            # A load that fails depends on the record too. A container's read set is by key.
            if not isinstance(obj, Container):
                self.read_set.objects.add(oid)

    async def exists(self, oid: int) -> bool:
        found = await super().exists(oid)
        (self.read_set.found_by_oid if found else self.read_set.objects).add(oid)
        return found


class Watch(Generic[T]):
    """An endless async iterator of a function's results. `db.watch` makes one.

    It is no generator, which a timeout around `anext` would end for good. A cancelled wait takes it out of
    the index, and the next one puts it back and reads from the log what it has missed.
    """

    def __init__(self, core: Core, query: Callable[[Transaction], Awaitable[T]]) -> None:
        self._core = core
        self._query = query
        self._read_set: ReadSet | None = None
        """Of the last result. `None` if the function is due to run."""
        self._valid_at = 0
        """A tid at which the last result is known to hold."""
        self._checked_pack = 0
        """The last pack that is known to have removed nothing that it found by oid."""
        self._subscription: Subscription | None = None
        self._leave: Callable[[], object] = lambda: None
        self._is_running = self._is_closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        if self._is_running:
            raise RuntimeError("Another task is waiting for this watch. Call `db.watch` once for each task.")
        self._is_running = True
        try:
            if self._read_set is not None:
                await self._wait_for_change(self._read_set)
            if self._is_closed:
                raise StopAsyncIteration
            return await self._run()
        except BaseException:
            self._unsubscribe()
            raise
        finally:
            self._is_running = False
            if self._is_closed:
                self._unsubscribe()
                self._read_set = None

    async def aclose(self) -> None:
        """Ends it, also for a task that is waiting. Dropping it does as well."""
        self._is_closed = True
        if not self._is_running:
            self._unsubscribe()
            self._read_set = None
        elif self._subscription is not None and (waiter := self._subscription.waiter) is not None:
            wake([waiter])

    async def _run(self) -> T:
        core = self._core
        await core.storage.refresh()
        snapshot = RecordingSnapshot(core)
        try:
            with core.monitor.operation("watch"):
                if snapshot.must_yield():
                    await core.pause()
                running = self._query(handle_of(snapshot))
                if not inspect.isawaitable(running):
                    raise TypeError(
                        f"db.watch takes an `async def` function, and this one returned a "
                        f"{type(running).__name__}. Await what it reads, and return that."
                    )
                result = await running
            # It stays pinned, so that no pack drops the keys of the commits that came meanwhile.
            core.storage.readers[self] = self._valid_at = snapshot.at
            snapshot.close(committed=False)
            subscription = await self._subscribe(snapshot.read_set)
            if subscription.behind is not None:
                await core.subscriptions.catch_up(subscription)
        finally:
            snapshot.close(committed=False)
            core.storage.release(self)
        self._read_set = snapshot.read_set
        return result

    async def _wait_for_change(self, read_set: ReadSet) -> None:
        core, storage = self._core, self._core.storage
        subscription = self._subscription or await self._subscribe(read_set)
        while not (changed_at := subscription.changed_at):
            # Set before the checks, so that whatever happens after one of them wakes it.
            subscription.waiter = waiter = Waiter[None]()
            storage.check_open()
            if core.backend.failure is not None:
                raise StorageError(str(core.backend.failure))
            if self._is_closed:
                return
            if subscription.changed_at:
                continue
            if subscription.behind is not None:
                await core.subscriptions.catch_up(subscription)
            elif (packed_at := subscription.packed_at) > self._checked_pack:
                if await self._has_lost(read_set.found_by_oid, packed_at):
                    subscription.changed_at = packed_at
                self._checked_pack = packed_at
            else:
                await waiter.wait()
        self._read_set = None
        # The index hears of a commit just before a snapshot can begin at it.
        await storage.wait_past(changed_at - 1)
        while len(subscription.topics) > TOPICS_AT_ONCE:
            core.subscriptions.unlink(subscription, TOPICS_AT_ONCE)
            await core.pause()
        self._unsubscribe()

    async def _has_lost(self, oids: set[int], packed_at: int) -> bool:
        core, token = self._core, object()
        await core.storage.wait_past(packed_at - 1)
        try:
            return len(await core.records.get_many(list(oids), core.storage.hold_newest(token))) < len(oids)
        finally:
            core.storage.release(token)

    async def _subscribe(self, read_set: ReadSet) -> Subscription:
        index = self._core.subscriptions
        subscription = self._subscription = Subscription(self._valid_at)
        self._leave = weakref.finalize(self, index.leave, subscription)
        for number, topics in enumerate(batched(read_set.topics(), TOPICS_AT_ONCE)):
            if number:
                await self._core.pause()
            index.link(subscription, topics)
        index.join(subscription)
        return subscription

    def _unsubscribe(self) -> None:
        subscription, self._subscription = self._subscription, None
        if subscription is None:
            return
        # In this order: the index has finished with every commit up to `last_tid`.
        last_tid, behind = self._core.backend.last_tid, subscription.behind
        if subscription.changed_at:
            self._read_set = None
        elif subscription.packed_at <= self._checked_pack or not (
            self._read_set and self._read_set.found_by_oid
        ):
            self._valid_at = last_tid if behind is None else behind
        self._leave()

    def __repr__(self) -> str:
        return f"<Watch of {self._core.backend.location!r}{', closed' if self._is_closed else ''}>"
