"""Following a path as people type it, such as `orders/1/customer`, from the root or from an oid."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple, NoReturn

from asyncdb._errors import Error, LimitError
from asyncdb._model import ROOT_OID
from asyncdb._tools.viewing.classless import position_of, readings
from asyncdb._tools.viewing.display import brief, one_line, parts_of, reference_in, text_of
from asyncdb._tools.viewing.reader import Reader, StoredObject, first

OID = re.compile(r"#?([0-9]{1,20})(?:/(.*))?", re.DOTALL)
# How a key that holds an enum member or an object is shown. A page leaves out the marks around a reference.
NEEDS_CLASS = re.compile(r"\w\((name|value|state|new|call)=|#[0-9]")
NO_MARKS = str.maketrans("", "", "<>")
SUGGESTIONS = 8


class NotFound(Error):
    """A path leads nowhere."""


class Found(NamedTuple):
    holder: StoredObject
    """The last object on the way."""
    is_object: bool = True
    """False if the path goes on from there to a plain value."""
    value: object = None
    position: bytes | None = None
    """Of the entry that the value is in, if the holder is a container."""
    steps: tuple[int, ...] = ()
    """From that entry's value or the holder's state, the number of each part on the way."""


async def follow(reader: Reader, path: Sequence[str]) -> Found:
    """Each item is one step if there is such a key, and else steps with slashes between them."""
    steps, oid = list(path), ROOT_OID
    if steps and (start := OID.fullmatch(steps[0])):
        oid, steps[:1] = int(start[1]), [start[2]] if start[2] else []
    found = await _enter(reader, oid)
    for rest in steps:
        while (whole := await _step(reader, found, rest)) is None:
            step, _, rest = rest.lstrip("/").partition("/")
            if step:
                found = await _step(reader, found, step) or await _refuse(reader, found, step)
            if not rest:
                break
        else:
            found = whole
    return found


async def position_in(reader: Reader, container: int, typed: str) -> bytes | None:
    """Of the key that was typed, if the container has it."""
    for position in _positions_of(typed):
        if await reader.entry(container, position):
            return position
    if NEEDS_CLASS.search(typed):
        # It cannot be made without its class, so it is found by how it is shown.
        async for entry in reader.entries(container):
            if text_of(one_line(entry.key)).translate(NO_MARKS) == typed.translate(NO_MARKS):
                return entry.position
    return None


async def nearest_position(reader: Reader, container: int, typed: str) -> bytes | None:
    """Of the keys that it may mean, the one most like a stored key beside it, and so of the same type."""
    best, longest = None, -1
    for position in _positions_of(typed):
        for beside in (
            reader.entries(container, position),
            reader.entries(container, high=position, reverse=True),
        ):
            entry = await anext(beside, None)
            pairs = zip(position, entry.position if entry else b"", strict=False)
            shared = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
            if shared > longest:
                best, longest = position, shared
    return best


def _positions_of(typed: str) -> Iterator[bytes]:
    for key in readings(typed):
        with suppress(ValueError, TypeError, LimitError):
            yield position_of(key)


async def _enter(reader: Reader, oid: int) -> Found:
    stored = await reader.object_at(oid)
    if stored is None:
        raise NotFound(f"There is no object {oid}. For a key {oid} of the root, write /{oid}.")
    return Found(stored)


async def _step(reader: Reader, found: Found, step: str) -> Found | None:
    holder, position = found.holder, found.position
    if found.is_object and holder.has_entries:
        position = await position_in(reader, holder.oid, step)
        entry = None if position is None else await reader.entry(holder.oid, position)
        reached = [Found(holder, False, entry.value, position)] if entry else []
    else:
        reached = [
            Found(holder, False, part.value, position, (*found.steps, number))
            for number, part in enumerate(parts_of(holder.state if found.is_object else found.value))
            if step in (part.key, text_of(one_line(part.key)))
        ]
    if not reached:
        return None
    oid = reference_in(reached[0].value)
    return reached[0] if oid is None else await _enter(reader, oid)


async def _refuse(reader: Reader, found: Found, step: str) -> NoReturn:
    holder = found.holder
    if found.is_object and holder.has_entries:
        keys = [entry.key for entry in await first(reader.entries(holder.oid), SUGGESTIONS + 1)]
    else:
        keys = [part.key for part in parts_of(holder.state if found.is_object else found.value)]
    name = "the root" if holder.oid == ROOT_OID else f"{holder.class_name} #{holder.oid}"
    where = name if found.is_object else f"that value of {name}"
    shown = [brief(key, 40) for key in keys[:SUGGESTIONS]]
    contents = ", ".join(shown + ["..."] * (len(keys) > SUGGESTIONS))
    raise NotFound(
        f"There is no {step!r:.200} in {where}. " + (f"It has {contents}." if keys else "It has no keys.")
    )
