"""`Transaction`: what `db.transaction()` and `db.snapshot()` give."""

import inspect
import logging
from collections.abc import Callable, Coroutine, Iterable
from contextlib import AbstractAsyncContextManager
from functools import partial
from time import monotonic
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self, TypeVar, TypeVarTuple, cast, overload

import anyio

from asyncdb._attrs.attrs import AttributeMap, Attributes
from asyncdb._blobs.files import Files
from asyncdb._containers.map import Map
from asyncdb._containers.references import enforce
from asyncdb._errors import Error, FormatError, QueryError, TransactionClosedError
from asyncdb._model import FIRST_NODE_OID, FIRST_OID, ROOT_OID
from asyncdb._objects.persistent import Persistent, get_oid, is_loaded, txn_of
from asyncdb._query.query import paths_of
from asyncdb._query.row_reader import load_paths
from asyncdb._store.threads import Callback, Waiter
from asyncdb._txn import commit
from asyncdb._txn.batch import Request
from asyncdb._txn.core import Core
from asyncdb._txn.moments import tid_meant, time_of
from asyncdb._txn.monitor import Timing
from asyncdb._txn.savepoint import Savepoint, Savepoints, SiblingError
from asyncdb._txn.txn import Txn
from asyncdb._txn.writer import Reservation

P = TypeVar("P", bound=Persistent)
Arguments = TypeVarTuple("Arguments")

log = logging.getLogger("asyncdb")


