"""From a query to a plan: which ranges of which index to read, what is left to check, and whether to sort.

    filter(author__in=[a, b], score__gt=3).order_by("-created"), with an index on (author, created)

    Plan(ordered=WHOLLY, check=[score gt 3])
      └─ Access(index.prefix, index, points=[[a, b]], spans=everything)   two ranges, merged by `created`

Each index gives one candidate, and so does the scan of all rows. The cheapest is chosen, by estimates of the
ranges' sizes. The choice decides the cost and the read set, and never the result.
"""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from enum import Enum
from itertools import islice, product
from math import prod
from typing import NamedTuple

from asyncdb._containers.definitions import Definitions, Index, name_of
from asyncdb._containers.fields import PK
from asyncdb._containers.indexes import ROW
from asyncdb._containers.items import PROVISIONAL
from asyncdb._containers.keys import END
from asyncdb._containers.text import EVERY_ROW
from asyncdb._query.conditions import (
    BOUNDS,
    MAX_VALUES,
    AnyOf,
    Clause,
    Condition,
    Lookup,
    conjuncts_of,
    describe,
)
from asyncdb._query.matching import operands, points_of, span_of
from asyncdb._query.order import Order, Span

Estimate = Callable[[bytes, bytes], Awaitable[float]]

EVERYTHING: Span = (b"", END)
MOST_MERGED = 1000
SAMPLED_RANGES = 4
# What reading a posting costs, where looking at a row costs 1.
POSTING_COST = 0.05
# A wider read conflicts with more, so an index that answers no condition must gain this much to be chosen.
WIDE_READ_FACTOR, WIDE_READ_COST = 4, 200


class Ordered(Enum):
    NOT = 0
    BY_FIRST_FIELD = 1
    WHOLLY = 2


class Access(NamedTuple):
    """Ranges of one index, or with no index, of the table's rows."""

    prefix: bytes
    index: Index | None = None  # type: ignore[assignment]
    points: Sequence[Sequence[bytes]] = ()
    """For each of its first fields, the sorted keys that are wanted."""
    spans: Sequence[Span] = (EVERYTHING,)
    """Of what follows those."""
    used: tuple[Lookup, ...] = ()
    answered: tuple[Condition, ...] = ()
    """The conditions that hold for every row that it gives."""

    @property
    def fields(self) -> tuple[str, ...]:
        return () if self.index is None else self.index.fields

    @property
    def range_count(self) -> int:
        return prod(map(len, self.points)) * len(self.spans)

    @property
    def is_by_unique_values(self) -> bool:
        """Whether it looks up whole values of a unique index, so that no other index could do better."""
        return self.index is not None and self.index.unique and len(self.points) == len(self.fields)

    def heads(self, size: int) -> Iterator[bytes]:
        """The starts of its keys, up to and without the field of that number."""
        return map(b"".join, product([self.prefix], *self.points[:size]))

    def ranges(self, head: bytes, size: int, reverse: bool = False) -> Iterator[Span]:
        """Those under one of the `heads`, in order."""
        direction, rest = slice(None, None, -1 if reverse else 1), self.points[size:]
        for middle in map(b"".join, product(*(each[direction] for each in rest))) if rest else (b"",):
            for low, high in self.spans[direction]:
                yield head + middle + low, head + middle + high

    def all_ranges(self) -> Iterator[Span]:
        return self.ranges(next(self.heads(0)), 0)

    def __str__(self) -> str:
        what = "the rows by pk" if self.index is None else f"the index {self.index}"
        if not self.used:
            return "every row" if self.index is None else f"all of {what}"
        ranges = "" if self.range_count == 1 else f", in {self.range_count:,} ranges"
        return f"{what} for {', '.join(map(str, self.used))}{ranges}"


class Plan(NamedTuple):
    accesses: tuple[Access, ...]
    """The rows are those that any of them gives."""
    check: tuple[Condition, ...]
    ordered: Ordered = Ordered.NOT
    head_size: int = 0
    """If it is ordered, how many fields of the index come before those of the order."""


class _Wanted(NamedTuple):
    """What one clause asks of one field."""

    clause: Clause
    lookups: tuple[Lookup, ...]
    points: list[bytes] | None
    span: Span


