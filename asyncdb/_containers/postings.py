"""From a live object to its postings, whichever release of its class this process has.

A writer whose class lacks an indexed field takes the default that was recorded with the index. Failing that,
or if its class is older than the index, it *marks* the row, and queries look at marked rows themselves.

An object is indexed anew when its own record changes. So an index on a property that reads another object,
the clock or a random number goes stale, and gets a warning. The first is found by running the property on a
stand-in for the row, and the others in its code. Neither finds every case.
"""

import dis
import logging
import random
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from inspect import getattr_static
from itertools import product
from math import prod
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from asyncdb._containers import basis, counter
from asyncdb._containers.basis import DECLARED, DEFAULT, ENSURED, SOURCE, UNRECORDED, VARIES, VERSION, Fact
from asyncdb._containers.definitions import Definitions, Index
from asyncdb._containers.fields import EMPTY, NoSuchField, elements, path_of, pk_of, resolved, values_at
from asyncdb._containers.host import Host
from asyncdb._containers.indexes import MAX_COMBINATIONS, Learned, Postings
from asyncdb._containers.keys import (
    AWARE_TIME,
    NO_ELEMENTS,
    NONE,
    TEXT,
    OidOf,
    decode_key,
    encode_key,
    format_of,
)
from asyncdb._containers.text import text_postings
from asyncdb._errors import IntegrityError, LimitError, QueryError
from asyncdb._objects.layout import VOLATILE_PREFIX
from asyncdb._objects.persistent import Persistent, get_oid, layout_of
from asyncdb._objects.registry import generation, naming_of
from asyncdb._objects.unknown import UnknownObject, reference_name, version_of

MAX_POSTING = 0xFFFF - 8
# A property may take another branch for another row, so it is tried on this many.
TRIALS = 64

log = logging.getLogger("asyncdb")
_trials: Counter[tuple[type, str]] = Counter()


