"""`Table`: a `Map` of persistent objects, with secondary indexes."""

from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast
from weakref import WeakValueDictionary

from asyncdb._containers import references as rules
from asyncdb._containers.definitions import (
    Definitions,
    Index,
    Reference,
    definitions_of,
    index_named,
    index_on,
)
from asyncdb._containers.home import host_reaching
from asyncdb._containers.host import Host, Stream, UnawaitedLookup, needs_await
from asyncdb._containers.items import check_limit
from asyncdb._containers.map import Map
from asyncdb._containers.node import TABLE
from asyncdb._containers.references import Ref
from asyncdb._containers.rows import Rows
from asyncdb._containers.text import Text
from asyncdb._errors import QueryError
from asyncdb._model import FIRST_NODE_OID
from asyncdb._objects.persistent import Container, Persistent, get_oid, register_container, txn_of
from asyncdb._query import find
from asyncdb._query.conditions import Q
from asyncdb._query.query import Query
from asyncdb._query.run import Opened, Spec, check_database

K = TypeVar("K")
V = TypeVar("V", bound=Persistent)
IndexName = str | tuple[str, ...] | Text

_new_referrers: "WeakValueDictionary[int, Table[Any, Any]]" = WeakValueDictionary()
"""By id, the tables that were made with references. Until one has an oid, its targets do not know of it."""


