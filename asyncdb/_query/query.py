"""`Query`: what `table.filter` and `table.all` give."""

from collections.abc import AsyncIterator, Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from inspect import getattr_static
from itertools import chain
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

from asyncdb._containers.fields import PK, Path, path_of, step
from asyncdb._containers.host import Host, needs_await
from asyncdb._errors import LimitError, QueryError
from asyncdb._objects.persistent import Persistent
from asyncdb._objects.pickling import SCALARS
from asyncdb._objects.unknown import Unknown
from asyncdb._query import aggregates
from asyncdb._query.conditions import Lookup, Q, conjuncts, leaves, value_count, with_lookups
from asyncdb._query.matching import operands
from asyncdb._query.operators import BATCH, RUN, Listed, Source
from asyncdb._query.order import MAX_ORDER, Order, key_of
from asyncdb._query.row_reader import apply_loading, instances
from asyncdb._query.run import Run, Spec, all_of
from asyncdb._query.search import Search

V = TypeVar("V", bound=Persistent)

# A stream that is left early should not have read far ahead.
FIRST_BATCH = 16


@dataclass(frozen=True)
class Page(Generic[V]):
    """Some rows of a query, and where the next ones begin."""

    items: list[V]
    """The rows, in the query's order."""
    next: str | None
    """Pass it as `after` for the next page. It is safe in a URL, and `None` on the last page."""


