"""`find`: from its conditions to a range of one index, and from that to objects."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from asyncdb._containers.bounds import check_bound
from asyncdb._containers.definitions import Definitions, Index, name_of
from asyncdb._containers.fields import LOOKUPS, pk_of
from asyncdb._containers.host import Host
from asyncdb._containers.indexes import ONE_OF_SEVERAL, PREFIX_SIZE, ROW, Postings, decode_row
from asyncdb._containers.items import PROVISIONAL
from asyncdb._containers.keys import END, NONE, OidOf, encode_bound, encode_sought
from asyncdb._containers.postings import Indexer
from asyncdb._containers.rows import Rows
from asyncdb._containers.view import Scan
from asyncdb._errors import PackedError, QueryError
from asyncdb._model import FIRST_NODE_OID, FIRST_OID
from asyncdb._objects.persistent import Persistent, get_oid, is_loaded, txn_of

FEW_POSTINGS = 16

log = logging.getLogger("asyncdb")


@dataclass(frozen=True)
class Range:
    """A condition for `table.find`, as in `find(age=Range(18, 30))`. It never matches `None`."""

    start: Any = None
    """The least value that matches, or `None` for no bound."""
    stop: Any = None
    """The first value that no longer matches, or `None` for no bound."""


class Plan(NamedTuple):
    chosen: Index | None
    """`None` for a query with no conditions, which goes through the rows."""
    low: bytes
    high: bytes
    is_exact: bool
    """Whether all its postings differ in their oids alone."""
    prefix: bytes = b""
    """What the conditions of equality make of every posting's start."""
    equal: int = 0
    """The number of those conditions."""
    bounds: tuple[bytes, ...] = ()


def plan(definitions: Definitions, conditions: Mapping[str, object], oid_of: OidOf) -> Plan:
    if not conditions:
        return Plan(None, ROW, ROW + END, is_exact=True)
    index = _choose(definitions, conditions)
    prefix = index.prefix
    for equal, field in enumerate(index.fields[: len(conditions)]):
        wanted = conditions[field]
        try:
            if isinstance(wanted, Range):
                low = bytes([NONE + 1]) if wanted.start is None else encode_bound(wanted.start, oid_of)
                high = END if wanted.stop is None else encode_bound(wanted.stop, oid_of)
                ends = ((wanted.start, low), (wanted.stop, high))
                bounds = tuple(encoded for end, encoded in ends if end is not None)
                return Plan(index, prefix + low, prefix + high, False, prefix, equal, bounds)
            prefix += encode_sought(wanted, oid_of)
        except (TypeError, ValueError) as error:
            raise type(error)(f"The condition on {field!r} is no indexed value. {error}") from None
    return Plan(index, prefix, prefix + END, len(conditions) == len(index.fields), prefix, len(conditions))


def _choose(definitions: Definitions, conditions: Mapping[str, object]) -> Index:
    """The shortest index that starts with the fields asked for, the one with a range last."""
    ranged = [field for field, wanted in conditions.items() if isinstance(wanted, Range)]
    if len(ranged) > 1:
        raise QueryError(
            f"No index can serve a Range on both {ranged[0]!r} and {ranged[1]!r}. "
            "Query by one of them, and check the other in Python."
        )
    if index := _serving(definitions, set(conditions), ranged[0] if ranged else None):
        return index
    for name in conditions:
        if name in ("order_by", "offset") or (name.rpartition("__")[2] in LOOKUPS and "__" in name):
            example = f"filter(...).{name}(...)" if "__" not in name else f"filter({name}=...)"
            raise QueryError(
                f"`find` takes only the values of indexed fields, and {name!r} is none. "
                f"Write `await table.{example}`."
            )
    needed = name_of((*(field for field in conditions if field not in ranged), *ranged))
    present = (
        ", ".join(f"{index}{' (building)' * index.is_building}" for index in definitions.indexes) or "none"
    )
    raise QueryError(
        f"No index of this table serves the query (it has {present}). "
        f"Add one with `await table.add_index({needed})`, or use `table.filter`, which needs none."
    )


def _serving(definitions: Definitions, fields: set[str], ranged: str | None) -> Index | None:
    size = len(fields)
    for index in sorted(definitions.usable, key=lambda index: len(index.fields)):
        if set(index.fields[:size]) == fields and ranged in (None, index.fields[size - 1]):
            return index
    return None


def warn_of_new_order(before: Definitions, after: Definitions) -> None:
    """The fields of an index that a query does not name give its results their order."""
    for index in before.usable:
        for size in range(1, len(index.fields) + 1):
            named = index.fields[:size]
            for ranged in (None, named[-1]):
                new = _serving(after, set(named), ranged)
                if (
                    new
                    and new.fields[size:] != index.fields[size:]
                    and index == _serving(before, set(named), ranged)
                ):
                    log.warning(
                        "find(%s) now uses the index %s in place of %s, so its order changes. "
                        "To keep an order, name its fields too, with `Range()`.",
                        *(", ".join(f"{field}=..." for field in named), new, index),
                    )
                    break


@lru_cache(maxsize=1024)
def warn_of_option(tree: int, name: str) -> None:
    """Once for each table."""
    log.warning(
        "`%s` is an option of `find`, so it is no condition on the indexed field of that name in table %d. "
        "For a condition, write `find({%r: value})`.",
        *(name, tree, name),
    )


