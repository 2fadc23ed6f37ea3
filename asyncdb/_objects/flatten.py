"""From live values to the tree of plain data that `pickling` describes.

Equal states give equal bytes: sets are sorted, and equal strings become one string.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from asyncdb._errors import Error, UnstorableError
from asyncdb._objects import standard
from asyncdb._objects.blob import DIGEST_SIZE, Blob, BlobSource, unbind
from asyncdb._objects.persistent import Container, Persistent, layout_of, new_contents
from asyncdb._objects.pickling import CLASS_ITSELF, SCALARS
from asyncdb._objects.registry import find_class, naming_of
from asyncdb._objects.shapes import Shape, shape_of
from asyncdb._objects.unknown import Unknown, version_of

DEEPEST = 200
"""Levels of nesting, an instance counting as two. A load that deep fits Python's recursion limit."""
# A set's elements are ordered by this many of their scalars, since one of them may lead to a whole graph.
SCALARS_IN_ORDER = 256

Refer = Callable[[Persistent], tuple[int, str] | None]
"""Gives the oid and class name of a reference, or `None` to have the object's state put in its place."""


class Refusal(Exception):
    """A value cannot be stored. On its way out it collects the steps that led to the value."""

    def __init__(self, cls: type | None, reason: str) -> None:
        self.cls = cls
        self.reason = reason
        self.steps: list[str] = []

    def error(self, where: str) -> UnstorableError:
        steps = self.steps[::-1]
        path = "".join(steps if len(steps) <= 8 else [*steps[:8], "..."])
        what = "value"
        if self.cls is not None:
            what = f"{self.cls.__module__}.{self.cls.__qualname__}".removeprefix("builtins.")
        return UnstorableError(f"Cannot store the {what} in {where}{path}: {self.reason}.")


def too_deep(cls: type) -> Refusal:
    return Refusal(
        cls,
        f"it is nested too deep (the limit is {DEEPEST} levels). Make some of the levels asyncdb.Persistent",
    )


def taken_apart(split: Callable[[Any], object], value: object) -> Any:
    """Calls `split`, which may run the user's hooks."""
    try:
        return split(value)
    except (Error, RecursionError):
        raise
    except Exception as error:
        raise Refusal(type(value), f"taking its state failed ({type(error).__name__}: {error})") from error


