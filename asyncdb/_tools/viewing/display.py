"""Plain data as text for people, close to how Python would write it.

The text comes in pieces, so that the browser can colour them and make links of some.
"""

import base64
from collections.abc import Iterable, Iterator
from datetime import timedelta, timezone
from typing import Any, Literal, NamedTuple

from asyncdb._txn.moments import time_of

WIDTH = 100
INDENT = "    "
SIZE_UNITS = ("B", "KiB", "MiB", "GiB", "TiB")


class Piece(NamedTuple):
    text: str
    kind: Literal["mark", "name", "string", "number", "reference", "blob", "file"] = "mark"
    target: int | str | None = None
    """A reference's oid, a blob's digest, or a file's path."""


Line = tuple[Piece, ...]


class Part(NamedTuple):
    key: object
    value: object
    is_field: bool = False

    @property
    def step(self) -> Line:
        """As Python would reach it."""
        return (Piece("."), Piece(str(self.key), "name")) if self.is_field else step_to(self.key)


class _Group(NamedTuple):
    opening: str
    items: Iterable[tuple[Iterable[Piece], object]]
    """Each value after its label."""
    closing: str


def printable(text: str) -> str:
    """Escapes what a terminal would obey or hide: control characters, line breaks, direction marks."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def size_text(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, len(SIZE_UNITS) - 1)
    return f"{size / 1024**power:,.1f} {SIZE_UNITS[power]}" if power else f"{size} B"


def time_text(tid: int) -> str:
    """In the local zone."""
    return f"{time_of(tid).astimezone():%Y-%m-%d %H:%M:%S %z}"


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def text_of(pieces: Iterable[Piece]) -> str:
    return "".join(piece.text for piece in pieces)


def one_line(value: object) -> Iterator[Piece]:
    shape = _shape(value)
    if isinstance(shape, Piece):
        yield shape
        return
    yield Piece(shape.opening)
    for number, (label, item) in enumerate(shape.items):
        if number:
            yield Piece(", ")
        yield from label
        yield from one_line(item)
    yield Piece(shape.closing)


def cut(pieces: Iterable[Piece], room: int) -> Line:
    """At most `room` characters, and then an ellipsis. It takes no more pieces than that needs."""
    kept: list[Piece] = []
    for piece in pieces:
        if len(piece.text) > room:
            return (*kept, piece._replace(text=piece.text[:room]), Piece("..."))
        room -= len(piece.text)
        kept.append(piece)
    return tuple(kept)


def brief(value: object, room: int) -> str:
    """On one line, and cut short."""
    return text_of(cut(one_line(value), room))


def lines(value: object, label: Line = (), indent: str = "", ending: str = "") -> Iterator[Line]:
    """One line if it fits, or else a line or more for each item."""
    shape, start = _shape(value), (Piece(indent), *label)
    room = max(0, WIDTH - len(text_of(start)))
    if isinstance(shape, Piece) or len(brief(value, room)) <= room:
        yield *start, *one_line(value), Piece(ending)
        return
    yield *start, Piece(shape.opening)
    for item_label, item in shape.items:
        yield from lines(item, tuple(item_label), indent + INDENT, ",")
    yield (Piece(indent + shape.closing.lstrip(",") + ending),)


def field_lines(state: object) -> Iterator[Line]:
    """An object's state, with each field on lines of its own."""
    if is_fields(state):
        assert isinstance(state, dict)
        for name, value in state.items():
            yield from lines(value, (Piece(name, "name"), Piece(" = ")))
    else:
        yield from lines(state)


def fields_in_line(state: object, room: int) -> Iterator[Piece]:
    """An object's state on one line, with each field cut to `room`."""
    if not (isinstance(state, dict) and is_fields(state)):
        yield from cut(one_line(state), room)
        return
    for number, (name, value) in enumerate(state.items()):
        yield Piece(f"{', ' if number else ''}{name}=")
        yield from cut(one_line(value), room)


def step_to(key: object) -> Line:
    return Piece("["), *one_line(key), Piece("]")


