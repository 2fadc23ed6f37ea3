"""From a query's conditions to a range of one index."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncdb._containers.indexes import ROW, Definitions, Index, name_of
from asyncdb._containers.keys import END, NONE, OidOf, encode_key
from asyncdb._errors import QueryError


@dataclass(frozen=True)
class Range:
    """In a query, matches `start <= value < stop`. An end of `None` is open. It never matches `None`."""

    start: Any = None
    stop: Any = None


class Plan(NamedTuple):
    chosen: Index | None
    """`None` for a query with no conditions, which goes through the rows."""
    low: bytes
    high: bytes
    is_exact: bool
    """Whether all its postings differ in their oids alone."""


def plan(definitions: Definitions, conditions: Mapping[str, object], oid_of: OidOf) -> Plan:
    if not conditions:
        return Plan(None, ROW, ROW + END, is_exact=True)
    index = _choose(definitions, conditions)
    prefix = index.prefix
    for field in index.fields[: len(conditions)]:
        wanted = conditions[field]
        try:
            if isinstance(wanted, Range):
                low = bytes([NONE + 1]) if wanted.start is None else encode_key(wanted.start, oid_of)
                high = END if wanted.stop is None else encode_key(wanted.stop, oid_of)
                return Plan(index, prefix + low, prefix + high, is_exact=False)
            prefix += encode_key(wanted, oid_of)
        except (TypeError, ValueError) as error:
            raise type(error)(f"The condition on {field!r} is no indexed value. {error}") from None
    return Plan(index, prefix, prefix + END, is_exact=len(conditions) == len(index.fields))


def _choose(definitions: Definitions, conditions: Mapping[str, object]) -> Index:
    """The shortest index that starts with the fields asked for, the one with a range last."""
    ranged = [field for field, wanted in conditions.items() if isinstance(wanted, Range)]
    if len(ranged) > 1:
        raise QueryError(
            f"No index can serve a Range on both {ranged[0]!r} and {ranged[1]!r}. "
            "Query by one of them, and check the other in Python."
        )
    size = len(conditions)
    for index in sorted(definitions.indexes, key=lambda index: len(index.fields)):
        if set(index.fields[:size]) == set(conditions) and ranged in ([], [index.fields[size - 1]]):
            return index
    needed = name_of((*(field for field in conditions if field not in ranged), *ranged))
    present = ", ".join(map(str, definitions.indexes)) or "none"
    raise QueryError(
        f"No index of this table serves the query (it has {present}). "
        f"Add one with `await table.add_index({needed})`."
    )
