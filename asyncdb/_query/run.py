"""One run of a query: planning it on the transaction's view of the table, and wiring its operators."""

import logging
import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple

from asyncdb._containers.bounds import (
    ALL_TIMES,
    TIME_KINDS,
    clashes,
    is_checked,
    kind_in,
    mismatch,
    warn_of_mismatch,
)
from asyncdb._containers.definitions import Definitions, Index
from asyncdb._containers.fields import NoSuchField, Path, values_at
from asyncdb._containers.host import Host
from asyncdb._containers.keys import END, NEVER_STORED, NONE
from asyncdb._containers.rows import LackingField, Rows
from asyncdb._containers.view import Scan, View
from asyncdb._objects.persistent import Persistent, get_oid, txn_of
from asyncdb._query import operators
from asyncdb._query.conditions import BOUNDS, Call, Condition, Lookup, Q, conjuncts, describe, leaves
from asyncdb._query.matching import Matcher, span_of
from asyncdb._query.operators import BATCH, RUN, Filter, Listed, Merge, Oids, Ranges, Sort, SortKey, Source
from asyncdb._query.order import Order, Position, Span, key_of, kind_of
from asyncdb._query.planner import POSTING_COST, Access, Ordered, Plan, Planner, helpful_index, steps_of
from asyncdb._query.row_reader import RowReader, apply_loading, instances, load_paths
from asyncdb._query.search import Scores, Search, Searcher, both

# A query that looks at more rows than this, and keeps under a tenth of them, is worth a warning.
MANY_ROWS = 10_000
MOST_WARNINGS = 1000

log = logging.getLogger("asyncdb")
_warned: set[tuple[int, str]] = set()


class Opened(NamedTuple):
    """A table as its transaction sees it now, with its own changes."""

    host: Host
    view: View[bytes]
    definitions: Definitions
    rows: Rows


class Spec(NamedTuple):
    """All that a `Query` is."""

    open: Callable[[bool], Awaitable[Opened | None]]
    """It is told whether a text index is needed. `None` for an empty table that no transaction has yet."""
    remove: Callable[[Sequence[int]], Awaitable[object]]
    where: Q
    searches: tuple[Search, ...] = ()
    order: Order | None = None
    offset: int = 0
    limit: int | None = None
    loads: tuple[Path, ...] = ()

    @property
    def has_window(self) -> bool:
        return bool(self.offset) or self.limit is not None


