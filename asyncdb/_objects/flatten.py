"""From live values to the tree of plain data that `pickling` describes.

Equal states give equal bytes: sets are sorted, and equal strings become one string.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import Any

from asyncdb._errors import Error, UnstorableError
from asyncdb._objects import standard
from asyncdb._objects.blob import DIGEST_SIZE, Blob, BlobSource, unbind
from asyncdb._objects.imported import ARGUMENTS
from asyncdb._objects.layout import PICKLED
from asyncdb._objects.persistent import Container, Persistent, layout_of, new_contents
from asyncdb._objects.pickling import CLASS_ITSELF, SCALARS, WHOLE
from asyncdb._objects.registry import find_class, naming_of
from asyncdb._objects.shapes import Shape, shape_of, with_attributes, would_take
from asyncdb._objects.unknown import Unknown, stored_name_of, version_of

DEEPEST = 200
"""Levels of nesting, an instance counting as two. A load that deep fits Python's recursion limit."""
# A set's elements are ordered by this many of their scalars, since one of them may lead to a whole graph.
SCALARS_IN_ORDER = 256
NUMBERS = SCALARS - {str, bytes}
"""The scalars, with `None`, that a pickle never shares."""
STATELESS = ("_thread", "logging")
"""The modules of locks and loggers. A constructor that makes one again has lost nothing."""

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


class _HoldsItself(Exception):
    """An instance whose `__reduce__` is being followed was met again. The argument is its id."""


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
        raise _not_taken_apart(value, error) from error


def _not_taken_apart(value: object, error: Exception) -> Refusal:
    return Refusal(type(value), f"taking its state failed ({type(error).__name__}: {error})")


