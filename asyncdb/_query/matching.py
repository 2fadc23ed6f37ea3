"""What a condition means: as a test of a row, and where it can be, as spans of keys. The two must agree."""

import inspect
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from itertools import chain
from typing import Any

from asyncdb._containers import keys
from asyncdb._containers.bounds import kind_in
from asyncdb._containers.fields import (
    EMPTY,
    MANY_VALUED,
    PK,
    Path,
    Unloaded,
    pk_of,
    resolved,
    step,
    unloaded_among,
)
from asyncdb._containers.keys import NO_ELEMENTS
from asyncdb._errors import QueryError
from asyncdb._objects.persistent import Persistent
from asyncdb._query.conditions import (
    BOUNDS,
    AllOf,
    AnyOf,
    Call,
    Clause,
    Condition,
    Lookup,
    Not,
    async_condition,
)
from asyncdb._query.order import ALIKE, Span, key_of, kind_of

Test = Callable[[Any], object]

COMPARISONS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
TEXT_TESTS: dict[str, Callable[[Any, Any], bool]] = {
    "startswith": lambda value, operand: value.startswith(operand),
    "endswith": lambda value, operand: value.endswith(operand),
    "contains": lambda value, operand: operand in value,
    "iexact": lambda value, operand: value.casefold() == operand,
    "icontains": lambda value, operand: operand in value.casefold(),
}
NULL = bytes([keys.NONE])


def operands(lookup: Lookup) -> Sequence[Any]:
    """With oids in place of the objects where it is about a `pk`."""
    given = lookup.operand if lookup.operator == "in" else (lookup.operand,)
    if lookup.path[-1] != PK:
        return given
    return [pk_of(each) if isinstance(each, Persistent) else each for each in given]


def keys_of(lookup: Lookup) -> Sequence[bytes | None]:
    return list(map(key_of, operands(lookup))) if lookup.keys is None else lookup.keys


def points_of(lookup: Lookup) -> list[bytes] | None:
    """The sorted keys that it matches, if they can be listed."""
    if lookup.operator == "isnull" and lookup.operand:
        return [NO_ELEMENTS, NULL]
    if lookup.operator != "in":
        return None
    found = set(keys_of(lookup))
    return None if None in found else sorted(found)  # type: ignore[arg-type]


def span_of(lookup: Lookup) -> Span | None:
    """The keys that it matches, if they lie together. A key may have more keys and an oid behind it."""
    if lookup.operator == "isnull" and not lookup.operand:
        return NULL + keys.END, keys.END
    if lookup.operator == "startswith":
        return keys.prefix_bounds(lookup.operand, id)
    if lookup.operator not in BOUNDS or (key := key_of(operands(lookup)[0])) is None:
        return None
    low, high = kind_of(key)
    edge = key + keys.END if lookup.operator in ("gt", "lte") else key
    return (edge, high) if lookup.operator[0] == "g" else (low, edge)