class Planner:
    def __init__(self, definitions: Definitions, estimate: Estimate) -> None:
        # The entry of a row lists its postings, which with a text index are many.
        self.every_row = Access(definitions.text.prefix + EVERY_ROW if definitions.text else ROW)
        self._indexes = sorted(definitions.usable, key=lambda index: len(index.fields))
        self._estimate = estimate

    def leave_out(self, index: Index) -> None:
        self._indexes.remove(index)

    async def plan(
        self, conditions: Sequence[Condition], order: Order | None, need: int | None, next_field: str = ""
    ) -> Plan:
        """`need` is how many rows will be taken. An index that goes on with `next_field` is preferred."""
        plans = [
            _with_order(Plan((access,), _left(conditions, access.answered)), order)
            for access in self._accesses(conditions)
        ]
        plans = [
            each
            for each in plans
            if (access := each.accesses[0]).used
            or access.index is None
            or each.ordered is not Ordered.NOT
            or access.fields[0] == next_field
        ]
        for condition in conditions:
            if isinstance(condition, AnyOf) and (union := await self._union(condition, conditions)):
                plans.append(union)
        for each in plans:
            access = each.accesses[0]
            is_best = each.ordered is Ordered.WHOLLY or order is None
            if is_best and not each.check and (not next_field or leads_to(each, next_field)):
                return each
        if len(plans) == 1:
            return plans[0]
        sizes = [await self.size(each) for each in plans]
        costs = [_cost(each, size, min(sizes), order, need) for each, size in zip(plans, sizes, strict=True)]
        return plans[costs.index(min(costs))]

    async def size(self, plan: Plan) -> float:
        total = 0.0
        for access in plan.accesses:
            sample = [await self._estimate(*each) for each in islice(access.all_ranges(), SAMPLED_RANGES)]
            total += access.range_count * (1 + sum(sample) / (len(sample) or 1))
        return total

    async def _union(self, either: AnyOf, conditions: Sequence[Condition]) -> Plan | None:
        accesses: list[Access] = []
        is_exact = True
        for part in either.parts:
            plan = await self.plan(conjuncts_of(part), None, None)
            if not all(access.used for access in plan.accesses):
                return None
            accesses += plan.accesses
            is_exact = is_exact and not plan.check
        return Plan(tuple(accesses), _left(conditions, (either,) if is_exact else ()))

    def _accesses(self, conditions: Sequence[Condition]) -> Iterator[Access]:
        by_field: dict[str, list[_Wanted]] = {}
        indexed = {field for index in self._indexes for field in index.fields}
        for clause in conditions:
            if isinstance(clause, Clause):
                for field in indexed.intersection("__".join(each.path) for each in clause.lookups):
                    if wanted := _wanted(clause, field):
                        by_field.setdefault(field, []).append(wanted)
        yield _by_pk(self.every_row, conditions)
        for index in self._indexes:
            yield _by_index(index, by_field)


def leads_to(plan: Plan, field: str) -> bool:
    """Whether its postings have that field among those that it fixes, or next after them."""
    access = plan.accesses[0]
    return len(plan.accesses) == 1 and field in access.fields[: len(access.points) + 1]


def _wanted(clause: Clause, field: str) -> _Wanted | None:
    lookups, points, (low, high) = [], None, EVERYTHING
    for lookup in clause.lookups:
        if "__".join(lookup.path) != field or field == PK:
            continue
        if (listed := points_of(lookup)) is not None:
            points = listed if points is None else sorted(set(points).intersection(listed))
        elif (span := span_of(lookup)) is not None:
            low, high = max(low, span[0]), min(high, span[1])
        else:
            continue
        lookups.append(lookup)
    if points is not None:
        points = [each for each in points if low <= each < high]
    return _Wanted(clause, tuple(lookups), points, (low, high)) if lookups else None


def _by_index(index: Index, by_field: dict[str, list[_Wanted]]) -> Access:
    """Two clauses on one field may hold for different elements of a list, so only one is used."""
    chosen: list[_Wanted] = []
    points: list[list[bytes]] = []
    span = EVERYTHING
    for field in index.fields:
        if field not in by_field:
            break
        best = min(
            by_field[field],
            key=lambda each: (each.points is None, len(each.points or ()), -len(each.lookups)),
        )
        if best.points is not None and prod(map(len, [*points, best.points])) > MAX_VALUES:
            break
        chosen.append(best)
        if best.points is None:
            span = best.span
            break
        points.append(best.points)
    used = tuple(lookup for each in chosen for lookup in each.lookups)
    answered = tuple(each.clause for each in chosen if len(each.lookups) == len(each.clause.lookups))
    return Access(index.prefix, index, points, [span], used, answered)