class Run:
    """`paths` are those that the caller will look at, beside the query's own."""

    def __init__(self, spec: Spec, table: Opened, paths: Iterable[Path] = ()) -> None:
        self.spec = spec
        self.host, self.view, self._definitions, self._rows = table
        self._early: list[Condition] = []
        self._late: list[Condition] = []
        """Those with a user's function, which needs the instance."""
        paths = [*paths, *(spec.order.paths if spec.order else ())]
        for condition in conjuncts(spec.where):
            found = list(leaves(condition))
            (self._late if any(isinstance(each, Call) for each in found) else self._early).append(condition)
            for lookup in (each for each in found if isinstance(each, Lookup)):
                paths.append(lookup.path)
                for operand in lookup.operand if lookup.operator == "in" else (lookup.operand,):
                    check_database(self.host, operand)
        self.reader = RowReader(self.host, paths)
        self._planner = Planner(self._definitions, self.view.estimate)
        self._matcher = Matcher()
        self._kinds_checked: set[tuple[Path, int]] = set()
        self._examined = self._kept = 0
        self._unusable: list[Index] = []
        self._order: Order | None = None

    @property
    def is_all_lookups(self) -> bool:
        """Whether its rows are just those that its lookups match."""
        return not (self._late or self.spec.searches or self.spec.has_window)

    async def plan(self, order: Order | None, need: int | None = None, next_field: str = "") -> Plan:
        plan = await self._planner.plan(self._early, order, need, next_field)
        for access in plan.accesses:
            index = access.index
            if index is not None and not self._rows.is_sure(index) and not await self._mend(index):
                self._unusable.append(index)
                self._planner.leave_out(index)
                return await self.plan(order, need, next_field)
            await self._check_indexed_kinds(access)
        return plan

    async def _mend(self, index: Index) -> bool:
        """Looks at its marked rows. False if the query is better off without it."""
        with suppress(LackingField):
            if not await self._rows.is_stale(index):
                self.view = await self._rows.mended(index, index.fields)
                return True
        return False

    # The rows

    async def rows(
        self, *, ordered: bool = True, most: int | None = None, after: Position | None = None
    ) -> Source:
        """The oids. The caller takes `most` at most, and a window is always taken in order."""
        spec = self.spec
        if spec.limit is not None:
            most = spec.limit if most is None else min(most, spec.limit)
        need = None if most is None else spec.offset + most
        source = await self._matches(ordered or spec.has_window, need, after)
        return operators.Window(source, spec.offset, most) if spec.offset or most is not None else source

    async def count(self, most: int | None = None) -> int:
        spec = self.spec
        need = spec.offset + min(each for each in (spec.limit, most, sys.maxsize) if each is not None)
        source = await self._matches(False, None if need >= sys.maxsize else need, None)
        found = await operators.skip(source, need)
        self.warn()
        return max(found - spec.offset, 0)

    async def objects(self, oids: Sequence[int]) -> list[Any]:
        objects = await instances(self.host, oids)
        if (order := self.spec.order) is not None and order.paths:
            # An index cannot tell a list of one value from the value, and a list gives no order.
            unsure = [obj for obj in objects if not order.is_plain_in(vars(obj))]
            await apply_loading(self.host, order.values, unsure)
        await load_paths(self.host, objects, self.spec.loads)
        return objects

    async def _matches(self, ordered: bool, need: int | None, after: Position | None) -> Source:
        spec = self.spec
        scores, unwanted = await self._searched() if spec.searches else (None, None)
        is_ranked = ordered and spec.order is None and scores is not None
        order = self._order = (spec.order or Order()) if ordered and not is_ranked else None
        plan = await self.plan(order, need)
        source: Source
        if scores is not None and not await self._index_helps(plan, len(scores), need):
            plan, source = Plan((), tuple(self._early)), Listed(self.host, map(int.from_bytes, scores))
        else:
            source = self._postings(plan, order, after)
            if scores is not None:
                source = _keeping(source, scores.__contains__)
        if unwanted:
            source = _keeping(source, lambda oid: oid not in unwanted)

        # What needs no rows to be sorted is sorted first, so that a limit stops the checks early.
        start = None if order is None or after is None else order.sort_key_at(after)
        is_sorted = plan.ordered is Ordered.WHOLLY
        sorted_need = None if plan.check or self._late else need
        if scores is not None and is_ranked:
            source = Sort(
                self.host, source, _keys_by(lambda oid: (-scores[oid.to_bytes(8)], oid)), sorted_need
            )
        elif order is not None and not order.paths and not is_sorted:
            sign = -1 if order.ties_descend else 1
            source = Sort(self.host, source, _keys_by(lambda oid: (sign * oid,)), sorted_need, start)
        if plan.check:
            source = Filter(source, self._checker(plan.check))
        if self._late:
            source = Filter(source, self._late_checker(bool(plan.check)))
        if order is not None and order.paths and not is_sorted:
            source = Sort(
                self.host,
                source,
                self._sorter(order, plan, need),
                need,
                start,
                plan.ordered is not Ordered.NOT,
            )
        return source

    def _postings(self, plan: Plan, order: Order | None, after: Position | None) -> Source:
        host, view, access = self.host, self.view, plan.accesses[0]
        if plan.ordered is Ordered.NOT or order is None:
            is_union = len(plan.accesses) > 1
            is_one_value = access.range_count == 1 and len(access.points) == len(access.fields)
            ranges = chain.from_iterable(each.all_ranges() for each in plan.accesses)
            return Oids(Ranges(host, view, ranges), is_union or not is_one_value, is_union)
        is_whole = plan.ordered is Ordered.WHOLLY
        reverse = order.ties_descend if is_whole else order.descends[0]

        def ranges_under(head: bytes) -> Iterator[Span]:
            for low, high in access.ranges(head, plan.head_size, reverse):
                if after is not None:
                    edge = head + (
                        b"".join(after.keys) + after.oid.to_bytes(8) if is_whole else after.keys[0]
                    )
                    if reverse:
                        high = min(high, edge if is_whole else edge + END)
                    else:
                        low = max(low, edge + b"\0" if is_whole else edge)
                yield low, high

        sources = [
            (head, Ranges(host, view, ranges_under(head), reverse)) for head in access.heads(plan.head_size)
        ]
        return Oids(sources[0][1] if len(sources) == 1 else Merge(view, sources, reverse), not is_whole)

    def _checker(self, conditions: Sequence[Condition]) -> Callable[[Sequence[int]], Awaitable[list[object]]]:
        test = self._matcher.all_of(conditions)

        async def check(oids: Sequence[int]) -> list[object]:
            results = await self.reader.apply(test, oids)
            self._examined += len(oids)
            self._kept += sum(map(bool, results))
            await self._check_kinds_met()
            return results

        return check

    def _late_checker(self, is_counted: bool) -> Callable[[Sequence[int]], Awaitable[list[object]]]:
        test, host = self._matcher.all_of(self._late), self.host

        async def check(oids: Sequence[int]) -> list[object]:
            objects = await instances(host, oids)
            await load_paths(host, objects, self.spec.loads)
            results, _ = await apply_loading(host, test, objects)
            for obj in () if host.read_only else objects:
                host.touch(obj)
            # A check before this one has counted these rows already, as examined and as kept.
            self._examined += 0 if is_counted else len(oids)
            self._kept += sum(map(bool, results)) - (len(oids) if is_counted else 0)
            await self._check_kinds_met()
            return results

        return check

    def _sorter(
        self, order: Order, plan: Plan, need: int | None
    ) -> Callable[[Sequence[int]], Awaitable[list[SortKey]]]:
        def key_with_new_oids(row: Any) -> SortKey:
            """References sort by oid, so a new object needs its own now, as it does for an index."""
            for value in order.values(row):
                if isinstance(value, Persistent) and get_oid(value) is None:
                    self.host.adopt(value)
            return order.sort_key(row)

        async def keys_of(oids: Sequence[int]) -> list[SortKey]:
            if not (plan.check or self._late):
                self._examined += len(oids)
                self._kept += len(oids)
            self._kept = min(self._kept, need or self._kept)
            return await self.reader.apply(order.sort_key if self.host.read_only else key_with_new_oids, oids)

        return keys_of

    # Text

    async def _searched(self) -> tuple[Scores | None, set[bytes]]:
        index = self._definitions.text
        assert index is not None
        if not self._rows.is_sure(index):
            self.view = await self._rows.mended(index, ())
        searcher = Searcher(self.host, self.view, index)
        await searcher.read_totals()
        scores: Scores | None = None
        unwanted: set[bytes] = set()
        for search in self.spec.searches:
            if (found := await searcher.scores(search)) is not None:
                scores = found if scores is None else await both(self.host, scores, found)
        for search in self.spec.searches:
            unwanted |= await searcher.unwanted(search, scores)
        return scores, unwanted

    async def _index_helps(self, plan: Plan, matches: int, need: int | None) -> bool:
        """Whether reading the plan's postings costs less than looking at each row that the text matches."""
        is_ordered = plan.ordered is Ordered.WHOLLY and plan.accesses[0].index is not None
        if not matches or not (plan.accesses[0].used or is_ordered):
            return False
        share = min(need / matches, 1) if is_ordered and need is not None else 1
        return await self._planner.size(plan) * share * POSTING_COST < matches

    # A bound matches only values of its own kind, so over values of another it would match nothing.

    async def _check_kinds_met(self) -> None:
        for (path, kind, is_bound), met in self._matcher.kinds_met.items():
            if is_bound and is_checked(kind) and kind not in met and (times := met & TIME_KINDS.keys()):
                await self._check_kind(path, kind, min(times))

    async def _check_indexed_kinds(self, access: Access) -> None:
        for lookup in access.used if access.index else ():
            is_bound = lookup.operator in BOUNDS
            span = span_of(lookup) if is_bound or lookup.operator == "startswith" else None
            if span is None or span[0] == NEVER_STORED:
                continue
            kind, others = kind_in(span[0][0]), list[int]()
            for head in islice(access.heads(access.fields.index("__".join(lookup.path))), BATCH):
                if await self.view.has_any(*(head + each for each in kind_of(span[0]))):
                    break
                if is_bound and is_checked(kind) and (other := await self._first_kind(head, *ALL_TIMES)):
                    await self._check_kind(lookup.path, kind, other)
                    break
                if not others and (other := await self._first_kind(head, bytes([NONE + 1]), END)):
                    others.append(other)
            else:
                if others:
                    self._warn_of_kind(lookup.path, kind, others[0])

    async def _first_kind(self, head: bytes, low: bytes, high: bytes) -> int | None:
        found, _ = await Scan(self.view, head + low, head + high, is_read=False).take(1)
        return kind_in(found[0][len(head)]) if found else None

    def _warn_of_kind(self, path: Path, kind: int, other: int) -> None:
        warn_of_mismatch(self.view.tree, f"The condition on {'__'.join(path)!r}", kind, other)

    async def _check_kind(self, path: Path, kind: int, other: int) -> None:
        """Some rows have a time of another kind. That is an error unless any row has a value that fits."""
        if (path, kind) in self._kinds_checked:
            return

        def has_kind(row: Any) -> bool:
            with suppress(NoSuchField):
                tags = [key[0] for key in map(key_of, values_at(row, path)) if key]
                return any(tag != NONE and not clashes(kind, tag) for tag in tags)
            return False

        rows = Oids(Ranges(self.host, self.view, self._planner.every_row.all_ranges()), False)
        while oids := await rows.take(BATCH):
            if any(await self.reader.apply(has_kind, oids)):
                self._kinds_checked.add((path, kind))
                return
        raise mismatch(f"The bound on {'__'.join(path)!r}", kind, other)

    # Telling the user

    def _advice(self, order: Order | None) -> str | None:
        index = helpful_index(self._early, order, self._definitions.usable)
        if index is None or ("__" in index and self.reader.met_reference):
            return None
        return f"`await table.add_index({index})`"

    def warn(self) -> None:
        """At its end."""
        for (path, kind, _), met in self._matcher.kinds_met.items():
            if met and kind not in met and (path, kind) not in self._kinds_checked:
                self._warn_of_kind(path, kind, min(met))
        if self._examined <= MANY_ROWS or 10 * self._kept >= self._examined:
            return
        conditions = " and ".join(map(describe, self._early + self._late)) or "every row"
        shape = f"{conditions}{f', ordered by {self._order},' if self._order and self._order.paths else ''}"
        if (self.view.tree, shape) not in _warned and len(_warned) < MOST_WARNINGS:
            _warned.add((self.view.tree, shape))
            advice = self._advice(self._order)
            log.warning(
                "The query for %s examined %s rows of table %d to keep %s. %s",
                *(ascii(shape)[1:-1], f"{self._examined:,}", self.view.tree, f"{self._kept:,}"),
                f"An index would help: {advice}." if advice else "Add a condition that an index can answer.",
            )

    async def explain(self) -> str:
        spec = self.spec
        order = spec.order or (None if spec.searches else Order())
        need = None if spec.limit is None else spec.offset + spec.limit
        plan, lines = await self.plan(order, need), []
        if spec.searches:
            lines.append(f"Search the index {self._definitions.text}")
            scores, _ = await self._searched()
            if scores is not None and not await self._index_helps(plan, len(scores), need):
                plan = Plan((), tuple(self._early))
        lines += (f"The index {index} does not fit this program's classes" for index in self._unusable)
        lines += steps_of(plan, order)
        if order is None:
            lines.append("Sort by rank")
        if self._late:
            lines.append(f"Load each row, and call {' and '.join(map(describe, self._late))}")
        if spec.has_window:
            lines.append(
                f"Skip {spec.offset:,} rows, and take {'all' if spec.limit is None else f'{spec.limit:,}'}"
            )
        if spec.loads:
            lines.append(f"Load {', '.join('__'.join(path) for path in spec.loads)}")
        has_work_left = plan.check or (order and order.paths and plan.ordered is Ordered.NOT)
        is_direct = plan.accesses and all(access.is_by_unique_values for access in plan.accesses)
        if has_work_left and not is_direct and (advice := self._advice(order)):
            lines.append(f"An index would help: {advice}")
        return "\n".join(f"{line}." for line in lines)


def check_database(host: Host, value: Any) -> None:
    """An object of any transaction will do as a value, but an oid of another database means nothing."""
    owner = txn_of(value) if issubclass(type(value), Persistent) else None
    if owner is not None and not host.blob_source.is_same_database(owner.blob_source):
        host.check_own(value)


async def all_of(source: Source) -> list[int]:
    oids: list[int] = []
    while batch := await source.take(RUN):
        oids += batch
    return oids


def _keeping(source: Source, test: Callable[[bytes], bool]) -> Source:
    async def check(oids: Sequence[int]) -> list[bool]:
        return [test(oid.to_bytes(8)) for oid in oids]

    return Filter(source, check)


def _keys_by(key: Callable[[int], SortKey]) -> Callable[[Sequence[int]], Awaitable[list[SortKey]]]:
    async def keys_of(oids: Sequence[int]) -> list[SortKey]:
        return list(map(key, oids))

    return keys_of
