"""Groups, and what is worked out over them: from an index's postings where that is exact, else from rows.

Sums always read the rows, since an index holds `[2, 2]` just as it holds `2`.
"""

import heapq
import math
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from fractions import Fraction
from functools import partial
from itertools import chain, islice, product, repeat
from math import prod
from numbers import Integral, Real
from operator import itemgetter
from typing import Any, Protocol
from uuid import UUID

from asyncdb._containers import keys
from asyncdb._containers.fields import (
    EMPTY,
    MANY_VALUED,
    Path,
    Unloaded,
    resolved,
    step,
    unloaded_among,
    values_at,
)
from asyncdb._containers.host import Host
from asyncdb._containers.indexes import MAX_COMBINATIONS
from asyncdb._containers.keys import NO_ELEMENTS, read_key
from asyncdb._errors import LimitError, QueryError
from asyncdb._objects.persistent import get_oid
from asyncdb._query.matching import NULL
from asyncdb._query.operators import BATCH, RUN, Ranges, has_lists
from asyncdb._query.order import key_of, sort_key
from asyncdb._query.planner import EVERYTHING, Access, leads_to
from asyncdb._query.row_reader import RowReader, instances
from asyncdb._query.run import Run

EXACT = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN)
# A sum of Decimals is exact, so 1e-999999999 + 1 would take a gigabyte.
WIDEST_SUM = 100_000
# The types that a key gives back whole.
SPELLED_OUT = frozenset({type(None), str, int, bytes, UUID, date})

Found = tuple[Any, tuple[int, ...]]
"""A value, and its position in each list on the way to it."""


class Aggregate(Protocol):
    def add(self, value: Any) -> None: ...

    def result(self) -> Any: ...


class Count:
    def __init__(self) -> None:
        self.count = 0

    def add(self, value: object) -> None:
        self.count += 1

    def result(self) -> int:
        return self.count


class Sum:
    """Exact, and so the same in whatever order the rows come. Floats are rounded once, at the end."""

    def __init__(self) -> None:
        self.count = 0
        self._exact: Any = 0
        self._decimal: Decimal | None = None
        self._floats = array("d")
        self._span: timedelta | None = None

    def add(self, value: Any) -> None:
        self.count += 1
        if isinstance(value, int | Fraction):
            self._exact += value
        elif isinstance(value, Decimal):
            if abs(value.adjusted()) > WIDEST_SUM:
                raise LimitError(f"A sum takes Decimals with exponents up to {WIDEST_SUM:,}.")
            self._decimal = value if self._decimal is None else EXACT.add(self._decimal, value)
        elif isinstance(value, timedelta):
            self._span = value if self._span is None else self._span + value
        elif isinstance(value, Integral):
            self._exact += int(value)
        elif isinstance(value, Real):
            self._floats.append(float(value))
        else:
            raise TypeError(f"A sum or an average takes numbers or timedeltas, not a {type(value).__name__}.")

    def result(self) -> Any:
        if self._span is not None:
            if self._exact or self._decimal or self._floats:
                raise TypeError("A sum or an average cannot mix numbers and timedeltas.")
            return self._span
        if self._floats:
            rest = [float(self._exact), float(self._decimal or 0)]
            try:
                return math.fsum(chain(self._floats, rest))
            except (OverflowError, ValueError):
                return sum(chain(self._floats, rest))
        if self._decimal is None:
            return self._exact
        if isinstance(self._exact, Fraction):
            return self._exact + Fraction(self._decimal)
        return EXACT.add(self._decimal, self._exact)


class Average(Sum):
    def result(self) -> Any:
        return super().result() / self.count if self.count else None


class Extreme:
    """The least value in the order of keys, or the `greatest`."""

    def __init__(self, greatest: bool) -> None:
        self._greatest = greatest
        self._key: Any = None
        self._value: Any = None

    def add(self, value: object) -> None:
        key = sort_key(value)
        if self._key is None or (self._key < key if self._greatest else key < self._key):
            self._key, self._value = key, value

    def result(self) -> Any:
        return self._value


AGGREGATES: dict[str, Callable[[], Aggregate]] = {
    "count": Count,
    "sum": Sum,
    "avg": Average,
    "min": partial(Extreme, False),
    "max": partial(Extreme, True),
}


async def total(run: Run, name: str, path: Path) -> Any:
    access = await _covering(run, path) if name in ("min", "max") else None
    if access and (found := await _extreme_in_index(run, access, path, name == "max")) is not None:
        await instances(run.host, [get_oid(each) or 0 for each in unloaded_among(found)])
        return found[0] if found else None
    groups = await grouped(run, (), name, path)
    return groups[0][1] if groups else AGGREGATES[name]().result()