def parts_of(value: object) -> Iterator[Part]:
    """The keys and values of a dict, the fields of a class's value, or a collection's items by number."""
    match value:
        case list(items) | {"$tuple": items} | {"$deque": items} | {"$set": items} | {"$frozenset": items}:
            yield from (Part(*pair) for pair in enumerate(items))
        case {"$dict": pairs} | {"$OrderedDict": pairs} | {"$defaultdict": pairs} | {"$Counter": pairs}:
            yield from (Part(*pair) for pair in pairs)
        case {"$class": _, "$state": state}:
            yield from parts_of(state)
        case dict() if is_fields(value) or "$class" in value:
            is_field = "$class" in value
            yield from (
                Part(name, part, is_field) for name, part in value.items() if not name.startswith("$")
            )


def is_fields(value: object) -> bool:
    """Whether it is a dict that stands for itself."""
    return isinstance(value, dict) and not next(iter(value), "").startswith("$")


def reference_in(value: object) -> int | None:
    return value.get("$ref") if isinstance(value, dict) else None


def _shape(value: Any) -> Piece | _Group:
    if isinstance(value, list):
        return _Group("[", _unlabelled(value), "]")
    if not isinstance(value, dict):
        return Piece(repr(value), "string" if isinstance(value, str) else "number")
    if is_fields(value):
        return _Group("{", _keyed(value.items()), "}")
    return _special(value) or _call(value)


def _special(value: dict[str, Any]) -> Piece | _Group | None:
    match value:
        case {"$ref": oid, "$class": name}:
            return Piece(f"<{name or 'missing'} #{oid}>", "reference", oid)
        case {"$blob": digest, "size": size}:
            return Piece(f"<Blob of {size_text(size)}, sha256 {digest[:12]}>", "blob", digest)
        case {"$bytes": encoded}:
            return Piece(repr(base64.b64decode(encoded)), "string")
        case {"$str": parts}:
            return Piece(repr("".join(parts)), "string")
        case {"$float": text} | {"$int": text} | {"$type": text}:
            return Piece(text, "number")
        case {"$cycle": levels}:
            return Piece(f"<the value {counted(levels, 'level')} up>")
        case {"$repeated": _}:
            return Piece("<a value shown before>")
        case {"$dict": pairs}:
            return _Group("{", _keyed(pairs), "}")
        case {"$tuple": items}:
            return _Group("(", _unlabelled(items), ",)" if len(items) == 1 else ")")
        case {"$set": [_, *_] as items}:
            return _Group("{", _unlabelled(items), "}")
        case {"$datetime": text, "zone": {"$timezone": {"$timedelta": parts}}} if len(value) == 2:
            return _call({"$datetime": text + _offset(*parts)})
        case {"$timezone": {"$timedelta": [0, 0, 0]}}:
            return Piece("UTC", "number")
        case {"$timezone": {"$timedelta": parts}} | {"$TzInfo": {"$timedelta": parts}}:
            return _Group("timezone(", _unlabelled([_offset(*parts)]), ")")
        case {"$timezone": [{"$timedelta": parts}, name]}:
            return _Group("timezone(", _unlabelled([_offset(*parts), name]), ")")
        case {"$timedelta": [days, seconds, microseconds]} if days < 0:
            length = -timedelta(days, seconds, microseconds)
            positive = {"$timedelta": [length.days, length.seconds, length.microseconds]}
            return Piece("-" + text_of(one_line(positive)))
        case {"$timedelta": [days, seconds, microseconds]}:
            fraction = {"microseconds": microseconds} if microseconds else {}
            return _call({"$class": "timedelta", "days": days, "seconds": seconds} | fraction)
    return None


def _offset(days: int, seconds: int, microseconds: int) -> str:
    return str(timezone(timedelta(days, seconds, microseconds))).removeprefix("UTC") or "+00:00"


def _call(value: dict[str, Any]) -> _Group:
    """A value of a class or a standard type, as a call of it."""
    (tag, first), *rest = value.items()
    if tag == "$class":
        name, arguments = first, []
    else:
        name, arguments = tag[1:], [first]
    fields = [((Piece(key.removeprefix("$"), "name"), Piece("=")), item) for key, item in rest]
    return _Group(f"{name}(", [*_unlabelled(arguments), *fields], ")")


def _unlabelled(items: Iterable[object]) -> Iterator[tuple[Iterable[Piece], object]]:
    return (((), item) for item in items)


def _keyed(pairs: Iterable[tuple[object, object]]) -> Iterator[tuple[Iterable[Piece], object]]:
    return (((*one_line(key), Piece(": ")), item) for key, item in pairs)