class Transaction:
    """A view of the database at one moment, and the changes made to it. Start from `tx.root`.

    It comes from `db.transaction()`, `db.snapshot()`, `db.run` or `request.state.tx`, and tasks may share it.
    """

    # So that `tx.users = ...`, which would store nothing, is an error.
    __slots__ = (
        "__weakref__",
        "_by_hand",
        "_callbacks",
        "_core",
        "_description",
        "_end_retry",
        "_files",
        "_read_only",
        "_request",
        "_reservation",
        "_savepoints",
        "_timing",
        "_txn",
        "_user",
        "_wanted",
    )

    def __init__(
        self, core: Core, read_only: bool, wanted: int | None = None, user: str = "", description: str = ""
    ) -> None:
        self._core = core
        self._read_only = read_only
        self._wanted = wanted
        self._user = user
        self._description = description
        self._txn: Txn | None = None
        self._timing: Timing | None = None
        self._callbacks: list[Callable[[], object]] = []
        self._request: Request | None = None
        self._reservation: Reservation | None = None
        self._end_retry: Callable[[], None] | None = None
        self._savepoints: Savepoints | None = None
        self._files: Files | None = None
        self._by_hand = False

    def _entered(self) -> Txn:
        if self._txn is None:
            raise TransactionClosedError(
                "This transaction has not begun. Use `async with db.transaction() as tx`."
            )
        return self._txn

    def _open(self) -> Txn:
        txn = self._txn or self._entered()
        if txn.closed:
            txn.check_open()
        return txn

    @property
    def root(self) -> Map[Any, Any]:
        """The map that holds the tables, as in `await tx.root["users"]`. Whatever it reaches is stored."""
        return (self._txn or self._entered()).container(ROOT_OID, Map)

    @property
    def at(self) -> int:
        """The tid of the last commit that it sees."""
        return self._entered().at

    @property
    def tid(self) -> int | None:
        """The tid that it committed as; `None` before that, after a rollback, or if it changed nothing."""
        return None if self._request is None else self._request.tid

    @property
    def files(self) -> Files:
        """A tree of files that commits with the objects."""
        txn = self._open()
        if self._files is None:
            self._files = Files(txn, AttributeMap(txn, txn.core.attributes))
        return self._files

    @property
    def attrs(self) -> Attributes:
        """The attributes of paths and of persistent objects."""
        txn = self._open()
        return Attributes(txn, txn.core.attributes)

    @overload
    async def get(self, oid_or_obj: int | Persistent, cls: type[P]) -> P: ...
    @overload
    async def get(self, oid_or_obj: P, cls: None = None) -> P: ...
    @overload
    async def get(self, oid_or_obj: int, cls: None = None) -> Any: ...
    async def get(self, oid_or_obj: int | Persistent, cls: type[Persistent] | None = None) -> Any:
        """This transaction's instance of it, loaded. `KeyError` if there is none, or it is no `cls`."""
        txn = self._open()
        oid = oid_in(self._core, oid_or_obj)
        if oid == ROOT_OID:
            obj: Persistent = self.root
        elif oid is None or not FIRST_OID <= oid < FIRST_NODE_OID:
            raise KeyError(oid_or_obj)
        elif txn.held(oid) is None and not await txn.exists(oid):
            txn.read_whole(oid)
            raise KeyError(oid)
        else:
            obj = await txn.instance(oid)
        if cls is not None and not isinstance(obj, cls):
            raise KeyError(oid)
        return obj

    async def load(self, objects: Iterable[P], *paths: str) -> list[P]:
        """Loads many references in one trip to storage, and returns them in the same order.

        It also loads what they refer to along the `paths`, such as `"author"` or `"comments__author"`.
        """
        txn = self._open()
        references, further = list(objects), paths_of(paths)
        for reference in references:
            if not isinstance(reference, Persistent):
                raise TypeError(
                    f"tx.load takes references to persistent objects, not a {type(reference).__name__}."
                )
            txn.check_own(reference)
        oids = [cast(int, get_oid(reference)) for reference in references if not is_loaded(reference)]
        found = await self._core.records.get_many(oids, txn.at)
        for oid in oids:
            if txn.must_yield():
                await txn.pause()
            txn.load(oid, found[oid].data if oid in found and txn.guard is None else await txn.record(oid))
        await load_paths(txn, references, further)
        return references

    def savepoint(self) -> AbstractAsyncContextManager[None]:
        """An exception in the block undoes the block's changes, in the live objects too, and travels on."""
        txn = self._open()
        self._savepoints = self._savepoints or Savepoints(txn)
        return Savepoint(self._savepoints.enter(self._callbacks))

    async def check(self) -> None:
        """Raises now the `UniqueError` or `IntegrityError` that the commit would, on what this sees.

        It also applies the rules of references to the rows that were deleted. If it raises, it has changed
        nothing, and the transaction can go on.
        """
        txn = self._open()
        if not txn.read_only:
            # Entering it also gives every new table and row its oid.
            async with self.savepoint():
                await enforce(txn, unique=True)

    def after_commit(self, fn: Callable[[*Arguments], object], *args: *Arguments) -> None:
        """Calls `fn(*args)`, and awaits it if it is async, once the commit is durable. Errors are logged."""
        self._open().check_writable()
        if not callable(fn):
            raise TypeError(f"after_commit takes a function and its arguments, not a {type(fn).__name__}.")
        self._callbacks.append(partial(fn, *args))

    # These two do what they can when they are called, so that a missing `await` cannot store too much.

    def commit(self) -> Coroutine[Any, Any, None]:
        """Stores the changes of a transaction from `db.begin()`. It has ended then, even if this raises."""
        self._check_may_end("commit", "Leave the block to commit")
        return self._end_by_hand(commit=True)

    def rollback(self) -> Coroutine[Any, Any, None]:
        """Ends a transaction from `db.begin()`, and stores nothing. If it has ended, this does nothing."""
        self._check_may_end("rollback", "Raise an exception in the block to roll back")
        self._entered().close(committed=False)
        return self._end_by_hand(commit=False)

    async def _end_by_hand(self, *, commit: bool) -> None:
        if commit:
            self._check_may_end("commit", "")
            self._open()
            await self.__aexit__(None, None, None)

    def _check_may_end(self, call: str, remedy: str) -> None:
        if not self._by_hand:
            raise Error(
                f"`tx.{call}()` is for a transaction from `await db.begin()`. One in `async with`, `db.run` "
                f"or a request ends by itself. {remedy}."
            )
        if self._entered().guard is _COMMITTING:
            raise TransactionClosedError(f"This transaction is committing, so it is too late for a {call}.")

    if not TYPE_CHECKING:

        def __enter__(self, *_):
            call = "snapshot" if self._read_only else "transaction"
            raise TypeError(f"`with` cannot wait for storage. Write `async with db.{call}() as tx`.")

        __exit__ = __enter__

    async def __aenter__(self) -> Self:
        if self._txn is not None:
            raise TransactionClosedError("A transaction begins once. Call `db.transaction()` for another.")
        core = self._core
        if (now := monotonic()) > core.yield_due:
            await core.pause()
        timing = self._timing
        if now >= core.monitor.due and timing is None:
            timing = core.monitor.begin("snapshot" if self._read_only else "transaction", self._description)
        try:
            if self._wanted is not None:
                self._txn = await txn_at(core, self._wanted)
            else:
                if core.storage.closed or not core.backend.is_current():
                    await core.storage.refresh()
                self._txn = Txn(core, self._read_only)
        except BaseException as error:
            if timing is not None:
                timing.attempt_ended(False, type(error))
            raise
        if timing is not None:
            self._txn.timing = timing
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        txn = self._txn or self._entered()
        if kind is not None or self._read_only:
            txn.close(committed=False, error=kind)
            return
        stored = False
        try:
            await self._commit(txn)
            stored = True
        except BaseException as failure:
            kind = type(failure)
            raise
        finally:
            # A cancellation may be on its way out although the commit has happened.
            stored = stored or self.tid is not None
            txn.close(committed=stored, error=kind)
            if stored and self._callbacks:
                await _call_all(self._callbacks)

    async def _commit(self, txn: Txn) -> None:
        if txn.closed:
            txn.check_open()
        if self._savepoints and (failure := self._savepoints.failure):
            raise SiblingError(f"Nothing was stored, since a savepoint failed to roll back: {failure}")
        if txn.guard is not None:
            raise SiblingError("Nothing was stored, since a task was still inside a savepoint at the commit.")
        txn.guard = _COMMITTING
        request = await commit.prepare(txn)
        if not (request.records or request.edits):
            return
        request.user, request.description = self._user, self._description
        if self._end_retry is not None:
            request.reservation, request.handover = self._reservation, Callback(self._end_retry)
        request.waiter = Waiter()
        await request.waiter.checkpoint_if_cancelled()
        if txn.new:
            self._core.oids.lease_ahead()
        self._request = request
        try:
            await self._core.writer.commit(request)
        except FormatError as error:
            if txn.refusal:
                raise QueryError(txn.refusal) from error
            raise
        finally:
            if request.is_done:
                request.records, request.edits = {}, ()
        self._core.yielded()
        if request.conflict is not None:
            raise commit.conflict_error(txn, request.conflict)