async def grouped(
    run: Run, by: Sequence[Path], name: str, path: Path | None
) -> list[tuple[tuple[Any, ...], Any]]:
    """Each group's values and result, in order. The objects among them are loaded."""
    host = run.host
    access = await _covering(run, by[0]) if name == "count" and len(by) == 1 else None
    if access and (counted := await _count_in_index(run, access, by[0])) is not None:
        order = await _sorted(host, list(counted))
        values = await _values_of(run, by[0], [(key, counted[key][0]) for key in order])
        groups = [((value,), counted[key][1]) for key, value in zip(order, values, strict=True)]
    else:
        found = await _from_rows(run, by, AGGREGATES[name], path)
        groups = []
        await host.each(await _sorted(host, list(found)), lambda key: groups.append(_finished(*found[key])))
    for at in range(0, len(groups), BATCH):
        references = unloaded_among(
            chain.from_iterable((*values, result) for values, result in groups[at : at + BATCH])
        )
        await instances(host, [get_oid(each) or 0 for each in references])
        if host.must_yield():
            await host.pause()
    return groups


def _finished(values: tuple[Any, ...], aggregate: Aggregate) -> tuple[tuple[Any, ...], Any]:
    return values, aggregate.result()


async def _sorted(host: Host, items: list[Any]) -> list[Any]:
    if len(items) <= RUN:
        return sorted(items)
    runs: list[list[Any]] = []
    merged: list[Any] = []
    await host.each(range(0, len(items), RUN), lambda at: runs.append(sorted(items[at : at + RUN])))
    await host.each(heapq.merge(*runs), merged.append)
    return merged


# From rows


async def _from_rows(
    run: Run, by: Sequence[Path], make: Callable[[], Aggregate], path: Path | None
) -> dict[tuple[Any, ...], tuple[tuple[Any, ...], Aggregate]]:
    groups: dict[tuple[Any, ...], tuple[tuple[Any, ...], Aggregate]] = {}
    paths, size = [*by, *([path] if path else [])], len(by)
    is_flat = all(len(each) == 1 for each in paths)

    def pairs_of(row: Any) -> Iterable[tuple[tuple[Any, ...], Sequence[Any]]]:
        """A row counts once in each of its groups, and so does each value that is aggregated."""
        if is_flat:
            values = [step(row, each[0]) for each in paths]
            if not any(map(isinstance, values, repeat(MANY_VALUED))):
                return ((tuple(map(sort_key, values[:size])), values),)
        pairs = {}
        for found in _paired(row, [resolved(row, each) for each in paths], ()):
            values = [value for value, _ in found]
            if not any(value is EMPTY for value in values[:size]):
                key = tuple(map(sort_key, values[:size]))
                pairs[key, found[-1][1] if path else ()] = (key, values)
        return pairs.values()

    source = await run.rows(ordered=False)
    order = run.spec.order if run.spec.has_window else None
    while oids := await source.take(BATCH):
        if order is not None and order.paths:
            # An index gives a row once for each element of a list, which is no order.
            await run.reader.apply(order.values, oids)
        for key, values in chain.from_iterable(await run.reader.apply(pairs_of, oids)):
            group = groups.get(key)
            if group is None:
                group = groups[key] = (tuple(values[:size]), make())
            value = values[-1]
            if path is None or (value is not None and value is not EMPTY):
                group[1].add(value)
    run.warn()
    return groups


def _paired(value: Any, paths: Sequence[Path], position: tuple[int, ...]) -> list[list[Found]]:
    """The combinations of what the paths find. Those that go through the same list take the same element."""
    further: dict[str, list[int]] = {}
    for number, path in enumerate(paths):
        if path:
            further.setdefault(path[0], []).append(number)
    choices = []
    for name, numbers in further.items():
        inner, rest = step(value, name), [paths[number][1:] for number in numbers]
        elements = (inner or [EMPTY]) if isinstance(inner, MANY_VALUED) else [inner]
        try:
            choices.append(
                [each for at, one in enumerate(elements) for each in _paired(one, rest, (*position, at))]
            )
        except Unloaded as unloaded:
            raise Unloaded(unloaded.references + unloaded_among(elements)) from None
    if len(choices) > 1 and prod(map(len, choices)) > max(MAX_COMBINATIONS, *map(len, choices)):
        raise LimitError(
            f"The lists of one row may make {MAX_COMBINATIONS:,} combinations of groups at most."
        )
    numbers = list(chain.from_iterable(further.values()))
    combinations = []
    for parts in product(*choices):
        found: list[Found] = [(value, position)] * len(paths)
        for number, each in zip(numbers, chain.from_iterable(parts), strict=True):
            found[number] = each
        combinations.append(found)
    return combinations


# From an index