def _by_pk(every_row: Access, conditions: Sequence[Condition]) -> Access:
    low, high, listed, answered = 0, PROVISIONAL, None, []
    for clause in conditions:
        if not isinstance(clause, Clause) or not all(
            each.path == (PK,)
            and each.operator in ("in", *BOUNDS)
            and all(type(oid) is int for oid in operands(each))
            for each in clause.lookups
        ):
            continue
        answered.append(clause)
        for lookup in clause.lookups:
            oids = operands(lookup)
            if lookup.operator == "in":
                listed = set(oids) if listed is None else listed.intersection(oids)
            elif lookup.operator.startswith("g"):
                low = max(low, oids[0] + (lookup.operator == "gt"))
            else:
                high = min(high, oids[0] + (lookup.operator == "lte"))
    if not answered:
        return every_row
    edges = (
        [(low, high)] if listed is None else [(oid, oid + 1) for oid in sorted(listed) if low <= oid < high]
    )
    spans = [(start.to_bytes(8), stop.to_bytes(8)) for start, stop in edges if start < stop]
    return Access(
        every_row.prefix,
        None,
        (),
        spans,
        tuple(each for clause in answered for each in clause.lookups),
        tuple(answered),
    )


def _left(conditions: Sequence[Condition], answered: Sequence[Condition]) -> tuple[Condition, ...]:
    done = set(map(id, answered))
    return tuple(each for each in conditions if id(each) not in done)


def _with_order(plan: Plan, order: Order | None) -> Plan:
    if order is None:
        return plan
    access, names = plan.accesses[0], tuple("__".join(path) for path in order.paths)
    for size in range(len(access.points) + 1):
        if prod(map(len, access.points[:size])) > MOST_MERGED:
            break
        if access.fields[size:] == names and all(down == order.ties_descend for down in order.descends):
            return plan._replace(ordered=Ordered.WHOLLY, head_size=size)
        if names and access.fields[size : size + 1] == names[:1]:
            return plan._replace(ordered=Ordered.BY_FIRST_FIELD, head_size=size)
    return plan


def _cost(plan: Plan, size: float, matches: float, order: Order | None, need: int | None) -> float:
    """`size` is how many postings it would read in all, and `matches` at least how few rows there are."""
    sorts_rows = order is not None and order.paths and plan.ordered is not Ordered.WHOLLY
    # Oids are sorted before their rows are checked, so only a sort of rows must look at them all.
    stops_early = need is not None and (plan.ordered is not Ordered.NOT or not sorts_rows)
    examined = min(size, size * (need or 0) / (matches or 1)) if stops_early else size
    read = size if plan.ordered is Ordered.NOT and order is not None else examined
    cost = read * POSTING_COST + (examined if plan.check or sorts_rows else 0)
    return cost if plan.accesses[0].used else cost * WIDE_READ_FACTOR + WIDE_READ_COST


def helpful_index(
    conditions: Sequence[Condition], order: Order | None, indexes: Sequence[Index]
) -> str | None:
    """An index that the table lacks and that would serve the query, as the user would write it."""
    equal, ranged = [], []
    for clause in conditions:
        for lookup in clause.lookups if isinstance(clause, Clause) else ():
            if lookup.path != (PK,) and points_of(lookup) is not None:
                equal.append("__".join(lookup.path))
            elif lookup.path != (PK,) and span_of(lookup) is not None:
                ranged.append("__".join(lookup.path))
    ordered = ["__".join(path) for path in order.paths] if order else []
    rest = ordered if ordered[:1] == ranged[:1] or not ranged else ranged[:1]
    fields = tuple(dict.fromkeys([*equal, *rest]))
    if not fields:
        branches = (part for each in conditions if isinstance(each, AnyOf) for part in each.parts)
        return next(
            filter(None, (helpful_index(conjuncts_of(part), None, indexes) for part in branches)), None
        )
    size = len(set(equal))
    for index in indexes:
        if set(index.fields[:size]) == set(equal) and index.fields[size : len(fields)] == fields[size:]:
            return None
    return name_of(fields)


def steps_of(plan: Plan, order: Order | None) -> Iterator[str]:
    """The plan in words."""
    for number, access in enumerate(plan.accesses):
        yield f"{'and read' if number else 'Read'} {access}"
    if plan.check:
        yield f"Check each row for {' and '.join(map(describe, plan.check))}"
    if order is not None:
        how = {
            Ordered.WHOLLY: "The rows come in order: ",
            Ordered.BY_FIRST_FIELD: "The rows come in the order of the first field; sort the ties by ",
            Ordered.NOT: "Sort by ",
        }
        yield f"{how[plan.ordered]}{order}"