class Query(Generic[V]):
    """Rows of a table. It never changes, runs only when it is awaited, and lasts as long as its transaction.

    `await query` gives a list, and `async for` a stream:

        newest = await articles.filter(tags="python").order_by("-created").limit(20).load("author")
    """

    __slots__ = ("_spec",)

    def __init__(self, spec: Spec) -> None:
        if not isinstance(spec, Spec):
            raise TypeError("A Query comes from `table.filter(...)` or `table.all()`.")
        self._spec = spec

    # New queries

    def filter(self, /, *conditions: Q | Callable[[V], object], **lookups: object) -> "Query[V]":
        """The rows that also match all of these, as in `filter(tags="python", created__gte=monday)`.

        The lookups are `exact`, `in`, `gt`, `gte`, `lt`, `lte`, `range`, `isnull`, `startswith`, `endswith`,
        `contains`, `iexact`, `icontains` and `all`. `author__name` follows a path, and a list matches by
        any element. A condition is a `Q`, or a plain function of the row. Never let a client name a field.
        """
        self._refuse_window("filter")
        return Query(self._spec._replace(where=self._spec.where & Q(*conditions, **lookups)))

    def exclude(self, /, *conditions: Q | Callable[[V], object], **lookups: object) -> "Query[V]":
        """The rows that `filter` would drop."""
        self._refuse_window("exclude")
        return self.filter(~Q(*conditions, **lookups))

    def search(self, text: str, *, any: bool = False) -> "Query[V]":
        """The rows that have every word, or `any` word, the best first. It needs a `Text` index.

        `"a phrase"`, `-word` and `pre*` work as in a search box, and any text is valid.
        """
        self._refuse_window("search")
        return Query(self._spec._replace(searches=(*self._spec.searches, Search.of(text, any))))

    def order_by(self, *fields: str) -> "Query[V]":
        """Replaces the order. `"-created"` descends. Ties, and rows with no order, go by oid."""
        return Query(self._spec._replace(order=Order.of(fields) if fields else None))

    def offset(self, n: int) -> "Query[V]":
        """Skips the first `n` rows. It is applied after the order and before the limit."""
        return Query(self._spec._replace(offset=_count("An offset", n)))

    def limit(self, n: int) -> "Query[V]":
        """Keeps `n` rows at most. It is applied last."""
        return Query(self._spec._replace(limit=_count("A limit", n)))

    def load(self, *paths: str) -> "Query[V]":
        """Also loads these references, in batches, as in `load("author", "comments__author")`."""
        return Query(self._spec._replace(loads=(*self._spec.loads, *paths_of(paths))))

    def group_by(self, *fields: str) -> "Groups":
        """Groups the rows for `count`, `sum`, `min`, `max` or `avg`. A list counts under each element."""
        if not fields:
            raise TypeError('group_by takes the names of fields, as in `group_by("city")`.')
        return Groups(self._spec, paths_of(fields))

    # Rows

    def __await__(self) -> Generator[Any, None, list[V]]:
        return self._list().__await__()

    async def _list(self, most: int | None = None) -> list[V]:
        if (run := await _start(self._spec)) is None:
            return []
        return await _objects(run, await _each_once(run, await run.rows(most=most)))

    async def __aiter__(self) -> AsyncIterator[V]:
        if (run := await _start(self._spec)) is None:
            return
        host, source, size = run.host, await run.rows(), FIRST_BATCH
        if not host.read_only:
            # The loop's own changes must not move the rows that it has yet to get.
            source = Listed(host, await _each_once(run, source))
        while oids := await source.take(size):
            for obj in await run.objects(oids):
                yield obj
                host.check_open()
            size = min(2 * size, BATCH)
        run.warn()

    @needs_await
    async def first(self) -> V | None:
        """The first row, or `None`."""
        return next(iter(await self._list(1)), None)

    @needs_await
    async def page(self, size: int, after: str | None = None) -> Page[V]:
        """The `size` rows that follow the page whose `next` is `after`; with none, the first ones.

        Unlike an offset, that costs the same on every page, and neither skips nor repeats a row when
        others come and go.
        """
        spec = self._spec
        self._refuse_window("page")
        if _count("A page's size", size) == 0:
            raise ValueError("A page's size is 1 at least.")
        if spec.searches and spec.order is None:
            raise QueryError(
                "Ranks shift with every commit, so a search has no pages of its own. Add `order_by`, or use "
                "`offset` and `limit`."
            )
        order = spec.order or Order()
        position = None if after is None else order.position_in(after)
        if (run := await _start(spec)) is None:
            return Page([], None)
        oids = await all_of(await run.rows(most=size + 1, after=position))
        items = await _objects(run, list(dict.fromkeys(oids[:size])))
        cursors, _ = await apply_loading(run.host, order.cursor_after, items[-1:] if len(oids) > size else [])
        return Page(items, cursors[0] if cursors else None)

    # Numbers and values

    @needs_await
    async def count(self) -> int:
        """The number of rows. Where an index answers the conditions, no row is loaded."""
        run = await _start(self._spec)
        return 0 if run is None else await run.count()

    @needs_await
    async def exists(self) -> bool:
        """Whether there is any row."""
        run = await _start(self._spec)
        return run is not None and await run.count(1) > 0

    @needs_await
    async def distinct(self, field: str) -> list[Any]:
        """The values of the field, sorted, each once. Of a list, the elements."""
        path = path_of(field)
        run = await _start(self._spec, [path])
        return (
            []
            if run is None
            else [value for (value,), _ in await aggregates.grouped(run, [path], "count", None)]
        )

    @needs_await
    async def sum(self, field: str) -> Any:
        """The sum of the values that are not `None`; 0 if there are none. Ints and Decimals are exact."""
        return await self._total("sum", field)

    @needs_await
    async def avg(self, field: str) -> Any:
        """The mean of the values that are not `None`; `None` if there are none."""
        return await self._total("avg", field)

    @needs_await
    async def min(self, field: str) -> Any:
        """The least value that is not `None`; `None` if there is none."""
        return await self._total("min", field)

    @needs_await
    async def max(self, field: str) -> Any:
        """The greatest value that is not `None`; `None` if there is none."""
        return await self._total("max", field)

    async def _total(self, name: str, field: str) -> Any:
        path = path_of(field)
        run = await _start(self._spec, [path])
        return (
            aggregates.AGGREGATES[name]().result() if run is None else await aggregates.total(run, name, path)
        )

    @needs_await
    async def explain(self) -> str:
        """In words: the indexes that it uses, what is left to check or sort, and an index that would help."""
        run = await _start(self._spec)
        return "The table is new and empty." if run is None else await run.explain()

    # Changes

    @needs_await
    async def delete(self) -> int:
        """Takes the rows out of the table, and returns their number."""
        _, oids = await self._to_change("delete")
        if oids:
            await self._spec.remove(oids)
        return len(oids)

    @needs_await
    async def update(self, /, **fields: object) -> int:
        """Sets these fields of every row, and returns how many. Each gets its own copy of a list."""
        if not fields:
            raise TypeError("update takes fields and their new values, as in `update(active=False)`.")
        if PK in fields:
            raise QueryError("A row's pk is its oid, which never changes.")
        for name in fields:
            path_of(name)
        run, oids = await self._to_change("update")
        if run is None or not oids:
            return 0
        host, rows = run.host, await instances(run.host, oids)
        copied = {
            name: await host.call(host.encode_value, value, f"the new value of {name!r}")
            for name, value in fields.items()
            if type(value) not in SCALARS
        }

        checked: set[type] = set()

        def check(row: Persistent) -> None:
            for name in fields:
                step(row, name)
                if isinstance(row, Unknown):
                    # It raises `ClassError`, as the assignment would when other rows had changed.
                    getattr(row, name)
            if type(row) not in checked:
                checked.add(type(row))
                _check_settable(type(row), fields)

        def change(row: Persistent) -> None:
            for name, value in fields.items():
                setattr(row, name, host.decode_value(copied[name]) if name in copied else value)

        await host.each(rows, check)
        await host.each(rows, change, for_user=True)
        return len(rows)

    async def _to_change(self, call: str) -> tuple[Run | None, list[int]]:
        self._refuse_window(call)
        if (run := await _start(self._spec)) is None:
            return None, []
        run.host.check_writable()
        oids = await _each_once(run, await run.rows(ordered=False))
        run.warn()
        return run, oids

    def _refuse_window(self, call: str) -> None:
        if self._spec.has_window:
            remedy = {
                "page": "A page has its own size: leave them out.",
                "update": "Write `table.filter(pk__in=await query).update(...)`.",
                "delete": "Write `table.filter(pk__in=await query).delete()`.",
            }.get(call, f"Call `{call}` first.")
            raise TypeError(f"`{call}` cannot follow `offset` or `limit`. {remedy}")

    def __repr__(self) -> str:
        return f"<Query {repr(self._spec.where)[3:-1] or 'of every row'}; await it for the rows>"

    def __bool__(self) -> NoReturn:
        raise TypeError("A Query has no truth value before it runs. Write `if await query.exists():`.")

    if not TYPE_CHECKING:

        def __len__(self):
            raise TypeError("len() cannot wait for a Query. Write `await query.count()`.")

        def __iter__(self):
            raise TypeError("`for` cannot wait for a Query. Write `for row in await query`, or `async for`.")

        def __getitem__(self, _):
            raise TypeError("A Query takes no index. Use `offset` and `limit`, or `await query.first()`.")