class Table(Map[K, V]):
    """A `Map` of persistent objects that can be queried by their fields. `db.ensure_table` makes one.

        users: Table[int, User] = await tx.root["users"]
        key = await users.add(User("ada@example.org", age=36))
        adults = await users.filter(age__gte=18)

    An index is a field's name, a tuple of names, or a `Text`. `references` gives fields their `Ref`s, and
    `expires` names a field with the time at which a row is removed. Both index their fields.
    """

    __slots__ = ("_asyncdb_home",)
    _items_class = Rows

    if TYPE_CHECKING:

        @property
        def _items(self) -> Rows: ...

    def __init__(
        self,
        *,
        indexes: Iterable[IndexName] = (),
        unique: Iterable[IndexName] = (),
        references: Mapping[str, Ref] | None = None,
        expires: str | None = None,
    ) -> None:
        declared = rules.checked_references(references)
        self._asyncdb_items = rows = Rows(defined=definitions_of(indexes, unique, declared, expires))
        if declared:
            rows.declared, _new_referrers[id(self)] = declared, self
        self._asyncdb_home: Map[Any, Any] | None = None

    def _new_contents(self) -> object:
        return super()._new_contents(), self._items.defined and self._items.defined.encode()

    def _participant(self) -> Rows:
        """A table that a rollback has made new again must tell its targets of itself again."""
        super()._participant()
        rows = self._items
        if rows.declared and not rows.is_resolved:
            _new_referrers[id(self)] = self
        return rows

    def _placed(self, container: Map[Any, Any]) -> None:
        self._asyncdb_home = container

    def _known_host(self) -> Host | None:
        if self._asyncdb_txn is None and self._asyncdb_home is not None:
            return cast("Host | None", txn_of(self._asyncdb_home))
        return cast("Host | None", self._asyncdb_txn)

    async def _adopt(self) -> Host:
        """A new table belongs to its transaction only from the commit on, unless it needs oids before."""
        host = self._known_host() or await host_reaching(self)
        if host is None:
            raise QueryError(
                "No open transaction reaches this table, so its objects can have no oids. Store it first: "
                "`table = await tx.root.setdefault(name, table)`. Until then, use `table[key] = obj`."
            )
        host.check_open()
        await host.call(host.adopt, self)
        return host

    def __setitem__(self, key: K, value: V) -> None:
        self._items.assign(key, _row(value))

    @needs_await
    async def add(self, obj: V) -> int:
        """Adds the object as a row, and returns its primary key, which is its oid."""
        _row(obj)
        rows = self._items
        host = rows.host or await self._adopt()
        host.check_writable()
        key = await rows.free_oid(host, obj)
        rows.assign(key, obj)
        return key

    @needs_await
    async def holds(self, obj: V | int) -> bool:
        """Whether the object is a row. It may be an oid, or an object of any transaction."""
        oid = await self._oid_of(obj)
        return oid is not None and await self._items.holds(oid)

    @needs_await
    async def remove(self, obj: V | int) -> None:
        """Takes the object out, under whatever keys it has. `KeyError` if it is no row.

        The rules of the references to this table apply at once.
        """
        self._items.check_writable()
        oid = await self._oid_of(obj)
        if oid is None or not await self._remove_all([oid]):
            raise KeyError(obj)

    async def _oid_of(self, obj: object) -> int | None:
        """`None` for what cannot be a row."""
        if not isinstance(obj, Persistent | int) or isinstance(obj, bool):
            raise TypeError(
                f"Expected a row or its oid, not a {type(obj).__name__}. For a key, use `del table[key]` or "
                "`await table.contains(key)`."
            )
        if (host := await self._host()) is None:
            return None
        if isinstance(obj, int):
            return obj if 0 <= obj < FIRST_NODE_OID else None
        check_database(host, obj)
        if get_oid(obj) is None:
            await self._items.adopt_rows()
        return get_oid(obj)

    def all(self) -> Query[V]:
        """A query for every row."""
        if self._asyncdb_txn is not None:
            self._asyncdb_txn.check_open()
        return Query(Spec(self._open, self._remove_all, Q()))

    def filter(self, /, *conditions: Q | Callable[[V], object], **lookups: object) -> Query[V]:
        """A query for the rows that match, as in `filter(city="Oslo", age__gte=18)`. It needs no index.

        `Query.filter` lists the lookups.
        """
        if self._asyncdb_txn is not None:
            self._asyncdb_txn.check_open()
        return Query(Spec(self._open, self._remove_all, Q(*conditions, **lookups)))

    def search(self, text: str, *, any: bool = False) -> Query[V]:
        """A query for the rows that have every word, or `any` word, the best first. See `Query.search`."""
        return self.all().search(text, any=any)

    async def _host(self) -> Host | None:
        rows = self._items
        await rows.ready()
        # A table that a field's default has just made needs no oid to be empty, and stays unwritten.
        return None if rows.is_new and not rows.writes else rows.host or await self._adopt()

    async def _open(self, is_searched: bool) -> Opened | None:
        host, definitions = await self._host(), await self._items.definitions()
        if is_searched and definitions.text is None:
            raise QueryError(
                'This table has no text index. Add one: `await table.add_index(Text("title", "body"))`.'
            )
        if host is None:
            return None
        view = await self._items.indexed(postings=bool(definitions.indexes))
        return Opened(host, view, definitions, self._items)

    async def _remove_all(self, oids: Sequence[int]) -> int:
        if _new_referrers:
            await _resolve_new_tables(cast(Host, self._items.host))
        return await rules.remove(self._items, oids)

    def find(
        self,
        conditions: Mapping[str, object] | None = None,
        /,
        *,
        after: V | int | None = None,
        reverse: bool = False,
        limit: int | None = None,
        **fields: object,
    ) -> AsyncIterator[V]:
        """The objects whose fields have these values, or lie in a `Range`; by index, then by oid.

        `after` is the last object of the page before, or its oid.
        """
        if self._asyncdb_txn is not None:
            self._asyncdb_txn.check_open()
        check_limit(limit)
        if not isinstance(after, Persistent | int | None):
            raise TypeError(f"`after` is an object or its oid, not a {type(after).__name__}.")
        wanted = _conditions(conditions, fields)
        given = (
            ("after",) * (after is not None) + ("reverse",) * bool(reverse) + ("limit",) * (limit is not None)
        )
        return Stream(find.find(self._items, self._adopt, wanted, after, reverse, limit, given))

    @needs_await
    async def find_one(self, conditions: Mapping[str, object] | None = None, /, **fields: object) -> V | None:
        """The first object that `find` gives, or `None`."""
        search = find.find(self._items, self._adopt, _conditions(conditions, fields), None, False, 1)
        found: list[V] = [obj async for obj in search]
        return found[0] if found else None

    async def add_index(self, index: IndexName, *, unique: bool = False) -> None:
        """Indexes every object, unless the table has this index. A unique index stays unique."""
        wanted = index_named(index, unique)
        self._items.check_writable()
        if self._known_host() is not None:
            await self._adopt()
        before = await self._items.definitions()
        await self._items.add_index(wanted)
        await self._warn_of_new_order(before)

    async def drop_index(self, index: IndexName) -> None:
        """Removes the index, if the table has it."""
        unwanted = index_named(index)
        self._items.check_writable()
        if self._items.declared:
            await self._with_rules()
        before = await self._items.definitions()
        await self._items.drop_index(unwanted)
        await self._warn_of_new_order(before)

    async def add_reference(self, field: str, ref: Ref) -> None:
        """Indexes the field, checks every row, and keeps the rule from now on. A field has one rule."""
        rules.checked_references({field: ref})
        rows = await self._with_rules()
        target = await rules.table_named(cast(Host, rows.host), ref.table)
        reference = Reference(field, target.tree, ref.on_delete)
        if (await rows.definitions()).reference_on(field) != reference:
            async with self._indexing(index_named(field), reference):
                await rules.check_reference(rows, reference)
            await rules.set_reference(rows, field, reference)

    async def drop_reference(self, field: str) -> None:
        """Removes the field's rule, if it has one. Its index stays."""
        index_on(field, "A reference")
        rows = await self._with_rules()
        if (await rows.definitions()).reference_on(field) is not None:
            await rules.set_reference(rows, field, None)

    async def set_expiry(self, field: str | None) -> None:
        """Has rows removed once the aware datetime in that field has passed; with `None`, no longer."""
        index = None if field is None else index_on(field, "An expiry")
        rows = await self._with_rules()
        if (await rows.definitions()).expires != field:
            if field is not None and index is not None:
                async with self._indexing(index):
                    await rules.check_expiry(rows, field)
            rows.define((await rows.definitions())._replace(expires=field))

    async def _with_rules(self) -> Rows:
        self._items.check_writable()
        await self._adopt()
        await rules.resolve(self._items)
        return self._items

    @asynccontextmanager
    async def _indexing(self, index: Index, reference: Reference | None = None) -> AsyncIterator[None]:
        """Adds the index of a rule, and takes it back if the block finds a row that breaks the rule."""
        rows = self._items
        before = rows.defined
        try:
            with rules.refusing_values(reference):
                await rows.add_index(index)
            yield
        except BaseException:
            if rows.defined is not before and not cast(Host, rows.host).closed:
                rows.define(before)
            raise

    async def _warn_of_new_order(self, before: Definitions) -> None:
        if not self._items.is_new:
            find.warn_of_new_order(before, await self._items.definitions())