class Matcher:
    """Makes the tests of one run of a query. They raise `Unloaded` where a path meets a reference."""

    def __init__(self) -> None:
        self.kinds_met: dict[tuple[Path, int, bool], set[int]] = {}
        """By a path, the kind of its bound or text, and whether that is a bound: the kinds that it met."""

    def all_of(self, conditions: Sequence[Condition]) -> Test:
        return _every([self.test(each) for each in conditions])

    def test(self, condition: Condition) -> Test:
        match condition:
            case Clause(lookups):
                return self._clause(lookups)
            case Call(function):
                return partial(_call, function)
            case Not(part):
                inner = self.test(part)
                return lambda row: not inner(row)
            case AllOf(parts):
                return self.all_of(parts)
            case AnyOf(parts):
                tests = [self.test(part) for part in parts]
                return lambda row: any(test(row) for test in tests)

    def _clause(self, lookups: tuple[Lookup, ...]) -> Test:
        if all(len(each.path) == 1 for each in lookups):
            return self._element(lookups, 0)

        @cache
        def test_along(*paths: Path) -> Test:
            return self._element(
                [each._replace(path=path) for each, path in zip(lookups, paths, strict=True)], 0
            )

        return lambda row: test_along(*[resolved(row, each.path) for each in lookups])(row)

    def _element(self, lookups: Sequence[Lookup], depth: int) -> Test:
        """The test of one value, which the first `depth` steps of all these paths lead to."""
        further: dict[str, list[Lookup]] = {}
        for each in lookups:
            if len(each.path) > depth:
                further.setdefault(each.path[depth], []).append(each)
        own = [self._value(each) for each in lookups if len(each.path) == depth]
        return _every(own + [self._field(name, some, depth + 1) for name, some in further.items()])

    def _field(self, name: str, lookups: Sequence[Lookup], depth: int) -> Test:
        test = self._element(lookups, depth)
        is_ambiguous = any(each.operator == "contains" and len(each.path) == depth for each in lookups)
        # No list or set is a key, so no index answers such a lookup.
        asks_for_whole = all(
            each.operator == "in"
            and len(each.path) == depth
            and any(isinstance(operand, MANY_VALUED) for operand in each.operand)
            for each in lookups
        )

        def field(holder: Any) -> object:
            value = step(holder, name)
            if is_ambiguous and isinstance(value, dict):
                raise QueryError(
                    f"`{name}__contains` is for text, and {name!r} holds a dict. To ask for a key, write "
                    f"`{name}__KEY__isnull=False`."
                )
            if not isinstance(value, MANY_VALUED):
                return test(value)
            if is_ambiguous:
                raise QueryError(
                    f"`{name}__contains` is for text, and {name!r} holds several values. To ask for an "
                    f"element, write `{name}=value`."
                )
            if asks_for_whole and test(value):
                return True
            try:
                return any(map(test, value)) if value else test(EMPTY)
            except Unloaded as unloaded:
                raise Unloaded(unloaded.references + unloaded_among(value)) from None

        return field

    def _value(self, lookup: Lookup) -> Test:
        if lookup.operator == "in":
            return _among(operands(lookup), keys_of(lookup))
        if lookup.operator == "isnull":
            return lambda value: (value is None or value is EMPTY) == lookup.operand
        if lookup.operator in BOUNDS:
            return self._within(lookup)
        test, kind = TEXT_TESTS[lookup.operator], str if isinstance(lookup.operand, str) else bytes
        operand = lookup.operand.casefold() if lookup.operator.startswith("i") else lookup.operand
        tag = keys.TEXT if kind is str else keys.BYTES
        met = self.kinds_met.setdefault((lookup.path, tag, False), set())

        def text_test(value: Any) -> bool:
            if isinstance(value, kind):
                met.add(tag)
                return test(value, operand)
            if not met and (key := key_of(value)) is not None and key != NULL:
                met.add(kind_in(key[0]))
            return False

        return text_test

    def _within(self, lookup: Lookup) -> Test:
        (bound,), compare, span = operands(lookup), COMPARISONS[lookup.operator], span_of(lookup)
        alike = type(bound) if type(bound) in ALIKE else None
        kind = keys.NONE if span is None else kind_in(span[0][0])
        met = self.kinds_met.setdefault((lookup.path, kind, True), set())

        def within(value: Any) -> object:
            if type(value) is alike:
                met.add(kind)
                return compare(value, bound)
            if span is None or (key := key_of(value)) is None:
                return _in_python(compare, value, bound)
            if key != NULL:
                met.add(kind_in(key[0]))
            return span[0] <= key < span[1]

        return within


def _among(wanted: Sequence[Any], found: Sequence[bytes | None]) -> Test:
    known = set(found)
    unkeyed = [each for each, key in zip(wanted, found, strict=True) if key is None]
    types = set(map(type, wanted))
    alike, plain = (
        (types.pop(), set(wanted)) if len(types) == 1 and types <= ALIKE and not unkeyed else (None, set())
    )

    among_all, among_unkeyed = (cache(partial(_equal_to_any, each)) for each in (wanted, unkeyed))

    def among(value: Any) -> bool:
        if type(value) is alike:
            return value in plain
        if value is EMPTY:
            return False
        if (key := key_of(value)) is None:
            return among_all()(value)
        return key in known or (bool(unkeyed) and among_unkeyed()(value))

    return among


def _equal_to_any(wanted: Sequence[Any]) -> Callable[[Any], bool]:
    """Python's `==`. Hashes narrow it down, so that a row does not cost as much as there are values."""
    by_hash: dict[int | None, list[Any]] = {}
    for each in wanted:
        by_hash.setdefault(_hash_of(each), []).append(each)
    unhashed = by_hash.pop(None, [])
    never_plain = [each for each in wanted if type(each) not in ALIKE]

    def is_equal(value: Any) -> bool:
        if (code := _hash_of(value)) is not None:
            candidates: Iterable[Any] = chain(by_hash.get(code, ()), unhashed)
        else:
            candidates = never_plain if type(value) in (dict, list) else wanted
        return any(_in_python(operator.eq, value, each) for each in candidates)

    return is_equal


def _hash_of(value: object) -> int | None:
    try:
        # An object's own hash may need its fields, and those may not be loaded.
        return id(value) if isinstance(value, Persistent) else hash(value)
    except TypeError:
        return None


def _in_python(compare: Callable[[Any, Any], object], value: object, operand: object) -> bool:
    try:
        return value is not EMPTY and bool(compare(value, operand))
    except (TypeError, ValueError, ArithmeticError):
        return False


def _every(tests: list[Test]) -> Test:
    if len(tests) == 1:
        return tests[0]

    def every(value: object) -> bool:
        for test in tests:  # noqa: SIM110 - a generator takes three times as long
            if not test(value):
                return False
        return True

    return every


def _call(function: Callable[[Any], object], row: Persistent) -> object:
    result = function(row)
    if inspect.iscoroutine(result):
        result.close()
        raise async_condition()
    return result