class Flattener:
    """Serves for one state. The classes named in `whole` are taken apart in the whole form.

    With `comparing` it gives a tree that is never stored, and that misses nothing which a load could change.
    """

    # Most states need none of these, so they are defaults of the class.
    runs_user_code = _hashes = _has_instances = _shares = _hashes_references = False

    def __init__(
        self, refer: Refer, blob_source: BlobSource, whole: Collection[str] = (), comparing: bool = False
    ) -> None:
        self.oids: set[int] = set()
        self.blobs: dict[bytes, int] = {}
        """Each descriptor, and the newest tid at which it is known to have been whole."""
        self.doubtful: dict[str, Shape] = {}
        """By name, the classes whose usual form may give another value back."""
        self._refer = refer
        self._blob_source = blob_source
        self._whole = whole
        self._comparing = comparing
        self._strings: dict[str, str] = {}
        self._bytes: dict[bytes, bytes] = {}
        # By id. Each entry holds its value too, or a temporary's id could be used again.
        self._nodes: dict[int, tuple[object, object]] = {}
        self._shapes: dict[type, Shape] = {}
        self._unfinished: dict[int, Shape] = {}
        self._cyclic: set[str] = set()

    @property
    def needs_trial(self) -> bool:
        """Whether only building the tree can tell that it can be read back."""
        return self.runs_user_code or (
            self._hashes and (self._hashes_references or (self._has_instances and self._shares))
        )

    def state(self, state: Any, depth: int = 0, shared: bool = False) -> object:
        """An instance's state. A dict of fields is the instance's own, unless it may be `shared`."""
        if type(state) is not dict or not SCALARS.issuperset(map(type, state)):
            return self.flatten(state, depth)
        if shared and id(state) in self._nodes:
            return self._met_again(state)
        return self._fill_dict(self._remember(state, {}) if shared else {}, state, depth, ".{}")

    def _is_half_filled(self, state: dict[object, object]) -> bool:
        """Whether this dict is being flattened, so that a load would hand it to a hook unfinished."""
        node: Any = self._nodes.get(id(state), [None])[0]
        return node is not None and (len(node) if type(node) is dict else len(node[1]) // 2) < len(state)

    def flatten(self, value: Any, depth: int = 0) -> object:
        cls = type(value)
        if cls in SCALARS:
            if cls is str:
                return self._strings.setdefault(value, value)
            return self._bytes.setdefault(value, value) if cls is bytes else value
        if id(value) in self._nodes:
            return self._met_again(value)
        depth += 1
        if depth > DEEPEST:
            raise too_deep(cls)
        node: Any
        if cls is list:
            self._nodes[id(value)] = (node := []), value
            return self._fill_list(node, value, depth, True)
        if cls is dict and SCALARS.issuperset(map(type, value)):
            self._nodes[id(value)] = (node := {}), value
            return self._fill_dict(node, value, depth, "[{!r}]")
        kind = standard.BY_TYPE.get(cls)
        if kind is not None:
            if cls in standard.WITH_ATTRIBUTES and with_attributes(cls).leaves_out(value):
                return self._instance(value, with_attributes(cls), kind.name, depth)
            return self._standard(kind, value, depth)
        if issubclass(cls, Persistent):
            return self._reference(value, depth)
        if cls is Blob:
            return self._blob(value)
        if issubclass(cls, Unknown):
            return self._unknown(value, depth)
        if issubclass(cls, type):
            return self._class(value)
        if cls not in self._shapes:
            if (kind := standard.of_library(cls)) is not None:
                return self._standard(kind, value, depth)
            if self._comparing and cls.__module__ in STATELESS:
                return cls.__name__
            self._shapes[cls] = _findable_shape(cls, value)
        return self._instance(value, self._shapes[cls], self._shapes[cls].naming.name, depth)

    def _remember(self, value: object, node: Any) -> Any:
        self._nodes[id(value)] = node, value
        return node

    def _met_again(self, value: object) -> object:
        self._shares |= not isinstance(value, Persistent)
        shape = self._unfinished.get(id(value))
        if shape is not None and (shape.has_own_reduce or shape.whole is None):
            raise _HoldsItself(id(value))
        return self._nodes[id(value)][0]

    # These two loops meet every scalar, so they spare the commonest ones the call of `flatten`.

    def _fill_list(self, node: list[object], items: Iterable[Any], depth: int, indexed: bool) -> list[object]:
        strings = self._strings
        try:
            for item in items:
                if type(item) is str:
                    node.append(strings.setdefault(item, item))
                else:
                    node.append(item if type(item) in NUMBERS else self.flatten(item, depth))
        except Refusal as refusal:
            refusal.steps.append(f"[{len(node)}]" if indexed else "[...]")
            raise
        return node

    def _fill_dict(self, node: dict[Any, object], items: dict[Any, Any], depth: int, step: str) -> object:
        strings = self._strings
        try:
            for key, item in items.items():
                name = strings.setdefault(key, key) if type(key) is str else self.flatten(key)
                if type(item) is str:
                    node[name] = strings.setdefault(item, item)
                else:
                    node[name] = item if type(item) in NUMBERS else self.flatten(item, depth)
        except Refusal as refusal:
            refusal.steps.append(step.format(key)[:80])
            raise
        return node

    def _standard(self, kind: standard.Standard, value: Any, depth: int) -> object:
        parts: list[Any] = []
        name = self._strings.setdefault(kind.name, kind.name)
        node = (name, 1, [parts]) if kind.as_instance else (name, parts)
        # Python has a single empty tuple, however many were stored.
        if kind.keeps_identity and (type(value) not in (tuple, frozenset) or value):
            self._nodes[id(value)] = node, value
        try:
            split = kind.split(value)
        except Exception as error:
            raise _not_taken_apart(value, error) from error
        self._fill_list(parts, split, depth, type(value) is tuple)
        if kind.hashes:
            self._hashes = self._hashes or not SCALARS.issuperset(map(type, value))
            if type(value) is set or type(value) is frozenset:
                parts.sort(key=None if set(map(type, parts)) in ({str}, {int}) else _order)
        return node

    def _reference(self, obj: Persistent, depth: int) -> object:
        reference = self._refer(obj)
        if reference is None:
            layout = layout_of(type(obj))
            node = self._remember(obj, (self.flatten(layout.naming.name), layout.naming.version, []))
            split: Callable[[Any], object] = new_contents if isinstance(obj, Container) else layout.state_of
            node[2].append(self.state(taken_apart(split, obj), depth))
            return node
        self.oids.add(reference[0])
        if type(obj).__hash__ is not object.__hash__:
            self._hashes_references = True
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

    def _unknown(self, value: Unknown, depth: int) -> object:
        name, version = self.flatten(stored_name_of(value)), version_of(value)
        if version is None:
            return name, self._fill_list([], value.state, depth, True)
        node = self._remember(value, (name, version, []))
        node[2].append(self.state(value.state, depth + 1, shared=True))
        return node

    def _class(self, cls: type) -> object:
        name = standard.CLASS_NAMES.get(cls)
        if name is None:
            name = (naming_of(cls) if issubclass(cls, Persistent) else _findable_shape(cls, cls).naming).name
        return self.flatten(name), CLASS_ITSELF, [None]

    def _instance(self, value: object, shape: Shape, name: str, depth: int) -> object:
        self._has_instances = True
        is_whole = name in self._whole or shape.leaves_out(value)
        if shape.runs_user_code and not is_whole:
            self.runs_user_code = True
            if self._comparing and not shape.has_own_reduce and shape.whole is not None:
                is_whole = True
            else:
                self._unfinished[id(value)] = shape
                if shape.may_change(value):
                    self.doubtful[name] = shape
        if name in self._cyclic and not is_whole:
            return self._in_steps(value, shape, name, depth)
        holder: list[object] = []
        known = len(self._nodes)
        node = self.flatten(WHOLE + name if is_whole else name), shape.naming.version, holder
        if shape.keeps_identity or is_whole:
            self._nodes[id(value)] = node, value
        if is_whole:
            # Its base may hash the contents, and its hooks may be new to this form.
            self.runs_user_code = True
            holder.append(self._whole_state(shape, taken_apart(shape.whole_state_of, value), depth + 1))
            return node
        shared_before, self._shares = self._shares, False
        try:
            state = taken_apart(shape.state_of, value)
            if shape.runs_user_code and type(own := state.get("state")) is dict and self._is_half_filled(own):
                raise _HoldsItself(id(value))
            holder.append(self.state(state, depth + 1, shape.shares_state))
        except _HoldsItself as cycle:
            if cycle.args[0] != id(value):
                raise
            while len(self._nodes) > known:
                self._unfinished.pop(self._nodes.popitem()[0], None)
            self._cyclic.add(name)
            return self._in_steps(value, shape, name, depth)
        # What it shares may lead back to it, and would then be unfinished when it is made.
        if self._unfinished.pop(id(value), None) and self._shares:
            self.doubtful[name] = shape
        self._shares |= shared_before
        return node

    def _in_steps(self, value: object, shape: Shape, name: str, depth: int) -> object:
        """A load makes it from its arguments first, as pickle does, so that its other parts may hold it."""
        parts = taken_apart(shape.state_of, value)
        steps = {PICKLED: self.flatten("parts")}
        node = self._remember(value, (self.flatten(WHOLE + name), shape.naming.version, [steps]))
        self.doubtful[name] = self._unfinished[id(value)] = shape
        try:
            self._fill_dict(steps, {key: parts[key] for key in parts if key in ARGUMENTS}, depth + 1, ".{}")
        except _HoldsItself as cycle:
            if cycle.args[0] != id(value):
                raise
            raise Refusal(
                type(value),
                "it holds itself among the arguments that its __reduce__ gives. Move that link to its state, "
                "or make a link of the cycle an asyncdb.Persistent",
            ) from None
        del self._unfinished[id(value)]
        self._fill_dict(steps, {key: parts[key] for key in parts if key not in ARGUMENTS}, depth + 1, ".{}")
        self._shares = True
        return node

    def _whole_state(self, shape: Shape, parts: dict[str, object], depth: int) -> object:
        """Its parts are no fields, so they are left out of the path in a refusal."""
        flatten, shared = self.flatten, shape.whole is not None and shape.whole.layout.sets_state
        return {
            flatten(key): self.state(part, depth, shared) if key == "state" else flatten(part, depth - 1)
            for key, part in parts.items()
        }


def _findable_shape(cls: type, value: object) -> Shape:
    shape = shape_of(cls)
    if shape is None:
        if value is not cls and hasattr(cls, "__await__"):
            raise Refusal(cls, "`await` is missing before it. Store the result, as in `field = await lookup`")
        remedy = "store the plain data that it is made from"
        if value is cls or would_take(value):
            remedy = "if it is plain data, allow its class with `asyncdb.register`"
        raise Refusal(
            cls,
            "it could not be read back. Keep it in an attribute named `_v_...`, which is not stored, "
            f"or {remedy}",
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