class Indexer:
    """Works out postings for a table's rows, and gathers what they depended on.

    A `strict` one refuses any row that lacks a field, and one for `reading` refuses none and marks none. New
    objects in indexed fields are adopted, but not for `reading` or in a `trial`.
    """

    # Most commits learn nothing, so these are defaults of the class.
    learned: Learned | None = None
    lacking: frozenset[str] = frozenset()
    """The fields that it had no way to, in some row."""
    refusal = ""
    """Why it would have refused such a row, had it not marked it."""
    varies = False
    """Whether the last row showed a default that will differ at its next load."""

    def __init__(
        self,
        host: Host,
        definitions: Definitions,
        indexes: tuple[Index, ...] | None = None,
        *,
        strict: bool = False,
        trial: bool = False,
        reading: bool = False,
    ) -> None:
        self._host, self._definitions = host, definitions
        self.indexes = definitions.indexes if indexes is None else indexes
        self._strict, self._reading = strict, reading
        self._oid_of = pk_of if reading or trial else host.adopt
        self._need_format: Callable[[int], object] = int if reading else host.need_format
        self._cls: Any = None
        self._known: _OnRecord | None = None
        self._row_facts: set[Fact] = set()
        self.unknown: set[int | None] = set()
        """The rows whose class is missing."""
        self.incomplete: set[int | None] = set()
        """The rows in which it had no way to a field."""

    async def by_oid(self, oids: list[int], *, prefetch: bool = False) -> dict[int, Postings]:
        """It loads the objects."""
        host = self._host
        if not self.indexes:
            return dict.fromkeys(oids, ())
        if prefetch:
            await host.prefetch(oids)
        postings: dict[int, Postings] = {}
        unloaded: list[int] = []

        def add(oid: int, obj: Persistent | None = None) -> None:
            if obj is None and (obj := host.instance_nowait(oid)) is None:
                unloaded.append(oid)
            else:
                postings[oid] = self.postings(obj)

        await host.each(oids, add)
        for oid in unloaded:
            await host.call(add, oid, await host.instance(oid))
        return postings

    def postings(self, obj: Persistent) -> Postings:
        if type(obj) is not self._cls:
            self._cls = type(obj)
            self._known = _if_on_record(self._cls, self.indexes, self._definitions.expires, generation())
        stored, known, self.varies = self._host.adapted_from(obj), self._known, False
        has_known_facts = stored is None and known is not None and known.defaulted <= obj.__dict__.keys()
        if has_known_facts and known and known.plain and (postings := _of_plain_fields(obj, known.plain)):
            return postings
        # A cached property may be older than the fields, so it is worked out afresh, as after a load.
        layout = layout_of(type(obj))
        if not layout.cached_properties:
            return self._postings(obj, stored, has_known_facts)
        set_aside = layout.take_cached(obj)
        try:
            return self._postings(obj, stored, has_known_facts)
        finally:
            layout.take_cached(obj)
            layout.set_fields(obj, set_aside)

    def _postings(self, obj: Persistent, stored: bytes | None, has_known_facts: bool) -> Postings:
        postings: list[bytes] = []
        if self._cls is UnknownObject:
            self.unknown.add(get_oid(obj))
        for index in self.indexes:
            self._row_facts.clear()
            is_sure = True
            choices = []
            for field in index.fields:
                try:
                    choices.append(self._choices(obj, field, index))
                except NoSuchField as error:
                    keys = self._in_place_of(obj, field, index, error)
                    is_sure &= keys is not None
                    texts = [decode_key(key) for key in keys or () if key[0] == TEXT]
                    choices.append(texts if index.is_text else keys or [NO_ELEMENTS])
            postings += _combined(obj, index, choices)
            if not (self._reading or (has_known_facts and is_sure and not self._row_facts)):
                postings += self._learn(obj, index, stored, is_sure)
        return _sorted(obj, postings)

    def _choices(self, obj: Persistent, field: str, index: Index) -> Any:
        """The field's keys, or for a text index its texts."""
        values = _values(obj, field, index, self._need_format)
        if index.language is not None:
            return list(_texts(obj, field, index, values))
        encoded = set()
        for value in values:
            try:
                encoded.add(NO_ELEMENTS if value is EMPTY else encode_key(value, self._oid_of))
            except (TypeError, ValueError, LimitError) as error:
                what = f"{obj.__class__.__name__}.{field}"
                if self._definitions.is_reference(index):
                    raise IntegrityError(
                        f"{what} is a reference, and holds a {type(value).__name__}, which is no row.",
                        field=field,
                    ) from None
                raise type(error)(f"{what} cannot go in the index {index}. {error}") from None
            if type(value) not in (str, int) and not self._reading:
                if type(value) is counter.Counter:
                    counter.warn_of_use_as_key()
                self._need_format(format_of(value))
                self._row_facts.update(fact for fact in basis.member_facts(value) if fact not in index.basis)
        if field == self._definitions.expires and (
            len(encoded) > 1 or any(key[0] not in (NONE, AWARE_TIME) for key in encoded)
        ):
            raise no_expiry_time(f"{obj.__class__.__name__}.{field}")
        return encoded

    def _is_rule(self, index: Index) -> bool:
        return index.unique or self._definitions.is_reference(index)

    def _in_place_of(self, obj: Persistent, field: str, index: Index, error: Exception) -> list[bytes] | None:
        """The recorded default of a field that the row lacks, or `None` to mark it.

        Where nothing says that its class has changed, the row is a mistake, and is refused.
        """
        name, version = reference_name(obj), _version(obj)
        names = (name, *naming_of(type(obj)).aliases)
        own = [fact for fact in index.basis if fact[1] in names]
        versions = {fact[3] for fact in own if fact[0] == VERSION}
        declared = [fact for fact in index.basis if fact[0] == DECLARED and fact[2] == field]
        if "__" not in field.strip("_"):
            declared = [] if basis.declares(type(obj), field) else declared
        defaults = [fact[3] for fact in declared if fact in own]
        if any(defaults) and version <= min(versions, default=version) and not self._strict:
            self._row_facts.add((DEFAULT, name, field, max(defaults)))
            return list(map(bytes.fromhex, max(defaults).split()))
        is_expected = ENSURED in index.basis and (own or not any(f[0] == VERSION for f in index.basis))
        has_changed = defaults or versions - {version} or (UNRECORDED in index.basis and version > 1)
        may_mark = (is_expected or has_changed) and not (self._strict or self._is_rule(index))
        if not (may_mark or self._reading):
            raise QueryError(str(error)) from None
        if not self._reading:
            cls: type = type(obj)
            _warn_of_lack(cls, name, field)
        self.lacking, self.refusal = self.lacking | {field}, str(error)
        self.incomplete.add(get_oid(obj))
        return None

    def _learn(self, obj: Persistent, index: Index, stored: bytes | None, is_sure: bool) -> list[bytes]:
        """Adds the row's facts. Or it gives a mark, where they would make the index stale for others."""
        facts = (self._row_facts | basis.facts_of(self._host, obj, index.fields, stored)) - index.basis
        self.varies |= any(fact[0] == DEFAULT and fact[3] == VARIES for fact in facts)
        if is_sure and self._host.stored_format > 1:
            is_sure = not any(_is_overruled(fact, _version(obj), index) for fact in facts)
        if type(obj) is not UnknownObject:
            facts |= basis.merged(index.basis, _declarations(self._cls, index.fields, generation()))
        facts -= index.basis
        if is_sure and not facts:
            return []
        if self.learned is None:
            self._facts, self._marked = dict[int, set[Fact]](), set[int]()
            self.learned = Learned(self._facts, self._marked)
        if is_sure:
            self._facts.setdefault(index.number, set()).update(facts)
            return []
        self._marked.add(index.number)
        return [index.mark]