class Flattener:
    """Serves for one state."""

    def __init__(self, refer: Refer, blob_source: BlobSource) -> None:
        self.oids: set[int] = set()
        self.blobs: dict[bytes, int] = {}
        """Each descriptor, and the newest tid at which it is known to have been whole."""
        self._refer = refer
        self._blob_source = blob_source
        self._strings: dict[str, str] = {}
        self._bytes: dict[bytes, bytes] = {}
        # By id. Each entry holds its value too, or a temporary's id could be used again.
        self._nodes: dict[int, tuple[object, object]] = {}
        self._shapes: dict[type, Shape] = {}
        self._unfinished: set[int] = set()
        self._depth = 0
        self._runs_user_code = False
        self._hashes = False
        self._may_hash_too_early = False

    @property
    def needs_trial(self) -> bool:
        """Whether only building the tree can tell that it can be read back."""
        return self._runs_user_code or (self._hashes and self._may_hash_too_early)

    def state(self, state: Any) -> object:
        """An instance's state. As a dict of fields, it is the instance's own and shared with nothing."""
        if type(state) is dict and SCALARS.issuperset(map(type, state)):
            return self._fill_dict({}, state, ".{}")
        return self.flatten(state)

    def flatten(self, value: Any) -> object:
        cls = type(value)
        if cls is str:
            return self._strings.setdefault(value, value)
        if cls in SCALARS:
            return self._bytes.setdefault(value, value) if cls is bytes else value
        known = self._nodes.get(id(value))
        if known is not None:
            if id(value) in self._unfinished:
                self._note_cycle(value)
            return known[0]
        self._depth += 1
        if self._depth > DEEPEST:
            raise too_deep(cls)
        node: object
        if cls is list:
            node = self._fill_list(self._remember(value, []), value)
        elif cls is dict and SCALARS.issuperset(map(type, value)):
            node = self._fill_dict(self._remember(value, {}), value, "[{!r}]")
        elif cls in standard.BY_TYPE:
            node = self._standard(standard.BY_TYPE[cls], value)
        elif issubclass(cls, Persistent):
            node = self._reference(value)
        elif cls is Blob:
            node = self._blob(value)
        elif issubclass(cls, Unknown):
            node = self._unknown(value)
        elif issubclass(cls, type):
            node = self._class(value)
        elif standard.is_pydantic_zone(cls):
            node = self._standard(standard.PYDANTIC_ZONE, value)
        else:
            node = self._instance(value)
        self._depth -= 1
        return node

    def _remember(self, value: object, node: Any) -> Any:
        self._nodes[id(value)] = node, value
        return node

    def _note_cycle(self, value: object) -> None:
        if self._shapes[type(value)].runs_user_code:
            raise Refusal(type(value), "it holds itself, and its __reduce__ needs its parts first")
        self._may_hash_too_early = True

    def _fill_list(
        self, node: list[object], items: Iterable[object], *, indexed: bool = True
    ) -> list[object]:
        try:
            for item in items:
                node.append(self.flatten(item))
        except Refusal as refusal:
            refusal.steps.append(f"[{len(node)}]" if indexed else "[...]")
            raise
        return node

    def _fill_dict(
        self, node: dict[object, object], items: dict[Any, Any], step: str
    ) -> dict[object, object]:
        flatten = self.flatten
        try:
            for key, item in items.items():
                node[flatten(key)] = flatten(item)
        except Refusal as refusal:
            refusal.steps.append(step.format(key)[:80])
            raise
        return node

    def _standard(self, kind: standard.Standard, value: Any) -> object:
        parts: list[Any] = []
        node = self.flatten(kind.name), parts
        # Python has a single empty tuple, however many were stored.
        if kind.keeps_identity and (kind.fill is not None or type(value) is bytearray or value):
            self._remember(value, node)
        self._fill_list(parts, taken_apart(kind.split, value), indexed=type(value) is tuple)
        self._hashes |= kind.hashes
        if type(value) is set or type(value) is frozenset:
            parts.sort(key=None if set(map(type, parts)) in ({str}, {int}) else _order)
        return node

    def _reference(self, obj: Persistent) -> object:
        reference = self._refer(obj)
        if reference is None:
            layout = layout_of(type(obj))
            node = self._remember(obj, (self.flatten(layout.naming.name), layout.naming.version, []))
            split: Callable[[Any], object] = new_contents if isinstance(obj, Container) else layout.state_of
            node[2].append(self.state(taken_apart(split, obj)))
            return node
        self.oids.add(reference[0])
        if type(obj).__hash__ is not object.__hash__:
            self._may_hash_too_early = True
        return self._remember(obj, (reference[0], self.flatten(reference[1])))

    def _blob(self, blob: Blob) -> object:
        descriptor, source, seen_at = unbind(blob)
        if source is not self._blob_source:
            raise Refusal(
                Blob,
                "it belongs to another database, or to an earlier opening of this one. "
                "Read it again from this one, or copy it with `await db.put_blob(blob.stream())`",
            )
        self.blobs[descriptor] = max(seen_at, self.blobs.get(descriptor, seen_at))
        return (self.flatten(descriptor[-DIGEST_SIZE:]),)

    def _unknown(self, value: Unknown) -> object:
        name, version = self.flatten(value.class_name), version_of(value)
        if version is None:
            return name, self._fill_list([], value.state)
        node = self._remember(value, (name, version, []))
        self._depth += 1
        node[2].append(self.state(value.state))
        self._depth -= 1
        return node

    def _class(self, cls: type) -> object:
        name = standard.CLASS_NAMES.get(cls)
        if name is None:
            name = (naming_of(cls) if issubclass(cls, Persistent) else self._shape(cls).naming).name
        return self.flatten(name), CLASS_ITSELF, [None]

    def _instance(self, value: object) -> object:
        shape = self._shape(type(value))
        holder: list[object] = []
        node = self.flatten(shape.naming.name), shape.naming.version, holder
        if shape.keeps_identity:
            self._remember(value, node)
        self._runs_user_code |= shape.runs_user_code
        self._unfinished.add(id(value))
        self._depth += 1
        holder.append(self.state(taken_apart(shape.state_of, value)))
        self._depth -= 1
        self._unfinished.discard(id(value))
        return node

    def _shape(self, cls: type) -> Shape:
        shape = self._shapes.get(cls)
        if shape is None:
            shape = self._shapes[cls] = _findable_shape(cls)
        return shape


def _findable_shape(cls: type) -> Shape:
    shape = shape_of(cls)
    if shape is None:
        raise Refusal(
            cls,
            "it could not be read back. Keep it in an attribute named `_v_...`, which is not stored, "
            "or if it is plain data, allow its class with `asyncdb.register`",
        )
    found = find_class(shape.naming.name)
    if found is not cls and (found is None or shape_of(found) is None):
        raise Refusal(
            cls,
            f"loading would not find its class under the name {shape.naming.name}. "
            "Define the class at the top level of a module, or pass it to `asyncdb.register`",
        )
    return shape


def _order(node: object) -> list[tuple[str, Any]]:
    """A sort key that is the same in every process."""
    key: list[tuple[str, Any]] = []
    pending: list[Iterator[Any]] = [iter([node])]
    while pending and len(key) < SCALARS_IN_ORDER:
        for item in pending[-1]:
            cls = type(item)
            if cls in SCALARS:
                key.append((cls.__name__, item.hex() if cls is float else item))
            else:
                key.append((cls.__name__, len(item)))
                pending.append(chain.from_iterable(item.items()) if cls is dict else iter(item))
            break
        else:
            pending.pop()
    return key
