"""Conditions as plain data, and `Q`, which builds them.

    filter(Q(age__lt=18) | ~Q(tags="vip"), items__sku="a", items__qty__gt=1)

    All ─┬─ Any ─┬─ Clause(age lt 18)
         │       └─ Not ── Clause(tags exact "vip")
         └─ Clause(items.sku exact "a", items.qty gt 1)

A clause has the lookups of one call that start with the same field, since those must hold for the same
element if the field is a list.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from types import FunctionType
from typing import Any, NamedTuple, NoReturn

from asyncdb._containers.fields import LOOKUPS, PK, Path, path_of
from asyncdb._errors import LimitError
from asyncdb._objects.persistent import Persistent
from asyncdb._query.find import Range

MAX_VALUES = 50_000
"""In all the `__in` of a query."""
MAX_LOOKUPS = 1000
MAX_DEPTH = 50

BOUNDS = ("gt", "gte", "lt", "lte")


class Lookup(NamedTuple):
    path: Path
    operator: str
    """`range` and `all` are rewritten as others, and `exact` is an `in` of one value."""
    operand: Any
    keys: Sequence[bytes | None] | None = None
    """Of the values of a long `in`. A run works them out beforehand, and yields to the loop as it does."""

    def __str__(self) -> str:
        return "__".join(self.path if self.is_equality else (*self.path, self.operator))

    @property
    def is_equality(self) -> bool:
        return self.operator == "in" and len(self.operand) == 1


@dataclass(frozen=True, slots=True)
class Clause:
    lookups: tuple[Lookup, ...]


@dataclass(frozen=True, slots=True)
class Call:
    function: Callable[[Any], object]


@dataclass(frozen=True, slots=True)
class Not:
    part: "Condition"


@dataclass(frozen=True, slots=True)
class AllOf:
    parts: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class AnyOf:
    parts: tuple["Condition", ...]


Condition = Clause | Call | Not | AllOf | AnyOf

ALWAYS = Not(Clause((Lookup((PK,), "in", ()),)))
"""What `__all=[]` asks. Unlike an empty `Q`, it is not dropped from `|` and `~`."""


class Q:
    """Lookups that can be combined with `&`, `|` and `~`, as in `Q(age__lt=18) | ~Q(city="Oslo")`.

    Logic has two values, as in Python: `~Q(age__gt=3)` matches a row whose age is `None`.
    """

    __slots__ = ("_condition", "_depth", "_lookups", "_values")

    def __init__(self, /, *conditions: "Q | Callable[[Any], object]", **lookups: object) -> None:
        self._condition: Condition | None = None
        self._depth = self._lookups = self._values = 0
        parts = [each if isinstance(each, Q) else _leaf(Call(_function(each))) for each in conditions]
        self._join(AllOf, parts + [_leaf(clause) for clause in _clauses(lookups)])

    def _join(self, kind: type[AllOf | AnyOf], others: list["Q"]) -> "Q":
        parts: list[Condition] = []
        for other in others:
            if other._condition is not None:
                is_same = isinstance(other._condition, kind)
                parts += other._condition.parts if is_same else [other._condition]  # type: ignore[union-attr]
                self._depth = max(self._depth, other._depth + (len(others) > 1 and not is_same))
                self._lookups += other._lookups
                self._values += other._values
        self._condition = kind(tuple(parts)) if len(parts) > 1 else parts[0] if parts else None
        return self._checked()

    def _checked(self) -> "Q":
        if self._depth > MAX_DEPTH:
            raise LimitError(f"Conditions may nest {MAX_DEPTH} deep at most.")
        if self._lookups > MAX_LOOKUPS:
            raise _too_many_lookups()
        if self._values > MAX_VALUES:
            raise _too_many_values()
        return self

    def __and__(self, other: "Q") -> "Q":
        return Q()._join(AllOf, [self, other]) if isinstance(other, Q) else NotImplemented

    def __or__(self, other: "Q") -> "Q":
        return Q()._join(AnyOf, [self, other]) if isinstance(other, Q) else NotImplemented

    def __invert__(self) -> "Q":
        inverse = Q(self)
        if isinstance(self._condition, Not):
            inverse._condition, inverse._depth = self._condition.part, self._depth - 1
        elif self._condition is not None:
            inverse._condition, inverse._depth = Not(self._condition), self._depth + 1
        return inverse._checked()

    def __bool__(self) -> NoReturn:
        raise TypeError("A Q has no truth value. Combine with `&`, `|` and `~`, not `and`, `or` and `not`.")

    def __repr__(self) -> str:
        return f"<Q {'' if self._condition is None else describe(self._condition)}>"


def conjuncts(q: Q) -> tuple[Condition, ...]:
    """The conditions that must all hold."""
    found = () if q._condition is None else conjuncts_of(q._condition)
    return tuple(each for each in found if each is not ALWAYS)


def value_count(q: Q) -> int:
    return q._values


def with_lookups(q: Q, replace: Callable[[Lookup], Lookup]) -> Q:
    def rebuilt(condition: Condition) -> Condition:
        match condition:
            case Clause(lookups):
                return Clause(tuple(map(replace, lookups)))
            case Not(part):
                return Not(rebuilt(part))
            case AllOf(parts) | AnyOf(parts):
                return type(condition)(tuple(map(rebuilt, parts)))
        return condition

    copy = Q(q)
    copy._condition = AllOf(tuple(map(rebuilt, conjuncts(q))))
    return copy


def conjuncts_of(condition: Condition) -> tuple[Condition, ...]:
    return condition.parts if isinstance(condition, AllOf) else (condition,)


def leaves(condition: Condition) -> Iterator[Lookup | Call]:
    match condition:
        case Clause(lookups):
            yield from lookups
        case Call():
            yield condition
        case Not(part):
            yield from leaves(part)
        case AllOf(parts) | AnyOf(parts):
            for part in parts:
                yield from leaves(part)


def describe(condition: Condition) -> str:
    """Without the values, which are users' data."""
    match condition:
        case Clause(lookups):
            return " and ".join(map(str, lookups))
        case Call(function):
            return f"{getattr(function, '__name__', type(function).__name__)}()"
        case Not(part):
            return f"not ({describe(part)})"
        case AllOf(parts):
            return " and ".join(map(describe, parts))
        case AnyOf(parts):
            return f"({' or '.join(map(describe, parts))})"