@lru_cache(maxsize=1024)
def _warn_of_lack(cls: type, name: str, field: str) -> None:
    """Once for each class. A writer cannot tell an index of a newer release from a misspelled one."""
    log.warning(
        "%r has no field %r, which an index of its table names, so queries must check these rows one by one. "
        "That is expected while an older release still runs. Otherwise the index may be misspelled: drop it.",
        *(name, field),
    )


def postings_of(
    obj: Persistent, indexes: tuple[Index, ...], oid_of: OidOf, need_format: Callable[[int], object] = int
) -> Postings:
    """From the object alone, for a tool that has no transaction."""
    postings: list[bytes] = []
    for index in indexes:
        choices: list[Iterable[object]] = []
        for field in index.fields:
            values = list(_values(obj, field, index, need_format))
            if index.is_text:
                choices.append(list(_texts(obj, field, index, values)))
            else:
                choices.append(
                    {NO_ELEMENTS if each is EMPTY else encode_key(each, oid_of) for each in values}
                )
                need_format(max(map(format_of, values)))
        postings += _combined(obj, index, choices)
    return _sorted(obj, postings)


def _values(
    obj: Persistent, field: str, index: Index, need_format: Callable[[int], object]
) -> Iterable[object]:
    """A field of exactly that name wins over a path. Only a path needs format 2."""
    try:
        value = field_of(obj, field)
    except AttributeError:
        if field in layout_of(type(obj)).cached_properties:
            raise NoSuchField(
                f"{obj.__class__.__name__}.{field} is a cached property, which the index {index} cannot "
                "follow. Make it a plain property or a field, or drop the index."
            ) from None
        if "__" not in field.strip("_"):
            raise NoSuchField(
                f"A {obj.__class__.__name__} in a table has no field {field!r}, which the index {index} "
                "needs. Give it the field (None will do), or drop the index."
            ) from None
        path = resolved(obj, path_of(field))
        values = values_at(obj, path, within_row=True)
        _check_property(obj, field, path)
        need_format(2)
        return values
    _check_property(obj, field)
    return elements(value)