async def _resolve_new_tables(host: Host) -> None:
    for table in filter(None, (each() for each in _new_referrers.valuerefs())):
        owner = txn_of(table)
        if owner is not None and owner.closed:
            _new_referrers.pop(id(table), None)
        elif (table._known_host() or await host_reaching(table)) is host:
            await host.call(host.adopt, table)
            await rules.resolve(table._items)
            # Or every removal would go through all that this transaction has made.
            _new_referrers.pop(id(table), None)
            if host.undo_log is not None:
                host.undo_log.append(partial(_new_referrers.__setitem__, id(table), table))


def _conditions(conditions: Mapping[str, object] | None, fields: dict[str, object]) -> dict[str, object]:
    if conditions is None:
        return fields
    if callable(conditions):
        raise TypeError(
            'find takes the values of indexed fields, as in `table.find(city="Oslo")`, and no function. '
            "To test every row, write `await table.filter(test)`."
        )
    if not hasattr(conditions, "keys") and (conditions or not isinstance(conditions, list | tuple)):
        raise TypeError(
            f'find takes the values of indexed fields, as in `table.find(city="Oslo")`, not a '
            f"{type(conditions).__name__}. To look up a key, use `await table.get(key)`."
        )
    return {**(conditions or {}), **fields}


def _row(value: V) -> V:
    if isinstance(value, UnawaitedLookup):
        value.refuse()
    if not isinstance(value, Persistent) or isinstance(value, Container):
        raise TypeError(
            f"A Table holds objects whose class derives from asyncdb.Persistent, not a "
            f"{type(value).__name__}. A Map holds any value."
        )
    return value


register_container(Table, TABLE)
