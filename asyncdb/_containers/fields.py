"""The value of a row at a path such as `address__city`, as indexes and queries both see it.

A name may come from a request. So a path calls no method, enters no name that starts with `_`, and does not
leave the user's data for a class, a module or a frame.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime
from difflib import get_close_matches
from types import AsyncGeneratorType, CoroutineType, FrameType, GeneratorType, ModuleType, TracebackType
from typing import Any, Final

from asyncdb._containers.items import PROVISIONAL
from asyncdb._errors import LimitError, QueryError
from asyncdb._objects.persistent import Container, Persistent, get_oid, is_loaded, layout_of
from asyncdb._objects.unknown import Unknown

Path = tuple[str, ...]

PK = "pk"
MANY_VALUED = (list, set, frozenset)
MAX_STEPS = 16
MAX_NAME = 1000
NOT_DATA = (type, ModuleType, FrameType, GeneratorType, AsyncGeneratorType, CoroutineType, TracebackType)
# A field may end with an underscore, as in `from___gte`.
SEPARATOR = re.compile("__(?!_)")

EMPTY: Final = object()
"""Takes the place of the elements of an empty list, and of whatever a path would find in them."""


class Unloaded(Exception):
    """A path goes through these references. Load them, and follow it again."""

    def __init__(self, references: list[Persistent]) -> None:
        self.references = references


class NoSuchField(QueryError):
    pass


def path_of(name: object) -> Path:
    if not isinstance(name, str):
        raise TypeError(f"A field is named by a str, not by a {type(name).__name__}.")
    if len(name) > MAX_NAME:
        raise LimitError(f"A field's name may have {MAX_NAME:,} characters at most.")
    path = tuple(SEPARATOR.split(name) if "___" in name else name.split("__"))
    if len(path) > MAX_STEPS:
        raise LimitError(f"A path may have {MAX_STEPS} steps at most, and {name!r:.200} has {len(path)}.")
    if any(not step or step[0] == "_" or "__" in step for step in path):
        raise QueryError(
            f"{name!r:.200} is no field of a query: no part of it may be empty or start with `_`."
        )
    return path


def pk_of(obj: Persistent) -> int:
    """An object that has no oid yet gets a stand-in, which sorts last and is in no stored posting."""
    oid = get_oid(obj)
    return PROVISIONAL + id(obj) if oid is None else oid


def joined_names(path: Path) -> list[str]:
    """The names of the fields that would win over the path, the longest first."""
    return ["__".join(path[:size]) for size in range(len(path), 1, -1)]


def resolved(row: Any, path: Path) -> Path:
    """The path as it applies to this row, whose field of exactly such a name takes the place of steps."""
    for size in range(len(path), 1, -1):
        name = "__".join(path[:size])
        fields = row.state if isinstance(row, Unknown) else row
        if name in fields if isinstance(fields, dict) else hasattr(type(row), name) or name in vars(row):
            return (name, *path[size:])
    return path


def step(value: Any, name: str) -> Any:
    """One step of a path, from anything but a list."""
    cls = type(value)
    if cls is dict:
        return value.get(name)
    if value is None or value is EMPTY:
        return value
    if issubclass(cls, Persistent):
        if name == PK:
            return pk_of(value)
        if issubclass(cls, Container):
            raise QueryError(f"A path cannot enter a {cls.__name__}, so it cannot find {name!r} there.")
        if not is_loaded(value):
            raise Unloaded([value])
        if (layout := layout_of(cls)).is_volatile(name) and name not in layout.cached_properties:
            raise NoSuchField(f"{cls.__qualname__}.{name} is not stored, so it is no field.")
    elif issubclass(cls, date):
        if name == "date":
            return value.date() if isinstance(value, datetime) else value
    elif issubclass(cls, Mapping):
        return value.get(name)
    elif issubclass(cls, NOT_DATA):
        raise NoSuchField(f"A path cannot enter a {cls.__name__}, so it cannot find {name!r} there.")
    if issubclass(cls, Unknown):
        fields = value.state if isinstance(value.state, dict) else {}
        if name not in fields:
            raise _no_field(value.class_name, name, fields)
        return fields[name]
    try:
        found = getattr(value, name)
    except AttributeError as error:
        if error.name != name and hasattr(cls, name):
            raise
        raise _no_field(cls.__qualname__, name, _field_names(value)) from None
    if callable(found) and hasattr(found, "__self__" if name in dir(cls) else "__code__"):
        raise NoSuchField(f"{cls.__qualname__}.{name} is a method, not a field. Make it a property.")
    return found


def values_at(value: Any, path: Path, *, within_row: bool = False) -> list[Any]:
    """All that a path finds from a row, with the elements of each list on the way or at its end."""
    values = [value]
    for number, name in enumerate(resolved(value, path)):
        if within_row and number and any(issubclass(type(each), Persistent) for each in values):
            raise QueryError(
                f"An index on {'__'.join(path)!r} would go through a reference, and could not follow the "
                "other object's changes. Index the reference itself, or copy the value into the row."
            )
        if unloaded := unloaded_among(values) if name != PK else []:
            raise Unloaded(unloaded)
        values = [each for holder in values for each in elements(step(holder, name))]
    return values


def elements(value: Any) -> Iterable[Any]:
    return (value or (EMPTY,)) if isinstance(value, MANY_VALUED) else (value,)


def unloaded_among(values: Iterable[Any]) -> list[Persistent]:
    return [each for each in values if issubclass(type(each), Persistent) and not is_loaded(each)]


def _field_names(value: object) -> Iterator[str]:
    for name in dir(value):
        if not name.startswith("_") and not callable(getattr(type(value), name, None)):
            yield name


def _no_field(class_name: str, name: str, names: Iterable[object]) -> NoSuchField:
    nearest = get_close_matches(name, [*(each for each in names if isinstance(each, str)), *LOOKUPS], 1)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else "Give it the field, or a default for it."
    return NoSuchField(f"A {class_name} has no field {name!r:.200}. {advice}")


LOOKUPS = frozenset(
    "exact in gt gte lt lte range isnull startswith endswith contains iexact icontains all".split()  # noqa: SIM905
)
"""What may end a name in a condition."""