def _sorted(obj: Persistent, postings: list[bytes]) -> Postings:
    if postings and max(map(len, postings)) > MAX_POSTING:
        raise LimitError(f"The values of a {obj.__class__.__name__} take over 64 KiB in one index.")
    postings.sort()
    return tuple(postings)


def no_expiry_time(what: str) -> TypeError:
    return TypeError(
        f"{what} says when a row expires, so it holds an aware datetime or None. "
        "Use `datetime.now(UTC) + timedelta(...)`."
    )


def _version(obj: Persistent) -> int:
    return int(version_of(obj)) if type(obj) is UnknownObject else naming_of(type(obj)).version


def _is_overruled(fact: Fact, version: int, index: Index) -> bool:
    kind, name, what, how = fact
    if kind == VERSION:
        return any(each[:2] == fact[:2] and each[3] > max(how, version) for each in index.basis)
    if kind == SOURCE:
        return any(each[:3] == fact[:3] for each in index.basis)
    if kind == DEFAULT and how == VARIES:
        return True
    rivals = ((kind, name, what), (DECLARED, name, what))
    return any(each[:3] in rivals and each[3] not in (how, VARIES) for each in index.basis)


@lru_cache(maxsize=256)
def _declarations(cls: type, fields: tuple[str, ...], _generation: int) -> tuple[Fact, ...]:
    return tuple(basis.declarations(cls, fields))


class _OnRecord(NamedTuple):
    """Of a class whose facts all of a table's indexes have."""

    defaulted: frozenset[str]
    """A row that has these names in its dict brings no new facts."""
    plain: list[tuple[bytes, tuple[str, ...]]] | None
    """Each index's prefix and fields, if the values are just what that dict holds."""


@lru_cache(maxsize=256)
def _if_on_record(
    cls: Any, indexes: tuple[Index, ...], expires: str | None, _generation: int
) -> _OnRecord | None:
    naming = naming_of(cls)
    for index in indexes:
        if (
            (VERSION, naming.name, naming.version, naming.version) not in index.basis
            or basis.merged(index.basis, basis.declarations(cls, index.fields)) != index.basis
            or any("__" in field or basis.source_of(cls, field) for field in index.fields)
            or any((SOURCE, naming.name, field, "") not in index.basis for field in index.fields)
        ):
            return None
    fields = {field for index in indexes for field in index.fields}
    is_plain = (
        cls.__getattribute__ is object.__getattribute__
        and not any(index.is_text for index in indexes)
        and not any(hasattr(type(getattr_static(cls, field, None)), "__get__") for field in fields)
        and not any(field == expires or layout_of(cls).is_volatile(field) for field in fields)
    )
    plain = [(index.prefix, index.fields) for index in indexes] if is_plain else None
    return _OnRecord(basis.defaulted_names(cls, fields), plain)


def _of_plain_fields(obj: Persistent, indexes: list[tuple[bytes, tuple[str, ...]]]) -> Postings | None:
    """Most indexed fields hold one str or int, which needs none of the checks."""
    values, postings = obj.__dict__, []
    for posting, fields in indexes:
        for field in fields:
            value = values.get(field, EMPTY)
            if not (type(value) is str or type(value) is int or value is None):
                return None
            try:
                posting += encode_key(value, id)
            except LimitError:
                return None
        postings.append(posting)
    return _sorted(obj, postings)


def _combined(obj: Persistent, index: Index, choices: list[Any]) -> Iterable[bytes]:
    if index.language is not None:
        return text_postings(index.prefix, (text for texts in choices for text in texts), index.language)
    if len(choices) > 1 and (count := prod(map(len, choices))) > max(MAX_COMBINATIONS, *map(len, choices)):
        raise LimitError(
            f"The lists of a {obj.__class__.__name__} make {count:,} combinations in the index "
            f"{index}, and {MAX_COMBINATIONS:,} is the limit. Index the lists apart."
        )
    return map(b"".join, product([index.prefix], *choices))


