"""`Map`: a persistent mapping of any size, ordered by key."""

from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, ClassVar, Generic, NoReturn, Protocol, TypeVar, cast, overload

from asyncdb._containers.host import Host, StoredContainer, Stream, UnawaitedLookup, needs_await
from asyncdb._containers.items import MISSING, Items
from asyncdb._containers.keys import NEVER_STORED, encode_bound
from asyncdb._containers.node import MAP
from asyncdb._objects.persistent import Persistent, register_container

K = TypeVar("K")
V = TypeVar("V")
D = TypeVar("D")
Read = TypeVar("Read", covariant=True)


class HasKeys(Protocol[K, Read]):
    """What `dict` takes for a mapping."""

    def keys(self) -> Iterable[K]: ...
    def __getitem__(self, key: K, /) -> Read: ...


class Map(StoredContainer, Generic[K, V]):
    """A sorted mapping of any size, which loads and conflicts by key. Reads are awaited; writes are not.

        prices["tea"] = 350
        cents = await prices["tea"]
        names = [name async for name in prices.keys(prefix="t")]

    Use `await m.contains(key)` and `await m.count()` in place of `in` and `len`.
    """

    __slots__ = ("_asyncdb_items",)
    _asyncdb_items: Items | None
    _items_class: ClassVar[type[Items]] = Items

    def __init__(self, items: HasKeys[K, V] | Iterable[tuple[K, V]] = ()) -> None:
        _set_items(self, Items())
        if type(items) is not tuple or items:
            self.update(items)

    def _start_stored(self) -> None:
        _set_items(self, None)

    @property
    def _items(self) -> Items:
        """Made on first need: a map that is only a field of a loaded object has none."""
        items = self._asyncdb_items
        if items is None:
            host: Any = self._asyncdb_txn
            if host.closed:
                host.check_open()
            _set_items(self, items := self._items_class(host, self._asyncdb_oid or 0))
        return items

    def _participant(self) -> Items:
        items = self._items
        if items.is_new and items.host is not self._asyncdb_txn:
            items.bind(cast("Host | None", self._asyncdb_txn), self._asyncdb_oid or 0)
        return items

    def _new_contents(self) -> object:
        return self._items.contents()

    def _placed(self, container: "Map[Any, Any]") -> None:
        """Hears that it was made a value of `container`."""

    def _key_oid(self, obj: Persistent) -> int:
        return self._items.key_oid(obj)

    def _lookup(self, key: object, default: object) -> Coroutine[Any, Any, Any]:
        return UnawaitedLookup(self._value(key, default))

    async def _value(self, key: object, default: object) -> Any:
        """Most lookups pass through a stored map on the way to an object, and it then needs no `Items`."""
        host: Any = self._asyncdb_txn
        if host is not None and (host.closed or host.must_yield()):
            await self._items.ready()
        encoded, items = encode_bound(key, self._key_oid, NEVER_STORED), self._asyncdb_items
        found: Any = (
            host.entry_nowait(self._asyncdb_oid, encoded) if items is None else items.get_nowait(encoded)
        )
        if type(found) is int:
            found = await self._items.get(encoded)
        if found is None:
            if default is MISSING:
                raise KeyError(key)
            if isinstance(key, Persistent):
                await self._items.check_key(key)
            return default
        if host is not None and (obj := host.object_nowait(found)) is not None:
            return obj
        value = self._items.value_nowait(encoded, found)
        return await self._items.load(found) if value is MISSING else value

    def __getitem__(self, key: K) -> Coroutine[Any, Any, V]:
        """`await m[key]` gives the value, or raises `KeyError`."""
        return self._lookup(key, MISSING)

    @overload
    def get(self, key: K) -> Coroutine[Any, Any, V | None]: ...
    @overload
    def get(self, key: K, default: D) -> Coroutine[Any, Any, V | D]: ...
    def get(self, key: K, default: object = None) -> Coroutine[Any, Any, object]:
        """The value of the key, or `default` if it is absent. A persistent object comes loaded."""
        return self._lookup(key, default)

    @needs_await
    async def contains(self, key: K) -> bool:
        """Whether the key is there. The value is not loaded."""
        items = await self._items.ready()
        await items.check_key(key)
        return await items.get(items.encode(key)) is not None

    @needs_await
    async def count(self) -> int:
        """The number of keys, without a scan. It conflicts with any insert or delete."""
        return await (await self._items.ready()).count()

    def __setitem__(self, key: K, value: V) -> None:
        (self._asyncdb_items or self._items).assign(key, value)
        if issubclass(type(value), Map):
            cast("Map[Any, Any]", value)._placed(self)

    def __delitem__(self, key: K) -> None:
        """Removes the key if it is there."""
        self._items.check_writable()
        self._items.delete(key)

    def update(self, items: HasKeys[K, V] | Iterable[tuple[K, V]] = ()) -> None:
        """Sets each key of a mapping, or of some pairs."""
        self._items.check_writable()
        for key, value in _pairs(items):
            self[key] = value

    def clear(self) -> None:
        """Removes every key."""
        self._items.check_writable()
        self._items.clear()

    @needs_await
    async def setdefault(self, key: K, default: V = None) -> V:  # type: ignore[assignment]
        """The value; if there is none, `default` is stored first."""
        items = await self._items.ready()
        encoded = items.encode(key)
        found = await items.get(encoded)
        if found is None:
            self[key] = default
            found = items.writes[encoded]
        assert found is not None
        value = items.value_nowait(encoded, found)
        return cast(V, await items.load(found) if value is MISSING else value)

    @overload
    def pop(self, key: K) -> Coroutine[Any, Any, V]: ...
    @overload
    def pop(self, key: K, default: D) -> Coroutine[Any, Any, V | D]: ...
    def pop(self, key: K, default: object = MISSING) -> Coroutine[Any, Any, object]:
        """Removes the key and gives its value; else `default`, or with none given, `KeyError`."""
        return UnawaitedLookup(self._items.pop(key, default))

    def keys(
        self,
        start: object = None,
        stop: object = None,
        *,
        prefix: object = None,
        after: K | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[K]:
        """The keys with `start <= key < stop`, in order.

        `prefix` begins a str, bytes or tuple key. `after` is the last key of the page before.
        """
        span = self._items.span(start, stop, prefix, after, reverse, limit)
        return Stream(self._items.iterate(span, keys=True, values=False))

    def values(
        self,
        start: object = None,
        stop: object = None,
        *,
        prefix: object = None,
        after: K | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[V]:
        """The values of the keys that `keys` gives."""
        span = self._items.span(start, stop, prefix, after, reverse, limit)
        return Stream(self._items.iterate(span, keys=False, values=True))

    def items(
        self,
        start: object = None,
        stop: object = None,
        *,
        prefix: object = None,
        after: K | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[tuple[K, V]]:
        """The keys that `keys` gives, each with its value."""
        span = self._items.span(start, stop, prefix, after, reverse, limit)
        return Stream(self._items.iterate(span, keys=True, values=True))

    def __aiter__(self) -> AsyncIterator[K]:
        return self.keys()

    def __len__(self) -> NoReturn:
        raise TypeError(f"len() cannot wait for a {type(self).__name__}. Use `await m.count()`.")

    def __contains__(self, key: object) -> NoReturn:
        raise TypeError(f"`in` cannot wait for a {type(self).__name__}. Use `await m.contains(key)`.")

    def __iter__(self) -> NoReturn:
        raise TypeError(f"`for` cannot wait for a {type(self).__name__}. Use `async for`.")

    def __reversed__(self) -> NoReturn:
        raise TypeError(
            f"reversed() cannot wait for a {type(self).__name__}. Use `async for` on `m.keys(reverse=True)`."
        )


def _pairs(items: HasKeys[K, V] | Iterable[tuple[K, V]]) -> Iterable[tuple[K, V]]:
    """As `dict` reads its argument: whatever has `keys` is a mapping."""
    if type(items) is dict:
        return items.items()
    if isinstance(items, Map):
        raise TypeError("Reading a Map needs `await`. Pass `[item async for item in other.items()]`.")
    if hasattr(items, "keys"):
        mapping = cast(HasKeys[K, V], items)
        return ((key, mapping[key]) for key in mapping.keys())  # noqa: SIM118
    return items


# The slot's own setter passes by the check in `__setattr__`, which every transaction would pay for.
_set_items: Callable[[Map[Any, Any], Items | None], None] = vars(Map)["_asyncdb_items"].__set__
register_container(Map, MAP)
