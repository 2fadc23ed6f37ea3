"""What all containers share: what they need of their transaction, their base class, and their reads."""

import inspect
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine, Generator, Iterable
from contextlib import AbstractContextManager
from functools import wraps
from types import CoroutineType
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec, Protocol, TypeVar, TypeVarTuple

from asyncdb._containers.edits import Edit, Reads
from asyncdb._containers.node import Node
from asyncdb._native import NATIVE, kernel
from asyncdb._objects.persistent import Cell, Container, Owner, Persistent

T = TypeVar("T")
P = ParamSpec("P")
C = TypeVar("C", bound=Container)
Arguments = TypeVarTuple("Arguments")


class Participant(Protocol):
    """Holds a transaction's changes to something that takes them at commit."""

    async def prepare(self, host: "Host", oid: int) -> Edit | None:
        """The edit that commits the changes, if there are any."""

    async def settle(self, host: "Host") -> None:
        """A savepoint begins: adopts the objects and touches the cells that were written since the last."""


class Host(Owner, Protocol):
    """The transaction, as containers, files and attributes see it."""

    read_only: bool
    participants: dict[int, Participant]
    """Those that were enlisted, by oid, the latest last. A snapshot has neither this nor `stored`."""
    stored: dict[int, bytes]
    """By oid, the record that each object was loaded from."""
    undo_log: list[Callable[[], None]] | None
    """Inside a savepoint, whoever changes something appends what reverses the change."""
    replaced: dict[int, bytes] | None
    """Only an undo has them."""
    has_rules: bool
    """A table that it changed has references, referrers or a new expiry, so the commit must look further."""
    refusal: str
    """A row lacks an indexed field. This is the error if it cannot be marked, beside the first release."""
    is_committing: bool
    """Its block has ended, so only the rules of references may still change it."""
    at: int

    @property
    def stored_format(self) -> int:
        """The format that the database has now."""

    @property
    def surveys(self) -> dict[tuple[int, int], tuple[int, int, bool]]:
        """By table and index, for the open database: at what generation and tid it was found right or not."""

    def snapshot(self) -> "AbstractContextManager[Host]":
        """A read-only transaction at the same tid, whose reads are not this one's."""

    # Reading

    def node_nowait(self, oid: int) -> Node | None:
        """`None` if it would have to wait. A reserved tree that was never written is empty."""

    async def node(self, oid: int) -> Node: ...

    def entry_nowait(self, tree: int, key: bytes) -> bytes | int | None:
        """The stored entry, which then counts as read. An int is the oid of a node to wait for."""

    def instance_nowait(self, oid: int) -> Persistent | None:
        """As `instance`, or `None` if that would have to wait."""

    def object_nowait(self, entry: object) -> Persistent | None:
        """The same for an entry. `None` also if that is no reference, or it is time to yield or to stop."""

    def peek_nowait(self, oid: int, is_enough: Callable[[str, int, Any], bool], is_read: bool = True) -> Any:
        """As `instance_nowait`, but just the stored state if nothing has loaded it and that `is_enough`.

        The test is given the class's name, its version and the state.
        """

    def container(self, oid: int, cls: type[C]) -> C:
        """The one instance of a stored container, which needs no record."""

    async def record(self, oid: int) -> bytes: ...

    async def exists(self, oid: int) -> bool: ...

    async def prefetch(self, oids: Iterable[int]) -> None:
        """Brings the records into the cache, in one trip to storage."""

    def reads_of(self, container: int) -> Reads | None:
        """Its part of the read set; `None` in a snapshot, unless it is a live query's."""

    def read_whole(self, oid: int) -> None:
        """Any change to the record is then a conflict."""

    # Plain values

    def decode_value(self, record: bytes) -> object: ...

    def encode_value(self, value: object, where: object) -> bytes:
        """Adopts the objects that it refers to. Errors name its location by `str(where)`."""

    def load_cell(self, key: object, record: bytes) -> Cell: ...

    def encode_cell(self, cell: Cell) -> bytes | None:
        """`None` if it is as it was loaded."""

    def touch(self, tracked: Persistent | Cell) -> None:
        """Call it when a cell is made or handed out, since it may then change in place."""

    # Changing

    def new_oid(self) -> int:
        """May raise `OutOfOids`, as may all that adopts."""

    def adopt(self, obj: Persistent, oid: int | None = None) -> int:
        """The object's oid. A new object gets one, and joins this transaction."""

    def enlist(self, oid: int, participant: Participant) -> None:
        """Call it before each change."""

    def touched_since(self, position: int, *, in_place: bool) -> tuple[list[Persistent], int]:
        """The objects that were loaded, adopted or assigned to, and the position to ask with next time.

        `in_place` adds those whose lists and dicts the caller may have changed.
        """

    def has_changed(self, obj: Persistent) -> bool:
        """Whether it is new, or no longer as it was loaded. It costs an encoding, and adopts nothing."""

    def adapted_from(self, obj: Persistent) -> bytes | None:
        """Its record, if loading changed its form and nothing has changed it since."""

    def store_anew(self, obj: Persistent) -> None:
        """Has the commit store a loaded object in its current form, though it has not changed."""

    def need_format(self, version: int) -> None:
        """The commit stores what an older format has not."""

    def count_size(self, size: int) -> None:
        """Adds to what the commit will store. Raises `LimitError` once that is too much."""

    # Long work

    async def each(
        self, items: Iterable[T], action: Callable[[T], object], *, for_user: bool = False
    ) -> None:
        """Yields to the loop as it goes. An action that ran out of oids is called again.

        Pass `for_user` if the fields that it reads may reach the user's code, which may change them in place.
        """

    async def call(self, action: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """`each` for one action."""

    def must_yield(self) -> bool:
        """Whether other tasks have waited long enough. Work that may never suspend asks as it goes."""

    async def pause(self) -> None: ...


OPEN_FOR_WRITING: dict[Host, int] = {}
"""The transactions of all databases that may write, each with its thread."""


class StoredContainer(Container):
    """A container whose changes a `Participant` holds."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("asyncdb._"):
            raise TypeError(
                f"{cls.__qualname__} cannot derive from a container, since its own fields would not be "
                "stored. Derive from asyncdb.Persistent, and keep the container in a field."
            )
        super().__init_subclass__()

    if not TYPE_CHECKING:

        def __setattr__(self, name, value):
            if not name.startswith(("_asyncdb_", "_v_", "__")):
                raise AttributeError(
                    f"A {type(self).__name__} stores no attributes, so `{name}` would be lost. "
                    + self._in_place_of_attribute(name)
                )
            object.__setattr__(self, name, value)

    def _in_place_of_attribute(self, name: str) -> str:
        return f"Use a key, as in `tx.root[{name!r}] = value`."

    def _participant(self) -> Participant:
        """It follows the container's transaction and oid, as they are now."""
        raise NotImplementedError

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        oid = self._asyncdb_oid
        return f"<{type(self).__name__} {'(new)' if oid is None else oid}>"


def participant_of(container: StoredContainer) -> Participant:
    """The transaction also calls it whenever it gives a new container an oid, or takes that back."""
    return container._participant()


ADVICE = (
    'A container is read with `await`, as in `users = await tx.root["users"]`. '
    'Within an expression it needs brackets: `(await tx.root["users"]).find(...)`.'
)


class Wrapper:
    """The kernel's twin of it can also stand for a map's lookup, whose coroutine it makes only if needed."""

    __slots__ = ("_coroutine",)

    def __init__(self, coroutine: Coroutine[Any, Any, Any]) -> None:
        self._coroutine = coroutine

    def __await__(self) -> Generator[Any, None, Any]:
        return self._coroutine.__await__()


if NATIVE and not TYPE_CHECKING:
    Wrapper = kernel.Wrapper


class UnawaitedLookup(Wrapper, Coroutine[Any, Any, T]):
    """What a container's reads return: a coroutine that says so when it is used in place of its result.

    A plain coroutine is true, and unequal to everything, so `if m.contains(key)` would pass unseen.
    """

    __slots__ = ()

    # A task may run it directly, and older versions of anyio first ask `inspect.iscoroutine`.

    if not TYPE_CHECKING:
        __class__ = CoroutineType

    def send(self, value: Any, /) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("cr_") or name in ("__name__", "__qualname__"):
            return getattr(self._coroutine, name)
        raise AttributeError(f"`await` is missing before a lookup, so it has no `{name}`. {ADVICE}")

    def refuse(self, *_: object) -> NoReturn:
        raise TypeError(f"`await` is missing before a lookup. {ADVICE}")

    def __bool__(self) -> bool:
        # asyncio tests a task's coroutine whenever it prints or logs the task.
        if sys._getframe(1).f_globals.get("__package__") != "asyncio":
            self.refuse()
        return True

    __len__ = __iter__ = __aiter__ = __contains__ = __index__ = refuse
    __getitem__ = __setitem__ = __delitem__ = refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = refuse
    __lt__ = __le__ = __gt__ = __ge__ = refuse

    def __eq__(self, other: object) -> bool:
        # Libraries that run it may compare it with their tasks and sentinels.
        if isinstance(other, Persistent) or not (inspect.isawaitable(other) or type(other) is object):
            self.refuse()
        return self is other

    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return "<a lookup that needs `await`>"


def needs_await(read: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    @wraps(read)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> Coroutine[Any, Any, T]:
        return UnawaitedLookup(read(*args, **kwargs))

    if sys.version_info >= (3, 12):
        inspect.markcoroutinefunction(guarded)
    return guarded


class Stream(AsyncGenerator[T, None]):
    """What scans and `find` return: a generator that says so when it is used in place of a list.

    A plain one is true, so `if table.find(email=email)` would pass unseen.
    """

    __slots__ = ("_generator",)

    def __init__(self, generator: AsyncIterator[T]) -> None:
        self._generator: Any = generator

    def __aiter__(self) -> Any:
        """The generator itself, so that a loop pays nothing for this class."""
        return self._generator

    def __anext__(self) -> Any:
        return self._generator.__anext__()

    def asend(self, value: None, /) -> Any:
        return self._generator.asend(value)

    def athrow(self, *error: Any) -> Any:
        return self._generator.athrow(*error)

    def aclose(self) -> Any:
        return self._generator.aclose()

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "A scan or a `find` is read with `async for`, as in `[row async for row in table.find(...)]`. "
            "For one row or `None`, write `await table.find_one(...)`."
        )

    if not TYPE_CHECKING:
        __iter__ = __len__ = __bool__