async def _covering(run: Run, path: Path) -> Access | None:
    if not run.is_all_lookups:
        return None
    field = "__".join(path)
    plan = await run.plan(None, None, field)
    return plan.accesses[0] if not plan.check and leads_to(plan, field) else None


def _is_bounded(access: Access, size: int) -> bool:
    """If the conditions bound the field itself, its postings leave out the other elements of a list."""
    return size < len(access.points) or list(access.spans) != [EVERYTHING]


async def _count_in_index(run: Run, access: Access, path: Path) -> dict[bytes, tuple[int, int]] | None:
    """By the key of each value: a row that has it, and how many do."""
    size = access.fields.index("__".join(path))
    is_bounded = _is_bounded(access, size)
    may_repeat = size + 1 < len(access.fields) or prod(map(len, access.points[:size])) > 1
    counted: dict[bytes, tuple[int, int]] = {}
    seen: dict[bytes, set[bytes]] = {}
    for head in access.heads(size):
        postings = Ranges(run.host, run.view, access.ranges(head, size))
        key = end = b""
        while leaves := await postings.take_leaves(RUN):
            for leaf in leaves:
                found, start = leaf.keys, 0
                repeats = (is_bounded or may_repeat) and has_lists(leaf)
                if repeats and is_bounded:
                    return None
                while start < len(found):
                    if found[start] >= end:
                        key = _value_key(found[start], len(head))
                        end = head + key + keys.END
                    stop = len(found) if found[-1] < end else bisect_left(found, end, start)
                    row, count = counted.get(key) or (int.from_bytes(found[start][-8:]), 0)
                    if repeats:
                        rows = seen.setdefault(key, set())
                        count -= len(rows)
                        rows.update([each[-8:] for each in found[start:stop]])
                    counted[key], start = (row, count + (len(rows) if repeats else stop - start)), stop
    counted.pop(NO_ELEMENTS, None)
    return counted


async def _extreme_in_index(run: Run, access: Access, path: Path, greatest: bool) -> list[Any] | None:
    """The value, in a list that is empty if there is none."""
    size = access.fields.index("__".join(path))
    ends: list[tuple[bytes, int]] = []
    if _is_bounded(access, size):
        if (counted := await _count_in_index(run, access, path)) is None:
            return None
        ends = [(key, row) for key, (row, _) in counted.items() if key != NULL]
    else:
        for head in access.heads(size):
            span = (head + NULL + keys.END, head + keys.END)
            for posting in (await Ranges(run.host, run.view, [span], greatest).take(1))[0]:
                ends.append((_value_key(posting, len(head)), int.from_bytes(posting[-8:])))
    return await _values_of(run, path, [(max if greatest else min)(ends, key=itemgetter(0))] if ends else [])


def _value_key(posting: bytes, start: int) -> bytes:
    return NO_ELEMENTS if posting[start] == NO_ELEMENTS[0] else posting[start : read_key(posting, start)[1]]


async def _values_of(run: Run, path: Path, wanted: Sequence[tuple[bytes, int]]) -> list[Any]:
    """The values of some keys, each given with a row that has it.

    A key does not tell `1` from `True` or `Decimal("1.0")`, nor a time's zone. So the value is taken from the
    row, unless the first and the last of its kind show that the key is enough: a default of `0` or `""` comes
    first, whatever the type of the others. The result does not depend on those rows.
    """
    host, reader = run.host, RowReader(run.host, [path], is_read=False)
    values: list[Any] = []

    async def from_rows(some: Sequence[tuple[bytes, int]]) -> Iterator[Any]:
        found = await reader.apply(lambda row: values_at(row, path), [row for _, row in some])
        return (_with_key(each, key) for each, (key, _) in zip(found, some, strict=True))

    remaining = iter(wanted)
    while batch := list(islice(remaining, BATCH)):
        decoded = [read_key(key, 0)[0] for key, _ in batch]
        kinds = set(map(type, decoded))
        is_enough = dict.fromkeys(kinds, False)
        for kind in kinds & SPELLED_OUT - ({int} if kinds & {float, Fraction} else set()):
            own = [pair for value, pair in zip(decoded, batch, strict=True) if type(value) is kind]
            is_enough[kind] = all(type(each) is kind for each in await from_rows([own[0], *own[1:][-1:]]))
        others = await from_rows(
            [pair for value, pair in zip(decoded, batch, strict=True) if not is_enough[type(value)]]
        )
        values += [value if is_enough[type(value)] else next(others) for value in decoded]
        if host.must_yield():
            await host.pause()
    return values


def _with_key(values: list[Any], key: bytes) -> Any:
    for value in values:
        if key_of(value) == key:
            return value
    raise QueryError(
        "An index has a value that its row has not: it names a property that reads more than the row."
    )