class _Committing:
    """The guard of a transaction whose block has ended."""

    def check_write(self) -> None:
        raise TransactionClosedError(
            "This transaction is committing, so it is too late for a change. "
            "Wait for its tasks inside its block."
        )

    def handed_out(self, what: object) -> None:
        pass


_COMMITTING = _Committing()


async def _call_all(callbacks: list[Callable[[], object]]) -> None:
    """The commit has happened, so they run to their ends in a cancelled scope too."""
    interruption: BaseException | None = None
    with anyio.CancelScope(shield=True):
        for callback in callbacks:
            try:
                if inspect.isawaitable(result := callback()):
                    await result
            except Exception:
                log.exception("An after_commit function failed. The commit stands.")
            except GeneratorExit:
                raise
            except BaseException as error:
                interruption = error
    if interruption is not None:
        raise interruption


def oid_in(core: Core, oid_or_obj: int | Persistent) -> int | None:
    """The oid that the user means. An object may be of any transaction, but not of another database."""
    if isinstance(oid_or_obj, Persistent):
        owner = txn_of(oid_or_obj)
        if owner is not None and not core.blobs.is_same_database(owner.blob_source):
            raise TransactionClosedError(
                f"This {type(oid_or_obj).__qualname__} belongs to another database. Store a copy of it."
            )
        return get_oid(oid_or_obj)
    if not isinstance(oid_or_obj, int) or isinstance(oid_or_obj, bool):
        raise TypeError(
            f"Expected an oid (an int) or a persistent object, not a {type(oid_or_obj).__name__}."
        )
    return oid_or_obj


async def txn_at(core: Core, moment: int) -> Txn:
    """A read-only transaction at the last commit up to `moment`."""
    storage, token = core.storage, object()
    try:
        await storage.hold(token, min(moment, core.backend.last_tid))
        moment = await storage.call(tid_meant, core.backend, moment)
        ledger = await core.records.ledger()
        ledger.check_readable(moment, f"A snapshot at {time_of(moment):%F %T} UTC")
        at = await storage.call(core.backend.tid_at, moment)
        return Txn(core, read_only=True, at=max(at, ledger.floor))
    finally:
        storage.release(token)


async def begin(transaction: Transaction) -> Transaction:
    """Enters it without a block, so that `commit` or `rollback` ends it."""
    await transaction.__aenter__()
    transaction._by_hand = True
    return transaction


def handle_of(txn: Txn) -> Transaction:
    """For a transaction that has begun, and that its maker will close."""
    transaction = Transaction(txn.core, txn.read_only)
    transaction._txn = txn
    return transaction


def time_as_attempt(transaction: Transaction, timing: Timing) -> None:
    transaction._timing, timing.description = timing, transaction._description


def txn_in(transaction: Transaction) -> Txn:
    return transaction._open()


def request_of(transaction: Transaction) -> Request | None:
    """What it handed to the writer, if it came that far."""
    return transaction._request


def mark_as_retry(transaction: Transaction, reservation: Reservation | None, end: Callable[[], None]) -> None:
    """`end` is called at the commit, maybe twice, so that `after_commit` functions keep nobody waiting."""
    transaction._reservation = reservation
    transaction._end_retry = end
    transaction._callbacks.append(end)


def set_user(transaction: Transaction, user: str) -> None:
    """For a request, whose user is known only once its handler has run."""
    transaction._user = user