# Running


async def find(
    rows: Rows,
    adopt_table: Callable[[], Awaitable[Host]],
    conditions: Mapping[str, object],
    after: Persistent | int | None,
    reverse: bool,
    limit: int | None,
    options: Collection[str] = (),
) -> AsyncIterator[Any]:
    """`options` names those of `after`, `reverse` and `limit` that the user gave."""
    await rows.ready()
    definitions = await rows.definitions()
    for index in definitions.indexes if options else ():
        for field in index.fields:
            if field in options and field not in conditions:
                warn_of_option(rows.tree, field)
    if rows.is_new and not rows.writes:
        # A table that a field's default has just made needs no oid to say so, and stays unwritten.
        plan(definitions, conditions, pk_of)
        return
    host = rows.host or await adopt_table()
    new: list[Persistent] = []

    def oid_of(obj: Persistent) -> int:
        host.check_own(obj)
        if get_oid(obj) is None:
            new.append(obj)
        return pk_of(obj)

    query = plan(definitions, conditions, oid_of)
    view = await rows.indexed(postings=query.chosen is not None)
    if query.chosen is not None and not rows.is_sure(query.chosen):
        view = await rows.mended(query.chosen, conditions)
    if new:
        # That may have given them oids.
        query = plan(definitions, conditions, oid_of)
    low, high = query.low, query.high
    order = (rows.tree, low[:PREFIX_SIZE])
    if after is not None and reverse:
        high = min(high, await _position(host, query, order, after, reverse))
    elif after is not None:
        low = max(low, await _position(host, query, order, after, reverse) + b"\0")
    scan = Scan(view, low, high, reverse)
    # The objects not to give again. In a snapshot none can move ahead in the index, so it keeps only those
    # with so many postings that reading their row at each would cost their square.
    passed: set[int] = set()
    keys, marks = ([], []) if limit == 0 else await scan.batch()
    for bound in query.bounds:
        await check_bound(view, query.prefix, bound, keys)
    while keys:
        for at, key in enumerate(keys):
            if not scan.step(key):
                break
            oid = int.from_bytes(key[-8:])
            if oid in passed:
                continue
            if marks[at] == ONE_OF_SEVERAL and not query.is_exact:
                row = decode_row(await view.get(ROW + key[-8:]))
                if len(row.postings) > FEW_POSTINGS:
                    passed.add(oid)
                if _first(row.postings, query, reverse) != key[:-8]:
                    continue
            if not host.read_only:
                passed.add(oid)
            if (obj := host.instance_nowait(oid)) is None:
                await host.prefetch([int.from_bytes(each[-8:]) for each in keys[at:][:limit]])
                obj = await host.instance(oid)
            if not query.is_exact:
                positions = _positions_of(obj)
                positions[order] = positions[*order, query.low, query.high] = key
            yield obj
            if host.closed or host.must_yield():
                await rows.ready()
            if limit is not None and not (limit := limit - 1):
                return
        keys, marks = await scan.batch()


def _positions_of(obj: Persistent) -> dict[object, bytes]:
    """Where queries have given it. It is kept on the instance, which outlives its transaction."""
    try:
        positions: dict[object, bytes] = object.__getattribute__(obj, "_asyncdb_positions")
    except AttributeError:
        object.__setattr__(obj, "_asyncdb_positions", positions := {})
    return positions


def _first(postings: Postings, query: Plan, reverse: bool) -> bytes | None:
    """Where an object comes in a query: at the first of its postings that the query meets."""
    matching = [posting for posting in postings if query.low <= posting < query.high]
    return matching[-1 if reverse else 0] if matching else None


async def _object_after(host: Host, known: int) -> Persistent:
    """The oid may come from a client, as the cursor of a page."""
    if FIRST_OID <= known < FIRST_NODE_OID:
        with suppress(PackedError):
            return await host.instance(known)
    raise ValueError(f"`after` is {known}, and no object has that oid. Start again from the first page.")


async def _position(
    host: Host, query: Plan, order: tuple[int, bytes], after: Persistent | int, reverse: bool
) -> bytes:
    """The posting of the last object of the page before, which may have left the table since."""
    known = after if isinstance(after, int) else get_oid(after)
    if known is None or not 0 <= known < PROVISIONAL:
        raise ValueError(f"`after` is an object that a query gave, or its oid, and {after!r:.80} is neither.")
    if query.chosen is None or query.is_exact:
        return query.low + known.to_bytes(8)
    # The caller may have changed it since the query gave it.
    positions = {} if isinstance(after, int) else _positions_of(after)
    for given_by in ((*order, query.low, query.high), order):
        if positions.get(given_by, b"").startswith(query.prefix):
            return positions[given_by]
    if isinstance(after, int) or txn_of(after) is None or not is_loaded(after):
        after = await _object_after(host, known)
    # It keeps its place even if it no longer meets the conditions of equality.
    rest = query.chosen._replace(fields=query.chosen.fields[query.equal :])
    indexer = Indexer(host, Definitions(), (rest,), reading=True)
    postings = tuple(query.prefix + each[PREFIX_SIZE:] for each in indexer.postings(after))
    return (_first(postings, query, reverse) or postings[0]) + known.to_bytes(8)