def _leaf(condition: Clause | Call | Not) -> Q:
    q = Q.__new__(Q)
    lookups = condition.lookups if isinstance(condition, Clause) else ()
    q._condition, q._depth, q._lookups = condition, 0, len(lookups) or 1
    q._values = sum(len(each.operand) for each in lookups if each.operator == "in")
    return q


def _function(condition: object) -> Callable[[Any], object]:
    if isinstance(condition, Mapping):
        raise TypeError("Lookups in a dict are passed with two stars, as in `table.filter(**lookups)`.")
    if not callable(condition):
        raise TypeError(
            f"A condition is a lookup such as `age__gt=18`, a Q, or a function of the row, not a "
            f"{type(condition).__name__}."
        )
    if inspect.iscoroutinefunction(condition) or inspect.iscoroutinefunction(type(condition).__call__):
        raise async_condition()
    return condition


def async_condition() -> TypeError:
    return TypeError(
        "A condition cannot be async. Use a path, as in `filter(author__name=...)`, or load what the "
        'function needs, as in `.load("author")`, and make it a plain function.'
    )


def _clauses(lookups: Mapping[str, object]) -> list[Clause | Not]:
    if len(lookups) > MAX_LOOKUPS:
        raise _too_many_lookups()
    by_field: dict[str, list[Lookup]] = {}
    apart: list[Clause | Not] = []
    for name, operand in lookups.items():
        path, operator = path_of(name), "exact"
        if len(path) > 1 and path[-1] in LOOKUPS:
            path, operator = path[:-1], path[-1]
        if operator == "all":
            values = _values(name, operand, MAX_LOOKUPS, _too_many_lookups)
            apart += [Clause((Lookup(path, "in", (value,)),)) for value in values] or [ALWAYS]
        else:
            by_field.setdefault(path[0], []).extend(_lookups(name, path, operator, operand))
    return [*(Clause(tuple(each)) for each in by_field.values()), *apart]