def _texts(obj: Persistent, field: str, index: Index, values: Iterable[object]) -> Iterator[str]:
    for value in values:
        if isinstance(value, str):
            yield value
        elif value is not None and value is not EMPTY:
            raise TypeError(
                f"{obj.__class__.__name__}.{field} cannot go in the index {index}, since it holds a "
                f"{type(value).__name__}. Index a property that gives a str."
            )


def field_of(obj: Persistent, name: str) -> object:
    """A loaded object's field, even if its class is missing. Raises `AttributeError` if it has none."""
    if type(obj) is UnknownObject:
        state = obj.state
        if isinstance(state, dict) and name in state:
            return state[name]
    elif not layout_of(type(obj)).is_volatile(name):
        return getattr(obj, name)
    raise AttributeError(f"A {reference_name(obj)} has no stored field `{name}`.")


# Properties


def _check_property(row: Persistent, field: str, path: tuple[str, ...] = ()) -> None:
    """Warns once for each class and field."""
    cls = type(row)
    if _trials[cls, field] >= TRIALS:
        return
    getter = getattr_static(cls, field, None)
    if not (path or isinstance(getter, property)):
        _trials[cls, field] = TRIALS
        return
    _trials[cls, field] += 1
    try:
        # Whatever else goes wrong is the stand-in's doing, and tells nothing.
        with suppress(Exception):
            values: list[Any] = [_StandIn(row, row)]
            for name in path or (field,):
                found_there = (
                    each.get(name) if type(each) is dict else getattr(each, name) for each in values
                )
                values = [element for each in found_there for element in elements(each)]
    except _ReadsMore as found:
        _trials[cls, field] = TRIALS
        log.warning(
            "An index on %s.%s can go stale: the property reads %s, and a row is indexed anew only when the "
            "row itself changes. Keep the value in a field of the row, and index that.",
            *(cls.__qualname__, field, found),
        )


class _ReadsMore(BaseException):
    """It passes the property's own `except Exception`."""


class _StandIn:
    """For the row or a value within it. It runs their properties and methods on itself."""

    def __init__(self, subject: object, row: Persistent) -> None:
        self._asyncdb_subject, self._asyncdb_row = subject, row

    def __getattr__(self, name: str) -> Any:
        subject, row = self._asyncdb_subject, self._asyncdb_row
        if isinstance(subject, Persistent) and subject is not row:
            raise _ReadsMore(f"another object ({type(subject).__qualname__}.{name})")
        member = getattr_static(type(subject), name, None)
        is_cached = isinstance(member, cached_property)
        if name.startswith(VOLATILE_PREFIX) or (is_cached and subject is not row):
            raise _ReadsMore(f"an attribute that is not stored ({type(subject).__qualname__}.{name})")
        if isinstance(member, cached_property):
            member = property(member.func)
        function = member.fget if isinstance(member, property) else member
        if not isinstance(function, FunctionType):
            return _with_stand_ins(getattr(subject, name), row)
        _check_code(function.__code__, function.__globals__)
        return member.__get__(self)


def _with_stand_ins(value: Any, row: Persistent) -> object:
    if type(value) in (list, tuple, set, frozenset):
        return type(value)(_with_stand_ins(element, row) for element in value)
    if type(value) is dict:
        return {_with_stand_ins(key, row): _with_stand_ins(each, row) for key, each in value.items()}
    is_ours = isinstance(value, Persistent) or hasattr(type(value), "__dataclass_fields__")
    return _StandIn(value, row) if is_ours else value


def _check_code(code: CodeType, namespace: dict[str, object]) -> None:
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in ("now", "utcnow", "today"):
            raise _ReadsMore("the clock")
        if step.opname == "LOAD_GLOBAL":
            named = namespace.get(step.argval)
            if named is time or named is time.time:
                raise _ReadsMore("the clock")
            if named is random:
                raise _ReadsMore("a random number")
        if isinstance(step.argval, CodeType):
            _check_code(step.argval, namespace)
