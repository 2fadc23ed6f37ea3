"""From the tree of plain data that `pickling` describes to live values.

This is the only place where stored data leads to a call: of a standard type, or of a class that has a shape.
"""

import copy
import enum
from collections import Counter
from typing import Any, Protocol, cast

from asyncdb import _record as record_format
from asyncdb._errors import ClassError
from asyncdb._objects import standard
from asyncdb._objects.blob import Blob, by_digest
from asyncdb._objects.imported import ARGUMENTS, begun, finish, joined_model, steps_of
from asyncdb._objects.layout import PICKLED
from asyncdb._objects.persistent import Persistent
from asyncdb._objects.pickling import CLASS_ITSELF, SCALARS, WHOLE, Walker
from asyncdb._objects.registry import find_class, misfit, stored_name, upgraded
from asyncdb._objects.shapes import Shape, shape_of, with_attributes
from asyncdb._objects.unknown import Unknown, describe, reference_name, unknown_value


class Targets(Protocol):
    """Gives what lies outside a state."""

    def reference(self, oid: int, class_name: str) -> Persistent: ...

    def blob(self, descriptor: bytes) -> Blob: ...


class Builder(Walker):
    """Serves for one load of a record. It neither changes the tree nor hands out a part of it."""

    __slots__ = ("_descriptors", "_record", "_shapes", "_steps", "_targets", "exact")

    def __init__(self, targets: Targets, record: bytes) -> None:
        self.made = {}
        self.exact = True
        """Whether flattening the result is sure to give the same tree."""
        self._targets = targets
        self._record = record
        self._descriptors: dict[bytes, bytes] | None = None
        self._shapes: dict[str, Shape | None] = {}
        self._steps: list[object] = []

    def state(self, node: Any) -> Any:
        """An instance's state. Its dict of fields is made anew each time, so no cycle sees it half made."""
        if type(node) is not dict:
            return self.visit(node)
        fields = node.copy()
        for name, item in node.items():
            if type(item) not in SCALARS:
                fields[name] = self.visit(item)
        return fields

    def shared_state(self, node: Any) -> Any:
        """A state that other values may hold too. If a cycle has left it half made, it is finished first."""
        fields = self.state(node)
        if type(node) is tuple and node[0] == "dict" and type(fields) is dict and not fields:
            # One whose keys are no scalars is filled only once all its parts are made.
            parts = list(map(self.visit, node[1]))
            fields.update(zip(parts[::2], parts[1::2], strict=True))
        elif type(node) is dict and (held := self.made.setdefault(id(node), fields)) is not fields:
            self.exact = False
            cast(dict[object, object], held).update(fields)
            return held
        return fields

    def items(self, node: list[Any]) -> object:
        if SCALARS.issuperset(map(type, node)):
            return self.made.setdefault(id(node), node.copy())
        items: list[object] = []
        self.made[id(node)] = items
        for item in node:
            items.append(self.visit(item))
        return items

    def mapping(self, node: dict[Any, Any]) -> object:
        mapping = self.made[id(node)] = node.copy()
        for key, item in node.items():
            if type(item) not in SCALARS:
                mapping[key] = self.visit(item)
        return mapping

    def reference(self, node: object, oid: int, name: str) -> object:
        obj = self.made[id(node)] = self._targets.reference(oid, name)
        self.exact &= reference_name(obj) == name
        return obj

    def blob(self, digest: bytes) -> object:
        if self._descriptors is None:
            self._descriptors = by_digest(record_format.decode(self._record).blobs)
        if digest not in self._descriptors:
            raise ValueError("its state holds a blob that its header does not list")
        return self._targets.blob(self._descriptors[digest])

    def standard(self, node: object, name: str, parts: list[Any]) -> object:
        kind = standard.BY_NAME.get(name)
        if kind is not None and kind.fill is not None:
            value = self.made[id(node)] = kind.join()
        built = []
        for part in parts:
            built.append(part if type(part) in SCALARS else self.visit(part))
        if kind is None:
            return unknown_value(name, built, None)
        if kind.hashes and name in ("set", "frozenset"):
            # Only scalars and references are sure to be sorted the same way in every process.
            self.exact &= all(type(part) in SCALARS or issubclass(type(part), Persistent) for part in built)
        try:
            if kind.fill is not None:
                kind.fill(value, built)
                return value
            value = kind.join(*built)
        except Exception as error:
            is_missing = isinstance(error, ImportError) or any(isinstance(part, Unknown) for part in built)
            if kind.fill is not None or not is_missing:
                raise ClassError(
                    f"A stored {name} cannot be made again ({type(error).__name__}: {error})."
                ) from error
            value = unknown_value(name, built, 1 if kind.as_instance else None)
        if kind is standard.PYDANTIC_ZONE or kind is standard.PYTZ_ZONE:
            # Another zone stands in for pydantic's, and pytz moves an offset that it no longer has.
            self.exact &= standard.of_library(type(value)) is kind and kind.split(value) == built
        # A cycle through a mutable part comes back here and makes the value first. That one counts.
        return self.made.setdefault(id(node), value) if kind.keeps_identity else value

    def class_itself(self, name: str) -> object:
        if name in standard.CLASSES:
            return standard.CLASSES[name]
        cls = find_class(name)
        if cls is None or not (issubclass(cls, Persistent) or shape_of(cls)):
            self.exact = False
            return unknown_value(name, None, CLASS_ITSELF)
        self.exact &= stored_name(cls) == name
        return cls

    def instance(self, node: object, name: str, version: int, state: Any) -> object:
        if name in standard.BY_NAME and standard.BY_NAME[name].as_instance and type(state) is list:
            return self.standard(node, name, state)
        shape = self.shape(name)
        form = state.get(PICKLED) if type(state) is dict else None
        if shape is None or (form == "attribute" and not issubclass(shape.cls, enum.Enum)):
            unknown = self.made[id(node)] = unknown_value(name, None, version)
            describe(unknown, name, self.shared_state(state), version)
            return unknown
        if name.startswith(WHOLE):
            return (self._whole if form is None else self._by_steps)(node, shape, version, state)
        naming = shape.naming
        if version == naming.version and form != "attribute":
            if form is not None:
                return self._by_steps(node, shape, version, steps_of(state))
            if shape.is_bare(state):
                return self._by_steps(node, shape, version, {"new": [], "state": state})
        has_only_state = form == "parts" and state.keys() == {"new", "state", PICKLED} and not state["new"]
        if has_only_state and not shape.runs_user_code:
            state = state["state"]
        elif form is not None:
            state = {key: part for key, part in state.items() if key != PICKLED}
        blank = shape.blank()
        if blank is not None:
            self.made[id(node)] = blank
        # An upgrade may change the dict that it is given.
        is_shared = shape.shares_state and form is None and version == naming.version
        state = self.shared_state(state) if is_shared else self.state(state)
        if has_only_state:
            state = joined_model(state)
        if version != naming.version:
            state = upgraded(naming, state, version)
        try:
            value, exact = shape.make(blank, state)
        except Exception as error:
            raise misfit(name, error) from error
        self.exact &= exact and version == naming.version and name == naming.name
        if blank is not None:
            self.made[id(node)] = value
        return self.made.setdefault(id(node), value)

    def _whole(self, node: object, shape: Shape, version: int, parts: Any) -> object:
        """The instance is made as early as its base allows, so that its attributes may refer to it."""
        if type(parts) is not dict or "value" not in parts or "state" not in parts:
            raise ValueError("its state holds a node of no known kind")
        self.exact = False
        naming = shape.naming
        if shape.whole is None:
            raise misfit(naming.name, TypeError("it has another base than it was stored with"))
        value = shape.whole.blank()
        if value is not None:
            self.made[id(node)] = value
        contents, rest = (self.state if shape.upgrades_contents else self.visit)(parts["value"]), None
        if value is None and id(node) in self.made:
            return self.made[id(node)]
        if version != naming.version and shape.upgrades_contents:
            contents = upgraded(naming, contents, version)
        elif version != naming.version:
            rest = upgraded(naming, {"value": contents, "state": self.state(parts["state"])}, version)
        try:
            value = self.made[id(node)] = shape.with_contents(
                value, contents if rest is None else rest["value"]
            )
        except Exception as error:
            raise misfit(naming.name, error) from error
        built = {key: self.visit(part) for key, part in parts.items() if key not in ("value", "state")}
        built["state"] = self.shared_state(parts["state"]) if rest is None else rest.get("state", {})
        try:
            shape.finish_whole(value, built)
        except Exception as error:
            raise misfit(naming.name, error) from error
        return value

    def _by_steps(self, node: object, shape: Shape, version: int, nodes: Any) -> object:
        self.exact = False
        # They may be no part of the tree, and `made` needs their ids to stay theirs.
        self._steps.append(nodes)
        try:
            fresh = begun(shape.cls, nodes, self.visit)
            if (value := self.made.setdefault(id(node), fresh)) is not fresh:
                # A cycle through the arguments has made and filled it already, a `Counter` from half a dict.
                if isinstance(value, Counter):
                    dict.update(value, fresh)
                return value
            if version == shape.naming.version:
                state = nodes.get("state")
                finish(value, nodes, lambda part: (self.shared_state if part is state else self.visit)(part))
                return value
            parts = {key: self.visit(part) for key, part in nodes.items() if key != PICKLED}
            arguments = [copy.copy(parts.get(key)) for key in ARGUMENTS]
            parts = upgraded(shape.naming, parts, version)
            if [parts.get(key) for key in ARGUMENTS] != arguments:
                raise ValueError(
                    "it holds itself, so it is made before an upgrade could change its arguments"
                )
            finish(value, parts, lambda part: part)
            return value
        except (ClassError, RecursionError):
            raise
        except Exception as error:
            raise misfit(shape.naming.name, error) from error

    def shape(self, stored: str) -> Shape | None:
        if stored not in self._shapes:
            name = stored.removeprefix(WHOLE)
            if name != stored and name in standard.CLASSES:
                return with_attributes(standard.CLASSES[name])
            cls = find_class(name)
            if cls is not None and issubclass(cls, Persistent):
                raise ClassError(
                    f"A {name} was stored as a value, and its class is now an asyncdb.Persistent. "
                    "Keep a value class under that name, and give the persistent class another."
                )
            self._shapes[stored] = None if cls is None else shape_of(cls)
        return self._shapes[stored]