def _lookups(name: str, path: Path, operator: str, operand: Any) -> list[Lookup]:
    if operator != "in":
        _check_awaited(name, (operand,))
    _check_are_values(name, (operand,))
    if operator in ("exact", "in"):
        values = (operand,) if operator == "exact" else _values(name, operand, MAX_VALUES, _too_many_values)
        if operator == "in":
            _check_are_values(name.removesuffix("__in"), values)
        if path == (PK,) and any(isinstance(value, str | bytes) for value in values):
            raise TypeError(f"`{name}` takes objects or their oids, which are ints. Convert text with int().")
        return [Lookup(path, "in", values)]
    if operator == "range":
        if not isinstance(operand, tuple | list) or len(operand) != 2:
            raise TypeError(f"`{name}` takes a pair, as in `{name}=(low, high)`.")
        return _lookups(name, path, "gte", operand[0]) + _lookups(name, path, "lte", operand[1])
    if operator in BOUNDS:
        if operand is None:
            raise ValueError(f"`{name}` cannot compare with None. Leave the bound out, or use `__isnull`.")
    elif operator == "isnull":
        if not isinstance(operand, bool):
            raise TypeError(f"`{name}` takes True or False, not a {type(operand).__name__}.")
    elif not isinstance(operand, str if operator.startswith("i") else str | bytes):
        raise TypeError(f"`{name}` takes a str, not a {type(operand).__name__}.")
    return [Lookup(path, operator, operand)]


def _check_are_values(name: str, operands: Iterable[object]) -> None:
    """A condition in the place of a value would equal no field."""
    for cls in set(map(type, operands)):
        if issubclass(cls, Range):
            raise TypeError(f"A Range is for `find`. Write `{name}__gte=start, {name}__lt=stop`.")
        if issubclass(cls, Q | FunctionType):
            raise TypeError(
                f"`{name}` takes a value, and was given a condition. Pass a Q or a function of the row "
                "without a keyword, as in `filter(lambda row: row.age > 18)`."
            )


def _values(name: str, operand: Any, most: int, too_many: Callable[[], LimitError]) -> tuple[object, ...]:
    if isinstance(operand, str | bytes):
        raise TypeError(f"`{name}` takes several values, not the letters of one. Write `{name}=[value]`.")
    if hasattr(operand, "__await__") or hasattr(operand, "__aiter__"):
        raise TypeError(f"`{name}` takes a list of values. Run the inner query first: `{name}=await query`.")
    if not isinstance(operand, Iterable):
        raise TypeError(f"`{name}` takes a list of values, not a {type(operand).__name__}.")
    values = tuple(islice(operand, most + 1))
    if len(values) > most:
        raise too_many()
    _check_awaited(name, values)
    return values


def _check_awaited(name: str, values: Sequence[object]) -> None:
    """A query or a coroutine is equal to nothing, so the mistake would pass as a result of no rows."""
    for cls in set(map(type, values)):
        if hasattr(cls, "__await__") and not issubclass(cls, Persistent):
            raise TypeError(
                f"`await` is missing before a value of `{name}`. Run the inner query or lookup first."
            )


def _too_many_values() -> LimitError:
    return LimitError(f"The `__in` lookups of a query may have {MAX_VALUES:,} values in all. Ask in parts.")


def _too_many_lookups() -> LimitError:
    return LimitError(f"A query may have {MAX_LOOKUPS:,} lookups at most. Use `__in` for many values.")