class Groups:
    """The rows of a query in groups. Each method gives a dict that is sorted by group.

    A group is a value, or a tuple of values if there are several fields.
    """

    __slots__ = ("_by", "_spec")

    def __init__(self, spec: Spec, by: Sequence[Path]) -> None:
        self._spec = spec
        self._by = by

    @needs_await
    async def count(self) -> dict[Any, int]:
        """The number of rows in each group."""
        return await self._each("count", None)

    @needs_await
    async def sum(self, field: str) -> dict[Any, Any]:
        """As `Query.sum`, for each group."""
        return await self._each("sum", path_of(field))

    @needs_await
    async def avg(self, field: str) -> dict[Any, Any]:
        """As `Query.avg`, for each group."""
        return await self._each("avg", path_of(field))

    @needs_await
    async def min(self, field: str) -> dict[Any, Any]:
        """As `Query.min`, for each group."""
        return await self._each("min", path_of(field))

    @needs_await
    async def max(self, field: str) -> dict[Any, Any]:
        """As `Query.max`, for each group."""
        return await self._each("max", path_of(field))

    async def _each(self, name: str, path: Path | None) -> dict[Any, Any]:
        if (run := await _start(self._spec, [*self._by, *([path] if path else [])])) is None:
            return {}
        results: dict[Any, Any] = {}

        def put(group: tuple[tuple[Any, ...], Any]) -> None:
            values, result = group
            key = values if len(values) > 1 else values[0]
            if key in results:
                raise QueryError(
                    f"Two groups differ as keys but are equal in Python, so a dict cannot hold both: "
                    f"{key!r:.200}. Group by something that tells them apart, such as `__pk` of a reference, "
                    "or a time in UTC."
                )
            results[key] = result

        await run.host.each(await aggregates.grouped(run, self._by, name, path), put)
        return results

    if not TYPE_CHECKING:

        def __await__(self):
            raise TypeError("Say what to work out for each group, as in `await query.group_by(...).count()`.")


def paths_of(names: Sequence[str]) -> tuple[Path, ...]:
    if len(names) > MAX_ORDER:
        raise LimitError(f"One call may name {MAX_ORDER} fields at most.")
    return tuple(map(path_of, names))


async def _start(spec: Spec, paths: Iterable[Path] = ()) -> Run | None:
    table = await spec.open(bool(spec.searches))
    if table is None:
        return None
    if value_count(spec.where) > BATCH:
        spec = spec._replace(where=await _with_keys(table.host, spec.where))
    return Run(spec, table, paths)


async def _with_keys(host: Host, where: Q) -> Q:
    keyed: dict[int, Lookup] = {}
    for lookup in chain.from_iterable(map(leaves, conjuncts(where))):
        if isinstance(lookup, Lookup) and lookup.operator == "in":
            keys: list[bytes | None] = []
            await host.each(map(key_of, operands(lookup)), keys.append)
            keyed[id(lookup)] = lookup._replace(keys=keys)
    return with_lookups(where, lambda lookup: keyed.get(id(lookup), lookup))


async def _each_once(run: Run, source: Source) -> list[int]:
    """Another task of the transaction may move a row ahead in an index while this one reads it."""
    if run.host.read_only:
        return await all_of(source)
    oids: dict[int, None] = {}
    while batch := await source.take(RUN):
        oids |= dict.fromkeys(batch)
    return list(oids)


async def _objects(run: Run, oids: Sequence[int]) -> list[Any]:
    run.warn()
    objects = []
    for at in range(0, len(oids), BATCH):
        objects += await run.objects(oids[at : at + BATCH])
    return objects


def _check_settable(cls: type, names: Iterable[str]) -> None:
    """Before any row is changed, so that a refused update is not half done."""
    for name in names:
        member = getattr_static(cls, name, None)
        if isinstance(member, cached_property) or (isinstance(member, property) and member.fset is None):
            raise QueryError(f"{cls.__qualname__}.{name} is worked out from other fields. Update those.")


def _count(what: str, number: object) -> int:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{what} is an int, not a {type(number).__name__}.")
    if number < 0:
        raise ValueError(f"{what} cannot be negative.")
    return min(number, 1 << 60)
